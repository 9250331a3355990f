"""`Jump`: the discontinuity of data at one point, as a cut Gaussian with a closed-form evolution.

A *face* is a point at which fitted data end or jump. For evaluation at many times, `series.py`
subtracts one `Jump` at each face. What is left is smooth, and becomes a `Packet`, a short Fourier
sum. A *flow* is the evolution operator at those times (see `Flow`), and each function of the data
is one *column*.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy.special import binom, factorial, factorial2
from torch import Tensor

from ..._inputs.arrays import Array, from_numpy, to_numpy
from ..._special import complex_exp, horner
from ..flow import Flow, at_times, log_near, numbers_of
from . import kernels

REACH = 8
"""Distance from the face, in widths of its Gaussian, beyond which a `Jump` is below the last
digit."""

_DEGREES = 6, 8, 10, 12, 14
"""The degrees of polynomial that are tried, lowest first. A higher one than is needed would magnify
the errors of the data."""

_MATCHED = 1.0
"""Distance on each side of the face, in widths, over which the polynomial is matched to the
data."""

_POINTS = _MATCHED * np.sin(np.pi * (np.arange(40) + 0.5) / 80) ** 2
"""Chebyshev points on that stretch."""

_BLOCK = 2**16
"""Number of values made at once: enough for two threads, few enough for the cache."""


@cache
def _least_squares(degree: int) -> tuple[Array, Array, Array]:
    """Return the matrices for a least-squares fit of ``p(y) exp(-y^2)`` at `_POINTS`.

    They are the factors Q and R for ``p`` as a Chebyshev series, and the matrix that takes such a
    series to powers of ``y``.
    """
    shifted = [np.polynomial.Chebyshev.basis(k, [0, _MATCHED]) for k in range(degree + 1)]
    powers = np.zeros((degree + 1, degree + 1))
    for k, term in enumerate(shifted):
        powers[: k + 1, k] = term.convert(kind=np.polynomial.Polynomial).coef
    q, r = np.linalg.qr(np.stack([term(_POINTS) * np.exp(-(_POINTS**2)) for term in shifted], 1))
    return q, r, powers


@cache
def _normal_moments(count: int) -> Array:
    """Return ``[i, j, k]``: the coefficient of ``m^i v^j`` in the mean of ``(m + sqrt(v) N)^k``.

    ``N`` is a standard normal variable.
    """
    i, j, k = np.ogrid[:count, :count, :count]
    return np.asarray((k == i + 2 * j) * binom(k, i) * factorial2(np.maximum(2 * j - 1, 1)))


class Jump(NamedTuple):
    """``p(y) exp(-y^2)`` for ``y = (x - face) / width > 0``, and zero left of the face."""

    face: float
    width: float
    powers: Array
    """``(degree + 1, columns)``: the coefficients of ``p``."""

    @classmethod
    def of(
        cls,
        data: Callable[[Array], Array],
        face: float,
        width: float,
        matches: Callable[[Array], bool],
    ) -> "Jump | None":
        """Return the jump of `data` at `face`, or None if they are not smooth on the scale `width`.

        Each side is fitted by itself, and `matches` tells whether the residual is small enough.
        """
        sides = np.split(data(face + width * np.append(_POINTS, -_POINTS)), 2)
        for degree in _DEGREES:
            q, r, to_powers = _least_squares(degree)
            if all(matches(side - q @ (q.T @ side)) for side in sides):
                right, left = (to_powers @ np.linalg.solve(r, q.T @ side) for side in sides)
                return cls(face, width, right - left * (-1.0) ** np.arange(degree + 1)[:, None])
        return None

    def at_rest(self, x: Array) -> Array:
        """Return the values ``(points, columns)`` at time 0."""
        y = ((x - self.face) / self.width).clip(0, 2 * REACH)
        return np.asarray((polynomial.polyval(y, self.powers) * np.exp(-y * y) * (y > 0)).T)

    def add_to(self, total: Tensor, flow: Flow, x: Tensor, negligible: float) -> None:
        """Add the propagated jump at `x` to `total`, ``(times, columns, points)``.

        No ``B`` of `flow` may be zero. Terms of a series that are `negligible` are left out.
        """
        step = max(1, _BLOCK // total[0].numel())
        for start in range(0, len(total), step):
            times = slice(start, start + step)
            total[times] += self._wave(at_times(flow, times), x, negligible).permute(2, 0, 1)

    def _wave(self, flow: Flow, x: Tensor, negligible: float) -> Tensor:
        """Return the propagated jump at `x`, as ``(columns, points, times)``."""
        numbers = numbers_of(flow)
        origins = from_numpy((numbers.shift + numbers.A * self.face).real, x.device)
        xi = (x[:, None] - origins)[..., None] / self.width
        slopes = from_numpy((self.powers.T * factorial(range(len(self.powers))))[:, None], x.device)
        sums, mask = kernels.cut_gaussians(flow, slopes, self.width, xi, np.zeros(1), negligible)
        if numbers.unitary:
            total = sums[..., 0] * kernels.unitary_chirps(flow, x, self.face).T
        else:
            total = sums[..., 0] * kernels.chirp(flow, x, self.face)
        if len(rows := mask.flatten(1).any(1).nonzero()[:, 0]):
            total.index_add_(1, rows, (self._uncut(flow, x[rows], xi[rows]) * mask[rows])[..., 0])
        return total

    def _uncut(self, flow: Flow, x: Tensor, xi: Tensor) -> Tensor:
        """Return the evolution of ``p(y) exp(-y^2)`` on the whole line, with no cut.

        That is the evolution of ``exp(-y^2)``, times the mean of ``p`` under a complex normal law.
        """
        numbers, count = numbers_of(flow), len(self.powers)
        total = flow.A + flow.B / self.width**2
        spread = to_numpy(total)[:, None]
        variances = (numbers.B[:, None] / self.width**2 / spread / 2) ** np.arange(count)
        table = np.einsum("ijk,km->jim", _normal_moments(count), self.powers)
        terms = (
            np.einsum("tj,jim->tim", variances, table) * (spread ** -np.arange(count))[..., None]
        )
        terms *= to_numpy((-log_near(total, flow.angle) / 2).exp())[:, None, None]
        series = from_numpy(terms.transpose(1, 2, 0), x.device)[:, :, None, :, None].unbind()
        size = complex_exp(kernels.near_exponent(flow, self.width, xi, x.new_full((), self.face)))
        # Once the Gaussian has spread far, its phase is mostly that of the kernel from the face
        # (the chirp), which can be computed to more digits.
        if (far := numbers.free & (abs(numbers.B) > kernels.LARGE_PHASE * self.width**2)).any():
            times = from_numpy(np.flatnonzero(far), x.device)
            late = at_times(flow, times)
            rest = kernels.far_exponent(late, self.width, xi[:, times], x.new_zeros(()))
            size[:, times] = complex_exp(rest) * kernels.chirp(late, x, self.face)[..., None]
        return horner(series, xi.to(total.dtype)) * size
