"""`WaveInBases`: a wave in bases that grow with it, and the errors that it has gathered.

The potential is split into a *mean field* on each axis, which is its average over where the wave is
on the other axes, and the *coupling* that is left. The basis of an axis consists of eigenfunctions
in its mean field. A run keeps those that the wave occupies, and adds those in which the residual
lies. The *residual* is the part of ``H ψ`` that the bases cannot hold. It is measured after every
step, and a `Judgement` holds the errors that follow from it.

`RunInBases` (`in_bases.py`) chooses the steps. This file takes them with an `Integrator`, measures
the outcome, enlarges the bases, and enters the errors in the `Ledger`. The potential is a sum of
*channels*, each an operator times a *weight* that may depend on time.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...._accuracy import Account, warn
from ...._axes.base import Exposure
from ...._axes.tail import Tail
from ...._functions.profiles import profiles
from ...._inputs.arrays import TINY, Array, from_numpy, to_numpy
from ...._linalg.train import LOSSLESS
from ...._networks.state import Rounding, State
from ...._networks.train import TrainState
from ..errors.budget import ErrorBudget
from ..errors.ledger import Ledger
from ..errors.residual import Judgement, Measurement, edge_account, rank_account
from ..model.equation import Equation
from ..model.settings import DATA, RESULT, Settings
from ..planning.growth import MOST_GROWTHS, Growth, growth_for
from ..planning.work import highest_mode, slowness
from ..spaces.space import space_for
from .integrators.chebyshev import ChebyshevSeries
from .integrators.choice import integrator_for, rival_for
from .integrators.diagonalised import Diagonalised

SAME_TIME = 1e-9
"""Times that differ by this share of a step count as equal."""

_RADIANS_BETWEEN_MEASUREMENTS = 1.5
"""The most radians through which the spread of energies on an axis turns between two measurements
of the residual. The wave then moves by about its width, and cannot cross a barrier or an edge
unseen."""

_SHORTER_BY_RUNG = 0.75
"""Each rung of a ladder shortens the longest step by this factor, since the error of its ranks may
hide that of its steps."""

_MOST_MEASUREMENTS = 2000
"""The most measurements in a run that the limit on the radians between them may force."""

_WEIGHT_SAMPLES = 7
"""The number of times in a step at which the potential's factors of time are read, to find where
they are strongest."""

_SOURCE_SHARE = 0.1
"""With a source, the data are projected to this share of their usual error, since the solution may
be far smaller than the source's integral over time."""


class TrialStep(NamedTuple):
    """A step that has been taken, but not yet accepted."""

    nodes: Sequence[float]
    """The step's start, the time at which it was cut in two if it was, and its end."""
    state: State
    """The wave at the end of the step."""
    error: float
    """The error of the time step itself, apart from those of the bases and the ranks."""

    @property
    def stop(self) -> float:
        return self.nodes[-1]

    @property
    def span(self) -> float:
        return abs(self.nodes[-1] - self.nodes[0])


