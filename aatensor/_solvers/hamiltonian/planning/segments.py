"""`Steering`: the length, the steps and the grids of the next leg, and what a failure changes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ...._axes.fourier import FourierAxis
from ...._axes.grid import SHIFT
from ...._domains.intervals import Interval
from ...._inputs.arrays import COMPLEX, EPSILON, TINY, Array
from ...._linalg.products import has_single_precision
from ...._networks.operators import SINGLE
from ..errors.samples import ROUNDING, Schedule, halved, step_counts
from ..errors.segment import Leg, LegErrors
from ..model.equation import Equation
from ..spaces.grid import Grid
from ..spaces.marginals import Outline
from ..spaces.nonlinear_grid import NonlinearGrid
from .windows import Outlook, Planner, Tails, Window, planned_band, widened

CALLS = 2000
"""The calls of a step cost as much as so many points."""

FINEST = 2e-14
"""Below this, the tails of a wave are rounding errors."""

_SET_UP = 25_000
"""The calls that set up a leg and judge it cost as much as so many points for one step."""

_LEGS = 10
"""A run has about so many. More would have smaller windows, and more set-up."""

_LEAST_STEPS = 3
"""In a leg. Fewer would not repay its phases."""

_FIRST_STEPS = 12
"""The most steps of a first leg, whose step is a guess. Each leg may have four times as many."""

_MOST_STEPS = 500
"""In any leg, which bounds the cost of one that fails."""

_MOST_IN_ALL = 2e5
"""No step is shorter than the horizon over this. Its error is then counted."""

_MOST_POINTS = 2**23
"""On a grid of our choice: 128 MB for each of a few dozen arrays."""

_MOST_IF_ROUGH = {1: 2**11, 2: 2**16, 3: 2**18}
"""Likewise at a jump, by the number of axes. More would gain little, and need far more steps."""

_RATIO = 1.5
"""The run that is kept has so many times the steps of its check."""

_MOST_RATIO = 2.2
"""Records may force more steps on it. Beyond this ratio, the check need not obey the order."""

_FIRST_TURNS = 12
"""A first step lasts so many radians of the wave's motion, times the root of `tol` by the order."""

_WATCH = 3
"""In a step the spread of kinetic energies turns through at most so many radians. The wave then
moves by about its width, and cannot cross a barrier or an edge unseen."""

_AIM = 0.7
"""The next step aims at this share of what a leg should cost."""

_CHANGE = 0.2, 1.5
"""The range of the factor by which the step differs from that of the last try."""

_WARY = 0.9
"""The leg after one that has failed stays within this share of the step that did."""

_AT_A_RECOIL = 0.45
"""A step that cannot follow the recoil between levels falls to this share. The gap of the two runs
does not say how far it is off."""

_TAIL = 0.2
"""The share of an error that may lie beyond each side of a window."""

_WIDER = 0.125
"""A band that is at fault grows by this share at that side, and a window by twice as much."""

_DIGITS = 0.7, 3
"""A band grows by that share for each digit that it lacks, within this range."""

_SINGLE_SHARE = 0.4
"""Single precision, which is twice as fast, may cost this share of what adds up in a leg."""


class Outgrown(Exception):
    """The grids that the run needs cost more than it was given."""


class Start(NamedTuple):
    """What a run needs to know before its first leg."""

    planner: Planner
    data: Outline
    """Of the initial data and the sources together."""
    given: Sequence[FourierAxis] | None
    """The axes, if the user has chosen them."""
    most_work: float = math.inf
    """Steps times points, after which another route would have been quicker."""
    smooth: bool = True
    """Whether the data and the potential are. If not, steps converge only in first order."""


class Allowance(NamedTuple):
    """What a leg should cost in error."""

    steps: float
    """The root of what it may add to the square of the error of all steps."""
    lasting: float
    standing: float

    def tails(self) -> Tails:
        number = min(_TAIL * self.standing, 2 * self.lasting)
        return Tails(max(_TAIL * self.lasting, FINEST), max(number, FINEST))


