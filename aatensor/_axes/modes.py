"""`Modes`: the eigenfunctions of one axis in its mean field, and a mesh that resolves them."""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from .._bases.polynomial import Polynomial
from .._cache import keep, recall, remember, remembered
from .._inputs.arrays import EPSILON, TINY, Array, from_numpy, to_numpy
from .._linalg.products import matmul
from .._linalg.train import LOSSLESS
from .._solvers.hamiltonian.data import density_rule
from .base import Demand
from .mesh import Mesh
from .problem import AxisProblem, mixer

_MOST_UNKNOWNS = {1: 3200, 2: 1600}
_MOST_IN_MANY = 800
"""On an axis, by the number of axes. The first takes ten seconds to diagonalise."""

_TAIL = 2
"""The last so many Legendre coefficients on an element, one of each parity, measure its error."""

_LEAST_DIGITS = 1e-13
"""A mode whose energy is larger than the lowest by more than the inverse of this is noise."""

_DEAR, _TOLERATED = 600, 4
"""Past so many unknowns, a mesh is left as it is within this factor of its aim."""

_PROGRESS, _PATIENCE = 0.6, 2
"""Refinement stops once the error has failed so many times in a row to fall to this share."""

_HOPELESS = 1200
"""Unknowns for data that jump. Their error falls only as the root of this."""

_AT_ONCE = 1 / 100
"""Elements within this share of the worst one's squared error are refined along with it."""
_SEEN, _HELD = 1e-3, 0.25
"""An element can hold a bound state if the potential's ripple, and the depth of the well, are
within these shares of the highest kinetic energy that it has."""
_TAIL_ENERGY = 4
"""The slope of a Legendre polynomial has twice the norm of that of a wave of the same degree."""

_ENERGY_SHARE = 1e-3
"""The energy of a ground state is right to `tol` times `tol`, or times this if that is more."""

_UNKNOWNS_PER_MODE = 3
"""Spectral elements need about pi unknowns for a wavelength, which two modes share."""

_ROOMY, _ROOM = 200, 1.4
"""A coupled wave may speed up, so a mesh of under so many unknowns starts this much finer."""


