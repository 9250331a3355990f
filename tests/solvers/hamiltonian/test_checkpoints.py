"""No work is lost, of a run or of an eigensolver."""

import re
import shutil

import numpy as np
import pytest
import torch
from models import B, O

import aatensor as aa
from aatensor._solvers.hamiltonian.eigen import watch

P, BOX, TIMES = aa.CPFunction.product, B(-9, 9), np.linspace(0, 2, 11)
START = P(lambda x: np.exp(-((x - 1) ** 2) / 2), BOX)


def driven(tol=1e-4):
    return aa.SplitStepSolver(
        [(1, P(np.square, BOX)), (np.sin, P(np.tanh, BOX))], tol=tol, progress=False
    )


def test_a_run_that_was_killed_and_resumed_has_all_its_records(tmp_path):
    (live := tmp_path / "live").mkdir()

    def mean(u):
        if u.time == TIMES[6]:
            shutil.copytree(live, tmp_path / "killed")
        return aa.position_mean(u)

    whole = driven().run(START, TIMES, {"x": mean}, checkpoint=live / "run.npz")
    path = tmp_path / "killed" / "run.npz"
    part = aa.Trajectory.load(path)
    assert (
        part.interrupted
        and part.times.tolist() == TIMES[:6].tolist()
        and part.state.time == TIMES[5]
    )
    rest = driven().run(
        aa.load(path),
        TIMES,
        {"x": aa.position_mean, "t": lambda u: u.time},
        resume=True,
        checkpoint=path,
    )
    found = aa.Trajectory.load(path)
    assert len(rest.times) == 5 and torch.equal(found.times, whole.times) and not found.interrupted
    assert abs(found.records["x"] - whole.records["x"]).max() < 1e-4
    assert found.records["t"].isnan().tolist() == [True] * 6 + [False] * 5
    assert found.state.error_estimate <= 1e-4 and list(path.parent.iterdir()) == [path]


def test_a_write_does_not_grow_with_the_records(tmp_path):
    sizes, path = [], tmp_path / "run.npz"

    def bulky(u):
        sizes.append(path.stat().st_size if u.time else 0)
        return np.zeros(50_000)

    driven().run(START, TIMES, {"bulk": bulky}, checkpoint=path)
    assert max(sizes) < 400_000 < path.stat().st_size / 10


def test_a_failed_observer_loses_no_time_and_a_new_run_starts_afresh(tmp_path):
    path = tmp_path / "run.npz"
    with pytest.raises(ZeroDivisionError):
        driven().run(START, TIMES, {"t": lambda u: 1 / (u.time != 1) * u.time}, checkpoint=path)
    driven().run(aa.load(path), TIMES, {"t": lambda u: u.time}, resume=True, checkpoint=path)
    assert aa.Trajectory.load(path).records["t"].tolist() == TIMES.tolist()
    driven().run(START, [0.1], checkpoint=path)
    assert aa.Trajectory.load(path).times.tolist() == [0.1]


def test_the_parts_of_a_run_share_one_tolerance():
    u = START
    for t in range(1, 9):
        u = driven().run(u, [t], resume=True).state
    assert (u - driven(1e-7).solve(START, 8)).norm() / u.norm() <= u.error_estimate <= 1e-4


def test_an_empty_level_is_recorded_as_nan():
    V = aa.MatrixPotential([[P(np.square, BOX), 1], [1, P(np.square, BOX)]])
    run = aa.SplitStepSolver(V).run(
        aa.VectorFunction([START, None]), [0, 0.5], {"x": lambda u: aa.position_mean(u[1])}
    )
    assert run.records["x"].shape == (2, 1) and run.records["x"][0].isnan()
    assert float(run.records["x"][1]) == pytest.approx(np.cos(1), abs=1e-5)


def test_an_interrupted_eigensolver_goes_on_from_its_states(tmp_path, monkeypatch):
    x, path, bars = O.position(B.cube(4, -7, 7)), tmp_path / "states.npz", []
    matrix = np.diag([1, 1.3, 1.7, 2.2]) + 0.2 * (np.eye(4, k=1) + np.eye(4, k=-1))
    solver = aa.SplitStepSolver(
        sum(c * x[i] * x[j] for (i, j), c in np.ndenumerate(matrix)), tol=1e-4
    )
    w = np.sqrt(np.linalg.eigvalsh(matrix))

    def shown(bar, text, refresh):
        bars.append(text)
        if len(bars) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(watch.tqdm, "set_postfix_str", shown)
    with pytest.raises(KeyboardInterrupt, match="solver.interrupted"):
        solver.eigenstates(3, checkpoint=path)
    shown_energy = re.fullmatch(r"lowest energy (.*), error .*", bars[-1])[1]
    assert float(shown_energy) == pytest.approx(w.sum(), abs=1e-2)
    exact = [w.sum(), w.sum() + 2 * w[0], w.sum() + 2 * w[1]]
    for states in solver.interrupted, aa.load(path):
        assert solver.energy(states).tolist() == pytest.approx(exact, abs=1e-2)
        assert states[0].error_estimate > 1e-4
    states, energies = solver.eigenstates(3, initial=aa.load(path), checkpoint=path)
    assert (
        energies.tolist() == pytest.approx(exact, abs=1e-7)
        and aa.load(path)[2].error_estimate < 1e-4
    )
    more = solver.eigenstates(4, initial=states[:0:-1])[1]
    assert more.tolist() == pytest.approx([*exact, w.sum() + 2 * w[2]], abs=1e-7)


def test_a_script_that_always_resumes_records_each_time_once(tmp_path):
    path, observe = tmp_path / "run.npz", {"x": aa.position_mean}
    driven().run(START, [0, 0.1], observe, checkpoint=path)
    driven().run(START, np.linspace(0, 0.3, 4), observe, resume=True, checkpoint=path)
    driven().run(aa.load(path), np.linspace(0, 1, 11), observe, resume=True, checkpoint=path)
    found = aa.Trajectory.load(path)
    assert len(found.times) == 11 and float(found.records["x"][0]) == pytest.approx(1, abs=1e-4)


def test_a_resumed_run_does_not_overwrite_a_checkpoint_that_it_cannot_read(tmp_path):
    state = driven().run(START, TIMES[:3], {"x": aa.position_mean}, checkpoint=tmp_path / "a").state
    (tmp_path / "a").write_bytes(damaged := (tmp_path / "a").read_bytes()[:-40])
    (tmp_path / "a.0123abcd.records").write_bytes(b"its journal")
    with pytest.warns(UserWarning, match="has kept it as"):
        driven().run(state, TIMES, resume=True, checkpoint=tmp_path / "a")
    assert sorted(path.read_bytes() for path in tmp_path.glob("a.*")) == [damaged, b"its journal"]
    assert aa.load(tmp_path / "a").time == TIMES[-1]
