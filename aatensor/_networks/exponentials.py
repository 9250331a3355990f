"""The exponential of an operator times a vector, from products with the operator alone."""

import cmath
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from .._inputs.arrays import EPSILON, TINY, from_numpy, to_numpy
from .._linalg.products import SAFE_RANGE, product
from .._linalg.scaled import norm
from .._linalg.train import LOSSLESS

_SMALL_TERM, _FEW_TERMS = 0.1, 8
"""A Taylor series has the least overhead. It is used if its first term, relative to the vector,
is below this, and given up for a Krylov space after so many terms."""

_LARGEST_TERM, _MOST_TERMS = 50, 40
"""With gradients only the series will do. One with a larger term, or with more, is split in two."""

_FORECAST = 2
"""The next term is taken to be at most this many times what the ratio of the last two gives."""

_MOST_VECTORS, _FEW_VECTORS = 60, 16
"""A Krylov space that needs more is replaced by two half steps. Room is first made for the few,
and any beyond them are orthogonalised twice."""

_PROBE_STEPS, _MARGIN = 24, 0.04
"""Arnoldi steps that find the ends of a spectrum, and the share of its width added at each."""

_MOST_GROWTH, _TRIAL_GROWTH = 1e5, 8.0
"""Chebyshev polynomials grow off the real interval. A series whose terms pass the first is split;
the second is the logarithm of the growth that a piece is planned for."""

Apply: TypeAlias = Callable[[Tensor], Tensor]


def squared(vector: Tensor) -> float:
    vector = vector.detach() if vector.requires_grad else vector
    return float(torch.vdot(vector, vector).item().real)


def exponential(
    apply: Apply,
    vector: Tensor,
    rate: complex,
    eps: float,
    tracked: bool = False,
    hermitian: bool = False,
) -> Tensor:
    """``exp(rate A) vector`` to a relative error `eps`, for a flat `vector`.

    Only if it is `tracked` does the result have a gradient. A `hermitian` ``A`` costs less.
    """
    if not (square := squared(vector)) and not tracked:
        return vector
    square, first = square or 1.0, apply(vector)
    shift, image = torch.vdot(vector, first).item() / square, first
    # The terms are kept without their factors, which saves a pass over each.
    term, total, factor, before = vector, vector, 1.0 + 0j, 0.0
    for k in range(1, _MOST_TERMS if tracked else _FEW_TERMS):
        term, factor = torch.add(image, term, alpha=-shift), factor * rate / k
        total = torch.add(total, term, alpha=factor)
        size = abs(factor) * math.sqrt(squared(term) / square)
        ahead = min(1.0, _FORECAST * size / before) if before and not tracked else 1.0
        if not size * ahead > eps:
            return total * cmath.exp(rate * shift)
        if size > (_LARGEST_TERM if tracked else before or _SMALL_TERM):
            break
        if not 1 / SAFE_RANGE**0.5 < abs(factor) < SAFE_RANGE**0.5:
            term, factor = term * factor, 1.0
        image, before = apply(term), size

    def centred(part: Tensor) -> Tensor:
        """A large mean would cancel in the Krylov space, and cost it its orthogonality."""
        return torch.add(apply(part), part, alpha=-shift)

    first = torch.add(first, vector, alpha=-shift)
    if (
        not tracked
        and (result := _krylov(centred, vector, first, rate, eps, hermitian)) is not None
    ):
        return result * cmath.exp(rate * shift)
    half = partial(
        exponential, apply, rate=rate / 2, eps=eps / 2, tracked=tracked, hermitian=hermitian
    )
    return half(half(vector))


