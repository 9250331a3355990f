"""`Ledger`: the errors of a run so far, and when to warn of them.

Both routes, in bases and on Fourier grids, enter the measured errors of each accepted step here.
`ErrorBudget` reads the sums to set the next aims, and each result takes its errors from
`Ledger.carried`. An `Account` is a list of errors, each with its cause. The run's *own* errors are
those of its numerics, and the *inherited* ones come with its inputs.

The *edge* is the open faces of the box. On both routes the flux through them is summed over time,
and counts as error together with the most that has lain at them.
"""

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
from .residual import EDGE, RANKS_CAPPED, Judgement, edge_account

REFINED = "the error that atol allowed"
REFINED_STEPS = "the time steps that atol allowed"
FIT = "the modes that stand for a bath; lower tol, or shorten the run"
LOWERED = REFINED, REFINED_STEPS, FIT
"""The causes of the errors that the next rung of a ladder would lower. A rung lists all of its own
under the first, except those of its time steps and of fitting its baths."""

_STEP = "the time step is too large"
_GAIN = "the potential amplifies, and with the wave its errors; use a shorter time or less gain"
_EARLIER = "the earlier parts of this run have used up the tolerance; give all times to the first"

_PHASE_ULPS = 20
"""The rounding error of an eigenvalue, in units of the machine epsilon. Each radian of the wave's
phase adds this error."""

_STEP_ROUNDING = 2e-15
"""The rounding error of one step."""

_WARN_AGAIN_FACTOR = 10
"""A run warns a second time, at its end, if its error has grown by this factor since the first
warning, or has a new main cause."""


def as_inherited(errors: Account) -> Account:
    """Return the `errors` of an initial wave, under causes that no rung takes for its own."""
    earlier = "the run that has made the initial wave"
    return Account(e._replace(cause=earlier) if e.cause in LOWERED else e for e in errors.entries)


def step_account(error: float, chosen: bool) -> Account:
    """Return an `error` of the time steps as an account. It is `chosen` if the user gave `dt`."""
    return Account.of(error, _STEP, TIME, local=False, chosen=chosen)


