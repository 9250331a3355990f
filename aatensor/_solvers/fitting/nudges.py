"""Perturbed ("nudged") copies of data, so that a grid which fits them fits the derivative too.

A derivative in a parameter can have features that the values lack: that of ``a cos(200 x)`` at
``a = 0`` is ``cos(200 x)``. A grid chosen for the values alone would then give a wrong gradient. So
`FittedData` also hands the search for a step the values plus a multiple of their derivative.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..._bases.base import Basis
from ..._bases.polynomial import Polynomial
from ..._functions.term import Term
from ..._inputs.arrays import TINY, has_derivative
from ..._inputs.undefined import in_forward_mode
from ..._linalg.scaled import norm
from ..._linalg.tangents import tangents

_SHARE = 1 / 2
"""The norm of a nudge over the norm of the values. It is below 1, so that the two cannot cancel."""

_NOISE = 1e-12
"""A derivative below this share of the values may be their rounding error, and is left out."""


def nudged(
    terms: Sequence[Term], is_fitted: Callable[[Basis], bool]
) -> tuple[list[Term], dict[Basis, Polynomial]]:
    """Return nudged copies of the terms that have parameters, and a map from bases to their copies.

    The copies have no gradients. All parameters move in one random direction. A basis for which
    `is_fitted` is true needs no new grid, and stays as it is.
    """
    if not (torch.is_grad_enabled() or in_forward_mode()):
        return [], {}
    tracked = [term for term in terms if term.requires_grad]
    bases = dict.fromkeys(b for term in tracked for b in term.bases if b.requires_grad)
    series = {basis: basis.polynomial(basis.support) for basis in bases if not is_fitted(basis)}
    # The functions of a CP term all count alike, whatever their coefficients are.
    trains = [term for term in tracked if not term.is_cp]
    cores = [core for term in trains for core in term.coefficients.cores if has_derivative(core)]
    tensors = [*cores, *(part.coefficients for part in series.values())]
    slopes = dict(zip(map(id, tensors), tangents(tensors), strict=True))

    def moved(values: Tensor, columns: int) -> Tensor:
        slope, values = slopes.get(id(values)), values.detach()
        if slope is None:
            return values
        slope = slope.detach().nan_to_num(0.0, 0.0, 0.0)
        size, change = (norm(part.reshape(-1, columns), 0) for part in (values, slope))
        factor = torch.where(size > 0, _SHARE * size / change.clamp(min=TINY), 1.0)
        return values + slope * torch.where(change > _NOISE * size, factor, 0.0)

    copies = {
        basis: Polynomial(part.breaks, moved(part.coefficients, part.size), 1, part.errors)
        for basis, part in series.items()
        if slopes[id(part.coefficients)] is not None
    }
    others = [
        term.rebuilt(
            [moved(core, 1) if not term.is_cp else core for core in term.coefficients.cores],
            (copies.get(basis, basis) for basis in term.bases),
        )
        for term in tracked
    ]
    return others, copies
