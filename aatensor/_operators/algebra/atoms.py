"""Atoms: the functions and parameters that an `Operator` multiplies by.

An *atom* is a factor that the algebra of operators does not take apart: a coordinate, a coefficient
with a gradient, a function that the user gave, or an expression such as ``cos(x - y)``. The
monomials of `formula.py` are products of atoms and momenta. `assembly.py` samples the atoms when it
builds an MPO. To *separate* a function of several axes is to approximate it by a tensor train.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..._accuracy import Account
from ..._cache import remember, remembered
from ..._domains.box import domain_of, sides
from ..._domains.intervals import Interval
from ..._functions.construction.cross import cross_approximation
from ..._functions.construction.data import as_data
from ..._functions.construction.poles import pointer, pole_of
from ..._functions.cp import CPFunction
from ..._functions.evaluate import total_at_points
from ..._functions.expansion import Expansion
from ..._functions.parameters import from_black_box
from ..._functions.separated import expansion_of
from ..._inputs.arrays import CPU, from_numpy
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

_PROBE = 0.4637
"""Where an expression is evaluated to see whether it is complex, as a fraction of each side of the
box. The point is clear of any centre of symmetry."""


class Atom(ABC):
    """A factor of a monomial that only multiplies, and depends on the coordinates of its `axes`.

    Atoms commute with each other, and with the momenta of all axes but their own.
    """

    axes: tuple[int, ...]
    name: str
    requires_grad = False

    @abstractmethod
    def values(self, points: Points) -> Tensor:
        """Return the atom's values at the `points`. Their dtype is real if the atom is real."""

    @abstractmethod
    def conj(self) -> "Atom": ...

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
    """A function that is already in low-rank form, because it has been sampled or separated."""

    def __init__(self, axes: tuple[int, ...], expansion: Expansion, name: str) -> None:
        self.axes, self._expansion, self.name = axes, expansion, name
        self.sides = sides(expansion.domain)
        self.requires_grad = any(term.requires_grad for term in expansion.terms)
        self._conjugate: LowRank | None = None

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
        values = total_at_points(self.expansion.terms, x.to(self.expansion.device)).value()
        return (values.real if self._is_real else values).to(x.device)

    def conj(self) -> Atom:
        if self._is_real:
            return self
        if self._conjugate is None:
            terms = (term.conj() for term in self.expansion.terms)
            other = LowRank(self.axes, self.expansion.with_terms(terms), f"conj({self.name})")
            vars(other)["_conjugate"], self._conjugate = self, other
        return self._conjugate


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
        function, rng = UserFunction(values, "f"), np.random.default_rng(0)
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
