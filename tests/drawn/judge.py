"""One trial: aatensor solves a drawn problem, and its answer is held against the reference."""

import math
import time
import warnings
from dataclasses import dataclass

import numpy as np
import torch
from routes import forced

import aatensor as aa

from . import translate
from .selection import draw_with_reference

ROUTES = "chosen", "grids", "chosen", "bases"
"""Those that problems take in turn, unless they are to be held as trains."""


@dataclass(frozen=True)
class Outcome:
    """What came of a trial.

    `error` is comparable with `tol`, and so with an absorber it is relative to the largest
    norm. `estimate` is the largest ``error_estimate`` of the waves, on the same scale. Each of
    `warnings` starts with its category. `seconds` leaves out the reference and the comparison.
    """

    index: int
    task: str
    ndim: int
    tol: float
    error: float
    estimate: float
    warnings: tuple[str, ...]
    seconds: float
    words: tuple[str, ...]
    allowed: float = math.inf
    """The seconds that it should take at most."""

    @property
    def warned(self):
        """Whether there was an `AccuracyWarning`."""
        return any(text.startswith("AccuracyWarning") for text in self.warnings)

    @property
    def silent_miss(self):
        """Whether the error is above the tolerance, or not a number, with no warning."""
        return not self.error <= self.tol and not self.warned

    @property
    def false_alarm(self):
        """Whether there was a warning although the tolerance was met."""
        return self.error <= self.tol and self.warned


def route_of(problem, index):
    return "trains" if problem.train else ROUTES[index % len(ROUTES)]


def trial(seed, index, cache=None):
    """Solve ``draw(seed, index)``. References are kept in the folder `cache`, if one is given.

    An exception from the solver is passed on, with the problem as a note.
    """
    problem, reference = draw_with_reference(seed, index, cache)
    route = route_of(problem, index)
    with warnings.catch_warnings(record=True) as caught, forced(route):
        warnings.simplefilter("always")
        start = time.perf_counter()
        try:
            waves, answer = _solve(problem)
        except Exception as error:
            error.add_note(f"In problem {index} of seed {seed}, by {route}, {problem!r}")
            raise
        seconds = time.perf_counter() - start
    estimate = max(math.nan if u.error_estimate is None else float(u.error_estimate) for u in waves)
    if problem.task != "gradient":
        answer = np.stack([_values(problem, u, reference.points) for u in waves])
    if problem.task == "run":
        estimate *= float(waves[0].norm()) / float(reference.scale)
    return Outcome(
        index=index,
        task=problem.task,
        ndim=problem.ndim,
        tol=problem.tol,
        error=reference.error(problem, answer),
        estimate=estimate,
        warnings=tuple(f"{w.category.__name__}: {w.message}" for w in caught),
        seconds=seconds,
        words=problem.words,
    )


def _solve(problem):
    """The waves that the solver returns, and the derivative if the task asks for one."""
    if problem.task == "ground":
        return [translate.solver(problem).ground_state()[0]], None
    if problem.task == "excited":
        return translate.solver(problem).eigenstates(problem.count)[0], None
    if problem.task == "run":
        return [translate.run(problem)], None
    (value,) = (term.coefficient for term in problem.potential + problem.data if term.varied)
    p = torch.tensor(value, dtype=torch.float64, requires_grad=True)
    u = translate.run(problem, p)
    observable = problem.observable.coefficient * translate.product(problem, problem.observable)
    mean = aa.expectation(u, observable).real
    if mean.requires_grad:
        mean.backward()
    return [u], 0.0 if p.grad is None else float(p.grad)


def _values(problem, wave, points):
    """The values of a wave on the product of `points`, with the level first."""
    values = wave.on_grid(points).detach().numpy()
    return np.moveaxis(values, -1, 0) if problem.levels > 1 else values[None]
