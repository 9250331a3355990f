"""Atoms: the functions and parameters that an `Operator` multiplies by.

An *atom* is a factor that the algebra of operators does not take apart: a coordinate, a coefficient
with a gradient, a matrix on a discrete axis, a function that the user gave, or an expression such
as ``cos(x - y)``. The monomials of `formula.py` are products of atoms and momenta. `assembly.py`
samples the atoms when it builds an MPO. To *separate* a function of several axes is to approximate
it by a tensor train.
"""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import TypeAlias, cast

import numpy as np
import torch
from torch import Tensor

from ..._accuracy import Account
from ..._bases.base import Basis
from ..._cache import remember, remembered
from ..._domains.box import domain_of, sides
from ..._domains.intervals import Interval
from ..._functions.construction.cross import BlackBox, cross_approximation
from ..._functions.construction.data import as_data
from ..._functions.construction.poles import pointer, pole_of
from ..._functions.cp import CPFunction
from ..._functions.evaluate import total_at_points
from ..._functions.expansion import Expansion
from ..._functions.levels import as_diagonals, diagonals_of, matrices, on_discrete_axes, transposed
from ..._functions.parameters import from_black_box
from ..._functions.separated import expansion_of
from ..._inputs.arrays import CPU, Array, from_numpy
from ..._inputs.callables import UserFunction
from ..features import Features

Points: TypeAlias = Mapping[int, Tensor]
"""The coordinates of some points, by axis."""

_SEPARATION = 1e-12
"""The tolerance to which a function of several axes is approximated by a tensor train. An error in
a potential counts once for each radian of the phase that the potential gives, so this is far below
any tolerance of a solver."""

SEPARATING = "separating"
"""The first word of the description of an error that comes from separating a function. `action.py`
picks those errors out by this word."""

_WRITTEN_LEVELS = 8
"""The most levels for which a printed formula shows the entries of a matrix."""

_PROBE = 0.4637
"""Where an expression is evaluated to see whether it is complex, as a fraction of each side of the
box. The point is clear of any centre of symmetry."""


class Atom(ABC):
    """A factor of a monomial that acts on its `axes`, and only multiplies on the continuous ones.

    Atoms commute with the momenta of all axes but their own, and with each other unless they share
    one of their `sites`, which are the discrete ones among their axes.
    """

    axes: tuple[int, ...]
    sites: tuple[int, ...] = ()
    name: str
    requires_grad = False

    @abstractmethod
    def values(self, points: Points) -> Tensor:
        """Return the atom's values at the `points`. Their dtype is real if the atom is real.

        An atom that is not `is_diagonal` has no values, and returns numbers of the right size.
        """

    @abstractmethod
    def conj(self) -> "Atom":
        """Return the atom's Hermitian conjugate."""

    @property
    def is_diagonal(self) -> bool:
        """Whether the atom couples no levels, and so is a function of the coordinates."""
        return True

    def diagonal(self) -> "Atom":
        """Return the atom without the entries that couple levels."""
        return self

    def slope(self, axis: int) -> "Atom | None":
        """Return the atom's derivative along one of its axes, or None if the derivative is 1."""
        return None

    def jumps(self, axis: int) -> bool:
        """Whether the atom is discontinuous along `axis`."""
        return False


@dataclass(frozen=True)
class Position(Atom):
    axis: int

    def __post_init__(self) -> None:
        vars(self).update(axes=(self.axis,), name=f"x{self.axis}")

    def values(self, points: Points) -> Tensor:
        return points[self.axis]

    def conj(self) -> Atom:
        return self


class Matrix(Atom):
    """A constant matrix on one discrete axis. Equal matrices on one axis are the same atom."""

    def __init__(self, axis: int, entries: Array) -> None:
        # Adding zero takes the sign off each zero, which would tell equal matrices apart.
        self.axis, self.entries = axis, np.ascontiguousarray(entries + 0j)
        self.axes = self.sites = (axis,)
        self._hash = zlib.crc32(self.entries.data) + axis

    def __eq__(self, other: object) -> bool:
        same_axis = isinstance(other, Matrix) and other.axis == self.axis
        return same_axis and np.array_equal(cast(Matrix, other).entries, self.entries)

    def __hash__(self) -> int:
        return self._hash

    @property
    def name(self) -> str:  # type: ignore[override]
        is_index = np.array_equal(self.entries, np.diag(np.arange(len(self.entries))))
        return (
            f"x{self.axis}" if is_index else f"matrix({self.axis}, {written_number(self.entries)})"
        )

    @property
    def is_diagonal(self) -> bool:
        return np.count_nonzero(self.entries) == np.count_nonzero(self.entries.diagonal())

    def diagonal(self) -> Atom:
        return Matrix(self.axis, np.diag(self.entries.diagonal()))

    def values(self, points: Points) -> Tensor:
        rows, x = self.entries.diagonal(), points[self.axis]
        if not self.is_diagonal:
            rows = self.entries @ np.random.default_rng(0).uniform(0.5, 1.5, len(rows))
        table = from_numpy(np.array(rows if rows.imag.any() else rows.real), x.device)
        return table[x.long().clamp(max=len(rows) - 1)]

    def conj(self) -> Atom:
        return Matrix(self.axis, self.entries.conj().T)


