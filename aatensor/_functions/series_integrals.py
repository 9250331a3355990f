"""Inner products, norms and moments of a `Series`, for all its times at once.

A series holds an exact solver's results at many times, as terms with one *node* for each time. The
observables and `Evolution` call these functions. The integrals come from Gram matrices of the
bases, on panels (subintervals of an axis) that all the times share. If Gram matrices or shared
panels would cost accuracy, the functions raise `NotTogether`, and the caller takes fewer times at
once.
"""

from collections.abc import Sequence

from torch import Tensor

from .._accuracy import silently
from .._bases.base import Basis, UnboundedError
from .._bases.gram import by_quadrature, node_gram, overlapping
from .._bases.polynomial import Polynomial
from .._cache import once_each
from .._domains.intervals import LINE, Interval
from .._inputs.arrays import from_numpy
from .._linalg.scaled import Scaled, add_up
from .integrals import l2_norm
from .pairing import Grams, is_cancelled, is_one_product, pairing, pairings_with_changes
from .series import NotTogether, Series
from .term import Term


def _polynomials(first: Basis, second: Basis, interval: Interval) -> list[Polynomial]:
    try:
        with silently():
            parts = overlapping(first, second, interval)
    except UnboundedError:
        raise NotTogether from None
    if any(part.unresolved for part in parts):
        raise NotTogether
    return parts


def _grams(a: Term, b: Term, intervals: Sequence[Interval], known: Grams) -> list[Scaled]:
    keys = list(zip(a.bases, b.bases, intervals, strict=True))
    for key in dict.fromkeys(key for key in keys if key not in known):
        known[key] = by_quadrature(*key) or node_gram(*_polynomials(*key))
    return [known[key] for key in keys]


def series_inner(
    first: Sequence[Term], second: Sequence[Term], intervals: Sequence[Interval]
) -> Scaled:
    """Return ``<first|second>`` at each time. A term with one node is the same at all times."""
    known: Grams = {}
    return add_up([pairing(a, b, _grams(a, b, intervals, known)) for a in first for b in second])


def _square(terms: Sequence[Term], intervals: Sequence[Interval]) -> Scaled:
    total = series_inner(terms, terms, intervals)
    square = Scaled(total.mantissa.real, total.exponent)
    if not is_one_product(terms) and is_cancelled(
        square, terms, [_grams(term, term, intervals, {}) for term in terms]
    ):
        raise NotTogether
    return square


def series_norm(series: Series, intervals: Sequence[Interval]) -> Scaled:
    if series.maps is not None and set(intervals) == {LINE}:
        size = Scaled(*(part.expand(series.length) for part in l2_norm(series.data, intervals)))
    else:
        size = _square(series.terms, intervals).sqrt()
    return Scaled(
        size.mantissa * series.factor.mantissa.abs(), size.exponent + series.factor.exponent
    )


def series_positions(series: Series, intervals: Sequence[Interval]) -> tuple[Tensor, Tensor]:
    """Return the means and the variances ``(times, n)`` of the coordinates."""
    # On the whole line, a Gram matrix may be found by undoing the evolution of its bases. That
    # would be wrong here, since the weight x does not commute with the evolution.
    bases = (basis for term in series.terms for basis in term.bases)
    if LINE in intervals and any(basis.nodes == 1 for basis in bases):
        raise NotTogether
    terms, square = series.terms, _square(series.terms, intervals)
    if not square.mantissa.all():
        raise NotTogether
    origins = once_each(_middle, terms[0].bases, intervals)
    known: Grams = {}
    parts = []
    for a in terms:
        for b in terms:
            changes = once_each(_weighted_grams, a.bases, b.bases, intervals, origins)
            parts.append(pairings_with_changes(a, b, _grams(a, b, intervals, known), changes))
    total, (size, exponent) = add_up(parts), (part[:, None, None] for part in square)
    means, squares = Scaled(total.mantissa.real / size, total.exponent - exponent).value().unbind(2)
    return means + from_numpy(origins, means.device), squares - means**2


def _middle(basis: Basis, interval: Interval) -> float:
    return sum(_polynomials(basis, basis, interval)[0].support) / 2


def _weighted_grams(first: Basis, second: Basis, interval: Interval, origin: float) -> list[Scaled]:
    """Return the Gram matrices with the weights ``x - origin`` and ``(x - origin)^2``."""
    a, b = _polynomials(first, second, interval)
    moved = b.times_x(origin)
    return [node_gram(a, moved), node_gram(a.times_x(origin), moved)]
