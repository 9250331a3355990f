"""Products of the atoms that act on discrete axes, which do not commute.

An *atom* is a factor that the algebra of operators does not take apart. On a discrete axis it is a
`Matrix`, or a `LowRank` function whose factors there stand for matrices (`_functions/levels.py`).
Whenever two atoms meet on a discrete axis, `formula.py` replaces them by their product. So each
discrete axis has at most one atom in a monomial, and the order of the atoms no longer matters.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._accuracy import Account
from ..._bases.base import Basis
from ..._bases.composite import product
from ..._domains.box import domain_of
from ..._domains.intervals import Interval, LevelRange, level_count
from ..._functions.devices import on_one_device
from ..._functions.expansion import Expansion
from ..._functions.levels import check_matrices, from_matrices, matrices
from ..._functions.term import Term
from ..._inputs.arrays import COMPLEX, CPU, from_numpy
from ..._inputs.limits import check_size
from ..._linalg.train import spread
from .atoms import Atom, LowRank, Matrix

Widened = list[tuple[Tensor, Basis | None]]
"""A train with a core and a basis for every axis. On an axis that it does not act on, the core is
an identity and the basis is None."""


def widened(function: Expansion, own: Sequence[int], axes: Sequence[int]) -> list[Widened]:
    """Return the trains of a `function` of its `own` axes, each extended to all `axes`."""
    found = []
    for train in (train for term in function.terms for train in term.as_trains()):
        first, *rest = spread(train.coefficients.cores, train.exponent)
        given = zip([first * train.weights, *rest], train.bases, strict=True)
        rows, rank = Widened(), 1
        for axis in axes:
            eye = torch.eye(rank, dtype=COMPLEX, device=function.device)[:, None]
            rows.append(next(given) if axis in own else (eye, None))
            rank = rows[-1][0].shape[2]
        found.append(rows)
    return found


def composed(first: Atom, second: Atom) -> Atom:
    """Return the product ``first * second`` of two atoms that share a discrete axis."""
    if isinstance(first, Matrix) and isinstance(second, Matrix):
        return Matrix(first.axis, first.entries @ second.entries)
    left, right = _as_function(first), _as_function(second)
    sides = dict(zip(left.axes + right.axes, left.sides + right.sides, strict=True))
    axes = sorted(sides)
    box, (a, b) = [sides[axis] for axis in axes], on_one_device([left.expansion, right.expansion])
    terms = [
        _product(one, other, box)
        for one in widened(a, left.axes, axes)
        for other in widened(b, right.axes, axes)
    ]
    errors = Account(e._replace(axis=None) for e in (a.errors + b.errors).entries)
    function = Expansion(tuple(terms), domain_of(box), errors)
    return LowRank(tuple(axes), function, f"({first.name}*{second.name})")


def _as_function(atom: Atom) -> LowRank:
    if isinstance(atom, LowRank):
        return atom
    assert isinstance(atom, Matrix)
    basis = from_matrices(from_numpy(atom.entries[None], CPU))
    term, side = Term.of([from_numpy([[[1 + 0j]]], CPU)], [basis]), LevelRange(len(atom.entries))
    return LowRank(atom.axes, Expansion((term,), domain_of([side])), atom.name)


def _product(first: Widened, second: Widened, box: Sequence[Interval]) -> Term:
    """Return the product of two MPOs on the axes of `box`, of which one at least acts on each."""
    pairs = list(zip(first, second, strict=True))
    cure = "apply the factors to a wave one after the other, as in A @ (B @ u)"
    check_size(sum(a.numel() * b.numel() for (a, _), (b, _) in pairs), "the product", cure)
    cores, bases = [], []
    for ((a, left), (b, right)), side in zip(pairs, box, strict=True):
        cores.append(torch.kron(a.contiguous(), b.contiguous()))
        if left is None or right is None:
            bases.append(left or right)
        elif count := level_count(side):
            check_matrices(left.size * right.size, count)
            entries = matrices(left, count)[:, None] @ matrices(right, count)
            bases.append(from_matrices(entries.flatten(0, 1)))
        else:
            bases.append(product(left, right, (1, 1)))
    return Term.of(cores, filter(None, bases))
