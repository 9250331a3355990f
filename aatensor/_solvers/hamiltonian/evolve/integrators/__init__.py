"""The integrators of a run in bases: one class for each way to take a time step.

`base.py` has their contract, and `choice.py` says which one serves which equation.
"""
