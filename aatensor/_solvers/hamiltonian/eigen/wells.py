"""The search for every well of the potential that could hold one of the lowest states.

No residual shows a well that the states do not reach, so the wells have to be looked for. They come
from descents of the potential that start at random points, from the other minima of the mean fields
in each good well, and from the user's hint. A well is a *rival* unless its Hartree product
(`hartree.py`) lies so high that no correlation could bring it among the lowest states. The well of
the hint is always a rival. `by_dmrg.py` starts DMRG in the rivals.

A *place* is a point of the table in which the potential is searched (``potential.landscape``),
given by an index on each axis. A *mixture* is a unit vector of the levels of a discrete axis.
Several discrete axes are *sites*, as spins are.
"""

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...._accuracy import warn
from ...._bases.polynomial import Polynomial
from ...._functions.levels import cell_values, pixels
from ...._inputs.arrays import Array, from_numpy, to_numpy
from ...._linalg.svd import svd
from ...._operators.potential import Potential
from ..model.costs import costs
from ..spaces.mean_field import AxisProblems
from .hartree import Hartree, HartreeProduct, Rung, Well, as_mixture, ladder

_MOST_PROBLEMS, _PROBLEMS_FOR_AN_AXIS = 1500, 24
"""The search gives up once it has solved `_MOST_PROBLEMS` one-axis problems, plus
`_PROBLEMS_FOR_AN_AXIS` for each axis. That takes some ten seconds."""

_HIGH_WELLS = 8
"""A descent may stop short of the bottom of its well. So until this number of wells has been tried,
a well is tried even if it seems to lie a little too high to hold a state."""

_MIXTURES_AT_A_PLACE = 3
"""Sites have far too many mixtures to try, and often a continuum of equal ones, as a magnet has. So
only this number of the lowest are tried at each place."""


class Rival(NamedTuple):
    """A well that could hold a wanted state: its Hartree product, and that product's
    excitations."""

    product: HartreeProduct
    ladder: list[Rung]


class _GaveUp(Exception):
    """The search has spent its work, and wells are left that could hold a state."""


