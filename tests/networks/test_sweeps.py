"""The inside of a sweep: errors that no account holds, and work that no result shows."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import aatensor as aa
from aatensor._linalg.train import Train
from aatensor._networks import dmrg
from aatensor._networks.davidson import Aim
from aatensor._networks.krylov import exponential
from aatensor._networks.operators import Block, OperatorTrain
from aatensor._networks.state import Kick, Rounding
from aatensor._networks.sweeps import Site
from aatensor._networks.tdvp import there_and_back
from aatensor._networks.terms import Terms
from aatensor._networks.train import TrainState
from aatensor._solvers.hamiltonian.spaces.operator import Hamiltonian


def normal(rng, *shape, dtype=torch.float64):
    values = rng.normal(size=shape)
    return torch.tensor(values + 1j * rng.normal(size=shape) if dtype.is_complex else values)


@pytest.mark.parametrize("hermitian", [False, True])
def test_a_step_at_a_binding_rank_is_undone_by_the_step_back(hermitian):
    """TDVP is symmetric in time, however much the rank loses, if its exponentials are exact."""
    rng, size, n = np.random.default_rng(0), 12, 6
    q = np.diag(np.sqrt(np.arange(1, size) / 2), 1)
    operators = torch.tensor(np.stack([np.eye(size), q + q.T, np.diag(range(size))]))
    chain = torch.zeros(3, 3, 3, dtype=torch.complex128)
    chain[0, 0, 0] = chain[2, 0, 2] = chain[0, 2, 2] = chain[0, 1, 1] = 1
    chain[1, 1, 2] = 0.3
    blocks = [Block.of(core, operators) for core in (chain[:1], *[chain] * (n - 2), chain[..., 2:])]
    ranks, rounding = [1, *[3] * (n - 1), 1], Rounding(1e-9, 3)
    cores = [normal(rng, ranks[j], size, ranks[j + 1], dtype=chain.dtype) for j in range(n)]
    start, one = TrainState.of(Train.plain(cores), rounding), chain.new_ones(1)
    there = start.evolved(there_and_back, blocks, Kick(one, -0.1j, hermitian), rounding)
    assert there.lost > 1e-3
    assert there.distance(start) > 0.1
    back = replace(there, coarse=False).evolved(
        there_and_back, blocks, Kick(one, 0.1j, hermitian), rounding
    )
    assert back.distance(start) < 1e-8


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("scale", [1, 1e12])
def test_the_terms_of_a_block_are_few_and_act_as_it_does(dtype, scale):
    rng, (a, b, size, rank, next_rank) = np.random.default_rng(0), (5, 6, 7, 4, 3)
    one, first, second = torch.eye(size).double(), *normal(rng, 2, size, size)
    operators = torch.stack([first, one / 3, 0 * one, scale * second, 2 * first + one])
    weak = torch.outer(normal(rng, a), normal(rng, b))
    tables = [weak, normal(rng, a, b), normal(rng, a, b), 1e-9 / scale * weak, 0.25 * weak]
    units = scale ** torch.linspace(-1, 1, a, dtype=torch.float64)
    coefficients = torch.stack(tables, 1) * units[:, None, None]
    left = normal(rng, rank, a, rank, dtype=dtype) / units[:, None]
    right = normal(rng, b, next_rank, next_rank, dtype=dtype)
    core = normal(rng, rank, size, next_rank, dtype=dtype)
    parts = (part.numpy() for part in (left, coefficients, operators, core))
    after = np.einsum("par,amb,mik,rks->pibs", *parts, optimize=True)
    between = np.einsum("pibs,bst->pit", after, right.numpy())
    terms, left = Terms.of(coefficients, operators), left.flatten(0, 1)
    assert terms.counts == [a, 1, 1]
    for found, expected in [
        (terms.after(left, core), after.reshape(rank * size, -1)),
        (terms.between(left, right.flatten(0, 1))(core.flatten()), between.ravel()),
    ]:
        assert abs(found.numpy() - expected).max() < 1e-13 * abs(expected).max()


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("off", [0, 1e-11])
@pytest.mark.parametrize("mirrored", [False, True])
def test_terms_skip_an_identity_and_nothing_that_is_only_near_one(dtype, off, mirrored):
    rng, (a, size, rank) = np.random.default_rng(1), (4, 5, 3)
    operators = torch.cat([torch.eye(size).double()[None], normal(rng, 2, size, size)])
    tables = torch.zeros(a, 3, a, dtype=torch.float64)
    tables[:, 0], tables[0, 1], tables[:, 1, -1] = normal(rng, a, a), *normal(rng, 2, a)
    tables[0, 2, -1] = 1
    left, right = normal(rng, 2, a, rank, rank, dtype=dtype)
    left[0], right[-1] = 2 * torch.eye(rank) + off * left[0], torch.eye(rank) + off * right[-1]
    # In another gauge the identities are combinations of channels.
    first, second = torch.linalg.qr(normal(rng, 2, a, a)).Q
    tables = torch.einsum("xa,amb,yb->xmy", first, tables, second)
    left, right = (torch.tensordot(g.to(dtype), e, 1) for g, e in [(first, left), (second, right)])
    terms, core = Terms.of(tables, operators), normal(rng, rank, size, rank, dtype=dtype)
    if mirrored:
        terms, tables, left, right = terms.mirrored(), tables.transpose(0, 2), right, left
    parts = (part.numpy() for part in (left, tables, operators, core, right))
    expected = np.einsum("apr,amb,mik,rks,bst->pit", *parts, optimize=True).ravel()
    found = terms.between(left.transpose(0, 1).flatten(0, 1), right.flatten(0, 1))(core.flatten())
    assert abs(found.numpy() - expected).max() < 1e-13 * abs(expected).max()


@pytest.mark.parametrize("mirrored", [False, True])
def test_terms_take_complex_coefficients(mirrored):
    rng, (a, size, rank), dtype = np.random.default_rng(2), (4, 5, 3), torch.complex128
    operators = torch.cat([torch.eye(size).double()[None], normal(rng, 2, size, size)])
    tables = normal(rng, a, 3, a, dtype=dtype)
    tables[:, 1].imag.zero_()
    left, right = normal(rng, 2, a, rank, rank, dtype=dtype)
    terms, core = Terms.of(tables, operators), normal(rng, rank, size, rank, dtype=dtype)
    if mirrored:
        terms, tables = terms.mirrored(), tables.transpose(0, 2)
    parts = (part.numpy() for part in (left, tables, operators, core))
    after = np.einsum("apr,amb,mik,rks->pibs", *parts, optimize=True)
    left, between = left.transpose(0, 1).flatten(0, 1), np.tensordot(after, right.numpy(), 2)
    assert np.allclose(terms.after(left, core), after.reshape(rank * size, -1), 0, 1e-12)
    found = terms.between(left, right.flatten(0, 1))(core.flatten())
    assert np.allclose(found, between.ravel(), 0, 1e-12)


@pytest.mark.parametrize("kind", [torch.float64, torch.complex128])
@pytest.mark.parametrize(("dtype", "tol"), [(torch.complex128, 1e-13), (torch.complex64, 1e-5)])
@pytest.mark.parametrize("mirrored", [False, True])
def test_terms_act_alone_as_their_block_does_and_keep_the_gradient(kind, dtype, tol, mirrored):
    rng, (a, b, size) = np.random.default_rng(4), (3, 4, 5)
    operators = torch.cat([torch.eye(size).double()[None], normal(rng, 2, size, size)])
    tables = normal(rng, a, 3, b, dtype=kind)
    terms = Terms.of(tables, operators)
    if mirrored:
        terms, tables = terms.mirrored(), tables.transpose(0, 2)
    values = normal(rng, 2, len(tables), size, 6, dtype=dtype).requires_grad_()
    expected = torch.einsum("amb,mik,pakr->pibr", tables + 0j, operators + 0j, values).flatten(1, 2)
    found = terms.acting(dtype)(values.flatten(1, 2).to(dtype))
    assert found.dtype == dtype and (found - expected).norm() < tol * expected.norm()
    bra = normal(rng, *found.shape, dtype=dtype)
    ours, right = (torch.autograd.grad((bra * x).real.sum(), values)[0] for x in (found, expected))
    assert (ours - right).norm() < tol * right.norm()


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_core_that_is_solved_in_turned_frames_is_the_lowest_state(dtype):
    rng, (a, size, rank, next_rank) = np.random.default_rng(5), (3, 4, 5, 6)
    left, right = (normal(rng, a, n, n, dtype=dtype) for n in (rank, next_rank))
    left, right, operators = (x + x.mH for x in (left, right, normal(rng, a, size, size)))
    tables = normal(rng, a, a, a).to(dtype)
    if dtype.is_complex:
        # An antisymmetric matrix with an imaginary coefficient, as a momentum has.
        operators[0], tables[:, 0] = operators[0].triu() - operators[0].tril(), 1j * tables[:, 0]
    H = (
        torch.einsum("apr,amb,mik,bst->pitrks", left, tables, operators.to(dtype), right)
        .flatten(0, 2)
        .flatten(1)
    )
    site = Site(
        left.transpose(0, 1).flatten(0, 1), Block.of(tables + 0j, operators), right.flatten(0, 1)
    )
    guesses, aim = normal(rng, 2, len(H), dtype=dtype), Aim(1, 2, 1e-9, 0.0)
    found = dmrg.solved_in_frames(site, site.diagonal(), guesses, aim, 0.0)
    energies, vectors = torch.linalg.eigh(H)
    assert found.energies[0] == pytest.approx(float(energies[0]), abs=1e-9)
    assert abs(torch.vdot(vectors[:, 0], found.vectors[0])) == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_sum_of_products_of_dependent_matrices_keeps_its_few_terms(dtype):
    rng, (count, size, rank) = np.random.default_rng(3), (20, 3, 2)
    operators, tables = (
        normal(rng, count, size, size),
        torch.zeros(count, count, count, dtype=dtype),
    )
    tables[(range(count),) * 3] = normal(rng, count, dtype=dtype)
    left, right = normal(rng, 2, count, rank, rank, dtype=dtype)
    terms, core = Terms.of(tables, operators), normal(rng, rank, size, rank, dtype=dtype)
    assert len(terms.into) == count * (1 + dtype.is_complex)
    parts = (part.numpy() for part in (left, tables, operators, core, right))
    expected = np.einsum("apr,amb,mik,rks,bst->pit", *parts, optimize=True).ravel()
    left = left.transpose(0, 1).flatten(0, 1)
    assert np.allclose(terms.between(left, right.flatten(0, 1))(core.flatten()), expected, 0, 1e-12)
    after = terms.after(left, core) @ right.flatten(0, 1)
    assert np.allclose(after.flatten(), expected, 0, 1e-12)


@pytest.mark.parametrize("size", [5, 70, 300])
@pytest.mark.parametrize("turns", [0.5, 8, 100])
def test_the_short_recurrence_meets_its_tolerance_when_orthogonality_is_lost(size, turns):
    """A few outlying eigenvalues are what makes Lanczos's vectors lose it."""
    rng = np.random.default_rng(0)
    energies = torch.tensor(np.append(rng.uniform(0, 0.05, size - 2), [-1, 0.7]))
    vector = normal(rng, size, dtype=torch.complex128)
    found = exponential(energies.mul, vector, -1j * turns, 1e-11, hermitian=True)
    assert (found - (-1j * turns * energies).exp() * vector).norm() < 1e-11 * vector.norm()


