"""Files of version 3: all that is not one function."""

import io
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from models import B, O

import aatensor as aa

P, BOX = aa.CPFunction.product, B.cube(2, -7, 7)
POINTS = np.random.default_rng(0).uniform(-2, 2, (9, 2))
DATA = Path(__file__).parents[1] / "data"


def written(value):
    aa.save(file := io.BytesIO(), value)
    return file.getvalue()


def again(value):
    return aa.load(io.BytesIO(written(value)))


def edited(raw, change):
    members = dict(np.load(io.BytesIO(raw)))
    change(contents := json.loads(members["contents"].tobytes()))
    members["contents"] = np.frombuffer(json.dumps(contents).encode(), np.uint8)
    np.savez(file := io.BytesIO(), **members)
    return io.BytesIO(file.getvalue())


def bell():
    return P(lambda x: np.exp(1j * x - x**2), BOX)


def test_plain_values_keep_their_types():
    value = {
        "a": [1, 2.5, 1j, None, True, "é"],
        3: (float("inf"), np.float32(2)),
        (1, 2): BOX,
        "R": aa.WholeSpace(1, (0, 2)),
    }
    assert repr(again(value)) == repr(value)
    for array in (
        np.array([np.nan, 1]),
        np.zeros((0, 3), int),
        np.eye(2, dtype=bool),
        np.array(1j),
        np.arange(4, dtype=">i2"),
    ):
        np.testing.assert_array_equal(again(array), array)
    tensor = torch.tensor([[1j, 2]], requires_grad=True).conj().T
    assert torch.equal(again(tensor), tensor) and again(tensor).dtype == tensor.dtype


def test_an_evolution_stores_its_fit_once():
    film = aa.SchrodingerSolver().evolve(bell(), np.linspace(0, 1, 30))
    found = again(film)
    assert type(found) is aa.Evolution and torch.equal(found.times, film.times)
    assert abs(found(POINTS) - film(POINTS)).max() < 1e-12
    numbers = [np.load(io.BytesIO(written(value)))["numbers"].size for value in (film, film[1])]
    assert numbers[0] < 5 * numbers[1]


def test_results_of_the_general_solver():
    V = aa.sum_of_terms(BOX, np.square, pairs=0.2)
    solver = aa.SplitStepSolver(V, tol=1e-3)
    states, energies = solver.eigenstates(3)
    run, film = (
        solver.run(bell(), [0.1, 0.2], {"x": aa.position_mean}),
        solver.evolve(bell(), np.linspace(0, 0.2, 9)),
    )
    found = again({"levels": (states, energies), "run": run, "film": film})
    assert (
        torch.equal(found["levels"][1], energies)
        and found["levels"][0][2].error_estimate == states[2].error_estimate
    )
    assert torch.equal(found["run"].records["x"], run.records["x"]) and not found["run"].interrupted
    for new, old in (
        (found["levels"][0][2], states[2]),
        (found["run"].state, run.state),
        (found["film"], film),
    ):
        assert abs(new(POINTS) - old(POINTS)).max() < 1e-4


def operator():
    (x, y), (p, q) = O.position(BOX), O.momentum(BOX, hbar=0.7)
    kinetic = p * (1 + 0.3 * (x > 0.5)) * p + (q - x) ** 2
    return (
        kinetic
        + x**2
        + y**2
        + np.cos((x + y) / 2)
        + O.levels([[0, 1j], [-1j, 0]]) * (1 + np.tanh(y))
    )


def test_an_operator_is_the_same_operator():
    H = operator()
    assert repr(found := again(H)) == repr(H)
    energies = [aa.HamiltonianSolver(A, tol=1e-2).ground_state()[1] for A in (H, found)]
    assert energies[0] == pytest.approx(energies[1], abs=1e-2**2)
    assert repr(again(O.levels(np.diag([1, 2])))) == repr(O.levels(np.diag([1, 2])))


def test_potentials_of_levels_and_of_nuclei():
    V = aa.MatrixPotential([[bell().abs2(), 2j], [-2j, None]])
    assert abs(again(V).adiabatic(POINTS) - V.adiabatic(POINTS)).max() < 1e-13
    atom = again(aa.coulomb(BOX, [0, 0], -1))
    assert aa.SplitStepSolver(atom, mass=1, tol=1e-2).ground_state()[1] == pytest.approx(
        -2, abs=1e-3
    )


