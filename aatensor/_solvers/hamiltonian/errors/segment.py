"""The errors of one segment of a run on Fourier grids, which is taken twice and measured.

A *segment* is a stretch of time on one grid, which covers a *window* of the box and a *band* of
wave numbers. `planning/segments.py` makes a `Segment`, `judged` runs it, and `RunOnGrids` accepts
it or not by the `SegmentErrors`.

The error of the steps comes from a second run, the *check*, with 2/3 of the steps and a narrower
band (or twice the steps, if `dt` is given). Its *gap* from the run that is kept is carried through
all segments. In a lattice, or under a source of fast waves, the two can agree by chance. So what
the steps do not resolve is also worked out to first order. In a *false resonance* each step spans
whole periods of a phase, so that the errors add up where the true contributions cancel.

The error of the grid is what is cut off between segments, what crosses the faces of a window, what
lies at the ends of a band, and what the potential leads beyond the band. The last shows when the
grid is shifted. The rounding of each step is counted too, in single or double precision.
"""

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
"""The most times in a segment at which the whole wave is kept and analysed."""

_MOST_SAMPLED = 2**21
"""The most coordinates of all those samples together."""

_STEPS_PER_SAMPLE = 4
"""The fewest steps for each sample, since analysing a sample costs about as much as a step."""

_MOST_CHANGE = 20
"""The most by which the logarithm of the norm may change in a segment. The squared norm then stays
within the range of single precision."""

_RESOLVED = 6
"""A step resolves a phase that turns by at most this number of radians in it. Up to there, the two
runs differ by about the error of a resonance."""

_SAFE_RADIANS = {2: 10, 4: 44}
"""By the order of the scheme: up to this number of radians in the longer of their steps, the two
runs share no false resonance. The first can come a little later, at two whole turns for order 2.
For order 4 it comes at eight, since its large kicks lie near the quarters of a step."""

_TABLE_POINTS = 512
"""The number of points, from 0 to `_SAFE_RADIANS`, at which the error of a step is tabulated."""

_PROBE_SIZE = 1e-8
"""The size of the change of the wave by which a nonlinear run measures the growth of its errors. It
is small enough to stay linear through a segment, and far above rounding."""

_FIRST_TO_ARRIVE = 1.5
"""What reaches a face is taken to be faster than the bulk of the wave by at least this factor."""


class Segment(NamedTuple):
    """The plan of a segment: the grids and the time steps of its two runs."""

    fine: Grid
    """The grid of the run that is kept."""
    check: Grid
    """The grid of the check."""
    kept: Schedule
    """The steps of the run that is kept."""
    coarse: Schedule
    """The steps of the check, which are the shorter ones if the user gave `dt`."""
    records: Array
    """The times before the end of the segment at which the wave is wanted."""
    compared: Array
    """The times at which the two runs are compared. The last is the end of the segment."""
    gain: float
    """The gap between the two runs, over the error of the run that is kept."""
    dtype: torch.dtype
    inner: Array
    """Whether the window of each axis has a face inside the box."""
    edges: Array
    """Whether the window of each axis ends at an open face of the box."""

    @property
    def stop(self) -> float:
        return float(self.kept.nodes[-1])

    @property
    def span(self) -> float:
        return float(abs(self.kept.nodes[-1] - self.kept.nodes[0]))


class TooLong(Exception):
    """A segment must be shorter, whatever its steps and its grids."""


class SegmentErrors(NamedTuple):
    """The outcome of a segment. Each error is relative to the larger of the wave's norms at the two
    ends of the segment."""

    states: list[DenseState]
    """The wave at each of `Segment.records`, and at the end."""
    error: Tensor
    """The error of all steps so far, as a wave at the end of the segment. It lies on the grid of
    the check, and has the same power of 2 taken out as the `states`."""
    decay: float
    """The larger of the two norms, over the norm at the end."""
    steps: float
    """The error of the steps: the largest norm that `error` has had, or the first-order estimate of
    what the gap of this segment may hide if that is more."""
    cut: float
    """What the grid could not hold of the wave at the start."""
    band: float
    """What lies near the ends of the bands, which stands for what is beyond them."""
    virtual: float
    """The virtual excitation beyond the bands: what the potential would hold there for as long as
    the wave is present, in modes whose energy the wave cannot afford."""
    aliasing: float
    """What the potential would have led out of the bands for good."""
    recoil: float
    """What a resonance between levels could do that is too fast for the steps of both runs."""
    faces: Array
    """For each axis, what has crossed the faces of its window, and come in again opposite."""
    contact: Array
    """For each axis, the squared norm within a wavelength of those faces."""
    rounding: float
    axis: int
    """The axis that has the most near the ends of its band."""
    seen: list[Marginals]
    """The marginals of each axis in position and wave number, from the samples of the wave."""
    probe: Tensor | None
    """What has become of a small change of the start, on the grid of the check; None unless the run
    is nonlinear."""

    def lasting(self, counted: Array) -> float:
        """Return the sum of the errors that add up over the segments. `counted` says for each axis
        whether what has crossed its faces is included."""
        faces = float(np.linalg.norm(self.faces * counted))
        return self.cut + self.aliasing + self.recoil + faces + self.rounding


