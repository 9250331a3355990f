"""Quasi-interpolate the bases of axes, with the step that is given or that the error needs.

The propagator is unitary, so the L2 residual of the fit is the error of the solution at every
time. It is measured, not predicted.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._domains import Interval
from .._errors import check_size
from .._extensions import HestenesExtension, NaturalExtension
from .._functions.basis import Basis
from .._functions.composite import Stacked
from .._functions.polynomial import Polynomial, stack
from .._functions.resolve import inset
from .._generating import reach
from .._inputs import Array, from_numpy
from .._linalg.products import matmul
from .._linalg.scaled import magnitude, norm
from .._propagators.flow import identity
from .._propagators.lattice import Lattice
from .._propagators.wave import Bundle, Residual, Wave
from .knobs import Knobs, tolerable

_MOST_NODES = 2**18
_MOST_TRIALS = 1000
_ROUNDING = 2e-14


class Job(NamedTuple):
    """A bounded basis, and the combinations of its functions that matter (None: each alike)."""

    basis: Basis
    weights: Tensor | None


@dataclass(frozen=True)
class Piece:
    """A stretch on which the data are smooth. An end that is not `cut` has died out."""

    interval: Interval
    cut: tuple[bool, bool]


def quasi_interpolant(
    data: Basis, piece: Piece, origin: float, step: float, knobs: Knobs
) -> Lattice:
    """The lattice with nodes ``origin + m step``, continued past each cut end."""
    (low, high), width = piece.interval, step * math.sqrt(knobs.D)
    margin = reach(knobs.generator.order) * width
    first = math.ceil((low - margin * piece.cut[0] - origin) / step - 1e-9)
    last = math.floor((high + margin * piece.cut[1] - origin) / step + 1e-9)
    check_size(8 * (last - first + 1) * data.size, f"the grid of step {step:g}", "use a larger h")
    if last < first:
        raise ValueError(f"the step {step:g} puts no node in the window {piece.interval}; reduce h")
    x = origin + step * np.arange(first, last + 1)
    gap = inset(*data.support)
    # A node on a jump must take the value on this side of it.
    bounds = [end + sign * gap * (end not in data.support) for end, sign in ((low, 1), (high, -1))]
    outside = [(x < low - gap) & piece.cut[0], (x > high + gap) & piece.cut[1]]

    def sample(points: Array) -> Tensor:
        return data(from_numpy(points.clip(*bounds), data.device))[:, 0]

    blocks = [sample(x[~outside[0] & ~outside[1]])]
    for end, sign, beyond in zip((low, high), (1, -1), outside, strict=True):
        if beyond.any():
            natural = isinstance(knobs.extension, NaturalExtension)
            extension = (
                HestenesExtension() if natural and end not in data.support else knobs.extension
            )
            distances = abs(x[beyond] - end)
            places, weights = extension._stencil(
                distances, high - low, width, knobs.generator.order, knobs.stretch * width
            )
            points = (end + sign * places).ravel()
            if isinstance(extension, NaturalExtension):
                values = data.continued(from_numpy(x[beyond], data.device))
            else:
                values = sample(points)
            rows = from_numpy(weights[:, None], data.device)
            blocks.insert(
                0 if sign > 0 else 2, matmul(rows, values.unflatten(0, places.shape))[:, 0]
            )
    faces = low if piece.cut[0] else -math.inf, high if piece.cut[1] else math.inf
    coefficients = torch.cat(blocks) / math.sqrt(knobs.D)
    closed = high == data.support[1]
    return Lattice(float(x[0]), step, width, knobs.generator._atoms(), coefficients, faces, closed)


class Trial(NamedTuple):
    """A lattice, with its absolute errors and the size of the data, ``(jobs or columns,)`` each."""

    lattice: Lattice
    l2: Tensor
    peak: Tensor
    size: Tensor
    largest: Tensor
    worst: float
    """Where the error is largest."""


class _Fitter:
    """Fits several jobs with the same support on the same lattices."""

    def __init__(self, jobs: Sequence[Job], data: Basis, knobs: Knobs) -> None:
        self.jobs, self.data, self.knobs = jobs, data, knobs
        stops = np.cumsum([job.basis.size for job in jobs]).tolist()
        self.columns = [slice(a, b) for a, b in pairwise([0, *stops])]
        self.trials = 0

    def weighted(self, values: Tensor) -> Tensor:
        """Sizes ``(points, columns)``; all columns of a job with weights get its combined size."""
        sizes = magnitude(values)
        for job, columns in zip(self.jobs, self.columns, strict=True):
            if job.weights is not None:
                sizes[:, columns] = norm(values[:, columns] @ job.weights, 1)[:, None]
        return sizes

    def trial(self, piece: Piece, origin: float, step: float) -> Trial:
        self.trials += 1
        lattice = quasi_interpolant(self.data, piece, origin, step, self.knobs)
        (low, high), gap = piece.interval, inset(*self.data.support)
        # The stride is no multiple of the step, so that the points sweep through the cells.
        # The error peaks at the faces, which get more of them.
        edge = np.minimum(lattice.width * np.linspace(0, 1.7, 14) ** 2, (high - low) / 2)
        x = np.unique(np.concatenate([np.arange(low, high, 1.27 * step), low + edge, high - edge]))
        points = from_numpy(x.clip(low + gap, high - gap), self.data.device)
        with torch.no_grad():
            exact = self.data(points)[:, 0]
            fitted = lattice.at_rest(points).unflatten(1, (self.data.size, -1)).sum(2)
        errors, sizes = self.weighted(fitted - exact), self.weighted(exact)
        roots = from_numpy(np.sqrt(np.gradient(x)), self.data.device)[:, None]
        largest = sizes.amax(0)
        worst = float(x[int((errors / largest.clamp(min=1e-300)).amax(1).argmax())])
        l2, size = norm(errors * roots, 0), norm(sizes * roots, 0)
        return Trial(lattice, l2, errors.amax(0), size, largest, worst)

    def waves(self, trials: Sequence[Trial], cause: str, least: float = 0.0) -> list[Wave]:
        bundle = Bundle([trial.lattice for trial in trials], identity(self.data.device))
        l2, peak, size, largest = (
            torch.stack([trial[k] for trial in trials]) for k in (1, 2, 3, 4)
        )
        l2 = (norm(l2, 0) / norm(size, 0).clamp(min=1e-300)).tolist()
        peak = (peak.amax(0) / largest.amax(0).clamp(min=1e-300)).tolist()
        waves = []
        for job, columns in zip(self.jobs, self.columns, strict=True):
            residual = Residual(max(least, *l2[columns]), max(least, *peak[columns]))
            waves.append(Wave(bundle, columns, residual))
            waves[-1].cause = job.basis.cause if job.basis.error > residual.l2 / 30 else ""
            waves[-1].cause = waves[-1].cause or cause
        return waves


def fit_with_step(jobs: Sequence[Job], knobs: Knobs, windowed: bool) -> list[Wave]:
    """The paper's quasi-interpolant, with nodes at the multiples of the given step."""
    assert knobs.step is not None
    data = Stacked(*(job.basis for job in jobs))
    fitter, (low, high) = _Fitter(jobs, data, knobs), data.support
    ends = [low, *(joint for joint in data.joints if low < joint < high), high]
    pieces = [
        Piece((a, b), (a > low or not windowed, b < high or not windowed))
        for a, b in pairwise(ends)
    ]
    trials = [fitter.trial(piece, 0.0, knobs.step) for piece in pieces]
    return fitter.waves(trials, "the step h is too large for the data, or they have a kink")


