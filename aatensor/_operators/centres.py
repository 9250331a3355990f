"""The centre of a radial equation whose potential attracts as ``c / r^2``.

In units in which the kinetic energy is ``-d^2/dr^2``, the wave goes as ``r^s`` there, with
``s = 1/2 + sqrt(c + 1/4)``. A basis that ends in a wall at a small distance ``eps`` has an error of
the order ``eps^(2 s - 1)``. For the disc, where ``c = -1/4``, that falls only as ``1 / ln(eps)``.

The cure is to give the wave the right logarithmic slope at ``eps``. Inside that distance the
potential is replaced by a square well whose depth is chosen to produce that slope. The result is an
ordinary potential with a wall, and its energies are right to the order ``eps^2``.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize

from .._domains.intervals import Interval
from .._inputs.arrays import EPSILON, Array

_RADIUS = 2.0**-30
"""The radius of the square well, as a share of the side."""

_RADIUS_OFF_ZERO = 2.0**-22
"""It is also at least this share of the centre's coordinate, since distances from a centre that is
not at 0 are rounded. That balances the rounding against the error of the well."""

_READ_AT = 16 * 2.0 ** np.arange(4)
"""The multiples of that radius at which the potential is read, to extrapolate it to the centre."""

_WEAKEST = -1e-3
"""With a ``c`` above this, a plain wall is as good as the square well."""

_CRITICAL_ULPS = 100
"""A ``c`` that is within this many rounding errors of -1/4 is taken to be -1/4. The power ``s``
would otherwise have the square root of those errors."""

SHAPE_ERROR = 0.2
"""Inside the well, a sine differs from ``r^s`` by at most this share of its norm."""


class SquareWell(NamedTuple):
    """What stands for the potential close to a centre."""

    radius: float
    depth: float
    """The value of the potential inside it, which is negative."""
    doubt: float
    """The error of that value, which is due to the extrapolation."""


def square_well(
    potential: Callable[[Array], Array],
    stiffness: Callable[[Array], Array],
    side: Interval,
    end: int,
) -> SquareWell | None:
    """Return the well for one `end` of a `side`, or None if the `potential` needs none there.

    The kinetic energy is the `stiffness` times the squared wave number. An attraction beyond
    ``c = -1/4`` has no lowest state, and gets no well either.
    """
    centre = side[end]
    radius = max(_RADIUS * (side[1] - side[0]), _RADIUS_OFF_ZERO * abs(centre))
    radius = 2.0 ** math.floor(math.log2(radius))
    x = centre + (1 - 2 * end) * radius * _READ_AT
    r, kinetic = abs(x - centre), stiffness(x)
    if not kinetic.min() > kinetic.max() / 2:
        return None
    noise = _CRITICAL_ULPS * EPSILON * (1 + abs(centre) / r[0])
    depths = []
    for points in slice(0, 3), slice(1, 4):
        # The potential is c / r^2 + b / r + ..., and the wave is r^s (1 + b r / 2 s + ...).
        _, b, c = np.polyfit(r[points] / radius, (r**2 * potential(x) / kinetic)[points], 2)
        if not -1 / 4 - noise <= c < _WEAKEST:
            return None
        s = 1 / 2 + (math.sqrt(c + 1 / 4) if c + 1 / 4 > noise else 0.0)
        if not 0 < (slope := s + b / (2 * s)) < 1:
            return None
        phase = scipy.optimize.brentq(_slope_of_sine, EPSILON, math.pi / 2, (slope,), xtol=EPSILON)
        depths.append(-kinetic[0] * (phase / radius) ** 2)
    return SquareWell(radius, depths[0], abs(depths[1] - depths[0]))


def _slope_of_sine(phase: float, wanted: float) -> float:
    """Return ``r psi' / psi`` where the sine has this `phase`, less what is `wanted`."""
    return phase / math.tan(phase) - wanted
