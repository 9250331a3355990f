"""Checks that a formula is a Hamiltonian that a solver can take, and its constant kinetic energy.

The general solver calls these functions from `operands.py`, on the formulas of the user's
`Operator`. Most of them read the *weak form*, in which integration by parts has shared the
derivatives between bra and ket. The *stiffness* of an axis is the factor of the squared wave number
in its kinetic energy, ``hbar^2 / 2m``.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
import torch

from ..._domains.box import BoxDomain, sides
from ..._functions.integrals import l2_norm
from ..._functions.levels import with_level_axis
from ..._inputs.arrays import CPU, Array, from_numpy, to_numpy
from ..train import typical_number
from .assembly import assembled
from .formula import (
    Coefficient,
    Evaluator,
    Formula,
    Monomial,
    adjoint,
    collected,
    diagonal_part,
    scaled,
    size_of,
    without_parameters,
    written,
)
from .weak import WeakForm, WeakTerm, weak_form, weak_terms

_SAME = 1e-8
"""Terms count as cancelling if their sum is below this fraction of their size. The threshold is far
above rounding error because taking derivatives loses digits."""

_POINTS = 15
"""The number of points in the box at which a term is evaluated to estimate its size."""

_NOMINAL_SHARE = 1e-3
"""An axis with no squared momentum gets a nominal kinetic energy, which is this fraction of the
Hamiltonian's size per axis."""


def check_powers(formula: Formula, hbar: float) -> None:
    """Raise a ValueError if the weak form of `formula` would differentiate a wave twice along one
    axis."""
    for monomial, coefficient in formula.items():
        most = max((count for _, count in monomial.momenta), default=0)
        if most > 2:
            raise ValueError(
                f"the term {written({monomial: coefficient})} has a momentum to the power {most}; "
                "a solver takes up to the second power of each"
            )
        terms = weak_terms(monomial, hbar) if most == 2 and monomial.factors else []
        if any(max(a, b) > 1 for term, _ in terms for _, a, b in term.orders):
            raise ValueError(
                f"the term {written({monomial: coefficient})} has a function that jumps beside the "
                "square of a momentum, and is not Hermitian; write the symmetric form p * f * p"
            )


def _skew(formula: Formula, hbar: float) -> WeakForm:
    """Return the weak form of `formula` minus that of its adjoint."""
    forms = (weak_form(part, hbar) for part in (formula, adjoint(formula)))
    return collected([*next(forms).items(), *scaled(next(forms), -1)], _SAME)


@torch.no_grad()
def _left_over(form: WeakForm, box: BoxDomain, levels: int) -> WeakTerm | None:
    """Return a term that shows `form` not to be zero, or None if `form` vanishes.

    Terms that differ as symbols may still cancel as functions. So the terms with equal derivatives
    are assembled, and the norm of their sum is compared with that of the one with the largest
    coefficient.
    """
    whole = sides(with_level_axis(box, levels) if levels else box)

    def log_norm(terms: WeakForm) -> float:
        return float(
            l2_norm([part.term for part in assembled(terms, box, levels).parts], whole).log()
        )

    groups: dict[object, dict[WeakTerm, Coefficient]] = defaultdict(dict)
    for term, coefficient in form.items():
        groups[term.orders][term] = coefficient
    for group in groups.values():
        largest = max(group, key=lambda term: size_of(group[term]))
        if log_norm(group) > log_norm({largest: group[largest]}) + np.log(_SAME):
            return largest
    return None


def check_hermitian(formula: Formula, hbar: float, box: BoxDomain, levels: int) -> None:
    """Raise a ValueError unless the kinetic terms and the couplings between levels are Hermitian.

    Only a potential on the diagonal of the levels may absorb or amplify.
    """
    formula = without_parameters(formula)
    moving = {monomial: c for monomial, c in formula.items() if monomial.momenta}
    # A term without momenta may cancel the anti-Hermitian part of x * p, so the whole is tried too.
    found = _left_over(_skew(moving, hbar), box, levels)
    if found is not None and _left_over(_skew(formula, hbar), box, levels) is not None:
        raise ValueError(
            f"the kinetic part of the Hamiltonian is not Hermitian, as in the term "
            f"{_origin(found, moving, hbar)}. For a mass that varies, write p * f * p in place of "
            "f * p**2. A kinetic energy with a volume element, such as (1 / r) * p * r * p, needs "
            "another variable or a scaled wave, since its Hermitian part is a different problem; "
            "see 'Radial and angular equations' in the manual's page on operators"
        )
    links = collected([*formula.items(), *scaled(diagonal_part(formula), -1)])
    if (found := _left_over(_skew(links, hbar), box, levels)) is not None:
        raise ValueError(
            f"the coupling of the levels is not Hermitian, as in the term "
            f"{_origin(found, links, hbar)}; add its adjoint"
        )


