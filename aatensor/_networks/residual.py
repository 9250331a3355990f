"""The whole residual: the part of an operator's image of a wave that the wave's form cannot hold.

The image may leave the basis of an axis, or the ranks of a bond. It is too large to form, so it is
*sketched*: for each axis, it is contracted with `SKETCH` random functions of all other axes. Those
axes are not projected on their bases first, so a term that leads several axes out at once shows on
each of them. The operator is not applied on the axis itself: the sketch keeps the factor of each of
its functions, from which the basis works out the image at any resolution.

`State.residual` calls this file, and the bases in `_axes/` turn the result into errors. A *channel*
is an index of a bond of the operator train (MPO), and `weights` sum those of its first bond.
"""

import math
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._inputs.arrays import TINY, Array, from_numpy, to_numpy
from .._linalg.products import matmul, product
from .._linalg.qr import qr
from .._linalg.scaled import norm
from . import small
from .operators import SINGLE, Block, OperatorTrain, in_single_precision, mirrored
from .sketches import SKETCH, gaussian, phases

_PLACES = 512
"""The random numbers of a sketch repeat after this number of cores."""


class AxisSketch(NamedTuple):
    """The same random combinations, over all other axes, of a wave and of its image."""

    wave: Array
    """``(size, SKETCH)``: the sketch of the wave, in the basis of this axis."""
    factors: Array
    """``(m, size, SKETCH)``: the sketch of the image is the sum, over the operator's ``m``
    functions on this axis, of each function applied to its factor."""
    rest: Array | None = None
    """``(size, SKETCH)``, for eigenstates only: the wave's image under the own Hamiltonians of all
    other axes, less all that the bases hold of ``H u``. With it the sketch has the whole
    residual."""


class Residual(NamedTuple):
    """What an operator makes of a wave. All fields are for the wave scaled to norm 1."""

    orbitals: list[Array]
    """For each axis, a matrix ``(size, k)`` whose product with its adjoint is the reduced density
    matrix."""
    sketches: Sequence[AxisSketch | None]
    mean: float = 0.0
    """The real part of the operator's expectation."""
    deviation: float = 0.0
    """The operator's standard deviation."""
    beyond_ranks: float = 0.0
    """The norm of the image that lies in the bases, but outside the train's tangent space. This is
    the residual of TDVP. The error of the ranks in a step is taken from it, or from what the
    expansion of the bonds has left out if that is more."""


class _Side(NamedTuple):
    """Random functionals of all axes on one side of a core, each with variance 1."""

    image: Array
    """``(SKETCH, a, r)``: the functionals of what each channel of the operator makes of each
    function on the bond."""
    wave: Array
    """``(SKETCH, r)``: the functionals of the functions on the bond themselves."""


def _sandwiched(left: _Side, core: Array, right: _Side) -> tuple[Array, Array]:
    """Return the wave ``(SKETCH, size)``, and its image by channels ``(SKETCH, size, a, b)``."""
    rank, size, _ = core.shape
    wide = core.reshape(rank, -1)
    wave = ((left.wave @ wide).reshape(SKETCH, size, -1) @ right.wave[..., None])[..., 0]
    half = (left.image.reshape(-1, rank) @ wide).reshape(SKETCH, -1, core.shape[2])
    image = (half @ right.image.transpose(0, 2, 1)).reshape(SKETCH, left.image.shape[1], size, -1)
    return wave / math.sqrt(SKETCH), image.transpose(0, 2, 1, 3) / math.sqrt(SKETCH)


def _assembled(
    lefts: Sequence[_Side], centres: Sequence[Array], rights: Sequence[_Side], op: OperatorTrain
) -> Residual:
    """Build the `Residual` from the random functionals on both sides of each axis.

    Each of the `centres` is the whole wave as one core, between orthonormal functions of the other
    axes.
    """
    sketches, mean, deviation = [], 0j, 0.0
    for j, (left, centre, right) in enumerate(zip(lefts, centres, rights, strict=True)):
        wave, image = _sandwiched(left, centre, right)
        table = to_numpy(op.coefficients[j]).transpose(0, 2, 1)
        sketches.append(AxisSketch(wave.T, np.tensordot(image, table, 2).T))
        if j == 0:
            core = to_numpy(op.blocks[0].core)
            pattern = "aib,piab->pi" if core.ndim == 3 else "aikb,pkab->pi"
            acted, square = np.einsum(pattern, core, image, optimize=True), np.vdot(wave, wave)
            mean = np.vdot(wave, acted) / max(square.real, TINY)
            deviation = float(np.linalg.norm(acted - mean * wave))
    return Residual(list(map(_orbitals, centres)), sketches, float(mean.real), deviation)


def _orbitals(centre: Array) -> Array:
    return centre.transpose(1, 0, 2).reshape(centre.shape[1], -1)


