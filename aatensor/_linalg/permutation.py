"""The same tensor train with its axes in another order.

A train that has few entries, as that of a Hamiltonian does, is built anew from those, exactly. Any
other is sorted by swaps of neighbouring axes, each with a singular value decomposition, and its
ranks may grow exponentially on the way. The argument `moves` lists, for each new position, the
present position of the axis that is to stand there.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._inputs.arrays import from_numpy, to_numpy
from .automaton import entries_of, indexed_cores
from .scaled import normalise
from .svd import svd
from .train import LOSSLESS, Train, choose_rank

_ENTRIES_PER_PAIR, _MOST_ENTRIES = 4, 200_000
"""A train counts as sparse if it has no more entries than its cores, plus the first number for each
pair of axes, and no more than the second number."""

MOST_IN_A_SWAP = 2**22
"""The most entries of the two cores of a swap together. Their decomposition then takes seconds."""


class TooEntangled(ValueError):
    """The train would have too large ranks in the other order."""


def rebuilt(cores: Sequence[Tensor], moves: Sequence[int]) -> Train | None:
    """Return the reordered train of `cores`, exactly; or None if it is not sparse."""
    if all(core.shape[2] == 1 for core in cores):
        return Train.plain([cores[j] for j in moves])
    if any(core.requires_grad for core in cores):
        return None
    arrays = list(map(to_numpy, cores))
    most = sum(map(np.count_nonzero, arrays)) + _ENTRIES_PER_PAIR * len(cores) ** 2
    if (found := entries_of(arrays, min(int(most), _MOST_ENTRIES))) is None:
        return None
    indices, values, exponent = found[0][:, moves], *found[1:]
    sizes = [cores[j].shape[1] for j in moves]
    # The automaton passes over the index 0, so the commonest index of each axis is given that name.
    usual = [np.bincount(column, minlength=1).argmax() for column in indices.T]
    indices = (indices - usual) % sizes
    products = [
        (value, [(j, int(row[j])) for j in np.flatnonzero(row).tolist()])
        for row, value in zip(indices, values, strict=True)
    ]
    made = zip(indexed_cores(products, sizes), usual, strict=True)
    return Train.plain([from_numpy(np.roll(c, k, 1), cores[0].device) for c, k in made], exponent)


def swapped(train: Train, moves: Sequence[int], eps: float, most: float) -> Train:
    """Return the reordered `train` within the relative distance `eps`. Raise `TooEntangled` as soon
    as a rank exceeds `most`.

    Each pass swaps the neighbours that are out of order, and takes the orthogonality centre along
    to the other end. The next pass does the same to the mirrored train.
    """
    keys = np.argsort(moves)
    budget = (eps / max(np.triu(keys[:, None] > keys).sum(), 1)) ** 2
    is_tracked = any(core.requires_grad for core in train.cores)
    train = train if is_tracked else train.round(LOSSLESS)[0]
    sites, exponent = list(zip(keys, train.cores, train.metrics, strict=True)), train.exponent
    while [site[0] for site in sites] != list(range(len(sites))):
        sites = [(-key, core.permute(2, 1, 0), metric) for key, core, metric in reversed(sites)]
        for k in range(len(sites) - 1):
            pair, shift = normalise(torch.tensordot(sites[k][1], sites[k + 1][1], 1))
            exponent += float(shift)
            if is_swap := sites[k][0] > sites[k + 1][0]:
                sites[k], sites[k + 1], pair = sites[k + 1], sites[k], pair.transpose(1, 2)
            (a, _, first), (b, _, second) = sites[k : k + 2]
            left, right = _split(pair, first, second, budget * is_swap)
            later = max(
                (site[1].shape[1] * site[1].shape[2] for site in sites[k + 2 :][:1]), default=1
            )
            if len(right) > most or len(right) * right.shape[1] * later > MOST_IN_A_SWAP:
                raise TooEntangled(
                    "this needs the tensor train with its axes in another order, in which its "
                    "ranks would be too large; truncate it, or work on u.permute(u.axis_order)"
                )
            sites[k : k + 2] = (a, left, first), (b, right, second)
        if [-site[0] for site in reversed(sites)] == list(range(len(sites))):
            sites = [(-key, core.permute(2, 1, 0), metric) for key, core, metric in reversed(sites)]
    _, cores, metrics = zip(*sites, strict=True)
    return Train([core.contiguous() for core in cores], metrics, exponent)


def _split(
    pair: Tensor, first: Tensor | None, second: Tensor | None, budget: float
) -> tuple[Tensor, Tensor]:
    """Split two joined cores ``(r, m, m', r')``, whose axes have these metrics, and lose at most
    the share `budget` of the squared norm. The first result is orthonormal, unless the cores have a
    gradient: then nothing can be dropped."""
    rows, columns = pair.shape[:2], pair.shape[2:]
    if pair.requires_grad:
        flat = pair.reshape(rows.numel(), -1)
        eye = torch.eye(min(flat.shape), dtype=pair.dtype, device=pair.device)
        left, right = (eye, flat) if len(eye) == len(flat) else (flat, eye)
        return left.reshape(*rows, -1), right.reshape(-1, *columns)
    on_left = pair if first is None else torch.einsum("ki,aijb->akjb", first, pair)
    on_right, both = (part if second is None else second @ part for part in (pair, on_left))
    u, s, vh = svd(both.flatten(2).flatten(0, 1))
    rank = max(choose_rank(s.tolist(), budget, LOSSLESS * float(s[0]), None)[0], 1)
    left = on_right.flatten(2).flatten(0, 1) @ (vh[:rank].mH / s[:rank].where(s[:rank] > 0, 1))
    right = u[:, :rank].mH @ on_left.flatten(2).flatten(0, 1)
    return left.reshape(*rows, rank), right.reshape(rank, *columns)
