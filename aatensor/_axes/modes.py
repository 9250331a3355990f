"""`Modes`: the eigenfunctions of one axis in its mean field, and a mesh that resolves them.

The *mean field* of an `AxisProblem` is the potential averaged over the wave's density on the other
axes. Its eigenfunctions, the *modes*, are found by spectral elements that end at jumps and kinks.
For a run, `plan_for` chooses a first mesh and `modes_for` refines it until it holds the data. For
eigenstates, `lowest_modes` does both. `ContractedBasis` then picks the modes that a wave uses. With
one axis and a constant potential the modes solve the whole problem, and no time steps are needed.

A *profile* is a set of functions whose squares sum to the wave's density on this axis. `level` is
always the error that is allowed in a wave of norm 1.
"""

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
"""The most unknowns on one axis, by the number of axes. A mesh of 3200 takes ten seconds to
diagonalise."""

_MOST_IN_MANY = 800
"""The most unknowns on each axis, if there are three axes or more."""

_LEAST_DIGITS = 1e-13
"""A mode is dropped as rounding noise if its ``1 / (E - shift)`` is below this share of the lowest
mode's."""

_SHARE_BELOW_SHIFT = 1 / 256
"""The first shift that `Modes._diagonalised` tries lies below the potential on all but this share
of the axis."""

_COSTLY_UNKNOWNS = 600
"""Past this number of unknowns, a further diagonalisation costs more than the rest of a typical
job."""

_TOLERATED_EXCESS = 4
"""A mesh past `_COSTLY_UNKNOWNS` is not refined if its error is within this factor of its aim."""

_PROGRESS = 0.6
"""The refinement of a mesh past `_COSTLY_UNKNOWNS` stops once the error has twice in a row failed
to fall to this share of the least so far."""

_UNKNOWNS_FOR_JUMPS = 1200
"""The most unknowns for data that jump. Their error falls only as the root of this number, so more
would gain little."""

_WELL_DISTORTION = 1e-3
"""An element resolves a well if the part of the potential that it cannot follow distorts a wave by
less than this share."""

_WELL_DEPTH_SHARE = 0.25
"""An element can hold the states of a well if the depth is within this share of the element's
highest kinetic energy."""

_ENERGY_SHARE = 1e-3
"""The error that a ground state's energy may have, relative to the kinetic energy, is `tol` times
the larger of `tol` and this number."""

_UNKNOWNS_PER_MODE = 3
"""The unknowns that a mesh gets for each mode that is wanted. Spectral elements need about pi
unknowns for a wavelength, which two modes share."""

_BESIDE_A_CUSP = 1e-3
"""With a singular end or a pole, the first mesh holds the spectrum of the data only to this
error."""

_ROOM = 1.4
"""A coupled wave may speed up, so its first mesh is finer than its data ask by this factor."""

_ROOMY = 200
"""Up to this number of unknowns a diagonalisation is nearly free. `_ROOM` is granted only that far,
and only a larger problem is solved with banded matrices."""


