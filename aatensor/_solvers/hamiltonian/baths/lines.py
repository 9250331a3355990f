"""The sharp lines of a system of a few levels, near which alone its baths need close modes.

A run of length ``T`` resolves energies to ``hbar / T``, so modes must be that close wherever the
system has a transition. If its Hamiltonian is a small constant matrix, the transitions lie at the
differences of its eigenvalues, and the baths broaden them by an amount that is estimated here.
Between those lines a few modes will do, and a long run in a weak bath then needs a quarter of the
modes.

The width is a rule of thumb. So a fit relies on it only in the ladder of runs for ``atol``, in
which each rung widens it, and the records show the effect. It also serves to judge the modes that a
wave brings along, since those may come from such a ladder.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...._inputs.arrays import to_numpy
from ..model.problem import Problem
from ..spaces.operator import level_matrices
from .bath import Bath, density_of
from .fit import Lines

_MOST_LEVELS = 16
"""The lines of a system with more levels than this are taken to fill their whole range."""

_WIDTHS, _WIDER = 6, 1.3
"""Modes are close within the first number times the broadening of a line. Each rung of a ladder
raises that by the second number."""

_LEAST_WIDTH = 12
"""The least width of a line, in units of hbar over the length of the run."""

_ROUNDS = 8
"""The number of iterations for the broadening, which depends on itself."""


def lines_of(
    problem: Problem, baths: Sequence[Bath], sizes: Sequence[float], unit: float, rung: int
) -> Lines | None:
    """Return the lines of the system of a `problem`, or None if it has no sharp ones.

    `sizes` are those of the couplings to the `baths`, `unit` is hbar over the length of the run,
    and `rung` is the number of earlier rungs.
    """
    potential = problem.potential
    is_constant = potential.hermitian and not potential.factors and not problem.sources
    if not is_constant or potential.continuous or math.prod(potential.counts) > _MOST_LEVELS:
        return None
    levels = np.linalg.eigvalsh(to_numpy(level_matrices(potential)[0]))
    centres = unit * np.unique(np.round(np.subtract.outer(levels, levels) / unit))
    rows = []
    for bath, size in zip(baths, sizes, strict=True):
        energies, weights = density_of(bath).lines(np.append(centres[centres > 0], unit))
        with np.errstate(divide="ignore"):
            rows.append([energies, size**2 * weights / np.tanh(energies / 2 / bath.temperature)])
    energies, squares = np.hstack(rows)
    detunings, width = abs(energies - centres[centres >= 0, None]), unit
    for _ in range(_ROUNDS):
        # This is the self-energy of second order, with the width in its denominators.
        broadening = (squares / (detunings + width)).sum(1).max()
        width = math.sqrt(width * max(_WIDTHS * broadening, _LEAST_WIDTH * unit))
    return Lines(tuple(centres.tolist()), (width * _WIDER**rung,))
