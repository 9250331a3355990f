"""Evaluation of fitted data, sums of shifted Gaussians, once a propagator has acted on them.

`Wave` (`wave.py`) is the basis that the rest of the package sees. It reads from a `Bundle`, which
sums the values of each `Lattice` by one of the methods in `routes.py`, or looks them up in a
`Table`. `kernels.py` has the closed forms, and `series.py` a faster form for many times.
"""
