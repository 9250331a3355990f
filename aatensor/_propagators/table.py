"""Waves tabulated once as piecewise polynomials, so that many points cost little each."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from .._domains import Interval
from .._functions.basis import merge_breaks
from .._functions.resolve import DEGREE, resolve
from .._inputs import CPU, EPSILON, Array, from_numpy
from .._linalg.products import matmul
from .._linalg.scaled import magnitude
from .._special import legendre_values
from . import kernels
from .flow import Flow, is_unitary
from .lattice import Lattice

_TERMS = 12
_MOST_ENTRIES = 2**24


@cache
def _to_cells(cells: int) -> tuple[Tensor, Tensor]:
    """From a Legendre series to power series on `cells` equal parts, and to their errors."""
    angles = np.pi * (np.arange(_TERMS + 2) + 0.5) / (_TERMS + 2)
    x = ((2 * np.arange(cells)[:, None] + 1 + np.cos(angles)) / cells - 1).ravel()
    values = legendre_values(from_numpy(x, CPU), DEGREE).numpy().reshape(cells, -1, DEGREE)
    series = np.linalg.solve(chebyshev.chebvander(np.cos(angles), _TERMS + 1), values)
    # Exact zeros keep the rounding errors of the large low terms out of the high powers.
    series *= np.arange(_TERMS + 2)[:, None] <= np.arange(DEGREE)
    powers = np.zeros((_TERMS, _TERMS))
    for k in range(_TERMS):
        powers[: k + 1, k] = chebyshev.cheb2poly(np.eye(k + 1)[k])
    errors = np.abs(series[:, _TERMS:]).sum(1).max(0)
    return from_numpy((powers @ series[:, :_TERMS]).reshape(-1, DEGREE), CPU), from_numpy(
        errors, CPU
    )


class _Part:
    """Smooth functions as power series on cells, times the chirp from `centre` if there is one."""

    def __init__(self, breaks: Array, series: Tensor, noise: Tensor, centre: float | None) -> None:
        self.centre, device = centre, series.device
        sizes = (magnitude(series) - noise / 8).clamp(min=0)
        counts = np.full(len(series), 64)
        for cells in 32, 16, 8, 4, 2, 1:
            fine = ((_to_cells(cells)[1].to(device) @ sizes) <= noise).all(1)
            counts[fine.cpu().numpy()] = cells
        blocks = [
            matmul(_to_cells(int(cells))[0].to(device), panel).unflatten(0, (-1, _TERMS))
            for cells, panel in zip(counts, series, strict=True)
        ]
        self.series = torch.cat(blocks).permute(2, 1, 0).contiguous()
        pieces = zip(breaks[:-1], breaks[1:], counts, strict=True)
        edges = np.concatenate(
            [*(np.linspace(a, b, k + 1)[:-1] for a, b, k in pieces), breaks[-1:]]
        )
        self.edges = from_numpy(edges[1:-1], device)
        self.starts = from_numpy(edges[:-1], device)
        self.scales = from_numpy(2 / np.diff(edges), device)

    def __call__(self, x: Tensor, columns: slice) -> Tensor:
        cell = torch.bucketize(x, self.edges, right=True)
        local = (x - self.starts.index_select(0, cell)) * self.scales.index_select(0, cell) - 1
        local = local.to(self.series.dtype)
        results = []
        for series in self.series[columns]:
            total = series[-1].index_select(0, cell)
            for k in range(_TERMS - 2, -1, -1):
                total = series[k].index_select(0, cell).addcmul_(total, local)
            results.append(total)
        return results[0][:, None] if len(results) == 1 else torch.stack(results, 1)


class Table:
    """All columns of some lattices under one flow, on `interval`, to within their `noise`.

    A wave from data that jump is ``A(x) + sum over faces of chirp(x) B(x)``. At short times the
    chirps oscillate millions of times, while ``A`` and each ``B`` are smooth. At long times one
    chirp carries all the oscillation.
    """

    def __init__(self, flow: Flow, interval: Interval, parts: Sequence[_Part]) -> None:
        self.flow, self.interval, self.parts = flow, interval, parts

    def __call__(self, x: Tensor, columns: slice) -> Tensor:
        total = None
        for part in self.parts:
            values = part(x, columns)
            if part.centre is not None:
                values *= kernels.chirp(self.flow, x, part.centre)
            total = values if total is None else total.add_(values)
        assert total is not None
        return total


def tabulate(
    lattices: Sequence[Lattice],
    flow: Flow,
    interval: Interval,
    marks: Array,
    noise: Tensor,
    budget: int,
) -> Table | None:
    """A table that costs at most `budget` values, or None. `marks` are the wave's landmarks."""
    low, high = interval
    start, stop = lattices[0].support[0], lattices[-1].support[1]
    A, shift, size = float(flow.A.real), float(flow.shift.real), float(flow.B.abs())
    middle, length = (start + stop) / 2, stop - start
    distance = max(abs(low - shift - A * middle), abs(high - shift - A * middle))

    def whole(x: Tensor, centre: float | None = None) -> Tensor:
        total = sum(lattice.values(x, flow)[:, 0] for lattice in lattices)
        return total * (1 if centre is None else kernels.chirp(flow, x, centre).conj())

    def interior(x: Tensor) -> Tensor:
        return sum(lattice.interior(x, flow)[:, 0] for lattice in lattices)

    def face_part(x: Tensor, face: float) -> Tensor:
        chirp = kernels.chirp(flow, x, face)
        waves = (
            sign * lattice.face_wave(x, flow, face, chirp)[:, 0]
            for lattice in lattices
            for place, sign in lattice.cuts
            if place == face
        )
        return sum(waves) * chirp.conj()

    faces = sorted({face for lattice in lattices for face, _ in lattice.cuts})
    jobs: list[tuple[Callable[[Tensor], Tensor], float | None, Array]] = [(whole, None, marks)]
    if size and is_unitary(flow):
        turns = float(flow.D.abs()) * distance**2 / size
        if faces and min(distance * (high - low), (high - low) * length) / size > 600:
            jobs = [(interior, None, marks)]
            jobs += [(partial(face_part, face=f), f, np.array([A * f + shift])) for f in faces]
        elif distance > 2 * abs(A) * length and turns > 30 and (high - low) * length / size < turns:
            jobs, noise = (
                [(partial(whole, centre=middle), middle, marks)],
                noise * min(1 + turns / 10, 10),
            )
    parts = []
    for function, centre, places in jobs:
        breaks = merge_breaks([places[(low < places) & (places < high)], np.array(interval)])
        most = min(budget // (2 * DEGREE * len(jobs)), _MOST_ENTRIES // (8 * _TERMS * len(noise)))
        if len(breaks) > most + 1:
            return None
        found = resolve(
            partial(_sorted, function), breaks, noise.device, EPSILON, noise=noise / 2,
            most_panels=most, pointwise=True,
        )  # fmt: skip
        if not found.converged or not math.isfinite(found.error):
            return None
        parts.append(_Part(found.breaks, found.coefficients, noise, centre))
    return Table(flow, interval, parts)


def _sorted(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    ordered, order = x.sort()
    return function(ordered)[order.argsort()]
