"""Functions, operators and observables on discrete axes, against dense arrays."""

import pickle

import numpy as np
import pytest
import sites
import torch
from sites import LINE, Model, X, Y, Z, hermite

import aatensor as aa

P, O = aa.CPFunction.product, aa.Operator  # noqa: E741
SIZES = [[2, 3], [0, 3], [2, 0], [2, 0, 3], [0, 2, 0]]


def wave(sizes, seed=0):
    """Return a model without terms, a random wave of rank 3, and its array of coordinates."""
    model, rng = Model(sizes, [], quanta=6), np.random.default_rng(seed)

    def factors():
        return [[1, 1j] @ rng.normal(size=(2, n)) if n else rng.integers(4) for n in sizes]

    functions, vectors = zip(*(model.product(factors()) for _ in range(3)), strict=True)
    return model, sum(functions[1:], functions[0]), sum(vectors).reshape(model.shape)


def coordinates(model, u):
    return (
        model._replace(quanta=12)
        .vector(u)
        .reshape([n or 12 for n in model.sizes])[tuple(map(slice, model.shape))]
    )


def close(found, wanted, tol=1e-9):
    found = found.detach().numpy() if isinstance(found, torch.Tensor) else found
    return np.shape(found) == np.shape(wanted) and np.abs(found - wanted).max() < tol


def test_domains():
    domain = aa.Levels(2) * LINE * aa.Levels([3, 4])
    assert (domain.ndim, domain.levels) == (4, (2, 0, 3, 4))
    assert aa.Levels(2) * aa.Levels(3) == aa.Levels([2, 3]) != aa.BoxDomain([0, 0], [2, 3])
    assert domain == pickle.loads(pickle.dumps(domain))


@pytest.mark.parametrize("sizes", SIZES)
def test_algebra_and_integrals(sizes):
    (model, u, a), (_, v, b) = wave(sizes), wave(sizes, 1)
    assert close(
        coordinates(model, (2 * u - v.conj()).to_tt().truncate(eps=1e-12)), 2 * a - b.conj()
    )
    assert close(u.inner(v), np.vdot(a, b))
    assert close(u.norm(), np.linalg.norm(a))
    assert close((u.conj() * v).integrate(), np.vdot(a, b))


def test_points_slices_and_marginals():
    _, u, a = wave([2, 0, 3])
    at = np.array([hermite(n)(0.3) for n in range(6)])
    assert close(u([[1, 0.3, 2], [0, 0.3, 0]]), np.array([a[1, :, 2] @ at, a[0, :, 0] @ at]))
    assert close(u.slice({0: 1, 1: 0.3})([0, 1, 2]), at @ a[1])
    shares = (abs(a) ** 2).sum(1) / np.linalg.norm(a) ** 2
    assert close(aa.marginal(u, [0, 2]).on_grid([[0, 1], [0, 1, 2]]).real, shares)
    assert close(aa.position_mean(u)[2], shares.sum(0) @ np.arange(3))
    drawn = aa.sample(u, 4000, seed=0)[:, 2].numpy()
    assert close(np.bincount(drawn.astype(int)) / 4000, shares.sum(0), 0.03)
    assert set(drawn) == {0, 1, 2}


def test_cross_and_samples():
    domain = aa.Levels(3) * aa.BoxDomain(-1, 2) * aa.Levels(5)

    def f(x):
        return np.sin(x[:, 1] * (1 + x[:, 0])) + 1 / (1 + x[:, 2] + x[:, 0])

    points = np.array([[0, 0.1, 4], [2, 1.7, 0], [1, -0.4, 3]])
    assert close(aa.TTFunction.cross(f, domain, tol=1e-10)(points), f(points), 1e-8)
    values = np.random.default_rng(0).normal(size=(2, 3, 4))
    u = aa.TTFunction.from_samples(values, aa.Levels([2, 3, 4]))
    assert close(u.on_grid([range(2), range(3), range(4)]), values)
    assert close(u.integrate(), values.sum())


@pytest.mark.parametrize("sizes", SIZES)
def test_operators_act_as_their_matrices(sizes):
    u, rng = wave(sizes)[1], np.random.default_rng(2)
    first, second = sites.drawn(rng, sizes), sites.drawn(rng, sizes)
    A, B, M, N = first.operator(), second.operator(), first.matrix(), second.matrix()
    vector = first.vector(u)
    assert close(first.vector(A @ u), M @ vector, 1e-7)
    assert close(aa.expectation(u, A), np.vdot(vector, M @ vector) / np.vdot(vector, vector))
    if all(sizes):
        assert close(first.vector((A * B - 2j * B**2) @ u), (M @ N - 2j * N @ N) @ vector)


def test_the_algebra_of_spins():
    domain = aa.Levels([2, 2])
    x, y, z = (O.matrix(domain, 0, m) for m in (X, Y, Z))
    u, index = wave([2, 2])[1], O.position(domain)[0]
    for zero in (x * y - y * x - 2j * z, x**2 - 1, z - 1 + 2 * index, (x + 1j * y) ** 2):
        assert (zero @ u).norm() < 1e-13
    assert O.momentum(LINE * domain)[1:] == (None, None)