class WaveInBases:
    """The present `state` of a run, with its bases (`space`), its `integrator` and its errors.

    `rival` is a second integrator that may turn out cheaper, or None. `judgement` holds the errors
    of the bases as they were last measured.
    """

    def __init__(self, equation: Equation, settings: Settings, time: float) -> None:
        self.equation, self.settings, self.time, self.steps = equation, settings, time, 0
        self._begin()
        potential = equation.potential
        drifts = bool(potential.drifts.any()) and potential.barrier.runaway is not None
        self.budget = ErrorBudget(settings, self.ledger, equation.horizon or 1.0, drifts)
        self._has_warned_of_time, self._available = False, math.inf
        self._weights = equation.potential.weights([time])[0]
        wave = Measurement.of(self.space, self.state, self._weights)
        self.ledger.enter_edge(*wave.at_edge(), 0.0)
        if equation.static:
            self._available = wave.available_energy()
        self.judgement = self._judged(wave)
        for _ in range(MOST_GROWTHS):
            if not (growth := growth_for(self.judgement, self.budget.basis)).curable:
                break
            self.grow(growth)
        self.ledger.enter_bases(self.judgement, self.judgement, 0.0)
        wave = self.judgement.measurement
        self._energy, kinetic = wave.energy_scale, wave.fall(potential.barrier) + wave.spread
        self.error_rate = equation.potential_errors(self._energy, kinetic / 2)

    def _begin(self) -> None:
        """Make the first bases, project the initial data onto them, and open the ledger."""
        equation, settings = self.equation, self.settings
        level = DATA * settings.tol * (_SOURCE_SHARE if equation.sources else 1)
        shapes = profiles(equation.data)
        self.space = space_for(equation.problem, shapes, settings, level, equation.horizon)
        train = self.space.projected(equation.data[0])
        if equation.initial is None:
            train = replace(train, cores=[*train.cores[:-1], train.cores[-1] * 0])
        state = self.space.state(train, Rounding(RESULT * settings.tol, settings.max_rank))
        absorbs = not equation.potential.hermitian
        self.ledger = Ledger(settings, state, bool(equation.sources), absorbs)
        # The profiles are a mean over the initial data and the sources, in which each function
        # counts only for its share.
        self._projection = self.space.losses(shapes).scaled(math.sqrt(len(equation.data)))
        if state.log_norm() > -math.inf:
            capped = state.is_capped(settings.max_rank)
            self.ledger.own = self._projection + rank_account(math.sqrt(state.lost), capped)
            self.ledger.inherited = equation.inherited
        self.state = replace(state, lost=0.0)
        self._make_integrators()

    def _make_integrators(self) -> None:
        self.integrator = integrator_for(self.equation, self.space, self.state)
        self.rival = rival_for(self.equation, self.space, self.state)

    def swap(self) -> None:
        """Exchange the integrator and its rival, so that the rival takes the next steps."""
        assert self.rival is not None
        self.integrator, self.rival = self.rival, self.integrator

    def longest_step(self) -> float:
        """Return the longest step after which the residual must be measured again.

        A weak fast packet may meet things that the bulk of the wave never does, so the step is
        short enough for the speed of such a packet too.
        """
        wave, budget = self.judgement.measurement, self.budget
        watch = (
            _RADIANS_BETWEEN_MEASUREMENTS * self.equation.hbar / max(self.judgement.swiftness, TINY)
        )
        stride = 2 * _SHORTER_BY_RUNG**self.settings.spare
        watch *= stride if self.ledger.has_warned else 1
        if self.settings.max_rank is not None:
            # Halving cannot check a step in which the ranks lose several times the wave's norm.
            watch = min(watch, stride * self.equation.hbar / max(wave.residual.beyond_ranks, TINY))
        span = self.integrator.longest_step(watch, wave, budget.travelled)
        return max(span, budget.horizon / _MOST_MEASUREMENTS * self.integrator.samples)

    def rounding(self, span: float) -> Rounding:
        """Return how the ranks are to be truncated in a step of length `span`."""
        rounding = Rounding(self.budget.rounding(span), self.settings.max_rank)
        return self.integrator.rounding(rounding, self.judgement.measurement)

    def stepped(self, nodes: Sequence[float]) -> State:
        """Return the state after one step between each two of the times `nodes`, of which the first
        is the present time. Warn once if a Chebyshev series is going to take minutes."""
        if isinstance(self.integrator, ChebyshevSeries) and not self._has_warned_of_time:
            width = 2 * self.integrator.bounds.radius
            if news := slowness(self.equation, self.space, width, self._available):
                self._has_warned_of_time = True
                warn(f"the solution may miss tol={self.settings.tolerance.value:g}, and {news}")
        return self.integrator.step(self.state, nodes, self.rounding(abs(nodes[-1] - nodes[0])))

    def _judged(self, wave: Measurement) -> Judgement:
        """Turn the measured residual of a `wave` into the errors of its bases.

        In modes whose energy the wave can afford, the residual counts for the whole run. Elsewhere
        it is divided by the gap in energy, unless a high-energy tail of the wave or of a pulse
        bridges that gap. The `Exposure` that is made here tells the bases which case holds.
        """
        available = min(wave.available_energy(), self._available)
        horizon = min(self.equation.horizon, self.budget.memory(available / self.equation.hbar))
        # If masses of both signs are coupled, no energy is out of reach, so the ceiling on the
        # bases follows from the wave's present energies.
        typical = wave.energy_scale if self.space.opposite_masses else available
        # At a wall or a jump, a term with a momentum feeds ever higher modes. Only a diagonalised
        # Hamiltonian follows those at no further cost.
        endless = self.equation.potential.has_momenta and self.space.coupling is not None
        endless = endless and not isinstance(self.integrator, Diagonalised)
        limited = endless or isinstance(self.integrator, ChebyshevSeries)
        ceiling = highest_mode(self.equation, self.space, typical) if limited else math.inf
        drive = self.equation.drive(self.space.potential.barrier.sign * wave.mean_energy)
        packets = wave.packets(available, self.budget.tol)
        tail = Tail.largest([wave.tail(packets, self.budget.tol), drive])
        exposure = Exposure(horizon, horizon, available, ceiling, tail=tail)
        return wave.judged(exposure)._replace(swiftness=wave.swiftness(packets))

    def _extreme_weights(self, stop: float) -> list[Tensor]:
        """Return the weights of the channels at which the residual may be largest until `stop`.

        The mean fields hold the mean of some terms, and nothing of others. So these are the weights
        furthest from their means, and those furthest from zero.
        """
        potential = self.equation.potential
        if not potential.factors:
            return [self._weights]
        weights = potential.weights(np.linspace(self.time, stop, _WEIGHT_SAMPLES).tolist())
        values = to_numpy(weights)
        rows = {tuple(abs(values - origin).argmax(0)) for origin in (potential.mean_weights, 0)}
        return [weights.gather(0, from_numpy(np.array([row]), weights.device))[0] for row in rows]

    def judged(self, trial: TrialStep) -> Judgement:
        """Measure the residual after a step, and return the errors of the bases at the weights for
        which they are largest. Also tell the budget what `max_rank` and the edge cost in the
        step."""
        capped = trial.state.is_capped(self.settings.max_rank)
        loss = math.sqrt(trial.state.lost) if capped else 0.0
        span, extremes = trial.span, self._extreme_weights(trial.stop)
        representative = self.integrator.representative(
            self.state, trial.state, trial.stop - self.time
        )
        waves = [Measurement.of(self.space, representative, weights) for weights in extremes]
        contact, flux = waves[0].at_edge()
        self.budget.forecast(loss, edge_account(contact + flux * span).total, span)
        pairs = zip(map(self._judged, waves), extremes, strict=True)
        judgement, self._weights = max(pairs, key=lambda pair: pair[0].total)
        return judgement

    def grow(self, growth: Growth) -> None:
        """Move the present state into larger bases."""
        orbitals = self.judgement.measurement.residual.orbitals
        rounding = Rounding(LOSSLESS, self.settings.max_rank)
        space, state, errors = self.space.moved(self.state, orbitals, growth.axes(), rounding)
        self.space, self.state = space, replace(state, lost=0.0)
        self.ledger.own += errors.scaled(self.ledger.share)
        kind = type(self.integrator)
        self._make_integrators()
        if type(self.rival) is kind:
            self.swap()
        self.judgement = self._judged(Measurement.of(self.space, self.state, self._weights))

    def rank_error(self, trial: TrialStep, judgement: Judgement) -> Account:
        """Return the error of the ranks in a step: what truncation has left out, or what TDVP could
        not follow if that is more.

        The residual of TDVP is the rate of the second loss, and is measured at the end of the step.
        It rises during each sweep, after the bonds have been expanded. If the expansion has
        measured it too, the mean of the two counts, and otherwise the one at the end.
        """
        swept, lost = isinstance(trial.state, TrainState), math.sqrt(trial.state.lost)
        rate = judgement.measurement.residual.beyond_ranks if swept else 0.0
        missed = rate * trial.span / self.equation.hbar
        missed = (lost + missed) / 2 if self.integrator.measures_residual else missed
        capped = trial.state.is_capped(self.settings.max_rank)
        return rank_account(max(lost, missed), capped)

    def at_edge(self, trial: TrialStep, judgement: Judgement) -> tuple[Array, Array]:
        """Return for each axis the squared norm near its open faces, and the flux through them.

        Both are read at the end of the step. For a Hermitian Hamiltonian they are means over the
        step instead, if the flow of each axis tells where the wave has been or if the step is too
        long for its end to stand for it.
        """
        span = trial.stop - self.time
        traced = self.integrator.follows_axes or abs(span) > self.longest_step() * (1 + SAME_TIME)
        return judgement.measurement.at_edge(
            span if traced and self.equation.potential.hermitian else 0.0
        )

    def accept(self, trial: TrialStep, judgement: Judgement) -> None:
        """Enter a step and its `judgement` in the ledger, and make ready for the next."""
        span, ledger, budget = trial.span, self.ledger, self.budget
        ledger.follow(trial.state)
        turns = self._energy * span / self.equation.hbar
        ledger.enter_step(trial.error, self.rank_error(trial, judgement), turns)
        ledger.enter_bases(self.judgement, judgement, span / budget.horizon, budget.is_ruined)
        ledger.enter_edge(*self.at_edge(trial, judgement), span)
        ledger.enter_inputs(self.equation, self._projection, self.error_rate, self.time, trial.stop)
        self.state, self.time = replace(trial.state, lost=0.0), trial.stop
        self.judgement, self.steps = judgement, self.steps + 1
        budget.travelled += span
        if budget.travelled < budget.horizon * (1 - SAME_TIME) and self.space.coupling:
            self._adapt()

    def _adapt(self) -> None:
        """Enlarge the bases for the next step, if their errors exceed their share of `tol`."""
        if self.judgement.total > self.budget.basis:
            # The step may have shown that `tol` is out of reach. The budget is then looser, and the
            # present bases may do.
            self.budget.check(self.time, self.error_rate)
            if (growth := growth_for(self.judgement, self.budget.basis)).curable:
                self.grow(growth)
