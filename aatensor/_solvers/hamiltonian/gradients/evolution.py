"""The gradient of a run, from one more run of the wave and one of its costate.

A loss that depends on the wave at the times ``t_k`` has a *costate* ``mu_k`` at each: a change
``du`` of the wave at that time changes the loss by ``Re <mu_k | du>``. Let ``lambda(t)`` solve the
equation with the adjoint Hamiltonian, from the last of those times back to the start, and let it
gain ``mu_k`` as it passes ``t_k``. The loss then changes by the real part of

    <lambda(start) | d initial> + (i / hbar) integral <lambda | dH u + d source> dt,

where the integral runs from the last time to the start. So the cost does not grow with the number
of parameters, and the costate gets bases, ranks and steps of its own. Each ``t_k`` begins a new
stretch of the costate's run. The integral is taken on *panels*, which are intervals of time with
Gauss nodes (`integral.py`).

`api/states.py` calls `linked` before a run. The rest of this file works during ``backward``.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice, pairwise
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ...._accuracy import Account, largest, silently
from ...._bases.polynomial import Polynomial, stack
from ...._domains.box import sides
from ...._functions import adjoint
from ...._functions.adjoint import Cotangent
from ...._functions.devices import tensors_in
from ...._functions.expansion import Expansion
from ...._functions.integrals import l2_norm
from ...._functions.profiles import as_train
from ...._functions.tape import Tape
from ...._functions.term import Term
from ...._inputs.arrays import from_numpy, may_underflow
from ...._inputs.undefined import refuse_tangents
from ...._linalg.products import tangent
from ...._linalg.threads import threads_for
from ...._operators.train import OperatorTerms, Part
from ...._operators.variation import Variation
from ..model.problem import Problem, Push, has_gradient
from ..model.settings import Settings
from .costate import Changes, Costate, frequency_of
from .elements import Elements, Waves, copied, kinetic_parts
from .flight import Flight, batches, in_reverse, nodes_of
from .integral import Integral, Panel, in_parameters, panels_between
from .settling import LOOSER, Attempt, Settling, loosened

Link = Callable[[Expansion, int | None], Expansion]
"""A function that gives a result of a run its gradient. Its second argument is the index of the
result among the run's times, or None if the result is not at one of them."""

_COARSEST = 0.03
"""A gradient aims at the accuracy of its wave, but at this relative error if the wave is worse."""

_APART = 1e-9
"""A break in a factor of time that lies within this share of a stretch from the stretch's end
counts as being at the end."""


class _Result(NamedTuple):
    """A wave that a run has returned, and its index among the run's times."""

    wave: Expansion
    place: int | None


class _Driven(NamedTuple):
    """The terms of a Hamiltonian or a source that have a gradient, with their factors of time."""

    elements: Elements
    factors: Polynomial | None

    @classmethod
    def of(
        cls, terms: OperatorTerms, every_part: bool = False, matrices: bool = True
    ) -> "_Driven | None":
        """Return the parts of `terms` that have a gradient, or all of them with `every_part`.
        Return None if there are none. `matrices` is as for `Elements`."""
        is_tracked = [False, *(v.series.requires_grad for v in terms.factors)]
        parts = [
            part
            for part in terms.parts
            if every_part or part.term.requires_grad or is_tracked[part.channel]
        ]
        if not parts:
            return None
        channels = sorted({0, *(part.channel for part in parts)})
        parts = [part._replace(channel=channels.index(part.channel)) for part in parts]
        series = [terms.factors[channel - 1].series for channel in channels[1:]]
        elements = Elements(parts, terms.box, len(channels), matrices)
        return cls(elements, copied(stack(series)) if series else None)

    @property
    def tensors(self) -> list[Tensor]:
        is_tracked = self.factors is not None and self.factors.requires_grad
        return self.elements.tensors + (
            [self.factors.coefficients] if self.factors and is_tracked else []
        )

    def at(self, time: float, bra: Waves, ket: Waves) -> Tensor:
        """Return the matrix element of the sum of the terms at one `time`."""
        values = self.elements(bra, ket)[:, 0]
        if self.factors is None:
            return values[0]
        weights = self.factors(from_numpy([time], values.device).clamp(*self.factors.support))
        return values[0] + weights[0, 0] @ values[1:]


