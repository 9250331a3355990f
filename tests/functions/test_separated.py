import pickle

import joblib
import numpy as np
import pytest
import tntorch
import torch
from references import Bell, by_quadrature, error, gauss

import aatensor as aa

SHAPE = Bell(0.5, 0.3 + 2j, 0, -0.7, 1.1)
G = aa.CPFunction.product(SHAPE, aa.BoxDomain(-0.7, 1.1))
X = np.linspace(-3, 3, 50)
SOLVER = aa.SchrodingerSolver(tol=1e-10)


@pytest.mark.parametrize("t", [1e-3, 0.3, 50])
def test_inner_products_of_waves_on_the_whole_line(t):
    other = Bell(2, -1j, 0.5, 0, 2)
    u, v = (
        SOLVER.solve(G, 0.1),
        SOLVER.solve(aa.CPFunction.product(other, aa.BoxDomain(0, 2)), 0.1 + t),
    )
    y, w = gauss(-0.7, 1.1, 400)
    expected = w @ (SHAPE(y).conj() * other.evolved(y, 4j * t))
    assert complex(u.inner(v)) == pytest.approx(expected, abs=1e-10)
    assert complex((u.conj() * v).integrate()) == pytest.approx(expected, abs=1e-10)
    square = float(u.norm() ** 2 + v.norm() ** 2) - 2 * expected.real
    assert float((u - v).norm()) ** 2 == pytest.approx(square, abs=1e-9)


def test_the_integral_and_the_mass_of_a_wave_are_conserved():
    u = SOLVER.solve(G, 3)
    assert complex(u.integrate()) == pytest.approx(complex(G.integrate()), rel=1e-10)
    assert complex(u.abs2().integrate()) == pytest.approx(float(G.norm()) ** 2, rel=1e-10)


def test_the_norm_on_a_box_at_a_very_short_time():
    y, w = gauss(-1, 1.5, 30_000)
    found = float(SOLVER.solve(G, 2e-5).norm(aa.BoxDomain(-1, 1.5)))
    assert found**2 == pytest.approx(w @ abs(SHAPE.evolved(y, 8e-5j)) ** 2, rel=1e-10)


def test_a_packet_that_has_left_a_box_has_no_norm_there():
    g = aa.CPFunction.product(Bell(1, 30j), aa.BoxDomain.whole_space(1, (-7, 7)))
    u = SOLVER.solve(g, 2)
    assert float(u.norm(aa.BoxDomain(-5, 5))) < 1e-10
    assert float(u.norm(aa.BoxDomain(-1e3, 1e3))) == pytest.approx((np.pi / 2) ** 0.25, rel=1e-10)
    assert float(u.diff(0).norm()) ** 2 == pytest.approx(901 * (np.pi / 2) ** 0.5, rel=1e-8)


def test_the_norm_of_a_small_difference_keeps_its_digits():
    box = aa.BoxDomain.cube(30, 0, 1)
    u, v = aa.CPFunction.product(np.cos, box), aa.CPFunction.product(np.exp, box).normalize()
    u = u.normalize()
    assert float((u + 1e-11 * v - u).norm()) == pytest.approx(1e-11, rel=1e-3)
    assert float((u - u).truncate().norm()) < 1e-14


def test_truncation_on_the_whole_space_stays_exact_and_propagates():
    g = aa.CPFunction(
        [[SHAPE, np.cos, 1], [SHAPE, np.cos, np.exp]], aa.BoxDomain.cube(3, -0.7, 1.1)
    )
    u = SOLVER.solve(g, 0.2)
    rounded = (u + u).truncate(eps=1e-10)
    assert rounded.ranks == [1, 1, 1, 1] and not rounded.domain.bounded
    expected = 2 * SOLVER.solve(g, 0.5).on_grid([X, X, 7.0])
    assert error(SOLVER.solve(rounded, 0.3).on_grid([X, X, 7.0]), expected) < 1e-12


@pytest.mark.parametrize("how", ["restrict", "truncate", "multiply"])
@pytest.mark.parametrize("t", [0.002, 0.2])
def test_a_changed_result_propagates(how, t):
    u, box = SOLVER.solve(G, t), aa.BoxDomain(-1, 0.8)
    changed = {
        "restrict": lambda: u.restrict(box),
        "truncate": lambda: u.truncate(1e-11, over=box),
        "multiply": lambda: u * aa.CPFunction.product(1, box),
    }[how]()
    expected = by_quadrature(lambda y: SHAPE.evolved(y, 4j * t), -1, 0.8, X, 0.4j)
    assert error(aa.SchrodingerSolver(tol=1e-9).solve(changed, 0.1)(X), expected) < 1e-9


def test_a_restricted_solution_for_a_source_propagates():
    u, box = SOLVER.solve(None, 0.3, aa.Source([(1, G)])), aa.BoxDomain(-0.5, 0.9)
    y, w = gauss(-0.5, 0.9, 6)
    expected = np.exp(-((X[:, None] - y) ** 2) / 0.4j) @ (w * u(y).numpy()) / np.sqrt(0.4j * np.pi)
    assert error(aa.SchrodingerSolver().solve(u.restrict(box), 0.1)(X), expected) < 1e-8


