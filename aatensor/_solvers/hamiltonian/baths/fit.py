"""A few harmonic modes that act on a system as a whole bath does, for a given time.

A warm bath acts as a cold one whose modes have energies of both signs, with the density ``S(E) =
J(E) / (pi (1 - exp(-E / kT)))`` and an odd ``J`` (Tamascelli, Smirne, Lim, Huelga and Plenio,
2019). The system feels only the correlation function ``C(t)``, the Fourier transform of ``S``, up
to the length of the run. Modes give ``sum g^2 exp(-i E t / hbar)`` in its place.

To second order, the amplitude of a state whose transitions have the energy ``W`` changes by the
*response*

    F(t, W) = integral from 0 to t of (t - s) C(s) exp(i W s / hbar) ds / hbar^2,

times the square of the coupling. For pure dephasing this holds to all orders. So ``F`` is what is
fitted, at random times and transitions, since a regular grid would alias. Modes are added
where the misfit is largest, and all are then moved by the method of Levenberg and Marquardt.

In this file the unit of time is the length of the run, and the unit of energy is hbar over that.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
from numpy.polynomial import legendre

from ...._inputs.arrays import TINY, Array
from ...._special import composite_rule, gauss_rule
from .density import SpectralDensity

OVERTONE_WEIGHTS = 0.25 ** np.arange(8)
"""The weights with which the ranges in `Target.transitions` count."""

_BIN, _BIN_NODES = 4.0, 12
"""The bath is first replaced by this second number of lines in each bin of this width, which gives
the same response to about 1e-8."""

_MOST_BINS = 3000

_NEGLECTED = 0.2
"""The share of the allowed error that may come from replacing the fastest part of a bath by slower
modes. Fast modes would shorten the solver's steps."""

_BEYOND_THE_MODES = 3
"""The oscillation of the response is followed up to this multiple of the highest mode's energy."""

_SAMPLES_PER_MODE, _LEAST_SAMPLES = 10, 200
_LEAST_TIMES, _LEAST_TRANSITIONS = 5, 8

_SPACING, _REACH = 3, 3.5
"""The transitions are sampled at the first number as their spacing, up to the second number times
their typical energy or as far as a resonance matters, and sparsely beyond."""

_ENERGIES_TRIED = 100
"""The number of energies that are tried as the highest of the modes, beside the bath's own."""

_NEAREST = 1e-5
"""A mode counts as in resonance below this detuning, where its formula would lose its digits."""

_ITERATIONS = 3
"""The most steps of Levenberg and Marquardt after modes have been added."""

_RIDGE = 1e-12
"""This share is added to the diagonal of a Gram matrix, since two modes may coincide."""

_FAR = 20
"""A fit is far from its end while its error exceeds the allowed one by this factor."""

_STALLED, _GAIN = 8, 0.99
"""A fit ends after the first number of rounds in a row that have not lowered its misfit to
the second number times what it was."""


class Lines(NamedTuple):
    """The energies of a system's transitions, with their common widths. A transition within one of
    the `widths` of a line counts with that entry of `OVERTONE_WEIGHTS`. Further out, that weight
    falls as the fourth power of its distance."""

    centres: tuple[float, ...]
    widths: tuple[float, ...]

    def with_sidebands(self, distances: tuple[float, ...]) -> "Lines":
        """Return the lines, which have sidebands up to these `distances`, one for each weight."""
        return self._replace(widths=tuple(max(self.widths[0], own) for own in distances))


class Target(NamedTuple):
    """What the modes have to reproduce."""

    density: SpectralDensity
    temperature: float
    unit: float
    """hbar over the length of the run."""
    transitions: tuple[float, ...]
    """Ascending energies, of which the first is the typical one of the system's transitions. The
    transitions up to each count with its entry of `OVERTONE_WEIGHTS`. Above it, that weight falls
    as the sixth power of their energy."""
    most_modes: int
    lines: Lines | None = None
    """The transitions, if they are known to be sharp."""


class Fit(NamedTuple):
    energies: Array
    couplings: Array
    error: float
    """The largest weighted error of the response, at times and energies that were not fitted."""


