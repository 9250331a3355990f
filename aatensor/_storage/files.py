"""`save` and `load`, which write and read one NumPy archive.

This file handles the archive and its version. The modules beside it turn values into JSON and
arrays, and back. ``docs/file-format.md`` describes the format.

Besides its ``format`` and ``version``, an archive has three members. ``contents`` is JSON, with a
`Record` (a dict) for each function, and for each of the *objects*: the bases and arrays that
functions are made of. ``numbers`` holds the floats of those objects, and ``arrays`` the raw bytes
of any other arrays and tensors. Before version 3, a file held one function and no ``arrays``.
"""

import io
import json
import lzma
import math
import os
import shutil
import tokenize
import zipfile
import zlib
from typing import Any, BinaryIO, NamedTuple, cast

import numpy as np

from .._functions.vector import WaveFunction
from .._inputs.arrays import Array
from .._inputs.paths import as_path, check_writable, is_stream
from .drafts import write_whole
from .reader import read_function, read_objects
from .records import Record
from .validation import PastLimit, check_contents
from .values import Packer, Unpacker

_FORMAT = "aatensor"
_VERSION = 4
"""The version of the format that `save` writes. `load` reads this one and all earlier ones."""

_MOST_INFLATION, _ANY_MEMBER = 100, 2**22
"""`save` does not compress. In an archive that was compressed later, a member may unpack to
`_MOST_INFLATION` times the size of the archive, or to `_ANY_MEMBER` bytes if that is more."""

_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, lzma.LZMAError, tokenize.TokenError, SyntaxError),
    *(EOFError, OSError, RuntimeError, ArithmeticError, ValueError, LookupError, TypeError),
)
"""What the libraries raise for bytes that are not what they should be."""


class Stored(NamedTuple):
    """All that a file holds. Only a checkpoint has more than the `value`, which `load` returns."""

    value: Any
    records: Any = None
    """The observables that a run has recorded, as a `Trajectory`; or the token and the length of
    the journal file that holds them while the run goes on. These are not JSON `Record` dicts."""
    origin: Any = None
    """The problem that the checkpoint belongs to."""


def save(path: str | os.PathLike[str] | BinaryIO, value: object) -> None:
    """Write a value to one ``.npz`` file at exactly `path`, or to an open binary file.

    `value` may be a function, an `Evolution`, a `Trajectory`, a `MatrixPotential`, an `Operator`, a
    domain, an array (masked or not), a tensor, a number or a string; or lists, tuples and dicts of
    those. Parts that several functions share are stored once. `load` returns the same value,
    without gradients.

    Examples
    --------
    >>> import io
    >>> V = aa.sum_of_terms(aa.BoxDomain(-8, 8), lambda x: x**2)
    >>> aa.save(file := io.BytesIO(), {"V": V, "levels": aa.SplitStepSolver(V).eigenstates(2)})
    >>> states, energies = aa.load(io.BytesIO(file.getvalue()))["levels"]
    >>> energies.round(decimals=8).tolist()
    [1.0, 3.0]
    """
    if not isinstance(path, (str, os.PathLike)) and not hasattr(path, "write"):
        raise TypeError(
            f"path must be a str, a Path or a binary file, and comes first; got {path!r:.80}"
        )
    write(path, value)


def write(
    path: str | os.PathLike[str] | BinaryIO,
    value: object,
    records: object = None,
    origin: object = None,
) -> None:
    """Write as `save` does, with the `records` and the `origin` of a checkpoint."""
    packer = Packer()
    tree = {"value": packer.node(value), "records": packer.node(records)}
    if origin is not None:
        tree["origin"] = packer.node(origin)
    contents = {"objects": packer.writer.records, "functions": packer.functions, **tree}
    members = {
        "numbers": packer.writer.numbers().astype("<f8", copy=False),
        "arrays": np.frombuffer(packer.arrays, np.uint8),
    }
    text = json.dumps(contents)
    try:
        _check(json.loads(text), _VERSION, members["numbers"])
    except ValueError as error:
        raise ValueError(f"this function could not be loaded again: {error}") from None
    members.update(
        format=np.array(_FORMAT),
        version=np.array(_VERSION),
        contents=np.frombuffer(text.encode(), np.uint8),
    )

    def into(file: BinaryIO) -> None:
        np.savez(file, **cast(Any, members))

    def through(file: BinaryIO) -> None:
        # A zip archive goes back to fill in its headers. Many files claim that they can seek, but
        # then append, compress or discard. So the archive is finished in memory.
        into(archive := io.BytesIO())
        archive.seek(0)
        shutil.copyfileobj(archive, file)
        file.flush()

    if hasattr(path, "write"):
        return through(_binary(path))
    target = check_writable(path, "function" if isinstance(value, WaveFunction) else "value")
    if is_stream(target):
        with open(target, "wb") as file:
            return through(file)
    write_whole(target, into)


