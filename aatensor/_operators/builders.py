"""Public builders of potentials: sums of products of one-axis factors, and absorbing layers.

They spare users from writing cores by hand. This file checks the arguments and lists the terms, and
`products.py` makes a tensor train of least ranks from that list.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._domains.box import BoxDomain, check_box, sides
from .._functions.construction.factors import as_factor
from .._functions.expansion import Expansion
from .._functions.separated import wrap
from .._functions.tt import TTFunction
from .._inputs.arrays import has_derivative, to_numpy
from .._inputs.checks import as_axis, as_finite, as_parameter, check_type, per_axis
from .._inputs.types import Breaks, Factor, PerAxis, Values
from .products import Product, train_of_products


def _identity(x: Tensor) -> Tensor:
    return x


def sum_of_terms(
    box: BoxDomain,
    single: Factor | Sequence[Factor | None] | None = None,
    pairs: Values | Mapping[tuple[int, int], complex] | None = None,
    factor: Factor | Sequence[Factor] = _identity,
) -> TTFunction:
    """``sum_j single_j(x_j) + sum_(i<j) pairs[i, j] factor_i(x_i) factor_j(x_j)``.

    The rank of each bond is 2 plus the rank of the couplings that cross it, or less where a
    side has no terms of its own: 3 for a chain, and also for a coupling that is uniform or
    decays exponentially. For any other terms, use `sum_of_products`.

    Parameters
    ----------
    box : BoxDomain
    single : callable, or one for each axis (None for no term), optional
    pairs : number, dict or matrix, optional
        A number couples neighbours. A dict maps ``(i, j)`` to a coupling. Of a symmetric or
        upper triangular ``n`` by ``n`` matrix, the entries with ``i < j`` count.
    factor : callable, or one for each axis
        ``x`` by default.

    Examples
    --------
    >>> V = aa.sum_of_terms(aa.BoxDomain.cube(5, -6, 6), lambda x: x**2, pairs=0.2)
    >>> V.ranks
    [1, 3, 3, 3, 3, 1]
    """
    check_box(box, "box")
    n, vectors = box.ndim, dict[object, Any]()
    singles, factors = (
        [as_factor(f, box, j, vectors) for j, f in enumerate(_each(given, n, name))]
        for given, name in ((single, "single"), (factor, "factor"))
    )
    couplings = _couplings(pairs, n)
    products: list[Product] = [(1.0, [(j, f)]) for j, f in enumerate(singles) if f is not None]
    for i, j in zip(*(index.tolist() for index in couplings.nonzero()), strict=True):
        if factors[i] is not None and factors[j] is not None:
            products.append((complex(couplings[i, j]), [(i, factors[i]), (j, factors[j])]))
    return as_potential(train_of_products(products, box, None, alike=True))


def sum_of_products(
    box: BoxDomain,
    terms: Iterable[tuple[complex, Mapping[int, Factor]]],
    *,
    breaks: Breaks | None = None,
) -> TTFunction:
    """Any sum of products of one-axis factors, as an exact train of least ranks.

    Parameters
    ----------
    box : BoxDomain
    terms : pairs (coefficient, {axis: callable})
        An axis that is not named has the factor 1. It is quickest to use one callable object for
        equal factors.
    breaks : optional
        As for `CPFunction`.

    Examples
    --------
    The Hénon-Heiles potential in six dimensions:

    >>> q, q2, q3 = (lambda x, p=p: x**p for p in (1, 2, 3))
    >>> terms = [(0.5, {k: q2}) for k in range(6)]
    >>> terms += [(0.111803, {k: q2, k + 1: q}) for k in range(5)]
    >>> terms += [(-0.111803 / 3, {k + 1: q3}) for k in range(5)]
    >>> aa.sum_of_products(aa.BoxDomain.cube(6, -8, 8), terms).ranks
    [1, 3, 3, 3, 3, 3, 1]
    """
    check_box(box, "box")
    if not np.iterable(terms) or isinstance(terms, (str, Mapping)):
        raise TypeError(
            f"terms must be a list of pairs (coefficient, {{axis: callable}}), got {terms!r:.80}"
        )
    vectors: dict[object, Any] = {}
    products = [_as_product(term, f"terms[{k}]", box, vectors) for k, term in enumerate(terms)]
    return as_potential(train_of_products(products, box, breaks))


def _as_product(term: Any, name: str, box: BoxDomain, vectors: dict[object, Any]) -> Product:
    if not (isinstance(term, (tuple, list)) and len(term) == 2 and isinstance(term[1], Mapping)):
        raise TypeError(
            f"{name} must be a pair (coefficient, {{axis: callable}}), got {term!r:.80}"
        )
    weight, named = term
    if type(weight) is not float or not math.isfinite(weight):
        if (weight := _numbers(weight, f"the coefficient of {name}", "a factor")).size != 1:
            raise TypeError(f"the coefficient of {name} must be one number")
        weight = weight.item()
    factors = {
        as_axis(axis, box.ndim, f"in {name}, axis"): factor for axis, factor in named.items()
    }
    factors = {axis: as_factor(factor, box, axis, vectors) for axis, factor in factors.items()}
    if len(factors) < len(named):
        raise ValueError(f"{name} names an axis twice, once from the end; give each one factor")
    for axis, factor in factors.items():
        if (
            not callable(factor)
            and as_finite(factor, f"the factor of {name} on axis {axis}").numel() != 1
        ):
            raise TypeError(f"the factor of {name} on axis {axis} must be a callable or one number")
    return weight, sorted(factors.items())


def as_potential(function: Expansion) -> TTFunction:
    return wrap(replace(function, metadata=function.metadata.standing_for("potential"))).to_tt()


def _each(value: Any, n: int, name: str) -> tuple[Any, ...]:
    return per_axis(tuple(value) if np.iterable(value) else (value,), n, name)


def _couplings(pairs: Any, n: int) -> np.ndarray:
    """Return the argument `pairs` of `sum_of_terms` as a strictly upper triangular matrix."""
    matrix = np.zeros((n, n), complex)
    if isinstance(pairs, Mapping):
        for key, value in pairs.items():
            check_type(key, tuple, "a key of pairs", "(0, 1)")
            ends = sorted(as_axis(axis, n, "an axis in pairs") for axis in key)
            if len(ends) != 2 or ends[0] == ends[1]:
                raise ValueError(f"pairs has the key {key}; give two different axes")
            matrix[ends[0], ends[1]] += _numbers(value)
    elif pairs is not None:
        values = _numbers(pairs)
        if values.ndim == 0:
            return np.eye(n, k=1) * values
        below = np.tril(values, -1) if values.shape == (n, n) else None
        if below is None or (below.any() and not np.allclose(below, np.triu(values, 1).T, atol=0)):
            raise ValueError(f"pairs must be a symmetric or upper triangular {n} by {n} matrix")
        matrix += np.triu(values, 1)
    return matrix


def _numbers(value: Any, name: str = "pairs", instead: str = "factor") -> np.ndarray:
    """Return `value` as an array. If it has a gradient, tell the user to put that into
    `instead`."""
    tensor = as_finite(value, name)
    if has_derivative(tensor):
        raise TypeError(f"{name} is not differentiable; put the parameter into {instead}")
    return to_numpy(tensor)


class _Layer:
    def __init__(self, low: float, high: float, width: float, strength: float) -> None:
        self.inner, self.width, self.strength = (low + width, high - width), width, strength

    def __call__(self, x: Tensor) -> Tensor:
        depth = torch.maximum(self.inner[0] - x, x - self.inner[1]).clamp(min=0) / self.width
        return -1j * self.strength * depth**4


def absorbing_layer(box: BoxDomain, width: PerAxis, strength: PerAxis) -> TTFunction:
    """A potential ``-i strength (depth / width)^4`` that absorbs waves near the faces of `box`.

    A wave of speed ``v`` reaches the face damped by ``exp(-strength width / (5 hbar v))``, and
    is hardly reflected if `width` is a few wavelengths. Each parameter is a number or one for
    each axis; a strength of 0 leaves an axis alone, as every discrete axis is left.
    """
    check_box(box, "box")
    widths = per_axis(as_parameter(width, "width", positive=True), box.ndim, "width")
    strengths = per_axis(as_parameter(strength, "strength"), box.ndim, "strength")
    if min(strengths) < 0:
        raise ValueError(f"strength must not be negative, got {strength!r:.80}")
    strengths = tuple(0.0 if n else s for s, n in zip(strengths, box.levels, strict=True))
    rows = [(*side, *rest) for side, *rest in zip(sides(box), widths, strengths, strict=True)]
    if any(2 * w > high - low for low, high, w, s in rows if s):
        raise ValueError(f"width {width!r:.80} is more than half the box; use a thinner layer")
    layers = {row: _Layer(*row) if row[3] else None for row in set(rows)}
    return sum_of_terms(box, [layers[row] for row in rows])
