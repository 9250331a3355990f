"""What makes a formula a Hamiltonian that a solver can take, and its constant kinetic energy."""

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
    Formula,
    Monomial,
    Values,
    adjoint,
    collected,
    scaled,
    size_of,
    without_parameters,
    written,
)
from .weak import WeakForm, WeakTerm, weak_form, weak_terms

_SAME = 1e-8
"""Terms cancel if their sum is below this share of them. Derivatives lose the further digits."""

_LOOKS = 15
"""Points at which the size of a term is read."""

_FAINT = 1e-3
"""An axis with no squared momentum gets a nominal kinetic energy of this share of the rest."""


def check_powers(formula: Formula, hbar: float) -> None:
    """Check that no wave need be differentiated twice."""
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
    """Return the weak form of `formula` less its adjoint."""
    forms = (weak_form(part, hbar) for part in (formula, adjoint(formula)))
    return collected([*next(forms).items(), *scaled(next(forms), -1)], _SAME)


@torch.no_grad()
def _left_over(form: WeakForm, box: BoxDomain, levels: int) -> WeakTerm | None:
    """Return a term of a sum that does not vanish, or None. Its functions may still cancel."""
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
    """Only a potential on the diagonal of the levels may absorb or amplify."""
    formula = without_parameters(formula)
    moving = {monomial: c for monomial, c in formula.items() if monomial.momenta}
    # What Leibniz's rule leaves of x * p may be made up for by a plain term.
    found = _left_over(_skew(moving, hbar), box, levels)
    if found is not None and _left_over(_skew(formula, hbar), box, levels) is not None:
        raise ValueError(
            f"the kinetic part of the Hamiltonian is not Hermitian, as in the term "
            f"{_origin(found, moving, hbar)}. For a mass that varies, write p * f * p in place of "
            "f * p**2. A kinetic energy with a volume element, such as (1 / r) * p * r * p, needs "
            "another variable or a scaled wave, since its Hermitian part is a different problem; "
            "see 'Radial and angular equations' in the manual's page on operators"
        )
    matrices = ((m, c) for m, c in formula.items() if isinstance(c, np.ndarray))
    links = collected((monomial, c - np.diag(np.diag(c))) for monomial, c in matrices)
    if (found := _left_over(_skew(links, hbar), box, levels)) is not None:
        raise ValueError(
            f"the coupling of the levels is not Hermitian, as in the term "
            f"{_origin(found, links, hbar)}; add its adjoint"
        )


def _origin(term: WeakTerm, formula: Formula, hbar: float) -> str:
    """Return the term of `formula` whose skew part holds a weak `term`."""
    parts = ({monomial: coefficient} for monomial, coefficient in formula.items())
    return written(next((part for part in parts if term in _skew(part, hbar)), formula), 3)


def terms_on(axis: int, formulas: Sequence[Formula]) -> str:
    """Return the terms that have the highest power of one axis's momentum, or "" if none has
    any."""
    terms = [(dict(m.momenta).get(axis, 0), m, c) for f in formulas for m, c in f.items()]
    top = max(count for count, _, _ in terms) if terms else 0
    return written({m: c for count, m, c in terms if count == top}, 4) if top else ""


def imaginary_terms(formulas: Sequence[Formula]) -> str:
    """Return the terms without momenta that the adjoint lacks, or "" if there are none."""
    found: dict[Monomial, Coefficient] = {}
    for formula in map(without_parameters, formulas):
        skew = collected([*formula.items(), *scaled(adjoint(formula), -1)], _SAME)
        found |= {m: c for m, c in formula.items() if m in skew and not m.momenta}
    return written(found, 4) if found else ""


def squared_momentum(axis: int) -> WeakTerm:
    return WeakTerm(((axis, 1, 1),))


@torch.no_grad()
def stiffnesses_of(forms: Sequence[WeakForm], box: BoxDomain) -> list[float]:
    """Return a positive factor of the squared wave number on each axis.

    It is that of the plain kinetic term of ``forms[0]``, if there is one. Otherwise it only has to
    be of the right size, since a solver treats what is left over as one more term.
    """
    numbers = [typical_number(side) for side in sides(box)]
    shares = np.random.default_rng(0).permuted(np.tile(np.arange(_LOOKS), (box.ndim, 1)), axis=1)
    points = {
        j: from_numpy(low + (high - low) * (shares[j] + 0.4637) / _LOOKS, CPU)
        for j, (low, high) in enumerate(sides(box))
    }

    def size(chosen: Callable[[WeakTerm], bool]) -> float:
        """Return about the energy of some terms."""
        total: Array = np.zeros(_LOOKS)
        for term, c in (item for form in forms for item in form.items() if chosen(item[0])):
            slopes = np.prod([numbers[j] ** (a + b) for j, a, b in term.orders])
            total += size_of(c) * slopes * abs(to_numpy(Values(((term.factors, 1),))(points)))
        return float(np.median(total) or total.max())

    found, whole = [], None
    for j, k in enumerate(numbers):
        own = squared_momentum(j)
        plain = size_of(forms[0].get(own, 0j))
        if not (stiffness := plain or size(lambda term, own=own: term.orders == own.orders) / k**2):  # type: ignore[misc]
            whole = whole or size(lambda _: True) / box.ndim or 1.0
            stiffness = _FAINT * whole / k**2
        found.append(stiffness)
    return found
