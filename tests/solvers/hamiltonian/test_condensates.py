"""The Gross-Pitaevskii equation, against closed forms and identities."""

import numpy as np
import pytest
import scipy.optimize
import torch
from drawn import matter
from models import B, O

import aatensor as aa

P = aa.CPFunction.product


def trapped(ndim, half, g, **options):
    V = sum(x**2 / 2 for x in O.position(B.cube(ndim, -half, half)))
    return aa.SplitStepSolver(V, mass=1, nonlinearity=g, progress=False, **options), V


def free(box, g, **options):
    return aa.SplitStepSolver(P(0, box), mass=1, nonlinearity=g, progress=False, **options)


def soliton_error(t, **options):
    def soliton(t):
        return P(lambda x: 2 * np.exp(1j * (x + 1.5 * t)) / np.cosh(2 * (x - t)), B(-20, 30))

    u = free(B(-20, 30), -1, **options).solve(soliton(0), t)
    return float((u - soliton(t)).norm()) / 2, u.error_estimate


@pytest.mark.parametrize(("t", "tol"), [(8, 1e-3), (-3, 1e-7)])
def test_a_soliton_moves(t, tol):
    error, estimate = soliton_error(t, tol=tol)
    assert error <= estimate <= tol


@pytest.mark.parametrize("order", [2, 4])
def test_given_steps_have_their_order(order):
    coarse, fine = (soliton_error(1, dt=dt, order=order)[0] for dt in (0.05, 0.025))
    assert np.log2(coarse / fine) > order - 0.3


def test_a_uniform_loss_slows_the_phase_of_a_plane_wave():
    ring, loss, g, t = B(0, 2 * np.pi), 0.3, 5, 2
    solver = aa.SplitStepSolver(P(-1j * loss, ring), mass=1, nonlinearity=g, boundary="periodic")
    phase = 2 * t + g * (1 - np.exp(-2 * loss * t)) / (2 * loss)
    wave = P(lambda x: np.exp(2j * x), ring)
    assert (solver.solve(wave, t) - wave * np.exp(-loss * t - 1j * phase)).norm() < 1e-6


def test_the_published_ground_state():
    """Bao and Du, SIAM J. Sci. Comput. 25, 1674 (2004), give it to four digits."""
    for g in 31.371, lambda density: 31.371 * density:
        solver, _ = trapped(1, 10, g)
        u, energy = solver.ground_state()
        found = energy, solver.energy(u), solver.chemical_potential(u), float(u.norm())
        assert found == pytest.approx((3.981004, 3.981004, 6.552683, 1), abs=1e-6)


@pytest.mark.parametrize(("ndim", "g"), [(1, -3), (2, 100), (2, -4), (3, 40)])
def test_the_virial_theorem(ndim, g):
    solver, V = trapped(ndim, 7, g, tol=1e-5)
    u, energy = solver.ground_state()
    potential, interaction = float(aa.expectation(u, V).real), solver.chemical_potential(u) - energy
    kinetic = energy - potential - interaction
    assert 2 * kinetic - 2 * potential + ndim * interaction == pytest.approx(0, abs=1e-4)


def test_attraction_picks_one_place_on_a_ring():
    """The soliton of norm 1 has the energy ``-g^2 / 24``, far below that of a constant."""
    assert free(B(0, 20), -4, boundary="periodic").ground_state()[1] == pytest.approx(
        -2 / 3, abs=1e-7
    )


def test_between_walls_the_odd_state_is_two_halves():
    whole = free(B(-2, 2), 30, boundary="wall").ground_state(symmetry="odd")[1]
    assert whole == pytest.approx(free(B(0, 2), 15, boundary="wall").ground_state()[1], abs=1e-7)


def test_rotation_makes_a_vortex_that_stands_still():
    box = B.cube(2, -8, 8)
    (x, y), (p, q) = O.position(box), O.momentum(box)
    H = (p**2 + q**2 + x**2 + y**2) / 2 - 0.75 * (x * q - y * p)
    solver = aa.HamiltonianSolver(H, nonlinearity=20, tol=1e-3, progress=False)
    u, _ = solver.ground_state()
    assert float(aa.expectation(u, x * q - y * p).real) == pytest.approx(1, abs=1e-3)
    assert (solver.solve(u, 0.3) - u * np.exp(-0.3j * solver.chemical_potential(u))).norm() < 1e-3


def test_a_jump_agrees_with_the_linear_solver_when_the_nonlinearity_is_faint():
    box = B(-16, 16)
    V, start = (
        P(lambda x: x**2 / 2 + 3 * (abs(x - 0.3) < 0.5), box),
        P(lambda x: np.exp(-((x + 3) ** 2) / 2), box),
    )
    faint, linear = (
        aa.SplitStepSolver(V, mass=1, tol=tol, nonlinearity=g)
        for g, tol in [(1e-9, 2e-3), (0, 3e-4)]
    )
    assert (faint.solve(start, 2) - linear.solve(start, 2)).norm() < 2e-3 * start.norm()
    assert (faint.ground_state()[0] - linear.ground_state()[0]).norm() < 2e-3