def _krylov(
    apply: Apply, vector: Tensor, image: Tensor, rate: complex, eps: float, hermitian: bool
) -> Tensor | None:
    """The same from a Krylov space, given the first `image`; None if that grows too large.

    If ``exp(rate A)`` does not amplify, the error after ``k`` steps is at most ``|rate|^k / k!``
    times the product of the subdiagonal (Jawecki, Auzinger and Koch, BIT 60, 2020). That bound
    needs no orthogonality, so Lanczos's short recurrence will do, unless the space may fill up.
    """
    size, bound = math.sqrt(squared(vector)), 1.0
    basis, image = vector.new_empty(_FEW_VECTORS, len(vector)), image / size
    matrix = np.zeros((_MOST_VECTORS + 1, _MOST_VECTORS), complex)
    basis[0], short = vector / size, hermitian and len(vector) > _MOST_VECTORS
    for k in range(1, _MOST_VECTORS + 1):
        known = basis[:k]
        if short:
            if k > 1:
                matrix[k - 2, k - 1] = link = matrix[k - 1, k - 2].real
                image.sub_(basis[k - 2], alpha=link)
            matrix[k - 1, k - 1] = mean = torch.vdot(basis[k - 1], image).item()
            image.sub_(basis[k - 1], alpha=mean)
        else:
            for _ in range(1 if k < _FEW_VECTORS else 2):
                overlaps = product(known, image.conj_physical()).conj_physical()
                image = image - product(known.T, overlaps)
                matrix[:k, k - 1] += overlaps.tolist()
        matrix[k, k - 1] = rest = math.sqrt(squared(image))
        if not (bound := bound * abs(rate) * rest / k) > eps or k == len(vector):
            weights = scipy.linalg.expm(rate * matrix[:k, :k])[:, 0] * size
            return product(known.T, vector.new_tensor(weights))
        if k == len(basis):
            basis = torch.cat([basis, torch.empty_like(basis)])
        image = apply(torch.mul(image, 1 / rest, out=basis[k]))
    return None


class Bounds(NamedTuple):
    """A rectangle about the real axis that holds the eigenvalues of an operator."""

    centre: float
    radius: float
    depth: float


@torch.no_grad()
def bounds_of(apply: Apply, size: int, device: torch.device) -> Bounds:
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
    apply: Apply, vector: Tensor, turns: float, spectrum: Bounds, eps: float
) -> Tensor:
    """``exp(-i turns A) vector``. It needs about one product for each radian of the spectrum."""
    centre, radius, depth = spectrum
    pieces = max(1, math.ceil(abs(turns) * math.sqrt(radius * depth) / _TRIAL_GROWTH))
    for _ in range(pieces):
        result = _chebyshev_series(apply, vector, turns / pieces, spectrum, eps / pieces)
        if result is None:
            wider = Bounds(centre, radius * (1 + _MARGIN), depth)
            result = vector
            for _ in range(2):
                result = chebyshev_flow(apply, result, turns / pieces / 2, wider, eps / pieces / 2)
        vector = result
    return vector


def _chebyshev_series(
    apply: Apply, vector: Tensor, turns: float, spectrum: Bounds, eps: float
) -> Tensor | None:
    (centre, radius, _), size = spectrum, math.sqrt(squared(vector)) or 1.0
    angle = turns * radius
    # Past this many terms the Bessel functions are below any tolerance, whatever the growth.
    orders = np.arange(int(abs(angle) + 14 * abs(angle) ** (1 / 3)) + 30)
    weights = (
        2 * np.array([1, -1j, -1, 1j])[orders % 4] * scipy.special.jv(orders, angle)
    ).tolist()
    before, term, total = vector, vector, vector * (weights[0] / 2)
    for k, weight in enumerate(weights[1:], 1):
        image = torch.add(apply(term), term, alpha=-centre)
        before, term = (
            term,
            torch.add(-before, image, alpha=2 / radius) if k > 1 else image / radius,
        )
        total = torch.add(total, term, alpha=weight)
        if k > abs(angle) or not k % _PROBE_STEPS:
            growth = math.sqrt(squared(term)) / size
            if growth > _MOST_GROWTH:
                return None
            if k > abs(angle) + 1 and not abs(weight) * max(growth, 1) > eps:
                break
    return total * cmath.exp(-1j * turns * centre)