def _lines(target: Target, marks: Array) -> tuple[Array, Array]:
    """Return energies of both signs, and the squared couplings that the warm bath has there."""
    energies, weights = target.density.lines(marks * target.unit)
    with np.errstate(over="ignore", divide="ignore"):
        quanta = 1 / np.expm1(energies / target.temperature)
    squares = np.append(weights * quanta, weights * (1 + quanta))
    return np.append(-energies, energies) / target.unit, squares / target.unit / target.unit


def _falling(energies: Array, ranges: tuple[float, ...], power: int) -> Array:
    ratios = np.divide.outer(energies, ranges)
    return np.asarray((OVERTONE_WEIGHTS[: len(ranges)] / (1 + ratios**power)).max(-1))


def _weights(target: Target, transitions: Array) -> Array:
    energies = transitions * target.unit
    weights = _falling(energies, target.transitions, 6)
    if target.lines is not None:
        distances = abs(np.subtract.outer(energies, target.lines.centres)).min(-1)
        weights = np.minimum(weights, _falling(distances, target.lines.widths, 4))
    return weights


def within(energies: Array, squares: Array, width: float) -> Array:
    """Return for each of the ascending `energies` the sum of the `squares` from there up to `width`
    above it."""
    above = squares[::-1].cumsum()[::-1]
    return np.asarray(above - np.interp(energies + width, energies, above, right=0))


def _range(target: Target, allowed: float) -> tuple[float, float]:
    """Return the highest energy that a mode needs, and the highest at which a resonance matters.

    What lies above the first is in resonance with no transition that counts. It only shifts the
    system's energies, and a mode at this energy gives that shift with a small enough error.
    """
    energies, squares = _lines(target, np.ones(1))
    # The best place for the highest mode may be one where the bath itself is empty.
    tried = np.geomspace(_BIN, max(energies.max(), _BIN), _ENERGIES_TRIED)
    energies, squares = np.append(energies, tried), np.append(squares, 0 * tried)
    order, scale = np.argsort(abs(energies)), target.transitions[0] / target.unit
    sizes, squares = abs(energies[order]), squares[order]
    shifts = (
        (squares / sizes)[::-1].cumsum()[::-1] / sizes * (1 + scale / (1 + (sizes / scale) ** 2))
    )
    # A resonance takes in the lines within 2 pi, with half of their squared couplings.
    near = within(sizes, squares, math.tau)
    resonances = _weights(target, sizes.clip(max=1e30 * scale)) * near / 2
    highest = sizes[np.maximum(shifts, resonances) > _NEGLECTED * allowed].max(initial=_BIN)
    if _BEYOND_THE_MODES * highest > _MOST_BINS * _BIN:
        raise _too_long(target)
    return float(highest), float(sizes[resonances > allowed].max(initial=0))


