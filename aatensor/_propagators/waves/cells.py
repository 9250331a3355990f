"""Piecewise polynomials in the form that is quickest to evaluate: power series on equal cells.

`table.py` resolves a wave into long Legendre series on intervals of varying length, the *panels*,
whose ends are the *breaks*. `CellSeries` divides each panel into equal *cells*, on which a short
power series is enough. A *segment* is a run of cells of one length: either one panel, or all the
panels between two jumps. A point finds its segment by a search, and its cell by one multiplication.
Each tabulated function is one *column*. `Table` evaluates the result, with torch or with the
compiled code in `loops.py`.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from ..._bases.resolve import DEGREE
from ..._inputs.arrays import CPU, EPSILON, TINY, Array, from_numpy, to_numpy
from ..._linalg.scaled import magnitude
from ..._special import legendre_values
from . import compiled

_TERMS = (4, 6, 8, 10, 12, 14, 16, 18, 20, 24)
_CELLS = 2 ** np.arange(9)
"""The lengths of series, and the numbers of cells in a panel, that are tried."""

MOST_ENTRIES = 2**23
"""The most complex coefficients in a table. They take 128 MB."""


class _Costs(NamedTuple):
    """Costs in nanoseconds, by which the cheapest layout of cells is chosen."""

    search: float
    """One step of the search for a point's segment."""
    fetch: float
    """Finding a point's cell within its segment."""
    term: float
    """Fetching one coefficient and using it."""
    shared_term: float
    """Using one coefficient if there is only one cell, so that all points share it."""
    build: float = 6
    """Making one coefficient."""


_IN_TORCH, _COMPILED = _Costs(12, 8, 3.2, 1), _Costs(1, 2, 0.35, 0.12)

_NOISE_SHARE = 1 / 8
"""The share of the values' noise that each Legendre coefficient holds, and that need not be
kept."""


@cache
def _cell_series(cells: int, terms: int) -> Array:
    """Return each Legendre polynomial as a Chebyshev series on each of `cells` equal cells.

    The shape is ``(cells, terms + 2, DEGREE)``.
    """
    nodes = np.cos(np.pi * (np.arange(terms + 2) + 0.5) / (terms + 2))
    x = ((2 * np.arange(cells)[:, None] + 1 + nodes) / cells - 1).ravel()
    values = legendre_values(from_numpy(x, CPU), DEGREE).numpy().reshape(cells, -1, DEGREE)
    series = np.linalg.inv(chebyshev.chebvander(nodes, terms + 1)) @ values
    # Exact zeros keep the rounding errors of the large low terms out of the high powers.
    return np.asarray(series * (np.arange(terms + 2)[:, None] <= np.arange(DEGREE)))


@cache
def _to_powers(cells: int, terms: int) -> Tensor:
    """Return the matrix that takes a Legendre series to power series on equal cells.

    Real and imaginary parts alternate, so the shape is ``(2 DEGREE, 2 cells terms)``.
    """
    powers = np.zeros((terms, terms))
    for k in range(terms):
        powers[: k + 1, k] = chebyshev.cheb2poly(np.eye(k + 1)[k])
    matrix = (powers @ _cell_series(cells, terms)[:, :terms]).reshape(-1, DEGREE)
    return from_numpy(np.kron(matrix.T, np.eye(2)), CPU)


@cache
def _losses() -> Array:
    """``(terms, cells, DEGREE)``: the error of `_to_powers` for each Legendre polynomial."""
    degrees, terms = np.arange(DEGREE), np.array(_TERMS)[:, None, None]
    # The derivative of order `terms` is largest at the end of the interval.
    factors = [(degrees - k) * (degrees + k + 1) / (2 * (k + 1) ** 2) for k in range(max(_TERMS))]
    slopes = np.cumprod(factors, 0)[np.array(_TERMS) - 1, None] * np.sqrt(2 * degrees + 1)
    # The coefficients of a power series, and so its rounding errors, grow with the degree.
    rounding = EPSILON / 4 * (1 + 1.4 / _CELLS[:, None]) ** degrees
    # Whatever the derivative, no error is much larger than the polynomial itself.
    bounds = np.minimum(
        2 * abs(slopes) / (2.0 * _CELLS[:, None]) ** terms, 3 * np.sqrt(2 * degrees + 1)
    )
    return np.asarray(bounds + rounding)