class _Search:
    """The rivals that have been found so far, and the energies that a further well must beat."""

    def __init__(self, problems: AxisProblems, count: int, only_lowest: bool) -> None:
        self._problems, self._hartree = problems, Hartree(problems)
        self._count, self._only_lowest = count, only_lowest
        self._tried: dict[tuple[int, ...], list[list[Polynomial]]] = {}
        """The mixtures of levels that have been tried at each place."""
        self.tries, self.rivals = 0, list[Rival]()
        self.to_beat = math.inf
        """The energy of the highest product that is still among the lowest `count`."""
        self.ceiling = math.inf
        """A well whose descent has ended above this energy is not looked at."""

    def _is_there(self, rival: Rival, well: Well) -> bool:
        pairs = zip(rival.product.states, well.places, strict=True)
        return all(state.is_large[place] for state, place in pairs)

    def holder(self, well: Well) -> Rival | None:
        """Return the rival whose product is large in the `well`, if there is one. On sites, its
        mixtures may be any."""
        for rival in self.rivals:
            if self._is_there(rival, well) and (
                rival.product.sites or self._hartree.same_mixture(rival.product.level, well.level)
            ):
                return rival
        return None

    def explore(self, start: Well, always: bool = False) -> None:
        """Try the well `start`, and the neighbours of each rival that this leads to. With `always`,
        `start` is a rival however high it lies."""
        waiting = [start]
        while waiting:
            well = waiting.pop()
            if self._is_new(well) and (product := self._product(well, always)) is not None:
                self._add(product)
                waiting += self._neighbours(product, well)
            always = False

    def _is_new(self, well: Well) -> bool:
        levels = self._tried.get(tuple(well.places), [])
        tried = any(self._hartree.same_mixture(level, well.level) for level in levels)
        if self._problems.potential.has_sites:
            held = sum(self._is_there(rival, well) for rival in self.rivals)
            return not tried and max(len(levels), held) < _MIXTURES_AT_A_PLACE
        return not tried and self.holder(well) is None

    def _product(self, well: Well, always: bool) -> HartreeProduct | None:
        """Return the Hartree product of a `well`, or None as soon as it is seen to be a known
        rival, or too high to be one."""
        stays = well.depth < self.to_beat
        most = _MOST_PROBLEMS + _PROBLEMS_FOR_AN_AXIS * len(well.places)
        if self.tries >= costs().most_wells or self._hartree.solved > most:
            raise _GaveUp
        self._tried.setdefault(tuple(well.places), []).append(well.level)
        self.tries += 1
        # A place that is too high to hold a state by itself may still lead to one that does.
        for product in self._hartree.rounds(
            well if stays else well._replace(depth=-math.inf), stays
        ):
            others = (rival.product.factors for rival in self.rivals)
            known = any(self._hartree.are_alike(product.factors, other) for other in others)
            if known or (product.floor > self.to_beat and not always):
                return None
        return product._replace(floor=-math.inf) if always else product

    def _add(self, product: HartreeProduct) -> None:
        self.rivals.append(Rival(product, ladder(product, self._count)))
        energies = sorted(rung.energy for rival in self.rivals for rung in rival.ladder)
        if self._only_lowest:
            self.to_beat = self.ceiling = energies[0]
        elif len(energies) >= self._count:
            self.to_beat = energies[self._count - 1]
            self.ceiling = self.to_beat + product.scale

    def _neighbours(self, product: HartreeProduct, well: Well) -> Iterator[Well]:
        """Yield the places that differ from a `product` on one axis, where that axis's mean field
        has another minimum.

        The potential itself need have no minimum there: a valley that widens will do.
        """
        potential, landscape = self._problems.potential, self._problems.potential.landscape
        peaks = [int(state.density.argmax()) for state in product.states]
        for k, state in enumerate(product.states):
            axis, j = state.axis, potential.continuous[k]
            rest = product.energy - axis.modes(state.index + 1).energies[state.index]
            for basin in axis.basins:
                place = axis.bottom(basin)
                falls_away = place in np.array([0, len(axis.x) - 1])[self._problems.is_open[j]]
                too_high = rest + axis.values[place] > self.ceiling
                if not (falls_away or too_high or state.belongs_to(basin)):
                    means = list(product.means)
                    means[j] = landscape.at_wave_numbers(
                        j, landscape.tables[j].values[place], np.zeros(())
                    )
                    places = [*peaks[:k], place, *peaks[k + 1 :]]
                    yield Well(-math.inf, well.level, places, means)


def rival_wells(
    problems: AxisProblems, hint: Sequence[Polynomial] | None, count: int, only_lowest: bool
) -> list[Rival]:
    """Return each well that could hold one of the lowest `count` states, the lowest product first.

    The densities of a `hint` are one more place to look. With `only_lowest`, a well counts only if
    its bottom lies below the lowest product. A search that has to give up warns.
    """
    search = _Search(problems, count, only_lowest)
    try:
        if hint:
            search.explore(_hinted(problems, hint), always=True)
        for seed in itertools.count():
            known, wells = len(search.rivals), _descents(problems, seed)
            for well in wells:
                if well.depth > (search.ceiling if search.tries < _HIGH_WELLS else search.to_beat):
                    break
                search.explore(well)
            # A rival that just one descent has reached is a sign of others that none has.
            holders = [id(search.holder(well)) for well in wells]
            new = (
                rival for rival in search.rivals[known:] if rival.product.floor <= search.to_beat
            )
            if not any(holders.count(id(rival)) == 1 for rival in new):
                break
    except _GaveUp:
        warn(
            f"the potential has too many wells to try them all: the search gave up after "
            f"{search.tries}, so a lower state may lie in another. Shrink the box to the wells "
            "that are meant, or give ground_state a function that lies in the right one"
        )
    rivals = [rival for rival in search.rivals if rival.product.floor <= search.to_beat]
    return sorted(rivals, key=lambda rival: rival.product.energy)


