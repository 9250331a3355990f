"""The Faddeeva function and its relatives, Gauss-Legendre rules and Legendre polynomials.

The rules and polynomials serve piecewise polynomial approximation, on intervals called *panels*
whose ends are the *breaks*. `erfc_integrals` serves the exact propagators, where a Gaussian that is
cut off at the end of a box evolves into error functions of a complex argument.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from numpy.polynomial import legendre
from scipy.special import roots_legendre
from torch import Tensor

from ._inputs.arrays import TINY, Array, from_numpy, has_derivative, to_numpy

_POLE, _TERMS, _FEWER_TERMS, _LOW_ORDERS = 5.5, 56, 48, 7
"""The parameters of the rational series in `erfc_integrals`. With the pole at ``-_POLE``, they
reach 1e-15 in `_TERMS` terms. If only the first `_LOW_ORDERS` functions ``J_k`` are needed,
`_FEWER_TERMS` terms suffice."""

_HIGHEST = 14
"""The highest ``k`` of ``J_k``: the degree of the polynomial in a generating function of order
16."""

_GRADED = 9 * np.linspace(0, 1, 49) ** 2
"""The breaks for the integrals in `_erfc_coefficients`. The panels are finest near 0, where the
Laguerre functions oscillate most."""

LEAST_EXPONENT = -700.0
"""The lower limit on an argument of ``exp``. Below it the result is as good as zero, and denormal
numbers are very slow."""

_FEW_EXPONENTIALS, _FEW_POINTS = 512, 2048
"""The array sizes below which the overhead of torch's calls dominates in `complex_exp` and in
`horner`. Smaller arrays take the route with the cheapest calls."""


def complex_exp(z: Tensor) -> Tensor:
    """Return ``exp(z)`` by real functions, which torch vectorises, unlike its complex ``exp``."""
    if z.numel() < _FEW_EXPONENTIALS:
        return z.exp()
    return polar_exp(z.real, z.imag)


def polar_exp(log_size: Tensor, phase: Tensor) -> Tensor:
    """Return ``exp(log_size + i phase)``, with zero for a modulus below `TINY`."""
    size, phase = log_size.clamp(min=LEAST_EXPONENT).exp(), phase.contiguous()
    size = torch.nn.functional.threshold(size, TINY, 0.0)
    return torch.complex(size * phase.cos(), size * phase.sin())


@cache
def gauss_rule(count: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on [-1, 1], correct to the last digit."""
    x = roots_legendre(count)[0].astype(np.longdouble)
    for _ in range(2):
        values = legendre.legvander(x, count)
        slope = count * (values[:, -2] - x * values[:, -1]) / (1 - x * x)
        x = x - values[:, -1] / slope
    return x.astype(float), (2 / ((1 - x * x) * slope**2)).astype(float)


def composite_rule(breaks: Array, count: int) -> tuple[Array, Array]:
    """Nodes and weights ``(panels, count)`` of a Gauss rule on each panel."""
    nodes, weights = gauss_rule(count)
    half = np.diff(breaks)[:, None] / 2
    return breaks[:-1, None] + half * (1 + nodes), half * weights


def _legendre_rows(x: Array, count: int) -> Array:
    """Return ``P_k(x)`` for ``k < count``, as `legvander` does, with a third of its calls."""
    k = np.arange(max(count, 2))[:, None]
    rows = (2 - 1 / k.clip(1)) * x
    rows[0] = 1
    each = list(rows)
    for j in range(2, count):
        each[j] *= each[j - 1]
        each[j] -= each[j - 2] * (1 - 1 / j)
    return np.asarray(rows[:count])


def legendre_values(x: Tensor, count: int) -> Tensor:
    """``sqrt(2k + 1) P_k(x)`` for ``k < count``, shape ``(len(x), count)``: mean square 1."""
    roots = np.sqrt(2 * np.arange(count) + 1)
    if x.is_cpu and not has_derivative(x):
        table = _legendre_rows(to_numpy(x), count)
        return torch.from_numpy(np.multiply(table, roots[:, None], out=table).T)
    rows = [torch.ones_like(x), x]
    for k in range(1, count - 1):
        rows.append(torch.addcmul(rows[-2] * (-k / (k + 1)), x, rows[-1], value=2 - 1 / (k + 1)))
    return torch.stack(rows[:count]).T * from_numpy(roots, x.device)


