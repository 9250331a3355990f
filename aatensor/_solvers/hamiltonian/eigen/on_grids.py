"""The lowest states of a smooth potential on one or two axes, from ever finer Fourier grids.

`lowest.py` tries this route first. It serves two axes, and one axis if many states are wanted
(``costs().states_for_a_grid``, 30 by default). The potential is then one array, however high its
rank. One axis, and the first grid of two, are diagonalised; further grids use Davidson's method.
The grids are refined until two of them agree, and their difference gives the error estimate.

Any doubt gives no result, and leaves the problem to the route in bases: a state at the edge, a well
that no state has reached, levels too close for the rounding errors, or a grid that grows too large.

The *rim* of an axis is the outer part of its band of wave numbers. The norm that the states have
there shows whether the grid resolves them.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ...._accuracy import Account
from ...._axes.fourier import FourierAxis
from ...._axes.modes import least_gap, resolvable
from ...._axes.problem import Boundary
from ...._domains.box import sides
from ...._domains.intervals import Interval
from ...._functions.finite import term_of
from ...._functions.term import Term
from ...._inputs.arrays import COMPLEX, Array, from_numpy, to_numpy
from ...._linalg.scaled import norm
from ...._linalg.svd import eigh
from ...._linalg.threads import largest_product, threads_for
from ...._linalg.train import Train
from ...._networks.davidson import Aim, lowest_pairs
from ...._operators.potential import Potential
from ..errors.finer_grids import at_rim, gaps_to_come, near_faces, spectrum
from ..errors.residual import edge_account
from ..model.costs import costs
from ..model.problem import Problem
from ..model.settings import BASIS, DATA, Settings
from ..spaces.grid_values import potential_at
from .by_dmrg import with_guards
from .loop import Refinement
from .results import Eigenstate, rounding_of, spacing_of
from .symmetry import Exchange, Sector
from .watch import Watch

_FIRST_POINTS = 24
"""The least number of points on each axis of the first grid. That grid is diagonalised, so that no
well goes unseen."""

_POINTS_PER_STATE = {1: 3, 2: 12}
"""The least number of points of the first grid for each state that is followed, by the number of
axes."""

_MOST_POINTS = {1: 3000, 2: 700}
"""The most points on one axis, by the number of axes."""

_MOST_ENTRIES = 2**21
"""The limit on the points of a grid times the number of states that are followed."""

_MOST_DIAGONALISED = 1200
"""The most points of a first grid on two axes, whose matrix is diagonalised in full."""

_FINER = 1.15, 1.5
"""The factors by which a grid grows: if the states already fit in its band, and if they do not."""

_LEAST_ERROR_FACTOR = 2
"""The error of the states on a grid is taken to be at least this multiple of their distance from
those on the grid before."""

_UNREACHED = 1e-6
"""A place has not been reached if the states have less than this share of their peak density."""


class _Axis(NamedTuple):
    """A Fourier axis on which a state is held as real values at the points that lie in the box.

    Between walls, the period of `waves` also has a mirror image of the box, in which the state is
    odd. `stiffness` is ``hbar^2 / 2m``.
    """

    waves: FourierAxis
    stiffness: float

    @property
    def size(self) -> int:
        return self.waves.size // 2 if self.waves.mirrored else self.waves.size

    def whole(self, values: Tensor, dim: int) -> Tensor:
        """Return the `values` along `dim` as complex coordinates on the whole period."""
        if not self.waves.mirrored:
            return values.to(COMPLEX)
        return torch.cat([values, -values.flip(dim)], dim).to(COMPLEX) / math.sqrt(2)

    def carried(self, values: Tensor, dim: int, target: "_Axis") -> Tensor:
        """Return the `values` along `dim`, interpolated to the `target` axis."""
        whole = self.waves.carried(self.whole(values, dim), dim, target.waves).real
        return whole.narrow(dim, 0, target.size) * math.sqrt(target.waves.size / target.size)

    def kinetic(self) -> Tensor:
        column = np.fft.ifft(self.stiffness * self.waves.numbers**2).real
        i = np.arange(self.size)
        matrix = column[i[:, None] - i]
        if self.waves.mirrored:
            matrix -= column[i[:, None] + i + 1]
        return from_numpy(matrix, self.waves.device)


class _Solved(NamedTuple):
    """The eigenstates on one grid, with the values of the potential there."""

    axes: Sequence[_Axis]
    potential: Tensor
    states: Tensor
    """The real values of the states on the grid, ``(states, ...)``."""
    energies: Array
    unsettled: float
    """The error that the eigensolver has left."""

    def on(self, axes: Sequence[_Axis]) -> Tensor:
        """Return the states, interpolated to the grid of other `axes`."""
        states = self.states
        for dim, (axis, target) in enumerate(zip(self.axes, axes, strict=True), 1):
            states = axis.carried(states, dim, target)
        return states


def _outside(sector: Sector, states: Tensor) -> Tensor:
    """Return the part of a stack of `states` that lacks the symmetry."""
    (images,) = sector.on_grid(states)
    return (states - sector.sign * images) / 2


def _diagonalised(
    kinetics: Sequence[Tensor], values: Tensor, count: int, sector: Sector | None
) -> tuple[Tensor, Array]:
    """Return the lowest `count` states and their energies, from the full matrix of the grid."""
    matrix = reduce(
        lambda a, b: np.kron(a, np.eye(len(b))) + np.kron(np.eye(len(a)), b),
        map(to_numpy, kinetics),
    )
    matrix[np.diag_indices(len(matrix))] += to_numpy(values).ravel()
    if sector is not None:
        # A penalty lifts all the states outside the sector above the whole spectrum.
        units = torch.eye(len(matrix), dtype=values.dtype, device=values.device).view(
            -1, *values.shape
        )
        matrix += 2 * np.linalg.norm(matrix, 1) * to_numpy(_outside(sector, units).flatten(1))
    energies, vectors = scipy.linalg.eigh(
        matrix, subset_by_index=(0, count - 1), overwrite_a=True, check_finite=False
    )
    return from_numpy(vectors.T.reshape(count, *values.shape), values.device), energies


def _by_davidson(
    kinetics: Sequence[Tensor],
    values: Tensor,
    guesses: Tensor,
    aim: Aim,
    sector: Sector | None,
    height: float,
) -> tuple[Tensor, Array, float]:
    """Refine `guesses` on two axes by Davidson's method. Return states, energies and their error.

    The work is done in the eigenvectors of the two mean fields, where the diagonal is a good
    preconditioner. States outside a symmetry `sector` are raised by `height`.
    """
    density = guesses[: aim.wanted].square().sum(0) / aim.wanted
    fields = values @ density.sum(0), density.sum(1) @ values
    pairs = zip(kinetics, fields, strict=True)
    (first, left), (second, right) = (eigh(t + torch.diag(f)) for t, f in pairs)
    own, coupling = first[:, None] + second, values - fields[0][:, None] - fields[1]

    def apply(rows: Tensor) -> Tensor:
        waves = rows.view(-1, *values.shape)
        on_grid = left @ waves @ right.T
        images = coupling * on_grid + (0 if sector is None else height * _outside(sector, on_grid))
        return (own * waves + left.T @ images @ right).flatten(1)

    diagonal = own + left.square().T @ coupling @ right.square()
    found = lowest_pairs(apply, diagonal.flatten(), (left.T @ guesses @ right).flatten(1), aim)
    states = left @ found.vectors.view(-1, *values.shape) @ right.T
    return states, np.array(found.energies), float(found.errors.max())


def _solved(
    potential: Potential,
    axes: Sequence[_Axis],
    last: _Solved | None,
    aim: Aim,
    sector: Sector | None,
) -> _Solved:
    """Solve on the grid of `axes`. On two axes, start from the states of the `last` grid, if
    any."""
    points = [axis.waves.points[: axis.size] for axis in axes]
    values = potential_at(potential, points).diagonal[0, 0].real
    kinetics = [axis.kinetic() for axis in axes]
    if last is None or len(axes) == 1:
        with threads_for(values.numel() ** 2):
            return _Solved(axes, values, *_diagonalised(kinetics, values, aim.kept, sector), 0.0)
    height = 2 * (last.energies[-1] - float(values.min()))
    with threads_for(aim.kept * largest_product([values])):
        found = _by_davidson(kinetics, values, last.on(axes), aim, sector, height)
    return _Solved(axes, values, *found)


def _distance_between(fine: _Solved, coarse: _Solved, aim: Aim) -> float:
    """Return the largest distance of a wanted state on the `fine` grid from the span of its level
    on the `coarse` grid."""
    new, old = fine.states[: aim.wanted].flatten(1), coarse.on(fine.axes).flatten(1)
    level = abs(fine.energies[: aim.wanted, None] - fine.energies) <= aim.width
    return float(norm(new - ((new @ old.T) * from_numpy(level, new.device)) @ old, 1).max())


def _may_hide_a_well(solved: _Solved, count: int) -> bool:
    """Whether, on two axes, the potential lies below a wanted energy at a place that no state
    reaches. Davidson's method could have missed a state there."""
    density = solved.states.square().sum(0)
    low = solved.potential < solved.energies[count - 1]
    return solved.states.ndim > 2 and bool((low & (density < _UNREACHED * density.max())).any())