@pytest.mark.parametrize("hermitian", [False, True])
def test_a_small_core_in_single_precision_keeps_its_krylov_vectors_orthogonal(hermitian):
    """The energies lie in a few narrow bands, as those of a fast mode of a bath do. The Krylov
    space then comes close to an end again and again."""
    rng = np.random.default_rng(0)
    for _ in range(10):
        energies = (30 * np.arange(6)[:, None] + 0.03 * rng.normal(size=(6, 6))).ravel()
        start = normal(rng, 36, dtype=torch.complex128) * 0.2 ** (torch.arange(36) // 6)
        exact = start * torch.tensor(np.exp(-1j * energies))
        apply = torch.tensor(energies, dtype=torch.float32).mul
        found = exponential(apply, start.to(torch.complex64), -1j, 4e-7, hermitian)
        assert (found - exact).norm() < 1e-4 * exact.norm()


def test_the_hamiltonian_of_coupled_levels_has_no_spare_channels(monkeypatch):
    """One-axis terms add at most two channels to a bond, even where they nearly cancel."""
    rng, n = np.random.default_rng(0), 10
    box, q, q2 = aa.BoxDomain.cube(n, -12, 12), (lambda x: x), np.square

    def entry(stiffness):
        terms = [(stiffness * (1 + 0.05 * rng.normal()), {j: q2}) for j in range(n)]
        terms += [(rng.normal(), {0: q}), (rng.normal(), {1: q}), (stiffness * rng.normal(), {})]
        terms += [
            (0.02 * rng.normal(), {i: q, j: q}) for j in range(n) for i in range(j - j % 5, j)
        ]
        return aa.sum_of_products(box, terms)

    spare, build = [], Hamiltonian.__init__

    def watched(self, space):
        build(self, space)
        pairs = zip(self.blocks, space.potential.cores, strict=True)
        spare.extend(block.channels - core.shape[2] for block, core in pairs)

    monkeypatch.setattr(Hamiltonian, "__init__", watched)
    V = aa.MatrixPotential([[entry(0.5), coupling := entry(0)], [coupling, entry(0.5)]])
    start = aa.CPFunction.product(lambda x: np.exp(-(x**2) / 2), box)
    aa.SplitStepSolver(V, mass=1, tol=0.1).solve(aa.VectorFunction([None, start]), 0.05)
    assert max(spare) <= 2


@pytest.mark.parametrize("levels", [False, True])
def test_a_large_constant_in_the_potential_only_turns_the_phase(levels):
    """Surfaces may be total energies. Single precision would lose the rest beside them."""
    n, box = 6, aa.BoxDomain.cube(6, -8, 8)
    wells = [(0.5, {j: np.square}) for j in range(n)]
    wells += [(0.12, {i: np.positive, j: np.positive}) for i in range(n) for j in range(i)]
    start = aa.CPFunction.product(lambda x: np.exp(-((x - 0.5) ** 2) / 2), box)

    def solved(energy):
        if not levels:
            V = [
                (1, aa.sum_of_products(box, wells)),
                (lambda t: energy * 2 * t, aa.CPFunction.product(1, box)),
            ]
            return aa.SplitStepSolver(V, mass=1, tol=1e-3, max_rank=20).solve(start, 1)
        lower, upper = (
            aa.sum_of_products(
                box, [*wells, (energy, {}), *((s, {j: np.positive}) for j in range(n))]
            )
            for s in (-0.6, 0.6)
        )
        link = aa.sum_of_products(box, [(0.4, {2: np.positive})])
        solver = aa.SplitStepSolver(
            aa.MatrixPotential([[lower, link], [link, upper]]), mass=1, tol=1e-3
        )
        return solver.solve(aa.VectorFunction([None, start]), 1)

    plain = solved(0)
    for energy in 2e4, 3e5:
        assert float((solved(energy) * np.exp(1j * energy) - plain).norm() / plain.norm()) < 3e-4


@pytest.mark.parametrize(
    ("n", "rank", "copies", "excited"),
    [(500, 3, 1, 1), (30, 16, 1, 1), (600, 1, 33, 1), (300, 1, 33, 0.1), (70, 33, 1, 0.1)],
)
def test_the_residual_of_a_long_train_counts_far_cores_in_full(n, rank, copies, excited):
    """The deviation of a sum of one-axis terms is read on the first axis, and has all of them.

    The operator is the mean of several `copies`, which makes its environments wide. The higher
    levels have the amplitude `excited`; if that is low, a sketch makes do with few rows.
    """
    rng, size = np.random.default_rng(0), 4
    spin, core = np.diag([1.0, -1, 1, -1]), normal(rng, rank, size, rank, dtype=torch.complex128)
    core[:, 1:] *= excited
    chain = torch.zeros(2, 2, 2, dtype=torch.complex128)
    chain[0, 0, 0] = chain[1, 0, 1] = chain[0, 1, 1] = 1

    def operator(count):
        wide = torch.kron(torch.eye(count)[:, None], chain)
        tables = [wide[::2].sum(0, True), wide, wide[..., 1::2].mean(2, True)]
        blocks = [Block.of(table, torch.tensor(np.stack([np.eye(size), spin]))) for table in tables]
        return [[first, *[middle] * (n - 2), last] for first, middle, last in (tables, blocks)]

    train = Train.plain([core[:1], *[core / core.norm() * rank**0.5] * (n - 2), core[..., :1]])
    state, one = TrainState.of(train, Rounding(0.0, None)), chain.new_ones(1)
    found = state.residual(OperatorTrain(*operator(copies), [None] * n), one)
    pairs = zip(operator(1)[1], state.cores, strict=True)
    cores = [
        torch.einsum("aijb,rjs->aribs", b.core + 0j, c).flatten(3).flatten(0, 1) for b, c in pairs
    ]
    image = replace(state, cores=cores).plus([(-found.mean, state)], None)
    assert found.deviation == pytest.approx(np.exp(image.log_norm() - state.log_norm()), rel=0.5)
