"""The solver orders the axes of a train, and every call still takes them in the user's order."""

import io
import pickle
from itertools import pairwise

import numpy as np
import pytest
import sites
import torch
from drawn.records import Quadratic

import aatensor as aa
from aatensor._linalg import permutation

SHUFFLE = np.array([4, 0, 6, 2, 7, 1, 5, 3])


def chain(count=8):
    forces = np.diag(np.linspace(0.2, 0.3, count - 1), 1)
    frequencies, centres = np.linspace(1, 1.4, count), np.eye(count)[2] - np.eye(count)[5] / 2
    times = np.linspace(0, 1.5, 9)
    return Quadratic(frequencies, forces + forces.T, centres, 0 * centres, (2, 3), times, 0, "")


def solver_of(problem, **options):
    return aa.HamiltonianSolver(problem.parts()[0], **{"tol": 2e-3, "progress": False, **options})


def is_along_the_chain(axes):
    return set(abs(np.diff(SHUFFLE[axes]))) == {1}


def test_a_shuffled_chain_is_put_in_order_and_gives_the_exact_records():
    runs = []
    for problem in chain(), chain().shuffled(SHUFFLE):
        runs.append(
            run := solver_of(problem).run(problem.parts()[1], problem.times, problem.parts()[2])
        )
        for name, exact in problem.exact().items():
            assert run.records[name].numpy() == pytest.approx(exact, abs=2e-3)
    ordered, shuffled = (run.state for run in runs)
    assert ordered.axis_order == list(range(8)) and is_along_the_chain(shuffled.axis_order)
    assert max(shuffled.ranks) <= max(ordered.ranks) + 1
    assert (shuffled - ordered.permute(SHUFFLE)).norm() < 4e-3 * ordered.norm()


def test_eigenstates_of_a_shuffled_chain_go_on_in_their_order():
    problem = chain().shuffled(SHUFFLE)
    w, solver = np.sqrt(problem.frequencies), solver_of(problem, tol=1e-2)
    quanta = np.sqrt(np.linalg.eigvalsh(w * (np.diag(w**2) + problem.forces) * w[:, None]))
    states, energies = solver.eigenstates(2)
    assert energies.numpy() == pytest.approx(quanta.sum() / 2 + [0, quanta[0]], abs=1e-3)
    assert is_along_the_chain(states[0].axis_order)
    assert solver.energy(states).numpy() == pytest.approx(energies.numpy(), abs=1e-3)
    assert solver.eigenstates(2, initial=states)[1] == pytest.approx(energies, abs=1e-3)
    later = solver.solve(states[1], 0.5)
    assert later.axis_order == states[1].axis_order
    assert aa.autocorrelation(states[1], later) == pytest.approx(
        np.exp(-0.5j * float(energies[1])), abs=0.02
    )


def test_each_axis_keeps_its_own_box_mass_and_boundary():
    sides = np.linspace(5, 6, 8)
    box, masses = aa.BoxDomain(-sides, sides), np.linspace(1, 2, 8)
    x, where = aa.Operator.position(box), np.argsort(SHUFFLE)
    V = sum(q**2 for q in x[1:]) + sum(0.3 * x[i] * x[j] for i, j in pairwise(where) if i * j)
    ends = ["periodic", *["open"] * 7]
    plane = lambda q: np.exp(2j * np.pi * q / 5)  # noqa: E731
    g = aa.CPFunction.product([plane, *[lambda q: np.exp(-q * q)] * 7], box)
    u = aa.SplitStepSolver(V, mass=masses, boundary=ends, tol=1e-2).solve(g, 0.4)
    assert u.axis_order != list(range(8)) and u.domain == box
    assert aa.autocorrelation(g, u).abs() > 0.5
    assert aa.flux(u, 0, 1.0) == pytest.approx(2 * np.pi / 5 / 10, rel=1e-2)
    assert aa.momentum_variance(u)[0] == pytest.approx(0, abs=1e-3)


def test_a_warning_names_the_axis_that_the_user_knows():
    problem = chain().shuffled(SHUFFLE)
    H, _, _ = problem.parts()
    factors = [lambda q, k=k: np.exp(-q * q / 2 + 9j * q * (k == 5)) for k in range(8)]
    with pytest.warns(aa.AccuracyWarning, match="on axis 5: the wave reaches the edge"):
        u = aa.HamiltonianSolver(H, tol=0.05).solve(aa.CPFunction.product(factors, H.domain), 1.3)
    assert u.axis_order.index(5) != 5


