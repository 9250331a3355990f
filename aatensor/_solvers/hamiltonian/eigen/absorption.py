"""How much an imaginary potential would change an eigenstate of the Hermitian part.

The eigensolvers take only the Hermitian part of a Hamiltonian. That is right for a bound state that
does not reach its absorber, and wrong for ``p^2 + x^2 + i x^3``. So `lowest.py` measures, on each
state that they find, the effect of the imaginary potential ``i W`` that was left out.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch

from ...._accuracy import Account
from ...._bases.polynomial import Polynomial
from ...._cache import once_each
from ...._domains.box import domain_of, sides
from ...._domains.intervals import merge_breaks
from ...._functions.evaluate import total_at_points
from ...._functions.levels import diagonals_of, on_discrete_axes
from ...._functions.profiles import polynomials_of, weighted_train
from ...._functions.random_points import random_points
from ...._functions.term import Term
from ...._inputs.arrays import from_numpy
from ...._linalg.scaled import Scaled
from ...._operators.algebra.action import matrix_between
from ...._operators.train import OperatorTerms, Part, SeparatedOperator
from ...._special import composite_rule, legendre_analysis

_SAMPLES = 2**8, 2**14
"""The least and the most random points at which the strength of ``W`` is read."""


def imaginary_part(
    hamiltonian: OperatorTerms, stiffnesses: Sequence[float]
) -> SeparatedOperator | None:
    """Return the real function ``W`` for which ``H - i W`` is Hermitian, or None if it is zero.

    The terms with momenta, and those that couple internal levels, have been checked to be
    Hermitian. So ``W`` only multiplies. It treats each discrete axis as a continuous one, on
    which it is constant from one level to the next.
    """
    box, parts = sides(hamiltonian.box), []
    for part in hamiltonian.parts:
        term = on_discrete_axes(part.on_plane_wave([0.0] * len(box)), hamiltonian.box, diagonals_of)
        if _is_complex(term, box):
            half = term.times(Scaled(*(from_numpy(x, term.weights.device) for x in (-0.5j, 0.0))))
            parts += [Part.multiplying(half), Part.multiplying(half.conj())]
    terms = OperatorTerms(parts, [], domain_of((low, high) for low, high in box), Account())
    return SeparatedOperator(terms, stiffnesses) if parts else None


def _is_complex(term: Term, box: Sequence[tuple[float, float]]) -> bool:
    series = once_each(lambda basis, side: basis.polynomial(side).coefficients, term.bases, box)
    return any(x.imag.any() for x in (term.weights, *term.coefficients.cores, *series))


def change_by(imaginary: SeparatedOperator, state: Term, gap: float, enough: float) -> float:
    """Estimate the norm by which ``i W`` would change a normalised `state`, whose energy lies a
    `gap` from the next.

    First-order perturbation theory gives the bound ``|(W - <W>) state| / gap``, which is returned
    if it is below `enough`. But however strong ``W`` is, it can only take away the part of the
    state that lies in it. So a larger bound is refined by sampling, and each point counts with the
    weight ``W / sqrt(W^2 + gap^2)``. Without that limit a strong absorber would magnify the small
    error in the state's own tail.
    """
    constants = [np.zeros(functions.size) for functions in imaginary.functions]
    constants[0][0] = float(matrix_between(imaginary, [state]).value().real)
    centred = imaginary.minus(constants)
    cores = [
        torch.kron(a.contiguous(), b.contiguous())
        for a, b in zip(centred, state.coefficients.cores, strict=True)
    ]
    bases = once_each(_products, imaginary.functions, polynomials_of(state))
    size = float(weighted_train(state.rebuilt(cores, bases)).norm().value() * state.weights.abs())
    if size <= enough * gap:
        return size / gap
    # A region that all these points can miss adds less than `enough`.
    count = int(np.clip((size / gap / enough) ** 2, *_SAMPLES))
    points = random_points(cores, bases, count, np.random.default_rng(0))
    strengths = total_at_points([Term.of(centred, imaginary.functions)], points).value().real
    return size * math.sqrt(float((1 / (strengths.square() + gap**2)).mean()))


def _products(first: Polynomial, second: Polynomial) -> Polynomial:
    """Return each function of `first` times each function of `second`.

    The products are formed at their exact polynomial degree. An adaptive fit would chase the
    rounding errors of a far tail.
    """
    breaks, terms = merge_breaks([first.breaks, second.breaks]), first.terms + second.terms - 1
    x = from_numpy(composite_rule(breaks, terms)[0].ravel(), first.device)
    values = (first(x)[:, 0, :, None] * second(x)).reshape(len(breaks) - 1, terms, -1)
    return Polynomial(breaks, from_numpy(legendre_analysis(terms) + 0j, first.device) @ values)
