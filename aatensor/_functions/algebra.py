"""Sums and products of functions and numbers, for the operators of `SeparatedFunction`.

Nothing is rounded here: a sum joins the lists of terms, and a product multiplies the ranks. The
error estimate of a result is left pending, with a rule from `error_rules.py`. Two operands must
have one device and one order of axes, which `in_one_order` gives them.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._bases.base import UnboundedError
from .._bases.polynomial import Polynomial
from .._cache import once_each
from .._domains.box import intersection, sides, union
from .._inputs.arrays import COMPLEX
from .._linalg.scaled import Scaled
from . import error_rules
from .expansion import Expansion, PendingAccount
from .integrals import l2_norm
from .term import Term, multiplied

_SAME_NORM = 1e-6
"""The relative change of the norm up to which an operation counts as unitary."""


def constant(like: Expansion, value: Tensor) -> Expansion:
    """Return the constant `value` on the box of `like`; on R^n, on the box where it was sampled."""
    if not like.domain.bounded and not all(b.bounded for t in like.terms for b in t.bases):
        raise UnboundedError("a constant has no norm on R^n, so it cannot be added")
    one = torch.ones(1, 1, 1, dtype=COMPLEX, device=like.device)
    bases = once_each(lambda side: Polynomial(np.array(side), one), sides(like.domain))
    return Expansion((Term.of([one[0]] * like.ndim, bases, one[0, 0] * value),), like.domain)


def add(first: Expansion, second: Expansion) -> Expansion:
    # A running total keeps one flat list of its operands, and so needs one norm of the whole.
    pending = first.account
    earlier = pending.arguments(error_rules.of_sum) if isinstance(pending, PendingAccount) else ()
    flat = tuple(term for operand in earlier for term in operand.terms) == first.terms
    account = PendingAccount(error_rules.of_sum, *(earlier if flat else [first]), second)
    domain, metadata = union([first.domain, second.domain]), first.metadata.plus(second.metadata)
    return Expansion(first.terms + second.terms, domain, account, metadata)


def times_number(function: Expansion, factor: Scaled) -> Expansion:
    return function.with_terms(term.times(factor) for term in function.terms)


def multiply(first: Expansion, second: Expansion) -> Expansion:
    terms = tuple(multiplied(first.terms, second.terms))
    domain = intersection([first.domain, second.domain])
    result = Expansion(terms, domain, metadata=first.metadata.times(second.metadata))
    result = replace(result, account=PendingAccount(error_rules.of_product, first, second, result))
    return as_kicked(as_kicked(result, second), first)


def as_kicked(result: Expansion, wave: Expansion) -> Expansion:
    """Return the `result` of an operation on `wave`, with the wave's `survival` if that applies.

    `Metadata.survival` records how much of a wave has not been absorbed. If the operation has kept
    the norm, as a kick by ``exp(i k x)`` does, the result is the same particle and keeps that
    record.
    """
    share = wave.metadata.survival
    if not isinstance(share, Tensor) and share == 1:
        return result
    with torch.no_grad():
        before, after = (l2_norm(f.terms, sides(f.domain)).log() for f in (wave, result))
    keeps_norm = abs(after - before) <= _SAME_NORM
    return replace(result, metadata=result.metadata.surviving(share)) if keeps_norm else result


def conjugate(function: Expansion) -> Expansion:
    return function.with_terms(term.conj() for term in function.terms)


def squared_modulus(function: Expansion) -> Expansion:
    square = multiply(conjugate(function), function)
    return replace(square, metadata=function.metadata.standing_for("density"))
