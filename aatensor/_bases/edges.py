"""Locate the jumps and kinks of a function of one variable, which are called its *edges*.

`resolve.py` approximates a function by polynomials on intervals (*panels*), and halves those on
which the fit is poor. Near an edge that leaves a crowd of ever narrower panels, where one *break*
(an end of a panel) at the edge would do. `crowded` and `standing_out` find intervals that may hold
an edge, and `find_edges` narrows each to a point. `sampling.py` and the cross approximation take
those points as breaks.
"""

from collections.abc import Callable

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from .._inputs.arrays import EPSILON, TINY, Array, from_numpy, to_numpy

_NARROW = 1e-3
"""A panel may hold an edge if it is narrower than this share of the whole interval, and no wider
than its neighbours."""

_SAME_WIDTH = 1.5
"""Panels come from halving, so widths within this factor are equal."""

_ZOOMS, _CELLS = 24, 32
"""The number of times that `find_edges` narrows an interval, and the cells into which it divides
the interval each time. Each zoom keeps 6 of the cells, so that all zooms together reach the last
digit."""

_CLEAR = 100 * EPSILON
"""A fourth difference above this share of the values is more than their rounding error."""


_STANDS_OUT = 100
"""A fourth difference marks an edge if it is this many times those four points away on either side.
Smooth data or noise would not give such a ratio."""


def find_edges(
    function: Callable[[Tensor], Tensor], lows: Array, highs: Array, device: torch.device
) -> Array:
    """Return the position of the jump or kink in each interval from ``lows[k]`` to ``highs[k]``."""
    rows = np.arange(len(lows))
    # Zoom in on the largest fourth difference, for as long as it stands out from rounding.
    for _ in range(_ZOOMS if len(lows) else 0):
        x = np.linspace(lows, highs, _CELLS + 1, axis=1)
        values = to_numpy(function(from_numpy(x.ravel(), device))).reshape(*x.shape, -1)
        bumps = _bumps(values)
        peak, clear = bumps.argmax(1), bumps.max(1) > _CLEAR
        lows = np.where(clear, x[rows, np.maximum(peak - 1, 0)], lows)
        highs = np.where(clear, x[rows, np.minimum(peak + 5, _CELLS)], highs)
    return np.asarray((lows + highs) / 2)


def _bumps(values: Array) -> Array:
    """Return the fourth differences of `values`, ``(..., points, functions)``, along the points.

    Each is relative to the peak of its function, and the largest over the functions is taken.
    """
    sizes = np.maximum(abs(values).max(-2, keepdims=True), TINY)
    return np.asarray(abs(np.diff(values / sizes, 4, axis=-2)).max(-1))


def standing_out(x: Array, values: Array) -> tuple[Array, Array]:
    """Return the lower and upper ends of intervals in which `values` show an edge.

    The points `x` are equally spaced. An edge between two of them disturbs four successive fourth
    differences, so each peak is compared with the differences four points away.
    """
    bumps = _bumps(values)
    near = sliding_window_view(np.pad(bumps, 4), 9)
    highest = near.argmax(1) == 4
    peaks = np.flatnonzero(highest & (bumps > _STANDS_OUT * near[:, [0, -1]].max(1) + _CLEAR))
    return x[peaks], x[peaks + 4]


def crowded(breaks: Array, known: Array | tuple[()] = ()) -> tuple[Array, Array]:
    """Return the lower and upper ends of each run of very narrow panels among `breaks`.

    Only panels that `resolve` has made count, and not those between two `known` breaks. A run that
    touches an end of the whole interval is left out.
    """
    widths = np.diff(breaks)
    padded = np.concatenate([[np.inf], widths, [np.inf]])
    narrow = widths < _NARROW * (breaks[-1] - breaks[0])
    narrow &= (widths <= _SAME_WIDTH * padded[:-2]) & (widths <= _SAME_WIDTH * padded[2:])
    narrow &= ~(np.isin(breaks[:-1], known) & np.isin(breaks[1:], known))
    changes = np.flatnonzero(np.diff(np.concatenate([[0], narrow, [0]])))
    lows, highs = breaks[changes[::2]], breaks[changes[1::2]]
    inner = (lows > breaks[0]) & (highs < breaks[-1])
    return lows[inner], highs[inner]
