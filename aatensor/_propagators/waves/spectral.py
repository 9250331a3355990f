"""Many uncut atoms in free flight, summed by FFT on a fine grid and interpolated from there.

An *atom* is a Gaussian times a polynomial, and a `Lattice` is a sum of atoms on equally spaced
nodes. The lattice comes here when hundreds of its atoms have spread over each point. Lengths are in
steps between nodes, the *ring* is the periodic grid of the FFT, and ``B = 2 i hbar t / m``.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.special
import torch
from torch import Tensor

from ..._inputs.arrays import Array, from_numpy
from ..._linalg.products import matmul

FINER, _STENCIL = 8, 24
"""The fine grid has `FINER` points for each node, and an interpolation uses `_STENCIL` of them.
That is enough for every digit."""

_TAPER = 9
"""Distance from the middle of the edge of the filter `Flight.kept`, in units of ``sqrt(|B|)``, at
which the filter's effect has fallen to 1e-18."""


class Flight(NamedTuple):
    """Atoms of this `width` in free flight, whose values are wanted up to `distance` away."""

    width: float
    B: complex
    distance: float

    @property
    def _taper(self) -> float:
        return _TAPER * math.sqrt(abs(self.B))

    def radius(self, reach: float) -> float:
        """Return how far the filtered atom spreads, if it starts within `reach` widths."""
        return reach * self.width + min(
            reach * abs(self.B) / self.width, self.distance + 2 * self._taper
        )

    def kept(self, half_wave_numbers: Array) -> Array:
        """Return a smooth filter that drops the wave numbers which fly further than `distance`."""
        beyond = abs(self.B * half_wave_numbers) - self.distance - self._taper
        return np.asarray(scipy.special.erfc(beyond / math.sqrt(abs(self.B))) / 2)


def period(count: int, radius: float) -> int:
    """Return the length of a ring for `count` atoms that each spread by `radius` nodes."""
    return int(scipy.fft.next_fast_len(count + 2 * math.ceil(radius) + 2 * _STENCIL))


def spread(coefficients: Tensor, atoms: Array, flight: Flight, nodes: int) -> Tensor:
    """Return the propagated sum of atoms, ``(FINER * nodes, columns)``, on a ring of `nodes` nodes.

    The Fourier transform of ``L_j^(-1/2)(y^2) exp(-y^2) / sqrt(pi)`` is ``s^j exp(-s) / j!``, with
    ``s = k^2 / 4``.
    """
    (width, B, _), halves = flight, np.pi * FINER * scipy.fft.fftfreq(FINER * nodes)
    squares = halves**2
    series = atoms / scipy.special.factorial(np.arange(atoms.shape[1]))
    shapes = np.polynomial.polynomial.polyval(squares * width**2, series.T)
    with np.errstate(under="ignore"):
        factors = (
            FINER * width * shapes * np.exp(-(width**2 + B) * squares) * flight.kept(halves)
        ).T
    spectrum = torch.fft.fft(coefficients, nodes, dim=0).repeat(FINER, 1)
    product = spectrum[:, :, None] * from_numpy(factors, spectrum.device)[:, None]
    return torch.fft.ifft(product.flatten(1), dim=0).contiguous()


def interpolated(values: Tensor, places: Tensor) -> Tensor:
    """Interpolate `values` on a ring at fractional indices, by the barycentric formula."""
    offsets = np.arange(_STENCIL)
    signed = (-1.0) ** offsets * scipy.special.comb(_STENCIL - 1, offsets)
    near = places.floor()[:, None] + from_numpy(offsets - _STENCIL // 2 + 1, places.device)
    gaps = places[:, None] - near
    # A point of the grid takes its own value, by a weight that swamps the others.
    weights = from_numpy(signed, places.device) / gaps.where(gaps.abs() > 2.0**-200, 2.0**-200)
    weights = weights / weights.sum(1, keepdim=True)
    return matmul(weights[:, None], values[near.long() % len(values)])[:, 0]
