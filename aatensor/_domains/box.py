"""`BoxDomain` and `WholeSpace`: the domains on which functions are defined.

`WholeSpace` is all of R^n, with a *window*: the box in which data are sampled, and outside which
they are negligible. The functions after the two classes are for the package's own use.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from .._inputs.arrays import CPU, from_numpy
from .._inputs.checks import as_integer, as_parameter, check_type, per_axis
from .._inputs.limits import check_size
from .._inputs.types import PerAxis
from .intervals import LINE, Interval, hull, level_count, overlap

_ENTRIES_PER_AXIS = 128
"""About the least memory that one axis of a function takes, in complex numbers. `BoxDomain.cube`
uses it to refuse a dimension that would pass the size limit."""


class BoxDomain:
    """A box. Data on it are zero outside, and may jump at its faces.

    Parameters
    ----------
    lower, upper : number or sequence of numbers
        The bounds of each axis. One number beside a sequence stands for every axis.

    Examples
    --------
    >>> aa.BoxDomain([0, -1], [2, 1]).ndim
    2
    """

    def __init__(self, lower: PerAxis, upper: PerAxis) -> None:
        try:
            lows, highs = as_parameter(lower, "lower"), as_parameter(upper, "upper")
        except ValueError as error:
            raise ValueError(f"{error} (for all of R^n, use BoxDomain.whole_space)") from None
        sequences = all(np.iterable(bound) for bound in (lower, upper))
        if sequences and len(lows) != len(highs):
            raise ValueError(
                f"lower has {len(lows)} entries and upper has {len(highs)}; give one for each axis"
            )
        ndim = max(len(lows), len(highs))
        lows, highs = per_axis(lows, ndim, "lower"), per_axis(highs, ndim, "upper")
        self._intervals = tuple(zip(lows, highs, strict=True))
        for axis, (low, high) in enumerate(self._intervals):
            if not low < high:
                raise ValueError(
                    f"the box is {'empty' if low == high else 'reversed'} on axis {axis}: "
                    f"lower = {low} must be less than upper = {high}"
                )

    @classmethod
    def cube(cls, n: int, lower: PerAxis, upper: PerAxis) -> "BoxDomain":
        """The box of `n` dimensions with the same bounds on every axis."""
        n = as_integer(n, "n")
        check_size(
            _ENTRIES_PER_AXIS * n, f"a function of n = {n} variables", "use fewer dimensions"
        )
        lows, highs = as_parameter(lower, "lower"), as_parameter(upper, "upper")
        return cls(per_axis(lows, n, "lower"), per_axis(highs, n, "upper"))

    @classmethod
    def whole_space(cls, n: int, window: Sequence[PerAxis] | np.ndarray | Tensor) -> "WholeSpace":
        """All of R^n, for data that have died out inside ``window = (lower, upper)``.

        Each of the two bounds is a number, or one for each axis.
        """
        return WholeSpace(n, window)

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self._intervals)

    @property
    def bounded(self) -> bool:
        """False for the whole space, whose `lower` and `upper` are then those of the window."""
        return True

    @property
    def lower(self) -> Tensor:
        """The lower bounds, shape ``(n,)``."""
        return from_numpy([low for low, _ in self._intervals], CPU)

    @property
    def upper(self) -> Tensor:
        """The upper bounds, shape ``(n,)``."""
        return from_numpy([high for _, high in self._intervals], CPU)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BoxDomain) and (self.bounded, sides(self)) == (
            other.bounded,
            sides(other),
        )

    def __hash__(self) -> int:
        return hash((self._intervals, self.bounded))

    def __repr__(self) -> str:
        names = [f"[{low:g}, {high:g}]" for low, high in self._intervals]
        if len(set(names)) == 1:
            text = names[0] + (f"^{self.ndim}" if self.ndim > 1 else "")
        else:
            text = " x ".join(names if self.ndim < 5 else [*names[:2], "...", names[-1]])
        return f"BoxDomain({text})" if self.bounded else f"WholeSpace(R^{self.ndim}, window {text})"


class WholeSpace(BoxDomain):
    """All of R^n. It is the domain of every exact solution, and of data that die out.

    Parameters
    ----------
    n : int
    window : pair (lower, upper)
        Where the data are sampled; they must be negligible at its ends. Each bound is a number,
        or one for each axis.

    Examples
    --------
    >>> aa.WholeSpace(2, (-7, 7)) == aa.BoxDomain.whole_space(2, (-7, 7))
    True
    """

    def __init__(self, n: int, window: Sequence[PerAxis] | np.ndarray | Tensor) -> None:
        if not np.iterable(window) or len(bounds := list(window)) != 2:
            raise ValueError(f"window must be a pair (lower, upper), got {window!r:.80}")
        try:
            self._intervals = sides(BoxDomain.cube(n, *bounds))
        except ValueError as error:
            raise ValueError(f"whole_space(n={n!r}, window={bounds!r:.80}): {error}") from None

    @classmethod
    def cube(cls, n: int, lower: PerAxis, upper: PerAxis) -> "WholeSpace":
        """All of R^n, with the box from `lower` to `upper` as its window."""
        return cls(n, (lower, upper))

    @property
    def bounded(self) -> bool:
        """False: `lower` and `upper` are those of the window."""
        return False


def domain_of(intervals: Iterable[Interval], bounded: bool = True) -> BoxDomain:
    """Return a box, or the whole space with that window, without checking the `intervals`."""
    domain = object.__new__(BoxDomain if bounded else WholeSpace)
    domain._intervals = tuple(
        side if level_count(side) else (float(side[0]), float(side[1])) for side in intervals
    )
    return domain


def sides(domain: BoxDomain) -> tuple[Interval, ...]:
    """Return the interval of each axis of a box, or of the window of the whole space."""
    return domain._intervals


def level_counts(domain: BoxDomain) -> tuple[int, ...]:
    """Return the number of levels of each axis, which is 0 for a continuous axis."""
    return tuple(map(level_count, sides(domain)))


def union(domains: Sequence[BoxDomain]) -> BoxDomain:
    """Return the smallest domain that contains all of `domains`."""

    def both(*column: Interval) -> Interval:
        return column[0] if level_count(column[0]) else hull(*column)

    return domain_of(map(both, *map(sides, domains)), all(d.bounded for d in domains))


def intersection(domains: Sequence[BoxDomain]) -> BoxDomain:
    """Return the domain of a product of functions on `domains`.

    If the domains do not overlap on an axis, the product is zero and any interval will do there.
    """

    def common(*column: Interval) -> Interval:
        low, high = overlap(*column)
        if level_count(column[0]):
            return column[0]
        return (low, high) if low < high else hull(*column)

    boxes = [domain for domain in domains if domain.bounded]
    return domain_of(map(common, *map(sides, boxes or domains)), bool(boxes))


def limits(domain: BoxDomain) -> tuple[Interval, ...]:
    """Return the true interval of each axis: the whole line, if the domain is not bounded."""
    return sides(domain) if domain.bounded else (LINE,) * domain.ndim


def check_box(box: Any, name: str, ndim: int | None = None) -> None:
    check_type(box, BoxDomain, name, "BoxDomain.cube(n, -1, 1)")
    if ndim is not None and box.ndim != ndim:
        raise ValueError(f"{name} has {box.ndim} axes but the function has {ndim}; they must agree")


def check_same_levels(given: BoxDomain, wanted: BoxDomain, name: str) -> None:
    """Check that two domains with as many axes have the same discrete axes, of the same sizes.
    `name` is the argument that has the domain `given`."""

    def kind(count: int) -> str:
        return f"is discrete with {count} levels" if count else "is continuous"

    pairs = enumerate(zip(level_counts(given), level_counts(wanted), strict=True))
    for axis, (own, other) in pairs:
        if own != other:
            raise ValueError(
                f"axis {axis} of {name} {kind(own)}, but must match one that {kind(other)}"
            )