@cache
def legendre_analysis(count: int) -> Array:
    """The matrix from values at `count` Gauss nodes to coefficients of `legendre_values`."""
    nodes, weights = gauss_rule(count)
    values = legendre.legvander(nodes.astype(np.longdouble), count - 1)
    values *= np.sqrt(2 * np.arange(count) + 1)
    inverse = values.T * weights / 2
    # One Newton step makes it the inverse for the nodes as they are rounded.
    return np.asarray(inverse @ (2 * np.eye(count) - values @ inverse), dtype=float)


@cache
def _erfc_coefficients() -> Array:
    """Return ``a[k, n]`` in ``J_k(z) = sum_n a[k, n] (z - L)^n / (z + L)^(n + 1)``; ``L = _POLE``.

    ``J_k(z)`` is the Laplace transform, at ``2z``, of ``(2 / sqrt(pi)) s^k exp(-s^2) / k!``. Each
    fraction is the Laplace transform of a Laguerre function, so ``a`` is a Laguerre expansion.
    """
    s, weights = (v.ravel().astype(np.longdouble) for v in composite_rule(_GRADED, 24))
    laguerre = np.polynomial.laguerre.lagvander(4 * _POLE * s, _TERMS - 1)
    ratios = s / np.arange(1, _HIGHEST + 1)[:, None]
    powers = np.cumprod(np.vstack([np.ones_like(s), ratios]), axis=0)
    density = weights * np.exp(-s * s - 2 * _POLE * s) * 4 * _POLE / np.sqrt(np.pi)
    return np.asarray((powers * density) @ laguerre, dtype=float)


def horner(series: Sequence[Tensor], x: Tensor) -> Tensor:
    """Return ``sum_k series[k] x^k``. Without gradients it works in place, twice as fast."""
    total = series[-1]
    for k, coefficient in enumerate(series[-2::-1]):
        if k and not total.requires_grad and total.numel() > _FEW_POINTS:
            total = total.mul_(x).add_(coefficient)
        else:
            total = torch.addcmul(coefficient, total, x)
    return total


def turn(phase: Tensor) -> Tensor:
    """Return ``exp(i phase)`` for a real `phase`."""
    phase = phase.contiguous()
    return torch.complex(phase.cos(), phase.sin())


def erfc_integrals(z: Tensor, weights: Tensor, negligible: float = 0.0) -> Tensor:
    """``sum_k weights[..., k] J_k(z)`` for ``Re z >= 0``, with ``J_k = exp(z^2) i^k erfc(z)``.

    Here ``i^k erfc`` is the ``k``-th repeated integral of ``erfc``, and ``J_0(z)`` is the Faddeeva
    function ``w(iz)``. Each ``J_k`` is one rational series, in the manner of Weideman's for ``w``,
    with an absolute error near ``1e-15 J_k(0)``. That avoids the recurrence in ``k``, which is
    unstable upwards and slow downwards near the imaginary axis. ``weights[..., 0]`` broadcasts
    against `z`. The last terms of the series are left out if they add up to a `negligible` share of
    the largest.
    """
    count = weights.shape[-1]
    table = from_numpy(
        _erfc_coefficients()[:count, : _TERMS if count > _LOW_ORDERS else _FEWER_TERMS], z.device
    )
    series = (weights @ table.to(weights.dtype)).movedim(-1, 0).contiguous()
    if negligible:
        sizes = to_numpy(series.abs().flatten(1))
        tails = (sizes / sizes.max(0).clip(min=TINY)).max(1)[::-1].cumsum()
        series = series[: max(2, int((tails > negligible).sum()))]
    inverse = (z + _POLE).reciprocal()
    return horner(series.unbind(), 1 - 2 * _POLE * inverse) * inverse
