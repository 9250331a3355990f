"""A start for the eigensolver: products of one-axis states, from each rival well."""

import heapq
import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ...._axes.modes import lowest_modes, most_modes
from ...._bases.gram import gram
from ...._bases.polynomial import Polynomial
from ...._cache import once_each, remember
from ...._domains.intervals import LINE
from ...._functions.levels import cell_values, pixels
from ...._inputs.arrays import Array, from_numpy
from ...._linalg.scaled import magnitude, norm
from ...._linalg.svd import svd
from ..mean_field import Problems
from .gauge import Boosted, boosted

START_LEVEL = 1e-3
"""To which the one-axis problems are solved. The start only has to be in the right wells."""

_ROUNDS = 3
"""Of putting each axis into the mean field of the others."""

_MOST_WELLS = 8
"""So many are tried, deepest first, and each may be a rival. A further one must look better."""

_MOST_AXES = 256
"""Further wells are tried until their axes come to so many. In few dimensions that is all."""

_ALONG_A_CUT = 1, 4, 16
"""The modes of a cut are searched in these stages for the first that lies in a given well."""

_ROUGHLY = 3e-2
"""They are solved to this."""

_FOR_EACH_STATE = 2
"""Correlation reorders the products, so this many are taken for each state that is sought."""

_FIRST_RUNGS = 6
"""An axis is first solved for so many modes, and for twice as many whenever the last is used."""

_SAME_WELL = 0.05
"""A point lies in a product's well if, on every axis, the density is this share of its peak."""

SAME_STATE = 0.9
"""Two products with this overlap have found the same well."""


class HartreeProduct(NamedTuple):
    factors: list[Polynomial]
    energy: float
    scale: float
    """Its kinetic energy, or that of the longest wave in the box if that is more."""
    depth: float
    """The bottom of its well, below which no correlation can bring its energy."""
    problems: list[Boosted]
    """Those of its continuous axes."""


class _Well(NamedTuple):
    depth: float
    level: list[Polynomial]
    """The mixture of levels on which it lies, if there are levels."""
    points: list[float]
    """Empty if it stands for no particular place."""
    means: list[Array]
    """The values of the potential's functions there."""


class _Search:
    """The wells that have been solved, each with the ladder of its lowest products."""

    def __init__(self, problems: Problems, count: int, only_lowest: bool) -> None:
        self._problems, self._count, self._only_lowest = problems, count, only_lowest
        self._tried: list[_Well] = []
        self._bottoms: list[HartreeProduct] = []
        self.ladders: list[list[HartreeProduct]] = []
        self.to_beat = math.inf
        """The energy of the last product that is wanted."""
        self.ceiling = math.inf
        """A well whose bottom lies above this holds no rival of those products."""

    def is_new(self, well: _Well) -> bool:
        again = any(
            w.points == well.points and _same_level(w.level, well.level) for w in self._tried
        )
        return not (again or any(_holds(product, well) for product in self._bottoms))

    @property
    def tries(self) -> int:
        return len(self._tried)

    def solved(self, well: _Well) -> HartreeProduct:
        self._tried.append(well)
        # A place that is too high to hold a state by itself need not be kept to.
        start = well if well.depth < self.to_beat else well._replace(points=[])
        return _relaxed(self._problems, start, self._bottoms)

    def add(self, product: HartreeProduct) -> None:
        if _is_among(product, self._bottoms):
            return
        self._bottoms.append(product)
        self.ladders.append(_excited(product, self._count))
        rungs = sorted(itertools.chain(*self.ladders), key=lambda rung: rung.energy)
        if self._only_lowest:
            self.to_beat = self.ceiling = rungs[0].energy
        elif len(rungs) >= self._count:
            self.to_beat = rungs[self._count - 1].energy
            self.ceiling = self.to_beat + rungs[0].scale


