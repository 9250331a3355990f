"""What the eigensolvers start from (`Starts`), and how they report their progress (`Watch`).

`api/eigenpairs.py` makes both from the user's call, and hands them to `lowest.py`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from tqdm import tqdm

from ...._accuracy import Account
from ...._domains.box import BoxDomain
from ...._functions.expansion import Expansion
from ...._functions.profiles import as_train, weighted_train
from ...._functions.term import Term
from ..model.problem import Problem

_UNFINISHED = "the eigensolver had not finished"


class Starts(NamedTuple):
    """The functions that the user has given, as tensor trains of piecewise polynomials."""

    hint: Term | None
    """A function whose position is one more place in which to look for a well."""
    earlier: Sequence[Term]
    """States of an earlier search, which may be nearly right."""


@torch.no_grad()
def as_start(function: Expansion, box: BoxDomain) -> Term:
    """Return what the user gave as ``initial``, as a train on the `box` of the problem."""
    if not weighted_train(start := as_train(function, box)).norm().mantissa:
        raise ValueError("initial is zero in the box of the potential; give another start")
    return start


class Watch:
    """The progress bar of a search, and its latest states, for a checkpoint or an interrupt."""

    def __init__(
        self,
        bar: tqdm,
        problem: Problem,
        keep: Callable[[list[Expansion]], object] | None,
    ) -> None:
        """`keep` is given the states whenever there are new ones."""
        self._bar, self._problem, self._keep = bar, problem, keep
        self._latest: tuple[Callable[[], Sequence[Term]], float] = list, 1.0

    def reached(
        self, energy: float, error: float, terms: Callable[[], Sequence[Term]] | None = None
    ) -> None:
        """Report one sweep or grid, with its lowest `energy` and the estimated `error` of its
        states.

        If the states are worth keeping, `terms` is a function that makes them.
        """
        if terms is not None:
            self._latest = terms, min(error, 1.0)
            if self._keep is not None:
                self._keep(self.states())
        self._bar.set_postfix_str(
            f"lowest energy {energy:.10g}, error {min(error, 1):.0e}", refresh=False
        )
        self._bar.update()

    def aside(self) -> "Watch":
        """Return a watch that moves the same bar but keeps no states for the user."""
        return Watch(self._bar, self._problem, None)

    def states(self) -> list[Expansion]:
        """Return the latest states, each with the error that was reported for them."""
        (terms, error), metadata = self._latest, self._problem.metadata(0.0)
        account = Account.of(error, _UNFINISHED, local=False)
        return [Expansion((term,), self._problem.box, account, metadata) for term in terms()]
