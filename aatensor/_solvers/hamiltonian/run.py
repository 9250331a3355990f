"""`Run`: a wave on its way through time, in bases that follow it, with the ledger of its errors."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ..._accuracy import warn
from ..._axes.base import AxisBasis, Demand
from ..._functions.expansion import Expansion
from ..._inputs.arrays import TINY
from ..._linalg.train import LOSSLESS
from ..._networks.dense import DenseState
from ..._networks.operators import spreads
from ..._networks.state import Coupling, Rounding, State
from ..._networks.train import TrainState
from .budget import Aims
from .equation import SplitEquation
from .settings import RESULT
from .space import Inspection, result_metadata

MOST_GROWTHS = 30
"""Of the bases in one step. Each adds at least an eighth, so a basis of 2 can come to over 100."""

_TURNS, _MOST_WATCHES = 1.5, 2000
"""In a step, the spread of energies on an axis turns through at most so many radians. The wave
then moves by about its own width, and cannot cross a barrier or an edge unseen. That rule alone
makes no more steps than the second number. A run that has warned takes twice as long ones."""

_MOST_WORK, _STIFF = 1e11, 30
"""Multiplications of a Chebyshev series over the horizon: about half a minute. A high wall can ask
for far more, by modes that only follow the wave. Past this limit the bases take none with more
than the second times the wave's energy."""

_WORTH_SAYING, _LOW_WALL = 4, 10
"""A run that a high potential makes so many times longer than that warns before it starts. It
recommends a wall of the second times the wave's energy, which reflects nearly as well."""

_WEAK_LEVEL, _MOST_GAIN = 0.2, 100
"""A basis that is too small for the wave on a weakly fed level hides the resonances that would
fill it. So the bases are judged with such a level raised to this amplitude, by at most the second
factor, which keeps its noise out."""

_LOOSER = 2
"""By this factor the aim must have risen for the bases to be trimmed."""

SAME_TIME = 1e-9
"""Of a step: times this close count as equal."""


class Outcome(NamedTuple):
    """A step that has been tried."""

    state: State
    error: float
    """That of the splitting."""
    weights: Tensor
    """Those of the potential at which the bases are inspected."""


