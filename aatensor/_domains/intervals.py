"""Intervals as pairs of bounds, and sorted points that divide an interval.

Functions of one variable are approximated by a polynomial on each of several subintervals, called
*panels*. The *breaks* are the ends of the panels.
"""

from collections.abc import Iterable

import numpy as np

from .._inputs.arrays import EPSILON, Array

Interval = tuple[float, float]


class LevelRange(Interval):
    """The side ``(0, count)`` of a discrete axis, on which level ``k`` fills ``[k, k + 1]``.

    A function is constant on each level, so its integral over the side is its sum over the levels.
    Code that need not know of levels treats this as any other interval. It never equals the side of
    a continuous axis, so that no cache mistakes one for the other.
    """

    def __new__(cls, count: int) -> "LevelRange":
        return super().__new__(cls, (0.0, float(count)))

    def __getnewargs__(self) -> tuple[int]:
        return (level_count(self),)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LevelRange) and self[1] == other[1]

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(self[1])


def level_count(side: Interval) -> int:
    """Return the number of levels of a discrete axis, or 0 for a continuous one."""
    return round(side[1]) if isinstance(side, LevelRange) else 0


LINE: Interval = (-np.inf, np.inf)
_SAME_POINT = 4e-15
"""Break points closer than this, relative to their size, differ by rounding alone."""

_INSET = 8 * EPSILON
"""The relative distance by which `inset` steps away from a break. It exceeds the few rounding
errors by which a user's formula may misplace a jump."""


_THINNEST = 1e-9
"""`halved` does not divide a panel whose width is below this share of its distance from 0. Points
that are so close need no panel between them."""

_NO_SPAN, _LEAST_SPAN = 1e-100, 1e-9
"""The shortest span of time that is sampled: as an absolute length, and as a share of its distance
from 0."""


def hull(*intervals: Interval) -> Interval:
    """Return the smallest interval that contains all of `intervals`."""
    return min(low for low, _ in intervals), max(high for _, high in intervals)


def overlap(*intervals: Interval) -> Interval:
    """Return the intersection of `intervals`, which is empty if its bounds come out reversed."""
    return max(low for low, _ in intervals), min(high for _, high in intervals)


def merge_breaks(groups: Iterable[Array]) -> Array:
    """Return the sorted union of `groups`. Points that differ by rounding alone count as one."""
    breaks = np.unique(np.concatenate(list(groups)))
    apart = np.diff(breaks) > _SAME_POINT * max(abs(breaks[0]), abs(breaks[-1]))
    kept = breaks[np.append(True, apart)]
    return np.append(kept[:-1] if len(kept) > 1 else kept, breaks[-1])


def inset(low: float, high: float) -> float:
    """Return how far a point in ``[low, high]`` must be from a break to lie surely on one side."""
    return _INSET * max(abs(low), abs(high))


def breaks_within(interval: Interval, points: Array) -> Array:
    """Return the ends of `interval` and the `points` that lie between them, sorted."""
    inner = points[(interval[0] < points) & (points < interval[1])]
    return merge_breaks([inner, np.array(interval)])


def halved(low: float, high: float, marks: Array) -> Array:
    """Return breaks from halving ``[low, high]`` until no panel holds more than two `marks`."""
    marks = np.unique(marks[(low < marks) & (marks < high)])
    middle = low + (high - low) / 2
    if len(marks) <= 2 or high - low < _THINNEST * abs(middle):
        return np.array([low, high])
    return np.append(halved(low, middle, marks)[:-1], halved(middle, high, marks))


def on_clock(span: Interval, start: float) -> Interval:
    """Return a `span` of elapsed time as absolute times, for an evolution that began at `start`.

    The span is widened if its ends would round to the same time, so that it can be sampled.
    """
    low, high = span[0] + start, span[1] + start
    return low, max(high, low + max(_NO_SPAN, _LEAST_SPAN * abs(low)))