def inner_band(axis: FourierAxis) -> Interval:
    """Return the part of the band of an `axis` in which the wave is meant to stay."""
    low, high = axis.band
    trim = (1 - 1 / FINER) / 2 * (high - low)
    return low + trim, high - trim


def _strongest(segment: Segment) -> Tensor:
    """Return the value of largest modulus that each of the potential's factors of time takes in a
    `segment`."""
    potential = segment.fine.equation.potential
    weights = potential.weights(segment.coarse.nodes if potential.factors else [0.0])
    return weights.gather(0, weights.abs().argmax(0, keepdim=True))[0]


def _aliasing(
    segment: Segment, rate: float, folded: Array, energies: Energies
) -> tuple[float, float]:
    """Return `SegmentErrors.virtual` and `aliasing`, from a residual of norm `rate` beyond the
    bands.

    If the bands hold all the energy that the wave can afford, the residual only causes a virtual
    excitation and turns the wave's phase. If not, it may be in resonance, as a reflection is, and
    so may the share that a high-energy tail of the wave feeds.

    `folded` holds the squares of the part that aliasing brings back to the wave's own energies.
    That part shows in the gap of the two runs. But both grids may fold a sharp line alike, as from
    a lattice, so it counts here by the share of its strongest line. On a grid that the user gave,
    all of it counts, since that gap is put down to the steps.
    """
    grid, turns = segment.fine, segment.span / segment.fine.equation.hbar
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
    kept, check = (
        run.longest / segment.fine.equation.hbar for run in (segment.kept, segment.coarse)
    )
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
    step = segment.kept.longest / equation.hbar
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
    """Return radians up to the first false resonance, and `Scheme.defect` at each: the error of one
    step's kicks as a quadrature rule for a phase that turns that far."""
    radians = np.linspace(0, _SAFE_RADIANS[order], _TABLE_POINTS)
    return radians, SCHEMES[order].defect(radians)


def _sampled_steps(segment: Segment, watch: float) -> list[int]:
    """Return the numbers of the steps after which the whole wave is kept. Within the limits on
    their cost, there are two in each time `watch`, in which the wave moves by about its width."""
    steps = segment.kept.steps
    most = min(steps / _STEPS_PER_SAMPLE, _MOST_SAMPLES, _MOST_SAMPLED / segment.fine.size)
    count = max(int(min(2 * segment.span / watch, most)), 2)
    return sorted({math.ceil(k * steps / count) for k in range(1, count + 1)})


def _at_faces(
    segment: Segment, integrals: Array, seen: Sequence[Marginals], counted: float
) -> tuple[Array, Array]:
    """Return `SegmentErrors.faces` and `contact`, from the `integrals` of `Passage.at_faces`.

    A weak packet crosses a face at its own speed, which the slope of the wave there gives. The
    error of the steps crosses too, since it fills the window. Its norm is `counted` already, so its
    density is subtracted.
    """
    (densities, slopes), equation = integrals, segment.fine.equation
    periods = np.array([axis.period for axis in segment.fine.axes])
    drifts = equation.potential.drifts[equation.potential.continuous]

    def speeds(numbers: Array) -> Array:
        return np.asarray(2 * numbers * segment.fine.stiffnesses + drifts) / equation.hbar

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
    """Take a `segment` and its check from the wave `start` on the fine grid, and measure the
    errors.

    `error` is the error of all earlier steps, on the grid of the check, and `cut` is the norm that
    the new grid could not hold. `watch` is the time in which the wave moves by about its width. A
    `probe` is a small change of the start, on the grid of the check, whose fate shows how a
    nonlinearity magnifies errors. `TooLong` is raised if gain or loss changes the norm too much.
    """
    fine, kept, wave, looks = (
        segment.fine,
        segment.kept,
        start.values,
        _sampled_steps(segment, watch),
    )
    watched = np.flatnonzero(segment.inner | segment.edges).tolist()
    wanted, compared = kept.places(segment.records), kept.places(segment.compared)
    places = {*looks, *wanted, *compared}
    run = passage(fine, wave, start.exponent, kept.nodes, places, watched)
    checked = segment.coarse.places(segment.compared)
    first = fine.carried(wave, segment.check) + segment.gain * error
    if probe is not None:
        first = torch.cat([first, first + _PROBE_SIZE * probe])
    check = passage(segment.check, first, start.exponent, segment.coarse.nodes, set(checked), [])
    if probe is not None:
        probe = check.waves[checked[-1]].diff(dim=0) / _PROBE_SIZE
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
    band, hbar = float(np.linalg.norm(tops)), fine.equation.hbar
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
