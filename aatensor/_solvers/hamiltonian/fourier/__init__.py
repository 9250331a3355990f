"""Runs on Fourier grids that follow the wave through phase space, leg by leg."""
