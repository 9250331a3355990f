"""A callable is given a batch only if that changes none of its values."""

import pickle

import numpy as np
import pytest
import torch

import aatensor as aa

P, B = aa.CPFunction.product, aa.BoxDomain


def spike(x):
    return np.exp(-1e4 * np.sum(x**2))


@pytest.mark.parametrize(
    ("factor", "box", "integral"),
    [
        (lambda x: x * np.sum([x**k for k in range(3)]), B(0, 1), 13 / 12),
        (lambda x: x * torch.stack([x**k for k in range(3)]).sum(), B(0, 1), 13 / 12),
        (lambda x: x * x * np.exp(-np.dot(x, x)), B(-8, 8), np.pi**0.5 / 2),
        (lambda x: 1 + 0 * x + np.exp(-np.dot(x - 70, x - 70)), B(-500, 500), 1000 + np.pi**0.5),
        (lambda x: np.exp(-np.dot(x - 70, x - 70)), B(-500, 500), np.pi**0.5),
        (lambda x: x * (np.linalg.norm(x - 0.37) > 0.005), B(-1, 2), 1.5 - 0.0037),
        (lambda x: x + spike(x - 0.37), B(-1, 2), 1.5 + np.pi**0.5 / 100),
        (lambda x: x * np.max([x, 1 - x]), B(0, 1), 3 / 8),
        (lambda x: x * np.linalg.norm([x, 0 * x]), B(0, 1), 1 / 3),
    ],
)
def test_a_reduction_in_a_callable_for_one_number(factor, box, integral):
    assert complex(P(factor, box).integrate()) == pytest.approx(integral, rel=1e-12)


def test_a_reduction_in_a_time_factor():
    g, solver = P(np.cos, B(-1, 1)), aa.SchrodingerSolver()
    factors = lambda t: t * np.sum([t, t * t]), lambda t: t * (t + t * t)
    found, expected = (complex(solver.solve(None, 1, aa.Source([(v, g)]))(0)) for v in factors)
    assert found == pytest.approx(expected, rel=1e-9)


def test_a_reduction_in_a_black_box():
    box = B.cube(2, 0, 1)
    u = aa.TTFunction.cross(lambda x: x[..., 0] * np.sum(np.asarray(x) ** 2), box)
    assert complex(u.integrate()) == pytest.approx(1 / 4 + 1 / 6)
    u = aa.TTFunction.cross(lambda x: x[..., 0] + np.exp(-300 * np.sum((x - 0.37) ** 2)), box)
    assert complex(u([0.37, 0.37])) == pytest.approx(1.37)
    with pytest.raises(ValueError, match="among other points.*alone"):
        aa.TTFunction.cross(lambda x: x[:, 0] * x.sum(), box)


def test_a_callable_for_batches_keeps_them():
    calls = []
    P(lambda x: calls.append(len(x)) or np.cos(x), B(0, 1))
    assert len(calls) < 10


def test_a_solver_with_a_lambda_pickles():
    V = P(np.square, B(-8, 8))
    solver = pickle.loads(pickle.dumps(aa.SplitStepSolver(lambda t: V * (1 + t))))
    assert solver.energy(P(lambda x: np.exp(-x * x / 2), V.domain), 2) == pytest.approx(2)


def test_another_driver_takes_over_from_a_failed_svd(monkeypatch):
    def failing(*_, **__):
        raise torch.linalg.LinAlgError("failed to converge")

    monkeypatch.setattr(torch.linalg, "svd", failing)
    g = P(lambda x: np.exp(1j * x), B.cube(3, 0, 1))
    assert complex((g + g).truncate(1e-10)([0.5] * 3)) == pytest.approx(2 * np.exp(1.5j))


def test_where_keeps_double_precision_however_it_is_called():
    forms = [
        lambda x: torch.where(x > 0, 1.7, 0.0),
        lambda x: torch.where(x > 0, input=torch.ones_like(x, dtype=int), other=0.0) * 1.7,
        lambda x: (x > 0).where(x <= 0, 1.7),
    ]
    assert [P(form, B(-1, 1))(0.5).item() for form in forms] == pytest.approx([1.7] * 3, abs=1e-14)
