"""A general solver takes its device from whichever input has one.

Each test runs on the stand-in of `stand_in.py`, and on a real GPU if the machine has one.
"""

from contextlib import nullcontext

import numpy as np
import pytest
import sites
import torch
from routes import forced
from sites import LINE, UP, X, Z, hermite
from stand_in import DEVICE, StandIn

import aatensor as aa

P, O = aa.CPFunction.product, aa.Operator  # noqa: E741


def formula(place, wave):
    (q,), (p,) = O.position(LINE), O.momentum(LINE)
    H = place(p**2 / 2 + np.cosh(q / 2))
    return aa.HamiltonianSolver(H, tol=1e-4).solve(wave(P(hermite(1), LINE)), 0.5)


def absorber(place, wave):
    V = place(P(np.square, LINE)) + aa.absorbing_layer(LINE, 2, 5)
    return aa.SplitStepSolver(V, tol=1e-4).solve(wave(P(hermite(1), LINE)), 0.5)


def qubit(place, wave):
    x, z = (O.matrix(aa.Levels(2), 0, m) for m in (X, Z))
    return aa.HamiltonianSolver([place(z), (np.cos, x)]).solve(wave(P([UP], aa.Levels(2))), 1)


def train(place, wave):
    model = sites.ising_with_modes(2)
    with forced("trains"):
        solver = aa.HamiltonianSolver(place(model.operator()), tol=1e-4)
        return solver.solve(wave(model.product([UP, 0, UP, 0])[0]), 0.2)


def ground_state(place, wave):
    model = sites.ising_with_modes(2)
    with forced("trains"):
        solver = aa.HamiltonianSolver(place(model.operator()), tol=1e-4)
        return solver.ground_state(wave(model.product([UP, 0, UP, 0])[0]))[0]


def aligned_spins(place, wave):
    """What the bonds lack is here nearly zero, on which a GPU's eigensolver fails."""
    model = sites.heisenberg(8)
    with forced("trains"):
        solver = aa.HamiltonianSolver(place(model.operator()), tol=1e-3)
        return solver.solve(wave(model.product([UP] * 7 + [sites.DOWN])[0]), 0.5)


def levels(place, wave):
    trap, g = P(np.square, LINE), P(hermite(0), LINE)
    V = aa.MatrixPotential([[trap, 0.3 * g], [place(0.3 * g), place(trap + 1)]])
    u = aa.SplitStepSolver(V, tol=1e-4).solve(wave(aa.VectorFunction([g, None])), 0.5)
    return u * float(aa.populations(u, adiabatic=V)[0])


def records(place, wave):
    V, g = P(np.square, LINE), P(hermite(1), LINE)
    run = aa.SplitStepSolver(place(V), tol=1e-4).run(
        wave(g), np.linspace(0, 1, 9), {"V": V, "C": lambda u: aa.autocorrelation(g, u)}
    )
    return run.state * complex(run.records["V"][-1] * run.records["C"][-1])


def bath(place, wave):
    x, z = (O.matrix(aa.Levels(2), 0, m) for m in (X, Z))
    baths = [aa.Bath(z, lambda w: 0.1 * w * np.exp(-w), 0.2)]
    solver = aa.HamiltonianSolver(place(x), baths=baths, tol=1e-3)
    u = solver.solve(wave(P([UP], aa.Levels(2))), 0.3)
    return P([aa.density_matrix(u)[0].cpu()], aa.Levels(2)).to(u.device)


def source(place, wave):
    g = P(hermite(0), LINE)
    return aa.SchrodingerSolver(tol=1e-5).solve(wave(g), 0.5, aa.Source([(np.cos, place(g))]))


def zero_factor(place, wave):
    """The density matrix of the first axis is singular, for which a GPU's eigensolver gives NaN."""
    cores = [[[hermite(0), np.zeros_like]], [[hermite(0)], [hermite(1)]]]
    return aa.SchrodingerSolver().solve(place(wave(aa.TTFunction(cores, LINE * LINE))), 0.1)


def large_phase(place, wave):
    """The action grows as the cube of the time, and a GPU rounds complex powers badly."""
    solver = aa.SchrodingerSolver(1, 1, aa.HarmonicPotential(0.7) + aa.UniformField(2.1), tol=1e-4)
    return solver.solve(place(wave(P(hermite(0), LINE))), 1e9)


@pytest.fixture(params=["stand-in", "GPU"])
def machine(request):
    """A device other than the CPU, and the context in which it can be used."""
    if request.param == "stand-in":
        return DEVICE, StandIn()
    if not torch.cuda.is_available():
        pytest.skip("this machine has no GPU")
    return torch.device("cuda", 0), nullcontext()


JOBS = formula, absorber, qubit, train, ground_state, aligned_spins, levels, records, bath, source


@pytest.mark.parametrize("job", [*JOBS, zero_factor, large_phase])
@pytest.mark.parametrize("moved", ["operator", "wave"])
def test_any_input_gives_the_device(job, moved, machine):
    (device, context), here = machine, lambda value: value
    wanted, moves = job(here, here), [lambda value: value.to(device), here]
    with context:
        found = job(*(moves if moved == "operator" else moves[::-1]))
        assert found.device == device == found.norm().device
        back = found.to("cpu")
    x = aa.sample(wanted, 200, seed=0)
    allowed = {aligned_spins: 1e-3, large_phase: 3e-6}.get(job, 1e-4)
    assert (back(x) - wanted(x)).norm() < allowed * wanted(x).norm()


PAIRS = {
    "inner": lambda u, v: u.inner(v),
    "expectation": aa.expectation,
    "a mean in a density": lambda u, v: aa.expectation(u.abs2(), v),
    "matrix elements": lambda u, v: aa.matrix_elements([u, v], v),
    "levels": lambda u, v: aa.populations(aa.VectorFunction([u, 2 * v])),
    "means in a film": lambda u, v: aa.expectation(aa.SchrodingerSolver().evolve(u, [1, 2]), v),
    "autocorrelation": lambda u, v: aa.autocorrelation(v, aa.SchrodingerSolver().evolve(u, [1, 2])),
}


@pytest.mark.parametrize("name", PAIRS)
@pytest.mark.parametrize("moved", [0, 1])
def test_two_functions_may_lie_on_different_devices(name, moved, machine):
    (device, context), pair = machine, [P(hermite(0), LINE), P(lambda x: np.exp(-x * x), LINE)]
    wanted = PAIRS[name](*pair)
    with context:
        pair[moved] = pair[moved].to(device)
        found = PAIRS[name](*pair).cpu()
    assert (found - wanted).abs().max() < 1e-12


def test_the_stand_in_keeps_the_rules_of_a_gpu():
    with StandIn() as device:
        ones = torch.ones(2, device=DEVICE)
        with pytest.raises(RuntimeError, match="on the CPU"):
            ones + torch.ones(2)
        with pytest.raises(TypeError, match="NumPy"):
            (2 * ones).numpy()
        assert (float(ones.sum()), device.reads) == (2, 1)
