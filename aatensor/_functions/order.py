"""Functions whose tensor train holds the axes in another order than the user's.

The general solver orders the axes so that coupled ones are neighbours, and its result keeps that
order, in which its ranks are low. `Metadata.order` records it: entry ``k`` is the user's number of
the axis at position ``k`` of the train, and an empty order is the user's own. Everything else in
such an `Expansion`, also its domain, its masses and its errors, is in the order of the train.

So the public functions translate their arguments with `arranged` and `places`, and leave the train
alone. `in_order` really reorders one, for operations on two trains that differ in order.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._accuracy import Account
from .._bases.base import Basis
from .._cache import once_each, remember
from .._domains.box import BoxDomain, domain_of, limits, sides
from .._domains.intervals import LINE
from .._linalg.permutation import rebuilt, swapped
from .._linalg.products import triangular
from .._linalg.train import LOSSLESS, Train
from .adjoint import split
from .devices import on_one_device
from .expansion import Expansion, PendingAccount
from .integrals import l2_norm
from .term import Term

Order: TypeAlias = tuple[int, ...]
T = TypeVar("T")

_SHARE_OF_THE_ERROR, _COARSEST = 0.03, 1e-3
"""Swaps of axes may add this share of a function's error estimate, but no more than the second
number."""


def as_order(axes: Sequence[int]) -> Order:
    """Return the `Order` of a train that has these `axes`, which is empty if they ascend."""
    return () if list(axes) == sorted(axes) else tuple(map(int, axes))


def arranged(values: Sequence[T], order: Sequence[int]) -> list[T]:
    """Return `values`, which are one for each of the user's axes, in the `order` of a train."""
    return [values[j] for j in order] if len(order) else list(values)


def places(order: Order, ndim: int) -> list[int]:
    """Return the position in the train of each of the user's axes."""
    return np.argsort(order).tolist() if order else list(range(ndim))


def arranged_box(box: BoxDomain, order: Sequence[int]) -> BoxDomain:
    return domain_of(arranged(sides(box), order), box.bounded) if len(order) else box


def users_box(box: BoxDomain, order: Order) -> BoxDomain:
    """Return a `box` that is in the `order` of a train, in the user's order."""
    return arranged_box(box, places(order, 0))


def moves_between(old: Order, new: Order, ndim: int) -> list[int]:
    """Return, for each position of a train in the `new` order, that axis's position in the
    `old`."""
    return arranged(places(old, ndim), new)


def exactly_moved(term: Term, moves: Sequence[int]) -> Term | None:
    """Return `term` with its axes moved, or None if that takes swaps."""
    cores, bases = term.coefficients.cores, arranged(term.bases, moves)
    if term.is_cp:
        return term.rebuilt(arranged(cores, moves), bases)
    if (train := rebuilt(cores, moves)) is None:
        return None
    return Term.of(train.cores, bases, term.weights, term.exponent + train.exponent)


def by_swaps(
    term: Term, moves: Sequence[int], metrics: Sequence[Tensor | None], eps: float, most: float
) -> Term:
    """Return `term` with its axes moved, within the relative distance `eps` in these `metrics`, and
    with ranks of at `most`."""
    train = swapped(Train(term.coefficients.cores, metrics, term.exponent), moves, eps, most)
    return Term.of(train.cores, arranged(term.bases, moves), term.weights, train.exponent)


def in_order(function: Expansion, order: Order, most: float = math.inf) -> Expansion:
    """Return `function` with its train in another `order`. Raise `TooEntangled` if that would need
    a rank above `most`, or too much memory."""
    if function.metadata.order == order:
        return function
    if torch.is_grad_enabled() and any(term.requires_grad for term in function.terms):
        return _reordered(function, order, most)
    return remember(function, "reordered", lambda: _reordered(function, order, most), (order,))


def _reordered(function: Expansion, order: Order, most: float) -> Expansion:
    given, variations = split(function.terms)
    if variations and torch.is_grad_enabled():
        raise TypeError(
            "a general solver's result that has a gradient cannot change the order of its axes, "
            "as this operation needs; make it under torch.no_grad(), or use its own methods"
        )
    moves, eps, terms = moves_between(function.metadata.order, order, function.ndim), 0.0, []
    for term in given:
        if (moved := exactly_moved(term, moves)) is None:
            eps = float(np.clip(_SHARE_OF_THE_ERROR * function.errors.total, LOSSLESS, _COARSEST))
            own = max(eps * _share_of(term, function) / len(given), LOSSLESS)
            moved = by_swaps(term, moves, once_each(_metric, term.bases), own, most)
        terms.append(moved)
    account = PendingAccount(_errors, function, moves, eps)
    metadata = function.metadata.moved(moves, order)
    return Expansion(tuple(terms), arranged_box(function.domain, moves), account, metadata)


@torch.no_grad()
def _share_of(term: Term, function: Expansion) -> float:
    """Return the norm of `function` over that of its `term`, which is small if terms cancel."""
    if len(function.terms) == 1:
        return 1.0
    whole, own = (l2_norm(t, limits(function.domain)).log() for t in (function.terms, [term]))
    return float((whole - own).nan_to_num().clamp(max=0).exp())


@torch.no_grad()
def _metric(basis: Basis) -> Tensor:
    return triangular(basis.polynomial(basis.window(LINE)).coordinates().flatten(0, 1))


def _errors(function: Expansion, moves: Sequence[int], eps: float) -> Account:
    added = Account.of(eps, "reordering the axes", local=False, chosen=True)
    return function.errors.keeping_axes(moves) + added


def in_one_order(functions: Sequence[Expansion]) -> list[Expansion]:
    """Return the `functions` on one device, and in the order of the one that would be hardest to
    reorder."""
    functions = on_one_device(functions)
    if len({modes[1:] for f in functions if (modes := f.metadata.baths)}) > 1:
        raise ValueError(
            "these waves have different modes for their baths, and cannot be combined. Compare "
            "their observables, or make one from a state of the other's run"
        )
    if len({function.metadata.order for function in functions}) == 1:
        return list(functions)
    order = max(functions, key=hardness).metadata.order
    return [in_order(function, order) for function in functions]


def hardness(function: Expansion) -> tuple[bool, int]:
    """Return a key that is the larger, the harder it is to reorder `function`."""
    terms, variations = split(function.terms)
    cores = (core for term in terms if not term.is_cp for core in term.coefficients.cores)
    return bool(variations), sum(int(core.count_nonzero()) for core in cores if core.shape[2] > 1)


def relabelled(function: Expansion, axes: Sequence[int]) -> Expansion:
    """Return the function whose axis ``k`` is the axis ``axes[k]`` of this one. Its train stays as
    it is."""
    order = arranged(np.argsort(axes).tolist(), function.metadata.order)
    metadata = replace(function.metadata.canonical(), order=as_order(order), baths=None)
    return replace(function, metadata=metadata)
