"""Choose the steps of a fit from a tolerance: refine, and split where the data are not smooth.

`FittedData` calls `fit_to_target` when the user has set no step. The data of an axis are first
resolved into polynomials on intervals called *panels*, whose ends are the *breaks*. A *piece* is a
run of panels. Each piece gets a *lattice*: a sum of Gaussian-like functions, of one *width*, on
equally spaced nodes. A lattice is cut off at its *faces*, the ends at which the data have not died
out. A *trial* is a lattice with its measured residual. The step shrinks until the residual meets
the target, and a piece on which that fails is split.

A *wave* is a fitted basis, perhaps propagated. Data may contain the waves of an earlier result, and
with them the fine oscillating error of the earlier fit.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ..._accuracy import ROUNDING, warn
from ..._bases.base import Basis
from ..._bases.composite import Stacked
from ..._bases.polynomial import Polynomial, stack
from ..._cache import remember
from ..._domains.intervals import Interval
from ..._generating import reach
from ..._inputs.arrays import TINY, from_numpy, to_numpy
from ..._linalg.scaled import norm
from ..._propagators.waves.wave import Wave
from .. import shares
from .extensions import NaturalExtension, longest_margin
from .knobs import Knobs, tolerable
from .quasi_interpolation import AxisData, Fitter, Piece, Trial

_LOOKS = 24
"""Points on each panel at which the size of the data is read."""
_MOST_NODES, _MOST_FOR_ANY_PIECE, _MOST_COEFFICIENTS = 2**18, 4096, 2**23
"""Limits on a lattice. The pieces of an axis share `_MOST_NODES` nodes in proportion to their
lengths, but even a short piece may have `_MOST_FOR_ANY_PIECE`. No lattice has more than
`_MOST_COEFFICIENTS` nodes times functions."""

_MOST_TRIALS, _TRIALS_PER_PIECE = 1000, 2
"""After `_MOST_TRIALS` trials on an axis, a piece that fails is not split any further. Each of the
initial pieces gets `_TRIALS_PER_PIECE` trials that do not count."""

_MANY_EDGES, _CLEAR_EDGE = 8, 1e3
"""Data with at least `_MANY_EDGES` jumps or kinks are cut at all of them at once, since finding
each by a failed fit costs too much. A jump or kink counts if it is `_CLEAR_EDGE` times larger than
the residual that would cause a split."""

_ROUNDING = 2e-14
"""The residual that rounding errors typically leave."""

_LEAST_TARGET, _WORTH_A_SPLIT = _ROUNDING / 8, 10 * _ROUNDING
"""`_LEAST_TARGET` is the smallest residual to aim at, which a lucky fit reaches. A residual below
`_WORTH_A_SPLIT` causes no split, which would only chase rounding errors."""

_ROOM = 1.01
"""Margin on the least number of steps, so that rounding cannot push a point that the extension
reflects out of its piece."""

_NEAR_ROUNDING = 1e3 * _ROUNDING
"""Below this, a measured residual may be mostly rounding error."""

_NOISE_GAIN, _NOISE_CEILING = 300, 1e-11
"""A residual within the factor `_NOISE_GAIN` of the data's own error is their noise, which no split
cures. A residual above `_NOISE_CEILING` is never put down to that noise: if it misses the target,
it causes a split or gets a named cause."""

_DIED_OUT, _ZERO = 2e-15, 1e-18
"""Relative to their peak, data below `_DIED_OUT` at an end need no face there, and data below
`_ZERO` need no nodes."""

_UNEVEN, _SUDDEN = 4, 1.5
"""A piece is split if its mean panel is about `_UNEVEN` times as wide as its narrowest. The split
is where the logarithm of the panel width changes most, if that change exceeds `_SUDDEN`, and
otherwise at the middle panel."""

_STEPS_PER_PANEL, _MANY_PANELS = 10, 256
"""The first trial has `_STEPS_PER_PANEL` steps on the narrowest panel. More than `_MANY_PANELS`
panels come from sampled data, and get one step each."""

_STEPS_FOR_A_CHIRP = 120
"""Steps per panel up to which the fit of a wave is refined even if its error stalls. That error
falls only slowly until the steps follow the wave's fastest oscillation."""

