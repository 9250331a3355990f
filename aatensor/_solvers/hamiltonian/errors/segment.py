"""The judge of a segment: it is taken twice, and all that could be wrong with it is measured."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._axes.fourier import FourierAxis
from ...._domains.intervals import Interval
from ...._inputs.arrays import COMPLEX, TINY, Array, from_numpy
from ...._linalg.scaled import norm
from ...._networks.dense import DenseState
from ..spaces.grid import Grid
from ..spaces.marginals import Marginals
from ..spaces.schemes import SCHEMES
from .energies import Energies
from .samples import ROUNDING, Samples, Schedule, gaps, passage

FINER = 1.15
"""A band is wider by this factor than its inner part. Whatever a wave has outside that part counts
as error, and stands for what lies beyond the band."""

_MOST_SAMPLES = 16
"""Times in a segment at which the wave is looked at as a whole."""

_MOST_SAMPLED = 2**21
"""Coordinates of those together."""

_STEPS_PER_SAMPLE = 4
"""A look costs about as much as a step, so there is at most one in so many."""

_MOST_CHANGE = 20
"""Of the logarithm of the norm in a segment. Its square is then a number in single precision."""

_RESOLVED = 6
"""Up to so many radians in a step, the two runs differ by about the error of a resonance."""

_STROBED = {2: 10, 4: 44}
"""Up to so many radians in the longer of their steps, by the order, the two runs share no false
resonance. The first can come a little later, at two whole turns; or at eight, since the large kicks
of order 4 lie near the quarters of a step."""

_RADIANS = 512
"""Points up to there at which the error of a step is tabulated."""

_NUDGE = 1e-8
"""The size of a probe: small enough to stay linear through a segment, and far above rounding."""

_FIRST_TO_ARRIVE = 1.5
"""What reaches a face is taken to be at least so many times faster than the bulk of the wave."""


class Segment(NamedTuple):
    fine: Grid
    check: Grid
    kept: Schedule
    coarse: Schedule
    """That of the check."""
    records: Array
    """The times before its end at which the wave is wanted."""
    compared: Array
    """The times at which the two runs are compared, its end last."""
    gain: float
    """Their gap, over the error of the run that is kept."""
    dtype: torch.dtype
    inner: Array
    """Whether the window of each axis has a face inside the box."""
    edges: Array
    """Whether it has one at an open face of the box."""

    @property
    def stop(self) -> float:
        return float(self.kept.nodes[-1])

    @property
    def span(self) -> float:
        return float(abs(self.kept.nodes[-1] - self.kept.nodes[0]))


class TooLong(Exception):
    """A segment must be shorter, whatever its steps and its grids."""


class SegmentErrors(NamedTuple):
    """Each is relative to the larger of the norms at the two ends of the segment."""

    states: list[DenseState]
    """At the records, and at the end."""
    error: Tensor
    """That of all steps so far, at the end, on the grid of the check and in units of the states."""
    decay: float
    """The larger norm, over the one at the end."""
    steps: float
    """The largest norm that `error` has had, or what the gap of this segment may hide."""
    cut: float
    """What the grid could not hold of the wave at the start."""
    band: float
    """What lies near the ends of the bands, which stands for what is beyond them."""
    virtual: float
    """What the potential would hold beyond the bands, for as long as the wave is there."""
    aliasing: float
    """What it would have led out of them for good."""
    recoil: float
    """What a resonance between levels could do that is too fast for the steps of both runs."""
    faces: Array
    """For each axis, what has crossed the faces of its window, and come in again opposite."""
    contact: Array
    """For each axis, the squared norm within a wavelength of those faces."""
    rounding: float
    axis: int
    """That whose band is fullest."""
    seen: list[Marginals]
    probe: Tensor | None
    """What has become of the probe, on the grid of the check."""

    def lasting(self, counted: Array) -> float:
        """Return the sum of those that add up over the segments, with the faces that are
        `counted`."""
        faces = float(np.linalg.norm(self.faces * counted))
        return self.cut + self.aliasing + self.recoil + faces + self.rounding


def inner_band(axis: FourierAxis) -> Interval:
    """Return the part of the band of an `axis` in which the wave is meant to stay."""
    low, high = axis.band
    trim = (1 - 1 / FINER) / 2 * (high - low)
    return low + trim, high - trim


def _strongest(segment: Segment) -> Tensor:
    """Return the largest weight of each channel of the potential."""
    potential = segment.fine.equation.potential
    weights = potential.weights(segment.coarse.nodes if potential.factors else [0.0])
    return weights.gather(0, weights.abs().argmax(0, keepdim=True))[0]


def _aliasing(
    segment: Segment, rate: float, folded: Array, energies: Energies
) -> tuple[float, float]:
    """Return the virtual and the lasting error from a residual of norm `rate` beyond the bands.

    If the bands hold all that the wave can afford, the residual only dresses it and turns its
    phase. If not, it may be in resonance, as a reflection is, and so may the share that a tail of
    the wave feeds. The part that is `folded` back to the wave's own energies shows in the gap of
    the two runs. But both grids may fold a sharp line alike, as from a lattice, so it counts here
    by the share of its strongest line. On a given grid it all does: that gap is put down to steps.
    """
    grid, turns = segment.fine, segment.span / segment.fine.equation.settings.hbar
    pairs = zip(grid.stiffnesses, grid.axes, strict=True)
    beyond = min(kappa * max(min(-axis.band[0], axis.band[1]), 0) ** 2 for kappa, axis in pairs)
    if (gap := beyond - energies.available) * turns <= 2:
        return 0.0, rate * turns
    virtual, fed = 2 * rate / gap, rate * float(energies.tail.beyond(gap))
    lines = (np.moveaxis(folded, j, 0).reshape(n, -1).sum(1) for j, n in enumerate(folded.shape))
    total = folded.sum() + TINY
    sharp = 1.0 if segment.check.size == grid.size else max(map(np.max, lines)) / total
    return virtual, (virtual * rate / 2 + fed + sharp * math.sqrt(total)) * turns


def _unresolved(segment: Segment, samples: Samples) -> float:
    """Return the error of the steps in changes of the kinetic energy that they do not resolve.

    A lattice leads a wave to a few sharp energies, where the two runs may agree by chance. So this
    is worked out to first order in the potential. Where a phase may turn fully from kick to kick in
    both runs, it counts as a resonance. A jump leads to too many energies for either.
    """
    if not segment.fine.equation.potential.is_smooth:
        return 0.0
    settings, count = segment.fine.equation.settings, segment.kept.steps
    kept, check = (run.longest / settings.hbar for run in (segment.kept, segment.coarse))
    changes, powers = samples.scattered(_RESOLVED / kept)
    radians, defects = _defects(settings.order)
    each = defects / abs(np.sin(radians / 2)).clip(min=1 / count)
    strobed = changes * max(kept, check) > radians[-1]
    return kept * math.sqrt(
        powers @ np.where(strobed, count, np.interp(changes * kept, radians, each)) ** 2
    )


def _unresolved_sources(segment: Segment, samples: Samples) -> float:
    """Return the error of the steps in adding the fast parts of the sources.

    Where those meet a false resonance depends on the potential, so the strongest is taken to meet
    one. The errors of the others add in squares from step to step.
    """
    equation, count, total = segment.fine.equation, segment.kept.steps, 0.0
    step = segment.kept.longest / equation.settings.hbar
    radians, defects = _defects(equation.settings.order)
    clock = from_numpy(
        np.union1d(segment.kept.nodes, segment.coarse.nodes), segment.fine.axes[0].device
    )
    for source, push in zip(equation.sources, segment.fine.pushes, strict=True):
        energies, powers = samples.spectrum(push)
        worst = np.interp(energies * step, radians, np.maximum.accumulate(defects))
        squares = powers * worst**2 * (energies * step > _RESOLVED)
        height = float(source.factor.values(clock).abs().max())
        total += height * step * math.sqrt(count * squares.sum() + count**2 * squares.max())
    return total


@cache
def _defects(order: int) -> tuple[Array, Array]:
    """Return a table of `Scheme.defect`, for radians up to the first false resonance."""
    radians = np.linspace(0, _STROBED[order], _RADIANS)
    return radians, SCHEMES[order].defect(radians)


def _looks(segment: Segment, watch: float) -> list[int]:
    """Return the steps after which the wave is looked at: twice in the time `watch`, if it can."""
    steps = segment.kept.steps
    most = min(steps / _STEPS_PER_SAMPLE, _MOST_SAMPLES, _MOST_SAMPLED / segment.fine.size)
    count = max(int(min(2 * segment.span / watch, most)), 2)
    return sorted({math.ceil(k * steps / count) for k in range(1, count + 1)})


def _at_faces(
    segment: Segment, integrals: Array, seen: Sequence[Marginals], counted: float
) -> tuple[Array, Array]:
    """Return `SegmentErrors.faces` and `contact`, from the `integrals` of `Passage.at_faces`.

    A weak packet crosses at its own speed, which its slope gives. So does the error of the steps,
    which fills the window and is `counted` already.
    """
    (densities, slopes), equation = integrals, segment.fine.equation
    periods = np.array([axis.period for axis in segment.fine.axes])
    drifts = equation.potential.drifts[equation.settings.first :]

    def speeds(numbers: Array) -> Array:
        return np.asarray(2 * numbers * segment.fine.stiffnesses + drifts) / equation.settings.hbar

    numbers = np.sqrt([m.number.mean(m.number.places**2) for m in seen])
    bulk = densities * _FIRST_TO_ARRIVE * speeds(numbers)
    there = np.sqrt(slopes) / np.sqrt(densities + TINY)
    packets = (densities - counted * counted * segment.span / periods) * speeds(there)
    lengths = np.minimum(1 / numbers.clip(min=TINY), periods)
    return np.sqrt(2 * np.fmax(bulk, packets)), densities / segment.span * lengths


def judged(
    segment: Segment,
    start: DenseState,
    error: Tensor,
    cut: float,
    energies: Energies,
    watch: float,
    probe: Tensor | None,
) -> SegmentErrors:
    """Take a segment from a `start` on its fine grid, which has an `error` on the grid of the
    check.

    `watch` is the time in which the wave moves by about its width. A `probe` is a small change of
    the start, on the grid of the check, whose fate shows how a nonlinearity magnifies errors.
    """
    fine, kept, wave, looks = segment.fine, segment.kept, start.values, _looks(segment, watch)
    watched = np.flatnonzero(segment.inner | segment.edges).tolist()
    wanted, compared = kept.places(segment.records), kept.places(segment.compared)
    places = {*looks, *wanted, *compared}
    run = passage(fine, wave, start.exponent, kept.nodes, places, watched)
    checked = segment.coarse.places(segment.compared)
    first = fine.carried(wave, segment.check) + segment.gain * error
    if probe is not None:
        first = torch.cat([first, first + _NUDGE * probe])
    check = passage(segment.check, first, start.exponent, segment.coarse.nodes, set(checked), [])
    if probe is not None:
        probe = check.waves[checked[-1]].diff(dim=0) / _NUDGE
    end = float(norm(run.waves[kept.steps]))
    size = max(before := float(norm(wave)), end, TINY**0.5)
    if before and not (fine.equation.sources or fine.equation.potential.hermitian):
        change = abs(math.log(end / before)) if 0 < end < math.inf else math.inf
        if change > _MOST_CHANGE and segment.kept.steps > 1:
            raise TooLong
    pairs = zip(compared, checked, strict=True)
    found = [gaps(fine, segment.check, run.waves[a], check.waves[b][: len(wave)]) for a, b in pairs]
    in_core, at_rim = np.max([(float(norm(a)), b) for a, b in found], 0) / segment.gain / size
    waves = [(run.waves[k] / size).nan_to_num(0.0, 0.0, 0.0) for k in looks]
    samples = Samples(fine, waves, watched, _strongest(segment), start.exponent + math.log2(size))
    seen, bands = samples.marginals, map(inner_band, fine.axes)
    tops = np.linalg.norm(
        [m.number.beyond(band) for m, band in zip(seen, bands, strict=True)], axis=1
    )
    band, hbar = float(np.linalg.norm(tops)), fine.equation.settings.hbar
    resolved = _RESOLVED * hbar / kept.longest
    unresolved = _unresolved(segment, samples) + _unresolved_sources(segment, samples)
    steps = max(math.hypot(in_core, max(at_rim - band, 0.0)), unresolved)
    return SegmentErrors(
        [DenseState(start.exponent, 0.0, run.waves[k].to(COMPLEX)) for k in (*wanted, kept.steps)],
        found[-1][0].to(COMPLEX) / segment.gain,
        size / end if end else 1.0,
        steps,
        cut,
        band,
        *_aliasing(segment, *samples.aliasing(energies.available), energies),
        samples.recoil(resolved) * segment.span / hbar,
        *_at_faces(segment, run.at_faces / size**2, seen, steps),
        ROUNDING[segment.dtype] * (kept.steps + 1),
        int(tops.argmax()),
        seen,
        probe,
    )