def test_a_gradient_passes_through_the_order():
    problem, a = (
        chain().shuffled(SHUFFLE),
        torch.tensor(0.0, dtype=torch.float64, requires_grad=True),
    )
    (H, g, observe), (i, _) = problem.parts(), problem.watched
    u = aa.HamiltonianSolver(H + a * observe["y"], tol=3e-3).solve(g, 1.0)
    assert is_along_the_chain(u.axis_order)
    aa.position_mean(u)[i].backward()
    w = np.sqrt(problem.frequencies)
    squares, modes = np.linalg.eigh(w * (np.diag(w**2) + problem.forces) * w[:, None])
    exact = -(w[i] ** 2) * modes[i] ** 2 @ ((1 - np.cos(np.sqrt(squares))) / squares)
    assert a.grad == pytest.approx(exact, rel=0.03)


def test_levels_go_among_the_modes_that_they_couple_to(tmp_path):
    box, couplings = aa.BoxDomain.cube(8, -7, 7), np.linspace(0.2, 0.4, 8)
    q, p, z = aa.Operator.position(box), aa.Operator.momentum(box), aa.Operator.levels(sites.Z)
    H = sum((a**2 + b**2) / 2 + c * z * a for a, b, c in zip(q, p, couplings, strict=True))
    g = aa.CPFunction.product(lambda x: np.exp(-x * x / 2), box)
    start, times = aa.VectorFunction([g, 2 * g]), np.linspace(0, 1, 9)
    observe = {"rho": aa.density_matrix, "shares": aa.populations, "z": z}
    call = lambda: aa.HamiltonianSolver(H, tol=3e-3).run(  # noqa: E731
        start, times, observe, checkpoint=tmp_path / "run", resume=True
    )
    run = call()
    assert 2 < run.state.axis_order.index(None) < 7
    coherence = 0.4 * np.exp(-2 * (couplings @ couplings) * (1 - np.cos(times)))
    assert run.records["rho"][:, 0, 1].numpy() == pytest.approx(coherence, abs=3e-3)
    assert run.records["shares"][-1].tolist() == pytest.approx([0.2, 0.8], abs=3e-3)
    assert run.records["z"][-1] == pytest.approx(-0.6, abs=3e-3)
    assert aa.position_mean(run.state[1]).numpy() == pytest.approx(
        couplings * (1 - np.cos(1)), abs=5e-3
    )
    assert (z @ run.state).inner(run.state) / start.norm() ** 2 == pytest.approx(-0.6, abs=3e-3)
    assert call().records["z"].tolist() == run.records["z"].tolist()
    assert aa.load(tmp_path / "run").axis_order == run.state.axis_order


DOMAIN = aa.BoxDomain([-5, -6], [5, 6]) * aa.Levels(3) * aa.BoxDomain(-7, 7) * aa.Levels(2)
MOVES = [3, 0, 4, 2, 1]
PART = aa.BoxDomain([-1, -2], [5, 1]) * aa.Levels(3) * aa.BoxDomain(0, 2) * aa.Levels(2)
POINTS = [[0.1, -0.4, 2, 0.7, 0], [-0.6, 0.3, 1, 0.2, 1]]
X, P = aa.Operator.position(DOMAIN), aa.Operator.momentum(DOMAIN)
A = X[0] * P[3] ** 2 + np.cos(X[0] - X[1]) + aa.Operator.matrix(DOMAIN, 4, sites.Y) * X[3]


def products(seed, count):
    rng = np.random.default_rng(seed)

    def factor(levels):
        c, k = rng.normal(size=2)
        return (
            rng.normal(size=levels)
            if levels
            else lambda x: np.exp(-((x - c / 2) ** 2) + 1j * k * x)
        )

    return aa.CPFunction([list(map(factor, DOMAIN.levels)) for _ in range(count)], DOMAIN)


@pytest.fixture(scope="module")
def twins():
    """One function twice: held in its own order, and in another."""
    plain = products(0, 3)
    held = plain.permute(MOVES).truncate().permute(np.argsort(MOVES))
    assert held.axis_order == MOVES and plain.permute(MOVES).axis_order == list(range(5))
    return plain.truncate(), held


def saved(u):
    aa.save(file := io.BytesIO(), u)
    return aa.load(io.BytesIO(file.getvalue()))


