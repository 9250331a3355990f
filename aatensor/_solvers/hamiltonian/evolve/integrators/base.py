"""`Integrator`: the contract of a way to take a time step."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ....._networks.state import Rounding, State
from ...errors.residual import Measurement
from ...model.equation import Equation
from ...planning.work import highest_mode
from ...spaces.space import Space

RESOLVED = 16
"""Halving gains what the order says only if the basis's energies part by at most so many radians
in a step. Half of that is about what the kicks of one step can integrate."""

_PRODUCTS = 90
"""Of the coupling with the wave, in a step and its two halves, however short they are."""


class Integrator(ABC):
    """It takes steps of one equation, in one space. The controller chooses and checks them."""

    order: int | None = None
    """None if a step has no error of its own, however long it is."""
    follows_axes = False
    """Whether the flow of each axis alone tells where the wave has been during a step."""
    trusted_steps = 0
    """How many further steps one check vouches for, once their length has settled."""
    witnesses = 1
    """The number of times in a step that its `witness` stands for."""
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

    def witness(self, before: State, after: State, span: float) -> State:
        """Return the state by which the bases are judged, for a step of this signed `span`."""
        return after

    def gain(self, span: float) -> float:
        """Return the factor by which halving a step of length `span` is sure to cut its error."""
        return 2.0

    def unresolved(self, before: State, after: State, nodes: Sequence[float]) -> float:
        """Return an error of the steps between `nodes` that halving them may fail to show."""
        return 0.0

    def trusted_gain(self, span: float, most: float) -> float:
        """Return `gain` for a method that has the `most` in steps which follow all its modes."""
        widest = max(float(np.ptp(axis.energies)) for axis in self.space.axes) / self.hbar
        turns = span * (widest + self.equation.potential.frequency)
        return max(2.0, most * min(1.0, RESOLVED / turns if turns else 1.0))

    def cost(self, span: float) -> float:
        """Return about the products with the coupling in unit time, in checked steps of `span`."""
        return _PRODUCTS / span

    def longest_step(self, watch: float, wave: Measurement, travelled: float) -> float:
        """Return its longest step, if the wave can move by its own width in the time `watch`."""
        return watch

    def rounding(self, rounding: Rounding, wave: Measurement) -> Rounding:
        """Return `rounding` with what a train needs to know for this way of stepping."""
        return rounding

    def ceiling(self, energy: float) -> float:
        """Return the most energy that a basis function may have, for the sake of speed, beside a
        wave of this `energy`. At a wall or a jump, a momentum feeds modes without end."""
        coupled = self.equation.potential.has_momenta and self.space.coupling
        return highest_mode(self.equation, self.space, energy) if coupled else math.inf

    def foresight(self, available: float) -> str | None:
        """Return a warning, if it is plain that the run will take very long."""
        return None
