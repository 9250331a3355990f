"""`ChebyshevSeries`: a constant Hamiltonian on a dense state, with no error of the step."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ...._cache import remembered
from ...._inputs.arrays import TINY, from_numpy
from ...._networks.chebyshev import Bounds, bounds_of, chebyshev_flow
from ...._networks.dense import DenseState, dense_product
from ...._networks.krylov import Apply
from ...._networks.operators import OperatorTrain
from ...._networks.state import Rounding, State
from ..judge import Measurement
from .base import Integrator

_SHARE = 1e-4
"""The series is cut off at this share of what a step may lose. Its digits are nearly free."""

_MOST_WORK = 1e11
"""Multiplications over the horizon: about half a minute. A high wall can ask for far more, by
modes that only follow the wave."""

_CALLS = 2e5
"""The calls of one term cost as much as so many multiplications."""

_STIFF = 60
"""Past that work, the bases take no mode with more than this times the wave's energy."""

_WORTH_SAYING = 4
"""A run that a high potential makes so many times longer than that warns before it starts."""

_LOW_WALL = 10
"""It recommends a wall of this times the wave's energy, which reflects nearly as well."""


class ChebyshevSeries(Integrator):
    @remembered
    def _hamiltonian(self) -> tuple[Apply, Bounds]:
        """Its product with flat values, and where its eigenvalues lie."""
        energies = reduce(np.add.outer, [axis.energies + 0j for axis in self.space.axes])
        own = from_numpy(energies.ravel(), self.space.potential.device)
        coupled = dense_product(cast(OperatorTrain, self.space.coupling), own.new_ones(1))

        def apply(vector: Tensor) -> Tensor:
            return torch.addcmul(coupled(vector), own, vector)

        return apply, bounds_of(apply, len(own), own.device)

    def step(self, state: State, nodes: Sequence[float], rounding: Rounding) -> State:
        return self.passing(state, [nodes[0], nodes[-1]], rounding)[0]

    def passing(self, state: State, nodes: Sequence[float], rounding: Rounding) -> list[State]:
        assert isinstance(state, DenseState)
        (apply, bounds), eps = self._hamiltonian, _SHARE * rounding.eps
        turns, shape = np.subtract(nodes[1:], nodes[0]) / self.hbar, state.values.shape
        rows = chebyshev_flow(apply, state.values.reshape(-1), turns, bounds, eps)
        return [replace(state, lost=state.lost + eps**2).holding(row.view(shape)) for row in rows]

    def longest_step(self, watch: float, wave: Measurement, travelled: float) -> float:
        """No halving checks these steps, so they are half as long. They start short, since the
        coupling may be about to set in motion a wave that is at rest."""
        return min(watch, self.hbar / wave.stir + travelled) / 2

    def work(self) -> float:
        """Return about the multiplications that the series takes over the horizon."""
        width = sum(float(np.ptp(axis.energies)) for axis in self.space.axes)
        return _MOST_WORK * width / self._affordable(_CALLS)

    def _affordable(self, calls: float = 0.0) -> float:
        """Return the range of energies for which the series takes the most work."""
        blocks = cast(OperatorTrain, self.space.coupling).blocks
        work = calls + math.prod(b.rows for b in blocks) * sum(b.inner * b.channels for b in blocks)
        return 2 * _MOST_WORK / work * self.hbar / max(self.equation.horizon, TINY**0.5)

    def ceiling(self, available: float) -> float:
        return max(self._affordable() / len(self.space.axes), _STIFF * available)

    def foresight(self, available: float) -> str | None:
        width, affordable = 2 * self._hamiltonian[1].radius, self._affordable()
        if width <= max(_WORTH_SAYING * affordable, _STIFF * available):
            return None
        return (
            f"will take over {width / affordable / 2:.0f} minutes: the potential spans "
            f"{width:.1e}, where the wave has energies up to {available:.1e}. What can be had "
            f"quickly is a wall of height {_LOW_WALL * available:.0e}, which reflects "
            "nearly as well"
        )
