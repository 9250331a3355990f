"""`RunOnGrids`: the route that holds the wave on Fourier grids, one segment of time after another.

This route serves a smooth potential on one to three axes, above all if the wave travels. A run has
about ten *segments*, and each is one step of the loop in `loop.py`. A segment has its own grid, on
the part of the box (its *window*) and the *band* of wave numbers that the wave can reach in it. Its
time steps are Blanes and Moan's splitting of order 4, or Strang's, with phases that are computed
once for the segment (`spaces/grid.py`).

Beside the run that is kept goes a second one, the *check*, with 2/3 of the steps and a narrower
band. The *gap* between the two is carried from segment to segment. So it measures the error of all
steps so far, with whatever has cancelled, and whatever the equation has magnified.

`SegmentPlanner` proposes each segment, and `errors/segment.py` takes it and measures its errors.
This file shares out `tol`, and decides whether to accept the segment or to repeat it with whatever
was at fault enlarged. *Lasting* errors add up over the segments; of the *standing* ones, such as
the norm at the ends of a band, only the largest counts.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._accuracy import Account, largest
from ...._axes.grid import ALIASED, OUTRUNS, WAVE_TO_BLAME
from ...._functions.finite import densities
from ...._inputs.arrays import TINY, to_numpy
from ...._linalg.scaled import norm
from ...._linalg.threads import transform_product
from ...._networks.dense import DenseState
from ...._networks.state import common_exponent
from ..errors.budget import ErrorBudget
from ..errors.energies import Energies, EnergyMeter
from ..errors.ledger import Ledger, step_account
from ..errors.segment import Segment, SegmentErrors, TooLong, judged
from ..model.equation import Equation
from ..model.settings import BANDS, DATA, GRID_STEPS, WINDOWS, Settings
from ..planning.segments import FINEST, Allowance, Outgrown, SegmentPlanner, Start
from ..planning.windows import Tails
from ..spaces.grid import Grid
from ..spaces.marginals import Outline, of_waves
from ..spaces.space import across_axes
from .loop import Moment, Route

_OVERDRAFT = 2.5
"""A segment is accepted with errors of up to this multiple of its allowance, if the later segments
can make that up."""

_LEAST_SHARE = 1 / 4
"""However much the earlier segments have spent, a segment gets this share of what is due to its
length."""

_INCURABLE_FACTOR = 8
"""An error within this factor of one that shorter steps cannot cure is put down to that one. Such
errors are floating-point rounding, and those of a grid that cannot be enlarged."""

_MOST_TRIES = 12
"""The most tries of one segment. The run then starts again in bases if it can, and otherwise
accepts the segment with its errors."""

_MOST_KEPT = 2**22
"""The most coordinates, in all, of the states that a segment keeps for the output times in it."""


class PlannedSegment(NamedTuple):
    """A segment that is about to be tried."""

    segment: Segment
    energies: Energies
    """The energies of the wave at the start of the segment, as measured on the segment's grid."""
    allowances: tuple[Allowance, Allowance] | None
    """The errors that the segment aims at, and the largest with which it is accepted; or None if
    its steps and its grid are fixed."""
    so_far: float = 0.0
    """The relative error of all earlier steps."""


