"""`Problem`: the Hamiltonian, the sources and the initial wave of one call, on its span of time.

`Problem.of` reads the user's inputs once, and keeps their gradients. A run works on a problem
without gradients, from which it makes an `Equation`. The backward pass, in ``gradients/``, makes
further problems from it with `Problem.within`. A *factor of time* is the ``v`` of a term
``v(t) F(x)``; its ``series`` is its approximation by piecewise polynomials.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from torch import Tensor

from ...._accuracy import Account
from ...._bases.polynomial import Polynomial
from ...._domains.intervals import Interval, on_clock
from ...._functions.adjoint import split
from ...._functions.devices import detached
from ...._functions.expansion import Expansion
from ...._functions.metadata import Kinetic
from ...._functions.profiles import check_variables
from ...._inputs.checks import as_float
from ...._operators.train import OperatorTerms, TimeFactor
from ...sources.snapshots import separate
from ...sources.source import SourceLike
from .inputs import Given, time_factor
from .settings import CALLABLES, Settings


class Push(NamedTuple):
    """One term ``v(t) F(x)`` of a source."""

    factor: TimeFactor
    function: Expansion


@dataclass(frozen=True)
class Problem:
    """The inputs of one call, with every callable of time separated into a sum of ``v(t) F(x)``."""

    terms: OperatorTerms
    """All of the Hamiltonian but its constant kinetic energy."""
    initial: Expansion | None
    sources: Sequence[Push] = ()
    potential_error: Account = Account()
    """The relative error of separating a potential that was given as a callable of time."""
    source_error: Account = Account()
    """The relative error of separating a source that was given as a callable of time."""
    kinetic: Callable[[float], Kinetic | None] = lambda t: None
    """Gives the Hamiltonian's terms with momenta at a time, or None if they are just
    ``sum p^2 / 2m``. A result keeps them in its metadata, since they define its current."""

    @classmethod
    def of(
        cls,
        given: Given,
        settings: Settings,
        initial: Expansion | None,
        source: SourceLike | None,
        times: Sequence[float],
    ) -> "Problem":
        """Read the user's inputs on the span of `times`, which must include the run's start."""
        span, tol = span_of(times), settings.tol
        terms, rough = given.over(span, tol * CALLABLES["potential"], settings.accuracy, initial)
        pairs, coarse = separate(source, "source", span, tol * CALLABLES["source"])
        for function in filter(None, (initial, *(f for _, f in pairs))):
            check_variables(function, terms.box.ndim, terms.levels, "initial (or the source)")
        sources = [Push(time_factor(v, span, f.device), f) for v, f in pairs]
        return cls(terms, initial, sources, rough, coarse, given.kinetic)

    def detached(self) -> "Problem":
        """Return the same problem with no gradient."""
        sources = [Push(_detached_factor(v), _detached_function(f)) for v, f in self.sources]
        initial = self.initial and _detached_function(self.initial)
        return replace(self, terms=detached_terms(self.terms), initial=initial, sources=sources)

    def within(self, times: Sequence[float], initial: Expansion | None) -> "Problem":
        """Return the problem on the span of `times`, a part of its own, with another `initial`
        wave.

        The new problem evaluates its factors of time from their series, and so calls no code of the
        user's.
        """
        span = span_of(times)

        def part_of(v: TimeFactor) -> TimeFactor:
            values = partial(_read, v.series)
            return v._replace(values=values, series=v.series.polynomial(span))

        terms = self.terms._replace(factors=list(map(part_of, self.terms.factors)))
        sources = [Push(part_of(v), f) for v, f in self.sources]
        return replace(self, terms=terms, initial=initial, sources=sources)


def has_gradient(function: Expansion | None) -> bool:
    return function is not None and any(term.requires_grad for term in function.terms)


def detached_terms(terms: OperatorTerms) -> OperatorTerms:
    """Return the same operator with no gradient."""
    copies = iter(detached([part.term for part in terms.parts if part.term.requires_grad]))
    parts = [p._replace(term=next(copies)) if p.term.requires_grad else p for p in terms.parts]
    return terms._replace(parts=parts, factors=list(map(_detached_factor, terms.factors)))


def _detached_factor(v: TimeFactor) -> TimeFactor:
    return v._replace(series=detached(v.series))


def _detached_function(function: Expansion) -> Expansion:
    terms = detached(list(split(function.terms)[0])) if has_gradient(function) else function.terms
    metadata = function.metadata.surviving(as_float(function.metadata.survival, "survival"))
    return Expansion(tuple(terms), function.domain, function.errors, metadata)


def _read(series: Polynomial, t: Tensor) -> Tensor:
    """Return the values of a factor of time from its `series`, with `t` clamped to its span."""
    return series(t.clamp(*series.support))[:, 0, 0]


def span_of(times: Sequence[float]) -> Interval:
    """Return the interval that `times` cover, widened if it is too short to be sampled."""
    return on_clock((min(times), max(times)), 0.0)
