"""Splitting schemes: the order and the lengths of the kicks and drifts in one time step.

A *drift* is exact motion under one part of the Hamiltonian, and a *kick* applies the exponential of
the rest. On a Fourier grid the drifts are free motion, and the kicks are by the potential. In bases
the drifts are motion in each axis's mean field, and the kicks are by the *coupling* that the mean
fields leave. The clock advances during the drifts, and each kick reads the potential at one time.

Fourier grids use `SCHEMES`. In bases, a step of order 4 that the solver chooses uses
`WEAK_COUPLING`. A step that the user gives uses `SCHEMES`, whose errors fall as their order says.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...._domains.intervals import inset
from ...._inputs.arrays import Array

_INSETS = 64
"""A jump in time is located to within this multiple of `inset`, the least distance at which a time
lies surely on one side of another despite rounding."""

GAUSS = 1 / 2 - 3**0.5 / 6, 1 / 2 + 3**0.5 / 6
"""The nodes of Gauss's rule of order 4, as shares of an interval."""

SIMPSON = 1 / 6, 4 / 6, 1 / 6
"""The weights of Simpson's rule: the shares of a source that are added before a kick, between its
two halves, and after it."""


class Scheme(NamedTuple):
    """The lengths of the kicks, and of the drifts between them, as fractions of a step."""

    kicks: Sequence[float]
    drifts: Sequence[float]
    gain: float
    """The factor by which halving a step is trusted to cut its error. The factor is half of
    ``2 ** order``, or all of that if the leading terms of the error fall faster still."""

    def defect(self, radians: Array) -> Array:
        """Return the error of the kicks as a quadrature rule, for each phase in `radians`.

        To first order in the part that kicks, the kicks are a quadrature rule in time. The error is
        that in the mean of ``exp(i w t)`` over a step in which ``w t`` grows by `radians`.
        """
        times = np.cumsum([-1 / 2, *self.drifts])
        found = np.exp(1j * np.outer(radians, times)) @ self.kicks
        return np.asarray(abs(found - np.sinc(radians / math.tau)))


def _palindrome(kicks: list[float], drifts: list[float]) -> Scheme:
    """Return the symmetric scheme of order 4 that begins with these `kicks` and `drifts`.

    The middle kick and the two middle drifts follow from the rule that each kind sums to 1.
    """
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
"""The scheme for each value of the solver's ``order``: Strang's, and Blanes and Moan's."""


def _perturbative(drifts: list[float], kicks: list[float]) -> Scheme:
    """Return a symmetric scheme that starts and ends with a drift, so its outer kicks are zero.

    `drifts` are the first half of the drifts, and `kicks` run up to the middle kick.
    """
    return Scheme([0, *kicks, *kicks[-2::-1], 0], drifts + drifts[::-1], 16)


WEAK_COUPLING = _perturbative(
    [0.07113342649822312, 0.2411534279566401, 0.5214117617728148, -0.333698616227678],
    [0.18308368747219722, 0.31078285989857487, -0.026564618511958801, 0.06539614228237342],
)
"""ABA864 of Blanes, Casas, Farrés, Laskar, Makazaga and Murua (2013). The scheme has order 4, but
the terms of its error that are linear and quadratic in the coupling have orders 8 and 6."""

TWO_KICKS = Scheme([0, 1 / 2, 1 / 2, 0], [GAUSS[0], GAUSS[1] - GAUSS[0], GAUSS[0]], 2)
"""SABA2 of Laskar and Robutel (2001), which kicks at Gauss's nodes. The terms of its error that are
linear and quadratic in the coupling have orders 4 and 2."""


class Stage(NamedTuple):
    """A drift, and then a kick, of these lengths in time."""

    drift: float
    kick: float
    time: float
    """The time at which the kick reads the potential."""


def kick_times(scheme: Scheme, nodes: Array, marks: Array) -> Array:
    """Return ``(steps, kicks)``: the time at which each kick reads the potential.

    There is one step between each two neighbouring times in `nodes`. The potential may jump at the
    times `marks`, so a step that ends at one reads the potential slightly on its own side.
    """
    spans, gap = np.diff(nodes), _INSETS * inset(nodes[0], nodes[-1])
    times = nodes[:-1, None] + np.outer(spans, np.cumsum([0, *scheme.drifts]))
    marked = np.searchsorted(marks, nodes + gap, "right") > np.searchsorted(marks, nodes - gap)
    inward = np.copysign(np.minimum(gap, abs(spans) / 4), spans)
    ends = np.sort([nodes[:-1] + inward * marked[:-1], nodes[1:] - inward * marked[1:]], 0)
    return np.asarray(times.clip(ends[0, :, None], ends[1, :, None]))


def stages(scheme: Scheme, nodes: Sequence[float], marks: Array) -> list[Stage]:
    """Return the stages of one step between each two neighbouring times in `nodes`.

    The last kick of a step and the first of the next are merged, if they read the potential at the
    same time. See `kick_times` for `marks`.
    """
    found: list[Stage] = []
    times, gap = kick_times(scheme, np.array(nodes), marks).tolist(), inset(nodes[0], nodes[-1])
    for (start, stop), row in zip(pairwise(nodes), times, strict=True):
        span, rows = stop - start, zip([0, *scheme.drifts], scheme.kicks, row, strict=True)
        first, *rest = (Stage(drift * span, kick * span, time) for drift, kick, time in rows)
        if found and abs(found[-1].time - first.time) <= gap:
            first = found[-1]._replace(kick=found.pop().kick + first.kick)
        found += [first, *rest]
    return found
