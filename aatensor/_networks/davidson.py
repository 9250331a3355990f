"""Davidson's method for the lowest eigenpairs of a Hermitian operator, and the gap above them.

It solves for one core in DMRG, and for whole states that are dense or on a grid. The caller gives
the operator's action on vectors, which are always rows, and its diagonal as a preconditioner. At
least one pair above the *wanted* ones is *followed* roughly, because the error of a vector is its
residual divided by the gap.
"""

import math
import zlib
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._inputs.arrays import EPSILON, TINY, Array, from_numpy, to_numpy
from .._linalg.svd import eigh
from . import small
from .krylov import Apply
from .sweeps import OnRows

_SUBSPACE_SIZE = 32
"""The subspace holds at most this number of vectors, plus four for each pair that is followed."""

_RESTART_SIZE = 4
"""A full subspace restarts from this number of vectors, plus two for each pair that is followed."""

_MOST_ROUNDS = 300
"""The most iterations. A problem that needs more is left as it is, and its residual is reported."""

_GAP_ACCURACY = 0.2
"""The pairs above those that are wanted only have to give the gap, to this share."""

_RESIDUAL_FLOOR = {torch.float64: 50 * EPSILON, torch.float32: 1e-6}
"""The least residual that rounding allows in each precision, relative to the operator's size."""

_RANDOM_SHARE = 0.1
"""The size of the random part of an added guess. A random vector has a part of every symmetry."""

SEARCHED = 1e-3
"""A search from a random vector ends when any state below the known ones can have at most this
amplitude in it. Such a state began with as much as any other, and the descent favours it."""

_LEAST_NEW_SHARE = {torch.float64: 1e-7, torch.float32: 2e-3}
"""A correction with less than this share outside the subspace adds nothing. Its square is the
rounding error of a Gram matrix."""


class Lowest(NamedTuple):
    """The lowest eigenpairs that were found, in ascending order."""

    vectors: Tensor
    """The eigenvectors, in rows."""
    energies: list[float]
    gap: float
    """The distance in energy from the last pair that is wanted to the highest that was followed."""
    errors: Array
    """For each wanted pair, its residual over its gap, which bounds the error of the vector."""
    is_complete: bool = True
    """False if a search for skipped states was made, and did not come to its end."""


class Aim(NamedTuple):
    """Which eigenpairs to find, and how accurately."""

    wanted: int
    """The number of pairs whose vectors are to have an error of at most `eps`."""
    kept: int
    """The number of pairs that are returned, the wanted ones included."""
    eps: float
    width: float
    """Energies closer than this need not be told apart."""
    search: bool = False
    """Whether to seek also the states that the guesses do not lead to, such as those of another
    symmetry."""
    local: bool = False
    """Whether to seek only the one state that the guesses lead down to, though there may be lower
    ones elsewhere. No gap is then measured, and `width` stands for it."""


def single_noise(diagonal: Tensor) -> float:
    """Return about the least residual that single precision can reach, for an operator with this
    `diagonal`."""
    return _RESIDUAL_FLOOR[torch.float32] * float(diagonal.abs().max())


def lowest_pairs(apply: Apply, diagonal: Tensor, guesses: Tensor, aim: Aim) -> Lowest:
    """Find the lowest eigenpairs, starting from the rows of `guesses`.

    `apply` multiplies rows by the operator, whose real `diagonal` is the preconditioner.
    """
    if aim.local:
        return _iterated(apply, diagonal, _orthonormal(guesses, guesses[:0]), aim, 1)
    size = len(diagonal)
    followed = min(max(aim.kept, aim.wanted + 1), size)
    if size <= 2 * followed:
        whole = torch.eye(size, dtype=guesses.dtype, device=guesses.device)
        return _iterated(apply, diagonal, whole, aim, followed)
    while True:
        basis = _orthonormal(guesses, guesses[:0])
        stirs = _random_guesses(diagonal.double(), guesses[0], max(followed - len(basis), 1))
        basis = torch.cat([basis, _orthonormal(stirs.to(guesses.dtype), basis)])
        found = _iterated(apply, diagonal, basis, aim, followed)
        if not aim.search:
            return found
        other, is_lower = _searched(apply, diagonal, found, aim)
        if not is_lower:
            return found._replace(is_complete=bool(other.errors[0] <= SEARCHED))
        guesses = torch.cat([found.vectors, other.vectors])


