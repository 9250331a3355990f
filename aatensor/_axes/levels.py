"""`LevelBasis`: the basis of a discrete axis, such as a spin or a set of electronic states.

On such an axis level ``k`` fills the interval ``[k, k + 1]``, and the coordinates of a wave are the
amplitudes of the levels. Usually the basis has all levels, and so causes no error. An axis with
many levels in a tensor train, such as a boson's, starts with those that the wave occupies. The run
then measures the *residual*, the part of ``H u`` on the other levels, and adds those where it lies.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._accuracy import ROUNDING, Account
from .._bases.polynomial import Polynomial
from .._cache import remember
from .._functions.finite import FiniteBasis, each_along
from .._functions.levels import cell_values, matrices, pixels
from .._inputs.arrays import Array, from_numpy, to_numpy
from .._networks.residual import AxisSketch
from .._networks.sketches import phases
from .base import AxisBasis, EnergyMoments, Exposure, Leak
from .problem import AxisProblem

_LEFT_OUT = "the levels that the run has left out"
TOP_LEVEL = (
    "a mode of a bath reaches its highest level; the coupling is too strong for so long a run"
)

_FEW_QUANTA = 3
"""A ladder of runs starts a mode of a bath with at most this number of levels. No record sees such
a mode, so a level that is left out counts only to second order. Most modes need no more, and their
levels set both the size of the cores and the width of the spectrum."""

_OUTER_SEED = 2
"""The seed of the random mixtures of the levels that are left out. `residual.py` uses 0 and 1."""


@dataclass(frozen=True)
class PlainLevels(FiniteBasis):
    """The basis of `size` levels with no Hamiltonian, as Fourier grids and gradients use it."""

    size: int
    device: torch.device

    def operators(self, functions: Polynomial, orders: Array) -> Callable[[Tensor, int], Tensor]:
        return partial(each_along, matrices(functions, self.size).to(self.device))

    def coordinates(self, functions: Polynomial) -> Tensor:
        return cell_values(functions, self.size, self.size)

    def polynomial(self, columns: Tensor) -> Polynomial:
        return pixels(columns, self.size)


class LevelBasis(AxisBasis):
    """Some levels as an `AxisBasis`. If the other axes include their mean fields in their own
    Hamiltonians, that of this axis is the mean potential of each level. Otherwise it is zero."""

    def __init__(
        self, problem: AxisProblem, holds_potential: bool, chosen: Array | None = None
    ) -> None:
        """`chosen` is a mask of the levels in the basis, which by default are all."""
        self.problem, self.holds_potential = problem, holds_potential
        self.count, self.device = round(problem.length), problem.functions.device
        self.chosen = np.ones(self.count, bool) if chosen is None else chosen
        self.size, self._rows = int(self.chosen.sum()), np.flatnonzero(self.chosen).tolist()
        self.is_complete = self.size == self.count
        self._is_endless = problem.boundary == "open"
        """Whether the axis is a mode of a bath, whose levels stand for a ladder without end."""
        field = self._entries(problem.mean_field)[0].diagonal()[self.chosen]
        self.energies, self.kinetic = field * holds_potential, np.zeros(self.size)
        self.faces = np.zeros((2, self.size))

    def _entries(self, functions: Polynomial) -> Array:
        """Return the whole real matrices that `functions` stand for."""
        return remember(
            functions, "entries", lambda: to_numpy(matrices(functions, self.count).real)
        )

    def holding(self, profile: Polynomial, level: float) -> "LevelBasis":
        """Return a basis that leaves out at most the norm `level` of a wave with this `profile`,
        and has the levels to which the Hamiltonian leads that wave first."""
        populations = (abs(to_numpy(cell_values(profile, self.count, self.count))) ** 2).sum(1)
        return self._with(_largest(populations, level)).reaching()

    def _with(self, chosen: Array) -> "LevelBasis":
        return LevelBasis(self.problem, self.holds_potential, chosen)

    def roomier(self) -> "LevelBasis":
        return self if self._is_endless and self.size >= _FEW_QUANTA else self.reaching()

    def reaching(self) -> "LevelBasis":
        """Return the basis that also has the levels to which the Hamiltonian leads from these."""
        reached = self._entries(self.problem.functions)[..., self.chosen].any((0, 2))
        return self if self.is_complete else self._with(self.chosen | reached)

    def operators(self, functions: Polynomial, orders: Array) -> Callable[[Tensor, int], Tensor]:
        whole = matrices(functions, self.count).to(self.device)
        return partial(each_along, whole[:, self._rows][..., self._rows])

    def coordinates(self, functions: Polynomial) -> Tensor:
        return cell_values(functions, self.count, self.count)[self._rows]

    def polynomial(self, columns: Tensor) -> Polynomial:
        if not self.is_complete:
            rows = from_numpy(np.array(self._rows), columns.device)
            columns = columns.new_zeros(self.count, columns.shape[1]).index_copy(0, rows, columns)
        return pixels(columns, self.count)

    def transferred(self, columns: Tensor, target: AxisBasis) -> tuple[Tensor, bool]:
        return target.coordinates(self.polynomial(columns)), True

    def matrices(self) -> Tensor:
        entries = self._entries(self.problem.functions)
        return from_numpy(entries[:, self.chosen][..., self.chosen], self.device)

    def _leaving(self) -> Array:
        """Return the entries ``(m, levels outside, size)`` that lead out of the basis."""
        entries = self._entries(self.problem.functions)
        return remember(self, "leaving", lambda: entries[:, ~self.chosen][..., self.chosen])

    def outer_rows(self) -> Tensor | None:
        if self.is_complete:
            return None
        mix = phases(self.count, _OUTER_SEED)[~self.chosen].T
        return from_numpy(mix @ self._leaving(), self.device)

    def leak(
        self, orbitals: Array, moments: EnergyMoments, sketch: AxisSketch | None, exposure: Exposure
    ) -> Leak:
        """Any level may be in resonance, so the residual counts for the whole run. On a mode of a
        bath, the amplitude of the last level counts as error."""
        is_cut = self._is_endless and self.chosen[-1]
        top = Account.of(math.sqrt(moments.populations[-1]) * is_cut, TOP_LEVEL, local=False)
        if self.is_complete or sketch is None:
            return Leak(top)
        image = (self._leaving() @ sketch.factors).sum(0) * (exposure.horizon / self.problem.hbar)
        squares = (abs(image) ** 2).sum(1)
        return Leak(top, Account.of(math.sqrt(squares.sum()), _LEFT_OUT, local=False), squares)

    def enlarged(
        self, leak: Leak, orbitals: Array, level: float, exposure: Exposure
    ) -> Callable[[], AxisBasis] | None:
        if leak.by_mode.sum() <= (level / 2) ** 2:
            return None
        chosen = self.chosen.copy()
        chosen[~self.chosen] = _largest(leak.by_mode, level / 2)
        return self._with(chosen).reaching

    def at_edge(self, orbitals: Array, moments: EnergyMoments, span: float) -> tuple[float, float]:
        return 0.0, 0.0

    def unresolved(self) -> str:
        return ROUNDING if self.is_complete else _LEFT_OUT


def _largest(squares: Array, level: float) -> Array:
    """Return a mask of the largest `squares`, such that the others sum to at most ``level^2``."""
    order = np.argsort(squares)
    mask = (squares[order].cumsum() > level**2)[order.argsort()]
    mask[squares.argmax()] = True
    return np.asarray(mask)
