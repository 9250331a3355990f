"""How far, and how fast, functions of time stray from their means."""

import math
from typing import NamedTuple, Self

import numpy as np

from .._bases.polynomial import Polynomial
from .._inputs.arrays import TINY, Array, from_numpy, to_numpy
from .._linalg.scaled import norm

_STEADY = 1e-12
"""A swing below this share of the mean is a rounding error."""

_HARMONICS = 3
"""A function holds frequencies up to about this many times its root mean square one."""

_WAVY = 7
"""A polynomial needs this degree to follow more than two periods."""

_PERIODS = 4.5
"""A panel's polynomial holds no more periods than these, of a colour above a millionth."""

_SAMPLES = 64, 2**16
"""Of a function whose spectrum is wanted: for the width of its narrowest panel, and at most."""


class Variation(NamedTuple):
    means: Array
    swings: Array
    frequency: float
    """About the highest that any of them holds."""

    @classmethod
    def of(cls, series: Polynomial) -> Self:
        """Of each function of a `series`, over its support."""
        (low, high), values = series.support, to_numpy(series.coefficients)
        means = np.diff(series.breaks) @ values[:, 0] / (high - low)
        swings = (abs(values[:, 0] - means) + abs(values[:, 1:]).sum(1)).max(0)
        slopes = to_numpy(norm(series.derivative().coefficients, 1))[~series.slivers()]
        moving = swings > _STEADY * abs(means)
        rates = slopes[:, moving] / swings[moving]
        return cls(means, swings, _HARMONICS * float(rates.max(initial=0)))


def unaliased_steps(series: Polynomial, times: Array) -> Array:
    """Return for each of `times` a step that is shorter than the period of any colour of one
    function, however weak. A panel of low degree has no colours, and sets no limit."""
    sizes = abs(to_numpy(series.coefficients))
    wavy = sizes[:, _WAVY:].max((1, 2), initial=0) > _STEADY * sizes.max()
    spans = np.where(wavy & ~series.slivers(), np.diff(series.breaks) / _PERIODS, np.inf)
    return np.asarray(spans[np.searchsorted(series.breaks[1:-1], times)])


def spectrum(series: Polynomial) -> tuple[Array, Array]:
    """Return angular frequencies, and the mean of one function times a harmonic of each, as a share
    of its largest value."""
    (low, high), widths = series.support, np.diff(series.breaks)[~series.slivers()]
    count = min(_SAMPLES[0] * math.ceil((high - low) / widths.min(initial=high - low)), _SAMPLES[1])
    times = low + (np.arange(count) + 1 / 2) * (high - low) / count
    values = to_numpy(series(from_numpy(times, series.device))).ravel()
    # Twice the points catch a line that lies between two harmonics of the span.
    lines = abs(np.fft.fft(values / max(abs(values).max(), TINY), 2 * count)) / count
    return math.tau * abs(np.fft.fftfreq(2 * count, (high - low) / count)), lines
