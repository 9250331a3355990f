"""Finite bases of one axis, the matrices of a potential in each, and what leaks out of them."""
