"""The errors of a state on a Fourier grid: at the rim of a band, at the edge, and from the gaps
between ever finer grids."""

import math

import torch
from torch import Tensor

from ...._axes.fourier import FourierAxis
from ...._functions.finite import densities
from ...._inputs.arrays import TINY, Array, to_numpy

_RIM = 0.8
"""A state fits in a band if it has next to nothing beyond this share of it."""

_SLOWEST = 0.9
"""If the gaps between grids fall slowly, their series is summed, with a ratio of at most this."""


def spectrum(coordinates: Tensor, dim: int) -> Array:
    """Return the squared norm at each wave number along `dim`."""
    return to_numpy(densities(torch.fft.fft(coordinates, dim=dim, norm="ortho"), dim))


def at_rim(axis: FourierAxis, weights: Array) -> float:
    """Return the norm at the rim of the band, from a `spectrum`."""
    k = abs(axis.numbers)
    return math.sqrt(weights[k > _RIM * k.max()].sum())


def near_faces(axis: FourierAxis, at_ends: float, number: float) -> float:
    """Return the squared norm within ``1 / number`` of the faces, from that at the end points."""
    return at_ends * min(1 / max(number, TINY), axis.period) / axis.step


def gaps_to_come(gap: float, before: float, least: float) -> float:
    """Return the sum of the gaps between all finer grids, from the last `gap` and the one `before`.
    It is taken to be at `least` so many times the last."""
    ratio = min(gap / max(before, TINY), _SLOWEST)
    return gap * max(least, ratio / (1 - ratio))
