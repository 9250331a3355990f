"""The errors of an eigenstate on a Fourier grid.

`eigen/on_grids.py` and `eigen/condensate.py` solve on ever finer grids, until two agree. The
functions here measure what lies at the rim of a grid's *band* of wave numbers, what lies near the
faces of the box, and what further grids would still change. A *gap* is the distance between the
states on two successive grids.
"""

import math

import torch
from torch import Tensor

from ...._axes.fourier import FourierAxis
from ...._functions.finite import densities
from ...._inputs.arrays import TINY, Array, to_numpy

_RIM = 0.8
"""The rim of a band begins at this share of its largest wave number. A state fits in the band if it
has next to nothing there."""

_SLOWEST = 0.9
"""The gaps between ever finer grids are summed as a geometric series, whose ratio is taken to be at
most this."""


def spectrum(coordinates: Tensor, dim: int) -> Array:
    """Return the squared norm at each wave number along `dim`."""
    return to_numpy(densities(torch.fft.fft(coordinates, dim=dim, norm="ortho"), dim))


def at_rim(axis: FourierAxis, weights: Array) -> float:
    """Return the norm at the rim of the band of `axis`, from the `weights` that `spectrum`
    gives."""
    k = abs(axis.numbers)
    return math.sqrt(weights[k > _RIM * k.max()].sum())


def near_faces(axis: FourierAxis, at_ends: float, number: float) -> float:
    """Return the squared norm within the distance ``1 / number`` of the faces, where `number` is a
    typical wave number. `at_ends` is the squared norm at the two end points of the grid."""
    return at_ends * min(1 / max(number, TINY), axis.period) / axis.step


def gaps_to_come(gap: float, before: float, least: float) -> float:
    """Return the sum of the gaps between all finer grids, extrapolated from the last `gap` and the
    one `before` it. The result is no less than `least` times the last gap."""
    ratio = min(gap / max(before, TINY), _SLOWEST)
    return gap * max(least, ratio / (1 - ratio))
