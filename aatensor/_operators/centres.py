"""The centre of a radial equation whose potential attracts as ``c / r^2``.

In units in which the kinetic energy is ``-d^2/dr^2``, the wave goes as ``r^s`` there, with
``s = 1/2 + sqrt(c + 1/4)``. A basis that ends in a wall at a small distance ``eps`` has an error of
the order ``eps^(2 s - 1)``. For the disc, where ``c = -1/4``, that falls only as ``1 / ln(eps)``.

The cure is to give the wave the right logarithmic slope at ``eps``. Inside that distance the
potential is replaced by a square well whose depth is chosen to produce that slope. The result is an
ordinary potential with a wall, and its energies are right to the order ``eps^2``.

`singular.py` asks for such a well at each end of an axis where the potential is singular. A *side*
is the interval of that axis, and ``end`` is 0 for its lower end or 1 for its upper end.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch

from .._bases.polynomial import Polynomial
from .._domains.intervals import Interval
from .._inputs.arrays import EPSILON, Array, from_numpy
from .._special import gauss_rule, legendre_analysis

_RADIUS = 2.0**-30
"""The radius of the square well, as a fraction of the side."""

_RADIUS_OFF_ZERO = 2.0**-22
"""The radius is also at least this fraction of the centre's coordinate, since distances from a
centre that is not at 0 are rounded. This size balances the rounding against the error of the
well."""

_READ_AT = 16 * 2.0 ** np.arange(4)
"""The distances from the centre, in radii of the well, at which the potential is evaluated in order
to extrapolate it to the centre."""

_WEAKEST = -1e-3
"""If ``c`` is above this value, a plain wall is as good as the square well, so no well is made."""

_CRITICAL_ULPS = 100
"""A ``c`` within this number of rounding errors of -1/4 is taken to be -1/4. The power ``s`` would
otherwise be off by the square root of those errors."""

_SINE_TERMS = 14
"""A Legendre series of this length holds a quarter period of a sine to all digits."""

SHAPE_ERROR = 0.2
"""Inside the well, the sine differs from the true ``r^s`` by at most this fraction of its norm."""


class SquareWell(NamedTuple):
    """The square well that replaces the potential close to a centre. Inside it the wave is a
    sine."""

    radius: float
    depth: float
    """The value of the potential inside the well, which is negative."""
    doubt: float
    """The estimated error of `depth`: the difference between two extrapolations to the centre."""
    phase: float
    """The phase of the sine at the rim of the well."""

    def continued(self, functions: Polynomial, end: int) -> Polynomial:
        """Return `functions` with their part inside the well, at this `end`, replaced by the sine.

        The kinetic and the potential energy of ``r^s`` may each be infinite. With the sine, both
        are finite and their sum has its true value.
        """
        centre = functions.support[end]
        rim = centre + (1 - 2 * end) * self.radius
        outside = functions.polynomial(
            (functions.support[0], rim) if end else (rim, functions.support[1])
        )
        outside = outside.on(outside.breaks, max(outside.terms, _SINE_TERMS))
        shares = (1 + (1 - 2 * end) * gauss_rule(outside.terms)[0]) / 2
        sine = legendre_analysis(outside.terms) @ np.sin(self.phase * shares) / math.sin(self.phase)
        at_rim = -outside.jumps()[-1] if end else outside.jumps()[0]
        inside = (from_numpy(sine, functions.device)[:, None] * at_rim)[None]
        parts = [outside.coefficients, inside] if end else [inside, outside.coefficients]
        return Polynomial(np.union1d(outside.breaks, [centre]), torch.cat(parts))


def square_well(
    potential: Callable[[Array], Array],
    stiffness: Callable[[Array], Array],
    side: Interval,
    end: int,
) -> SquareWell | None:
    """Return the well for one `end` of a `side`, or None if the `potential` needs none there.

    `potential` and `stiffness` are functions of position, and the kinetic energy is the stiffness
    times the squared wave number. An attraction beyond ``c = -1/4`` has no lowest state, and gets
    no well either.
    """
    centre = side[end]
    radius = max(_RADIUS * (side[1] - side[0]), _RADIUS_OFF_ZERO * abs(centre))
    radius = 2.0 ** math.floor(math.log2(radius))
    x = centre + (1 - 2 * end) * radius * _READ_AT
    r, kinetic = abs(x - centre), stiffness(x)
    if not kinetic.min() > kinetic.max() / 2:
        return None
    noise = _CRITICAL_ULPS * EPSILON * (1 + abs(centre) / r[0])
    phases = []
    for points in slice(0, 3), slice(1, 4):
        # The potential is c / r^2 + b / r + ..., and the wave is r^s (1 + b r / 2 s + ...).
        _, b, c = np.polyfit(r[points] / radius, (r**2 * potential(x) / kinetic)[points], 2)
        if not -1 / 4 - noise <= c < _WEAKEST:
            return None
        s = 1 / 2 + (math.sqrt(c + 1 / 4) if c + 1 / 4 > noise else 0.0)
        if not 0 < (slope := s + b / (2 * s)) < 1:
            return None
        phases.append(
            scipy.optimize.brentq(_slope_of_sine, EPSILON, math.pi / 2, (slope,), xtol=EPSILON)
        )
    near, far = -kinetic[0] * (np.array(phases) / radius) ** 2
    return SquareWell(radius, near, abs(far - near), phases[0])


def _slope_of_sine(phase: float, wanted: float) -> float:
    """Return ``r psi' / psi - wanted`` for a sine ``psi``, at the point where it has this
    `phase`."""
    return phase / math.tan(phase) - wanted
