"""One call of an exact solver: fit the data, propagate them, and estimate the error.

`ExactSolver` makes a `Problem` for each call. The *fit* writes each factor of the data as a sum of
shifted Gaussian-like functions, which the propagator of its axis evolves in closed form. A source
is a sum of pairs ``v(t) F(x)``, and adds Duhamel's integral over time. A *uniform* potential
depends on time alone, and only multiplies the solution by a number.

An `Account` lists relative errors with their causes. There are two for each solution: `own` holds
the errors that a finer fit would reduce, and `inherited` those of the inputs and of rounded times.
An error is *chosen* if the user accepted it, for instance by setting a step.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ..._accuracy import ROUNDING, TIME, Account, largest, silently
from ..._bases.base import Basis
from ..._cache import once_each, remember
from ..._domains.box import check_continuous, domain_of, sides, union
from ..._domains.intervals import Interval, on_clock
from ..._functions import adjoint
from ..._functions.devices import on_one_device
from ..._functions.expansion import Expansion, PendingAccount
from ..._functions.metadata import solved
from ..._functions.separated import SeparatedFunction, check_function, members_of, wrap
from ..._functions.series import Family
from ..._functions.term import Term
from ..._generating import reach
from ..._inputs.arrays import COMPLEX, EPSILON, LARGEST_LOG, TINY
from ..._inputs.callables import UserFunction
from ..._linalg.scaled import Scaled
from ..._propagators.base import checked_flow
from ..._propagators.waves.shared_nodes import sharing_nodes
from .. import shares
from ..fitting.data import FittedData, propagate
from ..fitting.extensions import NaturalExtension
from ..sources import duhamel
from ..sources.contour import ContourQuadrature
from ..sources.quadrature import Rule, make_rule
from ..sources.snapshots import separate
from ..sources.source import SourceLike
from ..sources.time_factor import TimeFactor, errors_in_time, in_time, modulated, since, time_factor
from .clock import LARGE_PHASE, Clock
from .settings import Equation, Settings
from .solutions import Passage, Solutions

_NO_SPAN = 1e-100
"""Stands in for a span of length zero, so that a source can still be sampled."""

_ROUNDINGS_OF_PHASE = 2
"""Rounding errors that are counted for the phase of a uniform potential. That phase is a difference
of two values of a polynomial series, times a constant."""

_NATURAL_WIDTH, _REACH_SLACK = 1 / 8, 1.01
"""With `NaturalExtension`, a source is read beyond its span of time, as far as a basis function
reaches, times `_REACH_SLACK`. If the solver chooses the step in time, the width of a basis function
is at most the share `_NATURAL_WIDTH` of the span."""

_NO_CLOSED_FORM = "an exact solver or a Fourier transform; slice it, or use HamiltonianSolver"


class _Attempt(NamedTuple):
    """A solution at one time, with the errors of the solver and those of its inputs.

    `start` is the fit of the initial data, and is set only if there is no source.
    """

    terms: list[Term]
    own: Account
    inherited: Account
    start: FittedData | None = None
    later: PendingAccount | None = None
    """If set, this computes the final errors on demand. `own` and `inherited` then serve only to
    show that no warning is due."""


class Problem:
    """One call of `solve` or `evolve`, with the fits that its times share.

    Within this class time is counted from the initial wave. `readings` are the requested times on
    the user's clock, which reads `first` for that wave.
    """

    def __init__(
        self,
        equation: Equation,
        settings: Settings,
        initial: Expansion | None,
        source: SourceLike | None,
        readings: Tensor,
        first: float,
    ) -> None:
        self.variations: list[Term] = []
        if initial is not None:
            terms, self.variations = adjoint.split(initial.terms)
            initial = initial if terms is initial.terms else initial.with_terms(terms)
        self.equation, self.settings = equation, settings
        self.tolerance, self.tol = settings.tolerance, settings.tolerance.value
        by_hand = settings.h is not None or settings.tau is not None
        self.fine = min(self.tol, shares.BESIDE_GIVEN_STEPS) if by_hand else self.tol
        times = readings - first
        span = self._span(times.detach())
        pairs, self.separation = separate(
            source, "source", on_clock(span, first), self.fine * shares.SNAPSHOTS
        )
        functions = on_one_device([*filter(None, [initial]), *(f for _, f in pairs)])
        self.initial = initial and functions[0]
        pushed = zip(pairs, functions[initial is not None :], strict=True)
        self.pairs = [(since(v, first, span), f) for (v, _), f in pushed]
        for function in functions:
            check_continuous(function.domain, range(function.ndim), _NO_CLOSED_FORM)
            check_function(wrap(function), "the source", functions[0].domain)
        self.ndim, self.device = functions[0].ndim, functions[0].device
        self.times, self.readings = times.to(self.device), readings.to(self.device, copy=True)
        self.domain = domain_of(sides(union([f.domain for f in functions])), bounded=False)
        self.dynamics = equation.dynamics(sides(self.domain))
        for propagator in set(self.dynamics.propagators):
            checked_flow(propagator, times.detach().to(COMPLEX))
        self.span, self.clock = span, Clock(self.dynamics, float(times.detach().abs().max()))
        self.knobs = settings.space_knobs(self.ndim)
        self.fits: dict[tuple[Expansion, float, bool], FittedData] = {}
        self.uniform = [in_time(since(v, first, span), span, self.device) for v in equation.uniform]
        self.actions = [v.snapshot.antiderivative() for v in self.uniform]

    def _span(self, times: Tensor) -> Interval:
        """Return the interval of time on which sources and uniform potentials are sampled."""
        low, high = min(0.0, float(times.min())), max(0.0, float(times.max()))
        low, high = (low, high) if low < high else (0.0, _NO_SPAN)
        knobs = self.settings.time_knobs(self.tol)
        if knobs is None or not isinstance(knobs.extension, NaturalExtension):
            return low, high
        width = knobs.step * math.sqrt(knobs.D) if knobs.step else (high - low) * _NATURAL_WIDTH
        margin = _REACH_SLACK * reach(knobs.generator.order) * width
        return low - margin, high + margin

    def solutions(self) -> list[SeparatedFunction]:
        """Return the solution at each time. Warn once if the worst may miss the tolerance."""
        if self.initial is not None and not self.pairs and len(self.times) > 1:
            start = self._fitted(self.initial, self.tol)
            if all(term.nodes == 1 for term in start.terms) and not self.variations:
                return members_of(self._family(start))
        with sharing_nodes():
            attempts = [self._best(t) for t in self.times]
        self._check(attempts)
        return [
            wrap(self._result(a.terms, a.later or self.tolerance.carried(a.own, a.inherited), k))
            for k, a in enumerate(attempts)
        ]

    def _check(self, attempts: Sequence[_Attempt]) -> None:
        worst = max(attempts, key=lambda a: self.tolerance.excess(a.own, a.inherited))
        self.tolerance.check(worst.own, worst.inherited)

    def _result(
        self, terms: Sequence[Term], account: Account | PendingAccount, index: int
    ) -> Expansion:
        """Wrap the `terms` of the solution at the time number `index`, with errors and metadata."""
        reading = float(self.readings[index].detach())
        metadata = solved(reading, self.equation.mass, self.equation.hbar)
        if self.initial is not None and self.initial.metadata.quantity == "density":
            # Diffusion takes a density to a density.
            metadata = metadata if self.equation.mass else metadata.standing_for("density")
        share = self._survival(self.times[index, None])
        if isinstance(share, Tensor):
            share = share.reshape(()).cpu() if share.requires_grad else float(share)
        terms = (*terms, *self._variation(self.times[index, None].detach(), terms[0]))
        return Expansion(terms, self.domain, account, metadata.surviving(share))

    def _variation(self, time: Tensor, like: Term) -> tuple[Term, ...]:
        """Return the initial wave's variation terms, propagated for this `time`.

        A general solver's result that has a gradient carries such terms. Their value is zero, and
        they stand for a small change of that result (see `_functions/adjoint.py`).
        """
        if not self.variations:
            return ()
        passage, domain = self._passage(time), cast(Expansion, self.initial).domain

        def images(bases: Sequence[Basis]) -> Sequence[Basis]:
            # The fit keeps the coefficients, and needs them only to weigh its errors.
            cores = [torch.eye(basis.size, dtype=COMPLEX, device=self.device) for basis in bases]
            width = max(map(len, cores))
            cores = [core[:, np.arange(width) % len(core)] for core in cores]
            knobs = replace(
                self.settings, h=None, generator=None, D=None, extension=None
            ).space_knobs(self.ndim)
            with silently():
                fit = FittedData(Expansion((Term.of(cores, bases),), domain), knobs, self.tol)
            return propagate(fit.terms[0], passage.flows, passage.origins).bases

        found = adjoint.mapped(self.variations, self.domain, like, adjoint.axis_by_axis(images))
        return tuple(term.times(passage.factor) if passage.factor else term for term in found)

    def _survival(self, times: Tensor) -> float | Tensor:
        """Return the share of the particle that an imaginary uniform potential has left."""
        if self.initial is None or self.pairs or self.equation.mass is None:
            return 1.0
        earlier = self.initial.metadata.survival
        if not self.uniform:
            return earlier
        return earlier * (2 * self._exponent(times).real).clamp(max=LARGEST_LOG).exp()

    def _family(self, start: FittedData) -> Family:
        """Return the solutions at all times, with the one fit that the worst of them needs.

        Only the few times at which the error can be largest are checked against the tolerance.
        """
        family = Solutions(
            start,
            self.times,
            self.readings,
            self._passage,
            self._survival,
            self._member,
            self.domain,
        )
        attempts = [self._best(self.times[k]) for k in family.extremes()]
        finest = min((a.start for a in attempts if a.start), key=lambda fit: fit.target)
        if any(attempt.start is not finest for attempt in attempts):
            attempts = [self._moved(finest, self.times[k]) for k in family.extremes()]
        self._check(attempts)
        return family if finest is start else family.of_other(finest)

    def _member(self, start: FittedData, terms: list[Term], index: int) -> Expansion:
        """Return one state of a family. Its errors are computed only when they are asked for."""

        def account() -> Account:
            t = float(self.times[index].detach())
            own, inherited = self._errors(start, terms, t)
            return self.tolerance.carried(own, inherited + self._phase_errors(abs(t)))

        return self._result(terms, PendingAccount(account), index)

    def _passage(self, times: Tensor) -> Passage:
        """Return the evolution operator for these `times`."""
        nodes = times.to(COMPLEX)
        flows = once_each(lambda propagator: propagator.flow(nodes), self.dynamics.propagators)
        factor = None
        if self.uniform:
            exponent = self._exponent(times)
            twos = (exponent.real.detach() / math.log(2)).round()
            factor = Scaled((exponent - twos * math.log(2)).exp(), twos)
        return Passage(flows, self.dynamics.origins, factor)

    def _best(self, t: Tensor) -> _Attempt:
        """Return the solution at `t`, repeated with tighter tolerances while it misses `tol`.

        The errors are relative to the solution, so they grow if that is smaller than its data.
        """
        tol = self.tol
        best, stalled = self._attempt(t, tol), False
        while self.settings.h is None and tol > shares.RETRY_FLOOR:
            # A finer fit can meet the part of `tol` that the errors of the inputs leave, but cannot
            # reduce those errors.
            ours, theirs = best.own.unchosen().total, best.inherited.unchosen().total
            room = self.tol - theirs if theirs < self.tol else theirs
            if not room < ours < math.inf:
                break
            # Tighten by powers of 10, so that the times of one call can share their fits.
            tol = max(tol * 10.0 ** -math.ceil(math.log10(2 * ours / room)), shares.RETRY_FLOOR)
            attempt = self._attempt(t, tol)
            # Allow one try without progress: a fit that was far better than its target gains
            # nothing from the first tighter one.
            if attempt.own.total <= best.own.total / 2:
                best, stalled = attempt, False
            elif stalled or attempt.start is None or best.own.cause != ROUNDING:
                break
            else:
                stalled = True
        return best

    def _fitted(self, function: Expansion, tol: float, source: bool = False) -> FittedData:
        key = function, tol if self.settings.h is None else 0, source
        if key not in self.fits:
            self.fits[key] = FittedData(function, self.knobs, tol, one_node=source)
        return self.fits[key]

    def _attempt(self, t: Tensor, tol: float) -> _Attempt:
        """Solve once for the time `t`, with fits and a quadrature that aim at `tol`."""
        if self.initial is not None and not self.pairs:
            return self._moved(self._fitted(self.initial, tol), t)
        attempt = _Attempt([], Account(), Account())
        if self.initial is not None:
            start = self._fitted(self.initial, tol * shares.INITIAL)
            terms = self._passage(t[None]).of_one_time(start.terms)
            attempt = _Attempt(terms, *self._errors(start, terms, float(t.detach())))
        return self._with_source(t, tol, attempt, self._phase_errors(abs(float(t.detach()))))

    def _moved(self, start: FittedData, t: Tensor) -> _Attempt:
        """Propagate the fit `start` for the time `t`, without a source."""
        terms = self._passage(t[None]).of_one_time(start.terms)
        own, inherited = self._errors(start, terms, float(t.detach()))
        return _Attempt(terms, own, inherited + self._phase_errors(abs(float(t.detach()))), start)

    def _errors(self, start: FittedData, terms: list[Term], t: float) -> tuple[Account, Account]:
        """Return the own and the inherited errors of `terms`, which are `start` at time `t`."""
        own, inherited = start.errors(terms)
        return own, inherited + self.clock.errors(start.terms, terms, t).scaled(start.cancellation)

    def _exponent(self, t: Tensor) -> Tensor:
        """Return ``-i / hbar`` times the integral from 0 to `t` of the uniform potential."""
        total = torch.zeros_like(t, dtype=COMPLEX)
        for action in self.actions:
            values = action(torch.cat([t.new_zeros(1), t])).reshape(-1)
            total = total + (values[1:] - values[0]) * self.equation.source_factor
        return total

    def _phase_errors(self, elapsed: float) -> Account:
        """Return the errors that the uniform potential causes within the time `elapsed`.

        A relative error in the potential counts once for each radian of its phase. The phase at any
        time is read from one polynomial series, and has the rounding error of the whole span.
        """
        total, span = Account(), self.span[1] - self.span[0]
        for v in self.uniform if elapsed else ():
            size = float(v.snapshot.coefficients.detach().abs().sum(1).max())
            errors = Account.of(_ROUNDINGS_OF_PHASE * EPSILON * span, LARGE_PHASE, TIME)
            if v.errors.beyond_rounding().total:
                errors += errors_in_time(v).scaled(elapsed)
            total += errors.scaled(size * abs(self.equation.source_factor))
        return total

    def _with_source(self, t: Tensor, tol: float, start: _Attempt, slip: Account) -> _Attempt:
        """Add the solution for the source to `start`, the solution for the initial data.

        `slip` is the error in the phase of the uniform potential.
        """
        parts = [
            self._contribution(v, self._fitted(f, tol * shares.SOURCE_FIT, source=True), t, tol)
            for v, f in self.pairs
        ]
        terms = [*start.terms, *(term for part in parts for term in part.terms)]
        weighted = list(zip(parts, duhamel.relative_sizes(parts), strict=True))
        own = largest(part.own.scaled(size) for part, size in weighted) + self.separation
        inherited = largest(part.inherited.scaled(size) for part, size in weighted)
        end, tolerance = float(t.detach()), self.tolerance

        def grown(source: float, initial: float) -> tuple[Account, Account]:
            return (
                own.scaled(source) + start.own.scaled(initial),
                inherited.scaled(source) + start.inherited.scaled(initial) + slip,
            )

        def measured() -> tuple[Account, Account]:
            return grown(*duhamel.amplification(parts, start.terms, end) if end else (0.0, 1.0))

        # Measuring how much the errors grow costs an evaluation of the solution. That can wait if
        # the errors of the user's steps hide the others, since both will grow alike.
        if self.settings.h is not None and not tolerance.asked:
            pairs = (own, inherited), (start.own, start.inherited)
            if all((a + b).total <= 2 * (a.total - a.unchosen().total) for a, b in pairs) and (
                slip.total <= self.tol
            ):
                later = PendingAccount(lambda: tolerance.carried(*measured()))
                return _Attempt(terms, *grown(1.0, 1.0), later=later)
        return _Attempt(terms, *measured())

    def _contribution(
        self, v: UserFunction, source: FittedData, t: Tensor, tol: float
    ) -> duhamel.Contribution:
        """Return Duhamel's integral up to `t` for one pair ``v(t) F(x)``; `source` is F's fit."""
        end, now = float(t.detach()), self._exponent(t[None])
        energies, (own, inherited) = remember(
            source,
            "at rest",
            lambda: (duhamel.energies(source.terms[0], self.dynamics), source.errors(source.terms)),
        )
        area, swings = 0.0, 0.0
        if end == 0:
            rule = Rule(t[None].to(COMPLEX), t * v(t[None]), 0.0)
        else:
            factor, errors = self._time_factor(v, end, now.detach(), tol * shares.TIME_FACTOR)
            area, swings = factor.area, factor.swings
            target = self._quadrature_target(tol, swings, own.total - own.unchosen().total)
            given = self.settings.quadrature
            rule = make_rule(
                given or ContourQuadrature(), t, factor.pieces, energies.spectrum, target
            )
            own += factor.errors + Account.of(
                rule.error, "the quadrature is too coarse", TIME, chosen=given is not None
            )
            inherited += errors
        rate = self.equation.source_factor
        constant = Scaled(rate * (now - now.detach()).exp()[0], t.detach() * 0)
        terms = [
            part
            for term in source.terms
            for part in duhamel.integrated(term, self.dynamics, rule, constant)
        ]
        push = math.log(max(area * abs(rate), TINY))
        return duhamel.Contribution(terms, source, push, swings, energies, own, inherited)

    def _time_factor(
        self, v: UserFunction, end: float, now: Tensor, tol: float
    ) -> tuple[TimeFactor, Account]:
        """Return `v` in the form that the quadrature needs, and the errors of sampling `v`.

        At each time, `v` is multiplied by the phase that the uniform potential adds from then until
        `end`. `now` is the `_exponent` at `end`.
        """
        data = in_time(v, (min(0.0, end), max(0.0, end)), self.device)
        errors = errors_in_time(data)
        if self.uniform:
            data = modulated(data, lambda time: (now - self._exponent(time)).exp())
            errors += errors_in_time(data)
        return time_factor(data, end, self.settings.time_knobs(tol), tol), errors

    def _quadrature_target(self, tol: float, swings: float, chosen: float) -> float:
        """Return the relative error at which the quadrature in time should aim.

        `swings` is the total variation of ``v(t)`` over its largest value. `chosen` is the error of
        the step that the user set, if any.
        """
        target = max(min(self.fine, tol) * shares.OVERSHOOT**-self.ndim, shares.QUADRATURE_FLOOR)
        enough = min(shares.BELOW_GIVEN_STEPS * chosen, self.tol * shares.QUADRATURE)
        return max(target * shares.QUADRATURE / (1 + swings), enough)
