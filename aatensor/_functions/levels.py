"""Functions and operators on a discrete axis, on which level ``k`` fills the interval ``[k, k +
1]``.

Levels are discrete states, such as those of a spin. A wave is an ordinary `Expansion` that is
piecewise constant along such an axis, so norms, inner products and rounding need nothing new. An
operator is an expansion too: each interval is cut into one equal cell for each level, and the
matrix entry ``(i, j)`` fills cell ``j`` of interval ``i``.

A `VectorFunction` is a function whose first axis is discrete and hidden. The functions from
`count_of` on convert to and from that form.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from .._accuracy import TIME, Account
from .._bases.base import Basis
from .._bases.polynomial import Polynomial
from .._domains.box import BoxDomain, domain_of, sides
from .._domains.intervals import LevelRange
from .._inputs.arrays import COMPLEX, Array, from_numpy
from .._inputs.limits import check_size
from .algebra import add
from .devices import on_one_device
from .expansion import Expansion, PendingAccount
from .order import in_one_order
from .restriction import fix_axes
from .term import Term

FEW_LEVELS = 6
"""A wave is taken to use all the levels of an axis that has at most this number of them."""

_COPIES = 8
"""The real and imaginary parts of an operator's matrices are held in about this number of arrays,
which `check_matrices` allows for."""


def pixels(values: Tensor, levels: int) -> Polynomial:
    """Return piecewise constant functions of a discrete axis, with `values` ``(cells, m)``."""
    return Polynomial(np.linspace(0, levels, len(values) + 1), values.to(COMPLEX)[:, None])


def cell_values(functions: Basis, levels: int, cells: int) -> Tensor:
    """Return the values ``(cells, m)`` of `functions` on equal cells: the inverse of `pixels`."""
    x = (np.arange(cells) + 0.5) * (levels / cells)
    return functions(from_numpy(x, functions.device))[:, 0]


def matrices(functions: Basis, levels: int) -> Tensor:
    """Return the matrices ``(m, levels, levels)`` that `functions` of a discrete axis encode."""
    return cell_values(functions, levels, levels**2).T.unflatten(1, (levels, levels))


def from_matrices(entries: Tensor) -> Polynomial:
    """Return the functions that encode the matrices `entries`: the inverse of `matrices`."""
    return pixels(entries.flatten(1).T, entries.shape[1])


def on_discrete_axes(
    term: Term, domain: BoxDomain, change: Callable[[Basis, int], Basis], first: int = 0
) -> Term:
    """Return `term` with ``change(basis, levels)`` as the basis of each discrete axis, from the
    axis `first` on."""
    counts = [0] * first + list(domain.levels[first:])
    return term.with_bases(lambda b, n: change(b, n) if n else b, counts) if any(counts) else term


def as_diagonals(functions: Basis, levels: int) -> Polynomial:
    """Return the diagonal matrices that multiply by `functions` of a discrete axis."""
    check_matrices(functions.size, levels)
    return from_matrices(torch.diag_embed(cell_values(functions, levels, levels).T))


def diagonals_of(functions: Basis, levels: int) -> Polynomial:
    """Return the diagonals of the matrices that `functions` encode: the inverse of
    `as_diagonals`."""
    return pixels(matrices(functions, levels).diagonal(dim1=1, dim2=2).T, levels)


def transposed(functions: Basis, levels: int) -> Polynomial:
    return from_matrices(matrices(functions, levels).mT)


def check_matrices(count: int, levels: int) -> None:
    """Refuse an operator on `levels` that has too many distinct matrices, before they are made."""
    check_size(
        _COPIES * count * max(levels**2, count),
        f"an operator with {count} distinct matrices on {levels} levels",
        "write it as a few terms that are each a matrix times a function, or use fewer levels",
    )


def count_of(function: Expansion) -> int:
    """Return the number of levels of a function whose first axis is the level axis."""
    return round(sides(function.domain)[0][1])


def with_level_axis(domain: BoxDomain, levels: int) -> BoxDomain:
    return domain_of([LevelRange(levels), *sides(domain)], domain.bounded)


def times_levels(function: Expansion, basis: Polynomial, vector: Tensor) -> Expansion:
    """Return `function` with a level axis put in front, whose factor is ``basis @ vector``."""
    terms = []
    for term in function.terms:
        first = vector[:, None].expand(-1, term.trains) if term.is_cp else vector[None, :, None]
        terms.append(term.rebuilt([first, *term.coefficients.cores], [basis, *term.bases]))
    old = function.metadata
    mass = (old.mass[0], *old.mass) if old.mass and old.mass[1:] else old.mass
    order = (0, *(axis + 1 for axis in old.order)) if old.order else ()
    metadata = replace(old, mass=mass, rings=tuple(axis + 1 for axis in old.rings), order=order)
    domain = with_level_axis(function.domain, round(basis.support[1]))
    return Expansion(tuple(terms), domain, PendingAccount(_renumbered_errors, function), metadata)


def with_discrete_axes(function: Expansion, vectors: Sequence[Array]) -> Expansion:
    """Return `function` times one of the `vectors` on each of some new, last, discrete axes."""
    device, old, more = function.device, function.metadata, len(vectors)
    made = {id(v): pixels(from_numpy(v[:, None], device), len(v)) for v in vectors}
    bases, terms = [made[id(vector)] for vector in vectors], []
    for term in function.terms:
        one = term.weights.new_ones((1, term.trains) if term.is_cp else (1, 1, 1))
        terms.append(term.rebuilt([*term.coefficients.cores, *[one] * more], [*term.bases, *bases]))
    mass = (*old.mass, *old.mass[:1] * more) if old.mass and old.mass[1:] else old.mass
    order = (*old.order, *range(function.ndim, function.ndim + more)) if old.order else ()
    axes = [*sides(function.domain), *(LevelRange(len(vector)) for vector in vectors)]
    domain = domain_of(axes, function.domain.bounded)
    return Expansion(tuple(terms), domain, function.account, replace(old, mass=mass, order=order))


def _renumbered_errors(function: Expansion) -> Account:
    """Return the errors of `function`, with their axis numbers raised by one for the level axis."""
    entries = function.errors.entries
    return Account(e if e.axis in (None, TIME) else e._replace(axis=e.axis + 1) for e in entries)


def on_every_level(function: Expansion, levels: int) -> Expansion:
    one = from_numpy([1 + 0j], function.device)
    return times_levels(function, pixels(one[:, None], levels), one)


def stacked(components: Sequence[Expansion | None]) -> Expansion:
    """Return the wave that has these `components` on its levels. None is zero; not all may be."""
    given = {k: part for k, part in enumerate(components) if part is not None}
    parts = on_one_device(list(given.values()))
    eye = torch.eye(len(components), dtype=COMPLEX, device=parts[0].device)
    basis = pixels(eye, len(eye))
    pairs = zip(given, parts, strict=True)
    return reduce(add, in_one_order([times_levels(part, basis, eye[k]) for k, part in pairs]))


def component(function: Expansion, level: int) -> Expansion:
    x = from_numpy([level + 0.5], function.device)
    if function.metadata.order:
        return fix_axes(function, [function.metadata.order.index(0)], x)

    def reaches(term: Term) -> bool:
        first = torch.einsum("qi,paib->qpb", term.bases[0](x)[0], term.cores[0])
        return first.requires_grad or bool(first.any())

    terms = [term for term in function.terms if reaches(term)] or function.terms[:1]
    return fix_axes(function, [0], x, terms)
