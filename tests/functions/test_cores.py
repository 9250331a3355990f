"""`to_cores` and `from_cores` of functions and operators, against dense arrays and TeNPy."""

from functools import reduce

import numpy as np
import pytest
import sites
import torch
from scipy.sparse.linalg import expm_multiply
from sites import LINE, UP, Model, X, Z, hermite
from tenpy_exchange import energy_by_tenpy, ground_state_by_tenpy

import aatensor as aa

P, O, TT = aa.CPFunction.product, aa.Operator, aa.TTFunction  # noqa: E741
SIZES = [[2, 3, 2], [0, 3], [2, 0, 0], [0]]


def contracted(cores):
    return reduce(lambda a, b: np.tensordot(a, b, 1), (c.numpy() for c in cores))[0, ..., 0]


def random_cores(model, rng):
    ranks = [1, *[3] * (len(model.sizes) - 1), 1]
    shapes = zip(ranks, model.shape, ranks[1:], strict=False)
    return [torch.tensor(rng.normal(size=(*shape, 2)) @ [1, 1j]) for shape in shapes]


@pytest.mark.parametrize("sizes", SIZES)
def test_a_function_goes_there_and_back(sizes):
    model = Model(sizes, [], quanta=8)
    cores = random_cores(model, np.random.default_rng(0))
    u = TT.from_cores(cores, model.bases, model.domain)
    assert abs(model.vector(u) - contracted(cores).ravel()).max() < 1e-9
    assert abs(contracted(u.to_cores(model.bases)[0]) - contracted(cores)).max() < 1e-9
    own, bases = u.to_cores()
    assert all(core.shape[1] <= size for core, size in zip(own, model.shape, strict=True))
    assert (TT.from_cores(own, bases, model.domain) - u).norm() < 1e-7 * u.norm()


@pytest.mark.parametrize("sizes", SIZES)
def test_an_operator_goes_there_and_back(sizes):
    model = sites.drawn(np.random.default_rng(1), sizes)._replace(quanta=8)
    cores, matrix = model.operator().to_cores(model.bases), model.matrix().toarray()
    order = [*range(0, 2 * len(sizes), 2), *range(1, 2 * len(sizes), 2)]
    assert abs(contracted(cores).transpose(order).reshape(matrix.shape) - matrix).max() < 1e-9
    A = O.from_cores(cores, model.bases, model.domain)
    assert abs(contracted(A.to_cores(model.bases)) - contracted(cores)).max() < 1e-9
    given = random_cores(model, np.random.default_rng(2))
    u, vector = TT.from_cores(given, model.bases, model.domain), contracted(given).ravel()

    def coordinates(v):
        return contracted(v.to_cores(model.bases)[0]).ravel()

    assert abs(coordinates((A * A + 1) @ u) - matrix @ matrix @ vector - vector).max() < 1e-6
    solver = aa.HamiltonianSolver(A, tol=1e-6)
    gap = coordinates(solver.solve(u, 1)) - expm_multiply(-1j * matrix, vector)
    assert np.linalg.norm(gap) < 1e-6 * np.linalg.norm(vector)
    state, energy = solver.ground_state()
    assert float(energy) == pytest.approx(np.linalg.eigvalsh(matrix)[0], abs=1e-9)
    assert float(solver.energy(state)) == pytest.approx(float(energy), abs=1e-9)


def test_a_vector_function_has_the_core_of_its_levels_first():
    bases = [[hermite(n) for n in range(3)]]
    u = aa.VectorFunction([P(hermite(0), LINE), 2j * P(hermite(2), LINE)])
    cores, _ = u.to_cores(bases)
    assert abs(contracted(cores) - np.array([[1, 0, 0], [0, 0, 2j]])).max() < 1e-10
    assert (aa.VectorFunction.from_cores(cores, bases, LINE) - u).norm() < 1e-9
    (q,) = O.position(LINE)
    A = O.levels(X) * q**2 + O.levels(Z)
    again = O.from_cores(A.to_cores(bases), bases, LINE)
    assert aa.expectation(u, again).numpy() == pytest.approx(aa.expectation(u, A).numpy())


def test_eigenstates_serve_as_a_basis():
    (q,), (p,) = O.position(LINE), O.momentum(LINE)
    H = p**2 / 2 + q**4
    states, energies = aa.HamiltonianSolver(H, tol=1e-8).eigenstates(4)
    (core,) = H.to_cores([states])
    assert abs(core[0, :, :, 0] - torch.diag(energies)).max() < 1e-7


def test_what_the_bases_cannot_hold_is_warned_of():
    u = P(hermite(0), LINE) + 0.1 * P(hermite(5), LINE)
    with pytest.warns(aa.AccuracyWarning, match="1.0e-01 of its norm outside"):
        u.to_cores([[hermite(0), hermite(1)]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda u: u.to_cores([[hermite(0), lambda x: 1.1 * hermite(1)(x)], None]), "2.1e-01"),
        (lambda u: u.to_cores([None, None]), "axis 0 is continuous"),
        (lambda u: u.to_cores([[hermite(0)], [hermite(0)]]), "axis 1 is discrete"),
        (
            lambda u: TT.from_cores(
                [np.ones((1, 1, 2)), np.ones((2, 3, 1))], [[hermite(0)], None], u.domain
            ),
            "axis 1 has 2",
        ),
        (
            lambda u: TT.from_cores(
                [np.ones((1, 1, 2)), np.ones((3, 2, 1))], [[hermite(0)], None], u.domain
            ),
            "do not chain",
        ),
    ],
)
def test_bad_bases_and_cores_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(P([hermite(0), UP], LINE * aa.Levels(2)))


def test_tenpy_finds_our_energy_and_its_ground_state_comes_back():
    model = sites.ising_with_modes(3)
    H, solver = model.operator(), aa.HamiltonianSolver(model.operator(), tol=1e-5)
    (ours, energy), mpo = solver.ground_state(), H.to_cores(model.bases)
    assert energy_by_tenpy(ours.to_cores(model.bases)[0], mpo) == pytest.approx(
        float(energy), abs=1e-8
    )
    theirs = TT.from_cores(ground_state_by_tenpy(mpo), model.bases, model.domain)
    assert abs(theirs.inner(ours)) == pytest.approx(1, abs=1e-7)
