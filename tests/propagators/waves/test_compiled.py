"""The compiled loop gives the values that torch gives."""

import numpy as np
import pytest
import torch
from references import Bell, error

import aatensor as aa
from aatensor._propagators.waves import compiled

SHAPES = [Bell(-1, 2j, 0.3, -1, 1), Bell(0.5, 0, 0, -1, 1)]
TRAP = aa.HarmonicPotential(3, 0.2) + aa.UniformField(2)


@pytest.mark.parametrize("potential", [None, TRAP])
@pytest.mark.parametrize(
    ("t", "reach"), [(0, 2), (1e-7, 2), (1e-4, 1), (0.02, 3), (1, 1), (9, 500)]
)
def test_both_routes_read_a_table_alike(monkeypatch, potential, t, reach):
    g = aa.CPFunction([SHAPES, SHAPES[::-1]], aa.BoxDomain.cube(2, -1, 1), [1, 1j])
    u = aa.SchrodingerSolver(potential=potential, tol=1e-10).solve(g, t)
    x = torch.tensor(np.random.default_rng(0).uniform(-reach, reach, (1, 30_001)))
    bundle = u._terms[0].bases[0].bundle
    bundle.prepare((-reach, reach), 10**7, 1)
    table, columns = bundle.table(x), torch.tensor([[1, 0]])
    monkeypatch.setattr(compiled, "WORTH_LOADING", 0)
    assert compiled.loops_for(x.device) is not None
    by_loop = table(x, columns)
    monkeypatch.setattr(compiled, "WORTH_LOADING", np.inf)
    assert compiled.loops_for(x.device) is None
    assert error(by_loop, table(x, columns)) < 2e-12


def test_the_loop_keeps_the_digits_of_a_large_phase(monkeypatch):
    monkeypatch.setattr(compiled, "WORTH_LOADING", 0)
    u = aa.SchrodingerSolver(tol=1e-11).solve(aa.CPFunction.product(1, aa.BoxDomain(-1, 1)), 1e-9)
    x = np.random.default_rng(0).uniform(1.5, 2, 50_000)
    assert error(u(x), Bell(low=-1, high=1).evolved(x, 4e-9j)) < 1e-9
