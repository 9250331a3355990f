"""The lowest states by DMRG, from starts in every well of the potential that could hold one.

`lowest.py` calls `by_dmrg` for what neither Fourier grids nor the diagonalisation of one axis can
do. `wells.py` supplies the *rivals*: the well of the user's hint, and every well whose Hartree
product is within reach of the lowest, given what correlation could gain. Each comes with a *ladder*
of excited products, whose members are its *rungs*.

A Hartree product can lie far above the lowest state of its well, so products cannot rank the wells.
If there are several rivals, the lowest state of each is therefore first found roughly by itself.
Those that come out lowest are then solved together with the lowest rungs, by block DMRG
(`relaxation.py`). The block holds a few *guards*: states beyond the wanted ones, which are followed
in case one of them falls below a wanted state.

The lowest state of several discrete axes, or *sites*, may be far from every product. So there a
random entangled state is one more rival.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ...._axes.levels import PlainLevels
from ...._domains.box import domain_of, sides
from ...._domains.intervals import Interval
from ...._functions.expansion import Expansion
from ...._functions.integrals import inner
from ...._functions.profiles import as_train, profiles
from ...._functions.term import Term
from ...._inputs.arrays import from_numpy
from ...._linalg.scaled import Scaled
from ...._linalg.train import LOSSLESS
from ..model.problem import Problem
from ..model.settings import Settings
from ..spaces.mean_field import AxisProblems
from .hartree import SAME_STATE, HartreeProduct, Rung
from .penalty import Penalty
from .relaxation import Counts, Relaxation, Scales
from .results import Measured
from .symmetry import Exchange, Parity, Sector
from .watch import Starts, Watch
from .wells import Rival, rival_wells

_ROUGH = 3e-2
"""The tolerance to which a well is solved by itself. The error of the energy is its square: a
thousandth of a vibrational quantum."""

_GUARDS = 2
"""The least number of guards, if more than one state is wanted."""

_GUARD_SHARE = 1 / 5
"""This share of the number of wanted states is added to the number of guards."""

_RANDOM_RANK = 4
"""The rank of the random start on sites."""

_PENALTY_FACTOR = 2
"""The penalty for a wrong symmetry starts at this multiple of the range of energies that the
Hartree products predict."""


class _Start(NamedTuple):
    """A normalised state from which DMRG can start, with its energy."""

    energy: float
    term: Term


def with_guards(count: int) -> int:
    """Return the number of states to follow if `count` are wanted. One state gets no guards."""
    return count + _GUARDS + int(_GUARD_SHARE * count) if count > 1 else 1


def _term(rung: Rung) -> Term:
    factors = rung.factors()
    return Term.of([from_numpy([[[1 + 0j]]], factors[0].device)] * len(factors), factors)


def _entangled(product: HartreeProduct) -> Term:
    """Return a `product` whose sites have been put into a random entangled state."""
    potential, rng, cores = product.potential, np.random.default_rng(0), []
    for count in potential.counts:
        shape = _RANDOM_RANK, count, _RANDOM_RANK
        core = (
            rng.standard_normal(shape) / (_RANDOM_RANK * count) ** 0.5
            if count
            else np.eye(_RANDOM_RANK)[:, None]
        )
        cores.append(from_numpy(core + 0j, potential.device))
    cores[0] = cores[0][:1]
    cores[-1] = cores[-1].sum(2, keepdim=True)
    every = [PlainLevels(count, potential.device).members() for count in potential.counts if count]
    return Term.of(cores, potential.in_order((state.factor for state in product.states), every))


def _start(state: Measured) -> _Start:
    train = state.train.round(LOSSLESS)[0]
    size, exponent = train.norm()
    return _Start(state.energy, state.wave.space.term(train).times(Scaled(1 / size, -exponent)))


def _starts(
    rungs: Sequence[Rung], count: int, sector: Sector | None, box: Sequence[Interval]
) -> list[Term]:
    """Return the first `count` of the `rungs` as tensor trains, or all of them for an exchange
    symmetry.

    For a parity, each rung is projected on that parity, and is passed over if little of it is left.
    """
    if not isinstance(sector, Parity):
        return list(map(_term, rungs if sector else rungs[:count]))
    found: list[Term] = []
    for term in map(_term, rungs):
        sign = Scaled(*from_numpy([float(sector.sign), 0.0], term.weights.device))
        image = sector.mirror(term, box).times(sign)
        if float(inner([term], [image], box).value().real) > -SAME_STATE:
            found.append(as_train(Expansion((term, image), domain_of(box)), domain_of(box)))
        if len(found) == count:
            break
    return found


def _penalty(sector: Sector, lowest: Rival, kept: int) -> Penalty:
    """Return the penalty that keeps `kept` states in the symmetry `sector`.

    Its height is a first guess at the range of their energies, from the ladder of the `lowest`
    well.
    """
    height = lowest.ladder[-1].energy - lowest.product.energy + lowest.product.scale
    if isinstance(sector, Parity):
        return Penalty(sector, _PENALTY_FACTOR * height)
    # Fermions fill as many modes as there are of them.
    count, axis = len(lowest.product.states), lowest.product.states[0].axis
    filled = count if sector.sign < 0 else 1
    energies = axis.modes(filled + kept).energies
    height += float((energies[:filled] - energies[0]).sum())
    return Penalty(
        sector, _PENALTY_FACTOR * height, [axis.state(k).factor for k in range(filled + kept)]
    )


class _Bottoms:
    """The rough lowest state of each well that has been solved by itself."""

    def __init__(self, kept: int, margin: float, box: Sequence[Interval]) -> None:
        """The eigensolver follows `kept` states. Energies within the `margin` are too close to
        rank."""
        self.all, self._kept, self._margin = list[_Start](), kept, margin
        self._overlap = cache(lambda a, b: float(inner([a], [b], box).value().abs()))

    def distinct(self) -> list[_Start]:
        """Return the lowest states, without repeats: as many as the eigensolver follows, and any
        more that lie within the margin of the last."""
        found: list[_Start] = []
        for start in sorted(self.all, key=lambda start: start.energy):
            if (
                found[self._kept - 1 :]
                and start.energy > found[self._kept - 1].energy + self._margin
            ):
                break
            close = (other for other in found if start.energy - other.energy < self._margin)
            if sum(self._overlap(other.term, start.term) ** 2 for other in close) < SAME_STATE:
                found.append(start)
        return found

    def rule_out(self, energy: float) -> bool:
        """Whether enough distinct states lie below `energy` that a well above it is of no use."""
        enough = sum(start.energy < energy for start in self.all) >= self._kept
        return enough and sum(start.energy < energy for start in self.distinct()) >= self._kept


def by_dmrg(
    problem: Problem,
    settings: Settings,
    count: int,
    given: Starts,
    watch: Watch,
    sector: Sector | None,
) -> list[Measured]:
    """Return the lowest `count` states, within the symmetry `sector` if there is one.

    `given` has the user's hint, and the states of an earlier search.
    """
    potential, kept, box = problem.potential, with_guards(count), sides(problem.box)
    magnetic = potential.has_momenta and any(core.imag.any() for core in potential.cores)
    if count == 1 and (magnetic or (sector is not None and sector.sign < 0)):
        # A lowest state in a magnetic field, or of odd symmetry, has nodes. It may then have any
        # further symmetry, which the start could lack. So the next states are followed too.
        kept = with_guards(2)
    # In a magnetic field the far tail of a nucleus is so flat that a descent stops anywhere on it.
    # Such places must not count as wells.
    only_lowest = count == 1 and sector is None and magnetic and bool(potential.nuclei.centres)
    hint = profiles([given.hint]) if given.hint else None
    rivals = rival_wells(
        AxisProblems(problem), hint, kept if sector is None else 2 * kept + 2, only_lowest
    )
    lowest = rivals[0].product
    kinetic = float(np.mean(lowest.scales[: len(lowest.states)] or lowest.scales))
    scales = Scales(kinetic, lowest.site_spacing)
    # Wells that come within the softest kinetic energy of the lowest may share its state.
    margin = max(min(lowest.scales), _ROUGH * kinetic)
    penalty = None if sector is None else _penalty(sector, rivals[0], kept)
    rough = replace(settings, tol_share=max(_ROUGH / settings.tol, 1.0))

    def relaxed(starts: Sequence[Term]) -> _Start:
        # A product may have no part at all that is symmetric under exchange, and a single state
        # that stays near it would lead nowhere.
        counts = Counts(1, 1, kept + 1 if isinstance(sector, Exchange) else 1)
        alone = Relaxation(problem, rough, starts, counts, scales, penalty, one_well=True)
        return _start(alone.solved(watch)[0])

    def relaxed_alone(product: HartreeProduct, ladder: Sequence[Rung]) -> _Start:
        starts = _starts(ladder, 1, sector, box)
        # Correlation may be able to gain no more than the error of a rough relaxation.
        is_done = sector is None and product.energy - product.floor <= _ROUGH**2 * kinetic
        return _Start(product.energy, starts[0]) if is_done else relaxed(starts)

    several = bool(rivals[1:] or lowest.sites)
    bottoms, rungs = _Bottoms(kept, margin, box), [] if several else list(rivals[0].ladder)
    for product, ladder in rivals if several else ():
        if not bottoms.rule_out(product.floor):
            bottoms.all.append(bottom := relaxed_alone(product, ladder))
            gain = min(bottom.energy - product.energy, 0.0)
            rungs += [rung._replace(energy=rung.energy + gain) for rung in ladder[1:]]
    if lowest.sites:
        bottoms.all.append(relaxed([_entangled(lowest)]))
    rungs = sorted(rungs, key=lambda rung: rung.energy)[: len(rivals[0].ladder)]
    starts = [bottom.term for bottom in bottoms.distinct()]
    counts = Counts(count, count, max(kept, len(starts)) if count == 1 else kept)
    starts += _starts(rungs, 2 * kept, sector, box)
    relaxation = Relaxation(problem, settings, starts, counts, scales, penalty, given.earlier)
    return relaxation.solved(watch)
