"""`ErrorBudget`: the error that the next step of a run, its ranks and its bases may cause.

The budget reads the errors so far from the run's `Ledger`, and the routes in ``evolve`` ask it what
to aim at. Each aim is a share of `tol`, until `max_rank` or the *edge*, which is the open faces of
the box, has cost more than `tol`. Then `tol` is *lost*, and that cost takes its place, since the
result is no better for more work on the rest.

Once `tol` is lost, the residual of the bases is counted by Fermi's golden rule, and not in full.
The estimate of such a run, which has warned, is a likely value and no bound.

The *horizon* is the whole length of the run, of which it has covered the time `travelled`.
"""

import math

from ...._accuracy import Account
from ...._inputs.arrays import TINY
from ..model.settings import BASIS, BASIS_AT_WORST, BELOW_THE_EDGE, RANKS, STEPS, Settings
from .ledger import Ledger

_FINEST = 1e-15
"""The smallest relative error that a step, or its truncation, is asked to meet."""

_LOOSEST = 0.3
"""However much is lost, the run aims at an error no larger than this, and the bases at half of
it."""

_LOW_RANK = 20
"""Above this `max_rank`, `_LOOSEST` is lowered in inverse proportion. So a user who raises
`max_rank` to test convergence tests the steps and the bases too."""

_ON_A_RUNG = 1.2
"""On a rung of a ladder, this multiple of `tol` takes the place of `_LOOSEST`. So each rung has
finer bases and steps than the last, whatever its ranks lose."""

_BESIDE_THE_RANKS = 0.7
"""Once `tol` is lost, the bases may add this share of the error that has lost it, since larger
bases are what costs most time."""

_RUINED = 0.5
"""Once the edge has caused this error, the bases stop growing: larger ones would only follow what
the edge has reflected."""


class ErrorBudget:
    """The aims of one run. Each is relative to the present norm of the wave, whereas the errors in
    the ledger are relative to its largest norm."""

    def __init__(
        self, settings: Settings, ledger: Ledger, horizon: float, drifts: bool = False
    ) -> None:
        """`drifts` says that the wave is only carried along by terms linear in the momentum. Such a
        wave cannot turn back at a face, and turns into ever faster modes there. So its bases stop
        growing as soon as the edge has cost `tol`."""
        self._ruined = settings.tol if drifts else _RUINED
        self.settings, self.ledger, self.horizon = settings, ledger, horizon
        self.travelled = 0.0
        self._loosest = _LOOSEST * min(1.0, _LOW_RANK / (settings.max_rank or 1))
        self._loosest = _ON_A_RUNG * settings.tol if settings.rung else self._loosest
        self._ahead = 0.0
        """Half of the error that `max_rank` is likely to cause in the rest of the run."""
        self._trial_edge = 0.0

    @property
    def is_lost(self) -> bool:
        """Whether the edge or `max_rank` has cost more than the tolerance, or soon will."""
        return self.tol > self._now(self.settings.tol)

    @property
    def basis_at_worst(self) -> float:
        """The error of the bases beyond which a step is taken again in larger bases. Once `tol` is
        lost, a step that narrowly misses is not worth taking again."""
        return BASIS_AT_WORST * self.basis * (2 if self.is_lost else 1)

    def memory(self, frequencies: float) -> float:
        """Return the time by which a residual is multiplied to give its error.

        While `tol` can be met that is the whole horizon, which is a bound. Once the edge or
        `max_rank` has cost more, the likely value will do: that of Fermi's golden rule, for a
        residual that is spread over this range of angular `frequencies`.
        """
        if not self.is_lost or math.isinf(frequencies):
            return self.horizon
        return min(self.horizon, math.sqrt(math.tau * self.horizon / frequencies))

    def forecast(self, capped: float, edge: float, span: float) -> None:
        """Note the errors of a trial step of length `span`: the error `capped` that `max_rank` has
        caused, which is expected in every later step too, and the error at the `edge`."""
        self._trial_edge = edge
        steps = max((self.horizon - self.travelled) / span / 2, 1.0)
        self._ahead = self.ledger.share * capped * steps

    def check(
        self, time: float, error_rate: Account, returned: bool = False, last: bool = False
    ) -> None:
        """Warn if `tol` is out of reach, given that the potential will go on causing the errors
        `error_rate` in each unit of time.

        The flags say whether the state at `time` is `returned` to the user, and whether it is the
        `last`.
        """
        ahead = 0.0 if last else max(self.horizon - self.travelled, 0.0)
        # Just before the last step, a warning spares no wait and lacks that step's error.
        if returned or ahead > (self.settings.dt or 0.0):
            self.ledger.check(time, error_rate.scaled(ahead), returned=returned, last=last)

    def _now(self, error: float) -> float:
        """Convert an `error` of the ledger to one that is relative to the present norm."""
        return error / max(self.ledger.share, TINY)

    def _ranks(self) -> float:
        """Return the error that `max_rank` has caused, with half of what it is likely to add."""
        return min(self.ledger.capped() + self._ahead, self._loosest)

    def _edge(self) -> float:
        """Return the error of the edge. Once the run has warned, extrapolate it to the run's
        end."""
        error = max(self._now(self.ledger.edge().total), self._trial_edge)
        if self.ledger.has_warned and self.travelled:
            error *= self.horizon / self.travelled
        return min(error, self._loosest)

    @property
    def tol(self) -> float:
        """The error at which the whole run aims: its tolerance, or what `max_rank` or the edge
        costs if that is more."""
        return min(max(self._now(max(self.settings.tol, self._ranks())), self._edge()), 1.0)

    def per_step(self, share: float, span: float) -> float:
        """Return the part of a `share` of `tol` that is due to a step of length `span`."""
        return max(share * self.tol * span / self.horizon, _FINEST)

    def for_a_step(self, span: float) -> float:
        """Return the error that the time step itself may cause in a step of length `span`."""
        return self.per_step(min(STEPS, self.settings.steps / self.tol), span)

    def rounding(self, span: float) -> float:
        """Return what truncating the ranks may lose in a step of length `span`: the step's part of
        what the earlier steps have left of the ranks' share of `tol`."""
        unspent = RANKS * self.tol - self._now(self.ledger.truncation)
        eps = max(
            self.per_step(RANKS, span), unspent * span / max(self.horizon - self.travelled, span)
        )
        # What the edge reflects has a high rank, and is wrong already.
        spoilt = BELOW_THE_EDGE * self._edge() * math.sqrt(span / self.horizon)
        return max(eps, spoilt) if self.ledger.has_warned else eps

    @property
    def is_ruined(self) -> bool:
        """Whether so much of the wave has reached the edge that the bases no longer grow."""
        return max(self._now(self.ledger.edge().total), self._trial_edge) > self._ruined

    @property
    def basis(self) -> float:
        """The error that the bases may cause over the whole run; infinite once the edge has ruined
        the wave."""
        if self.is_ruined:
            return math.inf
        lost = self._ranks() if self._ranks() > self.settings.tol else 0.0
        if self.ledger.has_warned:
            lost = max(lost, self.ledger.basis.total)
        beside = max(_BESIDE_THE_RANKS * self._now(lost), BELOW_THE_EDGE * self._edge())
        return max(BASIS * self.tol, min(beside, self._loosest / 2))
