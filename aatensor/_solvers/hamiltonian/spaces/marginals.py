"""`Marginals`: where a wave lies on one axis, in position and in wave number.

A run on Fourier grids reads from the marginals which *window* of positions and which *band* of wave
numbers its next grid needs, and what energies the wave has. `of_data` finds the marginals of the
initial data and the sources, before any grid exists. `of_waves` finds those of waves on a grid.

Data come as a *profile* of each axis: piecewise polynomials whose squares sum to the marginal
density. A *panel* is an interval on which they are single polynomials.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from ...._axes.fourier import FourierAxis
from ...._axes.problem import Boundary
from ...._bases.polynomial import Polynomial
from ...._domains.intervals import Interval, overlap
from ...._functions.finite import densities
from ...._inputs.arrays import TINY, Array, from_numpy, to_numpy
from ...._linalg.scaled import norm, squares
from ...._networks.sketches import mixer

_POINTS = 256, 2**16
"""The least and the largest number of points at which data are sampled for their spectrum."""

_POINTS_PER_PANEL = 32
"""The number of those points on the narrowest panel of the data. It matches the number of
polynomial terms on a panel."""

_EMPTY = 1e-3
"""Outer panels of the data are not sampled if their norm, relative to that of the largest panel, is
below this fraction of the level that counts."""


class Density(NamedTuple):
    """A histogram of a wave: `weights` are the squared norms at the `places`, which are ascending
    and equally spaced positions or wave numbers."""

    places: Array
    weights: Array

    def support(self, level: float) -> Interval:
        """Return the interval beyond each end of which the norm is at most `level`."""
        rising, falling = self.weights.cumsum(), self.weights[::-1].cumsum()
        peak, last = int(self.weights.argmax()), len(rising) - 1
        low = min(int(np.searchsorted(rising, level**2)), peak)
        high = max(last - int(np.searchsorted(falling, level**2)), peak)
        half = (self.places[1] - self.places[0]) / 2
        return float(self.places[low] - half), float(self.places[high] + half)

    def beyond(self, interval: Interval) -> Array:
        """Return the norms below and above an interval."""
        parts = self.places < interval[0], self.places > interval[1]
        return np.sqrt([self.weights[part].sum() for part in parts])

    def mean(self, values: Array) -> float:
        """Return the mean of a quantity that has these `values` at the places."""
        return float(self.weights @ values / max(self.weights.sum(), TINY))

    def deviation(self, values: Array) -> float:
        """Return the standard deviation of a quantity that has these `values` at the places."""
        return math.sqrt(self.mean((values - self.mean(values)) ** 2))


class Marginals(NamedTuple):
    """The densities of a wave in `position` and in wave `number`, on one axis."""

    position: Density
    number: Density

    def loss(self, axis: FourierAxis) -> float:
        """Return the norm that lies outside the window or the band of `axis`."""
        return math.hypot(*self.position.beyond(axis.window), *self.number.beyond(axis.band))


class Outline(NamedTuple):
    """A summary of where a wave lies, on the levels and on each continuous axis, at norm 1."""

    levels: Array
    """The population of each level."""
    axes: Sequence[Marginals]
    peak: float = 0.0
    """For a condensate: the largest density that the wave has, at its true norm."""
    attraction: float = 0.0
    """The size of the attractive potential that a condensate makes for itself."""
    repulsion: float = 0.0
    """The size of the repulsive potential that a condensate makes for itself."""


def of_waves(axes: Sequence[FourierAxis], waves: Tensor, spectra: Tensor) -> list[Marginals]:
    """Return the marginals on each axis, averaged over the `waves`, ``(times, levels, ...)``.

    `spectra` are the FFTs of the waves, without normalisation.
    """
    found, points = [], math.prod(axis.size for axis in axes)
    powers = [squares(part).sum((0, 1)).double() / len(part) for part in (waves, spectra)]
    for dim, axis in enumerate(axes):
        others = [k for k in range(len(axes)) if k != dim]
        here, there = (to_numpy(part.sum(others) if others else part) for part in powers)
        x, order = axis.points, np.argsort(axis.counts)
        if axis.mirrored:
            x, here = x[: axis.size // 2], 2 * here[: axis.size // 2]
        found.append(
            Marginals(Density(x, here), Density(axis.numbers[order], there[order] / points))
        )
    return found


def of_data(
    profile: Polynomial, side: Interval, boundary: Boundary, level: float
) -> tuple[Marginals, bool]:
    """Return the marginals of a `profile` on the interval `side`, and whether it is smooth.

    The profile is sampled ever more finely, up to a limit. It is smooth once its spectrum falls to
    the relative norm `level` within half of the sampled wave numbers. A profile that touches a wall
    is continued as an odd function, as it will be on a grid.
    """
    norms = to_numpy(norm(profile.coordinates().reshape(len(profile.breaks) - 1, -1), 1))
    used = np.flatnonzero(norms >= _EMPTY * level * norms.max())
    part = overlap(side, (profile.breaks[used[0]], profile.breaks[used[-1] + 1]))
    at_face = boundary != "open" and bool(set(part) & set(side))
    side = side if at_face else part
    length, widths = side[1] - side[0], np.diff(profile.breaks)[used]
    panels = length / widths[~profile.slivers()[used]].min(initial=length)
    count = int(np.clip(2 ** math.ceil(math.log2(_POINTS_PER_PANEL * panels)), *_POINTS))
    columns = profile.combined(from_numpy(mixer(profile.size), profile.device))
    while True:
        x = side[0] + (np.arange(count) + 0.5) * length / count
        values = columns(from_numpy(x, profile.device))[:, 0]
        values = values / max(float(torch.linalg.vector_norm(values)), TINY)
        position, rows = Density(x, to_numpy(densities(values, 0))), to_numpy(values)
        low, high = position.support(level)
        touches = low < x[0] or high > x[-1]
        if boundary == "wall" and at_face and touches:
            rows = np.concatenate([rows, -rows[::-1]]) / math.sqrt(2)
        power = (abs(scipy.fft.fft(rows, axis=0, norm="ortho")) ** 2).sum(1)
        k = math.tau * np.fft.fftfreq(len(rows), length / count)
        number = Density(np.fft.fftshift(k), np.fft.fftshift(power))
        smooth = max(map(abs, number.support(level))) < k.max() / 2
        if smooth or count >= _POINTS[1]:
            return Marginals(position, number), smooth
        count *= 4