def written_number(c: complex | Array) -> str:
    """Return a number or a matrix as a user would type it. A large matrix is only named."""
    if isinstance(c, np.ndarray) and len(c) > _WRITTEN_LEVELS:
        return f"[{len(c)} by {len(c)} matrix]"
    if isinstance(c, np.ndarray):
        return (
            "[" + ", ".join(f"[{', '.join(map(written_number, row))}]" for row in c.tolist()) + "]"
        )
    if c.real and c.imag:
        return f"({c:.6g})"
    return f"{c.imag:.6g}j" if c.imag else f"{c.real + 0.0:.6g}"


class Parameter(Atom):
    """A coefficient that has a gradient."""

    axes = ()
    requires_grad = True

    def __init__(self, value: Tensor) -> None:
        # An optimiser changes its tensors in place.
        self.value = value.clone()
        self.name = f"{value.item():.6g}" if not value.is_complex() else f"({value.item():.6g})"

    def values(self, points: Points) -> Tensor:
        return self.value

    def conj(self) -> Atom:
        return Parameter(self.value.conj().resolve_conj()) if self.value.is_complex() else self


class Function(Atom):
    """An atom that is a function of some axes. `sides` has the interval of each of those axes."""

    sides: tuple[Interval, ...]

    @property
    @abstractmethod
    def expansion(self) -> Expansion:
        """The atom as a low-rank function whose variables are the atom's own axes alone."""

    def slope(self, axis: int) -> Atom:
        def make() -> Atom:
            terms = (term.derivative(self.axes.index(axis)) for term in self.expansion.terms)
            return LowRank(self.axes, self.expansion.with_terms(terms), f"d{axis}({self.name})")

        return remember(self, ("slope", axis), make)

    def jumps(self, axis: int) -> bool:
        def look() -> list[bool]:
            k, error = self.axes.index(axis), self.expansion.errors.beyond_rounding().total
            series = (term.bases[k].polynomial(self.sides[k]) for term in self.expansion.terms)
            with torch.no_grad():
                return [not all(Features.of(part, error).is_continuous for part in series)]

        return remember(self, ("jumps", axis), look)[0]


class LowRank(Function):
    """A function that is already in low-rank form, because it has been sampled or separated.

    On each discrete axis its factors stand for matrices (`_functions/levels.py`), so it is an MPO
    there. `LowRank.multiplying` makes one from an ordinary function.
    """

    def __init__(self, axes: tuple[int, ...], expansion: Expansion, name: str) -> None:
        self.axes, self._expansion, self.name = axes, expansion, name
        self.sides = sides(expansion.domain)
        self.requires_grad = any(term.requires_grad for term in expansion.terms)
        self.sites = tuple(compress(axes, expansion.domain.levels))
        self._conjugate: LowRank | None = None

    @classmethod
    def multiplying(cls, axes: tuple[int, ...], function: Expansion, name: str) -> "LowRank":
        return cls(axes, _on_sites(function, as_diagonals), name)

    @property
    def is_diagonal(self) -> bool:
        def couples(basis: Basis, count: int) -> bool:
            entries = matrices(basis, count)
            return bool(entries.count_nonzero() > entries.diagonal(dim1=1, dim2=2).count_nonzero())

        counts = self.expansion.domain.levels
        pairs = (pair for t in self.expansion.terms for pair in zip(t.bases, counts, strict=True))
        return not any(count and couples(basis, count) for basis, count in pairs)

    def diagonal(self) -> Atom:
        if self.is_diagonal:
            return self
        return self.multiplying(self.axes, _on_sites(self.expansion, diagonals_of), self.name)

    @property
    def expansion(self) -> Expansion:
        return self._expansion

    @remembered
    def _is_real(self) -> bool:
        for term in self.expansion.terms:
            series = (b.polynomial(side) for b, side in zip(term.bases, self.sides, strict=True))
            parts = term.weights, *term.coefficients.cores, *(s.coefficients for s in series)
            if any(part.imag.any() for part in parts):
                return False
        return True

    def values(self, points: Points) -> Tensor:
        x = torch.stack([points[axis] for axis in self.axes], 1)
        function = _on_sites(self.expansion, diagonals_of)
        values = total_at_points(function.terms, x.to(function.device)).value()
        return (values.real if self._is_real else values).to(x.device)

    def conj(self) -> Atom:
        if self._is_real and self.is_diagonal:
            return self
        if self._conjugate is None:
            terms = (term.conj() for term in self.expansion.terms)
            function = _on_sites(self.expansion.with_terms(terms), transposed)
            other = LowRank(self.axes, function, f"conj({self.name})")
            vars(other)["_conjugate"], self._conjugate = self, other
        return self._conjugate


