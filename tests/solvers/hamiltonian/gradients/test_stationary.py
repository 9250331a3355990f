"""Gradients of energies and of eigenstates, against those of oscillators."""

import numpy as np
import pytest
import torch

import aatensor as aa

P, B = aa.CPFunction.product, aa.BoxDomain


def parameter(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def oscillator(a, force=0.0, **knobs):
    """Its levels are sqrt(a) (2 n + 1) - force^2 / 4a."""
    return aa.SplitStepSolver(P(lambda x: a * x**2 - force * x, B(-9, 9)), **knobs)


def plane(a, b, link=0.0, **knobs):
    x, y = aa.Operator.position(B.cube(2, -7, 7))
    return aa.SplitStepSolver(a * x**2 + b * y**2 + link * x * y, tol=1e-4, **knobs)


def test_an_energy_in_a_sum_has_its_own_gradient():
    a = parameter(1.44)
    (oscillator(a).eigenstates(2)[1][1] + a).backward()
    assert a.grad == pytest.approx(3 / 2.4 + 1, rel=1e-6)


def test_the_ground_state_energy_is_a_tensor_only_if_it_has_a_gradient():
    a = parameter(1.44)
    oscillator(a).ground_state()[1].backward()
    assert a.grad == pytest.approx(1 / 2.4, rel=1e-6)
    with torch.no_grad():
        assert type(oscillator(a).ground_state()[1]) is float


def test_a_mass_and_a_vector_potential_have_gradients():
    c, (p,) = parameter([0.7, 0.3]), aa.Operator.momentum(B(0, 2 * np.pi))
    aa.HamiltonianSolver(c[0] * (p - c[1]) ** 2, boundary="periodic").eigenstates(2)[1][
        1
    ].backward()
    np.testing.assert_allclose(c.grad, [0.49, -2 * 0.7 * 0.7], rtol=1e-5)


def test_the_energy_of_a_wave_has_the_gradients_of_both():
    a, w = parameter(1.44), parameter(0.8)
    g = P(lambda x: 3 * torch.exp(-w * x**2 / 2), B(-9, 9))
    oscillator(a).energy([g, g]).mean().backward()
    np.testing.assert_allclose([a.grad, w.grad], [1 / 1.6, 0.5 - 0.72 / 0.64], rtol=1e-7)


@pytest.mark.parametrize("k", [0, 2])
def test_a_state_answers_to_a_force_of_zero_and_to_the_stiffness(k):
    c = parameter([1.44, 0.0])
    u = oscillator(*c).eigenstates(3)[0][k]
    (aa.position_mean(u) + aa.position_variance(u)).sum().backward()
    np.testing.assert_allclose(c.grad, [-(2 * k + 1) / 4 / 1.2**3, 1 / 2.88], rtol=1e-5)


def test_a_transition_dipole_and_a_value_at_a_point_have_gradients():
    a, (x,) = parameter(1.44), aa.Operator.position(B(-9, 9))
    states = oscillator(a, tol=1e-4).eigenstates(2)[0]
    (aa.matrix_elements(states, x)[0, 1].abs() ** 2 + states[0](0.0).abs() ** 4).backward()
    assert a.grad == pytest.approx(-1 / 4 / 1.2**3 + 1 / (2.4 * np.pi), rel=1e-3)


@pytest.mark.parametrize("n", [2, 5])
def test_a_link_of_zero_correlates_the_ground_state(n):
    link, x = parameter(0.0), aa.Operator.position(B.cube(n, -6, 6))
    V = sum(q**2 for q in x) + link * x[0] * x[-1]
    u = aa.SplitStepSolver(V, tol=1e-3).ground_state()[0]
    aa.expectation(u, x[0] * x[-1]).real.backward()
    assert link.grad == pytest.approx(-1 / 8, rel=1e-2)


def test_a_run_from_an_eigenstate_has_the_gradient_of_that_state():
    force = parameter(0.6)
    u = oscillator(1.0, tol=1e-4).solve(oscillator(1.0, force).ground_state()[0], 0.4)
    aa.position_mean(u)[0].backward()
    assert force.grad == pytest.approx(np.cos(0.8) / 2, rel=1e-3)


def test_a_degenerate_level_has_a_gradient_as_a_whole():
    a = parameter(1.0)
    states, energies = plane(a, 1.0).eigenstates(3)
    (slope,) = torch.autograd.grad(energies[1:].sum(), a, retain_graph=True)
    assert slope == pytest.approx(2, rel=1e-3)
    (slope,) = torch.autograd.grad(
        aa.position_variance(states[1:])[:, 0].sum(), a, retain_graph=True
    )
    assert slope == pytest.approx(-1, rel=1e-3)
    with pytest.raises(RuntimeError, match=r"energies \[1, 2\] are one degenerate level"):
        energies[1].backward(retain_graph=True)
    with pytest.raises(RuntimeError, match=r"states \[1, 2\] are one degenerate level"):
        aa.expectation(
            states[1], P([np.exp, lambda y: np.exp(y / 2)], B.cube(2, -7, 7))
        ).real.backward()


def test_a_level_that_the_count_cuts_is_seen_to_be_degenerate():
    with pytest.raises(RuntimeError, match="degenerate"):
        plane(parameter(1.0), 1.0).eigenstates(2)[1].sum().backward()


def test_a_level_that_no_parameter_splits_has_a_gradient_in_each_energy():
    a = parameter(1.0)
    plane(a, a).eigenstates(2)[1][1].backward()
    assert a.grad == pytest.approx(2, rel=1e-3)


def test_the_phase_of_a_complex_state_has_no_gradient():
    k, box = parameter(0.0), B(-9, 9)
    (x,), (p,) = aa.Operator.position(box), aa.Operator.momentum(box)
    u = aa.HamiltonianSolver((p - k) ** 2 + x**2, tol=1e-4).ground_state()[0]
    (slope,) = torch.autograd.grad(aa.momentum_mean(u)[0], k, retain_graph=True)
    assert slope == pytest.approx(1, rel=1e-3)
    with pytest.raises(RuntimeError, match="phase"):
        P(np.exp, box).inner(u).imag.backward()


def test_a_condensate_has_the_gradient_of_its_energy_alone():
    a = parameter(1.0)
    u, energy = oscillator(a, nonlinearity=5, tol=1e-4).ground_state()
    (slope,) = torch.autograd.grad(energy, a, retain_graph=True)
    above, below = (oscillator(1 + h, nonlinearity=5).ground_state()[1] for h in (1e-3, -1e-3))
    assert slope == pytest.approx((above - below) / 2e-3, rel=1e-3)
    with pytest.raises(RuntimeError, match="condensate has no gradient"):
        aa.position_variance(u)[0].backward()


def test_the_energy_of_a_condensate_refuses_a_gradient_in_its_wave():
    a, width = parameter(1.0), parameter(0.5)
    solver = oscillator(a, nonlinearity=5)
    energy = solver.energy(P(lambda x: torch.exp(-width * x**2), B(-8, 8)))
    assert torch.autograd.grad(energy, a, retain_graph=True)[0] == pytest.approx(0.5)
    with pytest.raises(RuntimeError, match="not in the wave"):
        energy.backward()


def double_well(depth, force, **knobs):
    return aa.SplitStepSolver(P(lambda x: (x * x - depth) ** 2 / 2 + force * x, B(-6, 6)), **knobs)


def test_a_loss_that_slightly_tells_a_tunnelling_pair_apart_is_refused():
    u, _ = double_well(5, parameter(0.0), tol=1e-3).ground_state()
    with pytest.raises(RuntimeError, match="degenerate"):
        aa.expectation(u, P(lambda x: x**2 + 0.1 * x, u.domain)).real.backward()


def test_a_slight_splitting_of_a_level_is_seen():
    a = parameter(0.0)
    with pytest.raises(RuntimeError, match="degenerate"):
        plane(1 + a, 1 + 0.97 * a).eigenstates(3)[1][1].backward()


def test_a_parameter_that_breaks_the_chosen_symmetry_is_refused():
    u, _ = double_well(3, parameter(0.0), tol=1e-4).ground_state(symmetry="even")
    with pytest.raises(RuntimeError, match="breaks the symmetry 'even'"):
        aa.position_mean(u)[0].backward()
    u, _ = plane(parameter(1.0), 1.0).ground_state(symmetry="fermions")
    with pytest.raises(RuntimeError, match="breaks the symmetry 'fermions'"):
        aa.position_variance(u).sum().backward()


@pytest.mark.parametrize(("symmetry", "slope"), [("fermions", -1.0), ("even", -0.5)])
def test_a_parameter_that_keeps_the_chosen_symmetry_has_its_gradient(symmetry, slope):
    a = parameter(1.0)
    aa.position_variance(plane(a, a).ground_state(symmetry=symmetry)[0]).sum().backward()
    assert a.grad == pytest.approx(slope, rel=1e-3)


def test_a_state_that_is_real_only_at_this_value_of_a_parameter_has_no_phase():
    V, link = P(np.square, B(-7, 7)), -0.5 * torch.exp(1j * parameter(0.0)) * P(1, B(-7, 7))
    u, _ = aa.SplitStepSolver(aa.MatrixPotential([[V, link], [link.conj(), V + 1]])).ground_state()
    with pytest.raises(RuntimeError, match="phase"):
        u[0](0.0).imag.backward()
