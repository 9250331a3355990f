"""Every way to make a number of a general solver's result has the gradient of its closed form.

The wave is a coherent state in a trap, under a constant force. Written out as data, it gets its
gradient from torch alone.
"""

import io
import pickle

import numpy as np
import pytest
import torch

import aatensor as aa

P, B = aa.CPFunction.product, aa.BoxDomain
BOX, END, TOL = B.cube(2, -8, 8), 0.7, 1e-4
(X, Y), (PX, PY) = aa.Operator.position(BOX), aa.Operator.momentum(BOX)
TRAP = (X**2 + Y**2) / 2
SPIN = aa.Operator.levels([[0, 1], [1, 0]])


def coherent(force, t):
    """The state at time t that was the trap's ground state at time 0."""
    q, p = force * (1 - np.cos(t)), force * np.sin(t)
    phase = force**2 * (t / 2 - np.sin(2 * t) / 4) - t / 2
    return lambda x: torch.exp(-((x - q) ** 2) / 2 + 1j * (p * (x - q) + phase))


def exact(c, t=END):
    return P([coherent(c[0], t), coherent(c[1], t)], BOX)


def solver(c, extra=0):
    return aa.SplitStepSolver(TRAP - c[0] * X - c[1] * Y + extra, mass=1, tol=TOL)


def start():
    return P(lambda x: np.exp(-(x**2) / 2), BOX)


def slopes(loss, wave):
    c = torch.tensor([0.8, -0.5, 0.6], dtype=torch.float64, requires_grad=True)
    value = loss(wave(c))
    value = torch.view_as_real(value + 0j).flatten()
    return torch.autograd.grad(value @ torch.cos(torch.arange(len(value)).double() + 1), c)[0]


def agree(loss, computed, closed_form):
    found, expected = slopes(loss, computed), slopes(loss, closed_form)
    assert expected.norm() > 1e-3
    assert (found - expected).norm() < 10 * TOL * expected.norm()


def bell(centre=1.0):
    return P(lambda x: np.exp(0.5j * x - (x - centre) ** 2), BOX)


LOSSES = {
    "values": lambda u: u([[0.3, -0.2], [1, 0.5]]),
    "logarithm": lambda u: u.log([0.3, -0.2]),
    "grid": lambda u: u.on_grid([[0, 0.5, 1], 0.2]),
    "integral": lambda u: u.integrate(B([0, -9], [9, 9])),
    "inner": lambda u: bell().inner(u) + 2 * u.inner(bell(0.2)),
    "norm of a sum": lambda u: (2j * u - bell()).norm(),
    "product": lambda u: (u * u.conj() * bell()).integrate(),
    "normalised": lambda u: bell().inner((u * bell()).normalize()),
    "derivatives": lambda u: bell().inner((bell(0) * u).diff(1) + u.laplacian()),
    "slice": lambda u: bell().slice({0: 0}).inner(u.slice({1: 0.4})),
    "partial integral": lambda u: (u * bell()).integrate(axes=0).norm(),
    "truncated": lambda u: bell().inner((u + bell(0)).truncate(1e-9)),
    "far part": lambda u: bell().inner(
        u + u.restrict(B([-8, -8], [0, 8])) * bell().restrict(B([1, 1], [2, 2]))
    ),
    "probability": lambda u: aa.probability(u, B([0.5, -9], [9, 9])),
    "positions": lambda u: torch.cat([aa.position_mean(u), aa.position_variance(u * bell())]),
    "momenta": lambda u: torch.cat([aa.momentum_mean(u), aa.momentum_variance(u + bell())]),
    "kinetic energy": lambda u: aa.kinetic_energy(u, mass=1),
    "function": lambda u: aa.expectation(u, bell()),
    "operator": lambda u: aa.expectation(u, X * PY + PX * np.cos(X) * PX + 1j * Y),
    "elements": lambda u: aa.matrix_elements([u, bell()], X * PX),
    "image": lambda u: bell().inner((X * PY + PX) @ u),
    "marginal": lambda u: aa.marginal(u * bell(), 0)([0.5]),
    "mean of a marginal": lambda u: aa.position_mean(aa.marginal(u, 1)),
    "flux": lambda u: aa.flux(u, 0, 0.3, mass=1),
    "energy": lambda u: aa.SplitStepSolver(TRAP + X * Y / 4).energy(u),
    "free flight": lambda u: bell().inner(aa.SchrodingerSolver().solve(u, 0.2)),
    "momentum space": lambda u: aa.momentum_space(u)([0.4, -0.1]),
    "second run": lambda u: aa.position_mean(aa.SplitStepSolver(TRAP, tol=TOL).solve(u, 0.3)),
}


