"""Closed-form evolution along one axis: `Propagator1D`, its subclasses, and their `Flow`."""
