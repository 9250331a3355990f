"""`Splitting`: the general integrator of a run in bases, for dense states and tensor trains.

Each axis has a Hamiltonian of its own, with the mean field of the potential, and the *coupling* is
what is left. Exact motion under the first (a *drift*) alternates with the exponential of the second
(a *kick*). Sources are added at the kicks.

A step whose length the solver chooses uses ABA864 (Blanes and others, 2013), which gains from a
weak coupling. A step of the user's `dt` uses Strang's scheme, or Blanes and Moan's of order 4. The
coefficients are in `spaces/schemes.py`.

A kick on a tensor train takes two sweeps (`_networks/tdvp.py`). The first widens each bond by the
directions into which the coupling pushes. The second applies the time-dependent variational
principle (TDVP), core by core.
"""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ....._cache import remember, remembered
from ....._inputs.arrays import LARGEST_LOG, from_numpy
from ....._linalg.train import LOSSLESS
from ....._networks.first_order import norm_of_sum
from ....._networks.operators import Block, OperatorTrain, spreads
from ....._networks.state import Kick, Rounding, State
from ....._special import composite_rule
from ...errors.residual import Measurement
from ...model.equation import Equation
from ...spaces.schemes import SCHEMES, SIMPSON, TWO_KICKS, WEAK_COUPLING, Scheme, stages
from ...spaces.space import Space
from .base import RESOLVED, Integrator

_MOST_COUPLED_AXES = 3
"""One term of the coupling is taken to change the energies of at most this number of axes by
much."""

_SPARE_NODES = 14
"""The Gauss rule that checks the kicks has one node for each four radians of phase. It has this
number more for a factor of time, which is one polynomial within a step."""

_MOST_NODES = 96
"""The most nodes of that Gauss rule. With this number, its error is well below that of the kicks
even where it cannot follow the phase."""


class Splitting(Integrator):
    def __init__(self, equation: Equation, space: Space, scheme: Scheme | None = None) -> None:
        super().__init__(equation, space)
        settings = equation.settings
        self.order, self.follows_axes = settings.order, space.axes[0].holds_potential
        # A given step gets the scheme whose error falls as its order says, and no faster.
        weak = settings.dt is None and settings.order == 4 and self.follows_axes
        self._scheme = scheme or (WEAK_COUPLING if weak else SCHEMES[settings.order])
        self.gain = self._scheme.gain

    @remembered
    def lighter(self) -> Integrator | None:
        if self._scheme is not WEAK_COUPLING:
            return None
        return Splitting(self.equation, self.space, TWO_KICKS)

    def unresolved(self, before: State, after: State, nodes: Sequence[float]) -> float:
        """Return the error of the steps between `nodes` to first order in the coupling, plus their
        error in adding the sources.

        To first order in the coupling, the kicks are a quadrature rule for an integral over time.
        In a fast mode the phase turns further than they can follow, and a step and its halves may
        err alike. So the kicks are also compared with Gauss's rule, for the coupling and for each
        source. A few random functions read the norm of the difference (`_networks/first_order.py`).
        """
        equation, space, span = self.equation, self.space, abs(nodes[-1] - nodes[0])
        widths = sorted(float(np.ptp(axis.energies)) for axis in space.axes)
        turns = span * sum(widths[-_MOST_COUPLED_AXES:]) / self.hbar
        if (turns <= RESOLVED and equation.static) or after.is_zero():
            return 0.0
        kicks = [stage for stage in stages(self._scheme, nodes, equation.marks) if stage.kick]
        count = min(int(turns / 4) + _SPARE_NODES, _MOST_NODES)
        (points,), (lengths,) = composite_rule(np.array([nodes[0], nodes[-1]]), count)
        times = np.append([stage.time for stage in kicks], points)
        clock = from_numpy(times, equation.potential.device)
        rule = from_numpy(np.append([stage.kick for stage in kicks], -lengths), clock.device)
        flows, size = [axis.drift for axis in space.axes], after.log_norm()

        def error(state: State, blocks: Sequence[Block] | None, weights: Tensor) -> float:
            cores, weights = state.train(LOSSLESS)[0].cores, weights * rule[:, None] / self.hbar
            found = norm_of_sum(cores, blocks, flows, times - nodes[0], weights)
            return found * math.exp(min(state.log_norm() - size, LARGEST_LOG))

        pairs = zip(equation.sources, self._pushes, strict=True)
        total = sum(
            error(push, None, source.factor.values(clock)[:, None]) for source, push in pairs
        )
        if space.coupling is not None:
            total += error(before, space.coupling.blocks, equation.potential.weights(times))
        return total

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
        """The spatial function of each source, as a state in the present bases."""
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
        flows = [axis.drift for axis in self.space.axes]
        for k, stage in enumerate(plan):
            if stage.drift:
                state = state.drifted(flows, stage.drift)
            if stage.kick:
                rate = -1j * stage.kick / self.hbar
                added = [(rate * v[k], f) for v, f in zip(amplitudes, self._pushes, strict=True)]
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
    """Return `state` after a `kick`, during which the sources add the multiples of states in
    `added`. With a coupling, those enter before, amid and after the kick, by Simpson's rule."""
    if coupling is None:
        return state.plus(added, rounding)
    if not added:
        return state.kicked(coupling, kick, rounding)
    for k, share in enumerate(SIMPSON):
        if k:
            state = state.kicked(coupling, kick._replace(rate=kick.rate / 2), rounding)
        state = state.plus([(share * weight, push) for weight, push in added], rounding)
    return state
