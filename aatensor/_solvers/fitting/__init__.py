"""Quasi-interpolation: write data as sums of shifted Gaussian-like generating functions."""
