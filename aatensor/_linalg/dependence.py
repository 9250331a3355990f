"""Reduce the bond dimensions of an operator's tensor train, by exact linear dependence alone.

`_operators/` calls this on the trains of potentials. Truncation in a norm will not do for a
potential: a well that fills a tiny share of the box has no weight in the L2 norm, and all the
weight for a wave function that sits in it.

A *channel* is one value of a bond index. The *gross* size of a number is the size that it would
have if nothing had cancelled in the sums that made it, which sets the scale of its rounding error.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self, TypeAlias

import numpy as np
import scipy.linalg

from .._inputs.arrays import TINY, Array

_DEPENDENT = 2e-14
"""A column is a combination of others if its remainder, after they are projected out, is below this
share of its gross size."""

_SAME = 1e-9
"""Two values of a train agree if they differ by less than this share of their gross size."""

_SHARP = 1e3
"""A product of factors is *sharp* if its peak exceeds its root mean square by this factor. Random
points would miss such a peak, so the trains are compared at the peak too."""

_MOST_PEAKS = 128
"""The most peaks of sharp products at which the trains are compared."""

_Pair: TypeAlias = tuple[Array, Array]
"""A core, and the sizes that its entries would have if nothing had cancelled in them."""


def without_dependence(
    cores: Sequence[Array], metrics: Sequence[Array], samples: Sequence[Array]
) -> list[Array]:
    """Return the same train with only independent channels on each bond. The outer ranks stay.

    ``metrics[j]`` maps the physical index of core ``j`` to orthonormal coordinates, and
    ``samples[j]`` maps it to values at some positions on axis ``j``. The old and the new train are
    compared at points with those positions as coordinates. If they differ, the metrics have hidden
    a term beside a far larger one, and the train is returned as it was.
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
    """The peak of the function that a core holds for each pair of a left and a right channel."""

    places: Array
    """The index of the sample at which the function is largest."""
    heights: Array
    """The logarithm of the function's modulus at that sample."""
    sharpness: Array
    """The logarithm of the ratio of that peak to the function's root mean square."""

    @classmethod
    def of(cls, core: Array, samples: Array) -> Self:
        sizes = abs(np.tensordot(samples, core, (1, 1))).clip(min=TINY)
        peaks = sizes.max(0)
        return cls(sizes.argmax(0), np.log(peaks), -np.log(((sizes / peaks) ** 2).mean(0)) / 2)


def _peaks(cores: Sequence[Array], samples: Sequence[Array]) -> Array:
    """Return the indices of the samples, ``(axes, points)``, at which sharp products peak."""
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
    """Find the product with the highest peak that leads from the first core to each channel.

    Return two lists with an entry for each bond: the indices of the samples at which each channel's
    product peaks, and the logarithm of its ratio of peak to root mean square.
    """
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
    """Return the values of a train, ``(points, r, r')``, where ``r, r'`` are its outer ranks."""
    total = np.eye(len(cores[0]))[None]
    with np.errstate(over="ignore", invalid="ignore"):
        for core, values in zip(cores, samples, strict=True):
            total = total @ np.tensordot(values, core, (1, 1))
    return total


def _swept(pairs: Sequence[_Pair], metrics: Sequence[Array]) -> list[_Pair]:
    """Sweep from left to right, and remove the channels that depend on others.

    A pivoted QR decomposition selects some of each core's own columns. They are not rotated, so
    that large and small terms are never mixed.
    """
    done, (core, gross) = [], pairs[0]
    for metric, following in zip(metrics[:-1], pairs[1:], strict=True):
        peaks = gross.max((0, 1)).clip(min=TINY)
        # The next bond weighs these channels alike, so each is scaled to size 1 in the metric. If
        # it were scaled by its peak, a channel with a singular factor would be tiny in the metric,
        # and the next core would have to make up for that.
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
