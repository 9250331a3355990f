"""Generating functions: a Gaussian times a polynomial, chosen so that the low moments vanish.

A generating function of order ``2M`` has the integral 1, and its moments of the degrees 1 to
``2M - 1`` are zero.

The *exact* solvers are those that take no time steps. They approximate data by a
*quasi-interpolant*: a sum of copies of a generating function, shifted to the points of a grid of
step ``h``, with the data's values as coefficients. A propagator acts on each copy in closed form.
A copy has the width ``h sqrt(D)``, which is the unit of ``x`` in this file. The error is
``O(h^order)`` plus the *saturation*, which falls with ``D`` but not with ``h``. The method is that
of Lanzara, Maz'ya and Schmidt; see `docs/method.md`.

In several dimensions a generating function is a tensor train. Its factors along one axis are called
*atoms*, and `_solvers/fitting/` fits data with them.
"""

import math
from abc import ABC, abstractmethod
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.polynomial import polynomial
from scipy.special import binom, factorial
from torch import Tensor

from ._inputs.arrays import Array
from ._inputs.checks import as_integer, as_positive, as_real
from ._inputs.types import Values

HIGHEST_ORDER = 16
"""The highest order that is tested. Beyond it, the polynomials lose digits to cancellation and gain
nothing."""

_NEGLIGIBLE = 1e-16
"""A size below the last digit of a value of size 1, at which `reach` cuts off the tail."""

_ALIASES = 64
"""The number of terms in the sum for the saturation. They fall as a Gaussian, so few matter at any
useful ``D``."""


@cache
def laguerre_table(count: int) -> Array:
    """Return the table ``[j, i]`` of the coefficients of ``y^i`` in ``L_j^(-1/2)(y) / sqrt(pi)``.

    ``L_j^(a)`` is the generalised Laguerre polynomial, and both indices are below `count`.
    """
    j, i = np.ogrid[:count, :count]
    table = binom(j - 0.5, np.maximum(j - i, 0)) * (-1.0) ** i / factorial(i)
    return np.asarray(np.tril(table) / math.sqrt(math.pi))


@cache
def reach(order: int) -> float:
    """Return the distance past which a generating function of `order` is negligible."""
    z = np.arange(5, 10, 0.05)
    size = polynomial.polyval(z * z, laguerre_table(order // 2).sum(0)) * np.exp(-z * z)
    return float(z[np.abs(size) > _NEGLIGIBLE][-1])


class GeneratingFunction(ABC):
    """The function whose shifts make up the basis of the method.

    Points have shape ``(..., n)``. A number or a plain vector holds points of one dimension.

    Parameters
    ----------
    order : int
        The order of approximation: 2, 4, ..., 16.
    """

    def __init__(self, order: int) -> None:
        order = as_integer(order, "order", None)
        if order % 2 or not 2 <= order <= HIGHEST_ORDER:
            raise ValueError(f"order must be an even number from 2 to {HIGHEST_ORDER}, got {order}")
        self._order = order

    @property
    def order(self) -> int:
        """The error falls as ``h ** order`` until it meets the saturation."""
        return self._order

    def __call__(self, x: Values) -> Tensor:
        """The values at points `x`."""
        return self._values(_squares(x, "x"))

    def fourier(self, xi: Values) -> Tensor:
        """The Fourier transform, with kernel ``exp(-2 pi i x xi)``, at points `xi`."""
        return self._transform(math.pi**2 * _squares(xi, "xi"))

    def saturation(self, D: float) -> float:
        """The relative error along one axis that remains as ``h`` tends to zero."""
        aliases = np.arange(1, _ALIASES + 1) * math.sqrt(as_positive(D, "D"))
        return 2 * float(self.fourier(aliases).sum())

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.order})"

    def _symbol(self, y: Tensor) -> Tensor:
        """Return ``exp(-y) sum_(k < M) y^k / k!``, the Fourier transform at ``y = (pi xi)^2``."""
        return (
            torch.stack([y**k / math.factorial(k) for k in range(self.order // 2)]).sum(0)
            * (-y).exp()
        )

    def _radial(self, y: Tensor, ndim: int) -> Tensor:
        """Return ``pi^(-n/2) L_(M-1)^(n/2)(y) exp(-y)`` in ``n`` dimensions, for order ``2M``."""
        before, current = torch.zeros_like(y), torch.ones_like(y)
        for k in range(self.order // 2 - 1):
            following = (2 * k + 1 + ndim / 2 - y) * current - (k + ndim / 2) * before
            before, current = current, following / (k + 1)
        return current * (-y - ndim / 2 * math.log(math.pi)).exp()

    @abstractmethod
    def _values(self, squares: Tensor) -> Tensor: ...

    @abstractmethod
    def _transform(self, squares: Tensor) -> Tensor: ...

    @abstractmethod
    def _atoms(self) -> Array:
        """Return the coefficients ``(atoms, M)`` of each atom in the ``M`` functions
        ``L_j^(-1/2)(x^2) exp(-x^2) / sqrt(pi)``."""

    @abstractmethod
    def _core(self) -> Array:
        """Return the tensor-train core ``(r, atoms, r)``, which is the same on every axis.

        The train starts at row 0 of the first core, and sums over the last index of the last core.
        """


class HermiteGaussian(GeneratingFunction):
    """The product over the axes of ``chi(x) = L_(M-1)^(1/2)(x^2) exp(-x^2) / sqrt(pi)``.

    It keeps the ranks of the data, and is the default. `order` is ``2M``.

    Examples
    --------
    >>> aa.HermiteGaussian(6).saturation(D=4) < 1e-13
    True
    """

    def _values(self, squares: Tensor) -> Tensor:
        return self._radial(squares, 1).prod(-1)

    def _transform(self, squares: Tensor) -> Tensor:
        return self._symbol(squares).prod(-1)

    def _atoms(self) -> Array:
        return np.ones((1, self.order // 2))

    def _core(self) -> Array:
        return np.ones((1, 1, 1))


class LaguerreGaussian(GeneratingFunction):
    """The radial function ``pi^(-n/2) L_(M-1)^(n/2)(|x|^2) exp(-|x|^2)``, with `order` ``2M``.

    It is a sum of products of one Laguerre function of each axis, whose degrees add up to less than
    ``M``. That is a tensor train of rank ``M``, whose bond index is the sum of the degrees on the
    earlier axes. So it multiplies the ranks of the data by ``M``.
    """

    def _values(self, squares: Tensor) -> Tensor:
        return self._radial(squares.sum(-1), squares.shape[-1])

    def _transform(self, squares: Tensor) -> Tensor:
        return self._symbol(squares.sum(-1))

    def _atoms(self) -> Array:
        return np.eye(self.order // 2)

    def _core(self) -> Array:
        count = self.order // 2
        return np.stack([np.eye(count, k=degree) for degree in range(count)], axis=1)


def atoms_of(generator: GeneratingFunction) -> Array:
    """Return the factors of `generator` along one axis; see `GeneratingFunction._atoms`."""
    return generator._atoms()


def core_of(generator: GeneratingFunction) -> Array:
    """Return the core that combines the atoms of `generator`; see `GeneratingFunction._core`."""
    return generator._core()


def _squares(points: Any, name: str) -> Tensor:
    x = as_real(points, name)
    return (x if x.ndim > 1 else x[..., None]) ** 2
