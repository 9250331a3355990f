"""`Basis`: the contract of a few functions of one variable."""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from .._accuracy import Account
from .._cache import without_cache
from .._domains.intervals import LINE, Interval, breaks_within
from .._inputs.arrays import TINY, Array, from_numpy, has_derivative, to_numpy
from .._linalg.scaled import Scaled, magnitude, normalise

if TYPE_CHECKING:
    # For annotations alone: this module runs without any kind of basis.
    from .polynomial import Polynomial

FULL_PRECISION = 4e-15
"""The tightest relative tolerance that sums of a few dozen doubles can be held to."""

FEW_POINTS = 1024
"""Below this many points an axis, the count of torch calls costs more than the arithmetic, so
axes are evaluated together on the union of their points."""

_MOST_SHARED = 2**22
"""The values on such a union are all held at once: 64 MB."""

_FEW_BLOCK, _MANY_BLOCK = 2**20, 2**16
"""Values made in one call, for few points and for many; the second stays in the cache."""

_SLOW_DECAY = (
    "this cannot be done on all of R^n, because the function decays too slowly "
    "(its data jump, or have a kink)"
)
PATH_POINTS = 6
"""Along the way of a wave that moves off its source; see `Basis.hotspots`."""

_LARGE, _LOOKS = 0.1, 65
"""Hot spots are sought where a basis is above this share of its peak, at so many points."""

_QUARTILES = 0.27, 0.69
"""Near the quartiles, but with no symmetry that a zero could share."""


class UnboundedError(ValueError):
    """An operation needs a bounded domain."""

    def __init__(self, reason: str = _SLOW_DECAY) -> None:
        super().__init__(
            f"{reason}; restrict it to a box first, or pass over= if the call takes it"
        )