def test_a_function_of_the_index_does_not_commute_with_a_matrix():
    model, u, _ = wave([2, 0])
    V, x = P([[1, 3], np.cos], model.domain), O.matrix(model.domain, 0, X)
    for A, wanted in ((x * V, x @ (V * u)), (V * x, V * (x @ u))):
        assert (A @ u - wanted).norm() < 1e-9


@pytest.mark.parametrize("sizes", SIZES)
def test_density_matrices_and_schmidt_values(sizes):
    _, u, a = wave(sizes)
    a, discrete = a / np.linalg.norm(a), np.flatnonzero(sizes).tolist()[::-1]
    rows = np.moveaxis(a, discrete, range(len(discrete))).reshape(
        np.prod(np.array(sizes)[discrete]), -1
    )
    assert close(aa.density_matrix(u, discrete), rows @ rows.conj().T)
    wanted = np.linalg.svd(a.reshape(len(a), -1), compute_uv=False)
    found = aa.schmidt_values(u, 1).numpy()
    assert close(found[found > 1e-9], wanted[wanted > 1e-9])
    for axis in np.flatnonzero(np.array(sizes) == 0):
        x = np.array([-0.5, 0.2, 1.0])
        rows = np.array([hermite(n)(x) for n in range(6)]).T @ np.moveaxis(a, axis, 0).reshape(
            6, -1
        )
        assert close(aa.density_matrix(u, axis, x), rows @ rows.conj().T)


def test_the_density_matrix_of_levels_and_of_an_evolution():
    g, h = P(hermite(0), LINE), P(hermite(1), LINE)
    assert close(
        aa.density_matrix(aa.VectorFunction([g, 1j * g + h])), np.array([[1, -1j], [1j, 2]]) / 3
    )
    model = sites.jaynes_cummings(0.5)
    for times in (np.linspace(0.2, 1, 3), np.linspace(0.2, 1, 12)):
        film = aa.HamiltonianSolver(model.operator(), tol=1e-6).evolve(
            model.product([[1, 0], 0])[0], times
        )
        shares = np.stack([np.cos(times / 2), np.sin(times / 2)], 1)
        assert close(aa.density_matrix(film, 0), shares[:, :, None] ** 2 * np.eye(2), 1e-5)
        assert close(aa.schmidt_values(film, 1)[:, :2], shares, 1e-5)


@pytest.mark.parametrize("sizes", SIZES)
def test_files_and_pickles(sizes, tmp_path):
    (model, u, a), path = wave(sizes), tmp_path / "saved"
    H = sites.drawn(np.random.default_rng(0), sizes).operator()
    mpo = O.from_cores(H.to_cores(model.bases), model.bases, model.domain)
    aa.save(path, {"u": u, "H": H, "mpo": mpo, "domain": model.domain})
    for found in (aa.load(path), pickle.loads(pickle.dumps({"u": u, "H": H, "mpo": mpo}))):
        assert found["u"].domain == model.domain == aa.load(path)["domain"]
        assert close(coordinates(model, found["u"]), a)
        for name in ("H", "mpo"):
            assert close(aa.expectation(found["u"], found[name]), aa.expectation(u, H).numpy())


@pytest.mark.parametrize("sizes", [[3], [2, 0], [0, 2], [2, 3]])
def test_plots_show_each_level(sizes):
    import matplotlib.pyplot as plt

    wave(sizes)[1].plot()
    axes = plt.gcf().axes[0]
    for limits, count in zip((axes.get_xlim(), axes.get_ylim()), sizes, strict=False):
        assert not count or (-1 < min(limits) <= -0.45 and count - 0.55 <= max(limits) < count)
    plt.close("all")


MIXED = LINE * aa.Levels(2)
U = P([hermite(0), [1, 2]], MIXED)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: O.matrix(MIXED, 1, np.eye(3)), "axis 1 has 2 levels"),
        (lambda: O.matrix(MIXED, 0, np.eye(2)), "axis 0 is continuous"),
        (lambda: P([np.cos, [1, 2, 3]], MIXED), "axis 1"),
        (lambda: P([[1, 2], [1, 2]], MIXED), "axis 0"),
        (lambda: U.diff(1), "axis 1 is discrete"),
        (lambda: U([[0.0, 0.5]]), "axis 1"),
        (lambda: U([[0.0, 2]]), "axis 1"),
        (lambda: U([[0.0, -1]]), "axis 1"),
        (lambda: U.on_grid([[0.0], [0.5]]), "axis 1"),
        (lambda: U.slice({1: 0.2}), "axis 1"),
        (lambda: U + P([np.cos, np.cos], aa.BoxDomain([-9, 0], [9, 2])), "axis 1"),
        (lambda: U.inner(P([np.cos, [1, 2, 3]], LINE * aa.Levels(3))), "axis 1"),
        (lambda: aa.density_matrix(U, 0), "axis 0 is continuous"),
        (lambda: aa.density_matrix(U, 1, [0.0]), "axis 1 is discrete"),
        (lambda: aa.Levels([2, 0]), "at least|positive"),
    ],
)
def test_errors_name_the_axis(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
