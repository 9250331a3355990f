"""The points and the grids at which users evaluate a function."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from .checks import as_real
from .limits import check_size
from .types import Values


def as_points(points: Values, ndim: int, device: torch.device) -> Tensor:
    """Return `points` as a real tensor ``(..., ndim)``. For one variable a plain vector will do."""
    x = as_real(points, "points", device)
    if ndim == 1 and x.ndim < 2 and x.shape != (1,):
        x = x[..., None]
    if x.shape == (0,):
        x = x.reshape(0, ndim)
    if x.ndim == 0 or x.shape[-1] != ndim:
        raise ValueError(
            f"points has shape {tuple(x.shape)}, but the function has {ndim} variables; "
            f"give shape (..., {ndim}), one coordinate for each"
        )
    return x


def as_grid(axes: Iterable[Values], ndim: int, device: torch.device) -> list[Tensor]:
    """Return `axes` as one real tensor for each axis: a vector, or a number that fixes the axis."""
    if not np.iterable(axes):
        raise TypeError(f"axes must be a list of {ndim} arrays or numbers, got {axes!r}")
    items: list[object] = list(axes)
    if ndim == 1 and len(items) != 1 and not any(np.iterable(x) for x in items):
        items = [items]
    grid = [as_real(x, f"axes[{j}]", device) for j, x in enumerate(items)]
    if len(grid) != ndim or any(x.ndim > 1 for x in grid):
        raise ValueError(
            f"axes has {len(grid)} entries, but the function has {ndim} variables; "
            "give a 1-D array or a number for each"
        )
    return grid


def grid_shape(grid: Sequence[Tensor], copies: int = 1) -> list[int]:
    """Return the shape of the values on `grid`, which leaves out the axes that a number fixes.

    Raise an error if `copies` arrays of that shape would together pass the size limit.
    """
    shape = [len(x) for x in grid if x.ndim]
    cure = "fix axes with numbers, or use to_tntorch, which keeps the low rank"
    check_size(
        copies * math.prod(shape), "the grid", "take fewer times at once, " * (copies > 1) + cure
    )
    return shape
