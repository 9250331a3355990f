"""The states of a run as the user gets them, one time after another."""

import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from tqdm import tqdm

from ..._functions.expansion import Expansion
from ..._functions.separated import expansion_of, from_snapshot, wrap
from ..._functions.snapshot import Snapshot
from ..._functions.vector import WaveFunction, joined, on_levels
from ..._linalg.threads import threads_for
from ..sources.source import SourceLike
from .equation import Equation, resumed
from .inputs import Given
from .propagation import propagation
from .settings import Settings

_PATIENCE = 2
"""Seconds before a progress bar appears."""

_MANY_TIMES = 8
"""From so many times, a state becomes a function only when that is needed. Observables are read
from its coordinates, with tables that all the times share."""

_MOST_DENSE = 2**25
"""The coordinates of all the states of `evolve`, up to which they are kept as they are: 512 MB."""


def progress_bar(settings: Settings, **style: Any) -> tqdm:
    """Return a bar, which is hidden where it cannot be drawn, as in a windowed program."""
    # tqdm writes to stderr, and flushes stdout as well.
    closed = any(getattr(stream, "closed", False) for stream in (sys.stderr, sys.stdout))
    shown = settings.progress and sys.stderr is not None and not closed
    return tqdm(disable=not shown, delay=_PATIENCE, **style)


def as_wave(state: Expansion | Snapshot, levels: int) -> WaveFunction:
    """Return it in its public class. If there are `levels`, they are its first axis."""
    function = from_snapshot(state) if isinstance(state, Snapshot) else wrap(state)
    return on_levels(function) if levels else function


def states_at(
    potential: Given,
    settings: Settings,
    initial: WaveFunction | None,
    source: SourceLike | None,
    start: float,
    times: Sequence[float],
    kept: bool = True,
    resumes: bool = False,
) -> Iterator[Callable[[], WaveFunction]]:
    """Yield a maker of the current state: at once, and then at each of `times` in turn. With no
    times there is none.

    `kept` says that all the states will be held at once. `resumes` says that `initial` comes from
    an earlier part of the same run, whose error counts against the tolerance.
    """
    if not times:
        return
    data = None if initial is None else expansion_of(joined(initial))
    if resumes and data is not None:
        data, settings = resumed(data, settings)
    with threads_for():
        equation = Equation(potential, settings, data, source, start, times)
        way = propagation(equation, start)

    @threads_for()
    def current() -> WaveFunction:
        snapshot = way.run.snapshot() if len(times) >= _MANY_TIMES else None
        if snapshot is None or (
            kept and len(times) * snapshot.film.values[0].numel() > _MOST_DENSE
        ):
            return as_wave(way.run.result(), potential.levels)
        return as_wave(snapshot, potential.levels)

    yield current
    with progress_bar(settings, total=1.0, bar_format="{l_bar}{bar}| {elapsed}<{remaining}") as bar:
        for k, goal in enumerate(times, 1):
            for length in way.towards(goal):
                bar.update(min(length / equation.horizon, 1 - bar.n))
            yield current
            way.run.check(returned=True, last=k == len(times))
