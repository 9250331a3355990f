"""The weak form of an operator's formula, in which bra and ket share the derivatives.

The weak form is a sum of terms ``conj(bra)^(a) g ket^(b)``, where ``a`` and ``b`` count derivatives
on each axis. ``g`` is a product of *atoms*: the coordinates, functions and parameters that the
operator multiplies by. `assembly.py` turns the weak form into tensor trains.

The momenta on the left of a monomial are moved onto the bra by parts, and Leibniz's rule takes them
past the atoms. The atoms in the middle are not differentiated, so they may jump: that is how
``p (1/m) p`` gets the right matching condition. Equal operators mostly have equal weak forms.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple, TypeAlias

from .atoms import Atom
from .formula import Coefficient, Formula, Monomial, Placed, collected, written

_Factors: TypeAlias = frozenset[tuple[Placed, int]]
_Side: TypeAlias = dict[tuple[int, _Factors], int]
"""The bra's or the ket's side of a term: a sum of derivatives of the wave times atoms. It maps
``(order of the derivative, atoms)`` to a whole coefficient."""


class WeakTerm(NamedTuple):
    """One term ``conj(bra)^(a) g ket^(b)``, without its coefficient."""

    orders: tuple[tuple[int, int, int], ...] = ()
    """``(axis, a, b)`` for each axis that has a derivative, by ascending axis."""
    factors: frozenset[tuple[Atom, int]] = frozenset()
    """The atoms whose product is ``g``, each with its power."""


WeakForm: TypeAlias = Mapping[WeakTerm, Coefficient]


class _Jump(Exception):
    """Raised when a discontinuous atom would have to be differentiated."""


def _joined(*parts: _Factors) -> _Factors:
    powers: dict[Placed, int] = {}
    for part in parts:
        for placed, power in part:
            powers[placed] = powers.get(placed, 0) + power
    return frozenset(item for item in powers.items() if item[1])


def _differentiated(side: _Side, axis: int, strong: bool) -> _Side:
    """Return the derivative of `side` along `axis`, by Leibniz's rule."""
    found: _Side = {}
    for (order, factors), weight in side.items():
        terms = [((order + 1, factors), weight)]
        for (atom, place), power in factors:
            if not strong and atom.jumps(axis):
                raise _Jump
            slope = atom.slope(axis)
            change = [((atom, place), -1), *([((slope, place), 1)] if slope else [])]
            terms.append(((order, _joined(factors, frozenset(change))), weight * power))
        for key, value in terms:
            found[key] = found.get(key, 0) + value
    return found


def _passed(slots: list[_Factors], axis: int, strong: bool) -> _Side:
    """Multiply a wave by each of the `slots` in turn, and differentiate after each.

    A slot is the product of the atoms that stand between two momenta of `axis`, or outside them
    all.
    """
    side: _Side = {(0, frozenset()): 1}
    for slot in slots:
        side = {(order, _joined(factors, slot)): c for (order, factors), c in side.items()}
        side = _differentiated(side, axis, strong)
    return side


def _on_axis(
    factors: _Factors, axis: int, count: int, hbar: float, strong: bool
) -> Iterator[tuple[int, int, _Factors, complex]]:
    """Yield the terms ``(a, b, atoms, weight)`` that the `count` momenta of one axis give.

    Half of the momenta go to the bra. For an odd count the two nearest splits are averaged, which
    keeps ``p`` Hermitian whatever the waves do at the ends of the axis. A less even split is taken
    only to avoid differentiating a jump.
    """
    slots = [set[tuple[Placed, int]]() for _ in range(count + 2)]
    for (atom, place), power in factors:
        rest = tuple(pair for pair in place if pair[0] != axis)
        slots[dict(place).get(axis, 0) if axis in atom.axes else -1].add(((atom, rest), power))
    *own, others = map(frozenset, slots)
    splits: dict[int, tuple[_Side, _Side]] = {}
    for left in [0] if strong else sorted(range(count + 1), key=lambda k: abs(2 * k - count)):
        if splits and count - left not in splits:
            break
        try:
            splits[left] = _passed(own[:left], axis, strong), _passed(own[:left:-1], axis, strong)
        except _Jump:
            continue
    if not splits:
        raise _Jump
    for left, (bra, ket) in splits.items():
        unit = (1j * hbar) ** left * (-1j * hbar) ** (count - left) / len(splits)
        for (a, before), c in bra.items():
            for (b, after), d in ket.items():
                yield a, b, _joined(others, before, own[left], after), unit * c * d


def weak_terms(
    monomial: Monomial, hbar: float, strong: bool = False
) -> list[tuple[WeakTerm, complex]]:
    """Return the weak form of one monomial, as terms with their weights.

    With `strong`, all derivatives act on the ket, and the delta function of a jump is dropped.
    """
    terms = [(WeakTerm().orders, monomial.factors, 1 + 0j)]
    try:
        for axis, count in monomial.momenta:
            terms = [
                ((*orders, (axis, a, b)) if a or b else orders, after, weight * factor)
                for orders, factors, weight in terms
                for a, b, after, factor in _on_axis(factors, axis, count, hbar, strong)
            ]
    except _Jump:
        raise ValueError(
            f"the term {written({monomial: 1})} has functions that jump on both sides of a "
            "momentum, so its value is not defined; put one function between the momenta, as in "
            "p * f * p"
        ) from None
    return [
        (WeakTerm(orders, frozenset((atom, power) for (atom, _), power in factors)), weight)
        for orders, factors, weight in terms
    ]


def weak_form(formula: Formula, hbar: float, strong: bool = False) -> WeakForm:
    return collected(
        (term, weight * coefficient)
        for monomial, coefficient in formula.items()
        for term, weight in weak_terms(monomial, hbar, strong)
    )
