"""`Packet`: smooth data at many times at once, as short trigonometric sums.

`series.py` makes a packet from fitted data once it has subtracted their jumps. A *flow* is the
evolution operator at all the times, and `Flow` defines its numbers ``A``, ``B``, ``C``, shift and
kick. Each function of the data is one *column*, and the *level* is the relative error allowed.

The data fill a box in phase space, of length ``2 R`` and bandwidth ``2 W``. Until the wave has
spread to twice that length, it is a sum over wave numbers. From then on it is a chirp (a quadratic
phase) times a sum over samples. Either sum has about ``4 R W / pi`` terms, at any time.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from ..._inputs.arrays import EPSILON, TINY, Array, from_numpy, to_numpy
from ..._linalg.products import SAFE_RANGE
from ..._linalg.scaled import scale
from ..._special import LEAST_EXPONENT, complex_exp, turn
from ..flow import Flow, FlowNumbers, at_times, log_near, numbers_of
from . import kernels

_MOST_TERMS = 2048
"""The most terms in a sum. With more, the closed form of the fit's own Gaussians is as quick."""

_PLANE_WAVE_COST, _PRODUCT_COST, _SERIES_COST = 7, 0.15, 70
"""Nanoseconds for each point: to make a plane wave that all times share, to use it at one time,
and to sum one time's own series instead."""

_TERMS_PER_POINT = 4
"""The most wave numbers per point for which `Packet.sums` is used. With more, summing over wave
numbers costs more than the values at the points would."""

_CROP = 1 / 4
"""The ends of the data are left out where they are below this share of the level."""

_THRESHOLDS = 1, 1 / 4, 1 / 16, 1 / 64
"""Fourier modes are dropped below a threshold times the level times the peak of the spectrum. These
thresholds are tried in turn, until the modes that are kept match the data."""

DECAYED = 6.1
"""``exp(-x^2)`` is below the last digit from here on."""

_FRINGE = 2.0
"""Distance, in Fresnel lengths, by which a wave reaches beyond the rays from its box in phase
space. Where data and spectrum both end steeply, the wave is far above the level at the last ray
itself."""

_BLOCK, _POINTS_AT_ONCE = 2**16, 2048
"""`_BLOCK` values are made at once: enough for two threads, few enough for the cache. For the same
reason a matrix of plane waves has at most `_POINTS_AT_ONCE` points."""

Sizes = Callable[[Array], Array]
"""A map from values ``(points, columns)`` to the sizes ``(points, k)`` of those combinations of
columns by which errors are measured."""


