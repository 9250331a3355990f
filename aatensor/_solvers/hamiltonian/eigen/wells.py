"""The lowest states of several axes, sought in every well that could hold one.

No residual shows a well that the states do not reach. And a product of one-axis states can lie
far above the lowest state of its well, so products cannot rank the wells. Each is therefore solved
roughly by itself, and the states that come out lowest are then solved together.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ...._axes.modes import lowest_modes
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
from .hartree import SAME_STATE, START_LEVEL, HartreeProduct, rival_ladders
from .penalty import Penalty
from .relaxation import Counts, Measured, Relaxation
from .symmetry import Parity, Sector
from .watch import Starts, Watch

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


def _terms(products: Sequence[HartreeProduct]) -> list[Term]:
    one = from_numpy([[[1 + 0j]]], products[0].factors[0].device)
    return [Term.of([one] * len(product.factors), product.factors) for product in products]


def _start(state: Measured) -> _Start:
    train = state.train.round(LOSSLESS)[0]
    size, exponent = train.norm()
    return _Start(state.energy, state.wave.space.term(train).times(Scaled(1 / size, -exponent)))


def _with_parity(products: Sequence[Term], sector: Parity, box: Sequence[Interval]) -> list[Term]:
    """Return the parts of `products` that have the parity, if those are not small."""
    found, sign = [], Scaled(*from_numpy([float(sector.sign), 0.0], products[0].weights.device))
    for term in products:
        image = sector.mirror(term, box).times(sign)
        if float(inner([term], [image], box).value().real) > -SAME_STATE:
            found.append(as_train(Expansion((term, image), domain_of(box)), domain_of(box)))
    return found


def _penalty(sector: Sector, ladders: Sequence[Sequence[HartreeProduct]], kept: int) -> Penalty:
    """Its height is a first guess at the range of energies, from the lowest of any symmetry."""
    lowest = ladders[0][0]
    height = ladders[0][-1].energy - lowest.energy + lowest.scale
    if isinstance(sector, Parity):
        return Penalty(sector, _HIGHER * height)
    # Fermions fill as many modes as there are of them.
    count, axis = len(lowest.problems), lowest.problems[0]
    filled = count if sector.sign < 0 else 1
    modes = lowest_modes(axis.problem, START_LEVEL, filled + kept)
    height += float((modes.energies[:filled] - modes.energies[0]).sum())
    return Penalty(sector, _HIGHER * height, [axis.mode(modes, k) for k in range(filled + kept)])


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
    rungs = kept if sector is None else 2 * kept + 2
    # In a magnetic field the far tail of a nucleus is so flat that a search stops anywhere on it.
    only_lowest = count == 1 and sector is None and magnetic and bool(potential.nuclei.centres)
    hint = profiles([given.hint]) if given.hint else None
    ladders = rival_ladders(Problems(potential, settings), hint, rungs, only_lowest)
    kinetic = ladders[0][0].scale / (potential.ndim - settings.first)
    penalty = None if sector is None else _penalty(sector, ladders, kept)

    def starts_in(ladder: Sequence[HartreeProduct]) -> list[Term]:
        terms = _terms(ladder)
        return _with_parity(terms, sector, box)[: 2 * kept] if isinstance(sector, Parity) else terms

    starts, counts = starts_in(ladders[0]), Counts(count, count, kept)
    if ladders[1:]:
        rough = replace(settings, caution=max(_ROUGH / settings.tol, 1.0))
        found: list[_Start] = []
        for ladder in ladders:
            alone = Relaxation(
                potential, rough, starts_in(ladder), Counts(kept, count, kept), kinetic, penalty
            )
            found += map(_start, alone.solved(rough.tol, watch, whole=False))
        distinct: list[_Start] = []
        for start in sorted(found, key=lambda start: start.energy):
            if len(distinct) >= kept and start.energy > distinct[kept - 1].energy + kinetic:
                break
            close = (other for other in distinct if start.energy - other.energy < kinetic)
            overlaps = (abs(inner([other.term], [start.term], box).value()) for other in close)
            if sum(float(overlap) ** 2 for overlap in overlaps) < SAME_STATE:
                distinct.append(start)
        starts = [start.term for start in distinct]
        counts = Counts(count, count, max(kept, len(starts)) if count == 1 else kept)
    relaxation = Relaxation(potential, settings, starts, counts, kinetic, penalty, given.earlier)
    return relaxation.solved(settings.tol, watch)
