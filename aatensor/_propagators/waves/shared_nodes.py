"""A cache for the quadrature nodes in time that the solutions for a source have in common.

The solution for a source is a sum of the source propagated to many complex times, the *nodes*. The
solutions at different times share the nodes that cost most, those near 0. `Problem` and `Evolution`
loop over times within `sharing_nodes`, and `routes.py` then computes the values at such a node once
for each set of points.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import torch
from torch import Tensor

from ..._inputs.arrays import from_numpy, to_numpy
from ..flow import Flow, at_times, numbers_of, requires_grad

_MOST_KEPT = 2**23
"""Number of values from which no more are kept for later times. They take 128 MB."""


class _Kept(dict[Hashable, dict[bytes, Tensor]]):
    size = 0


_kept: ContextVar[_Kept | None] = ContextVar("kept nodes", default=None)


@contextmanager
def sharing_nodes() -> Iterator[None]:
    token = _kept.set(_Kept())
    try:
        yield
    finally:
        _kept.reset(token)


def at_shared_nodes(
    values: Callable[[Flow], Tensor], flow: Flow, x: Tensor, owner: Hashable
) -> Tensor:
    """Return ``values(flow)``, ``(points, nodes, columns)``, reusing the nodes that are cached.

    `flow` is the evolution operator at each node. Apart from it, the values must depend only on
    `owner` and the points `x`, which are the key of the cache.
    """
    kept = _kept.get()
    if kept is None or x.requires_grad or requires_grad(flow):
        return values(flow)
    known = kept.setdefault((owner, to_numpy(x).tobytes()), {})
    names = [row.tobytes() for row in np.array(numbers_of(flow)).T]
    found = {}
    if missing := [k for k, name in enumerate(names) if name not in known]:
        made = values(at_times(flow, from_numpy(missing, x.device)))
        found = dict(zip((names[k] for k in missing), made.unbind(1), strict=True))
        if kept.size < _MOST_KEPT:
            known.update(found)
            kept.size += made.numel()
    return torch.stack([found[name] if name in found else known[name] for name in names], 1)
