"""`RunInBases`: the route that holds the wave in a basis for each axis, and its choice of steps.

This route serves a bound wave, jumps and singular ends, a given `dt` or `max_rank`, and any number
of axes. It fills in the four stages of the loop in `loop.py`. The wave itself, its bases and its
integrator are in `WaveInBases`. The error of a time step is found in one of three ways:

- An exact integrator has no such error.
- A step whose length the solver chooses is compared with two steps of about half that length. The
  halves are kept, and the distance between the two results sets the next length.
- A step of the user's `dt` is kept as it is, and compared with its halves for the estimate alone.
  Without a `tol`, only one step in 16 is compared.

A step is also taken again if its bases turn out too small. The *goals* are the times
at which the wave is wanted, and the *horizon* is the whole length of the run. *Marks* are times
that no chosen step may straddle, lest it miss a short pulse or a switch. The *rival* is a second
integrator, which takes over for as long as it costs less.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import takewhile
from typing import Literal, NamedTuple, cast

import numpy as np

from ...._cache import remembered
from ...._inputs.arrays import TINY
from ...._linalg.threads import largest_product, threads_for
from ...._networks.state import Rounding, State
from ..errors.residual import Judgement, edge_account
from ..model.equation import Equation
from ..model.settings import RANKS, Settings
from ..planning.growth import MOST_GROWTHS, growth_for
from .integrators.base import RESOLVED, Integrator
from .integrators.diagonalised import Diagonalised
from .integrators.exact import ExactFlow
from .loop import Moment, Route
from .wave_in_bases import SAME_TIME, TrialStep, WaveInBases

_MOST_STEPS = 20_000
"""After this number of steps, no step is shorter than the horizon divided by this number. The error
of such a step is counted, however large it is."""

_EARLY_SHORTENING = 1e3
"""Before a run has taken `_MOST_STEPS`, its shortest step is shorter by this factor, so that it can
get past a rough moment."""

_SAFETY = 0.85
"""The next step aims at this share of the longest that would do."""

_CHANGE = 0.2, 2.0
"""The range of the factor by which a step differs from the last."""

_STRETCH = 1.1
"""A step may be longer than planned by this factor if it then reaches the goal, which saves a
second step. It is checked like any other. The factor is below ``1 / _SAFETY``, so a stretched step
that fails is not repeated."""

_WORK_PER_RIVAL_TRY = 8
"""The step that the rival is believed to allow doubles each time that the run has spent the cost of
this number of the rival's steps. So the rival is tried again in time, and its failed tries are a
small share of the work."""

_START_SHARE_PER_STEP = 0.1
"""Beyond its own allowance, each step may use this share of what is left of the integrator's
`start_share`, which is the part of `tol` that is set aside for the first steps."""

_CHECK_EVERY = 16
"""With a given `dt` and no `tol`, one step in this number is halved, for the estimate alone."""

_MOST_KEPT = 2**22
"""The most coordinates, in all, of the states that a step keeps for the goals that it passes."""

_MANY_GOALS = 4
"""From this number of goals within one step, a lighter integrator is tried for them."""

_SHORTEST_FOR_RANKS = 1 / 64
"""A step is taken again if its ranks cost twice their share of the whole run, unless it is shorter
than this share of the horizon."""

_LEAST_GAIN = 2.0
"""Halving a step is trusted to cut its error by this factor, even where its order does not hold."""

_REGROWN = 30
"""Truncation may cost a step this multiple of what it has cut, since the part that is cut would
have grown during the step. That error falls only in proportion to the step, so a run that tried to
shorten it away would come to a standstill."""

_ROUNDING_GAP = 1e-14
"""The relative distance between two results of a step that floating-point rounding can explain."""


class _Step(NamedTuple):
    """A step that is about to be tried."""

    check: Literal["exact", "halved", "given"]
    """How the step's error is found. An exact step has none, and a halved one is compared with its
    two halves. A step of a given length is halved only now and then."""
    stop: float
    reaches_goal: bool = False
    """Whether a halved step ends at its goal or at a mark, and so may have been cut short."""


class _Trial:
    """A step that has been taken. The residual at its end is measured when it is first needed."""

    def __init__(
        self, run: WaveInBases, step: TrialStep, rate: Callable[[], float] | None = None
    ) -> None:
        """A step of the user's `dt` may leave its check for later. Calling `rate` then makes the
        check, and returns the error in unit time."""
        self.step, self.rate, self._run = step, rate, run

    @remembered
    def judgement(self) -> Judgement:
        return self._run.judged(self.step)


class RunInBases(Route[_Step, _Trial]):
    """The route through bases that are made for the potential."""

    def __init__(self, equation: Equation, settings: Settings, time: float) -> None:
        super().__init__(equation, settings)
        self.run = run = WaveInBases(equation, settings, time)
        self.budget, self.ledger, self.error_rate = run.budget, run.ledger, run.error_rate
        self._goals: list[float] = []
        self._marks = run.equation.marks
        self._span = self.budget.horizon
        """The length of step that the last check would allow."""
        self._rival_span = self._span
        """The length of step that the integrator's rival is believed to allow."""
        self._growths = 0
        """How often the present step has been retried in larger bases."""
        self._unchecked, self._sampled_span = _CHECK_EVERY, 0.0
        """With a given `dt`: the number of steps since the last one that was halved, and the length
        of that one."""
        self._undrawn = 1.0
        """The part of the integrator's `start_share` that is left."""
        self._given = math.nan, time, 0
        """With a given `dt`: the next goal, and the time and the count of steps at which the run
        set out for it."""
        self._reach = math.inf
        """The longest step that may pass any goal."""
        self._lighter_stride = math.inf
        """The longest mean distance between goals for which the lighter integrator is tried."""

    @property
    def furthest(self) -> Moment:
        return Moment(self.run.time, self.run.state, self.run.space.axes)

    def pace(self) -> float:
        run, dt = self.run, self.settings.dt
        if isinstance(run.integrator, (ExactFlow, Diagonalised)):
            return 0.0
        if dt is not None:
            return 1 / dt
        pairs = zip(run.judgement.measurement.moments, run.space.axes, strict=True)
        return (
            max(max(m.kinetic, float(axis.kinetic.min())) for m, axis in pairs) / self.equation.hbar
        )

    def _aim(self, span: float) -> float:
        """Return the last goal that a step of at most `span` can reach, or else the first."""
        run, goals = self.run, self._goals
        # What a source has yet to add does not excuse the errors of an earlier state.
        if run.equation.sources or (self.settings.dt is not None and run.integrator.order):
            return goals[0]
        reach = min(span, run.longest_step(), self._reach)
        most = max(1, _MOST_KEPT // sum(array.numel() for array in run.state.arrays))
        ways = abs(np.array(goals[:most]) - run.time)
        return goals[max(int(np.searchsorted(ways, reach, "right")), 1) - 1]

    def largest_product(self) -> float:
        return largest_product(self.run.state.arrays)

    def plan(self, goals: list[float]) -> _Step:
        run, dt, self._goals = self.run, self.settings.dt, goals
        if run.space.coupling is not None or run.equation.sources:
            self.check()
        self._take_the_cheaper(goals[-1])
        goal = self._aim(self._span)
        if run.integrator.order is None:
            return _Step("exact", self._stop(goal, run.longest_step()))
        if dt is None:
            return self._chosen_step((self._marks_until(goal) or [goal])[0])
        if self._given[0] != goal:
            self._given = goal, run.time, run.steps
        _, origin, before = self._given
        count = run.steps - before + 1
        if (count + SAME_TIME) * dt >= abs(goal - origin):
            return _Step("given", goal)
        return _Step("given", origin + math.copysign(count * dt, goal - origin))

    def attempt(self, plan: _Step) -> _Trial:
        run, nodes = self.run, [self.run.time, plan.stop]
        if plan.check == "halved":
            return _Trial(run, self._halved(plan.stop))
        if plan.check == "given":
            return self._given_trial(plan.stop)
        return _Trial(run, self._trial(nodes))

    def review(self, plan: _Step, trial: _Trial) -> bool:
        is_halved = plan.check == "halved"
        return self._review_halved(plan, trial) if is_halved else self._bases_hold(trial)

    def accept(self, plan: _Step, trial: _Trial) -> None:
        run, span = self.run, trial.step.span
        self._reach *= _CHANGE[1]
        self._growths, (self.passed, error) = 0, self._passed(trial.step)
        run.accept(trial.step._replace(error=trial.step.error + error), trial.judgement)
        if trial.rate is not None:
            # A step that was cut short to land on a time says little about a longer one.
            if self._unchecked >= _CHECK_EVERY or span > _STRETCH * self._sampled_span:
                run.ledger.sample_step(trial.rate)
                self._unchecked, self._sampled_span = 0, span
            run.ledger.enter_unchecked(span)
            self._unchecked += 1

    def _take_the_cheaper(self, goal: float) -> None:
        """Swap the integrator for its rival if that promises less work on the way to `goal`.

        Where the coupling feeds fast modes, as at a jump or a wall, splitting needs very short
        steps. A dense run under a pulse then changes to the Magnus method, for as long as that
        costs less.
        """
        run = self.run
        if run.rival is None:
            return
        reach = min(run.longest_step(), abs((self._marks_until(goal) or [goal])[0] - run.time))
        own, other = min(self._span, reach), min(self._rival_span, reach)
        if (ratio := run.integrator.cost(own) / run.rival.cost(other)) > 1:
            run.swap()
            self._span, self._rival_span = self._rival_span, self._span
        elif other < reach:
            self._rival_span *= 2 ** min(ratio * own / other / _WORK_PER_RIVAL_TRY, 1)

    def _marks_until(self, stop: float) -> list[float]:
        """Return the marks that lie between the present time and `stop`, nearest first."""
        shares = (self._marks - self.run.time) / (stop - self.run.time)
        inside = (shares > SAME_TIME) & (shares < 1 - SAME_TIME)
        return list(self._marks[inside][np.argsort(shares[inside])].tolist())

    def _stop(self, goal: float, span: float) -> float:
        """Return the end of the first of equal steps to `goal`, none longer than `span`."""
        time = self.run.time
        count = math.ceil(abs(goal - time) / span - SAME_TIME)
        return goal if count <= 1 else time + (goal - time) / count

    def _bases_hold(self, taken: _Trial) -> bool:
        """Return whether the bases hold the outcome of a step. If they do not, enlarge them for
        another try.

        A step is also refused if it passes a goal whose state would be charged too much for what
        reaches the edge of the box.
        """
        trial, judgement = taken.step, taken.judgement
        growth = growth_for(judgement, self.budget.basis)
        if growth.curable > self.budget.basis_at_worst and self._growths < MOST_GROWTHS:
            self._growths += 1
            self.run.grow(growth)
            return False
        if trial.span > abs(self._goals[0] - self.run.time):
            contact, flux = self.run.at_edge(trial, judgement)
            if self.spoils_records(edge_account(contact + flux * trial.span).total):
                self._reach = trial.span / 2
                return False
        return True

    def _passed(self, trial: TrialStep) -> tuple[list[Moment], float]:
        """Return the wave at the goals before the end of a step, the last one first, and the error
        that those states have beyond that of the step.

        If the goals are many, a lighter integrator goes through them and on to the end of the step.
        Its states are kept if it arrives close enough to the step's own result.
        """
        run = self.run
        goals = list(takewhile(lambda t: abs(t - run.time) < trial.span, self._goals))
        if not goals:
            return [], 0.0
        # No step may be longer than the halves that were checked.
        nodes = sorted({*goals, *trial.nodes}, reverse=trial.stop < run.time)
        # As within any step, the losses of the truncations add in squares.
        rounding = run.rounding(trial.span)
        rounding = rounding._replace(eps=rounding.eps / math.sqrt(len(nodes) - 2 or 1))

        def moments(states: list[State]) -> list[Moment]:
            found = dict(zip(nodes[1:], states, strict=False))
            return [Moment(time, found[time], run.space.axes) for time in reversed(goals)]

        lighter, stride = run.integrator.lighter, trial.span / len(nodes)
        if lighter and len(goals) >= _MANY_GOALS and stride < self._lighter_stride:
            states = lighter.passing(run.state, nodes, rounding)
            error = _gap(states[-1], trial.state)
            if trial.error + error <= self.budget.for_a_step(trial.span):
                return moments(states), error
            self._lighter_stride = stride / 2
        needed = nodes[: nodes.index(goals[-1]) + 1]
        return moments(run.integrator.passing(run.state, needed, rounding)), 0.0

    def _trial(self, nodes: list[float]) -> TrialStep:
        """Take a step between each two `nodes`. The result's `error` is only the part that a
        comparison with halves may fail to show."""
        run, state = self.run, self.run.stepped(nodes)
        return TrialStep(nodes, state, run.integrator.unresolved(run.state, state, nodes))

    @property
    def _least_step(self) -> float:
        reserve = 1 if self.run.steps > _MOST_STEPS else _EARLY_SHORTENING
        return self.budget.horizon / _MOST_STEPS / reserve

    def _chosen_step(self, goal: float) -> _Step:
        """Plan a step towards `goal`, of the length that the last check allows."""
        longest, way = self.run.longest_step(), abs(goal - self.run.time)
        natural = max(min(self._span, longest), self._least_step)
        stop = goal if way <= min(_STRETCH * self._span, longest) else self._stop(goal, natural)
        return _Step("halved", stop, stop == goal)

    def _review_halved(self, plan: _Step, trial: _Trial) -> bool:
        """Return whether a halved step is good enough, and choose the length of the next try."""
        run, step, span = self.run, trial.step, trial.step.span
        order = cast(int, run.integrator.order)
        spare = _START_SHARE_PER_STEP * self._undrawn * run.integrator.start_share * self.budget.tol
        # A comparison cannot tell an error of the step from a larger one of the ranks.
        lost = math.sqrt(step.state.lost)
        cut = max(lost, min(_REGROWN * lost, self.budget.rounding(span)))
        floor = (cut + _ROUNDING_GAP) / 2**order
        allowed = max(self.budget.for_a_step(span) + spare, floor)
        change = float(
            np.clip(_SAFETY * (allowed / max(step.error, TINY)) ** (1 / order), *_CHANGE)
        )
        # Too long a step puts errors into high modes by itself, which is no reason for larger
        # bases. So the step is tested first.
        if step.error > allowed and span > self._least_step:
            self._span = span * change
            return False
        if not self._bases_hold(trial):
            return False
        # The bonds are expanded as the wave at the start of a step suggests, which may not do for
        # all of a long one.
        is_long = span > _SHORTEST_FOR_RANKS * self.budget.horizon
        is_free = is_long and not step.state.is_capped(self.settings.max_rank)
        if is_free and run.rank_error(step, trial.judgement).total > 2 * RANKS * self.budget.tol:
            self._span = span / 2
            return False
        # A step that was cut short says little about longer ones.
        cut_short = plan.reaches_goal and change > 1
        self._span = max(span * change, self._span) if cut_short else span * change
        self._undrawn *= 1 - _START_SHARE_PER_STEP if spare else 1
        return True

    def _halved(self, stop: float) -> TrialStep:
        """Take a step in two parts, and find their error from their distance to the whole step."""
        run = self.run
        whole = run.stepped([run.time, stop])
        middle = run.time + run.integrator.first_half * (stop - run.time)
        trial = self._trial([run.time, middle, stop])
        # While the ranks leap, as from a product, the sweeps lag behind them and lose their order.
        leaps = trial.state.has_leapt_from(run.state)
        gain = _LEAST_GAIN if leaps else _halving_gain(run.integrator, trial.span)
        error = _gap(trial.state, whole) / gain
        return trial._replace(error=max(error, trial.error))

    def _given_trial(self, stop: float) -> _Trial:
        """Take a step of the length that the user gave. With no `tol` its error cannot warn, and so
        is only sampled, and computed once somebody asks for it."""
        run, span = self.run, abs(stop - self.run.time)
        # The reference stops at each mark, and so sees a pulse or a switch that the step missed.
        nodes = np.array([run.time, *self._marks_until(stop), stop])
        halves = np.interp(np.arange(2 * len(nodes) - 1) / 2, np.arange(len(nodes)), nodes).tolist()
        trial = TrialStep([run.time, stop], run.stepped([run.time, stop]), 0.0)
        rate = partial(
            _error_per_time, run.integrator, run.state, trial, halves, run.rounding(span)
        )
        # Marks crowd where the potential changes fast, and there a sample will not do.
        near = abs(self._marks - run.time) < _CHECK_EVERY * span / 2
        if self.settings.tolerance.asked or near.any():
            return _Trial(run, trial._replace(error=rate() * span))
        return _Trial(run, trial, rate)


def _halving_gain(integrator: Integrator, span: float) -> float:
    """Return the factor by which halving a step of length `span` is sure to cut its error. That is
    less than the order promises if the step cannot follow the fastest mode."""
    widest = max(float(np.ptp(axis.energies)) for axis in integrator.space.axes) / integrator.hbar
    turns = span * (widest + integrator.equation.potential.frequency)
    return max(_LEAST_GAIN, integrator.gain * min(1.0, RESOLVED / turns if turns else 1.0))


def _gap(fine: State, whole: State) -> float:
    """Return the relative distance between the results of two halves and of the whole step, less
    what truncating the ranks and rounding have done to them. At least a quarter of it counts."""
    gap = fine.distance(whole)
    noise = math.sqrt(whole.lost) + math.sqrt(fine.lost) + _ROUNDING_GAP
    return max(gap - noise, gap / 4) if math.isfinite(gap) else math.inf


def _error_per_time(
    integrator: Integrator, start: State, trial: TrialStep, halves: list[float], rounding: Rounding
) -> float:
    """Return the error in unit time of a `trial` step of the user's `dt` from the state `start`.
    The reference is a series of steps between the times `halves`."""
    assert integrator.order is not None
    with threads_for(largest_product(start.arrays)):
        gap = _gap(integrator.step(start, halves, rounding), trial.state)
        unresolved = integrator.unresolved(start, trial.state, trial.nodes)
    return max(gap / (1 - 2.0**-integrator.order), unresolved) / trial.span
