"""Splitting schemes: the order and the lengths of kicks and drifts."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...._domains.intervals import inset
from ...._inputs.arrays import Array

_INSETS = 64
"""A jump in time is located to within so many insets."""

GAUSS = 1 / 2 - 3**0.5 / 6, 1 / 2 + 3**0.5 / 6
"""The nodes of Gauss's rule of order 4, as shares of an interval."""

SIMPSON = 1 / 6, 4 / 6, 1 / 6
"""The shares of a source that enter before, amid and after a kick."""


class Scheme(NamedTuple):
    """The weights of the kicks, and of the drifts between them."""

    kicks: Sequence[float]
    drifts: Sequence[float]
    gain: float
    """The factor by which halving a step is trusted to cut its error: half of what the order
    gives, or all of it if the leading terms fall faster still."""

    def defect(self, radians: Array) -> Array:
        """Return the error of the kicks as a rule for the mean of a phase that turns so far."""
        times = np.cumsum([-1 / 2, *self.drifts])
        found = np.exp(1j * np.outer(radians, times)) @ self.kicks
        return np.asarray(abs(found - np.sinc(radians / math.tau)))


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


def kick_times(scheme: Scheme, nodes: Array, marks: Array) -> Array:
    """``(steps, kicks)``: when each kick reads the potential, in a step between each two `nodes`.

    The potential may jump at the `marks`, so there each step reads its own side.
    """
    spans, gap = np.diff(nodes), _INSETS * inset(nodes[0], nodes[-1])
    times = nodes[:-1, None] + np.outer(spans, np.cumsum([0, *scheme.drifts]))
    marked = np.searchsorted(marks, nodes + gap, "right") > np.searchsorted(marks, nodes - gap)
    inward = np.copysign(np.minimum(gap, abs(spans) / 4), spans)
    ends = np.sort([nodes[:-1] + inward * marked[:-1], nodes[1:] - inward * marked[1:]], 0)
    return np.asarray(times.clip(ends[0, :, None], ends[1, :, None]))


def stages(scheme: Scheme, nodes: Sequence[float], marks: Array) -> list[Stage]:
    """One step between each two `nodes`. Kicks that meet at a node at one time are made as one."""
    found: list[Stage] = []
    times, gap = kick_times(scheme, np.array(nodes), marks).tolist(), inset(nodes[0], nodes[-1])
    for (start, stop), row in zip(pairwise(nodes), times, strict=True):
        span, rows = stop - start, zip([0, *scheme.drifts], scheme.kicks, row, strict=True)
        first, *rest = (Stage(drift * span, kick * span, time) for drift, kick, time in rows)
        if found and abs(found[-1].time - first.time) <= gap:
            first = found[-1]._replace(kick=found.pop().kick + first.kick)
        found += [first, *rest]
    return found
