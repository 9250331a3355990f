"""Assembly of an operator's weak form into a sum of a few tensor trains (MPOs).

The input comes from `weak.py`. Each of its terms is a product of *atoms* (coordinates, functions
and parameters), with orders of derivatives on bra and ket. All terms whose atoms each depend on one
axis become one train of least ranks. Other terms are grouped by their parameters and functions of
several axes, and each group's train is multiplied by those. The result, an `OperatorTerms`, goes to
`SeparatedOperator` or to a solver.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import torch
from torch import Tensor

from ..._accuracy import Account, summed
from ..._bases.base import Basis
from ..._bases.callables import CallableBasis
from ..._bases.composite import product
from ..._bases.polynomial import Polynomial
from ..._cache import remember
from ..._domains.box import BoxDomain, sides
from ..._functions.construction.data import WINDOW
from ..._functions.construction.factors import factor_bases
from ..._functions.devices import common_device, moved, on_device
from ..._functions.expansion import Expansion
from ..._functions.levels import check_matrices, pixels, with_level_axis
from ..._functions.sizes import has_nodes
from ..._functions.term import Term
from ..._functions.truncation import truncate
from ..._inputs.arrays import CPU, Array, from_numpy, to_numpy
from ..._inputs.callables import Pointwise
from ..._inputs.types import Factor
from ..._linalg.automaton import indexed_cores
from ..._linalg.scaled import Scaled
from ..nuclei import Accuracy, Nuclei, coarsened
from ..train import OperatorTerms, Orders, Part
from .atoms import Atom, Composed, Function, LowRank, Matrix, Parameter, Position
from .formula import Coefficient, Evaluator
from .mapping import Call
from .sites import Widened, widened
from .weak import WeakForm, WeakTerm

_Factors: TypeAlias = frozenset[tuple[Atom, int]]
_Key: TypeAlias = tuple[_Factors, tuple[int, int]]
"""What a term has on one axis: its atoms with their powers, and the orders of the derivatives on
bra and ket."""

_ONE: _Key = frozenset(), (0, 0)
_FOR_INTEGRALS = Accuracy()
"""The accuracy of Coulomb terms when no solver sets one, as in matrix elements."""

_STEEP_POWER, _STEEP_PANELS = 14, 16
"""If an atom is raised to the first number or higher, its axis is cut into the second number of
panels, each with its own polynomial. With a single polynomial, the rounding error of the values at
the ends of the axis would swamp the values in the middle, where a wave lies."""


@dataclass(frozen=True, eq=False)
class _AxisFactor(Pointwise):
    """A product of atoms of one axis, as a callable."""

    values: Evaluator
    axis: int

    def __call__(self, x: Tensor) -> Tensor:
        return self.values({self.axis: x})


def _is_separate(atom: Atom, ndim: int) -> bool:
    """Whether an atom is multiplied in afterwards, and not sampled with the others of its axis."""
    return len(atom.axes) != 1 or (isinstance(atom, LowRank) and (ndim == 1 or bool(atom.sites)))


def assembled(
    form: WeakForm,
    box: BoxDomain,
    levels: int,
    accuracy: Accuracy = _FOR_INTEGRALS,
    device: torch.device | None = None,
) -> OperatorTerms:
    """Return trains whose sum is `form`, with any Coulomb terms expanded to the given `accuracy`.

    If there are `levels`, they are the first axis of each train. Without a `device`, the trains
    lie where the functions of `form` do.
    """
    groups: dict[_Factors, dict[WeakTerm, Coefficient]] = defaultdict(dict)
    for term, coefficient in form.items():
        apart = frozenset(item for item in term.factors if _is_separate(item[0], box.ndim))
        groups[apart][WeakTerm(term.orders, term.factors - apart)] = coefficient
    parts, errors, builder, nuclei = [], [], _Builder(box, levels), Nuclei()
    for apart, terms in (groups or {frozenset(): {}}).items():
        train, account = builder.train(terms)
        functions, weight = _functions(apart, box)
        found = [train._replace(term=train.term.times(Scaled(weight, weight.real.detach() * 0)))]
        for axes, given in functions:
            function, own = coarsened(given, accuracy)
            nuclei = nuclei.joined(own)
            fields = widened(function, axes, range(-(levels > 0), box.ndim))
            found = [builder.times(part, field) for part in found for field in fields]
            account += function.errors.where(lambda entry: entry.cause != WINDOW)
        parts += found
        errors.append(account)
    whole = with_level_axis(box, levels) if levels else box
    found_terms = OperatorTerms(parts, [], whole, summed(errors), nuclei)
    return found_terms.to(device or common_device(found_terms.devices))


def _functions(
    factors: _Factors, box: BoxDomain
) -> tuple[list[tuple[tuple[int, ...], Expansion]], Tensor]:
    """Return the functions among `factors`, each with its axes, and the product of the
    parameters."""
    weight, found = from_numpy(1 + 0j, CPU), []
    for atom, power in sorted(factors, key=lambda item: item[0].name):
        if isinstance(atom, Parameter):
            weight = weight * atom.value.to(CPU) ** power
    for atom in functions_in(factors):
        function = atom.expansion
        own = truncate(function, None, None, box) if has_nodes(function) else function
        found.append((atom.axes, own))
    return found, weight


def functions_in(factors: Iterable[tuple[Atom, int]]) -> list[Function]:
    """Return the functions whose trains are multiplied to give the product of these `factors`.

    Expressions in the same axes are multiplied first and then approximated by one train, since the
    ranks of separate trains would multiply.
    """
    found: list[Function] = []
    formulas: dict[tuple[int, ...], list[tuple[Composed, int]]] = defaultdict(list)
    for atom, power in sorted(factors, key=lambda item: item[0].name):
        if isinstance(atom, Composed):
            formulas[atom.axes].append((atom, power))
        elif isinstance(atom, LowRank):
            found += [atom] * power
    for axes, group in formulas.items():
        atom, power = group[0]
        if group[1:] or power > 1:
            name = "*".join(f"{a.name}**{n}" if n > 1 else a.name for a, n in group)
            tracked, key = any(a.requires_grad for a, _ in group), frozenset(group)
            make = partial(Composed, axes, atom.sides, Evaluator(((key, 1),)), name, tracked)
            atom = make() if tracked else remember(atom, ("times", key), make)
        found.append(atom)
    return found


class _Axis(NamedTuple):
    """One axis of a train: its core, its functions, and their orders of derivatives."""

    core: Array
    basis: Basis
    orders: Orders


class _Builder:
    """Builds the trains of one operator on one box.

    Axes that have the same function of their coordinate get the same callable, so that they can
    share its samples.
    """

    def __init__(self, box: BoxDomain, levels: int) -> None:
        self.box, self.levels, self._first = box, levels, int(levels > 0)
        self._callables: dict[object, _AxisFactor] = {}
        self._bases: dict[object, Basis] = {}

    def _callable(self, key: _Key, axis: int) -> _AxisFactor:
        factors, orders = key
        shape = frozenset((_without_axis(atom), power) for atom, power in factors), orders
        return self._callables.setdefault(shape, _AxisFactor(Evaluator(((factors, 1),)), axis))

    def train(self, terms: WeakForm) -> tuple[Part, Account]:
        """Return one train for `terms` whose atoms each have one axis, and the errors of
        sampling."""
        keys, products = [{_ONE: 0} for _ in range(self.box.ndim)], []
        matrices, mixtures = _spanning(list(terms.values()), self.levels)
        for term, mixture in zip(terms, mixtures, strict=True):
            pairs, phase = _by_axis(term)
            named = [(j + self._first, keys[j].setdefault(key, len(keys[j]))) for j, key in pairs]
            products += [(c * phase, [(0, k), *named] if k else named) for k, c in mixture]
        cores = indexed_cores(products, [len(matrices)] * self._first + list(map(len, keys)))
        first = [_Axis(cores.pop(0), self._basis(matrices), ())] if self.levels else []
        used = [np.flatnonzero(core.any((0, 2))).tolist() or [0] for core in cores]
        listed = [[list(row)[k] for k in kept] for row, kept in zip(keys, used, strict=True)]
        cores = [core[:, kept] for core, kept in zip(cores, used, strict=True)]
        axes, errors = self._continuous(cores, listed)
        for j, count in enumerate(self.box.levels):
            if count:
                axes[j] = self._discrete(cores[j], listed[j], count)
        found, bases, orders = zip(*first, *(axes[j] for j in range(self.box.ndim)), strict=True)
        return Part(Term.of([from_numpy(core, CPU) for core in found], bases), orders), errors

    def _basis(self, matrices: Array) -> Basis:
        """Return the functions that stand for some flattened `matrices` on a discrete axis."""
        if (key := (matrices.shape, matrices.tobytes())) not in self._bases:
            cells = from_numpy(matrices.T.copy(), CPU)
            self._bases[key] = pixels(cells, math.isqrt(len(cells)))
        return self._bases[key]

    def _discrete(self, core: Array, keys: Sequence[_Key], count: int) -> _Axis:
        """Return a discrete axis with `count` levels, whose `core` combines the matrices `keys`."""
        given = [cast(Matrix, next(iter(own))[0]).entries if own else 1 + 0j for own, _ in keys]
        matrices, mixtures = _spanning(given, count)
        table = np.zeros((len(matrices), len(keys)), complex)
        for column, mixture in zip(table.T, mixtures, strict=True):
            for row, weight in mixture:
                column[row] += weight
        return _Axis(table @ core, self._basis(matrices), ())

    def _continuous(
        self, cores: Sequence[Array], keys: Sequence[Sequence[_Key]]
    ) -> tuple[dict[int, _Axis], Account]:
        """Return the continuous axes, whose `cores` combine the `keys`, and the errors of
        sampling."""
        listed = [[] if count else row for row, count in zip(keys, self.box.levels, strict=True)]
        callables: list[list[Factor]] = [
            [self._callable(key, j) for key in row] or [1] for j, row in enumerate(listed)
        ]
        given = {
            atom for row in listed for key in row for atom, _ in key[0] if isinstance(atom, LowRank)
        }
        breaks = _breaks(given)
        for j, row in enumerate(listed):
            if any(power >= _STEEP_POWER for factors, _ in row for _, power in factors):
                marks = np.linspace(*sides(self.box)[j], _STEEP_PANELS + 1)[1:-1]
                breaks[j] = [*breaks.get(j, []), *marks]
        tables, sampled = factor_bases(callables, self.box, breaks)
        axes = {}
        for j, (table, row) in enumerate(zip(map(to_numpy, tables), listed, strict=True)):
            if row:
                pairs = tuple(row[k][1] for k in table.real.argmax(1))
                axes[j] = _Axis(table @ cores[j], sampled[j], pairs if any(map(any, pairs)) else ())
        own = (e._replace(axis=j) for j, b in enumerate(sampled) for e in b.errors.entries)
        return axes, Account(own) + summed(atom.expansion.errors for atom in given)

    def times(self, part: Part, field: Widened) -> Part:
        """Return `part` times `field`, which is a train from `widened`.

        On an axis where `part` has only the constant 1, the basis of `field` is kept as it is. So
        it is on a discrete axis, where a monomial has at most one atom.
        """
        device = common_device([field[0][0].device, part.term.weights.device])
        (term,), cores, bases, orders = on_device([part.term], device), [], [], []
        field = field if field[0][0].device == device else moved(field, device, {})
        counts = [self.levels] * self._first + list(self.box.levels)
        rows = zip(term.coefficients.cores, term.bases, part.orders, field, counts, strict=True)
        for core, basis, pairs, (other, factor), count in rows:
            cores.append(torch.kron(core.contiguous(), other.contiguous()))
            if factor is not None:
                basis = factor if count or self._is_one(basis) else product(basis, factor, (1, 1))
                pairs = tuple(pair for pair in pairs for _ in range(factor.size))
            bases.append(basis)
            orders.append(pairs)
        return Part(term.rebuilt(cores, bases), tuple(orders))

    @staticmethod
    def _is_one(basis: Basis) -> bool:
        if not isinstance(basis, CallableBasis) or basis.size > 1:
            return False
        factor = basis.functions[0].function
        return isinstance(factor, _AxisFactor) and not factor.values.terms[0][0]


def _spanning(
    coefficients: Sequence[Coefficient], levels: int
) -> tuple[Array, list[list[tuple[int, complex]]]]:
    """Return flattened matrices on the levels that span the `coefficients`, and the combinations.

    The combination for each coefficient is a list of pairs ``(index of a matrix, weight)``. The
    first matrix is the identity. The others are the distinct matrices among the coefficients, or
    matrices with one entry each, whichever are fewer. Each matrix is diagonal or has no diagonal at
    all, because a solver's mean field takes in whole matrices and must leave out the couplings
    between levels.
    """
    given = {k: c.ravel() + 0j for k, c in enumerate(coefficients) if isinstance(c, np.ndarray)}
    mixtures = [[] if k in given else [(0, complex(c))] for k, c in enumerate(coefficients)]
    cells = np.flatnonzero(reduce(np.logical_or, given.values(), np.zeros(levels**2, bool)))
    diagonal, index = cells % (levels + 1) == 0, dict[bytes, int]()
    for k, c in given.items():
        for part in filter(np.any, (c[cells] * diagonal, c[cells] * ~diagonal)):
            size = part[abs(part).argmax()]
            row = index.setdefault((part / size + 0).tobytes(), len(index) + 1)
            mixtures[k].append((row, size))
    count = min(len(cells), len(index))
    check_matrices(1 + count, levels)
    matrices = np.zeros((1 + count, levels**2), complex)
    matrices[0] = np.eye(levels).ravel()
    if count < len(cells):
        matrices[1:, cells] = [np.frombuffer(entries, complex) for entries in index]
        return matrices, mixtures
    matrices[1 + np.arange(count), cells] = 1
    for k, c in given.items():
        mixtures[k] = [(row, entry) for row, entry in enumerate(c[cells].tolist(), 1) if entry]
    return matrices, mixtures


def _without_axis(atom: Atom) -> object:
    """Return a key that is equal for two atoms if they are the same function of different axes."""
    if isinstance(atom, Position):
        return Position
    if isinstance(atom, Composed) and isinstance(call := atom.formula, Call):
        arguments = tuple(
            tuple((frozenset((_without_axis(a), n) for a, n in f), c) for f, c in values.terms)
            for values in call.arguments
        )
        return call.function, arguments, atom.sides
    return atom


def _by_axis(term: WeakTerm) -> tuple[list[tuple[int, _Key]], complex]:
    """Return what a `term` has on each of its axes, and a phase that is taken out of its matrices.

    Without that phase, a product of two imaginary matrices would make the train complex.
    """
    factors: dict[int, list[tuple[Atom, int]]] = {axis: [] for axis, _, _ in term.orders}
    phase = 1 + 0j
    for atom, power in term.factors:
        if isinstance(atom, Matrix) and not atom.entries.real.any():
            atom, phase = Matrix(atom.axis, atom.entries.imag), phase * 1j
        factors.setdefault(atom.axes[0], []).append((atom, power))
    orders = {axis: (a, b) for axis, a, b in term.orders}
    return [(j, (frozenset(factors[j]), orders.get(j, (0, 0)))) for j in sorted(factors)], phase


def _breaks(atoms: Iterable[LowRank]) -> dict[int, list[float]]:
    """Return, by axis, the points at which the `atoms` are known not to be smooth.

    These atoms are sampled a second time, in products with others, and that sampling is told of
    them.
    """
    found: dict[int, list[float]] = defaultdict(list)
    for atom in atoms:
        for basis in (term.bases[0] for term in atom.expansion.terms):
            known = basis.breaks if isinstance(basis, Polynomial) else basis.named_breaks
            found[atom.axes[0]] += list(known)
    return {axis: points for axis, points in found.items() if points}
