"""`Modes`: the eigenfunctions of one axis in its mean field, and a mesh that resolves them."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._bases.polynomial import Polynomial
from .._cache import keep, recall, remember
from .._inputs.arrays import EPSILON, TINY, Array, from_numpy, to_numpy
from .._linalg.train import LOSSLESS
from .elements import Elements
from .mesh import Mesh
from .problem import AxisProblem, density_rule

_MOST_UNKNOWNS = {1: 3200, 2: 1600}
"""On an axis, by the number of axes. The first takes ten seconds to diagonalise."""

_MOST_IN_MANY = 800
"""On each of more axes."""

_LEAST_DIGITS = 1e-13
"""A mode whose energy is larger than the lowest by more than the inverse of this is noise."""

_THIN = 1 / 256
"""The first shift lies below the potential on all but this share of the side."""

_DEAR = 600
"""Past so many unknowns, a further diagonalisation costs more than the rest of a typical job."""

_TOLERATED = 4
"""Such a mesh is left as it is within this factor of its aim."""

_PROGRESS = 0.6
"""Its refinement stops once the error has twice in a row failed to fall to this share."""

_HOPELESS = 1200
"""Unknowns for data that jump. Their error falls only as the root of this."""

_SEEN = 1e-3
"""An element sees a well if the potential ripples a wave by less than this."""

_HELD = 0.25
"""It holds the well's states if the depth is within this share of its highest kinetic energy."""

_ENERGY_SHARE = 1e-3
"""The energy of a ground state is right to `tol` times `tol`, or times this if that is more."""

_UNKNOWNS_PER_MODE = 3
"""Spectral elements need about pi unknowns for a wavelength, which two modes share."""

_BESIDE_A_CUSP = 1e-3
"""With a singular end, the first mesh holds the spectrum of the data only to this."""

_ROOM = 1.4
"""A coupled wave may speed up, so its first mesh is this much finer than its data ask."""

_ROOMY = 200
"""That is done only up to so many unknowns, where it is nearly free."""


