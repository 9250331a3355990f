"""How much energy a wave on a Fourier grid has, and how much of that can become kinetic.

A residual beyond the grid's band of wave numbers does little harm if the wave cannot afford those
wave numbers, and adds up over time if it can. So the error estimate (`segment.py`) needs the range
of the wave's energy in each *segment*, which is a stretch of time on one grid. `EnergyMeter` reads
it from the wave's marginals, its `Outline`, and from the potential's values at some points. The
error estimate gives it the points of the grid itself. `planning/windows.py` has a meter of its own,
and gives it fewer points.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...._axes.tail import Packets, Tail
from ...._inputs.arrays import TINY, Array, to_numpy
from ...._special import composite_rule
from ..model.equation import Equation
from ..model.settings import LEAST_PACKET, UNNOTICED
from ..spaces.grid import Grid
from ..spaces.marginals import Outline

_BULK = 3e-3
"""The parts of a wave below this norm lie where they do by tunnelling, and so say nothing of its
energy. The rest is its *bulk*."""

_TAIL_RISE = 1.5
"""The tails of a wave reach this many times as far up the potential as its bulk does."""

_PULSE_SAMPLES = 128
"""The number of times in a segment at which the potential's factors of time are read."""

_DRIFT_SAMPLES = 24
"""The number of times at which a vector potential is read, on a stretch where it is smooth."""

_CROSSING = 3
"""A wave moves by about its width while the spread of its kinetic energy turns through this many
radians."""


class Energies(NamedTuple):
    """The energies of a wave during one segment of a run."""

    bottom: float
    """The least value of the potential."""
    bulk: float
    """The highest total energy in the bulk of the wave."""
    top: float
    """The highest total energy in the tails that count."""
    available: float
    """The most kinetic energy that the bulk can gain, with a quantum from the pulses."""
    tail: Tail
    """The parts of the wave that can gain more than that, by how much more."""


