"""`Propagation`: a run on the route that suits it, which starts again if it has to.

`propagation` is the entry point of time evolution, for the public solvers and for gradients. It
takes an `Equation`, and starts a `Route` of the kind that `planning/routes.py` advises.
The *goals* are the times at which the wave is wanted. A run starts again in three cases:

- If its grids come to cost too much, it starts again in bases.
- If the potential has gain, it is compared with a coarser run, and repeated more finely if the two
  differ too much. A residual says which errors are made, but not what becomes of them. Gain can
  magnify them far more than it does the wave, since they need not lie where the wave does.
- If a nonlinearity has magnified its errors beyond `tol`, it is repeated more finely.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

from ...._accuracy import silently
from ...._domains.box import sides
from ...._functions.expansion import Expansion
from ...._functions.integrals import l2_norm
from ...._functions.term import negated
from ...._inputs.arrays import TINY
from ...._linalg.threads import threads_for
from ..model.equation import Equation
from ..planning.routes import grid_start, takes_matrices
from ..planning.segments import Outgrown
from .in_bases import RunInBases
from .loop import Route
from .nonlinear import NonlinearRun
from .on_grids import RunOnGrids
from .on_levels import RunOnLevels

_HARMLESS_GAIN = 0.5
"""If the exponent of the gain over the whole run stays below this, no second run is needed: the
margins of the error estimates cover the magnification."""

_FINER = 1 / 30
"""Under gain, each run has this share of the last one's tolerance, so that the distance between the
two is the coarser one's error."""

_FINEST = 1e-13
"""The smallest tolerance at which a run can aim."""

_RESTART = 1 / 4
"""A nonlinear run that starts again has at most this share of the last one's tolerance."""

_LEAST_TOL_SHARE = 1e-5
"""A nonlinear run never aims below this share of the user's tolerance, which takes some twenty
times the steps."""

_MOST_STEPS = 1e9
"""A run that needs more steps than this is refused. Even the smallest problem would take a day for
that number."""


class Propagation:
    """One run, from its start through a series of times. It may start again on the way."""

    def __init__(self, equation: Equation, start: float, tol_share: float = 1.0) -> None:
        self._equation, self._start, self._goals = equation, start, list[float]()
        self._begin(tol_share)
        if (steps := self.run.pace() * equation.horizon) > _MOST_STEPS:
            dt = equation.settings.dt
            cure = "solve for a shorter time" if dt is None else f"raise dt={dt:g}, or leave it out"
            raise ValueError(
                f"a run over a time of {equation.horizon:g} would need about {steps:.0e} steps, "
                f"and so could not end; check the units, and {cure}"
            )

    def _begin(self, tol_share: float, in_bases: bool = False) -> None:
        """Start a run that aims at the share `tol_share` of the tolerance. The new run has to go
        through all the goals again that have been asked for so far."""
        equation, start = self._equation, self._start
        settings = replace(equation.settings, tol_share=equation.settings.tol_share * tol_share)
        kind = RunOnGrids if equation.problem.nonlinearity is None else NonlinearRun
        # Only bases measure whether a mode of a bath reaches its highest level.
        in_bases = in_bases or equation.problem.baths is not None
        with threads_for():
            grid = None if in_bases else grid_start(equation, settings, start)
            other = (
                RunOnLevels if not in_bases and takes_matrices(equation, settings) else RunInBases
            )
            self.run: Route[Any, Any] = (
                other(equation, settings, start)
                if grid is None
                else kind(equation, settings, start, grid)
            )
        self._tol_share, self._ahead = tol_share, list(self._goals)

    def take_over(self, run: Route[Any, Any], tol_share: float) -> None:
        """Go on with another `run`, which has reached the same goal and aims at the share
        `tol_share` of the tolerance."""
        self.run, self._tol_share = run, tol_share

    def _finer(self) -> float | None:
        """Return the share of the tolerance with which to start again, or None to go on."""
        return None

    def towards(self, goal: float) -> Iterator[float]:
        """Step to `goal`, the next of the equation's times, and yield each length gained."""
        self._goals.append(goal)
        self._ahead.append(goal)
        return self._catching_up()

    def _catching_up(self) -> Iterator[float]:
        """Step through the goals that the present run has yet to reach, and yield each length of
        time gained. After a new start, nothing is yielded until the lost time is made up."""
        shown = self.run.budget.travelled
        while self._ahead:
            try:
                for _ in self.run.towards(self._ahead[0]):
                    if (tol_share := self._finer()) is not None:
                        self._begin(tol_share)
                        break
                    if (gained := self.run.budget.travelled - shown) > 0:
                        shown += gained
                        yield gained
                else:
                    del self._ahead[0]
            except Outgrown:
                self._begin(self._tol_share, in_bases=True)