def test_a_sum_of_many_products_rounds_to_its_true_rank():
    """The mean over 80 angles of ``prod_j (1 + x_j e^(i a) / 3) e^(-i a)`` is ``sum_j x_j / 3``."""
    turns, box = np.exp(2j * np.pi * np.arange(80) / 80), aa.BoxDomain.cube(12, 0, 1)
    u = aa.CPFunction([[lambda x, z=z: 1 + z * x / 3] * 12 for z in turns], box, 1 / turns / 80)
    rounded, x = u.truncate(eps=1e-11), np.random.default_rng(0).random((20, 12))
    assert rounded.ranks == [1, *[2] * 11, 1]
    assert error(rounded(x), x.sum(1) / 3) < 1e-11
    assert float(u.norm()) == pytest.approx(37**0.5 / 3, rel=1e-12)


def test_a_rank_that_cannot_meet_eps_warns():
    u = aa.CPFunction([[np.sin, np.cos], [np.cos, np.sin]], aa.BoxDomain.cube(2, 0, 3))
    with pytest.warns(aa.AccuracyWarning, match="max_rank=1"):
        assert u.truncate(eps=1e-3, max_rank=1).ranks == [1, 1, 1]


@pytest.mark.parametrize("size", [1e-3, 50.0])
def test_five_thousand_dimensions_leave_the_range_of_a_double(size):
    n, shape = 5000, Bell(1, 1j, weight=size)
    g = aa.CPFunction.product(shape, aa.BoxDomain.whole_space(n, (-7, 7)))
    u = aa.SchrodingerSolver(tol=1e-7).solve(g, 0.3)
    log_value, log_norm = (
        n * np.log(abs(shape.evolved(0.2, 1.2j))),
        n * np.log(size * (np.pi / 2) ** 0.25),
    )
    assert float(u.log([0.2] * n).real) == pytest.approx(log_value, abs=1e-7)
    rounded = (u + u).truncate(eps=1e-10)
    assert max(rounded.ranks) == 1
    assert float(rounded.normalize().log([0.2] * n).real) == pytest.approx(
        log_value - log_norm, abs=1e-7
    )
    with pytest.warns(RuntimeWarning, match="log_norm"):
        g.norm()


def test_terms_that_swap_sizes_along_the_axes_both_count():
    u = aa.CPFunction(
        [[1e-20] * 20 + [1e20] * 20, [1e20] * 20 + [2e-20] + [1e-20] * 19],
        aa.BoxDomain.cube(40, 0, 1),
    )
    for function in u, u.truncate():
        assert complex(function([0.5] * 40)) == pytest.approx(3)
        assert complex(function.on_grid([0.5] * 40)) == pytest.approx(3)
        assert complex(function.integrate()) == pytest.approx(3)
        assert float(function.norm()) == pytest.approx(3)


def test_functions_on_different_boxes_combine():
    u, v = (aa.CPFunction.product(np.exp, aa.BoxDomain(*side)) for side in ((0, 2), (1, 3)))
    far = aa.CPFunction.product(1, aa.BoxDomain(5, 6))
    assert complex(u.inner(v)) == pytest.approx((np.e**4 - np.e**2) / 2)
    assert (u + v + 1)([0.5, 1.5, 4]).real.tolist() == pytest.approx(
        [np.exp(0.5) + 1, 2 * np.exp(1.5) + 1, 0]
    )
    assert (u * v).domain == aa.BoxDomain(1, 2)
    assert (
        float((u * far).norm())
        == complex(u.inner(far))
        == float(u.restrict(far.domain).norm())
        == 0
    )


def test_a_function_does_not_follow_a_variable_that_changes_later():
    functions = []
    for k in 1, 2:
        functions.append(aa.CPFunction.product(lambda x: np.exp(k * x), aa.BoxDomain(0, 1)))  # noqa: B023
    assert [float(f(0.5).real) for f in functions] == pytest.approx(np.exp([0.5, 1]), rel=1e-14)


def test_a_dense_result_that_is_too_large_is_refused():
    u = aa.CPFunction.product(np.cos, aa.BoxDomain.cube(200, 0, 1))
    for count in 2, 1000:
        with pytest.raises(ValueError, match="entries.*to_tntorch"):
            u.on_grid([np.linspace(0, 1, count)] * 200)
    assert isinstance(u.to_tntorch([[0.1, 0.2]] * 200), tntorch.Tensor)


def test_functions_and_solvers_pickle():
    g = aa.CPFunction.product(lambda x: torch.cos(x), aa.BoxDomain(-1, 1))
    solver = aa.SchrodingerSolver(
        potential=aa.UniformPotential(lambda t: t), h=0.02, extension=aa.NaturalExtension()
    )
    source = aa.Source([(lambda t: t, g)])
    expected = solver.solve(g, 0.3, source)
    copies = pickle.loads(pickle.dumps((solver, g, source, expected)))
    assert error(copies[0].solve(copies[1], 0.3, copies[2])(X), expected(X)) < 1e-14
    assert error(copies[3](X), expected(X)) < 1e-14
    assert copies[3].error_estimate == expected.error_estimate
    (found,) = joblib.Parallel(n_jobs=2)([joblib.delayed(solver.solve)(g, 0.3, source)])
    assert error(found(X), expected(X)) < 1e-13


def test_the_reprs_show_dimension_domain_ranks_and_memory():
    u = aa.sum_of_terms(aa.BoxDomain.cube(200, -1, 1), np.cos)
    for text in repr(u), u._repr_html_():
        assert all(part in text for part in ("200", "[-1, 1]^200", "up to 2", "kB"))


def test_a_vast_box_costs_no_accuracy():
    g = aa.CPFunction.product(Bell(1), aa.BoxDomain(-1e6, 1e6), breaks=[-8, 8])
    assert float(SOLVER.solve(g, 0.3).norm(g.domain)) == pytest.approx(
        (np.pi / 2) ** 0.25, rel=1e-10
    )
