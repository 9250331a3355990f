"""How each kind of operation changes a function's error estimate.

A function carries an *account*, the list of its estimated errors (`_accuracy.py`). The errors are
relative, so they grow when the function shrinks and the error does not. The *shrinkage* is the
logarithm of that growth factor. Each rule is given the operands, and where needed the `result`,
whose own account it does not read. The operations store a rule in a `PendingAccount`, which calls
it when the estimate is needed.

Sizes come from `sizes.py`. They are norms, except for the solution for a source, which is a sum
over many time nodes (`has_nodes`) and has a costly norm. Its size is read at *probes*, a few points
where it is likely to be large. The first `HOME` probes lie at the source.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._accuracy import Account, summed
from .._domains.box import limits, sides
from .._inputs.arrays import EPSILON, LARGEST_LOG
from .._linalg.scaled import Scaled, add_up
from .evaluate import total_at_points
from .expansion import Expansion
from .integrals import cancellation
from .sizes import HOME, has_nodes, home_first, log_norms, log_peak, log_ratio, probes_of
from .term import multiplied

_CHARGED_AXES = 3
"""A local error, which lies in the factor of one axis, shrinks along with the function on all other
axes. So it grows only by its own axis's share of a shrinkage. The shares are uneven, so the error
is charged with those of this number of axes."""

_LOW_RANK = 6
"""The largest rank of a factor whose square `of_product` forms, to measure its large values."""


def _grown(errors: Account, shrinkage: float, axes: int) -> Account:
    """Return `errors` after the function, but not its error, has shrunk by ``exp(shrinkage)``.

    `axes` is the number of axes over which the shrinkage is spread.
    """
    # A function that is exactly zero has no relative error to speak of.
    if not 0 < shrinkage < math.inf:
        return errors
    share = min(1.0, _CHARGED_AXES / max(axes, 1))
    return errors.scaled(*(math.exp(min(s * shrinkage, LARGEST_LOG)) for s in (1, share)))


def of_data(data: Expansion) -> Account:
    """Return the errors of new data: their factors' errors, magnified if the products cancel."""
    return data.errors.scaled(cancellation(data.terms, limits(data.domain)))


def of_sum(*operands: Expansion) -> Account:
    """Return the errors of a sum: each operand's errors, times its size over that of the sum."""
    plain = [o.with_terms(term for term in o.terms if term.nodes == 1) for o in operands]
    logs = np.full(len(operands), -math.inf)
    if present := [k for k, part in enumerate(plain) if part.terms]:
        total = plain[0].with_terms(term for part in plain for term in part.terms)
        whole, *sizes = log_norms([total, *(plain[k] for k in present)])
        logs[present] = [size - whole for size in sizes]
    driven = [k for k, operand in enumerate(operands) if has_nodes(operand)]
    # Of the operands with time nodes, only the first and the last supply probes. One in between may
    # be large somewhere else, so its errors count at least in full.
    logs[driven[1:-1]] = np.fmax(logs[driven[1:-1]], 0.0)
    for home in {*driven[:1], *driven[-1:]}:
        points = probes_of(operands[home])[:HOME]
        values = [total_at_points(operand.terms, points) for operand in operands]
        logs = np.fmax(logs, [log_ratio(part, add_up(values)) for part in values])
    # Below the rounding error of its terms, a sum has no size of its own.
    shares = np.nan_to_num(np.exp(np.minimum(logs, -math.log(EPSILON)))).tolist()
    return summed(o.errors.scaled(share) for o, share in zip(operands, shares, strict=True))


def _log_shrinkage(before: Expansion, result: Expansion) -> float:
    """Return ``log(size of before / size of result)``, for functions of the same variables."""
    if not has_nodes(result):
        old, new = log_norms([before, result])
        return old - new
    pairs = [(function.terms, probes_of(function)) for function in (before, result)]
    return home_first(lambda rows: log_ratio(*(total_at_points(t, x[rows]) for t, x in pairs)))


def of_map(before: Expansion, result: Expansion, log_gain: float, axes: int) -> Account:
    """Return the errors after a linear map, which multiplies absolute errors by ``exp(log_gain)``.

    `axes` is the number of axes on which the map acts.
    """
    return _grown(before.errors, log_gain + _log_shrinkage(before, result), axes)


def of_removal(before: Expansion, result: Expansion, kept: Sequence[int], power: int) -> Account:
    """Return the errors after the axes not `kept` are fixed (`power` 0) or integrated (1)."""
    lengths = np.delete(np.diff(sides(before.domain))[:, 0], kept)
    log_volume = float(np.log(lengths).sum())
    if has_nodes(before):
        points = probes_of(before)
        pairs = (before.terms, points), (result.terms, points[:, list(kept)])
        ratio = home_first(lambda rows: log_ratio(*(total_at_points(t, x[rows]) for t, x in pairs)))
    else:
        ratio = log_norms([before])[0] - log_volume / 2 - log_norms([result])[0]
    return _grown(before.errors, ratio + power * log_volume, len(lengths)).keeping_axes(kept)


def of_product(first: Expansion, second: Expansion, result: Expansion) -> Account:
    """Return the errors of a pointwise product.

    The absolute errors of each factor are multiplied by the large values of the other factor ``v``,
    which are estimated as the ratio of norms ``|v^2| / |v|``.
    """
    if has_nodes(result):
        first, second = (first, second) if has_nodes(first) else (second, first)
        measure = partial(_product_shrinkage, first, second, probes_of(first), probes_of(second))
        return _grown(first.errors + second.errors, home_first(measure), result.ndim)
    total = Account()
    for this, other in (first, second), (second, first):
        shrinkage, rank = 0.0, sum(max(t.ranks, default=t.nodes) for t in other.terms)
        if rank <= _LOW_RANK:
            square = other.with_terms(multiplied(other.terms, other.terms))
            shrinkage = _log_shrinkage(square, other) + _log_shrinkage(this, result)
        total += _grown(this.errors, shrinkage, result.ndim)
    return total


def _product_shrinkage(
    first: Expansion, second: Expansion, here: Tensor, there: Tensor, rows: slice
) -> float:
    """Return the log of the product of the factors' peaks, over the peak of their product.

    `here` and `there` are the probes of `first` and `second`. The product is large where one factor
    is, or between the two, so the peaks are sought at those points.
    """
    points = torch.cat([here[rows], there[:1], (here + there)[:1] / 2])
    a, b = (total_at_points(factor.terms, points) for factor in (first, second))
    both = Scaled(a.mantissa * b.mantissa, a.exponent + b.exponent)
    return log_peak(a) + log_peak(b) - log_peak(both)


def plus(before: Expansion, extra: Account) -> Account:
    """Return the errors of `before`, with the `extra` errors of an operation added."""
    return before.errors + extra
