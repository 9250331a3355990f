"""Derivatives of a function in its variables, for `SeparatedFunction.diff` and `laplacian`.

The terms differentiate their own bases. This file adds the error estimate of the result, and
warns if it lacks a delta function.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from . import error_rules
from .expansion import Expansion, PendingAccount
from .roughness import warn_of_deltas
from .term import Term


def differentiate(function: Expansion, axis: int) -> Expansion:
    warn_of_deltas(function, {axis: 1})
    return slope(function, axis)


def slope(function: Expansion, axis: int) -> Expansion:
    """Return the derivative with no warning of a delta function, which values elsewhere do not
    feel."""
    terms = [term.derivative(axis) for term in function.terms]
    return _derived(function, terms, [axis], 1)


def laplacian(function: Expansion) -> Expansion:
    warn_of_deltas(function, {j: 2 for j, count in enumerate(function.domain.levels) if not count})
    terms = [part for term in function.terms for part in term.laplacian()]
    return _derived(function, terms, range(function.ndim), 2)


def _derived(before: Expansion, terms: list[Term], axes: Sequence[int], order: int) -> Expansion:
    """Return the function with these `terms`, a derivative of `before` of this `order` on `axes`.

    For the error estimate, each derivative multiplies an error by the highest wave number that the
    error may hold.
    """
    bases = {term.bases[axis] for term in before.terms for axis in axes}
    log_gain = order * math.log(max(basis.sharpness() for basis in bases))
    result = Expansion(tuple(terms), before.domain, metadata=before.metadata.surviving())
    return replace(result, account=PendingAccount(error_rules.of_map, before, result, log_gain, 1))