def rival_ladders(
    problems: Problems, hint: Sequence[Polynomial] | None, count: int, only_lowest: bool
) -> list[list[HartreeProduct]]:
    """Return the lowest products of each well that could hold one of the lowest `count` states.

    The densities of a `hint` are one more place to look. The lowest well comes first. With
    `only_lowest`, a well counts only if its bottom lies below the lowest product.
    """
    search, first = _Search(problems, count, only_lowest), problems.first
    if hint:
        level = [_largest_level(hint[0], problems.potential.levels)] if first else []
        means = problems.means([*level, *hint[first:]])
        search.add(_relaxed(problems, _Well(-math.inf, level, [], means), []))
    deep = itertools.takewhile(lambda w: w.depth <= search.ceiling, _wells(problems, count > 1))
    wells = filter(search.is_new, deep)
    for well in itertools.islice(wells, _MOST_WELLS + count - 1):
        search.add(search.solved(well))
    # Narrow pockets may be far deeper than the wide well that holds the lowest state.
    for well in wells:
        if well.depth > search.to_beat or search.tries * len(well.points) > _MOST_AXES:
            break
        if (product := search.solved(well)).energy <= search.to_beat:
            search.add(product)
    rivals = [ladder for ladder in search.ladders if ladder[0].depth <= search.ceiling]
    return sorted(rivals, key=lambda ladder: ladder[0].energy)


def _largest_level(profile: Polynomial, levels: int) -> Polynomial:
    return pixels(svd(cell_values(profile, levels, levels))[0][:, :1], levels)


def _wells(problems: Problems, excited: bool) -> list[_Well]:
    """The minima, lowest first. One on an open face is where a fitted potential falls away, and
    counts only if there is no other. With levels they are those of the lowest adiabatic surface,
    and for `excited` states those of each level too."""
    potential, first, landscape = problems.potential, problems.first, problems.potential.landscape
    lasts = np.array([len(table.x) - 1 for table in landscape.tables])
    momenta = potential.momenta if potential.has_momenta else None
    inner: list[_Well] = []
    outer: list[_Well] = []
    for vector, local in itertools.product(landscape.mixtures(), (False, True)):
        places, numbers, values = landscape.climbed(
            lambda V: -V.real, potential.mean_weights, vector, local, momenta
        )
        for k in np.unique(places, axis=0, return_index=True)[1]:
            rows = list(enumerate(zip(landscape.tables, places[k], strict=True)))[first:]
            points = [x[i] for _, ((x, _), i) in rows]
            means = [landscape.at_wave_numbers(j, t[i], numbers[k, j]) for j, ((_, t), i) in rows]
            on_a_face = (((places[k] == 0) | (places[k] == lasts)) & problems.is_open).any()
            floors: list[tuple[float, Array | None]] = [(float(values[k].real), vector)]
            if vector is not None:
                energy, turned = landscape.lowest_mixture(potential.mean_weights, means)
                lowest = energy + numbers[k] ** 2 @ potential.stiffnesses, turned
                floors = [lowest, *floors] if excited and vector.max() == 1 else [lowest]
            for depth, mixture in floors:
                well = _Well(depth, [], points, means)
                if mixture is not None:
                    level = pixels(
                        from_numpy(mixture[:, None] + 0j, potential.device), len(mixture)
                    )
                    well = _Well(depth, [level], points, [landscape.means_in(mixture), *means])
                (outer if on_a_face else inner).append(well)
    return sorted(inner or outer, key=lambda well: well.depth)


def _relaxed(problems: Problems, well: _Well, known: Sequence[HartreeProduct]) -> HartreeProduct:
    """Put each axis into the mean field of the others, until that settles or is one of `known`.

    The first fields are cuts through the well. Another well may be deeper along a cut and yet too
    narrow across it, so the first factors are the lowest modes that lie in this one.
    """
    potential, (depth, level, points, means) = problems.potential, well
    means = list(means)
    solved: dict[int, tuple[Polynomial, Boosted]] = {}
    for turn in range(_ROUNDS):
        (fields, groups), kinetic, scale = problems.groups(means, [None] * potential.ndim), 0.0, 0.0
        before = list(means)
        for group in groups[len(level) :]:
            j = group[0]
            axis = boosted(problems.problem(j, fields[j]), fields[j])
            modes = lowest_modes(axis.problem, START_LEVEL)
            factor = axis.mode(modes, 0)
            if points and not turn and not _is_large(factor, x := points[j - len(level)]):
                factor = next((mode for mode in _higher(axis) if _is_large(mode, x)), factor)
            mean = problems.mean_values(factor, potential.functions[j])
            kinetic += (
                len(group)
                * axis.problem.nominal
                * float(norm(factor.derivative().coordinates())) ** 2
            )
            scale += len(group) * max(float(modes.kinetic[0]), modes.scale)
            for j in group:
                solved[j], means[j] = (factor, axis), mean
        energy = kinetic + float((potential.mean_fields(means)[-1] @ means[-1]).real)
        factors, axes = zip(*(solved[j] for j in sorted(solved)), strict=True)
        product = HartreeProduct([*level, *factors], energy, scale, min(depth, energy), list(axes))
        pairs = zip(before, means, strict=True)
        settled = all(np.allclose(a, b, START_LEVEL, START_LEVEL**2) for a, b in pairs)
        if settled or _is_among(product, known):
            break
    return product


