"""`ErrorBudget`: what the next step, its ranks and its bases may cost in error.

That is a share of `tol`, until the edge or `max_rank` has cost more. Then that cost takes its
place, since the result is no better for more work on the rest.
"""

import math

from ...._accuracy import Account
from ...._inputs.arrays import TINY
from ..model.settings import BASIS, BASIS_AT_WORST, BELOW_THE_EDGE, RANKS, Settings
from .ledger import Ledger

_FINEST = 1e-15
"""The least that anything is rounded to."""

_LOOSEST = 0.3
"""However much is lost, the whole aims at least at this, and the bases at half of it."""

_LOW_RANK = 20
"""Above this `max_rank` that aim falls, so that raising it tests the steps and the bases too."""

_BESIDE_THE_RANKS = 0.7
"""Bases are what costs most. So once `tol` is lost, they may add this share of the loss."""

_RUINED = 0.5
"""Once the edge has cost this much, larger bases would only follow what it has reflected."""


class ErrorBudget:
    """Each error is relative to the wave as it is now."""

    def __init__(
        self, settings: Settings, ledger: Ledger, horizon: float, drifts: bool = False
    ) -> None:
        """A wave that only `drifts` cannot turn back at a face, and turns into ever faster
        modes."""
        self._ruined = settings.tol if drifts else _RUINED
        self.settings, self.ledger, self.horizon = settings, ledger, horizon
        self.travelled = 0.0
        self._loosest = _LOOSEST * min(1.0, _LOW_RANK / (settings.max_rank or 1))
        self._ahead = 0.0
        """Half of the error that `max_rank` is likely to cause from now on."""
        self._trial_edge = 0.0

    @property
    def is_lost(self) -> bool:
        """Whether the edge or `max_rank` has cost more than the tolerance, or soon will."""
        return self.tol > self._now(self.settings.tol)

    @property
    def _leeway(self) -> float:
        """Once `tol` is lost, a step that narrowly misses an aim is not worth taking again."""
        return 2.0 if self.is_lost else 1.0

    @property
    def basis_at_worst(self) -> float:
        """A step after which the bases are worse than this is taken again in larger ones."""
        return BASIS_AT_WORST * self.basis * self._leeway

    @property
    def ranks_at_worst(self) -> float:
        """A step whose ranks cost more than this is taken again in shorter ones."""
        return RANKS * self.tol * self._leeway

    def memory(self, energies: float) -> float:
        """Return the time by which a residual is multiplied to give its error.

        While `tol` can be met that is the whole horizon, which is a bound. Once the edge or
        `max_rank` has cost more, the likely value will do: that of Fermi's golden rule, for a
        residual that is spread over this range of `energies`.
        """
        if not self.is_lost or math.isinf(energies):
            return self.horizon
        return min(self.horizon, math.sqrt(math.tau * self.settings.hbar * self.horizon / energies))

    def forecast(self, capped: float, edge: float, span: float) -> None:
        """Take the errors of a trial step: that of `max_rank`, which will go on, and the edge's."""
        self._trial_edge = edge
        steps = max((self.horizon - self.travelled) / span / 2, 1.0)
        self._ahead = self.ledger.share * capped * steps

    def check(
        self, time: float, error_rate: Account, returned: bool = False, last: bool = False
    ) -> None:
        """Warn if `tol` is out of reach, given that errors will go on to `drain` in at that rate.

        The state at `time` may be `returned` to the user, and may be the `last`.
        """
        ahead = 0.0 if last else max(self.horizon - self.travelled, 0.0)
        # Just before the last step, a warning spares no wait and lacks that step's error.
        if returned or ahead > (self.settings.dt or 0.0):
            self.ledger.check(time, error_rate.scaled(ahead), returned=returned, last=last)

    def _now(self, error: float) -> float:
        return error / max(self.ledger.share, TINY)

    def _ranks(self) -> float:
        return min(self.ledger.capped() + self._ahead, self._loosest)

    def _edge(self) -> float:
        """The error of the edge. Once the run has warned, as it will be at the end."""
        error = max(self._now(self.ledger.edge().total), self._trial_edge)
        if self.ledger.has_warned and self.travelled:
            error *= self.horizon / self.travelled
        return min(error, self._loosest)

    @property
    def tol(self) -> float:
        return min(max(self._now(max(self.settings.tol, self._ranks())), self._edge()), 1.0)

    def per_step(self, share: float, span: float) -> float:
        return max(share * self.tol * span / self.horizon, _FINEST)

    def rounding(self, span: float) -> float:
        """A step may lose its share of what the earlier ones have left of the ranks' budget."""
        unspent = RANKS * self.tol - self._now(self.ledger.truncation)
        eps = max(
            self.per_step(RANKS, span), unspent * span / max(self.horizon - self.travelled, span)
        )
        # What the edge reflects has a high rank, and is wrong already.
        spoilt = BELOW_THE_EDGE * self._edge() * math.sqrt(span / self.horizon)
        return max(eps, spoilt) if self.ledger.has_warned else eps

    @property
    def basis(self) -> float:
        if max(self._now(self.ledger.edge().total), self._trial_edge) > self._ruined:
            return math.inf
        lost = self._ranks() if self._ranks() > self.settings.tol else 0.0
        if self.ledger.has_warned:
            lost = max(lost, self.ledger.basis.total)
        beside = max(_BESIDE_THE_RANKS * self._now(lost), BELOW_THE_EDGE * self._edge())
        return max(BASIS * self.tol, min(beside, self._loosest / 2))
