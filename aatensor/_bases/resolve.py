"""Adaptive approximation of functions of one variable by piecewise Legendre series."""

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
"""Where a resolution gives up: the second keeps its coefficients within 512 MB."""

_TAIL = 4
"""The last so many coefficients measure a panel's error. Symmetry can zero every other one."""

_END_GAIN, _SCAN_GAIN = 20, 8
"""By how much a series magnifies an error in its coefficients: at a panel's end, and inside."""

_VALUE_ULPS, _POSITION_ULPS = 8, 4
"""The rounding errors that a sound formula leaves in a value, and in the point that it is for."""

_NOISE_MARGIN = 30
"""A caller's `noise` is a guess. Errors within this factor that halving leaves are noise too."""

_THINNEST = 64
"""A panel of this many insets is too thin to halve: its Gauss nodes would coincide."""

_MANY_PANELS, _WORTH_A_PANEL = 256, 1e-15
"""Rounding errors in data travel as waves of their own, over a vast range. So once panels are
many, the error that is left must be worth this much for each of them."""

_FEW_PANELS = 8
"""Up to so many panels in a round, the scan costs more than all the rest."""

_LEAST_SIZE = TINY**0.5
"""A norm is kept above this, so that its square is still a double."""


class Resolved(NamedTuple):
    breaks: Array
    coefficients: Tensor
    """``(panels, DEGREE, columns)``"""
    error: float
    """The largest relative L2 error of a column."""
    converged: bool


class _Panels(NamedTuple):
    """A function on some panels."""

    lows: Array
    highs: Array
    coefficients: Tensor
    errors: Tensor
    """``(panels, columns)``: how far each series is from the function."""
    peaks: Tensor
    """The largest value."""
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
    """Halve panels until each column of ``function(x)``, ``(len(x), columns)``, is resolved.

    A panel passes if its last coefficients are small and it matches the function next to both
    of its ends, and at the points of `scan` (with their values) that it holds. Errors count in
    the L2 norm, or relative to the largest value if `pointwise`. Those of a column count by
    its `importance`, and not at all below its `noise`. If a `typical` size of each column is given,
    errors count relative to that, or to the largest value on their own panel.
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
    """The Legendre polynomials and their slopes at the ends of a panel, and bounds inside it."""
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
    """Call `function` at the Gauss nodes of each panel, and `gap` inside each of its ends.

    A panel whose error is the share `hopeless` of the scan's peak is to be halved in any case, and
    is not held to the scan.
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
    """The squared L2 norm of each column on each panel, in units of `unit`."""
    widths = from_numpy(panels.widths, unit.device)[:, None]
    return widths * (magnitude(panels.coefficients) / unit).square().sum(1)


def _located(lows: Array, highs: Array, x: Array) -> tuple[Array, Array]:
    """Return the panel of each point, and whether it lies in one at all."""
    panel = np.maximum(np.searchsorted(lows, x, "right") - 1, 0)
    return panel, (lows[panel] < x) & (x < highs[panel])


def _is_noise(panels: _Panels, noise: Tensor | None, parents: Tensor | None) -> Tensor:
    """Which errors halving cannot cure. `parents` are the errors before the last halving."""
    if noise is None:
        return panels.errors <= panels.floors
    incurable = panels.errors <= panels.floors + noise
    if parents is None:
        return incurable
    return incurable | (panels.errors <= _NOISE_MARGIN * noise) & (panels.errors > parents / 2)


def _joined(parts: Sequence[_Panels], unit: Tensor, size: Tensor, converged: bool) -> Resolved:
    starts = np.concatenate([part.lows for part in parts])
    order = np.argsort(starts)
    errors = torch.cat([part.l2_errors() for part in parts]) / unit / size
    coefficients = torch.cat([part.coefficients for part in parts])[from_numpy(order, unit.device)]
    breaks = np.append(starts[order], np.concatenate([part.highs for part in parts]).max())
    return Resolved(breaks, coefficients, float(errors.square().sum(0).sqrt().amax()), converged)


def _scan_errors(lows: Array, highs: Array, series: Tensor, x: Array, values: Tensor) -> Tensor:
    """The largest mismatch ``(panels, columns)`` at the points `x` that lie in each panel."""
    panel, inside = _located(lows, highs, x)
    panel = panel[inside]
    local = 2 * (x[inside] - lows[panel]) / (highs - lows)[panel] - 1
    index, rows = from_numpy(panel, series.device), from_numpy(local, series.device)
    # A function that seems to be zero has the longest scan.
    terms = DEGREE if series.any() else 1
    fitted = grouped_matmul(index, legendre_values(rows, terms), series[:, :terms])
    errors = magnitude(fitted - values[from_numpy(inside, series.device)])
    worst = errors.new_zeros(len(lows), errors.shape[1])
    return worst.scatter_reduce(0, index[:, None].expand_as(errors), errors, "amax")