def _higher(axis: Boosted) -> Iterator[Polynomial]:
    """Yield some of its excited modes, lowest first."""
    for start, stop in itertools.pairwise(_ALONG_A_CUT):
        modes = lowest_modes(axis.problem, _ROUGHLY, stop)
        yield from (axis.mode(modes, k) for k in range(start, stop))


def _excited(product: HartreeProduct, count: int) -> list[HartreeProduct]:
    """It, and the lowest products of the excited states of its mean fields."""
    if count == 1:
        return [product]
    wanted, most = _FOR_EACH_STATE * count, most_modes(len(product.problems))
    depths = dict.fromkeys(product.problems, min(_FIRST_RUNGS, wanted))
    while True:
        modes = {
            axis: lowest_modes(axis.problem, START_LEVEL, depth) for axis, depth in depths.items()
        }
        steps = [modes[p].energies[: depths[p]] - modes[p].energies[0] for p in product.problems]
        found = _lowest_sums(steps, wanted)
        tops = np.max([indices for _, indices in found], 0)
        rows = zip(product.problems, tops, strict=True)
        if not (full := {p for p, top in rows if top + 1 == depths[p] < min(wanted, most)}):
            break
        depths.update({p: min(2 * depths[p], wanted, most) for p in full})
    factor, level = cache(Boosted.mode), product.factors[: -len(product.problems)]
    return [
        product._replace(
            factors=[
                *level,
                *(factor(p, modes[p], k) for p, k in zip(product.problems, indices, strict=True)),
            ],
            energy=product.energy + step,
        )
        for step, indices in found
    ]


def _lowest_sums(steps: Sequence[Array], count: int) -> list[tuple[float, tuple[int, ...]]]:
    """The least sums of one of the ascending `steps` of each axis, with their indices."""
    found: list[tuple[float, tuple[int, ...]]] = []
    waiting = [(0.0, (0,) * len(steps), 0)]
    while waiting and len(found) < count:
        total, indices, last = heapq.heappop(waiting)
        found.append((total, indices))
        # Only axes from the last one raised on, so that each choice is reached once.
        for j in range(last, len(steps)):
            if (k := indices[j] + 1) < len(steps[j]):
                higher = total + float(steps[j][k] - steps[j][k - 1])
                heapq.heappush(waiting, (higher, (*indices[:j], k, *indices[j + 1 :]), j))
    return found


def _same_level(first: Sequence[Polynomial], second: Sequence[Polynomial]) -> bool:
    """Each holds a mixture of levels, or nothing if there are no levels."""
    pairs = zip(first, second, strict=True)
    return all(gram(a, b, LINE).value().abs() > SAME_STATE for a, b in pairs)


def _is_large(factor: Polynomial, x: float) -> bool:
    peak = magnitude(factor.coefficients).square().sum(1).max()
    return bool(factor(from_numpy([x], factor.device)).abs() ** 2 > _SAME_WELL * peak)


def _holds(product: HartreeProduct, well: _Well) -> bool:
    first = len(well.level)
    # Wells share most of their coordinates.
    pairs = zip(product.factors[first:], well.points, strict=True)
    return _same_level(product.factors[:first], well.level) and all(
        remember(factor, ("is large at", x), partial(_is_large, factor, x)) for factor, x in pairs
    )


def _is_among(product: HartreeProduct, known: Sequence[HartreeProduct]) -> bool:
    return any(_overlap(product, other) > SAME_STATE for other in known)


def _overlap(first: HartreeProduct, second: HartreeProduct) -> float:
    sizes = once_each(
        lambda a, b: float(gram(a, b, LINE).value().abs()), first.factors, second.factors
    )
    return math.prod(sizes)
