"""Solvers without time steps: expand the data in Gaussians, and propagate those in closed form."""
