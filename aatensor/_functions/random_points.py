"""Draw random points from ``|u|^2`` or from a given density, one axis after another.

Each coordinate is drawn from its density given the earlier ones, as in the direct sampling of an
MPS. The bases are Legendre series on *panels*, which are subintervals of the axis. A draw picks a
panel, then one of its equal *cells*, and then a uniform point in the cell.

`random_points` draws all coordinates from ``|u|^2``. It serves `sample`, cross approximation and
the eigensolver's check of an absorber. `draw_from_series` draws one coordinate from a function that
is itself a density, and `densities.py` calls it for each axis in turn.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from .._bases.polynomial import Polynomial
from .._cache import once_each
from .._inputs.arrays import from_numpy
from .._linalg.products import matmul
from .._linalg.qr import qr
from .._linalg.scaled import normalise
from .._linalg.train import Train
from .._special import legendre_values

_CELLS = 256
"""The number of equal cells in a panel. The density counts as constant on each."""
_BLOCK = 2**21
"""The most values of densities that are held at once."""


@torch.no_grad()
def random_points(
    cores: Sequence[Tensor], bases: Sequence[Polynomial], count: int, rng: np.random.Generator
) -> Tensor:
    """Draw points ``(count, n)`` from ``|u|^2``, where ``u`` is the train of `cores` in `bases`."""
    rights = Train(cores, once_each(lambda basis: basis.coordinates()[:, 0], bases)).right[0]
    rows, columns = cores[0].new_ones(count, 1), []
    for core, basis, right in zip(cores, bases, rights[1:], strict=True):
        uniform = from_numpy(rng.random((count, 4)), core.device)
        if len(core) == 1:
            # The bond to the earlier axes has dimension 1, so all points draw from one density.
            x = _draw_alike(basis, core[0] @ right, uniform)
            columns.append(x)
            if core.shape[2] > 1:
                rows = normalise(basis(x)[:, 0] @ core[0], (1,)).mantissa
            continue
        step = max(1, _BLOCK // max(core[0].numel(), basis.coefficients[..., 0].numel(), _CELLS))
        parts = [
            _draw_axis(torch.tensordot(part, core, 1), basis, right, numbers)
            for part, numbers in zip(rows.split(step), uniform.split(step), strict=True)
        ]
        columns.append(torch.cat([x for x, _ in parts]))
        rows = normalise(torch.cat([row for _, row in parts]), (1,)).mantissa
    return torch.stack(columns, 1)


def draw_from_series(basis: Polynomial, mixes: Tensor, rng: np.random.Generator) -> Tensor:
    """Draw one coordinate from each density ``basis @ mixes[k]``, which need not be normalised.

    Negative values of a density are taken for numerical noise, and count as zero.
    """
    uniform = from_numpy(rng.random((len(mixes), 3)), mixes.device)
    series = torch.einsum("pti,xi->xpt", basis.coefficients, mixes).real
    masses = series[..., 0] * from_numpy(np.diff(basis.breaks), mixes.device)
    panel = _chosen(masses.clamp(min=0), uniform[:, 0])
    each = torch.arange(len(mixes), device=mixes.device)
    values = series[each, panel] @ _on_cells(basis.terms, mixes.device).T
    return _place(basis, panel, _chosen(values.clamp(min=0), uniform[:, 1]), uniform[:, 2])


@cache
def _on_cells(terms: int, device: torch.device) -> Tensor:
    """Return the first `terms` Legendre polynomials at the middles of the cells of a panel."""
    return legendre_values(from_numpy((2 * np.arange(_CELLS) + 1) / _CELLS - 1, device), terms)


def _squares(values: Tensor) -> Tensor:
    return values.real**2 + values.imag**2


def _place(basis: Polynomial, panel: Tensor, cell: Tensor, uniform: Tensor) -> Tensor:
    breaks = from_numpy(basis.breaks, panel.device)
    return breaks[panel] + breaks.diff()[panel] * (cell + uniform) / _CELLS


def _draw_alike(basis: Polynomial, mixture: Tensor, uniform: Tensor) -> Tensor:
    """Draw all points from one density, the sum of the squared moduli of ``basis @ mixture``.

    Each row of `uniform` holds the four random numbers of one point. The last three pick a panel, a
    cell and a position in it. Only `_draw_axis` needs the first.
    """
    series = normalise(basis.coordinates()[:, 0] @ mixture).mantissa.unflatten(0, (-1, basis.terms))
    totals = _squares(series).sum((1, 2)).cumsum(0)
    panel = torch.searchsorted(totals[:-1], uniform[:, 1] * totals[-1], right=True)
    used, index = panel.unique(return_inverse=True)
    blocks = series[used].split(max(1, _BLOCK // (_CELLS * series.shape[2])))
    table = _on_cells(basis.terms, series.device)
    shares = torch.cat([_squares(matmul(table, block)).sum(2) for block in blocks]).cumsum(1)
    # The cells of all panels in one ascending row, in which panel k runs from k to k + 1.
    row = shares / shares[:, -1:] + torch.arange(len(used), device=used.device)[:, None]
    cell = torch.searchsorted(row.flatten(), index + uniform[:, 2], right=True) - index * _CELLS
    return _place(basis, panel, cell.clamp(0, _CELLS - 1), uniform[:, 3])


def _draw_axis(
    fibres: Tensor, basis: Polynomial, right: Tensor, uniform: Tensor
) -> tuple[Tensor, Tensor]:
    """Draw the next coordinate of each point; return it, and the new left environments.

    `fibres`, ``(points, m, r')``, is the core times each point's left environment, and `right` is a
    factor of the right environment. The density is a mixture with one component for each column of
    `right`. So the four numbers in a row of `uniform` pick a component, a panel, a cell and a
    position in that cell.
    """
    each = torch.arange(len(fibres), device=fibres.device)
    coordinates, mixture = basis.coordinates()[:, 0], fibres @ right
    factor = qr(coordinates, mode="r").R
    chosen = mixture[each, :, _pick(factor @ mixture, 1, uniform[:, 0])]
    series = (chosen @ coordinates.T).unflatten(1, (-1, basis.terms))
    panel = _pick(series, 2, uniform[:, 1])
    values = matmul(_on_cells(basis.terms, fibres.device), series[each, panel].T).T
    x = _place(basis, panel, _pick(values[..., None], 2, uniform[:, 2]), uniform[:, 3])
    return x, torch.einsum("xi,xib->xb", basis(x)[:, 0], fibres)


def _pick(amplitudes: Tensor, summed: int, uniform: Tensor) -> Tensor:
    """Draw an index for each point, with the weights ``|amplitudes|^2`` summed over the dimension
    `summed`. `amplitudes` has three dimensions, of which the first counts the points."""
    unit = normalise(amplitudes, (1, 2)).mantissa
    return _chosen(_squares(unit).sum(summed), uniform)


def _chosen(weights: Tensor, uniform: Tensor) -> Tensor:
    """Draw a column index for each row of `weights`, with probabilities in proportion to it."""
    totals = weights.cumsum(1)
    return (totals[:, :-1] <= uniform[:, None] * totals[:, -1:]).sum(1)
