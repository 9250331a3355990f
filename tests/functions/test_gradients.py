import numpy as np
import pytest
import torch

import aatensor as aa

BOX = aa.BoxDomain.cube(3, -1, 1)
SMALL = aa.BoxDomain.cube(3, -0.5, 1.5)
POINTS = [[0.1, -0.4, 0.3], [1.4, 0.2, -2.0]]
SOLVER = aa.SchrodingerSolver(tol=1e-11)


def check(function, *values):
    inputs = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in values]

    def in_parts(*inputs):
        # gradcheck would call the function once for a real part and again for an imaginary one.
        return torch.view_as_real(function(*inputs) + 0j)

    assert torch.autograd.gradcheck(
        in_parts, inputs, eps=1e-6, atol=1e-6, rtol=1e-5, fast_mode=True
    )


def data(a):
    terms = [
        [lambda x: torch.exp(1j * a * x), torch.cos, lambda x: 1 + a * x],
        [torch.sin, lambda x: torch.exp(-a * x * x), a],
        [lambda x: x * x, lambda x: x + a, torch.exp],
    ]
    return aa.CPFunction(terms, BOX, [1, 0.5j * a, 0.3])


@pytest.mark.parametrize("t", [1e-3, 0.3])
def test_values_in_points_time_and_data(t):
    check(lambda x, s, a: SOLVER.solve(data(a), t * s)(x), POINTS, 1.0, 0.7)


def test_numpy_data_have_gradients_in_the_points():
    check(aa.CPFunction.product(np.cos, BOX), POINTS)


@pytest.mark.parametrize(
    "measure",
    [
        lambda u: u.norm(),
        lambda u: u.log_norm(SMALL),
        lambda u: u.integrate(SMALL),
        lambda u: u.integrate(SMALL, [1])([0.2, 0.3]),
        lambda u: u.inner(u.conj(), SMALL),
        lambda u: u.on_grid([[0.1, 0.2], 0.3, [0.5]]),
        lambda u: u.diff(1)(POINTS),
        lambda u: u.truncate(max_rank=2)(POINTS),
        lambda u: u.truncate(max_rank=1, over=SMALL)(POINTS),
        lambda u: (u + u).truncate(eps=1e-10)(POINTS),
        lambda u: aa.position_variance(u, SMALL),
        lambda u: aa.probability(u, SMALL),
        lambda u: aa.marginal(u, 1)([0.1, 2.0]),
    ],
)
def test_operations_on_a_solution(measure):
    check(lambda t, a: measure(SOLVER.solve(data(a), t)), 0.3, 0.7)


def test_repeated_and_zero_singular_values_give_no_nan():
    def twins(a):
        waves = [lambda x, k=k: torch.exp(1j * np.pi * k * x) for k in (1, 2)]
        u = aa.CPFunction([[waves[0]] * 3, [waves[1]] * 3, [waves[1], 0, 1]], BOX, [a, a, 1])
        return u + u

    check(lambda a: twins(a).truncate(eps=1e-8)(POINTS), 1.0)
    check(lambda a: twins(a).norm(), 1.0)
    a = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    twins(a).truncate(max_rank=1).norm().backward()
    assert a.grad.isfinite()


def test_a_parameter_that_starts_at_zero_has_its_gradient():
    def value(a):
        g = aa.CPFunction.product(
            lambda x: torch.exp(1j * a * torch.cos(25 * x)), aa.BoxDomain(-1, 1)
        )
        return SOLVER.solve(g, 0.02)([0.3, 1.1])

    check(value, 0.0)
    check(lambda a: aa.CPFunction([[torch.cos, a]], aa.BoxDomain.cube(2, 0, 1))([0.3, 0.4]), 0.0)


@pytest.mark.parametrize("potential", [None, aa.HarmonicPotential(1) + aa.UniformPotential(np.cos)])
def test_a_source_in_time_and_in_its_parameters(potential):
    solver = aa.SchrodingerSolver(potential=potential, tol=1e-9)

    def value(t, a):
        F = aa.CPFunction.product(
            lambda x: torch.exp(-a * x * x), aa.BoxDomain.whole_space(1, (-7, 7))
        )
        return solver.solve(F, t, aa.Source([(lambda s: torch.cos(a * s) * (s < 0.25), F)]))(
            [0.2, 1.5]
        )

    check(value, 0.4, 1.1)


