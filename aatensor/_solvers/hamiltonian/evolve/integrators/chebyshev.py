"""`ChebyshevSeries`: the exponential of a constant Hamiltonian on a dense state, as a series.

A run in bases uses this integrator on few axes, if the Hamiltonian is too large to diagonalise or
is not Hermitian. The series is summed until its remainder is negligible, so a step of any length
needs no check. Its cost is in proportion to the width of the spectrum.

Single precision is twice as fast, and is used where a step may lose that much. Its error grows with
the phase of the wave, and is added to the state's `lost`, so that it is in the estimate.
"""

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
"""The series is cut off at this share of what a step may lose, since further digits cost few
terms."""

_SINGLE_PER_RADIAN = 6e-8
"""The error of a series in single precision, which is twice as fast, for each radian of the
largest energy."""

_LEAST_TERMS = 10
"""The number of terms that a series is taken to have however short its step is, in the estimate of
its error in single precision."""

_WORTH_SINGLE = 2000
"""Single precision pays only above this number of coordinates. Below it, the Python calls cost more
than the arithmetic."""


def whole_product(space: Space, weights: Tensor) -> Apply:
    """Return a function that multiplies a flattened dense state by the whole Hamiltonian: the
    energies of the axes plus the coupling between them.

    `weights` are the values of the coupling's factors of time. Their dtype sets the precision.
    """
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
        """Return at most half of `watch`, the time in which the wave moves by its width, because no
        comparison with half steps checks these steps. The first steps are shorter still, since the
        coupling may be about to set in motion a wave that is at rest."""
        return min(watch, self.hbar / wave.stir + travelled) / 2
