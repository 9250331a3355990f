"""Everyday problems in one to three dimensions, beside scripts that were tuned by hand."""

from dataclasses import replace
from functools import partial

import numpy as np
from everyday_jobs import JOBS, TUNED, Levels
from measure import Row, race, span, timed
from potentials import B, P, Solver, on_one_thread
from references import Bell

import aatensor as aa

FOR_TIGHT_REFERENCES = {
    "tully2": ((1024,), 2000, 4),
    "bump": ((288, 288), 240, 4),
    "nai": ((2048,), 24000, 4),
}

STRANG_POINTS = {"tully2": (640,), "bump": (160, 160), "nai": (1200,)}
"""The fewest found whose own error is below 1e-7."""


@on_one_thread
def everyday_jobs():
    for name, job in JOBS.items():
        (ours, script), (result, _) = race(job.ours, partial(job.peer, *TUNED[name]), repeats=3)
        error, allowed = job.error(result), 1e-6 if isinstance(job, Levels) else job.tol
        measured = f"{span(ours)} against {span(script)}; error {error:.0e}"
        met = ours <= 5 * script + 0.25 and error <= allowed
        yield Row(f"{name}, `tol=1e-3`", measured, "5× + 250 ms", met)


@on_one_thread
def everyday_jobs_tightly():
    """Strang's scheme gets the steps at which its error is ours, as its order 2 foretells."""
    for name, fine in FOR_TIGHT_REFERENCES.items():
        job, steps = replace(JOBS[name], fine=fine), 10 * TUNED[name][1]
        ours, result = timed(partial(job.ours, tol=None), 2)
        script, rough = timed(partial(job.peer, STRANG_POINTS[name], steps, 2), 2)
        error = job.error(result)
        script *= (job.error(rough) / error) ** 0.5
        measured = f"{span(ours)} against {span(script)}; error {error:.0e}"
        yield Row(f"{name}, default `tol`, against Strang", measured, "faster", ours < script)


def _scattered(half):
    box = B(-half, half)
    V = P(lambda x: 10 * np.exp(-x * x), box)
    Solver(V, mass=1, tol=1e-4).solve(P(Bell(0.25, 5j, -10), box), 4)


def _driven(t):
    box = B(-12, 12)
    V = [(1, P(lambda x: x * x + 0.1 * x**4, box)), (lambda t: np.sin(1.3 * t), P(np.tanh, box))]
    Solver(V, tol=1e-3).solve(P(Bell(0.5, 0, 1), box), t)


def _two_oscillators(t):
    box = B(-12, 12)
    V = aa.MatrixPotential([[P(np.square, box), 0.3], [0.3, P(lambda x: (x - 1.5) ** 2, box)]])
    Solver(V, tol=1e-4).solve(aa.VectorFunction([P(Bell(0.5, 0, 1), box), None]), t)


@on_one_thread
def everyday_scaling():
    rows = [
        ("a driven well, for ten times as long", _driven, 20, 12),
        ("two coupled oscillators, from t = 100 to 1,000", _two_oscillators, 100, 12),
        ("a barrier, in a box ten times as long", _scattered, 40, 2),
    ]
    for work, run, size, most in rows:
        (small, large), _ = race(partial(run, size), partial(run, 10 * size), repeats=3)
        yield Row(
            work, f"{large / small:.1f}× (to {span(large)})", f"{most}×", large <= most * small
        )
    (bare, recorded), _ = race(replace(JOBS["hhg"], records=0).ours, JOBS["hhg"].ours, repeats=3)
    measured = f"{recorded / bare:.1f}× (to {span(recorded)})"
    yield Row("hhg, with its 2,000 records and without", measured, "", None)


@on_one_thread
def two_variables():
    box = B.cube(2, -15, 15)

    def soft(x):
        return 1 / np.sqrt((x[:, 0] - x[:, 1]) ** 2 + 1)

    seconds, V = timed(partial(aa.TTFunction.cross, soft, box, tol=1e-6))
    measured = f"{span(seconds)}, rank {max(V.ranks)}, error {V.error_estimate:.0e}"
    yield Row("`cross` of a soft Coulomb repulsion", measured, "500 ms", seconds < 0.5)


CASES = [everyday_jobs, everyday_jobs_tightly, everyday_scaling, two_variables]
