"""`SegmentPlanner`: the length, the steps and the grids of each segment of a run on Fourier grids.

A run is cut into about ten *segments* of time. Each has its own grid, on the part of the box (its
*window*) and the *band* of wave numbers that the wave can reach in it, as `windows.py` predicts. A
segment is run twice. Beside the run that is kept goes its *check*, with 2/3 of the steps and a
narrower band, and the *gap* between the two measures the error of the steps.

`RunOnGrids` asks for a `Segment`, has `errors/segment.py` measure it, and reports back. A segment
that has failed is repeated with whatever was at fault enlarged. If the grids come to cost too much,
`Outgrown` is raised, and the run starts again in bases.

The *goals* are the times at which the wave is wanted, and the *records* are those inside a segment.
The *horizon* is the whole length of the run.
"""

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
from ..errors.segment import Segment, SegmentErrors, inner_band
from ..model.costs import costs
from ..model.equation import Equation
from ..spaces.grid import Grid
from ..spaces.marginals import Outline
from .windows import Forecast, Tails, Window, WindowPlanner, widened

FINEST = 2e-14
"""Tails of a wave whose norm is below this are rounding errors."""

_SEGMENTS = 10
"""About the number of segments in a run. More would have smaller windows, but more set-up."""

_LEAST_STEPS = 3
"""The fewest steps in a segment. Fewer would not repay the phases that are computed for it."""

_FIRST_STEPS = 12
"""The most steps of the first segment, whose step is a guess. This limit grows fourfold with each
segment that is accepted."""

_MOST_STEPS = 500
"""The most steps of any segment, which bounds the cost of one that fails."""

_MOST_IN_ALL = 2e5
"""No step of the check is shorter than the horizon divided by this number. The error of such a step
is counted, however large it is."""

_MOST_POINTS = 2**23
"""The most points of a grid that the solver chooses: 128 MB for each of a few dozen arrays."""

_MOST_IF_ROUGH = {1: 2**11, 2: 2**16, 3: 2**18}
"""The most points of a grid if the data or the potential jump, by the number of axes. More would
gain little, and need far more steps."""

_RATIO = 1.5
"""The number of steps of the run that is kept, over that of its check."""

_MOST_RATIO = 2.2
"""The largest ratio of steps that the error estimate relies on. Records may force more steps on the
run that is kept, but beyond this ratio the check's error need not scale as the order says."""

_FIRST_RADIANS = 12
"""The first step lasts this number of radians of the wave's motion, times
``tol ** (1 / order)``."""

_AIM = 0.7
"""The next step aims at this share of the error that a segment is allowed."""

_CHANGE = 0.2, 1.5
"""The range of the factor by which the step differs from that of the last try."""

_SHARE_AFTER_FAILURE = 0.9
"""After a step has failed, the step of the following segment stays within this share of it."""

_AT_A_RECOIL = 0.45
"""A step falls to this share if it cannot follow the recoil, which is the change of kinetic energy
in a transition between levels. The gap of the two runs does not say how far such a step is off."""

_TAIL = 0.2
"""The share of an allowed error that may lie beyond each side of a window or a band."""

_WIDER = 0.125
"""A band that is at fault grows by this share at that side, and a window by twice as much."""

_DIGITS = 0.7, 3
"""A band grows by `_WIDER` for each digit of accuracy that it lacks. The number of digits is
clipped to this range."""

_SINGLE_SHARE = 0.4
"""A segment runs in single precision, which is twice as fast, if the rounding of its steps costs
less than this share of `Allowance.lasting`."""


class Outgrown(Exception):
    """The grids that the run needs cost more than it was given."""


class Start(NamedTuple):
    """What a run needs to know before its first segment."""

    window_planner: WindowPlanner
    data: Outline
    """The marginals of the initial data and the sources together."""
    given: Sequence[FourierAxis] | None
    """The axes, if the user has chosen them."""
    kind: type[Grid] = Grid
    most_work: float | None = None
    """The steps times points after which the run is to start again in bases; or None if bases
    cannot take it over."""
    smooth: bool = True
    """Whether the data and the potential are smooth. If not, steps converge only in first order."""


