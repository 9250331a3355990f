"""One-site DMRG with expanded bonds, for the lowest states of an operator train (MPO).

The eigensolver calls `relaxed` for each set of bases that it tries. Each sweep is preceded by one
that widens the bonds (`expansion.py`), and each core is solved by Davidson's method. A large core
is solved in single precision if its residual allows that, but the first and the last core never
are.

Several states share all cores but the one that is being solved (Dolgov, Khoromskij, Oseledets and
Savostyanov, Comput. Phys. Commun. 185, 2014). They are then orthonormal, and a level cannot be
found twice in place of its partner. *Guards* are further states above the wanted ones, which are
followed roughly in case they fall below them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from .._inputs.arrays import COMPLEX, TINY, Array, from_numpy, to_numpy
from .._linalg.qr import qr
from .._linalg.scaled import norm
from .._linalg.svd import eigh
from .._linalg.threads import largest_product, threads_for
from .davidson import Aim, Lowest, lowest_pairs, single_noise
from .expansion import BondGrowth, count_kept, expanded, left_singular
from .operators import SINGLE, Block, OperatorTrain, in_single_precision
from .residual import Residual, bond_sketches, dense_residual, train_residual
from .sweeps import Expanded, OnRows, Site, carried
from .train import TrainState

_MOST_SWEEPS = 60
"""The most sweeps. States that still move then are returned with that movement as their error."""

_SLOWEST_RATIO = 0.9
"""The changes from sweep to sweep fall geometrically, by a ratio that is taken to be at most
this."""

_FIRST_AIM = 1e-2
"""The first sweep solves each core to this error."""

_AIM_PER_CHANGE = 1e-2
"""Later sweeps solve each core to this share of the last sweep's change."""

_GUARD_LEVEL = 1e-3
"""The error to which the ranks hold a guard. The guards are weighted accordingly before a bond is
cut."""

_GUARD_WEIGHT = 0.1
"""A guard has at most this weight, lest it take ranks from the wanted states."""

_WEAKEST = 4
"""The weakest functions on a bond, the last ``1 / _WEAKEST`` of them, stand for those that the bond
lacks when the energy of those is estimated."""

_WORTH_SINGLE = 2**14
"""Up to this number of entries in the states of a core, the calls cost more than the arithmetic.
Such a core is solved as it is, in double precision."""

_WORST_STATE_FACTOR = 3
"""The worst state is taken to have this multiple of an even share of what the ranks lose."""


@dataclass(frozen=True, eq=False)
class Ensemble(TrainState):
    """Several states as one train, with an extra last core whose index counts them.

    Their `residual` is that of their mixture, so that the bases of the axes are fitted to them all.
    """

    @classmethod
    def sharing(cls, cores: Sequence[Tensor]) -> Self:
        """Return the ensemble of `cores` whose last bond counts the states."""
        eye = torch.eye(cores[-1].shape[2], dtype=COMPLEX, device=cores[0].device)
        return cls(0.0, 0.0, [*cores, eye[..., None]])

    def shared(self) -> list[Tensor]:
        """Return one core for each axis, with a last bond that counts the states."""
        *cores, last, index = self.cores
        return [*cores, last @ index[..., 0]]

    def lowest(self, count: int) -> Self:
        *cores, last = self.shared()
        return self.sharing([*cores, last[..., :count]])

    def residual(self, operator: OperatorTrain | None, weights: Tensor) -> Residual:
        assert operator is not None
        if any(own is not None for own in operator.probes):
            values = reduce(lambda a, b: torch.tensordot(a, b, 1), self.shared())[0]
            return self._dense_residual(values, operator, weights)
        return train_residual(self.shared(), operator, weights)

    def _dense_residual(self, values: Tensor, operator: OperatorTrain, weights: Tensor) -> Residual:
        return dense_residual(values, operator, weights)


class Goal(NamedTuple):
    """Which states DMRG is to find, and how accurately."""

    wanted: int
    kept: int
    """The number of states that are followed: the `wanted` ones and the guards."""
    eps: float
    """The error that the ranks may cause in a state. Half as much may be left to later sweeps."""
    max_rank: int | None
    spacing: float
    """About the least energy that it takes to excite a state out of the space that its ranks
    span."""
    width: float
    """Energies closer than this need not be told apart."""
    local: bool
    """Whether one state is to stay in the well where it starts, even if another well is lower."""

    def aim(self, eps: float, search: bool = False) -> Aim:
        """Return the aim of one linear eigenproblem, whose vectors may have the error `eps`."""
        width = self.spacing if self.local else self.width
        return Aim(self.wanted, self.kept, eps, width, search, self.local)


