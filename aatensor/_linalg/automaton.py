"""A sparse tensor as a tensor train of least ranks, and the entries of such a train.

A Hamiltonian is a sum of products. If each distinct factor of an axis gets an index, its
coefficients form a sparse tensor. `indexed_cores` builds the train of that tensor as an MPO is
built from a finite automaton, and `entries_of` is its inverse.

The *remainder* of a term at a bond is the product of its factors to the right of the bond, and a
*channel* is one value of the bond's index. Going from left to right, terms with the same remainder
merge, and a bond keeps channels only for independent combinations of what lies to its left.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.linalg

from .._inputs.arrays import TINY, Array

_DEPENDENT = 2e-14
"""A remainder needs no channel of its own if the other channels give it to this relative error."""

_MOST_NOISE = 1e-12
"""The largest weight in a combination of channels that may be dropped as rounding error."""

_DONE = 0
"""The remainder of a term that has no more factors."""


class _Remainders:
    """Numbers the distinct remainders of the terms.

    ``parts[k]`` describes remainder ``k`` by its first axis, the index of its factor there, and the
    number of the remainder that follows.
    """

    def __init__(self, ndim: int) -> None:
        self.parts: list[tuple[int, int, int]] = [(ndim, 0, _DONE)]
        self._known: dict[tuple[int, int, int], int] = {}

    def of(self, factors: Sequence[tuple[int, int]]) -> int:
        tail = _DONE
        for axis, factor in reversed(factors):
            part = axis, factor, tail
            if (tail := self._known.setdefault(part, len(self.parts))) == len(self.parts):
                self.parts.append(part)
        return tail


def indexed_cores(
    products: Sequence[tuple[complex, Sequence[tuple[int, int]]]],
    sizes: Sequence[int],
    alike: bool = False,
) -> list[Array]:
    """Return the cores for the sum of `products`, in which each factor is given by an index.

    Axis ``j`` has ``sizes[j]`` factors, and index 0 is the constant 1. `alike` says that the
    remainders are similar in size, so that a far weaker one need not keep its own relative
    accuracy.
    """
    remainders = _Remainders(len(sizes))
    starting: list[dict[int, complex]] = [defaultdict(complex) for _ in sizes]
    for weight, factors in products:
        starting[factors[0][0] if factors else 0][remainders.of(factors or [(0, 0)])] += weight
    return _cores(starting, remainders, sizes, alike)


def _cores(
    starting: Sequence[Mapping[int, complex]],
    remainders: _Remainders,
    sizes: Sequence[int],
    alike: bool,
) -> list[Array]:
    """Return the cores, given the weights of the terms `starting` on each axis, by remainder.

    The first channel of a bond means that no term has begun, and the last that a term is complete.
    """
    cores, carry = [], np.zeros((0, 0), complex)
    waiting: list[int] = []
    for axis, (new, size) in enumerate(zip(starting, sizes, strict=True)):
        weights = scipy.linalg.block_diag([list(new.values())], carry).astype(complex)
        onward, factors, columns = {_DONE: 0}, [], []
        for tail in (*new, *waiting):
            first, factor, rest = remainders.parts[tail]
            factors.append(factor if first == axis else 0)
            columns.append(onward.setdefault(rest if first == axis else tail, len(onward)))
        matrix = np.zeros((len(carry) + 1, size, len(onward)), complex)
        np.add.at(matrix.T, (np.array(columns, int), np.array(factors, int)), weights.T)
        kept, carry = _independent(matrix[..., 1:].reshape(len(matrix) * size, -1), alike)
        core = np.zeros((len(matrix) + 1, size, len(kept) + 2), complex)
        core[:-1, :, 1:-1], core[:-1, :, -1] = matrix[..., 1 + kept], matrix[..., 0]
        core[0, 0, 0] = core[-1, 0, -1] = 1
        cores.append(core)
        waiting = list(onward)[1:]
    return _pruned([cores[0][:1], *cores[1:]])


def _independent(matrix: Array, alike: bool) -> tuple[Array, Array]:
    """Return the indices of independent columns of `matrix`, and the combinations of those columns
    that give every column."""
    rows = matrix[matrix.any(1)]
    if not rows.size:
        return np.zeros(0, int), np.zeros((0, matrix.shape[1]), complex)
    # Factors and coefficients may be in any units, so each row and column counts by its own size.
    rows = rows / abs(rows).max(1, keepdims=True).clip(min=TINY)
    sizes = np.ones(rows.shape[1]) if alike else abs(rows).max(0).clip(min=TINY)
    upper, order = scipy.linalg.qr(rows / sizes, mode="r", pivoting=True, check_finite=False)
    rank = int((abs(upper.diagonal()) > _DEPENDENT * abs(upper[0, 0])).sum())
    weights = scipy.linalg.solve_triangular(upper[:rank, :rank], upper[:rank], check_finite=False)
    # A weight that is only rounding error would pass for a term of its own at the next axis.
    noise = np.full(rank, _DEPENDENT / 10)
    if not alike:
        inverse = scipy.linalg.solve_triangular(upper[:rank, :rank], np.eye(rank))
        noise *= np.linalg.norm(inverse, axis=1) * abs(upper[0, 0])
    weights[abs(weights) < noise.clip(max=_MOST_NOISE)[:, None]] = 0
    mix = np.zeros((rank, len(order)), complex)
    mix[:, order] = weights / sizes[order[:rank], None]
    return order[:rank], mix * sizes


def _pruned(cores: Sequence[Array]) -> list[Array]:
    """Return `cores` without the channels that lie on no path from the start to a complete term."""
    links = [core.any(1) for core in cores]
    reached, reaching = [np.array([True])], [np.array([False, True])]
    for forward, backward in zip(links, links[::-1], strict=True):
        reached.append(reached[-1] @ forward)
        reaching.append(backward @ reaching[-1])
    used = [a & b for a, b in zip(reached, reaching[::-1], strict=True)]
    if not used[0].any():
        return [np.zeros((1, core.shape[1], 1), complex) for core in cores]
    return [core[used[j]][..., used[j + 1]] for j, core in enumerate(cores)]


def entries_of(cores: Sequence[Array], most: int) -> tuple[Array, Array, int] | None:
    """Return the entries of a train that are not zero, or None if there are more than `most`.

    The results are their indices ``(entries, axes)``, their values, and the exponent of a power of
    2 that is left out of those. A sum that cancels to rounding error counts as zero.
    """
    rows, exponent, steps = np.ones((1, 1), complex), 0, []
    for core in cores:
        flat = core.reshape(len(core), -1)
        found = rows @ flat
        found[abs(found) <= _DEPENDENT * (abs(rows) @ abs(flat))] = 0
        found = found.reshape(-1, core.shape[2])
        if len(alive := np.flatnonzero(found.any(1))) > most:
            return None
        steps.append(np.divmod(alive, core.shape[1]))
        shift = int(np.frexp(abs(found).max(initial=TINY))[1])
        rows, exponent = found[alive] * 2.0**-shift, exponent + shift
    indices, at = np.zeros((len(rows), len(cores)), np.int32), np.arange(len(rows))
    for axis, (parents, index) in reversed(list(enumerate(steps))):
        indices[:, axis], at = index[at], parents[at]
    return indices, rows[:, 0], exponent