class Modes(Elements):
    """All eigenfunctions of the Galerkin Hamiltonian on a mesh, lowest first.

    `series`, ``(elements, degree + 1, modes)``, are their orthonormal Legendre coordinates.
    """

    floor = 0.0

    def __init__(
        self, problem: AxisProblem, mesh: Mesh, scale: float, count: int | None = None
    ) -> None:
        """`scale` is a typical energy of the wave, above the bottom of the mean field. With a
        `count`, only so many modes are found."""
        super().__init__(problem, mesh)
        self.scale, self._count = scale, count
        self.energies, self.series = self._diagonalised(self.hamiltonian)
        self.kinetic = ((mesh.slopes() @ self.series) * (self.flux @ self.series)).sum((0, 1))

    def _diagonalised(self, hamiltonian: Array) -> tuple[Array, Array]:
        """It solves for ``1 / (E - shift)``, so that low energies keep all their digits however
        stiff a thin element is. The shift is lowered until it lies below them all: the least value
        of a singular potential would be far too low."""
        shapes, (index, count) = self.mesh.shapes(), self.mesh.unknowns(self.problem.faces)
        matrices = np.zeros((2, count + 1, count + 1))
        for matrix, local in zip(matrices, (shapes, hamiltonian @ shapes), strict=True):
            places = index[:, :, None], index[:, None]
            np.add.at(matrix, places, shapes.transpose(0, 2, 1) @ local)
        overlap, energy = matrices[:, :count, :count]
        order = np.argsort(self.field, None)
        lengths = self.rule.weights.ravel()[order].cumsum()
        low = self.field.ravel()[order[np.searchsorted(lengths, _THIN * lengths[-1])]]
        depth = self.scale
        while True:
            try:
                shifted = (energy - (low - depth) * overlap) / depth
                inverses, vectors = _largest_pairs(overlap, shifted, self._count, self.mesh.degree)
                break
            except np.linalg.LinAlgError:
                if not math.isfinite(depth := 8 * depth):
                    raise
        sound = np.flatnonzero(inverses > _LEAST_DIGITS * inverses[-1])[::-1]
        vectors = np.pad(vectors[:, sound] / np.sqrt(inverses[sound]), ((0, 1), (0, 0)))
        return low - depth + depth / inverses[sound], shapes @ vectors[index]

    def errors(self, populations: Array, phase_time: float) -> Array:
        """Return each element's share of the squared error of modes that move freely."""
        count = int(np.flatnonzero(populations > LOSSLESS**2).max(initial=0)) + 1
        known = recall(self, "errors")
        if known is None or known[0].shape[1] < count:
            values = self.rule.evaluated(self.series[..., :count])
            forces = (self.field - self.energies[:count]) * values
            fluxes = None
            if self.problem.mobility is not None:
                fluxes = self.stiffness * self.slopes_at_nodes(self.series[..., :count])
            known = keep(self, "errors", self.unresolved(forces, fluxes))
        (squares, energies), populations = (part[:, :count] for part in known), populations[:count]
        shifts = energies.sum(0).clip(min=TINY)
        # However wrong a mode or its phase is, its error is at most twice its amplitude.
        turns = np.minimum(shifts * phase_time / self.problem.hbar, 2)
        errors = squares / squares.sum(0).clip(min=1) + energies * (turns**2 / shifts)
        return np.asarray(errors @ populations)

    def may_hide_a_well(self, count: int) -> Array:
        """Return the elements that reach below the mode after `count`, and could not hold a state.

        No residual shows such a well, since the modes that were found do not go there.
        """
        problem, rule, mesh = self.problem, self.rule, self.mesh
        depths = self.energies[count] - self.field[..., 0]
        for face, end, width in zip(problem.faces, problem.side, mesh.widths[[0, -1]], strict=True):
            if face == "wall":
                # A wave feels the potential less and less towards a wall.
                depths = depths * (abs(rule.x - end) / width).clip(max=1)
        deepest = np.full(len(mesh.widths), -np.inf)
        np.maximum.at(deepest, rule.element, depths.max(1))
        middles = (mesh.breaks[:-1] + mesh.breaks[1:]) / 2
        cutoffs = problem.stiffness_at(middles) * (2 * mesh.degree / mesh.widths) ** 2
        rough = self.unresolved(depths[..., None])[1][:, 0] / mesh.widths > _SEEN**2 * cutoffs
        return np.asarray((deepest > 0) & (rough | (deepest > _HELD * cutoffs)))

    def finer(self, errors: Array, level: float) -> Mesh | None:
        """Return a refined mesh, if `errors` exceed `level` and there is room."""
        total, mesh = math.sqrt(errors.sum()), self.mesh
        if total <= max(level * (_TOLERATED if mesh.size > _DEAR else 1), 2 * self.floor, LOSSLESS):
            return None
        return self.refined(errors, level, most_unknowns(self.problem.ndim))

    def on(self, mesh: Mesh) -> "Modes":
        # Axes that share these modes mostly ask for the same mesh.
        key = tuple(mesh.breaks.tolist())
        return remember(
            self, "finer", lambda: Modes(self.problem, mesh, self.scale, self._count), (key,)
        )

    def projected(self, profile: Polynomial) -> tuple[Array, Array]:
        """The populations of `profile`, and the squared norm that is lost on each element."""
        rule = self.mesh.rule(profile)
        values, flat = to_numpy(rule.values(profile)).view(float), self.flat
        amplitudes = flat.T @ rule.projected(values).reshape(len(flat), -1)
        kept = rule.evaluated((flat @ amplitudes).reshape(*self.series.shape[:2], -1))
        return (amplitudes**2).sum(1), rule.squares(values - kept).sum(1)

    @property
    def heights(self) -> Array:
        """The width of the spectrum that each mode brings to a basis."""
        return np.asarray(np.maximum(self.kinetic, self.energies - self.energies[0]))

    @property
    def flat(self) -> Array:
        return self.series.reshape(-1, len(self.energies))

    def settled(self, measure: Callable[["Modes"], Array], level: float) -> "Modes":
        """Refined until the errors that `measure` gives are within `level`, or stop falling."""
        modes, least, failures = self, math.inf, 0
        while True:
            errors = measure(modes)
            total = math.sqrt(errors.sum())
            # Until a feature shows at all, the error need not fall.
            failures = 0 if total < _PROGRESS * least or modes.mesh.size < _DEAR else failures + 1
            least = min(least, total)
            if failures >= 2 or (finer := modes.finer(errors, level)) is None:
                return modes if total <= level else modes.at_floor(total)
            modes = modes.on(finer)

    def at_floor(self, error: float) -> "Modes":
        """The same modes, marked as not worth refining for an error like this one."""
        modes = copy.copy(self)
        modes.floor = error
        return modes


def _largest_pairs(a: Array, b: Array, count: int | None, width: int) -> tuple[Array, Array]:
    """Solve ``a v = w b v`` for the largest `count` values, or for all, in ascending order.

    But for the corners of a ring, the matrices have bands of this `width`. Then the reduction to
    a standard problem costs next to nothing.
    """
    size = len(a)
    wanted = None if count is None or 3 * count > size else (size - count, size - 1)
    if size <= _ROOMY or b[0, width + 1 :].any():
        values, vectors = scipy.linalg.eigh(a, b, subset_by_index=wanted, check_finite=False)
        return values, vectors
    band = [np.pad(b.diagonal(-k), (0, k)) for k in range(width + 1)]
    factor = scipy.linalg.cholesky_banded(band, lower=True, check_finite=False)
    solve = partial(scipy.linalg.lapack.dtbtrs, factor, uplo="L")
    standard = solve(solve(a.T)[0].T)[0]
    # Entries far from the diagonal decay into denormal numbers, which are very slow.
    standard[abs(standard) < EPSILON**2 * standard.diagonal().min()] = 0
    driver = "evr" if wanted else "evd"
    values, vectors = scipy.linalg.eigh(
        standard, subset_by_index=wanted, driver=driver, overwrite_a=True, check_finite=False
    )
    return values, solve(vectors, trans="T")[0]


