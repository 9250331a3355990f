"""Formulas: the symbolic form of an `Operator`, with sums, products, adjoints and printing.

A formula maps monomials to coefficients, and stands for their sum. A monomial is an ordered product
of momenta and *atoms*, which are the other factors: coordinates, functions, parameters, and
matrices on discrete axes. A coefficient is a number, or a matrix on the levels of a
`VectorFunction`.  `operator.py` builds
formulas from the user's arithmetic, and `weak.py` turns them into integrals.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..._inputs.arrays import Array
from .atoms import Atom, Matrix, Parameter, Points, written_number
from .sites import composed

Counts: TypeAlias = tuple[tuple[int, int], ...]
"""Pairs ``(axis, number of momenta)``, by ascending axis. Axes with no momentum are left out."""

Placed: TypeAlias = tuple[Atom, Counts]
"""An atom, and how many momenta of the atom's own axes stand to its left in a monomial."""

Coefficient: TypeAlias = complex | Array
"""A number, or a matrix on the levels that is no multiple of the identity."""

K = TypeVar("K", bound=Hashable)

_CANCELLED = 2e-15
"""A sum below this fraction of its largest term is rounding error, and is taken to be zero."""


class Monomial(NamedTuple):
    """An ordered product of momenta and atoms. No commutator is ever applied to it."""

    momenta: Counts = ()
    """How many momenta of each axis the whole product holds."""
    factors: frozenset[tuple[Placed, int]] = frozenset()
    """Each atom with its place among the momenta, paired with the power to which it is raised."""

    @classmethod
    def of(cls, atom: Atom, power: int = 1) -> "Monomial":
        return cls((), frozenset([((atom, ()), power)]))

    @property
    def axes(self) -> set[int]:
        return {j for (atom, _), _ in self.factors for j in atom.axes}.union(dict(self.momenta))

    def times(self, other: "Monomial") -> "Monomial | None":
        """Return the product, or None if a product of matrices makes it zero."""
        passed, powers = dict(self.momenta), dict(self.factors)
        for (atom, place), power in other.factors:
            if passed:
                place = _added(place, [(j, passed[j]) for j in atom.axes if j in passed])
            if atom.sites:
                for earlier in [own for own in powers if set(own[0].sites) & set(atom.sites)]:
                    del powers[earlier]
                    atom, place = _composed(earlier, (atom, place))
                if isinstance(atom, Matrix) and not atom.entries.any():
                    return None
                if isinstance(atom, Matrix) and _is_identity(atom.entries):
                    continue
            powers[atom, place] = powers.get((atom, place), 0) + power
        return Monomial(_added(self.momenta, other.momenta), frozenset(powers.items()))

    @property
    def is_diagonal(self) -> bool:
        return all(atom.is_diagonal for (atom, _), _ in self.factors)

    def adjoint(self) -> "Monomial":
        def mirrored(atom: Atom, place: Counts) -> Placed:
            rest = ((j, n - dict(place).get(j, 0)) for j, n in self.momenta if j in atom.axes)
            return atom.conj(), tuple((j, n) for j, n in rest if n)

        factors = frozenset((mirrored(*placed), power) for placed, power in self.factors)
        return Monomial(self.momenta, factors)

    def __str__(self) -> str:
        """Write the product with each atom as far left as the momenta of its axes allow."""
        words, written = [], dict[int, int]()

        def write_momenta(counts: Counts) -> None:
            for j, count in counts:
                if (more := count - written.get(j, 0)) > 0:
                    words.append(_power(f"p{j}", more))
                    written[j] = count

        def order(item: tuple[Placed, int]) -> tuple[object, ...]:
            (atom, place), _ = item
            return sum(count for _, count in place), atom.axes, atom.name

        for (atom, place), power in sorted(self.factors, key=order):
            write_momenta(place)
            words.append(_power(atom.name, power))
        write_momenta(self.momenta)
        return "*".join(words)


