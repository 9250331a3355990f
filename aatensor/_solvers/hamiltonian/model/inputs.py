"""What users give as a potential, as a sum of trains on a span of time or at one time."""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import TypeAlias

import torch
from torch import Tensor

from ...._accuracy import Account, largest, summed
from ...._domains.box import domain_of, sides
from ...._domains.intervals import Interval
from ...._functions import levels
from ...._functions.construction.data import WINDOW
from ...._functions.expansion import Expansion
from ...._functions.metadata import Kinetic
from ...._functions.separated import SeparatedFunction
from ...._functions.sizes import has_nodes
from ...._functions.truncation import truncate
from ...._functions.vector import VectorFunction
from ...._inputs.arrays import CPU, from_numpy
from ...._inputs.callables import Constant, Portable, UserFunction, as_time_function
from ...._linalg.scaled import Scaled
from ...._operators import matrix
from ...._operators.algebra.operator import Operator, as_function
from ...._operators.exact import ExactPotential
from ...._operators.matrix import MatrixPotential
from ...._operators.nuclei import Accuracy, Nuclei, coarsened
from ...._operators.potential import Potential
from ...._operators.train import OperatorTerms, Part, TimeFactor
from ...sources.snapshots import Weight, separate_potential
from ...sources.source import (
    Pairs,
    Snapshots,
    Source,
    SourceLike,
    changes_in_time,
    pairs_of,
    source_named,
)
from ...sources.time_factor import errors_in_time, in_time
from .settings import Settings

_Entries: TypeAlias = Mapping[tuple[int, int], Pairs]


class Given(ABC):
    """All of a Hamiltonian but its constant kinetic energy."""

    levels: int

    is_steady: bool
    """Whether it is known not to change with time."""

    @abstractmethod
    def over(
        self, span: Interval, tol: float, accuracy: Accuracy, wave: Expansion | None
    ) -> tuple[OperatorTerms, Account]:
        """Return it on a `span` of time, and the relative error of separating a callable of
        time, which is also measured where a `wave` lies."""

    @abstractmethod
    def at(self, t: float, accuracy: Accuracy) -> OperatorTerms:
        """Return it at one time, with constant factors."""

    @torch.no_grad()
    def frozen(self, t: float, settings: Settings) -> Potential:
        """Return its Hermitian part at time `t`."""
        terms = self.at(t, settings.accuracy)
        stiffnesses = settings.stiffnesses(terms.box.ndim)
        potential = Potential(terms, stiffnesses)
        return potential if potential.hermitian else Potential(terms.hermitian_part(), stiffnesses)

    def kinetic(self, t: float) -> Kinetic | None:
        """Return its terms with momenta at time `t`, if they are more than ``sum p^2 / 2m``."""
        return None

    def terms_on(self, axis: int) -> str:
        """Return, for a message, its terms that have the momentum of an axis."""
        return ""

    def imaginary_terms(self) -> str:
        """Return, for a message, a name for its part that is not Hermitian."""
        return "the imaginary part of the potential"


