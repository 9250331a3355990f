"""Gradients of runs, eigenstates and mean energies, by the adjoint method.

No time step or sweep is differentiated. `evolution.py`, `stationary.py` and `energy.py` attach a
gradient to a finished result, and their backward passes call the ordinary solvers.
"""
