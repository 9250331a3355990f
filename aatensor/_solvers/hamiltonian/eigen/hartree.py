"""Hartree products: each axis in an eigenstate of its mean field, within one well of the potential.

`wells.py` proposes the wells, and `by_dmrg.py` starts DMRG from their products. Correlation between
the axes lowers the energy of a well below that of its product, and by a different amount in each
well. So each product also comes with a *floor*: an estimate of how far its well could fall, from
the variance of the Hamiltonian in the product.

A *mode* is an eigenfunction of one axis in its mean field, and a *basin* is a stretch of that axis
between two barriers of the mean field. A *place* is an index into the axis's *table*: the points at
which the potential has been tabulated for the search of its minima (``potential.landscape``).
On a discrete axis a product has a *mixture* of the levels, which the search for wells has chosen.
If there are several such axes, or no others, they are *sites*, whose mixtures are excited too.

The potential is an MPO over a few functions of each axis. ``means`` are the expectation values of
those functions, and a ``field`` is a mean field, given as a vector of their coefficients.
"""

import heapq
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cache, partial
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import scipy  # Its part `signal` is slow to import, and loads when it is first used.

from ...._axes.modes import Modes, lowest_modes, most_modes
from ...._bases.gram import gram
from ...._bases.polynomial import Polynomial
from ...._domains.intervals import LINE
from ...._functions.levels import cell_values, matrices, pixels
from ...._inputs.arrays import TINY, Array, from_numpy, to_numpy
from ...._linalg.scaled import magnitude, norm
from ...._linalg.train import LOSSLESS
from ...._operators.potential import Potential
from ..spaces.mean_field import AxisProblems
from .gauge import Boosted, boosted

START_LEVEL = 1e-3
"""The accuracy of the one-axis problems. A start only has to be in the right wells."""

SAME_STATE = 0.9
"""Two states whose overlap exceeds this number have found the same well."""

_ROUNDS = 3
"""The most times that each axis is solved in the mean field of the others."""

_FOR_EACH_STATE = 2
"""The number of products that are taken for each state that is sought, since correlation reorders
them."""

_FIRST_RUNGS = 6
"""`ladder` first takes this number of modes of each axis. The number doubles whenever the last mode
is used in an excited product."""

_LARGE = 0.05
"""A mode is large wherever its density exceeds this share of its peak."""

_AT_HOME = 0.2
"""A mode that has this share of its probability in a basin of its mean field belongs to it."""

_SAME_WELL = 0.6
"""Two modes lie in the same well if the higher has this share of its probability at the points
where the lower is large. A mode that is shared evenly between two wells has less."""

_UNFELT = 1e-9
"""A site whose mean field is below this share of the potential's largest value feels none."""

_LEAST_BARRIER = 0.25
"""A barrier parts two basins only if its height is this share of the axis's kinetic energy."""


class Well(NamedTuple):
    """A place from which a product is started."""

    depth: float
    """The least value of the potential there, or minus infinity if that is not known."""
    level: list[Polynomial]
    """For each discrete axis, the mixture on whose potential surface the well lies."""
    places: list[int]
    """For each continuous axis, the index of the well's position in the table."""
    means: list[Array]
    """For each axis, the values there of the functions that the potential is made of."""


class AxisState:
    """One mode of an axis, with what a product needs to know of it."""

    def __init__(self, axis: "MeanField", index: int) -> None:
        self.axis, self.index = axis, index
        self.factor = axis.problem.mode(axis.modes(index + 1), index)
        self.density = (
            to_numpy(self.factor(from_numpy(axis.x, self.factor.device)).abs()).ravel() ** 2
        )
        peak = float(magnitude(self.factor.coefficients).square().sum(1).max())
        self.is_large = self.density > _LARGE * peak
        """Whether the mode is large, at each point of the table."""
        self.weights = self.density * np.gradient(axis.x)
        """The mode's probability near each point of the table."""

    def belongs_to(self, basin: range) -> bool:
        return bool(self.is_large[self.axis.bottom(basin)] or self.weights[basin].sum() > _AT_HOME)


