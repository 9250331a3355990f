"""Convert an `Operator` to plain lists of numbers and functions, and back, for ``values.py``.

An operator is a sum of terms, each a coefficient times a product of momenta and *atoms*. An atom is
a coordinate, or a function of some axes, by which the operator multiplies. The coefficient is a
number, or a matrix on the levels (components) of a wave. docs/file-format.md defines the lists.
"""

from typing import Any

import numpy as np

from .._domains.box import BoxDomain, sides
from .._functions.separated import SeparatedFunction, expansion_of, wrap
from .._inputs.checks import as_finite, as_integer, as_positive
from .._operators.algebra.atoms import Atom, Function, LowRank, Position
from .._operators.algebra.formula import Counts, Monomial, collected, without_parameters
from .._operators.algebra.operator import Operator, Setting, formula_of, made, setting_of


def parts_of(A: Operator) -> list[Any]:
    """Return ``[box, hbar, levels, atoms, terms]`` for the operator `A`.

    An atom is ``[axes, name, function]``, with None as the function of a coordinate. An atom that
    was given as a formula is stored as the function that was sampled from it. A term is
    ``[coefficient, momenta, factors]``, and each factor is the index of an atom, the momenta that
    stand to its left, and its power.
    """
    places: dict[Atom, int] = {}
    terms = [
        [
            coefficient,
            monomial.momenta,
            [
                (places.setdefault(atom, len(places)), place, power)
                for (atom, place), power in monomial.factors
            ],
        ]
        for monomial, coefficient in without_parameters(formula_of(A)).items()
    ]
    atoms = [
        [a.axes, a.name, wrap(a.expansion) if isinstance(a, Function) else None] for a in places
    ]
    return [*setting_of(A), atoms, terms]


def _need(condition: object, what: str) -> None:
    if not condition:
        raise ValueError(f"{what} of an operator do not fit")


def _atom(box: BoxDomain, axes: Any, name: Any, function: Any) -> Atom:
    """Check the stored parts of one atom, and return the atom."""
    _need(
        isinstance(name, str) and axes and list(axes) == sorted(set(axes) & set(range(box.ndim))),
        "the axes",
    )
    if function is None and len(axes) == 1:
        return Position(axes[0])
    _need(
        isinstance(function, SeparatedFunction)
        and list(sides(function.domain)) == [sides(box)[j] for j in axes],
        "the functions",
    )
    return LowRank(tuple(axes), expansion_of(function), name)


def _counts(given: Any, most: dict[int, float]) -> Counts:
    """Check and return the pairs ``(axis, power of its momentum)`` in `given`.

    The axes must ascend. `most` has the highest power that is allowed on each axis.
    """
    counts = tuple((as_integer(j, "an axis", 0), as_integer(n, "a power")) for j, n in given)
    _need(
        list(counts) == sorted(dict(counts).items()) and all(n <= most[j] for j, n in counts),
        "the momenta",
    )
    return counts


def operator_from(box: Any, hbar: Any, levels: Any, atoms: Any, terms: Any) -> Operator:
    """Rebuild an operator from the result of `parts_of`, checking each part, as it is from a
    file."""
    _need(
        isinstance(box, BoxDomain) and box.bounded or (box is None and not atoms),
        "the box and the terms",
    )
    setting = Setting(
        box, None if hbar is None else as_positive(hbar, "hbar"), as_integer(levels, "levels", 0)
    )
    known = dict(enumerate(_atom(box, *atom) for atom in atoms))
    movable, formula = dict.fromkeys(range(box.ndim if box and hbar else 0), np.inf), []
    for coefficient, powers, factors in terms:
        _need(
            as_finite(coefficient, "a coefficient").shape in ((), (levels, levels)), "the matrices"
        )
        momenta = _counts(powers, movable)
        placed = frozenset(
            ((known[k], _counts(place, dict(momenta))), as_integer(n, "a power"))
            for k, place, n in factors
        )
        formula.append((Monomial(momenta, placed), coefficient + 0j))
    return made(collected(formula), setting)
