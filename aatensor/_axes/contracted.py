"""`ContractedBasis`: those modes of an axis that a wave uses. It grows when the wave leaks."""

import math
from functools import partial
from typing import Self, cast

import numpy as np
import torch
from torch import Tensor

from .._accuracy import Account
from .._bases.polynomial import Polynomial
from .._cache import remember, remembered
from .._inputs.arrays import TINY, Array, from_numpy, to_numpy
from .._linalg.products import matmul, triangular
from .._linalg.scaled import scale
from .._linalg.train import LOSSLESS
from .base import AxisBasis, Demand, Finding, Motion
from .mesh import Mesh
from .modes import Modes

_HEADROOM, _THRIFT = 3, 1 / 10
"""Modes are taken until the error is this far below its aim, so that the basis need not grow at
every step. Beyond the aim it takes at most this share of its size, since after a jump the error
falls only as a power of that."""

_AHEAD, _AHEAD_SHARE = (1, 4), 1 / 8
"""With each mode come the next few: this share of the size, within that range. A wave climbs from
mode to mode, and only the first rung shows in the leak."""

_MOST_GAIN = 2
"""However long it is fed, the most strongly coupled mode gets no more than so many times the
amplitude of its feeders. The others share those feeders, and get less by their coupling."""

_UNCOUPLED = 1e-20
"""A function whose squared outer rows sum to less than this is a constant."""

_UNRESOLVED = (
    "the wave is too fast, or the data too rough, for the basis; "
    "use smoother data or a smaller box, or set h"
)
_SURELY_BELOW = 0.7
"""Of the aim: what the leak must fall to, at the least."""

_TOO_HIGH = (
    "the potential rises so far above the wave's energy that following it would take too long, so "
    "this error is what can be had; lower or smooth its walls, or set h and dt"
)
_FASTER = 1.3
"""A mode that is not needed yet may have at most this times the energy of those that are."""

_SLOW = 0.25
"""In ranking modes, those below this quantile of the energies count as equally cheap."""
_AFFORDED = 2
"""A mode may be free up to this times the energy that is available."""
_WORTH_TRIMMING = 0.8
"""The share of its size that it must come down to."""


