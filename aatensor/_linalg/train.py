"""One tensor train (MPS) in a non-orthogonal basis: its norm, truncation and reduced densities.

The physical index of a core may run over basis functions that are not orthonormal. The *metric* of
an axis is then a matrix that maps this index to orthonormal coordinates. *Rounding* a train means
truncating its ranks by singular value decompositions. The operations in `_functions/` and the
solvers all use this class.

Values come from triangular factors, which keep all digits when terms cancel. Gradients come from
Gram matrices instead, because the derivatives of QR and SVD are infinite at repeated or zero
singular values, where the results here are smooth. Only first derivatives are exact.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain

import torch
from torch import Tensor

from .._cache import once_each, remembered
from .._inputs.arrays import EPSILON, TINY, has_derivative
from .._inputs.undefined import refuse_tangents
from .products import multiplier, tangent, triangular
from .qr import qr
from .scaled import MOST_BITS, Scaled, norm, normalise
from .svd import svd

_NOISE = 4 * EPSILON
"""Singular values below this share of the size of a matrix's entries are rounding errors."""

_TIE = 1e-12
"""Squared singular values that are closer than this, relatively, count as equal."""

_EXPONENT_RANGE = -1070, 1022
"""The powers of 2 that a core can take and still hold a nonzero, finite double."""
LOSSLESS = 1e-14
"""A tolerance that removes the directions made by rounding errors, and nothing else."""


