"""Search a box for the places where a black box, a callable of all the variables, is large.

Cross approximation starts from these points, and the plot of a potential is sliced through one. The
search evaluates several *pools* of trial points, and climbs from the best point of each pool, one
axis at a time.
"""

import numpy as np
import torch
from torch import Tensor

from ..._domains.box import BoxDomain, sides
from ..._inputs.arrays import CPU, REAL, from_numpy
from ..._inputs.callables import UserFunction

_POOL, _UNIFORM_POOLS = 1024, 6
"""The number of points in each pool, and the number of pools that are uniform over the box."""

_DECADES = 4
"""Two further pools close in on the middle of the box and on the origin. Their points are drawn
towards those centres by up to this number of powers of ten."""

_LAST_RESORT = 2**22
"""Roughly the number of coordinates in one more pool, tried if the black box is zero on all
others."""

_CLIMBS = 4
"""The number of passes over all axes in a climb."""
_STEPS = 2.0 ** -np.arange(1, 18, 0.5)
_LEAPS = np.linspace(-1, 1, 58)
"""The moves that a climb tries along each axis, in units of that axis's length: `_STEPS` in both
directions, and the evenly spaced `_LEAPS`."""


def uniform_points(box: BoxDomain, count: int, rng: np.random.Generator) -> Tensor:
    low, high = from_numpy(np.array(sides(box)).T, CPU)
    return low + (high - low) * from_numpy(rng.random((count, box.ndim)), CPU)


def find_peaks(
    f: UserFunction, box: BoxDomain, guess: Tensor | None, rng: np.random.Generator
) -> Tensor:
    """Return local maxima ``(k, n)`` of ``|f|``, the largest first.

    The climbs start from a search at many scales, and from any points in `guess`.
    """
    low, high = from_numpy(np.array(sides(box)).T, CPU)
    shrink = from_numpy(10 ** rng.uniform(-_DECADES, 0, (_POOL, 1)), CPU)
    # The diagonal, with ends that make it miss the corners and the middle.
    line = torch.linspace(0.0003, 0.9998, _POOL, dtype=REAL, device=CPU)[:, None]
    pools = [uniform_points(box, _POOL, rng) for _ in range(_UNIFORM_POOLS)] + [
        low + (high - low) * line
    ]
    for centre in (low + high) / 2, torch.clamp(0 * low, low, high):
        pools.append(centre + shrink * (uniform_points(box, _POOL, rng) - centre))
    if not any(bool(f(pool).any()) for pool in pools[::-1]):
        pools += [uniform_points(box, _LAST_RESORT // (box.ndim + 16), rng)]
    starts = torch.stack([pool[f(pool).abs().argmax()] for pool in pools])
    if guess is not None:
        starts = torch.cat([torch.clamp(guess.cpu().reshape(-1, box.ndim), low, high), starts])
    each = torch.arange(len(starts), device=CPU)
    moves = from_numpy(np.concatenate([[0], _STEPS, -_STEPS, _LEAPS]), CPU)
    for _ in range(_CLIMBS):
        for axis in range(box.ndim):
            points = starts[:, None].repeat(1, len(moves), 1)
            moved = points[..., axis] + moves * (high - low)[axis]
            points[..., axis] = moved.clamp(low[axis], high[axis])
            starts = points[each, f(points.flatten(0, 1)).abs().reshape(len(each), -1).argmax(1)]
    return starts[f(starts).abs().argsort(descending=True)]