def load(path: str | os.PathLike[str] | BinaryIO) -> Any:
    """Read what `save` or ``u.save`` wrote, in this version or any earlier one.

    For the checkpoint of a run, the result is the wave. `path` may be an open binary file. A
    `ValueError` says if the file is cut off or damaged, is not an aatensor file, has a newer
    format, or exceeds a limit of the format.
    """
    return read(path).value


def read(path: str | os.PathLike[str] | BinaryIO) -> Stored:
    """Return all that `write` was given."""
    if hasattr(path, "read"):
        return _load(_binary(path), str(getattr(path, "name", "the file")))
    with open(as_path(path), "rb") as file:
        return _load(file, str(as_path(path)))


def _check(contents: Any, version: int, numbers: Array) -> list[Record]:
    """Return the records of the functions in `contents`. Raise a `ValueError` if a record of a
    function or of an object is invalid."""
    functions = (
        contents.get("functions") if version > 2 and isinstance(contents, dict) else [contents]
    )
    check_contents(contents, functions, numbers)
    return cast(list[Record], functions)


def _binary(file: object) -> BinaryIO:
    if isinstance(file, io.TextIOBase):
        raise TypeError('the file is open for text; open it with "wb" or "rb"')
    return cast(BinaryIO, file)


def _load(file: BinaryIO, name: str) -> Stored:
    file = file if file.seekable() else io.BytesIO(file.read())
    try:
        # A zip archive begins with "PK", and a file that ends before that counts as cut off. An
        # archive that was appended to other data is found from its end.
        zipped = file.read(2) in (b"PK", b"P", b"") or zipfile.is_zipfile(file)
        version, parts = _unpacked(file) if zipped else (0, None)
    except io.UnsupportedOperation:
        raise
    except PastLimit as error:
        raise ValueError(f"{name} is past a limit of the format: {error}") from None
    except _DAMAGE as error:
        raise ValueError(f"{name} is cut off or damaged ({error}); save it again") from error
    if parts is not None:
        try:
            return _built(version, *parts)
        except (ValueError, TypeError, LookupError) as error:
            raise ValueError(f"{name} is cut off or damaged ({error}); save it again") from error
        except RuntimeError as error:
            if "allocate" in str(error):
                raise MemoryError(f"there is not enough memory to load {name}") from error
            raise
    if version < 1:
        raise ValueError(f"{name} is not an aatensor file")
    raise ValueError(
        f"{name} has format version {version}, newer than this release reads ({_VERSION}); "
        "upgrade aatensor"
    )


def _built(
    version: int, contents: Record, functions: list[Record], numbers: Array, arrays: Array
) -> Stored:
    made = read_objects(contents["objects"], numbers)
    if version < 3:
        return Stored(read_function(functions[0], made))
    unpacker = Unpacker(functions, made, arrays)
    nodes = contents["value"], contents["records"], contents.get("origin", ["plain", None])
    return Stored(*map(unpacker.value, nodes))


def _unpacked(file: BinaryIO) -> tuple[int, tuple[Record, list[Record], Array, Array] | None]:
    """Return the version of the format, which is 0 for a foreign archive. If this release can read
    that version, also return the archive's parts, once they have been checked."""
    most = max(_MOST_INFLATION * file.seek(0, os.SEEK_END), _ANY_MEMBER)
    with zipfile.ZipFile(file) as archive:
        if (
            "format.npy" not in archive.namelist()
            or str(_member(archive, "format", most)) != _FORMAT
        ):
            return 0, None
        version = int(_member(archive, "version", most).item())
        if not 0 < version <= _VERSION:
            return version, None
        contents = json.loads(_member(archive, "contents", most).tobytes())
        numbers = _member(archive, "numbers", most)
        arrays = (
            _member(archive, "arrays", most).view(np.uint8).ravel() if version > 2 else np.zeros(0)
        )
    if numbers.ndim != 1 or numbers.dtype.kind != "f":
        raise ValueError("its numbers are not a list of floats")
    numbers = numbers.astype(float, copy=False)
    if version < 2 and isinstance(contents, dict) and contents.get("class") == "VectorFunction":
        raise ValueError("version 1 has no levels")
    return version, (contents, _check(contents, version, numbers), numbers, arrays)


def _member(archive: zipfile.ZipFile, name: str, most: int) -> Array:
    """Return the array `name` of the `archive`, unless it unpacks to more than `most` bytes.

    NumPy takes the memory that an array's header asks for, so the header is checked first.
    """
    info, npy = archive.getinfo(f"{name}.npy"), np.lib.format
    if info.file_size > most:
        raise PastLimit(f"{name} unpacks to {info.file_size:,} bytes, and may have {most:,}")
    with archive.open(info) as file:
        short = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if short else npy.read_array_header_2_0)(file)
        if math.prod(shape) * dtype.itemsize != info.file_size - file.tell() or not dtype.itemsize:
            raise ValueError(f"{name} does not have the size that its header gives")
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)