class Basis(ABC):
    """`size` functions of one variable, at each of `nodes` nodes of a quadrature in time.

    Bases are immutable, and axes that hold the same object share all work on it. A new kind
    usually subclasses `ImplicitBasis`, which builds its polynomials from its values.
    """

    size: int
    device: torch.device
    nodes: int = 1
    support: Interval = LINE
    requires_grad: bool = False
    unknown: Any = None
    """The `Unknown` that it is made of, if any; see `unknown.py`."""
    oscillatory: bool = False
    """Whether it may swing so fast that resolving it costs far more than evaluating it."""
    errors: Account = Account()
    """How far it is from the functions that the user gave, relative to their size."""
    named_breaks: tuple[float, ...] = ()
    """The break points that the user named."""

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor:
        """Values ``(len(x), nodes, size)``, which are zero outside `support`."""

    @abstractmethod
    def landmarks(self, interval: Interval) -> Array:
        """Break points between which no feature is too narrow to be seen by a Gauss rule."""

    @abstractmethod
    def polynomial(
        self, interval: Interval, tol: float = FULL_PRECISION, importance: Tensor | None = None
    ) -> "Polynomial":
        """Its part on `interval` as piecewise polynomials; nodes count by their `importance`."""

    @abstractmethod
    def conj(self) -> "Basis":
        """The complex conjugates of its functions."""

    @abstractmethod
    def derivative(self) -> "Basis":
        """The derivatives of its functions, without the delta function of a jump."""

    @property
    def bounded(self) -> bool:
        return math.isfinite(self.support[1] - self.support[0])

    @property
    def smooth(self) -> bool:
        """Whether it is known to have no jump or kink at which a panel would have to end."""
        return False

    @property
    def batch(self) -> Hashable:
        """Bases of the same batch share work, and are prepared and evaluated together."""
        return self

    def prepare(self, interval: Interval, points: int, calls: int) -> None:  # noqa: B027
        """Hear that this many points of `interval` will be asked of its batch."""

    def batch_values(self, bases: Sequence["Basis"], x: Tensor) -> Iterator[Tensor]:
        """The values of ``bases[a]``, all of its batch, at ``x[a]``, made a few at a time."""
        width = self.nodes * self.size
        if x.numel() == 1:
            yield self(x[0])
            return
        if len(x) > 1 and x.shape[1] < FEW_POINTS and not has_derivative(x):
            points, back = x.unique(return_inverse=True)
            if len(points) * width <= _MOST_SHARED:
                values = self(points)
                yield from (values.index_select(0, row) for row in back)
                return
        for rows in x.split(
            max(1, (_FEW_BLOCK if x.shape[1] < FEW_POINTS else _MANY_BLOCK) // (width * x.shape[1]))
        ):
            yield from self(rows.reshape(-1)).unflatten(0, rows.shape)

    def contract(self, x: Tensor, rows: Tensor, core: Tensor) -> Tensor | None:
        """``rows[p] @ core(x[p])``, if it knows a way that is faster than through its values."""
        return None

    def sums(self, x: Tensor, weights: Tensor) -> Scaled:
        """``(nodes, size, k)``: its values at `x` times `weights`, which are of modest size."""
        values, exponent = normalise(self(x).permute(1, 2, 0), (2,))
        return Scaled(values @ weights, exponent)

    def continued(self, x: Tensor) -> Tensor:
        """Values ``(len(x), size)`` of the user's own functions, outside the support too."""
        raise ValueError(
            "NaturalExtension needs data made from callables; use HestenesExtension for these"
        )

    def hotspots(self) -> Array:
        """Points at which it is likely to be large: its peak, its quartiles, and then where a
        wave's peak is at `PATH_POINTS` times on its way."""
        window = self.extent(_LARGE) or self.window(LINE)
        breaks = breaks_within(window, self.landmarks(window))
        x = np.interp(np.linspace(0, 1, _LOOKS), np.linspace(0, 1, len(breaks)), breaks)
        sizes = to_numpy(magnitude(self(from_numpy(x, self.device)))).max(1)
        return np.pad(peak_and_quartiles(x, sizes), (0, PATH_POINTS), "wrap")

    def noise(self, interval: Interval) -> Tensor:
        """``(nodes or 1, size)``: rounding errors in its values that stay where those are small."""
        return torch.zeros(1, self.size, dtype=torch.float64, device=self.device)

    def sharpness(self) -> float:
        """The largest wave number that its error is likely to hold."""
        parts = self.parts() or [self.polynomial(self.window(LINE))]
        return max(part.sharpness() for part in parts)

    def bandwidth(self) -> float:
        """A wave number beyond which it is known to hold nothing."""
        return math.inf

    def extent(self, level: float | None = None) -> Interval | None:
        """An interval outside which it is below `level` (default: its own error), if any."""
        return self.support if self.bounded else None

    def pull_back(self, other: "Basis") -> "Basis | None":
        """If this is the unitary image of a bounded basis, apply the inverse map to `other`."""
        return None

    def relation(self, other: "Basis") -> Hashable:
        """Pairs for which this is equal have the same inner products on the whole line."""
        return self, other

    def mapped(self, linear: Callable[["Basis"], "Basis | None"]) -> "Basis | None":
        """Apply a linear map of functions, reaching through sums and stacks."""
        return linear(self)

    def integral(self, interval: Interval) -> Tensor:
        """The integrals ``(nodes, size)`` over `interval`."""
        return self.polynomial(self.window(interval)).checked().integral(interval)

    def window(self, interval: Interval) -> Interval:
        """A finite stand-in for `interval`."""
        window = interval if interval != LINE else self.extent()
        if window is None:
            raise UnboundedError
        return window

    def parts(self) -> Sequence["Basis"]:
        """The bases that it is made of."""
        return ()

    def with_errors(self, errors: Account) -> Self:
        """The same functions with another account."""
        return self.amended(errors=errors)

    def amended(self, **fields: object) -> Self:
        """A copy with other values of `fields`, which must not change the functions."""
        copy = object.__new__(type(self))
        vars(copy).update(without_cache(self), **fields)
        return copy


def peak_and_quartiles(x: Array, sizes: Array) -> Array:
    """Of the joint density of functions whose `sizes`, ``(points, functions)``, are at `x`."""
    density = ((sizes / sizes.max(0).clip(min=TINY)) ** 2).sum(1)
    total = (density * (np.gradient(x) if len(x) > 1 else 1)).cumsum()
    quartiles = np.searchsorted(total, total[-1] * np.array(_QUARTILES)).clip(max=len(x) - 1)
    return np.asarray(x[[density.argmax(), *quartiles]])


def batches(bases: Sequence[Basis]) -> list[list[int]]:
    """The indices of the bases of each batch."""
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for axis, basis in enumerate(bases):
        groups[basis.batch].append(axis)
    return list(groups.values())


def basis_values(bases: Sequence[Basis], x: Tensor) -> Iterator[Tensor]:
    """The values of ``bases[j]`` at ``x[j]``, made a few axes at a time."""
    streams = {}
    for axes in batches(bases):
        rows = x if len(axes) == len(bases) else x[axes] if len(axes) > 1 else x[axes[0], None]
        streams.update(
            dict.fromkeys(axes, bases[axes[0]].batch_values([bases[a] for a in axes], rows))
        )
    yield from (next(streams.pop(axis)) for axis in range(len(bases)))
