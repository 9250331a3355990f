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
from .operators import SINGLE, Block, OperatorTrain, in_single_precision
from .sketches import SKETCH, gaussian, phases

_FEW_ROWS = 64
"""The number of rows with which the sketch of an environment sets out along a long train."""

_MOST_VARIANCE = 0.5
"""The relative variance of the squared norm that a sketch may gather with so few rows."""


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


def _noise(rows: int, count: int) -> Array:
    """Return `count` columns of Gaussian numbers, with at least this number of `rows`."""
    return gaussian(2 ** rows.bit_length(), count)


class _Compressor:
    """Keeps an environment to a few rows as it is carried along a train.

    The rows matter only through their Gram matrix. That is kept exactly if so few rows can have it,
    and otherwise on average. The errors of such averages multiply along the train. So their
    `variance` is measured, and once it is large the environment gets a row for each core.
    """

    def __init__(self, cores: Sequence[Tensor]) -> None:
        self.many = max(SKETCH, len(cores) + 1)
        self.few, self.variance = min(self.many, _FEW_ROWS), 0.0

    def __call__(self, carried: Tensor, new: Tensor, core: Tensor, place: int) -> Tensor:
        """Return the rows behind a `core`. The `carried` ones have come through it, and so each
        earlier row has become one for each function of its axis. The `new` ones begin there.

        Each `place` in a train reads the table of random numbers from its own row, with its own
        signs, since the same numbers would repeat their error at every core.
        """
        (_, size, rank), rows = core.shape, torch.cat([carried, new])
        earlier = len(carried) // size
        count = max(self.few if self.variance < _MOST_VARIANCE else self.many, rank, earlier)
        if len(rows) <= min(rows.shape[1], count):
            return rows
        if rows.shape[1] <= count:
            # For so few columns, NumPy's routine is several times quicker than torch's on the CPU.
            return from_numpy(np.linalg.qr(to_numpy(rows), mode="r"), rows.device)
        squares = to_numpy(rows.abs().double().square().view(len(rows), -1, rank).sum(2))
        shares = squares[: len(carried)] / squares.sum(0).clip(min=TINY)
        shares = shares.reshape(earlier, size, squares.shape[1]).sum(0)
        # The rows of the heaviest function pass as they are, and the others are mixed into them.
        # A mode that is hardly excited then adds hardly any variance.
        heaviest = int(shares.sum(1).argmax())
        noise = _noise(place + len(rows), count)
        mix = noise[place:][: len(rows)] * np.sign(noise[-1 - place]) / math.sqrt(count)
        mix[heaviest : len(carried) : size] = np.eye(earlier, count)
        mixed = (shares.sum(0) - shares[heaviest]).max()
        self.variance += mixed * (2 - mixed) / count
        mixing = rows.real.new_tensor(mix.T)
        return matmul(mixing, rows) if rows.is_complex() else mixing @ rows


def _split_images(
    cores: Sequence[Tensor], blocks: Sequence[Block], first: Tensor
) -> tuple[list[Tensor], list[Tensor]]:
    """Return two left environments before and after each of some orthonormal `cores`, which begin
    with the environment `first`.

    The first is the part of the operator's image that lies in the span of the train's own
    functions. The second is a sketch of the rest.
    """
    insides, outsides, blocks = [first], [0 * first], blocks[: len(cores)]
    compressed = _Compressor(cores)
    if cores and (loops := small.loops_for(cores)):
        pairs = zip(cores, blocks, strict=True)
        widest = max(core.shape[2] * block.channels for core, block in pairs)
        columns = max(min(widest, compressed.many), len(first), *(core.shape[2] for core in cores))
        tallest = 2 * columns * max(block.rows for block in blocks)
        noise = _noise((len(cores) + tallest) * (widest > compressed.few), columns)
        packed = small.operator(blocks), small.packed(cores), *small.arrays(first)
        found = loops.split_images(*packed, noise, compressed.few, compressed.many, _MOST_VARIANCE)
        return small.tensors(found[0], first), small.tensors(found[1], first)
    for j, (core, block) in enumerate(zip(cores, blocks, strict=True)):
        basis, rank = core.flatten(0, 1), core.shape[2]
        image = block.after(insides[-1], basis)
        within = product(basis.mH, image)
        rows = block.after(outsides[-1], basis), torch.addmm(image, basis, within, alpha=-1)
        insides.append(within.view(-1, rank))
        outsides.append(compressed(*rows, core, j).reshape(-1, rank))
    return insides, outsides


