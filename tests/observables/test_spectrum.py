import matplotlib.pyplot as plt
import numpy as np
import pytest
from references import Bell, error
from scipy.stats import poisson

import aatensor as aa


def test_a_displaced_oscillator_has_a_poisson_progression():
    hbar, omega, shift = 0.5, 2.0, 0.9
    g = aa.CPFunction.product(Bell(omega / hbar / 2, 0, shift), aa.WholeSpace(1, (-5, 7)))
    times, energies = np.linspace(0, 100, 1001), np.arange(8000) / 1000
    states = aa.SchrodingerSolver(1, hbar, aa.HarmonicPotential(omega)).evolve(g, times)
    lines = aa.spectrum(times, aa.autocorrelation(g, states), energies, hbar=hbar).reshape(8, -1)
    assert lines.argmax(1).tolist() == [500] * 8
    shares = poisson.pmf(range(8), omega * shift**2 / hbar / 2)
    assert error(lines.sum(1) / 1000, shares) < 1e-4


def test_damping_gives_a_lorentzian():
    times, energies = np.linspace(0, 400, 20_001), np.linspace(1, 5, 41)
    found = aa.spectrum(times, np.exp(-3j * times), energies, damping=2)
    assert error(found, 0.5 / np.pi / ((energies - 3) ** 2 + 0.25)) < 3e-4


def test_the_stated_width_and_side_lobes_of_the_window():
    times, energies = np.linspace(0, 10, 201), np.linspace(0, 5, 501)
    peak, half = aa.spectrum(times, np.ones(201), [0, np.pi / 10]).tolist()
    assert [peak, half] == pytest.approx([5 / np.pi, 2.5 / np.pi])
    assert -0.03 * peak < aa.spectrum(times, np.ones(201), energies).min() < 0


def test_the_error_of_the_rule_has_order_two():
    def value(count):
        t = np.linspace(0, 40, count + 1)
        return float(aa.spectrum(t, np.exp(-1j * t), 1.3, damping=1))

    assert (value(200) - value(400)) / (value(400) - value(800)) == pytest.approx(4, abs=0.05)


def test_coarse_or_wrong_times():
    with pytest.warns(aa.AccuracyWarning, match="copies"):
        aa.spectrum([0, 1, 2], [1, 1, 1], [0, 10])
    with pytest.warns(aa.AccuracyWarning, match="uneven"):
        aa.spectrum([0, 1, 3], [1, 1, 1], [0, 1])
    with pytest.raises(ValueError, match="start at 0"):
        aa.spectrum([1, 2], [1, 1], [0])
    with pytest.raises(ValueError, match="equal length"):
        aa.spectrum([0, 1], [1], [0])


def test_its_plot():
    ax = aa.plot_spectrum([1, 2], [3, 4], label="model")
    assert ax.lines[0].get_xydata().tolist() == [[1, 3], [2, 4]] and ax.get_legend()
    plt.close("all")


@pytest.mark.parametrize("start", [0, 7.3])
def test_a_film_brings_its_own_times_and_hbar(start):
    hbar, omega, shift = 0.5, 2.0, 0.9
    g = aa.CPFunction.product(Bell(omega / hbar / 2, 0, shift), aa.WholeSpace(1, (-5, 7)))
    t, energies = np.linspace(0, 20, 201), np.linspace(0, 6, 100)
    solver = aa.SchrodingerSolver(1, hbar, aa.HarmonicPotential(omega))
    film = solver.evolve(g, start + np.random.default_rng(0).permutation(t))
    turn = np.exp(-1j * omega * t)
    exact = np.exp(omega * shift**2 / hbar / 2 * (turn - 1) - 0.5j * omega * t)
    lines = aa.spectrum(times=t, correlation=exact, energies=energies, damping=5, hbar=hbar)
    assert error(aa.spectrum(film, energies, 5), lines) < 1e-7
    assert error(aa.spectrum(film=list(film), energies=energies, damping=5), lines) < 1e-7


def test_a_film_with_levels_has_a_line_for_each():
    box, hbar = aa.BoxDomain(-6, 6), 0.2
    (x,), (p,) = aa.Operator.position(box), aa.Operator.momentum(box, hbar)
    H = (p**2 + x**2) / 2 + aa.Operator.levels([[0, 0.05], [0.05, 0]])
    u = aa.VectorFunction([aa.CPFunction.product(Bell(1 / hbar / 2), box), None])
    t, energies = np.linspace(0, 40, 81), np.linspace(0, 0.3, 61)
    exact = aa.spectrum(t, np.exp(-0.5j * t) * np.cos(t / 4), energies, None, hbar)
    assert error(aa.spectrum(aa.HamiltonianSolver(H).evolve(u, t), energies), exact) < 1e-5


def test_a_wrong_film_or_a_wrong_call():
    g = aa.CPFunction.product(Bell(1), aa.WholeSpace(1, (-7, 7)))
    film = aa.SchrodingerSolver().evolve(g, [0, 1, 1])
    for states in film, film[:1], film[:0]:
        with pytest.raises(ValueError, match="each at a time of its own"):
            aa.spectrum(states, [0])
    with pytest.raises(TypeError, match=r"spectrum\(film, energies.*'energies'"):
        aa.spectrum([0, 1], [1, 1])
