"""After absorption, probabilities refer to the norm with which the run began."""

import io

import numpy as np
import pytest
import scipy.special
import torch

import aatensor as aa

BOX, LINE = aa.BoxDomain(-20, 20), aa.BoxDomain(-99, 99)


def packet(amplitude=3.0):
    return aa.CPFunction.product(lambda x: amplitude * np.exp(4j * x - (x + 5) ** 2 / 2), BOX)


def beyond(place, t):
    """The probability above `place` of the free packet of mass 1."""
    return scipy.special.erfc((place + 5 - 4 * t) / np.sqrt(1 + t**2)) / 2


def absorber(**knobs):
    return aa.SplitStepSolver(aa.absorbing_layer(BOX, 8, 60), mass=1, tol=1e-5, **knobs)


def decaying(rate):
    """A trap in which the squared norm falls as exp(-2 rate t)."""
    return aa.SplitStepSolver(aa.CPFunction.product(lambda x: x**2 - 1j * rate, BOX))


def resting():
    return aa.CPFunction.product(lambda x: 3 * np.exp(-(x**2) / 2), BOX)


@pytest.mark.parametrize("knobs", [{}, {"dt": 0.02}])
def test_the_flux_of_a_free_packet_adds_up_to_its_transmission(knobs):
    t = np.linspace(0, 6, 121)
    film = absorber(**knobs).evolve(packet(), t)
    assert film[-1].norm() < 0.5 * film[0].norm()
    assert np.trapezoid(aa.flux(film, 0, 0.0), t) == pytest.approx(beyond(0, 6), abs=1e-4)
    left = aa.probability(film, aa.BoxDomain(-99, 0))
    np.testing.assert_allclose(left, 1 - beyond(0, t), atol=1e-4)


def test_means_stay_normalised_and_a_normalised_wave_is_whole():
    u = decaying(0.5).solve(resting(), 1)
    assert aa.probability(u, LINE) == pytest.approx(np.exp(-1), rel=1e-5)
    assert aa.position_variance(u)[0] == pytest.approx(0.5, rel=1e-5)
    assert aa.probability(u.normalize(), LINE) == pytest.approx(1)
    assert aa.probability(u, aa.BoxDomain(0, 20), over=BOX) == pytest.approx(0.5, rel=1e-5)
    assert aa.probability(u.restrict(aa.BoxDomain(0, 20)), LINE) == pytest.approx(1)


def saved(u):
    aa.save(file := io.BytesIO(), u)
    return aa.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize(
    "same",
    [
        lambda u: 2j * u,
        lambda u: u.truncate(1e-9),
        lambda u: u.abs2(),
        lambda u: u * aa.CPFunction.product(lambda x: np.exp(1j * x), BOX),
        lambda u: np.exp(1j * aa.Operator.position(BOX)[0]) @ u,
        lambda u: aa.marginal(u, 0),
        lambda u: aa.SchrodingerSolver().solve(u, 0.1),
        lambda u: aa.SchrodingerSolver().evolve(u, np.linspace(0, 0.1, 9)),
        lambda u: decaying(0).solve(u, 0.1),
        aa.momentum_space,
        saved,
    ],
)
def test_the_same_particle_keeps_its_share(same):
    u = same(decaying(0.5).solve(resting(), 1))
    np.testing.assert_allclose(aa.probability(u, aa.BoxDomain(-9, 9)), np.exp(-1), rtol=1e-5)


def test_a_run_in_parts_refers_to_its_first_norm(tmp_path):
    solver, path = decaying(0.5), tmp_path / "run.npz"
    observe = {"P": lambda u: aa.probability(u, LINE)}
    solver.run(resting(), [1], observe, checkpoint=path)
    records = solver.run(resting(), [1, 2], observe, checkpoint=path, resume=True).records
    np.testing.assert_allclose(records["P"], np.exp([-1, -2]), rtol=1e-5)
    twice = solver.solve(solver.solve(resting(), 1), 1)
    assert aa.probability(twice, LINE) == pytest.approx(np.exp(-2), rel=1e-5)


def test_an_imaginary_uniform_potential_absorbs_too():
    solver, t = aa.SchrodingerSolver(potential=aa.UniformPotential(-0.5j)), np.linspace(0, 1, 9)
    film = solver.evolve(resting(), t)
    np.testing.assert_allclose(aa.probability(film, aa.BoxDomain(0, 99)), np.exp(-t) / 2, rtol=1e-7)
    assert aa.probability(film[-1], LINE) == pytest.approx(np.exp(-1), rel=1e-7)


@pytest.mark.parametrize("count", [1, 12])
def test_the_population_of_a_level_that_does_not_decay_stays(count):
    trap = aa.CPFunction.product(lambda x: x**2, BOX)
    V = aa.MatrixPotential([[trap, 0], [0, trap + (1 - 0.5j)]])
    g, t = aa.VectorFunction([resting(), resting()]), np.linspace(1, 2, count)
    film = aa.SplitStepSolver(V).evolve(g, t)
    exact = np.column_stack([t * 0 + 1, np.exp(-t)]) / 2
    np.testing.assert_allclose(aa.populations(film), exact, atol=1e-5)
    np.testing.assert_allclose(aa.populations(film, adiabatic=V), exact, atol=1e-4)


def test_a_probability_has_the_gradient_of_the_absorption_and_none_of_the_amplitude():
    rate, size = (torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (0.5, 3.0))
    g = aa.CPFunction.product(lambda x: size * torch.exp(-(x**2) / 2), BOX)
    aa.probability(decaying(rate).solve(g, 1), LINE).backward()
    assert rate.grad == pytest.approx(-2 * np.exp(-1), rel=1e-4)
    assert abs(size.grad) < 1e-6
