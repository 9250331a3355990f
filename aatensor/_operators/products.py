"""The user's sum of products as a tensor train of least ranks.

`sum_of_terms` and `sum_of_products` pass their terms to `train_of_products`. It gives each distinct
factor of an axis an index, has ``_linalg/automaton.py`` build the cores from those, and samples the
factors. The *remainder* of a term at a bond is the product of its factors to the right of the bond.
"""

from collections.abc import Sequence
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
from .._linalg.automaton import indexed_cores
from .._linalg.dependence import without_dependence
from .._linalg.products import triangular
from .._linalg.scaled import norm
from .._special import composite_rule

Product: TypeAlias = tuple[complex, Sequence[tuple[int, Any]]]
"""One term: a coefficient, and pairs ``(axis, factor)`` by ascending axis."""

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
