"""`Space`: a basis for each axis and the coupling between them, which grow with the wave.

Runs in bases and DMRG hold their wave in a `Space`: as a dense array on few axes, and otherwise as
a tensor train (MPS). The potential is split into a *mean field* on each axis, which is its average
over where the wave is on the other axes, and the *coupling* that is left.

The basis of an axis consists of *modes*: eigenfunctions of the axis in its mean field, computed on
spectral elements that end at jumps and kinks. `space_for` keeps the modes that the data occupy. A
run then adds those in which its residual lies, and changes to the larger space with `Space.moved`.
One axis in a constant Hermitian potential needs no coupling: each mode only turns its phase, so
there are no time steps.

Data are described by a *profile* of each axis: functions whose squares sum to the marginal density
there. An `Account` is a list of errors with their causes.
"""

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
from ...._axes.problem import AxisProblem
from ...._bases.polynomial import Polynomial
from ...._cache import once_each, remembered
from ...._functions.finite import term_of
from ...._functions.levels import FEW_LEVELS
from ...._functions.term import Term
from ...._inputs.arrays import Array, from_numpy
from ...._linalg.products import triangular
from ...._linalg.train import Train
from ...._networks.dense import DenseState
from ...._networks.operators import Block, OperatorTrain
from ...._networks.state import Rounding, State
from ...._networks.train import TrainState
from ...._operators.potential import Potential
from ..model.costs import costs
from ..model.problem import Problem
from ..model.settings import BELOW_THE_EDGE, Settings
from .mean_field import AxisProblems

_UNCOUPLED_SHARE = 1e-2
"""Without a coupling a mode costs next to nothing, so the norm of the data that a basis may leave
out is smaller by this factor."""


class Space:
    """The product of one basis for each axis, with the coupling as an MPO in those bases.

    A space does not change once it is made.
    """

    def __init__(
        self,
        potential: Potential,
        cores: Sequence[Tensor] | None,
        axes: Sequence[AxisBasis],
        earlier: "Space | None" = None,
    ) -> None:
        """Express the coupling in the bases `axes`.

        `cores` are the MPO cores of the coupling over the potential's functions, or None if the
        coupling is zero. An axis whose basis is as in the `earlier` space reuses its block from
        there.
        """
        self.potential, self.cores, self.axes = potential, cores, tuple(axes)
        self._coordinates = cache(lambda axis, functions: axis.coordinates(functions))
        self.coupling: OperatorTrain | None = None
        """The part of the potential that is not in the axes' own Hamiltonians, if there is any."""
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
        """The width of the spectrum without the coupling: the sum of the axes' ranges of energy."""
        return sum(float(np.ptp(axis.energies)) for axis in self.axes)

    @remembered
    def opposite_masses(self) -> dict[int, tuple[int, ...]]:
        """The axes with a negative mass, under the key -1, and those with a positive one, under 1.

        The dictionary is empty unless both signs occur and there is a coupling.
        """
        signs = [axis.problem.sign * bool(axis.kinetic.any()) for axis in self.axes]
        sides = {sign: tuple(j for j, own in enumerate(signs) if own == sign) for sign in (-1, 1)}
        return sides if self.coupling and all(sides.values()) else {}

    def _block(self, j: int, core: Tensor, earlier: "Space | None") -> Block:
        if earlier and earlier.coupling and earlier.axes[j] is self.axes[j]:
            return earlier.coupling.blocks[j]
        return Block.of(core, self.axes[j].matrices())

    def is_dense(self, max_rank: int | None) -> bool:
        """Whether a wave in this space is held as a dense array, and not as a tensor train.

        On the uniform grids of a given ``h``, a wave that is small enough to be dense takes the
        Fourier route instead. So here it is dense only if the potential holds momenta.
        """
        sizes = self.potential.of_continuous([axis.size for axis in self.axes])
        if self.potential.nuclei.centres and self.axes[0].holds_potential:
            # The natural orbitals around nuclei are few, so a train would save nothing.
            return True
        may = self.axes[0].holds_potential or self.potential.has_momenta
        return may and is_dense_size(sizes, [*filter(None, self.potential.counts)], max_rank, False)

    def projected(self, data: Term) -> Train:
        """Return the coordinates in this space of `data`, a train from `as_train`."""
        tables = map(self._coordinates, self.axes, data.bases)
        cores = [table @ core for table, core in zip(tables, data.coefficients.cores, strict=True)]
        return Train.plain(cores, data.exponent)

    def losses(self, profiles: Sequence[Polynomial]) -> Account:
        """Return the relative error of projecting data with these `profiles` onto the bases."""
        sizes = once_each(lambda axis, profile: axis.loss(profile), self.axes, profiles)
        return across_axes(sizes, self.axes[int(np.argmax(sizes))].unresolved())

    def state(self, train: Train, rounding: Rounding) -> State:
        """Return the wave with the coordinates `train`, as a dense state or a tensor train."""
        return (
            DenseState.of(train)
            if self.is_dense(rounding.max_rank)
            else TrainState.of(train, rounding)
        )

    def term(self, train: Train) -> Term:
        """Return the function whose coordinates in this space are `train`."""
        return term_of(self.axes, train)

    def moved(
        self, state: State, orbitals: Sequence[Array], axes: Sequence[AxisBasis], rounding: Rounding
    ) -> tuple["Space", State, Account]:
        """Return the space with the bases `axes`, `state` in that space, and the error of the move.

        ``orbitals[j]`` are coordinates of the state's profile in the old basis of axis ``j``. They
        give the norm that is lost if the new basis does not contain the old one.
        """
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
        return space, moved, across_axes(losses, axes[int(losses.argmax())].unresolved())


