"""The matrices of an operator's functions between two bases, and the gradients of its elements.

The operator is an MPO whose cores combine a few functions of each axis, as in `SeparatedOperator`.
Observables and the backward pass of the general solver use this file to learn how a matrix element
changes with a wave ``u``. The answer is a *cotangent*: a callable that takes a basis for each axis,
and returns how the real part of the element responds to each product of basis functions in ``u``.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._bases.base import Basis
from .._bases.polynomial import Polynomial
from .._cache import once_each
from .._domains.intervals import breaks_within
from .._functions.adjoint import Cotangent, Covector, merged
from .._functions.levels import cell_values, matrices
from .._functions.term import Term
from .._inputs.arrays import Array, from_numpy
from .._linalg.scaled import Scaled
from .._special import composite_rule


def between(functions: Polynomial, orders: Array, bra: Basis, ket: Basis, levels: int) -> Tensor:
    """Return the matrix of each of `functions` between the bases `bra` and `ket` of one axis.

    The shape is ``(functions, bra.size, ket.size)``. `orders`, ``(functions, 2)``, gives for each
    function the number of derivatives on the bra and on the ket. If `levels` is not 0, the axis is
    discrete, and the functions stand for matrices on that number of levels.
    """
    if levels:
        left, right = (cell_values(basis, levels, levels) for basis in (bra, ket))
        return left.mH @ matrices(functions, levels).to(left.device) @ right
    sides = [basis.polynomial(functions.support).checked() for basis in (bra, ket)]
    marks = np.concatenate([part.breaks for part in (functions, *sides)])
    count = (functions.terms + sum(part.terms for part in sides)) // 2
    rule = composite_rule(breaks_within(functions.support, marks), count)
    x, weights = (from_numpy(part.ravel(), bra.device) for part in rule)
    values = (functions(x.to(functions.device))[:, 0].to(x.device) * weights[:, None]).T
    lefts, rights = once_each(
        lambda part, most: [slopes(x)[:, 0] for slopes in part.derivatives(most)],
        sides,
        orders.max(0).tolist(),
    )
    found = values.new_zeros(functions.size, bra.size, ket.size)
    for a, b in np.unique(orders, axis=0).tolist():
        rows = from_numpy(np.flatnonzero((orders == (a, b)).all(1)), x.device)
        if bra.size <= ket.size:
            found[rows] = (lefts[a].mH * values[rows, None]) @ rights[b]
        else:
            found[rows] = lefts[a].mH @ (values[rows, :, None] * rights[b])
    return found


class OperatorCores(NamedTuple):
    """A time-independent MPO. The fields mean what they do in `SeparatedOperator`."""

    cores: Sequence[Tensor]
    functions: Sequence[Polynomial]
    orders: Sequence[Array]
    counts: Sequence[int]

    def cotangent(self, wave: Term, weight: Scaled, as_ket: bool) -> Cotangent:
        """Return the cotangent of a matrix element of this operator ``A`` with respect to ``u``.

        The element is ``weight * <wave|A|u>`` if `as_ket`, and otherwise ``weight * <u|A|wave>``.
        The `wave` is one train.
        """
        orders = dict(zip(self.functions, self.orders, strict=True))

        def table(functions: Polynomial, own: Basis, other: Basis, levels: int) -> Tensor:
            if as_ket:
                return between(functions, orders[functions], own, other, levels)
            return between(functions, orders[functions], other, own, levels).mT

        def response(bases: Sequence[Basis]) -> list[Covector]:
            tables = once_each(table, self.functions, wave.bases, bases, self.counts)
            pairs = zip(self.cores, tables, strict=True)
            cores = [torch.einsum("afb,fim->aimb", c.to(t.device), t) for c, t in pairs]
            places = [np.arange(c.shape[1] * c.shape[2]).reshape(c.shape[1:3]) for c in cores]
            side = wave.conj() if as_ket else wave
            found = merged(Covector([c.flatten(1, 2)[None] for c in cores]), places, side.cores)
            found = found.times(Scaled(side.weights, side.weights.real * 0 + side.exponent))
            # A bra holds the conjugate of u. A number and its conjugate have the same real part.
            return [found.times(weight) if as_ket else found.times(weight).conj()]

        return response
