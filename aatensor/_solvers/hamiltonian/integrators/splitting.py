"""`Splitting`: the exact flow of each axis takes turns with kicks by the coupling."""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ...._cache import remember, remembered
from ...._inputs.arrays import from_numpy
from ...._linalg.train import LOSSLESS
from ...._networks.operators import spreads
from ...._networks.state import Kick, Rounding, State
from ..equation import Equation
from ..judge import Measurement
from ..space import Space
from .base import Integrator
from .schemes import SCHEMES, SIMPSON, WEAK_COUPLING, stages

_RESOLVED = 16
"""Halving gains what the order says only if the basis's energies part by at most so many radians
in a step. Half of that is about what the kicks of one step can integrate."""


class Splitting(Integrator):
    def __init__(self, equation: Equation, space: Space) -> None:
        super().__init__(equation, space)
        settings = equation.settings
        self.order, self.follows_axes = settings.order, space.axes[0].holds_potential
        # A given step gets the scheme whose error falls as its order says, and no faster.
        weak = settings.dt is None and settings.order == 4 and self.follows_axes
        self._scheme = WEAK_COUPLING if weak else SCHEMES[settings.order]

    def gain(self, span: float) -> float:
        widest = max(float(np.ptp(axis.energies)) for axis in self.space.axes) / self.hbar
        turns = span * (widest + self.equation.potential.frequency)
        return max(2.0, self._scheme.gain * min(1.0, _RESOLVED / turns if turns else 1.0))

    def rounding(self, rounding: Rounding, wave: Measurement) -> Rounding:
        coupling, potential = self.space.coupling, self.equation.potential
        if coupling is None or self.space.is_dense(rounding.max_rank):
            return rounding

        def measure() -> tuple[list[Tensor], float]:
            orbitals = wave.residual.orbitals
            return spreads(coupling.blocks, orbitals, potential.mean_weights, potential.swings)

        found, size = remember(self, "spreads", measure, (wave.residual.orbitals,))
        return rounding._replace(spreads=found, energy=size)

    @remembered
    def _pushes(self) -> list[State]:
        fine = Rounding(LOSSLESS, self.equation.settings.max_rank)
        sources, space = self.equation.sources, self.space
        return [space.state(space.projected(source.function), fine) for source in sources]

    def step(self, state: State, nodes: Sequence[float], rounding: Rounding) -> State:
        potential, flows = self.equation.potential, [axis.drift for axis in self.space.axes]
        plan = stages(self._scheme, nodes, self.equation.marks)
        times = [stage.time for stage in plan]
        weights, clock = potential.weights(times), from_numpy(times, potential.device)
        amplitudes = [source.factor.values(clock) for source in self.equation.sources]
        rounding = rounding._replace(eps=rounding.eps / math.sqrt(len(plan)))
        for k, stage in enumerate(plan):
            if stage.drift:
                state = state.drifted(flows, stage.drift)
            if stage.kick:
                rate = -1j * stage.kick / self.hbar
                added = [(rate * v[k], f) for v, f in zip(amplitudes, self._pushes, strict=True)]
                kick = Kick(weights[k], rate, potential.hermitian)
                state = self._kicked(state, kick, added, rounding)
        return state

    def _kicked(
        self, state: State, kick: Kick, added: Sequence[tuple[Tensor, State]], rounding: Rounding
    ) -> State:
        if (coupling := self.space.coupling) is None:
            return state.plus(added, rounding)
        if not added:
            return state.kicked(coupling, kick, rounding)
        for k, share in enumerate(SIMPSON):
            if k:
                state = state.kicked(coupling, kick._replace(rate=kick.rate / 2), rounding)
            state = state.plus([(share * weight, push) for weight, push in added], rounding)
        return state
