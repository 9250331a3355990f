"""The first problems of one series; `benchmarks/random_problems.py` runs a thousand."""

import drawn
import pytest
from drawn import discrete, many, matter

from aatensor._networks.operators import spreads
from aatensor._solvers.hamiltonian.evolve.integrators import splitting


@pytest.mark.parametrize("index", sorted(set(range(24)) - {9, 17, 19}))
def test_a_drawn_problem_meets_its_tolerance(index):
    """The slowest draws are left to `benchmarks/random_problems.py`."""
    found = drawn.trial(0, index)
    assert found.error <= found.tol and not found.warned, drawn.draw(0, index)


@pytest.mark.parametrize("index", range(12))
def test_drawn_matter_meets_its_tolerance(index):
    found = matter.trial(0, index)
    assert found.error <= found.tol and not found.warned, matter.draw(0, index)


@pytest.mark.parametrize("index", range(12))
def test_drawn_sites_meet_their_tolerance(index):
    found = discrete.trial(0, index)
    assert found.error <= found.tol and not found.warned, discrete.draw(0, index)


def test_the_far_tail_of_a_pulse_on_a_train():
    """It fills a level with subnormal numbers."""
    found = drawn.trial(1225, 167)
    assert found.error <= found.tol and not found.warned


def test_the_reference_holds_the_second_order_of_a_lattice():
    found = drawn.trial(1234, 955)
    assert found.error <= found.tol and not found.warned


@pytest.mark.parametrize("index", [137, 146, 159])
def test_a_flip_travels_into_spins_that_are_aligned(index):
    """On aligned spins the channels that flip them vanish, but only at the start of a step."""
    found = discrete.trial(3201, index)
    assert not found.warned and found.error <= found.tol


@pytest.mark.parametrize("index", [137, 159])
def test_the_residual_shows_what_a_poor_expansion_of_the_bonds_has_missed(index, monkeypatch):
    def blind(*given):
        factors, size = spreads(*given)
        return [0 * factor for factor in factors], size

    monkeypatch.setattr(splitting, "spreads", blind)
    found = discrete.trial(3201, index)
    assert found.warned and found.tol < found.error < found.estimate


def test_the_first_step_from_a_product_keeps_up_with_the_ranks():
    found = discrete.trial(3705, 650)
    assert not found.warned and found.error <= found.estimate <= found.tol


def test_coupled_momenta_keep_their_floor_when_the_axes_are_ordered():
    found = many.trial(3706, 12)
    assert not found.warned and found.error <= found.tol