class MeanField:
    """The problem of one axis in one mean field. Its modes are found as they are asked for."""

    def __init__(self, problem: Boosted, x: Array) -> None:
        """`x` are the points of the axis's table. In `problem`, a term of first order in the
        momentum has been gauged away, and comes back as a phase of each mode."""
        self.problem, self.x = problem, x
        self._modes, self._count = lowest_modes(problem.problem, START_LEVEL), 1
        self.scale = max(float(self._modes.kinetic[0]), self._modes.scale)
        """The kinetic energy of the lowest mode, or that of the longest wave that fits on the axis
        if that is more."""
        field = problem.problem.mean_field
        self.values = to_numpy(field(from_numpy(x, field.device)).real).ravel()
        tops = scipy.signal.find_peaks(self.values, prominence=_LEAST_BARRIER * self.scale)[0]
        self.basins = list(map(range, [0, *tops], [*tops, len(x)]))
        """The stretches of points between the barriers of the mean field."""
        self.state = cache(partial(AxisState, self))

    def modes(self, count: int) -> Modes:
        """Return modes of which at least the lowest `count` are right."""
        if count > self._count:
            self._count = min(max(count, 4 * self._count), most_modes(self.problem.problem.ndim))
            self._modes = lowest_modes(self.problem.problem, START_LEVEL, self._count)
        return self._modes

    def bottom(self, basin: range) -> int:
        return basin[int(self.values[basin].argmin())]

    def lowest_at(self, place: int) -> AxisState:
        """Return the lowest mode of the well in which a `place` lies.

        That well may span many basins, as the well of a chain of nuclei does. A mode that lies
        mostly where a lower mode does is only an excitation of the lower one.
        """
        basin = next(basin for basin in self.basins if place in basin)
        states = map(self.state, range(most_modes(self.problem.problem.ndim)))
        # A basin does not hold a mode whose energy is more than a vibrational quantum above its
        # highest point. A quantum is four times the kinetic energy of the lowest mode.
        rim = self.values[basin].max() + 4 * self.scale
        held = takewhile(lambda s: self.modes(s.index + 1).energies[s.index] <= rim, states)
        found: AxisState = next((s for s in held if s.belongs_to(basin)), self.state(0))
        while found.index:
            shares = [found.weights[self.state(k).is_large].sum() for k in range(found.index)]
            if max(shares) < _SAME_WELL:
                break
            found = self.state(int(np.argmax(shares)))
        return found


class HartreeProduct(NamedTuple):
    """A product of one mode on each axis, with its mean energy."""

    level: list[Polynomial]
    """The mixture on each discrete axis."""
    states: list[AxisState]
    """The mode of each continuous axis."""
    means: list[Array]
    """For each axis, the expectations of the functions that the potential is made of."""
    energy: float
    floor: float
    """An energy below which correlation is not expected to bring the lowest state of this well."""
    potential: Potential
    sites: list[tuple[Array, Array]]
    """For each site, the energies in its mean field, and the eigenvectors in columns."""

    @property
    def factors(self) -> list[Polynomial]:
        return self.potential.in_order((state.factor for state in self.states), self.level)

    @property
    def site_spacing(self) -> float:
        return _site_spacing(self.sites, self.potential)

    @property
    def scales(self) -> list[float]:
        """About the kinetic energy of each continuous axis, and a quarter of the spacing for each
        site. In an oscillator the kinetic energy is a quarter of the spacing too."""
        return [
            *(state.axis.scale for state in self.states),
            *[self.site_spacing / 4] * len(self.sites),
        ]

    @property
    def scale(self) -> float:
        return sum(self.scales)


def _site_spacing(sites: Sequence[tuple[Array, Array]], potential: Potential) -> float:
    """Return the typical step between the levels of the `sites`, or infinity if there are none."""
    steps = np.array([np.ptp(energies) / max(len(energies) - 1, 1) for energies, _ in sites])
    if not len(steps):
        return math.inf
    felt = steps[steps > _UNFELT * potential.largest]
    return float(np.median(felt)) if len(felt) else potential.largest / len(steps) or 1.0


class _Moments(NamedTuple):
    """Integrals of one factor, for the operators ``O_a`` that make up the potential on its axis."""

    means: Array
    squares: Array
    """The inner products of the images ``O_a factor``."""
    kinetic: float

    def variance(self, field: Array) -> float:
        """Return the variance, in this factor, of the operator ``sum_a field[a] O_a``."""
        return float((field.conj() @ self.squares @ field).real - abs(field @ self.means) ** 2)


