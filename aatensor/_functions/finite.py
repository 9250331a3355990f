"""`FiniteBasis`: orthonormal functions of one variable, in which a solver holds a wave.

The subclasses are in `_axes/`: modes on spectral elements, plane waves and levels. This contract
lets `Film` take integrals from a solver's *coordinates*, the coefficients of a wave in such bases.
`term_of` and `projected` convert between a tensor train of coordinates and a function.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._bases.polynomial import Polynomial
from .._cache import once_each, remember
from .._domains.intervals import breaks_within
from .._inputs.arrays import COMPLEX, Array, from_numpy
from .._linalg.scaled import squares
from .._linalg.train import Train, identity_core
from .._special import composite_rule
from .term import Term

_QUICK_SIZE = 500
"""The largest size of a basis that `is_quick`. Its matrices then take a tenth of a second."""


class FiniteBasis(ABC):
    """`size` orthonormal functions on one axis.

    Integrals of a wave are taken from its coordinates. They are exact for the piecewise polynomial
    that the method `polynomial` makes of those coordinates.
    """

    size: int
    device: torch.device

    @abstractmethod
    def polynomial(self, columns: Tensor) -> Polynomial:
        """Return the functions whose coordinates are the `columns`, as piecewise polynomials."""

    @abstractmethod
    def coordinates(self, functions: Polynomial) -> Tensor:
        """Return the coordinates ``(size, m)`` of the projections of `functions` on this basis."""

    @property
    def is_quick(self) -> bool:
        """Whether `multipliers` costs less than a few hundred integrals of a function would."""
        return self.size <= _QUICK_SIZE

    def members(self) -> Polynomial:
        """Return the basis functions themselves, as piecewise polynomials."""

        def make() -> Polynomial:
            return self.polynomial(torch.eye(self.size, dtype=COMPLEX, device=self.device))

        return remember(self, "members", make)

    def at(self, x: Tensor, columns: Tensor) -> Tensor:
        """Return the values ``(len(x), k)`` of the functions whose coordinates are `columns`."""
        if columns.shape[1] < self.size:
            return self.polynomial(columns)(x)[:, 0]
        return self.members()(x)[:, 0] @ columns

    def multipliers(self, functions: Polynomial) -> Tensor:
        """Return the matrices ``(m, n, n)`` of multiplication by each of the ``m`` `functions`.

        They act on `lifted` coordinates. Where they are diagonal, a subclass returns ``(m, n)``.
        """
        return self._matrices(functions, np.zeros((functions.size, 2), int))

    def _matrices(self, functions: Polynomial, orders: Array) -> Tensor:
        own = self.members()
        breaks = breaks_within(own.support, np.append(own.breaks, functions.breaks))
        rule = composite_rule(breaks, own.terms + functions.terms // 2)
        x, weights = (from_numpy(part.ravel(), self.device) for part in rule)
        values = [part(x)[:, 0] for part in own.derivatives(orders.max())]
        pairs = zip(
            (functions(x.to(functions.device))[:, 0].to(self.device) * weights[:, None]).T,
            orders,
            strict=True,
        )
        return torch.stack([values[a].mH @ (values[b] * g[:, None]) for g, (a, b) in pairs])

    def operators(self, functions: Polynomial, orders: Array) -> Callable[[Tensor, int], Tensor]:
        """Return the map that applies ``m`` operators along a dimension, and stacks the images.

        Operator ``k`` has the matrix elements ``<D^a phi_i| g |D^b phi_j>``, where ``D = d/dx``,
        ``g`` is function ``k`` of `functions`, and ``(a, b)`` is row ``k`` of `orders`.
        """
        return partial(each_along, self._matrices(functions, orders))

    def lifted(self, values: Tensor, dim: int) -> Tensor:
        """Return the coordinates along `dim` in the form on which `multipliers` act.

        By default they are unchanged. Plane waves go to their values on a grid twice as fine.
        """
        return values

    def wave_numbers(self, values: Tensor, dim: int) -> Tensor:
        """Return the integrals ``(times, 2)`` of ``conj(u) (-i u')`` and of ``|u'|^2``.

        `values` holds the coordinates of ``u`` with the time first, and this axis is at `dim`.
        """

        def make() -> Tensor:
            own, slopes = (
                p.coordinates()[:, 0] for p in (self.members(), self.members().derivative())
            )
            return torch.stack([-1j * own.mH @ slopes, slopes.mH @ slopes])

        return quadratic_forms(remember(self, "wave numbers", make), values, dim)


def along(matrices: Tensor, values: Tensor, dim: int) -> Tensor:
    """Apply a matrix along one dimension."""
    return torch.tensordot(matrices, values, ([1], [dim])).movedim(0, dim)


def each_along(matrices: Tensor, values: Tensor, dim: int) -> Tensor:
    """Apply each of some matrices along one dimension, and stack the images."""
    return torch.tensordot(matrices, values, ([2], [dim])).movedim(1, dim + 1)


def densities(values: Tensor, *dims: int) -> Tensor:
    """Return the squared moduli of `values`, summed over all dimensions except `dims`."""
    others = [k for k in range(values.ndim) if k not in dims]
    return squares(values).sum(others) if others else squares(values)


def quadratic_forms(operators: Tensor, values: Tensor, dim: int) -> Tensor:
    """Return ``Re <u|A|u>``, ``(times, m)``, for each of the ``m`` `operators` ``A``.

    The operators are matrices or diagonals. They act along `dim` of `values`, which holds the
    coordinates of ``u`` with the time first.
    """
    if operators.ndim == 2:
        return densities(values, 0, dim) @ operators.real.T
    rows = values.movedim(dim, -1).reshape(len(values), -1, values.shape[dim])
    images = (rows.flatten(0, 1) @ operators.mT).view(len(operators), len(values), -1)
    return torch.einsum("mtk,tk->tm", images, rows.flatten(1).conj()).real


def term_of(axes: Sequence[FiniteBasis], train: Train) -> Term:
    """Return, as a term, the function whose coordinates in the bases `axes` are `train`."""
    cores, bases = [], []
    for core, axis in zip(train.cores, axes, strict=True):
        fibres = core.transpose(0, 1).flatten(1)
        few = fibres.shape[1] < axis.size
        cores.append(identity_core(core) if few else core)
        bases.append(axis.polynomial(fibres) if few else axis.members())
    return Term.of(cores, bases, None, train.exponent)


def projected(axes: Sequence[FiniteBasis], train: Term) -> Train:
    """Return the coordinates, in the bases `axes`, of the projection of `train` on them.

    The term `train` must be in TT format, with polynomial bases and a single time node.
    """
    tables = once_each(lambda axis, functions: axis.coordinates(functions), axes, train.bases)
    first, *rest = (
        table @ core for table, core in zip(tables, train.coefficients.cores, strict=True)
    )
    return Train.plain([first * train.weights, *rest], train.exponent)