class Relaxed(NamedTuple):
    """The lowest states that were found, with estimates of their errors."""

    cores: list[Tensor]
    """The shared cores, which are orthonormal from the left. The last bond counts the states."""
    energies: list[float]
    """The energies of all states that are followed, the guards included."""
    gap: float
    """The least gap above the wanted states that any core has seen. The true one is no larger."""
    lost: float
    """The squared error of the ranks. By perturbation theory it comes from the residuals, each
    divided by its excitation energy."""
    remaining: float
    """How far further sweeps would move the states."""
    capped: bool
    """Whether a bond has reached `max_rank`."""
    climbs: list[float]
    """For each core, about the least excitation energy of the weakest functions on its left bond,
    from the last sweep. The next call divides the residual of each bond by it."""
    is_complete: bool = True
    """As in `Lowest`; only a dense solver makes that search."""


class _Swept(NamedTuple):
    cores: list[Tensor]
    found: list[Lowest]
    change: float
    """How far the sweep has moved the state that it moved most."""
    lost: float
    climbs: list[float]
    """For each core, about the least excitation energy of the weakest functions on its left
    bond."""


def _in_open_level(energies: Sequence[float], aim: Aim) -> Array:
    """Return a mask of the wanted states whose level may have more members than are followed.

    Such states can turn into the other members for ever, so only their energies tell how far they
    are from convergence.
    """
    gaps = energies[-1] - np.array(energies[: aim.wanted])
    return np.asarray((gaps < aim.width) & (len(energies) > aim.wanted))


def weighted(vectors: Tensor, wanted: int, eps: float) -> Tensor:
    """Return the rows of `vectors` as columns, with the guards beyond the `wanted` ones scaled
    down, so that a cut at `eps` spends few ranks on them."""
    guard = min(eps / _GUARD_LEVEL, _GUARD_WEIGHT)
    return vectors.T * from_numpy(
        np.where(np.arange(len(vectors)) < wanted, 1, guard), vectors.device
    )


def _frames(site: Site, diagonal: Tensor) -> tuple[Tensor, Tensor]:
    """Return a unitary matrix for each of the two bonds of a site. It diagonalises the effective
    Hamiltonian on that bond, with the other two indices fixed at the lowest entry of `diagonal`."""
    rank, next_rank = site.left.shape[1], site.right.shape[1]
    left, right = site.left.view(rank, -1, rank), site.right.reshape(-1, next_rank, next_rank)
    i, j, k = np.unravel_index(int(diagonal.argmin()), (rank, site.block.rows, next_rank))
    middle = site.block.core[:, j, j].to(left.dtype)
    fields = (middle @ right[:, k, k]) @ left, torch.tensordot(left[i, :, i] @ middle, right, 1)
    first, second = (eigh(field)[1].contiguous() for field in fields)
    return first, second


