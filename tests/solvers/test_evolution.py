"""`Evolution`: all times at once agree with closed forms, and with the states one by one."""

import copy
import pickle
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from references import Bell, error

import aatensor as aa

P, B = aa.CPFunction.product, aa.BoxDomain
PACKET, LINE = Bell(1, 3j, -1), aa.WholeSpace(1, (-8, 6))
X, TIMES = np.linspace(-9, 9, 201), np.linspace(0, 2, 41)


def worst(values, exact):
    return max(error(a, b) for a, b in zip(values, exact, strict=True))


def one_by_one(measure, states):
    return torch.stack([measure(copy.copy(u)) for u in states])


SHAPES = {
    "packet": ([PACKET], LINE),
    "fast packet": ([Bell(1, 40j)], aa.WholeSpace(1, (-7, 7))),
    "chirped": ([Bell(0.5 + 3j)], aa.WholeSpace(1, (-9, 9))),
    "slit": ([Bell(low=-1, high=1)], B(-1, 1)),
    "cut wave": ([Bell(-0.5, 6j, 0.2, -1, 2)], B(-1, 2)),
    "two slits": ([Bell(low=-1.3, high=-1), Bell(low=0.7, high=1.3, weight=2j)], B(-2, 2)),
    "kink": ([Bell(0, 2, 0, -2, -1e-300), Bell(0, -2, 0, 0, 2)], B(-2, 2)),
}


@pytest.mark.parametrize("tol", [1e-4, 1e-8, 1e-11])
@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize(("solver", "rate"), [(aa.SchrodingerSolver, 4j), (aa.HeatSolver, 4)])
def test_values_meet_the_tolerance_at_every_time(name, tol, solver, rate):
    bells, box = SHAPES[name]
    if rate == 4 and name == "fast packet":
        bells = [Bell(1, 2j)]
    times = np.geomspace(1e-5, 300, 30)
    x = np.concatenate([X + 0.003, np.linspace(-2000, 25_000, 90)])
    states = solver(tol=tol).evolve(P(lambda y: sum(bell(y) for bell in bells), box), times)
    exact = np.array([sum(bell.evolved(x, rate * t) for bell in bells) for t in times])
    # A packet may lie between the points, so its height is read along its way.
    way = [np.linspace(-3, 3, 61) * (1 + t) + 2 * t * bells[0].k.imag * (rate == 4j) for t in times]
    tops = [
        abs(sum(bell.evolved(y, rate * t) for bell in bells)).max()
        for y, t in zip(way, times, strict=True)
    ]
    assert (abs(states(x).numpy() - exact).max(1) / tops).max() < tol


def test_a_wave_is_right_beyond_its_last_ray():
    (bell,), box = SHAPES["cut wave"]
    times, x = np.geomspace(1e-3, 0.05, 25), np.linspace(-5, 0, 700)
    states = aa.SchrodingerSolver(tol=1e-11).evolve(P(bell, box), times)
    assert abs(states(x).numpy() - bell.evolved(x, 4j * times[:, None])).max() < 1e-11 * abs(
        bell(2)
    )


def test_a_coherent_state_swings_through_the_foci_of_a_trap():
    times, centre = np.linspace(0, 4 * np.pi, 65)[:, None], 2.0
    solver = aa.SchrodingerSolver(1, potential=aa.HarmonicPotential(1), tol=1e-10)
    states = solver.evolve(P(Bell(0.5, 0, centre), aa.WholeSpace(1, (-8, 12))), times[:, 0])
    q, p = centre * np.cos(times), -centre * np.sin(times)
    exact = np.exp(-((X - q) ** 2) / 2 + 1j * p * (X - q / 2) - 0.5j * times)
    assert error(states(X), exact) < 1e-10
    assert error(aa.position_mean(states), q) < 1e-10
    assert error(aa.momentum_mean(states), p) < 1e-10
    assert error(aa.kinetic_energy(states), (0.25 + p**2 / 2)[:, 0]) < 1e-9
    overlap = np.exp(centre**2 / 2 * (np.exp(-1j * times) - 1) - 0.5j * times)[:, 0]
    assert error(aa.autocorrelation(states[0], states), overlap) < 1e-10


