"""`Route`: the contract of a way to take a wave through time, with the ledger of its errors."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from ..._accuracy import Account
from ..._domains.box import BoxDomain
from ..._functions.expansion import Expansion, PendingAccount
from ..._functions.finite import FiniteBasis, term_of
from ..._functions.metadata import Metadata
from ..._functions.snapshot import Snapshot
from ..._networks.dense import DenseState
from ..._networks.state import State
from .budget import ErrorBudget
from .equation import Equation
from .ledger import Ledger
from .settings import RESULT, Settings


class Moment(NamedTuple):
    """The wave at one time."""

    time: float
    state: State
    axes: tuple[FiniteBasis, ...]


class Route(ABC):
    """It may go beyond the time that is asked for, and then keeps the states at the times that it
    has passed. Their errors are taken to be those of the furthest."""

    ledger: Ledger
    budget: ErrorBudget
    drain: Account
    """The errors that the potential causes in unit time."""

    def __init__(self, equation: Equation, settings: Settings) -> None:
        self.equation, self.settings = equation, settings
        self.passed: list[Moment] = []
        """Those that have yet to be asked for, the next one last."""
        self._shown: Moment | None = None
        self._next = 0
        self._account: tuple[float, Account | PendingAccount] | None = None

    @property
    @abstractmethod
    def furthest(self) -> Moment: ...

    @abstractmethod
    def advance(self, goals: list[float]) -> Iterator[float]:
        """Reach the first of `goals`, which lie in one direction, and yield each length of time
        that is gained. If it goes on to further goals, put the earlier ones into `passed`."""

    def towards(self, goal: float) -> Iterator[float]:
        """Go to `goal`, which is the next of the equation's times."""
        self._next += 1
        if self._shown is not None and self._shown.time == goal:
            return
        if not self.passed:
            self._shown = None
            if self.furthest.time != goal:
                yield from self.advance(self.equation.onward(self._next - 1, self.furthest.time))
        self._shown = self.passed.pop() if self.passed else None

    @property
    def moment(self) -> Moment:
        """The wave at the last goal, or on the way to the next."""
        return self._shown or (self.passed[-1] if self.passed else self.furthest)

    def check(self, returned: bool = False, last: bool = False) -> None:
        """Warn if the tolerance is out of reach."""
        if self._shown is None:
            ahead = 0.0 if last else max(self.equation.horizon - self.budget.travelled, 0.0)
            foreseen = self.drain.scaled(ahead)
            self.ledger.check(self.furthest.time, foreseen, returned=returned, last=last)

    def result(self) -> Expansion:
        moment = self.moment
        train, lost = moment.state.train(RESULT * self.settings.tol)
        train, cut = self.equation.without_twin(train)
        account = self.ledger.carried(lost + cut)
        return self.equation.solution(moment.axes, train, moment.time, account)

    def snapshot(self) -> Snapshot | None:
        """Return the result as coordinates, if it has a form in which they are quick to read."""
        moment, equation = self.moment, self.equation
        state = moment.state
        if not isinstance(state, DenseState) or equation.gradients:
            return None
        if not all(axis.is_quick for axis in moment.axes):
            return None
        if self._account is None or self._account[0] != self.budget.travelled:
            self._account = self.budget.travelled, self.ledger.carried(RESULT * self.settings.tol)
        account, metadata = self._account[1], equation.metadata(moment.time)
        return Snapshot(
            state.values,
            state.exponent,
            moment.axes,
            equation.box,
            metadata,
            partial(_rounded, moment, RESULT * self.settings.tol, equation.box, account, metadata),
        )


def _rounded(
    moment: Moment,
    eps: float,
    box: BoxDomain,
    account: Account | PendingAccount,
    metadata: Metadata,
) -> Expansion:
    return Expansion((term_of(moment.axes, moment.state.train(eps)[0]),), box, account, metadata)