class ContractedBasis(AxisBasis):
    holds_potential = True

    def __init__(self, modes: Modes, chosen: Array) -> None:
        """`chosen` is a mask over the modes."""
        self.modes, self.chosen, self.problem = modes, chosen, modes.problem
        self.size, device = int(chosen.sum()), modes.problem.functions.device
        self.energies, self.kinetic = modes.energies[chosen], modes.kinetic[chosen]
        self.faces = modes.mesh.at_ends(modes.series[..., chosen])
        self._series = from_numpy(modes.series[..., chosen], device)
        self._rates = from_numpy(-1j / self.problem.hbar * self.energies, device)

    @classmethod
    def holding(cls, modes: Modes, populations: Array, level: float, ahead: bool) -> Self:
        """The fewest modes that leave out a norm of at most `level`, and perhaps those `ahead`."""
        chosen = _thrifty(populations, modes.kinetic, level)
        chosen[populations.argmax()] = True
        return cls(modes, _with_next(chosen, modes.kinetic, int(chosen.sum())) if ahead else chosen)

    def coordinates(self, functions: Polynomial) -> Tensor:
        rule = self.modes.mesh.rule(functions)
        series = rule.series(rule.values(functions))
        return matmul(self._series.flatten(0, 1).T, series.flatten(0, 1))

    def polynomial(self, columns: Tensor) -> Polynomial:
        mesh = self.modes.mesh
        series = matmul(self._series.flatten(0, 1), columns).unflatten(0, (len(mesh.widths), -1))
        roots = from_numpy(mesh.widths**-0.5, columns.device)
        return Polynomial(mesh.breaks, scale(series, roots[:, None, None]))

    def operators(self) -> tuple[Tensor, Tensor | None]:
        def make() -> tuple[Tensor, Tensor]:
            rows = self.modes.columns(self.chosen)
            chosen = from_numpy(self.chosen, rows.device)
            return rows[:, chosen], rows[:, ~chosen].detach()

        return remember(self, "operators", make)

    def drift(self, values: Tensor, dim: int, span: float) -> Tensor:
        phases = (self._rates * span).exp()
        return values * phases.view(-1, *[1] * (values.ndim - 1 - dim))

    def spectral(self, orbitals: Array) -> Array:
        return orbitals

    def unresolved(self) -> str:
        return _UNRESOLVED

    def trimmed(self, motion: Motion, level: float) -> AxisBasis:
        populations = np.zeros(len(self.chosen))
        populations[self.chosen] = motion.populations
        chosen = self.holding(self.modes, populations, level, ahead=True).chosen & self.chosen
        return (
            ContractedBasis(self.modes, chosen)
            if chosen.sum() <= _WORTH_TRIMMING * self.size
            else self
        )

    def transferred(self, columns: Tensor, target: AxisBasis) -> tuple[Tensor, bool]:
        same = isinstance(target, ContractedBasis) and target.modes is self.modes
        if not (isinstance(target, ContractedBasis) and same and target.chosen[self.chosen].all()):
            return super().transferred(columns, target)
        places = from_numpy(np.flatnonzero(self.chosen[target.chosen]), columns.device)
        return columns.new_zeros(target.size, columns.shape[1]).index_copy(0, places, columns), True

    def inspect(
        self, orbitals: Array, motion: Motion, rates: Array | None, demand: Demand
    ) -> Finding:
        populations = np.zeros(len(self.chosen))
        populations[self.chosen] = motion.populations
        # A mode that the wave cannot afford only follows the others, and stays where they are.
        free = self.modes.kinetic < _AFFORDED * demand.available
        elements = self.modes.errors(populations * free, demand)
        if not free[self.chosen].all():
            elements = np.maximum(elements, self.modes.tails(self.chosen, orbitals))
        leaks, slips = self._leaks(motion, rates, demand)
        leak = math.sqrt(leaks.sum()) + slips.sum()
        cause = (
            _TOO_HIGH
            if leaks[self.modes.kinetic[~self.chosen] > demand.ceiling].sum() > demand.level**2
            else _UNRESOLVED
        )
        errors = Account.of(math.sqrt(elements.sum()) + leak, cause, local=False)
        if (finer := self.modes.finer(elements, demand.level)) is not None:
            return Finding(errors, partial(self._on, finer, orbitals, demand))
        if leak <= max(demand.level, LOSSLESS):
            return Finding(errors)
        # As squares of one norm, so that each mode is ranked by its share of the whole leak.
        shares = leak * (leaks / max(math.sqrt(leaks.sum()), TINY) + slips)
        shares *= self.modes.kinetic[~self.chosen] <= demand.ceiling
        wanted = np.zeros_like(self.chosen)
        wanted[~self.chosen] = _thrifty(
            shares, self.modes.kinetic[~self.chosen], _SURELY_BELOW * demand.level, self.size
        )
        if not wanted.any():
            return Finding(errors)
        return Finding(
            errors,
            partial(
                ContractedBasis,
                self.modes,
                self.chosen | _with_next(wanted, self.modes.kinetic, self.size),
            ),
        )

    def _leaks(self, motion: Motion, rates: Array | None, demand: Demand) -> tuple[Array, Array]:
        """For each mode outside: the population that it would have, and the phase by which it
        would turn the wave.

        A mode that the wave can reach in energy is fed for the whole horizon. One that lies a
        gap higher only follows, with an amplitude of the rate over the gap. The whole rate is put
        down to each function of the potential in turn, whose feeders set the gap.
        """
        if rates is None:
            return np.zeros(len(self.chosen) - self.size), np.zeros(len(self.chosen) - self.size)
        couplings, strongest = self._couplings
        fed = couplings @ np.stack([motion.populations, motion.populations * self.energies], 1)
        fed = fed.clip(min=[TINY, -np.inf])
        feeders = fed[..., 1] / fed[..., 0]
        outer = ~self.chosen
        # A mode's potential energy may be absent where the other axes are.
        climbs = np.minimum(self.modes.kinetic[outer], self.modes.energies[outer] - feeders)
        resonant = 2 * self.problem.hbar / max(demand.horizon, TINY**0.5)
        gaps = np.maximum(climbs - demand.available, resonant)
        amplitudes = np.minimum(
            2 * rates / gaps, _MOST_GAIN * np.sqrt(fed[..., 0] / strongest)
        ).max(0)
        return amplitudes**2, amplitudes * rates / 2 * demand.patience / self.problem.hbar

    @remembered
    def _couplings(self) -> tuple[Array, Array]:
        """The squares of the outer rows of the functions that have any, and their largest sum."""
        squares = to_numpy(cast(Tensor, self.operators()[1])) ** 2
        coupled = squares.sum((1, 2)) > _UNCOUPLED
        squares = squares[coupled] if coupled.any() else squares[:1]
        return squares, squares.sum(2).max(1, keepdims=True).clip(min=TINY)

    def _on(self, mesh: Mesh, orbitals: Array, demand: Demand) -> "ContractedBasis":
        """The modes of a finer mesh that hold the wave."""
        modes = self.modes.on(mesh)
        with torch.no_grad():
            columns = triangular(from_numpy(orbitals, self._series.device).mH).mH
            populations = modes.projected(self.polynomial(columns))[0]
        return self.holding(
            modes,
            populations * (modes.kinetic <= max(demand.ceiling, self.kinetic.max())),
            demand.level / 2,
            ahead=True,
        )


def _thrifty(squares: Array, kinetic: Array, level: float, size: int = 0) -> Array:
    """A mask of modes that leaves `squares` with a norm of at most `level`, or well below.

    A fast mode shortens every step, so modes are ranked by what they hold for their energy.
    """
    order = np.argsort(-squares / (kinetic + np.quantile(kinetic, _SLOW)))
    rest = squares[order][::-1].cumsum()[::-1]
    least, most = (int((rest > aim**2).sum()) for aim in (level, level / _HEADROOM))
    mask = np.argsort(order) < min(most, least + 2 + int(_THRIFT * (size + least)))
    return np.asarray(mask & (kinetic <= _FASTER * kinetic[order[: max(least, 1)]].max()))


def _with_next(mask: Array, kinetic: Array, size: int) -> Array:
    ahead = int(np.clip(_AHEAD_SHARE * size, *_AHEAD))
    near = np.convolve(mask, np.ones(1 + ahead))[: len(mask)] > 0
    # The next mode is always slow enough if it is among the lowest few.
    return np.asarray(
        near & (kinetic <= _FASTER * max(kinetic[mask].max(), kinetic[: 2 * _AHEAD[1]].max()))
    )
