"""The judge of a leg: it is taken twice, and all that could be wrong with it is measured."""

import math
from typing import NamedTuple

import numpy as np
import torch

from ...._inputs.arrays import COMPLEX, TINY, Array
from ...._linalg.scaled import norm
from ...._networks.dense import DenseState
from .grid import Grid
from .leg import ROUNDING, Samples, Schedule, gap, passage
from .marginals import Marginals
from .windows import FINER, widened

_MOST_SAMPLES = 16
"""Times in a leg at which the wave is looked at as a whole."""

_MOST_SAMPLED = 2**21
"""Coordinates of those together."""

_STEPS_PER_SAMPLE = 4
"""A look costs about as much as a step, so there is at most one in so many."""

_FIRST_TO_ARRIVE = 1.5
"""What reaches a face is taken to be so many times faster than the bulk of the wave."""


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


class LegErrors(NamedTuple):
    """Each is relative to the larger of the norms at the two ends of the leg."""

    states: list[DenseState]
    """At the records, and at the end."""
    decay: float
    """That norm, over the one at the end."""
    steps: float
    cut: float
    """What the grid could not hold of the wave at the start."""
    band: float
    """What lies near the ends of the bands, which stands for what is beyond them."""
    dressing: float
    """What the potential would hold beyond the bands, for as long as the wave is there."""
    aliasing: float
    """What it would have led out of them for good."""
    faces: Array
    """For each axis, what has crossed the faces of its window, and come in again opposite."""
    contact: Array
    """For each axis, the squared norm within a wavelength of those faces."""
    rounding: float
    axis: int
    """That whose band is fullest."""
    seen: list[Marginals]

    def lasting(self, counted: Array) -> float:
        """Return the sum of those that add up over the legs, with the faces that are `counted`."""
        faces = float(np.linalg.norm(self.faces * counted))
        return self.steps + self.cut + self.aliasing + faces + self.rounding


def _strongest(leg: Leg) -> torch.Tensor:
    """Return the largest weight of each channel of the potential."""
    potential = leg.fine.equation.potential
    weights = potential.weights(leg.coarse.nodes if potential.factors else [0.0]).detach()
    return weights.gather(0, weights.abs().argmax(0, keepdim=True))[0]


def _aliasing(leg: Leg, rate: float, available: float) -> tuple[float, float]:
    """Return the dressing and the lasting error from a residual beyond the bands, whose norm is this `rate`.

    If the bands hold all that the wave can afford, the residual only dresses it and turns its
    phase. If not, it may be in resonance, as a reflection is.
    """
    grid, span = leg.fine, abs(leg.kept.nodes[-1] - leg.kept.nodes[0])
    turns = span / grid.equation.settings.hbar
    pairs = zip(grid.stiffnesses, grid.axes, strict=True)
    beyond = min(kappa * max(min(-axis.band[0], axis.band[1]), 0) ** 2 for kappa, axis in pairs)
    if (beyond - available) * turns <= 2:
        return 0.0, rate * turns
    dressing = 2 * rate / (beyond - available)
    return dressing, dressing * rate * turns / 2


def judged(leg: Leg, start: DenseState, cut: float, available: float, watch: float) -> LegErrors:
    """Take a leg from a `start` on its fine grid. `watch` is the time in which the wave moves by
    about its width, and `available` the most kinetic energy that it can gain."""
    fine, kept, wave, hbar = leg.fine, leg.kept, start.values, leg.fine.equation.settings.hbar
    span, watched = (
        abs(kept.nodes[-1] - kept.nodes[0]),
        np.flatnonzero(leg.inner | leg.edges).tolist(),
    )
    count = min(
        2 * span / watch, kept.steps / _STEPS_PER_SAMPLE, _MOST_SAMPLES, _MOST_SAMPLED / fine.size
    )
    looks = np.unique(
        np.linspace(0, kept.steps, max(int(count), 2) + 1).round().astype(int).clip(min=1)[1:]
    ).tolist()
    wanted, compared = (kept.places(times) for times in (leg.records, leg.compared))
    run = passage(
        fine, wave.to(leg.dtype), start.exponent, kept.nodes, {*looks, *wanted, *compared}, watched
    )
    places = leg.coarse.places(leg.compared)
    with torch.no_grad():
        first = fine.carried(wave, leg.check).to(leg.dtype)
        check = passage(leg.check, first, start.exponent, leg.coarse.nodes, set(places), [])
    end = float(norm(run.waves[kept.steps]))
    size = max(float(norm(wave)), end if math.isfinite(end) else 0.0, TINY**0.5)
    pairs = zip(compared, places, strict=True)
    gaps = max(gap(fine, leg.check, run.waves[a], check.waves[b]) for a, b in pairs)
    samples = Samples(fine, [(run.waves[k] / size).nan_to_num(0.0, 0.0, 0.0) for k in looks])
    trim = (1 / FINER - 1) / 2
    tops, speeds, lengths = np.zeros((3, len(fine.axes)))
    for j, (axis, kappa, seen) in enumerate(
        zip(fine.axes, fine.stiffnesses, samples.marginals, strict=True)
    ):
        tops[j] = np.linalg.norm(seen.number.beyond(widened(axis.band, trim, trim)))
        k = math.sqrt(seen.number.mean(seen.number.places**2))
        speeds[j], lengths[j] = (
            _FIRST_TO_ARRIVE * 2 * kappa * k / hbar,
            min(0.5 / max(k, TINY), axis.period),
        )
    at_faces = run.at_faces / size**2
    return LegErrors(
        [DenseState(start.exponent, 0.0, run.waves[k].to(COMPLEX)) for k in (*wanted, kept.steps)],
        size / end if end else 1.0,
        gaps / leg.gain / size,
        cut,
        float(np.linalg.norm(tops)),
        *_aliasing(leg, samples.aliasing(_strongest(leg), watched), available),
        np.sqrt(2 * at_faces * speeds),
        2 * at_faces / span * lengths,
        ROUNDING[leg.dtype] * kept.steps,
        int(tops.argmax()),
        samples.marginals,
    )
