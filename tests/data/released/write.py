"""Save each kind of result that a release can make, and record what that release read from it.

Run it with a checkout of the release first on the path:

    PYTHONPATH=<checkout> python write.py <folder>
"""

import json
import sys
from pathlib import Path

import numpy as np

import aatensor as aa

POINTS = np.array([[0.3, -0.4, 0.2], [-0.6, 0.1, 0.5], [0.7, 0.8, -0.3]])


def bell(x):
    return np.exp(-((x - 0.5) ** 2) / 2)


def leaves(value, name=""):
    """Yield a name and a list of real numbers for each thing that can be read from `value`."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from leaves(item, f"{name}/{key}")
    elif isinstance(value, (list, tuple)):
        yield from leaves(dict(enumerate(value)), name)
    elif isinstance(value, aa.Trajectory):
        yield from leaves(vars(value), name)
    elif hasattr(value, "error_estimate"):
        found = {"values": value(POINTS[:, : value.ndim]), "time": value.time}
        yield from leaves({**found, "error": value.error_estimate, "ranks": value.ranks}, name)
    elif type(value).__name__ == "MatrixPotential":
        yield from leaves(value.adiabatic(POINTS[:, :1]), name)
    elif type(value).__name__ == "Operator":
        yield from leaves((value @ aa.CPFunction.product(bell, value.domain))(POINTS[:, :1]), name)
    else:
        yield name, np.array(np.asarray(value), complex).ravel().view(float).tolist()


def functions():
    """Return the single functions that this release can make."""
    P, B = aa.CPFunction.product, aa.BoxDomain
    line, plane = B(-7, 7), B.cube(2, -7, 7)
    g = P(bell, aa.BoxDomain.whole_space(3, (-7, 8)))
    unequal, equal = (
        aa.SchrodingerSolver(mass, tol=1e-3).solve(g, 0.5) for mass in ([1, 2, 3], [2, 2, 2])
    )
    cut = P(np.cos, B(-1, 1))
    trap = aa.SchrodingerSolver(2, 0.7, aa.HarmonicPotential(1.5), tol=1e-3)
    V = aa.sum_of_terms(plane, np.square, 0.3)
    general = aa.SplitStepSolver(V, mass=[1, 2], tol=1e-2)
    found = {
        "marginal": aa.marginal(unequal, [0, 2]),
        "marginal_equal_masses": aa.marginal(equal, [0, 2]),
        "marginal_one_axis": aa.marginal(unequal, [1]),
        "slice": unequal.slice({1: 0.5}),
        "integral": unequal.integrate(axes=[0]),
        "momentum": aa.momentum_space(equal),
        "trap": trap.solve(cut, 0.4),
        "source": aa.HeatSolver(tol=1e-2).solve(None, 0.1, aa.Source([(np.cos, cut)])),
        "algebra": (cut * cut.conj() + 2j * cut.laplacian()).restrict(B(-0.8, 0.9)),
        "samples": aa.TTFunction.from_samples(np.add.outer([0, 1], [0, 2]), B.cube(2, -1, 1)),
        "cross": aa.TTFunction.cross(lambda x: 1 / (4 + x[:, 0] + x[:, 1]), B.cube(2, -1, 1), 1e-3),
        "potential": V + aa.absorbing_layer(plane, width=2, strength=5),
        "ground_state": general.ground_state()[0],
    }
    if hasattr(aa, "VectorFunction"):
        well = P(np.square, line)
        coupled = aa.SplitStepSolver(aa.MatrixPotential([[well, 1], [1, well]]), tol=1e-2)
        found["levels"] = coupled.solve(aa.VectorFunction([P(bell, line), None]), 0.3)
    return found


def values(solver):
    """Return all else that this release can save."""
    line = aa.BoxDomain(-7, 7)
    g = aa.CPFunction.product(bell, line)
    (x,), (p,) = aa.Operator.position(line), aa.Operator.momentum(line)
    return {
        "evolution": aa.SchrodingerSolver(tol=1e-2).evolve(g, [0.1, 0.2]),
        "trajectory": solver.run(g, [0.1, 0.2], {"x": aa.position_mean}),
        "eigenstates": solver.eigenstates(2),
        "matrix": aa.MatrixPotential([[g, 0.5], [0.5, None]]),
        "operator": p**2 + x * p + np.cos(x / 4),
        "plain": [np.arange(3), 2j, (1, 0.5)],
    }


def write(folder):
    line = aa.BoxDomain(-7, 7)
    solver = aa.SplitStepSolver(aa.CPFunction.product(np.square, line), tol=1e-3)
    saved = functions()
    for name, u in saved.items():
        u.save(folder / f"{name}.npz")
    if hasattr(aa, "save"):
        aa.save(folder / "values.npz", saved.setdefault("values", values(solver)))
    g, observe = aa.CPFunction.product(bell, line), {"x": aa.position_mean}
    run = solver.run(g, [0.1, 0.2], observe, checkpoint=folder / "checkpoint.npz")
    saved["checkpoint"] = run.state
    read = {name: dict(leaves(value)) for name, value in saved.items()}
    (folder / "read.json").write_text(json.dumps(read) + "\n")


if __name__ == "__main__":
    (target := Path(sys.argv[1])).mkdir(exist_ok=True)
    write(target)
