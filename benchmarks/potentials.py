"""The benchmarks of `SplitStepSolver`. Each runs on one thread, and counts all set-up."""

import time
import warnings
from functools import partial, wraps

import numpy as np
import torch
from measure import Row, race, ratio, span, timed
from references import Bell, coupled_gaussian
from scipy.special import eval_hermite, factorial
from threadpoolctl import threadpool_limits

import aatensor as aa

P, B = aa.CPFunction.product, aa.BoxDomain
Solver = partial(aa.SplitStepSolver, progress=False)

AUTOCORRELATION = -0.59328 + 0.41660j
"""Of the Henon-Heiles problem with n = 6 at t = 7. Three independent codes agree on it to 2e-5."""


def on_one_thread(case):
    """Warnings are muted, since each case measures its own errors."""

    @wraps(case)
    def rows():
        torch.set_num_threads(1)
        with threadpool_limits(1), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            Solver(P(np.square, B(-8, 8))).ground_state()
            yield from case()

    return rows


def _springs(n):
    return np.eye(n) + 0.1 * (np.eye(n, k=1) + np.eye(n, k=-1))


def _chain(n):
    return aa.sum_of_terms(B.cube(n, -6.5, 6.5), np.square, 0.2)


def _run_chain(n, **knobs):
    V = _chain(n)
    return Solver(V, **knobs).solve(P(Bell(0.5, 0, 1), V.domain), 1)


def _values_of(cores, points):
    """The function whose coordinates in the states of ``p^2 + x^2`` are a train with `cores`."""
    rows = np.ones((len(points), 1))
    for core, x in zip(cores, points.T[:, :, None], strict=True):
        k = np.arange(core.shape[1])
        states = eval_hermite(k, x) * np.exp(-x * x / 2) / np.sqrt(2.0**k * factorial(k))
        rows = np.einsum("pa,akb,pk->pb", rows, core, states)
    return rows[:, 0]


@on_one_thread
def oscillator_chain():
    import peers

    (chosen, by_hand, tebd), (u, v, cores) = race(
        partial(_run_chain, 50, tol=1e-4),
        partial(_run_chain, 50, dt=0.5, max_rank=7),
        partial(peers.chain_by_tebd, 50),
        repeats=3,
    )
    x = aa.sample(u, 2000, seed=0).numpy()
    exact = coupled_gaussian(_springs(50), np.ones(50), 1)(x)
    values = u(x).numpy(), v(x).numpy(), _values_of(cores, x)
    errors = [np.sqrt(np.mean(abs(found / exact - 1) ** 2)) for found in values]
    assert max(errors) < 1.5e-4, errors
    notes = [f"; errors {ours:.0e} and {errors[2]:.0e}" for ours in errors[:2]]
    yield ratio("a chain of 50, `tol=1e-4`, against TeNPy's TEBD", chosen, tebd, 3, notes[0])
    yield ratio("the same with `dt=0.5, max_rank=7`", by_hand, tebd, 3, notes[1])
    long, _ = timed(partial(_run_chain, 500, tol=1e-4), 1)
    measured = f"{long / chosen:.1f}× (to {span(long)})"
    yield Row("the chain from 50 to 500", measured, "12×", long <= 12 * chosen)


@on_one_thread
def chain_ground_state():
    import peers

    seconds, energies = race(
        lambda: Solver(_chain(50), tol=1e-4).ground_state()[1],
        partial(peers.chain_by_dmrg, 50),
        repeats=3,
    )
    ours, theirs = abs(np.array(energies) - np.sqrt(np.linalg.eigvalsh(_springs(50))).sum())
    note = f"; errors of the energy {ours:.0e} and {theirs:.0e}"
    yield ratio("its ground state, `tol=1e-4`, against TeNPy's DMRG", *seconds, 3, note)


@on_one_thread
def shuffled_chains():
    def run(order):
        V = aa.sum_of_terms(B.cube(len(order), -6.5, 6.5), np.square, links[np.ix_(order, order)])
        return Solver(V, tol=1e-4).solve(P(Bell(0.5, 0, 1), V.domain), 1)

    for n in 12, 50:
        links, order = 0.2 * (np.eye(n, k=1) + np.eye(n, k=-1)), np.arange(n)
        mixed = np.random.default_rng(0).permutation(n)
        (plain, shuffled), (u, v) = race(partial(run, order), partial(run, mixed), repeats=3)
        assert (u.permute(mixed) - v).norm() < 2e-4 * u.norm()
        measured = f"{shuffled / plain:.2f}× (to {span(shuffled)})"
        work = f"a shuffled chain of {n}, over the ordered one"
        yield Row(work, measured, "1.3×", shuffled <= 1.3 * plain)


def _henon_heiles(n, strength=0.111803):
    first, last = (lambda x: x * x / 2), (lambda x: x * x / 2 - strength * x**3 / 3)
    link = partial(np.multiply, strength)
    middle = [[1, np.square, last], [0, 0, link], [0, 0, 1]]
    cores = [[[1, np.square, first]], *[middle] * (n - 2), [[last], [link], [1]]]
    return aa.TTFunction(cores, B.cube(n, -9, 9))


@on_one_thread
def henon_heiles():
    def six():
        V = _henon_heiles(6)
        g = P([Bell(0.5, 0, 2 * (j in (1, 3))) for j in range(6)], V.domain)
        return complex(aa.autocorrelation(g, Solver(V, mass=1, tol=1e-2).solve(g, 7)))

    seconds, found = timed(six, 2)
    missed = abs(found - AUTOCORRELATION)
    measured, met = f"{span(seconds)}, error {missed:.0e}", seconds < 10 and missed < 2e-3
    yield Row("Hénon–Heiles, n = 6, `tol=1e-2`: autocorrelation", measured, "10 s, 2e-3", met)


