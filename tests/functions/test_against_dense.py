"""Every operation, on random data and solutions, against dense arrays on a Gauss grid."""

import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import Bell, error, gauss

import aatensor as aa


class Case:
    """A function on a box, with its values and its first derivative on the grid."""

    def __init__(self, n, seed, kind, solved, exponent):
        rng, self.n, self.scale = np.random.default_rng(seed), n, 10.0**exponent
        sides = [(-1 + 0.1 * j, 0.5 + 0.2 * j) for j in range(n)]
        self.box = aa.BoxDomain(*np.transpose(sides))
        self.x, self.w = zip(*(gauss(*side, 1, 22) for side in sides), strict=True)
        ranks = (
            [1, *rng.integers(1, 4, n - 1), 1] if kind == "tt" else [rng.integers(1, 4)] * (n + 1)
        )
        entries, tables = [], []
        for j, side in enumerate(sides):
            size = self.scale if j == seed % n else 1.0
            bells = [
                [
                    Bell(
                        rng.uniform(0, 1),
                        complex(*rng.uniform(-2, 2, 2)),
                        0,
                        *side,
                        size * complex(*rng.normal(size=2)),
                    )
                    for _ in range(ranks[j + 1])
                ]
                for _ in range(ranks[j])
            ]
            entries.append(bells)
            table = np.array(
                [
                    [b.evolved(self.x[j], 2j) if solved else b(self.x[j]) for b in row]
                    for row in bells
                ]
            )
            tables.append(table / size * (1 if kind == "tt" else np.eye(ranks[0])[..., None]))
        self.dense = functools.reduce(
            lambda a, b: np.einsum("...a,abi->...ib", a, b), tables, np.ones(ranks[0])
        ).sum(-1)
        if kind == "tt":
            self.u = aa.TTFunction(entries, self.box)
        else:
            self.u = aa.CPFunction(
                [[core[p][p] for core in entries] for p in range(ranks[0])], self.box
            )
        self.data = self.u
        if solved:
            self.u = aa.SchrodingerSolver(tol=1e-10).solve(self.u, 0.5)

    def total(self, dense, axes=None):
        for axis in sorted(range(self.n) if axes is None else axes, reverse=True):
            dense = np.tensordot(dense, self.w[axis], (axis, 0))
        return dense

    def size(self, dense):
        return np.sqrt(self.total(abs(dense) ** 2))

    def values(self, function):
        return function.on_grid(self.x).numpy()


def cases(n):
    exponents = st.sampled_from([0, -150, 150, -13, 40])
    return st.builds(
        Case, n, st.integers(0, 10**6), st.sampled_from(["cp", "tt"]), st.booleans(), exponents
    )


ONE = cases(st.integers(1, 4))
TWO = st.integers(1, 4).flatmap(lambda n: st.tuples(cases(st.just(n)), cases(st.just(n))))


@given(ONE)
def test_values(c):
    index = np.random.default_rng(0).integers(0, 22, (5, 3, c.n))
    points = np.stack([c.x[j][index[..., j]] for j in range(c.n)], -1)
    expected = c.dense[tuple(np.moveaxis(index, -1, 0))]
    assert error(c.values(c.u) / c.scale, c.dense) < 1e-9
    assert error(c.u(points) / c.scale, expected) < 1e-9
    assert error((c.u.log(points) - np.log(c.scale)).exp(), expected) < 1e-9
    assert error(c.values(c.u.to_tt()), c.values(c.u)) < 1e-13
    for part, f in (
        (None, np.array),
        ("real", np.real),
        ("imag", np.imag),
        ("abs2", lambda z: abs(z) ** 2),
    ):
        assert error(c.u.to_tntorch(c.x, part).torch(), f(c.values(c.u))) < 1e-12


@given(ONE)
def test_integrals_and_slices(c):
    size = c.size(c.dense)
    assert float(c.u.norm(c.box)) / c.scale == pytest.approx(size, rel=1e-9)
    assert float(c.u.log_norm(c.box)) == pytest.approx(np.log(size * c.scale), abs=1e-9)
    assert float(c.u.log_norm()) == pytest.approx(float(c.data.log_norm()), abs=1e-9)
    assert complex(c.u.integrate(c.box)) / c.scale == pytest.approx(
        c.total(c.dense), abs=1e-9 * size
    )
    for axes in ([0], [c.n - 1], [0, c.n - 1])[: 3 if c.n > 2 else 2 * (c.n - 1)]:
        rest = [c.x[j] for j in range(c.n) if j not in axes]
        assert (
            error(c.u.integrate(c.box, axes).on_grid(rest) / c.scale, c.total(c.dense, axes)) < 1e-8
        )
        cut = c.dense[tuple(5 if j in axes else slice(None) for j in range(c.n))]
        assert error(c.u.slice({j: c.x[j][5] for j in axes}).on_grid(rest) / c.scale, cut) < 1e-8
        fixed = [c.x[j][5] if j in axes else c.x[j] for j in range(c.n)]
        assert error(c.u.on_grid(fixed) / c.scale, cut) < 1e-8
        assert error(c.u.to_tntorch(fixed).torch() / c.scale, cut) < 1e-8