def _outer_rows(op: OperatorTrain, j: int) -> Array | None:
    """Return random functionals ``(SKETCH, a, size, b)`` of what the operator's core `j` leads out
    of its basis, or None if that axis has none."""
    if (outer := op.outer[j]) is None:
        return None
    return np.tensordot(to_numpy(op.coefficients[j]), to_numpy(outer), (1, 0)).transpose(2, 0, 3, 1)


def dense_mixes(op: OperatorTrain, shape: Sequence[int]) -> list[Array]:
    """``(SKETCH, size)``: the random rows with which each dimension of dense values is sketched."""
    pairs = enumerate(zip_longest(shape, op.probes))
    return [phases(size, j).T if own is None else own.coordinates for j, (size, own) in pairs]


def dense_residual(values: Tensor, op: OperatorTrain | None, weights: Tensor) -> Residual:
    """Measure the residual of a dense wave. If `values` has one more dimension than the operator
    has axes, the last one counts the states of a mixture."""
    array = to_numpy(values / norm(values).clamp(min=TINY))
    shape = array.shape if op is None else array.shape[: len(op.blocks)]
    centres = [array.reshape(math.prod(shape[:j]), size, -1) for j, size in enumerate(shape)]
    if op is None:
        return Residual(list(map(_orbitals, centres)), [None] * len(shape))
    rows, mixes = [], dense_mixes(op, array.shape)
    for j, (block, mix) in enumerate(zip(op.blocks, mixes, strict=False)):
        inner, outer = np.tensordot(mix, to_numpy(block.core), (1, 1)), _outer_rows(op, j)
        rows.append((inner if outer is None else inner + outer, mix))
    ones = np.ones((SKETCH, 1))
    lefts, rights = [_Side(ones[..., None] * to_numpy(weights)[:, None], ones)], []
    for image, mix in rows[:-1]:
        wider = lefts[-1].image.transpose(0, 2, 1) @ image.reshape(*image.shape[:2], -1)
        wider = wider.reshape(SKETCH, -1, *image.shape[2:]).transpose(0, 3, 1, 2)
        lefts.append(_flat(wider, lefts[-1].wave[..., None] * mix[:, None]))
    states = mixes[-1] if array.ndim > len(shape) else ones
    rights.append(_Side(states[:, None], states))
    for image, mix in rows[:0:-1]:
        wider = image.reshape(SKETCH, -1, image.shape[3]) @ rights[-1].image
        wider = wider.reshape(*image.shape[:3], -1)
        rights.append(_flat(wider, mix[..., None] * rights[-1].wave[:, None]))
    return _assembled(lefts, centres, rights[::-1], op)


def _flat(image: Array, wave: Array) -> _Side:
    return _Side(image.reshape(*image.shape[:2], -1), wave.reshape(SKETCH, -1))


def _compressed(rows: Tensor, count: int, place: int) -> Tensor:
    """Return at most `count` rows with the Gram matrix of `rows`: exactly if they can have it, and
    otherwise on average. Each `place` in a train draws its own random numbers, since the same ones
    would repeat their error at every core."""
    if len(rows) <= min(rows.shape[1], count):
        return rows
    if rows.shape[1] <= count:
        # For so few columns, NumPy's routine is several times quicker than torch's on any device.
        return from_numpy(np.linalg.qr(to_numpy(rows), mode="r"), rows.device)
    drawn = gaussian(len(rows) + _PLACES, count)[place % _PLACES :][: len(rows)]
    mix = rows.real.new_tensor(drawn.T / math.sqrt(count))
    return matmul(mix, rows) if rows.is_complex() else mix @ rows


def _sketch_rows(cores: Sequence[Tensor]) -> int:
    """Return the number of rows in a sketch of an environment. The errors of the sketches multiply
    along a train, so a long train needs more."""
    return max(SKETCH, len(cores))


def _past_core(
    block: Block, basis: Tensor, inside: Tensor, outside: Tensor, count: int, place: int
) -> tuple[Tensor, Tensor]:
    """Extend two left environments past the wave's orthonormal core `basis`.

    `inside` is the part of the operator's image that lies in the span of the train's own functions.
    `outside` is a sketch of the rest, and is returned with at most `count` rows.
    """
    if loops := small.loops_for(basis):
        found = loops.past_core(small.sparse(block), *small.arrays(basis, inside, outside))
        within, rows = small.tensors(found, basis)
    else:
        image = block.after(inside, basis)
        within = product(basis.mH, image)
        rows = torch.cat([block.after(outside, basis), torch.addmm(image, basis, within, alpha=-1)])
    return within.view(-1, basis.shape[1]), _compressed(rows, count, place).reshape(
        -1, basis.shape[1]
    )


