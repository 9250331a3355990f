"""The evaluation of a tabulated wave, compiled by numba. Only `compiled.py` imports this module.

`add_part` does what `Table` does with torch, in one pass over the points and not one for each term.
Each part of a table is a `CellSeries`, perhaps times a *chirp*, a factor whose phase is quadratic
in ``x``. A `CellSeries` has a short power series on each *cell*, and the cells are of equal length
within each *segment*. Phases are measured in *turns* of ``2 pi``.
"""

import math

import numpy as np

from ..._compiled import compiled
from ..._inputs.arrays import Array

_BLOCK = 256
"""Number of points that are processed at once, so that the working arrays stay in the L1 cache."""

_TERMS = 11
_TAYLOR = np.array([(-1) ** (k // 2) * math.pi**k / math.factorial(k) for k in range(2 * _TERMS)])
"""The Taylor coefficients of ``cos(pi f)`` and ``sin(pi f)``, interleaved. They give every digit
for ``|f| <= 1/2``."""


_FUSED = ("contract",)
"""Lets the compiler fuse a product with a sum. Dekker's exact products need each rounding where it
is written, so they must not be fused."""


@compiled()
def _turns(x: Array, chirp: Array, out: Array) -> None:
    """Write to `out` the phase of `chirp` at `x`, in turns modulo 1, by Dekker's exact products."""
    origin, square, square_low, linear, offset = chirp[0], chirp[1], chirp[2], chirp[3], chirp[4]
    split = 2.0**27 + 1
    s1 = square * split - (square * split - square)
    s2 = square - s1
    for p in range(len(x)):
        z = x[p] - origin
        back = z - x[p]
        z1 = z * split - (z * split - z)
        z2, q = z - z1, z * z
        low = (
            ((z1 * z1 - q) + 2 * z1 * z2)
            + z2 * z2
            + 2 * z * ((x[p] - (z - back)) - (origin + back))
        )
        q1 = q * split - (q * split - q)
        q2, turns = q - q1, q * square
        rest = (((q1 * s1 - turns) + q1 * s2 + q2 * s1) + q2 * s2) + low * square + q * square_low
        turns = (turns - np.rint(turns)) + (rest + z * linear + offset)
        out[p] = turns - np.rint(turns)


@compiled(fastmath=_FUSED)
def _circle(turns: Array, cosines: Array, sines: Array) -> None:
    """Write the cosine and the sine of ``2 pi turns``, by doubling the half angle."""
    for p in range(len(turns)):
        square, s, c = turns[p] * turns[p], 0.0, 0.0
        for k in range(_TERMS):
            s, c = s * square + _TAYLOR[-1 - 2 * k], c * square + _TAYLOR[-2 - 2 * k]
        s *= turns[p]
        cosines[p], sines[p] = (c - s) * (c + s), 2 * s * c


@compiled(fastmath=_FUSED)
def _locate(x: Array, edges: Array, segments: Array, cells: Array, local: Array) -> None:
    """Write the index of each point's cell, and the point's coordinate in [-1, 1] within it."""
    if not len(edges):
        low, density, last = segments[0, 0], segments[1, 0], segments[2, 0]
        for p in range(len(x)):
            place = (x[p] - low) * density
            cell = max(min(np.floor(place), last), 0.0)
            cells[p], local[p] = cell, 2 * (place - cell) - 1
        return
    # A bisection with no branches, whose steps all points take together.
    cells[:], size = 0, len(edges) + 1
    while size > 1:
        half = np.uint64(size // 2)
        for p in range(len(x)):
            cells[p] += half * np.uint64(x[p] >= edges[cells[p] + half - np.uint64(1)])
        size -= size // 2
    for p in range(len(x)):
        segment = cells[p]
        place = (x[p] - segments[0, segment]) * segments[1, segment]
        cell = max(min(np.floor(place), segments[2, segment]), 0.0)
        cells[p], local[p] = cell + segments[3, segment], 2 * (place - cell) - 1


@compiled(fastmath=_FUSED)
def _horner(series: Array, cells: Array, local: Array, real: Array, imag: Array) -> None:
    """Write the value of each point's power series; `series` is ``(cells, terms, 2)``.

    With only one cell, all points take each step of Horner's rule together.
    """
    terms = series.shape[1]
    if len(series) == 1:
        real[:], imag[:] = 0.0, 0.0
        for k in range(terms - 1, -1, -1):
            a, b = series[0, k, 0], series[0, k, 1]
            for p in range(len(local)):
                real[p], imag[p] = real[p] * local[p] + a, imag[p] * local[p] + b
        return
    flat = series.ravel()
    for p in range(len(local)):
        # Even and odd terms apart: four short chains of operations, and not two long ones.
        at, square = (cells[p] + np.uint64(1)) * np.uint64(2 * terms), local[p] * local[p]
        a = b = c = d = 0.0
        for _ in range(terms // 2):
            at -= np.uint64(4)
            a, b = a * square + flat[at], b * square + flat[at + np.uint64(1)]
            c, d = c * square + flat[at + np.uint64(2)], d * square + flat[at + np.uint64(3)]
        real[p], imag[p] = c * local[p] + a, d * local[p] + b


@compiled(fastmath=_FUSED)
def add_part(
    total: Array,
    x: Array,
    columns: Array,
    series: Array,
    edges: Array,
    segments: Array,
    chirp: Array,
) -> None:
    """Add a `CellSeries` at `x`, times its `chirp` unless that is empty, to `total`.

    `total` is ``(axes, m, points, 2)``, with real and imaginary parts last, and `columns`,
    ``(axes, m)``, picks the functions of each axis.
    """
    work, cells = np.empty((6, _BLOCK)), np.zeros(_BLOCK, np.uint64)
    for axis in range(len(x)):
        for start in range(0, x.shape[1], _BLOCK):
            points = x[axis, start : start + _BLOCK]
            n = len(points)
            local, real, imag = work[0, :n], work[1, :n], work[2, :n]
            turns, cosines, sines = work[3, :n], work[4, :n], work[5, :n]
            if series.shape[1] > 1:
                _locate(points, edges, segments, cells[:n], local)
            else:
                low, density = segments[0, 0], 2 * segments[1, 0]
                for p in range(n):
                    local[p] = (points[p] - low) * density - 1
            if len(chirp):
                _turns(points, chirp, turns)
                _circle(turns, cosines, sines)
            for m in range(columns.shape[1]):
                _horner(series[columns[axis, m]], cells, local, real, imag)
                out = total[axis, m, start : start + n].reshape(2 * n)
                if len(chirp):
                    for p in range(n):
                        out[2 * p] += real[p] * cosines[p] - imag[p] * sines[p]
                        out[2 * p + 1] += real[p] * sines[p] + imag[p] * cosines[p]
                else:
                    for p in range(n):
                        out[2 * p] += real[p]
                        out[2 * p + 1] += imag[p]
