"""`Source`: the inhomogeneous term of an equation, as a sum of pairs ``v(t) F(x)``.

A user may instead give a callable from a time to a function. `Snapshots` wraps and checks such a
callable, and `snapshots.py` turns it into pairs. The general solvers hold time-dependent potentials
in the same two forms.
"""

from collections.abc import Callable, Sequence
from numbers import Number
from typing import Any, TypeAlias

import numpy as np
from torch import Tensor

from ..._domains.box import BoxDomain
from ..._functions.expansion import Expansion
from ..._functions.separated import SeparatedFunction, check_function, expansion_of
from ..._inputs.arrays import CPU, from_numpy
from ..._inputs.callables import Portable, UserFunction, as_time_function
from ..._inputs.types import Factor
from ..._operators.algebra.operator import Operator, as_function

Pairs = list[tuple[UserFunction, Expansion]]


class Source:
    """The source ``sum_k v_k(t) F_k(x)``.

    A solver also takes a plain callable from ``t`` to a `SeparatedFunction`, which is slower.

    Parameters
    ----------
    terms : list of pairs (v, F)
        ``v`` is a callable of time or a number, and ``F`` a `SeparatedFunction`.

    Examples
    --------
    >>> F = aa.CPFunction.product(torch.cos, aa.BoxDomain.cube(2, -1, 1))
    >>> u = aa.SchrodingerSolver().solve(None, 0.5, source=aa.Source([(torch.sin, F)]))
    """

    def __init__(self, terms: Sequence[tuple[Factor, SeparatedFunction]]) -> None:
        self._pairs = as_pairs(terms, "terms")

    def __repr__(self) -> str:
        return f"Source({len(self._pairs)} terms, ndim={self._pairs[0][1].ndim})"


SourceLike: TypeAlias = Source | Callable[[float], SeparatedFunction]
"""A `Source`, or a callable from a time to a function."""


def source_named(terms: Any, name: str) -> Source:
    """Return a `Source` of these `terms`, which errors and warnings refer to as `name`."""
    source = object.__new__(Source)
    source._pairs = as_pairs(terms, name)
    return source


def pairs_of(source: Source) -> Pairs:
    return source._pairs


def changes_in_time(source: SourceLike | None) -> bool:
    """Whether a source, or a potential in the form of one, may depend on time."""
    if isinstance(source, Source):
        return not all(v.is_constant for v, _ in source._pairs)
    return source is not None


def as_pairs(terms: Any, name: str) -> Pairs:
    """Check the user's list of pairs ``(v, F)``, and convert it to the internal types."""
    items = list(terms) if np.iterable(terms) else [terms]
    if not items:
        raise ValueError(f"{name} is empty; give at least one pair (v, F)")
    if not all(isinstance(item, (list, tuple)) and len(item) == 2 for item in items):
        raise TypeError(f"{name} must be a list of pairs (v, F), such as [(1.0, F)]")
    for k, (_, function) in enumerate(items):
        check_function(function, f"F in {name}[{k}]", getattr(items[0][1], "domain", None))
    return [
        (as_time_function(v, f"the time factor of {name}[{k}]"), expansion_of(f))
        for k, (v, f) in enumerate(items)
    ]


def check_source(source: Any) -> None:
    general = callable(source) and not isinstance(source, SeparatedFunction)
    if not (general or source is None or isinstance(source, Source)):
        raise TypeError(
            "source must be a Source, such as Source([(1.0, F)]), or a callable from t to a "
            f"SeparatedFunction; got {source!r:.80}"
        )


class Snapshots(Portable):
    """Wraps a user's callable from a time to a function, and checks each result."""

    def __init__(self, function: Callable[[Any], Any], name: str) -> None:
        super().__init__(function)
        self.name = name
        self.domain: BoxDomain | None = None

    def __call__(self, t: float) -> Expansion:
        try:
            result = self.function(t)
        except (TypeError, AttributeError) as error:
            # The callable may be written with torch, whose functions take no floats.
            try:
                result = self.function(from_numpy(t, CPU))
            except Exception:
                raise error from None
        if isinstance(result, (Number, Tensor, np.ndarray)):
            raise TypeError(
                f"{self.name} is a plain callable, which is read as a map from a time to a "
                f"SeparatedFunction, but it returned {result!r:.40}; for a function of x, use "
                "CPFunction.product(f, box), and for zero at some times, 0 times a function"
            )
        if isinstance(result, Operator):
            result = as_function(result, f"{self.name}({t:g})")
        check_function(result, f"{self.name}({t:g})", self.domain)
        self.domain = result.domain
        return expansion_of(result)