class GivenPotential(Given):
    """One potential, or a matrix of them. Its functions then have the level as their first axis."""

    def __init__(self, given: object) -> None:
        self.levels = len(given) if isinstance(given, MatrixPotential) else 0
        self._entries: dict[tuple[int, int], SourceLike] = {}
        self._numbers: dict[tuple[int, int], Tensor] = {}
        if isinstance(given, MatrixPotential):
            for key, entry in matrix.entries_of(given).items():
                if isinstance(entry, Tensor):
                    self._numbers[key] = entry
                else:
                    self._entries[key] = _as_potential(entry, matrix.name_of(*key))
        else:
            self._entries[0, 0] = _as_potential(given, "potential")
        self.is_steady = not any(map(changes_in_time, self._entries.values()))

    def _name(self, key: tuple[int, int]) -> str:
        return f"potential's {matrix.name_of(*key)}" if self.levels else "potential"

    def over(
        self, span: Interval, tol: float, accuracy: Accuracy, wave: Expansion | None
    ) -> tuple[OperatorTerms, Account]:
        found = {
            key: separate_potential(e, self._name(key), span, tol, wave)
            for key, e in self._entries.items()
        }
        errors = largest(account for _, account in found.values())
        entries = {key: pairs for key, (pairs, _) in found.items()}
        entries, nuclei = _coarsened(entries, accuracy)
        terms = self._terms(self._joined(entries, span, errors.total + tol), span)
        return terms._replace(nuclei=nuclei), errors

    def at(self, t: float, accuracy: Accuracy) -> OperatorTerms:
        time, entries = from_numpy([t], CPU), {}
        for key, entry in self._entries.items():
            if isinstance(entry, Source):
                pairs = [(v(time)[0], f) for v, f in pairs_of(entry)]
            else:
                pairs = [(time[0] * 0 + 1, Snapshots(entry, self._name(key))(t))]
            entries[key] = [(as_time_function(v.to(f.device), "potential"), f) for v, f in pairs]
        entries, nuclei = _coarsened(entries, accuracy)
        return self._terms(self._joined(entries, (0.0, 1.0), 0.0), (t, t))._replace(nuclei=nuclei)

    def _terms(self, pairs: Pairs, span: Interval) -> OperatorTerms:
        box = domain_of(sides(pairs[0][1].domain))
        if any(sides(function.domain) != sides(box) for _, function in pairs):
            raise ValueError("the terms of potential must all have the same box")
        parts, factors = [], []
        for v, function in pairs:
            # The solution for a source has many time nodes, which a train cannot have.
            terms = (truncate(function, None, None, box) if has_nodes(function) else function).terms
            if isinstance(v.function, Constant):
                value, channel = v.function.value, 0
                terms = tuple(term.times(Scaled(value, value.real.detach() * 0)) for term in terms)
            else:
                factors.append(time_factor(v, span, function.device))
                channel = len(factors)
            parts += [
                Part.multiplying(train, channel) for term in terms for train in term.as_trains()
            ]
        errors = summed(function.errors for _, function in pairs)
        errors = errors.where(lambda entry: entry.cause != WINDOW)
        return OperatorTerms(parts, factors, box, self.levels, errors)

    def _joined(self, entries: _Entries, span: Interval, errors: float) -> Pairs:
        if not self.levels:
            return entries[0, 0]
        model = matrix.common_box((key, f) for key, pairs in entries.items() for _, f in pairs)
        one, count = as_time_function(1.0, "potential"), self.levels
        numbers = {
            key: [(one, matrix.constant_on(model, self._numbers[key]))]
            for key in matrix.unmatched(self._numbers)
        }
        checked = {**entries, **numbers}
        for i, j in checked:
            if i < j or (i > j and (j, i) not in checked):
                both = (_with_time_axis(checked.get(key, []), span) for key in ((i, j), (j, i)))
                given, mirrored = both
                matrix.check_conjugate(i, j, given, mirrored, errors)
        # Entries that are constant multiples of one function share a matrix. The diagonal has its
        # own, because a mean field takes in whole matrices and must leave the links out.
        groups: dict[tuple[int, int, bool], tuple[UserFunction, Expansion, matrix.Weights]] = {}
        unit = matrix.constant_on(model, from_numpy(1.0, CPU))
        rows = [(key, v, f) for key, pairs in entries.items() for v, f in pairs]
        rows += [(key, as_time_function(c, "potential"), unit) for key, c in self._numbers.items()]
        for key, v, f in rows:
            weight = 1 + 0j
            if isinstance(v.function, Constant) and not v.function.value.requires_grad:
                weight, v = complex(v.function.value), one
            kind = id(v), id(f), key[0] == key[1]
            groups.setdefault(kind, (v, f, defaultdict(complex)))[2][key] += weight
        levels.check_matrices(len(groups), count)
        first, pairs = from_numpy([1 + 0j], model.device), []
        for v, f, weights in groups.values():
            cells = from_numpy(matrix.matrix_of(weights, count).reshape(-1, 1), model.device)
            pairs.append((v, levels.times_levels(f, levels.pixels(cells, count), first)))
        return pairs


def _coarsened(
    entries: _Entries, accuracy: Accuracy
) -> tuple[dict[tuple[int, int], Pairs], Nuclei]:
    found, nuclei = {key: Pairs() for key in entries}, Nuclei()
    for key, pairs in entries.items():
        for v, function in pairs:
            coarse, own = coarsened(function, accuracy)
            found[key].append((v, coarse))
            nuclei = nuclei.joined(own)
    return found, nuclei


def time_factor(v: UserFunction, span: Interval, device: torch.device) -> TimeFactor:
    sampled = in_time(v, span, device)
    fastest = v.function.fastest if isinstance(v.function, Weight) else math.inf
    return TimeFactor(v, sampled.snapshot, errors_in_time(sampled), fastest)


def _with_time_axis(pairs: Pairs, span: Interval) -> list[Expansion]:
    """Each ``v(t) F(x)`` as one function of ``t`` and ``x``."""
    functions = []
    for v, function in pairs:
        factor = in_time(v, span, function.device)
        one = from_numpy([1 + 0j], function.device)
        product = levels.times_levels(function, factor.snapshot, one)
        domain = domain_of([span, *sides(function.domain)])
        functions.append(replace(product, domain=domain, account=function.errors + factor.errors))
    return functions


def holds_operators(given: object) -> bool:
    """Whether it is an operator, or a list of pairs of which one ends in an operator."""
    pairs = given if isinstance(given, (list, tuple)) else [(1, given)]
    return any(
        isinstance(pair, (list, tuple)) and len(pair) == 2 and isinstance(pair[1], Operator)
        for pair in pairs
    )


def _as_potential(given: object, name: str) -> SourceLike:
    given = as_function(given, name) if isinstance(given, Operator) else given
    if isinstance(given, SeparatedFunction):
        return Source([(1.0, given)])
    if isinstance(given, (list, tuple)):
        rows = [row for row in given if isinstance(row, (list, tuple))]
        if any(row and (row[0] is None or isinstance(row[0], SeparatedFunction)) for row in rows):
            raise TypeError(
                f"{name} looks like a matrix of functions, but a list means pairs (v, F), with v "
                "a number or a callable of time; coupled levels need a MatrixPotential"
            )
        pairs = [(p[0], as_function(p[1], name)) if holds_operators([p]) else p for p in given]
        return source_named(pairs, name)
    if isinstance(given, Source):
        return given
    if callable(given) and not isinstance(given, VectorFunction):
        return Portable(given)
    cure = "; that one is for SchrodingerSolver" * isinstance(given, ExactPotential)
    raise TypeError(
        f"{name} must be a SeparatedFunction, an Operator, a list of pairs (v, F), or a callable "
        f"from t to a SeparatedFunction, got {given!r:.80}{cure}"
    )
