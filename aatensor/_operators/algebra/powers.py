"""Products and whole powers of formulas, multiplied out without losing their digits.

`Operator` calls `multiplied` for ``*`` and `raised` for ``**``. A formula is a sum of monomials in
momenta and *atoms*, the coordinates, functions and parameters that an operator multiplies by.

On a box far from the origin, the terms of ``(x - y)^n`` are far larger than their sum. How many
digits cancel is measured at some fixed points of the box, the *probes*. If too many do, the factors
are first *centred*: written in terms of ``x - c``, with ``c`` the middle of the box.

Throughout, ``factors`` is a list of pairs ``(formula, power)`` that stands for their product.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch

from ..._domains.intervals import Interval
from ..._inputs.arrays import CPU, Array, from_numpy, to_numpy
from .atoms import Atom, Position
from .formula import (
    Coefficient,
    Formula,
    Monomial,
    axes_of,
    collected,
    multiplies,
    on_one_site,
    product,
    size_of,
    written,
)
from .mapping import mapped

_HIGHEST_POWER, _HIGHEST_MOMENTUM = 1000, 32
"""The highest power of one function, and of one momentum, that an operator may hold."""

_MOST_WORK = 2**22
"""The limit on the work of a product, which is the number of pairs of terms times the cost of a
term. A product at this limit takes seconds."""

_CENTRE_FROM, _REFUSE_FROM = 3, 7
"""The factors are centred if more digits than the first number would cancel. The product is refused
if more digits than the second would cancel even then."""

_MOST_GROWTH = 256
"""Centring is given up if the number of terms grows by more than this factor, as it does in a long
product."""

_DECADES = 300
"""Coefficients and values must stay within this many powers of ten of 1, to fit in a double."""

_PROBES, _CORNER = 256, 1e-3
"""The number of probes, and the distance of half of them from a corner of the box, as a fraction of
each side. The other half are spread through the box."""

_ONE: Formula = {Monomial(): 1 + 0j}


def multiplied(first: Formula, second: Formula, box: Sequence[Interval]) -> Formula:
    """Return the product of two formulas on a `box`."""
    first, second = on_one_site(first), on_one_site(second)
    factors = [(first, 1), (second, 1)]
    _check_degree(factors)
    if min(len(first), len(second)) > 1:
        _check_work(first, second, 1, factors)
        first, second = _conditioned(factors, box)
        _check_work(first, second, 1, factors)
    return _finite(product(first, second), factors)


def raised(base: Formula, count: int, box: Sequence[Interval]) -> Formula:
    """Return `base`, a formula on a `box`, to the whole power `count`, which is not negative."""
    if count < 2:
        return base if count else _ONE
    base = on_one_site(base)
    factors = [(base, count)]
    _check_degree(factors)
    if _of_one_axis(base) and (len(base) > 1 or not _in_range(base, count, box)):
        # Multiplied out, the powers of x - a would cancel, and those of x / L could overflow.
        # Mapping by the identity, np.positive, makes the whole base a single atom.
        base = mapped(np.positive, [base], box)
    if not _in_range(base, count, box):
        raise _out_of_range(factors)
    if len(base) < 2:
        result = _ONE
        with np.errstate(over="ignore", invalid="ignore"):
            for digit in bin(count)[2:]:
                square = product(result, result)
                result = _finite(product(square, base) if digit == "1" else square, factors)
        return result
    (base,) = _conditioned([(base, count)], box)
    result = base
    for remaining in range(count - 1, 0, -1):
        _check_work(result, base, remaining, factors)
        result = product(result, base)
    return _finite(result, factors)


def _name(factors: Sequence[tuple[Formula, int]]) -> str:
    return " * ".join(f"({written(f, 3)})" + f"**{n:.10g}" * (n > 1) for f, n in factors)


def _of_one_axis(formula: Formula) -> bool:
    return multiplies(formula) and len(axes_of(formula)) == 1


def _check_degree(factors: Sequence[tuple[Formula, int]]) -> None:
    momenta = sum(n * max((k for m in f for _, k in m.momenta), default=0) for f, n in factors)
    powers = sum(n * max((k for m in f for _, k in m.factors), default=0) for f, n in factors)
    if momenta > _HIGHEST_MOMENTUM or powers > _HIGHEST_POWER:
        raise ValueError(
            f"the power in {_name(factors)} is too high: an operator may hold a momentum up to the "
            f"power {_HIGHEST_MOMENTUM}, and a function up to the power {_HIGHEST_POWER}"
        )


def _check_work(
    first: Formula, second: Formula, times: int, factors: Sequence[tuple[Formula, int]]
) -> None:
    """Raise a ValueError if it is too costly to form `times` products like `first` times `second`.

    The cost of a term is taken as the square of its length, which is about the work of turning it
    into a tensor train. `factors` names the product in the message.
    """
    length = sum(
        max((len(m.factors) ** 2 + sum(k * k for _, k in m.momenta) for m in formula), default=0)
        for formula in (first, second)
    )
    if len(first) * len(second) * length * times > _MOST_WORK:
        raise ValueError(
            f"{_name(factors)} has too many terms to be multiplied out; use a lower power, or "
            "apply the factors to a wave one after the other, as in A @ (B @ u)"
        )


def _out_of_range(factors: Sequence[tuple[Formula, int]]) -> ValueError:
    return ValueError(
        f"{_name(factors)} has values or coefficients beyond the range of double precision; use a "
        "lower power, or units in which the box is about 1 long"
    )


def _finite(formula: Formula, factors: Sequence[tuple[Formula, int]]) -> Formula:
    if not all(math.isfinite(size_of(c)) for c in formula.values()):
        raise _out_of_range(factors)
    return formula


@cache
def _shares(axis: int) -> Array:
    """Return the coordinates of the probes on one axis, as fractions of its side from 0 to 1."""
    rng, half = np.random.default_rng(axis), _PROBES // 2
    inside = (rng.permutation(half) + rng.random(half)) / half
    ends = [_CORNER, 1 - _CORNER]
    return np.concatenate([inside, ends, rng.choice(ends, half - 2)])


def _places(axis: int, side: Interval) -> Array:
    return side[0] + (side[1] - side[0]) * _shares(axis)


def _atom_values(atom: Atom, box: Sequence[Interval]) -> Array:
    if isinstance(atom, Position):
        return _places(atom.axis, box[atom.axis])
    with torch.no_grad():
        points = {j: from_numpy(_places(j, box[j]), CPU) for j in atom.axes}
        return to_numpy(atom.values(points))


def _atoms(formula: Formula) -> set[Atom]:
    return {atom for monomial in formula for (atom, _), _ in monomial.factors}


def _term_values(formula: Formula, box: Sequence[Interval]) -> list[Array]:
    """Return the values of each monomial at the probes, without its coefficient and its momenta."""
    values = {atom: _atom_values(atom, box) for atom in _atoms(formula)}
    return [
        math.prod((values[atom] ** n for (atom, _), n in m.factors), start=np.ones(_PROBES))
        for m in formula
    ]


@np.errstate(all="ignore")
def _in_range(formula: Formula, count: int, box: Sequence[Interval]) -> bool:
    """Whether `formula` to the power `count` has coefficients and values that fit in a double."""
    if not axes_of(formula):
        return True
    coefficients = np.log10([size_of(c) for c in formula.values()])
    values = np.log10([abs(row).max() for row in _term_values(formula, box)])
    # A function that is zero at all probes, such as a narrow slit, shows nothing of its size.
    values[~np.isfinite(values)] = 0
    sizes = coefficients + values
    logs = np.array([coefficients, values, sizes + math.log10((10 ** (sizes - sizes.max())).sum())])
    return bool(max(logs.max(), -logs[:, sizes.argmax()].min()) * count <= _DECADES)


def _number(coefficient: Coefficient) -> complex:
    """Return one matrix element of a coefficient, in a state that has a part on every level."""
    if not isinstance(coefficient, np.ndarray):
        return coefficient
    state = np.random.default_rng(0).uniform(0.5, 1.5, len(coefficient))
    return complex(state @ coefficient @ state / (state @ state))


@np.errstate(all="ignore")
def _lost_digits(formula: Formula, box: Sequence[Interval]) -> float:
    """Return by how many powers of ten the terms of `formula` exceed their sum at the probes.

    Only terms with equal momenta can cancel, so each such group is measured, and the worst counts.
    """
    groups: dict[object, list[Array]] = defaultdict(list)
    for (monomial, c), row in zip(formula.items(), _term_values(formula, box), strict=True):
        groups[monomial.momenta].append(_number(c) * row)
    rows = (np.array(group) for group in groups.values() if len(group) > 1)
    ratios = (abs(terms).sum(0).max() / abs(terms.sum(0)).max() for terms in rows)
    return math.log10(max((ratio for ratio in ratios if np.isfinite(ratio)), default=1.0))


def _conditioned(factors: Sequence[tuple[Formula, int]], box: Sequence[Interval]) -> list[Formula]:
    """Return the formulas of the `factors`, rewritten so that their product cancels little.

    Raise a ValueError if the product would still lose too many digits.
    """
    formulas = [formula for formula, _ in factors]
    losses = [n * _lost_digits(formula, box) for formula, n in factors]
    atoms = set[Atom]().union(*map(_atoms, formulas))
    # A product that was centred once stays so, lest later factors cancel again.
    positions = [atom for atom in atoms if isinstance(atom, Position)]
    begun = len(positions) < len(atoms) and any(
        _centred_atom(x, sum(box[x.axis]) / 2, box) in atoms for x in positions
    )
    if sum(losses) <= _CENTRE_FROM and not begun:
        return formulas
    for k, (formula, n) in enumerate(factors):
        one = _of_one_axis(formula)
        other = mapped(np.positive, [formula], box) if one else _centred(formula, box)
        if (loss := n * _lost_digits(other, box)) < losses[k]:
            formulas[k], losses[k] = other, loss
    if sum(losses) > _REFUSE_FROM:
        raise ValueError(
            f"the terms of {_name(factors)} cancel, so that multiplying it out would lose "
            f"{min(sum(losses), 16):.0f} of 16 digits; for a power of an operator A that only "
            "multiplies, write A.map(lambda a: a**n)"
        )
    return formulas


def _centred_atom(atom: Atom, centre: complex, box: Sequence[Interval]) -> Atom:
    """Return ``atom - centre`` as a single new atom."""
    shifted = {Monomial.of(atom): 1 + 0j, Monomial(): -complex(centre)}
    (found,) = _atoms(mapped(np.positive, [shifted], box))
    return found


def _centred(formula: Formula, box: Sequence[Interval]) -> Formula:
    """Return `formula` with each function ``f`` of one axis written as ``(f - c) + c``.

    Here ``c`` is the middle of the range of ``f``. A function whose ``c`` is near 0 is left alone.
    """
    terms = dict(formula)
    for atom in sorted(
        (a for a in _atoms(formula) if len(a.axes) == 1 and not a.sites), key=lambda a: a.name
    ):
        values = _atom_values(atom, box).real
        low, high = box[atom.axis] if isinstance(atom, Position) else (values.min(), values.max())
        if not abs(centre := float(low + high) / 2) > (high - low) / 4:
            continue
        new, waiting, done = _centred_atom(atom, centre, box), list(terms.items()), []
        while waiting:
            monomial, c = waiting.pop()
            if (found := next((f for f in monomial.factors if f[0][0] == atom), None)) is None:
                done.append((monomial, c))
                continue
            (_, place), n = found
            rest = dict(monomial.factors - {found})
            for k in range(n + 1):
                powers = {**rest, (new, place): rest.get((new, place), 0) + k}
                kept = frozenset(item for item in powers.items() if item[1])
                weight = math.comb(n, k) * centre ** (n - k)
                waiting.append((Monomial(monomial.momenta, kept), weight * c))
        terms = collected(done)
        if len(terms) > _MOST_GROWTH * len(formula):
            return formula
    return terms
