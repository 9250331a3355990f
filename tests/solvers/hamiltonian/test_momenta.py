"""Hamiltonians with momenta, against closed forms and dense matrices."""

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import torch
from models import SX, SY, SZ, dephasing, fock_darwin, fock_darwin_levels, variables
from references import Bell
from routes import forced
from scipy.optimize import brentq
from scipy.special import mathieu_a, mathieu_b

import aatensor as aa
from aatensor._solvers.hamiltonian.spaces.space import Space

B, P, O = aa.BoxDomain, aa.CPFunction.product, aa.Operator  # noqa: E741
RING = B(-np.pi, np.pi)


def levels(H, count, **knobs):
    return aa.HamiltonianSolver(H, **knobs).eigenstates(count)[1].numpy()


def distance(u, v):
    return float((u - v).norm() / v.norm())


@pytest.mark.parametrize("gauge", [0.5, 1], ids=["symmetric", "Landau"])
@pytest.mark.parametrize(("field", "count"), [(1, 6), (2, 9), (4, 9), (5.5, 6)])
def test_fock_darwin_levels_in_two_gauges(gauge, field, count):
    found = levels(fock_darwin(field, gauge), count, tol=1e-4)
    assert found == pytest.approx(fock_darwin_levels(field, count), abs=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_a_soft_mode_is_followed_to_more_quanta_than_the_start_has(seed):
    """Oscillators that only swap quanta. The products of up to so many quanta span eigenstates
    exactly, so no residual leads to the lower ones that have more."""
    rng, n, count = np.random.default_rng(seed), 2 + seed // 6, 10
    frequencies = np.append(rng.uniform(0.1, 0.2), rng.uniform(1.5, 2, n - 1))
    phases = np.exp(2j * np.pi * rng.random((n, 1)) * (seed % 2))
    modes = phases * scipy.linalg.dft(n, "sqrtn")
    matrix, box = modes * frequencies @ modes.conj().T, B.cube(n, -8, 8)
    x, p = O.position(box), O.momentum(box)
    H = sum(
        entry.real / 2 * (x[i] * x[j] + p[i] * p[j]) + (entry.imag * x[i] * p[j] if i != j else 0)
        for (i, j), entry in np.ndenumerate(matrix)
    )
    sums = frequencies @ np.indices([count] * n).reshape(n, -1) + frequencies.sum() / 2
    assert levels(H, count, tol=1e-3) == pytest.approx(np.sort(sums)[:count], abs=1e-5)


def test_the_jaynes_cummings_ladder_at_strong_coupling():
    x, p = variables(B(-12, 12))
    coupling, quanta = 3.5, np.arange(1, 40)
    H = (x**2 + p**2 + SZ) / 2 + coupling / np.sqrt(2) * (SX * x - SY * p)
    expected = np.sort(np.append(0, quanta - coupling * np.sqrt(quanta)))[:6]
    assert levels(H, 6, tol=1e-3) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("flux", [0.3, -7.4, 40.1])
def test_a_ring_with_a_flux(flux):
    (p,) = O.momentum(RING, hbar=2)
    expected = np.sort((2 * (np.arange(-60, 60) - flux)) ** 2)[:5]
    assert levels((p - 2 * flux) ** 2, 5, boundary="periodic") == pytest.approx(expected, abs=1e-8)


def test_the_ground_state_on_a_cylinder_takes_the_best_wave_number():
    """Each wave number is conserved, and has its own place; no residual leads to another."""
    x, y, px, py = variables(B([-9, -np.pi], [9, np.pi]))
    field, omega, centre = 3, 0.3, 2.2
    H = (px**2 + (py - field * x) ** 2 + omega**2 * (x - centre) ** 2) / 2
    solver = aa.HamiltonianSolver(H, boundary=["wall", "periodic"], tol=1e-4)
    whole, k = np.hypot(field, omega), np.arange(20)
    energies = whole / 2 + (omega / whole * (k - field * centre)) ** 2 / 2
    state, energy = solver.ground_state()
    assert energy == pytest.approx(energies.min(), abs=1e-7)
    assert complex(aa.expectation(state, py)) == pytest.approx(energies.argmin(), abs=1e-6)


def plane_wave_levels(k, kinetic, harmonic):
    m = np.arange(-40, 41)
    return np.linalg.eigvalsh(
        np.diag(kinetic * (m + k) ** 2) + harmonic * (np.eye(81, k=1) + np.eye(81, k=-1))
    )


def test_mathieus_bands():
    x, p = variables(B(0, np.pi))

    def band(k):
        return levels((p + k) ** 2 + 6 * np.cos(2 * x), 3, boundary="periodic")

    assert band(0) == pytest.approx([mathieu_a(0, 3), mathieu_b(2, 3), mathieu_a(2, 3)], abs=1e-9)
    assert band(1) == pytest.approx([mathieu_b(1, 3), mathieu_a(1, 3), mathieu_b(3, 3)], abs=1e-9)
    assert band(0.4) == pytest.approx(plane_wave_levels(0.2, 4, 3)[:3], abs=1e-9)


def test_the_bands_of_kronig_and_penney():
    x, p = variables(B(0, 2))
    found = levels((p + 0.7) ** 2 + 9 * (x < 0.5), 3, boundary="periodic")
    a, b = np.sqrt(found + 0j), np.sqrt(found - 9 + 0j)
    trace = np.cos(1.5 * a) * np.cos(b / 2) - (a / b + b / a) / 2 * np.sin(1.5 * a) * np.sin(b / 2)
    assert trace == pytest.approx(np.cos(1.4), abs=1e-8)


@pytest.mark.parametrize("ratio", [1, 50])
def test_a_transmon_with_an_offset_charge(ratio):
    phase, charge = variables(RING)
    found = levels(4 * (charge - 0.25) ** 2 - ratio * np.cos(phase), 4, boundary="periodic")
    assert found == pytest.approx(plane_wave_levels(-0.25, 4, -ratio / 2)[:4], abs=1e-9)


@pytest.mark.parametrize(("inside", "outside"), [(0.5, 2), (3, 0.4)])
def test_a_square_well_with_another_mass_outside(inside, outside):
    x, p = variables(B(-12, 12))
    mass = x.map(lambda x: np.where(abs(x) < 1, inside, outside))

    def mismatch(energy, n):
        k, decay = np.sqrt(2 * inside * energy), np.sqrt(2 * outside * (20 - energy))
        return k - n * np.pi / 2 - np.arctan(decay * inside / outside / k)

    expected = [brentq(mismatch, 1e-9, 20, (n,), xtol=1e-14) for n in range(3)]
    assert levels(p * (1 / (2 * mass)) * p + 20 * (abs(x) >= 1), 3) == pytest.approx(
        expected, abs=1e-8
    )


def test_a_mass_that_varies_smoothly_and_one_that_depends_on_another_axis():
    x, p = variables(B(0, np.log(3)))
    # In s = exp(-x) the first is a free particle, but for a term 3 / (4 s^2) that is cancelled
    # here.
    H = p * np.exp(2 * x) * p - 0.75 * np.exp(2 * x)
    assert levels(H, 3, boundary="wall") == pytest.approx(
        (1.5 * np.pi * np.arange(1, 4)) ** 2, rel=1e-9
    )
    r, angle, pr, momentum = variables(B([0, -np.pi], [8, np.pi]))
    H = pr**2 + r**2 + (momentum**2 + 2) / r**2
    expected = 2 + np.sqrt(9 + 4 * np.array([0, 1, 1, 4, 4]))
    assert levels(H, 5, boundary=["wall", "periodic"], tol=1e-4) == pytest.approx(
        expected, abs=1e-6
    )


def test_momenta_of_two_axes_in_one_term():
    x, y, z, px, py, pz = variables(B.cube(3, -7, 7))
    kinetic = np.array([[1, 0.3, 0], [0.3, 2, -0.4], [0, -0.4, 0.7]])
    p = px, py, pz
    H = sum(kinetic[i, j] * p[i] * p[j] for i, j in np.ndindex(3, 3)) + x**2 + y**2 + z**2
    for route in "chosen", "trains":
        with forced(route):
            energy = aa.HamiltonianSolver(H, tol=1e-4).ground_state()[1]
        assert energy == pytest.approx(np.sqrt(np.linalg.eigvalsh(kinetic)).sum(), abs=1e-7)


@pytest.mark.parametrize("knobs", [{}, {"h": 0.2}, {"dt": 0.02}], ids=str)
def test_one_pulse_in_the_length_and_the_velocity_gauge(knobs):
    x, p = variables(box := B(-14, 14))
    H, g = p**2 / 2 + x**2 / 2 + 2 * np.exp(-(x**2)), P(Bell(0.5, 0, 1), box)

    def A(t):
        return 1.5 * np.sin(2 * t)

    length = aa.SplitStepSolver(
        [(1, x**2 / 2 + 2 * np.exp(-(x**2))), (lambda t: -3 * np.cos(2 * t), x)], mass=1, tol=1e-7
    )
    velocity = aa.HamiltonianSolver(
        [(1, H), (A, p), (lambda t: A(t) ** 2 / 2, x**0)], tol=1e-5, **knobs
    )
    assert distance(np.exp(1j * A(2) * x) @ velocity.solve(g, 2), length.solve(g, 2)) < 1e-5


def test_a_spin_orbit_term():
    """In a trap it is a phase ``exp(-i a x sigma)``, and lowers every level by ``a^2 / 2``."""
    x, p = variables(box := B(-10, 10))
    H = (p**2 + x**2) / 2 + 1.5 * SY * p
    assert levels(H, 4) == pytest.approx(np.array([0.5, 0.5, 1.5, 1.5]) - 1.125, abs=1e-9)
    turn = np.cos(1.5 * x) - 1j * SY * np.sin(1.5 * x)
    u = aa.HamiltonianSolver(H).solve(
        turn @ aa.VectorFunction([P(Bell(0.5, 0, 1), box), None]), np.pi
    )
    expected = turn @ aa.VectorFunction([P(Bell(0.5, 0, -1), box), None])
    assert distance(u, expected * np.exp(1j * np.pi * (1.125 - 0.5))) < 1e-6


@pytest.mark.parametrize("route", ["chosen", "trains"])
def test_a_rotating_trap_turns_the_wave(route):
    x, y, px, py = variables(box := B.cube(2, -8, 8))
    H = (px**2 + py**2 + x**2 + y**2) / 2 - 0.5 * (x * py - y * px)
    with forced(route):
        u = aa.HamiltonianSolver(H, tol=1e-4).solve(P([Bell(0.5, 0, 1.5), Bell(0.5)], box), np.pi)
    assert distance(u, -1 * P([Bell(0.5), Bell(0.5, 0, 1.5)], box)) < 1e-4


def test_a_negative_kinetic_energy_runs_backwards():
    x, p = variables(box := B(-22, 22))
    V, g = x**2 + 3 * abs(x - 0.5), P(Bell(0.5, 1j, 1), box)
    u = aa.HamiltonianSolver(-(p**2) - V, tol=1e-3).solve(g, 0.7)
    assert distance(u, aa.SplitStepSolver(V, tol=1e-4).solve(g, -0.7)) < 1e-3


@pytest.fixture
def largest_spaces(monkeypatch):
    """A list whose last entry follows the most coordinates that a run has had."""
    sizes, build = [], Space.__init__

    def watched(space, *arguments):
        build(space, *arguments)
        sizes[-1] = max(sizes[-1], space.size)

    monkeypatch.setattr(Space, "__init__", watched)
    return sizes


def test_negative_masses_beside_a_jump_need_no_larger_bases_than_positive_ones(largest_spaces):
    x, y, px, py = variables(box := B.cube(2, -4, 4))
    step = P([lambda x: 1.0 * (x > 0.5), Bell(0.2)], box)
    H, g = px**2 + py**2 + x**2 + y**2 + 3 * step, P(Bell(1, 0, -0.5), box)

    def solved(sign):
        largest_spaces.append(0)
        return aa.HamiltonianSolver(sign * H, boundary="wall", tol=1e-2).solve(g, sign * 0.7)

    assert distance(solved(1), solved(-1)) < 1e-2
    assert largest_spaces[1] < 1.5 * largest_spaces[0]


def test_a_jump_beside_a_smooth_axis_of_negative_mass_needs_no_larger_basis(largest_spaces):
    x, y, px, py = variables(box := B.cube(2, -4, 4))
    step = P([lambda x: 1.0 * (x > 0.5), Bell(0.2)], box)
    g = P(Bell(1, 0, -0.5), box)
    for sign in (1, -1):
        largest_spaces.append(0)
        H = px**2 + x**2 + sign * (py**2 + y**2) + 3 * step
        aa.HamiltonianSolver(H, boundary="wall", tol=1e-2).solve(g, 0.7)
    assert largest_spaces[1] < 2 * largest_spaces[0]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("mass", [1, 4])
def test_opposite_masses_share_out_any_energy(mass, sign):
    """The four waves of the potential have the energy of the constant, however fast they are."""
    _, _, px, py = variables(box := B.cube(2, -np.pi, np.pi))
    k, q, g = 20, 20 * int(mass**0.5), P(np.ones_like, box)
    V = 0.01 * P([lambda x: np.cos(k * x), lambda y: np.cos(q * y)], box)
    H = sign * (px**2 - py**2 / mass) + V
    u = aa.HamiltonianSolver(H, boundary="periodic", tol=1e-3).solve(g, 2)
    # The second order comes to 1e-4.
    assert distance(u, g - 2j * V) < 1e-3


def test_jumps_on_axes_of_both_signs_warn_once_their_bases_are_too_dear():
    _, _, px, py = variables(box := B.cube(2, -np.pi, np.pi))
    H = px**2 - py**2 + 2 * P(lambda x: 1.0 * (abs(x) < 0.6), box)
    with forced("chosen", most_work=1e7), pytest.warns(aa.AccuracyWarning, match="opposite sign"):
        u = aa.HamiltonianSolver(H, boundary="periodic", tol=1e-3).solve(P(np.ones_like, box), 0.3)
    assert u.error_estimate > 1e-3


def billiard_in_a_pure_gauge(tol):
    """Its error at t = 0.3. The gauge is undone by a phase, and then sines solve it."""
    x, y, px, py = variables(box := B.cube(2, -2, 2))
    H, g = (px - 0.7 * y) ** 2 + (py - 0.7 * x) ** 2, P(lambda x: np.cos(np.pi * x / 4), box)
    u = aa.HamiltonianSolver(H, boundary="wall", tol=tol).solve(g, 0.3)
    points, k = np.linspace(-2, 2, 513)[1:-1], np.pi / 4 * np.arange(1, 512)
    phase, turns = np.exp(0.7j * np.outer(points, points)), np.exp(-0.3j * k**2)
    sines = scipy.fft.dstn(g.on_grid([points] * 2).numpy() / phase, type=1)
    exact = phase * scipy.fft.idstn(sines * np.outer(turns, turns), type=1)
    return np.linalg.norm(u.on_grid([points] * 2).numpy() - exact) / np.linalg.norm(exact)


def test_a_vector_potential_at_a_wall():
    assert billiard_in_a_pure_gauge(1e-3) < 1e-3


@pytest.mark.parametrize(
    ("route", "text"), [("chosen", "will take over"), ("trains", "this error is what can be had")]
)
def test_a_momentum_at_a_wall_is_named_when_its_modes_are_too_dear(route, text):
    expected = pytest.raises(aa.AccuracyWarning, match="momentum at a wall")
    with forced(route, most_work=1e5, diagonalisation=1e-6), expected as caught:
        billiard_in_a_pure_gauge(1e-5)
    assert text in str(caught.value)


def test_axes_without_a_kinetic_energy_of_one_sign():
    x, p = variables(box := B(-14, 14))
    g = P(Bell(0.5), box)
    u = aa.HamiltonianSolver(2 * SZ * p).solve(aa.VectorFunction([g, g]), 2)
    assert distance(u, aa.VectorFunction([P(Bell(0.5, 0, s), box) for s in (4, -4)])) < 1e-6
    u = aa.HamiltonianSolver(SZ * p**2).solve(aa.VectorFunction([g, g]), 0.5)
    free = [aa.SchrodingerSolver().solve(g, t).restrict(box) for t in (0.5, -0.5)]
    assert distance(u, aa.VectorFunction(free)) < 1e-6
    assert distance(aa.HamiltonianSolver(x**2).solve(g, 1), P(Bell(0.5 + 1j), box)) < 1e-6


@pytest.mark.parametrize("speed, t", [(1, 28), (2, 8), (1, 20)])
def test_a_wave_that_drifts_out_of_the_box_is_blamed_on_the_edge(speed, t):
    _, p = variables(box := B(-14, 14))
    with pytest.warns(aa.AccuracyWarning, match="cause, on axis 0: the wave reaches the edge"):
        aa.HamiltonianSolver(speed * p, tol=1e-3).solve(P(Bell(0.5), box), t)


def test_pure_dephasing_by_forty_warm_modes():
    found, expected = dephasing(40, 2, tol=1e-3)
    assert expected < 0.6 and found == pytest.approx(expected, abs=1e-3)


def test_a_mode_of_nearly_no_frequency_takes_its_basis_from_the_wave():
    x, y, px, py = variables(box := B.cube(2, -7, 7))
    H = 1e-9 * (px**2 + x**2) + 0.8 * x - (py**2 + y**2) / 2
    u = aa.HamiltonianSolver(H, tol=1e-5).solve(P(Bell(0.5), box), 2)
    assert distance(u, P([Bell(0.5, -1.6j), Bell(0.5)], box) * np.exp(1j)) < 1e-5


@pytest.mark.parametrize("start", [0.0, 0.4])
def test_gradients_in_a_drift_and_in_a_mass(start):
    x, p = variables(box := B(-14, 14))
    drift, stiffness = (
        torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (start, 0.5)
    )
    u = aa.HamiltonianSolver(stiffness * p**2 + drift * p, tol=1e-5).solve(
        P(Bell(0.5, 1j), box), 1.5
    )
    slopes = torch.autograd.grad(aa.expectation(u, x).real, [drift, stiffness])
    assert list(map(float, slopes)) == pytest.approx([1.5, 3], abs=1e-4)


def test_an_absorber_and_a_source_beside_momenta():
    x, p = variables(RING)
    m = np.arange(-20, 21)
    H = np.diag((m - 0.3) ** 2 - 0.5j) - 0.25j * (np.eye(41, k=1) + np.eye(41, k=-1))
    flow, unit = scipy.linalg.expm(-1j * H), 1.0 * (m == 1)
    amplitudes = flow @ unit + np.linalg.solve(H, flow @ unit - unit)
    solver = aa.HamiltonianSolver((p - 0.3) ** 2 - 0.5j * (1 + np.cos(x)), boundary="periodic")
    g, points = P(lambda x: np.exp(1j * x), RING), np.linspace(-3, 3, 13)
    u = solver.solve(g, 1, aa.Source([(1, g)]))
    assert u(points).numpy() == pytest.approx(
        np.exp(1j * np.outer(points, m)) @ amplitudes, abs=2e-6
    )
    assert solver.energy(g) == pytest.approx(0.49)
    with pytest.raises(ValueError, match=r"Hermitian.*0.5j\*cos"):
        solver.ground_state()


def test_a_plain_hamiltonian_keeps_its_route_however_it_is_written():
    x, y, px, py = variables(box := B.cube(2, -7, 7), hbar=0.5)
    a = x + 1j * px
    one = SZ * SZ
    forms = [
        px**2 + py**2 + x**2 + y**2,
        ((px + py) ** 2 + (px - py) ** 2) / 2 + aa.sum_of_terms(box, np.square),
        a.adjoint() * a
        + 0.5
        + (py + np.sin(y)) * (py - np.sin(y))
        + (py - np.sin(y)) * (py + np.sin(y))
        - py**2
        + 2 * np.sin(y) ** 2
        + y**2,
        one * (px**2 + py**2) + x**2 + y**2,
    ]
    for H in forms:
        solver = aa.HamiltonianSolver(H, tol=1e-4)
        assert not solver._system.at(0, 1e-4).potential.has_momenta
        (state, *_), (energy, *_) = solver.eigenstates(2)
        assert float(energy) == pytest.approx(1)
        assert float(aa.kinetic_energy(state)) == pytest.approx(0.5, abs=1e-4)


def test_run_records_operators_and_functions():
    x, p = variables(box := B(-12, 12))
    times, g = np.linspace(0.1, 3, 30), P(Bell(0.5, 0, 2), box)
    observe = {"x": x, "p": p, "V": P(np.square, box), "xp": x * p + p * x, "p2": p**2}
    expected = {"x": 2 * np.cos(times), "p": -2 * np.sin(times), "xp": -4 * np.sin(2 * times)}
    expected |= {"V": 0.5 + expected["x"] ** 2, "p2": 0.5 + expected["p"] ** 2}
    for route in "grids", "bases":
        with forced(route):
            found = aa.HamiltonianSolver((p**2 + x**2) / 2).run(g, times, observe).records
        for name, values in expected.items():
            assert found[name].numpy() == pytest.approx(values, abs=2e-5), name


def test_what_is_no_hamiltonian_is_refused_by_its_term():
    x, y, px, py = variables(box := B.cube(2, -7, 7))
    T, g = px**2 + py**2, P(Bell(0.5), box)
    for H, message in [
        (T + 0.1 * px**3, r"0\.1\*p0\*\*3.*second power"),
        (np.exp(-(x**2)) * px**2 + py**2, r"not Hermitian.*exp\(-x0\*\*2\)\*p0\*\*2.*p \* f \* p"),
        ((x > 0) * px**2 + T, r"\(x0 > 0\)\*p0\*\*2.*p \* f \* p"),
        (T + x * px, r"not Hermitian.*x0\*p0"),
        (T + 1j * py, r"not Hermitian.*1j\*p1"),
        (T + O.levels([[0, 1], [0, 0]]) * x, r"levels is not Hermitian.*x0"),
        (SX, "no box"),
    ]:
        with pytest.raises(ValueError, match=message):
            aa.HamiltonianSolver(H)
    with pytest.raises(ValueError, match="not Hermitian.*p0"):
        aa.HamiltonianSolver([(1, T), (lambda t: np.exp(1j * t), px)]).solve(g, 1)
    with pytest.raises(ValueError, match=r"holds a momentum, in p0\*\*2"):
        aa.SplitStepSolver(T)
    with pytest.raises(TypeError, match="use SplitStepSolver"):
        aa.HamiltonianSolver(g)
    V = x**2 + y**2
    for H, message in [
        (px**2 - py**2 + V, r"axis 1.*-p1\*\*2"),
        (px**2 + SX * py + V, r"axis 1.*p1"),
        (px**2 + V, "axis 1 it has no momentum"),
        (T + 2.5 * px * py + V, r"p[01]\*\*2"),
        (px**2 + x * py**2 + V, r"x0\*p1\*\*2"),
    ]:
        with pytest.raises(ValueError, match=f"no lowest state.*{message}"):
            aa.HamiltonianSolver(H).eigenstates(2)
