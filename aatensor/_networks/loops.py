"""Sweeps over a train of small cores, compiled by numba. Only `small.py` loads this module.

Each public function does what its counterpart does with torch, on complex matrices in C order:
`swept` is the sweep of `tdvp.py`, `expanded` that of `expansion.py`, `split_images` that of
`residual.py`, `left_orthonormal` that of `sweeps.py`, and `davidson` the iteration of
`davidson.py`. `operators.py` gives the layout of the environments. All of them stand in one file,
because numba renews its cache of a function only when that function's own file changes.

A core of the operator is a `Sparse` real matrix, since most pairs of its channels are empty or hold
an identity. Copies are written as loops, because numba is slow to compile assignments to slices.
"""

import cmath
import math
from typing import TypeAlias

import numpy as np

from .._compiled import compiled
from .._inputs.arrays import Array

Sparse: TypeAlias = tuple[Array, Array, Array, int, int, int, bool]
"""A core ``(a, rows, columns, b)`` as a matrix ``(rows b, a columns)``, compressed by rows. The
fields are the start of each row, the columns and the values of the entries, the sizes ``a``,
``rows`` and ``columns``, and whether the core is complex. If it is, the imaginary parts follow the
real ones as further columns."""

Packed: TypeAlias = tuple[Array, Array]
"""Several matrices: their entries one after another, and the shape of each. A core of a wave counts
as a matrix ``(r size, r')``."""

Blocks: TypeAlias = tuple[Array, Array, Array, Array]
"""The cores of an operator. The first three fields hold those of each `Sparse` one after another.
The last has a row for each core: its numbers of starts and of entries, and its other four
fields."""

_PACKED, _BLOCKS = "Tuple((c16[::1], i8[:, ::1]))", "Tuple((i8[::1], i8[::1], f8[::1], i8[:, ::1]))"
_M, _SPARSE = "c16[:, ::1]", "Tuple((i8[::1], i8[::1], f8[::1], i8, i8, i8, b1))"
_QUICK = "contract", "reassoc"

_MOST_VECTORS = 40
"""The largest size of a Krylov space. A step that needs more is taken in parts."""

_FORECAST = 2
"""The safety factor on the next term of the error's bound, which is predicted from the last two."""

_TAYLOR_NORM, _TAYLOR_TERMS = 3, 30
"""For a matrix with the first number as its norm, the second number of terms gives the exponential
to all digits."""


@compiled(f"{_M}({_M}, {_M})")
def _times(a: Array, b: Array) -> Array:
    return np.dot(a, b)


@compiled(f"{_M}(c16[:, :], i8, i8)")
def _corner(a: Array, rows: int, columns: int) -> Array:
    """Return a copy of the first `rows` and `columns` of `a`, padded with zeros where it has
    none."""
    out = np.zeros((rows, columns), np.complex128)
    for i in range(min(rows, a.shape[0])):
        for j in range(min(columns, a.shape[1])):
            out[i, j] = a[i, j]
    return out


@compiled(f"{_M}({_M})")
def _adjoint(a: Array) -> Array:
    out = np.empty((a.shape[1], a.shape[0]), np.complex128)
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[j, i] = a[i, j].conjugate()
    return out


