"""Turn a tensor train of values on a uniform grid into a function, by interpolation on each axis.

`TTFunction.from_samples` and `from_tntorch` supply the train. A *fibre* is the vector of values
along one axis, with all other indices fixed or contracted. If a core has fewer fibres than grid
points, their interpolants become the basis of its axis. Otherwise the basis has one function for
each grid point, and the core stays as it is.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Literal, TypeAlias, get_args

import numpy as np
import torch
from torch import Tensor

from ..._accuracy import Account, warn
from ..._bases.base import Basis
from ..._bases.cardinal import STENCIL, Cardinal, interpolant_series
from ..._bases.polynomial import Polynomial
from ..._cache import once_each
from ..._domains.box import BoxDomain, sides
from ..._domains.intervals import Interval, level_count
from ..._inputs.arrays import COMPLEX, TINY, from_numpy
from ..._linalg.products import matmul
from ..._linalg.scaled import norm, normalise
from ..._linalg.train import Train, identity_core
from ..expansion import Expansion
from ..term import Term
from .data import as_data

Interpolation: TypeAlias = Literal["smooth", "linear", "pixel"]

_CURE = 'give more of them, or pass interpolation="pixel" or "linear"'
_CAUSE = f"the samples are too coarse for the function; {_CURE}"


_FIBRES = 4
"""The number of random fibres on which the interpolation error of an axis is measured."""


_MARGIN = 4
"""The safety factor on the L2 distance between interpolants of two orders, since that distance is
only the leading term of the error."""

_RINGING_ERROR = 3e-2
"""The relative error above which `warn_if_rough` warns: the interpolant then rings visibly."""


def from_grid(train: Train, box: BoxDomain, interpolation: Interpolation) -> Expansion:
    """Return the function whose values on a uniform grid of `box` are `train`."""
    if not isinstance(interpolation, str) or interpolation not in get_args(Interpolation):
        raise ValueError(
            f"interpolation must be one of {get_args(Interpolation)}, got {interpolation!r:.80}"
        )
    shared: dict[tuple[Interval, int], Basis] = {}
    fibres: dict[Basis, list[Tensor]] = defaultdict(list)
    cores, bases = [], []
    for core, side, typical in zip(
        train.cores, sides(box), _typical_fibres(train.cores), strict=True
    ):
        rank, count, next_rank = core.shape
        kind = "pixel" if level_count(side) else interpolation
        if rank * next_rank < count:
            basis = _interpolant(core.transpose(0, 1).flatten(1), side, kind)
            core = identity_core(core)
        else:
            if (side, count) not in shared:
                shared[side, count] = (
                    Cardinal(side, count, core.device)
                    if kind == "smooth"
                    else _interpolant(
                        torch.eye(count, dtype=COMPLEX, device=core.device), side, kind
                    )
                )
            basis = shared[side, count]
        fibres[basis].append(typical)
        cores.append(core)
        bases.append(basis)

    def with_error(basis: Basis, levels: int) -> Basis:
        if levels:
            return basis
        error = _interpolation_error(torch.cat(fibres[basis], 1))
        return basis.with_errors(Account.of(error, _CAUSE))

    if interpolation == "smooth":
        bases = once_each(with_error, bases, box.levels)
    return as_data(Term.of(cores, bases, None, train.exponent), box)


def warn_if_rough(data: Expansion) -> None:
    rough = data.errors.where(lambda entry: entry.cause == _CAUSE)
    if rough.total > _RINGING_ERROR:
        warn(
            "the samples are too rough for a smooth interpolant, which swings between them with a "
            f"relative error of about {rough.total:.0e}; {_CURE}"
        )


def _interpolant(values: Tensor, side: Interval, interpolation: Interpolation) -> Basis:
    """Return a basis with one function for each column of `values`, which it interpolates."""
    if interpolation == "pixel":
        series = values[:, None]
    else:
        series = interpolant_series(
            values, 2 if interpolation == "linear" else min(STENCIL, len(values))
        )
    basis = Polynomial(np.linspace(*side, len(series) + 1), series)
    edges = () if interpolation == "smooth" else tuple(basis.breaks[1:-1].tolist())
    return basis.amended(named_breaks=edges)


@torch.no_grad()
def _typical_fibres(cores: Sequence[Tensor]) -> list[Tensor]:
    """Return for each axis a few fibres ``(count, _FIBRES)`` of the train.

    Each is the train contracted with random vectors on all other axes.
    """
    rng, device = np.random.default_rng(0), cores[0].device
    steps = [
        matmul(
            from_numpy(rng.standard_normal((_FIBRES, core.shape[1])), device).expand(
                len(core), -1, -1
            ),
            core,
        )
        for core in cores
    ]
    lefts, rights = [steps[0].new_ones(1, _FIBRES)], [steps[0].new_ones(_FIBRES, 1)]
    for forward, backward in zip(steps[:-1], steps[:0:-1], strict=True):
        lefts.append(normalise((lefts[-1][..., None] * forward).sum(0).T, (0,)).mantissa)
        rights.append(normalise((backward * rights[-1]).sum(2).T, (1,)).mantissa)
    return [
        normalise(
            ((left.T @ core.flatten(1)).view(_FIBRES, *core.shape[1:]) @ right[..., None])[..., 0].T
        ).mantissa
        for left, core, right in zip(lefts, cores, rights[::-1], strict=True)
    ]


def _interpolation_error(fibres: Tensor) -> float:
    """Estimate the relative error of interpolating `fibres`, from the next orders up and down.

    The distance between the interpolants of two orders is about the error of the worse one. So in
    each cell of the grid, the smaller of the two distances is taken.
    """
    count, width = len(fibres), min(STENCIL, len(fibres))
    others = {max(width - 2, 2), *([width + 2] if count >= width + 2 else [])}

    def series(order: int) -> Tensor:
        return torch.nn.functional.pad(
            interpolant_series(fibres, order), (0, 0, 0, width + 2 - order)
        ).flatten(1)

    ours = series(width)
    errors = torch.stack([norm(series(order) - ours, 1) for order in others]).amin(0)
    sizes = norm(ours, 1).clamp(min=TINY)
    return float(max(_MARGIN * norm(errors) / norm(sizes), errors.amax() / sizes.amax()))