def _at_edge(solved: _Solved, is_open: Sequence[bool], kinetics: Array, count: int) -> Array:
    """Return for each axis the largest squared norm of a state within a wavelength of its faces."""
    found = np.zeros(len(is_open))
    for j, axis in enumerate(solved.axes):
        ends = solved.states[:count].movedim(j + 1, 1)[:, [0, -1]].flatten(1)
        number = 2 * math.sqrt(kinetics[j] / axis.stiffness)
        found[j] = is_open[j] * near_faces(axis.waves, float(ends.square().sum(1).max()), number)
    return found


def _spectra(solved: _Solved, count: int) -> tuple[Array, Array]:
    """Return for each axis the mean kinetic energy of the wanted states, and their norm at the rim
    of its band."""
    kinetics, rims = [], []
    for dim, axis in enumerate(solved.axes, 1):
        weights = spectrum(axis.whole(solved.states[:count], dim), dim) / count
        kinetics.append(axis.stiffness * weights @ axis.waves.numbers**2)
        rims.append(at_rim(axis.waves, weights))
    return np.array(kinetics), np.array(rims)


def _first_sizes(problem: Problem, settings: Settings, aim: Aim) -> tuple[Array, Array] | None:
    """Return the points on each axis of a first grid, and those of a grid that cannot miss a narrow
    feature of the potential. Return None if the problem is not one for grids."""
    potential, n, box = problem.potential, problem.box.ndim, sides(problem.box)
    least = max((_POINTS_PER_STATE.get(n, 0) * aim.kept) ** (1 / n), _FIRST_POINTS)
    quicker = n <= 2 and aim.wanted >= costs().states_for_a_grid[n - 1]
    quicker = quicker and (n == 1 or least**2 <= _MOST_DIAGONALISED)
    by_hand = settings.h is not None or (settings.max_rank is not None and n > 1)
    if (
        by_hand
        or potential.discrete
        or potential.has_momenta
        or not (quicker and potential.is_smooth)
    ):
        return None
    needed = []
    for side, end, kappa, features in zip(
        box, problem.boundaries, problem.stiffnesses, potential.features, strict=True
    ):
        if end == "periodic" and not features.closes:
            return None
        length = side[1] - side[0]
        needed.append(length / features.spacing(side, settings.tol * kappa / length))
    return (np.full(n, least), np.array(needed)) if max(needed) <= _MOST_POINTS[n] else None


