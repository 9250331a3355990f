"""One script serves for a start and a restart, and no call destroys a file that it finds."""

import shutil

import numpy as np
import pytest
import torch
from models import B, O

import aatensor as aa

P, BOX, TIMES = aa.CPFunction.product, B(-9, 9), np.linspace(0, 2, 11)
OBSERVE = {"x": aa.position_mean}


def packet(centre=1.0, box=BOX):
    return P(lambda x: np.exp(-((x - centre) ** 2) / 2), box)


def forced(force=np.sin, **settings):
    """An oscillator of frequency 2."""
    pairs = [(1, P(np.square, BOX)), (force, P(lambda x: x, BOX))]
    return aa.SplitStepSolver(pairs, **{"tol": 1e-4, **settings})


def classical(t):
    """The solution of x'' + 4 x = -2 sin t that starts at rest at 1."""
    t = np.asarray(t)
    return np.cos(2 * t) + (np.sin(2 * t) - 2 * np.sin(t)) / 3


def is_right(run, times):
    assert run.times.tolist() == pytest.approx(list(times), abs=1e-15) and not run.interrupted
    return run.records["x"][:, 0].numpy() == pytest.approx(classical(times), abs=1e-4)


def script(path, times=TIMES, observe=OBSERVE):
    return forced().run(packet(), times, observe, resume=True, checkpoint=path)


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def stopping(at, stop):
    """An observer that calls `stop` once, at that time."""
    pending = [stop]

    def observer(u):
        if u.time == at and pending:
            pending.pop()()
        return aa.position_mean(u)

    return {"x": observer}


def interrupt():
    raise KeyboardInterrupt


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


@pytest.mark.parametrize("last", [1, 2, 6, 10])
@pytest.mark.parametrize("times", [TIMES, TIMES - 0.4], ids=["forward", "from the past"])
def test_a_killed_script_goes_on_and_returns_all_its_records(times, last, tmp_path):
    (live := tmp_path / "live").mkdir()
    kill = stopping(times[last], lambda: shutil.copytree(live, tmp_path / "killed"))
    assert is_right(script(live / "run.npz", times, kill), times)
    path, seen = tmp_path / "killed" / "run.npz", []
    run = script(path, times, {"x": lambda u: seen.append(u.time) or aa.position_mean(u)})
    assert is_right(run, times) and is_right(aa.Trajectory.load(path), times)
    assert seen == times[last:].tolist() and list(path.parent.iterdir()) == [path]


def test_a_script_goes_on_after_an_interrupt_and_after_a_failed_observer(path):
    with pytest.warns(UserWarning, match="interrupted"):
        assert script(path, observe=stopping(TIMES[3], interrupt)).interrupted
    with pytest.raises(ZeroDivisionError):
        script(path, observe=stopping(TIMES[7], lambda: 1 / 0))
    assert is_right(script(path), TIMES) and is_right(aa.Trajectory.load(path), TIMES)


def test_a_finished_script_computes_nothing_and_loses_nothing(path):
    forced().run(packet(), [1, 2, 3], OBSERVE, checkpoint=path)
    before, never = contents(path.parent), {"x": lambda u: 1 / 0}
    assert is_right(script(path, [1, 2, 3], never), [1, 2, 3])
    early = script(path, [1], never)
    assert is_right(early, [1]) and early.state.time == 3 and contents(path.parent) == before


def test_a_script_can_be_extended_also_after_a_part_from_the_loaded_state(path):
    script(path, TIMES[:4])
    rest = forced().run(aa.load(path), TIMES[:8], OBSERVE, resume=True, checkpoint=path)
    assert is_right(rest, TIMES[4:8]) and is_right(script(path), TIMES)


