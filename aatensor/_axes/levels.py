"""`LevelBasis`: the basis of a discrete axis, such as a spin or a set of electronic states.

On such an axis level ``k`` fills the interval ``[k, k + 1]``, and the coordinates of a wave are the
amplitudes of the levels. The basis is complete, so it causes no error and never grows, and the
general solver can treat it as any other axis.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._accuracy import ROUNDING
from .._bases.polynomial import Polynomial
from .._functions.finite import FiniteBasis, each_along
from .._functions.levels import cell_values, matrices, pixels
from .._inputs.arrays import Array, to_numpy
from .._networks.residual import AxisSketch
from .base import AxisBasis, EnergyMoments, Exposure, Leak
from .problem import AxisProblem


class _OnLevels(FiniteBasis):
    """The conversions between amplitudes of levels and piecewise constant functions."""

    def operators(self, functions: Polynomial, orders: Array) -> Callable[[Tensor, int], Tensor]:
        return partial(each_along, matrices(functions, self.size).to(self.device))

    def coordinates(self, functions: Polynomial) -> Tensor:
        return cell_values(functions, self.size, self.size)

    def polynomial(self, columns: Tensor) -> Polynomial:
        return pixels(columns, self.size)


@dataclass(frozen=True)
class PlainLevels(_OnLevels):
    """The basis of `size` levels with no Hamiltonian, as Fourier grids and gradients use it."""

    size: int
    device: torch.device


class LevelBasis(_OnLevels, AxisBasis):
    """The levels as an `AxisBasis`. If the other axes include their mean fields in their own
    Hamiltonians, that of this axis is the mean potential of each level. Otherwise it is zero."""

    def __init__(self, problem: AxisProblem, holds_potential: bool) -> None:
        self.problem, self.holds_potential = problem, holds_potential
        self.size, self.device = round(problem.length), problem.functions.device
        field = to_numpy(matrices(problem.mean_field, self.size)[0].real)
        self.energies, self.kinetic = field.diagonal() * holds_potential, np.zeros(self.size)
        self.faces = np.zeros((2, self.size))

    def matrices(self) -> Tensor:
        return matrices(self.problem.functions, self.size).real

    def leak(
        self, orbitals: Array, moments: EnergyMoments, sketch: AxisSketch | None, exposure: Exposure
    ) -> Leak:
        return Leak()

    def unresolved(self) -> str:
        return ROUNDING