def _hinted(problems: AxisProblems, hint: Sequence[Polynomial]) -> Well:
    """Return the place at which the densities of the user's `hint` are largest."""
    potential, tables = problems.potential, problems.potential.landscape.tables
    level = [
        pixels(svd(cell_values(hint[j], count, count))[0][:, :1], count)
        for j, count in enumerate(potential.counts)
        if count
    ]
    places = [
        int(np.linalg.norm(to_numpy(f(from_numpy(table.x, f.device))[:, 0]), axis=1).argmax())
        for f, table in potential.of_continuous(list(zip(hint, tables, strict=True)))
    ]
    factors = potential.in_order(potential.of_continuous(hint), level)
    return Well(-math.inf, level, places, problems.means(factors))


class _End(NamedTuple):
    """A place at which descents have ended."""

    numbers: Array
    """The wave numbers at which the first of them ended."""
    depths: list[float]
    """The energy at the end of each descent."""
    mixtures: dict[Hashable, tuple[float, list[Array]]]
    """The mixtures, one for each discrete axis, on which descents have led here, with their
    energies."""


def _descents(problems: AxisProblems, seed: int) -> list[Well]:
    """Return the places at which descents from random points have ended, lowest first.

    A place that several descents have reached is listed twice. A place on an open face of the box
    is where a fitted potential falls away, and counts only if there is no other. With one discrete
    axis, each place counts on each adiabatic surface, and on the level on which it was found.
    """
    potential, landscape = problems.potential, problems.potential.landscape
    axes, momenta = potential.continuous, potential.momenta if potential.has_momenta else None
    ends: dict[tuple[int, ...], _End] = {}
    for start, local in itertools.product(landscape.mixtures(seed), (False, True)):
        places, numbers, values, mixtures = landscape.climbed(
            lambda V: -V.real, potential.mean_weights, start, local, momenta, seed
        )
        for k, value in enumerate(values.real):
            end = ends.setdefault(tuple(places[k, axes].tolist()), _End(numbers[k], [], {}))
            end.depths.append(value)
            if potential.has_sites:
                end.mixtures[len(end.mixtures)] = value, [rows[k] for rows in mixtures.values()]
            elif (own := list(start.values())) and own[0].ndim == 1:
                end.mixtures[int(own[0].argmax())] = value, own
    inner, outer = list[Well](), list[Well]()
    for place, end in ends.items():
        faces = np.array([[0, len(landscape.tables[j].x) - 1] for j in axes]).reshape(-1, 2)
        on_a_face = (np.equal(np.array(place)[:, None], faces) & problems.is_open[axes]).any()
        (outer if on_a_face else inner).extend(
            _wells_at(potential, place, end) * min(len(end.depths), 2)
        )
    return sorted(inner or outer, key=lambda well: well.depth)


def _wells_at(potential: Potential, place: tuple[int, ...], end: _End) -> list[Well]:
    """Return a well for each mixture that counts at a `place`, where descents have reached an
    `end`."""
    landscape, floors = potential.landscape, list(end.mixtures.values())
    means = [
        landscape.at_wave_numbers(j, landscape.tables[j].values[index], end.numbers[j])
        for j, index in zip(potential.continuous, place, strict=True)
    ]
    if not potential.discrete:
        return [Well(end.depths[0], [], list(place), means)]
    if potential.has_sites:
        floors = sorted(floors, key=lambda floor: floor[0])[: 2 * _MIXTURES_AT_A_PLACE]
    else:
        (j,) = potential.discrete
        field = potential.mean_fields(potential.in_order(means, [potential.samples[j][0]]))[j]
        energies, vectors = landscape.eigenpairs(j, field)
        energies = energies + end.numbers**2 @ potential.stiffnesses
        floors = [*((E, [v]) for E, v in zip(energies, vectors.T, strict=True)), *floors]
    return [
        Well(
            depth,
            [as_mixture(vector, potential) for vector in vectors],
            list(place),
            potential.in_order(means, map(landscape.means_in, potential.discrete, vectors)),
        )
        for depth, vectors in floors
    ]
