"""How a user's callables, samples and black boxes become the terms of a function.

The constructors of `CPFunction` and `TTFunction` call these files. `factors.py` takes callables of
one variable, `samples.py` values on a grid, and `cross.py` a black box, which is a callable of all
the variables. `data.py` gives the new function its first error estimate.
"""
