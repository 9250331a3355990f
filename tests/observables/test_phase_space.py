"""Flux, the Wigner function and adiabatic shares, against closed forms and dense sums."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from models import B
from scipy.integrate import simpson
from scipy.special import erf

import aatensor as aa

P = aa.CPFunction.product


@pytest.mark.parametrize("kind", ["free", "barrier", "levels"])
def test_the_flux_adds_up_to_the_change_of_probability(kind):
    box, t = B([-16, -9], [16, 9]), np.linspace(0, 1, 41)
    g = P([lambda y: np.exp(-((y + 1) ** 2) + 3j * y), lambda x: np.exp(-x * x)], box)
    V = P([lambda x: 3 * np.exp(-x * x), np.cos], box)
    options = {"mass": [1, 2], "hbar": 0.8, "tol": 1e-5}
    if kind == "levels":
        V, g = aa.MatrixPotential([[V, 1], [1, -V]]), aa.VectorFunction([3 * g, None])
    solver = aa.SchrodingerSolver(**options) if kind == "free" else aa.SplitStepSolver(V, **options)
    film = solver.evolve(g, t)
    before, after = aa.probability(film[::40], B([0.5, -9], [16, 9])).tolist()
    assert after > 0.3 and simpson(aa.flux(film, 0, 0.5).numpy(), x=t) == pytest.approx(
        after - before, abs=1e-4
    )


def test_the_flux_on_a_line_at_several_places():
    x = np.array([-1, 0.2, 30])
    g = P(lambda x: 1e-200 * np.exp(2j * x - x * x), B(-7, 7))
    assert aa.flux(g, 0, x).numpy() == pytest.approx(4 * np.exp(-2 * x * x) * np.sqrt(2 / np.pi))


def test_the_wigner_function_of_a_packet_that_has_flown():
    x, p, hbar = np.linspace(-3, 6, 31), np.linspace(-2, 4, 20), 0.7
    g = P([np.cos, lambda x: np.exp(-x * x / 2 + 1.5j * x)], B([-1, -9], [1, 9]))
    u = aa.SchrodingerSolver(mass=1, hbar=hbar).solve(g, 1.2)
    exact = np.exp(-((x[:, None] - 1.2 * p) ** 2) - (p / hbar - 1.5) ** 2) / (np.pi * hbar)
    assert abs(aa.wigner(u, 1, x, p).numpy() - exact).max() < 1e-7


def test_a_cat_has_fringes_unless_its_halves_are_marked():
    box, p = B(-12, 12), np.linspace(-2, 2, 15)
    left, right = (P(lambda x, a=a: np.exp(-((x - a) ** 2) / 2), box) for a in (-4, 4))
    assert aa.wigner(left + right, 0, 0, p).numpy() == pytest.approx(
        np.exp(-p * p) * np.cos(8 * p) / np.pi, abs=1e-6
    )
    assert abs(aa.wigner(aa.VectorFunction([left, right]), 0, 0, p)).max() < 1e-6
    assert aa.plot_wigner(left + right).collections[0].get_array().min() < -0.2
    plt.close("all")


def test_the_wigner_function_of_a_slit():
    x, p = np.array([[-0.9], [0.3], [1.5]]), np.array([0.5, 7, 40])
    exact = np.sin(2 * p * (1 - abs(x)).clip(min=0)) / (2 * np.pi * p)
    assert aa.wigner(P(1, B(-1, 1)), 0, x[:, 0], p).numpy() == pytest.approx(exact, abs=1e-10)


def cone(ndim):
    box = B.cube(ndim, -8, 8)
    x, y = (aa.sum_of_products(box, [(1, {j: np.positive})]) for j in (0, 1))
    factors = [lambda x: np.exp(-((x - 1) ** 2) / 2), *[lambda x: np.exp(-x * x / 2)] * (ndim - 1)]
    return aa.MatrixPotential([[x, -1j * y], [1j * y, -x]]), aa.VectorFunction(
        [P(factors, box), None]
    )


def upper_share():
    """Half of 1 plus the mean cosine of the polar angle."""
    from scipy.special import ive

    return (1 + np.sqrt(np.pi) / 2 * (ive(0, 0.5) + ive(1, 0.5))) / 2


def test_adiabatic_surfaces_and_shares_at_a_conical_intersection():
    V, u = cone(2)
    assert V.adiabatic([[3, 4], [0, 0]]).numpy() == pytest.approx(
        np.array([[-5, 5], [0, 0]]), abs=1e-12
    )
    layer = aa.absorbing_layer(V.domain, 2, 9)
    shares = aa.populations([u, 2 * u], adiabatic=V + layer)
    assert shares.numpy() == pytest.approx(
        np.tile([1 - upper_share(), upper_share()], (2, 1)), abs=2e-5
    )


def test_adiabatic_shares_in_many_dimensions_say_how_good_they_are():
    V, u = cone(5)
    with pytest.warns(aa.AccuracyWarning, match="sampled"):
        assert float(aa.populations(u, adiabatic=V)[1]) == pytest.approx(upper_share(), abs=4e-3)


def test_adiabatic_shares_of_three_levels_follow_the_time():
    box = B(-8, 8)
    step = [(lambda t: 1 - t, P(lambda x: 4.0 * (x > 0) - 2, box))]
    V = aa.MatrixPotential([[step, None, None], [None, 0, None], [None, None, 1]])
    u = aa.VectorFunction([P(lambda x: np.exp(-((x - 1) ** 2) / 2), box), None, None])
    above = (1 + erf(1)) / 2
    assert aa.populations(u, adiabatic=V).tolist() == pytest.approx([1 - above, 0, above], abs=1e-4)
    assert V.adiabatic([[1.0]], t=3).flatten().tolist() == pytest.approx([-4, 0, 1])


def test_a_plane_wave_on_a_ring_can_be_drawn():
    ring = B(0, 2 * np.pi)
    u = aa.SplitStepSolver(P(0, ring), boundary="periodic").solve(
        P(lambda x: np.exp(3j * x), ring), 1
    )
    low, high = aa.plot_wigner(u).get_ylim()
    assert low < 2.5 < 3.5 < high
    plt.close("all")
