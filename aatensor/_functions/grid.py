"""Values on a uniform grid as functions: local interpolation of high order."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from .._domains import Interval
from .._errors import check_size
from .._inputs import COMPLEX, EPSILON, Array, from_numpy
from .._linalg.products import matmul
from .._linalg.scaled import norm, normalise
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
        low, high = self.support
        many = self.size >= 3 * self.terms and len(x) >= 16 * self.size
        if not many or core[:, 0].numel() < 16 or x.requires_grad:
            return None
        # The points of a cell meet only the slices of its stencil, and a grid point only one.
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
        near, packed = from_numpy(first, x.device), groups.packed(rows)
        total = 0 * (packed[..., :1] * core[0, 0])
        for k, weight in enumerate(weights.to(COMPLEX).movedim(2, 0).contiguous()):
            total = total.addcmul_(packed @ slices[near + k], weight[..., None])
        return groups.unpacked(total)


class _Groups:
    """Points sorted into groups that are padded to one size, for a batched product."""

    def __init__(self, index: Tensor, count: int) -> None:
        sizes = torch.bincount(index, minlength=count)
        self.shape = count, int(sizes.max())
        self.even = count * self.shape[1] <= 3 * len(index)
        ordered, order = index.to(torch.int32).sort()
        ranks = torch.arange(len(index), device=index.device) - (sizes.cumsum(0) - sizes)[ordered]
        self.slots = torch.empty_like(index).index_copy_(0, order, ranks) + index * self.shape[1]

    def packed(self, values: Tensor) -> Tensor:
        sources = self.slots.new_zeros(self.shape[0] * self.shape[1])
        sources[self.slots] = torch.arange(len(self.slots), device=sources.device)
        return values.index_select(0, sources).unflatten(0, self.shape)

    def unpacked(self, values: Tensor) -> Tensor:
        return values.flatten(0, 1).index_select(0, self.slots)


def interpolate(
    cores: Sequence[Tensor], intervals: Sequence[Interval]
) -> tuple[list[Tensor], list[Basis]]:
    """Cores and bases of the function whose grid values are the train of `cores`."""
    shared: dict[tuple[Interval, int], Cardinal] = {}
    fibres: dict[Basis, list[Tensor]] = defaultdict(list)
    new_cores, bases = [], []
    for core, interval, typical in zip(cores, intervals, _typical_fibres(cores), strict=True):
        rank, count, next_rank = core.shape
        if rank * next_rank < count:
            series = _series(core.transpose(0, 1).flatten(1), min(_STENCIL, count))
            basis: Basis = Polynomial(np.linspace(*interval, count), series)
            core = identity_core(core)
        else:
            if (interval, count) not in shared:
                shared[interval, count] = Cardinal(interval, count, core.device)
            basis = shared[interval, count]
        fibres[basis].append(typical)
        new_cores.append(core)
        bases.append(basis)
    for basis, parts in fibres.items():
        basis.error, basis.cause = _interpolation_error(torch.cat(parts, 1)), _CAUSE
    return new_cores, bases


@torch.no_grad()
def _typical_fibres(cores: Sequence[Tensor]) -> list[Tensor]:
    """For each axis, a few fibres ``(count, 4)`` of the train against random vectors."""
    rng, device = np.random.default_rng(0), cores[0].device
    steps = [
        matmul(
            from_numpy(rng.standard_normal((4, core.shape[1])), device).expand(len(core), -1, -1),
            core,
        )
        for core in cores
    ]
    lefts, rights = [steps[0].new_ones(1, 4)], [steps[0].new_ones(4, 1)]
    for forward, backward in zip(steps[:-1], steps[:0:-1], strict=True):
        lefts.append(normalise((lefts[-1][..., None] * forward).sum(0).T, (0,)).mantissa)
        rights.append(normalise((backward * rights[-1]).sum(2).T, (1,)).mantissa)
    return [
        normalise(
            ((left.T @ core.flatten(1)).view(4, *core.shape[1:]) * right[:, None]).sum(2).T
        ).mantissa
        for left, core, right in zip(lefts, cores, rights[::-1], strict=True)
    ]


def identity_core(core: Tensor) -> Tensor:
    """The core to use once each entry of `core`, ``(r, m, r')``, is a basis function."""
    rank, _, next_rank = core.shape
    eye = torch.eye(rank * next_rank, dtype=core.dtype, device=core.device)
    return eye.reshape(rank, next_rank, -1).transpose(1, 2)


def _interpolation_error(fibres: Tensor) -> float:
    """The difference between two orders of interpolation."""
    width = min(_STENCIL, len(fibres))
    other = width + 2 if len(fibres) >= width + 2 else max(width - 2, 2)
    narrow, wide = (_series(fibres, k) for k in sorted((width, other)))
    gap = wide - torch.nn.functional.pad(narrow, (0, 0, 0, abs(width - other)))
    sizes, errors = norm(wide.flatten(1), 1), norm(gap.flatten(1), 1)
    return 2 * float(errors.amax() / sizes.amax().clamp(min=1e-300))