class Run:
    def __init__(self, equation: SplitEquation, time: float) -> None:
        self.equation, self.settings, self.time = equation, equation.settings, time
        eps = RESULT * self.settings.tol * (not equation.gradients)
        self.space, self.state, self.ledger = equation.begin(Rounding(eps, self.settings.max_rank))
        self.aims = Aims(self.settings, self.ledger, equation.horizon or 1.0)
        self.steps, self._made_for, self._has_foreseen = 0, self.settings.tol, False
        self._spreads: Sequence[Tensor] = ()
        self._available = math.inf
        weights = equation.potential.weights([time])[0]
        self.seen = self.inspect(self.state, weights)
        self.ledger.enter_edge(*self.space.at_edge(self.seen), 0.0)
        if equation.static:
            self._available = self.space.available(self.seen.motions)
        self.seen = self.inspect(self.state, weights) if self.seen.curable else self.seen
        for _ in range(MOST_GROWTHS):
            self.grow(self.seen, weights)
        self._watch(0.0, traced=False)
        own = sum(abs(m.mean) + m.spread + m.kinetic for m in self.seen.motions)
        self._coupling = self._measure_coupling()
        self._kinetic = max(motion.kinetic for motion in self.seen.motions)
        self._energy = own + self._coupling
        """About the size of the Hamiltonian, where the wave is."""
        self._drain = equation.potential_errors(self._energy)

    @property
    def is_exact(self) -> bool:
        """One axis in a constant potential: its own flow is the whole evolution."""
        return self.space.coupling is None and self.equation.static

    @property
    def by_series(self) -> bool:
        """Whether the whole Hamiltonian acts on a dense state."""
        return self._unsplit and isinstance(self.state, DenseState)

    @property
    def by_sweeps(self) -> bool:
        """Whether it acts on a train, by TDVP. Levels couple too strongly for splitting."""
        plain = (
            self.settings.order == 4 and not self.equation.gradients and self.settings.levels > 0
        )
        return self._unsplit and plain and isinstance(self.state, TrainState)

    @property
    def _unsplit(self) -> bool:
        free = self.settings.dt is None and self.equation.static and not self.is_exact
        return free and self.space.axes[0].holds_potential

    def longest_step(self) -> float:
        spread = max(motion.spread for motion in self.seen.motions[self.settings.first :])
        span = _TURNS * self.settings.hbar / max(spread, TINY)
        if self.by_series:
            # The coupling may be about to set in motion a wave that is at rest.
            stir = max(self._coupling, self._kinetic * bool(self.settings.levels), TINY)
            start = _TURNS * self.settings.hbar / stir
            span = min(span, start + self.aims.travelled)
        span = max(span, self.aims.horizon / _MOST_WATCHES)
        # Checked steps of TDVP are halved, and the others are as short as those halves.
        return span * (1 + self.ledger.has_warned) * (1 + self.by_sweeps)

    def rounding(self, span: float) -> Rounding:
        energy = self._energy if self.by_sweeps else self._coupling
        return Rounding(self.aims.rounding(span), self.settings.max_rank, self._spreads, energy)

    def check(self, returned: bool = False, last: bool = False) -> None:
        ahead = max(self.equation.horizon - self.aims.travelled, 0.0) * (not last)
        self.ledger.check(self.time, self._drain.scaled(ahead), returned=returned, last=last)

    def result(self) -> Expansion:
        train, lost = self.state.train(RESULT * self.settings.tol)
        metadata = result_metadata(self.space, self.settings, self.time)
        box = self.equation.potential.box
        return Expansion((self.space.term(train),), box, self.ledger.carried(lost), metadata)

    def inspect(self, state: State, weights: Tensor) -> Inspection:
        ceiling, horizon = math.inf, min(self.equation.horizon, self.aims.memory)
        if self.by_series:
            ceiling = max(self._affordable() / len(self.space.axes), _STIFF * self._available)
        demand = Demand(self.aims.basis, horizon, horizon, self._available, ceiling)
        seen = self.space.inspected(state, weights, demand)
        amplitudes = np.sqrt(seen.motions[0].populations) if self.settings.levels else np.ones(1)
        if not (weak := (amplitudes > 0) & (amplitudes < _WEAK_LEVEL)).any():
            return seen
        gains = np.where(weak, _WEAK_LEVEL / amplitudes.clip(min=_WEAK_LEVEL / _MOST_GAIN), 1.0)
        with torch.no_grad():
            raised = state.mapped({0: lambda rows: rows * rows.new_tensor(gains[:, None])})
        _, motions, findings = self.space.inspected(raised, weights, demand)
        # The steps must watch that wave too, which may move far faster than the rest.
        pairs = zip(seen.motions, motions, strict=True)
        motions = [own._replace(spread=max(own.spread, other.spread)) for own, other in pairs]
        return Inspection(seen.orbitals, motions, findings)

    def _affordable(self) -> float:
        """The range of energies for which the series takes `_MOST_WORK`."""
        blocks = cast(Coupling, self.space.coupling).blocks
        work = math.prod(b.rows for b in blocks) * sum(b.inner * b.channels for b in blocks)
        return 2 * _MOST_WORK / work * self.settings.hbar / self.aims.horizon

    def foresee_work(self, width: float) -> None:
        """Say at once if the `width` of the Hamiltonian's spectrum makes the series very long."""
        affordable, energy = self._affordable(), self._available
        if width > max(_WORTH_SAYING * affordable, _STIFF * energy) and not self._has_foreseen:
            self._has_foreseen = True
            warn(
                f"the solution may miss tol={self.settings.tol:g}, and will take over "
                f"{width / affordable / 2:.0f} minutes: the potential spans {width:.1e}, where "
                f"the wave has energies up to {energy:.1e}. What can be had quickly is a wall of "
                f"height {_LOW_WALL * energy:.0e}, which reflects nearly as well"
            )

    def grow(self, seen: Inspection, weights: Tensor) -> None:
        """Move the present state into the larger bases that an inspection asks for, if any."""
        if seen.curable:
            self._move(self.space.larger(seen), weights)

    def _move(self, axes: Sequence[AxisBasis], weights: Tensor) -> None:
        rounding = Rounding(LOSSLESS, self.settings.max_rank)
        space, state, errors = self.space.moved(self.state, axes, rounding)
        self.space, self.state = space, replace(state, lost=0.0)
        self.ledger.own += errors.scaled(self.ledger.share)
        self.seen = self.inspect(self.state, weights)

    def accept(self, outcome: Outcome, stop: float, seen: Inspection) -> None:
        """Enter a step, which `seen` describes, and make ready for the next."""
        span, ledger = abs(stop - self.time), self.ledger
        # An axis's own flow tells where the wave has been, if it holds the potential that matters.
        # The series is for strong couplings too, and takes shorter steps instead.
        traced = self.space.axes[0].holds_potential and not (self.by_series or self.by_sweeps)
        traced = self.equation.potential.hermitian and (traced or span > self.longest_step())
        ledger.follow(outcome.state)
        ledger.enter_step(outcome.error, outcome.state, self._energy * span / self.settings.hbar)
        own, inherited = self.equation.source_errors(self.time, stop, ledger.peak)
        ledger.own += own
        ledger.inherited += inherited + self._drain.scaled(span * ledger.share)
        start, state = self.time, replace(outcome.state, lost=0.0)
        self.state, self.seen, self.time = state, seen, stop
        self.steps, self.aims.travelled = self.steps + 1, self.aims.travelled + span
        self._watch(stop - start, traced)
        if self.aims.travelled < self.aims.horizon * (1 - SAME_TIME) and not self.is_exact:
            self._adapt(outcome.weights)

    def _adapt(self, weights: Tensor) -> None:
        if self.seen.curable:
            # The step may have shown that less is to be had, and then the bases will do.
            self.check()
            self.grow(
                self.inspect(self.state, weights) if self.ledger.has_warned else self.seen, weights
            )
        if self.aims.tol > _LOOSER * self._made_for and self.ledger.has_warned:
            self._made_for = self.aims.tol
            level = self.aims.basis / 2 / math.sqrt(len(self.space.axes))
            pairs = zip(self.space.axes, self.seen.motions, strict=True)
            self._move([axis.trimmed(motion, level) for axis, motion in pairs], weights)
        if isinstance(self.state, TrainState) and not self.by_sweeps:
            self._coupling = self._measure_coupling()

    def _measure_coupling(self) -> float:
        """Its root mean square where the wave is. A train also learns how to weigh its channels."""
        if self.space.coupling is None:
            return 0.0
        potential, blocks = self.equation.potential, self.space.coupling.blocks
        self._spreads, size = spreads(
            blocks, self.seen.orbitals, potential.mean_weights, potential.swings
        )
        return size

    def _watch(self, span: float, traced: bool) -> None:
        """Enter what the last inspection says of the bases, and of the edge during a step."""
        self.ledger.enter_edge(*self.space.at_edge(self.seen, span * traced), span)
        self.ledger.enter_bases(self.seen.findings)
