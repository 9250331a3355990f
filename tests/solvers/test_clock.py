"""``start=`` sets the clock for the initial wave, in every solver."""

import numpy as np
import pytest
import torch

import aatensor as aa

BOX, X = aa.BoxDomain(-10, 10), np.linspace(-3, 3, 13)
(x,), (p,) = aa.Operator.position(BOX), aa.Operator.momentum(BOX)


def resting():
    return aa.CPFunction.product(lambda x: np.exp(-(x**2) / 2), BOX)


def centre(t, start):
    """The classical path in a trap under the force t, from rest at the time `start`."""
    return t - start * np.cos(t - start) - np.sin(t - start)


def forced():
    return aa.HamiltonianSolver([(1, (p**2 + x**2) / 2), (lambda t: t, -x)])


@pytest.mark.parametrize("start", [-1.0, 0.0, 0.5])
def test_the_times_are_readings_of_the_clock_that_start_sets(start):
    t = np.array([1.5, 0.0, start, -1.2])
    film = forced().evolve(resting(), t, start=start)
    assert film.times.tolist() == t.tolist()
    np.testing.assert_allclose(aa.position_mean(film)[:, 0], centre(t, start), atol=1e-5)
    run = forced().run(resting(), t, {"x": x}, start=start)
    np.testing.assert_allclose(run.records["x"].real, centre(np.sort(t), start), atol=1e-5)


def test_a_second_solve_goes_on_with_start_and_warns_without():
    solver = forced()
    u = solver.solve(resting(), 1)
    assert aa.position_mean(solver.solve(u, 2, start=u.time))[0] == pytest.approx(
        centre(2, 0), 1e-5
    )
    for call in solver.solve, solver.evolve, solver.run:
        with pytest.warns(UserWarning, match="ambiguous.*start=initial.time"):
            call(u, 0.1)
    assert solver.solve(u, 0.1, start=0).time == 0.1
    assert solver.run(u, [2], resume=True).state.time == 2


def test_a_steady_equation_is_never_ambiguous():
    for solver in aa.HamiltonianSolver([(2, p**2 + x**2)]), aa.SchrodingerSolver():
        u = solver.solve(resting(), 0.2)
        assert (solver.solve(u, 0.3) - solver.solve(u, 0.5, start=0.2)).norm() < 1e-6


@pytest.mark.parametrize("times", [[3.0], np.linspace(2, 3, 9)])
def test_an_exact_solver_reads_its_uniform_potential_from_start(times):
    potential = aa.HarmonicPotential(1) + aa.UniformPotential(lambda t: t**2)
    solver, t = aa.SchrodingerSolver(mass=1, potential=potential), np.array(times)[:, None]
    film = solver.evolve(resting(), times, start=2)
    exact = np.exp(-(X**2) / 2 - 0.5j * (t - 2) - 1j * (t**3 - 8) / 3)
    np.testing.assert_allclose(film(X), exact, atol=1e-8)
    assert film.times.tolist() == [u.time for u in film] == list(times)
    with pytest.warns(UserWarning, match="ambiguous"):
        solver.solve(film[-1], 1)


@pytest.mark.parametrize("general", [False, True])
@pytest.mark.parametrize("as_callable", [False, True])
def test_a_source_is_read_from_start(general, as_callable):
    g = resting()
    exact_solver = aa.SchrodingerSolver(mass=1, potential=aa.HarmonicPotential(1))
    solver = aa.HamiltonianSolver((p**2 + x**2) / 2) if general else exact_solver
    source = (lambda t: np.exp(t) * g) if as_callable else aa.Source([(np.exp, g)])
    rate = 1 + 0.5j
    amplitude = -1j * np.exp(-1j) * (np.exp(2 * rate) - np.exp(rate)) / rate
    u = solver.solve(None, 2, source, start=1)
    np.testing.assert_allclose(u(X), amplitude * np.exp(-(X**2) / 2), atol=1e-5)
    with pytest.warns(UserWarning, match="ambiguous"):
        solver.solve(u, 0.1, source)


def test_the_time_keeps_its_gradient_and_start_has_none():
    t = torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
    aa.position_variance(aa.SchrodingerSolver(mass=1).solve(resting(), t, start=1))[0].backward()
    assert t.grad == pytest.approx(2)
    with pytest.raises(TypeError, match="start has no gradient"):
        aa.SchrodingerSolver().solve(resting(), 1, start=t)


@pytest.mark.parametrize("done", [[-1.0], [-1.0, -0.5], [-1.0, -0.5, 0.0]])
def test_one_script_starts_and_restarts_a_run_from_a_negative_time(done, tmp_path):
    t, options = np.array([-1, -0.5, 0, 1]), {"resume": True, "checkpoint": tmp_path / "run.npz"}
    forced().run(resting(), done, {"x": x}, start=-1, **options)
    run = forced().run(resting(), t, {"x": x}, start=-1, **options)
    np.testing.assert_allclose(run.records["x"].real, centre(t, -1), atol=1e-5)
    with pytest.raises(ValueError, match="another initial wave or start"):
        forced().run(resting(), t, {"x": x}, start=-2, **options)


def test_a_callable_of_time_may_return_a_formula():
    u = aa.SplitStepSolver(lambda t: (x - t) ** 2 / 2, mass=1).solve(resting(), 2)
    assert aa.position_mean(u)[0] == pytest.approx(centre(2, 0), abs=1e-5)
    with pytest.raises(TypeError, match="has a momentum"):
        aa.SplitStepSolver(lambda t: t * p).solve(resting(), 2)


@pytest.mark.parametrize(
    ("axes", "t", "knobs"),
    [(2, 1, {"dt": 1e-12}), (3, 1e12, {}), (1, 1e12, {"nonlinearity": 1}), (2, 1e12, {"h": 0.5})],
)
def test_a_run_that_could_not_end_is_refused(axes, t, knobs):
    box = aa.BoxDomain.cube(axes, -8, 8)
    V = aa.sum_of_terms(box, lambda x: x**2, pairs=0.2 if axes > 1 else None)
    g = aa.CPFunction.product(lambda x: np.exp(-((x - 1) ** 2) / 2), box)
    with pytest.raises(ValueError, match="could not end"):
        aa.SplitStepSolver(V, **knobs).solve(g, t)


def test_an_exact_solver_takes_a_source_at_a_late_start():
    solver, start = aa.SchrodingerSolver(mass=1, potential=aa.HarmonicPotential(1)), 1e6
    u = solver.solve(
        None, start + 2, aa.Source([(lambda t: np.exp(1j * t), resting())]), start=start
    )
    amplitude = -np.exp(1j * start) * np.exp(-1j) * (np.exp(3j) - 1) / 1.5
    np.testing.assert_allclose(u(X), amplitude * np.exp(-(X**2) / 2), atol=1e-8)
