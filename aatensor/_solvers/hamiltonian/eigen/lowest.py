"""The lowest states as functions, with their errors."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np
import torch

from ...._accuracy import Account
from ...._axes.base import Outlook
from ...._axes.contracted import ContractedBasis
from ...._axes.modes import least_gap, lowest_modes, most_modes, resolvable
from ...._domains.box import sides
from ...._functions.algebra import constant
from ...._functions.expansion import Expansion
from ...._functions.term import Term
from ...._inputs.arrays import from_numpy, to_numpy
from ...._linalg.products import triangular
from ...._linalg.scaled import Scaled, norm
from ...._linalg.train import LOSSLESS, Train
from ...._networks.dense import DenseState
from ...._networks.train import overlap_of
from ...._operators.potential import Potential
from ..data import as_train, weighted_train
from ..judge import Measurement, edge_account, rank_account
from ..mean_field import Problems
from ..settings import BASIS, DATA, RESULT, Settings
from ..space import Space
from .relaxation import TOO_CLOSE, Eigenstate, rounding_of
from .wells import by_dmrg

_ONE_AXIS_LEVEL = 1e-5
"""One axis is solved at least this well, since that takes milliseconds."""

_MOST_GRID = {1: 2048}
_MOST_GRID_IN_MANY = 256
"""Points on an axis up to which a given grid is diagonalised. A finer one is as good as its limit,
which the elements give."""

_FALLS = (
    "the potential falls away at the edge of the box, as a fitted polynomial can, and a state sits "
    "there; shrink the box to the well that is meant"
)
_INWARD = 0.03
"""The potential is compared with its value at a face this share of the side further in."""

_SAYS_THE_SIGN = 1e-3
"""A start with at least this overlap sets the phase of the result."""


@torch.no_grad()
def lowest_states(
    potential: Potential,
    settings: Settings,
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
        found = _on_one_axis(potential, settings, count)
    else:
        found = by_dmrg(potential, settings, count, start, tick)
    if len(found) < count:
        raise ValueError(
            f"count={count} is more than the {len(found)} states that the basis can hold"
        )
    # Rounding each of several states would cost them their orthogonality.
    eps, tolerance = RESULT * settings.tol if count == 1 else LOSSLESS, settings.tolerance
    states, accounts, measured = [], [], dict[int, tuple[Account, Account]]()
    for state in found:
        (train, lost), space = state.train.round(eps, settings.max_rank), state.wave.space
        if id(state.wave) not in measured:
            measured[id(state.wave)] = _errors(settings, state)
        own, inherited = measured[id(state.wave)]
        accounts.append((own + rank_account(lost, lost > eps), inherited))
        term = space.term(train).times(_phase(space, train, start))
        metadata = settings.metadata(potential.ndim, 0.0)
        states.append(Expansion((term,), potential.box, tolerance.carried(*accounts[-1]), metadata))
    worst = max(range(count), key=lambda k: tolerance.excess(*accounts[k]))
    name = f"state {worst}" if len(measured) > 1 else "a state"
    settings.check(*accounts[worst], "the ground state" if count == 1 else name)
    return states, [state.energy for state in found]


def _errors(settings: Settings, state: Eigenstate) -> tuple[Account, Account]:
    """Return its own errors, and those that it inherits from the potential."""
    wave, edge = state.wave, edge_account(state.weight * state.wave.at_edge()[0])
    if edge.total > BASIS * settings.tol and _falls_away(settings, wave, edge):
        edge = Account(entry._replace(cause=_FALLS) for entry in edge.entries)
    typical = abs(state.energy) + sum(moments.kinetic for moments in wave.moments)
    rounding = Account.of(min(rounding_of(typical) / state.gap, 1.0), TOO_CLOSE, local=False)
    inherited = wave.space.potential.errors(typical).scaled(1 / state.gap)
    return state.errors + edge + rounding, inherited


def _falls_away(settings: Settings, wave: Measurement, edge: Account) -> bool:
    """Whether the mean field of the state falls towards the face that it touches most."""
    space, potential, axis = wave.space, wave.space.potential, cast(int, edge.entries[0].axis)
    pairs = zip(space.axes, wave.residual.orbitals, strict=True)
    shapes = [a.polynomial(triangular(from_numpy(x, potential.device).mH).mH) for a, x in pairs]
    field = potential.mean_fields(Problems(potential, settings).means(shapes))[axis]
    ends = from_numpy(sides(potential.box)[axis], potential.device)
    face = int(norm(shapes[axis](ends)[:, 0], 1).argmax())
    points = torch.stack([ends[face], ends[face].lerp(ends[1 - face], _INWARD)])
    outer, inner = to_numpy(potential.functions[axis](points)[:, 0].real) @ field
    return bool(outer < inner - LOSSLESS * abs(field).sum())


def _on_one_axis(potential: Potential, settings: Settings, count: int) -> list[Eigenstate]:
    if count > (most := most_modes(1)):
        raise ValueError(f"count={count} is more than the {most} states that one axis can have")
    problem = Problems(potential, settings).problem(0, potential.arrays[0][0, :, 0].real)
    modes = lowest_modes(problem, min(DATA * settings.tol, _ONE_AXIS_LEVEL), count)
    space = Space(potential, None, [ContractedBasis(modes, np.arange(len(modes.energies)) < count)])
    kinetic = max(float(modes.kinetic[0]), modes.scale)
    gap = least_gap(modes.energies, count, settings.tol * kinetic)
    patience = settings.hbar / resolvable(gap, kinetic, settings.tol)
    units, found = from_numpy(np.eye(count, dtype=complex), potential.device), []
    for energy, unit in zip(modes.energies.tolist(), units, strict=False):
        train = Train.plain([unit[None, :, None]])
        wave = Measurement.of(space, DenseState.of(train), unit[:1])
        judgement = wave.judged(Outlook(patience, patience))
        errors = judgement.standing + judgement.growing
        found.append(Eigenstate(train, energy, gap if count == 1 else kinetic, errors, wave))
    return found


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
