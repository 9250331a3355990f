"""The record of errors that every approximation carries, and the warning that reads it.

An `Account` is a short list of relative error estimates, each with its cause. A basis or a function
gets one when it is made, and each operation passes it on. Its total is the ``error_estimate`` that
users see. A solver hands its accounts to `Tolerance`, which warns if ``tol`` may be missed.

An error is *chosen* if the user accepted it, by setting a step, a rank or a tolerance. Chosen
errors cause no warning unless later operations magnify them.
"""

import contextlib
import inspect
import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import torch

ROUNDING = "rounding error"
"""The cause that is recorded for an error when no other cause is known."""

TIME = -1
"""The value of `Entry.axis` for an error that arises in time, and not on an axis of space."""

_GROWTH = 10
"""An error counts as chosen until it is this many times what the user allowed. The factor is well
above the growth in ordinary algebra, and far below what cancellation or decay can cause."""

_WORTH_NAMING = 1e-2
"""Besides the largest error, a warning names each error that exceeds both the tolerance and this
share of the largest."""

_NOT_THE_USER = (
    os.path.dirname(__file__) + os.sep,
    os.path.dirname(torch.__file__) + os.sep,
    contextlib.__file__,
)
"""The folders whose stack frames `warn` skips: the package's, and torch's, whose decorators (such
as `torch.no_grad`) wrap the package's functions."""
_silent: ContextVar[bool] = ContextVar("silent", default=False)


