"""How far, and how fast, functions of time stray from their means.

The functions are the factors of time in a potential or a source, such as a laser pulse. Each comes
as a Legendre series on each of some intervals, its *panels*. The solvers use the results to choose
time steps, and to estimate the energies that a drive can give to a wave.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from .._bases.polynomial import Polynomial
from .._inputs.arrays import TINY, Array, from_numpy, to_numpy
from .._linalg.scaled import norm

_STEADY = 1e-12
"""A variation below this fraction of a function's size is taken for rounding error."""

_HARMONICS = 3
"""A function's highest frequency is taken to be this multiple of its root mean square frequency."""

_OSCILLATING_DEGREE = 7
"""The degree that a polynomial needs in order to follow more than two periods of an oscillation."""

_PERIODS = 4.5
"""The most periods that a panel's polynomial holds of any frequency component whose relative
amplitude is above 1e-6."""

_SAMPLES = 64, 2**16
"""The number of samples that `spectrum` takes per width of the narrowest panel, and the most that
it takes in all."""


class Variation(NamedTuple):
    """The means of some functions of time, and how far and how fast the functions leave them."""

    means: Array
    swings: Array
    """For each function, a bound on its distance from its mean."""
    frequency: float
    """An estimate of the highest angular frequency in any of the functions."""

    @classmethod
    def of(cls, series: Polynomial) -> Self:
        """Measure each function of a `series`, over the whole span on which the series is
        defined."""
        (low, high), values = series.support, to_numpy(series.coefficients)
        means = np.diff(series.breaks) @ values[:, 0] / (high - low)
        swings = (abs(values[:, 0] - means) + abs(values[:, 1:]).sum(1)).max(0)
        slopes = to_numpy(norm(series.derivative().coefficients, 1))[~series.slivers()]
        moving = swings > _STEADY * abs(means)
        rates = slopes[:, moving] / swings[moving]
        return cls(means, swings, _HARMONICS * float(rates.max(initial=0)))


def unaliased_steps(series: Polynomial, times: Array) -> Array:
    """Return, for each of `times`, a time step that aliases no frequency of one function.

    The step is shorter than the period of every frequency component at that time, however weak. A
    panel of low degree does not oscillate, and sets no limit.
    """
    sizes = abs(to_numpy(series.coefficients))
    wavy = sizes[:, _OSCILLATING_DEGREE:].max((1, 2), initial=0) > _STEADY * sizes.max()
    spans = np.where(wavy & ~series.slivers(), np.diff(series.breaks) / _PERIODS, np.inf)
    return np.asarray(spans[np.searchsorted(series.breaks[1:-1], times)])


def spectrum(series: Polynomial) -> tuple[Array, Array]:
    """Return angular frequencies, and the amplitude of one function of time at each.

    The amplitude at ``w`` is the modulus of the mean of ``f(t) exp(-i w t)``, as a fraction of the
    largest modulus of ``f``.
    """
    (low, high), widths = series.support, np.diff(series.breaks)[~series.slivers()]
    count = min(_SAMPLES[0] * math.ceil((high - low) / widths.min(initial=high - low)), _SAMPLES[1])
    times = low + (np.arange(count) + 1 / 2) * (high - low) / count
    values = to_numpy(series(from_numpy(times, series.device))).ravel()
    # Padding to twice the length catches a spectral line between two harmonics of the span.
    lines = abs(np.fft.fft(values / max(abs(values).max(), TINY), 2 * count)) / count
    return math.tau * abs(np.fft.fftfreq(2 * count, (high - low) / count)), lines
