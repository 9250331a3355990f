"""A few harmonic modes that act on a system as a whole bath does, for a given time.

A warm bath acts as a cold one whose modes have energies of both signs, with the density ``S(E) =
J(E) / (pi (1 - exp(-E / kT)))`` and an odd ``J`` (Tamascelli, Smirne, Lim, Huelga and Plenio,
2019). The system feels only the correlation function ``C(t)``, the Fourier transform of ``S``, up
to the length of the run. Modes give ``sum g^2 exp(-i E t / hbar)`` in its place.

To second order, a transition of the system at the energy ``W`` changes by the *response*

    F(t, W) = integral from 0 to t of (t - s) C(s) exp(i W s / hbar) ds / hbar^2,

times the square of the coupling. For pure dephasing this holds to all orders. So ``F`` is what is
fitted, at random times and energies, since a regular grid of those would alias. Modes are added
where the misfit is largest, and all are then moved by the method of Levenberg and Marquardt.

In this file the unit of time is the length of the run, and the unit of energy is hbar over that.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.stats
from numpy.polynomial import legendre

from ...._inputs.arrays import TINY, Array
from ...._special import composite_rule, gauss_rule
from .density import SpectralDensity

_BIN, _BIN_NODES = 4.0, 12
"""The bath is first replaced by this second number of lines in each bin of this width, which gives
the same response to about 1e-8."""

_MOST_BINS = 3000
MOST_MODES = 600

_NEGLECTED = 0.15
"""The share of the allowed error that may come from replacing the fastest part of a bath by slower
modes. Fast modes would shorten the solver's steps."""

_BEYOND_THE_MODES = 3
"""The oscillation of the response is followed up to this multiple of the highest mode's energy."""

_SAMPLES_PER_MODE, _LEAST_SAMPLES = 10, 200

_ITERATIONS = 3
"""The most steps of Levenberg and Marquardt after modes have been added."""

_RIDGE = 1e-12
"""This share is added to the diagonal of a Gram matrix, since two modes may coincide."""

_FAR = 20
"""A fit is far from its end while its error exceeds the allowed one by this factor."""

_STALLED, _GAIN = 8, 0.97
"""A fit ends after the first number of rounds in a row that have not lowered its error to the
second number times the least before."""


class Target(NamedTuple):
    """What the modes have to reproduce."""

    density: SpectralDensity
    temperature: float
    unit: float
    """hbar over the length of the run."""
    transitions: float
    """The typical energy of the system's transitions. Those above it count with a weight that falls
    as the fourth power of their energy."""


class Fit(NamedTuple):
    energies: Array
    couplings: Array
    error: float
    """The largest weighted error of the response, at times and energies that were not fitted."""


def _kernel(w: Array, t: Array, slope: bool = False) -> Array:
    """Return the response ``(1 - i w t - exp(-i w t)) / w^2`` of a mode with the detuning `w`, or
    its derivative in `w`."""
    z = w * t
    is_small = abs(z) < 0.01
    inverse, turn = 1 / np.where(is_small, 1.0, z), np.cos(z) - 1j * np.sin(z)
    found, z = (1 - 1j * z - turn) * inverse**2, z[is_small]
    if slope:
        found = (1j * (turn - 1) * inverse - 2 * found) * inverse
        found[is_small] = -1j / 6 - z / 12 + 1j * z**2 / 40
        return np.asarray(found * t**3)
    found[is_small] = 1 / 2 - 1j * z / 6 - z**2 / 24 + 1j * z**3 / 120
    return np.asarray(found * t**2)


def _lines(target: Target, marks: Array) -> tuple[Array, Array]:
    """Return energies of both signs, and the squared couplings that the warm bath has there."""
    energies, weights = target.density.lines(marks * target.unit)
    with np.errstate(over="ignore", divide="ignore"):
        quanta = 1 / np.expm1(energies / target.temperature)
    squares = np.append(weights * quanta, weights * (1 + quanta))
    return np.append(-energies, energies) / target.unit, squares / target.unit / target.unit


