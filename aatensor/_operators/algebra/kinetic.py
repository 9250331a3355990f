"""What the terms with momenta of a Hamiltonian say about the motion of a wave.

In its weak form, a Hamiltonian is a sum of terms ``conj(u)^(a) G u^(b)``, where ``a`` and ``b``
count derivatives on each axis and ``G`` only multiplies. `_observables/motion.py` reads the current
of probability and the vector potential from that form, for an `Operator` that the user gives.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from .formula import Coefficient, Formula, Monomial, without_parameters
from .operator import Operator, formula_of, made, setting_of
from .weak import weak_form


class Sandwich(NamedTuple):
    """One term ``conj(u)^(a) G u^(b)`` of a weak form."""

    bra: tuple[int, ...]
    """The axes along which the left wave is differentiated."""
    G: Operator
    ket: tuple[int, ...]
    """The axes along which the right wave is differentiated."""


def _like(A: Operator, formula: Formula) -> Operator:
    """Return `formula` as an operator on the box of `A`, with levels only if it has a matrix."""
    setting, has_matrix = setting_of(A), any(isinstance(c, np.ndarray) for c in formula.values())
    return made(formula, setting._replace(levels=setting.levels * has_matrix))


def with_momenta(A: Operator, degree: int | None = None) -> Operator:
    """Return the terms of `A` that hold momenta; if `degree` is given, only those of that total
    degree in the momenta."""
    terms = ((m, c, sum(count for _, count in m.momenta)) for m, c in formula_of(A).items())
    return _like(A, {m: c for m, c, total in terms if total and degree in (None, total)})


def sandwiches(A: Operator) -> list[Sandwich]:
    """Return the weak form of `A`, with one entry for each pattern of derivatives."""
    groups: dict[tuple[tuple[int, int, int], ...], dict[Monomial, Coefficient]] = defaultdict(dict)
    for term, c in weak_form(formula_of(A), setting_of(A).hbar or 1.0).items():
        factors = frozenset(((atom, ()), power) for atom, power in term.factors)
        groups[term.orders][Monomial((), factors)] = c
    return [
        Sandwich(
            tuple(j for j, a, _ in orders if a), _like(A, G), tuple(j for j, _, b in orders if b)
        )
        for orders, G in groups.items()
    ]


def drifts(A: Operator) -> dict[int, Operator]:
    """Return, by axis, the Hermitian coefficients ``c`` of the terms ``(c p + p c) / 2`` of `A`.

    For ``(p - a)^2 / 2m`` the coefficient is ``-a / m``, the velocity of a wave with ``p = 0``.
    """
    found: dict[int, Operator] = {}
    hbar = setting_of(A).hbar or 1.0
    for bra, G, ket in sandwiches(with_momenta(A, 1)):
        for axis in bra + ket:
            part = G * ((1j if ket else -1j) / hbar / 2)
            found[axis] = found.get(axis, 0) + part + part.adjoint()
    return {axis: c for axis, c in found.items() if formula_of(c)}


def plain_masses(A: Operator) -> dict[int, float] | None:
    """Return, by axis, the masses of the terms ``p^2 / 2m`` of `A`.

    Return None if `A` has any other term of second or higher degree in the momenta.
    """
    masses = {}
    for m, c in without_parameters(formula_of(with_momenta(A, 2))).items():
        if len(m.momenta) > 1 or m.factors or isinstance(c, np.ndarray):
            return None
        masses[m.momenta[0][0]] = 1 / (2 * c.real)
    is_higher = (sum(count for _, count in m.momenta) > 2 for m in formula_of(A))
    return None if any(is_higher) else masses
