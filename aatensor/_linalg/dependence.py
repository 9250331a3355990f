"""Shrink a train that stands for an operator, by exact linear dependence alone.

Rounding in a norm will not do for a potential: a well that fills a tiny share of the box has no
weight in the L2 norm, and all the weight for a wave that sits in it.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self, TypeAlias

import numpy as np
import scipy.linalg

from .._inputs.arrays import TINY, Array

_DEPENDENT = 2e-14
"""A column is a combination of others if what is left of it is below this share of the terms that
it was summed from."""

_SAME = 1e-9
"""Two values agree if they differ by this share of the terms that they were summed from."""

_SHARP = 1e3
"""A product whose peak is so many times its root mean square is missed by points at random."""

_MOST_PEAKS = 128
"""Of such products, that are looked at."""

_Pair: TypeAlias = tuple[Array, Array]
"""A core, and the sizes that its entries would have if nothing had cancelled in them."""


def without_dependence(
    cores: Sequence[Array], metrics: Sequence[Array], samples: Sequence[Array]
) -> list[Array]:
    """The same train with only independent channels on each bond. The outer ranks stay.

    ``metrics[j]`` maps the mode of core ``j`` to orthonormal coordinates, and ``samples[j]`` to its
    values at some places. The two trains are compared at points made of those. If they differ, the
    metrics have hidden a term beside a far larger one, and the train is returned as it was.
    """
    pairs = [(core, abs(core)) for core in cores]
    for _ in range(2):
        pairs = [(core.T, gross.T) for core, gross in _swept(pairs, metrics)[::-1]]
        metrics = metrics[::-1]
    found = [np.ascontiguousarray(core) for core, _ in pairs]
    samples = [
        np.vstack([s, s[rows]]) for s, rows in zip(samples, _peaks(cores, samples), strict=True)
    ]
    gross = _at_points(list(map(np.abs, cores)), list(map(np.abs, samples)))
    gaps = abs(_at_points(found, samples) - _at_points(cores, samples))
    return list(cores) if (gaps > _SAME * (gross + np.median(gross, 0))).any() else found


class _Links(NamedTuple):
    """For each pair of channels that a core joins: the sample at which their factor is largest."""

    places: Array
    heights: Array
    """The logarithm of its size there."""
    sharpness: Array
    """That of the ratio to its root mean square."""

    @classmethod
    def of(cls, core: Array, samples: Array) -> Self:
        sizes = abs(np.tensordot(samples, core, (1, 1))).clip(min=TINY)
        peaks = sizes.max(0)
        return cls(sizes.argmax(0), np.log(peaks), -np.log(((sizes / peaks) ** 2).mean(0)) / 2)


def _peaks(cores: Sequence[Array], samples: Sequence[Array]) -> Array:
    """Return the samples, ``(axes, points)``, at which the sharp products of a train peak."""
    links = list(map(_Links.of, cores, samples))
    backward = [_Links(*(part.T for part in link)) for link in links[::-1]]
    (left, before), (right, after) = _highest_paths(links), _highest_paths(backward)
    found: dict[bytes, Array] = {}
    for j in range(1, len(cores)):
        for channel in np.flatnonzero(before[j] + after[-1 - j] > np.log(_SHARP)):
            point = np.append(left[j][channel], right[-1 - j][channel][::-1])
            found[point.tobytes()] = point
    points = np.array(list(found.values()), int).reshape(-1, len(cores))
    return points[:: 1 + len(points) // _MOST_PEAKS].T


def _highest_paths(links: Sequence[_Links]) -> tuple[list[Array], list[Array]]:
    """For each bond and channel, return the samples of the highest product that leads there from
    the start, and its sharpness."""
    heights = np.zeros(len(links[0].heights))
    paths, sharpness = [np.zeros((len(heights), 0), np.int16)], [heights]
    for link in links:
        totals = heights[:, None] + link.heights
        best = totals.argmax(0), np.arange(totals.shape[1])
        heights = totals[best]
        paths.append(np.column_stack([paths[-1][best[0]], link.places[best].astype(np.int16)]))
        sharpness.append(sharpness[-1][best[0]] + link.sharpness[best])
    return paths, sharpness


def _at_points(cores: Sequence[Array], samples: Sequence[Array]) -> Array:
    """``(points, r, r')``: the values, with the outer ranks."""
    total = np.eye(len(cores[0]))[None]
    with np.errstate(over="ignore", invalid="ignore"):
        for core, values in zip(cores, samples, strict=True):
            total = total @ np.tensordot(values, core, (1, 1))
    return total


def _swept(pairs: Sequence[_Pair], metrics: Sequence[Array]) -> list[_Pair]:
    """Keep some of each core's own columns, so that large and small terms are never mixed."""
    done, (core, gross) = [], pairs[0]
    for metric, following in zip(metrics[:-1], pairs[1:], strict=True):
        peaks = gross.max((0, 1)).clip(min=TINY)
        # The next bond weighs these channels alike, so each gets size 1 in the metric. By its peak,
        # one with a singular factor would be tiny, and make up for that there.
        weighted = (abs(metric) @ (gross / peaks)).reshape(-1, len(peaks))
        sizes = (np.hypot.reduce(weighted, 0) * peaks).clip(min=TINY)
        core, gross = core / sizes, gross / sizes
        columns = (metric @ core).reshape(-1, len(sizes))
        upper, order = scipy.linalg.qr(columns, mode="r", pivoting=True, check_finite=False)
        rank = int((abs(upper.diagonal()) > _DEPENDENT).sum())
        mix = np.zeros((max(rank, 1), len(order)), core.dtype)
        if rank:
            # A weak pivot would magnify rounding errors into weights, which every later bond keeps.
            upper[abs(upper) < _DEPENDENT / 10] = 0
            weights = np.linalg.solve(upper[:rank, :rank], upper[:rank])
            weights[abs(weights) < _DEPENDENT / 10] = 0
            mix[:, order] = weights
        kept, mix = order[: len(mix)], mix * sizes
        # Weights that are not exact have rounding errors as if they had norm 1 together. A larger
        # bound would multiply from bond to bond.
        each = sizes / np.sqrt(np.count_nonzero(mix, axis=0).clip(min=1))
        bound = np.where(mix == 0, 0, np.maximum(abs(mix), each))
        done.append((core[..., kept], gross[..., kept]))
        core, gross = np.tensordot(mix, following[0], 1), np.tensordot(bound, following[1], 1)
    return [*done, (core, gross)]
