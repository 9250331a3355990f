"""`Space`: a basis for each axis and the coupling between them, which grow with the wave."""

import math
from collections.abc import Sequence
from functools import cache, partial

import numpy as np
from torch import Tensor

from ...._accuracy import Account
from ...._axes.base import AxisBasis
from ...._axes.centrifugal import CentrifugalBasis
from ...._axes.contracted import ContractedBasis
from ...._axes.grid import GridBasis
from ...._axes.levels import LevelBasis
from ...._axes.modes import MeshPlan, modes_for, plan_for
from ...._axes.natural import natural_basis
from ...._bases.polynomial import Polynomial
from ...._cache import once_each, remembered
from ...._functions.finite import term_of
from ...._functions.term import Term
from ...._inputs.arrays import Array, from_numpy
from ...._inputs.checks import per_axis
from ...._linalg.products import triangular
from ...._linalg.train import Train
from ...._networks.dense import DenseState
from ...._networks.operators import Block, OperatorTrain
from ...._networks.state import Rounding, State
from ...._networks.train import TrainState
from ...._operators.potential import Potential
from ..model.costs import costs
from ..model.settings import BELOW_THE_EDGE, Settings
from .mean_field import Problems

_UNCOUPLED_SHARE = 1e-2
"""With no coupling a mode costs next to nothing, so far fewer are left out."""


class Space:
    def __init__(
        self,
        potential: Potential,
        cores: Sequence[Tensor] | None,
        axes: Sequence[AxisBasis],
        earlier: "Space | None" = None,
    ) -> None:
        """`cores` are those of the coupling over the potential's functions; None if it is zero."""
        self.potential, self.cores, self.axes = potential, cores, tuple(axes)
        self._coordinates = cache(lambda axis, functions: axis.coordinates(functions))
        self.coupling: OperatorTrain | None = None
        """What the Hamiltonians of the axes leave of the potential."""
        if cores is not None:
            blocks = [self._block(j, core, earlier) for j, core in enumerate(cores)]
            self.coupling = OperatorTrain(
                cores,
                blocks,
                [axis.outer_rows() for axis in axes],
                [axis.probes() for axis in axes],
                [axis.energies for axis in axes],
            )

    @property
    def size(self) -> int:
        """The number of coordinates of a dense wave."""
        return math.prod(axis.size for axis in self.axes)

    @property
    def width(self) -> float:
        """The range of the summed energies of its axes."""
        return sum(float(np.ptp(axis.energies)) for axis in self.axes)

    @remembered
    def opposite_masses(self) -> dict[int, tuple[int, ...]]:
        """The axes of each sign of the mass, if there are both and they may be coupled."""
        signs = [axis.problem.sign * bool(axis.problem.stiffness) for axis in self.axes]
        sides = {sign: tuple(j for j, own in enumerate(signs) if own == sign) for sign in (-1, 1)}
        return sides if self.coupling and all(sides.values()) else {}

    def _block(self, j: int, core: Tensor, earlier: "Space | None") -> Block:
        if earlier and earlier.coupling and earlier.axes[j] is self.axes[j]:
            return earlier.coupling.blocks[j]
        return Block.of(core, self.axes[j].matrices())

    def is_dense(self, max_rank: int | None) -> bool:
        """A dense wave on a grid takes the Fourier route instead, unless momenta couple."""
        sizes, ndim = [axis.size for axis in self.axes], self.axes[-1].problem.ndim
        if self.potential.nuclei.centres and self.axes[0].holds_potential:
            # Natural orbitals are few, and leave a train nothing to save.
            return True
        may = self.axes[0].holds_potential or self.potential.has_momenta
        return may and is_dense_size(sizes, ndim, max_rank, False)

    def projected(self, data: Term) -> Train:
        """The coordinates of a train from `as_train`."""
        tables = map(self._coordinates, self.axes, data.bases)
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
        return term_of(self.axes, train)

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

        # The wave becomes a train first, since it may be far too large to be dense afterwards.
        if isinstance(state, DenseState) and not space.is_dense(rounding.max_rank):
            state = TrainState.of(state.train(rounding.eps)[0], rounding)
        moved = state.mapped(
            {j: partial(move, j) for j, axis in enumerate(axes) if axis is not self.axes[j]}
        )
        return space, moved, across_axes(losses, axes[-1].unresolved())


def is_dense_size(sizes: Sequence[int], ndim: int, max_rank: int | None, on_a_grid: bool) -> bool:
    """Whether a wave with so many coordinates on each axis, levels included, is held dense."""
    model = costs()
    most = (
        model.most_dense_on_a_grid if on_a_grid and ndim > 2 else model.most_dense[min(ndim, 3) - 1]
    )
    free = max_rank is None or max_rank**2 >= math.prod(sizes) or len(sizes) == 1
    expected = [*sizes[:-ndim], *(max(size, model.least_basis) for size in sizes[-ndim:])]
    return free and math.prod(expected) <= most


def across_axes(sizes: Sequence[float] | Array, cause: str, local: bool = False) -> Account:
    """Errors that are orthogonal, one on each axis, under the name of the worst."""
    return Account.of(float(np.linalg.norm(sizes)), cause, int(np.argmax(sizes)), local=local)


def space_for(
    potential: Potential,
    profiles: Sequence[Polynomial],
    settings: Settings,
    level: float,
    horizon: float,
    coupled: bool = False,
) -> Space:
    """Return one that holds data with these `profiles` to `level`, for the time `horizon`.

    It is made of modes; or of natural orbitals if there are nuclei, or of a grid if `h` is given.
    It has a coupling if it needs one, or is to be `coupled` in any case.
    """
    problems, cores = Problems(potential, settings).around(profiles, horizon)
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
        return made_of(once_each(GridBasis, problems, steps), potential.cores)
    if potential.nuclei.centres:
        natural = partial(
            natural_basis, level=level, tol=settings.tol, sharpest=potential.nuclei.sharpest
        )
        return made_of(once_each(natural, problems, profiles), cores)
    coupled = coupled or potential.ndim > 1 or bool(potential.factors)
    coupled = coupled or not potential.hermitian or potential.has_momenta
    levels = once_each(
        lambda problem, profile: max(level, BELOW_THE_EDGE * problem.cut(profile)),
        problems,
        profiles,
    )
    plans = once_each(partial(plan_for, coupled=coupled), problems, profiles, levels)

    def basis(plan: MeshPlan, profile: Polynomial, level: float) -> AxisBasis:
        if (first := plan.modes()).problem.reaches_centre(profile):
            return CentrifugalBasis.holding(first, profile, level)
        modes, populations = modes_for(first, profile, level / 2, horizon)
        share = 1.0 if coupled else _UNCOUPLED_SHARE
        return ContractedBasis.holding(modes, populations, share * level, coupled)

    return made_of(once_each(basis, plans, profiles, levels), cores if coupled else None)