class EnergyMeter:
    """Measures the `Energies` of the waves of one run."""

    def __init__(self, equation: Equation) -> None:
        self._equation, potential = equation, equation.potential
        self._stiffnesses = np.array(potential.of_continuous(potential.stiffnesses))
        self._least = np.full(2, np.inf)

    def weights(self, start: float, stop: float) -> Tensor:
        """Return the values ``(times, channels)`` of the factors of time of the potential's terms,
        at equally spaced times from `start` to `stop`."""
        potential = self._equation.potential
        count = _PULSE_SAMPLES if potential.factors else 1
        return potential.weights(np.linspace(start, stop, count))

    def on_grid(self, wave: Outline, grid: Grid, start: float, stop: float) -> Energies:
        """Measure a `wave` that is about to be held on a `grid` between two times."""
        values, points = _inside_the_box(grid, grid.potential.diagonal.real)
        weights, level = self.weights(start, stop), UNNOTICED * self._equation.settings.tol
        steady = np.tensordot(to_numpy(weights.real).mean(0), values, 1)
        return self.measured(wave, level, steady, points, weights)

    def typical(self, wave: Outline, grid: Grid, start: float, stop: float) -> float:
        """Return the size of the Hamiltonian's terms where a `wave` lies, each at its strongest
        between two times. Their relative errors, and that of the phase, are multiplied by this."""
        diagonal, matrices = grid.potential
        table = diagonal.abs() if matrices is None else matrices.abs().sum(2)
        values, points = _inside_the_box(grid, table)
        sizes = np.sqrt((values**2).reshape(len(values), -1) @ _density(wave, points).ravel())
        weights = self.weights(start, stop)
        kinetics = self._kinetics(wave)
        drifts = abs(grid.uniform_drifts(weights)).max(0) @ np.sqrt(kinetics / self._stiffnesses)
        own = kinetics.sum() + drifts + wave.attraction + wave.repulsion
        return float(own + to_numpy(weights.abs()).max(0) @ sizes)

    def _kinetics(self, wave: Outline) -> Array:
        """Return the mean kinetic energy of each axis."""
        return self._stiffnesses * [m.number.mean(m.number.places**2) for m in wave.axes]

    def measured(
        self, wave: Outline, level: float, steady: Array, points: Sequence[Array], weights: Tensor
    ) -> Energies:
        """Measure a `wave` whose tails count down to the norm `level`.

        `steady`, ``(levels, ...)``, is the potential's mean over time on the product of `points`.
        """
        equation, potential = self._equation, self._equation.potential
        mean, bulk, top = self._highest(wave, level, steady, points)
        bottom, own = float(steady.min()), wave.attraction + wave.repulsion
        bulk, top = bulk + own, top + own
        if potential.uniform_drifts is not None:
            # A vector potential moves the bottom of the kinetic energy to another wave number, and
            # a wave that is reflected about that one gains twice the distance.
            drifts = abs(to_numpy(weights) @ potential.uniform_drifts).max(0)
            gain = math.hypot(*drifts / self._stiffnesses**0.5)
            bulk, top = (bottom + (max(E - bottom, 0) ** 0.5 + gain) ** 2 for E in (bulk, top))
        available = max(bulk - bottom, 0) + equation.hbar * potential.frequency
        heights = np.append(steady.reshape(len(wave.levels), -1).min(1), top) - bulk
        weak = Tail.of_lines(heights, self._weak_shares(wave, bulk - mean))
        tail = Tail.largest([weak, equation.drive(bulk)])
        return Energies(bottom, bulk, top, available, tail)

    def _highest(
        self, wave: Outline, level: float, values: Array, points: Sequence[Array]
    ) -> tuple[float, float, float]:
        """Return the mean potential, and the highest energies of the bulk and of the tails.

        Once a wave has spread, its fast parts and its high parts are not the same ones. So if the
        energy is conserved, the lowest estimate so far is kept.
        """
        weights, kinetics = _density(wave, points), self._kinetics(wave)
        mean = float((weights * values).sum())
        rise = float(values[weights >= _BULK**2 * weights.max()].max()) - mean
        bands = [[m.number.support(norm) for m in wave.axes] for norm in (_BULK, level)]
        tops = self._stiffnesses * np.square(bands).max(2)
        above = np.hypot((tops - kinetics).max(1), rise * np.array([1, _TAIL_RISE]))
        found = mean + kinetics.sum() + above
        if self._equation.static:
            self._least = found = np.minimum(found, self._least)
        return mean, float(found[0]), float(found[1])

    def _weak_shares(self, wave: Outline, kinetic: float) -> Array:
        """Return the share with which each level counts in a `Tail`, and then the share of the wave
        beyond the `kinetic` energy of its bulk.

        A weakly filled level, or a weak fast packet, may meet couplings that the bulk does not. So
        it counts in full towards a resonance, if it is large enough to matter.
        """
        tol = self._equation.settings.tol
        packets = (
            Packets.of(kappa * m.number.places**2, m.number.weights, kinetic, LEAST_PACKET * tol)
            for kappa, m in zip(self._stiffnesses, wave.axes, strict=True)
        )
        apart = any(own.top for own in packets)
        return np.append(wave.levels > (UNNOTICED * tol) ** 2, 1.0 if apart else _BULK)

    def crossing_times(self, wave: Outline, times: Array) -> Array:
        """Return, between each two `times`, the time in which a `wave` moves by about its width.
        Within that time it cannot cross a barrier or an edge unseen.

        A uniform vector potential carries the wave along, however slow the wave itself is.
        """
        potential, numbers = self._equation.potential, [m.number for m in wave.axes]
        spreads = self._stiffnesses * np.array([[k.deviation(k.places**2) for k in numbers]])
        if potential.uniform_drifts is not None:
            inside = composite_rule(times, _DRIFT_SAMPLES)[0]
            speeds = abs(to_numpy(potential.weights(inside.ravel())) @ potential.uniform_drifts)
            widths = np.array([k.deviation(k.places) for k in numbers])
            spreads = spreads + speeds.reshape(*inside.shape, -1).max(1) * widths
        found = _CROSSING * self._equation.hbar / spreads.max(1).clip(min=TINY**0.5)
        return np.broadcast_to(found, len(times) - 1)


def _inside_the_box(grid: Grid, table: Tensor) -> tuple[Array, list[Array]]:
    """Return a `table` ``(channels, levels, ...)`` of values on a `grid`, and the points of each
    axis, without the mirror images that an axis between walls has."""
    sizes = [axis.size // 2 if axis.mirrored else axis.size for axis in grid.axes]
    points = [axis.points[:size] for axis, size in zip(grid.axes, sizes, strict=True)]
    return to_numpy(table)[:, :, *map(slice, sizes)], points


def _density(wave: Outline, points: Sequence[Array]) -> Array:
    """Return the product of the marginals of a `wave`, as probabilities ``(levels, ...)`` on the
    product of `points`."""
    weights = wave.levels
    for x, (position, _) in zip(points, wave.axes, strict=True):
        cells = np.searchsorted((x[1:] + x[:-1]) / 2, position.places)
        weights = np.multiply.outer(weights, np.bincount(cells, position.weights, len(x)))
    return np.asarray(weights / max(weights.sum(), TINY))
