"""The work of a sweep on one small core, compiled by numba. Only `small.py` uses this module.

Each public function does what its namesake does with torch, on complex matrices in C order:
`evolved` is the body of the loop in `tdvp.py`, `widened` that of `expansion.py`, and `past_core`
is the one in `residual.py`. `operators.py` gives the layout of the environments.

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


@compiled(f"UniTuple({_M}, 2)({_M}, b1)", _QUICK)
def qr(matrix: Array, with_basis: bool) -> tuple[Array, Array]:
    """Return the thin QR decomposition by Householder's reflections; ``Q`` only `with_basis`."""
    rows, columns = matrix.shape
    count, work = min(rows, columns), _adjoint(matrix)
    mirrors, basis = np.zeros((count, rows), np.complex128), np.zeros((count, rows), np.complex128)
    for k in range(count):
        column, mirror, largest = work[k], mirrors[k], 0.0
        for i in range(k, rows):
            largest = max(largest, abs(column[i].real), abs(column[i].imag))
        if largest < 1e-290:
            continue
        for i in range(k, rows):
            mirror[i] = column[i] * (1 / largest)
        vector = mirror.reshape(1, rows)
        size, first = math.sqrt(_inner(vector, vector).real), abs(mirror[k])
        mirror[k] += size * (mirror[k] / first if first > 1e-100 else 1.0)
        factor = 1 / math.sqrt(size * (size + first))
        for i in range(k, rows):
            mirror[i] *= factor
        for j in range(k, columns):
            other = work[j].reshape(1, rows)
            _add(other, -_inner(vector, other), vector)
    for j in range(count if with_basis else 0):
        basis[j, j], other = 1.0, basis[j].reshape(1, rows)
        for k in range(j, -1, -1):
            vector = mirrors[k].reshape(1, rows)
            _add(other, -_inner(vector, other), vector)
    return _adjoint(basis), _adjoint(_corner(work, columns, count))


@compiled(f"Tuple(({_M}, f8[::1]))({_M})", _QUICK)
def _left_singular(matrix: Array) -> tuple[Array, Array]:
    """Return the left singular vectors and the singular values, in descending order.

    Jacobi's rotations make the rows of the factor ``R`` orthogonal, and are applied to ``Q`` too.
    """
    basis, rows = qr(matrix, True)
    count, width = rows.shape
    both = _beside(rows, _corner(np.eye(count) + 0j, count, count), 1)
    squares = np.zeros(count)
    for _ in range(60):
        turned = False
        for i in range(count):
            squares[i] = 0.0
            for k in range(width):
                squares[i] += both[i, k].real ** 2 + both[i, k].imag ** 2
        for i in range(count):
            for j in range(i + 1, count):
                overlap = 0j
                for k in range(width):
                    overlap += both[i, k] * both[j, k].conjugate()
                size = math.sqrt(overlap.real**2 + overlap.imag**2)
                if not size > 1e-15 * math.sqrt(width * abs(squares[i] * squares[j])) + 1e-150:
                    continue
                ratio = (squares[j] - squares[i]) / (2 * size)
                tangent = math.copysign(1.0, ratio) / (abs(ratio) + math.hypot(1.0, ratio))
                cosine = 1 / math.sqrt(1 + tangent**2)
                sine, turned = overlap * (cosine * tangent / size), True
                squares[i] -= tangent * size
                squares[j] += tangent * size
                for k in range(width + count):
                    first, second = both[i, k], both[j, k]
                    both[i, k] = cosine * first - sine * second
                    both[j, k] = sine.conjugate() * first + cosine * second
        if not turned:
            break
    values, turns = np.zeros(count), np.zeros((count, count), np.complex128)
    for i in range(count):
        place = 0
        for j in range(count):
            place += squares[j] > squares[i] or (squares[j] == squares[i] and j < i)
        values[place] = math.sqrt(abs(squares[i]))
        for k in range(count):
            turns[k, place] = both[i, width + k].conjugate()
    return _times(basis, turns), values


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


@compiled(f"UniTuple({_M}, 3)({_SPARSE}, {_M}, {_M}, {_M}, c16, f8, b1, b1)")
def evolved(
    block: Sparse,
    left: Array,
    right: Array,
    core: Array,
    rate: complex,
    eps: float,
    hermitian: bool,
    is_last: bool,
) -> tuple[Array, Array, Array]:
    """Take a `core` ``(r size, r')`` forwards, and the bond behind it backwards. Return the
    orthonormal core, the next left environment and the bond; or for the last core, that alone."""
    core = _exponential(block, left, right, core, rate, eps, True, hermitian)
    if is_last:
        return core, left, left
    basis, bond = qr(core, True)
    left = _times(_adjoint(basis), _after(block, left, basis))
    left = _with_rows(left, left.size // basis.shape[1])
    return basis, left, _exponential(block, left, right, bond, -rate, eps, False, hermitian)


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
    f"({_SPARSE}, {_M}, {_M}, {_M}, b1, {_M}, f8, f8, f8, UniTuple(i8, 7), b1)"
)
def widened(
    block: Sparse,
    left: Array,
    matrix: Array,
    spread: Array,
    is_sketch: bool,
    noise: Array,
    rate: float,
    eps: float,
    rounding: float,
    counts: tuple[int, int, int, int, int, int, int],
    gradual: bool,
) -> tuple[Array, Array, Array, float]:
    """Truncate and widen one bond, as `_directions` in `expansion.py` does. Return the new basis,
    the next environment, the bond matrix and the squared norm that is left out.

    `noise` holds Gaussian numbers for a sketch, and `rounding` is the size below which a direction
    is rounding error. `counts` holds the full rank, the most that is allowed, and the constants of
    `expansion.py` for powers, spare directions, leading ones and oversampling, and the channels.
    """
    full, most, powers, spare, leading, oversampling, channels = counts
    vectors, values = _left_singular(matrix)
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
        if min(new.shape) > width and width <= noise.shape[1]:
            seen = _times(new, _corner(noise, new.shape[1], width))
            new = _times(new, qr(_times(_adjoint(new), seen), True)[0])
        vectors, sizes = _left_singular(_scaled(step, new))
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
        added = qr(_outside(basis, _outside(basis, added)), True)[0]
        basis, latest = _beside(basis, added, 1), _after(block, left, added)
        images = _beside(images, latest, channels)
        if sizes[0] * step * math.sqrt(_inner(pushed, pushed).real) / size <= eps:
            break
        weights, size = sizes[:count], sizes[0]
    adjoint = _adjoint(basis)
    left = _with_rows(_times(adjoint, images), len(adjoint) * channels)
    return basis, left, _times(adjoint, matrix), lost


@compiled(f"UniTuple({_M}, 2)({_SPARSE}, {_M}, {_M}, {_M})")
def past_core(block: Sparse, basis: Array, inside: Array, outside: Array) -> tuple[Array, Array]:
    """Return the part of the image that lies within the span of `basis`, and rows for all the
    rest."""
    image = _after(block, inside, basis)
    within = _times(_adjoint(basis), image)
    _add(image, -1.0, _times(basis, within))
    rows = _beside(_with_rows(_after(block, outside, basis), 1), _with_rows(image, 1), 1)
    return within, _with_rows(rows, rows.size // image.shape[1])