class Hartree:
    """A maker of Hartree products, which solves each distinct problem of an axis only once."""

    def __init__(self, problems: AxisProblems) -> None:
        self.problems, self.potential = problems, problems.potential
        self._fields: dict[Hashable, MeanField] = {}
        self._moments = cache(self._moments_of)
        self._overlap = cache(lambda a, b: float(gram(a, b, LINE).value().abs()))
        self._vector = cache(lambda level: to_numpy(level.coefficients))

    @property
    def solved(self) -> int:
        """The number of one-axis problems that have been solved so far."""
        return len(self._fields)

    def _mean_field(self, j: int, field: Array) -> MeanField:
        if (key := self.problems.key(j, field)) not in self._fields:
            problem = boosted(self.problems.problem(j, field), field)
            self._fields[key] = MeanField(problem, self.potential.landscape.tables[j].x)
        return self._fields[key]

    def _moments_of(self, state: AxisState) -> _Moments:
        problem, factor = state.axis.problem.problem, state.factor
        return _Moments(
            self.problems.mean_values(factor, problem.functions),
            self.problems.image_products(factor, problem.functions),
            problem.nominal * float(norm(factor.derivative().coordinates())) ** 2,
        )

    def _level_moments(self, j: int, level: Polynomial, means: Array) -> _Moments:
        count = self.potential.counts[j]
        images = matrices(self.potential.functions[j], count) @ cell_values(level, count, count)
        return _Moments(means, to_numpy(images[..., 0].conj() @ images[..., 0].T), 0.0)

    def rounds(self, well: Well, stays: bool) -> Iterator[HartreeProduct]:
        """Yield ever better products, until the mean fields have settled or the rounds are used up.

        The first fields are cuts of the potential through the `well`. If the product `stays`, each
        axis takes the lowest mode that lies in that well. Otherwise it takes the lowest mode of
        all.
        """
        potential, means = self.potential, well.means
        mixtures = zip(potential.discrete, well.level, strict=True)
        on_levels = [self._level_moments(j, level, means[j]) for j, level in mixtures]
        for _ in range(_ROUNDS):
            fields, before = self.problems.groups(means, [None] * len(means))[0], means
            # An axis may end at a centrifugal term whose strength depends on other axes, as r = 0
            # does. Its modes for the least angular momentum would have a huge energy at any higher
            # one. So the modes are those for one more unit of angular momentum.
            fields = [self.potential.in_next_channel(j, field) for j, field in enumerate(fields)]
            axes = [self._mean_field(j, fields[j]) for j in potential.continuous]
            pairs = zip(axes, well.places, strict=True)
            states = [axis.lowest_at(place) if stays else axis.state(0) for axis, place in pairs]
            moments = potential.in_order(map(self._moments, states), on_levels)
            means = [own.means for own in moments]
            now = self.potential.mean_fields(means)
            energy = sum(own.kinetic for own in moments) + float((now[-1] @ means[-1]).real)
            # Where two states are coupled, correlation gains at most the standard deviation of the
            # energy. Where many weak couplings add up, it gains about the variance over a
            # vibrational quantum, which is four times the kinetic energy of a lowest mode.
            variance = self._variance(moments, fields, now)
            sites = [
                potential.landscape.eigenpairs(j, now[j])
                for j in potential.discrete * potential.has_sites
            ]
            product = HartreeProduct(well.level, states, means, energy, energy, potential, sites)
            floor = energy - math.sqrt(variance) - variance / max(4 * min(product.scales), TINY)
            # Entangled sites can lie below every product of mixtures, and so below the well's
            # depth.
            yield product._replace(floor=floor if sites else min(max(well.depth, floor), energy))
            close = partial(np.allclose, rtol=START_LEVEL, atol=START_LEVEL**2)
            if all(map(close, before, means)):
                return

    def _variance(
        self, moments: Sequence[_Moments], used: Sequence[Array], now: Sequence[Array]
    ) -> float:
        """Return the variance of the Hamiltonian in a product of eigenstates of the fields `used`.

        On each axis, the kinetic energy plus that field has no variance. So the result is the
        variance of the potential less those fields. `now` are the mean fields that the product
        itself gives.
        """
        environment = np.ones((1, 1))
        for core, own in zip(self.potential.arrays, moments, strict=True):
            images = own.squares @ np.tensordot(environment, core, 1)
            environment = np.tensordot(core.conj(), images, ([0, 1], [0, 1]))
        square = float(environment[0, 0].real)
        rows = self.potential.of_continuous(list(zip(moments, used, now, strict=True)))
        # Of the mean field `new`, only the part `new - old` can excite its axis alone.
        singles = sum(own.variance(new - old) - own.variance(new) for own, old, new in rows)
        variance = square - abs(now[-1] @ moments[-1].means) ** 2 + singles
        return max(float(variance), 0.0) + LOSSLESS * abs(square)

    def same_mixture(self, first: Sequence[Polynomial], second: Sequence[Polynomial]) -> bool:
        """Whether two mixtures of levels, as in `Well.level`, are about the same."""
        pairs = zip(map(self._vector, first), map(self._vector, second), strict=True)
        return all(abs(np.vdot(a, b)) > SAME_STATE for a, b in pairs)

    def are_alike(self, first: Sequence[Polynomial], second: Sequence[Polynomial]) -> bool:
        """Whether the products of the `first` factors and of the `second` are about the same
        state."""
        overlap = 1.0
        return all(
            (overlap := overlap * self._overlap(a, b)) > SAME_STATE
            for a, b in zip(first, second, strict=True)
        )


