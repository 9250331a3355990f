"""The judge of a leg: it is taken twice, and all that could be wrong with it is measured."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._inputs.arrays import COMPLEX, TINY, Array, from_numpy
from ...._linalg.scaled import norm
from ...._networks.dense import DenseState
from ..planning.windows import Outlook, planned_band
from ..spaces.grid import Grid
from ..spaces.marginals import Marginals
from ..spaces.schemes import SCHEMES
from .samples import ROUNDING, Samples, Schedule, gaps, passage

_MOST_SAMPLES = 16
"""Times in a leg at which the wave is looked at as a whole."""

_MOST_SAMPLED = 2**21
"""Coordinates of those together."""

_STEPS_PER_SAMPLE = 4
"""A look costs about as much as a step, so there is at most one in so many."""

_MOST_CHANGE = 20
"""Of the logarithm of the norm in a leg. Its square is then a number in single precision."""

_RESOLVED = 6
"""Up to so many radians in a step, the two runs differ by about the error of a resonance."""

_STROBED = {2: 10, 4: 44}
"""Up to so many radians in the longer of their steps, by the order, the two runs share no false
resonance. The first can come a little later, at two whole turns; or at eight, since the large kicks
of order 4 lie near the quarters of a step."""

_RADIANS = 512
"""Points up to there at which the error of a step is tabulated."""

_NUDGE = 1e-8
"""The size of a probe: small enough to stay linear through a leg, and far above rounding."""

_FIRST_TO_ARRIVE = 1.5
"""What reaches a face is taken to be at least so many times faster than the bulk of the wave."""


class Leg(NamedTuple):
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
    """A leg must be shorter, whatever its steps and its grids."""

    def __init__(self, leg: Leg) -> None:
        self.leg = leg


class LegErrors(NamedTuple):
    """Each is relative to the larger of the norms at the two ends of the leg."""

    states: list[DenseState]
    """At the records, and at the end."""
    error: Tensor
    """That of all steps so far, at the end, on the grid of the check and in units of the states."""
    decay: float
    """The larger norm, over the one at the end."""
    steps: float
    """The largest norm that `error` has had, or what the gap of this leg may hide."""
    cut: float
    """What the grid could not hold of the wave at the start."""
    band: float
    """What lies near the ends of the bands, which stands for what is beyond them."""
    dressing: float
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
        """Return the sum of those that add up over the legs, with the faces that are `counted`."""
        faces = float(np.linalg.norm(self.faces * counted))
        return self.cut + self.aliasing + self.recoil + faces + self.rounding


def _strongest(leg: Leg) -> Tensor:
    """Return the largest weight of each channel of the potential."""
    potential = leg.fine.equation.potential
    weights = potential.weights(leg.coarse.nodes if potential.factors else [0.0])
    return weights.gather(0, weights.abs().argmax(0, keepdim=True))[0]


def _aliasing(leg: Leg, rate: float, folded: Array, outlook: Outlook) -> tuple[float, float]:
    """Return the dressing and the lasting error from a residual of norm `rate` beyond the bands.

    If the bands hold all that the wave can afford, the residual only dresses it and turns its
    phase. If not, it may be in resonance, as a reflection is, and so may the share that a tail of
    the wave feeds. The part that is `folded` back to the wave's own energies shows in the gap of
    the two runs. But both grids may fold a sharp line alike, as from a lattice, so it counts here
    by the share of its strongest line. On a given grid it all does: that gap is put down to steps.
    """
    grid, turns = leg.fine, leg.span / leg.fine.equation.settings.hbar
    pairs = zip(grid.stiffnesses, grid.axes, strict=True)
    beyond = min(kappa * max(min(-axis.band[0], axis.band[1]), 0) ** 2 for kappa, axis in pairs)
    if (gap := beyond - outlook.available) * turns <= 2:
        return 0.0, rate * turns
    dressing, fed = 2 * rate / gap, rate * float(outlook.tail.beyond(gap))
    lines = (np.moveaxis(folded, j, 0).reshape(n, -1).sum(1) for j, n in enumerate(folded.shape))
    total = folded.sum() + TINY
    sharp = 1.0 if leg.check.size == grid.size else max(map(np.max, lines)) / total
    return dressing, (dressing * rate / 2 + fed + sharp * math.sqrt(total)) * turns


def _unresolved(leg: Leg, samples: Samples) -> float:
    """Return the error of the steps in changes of the kinetic energy that they do not resolve.

    A lattice leads a wave to a few sharp energies, where the two runs may agree by chance. So this
    is worked out to first order in the potential. Where a phase may turn fully from kick to kick in
    both runs, it counts as a resonance. A jump leads to too many energies for either.
    """
    if not leg.fine.equation.potential.is_smooth:
        return 0.0
    settings, count = leg.fine.equation.settings, leg.kept.steps
    kept, check = (run.longest / settings.hbar for run in (leg.kept, leg.coarse))
    changes, powers = samples.scattered(_RESOLVED / kept)
    radians, defects = _defects(settings.order)
    each = defects / abs(np.sin(radians / 2)).clip(min=1 / count)
    strobed = changes * max(kept, check) > radians[-1]
    return kept * math.sqrt(
        powers @ np.where(strobed, count, np.interp(changes * kept, radians, each)) ** 2
    )


def _unresolved_sources(leg: Leg, samples: Samples) -> float:
    """Return the error of the steps in adding the fast parts of the sources.

    Where those meet a false resonance depends on the potential, so the strongest is taken to meet
    one. The errors of the others add in squares from step to step.
    """
    equation, count, total = leg.fine.equation, leg.kept.steps, 0.0
    step = leg.kept.longest / equation.settings.hbar
    radians, defects = _defects(equation.settings.order)
    clock = from_numpy(np.union1d(leg.kept.nodes, leg.coarse.nodes), leg.fine.axes[0].device)
    for source, push in zip(equation.sources, leg.fine.pushes, strict=True):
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


def _looks(leg: Leg, watch: float) -> list[int]:
    """Return the steps after which the wave is looked at: twice in the time `watch`, if it can."""
    steps = leg.kept.steps
    most = min(steps / _STEPS_PER_SAMPLE, _MOST_SAMPLES, _MOST_SAMPLED / leg.fine.size)
    count = max(int(min(2 * leg.span / watch, most)), 2)
    return sorted({math.ceil(k * steps / count) for k in range(1, count + 1)})


def _at_faces(
    leg: Leg, integrals: Array, seen: Sequence[Marginals], counted: float
) -> tuple[Array, Array]:
    """Return `LegErrors.faces` and `contact`, from the `integrals` of `Passage.at_faces`.

    A weak packet crosses at its own speed, which its slope gives. So does the error of the steps,
    which fills the window and is `counted` already.
    """
    (densities, slopes), equation = integrals, leg.fine.equation
    periods = np.array([axis.period for axis in leg.fine.axes])
    drifts = equation.potential.drifts[equation.settings.first :]

    def speeds(numbers: Array) -> Array:
        return np.asarray(2 * numbers * leg.fine.stiffnesses + drifts) / equation.settings.hbar

    numbers = np.sqrt([m.number.mean(m.number.places**2) for m in seen])
    bulk = densities * _FIRST_TO_ARRIVE * speeds(numbers)
    there = np.sqrt(slopes) / np.sqrt(densities + TINY)
    packets = (densities - counted * counted * leg.span / periods) * speeds(there)
    lengths = np.minimum(1 / numbers.clip(min=TINY), periods)
    return np.sqrt(2 * np.fmax(bulk, packets)), densities / leg.span * lengths


def judged(
    leg: Leg,
    start: DenseState,
    error: Tensor,
    cut: float,
    outlook: Outlook,
    watch: float,
    probe: Tensor | None,
) -> LegErrors:
    """Take a leg from a `start` on its fine grid, which has an `error` on the grid of the check.

    `watch` is the time in which the wave moves by about its width. A `probe` is a small change of
    the start, on the grid of the check, whose fate shows how a nonlinearity magnifies errors.
    """
    fine, kept, wave, looks = leg.fine, leg.kept, start.values, _looks(leg, watch)
    watched = np.flatnonzero(leg.inner | leg.edges).tolist()
    wanted, compared = kept.places(leg.records), kept.places(leg.compared)
    places = {*looks, *wanted, *compared}
    run = passage(fine, wave, start.exponent, kept.nodes, places, watched)
    checked = leg.coarse.places(leg.compared)
    first = fine.carried(wave, leg.check) + leg.gain * error
    if probe is not None:
        first = torch.cat([first, first + _NUDGE * probe])
    check = passage(leg.check, first, start.exponent, leg.coarse.nodes, set(checked), [])
    if probe is not None:
        probe = check.waves[checked[-1]].diff(dim=0) / _NUDGE
    end = float(norm(run.waves[kept.steps]))
    size = max(before := float(norm(wave)), end, TINY**0.5)
    if before and not (fine.equation.sources or fine.equation.potential.hermitian):
        change = abs(math.log(end / before)) if 0 < end < math.inf else math.inf
        if change > _MOST_CHANGE and leg.kept.steps > 1:
            raise TooLong(leg)
    pairs = zip(compared, checked, strict=True)
    found = [gaps(fine, leg.check, run.waves[a], check.waves[b][: len(wave)]) for a, b in pairs]
    in_core, at_rim = np.max([(float(norm(a)), b) for a, b in found], 0) / leg.gain / size
    waves = [(run.waves[k] / size).nan_to_num(0.0, 0.0, 0.0) for k in looks]
    samples = Samples(fine, waves, watched, _strongest(leg), start.exponent + math.log2(size))
    seen, bands = samples.marginals, map(planned_band, fine.axes)
    tops = np.linalg.norm(
        [m.number.beyond(band) for m, band in zip(seen, bands, strict=True)], axis=1
    )
    band, hbar = float(np.linalg.norm(tops)), fine.equation.settings.hbar
    resolved = _RESOLVED * hbar / kept.longest
    unresolved = _unresolved(leg, samples) + _unresolved_sources(leg, samples)
    steps = max(math.hypot(in_core, max(at_rim - band, 0.0)), unresolved)
    return LegErrors(
        [DenseState(start.exponent, 0.0, run.waves[k].to(COMPLEX)) for k in (*wanted, kept.steps)],
        found[-1][0].to(COMPLEX) / leg.gain,
        size / end if end else 1.0,
        steps,
        cut,
        band,
        *_aliasing(leg, *samples.aliasing(outlook.available), outlook),
        samples.recoil(resolved) * leg.span / hbar,
        *_at_faces(leg, run.at_faces / size**2, seen, steps),
        ROUNDING[leg.dtype] * (kept.steps + 1),
        int(tops.argmax()),
        seen,
        probe,
    )