class AccuracyWarning(UserWarning):
    """A result may miss its tolerance. The message names the likely cause."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn at the user's own line, however deep the call is."""
    if _silent.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_NOT_THE_USER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def silently() -> Iterator[None]:
    """Mute `warn` in this thread. `warnings.catch_warnings` would mute every thread."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


class Entry(NamedTuple):
    """One error, relative to the size of the value that it belongs to."""

    size: float
    cause: str = ROUNDING
    axis: int | None = None
    """The axis on which the error is largest, or `TIME`, or None if no axis is singled out."""
    local: bool = True
    """Whether the error lies in the factors of single axes, and so shrinks along with the function
    on the other axes. The error of a truncation of ranks does not."""
    allowed: float = 0.0
    """The error that the user accepted here, by a step, a rank or a tolerance."""

    @property
    def chosen(self) -> bool:
        """Whether the error is still within `_GROWTH` times what the user accepted."""
        return self.size <= _GROWTH * self.allowed

    def __str__(self) -> str:
        place = {None: "", TIME: ", in time"}.get(self.axis, f", on axis {self.axis}")
        grown = ", which later steps have magnified" if self.allowed else ""
        return f"{place}: {self.cause}{grown}"


class Account:
    """An immutable record of errors, largest first. Accounts can be added and scaled.

    Entries of one cause merge, so an account stays short through any number of axes and steps.
    """

    def __init__(self, entries: Iterable[Entry] = ()) -> None:
        known = (e._replace(size=math.inf) if math.isnan(e.size) else e for e in entries if e.size)
        merged: dict[tuple[str, bool, bool], Entry] = {}
        for entry in sorted(known, reverse=True, key=_size):
            key = entry.cause, entry.local, entry.chosen
            if (first := merged.get(key)) is not None:
                entry = first._replace(
                    size=first.size + entry.size, allowed=first.allowed + entry.allowed
                )
            merged[key] = entry
        self.entries = tuple(sorted(merged.values(), reverse=True, key=_size))

    @classmethod
    def of(
        cls,
        size: float,
        cause: str = ROUNDING,
        axis: int | None = None,
        *,
        local: bool = True,
        chosen: bool = False,
    ) -> "Account":
        """Return an account of one error, which the user has accepted if `chosen` is set."""
        return cls([Entry(float(size), cause, axis, local, float(size) if chosen else 0.0)])

    @property
    def total(self) -> float:
        return sum((entry.size for entry in self.entries), 0.0)

    @property
    def cause(self) -> str:
        """The cause of the largest error."""
        return self.entries[0].cause if self.entries else ROUNDING

    def where(self, test: Callable[[Entry], bool]) -> "Account":
        return Account(filter(test, self.entries))

    def unchosen(self) -> "Account":
        return self.where(lambda entry: not entry.chosen)

    def beyond_rounding(self) -> "Account":
        return self.where(lambda entry: entry.cause != ROUNDING)

    def __add__(self, other: "Account") -> "Account":
        return Account(self.entries + other.entries)

    def scaled(self, factor: float, local: float | None = None) -> "Account":
        """Return each error times `factor`; the local errors times `local`, if that is given."""

        def scale(entry: Entry, by: float) -> Entry:
            return entry._replace(size=entry.size * by, allowed=entry.allowed * min(by, 1.0))

        factors = {False: factor, True: factor if local is None else local}
        return Account(scale(e, factors[e.local]) for e in self.entries if factors[e.local])

    def keeping_axes(self, kept: Sequence[int]) -> "Account":
        """Return the account for a function of the axes `kept` alone, which are numbered anew."""
        numbers: dict[int | None, int] = {TIME: TIME, **{old: k for k, old in enumerate(kept)}}
        return Account(entry._replace(axis=numbers.get(entry.axis)) for entry in self.entries)

    def accepted(self, allowed: float, cause: str) -> "Account":
        """Return the account with all errors chosen, because they have met the tolerance `allowed`.

        The errors that were not chosen before get the new `cause`.
        """
        return Account(
            e if e.chosen else e._replace(cause=cause, allowed=max(allowed, e.size))
            for e in self.entries
        )

    def causes(self, tol: float) -> str:
        """Return the end of a warning, which names the largest errors that were not chosen."""
        worst, *rest = self.unchosen().entries
        large = [e for e in rest if e.size > max(tol, _WORTH_NAMING * worst.size)]
        return "The likely cause" + ". Also".join(map(str, [worst, *large]))

    def __repr__(self) -> str:
        return f"Account({list(self.entries)})"


def _size(entry: Entry) -> float:
    return entry.size


def summed(accounts: Iterable[Account]) -> Account:
    return Account(entry for account in accounts for entry in account.entries)


def largest(accounts: Iterable[Account]) -> Account:
    return max(accounts, key=lambda account: account.total)


class Tolerance(NamedTuple):
    """The relative error that a solver is to reach, and whether the user `asked` for it.

    If they did not, `value` is the solver's default. A solver keeps two accounts: its `own` errors,
    and the errors `inherited` from all its inputs. Among its own errors, those of steps that the
    user has set are chosen. A result carries the sum of both accounts.
    """

    value: float
    asked: bool

    def _binding(self, own: Account) -> tuple[Account, float]:
        """Return `own` as it is to be checked, and the limit on the errors that were not chosen.

        A user who sets a step and no tolerance accepts that step's error, and will not notice a
        smaller one. A user who sets both wants to be told if the step misses the tolerance, so none
        of the solver's own errors then counts as chosen.
        """
        if self.asked:
            return Account(entry._replace(allowed=0.0) for entry in own.entries), self.value
        return own, self.value + own.where(lambda entry: entry.chosen).total

    @property
    def cause(self) -> str:
        """The cause that is recorded for errors which have met this tolerance."""
        return f"the error that tol={self.value:g} allowed"

    def carried(self, own: Account, inherited: Account) -> Account:
        """Return the account of a result. Own errors within the tolerance will not warn later."""
        own, limit = self._binding(own)
        if own.unchosen().total <= limit:
            own = own.accepted(self.value, self.cause)
        return own + inherited

    def excess(self, own: Account, inherited: Account) -> float:
        """Return the ratio of the errors that were not chosen to their limit. Above 1 is a miss."""
        own, limit = self._binding(own)
        return (own + inherited).unchosen().total / limit

    def check(self, own: Account, inherited: Account, what: str = "the solution") -> None:
        """Warn if the tolerance may be missed. The warning quotes the ``error_estimate``."""
        if self.excess(own, inherited) > 1:
            account = self._binding(own)[0] + inherited
            warn(
                f"{what} may miss tol={self.value:g}: its relative error is about "
                f"{account.total:.0e}. {account.causes(self.value)}"
            )
