"""Formulas: the symbolic form of an `Operator`, with sums, products, adjoints and printing.

A formula maps monomials to coefficients, and stands for their sum. A monomial is an ordered product
of momenta and *atoms*, which are the factors that only multiply: coordinates, functions and
parameters. A coefficient is a number, or a matrix on the coupled levels. `operator.py` builds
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
from .atoms import Atom, Parameter, Points

Counts: TypeAlias = tuple[tuple[int, int], ...]
"""Pairs ``(axis, number of momenta)``, by ascending axis. Axes with no momentum are left out."""

Placed: TypeAlias = tuple[Atom, Counts]
"""An atom, and how many momenta of the atom's own axes stand to its left in a monomial."""

Coefficient: TypeAlias = complex | Array
"""A number, or a matrix on the levels that is no multiple of the identity."""

K = TypeVar("K", bound=Hashable)

_CANCELLED = 2e-15
"""A sum below this fraction of its largest term is rounding error, and is taken to be zero."""

_WRITTEN_LEVELS = 8
"""The most levels for which a printed formula shows the entries of a matrix."""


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

    def times(self, other: "Monomial") -> "Monomial":
        passed, powers = dict(self.momenta), dict(self.factors)
        for (atom, place), power in other.factors:
            if passed:
                place = _added(place, [(j, passed[j]) for j in atom.axes if j in passed])
            powers[atom, place] = powers.get((atom, place), 0) + power
        return Monomial(_added(self.momenta, other.momenta), frozenset(powers.items()))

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

    return collected((m.times(n), times(a, b)) for m, a in first.items() for n, b in second.items())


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
    """Whether `formula` only multiplies by a function: it has neither a momentum nor a matrix."""
    return not any(m.momenta or isinstance(c, np.ndarray) for m, c in formula.items())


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
        number, word = _number(coefficient), str(monomial)
        term = number if not word else number[:-1] + word if number in ("1", "-1") else None
        term = term or f"{number}*{word}"
        text += term if not text else f" - {term[1:]}" if term[0] == "-" else f" + {term}"
    more = f" + ... ({len(formula)} terms)" if len(formula) > most else ""
    return (text or "0") + more


def _number(c: Coefficient) -> str:
    if isinstance(c, np.ndarray) and len(c) > _WRITTEN_LEVELS:
        return f"[{len(c)} by {len(c)} matrix]"
    if isinstance(c, np.ndarray):
        return "[" + ", ".join(f"[{', '.join(map(_number, row))}]" for row in c.tolist()) + "]"
    if c.real and c.imag:
        return f"({c:.6g})"
    return f"{c.imag:.6g}j" if c.imag else f"{c.real + 0.0:.6g}"
