"""How the modes of the baths stand in the tensor train: their numbers of levels, and their places.

The modes of a bath stand by the modulus of their energies, with the system among them. In a warm
bath, modes of opposite energies become entangled, and so they are neighbours.
"""

from collections.abc import Sequence

import numpy as np

from ...._functions.metadata import BathModes
from ...._functions.order import Order, as_order
from ...._inputs.arrays import Array
from ...._operators.train import SeparatedOperator
from .demands import acts_on
from .fit import Target

_LEVELS = 16, 256
"""The range of the number of levels of a mode."""

_BEFORE = 0.7
"""The system stands after the modes that have this share of its baths' squared couplings. Those in
resonance with it are then usually its neighbours."""


def level_counts(energies: Array, forces: Array, target: Target) -> list[int]:
    """Return for each mode a number of levels that its largest displacement leaves room in."""
    detunings = (abs(energies) - 2 * target.transitions[0]).clip(min=2 * target.unit)
    shifts = 2 * forces / detunings
    needed = (shifts**2 + 6 * shifts + 8).clip(*_LEVELS)
    return list(map(int, 2 ** np.ceil(np.log2(needed))))


def _home(coupling: SeparatedOperator) -> int:
    """Return the position in the train of the middle one of the axes on which a `coupling` acts."""
    used = acts_on(coupling) or [0]
    return used[len(used) // 2]


def train_order(
    modes: BathModes, couplings: Sequence[SeparatedOperator], system: Sequence[int]
) -> Order:
    """Return the order of a train in which each bath stands at the home of its coupling, among the
    `system`'s axes.

    Baths that have the same home exchange quanta of equal energies through the system, so their
    modes are sorted together. The records then converge far sooner with the rank than if each bath
    kept its modes to itself.
    """
    places, axes = np.array(list(map(_home, couplings)), int)[list(modes.owners)], []
    weights, by_size = np.square(modes.couplings), np.argsort(np.abs(modes.energies))
    for place, axis in enumerate(system):
        own = by_size[places[by_size] == place]
        before = int(np.searchsorted(weights[own].cumsum(), _BEFORE * weights[own].sum()))
        names = [len(system) + int(k) for k in own]
        axes += [*names[:before], axis, *names[before:]]
    return as_order(axes)