def as_mixture(vector: Array, potential: Potential) -> Polynomial:
    """Return a `vector` of levels as a factor on a discrete axis of the `potential`."""
    return pixels(from_numpy(vector[:, None] + 0j, potential.device), len(vector))


class Rung(NamedTuple):
    """One member of a `ladder`: a product of modes, which may be excited. Its factors are made only
    when they are needed."""

    energy: float
    factors: Callable[[], list[Polynomial]]


def ladder(product: HartreeProduct, count: int) -> list[Rung]:
    """Return a `product` and its lowest excitations in its own mean fields, in ascending order.

    There are enough of them to serve as starts for `count` states.
    """
    if count == 1:
        return [Rung(product.energy, lambda: product.factors)]
    wanted, most = _FOR_EACH_STATE * count, most_modes(len(product.states))
    depths = dict.fromkeys(product.states, min(_FIRST_RUNGS, wanted))

    def steps(state: AxisState) -> Array:
        stop = min(state.index + depths[state], most)
        energies = state.axis.modes(stop).energies[state.index : stop]
        return np.asarray(energies - energies[0])

    flips = [energies - energies[0] for energies, _ in product.sites]
    while True:
        found = _lowest_sums([*map(steps, product.states), *flips], wanted)
        rows = zip(product.states, np.max([indices for _, indices in found], 0), strict=False)
        if not (full := {state for state, top in rows if top + 1 == depths[state] < wanted}):
            break
        depths.update({state: min(2 * depths[state], wanted) for state in full})

    def factors(indices: Sequence[int]) -> list[Polynomial]:
        pairs = zip(product.states, indices, strict=False)
        modes = [state.axis.state(state.index + k).factor for state, k in pairs]
        mixtures = list(product.level)
        for site, k in enumerate(indices[len(modes) :]):
            if k:
                mixtures[site] = as_mixture(product.sites[site][1][:, k], product.potential)
        return product.potential.in_order(modes, mixtures)

    return [Rung(product.energy + step, partial(factors, indices)) for step, indices in found]


def _lowest_sums(steps: Sequence[Array], count: int) -> list[tuple[float, tuple[int, ...]]]:
    """Return the `count` least sums that take one of the ascending `steps` of each axis, each with
    the indices of its steps."""
    found: list[tuple[float, tuple[int, ...]]] = []
    waiting = [(0.0, (0,) * len(steps), 0)]
    while waiting and len(found) < count:
        total, indices, last = heapq.heappop(waiting)
        found.append((total, indices))
        # Raise only the axis that was raised last, or a later one, so that each choice is reached
        # once.
        for j in range(last, len(steps)):
            if (k := indices[j] + 1) < len(steps[j]):
                higher = total + float(steps[j][k] - steps[j][k - 1])
                heapq.heappush(waiting, (higher, (*indices[:j], k, *indices[j + 1 :]), j))
    return found
