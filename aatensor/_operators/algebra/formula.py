"""A formula: a sum of monomials in atoms and momenta, with numbers or matrices as coefficients."""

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
"""Numbers of momenta, by ascending axis. Zeros are left out."""

Placed: TypeAlias = tuple[Atom, Counts]
"""An atom, and how many momenta of its axes stand to its left."""

Coefficient: TypeAlias = complex | Array
"""A number, or a matrix on the levels that is no multiple of the identity."""

K = TypeVar("K", bound=Hashable)

_CANCELLED = 2e-15
"""A sum that is below this share of its terms is their rounding error, and is zero."""

_WRITTEN_LEVELS = 8
"""A larger matrix is not written out."""


class Monomial(NamedTuple):
    momenta: Counts = ()
    factors: frozenset[tuple[Placed, int]] = frozenset()
    """Each with its power."""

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
        """Each atom stands as far left as its momenta allow."""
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
    return float(
        abs(coefficient).max() if isinstance(coefficient, np.ndarray) else abs(coefficient)
    )


def collected(
    terms: Iterable[tuple[K, Coefficient]], noise: float = _CANCELLED
) -> dict[K, Coefficient]:
    """Add up like terms, and drop those that cancel to within a share `noise`."""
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
    """Whether it has neither a momentum nor a matrix."""
    return not any(m.momenta or isinstance(c, np.ndarray) for m, c in formula.items())


def requires_grad(formula: Formula) -> bool:
    return any(atom.requires_grad for monomial in formula for (atom, _), _ in monomial.factors)


def without_parameters(formula: Formula) -> Formula:
    """Return it with their present values in the coefficients."""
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
class Values:
    """The values of a sum of products of atoms. They are real in type if all of it is real."""

    terms: tuple[tuple[frozenset[tuple[Atom, int]], complex], ...]

    @classmethod
    def of(cls, formula: Formula) -> "Values":
        """For one that has neither momenta nor matrices."""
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
    """Return it as one would type it, with at `most` so many terms."""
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
