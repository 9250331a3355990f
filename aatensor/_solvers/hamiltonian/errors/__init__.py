"""The measurement of errors, and their account against the tolerance.

`residual.py` measures a wave in bases. `segment.py`, `samples.py` and `energies.py` measure a run
on Fourier grids, and `finer_grids.py` an eigenstate on them. `ledger.py` sums the errors of a run,
and `budget.py` says what is left for the next step.

Nothing here may import the code that plans steps, grids or bases. A poor plan then costs time, and
never hides an error.
"""
