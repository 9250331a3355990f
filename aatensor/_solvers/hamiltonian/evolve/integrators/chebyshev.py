"""`ChebyshevSeries`: a constant Hamiltonian on a dense state, with no error of the step."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ....._cache import remember, remembered
from ....._inputs.arrays import COMPLEX, from_numpy
from ....._networks.chebyshev import Bounds, bounds_of, chebyshev_flow
from ....._networks.dense import DenseState, dense_product
from ....._networks.krylov import Apply
from ....._networks.operators import SINGLE, OperatorTrain, in_single_precision
from ....._networks.state import Rounding, State
from ...errors.residual import Measurement
from ...spaces.space import Space
from .base import Integrator

_SHARE = 1e-4
"""The series is cut off at this share of what a step may lose. Its digits are nearly free."""

_SINGLE_PER_RADIAN = 6e-8
"""The error of a series in single precision, which is twice as fast, for each radian of the
largest energy."""

_LEAST_TERMS = 10
"""Of a series, however short its time."""

_WORTH_SINGLE = 2000
"""Below so many coordinates, the calls cost more than the arithmetic."""


def whole_product(space: Space, weights: Tensor) -> Apply:
    """Return the product of flat values with the Hamiltonian that has these `weights` on its
    channels, in their precision."""
    energies = reduce(np.add.outer, [axis.energies for axis in space.axes])
    own = from_numpy(energies.ravel(), weights.device).to(weights.dtype)
    coupled = dense_product(cast(OperatorTrain, space.coupling), weights)
    return lambda vector: torch.addcmul(coupled(vector), own, vector)


class ChebyshevSeries(Integrator):
    def _product(self, dtype: torch.dtype) -> Apply:
        one = torch.ones(1, dtype=dtype, device=self.space.potential.device)
        return remember(self, dtype, partial(whole_product, self.space, one))

    @remembered
    def bounds(self) -> Bounds:
        return bounds_of(self._product(COMPLEX), self.space.size, self.space.potential.device)

    def step(self, state: State, nodes: Sequence[float], rounding: Rounding) -> State:
        return self.passing(state, [nodes[0], nodes[-1]], rounding)[0]

    def passing(self, state: State, nodes: Sequence[float], rounding: Rounding) -> list[State]:
        assert isinstance(state, DenseState)
        turns, shape = np.subtract(nodes[1:], nodes[0]) / self.hbar, state.values.shape
        eps, dtype, (centre, radius, _) = _SHARE * rounding.eps, COMPLEX, self.bounds
        noise = _SINGLE_PER_RADIAN * (abs(turns[-1]) * (abs(centre) + radius) + _LEAST_TERMS)
        blocks = cast(OperatorTrain, self.space.coupling).blocks
        quicker = state.values.numel() > _WORTH_SINGLE
        if quicker and noise < rounding.eps and in_single_precision(blocks):
            eps, dtype = noise, SINGLE
        flat = state.values.reshape(-1).to(dtype)
        rows = chebyshev_flow(self._product(dtype), flat, turns, self.bounds, _SHARE * rounding.eps)
        later = replace(state, lost=state.lost + eps**2)
        return [later.holding(row.view(shape)) for row in rows.to(COMPLEX)]

    def longest_step(self, watch: float, wave: Measurement, travelled: float) -> float:
        """No halving checks these steps, so they are half as long. They start short, since the
        coupling may be about to set in motion a wave that is at rest."""
        return min(watch, self.hbar / wave.stir + travelled) / 2
