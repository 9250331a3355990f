"""A derivative is right, or raises an error that names the cause. None is silently zero."""

import copy
import math

import numpy as np
import pytest
import scipy.special
import torch
from torch.autograd import forward_ad

import aatensor as aa
from aatensor._inputs.undefined import without_gradient

pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")

LINE, PLANE, SQUARE = aa.BoxDomain(-8, 8), aa.BoxDomain.cube(2, -6, 6), aa.BoxDomain.cube(2, -1, 1)
FREE = aa.SchrodingerSolver(tol=1e-9)
(X,), (X0, X1) = aa.Operator.position(LINE), aa.Operator.position(SQUARE)


def number(value):
    return torch.tensor(value, dtype=torch.float64)


def parameter(value):
    return number(value).requires_grad_()


def slope(value, a):
    return float(torch.autograd.grad(value.real.sum(), a, retain_graph=True)[0])


def bell(a=1.0, box=LINE):
    return aa.CPFunction.product(lambda x: torch.exp(-a * x * x), box)


def entangled(a):
    return bell(a, PLANE) + aa.CPFunction.product(lambda x: x * torch.exp(-x * x), PLANE)


def general(potential):
    return aa.SplitStepSolver(potential, tol=1e-4)


WELL = aa.CPFunction.product(lambda x: x * x, LINE)


def test_a_mark_refuses_only_the_gradients_of_its_inputs():
    a, b = parameter(1.0), parameter(2.0)
    value = without_gradient(3 * b, [a.exp()], "the cause")
    assert value.item() == 6 and slope(value, b) == 3
    with pytest.raises(NotImplementedError, match="the cause"):
        value.backward()
    with pytest.raises(NotImplementedError, match="the cause"):
        torch.autograd.functional.jvp(lambda s: without_gradient(s, [s], "the cause"), number(1.0))
    assert without_gradient(b, [number(1.0)], "") is b


# Forward mode and torch.func


def tangent(function, at=0.7):
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(number(at), number(1.0))
        return complex(forward_ad.unpack_dual(function(dual)).tangent)


def spread(a, x=0.3, t=0.2):
    """The free wave from ``exp(-a x^2)``."""
    return torch.exp(-a * x * x / (1 + 4j * a * t)) / (1 + 4j * a * t).sqrt()


@pytest.mark.parametrize(
    ("function", "exact"),
    [
        (lambda a: bell(a)(0.3), lambda a: torch.exp(-0.09 * a)),
        (lambda a: bell()(a), lambda a: torch.exp(-a * a)),
        (lambda a: aa.CPFunction.product(np.cos, SQUARE)([a, a]), lambda a: a.cos() ** 2),
        (lambda a: bell(a).integrate(), lambda a: (math.pi / a).sqrt()),
        (lambda a: ((a - 0.7) * bell()).inner(bell()), lambda a: a * (math.pi / 2) ** 0.5),
        (lambda a: FREE.solve(bell(a), 0.2)(0.3), spread),
        (lambda a: FREE.evolve(bell(a), np.linspace(0.2, 1, 12))(0.3)[0], spread),
        (lambda a: aa.sum_of_terms(SQUARE, [torch.cos, a])([0.1, 0.2]), lambda a: a),
    ],
)
def test_forward_mode_is_right_in_what_is_linear(function, exact):
    assert tangent(function) == pytest.approx(tangent(exact), abs=1e-8)


def levels(coupling):
    return aa.MatrixPotential([[WELL, coupling], [coupling, 2 * WELL]])


PAIR = aa.VectorFunction([bell(), bell(2.0)])


@pytest.mark.parametrize(
    "function",
    [
        lambda a: bell(a).norm(),
        lambda a: (a * bell()).normalize(),
        lambda a: entangled(a).truncate(max_rank=1),
        lambda a: aa.position_variance(bell(a)),
        lambda a: aa.probability(bell(a), aa.BoxDomain(0, 1)),
        lambda a: aa.marginal(entangled(a), 0),
        lambda a: aa.autocorrelation(bell(a), bell()),
        lambda a: aa.expectation(bell(), a * X**2),
        lambda a: aa.position_mean(FREE.evolve(bell(a), np.linspace(0, 1, 12))),
        lambda a: FREE.solve(bell(), a),
        lambda a: FREE.solve(bell(), 0.2)(a),
        lambda a: FREE.solve(bell(a), 0.2).diff(0)(0.3),
        lambda a: general(WELL).solve(bell(a), 0.1),
        lambda a: general(a * WELL).solve(bell(), 0.1),
        lambda a: general(a * WELL).ground_state(),
        lambda a: general(WELL).energy(bell(a)),
        lambda a: general([(lambda t: a * t, WELL)]).solve(bell(), 0.1),
        lambda a: general(WELL).solve(bell(), 0.1, aa.Source([(lambda t: a * t, bell())])),
        lambda a: general(levels(a)).solve(PAIR, 0.1),
        lambda a: general(levels([(a, WELL)])).solve(PAIR, 0.1),
    ],
)
def test_forward_mode_is_refused_elsewhere(function):
    with pytest.raises(NotImplementedError, match="forward mode"):
        tangent(function)


