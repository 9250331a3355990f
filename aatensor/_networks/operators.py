"""An operator as a train of matrices (an MPO), and its contraction with a wave.

The general solver builds an `OperatorTrain` from the potential and the bases of the axes. TDVP,
DMRG and the residuals then work with its cores, each a `Block`. A *channel* is an index ``a`` or
``b`` of a bond of the operator, and ``r`` is an index of a bond of the wave. In a shape, two
letters with only a space between them are one merged dimension.

The layouts need no transposition. A *left environment* is ``(r' a, r)``: the wave's bond in the
result, the operator's bond, and the wave's bond in the argument. A right one is ``(a r, r')``. A
*mirrored* train has its cores in reverse order, so that a sweep from the left serves for both ways.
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
from .sketches import complex_gaussian, mixer
from .terms import Terms

_NARROW = 64
"""Below this number of columns, a batch of products is slower than one product and two copies."""

_STRAY, _OTHERS = 0.15, 2
"""`spreads` adds to the wave on each axis this amplitude of this number of random functions."""

_STEADY = 1e-12
"""A channel whose variance is below this share of its mean square is a constant."""

SINGLE = torch.complex64
SINGLE_RANGE = 1e6
"""Single precision is used only for numbers within this factor of 1. Products of a few such
operators, and their squares, then neither overflow nor underflow."""

_WORTH_TERMS = 2000
"""From this number of entries in a wave's core, `Terms` repay their set-up and their further
calls."""

_WORTH_ACTING = 2e6
"""From this number of multiplications, `Terms` may pay when a block acts without environments."""

_PASSES = 25
"""When a block acts without environments, one term's passes over the wave cost as much as this
number of multiplications for each entry."""

_SLOWER = 2
"""A multiplication by the block takes this many times as long as one by an environment, as the wave
is copied on its way in and out."""


class Block:
    """One core of an operator, ``(a, rows, columns, b)``, or ``(a, size, b)`` if it is diagonal."""

    def __init__(
        self,
        core: Tensor,
        terms: Callable[[], Terms] | None = None,
    ) -> None:
        """`terms` is a function that makes the same core as `Terms`, if its matrices are known."""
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
        """Return the block that combines ``m`` real matrices or diagonals, the `operators`, with
        the `coefficients` ``(a, m, b)``."""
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
        """This block in single precision, or None if its entries are too large or too small for
        that."""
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
        """Apply the block to `values` ``(p, a size, r)``, and return ``(p, rows b, r)``."""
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
        """Return the map that applies the block to complex values term by term, or None if that is
        not quicker. The tuple around it lets a None be cached."""
        if self._make_terms is None or len(self.core) * self.channels == 1:
            return (None,)
        terms, whole = self._make_terms(), self.core.numel() * (1 + self.core.is_complex())
        each = _PASSES + _SLOWER * (len(self.core) + self.channels)
        work = sum(terms.counts[1:]) * self.rows + len(terms.into) * each
        return (
            terms.acting(dtype) if sum(terms.counts[1:]) > 0 and work < whole / self.rows else None,
        )

    def _by_terms(self, left: Tensor, next_rank: int, both_sides: bool) -> Terms | None:
        """Return the block as `Terms` if that is the quicker way to apply it, or else None. Work is
        counted for each entry of the wave's core."""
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
        """Contract the `left` environment, the block and a wave's `core` ``(r, size r')``, and
        return ``(r rows, b r')``."""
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
        """Return the effective operator between two environments, as a map of the wave's flat
        core."""
        if terms := self._by_terms(left, right.shape[1], True):
            return terms.between(left, right)
        if self._suits_numpy and left.shape[1] * self.rows * right.shape[1] <= SMALL:
            matrix, before, behind = to_numpy(self._matrix), to_numpy(left), to_numpy(right)
            return lambda core: torch.from_numpy(
                (self._small_after(matrix, before, core.numpy()) @ behind).ravel()
            )
        return lambda core: (self.after(left, core) @ right).view(-1)

    def extended(self, left: Tensor, basis: Tensor) -> Tensor:
        """Return the next left environment, past the wave's orthonormal core `basis`,
        ``(r size, r')``."""
        return product(basis.mH, self.after(left, basis)).view(-1, basis.shape[1])


class Probes(NamedTuple):
    """Random functions of one axis with which a residual is sketched, in rows
    ``(SKETCH, size)``."""

    coordinates: Array
    """The overlaps of the random functions with the basis."""
    own: Array
    """The matrix elements of the axis's own Hamiltonian between the random functions and the
    basis."""


@dataclass(frozen=True, eq=False)
class OperatorTrain:
    """An operator that combines a few functions of each axis, in finite bases of those axes."""

    coefficients: Sequence[Tensor]
    """For each axis, a core ``(a, m, b)`` over its ``m`` functions. The first bond is open: its
    channels, such as one for each pulse, are summed with weights when the operator is applied."""
    blocks: Sequence[Block]
    outer: Sequence[Tensor | None]
    """For each axis, ``(m, SKETCH, size)``: the matrix elements of its functions from the basis to
    random functions outside it. None for an axis that has no such sketch."""
    probes: Sequence[Probes | None] = ()
    """For each axis, the random functions whose parts outside the basis made `outer`, if it has its
    own. Only the residual of a dense state uses them."""
    energies: Sequence[Array] = ()
    """For each axis, the eigenvalues of its own Hamiltonian, which is no part of this operator."""


def as_right(left: Tensor) -> Tensor:
    """Turn a left environment of the mirrored train into a right one of the train itself."""
    return left.view(left.shape[1], -1).T


def mirrored(cores: Sequence[Tensor]) -> list[Tensor]:
    return [core.permute(2, 1, 0).contiguous() for core in reversed(cores)]


def applied(blocks: Sequence[Block], weights: Tensor, values: Tensor) -> Tensor:
    """Multiply dense `values` by the operator that has these `weights` on its first bond."""
    result, done = weights[:, None] * values.reshape(1, -1), 1
    for block in blocks:
        result, done = block(result.reshape(done, block.inner, -1)), done * block.rows
    return result.reshape([block.rows for block in blocks])


def spreads(
    blocks: Sequence[Block], orbitals: Sequence[Array], means: Array, swings: Array
) -> tuple[list[Tensor], float]:
    """Measure how much the part of the operator left of each core varies over the wave.

    The wave is taken as a product of the densities that the `orbitals` give on each axis. The
    weights on the first bond have these `means`, and stray from them by `swings`.

    The first result has, for each core, a factor ``(k, a)`` of the covariance matrix of its left
    channels, which tells the expansion of bonds which channels matter. The second is the root mean
    square of the whole operator.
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
        # A channel may vanish on the wave now and not later in the step, as one that raises a spin
        # which is up. So the density gets a small part of all functions of the axis.
        others = complex_gaussian(2 ** len(columns).bit_length())[: len(columns), :_OTHERS]
        columns = np.hstack([columns, _STRAY * others / np.linalg.norm(others)])
        columns = columns / np.linalg.norm(columns)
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
