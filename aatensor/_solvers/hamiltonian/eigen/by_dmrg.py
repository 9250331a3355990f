"""The lowest states of several axes by DMRG, from starts in every well that could hold one.

A product of one-axis states can lie far above the lowest state of its well, so products cannot rank
the wells. The lowest state of each rival well is therefore first relaxed roughly by itself. Those
that come out lowest are then solved together, with the excitations of their products.
"""

from collections.abc import Sequence
from dataclasses import replace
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
from ..mean_field import Problems
from ..settings import Settings
from .hartree import SAME_STATE, Rung
from .penalty import Penalty
from .relaxation import Counts, Measured, Relaxation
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


def _distinct(
    starts: Sequence[_Start], kept: int, margin: float, box: Sequence[Interval]
) -> list[_Start]:
    """Return the lowest `kept` of the `starts` that differ, and any within a `margin` of those."""
    found: list[_Start] = []
    for start in sorted(starts, key=lambda start: start.energy):
        if len(found) >= kept and start.energy > found[kept - 1].energy + margin:
            break
        close = (other for other in found if start.energy - other.energy < margin)
        overlaps = (abs(inner([other.term], [start.term], box).value()) for other in close)
        if sum(float(overlap) ** 2 for overlap in overlaps) < SAME_STATE:
            found.append(start)
    return found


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
    rough = replace(settings, caution=max(_ROUGH / settings.tol, 1.0))
    bottoms: list[_Start] = []
    rungs = [] if rivals[1:] else list(rivals[0].ladder)
    for product, ladder in rivals if rivals[1:] else ():
        if (
            sum(bottom.energy < product.floor for bottom in _distinct(bottoms, kept, margin, box))
            >= kept
        ):
            continue
        # A product may have no part at all that is symmetric under exchange, and a single state
        # that stays near it would lead nowhere.
        counts = Counts(1, 1, kept + 1 if isinstance(sector, Exchange) else 1)
        starts = _starts(ladder, 1, sector, box)
        alone = Relaxation(potential, rough, starts, counts, kinetic, penalty, one_well=True)
        bottoms.append(_start(alone.solved(rough.tol, watch)[0]))
        gain = min(bottoms[-1].energy - product.energy, 0.0)
        rungs += [rung._replace(energy=rung.energy + gain) for rung in ladder[1:]]
    rungs = sorted(rungs, key=lambda rung: rung.energy)[: len(rivals[0].ladder)]
    starts = [bottom.term for bottom in _distinct(bottoms, kept, margin, box)]
    counts = Counts(count, count, max(kept, len(starts)) if count == 1 else kept)
    starts += _starts(rungs, 2 * kept, sector, box)
    relaxation = Relaxation(potential, settings, starts, counts, kinetic, penalty, given.earlier)
    return relaxation.solved(settings.tol, watch)
