"""`Space`: a basis for each axis and the coupling between them, which grow with the wave."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ..._accuracy import Account
from ..._axes.base import AxisBasis, Demand, Finding, Motion
from ..._axes.contracted import ContractedBasis
from ..._axes.grid import GridBasis
from ..._axes.levels import LevelBasis
from ..._axes.modes import Plan, modes_for, most_unknowns, plan_for
from ..._axes.problem import AxisProblem
from ..._bases.polynomial import Polynomial
from ..._cache import once_each, remember
from ..._functions.metadata import Metadata, solved
from ..._functions.term import Term
from ..._inputs.arrays import COMPLEX, TINY, Array, from_numpy
from ..._inputs.checks import per_axis
from ..._inputs.limits import check_size
from ..._linalg.products import triangular
from ..._linalg.train import Train, identity_core
from ..._networks.dense import DenseState
from ..._networks.operators import Block, Outward
from ..._networks.state import Coupling, Rounding, State, Survey
from ..._networks.train import TrainState
from ..._operators.potential import Potential
from .mean_field import Problems
from .settings import BELOW_THE_EDGE, SplitSettings

_MOST_DENSE = {1: 2**27, 2: 2**22}
_MOST_DENSE_IN_MANY, _MOST_DENSE_GRID = 2**16, 2**18
"""Coordinates of a wave that is held dense, by the number of axes. A kick costs less on a grid."""

_SPREADS = 3
"""A wave's energy is taken to reach so many standard deviations above its mean."""

_FOR_GRADIENTS = 1e-9
"""A gradient can live in modes that the values hardly use, so bases are then made to this level."""

_UNCOUPLED_SHARE = 1e-2
"""With no coupling a mode costs next to nothing, so far fewer are left out."""

_ENTRIES_PER_POINT = 64
"""Of a grid: about what a state and its polynomials hold."""


class Inspection(NamedTuple):
    """A wave in a space."""

    orbitals: list[Array]
    motions: list[Motion]
    findings: list[Finding]

    @property
    def curable(self) -> float:
        """The error of the bases that ask to grow."""
        return math.hypot(*(finding.errors.total for finding in self.findings if finding.larger))


