"""The integral of a function of the density ``|u|^2``, for the energy of a nonlinearity.

`mean_energy` hands in the wave as a tensor train over piecewise polynomials. A *panel* is an
interval on which those are single polynomials. The integral is taken on the full product of Gauss
nodes on the panels of each axis, which is affordable because a nonlinearity has at most three axes.
"""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from ...._accuracy import warn
from ...._functions.profiles import orbitals, polynomials_of, weighted_train
from ...._functions.term import Term
from ...._inputs.arrays import EPSILON, TINY, from_numpy, to_numpy
from ...._linalg.scaled import norm, squares
from ...._linalg.train import spread
from ...._special import composite_rule

_COUNTS = 6, 9, 14, 21, 32, 48, 96, 192
"""The numbers of Gauss nodes on each panel, which are tried in turn until two results agree."""

_MOST_POINTS = 2**27
"""The limit on the number of points of a product rule. A rule of this size takes some seconds."""

_AT_ONCE = 2**18
"""The number of points at which the wave is evaluated in one batch."""


def _integral(data: Term, integrand: Callable[[Tensor], Tensor], count: int) -> tuple[float, int]:
    """Return the integral of `integrand` of the density, and the number of points used.

    Each panel gets `count` Gauss nodes. Panels on which the density is negligible are skipped.
    """
    cores, weights, shapes = [], [], polynomials_of(data)
    plain = spread(data.coefficients.cores, data.exponent)
    for core, shape, centre in zip(plain, shapes, weighted_train(data).centres(), strict=True):
        sizes = to_numpy(
            norm(orbitals(shape, centre).coordinates().reshape(len(shape.breaks) - 1, -1), 1)
        )
        used = sizes > math.sqrt(EPSILON) * sizes.max()
        x, w = (
            from_numpy(p[used].ravel(), shape.device) for p in composite_rule(shape.breaks, count)
        )
        cores.append(shape(x)[:, 0] @ core)
        weights.append(w)
    rest = reduce(
        lambda a, b: torch.tensordot(b, a, 1), cores[:0:-1], cores[0].new_ones(1)
    ).reshape(cores[0].shape[2], -1)
    others = reduce(torch.kron, weights[1:], weights[0].new_ones(1))
    rows, total = max(_AT_ONCE // len(others), 1), 0.0
    for first, w in zip(
        (cores[0][0] * data.weights).split(rows), weights[0].split(rows), strict=True
    ):
        total += float(w @ integrand(squares(first @ rest)) @ others)
    return total, len(weights[0]) * len(others)


def density_integral(data: Term, integrand: Callable[[Tensor], Tensor], tol: float) -> float:
    """Return the integral of `integrand` of the density of the train `data`, to a relative `tol`.

    If no affordable rule reaches `tol`, the last result is returned with a warning.
    """
    last = math.inf
    for count in _COUNTS:
        total, points = _integral(data, integrand, count)
        error, last = abs(total - last) / max(abs(total), TINY), total
        if error <= tol:
            return total
        if points * np.exp2(len(data.bases)) > _MOST_POINTS:
            break
    warn(f"the energy of the nonlinearity has a relative error of about {error:.0e}")
    return total
