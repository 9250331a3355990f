"""The lowest states, with bases that grow until they hold them."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import torch

from ...._accuracy import Account
from ...._axes.base import Demand
from ...._axes.contracted import ContractedBasis
from ...._axes.modes import lowest_modes, most_modes, resolvable
from ...._domains.box import sides
from ...._functions.algebra import constant
from ...._functions.expansion import Expansion
from ...._functions.term import Term
from ...._inputs.arrays import COMPLEX, EPSILON, TINY, from_numpy, to_numpy
from ...._linalg.products import triangular
from ...._linalg.scaled import Scaled, norm
from ...._linalg.train import LOSSLESS, Train, block_sum
from ...._networks.dmrg import Eigenstates, Ensemble, relaxed
from ...._networks.state import Rounding, State, Survey
from ...._networks.train import overlap_of
from ...._operators.potential import Potential
from ..data import as_train, profiles, weighted_train
from ..ledger import basis_account, edge_account, rank_account
from ..mean_field import Problems
from ..settings import BASIS, BASIS_AT_WORST, DATA, RANKS, RESULT, SplitSettings
from ..space import Inspection, Space, result_metadata, space_for
from .hartree import START_LEVEL, lowest_products

_MOST_GROWTHS = 40
"""Rounds of DMRG, with larger bases each."""

_WHILE_GROWING = 3e-2
"""Of the last round's error in the bases: the tolerance of the next. Rival starts are not
compared more roughly than they were made."""

_ONE_AXIS_LEVEL = 1e-5
"""One axis is solved at least this well, since that takes milliseconds."""

_MOST_GRID = {1: 2048}
_MOST_GRID_IN_MANY = 256
"""Points on an axis up to which a given grid is diagonalised. A finer one is as good as its limit,
which the elements give."""

_ENERGY_ULPS = 50
"""The rounding error of an eigenvalue."""

_TOO_CLOSE = "the two lowest levels are too close to tell apart"

_FALLS = (
    "the potential falls away at the edge of the box, as a fitted polynomial can, and a state sits "
    "there; shrink the box to the well that is meant"
)
_INWARD = 0.03
"""Of the side: where the potential is compared with its value at a face."""

_GUARDS, _GUARD_SHARE = 2, 1 / 5
"""States that are followed beyond several that are wanted: so many, and this share more."""

_SHARED_RANKS = 3
"""Several states together may have so many times `max_rank`, and in any case their number."""

_SAYS_THE_SIGN = 1e-3
"""A start with at least this overlap sets the phase of the result."""


class _Found(NamedTuple):
    """One state in the bases of a space."""

    train: Train
    energy: float
    gap: float
    errors: Account
    seen: Inspection
    weight: int = 1
    """The inspection is of a mixture of so many states."""


@torch.no_grad()
def lowest_states(
    potential: Potential,
    settings: SplitSettings,
    count: int,
    hint: Expansion | None,
    tick: Callable[[], object],
) -> tuple[list[Expansion], list[float]]:
    """For a Hermitian potential that does not change."""
    start = None if hint is None else as_train(hint, potential.box)
    if start is not None and not weighted_train(start).norm().mantissa:
        raise ValueError("initial is zero in the box of the potential; give another start")
    if settings.h is not None:
        steps = settings.each(settings.h, potential.ndim, "h")
        points = max((np.diff(sides(potential.box))[:, 0] / steps)[settings.first :])
        if points > _MOST_GRID.get(potential.ndim - settings.first, _MOST_GRID_IN_MANY):
            settings = replace(settings, h=None)
    if potential.ndim == 1 and settings.h is None:
        space, found = _on_one_axis(potential, settings, count)
    else:
        space, found = _by_dmrg(potential, settings, count, start, tick)
    if len(found) < count:
        raise ValueError(
            f"count={count} is more than the {len(found)} states that the basis can hold"
        )
    # Rounding each of several states would cost them their orthogonality.
    eps, tolerance = RESULT * settings.tol if count == 1 else LOSSLESS, settings.tolerance
    states, accounts, measured = [], [], dict[int, tuple[Account, Account]]()
    for state in found:
        train, lost = state.train.round(eps, settings.max_rank)
        if id(state.seen) not in measured:
            measured[id(state.seen)] = _errors(space, settings, state)
        own, inherited = measured[id(state.seen)]
        accounts.append((own + rank_account(lost**2, lost > eps), inherited))
        term = space.term(train).times(_phase(space, train, start))
        metadata = result_metadata(space, settings, 0.0)
        states.append(Expansion((term,), potential.box, tolerance.carried(*accounts[-1]), metadata))
    worst = max(range(count), key=lambda k: tolerance.excess(*accounts[k]))
    name = f"state {worst}" if len(measured) > 1 else "a state"
    settings.check(*accounts[worst], "the ground state" if count == 1 else name)
    return states, [state.energy for state in found]


def _errors(space: Space, settings: SplitSettings, state: _Found) -> tuple[Account, Account]:
    seen = state.seen
    typical = abs(state.energy) + sum(motion.kinetic for motion in seen.motions)
    own = state.errors + basis_account(seen.findings).scaled(math.sqrt(state.weight))
    edge = edge_account(state.weight * space.at_edge(seen)[0])
    if edge.total > BASIS * settings.tol and _falls_away(space, settings, seen, edge):
        edge = Account(entry._replace(cause=_FALLS) for entry in edge.entries)
    rounding = min(_ENERGY_ULPS * EPSILON * typical / state.gap, 1.0)
    own += edge + Account.of(rounding, _TOO_CLOSE, local=False)
    return own, space.potential.errors(typical).scaled(1 / state.gap)


def _falls_away(space: Space, settings: SplitSettings, seen: Inspection, edge: Account) -> bool:
    """Whether the mean field of the state falls towards the face that it touches most."""
    potential, axis = space.potential, cast(int, edge.entries[0].axis)
    pairs = zip(space.axes, seen.orbitals, strict=True)
    shapes = [a.polynomial(triangular(from_numpy(x, potential.device).mH).mH) for a, x in pairs]
    field = potential.mean_fields(Problems(potential, settings).means(shapes))[axis]
    ends = from_numpy(sides(potential.box)[axis], potential.device)
    face = int(norm(shapes[axis](ends)[:, 0], 1).argmax())
    points = torch.stack([ends[face], ends[face].lerp(ends[1 - face], _INWARD)])
    outer, inner = to_numpy(potential.functions[axis](points)[:, 0].real) @ field
    return bool(outer < inner - LOSSLESS * abs(field).sum())


def _on_one_axis(
    potential: Potential, settings: SplitSettings, count: int
) -> tuple[Space, list[_Found]]:
    if count > (most := most_modes(1)):
        raise ValueError(f"count={count} is more than the {most} states that one axis can have")
    problem = Problems(potential, settings).problem(0, potential.arrays[0][0, :, 0].real)
    modes = lowest_modes(problem, min(DATA * settings.tol, _ONE_AXIS_LEVEL), count)
    space = Space(potential, None, [ContractedBasis(modes, np.arange(len(modes.energies)) < count)])
    demand, energies = Demand(math.inf, 0.0, modes.patience(settings.tol, count)), modes.energies
    gap = max(energies[1] - energies[0] if count == 1 else max(modes.kinetic[0], modes.scale), TINY)
    found = []
    for energy, unit in zip(energies.tolist(), np.eye(count, dtype=complex), strict=False):
        train = Train.plain([from_numpy(unit[None, :, None], potential.device)])
        seen = space.judged(Survey([unit[:, None]], [None]), demand)
        found.append(_Found(train, energy, float(gap), Account(), seen))
    return space, found


def _by_dmrg(
    potential: Potential,
    settings: SplitSettings,
    count: int,
    hint: Term | None,
    tick: Callable[[], object],
) -> tuple[Space, list[_Found]]:
    kept = count + (_GUARDS + int(_GUARD_SHARE * count)) * (count > 1)
    max_rank = settings.max_rank and max(min(count, _SHARED_RANKS) * settings.max_rank, kept)
    rivals = lowest_products(
        Problems(potential, settings), profiles([hint]) if hint else None, kept
    )
    one = from_numpy([1 + 0j], potential.device)
    products = [Term.of([one.view(1, 1, 1)] * potential.ndim, rival.factors) for rival in rivals]
    kinetic = rivals[0].scale / (potential.ndim - settings.first)
    goal = settings.tol

    def demand(gap: float) -> Demand:
        least, level = resolvable(gap, kinetic, goal), BASIS * goal
        return Demand(
            level / math.sqrt(count), settings.hbar / max(gap, kinetic), settings.hbar / least
        )

    rough = Demand(max(DATA * settings.tol, START_LEVEL), 0.0, 0.0)
    space = space_for(potential, profiles(products), settings, rough, stationary=True)
    rounding = Rounding(LOSSLESS, max_rank)
    # Each product is a guess of its own. One state starts from their sum, which keeps ranks low.
    eye = torch.eye(len(products), dtype=COMPLEX, device=one.device)
    labels = eye if kept > 1 else eye.sum(1, keepdim=True)
    pairs = zip(products, labels, strict=True)
    start = block_sum(
        [[*space.projected(term).cores, label.view(1, -1, 1)] for term, label in pairs]
    )
    state: State = Ensemble.of(Train.plain(start), rounding)
    seen = space.inspected(state, one, demand(kinetic))
    found: Eigenstates | None = None
    climbs = [0.0] * potential.ndim
    for _ in range(_MOST_GROWTHS):
        distance = seen.curable * math.sqrt(count) if found else 1.0
        if seen.curable:
            space, state, _ = space.moved(state, space.larger(seen), rounding)
        # While the bases are far too small, it only has to be good enough to show by how much.
        tol = max(goal, min(_WHILE_GROWING * distance, START_LEVEL if rivals[1:] else 1.0))
        found = relaxed(
            space,
            cast(Ensemble, state),
            seen,
            (count, kept),
            tol,
            max_rank,
            max(distance, tol),
            climbs,
            tick,
        )
        state, climbs = found.states, found.climbs
        # Little is gained by bases that are far better than the ranks.
        goal = max(goal, RANKS * found.capped)
        seen = space.inspected(state, one, demand(found.gap))
        if tol <= goal and seen.curable <= BASIS_AT_WORST * demand(found.gap).level:
            break
    assert found is not None
    if kept > count:
        seen = space.inspected(found.states.lowest(count), one, demand(found.gap))
    *cores, last = found.states.shared()
    return space, [
        _Found(
            Train.plain([*cores, last[..., k, None]]), energy, found.gap, found.errors, seen, count
        )
        for k, energy in enumerate(found.energies)
    ]


def _phase(space: Space, train: Train, hint: Term | None) -> Scaled:
    """The factor that normalises `train`, with the phase of `hint` or a positive integral."""
    overlap = 0j
    if hint is not None:
        part = space.projected(hint)
        overlap = overlap_of(train, part) * float(
            (part.norm().log() - weighted_train(hint).norm().log()).exp()
        )
    if abs(overlap) < _SAYS_THE_SIGN:
        one = constant(
            Expansion((space.term(train),), space.potential.box), train.cores[0].new_ones(())
        ).terms[0]
        overlap = overlap_of(train, space.projected(one.as_trains()[0]))
    size, exponent = train.norm()
    return Scaled((overlap / abs(overlap) if overlap else 1 + 0j) / size, -exponent)