def test_what_cannot_be_saved_is_named_and_the_old_file_stays(tmp_path):
    aa.save(path := tmp_path / "a.npz", [1])
    (loop := []).append(loop)
    pulsed = aa.MatrixPotential([[[(np.sin, bell())]]])
    for value, message in (
        ({"a": [0, print]}, r"value\['a'\]\[1\]"),
        (pulsed, "callable of time"),
        (loop, "itself"),
        (np.array(["a"]), "numbers"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            aa.save(path, value)
    with pytest.raises(TypeError, match="comes first"):
        aa.save(bell(), path)
    assert aa.load(path) == [1]


def test_an_edited_tree_loads_or_gives_a_value_error():
    raw, rng, refused = (
        written([operator(), np.ones(2), BOX, aa.Evolution([bell()])]),
        np.random.default_rng(0),
        0,
    )

    def spoil(contents):
        node, key = contents, "value"
        while isinstance(node[key], list) and node[key] and rng.random() < 0.95:
            node, key = node[key], rng.integers(len(node[key]))
        node[key] = [None, -1, 99, "list", [], 1.5][rng.integers(6)]

    for _ in range(60):
        try:
            aa.load(edited(raw, spoil))
        except ValueError:
            refused += 1
    assert refused > 45


@pytest.mark.parametrize("levels", [2, 4])
def test_a_version_2_file_with_edited_levels_or_masses_is_refused(levels):
    raw = (DATA / "version2.npz").read_bytes()
    with pytest.raises(ValueError, match=f"{levels} levels"):
        aa.load(edited(raw, lambda contents: contents["intervals"][0].__setitem__(1, levels)))
    with pytest.raises(ValueError, match="masses"):
        aa.load(edited(raw, lambda contents: contents.update(mass=[1] * (3 + levels))))


def test_the_file_of_version_3_still_opens():
    found = aa.load(DATA / "version3.npz")
    x = np.array([0.3, -1.1])
    assert found["plain"] == [None, True, 3, "é", 0.1, 2j, (1, 2)] and found["array"].tolist() == [
        [1, 2]
    ]
    assert found["domains"] == [B(-6, 6), aa.WholeSpace(1, (-6, 6))] and found[
        "scalar"
    ] == np.float32(2)
    assert found["gaussians"]([0]).real == pytest.approx(2 + 3 / np.e + 3 / np.e**4)
    assert found["matrix"].adiabatic(x[:, None])[:, 1].numpy() == pytest.approx(np.hypot(x, 0.5))
    assert aa.HamiltonianSolver(found["operator"]).ground_state()[1] == pytest.approx(1, abs=1e-7)
    assert found["film"](x[:, None])[1].numpy() == pytest.approx(
        np.exp(-x * x / (1 + 2j)) / np.sqrt(1 + 2j), abs=1e-3
    )
    assert found["run"].records["x"].flatten().numpy() == pytest.approx(
        np.cos([0.2, 0.4]), abs=1e-3
    )


def test_the_file_of_version_4_still_opens():
    found = aa.load(DATA / "version4.npz")
    state, run = found["run"].state, found["run"]
    assert found["domain"] == aa.Levels(2) * B(-6, 6) and state.axis_order[0] != 0
    assert aa.expectation(state, found["x"]) == pytest.approx(
        complex(run.records["x"][-1]), abs=0.01
    )
    # The spin dephases in a cold bath with J = 0.1 w exp(-w).
    exact = (1 + run.times.numpy() ** 2) ** (-0.2 / np.pi)
    assert run.records["x"].numpy() == pytest.approx(exact, abs=0.01)
    assert 0 < run.errors["x"].max() < 0.01
    bath = aa.Bath(
        aa.Operator.matrix(aa.Levels(2), 0, [[1, 0], [0, -1]]), lambda w: 0.1 * w * np.exp(-w)
    )
    earlier = aa.HamiltonianSolver(0 * found["x"], baths=[bath], tol=0.1).solve(state, -1)
    assert aa.expectation(earlier, found["x"]) == pytest.approx(exact[1], abs=0.02)
    mode = aa.CPFunction.product(lambda q: np.exp(-q * q / 2), B(-6, 6))
    assert aa.expectation(mode, found["from cores"]) == pytest.approx(0.5)


def test_the_next_write_clears_the_draft_of_a_killed_one_but_not_of_one_at_work(tmp_path):
    from aatensor._storage.drafts import write_whole

    (tmp_path / ".aatensor-0123456789abcdef.tmp").write_bytes(b"half")

    def slowly(file):
        aa.save(tmp_path / "b", 2)
        assert len(list(tmp_path.glob(".aatensor-*"))) == 1
        aa.save(file, 1)

    write_whole(tmp_path / "a", slowly)
    assert {path.name: aa.load(path) for path in tmp_path.iterdir()} == {"a": 1, "b": 2}
