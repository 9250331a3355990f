"""`Expansion`: the inside of a `SeparatedFunction`, on which all operations work.

An expansion is a sum of terms (`term.py`) with a domain, metadata and an *account*. The account
(`_accuracy.py`) lists the function's estimated relative errors, each with its cause. Updating it
after an operation takes norms, so an operation stores a `PendingAccount`, which runs a rule from
`error_rules.py` only when the errors are needed.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import torch

from .._accuracy import Account, silently
from .._domains.box import BoxDomain
from .metadata import Metadata
from .term import Term

_MOST_PENDING = 4
"""The longest chain of pending accounts that may wait for each other. A short formula then pays
nothing until its error estimate is asked for, and in a long loop each operation computes one
account, so the cost of an iteration stays constant."""


class PendingAccount:
    """An account of errors that is computed only when it is needed, since that takes norms.

    The account is ``rule(*arguments)``. Expansions among the `arguments` may have pending accounts
    of their own, so these form chains. To *settle* an account is to compute it and keep the result.
    """

    def __init__(self, rule: Callable[..., Account], *arguments: object) -> None:
        # One attribute, so that another thread sees the work or its result and never half of each.
        self._state: Account | tuple[Callable[..., Account], tuple[object, ...]] = rule, arguments
        self.settle_beyond(_MOST_PENDING)

    def arguments(self, rule: Callable[..., Account]) -> tuple[Any, ...]:
        """Return the stored arguments if the account is pending with this `rule`, or else ()."""
        state = self._state
        return () if isinstance(state, Account) or state[0] is not rule else state[1]

    def settle_beyond(self, depth: int) -> None:
        """Settle the accounts that lie more than `depth` operations back."""
        if isinstance(state := self._state, Account):
            return
        if not depth:
            self.settled()
        for argument in state[1] if depth else ():
            if isinstance(argument, Expansion) and isinstance(argument.account, PendingAccount):
                argument.account.settle_beyond(depth - 1)

    def settled(self) -> Account:
        if not isinstance(state := self._state, Account):
            with torch.no_grad(), silently():
                self._state = state = state[0](*state[1])
        return state

    def __reduce__(self) -> tuple[Any, ...]:
        return Account, (self.settled().entries,)


@dataclass(frozen=True, eq=False)
class Expansion:
    """A sum of terms on a domain, with its estimated errors and its metadata."""

    terms: tuple[Term, ...]
    domain: BoxDomain
    account: Account | PendingAccount = Account()
    metadata: Metadata = Metadata()

    @property
    def ndim(self) -> int:
        return self.domain.ndim

    @property
    def device(self) -> torch.device:
        return self.terms[0].weights.device

    @property
    def errors(self) -> Account:
        return self.account if isinstance(self.account, Account) else self.account.settled()

    def with_terms(self, terms: Iterable[Term]) -> "Expansion":
        return replace(self, terms=tuple(terms))
