"""`Operator`: its algebra, its action on waves, and its matrix elements."""

import math
import pickle
import re
from functools import reduce

import numpy as np
import pytest
import scipy.linalg
import scipy.special
import torch
from models import SX, SY, SZ
from references import Bell

import aatensor as aa

B, P, O = aa.BoxDomain, aa.CPFunction.product, aa.Operator  # noqa: E741
LINE, PLANE = B(-9, 9), B.cube(2, -7, 7)
POINTS = np.random.default_rng(0).uniform(-2, 2, (20, 2))


def hermite(n, box=LINE):
    size = math.sqrt(2**n * math.factorial(n) * math.sqrt(math.pi))
    return P(lambda x: scipy.special.eval_hermite(n, x) * np.exp(-x * x / 2) / size, box)


def values(A):
    return (A @ P(1, PLANE))(POINTS).detach().numpy()


def test_the_commutators_of_position_momentum_and_spin():
    (x,), (p,), u = O.position(LINE), O.momentum(LINE, hbar=0.3), P(Bell(0.5, 1j, 1), LINE)
    assert float(((x * p - p * x) @ u - 0.3j * u).norm()) < 1e-14
    assert complex(aa.expectation(u, x * p - p * x)) == pytest.approx(0.3j, abs=1e-14)
    assert float((x @ (p @ u) - p @ (x @ u) - 0.3j * u).norm()) < 1e-11
    assert repr(SX * SY - SY * SX - 2j * SZ) == "Operator(0)"


@pytest.mark.parametrize("seed", range(6))
def test_random_words_have_the_matrices_of_their_ladder_operators(seed):
    """The reference multiplies matrices of 60 states, whose last rows are far from those used."""
    rng, lower = np.random.default_rng(seed), np.diag(np.sqrt(np.arange(1, 60) / 2), 1)
    q, k = lower + lower.T, 1j * (lower.T - lower)
    (x,), (p,) = O.position(LINE), O.momentum(LINE)
    letters = [
        (x, q),
        (p, k),
        (p, k),
        (np.exp(0.5j * x), scipy.linalg.expm(0.5j * q)),
        ((x - 1) ** 2, (q - np.eye(60)) @ (q - np.eye(60))),
    ]
    words = [[letters[i] for i in rng.integers(5, size=4)] for _ in range(3)]
    A = sum(math.prod(a for a, _ in word) for word in words)
    expected = sum(np.linalg.multi_dot([m for _, m in word]) for word in words)[:4, :4]
    states = list(map(hermite, range(4)))
    assert aa.matrix_elements(states, A).numpy() == pytest.approx(expected, abs=1e-8)
    assert aa.matrix_elements(states, A.adjoint()).numpy() == pytest.approx(
        expected.conj().T, abs=1e-8
    )
    assert complex(states[1].inner(A @ states[2])) == pytest.approx(expected[1, 2], abs=1e-6)


def test_functions_of_operators_have_their_values():
    x, y = O.position(PLANE)
    X, Y = POINTS.T
    for formula in [
        lambda x, y: np.cos(x - y) * np.exp(-(x**2) - y**2 + 1j * y),
        lambda x, y: 1 / np.sqrt((x - y) ** 2 + 4) + 2**x,
        lambda x, y: np.sin(x) / x + (abs(y) < 1) * np.maximum(x, 0.5),
        lambda x, y: (x * x + 1) ** -1.5 - np.float64(3) * scipy.special.erf(y) + np.square(x + y),
        lambda x, y: np.conj(np.exp(1j * x)) * np.hypot(x, y + 20) ** 3 / 8000,
    ]:
        assert values(formula(x, y)) == pytest.approx(formula(X, Y), abs=1e-9)
    assert values(x.map(math.tanh) + (x + y).map(torch.cos)) == pytest.approx(
        np.tanh(X) + np.cos(X + Y)
    )
    assert values(P(np.cos, PLANE) * x - P(1, PLANE)) == pytest.approx(
        np.cos(X) * np.cos(Y) * X - 1
    )


def test_a_power_far_from_the_origin_keeps_its_digits():
    (x,) = O.position(box := B(995, 1005))
    assert complex(((x - 1000) ** 8 @ P(1, box))([1001.0])) == pytest.approx(1, abs=1e-9)


