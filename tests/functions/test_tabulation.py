"""`cross` in two and three variables, where it reads a whole grid."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import eigsh

import aatensor as aa

SQUARE = aa.BoxDomain.cube(2, -15, 15)


def soft(x):
    return 1 / np.sqrt(x * x + 1)


@pytest.mark.parametrize(
    ("f", "box"),
    [
        (lambda p: soft(p[:, 0] - p[:, 1]), SQUARE),
        (lambda p: 1e-200 * np.exp(1j * p[:, 0] * p[:, 1]), aa.BoxDomain([0, -1], [7, 4])),
        (lambda p: soft(np.sqrt((p * p).sum(1))), aa.BoxDomain.cube(3, -5, 6)),
    ],
)
def test_the_estimate_is_the_error(f, box):
    u = aa.TTFunction.cross(f, box, tol=1e-6)
    x = np.random.default_rng(1).uniform(box.lower, box.upper, (20000, box.ndim))
    size = abs(f(x)).max()
    error = np.linalg.norm((u(x).numpy() - f(x)) / size) / np.linalg.norm(f(x) / size)
    assert error < 1.2 * u.error_estimate < 1.2e-6


def test_a_rank_that_is_given_is_obeyed():
    with pytest.warns(aa.AccuracyWarning, match="max_rank=40"):
        u = aa.TTFunction.cross(lambda p: soft(p[:, 0] - p[:, 1]), SQUARE, 1e-6, max_rank=40)
    assert max(u.ranks) == 40


def test_a_narrow_peak_between_the_points_is_found():
    def f(p):
        return 1 + 5 * np.exp(-((p[:, 0] - 3.3) ** 2 + (p[:, 1] + 7.1) ** 2) * 400)

    u = aa.TTFunction.cross(f, SQUARE, tol=1e-6, guess=[3.3, -7.1])
    assert complex(u([3.3, -7.1])) == pytest.approx(6, abs=1e-3)


@pytest.mark.parametrize(("ndim", "edge"), [(2, 0.005), (3, 0.02), (2, 4.995)])
def test_a_jump_beside_the_end_of_a_panel_is_found(ndim, edge):
    box = aa.BoxDomain.cube(ndim, -5, 5)
    u = aa.TTFunction.cross(lambda p: (1 + (p[:, 0] > edge)) * np.cos(p[:, 1] / 5), box, tol=1e-6)
    x = np.zeros((2, ndim))
    x[:, 0] = edge - 0.002, edge + 0.002
    assert u(x).numpy() == pytest.approx([1, 2], abs=1e-4)


def by_differences(points):
    """The ground state of two electrons with a kink in their repulsion, to second order."""
    x, h = np.linspace(-9, 9, points + 1, retstep=True)
    x = x[1:-1]
    single = scipy.sparse.diags(
        [-0.5 / h**2, 1 / h**2 - 2 * soft(x), -0.5 / h**2], [-1, 0, 1], (len(x),) * 2
    )
    repulsion = scipy.sparse.diags(1 / (abs(x[:, None] - x) + 1).ravel())
    return eigsh((scipy.sparse.kronsum(single, single) + repulsion).tocsc(), 1, sigma=-3)[0][0]


def test_a_kink_along_the_diagonal_gives_the_right_energy():
    with pytest.warns(aa.AccuracyWarning, match="kink"):
        W = aa.TTFunction.cross(lambda p: 1 / (abs(p[:, 0] - p[:, 1]) + 1), SQUARE, tol=1e-4)
    V = W + aa.sum_of_terms(SQUARE, lambda x: -2 * soft(x))
    with pytest.warns(aa.AccuracyWarning, match="in the potential"):
        _, energy = aa.SplitStepSolver(V, mass=1, tol=1e-3).ground_state()
    assert energy == pytest.approx((4 * by_differences(240) - by_differences(120)) / 3, abs=3e-5)
