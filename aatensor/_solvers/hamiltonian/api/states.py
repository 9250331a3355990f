"""Drive a run through the user's times, and hand out its state at each as a public function.

`states_at` serves `solve`, `evolve` and `run` of `HamiltonianSolver`. It reads the inputs into an
`Equation`, lets `propagation` take the steps, shows the progress bar, and attaches the gradient to
each state if an input has one.
"""

import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from ...._functions.vector import WaveFunction
from ...._linalg.threads import threads_for
from ...sources.source import SourceLike
from ..baths.coupled import with_modes
from ..baths.plan import plan_for
from ..errors.ledger import as_inherited
from ..evolve.propagation import propagation
from ..gradients.evolution import linked
from ..model.equation import Equation, resumed
from ..model.problem import Problem
from ..model.settings import Settings
from ..model.system import System
from ..planning.order import order_for

_PATIENCE = 2
"""Seconds before a progress bar appears."""

_MANY_TIMES = 8
"""If a call has at least this number of times, a state is returned as a *snapshot*, which
holds its coordinates and becomes a function only when that is needed. Observables are read from the
coordinates, with tables that all the times share."""

_MOST_KEPT = 2**25
"""The most coordinates that the snapshots of one `evolve` may hold together: 512 MB. If they would
hold more, each state is rounded to a tensor train at once."""


def progress_bar(settings: Settings, **style: Any) -> tqdm:
    """Return a progress bar, which is hidden where it cannot be drawn, as in a windowed program."""
    # tqdm writes to stderr, and flushes stdout as well.
    closed = any(getattr(stream, "closed", False) for stream in (sys.stderr, sys.stdout))
    shown = settings.progress and sys.stderr is not None and not closed
    return tqdm(disable=not shown, delay=_PATIENCE, desc=settings.rung, **style)


def states_at(
    system: System,
    settings: Settings,
    initial: WaveFunction | None,
    source: SourceLike | None,
    start: float,
    readings: Tensor,
    *,
    kept: bool = True,
    resumes: bool = False,
) -> Iterator[Callable[[], WaveFunction]]:
    """Run from `start` through the times `readings`, and yield a getter of the current state.

    The getter is yielded once before the first step, and again as each time is reached. It returns
    the state at which the run stands when it is called, so it also serves after an interrupt.
    Nothing is yielded if `readings` is empty.

    `kept` says that the caller will hold all the states at once. `resumes` says that `initial`
    comes from an earlier part of the same run, whose error counts against the tolerance.
    """
    if not (times := readings.tolist()):
        return
    data = None if initial is None else system.inward(initial, "initial")
    if data is not None and settings.rung:
        data = replace(data, account=as_inherited(data.errors))
    if resumes and data is not None:
        data, settings = resumed(data, settings)
    order, plan = None, None

    def read() -> Problem:
        """A run with a gradient reads its problem twice, and must get the same order and modes."""
        nonlocal order, plan
        problem = system.over([start, *times], settings.tol, data, source)
        if order is None:
            goes_on = data is not None and data.metadata.baths is not None
            order = () if goes_on else order_for(system, problem, settings, problem.data)
        if not system.baths:
            return problem.in_order(order)
        plan = plan or plan_for(system.baths, problem, settings, [start, *times], order)
        return with_modes(problem, system.baths, plan, system.hidden_axes)

    with threads_for():
        problem, link = linked(read, settings, start, readings)
        settings = replace(settings, axis_order=problem.order)
        with torch.no_grad():
            equation = Equation(problem, settings, start, times)
            way = propagation(equation, start)

    @threads_for()
    def current() -> WaveFunction:
        with torch.no_grad():
            snapshot = way.run.snapshot() if len(times) >= _MANY_TIMES and not link else None
            size = sum(array.numel() for array in way.run.moment.state.arrays)
            if snapshot is not None and (not kept or len(times) * size <= _MOST_KEPT):
                return system.outward(snapshot)
            result = way.run.result()
        return system.outward(link(result, reached) if link else result)

    reached: int | None = None
    yield current
    with progress_bar(settings, total=1.0, bar_format="{l_bar}{bar}| {elapsed}<{remaining}") as bar:
        for k, goal in enumerate(times, 1):
            with torch.no_grad():
                for length in way.towards(goal):
                    bar.update(min(length / equation.horizon, 1 - bar.n))
            reached = k - 1
            yield current
            reached = None
            way.run.check(returned=True, last=k == len(times))