def test_an_operator_keeps_the_values_that_it_was_made_with():
    x, _ = O.position(PLANE)
    powers = [x.map(lambda s: s**k) for k in range(3)]  # noqa: B023
    weight = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    A = total = weight * powers[1]
    total += x
    weight.detach().mul_(5)
    assert values(A) == pytest.approx(2 * POINTS[:, 0]) and values(total) == pytest.approx(
        3 * POINTS[:, 0]
    )


def test_the_ranks_are_the_least():
    box = B.cube(30, -5, 5)
    x, p = O.position(box), O.momentum(box)
    assert max(sum(p[j] ** 2 + np.cos(x[j]) for j in range(30)).ranks) == 2
    assert max((sum(x) ** 2 + sum(k**2 for k in p)).ranks) == 3
    assert max((np.exp(-sum(q**2 for q in x))).ranks) == 1
    assert np.cos(x[3] - x[5]).ranks[3:8] == [1, 2, 2, 1, 1]
    assert max((x[0] * p[0] * x[9] - p[0] * x[0] * x[9]).ranks) == 1
    assert (SZ * x[0] + SX * p[1]).ranks[:4] == [1, 2, 2, 1]


def test_rounding_errors_in_the_coefficients_add_no_ranks():
    """Three squares of sums have low ranks only as far as their products are exact."""
    rng, x = np.random.default_rng(0), O.position(B.cube(10, -1, 1))
    pairs = [(i, j) for j in range(10) for i in range(j)]
    A = sum(10.0 ** rng.uniform(-3, 0) * x[i] * x[j] for i, j in pairs[::2]) ** 2
    A += sum(10.0 ** rng.uniform(-3, 0) * x[i] * x[j] ** 2 for i, j in pairs[1::3]) ** 2
    # The ranks of the values on a random grid of the two halves are the least that there are.
    left, right = rng.uniform(-1, 1, (2, 150, 5))
    points = np.concatenate(np.broadcast_arrays(left[:, None], right[None]), 2)
    sizes = np.linalg.svd((A @ P(1, x[0].domain))(points).numpy(), compute_uv=False)
    assert A.ranks[5] == (sizes > 1e-14 * sizes[0]).sum() < 100


def test_a_long_sum_is_collected_once_and_can_be_pickled():
    x, y = O.position(PLANE)
    total = 0
    for k in range(5000):
        total += (k % 2) * x + y.map(np.sin) * (k == 7)
    copy = pickle.loads(pickle.dumps(total + y.map(lambda s: s)))
    assert values(copy) == pytest.approx(2500 * POINTS[:, 0] + np.sin(POINTS[:, 1]) + POINTS[:, 1])


def test_the_repr_reads_like_the_formula():
    (x, y), (px, py) = O.position(PLANE), O.momentum(PLANE)
    A = px * np.cos(x - y) * px - 2j * x**2 * py + (y - 1) ** 2 * SX
    assert repr(A) == "Operator(p0*cos(x0 - x1)*p0 - 2j*x0**2*p1 + [[0, 1], [1, 0]]*(x1 - 1)**2)"
    wave = aa.SchrodingerSolver().solve(P(Bell(0.5), PLANE), 0.1)
    assert repr(px * wave) == "Operator(p0*wave(x))"


def test_levels_and_matrix_potentials():
    (x,), (p,), g = O.position(LINE), O.momentum(LINE), hermite(0)
    u = aa.VectorFunction([g, 1j * hermite(1)])
    V = aa.MatrixPotential([[None, P(np.positive, LINE)], [P(np.positive, LINE), 3]])
    assert complex(aa.expectation(u, SY * x)) == pytest.approx(0.5**0.5)
    assert complex(aa.expectation(u, SX * p + V)) == pytest.approx(0.5**0.5 + 1.5)
    assert complex(aa.expectation(u, x**2)) == pytest.approx(1)
    assert complex(aa.expectation(u, 1 / (2 + SZ))) == pytest.approx(2 / 3)
    assert float(((SX @ u)[0] - u[1]).norm()) < 1e-14
    assert aa.matrix_elements([u, SZ @ u], SZ).numpy() == pytest.approx(np.array([[0, 2], [2, 0]]))


