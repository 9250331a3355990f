"""`BoxDomain`, `WholeSpace` and `Levels`: the domains on which functions are defined.

`WholeSpace` is all of R^n, with a *window*: the box in which data are sampled, and outside which
they are negligible. `Levels` has discrete axes, and a product of domains has the axes of both. The
functions after the classes are for the package's own use.
"""

import reprlib
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._inputs.arrays import CPU, from_numpy
from .._inputs.checks import as_integer, as_parameter, check_type, per_axis
from .._inputs.limits import check_size
from .._inputs.points import as_grid
from .._inputs.types import PerAxis, Values
from .intervals import LINE, Interval, LevelRange, hull, level_count, overlap

T = TypeVar("T")

_ENTRIES_PER_AXIS = 128
"""About the least memory that one axis of a function takes, in complex numbers. `BoxDomain.cube`
uses it to refuse a dimension that would pass the size limit."""


class BoxDomain:
    """A box. Data on it are zero outside, and may jump at its faces.

    The product ``a * b`` of two domains has the axes of ``a``, and then those of ``b``.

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
        """The upper bounds, shape ``(n,)``. That of a discrete axis is its last index."""
        return from_numpy([side[1] - bool(level_count(side)) for side in self._intervals], CPU)

    @property
    def levels(self) -> tuple[int, ...]:
        """The number of levels of each axis, which is 0 for a continuous one."""
        return tuple(map(level_count, self._intervals))

    def __mul__(self, other: "BoxDomain") -> "BoxDomain":
        if not isinstance(other, BoxDomain):
            return NotImplemented
        kinds = {part.bounded for part in (self, other) if not all(part.levels)}
        if len(kinds) > 1:
            raise ValueError(
                f"{self!r} and {other!r} cannot be multiplied: the continuous axes of a domain are "
                "either all bounded or all unbounded"
            )
        return domain_of([*self._intervals, *other._intervals], all(kinds))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BoxDomain) and (self.bounded, sides(self)) == (
            other.bounded,
            sides(other),
        )

    def __hash__(self) -> int:
        return hash((self._intervals, self.bounded))

    def __repr__(self) -> str:
        if any(self.levels):
            runs = groupby(self._intervals, lambda side: level_count(side) > 0)
            parts = [repr(domain_of(run, self.bounded)) for _, run in runs]
            return " * ".join(parts if len(parts) < 5 else [*parts[:2], "...", parts[-1]])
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


class Levels(BoxDomain):
    """A domain of discrete axes, such as spins, qubits or electronic states.

    On such an axis a factor is a vector, a coordinate is the index of a level, counted from 0, and
    an integral is a sum. Multiply domains to put discrete axes among continuous ones.

    Parameters
    ----------
    sizes : int or sequence of ints
        The number of levels of each axis.

    Examples
    --------
    >>> aa.Levels([2] * 3) * aa.BoxDomain(-8, 8)
    Levels([2] * 3) * BoxDomain([-8, 8])
    """

    def __init__(self, sizes: int | Sequence[int]) -> None:
        given = list(sizes) if np.iterable(sizes) else [sizes]
        if not given:
            raise ValueError("sizes is empty; give the number of levels of each axis")
        counts = [as_integer(size, f"the size of axis {axis}") for axis, size in enumerate(given)]
        check_size(_ENTRIES_PER_AXIS * sum(counts), "a function on these levels", "use fewer")
        self._intervals = tuple(map(LevelRange, counts))

    @classmethod
    def cube(cls, n: int, lower: PerAxis, upper: PerAxis) -> "BoxDomain":
        """Raise an error: discrete axes have no bounds."""
        raise TypeError("discrete axes have no bounds; write Levels([size] * n)")

    def __repr__(self) -> str:
        first, *rest = sizes = list(self.levels)
        alike = f"[{first}] * {self.ndim}" if rest else str(first)
        return f"Levels({alike if len(set(sizes)) == 1 else reprlib.repr(sizes)})"


def domain_of(intervals: Iterable[Interval], bounded: bool = True) -> BoxDomain:
    """Return a box, or the whole space with that window, without checking the `intervals`. If all
    of those are discrete, the result is `Levels`."""
    own = tuple(
        side if level_count(side) else (float(side[0]), float(side[1])) for side in intervals
    )
    kind = Levels if all(map(level_count, own)) else BoxDomain if bounded else WholeSpace
    domain = object.__new__(kind)
    domain._intervals = own
    return domain


def like(domain: BoxDomain, intervals: Iterable[Interval]) -> BoxDomain:
    """Return the box that has these `intervals` on the continuous axes of `domain`, and keeps its
    discrete axes."""
    pairs = zip(sides(domain), intervals, strict=True)
    return domain_of(own if level_count(own) else other for own, other in pairs)


def sides(domain: BoxDomain) -> tuple[Interval, ...]:
    """Return the interval of each axis of a box, or of the window of the whole space."""
    return domain._intervals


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


def check_box(box: Any, name: str, like: BoxDomain | None = None) -> None:
    """Check that `box` is a domain, with the same kinds of axes as a function's domain `like`."""
    check_type(box, BoxDomain, name, "BoxDomain.cube(n, -1, 1)")
    if like is not None and box.ndim != like.ndim:
        raise ValueError(
            f"{name} has {box.ndim} axes but the function has {like.ndim}; they must agree"
        )
    if like is not None:
        check_same_levels(box, like, name)