@dataclass(frozen=True)
class Train:
    """``2 ** exponent`` times the tensor train of `cores`, each ``(r, m, r')``.

    ``metrics[j]``, ``(k, m)``, maps the physical index of core ``j`` to orthonormal coordinates.
    None says that this index is orthonormal already.
    """

    cores: Sequence[Tensor]
    metrics: Sequence[Tensor | None]
    exponent: float = 0.0
    requires_grad: bool = field(init=False, compare=False)
    """Whether a core or a metric has a gradient. If so, the cache keeps the results that were
    computed without autograd apart from those computed with it."""

    def __post_init__(self) -> None:
        parts = (part for part in (*self.cores, *self.metrics) if part is not None)
        object.__setattr__(self, "requires_grad", any(part.requires_grad for part in parts))

    @classmethod
    def plain(cls, cores: Sequence[Tensor], exponent: float = 0.0) -> "Train":
        """Return a train whose physical indices are all orthonormal."""
        return cls(cores, [None] * len(cores), exponent)

    @property
    def ranks(self) -> list[int]:
        return [1, *(core.shape[2] for core in self.cores)]

    @remembered
    def weighted(self) -> list[Tensor]:
        """The cores in orthonormal coordinates."""
        return [weigh(core) for weigh, core in zip(self._weighers, self.cores, strict=True)]

    @remembered
    def _weighers(self) -> list[Callable[[Tensor], Tensor]]:
        return once_each(multiplier, self.metrics)

    @property
    def _differentiable(self) -> bool:
        return self.requires_grad and torch.is_grad_enabled()

    @remembered
    def right(self) -> tuple[list[Tensor], list[Tensor], float]:
        """The right environments of the train with itself, as ``(factors, grams, exponent)``.

        For each bond, ``G = F F^H`` is the Gram matrix of all that lies right of it. `factors`
        lists ``F``, scaled to size 1 and detached, and the norm of the train is ``2 ** exponent``
        times that of ``factors[0]``. `grams` lists ``G`` with its gradient, and is filled only if
        gradients are needed.
        """
        one = self.cores[0].new_ones(1, 1)
        factors, grams, total = [one], [one], self.exponent
        for j in reversed(range(len(self.cores))):
            # The metric acts last, on what is smallest. No second copy of the train is kept.
            with torch.no_grad():
                rows = self._weighers[j](self.cores[j] @ factors[-1]).flatten(1)
            factor, exponent = normalise(triangular(rows.mH).mH)
            factors.append(factor)
            total += float(exponent)
            if self._differentiable:
                core = self.weighted[j] * (-exponent).exp2()
                gram = (core @ grams[-1]).flatten(1) @ core.flatten(1).mH
                grams.append(factor @ factor.mH + tangent(gram))
        return factors[::-1], grams[::-1], total

    def _tracked_factors(self) -> list[Tensor]:
        """Return factors ``F`` as in `right`, but such that ``F F^H`` has the gradient of ``G``."""
        factors = [self.cores[0].new_ones(1, 1)]
        for core in reversed(self.weighted):
            rows = (core @ factors[-1]).flatten(1)
            factors.append(normalise(rows @ qr(rows.detach().mH).Q).mantissa)
        return factors[::-1]

    def norm(self) -> Scaled:
        factors, grams, exponent = self.right
        size = norm(factors[0])
        if self._differentiable and size > 0:
            size = size + tangent(grams[0][0, 0].real) / (2 * size)
        return Scaled(size, size.new_full((), exponent))

    def round(self, eps: float, max_rank: int | None = None) -> tuple["Train", float]:
        """Return the train of least ranks within relative distance `eps`, and the actual distance.

        No rank exceeds `max_rank`, even if the distance then exceeds `eps`. New cores are old ones
        with matrices applied to their bond indices. No metric is ever inverted, so a basis may be
        arbitrarily ill-conditioned.
        """
        if len(self.cores) == 1:
            return self, 0.0
        metrics = (metric for metric in self.metrics if metric is not None)
        refuse_tangents(chain(self.cores, metrics), "the rounding of a train, as by truncate")
        factors = self._tracked_factors() if self._differentiable else self.right[0]
        carry = self.cores[0].new_ones(1, 1)
        cores, exponent, spent = [], self.exponent, 0.0
        for j, (core, weigh) in enumerate(zip(self.cores, self._weighers, strict=True)):
            core = _from_left(carry, core)
            tall = weigh(core)
            bonds_left = len(self.cores) - 1 - j
            if not bonds_left:
                cores.append(core)
                break
            (left, shift), right = normalise(triangular(tall.flatten(0, 1))), factors[j + 1]
            exponent, unit = exponent + float(shift), 2.0 ** -float(shift)
            u, s, vh = svd(left @ right.detach())
            noise = _NOISE * float((left.abs() @ right.detach().abs()).norm())
            budget = max(eps**2 - spent, 0.0) / bonds_left
            rank, lost = choose_rank(s.tolist(), budget, noise, max_rank)
            if not rank:
                return self._zero(), 0.0
            spent += lost
            if self._differentiable:
                mix, carry = _with_gradients(tall.flatten(0, 1) * unit, right, rank)
            else:
                mix, carry = right @ vh[:rank].mH / s[:rank], u[:, :rank].mH @ left
            cores.append(core @ (mix * unit))
        return Train(cores, self.metrics, exponent), math.sqrt(spent)

    def _zero(self) -> "Train":
        return Train([core[:1, :, :1] * 0 for core in self.cores], self.metrics)

    def densities(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield ``(rho, sizes)`` for each axis: the reduced density matrix of the normalised train.

        ``rho[i, k]`` multiplies basis function ``i`` and the conjugate of ``k``, each divided by
        its entry of `sizes`, which keeps ``rho`` within the range of a double.
        """
        factors, grams, _ = self.right
        left = self.cores[0].new_ones(1, 1)
        norms = {id(metric): metric for metric in self.metrics if metric is not None}
        norms = {key: norm(metric, 0).clamp(min=TINY) for key, metric in norms.items()}
        for j, (core, metric) in enumerate(zip(self.cores, self.metrics, strict=True)):
            right = grams[j + 1] if self._differentiable else factors[j + 1] @ factors[j + 1].mH
            weighted, shift = normalise(self.weighted[j])
            sizes = torch.ones_like(core[0, :, 0].real) if metric is None else norms[id(metric)]
            unit = core * (sizes * 2.0 ** -float(shift))[:, None]
            rho = ((_from_left(left, unit) @ right) @ unit.mH).sum(0)
            left = weighted.flatten(0, 1).mH @ _from_left(left, weighted).flatten(0, 1)
            yield rho / (left * right.T).sum().real.clamp(min=TINY), sizes
            left = normalise(left).mantissa

    def centres(self) -> Iterator[Tensor]:
        """Yield a factor ``X``, ``(m, k)``, of the reduced density matrix ``X X^H`` of each axis.

        ``X`` is the orthogonality centre of the normalised train, with its bond indices merged.
        Unlike `densities`, this keeps the digits of weak components, and has no gradient.
        """
        carry = self.cores[0].new_ones(1, 1)
        for core, weighted, right in zip(self.cores, self.weighted, self.right[0][1:], strict=True):
            tall = _from_left(carry, weighted.detach())
            centre = _from_left(carry, core.detach()) @ right
            yield centre.transpose(0, 1).flatten(1) / norm(tall @ right).clamp(min=TINY)
            carry = triangular(normalise(tall).mantissa.flatten(0, 1))

    def singular_values(self) -> list[Tensor]:
        """The Schmidt coefficients of each inner bond, with squares that sum to 1."""
        carry, values = self.cores[0].new_ones(1, 1), []
        for core, right in zip(self.weighted[:-1], self.right[0][1:], strict=False):
            carry = triangular(normalise(_from_left(carry, core)).mantissa.flatten(0, 1))
            s = svd(carry @ right)[1]
            values.append(s / norm(s))
        return values


def _from_left(matrix: Tensor, core: Tensor) -> Tensor:
    return (matrix @ core.flatten(1)).unflatten(1, core.shape[1:])


def choose_rank(
    values: list[float], budget: float, noise: float, max_rank: int | None
) -> tuple[int, float]:
    """Return how many singular `values` to keep, and the share of their squares that is lost.

    That share stays within `budget`, unless `max_rank` forces more. Values below `noise` are
    rounding errors, and are dropped without counting as a loss.
    """
    squares = [(value / values[0]) ** 2 for value in values if value > noise]
    total, rank, lost = sum(squares), len(squares), 0.0
    while rank > 1 and (rank > (max_rank or rank) or lost + squares[rank - 1] / total <= budget):
        rank -= 1
        lost += squares[rank] / total
    return rank, lost


def _with_gradients(tall: Tensor, right: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """Truncate one bond to `rank`, and return ``(mix, carry)`` with correct first derivatives.

    ``tall @ mix`` spans the leading left singular vectors of ``tall @ right``, and `carry` is
    `tall` in that basis.

    The perturbation of those vectors involves only the gaps between a kept and a dropped singular
    value, and a tie counts as no coupling. Nothing is divided by the square of a singular value, so
    that errors do not grow over many truncations.
    """
    product = tall @ right
    u, s, vh = svd(product)
    change, kept, dropped = u.mH @ tangent(product) @ vh.mH, s[:rank], s[rank:, None]
    below, above, gaps = change[rank:, :rank], change[:rank, rank:].mH, kept**2 - dropped**2
    turn = (dropped * below + kept * above) * torch.where(gaps > _TIE * kept**2, 1 / gaps, 0.0)
    mix = right @ (vh[:rank].mH + vh[rank:].mH @ turn) / kept
    mix = mix - mix.detach() @ change[:rank, :rank] / kept
    left_turn = (dropped * turn + below) / kept
    return mix, u[:, :rank].mH @ tall + left_turn.mH @ (u[:, rank:].mH @ tall.detach())


def block_sum(trains: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    """Return the block-diagonal cores of a sum of trains that have the same physical indices."""
    cores = []
    for blocks in zip(*trains, strict=True):
        rows, columns = (sum(block.shape[k] for block in blocks) for k in (0, 2))
        core = blocks[0].new_zeros(rows, blocks[0].shape[1], columns)
        row = column = 0
        for block in blocks:
            core[row : row + block.shape[0], :, column : column + block.shape[2]] = block
            row, column = row + block.shape[0], column + block.shape[2]
        cores.append(core)
    cores[0] = cores[0].sum(0, keepdim=True)
    cores[-1] = cores[-1].sum(2, keepdim=True)
    return cores


def spread(cores: Sequence[Tensor], exponent: float) -> list[Tensor]:
    """Return cores of similar size whose train is ``2 ** exponent`` times that of `cores`.

    The power of 2 is shared evenly among the cores, as far as the range of a double allows.
    """
    parts = [normalise(core) for core in cores]
    total = round(exponent + sum(float(part.exponent) for part in parts))
    share, extra = divmod(total, len(parts))
    share = min(max(share, _EXPONENT_RANGE[0]), _EXPONENT_RANGE[1])
    return [part.mantissa * 2.0 ** (share + (j < extra)) for j, part in enumerate(parts)]


def distance(a: Train, b: Train) -> float:
    """``|a - b| / |a|`` for trains with the same metrics."""
    a, b = a.round(0.0)[0], b.round(0.0)[0]
    if not a.norm().mantissa:
        return float(b.norm().mantissa > 0)
    last = -b.weighted[-1] * 2.0 ** min(b.exponent - a.exponent, MOST_BITS / 2)
    gap = Train.plain(block_sum([a.weighted, [*b.weighted[:-1], last]]), a.exponent)
    return float((gap.norm().log() - a.norm().log()).exp())


def decompose(dense: Tensor, eps: float, max_rank: int | None = None) -> tuple[Train, float]:
    """Return a dense array as a train, by successive SVDs, and the relative error."""
    if dense.ndim == 1:
        return Train.plain([dense.reshape(1, -1, 1)]), 0.0
    rest, exponent = normalise(dense.reshape(1, -1))
    cores, spent = [], 0.0
    for size in dense.shape[:-1]:
        matrix = rest.reshape(len(rest) * size, -1)
        u, s, _ = svd(triangular(matrix.mH).mH)
        budget, noise = eps**2 / (dense.ndim - 1), _NOISE * float(s[0])
        rank, lost = choose_rank(s.tolist(), budget, noise, max_rank)
        basis = u[:, : max(rank, 1)]
        if has_derivative(matrix):
            # A gradient may point out of the span of the values, so nothing can be dropped.
            basis, lost = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device), 0.0
            if matrix.shape[1] < len(matrix):
                cores.append(matrix.reshape(len(rest), size, -1))
                rest = basis[: matrix.shape[1], : matrix.shape[1]]
                continue
        cores.append(basis.reshape(len(rest), size, -1))
        rest, spent = basis.mH @ matrix, spent + lost
    return Train.plain([*cores, rest[..., None]], float(exponent)), math.sqrt(spent)


def identity_core(core: Tensor) -> Tensor:
    """Return the core ``(r, r * r', r')`` that replaces `core` when its fibres become the basis.

    The fibres of a core ``(r, m, r')`` are the ``r * r'`` functions ``core[a, :, b]``. The new core
    only selects the fibre that belongs to each pair ``a, b``.
    """
    rank, _, next_rank = core.shape
    eye = torch.eye(rank * next_rank, dtype=core.dtype, device=core.device)
    return eye.reshape(rank, next_rank, -1).transpose(1, 2)