def test_the_moments_and_the_autocorrelation_of_a_free_packet():
    g = P(PACKET, LINE)
    states = aa.SchrodingerSolver(tol=1e-10).evolve(g, TIMES)
    assert error(aa.position_mean(states)[:, 0], -1 + 6 * TIMES) < 1e-10
    assert error(aa.position_variance(states)[:, 0], 0.25 + 4 * TIMES**2) < 1e-9
    exact = np.exp(-9j * TIMES / (1 + 2j * TIMES)) / np.sqrt(1 + 2j * TIMES)
    assert error(aa.autocorrelation(g, states), exact) < 1e-10


@pytest.mark.parametrize(("solver", "rate"), [(aa.SchrodingerSolver, 4j), (aa.HeatSolver, 4)])
@pytest.mark.parametrize("last", [-1, 0.01, 1, 40])
def test_no_periodic_copy_of_a_packet_reaches_a_detector(solver, rate, last):
    times = np.linspace(0, last if rate == 4j else abs(last), 30)
    states = solver(tol=1e-10).evolve(P(PACKET, LINE), times)
    for centre in range(-64, 65, 8):
        bells = Bell(2, 2j, centre), Bell(1, -1j, centre + 0.5)
        detector = aa.CPFunction(
            [[bell] for bell in bells], aa.WholeSpace(1, (centre - 7, centre + 7))
        )
        x = np.linspace(centre - 7, centre + 7, 1001)
        seen = sum(bell(x) for bell in bells)
        waves = [PACKET.evolved(x, rate * t) if t else PACKET(x) for t in times]
        exact = np.array(waves) @ seen.conj() / np.vdot(seen, seen)
        assert abs(aa.autocorrelation(detector, states).numpy() - exact).max() < 1e-10


def smooth_data(kind):
    box, a, b = aa.WholeSpace(3, (-8, 8)), Bell(1, 1j, 0.5), Bell(0.7, -2j, -1)
    if kind == "product":
        return P([a, b, a], box)
    if kind == "cp":
        return aa.CPFunction([[a, b, a], [b, b, a]], box, [1, 0.5j])
    if kind == "train":
        return aa.TTFunction([[[a, b]], [[a, b], [0, a]], [[b], [a]]], box)
    return aa.SchrodingerSolver().solve(P(a, box), 0.3) - 0.4 * P(b, box)


SOLVERS = {
    "free": aa.SchrodingerSolver([0.5, 1, 2]),
    "trap": aa.SchrodingerSolver(
        potential=aa.HarmonicPotential([1, 2, 0], 0.5)
        + aa.UniformField([0, 1, -1])
        + aa.UniformPotential(lambda t: np.cos(t) - 0.3j)
    ),
    "heat": aa.HeatSolver(0.3),
}
BOX = B([-1, -2, 0], [2, 1, 3])
MEASURES = {
    "probability": lambda u: aa.probability(u, BOX),
    "part of a part": lambda u: aa.probability(u, BOX, B.cube(3, -1, 1)),
    "mean": aa.position_mean,
    "mean in a box": lambda u: aa.position_mean(u, BOX),
    "variance": aa.position_variance,
    "momentum": aa.momentum_mean,
    "kinetic": aa.kinetic_energy,
    "potential": lambda u: aa.expectation(u, aa.sum_of_terms(BOX, np.cos, 0.2)),
    "overlap": lambda u: aa.autocorrelation(smooth_data("cp"), u),
    "entropy": aa.entanglement_entropy,
    "norm": lambda u: u.norm(),
    "points": lambda u: u(np.random.default_rng(0).uniform(-2, 2, (20, 30, 3))),
    "grid": lambda u: u.on_grid([np.linspace(-3, 3, 500), 0.2, [0, 1]]),
}


@pytest.mark.parametrize(
    ("solver", "kind"),
    [("free", "product"), ("free", "sum"), ("trap", "cp"), ("trap", "train"), ("heat", "train")],
)
def test_every_observable_puts_time_first(solver, kind):
    states = SOLVERS[solver].evolve(smooth_data(kind), [0.9, 0, *np.linspace(0.5, 0.7, 8)])
    for name, measure in MEASURES.items():
        together, alone = measure(states), one_by_one(measure, states[:4])
        assert together.shape == (10, *alone.shape[1:]), name
        assert (together[:4] - alone).abs().max() < 1e-8 * max(1e-3, alone.abs().max()), name


