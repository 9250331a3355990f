"""`Problem`: all the physics of one call, on its span of time.

A problem has the Hamiltonian with its box and boundaries, any nonlinearity, the initial wave and
the sources. It does not say how it is to be solved, which is the job of `Settings`. `System` makes
it from the user's inputs, and keeps their gradients. A step outside the solver's loops turns one
problem into another, as the backward pass in ``gradients/`` does.

A *factor of time* is the ``v`` of a term ``v(t) F(x)``; its ``series`` is its approximation by
piecewise polynomials.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...._accuracy import Account
from ...._axes.problem import Boundary
from ...._bases.polynomial import Polynomial
from ...._cache import remembered
from ...._domains.box import BoxDomain, for_each_axis
from ...._domains.intervals import Interval, on_clock
from ...._functions.adjoint import split
from ...._functions.devices import detached, tensors_in
from ...._functions.expansion import Expansion
from ...._functions.metadata import BathModes, Kinetic, Metadata
from ...._functions.order import Order, arranged, in_order, moves_between
from ...._inputs.checks import as_float, per_axis
from ...._inputs.undefined import refuse_tangents
from ...._operators.nonlinearity import Nonlinearity
from ...._operators.potential import Potential
from ...._operators.train import OperatorTerms, TimeFactor
from .combinations import Feature, check_combination
from .settings import Settings


class Push(NamedTuple):
    """One term ``v(t) F(x)`` of a source."""

    factor: TimeFactor
    function: Expansion


@dataclass(frozen=True)
class Problem:
    """The equation ``i hbar u_t - H u = f``, with every callable of time separated into a sum of
    ``v(t) F(x)``. ``H`` is `terms` plus the constant kinetic energy ``sum p^2 / 2m``."""

    terms: OperatorTerms
    mass: tuple[float, ...]
    """One mass for all axes, or one for each. That of a discrete axis has no meaning."""
    hbar: float
    boundaries: tuple[Boundary, ...]
    """The boundary of each axis. A discrete axis counts as walled."""
    nonlinearity: Nonlinearity | None
    true_mass: bool
    """Whether `mass` gives the true kinetic energy. If not, `mass` is only of the right size, and
    `terms` hold the difference."""
    kinetic: Callable[[float], Kinetic | None]
    """Gives the Hamiltonian's terms with momenta at a time, or None if they are just
    ``sum p^2 / 2m``. A result keeps them in its metadata, since they define its current."""
    initial: Expansion | None = None
    sources: Sequence[Push] = ()
    potential_error: Account = Account()
    """The relative error of separating a potential that was given as a callable of time."""
    source_error: Account = Account()
    """The relative error of separating a source that was given as a callable of time."""
    order: Order = ()
    """If the axes have been reordered: for each, its number in the user's order."""
    baths: BathModes | None = None
    """The modes that have been added for baths, which are the last axes in the user's order."""

    requires_grad = False
    """Tells the cache that `potential` has no gradient, whatever the `terms` have."""

    @property
    def box(self) -> BoxDomain:
        return self.terms.box

    @property
    def data(self) -> list[Expansion]:
        """The initial wave, if there is one, and the function of each source."""
        return [*filter(None, [self.initial]), *(f for _, f in self.sources)]

    @property
    def masses(self) -> tuple[float, ...]:
        return per_axis(self.mass, self.box.ndim, "mass")

    @property
    def stiffnesses(self) -> list[float]:
        """``hbar^2 / 2m`` for each continuous axis, and 0 for each discrete one. The kinetic energy
        of an axis is this number times the squared wave number."""
        pairs = zip(self.masses, self.box.levels, strict=True)
        return [0.0 if count else self.hbar**2 / (2 * mass) for mass, count in pairs]

    @property
    def rings(self) -> tuple[int, ...]:
        """The periodic axes."""
        return tuple(j for j, end in enumerate(self.boundaries) if end == "periodic")

    @remembered
    @torch.no_grad()
    def potential(self) -> Potential:
        """The `terms` as one MPO, without their gradient."""
        return Potential(self.terms, self.stiffnesses)

    def grid_steps(self, settings: Settings) -> tuple[float, ...]:
        """Return the step ``h`` that the user has given for each axis."""
        assert settings.h is not None
        return for_each_axis(settings.h, self.box, settings.hidden_axes, "h")

    def metadata(self, time: float) -> Metadata:
        """Return the metadata of a result at `time`: its masses, hbar and periodic axes."""
        found = Metadata("wave", False, time, self.mass, self.hbar, (), self.rings)
        return replace(found, kinetic=self.kinetic(time), order=self.order, baths=self.baths)

    def in_order(self, order: Order) -> "Problem":
        """Return the same problem with its axes in another `order`, and its data in that too."""
        if all(own == order for own in (self.order, *(f.metadata.order for f in self.data))):
            return self
        moves = moves_between(self.order, order, self.box.ndim)
        return replace(
            self,
            terms=self.terms if order == self.order else self.terms.moved(moves),
            mass=tuple(arranged(self.mass, moves)) if self.mass[1:] else self.mass,
            boundaries=tuple(arranged(self.boundaries, moves)),
            initial=self.initial and in_order(self.initial, order),
            sources=[Push(v, in_order(f, order)) for v, f in self.sources],
            order=order,
        )

    def users_axis(self, j: int) -> int:
        """Return the user's number of axis `j`, in which any hidden axis still counts."""
        return self.order[j] if self.order else j

    def admit(self, feature: Feature, detail: object = None) -> None:
        """Raise an error if the problem cannot have this `feature`. Its message may show
        `detail`."""
        if self.nonlinearity is not None:
            check_combination(["nonlinearity", feature], detail)

    def between_walls(self) -> "Problem":
        """Return the problem with walls in the place of open ends."""
        ends = tuple("wall" if end == "open" else end for end in self.boundaries)
        return replace(self, boundaries=ends)

    @torch.no_grad()
    def frozen(self) -> "Problem":
        """Return the Hermitian part of a problem that is constant in time, with no gradient."""
        refuse_tangents(tensors_in([p.term for p in self.terms.parts], set()), "a general solver")
        plain = self.detached()
        if plain.potential.hermitian:
            return plain
        return replace(plain, terms=plain.terms.hermitian_part())

    def detached(self) -> "Problem":
        """Return the same problem with no gradient."""
        sources = [Push(_detached_factor(v), _detached_function(f)) for v, f in self.sources]
        initial = self.initial and _detached_function(self.initial)
        return replace(self, terms=_detached_terms(self.terms), initial=initial, sources=sources)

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


def _detached_terms(terms: OperatorTerms) -> OperatorTerms:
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