_LONG_LATTICE, _FACE_PEAK = 10_000, 100
"""If a wave is fitted on more than `_LONG_LATTICE` nodes, the error right at a face may be
`_FACE_PEAK` times the target. That peak flattens at once as the wave moves, and the solver warns if
it has not."""

_LEAST_WIDTHS, _GRADIENT_STEPS = 8, 256
"""A piece is at least `_LEAST_WIDTHS` widths long. An axis with a gradient has at least
`_GRADIENT_STEPS` steps, which is all that protects a derivative that `tangents` cannot find."""

_DERIVATIVE_SLACK = 100
"""The fit warns if the error of the derivative in the data's parameters exceeds both the target and
the error of the values by this factor."""

_SLIVER = 1e-9
"""The peak of the residual counts less on a piece that is thinner than this share of the axis,
since such a peak is too narrow to matter once the wave has moved."""

_AIM_BELOW, _REFINEMENT = 5, (1.2, 6.0)
"""The next trial aims at the target divided by `_AIM_BELOW`, and its step is smaller by a factor in
the range `_REFINEMENT`."""

_SLOW_ORDER, _ASYMPTOTIC, _PATIENCE = 1 / 3, 1e-4, 3
"""An error falls slowly if its observed order of convergence is below the share `_SLOW_ORDER` of
the nominal order. The search then stops if the error is below `_ASYMPTOTIC`, where the nominal
order should show, or if there have been more than `_PATIENCE` trials."""


def resolved_for(basis: Basis, target: float) -> Polynomial:
    """Return `basis` as piecewise polynomials that are accurate enough for a fit to `target`.

    For a wave, they leave out oscillations that are far below the target.
    """
    if not _is_resolved_loosely(basis, target):
        return basis.polynomial(basis.support)
    tol = target * shares.RIPPLES
    return remember(basis, "for a fit", lambda: basis.polynomial(basis.support, tol), (tol,))


def _is_resolved_loosely(basis: Basis, target: float) -> bool:
    """Whether `resolved_for` resolves `basis` to a share of `target`, and not to full precision."""
    return basis.oscillatory and not basis.requires_grad and target * shares.RIPPLES > _ROUNDING


class _Continued(Polynomial):
    """Data that are read from fast polynomials inside their box, and from `outside` beyond it.

    `outside` calls the user's functions, which `NaturalExtension` needs.
    """

    def __init__(self, inside: Polynomial, panels: slice, outside: Basis) -> None:
        breaks = inside.breaks[panels.start : panels.stop + 1]
        super().__init__(breaks, inside.coefficients[panels])
        self.outside = outside

    def continued(self, x: Tensor) -> Tensor:
        return self.outside.continued(x)


