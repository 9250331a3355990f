"""One-site DMRG with expanded bonds, in the bases of a space.

Several states share all cores but the one that is being solved (Dolgov, Khoromskij, Oseledets and
Savostyanov, Comput. Phys. Commun. 185, 2014). They are then orthonormal, and a level cannot be
found twice in place of its partner.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._accuracy import Account
from .._axes.levels import LevelBasis
from .._inputs.arrays import COMPLEX, TINY, Array, from_numpy, to_numpy
from .._linalg.scaled import norm
from .._solvers.hamiltonian.ledger import rank_account
from .._solvers.hamiltonian.operator import Hamiltonian
from .._solvers.hamiltonian.settings import RANKS, SPLITTING
from .._solvers.hamiltonian.space import Inspection, Space
from .davidson import Aim, Lowest, lowest_pairs
from .operators import Block
from .state import Coupling, Survey
from .sweeps import (
    Expanded,
    Growth,
    Site,
    carried,
    count_kept,
    expanded,
    left_singular,
    residuals,
)
from .train import TrainState

_MOST_SWEEPS = 60

_SLOWEST = 0.9
"""The changes of sweeps fall geometrically, by a ratio that is taken to be at most this."""

_FIRST_AIM, _AHEAD = 1e-2, 1e-2
"""The first sweep solves each core to this, and later ones to the second times the last change."""

_GUARD_LEVEL, _GUARD_WEIGHT = 1e-3, 0.1
"""States beyond those that are wanted only watch for a lower one. They are weighted so that the
ranks hold them to about the first, but by no more than the second."""

_WEAKEST = 4
"""The last one in so many functions on a bond stand for those that it lacks."""

_UNEVEN = 3
"""The worst state is taken to have so many times its share of what the ranks lose."""

_UNSETTLED = (
    "the eigensolver has not converged, or the two lowest levels are too close to tell apart"
)


@dataclass(frozen=True, eq=False)
class Ensemble(TrainState):
    """Several states as one train, whose last core counts them. The bases see their mixture."""

    @classmethod
    def sharing(cls, cores: Sequence[Tensor]) -> "Ensemble":
        """From cores whose last bond counts the states."""
        eye = torch.eye(cores[-1].shape[2], dtype=COMPLEX, device=cores[0].device)
        return cls(0.0, 0.0, [*cores, eye[..., None]])

    def shared(self) -> list[Tensor]:
        *cores, last, index = self.cores
        return [*cores, last @ index[..., 0]]

    def lowest(self, count: int) -> "Ensemble":
        *cores, last = self.shared()
        return Ensemble.sharing([*cores, last[..., :count]])

    def surveyed(self, coupling: Coupling | None, weights: Tensor) -> Survey:
        assert coupling is not None
        idle = Block(weights.real.new_ones(1, self.cores[-1].shape[1], 1))
        wider = Coupling([*coupling.blocks, idle], [*coupling.outward, None])
        orbitals, rates = super().surveyed(wider, weights)
        return Survey(orbitals[:-1], rates[:-1])


class Eigenstates(NamedTuple):
    states: Ensemble
    energies: list[float]
    gap: float
    """The energy by which an error in the Hamiltonian is to be divided. For one state it is the
    least gap that any core has seen, which is no less than the true one."""
    errors: Account
    climbs: list[float]
    """Those of the last sweep, for the next."""
    capped: float
    """The error that `max_rank` causes."""


def _diagonal(site: Site) -> Tensor:
    left = site.left.view(site.left.shape[1], -1, site.left.shape[1]).diagonal(dim1=0, dim2=2)
    right = site.right.reshape(-1, site.right.shape[1], site.right.shape[1]).diagonal(
        dim1=1, dim2=2
    )
    middle = site.block.core.diagonal(dim1=1, dim2=2).transpose(1, 2)
    return ((left.T @ middle.flatten(1)).view(-1, len(right)) @ right).real.reshape(-1)


class _Swept(NamedTuple):
    cores: list[Tensor]
    found: list[Lowest]
    change: float
    """How far the sweep has moved the state that it moved most."""
    lost: float
    climbs: list[float]
    """For each core: the least energy needed to use the weakest functions on its left bond."""


def _in_open_level(energies: Sequence[float], aim: Aim) -> Array:
    """Which wanted states belong to a level that may have more members than are followed.

    They can turn into those others for ever, so only their energies tell how far they have to go.
    """
    gaps = energies[-1] - np.array(energies[: aim.wanted])
    return np.asarray((gaps < aim.width) & (len(energies) > aim.wanted))


def _sweep(train: Expanded, blocks: Sequence[Block], aim: Aim, growth: Growth) -> _Swept:
    """From the left. The count of the states comes in on the first bond, and leaves on the last."""
    left, centre = train.cores[0].new_ones(1, 1), train.cores[0].permute(1, 2, 0)[None]
    cores, found, moves, lost, climbs = [], [], [], 0.0, [0.0]
    for j, (block, right) in enumerate(zip(blocks, train.rights, strict=True)):
        site, guesses = Site(j, left, block, right), centre.flatten(0, 2).T
        found.append(lowest_pairs(site, diagonal := _diagonal(site), guesses, aim))
        least = diagonal.view(-1, centre.shape[2]).amin(0)
        weakest = float(least[-(len(least) // _WEAKEST + 1) :].median())
        climbs.append(weakest - found[-1].energies[: aim.wanted][-1])
        vectors, old = found[-1].vectors, torch.linalg.qr(guesses.T).Q
        wanted = vectors[: aim.wanted].T
        moved = to_numpy(norm(wanted - old @ (old.mH @ wanted), 0))
        moves.append(moved * ~_in_open_level(found[-1].energies, aim))
        guard = min(growth.eps / _GUARD_LEVEL, _GUARD_WEIGHT)
        weights = np.where(np.arange(len(vectors)) < aim.wanted, 1, guard)
        matrix = (vectors.T * from_numpy(weights, vectors.device)).reshape(
            len(centre) * block.rows, -1
        )
        if j + 1 == len(blocks):
            cores.append(matrix.unflatten(0, centre.shape[:2]))
            break
        if len(vectors) == 1:
            basis, bond = torch.linalg.qr(matrix)
        else:
            u, s = left_singular(matrix, growth.eps / 2)
            keep, cut = count_kept(s.tolist(), growth.eps / 2, growth.max_rank or len(s))
            basis, lost = u[:, :keep].contiguous(), lost + cut
            bond = basis.mH @ matrix
        cores.append(basis.reshape(*centre.shape[:2], -1))
        left = block.extended(left, basis)
        centre = carried(bond, train.cores[j + 1]).unflatten(2, (-1, len(vectors)))
    return _Swept(cores, found, math.hypot(*(move.max() for move in moves)), lost, climbs)


def relaxed(
    space: Space,
    start: Ensemble,
    seen: Inspection,
    counts: tuple[int, int],
    tol: float,
    max_rank: int | None,
    distance: float,
    climbs: Sequence[float],
    tick: Callable[[], object],
) -> Eigenstates:
    """Sweep from `start`, which `seen` describes, about a `distance` from the answer.

    `counts` are those of the states that are wanted, and of all that are followed.
    """
    operator, n, wanted = Hamiltonian(space), len(space.axes), counts[0]
    cores = operator.rotated(start.shared())
    cores[-1] = cores[-1] * (math.sqrt(wanted) / norm(cores[-1]))
    cores = [core.real.contiguous() for core in cores] if operator.real else cores
    # A direction that a bond lacks has two axes excited, each by about four kinetic energies.
    spacing = 4 * min(
        max(m.kinetic, a.problem.stiffness / a.problem.length**2)
        for a, m in zip(space.axes, seen.motions, strict=True)
        if not isinstance(a, LevelBasis)
    )
    each, change = RANKS / 2 * tol / math.sqrt(n), min(distance, 1.0)
    sharing, width = max(1, min(wanted / _UNEVEN, n - 1)), tol * spacing * (wanted > 1)
    lost, energies = math.inf, np.zeros(0)
    for _ in range(_MOST_SWEEPS):
        eps = max(min(_FIRST_AIM, _AHEAD * change) / math.sqrt(n), each)
        # By perturbation theory, a direction's amplitude is its residual over its energy.
        sketches = residuals(cores, operator.blocks, cores[0].new_ones(1))
        pushes = [
            x / max(spacing, climb + spacing / 2)
            for x, climb in zip(sketches, climbs, strict=False)
        ]
        growth = Growth(pushes, 1.0, 2 * each * math.sqrt(sharing), max_rank, gradual=True)
        wide = expanded(cores, operator.blocks, growth)
        aim = Aim(*counts, eps, width)
        cores, found, moved, cut, climbs = _sweep(wide, operator.blocks, aim, growth)
        now = np.array(found[-1].energies[:wanted])
        fallen = abs(now - energies) / spacing if len(energies) == len(now) else change**2
        moved = math.hypot(moved, np.max(fallen * _in_open_level(found[-1].energies, aim)) ** 0.5)
        energies = now
        tick()
        before, change, earlier, lost = change, moved, lost, (wide.lost + cut) / sharing
        ratio = min(change / max(before, TINY), _SLOWEST)
        remaining = change * ratio / (1 - ratio)
        # Cutting a bond and solving again moves the state, however often that is done.
        growing = (2 * RANKS * tol) ** 2 < lost < earlier / 2
        capped = any(core.shape[2] == max_rank for core in cores[:-1])
        if (
            eps <= max(each, capped * _AHEAD * 2 * math.sqrt(lost))
            and not growing
            and min(remaining, change - 2 * math.sqrt(lost)) <= SPLITTING * tol / 2
        ):
            remaining = min(remaining, change)
            break
    remaining += math.hypot(*(pairs.errors.max() for pairs in found))
    gap = min(pairs.gap for pairs in found)
    errors = rank_account(lost, capped)
    errors += Account.of(remaining, _UNSETTLED, local=False)
    # What the ranks cost in energy mixes a state with the next.
    errors += Account.of(min(lost * spacing / gap, 1.0), _UNSETTLED, local=False)
    cores = operator.rotated([core.to(COMPLEX) for core in cores], back=True)
    return Eigenstates(
        Ensemble.sharing(cores),
        found[-1].energies[:wanted],
        gap if wanted == 1 else spacing,
        errors,
        list(climbs),
        capped * math.sqrt(lost),
    )
