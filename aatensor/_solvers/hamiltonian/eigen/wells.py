"""The lowest states of several axes, sought in every well that could hold one.

No residual shows a well that the states do not reach. And a product of one-axis states can lie
far above the lowest state of its well, so products cannot rank the wells. Each is therefore solved
roughly by itself, and the states that come out lowest are then solved together.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from ...._domains.box import sides
from ...._functions.integrals import inner
from ...._functions.profiles import profiles
from ...._functions.term import Term
from ...._inputs.arrays import from_numpy
from ...._linalg.scaled import Scaled
from ...._linalg.train import LOSSLESS
from ...._operators.potential import Potential
from ..mean_field import Problems
from ..settings import Settings
from .hartree import SAME_STATE, HartreeProduct, rival_ladders
from .relaxation import Counts, Measured, Relaxation

_ROUGH = 3e-2
"""A well by itself is solved to this, which gives its energies to a thousandth of a quantum."""

_GUARDS = 2
"""So many states are followed beyond several that are wanted."""

_GUARD_SHARE = 1 / 5
"""With many states, this share of their number is added to the guards."""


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


def by_dmrg(
    potential: Potential,
    settings: Settings,
    count: int,
    hint: Term | None,
    tick: Callable[[], object],
) -> list[Measured]:
    kept, box = with_guards(count), sides(potential.box)
    if count == 1 and potential.has_momenta and any(core.imag.any() for core in potential.cores):
        # A magnetic field can give the ground state any symmetry, so the next ones are followed
        # too.
        kept = with_guards(2)
    ladders = rival_ladders(Problems(potential, settings), profiles([hint]) if hint else None, kept)
    kinetic = ladders[0][0].scale / (potential.ndim - settings.first)
    starts, counts = _terms(ladders[0]), Counts(count, count, kept)
    if ladders[1:]:
        rough = replace(settings, caution=max(_ROUGH / settings.tol, 1.0))
        found: list[_Start] = []
        for ladder in ladders:
            alone = Relaxation(potential, rough, _terms(ladder), Counts(kept, count, kept), kinetic)
            found += map(_start, alone.solved(rough.tol, tick))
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
    return Relaxation(potential, settings, starts, counts, kinetic).solved(settings.tol, tick)
