"""`RunOnLevels`: the route for a few discrete levels under pulses, such as a qubit or a transmon.

The Hamiltonian is then a small matrix, and the calls of one time step cost far more than its
arithmetic. So this route plans a whole batch of steps, and works out all their propagators at once.
It fills in the four stages of the loop in `loop.py`, and a "step" of that loop is one such batch.

Each propagator is the exponential of the Magnus series of sixth order (Blanes, Casas and Ros, BIT
40, 434, 2000). The error of a step is measured as the distance of its propagator from the product
of those of its two halves. That product is the one that is kept, so the measurement is a bound.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._accuracy import Account
from ...._axes.levels import PlainLevels
from ...._functions.finite import projected
from ...._inputs.arrays import TINY, Array, from_numpy, to_numpy
from ...._networks.dense import DenseState
from ..errors.budget import ErrorBudget
from ..errors.ledger import Ledger
from ..model.equation import Equation
from ..model.settings import Settings
from ..spaces.operator import level_matrices
from .loop import Moment, Route

_ORDER, _GAUSS = 6, 1 / 2 + math.sqrt(15) / 10 * np.array([-1, 0, 1])
"""The order of the Magnus series, and the shares of a step at which it reads the Hamiltonian."""

_BATCH = 256
"""The most steps in a batch. No step turns by more than about a radian, so the gain or the loss of
a batch stays within the range of floating-point numbers."""

_SAFETY, _MOST_PARTS = 0.8, 8
"""A step that fails is cut into parts that are `_SAFETY` times as long as should do, and into at
most `_MOST_PARTS`."""

_ROUNDING_GAP = 1e-14
"""The distance between two propagators that floating-point rounding can explain."""

_SHORTEST = 1e-13
"""A step that is this share of the run is not cut again. Its error counts, however large it is."""


class _Batch(NamedTuple):
    """The `propagators` of a series of steps, and the error of each."""

    propagators: Tensor
    errors: Array


class RunOnLevels(Route[Array, _Batch]):
    """The route through whole matrices. Its plan is the array of times between which it steps."""

    def __init__(self, equation: Equation, settings: Settings, time: float) -> None:
        super().__init__(equation, settings)
        potential = equation.potential
        axes = tuple(PlainLevels(count, potential.device) for count in potential.counts)
        self._now = Moment(time, DenseState.of(projected(axes, equation.data[0])), axes)
        self.ledger = Ledger(settings, self._now.state, False, not potential.hermitian)
        self.ledger.inherited = equation.inherited
        self.budget = ErrorBudget(settings, self.ledger, equation.horizon or 1.0)
        matrices = level_matrices(potential)
        self._generators = -1j / equation.hbar * matrices
        reach = abs(potential.mean_weights) + potential.swings
        self._energy = float(to_numpy(torch.linalg.matrix_norm(matrices, 2)) @ reach)
        self.error_rate = equation.potential_errors(self._energy)
        # A real constant only turns the phase, and so does not limit the steps.
        eye = torch.eye(matrices.shape[1]).to(matrices)
        spreads = torch.linalg.matrix_norm(matrices - matrices[:, :1, :1].real * eye, 2)
        self._rate = float(to_numpy(spreads) @ reach) / equation.hbar
        self._ahead = np.array([time])
        """The ends of the steps that are planned, from the present time on."""
        self._goals: list[float] = []

    @property
    def furthest(self) -> Moment:
        return self._now

    def pace(self) -> float:
        return self._rate

    def largest_product(self) -> float:
        return _BATCH * self._generators.shape[1] ** 3

    def plan(self, goals: list[float]) -> Array:
        self._goals = goals
        if len(self._ahead) == 1:
            self._ahead = self._first_steps(goals)
        return self._ahead[: _BATCH + 1]

    def _first_steps(self, goals: list[float]) -> Array:
        """Return the times of up to a batch of steps, which stop at every goal and at every break
        of a pulse. None turns by more than a radian or aliases a pulse."""
        now, marks, sign = self._now.time, self.equation.marks, np.sign(goals[0] - self._now.time)
        inside = marks[(sign * marks > sign * now) & (sign * marks < sign * goals[-1])]
        stops = sign * np.unique(sign * np.concatenate([[now], goals, inside]))[: _BATCH + 1]
        unaliased = self.equation.unaliased_steps((stops[:-1] + stops[1:]) / 2)
        counts = np.ceil(abs(np.diff(stops)) * np.maximum(self._rate, 1 / unaliased)).clip(1)
        if counts[0] > _BATCH:
            return np.linspace(now, now + (stops[1] - now) * _BATCH / counts[0], _BATCH + 1)
        whole = int(np.searchsorted(counts.cumsum(), _BATCH, "right"))
        return _cut(stops[: whole + 1], counts[:whole])

    def attempt(self, plan: Array) -> _Batch:
        starts, spans = plan[:-1], np.diff(plan)
        starts = np.concatenate([starts, starts, starts + spans / 2])
        spans = np.concatenate([spans, spans / 2, spans / 2])
        weights = self.equation.potential.weights(
            (starts[:, None] + np.outer(spans, _GAUSS)).ravel()
        )
        weights = weights * from_numpy(spans.repeat(len(_GAUSS)), weights.device)[:, None]
        samples = torch.tensordot(weights, self._generators, 1).unflatten(0, (-1, len(_GAUSS)))
        whole, first, second = torch.linalg.matrix_exp(_magnus(*samples.unbind(1))).chunk(3)
        halves = second @ first
        gaps = torch.view_as_real(halves - whole).flatten(1).norm(dim=1)
        return _Batch(halves, np.nan_to_num(to_numpy(gaps), nan=math.inf))

    def review(self, plan: Array, trial: _Batch) -> bool:
        spans, horizon = abs(np.diff(plan)), self.budget.horizon
        allowed = self.budget.for_a_step(horizon) * spans / horizon
        floor = _ROUNDING_GAP * (1 + self._energy * spans / self.equation.hbar)
        fails = (trial.errors > np.maximum(allowed, floor)) & (spans > _SHORTEST * horizon)
        fails &= spans > _MOST_PARTS * np.spacing(abs(plan[1:]))
        parts = np.ceil((trial.errors / allowed.clip(TINY)) ** (1 / _ORDER) / _SAFETY)
        finer = _cut(plan, np.where(fails, parts.clip(2, _MOST_PARTS), 1))
        self._ahead = np.concatenate([finer, self._ahead[len(plan) :]])
        return not fails.any()

    def accept(self, plan: Array, trial: _Batch) -> None:
        (start, state, axes), ledger, products = self._now, self.ledger, trial.propagators
        assert isinstance(state, DenseState)
        # Each pass doubles the number of earlier steps that a product has taken in.
        for shift in 2 ** np.arange(math.ceil(math.log2(len(products)))):
            products = torch.cat([products[:shift], products[shift:] @ products[:-shift]])
        values = (products @ state.values.flatten()).view(-1, *state.values.shape)
        goals = np.flatnonzero(np.isin(plan[1:-1], self._goals))[::-1].tolist()
        self.passed = [
            Moment(float(plan[k + 1]), DenseState(state.exponent, 0.0, values[k]), axes)
            for k in goals
        ]
        self._now = Moment(float(plan[-1]), state.holding(values[-1]), axes)
        self._ahead, span = self._ahead[len(plan) - 1 :], abs(self._now.time - start)
        # The errors are relative to the larger of the norms at the two ends of the batch.
        ledger.follow(max(state, self._now.state, key=lambda own: own.log_norm()))
        turns = self._energy * span / self.equation.hbar + len(plan)
        ledger.enter_step(float(trial.errors.sum()), Account(), turns)
        ledger.enter_inputs(self.equation, Account(), self.error_rate, start, self._now.time)
        ledger.follow(self._now.state)
        self.budget.travelled += span


def _cut(times: Array, counts: Array) -> Array:
    """Return `times` with each interval between them cut into its number of equal parts."""
    parts = counts.astype(int)
    places = np.arange(parts.sum()) - np.repeat(parts.cumsum() - parts, parts)
    starts = np.repeat(times[:-1], parts) + places * np.repeat(np.diff(times) / parts, parts)
    return np.append(starts, times[-1])


def _magnus(early: Tensor, middle: Tensor, late: Tensor) -> Tensor:
    """Return the logarithms of the propagators of some steps. The arguments are ``-i H / hbar`` at
    the three Gauss nodes of each step, times the step's length."""
    slope, curvature = math.sqrt(15) / 3 * (late - early), 10 / 3 * (late - 2 * middle + early)
    first = _commutator(middle, slope)
    second = -_commutator(middle, 2 * curvature + first) / 60
    return (
        middle + curvature / 12 + _commutator(first - 20 * middle - curvature, slope + second) / 240
    )


def _commutator(a: Tensor, b: Tensor) -> Tensor:
    return a @ b - b @ a
