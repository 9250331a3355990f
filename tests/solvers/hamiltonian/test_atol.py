"""``run(..., atol=)``: records that are converged by a ladder of runs, with their errors."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
import sites
import torch
from drawn import records

import aatensor as aa
from aatensor._solvers.hamiltonian.errors.records import from_gaps

TIMES = np.linspace(0, 3, 13)


def all_to_all(count=7, strength=0.09, atol=0.004):
    forces = strength * (1 - np.eye(count))
    centres, times = 1.2 * np.eye(count)[0], np.linspace(0, 5, 11)
    frequencies = np.linspace(1, 1.3, count)
    return records.Quadratic(frequencies, forces, centres, 0 * centres, (0, 1), times, atol, "")


def oscillator(side=9, **options):
    (x,), (p,) = aa.Operator.position(box := aa.BoxDomain(-side, side)), aa.Operator.momentum(box)
    start = aa.CPFunction.product(lambda q: np.exp(-((q - 1) ** 2) / 2), box)
    H = [(x**2 + p**2) / 2, (np.sin, 0.2 * x)]
    return aa.HamiltonianSolver(H, progress=False, **options), start, x


def driven_mean(t):
    return np.cos(t) + 0.1 * (t * np.cos(t) - np.sin(t))


@pytest.mark.parametrize("index", [1, 2, 9])
def test_a_drawn_run_meets_atol_and_states_its_errors(index):
    found = records.trial(1, index)
    assert max(found.error, found.estimate) <= found.tol and not found.warnings
    assert np.mean(np.array(found.ratios) >= 1) > 0.8


def test_records_converge_while_the_wave_is_still_far_off():
    run = (problem := all_to_all()).run()
    for name, exact in problem.exact().items():
        true = abs(run.records[name].numpy() - exact)
        assert true.max() <= run.errors[name].max() <= problem.atol
    assert run.state.error_estimate > problem.atol and not run.interrupted


def test_each_name_has_its_own_atol_and_any_observer_will_do():
    solver, start, x = oscillator()
    observe = {"x": x, "both": lambda u: [aa.position_mean(u)[0], u.norm()], "free": x**2}
    run = solver.run(start, TIMES, observe, atol={"x": 1e-7, "both": 1e-2})
    assert run.records["x"].numpy() == pytest.approx(driven_mean(TIMES), abs=1e-7)
    assert run.errors["x"].max() <= 1e-7 and run.errors["both"].shape == (13, 2)
    assert run.errors["free"].isfinite().all()


def test_max_rank_stops_the_ladder_and_the_warning_says_how_far_the_records_hold():
    problem = all_to_all(8, 0.12, 2e-3)
    H, start, observe = problem.parts()
    solver = aa.HamiltonianSolver(H, max_rank=3, progress=False)
    with pytest.warns(aa.AccuracyWarning, match="may miss atol=0.002.*max_rank=3"):
        run = solver.run(start, problem.times, observe, atol=problem.atol)
    assert max(run.state.ranks) <= 3 and run.errors["p^2"][-1] > problem.atol
    assert abs(run.records["p^2"].numpy() - problem.exact()["p^2"]).max() < run.errors["p^2"].max()


def test_an_edge_that_all_rungs_share_is_in_the_errors():
    box = aa.BoxDomain(-10, 10)
    (x,), (p,) = aa.Operator.position(box), aa.Operator.momentum(box)
    start = aa.CPFunction.product(lambda q: np.exp(-q * q / 2 + 3j * q), box)
    with pytest.warns(aa.AccuracyWarning, match=r"hold up to t = [01].*edge of the box"):
        run = aa.HamiltonianSolver(p**2 / 2).run(start, TIMES, {"x": x}, atol=0.01)
    assert (abs(run.records["x"] - 3 * run.times) <= run.errors["x"] + 1e-9).all()


def test_the_error_of_an_earlier_ladder_is_not_taken_for_refined():
    H, start, observe = (problem := all_to_all(atol=0.05)).parts()
    state = problem.run().state
    with pytest.warns(aa.AccuracyWarning, match="the run that has made the initial wave"):
        aa.HamiltonianSolver(H).run(state, [0.1], observe, atol=state.error_estimate / 10)


class Interrupter:
    """An observer that counts its calls, and interrupts the run at one of them."""

    def __init__(self, at=None):
        self.calls, self.at = 0, at

    def __call__(self, u):
        self.calls += 1
        if self.calls == self.at:
            raise KeyboardInterrupt
        return aa.position_mean(u)[0]


def test_an_interrupt_returns_the_best_records_and_a_checkpoint_keeps_the_rungs(tmp_path):
    solver, start, _ = oscillator()
    options = {"atol": 1e-5, "checkpoint": tmp_path / "run", "resume": True}
    whole = solver.run(start, TIMES, {"x": (first := Interrupter())}, atol=1e-5)
    with pytest.warns(aa.AccuracyWarning, match="interrupted"):
        cut = solver.run(start, TIMES, {"x": Interrupter(2 * len(TIMES) + 6)}, **options)
    assert cut.interrupted and len(cut.times) == len(TIMES)
    assert cut.errors["x"][:5].isfinite().all() and cut.errors["x"][-1] == np.inf
    rest = solver.run(start, TIMES, {"x": (second := Interrupter())}, **options)
    assert second.calls == first.calls - 2 * len(TIMES) and not rest.interrupted
    assert rest.records["x"] == pytest.approx(whole.records["x"], abs=1e-12)
    assert aa.Trajectory.load(tmp_path / "run").errors["x"].tolist() == rest.errors["x"].tolist()
    for other in {"atol": None}, {"times": TIMES[:5]}:
        with pytest.raises(ValueError, match="belongs to a run with another|another kind"):
            solver.run(
                **{"initial": start, "times": TIMES, "observe": {"x": first}, **options, **other}
            )


def test_an_error_in_an_observer_leaves_the_finished_rungs():
    solver, start, x = oscillator()
    calls = iter(range(len(TIMES) + 3))
    with pytest.raises(StopIteration):
        solver.run(start, TIMES, {"x": x, "count": lambda u: 0 * next(calls)}, atol=1e-4)
    assert solver.trajectory.records["x"].numpy() == pytest.approx(driven_mean(TIMES), abs=0.05)


def test_without_atol_the_errors_are_the_bound_of_the_wave():
    solver, start, x = oscillator(tol=1e-4)
    (p,) = aa.Operator.momentum(x.domain)
    run = solver.run(start, TIMES, {"x": x, "p": p, "norm": lambda u: u.norm()})
    assert (abs(run.records["x"] - torch.tensor(driven_mean(TIMES))) <= run.errors["x"]).all()
    assert run.errors["x"].max() <= 2 * 9 * 1e-4
    assert run.errors["p"].isnan().all() and run.errors["norm"].isnan().all()
    aa.save(file := io.BytesIO(), run)
    assert aa.load(io.BytesIO(file.getvalue())).errors["x"].tolist() == run.errors["x"].tolist()


def test_the_warning_for_too_low_a_rank_names_atol():
    H, start, _ = all_to_all().parts()
    with pytest.warns(aa.AccuracyWarning, match="give run an atol"):
        aa.HamiltonianSolver(H, tol=1e-3, max_rank=2).solve(start, 1)


def test_a_source():
    spin = aa.Levels(2)
    source = aa.Source([(1.0, aa.CPFunction.product([sites.UP], spin))])
    solver = aa.HamiltonianSolver(aa.Operator.matrix(spin, 0, sites.Z))
    run = solver.run(
        aa.CPFunction.product([[0, 0]], spin),
        TIMES,
        {"norm": lambda u: u.norm()},
        source=source,
        atol=1e-4,
    )
    assert run.records["norm"].numpy() == pytest.approx(2 * np.sin(TIMES / 2), abs=1e-4)


def test_the_records_have_a_gradient():
    spin, a = aa.Levels(2), torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    x, z = (aa.Operator.matrix(spin, 0, m) for m in (sites.X, sites.Z))
    start = aa.CPFunction.product([sites.UP], spin)
    aa.HamiltonianSolver(a * x).run(start, [1.0], {"z": z}, atol=1e-4).records["z"].real.backward()
    assert a.grad == pytest.approx(-2 * np.sin(1.4), abs=1e-3)


def test_the_plot_has_a_line_and_a_band_for_each_component():
    solver, start, x = oscillator()
    observe = {"x": x, "overlap": lambda u: aa.autocorrelation(start, u)}
    run = solver.run(start, TIMES, observe, atol=1e-3)
    ax = run.plot()
    assert [line.get_label() for line in ax.lines] == ["x", "Re overlap", "Im overlap"]
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(float((run.records["x"].real + run.errors["x"]).max()))
    assert len(run.plot("x").lines) == 1
    with pytest.raises(ValueError, match="no record 'y'"):
        run.plot("y")
    plt.close("all")


@pytest.mark.parametrize(
    ("atol", "options", "message"),
    [
        (0, {}, "atol must be positive"),
        (np.nan, {}, "atol"),
        ({"y": 1}, {}, "atol names 'y'"),
        ({}, {}, "must name some"),
        (0.1, {"dt": 0.1}, "leave out dt and h"),
    ],
)
def test_a_bad_atol_is_refused(atol, options, message):
    solver, start, x = oscillator(**options)
    with pytest.raises(ValueError, match=message):
        solver.run(start, TIMES, {"x": x}, atol=atol)


def test_a_weak_part_that_coarse_rungs_leave_out_is_found():
    solver, _, x = oscillator(15)
    far = aa.BoxDomain(4, 12)

    def weak(q):
        return np.exp(-(q**2) / 2) + 1e-4 * np.exp(-((q + 7) ** 2) / 2)

    start, times = aa.CPFunction.product(weak, x.domain), [np.pi]
    observe = {
        "far": lambda u: aa.probability(u, aa.BoxDomain(5.5, 12)),
        "x": x * (x > far.lower[0]),
    }
    exact = oscillator(15, tol=1e-10)[0].run(start, times, observe).records
    for name, record in exact.items():
        run = solver.run(start, times, {name: observe[name]}, atol=1e-10)
        assert record.real > 1e-9 and run.records[name] == pytest.approx(record, abs=1e-10)


def test_the_ladder_ends_for_a_record_that_is_noise():
    own, start, _ = oscillator()
    rng = np.random.default_rng(0)
    with pytest.warns(aa.AccuracyWarning, match="draws random numbers"):
        own.run(start, TIMES, {"noise": lambda u: rng.random()}, atol=0.01)


def test_two_rungs_that_agree_prove_little_while_the_wave_hardly_improves():
    """These are populations of pyrazine with 24 modes at the ranks 8, 16 and 24. The last two agree
    to 0.009, and yet rank 36 lies 0.031 from them."""
    rungs = [[0.628, 0.356, 0.215, 0.194], [0.603, 0.375, 0.204, 0.246], [0.6, 0.384, 0.211, 0.254]]
    true = abs(np.array([0.598, 0.383, 0.236, 0.285]) - rungs[-1])
    lost, held = (np.outer(ends, np.ones(4)) for ends in ([24, 22, 18], [24, 2, 0.2]))
    assert true.max() < from_gaps(np.array(rungs), lost).max() < 10 * true.max()
    assert from_gaps(np.array(rungs), held).max() < 0.009
    # The early records hold if the wave is lost only later.
    early, *_, late = from_gaps(np.array(rungs), np.hstack([held[:, :2], lost[:, 2:]]))
    assert early < 0.009 and late > true.max()


def test_a_wave_that_is_nearly_lost_is_trusted_little_more_than_a_lost_one():
    """These are the errors of a spin among some 15 others at the ranks 4, 8 and 16, against a dense
    computation, and the errors of those waves."""
    errors, waves = np.array([[-0.0336], [-0.01], [-0.0076]]), np.array([[2.19], [1.15], [0.64]])
    assert from_gaps(errors, waves) == pytest.approx(abs(errors[-1]), rel=0.3)
    below, above = (from_gaps(errors, waves * last / waves[-1]) for last in (0.99, 1.01))
    assert below == pytest.approx(above, rel=0.05)


def test_a_record_that_only_begins_to_move_is_extrapolated_from_its_last_gap():
    """These are the values of a spin among 30 at the ranks 4, 8 and 16, whose exact value is 0.202,
    and the errors of those waves."""
    values, waves = np.array([[0.622], [0.639], [0.58]]), np.array([[5.11], [4.7], [4.13]])
    assert 0.378 < from_gaps(values, waves) < 2 * 0.378


def test_a_record_that_creeps_towards_its_limit_is_not_taken_for_converged():
    """From the rank 8 to 16 this record moves by far less than its error. Only its last time is
    asked for, so nothing but the solver's own rule keeps the steps short."""
    couplings = np.triu(np.random.default_rng(0).normal(size=(30, 30)), 1) / 30**0.5
    problem = records.Ising(couplings, 3, np.array([0, 1.0]), 0.1, 16)
    with pytest.warns(aa.AccuracyWarning, match="max_rank=16"):
        run = problem.run()
    true = abs(run.records["x"].numpy() - problem.exact()["x"])[-1]
    assert problem.atol < true < run.errors["x"][-1]
