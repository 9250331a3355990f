"""Bases made of other bases, which are evaluated only when their values are asked for.

The operations in `_functions/` build these when they add, multiply, conjugate, restrict or
differentiate functions. Each class wraps other bases, its *parts*, and approximates nothing until
polynomials are needed. `base.py` documents the methods.

A *node* is a time node, such as one of the quadrature for a source term; a basis has `size`
functions at each. Polynomials are fitted on intervals called *panels*, whose ends are the *breaks*.
"""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Self, cast

import numpy as np
import torch
from torch import Tensor

from .._accuracy import Account, largest
from .._domains.intervals import LINE, Interval, breaks_within, halved, hull, merge_breaks, overlap
from .._inputs.arrays import COMPLEX, Array, from_numpy, has_derivative
from .._inputs.undefined import refuse_tangents
from .base import FEW_POINTS, FULL_PRECISION, Basis, basis_values
from .gram import gram
from .implicit import ImplicitBasis
from .polynomial import Polynomial, stack

_SLOPES_AT_ONCE = 2**13
"""The most points times time nodes in one pass of autograd, which keeps every intermediate
array."""

_SLOPE_NOISE = 4
"""The rounding errors of a basis vary this many times faster than its sharpest true feature."""


class Composite(ImplicitBasis):
    """A basis that is built from `parts`. By default it has the size and support of the first."""

    def __init__(self, *parts: Basis) -> None:
        self._parts = parts
        self.size, self.support, self.device = parts[0].size, parts[0].support, parts[0].device
        self.nodes = max(part.nodes for part in parts)
        self.requires_grad = any(part.requires_grad for part in parts)
        self.unknown = next((part.unknown for part in parts if part.unknown), None)
        self.oscillatory = any(part.oscillatory for part in parts)
        self.errors = largest(part.errors for part in parts)
        self.named_breaks = tuple(sorted({x for part in parts for x in part.named_breaks}))

    def parts(self) -> Sequence[Basis]:
        return self._parts

    def landmarks(self, interval: Interval) -> Array:
        ends = [part.support for part in self._parts if part.bounded]
        return np.concatenate([*(part.landmarks(interval) for part in self._parts), *ends])

    def first_breaks(self, interval: Interval, tol: float) -> Array:
        """Return the breaks from which halving starts, with those of any part that has a gradient.

        The derivative of such a part in its parameters may need panels that its values do not.
        """
        breaks = [super().first_breaks(interval, tol)]
        for part in self._parts:
            low, high = overlap(interval, part.support)
            if part.requires_grad and isinstance(part, ImplicitBasis) and low < high:
                breaks.append(part.first_breaks((low, high), tol))
        return breaks_within(interval, np.concatenate(breaks)) if breaks[1:] else breaks[0]

    def prepare(self, interval: Interval, points: int, calls: int) -> None:
        low, high = overlap(interval, self.support)
        for part in self._parts if low < high else ():
            part.prepare((low, high), points, calls)

    def noise(self, interval: Interval) -> Tensor:
        return self._parts[0].noise(interval)

    def extent(self, level: float | None = None) -> Interval | None:
        extents = [part.extent(level) for part in self._parts]
        return None if None in extents else hull(*filter(None, extents))

    def hotspots(self) -> Array:
        return max(self._parts, key=lambda part: part.nodes).hotspots().clip(*self.support)

    def conj(self) -> Basis:
        return Conjugate(self)

    def derivative(self) -> Basis:
        return derivative_of(self)


