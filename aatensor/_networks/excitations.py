"""The lowest state that lies one excitation away from some known states, and is none of them.

DMRG changes one core at a time, so it can settle on exact eigenstates and yet skip a level whose
excitation is shared among several axes. The search here covers the whole tangent space of the known
states at once. That space holds ``sum_j O_j psi`` for any operators ``O_j`` on single axes and any
known state ``psi``, and so every normal mode on top of a known state. It is the excitation ansatz
of Haegeman, Osborne and Verstraete (Phys. Rev. B 88, 075133, 2013) on a finite chain.

The problem in that space is linear, so it has no local minima. Its lowest eigenvalue is the energy
of a true trial function. If that lies below a known level, a level has been skipped.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg.products import product
from .._linalg.qr import qr
from .._linalg.svd import svd
from .._linalg.train import Train, block_sum, spread
from .davidson import SEARCHED, lowest_from_noise
from .expansion import count_kept
from .operators import Block, mirrored
from .sweeps import Site, left_orthonormal

_ROUGH = 3e-2
"""The known states are rounded to this relative error, which makes their ranks small. A trial
energy then rises by about 1e-3 of an excitation energy."""


class Excitation(NamedTuple):
    cores: list[Tensor]
    """The state as a tensor train of about norm 1, rounded to the error `_ROUGH`."""
    energy: float
    converged: bool
    """Whether the search came to its end, so that nothing in the space lies clearly lower."""


def joined(trains: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    """Return one train that holds the states of all the `trains`. In each of them, and in the
    result, the last bond counts the states."""
    counts = [train[-1].shape[2] for train in trains]
    labels = torch.eye(sum(counts)).to(trains[0][0]).split(counts)
    pairs = zip(trains, labels, strict=True)
    *cores, last, index = block_sum([[*train, label[..., None]] for train, label in pairs])
    return [*cores, last @ index[..., 0]]


def _orthonormal_states(cores: Sequence[Tensor]) -> list[Tensor]:
    """Return rough copies of the states, as cores that are all orthonormal from the left."""
    *shared, last = left_orthonormal(cores)
    states = qr(last.flatten(0, 1)).Q
    count = states.shape[1]
    index = torch.eye(count).to(last)[..., None]
    train = Train.plain([*shared, states.reshape(*last.shape[:2], -1), index])
    train = train.round(_ROUGH / math.sqrt(count))[0]
    *shared, last, index = left_orthonormal(spread(train.cores, train.exponent))
    return [*shared, last]


def _right_functions(lefts: Sequence[Tensor]) -> list[Tensor]:
    """Return cores that are orthonormal from the right, and span what the states have on the right
    of each bond."""
    cores, eps = [], _ROUGH / math.sqrt(len(lefts))
    carry = torch.eye(lefts[-1].shape[2]).to(lefts[-1])[..., None]
    for core in lefts[::-1]:
        # The indices are the left bond, the state, the axis and the right bond.
        centre = torch.einsum("amb,bsc->asmc", core, carry)
        u, values, vh = svd(centre.flatten(2).flatten(0, 1))
        rank = max(count_kept(values.tolist(), eps, len(values))[0], 1)
        cores.append(vh[:rank].reshape(rank, *centre.shape[2:]))
        carry = (u[:, :rank] * values[:rank]).unflatten(0, centre.shape[:2])
    return cores[::-1]


class _TangentSpace:
    """The sums ``sum_j A_0 ... A_(j-1) B_j C_(j+1) ... C_(n-1)``, with the left cores ``A`` and the
    right cores ``C`` of the known states.

    Each ``B_j`` is kept orthogonal to ``A_j``. The terms of the sum are then orthogonal to each
    other and to the known states, so the entries of all the ``B_j`` are orthonormal coordinates.
    """

    def __init__(self, known: Sequence[Tensor], blocks: Sequence[Block]) -> None:
        self.blocks, self.lefts = blocks, _orthonormal_states(known)
        self.rights = _right_functions(self.lefts)
        self._mirrored_rights = mirrored(self.rights)
        pairs = zip(self.lefts, self.rights, strict=True)
        self._shapes = [(*left.shape[:2], right.shape[2]) for left, right in pairs]

    def _split(self, vector: Tensor) -> list[Tensor]:
        parts = vector.split([math.prod(shape) for shape in self._shapes])
        return [part.view(-1, shape[2]) for part, shape in zip(parts, self._shapes, strict=True)]

    def _orthogonal(self, parts: Sequence[Tensor]) -> Tensor:
        pairs = zip((left.flatten(0, 1) for left in self.lefts), parts, strict=True)
        return torch.cat([(b - product(a, product(a.mH, b))).view(-1) for a, b in pairs])

    def projected(self, vector: Tensor) -> Tensor:
        """Return the part of a `vector` of all the ``B_j`` that is orthogonal to the ``A_j``."""
        return self._orthogonal(self._split(vector))

    def train(self, vector: Tensor) -> list[Tensor]:
        """Return the cores ``[[A, B], [0, C]]`` of the function that a `vector` stands for."""
        cores = []
        for left, part, right in zip(self.lefts, self._split(vector), self.rights, strict=True):
            rank, size, onward = left.shape
            core = torch.nn.functional.pad(left, (0, right.shape[2], 0, 0, 0, len(right)))
            core[:rank, :, onward:], core[rank:, :, onward:] = part.view(rank, size, -1), right
            cores.append(core)
        cores[0] = cores[0][:1]
        cores[-1] = cores[-1][..., -1:].contiguous()
        return cores

    def _right_environments(self, mirrored_kets: Sequence[Tensor]) -> list[Tensor]:
        """Return for each core the environment between the right functions and the kets."""
        environment = mirrored_kets[0].new_ones(1, 1)
        found = [environment]
        rows = zip(self.blocks[:0:-1], self._mirrored_rights, mirrored_kets, strict=False)
        for block, bra, ket in rows:
            image = product(bra.flatten(0, 1).mH, block.mirrored.after(environment, ket))
            environment = image.view(-1, ket.shape[2])
            found.append(image.T)
        return found[::-1]

    def applied(self, vector: Tensor) -> Tensor:
        """Return the projection on this space of the operator's image of a `vector` in it."""
        kets, left, parts = self.train(vector), vector.new_ones(1, 1), []
        rights = self._right_environments(mirrored(kets))
        for block, bra, ket, right in zip(self.blocks, self.lefts, kets, rights, strict=True):
            image = block.after(left, ket)
            parts.append(product(image, right))
            left = product(bra.flatten(0, 1).mH, image).view(-1, ket.shape[2])
        return self._orthogonal(parts)

    def diagonal(self) -> Tensor:
        """Return the diagonal of the operator among all the ``B_j``, as a preconditioner."""
        left, parts = self.lefts[0].new_ones(1, 1), []
        rights = self._right_environments(self._mirrored_rights)
        for block, core, right in zip(self.blocks, self.lefts, rights, strict=True):
            parts.append(Site(left, block, right).diagonal())
            left = block.extended(left, core.flatten(0, 1))
        return torch.cat(parts)


def lowest_excitation(
    blocks: Sequence[Block], known: Sequence[Tensor], last: float, gap: float
) -> Excitation | None:
    """Return the lowest state in the tangent space of the `known` ones that is orthogonal to them,
    or None if they fill that space.

    The last bond of `known` counts the states. `last` is the energy of the highest one that is
    wanted, and the next level is expected about a `gap` above it.
    """
    space = _TangentSpace(known, blocks)
    if all(core.shape[2] == len(core) * core.shape[1] for core in space.lefts):
        return None

    def apply(rows: Tensor) -> Tensor:
        return torch.stack(list(map(space.applied, rows)))

    def allowed(rows: Tensor) -> Tensor:
        return torch.stack(list(map(space.projected, rows)))

    found = lowest_from_noise(apply, space.diagonal(), allowed, known[-1], last, gap)
    train = Train.plain(space.train(found.vectors[0])).round(_ROUGH)[0]
    return Excitation(
        spread(train.cores, train.exponent), found.energies[0], found.errors[0] <= SEARCHED
    )