def test_the_rounding_of_a_sources_solution():
    box = aa.BoxDomain.cube(2, -1, 1)

    def value(a):
        F = aa.CPFunction.product(
            lambda x: torch.exp(-a * x * x), aa.BoxDomain.whole_space(2, (-7, 7))
        )
        u = aa.SchrodingerSolver(tol=1e-8).solve(None, 0.2, aa.Source([(1, F)]))
        return u.truncate(max_rank=2, over=box)([0.2, 0.3])

    check(value, 1.1)


@pytest.mark.parametrize("start", [0.0, 0.8])
def test_split_steps_in_the_potential(start):
    box = aa.BoxDomain(-9, 9)
    g = aa.CPFunction.product(lambda x: torch.exp(-x * x / 2), box)

    def value(a):
        V = aa.CPFunction.product(lambda x: a * x * x, box)
        return aa.SplitStepSolver(V, dt=0.05, h=0.25).solve(g, 0.2)([0.3, 1.0])

    check(value, start)


@pytest.mark.parametrize("start", [0.0, 2.0])
def test_a_parameter_of_a_time_factor(start):
    F = aa.CPFunction.product(torch.cos, aa.BoxDomain(-1, 1))
    check(
        lambda a: SOLVER.solve(F, 2, aa.Source([(lambda t: torch.sin(a * t), F)]))([0.3, 2]), start
    )


def test_a_term_that_is_zero_keeps_its_gradient():
    def function(a):
        return aa.CPFunction([[torch.cos] * 3, [lambda x: a * x, 8, torch.exp]], BOX)

    check(lambda a: function(a).on_grid([[0.1, 0.2]] * 3), 0.0)
    check(lambda a: function(a).to_tntorch([[0.1, 0.2]] * 3).torch(), 0.0)
    check(lambda a: function(a).norm(SMALL), 0.0)


def test_inference_mode_refuses_a_derivative_instead_of_giving_zero():
    slope = SOLVER.solve(aa.CPFunction.product(np.exp, BOX), 0.3).diff(0)
    with torch.inference_mode(), pytest.raises(RuntimeError, match="no_grad"):
        slope(POINTS)


@pytest.mark.parametrize("reduce", [lambda u: u.norm(), lambda u: u.truncate(1e-10).norm()])
def test_a_long_sum_of_low_rank_keeps_its_gradient(reduce):
    """Such a sum is sketched, and the sketch is first looked at without autograd."""
    one = aa.TTFunction([[[np.cos, np.sin]], [[np.exp], [1]]], aa.BoxDomain.cube(2, -1, 1))
    a = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    total = a * one
    for _ in range(29):
        total = total + one
    (slope,) = torch.autograd.grad(reduce(total), a)
    half = np.sin(2) / 2
    assert float(slope) == pytest.approx(np.sqrt((1 + half) * np.sinh(2) + 2 * (1 - half)), 1e-9)


def test_the_norm_of_a_long_sum_whose_factors_have_gradients():
    """It is sketched with gradients, and checked by a second sketch without them."""
    box, centres = aa.BoxDomain.cube(2, -8, 8), np.linspace(-1, 1, 60)
    rate = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    bells = [lambda x, c=c: torch.exp(-rate * (x - c) ** 2) for c in centres]
    size = sum(aa.CPFunction.product(bell, box).to_tt() for bell in bells).norm()
    gaps = torch.from_numpy(centres[:, None] - centres)
    exact = (np.pi / (2 * rate) * torch.exp(-rate * gaps**2)).sum().sqrt()
    assert size.item() == pytest.approx(exact.item(), rel=1e-11)
    found, expected = (torch.autograd.grad(value, rate)[0] for value in (size, exact))
    assert float(found) == pytest.approx(float(expected), rel=1e-9)
