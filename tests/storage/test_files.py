"""Where `save` writes, and what `load` makes of files that `save` did not write."""

import copy
import io
import json
import os
import subprocess
import sys
import threading
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch

import aatensor as aa

G = aa.CPFunction.product(np.cos, aa.BoxDomain(0, 1))
OLD = Path(__file__).parents[1] / "data" / "version1.npz"
ODD = [0, -1, 1, 2, 7, 10**9, 10**400, 0.5, 1e-300, 1e300, np.nan, np.inf, None, True, "", [], {}]


def is_whole(u):
    return complex(u(0.5)) == pytest.approx(np.cos(0.5))


def saved(u):
    u.save(file := io.BytesIO())
    return io.BytesIO(file.getvalue())


def unpacked(file):
    """The contents of a file with one function, laid out as in version 1, and its numbers."""
    with np.load(file) as archive:
        contents = json.loads(archive["contents"].tobytes())
        (function,) = contents.get("functions", [contents])
        return {**function, "objects": contents["objects"]}, archive["numbers"]


def packed(contents, numbers, write=np.savez):
    text = np.frombuffer(json.dumps(contents).encode(), np.uint8)
    write(file := io.BytesIO(), format="aatensor", version=1, contents=text, numbers=numbers)
    return io.BytesIO(file.getvalue())


def test_open_files(tmp_path):
    assert is_whole(aa.load(saved(G)))
    with open(tmp_path / "u", "w") as file, pytest.raises(TypeError, match="open for text"):
        G.save(file)


def test_zero_comes_back():
    assert (
        float(aa.load(saved(0 * G)).norm()) == float(aa.load(saved((G - G).truncate())).norm()) == 0
    )


def test_a_read_only_file_is_kept(tmp_path):
    G.save(path := tmp_path / "u.npz")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="u.npz.*read-only"):
        (2 * G).save(path)
    assert is_whole(aa.load(path))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_written_through(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    writer = threading.Thread(target=G.save, args=[pipe], daemon=True)
    writer.start()
    assert is_whole(aa.load(pipe))
    writer.join()
    assert pipe.is_fifo()


def test_an_error_names_the_target(tmp_path, monkeypatch):
    def refuse(draft, target):
        raise OSError(28, "No space left on device", str(draft))

    monkeypatch.setattr(os, "replace", refuse)
    with pytest.raises(OSError, match=r"No space.*u\.npz'$"):
        G.save(tmp_path / "u.npz")


def test_too_little_memory_is_not_damage(monkeypatch):
    def exhausted(*_, **__):
        raise RuntimeError("DefaultCPUAllocator: can't allocate memory")

    file = saved(G)
    monkeypatch.setattr("aatensor._storage.reader.from_numpy", exhausted)
    with pytest.raises(MemoryError):
        aa.load(file)


@pytest.mark.parametrize(
    ("kind", "uses", "levels"), [("stacked", 2, 40), ("product", 2, 40), ("conjugate", 1, 5000)]
)
def test_nesting_is_limited(kind, uses, levels):
    contents, numbers = unpacked(saved(G))
    (top,) = contents["terms"][0]["bases"]
    for _ in range(levels):
        record = {"kind": kind, "parts": [top] * uses, "counts": [1, 1]}
        contents["objects"].append({**record, "error": 0, "cause": "", "joints": []})
        top = len(contents["objects"]) - 1
    contents["terms"][0]["bases"] = [top]
    with pytest.raises(ValueError, match="past a limit"):
        aa.load(packed(contents, numbers))


def test_what_could_not_be_loaded_is_not_saved(monkeypatch):
    monkeypatch.setattr("aatensor._storage.validation.MOST_DEPTH", 1)
    with pytest.raises(ValueError, match="could not be loaded again.*truncate"):
        saved(G * G * G)


def test_sizes_are_checked_before_memory_is_taken():
    contents, numbers = unpacked(saved(G))
    assert is_whole(aa.load(packed(contents, numbers, np.savez_compressed)))
    with pytest.raises(ValueError, match="past a limit"):
        aa.load(packed(contents, np.zeros(2**20), np.savez_compressed))
    with zipfile.ZipFile(saved(G)) as old, zipfile.ZipFile(file := io.BytesIO(), "w") as new:
        for name in "format.npy", "version.npy", "contents.npy":
            new.writestr(name, old.read(name))
        with new.open("numbers.npy", "w") as member:
            header = {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
            np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(ValueError, match="damaged.*header"):
        aa.load(io.BytesIO(file.getvalue()))


def test_nan_and_no_terms():
    contents, numbers = unpacked(saved(G))
    with pytest.raises(ValueError, match="NaN"):
        aa.load(packed(contents, numbers * np.nan))
    with pytest.raises(ValueError, match="terms is"):
        aa.load(packed({**contents, "terms": []}, numbers))


def places(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], (dict, list)):
            yield from places(node[key])


def mutants(count):
    """Files with one field changed or taken out, or with one byte changed."""
    rng = np.random.default_rng(0)
    wave = aa.SchrodingerSolver(tol=1e-4).solve(G, 0.3) * G + aa.TTFunction.from_samples(
        [1, 2], G.domain
    )
    originals = [
        unpacked(OLD),
        unpacked(OLD.with_name("version2.npz")),
        *[unpacked(saved(wave))] * 2,
    ]
    for k in range(count):
        contents, numbers = copy.deepcopy(originals[k % len(originals)])
        if k % 10 == 9:
            raw = bytearray(saved(G).getvalue())
            raw[rng.integers(len(raw))] = rng.integers(256)
            yield "a byte", io.BytesIO(raw)
            continue
        spots = list(places(contents))
        (node, key), pick = spots[rng.integers(len(spots))], rng.integers(len(ODD) + 6)
        if pick == len(ODD):
            del node[key]
        else:
            node[key] = (
                ODD[pick] if pick < len(ODD) else int(rng.integers(len(contents["objects"])))
            )
        yield f"{key} in {node}", packed(contents, numbers)


def fuzz(count):
    """Each file is refused clearly, or gives a function that can be used."""
    refused = 0
    warnings.simplefilter("ignore")
    for change, file in mutants(count):
        try:
            u = aa.load(file)
        except ValueError as error:
            assert str(error).startswith("the file "), (change, error)
            refused += 1
            continue
        try:
            assert not u([[0.2] * u.ndim, [0.9] * u.ndim]).isnan().any()
            assert repr(u) and u.error_estimate >= 0
        except Exception as error:
            raise AssertionError(change) from error
    assert 0.5 < refused / count < 1


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on a process's memory")
def test_fuzzed_files_under_caps_on_memory_and_time():
    subprocess.run([sys.executable, __file__, "500"], check=True, timeout=120)


if __name__ == "__main__":
    import resource

    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(
        resource.RLIMIT_AS, (used + 2**30, resource.getrlimit(resource.RLIMIT_AS)[1])
    )
    torch.set_num_threads(1)
    fuzz(int(sys.argv[1]))
