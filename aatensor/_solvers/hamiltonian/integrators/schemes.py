"""Splitting schemes: the order and the lengths of kicks and drifts."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...._domains.intervals import inset
from ...._inputs.arrays import Array

_INSETS = 64
"""A jump in time is located to within so many insets."""


class Scheme(NamedTuple):
    """The weights of the kicks, and of the drifts between them."""

    kicks: Sequence[float]
    drifts: Sequence[float]
    gain: float
    """The factor by which halving a step is trusted to cut its error: half of what the order
    gives, or all of it if the leading terms fall faster still."""


def _palindrome(kicks: list[float], drifts: list[float]) -> Scheme:
    drifts = [*drifts, 0.5 - sum(drifts)]
    return Scheme([*kicks, 1 - 2 * sum(kicks), *kicks[::-1]], drifts + drifts[::-1], 8)


SCHEMES = {
    2: Scheme([0.5, 0.5], [1.0], 2),
    # Blanes and Moan (2002), the six-stage Runge-Kutta-Nyström method.
    4: _palindrome(
        [0.0829844064174052, 0.396309801498368, -0.0390563049223486],
        [0.245298957184271, 0.604872665711080],
    ),
}


def _perturbative(drifts: list[float], kicks: list[float]) -> Scheme:
    """One that starts and ends with a drift."""
    return Scheme([0, *kicks, *kicks[-2::-1], 0], drifts + drifts[::-1], 16)


WEAK_COUPLING = _perturbative(
    [0.07113342649822312, 0.2411534279566401, 0.5214117617728148, -0.333698616227678],
    [0.18308368747219722, 0.31078285989857487, -0.026564618511958801, 0.06539614228237342],
)
"""ABA864 of Blanes, Casas, Farrés, Laskar, Makazaga and Murua (2013). It has order 4, but the
terms of its error that are linear and quadratic in the coupling have orders 8 and 6."""


class Stage(NamedTuple):
    """A drift, and then a kick, of these lengths in time."""

    drift: float
    kick: float
    time: float
    """That at which the kick reads the potential."""


def stages(scheme: Scheme, nodes: Sequence[float], marks: Array) -> list[Stage]:
    """One step between each two `nodes`. The kicks that meet at a node are made as one, unless it
    is one of the `marks`, where the potential may jump: then each reads its own side."""
    found: list[Stage] = []
    for start, stop in pairwise(nodes):
        span, (low, high) = stop - start, sorted((start, stop))
        gap = min(_INSETS * inset(low, high), abs(span) / 4)
        low, high = (
            x + sign * gap * (abs(marks - x) <= gap).any() for x, sign in ((low, 1), (high, -1))
        )
        times = (start + span * np.cumsum([0, *scheme.drifts])).clip(low, high).tolist()
        rows = zip([0, *scheme.drifts], scheme.kicks, times, strict=True)
        first, *rest = (Stage(drift * span, kick * span, time) for drift, kick, time in rows)
        if found and abs(found[-1].time - first.time) < gap:
            first = found[-1]._replace(kick=found.pop().kick + first.kick)
        found += [first, *rest]
    return found
