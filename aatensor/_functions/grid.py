"""Values on a uniform grid as functions: local interpolation of high order."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from .._domains import Interval
from .._errors import check_size
from .._inputs import COMPLEX, Array, from_numpy
from .._linalg.products import matmul
from .._linalg.scaled import norm, scale
from .._special import gauss_rule, legendre_analysis
from .basis import Basis
from .polynomial import Polynomial

_STENCIL = 12
_CAUSE = "the samples are too coarse for the function; give more of them"


@cache
def _cardinals(width: int) -> Array:
    """``[cell, term, node]``: Legendre series of the Lagrange polynomials of `width` nodes."""
    x = np.arange(width - 1)[:, None] + (1 + gauss_rule(width)[0]) / 2
    nodes = np.arange(width, dtype=float)
    gaps = x[..., None] - nodes
    values = gaps.prod(2, keepdims=True) / gaps / (nodes[:, None] - nodes + np.eye(width)).prod(1)
    return np.asarray(legendre_analysis(width) @ values)


def _stencils(count: int, width: int) -> tuple[Array, Array]:
    """For each cell: the first node of its stencil, and its place within the stencil."""
    cells = np.arange(count - 1)
    first = np.clip(cells - (width - 2) // 2, 0, count - width)
    return first, cells - first


def _series(values: Tensor, width: int) -> Tensor:
    """Coefficients ``(cells, width, columns)`` of the interpolant of ``(count, columns)``."""
    check_size(values.numel() * width, "the interpolant of the samples", "give fewer of them")
    first, place = _stencils(len(values), width)
    near = values[from_numpy(first[:, None] + np.arange(width), values.device)]
    return matmul(from_numpy(_cardinals(width)[place], values.device), near)


class Cardinal(Polynomial):
    """One function for each of `count` grid points, which is 1 there and 0 at the others."""

    def __init__(self, interval: Interval, count: int, device: torch.device) -> None:
        eye = torch.eye(count, dtype=COMPLEX, device=device)
        super().__init__(np.linspace(*interval, count), _series(eye, min(_STENCIL, count)))

    def contract(self, x: Tensor, rows: Tensor, core: Tensor) -> Tensor | None:
        if self.size < 3 * self.terms or len(x) < 16 * self.size or core[:, 0].numel() < 16:
            return None
        # The points of a cell meet only the slices of its stencil. Padded to the same number
        # in every cell, they make one batched product.
        cell, polynomials = self.locate(x)
        counts = torch.bincount(cell, minlength=self.size - 1)
        depth = int(counts.max())
        if depth * self.size > 3 * len(x):
            return None
        ordered, order = cell.sort()
        slot = torch.empty_like(cell)
        slot[order] = torch.arange(len(x), device=x.device) - (counts.cumsum(0) - counts)[ordered]
        slot += cell * depth

        def padded(values: Tensor) -> Tensor:
            empty = values.new_zeros((self.size - 1) * depth, values.shape[1])
            return empty.index_copy(0, slot, values).unflatten(0, (-1, depth))

        first, place = _stencils(self.size, self.terms)
        weights = padded(polynomials) @ from_numpy(_cardinals(self.terms)[place], x.device)
        near = from_numpy(first[:, None] + np.arange(self.terms), x.device)
        slices = core.transpose(0, 1).contiguous()
        parts = [
            scale(part[:, :, None], weight[..., None]).flatten(2) @ slices[index].flatten(1, 2)
            for part, weight, index in zip(
                *(t.split(8) for t in (padded(rows), weights, near)), strict=True
            )
        ]
        return torch.cat(parts).flatten(0, 1).index_select(0, slot)


def interpolate(
    cores: Sequence[Tensor], intervals: Sequence[Interval], densities: Sequence[Tensor]
) -> tuple[list[Tensor], list[Basis]]:
    """Cores and bases of the function whose grid values are the train of `cores`.

    ``densities[j]``, ``(count, k)``, spans the fibres of axis ``j`` with their weights in the
    whole; two orders of interpolation are compared on it to estimate the error.
    """
    shared: dict[tuple[Interval, int], Cardinal] = {}
    new_cores, bases = [], []
    for core, interval, fibres in zip(cores, intervals, densities, strict=True):
        rank, count, next_rank = core.shape
        basis: Polynomial
        if rank * next_rank < count:
            columns = core.transpose(0, 1).flatten(1)
            basis = Polynomial(
                np.linspace(*interval, count), _series(columns, min(_STENCIL, count))
            )
            core = identity_core(core)
        else:
            if (interval, count) not in shared:
                shared[interval, count] = Cardinal(interval, count, core.device)
            basis = shared[interval, count]
        basis.error, basis.cause = max(basis.error, _interpolation_error(fibres)), _CAUSE
        new_cores.append(core)
        bases.append(basis)
    return new_cores, list(bases)


def identity_core(core: Tensor) -> Tensor:
    """The core to use once each entry of `core`, ``(r, m, r')``, is a basis function."""
    rank, _, next_rank = core.shape
    eye = torch.eye(rank * next_rank, dtype=core.dtype, device=core.device)
    return eye.reshape(rank, next_rank, -1).transpose(1, 2)


def _interpolation_error(fibres: Tensor) -> float:
    width = min(_STENCIL, len(fibres))
    other = width + 2 if len(fibres) >= width + 2 else max(width - 2, 2)
    narrow, wide = (_series(fibres, k) for k in sorted((width, other)))
    gap = wide - torch.nn.functional.pad(narrow, (0, 0, 0, abs(width - other)))
    sizes, errors = norm(wide.flatten(1), 1), norm(gap.flatten(1), 1)
    return 2 * float(errors.amax() / sizes.amax().clamp(min=1e-300))
