"""`Integrator`: the contract of a way to take a time step in a basis for each axis.

The Hamiltonian is a sum of one-axis Hamiltonians, which are diagonal in their bases, and the
*coupling* that is left. A *kick* is the exponential of the coupling alone. `choice.py` picks an
integrator, and `RunInBases` (`evolve/in_bases.py`) chooses the lengths of its steps and checks each
against two steps of about half the length.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import pairwise

from ....._cache import remembered
from ....._networks.state import Rounding, State
from ...errors.residual import Measurement
from ...model.costs import costs
from ...model.equation import Equation
from ...spaces.space import Space

RESOLVED = 16
"""Halving a step cuts its error as the order says only if the phases of the basis functions part by
at most this number of radians in the step. Half of that is about what the kicks of one step can
integrate."""


class Integrator(ABC):
    """A way to take steps of one equation in one set of bases, the `space`. When the bases grow, a
    new integrator is made."""

    order: int | None = None
    """The order of the method, or None if a step has no error of its own, however long it is."""
    gain = 2.0
    """The factor by which halving a step is trusted to cut its error, if the step is short enough
    to follow every mode."""
    follows_axes = False
    """Whether the flow of each axis alone tells where the wave has been during a step."""
    measures_residual = False
    """Whether a step on a tensor train expands the bonds by the residual itself, and so knows what
    is left of it at the start. Otherwise the expansion only guesses which directions matter."""
    samples = 1
    """The number of times in a step that the state from `representative` stands for."""
    start_share = 0.0
    """The share of `tol` that the first steps may use beyond their own allowance."""
    first_half = 0.47
    """The share of a step at which it is cut in two for its check. With equal halves, both would
    err in a fast mode with the same phase, and agree far more often by chance."""

    def __init__(self, equation: Equation, space: Space) -> None:
        self.equation, self.space, self.hbar = equation, space, equation.hbar

    @abstractmethod
    def step(self, state: State, nodes: Sequence[float], rounding: Rounding) -> State:
        """Return `state` after one step between each two of the times `nodes`."""

    def passing(self, state: State, nodes: Sequence[float], rounding: Rounding) -> list[State]:
        """Return the states at all but the first of the times `nodes`, which lie within one step.
        `state` is the wave at the first."""
        found = [state]
        for pair in pairwise(nodes):
            found.append(self.step(found[-1], pair, rounding))
        return found[1:]

    @remembered
    def lighter(self) -> "Integrator | None":
        """An integrator that is cheaper and less accurate, if there is one. It may do for
        the short ways between many goals."""
        return None

    def representative(self, before: State, after: State, span: float) -> State:
        """Return the state whose residual stands for a step from `before` to `after`, of the signed
        length `span`. The errors of the bases are estimated from that residual."""
        return after

    def unresolved(self, before: State, after: State, nodes: Sequence[float]) -> float:
        """Return an error of the steps between `nodes` that halving them may fail to show."""
        return 0.0

    def cost(self, span: float) -> float:
        """Return about the number of products with the coupling in unit time, for steps of length
        `span` together with their checks."""
        return costs().splitting_products / span

    def longest_step(self, watch: float, wave: Measurement, travelled: float) -> float:
        """Return the longest step that this integrator should take. The `wave` can move by its own
        width in the time `watch`, and the run has so far covered the time `travelled`."""
        return watch

    def rounding(self, rounding: Rounding, wave: Measurement) -> Rounding:
        """Return `rounding`, with whatever else the truncation of a tensor train needs to know for
        this way of stepping."""
        return rounding