class Modes(Elements):
    """All eigenfunctions of the Galerkin Hamiltonian on a mesh, lowest first.

    `series`, ``(elements, degree + 1, modes)``, are their orthonormal Legendre coordinates.
    """

    floor = 0.0
    """An error that refinement has failed to reduce. `finer` does nothing about errors up to twice
    this."""

    def __init__(
        self, problem: AxisProblem, mesh: Mesh, scale: float, count: int | None = None
    ) -> None:
        """`scale` is a typical energy of the wave, above the bottom of the mean field. If a `count`
        is given, the modes above the lowest `count` may be left out."""
        super().__init__(problem, mesh)
        self.scale, self._count = scale, count
        self.energies, self.series = self._diagonalised(self.hamiltonian)
        self.kinetic = ((mesh.slopes() @ self.series) * (self.flux @ self.series)).sum((0, 1))

    def _diagonalised(self, hamiltonian: Array) -> tuple[Array, Array]:
        """Return the energies and the Legendre coefficients of the modes.

        The eigenproblem is solved for ``1 / (E - shift)``, so that low energies keep all their
        digits however stiff a thin element is. The shift is lowered until it lies below all
        energies. The least value of the potential would be a safe shift, but far too low if that is
        singular.
        """
        shapes, (index, count) = self.mesh.shapes(), self.mesh.unknowns(self.problem.faces)
        matrices = np.zeros((2, count + 1, count + 1))
        for matrix, local in zip(matrices, (shapes, hamiltonian @ shapes), strict=True):
            places = index[:, :, None], index[:, None]
            np.add.at(matrix, places, shapes.transpose(0, 2, 1) @ local)
        overlap, energy = matrices[:, :count, :count]
        order = np.argsort(self.field, None)
        lengths = self.rule.weights.ravel()[order].cumsum()
        low = self.field.ravel()[order[np.searchsorted(lengths, _SHARE_BELOW_SHIFT * lengths[-1])]]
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
        """Return the squared error that each element causes in a wave with these `populations`.

        The wave moves in the mean field alone. Its error comes from the shapes of the modes, and
        from the phases that the errors of their energies build up in the time `phase_time`.
        """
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
        """Return a mask of the elements that may hide a well from the lowest `count` modes.

        In such an element the potential dips below the energy of the next mode, and is too rough or
        too deep for the element to hold a state there. No residual shows such a well, since the
        modes that were found do not go there.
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
        rough = (
            self.unresolved(depths[..., None])[1][:, 0] / mesh.widths
            > _WELL_DISTORTION**2 * cutoffs
        )
        return np.asarray((deepest > 0) & (rough | (deepest > _WELL_DEPTH_SHARE * cutoffs)))

    def finer(self, errors: Array, level: float) -> Mesh | None:
        """Return a refined mesh, or None if the squared `errors` of the elements meet `level` or
        the mesh cannot grow."""
        total, mesh = math.sqrt(errors.sum()), self.mesh
        if total <= max(
            level * (_TOLERATED_EXCESS if mesh.size > _COSTLY_UNKNOWNS else 1),
            2 * self.floor,
            LOSSLESS,
        ):
            return None
        return self.refined(errors, level, most_unknowns(self.problem.ndim))

    def on(self, mesh: Mesh) -> "Modes":
        # Axes that share these modes mostly ask for the same mesh.
        """Return the modes of the same problem on another `mesh`."""
        key = tuple(mesh.breaks.tolist())
        return remember(
            self, "finer", lambda: Modes(self.problem, mesh, self.scale, self._count), (key,)
        )

    def projected(self, profile: Polynomial) -> tuple[Array, Array]:
        """Return the populations of the modes in `profile`, and the squared norm that the
        projection loses on each element."""
        rule = self.mesh.rule(profile)
        values, flat = to_numpy(rule.values(profile)).view(float), self.flat
        amplitudes = flat.T @ rule.projected(values).reshape(len(flat), -1)
        kept = rule.evaluated((flat @ amplitudes).reshape(*self.series.shape[:2], -1))
        return (amplitudes**2).sum(1), rule.squares(values - kept).sum(1)

    @property
    def heights(self) -> Array:
        """The width of the spectrum that each mode brings to a basis: its energy above the lowest
        mode, or its kinetic energy if that is more."""
        return np.asarray(np.maximum(self.kinetic, self.energies - self.energies[0]))

    @property
    def flat(self) -> Array:
        return self.series.reshape(-1, len(self.energies))

    def settled(self, measure: Callable[["Modes"], Array], level: float) -> "Modes":
        """Return the modes of a mesh that has been refined until the error is within `level`, or
        has stopped falling. `measure` gives the squared error of each element."""
        modes, least, failures = self, math.inf, 0
        while True:
            errors = measure(modes)
            total = math.sqrt(errors.sum())
            # Until a feature shows at all, the error need not fall.
            failures = (
                0
                if total < _PROGRESS * least or modes.mesh.size < _COSTLY_UNKNOWNS
                else failures + 1
            )
            least = min(least, total)
            if failures >= 2 or (finer := modes.finer(errors, level)) is None:
                return modes if total <= level else modes.at_floor(total)
            modes = modes.on(finer)

    def at_floor(self, error: float) -> "Modes":
        """Return the same modes, marked as not worth refining for an error of about this size."""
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

    If several states are wanted, energies closer than `width` count as one level. For a ground
    state alone every gap counts.
    """
    gaps = np.diff(energies[: count + 1])
    return max(float(gaps[(gaps > width) | (count == 1)].min(initial=math.inf)), TINY)


def resolvable(gap: float, kinetic: float, level: float) -> float:
    """Return the energy that, multiplied by `level`, is the error allowed in a ground state's
    energy. It is at most the `gap` to the next state, unless rounding hides that gap."""
    return max(min(gap, max(level, _ENERGY_SHARE) * kinetic), EPSILON * kinetic)


