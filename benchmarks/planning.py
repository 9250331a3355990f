"""The general solver's planners: the prices of their cost model, what each route gains where it is
chosen, and whether the cost is regular. Each runs on one thread."""

from functools import partial

import numpy as np
import scipy.linalg
import torch
from everyday_jobs import JOBS
from measure import Row, race, span, timed
from models import variables
from potentials import B, P, Solver, on_one_thread
from references import Bell
from routes import forced

import aatensor as aa
from aatensor._solvers.hamiltonian.model.costs import CostModel


@on_one_thread
def cost_model():
    """Its figures are to be copied into `CostModel` when they have drifted far."""
    box, steps = B.cube(2, -16, 16), 60
    solver = Solver(P(np.cos, box), 1 / steps, h=1 / 8)
    rows, matrix = torch.ones(400, 400, dtype=torch.complex128), np.cos(np.arange(1000.0) ** 2)
    jobs = {
        # A given step is checked with three times as many, and a chosen one with five thirds.
        "grid_point": (partial(solver.solve, P(Bell(0.5), box), 1), 256**2 * steps * 3 / (5 / 3)),
        "eigenproblem": (
            partial(scipy.linalg.eigh, scipy.linalg.toeplitz(matrix), np.eye(1000)),
            1000**3,
        ),
        "multiplication": (partial(torch.mm, rows, rows), 400**3),
    }
    for name, (job, count) in jobs.items():
        price, assumed = timed(job, 2)[0] / count, getattr(CostModel(), name)
        met = assumed / 10 < price < assumed * 10
        yield Row(f"`CostModel.{name}`", f"{price:.1e} s", f"near {assumed:.1e} s", met)


def _pulse_at_walls():
    _, p = variables(box := B(0, np.pi))
    H = [(1, p**2), (lambda t: 2 * np.sin(t), p)]
    aa.HamiltonianSolver(H, boundary="wall", tol=1e-3, progress=False).solve(P(np.sin, box), 1)


def _two_levels():
    box = B(-12, 12)
    V = aa.MatrixPotential([[P(np.square, box), 0.3], [0.3, P(lambda x: 3 * abs(x), box)]])
    Solver(V, tol=1e-3).solve(aa.VectorFunction([P(Bell(0.5, 0, 1), box), None]), 30)


@on_one_thread
def gains_of_routes():
    for work, job, without in [
        ("Fourier grids, for `bump`", JOBS["bump"].ours, partial(forced, "bases")),
        ("eigenstates on grids, for `helium`", JOBS["helium"].ours, partial(forced, "bases")),
        ("diagonalising two levels", _two_levels, partial(forced, "chosen", diagonalisation=1e9)),
        ("Magnus steps, at walls", _pulse_at_walls, partial(forced, "chosen", magnus_factor=1e9)),
    ]:
        chosen, _ = timed(job, 2)
        with without():
            other, _ = timed(job, 2)
        measured = f"{other / chosen:.1f}× ({span(chosen)} against {span(other)})"
        yield Row(work, measured, "1.5×", other >= 1.5 * chosen)


def _chain(tol):
    box = B.cube(12, -8, 8)
    V = aa.sum_of_terms(box, lambda x: x * x / 2, 0.3)
    Solver(V, mass=1, tol=tol).solve(P([Bell(0.5, 0, j == 0) for j in range(12)], box), 2)


def _fermions(origin):
    x, y, p, q = variables(B.cube(2, origin - 8, origin + 8))
    H = (p**2 + q**2 + (x - origin) ** 2 + (y - origin) ** 2) / 2 + 0.1 * (x - y) ** 4
    aa.HamiltonianSolver(H, progress=False).eigenstates(2, symmetry="fermions")


def _driven(which):
    x, p = variables(box := B(-14, 14))
    H = [(1, np.pi * (x**2 + p**2)), (lambda t: 17.8 * np.cos(3 * np.pi * t), (x, p)[which])]
    aa.HamiltonianSolver(H, progress=False).solve(P(Bell(0.5), box), 30)


def _all_levels():
    matrix, (p,) = np.random.default_rng(0).standard_normal((16, 16)), variables(B(0, 0.1))[1:]
    H = p**2 + aa.Operator.levels(matrix + matrix.T)
    aa.HamiltonianSolver(H, boundary="periodic", progress=False).eigenstates(16)


@on_one_thread
def regular_cost():
    for work, job, values, most in [
        ("12 oscillators at `tol=1e-2`, over `tol=1e-3`", _chain, (1e-3, 1e-2), 4 / 3),
        ("two fermions with the origin at 1000, over 0", _fermions, (0, 1000), 2),
        ("an oscillator driven through p, over x", _driven, (0, 1), 2),
    ]:
        (plain, other), _ = race(*(partial(job, value) for value in values), repeats=2)
        measured = f"{other / plain:.1f}× (to {span(other)})"
        yield Row(work, measured, f"{most:.2g}×", other <= most * plain)
    seconds, _ = timed(_all_levels, 2)
    yield Row("all 16 levels of a matrix, on a short ring", span(seconds), "1 s", seconds < 1)


CASES = [cost_model, gains_of_routes, regular_cost]