class _Amplified(Propagation):
    """A run in a potential with gain, whose magnified errors are measured by a coarser run.

    At each goal the two are compared. While they differ by more than half of `tol`, and the last
    refinement has at least halved their distance, the finer run becomes the coarser one and a still
    finer run starts.
    """

    def __init__(self, equation: Equation, start: float) -> None:
        with silently():
            self._coarse = Propagation(equation, start)
        super().__init__(equation, start, _FINER)

    def towards(self, goal: float) -> Iterator[float]:
        with silently():
            _exhaust(self._coarse.towards(goal))
        yield from super().towards(goal)
        before, aim = math.inf, self._equation.settings.tol / 2
        while aim < (gap := self._gap()) < before / 2 and self.run.settings.tol * _FINER > _FINEST:
            before = gap
            self._coarse.take_over(self.run, self._tol_share)
            self._begin(self._tol_share * _FINER)
            _exhaust(self._catching_up())
        ledger = self.run.ledger
        ledger.magnified = gap
        ledger.magnification = max(1.0, gap / max(self._coarse.run.ledger.numerical(), TINY))

    def _gap(self) -> float:
        """Return the distance of the two runs, relative to the largest norm so far."""
        coarse, fine = self._coarse.run.result(), self.run.result()
        gap = _log_norm(fine.with_terms([*fine.terms, *negated(coarse.terms)]))
        return self.run.ledger.share * math.exp(gap - _log_norm(fine)) if gap > -math.inf else 0.0


class _Nonlinear(Propagation):
    """A nonlinear run, which starts again more finely when its errors have grown too much."""

    _reached = 0.0
    """The time that the first run had covered when it was given up."""

    def _finer(self) -> float | None:
        run = cast(NonlinearRun, self.run)
        travelled, horizon = run.budget.travelled, run.budget.horizon
        if self._tol_share <= _LEAST_TOL_SHARE or not run.needs_finer_start():
            return None
        # In chaos each further digit buys as much time as the last one did. Do not start again if
        # even the finest tolerance would then fall far short of the end.
        gained, wanted = travelled - self._reached, horizon - self._reached
        if wanted * math.log(self._tol_share) < 2 * gained * math.log(_LEAST_TOL_SHARE):
            return None
        self._reached = self._reached or travelled
        # Errors that grow linearly in time, as most do, need this factor on the tolerance.
        share = (travelled / horizon) ** 2 * _RESTART
        return max(self._tol_share * max(share, _FINER), _LEAST_TOL_SHARE)


def _log_norm(function: Expansion) -> float:
    return float(l2_norm(function.terms, sides(function.domain)).log())


def _exhaust(steps: Iterator[float]) -> None:
    for _ in steps:
        pass


def propagation(equation: Equation, start: float) -> Propagation:
    """Return the kind of `Propagation` that suits an `equation`, from the time `start`. An absorber
    counts as gain where the run goes backwards in time."""
    potential, (first, last) = equation.potential, equation.span
    plain = Propagation if equation.problem.nonlinearity is None else _Nonlinear
    if potential.hermitian:
        return plain(equation, start)
    growth = potential.gain(1) * (last - start) + potential.gain(-1) * (start - first)
    kind = _Amplified if growth > _HARMLESS_GAIN * equation.hbar else plain
    return kind(equation, start)
