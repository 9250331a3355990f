"""`save` writes to whatever takes bytes, and keeps the mask of an array."""

import bz2
import gzip
import io
import lzma
import os

import numpy as np
import pytest

import aatensor as aa

G = aa.CPFunction.product(np.cos, aa.BoxDomain(0, 1))


def is_whole(u):
    return complex(u(0.5)) == pytest.approx(np.cos(0.5))


@pytest.mark.parametrize("mode", ["ab", "a+b"])
@pytest.mark.parametrize("before", ["nothing", "text", "a value"])
def test_a_file_that_appends_gives_the_last_value(mode, before, tmp_path):
    (path := tmp_path / "u").write_bytes(b"a header\n" if before == "text" else b"")
    if before == "a value":
        aa.save(path, [1, 2])
    old = path.read_bytes()
    with open(path, mode) as file:
        G.save(file)
    assert is_whole(aa.load(path)) and path.read_bytes().startswith(old)


@pytest.mark.parametrize("library", [gzip, bz2, lzma])
def test_a_compressed_file_is_written_and_read(library, tmp_path):
    with library.open(path := tmp_path / "u", "wb") as file:
        aa.save(file, {"u": G, "zeros": np.zeros(10**6)})
    with library.open(path, "rb") as file:
        found = aa.load(file)
    assert is_whole(found["u"]) and found["zeros"].shape == (10**6,)
    path.write_bytes(path.read_bytes()[:-30])
    with library.open(path, "rb") as file, pytest.raises(ValueError, match="cut off"):
        aa.load(file)


def test_the_null_device_takes_a_value_and_a_checkpoint():
    G.save(os.devnull)
    with open(os.devnull, "wb") as file:
        aa.save(file, [G])
    solver = aa.SplitStepSolver(aa.CPFunction.product(np.square, aa.BoxDomain(-7, 7)))
    (state,), energies = solver.eigenstates(1, checkpoint=os.devnull)
    run = solver.run(state, [0.1, 0.2], {"t": lambda u: u.time}, checkpoint=os.devnull)
    assert run.records["t"].tolist() == [0.1, 0.2] and energies.tolist() == pytest.approx([1])
    assert not os.path.isfile(os.devnull)


def test_a_file_is_replaced_where_its_mode_cannot_be_set(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(1, "Operation not permitted")

    aa.save(path := tmp_path / "u", 1)
    monkeypatch.setattr(os, "chmod", refuse)
    G.save(path)
    assert is_whole(aa.load(path)) and os.listdir(tmp_path) == ["u"]


@pytest.mark.parametrize(
    "array",
    [
        np.ma.array([[1.0, 2], [3, 4]], mask=[[0, 1], [0, 0]], fill_value=-7).T,
        np.ma.masked_invalid([1j, np.nan]),
        np.ma.array([1, 2]),
        np.ma.array([True, False], mask=[1, 0]),
        np.ma.array(np.float32(2), mask=True),
    ],
)
def test_a_masked_array_keeps_its_mask(array):
    aa.save(file := io.BytesIO(), {"a": [array], "b": (np.ma.masked,)})
    found = aa.load(io.BytesIO(file.getvalue()))
    (again,) = found["a"]
    assert again.tolist() == array.tolist() and again.dtype == array.dtype
    assert np.array_equal(again.filled(), array.filled()) and np.ma.is_masked(found["b"][0])
    np.testing.assert_array_equal(again.data, array.data)
