"""The loop that takes a wave through time, in bases or on Fourier grids."""
