"""A tensor train for a black box of two or three variables, from a whole grid of Gauss nodes.

A black box is a user's callable of all the variables. With two or three, a whole grid costs less
than the search for pivots in `cross.py`, and the SVD gives the least ranks. `cross.py` tries this
first, and falls back on pivots if it fails.

Each axis is cut at *breaks* into *panels*, and a *cell* is a product of one panel from each axis.
On each cell the function is a Legendre series. Panels are halved until the last terms of the series
are small, and the array of coefficients is then decomposed.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._bases.polynomial import Polynomial
from ..._domains.box import BoxDomain, sides
from ..._domains.intervals import inset
from ..._inputs.arrays import COMPLEX, CPU, EPSILON, TINY, Array, from_numpy, to_numpy
from ..._inputs.callables import UserFunction
from ..._linalg.scaled import normalise
from ..._linalg.train import LOSSLESS, decompose, identity_core
from ..._special import composite_rule, legendre_analysis, legendre_values
from ..finite import along
from ..term import Term
from .peaks import uniform_points

_TERMS = {2: 32, 3: 16}
"""The number of Legendre terms, and of Gauss nodes, on a panel, by the number of axes."""

_FIRST_PANELS = 2
"""The number of panels on each axis of the first grid."""

_MOST_VALUES = 2**22
"""The most points in the grid. A formula takes a few tenths of a second on these."""

_BLOCK = 2**16
"""The number of points that are passed in one call of the black box."""

_TAIL = 4
"""The number of last terms of a series whose norm measures the error on a panel."""

_KINK_FACTOR = 2
"""At a kink, all the omitted terms together come to this factor times the last `_TAIL` terms."""

_PANEL_SHARE = 1 / 2
"""The share of `tol` for the panels of all axes together, and again for cutting the ranks."""

_CHECKS = 1000
"""The number of random points at which the series are compared with the black box, besides its
peaks."""

_LINES = 8
"""The number of points at which each end of a panel is checked."""

_MISFIT_MARGIN = 50
"""If the series is off at a check point by this factor times the last terms of its cell, the grid
has missed a feature there. The same factor is the margin below the tolerance in `_separated`, and
above rounding error in `tabulated`."""

_DEEPEST = 2.0**-9
"""The least width of a panel, as a share of the box's side. A thinner panel is closing in on a jump
or a peak, which the search for pivots finds sooner."""

_MOST_COORDINATES = 512
"""Panels are joined until an axis has about this number of coefficients, if the ranks cannot use
more, since the SVD and every later use then cost less. The fine grid still gives the integrals of
the projection on the joined panels."""


class Table(NamedTuple):
    """The train that `tabulated` has made, with its estimated relative error."""

    term: Term
    error: float
    resolved: bool
    """Whether the panels have met their share of the tolerance."""


class _Series(NamedTuple):
    """The Legendre series of the black box on every cell, to be multiplied by ``2^exponent``."""

    breaks: list[Array]
    coefficients: Tensor
    """An array ``(panels, terms, panels, terms, ...)``, with two dimensions for each axis."""
    exponent: float


def _sampled(f: UserFunction, breaks: list[Array]) -> _Series:
    terms = _TERMS[len(breaks)]
    first, *rest = (from_numpy(composite_rule(b, terms)[0].ravel(), CPU) for b in breaks)
    rows = max(1, _BLOCK // math.prod(map(len, rest)))
    parts = [f.real_or_complex(torch.cartesian_prod(x, *rest)) for x in first.split(rows)]
    values = torch.cat(parts)
    values, exponent = normalise(
        values.real if values.is_complex() and not values.imag.any() else values
    )
    values = values.view([size for b in breaks for size in (len(b) - 1, terms)])
    analysis = from_numpy(legendre_analysis(terms), CPU).to(values.dtype)
    for axis in range(len(breaks)):
        values = along(analysis, values, 2 * axis + 1)
    return _Series(breaks, values, float(exponent))


def _coordinates(series: _Series) -> Tensor:
    """Return the coefficients in a form whose Euclidean norm is the L2 norm, in a unit box."""
    values = series.coefficients
    for axis, breaks in enumerate(series.breaks):
        roots = from_numpy(np.sqrt(np.diff(breaks) / np.ptp(breaks)), CPU)
        values = values * roots.view(-1, *[1] * (values.ndim - 1 - 2 * axis))
    return values


def _tails(values: Tensor, axis: int) -> Tensor:
    """Return the norm of the last terms along an axis, in each cell."""
    last = values.narrow(2 * axis + 1, values.shape[1] - _TAIL, _TAIL)
    return last.abs().square().sum(tuple(range(1, values.ndim, 2))).sqrt()


def _missed_panels(series: _Series, points: Tensor, exact: Tensor, tol: float) -> list[Array]:
    """Return for each axis the panels that hold `points` where the series is far from `exact`."""
    places, rows, n = [], [], len(series.breaks)
    for x, breaks in zip(to_numpy(points).T, series.breaks, strict=True):
        places.append(panel := np.searchsorted(breaks[1:-1], x))
        local = 2 * (x - breaks[panel]) / np.diff(breaks)[panel] - 1
        rows.append(
            legendre_values(from_numpy(local, CPU), _TERMS[n]).to(series.coefficients.dtype)
        )
    cells = series.coefficients.permute(*range(0, 2 * n, 2), *range(1, 2 * n, 2))[tuple(places)]
    fitted = cells.reshape(len(points), 1, -1)
    for row in rows:
        fitted = row[:, None] @ fitted.view(len(points), _TERMS[n], -1)
    tails = sum(_tails(series.coefficients, axis)[tuple(places)] for axis in range(n))
    misfits = (fitted.flatten() - exact * 2.0**-series.exponent).abs()
    wrong = to_numpy(misfits > _MISFIT_MARGIN * (tails + EPSILON) + tol)
    return [panels[wrong] for panels in places]


def _checks(box: BoxDomain, breaks: list[Array], peaks: Tensor, rng: np.random.Generator) -> Tensor:
    """Return the points at which the series are compared with the black box.

    These are the `peaks`, random points, and points just inside the ends of each panel, where a
    jump would hide from the Gauss nodes. Some of the last kind are in line with the highest peak.
    """
    found = [peaks, uniform_points(box, _CHECKS, rng)]
    for axis, marks in enumerate(breaks):
        gap = inset(marks[0], marks[-1])
        ends = from_numpy(np.append(marks[:-1] + gap, marks[1:] - gap), CPU)
        points = uniform_points(box, _LINES * len(ends), rng)
        points[: len(ends)] = peaks[0]
        points[:, axis] = ends.repeat(_LINES)
        found.append(points)
    return torch.cat(found)


def _halved(breaks: list[Array], failed: list[Array]) -> list[Array]:
    pairs = zip(breaks, failed, strict=True)
    return [np.union1d(old, ((old[:-1] + old[1:]) / 2)[mask]) for old, mask in pairs]


def _size(breaks: list[Array]) -> int:
    return math.prod((len(marks) - 1) * _TERMS[len(breaks)] for marks in breaks)


def _joined(series: _Series) -> _Series:
    """Project `series` on fewer, wider panels, on each axis that exceeds `_MOST_COORDINATES`."""
    values, found, terms = series.coefficients, [], series.coefficients.shape[1]
    for axis, breaks in enumerate(series.breaks):
        stride = math.ceil((len(breaks) - 1) * terms / _MOST_COORDINATES)
        found.append(np.append(breaks[:-1:stride], breaks[-1]))
        if stride > 1:
            blocks = []
            for low, high in pairwise(found[-1]):
                inner = breaks[(low <= breaks) & (breaks <= high)]
                eye = Polynomial(
                    np.array([low, high]), torch.eye(terms, dtype=COMPLEX, device=CPU)[None]
                )
                shares = from_numpy(np.diff(inner) / (high - low), CPU)[:, None, None]
                blocks.append((eye.on(inner, terms).coefficients.real * shares).flatten(0, 1).T)
            matrix = torch.block_diag(*blocks).to(values.dtype)
            flat = along(matrix, values.flatten(2 * axis, 2 * axis + 1), 2 * axis)
            values = flat.unflatten(2 * axis, (-1, terms))
    return _Series(found, values, series.exponent)


def _separated(series: _Series, eps: float, cap: int) -> tuple[Term, float]:
    """Decompose `series` into a tensor train by SVDs; return the train and its relative error."""
    dense = _coordinates(series)
    train, error = decompose(
        dense.reshape([dense.shape[1] * (len(b) - 1) for b in series.breaks]), eps, cap
    )
    cores, bases = [], []
    for core, breaks in zip(train.cores, series.breaks, strict=True):
        fibres = core.transpose(0, 1).flatten(1)
        # An inner core holds r * r' functions of its variable, but few of them are independent.
        span = fibres
        if len(core) > 1 and core.shape[2] > 1:
            u, s, _ = torch.linalg.svd(fibres, full_matrices=False)
            span = u[:, s > max(eps / _MISFIT_MARGIN, LOSSLESS) * s[0]]
        cores.append((identity_core(core) if span is fibres else span.mH @ core).to(COMPLEX))
        roots = from_numpy(np.sqrt(np.ptp(breaks) / np.diff(breaks)), CPU)[:, None, None]
        bases.append(Polynomial(breaks, (span.unflatten(0, (len(roots), -1)) * roots).to(COMPLEX)))
    return Term.of(cores, bases, None, train.exponent + series.exponent), error


def tabulated(
    f: UserFunction, box: BoxDomain, peaks: Tensor, tol: float, cap: int, rng: np.random.Generator
) -> Table | None:
    """Return the train for `f` with ranks up to `cap`, or None if a grid is the wrong method.

    A grid is the wrong method for a narrow peak, or a jump along an axis.
    """
    breaks, n = [np.linspace(*side, _FIRST_PANELS + 1) for side in sides(box)], box.ndim
    while True:
        series = _sampled(f, breaks)
        coordinates = _coordinates(series)
        size = max(float(torch.linalg.vector_norm(coordinates)), TINY)
        tails = [
            to_numpy(_tails(coordinates, j).movedim(j, 0).flatten(1).norm(dim=1)) / size
            for j in range(n)
        ]
        aim = max(_PANEL_SHARE * tol / math.sqrt(n) / _KINK_FACTOR, LOSSLESS)
        failed = [(e > aim / math.sqrt(len(e))) & (np.linalg.norm(e) > aim) for e in tails]
        finer, surprised = _halved(breaks, failed), False
        if not any(map(np.any, failed)) or _size(finer) > _MOST_VALUES:
            points = _checks(box, breaks, peaks, rng)
            for mask, wrong in zip(
                failed, _missed_panels(series, points, f(points), tol), strict=True
            ):
                mask[wrong], surprised = True, surprised or bool(len(wrong))
            finer = _halved(breaks, failed)
        resolved = not any(map(np.any, failed))
        if any(np.diff(b).min() < _DEEPEST * np.ptp(b) for b in finer):
            return None
        if resolved or _size(finer) > _MOST_VALUES:
            break
        breaks = finer
    if not resolved and (n > 2 or surprised):
        return None
    left = _KINK_FACTOR * math.hypot(*(np.linalg.norm(errors) for errors in tails))
    fewer, dropped = series, 0.0
    if max(map(len, breaks)) * _TERMS[n] > _MOST_COORDINATES + _TERMS[n]:
        joined = _joined(series)
        kept = float(torch.linalg.vector_norm(_coordinates(joined))) / size
        loss = math.sqrt(max(1 - kept**2, _MISFIT_MARGIN * EPSILON))
        if loss < _PANEL_SHARE * tol or not resolved:
            fewer, dropped = joined, loss
    term, cut = _separated(fewer, _PANEL_SHARE * tol, cap)
    return Table(term, math.hypot(left, dropped, cut), resolved)
