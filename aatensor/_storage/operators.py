"""Convert an `Operator` to plain lists of numbers and functions, and back, for ``values.py``.

An operator is a sum of terms, each a coefficient times a product of momenta and *atoms*. An atom is
a coordinate, or a function of some axes, by which the operator multiplies. The coefficient is a
number, or a matrix on the levels (components) of a wave. docs/file-format.md defines the lists.
"""

from typing import Any

import numpy as np

from .._domains.box import BoxDomain, sides
from .._functions.cores import Frame, members_of
from .._functions.separated import SeparatedFunction, expansion_of, unwrapped, wrap
from .._inputs.checks import as_finite, as_integer, as_positive
from .._operators.algebra.atoms import Atom, Function, LowRank, Matrix, Position
from .._operators.algebra.formula import Counts, Monomial, collected, without_parameters
from .._operators.algebra.operator import Operator, Setting, formula_of, made, setting_of


def parts_of(A: Operator) -> list[Any]:
    """Return ``[box, hbar, levels, atoms, terms]`` for the operator `A`. One that was made from
    cores on continuous axes also has ``[domain, bases, hidden axes]``.

    An atom is ``[axes, name, function]``, with None as the function of a coordinate, and the
    entries as that of a matrix. An atom that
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
    box, hbar, levels, _, frame = setting_of(A)
    parts = [box, hbar, levels, [[a.axes, a.name, _stored(a)] for a in places], terms]
    if frame is None:
        return parts
    bases = [basis and list(map(wrap, members_of(basis))) for basis in frame.bases]
    return [*parts, [frame.domain, bases, frame.hidden_axes]]


def _stored(atom: Atom) -> object:
    if isinstance(atom, Matrix):
        return atom.entries
    return wrap(atom.expansion) if isinstance(atom, Function) else None


def _need(condition: object, what: str) -> None:
    if not condition:
        raise ValueError(f"{what} of an operator do not fit")


def _atom(box: BoxDomain, axes: Any, name: Any, function: Any) -> Atom:
    """Check the stored parts of one atom, and return the atom."""
    _need(
        isinstance(name, str) and axes and list(axes) == sorted(set(axes) & set(range(box.ndim))),
        "the axes",
    )
    count = box.levels[axes[0]]
    if function is None and len(axes) == 1 and not count:
        return Position(axes[0])
    if isinstance(function, np.ndarray) and len(axes) == 1:
        _need(count and as_finite(function, "a matrix").shape == (count, count), "the matrices")
        return Matrix(axes[0], function)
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


def operator_from(
    box: Any, hbar: Any, levels: Any, atoms: Any, terms: Any, frame: Any = None
) -> Operator:
    """Rebuild an operator from the result of `parts_of`, checking each part, as it is from a
    file."""
    _need(
        isinstance(box, BoxDomain) and box.bounded or (box is None and not atoms),
        "the box and the terms",
    )
    setting = Setting(
        box, None if hbar is None else as_positive(hbar, "hbar"), as_integer(levels, "levels", 0)
    )
    if frame is not None:
        domain, bases, hidden = frame
        _need(isinstance(domain, BoxDomain) and hidden in (0, 1), "the bases")
        setting = setting._replace(frame=(own := Frame.of(unwrapped(bases), domain, hidden)))
        _need(own.levels == box, "the bases")
    known = dict(enumerate(_atom(box, *atom) for atom in atoms))
    counts = box.levels if box and hbar else ()
    movable, formula = {j: np.inf for j, count in enumerate(counts) if not count}, []
    for coefficient, powers, factors in terms:
        _need(
            as_finite(coefficient, "a coefficient").shape in ((), (levels, levels)), "the matrices"
        )
        momenta = _counts(powers, movable)
        placed = frozenset(
            ((known[k], _counts(place, dict(momenta))), as_integer(n, "a power"))
            for k, place, n in factors
        )
        sites = [j for (atom, _), n in placed for j in atom.sites * n]
        _need(len(sites) == len(set(sites)), "the matrices")
        formula.append((Monomial(momenta, placed), coefficient + 0j))
    return made(collected(formula), setting)