@pytest.mark.parametrize("name", LOSSES)
def test_an_operation_has_the_gradient_of_the_closed_form(name):
    agree(LOSSES[name], lambda c: solver(c).solve(start(), END), exact)


LOSSES_ON_LEVELS = {
    "populations": lambda u: aa.populations(u),
    "one level": lambda u: bell().inner(u[1]),
    "spin": lambda u: aa.expectation(u, aa.Operator.levels([[1, 1j], [-1j, 0]])),
    "spin and position": lambda u: aa.expectation(u, aa.Operator.levels([[1, 0], [0, 0]]) * X),
    "stacked again": lambda u: aa.position_mean(aa.VectorFunction([u[1], bell()])),
}


@pytest.mark.parametrize("name", LOSSES_ON_LEVELS)
def test_an_operation_on_levels_has_the_gradient_of_the_closed_form(name):
    def rotated(c):
        return aa.VectorFunction(
            [torch.cos(c[2] * END) * exact(c), -1j * torch.sin(c[2] * END) * exact(c)]
        )

    def computed(c):
        return solver(c, c[2] * SPIN).solve(aa.VectorFunction([start(), None]), END)

    agree(LOSSES_ON_LEVELS[name], computed, rotated)


TIMES = [0.3, -0.4, 0.0, 0.7, 0.3]


def test_a_loss_may_use_many_times():
    def loss(film):
        return torch.cat([aa.position_mean(film).flatten(), aa.autocorrelation(bell(), film)])

    agree(loss, lambda c: solver(c).evolve(start(), TIMES), lambda c: [exact(c, t) for t in TIMES])


def test_the_records_of_a_run_have_gradients():
    times = np.linspace(0.1, 0.9, 9)
    agree(
        lambda records: records,
        lambda c: solver(c).run(start(), times, {"x": X * Y}).records["x"],
        lambda c: c[0] * c[1] * torch.from_numpy(1 - np.cos(times)) ** 2 + 0j,
    )


def test_the_times_have_gradients():
    c, t = torch.tensor([0.8, -0.5]).double(), torch.tensor([0.7, -0.4]).double().requires_grad_()
    aa.position_mean(solver(c).evolve(start(), t))[:, 0].sum().backward()
    np.testing.assert_allclose(t.grad, 0.8 * np.sin([0.7, -0.4]), rtol=10 * TOL)


def test_the_final_time_of_a_run_with_a_source_has_a_gradient():
    t = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    u = solver([0, 0]).solve(None, t, aa.Source([(1, start())]))
    (u.norm() ** 2).backward()
    assert t.grad == pytest.approx(2 * np.pi * np.sin(0.7), rel=10 * TOL)


def test_a_result_with_a_gradient_is_an_ordinary_function_otherwise():
    c = torch.tensor([0.8, -0.5], dtype=torch.float64)
    plain, u = (solver(k).solve(start(), END) for k in (c, c.clone().requires_grad_()))
    aa.save(file := io.BytesIO(), u)
    assert u.ranks == plain.ranks and u.error_estimate == pytest.approx(plain.error_estimate, 0.5)
    with torch.no_grad():
        for same in aa.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(u.truncate())):
            assert (same - plain).norm() < TOL
    assert aa.sample(u, 3, seed=0).shape == (3, 2) and u.plot().images


def test_an_operation_that_has_no_gradient_says_so():
    c = torch.tensor([0.8, -0.5], dtype=torch.float64, requires_grad=True)
    u = solver(c).solve(start(), END)
    with pytest.raises(RuntimeError, match="has no gradient, such as to_tntorch"):
        u.to_tntorch([[0, 1], [0, 1]]).torch().real.sum().backward(retain_graph=True)
    with pytest.raises(RuntimeError, match="use as a potential"):
        later = aa.SplitStepSolver([(1, TRAP), (1, u.abs2())], tol=1e-2).solve(start(), 0.1)
        aa.position_mean(later)[0].backward(retain_graph=True)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(aa.position_mean(u)[0], c, create_graph=True)


def test_the_moments_of_a_sum_of_densities_cover_all_its_terms():
    def mean(u):
        return aa.position_mean(u.abs2().restrict(B.cube(2, -8, 0)) + u.abs2())

    agree(mean, lambda c: solver(c).solve(start(), END), exact)
