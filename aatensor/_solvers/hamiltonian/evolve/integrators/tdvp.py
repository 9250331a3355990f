"""`WholeTDVP`: steps with a constant Hamiltonian on a tensor train, without splitting.

A step applies the time-dependent variational principle (TDVP) to the MPO of the whole Hamiltonian,
in one sweep in each direction, with expanded bonds (`_networks/tdvp.py`).
"""

import math
from collections.abc import Sequence

import numpy as np

from ....._cache import remembered
from ....._networks.state import Kick, Rounding, State
from ....._networks.tdvp import there_and_back
from ....._networks.train import TrainState
from ...errors.residual import Measurement
from ...spaces.operator import Hamiltonian
from .base import Integrator


class WholeTDVP(Integrator):
    """The integrator for coupled levels and momenta, whose coupling is too strong for splitting to
    pay."""

    order = 2
    measures_residual = True
    start_share = 0.1
    """The share of `tol` that the first steps may use beyond their own allowance. From a wave of
    low rank, TDVP has order 1 until the ranks have grown."""

    @remembered
    def _hamiltonian(self) -> Hamiltonian:
        return Hamiltonian(self.space)

    def step(self, state: State, nodes: Sequence[float], rounding: Rounding) -> State:
        assert isinstance(state, TrainState)
        rounding = rounding._replace(eps=rounding.eps / math.sqrt(len(nodes) - 1))
        potential = self.equation.potential
        for span in np.diff(nodes).tolist():
            kick = Kick(potential.weights([0.0])[0], -1j * span / self.hbar, potential.hermitian)
            state = state.evolved(there_and_back, self._hamiltonian.blocks, kick, rounding)
        return state

    def rounding(self, rounding: Rounding, wave: Measurement) -> Rounding:
        return rounding._replace(energy=wave.energy_scale)
