"""Read a Hamiltonian that a user gives as `Operator` objects, and turn it into tensor trains.

`GivenOperators` serves `HamiltonianSolver`, and `SplitStepSolver` if its potential holds operators.
It implements `Given`, from ``inputs.py``. The input is a sum of terms ``v(t) A``. Each term whose
*factor of time* ``v`` is a callable is a *channel* of its own, and the constant terms together are
channel 0. The *weights* of the channels at a time are 1 and the values of those factors.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import cast

import numpy as np
import torch

from ...._accuracy import Account, summed
from ...._cache import remember
from ...._domains.intervals import Interval
from ...._functions.expansion import Expansion
from ...._functions.metadata import Kinetic
from ...._inputs.arrays import CPU, Array, from_numpy, to_numpy
from ...._inputs.callables import UserFunction, as_time_function
from ...._linalg.scaled import Scaled
from ...._operators.algebra import hamiltonian
from ...._operators.algebra.assembly import assembled
from ...._operators.algebra.formula import collected, requires_grad, scaled
from ...._operators.algebra.kinetic import with_momenta
from ...._operators.algebra.operator import Operator, as_operator, formula_of, setting_of
from ...._operators.algebra.weak import weak_form
from ...._operators.nuclei import Accuracy, Nuclei
from ...._operators.train import OperatorTerms, TimeFactor
from ...._special import composite_rule
from .inputs import Given, as_terms, holds_operators, time_factor

_INDEPENDENT = 1e-9
"""Factors of time count as linearly dependent where a singular value of their samples is below this
fraction of the largest."""


def _as_pairs(given: object, name: str) -> list[tuple[object, Operator]]:
    """Check the user's argument, which messages call `name`, and return it as pairs ``(v, A)``."""
    pairs = as_terms(given)
    if not holds_operators(given):
        raise TypeError(
            f"{name} must be an Operator, or a list of pairs (v, A), got {given!r:.80}; for a "
            "potential and a mass, use SplitStepSolver"
        )
    model = next(cast(Operator, pair[1]) for pair in pairs if holds_operators([pair]))
    found = []
    for k, pair in enumerate(pairs):
        is_pair = isinstance(pair, (list, tuple)) and len(pair) == 2
        if (
            not is_pair
            or isinstance(pair[0], Operator)
            or (A := as_operator(pair[1], model)) is None
        ):
            raise TypeError(
                f"{name}[{k}] must be a pair (v, A) of a number or a callable of time and an "
                f"Operator, got {pair!r:.80}"
            )
        found.append((pair[0], A))
    return found


