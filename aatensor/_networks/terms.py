"""`Terms`: one core of an operator train (MPO) as a short sum of terms.

A core has a matrix for each pair of *channels*, the indices ``a`` and ``b`` of its two bonds. In a
sum of products, nearly all are multiples of the identity or of a few others. So it is far cheaper
to act on a large core of the wave term by term, with each term's weights moved into the
environments. Many terms also act on one side only, where the other environment is the identity.

`Block`, in `operators.py`, uses this form wherever it counts fewer operations for it.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from .._inputs.arrays import COMPLEX, TINY, Array, to_numpy
from .._linalg.products import matmul
from .._linalg.svd import svd
from .krylov import Apply

_DEPENDENT = 1e-13
"""Matrices and channels are scaled to size 1. What is then left below this is rounding error."""

_IDENTITY_ULPS = 50
"""An environment counts as a multiple of the identity if it differs from one by at most this many
rounding errors."""

_NARROW = 32
"""Below this number of real columns, a batch of products is far slower than one product and two
copies."""


class Terms(NamedTuple):
    """The core ``sum_t phases[t] out_of[t, a] M_t into[t, b]``.

    The terms come in groups that share their matrix ``M``. All is real but the `phases`, which are
    1 or ``i``; they are None if all are 1.
    """

    out_of: Tensor
    into: Tensor
    phases: Tensor | None
    matrices: Tensor
    """The matrix of each group but the first, whose matrix is the identity."""
    counts: list[int]
    """The number of terms in each group."""
    bare: tuple[list[bool], list[bool]]
    """For the left and for the right bond: which terms have the same channels there as the last of
    the operator's matrices. In a Hamiltonian that matrix is the axis's own Hamiltonian, which acts
    on no other axis, so the environments of those channels are the identity."""

    @classmethod
    def of(cls, coefficients: Tensor, operators: Tensor) -> "Terms":
        """Return the terms of the core that combines ``m`` real square matrices, the `operators`,
        with the `coefficients` ``(a, m, b)``."""
        grouped, parts = cls._by_matrix(coefficients, operators), _real_parts(coefficients)
        # A term for a pair of channels costs a matrix product as well as its two environments.
        if 2 * int(parts.any(2).sum()) < len(grouped.into):
            return cls._by_channels(parts, operators)
        return grouped

    @classmethod
    def _by_channels(cls, parts: Tensor, operators: Tensor) -> "Terms":
        """Make one term for each pair of channels that is not zero, in the real and the imaginary
        part of a core. A sum of many products has few such pairs, though its matrices may be nearly
        dependent."""
        part, a, b = parts.any(2).nonzero().T
        out_of, into = (torch.eye(size).to(parts) for size in parts.shape[1::2])
        matrices = torch.tensordot(parts[part, a, :, b], operators, 1)
        phases = torch.where(part > 0, 1j, 1).to(COMPLEX) if len(parts) > 1 else None
        never = [False] * len(a)
        return cls(out_of[a], into[b], phases, matrices, [0] + [1] * len(a), (never, never))

    @classmethod
    def _by_matrix(cls, coefficients: Tensor, operators: Tensor) -> "Terms":
        """Make one group of terms for each independent matrix, from a factorisation of its weights
        ``(a, b)``."""
        matrices, weights = _independent(to_numpy(operators))
        tables = torch.einsum("km,amb->kab", coefficients.new_tensor(weights), coefficients)
        rows = tables.abs().amax((0, 2)).clamp(min=TINY)[:, None]
        columns = (tables / rows).abs().amax((0, 1)).clamp(min=TINY)
        u, _, vh = svd(coefficients[:, -1].real / rows / columns)
        units = (1, 1j) if tables.is_complex() else (1,)
        groups = [
            [(*_factors((table / unit).real, u[:, :1], vh[:1], table), unit) for unit in units]
            for table in tables / rows / columns
        ]
        parts = [part for group in groups for part in group]
        firsts = torch.cat([out_of for out_of, _, _ in parts])
        seconds = torch.cat([into for _, into, _ in parts])
        phases = tables.new_tensor([unit for out_of, _, unit in parts for _ in out_of])
        return cls(
            firsts * rows.T,
            seconds * columns,
            phases if tables.is_complex() else None,
            operators.new_tensor(matrices),
            [sum(len(out_of) for out_of, _, _ in group) for group in groups],
            (_parallel(firsts, u[:, 0]), _parallel(seconds, vh[0])),
        )

    def mirrored(self) -> "Terms":
        return self._replace(out_of=self.into, into=self.out_of, bare=(self.bare[1], self.bare[0]))

    def acting(self, dtype: torch.dtype) -> Callable[[Tensor], Tensor]:
        """Return the map of `Block.__call__`, for values of this type."""
        real, free, size = dtype.to_real(), self.counts[0], self.matrices.shape[1]
        weights = self.out_of if self.phases is None else self.phases[:, None] * self.out_of
        counts = torch.tensor(self.counts[1:], device=self.into.device)
        matrices = self.matrices.to(real).repeat_interleave(counts, 0)
        into, weights = self.into.to(real), weights.to(real if self.phases is None else dtype)

        def apply(values: Tensor) -> Tensor:
            count, _, rank = values.shape
            rows = values.reshape(count, -1, rank).transpose(0, 1).reshape(weights.shape[1], -1)
            parts = torch.view_as_real(matmul(weights, rows)).flatten(1)
            images = torch.bmm(matrices, parts[free:].view(len(matrices), size, -1)).flatten(1)
            total = torch.addmm(into[:free].T @ parts[:free], into[free:].T, images)
            image = torch.view_as_complex(total.view(-1, size, count, rank, 2))
            return image.permute(2, 1, 0, 3).reshape(count, -1, rank)

        return apply

    def after(self, left: Tensor, core: Tensor) -> Tensor:
        """Return what `Block.after` does: the `left` environment and the operator's core,
        contracted with the wave's `core`."""
        rank, size = left.shape[1], self.matrices.shape[1]
        lefts = self._lefts(left).transpose(0, 1).contiguous()
        images = left.new_empty(*lefts.shape[:2], core.numel() // rank)
        groups = zip(lefts.split(self.counts), images.split(self.counts), strict=True)
        for (group, place), acted in zip(groups, self._acted(core, rank), strict=True):
            torch.mm(group.flatten(0, 1), acted.view(rank, -1), out=place.flatten(0, 1))
        parts = _real(images).view(len(images), lefts.shape[1] * size, -1).transpose(0, 1)
        mixed = torch.bmm(self.into.T.to(parts.dtype).expand(len(parts), -1, -1), parts)
        return mixed.view(left.dtype).flatten(1)

    def between(self, left: Tensor, right: Tensor) -> Apply:
        """Return what `Block.between` does: the effective operator between two environments."""
        rank, next_rank, size = left.shape[1], right.shape[1], self.matrices.shape[1]
        lefts = self._lefts(left).transpose(0, 1)
        rights = self.into.to(right.dtype) @ right.reshape(-1, next_rank * next_rank)
        rights = rights.view(-1, next_rank, next_rank)
        on_left, on_right = map(_multiples, (lefts, rights), self.bare)
        both = [
            t for t, pair in enumerate(zip(on_left, on_right, strict=True)) if pair == (None, None)
        ]
        joined, images = (
            lefts[both].transpose(0, 1).flatten(1),
            left.new_empty(len(both), rank * size, next_rank),
        )
        places = dict(zip(both, images, strict=True))
        lefts = lefts.contiguous()

        def apply(core: Tensor) -> Tensor:
            total, terms = torch.zeros_like(core), iter(range(len(rights)))
            wide, tall = total.view(rank, -1), total.view(-1, next_rank)
            for count, acted in zip(self.counts, self._acted(core, rank), strict=True):
                for t in islice(terms, count):
                    a, b = on_left[t], on_right[t]
                    if a is not None and b is not None:
                        total.add_(acted.view(-1), alpha=a * b)
                    elif a is not None:
                        tall.addmm_(acted.view(tall.shape), rights[t], alpha=a)
                    elif b is not None:
                        wide.addmm_(lefts[t], acted.view(wide.shape), alpha=b)
                    else:
                        torch.mm(acted.view(tall.shape), rights[t], out=places[t])
            return wide.addmm_(joined, images.view(-1, size * next_rank)).view(-1)

        return apply

    def _lefts(self, left: Tensor) -> Tensor:
        """``(r', t, r)``: the left environment of each term."""
        weights = self.out_of if self.phases is None else self.phases[:, None] * self.out_of
        return weights.to(left.dtype) @ left.reshape(-1, weights.shape[1], left.shape[1])

    def _acted(self, core: Tensor, rank: int) -> Iterator[Tensor]:
        """Yield the matrix of each group times the wave's `core`."""
        parts = _real(core).view(rank, self.matrices.shape[1], -1)
        yield parts.view(core.dtype)
        matrices = self.matrices.to(parts.dtype)
        if parts.shape[2] >= _NARROW:
            for matrix in matrices:
                yield torch.bmm(matrix.expand(rank, -1, -1), parts).view(core.dtype)
            return
        images = matrices.flatten(0, 1) @ parts.transpose(0, 1).flatten(1)
        images = images.view(*matrices.shape[:2], rank, parts.shape[2]).transpose(1, 2)
        yield from images.clone(memory_format=torch.contiguous_format).view(core.dtype)


def _real_parts(values: Tensor) -> Tensor:
    """Return the real part, and the imaginary one if there is any, along a new first dimension."""
    return torch.stack([values.real, values.imag]) if values.is_complex() else values[None]


def _factors(table: Tensor, column: Tensor, row: Tensor, whole: Tensor) -> tuple[Tensor, Tensor]:
    """Return the fewest rows ``(t, a)`` and ``(t, b)`` whose outer products sum to `table`.

    The unit vectors `column` and `row` are among them, if that needs no more terms. Rounding errors
    are measured against the `whole` table, of which `table` is the real or the imaginary part.
    """
    noise, pairs = _DEPENDENT * float(torch.linalg.matrix_norm(whole, 2)), []

    def rank(matrix: Tensor) -> int:
        return int((torch.linalg.svdvals(matrix) > noise).sum())

    if rank(rest := table - column @ (column.T @ table)) < rank(table):
        pairs, table = [(column.T, column.T @ table)], rest
    if rank(rest := table - (table @ row.T) @ row) < rank(table):
        pairs, table = [*pairs, (row @ table.T, row)], rest
    u, s, vh = svd(table)
    out_of, into = zip(*pairs, ((u * s).T[s > noise], vh[s > noise]), strict=True)
    return torch.cat(out_of), torch.cat(into)


def _parallel(rows: Tensor, unit: Tensor) -> list[bool]:
    rest = rows - torch.outer(rows @ unit, unit)
    return list((rest.abs().amax(1) <= _DEPENDENT * rows.abs().amax(1)).tolist())


def _multiples(matrices: Tensor, bare: list[bool]) -> list[complex | None]:
    """Return for each of the `matrices` the multiple of the identity that it is, or None.

    Only those that are marked `bare` can count. Another may look like such a multiple, and yet be a
    large constant plus all that matters.
    """
    rest = matrices.clone()
    means = rest.diagonal(dim1=1, dim2=2).mean(1)
    rest.diagonal(dim1=1, dim2=2).sub_(means[:, None])
    peaks = torch.view_as_real(rest) if rest.is_complex() else rest
    precision = _IDENTITY_ULPS * torch.finfo(rest.dtype).eps
    found = zip(bare, means.tolist(), peaks.abs().flatten(1).amax(1).tolist(), strict=True)
    return [mean if may and peak <= precision * abs(mean) else None for may, mean, peak in found]


def _real(values: Tensor) -> Tensor:
    """Return a flat real view of `values`. A real matrix acts on real and imaginary parts alike, at
    half the cost of a complex product."""
    return values.resolve_conj().reshape(-1).view(values.dtype.to_real())


def _independent(operators: Array) -> tuple[Array, Array]:
    """Pick ``k`` of the ``m`` `operators` that, with the identity, span them all. Return those,
    scaled, and the weights ``(1 + k, m)`` of every operator in the identity and in them.

    Operators are picked and never mixed, since a mixture would use the channels of all its parts.
    """
    size = operators.shape[1]
    scales = abs(operators).max((1, 2)).clip(min=TINY)
    scaled = operators / scales[:, None, None]
    means = np.trace(scaled, axis1=1, axis2=2) / size
    rest = (scaled - means[:, None, None] * np.eye(size)).reshape(len(scaled), -1)
    upper, order = scipy.linalg.qr(rest.T / size, mode="r", pivoting=True, check_finite=False)
    count = int((abs(upper.diagonal()) > _DEPENDENT).sum())
    weights = np.linalg.solve(upper[:count, :count], upper[:count])[:, order.argsort()]
    weights = np.vstack([means - means[order[:count]] @ weights, weights])
    weights[abs(weights) < _DEPENDENT] = 0
    return scaled[order[:count]], weights * scales