class _Continued(Polynomial):
    """Polynomials inside the box, which are quick; the user's callables outside."""

    def __init__(self, inside: Polynomial, outside: Basis) -> None:
        super().__init__(inside.breaks, inside.coefficients)
        self.outside = outside

    def continued(self, x: Tensor) -> Tensor:
        return self.outside.continued(x)


class _Search(_Fitter):
    """Refines the step, and splits the interval where the data are not smooth."""

    data: Polynomial

    def __init__(self, jobs: Sequence[Job], knobs: Knobs, target: float, mixing: float) -> None:
        inside = stack([job.basis.polynomial(job.basis.support).checked() for job in jobs])
        knobs = replace(knobs, amplification=tolerable(target, inside.error))
        super().__init__(jobs, _Continued(inside, Stacked(*(job.basis for job in jobs))), knobs)
        self.mixing, self.cause, self.least = mixing, "rounding error", 0.0
        # Data that are themselves in error are rough at that level, and so is saturation.
        rough = min(job.basis.error for job in jobs) if all(job.basis.cause for job in jobs) else 0
        saturation = knobs.generator.saturation(knobs.D)
        self.target = max(target, min(rough, 1.0) / 2, 2 * saturation, _ROUNDING / 8)
        if saturation > max(target / 2, _ROUNDING):
            self.cause = f"saturation, because D = {knobs.D:g} is too small"
        breaks = inside.breaks
        x = (
            (breaks[:-1, None] + np.diff(breaks)[:, None] * np.linspace(0, 1, 24))
            .ravel()
            .clip(*inside.support)
        )
        self.sizes = self.weighted(inside(from_numpy(x, inside.device))[:, 0].detach())
        self.largest = self.sizes.amax(0).clamp(min=1e-300)
        roots = from_numpy(np.sqrt(np.diff(breaks).repeat(24) / 24), inside.device)[:, None]
        self.size = norm(self.sizes * roots, 0).clamp(min=1e-300)
        self.sizes = (self.sizes / self.largest).amax(1).reshape(-1, 24).cpu().numpy()
        self.ends = self.sizes[0, :2].max(), self.sizes[-1, -2:].max()

    def error(self, trial: Trial, piece: Piece) -> float:
        # A sliver at a singular point is too thin to matter at any later time.
        thin = min(1.0, 1e9 * np.ptp(piece.interval) / np.ptp(self.data.support)) ** 0.5
        return float(
            torch.maximum(2 * trial.l2 / self.size, thin * trial.peak / self.largest).max()
        )

    def cover(self, first: int, last: int) -> list[Trial]:
        """Lattices for the panels from `first` up to `last`."""
        breaks = self.data.breaks[first : last + 1]
        widths, inner = np.diff(breaks), breaks[1:-1]
        length = breaks[-1] - breaks[0]
        if length > (4 * len(widths) + 8) * widths.min():
            # Panels of very different widths get lattices of different steps.
            split = first + 1 + int(np.abs(np.log(widths[1:] / widths[:-1])).argmax())
            if abs(math.log(widths[split - first] / widths[split - first - 1])) < 1.5:
                split = (first + last) // 2
            return self.cover(first, split) + self.cover(split, last)
        piece = Piece((breaks[0], breaks[-1]), (self._cut(first, 0), self._cut(last, -1)))
        best, error = self.refine(
            piece, 10 * length / widths.min() if len(inner) < 256 else len(inner)
        )
        if error > max(self.target, 10 * _ROUNDING) and len(inner) and self.trials < _MOST_TRIALS:
            split = first + 1 + int(np.abs(inner - best.worst).argmin())
            return self.cover(first, split) + self.cover(split, last)
        if error > max(self.target, 1e-11) and self.cause == "rounding error":
            self.cause = f"a kink, a singularity or noise near x = {best.worst:.6g}"
        return [best]

    def _cut(self, index: int, side: int) -> bool:
        """Only an outer end at which the data have died out needs no face."""
        if index != (len(self.data.breaks) - 1 if side else 0):
            return True
        return bool(self.ends[side] > max(self.target / 30, 2e-15))

    def refine(self, piece: Piece, count: float) -> tuple[Trial, float]:
        order, root = self.knobs.generator.order, math.sqrt(self.knobs.D)
        length = piece.interval[1] - piece.interval[0]
        room = self.knobs.extension._longest_margin(length)
        count = max(
            count, self.knobs.stretch * root, 8 * root, 1.01 * length * reach(order) * root / room
        )
        if self.data.requires_grad:
            count = max(count, 256 * length / np.ptp(self.data.support))
        most = max(_MOST_NODES * length / np.ptp(self.data.support), 4096)
        most = min(most, 2**23 / self.data.size)
        history: list[tuple[float, float, Trial]] = []
        smooth = math.inf
        while True:
            count = math.ceil(count)
            trial = self.trial(piece, piece.interval[0], length / count)
            error = self.error(trial, piece)
            # Mixed derivatives multiply the truncation error of a radial function. They count
            # even when that is below rounding, where it is known from the last step's.
            if history and error < 1e3 * _ROUNDING:
                smooth = min(error, smooth * (history[-1][1] / count) ** order)
            else:
                smooth = error
            total = max(error, self.mixing * smooth)
            history.append((total, count, trial))
            slow = len(history) > 1 and total > history[-2][0] * (history[-2][1] / count) ** (
                order / 3
            )
            if (
                total <= self.target
                or count >= most
                or (slow and (total < 1e-4 or len(history) > 3))
            ):
                total, _, trial = min(history, key=lambda entry: entry[0])
                if self.mixing > 1:
                    self.least = max(self.least, total)
                return trial, total
            count = min(most, count * min(6.0, max(1.2, (5 * total / self.target) ** (1 / order))))


