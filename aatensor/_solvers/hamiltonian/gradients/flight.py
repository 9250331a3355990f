"""`Flight`: an ordinary run that a backward pass makes, read at the nodes of some panels."""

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
"""Panels are taken together up to the first number of nodes, and the second of coordinates."""


class ReachesTheEdge(Exception):
    """A costate has come to an open end of the box, so its run must be repeated between walls."""


class Flight:
    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        wave: Expansion | None,
        start: float,
        times: Sequence[float],
    ) -> None:
        """It takes a `wave` from the time `start` through `times`. It gives no warnings."""
        own = problem.within([start, *times], wave and replace(wave, account=Account()))
        with silently():
            self._way = propagation(Equation(own, settings, start, times), start)

    def at(self, time: float) -> Moment:
        """Go on to `time`, which is the next of its times."""
        with silently():
            for _ in self._way.towards(time):
                pass
        return self._way.run.moment

    def result(self) -> Expansion:
        """Return the wave at the time that it has reached."""
        return self._way.run.result()

    @property
    def errors(self) -> Account:
        """Those of its steps, bases and ranks so far."""
        return self._way.run.ledger.own + self._way.run.ledger.basis

    def check_edge(self) -> None:
        """Raise `ReachesTheEdge` if walls would spare it an error above its tolerance."""
        run = self._way.run
        if (
            run.settings.h is None
            and "open" in run.settings.boundary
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

    An absorber cannot be run backwards, so the solution is always computed forwards.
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
    """Yield the waves of each row, for each stretch of nodes in which no row changes its bases."""
    columns = zip(*rows, strict=True)
    for _, alike in groupby(columns, lambda column: [moment.axes for moment in column]):
        yield [
            Waves.of(own[0].axes, [m.state.train(RESULT * tol)[0] for m in own], RESULT * tol)
            for own in zip(*alike, strict=True)
        ]
