"""Find out whether a black box has a Coulomb singularity, which no train can follow by sampling."""

import itertools
from collections.abc import Sequence

import numpy as np

from ..._domains.intervals import Interval
from ..._inputs.arrays import CPU, Array, from_numpy, to_numpy
from ..._inputs.callables import UserFunction

_FIRST, _LATER = 16, 7
"""Points on each axis of the first grid, and of those that close in on its sharpest point."""

_ZOOMS = 14
"""Each halves the grid at least, so the last is 1e-5 of the box across."""

_OFFSET = 0.4637
"""The grids are not symmetric, so that they miss the singularity itself."""

_ALIKE = 3
"""Values times their distances agree within this factor, in all directions and at two distances."""


def pole_of(f: UserFunction, box: Sequence[Interval]) -> list[float] | None:
    """Return a point near which `f` goes as one over the distance, if the search finds one."""
    if len(box) not in (2, 3):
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
        # It is not finite somewhere, and whoever samples it will say so.
        return None
    near = np.linalg.norm(points - centre, axis=1)
    alike = (
        len(found) > 2
        and 0 < found.max() < _ALIKE * found.min()
        and near.max() > _ALIKE * near.min()
    )
    return list((centre.round(3) + 0.0).tolist()) if alike else None


def pointer(name: str, pole: list[float]) -> str:
    return (
        f"{name} has a Coulomb singularity near {pole}, which sampling cannot resolve; use "
        "coulomb(box, centers, charges)"
    )