class Space:
    def __init__(
        self,
        potential: Potential,
        cores: Sequence[Tensor] | None,
        axes: Sequence[AxisBasis],
        earlier: "Space | None" = None,
    ) -> None:
        """`cores` are those of the coupling over the potential's functions; None if it is zero."""
        self.potential, self.cores, self.axes = potential, cores, axes
        self.coupling: Coupling | None = None
        if cores is not None:
            blocks = [self._blocks(j, cores[j], earlier) for j in range(len(axes))]
            self.coupling = Coupling(*zip(*blocks, strict=True))

    def _blocks(
        self, j: int, core: Tensor, earlier: "Space | None"
    ) -> tuple[Block, Outward | None]:
        if earlier and earlier.coupling and earlier.axes[j] is self.axes[j]:
            return earlier.coupling.blocks[j], earlier.coupling.outward[j]
        inner, outer = self.axes[j].operators()
        grows = outer is not None and outer.shape[1] > 0
        return Block.of(core, inner), Outward.of(
            core.detach(), cast(Tensor, outer)
        ) if grows else None

    def is_dense(self, max_rank: int | None) -> bool:
        sizes = [axis.size for axis in self.axes]
        many = _MOST_DENSE_IN_MANY if self.axes[0].holds_potential else _MOST_DENSE_GRID
        free = max_rank is None or max_rank**2 >= math.prod(sizes) or len(sizes) == 1
        return free and math.prod(sizes) <= _MOST_DENSE.get(self.axes[-1].problem.ndim, many)

    def projected(self, data: Term) -> Train:
        """The coordinates of a train from `as_train`."""
        tables = once_each(lambda axis, basis: axis.coordinates(basis), self.axes, data.bases)
        cores = [table @ core for table, core in zip(tables, data.coefficients.cores, strict=True)]
        return Train.plain(cores, data.exponent)

    def losses(self, profiles: Sequence[Polynomial]) -> Account:
        """The error of projecting data with these `profiles`."""
        sizes = once_each(lambda axis, profile: axis.loss(profile), self.axes, profiles)
        return across_axes(sizes, self.axes[int(np.argmax(sizes))].unresolved())

    def state(self, train: Train, rounding: Rounding) -> State:
        return (
            DenseState.of(train)
            if self.is_dense(rounding.max_rank)
            else TrainState.of(train, rounding)
        )

    def term(self, train: Train) -> Term:
        """The function that has these coordinates."""
        cores, bases = [], []
        for core, axis in zip(train.cores, self.axes, strict=True):
            fibres = core.transpose(0, 1).flatten(1)
            if fibres.shape[1] < axis.size:
                cores.append(identity_core(core))
                bases.append(axis.polynomial(fibres))
            else:
                eye = torch.eye(axis.size, dtype=COMPLEX, device=core.device)
                cores.append(core)
                bases.append(remember(axis, "functions", partial(axis.polynomial, eye)))
        return Term.of(cores, bases, None, train.exponent)

    def inspected(self, state: State, weights: Tensor, demand: Demand) -> Inspection:
        return self.judged(state.surveyed(self.coupling, weights.detach()), demand)

    def judged(self, survey: Survey, demand: Demand) -> Inspection:
        """`demand` is for the whole wave; the errors of the axes add in squares."""
        orbitals, rates = survey
        motions = [axis.motion(columns) for axis, columns in zip(self.axes, orbitals, strict=True)]
        whole = demand.level
        demand = demand._replace(level=whole / math.sqrt(len(self.axes)))
        if self.coupling is not None:
            # A constant potential adds no energy, but may turn its own into motion.
            moving = _SPREADS * sum(motion.kinetic for motion in motions)
            available = min(self.available(motions), max(demand.available, moving))
            demand = demand._replace(available=available)
        rows = zip(self.axes, orbitals, motions, rates, strict=True)
        findings = [axis.inspect(x, m, r, demand) for axis, x, m, r in rows]
        # An axis may use what the others leave.
        if math.hypot(*(finding.errors.total for finding in findings)) <= whole:
            findings = [Finding(finding.errors) for finding in findings]
        return Inspection(orbitals, motions, findings)

    def at_edge(self, seen: Inspection, span: float = 0.0) -> tuple[Array, Array]:
        """For each axis, the squared norm that lies within a wavelength of its open faces, and
        the flux through them: each a mean over the last `span` of the axis's own flow."""
        rows = zip(self.axes, seen.orbitals, seen.motions, strict=True)
        densities, speeds = np.transpose([axis.at_edge(x, m, span) for axis, x, m in rows])
        lengths = [
            min(axis.problem.length, math.sqrt(axis.problem.stiffness / max(m.kinetic, TINY)) / 2)
            for axis, m in zip(self.axes, seen.motions, strict=True)
        ]
        return densities * lengths, densities * speeds

    def available(self, motions: Sequence[Motion]) -> float:
        """The most kinetic energy that the wave, and a changing potential, can give one axis."""
        pairs = zip(self.axes, motions, strict=True)
        excitation = sum(motion.mean - axis.energies.min() for axis, motion in pairs)
        spread = math.hypot(*(motion.spread for motion in motions))
        drive = self.axes[0].problem.hbar * self.potential.frequency
        return float(excitation + _SPREADS * spread + max(m.kinetic for m in motions) + drive)

    def larger(self, seen: Inspection) -> list[AxisBasis]:
        """The bases that an inspection asks for."""
        pairs = zip(self.axes, seen.findings, strict=True)
        return [finding.larger() if finding.larger else axis for axis, finding in pairs]

    def moved(
        self, state: State, axes: Sequence[AxisBasis], rounding: Rounding
    ) -> tuple["Space", State, Account]:
        """The space of other `axes`, `state` in it, and the error of that."""
        space, losses = Space(self.potential, self.cores, axes, self), np.zeros(len(axes))
        survey = cache(
            lambda: state.surveyed(
                self.coupling, from_numpy(self.potential.mean_weights, self.potential.device)
            )
        )

        def move(j: int, columns: Tensor) -> Tensor:
            old = self.axes[j]
            moved, whole = old.transferred(columns, axes[j])
            if not whole and (centre := from_numpy(survey().orbitals[j], columns.device)).any():
                losses[j] = axes[j].loss(old.polynomial(triangular(centre.mH).mH))
            return moved

        moved = state.mapped(
            {j: partial(move, j) for j, axis in enumerate(axes) if axis is not self.axes[j]}
        )
        if isinstance(moved, DenseState) and not space.is_dense(rounding.max_rank):
            moved = TrainState.of(moved.train(rounding.eps)[0], rounding)
        return space, moved, across_axes(losses, axes[-1].unresolved())