def bond_sketches(
    cores: Sequence[Tensor], blocks: Sequence[Block], weights: Tensor
) -> list[Tensor]:
    """Return for each core a sketch ``(k, a, r)`` of what the operator's channels make of the
    functions on its left bond, less the part that those functions span.

    Only that part, times what leaves the span on the right, is lost on a bond, so the sketches tell
    `expansion.py` which directions to add. The `cores` must be orthonormal from the left.
    """
    inside, outside = weights[:, None], 0 * weights[:, None]
    found = [outside[None]]
    for j, (core, block) in enumerate(zip(cores[:-1], blocks, strict=False)):
        rank, count = core.shape[2], max(_sketch_rows(cores), core.shape[2])
        inside, outside = _past_core(block, core.flatten(0, 1), inside, outside, count, j)
        found.append(outside.view(-1, block.channels, rank))
    return found


class _Environment(NamedTuple):
    """What the operator makes of the functions on one side of a bond, in three orthogonal parts.

    The part `within_ranks` is exact, and the other two are sketches. Were the first sketched too,
    the errors of hundreds of sketches would multiply.
    """

    within_ranks: Tensor
    beyond_ranks: Tensor
    beyond_bases: Tensor
    side: _Side
    """Random functionals of the three parts together."""
    seed: int
    """The seed of those functionals, which differs between the two sides of a core."""

    @classmethod
    def of(cls, parts: Sequence[Tensor], channels: int, seed: int) -> "_Environment":
        rank = parts[0].shape[1]
        rows = to_numpy(torch.cat(list(parts))).reshape(-1, channels * rank)
        mix = phases(len(rows), seed).T
        side = _Side((mix @ rows).reshape(SKETCH, channels, rank), mix[:, :rank])
        return cls(parts[0], parts[1], parts[2], side, seed)

    def past(
        self, block: Block, outer: Array | None, core: Tensor, count: int, place: int
    ) -> "_Environment":
        """Return the environment on the far side of `core`, with sketches of `count` rows."""
        basis, rank = core.flatten(0, 1), core.shape[2]
        parts = _past_core(block, basis, self.within_ranks, self.beyond_ranks, count, place)
        rows = block.after(self.beyond_bases, basis)
        if outer is not None:
            half = self.side.image.reshape(-1, len(core)) @ to_numpy(core).reshape(len(core), -1)
            leaving = outer.reshape(SKETCH, -1, block.channels).transpose(0, 2, 1)
            new = (leaving @ half.reshape(SKETCH, -1, rank)).reshape(SKETCH, -1)
            new = new if rows.is_complex() else np.concatenate([new.real, new.imag])
            rows = torch.cat([rows, from_numpy(new / math.sqrt(SKETCH), core.device).to(rows)])
        beyond = _compressed(rows, count, place).reshape(-1, rank)
        return self.of([*parts, beyond], block.channels, self.seed)


def train_residual(
    cores: Sequence[Tensor], op: OperatorTrain, weights: Tensor, coarse: bool = False
) -> Residual:
    """Measure the residual of a tensor train whose `cores` are orthonormal from the left.

    The last bond may count the states of a mixture. `coarse` says that the wave is inaccurate
    enough to be measured in single precision.
    """
    blocks = op.blocks
    if not any(b.core.is_complex() for b in blocks) and not any(
        x.imag.any() for x in (*cores, weights)
    ):
        cores, weights, coarse = [core.real.contiguous() for core in cores], weights.real, False
    if coarse and (singles := in_single_precision(blocks)):
        blocks, cores, weights = singles, [core.to(SINGLE) for core in cores], weights.to(SINGLE)
    outers = [_outer_rows(op, j) for j in range(len(cores))]
    count = _sketch_rows(cores)
    first, last = weights[:, None], torch.eye(cores[-1].shape[2]).to(weights)
    lefts = [_Environment.of([first, 0 * first, 0 * first], len(weights), 0)]
    for j, core in enumerate(cores[:-1]):
        lefts.append(lefts[-1].past(blocks[j], outers[j], core, count, j))
    rights = [_Environment.of([last, 0 * last, 0 * last], 1, 1)]
    centre = cores[-1] / norm(cores[-1]).clamp(min=TINY)
    centres, squares = [to_numpy(centre)], 0.0
    for j in range(len(cores) - 1, 0, -1):
        (turned,), outer = mirrored([centre]), outers[j]
        basis, bond = qr(turned.flatten(0, 1))
        outer = None if outer is None else outer.transpose(0, 3, 2, 1)
        basis = basis.reshape(*turned.shape[:2], -1)
        rights.append(rights[-1].past(blocks[j].mirrored, outer, basis, count, j))
        width = blocks[j].mirrored.channels * len(bond)
        left = product(lefts[j].beyond_ranks, bond.T).view(-1, width)
        squares += float(norm(product(left, rights[-1].beyond_ranks.view(-1, width).T))) ** 2
        centres.append(to_numpy(centre := cores[j - 1] @ bond.T))
    sides = [e.side for e in lefts], [e.side for e in rights[::-1]]
    found = _assembled(sides[0], [c.astype(complex) for c in centres[::-1]], sides[1], op)
    return found._replace(beyond_ranks=math.sqrt(squares))