class Ledger:
    """The errors of one run, relative to the largest norm that the wave has had."""

    def __init__(self, settings: Settings, state: State, driven: bool, absorbs: bool) -> None:
        """`state` is the initial wave. A `driven` run has sources, and one that `absorbs` has a
        potential that is not Hermitian."""
        self.settings, self.driven, self.absorbs = settings, driven, absorbs
        self.peak = state.log_norm()
        """The logarithm of the largest norm so far."""
        self.share = 1.0
        """The present norm, over the largest."""
        self.own, self.inherited = Account(), Account()
        """The errors that add up from step to step: those of the run, and those of its inputs."""
        self.basis = Account()
        """The errors that do not add up: the worst that the bases or the grids have been found."""
        self.truncation = 0.0
        """The part of `own` that the ranks have caused."""
        self.magnification, self.magnified = 1.0, 0.0
        """The factor by which gain has magnified errors, and the numerical error after that gain.
        Both come from the comparison of two runs."""
        self._sampled, self._weight = 0.0, 0.0
        self._rate: Callable[[], float] = float
        """Returns the error in unit time of the last sampled step. Steps of a given `dt` that are
        only sampled have the error ``_sampled + _weight * _rate()``."""
        self.flux: Array | float = 0.0
        """For each axis, the squared norm that has flowed through its open faces."""
        self.contact: Array | float = 0.0
        """For each axis, the largest squared norm that has lain within a wavelength of those
        faces."""
        self._warned: Account | None = None

    @property
    def has_warned(self) -> bool:
        """Whether the run has warned, or would have if it were not a rung of a ladder."""
        return self._warned is not None

    def share_of(self, state: State) -> float:
        size = state.log_norm()
        return 1.0 if size >= self.peak else math.exp(size - self.peak)

    def follow(self, state: State) -> None:
        """Note the norm of the next `state`, to which the errors of its step are relative."""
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
        """Count the errors of one step: that of the time step (`splitting`), that of the `ranks`,
        and floating-point rounding, which grows with the radians `turns` of the wave's phase."""
        errors = step_account(splitting, self.settings.dt is not None) + ranks
        errors += Account.of(_STEP_ROUNDING + _PHASE_ULPS * EPSILON * turns, local=False)
        self.own += errors.scaled(self.share)
        self.truncation += self.share * ranks.total

    def enter_bases(
        self, before: Judgement, after: Judgement, part: float, ruined: bool = False
    ) -> None:
        """Count the errors of the bases in a step that is the share `part` of the whole run. For
        those that add up, the larger of the measurements `before` and `after` the step counts.

        If the edge has `ruined` the wave, the bases have stopped growing for that reason, and so a
        warning names the edge as the cause of their errors.
        """
        standing, growing = after.standing, largest([before.growing, after.growing])
        if ruined:
            standing, growing = (
                Account(entry._replace(cause=EDGE) for entry in own.entries)
                for own in (standing, growing)
            )
        self.basis = largest([self.basis, standing.scaled(self.share)])
        self.own += growing.scaled(self.share * part)

    def enter_edge(self, contact: Array, flux: Array, span: float) -> None:
        """Count the `flux` through the open faces for a time `span`, and the squared norm `contact`
        that lies at them. Each has one entry for each axis."""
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
        """Count what the inputs cost in a step from `start` to `stop`: the error `projection` of
        putting the sources into the bases or onto the grid, the sources' own errors, and the errors
        `error_rate` that the potential causes in unit time."""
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
        """Let the check `error_per_time` of one step stand for the next steps of a given `dt`.

        The check is not run until its result is needed. The previous one is run here, to free the
        states that it holds.
        """
        self._sampled += self._rate() * self._weight
        self._rate, self._weight = cache(error_per_time), 0.0

    def enter_unchecked(self, span: float) -> None:
        """Count a step of length `span` at the rate of error of the last sampled step."""
        self._weight += self.share * span

    def carried(self, state: State, rounding: float) -> Account | PendingAccount:
        """Return the errors that a result carries, relative to its own norm. `state` is the last
        state or an earlier one, and truncating it for the user adds the error `rounding`.

        If the check of a sampled step is still to be run, the account is computed when it is first
        read.
        """
        share = max(self.share, self.share_of(state) if self.absorbs else 0.0)
        own = self._own() + Account.of(rounding * share, local=False)
        tolerance, growth = self.settings.tolerance, 1 / max(share, TINY)
        if self.settings.rung:
            shared = own.where(lambda entry: entry.cause == EDGE) + self._inherited()
            refined = (
                e._replace(
                    cause=REFINED_STEPS if e.cause == _STEP else REFINED,
                    local=False,
                    allowed=e.size * growth,
                    size=e.size * growth,
                )
                for e in own.entries
                if e.cause != EDGE
            )
            account = shared.scaled(growth) + Account(refined)
        elif self.absorbs:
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

        The errors of a state that is `returned` to the user are taken relative to its own norm,
        unless the potential absorbs. Only at the `last` state may a run warn a second time.
        """
        growth = 1 / max(self.share, TINY) if returned and not self.absorbs else 1.0
        own, inherited = self._own().scaled(growth), (self._inherited() + foreseen).scaled(growth)
        tolerance, errors = self.settings.tolerance, own + inherited
        if tolerance.excess(own, inherited) <= 1:
            return
        if (before := self._warned) is not None and not (
            last
            and (errors.total > _WARN_AGAIN_FACTOR * before.total or errors.cause != before.cause)
        ):
            return
        self._warned = errors
        if self.settings.rung:
            return
        self.settings.check(
            own,
            inherited,
            "the solution" if last else f"the solution, as is known by t = {time:.4g},",
        )
