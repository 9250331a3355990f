"""The lowest states of several axes by DMRG, from starts in every well that could hold one.

A product of one-axis states can lie far above the lowest state of its well, so products cannot rank
the wells. The lowest state of each rival well is therefore first relaxed roughly by itself. Those
that come out lowest are then solved together, with the excitations of their products.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from ...._domains.box import domain_of, sides
from ...._domains.intervals import Interval
from ...._functions.expansion import Expansion
from ...._functions.integrals import inner
from ...._functions.profiles import as_train, profiles
from ...._functions.term import Term
from ...._inputs.arrays import from_numpy
from ...._linalg.scaled import Scaled
from ...._linalg.train import LOSSLESS
from ...._operators.potential import Potential
from ..model.settings import Settings
from ..spaces.mean_field import Problems
from .hartree import SAME_STATE, HartreeProduct, Rung
from .penalty import Penalty
from .relaxation import Counts, Relaxation
from .results import Measured
from .symmetry import Exchange, Parity, Sector
from .watch import Starts, Watch
from .wells import Rival, rival_wells

_ROUGH = 3e-2
"""A well by itself is solved to this, which gives its energies to a thousandth of a quantum."""

_GUARDS = 2
"""So many states are followed beyond several that are wanted."""

_GUARD_SHARE = 1 / 5
"""With many states, this share of their number is added to the guards."""

_HIGHER = 2
"""A penalty starts at so many times the range of energies that the products foretell."""


class _Start(NamedTuple):
    energy: float
    term: Term


def with_guards(count: int) -> int:
    return count + _GUARDS + int(_GUARD_SHARE * count) if count > 1 else 1


def _term(rung: Rung) -> Term:
    factors = rung.factors()
    return Term.of([from_numpy([[[1 + 0j]]], factors[0].device)] * len(factors), factors)


def _start(state: Measured) -> _Start:
    train = state.train.round(LOSSLESS)[0]
    size, exponent = train.norm()
    return _Start(state.energy, state.wave.space.term(train).times(Scaled(1 / size, -exponent)))


def _starts(
    rungs: Sequence[Rung], count: int, sector: Sector | None, box: Sequence[Interval]
) -> list[Term]:
    """Return the first `count` of the `rungs` as trains. With a parity, return the parts that have
    it, of the first `count` in which that part is not small."""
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
    """Its height is a first guess at the range of energies, from the `lowest` well's ladder."""
    height = lowest.ladder[-1].energy - lowest.product.energy + lowest.product.scale
    if isinstance(sector, Parity):
        return Penalty(sector, _HIGHER * height)
    # Fermions fill as many modes as there are of them.
    count, axis = len(lowest.product.states), lowest.product.states[0].axis
    filled = count if sector.sign < 0 else 1
    energies = axis.modes(filled + kept).energies
    height += float((energies[:filled] - energies[0]).sum())
    return Penalty(sector, _HIGHER * height, [axis.state(k).factor for k in range(filled + kept)])


class _Bottoms:
    """The lowest state of each well that has been looked at."""

    def __init__(self, kept: int, margin: float, box: Sequence[Interval]) -> None:
        """The eigensolver follows `kept` states. Energies within the `margin` are too close to
        rank."""
        self.all, self._kept, self._margin = list[_Start](), kept, margin
        self._overlap = cache(lambda a, b: float(inner([a], [b], box).value().abs()))

    def distinct(self) -> list[_Start]:
        """Return the lowest states that differ: those to be followed, and any close to them."""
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
        """Whether all the states that are to be followed lie below this `energy` already."""
        enough = sum(start.energy < energy for start in self.all) >= self._kept
        return enough and sum(start.energy < energy for start in self.distinct()) >= self._kept


def by_dmrg(
    potential: Potential,
    settings: Settings,
    count: int,
    given: Starts,
    watch: Watch,
    sector: Sector | None,
) -> list[Measured]:
    kept, box = with_guards(count), sides(potential.box)
    magnetic = potential.has_momenta and any(core.imag.any() for core in potential.cores)
    if count == 1 and (magnetic or (sector is not None and sector.sign < 0)):
        # Such a state has nodes, and so may have any further symmetry. The next ones are followed
        # too.
        kept = with_guards(2)
    # In a magnetic field the far tail of a nucleus is so flat that a search stops anywhere on it.
    only_lowest = count == 1 and sector is None and magnetic and bool(potential.nuclei.centres)
    hint = profiles([given.hint]) if given.hint else None
    rivals = rival_wells(
        Problems(potential, settings), hint, kept if sector is None else 2 * kept + 2, only_lowest
    )
    kinetic = rivals[0].product.scale / (potential.ndim - settings.first)
    # Wells that come within the softest kinetic energy of the lowest may share its state.
    margin = max(min(state.axis.scale for state in rivals[0].product.states), _ROUGH * kinetic)
    penalty = None if sector is None else _penalty(sector, rivals[0], kept)
    rough = replace(settings, tol_share=max(_ROUGH / settings.tol, 1.0))

    def relaxed_alone(product: HartreeProduct, ladder: Sequence[Rung]) -> _Start:
        starts = _starts(ladder, 1, sector, box)
        if sector is None and product.energy - product.floor <= _ROUGH**2 * kinetic:
            # Correlation could gain no more than the error of a rough relaxation.
            return _Start(product.energy, starts[0])
        # A product may have no part at all that is symmetric under exchange, and a single state
        # that stays near it would lead nowhere.
        counts = Counts(1, 1, kept + 1 if isinstance(sector, Exchange) else 1)
        alone = Relaxation(potential, rough, starts, counts, kinetic, penalty, one_well=True)
        return _start(alone.solved(watch)[0])

    bottoms, rungs = _Bottoms(kept, margin, box), [] if rivals[1:] else list(rivals[0].ladder)
    for product, ladder in rivals if rivals[1:] else ():
        if not bottoms.rule_out(product.floor):
            bottoms.all.append(bottom := relaxed_alone(product, ladder))
            gain = min(bottom.energy - product.energy, 0.0)
            rungs += [rung._replace(energy=rung.energy + gain) for rung in ladder[1:]]
    rungs = sorted(rungs, key=lambda rung: rung.energy)[: len(rivals[0].ladder)]
    starts = [bottom.term for bottom in bottoms.distinct()]
    counts = Counts(count, count, max(kept, len(starts)) if count == 1 else kept)
    starts += _starts(rungs, 2 * kept, sector, box)
    relaxation = Relaxation(potential, settings, starts, counts, kinetic, penalty, given.earlier)
    return relaxation.solved(watch)
