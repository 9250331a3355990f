"""`Basis`: the contract of a few functions of one variable.

A function of many variables is stored as CP factors or tensor-train cores, with one `Basis` for
each axis. The physical index of a core runs over the functions of that basis. Users' data and the
solvers make bases, and the operations in `_functions/` evaluate and integrate them through the
methods here.

A *node* is a time node: a node of the quadrature in time for a source term, or one time of a series
of states. A basis has other functions at each node; most bases have only one node. A *panel* is an
interval on which a function is approximated by one polynomial, and the *breaks* are the ends of the
panels. To *resolve* a function is to halve the panels until their polynomials match it.
"""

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
"""With fewer points than this on each axis, the overhead of torch's calls costs more than the
arithmetic. Axes that share a basis are then evaluated together, on the union of their points."""

_MOST_SHARED = 2**22
"""The most values that are computed on such a union of points. All are held at once, in 64 MB."""

_FEW_BLOCK, _MANY_BLOCK = 2**20, 2**16
"""The number of values that one call computes, with few points on each axis and with many. A block
of the second size stays in the processor's cache."""

_SLOW_DECAY = (
    "this cannot be done on all of R^n, because the function decays too slowly "
    "(its data jump, or have a kink)"
)
PATH_POINTS = 6
"""The number of points that `Basis.hotspots` gives along the path of a wave that leaves its
source."""

_LARGE, _LOOKS = 0.1, 65
"""`Basis.hotspots` searches where a basis exceeds the share `_LARGE` of its peak, and evaluates the
basis at `_LOOKS` points there."""

_QUARTILES = 0.27, 0.69
"""Quantiles near the quartiles. They are not symmetric, lest both fall on zeros of a function."""


class UnboundedError(ValueError):
    """An operation needs a bounded domain."""

    def __init__(self, reason: str = _SLOW_DECAY) -> None:
        super().__init__(
            f"{reason}; restrict it to a box first, or pass over= if the call takes it"
        )


