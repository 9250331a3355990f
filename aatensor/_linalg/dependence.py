"""Shrink a train that stands for an operator, by exact linear dependence alone.

Rounding in a norm will not do for a potential: a well that fills a tiny share of the box has no
weight in the L2 norm, and all the weight for a wave that sits in it.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import scipy.linalg

from .._inputs.arrays import TINY, Array

_DEPENDENT = 2e-14
"""A column is a combination of others if what is left of it is below this share of the terms that
it was summed from."""
_Pair: TypeAlias = tuple[Array, Array]
"""A core, and the sizes that its entries would have if nothing had cancelled in them."""


def without_dependence(cores: Sequence[Array], metrics: Sequence[Array]) -> list[Array]:
    """The same train with only independent channels on each bond. The outer ranks stay.

    ``metrics[j]`` maps the mode of core ``j`` to orthonormal coordinates.
    """
    pairs = [(core, abs(core)) for core in cores]
    for _ in range(2):
        pairs = [(core.T, gross.T) for core, gross in _swept(pairs, metrics)[::-1]]
        metrics = metrics[::-1]
    return [np.ascontiguousarray(core) for core, _ in pairs]


def _swept(pairs: Sequence[_Pair], metrics: Sequence[Array]) -> list[_Pair]:
    """Keep some of each core's own columns, so that large and small terms are never mixed."""
    done, (core, gross) = [], pairs[0]
    for metric, following in zip(metrics[:-1], pairs[1:], strict=True):
        peaks = gross.max((0, 1)).clip(min=TINY)
        # The next bond weighs these channels alike, so each gets size 1 in the metric. By its peak,
        # one with a singular factor would be tiny, and make up for that there.
        sizes = (np.linalg.norm(abs(metric) @ (gross / peaks), axis=(0, 1)) * peaks).clip(min=TINY)
        core, gross = core / sizes, gross / sizes
        columns = (metric @ core).reshape(-1, len(sizes))
        upper, order = scipy.linalg.qr(columns, mode="r", pivoting=True, check_finite=False)
        rank = int((abs(upper.diagonal()) > _DEPENDENT).sum())
        mix = np.zeros((max(rank, 1), len(order)), core.dtype)
        if rank:
            weights = np.linalg.solve(upper[:rank, :rank], upper[:rank])
            weights[abs(weights) < _DEPENDENT / 10] = 0
            mix[:, order] = weights
        kept, mix = order[: len(mix)], mix * sizes
        # A weight that is not exact has a rounding error as if it were of size 1.
        bound = np.where(mix == 0, 0, np.maximum(abs(mix), sizes))
        done.append((core[..., kept], gross[..., kept]))
        core, gross = np.tensordot(mix, following[0], 1), np.tensordot(bound, following[1], 1)
    return [*done, (core, gross)]
