"""The tools with which `segment.py` runs and measures a stretch of time on one Fourier grid.

Such a stretch is a *segment*. Its grid covers a *window* of the box and a *band* of wave numbers. A
`Schedule` holds the times of the steps. `passage` takes those steps, and keeps the wave at a few
times. `gaps` compares the run that is kept with its *check*, a second run on a grid with narrower
bands. `Samples` works out from the kept waves where the potential scatters them, which gives the
errors that a comparison of two runs may miss.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._axes.fourier import FourierAxis
from ...._axes.grid import SHIFT
from ...._cache import remembered
from ...._functions.finite import densities
from ...._inputs.arrays import COMPLEX, TINY, Array, from_numpy, to_numpy
from ...._linalg.scaled import norm
from ...._networks.dense import DenseState
from ..spaces.grid import Grid
from ..spaces.grid_values import weighted
from ..spaces.marginals import Marginals, of_waves

_RIM = 0.06
"""The share of a window, or of a band, at each end over which a wave is faded out."""

_CORE_RIM = 0.1
"""The share of the check's band, at each end, that is its rim. The rest is its *core*, in which the
difference of the two runs counts as an error of the steps."""

_SAME = 1e-9
"""A span that exceeds a whole number of steps by at most this share of a step gets no further
step."""

ROUNDING = {COMPLEX: 4e-16, torch.complex64: 4e-7}
"""The error that one step adds, by its precision."""


def step_counts(spans: float | Array, longest: float | Array) -> Array:
    """Return how many steps of at most `longest` each of `spans` takes."""
    return np.asarray(np.ceil(np.abs(spans) / longest - _SAME).clip(min=1), int)


class Schedule(NamedTuple):
    """The time steps of a run through one segment."""

    nodes: Array
    """The time at which the first step starts, and then the time at which each step ends."""
    stops: Array
    """The indices in `nodes` of the times at which the run was asked to stop."""

    @classmethod
    def through(cls, stops: Array, longest: float | Array) -> "Schedule":
        """Return a schedule through the times `stops`. Between each two of them the steps are
        equal, and none is longer than `longest`."""
        ends = np.append(0, step_counts(np.diff(stops), longest).cumsum())
        nodes = np.interp(np.arange(ends[-1] + 1), ends, stops)
        nodes[ends] = stops
        return cls(nodes, ends)

    @property
    def steps(self) -> int:
        return len(self.nodes) - 1

    @property
    def longest(self) -> float:
        """The length of the longest step."""
        return float(abs(np.diff(self.nodes)).max())

    def spans(self) -> Array:
        """Return the length of the steps between each two stops."""
        return np.asarray(abs(np.diff(self.nodes))[self.stops[:-1]])

    def places(self, times: Array) -> list[int]:
        """Return the indices in `nodes` of some `times`, each of which is a node."""
        sign = np.sign(self.nodes[-1] - self.nodes[0])
        return list(np.searchsorted(sign * self.nodes, sign * times).tolist())


class Passage(NamedTuple):
    """What is kept of one run through a segment."""

    waves: dict[int, Tensor]
    """The waves that were asked for, by the index of their time in the nodes."""
    at_faces: Array
    """``(2, axes)``: the integrals over time of the squares of the wave, and of its slope, at the
    faces of each window."""


def passage(
    grid: Grid,
    wave: Tensor,
    exponent: float,
    nodes: Array,
    wanted: set[int],
    watched: Sequence[int],
) -> Passage:
    """Step ``2 ** exponent`` times a `wave` through the times `nodes`. Keep the waves at the
    `wanted` indices, and integrate what lies at the faces of the `watched` axes."""
    waves, faces = {}, []
    readers = {j: _to_the_face(grid.axes[j]).to(wave.dtype) for j in watched}
    for k, found in enumerate(grid.steps(wave, nodes, exponent), 1):
        if k in wanted:
            waves[k] = found
        faces += [found.movedim(j + 1, -1) @ columns for j, columns in readers.items()]
    at_faces = np.zeros((2, len(grid.axes)))
    for k, j in enumerate(watched):
        there = to_numpy(torch.stack(faces[k :: len(watched)]).to(COMPLEX).abs().square())
        there = there.reshape(len(nodes) - 1, -1, 2).sum(1).clip(max=1 / TINY**0.5)
        at_faces[:, j] = abs(np.diff(nodes)) @ there / grid.axes[j].step
    return Passage(waves, at_faces)


def _to_the_face(axis: FourierAxis) -> Tensor:
    """``(size, 2)``: the weights that give the value and the slope of a wave at its first point."""
    return from_numpy(np.fft.fft((1j * axis.numbers) ** [[0], [1]]).T / axis.size, axis.device)


def gaps(fine: Grid, coarse: Grid, kept: Tensor, check: Tensor) -> tuple[Tensor, float]:
    """Compare the wave `kept` on the grid `fine` with the wave `check` on the grid `coarse`.

    Return their difference in the core of the coarse grid's bands, and the norm of the difference
    at the rim. What that grid cannot hold is aliased into the rim, and is no error of the steps.
    """
    difference = (check - fine.carried(kept, coarse).to(check.dtype)).nan_to_num(1, 1, 1)
    if coarse.size == fine.size:
        return difference, 0.0
    cores = [_depths(a.size)[a.counts - a.lowest] > _CORE_RIM * a.size for a in coarse.axes]
    inside = coarse.ifft(coarse.fft(difference) * coarse.outer(cores, check.dtype))
    return inside, float(norm(difference - inside))


def _depths(size: int) -> Array:
    """Return the distance of the middle of each of `size` cells in a row from the nearer end."""
    return np.asarray(np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5)


def _rising(x: Array) -> Array:
    """Return a smooth step, from 0 below 0 to 1 above 1."""
    return np.asarray(np.sin(np.pi / 2 * np.sin(np.pi / 2 * x.clip(0, 1)) ** 2) ** 2)


def _faded(size: int) -> Array:
    """Return weights that rise smoothly from 0 at each end to 1."""
    return _rising(_depths(size) / max(_RIM * size, 1.5))


class Samples:
    """The wave at a few times of a segment, and what the potential makes of it."""

    def __init__(
        self,
        grid: Grid,
        waves: Sequence[Tensor],
        watched: Sequence[int],
        weights: Tensor,
        exponent: float,
    ) -> None:
        """`waves` are the samples, each of which stands for ``2 ** exponent`` times itself.
        `weights` are the values of the potential's factors of time. The waves are faded out at the
        faces of the `watched` axes, which the periodic grid joins although the true problem does
        not."""
        self.grid, self.waves = grid, torch.stack(list(waves))
        self._weights, self._exponent, dtype = weights, exponent, self.waves.dtype
        self.marginals: list[Marginals] = of_waves(grid.axes, self.waves, grid.fft(self.waves))
        windows = [
            _faded(a.size) if j in watched else np.ones(a.size) for j, a in enumerate(grid.axes)
        ]
        # What lies at the rim of a band or a window is counted elsewhere, and is faded out.
        self._inside = grid.outer(windows, dtype)
        bands = grid.outer([_faded(a.size)[a.counts - a.lowest] for a in grid.axes], dtype)
        self._faded = self.waves * self._inside
        self._spectra = grid.fft(self._faded) * bands
        self._image = grid.image(weights, self._spectra, exponent)
        self._energies = [
            np.polynomial.Polynomial([0, drift, kappa])
            for drift, kappa in zip(grid.uniform_drifts(weights), grid.stiffnesses, strict=True)
        ]
        """The kinetic energy of each axis, as a function of its wave number."""
        pairs = zip(self._energies, grid.axes, strict=True)
        self._kinetic = reduce(np.add.outer, [energy(axis.numbers) for energy, axis in pairs])

    @remembered
    def _potential(self) -> tuple[Tensor, Tensor | None]:
        """The potential of each level on the grid, and the coupling of each two levels if there is
        any."""
        diagonal, table = self.grid.potential
        heights = weighted(self._weights, diagonal)
        if table is None:
            return heights, None
        rows, columns = np.triu_indices(table.shape[2], 1)
        return heights, weighted(self._weights, table)[rows, columns]

    def _powers(self, spectra: Tensor) -> Array:
        """Return the mean squared norm in each plane wave."""
        total = to_numpy(densities(spectra, *range(2, spectra.ndim)))
        return np.asarray(total / total.size / len(spectra))

    def spectrum(self, push: DenseState) -> tuple[Array, Array]:
        """Return the kinetic energy of each plane wave, and the squared norm that `push`, the
        spatial function of a source, has in it, in the units of the sampled waves."""
        spectra = self.grid.fft(
            push.values * self._inside * 2.0 ** (push.exponent - self._exponent)
        )
        return self._kinetic.ravel(), self._powers(spectra[None]).ravel()

    def aliasing(self, available: float) -> tuple[float, Array]:
        """Return the norm of the part of ``V ψ`` that lies beyond the band, which is an energy; and
        the squared norm that aliasing folds back into each plane wave, or 0 for a plane wave with
        more than the `available` kinetic energy.

        Multiplying by the potential commutes with a shift of the grid, except for what it leads out
        of the band. So that part is read from the difference between the products on two shifted
        grids.
        """
        grid, weights, inside = self.grid, self._weights, self._faded
        moved = grid.on([replace(a, offset=a.offset + SHIFT) for a in grid.axes])
        phases = [np.exp(1j * SHIFT * a.step * a.numbers) for a in grid.axes]
        shift = grid.outer(phases, self.waves.dtype)
        there = moved.image(weights, self._spectra * shift, self._exponent)
        powers = self._powers(self._image * shift - there)
        beyond = powers.sum() + (grid.unheld(weights, inside) + moved.unheld(weights, inside)) / 2
        return math.sqrt(beyond), powers * (self._kinetic <= available)

    def scattered(self, least: float) -> tuple[Array, Array]:
        """Return the changes of kinetic energy, from its mean and larger than `least`, to which the
        potential scatters the wave; and the squared norm of ``V ψ`` at each.

        A potential that changed no wave number would also give ``V ψ`` a part at those energies,
        since the wave has one. A bound on that part is subtracted.
        """
        pairs = zip(self._energies, self.marginals, strict=True)
        mean = sum(m.number.mean(energy(m.number.places)) for energy, m in pairs)
        if not (far := (changes := abs(self._kinetic - mean)) > least).any():
            return np.zeros(0), np.zeros(0)
        heights, couplings = self._potential
        middle = float(sum(torch.aminmax(heights.real))) / 2
        reach = float((heights - middle).abs().max())
        reach += 0.0 if couplings is None else float(couplings.abs().max())
        image, own = self._powers(self._image - middle * self._spectra), self._powers(self._spectra)
        return changes[far], (image[far] - (2 * reach) ** 2 * own[far]).clip(min=0)

    def recoil(self, resolved: float) -> float:
        """Return the norm, as an energy, of the couplings between levels that change the kinetic
        energy by more than `resolved`, where the levels lie about as far apart.

        A kick sees only the gap between the levels. If the kinetic energy makes up for that gap,
        steps that are too long all miss the resonance alike.
        """
        grid, (heights, couplings) = self.grid, self._potential
        if couplings is None:
            return 0.0
        if not (apart := heights.real.amax(0) - heights.real.amin(0) > resolved / 2).any():
            return 0.0
        changes = []
        drifts = abs(grid.uniform_drifts(self._weights))
        for kappa, drift, axis in zip(grid.stiffnesses, drifts, grid.axes, strict=True):
            q = math.tau * abs(np.fft.fftfreq(axis.size, axis.step))
            changes.append(q * (kappa * (2 * max(map(abs, axis.band)) + q) + drift))
        fast = from_numpy(_rising(reduce(np.add.outer, changes) / resolved - 1), heights.device)
        sizes = densities(
            grid.ifft(grid.fft(couplings * self._inside) * fast), *range(1, couplings.ndim)
        )
        density = densities(self.waves, *range(2, self.waves.ndim)) / len(self.waves)
        return math.sqrt(float((sizes * apart * density).sum()))


def halved(nodes: Array, marks: Array) -> Array:
    """Return the times of steps of half the length. The steps between `nodes` are first cut at the
    `marks`, which are times that no step may straddle, and then each piece is halved."""
    low, high = sorted(nodes[[0, -1]])
    both = np.union1d(nodes, marks[(low < marks) & (marks < high)])[
        :: 1 if nodes[-1] > nodes[0] else -1
    ]
    return np.asarray(np.interp(np.arange(2 * len(both) - 1) / 2, np.arange(len(both)), both))
