"""`NonlinearRun`: the route on Fourier grids for a condensate, which measures how its errors grow.

As in `on_grids.py`, time is cut into *segments*, each with its own grid and *band* of wave numbers.
A second, coarser run, the *check*, goes beside the one that is kept. The gap between the two
already holds what the equation has made of the errors of the steps.

All other errors are magnified as much as a *probe* is: a small random change of the wave, which is
carried along with the check. If the errors pass `tol`, `propagation.py` starts the run again more
finely. The run also watches the peak of the density, and warns once it heads for a collapse.
"""

import math
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from ...._accuracy import TIME, Account
from ...._axes.grid import ALIASED, OUTRUNS
from ...._inputs.arrays import TINY, from_numpy
from ...._linalg.scaled import norm, squares
from ...._operators.nonlinearity import COLLAPSE, TOO_FINE
from ..errors.samples import gaps, passage
from ..errors.segment import Segment, SegmentErrors, TooLong
from ..model.equation import Equation
from ..model.settings import BANDS, GRID_STEPS, WINDOWS, Settings
from ..planning.segments import Allowance, Start
from ..spaces.grid import Grid
from ..spaces.marginals import Outline
from ..spaces.nonlinear_grid import density_unit
from .on_grids import PlannedSegment, RunOnGrids

_UNSTABLE = "the nonlinearity magnifies small errors; use a shorter time"

_PROBE_BAND_DIVISOR = 4
"""The random field of a probe has harmonics up to the number of grid points divided by this."""

_FOCUSED = 1.5
"""A collapse is predicted only once the peak of the density has risen by this factor."""

_NO_CURE = 0.7
"""If more than twice the steps leave this share of an error, the steps are not its cause."""

_MOST_GROWTH = 12
"""The largest factor by which the probe may grow in one segment. Beyond it, the growth of earlier
errors would be mistaken for an error of the steps."""

_OVERRUN = 3e-3
"""A wave with this norm at the ends of its band has changed too much for one grid and one
segment."""

_NEGLIGIBLE_SHARE = 0.1
"""An error that is this share of another is negligible beside it."""

_RUINED = 0.3
"""With this error the wave is lost, and the rest of the run is not refined."""

_LAST_STEPS = 20
"""Once the wave is lost, the steps are so long that this number of them would span the whole
run."""


def _random_probe(grid: Grid, wave: Tensor) -> Tensor:
    """Return the `wave` times a random field, less the part that would only change its norm."""
    rng, factors = np.random.default_rng(0), []
    for axis in grid.axes:
        size = axis.size // (2 if axis.mirrored else 1)
        counts = abs(np.fft.fftfreq(size, 1 / size))
        amplitudes = rng.standard_normal((size, 2)) @ [1, 1j] / np.sqrt(1 + counts)
        values = np.fft.ifft(amplitudes * (counts <= size / _PROBE_BAND_DIVISOR))
        factors.append(from_numpy(np.append(values, values[::-1])[: axis.size], axis.device))
    unit = wave / norm(wave).clamp(min=TINY)
    probe = unit * reduce(lambda a, b: a[..., None] * b, factors)
    probe = probe - torch.vdot(unit.flatten(), probe.flatten()) * unit
    return probe / norm(probe).clamp(min=TINY)


