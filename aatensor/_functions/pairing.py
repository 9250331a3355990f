"""The inner product of two terms, from the Gram matrices of their bases on each axis.

This is the usual contraction of two MPS from left to right. A term is a sum of ``P`` trains at each
of ``Q`` *nodes*, which are times. The nodes are kept apart here: node ``q`` of one term meets only
node ``q`` of the other. The sweep's state is the left environment ``(Q, P, P', r, r')``: for each
node and pair of trains, the inner products of their parts on the axes so far. It is held as a
mantissa and a power of 2 (`Scaled`), so that many axes cannot overflow.

`integrals.py` and `series_integrals.py` supply the Gram matrices and use the results.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias

import torch
from torch import Tensor

from .._bases.base import Basis
from .._domains.intervals import Interval
from .._linalg.cp_sums import GRAM_CANCELLATION
from .._linalg.scaled import Scaled, add_up, normalise
from .term import Term

Grams: TypeAlias = dict[tuple[Basis, Basis, Interval], Scaled]
"""A cache of Gram matrices, by the two bases and the interval of integration."""


def pairing(a: Term, b: Term, grams: Sequence[Scaled]) -> Scaled:
    """Return ``<a|b>`` at each node, ``(Q,)``, from each axis's Gram matrices
    ``(Q or 1, m, m')``."""
    state = _start(a, b)
    for left, right, gram in zip(a.cores, b.cores, grams, strict=True):
        state = _advanced(state, left, right, gram)
    return _total(state)


def pairings_with_changes(
    a: Term, b: Term, grams: Sequence[Scaled], changes: Sequence[Sequence[Scaled]]
) -> Scaled:
    """Return matrix elements ``(Q, n, k)`` of operators that each act on one of the ``n`` axes.

    Entry ``(q, j, k)`` is `pairing` at node ``q``, with the Gram matrix of axis ``j`` replaced by
    ``changes[j][k]``. All entries share the left and right environments.
    """
    start = _start(a, b)
    rights = [Scaled(torch.ones_like(start.mantissa), torch.zeros_like(start.exponent))]
    rows = list(zip(a.cores, b.cores, grams, changes, strict=True))
    for left, right, gram, _ in rows[:0:-1]:
        rights.append(_advanced(rights[-1], left.transpose(1, 3), right.transpose(1, 3), gram))
    state, found = start, []
    for left, right, gram, others in rows:
        rest = rights.pop()
        for other in others:
            mantissa, exponent = _advanced(state, left, right, other)
            closed = (mantissa * rest.mantissa).sum((3, 4), keepdim=True)
            found.append(_total(Scaled(closed, exponent + rest.exponent)))
        state = _advanced(state, left, right, gram)
    parts = (torch.stack(column, 1) for column in zip(*found, strict=True))
    return Scaled(*(part.unflatten(1, (len(rows), -1)) for part in parts))


def is_one_product(terms: Sequence[Term]) -> bool:
    return len(terms) == 1 and all(core.numel() == 1 for core in terms[0].cores)


def is_cancelled(square: Scaled, terms: Sequence[Term], grams: Sequence[Sequence[Scaled]]) -> bool:
    """Return whether cancellation has cost `square` too many digits at some node.

    `square` is the squared norm of the sum of `terms`. `grams` has, for each term, the Gram
    matrices of its bases with themselves.
    """
    gross = add_up([_incoherent_square(*pair) for pair in zip(terms, grams, strict=True)])
    lost = gross.log() - square.log().detach().real - 2 * math.log(GRAM_CANCELLATION)
    return not bool(((lost < 0) | (gross.mantissa == 0)).all())


def _incoherent_square(term: Term, grams: Sequence[Scaled]) -> Scaled:
    """Return the squared norm ``(Q,)`` that `term` would have if none of its parts interfered."""
    row = term.weights.detach().abs().square()[:, None, None].expand(-1, term.trains, 1)
    exponent = torch.full_like(row, 2 * term.exponent)
    for core, gram in zip(term.cores, grams, strict=True):
        unit, first = normalise(core.detach(), (1, 2, 3))
        diagonal = Scaled(*(part.detach().diagonal(0, 1, 2).real for part in gram)).aligned(1)
        step = torch.einsum("qi,paib->qpab", diagonal.mantissa, unit.abs().square())
        row, shift = normalise((row[..., None] * step).sum(2), (2,))
        exponent = exponent + shift + 2 * first[..., 0, 0] + diagonal.exponent[..., None]
    return Scaled(row[..., 0], exponent[..., 0]).sum(1)


def _start(a: Term, b: Term) -> Scaled:
    weights = (a.weights.conj() * b.weights).view(-1, 1, 1, 1, 1)
    state = weights.expand(-1, a.trains, b.trains, 1, 1)
    return Scaled(state, state.real.detach() * 0 + a.exponent + b.exponent)


def _advanced(state: Scaled, left: Tensor, right: Tensor, gram: Scaled) -> Scaled:
    """Extend the environment `state` by one axis, with the cores `left` (bra) and `right` (ket)."""
    # The sizes of the basis functions go into the cores, where they meet their inverses.
    (rows, exponent), (matrix, sizes) = state, gram
    corner = sizes[:, :1, 0]
    half = corner // 2
    factors = sizes[:, :, 0] - corner + half, sizes[:, 0] - half
    (left, first), (right, second) = (
        normalise(core * factor.exp2()[:, None, None, :, None], (2, 3, 4))
        for core, factor in zip((left, right), factors, strict=True)
    )
    if rows.shape[3:] == (1, 1) and left.shape[4] == right.shape[4] == 1:
        rows = rows * (left.flatten(2).conj() @ matrix @ right.flatten(2).mT)[..., None, None]
    else:
        right = torch.einsum("til,tqbld->tqbid", matrix, right)
        rows = torch.einsum("tpqab,tqbid->tpqaid", rows, right)
        rows = torch.einsum("tpaic,tpqaid->tpqcd", left.conj(), rows)
    rows, shift = normalise(rows, (3, 4))
    return Scaled(rows, exponent + shift + first + second.transpose(1, 2))


def _total(state: Scaled) -> Scaled:
    return Scaled(*(part.flatten(1) for part in state)).sum(1)