def test_operators_act_on_the_results_of_exact_solvers():
    space, times = aa.WholeSpace(1, (-8, 8)), np.linspace(0, 1, 5)
    (x,), (p,) = O.position(box := B(-30, 30)), O.momentum(box)
    film = aa.SchrodingerSolver().evolve(P(Bell(0.5, 1j), space), times)
    assert aa.expectation(film, x + 1j * p**2).numpy() == pytest.approx(2 * times + 1.5j, abs=1e-7)
    images = p @ film
    assert isinstance(images, aa.Evolution) and images[-1].time == 1
    assert complex(film[-1].inner(images[-1], box) / film[-1].norm() ** 2) == pytest.approx(1)
    with pytest.warns(aa.AccuracyWarning, match="outside the operator's box"):
        aa.expectation(film[-1], O.position(space)[0])
    with pytest.warns(aa.AccuracyWarning, match="jumps on axis 0"):
        aa.expectation(P(1, B(-1, 1)), p**2)


def test_the_means_of_singular_functions():
    (r,), (p,) = O.position(box := B(0, 80)), O.momentum(box)
    u = P(lambda r: r * np.exp(-r), box)
    assert [float(aa.expectation(u, A).real) for A in (1 / r, r**-2, p**2)] == pytest.approx(
        [1, 2, 1], abs=1e-8
    )


def test_gradients_in_coefficients_and_in_the_wave():
    a, k, s = (torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (0.0, 0.7, 0.5))
    (x,), (p,) = O.position(LINE), O.momentum(LINE)
    A = a * p**2 + np.cos(k * x) + O.levels(torch.diag(torch.stack([a, 2 * a])))
    for _ in range(2):
        u = aa.VectorFunction([None, P(lambda x: torch.exp(-s * x * x), LINE)])
        slopes = torch.autograd.grad(aa.expectation(u, A).real, [a, k, s], retain_graph=True)
        mean = np.exp(-0.49 / 4)
        assert list(map(float, slopes)) == pytest.approx([2.5, -0.35 * mean, 0.245 * mean])


def test_bad_operands_are_refused_by_their_term():
    (x, y), (px, _) = O.position(PLANE), O.momentum(PLANE)
    for make, kind, message in [
        (lambda: x + O.position(LINE)[0] ** 2, ValueError, r"different boxes.*x0\*\*2"),
        (lambda: x * P(1, B.cube(2, -1, 1)), ValueError, "different boxes.*function"),
        (lambda: px + O.momentum(PLANE, 2)[1], ValueError, "different hbar.*p1"),
        (lambda: SX + O.levels(np.eye(3)), ValueError, "numbers of levels"),
        (lambda: np.cos(y + 2 * px), TypeError, r"holds a momentum, in the term 2\*p0"),
        (lambda: 1 / px, TypeError, "holds a momentum"),
        (lambda: px**0.5, TypeError, "holds a momentum"),
        (lambda: np.exp(SX * x), TypeError, "couples levels"),
        (lambda: 0 < x < 1, TypeError, "neither true nor false"),
        (lambda: x @ y, TypeError, "compose two operators"),
        (lambda: np.eye(2) * x, TypeError, "Operator.levels"),
        (lambda: x * np.nan, ValueError, "finite"),
        (lambda: x / 0, ValueError, "by zero"),
        (lambda: SX @ P(1, PLANE), ValueError, "2 levels, but u has none"),
        (lambda: x @ P(1, LINE), ValueError, "1 variables"),
        (lambda: x * aa.VectorFunction([P(1, PLANE)]), TypeError, "A @ u"),
        (lambda: O.levels([1, 2]), ValueError, "square"),
    ]:
        with pytest.raises(kind, match=message):
            make()


def test_momenta_with_another_hbar_than_the_wave_warn():
    (x,) = O.position(box := B(-8, 8))
    g = aa.CPFunction.product(lambda x: np.exp(2j * x - x**2), box)
    u = aa.SplitStepSolver(0 * x, hbar=0.5).solve(g, 0.1)
    assert aa.expectation(u, O.momentum(box, 0.5)[0]) == pytest.approx(1, abs=1e-6)
    (p,) = O.momentum(box)
    for call in lambda: aa.expectation(u, p), lambda: p @ u, lambda: aa.matrix_elements([u], p):
        with pytest.warns(UserWarning, match="made with hbar=0.5"):
            call()