class RunOnGrids(Route[PlannedSegment, SegmentErrors | None]):
    """The route on Fourier grids. A trial is None if its segment has turned out too long."""

    def __init__(self, equation: Equation, settings: Settings, time: float, start: Start) -> None:
        super().__init__(equation, settings)
        self._first = equation.potential.continuous[0]
        """The index of the first axis of the grid, which comes after any levels."""
        self.time, self._planner = time, SegmentPlanner(equation, start, settings.tol)
        self._given, grid = start.given is not None, self._planner.grid
        self.state = grid.projected(equation.data[0])
        if equation.initial is None:
            self.state = replace(self.state, values=self.state.values * 0)
        self._error = replace(self.state, values=self.state.values * 0)
        """The error of all steps so far, as a wave on the grid of the check."""
        absorbs = not equation.potential.hermitian
        self.ledger = Ledger(settings, self.state, bool(equation.sources), absorbs)
        self.budget = ErrorBudget(settings, self.ledger, equation.horizon or 1.0)
        losses = [m.loss(axis) for m, axis in zip(start.data.axes, grid.axes, strict=True)]
        self._projection = across_axes([0.0] * self._first + losses, OUTRUNS, local=True)
        # The marginals are a mean over the initial data and the sources, in which each function
        # counts only for its share.
        self._projection = self._projection.scaled(math.sqrt(len(equation.data)))
        self._meter, self._tries = EnergyMeter(equation), 0
        self._furthest = self._moment(time, self.state, grid)
        self._wave, self.error_rate = self._outline(), Account()
        if not self.state.is_zero():
            self.ledger.own, self.ledger.inherited = self._projection, equation.inherited

    def _outline(self) -> Outline:
        """Return the marginals of the present wave in position and wave number; or, while the wave
        is zero, those of the initial data and the sources."""
        if self.state.is_zero():
            return self._planner.start.data
        grid, wave = self._planner.grid, self.state.values[None]
        wave = wave / norm(wave)
        return Outline(to_numpy(densities(wave, 1)), of_waves(grid.axes, wave, grid.fft(wave)))

    def _moment(self, time: float, state: DenseState, grid: Grid) -> Moment:
        values = state.values if self._first else state.values[0]
        values = values.clone() if values.is_inference() else values
        return Moment(time, DenseState(state.exponent, 0.0, values), grid.bases)

    @property
    def furthest(self) -> Moment:
        return self._furthest

    def pace(self) -> float:
        if self.settings.dt is not None:
            return 1 / self.settings.dt
        tails = Tails(self.settings.tol, self.settings.tol)
        return self._planner.forecast(self._wave, tails, *self.equation.span).frequency

    def largest_product(self) -> float:
        return transform_product(self._planner.grid.size)

    def _fixed_step(self) -> float | None:
        """Return the length of the steps if neither they nor the grid are to be chosen."""
        return self.settings.dt if self._given else None

    def plan(self, goals: list[float]) -> PlannedSegment:
        self.check()
        planner, wave, allowances, so_far = self._planner, self._wave, None, 0.0
        # What a source has yet to add does not excuse the errors of an earlier state.
        most = 1 if self.equation.sources else max(_MOST_KEPT // planner.grid.size, 1)
        times = np.array(goals[:most])
        if (dt := self._fixed_step()) is not None:
            segment = planner.given_segment(self.time, times, dt)
        else:
            if not self.state.is_zero():
                so_far = math.exp(self._error.log_norm() - self.state.log_norm())
            stop = planner.stop(wave, self.time, times)
            allowances = should, _ = self._allowances(abs(stop - self.time), so_far)
            segment = planner.chosen_segment(wave, should, self.time, stop, times)
        return PlannedSegment(
            segment,
            self._meter.on_grid(wave, segment.fine, self.time, segment.stop),
            allowances,
            so_far,
        )

    def attempt(self, plan: PlannedSegment) -> SegmentErrors | None:
        try:
            errors = self._taken(plan)
        except TooLong:
            return None
        edge = float(np.linalg.norm(errors.faces * plan.segment.edges * ~plan.segment.inner))
        return None if len(plan.segment.records) and self.spoils_records(edge) else errors

    def _allowances(self, span: float, so_far: float) -> tuple[Allowance, Allowance]:
        """Return the errors that a segment of length `span` aims at, and the largest with which it
        is accepted. `so_far` is the error of all earlier steps.

        The segment gets its part, by length, of what is unspent. The errors of the steps are shared
        out in squares, and the lasting errors of the grids linearly.
        """
        budget, ledger, tol = self.budget, self.ledger, self.budget.tol
        part = span / max(budget.horizon - budget.travelled, span)
        least = _LEAST_SHARE * span / budget.horizon
        own, edge = (a.total / max(ledger.share, TINY) for a in (ledger.own, ledger.edge()))
        # The error at the open faces has no share of its own. While `tol` can be met, it may take
        # up to half of the share of the steps.
        room = tol if budget.is_lost else (1 - DATA) * tol - own - edge
        steps = np.clip(room, GRID_STEPS * tol / 2, GRID_STEPS * tol)
        wholes = np.array([steps**2, WINDOWS * tol])
        unspent = wholes - [so_far**2, own]
        should = np.maximum(part * unspent, wholes * [least**2, least])
        may = np.maximum(
            should, np.minimum(should * [_OVERDRAFT**2, _OVERDRAFT], (should + unspent) / 2)
        )
        standing = max(BANDS * tol, _INCURABLE_FACTOR * FINEST)
        first, second = (Allowance(math.sqrt(a), float(b), standing) for a, b in (should, may))
        return first, second

    def review(self, plan: PlannedSegment, trial: SegmentErrors | None) -> bool:
        segment, planner, errors = plan.segment, self._planner, trial
        if errors is None:
            self._tries = 0
            planner.shorten(segment)
            return False
        if plan.allowances is None:
            return True
        (should, may), noise = plan.allowances, _INCURABLE_FACTOR * errors.rounding + FINEST
        added = self._added(segment, errors, plan.so_far + noise, should)
        # Shorter steps cannot cure the errors of a grid that is given or at its largest, which show
        # in the gap too.
        limited = self._given or planner.is_capped
        spoilt = limited * _INCURABLE_FACTOR * (errors.band + errors.virtual + errors.aliasing)
        excess = added / max(should.steps, spoilt)
        held = errors.band + errors.virtual <= may.standing
        held = held and errors.lasting(segment.inner) <= may.lasting + noise
        short = added <= max(may.steps, spoilt) and errors.recoil <= may.lasting
        if not ((held or limited) and (short or planner.is_at_least_step or self.settings.dt)):
            self._tries += 1
            if self._tries < _MOST_TRIES:
                planner.failed(segment, errors, should, excess)
                return False
            if planner.start.most_work is not None:
                raise Outgrown
        self._tries = 0
        planner.passed(segment, errors, should, excess)
        return True

    def _added(
        self, segment: Segment, errors: SegmentErrors, before: float, should: Allowance
    ) -> float:
        """Return the error of the steps of this segment alone: the root of what it has added to the
        square of the error `before` it."""
        return math.sqrt(max(errors.steps * errors.steps - before**2, 0))

    def _start(self, segment: Segment) -> tuple[DenseState, Tensor]:
        """Return the wave on the grid of a segment, and its error on that of the check."""
        planner, exponent = self._planner, common_exponent([self.state, *segment.fine.pushes])
        wave = planner.grid.carried(self.state.values.to(segment.dtype), segment.fine)
        error = planner.check.carried(self._error.values.to(segment.dtype), segment.check)
        if not self.state.is_zero():
            wave = wave * 2.0 ** (self.state.exponent - exponent)
            error = error * 2.0 ** (self._error.exponent - exponent)
        return DenseState(exponent, 0.0, wave), error

    def _probe_for(self, segment: Segment) -> Tensor | None:
        """Return a small change of the wave, on the grid of the check, whose growth is to be
        measured. A linear equation needs none."""
        return None

    def _taken(self, plan: PlannedSegment) -> SegmentErrors:
        """Take a planned segment and its check, and return their errors."""
        segment = plan.segment
        cut = [m.loss(axis) for m, axis in zip(self._wave.axes, segment.fine.axes, strict=True)]
        watch = float(self._meter.crossing_times(self._wave, segment.coarse.nodes).min())
        probe = self._probe_for(segment)
        # On small grids, torch's bookkeeping for autograd takes a sixth of the time, even under
        # no_grad.
        with torch.inference_mode():
            start = self._start(segment)
            return judged(segment, *start, math.hypot(*cut), plan.energies, watch, probe)

    def _accounts(self, segment: Segment, errors: SegmentErrors) -> tuple[Account, Account]:
        """Return the lasting errors of a segment and its standing errors, each with its cause. The
        error of the steps is among the second, since the gap holds that of all earlier segments."""
        axis, cause = self._first + errors.axis, ALIASED
        rough = errors.aliasing + errors.virtual
        if errors.band > WAVE_TO_BLAME * rough and self.equation.potential.is_smooth:
            cause = OUTRUNS
        steps = step_account(errors.steps, self.settings.dt is not None)
        if self._given and rough > errors.steps / 4:
            # The check is on a shifted grid, so the gap shows aliasing too.
            steps = Account.of(errors.steps, cause, axis)
        # On a given grid, what has passed beyond the band does not show in the check.
        band = Account.of(errors.band * (2 if self._given else 1), OUTRUNS, axis)
        cut = Account.of(errors.cut + float(np.linalg.norm(errors.faces * ~segment.edges)))
        lasting = Account.of(errors.aliasing, cause, axis)
        lasting += Account.of(errors.rounding, local=False)
        lasting += step_account(errors.recoil, self.settings.dt is not None)
        return lasting + cut, steps + band + Account.of(errors.virtual, cause, axis)

    def accept(self, plan: PlannedSegment, trial: SegmentErrors | None) -> None:
        assert trial is not None
        segment, errors = plan.segment, trial
        ledger, (*passed, last) = self.ledger, errors.states
        pairs = zip(segment.records.tolist(), passed, strict=True)
        moments = [self._moment(time, state, segment.fine) for time, state in pairs][::-1]
        self.state, self._error = last.holding(last.values), replace(last, values=errors.error)
        ledger.follow(self.state)
        # The wave may have gained energy on its way, so both ends of the segment count.
        self._planner.moved(segment)
        waves = self._wave, self._outline()
        energy = max(self._meter.typical(w, segment.fine, self.time, segment.stop) for w in waves)
        self.error_rate = self.equation.potential_errors(energy)
        lasting, standing = (
            a.scaled(errors.decay * ledger.share) for a in self._accounts(segment, errors)
        )
        ledger.own, ledger.basis = ledger.own + lasting, largest([ledger.basis, standing])
        ledger.enter_step(0.0, Account(), energy * segment.span / self.equation.hbar)
        at_edge = errors.decay**2 * segment.edges * np.array([errors.contact, errors.faces**2 / 2])
        contact, flux = np.pad(at_edge, ((0, 0), (self._first, 0)))
        ledger.enter_edge(contact, flux, 1.0)
        ledger.enter_inputs(
            self.equation, self._projection, self.error_rate, self.time, segment.stop
        )
        self.time, self.budget.travelled = segment.stop, self.budget.travelled + segment.span
        # In one statement, so that an interrupt finds a wave with its own time and grid.
        self.passed, self._furthest = moments, self._moment(segment.stop, self.state, segment.fine)
        self._wave = waves[1]
