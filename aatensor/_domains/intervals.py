"""Intervals, as pairs of bounds."""

from collections.abc import Iterable

import numpy as np

from .._inputs.arrays import EPSILON, Array

Interval = tuple[float, float]


LINE: Interval = (-np.inf, np.inf)
_SAME_POINT = 4e-15
"""Break points closer than this, relative to their size, differ by rounding alone."""

_INSET = 8 * EPSILON
"""Enough to pass the few roundings by which a user's formula may misplace a jump."""


_THINNEST = 1e-9
"""Relative to its place. Marks that are closer need no panel between them."""

_NO_SPAN, _LEAST_SPAN = 1e-100, 1e-9
"""The shortest span of time that is sampled: in itself, and as a share of its distance from 0."""


def hull(*intervals: Interval) -> Interval:
    return min(low for low, _ in intervals), max(high for _, high in intervals)


def overlap(*intervals: Interval) -> Interval:
    """The common part, which is empty if its bounds come out reversed."""
    return max(low for low, _ in intervals), min(high for _, high in intervals)


def merge_breaks(groups: Iterable[Array]) -> Array:
    """The sorted union, in which points that differ by rounding alone count as one."""
    breaks = np.unique(np.concatenate(list(groups)))
    apart = np.diff(breaks) > _SAME_POINT * max(abs(breaks[0]), abs(breaks[-1]))
    kept = breaks[np.append(True, apart)]
    return np.append(kept[:-1] if len(kept) > 1 else kept, breaks[-1])


def inset(low: float, high: float) -> float:
    """How far from a break a point must be to lie surely on one side of it."""
    return _INSET * max(abs(low), abs(high))


def breaks_within(interval: Interval, points: Array) -> Array:
    """The ends of `interval`, and those of `points` that lie between them."""
    inner = points[(interval[0] < points) & (points < interval[1])]
    return merge_breaks([inner, np.array(interval)])


def halved(low: float, high: float, marks: Array) -> Array:
    """Breaks made by halving, until no panel holds more than two of the `marks`."""
    marks = np.unique(marks[(low < marks) & (marks < high)])
    middle = low + (high - low) / 2
    if len(marks) <= 2 or high - low < _THINNEST * abs(middle):
        return np.array([low, high])
    return np.append(halved(low, middle, marks)[:-1], halved(middle, high, marks))


def on_clock(span: Interval, start: float) -> Interval:
    """Return a `span` of elapsed time as readings of a clock that began at `start`.

    It is widened if its ends would round to the same reading, so that it can be sampled.
    """
    low, high = span[0] + start, span[1] + start
    return low, max(high, low + max(_NO_SPAN, _LEAST_SPAN * abs(low)))