class Steering:
    def __init__(self, equation: Equation, start: Start, tol: float) -> None:
        self.equation, self.start, self.planner, self._tol = equation, start, start.planner, tol
        level = max(_TAIL * tol / _LEGS**2, FINEST)
        windows = [Window.holding(marginals, Tails(level, level)) for marginals in start.data.axes]
        self.most_points: float = _MOST_POINTS if start.smooth else _MOST_IF_ROUGH[len(windows)]
        self.is_capped = False
        """Whether the last bands have been cut to that many points."""
        axes = start.given or self._within(*self.planner.axes(windows))[0]
        kind = Grid if equation.settings.nonlinearity is None else NonlinearGrid
        self.grid = self.check = kind(equation, axes)
        """Those of the last leg."""
        self._size = self.grid.size
        """That of the next grid, as far as is known."""
        self._most_span = math.inf
        self.step = math.inf
        """That of the check."""
        self._limit = math.inf
        """The longest step of the leg after this one. Trouble often lasts, or comes back."""
        self._excess = math.inf
        """That of the last try, if it failed and its step was then shortened."""
        self._before_failure = self.step, self._limit
        """The step and its limit before they were last shortened, in case that does not help."""
        self._most_steps, self._work = _FIRST_STEPS, 0.0
        self._floors: list[Window] = []
        """What the next try must hold, after a failure."""
        self._unaliased: list[Interval] = []
        """Bands that the potential has asked for, beyond those of the wave."""

    def _within(self, *grids: Sequence[FourierAxis]) -> list[list[FourierAxis]]:
        """Narrow the bands alike, until the first grid has the most points that it may."""
        share = (self.most_points / math.prod(axis.size for axis in grids[0])) ** (
            1 / len(grids[0])
        )
        self.is_capped = share < 1
        return [[axis.narrowed(share) if share < 1 else axis for axis in axes] for axes in grids]

    def watch(self, wave: Outline) -> float:
        """Return the time in which a wave moves by about its width."""
        pairs = zip(self.grid.stiffnesses, wave.axes, strict=True)
        spread = max(kappa * m.number.deviation(m.number.places**2) for kappa, m in pairs)
        return _WATCH * self.equation.settings.hbar / max(spread, TINY**0.5)

    def outlook(self, wave: Outline, tails: Tails, now: float, stop: float) -> Outlook:
        outlook = self.planner.outlook(wave, tails, now, stop)
        if not self.equation.sources or wave is self.start.data:
            return outlook
        pushes = self.planner.outlook(self.start.data, tails, now, stop).windows
        return outlook._replace(windows=list(map(Window.joined, outlook.windows, pushes)))

    @property
    def is_at_least_step(self) -> bool:
        return self.step <= self.equation.horizon / _MOST_IN_ALL

    def stop(self, wave: Outline, now: float, goals: Array) -> float:
        """Return the end of the next leg. It is one of the `goals` if any is near."""
        if (dt := self.equation.settings.dt) is not None:
            return float(self._given_nodes(now, goals, dt)[-1])
        # Each record costs a step of the run that is kept.
        goals = goals[: 4 * self._most_steps]
        horizon, sign = self.equation.horizon, math.copysign(1, goals[0] - now)
        if math.isinf(self.step):
            outlook = self.outlook(wave, Tails(self._tol, self._tol), now, now + sign * horizon)
            self._size = math.prod(axis.size for axis in self.planner.axes(outlook.windows)[0])
            turns = _FIRST_TURNS * self._tol ** (1 / self.equation.settings.order)
            self.step = min(turns / max(outlook.frequency, TINY**0.5), horizon / _LEGS)
        self.step = max(min(self.step, _RATIO * self.watch(wave)), horizon / _MOST_IN_ALL)
        least = _LEAST_STEPS + _SET_UP / (self._size + CALLS)
        span = min(max(horizon / _LEGS, least * self.step), self._most_steps * self.step)
        span, ways = min(span, self._most_span), abs(goals - now)
        if ways[-1] <= span * (1 + 1 / _LEAST_STEPS):
            return float(goals[-1])
        near = goals[(span / 2 <= ways) & (ways <= span)]
        return float(near[-1]) if len(near) else now + sign * span

    def _given_grids(self) -> tuple[Grid, Grid]:
        """Return the user's grid, and for its check the same one shifted."""
        if self.check is not self.grid:
            return self.grid, self.check
        shifted = [replace(axis, offset=axis.offset + SHIFT) for axis in self.grid.axes]
        return self.grid, self.grid.on(shifted)

    def _grids(self, outlook: Outlook) -> tuple[Grid, Grid]:
        """Return the grid of the run that is kept, and that of its check."""
        if self.start.given is not None:
            return self._given_grids()
        windows = list(outlook.windows)
        for j, band in enumerate(self._unaliased):
            windows[j] = windows[j].joined(windows[j]._replace(number=band))
        for j, floor in enumerate(self._floors):
            windows[j] = windows[j].joined(floor)
        fine, coarse = self._within(*self.planner.axes(windows))
        if self.is_capped and self.equation.settings.nonlinearity is None:
            raise Outgrown
        if (tuple(fine), tuple(coarse)) == (self.grid.axes, self.check.axes):
            return self.grid, self.check
        return self.grid.on(fine), self.grid.on(coarse)

    def _leg(
        self,
        grids: tuple[Grid, Grid],
        kept: Schedule,
        coarse: Schedule,
        records: Array,
        compared: Array,
        gain: float,
        dtype: torch.dtype,
    ) -> Leg:
        rows = list(zip(grids[0].axes, self.planner.sides, self.planner.boundaries, strict=True))
        inner = [axis.window != side for axis, side, _ in rows]
        edges = [end == "open" and bool(set(axis.window) & set(side)) for axis, side, end in rows]
        return Leg(
            *grids, kept, coarse, records, compared, gain, dtype, np.array(inner), np.array(edges)
        )

    def chosen_leg(
        self, outlook: Outlook, allowance: Allowance, now: float, stop: float, goals: Array
    ) -> Leg:
        """Return a leg to `stop`, which passes through the `goals` before that."""
        grids = self._grids(outlook)
        if (dt := self.equation.settings.dt) is not None:
            return self.given_leg(now, goals, dt, grids)

        def through(*groups: Array) -> Array:
            return np.array([now, *_between(np.unique(np.concatenate(groups)), now, stop), stop])

        records = _between(goals, now, stop)
        # An error may come and go within a leg, so some of the states on the way are checked too.
        count = min(len(records), int(abs(stop - now) / self.step / _LEAST_STEPS), _LEAST_STEPS)
        picks = records[((np.arange(count) + 1) * len(records)) // (count + 1)]
        stops, every = through(picks, self.equation.marks), through(records, self.equation.marks)
        # A step of one period would turn a colour into a steady push, which the gap understates.
        followed = _RATIO * self.equation.unaliased_steps((stops[:-1] + stops[1:]) / 2)
        coarse = Schedule.through(stops, followed.clip(max=min(self.step, grids[1].stable_step())))
        longest = np.repeat(coarse.spans(), np.diff(np.flatnonzero(np.isin(every, stops)))) / _RATIO
        kept = Schedule.through(every, longest)
        ratio = min(_RATIO * (longest / kept.spans().clip(min=TINY)).min(), _MOST_RATIO)
        gain = max(1.0, (ratio**self.equation.settings.order - 1) / 2)
        nonlinear = self.equation.settings.nonlinearity is not None
        if nonlinear and not self.start.smooth:
            gain = _RATIO - 1
        harmless = ROUNDING[SINGLE] * kept.steps < _SINGLE_SHARE * allowance.lasting
        # A nonlinearity would turn a drift of the norm into one of the phase.
        single = harmless and grids[0].size > CALLS and not nonlinear
        single = single and has_single_precision(self.equation.potential.device)
        self._work += (grids[0].size + CALLS) * kept.steps
        nearly_done = abs(now - self.equation.times[-1]) <= self.equation.horizon / 4
        if self._work > self.start.most_work and not nearly_done:
            raise Outgrown
        compared, dtype = np.append(picks, stop), SINGLE if single else COMPLEX
        return self._leg(grids, kept, coarse, records, compared, gain, dtype)

    def _given_nodes(self, now: float, goals: Array, dt: float) -> Array:
        """Return the times of a leg with steps of `dt` from each goal to the next."""
        nodes, most = [now], max(int(min(self._most_steps, self._most_span / dt)), 1)
        for goal in goals.tolist():
            count = int(step_counts(goal - nodes[-1], dt))
            steps = math.copysign(dt, goal - nodes[-1]) * np.arange(1, min(count, most + 1))
            nodes += [*(nodes[-1] + steps).tolist(), goal]
            if len(nodes) > most:
                break
        return np.array(nodes[: most + 1])

    def given_leg(
        self, now: float, goals: Array, dt: float, grids: tuple[Grid, Grid] | None = None
    ) -> Leg:
        """Return one with steps of `dt`, which its check halves."""
        times = self._given_nodes(now, goals, dt)
        halves = halved(times, self.equation.marks)
        kept, finer = (Schedule(x, np.array([0, len(x) - 1])) for x in (times, halves))
        records, gain = _between(goals, now, times[-1]), 1 - 2.0**-self.equation.settings.order
        return self._leg(
            grids or self._given_grids(), kept, finer, records, times[-1:], gain, COMPLEX
        )

    def _change(self, excess: float) -> float:
        """Return the factor for a step whose error is so many times what it should be."""
        power = 1 / self.equation.settings.order
        return float(np.clip((_AIM / max(excess, TINY)) ** power, *_CHANGE))

    def failed(self, leg: Leg, errors: LegErrors, allowance: Allowance, excess: float) -> None:
        """Enlarge what was at fault. The error of the steps was `excess` times its allowance."""
        aliased = (
            errors.aliasing > allowance.lasting / 2 or errors.dressing > allowance.standing / 2
        )
        # A gap that shorter steps do not close comes from what the check's grid has folded.
        stubborn = self.start.smooth and excess > max(self._excess / 2, 1)
        aliased, self._excess = aliased or stubborn, math.inf
        crowded = errors.band > allowance.standing / 2 or errors.cut > allowance.lasting / 2
        count, bands = len(errors.seen), [planned_band(axis) for axis in leg.fine.axes]
        pairs = zip(bands, errors.seen, strict=True)
        outer = np.array([seen.number.beyond(band) for band, seen in pairs])
        floors, blamed = [], aliased
        # Tails fall off exponentially, so each further digit takes about as much more.
        lacking = (errors.band + errors.dressing) / allowance.standing
        digits = math.log10(1 + max(lacking, errors.aliasing / allowance.lasting))
        wider = _WIDER * np.clip(digits, *_DIGITS)
        for j, axis in enumerate(leg.check.axes):
            full = crowded & (outer[j] >= outer.max() / 3)
            leaves = errors.faces[j] > max(allowance.lasting / count / 2, errors.steps / 4)
            leaves &= leg.inner[j]
            # The planner adds its margins and rounds up again, so what is sound is passed smaller.
            position = widened(axis.window, *[2 * _WIDER * (1 if leaves else -1)] * 2)
            floors.append(
                Window(position, widened(bands[j], *np.where(full | aliased, wider, -_WIDER / 2)))
            )
            blamed |= leaves or bool(full.any())
        if blamed := blamed and self.start.given is None:
            self._floors = floors
            self._unaliased = [floor.number for floor in floors] if aliased else self._unaliased
        # A band that is far too narrow spoils the comparison of the steps.
        plain = errors.steps > errors.band + errors.dressing or excess > 1 / _TAIL**2
        if blamed and stubborn and 2 * leg.coarse.longest < self._before_failure[0]:
            # Far shorter steps have not helped, so the earlier ones were not at fault.
            self.step, self._limit = self._before_failure
        elif not blamed or (excess > 1 and plain):
            self._before_failure = leg.coarse.longest, self._limit
            self.step = leg.coarse.longest * min(self._change(excess), _RATIO**-0.5)
            self._limit = min(self._limit, _WARY * leg.coarse.longest)
            self._excess = excess if plain else math.inf
        if errors.recoil > allowance.lasting / 2:
            self.step = self._limit = min(self.step, _AT_A_RECOIL * leg.coarse.longest)

    def passed(self, leg: Leg, errors: LegErrors, allowance: Allowance, excess: float) -> None:
        """Learn from a leg that is accepted."""
        change = self._change(excess)
        # A step that was cut short says little about longer ones.
        wanted = max(leg.coarse.longest * change, self.step if change > 1 else 0.0)
        self.step, self._limit = min(wanted, self._limit), wanted * max(change, 1)
        self._floors, self._excess = [], math.inf
        used = max(errors.aliasing / allowance.lasting, errors.dressing / allowance.standing, TINY)
        less = np.clip(_WIDER / 2 * math.log10(2 * used), -1 / 2, 0)
        self._unaliased = [widened(band, less, less) for band in self._unaliased]

    def shorten(self, leg: Leg) -> None:
        """Let the next leg be half as long as this one, and have no narrower bands."""
        self._unaliased = [planned_band(axis) for axis in leg.fine.axes]
        self._most_span = leg.span / 2

    def moved(self, leg: Leg) -> None:
        self.grid, self.check, self._size = leg.fine, leg.check, leg.fine.size
        self._most_span *= 1 + 4 * _WIDER
        self._most_steps = min(4 * self._most_steps, _MOST_STEPS)


def _between(times: Array, start: float, stop: float) -> Array:
    """Return those of `times` that lie between two others, nearest to the first first."""
    shares = (times - start) / (stop - start)
    inside = (shares > 4 * EPSILON) & (shares < 1) & (times != stop)
    return np.asarray(times[inside][np.argsort(shares[inside], kind="stable")])