@pytest.mark.parametrize("transform", [torch.func.grad, torch.func.jacrev, torch.func.jacfwd])
def test_torch_func_is_right_or_names_itself(transform):
    g, at = bell(), number(0.7)
    assert float(transform(lambda x: g(x).real)(at)) == pytest.approx(-1.4 * math.exp(-0.49))
    with pytest.raises(NotImplementedError, match=r"torch\.func"):
        transform(lambda a: bell(a).norm())(at)
    with pytest.raises(NotImplementedError, match=r"torch\.func"):
        torch.func.vmap(g)(at[None])


def test_torch_func_differentiates_numpy_data_in_their_points():
    g = aa.CPFunction.product(scipy.special.erf, LINE)
    found = torch.func.grad(lambda x: g(x).real)(number(0.7))
    assert float(found) == pytest.approx(2 / math.pi**0.5 * math.exp(-0.49))


# Jumps

JUMPS = {
    "where": lambda x, a: torch.where(x.abs() < a, 1.0, 0.0),
    "mask": lambda x, a: (x < a) * 1.0,
    "sign": lambda x, a: torch.sign(x - a),
    "heaviside": lambda x, a: torch.heaviside(x - a, number(0.5)),
    "floor": lambda x, a: torch.floor(x / (3 * a)),
    "remainder": lambda x, a: (x - a) % 5,
    "quotient": lambda x, a: (x - a - 1e-13) / ((x - a - 1e-13).abs() + 1e-200),
    "branch": lambda x, a: 0.0 if x < -1 else 1.0 if x < a else 0.5,
    "small": lambda x, a: torch.cos(x) + 1e-6 * (x < a),
    "single": lambda x, a: (x.float() < a).double(),
}


@pytest.mark.parametrize("place", [0.7, 2.0])
@pytest.mark.parametrize("shape", JUMPS.values(), ids=JUMPS)
def test_a_parameter_that_moves_a_jump_is_refused_and_others_are_not(shape, place):
    a, b = parameter(place), parameter(1.5)
    total = (b * aa.CPFunction.product(lambda x: shape(x, a), LINE)).inner(bell(0.1))
    plain = aa.CPFunction.product(lambda x: shape(x, a.detach()), LINE).inner(bell(0.1))
    assert slope(total, b) == pytest.approx(plain.real.item(), abs=1e-12)
    with pytest.raises(NotImplementedError, match="moves a jump|heaviside"):
        slope(total + a, a)


def slit(a, box=LINE):
    return aa.CPFunction.product(lambda x: torch.where(x.abs() < a, 1.0, 0.0), box)


@pytest.mark.parametrize(
    "function",
    [
        lambda a: slit(a).norm(),
        lambda a: (slit(a) * bell()).integrate(),
        lambda a: FREE.solve(slit(a), 0.2)(0.3),
        lambda a: aa.expectation(bell(), abs(X) < a),
        lambda a: aa.expectation(bell(), np.sign(X - a)),
        lambda a: aa.expectation(bell(), X.map(lambda x: (x > a) * 1.0)),
        lambda a: FREE.solve(None, 1, aa.Source([(lambda t: (t < a) * 1.0, bell())]))(0.3),
        lambda a: aa.SchrodingerSolver(
            potential=aa.UniformPotential(lambda t: (t < a) * 1.0)
        ).solve(bell(), 1)(0.3),
        lambda a: general(slit(a)).solve(bell(), 0.02)(0.3),
        lambda a: general([(lambda t: (t < a) * 1.0, WELL)]).solve(bell(), 1)(0.3),
        lambda a: aa.kinetic_energy(
            aa.CPFunction.product(lambda x: torch.exp(-3 * (x - a).abs() - x * x), LINE)
        ),
    ],
)
def test_a_moving_jump_is_refused_wherever_it_goes(function):
    a = parameter(0.7)
    value = function(a)
    assert complex(value.detach()) == pytest.approx(complex(function(a.detach())), abs=2e-4)
    with pytest.raises(NotImplementedError, match="moves a jump"):
        (value.real + a).backward()