def test_the_estimate_covers_an_instability():
    """Akhmediev's breather grows out of a ripple of 1e-5."""
    ring = B(0, np.pi * 2**0.5)

    def breather(t):
        return P(
            lambda x: (
                np.exp(1j * t)
                * (1 + (np.cosh(t) + 1j * np.sinh(t)) / (np.cos(2**0.5 * x) / 2**0.5 - np.cosh(t)))
            ),
            ring,
        )

    u = free(ring, -1, tol=1e-3, boundary="periodic").solve(breather(-12), 12)
    assert (u - breather(0)).norm() / u.norm() <= u.error_estimate <= 1e-3


def test_rounding_errors_that_grow_for_long_warn():
    ring = B(0, 2 * np.pi)
    with pytest.warns(aa.AccuracyWarning, match="magnifie"):
        free(ring, -9, tol=1e-2, boundary="periodic").solve(P(1, ring), 6)


def test_a_collapse_warns_before_it_happens_and_has_no_ground_state():
    solver, V = trapped(2, 7, -12, tol=1e-3)
    with pytest.raises(aa.AccuracyWarning, match=r"t = 0\.[1-4].*collapses"):
        solver.solve(P(lambda x: np.exp(-x * x / 2) / np.pi**0.25, V.domain), 2)
    with pytest.raises(ValueError, match="collapses to a point"):
        solver.ground_state()


def test_what_it_cannot_do_is_refused():
    solver, V = trapped(2, 7, 1)
    u = P(lambda x: np.exp(-x * x), V.domain)
    plane = aa.CPFunction.product(np.cos, B.cube(2, -1, 1))
    for call, message in [
        (lambda: solver.eigenstates(2), "no orthonormal eigenstates"),
        (lambda: solver.ground_state(symmetry="bosons"), "for particles"),
        (lambda: solver.solve(u, 1, source=aa.Source([(1, u)])), "source"),
        (lambda: solver.solve(u * torch.ones((), requires_grad=True), 1), "no gradient"),
        (lambda: trapped(4, 7, 1)[0].ground_state(), "1 to 3 axes"),
        (
            lambda: aa.SplitStepSolver(aa.MatrixPotential([[u, 0], [0, u]]), nonlinearity=1),
            "levels",
        ),
        (
            lambda: aa.SplitStepSolver(plane, nonlinearity=1, max_rank=1).solve(plane, 1),
            "takes no max_rank",
        ),
        (lambda: trapped(1, 7, 1j), "real"),
        (lambda: trapped(1, 7, lambda n: 1j * n)[0].ground_state(), "real"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_a_coarse_grid_warns():
    solver, V = trapped(1, 12, 30, h=0.5, tol=1e-4)
    with pytest.warns(aa.AccuracyWarning, match="smaller h"):
        solver.solve(P(lambda x: np.exp(-x * x), V.domain), 0.5)


def test_the_energy_of_a_nonlinearity_with_a_kink():
    ring = B(0, 2)
    solver = free(ring, lambda density: np.minimum(density, 0.2), boundary="periodic")
    assert solver.energy(P(0.7, ring)) == pytest.approx((0.2 * 0.49 - 0.02) / 0.49, abs=1e-9)
    with pytest.raises(TypeError, match="position"):
        free(ring, P(np.cos, ring))


def test_the_faintest_repulsion_fills_both_wells_whatever_the_hint():
    (x,) = O.position(box := B(-8, 8))
    solver = aa.SplitStepSolver((x**2 - 16) ** 2 / 8, mass=1, nonlinearity=1e-6, tol=1e-3)
    u, _ = solver.ground_state(P(lambda x: np.exp(-((x - 4) ** 2)), box))
    assert abs(aa.position_mean(u)) < 1e-3


def test_steps_with_a_rotation_stay_stable_at_a_loose_tolerance():
    found = matter.trial(2120, 8)
    assert found.error <= found.tol and not found.warned


def test_a_droplet_far_denser_than_the_cloud_is_found():
    """Its profile obeys u'^2 = F(u^2) - mu u^2, which gives its norm and energy by quadrature."""
    roots, weights = np.polynomial.legendre.leggauss(400)
    angles, F = np.pi / 4 * (1 + roots), np.polynomial.Polynomial([0, 0, 10, -20, 3])

    def norm_and_energy(peak):
        n, mu = peak * np.sin(angles) ** 2, F(peak) / peak
        slopes = F(n) - mu * n
        dx = np.pi / 2 * weights * np.sqrt(peak / slopes) * np.cos(angles)
        return dx @ n, dx @ (slopes + F(n))

    peak = scipy.optimize.brentq(lambda peak: norm_and_energy(peak)[0] - 1, 1.5, 4.17)
    V = aa.CPFunction.product(lambda x: 1e-4 * x**2, aa.BoxDomain(-10, 10))
    solver = aa.SplitStepSolver(
        V, nonlinearity=lambda n: 20 * n - 60 * n**2 + 12 * n**3, boundary="wall", tol=1e-3
    )
    assert solver.ground_state()[1] == pytest.approx(norm_and_energy(peak)[1], abs=1e-3)
