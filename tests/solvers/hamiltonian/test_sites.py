"""The general solvers on discrete axes, against closed forms and dense matrices."""

import itertools
import pickle

import numpy as np
import pytest
import scipy.linalg
import sites
import torch
from routes import forced
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import eigsh, expm_multiply
from sites import DOWN, LINE, UP, Model, X, Y, Z

import aatensor as aa

SPIN = aa.Levels(2)
SX, SY, SZ = (aa.Operator.matrix(SPIN, 0, m) for m in (X, Y, Z))


def distance(model, u, vector):
    return np.linalg.norm(model.vector(u) - vector) / np.linalg.norm(vector)


def integrated(matrix, vector, times):
    def slope(t, y):
        return -1j * matrix(t) @ y

    span, start = (0, times[-1]), np.array(vector, complex)
    return solve_ivp(slope, span, start, "DOP853", times, rtol=1e-12, atol=1e-13).y.T


@pytest.mark.parametrize(("quanta", "detuning"), [(0, 0.0), (3, 0.4)])
def test_jaynes_cummings(quanta, detuning):
    model, times = sites.jaynes_cummings(0.3, detuning), np.linspace(0, 12, 13)
    inversion = model.with_terms((1, {0: Z})).operator()
    solver = aa.HamiltonianSolver(model.operator(), tol=1e-6)
    run = solver.run(model.product([UP, quanta])[0], times, {"z": inversion})
    square = 0.36 * (quanta + 1)
    rabi = np.sqrt(square + detuning**2)
    exact = 1 - 2 * square / rabi**2 * np.sin(rabi * times / 2) ** 2
    assert abs(run.records["z"].numpy() - exact).max() < 2e-6


def test_the_dressed_states_of_jaynes_cummings():
    _, energies = aa.HamiltonianSolver(sites.jaynes_cummings(0.2).operator()).eigenstates(5)
    exact = [0, *(n + sign * 0.2 * np.sqrt(n) for n in (1, 2) for sign in (-1, 1))]
    assert energies.numpy() == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("route", ["chosen", "trains"])
def test_a_holstein_chain(route):
    model = sites.holstein(3)
    u, vector = model.product([UP, 0, DOWN, 0, DOWN, 0])
    with forced(route):
        found = aa.HamiltonianSolver(model.operator(), tol=1e-3).solve(u, 2)
    assert distance(model, found, expm_multiply(-2j * model.matrix(), vector)) < 1e-3


def test_the_ground_state_of_a_holstein_chain():
    model = sites.holstein(3)
    (energy,), vector = eigsh(model.matrix(), 1, which="SA")
    found, ours = aa.HamiltonianSolver(model.operator(), tol=1e-3).ground_state()
    assert float(ours) == pytest.approx(energy, abs=1e-5)
    assert abs(np.vdot(vector, model.vector(found))) > 1 - 1e-6


@pytest.mark.parametrize(("count", "levels", "route"), [(4, 16, "chosen"), (8, 7, "trains")])
def test_a_heisenberg_chain_has_its_degenerate_levels(count, levels, route):
    model = sites.heisenberg(count)
    matrix = model.matrix().toarray()
    with forced(route):
        states, energies = aa.HamiltonianSolver(model.operator(), tol=1e-5).eigenstates(levels)
    assert energies.numpy() == pytest.approx(np.linalg.eigvalsh(matrix)[:levels], abs=1e-8)
    vectors = np.array([model.vector(u) for u in states]).T
    assert abs(vectors.conj().T @ vectors - np.eye(levels)).max() < 1e-8
    assert abs(matrix @ vectors - vectors * energies.numpy()).max() < 1e-5


@pytest.mark.parametrize("exchange", [1.0, -1.0])
@pytest.mark.parametrize("seed", range(3))
def test_dmrg_finds_the_sector_of_the_ground_state_in_random_fields(seed, exchange):
    model = sites.heisenberg(10, np.random.default_rng(seed).uniform(-2, 2, 10), exchange)
    with forced("trains"):
        _, energy = aa.HamiltonianSolver(model.operator(), tol=1e-4).ground_state()
    assert float(energy) == pytest.approx(np.linalg.eigvalsh(model.matrix().toarray())[0], abs=1e-6)


@pytest.mark.parametrize("route", ["chosen", "trains"])
def test_a_quench_of_a_heisenberg_chain(route):
    model = sites.heisenberg(10)
    u, vector = model.product([UP, DOWN] * 5)
    with forced(route):
        found = aa.HamiltonianSolver(model.operator(), tol=1e-4).solve(u, 2)
    assert distance(model, found, expm_multiply(-2j * model.matrix(), vector)) < 1e-4


PULSES = {
    "gaussian": lambda t: 1.2 * np.exp(-((t - 5) ** 2) / 4) * np.cos(2 * t),
    "square": lambda t: np.where((t > 2) & (t < 4.5), 0.7, 0.0),
    "sweep": lambda t: t - 5,
}


