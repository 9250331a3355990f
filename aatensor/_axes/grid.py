"""`GridBasis`: a uniform grid whose step `h` the user gave, as the basis of one axis.

This is a Fourier or sine DVR, with its points at the middles of equal cells. `space_for` makes it
for the tensor trains and eigenproblems of `HamiltonianSolver`, and `AxisBasis` documents its
methods. The potential's factors are diagonal on the grid, unless derivatives go with them. The
Hamiltonian of the axis itself is the kinetic energy alone, and acts by FFT.

The grid never grows, so it only reports its two errors: the wave may reach the highest wave
numbers, and its product with the potential may alias.
"""

import math
from typing import cast

import numpy as np
import torch
from torch import Tensor

from .._accuracy import Account
from .._bases.polynomial import Polynomial
from .._cache import remember, remembered
from .._domains.intervals import Interval
from .._inputs.arrays import COMPLEX, Array, from_numpy, to_numpy
from .._inputs.limits import check_size
from .._networks.residual import AxisSketch
from .base import AxisBasis, EnergyMoments, Exposure, Leak
from .fourier import FourierAxis
from .problem import AxisProblem

_TOP_OF_BAND = 0.8
"""Wave numbers above this share of the grid's highest should be empty. Their norm is an error."""

_TOP_MARGIN = 2
"""The factor on the norm in those highest wave numbers, to allow for what has passed beyond
them."""

_ENTRIES_PER_POINT = 64
"""About the number of array entries that each grid point takes, in a state and in the piecewise
polynomials that the state is turned into. It serves to refuse a grid that is too large."""

SHIFT = (3 - math.sqrt(5)) / 2
"""The share of a step by which a grid is moved to reveal aliasing. It comes from the golden ratio,
so that no harmonic of the grid returns to its own phase."""

WAVE_TO_BLAME = 1e-2
"""If the norm at the top of a wave's spectrum exceeds this share of the aliasing error, the warning
says that the wave is too fast, and not that the potential is too rough."""

OUTRUNS = "the wave outruns the grid; use a smaller h or box, or smoother data"
ALIASED = "the potential has a jump or a kink, or ripples, that the grid cannot follow; leave out h"