class Packet(NamedTuple):
    """``sum_j modes[j] exp(i (first + j) step (y - centre))``, within a period around `centre`.

    The data fill the middle half of that period.
    """

    centre: float
    step: float
    first: int
    modes: Array
    samples: Array
    """The values of the sum at the `places`."""

    @classmethod
    def of(
        cls, x: Array, values: Array, whole: Array, sizes: Sizes, level: float
    ) -> "Packet | None":
        """Return a packet for `values` on the even grid `x`, or None if no short one will do.

        Its error is within `level` of the size of `whole`, the data with their jumps.
        """
        peak = sizes(whole).max(0).clip(min=TINY)
        large = np.flatnonzero((sizes(values) > _CROP * level * peak).any(1))
        start, stop = (large[0], large[-1] + 1) if len(large) else (0, 1)
        count, middle = scipy.fft.next_fast_len(2 * (stop - start) + 2), (start + stop) // 2
        ring = np.zeros((count, values.shape[1]), complex)
        ring[np.arange(start, stop) - middle] = values[start:stop]
        spectrum, numbers = scipy.fft.fft(ring, axis=0), np.arange(count)
        numbers[(count + 1) // 2 :] -= count
        top = sizes(scipy.fft.fft(whole, 2 * len(whole), axis=0)).max(0).clip(min=TINY)
        strengths = (sizes(spectrum) / top).max(1)
        for threshold in _THRESHOLDS:
            strong = numbers[strengths >= min(threshold * level, strengths.max())]
            band = np.arange(strong.min() - 1, strong.max() + 2)
            if len(band) > min(_MOST_TERMS, count - 2):
                break
            dropped = spectrum.copy()
            dropped[band] = 0
            if (sizes(scipy.fft.ifft(dropped, axis=0)) <= level * peak).all():
                step = 2 * math.pi / (count * (x[-1] - x[0]) / (len(x) - 1))
                modes = spectrum[band] / count
                return cls(float(x[middle]), step, int(band[0]), modes, _sampled(band, modes))
        return None

    @property
    def radius(self) -> float:
        """Half the length that the data fill, which is a quarter of the period."""
        return math.pi / self.step / 2

    @property
    def wave_numbers(self) -> Array:
        return (self.first + np.arange(len(self.modes))) * self.step

    @property
    def places(self) -> Array:
        """The positions of the `samples` from `centre`, twice as dense as the bandwidth needs."""
        count = len(self.modes)
        return (np.arange(count) - count // 2) * (2 * self.radius / count)

    def rounding(self) -> float:
        """Return the relative error that comes from rounding the packet's largest phases."""
        k = self.wave_numbers
        fastest = float(abs(k).max())
        return EPSILON * fastest * self.radius * (1 + fastest / (k[-1] - k[0]))

    def __call__(self, flow: Flow, x: Tensor) -> Tensor:
        """Return the values ``(times, columns, points)``. `flow` is unitary or a diffusion."""
        numbers, count = numbers_of(flow), len(self.modes)
        B, fixed = numbers.B, _in_place(numbers)
        middles, extents = self._track(numbers)
        # The next periodic copy of the wave must clear the wave itself, or at least all the points.
        clear = np.minimum(extents, self._farthest(numbers, x, middles)) if fixed else extents
        # The route of a time is the number of doublings of the period, or -1 for the sum over
        # samples.
        routes = self._doublings(extents + clear)
        if not B.real.any():
            sharing = np.bincount(routes)[routes]
            shared = (
                count * 2.0 ** routes.clip(max=30) * (_PLANE_WAVE_COST / sharing + _PRODUCT_COST)
            )
            # The samples are dense enough once spreading makes up half of the wave's length.
            far = 2 * self._spread(numbers) >= extents
            routes[(routes > 0) & far & ~(fixed & (shared < _SERIES_COST))] = -1
        total = x.new_empty(len(B), self.modes.shape[1], len(x), dtype=flow.B.dtype)
        for route in np.unique(routes).tolist():
            times = from_numpy(np.flatnonzero(routes == route), x.device)
            for some in [times] if fixed and route >= 0 else times.split(_BLOCK // len(x) + 1):
                part = at_times(flow, some)
                total[some] = self._far(part, x) if route < 0 else self._near(part, x, route)
        return total

    def sums(self, flow: Flow, x: Tensor, weights: Tensor) -> Tensor | None:
        """Return ``(times, columns, k)``: the values at `x` times `weights`, ``(points, k)``.

        All times share one Fourier transform of the weights, so that an autocorrelation is a sum
        over the power spectrum. Return None if they cannot share one, or if that does not pay.
        """
        numbers = numbers_of(flow)
        if not _in_place(numbers) or numbers.C.any() or numbers.kick.any():
            return None
        middles, extents = self._track(numbers)
        doublings = int(self._doublings(extents + self._farthest(numbers, x, middles)).max())
        if len(self.modes) * 2**doublings > min(_MOST_TERMS, _TERMS_PER_POINT * len(x)):
            return None
        _, k, series = self._series(flow, doublings)
        y, rates = x - (numbers.shift[0].real + self.centre), from_numpy(k, x.device)[:, None]
        parts = zip(y.split(_POINTS_AT_ONCE), weights.split(_POINTS_AT_ONCE), strict=True)
        return series @ torch.stack([turn(rates * part) @ rows for part, rows in parts]).sum(0)

    def _farthest(self, numbers: FlowNumbers, x: Tensor, middles: Array) -> Array:
        """The distance of the farthest point from the middle of the wave, at each time."""
        ends = np.array([[float(x.min())], [float(x.max())]]) - self.centre - numbers.shift.real
        return np.asarray(abs(ends - middles).max(0))

    def _doublings(self, periods: Array) -> Array:
        """Return how often the packet's period must double to reach each of `periods`."""
        return np.asarray(np.ceil(np.log2(periods / (4 * self.radius))).clip(0), dtype=int)

    def _track(self, numbers: FlowNumbers) -> tuple[Array, Array]:
        """Return the middle of the wave and its half length, both over ``A``, at each time."""
        k, flight = self.wave_numbers, _flight(numbers)
        fringe = _FRINGE * np.sqrt(abs(flight)) + DECAYED * np.sqrt(numbers.B.real)
        return flight * (k[0] + k[-1]) / 4, self.radius + self._spread(numbers) + fringe

    def _spread(self, numbers: FlowNumbers) -> Array:
        """How far the fastest rays have run ahead of the middle."""
        return abs(_flight(numbers)) * len(self.modes) * self.step / 4

    def _spectrum(self, doublings: int, damping: float) -> tuple[float, Array, Array]:
        """Return the step, wave numbers and modes for a period that is doubled `doublings` times.

        A longer period leaves out the modes that a diffusion with ``B = damping`` has removed.
        """
        k, y = self.wave_numbers, self.places
        if not doublings:
            return self.step, k, self.modes
        step, fastest = self.step / 2**doublings, 2 * DECAYED / math.sqrt(damping + TINY)
        low, high = np.clip([-fastest, fastest], k[0], k[-1])
        k = step * np.arange(math.floor(low / step), math.ceil(high / step) + 1)
        weight = (y[1] - y[0]) * step / (2 * math.pi)
        return step, k, np.einsum("ky,ym->km", np.exp(-1j * np.outer(k, y)), self.samples) * weight

    def _series(self, flow: Flow, doublings: int) -> tuple[float, Array, Tensor]:
        """Do as `_spectrum`, but return the modes ``(times, columns, k)`` after `flow`."""
        numbers, device = numbers_of(flow), flow.B.device
        step, k, modes = self._spectrum(doublings, float(numbers.B.real.min()))
        rates = numbers.B / numbers.A.real
        roots = to_numpy(log_near(flow.A, flow.angle))[:, None] / 2
        series = turn(torch.outer(*(from_numpy(v, device) for v in (-rates.imag / 4, k * k))))
        if numbers.B.real.any():
            series = scale(
                series,
                from_numpy(
                    np.exp(np.outer(-rates.real / 4, k * k).clip(LEAST_EXPONENT / 2)), device
                ),
            )
        series *= from_numpy(np.exp(numbers.phase[:, None] - roots), device)
        return step, k, series[:, None] * from_numpy(modes.T, device)

    def _near(self, flow: Flow, x: Tensor, doublings: int) -> Tensor:
        """Return the values as a sum over wave numbers, with the period doubled `doublings` times.

        A plane wave becomes ``exp(i k z / A - k^2 B / (4 A) - C z^2 / A) / sqrt(A)``.
        """
        numbers, device = numbers_of(flow), x.device
        step, k, series = self._series(flow, doublings)
        origins = (numbers.shift + numbers.A * self.centre).real[:, None]
        if _in_place(numbers):
            y = z = (x - float(origins[0, 0]))[None]
            waves = (
                turn(from_numpy(k, device)[:, None] * part) for part in y.split(_POINTS_AT_ONCE, 1)
            )
            parts = [series @ part for part in waves]
            values = torch.cat(parts, 2) if len(parts) > 1 else parts[0]
        else:
            z = x - from_numpy(origins, device)
            y = z / from_numpy(numbers.A.real[:, None], device)
            values = _power_series(series, turn(step * y)) * turn(k[0] * y)[:, None]
        if numbers.C.any() or numbers.kick.any():
            outer = kernels.outer_exponent(flow, z, self.centre) - flow.phase[:, None]
            values = values * complex_exp(outer - flow.C[:, None] * z * y)[:, None]
        middles, extents = from_numpy(self._track(numbers), device)[..., None]
        return values.masked_fill_(((y - middles).abs_() > extents)[:, None], 0)

    def _far(self, flow: Flow, x: Tensor) -> Tensor:
        """Return the values as a sum over samples, for a wave that has spread far.

        This is the trapezoidal rule for the flow's integral, which is exact wherever the wave is
        not zero.
        """
        numbers, device, y, k = numbers_of(flow), x.device, self.places, self.wave_numbers
        roots = to_numpy(log_near(math.pi * flow.B, flow.angle))[:, None] / 2
        exponents = from_numpy(-(numbers.A / numbers.B)[:, None] * (y * y) - roots, device)
        series = complex_exp(exponents)[:, None] * from_numpy(
            self.samples.T * (y[1] - y[0]), device
        )
        z = x - from_numpy((numbers.shift + numbers.A * self.centre).real[:, None], device)
        local = z * from_numpy(2 / numbers.B.imag[:, None], device)
        values = _power_series(series, turn(local * (y[0] - y[1])))
        values *= kernels.unitary_chirps(flow, x, self.centre, local * -y[0])[:, None]
        outside = (local - (k[0] + k[-1]) / 2).abs_() > math.pi / (y[1] - y[0])
        return values.masked_fill_(outside[:, None], 0)


def _flight(numbers: FlowNumbers) -> Array:
    """The imaginary part of ``B / A``, kept finite at a focus."""
    A, B = numbers.A, numbers.B
    return np.asarray(B.imag / np.where(abs(A) * SAFE_RANGE > abs(B), A.real, abs(B) / SAFE_RANGE))


def _in_place(numbers: FlowNumbers) -> bool:
    """Whether a point meets the same plane waves at every time."""
    return bool((numbers.A == 1).all() and (numbers.shift == numbers.shift[0]).all())


def _sampled(band: Array, modes: Array) -> Array:
    """The values in the middle half of the period, at as many points as there are modes."""
    count = len(band)
    ring = np.zeros((2 * count, modes.shape[1]), complex)
    ring[band % (2 * count)] = modes
    return np.asarray(scipy.fft.ifft(ring, axis=0, norm="forward")[np.arange(count) - count // 2])


def _power_series(series: Tensor, w: Tensor) -> Tensor:
    """``sum_j series[t, m, j] w[t, x]^j``, with most of the work in one product of matrices.

    That is Paterson and Stockmeyer's scheme: Horner's rule in ``w^side``, on short polynomials.
    """
    times, columns, terms = series.shape
    side = min(terms, math.isqrt(terms * columns) + 1)
    powers = w.new_empty(side + 1, *w.shape)
    powers[0], powers[1] = 1, w
    for j in range(2, side + 1):
        torch.mul(powers[j - 1], w, out=powers[j])
    rows = torch.nn.functional.pad(series, (0, -terms % side)).reshape(times, -1, side)
    parts = (rows @ powers[:side].transpose(0, 1)).unflatten(1, (columns, -1)).unbind(2)
    total, giant = parts[-1], powers[side][:, None]
    for part in parts[-2::-1]:
        total = total.mul_(giant).add_(part)
    return total
