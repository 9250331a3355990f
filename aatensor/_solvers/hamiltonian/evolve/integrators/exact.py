"""`ExactFlow`: the integrator for a constant Hamiltonian that is diagonal in its bases.

This is the case of one axis in a constant potential. Each eigenfunction only turns its phase, so a
run reaches any time at once, with no time steps and no error of theirs.
"""

import math
from collections.abc import Sequence

from ....._networks.state import Rounding, State
from ...errors.residual import Measurement
from .base import Integrator


class ExactFlow(Integrator):
    follows_axes = True

    def step(self, state: State, nodes: Sequence[float], rounding: Rounding) -> State:
        return state.drifted([axis.drift for axis in self.space.axes], nodes[-1] - nodes[0])

    def passing(self, state: State, nodes: Sequence[float], rounding: Rounding) -> list[State]:
        return [self.step(state, [nodes[0], time], rounding) for time in nodes[1:]]

    def longest_step(self, watch: float, wave: Measurement, travelled: float) -> float:
        return math.inf