class GridBasis(AxisBasis):
    """A grid on which a function's coordinates are its values times the root of the step.

    The grid is periodic. Between walls a function is continued as an odd one, to twice the length.
    """

    holds_potential = False

    def __init__(self, problem: AxisProblem, h: float) -> None:
        size = points_for(problem.side, h, problem.ndim)
        self.problem, self.size = problem, size
        self.step, self.device = problem.length / size, problem.functions.device
        self._period = size * (2 if problem.boundary == "wall" else 1)
        self._numbers = 2 * np.pi * np.fft.fftfreq(self._period, self.step)
        self.energies = self.kinetic = problem.nominal * self._numbers**2
        # The plane waves at the first point and at the last, which stand for the two ends of the
        # axis. By periodicity the last point lies one step before the first.
        self.faces = np.exp(-1j * self.step * np.outer([0, 1], self._numbers)) / math.sqrt(
            problem.length
        )
        self._x = problem.side[0] + self.step * (np.arange(size) + 0.5)

    def _periodic(self, values: Tensor, dim: int) -> Tensor:
        return torch.cat([values, -values.flip(dim)], dim) if self._period > self.size else values

    def _filtered(self, columns: Tensor, factors: Array) -> Tensor:
        """Return `columns` with each wave number multiplied by its factor."""
        spectrum = torch.fft.fft(self._periodic(columns, 0), dim=0)
        spectrum = spectrum * from_numpy(factors, self.device).view(-1, *[1] * (columns.ndim - 1))
        return cast(Tensor, torch.fft.ifft(spectrum, dim=0)[: self.size])

    def _shifted(self, values: Tensor, steps: float) -> Tensor:
        return self._filtered(values, np.exp(1j * steps * self.step * self._numbers))

    def _as_matrix(self, factors: Array) -> Tensor:
        """Return the real matrix that multiplies each wave number by its factor."""
        return self._filtered(torch.eye(self.size, dtype=COMPLEX, device=self.device), factors).real

    def coordinates(self, functions: Polynomial) -> Tensor:
        return functions(from_numpy(self._x, self.device))[:, 0] * math.sqrt(self.step)

    def polynomial(self, columns: Tensor) -> Polynomial:
        mirrored = self._period > self.size
        waves = FourierAxis(
            self.problem.side, self._period, -(self._period // 2), mirrored, self.device
        )
        return waves.polynomial(self._periodic(columns, 0) * math.sqrt(self.size / self._period))

    def matrices(self) -> Tensor:
        values = self.problem.functions(from_numpy(self._x, self.device))[:, 0].real.T
        if not self.problem.orders.any():
            return values
        kets = torch.eye(self.size, dtype=values.dtype, device=self.device), self._derivative
        pairs = zip(values, self.problem.orders, strict=True)
        return torch.stack([kets[a].T @ (g[:, None] * kets[b]) for g, (a, b) in pairs])

    @remembered
    def _derivative(self) -> Tensor:
        return self._as_matrix(1j * self._numbers)

    def drift(self, values: Tensor, dim: int, span: float | Array) -> Tensor:
        spectrum = super().drift(torch.fft.fft(self._periodic(values, dim), dim=dim), dim, span)
        return cast(Tensor, torch.fft.ifft(spectrum, dim=dim).narrow(dim, 0, self.size))

    def hamiltonian(self) -> Tensor:
        """Return the kinetic energy as a real matrix."""
        return self._as_matrix(self.energies)

    def spectral(self, orbitals: Array) -> Array:
        values = self._periodic(torch.from_numpy(orbitals), 0)
        return to_numpy(torch.fft.fft(values, dim=0)) * (math.sqrt(self.size) / self._period)

    def unresolved(self) -> str:
        return OUTRUNS

    def leak(
        self, orbitals: Array, moments: EnergyMoments, sketch: AxisSketch | None, exposure: Exposure
    ) -> Leak:
        """Estimate the errors from the highest wave numbers and from aliasing.

        Aliasing is `fed` to the plane waves in resonance with the wave, where it adds up over the
        run. In the others it is a virtual excitation, `following` the wave, and does not grow.
        """
        top = math.sqrt(
            moments.populations[abs(self._numbers) > _TOP_OF_BAND * math.pi / self.step].sum()
        )
        responses, resonant = exposure.responses(exposure.share * self.energies, self.problem.hbar)
        amplitudes = responses * (self._aliasing(sketch) if sketch else 0)
        fed, following = (float(np.linalg.norm(amplitudes[k])) for k in (resonant, ~resonant))
        # With only two `edges`, which are the ends of the axis, the potential has no jump or kink.
        too_fast = len(self.problem.edges) == 2 and top > WAVE_TO_BLAME * (fed + following)
        cause = OUTRUNS if too_fast else ALIASED
        standing = Account.of(_TOP_MARGIN * top, OUTRUNS) + Account.of(following, cause)
        return Leak(standing, Account.of(fed, cause))

    def _aliasing(self, sketch: AxisSketch) -> Array:
        """Return the size of the residual that aliasing causes at each wave number.

        Multiplication by the potential commutes with a shift of the grid unless it aliases, so the
        residual is read from their commutator. The commutator acts on the `sketch`, which holds a
        few random contractions over all other axes. There is one set for each of the potential's
        factors on this axis.
        """
        factors = from_numpy(sketch.factors.transpose(1, 0, 2), self.device)
        if (orders := self.problem.orders).any():
            # `orders` counts the derivatives on the bra and on the ket of each factor. One on the
            # bra is not applied: the highest wave number stands for its size.
            slopes = torch.tensordot(self._derivative + 0j, factors, 1)
            factors = torch.where(from_numpy(orders[:, 1:] > 0, self.device), slopes, factors)
            factors = factors * from_numpy((math.pi / self.step) ** orders[:, :1], self.device)
        here, there = (self._functions_at(shift)[:, None] for shift in (0.0, SHIFT))
        defect = self._shifted(here @ factors, SHIFT) - there @ self._shifted(factors, SHIFT)
        return np.asarray(np.linalg.norm(self.spectral(to_numpy(defect[:, 0])), axis=1))

    def _functions_at(self, shift: float) -> Tensor:
        def make() -> Tensor:
            points = from_numpy(self._x + shift * self.step, self.device)
            return self.problem.functions(points)[:, 0]

        return remember(self, shift, make)


def points_for(side: Interval, h: float, ndim: int) -> int:
    """Return the number of cells of at most `h` that fill a side, of a box with `ndim` axes."""
    # A step that divides the box but for rounding is kept.
    size = max(4, math.ceil(round((side[1] - side[0]) / h, 9)))
    check_size(_ENTRIES_PER_POINT * size * ndim, "the grid", "use a larger h")
    return size
