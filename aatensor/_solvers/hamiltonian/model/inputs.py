"""Read the potential that a user gives, and turn it into a sum of tensor trains.

A solver keeps its Hamiltonian as a `Given`, which does not depend on the times of any call. A run
asks it for the terms on a span of time, and an eigensolver or an energy for those at one time. Both
get `OperatorTerms`: trains that are each constant or multiplied by one *factor of time* ``v(t)``.
The trains that share a factor form a *channel*, and channel 0 is the constant one.

`GivenPotential` reads a function, pairs ``(v, F)``, a callable of time, or a `MatrixPotential` of
those for coupled levels. ``operands.py`` has the subclass that reads `Operator` objects.
"""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import torch
from torch import Tensor

from ...._accuracy import Account, largest, summed
from ...._domains.box import domain_of, sides
from ...._domains.intervals import Interval
from ...._functions import levels
from ...._functions.construction.data import WINDOW
from ...._functions.cores import Frame
from ...._functions.devices import on_one_device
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

_Entries: TypeAlias = Mapping[tuple[int, int], Pairs]
"""The pairs ``(v, F)`` of each entry ``(row, column)`` of a matrix potential. A potential without
levels has only the entry ``(0, 0)``."""


class Given(ABC):
    """A Hamiltonian as the user gave it, less its constant kinetic energy ``sum p^2 / 2m``."""

    levels: int
    """The number of levels if waves are `VectorFunction`s, and otherwise 0."""

    frame: Frame | None = None
    """The bases of a Hamiltonian that was made from cores. The solver works on the coordinates of
    waves in those."""

    is_steady: bool
    """Whether the Hamiltonian is known not to change with time."""

    @abstractmethod
    def over(
        self, span: Interval, tol: float, accuracy: Accuracy, wave: Expansion | None
    ) -> tuple[OperatorTerms, Account]:
        """Return the terms on a `span` of time, and the relative error of separating them.

        A callable of time is separated into pairs ``v(t) F(x)`` to the relative `tol`. The error of
        that is also measured where the `wave` lies. Coulomb terms are expanded to the `accuracy`.
        """

    @abstractmethod
    def at(self, t: float, accuracy: Accuracy) -> OperatorTerms:
        """Return the terms at the time `t`, with the factors of time multiplied in."""

    def kinetic(self, t: float) -> Kinetic | None:
        """Return the terms with momenta at time `t`, or None if they are just ``sum p^2 / 2m``."""
        return None

    def terms_on(self, axis: int) -> str:
        """Return a text for messages, which lists the terms that hold the momentum of `axis`."""
        return ""

    def imaginary_terms(self) -> str:
        """Return a text for messages, which names the part that is not Hermitian."""
        return "the imaginary part of the potential"


class GivenPotential(Given):
    """A potential that only multiplies: a scalar one, or a matrix that couples levels.

    The trains of a matrix have one more axis, the first, whose functions stand for matrices of
    levels.
    """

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
        """Return `pairs` as trains on one box. Each factor that is not constant gets a channel."""
        box = domain_of(sides(pairs[0][1].domain))
        if any(sides(function.domain) != sides(box) for _, function in pairs):
            raise ValueError("the terms of potential must all have the same box")
        parts, factors = [], []
        for v, function in pairs:
            # The solution for a source is a sum over quadrature nodes in time. A train cannot hold
            # such nodes, so the sum is rounded to one train first.
            terms = (truncate(function, None, None, box) if has_nodes(function) else function).terms
            if isinstance(v.function, Constant):
                value, channel = v.function.value, 0
                terms = tuple(term.times(Scaled(value, value.real.detach() * 0)) for term in terms)
            else:
                factors.append(time_factor(v, span, function.device))
                channel = len(factors)
            # The hidden axis of a matrix potential holds matrices already.
            own = (
                levels.on_discrete_axes(t, box, levels.as_diagonals, self.levels > 0) for t in terms
            )
            parts += [Part.multiplying(train, channel) for t in own for train in t.as_trains()]
        errors = summed(function.errors for _, function in pairs)
        errors = errors.where(lambda entry: entry.cause != WINDOW)
        return OperatorTerms(parts, factors, box, errors)

    def _joined(self, entries: _Entries, span: Interval, errors: float) -> Pairs:
        """Return the `entries` of a matrix as one list of pairs, with the levels as a first axis.

        Entries on opposite sides of the diagonal are checked to be each other's conjugates on the
        `span` of time, allowing for the relative `errors` of their separation.
        """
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
        # Entries that are constant multiples of one function share a matrix. Diagonal entries
        # get matrices of their own, because the mean field of the levels takes in whole matrices,
        # and must leave out the entries that couple levels.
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
    """Return `entries` on one device and with their Coulomb terms at just this `accuracy`, and
    their nuclei."""
    found, nuclei = {key: Pairs() for key in entries}, Nuclei()
    given = list(dict.fromkeys(f for pairs in entries.values() for _, f in pairs))
    placed = dict(zip(given, on_one_device(given), strict=True))
    for key, pairs in entries.items():
        for v, function in pairs:
            coarse, own = coarsened(placed[function], accuracy)
            found[key].append((v, coarse))
            nuclei = nuclei.joined(own)
    return found, nuclei


def time_factor(v: UserFunction, span: Interval, device: torch.device) -> TimeFactor:
    """Return the function of time `v` with its approximation by piecewise polynomials on `span`."""
    sampled = in_time(v, span, device)
    fastest = v.function.fastest if isinstance(v.function, Weight) else math.inf
    return TimeFactor(v, sampled.snapshot, errors_in_time(sampled), fastest)


def _with_time_axis(pairs: Pairs, span: Interval) -> list[Expansion]:
    """Return each pair ``v(t) F(x)`` as one function of ``t`` and ``x``, with time as axis 0."""
    functions = []
    for v, function in pairs:
        factor = in_time(v, span, function.device)
        one = from_numpy([1 + 0j], function.device)
        product = levels.times_levels(function, factor.snapshot, one)
        domain = domain_of([span, *sides(function.domain)])
        functions.append(replace(product, domain=domain, account=function.errors + factor.errors))
    return functions


def as_terms(given: object) -> list[Any]:
    """Return a user's operator, or list of terms, as a list in which a bare operator ``A`` has
    become the pair ``(1, A)``."""
    if not isinstance(given, (list, tuple)):
        return [(1, given)]
    return [(1, A) if isinstance(A, Operator) else A for A in given]


def holds_operators(given: object) -> bool:
    """Whether `given` is an `Operator`, or a list of terms of which at least one has one."""
    pairs = as_terms(given)
    return any(
        isinstance(pair, (list, tuple)) and len(pair) == 2 and isinstance(pair[1], Operator)
        for pair in pairs
    )


def _as_potential(given: object, name: str) -> SourceLike:
    """Check one potential or matrix entry, and return it as pairs or as a callable of time."""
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