class Modes:
    """All eigenfunctions of the Galerkin Hamiltonian on a mesh, lowest first.

    `series`, ``(elements, degree + 1, modes)``, are their orthonormal Legendre coordinates.
    """

    floor = 0.0

    def __init__(self, problem: AxisProblem, mesh: Mesh, scale: float) -> None:
        """`scale` is a typical energy of the wave, above the bottom of the mean field."""
        self.problem, self.mesh, self.scale = problem, mesh, scale
        rule = mesh.rule(problem.varying)
        values = rule.values(problem.varying)
        slopes, field = mesh.slopes(), to_numpy(rule.matrices(values[..., :1])[0])
        hamiltonian = problem.stiffness * slopes.transpose(0, 2, 1) @ slopes + field
        self._bottoms = np.full(len(mesh.widths), np.inf)
        np.minimum.at(self._bottoms, rule.element, to_numpy(values[..., 0].real).min(1))
        self.energies, self.series = self._diagonalised(hamiltonian, self._bottoms.min() - scale)
        self.kinetic = problem.stiffness * ((slopes @ self.series) ** 2).sum((0, 1))
        # A wave answers the terms of the potential beyond an element's degree with a ripple, whose
        # second derivative they are. Here are the mean squares of its slope and of itself.
        rest = rule.remainder(values, rule.series(values)[:, :-_TAIL]) / problem.stiffness
        slope = rule.antiderivative(rest)
        slope = rule.remainder(torch.from_numpy(slope), rule.series(torch.from_numpy(slope))[:, :1])
        self._slopes = rule.squares(slope) / mesh.widths
        self._ripples = rule.squares(rule.antiderivative(slope)) / mesh.widths
        self._cutoffs = problem.stiffness * (2 * mesh.degree / mesh.widths) ** 2
        self._amplitudes, self._shifts = self._indicators()

    def _diagonalised(self, hamiltonian: Array, shift: float) -> tuple[Array, Array]:
        """It solves for ``1 / (E - shift)``, so that low energies keep all their digits however
        stiff a thin element is."""
        shapes, (index, count) = self.mesh.shapes(), self.mesh.unknowns(self.problem.boundary)
        matrices = np.zeros((2, count + 1, count + 1))
        shifted = (hamiltonian - shift * np.eye(len(shapes[0]))) / self.scale
        for matrix, local in zip(matrices, (shapes, shifted @ shapes), strict=True):
            np.add.at(
                matrix, (index[:, :, None], index[:, None]), shapes.transpose(0, 2, 1) @ local
            )
        inverses, vectors = scipy.linalg.eigh(*matrices[:, :count, :count], check_finite=False)
        sound = np.flatnonzero(inverses > _LEAST_DIGITS * inverses[-1])[::-1]
        vectors = np.pad(vectors[:, sound] / np.sqrt(inverses[sound]), ((0, 1), (0, 0)))
        return shift + self.scale / inverses[sound], shapes @ vectors[index]

    def _indicators(self) -> tuple[Array, Array]:
        """``(elements, modes)``: the squared error of each mode, and the error of its energy.

        What an element cannot hold is the next terms of the mode's series, and its ripple.
        """
        squares = self.series**2
        tails, shares = squares[:, -_TAIL:].sum(1), squares.sum(1)
        shifts = _TAIL_ENERGY * self._cutoffs[:, None] * tails
        shifts += self.problem.stiffness * self._slopes[:, None] * shares
        return tails + self._ripples[:, None] * shares, shifts

    def errors(self, populations: Array, demand: Demand) -> Array:
        """For each element, its share of the squared error of modes that move freely."""
        shifts = self._shifts.sum(0).clip(min=TINY)
        turns = shifts * demand.patience / self.problem.hbar
        weights = populations * np.minimum(turns, 2) ** 2 / shifts
        return np.asarray(self._amplitudes @ populations + self._shifts @ weights)

    def tails(self, chosen: Array, orbitals: Array) -> Array:
        """For each element, the squared error of a wave as it is now, in the `chosen` modes."""
        values = self.series[:, -_TAIL:][..., chosen] @ (orbitals @ mixer(orbitals.shape[1]))
        return np.asarray((abs(values) ** 2).sum((1, 2)))

    def patience(self, level: float, count: int = 1) -> float:
        """For the lowest modes: the error of an energy is to be far less than `level` of the least
        kinetic one. For one mode it is also `level` of the gap, which would mix in the next."""
        gap = self.energies[1] - self.energies[0] if count == 1 else math.inf
        return self.problem.hbar / resolvable(gap, max(self.kinetic[0], self.scale), level)

    def may_hide_a_well(self, count: int) -> Array:
        """The elements that reach below the mode after `count`, and could not hold a state."""
        depth = self.energies[count] - self._bottoms
        rough = self.problem.stiffness * self._slopes > _SEEN**2 * self._cutoffs
        return np.asarray((depth > 0) & (rough | (depth > _HELD * self._cutoffs)))

    def finer(self, errors: Array, level: float) -> Mesh | None:
        """A refined mesh, if `errors` exceed `level` and there is room."""
        total, size = math.sqrt(errors.sum()), self.mesh.size
        if total <= max(level * (_TOLERATED if size > _DEAR else 1), 2 * self.floor, LOSSLESS):
            return None
        excess = np.sqrt(errors * len(errors)) / level * (errors > _AT_ONCE * errors.max())
        return self.mesh.refined(excess, most_unknowns(self.problem.ndim))

    def on(self, mesh: Mesh) -> "Modes":
        # Axes that share these modes mostly ask for the same mesh.
        key = tuple(mesh.breaks.tolist())
        return remember(self, "finer", lambda: Modes(self.problem, mesh, self.scale), (key,))

    def projected(self, profile: Polynomial) -> tuple[Array, Array]:
        """The populations of `profile`, and the squared norm that is lost on each element."""
        rule = self.mesh.rule(profile)
        values, flat = rule.values(profile), torch.from_numpy(self.series).flatten(0, 1)
        amplitudes = matmul(flat.T, rule.series(values).flatten(0, 1).cpu())
        kept = matmul(flat, amplitudes).unflatten(0, self.series.shape[:2])
        return to_numpy(amplitudes.abs().square().sum(1)), rule.squares(
            rule.remainder(values, kept)
        )

    @remembered
    def multipliers(self) -> Tensor:
        """The potential's functions as matrices on each element."""
        rule = self.mesh.rule(self.problem.functions)
        return rule.matrices(rule.values(self.problem.functions))

    def columns(self, chosen: Array) -> Tensor:
        """``(m, modes, chosen)``: the potential's functions as matrices between the modes.

        A basis grows by a few modes at a time, so only the columns that are new are worked out.
        """
        known, table = recall(self, "columns") or (np.zeros_like(chosen), None)
        series = torch.from_numpy(self.series).to(self.multipliers.device)
        new = from_numpy(chosen & ~known, series.device)
        found = series.flatten(0, 1).T @ (self.multipliers @ series[..., new]).flatten(1, 2)
        if table is not None:
            order = np.append(np.flatnonzero(known), np.flatnonzero(chosen & ~known))
            kept = np.flatnonzero(chosen[order])
            places = from_numpy(kept[order[kept].argsort()], series.device)
            found = torch.cat([table, found], 2).index_select(2, places)
        return keep(self, "columns", (chosen, found))[1]

    def settled(self, measure: Callable[["Modes"], Array], level: float) -> "Modes":
        """Refined until the errors that `measure` gives are within `level`, or stop falling."""
        modes, least, failures = self, math.inf, 0
        while True:
            errors = measure(modes)
            total = math.sqrt(errors.sum())
            # Until a feature shows at all, the error need not fall.
            failures = 0 if total < _PROGRESS * least or modes.mesh.size < _DEAR else failures + 1
            least = min(least, total)
            if failures >= _PATIENCE or (finer := modes.finer(errors, level)) is None:
                return modes if total <= level else modes.at_floor(total)
            modes = modes.on(finer)

    def at_floor(self, error: float) -> "Modes":
        """The same modes, marked as not worth refining for an error like this one."""
        modes = copy.copy(self)
        modes.floor = error
        return modes