class GivenOperators(Given):
    """The operator ``sum v(t) A``, less a constant kinetic energy.

    With `kinetic` set, the input is a whole Hamiltonian. A term ``k p^2`` is then subtracted for
    each continuous axis, and the numbers ``k`` are kept as `stiffnesses`. Without `kinetic`, the
    input is a potential, and may hold no momentum.
    """

    def __init__(self, given: object, name: str, kinetic: bool, hbar: float | None = None) -> None:
        pairs = _as_pairs(given, name)
        nothing = reduce(Operator.__add__, (0 * A for _, A in pairs))
        box, own, self.levels, self._device, self.frame = setting_of(nothing)
        if box is None:
            raise ValueError(
                f"{name} acts on levels alone, so there is no box; add a term on one, or write it "
                "with Levels and Operator.matrix"
            )
        if hbar and own and not math.isclose(hbar, own):
            raise ValueError(
                f"hbar={hbar:g} must agree with that of the momenta in {name}, {own:g}"
            )
        self.box, self.hbar = box, own or hbar or 1.0
        self._factors: list[UserFunction] = []
        operators = [nothing]
        for k, (v, A) in enumerate(pairs):
            factor = as_time_function(v, f"the time factor of {name}[{k}]")
            if callable(v):
                self._factors.append(factor)
                operators.append(A)
            else:
                operators[0] += A * factor(from_numpy([0.0], CPU))[0]
        self._formulas = list(map(formula_of, operators))
        for formula in self._formulas:
            hamiltonian.check_powers(formula, self.hbar)
        self._forms = [weak_form(formula, self.hbar) for formula in self._formulas]
        self.stiffnesses = hamiltonian.stiffnesses_of(self._forms, box) if kinetic else {}
        plain = [(hamiltonian.squared_momentum(j), -k + 0j) for j, k in self.stiffnesses.items()]
        self._forms[0] = collected([*self._forms[0].items(), *plain])
        orders = {pair for form in self._forms for term in form for pair in term.orders}
        if orders and not kinetic:
            raise ValueError(
                f"{name} holds a momentum, in {self.terms_on(min(orders)[0])}; give the whole "
                "Hamiltonian to HamiltonianSolver"
            )
        self.has_constant_mass = not any(a and b for _, a, b in orders)
        self.is_steady = not self._factors
        self._moving = list(map(with_momenta, operators)) if orders else []
        if not self._factors:
            self._check_hermitian(np.ones((1, 1)))

    def kinetic(self, t: float) -> Kinetic | None:
        if not self._moving:
            return None
        total, *driven = self._moving
        for v, A in zip(self._factors, driven, strict=True):
            if formula_of(A):
                total = total + A * v(from_numpy([t], CPU))[0]
        return Kinetic(total, bool(setting_of(total).levels))

    def terms_on(self, axis: int) -> str:
        return hamiltonian.terms_on(axis, self._formulas)

    def imaginary_terms(self) -> str:
        terms = hamiltonian.imaginary_terms(self._formulas)
        return f"the term {terms}" if terms else super().imaginary_terms()

    def _check_hermitian(self, rows: Array) -> None:
        """Raise an error unless the terms with momenta are Hermitian together.

        The sum of the channels is checked once for each of the `rows` of weights.
        """
        for weights in rows.tolist():
            pairs = zip(self._formulas, weights, strict=True)
            total = collected(term for formula, weight in pairs for term in scaled(formula, weight))
            hamiltonian.check_hermitian(total, self.hbar, self.box, self.levels)

    def _channels(self, accuracy: Accuracy) -> list[OperatorTerms]:
        """Return the trains of each channel. They are cached unless they have a gradient."""

        def make() -> list[OperatorTerms]:
            return [
                assembled(form, self.box, self.levels, accuracy, self._device)
                for form in self._forms
            ]

        # A backward pass frees the graph of a train that has a gradient, so it cannot be reused.
        tracked = torch.is_grad_enabled() and any(map(requires_grad, self._formulas))
        return make() if tracked else remember(self, "channels", make, (accuracy,))

    def over(
        self, span: Interval, tol: float, accuracy: Accuracy, wave: Expansion | None
    ) -> tuple[OperatorTerms, Account]:
        channels = self._channels(accuracy)
        parts = [part._replace(channel=k) for k, own in enumerate(channels) for part in own.parts]
        factors = [time_factor(v, span, parts[0].term.weights.device) for v in self._factors]
        if factors:
            self._check_hermitian(_spanning_weights(factors))
        drifts = hamiltonian.uniform_drifts(self._forms, self.box.ndim) if self._moving else None
        terms = _joined(channels)._replace(parts=parts, factors=factors, uniform_drifts=drifts)
        return terms, Account()

    def at(self, t: float, accuracy: Accuracy) -> OperatorTerms:
        time, channels = from_numpy([t], CPU), self._channels(accuracy)
        weights = torch.cat([time * 0 + 1 + 0j, *(v(time) for v in self._factors)])
        if self._factors:
            self._check_hermitian(to_numpy(weights)[None])
        parts = [
            part._replace(term=part.term.times(Scaled(weight, weight.real.detach() * 0)))
            for own, weight in zip(channels, weights.to(self._device or CPU), strict=True)
            for part in own.parts
        ]
        return _joined(channels)._replace(parts=parts)


def _joined(channels: Sequence[OperatorTerms]) -> OperatorTerms:
    """Return the first of the `channels`, with the errors and the nuclei of all of them."""
    nuclei = reduce(Nuclei.joined, (own.nuclei for own in channels))
    return channels[0]._replace(errors=summed(own.errors for own in channels), nuclei=nuclei)


def _spanning_weights(factors: Sequence[TimeFactor]) -> Array:
    """Return a few rows of weights whose real combinations give the channels' weights at any time.

    A real combination of Hermitian operators is Hermitian, so only these rows need to be checked.
    """
    breaks = np.unique(np.concatenate([v.series.breaks for v in factors]))
    t = from_numpy(
        composite_rule(breaks, factors[0].series.terms)[0].ravel(), factors[0].series.device
    )
    values = np.column_stack([np.ones(len(t)), *(to_numpy(v.series(t)).ravel() for v in factors)])
    scales = np.where(values.any(0), abs(values).max(0), 1.0)
    _, sizes, rows = np.linalg.svd((values / scales).astype(complex).view(float), False)
    rows = np.where(abs(rows) > _INDEPENDENT, rows, 0.0)[sizes > _INDEPENDENT * sizes[0]]
    return cast(Array, np.ascontiguousarray(rows).view(complex) * scales)