def bond_sketches(
    cores: Sequence[Tensor], blocks: Sequence[Block], weights: Tensor
) -> list[Tensor]:
    """Return for each core a sketch ``(k, a, r)`` of what the operator's channels make of the
    functions on its left bond, less the part that those functions span.

    Only that part, times what leaves the span on the right, is lost on a bond, so the sketches tell
    `expansion.py` which directions to add. The `cores` must be orthonormal from the left.
    """
    outsides = _split_images(cores[:-1], blocks, weights[:, None])[1]
    pairs = zip(outsides, blocks, strict=True)
    return [rows.view(-1, len(block.core), rows.shape[1]) for rows, block in pairs]


def _sides(
    cores: Sequence[Tensor],
    blocks: Sequence[Block],
    outers: Sequence[Array | None],
    first: Tensor,
    seed: int,
) -> tuple[list[_Side], list[Tensor]]:
    """Return the random functionals left of each core, and the sketch of what lies beyond the ranks
    there. The `cores` are orthonormal, and the last one of the train is left out of them.

    What the operator makes of the functions on a bond has three orthogonal parts: within the ranks,
    beyond the ranks, and beyond the bases. The first is exact, and the other two are sketches. Were
    the first sketched too, the errors of hundreds of sketches would multiply. The `seed` of the
    functionals differs between the two sides of a core.
    """
    within_ranks, beyond_ranks = _split_images(cores, blocks, first)
    sides, beyond_bases, compressed = list[_Side](), first[:0], _Compressor(cores)
    for j, (block, outer) in enumerate(zip(blocks, outers, strict=True)):
        channels, rank = len(block.core), within_ranks[j].shape[1]
        rows = to_numpy(torch.cat([within_ranks[j], beyond_ranks[j], beyond_bases]))
        rows = rows.reshape(-1, channels * rank)
        mix = phases(2 ** len(rows).bit_length(), seed)[: len(rows)].T
        sides.append(_Side((mix @ rows).reshape(SKETCH, channels, rank), mix[:, :rank]))
        if j == len(cores):
            break
        core, onward = cores[j], cores[j].shape[2]
        carried = new = core.new_empty(0, block.channels * onward)
        if len(beyond_bases):
            carried = block.after(beyond_bases, core.flatten(0, 1))
        if outer is not None:
            half = sides[j].image.reshape(-1, rank) @ to_numpy(core).reshape(rank, -1)
            leaving = outer.reshape(SKETCH, -1, block.channels).transpose(0, 2, 1)
            led = (leaving @ half.reshape(SKETCH, -1, onward)).reshape(SKETCH, -1)
            led = led if core.is_complex() else np.concatenate([led.real, led.imag])
            new = from_numpy(led / math.sqrt(SKETCH), core.device).to(core)
        beyond_bases = compressed(carried, new, core, j).reshape(-1, onward)
    return sides, beyond_ranks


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
    centre = cores[-1] / norm(cores[-1]).clamp(min=TINY)
    centres, turned, bonds = [to_numpy(centre)], [], []
    for core in cores[-2::-1]:
        basis, bond = qr(centre.permute(2, 1, 0).flatten(0, 1))
        turned.append(basis.reshape(centre.shape[2], centre.shape[1], -1))
        bonds.append(bond)
        centres.append(to_numpy(centre := core @ bond.T))
    lefts, on_the_left = _sides(cores[:-1], blocks, outers, weights[:, None], 0)
    rights, on_the_right = _sides(
        turned,
        [block.mirrored for block in reversed(blocks)],
        [outer if outer is None else outer.transpose(0, 3, 2, 1) for outer in reversed(outers)],
        torch.eye(cores[-1].shape[2]).to(weights),
        1,
    )
    squares = 0.0
    for bond, left, right, block in zip(
        bonds, on_the_left[::-1], on_the_right[1:], blocks[::-1], strict=False
    ):
        width = len(block.core) * len(bond)
        half = product(left, bond.T).view(-1, width)
        squares += float(norm(product(half, right.view(-1, width).T))) ** 2
    found = _assembled(lefts, [c.astype(complex) for c in centres[::-1]], rights[::-1], op)
    return found._replace(beyond_ranks=math.sqrt(squares))
