"""`Route`: the one stepping loop of the general solver, which every time evolution goes through.

A *route* is a way to hold a wave and take it through time: in a basis for each axis
(`in_bases.py`), on Fourier grids (`on_grids.py`, `nonlinear.py`), or as a short vector of levels
(`on_levels.py`). A route supplies four methods, which `Route._advance` calls in turn:

1. `plan` chooses the next step, by any rule of thumb.
2. `attempt` takes that step and measures its errors.
3. `review` decides whether the errors are small enough. If not, the loop plans again.
4. `accept` moves the wave on, and enters the errors in the run's `Ledger`.

The *goals* are the times at which the user wants the wave. `propagation.py` asks for them one by
one, and the public classes read the wave at each from `Route.result` or `Route.snapshot`. The
*edge* is the set of open faces of the box; whatever reaches it counts as error.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Generic, NamedTuple, TypeVar, cast

import torch

from ...._accuracy import Account
from ...._domains.box import BoxDomain
from ...._functions.expansion import Expansion
from ...._functions.film import Film
from ...._functions.finite import FiniteBasis, term_of
from ...._functions.metadata import Metadata
from ...._functions.snapshot import DenseSnapshot, Snapshot
from ...._functions.train_snapshot import TrainSnapshot
from ...._linalg.threads import threads_for
from ...._networks.dense import DenseState
from ...._networks.state import State
from ...._networks.train import TrainState
from ..errors.budget import ErrorBudget
from ..errors.ledger import Ledger
from ..model.equation import Equation
from ..model.settings import RESULT, Settings

Plan = TypeVar("Plan")
Trial = TypeVar("Trial")

_SHARED_EDGE = 0.1
"""The share of `tol` that the state at a goal may be charged for what reaches the edge only later
in the same step."""

_MOST_STACKED = 2**16
"""The most coordinates of the states whose observables are worked out together. An array of this
size stays in the processor's cache."""

_MOST_IN_A_TRAIN = 100
"""The largest basis in which the observables of a tensor train are read from its coordinates."""


class Moment(NamedTuple):
    """The wave at one time: its coordinates `state` in the bases `axes`."""

    time: float
    state: State
    axes: tuple[FiniteBasis, ...]