Formula: TypeAlias = Mapping[Monomial, Coefficient]


def _composed(first: Placed, second: Placed) -> Placed:
    """Return the product of two atoms that share a discrete axis, and its place."""
    (left, before), (right, after) = first, second
    shared = set(left.axes) & set(right.axes)
    if between := {j for j, _ in set(before) ^ set(after)} & shared:
        raise ValueError(
            f"the momentum of axis {min(between)} cannot stand between {left.name} and "
            f"{right.name}, which share a discrete axis; write one of them as a sum of matrices "
            "times functions of the continuous axes"
        )
    return composed(left, right), tuple(sorted({*before, *after}))


def _is_identity(entries: Array) -> bool:
    return np.array_equal(entries, np.eye(len(entries)))


def of_matrix(axis: int, entries: Array) -> Formula:
    """Return the formula of a matrix on a discrete `axis`."""
    monomial = Monomial().times(Monomial.of(Matrix(axis, entries)))
    return {} if monomial is None else {monomial: 1 + 0j}


def on_one_site(formula: Formula) -> Formula:
    """Return `formula` as a single matrix, if it is a sum of numbers and of matrices on one axis.
    Its products then have far fewer terms."""
    atoms = [atom for monomial in formula for (atom, _), _ in monomial.factors]
    plain = not any(m.momenta or isinstance(c, np.ndarray) for m, c in formula.items())
    found = [atom for atom in atoms if isinstance(atom, Matrix)]
    if not plain or len(formula) < 2 or len(found) < len(atoms) or len(axes_of(formula)) != 1:
        return formula
    matrices, eye = iter(found), np.eye(len(found[0].entries))
    terms = [c * (next(matrices).entries if m.factors else eye) for m, c in formula.items()]
    return of_matrix(found[0].axis, np.sum(terms, 0))


def diagonal_part(formula: Formula) -> Formula:
    """Return `formula` without the entries of its matrices that couple levels."""
    terms = []
    for monomial, c in formula.items():
        own = frozenset(((atom.diagonal(), place), n) for (atom, place), n in monomial.factors)
        if not any(isinstance(atom, Matrix) and not atom.entries.any() for (atom, _), _ in own):
            diagonal = np.diag(np.diag(c)) if isinstance(c, np.ndarray) else c
            terms.append((Monomial(monomial.momenta, own), diagonal))
    return collected(terms)


def _power(name: str, power: int) -> str:
    return name if power == 1 else f"({name})**{power}" if "**" in name[-4:] else f"{name}**{power}"


def _added(first: Counts, second: Iterable[tuple[int, int]]) -> Counts:
    counts = dict(first)
    for j, count in second:
        counts[j] = counts.get(j, 0) + count
    return tuple(sorted(counts.items()))


def size_of(coefficient: Coefficient) -> float:
    """Return the modulus of a number, or the largest modulus of a matrix's entries."""
    return float(
        abs(coefficient).max() if isinstance(coefficient, np.ndarray) else abs(coefficient)
    )


def collected(
    terms: Iterable[tuple[K, Coefficient]], noise: float = _CANCELLED
) -> dict[K, Coefficient]:
    """Add up like terms, and drop each sum that is below `noise` times its largest term."""
    groups: dict[K, list[Coefficient]] = {}
    for key, coefficient in terms:
        groups.setdefault(key, []).append(coefficient)
    totals = ((key, _total(group, noise)) for key, group in groups.items())
    return {key: total for key, total in totals if isinstance(total, np.ndarray) or total}


def _total(group: list[Coefficient], noise: float) -> Coefficient:
    matrix = next((c for c in group if isinstance(c, np.ndarray)), None)
    if matrix is None:
        total = sum(group)
        return 0j if size_of(total) < noise * max(map(size_of, group)) else total
    eye = np.eye(len(matrix))
    floors, summed = np.zeros(matrix.shape), np.zeros(matrix.shape, complex)
    for c in group:
        term = c if isinstance(c, np.ndarray) else c * eye
        floors, summed = np.maximum(floors, noise * abs(term)), summed + term
    if not np.isfinite(summed).all():
        return summed
    summed = np.where(abs(summed) > floors, summed, 0j)
    return summed if (abs(summed - summed[0, 0] * eye) > floors).any() else complex(summed[0, 0])


