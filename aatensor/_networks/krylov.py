"""The exponential of an operator times a vector, by a Taylor series or in a Krylov space.

TDVP uses it for each core and each bond, and a dense wave for each kick of a split step. The
operator is given as an `Apply`: a function that multiplies a vector by it.
"""

import cmath
import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from .._linalg.products import SAFE_RANGE, product

_SMALL_TERM = 0.1
"""A Taylor series has the least overhead. It is used if its term of first order is below this share
of the vector."""

_FEW_TERMS = 8
"""After this number of terms, a Taylor series is given up for a Krylov space."""

_FORECAST = 2
"""The safety factor on the next Taylor term, which is predicted from the ratio of the last two."""

_MOST_VECTORS = 60
"""The largest size of a Krylov space. A step that needs more is replaced by two half steps."""

_FEW_VECTORS = 16
"""The number of Krylov vectors for which room is made at first, since most spaces are smaller."""

Apply: TypeAlias = Callable[[Tensor], Tensor]


def squared(vector: Tensor) -> float:
    return float(torch.vdot(vector, vector).item().real)


def exponential(
    apply: Apply,
    vector: Tensor,
    rate: complex,
    eps: float,
    hermitian: bool = False,
) -> Tensor:
    """Return ``exp(rate A) vector`` to a relative error `eps`, for a flat `vector`.

    `apply` multiplies by ``A``. If ``A`` is `hermitian`, Lanczos's recurrence lowers the cost.
    """
    image = first = apply(vector)
    # Each number that is read makes a GPU wait, so the first two are read together.
    square, shift = torch.stack([torch.vdot(vector, vector), torch.vdot(vector, first)]).tolist()
    if not (square := square.real):
        return vector
    shift /= square
    # The terms are kept without their factors, which saves a pass over each.
    term, total, factor, before = vector, vector, 1.0 + 0j, 0.0
    for k in range(1, _FEW_TERMS):
        term, factor = torch.add(image, term, alpha=-shift), factor * rate / k
        total = torch.add(total, term, alpha=factor)
        size = abs(factor) * math.sqrt(squared(term) / square)
        ahead = min(1.0, _FORECAST * size / before) if before else 1.0
        if not size * ahead > eps:
            return total * cmath.exp(rate * shift)
        if size > (before or _SMALL_TERM):
            break
        if not 1 / SAFE_RANGE**0.5 < abs(factor) < SAFE_RANGE**0.5:
            term, factor = term * factor, 1.0
        image, before = apply(term), size

    def centred(part: Tensor) -> Tensor:
        """Apply ``A`` less its mean. A large mean would cancel in the Krylov space, and cost that
        space its orthogonality."""
        return torch.add(apply(part), part, alpha=-shift)

    first = torch.add(first, vector, alpha=-shift)
    if (result := _krylov(centred, vector, first, rate, eps, hermitian)) is not None:
        return result * cmath.exp(rate * shift)
    half = partial(exponential, apply, rate=rate / 2, eps=eps / 2, hermitian=hermitian)
    return half(half(vector))


def _krylov(
    apply: Apply, vector: Tensor, image: Tensor, rate: complex, eps: float, hermitian: bool
) -> Tensor | None:
    """Return ``exp(rate A) vector`` from a Krylov space, or None if that space grows too large.

    `image` is ``A vector``. If ``exp(rate A)`` does not amplify, the error after ``k`` steps is at
    most ``|rate|^k / k!`` times the product of the subdiagonal (Jawecki, Auzinger and Koch, BIT 60,
    2020). That bound needs no orthogonality, so Lanczos's short recurrence will do, unless the
    Krylov space may come to fill the whole space.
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
            # After one pass the rounding errors would grow from each vector to the next.
            for _ in range(2):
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