class Allowance(NamedTuple):
    """The errors that a segment is allowed, relative to the wave."""

    steps: float
    """For the time steps: the root of what the segment may add to the square of their error."""
    lasting: float
    """For the errors that add up over the segments, such as what is cut off or leaves a window."""
    standing: float
    """For the errors of which only the largest counts, such as the norm at the ends of a band."""

    def tails(self) -> Tails:
        """Return the norms that the windows may leave out, in position and in wave number."""
        number = min(_TAIL * self.standing, 2 * self.lasting)
        return Tails(max(_TAIL * self.lasting, FINEST), max(number, FINEST))


class SegmentPlanner:
    """Plans the segments of one run, and learns from each that has been tried."""

    def __init__(self, equation: Equation, start: Start, tol: float) -> None:
        self.equation, self.start, self.window_planner, self._tol = (
            equation,
            start,
            start.window_planner,
            tol,
        )
        level = max(_TAIL * tol / _SEGMENTS**2, FINEST)
        windows = [Window.holding(marginals, Tails(level, level)) for marginals in start.data.axes]
        self.most_points: float = _MOST_POINTS if start.smooth else _MOST_IF_ROUGH[len(windows)]
        self.is_capped = False
        """Whether the last bands have been narrowed so that the grid has at most `most_points`."""
        axes = start.given or self._within(*self.window_planner.axes(windows))[0]
        self.grid = self.check = start.kind(equation, axes)
        """The grids of the last accepted segment: that of the run that is kept, and that of its
        check."""
        self._size = self.grid.size
        """The number of points of the next grid, as far as is known."""
        self._most_span = math.inf
        self.coarse_step = math.inf
        """The time step of the check in the next segment; infinite until the first is planned."""
        self._limit = math.inf
        """The longest step of the segment after this one. Trouble often lasts, or comes back."""
        self._excess = math.inf
        """The error of the steps in the last try over its allowance, if that try failed and its
        step was then shortened."""
        self._before_failure = self.coarse_step, self._limit
        """The step and its limit before they were last shortened, in case that does not help."""
        self._has_restored = False
        """Whether the present segment has gone back to those, which it may do once."""
        self._most_steps, self._work = _FIRST_STEPS, 0.0
        self._floors: list[Window] = []
        """The windows that the next try must at least cover, after a failure."""
        self._unaliased: list[Interval] = []
        """Bands that have been found necessary to keep the potential from aliasing. They may be
        wider than the wave alone would need."""

    def _within(self, *grids: Sequence[FourierAxis]) -> list[list[FourierAxis]]:
        """Narrow the bands of all `grids` alike, until the first has at most `most_points`."""
        share = (self.most_points / math.prod(axis.size for axis in grids[0])) ** (
            1 / len(grids[0])
        )
        self.is_capped = share < 1
        return [[axis.narrowed(share) if share < 1 else axis for axis in axes] for axes in grids]

    def forecast(self, wave: Outline, tails: Tails, now: float, stop: float) -> Forecast:
        """Predict the windows that hold the `wave`, and what any sources add, from `now` to
        `stop`."""
        forecast = self.window_planner.forecast(wave, tails, now, stop)
        if not self.equation.sources or wave is self.start.data:
            return forecast
        pushes = self.window_planner.forecast(self.start.data, tails, now, stop).windows
        return forecast._replace(windows=list(map(Window.joined, forecast.windows, pushes)))

    @property
    def is_at_least_step(self) -> bool:
        return self.coarse_step <= self.equation.horizon / _MOST_IN_ALL

    def stop(self, wave: Outline, now: float, goals: Array) -> float:
        """Return the time at which the next segment ends, which is one of the `goals` if any is
        near. This also guesses the first `coarse_step`, and keeps later ones within their
        limits."""
        if (dt := self.equation.settings.dt) is not None:
            return float(self._given_nodes(now, goals, dt)[-1])
        # Each record costs a step of the run that is kept.
        goals = goals[: 4 * self._most_steps]
        horizon, sign = self.equation.horizon, math.copysign(1, goals[0] - now)
        if math.isinf(self.coarse_step):
            forecast = self.forecast(wave, Tails(self._tol, self._tol), now, now + sign * horizon)
            self._size = math.prod(
                axis.size for axis in self.window_planner.axes(forecast.windows)[0]
            )
            turns = _FIRST_RADIANS * self._tol ** (1 / self.equation.settings.order)
            self.coarse_step = min(turns / max(forecast.frequency, TINY**0.5), horizon / _SEGMENTS)
        (crossing,) = self.window_planner.meter.crossing_times(wave, np.array([now, now]))
        self.coarse_step = max(min(self.coarse_step, _RATIO * crossing), horizon / _MOST_IN_ALL)
        least = _LEAST_STEPS + costs().segment_calls / (self._size + costs().step_calls)
        span = min(
            max(horizon / _SEGMENTS, least * self.coarse_step), self._most_steps * self.coarse_step
        )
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

    def _grids(self, forecast: Forecast) -> tuple[Grid, Grid]:
        """Return the grid of the run that is kept, and that of its check."""
        if self.start.given is not None:
            return self._given_grids()
        windows = list(forecast.windows)
        for j, band in enumerate(self._unaliased):
            windows[j] = windows[j].joined(windows[j]._replace(number=band))
        for j, floor in enumerate(self._floors):
            windows[j] = windows[j].joined(floor)
        fine, coarse = self._within(*self.window_planner.axes(windows))
        if self.is_capped and self.start.most_work is not None:
            raise Outgrown
        if (tuple(fine), tuple(coarse)) == (self.grid.axes, self.check.axes):
            return self.grid, self.check
        return self.grid.on(fine), self.grid.on(coarse)

    def _segment(
        self,
        grids: tuple[Grid, Grid],
        kept: Schedule,
        coarse: Schedule,
        records: Array,
        compared: Array,
        gain: float,
        dtype: torch.dtype,
    ) -> Segment:
        """Return a `Segment` of these parts, and find which faces of its windows need watching."""
        rows = list(
            zip(
                grids[0].axes,
                self.window_planner.sides,
                self.window_planner.boundaries,
                strict=True,
            )
        )
        inner = [axis.window != side for axis, side, _ in rows]
        edges = [end == "open" and bool(set(axis.window) & set(side)) for axis, side, end in rows]
        return Segment(
            *grids, kept, coarse, records, compared, gain, dtype, np.array(inner), np.array(edges)
        )

    def chosen_segment(
        self, wave: Outline, allowance: Allowance, now: float, stop: float, goals: Array
    ) -> Segment:
        """Return a segment for a `wave` to `stop`, which passes through the `goals` before that."""
        grids = self._grids(self.forecast(wave, allowance.tails(), now, stop))
        if (dt := self.equation.settings.dt) is not None:
            return self.given_segment(now, goals, dt, grids)

        def through(*groups: Array) -> Array:
            return np.array([now, *_between(np.unique(np.concatenate(groups)), now, stop), stop])

        records = _between(goals, now, stop)
        # An error may come and go within a segment, so some of the states on the way are checked
        # too.
        count = min(
            len(records), int(abs(stop - now) / self.coarse_step / _LEAST_STEPS), _LEAST_STEPS
        )
        picks = records[((np.arange(count) + 1) * len(records)) // (count + 1)]
        stops, every = through(picks, self.equation.marks), through(records, self.equation.marks)
        # No step is as long as a period of a factor of time. Such a step would turn that frequency
        # component into a steady push, whose error the gap understates.
        unaliased = self.equation.unaliased_steps((stops[:-1] + stops[1:]) / 2)
        crossing = self.window_planner.meter.crossing_times(wave, stops)
        if (abs(np.diff(stops)) / crossing).sum() > _MOST_IN_ALL and self.start.most_work:
            raise Outgrown
        crossing = crossing.clip(min=abs(np.diff(stops)) / _MOST_IN_ALL)
        followed = _RATIO * np.minimum(unaliased, crossing)
        coarse = Schedule.through(
            stops, followed.clip(max=min(self.coarse_step, grids[1].stable_step()))
        )
        longest = np.repeat(coarse.spans(), np.diff(np.flatnonzero(np.isin(every, stops)))) / _RATIO
        kept = Schedule.through(every, longest)
        ratio = min(_RATIO * (longest / kept.spans().clip(min=TINY)).min(), _MOST_RATIO)
        gain = max(1.0, (ratio**self.equation.settings.order - 1) / 2)
        if not self.start.smooth:
            gain = _RATIO - 1
        harmless = ROUNDING[SINGLE] * kept.steps < _SINGLE_SHARE * allowance.lasting
        single = harmless and grids[0].size > costs().step_calls and grids[0].allows_single
        single = single and has_single_precision(self.equation.potential.device)
        self._work += (grids[0].size + costs().step_calls) * kept.steps
        nearly_done = abs(now - self.equation.times[-1]) <= self.equation.horizon / 4
        if self._work > (self.start.most_work or math.inf) and not nearly_done:
            raise Outgrown
        compared, dtype = np.append(picks, stop), SINGLE if single else COMPLEX
        return self._segment(grids, kept, coarse, records, compared, gain, dtype)

    def _given_nodes(self, now: float, goals: Array, dt: float) -> Array:
        """Return the times of a segment with steps of `dt` from each goal to the next."""
        nodes, most = [now], max(int(min(self._most_steps, self._most_span / dt)), 1)
        for goal in goals.tolist():
            count = int(step_counts(goal - nodes[-1], dt))
            steps = math.copysign(dt, goal - nodes[-1]) * np.arange(1, min(count, most + 1))
            nodes += [*(nodes[-1] + steps).tolist(), goal]
            if len(nodes) > most:
                break
        return np.array(nodes[: most + 1])

    def given_segment(
        self, now: float, goals: Array, dt: float, grids: tuple[Grid, Grid] | None = None
    ) -> Segment:
        """Return a segment with steps of the user's `dt`, whose check takes steps of half that."""
        times = self._given_nodes(now, goals, dt)
        halves = halved(times, self.equation.marks)
        kept, finer = (Schedule(x, np.array([0, len(x) - 1])) for x in (times, halves))
        records, gain = _between(goals, now, times[-1]), 1 - 2.0**-self.equation.settings.order
        return self._segment(
            grids or self._given_grids(), kept, finer, records, times[-1:], gain, COMPLEX
        )

    def _change(self, excess: float) -> float:
        """Return the factor by which to change a step whose error is `excess` times its
        allowance."""
        power = 1 / self.equation.settings.order
        return float(np.clip((_AIM / max(excess, TINY)) ** power, *_CHANGE))

    def failed(
        self, segment: Segment, errors: SegmentErrors, allowance: Allowance, excess: float
    ) -> None:
        """Prepare another try of a `segment` that has failed: widen the windows and bands that were
        at fault, or shorten the step. The error of the steps was `excess` times its allowance."""
        aliased = errors.aliasing > allowance.lasting / 2 or errors.virtual > allowance.standing / 2
        # A gap that shorter steps do not close comes from aliasing on the check's grid.
        stubborn = self.start.smooth and excess > max(self._excess / 2, 1)
        aliased, self._excess = aliased or stubborn, math.inf
        crowded = errors.band > allowance.standing / 2 or errors.cut > allowance.lasting / 2
        count, bands = len(errors.seen), [inner_band(axis) for axis in segment.fine.axes]
        pairs = zip(bands, errors.seen, strict=True)
        outer = np.array([seen.number.beyond(band) for band, seen in pairs])
        floors, blamed = [], aliased
        # Tails fall off exponentially, so each further digit takes about as much more.
        lacking = (errors.band + errors.virtual) / allowance.standing
        digits = math.log10(1 + max(lacking, errors.aliasing / allowance.lasting))
        wider = _WIDER * np.clip(digits, *_DIGITS)
        for j, axis in enumerate(segment.check.axes):
            full = crowded & (outer[j] >= outer.max() / 3)
            leaves = errors.faces[j] > max(allowance.lasting / count / 2, errors.steps / 4)
            leaves &= segment.inner[j]
            # `WindowPlanner` adds its margins and rounds up again, so an interval that was not at
            # fault is handed on a little smaller.
            position = widened(axis.window, *[2 * _WIDER * (1 if leaves else -1)] * 2)
            floors.append(
                Window(position, widened(bands[j], *np.where(full | aliased, wider, -_WIDER / 2)))
            )
            blamed |= leaves or bool(full.any())
        if blamed := blamed and self.start.given is None:
            self._floors = floors
            self._unaliased = [floor.number for floor in floors] if aliased else self._unaliased
        # A band that is far too narrow spoils the comparison of the steps.
        plain = errors.steps > errors.band + errors.virtual or excess > 1 / _TAIL**2
        shortened = 2 * segment.coarse.longest < self._before_failure[0]
        if blamed and stubborn and shortened and not self._has_restored:
            # Far shorter steps have not helped, so the earlier ones were not at fault.
            self.coarse_step, self._limit = self._before_failure
            self._has_restored = True
        elif not blamed or (excess > 1 and plain):
            self._before_failure = segment.coarse.longest, self._limit
            self.coarse_step = segment.coarse.longest * min(self._change(excess), _RATIO**-0.5)
            self._limit = min(self._limit, _SHARE_AFTER_FAILURE * segment.coarse.longest)
            self._excess = excess if plain else math.inf
        if errors.recoil > allowance.lasting / 2:
            self.coarse_step = self._limit = min(
                self.coarse_step, _AT_A_RECOIL * segment.coarse.longest
            )

    def passed(
        self, segment: Segment, errors: SegmentErrors, allowance: Allowance, excess: float
    ) -> None:
        """Learn from a `segment` that is accepted: set the next step, and narrow the bands that
        were widened against aliasing if they had room to spare."""
        change = self._change(excess)
        # A step that was cut short says little about longer ones.
        wanted = max(segment.coarse.longest * change, self.coarse_step if change > 1 else 0.0)
        self.coarse_step, self._limit = min(wanted, self._limit), wanted * max(change, 1)
        self._floors, self._excess, self._has_restored = [], math.inf, False
        used = max(errors.aliasing / allowance.lasting, errors.virtual / allowance.standing, TINY)
        less = np.clip(_WIDER / 2 * math.log10(2 * used), -1 / 2, 0)
        self._unaliased = [widened(band, less, less) for band in self._unaliased]

    def shorten(self, segment: Segment) -> None:
        """Let the next segment be half as long as this one, and have no narrower bands."""
        self._unaliased = [inner_band(axis) for axis in segment.fine.axes]
        self._most_span = segment.span / 2

    def moved(self, segment: Segment) -> None:
        """Note that the wave is on the grids of an accepted `segment`, and allow a longer one
        next."""
        self.grid, self.check, self._size = segment.fine, segment.check, segment.fine.size
        self._most_span *= 1 + 4 * _WIDER
        self._most_steps = min(4 * self._most_steps, _MOST_STEPS)


def _between(times: Array, start: float, stop: float) -> Array:
    """Return the `times` that lie strictly between `start` and `stop`, nearest to `start` first."""
    shares = (times - start) / (stop - start)
    inside = (shares > 4 * EPSILON) & (shares < 1) & (times != stop)
    return np.asarray(times[inside][np.argsort(shares[inside], kind="stable")])
