"""An operator as a train of matrices, and its contraction with a wave.

The layouts need no transposition. A *left environment* is ``(r' a, r)``: the wave's bond in the
result, the operator's bond, and the wave's bond in the argument. A right one is ``(a r, r')``.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._cache import remember, remembered
from .._inputs.arrays import COMPLEX, TINY, Array, from_numpy, to_numpy
from .._linalg.products import SMALL, has_single_precision, product
from .krylov import Apply
from .sketches import mixer
from .terms import Terms

_NARROW = 64
"""Below so many columns a batch of products is slower than one product and two copies."""

_STEADY = 1e-12
"""A channel whose variance is below this share of its mean square is a constant."""

SINGLE = torch.complex64
SINGLE_RANGE = 1e6
"""Within this factor of 1, products of a few operators and their squares stay in its range."""

_WORTH_TERMS = 2000
"""From so many entries in a wave's core, `Terms` repay their set-up and their further calls."""

_WORTH_ACTING = 2e6
"""Likewise from so many multiplications, when the block acts alone."""

_PASSES = 25
"""The passes of a term over the wave then cost as much as so many multiplications for each
entry."""

_SLOWER = 2
"""A multiplication by the block takes so many times as long as one by an environment, as the wave
is copied on its way in and out."""


class Block:
    """One core of an operator, ``(a, rows, columns, b)``, or ``(a, size, b)`` if it is diagonal."""

    def __init__(
        self,
        core: Tensor,
        terms: Callable[[], Terms] | None = None,
    ) -> None:
        """`terms` makes the same operator as `Terms`, if its matrices are known."""
        self.core, self.diagonal, self._make_terms = core, core.ndim == 3, terms
        self.rows, self.channels = core.shape[1], core.shape[-1]
        self.inner = core.shape[0] * core.shape[-2]
        self._matrix = (
            core.permute(1, 2, 0)
            if self.diagonal
            else core.permute(1, 3, 0, 2).reshape(-1, self.inner)
        )
        self._suits_numpy = core.is_cpu and not self.diagonal

    @classmethod
    def of(cls, coefficients: Tensor, operators: Tensor) -> "Block":
        """From a core ``(a, m, b)`` over ``m`` real matrices or diagonals."""
        if not coefficients.imag.any():
            coefficients = coefficients.real
        core = torch.tensordot(coefficients, operators.to(coefficients.dtype), ([1], [0]))
        square = operators.shape[1:] == (operators.shape[1],) * 2
        return cls(
            core.movedim(1, -1),
            cache(partial(Terms.of, coefficients, operators)) if square else None,
        )

    @remembered
    def mirrored(self) -> "Block":
        make = self._make_terms
        return Block(self.core.transpose(0, -1), make and (lambda: make().mirrored()))

    @remembered
    def single(self) -> "Block | None":
        """Itself in single precision, if its units leave room for that."""
        if not 1 / SINGLE_RANGE < float(self.core.abs().max()) < SINGLE_RANGE:
            return None
        return Block(
            self.core.to(SINGLE if self.core.is_complex() else torch.float32), self._make_terms
        )

    def as_complex(self) -> "Block":
        return Block(self.core.to(COMPLEX), self._make_terms)

    @remembered
    def _complex(self) -> Tensor:
        return self._matrix.to(self._matrix.dtype.to_complex())

    def __call__(self, values: Tensor) -> Tensor:
        """From ``(p, a size, r)`` to ``(p, rows b, r)``."""
        count, _, rank = values.shape
        if self.diagonal:
            parts = values.reshape(count, -1, self.rows, rank).transpose(1, 2)
            matrix = self._complex if values.is_complex() else self._matrix
            return (matrix @ parts).reshape(count, -1, rank)
        matrix = self._matrix
        large = values.numel() * len(matrix) > _WORTH_ACTING and values.is_complex()
        if large and (
            by_terms := remember(self, values.dtype, partial(self._acting, values.dtype))[0]
        ):
            return by_terms(values)
        if values.dtype == matrix.dtype:
            if rank == 1:
                return (values[..., 0] @ matrix.T)[..., None]
            return torch.bmm(matrix.expand(count, -1, -1), values)
        # A real matrix acts on real and imaginary parts alike, at half the cost.
        parts = torch.view_as_real(values.resolve_conj())
        if count > 1 and rank < _NARROW:
            image = matrix @ parts.transpose(0, 1).reshape(self.inner, -1)
            return torch.view_as_complex(
                image.view(-1, count, rank, 2).transpose(0, 1).contiguous()
            )
        image = torch.bmm(matrix.expand(count, -1, -1), parts.reshape(count, self.inner, -1))
        return torch.view_as_complex(image.view(count, -1, rank, 2))

    def _acting(self, dtype: torch.dtype) -> tuple[Callable[[Tensor], Tensor] | None]:
        """Its action on complex values term by term, if that is the quicker way."""
        if self._make_terms is None or len(self.core) * self.channels == 1:
            return (None,)
        terms, whole = self._make_terms(), self.core.numel() * (1 + self.core.is_complex())
        each = _PASSES + _SLOWER * (len(self.core) + self.channels)
        work = sum(terms.counts[1:]) * self.rows + len(terms.into) * each
        return (
            terms.acting(dtype) if sum(terms.counts[1:]) > 0 and work < whole / self.rows else None,
        )

    def _by_terms(self, left: Tensor, next_rank: int, both_sides: bool) -> Terms | None:
        """Its terms, if they are the quicker way. Work is counted for each entry of the core."""
        rank, size = left.shape[1], self.rows
        if rank * size * next_rank < _WORTH_TERMS or self._make_terms is None:
            return None
        terms = self._make_terms()
        by_bond, by_matrix = (4, 2) if left.is_complex() else (1, 1)
        whole = by_bond * (len(self.core) * rank + both_sides * self.channels * next_rank)
        whole += (
            (by_bond if self.core.is_complex() else by_matrix) * _SLOWER * self.core.numel() // size
        )
        each = by_bond * rank + (by_bond * next_rank if both_sides else by_matrix * self.channels)
        work = each * len(terms.into) + by_matrix * len(terms.matrices) * size
        return terms if len(terms.into) and work < whole else None

    def after(self, left: Tensor, core: Tensor) -> Tensor:
        """With the left environment and a wave's `core`, ``(r, size r')``: ``(r rows, b r')``."""
        count, core = left.shape[0] // self.core.shape[0], core.reshape(left.shape[1], -1)
        terms = self._by_terms(left, core.shape[1] // self.rows, False)
        if terms:
            return terms.after(left, core)
        if self._suits_numpy and core.numel() <= SMALL:
            return torch.from_numpy(
                self._small_after(to_numpy(self._matrix), to_numpy(left), to_numpy(core))
            )
        return self((left @ core).view(count, self.inner, -1)).reshape(count * self.rows, -1)

    def _small_after(self, matrix: Array, left: Array, core: Array) -> Array:
        image = np.matmul(left, core.reshape(left.shape[1], -1), casting="no")
        parts = image.view(matrix.dtype).reshape(len(left) // self.core.shape[0], self.inner, -1)
        acted: Array = np.matmul(matrix, parts, casting="no")
        return acted.view(image.dtype).reshape(len(parts) * self.rows, -1)

    def between(self, left: Tensor, right: Tensor) -> Apply:
        """Its action on a flat core of the wave, between these environments."""
        if terms := self._by_terms(left, right.shape[1], True):
            return terms.between(left, right)
        if self._suits_numpy and left.shape[1] * self.rows * right.shape[1] <= SMALL:
            matrix, before, behind = to_numpy(self._matrix), to_numpy(left), to_numpy(right)
            return lambda core: torch.from_numpy(
                (self._small_after(matrix, before, core.numpy()) @ behind).ravel()
            )
        return lambda core: (self.after(left, core) @ right).view(-1)

    def extended(self, left: Tensor, basis: Tensor) -> Tensor:
        """The next left environment, past an orthonormal `basis`, ``(r size, r')``."""
        return product(basis.mH, self.after(left, basis)).view(-1, basis.shape[1])


class Probes(NamedTuple):
    """Random functions of an axis, in rows ``(SKETCH, size)``."""

    coordinates: Array
    own: Array
    """The elements of the axis's own Hamiltonian between them and the basis."""


@dataclass(frozen=True, eq=False)
class OperatorTrain:
    """An operator that combines a few functions of each axis, in finite bases of those axes."""

    coefficients: Sequence[Tensor]
    """``(a, m, b)`` over the ``m`` functions. The first bond counts channels, such as pulses."""
    blocks: Sequence[Block]
    outer: Sequence[Tensor | None]
    """``(m, SKETCH, size)``: sums, with random signs, of the rows that lead out of each basis."""
    probes: Sequence[Probes | None] = ()
    """Those whose outer parts made `outer`, if given. Only the residual of a dense state heeds
    them."""
    energies: Sequence[Array] = ()
    """Those of each axis's own Hamiltonian, which is no part of the operator."""


def as_right(left: Tensor) -> Tensor:
    """A left environment of the mirrored train, as a right one."""
    return left.view(left.shape[1], -1).T


def mirrored(cores: Sequence[Tensor]) -> list[Tensor]:
    return [core.permute(2, 1, 0).contiguous() for core in reversed(cores)]


def applied(blocks: Sequence[Block], weights: Tensor, values: Tensor) -> Tensor:
    """The operator with these `weights` on its channels, times dense `values`."""
    result, done = weights[:, None] * values.reshape(1, -1), 1
    for block in blocks:
        result, done = block(result.reshape(done, block.inner, -1)), done * block.rows
    return result.reshape([block.rows for block in blocks])


def spreads(
    blocks: Sequence[Block], orbitals: Sequence[Array], means: Array, swings: Array
) -> tuple[list[Tensor], float]:
    """How much the operators that lie left of each core vary, in a product of the `orbitals`.

    For each core, a factor of the covariance of its left channels. Also the root mean square of
    the whole operator. The channels' weights have these `means`, and stray by `swings`.
    """
    mean, second, factors = means, np.outer(means.conj(), means) + np.diag(swings**2), []
    for block, columns in zip(blocks, orbitals, strict=True):
        # Channels differ in units, so each is taken relative to its own size.
        sizes = np.sqrt(abs(second.diagonal())).clip(min=TINY**0.5)
        covariance = (second - np.outer(mean.conj(), mean)) / sizes / sizes[:, None]
        # A channel that cancels to nothing leaves rounding errors beyond any true correlation.
        values, vectors = np.linalg.eigh(covariance / abs(covariance).clip(min=1))
        varying = values >= min(_STEADY, values[-1])
        factor = (vectors * np.sqrt(values.clip(min=0))).conj().T[varying] * sizes
        factors.append(from_numpy(factor + 0j, block.core.device))
        core, columns = to_numpy(block.core), columns @ mixer(columns.shape[1])
        columns = columns / max(np.linalg.norm(columns), TINY)
        images = (
            core.transpose(0, 2, 1)[..., None] * columns
            if block.diagonal
            else core.transpose(0, 3, 1, 2) @ columns
        )
        images = images.reshape(*images.shape[:2], -1)
        mean = mean @ (images @ columns.conj().ravel())
        second = (images.conj() @ np.tensordot(second, images, 1).transpose(0, 2, 1)).sum(0)
    return factors, math.sqrt(abs(second[0, 0]))


def in_single_precision(blocks: Sequence[Block]) -> list[Block] | None:
    """Return the `blocks` in single precision, or None if their units or torch forbid that."""
    singles = [block.single for block in blocks if block.single]
    fits = len(singles) == len(blocks) and has_single_precision(blocks[0].core.device)
    return singles if fits else None
