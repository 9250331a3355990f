"""The symmetries that eigenstates can be asked to have: parity, and exchange of particles.

`sector_of` turns the user's ``symmetry=`` into a `Sector`, which is the set of states with that
symmetry, and checks at random points that the Hamiltonian has it.

The eigensolvers raise a state of the wrong symmetry by a penalty (`penalty.py`). The sum is a
Hamiltonian like any other, so the bases need not be symmetric. What a state lacks of its symmetry
is measured afterwards, and counts as error.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, TypeAlias, get_args

import numpy as np
from torch import Tensor

from ...._axes.base import AxisBasis
from ...._bases.polynomial import Polynomial
from ...._cache import once_each
from ...._domains.box import sides
from ...._domains.intervals import Interval, level_count
from ...._functions.finite import along
from ...._functions.term import Term
from ...._inputs.arrays import TINY, Array, from_numpy, to_numpy
from ...._operators.potential import Potential
from ..model.problem import Problem

Symmetry: TypeAlias = Literal["even", "odd", "bosons", "fermions"]
"""Parity under reflection through the centre of the box, or that under exchange of the axes."""

_MOST_PARTICLES = 4
"""The most axes that can be exchanged. The penalty for exchange needs a dense state."""

_POINTS = 1024
"""The number of random points at which a Hamiltonian is compared with its image."""

_SAME = 1e-10
"""A Hamiltonian and its image agree if they differ by at most this share of the size of their
terms, plus ten times their own errors."""

_THIN = 1e-7
"""No point is drawn in a panel (an interval on which the potential is one polynomial) that is
narrower than this share of the side. Such a panel holds a jump, which could lie on either side of
the point."""


def reflected(functions: Polynomial, side: Interval) -> Polynomial:
    """Return the mirror images of some `functions` about the centre of the interval `side`."""
    signs = from_numpy((-1.0) ** np.arange(functions.terms), functions.device)[:, None]
    breaks = (side[0] + side[1] - functions.breaks[::-1]).clip(*side)
    return Polynomial(breaks, functions.coefficients.flip(0) * signs)


@dataclass(frozen=True)
class Sector(ABC):
    """The states that are eigenstates of some symmetry operations, each with the eigenvalue
    `sign`."""

    name: str
    sign: int
    axes: tuple[int, ...]
    """The continuous axes, on which the operations act. They leave each discrete axis alone."""

    @abstractmethod
    def images(self, x: Array, slopes: Array, box: Array) -> Iterator[tuple[Array, Array]]:
        """For each operation, yield the images of the points `x`, ``(m, n)``, and of a wave's
        `slopes` there."""

    @abstractmethod
    def on_grid(self, states: Tensor) -> list[Tensor]:
        """Return the image, under each operation, of a stack of `states` on a symmetric grid."""

    def flaw(self, problem: Problem) -> str | None:
        """Say why the Hamiltonian lacks the symmetry, or return None if it has it."""
        potential, axes, rng = problem.potential, list(self.axes), np.random.default_rng(0)
        box, x = np.array(sides(potential.box))[axes], _telling_points(potential, rng)
        slopes = rng.standard_normal((*x.shape, 2)) @ [1, 1j] * potential.momenta.typical[axes]
        values, sizes = _symbols(potential, x, slopes)
        allowed = _SAME * (sizes + np.median(sizes))
        allowed += 10 * potential.relative_errors.beyond_rounding().total * potential.largest
        for image in self.images(x, slopes, box):
            gaps = abs(_symbols(potential, *image)[0] - values)
            if gaps[worst := int((gaps / allowed.clip(min=TINY)).argmax())] > allowed[worst]:
                here, there = ([float(f"{c:.4g}") for c in p[worst]] for p in (x, image[0]))
                return f"it differs by {gaps[worst]:.2g} between {here!r:.60} and {there!r:.60}"
        return None


class Parity(Sector):
    """Even or odd states under the reflection of all axes through the centre of the box."""

    def images(self, x: Array, slopes: Array, box: Array) -> Iterator[tuple[Array, Array]]:
        yield box.sum(1) - x, -slopes

    def on_grid(self, states: Tensor) -> list[Tensor]:
        return [states.flip(tuple(range(1, states.ndim)))]

    def mirror(self, term: Term, box: Sequence[Interval]) -> Term:
        """Return the image of a train of polynomials."""
        bases = once_each(
            lambda basis, side: basis if level_count(side) else reflected(basis, side),
            term.bases,
            box,
        )
        return term.rebuilt(term.coefficients.cores, bases)

    def matrices(self, axes: Sequence[AxisBasis]) -> list[Tensor]:
        """Return the matrix of the reflection on each axis, projected on that axis's basis."""

        def mirror(axis: AxisBasis) -> Tensor:
            own, side = axis.members(), axis.problem.side
            return axis.coordinates(own if level_count(side) else reflected(own, side)).real

        return once_each(mirror, axes)