def _searched(apply: Apply, diagonal: Tensor, found: Lowest, aim: Aim) -> tuple[Lowest, bool]:
    """Return the lowest state that a search finds orthogonal to those `found`, and whether it is
    clearly lower than the highest of them."""
    known, (bottom, *_, top) = found.vectors, found.energies
    gap = max(found.gap, (top - bottom) / len(known), aim.width)

    def beside(rows: Tensor) -> Tensor:
        return rows - (rows @ known.mH) @ known

    lowest = lowest_from_noise(lambda x: beside(apply(x)), diagonal, beside, known, top, gap)
    return lowest, lowest.energies[0] < top - _GAP_ACCURACY * gap


def lowest_from_noise(
    apply: Apply, diagonal: Tensor, allowed: Apply, known: Tensor, last: float, gap: float
) -> Lowest:
    """Return the lowest pair within a subspace, on which `allowed` projects rows.

    `apply` is the operator within that subspace. The question is whether it has a state below the
    energy `last`, and its lowest state is expected about a `gap` above that. The descent starts
    from a random vector alone, since any better guess might be an eigenvector and stop it.

    The array `known` holds the states that have been found, and seeds that vector. A descent
    reaches only the direction that its start has within a degenerate level. So once that direction
    is known, the same start would miss the rest of the level.
    """
    rng = np.random.default_rng(zlib.crc32(to_numpy(known).tobytes()))
    noise = from_numpy(rng.standard_normal((1, len(diagonal))), diagonal.device)
    height = 2 * (max(last - float(diagonal.min()), 0.0) + gap)
    start = allowed((noise / (diagonal - last).clamp(min=height)).to(known.dtype))
    start = start / torch.linalg.vector_norm(start)
    found = _iterated(apply, diagonal, start, Aim(1, 1, SEARCHED, gap), 1, allowed)
    if found.errors[0] <= SEARCHED:
        return found
    # Rounding leaves a residual in very stiff functions, which says nothing of the low states.
    residual = apply(found.vectors) - found.energies[0] * found.vectors
    residual = residual / (diagonal - found.energies[0]).clamp(min=gap)
    return found._replace(errors=to_numpy(torch.linalg.vector_norm(residual, dim=1)))


def _iterated(
    apply: Apply,
    diagonal: Tensor,
    basis: Tensor,
    aim: Aim,
    followed: int,
    allowed: Apply | None = None,
) -> Lowest:
    """Improve the lowest `followed` pairs in the span of the orthonormal rows of `basis`. Each
    correction is projected by `allowed`."""
    size, wanted = len(diagonal), min(aim.wanted, len(diagonal))
    room, floor = max(_SUBSPACE_SIZE + 4 * followed, len(basis)), _RESIDUAL_FLOOR[diagonal.dtype]
    if isinstance(apply, OnRows) and allowed is None and (loops := small.loops_for([basis])):
        site = apply.site
        found, values, sizes = loops.davidson(
            small.sparse(site.block),
            *small.arrays(site.left, site.right),
            np.ascontiguousarray(to_numpy(diagonal), float),
            *small.arrays(basis),
            (wanted, followed, room, _RESTART_SIZE + 2 * followed, _MOST_ROUNDS),
            (aim.eps, aim.width, _GAP_ACCURACY, floor, _LEAST_NEW_SHARE[diagonal.dtype]),
        )
        (vectors,) = small.tensors((found,), basis)
    else:
        vectors, values, sizes = _subspace(apply, diagonal, basis, aim, followed, room, allowed)
    noise = floor * abs(values).max()
    gaps = np.maximum(values[followed - 1] - values[:wanted], max(aim.width, noise, TINY))
    if len(values) >= size:
        gaps, sizes = gaps if size > wanted else gaps + np.inf, 0 * sizes
    errors = np.minimum(np.maximum(sizes[:wanted], noise) / gaps, 1.0)
    energies = values[: min(aim.kept, followed)].tolist()
    return Lowest(vectors[: aim.kept], energies, float(gaps[-1]), errors)


