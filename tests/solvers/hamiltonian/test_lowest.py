"""The states that come back are the lowest: no level, well or winding number is skipped."""

import numpy as np
import pytest
import scipy.linalg
from drawn import many
from references import fourier_hamiltonian
from routes import forced

import aatensor as aa
from aatensor._solvers.hamiltonian.eigen import hartree
from aatensor._solvers.hamiltonian.eigen.gauge import boosted
from aatensor._solvers.hamiltonian.model.inputs import GivenPotential
from aatensor._solvers.hamiltonian.model.system import System
from aatensor._solvers.hamiltonian.spaces.mean_field import AxisProblems

B = aa.BoxDomain


def coordinates(box):
    return aa.Operator.position(box), aa.Operator.momentum(box)


def zero_point(springs):
    """The lowest energy of ``p^2 / 2 + x springs x / 2``."""
    return np.sqrt(np.linalg.eigvalsh(springs)).sum() / 2


def lowest_on_a_line(V, low, high):
    """The lowest energy at mass 1. The reference has the mass 1/2."""
    return np.linalg.eigvalsh(fourier_hamiltonian(lambda x: 2 * V(x), low, high, 200)[1])[0] / 2


@pytest.mark.parametrize("pair", [(0, 1), (2, 6)])
@pytest.mark.parametrize("symmetry", [None, "odd", "even"])
def test_a_collective_mode_of_two_stiff_axes(pair, symmetry):
    (x, p), (i, j) = coordinates(B.cube(8, -8, 8)), pair
    w = [1, 1.03, 1.06, 1.09, 1.12, 1.15]
    w.insert(i, 1.3)
    w.insert(j, 1.3)
    H = sum(w[k] * (x[k] ** 2 + p[k] ** 2) / 2 for k in range(8))
    solver = aa.HamiltonianSolver(H + 0.4 * (x[i] * x[j] + p[i] * p[j]))
    quanta = {None: [0, 0.9], "odd": [0.9, 1], "even": [0, 1.8]}[symmetry]
    energies = solver.eigenstates(2, symmetry=symmetry)[1]
    assert energies.tolist() == pytest.approx(4.525 + np.array(quanta), abs=1e-9)


@pytest.mark.parametrize("hinted", [False, True])
@pytest.mark.parametrize("soft", [1.0, 0.01])
def test_a_well_that_only_correlation_makes_the_lowest(hinted, soft):
    """With a `soft` axis, the wrong well has several states below the product in the right one."""
    box = B([-8] * 4 + [-8 / soft**0.5], [8] * 4 + [8 / soft**0.5])
    r, a, b, c, d = aa.Operator.position(box)
    V = (r**2 - 16) ** 2 / 16 + (a**2 + b**2 + c**2 + soft**2 * d**2) / 2
    V += (1 + np.tanh(4 * r)) / 2 * (0.4 * (a * b + b * c) + 0.025)
    bells = [lambda r: np.exp(-((r - 4) ** 2)), *[lambda x: np.exp(-(x**2) / 2)] * 4]
    hint = aa.CPFunction.product(bells, box) if hinted else None
    energy = aa.SplitStepSolver(V, mass=1, tol=1e-4).ground_state(hint)[1]
    chain = zero_point(np.eye(3) + 0.4 * (np.eye(3, k=1) + np.eye(3, k=-1)))
    well = lowest_on_a_line(lambda r: (r**2 - 16) ** 2 / 16, 0, 8)
    assert energy == pytest.approx(well + chain + 0.025 + soft / 2, abs=1e-7)


@pytest.mark.parametrize("angle", [0, 0.3])
def test_a_level_that_only_correlation_makes_the_lowest(angle):
    x, y = aa.Operator.position(B.cube(2, -8, 8))
    trap, upper = (x**2 + y**2) / 2, 0.4 * x * y + 0.01
    c, s = np.cos(angle), np.sin(angle)
    link = c * s * upper if angle else None
    V = aa.MatrixPotential([[trap + s * s * upper, link], [link, trap + c * c * upper]])
    energy = aa.SplitStepSolver(V, mass=1).ground_state()[1]
    assert energy == pytest.approx(zero_point([[1, 0.4], [0.4, 1]]) + 0.01, abs=1e-10)


def row_of_wells(count, special):
    """The wells lie ever higher, and only the `special` one has the link that makes it lowest."""
    r, a, b = aa.Operator.position(B([-2.5, -8, -8], [5 * count - 2.5, 8, 8]))
    step = [(1 + np.tanh(6 * (r - 5 * special - 2.5 * side))) / 2 for side in (-1, 1)]
    V = r.map(many.ripple) + 2e-4 * r + (a**2 + b**2) / 2 + (step[0] - step[1]) * 0.5 * a * b
    well = lowest_on_a_line(lambda r: many.ripple(r) + 2e-4 * r, -2.5, 2.5) + 1e-3 * special
    return aa.SplitStepSolver(V, mass=1, tol=1e-3), well + zero_point([[1, 0.5], [0.5, 1]])


def test_the_thirteenth_of_fourteen_wells():
    solver, exact = row_of_wells(14, 12)
    assert solver.ground_state()[1] == pytest.approx(exact, abs=1e-6)