class Exchange(Sector):
    """Bosons or fermions. Each axis is a particle, and the operations swap neighbouring axes."""

    def images(self, x: Array, slopes: Array, box: Array) -> Iterator[tuple[Array, Array]]:
        for j in range(len(box) - 1):
            order = np.r_[:j, j + 1, j, j + 2 : len(box)]
            yield x[:, order], slopes[:, order]

    def on_grid(self, states: Tensor) -> list[Tensor]:
        return [states.transpose(dim, dim + 1) for dim in range(1, states.ndim - 1)]

    def flaw(self, problem: Problem) -> str | None:
        for name, values in [("sides", sides(problem.box)), ("boundaries", problem.boundaries)]:
            if len({values[j] for j in self.axes}) > 1:
                return f"the {name} of the axes differ"
        masses = [problem.masses[j] for j in self.axes]
        if problem.true_mass and not np.allclose(masses, masses[-1], _SAME, 0):
            return "the masses differ"
        return super().flaw(problem)

    def overlaps(self, axes: Sequence[AxisBasis]) -> list[Tensor]:
        """Return for each two neighbouring axes the matrix that takes coordinates on the second to
        those on the first."""
        return [axes[a].coordinates(axes[b].members()).real for a, b in pairwise(self.axes)]

    def swapped(self, overlaps: Sequence[Tensor], states: Tensor) -> Iterator[Tensor]:
        """For each two neighbouring axes, yield a stack of dense `states` with those axes
        swapped."""
        for (a, b), matrix in zip(pairwise(self.axes), overlaps, strict=True):
            matrix = matrix.to(states.dtype)
            yield along(matrix.T, along(matrix, states.transpose(a + 1, b + 1), a + 1), b + 1)


def sector_of(symmetry: object, problem: Problem) -> Sector | None:
    """Return the sector of the `symmetry` that the user asked for, or None if there is none. Raise
    an error if the Hamiltonian lacks that symmetry."""
    if symmetry is None:
        return None
    if not isinstance(symmetry, str) or symmetry not in get_args(Symmetry):
        raise ValueError(f"symmetry must be one of {get_args(Symmetry)}, got {symmetry!r:.80}")
    axes = tuple(problem.potential.continuous)
    if not (count := len(axes)):
        raise ValueError(
            f"symmetry={symmetry!r} acts on continuous axes, but axis 0 and all others are discrete"
        )
    sign = 1 if symmetry in ("even", "bosons") else -1
    sector: Sector = (Parity if symmetry in ("even", "odd") else Exchange)(symmetry, sign, axes)
    if isinstance(sector, Exchange):
        problem.admit("exchange", symmetry)
    if isinstance(sector, Exchange) and not 2 <= count <= _MOST_PARTICLES:
        raise ValueError(
            f"symmetry={symmetry!r} exchanges 2 to {_MOST_PARTICLES} axes, one for each particle "
            f"on a line, but there are {count}"
        )
    if (flaw := sector.flaw(problem)) is not None:
        operation = (
            "exchange of its axes"
            if isinstance(sector, Exchange)
            else "reflection through the centre of the box"
        )
        raise ValueError(
            f"symmetry={symmetry!r} needs a Hamiltonian that is symmetric under {operation}, but "
            f"{flaw}"
        )
    return sector


def _telling_points(potential: Potential, rng: np.random.Generator) -> Array:
    """Return the points at which a symmetry is checked.

    Some are random, and equally likely in each panel of the potential, so that narrow features are
    seen. The others lie in its wells.
    """
    landscape, columns = potential.landscape, []
    wells = landscape.climbed(
        lambda V: -V.real, potential.mean_weights, landscape.mixtures()[0]
    ).places
    for j in potential.continuous:
        breaks = potential.functions[j].breaks
        wide = np.flatnonzero(np.diff(breaks) > _THIN * np.ptp(breaks))
        panels = rng.choice(wide, _POINTS)
        drawn = breaks[panels] + rng.random(_POINTS) * np.diff(breaks)[panels]
        # A well may lie right at a jump, so its point is moved a little.
        near = landscape.tables[j].x[wells[:, j]]
        columns.append(np.append(drawn, near + math.sqrt(_THIN) * (drawn[: len(near)] - near)))
    return np.column_stack(columns)


def _symbols(potential: Potential, x: Array, slopes: Array) -> tuple[Array, Array]:
    """Return the integrand of ``<u|H|u>`` for a wave that is 1 at the points `x` and has these
    `slopes`, and the size of the terms that it is a sum of.

    On a discrete axis, each point has a matrix element between random vectors of its own.
    """
    values, columns = np.ones((len(x), 1)), iter(zip(x.T, slopes.T, strict=True))
    sizes = values
    for j, core in enumerate(potential.arrays):
        if potential.counts[j]:
            table = np.resize(potential.samples[j], (len(x), core.shape[1]))
        else:
            (points, z), (a, b) = next(columns), potential.orders[j].T
            table = to_numpy(
                potential.functions[j](from_numpy(points, potential.device))[:, 0].real
            )
            table = table * z[:, None].conj() ** a * z[:, None] ** b
        values = (table[:, None] @ np.tensordot(values, core, 1))[:, 0]
        sizes = (abs(table)[:, None] @ np.tensordot(sizes, abs(core), 1))[:, 0]
    stiffnesses = potential.of_continuous(potential.stiffnesses)
    kinetic = abs(slopes) ** 2 @ stiffnesses * potential.has_momenta
    return values[:, 0] + kinetic, sizes[:, 0] + kinetic