class _Search(Fitter):
    """The search for lattices that fit several axes together; `fit_to_target` has the arguments."""

    data: Polynomial

    def __init__(
        self, axes: Sequence[AxisData], knobs: Knobs, target: float, mixing: float
    ) -> None:
        inside = stack([resolved_for(axis.basis, target).checked() for axis in axes])
        super().__init__(
            axes, inside, replace(knobs, amplification=tolerable(target, inside.errors.total))
        )
        self.mixing, self.cause, self.trials = mixing, ROUNDING, 0
        self.from_waves = mixing == 1 and any(axis.basis.oscillatory for axis in axes)
        self.least = (
            target
            * shares.LEFT_OUT
            * any(_is_resolved_loosely(axis.basis, target) for axis in axes)
        )
        # No step can do better than the data's own roughness, or than saturation.
        rough = min(axis.basis.errors.beyond_rounding().total for axis in axes)
        saturation = knobs.generator.saturation(knobs.D)
        self.target = max(target, min(rough, 1.0) / 2, 2 * saturation, _LEAST_TARGET)
        self.worth_splitting = max(
            self.target, _WORTH_A_SPLIT, min(_NOISE_GAIN * inside.errors.total, _NOISE_CEILING)
        )
        if saturation > max(target / 2, _ROUNDING):
            self.cause = f"saturation, because D = {knobs.D:g} is too small"
        widths = np.diff(inside.breaks)
        x = (inside.breaks[:-1, None] + widths[:, None] * np.linspace(0, 1, _LOOKS)).ravel()
        values = inside(from_numpy(x.clip(*inside.support), inside.device))[:, 0]
        sizes = self.weighted(values.detach())
        roots = from_numpy(np.sqrt(widths.repeat(_LOOKS) / _LOOKS), inside.device)[:, None]
        self.largest = sizes.amax(0).clamp(min=TINY)
        self.size = norm(sizes * roots, 0).clamp(min=TINY)
        profile = to_numpy((sizes / self.largest).amax(1)).reshape(-1, _LOOKS)
        # An outer end at which the data have died out needs no face.
        ends = profile[0, :2].max(), profile[-1, -2:].max()
        self.cut = [bool(end > max(self.target * shares.UNCUT_END, _DIED_OUT)) for end in ends]
        # Where the data are zero they need no nodes either, unless a gradient may be nonzero.
        alive, panels = np.flatnonzero(profile.max(1) > _ZERO), slice(0, len(widths))
        if len(alive) and not (
            inside.requires_grad or isinstance(knobs.extension, NaturalExtension)
        ):
            panels = slice(max(alive[0] - 1, 0), min(alive[-1] + 2, len(widths)))
        self.data = _Continued(inside, panels, Stacked(*(axis.basis for axis in axes)))
        self.length = self.data.support[1] - self.data.support[0]

    def edges(self) -> list[int]:
        """Return the indices of the breaks at which the data jump or kink, if there are many."""
        data, widths = self.data, np.diff(self.data.breaks)
        if len(widths) <= _MANY_EDGES:
            return []
        jumps, kinks = (
            to_numpy((self.weighted(part.jumps()[1:-1].detach()) / self.largest).amax(1))
            for part in (data, data.derivative())
        )
        sizes = jumps + kinks * np.minimum(widths[:-1], widths[1:]) / data.terms**2
        thin = data.slivers()
        found = (sizes > _CLEAR_EDGE * self.worth_splitting) & ~(thin[:-1] | thin[1:])
        return list(1 + np.flatnonzero(found)) if found.sum() >= _MANY_EDGES else []

    def cover(self, first: int, last: int, coarse_first: bool = False) -> list[Trial]:
        """Return lattices that cover the panels from `first` up to `last`, splitting as needed.

        The panels of a wave follow the oscillating error of its own fit. A step that is taken from
        them would be finer each time that a result is multiplied by a screen and fitted again. So
        with `coarse_first` the search first starts from the coarsest step.
        """
        breaks = self.data.breaks[first : last + 1]
        widths, inner, length = np.diff(breaks), breaks[1:-1], breaks[-1] - breaks[0]
        cut = first > 0 or self.cut[0], last < len(self.data.breaks) - 1 or self.cut[1]
        piece = Piece((breaks[0], breaks[-1]), cut)
        if coarse_first:
            best, error = self._refined(piece, 0, _STEPS_FOR_A_CHIRP * len(widths))
            if error <= self.target:
                return [best]
        if length > _UNEVEN * (len(widths) + 2) * widths.min():
            # Panels of very different widths get lattices of different steps.
            ratios = np.abs(np.log(widths[1:] / widths[:-1]))
            split = (
                first + 1 + int(ratios.argmax()) if ratios.max() > _SUDDEN else (first + last) // 2
            )
            return self.cover(first, split) + self.cover(split, last)
        count = (
            _STEPS_PER_PANEL * length / widths.min() if len(inner) < _MANY_PANELS else len(inner)
        )
        best, error = self._refined(piece, count)
        if error > self.worth_splitting and len(inner) and self.trials < _MOST_TRIALS:
            split = first + 1 + int(np.abs(inner - best.worst).argmin())
            return self.cover(first, split) + self.cover(split, last)
        if error > max(self.target, _NOISE_CEILING) and self.cause == ROUNDING:
            self.cause = f"a kink, a singularity or noise near x = {best.worst:.6g}"
        return [best]

    def _counts(self, interval: Interval) -> tuple[float, float]:
        """Return the fewest steps on `interval` that leave the extension room, and the most."""
        knobs, length = self.knobs, interval[1] - interval[0]
        reflected = reach(knobs.generator.order) * length / longest_margin(knobs.extension, length)
        least = max(knobs.stretch, _LEAST_WIDTHS, _ROOM * reflected) * math.sqrt(knobs.D)
        if self.data.requires_grad:
            least = max(least, _GRADIENT_STEPS * length / self.length)
        return least, min(
            max(_MOST_NODES * length / self.length, _MOST_FOR_ANY_PIECE),
            _MOST_COEFFICIENTS / self.data.size,
        )

    def _refined(self, piece: Piece, count: float, sure: int = 0) -> tuple[Trial, float]:
        """Return the best trial on `piece` and its relative error, starting from `count` steps.

        The step shrinks until the error meets the target or stops falling. While there are fewer
        than `sure` steps, the refinement goes on even if the error does not fall.
        """
        order, length = self.knobs.generator.order, piece.interval[1] - piece.interval[0]
        least, most = self._counts(piece.interval)
        thin = min(1.0, length / self.length / _SLIVER) ** 0.5
        history: list[tuple[float, Trial]] = []
        count, ratio, smooth = math.ceil(max(count, least)), 1.0, math.inf
        while True:
            self.trials += 1
            trial = self.trial(piece, piece.interval[0], length / count)
            trial = trial._replace(peak=thin * trial.peak)
            to_face = min(abs(trial.worst - end) for end in piece.interval)
            at_face = sure and trial.lattice.count > _LONG_LATTICE and to_face < trial.lattice.width
            peak = trial.peak / self.largest / (_FACE_PEAK if at_face else 1)
            error = float(torch.maximum(shares.FIT_MARGIN * trial.l2 / self.size, peak).max())
            # Mixed derivatives multiply the truncation error of a radial generating function by
            # `mixing`. They count even when that error is below rounding; it is then extrapolated
            # from the previous trial.
            smooth = min(error, smooth / ratio**order) if error < _NEAR_ROUNDING else error
            total = max(error, self.mixing * smooth)
            slow = bool(history) and total > history[-1][0] / ratio ** (order * _SLOW_ORDER)
            history.append((total, trial))
            stalled = slow and count >= sure and (total < _ASYMPTOTIC or len(history) > _PATIENCE)
            if total <= self.target or count >= most or stalled:
                total, trial = min(history, key=lambda entry: entry[0])
                self.least = max(self.least, total * (self.mixing > 1))
                return trial, total
            wanted = max(
                (_AIM_BELOW * total / self.target) ** (1 / order), 2 * (slow and count < sure)
            )
            ratio = min(float(np.clip(wanted, *_REFINEMENT)), most / count)
            count = math.ceil(count * ratio)


