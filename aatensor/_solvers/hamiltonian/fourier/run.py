"""`FourierRun`: leg after leg, each on its own grid, and each judged by a second, coarser run."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ...._accuracy import Account, largest
from ...._axes.fourier import FourierAxis
from ...._axes.grid import ALIASED, OUTRUNS, SHIFT, WAVE_TO_BLAME
from ...._functions.finite import densities
from ...._inputs.arrays import COMPLEX, EPSILON, TINY, Array, to_numpy
from ...._linalg.scaled import norm
from ...._linalg.threads import one_blas_thread
from ...._networks.dense import DenseState
from ...._networks.operators import SINGLE
from ...._networks.state import common_exponent
from ..budget import ErrorBudget
from ..equation import Equation
from ..ledger import Ledger
from ..route import Moment, Route
from ..settings import BANDS, LEGS, Settings
from ..space import across_axes
from . import marginals
from .grid import Grid
from .judge import Leg, LegErrors, judged
from .leg import ROUNDING, Schedule, halved
from .marginals import Outline
from .windows import Outlook, Planner, Tails, Window, widened

_LEGS = 10
"""A run has about so many. With more, the windows are smaller, but errors cancel less."""

_STEPS_IN_A_LEG = 3, 500
"""The range of their number. The first repays a grid, and the second bounds a repeated leg."""

_FIRST_STEPS = 12
"""The most steps of a first leg, whose step is a guess."""

_RATIO = 1.5
"""The run that is kept has so many times the steps of its check."""

_MOST_RATIO = 2.2
"""Records may force more steps on it. Beyond this ratio, the check need not obey the order."""

_FIRST_TURNS = 12
"""A first step lasts so many radians of the wave's motion, times the root of `tol` by the order."""

_WATCH = 3
"""In a step the spread of kinetic energies turns through at most so many radians. The wave then
moves by about its width, and cannot cross a barrier or an edge unseen."""

_AIM = 0.6
"""The next step aims at this share of what a leg may cost."""

_CHANGE = 0.2, 1.7
"""The range of the factor by which the step differs from that of the last try."""

_OVERDRAFT = 3
"""A leg is accepted at up to so many times its share, if the later ones can make that up."""

_CUT = 0.1
"""The share of a leg's error that may be cut off at each side of a window."""

_TO_BLAME = 0.25
"""A window or a band is enlarged if its error is this share of what a failed leg may cost."""

_WIDER = 0.25
"""By this share, at each side that is at fault."""

_SINGLE_SHARE = 0.15
"""Single precision, which is twice as fast, may cost this share of a leg's error."""

CALLS = 2000
"""The calls of a step cost as much as so many points."""

_SET_UP = 25_000
"""Those that set up a leg and judge it cost as much as so many points for one step."""

_FINEST = 2e-14
"""Below this, the tails of a wave are rounding errors."""

_MOST_TRIES = 12
"""Of one leg."""

_MOST_STEPS = 2e5
"""No step is shorter than the horizon over this. Its error is then counted."""

_MOST_KEPT = 2**22
"""Coordinates of all the states that a leg keeps for later times."""

MOST_POINTS = 2**23
"""On a grid of our choice: 128 MB for each of a few dozen arrays."""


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


