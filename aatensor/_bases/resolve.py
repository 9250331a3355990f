"""Adaptive approximation of functions of one variable by piecewise Legendre series.

A *panel* is an interval on which each function is one series, and the *breaks* are the ends of the
panels. `resolve` samples the functions at the Gauss nodes of each panel, and halves the panels on
which a series does not match. The functions are the *columns* of one array, and share their panels.

A *scan* is an optional set of further points with known values, which reveals narrow features
between the Gauss nodes. The callers are `sampling.py`, for users' callables, `implicit.py`, for
other bases, and `_operators/singular.py`, among others.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._domains.intervals import inset
from .._inputs.arrays import EPSILON, TINY, Array, from_numpy, to_numpy
from .._linalg.products import grouped_matmul, matmul
from .._linalg.scaled import magnitude
from .._special import composite_rule, legendre_analysis, legendre_values

DEGREE = 32
"""The number of coefficients on a panel."""

_MOST_PANELS, _MOST_VALUES = 2**18, 2**25
"""The numbers of panels and of coefficients at which `resolve` gives up. The second limit keeps the
coefficients within 512 MB."""

_TAIL = 4
"""The number of last coefficients that measure a panel's error. Several are needed, because
symmetry can make every other one zero."""

_END_GAIN, _SCAN_GAIN = 20, 8
"""The factors by which the value of a series magnifies an error in its coefficients: at the end of
a panel, and at a point of the scan inside it."""

_VALUE_ULPS, _POSITION_ULPS = 8, 4
"""The rounding errors, in units of `EPSILON`, that a stable formula leaves in a value, and in the
position ``x`` to which the value belongs."""

_NOISE_MARGIN = 30
"""A caller's `noise` is only a guess. An error up to this factor above it also counts as noise, if
halving the panel did not halve the error."""

_THINNEST = 64
"""A panel narrower than this multiple of `inset`, a few rounding errors of a position, is not
halved: its Gauss nodes would coincide."""

_MANY_PANELS, _WORTH_A_PANEL = 256, 1e-15
"""Beyond `_MANY_PANELS` panels, halving stops once the remaining relative error is below
`_WORTH_A_PANEL` times the number of panels. The reason is that rounding errors in the initial data
of a wave travel as waves of their own, over a vast range."""

_FEW_PANELS = 8
"""The comparison with the scan costs more than all the rest of a round that has at most this number
of panels. Panels that fail in any case are then not compared with the scan."""

_LEAST_SIZE = TINY**0.5
"""A norm is kept above this, so that its square is still a double."""


class Resolved(NamedTuple):
    """The piecewise Legendre series that `resolve` has found, and their error."""

    breaks: Array
    coefficients: Tensor
    """The Legendre coefficients, ``(panels, DEGREE, columns)``."""
    error: float
    """The largest relative L2 error of a column."""
    converged: bool


class _Panels(NamedTuple):
    """The series of the functions on some panels, which run from `lows` to `highs`."""

    lows: Array
    highs: Array
    coefficients: Tensor
    errors: Tensor
    """``(panels, columns)``: how far each series is from the function."""
    peaks: Tensor
    """``(panels, columns)``: the largest sampled value of each function on each panel."""
    floors: Tensor
    """The part of the error that comes from rounding, and that no halving can cure."""

    @property
    def widths(self) -> Array:
        return self.highs - self.lows

    def l2_errors(self) -> Tensor:
        return self.errors * from_numpy(np.sqrt(self.widths), self.errors.device)[:, None]

    def chosen(self, mask: Array) -> "_Panels":
        rows = from_numpy(mask, self.errors.device)
        return _Panels(self.lows[mask], self.highs[mask], *(part[rows] for part in self[2:]))

    def halves(self) -> tuple[Array, Array]:
        middles = self.lows + self.widths / 2
        lows, highs = np.column_stack([self.lows, middles]), np.column_stack([middles, self.highs])
        return lows.ravel(), highs.ravel()


def resolve(
    function: Callable[[Tensor], Tensor],
    breaks: Array,
    device: torch.device,
    tol: float,
    *,
    importance: Tensor | None = None,
    scan: tuple[Array, Tensor] | None = None,
    most_panels: int = _MOST_PANELS,
    pointwise: bool = False,
    noise: Tensor | None = None,
    typical: Tensor | None = None,
) -> Resolved:
    """Halve panels until series match each column of ``function(x)``, ``(len(x), columns)``.

    Halving starts from `breaks`. A panel passes if its last coefficients are within `tol` and its
    series matches the function next to both of its ends, and at the points of `scan` that lie in
    it. `scan` is a pair: points, and the values there.

    Errors are relative to the L2 norm of their column, or to its largest value if `pointwise`. The
    errors of a column are weighted by its `importance`, and are ignored below its `noise`. If a
    `typical` size of each column is given, errors are relative to that size or to the largest value
    on their own panel, whichever is larger.
    """
    gap, lows, highs = inset(breaks[0], breaks[-1]), breaks[:-1], breaks[1:]
    done: list[_Panels] = []
    unit = magnitude(scan[1]).amax(0) if scan else None
    parents: Tensor | None = None
    settled: Tensor | float = 0.0
    while True:
        # Near a singularity at 0, panels can be thinner than the rounding at the far end.
        gaps = gap if typical is None else inset(1, 1) * np.maximum(abs(lows), abs(highs))
        panels = _sampled(function, lows, highs, gaps, device, scan, math.sqrt(tol))
        peaks = panels.peaks.amax(0).clamp(min=TINY)
        before = peaks if unit is None else unit
        unit = torch.maximum(before, peaks)
        squares, settled = _squares(panels, unit), settled * (before / unit).square()
        size = (settled + squares.sum(0)).sqrt().clamp(min=_LEAST_SIZE)
        if importance is not None:
            size = size / importance.clamp(min=_LEAST_SIZE)
        relative = panels.errors / unit if pointwise else panels.l2_errors() / unit / size
        if typical is not None:
            relative = panels.errors / torch.maximum(panels.peaks, typical)
        good = (relative <= tol) | _is_noise(panels, noise, None if pointwise else parents)
        failed = ~(to_numpy(good.all(1)) | (panels.widths < _THINNEST * gap))
        count = sum(len(part.lows) for part in done) + len(failed) + int(failed.sum())
        converged = not failed.any()
        if not (converged or pointwise) and count > _MANY_PANELS:
            left = relative[from_numpy(failed, device)].square().sum(0).sqrt().max()
            converged = float(left) < _WORTH_A_PANEL * count
        if converged or count > min(most_panels, _MOST_VALUES // panels.coefficients[0].numel()):
            return _joined([*done, panels], unit, size, converged)
        done.append(panels.chosen(~failed))
        settled = settled + squares[from_numpy(~failed, device)].sum(0)
        panels = panels.chosen(failed)
        if scan:
            inside = _located(panels.lows, panels.highs, scan[0])[1]
            scan = (scan[0][inside], scan[1][from_numpy(inside, device)]) if inside.any() else None
        (lows, highs), parents = panels.halves(), panels.errors.repeat_interleave(2, 0)


@cache
def _end_tables() -> tuple[Array, Array, Array]:
    """Return three tables of the Legendre polynomials on a panel.

    They hold the values at both ends, the slopes there (taken outwards), and the scale of the
    slopes inside.
    """
    degrees = np.arange(DEGREE)
    root = np.sqrt(2 * degrees + 1)
    at_ends = np.stack([root * (-1.0) ** degrees, root])
    return at_ends, at_ends * (degrees * (degrees + 1)), degrees * root


def _sampled(
    function: Callable[[Tensor], Tensor],
    lows: Array,
    highs: Array,
    gap: float | Array,
    device: torch.device,
    scan: tuple[Array, Tensor] | None,
    hopeless: float,
) -> _Panels:
    """Return the series of `function` on each panel, with estimates of their errors.

    `function` is called at the Gauss nodes, and at the distance `gap` inside each end of each
    panel. A panel whose error exceeds the share `hopeless` of the scan's peak will be halved in any
    case, and need not be compared with the scan.
    """
    at_ends, end_slopes, slopes = (from_numpy(table, device) for table in _end_tables())
    widths = highs - lows
    inner = lows[:, None] + widths[:, None] * composite_rule(np.arange(2.0), DEGREE)[0]
    margin = np.minimum(gap, widths / 4)
    x = np.column_stack([inner, lows + margin, highs - margin])
    values = function(from_numpy(x.ravel(), device)).unflatten(0, x.shape)
    coefficients = matmul(from_numpy(legendre_analysis(DEGREE), device), values[:, :DEGREE])
    series, sizes = coefficients.detach(), magnitude(coefficients)
    ends = matmul(at_ends - from_numpy(margin / widths, device)[:, None, None] * end_slopes, series)
    errors = torch.maximum(
        sizes[:, -_TAIL:].amax(1), magnitude(ends - values[:, DEGREE:]).amax(1) / _END_GAIN
    )
    if scan:
        near = (errors <= hopeless * magnitude(scan[1]).amax(0)).all(1) | (len(lows) > _FEW_PANELS)
        if (mask := to_numpy(near)).any():
            found = _scan_errors(lows[mask], highs[mask], series[near], *scan) / _SCAN_GAIN
            errors[near] = torch.maximum(errors[near], found)
    peaks = magnitude(values).amax(1)
    # Rounding x moves a value by epsilon |x| |f'|.
    leverage = from_numpy(np.maximum(abs(lows), abs(highs)) / widths, device)[:, None]
    floors = EPSILON * (_VALUE_ULPS * peaks + _POSITION_ULPS * leverage * (slopes @ sizes))
    return _Panels(lows, highs, coefficients, errors, peaks, floors + 10 * TINY)


def _squares(panels: _Panels, unit: Tensor) -> Tensor:
    """Return the squared L2 norm of each column on each panel, in units of `unit`."""
    widths = from_numpy(panels.widths, unit.device)[:, None]
    return widths * (magnitude(panels.coefficients) / unit).square().sum(1)


def _located(lows: Array, highs: Array, x: Array) -> tuple[Array, Array]:
    """Return the panel of each point, and whether it lies in one at all."""
    panel = np.maximum(np.searchsorted(lows, x, "right") - 1, 0)
    return panel, (lows[panel] < x) & (x < highs[panel])


def _is_noise(panels: _Panels, noise: Tensor | None, parents: Tensor | None) -> Tensor:
    """Return a mask of the errors that halving cannot reduce.

    `parents` are the errors of the panels before the last halving.
    """
    if noise is None:
        return panels.errors <= panels.floors
    incurable = panels.errors <= panels.floors + noise
    if parents is None:
        return incurable
    return incurable | (panels.errors <= _NOISE_MARGIN * noise) & (panels.errors > parents / 2)


def _joined(parts: Sequence[_Panels], unit: Tensor, size: Tensor, converged: bool) -> Resolved:
    """Sort the panels of all rounds into one result. ``unit * size`` is the norm of each column."""
    starts = np.concatenate([part.lows for part in parts])
    order = np.argsort(starts)
    errors = torch.cat([part.l2_errors() for part in parts]) / unit / size
    coefficients = torch.cat([part.coefficients for part in parts])[from_numpy(order, unit.device)]
    breaks = np.append(starts[order], np.concatenate([part.highs for part in parts]).max())
    return Resolved(breaks, coefficients, float(errors.square().sum(0).sqrt().amax()), converged)


def _scan_errors(lows: Array, highs: Array, series: Tensor, x: Array, values: Tensor) -> Tensor:
    """Return the largest mismatch ``(panels, columns)`` at the points `x` within each panel."""
    panel, inside = _located(lows, highs, x)
    panel = panel[inside]
    local = 2 * (x[inside] - lows[panel]) / (highs - lows)[panel] - 1
    index, rows = from_numpy(panel, series.device), from_numpy(local, series.device)
    # A function that seems to be zero has the longest scan, and needs only one term.
    terms = DEGREE if series.any() else 1
    fitted = grouped_matmul(index, legendre_values(rows, terms), series[:, :terms])
    errors = magnitude(fitted - values[from_numpy(inside, series.device)])
    worst = errors.new_zeros(len(lows), errors.shape[1])
    return worst.scatter_reduce(0, index[:, None].expand_as(errors), errors, "amax")