@pytest.mark.parametrize(
    ("steep", "exact"),
    [
        (lambda x, y: abs(x + y) ** 20, math.prod(range(1, 20, 2))),
        (lambda x, y: (x + y).map(lambda a: a**20), math.prod(range(1, 20, 2))),
    ],
)
def test_a_mean_warns_if_the_corners_of_the_box_swamp_it(steep, exact):
    box = aa.BoxDomain.cube(2, -8, 8)
    g, A = (
        aa.CPFunction.product(lambda x: np.exp(-x * x / 2), box),
        steep(*aa.Operator.position(box)),
    )

    def unit(x):
        return np.exp(-x * x / 2) / np.pi**0.25

    for mean in (
        lambda: aa.expectation(g, A),
        lambda: aa.matrix_elements([g], A)[0, 0] / np.pi,
        lambda: aa.SplitStepSolver(A).energy(g) - 1,
        lambda: g.inner(A @ g) / np.pi,
        lambda: aa.expectation(aa.VectorFunction([None, g]), A),
        lambda: reduce(torch.matmul, (c[:, 0, 0] for c in A.to_cores([[unit]] * 2))),
    ):
        with pytest.warns(aa.AccuracyWarning) as caught:
            found = complex(mean())
        assert re.search("larger at the edge|separating", str(caught[0].message))
        assert abs(found / exact - 1) > 1e-3


def test_a_mean_warns_if_an_exponential_swamps_it():
    x, y = aa.Operator.position(box := aa.BoxDomain.cube(2, -8, 8))
    with pytest.warns(aa.AccuracyWarning, match="larger at the edge"):
        found = aa.expectation(
            aa.CPFunction.product(lambda x: np.exp(-x * x / 2), box), np.exp(x * y)
        )
    assert abs(found / (3 / 4) ** -0.5 - 1) > 1e-3


def test_a_mean_that_is_right_does_not_warn_of_the_corners():
    box = aa.BoxDomain.cube(2, -8, 8)
    x, y = aa.Operator.position(box)
    g = aa.CPFunction.product(lambda x: np.exp(-x * x / 2), box)
    assert complex(aa.expectation(g, np.cosh(3 * (x + y)))) == pytest.approx(np.exp(4.5), rel=1e-9)
    assert complex(g.inner(np.cosh(3 * (x + y)) @ g)) == pytest.approx(
        np.pi * np.exp(4.5), rel=1e-9
    )
    assert (abs(x + y) ** 20 @ (0 * g)).norm() == 0
    apart = aa.CPFunction.product([lambda x, a=a: np.exp(-2 * (x - a) ** 2) for a in (-4, 4)], box)
    assert abs(aa.expectation(apart, np.exp(-((x - y) ** 2)))) < 1e-10


def test_a_derivative_warns_if_it_leaves_out_a_delta_function():
    line = aa.BoxDomain(-30, 30)
    cusp, (p,) = (
        aa.CPFunction.product(lambda x: np.exp(-abs(x - 1)), line),
        aa.Operator.momentum(line),
    )
    assert complex(aa.expectation(cusp, p**2)) == pytest.approx(1)
    assert float((p @ cusp).norm()) == pytest.approx(1) == float(cusp.diff(0).norm())
    for image in lambda: p**2 @ cusp, cusp.laplacian, lambda: cusp.diff(0).diff(0):
        with pytest.warns(aa.AccuracyWarning, match="kink at 1 on axis 0.*delta function"):
            image()


def test_the_kink_at_a_step_of_the_mass_is_no_delta_function():
    line = aa.BoxDomain(-1, 1)
    (x,), (p,) = aa.Operator.position(line), aa.Operator.momentum(line)
    H = p * (1 + 2 * (x > 0.2)) * p
    u, energy = aa.HamiltonianSolver(H, boundary="wall").ground_state()
    assert float((H @ u - energy * u).norm()) < 1e-4 * energy
