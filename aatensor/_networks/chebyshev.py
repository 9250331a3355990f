"""The flow of a constant Hamiltonian by a Chebyshev series (Tal-Ezer and Kosloff, 1984).

The general solver uses it for a dense wave whose Hamiltonian is too large to diagonalise, and for
the exponentials of a Magnus step. `bounds_of` estimates the range of the spectrum, and
`chebyshev_flow` sums the series. Both need only the operator's product with a flat vector.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.special
import torch
from torch import Tensor

from .._inputs.arrays import EPSILON, TINY, Array, from_numpy, to_numpy
from .._linalg.scaled import norm
from .._linalg.train import LOSSLESS
from .krylov import Apply, squared

_PROBE_STEPS = 24
"""The number of Arnoldi steps that find the ends of a spectrum to within `_MARGIN`. It is also the
number of terms of a series between checks of their growth, and the most that are summed at once."""

_MARGIN = 0.04
"""The share of the spectrum's width that is added at each end."""

_MOST_GROWTH = 1e5
"""Chebyshev polynomials grow off the real interval. If a term outgrows the vector by this factor,
the series is given up, and the time is split in two."""

_TRIAL_GROWTH = 8.0
"""The logarithm of the growth that one series is planned for, safely below `_MOST_GROWTH`."""


class Bounds(NamedTuple):
    """A rectangle about the real axis that holds the eigenvalues of an operator. Their real parts
    are within `radius` of `centre`, and their imaginary parts within `depth` of zero."""

    centre: float
    radius: float
    depth: float

    def joined(self, other: "Bounds") -> "Bounds":
        ends = [b.centre + sign * b.radius for b in (self, other) for sign in (-1, 1)]
        low, high = min(ends), max(ends)
        radius = max((high - low) / 2, self.radius)
        return Bounds((low + high) / 2, radius, max(self.depth, other.depth))


def bounds_of(apply: Apply, size: int, device: torch.device) -> Bounds:
    """Estimate the bounds of an operator's spectrum by Arnoldi's method, from a random vector."""
    start = from_numpy(np.random.default_rng(0).standard_normal(size) + 0j, device)
    steps = min(_PROBE_STEPS, size)
    basis, matrix = start.new_zeros(steps + 1, size), np.zeros((steps + 1, steps), complex)
    basis[0] = start / norm(start)
    for k in range(steps):
        image = apply(basis[k])
        scale = float(norm(image))
        for _ in range(2):
            overlaps = (basis[: k + 1] @ image.conj()).conj()
            image = image - overlaps @ basis[: k + 1]
            matrix[: k + 1, k] += to_numpy(overlaps)
        if (rest := float(norm(image))) <= LOSSLESS * scale:
            break
        matrix[k + 1, k], basis[k + 1] = rest, image / rest
    values = np.linalg.eigvals(matrix[: k + 1, : k + 1])
    low, high = values.real.min(), values.real.max()
    depth = float(abs(values.imag).max())
    radius = max((high - low) * (0.5 + _MARGIN), depth, EPSILON * abs(high), TINY)
    return Bounds((low + high) / 2, radius, depth)


def chebyshev_flow(
    apply: Apply, vector: Tensor, turns: Array, spectrum: Bounds, eps: float
) -> Tensor:
    """Return ``exp(-i t A) vector`` in rows, for each ``t`` of `turns`, to the relative error
    `eps`.

    `turns` are ordered away from 0. However many rows there are, the series needs about one product
    with ``A`` for each radian of the last ``t`` times the radius of the `spectrum`.
    """
    centre, radius, depth = spectrum
    if abs(turns[-1]) * math.sqrt(radius * depth) <= _TRIAL_GROWTH:
        if (rows := _chebyshev_series(apply, vector, turns, spectrum, eps)) is not None:
            return rows
        spectrum = Bounds(centre, radius * (1 + _MARGIN), depth)
    half = turns[-1] / 2
    early = abs(turns) < abs(half)
    first = chebyshev_flow(apply, vector, np.append(turns[early], half), spectrum, eps / 2)
    second = chebyshev_flow(apply, first[-1], turns[~early] - half, spectrum, eps / 2)
    return torch.cat([first[:-1], second])


def _chebyshev_series(
    apply: Apply, vector: Tensor, turns: Array, spectrum: Bounds, eps: float
) -> Tensor | None:
    """Return the rows of `chebyshev_flow` from one series, or None if its terms grow too large."""
    (centre, radius, _), size = spectrum, math.sqrt(squared(vector)) or 1.0
    angle = abs(turns[-1]) * radius
    # Past this many terms the Bessel functions are below any tolerance, whatever the growth.
    orders = np.arange(int(angle + 14 * angle ** (1 / 3)) + 30)
    bessels = scipy.special.jv(orders, radius * turns[:, None])
    factors = np.array([1, -1j, -1, 1j])[orders % 4] * np.where(orders, 2, 1)
    weights = from_numpy(
        bessels * factors * np.exp(-1j * centre * turns[:, None]), vector.device
    ).to(vector)
    before, term, waiting, total = (
        vector,
        vector,
        [vector],
        vector.new_zeros(len(turns), len(vector)),
    )
    for k, bessel in enumerate(abs(bessels[-1, 1:]).tolist(), 1):
        image = torch.add(apply(term), term, alpha=-centre)
        before, term = (
            term,
            torch.add(-before, image, alpha=2 / radius) if k > 1 else image / radius,
        )
        waiting.append(term)
        done = k == orders[-1]
        if k > angle or not k % _PROBE_STEPS:
            growth = math.sqrt(squared(term)) / size
            if growth > _MOST_GROWTH:
                return None
            done |= k > angle + 1 and not 2 * bessel * max(growth, 1) > eps
        if done or len(waiting) >= min(len(turns), _PROBE_STEPS):
            total = torch.addmm(
                total, weights[:, k + 1 - len(waiting) : k + 1], torch.stack(waiting)
            )
            waiting = []
        if done:
            break
    return total