@on_one_thread
def larger_trains():
    def ten():
        V = _henon_heiles(10)
        solver = Solver(V + aa.absorbing_layer(V.domain, 3, 50), mass=1, tol=1e-2, max_rank=18)
        return solver.solve(P(Bell(0.5, 0, 2), V.domain), 5)

    for work, job in [
        ("a chain of 500, `tol=1e-4`", partial(_run_chain, 500, tol=1e-4)),
        ("Hénon–Heiles, n = 10, `max_rank=18`", ten),
    ]:
        seconds, u = timed(job, 1)
        yield Row(work, f"{span(seconds)}, estimate {u.error_estimate:.0e}", "", None)


@on_one_thread
def steady_steps():
    V = _henon_heiles(10)
    solver = Solver(V + aa.absorbing_layer(V.domain, 3, 50), mass=1, tol=1e-2, max_rank=18)
    clock = {"clock": lambda _: np.float64(time.perf_counter())}
    stamps = solver.run(P(Bell(0.5, 0, 2), V.domain), range(0, 21, 5), clock).records["clock"]
    costs = np.diff(stamps.numpy()).tolist()
    work = "Hénon–Heiles, n = 10, absorber, `max_rank=18`: each quarter of the way to t = 20"
    yield Row(work, ", ".join(map(span, costs)), "level", max(costs[2:]) < 1.5 * costs[1])


def _lattice():
    box = B(-16, 16)
    Solver(P(lambda x: 5 * np.cos(12 * x) + x * x / 16, box)).solve(P(Bell(1 / 8), box), 0.3)


def _pulse():
    box = B(-12, 12)
    pulse = lambda t: 30 * np.exp(-2000 * (t - 0.45) ** 2), P(np.positive, box)
    Solver([(1, P(np.square, box)), pulse], tol=1e-5).solve(P(Bell(0.5), box), 1)


def _barrier():
    box = B(-100, 100)
    solver = Solver(P(lambda x: 50 * (abs(x) < 2.5), box), mass=1, tol=1e-2)
    solver.solve(P(Bell(0.25, 10j, -20), box), 5)


def _ground(potential, half, tol=None):
    Solver(P(potential, B(-half, half)), tol=tol).ground_state()


@on_one_thread
def one_axis():
    seconds, _ = race(_lattice, _pulse, _barrier, repeats=2)
    work = "in 1-D: a fast lattice, a short pulse, a barrier"
    yield Row(work, ", ".join(map(span, seconds)), "5 s each", max(seconds) < 5)
    x = np.linspace(-8, 8, 201)
    seconds, _ = race(
        partial(_ground, lambda x: 10 * (abs(x) > 1), 4, 1e-3),
        partial(_ground, lambda x: 1e6 * (abs(x) > 1), 2, 1e-2),
        partial(_ground, lambda x: (x * x - 4) ** 2 + 0.001 * x, 6),
        partial(_ground, lambda y: np.interp(y, x, x * x), 8),
    )
    work = "1-D ground states: square wells of 10 and 1e6, a double well, a table of 201"
    yield Row(work, ", ".join(map(span, seconds)), "300 ms each", max(seconds) < 0.3)
    box = B(-12, 12)
    solver, g = Solver(P(lambda x: x * x + 0.1 * x**4, box)), P(Bell(0.5, 0, 2), box)
    (bare, recorded), _ = race(
        partial(solver.solve, g, 5),
        partial(solver.run, g, np.linspace(0.05, 5, 100), {"x": aa.position_mean}),
    )
    measured = f"{recorded / bare:.1f}× (to {span(recorded)})"
    yield Row("recording ⟨x⟩ at 100 times, over the bare run", measured, "8×", recorded < 8 * bare)


@on_one_thread
def two_slits():
    box = B.cube(2, -15, 15)
    V = P([lambda x: 100 * (abs(x) < 0.25), lambda y: abs(abs(y) - 1.5) > 0.5], box)
    g = P([Bell(0.25, 4j, -6), Bell(1 / 16)], box)
    seconds, u = timed(partial(Solver(V, mass=1, tol=1e-2).solve, g, 2), 1)
    measured = f"{span(seconds)}, estimate {u.error_estimate:.0e}"
    work = "two slits in a screen of 12 times the packet's energy, `tol=1e-2`"
    yield Row(work, measured, "an answer", u.error_estimate < 1e-2)


@on_one_thread
def singular_ends():
    def levels(potential, high, count):
        Solver(P(potential, B(0, high)), boundary="wall").eigenstates(count)

    seconds, _ = race(
        partial(levels, lambda r: -2 / r, 150, 3),
        partial(levels, lambda r: -2 / r + 2 / r**2, 150, 3),
        partial(levels, lambda r: 1600 * (r**-12 - r**-6), 6, 4),
    )
    work = "radial hydrogen for l = 0 and 1, and Lennard-Jones levels, with the wall at 0"
    yield Row(work, ", ".join(map(span, seconds)), "300 ms each", max(seconds) < 0.3)


CASES = [
    oscillator_chain,
    chain_ground_state,
    shuffled_chains,
    henon_heiles,
    larger_trains,
    steady_steps,
    one_axis,
    two_slits,
    singular_ends,
]