def _origin(term: WeakTerm, formula: Formula, hbar: float) -> str:
    """Return, for a message, the term of `formula` whose anti-Hermitian part holds `term`."""
    parts = ({monomial: coefficient} for monomial, coefficient in formula.items())
    return written(next((part for part in parts if term in _skew(part, hbar)), formula), 3)


def terms_on(axis: int, formulas: Sequence[Formula]) -> str:
    """Return, for a message, the terms with the highest power of the momentum of `axis`.

    The text is empty if no term has that momentum.
    """
    terms = [(dict(m.momenta).get(axis, 0), m, c) for f in formulas for m, c in f.items()]
    top = max(count for count, _, _ in terms) if terms else 0
    return written({m: c for count, m, c in terms if count == top}, 4) if top else ""


def imaginary_terms(formulas: Sequence[Formula]) -> str:
    """Return, for a message, the terms without momenta that differ from those of the adjoint.

    The text is empty if there are none.
    """
    found: dict[Monomial, Coefficient] = {}
    for formula in map(without_parameters, formulas):
        skew = collected([*formula.items(), *scaled(adjoint(formula), -1)], _SAME)
        found |= {m: c for m, c in formula.items() if m in skew and not m.momenta}
    return written(found, 4) if found else ""


def uniform_drifts(forms: Sequence[WeakForm], ndim: int) -> Array | None:
    """Return the factor ``(forms, ndim)`` of each wave number in each of the `forms`, or None
    unless every term with a derivative is a number times one momentum."""
    found = np.zeros((len(forms), ndim), complex)
    for row, form in zip(found, forms, strict=True):
        for term, coefficient in (item for item in form.items() if item[0].orders):
            (axis, bra, ket), *others = term.orders
            if others or bra + ket > 1 or term.factors or isinstance(coefficient, np.ndarray):
                return None
            row[axis] += coefficient * (1j if ket else -1j)
    return found


def squared_momentum(axis: int) -> WeakTerm:
    """Return the weak form of ``-d^2/dx^2`` on `axis`: one derivative on each of bra and ket."""
    return WeakTerm(((axis, 1, 1),))


@torch.no_grad()
def stiffnesses_of(forms: Sequence[WeakForm], box: BoxDomain) -> dict[int, float]:
    """Return a positive stiffness for each continuous axis.

    If ``forms[0]`` has a term ``p^2`` with a constant coefficient, that term gives the stiffness.
    Otherwise the stiffness only has to be of the right size, since a solver treats the difference
    from the true kinetic energy as one more term.
    """
    numbers = [typical_number(side) for side in sides(box)]
    shares = np.random.default_rng(0).permuted(np.tile(np.arange(_POINTS), (box.ndim, 1)), axis=1)
    points = {
        j: from_numpy(low + (high - low) * (shares[j] + 0.4637) / _POINTS, CPU)
        for j, (low, high) in enumerate(sides(box))
    }

    def size(chosen: Callable[[WeakTerm], bool]) -> float:
        """Estimate the energy of the `chosen` terms, for a wave of typical wave numbers."""
        total: Array = np.zeros(_POINTS)
        for term, c in (item for form in forms for item in form.items() if chosen(item[0])):
            slopes = np.prod([numbers[j] ** (a + b) for j, a, b in term.orders])
            total += size_of(c) * slopes * abs(to_numpy(Evaluator(((term.factors, 1),))(points)))
        return float(np.median(total) or total.max())

    found, whole = {}, None
    for j in (j for j, count in enumerate(box.levels) if not count):
        own, k = squared_momentum(j), numbers[j]
        plain = size_of(forms[0].get(own, 0j))
        if not (stiffness := plain or size(lambda term, own=own: term.orders == own.orders) / k**2):  # type: ignore[misc]
            whole = whole or size(lambda _: True) / box.ndim or 1.0
            stiffness = _NOMINAL_SHARE * whole / k**2
        found[j] = stiffness
    return found