def test_integrals_of_a_slit_at_short_and_long_times():
    g, times = P(1, B(-1, 1)), [0, *np.geomspace(2e-3, 3, 40)]
    states = aa.SchrodingerSolver().evolve(g, times)
    for measure in (lambda u: aa.probability(u, B(0, 2)), lambda u: aa.autocorrelation(g, u)):
        assert error(measure(states)[::8], one_by_one(measure, states[::8])) < 1e-8
    with pytest.warns(RuntimeWarning, match="infinite"):
        variances = aa.position_variance(states)[:, 0]
    assert abs(variances[0] - 1 / 3) < 1e-8 and variances[1:].isinf().all()


def test_products_that_cancel_keep_their_digits():
    shapes = [[Bell(1), Bell(1)], [Bell(1, 0, 1e-4), Bell(1)]]
    g = aa.CPFunction(shapes, aa.WholeSpace(2, (-7, 7)), [1, -1])
    states, box = aa.SchrodingerSolver(tol=1e-7).evolve(g, TIMES[:8]), B.cube(2, 0, 1)
    assert error(states.norm(box), one_by_one(lambda u: u.norm(box), states)) < 1e-10


def test_a_thousand_axes_stay_in_range():
    g = P(Bell(1, weight=3), aa.WholeSpace(1000, (-7, 7)))
    states = aa.SchrodingerSolver(tol=1e-7).evolve(g, TIMES[:6] / 10)
    assert error(aa.autocorrelation(g, states), (1 + 0.2j * TIMES[:6]) ** -500) < 1e-7
    x = np.full((2, 1000), 1.05)
    assert error(states(x), one_by_one(lambda u: u(x), states)) < 1e-10


def test_it_stays_a_list():
    solver, g = aa.SchrodingerSolver(), P(PACKET, LINE)
    states = solver.evolve(g, TIMES)
    values = states(X)
    assert isinstance(states, list) and isinstance(states[3], aa.CPFunction)
    assert states[3].time == TIMES[3] and states.times.tolist() == TIMES.tolist()
    alone = solver.solve(g, TIMES[3])
    assert states[3](X).equal(alone(X)) and states[3].error_estimate == alone.error_estimate
    assert error(states[::-2](X), values.flip(0)[::2]) < 1e-8
    for again in pickle.loads(pickle.dumps(states)), copy.deepcopy(states):
        assert isinstance(again, aa.Evolution) and error(again(X), values) < 1e-8
    states.reverse()
    states[0] = 2 * states[0]
    states.append(g)
    assert error(states(X)[0], 2 * values[-1]) < 1e-8 and states.times[-1] == 0
    states.append("no state")
    with pytest.raises(TypeError, match="state 42"):
        states(X)
    nothing = solver.evolve(g, [])
    assert nothing == [] and nothing(X).numel() == aa.position_mean(nothing).numel() == 0


def test_later_changes_to_the_times_do_not_reach_the_states():
    times = torch.tensor(TIMES)
    states = aa.SchrodingerSolver().evolve(P(PACKET, LINE), times)
    times += 1
    assert states.times[5] == TIMES[5]
    assert error(states[5](X), PACKET.evolved(X, 4j * TIMES[5])) < 1e-8


def test_the_worst_time_warns_even_in_the_middle():
    solver, g = aa.SchrodingerSolver(tol=1e-6, h=0.1), P(lambda x: abs(x) ** 0.5, B(-40, 40))
    with pytest.warns(aa.AccuracyWarning) as caught:
        states = solver.evolve(g, [-50, 0, 50])
    assert f"{max(u.error_estimate for u in states):.0e}" in str(caught[0].message)
    assert states[1].error_estimate > states[0].error_estimate


def test_a_given_step_defines_the_values():
    solver = aa.SchrodingerSolver(h=0.2, D=1.5, generator=aa.HermiteGaussian(4))
    states = solver.evolve(P(np.cos, B(-2, 2)), TIMES)
    assert error(states(X), one_by_one(lambda u: u(X), states)) < 1e-13


