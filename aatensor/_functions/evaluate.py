"""Values of a term at scattered points, in chunks of bounded memory.

For each point, a row vector is multiplied by the core of one axis after another, as for an
amplitude of an MPS. The values come back as a mantissa and a power of 2 (`Scaled`), since a product
over many axes can leave the range of a double. ``u(points)`` ends here, and so do the solvers'
checks at points. In shapes, ``Q`` counts a term's time nodes (the solution for a source is a sum
over many), ``P`` its trains, and ``r`` is a bond dimension.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .._bases.base import Basis, basis_values, batches
from .._domains.intervals import Interval, hull
from .._linalg.products import SAFE_RANGE
from .._linalg.scaled import Scaled, add_up, magnitude, normalise, scale
from .adjoint import of_points, split, varied
from .discretise import polynomial_bases
from .term import Term

_CHUNK = 2**20
"""The number of complex entries in a working array, give or take a small factor: 16 MB."""
_RUN = 32
"""The most axes that are multiplied in between two rescalings of the rows."""
_POINTS_AT_ONCE = 16, 2**14
"""Bounds on the points in a chunk. The lower one holds however many axes a term has, though not for
a very wide term. The upper one keeps the rows in the cache."""

_FOLD = 32
"""The number of points that `_ranges` folds into one row, which then fills the vector registers."""

_WORTH_RESOLVING, _RESOLUTION = 1500, 1e-14
"""With more points for each basis than the first number, a term with many time nodes is first
resolved into piecewise polynomials. The second number is the tolerance of those."""


def prepared(term: Term, ranges: Sequence[tuple[float, float]], counts: Sequence[int]) -> Term:
    """Return `term`, made ready for ``counts[j]`` points within ``ranges[j]`` on each axis
    ``j``."""
    ranges = list(ranges)
    heavy = False
    for axes in batches(term.bases):
        interval, points = hull(*(ranges[a] for a in axes)), sum(counts[a] for a in axes)
        calls = len({term.bases[a] for a in axes})
        term.bases[axes[0]].prepare(interval, points, calls)
        heavy |= term.nodes > 1 and points > _WORTH_RESOLVING * calls
        for axis in axes:
            ranges[axis] = interval
    if heavy and not term.requires_grad and all(low < high for low, high in ranges):
        bases = polynomial_bases(term, ranges, _RESOLUTION)
        if not any(basis.unresolved for basis in bases):
            return replace(term, bases=tuple(bases))
    return term


def at_points(term: Term, points: Tensor, each_node: bool = False) -> Scaled:
    """Return the values ``(m,)`` at `points`, ``(m, n)``.

    With `each_node`, the time nodes are not summed, and the values are ``(m, Q)``.
    """
    if not (points.requires_grad or each_node or points.numel() == 1):
        term = prepared(term, _ranges(points), [len(points)] * points.shape[1])
    cores = term.cores
    width = term.nodes * max(c.shape[2] + len(c) * max(c.shape[1], c.shape[3]) for c in cores)
    least, most = _POINTS_AT_ONCE
    step = min(most, max(1, 4 * _CHUNK // width), max(least, 4 * _CHUNK // len(cores)))
    parts = []
    for chunk in points.split(step) if len(points) > step else [points]:
        found = _sweep(term, cores, chunk.T.contiguous())
        parts.append(Scaled(*(part if each_node else part.flatten(1) for part in found)).sum(-1))
    if len(parts) == 1:
        return parts[0]
    return Scaled(*(torch.cat(column) for column in zip(*parts, strict=True)))


def _ranges(points: Tensor) -> list[Interval]:
    """Return the least and the greatest coordinate of `points` on each axis.

    A reduction down a few long columns is slow, so the array is first folded into more columns.
    """
    count, ndim = points.shape
    if (whole := count - count % _FOLD) > _FOLD:
        folded = points[:whole].reshape(-1, _FOLD * ndim)
        points = torch.cat(
            [folded.amin(0).view(-1, ndim), folded.amax(0).view(-1, ndim), points[whole:]]
        )
    return list(zip(points.amin(0).tolist(), points.amax(0).tolist(), strict=True))


def _sweep(term: Term, cores: Sequence[Tensor], x: Tensor) -> Scaled:
    """Return the values ``(points, Q, P)`` at `x`, ``(n, points)``.

    The axes are multiplied, one after another, into rows ``(points, Q, P, r)``.
    """
    rows = term.weights[:, None, None].expand(x.shape[1], -1, term.trains, 1)
    exponent = x.new_full(rows.shape, term.exponent)
    single = term.nodes == term.trains == 1
    own = [single and type(basis).contract is not Basis.contract for basis in term.bases]
    plain = [axis for axis in range(len(cores)) if not own[axis]]
    values = basis_values([term.bases[a] for a in plain], x[plain] if any(own) else x)
    widest = max((cores[axis].shape[2] for axis in plain), default=1)
    length = max(1, min(_RUN, 4 * _CHUNK // (rows.numel() * widest)))

    def advance(rows: Tensor, axis: int, found: Tensor | None) -> Tensor:
        if found is None:
            result = term.bases[axis].contract(x[axis], rows[:, 0, 0], cores[axis][0])
            if result is not None:
                return result[:, None, None]
            found = term.bases[axis](x[axis])
        return _step(rows, found, cores[axis])

    for start in range(0, len(cores), length):
        run = [(a, None if own[a] else next(values)) for a in range(len(cores))[start:][:length]]
        trial, samples = rows, []
        for k, (axis, found) in enumerate(run):
            samples += [trial.detach()[0].flatten().clone()] if k else []
            trial = advance(trial, axis, found)
        largest = magnitude(trial).amax(3, keepdim=True)
        # Only the first point is checked for leaving the safe range in the middle of the run.
        if _is_safe(largest) and (
            not samples or _is_safe(magnitude(pad_sequence(samples)).amax(0))
        ):
            if start + length >= len(cores):
                return Scaled(trial[..., 0], exponent[..., 0])
            shift = torch.frexp(largest).exponent.to(largest.dtype)
            trial = scale(trial, (-shift).exp2())
        else:
            # Something may have left the range of a double: rescale at every axis.
            trial, shift = rows, torch.zeros_like(largest)
            for axis, found in run:
                trial, extra = normalise(advance(trial, axis, found), (3,))
                shift = shift + extra
        rows, exponent = trial, exponent + shift
    return Scaled(rows[..., 0], exponent[..., 0])


def _is_safe(sizes: Tensor) -> bool:
    low, high = torch.aminmax(sizes)
    return float(low) > 1 / SAFE_RANGE and float(high) < SAFE_RANGE


def _step(rows: Tensor, values: Tensor, core: Tensor) -> Tensor:
    """Multiply `rows`, ``(X, Q, P, r)``, by `core`, ``(P, r, m, r')``, at ``X`` points.

    `values`, ``(X, Q, m)``, are those of the axis's basis functions at the points.
    """
    trains, rank, size, next_rank = core.shape
    if rank == size == next_rank == 1:
        return rows * (values.unsqueeze(3) * core.reshape(-1, 1))
    if rank == next_rank == 1:
        return rows * (values @ core[:, 0, :, 0].T)[..., None]
    if size * rows.shape[0] * rows.shape[1] * rank > 4 * _CHUNK and len(rows) > 1:
        halves = zip(rows.chunk(2), values.chunk(2), strict=True)
        return torch.cat([_step(part, found, core) for part, found in halves])
    pairs = (rows[:, :, 0, :, None] * values[:, :, None, :]).flatten(2)
    return (pairs @ core.reshape(-1, next_rank))[:, :, None]


def total_at_points(terms: Sequence[Term], points: Tensor) -> Scaled:
    terms, variations = split(terms)
    total = add_up([at_points(term, points) for term in terms])
    return varied(total, variations, partial(of_points, points))
