"""`FourierRun`: leg after leg, each on its own grid, beside a second and coarser run.

The gap between the two is carried from leg to leg. So it measures the error of all steps so far,
with whatever has cancelled, and whatever the equation has magnified.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...._accuracy import Account, largest
from ...._axes.grid import ALIASED, OUTRUNS, WAVE_TO_BLAME
from ...._functions.finite import densities
from ...._inputs.arrays import TINY, Array, to_numpy
from ...._linalg.scaled import norm
from ...._linalg.threads import threads_for, transform_product
from ...._networks.dense import DenseState
from ...._networks.state import common_exponent
from ..errors.budget import ErrorBudget
from ..errors.ledger import Ledger, step_account
from ..errors.segment import Leg, LegErrors, TooLong, judged
from ..model.equation import Equation
from ..model.settings import BANDS, DATA, GRID_STEPS, WINDOWS, Settings
from ..planning.segments import FINEST, Allowance, Outgrown, Start, Steering
from ..planning.windows import Outlook, Tails
from ..spaces.grid import Grid
from ..spaces.marginals import Outline, of_waves
from ..spaces.space import across_axes
from .loop import Moment, Route

_OVERDRAFT = 2.5
"""A leg is accepted at up to so many times its allowance, if the later ones can make that up."""

_LEAST_SHARE = 1 / 4
"""However much the earlier legs have spent, a leg gets this share of what is due to its length."""

_NOISE = 8
"""An error within so many times that of rounding cannot be cured."""

_MOST_TRIES = 12
"""Of one leg."""

_MOST_KEPT = 2**22
"""Coordinates of all the states that a leg keeps for later times."""


class FourierRun(Route):
    def __init__(self, equation: Equation, settings: Settings, time: float, start: Start) -> None:
        super().__init__(equation, settings)
        self.time, self._steering = time, Steering(equation, start, settings.tol)
        self._given, grid = start.given is not None, self._steering.grid
        self.state = grid.projected(equation.data[0])
        if equation.initial is None:
            self.state = replace(self.state, values=self.state.values * 0)
        self._error = replace(self.state, values=self.state.values * 0)
        """That of the steps so far, on the grid of the check."""
        absorbs = not equation.potential.hermitian
        self.ledger = Ledger(settings, self.state, bool(equation.sources), absorbs)
        self.budget = ErrorBudget(settings, self.ledger, equation.horizon or 1.0)
        losses = [m.loss(axis) for m, axis in zip(start.data.axes, grid.axes, strict=True)]
        self._projection = across_axes([0.0] * settings.first + losses, OUTRUNS, local=True)
        # The outline is a mean, in which each function counts only for its share.
        self._projection = self._projection.scaled(math.sqrt(len(equation.data)))
        self._furthest = self._moment(time, self.state, grid)
        self._wave, self.drain = self._outline(), Account()
        if not self.state.is_zero():
            self.ledger.own, self.ledger.inherited = self._projection, equation.inherited

    def _outline(self) -> Outline:
        if self.state.is_zero():
            return self._steering.start.data
        grid, wave = self._steering.grid, self.state.values[None]
        wave = wave / norm(wave)
        return Outline(to_numpy(densities(wave, 1)), of_waves(grid.axes, wave, grid.fft(wave)))

    def _moment(self, time: float, state: DenseState, grid: Grid) -> Moment:
        values = state.values if self.settings.levels else state.values[0]
        values = values.clone() if values.is_inference() else values
        return Moment(time, DenseState(state.exponent, 0.0, values), grid.bases)

    @property
    def furthest(self) -> Moment:
        return self._furthest

    def pace(self) -> float:
        if self.settings.dt is not None:
            return 1 / self.settings.dt
        tails = Tails(self.settings.tol, self.settings.tol)
        return self._steering.outlook(self._wave, tails, *self.equation.span).frequency

    def advance(self, goals: list[float]) -> Iterator[float]:
        # What a source has yet to add does not excuse the errors of an earlier state.
        most = 1 if self.equation.sources else max(_MOST_KEPT // self._steering.grid.size, 1)
        times, dt = np.array(goals[:most]), self.settings.dt
        while not self.passed and (before := self.time) != goals[0]:
            with threads_for(transform_product(self._steering.grid.size)):
                self.check()
                try:
                    if dt is None or not self._given:
                        self._chosen_leg(times)
                    else:
                        self._given_leg(times, dt)
                except TooLong as error:
                    self._steering.shorten(error.leg)
            if self.time != before:
                yield abs(self.time - before)

    def _given_leg(self, goals: Array, dt: float) -> None:
        leg, tol = self._steering.given_leg(self.time, goals, dt), self.settings.tol
        outlook = self._steering.outlook(self._wave, Tails(tol, tol), self.time, leg.stop)
        errors = self._taken(leg, outlook)
        self._check_records(leg, errors)
        self._accept(leg, errors, outlook)

    def _allowances(self, span: float, so_far: float) -> tuple[Allowance, Allowance]:
        """Return what a leg should cost and what it may, after steps with the error `so_far`."""
        budget, ledger, tol = self.budget, self.ledger, self.budget.tol
        part = span / max(budget.horizon - budget.travelled, span)
        least = _LEAST_SHARE * span / budget.horizon
        own, edge = (a.total / max(ledger.share, TINY) for a in (ledger.own, ledger.edge()))
        # The edge has no share of its own. While `tol` can be met, it may have half of the steps'.
        room = tol if budget.is_lost else (1 - DATA) * tol - own - edge
        steps = np.clip(room, GRID_STEPS * tol / 2, GRID_STEPS * tol)
        wholes = np.array([steps**2, WINDOWS * tol])
        unspent = wholes - [so_far**2, own]
        should = np.maximum(part * unspent, wholes * [least**2, least])
        may = np.maximum(
            should, np.minimum(should * [_OVERDRAFT**2, _OVERDRAFT], (should + unspent) / 2)
        )
        standing = max(BANDS * tol, _NOISE * FINEST)
        first, second = (Allowance(math.sqrt(a), float(b), standing) for a, b in (should, may))
        return first, second

    def _chosen_leg(self, goals: Array) -> None:
        steering, wave = self._steering, self._wave
        zero = self.state.is_zero()
        so_far = 0.0 if zero else math.exp(self._error.log_norm() - self.state.log_norm())
        for _ in range(_MOST_TRIES):
            stop = steering.stop(wave, self.time, goals)
            should, may = self._allowances(abs(stop - self.time), so_far)
            outlook = steering.outlook(wave, should.tails(), self.time, stop)
            leg = steering.chosen_leg(outlook, should, self.time, stop, goals)
            errors = self._taken(leg, outlook)
            noise = _NOISE * errors.rounding + FINEST
            added = self._added(leg, errors, so_far + noise, should)
            # No step cures what a given grid has cost, which shows in the gap too.
            limited = self._given or steering.is_capped
            spoilt = limited * _NOISE * (errors.band + errors.dressing + errors.aliasing)
            excess = added / max(should.steps, spoilt)
            held = errors.band + errors.dressing <= may.standing
            held = held and errors.lasting(leg.inner) <= may.lasting + noise
            short = added <= max(may.steps, spoilt) and errors.recoil <= may.lasting
            self._check_records(leg, errors)
            if (held or limited) and (short or steering.is_at_least_step or self.settings.dt):
                break
            steering.failed(leg, errors, should, excess)
        else:
            if not self._given and self.settings.nonlinearity is None:
                raise Outgrown
        steering.passed(leg, errors, should, excess)
        self._accept(leg, errors, outlook)

    def _added(self, leg: Leg, errors: LegErrors, before: float, should: Allowance) -> float:
        """Return the root of what a leg has added to the square of the error `before` it."""
        return math.sqrt(max(errors.steps * errors.steps - before**2, 0))

    def _check_records(self, leg: Leg, errors: LegErrors) -> None:
        edge = float(np.linalg.norm(errors.faces * leg.edges * ~leg.inner))
        if len(leg.records) and self.spoils_records(edge):
            raise TooLong(leg)

    def _start(self, leg: Leg) -> tuple[DenseState, Tensor]:
        """Return the wave on the grid of a leg, and its error on that of the check."""
        steering, exponent = self._steering, common_exponent([self.state, *leg.fine.pushes])
        wave = steering.grid.carried(self.state.values.to(leg.dtype), leg.fine)
        error = steering.check.carried(self._error.values.to(leg.dtype), leg.check)
        if not self.state.is_zero():
            wave = wave * 2.0 ** (self.state.exponent - exponent)
            error = error * 2.0 ** (self._error.exponent - exponent)
        return DenseState(exponent, 0.0, wave), error

    def _taken(self, leg: Leg, outlook: Outlook, probe: Tensor | None = None) -> LegErrors:
        cut = [m.loss(axis) for m, axis in zip(self._wave.axes, leg.fine.axes, strict=True)]
        watch = self._steering.watch(self._wave)
        # On small grids, torch's books for autograd take a sixth of the time, even under no_grad.
        with torch.inference_mode():
            start = self._start(leg)
            return judged(leg, *start, math.hypot(*cut), outlook, watch, probe)

    def _accounts(self, leg: Leg, errors: LegErrors) -> tuple[Account, Account]:
        """Return the errors of a leg that add to those of the others, and those that do not."""
        axis, cause = self.settings.first + errors.axis, ALIASED
        rough = errors.aliasing + errors.dressing
        if errors.band > WAVE_TO_BLAME * rough and self.equation.potential.is_smooth:
            cause = OUTRUNS
        steps = step_account(errors.steps, self.settings.dt is not None)
        if self._given and rough > errors.steps / 4:
            # The check is on a shifted grid, so the gap shows aliasing too.
            steps = Account.of(errors.steps, cause, axis)
        # On a given grid, what has passed beyond the band does not show in the check.
        band = Account.of(errors.band * (2 if self._given else 1), OUTRUNS, axis)
        cut = Account.of(errors.cut + float(np.linalg.norm(errors.faces * ~leg.edges)))
        lasting = Account.of(errors.aliasing, cause, axis)
        lasting += Account.of(errors.rounding, local=False)
        lasting += step_account(errors.recoil, self.settings.dt is not None)
        return lasting + cut, steps + band + Account.of(errors.dressing, cause, axis)

    def _accept(self, leg: Leg, errors: LegErrors, outlook: Outlook) -> None:
        """Enter a leg in the ledger, and make ready for the next."""
        ledger, (*passed, last) = self.ledger, errors.states
        pairs = zip(leg.records.tolist(), passed, strict=True)
        moments = [self._moment(time, state, leg.fine) for time, state in pairs][::-1]
        self.state, self._error = last.holding(last.values), replace(last, values=errors.error)
        ledger.follow(self.state)
        energy = outlook.available + abs(outlook.mean)
        self.drain = self.equation.potential_errors(energy)
        lasting, standing = (
            a.scaled(errors.decay * ledger.share) for a in self._accounts(leg, errors)
        )
        ledger.own, ledger.basis = ledger.own + lasting, largest([ledger.basis, standing])
        ledger.enter_step(0.0, Account(), energy * leg.span / self.settings.hbar)
        at_edge = errors.decay**2 * leg.edges * np.array([errors.contact, errors.faces**2 / 2])
        contact, flux = np.pad(at_edge, ((0, 0), (self.settings.first, 0)))
        ledger.enter_edge(contact, flux, 1.0)
        ledger.enter_inputs(self.equation, self._projection, self.drain, self.time, leg.stop)
        self.time, self.budget.travelled = leg.stop, self.budget.travelled + leg.span
        # In one statement, so that an interrupt finds a wave with its own time and grid.
        self.passed, self._furthest = moments, self._moment(leg.stop, self.state, leg.fine)
        self._steering.moved(leg)
        self._wave = self._outline()
