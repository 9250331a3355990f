"""Inner products of the functions of two bases, that is, their overlap (Gram) matrices.

Norms and inner products of whole functions are contracted from these matrices, one for each axis. A
basis has ``m`` functions at each of ``Q`` time nodes (see `base.py`). Both bases are usually turned
into Legendre series on common intervals (*panels*), where the integrals are exact. Results are
`Scaled`: they have a separate binary exponent.
"""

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
"""The largest change of phase over half a panel, in radians, for which `by_quadrature` is used. A
faster wave may well fill only a small part of the panel."""


def gram(first: Basis, second: Basis, interval: Interval) -> Scaled:
    """Return the inner products ``(Q, Q', m, m')`` over `interval`; `first` is conjugated."""
    pair = aligned([part.checked() for part in overlapping(first, second, interval)])
    (a, left), (b, right) = (normalise(part.coordinates(), (0,)) for part in pair)
    exponent = left[0][:, None, :, None] + right[0][None, :, None, :]
    return Scaled(torch.einsum("kqi,krl->qril", a.conj(), b), exponent)


def node_gram(first: Polynomial, second: Polynomial) -> Scaled:
    """Return the inner products ``(Q, m, m')`` between functions at the same time node.

    A basis with only one node is paired with every node of the other.
    """
    pair = aligned([first, second])
    (a, left), (b, right) = (normalise(part.coordinates(), (0,)) for part in pair)
    return Scaled(
        a.permute(1, 2, 0).conj() @ b.transpose(0, 1), left[0, ..., None] + right[0, :, None]
    )


def by_quadrature(first: Basis, second: Basis, interval: Interval) -> Scaled | None:
    """Return the inner products of `node_gram` by Gauss quadrature, or None if that does not apply.

    `first` must be bounded and have one time node. `second` must live on the whole line and have a
    small bandwidth. It then need not be turned into polynomials.
    """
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
    """Return two sets of polynomials with the same inner products as the bases over `interval`.

    For two unbounded bases on the whole line, a unitary evolution is undone if that leaves bounded
    data. Otherwise the line is cut to an interval outside which one basis is negligible.
    """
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