def test_gradients_in_the_data_the_times_and_the_points():
    k = torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
    times, x = (torch.tensor(v, requires_grad=True) for v in (TIMES[1:9], X[90:120]))
    g = P(lambda y: torch.exp(1j * k * (y + 1) - (y + 1) ** 2), LINE)
    states, spread = aa.SchrodingerSolver(tol=1e-10).evolve(g, times), 1 + 4j * times[:, None]
    exact = (
        torch.exp((1j * k * (x + 1 - k * times[:, None]) - (x + 1) ** 2) / spread) / spread.sqrt()
    )
    overlap = torch.exp(-1j * k * k * times / (1 + 2j * times)) / torch.sqrt(1 + 2j * times)
    with torch.no_grad():
        third = states[2]
    for ours, theirs, inputs in (
        (states(x), exact, (k, times, x)),
        (third(x), exact[2], (k, times, x)),
        (aa.position_mean(states), 2 * k * times, (k, times)),
        (aa.autocorrelation(g, states), overlap, (k, times)),
    ):
        pair = (
            torch.autograd.grad(v.real.sum(), inputs, retain_graph=True) for v in (ours, theirs)
        )
        assert worst(*(map(torch.atleast_1d, part) for part in pair)) < 1e-7


def test_each_state_has_a_backward_pass_of_its_own():
    times = torch.tensor([0.3, 0.6], dtype=torch.float64, requires_grad=True)
    solver = aa.SchrodingerSolver(1, potential=aa.HarmonicPotential(1))
    for u in solver.evolve(P(Bell(0.5, 0, 1), aa.WholeSpace(1, (-9, 10))), times):
        aa.position_mean(u).sum().backward()
    assert error(times.grad, -np.sin([0.3, 0.6])) < 1e-7


def test_times_share_the_nodes_of_a_source():
    shape, times, x = Bell(low=-1, high=1), [0.2, 0.5, 0.9, 0], X[85:125:5] + 0.01
    solver, source = aa.SchrodingerSolver(), aa.Source([(np.sin, P(shape, B(-1, 1)))])
    states = solver.evolve(None, times, source)
    assert error(states(x), torch.stack([solver.solve(None, t, source)(x) for t in times])) < 1e-13


def test_a_split_step_solver_returns_one_too():
    box = B(-8, 8)
    solver = aa.SplitStepSolver(P(lambda x: x * x / 2, box), mass=1)
    states = solver.evolve(P(Bell(0.5, 0, 1), box), TIMES[:6])
    assert isinstance(states, aa.Evolution) and states(X).shape == (6, len(X))
    assert error(aa.position_mean(states)[:, 0], np.cos(TIMES[:6])) < 1e-6


def test_observables_that_are_functions_or_samples():
    states = aa.SchrodingerSolver().evolve(P(PACKET, aa.WholeSpace(2, (-8, 6))), TIMES[:3])
    density = abs(PACKET.evolved(X, 4j * TIMES[2])) ** 2 / np.sqrt(np.pi / 2)
    assert error(aa.marginal(states, 1)(X)[2], density) < 1e-8
    assert aa.momentum_space(states).times.equal(states.times)
    points = aa.sample(states, 4000, seed=0)
    assert points.shape == (3, 4000, 2)
    assert abs(points.mean(1)[:, 0].numpy() - (-1 + 6 * TIMES[:3])).max() < 0.04


def test_the_plot_draws_space_against_time():
    states = aa.SchrodingerSolver().evolve(P(PACKET, LINE), TIMES[::-1].copy() ** 2 / 4)
    ax = states.plot()
    (image,) = ax.images
    low, high, first, last = image.get_extent()
    x = np.linspace(low, high, image.get_array().shape[1])
    assert (first, last, ax.get_ylabel()) == (0, 1, "$t$")
    assert error(image.get_array()[-1].data, abs(PACKET.evolved(x, 4j)) ** 2) < 1e-8
    with pytest.raises(ValueError, match="two different times"):
        states[:1].plot()
    plt.close("all")


def test_a_small_job_imports_neither_numba_nor_matplotlib():
    code = (
        "import sys, numpy as np, aatensor as aa;"
        "g = aa.CPFunction.product(np.cos, aa.BoxDomain(-1, 1));"
        "aa.SchrodingerSolver().solve(g, 1)(np.linspace(-2, 2, 20_000));"
        "sys.exit('numba' in sys.modules or 'matplotlib' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