def _cheapest_layout(
    breaks: Array, jumps: Array, series: Tensor, noise: Tensor, points: float
) -> tuple[int, Array, Array]:
    """Return the length of the series, each panel's number of cells, and the segments' edges.

    The layout is the cheapest to build and to use at `points` points that keeps within `noise`.
    """
    sizes = to_numpy(((magnitude(series) / noise.clamp(min=TINY)) - _NOISE_SHARE).amax(2)).clip(0)
    fine = np.einsum("tck,pk->tcp", _losses(), sizes) <= 1
    costs = _COMPILED if compiled.loops_for(series.device) else _IN_TORCH
    needs = _CELLS[np.where(fine.any(1), fine.argmax(1), -1)]
    owner = np.searchsorted(jumps, (breaks[:-1] + breaks[1:]) / 2) - 1
    shares = 2 ** np.round(np.log2(np.diff(breaks) / np.diff(jumps)[owner]))
    options = []
    for terms, need, works in zip(_TERMS, needs, fine.any(1).all(1), strict=True):
        finest = np.zeros(len(jumps) - 1)
        np.maximum.at(finest, owner, need / shares)
        for counts, edges in (finest[owner] * shares, jumps), (need, breaks):
            total = counts.sum()
            each = costs.shared_term * terms if total == 1 else costs.fetch + costs.term * terms
            cost = points * (costs.search * math.log2(len(edges) - 1) + each)
            unfit = not works or counts.max() > _CELLS[-1]
            large = total * terms * len(noise) > MOST_ENTRIES
            options.append((unfit, large, cost + costs.build * total * terms, terms, counts, edges))
    *_, terms, counts, edges = min(options, key=lambda option: option[:3])
    return terms, counts, edges


class CellSeries:
    """Functions that are smooth between `jumps`, as power series on cells.

    `series` holds their Legendre coefficients, ``(panels, DEGREE, columns)``, between `breaks`, and
    `noise` the error allowed in each column. The number of terms is the one that makes building and
    evaluating, at `points` points for each column, cheapest together.
    """

    def __init__(self, breaks: Array, jumps: Array, series: Tensor, noise: Tensor, points: float):
        terms, counts, edges = _cheapest_layout(breaks, jumps, series, noise, points)
        device = series.device
        rows = torch.view_as_real(series.transpose(1, 2).contiguous()).flatten(2)
        blocks = [
            panel @ _to_powers(int(cells), terms).to(device)
            for cells, panel in zip(counts, rows, strict=True)
        ]
        self.series = torch.cat(blocks, 1).view(len(noise), -1, terms, 2)
        """``(columns, cells, terms, 2)``: real and imaginary parts."""
        firsts = np.append(0, np.cumsum(counts))[np.searchsorted(breaks, edges)]
        self.edges = from_numpy(edges[1:-1], device)
        table = [edges[:-1], np.diff(firsts) / np.diff(edges), np.diff(firsts) - 1, firsts[:-1]]
        self.segments = from_numpy(np.array(table, dtype=float), device)

    def __call__(self, x: Tensor, columns: Tensor) -> Tensor:
        """Values ``(axes, m, points)`` of `columns`, ``(axes, m)``, at `x`, ``(axes, points)``."""
        start, density, last, first = self.segments
        if len(self.edges):
            segment = torch.bucketize(x, self.edges, right=True)
            start, density, last, first = (row.take(segment) for row in self.segments)
        place = (x - start).mul_(density)
        _, cells, terms, _ = self.series.shape
        if cells == 1:
            series = self.series[columns, 0].movedim(2, 0)[..., None]
            local = place.mul_(2).sub_(1)[:, None, None]
            total = torch.addcmul(series[-2], series[-1], local)
            for k in range(len(series) - 3, -1, -1):
                torch.addcmul(series[k], total, local, out=total)
            return torch.complex(total[:, :, 0], total[:, :, 1])
        cell = torch.minimum(place.floor(), last)
        local = place.sub_(cell).mul_(2).sub_(1)
        local = torch.view_as_real(torch.complex(local, local))[:, None]
        index = cell.add_(first).mul_(terms).long()[:, None] + columns[..., None] * (cells * terms)
        flat = torch.view_as_complex(self.series).view(-1)
        total = torch.view_as_real(flat[terms - 1 :].take(index))
        for k in range(terms - 2, -1, -1):
            total = torch.view_as_real(flat[k:].take(index)).addcmul_(total, local)
        return torch.view_as_complex(total)