class FourierRun(Route):
    def __init__(self, equation: Equation, settings: Settings, time: float, start: Start) -> None:
        super().__init__(equation, settings)
        self.time, self._start, self._work = time, start, 0.0
        level = max(_CUT * settings.tol / _LEGS, _FINEST)
        windows = [Window.holding(m, Tails(level, level)) for m in start.data.axes]
        self.grid = self._check = Grid(equation, start.given or start.planner.axes(windows)[0])
        self.state = self.grid.projected(equation.data[0])
        if equation.initial is None:
            self.state = replace(self.state, values=self.state.values.detach() * 0)
        absorbs = not equation.potential.hermitian
        self.ledger = Ledger(settings, self.state, bool(equation.sources), absorbs)
        self.budget = ErrorBudget(settings, self.ledger, equation.horizon or 1.0)
        losses = [m.loss(axis) for m, axis in zip(start.data.axes, self.grid.axes, strict=True)]
        self._projection = self._across(losses).scaled(math.sqrt(len(equation.data)))
        self._wave, self.drain = start.data, Account()
        if not self.state.is_zero():
            self.ledger.own, self.ledger.inherited = self._projection, equation.inherited
            self._wave = self._outline()
        self._step, self._most_steps = math.inf, _FIRST_STEPS
        """Those of the check."""
        self._wanted = math.inf
        self._gains = np.zeros((len(start.data.axes), 2))
        """How far the last leg has gone beyond the wave numbers with which it began."""
        self._unaliased: list[Window] | None = None

    def _across(self, sizes: Sequence[float]) -> Account:
        return across_axes([0.0] * self.settings.first + list(sizes), OUTRUNS, local=True)

    def _outline(self) -> Outline:
        wave = self.state.values.detach()[None]
        wave = wave / norm(wave).clamp(min=TINY)
        return Outline(
            to_numpy(densities(wave, 1)),
            marginals.of_waves(self.grid.axes, wave, self.grid.fft(wave)),
        )

    def _moment(self, time: float, state: DenseState, grid: Grid) -> Moment:
        values = state.values if self.settings.levels else state.values[0]
        return Moment(time, DenseState(state.exponent, 0.0, values), grid.bases)

    @property
    def furthest(self) -> Moment:
        return self._moment(self.time, self.state, self.grid)

    def advance(self, goals: list[float]) -> Iterator[float]:
        # What a source has yet to add does not excuse the errors of an earlier state.
        times = np.array(
            goals[: 1 if self.equation.sources else max(_MOST_KEPT // self.grid.size, 1)]
        )
        while not self.passed and (before := self.time) != goals[0]:
            with one_blas_thread():
                self.check()
                self._chosen_leg(times) if self.settings.dt is None else self._given_leg(times)
            yield abs(self.time - before)

    def _allowed(self, span: float) -> tuple[float, float]:
        """Return what a leg should cost, and what it may at most."""
        budget = self.budget
        unspent = LEGS * budget.tol - self.ledger.own.total / max(self.ledger.share, TINY)
        share = max(
            unspent * span / max(budget.horizon - budget.travelled, span),
            budget.per_step(LEGS / 4, span),
        )
        return share, max(share, min(_OVERDRAFT * share, (share + unspent) / 2))

    def _stop(self, goals: Array) -> float:
        """Return the end of the next leg. It is one of the `goals` if any is near."""
        least = _STEPS_IN_A_LEG[0] + _SET_UP / (self.grid.size + CALLS)
        ways = abs(goals - self.time)
        span = min(
            max(self.budget.horizon / _LEGS, least * self._step), self._most_steps * self._step
        )
        if ways[-1] <= 1.3 * span:
            return float(goals[-1])
        near = goals[(span / 2 <= ways) & (ways <= span)]
        return (
            float(near[-1]) if len(near) else self.time + math.copysign(span, goals[0] - self.time)
        )

    def _outlook(self, stop: float, tails: Tails) -> Outlook:
        planner, start = self._start.planner, self._start
        outlook = planner.outlook(self._wave, tails, self.time, stop)
        if self.equation.sources and self._wave is not start.data:
            pushes = planner.outlook(start.data, tails, self.time, stop).windows
            outlook = outlook._replace(windows=list(map(Window.joined, outlook.windows, pushes)))
        return outlook

    def _foreseen(self, outlook: Outlook, level: float) -> list[Window]:
        """Add to the classical windows what the last leg has shown of the rest."""
        windows = []
        for window, wave, gains in zip(outlook.windows, self._wave.axes, self._gains, strict=True):
            low, high = wave.number.support(level)
            windows.append(window.joined(window._replace(number=(low - gains[0], high + gains[1]))))
        for j, floor in enumerate(self._unaliased or ()):
            windows[j] = windows[j].joined(windows[j]._replace(number=floor.number))
        return windows

    def _grids(self, windows: Sequence[Window]) -> tuple[Grid, Grid]:
        """Return the grid of the run that is kept, and that of its check."""
        if self._start.given is not None:
            if self._check is self.grid:
                self._check = Grid(
                    self.equation, [replace(a, offset=a.offset + SHIFT) for a in self.grid.axes]
                )
            return self.grid, self._check
        fine, coarse = self._start.planner.axes(windows)
        if math.prod(axis.size for axis in fine) > MOST_POINTS:
            raise Outgrown
        if tuple(fine) == self.grid.axes and tuple(coarse) == self._check.axes:
            return self.grid, self._check
        return Grid(self.equation, fine), Grid(self.equation, coarse)

    def _watch(self) -> float:
        pairs = zip(self.grid.stiffnesses, self._wave.axes, strict=True)
        spread = max(kappa * m.number.deviation(m.number.places**2) for kappa, m in pairs)
        return _WATCH * self.settings.hbar / max(spread, TINY)

    def _chosen_leg(self, goals: Array) -> None:
        settings, horizon, order = self.settings, self.budget.horizon, self.settings.order
        if math.isinf(self._step):
            reach = self.time + math.copysign(horizon / _LEGS, goals[0] - self.time)
            frequency = self._outlook(reach, Tails(settings.tol, settings.tol)).frequency
            self._step = _FIRST_TURNS * settings.tol ** (1 / order) / max(frequency, TINY**0.5)
        self._step = max(min(self._step, _RATIO * self._watch(), horizon), horizon / _MOST_STEPS)
        floors: list[Window] = []
        for tries in range(1, _MOST_TRIES + 1):
            stop = self._stop(goals)
            aim, most = self._allowed(abs(stop - self.time))
            standing = max(BANDS * self.budget.tol, _FINEST / _CUT)
            level = min(_TO_BLAME * standing, aim)
            outlook = self._outlook(stop, Tails(max(_CUT * aim, _FINEST), max(level, _FINEST)))
            windows = self._foreseen(outlook, level)
            windows = list(map(Window.joined, windows, floors or windows))
            leg = self._scheduled(goals, stop, *self._grids(windows), aim)
            errors = self._taken(leg, outlook.available)
            noise = errors.rounding + _FINEST
            spent = (leg.fine.size + CALLS) * leg.kept.steps
            self._work += spent
            steps = max(errors.steps, noise)
            change = float(np.clip((_AIM * max(aim, 4 * noise) / steps) ** (1 / order), *_CHANGE))
            used = float(leg.coarse.spans().max())
            curable = errors.steps if self._start.given else errors.lasting(leg.inner)
            held = bool(self._start.given) or errors.band + errors.dressing <= standing
            if (held and curable <= max(most, 8 * noise)) or (
                used <= horizon / _MOST_STEPS and self._start.given
            ):
                break
            floors = self._enlarged(leg, errors, max(aim, noise), standing)
            if not floors or steps > most:
                self._step = max(used * min(change, 1 / _RATIO**0.5), horizon / _MOST_STEPS)
            if not self._start.given and (
                tries == _MOST_TRIES or self._work > self._start.most_work
            ):
                raise Outgrown
        # A step that was cut short says little about longer ones.
        wanted = max(used * change, self._step if change > 1 else 0.0)
        # A wave that swings meets the same trouble again, so a long leg also heeds the last one.
        self._step = min(wanted, self._wanted) if leg.coarse.steps > 2 * _FIRST_STEPS else wanted
        self._wanted = wanted * (_CHANGE[1] if change == _CHANGE[1] else 1)
        self._most_steps = min(4 * self._most_steps, _STEPS_IN_A_LEG[1])
        if errors.aliasing < _CUT * _TO_BLAME * aim and errors.dressing < _CUT * standing:
            self._unaliased = None
        before = np.array([wave.number.support(level) for wave in self._wave.axes])
        after = np.array([seen.number.support(level) for seen in errors.seen])
        self._gains = ((after - before) * [-1, 1]).clip(0, _WIDER / 4 * np.diff(after))
        self._accept(leg, errors, outlook)
        if self._work > self._start.most_work and self.budget.travelled < horizon / 2:
            raise Outgrown

    def _enlarged(self, leg: Leg, errors: LegErrors, aim: float, standing: float) -> list[Window]:
        """Return larger windows, if those of a failed leg are at fault."""
        if self._start.given:
            return []
        aliased = errors.aliasing > _TO_BLAME * aim or errors.dressing > standing / 2
        found, blamed, count = [], aliased, len(errors.seen)
        for j, (axis, seen) in enumerate(zip(leg.check.axes, errors.seen, strict=True)):
            full = (
                seen.number.beyond(axis.band)
                > _TO_BLAME
                * min(standing, errors.steps + standing * (errors.band > standing / 2))
                / count
            )
            leaves = leg.inner[j] and errors.faces[j] > max(
                _TO_BLAME * aim / count, errors.steps / 4
            )
            # The planner adds its margins and rounds up again, so what is sound is passed smaller.
            position = widened(axis.window, *[_WIDER if leaves else -_WIDER] * 2)
            found.append(
                Window(
                    position, widened(axis.band, *np.where(full | aliased, _WIDER / 2, -_WIDER / 4))
                )
            )
            blamed |= leaves or bool(full.any())
        if aliased:
            self._unaliased = found
        return found if blamed else []

    def _between(self, times: Array, stop: float) -> Array:
        """Return those of `times` that lie between now and `stop`, nearest first."""
        shares = (times - self.time) / (stop - self.time)
        inside = (shares > 4 * EPSILON) & (shares < 1) & (times != stop)
        return np.asarray(times[inside][np.argsort(shares[inside], kind="stable")])

    def _scheduled(self, goals: Array, stop: float, fine: Grid, check: Grid, aim: float) -> Leg:
        records = self._between(goals, stop)
        # An error may come and go within a leg, so some of the states on the way are checked too.
        count = min(len(records), int(abs(stop - self.time) / self._step / _STEPS_IN_A_LEG[0]), 3)
        picks = records[((np.arange(count) + 1) * len(records)) // (count + 1)]
        stops = np.array(
            [self.time, *self._between(np.union1d(picks, self.equation.marks), stop), stop]
        )
        coarse = Schedule.through(stops, self._step)
        every = np.array([self.time, *self._between(np.union1d(records, stops), stop), stop])
        longest = np.repeat(coarse.spans(), np.diff(np.flatnonzero(np.isin(every, stops)))) / _RATIO
        kept = Schedule.through(every, longest)
        ratio = min(_RATIO * (longest / kept.spans()).min(), _MOST_RATIO)
        gain = max(1.0, (ratio**self.settings.order - 1) / 2)
        small = ROUNDING[SINGLE] * kept.steps < _SINGLE_SHARE * aim and fine.size > CALLS
        dtype = SINGLE if small and not self.equation.gradients else COMPLEX
        return self._leg(fine, check, kept, coarse, records, np.append(picks, stop), gain, dtype)

    def _leg(
        self,
        fine: Grid,
        check: Grid,
        kept: Schedule,
        coarse: Schedule,
        records: Array,
        compared: Array,
        gain: float,
        dtype: torch.dtype,
    ) -> Leg:
        planner = self._start.planner
        rows = list(zip(fine.axes, planner.sides, planner.boundaries, strict=True))
        inner = [axis.window != side for axis, side, _ in rows]
        edges = [end == "open" and bool(set(axis.window) & set(side)) for axis, side, end in rows]
        return Leg(
            fine,
            check,
            kept,
            coarse,
            records,
            compared,
            gain,
            dtype,
            np.array(inner),
            np.array(edges),
        )

    def _given_leg(self, goals: Array) -> None:
        """Steps of `dt` lead from each goal to the next. They are checked against their halves."""
        dt, nodes, most = self.settings.dt, [self.time], self._most_steps
        assert dt is not None
        for goal in goals.tolist():
            count = math.ceil(abs(goal - nodes[-1]) / dt - 1e-9)
            steps = nodes[-1] + math.copysign(dt, goal - nodes[-1]) * np.arange(
                1, min(count, most + 1)
            )
            nodes += [*steps.tolist(), goal] if count else []
            if len(nodes) > most:
                break
        times = np.array(nodes[: most + 1])
        self._most_steps = min(4 * most, _STEPS_IN_A_LEG[1])
        kept, finer = (
            Schedule(x, np.array([0, len(x) - 1]))
            for x in (times, halved(times, self.equation.marks))
        )
        gain, stop = 1 - 2.0**-self.settings.order, float(times[-1])
        leg = self._leg(
            *self._grids([]), kept, finer, self._between(goals, stop), times[-1:], gain, COMPLEX
        )
        outlook = self._outlook(stop, Tails(self.settings.tol, self.settings.tol))
        self._accept(leg, self._taken(leg, outlook.available), outlook)

    def _taken(self, leg: Leg, available: float) -> LegErrors:
        exponent = common_exponent([self.state, *leg.fine.pushes])
        wave = self.grid.carried(self.state.values, leg.fine)
        if not self.state.is_zero():
            wave = wave * 2.0 ** (self.state.exponent - exponent)
        cut = [m.loss(axis) for m, axis in zip(self._wave.axes, leg.fine.axes, strict=True)]
        return judged(
            leg, DenseState(exponent, 0.0, wave), math.hypot(*cut), available, self._watch()
        )

    def _accept(self, leg: Leg, errors: LegErrors, outlook: Outlook) -> None:
        """Enter a leg in the ledger, and make ready for the next."""
        ledger, equation, stop = self.ledger, self.equation, float(leg.kept.nodes[-1])
        span, (*passed, last) = abs(stop - self.time), errors.states
        self.passed = [
            self._moment(t, s, leg.fine) for t, s in zip(leg.records.tolist(), passed, strict=True)
        ][::-1]
        self.state, self.grid, self._check = last.holding(last.values), leg.fine, leg.check
        ledger.follow(self.state)
        growth, first = errors.decay, self.settings.first
        energy = outlook.available + abs(outlook.mean)
        self.drain = equation.potential_errors(energy)
        steps, axis, given = errors.steps, first + errors.axis, self._start.given is not None
        rough, cause = errors.aliasing + errors.dressing, ALIASED
        if errors.band > rough / WAVE_TO_BLAME and (not given or self._start.planner.is_smooth):
            cause = OUTRUNS
        if given and rough > steps / 4:
            # The check is on a shifted grid, so the gap shows aliasing too.
            steps, errors = 0.0, errors._replace(aliasing=errors.aliasing + steps)
        rounding = Account.of(growth * errors.rounding, local=False)
        ledger.enter_step(growth * steps, rounding, energy * span / self.settings.hbar)
        cut = errors.cut + float(np.linalg.norm(errors.faces * ~leg.edges))
        lost = Account.of(errors.aliasing, cause, axis) + Account.of(cut)
        standing = Account.of(errors.band * (2 if given else 1), OUTRUNS, axis) + Account.of(
            errors.dressing, cause, axis
        )
        ledger.own += lost.scaled(growth * ledger.share)
        ledger.basis = largest([ledger.basis, standing.scaled(growth * ledger.share)])
        contact, flux = (
            np.pad(growth**2 * part * leg.edges, (first, 0))
            for part in (errors.contact, errors.faces**2 / 2)
        )
        ledger.enter_edge(contact, flux, 1.0)
        ledger.enter_inputs(equation, self._projection, self.drain, self.time, stop)
        self.time, self.budget.travelled = stop, self.budget.travelled + span
        self._wave = self._start.data if self.state.is_zero() else self._outline()
