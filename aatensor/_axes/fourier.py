"""`FourierAxis`: plane waves in a band of wave numbers, on a window of an axis.

The *window* is the part of the axis that the grid covers, and the *band* is its range of wave
numbers, which need not be centred on zero. The general solver chooses both anew for each segment of
a run on Fourier grids, and `FourierAxis.carried` moves the wave from one grid to the next.

The rest of the package holds functions as piecewise Legendre series, so this file also converts to
and from those. A *panel* is an interval on which a function is one such series.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from .._bases.polynomial import Polynomial
from .._cache import remember, remembered
from .._domains.intervals import Interval
from .._functions.finite import FiniteBasis, quadratic_forms
from .._inputs.arrays import Array, from_numpy
from .._linalg.products import matmul
from .._special import gauss_rule, legendre_analysis
from .mesh import Mesh

_TERMS = 24
"""The number of Legendre terms on a panel. They follow a wave through `_PANEL_WAVES` wavelengths to
1e-12."""

_SIZES_IN_OCTAVE = 8
"""The number of grid sizes from one power of 2 to the next, so that a size is a power of 2 times at
most 15. The FFT of a size between these costs more than that of the next one up."""

_PANEL_WAVES = 2
"""The most wavelengths on a panel."""


def fast_size(least: float) -> int:
    """Round a number of points up to an even one for which an FFT is quick."""
    unit = max(int(2 ** math.floor(math.log2(least)) / _SIZES_IN_OCTAVE), 2)
    return unit * math.ceil(least / unit)


def shaped(factors: Tensor, values: Tensor, dim: int) -> Tensor:
    """Return a vector in the shape, and the precision, that multiplies `values` along `dim`."""
    factors = factors.to(values.dtype) if values.is_complex() else factors
    return factors.view(-1, *[1] * (values.ndim - 1 - dim))


@dataclass(frozen=True)
class FourierAxis(FiniteBasis):
    """A basis of `size` plane waves. A function's coordinates are its values at `size` equally
    spaced points, times the root of their spacing.

    Each plane wave has a whole number of wavelengths in the period, from `lowest` upwards. Between
    walls the axis is `mirrored`: functions are continued as odd ones, so that the period is twice
    the window.
    """

    window: Interval
    size: int
    lowest: int
    mirrored: bool
    device: torch.device
    offset: float = 0.5
    """The share of a step by which the first point lies inside the window."""

    @property
    def period(self) -> float:
        return (self.window[1] - self.window[0]) * (2 if self.mirrored else 1)

    @property
    def step(self) -> float:
        return self.period / self.size

    @property
    def band(self) -> Interval:
        """The least and the largest wave number."""
        unit = math.tau / self.period
        return unit * self.lowest, unit * (self.lowest + self.size - 1)

    @property
    def is_quick(self) -> bool:
        return not self.mirrored or super().is_quick

    @remembered
    def counts(self) -> Array:
        """The signed number of wavelengths in the period, for each entry of an FFT."""
        return (np.arange(self.size) - self.lowest) % self.size + self.lowest

    @property
    def numbers(self) -> Array:
        """The wave number of each entry of an FFT."""
        return np.asarray(self.counts * (math.tau / self.period))

    @property
    def points(self) -> Array:
        """The positions of the grid points. A point in the mirrored half has the position of its
        mirror image in the window."""
        x, (low, high) = self.step * (np.arange(self.size) + self.offset), self.window
        return np.asarray(high - abs(high - low - x) if self.mirrored else low + x)

    def narrowed(self, share: float) -> "FourierAxis":
        """Return an axis on the same window that keeps about this `share` of the band, from its
        middle."""
        size = fast_size(share * self.size)
        return replace(self, size=size, lowest=self.lowest + (self.size - size) // 2)

    def _phases(self, counts: Array, steps: float | Array) -> Tensor:
        """Return the phase factors that plane waves with these `counts` gain over a distance of
        `steps` grid spacings."""
        turns = np.multiply.outer(counts, steps) / self.size
        return from_numpy(np.exp(1j * math.tau * turns), self.device)

    def _amplitudes(self, values: Tensor, dim: int) -> Tensor:
        """Return the amplitudes of the orthonormal plane waves that have phase 0 at the start of
        the window, from the coordinates `values`."""
        phases = remember(self, "phases", lambda: self._phases(self.counts, -self.offset))
        return cast(
            Tensor, torch.fft.fft(values, dim=dim, norm="ortho") * shaped(phases, values, dim)
        )

    def from_amplitudes(self, amplitudes: Tensor, dim: int) -> Tensor:
        phases = shaped(self._phases(self.counts, self.offset), amplitudes, dim)
        return cast(Tensor, torch.fft.ifft(amplitudes * phases, dim=dim, norm="ortho"))

    def _panels(self, counts: Array) -> tuple[int, Tensor]:
        """Return a number of panels in the period that can follow plane waves with these `counts`,
        and the phase factors ``(len(counts), _TERMS)`` of the waves at the first panel's Gauss
        nodes."""
        panels = 2 * scipy.fft.next_fast_len(math.ceil(abs(counts).max() / _PANEL_WAVES / 2) or 1)
        return panels, self._phases(counts, (1 + gauss_rule(_TERMS)[0]) / 2 * self.size / panels)

    def _breaks(self, panels: int) -> Array:
        return np.linspace(*self.window, 1 + (panels // 2 if self.mirrored else panels))

    def polynomial(self, columns: Tensor) -> Polynomial:
        panels, phases = remember(self, "panels", lambda: self._panels(self.counts))
        waves = self._amplitudes(columns, 0)[:, None] * phases[..., None]
        places = from_numpy(self.counts % panels, self.device)
        folded = waves.new_zeros(panels, *waves.shape[1:]).index_add(0, places, waves)
        breaks = self._breaks(panels)
        values = torch.fft.ifft(folded, dim=0, norm="forward")[: len(breaks) - 1]
        analysis = legendre_analysis(_TERMS) / math.sqrt(self.window[1] - self.window[0])
        return Polynomial(breaks, matmul(from_numpy(analysis, self.device), values))

    def _transform(self, functions: Polynomial, counts: Array, parity: int) -> Tensor:
        """Return the integrals ``(len(counts), m)`` over the period of `functions` times the
        conjugate plane waves. On a `mirrored` axis the functions are continued with this
        `parity`."""
        both = np.append(counts, -counts) if self.mirrored else counts
        panels, phases = self._panels(both)
        breaks = self._breaks(panels)
        rule = Mesh(breaks, _TERMS - 1, breaks[[0, -1]]).rule(functions)
        analysis = legendre_analysis(_TERMS).T * math.sqrt(self.period / panels)
        weighted = matmul(from_numpy(analysis, self.device), rule.series(rule.values(functions)))
        sums = torch.fft.fft(weighted, panels, dim=0)[from_numpy(both % panels, self.device)]
        found = (phases.conj()[:, None] @ sums)[:, 0]
        return found[: len(counts)] + parity * found[len(counts) :] if self.mirrored else found

    def coordinates(self, functions: Polynomial) -> Tensor:
        root = math.sqrt(self.period * (2 if self.mirrored else 1))
        return self.from_amplitudes(self._transform(functions, self.counts, -1) / root, 0)

    def multipliers(self, functions: Polynomial) -> Tensor:
        """Return the values ``(m, 2 size)`` of `functions` on a grid twice as fine, after cutting
        them to twice the band. A density has twice the band of its wave, so its integrals with
        these values are exact."""
        counts = np.fft.ifftshift(np.arange(-self.size, self.size))
        harmonics = self._transform(functions, counts, 1) / self.period
        harmonics = harmonics * self._phases(counts, self.offset)[:, None]
        return cast(Tensor, torch.fft.ifft(harmonics, dim=0, norm="forward").T.contiguous())

    def lifted(self, values: Tensor, dim: int) -> Tensor:
        ascending = torch.fft.fft(values, dim=dim, norm="ortho").roll(-self.lowest, dim)
        return cast(Tensor, torch.fft.ifft(ascending, 2 * self.size, dim, norm="ortho"))

    def operators(self, functions: Polynomial, orders: Array) -> Callable[[Tensor, int], Tensor]:
        if self.mirrored:
            return super().operators(functions, orders)
        tables, numbers = self.multipliers(functions), np.sort(self.numbers)
        bras, kets = (
            from_numpy((s * numbers) ** orders[:, [k]], self.device)
            for k, s in enumerate((-1j, 1j))
        )

        def apply(values: Tensor, dim: int) -> Tensor:
            waves = torch.fft.fft(values.movedim(dim, -1)).roll(-self.lowest, -1)[..., None, :]
            images = torch.fft.fft(torch.fft.ifft(waves * kets, 2 * self.size) * tables)
            images = torch.fft.ifft((images[..., : self.size] * bras).roll(self.lowest, -1))
            return cast(Tensor, images.movedim(-2, 0).movedim(-1, dim + 1))

        return apply

    def wave_numbers(self, values: Tensor, dim: int) -> Tensor:
        if self.mirrored:
            # The mirror image cancels the mean, which is left to the matrices.
            return super().wave_numbers(values, dim)
        powers = remember(self, "k", lambda: from_numpy(self.numbers ** [[1], [2]], self.device))
        return quadratic_forms(powers, torch.fft.fft(values, dim=dim, norm="ortho"), dim)

    def at(self, x: Tensor, columns: Tensor) -> Tensor:
        if len(x) > _TERMS * columns.shape[1]:
            return super().at(x, columns)
        (low, high), numbers = self.window, from_numpy(self.numbers, self.device)
        sizes = ((low <= x) & (x <= high)).to(x.dtype) / math.sqrt(high - low)
        return torch.polar(sizes[:, None], (x - low)[:, None] * numbers) @ self._amplitudes(
            columns, 0
        )

    def carried(self, values: Tensor, dim: int, target: "FourierAxis") -> Tensor:
        """Return the coordinates on the axis `target` of the part of a wave that lies in the window
        and the band of `target`."""
        if target == self:
            return values
        amplitudes = self._amplitudes(values, dim)
        if (target.window, target.mirrored) == (self.window, self.mirrored):
            shared = (self.lowest <= target.counts) & (target.counts < self.lowest + self.size)
            found = amplitudes.index_select(dim, from_numpy(target.counts % self.size, self.device))
            return target.from_amplitudes(
                found * shaped(from_numpy(shared, self.device), found, dim), dim
            )
        order = np.argsort(self.counts)
        (least, most), numbers = target.band, self.numbers[order]
        if self.mirrored:
            # The mirror image has the opposite wave numbers, and would ring if it were cut.
            least, most = min(least, -most), max(most, -least)
        ascending = amplitudes.index_select(dim, from_numpy(order, self.device)).movedim(dim, -1)
        ascending = ascending * from_numpy((least <= numbers) & (numbers <= most), self.device)
        x = target.points[: target.size // 2 if target.mirrored else None] - self.window[0]
        length = self.window[1] - self.window[0]
        sums = _chirp_z(ascending, numbers, x) * from_numpy((x > 0) & (x < length), self.device)
        sums = torch.cat([sums, -sums.flip(-1)], -1) / math.sqrt(2) if target.mirrored else sums
        return (sums * math.sqrt(target.step / length)).movedim(-1, dim).contiguous()


def _chirp_z(amplitudes: Tensor, k: Array, x: Array) -> Tensor:
    """Return the sums of `amplitudes` times ``exp(i k x)``, for equally spaced `k` and `x`.

    Bluestein's identity ``2 m n = m^2 + n^2 - (m - n)^2`` turns them into a convolution.
    """
    dk, dx = ((part[-1] - part[0]) / (len(part) - 1) for part in (k, x))
    m, n, gaps = np.arange(len(k)), np.arange(len(x)), np.arange(1 - len(k), len(x))
    before, kernel, after = (
        from_numpy(np.exp(1j * phase), amplitudes.device).to(amplitudes.dtype)
        for phase in (
            m * dk * (x[0] + m * dx / 2),
            -dk * dx / 2 * gaps**2,
            k[0] * x + dk * dx / 2 * n**2,
        )
    )
    size = scipy.fft.next_fast_len(len(gaps))
    product = torch.fft.fft(amplitudes * before, size) * torch.fft.fft(kernel, size)
    return cast(Tensor, torch.fft.ifft(product)[..., len(k) - 1 : len(gaps)] * after)
