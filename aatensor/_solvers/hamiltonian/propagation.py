"""`Propagation`: a run on the route that suits it; or two, if the potential amplifies.

A residual says which errors are made, but not what becomes of them. Gain can magnify them far more
than it does the wave, since they need not lie where the wave does. So a second run judges them.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import torch

from ..._accuracy import silently
from ..._domains.box import sides
from ..._functions.expansion import Expansion
from ..._functions.integrals import l2_norm
from ..._functions.term import negated
from ..._inputs.arrays import TINY
from ..._linalg.threads import one_blas_thread
from .choice import grid_start
from .controller import Controller
from .equation import Equation
from .fourier.nonlinear_run import NonlinearRun
from .fourier.run import FourierRun
from .fourier.steering import Outgrown
from .route import Route

_HARMLESS = 0.5
"""Gain whose exponent stays below this over the whole run magnifies less than our margins."""

_FINER = 1 / 30
"""Each run has this share of the last one's tolerance, so their gap is the coarser one's error."""

_FINEST = 1e-13
"""No run can aim below this."""

_RESTART = 1 / 4
"""A nonlinear run that starts again has at most this share of the last one's tolerance."""

_MOST_CAUTION = 1e-5
"""It never has less than this share of the user's, which takes some twenty times the steps."""


class Propagation:
    """One run, from its start through a series of times."""

    def __init__(self, equation: Equation, start: float, caution: float = 1.0) -> None:
        settings = replace(equation.settings, caution=equation.settings.caution * caution)
        self._equation, self._settings, self._start = equation, settings, start
        self._goals: list[float] = []
        grid = grid_start(equation, settings, start)
        self.run: Route = (
            Controller(equation, settings, start)
            if grid is None
            else (FourierRun if settings.nonlinearity is None else NonlinearRun)(
                equation, settings, start, grid
            )
        )

    def towards(self, goal: float) -> Iterator[float]:
        """Step to `goal`, the next of the equation's times, and yield each length gained."""
        self._goals.append(goal)
        try:
            yield from self.run.towards(goal)
        except Outgrown:
            with one_blas_thread():
                self.run = Controller(self._equation, self._settings, self._start)
            for earlier in self._goals:
                yield from self.run.towards(earlier)


class _Amplified(Propagation):
    """It starts again, more finely, for as long as that brings two runs closer."""

    def __init__(self, equation: Equation, start: float) -> None:
        self._equation, self._start, self._goals = equation, start, list[float]()
        self._caution = _FINER
        with silently():
            self._coarse = Propagation(equation, start)
        self._fine = Propagation(equation, start, self._caution)
        self.run = self._fine.run

    def towards(self, goal: float) -> Iterator[float]:
        self._goals.append(goal)
        with silently():
            _go(self._coarse, goal)
        yield from self._fine.towards(goal)
        self.run = self._fine.run
        before, aim = math.inf, self._equation.settings.tol / 2
        while aim < (gap := self._gap()) < before / 2 and self.run.settings.tol * _FINER > _FINEST:
            before, self._coarse, self._caution = gap, self._fine, self._caution * _FINER
            with one_blas_thread():
                fine = Propagation(self._equation, self._start, self._caution)
            for earlier in self._goals:
                _go(fine, earlier)
            self._fine, self.run = fine, fine.run
        ledger = self.run.ledger
        ledger.magnified = gap
        ledger.magnification = max(1.0, gap / max(self._coarse.run.ledger.numerical(), TINY))

    @torch.no_grad()
    def _gap(self) -> float:
        """Return the distance of the two runs, relative to the largest norm so far."""
        coarse, fine = self._coarse.run.result(), self.run.result()
        gap = _log_norm(fine.with_terms([*fine.terms, *negated(coarse.terms)]))
        return self.run.ledger.share * math.exp(gap - _log_norm(fine)) if gap > -math.inf else 0.0


class _Nonlinear(Propagation):
    """It starts again, more finely, when the nonlinearity has magnified its errors too much."""

    def __init__(self, equation: Equation, start: float) -> None:
        super().__init__(equation, start)
        self._caution, self._reached = 1.0, 0.0
        """That of the present run, and how far the first one got."""

    def _finer(self) -> float | None:
        """Return the caution of the next run, or None if this is to go on."""
        run = cast(NonlinearRun, self.run)
        travelled, horizon = run.budget.travelled, run.budget.horizon
        if self._caution <= _MOST_CAUTION or not run.needs_finer_start():
            return None
        # In chaos each further digit buys as much time as the last one did.
        gained, wanted = travelled - self._reached, horizon - self._reached
        if wanted * math.log(self._caution) < 2 * gained * math.log(_MOST_CAUTION):
            return None
        # Errors that grow in a straight line need this factor, and most do.
        share = (travelled / horizon) ** 2 * _RESTART
        return max(self._caution * max(share, _FINER), _MOST_CAUTION)

    def towards(self, goal: float) -> Iterator[float]:
        self._goals.append(goal)
        goals, shown = [goal], self.run.budget.travelled
        while goals:
            for _ in self.run.towards(goals[0]):
                if (caution := self._finer()) is not None:
                    self._caution, self._reached = (
                        caution,
                        self._reached or self.run.budget.travelled,
                    )
                    with one_blas_thread():
                        self.run = Propagation(self._equation, self._start, caution).run
                    goals = list(self._goals)
                    break
                if (gained := self.run.budget.travelled - shown) > 0:
                    shown += gained
                    yield gained
            else:
                del goals[0]


def _log_norm(function: Expansion) -> float:
    return float(l2_norm(function.terms, sides(function.domain)).log())


def _go(propagation: Propagation, goal: float) -> None:
    for _ in propagation.towards(goal):
        pass


def propagation(equation: Equation, start: float) -> Propagation:
    """Return the propagation from `start`. Backwards in time, an absorber amplifies."""
    potential, (first, last) = equation.potential, equation.span
    plain = Propagation if equation.settings.nonlinearity is None else _Nonlinear
    if potential.hermitian:
        return plain(equation, start)
    growth = potential.gain(1) * (last - start) + potential.gain(-1) * (start - first)
    kind = _Amplified if growth > _HARMLESS * equation.settings.hbar else plain
    return kind(equation, start)
