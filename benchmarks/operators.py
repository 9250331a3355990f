"""The benchmarks of `HamiltonianSolver`. Each runs on one thread, and counts all set-up."""

from functools import partial

from measure import Row, span, timed
from models import B, O, dephasing, fock_darwin, fock_darwin_levels
from potentials import on_one_thread

import aatensor as aa


@on_one_thread
def magnetic_levels():
    for name, gauge in [("the symmetric", 0.5), ("Landau's", 1)]:

        def job(gauge=gauge):
            solver = aa.HamiltonianSolver(fock_darwin(1, gauge), tol=1e-4, progress=False)
            return abs(solver.eigenstates(20)[1].numpy() - fock_darwin_levels(1, 20)).max()

        seconds, error = timed(job, 2)
        work, measured = (
            f"Fock–Darwin, 20 levels in {name} gauge, `tol=1e-4`",
            f"{span(seconds)}, error {error:.0e}",
        )
        yield Row(work, measured, "3 s, 1e-6", seconds < 3 and error < 1e-6)


@on_one_thread
def warm_bath():
    limit = 30
    for count in 40, 400:
        seconds, (found, exact) = timed(partial(dephasing, count, 2, tol=1e-3, progress=False), 1)
        measured = f"{span(seconds)}, error {(error := abs(found - exact)):.0e}"
        work, met = f"dephasing by {count} warm modes, `tol=1e-3`", seconds < limit and error < 1e-3
        yield Row(work, measured, f"{limit:.0f} s, 1e-3", met)
        limit = 15 * seconds


@on_one_thread
def long_formulas():
    def chain(n):
        x, p, H = O.position(B.cube(n, -7, 7)), O.momentum(B.cube(n, -7, 7)), 0
        for j in range(n):
            H += p[j] ** 2 + x[j] ** 2 + 0.2 * x[j] * x[j - 1]
        return H.ranks

    (short, _), (long, _) = (timed(partial(chain, n), 2) for n in (100, 1000))
    measured = f"{long / short:.1f}× (to {span(long)})"
    yield Row(
        "a ring of 100 and of 1,000, by `+=` to its train", measured, "12×", long < 12 * short
    )


CASES = [magnetic_levels, warm_bath, long_formulas]
