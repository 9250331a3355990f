import os
from pathlib import Path

import numpy as np
import pytest
from references import Bell, duhamel, error

import aatensor as aa

SHAPE = Bell(0.5, 0.3 + 2j, 0, -0.7, 1.1)
BOX = aa.BoxDomain.cube(2, -0.7, 1.1)
G = aa.CPFunction.product(SHAPE, BOX)
X = np.linspace(-0.65, 1.05, 7)
SOLVER = aa.SchrodingerSolver(tol=1e-6)


def every_kind():
    """A function with every kind of record; ``data/version1.npz`` was saved from it."""
    u = SOLVER.solve(G, 0.2)
    samples = aa.TTFunction.from_samples(np.add.outer([0, 1], [0, 2]), BOX)
    small = aa.CPFunction.product(SHAPE, aa.BoxDomain.cube(3, -0.7, 1.1))
    driven = (
        aa.SchrodingerSolver(tol=1e-3).solve(None, 0.1, aa.Source([(1, small)])).slice({2: 0.1})
    )
    return (
        (u * G.conj()).restrict(aa.BoxDomain.cube(2, -0.68, 1.08))
        + u.laplacian()
        + samples
        + 1e-4 * driven
    )


def on_levels():
    """``data/version2.npz`` was saved from it."""
    box = aa.BoxDomain.cube(2, -7, 7)
    well, g = aa.sum_of_terms(box, np.square), aa.CPFunction.product(Bell(0.5), box)
    V = aa.MatrixPotential([[well, None, 1j], [None, well, None], [-1j, None, well]])
    return aa.SplitStepSolver(V).solve(aa.VectorFunction([g, None, None]), 0.4)


MAKERS = {
    "data": lambda: G,
    "train": lambda: G.to_tt(),
    "trap": lambda: aa.SchrodingerSolver([1, 2], 3, aa.HarmonicPotential(2, 0.1)).solve(G, 4),
    "radial": lambda: aa.SchrodingerSolver(h=0.05, generator=aa.LaguerreGaussian(6)).solve(G, 1),
    "heat": lambda: aa.HeatSolver().solve(G, 0.1, aa.Source([(np.cos, G)])),
    "every kind": every_kind,
}


@pytest.mark.parametrize("name", MAKERS)
def test_a_function_comes_back_whole(name, tmp_path):
    u = MAKERS[name]()
    u.save(str(tmp_path / "u"))
    v = aa.load(tmp_path / "u")
    assert os.listdir(tmp_path) == ["u"]
    assert (type(v), v.domain, v.ranks, v.time) == (type(u), u.domain, u.ranks, u.time)
    assert v.error_estimate == u.error_estimate
    assert error(v.on_grid([X, X]), u.on_grid([X, X])) < 1e-14
    if name != "every kind":
        assert (
            error(SOLVER.solve(v, 0.1).on_grid([X, X]), SOLVER.solve(u, 0.1).on_grid([X, X]))
            < 1e-12
        )


def test_the_file_of_version_one_opens():
    def wave(x, t=0.2):
        return SHAPE.evolved(x, 4j * t)

    second, line = (wave(X, 0.2 + 1e-6) - wave(X, 0.2 - 1e-6)) / 2e-6j, (X + 0.7) / 1.8
    driven = duhamel(
        np.ones_like, lambda s: wave(X[:, None, None], s) * wave(X[:, None], s) * wave(0.1, s), 0.1
    )
    expected = (
        np.outer(*[wave(X) * SHAPE(X).conj()] * 2) + np.add.outer(line, 2 * line) + 1e-4 * driven
    )
    expected += np.outer(second, wave(X)) + np.outer(wave(X), second)
    u = aa.load(Path(__file__).parents[1] / "data" / "version1.npz")
    assert error(u.on_grid([X, X]), expected) < 1e-6
    assert u.time == 0.2


def test_levels_come_back_whole_and_the_file_of_version_two_opens(tmp_path):
    on_levels().save(tmp_path / "u.npz")
    wave = np.exp(-0.8j) * np.outer(*[Bell(0.5)(X)] * 2)[..., None] * [np.cos(0.4), 0, -np.sin(0.4)]
    for path in tmp_path / "u.npz", Path(__file__).parents[1] / "data" / "version2.npz":
        u = aa.load(path)
        assert (type(u), len(u), u.time) == (aa.VectorFunction, 3, 0.4)
        assert error(u.on_grid([X, X]), wave) < 1e-6 and 0 < u.error_estimate < 1e-6
        assert float(aa.kinetic_energy(u)) == pytest.approx(1)


def test_every_file_gets_the_newest_version(tmp_path):
    for value in G, aa.VectorFunction([G]), [G]:
        aa.save(tmp_path / "u.npz", value)
        with np.load(tmp_path / "u.npz") as archive:
            assert archive["version"] == 4


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    G.save(tmp_path / "u.npz")
    before = (tmp_path / "u.npz").read_bytes()

    def full_disk(descriptor):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        (2 * G).save(tmp_path / "u.npz")
    assert os.listdir(tmp_path) == ["u.npz"] and (tmp_path / "u.npz").read_bytes() == before


def test_a_bad_file_gets_a_clear_error(tmp_path):
    path = tmp_path / "u.npz"
    G.save(path)
    whole = path.read_bytes()
    with np.load(path, allow_pickle=False) as archive:
        arrays = dict(archive)
    flipped = whole[:-600] + bytes([whole[-600] ^ 1]) + whole[-599:]
    for content, message in (
        (b"", "cut off"),
        (whole[:-30], "cut off"),
        (flipped, "damaged"),
        (b"text", "not an aatensor"),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            aa.load(path)
    for content, message in (
        ({"a": X}, "not an aatensor"),
        ({**arrays, "version": 5}, "newer.*upgrade"),
    ):
        np.savez(path, **content)
        with pytest.raises(ValueError, match=message):
            aa.load(path)
