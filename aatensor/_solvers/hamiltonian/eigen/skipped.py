"""The search for levels that the eigensolver has skipped.

A small residual shows that a state is an eigenstate, and not that it is among the lowest. But any
trial function that is orthogonal to the known states, and lies below the last of them, proves that
a level is missing. The trial function here is the lowest state in the span of all excitations of
the known states on single axes, which is the tangent space of their MPS.

`relaxation.py` makes this search once its states have settled, and adds the trial functions to its
block of states. A *quantum* is about the least spacing of the levels of one axis.
"""

import bisect
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ...._networks.excitations import joined, lowest_excitation
from ...._networks.operators import Block

_MARGIN = 0.1
"""A trial function lies above its true level, unless the Hamiltonian is quadratic. So one that is
less than this share of a quantum above the last wanted level also goes to DMRG, to see where it
ends."""

_CLEARLY = 0.01
"""A trial function that is this share of a quantum below the last wanted level proves a miss."""


class Search(NamedTuple):
    trains: list[list[Tensor]]
    """The MPS cores of each trial function that is worth following."""
    is_complete: bool
    """Whether the search came to its end, and found nothing clearly below the last wanted level."""


def searched(
    blocks: Sequence[Block],
    other_parity: Sequence[Block] | None,
    known: Sequence[Tensor],
    wanted: Sequence[float],
    gap: float,
    quantum: float,
) -> Search:
    """Look for states of the MPO `blocks` that lie below or just above the last `wanted` energy.

    `known` are the MPS cores that all the states found so far share, those beyond the wanted ones
    included; the last bond counts the states. The next level is expected about a `gap` above the
    wanted ones. If the states are to have a parity, `other_parity` is the MPO whose penalty favours
    the opposite one.
    """
    energies, count, gap = list(wanted), len(wanted), max(gap, _MARGIN * quantum)
    # One quantum changes the parity, so the states that are sought are single excitations of states
    # of the other parity. Those are added to the known states first.
    for _ in range(count if other_parity else 0):
        if parent := lowest_excitation(other_parity or blocks, known, energies[-1], quantum):
            known = joined([known, parent.cores])
    trains, is_complete = [], True
    while (trial := lowest_excitation(blocks, known, energies[count - 1], gap)) is not None:
        excess = (trial.energy - energies[count - 1]) / quantum
        is_complete &= trial.converged and excess > -_CLEARLY
        if excess < _MARGIN:
            trains.append(trial.cores)
        if excess > -_CLEARLY or len(trains) > count:
            break
        bisect.insort(energies, trial.energy)
        known = joined([known, trial.cores])
    return Search(trains, is_complete)
