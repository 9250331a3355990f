"""Inner products of the functions of two bases."""

import math

import numpy as np
import torch

from .._cache import once_each
from .._domains.intervals import LINE, Interval, overlap
from .._inputs.arrays import from_numpy
from .._linalg.scaled import Scaled, normalise
from .._special import composite_rule
from .base import Basis, UnboundedError
from .polynomial import Polynomial, aligned

_MOST_TURNS = 200
"""Radians over half a panel. A faster wave may well fill only a little of it."""


def gram(first: Basis, second: Basis, interval: Interval) -> Scaled:
    """Inner products ``(Q, Q', m, m')`` over `interval`; `first` is conjugated."""
    pair = aligned([part.checked() for part in overlapping(first, second, interval)])
    (a, left), (b, right) = (normalise(part.coordinates(), (0,)) for part in pair)
    exponent = left[0][:, None, :, None] + right[0][None, :, None, :]
    return Scaled(torch.einsum("kqi,krl->qril", a.conj(), b), exponent)


def node_gram(first: Polynomial, second: Polynomial) -> Scaled:
    """Inner products ``(Q, m, m')`` at each node. A basis with one node serves them all."""
    pair = aligned([first, second])
    (a, left), (b, right) = (normalise(part.coordinates(), (0,)) for part in pair)
    return Scaled(
        a.permute(1, 2, 0).conj() @ b.transpose(0, 1), left[0, ..., None] + right[0, :, None]
    )


def by_quadrature(first: Basis, second: Basis, interval: Interval) -> Scaled | None:
    """`node_gram`, if `first` is bounded and has one node, and `second` is of small bandwidth."""
    low, high = overlap(interval, first.support)
    if first.nodes > 1 or not (first.bounded and low < high) or second.support != LINE:
        return None
    if math.isinf(bandwidth := second.bandwidth()):
        return None
    data = first.polynomial((low, high)).checked()
    turns = bandwidth * float(np.diff(data.breaks).max()) / 2
    if turns > _MOST_TURNS:
        return None
    # A Chebyshev series of exp(i turns y) ends after this many terms more than `turns`.
    count = math.ceil((data.terms + turns + 10 * turns ** (1 / 3)) / 2)
    x, weights = (from_numpy(a.ravel(), data.device) for a in composite_rule(data.breaks, count))
    values, left = normalise(data(x)[:, 0], (0,))
    total, shift = normalise(weights)
    sums, right = second.sums(x, values.conj() * total[:, None])
    return Scaled(sums.mT, left.T + right.mT + shift)


def overlapping(first: Basis, second: Basis, interval: Interval) -> list[Polynomial]:
    """Polynomials that have the inner products that the two bases have over `interval`."""
    if interval == LINE and not (first.bounded or second.bounded):
        pulled = first.pull_back(first), first.pull_back(second)
        if pulled[0] is not None and pulled[1] is not None and pulled[0].bounded:
            first, second = pulled[0], pulled[1]
        elif (window := first.extent() or second.extent()) is not None:
            interval = window
        else:
            raise UnboundedError
    low, high = overlap(interval, first.support, second.support)
    if not low < high:
        return [Polynomial.zero((0, 1), basis) for basis in (first, second)]
    return once_each(lambda basis: basis.polynomial((low, high)), (first, second))
