"""Find out whether a black box has a Coulomb singularity, which no train can follow by sampling.

A black box is a user's callable of all the variables. Before `TTFunction.cross` or an operator
approximates one of two or three variables, `pole_of` zooms in on its sharpest point, and tests
whether it goes as ``1/r`` there. If so, the user is pointed to `coulomb`.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from ..._domains.intervals import Interval, level_count
from ..._inputs.arrays import CPU, Array, from_numpy, to_numpy
from ..._inputs.callables import UserFunction

_FIRST, _LATER = 16, 7
"""The number of points on each axis of the first grid, and of the later grids that zoom in."""

_ZOOMS = 14
"""The number of grids. Each is at most half as wide as the one before, so that the last is about
1e-5 of the box across."""

_OFFSET = 0.4637
"""The position of a grid point within its cell. It is off centre, so that the grids are not
symmetric and miss the singularity itself."""

_AGREEMENT_FACTOR = 3
"""At a pole, ``r |f|`` must agree within this factor, in all directions and at two distances."""


def pole_of(f: UserFunction, box: Sequence[Interval]) -> list[float] | None:
    """Return a point near which `f` goes as one over the distance, if the search finds one."""
    if len(box) not in (2, 3) or any(map(level_count, box)):
        return None
    (low, high), n = np.array(box).T, len(box)

    def sizes(points: Array) -> Array:
        inside = points.reshape(-1, n).clip(low, high)
        return to_numpy(f(from_numpy(inside, CPU))).reshape(points.shape[:-1])

    centre, half, count = (low + high) / 2, (high - low) / 2, _FIRST
    try:
        for _ in range(_ZOOMS):
            cells = 2 * (np.arange(count) + _OFFSET) / count - 1
            grid = (centre + half * np.stack(np.meshgrid(*[cells] * n), -1)).clip(low, high)
            values = sizes(grid)
            # A smooth background may be far larger, and has far smaller fourth differences.
            padded = np.pad(values, 2, "reflect", reflect_type="odd")
            inner = [slice(2, -2)] * n
            rough = sum(
                np.diff(padded, 4, j)[(*inner[:j], slice(None), *inner[j + 1 :])] for j in range(n)
            )
            best = np.abs(rough if count == _FIRST else values - np.median(values)).argmax()
            centre, half, count = grid.reshape(-1, n)[best], 3 * half / count, _LATER
        ways = np.array([w for w in itertools.product((-1, 0, 1), repeat=n) if any(w)]) * half.max()
        points = centre + np.concatenate([4 * ways, 16 * ways])
        points = points[((low < points) & (points < high)).all(1)]
        found = abs(sizes(points)) * np.linalg.norm(points - centre, axis=1)
    except ValueError:
        # `f` is not finite somewhere. The code that goes on to sample it will report that.
        return None
    near = np.linalg.norm(points - centre, axis=1)
    alike = (
        len(found) > 2
        and 0 < found.max() < _AGREEMENT_FACTOR * found.min()
        and near.max() > _AGREEMENT_FACTOR * near.min()
    )
    return list((centre.round(3) + 0.0).tolist()) if alike else None


def pointer(name: str, pole: list[float]) -> str:
    """Return the message that tells the user to replace the callable `name` by `coulomb`."""
    return (
        f"{name} has a Coulomb singularity near {pole}, which sampling cannot resolve; use "
        "coulomb(box, centers, charges)"
    )