OTHER = products(1, 2)
WITHOUT_SWAPS = {
    "values": lambda u: u(POINTS),
    "logarithm": lambda u: u.log(POINTS).exp(),
    "grid": lambda u: u.on_grid([[0, 1], 0.5, [0, 1, 2], [-1, 0, 1, 2], 1]),
    "integral": lambda u: u.integrate(PART),
    "some integrals": lambda u: u.integrate(PART, [3, 1])([[0.3, 1, 0]]),
    "slice": lambda u: u.slice({1: 0.3, 2: 1})([[0.3, 0.2, 1]]),
    "norm": lambda u: u.normalize(PART).norm(),
    "inner product": lambda u: OTHER.inner(u, PART),
    "algebra": lambda u: (OTHER * (1 + u.conj()) - u / 2 + OTHER)(POINTS),
    "derivatives": lambda u: (u.diff(3) + u.laplacian())(POINTS),
    "restriction": lambda u: u.restrict(PART).truncate(1e-10, over=PART).norm(),
    "file": lambda u: saved(u)(POINTS),
    "pickle": lambda u: pickle.loads(pickle.dumps(u))(POINTS),
    "operator": lambda u: ((X[0] * P[3] + X[2]) @ u)(POINTS),
    "expectation": lambda u: aa.expectation(u, X[1] * P[3] ** 2 + X[2]),
    "mean of a function": lambda u: aa.expectation(u, OTHER, PART),
    "matrix elements": lambda u: aa.matrix_elements([OTHER, u], X[1] * X[4]),
    "autocorrelation": lambda u: aa.autocorrelation(OTHER, [u, u]),
    "probability": lambda u: aa.probability(u, PART),
    "marginal": lambda u: aa.marginal(u, [3, 1, 2])([[0.2, 1, 0.4]]),
    "of a density": lambda u: (
        aa.position_mean(aa.marginal(u, [0, 1, 3])) + aa.probability(u.abs2(), PART)
    ),
    "moments": lambda u: aa.position_variance(u, PART) + aa.momentum_mean(u).nan_to_num(),
    "kinetic energy": lambda u: aa.kinetic_energy(u, mass=[1, 2, 1, 3, 1]),
    "flux": lambda u: aa.flux(u, 1, 0.2),
    "density matrix": lambda u: aa.density_matrix(u, [4, 2]),
    "wigner": lambda u: aa.wigner(u, 3, [0.1], [0.2]),
    "momenta": lambda u: aa.momentum_space(u.slice({2: 1, 4: 0}), tol=1e-10)([[0.1, 0.5, -0.3]]),
    "levels": lambda u: aa.populations(aa.VectorFunction([u, OTHER]) * OTHER),
}
WITH_SWAPS = {
    "another train": lambda u: (
        u * OTHER.permute([4, 3, 2, 1, 0]).truncate().permute([4, 3, 2, 1, 0])
    )(POINTS),
    "separated operator": lambda u: aa.expectation(u, A),
    "entropy": lambda u: aa.entanglement_entropy(u),
    "Schmidt values": lambda u: aa.schmidt_values(u, 2)[:3],
    "cores": lambda u: aa.TTFunction.from_cores(*u.to_cores(), DOMAIN)(POINTS),
    "tntorch": lambda u: u.to_tntorch([[0, 1], [1, 2], [0, 2], [1], [0, 1]]).torch(),
}


@pytest.mark.parametrize("name", [*WITHOUT_SWAPS, *WITH_SWAPS])
def test_no_call_shows_the_order_of_the_train(name, twins, monkeypatch):
    if name in WITHOUT_SWAPS:
        monkeypatch.setattr(permutation, "MOST_IN_A_SWAP", 0)
    expected, found = ({**WITHOUT_SWAPS, **WITH_SWAPS}[name](u).numpy() for u in twins)
    assert found.shape == expected.shape and abs(expected).max() > 1e-5
    assert found == pytest.approx(expected, rel=1e-8, abs=1e-10)


def test_samples_and_plots_have_the_users_axes(twins):
    plain, held = twins
    means = aa.sample(held, 4000, seed=0).mean(0)
    assert means.numpy() == pytest.approx(aa.position_mean(plain).numpy(), abs=0.06)
    first, second = (u.plot(axes=1).lines[-1].get_ydata() for u in twins)
    assert second == pytest.approx(first, abs=1e-9)


def test_an_order_that_the_ranks_cannot_afford_is_refused_with_advice():
    pairs = aa.TTFunction.from_cores(
        [np.eye(8)[None], np.eye(8)[..., None]] * 6, None, aa.Levels([8] * 12)
    )
    apart = pairs.permute([*range(0, 12, 2), *range(1, 12, 2)])
    assert max(apart.ranks) == 8 and apart.norm() == pytest.approx(8**3)
    with pytest.raises(ValueError, match=r"u.permute\(u.axis_order\)"):
        aa.schmidt_values(apart, 6)
    with pytest.raises(ValueError, match="each of the 12 axes once"):
        pairs.permute([0, 1])
