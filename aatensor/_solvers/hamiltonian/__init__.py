"""The general solver: evolution, eigenstates and gradients for any Hamiltonian.

A run takes one of two routes, whichever should cost less:

- Fourier grids serve a smooth potential on one to three axes, above all if the wave travels. The
  run is cut into segments, each with a grid of its own, on which it takes split-operator steps.
- Bases serve a bound wave, jumps and singular ends, a given ``dt`` or ``max_rank``, and any number
  of axes. Each axis has the eigenfunctions of its mean field, and the wave is a dense array or a
  tensor train (MPS) in their product.

Rules of thumb choose each grid, basis, rank and step. The error that the user is told comes from a
measurement that does not depend on those rules: the whole residual, or a second run. A poor rule
therefore costs only time, and a wrong answer without a warning is a fault of an error estimate.

The folders are:

- ``api``: the public classes, their results and their checkpoints.
- ``gradients``: the backward pass of a run, an eigenstate or an energy.
- ``evolve`` and ``eigen``: the loops that propagate a wave, and that find eigenstates.
- ``planning``: the rules of thumb.
- ``errors``: the error estimates, and the budget of errors that a run may spend.
- ``spaces``: the bases and the Fourier grids in which a wave is held.
- ``model``: the user's inputs in the solver's own form, and the settings.
"""
