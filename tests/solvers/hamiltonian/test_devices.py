"""A general solver takes its device from whichever input has one. `stand_in.py` plays the GPU."""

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


def here(value):
    return value


def there(value):
    return value.to(DEVICE)


@pytest.mark.parametrize("job", [formula, absorber, qubit, train, ground_state])
@pytest.mark.parametrize("moves", [(there, here), (here, there)], ids=["operator", "wave"])
def test_any_input_gives_the_device(job, moves):
    wanted = job(here, here)
    with StandIn():
        found = job(*moves)
        assert found.device == DEVICE == found.norm().device
        back = found.to("cpu")
    assert (back - wanted).norm() < 1e-4 * wanted.norm()


def test_the_stand_in_keeps_the_rules_of_a_gpu():
    with StandIn() as device:
        ones = torch.ones(2, device=DEVICE)
        with pytest.raises(RuntimeError, match="on the CPU"):
            ones + torch.ones(2)
        with pytest.raises(TypeError, match="NumPy"):
            (2 * ones).numpy()
        assert (float(ones.sum()), device.reads) == (2, 1)
