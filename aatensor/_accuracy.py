"""The account of errors that every approximation carries, and the warning that reads it."""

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
"""The cause of an error that has no other."""

TIME = -1
"""In place of an axis, for an error that arises in time."""

_GROWTH = 10
"""An error stays the user's own choice until it is this many times what they allowed. That is
well above what ordinary algebra does to it, and far below what cancellation or decay can do."""

_WORTH_NAMING = 1e-2
"""A warning names each cause that misses the tolerance and has this share of the largest."""

_NOT_THE_USER = (
    os.path.dirname(__file__) + os.sep,
    os.path.dirname(torch.__file__) + os.sep,
)
"""Files of the package, and of the decorators, such as `torch.no_grad`, that wrap its functions."""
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
    """The axis on which it is largest, or `TIME`."""
    local: bool = True
    """Whether it lies in the factors of single axes, and so shrinks along with the function on
    the other axes. The error of a rounding of ranks does not."""
    allowed: float = 0.0
    """The error that the user accepted here, by a step, a rank or a tolerance."""

    @property
    def chosen(self) -> bool:
        return self.size <= _GROWTH * self.allowed

    def __str__(self) -> str:
        place = {None: "", TIME: ", in time"}.get(self.axis, f", on axis {self.axis}")
        grown = ", which later steps have magnified" if self.allowed else ""
        return f"{place}: {self.cause}{grown}"


class Account:
    """An immutable record of errors, largest first. Accounts add, and scale.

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
        """An account of one error."""
        return cls([Entry(float(size), cause, axis, local, float(size) if chosen else 0.0)])

    @property
    def total(self) -> float:
        return sum((entry.size for entry in self.entries), 0.0)

    @property
    def cause(self) -> str:
        """That of the largest entry."""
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
        """Each error times `factor`; the local ones times `local`, if that is given."""

        def scale(entry: Entry, by: float) -> Entry:
            return entry._replace(size=entry.size * by, allowed=entry.allowed * min(by, 1.0))

        factors = {False: factor, True: factor if local is None else local}
        return Account(scale(e, factors[e.local]) for e in self.entries if factors[e.local])

    def keeping_axes(self, kept: Sequence[int]) -> "Account":
        """For a function of the axes `kept` alone, which are numbered anew."""
        numbers: dict[int | None, int] = {TIME: TIME, **{old: k for k, old in enumerate(kept)}}
        return Account(entry._replace(axis=numbers.get(entry.axis)) for entry in self.entries)

    def accepted(self, allowed: float, cause: str) -> "Account":
        """With the errors that were not chosen put down to a tolerance that they met."""
        return Account(
            e if e.chosen else e._replace(cause=cause, allowed=max(allowed, e.size))
            for e in self.entries
        )

    def causes(self, tol: float) -> str:
        """The largest errors that the user did not choose, as the end of a warning."""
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
    """What a solver is to reach, and whether the user asked for it or it is the default.

    A solver keeps two accounts: its `own` errors, in which those of steps set by hand are
    chosen, and the errors `inherited` from all its inputs. A result carries their sum.
    """

    value: float
    asked: bool

    def _binding(self, own: Account) -> tuple[Account, float]:
        """`own` as the user sees it, and how large the errors that they did not choose may be.

        Whoever sets a step and no tolerance accepts that step's error, and will not notice a
        smaller one. Whoever sets both wants to be told if they do not fit.
        """
        if self.asked:
            return Account(entry._replace(allowed=0.0) for entry in own.entries), self.value
        return own, self.value + own.where(lambda entry: entry.chosen).total

    @property
    def cause(self) -> str:
        """That of the errors which have met it."""
        return f"the error that tol={self.value:g} allowed"

    def carried(self, own: Account, inherited: Account) -> Account:
        """The account of a result. Own errors within the tolerance will not warn later."""
        own, limit = self._binding(own)
        if own.unchosen().total <= limit:
            own = own.accepted(self.value, self.cause)
        return own + inherited

    def excess(self, own: Account, inherited: Account) -> float:
        """The errors that the user did not choose, over what they may be."""
        own, limit = self._binding(own)
        return (own + inherited).unchosen().total / limit

    def check(self, own: Account, inherited: Account, what: str = "the solution") -> None:
        """Warn if the tolerance may be missed. The figure is the result's ``error_estimate``."""
        if self.excess(own, inherited) > 1:
            account = self._binding(own)[0] + inherited
            warn(
                f"{what} may miss tol={self.value:g}: its relative error is about "
                f"{account.total:.0e}. {account.causes(self.value)}"
            )