def across_axes(sizes: Sequence[float] | Array, cause: str) -> Account:
    """Errors that are orthogonal, one on each axis, under the name of the worst."""
    return Account.of(float(np.linalg.norm(sizes)), cause, int(np.argmax(sizes)), local=False)


def space_for(
    potential: Potential,
    profiles: Sequence[Polynomial],
    settings: SplitSettings,
    demand: Demand,
    gradients: bool = False,
    stationary: bool = False,
) -> Space:
    """One that holds data with these `profiles`. It is made of modes, unless `h` is given or
    the potential is smooth and the data need more modes than can be had."""
    problems, cores = Problems(potential, settings).around(profiles)
    level = min(demand.level, _FOR_GRADIENTS) if gradients else demand.level
    level /= math.sqrt(potential.ndim)
    discrete, problems, profiles = (
        problems[: settings.first],
        problems[settings.first :],
        profiles[settings.first :],
    )

    def made_of(axes: Sequence[AxisBasis], cores: Sequence[Tensor] | None) -> Space:
        first = [LevelBasis(problem, axes[0].holds_potential) for problem in discrete]
        return Space(potential, cores, [*first, *axes])

    if settings.h is not None:
        steps = per_axis(settings.h, len(problems), "h")
        return made_of(once_each(_given_grid, problems, steps), potential.cores)
    coupled = (
        potential.ndim > 1
        or bool(potential.factors)
        or potential.requires_grad
        or not potential.hermitian
    )
    levels = once_each(
        lambda problem, profile: max(level, BELOW_THE_EDGE * problem.cut(profile)),
        problems,
        profiles,
    )
    plans = once_each(partial(plan_for, coupled=coupled), problems, profiles, levels)
    if not stationary and max(plan.size for plan in plans) > most_unknowns(len(problems)):
        grids = once_each(_own_grid, problems, profiles, levels)
        if all(grids):
            return made_of(cast(list[GridBasis], grids), potential.cores)

    def basis(plan: Plan, profile: Polynomial, level: float) -> ContractedBasis:
        modes, populations = modes_for(plan.modes(), profile, demand._replace(level=level / 2))
        share = 1.0 if coupled else _UNCOUPLED_SHARE
        return ContractedBasis.holding(modes, populations, share * level, coupled or gradients)

    return made_of(once_each(basis, plans, profiles, levels), cores if coupled else None)


def _given_grid(problem: AxisProblem, h: float) -> GridBasis:
    # A step that divides the box but for rounding is kept.
    size = max(4, math.ceil(round(problem.length / h, 9)))
    check_size(_ENTRIES_PER_POINT * size * problem.ndim, "the grid", "use a larger h")
    return GridBasis(problem, size, fixed=True)


def _own_grid(problem: AxisProblem, profile: Polynomial, level: float) -> GridBasis | None:
    smooth = len(problem.edges) == 2
    return GridBasis.reaching(problem, problem.wave_number(profile, level)) if smooth else None


def result_metadata(space: Space, settings: SplitSettings, time: float) -> Metadata:
    rings = tuple(j for j, axis in enumerate(space.axes) if axis.problem.boundary == "periodic")
    mass = (
        settings.each(settings.mass, len(space.axes), "mass")
        if settings.mass[1:]
        else settings.mass
    )
    return replace(solved(time, mass, settings.hbar), rings=rings)
