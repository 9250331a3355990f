"""`Ladder`: repeat a run ever more finely, until its records are within ``atol``.

Records converge long before the wave does. So with ``atol``, `HamiltonianSolver.run` does not ask
for an accurate wave. It makes a series of ordinary runs, the *rungs*, and ``errors/records.py``
reads the error of the records from their changes. Two runs that share a fault would agree, so each
rung refines everything: it lowers the tolerance, which sets the bases and the steps, and it raises
the limit on the ranks. It also starts from larger bases, and fits any baths more closely.

No rung can refine the box or the inputs. Those *shared* errors are taken from the wave's own
account, and are added to the errors of the records.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ...._accuracy import Account, Tolerance, warn
from ...._functions.vector import places_of
from ...._inputs.arrays import TINY, Array, from_numpy, to_numpy
from ...._inputs.checks import as_positive
from ..baths.fit import TooManyModes
from ..errors.ledger import FIT, LOWERED, REFINED_STEPS
from ..errors.records import from_gaps
from ..model.settings import Settings
from .observers import Observer
from .trajectory import Trajectory

_FIRST_RANK, _MOST_DOUBLED, _RANK_FACTOR = 4, 8, 1.5
"""The limit on the ranks of the first rung. It is doubled while it is at most the second number,
and then rises by the third. Among low ranks an error may stand still over a shorter stride."""

_FIRST_TOL, _TOL_FACTOR = {True: 0.3, False: 0.03}, {True: 0.45, False: 0.3}
"""The tolerance of the first rung, and the least factor by which it falls: with a limit on the
ranks, and without. Without one, a rung costs little more than the last, and so strides further."""

_WHILE_LOST = 0.8
"""The tolerance falls by this factor while the ranks alone cost the wave more than its norm. Finer
bases would only follow the noise of the truncation."""

_MARGIN = 0.6
"""The ladder goes on until the error that the gaps show is below this share of ``atol``. That error
is a likely value, and now and then half of the true one."""

_COARSEST, _LEAST_SEEN = 10, 1e-6
"""From the third rung on, the tolerance is at most the first number times ``atol`` over the size of
a record. A record that seems to vanish never brings it below the second number."""

_NEGLIGIBLE = 0.25
"""The steps and the fit of baths need not be refined once their error is below this share of
``atol`` over the size of a record."""

_FIT = 1e-3, 0.3
"""The range of the error that a rung allows for the fit of baths, as shares of its tolerance."""

_STALLED, _MOST_IN_VAIN = 0.9, 6
"""If a shared error has put ``atol`` out of reach, the ladder ends once a gap exceeds the first
number times the one before, or after the second number of rungs."""

_SETTLED = 1e-3
"""Once the wave's error is below this share of ``atol`` over the size of a record, the ladder ends
if two more rungs have not halved the gap."""

_LONGEST_STRIDE, _FINEST_TOL = 1e-2, 1e-12
"""The most by which the tolerance falls at once, and the least tolerance."""

_BELOW_THE_ESTIMATE = 2
"""A rung whose wave was much better than its tolerance counts as having had this multiple of its
error as the tolerance. Otherwise the next rung might repeat it exactly."""


class Rung(NamedTuple):
    """One finished run of the ladder, as plain values that a checkpoint can hold."""

    tol: float
    rank: int | None
    """The limit on its ranks."""
    is_capped: bool
    """Whether a bond has reached that limit."""
    refined: Array
    """At each time, the error of its wave that finer rungs can lower."""
    fit: float
    steps: float
    """The largest parts of that error which are due to the fit of baths, and to the time steps."""
    shared: Array
    """At each time, the error of its wave that no rung can lower."""
    cause: str
    """The main cause of the `shared` error."""
    records: dict[str, Tensor]

    @property
    def estimate(self) -> float:
        return float(self.refined.max(initial=0))

    @classmethod
    def of(cls, settings: Settings, run: Trajectory, accounts: Sequence[Account]) -> "Rung":
        """Return the rung of a `run`, whose waves had these `accounts` of errors."""
        shared = [own.where(lambda entry: entry.cause not in LOWERED) for own in accounts]
        refined = [own.total - part.total for own, part in zip(accounts, shared, strict=True)]
        worst = max(shared, key=lambda own: own.total, default=Account())
        entries = worst.keeping_axes(places_of(run.state)).entries

        def worst_of(cause: str) -> float:
            return max(
                (own.where(lambda e: e.cause == cause).total for own in accounts), default=0.0
            )

        return cls(
            settings.tol,
            settings.max_rank,
            max(run.state.ranks) >= (settings.max_rank or math.inf),
            np.array(refined),
            worst_of(FIT),
            worst_of(REFINED_STEPS),
            np.array([own.total for own in shared]),
            f"The likely cause{entries[0]}" if entries else "",
            run.records,
        )


Climb: TypeAlias = Callable[[Settings], tuple[Trajectory, Sequence[Account]]]
"""Makes one run with the given settings, and returns it with the errors of its wave at each
time."""


def as_atol(atol: object, names: Sequence[str]) -> dict[str, float]:
    """Check the user's `atol`, and return one for each record. A record that it leaves out has an
    infinite one."""
    if not names or (isinstance(atol, Mapping) and not atol):
        raise ValueError("atol is a tolerance for records, so observe and atol must name some")
    if not isinstance(atol, Mapping):
        return dict.fromkeys(names, as_positive(atol, "atol"))
    if unknown := [key for key in atol if key not in names]:
        raise ValueError(f"atol names {unknown[0]!r}, but observe has only {list(names)}")
    return {k: as_positive(atol[k], f"atol[{k!r}]") if k in atol else math.inf for k in names}


class Ladder:
    """The `rungs` that are finished, and the `best` trajectory that they give."""

    def __init__(
        self,
        settings: Settings,
        atol: Mapping[str, float],
        observers: Mapping[str, Observer],
        limits_ranks: bool,
    ) -> None:
        """`settings` are the user's. `limits_ranks` says that the wave is a tensor train."""
        self._settings, self._atol, self._observers = settings, atol, observers
        self._limits_ranks = limits_ranks or settings.max_rank is not None
        self.rungs: list[Rung] = []
        self.best: Trajectory | None = None

    def climbed(self, climb: Climb, keep: Callable[[], None]) -> Trajectory:
        """Add rungs until the records are within `atol`, and warn if they cannot be brought there.
        `keep` is called after each finished rung."""
        obstacle = None
        while self.best is None or not (self._is_done() or (obstacle := self._obstacle())):
            try:
                run, accounts = climb(settings := self._next())
            except TooManyModes as error:
                if self.best is None:
                    raise
                obstacle = f"The likely cause: {error}"
                break
            if run.interrupted:
                self._take_partial(Rung.of(settings, run, accounts), run)
                obstacle = "The run was interrupted; with a checkpoint, resume=True keeps its rungs"
                break
            self.take([*self.rungs, Rung.of(settings, run, accounts)], run)
            keep()
        assert self.best is not None
        if obstacle and (self.best.interrupted or self._excess() > 1):
            self._warn(obstacle)
        return self.best

    def take(self, rungs: Sequence[Rung], last: Trajectory) -> None:
        """Stand on the `rungs`, of which the `last` gave that trajectory."""
        self.rungs, self.best = list(rungs), last
        self.best = replace(last, errors=self._errors(self.rungs))

    def _take_partial(self, rung: Rung, run: Trajectory) -> None:
        """Use the records of an interrupted rung as far as they reach."""
        if (best := self.best) is None:
            self.best = run
            self.best = replace(run, errors=self._errors([rung]))
            return
        count = len(run.times)
        records, errors = dict(best.records), dict(best.errors)
        for key, error in self._errors([*self.rungs, rung]).items() if count else ():
            records[key] = torch.cat([run.records[key], records[key][count:]])
            errors[key] = torch.cat([error, errors[key][count:]])
        self.best = replace(best, records=records, errors=errors, interrupted=True)

    def _size(self, key: str, rung: Rung) -> float:
        """Return the size of a record, of which a relative error of the wave changes twice its
        share."""
        assert self.best is not None
        largest = np.nan_to_num(abs(to_numpy(rung.records[key]) + 0.0)).max(initial=0)
        return max(float(largest), self._observers[key].spread(self.best.state))

    def _parts(self, rungs: Sequence[Rung], key: str) -> tuple[Array, Array]:
        """Return the errors of one record on the last of the `rungs`: that from the gaps, and the
        shared one."""
        assert self.best is not None
        shared = rungs[-1].shared
        estimates = [rung.refined[: len(shared)] for rung in rungs[-3:]]
        values = [to_numpy(rung.records[key])[: len(shared)] + 0.0 for rung in rungs[-3:]]
        size = self._size(key, rungs[-1])
        column = shared.clip(max=1).reshape(-1, *[1] * (values[-1].ndim - 1))
        return from_gaps(values, estimates), 2 * column * size + 0 * np.nan_to_num(abs(values[-1]))

    def _errors(self, rungs: Sequence[Rung]) -> dict[str, Tensor]:
        records = rungs[-1].records
        return {k: from_numpy(sum(self._parts(rungs, k)), records[k].device) for k in records}

    def _excess(self, part: int | None = None) -> float:
        """Return the largest ratio of an error to its `atol`: of the whole error, or of one of the
        `_parts`."""
        found = [0.0]
        for key, atol in self._atol.items():
            parts = self._parts(self.rungs, key)
            error = parts[0] + parts[1] if part is None else parts[part]
            found += [float(error.max(initial=0)) / atol] if atol < math.inf else []
        return max(found)

    def _is_done(self) -> bool:
        return self._excess() <= 1 and self._excess(0) <= _MARGIN

    def _obstacle(self) -> str | None:
        """Return the reason why further rungs would be of no use, if there is one."""
        last, shared = self.rungs[-1], self._excess(1)
        # The shared error is a bound, and may be far too large. So the rest is still brought within
        # atol, for as long as the gaps fall.
        if shared > 1 and (gaps := self._excess(0)) < shared:
            is_stalled = self._gap(-1) > _STALLED * self._gap(-2)
            if gaps <= _MARGIN or is_stalled or len(self.rungs) > _MOST_IN_VAIN:
                return last.cause
        if last.is_capped and last.rank == self._settings.max_rank:
            return f"The likely cause: the records need more than max_rank={last.rank}; raise it"
        if last.tol <= _FINEST_TOL and not last.is_capped and len(self.rungs) > 2:
            rounding = "The likely cause: the records are too sensitive for floating-point numbers"
            return last.cause if shared > 1 else rounding
        if len(self.rungs) > 3 and last.estimate < _SETTLED * self._harmless():
            first, *later = (self._gap(index) for index in (-3, -2, -1))
            if first > 1 and min(later) > max(first / 2, 1):
                return (
                    "The likely cause: the wave has converged and the records have not, as when an "
                    "observer draws random numbers"
                )
        return None

    def _next(self) -> Settings:
        """Return the settings of the next rung."""
        tol, label = _FIRST_TOL[self._limits_ranks], f"rung {len(self.rungs) + 1}"
        if self.rungs:
            last, factor = self.rungs[-1], _TOL_FACTOR[self._limits_ranks]
            if len(self.rungs) > 1:
                gap = self._gap(-1)
                label += f", gap {gap:.1f} atol"
                if not last.is_capped:
                    factor = float(np.clip(1 / max(gap, TINY), _LONGEST_STRIDE, factor))
            factor = _WHILE_LOST if last.is_capped and last.estimate > 1 else factor
            tol = min(last.tol, _BELOW_THE_ESTIMATE * last.estimate) * factor
            tol = max(tol, last.tol * _LONGEST_STRIDE)
            # A weak part of the wave that all rungs leave out would show in no gap.
            tol = min(
                tol, _COARSEST * self._harmless() / _TOL_FACTOR[False] ** (len(self.rungs) < 2)
            )
            tol = max(tol, _FINEST_TOL)
        fit, steps = _FIT[1] * tol, math.inf
        if self.rungs:
            # A fit or the steps may have been far better than asked, and must be better still.
            enough = _NEGLIGIBLE * self._harmless()
            fit, steps = min(fit, max(last.fit / 2, enough)), max(last.steps / 2, enough)
        return replace(
            self._settings,
            tolerance=Tolerance(tol, asked=True),
            max_rank=self._rank(),
            rung=label,
            fit=max(fit, _FIT[0] * tol),
            steps=steps,
            spare=len(self.rungs) * self._limits_ranks,
            ladder=self,
        )

    def _harmless(self) -> float:
        """Return about the error of the wave that changes a record by its `atol`."""

        def of(key: str, atol: float) -> float:
            # A record that has shown no size may be the probability of a part that was left out.
            size = self._size(key, self.rungs[-1])
            is_unseen = size < atol and not self._observers[key].is_mean
            return (
                max(math.sqrt(atol), _LEAST_SEEN) / _COARSEST
                if is_unseen
                else atol / max(size, TINY)
            )

        return min(of(key, atol) for key, atol in self._atol.items() if atol < math.inf)

    def _gap(self, index: int) -> float:
        """Return the largest change of a record over its `atol`, from the rung before that with
        this `index` to that one."""
        before, last = self.rungs[index - 1].records, self.rungs[index].records
        gaps = (
            (abs(to_numpy(last[k]) + 0.0 - to_numpy(before[k])), a) for k, a in self._atol.items()
        )
        return max(float(np.nan_to_num(gap).max(initial=0)) / atol for gap, atol in gaps)

    def _rank(self) -> int | None:
        """Return the limit on the ranks of the next rung. The user's `max_rank` is reached by a
        whole stride, and not before the third rung."""
        if not self._limits_ranks:
            return None
        last = self.rungs[-1].rank if self.rungs else None
        if (most := self._settings.max_rank) is None:
            return (
                round(last * (2 if last <= _MOST_DOUBLED else _RANK_FACTOR))
                if last
                else _FIRST_RANK
            )
        ranks = [most]
        while len(ranks) < 3 or ranks[-1] >= 2 * _FIRST_RANK:
            factor = 2 if ranks[-1] <= 2 * _MOST_DOUBLED else _RANK_FACTOR
            ranks.append(max(round(ranks[-1] / factor), 1))
        return min((rank for rank in ranks if rank > (last or 0)), default=most)

    def _warn(self, obstacle: str) -> None:
        """Say up to which time the records hold."""
        assert self.best is not None
        times, first, news = self.best.times.tolist(), len(self.best.times), ""
        for key, atol in self._atol.items():
            errors = to_numpy(self.best.errors[key]).reshape(len(times), -1 if times else 0)
            if len(late := np.flatnonzero((errors > atol).any(1))) and late[0] < first:
                first, worst = int(late[0]), errors.max()
                size = f"about {worst:.0e}" if worst < math.inf else "unknown, with so few rungs"
                news = f"the record {key!r} may miss atol={atol:g}: its error is {size}. "
        reach = f"hold up to t = {times[first - 1]:g}" if first else "are not known to hold at all"
        warn(f"{news}The records {reach}. {obstacle}")
