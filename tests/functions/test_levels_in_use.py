"""What users try first on a `VectorFunction` and a `MatrixPotential`."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from models import B

import aatensor as aa

P, BOX = aa.CPFunction.product, B.cube(2, -6, 6)
X = np.random.default_rng(0).uniform(-2, 2, (7, 2))
BELL = np.exp(-(X**2).sum(1))


def wave(box=BOX):
    g = P(lambda x: np.exp(-x * x), box)
    return aa.VectorFunction([g, 2j * g])


def test_calculus_on_each_level():
    u, values = wave(), BELL[:, None] * [1, 2j]
    assert u.diff(-1)(X).numpy() == pytest.approx(-2 * X[:, 1:] * values, abs=1e-10)
    assert u.laplacian()(X).numpy() == pytest.approx(
        4 * ((X**2).sum(1, keepdims=True) - 1) * values, abs=1e-8
    )
    assert u.abs2()(X).numpy() == pytest.approx(5 * BELL**2)
    assert u.restrict(B([0, -6], [6, 6]))(X).numpy() == pytest.approx(values * (X[:, :1] > 0))
    assert u.slice({1: X[0, 1]})(X[:1, :1])[0].numpy() == pytest.approx(values[0])
    assert u.slice({0: X[0, 0], 1: X[0, 1]}).numpy() == pytest.approx(values[0])
    assert float(u.log_norm()) == pytest.approx(np.log(5 * np.pi / 2) / 2)


def test_entries_and_sums_of_matrices():
    g = wave()[0]
    V, pulse = (
        aa.MatrixPotential([[g, 0.5], [0.5, None]]),
        aa.MatrixPotential([[lambda t: t * g, None], [None, [(np.sin, g)]]]),
    )
    assert V[0, 0] is g and V[-1][0](X).numpy() == pytest.approx(0.5) and not V[1, 1](X).any()
    total = 2 * V + pulse - g + 3
    matrices = np.array([[[(1 + 0.4) * b + 3, 1], [1, (np.sin(0.4) - 1) * b + 3]] for b in BELL])
    assert total.adiabatic(X, t=0.4).numpy() == pytest.approx(np.linalg.eigvalsh(matrices))
    with pytest.raises(IndexError):
        V[2, 0]
    with pytest.raises(ValueError, match="2 and 1 levels"):
        V + aa.MatrixPotential([[g]])
    lines = V.plot(axis=1, at=[0.5, 0]).lines
    assert len(lines) == 5 and lines[0].get_ydata().max() == pytest.approx(np.exp(-0.25))
    plt.close("all")


@pytest.mark.parametrize("ndim", [1, 2])
def test_a_film_has_a_line_for_each_level(ndim, tmp_path):
    u = wave(B.cube(ndim, -6, 6))
    _, ax = plt.subplots()
    aa.animate([aa.VectorFunction([u[0], None]), u], axes=0, ax=ax, path=tmp_path / "a.gif")
    first, second = (line.get_ydata().max() for line in ax.lines)
    assert second == pytest.approx(4 * first)
    plt.close("all")


def test_a_matrix_of_formulas_has_surfaces():
    x, y = aa.Operator.position(BOX)
    V = aa.MatrixPotential([[x, y], [y, -x]])
    assert ((V + 1) / 2).adiabatic([3, 4]).tolist() == pytest.approx([-2, 3])