def test_a_time_that_the_checkpoint_has_passed_without_a_record_is_nan(path):
    script(path, [1, 2])
    with pytest.warns(UserWarning, match="no record of 1 of the earlier times, from t = 1.5"):
        run = script(path, [1, 1.5, 3])
    assert run.records["x"].isnan()[:, 0].tolist() == [False, True, False]
    assert is_right(aa.Trajectory.load(path), [1, 2, 3])


def test_a_later_stage_restarts_from_its_own_checkpoint(path):
    first = forced().solve(packet(), 1)
    for stop in 8, 11, 11:
        run = forced().run(first, TIMES[:stop], OBSERVE, resume=True, checkpoint=path)
        assert is_right(run, TIMES[6:stop])


def test_a_forgotten_resume_is_an_error_that_leaves_the_file_whole(path):
    first = forced().run(packet(), [1, 2, 3], OBSERVE, checkpoint=path)
    before = contents(path.parent)
    for state in aa.load(path), first.state, first.state.normalize():
        with pytest.raises(ValueError, match="resume=True"):
            forced().run(state, [4], OBSERVE, checkpoint=path)
    assert contents(path.parent) == before


def blip(t):
    return np.sin(t) + 1e-3 * np.exp(-(((t - 0.37) / 0.02) ** 2))


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("initial wave", lambda: (forced(), packet(1.0001), None)),
        ("initial wave", lambda: (forced(), -packet(), None)),
        ("Hamiltonian", lambda: (forced(blip), packet(), None)),
        ("source", lambda: (forced(), packet(), aa.Source([(0.1, packet())]))),
        ("mass", lambda: (forced(mass=1), packet(), None)),
        ("tol", lambda: (forced(tol=1e-6), packet(), None)),
        ("boundary", lambda: (forced(boundary="wall"), packet(), None)),
        ("nonlinearity", lambda: (forced(nonlinearity=1), packet(), None)),
    ],
)
def test_a_script_does_not_go_on_from_another_problem(name, call, path):
    script(path, [0, 1])
    before, (solver, g, source) = contents(path.parent), call()
    with pytest.raises(ValueError, match=f"another {name}"):
        solver.run(g, [0, 1, 2], OBSERVE, source=source, resume=True, checkpoint=path)
    assert contents(path.parent) == before


def hamiltonians():
    """Yield makers of a solver from one number, each with a wave."""
    box, many = B.cube(2, -7, 7), B.cube(12, -7, 7)
    (x, y), (p, q), well = O.position(box), O.momentum(box), P(np.square, BOX)
    g, trap = packet(0.5, box), p**2 + q**2 + x**2 + y**2
    S, H = aa.SplitStepSolver, aa.HamiltonianSolver
    yield lambda c: H(trap + c * (x * q - y * p), tol=1e-2), g
    yield lambda c: H(trap + c * (x - y), tol=1e-2), g
    yield lambda c: S(x**2 + y**2, nonlinearity=lambda n: c * n * n, tol=1e-2), g
    yield lambda c: S(well + c * P(lambda s: np.exp(-100 * (s - 8) ** 2), BOX)), packet()
    yield lambda c: S(lambda t: P(lambda s: (s - c * t) ** 2, BOX), tol=1e-2), packet()
    yield (
        lambda c: S(aa.MatrixPotential([[well, 1j * c], [-1j * c, well]]), tol=1e-2),
        aa.VectorFunction([packet(), None]),
    )
    yield (
        lambda c: S(aa.sum_of_terms(many, np.square) + c * packet(0, many), tol=1e-2),
        packet(0.2, many),
    )


@pytest.mark.parametrize("index", range(7))
def test_each_kind_of_hamiltonian_is_recognised_and_told_from_a_neighbour(index, path):
    def run(strength, times):
        make, g = list(hamiltonians())[index]
        return make(strength).run(g, times, OBSERVE, resume=True, checkpoint=path)

    first = run(0.3, [0.05])
    assert torch.equal(run(0.3, [0.05, 0.1]).records["x"][:1], first.records["x"])
    with pytest.raises(ValueError, match="another (Hamiltonian|nonlinearity)"):
        run(0.301, [0.05, 0.1])


