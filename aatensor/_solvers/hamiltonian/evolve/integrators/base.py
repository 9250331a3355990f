"""`Integrator`: the contract of a way to take a time step."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import pairwise

from ....._networks.state import Rounding, State
from ...errors.residual import Measurement
from ...model.costs import costs
from ...model.equation import Equation
from ...spaces.space import Space

RESOLVED = 16
"""Halving gains what the order says only if the basis's energies part by at most so many radians
in a step. Half of that is about what the kicks of one step can integrate."""


class Integrator(ABC):
    """It takes steps of one equation, in one space. The controller chooses and checks them."""

    order: int | None = None
    """None if a step has no error of its own, however long it is."""
    gain = 2.0
    """The factor by which halving a step is trusted to cut its error, if the step is short enough
    to follow every mode."""
    follows_axes = False
    """Whether the flow of each axis alone tells where the wave has been during a step."""
    samples = 1
    """The number of times in a step that its `representative` stands for."""
    start_share = 0.0
    """The share of `tol` that the first steps may use beyond their own."""
    first_half = 0.47
    """The share of a step at which it is cut in two for its check. With equal halves, both would
    err in a fast mode with the same phase, and agree far more often by chance."""

    def __init__(self, equation: Equation, space: Space) -> None:
        self.equation, self.space, self.hbar = equation, space, equation.settings.hbar

    @abstractmethod
    def step(self, state: State, nodes: Sequence[float], rounding: Rounding) -> State:
        """Return `state` after one step between each two of the times `nodes`."""

    def passing(self, state: State, nodes: Sequence[float], rounding: Rounding) -> list[State]:
        """Return the states at the later `nodes`, which lie within one step."""
        found = [state]
        for pair in pairwise(nodes):
            found.append(self.step(found[-1], pair, rounding))
        return found[1:]

    def representative(self, before: State, after: State, span: float) -> State:
        """Return the state by which the bases are judged, for a step of this signed `span`."""
        return after

    def unresolved(self, before: State, after: State, nodes: Sequence[float]) -> float:
        """Return an error of the steps between `nodes` that halving them may fail to show."""
        return 0.0

    def cost(self, span: float) -> float:
        """Return about the products with the coupling in unit time, in checked steps of `span`."""
        return costs().splitting_products / span

    def longest_step(self, watch: float, wave: Measurement, travelled: float) -> float:
        """Return its longest step, if the wave can move by its own width in the time `watch`."""
        return watch

    def rounding(self, rounding: Rounding, wave: Measurement) -> Rounding:
        """Return `rounding` with what a train needs to know for this way of stepping."""
        return rounding
