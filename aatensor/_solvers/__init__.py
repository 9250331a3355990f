"""Solvers with no time steps: they fit the data, and hand the fit to the propagators."""
