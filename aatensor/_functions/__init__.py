"""Separated functions: coefficients in a tensor network, and a basis for each axis."""
