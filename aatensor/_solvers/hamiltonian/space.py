"""`Space`: a basis for each axis and the coupling between them, which grow with the wave."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ..._accuracy import Account
from ..._axes.base import AxisBasis
from ..._axes.contracted import ContractedBasis
from ..._axes.grid import GridBasis
from ..._axes.levels import LevelBasis
from ..._axes.modes import Plan, modes_for, most_unknowns, plan_for
from ..._axes.problem import AxisProblem
from ..._bases.polynomial import Polynomial
from ..._cache import once_each, remember
from ..._functions.metadata import Metadata, solved
from ..._functions.term import Term
from ..._inputs.arrays import COMPLEX, Array, from_numpy
from ..._inputs.checks import per_axis
from ..._inputs.limits import check_size
from ..._linalg.products import triangular
from ..._linalg.train import Train, identity_core
from ..._networks.dense import DenseState
from ..._networks.operators import Block, OperatorTrain
from ..._networks.state import Rounding, State
from ..._networks.train import TrainState
from ..._operators.potential import Potential
from .mean_field import Problems
from .settings import BELOW_THE_EDGE, Settings

_MOST_DENSE = {1: 2**27, 2: 2**22}
"""Coordinates of a wave that is held dense, by the number of axes."""

_MOST_DENSE_IN_MANY = 2**16
"""On more axes a train is quicker beyond this."""

_MOST_DENSE_GRID = 2**18
"""On a grid a dense kick costs less, so that point comes later."""

_UNCOUPLED_SHARE = 1e-2
"""With no coupling a mode costs next to nothing, so far fewer are left out."""

_ENTRIES_PER_POINT = 64
"""Of a grid: about what a state and its polynomials hold."""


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
        self.coupling: OperatorTrain | None = None
        """What the Hamiltonians of the axes leave of the potential."""
        if cores is not None:
            blocks = [self._block(j, core, earlier) for j, core in enumerate(cores)]
            self.coupling = OperatorTrain(cores, blocks, [axis.outer_rows() for axis in axes])

    def _block(self, j: int, core: Tensor, earlier: "Space | None") -> Block:
        if earlier and earlier.coupling and earlier.axes[j] is self.axes[j]:
            return earlier.coupling.blocks[j]
        return Block.of(core, self.axes[j].matrices())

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

    def moved(
        self, state: State, orbitals: Sequence[Array], axes: Sequence[AxisBasis], rounding: Rounding
    ) -> tuple["Space", State, Account]:
        """Return the space of other `axes`, `state` in it, and the error of that."""
        space, losses = Space(self.potential, self.cores, axes, self), np.zeros(len(axes))

        def move(j: int, columns: Tensor) -> Tensor:
            old = self.axes[j]
            moved, whole = old.transferred(columns, axes[j])
            if not whole and (centre := from_numpy(orbitals[j], columns.device)).any():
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
    settings: Settings,
    level: float,
    horizon: float,
    stationary: bool = False,
) -> Space:
    """Return one that holds data with these `profiles` to `level`, for the time `horizon`.

    It is made of modes, unless `h` is given, or the potential is smooth and the data need more
    modes than can be had.
    """
    problems, cores = Problems(potential, settings).around(profiles)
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
    coupled = potential.ndim > 1 or bool(potential.factors) or not potential.hermitian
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
        modes, populations = modes_for(plan.modes(), profile, level / 2, horizon)
        share = 1.0 if coupled else _UNCOUPLED_SHARE
        return ContractedBasis.holding(modes, populations, share * level, coupled)

    return made_of(once_each(basis, plans, profiles, levels), cores if coupled else None)


def _given_grid(problem: AxisProblem, h: float) -> GridBasis:
    # A step that divides the box but for rounding is kept.
    size = max(4, math.ceil(round(problem.length / h, 9)))
    check_size(_ENTRIES_PER_POINT * size * problem.ndim, "the grid", "use a larger h")
    return GridBasis(problem, size, fixed=True)


def _own_grid(problem: AxisProblem, profile: Polynomial, level: float) -> GridBasis | None:
    smooth = len(problem.edges) == 2 and not problem.is_singular
    return GridBasis.reaching(problem, problem.wave_number(profile, level)) if smooth else None


def result_metadata(space: Space, settings: Settings, time: float) -> Metadata:
    rings = tuple(j for j, axis in enumerate(space.axes) if axis.problem.boundary == "periodic")
    mass = (
        settings.each(settings.mass, len(space.axes), "mass")
        if settings.mass[1:]
        else settings.mass
    )
    return replace(solved(time, mass, settings.hbar), rings=rings)
