"""Baths of harmonic modes, as a step outside the solver's loops.

`bath.py` has the public class, and `density.py` reads its spectral density. `fit.py` finds a few
modes that act as the bath does for the length of a run, and `plan.py` says how closely. For that,
`demands.py` estimates what the system needs, with the help of `pilot.py`, `overtones.py` and
`lines.py`. `coupled.py` adds those to a `Problem` as further axes, which the solver then treats
like any others.
"""