@pytest.mark.parametrize("name", PULSES)
def test_a_qubit_under_a_pulse(name):
    times, pulse = np.linspace(0, 10, 41), PULSES[name]
    solver = aa.HamiltonianSolver([SZ, (pulse, SX)], tol=1e-7)
    film = solver.evolve(aa.CPFunction.product([UP], SPIN), times)
    exact = integrated(lambda t: Z + pulse(t) * X, UP, times)
    assert abs(np.array([u([0, 1]).numpy() for u in film]) - exact).max() < 1e-7
    densities = exact[:, :, None] * exact[:, None].conj()
    assert abs(aa.density_matrix(film).numpy() - densities).max() < 2e-7


def test_hbar_without_a_momentum_and_a_decaying_level():
    matrix = np.array([[1, 0.4], [0.4, -0.3j]])
    solver = aa.HamiltonianSolver(aa.Operator.matrix(SPIN, 0, matrix), hbar=0.658, tol=1e-8)
    u = solver.solve(aa.CPFunction.product([UP], SPIN), 3)
    assert u([0, 1]).numpy() == pytest.approx(
        scipy.linalg.expm(-3j * matrix / 0.658)[:, 0], abs=1e-8
    )
    with pytest.raises(ValueError, match="hbar"):
        aa.HamiltonianSolver(aa.Operator.momentum(LINE)[0] ** 2, hbar=2)


@pytest.mark.parametrize("route", ["chosen", "trains"])
@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_discrete_axes_stand_anywhere(order, route):
    model = sites.drawn(np.random.default_rng(3), [3, 0, 0]).reordered(order)
    u, vector = model.product([[[1, 1j, 0], 1, 0][j] for j in order])
    solver, matrix = aa.HamiltonianSolver(model.operator(), tol=1e-4), model.matrix().toarray()
    with forced(route):
        found, (_, energies) = solver.solve(u, 1.5), solver.eigenstates(2)
    assert distance(model, found, expm_multiply(-1.5j * matrix, vector)) < 1e-4
    assert energies.numpy() == pytest.approx(np.linalg.eigvalsh(matrix)[:2], abs=1e-6)


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize("knobs", [{}, {"h": 0.2}, {"dt": 0.01}, {"boundary": "periodic"}])
def test_split_steps_with_a_spin(first, knobs):
    order = (0, 1) if first else (1, 0)
    coupling = [(0.7, {0: X}), (0.4, {0: Z, 1: "q"})]
    model = Model([2, 0], [(1, {1: "h"}), *coupling], 20).reordered(order)
    q = aa.Operator.position(model.domain)[order[1]]
    V = model.with_terms(*model.terms[1:]).operator() + q**2 / 2
    u, vector = model.product([[UP, 1][j] for j in order])
    found = aa.SplitStepSolver(V, mass=1, tol=1e-4, **knobs).solve(u, 2)
    assert distance(model, found, expm_multiply(-2j * model.matrix(), vector)) < 1e-4


def test_levels_of_a_vector_function_beside_a_discrete_axis():
    domain = LINE * SPIN
    (q, _), (p, _) = aa.Operator.position(domain), aa.Operator.momentum(domain)
    z = aa.Operator.matrix(domain, 1, Z)
    H = (q**2 + p**2) / 2 + aa.Operator.levels(X) * z + 0.3 * aa.Operator.levels(Z) * q
    g = aa.CPFunction.product([sites.hermite(0), [1, 2]], domain)
    found = aa.HamiltonianSolver(H, tol=1e-5).solve(aa.VectorFunction([g, None]), 1)
    model = Model([2, 0, 2], [(1, {1: "h"}), (1, {0: X, 2: Z}), (0.3, {0: Z, 1: "q"})])
    exact = expm_multiply(-1j * model.matrix(), model.product([UP, 0, [1, 2]])[1])
    ours = np.concatenate([Model([0, 2], []).vector(part) for part in found])
    assert np.linalg.norm(ours - exact) < 1e-5 * np.linalg.norm(exact)


