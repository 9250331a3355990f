"""Integrals, inner products and norms of sums of terms, over a box given as `intervals`.

`SeparatedFunction`, the observables and the solvers call these. Inner products come from Gram
matrices of the bases (`pairing.py`). Norms come from orthonormal coordinates (`discretise.py`),
which lose fewer digits when terms cancel. Results are a mantissa and a power of 2 (`Scaled`).

Two kinds of term need care. The solution for a source is a sum over many *nodes* of a quadrature in
time; any other term has one node. A *variation* is a term of value zero that carries the gradient
of a general solver's result (`adjoint.py`).
"""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from .._accuracy import silently, warn
from .._bases.base import FULL_PRECISION, Basis, UnboundedError
from .._bases.gram import node_gram, overlapping
from .._cache import once_each, remember
from .._domains.intervals import LINE, Interval
from .._linalg.scaled import Scaled, add_up
from .._linalg.sums import FINEST_SKETCH, log_sizes
from .._linalg.train import LOSSLESS
from .adjoint import is_variation, of_integral, split, varied
from .discretise import GRAM_PRECISION, Discretisation, node_importance
from .pairing import Grams, is_cancelled, is_one_product, pairing
from .term import Term, multiplied

ROUGH, _ROUGH_IF_CANCELLING = 1e-3, 1e-9
"""The tolerances to which bases are resolved for a norm that is needed to one digit: in general,
and if the terms may cancel."""


_LOST_IN_ROUNDING = 1e4
"""If the terms are larger than their sum by more than this factor, coordinates that have only
`GRAM_PRECISION` leave the norm fewer than four digits."""


def rough_tolerance(terms: Sequence[Term]) -> float:
    """Return the tolerance of the bases for a norm that is needed to one digit.

    Several terms of one node each may cancel, and so need a tighter tolerance.
    """
    return (
        ROUGH if len(terms) == 1 or any(term.nodes > 1 for term in terms) else _ROUGH_IF_CANCELLING
    )


def axis_integrals(term: Term, intervals: Sequence[Interval], axes: Sequence[int]) -> list[Tensor]:
    """Return for each of `axes` the integrals ``(nodes or 1, m)`` of its ``m`` basis functions."""
    importance = None if LINE in intervals else node_importance(term, intervals)

    def integral(basis: Basis, interval: Interval) -> Tensor:
        if importance is None:
            return basis.integral(interval)
        return basis.polynomial(interval, FULL_PRECISION, importance).checked().integral(interval)

    return once_each(integral, [term.bases[a] for a in axes], [intervals[a] for a in axes])


def integrate(terms: Sequence[Term], intervals: Sequence[Interval]) -> Scaled:
    axes, (terms, variations) = range(len(intervals)), split(terms)
    total = add_up([term.contracted(axis_integrals(term, intervals, axes)) for term in terms])
    return varied(total, variations, partial(of_integral, intervals))


def inner(first: Sequence[Term], second: Sequence[Term], intervals: Sequence[Interval]) -> Scaled:
    """Return the L2 inner product of two sums of terms; `first` is conjugated."""
    (first, left), (second, right) = split(first), split(second)
    first, second = (_without_nodes(terms, intervals) for terms in (first, second))
    variations = [*_conj_times(left, second), *_conj_times(first, right)]
    return varied(_inner(first, second, intervals), variations, partial(of_integral, intervals))


def _conj_times(first: Sequence[Term], second: Sequence[Term]) -> list[Term]:
    """Return the variations among the terms of ``conj(first) * second``."""
    if not (first and second):
        return []
    return list(filter(is_variation, multiplied([term.conj() for term in first], second)))


def _inner(first: Sequence[Term], second: Sequence[Term], intervals: Sequence[Interval]) -> Scaled:
    # If each side cancels by some factor, rounding errors grow by the product of the two factors
    # with Gram matrices, but only by their sum with the norms of the polarisation identity.
    sides = sorted((first, second), key=lambda terms: sum(term.trains for term in terms))
    if not any(map(is_one_product, sides)) and all(cancels(terms, intervals) for terms in sides):
        return _by_polarisation(first, second, intervals)
    return Scaled(*(part[0] for part in _by_grams(first, second, intervals, {})))


def _grams(a: Term, b: Term, intervals: Sequence[Interval], known: Grams) -> list[Scaled]:
    keys = list(zip(a.bases, b.bases, intervals, strict=True))
    for key in dict.fromkeys(key for key in keys if key not in known):
        known[key] = node_gram(*(part.checked() for part in overlapping(*key)))
    return [known[key] for key in keys]