def _subspace(
    apply: Apply,
    diagonal: Tensor,
    basis: Tensor,
    aim: Aim,
    followed: int,
    room: int,
    allowed: Apply | None,
) -> tuple[Tensor, Array, Array]:
    """Do the iterations of `_iterated`, in a subspace of at most `room` vectors. Return the vectors
    that are followed, all Ritz values, and the norms of the residuals."""
    size = len(diagonal)
    wanted = min(aim.wanted, size)
    # The basis and its images grow in place, since copies of them would double the memory.
    store, count = basis.new_empty(2, room, size), len(basis)
    store[0, :count], store[1, :count] = basis, apply(basis)
    basis, images = store[:, :count]
    projected = basis.conj() @ images.T
    for _ in range(_MOST_ROUNDS):
        values, mix = eigh(projected)
        pairs, ritz = mix[:, :followed].T, to_numpy(values.double())
        vectors = pairs @ basis
        residuals = pairs @ images - values[:followed, None] * vectors
        sizes = to_numpy(torch.linalg.vector_norm(residuals, dim=1).double())
        noise = _RESIDUAL_FLOOR[diagonal.dtype] * abs(ritz).max()
        gaps = np.maximum(ritz[len(pairs) - 1] - ritz[:wanted], max(aim.width, noise, TINY))
        if len(basis) >= size:
            break
        limits = np.append(aim.eps * gaps, [_GAP_ACCURACY * gaps[-1]] * (len(sizes) - wanted))
        if not len(rough := np.flatnonzero(sizes > np.maximum(limits, noise))):
            break
        if count + len(rough) > room:
            kept = mix[:, : (count := _RESTART_SIZE + 2 * followed)].T
            for part, old in zip(store, (basis, images), strict=True):
                part[:count] = kept @ old
            (basis, images), projected = (
                store[:, :count],
                torch.diag(values[:count]).to(projected.dtype),
            )
        # Kept away from zero, so that a correction points downhill however poor the diagonal is.
        least = np.maximum(np.append(gaps, [gaps[0]] * (len(sizes) - wanted)), sizes)[rough, None]
        rows, floors = (from_numpy(a, diagonal.device) for a in (rough, least))
        floors = floors.to(diagonal.dtype)
        corrections = residuals[rows] / (diagonal - values[rows, None]).clamp(min=floors)
        new = _orthonormal(allowed(corrections) if allowed else corrections, basis)
        if not len(new):
            break
        added, count = slice(count, count + len(new)), count + len(new)
        store[0, added], store[1, added] = new, apply(new)
        (basis, images), more = store[:, :count], store[1, added]
        border = basis.conj() @ more.T
        projected = torch.cat([torch.cat([projected, border[: len(projected)].mH]), border], 1)
    return vectors, ritz, sizes


def _random_guesses(diagonal: Tensor, guess: Tensor, count: int) -> Tensor:
    """Return `count` random vectors of low energy. The first leans towards those of the two lowest
    entries of the `diagonal` that `guess` lacks."""
    shape = count, len(diagonal)
    stirs = from_numpy(np.random.default_rng(0).standard_normal(shape), diagonal.device)
    lowest = diagonal.topk(2, largest=False)
    noise = _RESIDUAL_FLOOR[diagonal.dtype] * float(diagonal.abs().max())
    width = float(lowest.values[1] - lowest.values[0]) + noise + TINY
    damping = 1 + ((diagonal - lowest.values[0]) / width).square() / shape[1]
    stirs *= (
        _RANDOM_SHARE
        / math.sqrt(shape[1])
        / damping.clamp(max=_LEAST_NEW_SHARE[diagonal.dtype] ** -0.5)
    )
    stirs[0].index_add_(
        0, lowest.indices, 1 / (1 + guess[lowest.indices].abs().double() / _RANDOM_SHARE**2)
    )
    return stirs


def _orthonormal(rows: Tensor, basis: Tensor) -> Tensor:
    """Return orthonormal rows that span what `rows` add to the orthonormal rows of `basis`."""
    rows = rows / torch.linalg.vector_norm(rows, dim=1, keepdim=True).clamp(min=TINY)
    # The second pass mends what the first has lost in weak directions.
    for least in _LEAST_NEW_SHARE[rows.dtype.to_real()], 1 / 2:
        rows = rows - (rows @ basis.mH) @ basis
        if len(rows) == 1:
            size = float(torch.linalg.vector_norm(rows))
            rows = rows / size if size > least else rows[:0]
            continue
        squares, vectors = eigh(rows @ rows.mH)
        sound = squares > least**2
        rows = (vectors[:, sound] / squares[sound].sqrt()).mH @ rows
    return rows