class Basis(ABC):
    """`size` functions of one variable, at each of `nodes` nodes of a quadrature in time.

    Bases are immutable, and axes that hold the same object share all work on it. A new kind usually
    subclasses `ImplicitBasis`, which builds its polynomials from its values.
    """

    size: int
    device: torch.device
    nodes: int = 1
    support: Interval = LINE
    requires_grad: bool = False
    unknown: Any = None
    """The `Unknown` that this basis is built from, if any. An `Unknown` is a placeholder that
    carries the gradient of a solver's result; see `unknown.py`."""
    oscillatory: bool = False
    """Whether the functions may oscillate so fast that resolving them costs far more than
    evaluating them."""
    errors: Account = Account()
    """The errors of this basis against the functions that the user gave, relative to their size."""
    named_breaks: tuple[float, ...] = ()
    """The break points that the user named."""

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor:
        """Return the values at `x`, ``(len(x), nodes, size)``, which are zero outside `support`."""

    @abstractmethod
    def landmarks(self, interval: Interval) -> Array:
        """Return breaks between which no feature is too narrow for a Gauss rule to see."""

    @abstractmethod
    def polynomial(
        self, interval: Interval, tol: float = FULL_PRECISION, importance: Tensor | None = None
    ) -> "Polynomial":
        """Return the part of the functions on `interval` as piecewise polynomials.

        `tol` is the relative error to aim for. `importance` weights the error at each time node.
        """

    @abstractmethod
    def conj(self) -> "Basis":
        """Return the basis of the complex conjugates of the functions."""

    @abstractmethod
    def derivative(self) -> "Basis":
        """Return the derivatives of the functions, without the delta function of a jump."""

    @property
    def bounded(self) -> bool:
        return math.isfinite(self.support[1] - self.support[0])

    @property
    def smooth(self) -> bool:
        """Whether the basis is known to have no jump or kink at which a panel would have to end."""
        return False

    @property
    def batch(self) -> Hashable:
        """A key that is equal for bases that share work, and so are evaluated together."""
        return self

    def prepare(self, interval: Interval, points: int, calls: int) -> None:  # noqa: B027
        """Announce that the bases of this batch will be evaluated at `points` points of `interval`.

        The points are spread over `calls` distinct bases. A basis may use this notice to set up a
        faster way to evaluate itself.
        """

    def batch_values(self, bases: Sequence["Basis"], x: Tensor) -> Iterator[Tensor]:
        """Yield the values of ``bases[a]`` at ``x[a]`` for each ``a``, computing a few at a time.

        All of `bases` must belong to the batch of this basis.
        """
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
        """Return ``rows[p] @ core(x[p])`` for each point ``p``, or None if there is no shortcut.

        ``core(x)`` is the matrix ``sum_i core[:, i, :] f_i(x)``, where ``f_i`` are the functions of
        this basis. After None, the caller computes the product from the values of the basis.
        """
        return None

    def sums(self, x: Tensor, weights: Tensor) -> Scaled:
        """Return ``sum_p values[p] weights[p, k]``, ``(nodes, size, k)``, for the values at `x`.

        The values may have any scale, but the `weights` must be of modest size.
        """
        values, exponent = normalise(self(x).permute(1, 2, 0), (2,))
        return Scaled(values @ weights, exponent)

    def continued(self, x: Tensor) -> Tensor:
        """Return the user's own functions at `x`, ``(len(x), size)``, outside the support too."""
        raise ValueError(
            "NaturalExtension needs data made from callables; use HestenesExtension for these"
        )

    def hotspots(self) -> Array:
        """Return points at which the basis is likely to be large.

        The first three are its peak and its quartiles. For a wave that moves, the other
        `PATH_POINTS` points are the positions of its peak at successive times. Other bases repeat
        the first three.
        """
        window = self.extent(_LARGE) or self.window(LINE)
        breaks = breaks_within(window, self.landmarks(window))
        x = np.interp(np.linspace(0, 1, _LOOKS), np.linspace(0, 1, len(breaks)), breaks)
        sizes = to_numpy(magnitude(self(from_numpy(x, self.device)))).max(1)
        return np.pad(peak_and_quartiles(x, sizes), (0, PATH_POINTS), "wrap")

    def noise(self, interval: Interval) -> Tensor:
        """Return ``(nodes or 1, size)``: the absolute rounding errors of the values on `interval`.

        These are the errors that do not shrink where the values themselves are small.
        """
        return torch.zeros(1, self.size, dtype=torch.float64, device=self.device)

    def sharpness(self) -> float:
        """Return the largest wave number that the error of the basis is likely to contain."""
        parts = self.parts() or [self.polynomial(self.window(LINE))]
        return max(part.sharpness() for part in parts)

    def bandwidth(self) -> float:
        """Return a wave number above which the functions are known to have no Fourier component."""
        return math.inf

    def extent(self, level: float | None = None) -> Interval | None:
        """Return an interval outside which the functions are below `level`, if one is known.

        By default, `level` is the error of the basis itself.
        """
        return self.support if self.bounded else None

    def pull_back(self, other: "Basis") -> "Basis | None":
        """Apply to `other` the inverse of the unitary map that made this basis from a bounded one.

        Return None if there is no such map, or if it cannot be applied to `other`.
        """
        return None

    def relation(self, other: "Basis") -> Hashable:
        """Return a key for the pair of this basis and `other`.

        Pairs with equal keys have the same inner products on the whole line.
        """
        return self, other

    def mapped(self, linear: Callable[["Basis"], "Basis | None"]) -> "Basis | None":
        """Apply a `linear` map of functions. A sum or a stack of bases applies it to each part."""
        return linear(self)

    def integral(self, interval: Interval) -> Tensor:
        """Return the integrals of the functions over `interval`, ``(nodes, size)``."""
        return self.polynomial(self.window(interval)).checked().integral(interval)

    def window(self, interval: Interval) -> Interval:
        """Return `interval`, or the `extent` of the basis in place of the whole line."""
        window = interval if interval != LINE else self.extent()
        if window is None:
            raise UnboundedError
        return window

    def parts(self) -> Sequence["Basis"]:
        """Return the bases that this one is made of."""
        return ()

    def with_errors(self, errors: Account) -> Self:
        """Return the same functions with another record of errors."""
        return self.amended(errors=errors)

    def amended(self, **fields: object) -> Self:
        """Return a copy with other values of `fields`, which must not change the functions."""
        copy = object.__new__(type(self))
        vars(copy).update(without_cache(self), **fields)
        return copy


def peak_and_quartiles(x: Array, sizes: Array) -> Array:
    """Return the peak and the two quartiles of the summed density of several functions.

    `sizes`, ``(points, functions)``, holds their moduli at the points `x`. Each function is first
    scaled to a peak of 1.
    """
    density = ((sizes / sizes.max(0).clip(min=TINY)) ** 2).sum(1)
    total = (density * (np.gradient(x) if len(x) > 1 else 1)).cumsum()
    quartiles = np.searchsorted(total, total[-1] * np.array(_QUARTILES)).clip(max=len(x) - 1)
    return np.asarray(x[[density.argmax(), *quartiles]])


def batches(bases: Sequence[Basis]) -> list[list[int]]:
    """Group the indices of `bases` by `Basis.batch`: one list for each set that shares work."""
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for axis, basis in enumerate(bases):
        groups[basis.batch].append(axis)
    return list(groups.values())


def basis_values(bases: Sequence[Basis], x: Tensor) -> Iterator[Tensor]:
    """Yield the values of ``bases[j]`` at ``x[j]`` for each axis, computing a few at a time."""
    streams = {}
    for axes in batches(bases):
        rows = x if len(axes) == len(bases) else x[axes] if len(axes) > 1 else x[axes[0], None]
        streams.update(
            dict.fromkeys(axes, bases[axes[0]].batch_values([bases[a] for a in axes], rows))
        )
    yield from (next(streams.pop(axis)) for axis in range(len(bases)))