@pytest.mark.parametrize("sizes", [[2, 3], [0, 2]])
def test_a_source(sizes):
    model = sites.drawn(np.random.default_rng(1), sizes)
    (u, start), (f, push) = (model.product(own) for own in sources_of(sizes))
    found = aa.HamiltonianSolver(model.operator(), tol=1e-5).solve(
        u, 2, source=aa.Source([(np.cos, f)])
    )
    matrix = model.matrix()

    def slope(t, y):
        return -1j * (matrix @ y + np.cos(t) * push)

    exact = solve_ivp(slope, (0, 2), start, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    assert distance(model, found, exact) < 1e-5


def sources_of(sizes):
    return [[np.roll(np.arange(n), k) + 1.0 if n else k for n in sizes] for k in (0, 1)]


def test_a_potential_that_is_a_function_of_the_index():
    domain = aa.Levels(3) * LINE
    V = aa.TTFunction.cross(lambda x: (x[:, 1] - x[:, 0] / 2) ** 2 / 2 + 0.4 * x[:, 0], domain)
    _, energies = aa.SplitStepSolver(V, mass=1, tol=1e-5).eigenstates(4)
    assert energies.numpy() == pytest.approx([0.5, 0.9, 1.3, 1.5], abs=1e-6)


def test_a_run_resumes_from_its_checkpoint_and_a_solver_pickles(tmp_path):
    model, path = sites.ising_with_modes(2), tmp_path / "run.aat"
    u, vector = model.product([UP, 0, UP, 0])
    solver = pickle.loads(pickle.dumps(aa.HamiltonianSolver(model.operator(), tol=1e-4)))
    records = {"z": model.with_terms((1, {2: Z})).operator()}
    solver.run(u, [0.5], records, checkpoint=path)
    run = solver.run(u, [0.5, 1], records, checkpoint=path, resume=True)
    assert distance(model, run.state, expm_multiply(-1j * model.matrix(), vector)) < 1e-4


def dense_model(model, weights):
    parts = (model.with_terms(term).matrix().toarray() for term in model.terms)
    return sum(w * torch.tensor(part) for w, part in zip(weights, parts, strict=True))


@pytest.mark.parametrize("sizes", [[2], [2, 3], [0, 2], [2] * 6])
@pytest.mark.parametrize("kind", ["run", "energy", "state"])
def test_gradients(sizes, kind):
    model = sites.drawn(np.random.default_rng(5), sizes)
    probe = model.with_terms((1, {len(sizes) - 1: np.diag(np.arange(sizes[-1]))}))
    weights = torch.ones(len(model.terms), dtype=torch.float64, requires_grad=True)
    H = sum(w * model.with_terms(t).operator() for w, t in zip(weights, model.terms, strict=True))
    solver, matrix = aa.HamiltonianSolver(H, tol=1e-5), dense_model(model, weights)
    if kind == "run":
        u, vector = model.product(sources_of(sizes)[0])
        u, vector = solver.solve(u, 1), torch.matrix_exp(-1j * matrix) @ torch.tensor(vector)
    else:
        (u, energy), (values, vectors) = solver.ground_state(), torch.linalg.eigh(matrix)
        vector = vectors[:, 0]
    if kind == "energy":
        ours, exact = energy, values[0]
    else:
        ours = aa.expectation(u, probe.operator()).real
        exact = (vector.conj() @ dense_model(probe, [1]) @ vector).real / vector.norm() ** 2
    found, wanted = (torch.autograd.grad(loss, weights)[0] for loss in (ours, exact))
    assert (found - wanted).norm() < 1e-4 * max(wanted.norm(), 1e-6)


def test_the_gradient_in_the_entries_of_a_matrix_and_of_a_vector():
    entries = torch.tensor([[0.3, 0.5 + 0.2j], [0.1, -1]], dtype=torch.complex128).requires_grad_()
    start = torch.tensor([1, 0.5j], dtype=torch.complex128, requires_grad=True)
    solver = aa.HamiltonianSolver(aa.Operator.matrix(SPIN, 0, entries + entries.mH), tol=1e-7)
    ours = solver.solve(aa.CPFunction.product([start], SPIN), 2)([1]).abs().sum()
    exact = (torch.matrix_exp(-2j * (entries + entries.mH)) @ start)[1].abs()
    for found, wanted in zip(
        *(torch.autograd.grad(loss, [entries, start]) for loss in (ours, exact)), strict=True
    ):
        assert (found - wanted).norm() < 1e-6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda H, u: aa.HamiltonianSolver(H, boundary=["wall", "periodic"]).solve(u, 1), "axis 1"),
        (lambda H, u: aa.SchrodingerSolver().solve(u, 1), "axis 1 is discrete"),
        (lambda H, u: aa.HeatSolver().solve(u, 1), "axis 1 is discrete"),
        (
            lambda H, u: aa.HamiltonianSolver(H).solve(
                Model([0, 3], []).product([0, [1] * 3])[0], 1
            ),
            "axis 1",
        ),
        (
            lambda H, u: aa.HamiltonianSolver(H).solve(Model([0, 0], []).product([0, 0])[0], 1),
            "axis 1",
        ),
        (lambda H, u: aa.HamiltonianSolver(SZ).eigenstates(3), "more than the 2 states"),
    ],
)
def test_errors_name_the_axis(call, message):
    model = sites.jaynes_cummings(0.1).reordered((1, 0))
    with pytest.raises(ValueError, match=message):
        call(model.operator(), model.product([0, UP])[0])