def test_a_jump_in_a_callable_of_time_is_refused():
    a, g = parameter(0.5), bell()
    u = aa.SchrodingerSolver(tol=1e-3).solve(None, 1, lambda t: g if t < a else 2 * g)
    with pytest.raises(NotImplementedError, match="moves a jump"):
        (u(0.3).real + a).backward()


@pytest.mark.parametrize(
    ("shape", "exact"),
    [
        (lambda x, a: torch.where(x.abs() < a, a - x.abs(), 0.0), 1.4),
        (lambda x, a: torch.where((x > 0) & (x < a), torch.sin(np.pi * x / a) ** 2, 0.0), 0.5),
        (lambda x, a: torch.where(x < 0.3, a, 0.0), 8.3),
        (lambda x, a: torch.where((x > -1) & (x < a), a - x, 0.0), 1.7),
        (lambda x, a: a * a if x < 0.3 else a * x, 1.4 * 8.3 + (64 - 0.09) / 2),
        (lambda x, a: torch.where(x < 20 * a, a * (x > 0), 0.0), 8),
    ],
)
def test_kinks_and_heights_of_jumps_keep_their_gradients(shape, exact):
    a = parameter(0.7)
    g = aa.CPFunction.product(lambda x: shape(x, a), LINE)
    assert slope(g.integrate(), a) == pytest.approx(exact, rel=1e-9)


def test_a_continuous_formula_with_a_comparison_keeps_its_gradient():
    a, flat = parameter(0.7), aa.CPFunction.product(1, LINE)
    mean = aa.expectation(flat, (abs(X) < a) * np.sin(a - abs(X)))
    assert slope(mean, a) == pytest.approx(2 * math.sin(0.7) / 16, rel=1e-9)


def test_the_slope_of_a_fixed_kink_keeps_its_gradient():
    a = parameter(3.0)
    g = aa.CPFunction.product(lambda x: torch.exp(-a * (x - 0.3).abs()), aa.BoxDomain(-12, 12))
    assert slope(aa.kinetic_energy(g), a) == pytest.approx(6, rel=1e-8)


@pytest.mark.filterwarnings("ignore:Converting a tensor")
@pytest.mark.parametrize("shape", [lambda x, a: math.exp(a * x), lambda x, a: math.exp(a) * x])
def test_a_parameter_that_goes_through_math_is_refused(shape):
    a = parameter(0.7)
    total = aa.CPFunction.product(lambda x: shape(x, a), aa.BoxDomain(0, 1)).integrate()
    with pytest.raises(NotImplementedError, match="into a float"):
        (total.real + a).backward()


# Results that have no gradient

FLAT = aa.CPFunction.product(1, SQUARE)
HYPERCUBE = aa.BoxDomain.cube(4, -5, 5)


def sampled_shares(a):
    V = aa.CPFunction.product([lambda x: x, 1, 1, 1], HYPERCUBE)
    u = aa.VectorFunction([a * bell(1.0, HYPERCUBE), bell(1.0, HYPERCUBE)])
    with pytest.warns(match="sampled"):
        return aa.populations(u, adiabatic=aa.MatrixPotential([[V, 1], [1, -V]]))[0]


def cross(f):
    return aa.TTFunction.cross(f, SQUARE).integrate()


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda a: cross(lambda x: torch.exp(-a * x[:, 0] * x[:, 1])), "cross"),
        (lambda a: cross(lambda x: x[:, 1] ** 2 * (x[:, 0] < a)), "cross"),
        (lambda a: aa.expectation(FLAT, np.exp(-a * (X0 - X1) ** 2)), "several axes"),
        (lambda a: aa.expectation(FLAT, (X0 - X1).map(lambda r: (a * r).cos())), "several axes"),
        (lambda a: aa.expectation(bell(), scipy.special.dawsn(a * X)), "dawsn"),
        (lambda a: aa.sample(a * bell(), 5, seed=0), "sample"),
        (lambda a: aa.sample(FREE.evolve(bell(), a * number([1, 2])), 5, seed=0), "sample"),
        (lambda a: aa.entanglement_entropy(entangled(a)), "entropy"),
        (lambda a: aa.entanglement_entropy(FREE.evolve(entangled(a), np.arange(12.0))), "entropy"),
        (lambda a: aa.wigner(bell(a), 0, 0.1, 0.2), "wigner"),
        (lambda a: aa.wigner(bell(), 0, a, 0.2), "wigner"),
        (sampled_shares, "sampled"),
        (lambda a: aa.populations(PAIR, adiabatic=levels(a - 0.7))[0], "coupling that is zero"),
        (lambda a: levels([(torch.sin, WELL)]).adiabatic(0.3, a), "in the time"),
        (lambda a: aa.coulomb(SQUARE, [a, 0], 1)([0.1, 0.2]), "coulomb"),
        (lambda a: aa.coulomb(SQUARE, [0, 0], a)([0.1, 0.2]), "coulomb"),
        (lambda a: aa.fresnel(bell(), a, 1)(0.3), "wavelength"),
        (
            lambda a: (FLAT + (a - 0.7) * aa.CPFunction.product(torch.sin, SQUARE)).truncate()(
                [0.3, 0.4]
            ),
            "amplitude zero",
        ),
    ],
)
def test_a_result_without_a_gradient_has_its_value_and_refuses_the_gradient(function, cause):
    a = parameter(0.7)
    value = function(a)
    assert torch.allclose(value.detach(), function(a.detach()), atol=1e-8)
    with pytest.raises(NotImplementedError, match=cause):
        (value.real.sum() + a).backward()