def is_dense_size(
    sizes: Sequence[int], counts: Sequence[int], max_rank: int | None, on_a_grid: bool
) -> bool:
    """Whether a wave is held dense, if it has `sizes` coordinates on its continuous axes and
    `counts` levels on its discrete ones.

    The wave must fit the limit of the cost model, with room for small bases to grow, and `max_rank`
    must be no restriction on it.
    """
    model, ndim = costs(), len(sizes) + max(len(counts) - 1, 0) or 1
    most = (
        model.most_dense_on_a_grid if on_a_grid and ndim > 2 else model.most_dense[min(ndim, 3) - 1]
    )
    every = [*sizes, *counts]
    if len(every) == 1:
        return every[0] <= max(most, *counts, 0)
    expected = [*counts, *(max(size, model.least_basis) for size in sizes)]
    return (max_rank is None or max_rank**2 >= math.prod(every)) and math.prod(expected) <= most


def across_axes(sizes: Sequence[float] | Array, cause: str, local: bool = False) -> Account:
    """Return the total of orthogonal errors with these `sizes`, one on each axis.

    The account has one entry, which names the axis of the largest error.
    """
    return Account.of(float(np.linalg.norm(sizes)), cause, int(np.argmax(sizes)), local=local)


def space_for(
    problem: Problem,
    profiles: Sequence[Polynomial],
    settings: Settings,
    level: float,
    horizon: float,
    coupled: bool = False,
) -> Space:
    """Return a space that holds data with these `profiles`, to the relative error `level`.

    The wave will be followed for the time `horizon`, which is 0 for an eigenstate. The bases are
    uniform grids if the user gave ``h``. Otherwise they are the wave's own natural orbitals if
    there are nuclei, on elements that shrink towards those, and modes if there are none. `coupled`
    asks for a coupling even where the modes alone would solve the equation.
    """
    potential = problem.potential
    every, cores = AxisProblems(problem).around(profiles, horizon)
    level /= math.sqrt(potential.ndim)
    discrete = [(every[j], profiles[j]) for j in potential.discrete]
    problems, profiles = potential.of_continuous(every), potential.of_continuous(profiles)

    def made_of(continuous: Sequence[AxisBasis], cores: Sequence[Tensor] | None) -> Space:
        holds_potential = all(axis.holds_potential for axis in continuous)
        sizes, counts = [axis.size for axis in continuous], [*filter(None, potential.counts)]
        is_train = not is_dense_size(sizes, counts, settings.max_rank, False)
        whole = cache(partial(LevelBasis, holds_potential=holds_potential))

        def on_levels(own: AxisProblem, profile: Polynomial) -> AxisBasis:
            is_many = horizon and is_train and own.length > FEW_LEVELS
            return whole(own).holding(profile, level) if is_many else whole(own)

        levels = once_each(on_levels, *zip(*discrete, strict=True)) if discrete else []
        axes = potential.in_order(continuous, levels)
        for _ in range(settings.spare):
            axes = once_each(lambda axis: axis.roomier(), axes)
        return Space(potential, cores, axes)

    if settings.h is not None and problems:
        steps = potential.of_continuous(problem.grid_steps(settings))
        return made_of(once_each(GridBasis, problems, steps), potential.cores)
    if potential.nuclei.centres:
        natural = partial(
            natural_basis, level=level, tol=settings.tol, sharpest=potential.nuclei.sharpest
        )
        return made_of(once_each(natural, problems, profiles), cores)
    coupled = coupled or potential.ndim > 1 or bool(potential.factors or potential.discrete)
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
