import numpy as np
import pytest
import torch
from references import error
from scipy.linalg import expm

import aatensor as aa

BOX = aa.BoxDomain(-8, 8)
(X,), (P,) = aa.Operator.position(BOX), aa.Operator.momentum(BOX)
G = aa.CPFunction.product(lambda x: np.exp(-(x**2) / 2), BOX)


def hermitian(count):
    real, imaginary = np.random.default_rng(0).normal(size=(2, count, count)) / count**0.5
    return (real + real.T + 1j * (imaginary - imaginary.T)) / 2


def test_a_matrix_of_256_levels_is_applied_and_averaged():
    matrix, c = hermitian(256), np.cos(np.arange(256))
    u, A = aa.VectorFunction([a * G for a in c]), aa.Operator.levels(matrix)
    assert error((A @ u)(0.0), matrix @ c) < 1e-12
    assert error(((A * X**2 + 1) @ u)(1.0), (matrix @ c + c) * np.exp(-0.5)) < 1e-10
    mean = c @ matrix @ c / (c @ c)
    assert complex(aa.expectation(u, A + P**2)) == pytest.approx(mean + 0.5, abs=1e-10)


@pytest.mark.parametrize("as_operator", [True, False])
def test_a_run_on_many_levels(as_operator):
    count, trap = 64, aa.sum_of_terms(BOX, lambda x: x * x / 2)
    matrix = hermitian(count)
    if as_operator:
        solver = aa.HamiltonianSolver(P**2 / 2 + trap + aa.Operator.levels(matrix), tol=1e-5)
    else:
        rows = [
            [trap + c if i == j else c for j, c in enumerate(row)] for i, row in enumerate(matrix)
        ]
        solver = aa.SplitStepSolver(aa.MatrixPotential(rows), mass=1, tol=1e-5)
    u = solver.solve(aa.VectorFunction([G] + [None] * (count - 1)), 0.5)
    assert error(u(0.0), expm(-0.5j * matrix)[:, 0] * np.exp(-0.25j)) < 1e-5


def test_too_many_distinct_matrices_are_refused():
    with pytest.raises(ValueError, match="gradient in each entry of a 256 by 256 matrix"):
        aa.Operator.levels(torch.ones(256, 256, dtype=torch.float64, requires_grad=True))
    rows = [[k * G if j == k else None for j in range(400)] for k in range(400)]
    with pytest.raises(ValueError, match="400 distinct matrices on 400 levels"):
        X + aa.MatrixPotential(rows)


@pytest.mark.parametrize("boundary", ["wall", "periodic"])
@pytest.mark.parametrize("as_operator", [True, False])
def test_full_matrices_that_couple_levels_to_a_mode(as_operator, boundary):
    count, size, rng = 5, 40, np.random.default_rng(1)
    constant = hermitian(count) - 0.1j * np.diag(rng.random(count))
    linear = 0.3 * hermitian(count)[::-1, ::-1].conj()
    if as_operator:
        H = (P**2 + X**2) / 2 + aa.Operator.levels(constant) + aa.Operator.levels(linear) * X
        solver = aa.HamiltonianSolver(H, tol=1e-6, boundary=boundary)
    else:
        q, trap = (aa.sum_of_terms(BOX, f) for f in (np.positive, lambda x: x * x / 2))
        rows = [
            [[(linear[i, j], q), (float(i == j), trap)] for j in range(count)] for i in range(count)
        ]
        numbers = constant.tolist()
        numbers[0][0] = 0 * q + constant[0, 0]
        V = aa.MatrixPotential(rows) + aa.MatrixPotential(numbers)
        solver = aa.SplitStepSolver(V, mass=1, tol=1e-6, boundary=boundary)
    u = solver.solve(aa.VectorFunction([G] + [None] * (count - 1)), 1)
    lower = np.diag(np.sqrt(np.arange(1, size) / 2), 1)
    dense = np.kron(np.eye(count), np.diag(np.arange(size) + 0.5)) + np.kron(constant, np.eye(size))
    exact = expm(-1j * (dense + np.kron(linear, lower + lower.T)))[::size, 0]
    assert error(torch.stack([G.inner(part) for part in u]) / np.pi**0.5, exact) < 1e-6


def test_the_lowest_states_of_a_full_matrix():
    matrix = hermitian(6)
    solver = aa.HamiltonianSolver((P**2 + X**2) / 2 + aa.Operator.levels(matrix))
    exact = np.sort(np.add.outer(np.linalg.eigvalsh(matrix), [0.5, 1.5, 2.5]).ravel())[:3]
    assert error(solver.eigenstates(3)[1], exact) < 1e-8
