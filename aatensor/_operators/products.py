"""A sum of products as a tensor train of least ranks, built from its coefficients.

`sum_of_terms` and `sum_of_products` pass the user's terms to `train_of_products`, and the assembly
of an `Operator` uses `indexed_cores`. The construction is that of an MPO from a finite automaton.

Each distinct factor of an axis gets an index. The *remainder* of a term at a bond is the product of
its factors to the right of the bond, and a *channel* is one value of the bond's index. Going from
left to right, terms with the same remainder merge, and a bond keeps channels only for independent
combinations of what lies to its left.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg

from .._bases.base import Basis
from .._bases.callables import CallableBasis
from .._bases.polynomial import aligned
from .._bases.sampling import sample_callables
from .._cache import once_each
from .._domains.box import BoxDomain, sides
from .._domains.intervals import Interval, level_count
from .._functions.construction.data import as_data
from .._functions.construction.factors import breaks_by_axis, factor_bases
from .._functions.expansion import Expansion
from .._functions.term import Term
from .._inputs.arrays import CPU, TINY, Array, from_numpy, has_derivative, to_numpy
from .._inputs.callables import Constant, UserFunction
from .._inputs.checks import as_finite
from .._linalg.dependence import without_dependence
from .._linalg.products import triangular
from .._linalg.scaled import norm
from .._special import composite_rule

Product: TypeAlias = tuple[complex, Sequence[tuple[int, Any]]]
"""One term: a coefficient, and pairs ``(axis, factor)`` by ascending axis."""

_DEPENDENT = 2e-14
"""A remainder needs no channel of its own if the other channels give it to this relative error."""

_MOST_NOISE = 1e-12
"""The largest weight in a combination of channels that may be dropped as rounding error."""

_FEW_CALLABLES = 4
"""If an axis has more callables than this, they are sampled and compared, since they may be the
same few functions written again for each term."""

_SAME = 1e-14
"""Two callables with equal values at some points count as one function if their Legendre series
agree to this relative error."""

_SAMPLES = 48
"""The number of equally spaced points on each axis at which a train of reduced ranks is compared
with the original."""

_PEAKS = 16
"""The number of further points for that comparison, which lie on the peaks of the narrowest
factors."""

_INDEPENDENT = 1e-10
"""The factors of an axis count as linearly independent, and offer no lower ranks, if no singular
value of their scaled coordinates is below this."""

_ONE = Constant(from_numpy(1.0, CPU))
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


def train_of_products(
    products: Sequence[Product], box: BoxDomain, breaks: Any, alike: bool = False
) -> Expansion:
    """Return the sum of `products` on `box` as one train. `breaks` are as for `CPFunction`.

    `alike` says that the remainders are similar in size. A far weaker one then need not keep its
    own relative accuracy.
    """
    products = [_with_callables_only(*product) for product in products]
    products = [product for product in products if product[0]]
    shapes, index = _distinct_factors(products, box, breaks)
    named = [(weight, [(j, index[j][id(f)]) for j, f in factors]) for weight, factors in products]
    cores = indexed_cores(named, [len(row) for row in shapes], alike)
    used = [np.flatnonzero(core.any((0, 2))).tolist() or [0] for core in cores]
    entries = [[row[k] for k in kept] for row, kept in zip(shapes, used, strict=True)]
    tables, bases = factor_bases(entries, box, breaks)
    cores = [to_numpy(t) @ core[:, kept] for t, core, kept in zip(tables, cores, used, strict=True)]
    if not any(basis.requires_grad for basis in bases):
        cores = _without_related_factors(cores, bases, box)
    return as_data(Term.of([from_numpy(core, CPU) for core in cores], bases), box)


def indexed_cores(
    products: Sequence[tuple[complex, Sequence[tuple[int, int]]]],
    sizes: Sequence[int],
    alike: bool = False,
) -> list[Array]:
    """Return the cores for the sum of `products`, in which each factor is given by an index.

    Axis ``j`` has ``sizes[j]`` factors, and index 0 is the constant 1. See `train_of_products` for
    `alike`.
    """
    remainders = _Remainders(len(sizes))
    starting: list[dict[int, complex]] = [defaultdict(complex) for _ in sizes]
    for weight, factors in products:
        starting[factors[0][0] if factors else 0][remainders.of(factors or [(0, 0)])] += weight
    return _cores(starting, remainders, sizes, alike)


def _with_callables_only(weight: complex, factors: Sequence[tuple[int, Any]]) -> Product:
    """Move plain numbers among the `factors` into the `weight`; one with a gradient stays a
    factor."""
    if all(callable(factor) for _, factor in factors):
        return weight, factors
    kept = []
    for axis, factor in factors:
        if callable(factor):
            kept.append((axis, factor))
        elif has_derivative(number := as_finite(factor, f"the factor on axis {axis}").reshape(())):
            kept.append((axis, Constant(number)))
        else:
            weight *= number.item()
    return weight, kept


def _distinct_factors(
    products: Sequence[Product], box: BoxDomain, breaks: Any
) -> tuple[list[list[Any]], list[dict[int, int]]]:
    """Return two lists by axis: the distinct factors, of which the first is the constant 1, and a
    map from the ``id`` of each callable to its index among them."""
    found: list[dict[int, Any]] = [{} for _ in range(box.ndim)]
    for _, factors in products:
        for axis, factor in factors:
            found[axis][id(factor)] = factor
    shapes, index = [], []
    for axis, (named, side, points) in enumerate(
        zip(found, sides(box), breaks_by_axis(breaks, box), strict=True)
    ):
        callables, firsts = list(named.values()), list(range(len(named)))
        if len(callables) > _FEW_CALLABLES and not level_count(side):
            groups = [[UserFunction(f, f"the factor on axis {axis}")] for f in callables]
            firsts = _first_equal(sample_callables(groups, side, points))
        numbers = {first: k for k, first in enumerate(dict.fromkeys(firsts), 1)}
        shapes.append([_ONE, *(callables[first] for first in numbers)])
        index.append({key: numbers[first] for key, first in zip(named, firsts, strict=True)})
    return shapes, index


def _first_equal(bases: Sequence[CallableBasis]) -> list[int]:
    """Return for each basis the index of the first basis that is the same function."""
    candidates: dict[bytes, int] = {}
    firsts = []
    for k, basis in enumerate(bases):
        first = candidates.setdefault(basis.fingerprint(), k)
        if first != k and not (basis.requires_grad or bases[first].requires_grad):
            a, b = (part.coefficients for part in aligned([basis.snapshot, bases[first].snapshot]))
            firsts.append(first if norm(a - b) <= _SAME * norm(a) else k)
        else:
            firsts.append(k)
    return firsts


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
    if not alike:
        # A weight that is only rounding error would pass for a term of its own at the next axis.
        inverse = scipy.linalg.solve_triangular(upper[:rank, :rank], np.eye(rank))
        noise = _DEPENDENT / 10 * np.linalg.norm(inverse, axis=1) * abs(upper[0, 0])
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


def samples_of(bases: Sequence[Basis], box: Sequence[Interval]) -> list[Array]:
    """Return the values of each axis's functions at some points of its side, in random order."""

    def table(basis: Basis, side: Interval) -> Array:
        x = side[0] + (side[1] - side[0]) * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        part = basis.polynomial(side)
        nodes, weights = (a.ravel() for a in composite_rule(part.breaks, part.terms))
        sizes = abs(to_numpy(part(from_numpy(nodes, part.device))[:, 0]))
        widths = weights @ (sizes / sizes.max(0).clip(min=TINY)) ** 2
        x = np.append(x, np.resize(nodes[sizes.argmax(0)[np.argsort(widths)]], _PEAKS))
        return to_numpy(basis(from_numpy(x, basis.device))[:, 0])

    rng = np.random.default_rng(0)
    return [rng.permutation(values) for values in once_each(table, bases, box)]


def _metric(basis: Basis) -> Array:
    """Return the triangular matrix that maps coefficients in `basis` to orthonormal coordinates."""
    return to_numpy(triangular(basis.polynomial(basis.support).coordinates()[:, 0]))


def _without_related_factors(
    cores: list[Array], bases: Sequence[Basis], box: BoxDomain
) -> list[Array]:
    """Return `cores` with lower ranks, if the factors of some axis are linearly dependent.

    Factors such as ``x``, ``x + 1`` and 1 allow lower ranks than their indices show.
    """

    def related(metric: Array) -> bool:
        unit = metric / abs(metric).max(0).clip(min=TINY)
        return len(unit) < unit.shape[1] or bool(scipy.linalg.svdvals(unit)[-1] < _INDEPENDENT)

    metrics = once_each(_metric, bases)
    if len(cores) == 1 or not any(map(related, {id(m): m for m in metrics}.values())):
        return cores
    fewer = without_dependence(cores, metrics, samples_of(bases, sides(box)))
    return fewer if sum(c.size for c in fewer) < sum(c.size for c in cores) else cores