@pytest.mark.parametrize("change", ["kick", "quench"])
def test_the_first_stage_does_not_take_the_state_of_a_changed_second_one(change, path):
    state = script(path, [1]).state
    solver, state = (forced(), 1j * state) if change == "kick" else (forced(np.cos), state)
    solver.run(state, [2], OBSERVE, resume=True, checkpoint=path)
    assert aa.Trajectory.load(path).times.tolist() == [1, 2]
    with pytest.raises(ValueError, match="its own checkpoint"):
        script(path, [1])


def test_a_restart_refuses_to_lose_a_gradient(path):
    script(path, [1])
    g = packet() * torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    with pytest.raises(ValueError, match="no gradients"):
        forced().run(g, [1, 2], OBSERVE, resume=True, checkpoint=path)


def test_a_new_run_keeps_each_old_checkpoint(path):
    for times in [1, 2], [1]:
        forced().run(packet(), times, OBSERVE, checkpoint=path)
    with pytest.warns(UserWarning, match=r"another run.*run\.npz\.old2"):
        forced(np.cos).run(packet(), [0.5], checkpoint=path)
    assert is_right(aa.Trajectory.load(f"{path}.old1"), [1, 2])
    assert is_right(aa.Trajectory.load(f"{path}.old2"), [1]) and aa.load(path).time == 0.5


def test_a_killed_run_is_kept_with_its_journal_if_it_is_not_resumed(tmp_path):
    (live := tmp_path / "live").mkdir()
    kill = stopping(TIMES[4], lambda: shutil.copytree(live, tmp_path / "killed"))
    script(live / "run.npz", observe=kill)
    with pytest.warns(UserWarning, match="resume=True would have gone on"):
        forced().run(packet(), [0.1], checkpoint=tmp_path / "killed" / "run.npz")
    old = aa.Trajectory.load(tmp_path / "killed" / "run.npz.old1")
    assert old.records["x"][:, 0].numpy() == pytest.approx(classical(TIMES[:4]), abs=1e-4)


def test_a_part_that_is_run_again_keeps_the_later_records(path):
    state = script(path, [0.5, 1]).state
    forced().run(state, [2, 3], OBSERVE, resume=True, checkpoint=path)
    with pytest.warns(UserWarning, match="initial is at t = 1"):
        forced().run(state, [1.5], OBSERVE, resume=True, checkpoint=path)
    assert is_right(aa.Trajectory.load(path), [0.5, 1, 1.5])
    assert is_right(aa.Trajectory.load(f"{path}.old1"), [0.5, 1, 2, 3])


def test_a_file_of_another_kind_is_refused(tmp_path):
    solver, run, states, results = forced(), *(tmp_path / name for name in "abc")
    aa.save(results, {"run": solver.run(packet(), [1], checkpoint=run)})
    solver.eigenstates(2, checkpoint=states)
    before = contents(tmp_path)
    for call in (
        lambda: solver.run(packet(), [1], checkpoint=states),
        lambda: solver.run(packet(), [1], checkpoint=results, resume=True),
        lambda: solver.eigenstates(1, checkpoint=run),
        lambda: solver.eigenstates(1, checkpoint=results),
    ):
        with pytest.raises(ValueError, match="would overwrite"):
            call()
    assert contents(tmp_path) == before


def test_an_eigensolver_keeps_the_states_that_it_finds(path):
    for count in 3, 1:
        forced().eigenstates(count, checkpoint=path)
    with pytest.warns(UserWarning, match="another problem"):
        forced(mass=2).eigenstates(2, checkpoint=path)
    assert forced().energy(aa.load(f"{path}.old1")).tolist() == pytest.approx([1, 3, 5])
    assert [len(aa.load(name)) for name in (f"{path}.old2", path)] == [1, 2]