def _highest(target: Target, allowed: float) -> float:
    """Return the highest energy that a mode needs. What lies above only shifts the system's
    energies, and a mode at this energy gives that shift with a small enough error."""
    energies, squares = _lines(target, np.ones(1))
    order = np.argsort(-abs(energies))
    sizes, scale = abs(energies[order]), target.transitions / target.unit
    errors = (squares[order] / sizes).cumsum() / sizes * (1 + scale / (1 + (sizes / scale) ** 2))
    return float(sizes[errors > _NEGLECTED * allowed].max(initial=_BIN))


class _Response:
    """The bath's response at some random times and transitions, each times its weight."""

    def __init__(self, target: Target, highest: float) -> None:
        if (count := math.ceil(_BEYOND_THE_MODES * highest / _BIN)) > _MOST_BINS:
            raise _too_long()
        self.highest, self._scale = highest, target.transitions / target.unit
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
        """Return `count` samples, or the next power of 2."""
        rows = scipy.stats.qmc.Sobol(2, seed=seed).random_base2(math.ceil(math.log2(count)))
        t, shares = rows[:, :1], 2 * rows[:, 1:] - 1
        # Half of the transitions lie within the typical energy, and the others reach beyond the
        # modes.
        reach = max(self.highest, 2 * self._scale)
        w = self._scale * np.tan(shares * math.atan(reach / self._scale))
        values = (1 - 1j * w * t) * self._beyond[1] - 1j * t * self._beyond[0]
        for part in np.array_split(
            np.arange(len(self.lines)), 1 + len(t) * len(self.lines) // 2**18
        ):
            values += _kernel(self.lines[part] - w, t) @ self._squares[part, None]
        weights = 1 / (1 + (w / self._scale) ** 4)
        return _Samples(t, w, weights, (weights * values).ravel())


class _Samples(NamedTuple):
    """Times, transitions and weights as columns, and the weighted response."""

    t: Array
    w: Array
    weights: Array
    values: Array

    def columns(self, energies: Array, slope: bool = False) -> Array:
        return np.asarray(self.weights * _kernel(energies - self.w, self.t, slope))

    def error(self, energies: Array, squares: Array) -> float:
        return float(abs(self.columns(energies) @ squares - self.values).max())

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


def _too_long() -> ValueError:
    return ValueError(
        f"for so long a run a bath would need more than {MOST_MODES} modes; check the units of the "
        "times and of hbar, shorten the run, or ask for less accuracy"
    )


@lru_cache(maxsize=32)
def fitted(target: Target, allowed: float) -> Fit:
    """Return few modes whose response is within `allowed` of that of the `target`."""
    response = _Response(target, _highest(target, allowed))
    grid = response.lines[abs(response.lines) <= response.highest][::3]
    places = np.append(grid, [-response.highest, response.highest])
    energies, squares, count, best, stalled = np.zeros(0), np.zeros(0), 0, None, 0
    while stalled < _STALLED:
        if count < max(_SAMPLES_PER_MODE * len(energies), _LEAST_SAMPLES):
            samples, checks = (response.sampled(max(2 * count, _LEAST_SAMPLES), k) for k in (0, 1))
            candidates, count = samples.columns(places), len(samples.t)
            sizes, best = np.linalg.norm(candidates, axis=0), None
        found = Fit(energies, np.sqrt(squares), checks.error(energies, squares))
        stalled = 0 if best is None or found.error < _GAIN * best.error else stalled + 1
        best = found if best is None or found.error < best.error else best
        if best.error <= allowed:
            break
        if len(energies) > MOST_MODES:
            raise _too_long()
        misfit = samples.values - samples.columns(energies) @ squares
        # Far from the end, many modes can be added at once.
        for _ in range(1 + len(energies) // (3 if best.error > _FAR * allowed else 20)):
            overlaps = (misfit.conj() @ candidates).real / sizes
            k = int(overlaps.argmax())
            misfit -= overlaps[k] / sizes[k] * candidates[:, k]
            energies = np.append(energies, places[k])
        energies, squares, *_ = samples.improved(energies, response.highest)
    assert best is not None
    order = best.energies.argsort()
    return Fit(best.energies[order] * target.unit, best.couplings[order] * target.unit, best.error)
