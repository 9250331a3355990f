"""Round a function to a train of least ranks.

The error `eps` is shared out among three stages: resolving the bases, sketching the sum of the
terms, and cutting singular values, which gets all that the first two leave.
"""

import math
from dataclasses import replace

from .._accuracy import Account, Entry, warn
from .._domains.box import BoxDomain, limits
from .._inputs.arrays import EPSILON
from .._linalg.train import LOSSLESS
from . import error_rules
from .adjoint import split
from .discretise import Discretisation
from .expansion import Expansion, PendingAccount
from .restriction import restrict
from .sizes import record_log_norm

DEFAULT_EPS = 1e-12

_RESOLUTION_SHARE, _COARSEST_RESOLUTION = 1 / 30, 1e-10
"""For all axes together. Resolution is cheap, and a result should not owe its error to it."""

_SKETCH_SHARE = 1 / 4
_LEAST_CUT_SHARE = 1 / 2
"""Even if the others have overspent, which only rounding errors make them do."""

_SLACK, _AXIS_FLOOR = 1.01, 1e-13
"""A miss by the first factor, or below the second on each axis, is not worth a warning."""

_CANCELS = "rounding error, since terms cancel or, on R^n, have long tails (then pass over=)"


def truncate(
    function: Expansion, eps: float | None, max_rank: int | None, over: BoxDomain | None
) -> Expansion:
    """The variation of a general solver's result passes uncut, since its ranks are unknown."""
    terms, variations = split(function.terms)
    if terms is function.terms:
        return _rounded(function, eps, max_rank, over)
    result = _rounded(function.with_terms(terms), eps, max_rank, over)
    return result.with_terms(result.terms + restrict(function.with_terms(variations), over).terms)


def _rounded(
    function: Expansion, eps: float | None, max_rank: int | None, over: BoxDomain | None
) -> Expansion:
    target = DEFAULT_EPS if eps is None else eps
    resolution = min(target * _RESOLUTION_SHARE / function.ndim, _COARSEST_RESOLUTION)
    discrete = Discretisation(function.terms, limits(over or function.domain), resolution)
    whole, sketched = discrete.train(max(target * _SKETCH_SHARE, LOSSLESS), max_rank)
    spent = sketched + discrete.error
    train, cut = whole.round(max(target - spent, target * _LEAST_CUT_SHARE), max_rank)
    error = cut + spent
    entry = Entry(error, "the error that truncate was allowed", None, False, max(error, target))
    if eps is not None and error > max(_SLACK * eps, _AXIS_FLOOR * function.ndim**0.5):
        cause = f"max_rank={max_rank} is too small" if cut > spent else _CANCELS
        warn(f"truncate reached a relative error of {error:.1e}, not eps={eps}: {cause}")
        entry = Entry(error, f"in truncate, {cause}", None, False)
    source = restrict(function, over)
    account = PendingAccount(error_rules.plus, source, Account([entry]))
    result = replace(source, terms=(discrete.term(train),), account=account)
    size = float(whole.norm().log().detach())
    record_log_norm(source.terms, size)
    record_log_norm(result.terms, size + math.log(max(1 - cut**2, EPSILON)) / 2)
    return result
