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
from typing import Literal, TypeAlias, get_args

import numpy as np
import torch
from torch import Tensor

from ...._axes.base import AxisBasis
from ...._bases.polynomial import Polynomial
from ...._cache import once_each
from ...._domains.box import sides
from ...._domains.intervals import Interval
from ...._functions.finite import along
from ...._functions.term import Term
from ...._inputs.arrays import TINY, Array, from_numpy, to_numpy
from ...._operators.potential import Potential
from ..model.settings import Settings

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
    first: int
    """The index of the first continuous axis: 1 if axis 0 holds internal levels, and otherwise
    0."""

    @abstractmethod
    def images(self, x: Array, slopes: Array, box: Array) -> Iterator[tuple[Array, Array]]:
        """For each operation, yield the images of the points `x`, ``(m, n)``, and of a wave's
        `slopes` there."""

    @abstractmethod
    def on_grid(self, states: Tensor) -> list[Tensor]:
        """Return the image, under each operation, of a stack of `states` on a symmetric grid."""

    def flaw(self, potential: Potential, settings: Settings) -> str | None:
        """Say why the Hamiltonian lacks the symmetry, or return None if it has it."""
        box, rng = np.array(sides(potential.box)[self.first :]), np.random.default_rng(0)
        x = _telling_points(potential, self.first, rng)
        slopes = (
            rng.standard_normal((*x.shape, 2)) @ [1, 1j] * potential.momenta.typical[self.first :]
        )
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
        bases = once_each(reflected, term.bases[self.first :], box[self.first :])
        return term.rebuilt(term.coefficients.cores, [*term.bases[: self.first], *bases])

    def matrices(self, axes: Sequence[AxisBasis]) -> list[Tensor]:
        """Return the matrix of the reflection on each axis, projected on that axis's basis."""
        found = once_each(
            lambda a: a.coordinates(reflected(a.members(), a.problem.side)).real, axes[self.first :]
        )
        return [*(torch.eye(a.size).to(found[0]) for a in axes[: self.first]), *found]


class Exchange(Sector):
    """Bosons or fermions. Each axis is a particle, and the operations swap neighbouring axes."""

    def images(self, x: Array, slopes: Array, box: Array) -> Iterator[tuple[Array, Array]]:
        for j in range(len(box) - 1):
            order = np.r_[:j, j + 1, j, j + 2 : len(box)]
            yield x[:, order], slopes[:, order]

    def on_grid(self, states: Tensor) -> list[Tensor]:
        return [states.transpose(dim, dim + 1) for dim in range(1, states.ndim - 1)]

    def flaw(self, potential: Potential, settings: Settings) -> str | None:
        n = potential.ndim
        for name, values in [
            ("sides", sides(potential.box)),
            ("boundaries", settings.boundaries(n)),
        ]:
            if len(set(values[self.first :])) > 1:
                return f"the {name} of the axes differ"
        if (
            not np.allclose(
                potential.stiffnesses[self.first :], potential.stiffnesses[-1], _SAME, 0
            )
            and settings.true_mass
        ):
            return "the masses differ"
        return super().flaw(potential, settings)

    def overlaps(self, axes: Sequence[AxisBasis]) -> list[Tensor]:
        """Return for each two neighbouring axes the matrix that takes coordinates on the second to
        those on the first."""
        pairs = zip(axes[self.first : -1], axes[self.first + 1 :], strict=True)
        return [a.coordinates(b.members()).real for a, b in pairs]

    def swapped(self, overlaps: Sequence[Tensor], states: Tensor) -> Iterator[Tensor]:
        """For each two neighbouring axes, yield a stack of dense `states` with those axes
        swapped."""
        for dim, matrix in enumerate(overlaps, self.first + 1):
            matrix = matrix.to(states.dtype)
            yield along(matrix.T, along(matrix, states.transpose(dim, dim + 1), dim), dim + 1)


def sector_of(symmetry: object, potential: Potential, settings: Settings) -> Sector | None:
    """Return the sector of the `symmetry` that the user asked for, or None if there is none. Raise
    an error if the Hamiltonian lacks that symmetry."""
    if symmetry is None:
        return None
    if not isinstance(symmetry, str) or symmetry not in get_args(Symmetry):
        raise ValueError(f"symmetry must be one of {get_args(Symmetry)}, got {symmetry!r:.80}")
    sign, count = 1 if symmetry in ("even", "bosons") else -1, potential.ndim - settings.first
    sector: Sector = (Parity if symmetry in ("even", "odd") else Exchange)(
        symmetry, sign, settings.first
    )
    if isinstance(sector, Exchange):
        settings.admit("exchange", symmetry)
    if isinstance(sector, Exchange) and not 2 <= count <= _MOST_PARTICLES:
        raise ValueError(
            f"symmetry={symmetry!r} exchanges 2 to {_MOST_PARTICLES} axes, one for each particle "
            f"on a line, but there are {count}"
        )
    if (flaw := sector.flaw(potential, settings)) is not None:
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


def _telling_points(potential: Potential, first: int, rng: np.random.Generator) -> Array:
    """Return the points at which a symmetry is checked.

    Some are random, and equally likely in each panel of the potential, so that narrow features are
    seen. The others lie in its wells.
    """
    landscape, columns = potential.landscape, []
    wells = landscape.climbed(
        lambda V: -V.real, potential.mean_weights, landscape.mixtures()[0]
    ).places
    for j in range(first, potential.ndim):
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

    With internal levels, the entries of the matrix are summed with fixed, irregular weights.
    """
    first, values = int(potential.levels > 0), np.ones((len(x), 1))
    sizes = values
    for j, core in enumerate(potential.arrays):
        if j < first:
            entries = potential.landscape.tables[0].values
            table = np.tile(np.cos(np.arange(len(entries)) ** 2) @ entries, (len(x), 1))
        else:
            table = to_numpy(
                potential.functions[j](from_numpy(x[:, j - first], potential.device))[:, 0].real
            )
            z, (a, b) = slopes[:, j - first, None], potential.orders[j].T
            table = table * z.conj() ** a * z**b
        values = (table[:, None] @ np.tensordot(values, core, 1))[:, 0]
        sizes = (abs(table)[:, None] @ np.tensordot(sizes, abs(core), 1))[:, 0]
    kinetic = abs(slopes) ** 2 @ potential.stiffnesses[first:] * potential.has_momenta
    if first:
        kinetic = (
            kinetic * np.cos(np.arange(0, potential.levels**2, potential.levels + 1) ** 2).sum()
        )
    return values[:, 0] + kinetic, sizes[:, 0] + abs(kinetic)
