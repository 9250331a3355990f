"""Time, masses, hbar and meaning follow one rule for each kind of operation."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from references import Bell, error

import aatensor as aa

BOX = aa.BoxDomain.whole_space(2, (-7, 7))
G = aa.CPFunction.product(Bell(1, 2j), BOX)
U = aa.SchrodingerSolver(mass=3, hbar=2).solve(G, 0.5)
MASK = aa.HeatSolver().solve(aa.CPFunction.product(Bell(1), BOX), 0.1)


def energy(u):
    return float(aa.kinetic_energy(u))


@pytest.mark.parametrize("other", [MASK, G], ids=["heat", "data"])
@pytest.mark.parametrize("combine", [lambda a, b: a * b, lambda a, b: a + b, lambda a, b: a - b])
def test_the_wave_gives_the_mass_and_the_time_from_either_side(other, combine):
    for u in combine(U, other), combine(other, U):
        assert energy(u) == float(aa.kinetic_energy(u, mass=3, hbar=2)) and u.time == 0.5


def test_what_is_not_stated_stays_so_in_a_file(tmp_path):
    MASK.save(tmp_path / "mask")
    U.save(tmp_path / "u")
    loaded = aa.load(tmp_path / "mask") * aa.load(tmp_path / "u")
    assert energy(loaded) == pytest.approx(energy(U * MASK), rel=1e-12)


def test_waves_of_different_masses_warn_until_one_is_given():
    both = U + aa.SchrodingerSolver(mass=1, hbar=2).solve(G, 0.5)
    with pytest.warns(UserWarning, match="differ in mass.*pass mass="):
        assert energy(both) == float(aa.kinetic_energy(both, mass=3))


@pytest.mark.parametrize(
    "reduce",
    [lambda u: u.slice({0: 0.1}), lambda u: u.integrate(axes=0)],
)
def test_the_masses_of_removed_axes_go_with_them(reduce):
    line = reduce(aa.SchrodingerSolver(mass=[1, 5]).solve(G, 0.5))
    assert energy(line) == float(aa.kinetic_energy(line, mass=5))


def test_a_propagators_mass_reaches_the_result():
    u = aa.ExactSolver([aa.Propagator1D(3, 2), aa.OscillatorPropagator(1, 2, 0)]).solve(G, 0.5)
    assert energy(u) == pytest.approx(2**2 * 5 * (1 / 6 + 1 / 2))


@pytest.mark.parametrize(
    ("make", "values", "label"),
    [
        (lambda: aa.marginal(G, 1), lambda x: np.exp(-2 * x * x) * (2 / np.pi) ** 0.5, "$x_{0}$"),
        (lambda: G.slice({0: 0}).abs2(), lambda x: np.exp(-2 * x * x), "$x_{0}$"),
        (
            lambda: aa.sum_of_terms(aa.BoxDomain(-3, 3), np.square) - 4,
            lambda x: x * x - 4,
            "$x_{0}$",
        ),
        (
            lambda: aa.momentum_space(G.slice({0: 0})),
            lambda p: np.exp(-((p - 2) ** 2) / 2) / 2,
            "$p_{0}$",
        ),
    ],
)
def test_a_function_is_drawn_as_what_it_stands_for(make, values, label, tmp_path):
    make().save(tmp_path / "u")
    for u in make(), aa.load(tmp_path / "u"):
        ax = u.plot()
        x, y = ax.lines[0].get_data()
        assert error(y, values(x)) < 1e-7 and ax.get_xlabel() == label
    plt.close("all")