def _turned(rows: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """Multiply flat cores by a matrix on each side."""
    cores = (rows.reshape(-1, len(after)) @ after).view(len(rows), len(before), -1)
    return (before @ cores).flatten(1)


def _solved(site: Site, diagonal: Tensor, guesses: Tensor, aim: Aim, gap: float) -> Lowest:
    """Solve for one core. The arguments are those of `_in_precision`."""
    if guesses.numel() <= _WORTH_SINGLE:
        return lowest_pairs(OnRows(site), diagonal, guesses, aim)
    return solved_in_frames(site, diagonal, guesses, aim, gap)


def solved_in_frames(site: Site, diagonal: Tensor, guesses: Tensor, aim: Aim, gap: float) -> Lowest:
    """Solve for a large core, after turning it into the `_frames`, in which the diagonal is a far
    better preconditioner."""
    u, v = _frames(site, diagonal)
    left = ((u.mH @ site.left.view(len(u), -1)).view(-1, len(u)) @ u).contiguous()
    right = (v.mH @ site.right.reshape(-1, len(v), len(v)) @ v).flatten(0, 1)
    site = Site(left, site.block, right)
    found = _in_precision(site, site.diagonal(), _turned(guesses, u.mH, v), aim, gap)
    return found._replace(vectors=_turned(found.vectors, u, v.mH))


def _in_precision(site: Site, diagonal: Tensor, guesses: Tensor, aim: Aim, gap: float) -> Lowest:
    """Solve for one core; in single precision, which is twice as fast, if that meets the `aim`.

    `gap` is about the gap that the result will have. A gap of 0 forces double precision, for a core
    whose states must be orthonormal to all digits.
    """
    if single_noise(diagonal) < aim.eps * gap and (blocks := in_single_precision([site.block])):
        dtype = SINGLE if guesses.is_complex() else torch.float32
        coarse = Site(site.left.to(dtype), blocks[0], site.right.to(dtype))
        found = lowest_pairs(OnRows(coarse), diagonal.float(), guesses.to(dtype), aim)
        guesses = found.vectors.to(guesses.dtype)
        if found.errors.max() <= aim.eps:
            return found._replace(vectors=guesses)
    return lowest_pairs(OnRows(site), diagonal, guesses, aim)


def _sweep(train: Expanded, blocks: Sequence[Block], aim: Aim, growth: BondGrowth) -> _Swept:
    """Solve for each core in turn, from the left. The index that counts the states travels with the
    core that is solved: it comes in on the first bond, and leaves on the last."""
    left, centre = train.cores[0].new_ones(1, 1), train.cores[0].permute(1, 2, 0)[None]
    cores, moves, lost, climbs = [], [], 0.0, [0.0]
    found: list[Lowest] = []
    for j, (block, right) in enumerate(zip(blocks, train.rights, strict=True)):
        site, guesses = Site(left, block, right), centre.flatten(0, 2).T
        diagonal, gap = site.diagonal(), found[-1].gap if 0 < j < len(blocks) - 1 else 0.0
        found.append(_solved(site, diagonal, guesses, aim, gap))
        least = diagonal.view(-1, centre.shape[2]).amin(0)
        weakest = float(least[-(len(least) // _WEAKEST + 1) :].median())
        climbs.append(weakest - found[-1].energies[: aim.wanted][-1])
        vectors, old = found[-1].vectors, qr(guesses.T).Q
        wanted = vectors[: aim.wanted].T
        moved = to_numpy(norm(wanted - old @ (old.mH @ wanted), 0))
        moves.append(moved * ~_in_open_level(found[-1].energies, aim))
        matrix = weighted(vectors, aim.wanted, growth.eps).reshape(len(centre) * block.rows, -1)
        if j + 1 == len(blocks):
            cores.append(matrix.unflatten(0, centre.shape[:2]))
            break
        if len(vectors) == 1:
            basis, bond = qr(matrix)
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
    blocks: Sequence[Block],
    start: Sequence[Tensor],
    goal: Goal,
    distance: float,
    climbs: Sequence[float],
    tick: Callable[[Sequence[Tensor], float, float], object],
) -> Relaxed:
    """Sweep until the lowest states of the Hamiltonian `blocks` have converged.

    `start` is about a `distance` from them, and has the form of `Relaxed.cores`. `climbs` are the
    `Relaxed.climbs` of an earlier call, or zeros. After each sweep `tick` is called with the cores,
    the lowest energy, and how far the states have moved.
    """
    n, wanted, spacing = len(blocks), goal.wanted, goal.spacing
    cores = [*start[:-1], start[-1] * (math.sqrt(wanted) / norm(start[-1]))]
    each, change = goal.eps / 2 / math.sqrt(n), min(distance, 1.0)
    sharing = max(1, min(wanted / _WORST_STATE_FACTOR, n - 1))
    lost, energies = math.inf, np.zeros(0)
    for _ in range(_MOST_SWEEPS):
        eps = max(min(_FIRST_AIM, _AIM_PER_CHANGE * change) / math.sqrt(n), each)
        sketches = bond_sketches(cores, blocks, cores[0].new_ones(1))
        pushes = [
            x / max(spacing, climb + spacing / 2)
            for x, climb in zip(sketches, climbs, strict=False)
        ]
        growth = BondGrowth(pushes, 1.0, 2 * each * math.sqrt(sharing), goal.max_rank, gradual=True)
        with threads_for(wanted * largest_product(cores)):
            wide, aim = expanded(cores, blocks, growth), goal.aim(eps)
            cores, found, moved, cut, climbs = _sweep(wide, blocks, aim, growth)
        now = np.array(found[-1].energies[:wanted])
        fallen = abs(now - energies) / spacing if len(energies) == len(now) else change**2
        moved = math.hypot(moved, np.max(fallen * _in_open_level(found[-1].energies, aim)) ** 0.5)
        energies = now
        tick(cores, float(now[0]), moved)
        before, change, earlier, lost = change, moved, lost, (wide.lost + cut) / sharing
        ratio = min(change / max(before, TINY), _SLOWEST_RATIO)
        remaining = change * ratio / (1 - ratio)
        growing = (2 * goal.eps) ** 2 < lost < earlier / 2
        capped = any(core.shape[2] == goal.max_rank for core in cores[:-1])
        # Cutting a bond and solving again moves the state, however often that is done.
        jitter = 2 * math.sqrt(lost)
        accurate = eps <= each or (capped and eps <= _AIM_PER_CHANGE * jitter)
        if accurate and not growing and min(remaining, change - jitter) <= goal.eps / 2:
            remaining = min(remaining, change)
            break
    remaining += math.hypot(*(pairs.errors.max() for pairs in found))
    gap = min(pairs.gap for pairs in found)
    return Relaxed(cores, found[-1].energies, gap, lost, remaining, capped, list(climbs))
