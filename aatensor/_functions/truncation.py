"""Round a function to a tensor train of least ranks, for `SeparatedFunction.truncate`.

The allowed error `eps` is shared out among three stages: resolving the bases into piecewise
polynomials, compressing the sum of the terms into one train by a random sketch, and cutting
singular values, which gets all that the first two leave. The solvers and operators round their
inputs and results here too.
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
"""The share of `eps` for resolving the bases of all axes together, and the loosest tolerance on one
axis. Both are small because resolution is cheap, and a result should not owe its error to it."""

_SKETCH_SHARE = 1 / 4
"""The share of `eps` for compressing the sum of the terms."""
_LEAST_CUT_SHARE = 1 / 2
"""The share of `eps` that the cut of singular values gets even if the other two stages have
overspent, which only rounding errors make them do."""

_SLACK, _AXIS_FLOOR = 1.01, 1e-13
"""There is no warning for an error within the first number times `eps`, or below the second number
on each axis."""

_CANCELS = "rounding error, since terms cancel or, on R^n, have long tails (then pass over=)"


def truncate(
    function: Expansion, eps: float | None, max_rank: int | None, over: BoxDomain | None
) -> Expansion:
    """Return `function` as one train, within the relative error `eps` on `over`.

    A general solver's result may have a *variation*, a term of value zero that carries its gradient
    (`adjoint.py`). That term is passed on without rounding, since its ranks are unknown.
    """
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