def most_unknowns(ndim: int) -> int:
    return _MOST_UNKNOWNS.get(ndim, _MOST_IN_MANY)


class MeshPlan(NamedTuple):
    """A first mesh for some data, before anything is diagonalised."""

    size: float
    """The number of unknowns that the data ask for; ``inf`` if no mesh resolves them."""
    modes: Callable[[], Modes]
    """The function that makes the mesh and diagonalises it."""


def plan_for(problem: AxisProblem, profile: Polynomial, level: float, coupled: bool) -> MeshPlan:
    """Plan a first mesh that holds `profile` to `level` as it moves in the mean field.

    The mesh resolves the energy that the fastest part of the data would have at the highest
    potential on which the data lie. A `coupled` wave gets some room to speed up.
    """
    if any(problem.singular) or any(problem.poles):
        # A cusp that suits the singularity has a long spectrum, but sets nothing fast in motion.
        # The same holds for a slope at a pole.
        level = max(level, _BESIDE_A_CUSP)
    fastest = problem.wave_number(profile, level)
    relaxed = problem.wave_number(profile, _TOLERATED_EXCESS * level)
    fastest = relaxed if fastest > 2 * relaxed else fastest
    weights, field = density_rule(profile, problem.mean_field)
    order = np.argsort(-field[:, 0])
    # Where the data are as weak as `level` they are seldom fast too. So the part on higher ground
    # that is ignored has a squared norm of `level`, and not that norm.
    high = field[order[np.searchsorted(weights[order].cumsum()[:-1], level)], 0]
    slow = problem.wave_number(profile, 1 / 2)
    scale = (
        problem.stiffness
        * max(min(slow, _UNKNOWNS_FOR_JUMPS / problem.length), math.pi / problem.length) ** 2
    )

    def wave_number(x: Array) -> Array:
        drop = high - to_numpy(problem.mean_field(from_numpy(x, profile.device))[:, 0, 0].real)
        squares = min(fastest, most_unknowns(1) * math.pi / problem.length * 4) ** 2
        return np.sqrt((squares + drop / problem.stiffness_at(x)).clip(min=0))

    size, make = Mesh.following(problem.pins, wave_number)
    most = most_unknowns(problem.ndim)
    if math.isinf(fastest):
        return MeshPlan(
            math.inf,
            lambda: Modes(problem, make(min(size, most, _UNKNOWNS_FOR_JUMPS)), scale).at_floor(1.0),
        )
    wanted = max(size, min(_ROOM * size, _ROOMY) * coupled)
    return MeshPlan(size, lambda: Modes(problem, make(min(wanted, most)), scale))


def modes_for(
    first: Modes, profile: Polynomial, level: float, phase_time: float
) -> tuple[Modes, Array]:
    """Refine the `first` modes until they hold `profile` to `level` for the time `phase_time`.
    Return them, with their populations in `profile`."""
    populations: dict[Mesh, Array] = {}

    def measure(modes: Modes) -> Array:
        populations[modes.mesh], lost = modes.projected(profile)
        return np.asarray(lost + modes.errors(populations[modes.mesh], phase_time))

    modes = first.settled(measure, level)
    return modes, populations[modes.mesh]


def lowest_modes(problem: AxisProblem, level: float, count: int = 1) -> Modes:
    """Return modes of which the lowest `count` are right to `level`, and their energies to about
    its square; see `resolvable`."""
    scale = problem.stiffness * (math.pi / problem.length) ** 2
    size, make = Mesh.following(problem.pins, np.zeros_like)
    first = Modes(problem, make(max(size, _UNKNOWNS_PER_MODE * (count + 1))), scale, count + 1)

    def measure(modes: Modes) -> Array:
        kinetic = max(modes.kinetic[0], modes.scale)
        gap = least_gap(modes.energies, count, level * kinetic)
        phase_time = problem.hbar / resolvable(gap, kinetic, level)
        errors = modes.errors(1.0 * (np.arange(len(modes.energies)) <= count), phase_time)
        return np.asarray(
            errors + modes.may_hide_a_well(count) * (_TOLERATED_EXCESS * 2 * level) ** 2
        )

    return first.settled(measure, level)


def most_modes(ndim: int) -> int:
    return most_unknowns(ndim) // _UNKNOWNS_PER_MODE - 1