class Route(ABC, Generic[Plan, Trial]):
    """A way to take a wave through time. `Plan` and `Trial` are the types of its planned and its
    attempted steps, and `furthest` is the wave at the end of the last accepted one.

    A step may go beyond the goal that is asked for. The route then keeps the states at the goals
    that it has passed, and their errors are taken to be those at the end of the step.
    """

    ledger: Ledger
    budget: ErrorBudget
    error_rate: Account
    """The errors that the potential causes in unit time."""

    def __init__(self, equation: Equation, settings: Settings) -> None:
        self.equation, self.settings = equation, settings
        self.passed: list[Moment] = []
        """The waves at goals that a step has passed and that have yet to be asked for, the next one
        last."""
        self._shown: Moment | None = None
        """The wave at the last goal that was asked for, if the run has gone beyond that goal."""
        self._next = 0
        self._snapshots: dict[float, DenseSnapshot] = {}

    @property
    @abstractmethod
    def furthest(self) -> Moment: ...

    @abstractmethod
    def pace(self) -> float:
        """Return about the fewest steps, or products with the Hamiltonian, in unit time."""

    @abstractmethod
    def largest_product(self) -> float:
        """Return about the multiplications in the largest operation of a step, from which the
        number of threads is chosen."""

    @abstractmethod
    def plan(self, goals: list[float]) -> Plan:
        """Choose the next step towards the `goals`, which lie in one direction."""

    @abstractmethod
    def attempt(self, plan: Plan) -> Trial:
        """Take the step, and measure its errors. The wave of the run stays as it is."""

    @abstractmethod
    def review(self, plan: Plan, trial: Trial) -> bool:
        """Return whether the step is good enough. Either way, learn from it for the next plan."""

    @abstractmethod
    def accept(self, plan: Plan, trial: Trial) -> None:
        """Make the step's wave that of the run, and enter its errors in the ledger. If the step has
        gone beyond some goals, put the waves at those into `passed`."""

    def _advance(self, goals: list[float]) -> Iterator[float]:
        """Step until the first of the `goals` is reached or passed, and yield each length of time
        that is gained."""
        while not self.passed and (before := self.furthest.time) != goals[0]:
            with threads_for(self.largest_product()):
                plan = self.plan(goals)
                trial = self.attempt(plan)
                if self.review(plan, trial):
                    self.accept(plan, trial)
            if self.furthest.time != before:
                yield abs(self.furthest.time - before)

    def towards(self, goal: float) -> Iterator[float]:
        """Go to `goal`, the next of the equation's times, and yield each length of time gained."""
        self._next += 1
        if self._shown is not None and self._shown.time == goal:
            return
        if not self.passed:
            self._shown = None
            if self.furthest.time != goal:
                yield from self._advance(self.equation.onward(self._next - 1, self.furthest.time))
        self._shown = self.passed.pop() if self.passed else None

    @property
    def moment(self) -> Moment:
        """The wave at the last goal, or on the way to the next."""
        return self._shown or (self.passed[-1] if self.passed else self.furthest)

    def spoils_records(self, edge: float) -> bool:
        """Whether a step that causes the error `edge` at the open faces must not pass any goal. The
        states at such goals would be charged with that error, although it may arise only later."""
        so_far = self.ledger.edge().total
        return edge * self.ledger.share > max(_SHARED_EDGE * self.settings.tol, 2 * so_far)

    def check(self, returned: bool = False, last: bool = False) -> None:
        """Warn if the tolerance is out of reach. The flags say whether the present state is
        `returned` to the user, and whether it is the `last`."""
        if self._shown is None:
            self.budget.check(self.furthest.time, self.error_rate, returned=returned, last=last)

    def result(self) -> Expansion:
        """Return the wave of `moment` as a rounded tensor train, with its errors."""
        return self._rounding(self.moment, self.ledger)[1]()

    def _rounding(self, moment: Moment, ledger: Ledger) -> tuple[Metadata, Callable[[], Expansion]]:
        """Return the metadata of the result for a `moment`, and a function that makes that result
        without holding the run."""
        metadata = self.equation.metadata(moment.time, moment.state.log_norm)
        eps = RESULT * self.settings.tol
        return metadata, partial(_rounded, moment, self.equation.box, eps, ledger, metadata)

    def snapshot(self) -> Snapshot | None:
        """Return the result as coordinates, from which observables are read without making a
        function of them; or None if the bases do not allow that to be quick.

        If the state is dense, those at the next goals that have already been passed are stacked
        with it, so that their observables are worked out together.
        """
        moment, box = self.moment, self.equation.box
        if moment.time in self._snapshots:
            return self._snapshots.pop(moment.time)
        ledger = copy.copy(self.ledger)
        if isinstance(state := moment.state, TrainState):
            if max(axis.size for axis in moment.axes) > _MOST_IN_A_TRAIN:
                return None
            made, errors = self._rounding(moment, ledger), cache(partial(_settled, ledger, state))
            return TrainSnapshot(box, state.exponent, *made, errors, state.cores, moment.axes)
        if not all(axis.is_quick for axis in moment.axes) or self.equation.problem.order:
            return None
        most = _MOST_STACKED // state.arrays[0].numel()
        moments = [moment, *(self.passed[::-1][:most] if self._shown else [])]
        values = torch.stack([cast(DenseState, other.state).values for other in moments])
        film, self._snapshots = Film(values, moment.axes, box), {}
        for k, other in enumerate(moments):
            row = DenseState(other.state.exponent, 0.0, values[k])
            made = self._rounding(other._replace(state=row), ledger)
            # Unless the norm changes, all the states of a film have the same errors.
            if not k or ledger.absorbs:
                errors = cache(partial(_settled, ledger, row))
            self._snapshots[other.time] = DenseSnapshot(box, row.exponent, *made, errors, film, k)
        return self._snapshots.pop(moment.time)


def _settled(ledger: Ledger, state: State) -> Account:
    """Return the errors of a `state` that is not rounded."""
    found = ledger.carried(state, 0.0)
    return found if isinstance(found, Account) else found.settled()


def _rounded(
    moment: Moment, box: BoxDomain, eps: float, ledger: Ledger, metadata: Metadata
) -> Expansion:
    """Return the wave of a `moment` as a tensor train that is rounded to `eps`, with its errors."""
    train, lost = moment.state.train(eps)
    terms = (term_of(moment.axes, train),)
    return Expansion(terms, box, ledger.carried(moment.state, lost), metadata)
