"""The eigenstates of a small Hamiltonian on discrete axes alone, from its whole matrix.

`lowest.py` calls `by_diagonalising` first. Every level is found, so there is no search for wells or
for skipped states, and the only errors are those of rounding and of the Hamiltonian itself.
"""

import math

import numpy as np

from ...._accuracy import Account
from ...._axes.levels import PlainLevels
from ...._inputs.arrays import COMPLEX, TINY
from ...._linalg.svd import eigh
from ...._linalg.threads import threads_for
from ...._linalg.train import LOSSLESS, decompose
from ...._operators.potential import Potential
from ..model.costs import costs
from ..spaces.operator import level_matrices
from .relaxation import TOO_CLOSE
from .results import Eigenstate, rounding_of

_LEVELS_PER_STATE = 8
"""DMRG follows several vectors for each state. If it would need more than one in this number of all
states, the whole matrix is diagonalised whatever its size."""


def by_diagonalising(potential: Potential, count: int) -> list[Eigenstate] | None:
    """Return the lowest `count` states, or None if an axis is continuous or the matrix is large."""
    counts, size = potential.counts, math.prod(potential.counts)
    most = max(costs().most_diagonalised, _LEVELS_PER_STATE * count, *counts)
    if potential.continuous or size > most:
        return None
    axes = tuple(PlainLevels(levels, potential.device) for levels in counts)
    (matrix,) = level_matrices(potential)
    with threads_for(matrix.numel()):
        values, vectors = eigh(matrix if matrix.imag.any() else matrix.real)
    energies = [*values.tolist(), math.inf]
    largest, spacing = (
        float(values.abs().max()),
        np.ptp(energies[:-1]) / max(sum(counts) - len(counts), 1),
    )
    # Several states need only span their levels, but a ground state must be told from the next.
    gap = max(energies[1] - energies[0] if count == 1 else float(spacing) or largest, TINY)
    own = Account.of(min(rounding_of(largest) / gap, 1.0), TOO_CLOSE, local=False)
    inherited = potential.errors(largest).scaled(1 / gap)
    trains = (decompose(v.reshape(counts).to(COMPLEX), LOSSLESS)[0] for v in vectors.T[:count])
    return [
        Eigenstate(axes, train, energies[k], gap, own, inherited, energies[k + 1])
        for k, train in enumerate(trains)
    ]