class _Pointwise(Composite):
    """A composite whose values at a point follow, by `combine`, from those of its parts there.

    Several such composites can therefore be evaluated together whenever their parts can.
    """

    @abstractmethod
    def combine(self, values: Sequence[Tensor]) -> Tensor: ...

    def __call__(self, x: Tensor) -> Tensor:
        return self.combine([part(x) for part in self._parts])

    @property
    def batch(self) -> Hashable:
        if not self.oscillatory:
            return self
        waves = tuple(part.batch if part.oscillatory else None for part in self._parts)
        return type(self), self.support, waves

    def batch_values(self, bases: Sequence[Basis], x: Tensor) -> Iterator[Tensor]:
        if all(basis is self for basis in bases):
            return super().batch_values(bases, x)
        if x.shape[1] >= FEW_POINTS or x.requires_grad:
            return (basis(row) for basis, row in zip(bases, x, strict=True))
        inside = x.clamp(*self.support)
        columns = zip(*(basis.parts() for basis in bases), strict=True)
        streams = [basis_values(parts, inside) for parts in columns]
        rows = zip(
            cast(Sequence[Self], bases), (inside == x)[..., None, None], *streams, strict=True
        )
        return (basis.combine(values) * mask for basis, mask, *values in rows)


class Conjugate(_Pointwise):
    """The complex conjugate of a basis."""

    def combine(self, values: Sequence[Tensor]) -> Tensor:
        return values[0].conj().resolve_conj()

    def continued(self, x: Tensor) -> Tensor:
        return self._parts[0].continued(x).conj().resolve_conj()

    def polynomial(
        self, interval: Interval, tol: float = FULL_PRECISION, importance: Tensor | None = None
    ) -> Polynomial:
        return self._parts[0].polynomial(interval, tol, importance).checked().conj()

    def integral(self, interval: Interval) -> Tensor:
        return self._parts[0].integral(interval).conj()

    def conj(self) -> Basis:
        return self._parts[0]


class Restricted(_Pointwise):
    """A basis that is zero outside `interval`."""

    def __init__(self, part: Basis, interval: Interval) -> None:
        super().__init__(part)
        self.support = interval

    def combine(self, values: Sequence[Tensor]) -> Tensor:
        return values[0]

    def __call__(self, x: Tensor) -> Tensor:
        inside = (self.support[0] <= x) & (x <= self.support[1])
        values = torch.zeros(len(x), self.nodes, self.size, dtype=COMPLEX, device=x.device)
        return values.index_put((inside,), self._parts[0](x[inside])) if inside.any() else values

    def continued(self, x: Tensor) -> Tensor:
        part = self._parts[0]
        return part.continued(x) if part.bounded else part(x)[:, 0]

    def extent(self, level: float | None = None) -> Interval | None:
        return self.support

    def polynomial(
        self, interval: Interval, tol: float = FULL_PRECISION, importance: Tensor | None = None
    ) -> Polynomial:
        low, high = overlap(interval, self.support)
        if not low < high:
            return Polynomial.zero(interval, self)
        return self._parts[0].polynomial((low, high), tol, importance)

    def derivative(self) -> Basis:
        return Restricted(self._parts[0].derivative(), self.support)


def restricted(basis: Basis, interval: Interval) -> Basis:
    """Return `basis` set to zero outside `interval`, without a wrapper if none is needed."""
    low, high = overlap(interval, basis.support)
    if (low, high) == basis.support:
        return basis
    return Restricted(basis, (low, high)) if low < high else Polynomial.zero(interval, basis)