class _FinerGrids(Refinement[_Solved, list[Eigenstate] | None]):
    """A series of ever finer grids, each of which is compared with the one before."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        aim: Aim,
        sector: Sector | None,
        sizes: Array,
        needed: Array,
    ) -> None:
        """`sizes` are the points on each axis of the first grid. No grid with fewer than the
        `needed` ones is trusted, since it could miss a narrow feature of the potential."""
        self._potential, self._ends = problem.potential, problem.boundaries
        self._settings, self._aim, self._sector = settings, aim, sector
        self._sizes, self._needed, self._box = sizes, needed, sides(problem.box)
        self._last: _Solved | None = None
        self._change = math.inf
        """The distance between the states on the last two grids."""
        self._found: list[Eigenstate] | None = None

    def has_room(self) -> bool:
        """Whether the next grid is small enough to be worth solving."""
        sizes = self._sizes
        fits = sizes.max() <= _MOST_POINTS[len(sizes)]
        return bool(fits and sizes.prod() * self._aim.kept <= _MOST_ENTRIES)

    def solve(self, watch: Watch) -> _Solved:
        potential, count = self._potential, self._aim.wanted
        rows = zip(self._box, self._ends, potential.stiffnesses, self._sizes, strict=True)
        axes = [_axis(*row, potential.device) for row in rows]
        solved = _solved(potential, axes, self._last, self._aim, self._sector)
        self._kinetics, self._rims = _spectra(solved, count)
        error = max(float(self._rims.max()), self._change)
        watch.reached(solved.energies[0], error, partial(_terms, solved, count))
        return solved

    def review(self, found: _Solved, last: bool) -> bool:
        """Compare the states with those of the grid before, and return whether to end.

        The refinement also ends, with no result, at a doubt that the route in bases can settle.
        """
        tol, count, rims, coarse = self._settings.tol, self._aim.wanted, self._rims, self._last
        floors = self._potential.stiffnesses / np.diff(self._box)[:, 0] ** 2
        spacing = spacing_of(self._kinetics, floors)
        typical = abs(found.energies).max() + self._kinetics.sum()
        self._aim = self._aim._replace(width=tol * spacing if count > 1 else 0.0)
        gap = least_gap(found.energies, count, self._aim.width)
        if rounding_of(typical) > DATA * tol * gap and rims.max() < tol:
            return True
        gap = gap if count == 1 else spacing
        inherited = self._potential.errors(typical).scaled(1 / gap)
        # Little is gained by states that are far better than the potential.
        level = max(tol, DATA * inherited.total if rims.max() < inherited.total else 0.0)
        if coarse and (np.array([axis.size for axis in coarse.axes]) >= self._needed).all():
            before, self._change = self._change, _distance_between(found, coarse, self._aim)
            error = gaps_to_come(self._change, before, _LEAST_ERROR_FACTOR) + found.unsettled
            is_open = [end == "open" for end in self._ends]
            edge = edge_account(_at_edge(found, is_open, self._kinetics, count))
            moved = abs(found.energies - coarse.energies)[:count].max() - rounding_of(typical)
            settled = error <= 2 * BASIS * level
            settled &= moved <= level * resolvable(math.inf, self._kinetics.sum(), level)
            # A grid that has not converged spreads its own error to the edge.
            if edge.total > BASIS * level + (0 if settled else error):
                return True
            if settled and not _may_hide_a_well(found, count):
                self._found = _eigenstates(found, count, gap, Account.of(error) + edge, inherited)
            if settled:
                return True
        sizes = np.maximum(self._sizes * np.where(rims < BASIS * level, *_FINER), self._needed)
        self._sizes = (
            np.full_like(sizes, sizes.max()) if isinstance(self._sector, Exchange) else sizes
        )
        self._last = found
        return not self.has_room()

    def result(self, found: _Solved) -> list[Eigenstate] | None:
        return self._found


def on_grids(
    problem: Problem,
    settings: Settings,
    count: int,
    watch: Watch,
    sector: Sector | None,
) -> list[Eigenstate] | None:
    """Return the lowest `count` states, or None if grids do not suit the problem or leave a
    doubt."""
    aim = Aim(count, with_guards(count + 1), DATA * settings.tol, 0.0)
    if (first := _first_sizes(problem, settings, aim)) is None:
        return None
    sizes = first[0] * (1 if sector is None else 2 ** (1 / problem.box.ndim))
    grids = _FinerGrids(problem, settings, aim, sector, sizes, first[1])
    return grids.solved(watch) if grids.has_room() else None


def _eigenstates(
    solved: _Solved, count: int, gap: float, own: Account, inherited: Account
) -> list[Eigenstate]:
    energies = [*solved.energies.tolist(), math.inf]
    return [
        Eigenstate(*_state(solved, k), energies[k], gap, own, inherited, energies[k + 1])
        for k in range(count)
    ]


def _axis(
    side: Interval, end: Boundary, stiffness: float, size: float, device: torch.device
) -> _Axis:
    """Return an axis with at least `size` points in the box.

    Without walls their number is odd, which gives a symmetric band and so a real kinetic energy.
    """
    mirrored = end == "wall"
    points = 2 * math.ceil(size) if mirrored else math.ceil(size) | 1
    return _Axis(FourierAxis(side, points, -(points // 2), mirrored, device), stiffness)


def _terms(solved: _Solved, count: int) -> list[Term]:
    return [term_of(*_state(solved, k)) for k in range(count)]


def _state(solved: _Solved, k: int) -> tuple[tuple[FourierAxis, ...], Train]:
    """Return the axes of one state, and its coordinates on them."""
    state = solved.states[k]
    if state.ndim == 1:
        train = Train.plain([state[None, :, None]])
    else:
        eye = torch.eye(len(state), dtype=state.dtype, device=state.device)
        train = Train.plain([eye[None], state[..., None]])
    cores = [axis.whole(core, 1) for axis, core in zip(solved.axes, train.cores, strict=True)]
    return tuple(axis.waves for axis in solved.axes), replace(train, cores=cores)
