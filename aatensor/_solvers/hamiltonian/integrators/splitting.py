"""`Splitting`: the exact flow of each axis takes turns with kicks by the coupling."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from ...._cache import remember, remembered
from ...._inputs.arrays import from_numpy
from ...._linalg.train import LOSSLESS
from ...._networks.dense import DenseState
from ...._networks.operators import OperatorTrain, spreads
from ...._networks.redone import as_if_made_by, is_worth_redoing
from ...._networks.state import Kick, Rounding, State
from ..equation import Equation
from ..judge import Measurement
from ..space import Space
from .base import Integrator
from .schemes import SCHEMES, SIMPSON, WEAK_COUPLING, Stage, stages


class Splitting(Integrator):
    def __init__(self, equation: Equation, space: Space) -> None:
        super().__init__(equation, space)
        settings = equation.settings
        self.order, self.follows_axes = settings.order, space.axes[0].holds_potential
        # A given step gets the scheme whose error falls as its order says, and no faster.
        weak = settings.dt is None and settings.order == 4 and self.follows_axes
        self._scheme = WEAK_COUPLING if weak else SCHEMES[settings.order]

    def gain(self, span: float) -> float:
        return self.trusted_gain(span, self._scheme.gain)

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
        equation, coupling = self.equation, self.space.coupling
        plan = stages(self._scheme, nodes, equation.marks)
        times = [stage.time for stage in plan]
        weights = equation.potential.weights(times)
        clock = from_numpy(times, equation.potential.device)
        amplitudes = [source.factor.values(clock) for source in equation.sources]
        rounding = rounding._replace(eps=rounding.eps / math.sqrt(len(plan)))
        work, states = partial(self._taken, plan, rounding), [state, *self._pushes]
        small = isinstance(state, DenseState) and not is_worth_redoing(state.values)
        if not equation.gradients or coupling is None or small:
            return work(coupling, states, weights, *amplitudes)
        with torch.no_grad():
            # Rounding frees a train of its spare directions, in which no gradient can be held.
            end = work(coupling.untracked, states, weights, *amplitudes).plus([], rounding)
        return as_if_made_by(end, work, coupling, states, weights, *amplitudes)

    def _taken(
        self,
        plan: Sequence[Stage],
        rounding: Rounding,
        coupling: OperatorTrain | None,
        states: Sequence[State],
        weights: Tensor,
        *amplitudes: Tensor,
    ) -> State:
        """The `states` are the wave, and the push of each source. At each stage the coupling has
        a row of `weights`, and each push an amplitude."""
        (state, *pushes), equation = states, self.equation
        flows = [axis.drift for axis in self.space.axes]
        for k, stage in enumerate(plan):
            if stage.drift:
                state = state.drifted(flows, stage.drift)
            if stage.kick:
                rate = -1j * stage.kick / self.hbar
                added = [(rate * v[k], f) for v, f in zip(amplitudes, pushes, strict=True)]
                kick = Kick(weights[k], rate, equation.potential.hermitian)
                state = _kicked(state, coupling, kick, added, rounding)
        return state


def _kicked(
    state: State,
    coupling: OperatorTrain | None,
    kick: Kick,
    added: Sequence[tuple[Tensor, State]],
    rounding: Rounding,
) -> State:
    if coupling is None:
        return state.plus(added, rounding)
    if not added:
        return state.kicked(coupling, kick, rounding)
    for k, share in enumerate(SIMPSON):
        if k:
            state = state.kicked(coupling, kick._replace(rate=kick.rate / 2), rounding)
        state = state.plus([(share * weight, push) for weight, push in added], rounding)
    return state