def _source_terms(problem: Problem, sources: Sequence[Push]) -> OperatorTerms:
    """Return the `sources` as operators that multiply. Applied to the function 1, they give the
    sources themselves."""
    box = problem.terms.box
    parts = [Part.multiplying(as_train(f, box), k) for k, (_, f) in enumerate(sources, 1)]
    return OperatorTerms(parts, [v for v, _ in sources], box, Account())


def linked(
    read: Callable[[], Problem], settings: Settings, start: float, times: Tensor
) -> tuple[Problem, Link | None]:
    """Return the problem that `read` gives, without its gradient, for the run to solve.

    Also return the `Link` that gives the results their gradient, or None if nothing needs one.
    """
    problem = read()
    factors = [*problem.terms.factors, *(v for v, _ in problem.sources)]
    tracked: list[Tensor | Term | Polynomial] = [
        times,
        *(part.term for part in problem.terms.parts),
        *(v.series for v in factors),
    ]
    functions = [problem.initial, *(f for _, f in problem.sources)]
    everything = [tracked, [f.terms for f in functions if f]]
    refuse_tangents(tensors_in(everything, set()), "a general solver")
    if not (any(item.requires_grad for item in tracked) or any(map(has_gradient, functions))):
        return problem, None
    if not torch.is_grad_enabled():
        return problem.detached(), None
    problem.admit("gradient of a run")
    # With a gradient a function is sampled more finely, and a callable of time keeps more terms. So
    # the problem is read again without one, and the run costs no more than usual.
    with torch.no_grad(), silently():
        plain = read().detached()
    return plain, _Adjoint(problem, plain, settings, start, times).link()