def _by_grams(
    first: Sequence[Term], second: Sequence[Term], intervals: Sequence[Interval], known: Grams
) -> Scaled:
    return add_up([pairing(a, b, _grams(a, b, intervals, known)) for a in first for b in second])


def cancels(terms: Sequence[Term], intervals: Sequence[Interval]) -> bool:
    """Return whether `terms`, each of one node, cancel too much for Gram matrices to be used."""

    @torch.no_grad()
    def measure() -> list[bool]:
        known: Grams = {}
        try:
            with silently():
                square = _by_grams(terms, terms, intervals, known)
        except UnboundedError:
            return [False]
        return [is_cancelled(square, terms, [_grams(t, t, intervals, known) for t in terms])]

    key = tuple(intervals), *terms[1:]
    return not is_one_product(terms) and remember(terms[0], "cancels", measure, key)[0]


def _by_polarisation(
    first: Sequence[Term], second: Sequence[Term], intervals: Sequence[Interval]
) -> Scaled:
    """Return the inner product from the four norms of ``first + i^k second``.

    `second` is first scaled by a power of 2 to about the size of `first`.
    """
    logs = [float(l2_norm(terms, intervals).log().detach()) for terms in (first, second)]
    shift = round((logs[0] - logs[1]) / math.log(2)) if math.isfinite(sum(logs)) else 0
    one, parts = first[0].weights.new_ones(()), []
    for phase in 1, 1j, -1, -1j:
        factor = Scaled(one * phase, one.real * shift)
        size, exponent = l2_norm([*first, *(term.times(factor) for term in second)], intervals)
        parts.append(Scaled(size**2 / (4 * phase * one), 2 * exponent - shift))
    return add_up(parts)


def _without_nodes(terms: Sequence[Term], intervals: Sequence[Interval]) -> Sequence[Term]:
    """Compress the solution for a source, so that no work goes as the square of its nodes."""
    if all(term.nodes == 1 for term in terms):
        return terms
    discrete = Discretisation(terms, intervals)
    return [discrete.term(discrete.train()[0].round(LOSSLESS)[0])]


def l2_norm(
    terms: Sequence[Term], intervals: Sequence[Interval], tol: float = FULL_PRECISION
) -> Scaled:
    """Return the L2 norm of the sum of `terms`.

    `tol` is relative to the size of the terms. A loose one is quicker for waves that oscillate.
    """
    terms, variations = split(terms)
    size = _l2_norm(terms, intervals, tol)
    if not (variations and size.mantissa):
        return size
    # The norm changes by the real part of <u|du>, over the norm.
    mantissa, exponent = (part.detach() for part in size)
    return varied(
        size,
        _conj_times(_without_nodes(terms, intervals), variations),
        lambda w: of_integral(intervals, Scaled(w.mantissa / mantissa, w.exponent - exponent)),
    )


def _l2_norm(terms: Sequence[Term], intervals: Sequence[Interval], tol: float) -> Scaled:
    discrete = Discretisation(terms, intervals, tol)
    halved = any(space.error >= GRAM_PRECISION and not space.image for space in discrete.spaces)
    if (products := discrete.products()) is not None:
        return products.norm()
    size = discrete.train(max(tol, FINEST_SKETCH))[0].norm()
    if halved and _cancellation(discrete, size) > _LOST_IN_ROUNDING:
        warn(
            "this norm on R^n is a small difference of waves at different times, and is lost in "
            "rounding error below 1e-7 of their size; pass over= for full precision"
        )
    return size


def _log_sizes(discrete: Discretisation) -> Tensor:
    return torch.cat([log_sizes(part, discrete.modes).reshape(-1) for part in discrete.summands])


def _cancellation(discrete: Discretisation, size: Scaled) -> float:
    return float(((2 * _log_sizes(discrete)).logsumexp(0) / 2 - size.log().detach()).exp())


def cancellation(terms: Sequence[Term], intervals: Sequence[Interval]) -> float:
    """Return the sum of the norms of all the trains in `terms`, over the norm of their sum."""
    if len(terms) == terms[0].trains == 1:
        return 1.0

    @torch.no_grad()
    def measure() -> float:
        total = _log_sizes(Discretisation(terms, intervals, ROUGH)).logsumexp(0)
        ratio = float((total - l2_norm(terms, intervals, rough_tolerance(terms)).log()).exp())
        return max(ratio, 1.0) if math.isfinite(ratio) else 1.0

    # The result is cached, since new data need it twice: for their error estimate, and in a solver.
    key = (tuple(intervals),)
    return remember(terms[0], "cancellation", measure, key) if len(terms) == 1 else measure()
