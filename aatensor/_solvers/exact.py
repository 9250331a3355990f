"""Solvers for equations whose propagators are known in closed form."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from .._callables import UserFunction
from .._domains import Interval, domain_of, hull
from .._errors import warn
from .._extensions import Extension, NaturalExtension
from .._functions import estimate
from .._functions.basis import once_each
from .._functions.estimate import Error, Estimate
from .._functions.separated import Context, SeparatedFunction, check_function, from_terms
from .._functions.term import Term
from .._generating import GeneratingFunction, HermiteGaussian, reach
from .._inputs import COMPLEX, as_parameter, as_positive, check_type, per_axis
from .._linalg.scaled import Scaled
from .._propagators.equations import HeatPropagator, Propagator1D, checked_flow
from . import duhamel
from .base import Solver
from .knobs import DEFAULT_TOL, Knobs, choose
from .launch import Launched, Shortfall, propagate
from .potentials import ExactPotential
from .quadrature import ContourQuadrature, Quadrature, Rule
from .separation import separate
from .timefactor import in_time, time_factor


class ExactSolver(Solver):
    """Solves ``u_t = L u + f``, where `propagator` is the flow of ``L`` along an axis.

    Ask for `tol`, and the rest is chosen. A knob that is given is obeyed exactly. The error
    of a given `h`, `tau` or `quadrature` warns only if `tol` is given too.

    Parameters
    ----------
    propagator : Propagator1D, or one for each axis
    tol : float, default 1e-8
        The error relative to the solution: in the L2 norm, and at points to its largest value.
    h : number, or one for each axis
        The step. The nodes are its multiples.
    tau : float
        The step in time of the paper's quasi-interpolant of a source. Without `tau` and `D0`,
        time factors are piecewise polynomials, which need fewer nodes.
    generator : GeneratingFunction
    D, D0 : float
        The squared width of a basis function in steps, in space and in time.
    extension : Extension
    quadrature : ContourQuadrature or TanhSinhQuadrature
    """

    _default_tol = DEFAULT_TOL
    _source_factor: complex = 1.0
    _uniform: tuple[UserFunction, ...] = ()
    _context = Context()

    def __init__(self, propagator: Any, **knobs: Any) -> None:
        self._given = list(propagator) if isinstance(propagator, Sequence) else [propagator]
        for item in self._given:
            check_type(item, Propagator1D, "propagator", "Propagator1D()")
        self._configure(**knobs)

    def _configure(
        self,
        tol: float | None = None,
        h: Any = None,
        tau: float | None = None,
        generator: GeneratingFunction | None = None,
        D: float | None = None,
        D0: float | None = None,
        extension: Extension | None = None,
        quadrature: Quadrature | None = None,
        **unknown: Any,
    ) -> None:
        if unknown:
            raise TypeError(
                f"{type(self).__name__} has no argument {next(iter(unknown))!r}; the knobs are "
                "tol, h, tau, generator, D, D0, extension and quadrature"
            )
        Solver.__init__(self, tol)
        self._h = None if h is None else as_parameter(h, "the step h", positive=True)
        self._tau = None if tau is None else as_positive(tau, "the step tau")
        self._D = None if D is None else as_positive(D, "D")
        self._D0 = None if D0 is None else as_positive(D0, "D0")
        for value, kind, name, example in (
            (generator, GeneratingFunction, "generator", "HermiteGaussian(6)"),
            (extension, Extension, "extension", "HestenesExtension()"),
            (quadrature, Quadrature, "quadrature", "ContourQuadrature()"),
        ):
            if value is not None:
                check_type(value, kind, name, example)
        self._generator, self._extension, self._quadrature = generator, extension, quadrature
        self._by_hand = h is not None or tau is not None

    def __repr__(self) -> str:
        names = "tol", "h", "tau", "generator", "D", "D0", "extension", "quadrature"
        given = {name: getattr(self, f"_{name}") for name in names}
        fields = ", ".join(f"{k}={v!r}" for k, v in given.items() if v is not None)
        return f"{type(self).__name__}({fields})"

    def _propagators(self, ndim: int) -> Sequence[Propagator1D]:
        return per_axis(tuple(self._given), ndim, "propagator")

    def _space_knobs(self, ndim: int) -> Callable[[int, float], Knobs]:
        steps = (None,) * ndim if self._h is None else per_axis(self._h, ndim, "h")
        made: dict[tuple[float | None, float], Knobs] = {}

        def knobs(axis: int, target: float) -> Knobs:
            if (key := (steps[axis], target)) not in made:
                made[key] = choose(target, steps[axis], self._generator, self._D, self._extension)
            return made[key]

        return knobs

    def _time_knobs(self, target: float) -> Knobs | None:
        if self._tau is None and self._D0 is None:
            return None
        generator = self._generator and HermiteGaussian(self._generator.order)
        return choose(target, self._tau, generator, self._D0, self._extension)

    def _evolve(
        self, initial: SeparatedFunction | None, times: Tensor, source: Any
    ) -> list[SeparatedFunction]:
        problem = _Problem(self, initial, source, times)
        results = [problem.at(t) for t in times.to(problem.device)]
        worst = max((shortfall for _, shortfall in results), key=lambda s: s.error)
        # Whoever sets a step and no tolerance accepts that step's error, but no other.
        if not worst.error <= self._tol + 2 * worst.chosen * (not self._asked):
            where = "in time" if worst.axis is None else f"on axis {worst.axis}"
            warn(
                f"the solution may miss tol={self._tol:g}: its relative error is about "
                f"{worst.error:.0e}. The likely cause, {where}: {worst.cause}"
            )
        return [function for function, _ in results]


class SchrodingerSolver(ExactSolver):
    """Solves ``i hbar u_t + sum_j hbar^2 / (2 m_j) u_jj - V u = f`` on all of space.

    The defaults give ``i u_t + Laplacian u = f``.

    Parameters
    ----------
    mass : number, or one for each axis
    hbar : float
    potential : UniformPotential, UniformField, HarmonicPotential, or a sum of them
        For any other, use `SplitStepSolver`.
    **knobs
        ``tol``, or ``h``, ``tau``, ``generator``, ``D``, ``D0``, ``extension`` and
        ``quadrature``; see `ExactSolver`.

    Examples
    --------
    >>> g = aa.CPFunction.product(torch.cos, aa.BoxDomain.cube(50, -1, 1))
    >>> u = aa.SchrodingerSolver(tol=1e-9).solve(g, t=0.5)
    >>> round(float(u.norm() / g.norm()), 8)
    1.0
    """

    def __init__(
        self,
        mass: Any = 0.5,
        hbar: float = 1.0,
        potential: ExactPotential | None = None,
        **knobs: Any,
    ) -> None:
        self._context = Context(0.0, as_parameter(mass, "mass", True), as_positive(hbar, "hbar"))
        if potential is not None and not isinstance(potential, ExactPotential):
            raise TypeError(
                "potential must be a UniformPotential, UniformField or HarmonicPotential, got "
                f"{potential!r:.80}; for a general potential use SplitStepSolver"
            )
        self._potential = potential or ExactPotential()
        self._uniform, self._source_factor = self._potential._uniform, -1j / self._context.hbar
        self._configure(**knobs)

    def _propagators(self, ndim: int) -> Sequence[Propagator1D]:
        masses = per_axis(self._context.mass, ndim, "mass")
        return self._potential._propagators(masses, self._context.hbar)


class HeatSolver(ExactSolver):
    """Solves ``u_t - sum_j diffusivity_j u_jj = f`` on all of space, for ``t >= 0``.

    `diffusivity` is a number, or one for each axis. For the knobs, see `ExactSolver`.
    """

    def __init__(self, diffusivity: Any = 1.0, **knobs: Any) -> None:
        values = as_parameter(diffusivity, "diffusivity", positive=True)
        self._given = once_each(HeatPropagator, values)
        self._configure(**knobs)

    def _propagators(self, ndim: int) -> Sequence[Propagator1D]:
        return per_axis(tuple(self._given), ndim, "diffusivity")


def _ours(shortfall: Shortfall) -> float:
    return shortfall.error - shortfall.chosen


class _Problem:
    """One call of `evolve`: the fits that its times share."""

    def __init__(
        self, solver: ExactSolver, initial: SeparatedFunction | None, source: Any, times: Tensor
    ) -> None:
        self.solver, self.initial, self.tol = solver, initial, solver._tol
        # With the steps given, the error is unknown, so our own choices must not show.
        self.fine = min(self.tol, 1e-11) if solver._by_hand else self.tol
        span = min(0.0, float(times.detach().min())), max(0.0, float(times.detach().max()))
        self.pairs, self.source_error = separate(
            source, "source", self._widened(span), self.fine / 1000
        )
        functions = [f for f in (initial, *(f for _, f in self.pairs)) if f is not None]
        for function in functions:
            check_function(function, "the source", functions[0].ndim)
        self.ndim, self.device = functions[0].ndim, functions[0].device
        sides = zip(*(function.domain._intervals for function in functions), strict=True)
        self.domain = domain_of([hull(*side) for side in sides], bounded=False)
        self.propagators = solver._propagators(self.ndim)
        for propagator in set(self.propagators):
            checked_flow(propagator, times.detach().to(COMPLEX))
        self.knobs = solver._space_knobs(self.ndim)
        self.launched: dict[tuple[int, float, bool], Launched] = {}
        self.phases = [
            in_time(v, v.label, self._widened(span), self.device) for v in solver._uniform
        ]

    def _widened(self, span: Interval) -> Interval:
        """The times at which a source is read: `span`, and more under `NaturalExtension`."""
        knobs = self.solver._time_knobs(self.tol)
        low, high = span if span[0] < span[1] else (0.0, 1e-100)
        if knobs is None or not isinstance(knobs.extension, NaturalExtension):
            return low, high
        width = knobs.step * math.sqrt(knobs.D) if knobs.step else (high - low) / 8
        margin = 1.01 * reach(knobs.generator.order) * width
        return low - margin, high + margin

    def launch(self, function: SeparatedFunction, tol: float, source: bool = False) -> Launched:
        if (
            key := (id(function), tol if self.solver._h is None else 0, source)
        ) not in self.launched:
            self.launched[key] = Launched(function, self.knobs, tol, one_node=source)
        return self.launched[key]

    def _exponent(self, t: Tensor) -> Tensor:
        """``-i / hbar`` times the integral from 0 to `t` of the uniform potential."""
        total = torch.zeros_like(t, dtype=COMPLEX)
        for v in self.phases:
            values = v.snapshot.antiderivative()(torch.cat([t.new_zeros(1), t])).reshape(-1)
            total = total + (values[1:] - values[0]) * self.solver._source_factor
        return total

    def at(self, t: Tensor) -> tuple[SeparatedFunction, Shortfall]:
        """The solution; it is made again, more finely, if it turns out smaller than its data."""
        tol = self.tol
        best = attempt = self._attempt(t, tol)
        while self.solver._h is None and self.tol < _ours(attempt[1]) < math.inf and tol > 1e-16:
            # Whole decades, so that the times of one call can share their fits.
            tol *= 10.0 ** -math.ceil(math.log10(2 * _ours(attempt[1]) / self.tol))
            attempt = self._attempt(t, max(tol, 1e-17))
            if attempt[1].error > best[1].error / 2:
                break
            best = attempt
        return best

    def _attempt(self, t: Tensor, tol: float) -> tuple[SeparatedFunction, Shortfall]:
        exponent = self._exponent(t[None])[0]
        twos = (exponent.real.detach() / math.log(2)).round()
        factor = Scaled((exponent - twos * math.log(2)).exp(), twos)
        terms: list[Term] = []
        shortfall, error = Shortfall(0.0), estimate.known()
        if self.initial is not None:
            start = self.launch(self.initial, tol / 2 if self.pairs else tol)
            times = t[None].to(COMPLEX)
            flows = once_each(lambda propagator: propagator.flow(times), self.propagators)
            terms = [propagate(term, flows) for term in start.terms]
            terms = [term.times(factor) for term in terms] if self.phases else terms
            fitted, shortfall = start.shortfall(terms)
            error = start.estimate(terms, self.domain, fitted)
            if not start.fresh and start.unitary(terms):
                shortfall = Shortfall(0.0)
        if self.pairs:
            terms, shortfall, error = self._with_source(t, tol, terms, shortfall, error)
        for v in self.phases:
            turns = float(v.snapshot.coefficients.detach().abs().sum(1).max() * t.detach().abs())
            slip = (v.error if v.cause else 1e-16) * turns * abs(self.solver._source_factor)
            shortfall = shortfall.plus(Shortfall(slip, None, v.cause or "rounding error"))
        context = self.solver._context
        context = Context(float(t.detach()), context.mass, context.hbar)
        return from_terms(terms, self.domain, error, context), shortfall

    def _with_source(
        self, t: Tensor, tol: float, start: list[Term], shortfall: Shortfall, error: Estimate
    ) -> tuple[list[Term], Shortfall, Estimate]:
        parts, worst, inherited = [], Shortfall(0.0), 0.0
        for v, function in self.pairs:
            part, lost = self._contribution(v, self.launch(function, tol / 30, source=True), t, tol)
            parts.append(part)
            worst = max(worst, lost, key=lambda s: s.error)
            inherited = max(inherited, part.source.function.error_estimate)
        worst = worst.plus(Shortfall(self.source_error, None, "the source is not smooth in time"))
        end, terms = float(t.detach()), [*start, *(term for part in parts for term in part.terms)]

        @cache
        def measured() -> tuple[Shortfall, Error]:
            growth, cancelled = duhamel.amplification(parts, start, end) if end else (0.0, 1.0)
            total = worst.times(growth).plus(shortfall.times(cancelled))
            axial, overall = error.error()
            return total, Error(
                max(total.error, axial * cancelled), overall * cancelled + inherited * growth
            )

        # The measurement costs an evaluation, so it waits if it can change nothing.
        needed = self.solver._asked or self.solver._h is None
        total = measured()[0] if needed else worst.plus(shortfall)
        return terms, total, Estimate(lambda: measured()[1])

    def _contribution(
        self, v: UserFunction, source: Launched, t: Tensor, tol: float
    ) -> tuple[duhamel.Contribution, Shortfall]:
        end, solver = float(t.detach()), self.solver
        energies = duhamel.energies(source.terms[0], self.propagators)
        now = self._exponent(t[None])
        lost, area, swings = source.shortfall(source.terms)[1], 0.0, 0.0
        if end == 0:
            rule = Rule(t[None].to(COMPLEX), t * v(t[None]), 0.0)
        else:
            weighted = partial(self._weighted, v, now.detach()) if self.phases else v
            data = in_time(weighted, v.label, (min(0.0, end), max(0.0, end)), self.device)
            factor = time_factor(data, end, solver._time_knobs(tol / 100), tol / 100)
            area, swings = factor.area, factor.swings
            quadrature = solver._quadrature or ContourQuadrature()
            # Near a face the wave overshoots by up to 17%, and near a corner by that on each axis.
            target = max(min(self.fine, tol) * 1.17**-self.ndim, 1e-12) / (30 * (1 + swings))
            # There is no point in digits far beyond those that a given step allows.
            target = max(target, min(1e-6 * lost.chosen, self.tol / 30))
            rule = quadrature._rule(t, factor.stretches, energies.spectrum, target)
            cause = factor.cause or "rounding error"
            chosen = factor.error * (solver._tau is not None)
            lost = lost.plus(Shortfall(factor.error, None, f"in {v.label}, {cause}", chosen))
            chosen = rule.error * (solver._quadrature is not None)
            lost = lost.plus(Shortfall(rule.error, None, "the quadrature is too coarse", chosen))
        constant = Scaled(solver._source_factor * (now - now.detach()).exp()[0], t.detach() * 0)
        terms = [
            part
            for term in source.terms
            for part in duhamel.integrated(term, self.propagators, rule, constant)
        ]
        push = math.log(max(area * abs(solver._source_factor), 1e-300))
        return duhamel.Contribution(terms, source, push, swings, energies), lost

    def _weighted(self, v: UserFunction, now: Tensor, time: Tensor) -> Tensor:
        """The time factor with the phase that the uniform potential adds from then until now."""
        return v(time) * (now - self._exponent(time)).exp()