class Product(_Pointwise):
    """All products of a function of one basis with a function of another, at all pairs of nodes.

    ``counts`` are the numbers of time nodes of the two terms that are multiplied. A basis with one
    node has the same functions at every node of its term.
    """

    def __init__(self, first: Basis, second: Basis, counts: tuple[int, int]) -> None:
        super().__init__(first, second)
        self.counts = counts
        self.size = first.size * second.size
        self.nodes = counts[0] * counts[1] if self.nodes > 1 else 1
        self.support = overlap(first.support, second.support)

    def _pairs(self, values: Tensor) -> Tensor:
        """Merge the pairs of nodes and of functions: ``(k, Q, Q', m, m')`` to ``(k, nodes, size)``.

        ``Q`` and ``m`` count the nodes and functions of the first basis, and ``Q'`` and ``m'``
        those of the second.
        """
        if self.nodes > 1:
            values = values.expand(-1, *self.counts, -1, -1)
        return values.reshape(len(values), self.nodes, self.size)

    def combine(self, values: Sequence[Tensor]) -> Tensor:
        first, second = values
        return self._pairs(first[:, :, None, :, None] * second[:, None, :, None, :])

    def continued(self, x: Tensor) -> Tensor:
        first, second = (part.continued(x) for part in self._parts)
        return (first[:, :, None] * second[:, None]).flatten(1)

    def noise(self, interval: Interval) -> Tensor:
        first, second = (part.noise(interval) for part in self._parts)
        if not (first.any() or second.any()):
            return first.new_zeros(1, self.size)
        marks = np.concatenate([self.landmarks(interval).clip(*interval), np.linspace(*interval)])
        with torch.no_grad():
            a, b = (part(from_numpy(marks, self.device)).abs().amax(0) for part in self._parts)
        total = first[:, None, :, None] * b[:, None] + a[:, None, :, None] * second[:, None]
        return self._pairs(total[None])[0]

    def extent(self, level: float | None = None) -> Interval | None:
        extents = list(filter(None, (part.extent(level) for part in self._parts)))
        if self.bounded or not extents:
            return self.support if self.bounded else None
        return hull(*extents)

    def integral(self, interval: Interval) -> Tensor:
        if interval != LINE or self.bounded:
            return super().integral(interval)
        return self._pairs(gram(self._parts[0].conj(), self._parts[1], interval).value()[None])[0]

    def conj(self) -> Basis:
        return Product(self._parts[0].conj(), self._parts[1].conj(), self.counts)


def product(first: Basis, second: Basis, counts: tuple[int, int]) -> Basis:
    """Return the `Product` of two bases, or a zero basis if their supports do not overlap."""
    result = Product(first, second, counts)
    low, high = result.support
    return result if low < high else Polynomial.zero(first.support, result)