@given(TWO)
def test_algebra(pair):
    a, b = pair
    u, v = a.u / a.scale, (1 / b.scale) * b.u
    assert error(a.values(u - (2 + 1j) * v), a.dense - (2 + 1j) * b.dense) < 1e-9
    assert error(a.values(a.u * b.u) / a.scale / b.scale, a.dense * b.dense) < 1e-9
    assert error(a.values(a.u.abs2()) / a.scale**2, abs(a.dense) ** 2) < 1e-9
    assert error(a.values(-u.conj()), -a.dense.conj()) < 1e-9
    bound = 1e-9 * a.size(a.dense) * a.size(b.dense)
    found = complex(a.u.inner(b.u, a.box)) / a.scale / b.scale
    assert found == pytest.approx(a.total(a.dense.conj() * b.dense), abs=bound)
    assert complex((u * v).integrate(a.box)) == pytest.approx(a.total(a.dense * b.dense), abs=bound)
    assert float((u + v).norm(a.box)) == pytest.approx(a.size(a.dense + b.dense), rel=1e-8)


@given(ONE)
def test_derivatives(c):
    dense = c.values(c.u) / c.scale

    def derivative(values, j):
        gaps = c.x[j][:, None] - c.x[j] + np.eye(22)
        matrix = gaps.prod(1)[:, None] / gaps.prod(1) / gaps - np.eye(22)
        return np.moveaxis(np.tensordot(matrix - np.diag(matrix.sum(1)), values, (1, j)), 0, j)

    assert error(c.values(c.u.diff(-1)) / c.scale, derivative(dense, c.n - 1)) < 1e-10
    laplacian = sum(derivative(derivative(dense, j), j) for j in range(c.n))
    assert error(c.values(c.u.laplacian()) / c.scale, laplacian) < 1e-8


@given(TWO, st.sampled_from([0.3, 1e-2, 1e-6, 1e-12]))
def test_truncation_is_within_eps_and_near_the_least_rank(pair, eps):
    a, b = pair
    u = a.u + (b.u / b.scale) * (a.scale * eps) + a.u
    dense, rounded = a.values(u) / a.scale, u.truncate(eps=eps, over=a.box)
    assert isinstance(rounded, aa.TTFunction)
    assert a.size(a.values(rounded) / a.scale - dense) <= eps * a.size(dense)
    weighted = dense * np.sqrt(functools.reduce(np.multiply.outer, a.w))
    for bond in range(1, a.n):
        s = np.linalg.svd(weighted.reshape(22**bond, -1), compute_uv=False)
        tails = np.sqrt(np.cumsum(s[::-1] ** 2))[::-1] / np.linalg.norm(s)
        assert rounded.ranks[bond] <= (tails > 0.45 * eps / np.sqrt(a.n - 1)).sum()


@given(ONE)
def test_observables(c):
    density = abs(c.dense) ** 2 / c.size(c.dense) ** 2
    for axes in {(0,), (c.n - 1,), tuple({0, c.n - 1})}:
        found = aa.marginal(c.u, axes, c.box).on_grid([c.x[j] for j in axes])
        assert error(found, c.total(density, set(range(c.n)) - set(axes))) < 1e-8
    lines = [c.w[j] * c.total(density, set(range(c.n)) - {j}) for j in range(c.n)]
    means = np.array([line @ x for line, x in zip(lines, c.x, strict=True)])
    variances = np.array([line @ x**2 for line, x in zip(lines, c.x, strict=True)]) - means**2
    assert aa.position_mean(c.u, c.box).numpy() == pytest.approx(means, abs=1e-8)
    assert aa.position_variance(c.u, c.box).numpy() == pytest.approx(variances, abs=1e-8)
    weighted = c.dense * np.sqrt(functools.reduce(np.multiply.outer, c.w)) / c.size(c.dense)
    for bond in range(1, c.n):
        p = np.linalg.svd(weighted.reshape(22**bond, -1), compute_uv=False) ** 2 + 1e-300
        assert float(aa.entanglement_entropy(c.u, bond, c.box)) == pytest.approx(
            -p @ np.log(p), abs=1e-7
        )
