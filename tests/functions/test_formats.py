import numpy as np
import pytest
import tntorch
import torch
from references import Bell, by_quadrature, error

import aatensor as aa


def correlated(n, width=1.0, centre=0.0, k=0.0):
    stiffness = np.eye(n) + 0.2 * (np.eye(n, k=1) + np.eye(n, k=-1))

    def f(x):
        z = (np.asarray(x) - centre) / width
        return np.exp(-0.5 * ((z @ stiffness) * z).sum(1) + 1j * k * z.sum(1))

    return f, np.linalg.slogdet(stiffness / np.pi / width**2)[1] / -4


@pytest.mark.parametrize(
    ("n", "width", "centre", "k"), [(20, 1, 0, 0), (20, 0.03, 0.4, 0.7), (2, 1e-3, 3, 1)]
)
def test_cross_finds_a_correlated_gaussian(n, width, centre, k, capsys):
    f, log_norm = correlated(n, width, centre, k)
    u = aa.TTFunction.cross(f, aa.BoxDomain.cube(n, -7, 7), tol=1e-7)
    x = centre + width * np.random.default_rng(1).normal(0, 0.7, (2000, n))
    assert np.sqrt(np.mean(abs(u(x).numpy() / f(x) - 1) ** 2)) < 1e-7
    assert float(u.log_norm()) == pytest.approx(log_norm, abs=1e-7)
    assert u.error_estimate < 1e-7 and capsys.readouterr() == ("", "")


def test_cross_finds_the_rank_of_a_sum_and_takes_a_function_of_one_point():
    u = aa.TTFunction.cross(
        lambda x: np.sin(sum(x[j] for j in range(6)) + 0 * float(x[0])), aa.BoxDomain.cube(6, 0, 1)
    )
    x = np.random.default_rng(0).random((50, 6))
    assert u.ranks == [1, 2, 2, 2, 2, 2, 1]
    assert error(u(x), np.sin(x.sum(1))) < 1e-10


def test_cross_finds_two_distant_peaks():
    def f(x):
        return torch.exp(-((x - 2) ** 2).sum(1)) + 0.5 * torch.exp(-((x + 2) ** 2).sum(1))

    u = aa.TTFunction.cross(f, aa.BoxDomain.cube(10, -8, 8))
    assert float(u.integrate().real) == pytest.approx(1.5 * np.pi**5, rel=1e-8)


@pytest.mark.parametrize(
    ("f", "cause"),
    [
        (lambda x: torch.cos(9 * x.prod(1)), "max_rank"),
        (lambda x: (x[:, 0] > x[:, 1]) * 1, "jump"),
        (lambda x: 0, "guess"),
    ],
)
def test_cross_warns_when_it_misses(f, cause):
    with pytest.warns(aa.AccuracyWarning, match=cause):
        aa.TTFunction.cross(f, aa.BoxDomain.cube(3, -1, 1), max_rank=4)


def ripple(x, y):
    return np.exp(3j * x * y) * np.cos(4 * x + y)


def samples(count):
    x, y = np.linspace(-1, 1, count), np.linspace(0, 2, count + 3)
    return aa.TTFunction.from_samples(ripple(x[:, None], y), aa.BoxDomain([-1, 0], [1, 2]))


def test_samples_keep_a_high_order_and_know_their_error():
    x = np.random.default_rng(0).uniform([-1, 0], [1, 2], (3000, 2))
    errors = [error(samples(count)(x), ripple(*x.T)) for count in (31, 61)]
    assert np.log2(errors[0] / errors[1]) > 11
    assert 1 / 3 < samples(31).error_estimate / errors[0] < 100


def test_samples_propagate_and_warn_if_too_coarse():
    x, box = np.linspace(-2, 2, 9), aa.BoxDomain(-1, 1)
    fine, coarse = (
        aa.TTFunction.from_samples(np.cos(6 * np.linspace(-1, 1, k)), box) for k in (101, 15)
    )
    expected = by_quadrature(lambda y: np.cos(6 * y), -1, 1, x, 0.4j)
    assert error(aa.SchrodingerSolver(tol=1e-10).solve(fine, 0.1)(x), expected) < 1e-10
    with pytest.warns(aa.AccuracyWarning, match="samples are too coarse"):
        aa.SchrodingerSolver().solve(coarse, 0.1)