def _on_sites(function: Expansion, change: Callable[[Basis, int], Basis]) -> Expansion:
    return function.with_terms(on_discrete_axes(t, function.domain, change) for t in function.terms)


@dataclass(frozen=True)
class Composed(Function):
    """An expression in other atoms, such as ``sin(x) / x``, which is kept as a callable.

    The expression is sampled only once it is complete, because a part of it may be singular where
    the whole is not. Two instances with equal formulas count as the same atom.
    """

    axes: tuple[int, ...]
    sides: tuple[Interval, ...]
    formula: Callable[[Points], Tensor]
    name: str
    requires_grad: bool = False

    def values(self, points: Points) -> Tensor:
        return self.formula(points)

    def conj(self) -> Atom:
        if isinstance(self.formula, _Conjugate):
            return self.formula.atom
        probes = (from_numpy([low + _PROBE * (high - low)], CPU) for low, high in self.sides)
        if not self.values(dict(zip(self.axes, probes, strict=True))).is_complex():
            return self
        return replace(self, formula=_Conjugate(self), name=f"conj({self.name})")

    @remembered
    def expansion(self) -> Expansion:
        return separated(self.axes, self.sides, self.formula, self.name)


@dataclass(frozen=True)
class _Conjugate:
    atom: Atom

    def __call__(self, points: Points) -> Tensor:
        return self.atom.values(points).conj().resolve_conj()


def separated(
    axes: tuple[int, ...],
    box: tuple[Interval, ...],
    formula: Callable[[Points], Tensor],
    name: str,
) -> Expansion:
    """Return `formula` as a low-rank function of its `axes`, whose intervals are `box`.

    A function of one axis is sampled. A function of several axes is made a tensor train by cross
    approximation, and has no gradient. `name` stands for the function in messages.
    """
    domain, values = domain_of(box), partial(_at_rows, formula, axes)
    try:
        if len(axes) == 1:
            return expansion_of(CPFunction.product(values, domain))
        function, rng = BlackBox(values, "f", domain), np.random.default_rng(0)
        term, error, why = cross_approximation(function, domain, _SEPARATION, None, None, rng)
    except Exception as failure:
        failure.add_note(f"aatensor: in the operator {name}")
        raise
    cause = f"{SEPARATING} f = {name} into products of functions of one axis"
    if error > _SEPARATION:
        pole = pole_of(function, box)
        cause += f" ({why if pole is None else pointer('f', pole)})"
    # Nobody chose that tolerance, so whatever uses the function must count all of its error.
    data = as_data(term, domain, Account.of(error, cause, local=False))
    return from_black_box(data, function, f"{name}, which spans several axes,")


def check_no_pole(atom: Composed) -> None:
    """Raise a ValueError if a search finds a Coulomb singularity, which sampling cannot resolve."""
    values = UserFunction(partial(_at_rows, atom.formula, atom.axes), atom.name)
    if (pole := pole_of(values, atom.sides)) is not None:
        raise ValueError(pointer(atom.name, pole))


def _at_rows(formula: Callable[[Points], Tensor], axes: tuple[int, ...], x: object) -> Tensor:
    rows = torch.as_tensor(x, dtype=torch.float64, device=getattr(x, "device", CPU))
    return formula(dict(zip(axes, rows.reshape(-1, len(axes)).T, strict=True)))
