"""`Flight`: an ordinary run that a backward pass makes, and reads at the nodes of a quadrature.

The adjoint method (`evolution.py`, `stationary.py`) integrates matrix elements between a wave and
its *costate*, which is the gradient of the loss in that wave. This file supplies both at the Gauss
nodes of the *panels*, the intervals of time into which `integral.py` cuts the integral. A `Moment`
is the state of a run at one time, with its bases.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby

from ...._accuracy import Account, silently
from ...._functions.expansion import Expansion
from ..evolve.loop import Moment
from ..evolve.propagation import propagation
from ..model.costs import costs
from ..model.equation import Equation
from ..model.problem import Problem
from ..model.settings import RESULT, Settings
from .elements import Waves
from .integral import Panel

_CHUNK_NODES, _CHUNK_COORDINATES = 256, 2**19
"""Panels are taken together until they have `_CHUNK_NODES` nodes, or their waves have
`_CHUNK_COORDINATES` coordinates."""


class ReachesTheEdge(Exception):
    """A costate has come to an open end of the box, so its run must be repeated between walls."""


class Flight:
    """A run that stops at each of a list of times, and gives no warnings."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        wave: Expansion | None,
        start: float,
        times: Sequence[float],
    ) -> None:
        """Prepare to take a `wave` from the time `start` through `times`."""
        own = problem.within([start, *times], wave and replace(wave, account=Account()))
        with silently():
            self._way = propagation(Equation(own, settings, start, times), start)

    def at(self, time: float) -> Moment:
        """Advance to `time`, which must be the next of the run's times, and return the state
        there."""
        with silently():
            for _ in self._way.towards(time):
                pass
        return self._way.run.moment

    def result(self) -> Expansion:
        """Return the wave at the time that the run has reached."""
        return self._way.run.result()

    @property
    def errors(self) -> Account:
        """The errors of the run's steps, bases and ranks so far."""
        return self._way.run.ledger.own + self._way.run.ledger.basis

    def check_edge(self) -> None:
        """Raise `ReachesTheEdge` if open ends have cost the run more than its tolerance, and walls
        can take their place."""
        run = self._way.run
        if (
            run.settings.h is None
            and "open" in run.equation.problem.boundaries
            and run.ledger.edge().total > run.settings.tol
        ):
            raise ReachesTheEdge

    def chunks(self, panels: Sequence[Panel]) -> Iterator[tuple[list[Panel], list[Moment]]]:
        """Pass through the nodes of `panels`, and yield a few panels at a time with their waves."""
        chunk, moments = list[Panel](), list[Moment]()
        for panel in panels:
            chunk.append(panel)
            moments += map(self.at, panel.nodes().tolist())
            is_full = len(moments) >= _CHUNK_NODES or _size(moments) >= _CHUNK_COORDINATES
            if is_full or panel is panels[-1]:
                yield chunk, moments
                chunk, moments = [], []


def _size(moments: Sequence[Moment]) -> int:
    return sum(array.numel() for moment in moments for array in moment.state.arrays)


def nodes_of(panels: Sequence[Panel]) -> list[float]:
    return [t for panel in panels for t in panel.nodes().tolist()]


def in_reverse(
    problem: Problem, settings: Settings, start: float, times: Sequence[float]
) -> Iterator[Moment]:
    """Yield the solution at `times`, which lead back towards its `start`.

    An absorber cannot be run backwards, so the solution is always computed forwards and stored. If
    that takes too much memory, only some states are kept, and the stretches between them are
    computed again as they are needed.
    """
    ahead, wave = list(reversed(times)), problem.initial
    flight = Flight(problem, settings, wave, start, ahead)
    restarts, stored, size = [(0, start, wave)], list[Moment](), 0
    for k, time in enumerate(ahead):
        if size > costs().most_stored:
            restarts.append((k, ahead[k - 1], flight.result()))
            stored, size = [], 0
        stored.append(flight.at(time))
        size += _size(stored[-1:])
    del flight
    stop = restarts.pop()[0]
    while stored:
        yield stored.pop()
        if not stored and restarts:
            first, time, wave = restarts.pop()
            flight = Flight(problem, settings, wave, time, ahead[first:stop])
            stored, stop = list(map(flight.at, ahead[first:stop])), first


def batches(tol: float, *rows: Sequence[Moment]) -> Iterator[list[Waves]]:
    """Stack the states of some runs, the `rows`, for their matrix elements.

    Yield one `Waves` for each row, for each stretch of nodes in which no row changes its bases.
    """
    columns = zip(*rows, strict=True)
    for _, alike in groupby(columns, lambda column: [moment.axes for moment in column]):
        yield [
            Waves.of(own[0].axes, [m.state.train(RESULT * tol)[0] for m in own], RESULT * tol)
            for own in zip(*alike, strict=True)
        ]