def test_a_search_for_wells_that_gives_up_says_so():
    expected = pytest.warns(aa.AccuracyWarning, match="too many wells.*gave up after 3")
    with forced("chosen", most_wells=3), expected:
        row_of_wells(6, 5)[0].ground_state()


def test_a_valley_that_widens_holds_the_state_although_its_floor_is_higher():
    def stiffness(r):
        return 16 - 15 * np.exp(-((r - 6) ** 2) / 8)

    r, a, b = aa.Operator.position(B([-8, -7, -7], [14, 7, 7]))
    V = 0.03 * r**2 + r.map(stiffness) * (a**2 + b**2) / 2
    u, energy = aa.SplitStepSolver(V, mass=[20, 1, 1], tol=1e-3).ground_state()
    # The adiabatic surface has its minimum of 2.006 at r = 5.8, and is above 4 at r = 0.
    assert 2.006 < energy < 2.3 and float(aa.position_mean(u)[0]) == pytest.approx(5.8, abs=0.1)


def test_a_chain_of_tilted_double_wells_needs_no_warning():
    def V(x):
        return (x * x - 4) ** 2 / 2 + 0.1 * x

    solver = aa.SplitStepSolver(aa.sum_of_terms(B.cube(20, -5, 5), V), mass=1, tol=1e-3)
    assert solver.ground_state()[1] == pytest.approx(20 * lowest_on_a_line(V, -5, 5), abs=1e-6)


@pytest.mark.parametrize("index", [0, 2, 5, 6, 9, 16, 23])
def test_drawn_oscillators_skip_no_level(index):
    found = many.trial(0, index)
    assert found.error <= found.tol and not found.warned, many.draw(0, index)


@pytest.mark.parametrize("flux", [2, -3.4, 17])
def test_a_condensate_on_a_ring_takes_the_best_winding_number(flux):
    (p,) = aa.Operator.momentum(B(0, 2 * np.pi))
    solver = aa.HamiltonianSolver((p - flux) ** 2 / 2, boundary="periodic", nonlinearity=10)
    exact = (flux - round(flux)) ** 2 / 2 + 10 / (4 * np.pi)
    assert solver.ground_state()[1] == pytest.approx(exact, abs=1e-10)


@pytest.mark.parametrize("n", [1, 2, 3])
def test_a_term_that_is_not_hermitian_is_refused_by_name(n):
    x, p = coordinates(B.cube(n, -8, 8))
    solver = aa.HamiltonianSolver(
        sum(a * a + b * b for a, b in zip(x, p, strict=True)) + 1j * x[0] ** 3
    )
    with pytest.raises(ValueError, match=r"Hermitian.*the term 1j\*x0\*\*3"):
        solver.eigenstates(2)


@pytest.mark.parametrize(("width", "strength"), [(3, 100), (2, 1e4), (4, 100), (5, 1), (4, 0.01)])
def test_an_absorber_is_left_out_only_if_it_changes_the_state_by_less_than_tol(width, strength):
    box = B(-8, 8)
    V = aa.CPFunction.product(np.square, box) + aa.absorbing_layer(box, width, strength)
    x, H = fourier_hamiltonian(np.square, -8, 8, 160)
    values, vectors = scipy.linalg.eig(H + np.diag(1j * V(x).imag.numpy()))
    true, plain = vectors[:, values.real.argmin()], np.linalg.eigh(H)[1][:, 0]
    change = np.linalg.norm(true - plain * (plain @ true))
    with pytest.raises(ValueError, match="imaginary part of the potential"):
        aa.SplitStepSolver(V, tol=change / 1.5).ground_state()
    assert aa.SplitStepSolver(V, tol=50 * change).ground_state()[1] == pytest.approx(1)


def test_a_uniform_loss_changes_no_state_but_a_loss_on_one_level_does():
    (x,), (p,) = coordinates(B(-8, 8))
    H = p * p + x * x + aa.Operator.levels([[0, 0.5], [0.5, 0]])
    assert aa.HamiltonianSolver(H - 0.3j).eigenstates(2)[1].tolist() == pytest.approx([0.5, 1.5])
    with pytest.raises(ValueError, match="Hermitian"):
        aa.HamiltonianSolver(H + aa.Operator.levels([[0, 0], [0, -0.3j]])).ground_state()


@pytest.mark.parametrize("n", [1, 2, 10])
def test_an_absurd_count_is_refused(n):
    with pytest.raises(ValueError, match="count=1000000000 is more than"):
        aa.SplitStepSolver(aa.sum_of_terms(B.cube(n, -7, 7), np.square)).eigenstates(10**9)


def test_every_dip_of_a_broad_valley_leads_to_the_lowest_mode():
    """In a chain of 100 nuclei, the lowest mode that reaches an outer one is an excited mode."""
    V = aa.CPFunction.product(lambda x: 1e-4 * x**2 + 0.2 * np.cos(3 * x), B(-50, 50))
    problem = System(GivenPotential(V), (0.5,), 1.0, ("open",)).at(0.0, 1e-6)
    field = problem.potential.arrays[0][0, :, 0].real
    own = boosted(AxisProblems(problem).problem(0, field), field)
    axis = hartree.MeanField(own, problem.potential.landscape.tables[0].x)
    places = np.searchsorted(axis.x, [-31, 1, 22, 30])
    assert not axis.state(0).is_large[places].all()
    assert [axis.lowest_at(place).index for place in places] == [0, 0, 0, 0]
