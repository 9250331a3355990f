"""Quasi-interpolate the functions of an axis, and measure the residual.

The quasi-interpolant of ``g`` is ``D^(-1/2) sum_m g(x_m) chi((x - x_m) / width)``, with equally
spaced nodes ``x_m``, a Gaussian-like ``chi`` and ``width = step sqrt(D)``. One such sum is a
`Lattice`. It is cut off at its *faces*, the points where the data end or jump. Each function that
is fitted is one *column*. `data.py` calls `fit_with_step` if the user set the step; otherwise
`step_search.py` tries steps with a `Fitter`. The result is a `Wave` for each axis.

The propagator is unitary, so the L2 residual of the fit is the error of the solution at every time.
That residual is measured, not predicted.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._accuracy import Account
from ..._bases.base import Basis
from ..._bases.composite import Stacked
from ..._domains.intervals import Interval, inset
from ..._generating import atoms_of, reach
from ..._inputs.arrays import TINY, from_numpy
from ..._inputs.limits import check_size
from ..._linalg.products import matmul
from ..._linalg.scaled import magnitude, norm
from ..._propagators.flow import identity
from ..._propagators.waves.bundle import Bundle
from ..._propagators.waves.lattice import Lattice
from ..._propagators.waves.wave import Wave
from .extensions import NaturalExtension, stencil
from .knobs import Knobs

_ON_A_NODE = 1e-9
"""An end within this many steps of a node counts as on it."""

_COPIES = 8
"""Copies of the coefficients that are in memory at once while a lattice is fitted and checked."""

_STRIDE = 1.27
"""Spacing, in steps, of the points at which the residual is measured. It is no whole number, so
that the points take all positions between two nodes."""

_NEAR_A_FACE = np.linspace(0, 1.7, 14) ** 2
"""The error peaks at the faces, which get further points at these distances, in widths."""

_NARROW_PANEL = 4
"""A polynomial piece of the data that is narrower than this number of steps may hold a peak that
the points miss, so its middle is checked too."""

_DATA_TO_BLAME = 30
"""If the data's own error is within this factor of the residual, its cause is reported as the cause
of the residual."""


class AxisData(NamedTuple):
    """The functions of one axis that are to be fitted, as a bounded basis.

    An error ``E`` in the functions counts as ``|E @ weights|``, which measures its effect on their
    tensor train. If `weights` is None, each function counts alike.
    """

    basis: Basis
    weights: Tensor | None
    nudged: "AxisData | None" = None
    """If the basis has parameters: its functions plus a multiple of their derivative in those."""


@dataclass(frozen=True)
class Piece:
    """An interval on which the data are smooth.

    `cut` tells for each end whether it is a face. At any other end the data have died out.
    """

    interval: Interval
    cut: tuple[bool, bool]


def quasi_interpolant(
    data: Basis, piece: Piece, origin: float, step: float, knobs: Knobs
) -> Lattice:
    """Return the lattice with nodes ``origin + m step``, with the data continued past each face."""
    (low, high), width = piece.interval, step * math.sqrt(knobs.D)
    margin = reach(knobs.generator.order) * width
    first = math.ceil((low - margin * piece.cut[0] - origin) / step - _ON_A_NODE)
    last = math.floor((high + margin * piece.cut[1] - origin) / step + _ON_A_NODE)
    check_size(
        _COPIES * (last - first + 1) * data.size, f"the grid of step {step:g}", "use a larger h"
    )
    if last < first:
        raise ValueError(f"the step {step:g} puts no node in the window {piece.interval}; reduce h")
    x = origin + step * np.arange(first, last + 1)
    gap = inset(*data.support)
    # A node on a jump must take the value on this side of it.
    start, stop = low + gap * (low > data.support[0]), high - gap * (high < data.support[1])
    outside = [(x < low - gap) & piece.cut[0], (x > high + gap) & piece.cut[1]]

    # All samples are taken in one call: the nodes inside, and then the stencil of each end.
    places, stencils = [x[~outside[0] & ~outside[1]]], {}
    for side, (end, inwards) in enumerate([(low, 1), (high, -1)]):
        natural = isinstance(knobs.extension, NaturalExtension) and end in data.support
        if outside[side].any() and not natural:
            order, stretch = knobs.generator.order, knobs.stretch * width
            distances, stencils[side] = stencil(
                knobs.extension, abs(x[outside[side]] - end), high - low, width, order, stretch
            )
            places.append((end + inwards * distances).ravel())
    points = from_numpy(np.concatenate(places).clip(start, stop), data.device)
    inner, *reflected = data(points)[:, 0].split([len(part) for part in places])
    ends = [inner[:0], inner[:0]]
    for (side, weights), values in zip(stencils.items(), reflected, strict=True):
        rows = from_numpy(weights[:, None], data.device)
        ends[side] = matmul(rows, values.unflatten(0, weights.shape))[:, 0]
    for side in 0, 1:
        if outside[side].any() and side not in stencils:
            ends[side] = data.continued(from_numpy(x[outside[side]], data.device))
    faces = low if piece.cut[0] else -math.inf, high if piece.cut[1] else math.inf
    coefficients = torch.cat([ends[0], inner, ends[1]]) / math.sqrt(knobs.D)
    closed = high == data.support[1]
    return Lattice(float(x[0]), step, width, atoms_of(knobs.generator), coefficients, faces, closed)


class Trial(NamedTuple):
    """A lattice, with its absolute errors and the size of the data, ``(columns,)`` each.

    `l2` and `peak` are the L2 norm and the maximum of the residual. `size` and `largest` are the
    same two measures of the data.
    """

    lattice: Lattice
    l2: Tensor
    peak: Tensor
    size: Tensor
    largest: Tensor
    worst: float
    """The point at which the relative error is largest."""


class Fitter:
    """Fits several axes that have the same support on the same lattices.

    `data` holds the functions of all `axes` side by side, and `columns` tells which are whose.
    """

    def __init__(self, axes: Sequence[AxisData], data: Basis, knobs: Knobs) -> None:
        self.axes, self.data, self.knobs = axes, data, knobs
        stops = np.cumsum([axis.basis.size for axis in axes]).tolist()
        self.columns = [slice(a, b) for a, b in pairwise([0, *stops])]

    def weighted(self, values: Tensor) -> Tensor:
        """Return the sizes of `values`, ``(points, columns)``.

        The columns of an axis that has weights all get the norm of their weighted combinations.
        """
        sizes = magnitude(values)
        for axis, columns in zip(self.axes, self.columns, strict=True):
            if axis.weights is not None:
                sizes[:, columns] = norm(values[:, columns] @ axis.weights, 1)[:, None]
        return sizes

    def trial(self, piece: Piece, origin: float, step: float) -> Trial:
        """Fit one `piece` with this `step`, and measure the residual."""
        lattice = quasi_interpolant(self.data, piece, origin, step, self.knobs)
        (low, high), gap = piece.interval, inset(*self.data.support)
        edge = np.minimum(lattice.width * _NEAR_A_FACE, (high - low) / 2)
        marks = np.unique(self.data.landmarks(piece.interval).clip(low, high))
        narrow = (marks[:-1] + np.diff(marks) / 2)[np.diff(marks) < _NARROW_PANEL * step]
        x = np.concatenate([np.arange(low, high, _STRIDE * step), low + edge, high - edge, narrow])
        x = np.unique(x)
        points = from_numpy(x.clip(low + gap, high - gap), self.data.device)
        with torch.no_grad():
            exact = self.data(points)[:, 0]
            fitted = lattice.at_rest(points).unflatten(1, (self.data.size, -1)).sum(2)
        errors, sizes = self.weighted(fitted - exact), self.weighted(exact)
        roots = from_numpy(np.sqrt(np.gradient(x)), self.data.device)[:, None]
        largest = sizes.amax(0)
        worst = float(x[int((errors / largest.clamp(min=TINY)).amax(1).argmax())])
        l2, size = norm(errors * roots, 0), norm(sizes * roots, 0)
        return Trial(lattice, l2, errors.amax(0), size, largest, worst)

    def waves(self, trials: Sequence[Trial], cause: str, least: float = 0.0) -> list[Wave]:
        """Join the lattices of `trials` into one wave at time 0 for each axis.

        Each wave records its relative error, of at least `least`, and a `cause` for warnings.
        """
        bundle = Bundle([trial.lattice for trial in trials], identity(self.data.device))
        _, *fields, _ = zip(*trials, strict=True)
        errors, peaks, sizes, largest = (torch.stack(column) for column in fields)
        l2 = (norm(errors, 0) / norm(sizes, 0).clamp(min=TINY)).tolist()
        peak = (peaks.amax(0) / largest.amax(0).clamp(min=TINY)).tolist()
        waves = []
        for axis, columns in zip(self.axes, self.columns, strict=True):
            error, own = max(least, TINY, *l2[columns]), axis.basis.errors.beyond_rounding()
            account = Account.of(error, own.cause if own.total > error / _DATA_TO_BLAME else cause)
            waves.append(Wave(bundle, columns, account, max(least, *peak[columns]), axis.weights))
        return waves


def fit_with_step(axes: Sequence[AxisData], knobs: Knobs, windowed: bool) -> list[Wave]:
    """Return the paper's quasi-interpolant of each axis, with nodes at multiples of the given step.

    If the data are `windowed`, they live on the whole line and have died out at the ends of their
    support, so those ends get no face.
    """
    assert knobs.step is not None
    data = Stacked(*(axis.basis for axis in axes))
    fitter, (low, high) = Fitter(axes, data, knobs), data.support
    ends = [low, *(joint for joint in data.named_breaks if low < joint < high), high]
    pieces = [
        Piece((a, b), (a > low or not windowed, b < high or not windowed))
        for a, b in pairwise(ends)
    ]
    trials = [fitter.trial(piece, 0.0, knobs.step) for piece in pieces]
    return fitter.waves(trials, "the step h is too large for the data, or they have a kink")
