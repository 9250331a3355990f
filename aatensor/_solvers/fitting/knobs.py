"""The *knobs*, or parameters, of a quasi-interpolant, and the choice of those the user left out.

A quasi-interpolant is ``D^(-1/2) sum_m g(h m) chi((x - h m) / (h sqrt(D)))``, with the step ``h``
and the generating function ``chi``; ``h sqrt(D)`` is called the *width*. Its error is
``O(h^order)`` plus the *saturation*, which falls only as ``D`` grows. The *extension* extrapolates
the data ``g`` past the ends of their interval. `Settings` calls `choose`, and the fit reads the
result. A step that the user left out is found later, by `step_search.py`.
"""

import math
from dataclasses import dataclass
from functools import cache

from ..._generating import GeneratingFunction, HermiteGaussian
from ..._inputs.arrays import EPSILON
from .. import shares
from .extensions import Extension, HestenesExtension, highest_order

_ORDERS = {8: 1e-7, 12: 3e-13, 16: 0.0}
"""For each order, the target error down to which it is used. A higher order needs fewer nodes, but
each of them costs more."""

_LEAST_SATURATION = 1e-16
_D_STEP = 0.25
"""D is rounded up to a multiple of this, so that close tolerances share their kernels' tables."""

_AMPLIFICATIONS = 100, 1e6
"""The range of the factor by which the extension may amplify rounding errors. For less, it would
have to sample a stretch longer than most smooth pieces of data; more would gain little."""

_LOW_ORDER, _LOW_ORDER_AMPLIFICATION = 10, 2000
"""If the user sets the step, orders up to `_LOW_ORDER` get this fixed amplification. Their larger
errors hide more rounding error, and their boxes may be only a few steps long."""


@dataclass(frozen=True)
class Knobs:
    """The knobs of one quasi-interpolant, in space or in time. A `step` of None is searched for."""

    step: float | None
    generator: GeneratingFunction
    D: float
    extension: Extension
    amplification: float
    """By how much the default extension may amplify rounding errors."""

    @property
    def stretch(self) -> float:
        """The shortest stretch, in widths, from which the extension may extrapolate.

        Extrapolation of degree ``N`` from a stretch ``R`` to a distance ``d`` amplifies by
        ``exp(2 N sqrt(d / R))``, and a basis function at that distance counts ``exp(-d^2)``.
        """
        return self.generator.order**2 / 4 * (3 / math.log(self.amplification)) ** 1.5


def choose(
    target: float,
    step: float | None,
    generator: GeneratingFunction | None,
    D: float | None,
    extension: Extension | None,
) -> Knobs:
    """Fill in the knobs for a relative error `target` on one axis."""
    extension = extension or HestenesExtension()
    if generator is None:
        order = next(order for order, least in _ORDERS.items() if target > least or not least)
        generator = HermiteGaussian(min(order, highest_order(extension)))
    # With a given step the error is unknown, so saturation must lie below any that it may be.
    level = max(0.0 if step else target * shares.SATURATION, _LEAST_SATURATION)
    D = D or _least_D(generator.order, math.floor(math.log10(level)))
    amplification = tolerable(0.0 if step else target, 0.0)
    if step and generator.order <= _LOW_ORDER:
        amplification = _LOW_ORDER_AMPLIFICATION
    return Knobs(step, generator, D, extension, amplification)


def tolerable(target: float, noise: float) -> float:
    """Return the largest amplification that keeps `noise` in the data well below `target`."""
    least, most = _AMPLIFICATIONS
    return min(max(target * shares.EXTENSION_NOISE / max(noise, EPSILON), least), most)


@cache
def _least_D(order: int, decimal_exponent: int) -> float:
    """Return the least D whose saturation is at most ``10^decimal_exponent``."""
    generator, D = HermiteGaussian(order), 1.0
    while generator.saturation(D) > 10.0**decimal_exponent:
        D += _D_STEP
    return D
