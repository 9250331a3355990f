"""The files that each release saved, from its own checkout, still open whole."""

import io
import json
import runpy
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import aatensor as aa
from aatensor._functions.separated import expansion_of, wrap

DATA = Path(__file__).parents[1] / "data" / "released"
RELEASES = ["1fe47b4", "f02eb39", "e4ebb8a"]
WRITER = runpy.run_path(str(DATA / "write.py"))


def saved_again(value):
    aa.save(file := io.BytesIO(), value)
    return aa.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("release", RELEASES)
def test_each_result_has_the_values_that_its_release_read(release):
    recorded = json.loads((DATA / release / "read.json").read_text())
    assert set(recorded) == {file.stem for file in (DATA / release).glob("*.npz")}
    for name, expected in recorded.items():
        value = aa.load(DATA / release / f"{name}.npz")
        for found in (dict(WRITER["leaves"](v)) for v in (value, saved_again(value))):
            # The errors of a trajectory are newer than these files.
            assert {key for key in found if "/errors/" not in key} == expected.keys()
            for key, numbers in expected.items():
                assert found[key] == pytest.approx(numbers, rel=1e-11, abs=1e-13), (name, key)


@pytest.mark.parametrize("release", RELEASES)
def test_a_marginal_is_the_density_of_a_spreading_packet(release):
    x, squares = np.array([0.3, -0.6]), 1 + (0.5 / np.array([1, 3])) ** 2
    exact = np.prod(np.exp(-((x - 0.5) ** 2) / squares) / np.sqrt(np.pi * squares))
    assert complex(aa.load(DATA / release / "marginal.npz")(x)) == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize("release", RELEASES)
def test_a_slice_keeps_the_masses_of_its_axes(release):
    energy = aa.kinetic_energy(aa.load(DATA / release / "slice.npz"))
    assert float(energy) == pytest.approx(1 / 4 + 1 / 12, rel=2e-3)


def as_wave(density):
    """A wave with the metadata of a density, whose mass an observable can then show."""
    function = expansion_of(density)
    return wrap(replace(function, metadata=function.metadata.standing_for("wave")))


def test_equal_masses_of_an_old_marginal_are_its_mass():
    density = aa.load(DATA / "1fe47b4" / "marginal_equal_masses.npz")
    assert aa.kinetic_energy(as_wave(density)) == aa.kinetic_energy(as_wave(density), mass=2)


@pytest.mark.parametrize("name", ["marginal", "marginal_one_axis"])
def test_unequal_masses_of_an_old_marginal_are_not_used_silently(name):
    density = aa.load(DATA / "1fe47b4" / f"{name}.npz")
    for u in density, 2 * density, saved_again(density):
        with pytest.warns(UserWarning, match="pass mass="):
            aa.kinetic_energy(as_wave(u))
    assert aa.probability(density, density.domain) == 1


@pytest.mark.parametrize("release", RELEASES)
def test_a_run_goes_on_from_the_checkpoint_of_a_release(release, tmp_path):
    box, observe = aa.BoxDomain(-7, 7), {"x": aa.position_mean}
    well, g = (aa.CPFunction.product(f, box) for f in (np.square, WRITER["bell"]))
    solver = aa.SplitStepSolver(well, tol=1e-3)
    first, second = (shutil.copy(DATA / release / "checkpoint.npz", tmp_path / n) for n in "ab")
    with pytest.raises(ValueError, match="another box, mass or hbar"):
        aa.SplitStepSolver(well, mass=1).run(g, [1], resume=True, checkpoint=first)
    with pytest.warns(UserWarning, match="does not say which problem"):
        solver.run(g, [0.2, 0.3], observe, resume=True, checkpoint=first)
    solver.run(aa.load(second), [0.2, 0.3], observe, resume=True, checkpoint=second)
    for run in map(aa.Trajectory.load, (first, second)):
        times = [0.1, 0.2, 0.3] if release == "e4ebb8a" else [0.2, 0.3]
        assert run.times.tolist() == times
        exact = np.cos(2 * np.array(times)) / 2
        assert run.records["x"][:, 0].numpy() == pytest.approx(exact, abs=1e-3)