def fit_to_target(
    axes: Sequence[AxisData], knobs: Knobs, target: float, mixing: float
) -> list[Wave]:
    """Return a wave for each axis whose residual, times `mixing`, is within `target` if possible.

    `mixing` is 1 for a generating function that is a product over the axes. For a radial one it is
    the factor by which mixed derivatives magnify the error.

    Data with parameters come with a *nudged* copy: their values plus a multiple of their derivative
    in the parameters. The copies are fitted as further functions on the same lattices, which holds
    the derivatives to the target too.
    """
    nudged = [axis.nudged for axis in axes if axis.nudged is not None]
    search = _Search([*axes, *nudged], knobs, target, mixing)
    breaks = search.data.breaks
    named_breaks = {
        j for axis in axes for j in axis.basis.named_breaks if breaks[0] < j < breaks[-1]
    }
    joints = (int(abs(breaks - joint).argmin()) for joint in named_breaks)
    pieces = list(pairwise(sorted({0, len(breaks) - 1, *joints, *search.edges()})))
    # Pieces on which the data are zero, such as the dark stripes of a grating, need no lattice,
    # unless a gradient may be nonzero there.
    lit = [(a, b) for a, b in pieces if search.data.coefficients[a:b].any()]
    pieces = lit if lit and not search.data.requires_grad else pieces
    search.trials = -_TRIALS_PER_PIECE * len(pieces)
    trials = [trial for a, b in pieces for trial in search.cover(a, b, search.from_waves)]
    waves = search.waves(trials, search.cause, search.least)
    own, others = (
        [w.errors.total for w in part] for part in (waves[: len(axes)], waves[len(axes) :])
    )
    if (error := max(others, default=0.0)) > _DERIVATIVE_SLACK * max(search.worth_splitting, *own):
        warn(
            f"the gradient may have a relative error of {error:.0e}, because the derivative of the "
            f"data in their parameters could not be resolved: {search.cause}"
        )
    return waves[: len(axes)]