def test_such_observables_are_read_without_detach():
    u = entangled(parameter(0.7))
    points, entropy = aa.sample(u, 5), aa.entanglement_entropy(u, 1)
    assert points.numpy().shape == (5, 2) and np.mean(np.asarray(points[:, 0] * 2)) < 20
    assert f"{entropy:.3f}" == f"{float(copy.deepcopy(entropy)):.3f}" and "grad" not in repr(points)
    assert aa.wigner([u, u], 0, [0.1], [0.2]).numpy().shape == (2, 1, 1)


def test_truncate_keeps_a_zero_term_that_its_ranks_can_hold():
    a = parameter(0.0)
    g = FLAT + a * aa.CPFunction.product([torch.sin, 1], SQUARE)
    assert slope(g.truncate()([0.3, 0.4]), a) == pytest.approx(math.sin(0.3))


@pytest.mark.parametrize(
    "function",
    [
        lambda a: aa.SchrodingerSolver(hbar=a),
        lambda a: aa.OscillatorPropagator(omega=a),
        lambda a: aa.HeatPropagator(a),
        lambda a: aa.Operator.momentum(LINE, hbar=a),
        lambda a: aa.momentum_mean(bell(), hbar=a),
        lambda a: aa.absorbing_layer(LINE, 1, a),
        lambda a: aa.SplitStepSolver(WELL, nonlinearity=lambda density: a * density),
    ],
)
def test_a_constant_of_an_equation_refuses_a_gradient(function):
    with pytest.raises(TypeError, match="detach"):
        function(parameter(0.7))
    function(number(0.7))


def test_a_spectrum_has_a_gradient_in_its_damping():
    times = np.linspace(0, 400, 8001)
    a, correlation = parameter(2.0), np.exp(-1j * times)
    assert slope(aa.spectrum(times, correlation, 1.0, a), a) == pytest.approx(1 / np.pi, rel=1e-3)


def test_adiabatic_surfaces_and_shares_have_gradients_in_a_coupling():
    a, one = parameter(0.7), aa.CPFunction.product(1, LINE)
    V, gap = aa.MatrixPotential([[one, a], [a, -one]]), (1 + a * a).sqrt()
    assert slope(V.adiabatic(0.3)[1], a) == pytest.approx(slope(gap, a))
    share = aa.populations(aa.VectorFunction([bell(), 0 * bell()]), adiabatic=V)[1]
    assert slope(share, a) == pytest.approx(slope((1 + 1 / gap) / 2, a))


def test_a_cube_root_of_negative_values_has_its_gradient():
    a = number(2.0).requires_grad_()
    (np.cbrt(X * a - 24) @ aa.CPFunction.product(1, LINE))(-1.5).real.backward()
    assert float(a.grad) == pytest.approx(-1.5 / 27)


def test_samples_read_on_their_own_grid_keep_a_tangent():
    x, values = np.linspace(-1, 1, 41), np.random.default_rng(0).standard_normal((41, 41))
    with pytest.warns(aa.AccuracyWarning, match="too rough"):
        u = aa.TTFunction.from_samples(values, SQUARE)
    points = number(np.dstack(np.meshgrid(x, x)))
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(points.flatten(0, 1), torch.ones(41**2, 2).double())
        many, few = (forward_ad.unpack_dual(u(part)).tangent for part in (dual, dual[:3]))
    assert many[:3].numpy() == pytest.approx(few.numpy())
