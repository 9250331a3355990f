"""How rough a potential is along one axis, which decides whether a uniform grid can follow it.

`Potential.features` passes in the potential's functions of one axis. Each is a Legendre series on
each of some intervals, the *panels*, which meet at *breaks*. The solvers read the result to choose
between Fourier grids and other bases, and to find a grid step that misses no narrow feature.
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._bases.polynomial import Polynomial
from .._domains.intervals import Interval
from .._inputs.arrays import TINY, Array, to_numpy
from .._linalg.scaled import norm

JUMP = 1e-7
"""A discontinuity counts as a jump if it exceeds this fraction of the potential's largest value."""

KINK = 1e-4
"""A discontinuity of the slope counts as a kink if, times the length of the axis, it exceeds this
fraction of the potential's largest value."""

_SEAMS = 30
"""Polynomials that approximate a continuous function do not meet exactly at a break. The gap may be
up to this multiple of their error, and is then not counted as a jump."""

_CURVED = 4
"""A panel has a feature if its Legendre series has terms from this degree on."""

_FAINT = 1e-2
"""A grid may miss a feature whose area is below this fraction of the area that would matter."""


class Features(NamedTuple):
    """The jumps, kinks and narrow features of a potential along one axis."""

    is_continuous: bool
    is_smooth: bool
    """Whether the potential has no jump and no kink, beyond those that its own errors make."""
    mirrors: bool
    """Whether the potential joins its mirror image smoothly at both ends, as a grid with walls
    needs."""
    closes: bool
    """Whether the two ends of the potential join smoothly, as a periodic grid needs."""
    breaks: Array
    areas: Array
    """For each panel, the area of its feature: the panel's width times the largest Legendre
    coefficient of degree `_CURVED` or more."""

    @classmethod
    def of(cls, functions: Polynomial, error: float) -> "Features":
        """Return the features of a potential that has this relative `error`.

        The squares of the `functions` sum to the mean square of the potential over the other axes.
        """
        sizes, widths = to_numpy(norm(functions.coefficients, 2)), np.diff(functions.breaks)
        areas = sizes[:, _CURVED:].max(1, initial=0) * widths
        peak, length = max(sizes.max(), TINY), widths.sum()
        values, slopes = functions.jumps() / peak, functions.derivative().jumps() / peak
        seams = _SEAMS * error * functions.terms**2 / widths.min()

        def are_small(jumps: Tensor, kinks: Tensor) -> bool:
            small = (norm(jumps, 1) <= JUMP + _SEAMS * error) & (
                norm(kinks, 1) <= KINK / length + seams
            )
            return bool(small.all())

        return cls(
            len(widths) == 1 or are_small(values[1:-1], 0 * slopes[1:-1]),
            len(widths) == 1 or are_small(values[1:-1], slopes[1:-1]),
            are_small(0 * values[[0, -1]], slopes[[0, -1]]),
            are_small(values[:1] + values[-1:], slopes[:1] + slopes[-1:]),
            functions.breaks,
            areas,
        )

    def spacing(self, window: Interval, area: float) -> float:
        """Return a grid step that cannot miss a feature in the interval `window`.

        `area` is the area, height times width, from which a feature would matter. The step is half
        the narrowest panel with a feature that counts, or infinite if there is none.
        """
        lows, highs = self.breaks[:-1], self.breaks[1:]
        counts = (highs > window[0]) & (lows < window[1]) & (self.areas > _FAINT * area)
        return float((highs - lows)[counts].min(initial=math.inf)) / 2
