"""The loop that refines the lowest eigenstates, in bases or on Fourier grids.

Each round solves the eigenproblem in a finite space, measures the errors of the states, and
enlarges the space where they are too large. A ground state is the case of one state.
`relaxation.py` (DMRG) and `on_grids.py` (Fourier grids) supply those steps.
"""

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

from ..planning.growth import MOST_GROWTHS
from .watch import Watch

Round = TypeVar("Round")
Result = TypeVar("Result")


class Refinement(ABC, Generic[Round, Result]):
    """A series of ever larger spaces for the lowest states of one Hamiltonian."""

    @abstractmethod
    def solve(self, watch: Watch) -> Round:
        """Find the states in the present space, and report the progress to the `watch`."""

    @abstractmethod
    def review(self, found: Round, last: bool) -> bool:
        """Measure the errors of what was `found`, and return whether the refinement is to end.

        If it is not, plan the next space. No round follows the `last` one in any case.
        """

    @abstractmethod
    def result(self, found: Round) -> Result:
        """Return the states of the final round, with their errors."""

    def solved(self, watch: Watch) -> Result:
        """Solve and refine until the states meet their tolerance, or the rounds are used up."""
        for rounds_left in reversed(range(MOST_GROWTHS)):
            found = self.solve(watch)
            if self.review(found, last=not rounds_left):
                break
        return self.result(found)
