"""`Stepper`: choose the steps of a run, and check the error of their splitting."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._cache import remember
from ..._inputs.arrays import CPU, TINY, from_numpy
from ..._linalg.threads import one_blas_thread
from ..._networks.dense import DenseState, whole_hamiltonian
from ..._networks.state import State
from ..._networks.train import TrainState
from .integrators.schemes import SCHEMES
from .operator import Hamiltonian
from .run import MOST_GROWTHS, SAME_TIME, Outcome, Run
from .settings import BASIS_AT_WORST, SPLITTING
from .space import Inspection

_MOST_STEPS, _RESERVE = 20_000, 1e3
"""They bound the work: a step is at least the horizon over their product, and once so many steps
have been taken, over the first alone. Errors at that floor are accepted and counted."""

_SAFETY, _CHANGE = 0.85, (0.2, 2.0)
"""The next step aims at this share of the longest that would do, and changes within this range."""

_STRETCH = 1.1
"""A step may be so much longer than planned if it then reaches the goal, which saves a second one.
It is checked like any other. This is below ``1 / _SAFETY``, so a failed one is not repeated."""

_CHECK_EVERY, _LONGER = 16, 0.1
"""With a given step and no `tol`, one step in so many is halved for the estimate, and any that
is longer than the last such by the second share."""

_SWEEPS_ON_TRUST = 8
"""Steps of TDVP for which one check vouches, once their length has settled. The Hamiltonian is
constant, so their error changes only as the ranks do."""

_RESERVE_SHARE, _DRAWN = 0.1, 0.1
"""From a wave of low rank, TDVP has order 1 until the ranks have grown. So the first share of `tol`
is kept for the first steps, each of which may draw the second share of what is left."""

_NOISE = 1e-14
"""The difference between two steps that is rounding."""

_SERIES_SHARE = 1e-5
"""Of `tol`, for the Chebyshev series. It converges so fast that digits are nearly free."""

_FAR_TOO_SMALL = 1.5 * BASIS_AT_WORST
"""Times their aim: more error than the splitting of a step is likely to put into the bases."""


class _Check(NamedTuple):
    """What the last halving has shown."""

    span: float = 0.0
    """The longest single step that it vouches for."""
    rate: float = 0.0
    """The error of that step, over its length."""
    until: float = -math.inf
    """How far the run may travel on its word."""


class Stepper:
    def __init__(self, run: Run) -> None:
        self.run, self.aims, self.equation, self.settings = (
            run,
            run.aims,
            run.equation,
            run.settings,
        )
        self._span = self.aims.horizon
        """The step that the last check of the splitting would allow."""
        self._check, self._unchecked = _Check(), _CHECK_EVERY
        self._reserve = _RESERVE_SHARE

    @property
    def _order(self) -> int:
        return 2 if self.run.by_sweeps else self.settings.order

    def towards(self, goal: float) -> Iterator[float]:
        """Step to `goal`, and yield the length of each step."""
        origin, count = self.run.time, 0
        while (before := self.run.time) != goal:
            count += 1
            with one_blas_thread():
                self._step(origin, count, goal)
            yield abs(self.run.time - before)

    def _step(self, origin: float, count: int, goal: float) -> None:
        run, dt = self.run, self.settings.dt
        if run.is_exact:
            state, one = (
                run.state.drifted(run.space.axes, goal - run.time),
                from_numpy([1 + 0j], CPU),
            )
            seen = run.seen._replace(orbitals=state.surveyed(None, one).orbitals)
            return run.accept(Outcome(state, 0.0, one), goal, seen)
        run.check()
        if dt is not None:
            last = (count + SAME_TIME) * dt >= abs(goal - origin)
            self._given_step(goal if last else origin + math.copysign(count * dt, goal - origin))
        elif run.by_series:
            stop = self._stop(goal, run.longest_step() / 2)
            self._complete(partial(self._by_series, stop), stop, allowed=0.0)
        else:
            self._adaptive_step((self._marks_until(goal) or [goal])[0])

    def _marks_until(self, stop: float) -> list[float]:
        """Those that lie between now and `stop`, nearest first."""
        marks, span = self.equation.marks, stop - self.run.time
        shares = (marks - self.run.time) / span
        inside = (shares > SAME_TIME) & (shares < 1 - SAME_TIME)
        return list(marks[inside][np.argsort(shares[inside])].tolist())

    def _stop(self, goal: float, span: float) -> float:
        """The end of the first of equal steps to `goal`, none longer than `span`."""
        time = self.run.time
        count = math.ceil(abs(goal - time) / span - SAME_TIME)
        return goal if count <= 1 else time + (goal - time) / count

    def _by_series(self, stop: float) -> Outcome:
        run, span = self.run, stop - self.run.time
        weights = self.equation.potential.weights([stop])[0]
        if not (isinstance(run.state, DenseState) and run.space.coupling):
            # The bases have just outgrown a dense state, and a train needs a step of its own.
            return Outcome(run.state, math.inf, weights)
        run.foresee_work(2 * whole_hamiltonian(run.space.axes, run.space.coupling)[1].radius)
        eps = self.aims.per_step(_SERIES_SHARE, abs(span))
        state = run.state.evolved(run.space.axes, run.space.coupling, span, eps)
        return Outcome(state, 0.0, weights)

    def _given_step(self, stop: float) -> None:
        """With no `tol`, its error cannot warn. It is then sampled, and only if it is asked for."""
        run, span = self.run, abs(stop - self.run.time)
        # Marks crowd where the potential changes fast, and there a sample will not do.
        near = abs(self.equation.marks - run.time) < _CHECK_EVERY * span / 2
        at_once = self.settings.tolerance.asked or bool(near.any())
        # The reference stops at each mark, and so sees a pulse or a switch that the step missed.
        nodes = np.array([run.time, *self._marks_until(stop), stop])
        halves = np.interp(np.arange(2 * len(nodes) - 1) / 2, np.arange(len(nodes)), nodes).tolist()
        checks: list[Callable[[], float]] = []

        def attempt() -> Outcome:
            whole, weights = self._stepped([run.time, stop])
            reference = partial(
                self.equation.stepped, run.space, run.state, halves, run.rounding(span)
            )
            checks.append(partial(_error_per_time, reference, whole, self.settings.order, span))
            return Outcome(whole, checks[-1]() * span if at_once else 0.0, weights)

        self._complete(attempt, stop)
        if not at_once:
            # A step that was cut short to land on a time says little about a longer one.
            if self._unchecked >= _CHECK_EVERY or span > self._check.span * (1 + _LONGER):
                run.ledger.sample_step(checks[-1])
                self._unchecked, self._check = 0, _Check(span)
            run.ledger.enter_unchecked(span)
            self._unchecked += 1

    def _adaptive_step(self, goal: float) -> None:
        """One step towards `goal`, halved and compared until its share of `tol` is met."""
        run, order, check = self.run, self._order, self._check
        least = self.aims.horizon / _MOST_STEPS / (1 if run.steps > _MOST_STEPS else _RESERVE)
        while True:
            natural = max(min(self._span, run.longest_step()), least)
            stretched = min(_STRETCH * self._span, run.longest_step())
            stop = goal if abs(goal - run.time) <= stretched else self._stop(goal, natural)
            span = abs(stop - run.time)
            short, trusted = min(natural / 2, check.span), check.until - self.aims.travelled
            if run.by_sweeps and 0 < min(short, span) <= trusted:
                stop = self._stop(goal, short)
                span = abs(stop - run.time)
            if (stop == goal or run.by_sweeps) and span <= min(short * (1 + SAME_TIME), trusted):
                # A step that is no longer than a checked half is as good, for a while.
                error = check.rate * span * (span / check.span) ** order
                self._complete(partial(self._single, stop, error), stop)
                return
            allowed = self.aims.per_step(SPLITTING, span)
            allowed += _DRAWN * self._reserve * self.aims.tol * run.by_sweeps
            outcome = self._complete(
                partial(self._halved, stop), stop, allowed if span > least else math.inf
            )
            allowed = max(allowed, self._floor(outcome.state))
            change = float(
                np.clip(_SAFETY * (allowed / max(outcome.error, TINY)) ** (1 / order), *_CHANGE)
            )
            # A step that was cut short says little about longer ones.
            self._span = max(span * change, self._span * (change > 1 and stop == goal))
            if run.time == stop:
                self._reserve *= 1 - _DRAWN * run.by_sweeps
                self._check = self._vouching(outcome.error / span, span / 2, max(change, 1.0))
                return

    def _vouching(self, rate: float, span: float, room: float) -> _Check:
        """For single steps of `span` with this `rate` of error, which may be longer by `room`."""
        ahead = abs(self.equation.marks - self.run.time).min(initial=math.inf)
        reach = min(2 * span * room * _CHANGE[1], self.run.longest_step(), ahead)
        if self.run.by_sweeps and (room < _CHANGE[1] or self._span >= self.run.longest_step()):
            reach = _SWEEPS_ON_TRUST * span * room
        return _Check(span * room, rate * room**self._order, self.aims.travelled + reach)

    def _floor(self, state: State) -> float:
        """The error of the splitting that a comparison cannot tell from that of the ranks."""
        return float((math.sqrt(state.lost) + _NOISE) / 2**self._order)

    def _stepped(self, nodes: Sequence[float]) -> tuple[State, Tensor]:
        run, state = self.run, self.run.state
        rounding = run.rounding(abs(nodes[-1] - nodes[0]))
        if not (run.by_sweeps and isinstance(state, TrainState)):
            return self.equation.stepped(run.space, state, nodes, rounding)
        blocks = remember(run.space, "hamiltonian", lambda: Hamiltonian(run.space)).blocks
        rounding = rounding._replace(eps=rounding.eps / math.sqrt(len(nodes) - 1))
        for span in np.diff(nodes).tolist():
            rate = -1j * span / self.settings.hbar
            state = state.evolved(blocks, rate, rounding, self.equation.potential.hermitian)
        return state, self.equation.potential.weights(nodes[-1:])[0]

    def _single(self, stop: float, error: float) -> Outcome:
        state, weights = self._stepped([self.run.time, stop])
        return Outcome(state, error, weights)

    def _halved(self, stop: float) -> Outcome:
        run, dense = self.run, isinstance(self.run.state, DenseState)
        # Under no_grad a train would take another route, with other rounding errors.
        with torch.no_grad() if dense else nullcontext():
            whole, weights = self._stepped([run.time, stop])
        # The whole step is a third of the work, and shows if the bases are far too small.
        for _ in range(MOST_GROWTHS if run.steps and not dense else 0):
            if self._holds(whole, weights, stop, _FAR_TOO_SMALL) is not None:
                break
            whole = self._stepped([run.time, stop])[0]
        fine, weights = self._stepped([run.time, (run.time + stop) / 2, stop])
        scheme = SCHEMES[2] if run.by_sweeps else self.equation.scheme(run.space)
        return Outcome(fine, _gap(fine, whole) / scheme.gain, weights)

    def _holds(
        self, state: State, weights: Tensor, stop: float, margin: float
    ) -> Inspection | None:
        """The inspection of a step's outcome; or None, after the bases have grown for it."""
        self.aims.forecast(state, abs(stop - self.run.time))
        seen = self.run.inspect(state, weights)
        if seen.curable <= margin * self.aims.basis:
            return seen
        self.run.grow(seen, weights)
        return None

    def _complete(
        self, attempt: Callable[[], Outcome], stop: float, allowed: float = math.inf
    ) -> Outcome:
        """Try a step until the bases hold its outcome, and accept it if its error is `allowed`."""
        for tries_left in range(MOST_GROWTHS, -1, -1):
            outcome = attempt()
            # Too long a step fills the bases by itself, and is no reason for larger ones.
            if outcome.error > max(allowed, self._floor(outcome.state)):
                break
            seen = self._holds(
                outcome.state, outcome.weights, stop, BASIS_AT_WORST if tries_left else math.inf
            )
            if seen is not None:
                self.run.accept(outcome, stop, seen)
                break
        return outcome


def _gap(fine: State, whole: State) -> float:
    """Their distance, less what rounding the ranks has done to the two."""
    gap = fine.distance(whole)
    noise = math.sqrt(whole.lost) + math.sqrt(fine.lost) + _NOISE
    return max(gap - noise, gap / 4) if math.isfinite(gap) else math.inf


@torch.no_grad()
def _error_per_time(
    reference: Callable[[], tuple[State, Tensor]], whole: State, order: int, span: float
) -> float:
    with one_blas_thread():
        return _gap(reference()[0], whole) / (1 - 2.0**-order) / span