class _Response:
    """The bath's response at some random times and transitions, each times its weight."""

    def __init__(self, target: Target, highest: float, resonant: float) -> None:
        """The last two arguments are those that `_range` returns."""
        self._target, count = target, math.ceil(_BEYOND_THE_MODES * highest / _BIN)
        self.highest, self._scale = highest, target.transitions[0] / target.unit
        self._reach = min(1.2 * highest, max(_REACH * self._scale, resonant + math.tau))
        edges = _BIN * np.arange(-count, count + 1)
        energies, squares = _lines(target, edges[edges > 0])
        inner = abs(energies) < edges[-1]
        far = energies[~inner]
        self._beyond = squares[~inner] @ np.array([1 / far, 1 / far**2]).T
        # Each line is shared among the Gauss nodes of its bin, as interpolation would share it.
        bins, x = np.divmod(energies[inner] - edges[0], _BIN)
        table = legendre.legvander(2 * x / _BIN - 1, _BIN_NODES - 1) * squares[inner, None]
        moments = np.array([np.bincount(bins.astype(int), c, 2 * count) for c in table.T]).T
        nodes = legendre.legvander(gauss_rule(_BIN_NODES)[0], _BIN_NODES - 1)
        used = moments[:, 0] > 1e-14 * moments[:, 0].max(initial=0)
        self._squares = (moments[used] @ np.linalg.inv(nodes)).ravel()
        self.lines = composite_rule(edges, _BIN_NODES)[0][used].ravel()

    def sampled(self, count: int, seed: int) -> "_Samples":
        """Return at least `count` samples: each of some times with each of some transitions."""
        rng, reach = np.random.default_rng(seed), self._reach
        steps = max(math.ceil(2 * reach / _SPACING), _LEAST_TRANSITIONS)
        far = np.geomspace(reach, 2 * max(self.highest, self._scale), 6)[1:] * rng.uniform(0.9, 1)
        w = np.concatenate([-far, reach * (2 * _strata(rng, steps) - 1), far])
        # Late times matter most, since errors add up, and the last is among the samples.
        t = np.append(_strata(rng, max(count // len(w), _LEAST_TIMES)), 1.0)[:, None]
        samples = _Samples(t, w, _weights(self._target, w), np.zeros(0))
        values = samples.weights * ((1 - 1j * w * t) * self._beyond[1] - 1j * t * self._beyond[0])
        for part in np.array_split(
            np.arange(len(self.lines)), 1 + len(w) * len(self.lines) // 2**20
        ):
            values += samples.total(self.lines[part], self._squares[part])
        return samples._replace(values=values.ravel())


def _strata(rng: np.random.Generator, count: int) -> Array:
    """Return a random number in each of `count` equal parts of the interval from 0 to 1."""
    return (np.arange(count) + rng.uniform(0.1, 0.9, count)) / count


class _Samples(NamedTuple):
    """A column of times, a row of transitions with their weights, and the weighted response at each
    pair, flattened.

    The response of a mode with the detuning ``d`` is ``(1 - i d t - exp(-i d t)) / d^2``. Its
    exponential is a product of the mode's and the transition's, so no pair needs one of its own.
    """

    t: Array
    w: Array
    weights: Array
    values: Array

    def _inverse(self, energies: Array) -> Array:
        """Return ``(transitions, modes)``: one over the detuning."""
        detunings = energies - self.w[:, None]
        return np.asarray(1 / np.where(abs(detunings) < _NEAREST, np.inf, detunings))

    def total(self, energies: Array, squares: Array) -> Array:
        """Return the weighted response ``(times, transitions)`` of many modes together."""
        inverse, turns = self._inverse(energies), np.exp(-1j * self.t * energies) * squares
        both = np.vstack([squares, turns.real, turns.imag]) @ (inverse**2).T
        turned = both[1 : len(turns) + 1] + 1j * both[len(turns) + 1 :]
        found = both[0] - 1j * self.t * (inverse @ squares) - np.exp(1j * self.t * self.w) * turned
        return np.asarray(self.weights * (found + self.t**2 / 2 * ((inverse == 0) @ squares)))

    def columns(self, energies: Array, slope: bool = False) -> Array:
        """Return ``(samples, modes)``: the weighted response of each mode, or its derivative in the
        mode's energy."""
        inverse, t = self._inverse(energies), self.t[..., None]
        turns = np.exp(1j * t * self.w[:, None]) * np.exp(-1j * t * energies)
        found = ((1 - turns) * inverse - 1j * t) * inverse + t**2 / 2 * (inverse == 0)
        if slope:
            found = (1j * t * (turns - 1) * inverse - 2 * found) * inverse
        return np.asarray((found * self.weights[:, None]).reshape(t.size * len(self.w), -1))

    def error(self, energies: Array, squares: Array) -> float:
        return float(abs(self.total(energies, squares).ravel() - self.values).max())

    def _weighed(self, energies: Array) -> "_Modes":
        """Return the modes at these `energies` that fit best, less those that are of no use."""
        columns = self.columns(energies)
        gram = (columns.conj().T @ columns).real
        upper = scipy.linalg.cholesky(gram + np.diag(_RIDGE * gram.diagonal()))
        wanted = scipy.linalg.solve_triangular(upper, (self.values.conj() @ columns).real, "T")
        squares = scipy.optimize.nnls(upper, wanted, maxiter=30 * len(upper))[0]
        used = squares > 0
        misfit = self.values - columns @ squares
        return _Modes(energies[used], squares[used], columns[:, used], misfit)

    def improved(self, energies: Array, highest: float) -> "_Modes":
        """Return modes near these `energies`, after some steps that lower the squared errors."""
        modes, damping = self._weighed(energies), 1e-4
        for _ in range(_ITERATIONS if len(modes.energies) else 0):
            energies, squares, columns, misfit = modes
            slopes = self.columns(energies, True) * squares
            is_free = (abs(energies) < highest) | ((misfit.conj() @ slopes).real * energies < 0)
            both = np.hstack([slopes * is_free, columns])
            real = np.vstack([both.real, both.imag])
            normal, pull = real.T @ real, real.T @ np.append(misfit.real, misfit.imag)
            own, others = np.split(normal.diagonal(), 2)
            while damping < 1e2:
                # A weak mode would leap far, so the mean curvature holds all energies back.
                extra = np.append(damping * (own + own.mean() + TINY**0.5), _RIDGE * others)
                step = np.linalg.solve(normal + np.diag(extra), pull)[: len(energies)]
                tried = self._weighed((energies + step).clip(-highest, highest))
                if np.vdot(tried.misfit, tried.misfit).real < np.vdot(misfit, misfit).real:
                    modes, damping = tried, damping / 10
                    break
                damping *= 10
        return modes


class _Modes(NamedTuple):
    """Modes with their squared couplings, their weighted responses, and what those leave."""

    energies: Array
    squares: Array
    columns: Array
    misfit: Array


class TooManyModes(ValueError):
    """A bath cannot be fitted for so long a run, or so closely."""


def _too_long(target: Target) -> TooManyModes:
    return TooManyModes(
        f"for so long a run a bath would need more than {target.most_modes} modes; check the units "
        "of the times and of hbar, shorten the run, or ask for less accuracy"
    )


@lru_cache(maxsize=32)
def fitted(target: Target, allowed: float) -> Fit:
    """Return few modes whose response is within `allowed` of that of the `target`."""
    response = _Response(target, *_range(target, allowed))
    grid = response.lines[abs(response.lines) <= response.highest][::4]
    places = np.append(grid, [-response.highest, response.highest])
    energies, squares, count, stalled = np.zeros(0), np.zeros(0), 0, 0
    while True:
        if count < (wanted := max(_SAMPLES_PER_MODE * len(energies), _LEAST_SAMPLES)):
            samples, checks = (response.sampled(max(2 * count, wanted), seed) for seed in (0, 1))
            candidates, count, least = samples.columns(places), len(samples.values), math.inf
            sizes = np.linalg.norm(candidates, axis=0)
        misfit = samples.values - samples.total(energies, squares).ravel()
        stalled = 0 if (size := float(np.linalg.norm(misfit))) < _GAIN * least else stalled + 1
        least = least if stalled else size
        if (error := checks.error(energies, squares)) <= allowed or stalled > _STALLED:
            order = energies.argsort()
            return Fit(energies[order] * target.unit, np.sqrt(squares[order]) * target.unit, error)
        if len(energies) > target.most_modes:
            raise _too_long(target)
        # Far from the end, many modes can be added at once.
        overlaps = (misfit.conj() @ candidates).real / sizes
        more = len(energies) // (3 if error > _FAR * allowed else 15)
        for _ in range(1 + min(more, target.most_modes - len(energies))):
            k = int(overlaps.argmax())
            overlaps[abs(places - places[k]) < math.tau] = -math.inf
            energies = np.append(energies, places[k])
        energies, squares, *_ = samples.improved(energies, response.highest)


def error_of(target: Target, allowed: float, energies: Array, couplings: Array) -> float:
    """Return the `Fit.error` that given modes have for a `target`. The energies that are sampled
    are those that would matter for a fit to the error `allowed`."""
    energies, (highest, resonant) = energies / target.unit, _range(target, allowed)
    response = _Response(target, abs(energies).max(initial=highest), resonant)
    checks = response.sampled(max(_SAMPLES_PER_MODE * len(energies), _LEAST_SAMPLES), 1)
    return checks.error(energies, (couplings / target.unit) ** 2)