def resolvable(gap: float, kinetic: float, level: float) -> float:
    """The energy of which `level` is the error that a ground state's energy may have."""
    return max(min(gap, max(level, _ENERGY_SHARE) * kinetic), EPSILON * kinetic)


def most_unknowns(ndim: int) -> int:
    return _MOST_UNKNOWNS.get(ndim, _MOST_IN_MANY)


class Plan(NamedTuple):
    """A first mesh for some data, before anything is diagonalised."""

    size: float
    """The unknowns that the data ask for."""
    modes: Callable[[], Modes]


@torch.no_grad()
def plan_for(problem: AxisProblem, profile: Polynomial, level: float, coupled: bool) -> Plan:
    """The fastest part of the data, from the highest ground on which they lie, sets the energy."""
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
        return np.sqrt((squares + drop / problem.stiffness).clip(min=0))

    size, make = Mesh.following(problem.pins, wave_number)
    most = most_unknowns(problem.ndim)
    if math.isinf(fastest):
        return Plan(
            math.inf, lambda: Modes(problem, make(min(size, most, _HOPELESS)), scale).at_floor(1.0)
        )
    wanted = max(size, min(_ROOM * size, _ROOMY) * coupled)
    return Plan(size, lambda: Modes(problem, make(min(wanted, most)), scale))


@torch.no_grad()
def modes_for(first: Modes, profile: Polynomial, demand: Demand) -> tuple[Modes, Array]:
    """Modes that resolve `profile` for the time that `demand` gives, and its populations."""
    populations: dict[Mesh, Array] = {}

    def measure(modes: Modes) -> Array:
        populations[modes.mesh], lost = modes.projected(profile)
        return np.asarray(lost + modes.errors(populations[modes.mesh], demand))

    modes = first.settled(measure, demand.level)
    return modes, populations[modes.mesh]


@torch.no_grad()
def lowest_modes(problem: AxisProblem, level: float, count: int = 1) -> Modes:
    """Modes of which the lowest `count` are right to `level`, and their energies to its square."""
    scale = problem.stiffness * (math.pi / problem.length) ** 2
    size, make = Mesh.following(problem.pins, np.zeros_like)
    first = Modes(problem, make(max(size, _UNKNOWNS_PER_MODE * (count + 1))), scale)

    def measure(modes: Modes) -> Array:
        demand = Demand(level, 0.0, modes.patience(level, count))
        errors = modes.errors(np.arange(len(modes.energies)) <= count, demand)
        return np.asarray(errors + modes.may_hide_a_well(count) * (_TOLERATED * 2 * level) ** 2)

    return first.settled(measure, level)


def most_modes(ndim: int) -> int:
    return most_unknowns(ndim) // _UNKNOWNS_PER_MODE - 1
