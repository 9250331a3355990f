"""`Cardinal`: local interpolation of high order on a uniform grid.

`_functions/construction/samples.py` uses it to turn a user's samples on a grid into a function. A
*cell* is the interval between two neighbouring grid points. On each cell the interpolant is the
polynomial through the nearest `STENCIL` grid points, which are the *stencil* of that cell.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from .._domains.intervals import Interval
from .._inputs.arrays import COMPLEX, EPSILON, Array, from_numpy, has_derivative
from .._inputs.limits import check_size
from .._linalg.products import matmul
from .._special import gauss_rule, legendre_analysis
from .polynomial import Polynomial

STENCIL = 12
"""The number of grid points in a stencil. With more, the interpolant would oscillate near the
ends."""

_STENCILS_TO_PAY, _POINTS_TO_PAY, _ENTRIES_TO_PAY = 3, 16, 16
"""`Cardinal.contract` sorts points by cell only where that pays. The grid must be at least
`_STENCILS_TO_PAY` stencils long, there must be `_POINTS_TO_PAY` points for each grid point, and a
slice ``core[:, i]`` must have `_ENTRIES_TO_PAY` entries."""

_BLOCK = 2**17
"""The number of products of a row and a weight that are held at once, to stay in the cache."""

_MOST_PADDING = 3
"""The points of each cell are padded to the count of the fullest cell. If that multiplies the
number of points by more than this factor, it is quicker to go through the values of the basis."""


@cache
def _cardinals(width: int) -> Array:
    """Return the Legendre series of the Lagrange polynomials of `width` equally spaced points.

    The indices are the cell within the stencil, the Legendre degree, and the point at which the
    polynomial is 1.
    """
    x = np.arange(width - 1)[:, None] + (1 + gauss_rule(width)[0]) / 2
    nodes = np.arange(width, dtype=float)
    gaps = x[..., None] - nodes
    values = gaps.prod(2, keepdims=True) / gaps / (nodes[:, None] - nodes + np.eye(width)).prod(1)
    return np.asarray(legendre_analysis(width) @ values)


def _stencils(count: int, width: int) -> tuple[Array, Array]:
    """Return, for each cell, the first grid point of its stencil and its place in that stencil."""
    cells = np.arange(count - 1)
    first = np.clip(cells - (width - 2) // 2, 0, count - width)
    return first, cells - first


def interpolant_series(values: Tensor, width: int) -> Tensor:
    """Return the Legendre coefficients ``(cells, width, columns)`` of the interpolant of `values`.

    `values`, ``(count, columns)``, are samples on a uniform grid, and a stencil has `width` points.
    """
    check_size(values.numel() * width, "the interpolant of the samples", "give fewer of them")
    first, place = _stencils(len(values), width)
    near = values[from_numpy(first[:, None] + np.arange(width), values.device)]
    return matmul(from_numpy(_cardinals(width)[place], values.device), near)


class Cardinal(Polynomial):
    """One function for each of `count` grid points, which is 1 there and 0 at the others."""

    def __init__(self, interval: Interval, count: int, device: torch.device) -> None:
        eye = torch.eye(count, dtype=COMPLEX, device=device)
        super().__init__(
            np.linspace(*interval, count), interpolant_series(eye, min(STENCIL, count))
        )

    def contract(self, x: Tensor, rows: Tensor, core: Tensor) -> Tensor | None:
        low, high = self.support
        many = self.size >= _STENCILS_TO_PAY * self.terms and len(x) >= _POINTS_TO_PAY * self.size
        if not many or core[:, 0].numel() < _ENTRIES_TO_PAY or has_derivative(x):
            return None
        # A point in a cell needs only the core's slices at the stencil of that cell. A point that
        # lies on the grid needs only one slice.
        place = (x - low) * ((self.size - 1) / (high - low))
        node, slices = place.round(), core.transpose(0, 1)
        off = (place - node.clamp(0, self.size - 1)).abs().max()
        if off <= 2 * EPSILON * self.size:
            groups = _Groups(node.long(), self.size)
            return groups.unpacked(groups.packed(rows) @ slices) if groups.even else None
        cell, polynomials = self.locate(x)
        if not (groups := _Groups(cell, self.size - 1)).even:
            return None
        first, offset = _stencils(self.size, self.terms)
        weights = groups.packed(polynomials) @ from_numpy(_cardinals(self.terms)[offset], x.device)
        windows = slices.contiguous().flatten(1).unfold(0, self.terms, 1).mT
        near, packed, parts = from_numpy(first, x.device), groups.packed(rows), []
        step = _BLOCK // (packed[0].numel() * self.terms) + 1
        for start in range(0, len(near), step):
            cells = slice(start, start + step)
            # Multiply each row by its interpolation weights, then by the slices of the stencil.
            spread = (
                weights[cells, :, :, None]
                * torch.view_as_real(packed[cells]).flatten(2)[:, :, None]
            )
            spread = torch.view_as_complex(spread.view(*spread.shape[:2], -1, 2))
            parts.append(spread @ windows[near[cells]].reshape(len(spread), -1, core.shape[2]))
        return groups.unpacked(torch.cat(parts))


class _Groups:
    """Points sorted into `count` groups by `index` and padded to one size, for a batched product.

    `even` says whether the padding is within `_MOST_PADDING`. `packed` rearranges an array with one
    row for each point as ``(groups, size, ...)``, and `unpacked` undoes that.
    """

    def __init__(self, index: Tensor, count: int) -> None:
        sizes = torch.bincount(index, minlength=count)
        self.shape = count, int(sizes.max())
        self.even = count * self.shape[1] <= _MOST_PADDING * len(index)
        ordered, order = index.to(torch.int32).sort()
        ranks = torch.arange(len(index), device=index.device) - (sizes.cumsum(0) - sizes)[ordered]
        self.slots = torch.empty_like(index).index_copy_(0, order, ranks) + index * self.shape[1]

    def packed(self, values: Tensor) -> Tensor:
        sources = self.slots.new_zeros(self.shape[0] * self.shape[1])
        sources[self.slots] = torch.arange(len(self.slots), device=sources.device)
        return values.index_select(0, sources).unflatten(0, self.shape)

    def unpacked(self, values: Tensor) -> Tensor:
        return values.flatten(0, 1).index_select(0, self.slots)