class Derivative(Composite):
    """The derivative of a smooth basis, by automatic differentiation of its closed form."""

    def __call__(self, x: Tensor) -> Tensor:
        if torch.is_inference_mode_enabled():
            raise RuntimeError(
                "the derivative of a solution needs autograd, which torch.inference_mode turns "
                "off; use torch.no_grad instead"
            )
        keep = torch.is_grad_enabled() and (x.requires_grad or self.requires_grad)
        step = max(1, _SLOPES_AT_ONCE // self.nodes)
        return torch.cat([self._slopes(part, keep) for part in x.split(step)])

    def _slopes(self, x: Tensor, keep: bool) -> Tensor:
        """Return the derivatives at `x`. With `keep` they stay in the graph of autograd."""

        def values(y: Tensor) -> Tensor:
            refuse_tangents([x, found := self._parts[0](y)], "the derivative of a solution")
            return torch.view_as_real(found)

        slopes = torch.autograd.functional.jvp(values, x, torch.ones_like(x), keep)[1]
        return torch.view_as_complex(slopes.contiguous())

    def prepare(self, interval: Interval, points: int, calls: int) -> None:
        pass

    def noise(self, interval: Interval) -> Tensor:
        return _SLOPE_NOISE * self.sharpness() * super().noise(interval)

    def conj(self) -> Basis:
        return Derivative(self._parts[0].conj())


def derivative_of(basis: Basis) -> Basis:
    """Return the derivative of `basis`: from its polynomials if it is bounded, else by autograd."""
    if basis.unknown:
        return cast(Basis, basis.unknown.derivative_of(basis))
    return basis.polynomial(basis.support).derivative() if basis.bounded else Derivative(basis)


class _Linear(_Pointwise):
    """Linear combinations of the functions of the parts.

    A linear operation, such as an integral, is applied to each part and the results are combined.
    """

    @abstractmethod
    def _rebuilt(self, parts: Sequence[Basis]) -> Basis: ...

    def continued(self, x: Tensor) -> Tensor:
        return self.combine([part.continued(x)[:, None] for part in self._parts])[:, 0]

    def integral(self, interval: Interval) -> Tensor:
        return self.combine([part.integral(interval)[None] for part in self._parts])[0]

    def mapped(self, linear: Callable[[Basis], Basis | None]) -> Basis | None:
        parts = [part.mapped(linear) for part in self._parts]
        return None if None in parts else self._rebuilt(list(filter(None, parts)))

    def pull_back(self, other: Basis) -> Basis | None:
        return self._parts[0].pull_back(other)

    def conj(self) -> Basis:
        return self._rebuilt([part.conj() for part in self._parts])

    def derivative(self) -> Basis:
        return self._rebuilt([part.derivative() for part in self._parts])


class Stacked(_Linear):
    """The functions of several bases, concatenated into one basis."""

    def __init__(self, *parts: Basis) -> None:
        super().__init__(*(p for b in parts for p in (b.parts() if type(b) is Stacked else [b])))
        self.size = sum(part.size for part in parts)
        self.support = hull(*(part.support for part in parts))

    def _rebuilt(self, parts: Sequence[Basis]) -> Basis:
        return Stacked(*parts)

    def combine(self, values: Sequence[Tensor]) -> Tensor:
        return torch.cat([part.expand(-1, self.nodes, -1) for part in values], 2)

    def noise(self, interval: Interval) -> Tensor:
        return self.combine([part.noise(interval)[None] for part in self._parts])[0]

    def polynomial(
        self, interval: Interval, tol: float = FULL_PRECISION, importance: Tensor | None = None
    ) -> Polynomial:
        if self.nodes > 1:
            return super().polynomial(interval, tol, importance)
        return stack([part.polynomial(interval, tol).checked() for part in self._parts])


class _OnCommonPanels(Stacked):
    """A stack of bases that are to be approximated on one set of panels."""

    def first_breaks(self, interval: Interval, tol: float) -> Array:
        """Return breaks that come from halving `interval` towards the features of each part.

        Halving gives the parts nearly the same breaks, so their union is small. The union of the
        parts' own `landmarks` would not be.
        """
        return merge_breaks([halved(*interval, part.landmarks(interval)) for part in self.parts()])


def resolved_together(bases: Sequence[Basis], interval: Interval, tol: float) -> list[Polynomial]:
    """Return piecewise polynomials for each of `bases`, all on the same panels.

    This serves many `smooth` bases, whose panels would not line up if each chose its own.
    """
    joined = _OnCommonPanels(*bases).with_errors(Account())
    whole = ImplicitBasis.polynomial(joined, interval, tol).checked()
    parts = whole.coefficients.split([basis.size for basis in bases], 2)
    return [
        Polynomial(whole.breaks, part, 1, basis.errors + whole.errors)
        for basis, part in zip(bases, parts, strict=True)
    ]


class Mixed(_Linear):
    """Linear combinations of the ``m`` functions of a basis, which may differ from node to node.

    The columns of ``matrix[q]``, ``(m, size)``, are the combinations at time node ``q``.
    """

    def __init__(self, part: Basis, matrix: Tensor) -> None:
        super().__init__(part)
        self.matrix, self.size = matrix, matrix.shape[2]
        self.nodes = max(part.nodes, len(matrix))
        self.requires_grad |= has_derivative(matrix)

    def _rebuilt(self, parts: Sequence[Basis]) -> Basis:
        return Mixed(parts[0], self.matrix)

    def combine(self, values: Sequence[Tensor]) -> Tensor:
        return torch.einsum("xqi,qik->xqk", values[0], self.matrix)

    def noise(self, interval: Interval) -> Tensor:
        return (super().noise(interval)[..., None] * self.matrix.detach().abs()).sum(1)

    def conj(self) -> Basis:
        return Mixed(self._parts[0].conj(), self.matrix.conj().resolve_conj())