@pytest.mark.parametrize("format", ["tt", "cp", "tucker"])
def test_every_format_of_tntorch_comes_in(format):
    generator, x = torch.Generator().manual_seed(0), np.linspace(0, 1, 6)
    shapes = [(6, 3)] * 3 if format == "cp" else [(1, 6, 4), (4, 6, 2), (2, 6, 1)]
    cores = [torch.randn(*shape, generator=generator, dtype=torch.complex128) for shape in shapes]
    factors = [torch.randn(6, 6, generator=generator, dtype=torch.complex128) for _ in cores]
    tensor = tntorch.Tensor(cores, Us=factors if format == "tucker" else None)
    u = aa.TTFunction.from_tntorch(tensor, aa.BoxDomain.cube(3, 0, 1))
    assert error(u.on_grid([x] * 3), tensor.torch()) < 1e-13


def test_a_train_of_high_rank_is_the_same_at_many_points_and_after_rounding():
    rng = np.random.default_rng(0)
    shapes = [(1, 40, 14), (14, 40, 14), (14, 40, 14), (14, 40, 1)]
    cores = [torch.tensor(rng.normal(size=s) + 1j * rng.normal(size=s)) for s in shapes]
    u = aa.TTFunction.from_tntorch(tntorch.Tensor(cores), aa.BoxDomain.cube(4, 0, 39))
    index = rng.integers(0, 40, (3000, 4))
    assert error(u(index), tntorch.Tensor(cores).torch()[tuple(index.T)]) < 1e-12
    x = rng.uniform(-1, 40, (3000, 4))
    assert error(u(x)[:50], u(x[:50])) < 1e-13
    rounded = u.truncate(max_rank=9)
    lost = float((u - rounded).norm() / u.norm())
    assert lost <= rounded.error_estimate - u.error_estimate <= 1.01 * lost


def test_a_train_on_the_whole_space_propagates_without_blaming_its_window():
    f, x = correlated(3)[0], np.linspace(-8, 8, 129)
    space, points = (
        aa.BoxDomain.whole_space(3, (-8, 8)),
        np.random.default_rng(0).normal(size=(20, 3)),
    )
    dense = f(np.stack(np.meshgrid(x, x, x, indexing="ij"), -1).reshape(-1, 3)).reshape(
        129, 129, 129
    )
    squares, modes = np.linalg.eigh(np.eye(3) + 0.2 * (np.eye(3, k=1) + np.eye(3, k=-1)))
    expected = np.prod(
        [Bell(a / 2).evolved(z, 1.2j) for a, z in zip(squares, (points @ modes).T, strict=True)], 0
    )
    for g in aa.TTFunction.cross(f, space), aa.TTFunction.from_samples(dense, space):
        assert error(aa.SchrodingerSolver(tol=1e-6).solve(g, 0.3)(points), expected) < 1e-6


def test_cross_finds_jumps_along_the_axes():
    u = aa.TTFunction.cross(
        lambda x: 1 + (x[:, 0] > 0.3) * (x[:, 1] > 0.2), aa.BoxDomain.cube(2, -1, 1)
    )
    assert complex(u.integrate()) == pytest.approx(4.56, rel=1e-12)


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
def test_a_large_grid_that_is_mostly_zero():
    x, y = np.linspace(-40, 40, 1500), np.linspace(-3, 3, 1500)
    shapes, box = [Bell(1, 2j), Bell(0.5, -1j, 1)], aa.WholeSpace(2, (-9, 10))
    for g in (
        aa.CPFunction.product(shapes, box),
        aa.CPFunction([shapes, shapes], box, [0.25, 0.75]),
    ):
        states = aa.SchrodingerSolver(tol=1e-10).evolve(g, [0.1, 0.5])
        exact = [np.outer(shapes[0].evolved(x, B), shapes[1].evolved(y, B)) for B in (0.4j, 2j)]
        assert error(states.on_grid([x, y]), np.array(exact)) < 1e-10
        assert error(states[0].on_grid([x, y]), exact[0]) < 1e-10
    with torch.autograd.forward_ad.dual_level():
        factor = torch.autograd.forward_ad.make_dual(*torch.tensor([2.0, 1.0], dtype=torch.float64))
        slope = torch.autograd.forward_ad.unpack_dual((g * factor).on_grid([x, y])).tangent
    assert error(slope, np.outer(shapes[0](x), shapes[1](y))) < 1e-12
