"""`Ledger`: the errors of a run so far, and when to warn of them."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from ...._accuracy import TIME, Account, largest, summed
from ...._functions.expansion import PendingAccount
from ...._inputs.arrays import EPSILON, TINY, Array
from ...._networks.state import State
from ..model.equation import Equation
from ..model.settings import Settings
from .residual import RANKS_CAPPED, Judgement, edge_account

_STEP = "the time step is too large"
_GAIN = "the potential amplifies, and with the wave its errors; use a shorter time or less gain"
_EARLIER = "the earlier parts of this run have used up the tolerance; give all times to the first"

_PHASE_ULPS = 20
"""The rounding error of an eigenvalue."""

_STEP_ROUNDING = 2e-15
"""The rounding error of one step."""

_WORSE = 10
"""A run warns a second time, at its end, if its error has grown so much or has a new main cause."""


def step_account(error: float, chosen: bool) -> Account:
    return Account.of(error, _STEP, TIME, local=False, chosen=chosen)


class Ledger:
    """Errors are relative to the largest norm that the wave has had."""

    def __init__(self, settings: Settings, state: State, driven: bool, absorbs: bool) -> None:
        self.settings, self.driven, self.absorbs = settings, driven, absorbs
        self.peak = state.log_norm()
        self.share = 1.0
        """The norm now, over the largest."""
        self.own, self.inherited = Account(), Account()
        """What adds up from step to step."""
        self.basis = Account()
        """What does not: the worst that the bases have been found."""
        self.truncation = 0.0
        self.magnification, self.magnified = 1.0, 0.0
        """By how much gain has magnified errors, and what it has made of those of the numerics."""
        self._sampled, self._weight = 0.0, 0.0
        self._rate: Callable[[], float] = float
        """The error of given steps is the first, plus the weight times this rate."""
        self.flux: Array | float = 0.0
        self.contact: Array | float = 0.0
        self._warned: Account | None = None

    @property
    def has_warned(self) -> bool:
        return self._warned is not None

    def share_of(self, state: State) -> float:
        size = state.log_norm()
        return 1.0 if size >= self.peak else math.exp(size - self.peak)

    def follow(self, state: State) -> None:
        """Take the norm of the next state."""
        size, self.share = state.log_norm(), self.share_of(state)
        if self.driven and size > self.peak > -math.inf:
            # A source has made the wave larger, and so earlier errors smaller.
            shrink = math.exp(self.peak - size)
            self.own, self.inherited, self.basis = (
                a.scaled(shrink) for a in (self.own, self.inherited, self.basis)
            )
            self.truncation *= shrink
            self._sampled, self._weight = self._sampled * shrink, self._weight * shrink
            self.flux, self.contact = self.flux * shrink**2, self.contact * shrink**2
        self.peak = max(self.peak, size)

    def magnify(self, factor: float, cause: str) -> None:
        """Let the errors so far grow by a `factor`, for a `cause`."""
        self.own += Account.of(self.own.total * (factor - 1), cause, local=False)
        self.inherited = self.inherited.scaled(factor)

    def enter_step(self, splitting: float, ranks: Account, turns: float) -> None:
        """`turns` are the radians of the wave's phase."""
        errors = step_account(splitting, self.settings.dt is not None) + ranks
        errors += Account.of(_STEP_ROUNDING + _PHASE_ULPS * EPSILON * turns, local=False)
        self.own += errors.scaled(self.share)
        self.truncation += self.share * ranks.total

    def enter_bases(self, before: Judgement, after: Judgement, part: float) -> None:
        """Count the larger of the residuals at the ends of a step, which is `part` of the way."""
        self.basis = largest([self.basis, after.standing.scaled(self.share)])
        self.own += largest([before.growing, after.growing]).scaled(self.share * part)

    def enter_edge(self, contact: Array, flux: Array, span: float) -> None:
        """The flux through the faces counts as error, and so does what lies at them."""
        self.flux = self.flux + self.share**2 * flux * abs(span)
        self.contact = np.maximum(self.contact, self.share**2 * contact)

    def enter_inputs(
        self,
        equation: Equation,
        projection: Account,
        error_rate: Account,
        start: float,
        stop: float,
    ) -> None:
        """Count what the inputs cost in a step: the `projection` of sources and their own errors,
        and the `error_rate` in unit time by those of the potential."""
        shares = equation.source_shares(start, stop, self.peak)
        pairs = zip(equation.sources, shares, strict=True)
        self.own += projection.scaled(sum(shares))
        self.inherited += summed(source.errors.scaled(share) for source, share in pairs)
        self.inherited += error_rate.scaled(abs(stop - start) * self.share)

    def capped(self) -> float:
        """The error that `max_rank` has caused."""
        return self.own.where(lambda entry: entry.cause == RANKS_CAPPED).total

    def edge(self) -> Account:
        return edge_account(np.atleast_1d(self.flux + self.contact))

    def _own(self) -> Account:
        edge = self.edge().scaled(self.magnification)
        edge += Account.of(self.settings.spent, _EARLIER, local=False)
        return self.own + self.basis + edge + Account.of(self.magnified, _GAIN, local=False)

    def _inherited(self) -> Account:
        return self.inherited.scaled(self.magnification)

    def numerical(self) -> float:
        """Return the errors that a tighter tolerance would lower, before any gain."""
        return (self.own + self.basis).total

    def sample_step(self, error_per_time: Callable[[], float]) -> None:
        """The check that stands for the next steps. The last is made now, to free its states."""
        self._sampled += self._rate() * self._weight
        self._rate, self._weight = cache(error_per_time), 0.0

    def enter_unchecked(self, span: float) -> None:
        self._weight += self.share * span

    def carried(self, state: State, rounding: float) -> Account | PendingAccount:
        """Return the account of the last state or an earlier one, if returning it adds an error of
        `rounding`."""
        share = max(self.share, self.share_of(state) if self.absorbs else 0.0)
        own = self._own() + Account.of(rounding * share, local=False)
        tolerance, growth = self.settings.tolerance, 1 / max(share, TINY)
        if self.absorbs:
            # Then `tol` is relative to the largest norm, so that is what the user accepted.
            entries = tolerance.carried(own, self._inherited()).entries
            account = Account(
                e._replace(size=e.size * growth, allowed=e.allowed * growth) for e in entries
            )
        else:
            account = tolerance.carried(own.scaled(growth), self._inherited().scaled(growth))
        if not (self._sampled or self._weight):
            return account
        sampled, rate, weight = self._sampled, self._rate, self._weight
        return PendingAccount(
            lambda: account + step_account((sampled + rate() * weight) * growth, True)
        )

    def check(self, time: float, foreseen: Account, *, returned: bool, last: bool) -> None:
        """Warn as soon as `tol` is out of reach. `foreseen` are the errors that are sure to come.

        A state that is `returned` is judged by its own norm, unless the potential absorbs.
        """
        growth = 1 / max(self.share, TINY) if returned and not self.absorbs else 1.0
        own, inherited = self._own().scaled(growth), (self._inherited() + foreseen).scaled(growth)
        tolerance, errors = self.settings.tolerance, own + inherited
        if tolerance.excess(own, inherited) <= 1:
            return
        if (before := self._warned) is not None and not (
            last and (errors.total > _WORSE * before.total or errors.cause != before.cause)
        ):
            return
        self._warned = errors
        self.settings.check(
            own,
            inherited,
            "the solution" if last else f"the solution, as is known by t = {time:.4g},",
        )
