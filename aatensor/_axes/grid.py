"""`GridBasis`: values at the middles of equal cells, with the kinetic energy by FFT."""

import math
from collections.abc import Callable
from typing import Self, cast

import numpy as np
import torch
from torch import Tensor

from .._accuracy import Account
from .._bases.polynomial import Polynomial
from .._cache import remember
from .._inputs.arrays import COMPLEX, Array, from_numpy, to_numpy
from .._linalg.products import matmul
from .._linalg.train import LOSSLESS
from .._networks.residual import AxisSketch
from .._special import gauss_rule, legendre_analysis
from .base import AxisBasis, EnergyMoments, Leak, Outlook
from .problem import AxisProblem

_TERMS = 24
"""Of a Legendre series: enough for a panel of four steps."""

_TOP = 0.8
"""Wave numbers above this share of the grid's highest should be empty."""

_TOP_MARGIN = 2
"""What they hold counts twice, for what has passed beyond them."""

_MOST_POINTS = {1: 2**15, 2: 2**11}
_MOST_IN_MANY = 2**9
"""On an axis whose step is ours to choose, by the number of axes."""

_SHIFT = (3 - math.sqrt(5)) / 2
"""Of a step. Aliasing shows when the grid is moved, and no harmonic returns at the golden ratio."""

_WAVE_TO_BLAME = 1e-2
"""If the top of its spectrum holds this share of the aliasing, the wave is itself too fast."""

_OUTRUNS = "the wave outruns the grid; use a smaller h or box, or smoother data"
_ALIASED = (
    "the potential has a jump or a kink, or ripples, that the grid cannot follow; leave out h"
)


class GridBasis(AxisBasis):
    """Coordinates are values times the root of the step.

    The grid is periodic. Between walls it is continued as an odd function, to twice the length.
    """

    holds_potential = False

    def __init__(self, problem: AxisProblem, size: int, fixed: bool) -> None:
        self.problem, self.size, self.fixed = problem, size, fixed
        self.step, self._device = problem.length / size, problem.functions.device
        self._period = size * (2 if problem.boundary == "wall" else 1)
        self._numbers = 2 * np.pi * np.fft.fftfreq(self._period, self.step)
        self.energies = self.kinetic = problem.stiffness * self._numbers**2
        # Each face is read at its nearest point.
        self.faces = np.exp(-1j * self.step * np.outer([0, 1], self._numbers)) / math.sqrt(
            problem.length
        )
        self._x = problem.side[0] + self.step * (np.arange(size) + 0.5)

    @classmethod
    def reaching(cls, problem: AxisProblem, wave_number: float) -> Self | None:
        """One of our choice that holds `wave_number`; None if it would be too large."""
        size = wave_number / _TOP * problem.length / math.pi
        most = _MOST_POINTS.get(problem.ndim, _MOST_IN_MANY)
        return cls(problem, _next_size(size), fixed=False) if size <= most else None

    def _periodic(self, values: Tensor, dim: int) -> Tensor:
        return torch.cat([values, -values.flip(dim)], dim) if self._period > self.size else values

    def _filtered(self, values: Tensor, dim: int, exponents: Array) -> Tensor:
        """Over the whole period, with each wave number multiplied by ``exp(exponents)``."""
        factors = from_numpy(np.exp(exponents), self._device).view(
            -1, *[1] * (values.ndim - 1 - dim)
        )
        spectrum = torch.fft.fft(self._periodic(values, dim), dim=dim)
        return cast(Tensor, torch.fft.ifft(spectrum * factors, dim=dim))

    def _shifted(self, values: Tensor, steps: float) -> Tensor:
        return self._filtered(values, 0, 1j * steps * self.step * self._numbers)[: self.size]

    def coordinates(self, functions: Polynomial) -> Tensor:
        return functions(from_numpy(self._x, self._device))[:, 0] * math.sqrt(self.step)

    def polynomial(self, columns: Tensor) -> Polynomial:
        stride = math.gcd(self.size, 4)
        offsets = stride * (1 + gauss_rule(_TERMS)[0]) / 2 - 0.5
        values = torch.stack([self._shifted(columns, s)[::stride] for s in offsets], 1)
        analysis = from_numpy(legendre_analysis(_TERMS) / math.sqrt(self.step), self._device)
        return Polynomial(
            np.linspace(*self.problem.side, len(values) + 1), matmul(analysis, values)
        )

    def matrices(self) -> Tensor:
        return self.problem.functions(from_numpy(self._x, self._device))[:, 0].real.T

    def drift(self, values: Tensor, dim: int, span: float) -> Tensor:
        exponents = -1j * span / self.problem.hbar * self.energies
        return self._filtered(values, dim, exponents).narrow(dim, 0, self.size)

    def hamiltonian(self) -> Tensor:
        """The kinetic energy as a real matrix."""
        eye = torch.eye(self.size, dtype=COMPLEX, device=self._device)
        with np.errstate(divide="ignore"):
            return self._filtered(eye, 0, np.log(self.energies) + 0j)[: self.size].real

    def spectral(self, orbitals: Array) -> Array:
        values = self._periodic(torch.from_numpy(orbitals), 0)
        return to_numpy(torch.fft.fft(values, dim=0)) * (math.sqrt(self.size) / self._period)

    def unresolved(self) -> str:
        return _OUTRUNS

    def leak(
        self, orbitals: Array, moments: EnergyMoments, sketch: AxisSketch | None, outlook: Outlook
    ) -> Leak:
        top = math.sqrt(moments.populations[abs(self._numbers) > _TOP * math.pi / self.step].sum())
        responses, resonant = outlook.responses(self.energies, self.problem.hbar)
        amplitudes = responses * (self._aliasing(sketch) if sketch else 0)
        fed, following = (float(np.linalg.norm(amplitudes[k])) for k in (resonant, ~resonant))
        too_fast = len(self.problem.edges) == 2 and top > _WAVE_TO_BLAME * (fed + following)
        cause = _OUTRUNS if too_fast else _ALIASED
        standing = Account.of(_TOP_MARGIN * top, _OUTRUNS) + Account.of(following, cause)
        return Leak(standing, Account.of(fed, cause))

    def enlarged(
        self, leak: Leak, orbitals: Array, level: float, outlook: Outlook
    ) -> Callable[[], AxisBasis] | None:
        if self.fixed or leak.total <= max(level, LOSSLESS):
            return None
        larger = self.reaching(self.problem, _TOP * math.pi * (self.size + 1) / self.problem.length)
        return None if larger is None else lambda: larger

    @torch.no_grad()
    def _aliasing(self, sketch: AxisSketch) -> Array:
        """Return the residual at each wave number. Multiplying by the potential commutes with a
        shift of the grid, unless it aliases."""
        factors = from_numpy(sketch.factors.transpose(1, 0, 2), self._device)
        here, there = (self._functions_at(shift)[:, None] for shift in (0.0, _SHIFT))
        defect = self._shifted(here @ factors, _SHIFT) - there @ self._shifted(factors, _SHIFT)
        return np.asarray(np.linalg.norm(self.spectral(to_numpy(defect[:, 0])), axis=1))

    def _functions_at(self, shift: float) -> Tensor:
        def make() -> Tensor:
            points = from_numpy(self._x + shift * self.step, self._device)
            return self.problem.functions(points)[:, 0]

        return remember(self, shift, make)


def _next_size(size: float) -> int:
    """The first of 16, 24, 32, 48, ... that is at least `size`."""
    power = 2 ** math.ceil(math.log2(max(size, 16)))
    return int(3 * power // 4 if power > 16 and 3 * power // 4 >= size else power)