@compiled(f"{_M}({_M}, i8)")
def _with_rows(a: Array, rows: int) -> Array:
    return a.reshape(rows, a.size // rows)


@compiled(f"{_M}({_M}, {_M}, i8)")
def _beside(a: Array, b: Array, groups: int) -> Array:
    """Join the columns of `a` and `b`, which each form this number of `groups`, group by group."""
    first, second = _with_rows(a, len(a) * groups), _with_rows(b, len(a) * groups)
    out = _corner(first, len(first), first.shape[1] + second.shape[1])
    for i in range(len(second)):
        for j in range(second.shape[1]):
            out[i, first.shape[1] + j] = second[i, j]
    return _with_rows(out, len(a))


@compiled(f"List({_M})({_PACKED})")
def _matrices(packed: Packed) -> list[Array]:
    (entries, shapes), at = packed, 0
    found = []
    for rows, columns in shapes:
        found.append(entries[at : at + rows * columns].reshape(rows, columns))
        at += rows * columns
    return found


@compiled(f"List({_SPARSE})({_BLOCKS})")
def _blocks(packed: Blocks) -> list[Sparse]:
    (starts, places, values, table), row, at = packed, 0, 0
    found = []
    for height, count, channels, rows, columns, is_complex in table:
        heads, own = starts[row : row + height], slice(at, at + count)
        found.append((heads, places[own], values[own], channels, rows, columns, is_complex > 0))
        row, at = row + height, at + count
    return found


@compiled(f"{_M}({_M}, i8)")
def _mirrored(core: Array, size: int) -> Array:
    """Exchange the two bonds of a `core`."""
    rank, next_rank = len(core) // size, core.shape[1]
    out = np.empty((next_rank * size, rank), np.complex128)
    for a in range(rank):
        for i in range(size):
            for b in range(next_rank):
                out[b * size + i, a] = core[a * size + i, b]
    return out


@compiled(f"{_M}({_M}, {_M})")
def _carried(bond: Array, core: Array) -> Array:
    product = _times(bond, _with_rows(core, bond.shape[1]))
    return _with_rows(product, product.size // core.shape[1])


@compiled(f"c16({_M}, {_M})", _QUICK)
def _inner(a: Array, b: Array) -> complex:
    first, second, real, imaginary = _with_rows(a, 1)[0], _with_rows(b, 1)[0], 0.0, 0.0
    for k in range(len(first)):
        real += first[k].real * second[k].real + first[k].imag * second[k].imag
        imaginary += first[k].real * second[k].imag - first[k].imag * second[k].real
    return complex(real, imaginary)


@compiled(f"void({_M}, c16, {_M})", _QUICK)
def _add(total: Array, factor: complex, part: Array) -> None:
    first, second = _with_rows(total, 1)[0], _with_rows(part, 1)[0]
    for k in range(len(first)):
        first[k] += factor * second[k]


@compiled(f"{_M}(c16, {_M})")
def _scaled(factor: complex, a: Array) -> Array:
    out = np.zeros(a.shape, np.complex128)
    _add(out, factor, a)
    return out


@compiled(f"UniTuple({_M}, 2)({_M})")
def _qr(matrix: Array) -> tuple[Array, Array]:
    """Return the thin QR decomposition. A step that has overflowed gives NaN, and is not kept."""
    rows, columns = matrix.shape
    if not math.isfinite(_inner(matrix, matrix).real):
        count = min(rows, columns)
        return _scaled(math.nan, _corner(matrix, rows, count)), _corner(matrix, count, columns)
    basis, upper = np.linalg.qr(matrix)
    return _corner(basis, rows, len(upper)), _corner(upper, len(upper), columns)


@compiled(f"Tuple((f8[::1], {_M}))({_M})")
def _eigenrows(matrix: Array) -> tuple[Array, Array]:
    """Return the ascending eigenvalues of a Hermitian `matrix`, and its eigenvectors in rows."""
    values, vectors = np.linalg.eigh(matrix)
    return values, _corner(vectors.T, len(values), len(values))


@compiled(f"Tuple(({_M}, f8[::1]))({_M})")
def _leading(matrix: Array) -> tuple[Array, Array]:
    """Return the left singular vectors and the singular values, in descending order, from the Gram
    matrix. Those below 1e-7 of the largest are rounding errors."""
    adjoint, is_wide = _adjoint(matrix), len(matrix) <= matrix.shape[1]
    squares, turns = _eigenrows(_times(matrix, adjoint) if is_wide else _times(adjoint, matrix))
    count = len(squares)
    values, vectors = np.empty(count), np.empty((count, count), np.complex128)
    for j in range(count):
        values[j] = math.sqrt(max(squares[count - 1 - j], 0.0))
        factor = 1.0 if is_wide else 1 / max(values[j], 1e-150)
        for i in range(count):
            vectors[i, j] = factor * turns[count - 1 - j, i]
    return vectors if is_wide else _times(matrix, vectors), values


@compiled(f"{_M}({_SPARSE}, {_M}, {_M})", _QUICK)
def _after(block: Sparse, left: Array, core: Array) -> Array:
    """Contract the `left` environment, the `block` and a wave's `core`; see `Block.after`."""
    starts, places, values, channels, rows, columns, is_complex = block
    image = _times(left, _with_rows(core, left.shape[1]))
    count, inner, rank = len(left) // channels, channels * columns, image.shape[1] // columns
    # Each entry of the block then multiplies one long row of real numbers.
    image, source = _with_rows(image, count * inner), np.empty((2 * inner, 2 * count * rank))
    for k in range(inner):
        for p in range(count):
            for q in range(rank):
                value, at = image[p * inner + k, q], 2 * (p * rank + q)
                source[k, at], source[k, at + 1] = value.real, value.imag
                if is_complex:
                    source[inner + k, at], source[inner + k, at + 1] = -value.imag, value.real
    height, total = len(starts) - 1, np.empty(2 * count * rank)
    out = np.empty((count * height, rank), np.complex128)
    for i in range(height):
        for at in range(len(total)):
            total[at] = 0.0
        k = starts[i]
        while k + 4 <= starts[i + 1]:
            a, b, c, d = places[k], places[k + 1], places[k + 2], places[k + 3]
            s, t, u, v = values[k], values[k + 1], values[k + 2], values[k + 3]
            for at in range(len(total)):
                total[at] += (
                    s * source[a, at] + t * source[b, at] + u * source[c, at] + v * source[d, at]
                )
            k += 4
        for last in range(k, starts[i + 1]):
            a, s = places[last], values[last]
            for at in range(len(total)):
                total[at] += s * source[a, at]
        for p in range(count):
            for q in range(rank):
                at = 2 * (p * rank + q)
                out[p * height + i, q] = complex(total[at], total[at + 1])
    return _with_rows(out, count * rows)


@compiled(f"c16[::1]({_M}, i8, i8, c16)", _QUICK)
def _first_column(matrix: Array, size: int, band: int, rate: complex) -> Array:
    """Return the first column of ``exp(rate M)``, by Taylor series over short steps. ``M`` is the
    corner of this `size` of a Hessenberg `matrix`, which has `band` diagonals above the main
    one."""
    centre, norm = 0j, 0.0
    for i in range(size):
        centre += matrix[i, i] / size
    for i in range(size):
        total = 0.0
        for j in range(max(i - 1, 0), min(i + band + 1, size)):
            total += abs(matrix[i, j] - centre * (i == j))
        norm = max(norm, total)
    steps = int(abs(rate) * norm / _TAYLOR_NORM) + 1
    work, turn = np.zeros((3, size), np.complex128), cmath.exp(rate * centre / steps)
    column, term, following = work[0], work[1], work[2]
    column[0] = 1.0
    for _ in range(steps):
        whole = 0.0
        for i in range(size):
            column[i] = term[i] = column[i] * turn
            whole += term[i].real ** 2 + term[i].imag ** 2
        for k in range(1, _TAYLOR_TERMS):
            factor, square = rate / (steps * k), 0.0
            for i in range(size):
                value = -centre * term[i]
                for j in range(max(i - 1, 0), min(i + band + 1, size)):
                    value += matrix[i, j] * term[j]
                following[i] = value = factor * value
                column[i] += value
                square += value.real**2 + value.imag**2
            term, following = following, term
            if square < 1e-34 * whole:
                break
    return column


@compiled(f"{_M}({_SPARSE}, {_M}, {_M}, {_M}, c16, f8, b1, b1)")
def _exponential(
    block: Sparse,
    left: Array,
    right: Array,
    start: Array,
    rate: complex,
    eps: float,
    on_core: bool,
    hermitian: bool,
) -> Array:
    """Return ``exp(rate A) start`` to the relative error `eps`, by Arnoldi's method with the bound
    that `krylov.py` cites. ``A`` is the effective operator on a core or on a bond. If it is
    `hermitian`, the method is that of Lanczos."""
    vector, rest, band = start, 1.0, 1 if hermitian else _MOST_VECTORS
    while rest > 0:
        size = math.sqrt(_inner(vector, vector).real)
        if not size > 0:
            break
        basis, small = [_scaled(1 / size, vector)], np.zeros((8, 8), np.complex128)
        bound, ahead, shift, k = 1.0, 1.0, 0j, 0
        while k < _MOST_VECTORS and bound * ahead > eps * rest:
            last, k = basis[k], k + 1
            half = _after(block, left, last) if on_core else _times(left, last)
            image = _times(_with_rows(half, len(last)), right)
            # A large mean would cancel in the Krylov space, and cost that space its orthogonality.
            shift = _inner(last, image) if k == 1 else shift
            _add(image, -shift, last)
            small = small if k < len(small) else _corner(small, 2 * k, 2 * k)
            for j in range(max(k - 1 - band, 0), k):
                small[j, k - 1] = _inner(basis[j], image)
                _add(image, -small[j, k - 1], basis[j])
            small[k, k - 1] = link = math.sqrt(_inner(image, image).real)
            basis.append(_scaled(1 / link if link > 1e-290 else 0.0, image))
            ratio = abs(rate) * rest * link / k
            bound, ahead = bound * ratio, min(1.0, _FORECAST * ratio) if k > 1 else 1.0
        part = rest * min(1.0, (eps * rest / (bound * ahead)) ** (1 / max(k - 1, 1)))
        if not (part > 0 and math.isfinite(abs(shift))):
            return _scaled(math.nan, vector)
        weights = _first_column(small, k + 1, band, rate * part)
        vector, rest = np.zeros(start.shape, np.complex128), rest - part
        for j in range(k + 1):
            _add(vector, weights[j] * size * cmath.exp(rate * part * shift), basis[j])
    return vector


@compiled(f"List({_M})({_PACKED})")
def left_orthonormal(train: Packed) -> list[Array]:
    cores = _matrices(train)
    for j in range(len(cores) - 1):
        cores[j], bond = _qr(cores[j])
        cores[j + 1] = _carried(bond, cores[j + 1])
    return cores


@compiled(f"UniTuple(List({_M}), 2)({_BLOCKS}, {_PACKED}, {_PACKED}, {_M}, c16, f8, b1)")
def swept(
    operator: Blocks,
    train: Packed,
    environments: Packed,
    left: Array,
    rate: complex,
    eps: float,
    hermitian: bool,
) -> tuple[list[Array], list[Array]]:
    """Take each core forwards, and the bond behind it backwards. The `environments` are the right
    ones, and `left` is the first left one. Return the new cores and their left environments."""
    cores, rights, lefts = _matrices(train), _matrices(environments), [left]
    for j, block in enumerate(_blocks(operator)):
        cores[j] = _exponential(block, left, rights[j], cores[j], rate, eps, True, hermitian)
        if j + 1 < len(cores):
            cores[j], bond = _qr(cores[j])
            left = _times(_adjoint(cores[j]), _after(block, left, cores[j]))
            left = _with_rows(left, left.size // len(bond))
            bond = _exponential(block, left, rights[j], bond, -rate, eps, False, hermitian)
            cores[j + 1] = _carried(bond, cores[j + 1])
            lefts.append(left)
    return cores, lefts


@compiled(f"{_M}({_M}, {_M})")
def _outside(basis: Array, columns: Array) -> Array:
    out = _scaled(-1.0, _times(basis, _times(_adjoint(basis), columns)))
    _add(out, 1.0, columns)
    return out


@compiled("Tuple((i8, f8))(f8[::1], f8, i8)")
def _count_kept(values: Array, eps: float, most: int) -> tuple[int, float]:
    count, lost = len(values), 0.0
    while count and (count > most or lost + values[count - 1] ** 2 <= eps * eps):
        count -= 1
        lost += values[count] ** 2
    return count, lost


@compiled(f"{_M}({_M}, {_M}, {_M}, f8[::1], b1)")
def _pushes(image: Array, spread: Array, bond: Array, weights: Array, is_sketch: bool) -> Array:
    """Return the directions into which the operator pushes, from the `image` of some columns with
    these `weights`. `spread` has a row for each of its ``k``, and `bond` is used by a sketch."""
    count, k = len(weights), len(spread)
    channels = image.shape[1] // count
    mixing = np.zeros((channels * count, k if is_sketch else count * k), np.complex128)
    for a in range(channels):
        for b in range(count):
            for j in range(k):
                if is_sketch:
                    for r in range(bond.shape[1]):
                        mixing[a * count + b, j] += spread[j, a * bond.shape[1] + r] * bond[b, r]
                else:
                    mixing[a * count + b, b * k + j] = weights[b] * spread[j, a]
    return _times(image, mixing)


@compiled(
    f"Tuple(({_M}, {_M}, {_M}, f8))"
    f"({_SPARSE}, {_M}, {_M}, {_M}, b1, {_M}, f8, f8, f8, i8, i8, UniTuple(i8, 4), b1)"
)
def _widened(
    block: Sparse,
    left: Array,
    matrix: Array,
    spread: Array,
    is_sketch: bool,
    noise: Array,
    rate: float,
    eps: float,
    rounding: float,
    full: int,
    most: int,
    counts: tuple[int, int, int, int],
    gradual: bool,
) -> tuple[Array, Array, Array, float]:
    """Truncate and widen one bond, as `_directions` in `expansion.py` does. Return the new basis,
    the next environment, the bond matrix and the squared norm that is left out. The bond may have
    at `most` the `full` rank, and the other arguments are those of `expanded`."""
    (powers, spare, leading, oversampling), channels = counts, (len(block[0]) - 1) // block[4]
    vectors, values, _ = np.linalg.svd(matrix, False)
    keep, lost = _count_kept(values, eps, most)
    basis, weights, size = _corner(vectors, len(matrix), max(keep, 1)), values[: max(keep, 1)], 1.0
    images = latest = _after(block, left, basis)
    most = min(most, keep + keep // 2 + leading // 2) if gradual else most
    for power in range(1, 2 if is_sketch else powers + 1):
        if basis.shape[1] == full:
            break
        pushed = _pushes(latest, spread, _times(_adjoint(basis), matrix), weights, is_sketch)
        new, step, room = _outside(basis, pushed), rate / power, most - basis.shape[1]
        missing = step**2 * _inner(new, new).real
        if not room or missing <= rounding**2:
            lost += missing
            break
        width = min(room, max(leading, new.shape[1] // 4)) + oversampling
        if min(new.shape) > 2 * width and width <= noise.shape[1]:
            seen = _times(new, _corner(noise, new.shape[1], width))
            new = _times(new, _qr(_times(_adjoint(new), seen))[0])
        vectors, sizes = _leading(_scaled(step, new))
        count = min(
            _count_kept(sizes, eps, room)[0] + (spare if power == 1 else 0), room, len(sizes)
        )
        while count and not sizes[count - 1] > max(rounding, 1e-7 * sizes[0]):
            count -= 1
        for value in sizes[:count]:
            missing -= value**2
        lost += max(missing, 0.0) if basis.shape[1] + count < full else 0.0
        if not count:
            break
        added = _corner(vectors, len(matrix), count)
        added = _qr(_outside(basis, _outside(basis, added)))[0]
        basis, latest = _beside(basis, added, 1), _after(block, left, added)
        images = _beside(images, latest, channels)
        if sizes[0] * step * math.sqrt(_inner(pushed, pushed).real) / size <= eps:
            break
        weights, size = sizes[:count], sizes[0]
    adjoint = _adjoint(basis)
    left = _with_rows(_times(adjoint, images), len(adjoint) * channels)
    return basis, left, _times(adjoint, matrix), lost


@compiled(
    f"Tuple((List({_M}), List({_M}), f8))"
    f"({_BLOCKS}, {_PACKED}, {_PACKED}, b1, {_M}, f8, f8, f8, i8[::1], i8, UniTuple(i8, 4), b1)"
)
def expanded(
    operator: Blocks,
    train: Packed,
    directions: Packed,
    is_sketch: bool,
    noise: Array,
    rate: float,
    eps: float,
    rounding: float,
    capacities: Array,
    most: int,
    counts: tuple[int, int, int, int],
    gradual: bool,
) -> tuple[list[Array], list[Array], float]:
    """Truncate and widen each bond from the right, with the mirrored cores of the `operator`.
    Return the cores, their right environments, and the squared norm that is left out.

    `directions` are the spreads or the sketches. `noise` holds Gaussian numbers, and `rounding` is
    the size below which a direction is rounding error. `capacities` has the highest rank that the
    axes left of each bond allow, and no rank may exceed `most`. `counts` holds the constants of
    `expansion.py` for powers, spare directions, leading ones and oversampling.
    """
    cores, blocks, spreads = _matrices(train), _blocks(operator), _matrices(directions)
    left, lost = np.ones((1, 1), np.complex128), 0.0
    rights, matrix = [left] * len(cores), _mirrored(cores[-1], blocks[-1][4])
    for j in range(len(cores) - 1, 0, -1):
        full = min(len(matrix), capacities[j - 1])
        basis, left, bond, dropped = _widened(
            blocks[j],
            left,
            matrix,
            spreads[j],
            is_sketch,
            noise,
            rate,
            eps,
            rounding,
            full,
            min(full, most),
            counts,
            gradual,
        )
        cores[j], lost = _mirrored(basis, blocks[j][4]), lost + dropped
        rights[j - 1] = _mirrored(_with_rows(left, len(bond)), 1)
        matrix = _carried(bond, _mirrored(cores[j - 1], blocks[j - 1][4]))
    cores[0] = _mirrored(matrix, blocks[0][4])
    return cores, rights, lost


@compiled(f"Tuple(({_M}, f8))({_M}, i8, i8, i8, f8[:, :], f8[:])")
def _mixed(
    rows: Array, earlier: int, size: int, rank: int, noise: Array, signs: Array
) -> tuple[Array, float]:
    """Mix `rows` into one for each column of the Gaussian `noise`, as `_Compressor` in
    `residual.py` does, and return the variance of that too. The first rows come from a number of
    `earlier` ones, through a core of this `size` and `rank`."""
    channels, count = rows.shape[1] // rank, noise.shape[1]
    squares, totals, weights = np.zeros((size, channels)), np.zeros(channels), np.zeros(size)
    for i in range(len(rows)):
        for a in range(channels):
            square = 0.0
            for k in range(a * rank, (a + 1) * rank):
                square += rows[i, k].real ** 2 + rows[i, k].imag ** 2
            totals[a] += square
            squares[i % size, a] += square * (i < earlier * size)
    heaviest, mixed = 0, 0.0
    for i in range(size):
        for a in range(channels):
            squares[i, a] /= max(totals[a], 1e-300)
            weights[i] += squares[i, a]
        heaviest = i if weights[i] > weights[heaviest] else heaviest
    for a in range(channels):
        share = -squares[heaviest, a]
        for i in range(size):
            share += squares[i, a]
        mixed = max(mixed, share)
    mix, scale = np.empty((len(rows), count)), count**-0.5
    for i in range(len(rows)):
        passes = i < earlier * size and i % size == heaviest
        for k in range(count):
            mix[i, k] = (
                1.0 * (k == i // size) if passes else noise[i, k] * math.copysign(scale, signs[k])
            )
    found = np.dot(mix.T, rows.view(np.float64)).view(np.complex128)
    return found, mixed * (2 - mixed) / count


@compiled(f"UniTuple(List({_M}), 2)({_BLOCKS}, {_PACKED}, {_M}, f8[:, ::1], i8, i8, f8)")
def split_images(
    operator: Blocks, train: Packed, inside: Array, noise: Array, few: int, many: int, most: float
) -> tuple[list[Array], list[Array]]:
    """Return for each bond the part of the image that lies within the span of the train's own
    functions, and a sketch of all the rest. `inside` is the first left environment.

    The sketch of bond ``j`` mixes rows by the Gaussian `noise` from row ``j``. It keeps a `few`
    rows until it has gathered the `most` variance that is allowed, and `many` from there on.
    """
    insides, outsides, blocks = [inside], [_scaled(0.0, inside)], _blocks(operator)
    variance = 0.0
    for j, basis in enumerate(_matrices(train)):
        image, size, rank = _after(blocks[j], insides[j], basis), blocks[j][4], basis.shape[1]
        within = _times(_adjoint(basis), image)
        _add(image, -1.0, _times(basis, within))
        rows = _with_rows(_after(blocks[j], outsides[j], basis), 1)
        rows, width = _beside(rows, _with_rows(image, 1), 1), image.shape[1]
        rows, earlier = _with_rows(rows, rows.size // width), len(outsides[j]) // blocks[j][3]
        count = max(few if variance < most else many, rank, earlier)
        if width <= count and width < len(rows):
            rows = _qr(rows)[1]
        elif count < len(rows):
            rows, added = _mixed(rows, earlier, size, rank, noise[j:, :count], noise[-1 - j])
            variance += added
        insides.append(_with_rows(within, within.size // rank))
        outsides.append(_with_rows(rows, rows.size // rank))
    return insides, outsides


@compiled(f"{_M}({_M}, {_M}, f8)")
def _new_row(basis: Array, row: Array, least: float) -> Array:
    """Return the unit row that `row` adds to the orthonormal rows of `basis`, or no row if less
    than the share `least` of it is new."""
    size = math.sqrt(_inner(row, row).real)
    for _ in range(2):
        for k in range(len(basis)):
            _add(row, -_inner(basis[k : k + 1], row), basis[k : k + 1])
    left = math.sqrt(_inner(row, row).real)
    return _scaled(1 / left, row) if left > least * size else row[:0]


@compiled(
    f"Tuple(({_M}, f8[::1], f8[::1]))"
    f"({_SPARSE}, {_M}, {_M}, f8[::1], {_M}, UniTuple(i8, 5), UniTuple(f8, 5))"
)
def davidson(
    block: Sparse,
    left: Array,
    right: Array,
    diagonal: Array,
    rows: Array,
    counts: tuple[int, int, int, int, int],
    aims: tuple[float, float, float, float, float],
) -> tuple[Array, Array, Array]:
    """Improve the lowest pairs in the span of `rows`, as `_subspace` in `davidson.py` does. Return
    the vectors that are followed, all Ritz values, and the norms of the residuals.

    `counts` holds the numbers of wanted and of followed pairs, the room for vectors, the number
    that a restart keeps, and the most rounds. `aims` holds the error and the width of the `Aim`,
    and the constants of `davidson.py` for the gap's accuracy, the least residual and the least new
    share.
    """
    wanted, followed, room, restart, rounds = counts
    eps, width, gap_accuracy, floor, least = aims
    size, count = len(diagonal), 0
    basis, images = np.empty((room, size), np.complex128), np.empty((room, size), np.complex128)
    small, values, sizes = np.zeros((room, room), np.complex128), np.zeros(0), np.zeros(followed)
    vectors = rows
    for _ in range(rounds):
        before = count
        for k in range(len(rows)):
            row = _new_row(basis[:count], _scaled(1.0, rows[k : k + 1]), least)
            if len(row):
                image = _with_rows(_times(_after(block, left, row), right), 1)
                for j in range(size):
                    basis[count, j], images[count, j] = row[0, j], image[0, j]
                count += 1
                for j in range(count):
                    small[j, count - 1] = _inner(basis[j : j + 1], image)
                    small[count - 1, j] = small[j, count - 1].conjugate()
        if count == before:
            break
        values, turns = _eigenrows(_corner(small, count, count))
        pairs = turns[:followed]
        vectors, residuals = _times(pairs, basis[:count]), _times(pairs, images[:count])
        noise = floor * max(abs(values[0]), abs(values[-1]))
        rows, rough = np.empty((followed, size), np.complex128), 0
        for k in range(followed):
            own = residuals[k : k + 1]
            _add(own, -values[k], vectors[k : k + 1])
            sizes[k] = math.sqrt(_inner(own, own).real)
            gap = max(values[followed - 1] - values[min(k, wanted - 1)], width, noise, 1e-300)
            if sizes[k] > max(gap * (eps if k < wanted else gap_accuracy), noise):
                gap = gap if k < wanted else max(gap, values[followed - 1] - values[0])
                for j in range(size):
                    rows[rough, j] = own[0, j] * (1 / max(diagonal[j] - values[k], gap, sizes[k]))
                rough += 1
        rows = rows[:rough]
        if count + rough > room:
            pairs, count = turns[:restart], restart
            basis = _corner(_times(pairs, basis[: pairs.shape[1]]), room, size)
            images = _corner(_times(pairs, images[: pairs.shape[1]]), room, size)
            small = np.zeros((room, room), np.complex128)
            for k in range(count):
                small[k, k] = values[k]
    return vectors, values, sizes