class _Adjoint:
    """The backward pass of one run.

    `problem` has the tensors with gradients, and `plain` is the same problem without them.
    """

    def __init__(
        self, problem: Problem, plain: Problem, settings: Settings, start: float, times: Tensor
    ) -> None:
        self._plain, self._start, self._box = plain, start, plain.terms.box
        self._settings = replace(
            settings, progress=False, spent=0.0, tol_share=1.0, axis_order=plain.order
        )
        self._times, self._initial = times.clone(), problem.initial
        pushes = [
            p for p in problem.sources if p.factor.series.requires_grad or has_gradient(p.function)
        ]
        self._hamiltonian = _Driven.of(problem.terms)
        self._source = _Driven.of(_source_terms(problem, pushes), matrices=False)
        self._data: Elements | None = None
        self._costate_at_start: list[Term] = []
        self._earlier: list[Tensor] = []
        if problem.initial is not None:
            terms, variations = adjoint.split(problem.initial.terms)
            if has_gradient(data := problem.initial.with_terms(terms)):
                self._data = Elements(
                    [Part.multiplying(as_train(data, self._box))], self._box, 1, matrices=False
                )
            if variations:
                self._earlier = [adjoint.inner_with_later(self._costate_at_start, variations)]
        parts = [self._hamiltonian, self._source, self._data]
        self._tensors = [x for part in cast(list[Any], parts) if part for x in part.tensors]
        self._needs_costate = bool(self._tensors or self._earlier)
        self._tensors += [self._times] * self._times.requires_grad

    def link(self) -> Link:
        """Return the function that ties a result to this backward pass.

        It adds to the wave a term of value zero, through which the loss reports its costate. It
        also gives a gradient to the share of the norm that has survived.
        """
        tape = Tape[_Result]([*self._tensors, *self._earlier], self._backward)
        initial, box = None if self._plain.sources else self._initial, sides(self._box)
        share = None
        if initial is not None and (size := l2_norm(initial.terms, box)).mantissa:
            share = -2 * tangent(size.log())
            if isinstance(earlier := initial.metadata.survival, Tensor) and earlier:
                share = share + tangent(earlier.log()).to(share.device)

        def with_gradient(wave: Expansion, place: int | None) -> Expansion:
            origin = tape.origin(_Result(wave, place), wave.ndim)
            terms = (*wave.terms, adjoint.variation_of(origin, wave.domain, wave.terms[0]))
            if share is None or not (size := l2_norm(terms, box)).mantissa:
                return wave.with_terms(terms)
            # A parameter may make the potential absorb, even if it does not do so yet.
            survival = wave.metadata.survival * (share + 2 * tangent(size.log())).exp().cpu()
            return replace(wave, terms=terms, metadata=wave.metadata.surviving(survival))

        return with_gradient

    @may_underflow
    @threads_for()
    def _backward(self, uses: list[tuple[_Result, Cotangent]]) -> list[Tensor | None]:
        """Return the gradient of each tensor. `uses` pairs a result with a record of how the loss
        responds to it, once for each time that the loss has read that result."""
        grouped: dict[_Result, list[Cotangent]] = defaultdict(list)
        for result, cotangent in uses:
            grouped[result].append(cotangent)
        settings, results = self._settings, list(grouped)
        tol = max(settings.tol, *(min(r.wave.errors.total, _COARSEST) for r in results))
        settings = loosened(settings, tol, [result.wave for result in results])
        self._potential = self._plain.potential
        data = [
            part.functions for part in (self._data, self._source and self._source.elements) if part
        ]
        changes = Changes(data, [self._hamiltonian.elements.functions] if self._hamiltonian else [])
        walled = self._plain.between_walls()
        with silently():
            costates = [
                Costate(
                    grouped[result],
                    result.wave,
                    self._plain,
                    walled,
                    replace(settings, tol_share=tol / settings.tolerance.value),
                    changes,
                )
                for result in results
            ]
        waves = [costate.wave for costate in costates]

        def attempt(
            trains: Sequence[Term], problem: Problem, own: Settings, frequency: float
        ) -> Attempt:
            kicks: dict[float, list[Term]] = defaultdict(list)
            for result, train in zip(results, trains, strict=True):
                kicks[result.wave.metadata.time].append(train)
            found = self._attempt(kicks, problem, own, frequency, tol)
            if self._times.requires_grad:
                slopes = self._slopes_in_time(results, trains, waves)
                with torch.enable_grad():
                    found.integral.add(slopes @ self._times + 0j)
            return found

        def frequency(trains: Sequence[Term]) -> float:
            first = (
                [] if self._plain.initial is None else [as_train(self._plain.initial, self._box)]
            )
            some = [*trains[-1:], *waves[-1:], *first]
            pulses = (v for v in (*self._plain.terms.factors, *(v for v, _ in self._plain.sources)))
            fastest = max(
                (min(v.fastest, Variation.of(v.series).frequency) for v in pulses), default=0.0
            )
            return fastest + frequency_of(some, self._potential, self._plain.hbar)

        earlier = self._through_earlier if self._earlier else None
        terms = self._plain.terms if self._potential.hermitian else self._plain.terms.adjoint()
        backwards = replace(
            self._plain, terms=terms, initial=None, sources=(), potential_error=Account()
        )
        found = Settling(attempt, backwards, settings, tol).settled(costates, frequency, earlier)
        self._costate_at_start[:] = found.at_start
        return [*found.integral.gradients, *map(torch.ones_like, self._earlier)]

    def _through_earlier(self, attempt: Attempt) -> Tensor:
        """Return the gradient that an `attempt` has through the solvers of the initial wave."""
        self._costate_at_start[:] = attempt.at_start
        with silently():
            return in_parameters(self._earlier, list(map(torch.ones_like, self._earlier)))

    def _slopes_in_time(
        self, results: Sequence[_Result], trains: Sequence[Term], waves: Sequence[Term]
    ) -> Tensor:
        """Return the gradient in each time, from the equation's ``du/dt = (H u + f) / i hbar``."""
        terms, device = self._plain.terms, self._potential.device
        kinetic = kinetic_parts(terms, self._potential.stiffnesses)
        hamiltonian = _Driven.of(terms._replace(parts=[*terms.parts, *kinetic]), every_part=True)
        source = _Driven.of(
            _source_terms(self._plain, self._plain.sources), every_part=True, matrices=False
        )
        slopes = torch.zeros_like(self._times)
        for (wave, place), train, ket in zip(results, trains, waves, strict=True):
            pairs = (hamiltonian, Waves.single(ket)), (source, Waves.one(self._box, device))
            for part, own in pairs if place is not None else ():
                if part is not None:
                    element = part.at(wave.metadata.time, Waves.single(train), own)
                    slopes[place] += float(element.imag) / self._plain.hbar
        return slopes

    def _attempt(
        self,
        kicks: dict[float, list[Term]],
        backwards: Problem,
        settings: Settings,
        frequency: float,
        tol: float,
    ) -> Attempt:
        """Take the costate back to the start, and integrate the formula at the top of this file.

        `kicks` are the costates ``mu_k``, by their times, and `backwards` is their equation. Times
        after the start and times before it each get a run of their own.
        """
        integral, errors = Integral(self._tensors), Account()
        arrived = list(kicks.get(self._start, []))
        for sign in (1, -1) if self._needs_costate else ():
            times = sorted((t for t in kicks if sign * (t - self._start) > 0), reverse=sign > 0)
            if times:
                costate, own = self._way_back(
                    kicks, times, backwards, settings, frequency, tol, integral
                )
                arrived, errors = [*arrived, *costate], largest([errors, own])
        if self._data is not None:
            one = Waves.one(self._box, self._potential.device)
            with torch.enable_grad():
                for train in arrived:
                    integral.add(self._data(Waves.single(train), one)[0, 0])
        return Attempt(integral, errors, arrived)

    def _way_back(
        self,
        kicks: dict[float, list[Term]],
        times: Sequence[float],
        backwards: Problem,
        settings: Settings,
        frequency: float,
        tol: float,
        integral: Integral,
    ) -> tuple[list[Term], Account]:
        """Run the costate through `times` to the start, and add its matrix elements to `integral`.

        The costate gains ``kicks[t]`` at each of those times. Return it at the start, with its
        errors.
        """
        plain, stretches = self._plain, list(pairwise([*times, self._start]))
        panels = [self._panels(*stretch, frequency, settings.tol / LOOSER) for stretch in stretches]
        nodes = [t for own in panels for t in nodes_of(own)]
        kets = in_reverse(plain, replace(self._settings, tol_share=LOOSER), self._start, nodes)
        # The errors of the stretches are independent.
        tol_share = len(times) ** -0.5
        settings = replace(settings, tol_share=settings.tol_share * tol_share)
        costate, errors = list[Term](), Account()
        for (first, last), own in zip(stretches, panels, strict=True):
            wave = Expansion((*costate, *kicks[first]), self._box)
            flight = Flight(backwards, settings, wave, first, [*nodes_of(own), last])
            for chunk, bras in flight.chunks(own):
                flight.check_edge()
                rows = [bras, list(islice(kets, len(bras)))] if self._hamiltonian else [bras]
                self._add(integral, chunk, list(batches(tol, *rows)))
            flight.at(last)
            flight.check_edge()
            costate = [as_train(flight.result(), self._box)]
            errors += flight.errors.scaled(tol_share)
        return costate, errors

    def _panels(self, first: float, last: float, frequency: float, tol: float) -> list[Panel]:
        """Return the panels of the stretch from `first` to `last`, or none if nothing is to be
        integrated.

        No panel straddles a time at which the Hamiltonian or the source is not smooth.
        """
        if self._hamiltonian is None and self._source is None:
            return []
        factors = [*self._plain.terms.factors, *(v for v, _ in self._plain.sources)]
        marks = np.unique(np.concatenate([[], *(v.series.breaks[1:-1] for v in factors)]))
        shares = np.sort((marks - first) / (last - first))
        inside = first + (last - first) * shares[(shares > _APART) & (shares < 1 - _APART)]
        return panels_between([first, *inside.tolist(), last], frequency, tol)

    @torch.enable_grad()
    def _add(self, integral: Integral, panels: Sequence[Panel], waves: list[list[Waves]]) -> None:
        """Add the matrix elements of the Hamiltonian and the source on some `panels` to `integral`.

        Each entry of `waves` has the costate at some of their nodes, and the wave if it is needed.
        """
        rate, one = 1j / self._plain.hbar, Waves.one(self._box, self._potential.device)
        with_ones = [[bras, one] for bras, *_ in waves]
        for part, pairs in (self._hamiltonian, waves), (self._source, with_ones):
            if part is not None:
                values = torch.cat([part.elements(*pair) for pair in pairs], 1)
                usual = part.elements(pairs[0][0].first().disturbed(), pairs[0][1].first())
                integral.add_panels(panels, part.factors, rate * values, rate * usual)