def check_continuous(domain: BoxDomain, axes: Iterable[int], what: str) -> None:
    """Check that none of some `axes` is discrete, since it could not have `what` is asked for."""
    for axis in axes:
        if level_count(sides(domain)[axis]):
            raise ValueError(f"axis {axis} is discrete, so it cannot have {what}")


def on_side(x: Tensor, domain: BoxDomain, axis: int) -> Tensor:
    """Return a user's coordinates `x` on one `axis` as points of its side.

    On a discrete axis they must be indices, and each becomes the middle of its level's interval.
    """
    if not (count := level_count(sides(domain)[axis])):
        return x
    if (wrong := (x != x.round()) | (x < 0) | (x >= count)).any():
        raise ValueError(
            f"axis {axis} is discrete, so its coordinate must be an index from 0 to {count - 1}; "
            f"got {float(x.detach()[wrong][0]):g}"
        )
    return x.detach() + 0.5


def in_domain(points: Tensor, domain: BoxDomain) -> Tensor:
    """Return a user's `points`, ``(..., n)``, with `on_side` applied to each axis."""
    if not any(domain.levels):
        return points
    return torch.stack([on_side(x, domain, j) for j, x in enumerate(points.unbind(-1))], -1)


def grid_on(domain: BoxDomain, axes: Iterable[Values], device: torch.device) -> list[Tensor]:
    """Check a user's grid, as `as_grid` does, and apply `on_side` to each of its `axes`."""
    return [on_side(x, domain, j) for j, x in enumerate(as_grid(axes, domain.ndim, device))]


def as_indices(points: Tensor, domain: BoxDomain) -> Tensor:
    """Return `points`, ``(..., n)``, as a user reads them; this is the inverse of `in_domain`."""
    if not any(counts := domain.levels):
        return points
    last = points.new_tensor(counts) - 1
    return torch.where(last < 0, points, torch.minimum(points.floor(), last))


def check_same_levels(given: BoxDomain, wanted: BoxDomain, name: str) -> None:
    """Check that two domains with as many axes have the same discrete axes, of the same sizes.
    `name` is the argument that has the domain `given`."""

    def kind(count: int) -> str:
        return f"is discrete with {count} levels" if count else "is continuous"

    pairs = () if given is wanted else enumerate(zip(given.levels, wanted.levels, strict=True))
    for axis, (own, other) in pairs:
        if own != other:
            raise ValueError(
                f"axis {axis} of {name} {kind(own)}, but must match one that {kind(other)}"
            )


def check_axes(given: BoxDomain, wanted: BoxDomain, name: str) -> None:
    """Check that the function `name`, on the domain `given`, has the kinds of axes of `wanted`."""
    if given.ndim != wanted.ndim:
        raise ValueError(
            f"{name} has {given.ndim} variables, not {wanted.ndim}; the numbers must agree"
        )
    check_same_levels(given, wanted, name)


def for_each_axis(values: tuple[T, ...], box: BoxDomain, hidden: int, name: str) -> tuple[T, ...]:
    """Return the `values` of the option `name` as one for each axis of `box`.

    The user gives one value, or one for each continuous axis, or one for each axis but the first
    `hidden`. A discrete axis without a value of its own gets the first.
    """
    counts = box.levels
    if len(values) == counts.count(0):
        rest = iter(values)
        return tuple(values[0] if count else next(rest) for count in counts)
    return values[:hidden] + per_axis(values, box.ndim - hidden, name)
