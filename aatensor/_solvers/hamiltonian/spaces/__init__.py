"""Finite spaces that hold a wave: products of bases, and Fourier grids with their split steps."""