def fit_to_target(jobs: Sequence[Job], knobs: Knobs, target: float, mixing: float) -> list[Wave]:
    """Waves whose residuals, times `mixing`, are within `target` if that can be done."""
    search = _Search(jobs, knobs, target, mixing)
    breaks = search.data.breaks
    alive = np.flatnonzero(search.sizes.max(1) > 1e-18)
    first, last = 0, len(breaks) - 1
    if len(alive) and not search.data.requires_grad:
        first, last = max(alive[0] - 1, 0), min(alive[-1] + 2, last)
    if (first, last) != (0, len(breaks) - 1) and not isinstance(knobs.extension, NaturalExtension):
        # Where the data are zero, there is no need for nodes.
        search.data = Polynomial(breaks[first : last + 1], search.data.coefficients[first:last])
        breaks = search.data.breaks
    joints = {j for job in jobs for j in job.basis.joints if breaks[0] < j < breaks[-1]}
    ends = sorted({0, len(breaks) - 1, *(int(abs(breaks - joint).argmin()) for joint in joints)})
    trials = [trial for a, b in pairwise(ends) for trial in search.cover(a, b)]
    thin = [
        t._replace(peak=t.peak * min(1.0, 1e9 * np.ptp(t.lattice.support) / np.ptp(breaks)) ** 0.5)
        for t in trials
    ]
    return search.waves(thin, search.cause, search.least)
