"""The ground state of a condensate: the normalised wave with the least Gross-Pitaevskii energy.

`lowest.py` calls `lowest_condensate` if the solver has a nonlinearity. On each Fourier grid,
`descent.py` minimises the energy by preconditioned conjugate gradients. There are two stages:

1. A rough search finds the lowest minimum. With repulsion alone there is only one. Attraction,
   rotation or odd parity can make several. The search then also starts from the user's hint and
   from the lowest linear states; for attraction, from a bump in each of the fullest wells; and for
   momenta or odd parity, from random waves, until the lowest minimum is confirmed.
2. That minimum is followed on ever finer grids, until two of them agree.

The *rim* of an axis is the outer part of its band of wave numbers. The norm that a wave has there
shows whether the grid resolves it.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial, reduce

import numpy as np
import torch
from torch import Tensor

from ...._accuracy import Account, warn
from ...._axes.fourier import FourierAxis, fast_size
from ...._axes.grid import points_for
from ...._domains.box import sides
from ...._functions.finite import densities, projected, term_of
from ...._functions.term import Term
from ...._inputs.arrays import COMPLEX, Array, from_numpy, to_numpy
from ...._linalg.scaled import squares
from ...._linalg.train import LOSSLESS, decompose
from ...._networks.dense import DenseState
from ...._operators.nonlinearity import TOO_FINE
from ..errors.finer_grids import at_rim, gaps_to_come, near_faces, spectrum
from ..errors.residual import edge_account
from ..model.problem import Problem
from ..model.settings import BASIS, Settings
from .descent import Functional, Minimum, distance
from .droplets import best_droplet
from .results import Eigenstate
from .watch import Watch

_FIRST_POINTS = 24
"""The least number of points on each axis of the first grid."""

_MOST_POINTS = {1: 2**14, 2: 2**19, 3: 2**21}
"""The most points of a whole grid, by the number of axes."""

_FINER = 1.2, 1.5
"""The factors by which an axis grows: if the state already fits in its band, and if it does not."""

_ROUGH_RIM = 3e-3
"""A grid is fine enough to rank the minima if the wave has less than this norm at each rim."""

_SEARCH_RESIDUAL = 1e-4
"""The residual to which each start is followed, relative to the kinetic energy."""

_FINAL_RESIDUAL = 2e-3
"""The relative residual of the result, as a share of `tol`. It is small to leave room for soft
modes, in which a small residual means a large error."""

_TUNNELLING = 1e-9
"""The largest final residual, whatever `tol` is, if there is only one minimum. A weak repulsion
shares the atoms among distant wells by a very soft mode."""

_STARTS = 6
"""The number of starts from bumps, and the least number of random starts."""

_MOST_RANDOM = 30
"""Random starts go on up to this number, until the lowest minimum has been reached by two of them
or by a start that is not random."""

_SAME_MINIMUM = 1e-5
"""Two minima are one if their energies differ by less than this share of the kinetic energy."""

_HELD = 0.9
"""A grid must hold this share of the norm of each linear state that serves as a start."""

_COLLAPSES = 4
"""A state is taken to collapse if it has shrunk to the grid step on this number of grids in a
row."""

_MANY_MINIMA = (
    "the condensate has so many minima, as a lattice of vortices has, that the search gave up "
    "while it was still finding lower ones. The result is a minimum, but may not be the lowest; "
    "pass a start that has the pattern which you expect"
)
_UNSETTLED = "the descent has not converged; many states have nearly the lowest energy"


class _Search:
    """The grids of one problem, and the rough search for its lowest minimum."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        hint: Term | None,
        linear: Callable[[], list[Term]],
        parity: int,
    ) -> None:
        self._linear = cache(linear)
        assert problem.nonlinearity is not None
        self.problem, self.settings, self.hint, self.parity = problem, settings, hint, parity
        self.potential, self.nonlinearity = problem.potential, problem.nonlinearity
        self.box, self.ends = sides(problem.box), problem.boundaries
        self._droplet: tuple[list[float], Array] | None = None
        """The centre and the widths of a Gaussian that lies below the first minimum found."""

    def functional(self, sizes: Array) -> Functional:
        """Return the energy functional on a grid with at least `sizes` points on the axes. An axis
        between walls is doubled by its mirror image."""
        axes = []
        for side, end, size in zip(self.box, self.ends, sizes, strict=True):
            count = math.ceil(size)
            if self.settings.h is None:
                count = fast_size(size)
            count *= 2 if end == "wall" else 1
            axes.append(
                FourierAxis(side, count, -(count // 2), end == "wall", self.potential.device)
            )
        return Functional(self.potential, self.nonlinearity, axes, self.parity)

    def may_grow(self, sizes: Array) -> bool:
        return self.settings.h is None and bool(sizes.prod() <= _MOST_POINTS[len(sizes)])

    def least_sizes(self) -> Array:
        """Return the points on each axis of the first grid.

        They follow from the user's step ``h``, if there is one. Otherwise they are enough not to
        miss a narrow feature of a smooth potential.
        """
        n, found = self.potential.ndim, []
        if self.settings.h is not None:
            steps = self.problem.grid_steps(self.settings)
            return np.array(
                [points_for(side, h, n) for side, h in zip(self.box, steps, strict=True)]
            )
        for side, kappa, features in zip(
            self.box, self.potential.stiffnesses, self.potential.features, strict=True
        ):
            length = side[1] - side[0]
            step = features.spacing(side, self.settings.tol * kappa / length)
            found.append(
                length / step if features.is_smooth and not self.potential.nuclei.centres else 0
            )
        if self._droplet is not None:
            found = list(np.maximum(found, np.diff(self.box)[:, 0] / self._droplet[1]))
        return np.clip(found, _FIRST_POINTS, _MOST_POINTS[n] ** (1 / n))

    def plain_start(self, grid: Functional) -> Tensor:
        """Return a start that has weight in every well. It is positive, or odd if the parity is."""
        heights = grid.values - grid.values.min()
        wave = (1 + heights / (heights.median() / _FIRST_POINTS + grid.slowest)) ** -2 + 0j
        if self.parity < 0:
            wave = wave * sum(
                _along(grid, j, np.sin(math.tau * _shares(a))) for j, a in enumerate(grid.axes)
            )
        for j, axis in enumerate(grid.axes):
            if axis.mirrored:
                wave = wave * _along(
                    grid, j, np.sin(math.tau * (np.arange(axis.size) + 1 / 2) / axis.size)
                )
        return wave

    def is_convex(self, grid: Functional, wave: Tensor) -> bool:
        """Whether the energy has only one minimum, because it is convex in the density.

        That holds for repulsion without momenta or a node. The nonlinearity is checked only up to
        the peak density of `wave`, and `has_lower_droplet` looks beyond that.
        """
        pull = self.nonlinearity.extremes(grid.unit * float(squares(wave).max()))[0]
        return not (pull or self.potential.has_momenta or self.parity < 0 or self._droplet)

    def has_lower_droplet(self, grid: Functional, found: Minimum) -> bool:
        """Whether a narrow Gaussian at the bottom of the potential lies below the minimum that was
        `found`. If one does, later searches resolve it and start from it too."""
        lengths, ndim = np.diff(self.box)[:, 0], len(self.box)
        most = _MOST_POINTS[ndim] ** (1 / ndim)
        droplet = best_droplet(self.nonlinearity, self.potential.stiffnesses, lengths, most)
        if droplet is None:
            return False
        bottom = np.unravel_index(int(grid.values.argmin()), grid.values.shape)
        place = [axis.points[k] for axis, k in zip(grid.axes, bottom, strict=True)], droplet.widths
        density = _gaussian(grid, *place) ** 2
        if droplet.energy + float((density * grid.values).sum() / density.sum()) < found.energy:
            self._droplet = place
        return self._droplet is not None

    def linear_starts(self, grid: Functional, plain: Tensor) -> list[Tensor]:
        """Return the lowest states without interaction, if there may be several minima. On a ring
        they have the best winding number, which no descent can change."""
        terms = [] if self.is_convex(grid, plain) else self._linear()
        states = (DenseState.of(projected(grid.axes, term)) for term in terms)
        return [state.values * 2.0**state.exponent for state in states]

    def starts(self, grid: Functional, plain: Tensor) -> Iterator[Tensor]:
        """Yield the starts that are not random. `plain` is the minimum without attraction.

        If the energy is convex, `plain` is the only start. Otherwise the hint comes before it, and
        the linear states after it. Attraction can favour any one well, so it also gets a start in
        each of the wells that `plain` fills most.
        """
        density = squares(plain)
        if self.is_convex(grid, plain):
            yield plain
            return
        if self.hint is not None:
            hint = DenseState.of(projected(grid.axes, self.hint)).values
            if grid.allowed(hint).norm() > _ROUGH_RIM * hint.norm():
                yield hint
        yield plain
        if self._droplet and grid.allowed(drop := plain * _gaussian(grid, *self._droplet)).any():
            yield drop
        yield from (wave for wave in self.linear_starts(grid, plain) if grid.allowed(wave).any())
        weights = [to_numpy(densities(plain, j)) for j in range(len(grid.axes))]
        means = [w @ a.points for w, a in zip(weights, grid.axes, strict=True)]
        widths = [
            math.sqrt(w @ (a.points - m) ** 2)
            for w, a, m in zip(weights, grid.axes, means, strict=True)
        ]
        if self.nonlinearity.extremes(grid.unit * float(density.max()))[0]:
            left = density.clone()
            for _ in range(_STARTS):
                peak = np.unravel_index(int(left.argmax()), left.shape)
                centre = [axis.points[k] for axis, k in zip(grid.axes, peak, strict=True)]
                bump = _gaussian(grid, centre, np.array(widths) / 4)
                left = left * (1 - bump**0.25)
                yield plain * bump

    def random_start(self, grid: Functional, plain: Tensor, seed: int) -> Tensor:
        """Return the modulus of `plain` times a smooth random field, which has vortices. Momenta or
        a node can favour such a state."""
        numbers = np.random.default_rng(seed).standard_normal((*plain.shape, 2)) @ [1, 1j]
        energy = 2 ** (seed % _STARTS) * (grid.kinetic(plain) + grid.slowest)
        spectrum = torch.fft.fftn(from_numpy(numbers, plain.device))
        return plain.abs() * torch.fft.ifftn((-grid.kinetics / energy).exp() * spectrum)

    def lowest(self, grid: Functional, plain: Tensor) -> tuple[Minimum, bool]:
        """Return the lowest minimum that the starts lead to, and whether it is likely the lowest of
        all.

        A minimum that just one random start has reached stays in doubt, since further starts may
        find lower ones. A collapsed state counts only if all the states have collapsed.
        """
        minima = [grid.minimum(start, _SEARCH_RESIDUAL) for start in self.starts(grid, plain)]
        planned, drawn = len(minima), self.potential.has_momenta or self.parity < 0
        for seed in range(_MOST_RANDOM):
            if drawn:
                minima.append(grid.minimum(self.random_start(grid, plain, seed), _SEARCH_RESIDUAL))
            sound = [m for m in minima if not self.has_collapsed(grid, m)] or minima
            # The hint comes first, and wins a tie.
            best = min(
                sound, key=lambda m: m.energy - (m is minima[0]) * _SEARCH_RESIDUAL**2 * m.kinetic
            )
            same = [abs(m.energy - best.energy) <= _SAME_MINIMUM * best.kinetic for m in minima]
            if not drawn or (seed + 1 >= _STARTS and (any(same[:planned]) or sum(same) > 1)):
                return best, True
        return best, False

    def has_collapsed(self, grid: Functional, found: Minimum) -> bool:
        """Whether attraction has beaten the kinetic energy, and shrunk the state to the grid."""
        beaten = self.nonlinearity.beats(
            found.kinetic, grid.unit * squares(found.wave), len(grid.axes)
        )
        return beaten and _rims(grid, found.wave).max() > _ROUGH_RIM

    def rough(self, watch: Watch) -> tuple[Functional, Minimum]:
        """Return the first grid that is fine enough to rank the minima, and its lowest minimum.
        Raise an error if the condensate collapses."""
        sizes, collapses, last = self.least_sizes(), 0, None
        while True:
            grid = self.functional(sizes)
            start = self.plain_start(grid) if last is None else _carried(*last, grid)
            found = plain = grid.minimum(start, _SEARCH_RESIDUAL, attracts=False)
            last, rims = (grid, plain.wave), _rims(grid, plain.wave)
            if any(wave.norm() < _HELD for wave in self.linear_starts(grid, plain.wave)):
                rims = np.ones_like(rims)
            if rims.max() <= _ROUGH_RIM or not self.may_grow(_grown(grid, rims, _ROUGH_RIM)):
                found, is_sure = self.lowest(grid, plain.wave)
                collapses = collapses + 1 if self.has_collapsed(grid, found) else 0
                rims = _rims(grid, found.wave)
            watch.reached(found.energy, float(rims.max()))
            sizes = _grown(grid, rims, _ROUGH_RIM)
            if collapses >= _COLLAPSES or (collapses and not self.may_grow(sizes)):
                raise ValueError(
                    "there is no ground state: the attraction is so strong that the condensate "
                    "collapses to a point; weaken the nonlinearity, or let it saturate"
                )
            if rims.max() <= _ROUGH_RIM or not self.may_grow(sizes):
                if not is_sure:
                    warn(_MANY_MINIMA)
                return grid, found


def _shares(axis: FourierAxis) -> Array:
    """Return the positions of the points of an `axis`, scaled so that its window is [-1/4, 1/4]."""
    return np.asarray(((axis.points - axis.window[0]) / np.ptp(axis.window) - 1 / 2) / 2)


def _along(grid: Functional, j: int, factor: Array) -> Tensor:
    """Return a `factor` of axis `j`, shaped to broadcast over the grid."""
    return from_numpy(factor, grid.values.device).view(-1, *[1] * (len(grid.axes) - 1 - j))


def _gaussian(grid: Functional, centre: Sequence[float], widths: Array) -> Tensor:
    """Return a Gaussian with peak 1, whose square has the standard deviations `widths`."""
    rows = enumerate(zip(grid.axes, centre, widths, strict=True))
    factors = (_along(grid, j, np.exp(-(((a.points - c) / w) ** 2) / 4)) for j, (a, c, w) in rows)
    return reduce(torch.mul, factors)


def _carried(grid: Functional, wave: Tensor, target: Functional) -> Tensor:
    """Return a `wave` of one `grid`, interpolated to the `target` grid."""
    for dim, (axis, other) in enumerate(zip(grid.axes, target.axes, strict=True)):
        wave = axis.carried(wave, dim, other)
    return wave


def _rims(grid: Functional, wave: Tensor) -> Array:
    """Return for each axis the norm at the rim of its band."""
    return np.array([at_rim(axis, spectrum(wave, j)) for j, axis in enumerate(grid.axes)])


def _grown(grid: Functional, rims: Array, level: float) -> Array:
    """Return the sizes of the next grid. An axis grows less if the norm at its rim is below
    `level`."""
    sizes = np.array([axis.size / (2 if axis.mirrored else 1) for axis in grid.axes])
    return np.asarray(sizes * np.where(rims < level, *_FINER))


def _at_edge(search: _Search, grid: Functional, found: Minimum) -> Account:
    """Return the error of what lies within a wavelength of the open faces."""
    squared = np.zeros(len(grid.axes))
    for j, (axis, end, kappa) in enumerate(
        zip(grid.axes, search.ends, search.potential.stiffnesses, strict=True)
    ):
        faces = float(densities(found.wave, j)[[0, -1]].sum())
        squared[j] = (end == "open") * near_faces(axis, faces, math.sqrt(found.kinetic / kappa))
    return edge_account(squared)


def _terms(grid: Functional, found: Minimum) -> list[Term]:
    return [term_of(grid.axes, decompose(found.wave, LOSSLESS)[0])]


def lowest_condensate(
    problem: Problem,
    settings: Settings,
    hint: Term | None,
    linear: Callable[[], list[Term]],
    watch: Watch,
    parity: int,
) -> Eigenstate:
    """Return the state of norm 1 with the least energy.

    A `parity` of 1 or -1 keeps to the even or the odd states, and 0 allows all. `linear` computes
    the lowest states of the same problem without the interaction.
    """
    potential, tol = problem.potential, settings.tol
    search = _Search(problem, settings, hint, linear, parity)
    grid, found = search.rough(watch)
    if search.has_lower_droplet(grid, found):
        grid, found = search.rough(watch)
    level = min(_FINAL_RESIDUAL * tol, _TUNNELLING if search.is_convex(grid, found.wave) else 1.0)
    found, change = grid.minimum(found.wave, level), math.inf
    while True:
        sizes = _grown(grid, _rims(grid, found.wave), BASIS * tol)
        finer = search.functional(sizes)
        start = _carried(grid, found.wave, finer)
        better = finer.minimum(start, level)
        before, change = change, distance(better.wave, start)
        rim = _rims(finer, better.wave)
        error = gaps_to_come(change, before, 1.0) + float(np.linalg.norm(rim))
        watch.reached(better.energy, error, partial(_terms, finer, better))
        if settings.h is not None:
            error += change
            break
        grid, found = finer, better
        spoilt = _at_edge(search, grid, found).total + found.unsettled
        if error <= max(2 * BASIS * tol, spoilt / 4) or not search.may_grow(
            _grown(grid, rim, BASIS * tol)
        ):
            break
    own = Account.of(error, TOO_FINE, int(rim.argmax())) + _at_edge(search, grid, found)
    own += Account.of(found.unsettled, _UNSETTLED, local=False)
    stiff = found.kinetic + grid.slowest
    inherited = potential.errors(abs(found.energy) + stiff, stiff).scaled(1 / stiff)
    train = decompose(found.wave.to(COMPLEX), LOSSLESS)[0]
    return Eigenstate(grid.axes, train, found.energy, stiff, own, inherited)