class NonlinearRun(RunOnGrids):
    def __init__(self, equation: Equation, settings: Settings, time: float, start: Start) -> None:
        super().__init__(equation, settings, time, start)
        self._probe = _random_probe(self._planner.check, self.state.values)
        """The probe, with norm 1, on the grid of the check."""
        self._growth = 1.0
        """The factor by which the probe has grown since the ledger's errors were last magnified."""
        self._tried = math.nan, 0, 0.0
        """For the last try of a segment: its start, its number of steps, and their error in unit
        time."""
        self._least_peak, self._cause = self._wave.peak, TOO_FINE
        self.ledger.own = self._named(self.ledger.own)

    def needs_finer_start(self) -> bool:
        """Whether the errors have passed the tolerance, and a finer run would cure that."""
        tol, ledger = self.settings.tolerance.value, self.ledger
        fixed = self.settings.dt is not None or self._given or self._planner.is_capped
        spare = tol - ledger.edge().total - ledger.inherited.unchosen().total
        return not (fixed or ledger.has_warned) and ledger.numerical() > spare > tol / 4

    def _outline(self) -> Outline:
        unit = density_unit(self._planner.grid.axes, self.state.exponent)
        peak = unit * float(squares(self.state.values).max())
        assert self.equation.problem.nonlinearity is not None
        pull, push = self.equation.problem.nonlinearity.extremes(peak) if peak else (0.0, 0.0)
        return super()._outline()._replace(peak=peak, attraction=pull, repulsion=push)

    def _allowances(self, span: float, so_far: float) -> tuple[Allowance, Allowance]:
        """Return the errors that a segment aims at, and the largest with which it is accepted.

        A segment gets at least what is due to its length, as no care can undo a magnified error.
        What the check's grid cannot hold stirs up errors as the check's steps do, so the allowance
        for the ends of the bands is lowered towards that of the steps.
        """
        part, tol = span / self.budget.horizon, self.budget.tol
        if self.ledger.has_warned:
            tol = max(tol, self.settings.tolerance.value, self.ledger.numerical())
        least = Allowance(
            max(GRID_STEPS * tol * part, _NEGLIGIBLE_SHARE * so_far),
            WINDOWS * tol * part,
            BANDS * tol,
        )
        should, may = (Allowance(*map(max, a, least)) for a in super()._allowances(span, so_far))
        standing = min(should.standing, max(should.steps, _NEGLIGIBLE_SHARE * should.standing))
        return should._replace(standing=standing), may._replace(standing=standing)

    def _fixed_step(self) -> float | None:
        if not (self.ledger.has_warned and self.ledger.numerical() > _RUINED):
            return super()._fixed_step()
        # Only split steps are stable at any length. With momenta the steps are those of Lawson's
        # Runge-Kutta method.
        least = 0 if self.equation.potential.has_momenta else self.budget.horizon / _LAST_STEPS
        return self.settings.dt or max(self._planner.coarse_step / 2, least)

    def _probe_for(self, segment: Segment) -> Tensor:
        return self._planner.check.carried(self._probe, segment.check)

    def _taken(self, plan: PlannedSegment) -> SegmentErrors:
        """Take a segment with the probe, and raise `TooLong` if the wave has overrun its band or
        the probe has grown too much."""
        segment = plan.segment
        errors = super()._taken(plan)
        assert errors.probe is not None
        held = max(_OVERRUN, self.settings.tol, self.ledger.numerical())
        changed = errors.band > held and self._planner.start.smooth and not self._planner.is_capped
        changed |= not float(norm(errors.probe)) < _MOST_GROWTH
        if (
            changed
            and segment.coarse.steps > 2
            and self.ledger.numerical() <= _RUINED
            and not self._given
        ):
            raise TooLong
        return errors

    def _added(
        self, segment: Segment, errors: SegmentErrors, before: float, should: Allowance
    ) -> float:
        """Return the error of the steps of this segment alone.

        Shorter steps cannot cure the growth of an earlier error. So if that growth could explain a
        failure, the check is taken again from a start that has no error.
        """
        added = super()._added(segment, errors, before, should) * (self.settings.dt is None)
        if added <= should.steps or before * _MOST_GROWTH < added:
            return self._curable(segment, added)
        start, last = self._start(segment)[0], segment.coarse.steps
        first = segment.fine.carried(start.values, segment.check)
        check = passage(
            segment.check, first, start.exponent, segment.coarse.nodes, {last}, []
        ).waves[last]
        gap = gaps(segment.fine, segment.check, errors.states[-1].values, check)[0]
        return self._curable(
            segment, min(added, float(norm(gap) / norm(start.values)) / segment.gain)
        )

    def _curable(self, segment: Segment, added: float) -> float:
        """Return the error `added` by the steps; or 0 if it is below `tol` and the last try of this
        segment had about the same error with far fewer steps."""
        (time, steps, error), self._tried = (
            self._tried,
            (self.time, segment.kept.steps, added / segment.span),
        )
        stuck = (
            time == self.time
            and segment.kept.steps > 2 * steps
            and added / segment.span > _NO_CURE * error
        )
        return 0.0 if stuck and added < self.settings.tolerance.value else added

    def _named(self, account: Account) -> Account:
        """Return an `account` whose causes are those of a nonlinear run: an instability, a
        collapse, or detail finer than a grid can hold. They are named here because no other route
        could take over. On a grid that the user gave, the causes stay as they are."""
        if self._given:
            return account
        causes = {OUTRUNS: self._cause, ALIASED: self._cause}
        steps = self._cause if self._planner.is_capped else _UNSTABLE
        return Account(
            e._replace(cause=steps, axis=None)
            if e.axis == TIME and self.settings.dt is None
            else e._replace(cause=causes.get(e.cause, e.cause))
            for e in account.entries
        )

    def _accounts(self, segment: Segment, errors: SegmentErrors) -> tuple[Account, Account]:
        lasting, standing = super()._accounts(segment, errors)
        return self._named(lasting), self._named(standing)

    def accept(self, plan: PlannedSegment, trial: SegmentErrors | None) -> None:
        assert trial is not None and trial.probe is not None
        segment = plan.segment
        size = float(norm(probe := trial.probe.nan_to_num(1, 1, 1)))
        self._probe, self._growth = probe / max(size, TINY), self._growth * size
        if self._growth > 1:
            # Errors of the order of 1 grow no further.
            most = 1 / min(max(self.ledger.numerical(), TINY), 1.0)
            self.ledger.magnify(min(self._growth, most), _UNSTABLE)
            self._growth = 1.0
        before = self._wave.peak
        super().accept(plan, trial)
        if self._cause != COLLAPSE and self._will_collapse(before, segment.span):
            self._cause = COLLAPSE
            self._planner.most_points = min(self._planner.most_points, segment.fine.size)
            self.ledger.check(self.time, Account.of(1.0, COLLAPSE), returned=False, last=False)

    def _will_collapse(self, before: float, span: float) -> bool:
        """Whether the peak of the density heads for infinity within the run, and the attraction
        beats the kinetic energy.

        The peak had the value `before` a time `span` ago. Its inverse falls ever faster, so
        extrapolating that in a straight line predicts the collapse too late, if anything.
        """
        peak, grid, budget = self._wave.peak, self._planner.grid, self.budget
        self._least_peak = min(self._least_peak, peak)
        soon = before * span < (peak - before) * (budget.horizon - budget.travelled)
        if not (soon and peak > _FOCUSED * self._least_peak):
            return False
        pairs = zip(grid.stiffnesses, self._wave.axes, strict=True)
        kinetic = sum(kappa * m.number.deviation(m.number.places) ** 2 for kappa, m in pairs)
        density = density_unit(grid.axes, self.state.exponent) * squares(self.state.values)
        assert self.equation.problem.nonlinearity is not None
        return self.equation.problem.nonlinearity.beats(kinetic, density, len(grid.axes))