def least_gap(energies: Sequence[float] | Array, count: int, width: float) -> float:
    """Return the least gap next to one of the lowest `count` energies, or ``inf`` if none is known.

    Among several states, those closer than `width` are one level. A ground state has no such width.
    """
    gaps = np.diff(energies[: count + 1])
    return max(float(gaps[(gaps > width) | (count == 1)].min(initial=math.inf)), TINY)


def resolvable(gap: float, kinetic: float, level: float) -> float:
    """The energy of which `level` is the error that a ground state's energy may have."""
    return max(min(gap, max(level, _ENERGY_SHARE) * kinetic), EPSILON * kinetic)


def most_unknowns(ndim: int) -> int:
    return _MOST_UNKNOWNS.get(ndim, _MOST_IN_MANY)


class MeshPlan(NamedTuple):
    """A first mesh for some data, before anything is diagonalised."""

    size: float
    """The unknowns that the data ask for."""
    modes: Callable[[], Modes]


def plan_for(problem: AxisProblem, profile: Polynomial, level: float, coupled: bool) -> MeshPlan:
    """The fastest part of the data, from the highest ground on which they lie, sets the energy."""
    if any(problem.singular) or any(problem.poles):
        # A cusp that suits the singularity has a long spectrum, but sets nothing fast in motion.
        # So has a slope at a pole.
        level = max(level, _BESIDE_A_CUSP)
    fastest = problem.wave_number(profile, level)
    relaxed = problem.wave_number(profile, _TOLERATED * level)
    fastest = relaxed if fastest > 2 * relaxed else fastest
    weights, field = density_rule(profile, problem.mean_field)
    order = np.argsort(-field[:, 0])
    # Where the data are as weak as `level` they are seldom fast too, so the root is taken.
    high = field[order[np.searchsorted(weights[order].cumsum()[:-1], level)], 0]
    slow = problem.wave_number(profile, 1 / 2)
    scale = (
        problem.stiffness
        * max(min(slow, _HOPELESS / problem.length), math.pi / problem.length) ** 2
    )

    def wave_number(x: Array) -> Array:
        drop = high - to_numpy(problem.mean_field(from_numpy(x, profile.device))[:, 0, 0].real)
        squares = min(fastest, most_unknowns(1) * math.pi / problem.length * 4) ** 2
        return np.sqrt((squares + drop / problem.stiffness_at(x)).clip(min=0))

    size, make = Mesh.following(problem.pins, wave_number)
    most = most_unknowns(problem.ndim)
    if math.isinf(fastest):
        return MeshPlan(
            math.inf, lambda: Modes(problem, make(min(size, most, _HOPELESS)), scale).at_floor(1.0)
        )
    wanted = max(size, min(_ROOM * size, _ROOMY) * coupled)
    return MeshPlan(size, lambda: Modes(problem, make(min(wanted, most)), scale))


def modes_for(
    first: Modes, profile: Polynomial, level: float, phase_time: float
) -> tuple[Modes, Array]:
    """Return modes that hold `profile` to `level` for the time `phase_time`, and its
    populations."""
    populations: dict[Mesh, Array] = {}

    def measure(modes: Modes) -> Array:
        populations[modes.mesh], lost = modes.projected(profile)
        return np.asarray(lost + modes.errors(populations[modes.mesh], phase_time))

    modes = first.settled(measure, level)
    return modes, populations[modes.mesh]


def lowest_modes(problem: AxisProblem, level: float, count: int = 1) -> Modes:
    """Modes of which the lowest `count` are right to `level`, and their energies to its square."""
    scale = problem.stiffness * (math.pi / problem.length) ** 2
    size, make = Mesh.following(problem.pins, np.zeros_like)
    first = Modes(problem, make(max(size, _UNKNOWNS_PER_MODE * (count + 1))), scale, count + 1)

    def measure(modes: Modes) -> Array:
        kinetic = max(modes.kinetic[0], modes.scale)
        gap = least_gap(modes.energies, count, level * kinetic)
        phase_time = problem.hbar / resolvable(gap, kinetic, level)
        errors = modes.errors(1.0 * (np.arange(len(modes.energies)) <= count), phase_time)
        return np.asarray(errors + modes.may_hide_a_well(count) * (_TOLERATED * 2 * level) ** 2)

    return first.settled(measure, level)


def most_modes(ndim: int) -> int:
    return most_unknowns(ndim) // _UNKNOWNS_PER_MODE - 1