def product(first: Formula, second: Formula) -> Formula:
    def times(a: Coefficient, b: Coefficient) -> Coefficient:
        return a @ b if isinstance(a, np.ndarray) and isinstance(b, np.ndarray) else a * b

    terms = ((m.times(n), times(a, b)) for m, a in first.items() for n, b in second.items())
    return collected((monomial, c) for monomial, c in terms if monomial is not None)


def scaled(formula: Mapping[K, Coefficient], factor: complex) -> list[tuple[K, Coefficient]]:
    return [(key, factor * coefficient) for key, coefficient in formula.items()]


def adjoint(formula: Formula) -> Formula:
    return collected(
        (monomial.adjoint(), c.conj().T if isinstance(c, np.ndarray) else c.conjugate())
        for monomial, c in formula.items()
    )


def axes_of(formula: Formula) -> set[int]:
    return {axis for monomial in formula for axis in monomial.axes}


def multiplies(formula: Formula) -> bool:
    """Whether `formula` only multiplies by a function: it has no momentum and couples no levels."""
    return all(
        m.is_diagonal and not (m.momenta or isinstance(c, np.ndarray)) for m, c in formula.items()
    )


def requires_grad(formula: Formula) -> bool:
    return any(atom.requires_grad for monomial in formula for (atom, _), _ in monomial.factors)


def without_parameters(formula: Formula) -> Formula:
    """Return `formula` with the present value of each `Parameter` moved into the coefficients."""
    terms = []
    for monomial, coefficient in formula.items():
        kept = set(monomial.factors)
        for (atom, place), power in monomial.factors:
            if isinstance(atom, Parameter):
                coefficient = coefficient * atom.value.item() ** power
                kept.remove(((atom, place), power))
        terms.append((Monomial(monomial.momenta, frozenset(kept)), coefficient))
    return collected(terms)


@dataclass(frozen=True)
class Evaluator:
    """A sum of products of atoms, as a callable that evaluates it at points.

    The dtype of the result is real if all atoms and coefficients are real.
    """

    terms: tuple[tuple[frozenset[tuple[Atom, int]], complex], ...]

    @classmethod
    def of(cls, formula: Formula) -> "Evaluator":
        """Return the callable for a `formula` that has neither momenta nor matrices."""
        return cls(
            tuple(
                (frozenset((atom, power) for (atom, _), power in monomial.factors), complex(c))
                for monomial, c in formula.items()
            )
        )

    def __call__(self, points: Points) -> Tensor:
        x = next(iter(points.values()), torch.zeros((), dtype=torch.float64))
        total = torch.zeros_like(x)
        atoms = {atom for factors, _ in self.terms for atom, _ in factors}
        values = {atom: atom.values(points) for atom in atoms}
        for factors, c in self.terms:
            powers = [values[atom] ** power for atom, power in factors]
            total = total + reduce(torch.mul, powers or [x * 0 + 1]) * (c if c.imag else c.real)
        return total


def written(formula: Formula, most: int = 12) -> str:
    """Return `formula` as a user would type it. Only the first `most` terms are written out."""
    text = ""
    for monomial, coefficient in list(formula.items())[:most]:
        number, word = written_number(coefficient), str(monomial)
        term = number if not word else number[:-1] + word if number in ("1", "-1") else None
        term = term or f"{number}*{word}"
        text += term if not text else f" - {term[1:]}" if term[0] == "-" else f" + {term}"
    more = f" + ... ({len(formula)} terms)" if len(formula) > most else ""
    return (text or "0") + more
