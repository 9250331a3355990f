"""Checkpoints: files that hold the latest state of a run, and all that it has recorded so far.

The general solver writes them through `Checkpoint`, and reads them to resume a run. The *records*
are the values of the user's observables, one `Row` for each time.

While the run goes on, new rows are appended to a *journal*, a second file beside the checkpoint, so
that a write does not get slower as they pile up. The checkpoint then holds only the random token in
the journal's name, and the number of its bytes that are valid. At the end of the run the rows move
into the checkpoint, and the journal is deleted.
"""

import glob
import io
import os
import secrets
from collections.abc import Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from .._accuracy import warn
from .._functions.vector import WaveFunction
from .._inputs.paths import as_path, is_stream, naming
from .._solvers.hamiltonian.api.trajectory import Row, Trajectory, stacked
from .files import Stored, read, write

_LENGTH_BYTES = 8
"""Each entry of a journal starts with its length, as an integer of this many bytes."""

_TOKEN_BYTES = 4
"""Number of random bytes in the token that is part of a journal's name."""


def _journal(path: Path, token: str) -> Path:
    return path.with_name(f"{path.name}.{token}.records")


def _journals(path: Path) -> list[Path]:
    """Return all the journals that lie beside the checkpoint `path`, whichever run wrote them."""
    pattern = _journal(Path(glob.escape(path.name)), "[0-9a-f]" * 2 * _TOKEN_BYTES)
    return list(path.parent.glob(pattern.name))


class Checkpoint:
    """The checkpoint file of one call of a solver: reads what is already there, and replaces it.

    A path that is a pipe or a device gets only the states of a run, and has no journal.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        given = as_path(path)
        self._path = given if is_stream(given) else given.resolve()
        self._token = secrets.token_hex(_TOKEN_BYTES)
        self._rows = self._length = 0
        """The number of rows, and of valid bytes, that the journal holds."""
        self._is_alone = False
        """Whether the journals of earlier runs have been deleted."""
        self._keeps_old, self._news = False, ""
        self.origin: tuple[Any, ...] | None = None
        """A description of the problem, which the solver sets and every write stores. A later call
        uses it to tell whether the checkpoint belongs to the same problem."""

    def found(self) -> Stored | None:
        """Return the contents of the file, or None if it is missing, empty or unreadable.

        An unreadable file is not overwritten: the first write keeps it under another name.
        """
        if not (self._path.is_file() and self._path.stat().st_size):
            return None
        try:
            return read(self._path)
        except ValueError as error:
            self.keep_old(f"{error}. The call goes on without that file")
            return None

    def keep_old(self, news: str = "") -> None:
        """Make the next write rename the existing file first, and give `news` as a warning if
        any."""
        self._keeps_old, self._news = True, news

    def _make_room(self) -> None:
        """If `keep_old` asked for it, rename the old file to ``<name>.old<k>``, with its
        journals."""
        if self._keeps_old and (path := self._path).exists():
            names = (path.with_name(f"{path.name}.old{k}") for k in count(1))
            aside = next(name for name in names if not name.exists())
            for journal in _journals(path):
                journal.rename(aside.with_name(aside.name + journal.name.removeprefix(path.name)))
            path.rename(aside)
            if self._news:
                warn(f"{self._news}, and has kept it as {aside}", UserWarning)
        self._keeps_old = False

    def store(self, value: object, records: object = None) -> None:
        """Replace the file by one that holds `value`."""
        self._make_room()
        write(self._path, value, records, self.origin)

    def keep(self, state: WaveFunction, rows: Sequence[Row]) -> None:
        """Save a run in progress: append the new `rows` to the journal, and store `state`."""
        if is_stream(self._path):
            return write(self._path, state)
        self._make_room()
        if new := rows[self._rows :]:
            write(entry := io.BytesIO(), [tuple(row) for row in new])
            with naming(self._path), open(_journal(self._path, self._token), "ab") as file:
                # A write that failed may have left a part of its entry.
                file.truncate(self._length)
                file.write(entry.tell().to_bytes(_LENGTH_BYTES, "little") + entry.getvalue())
                file.flush()
                os.fsync(file.fileno())
            self._rows, self._length = len(rows), self._length + _LENGTH_BYTES + entry.tell()
        self.store(state, (self._token, self._length))
        if not self._is_alone:
            self._clear_journals(but=self._token)
            self._is_alone = True

    def close(self, state: WaveFunction, rows: Sequence[Row], interrupted: bool) -> None:
        """End the run: store `state` and all the `rows` in the file, and delete the journals."""
        if not is_stream(self._path):
            self.store(state, stacked(rows, state, interrupted))
            self._clear_journals(but=None)

    def _clear_journals(self, but: str | None) -> None:
        for journal in _journals(self._path):
            if but is None or journal != _journal(self._path, but):
                with suppress(OSError):
                    journal.unlink()


def _journal_rows(path: Path, token: Any, length: Any) -> list[Row]:
    """Return the rows in the first `length` bytes of the journal that `token` names."""
    if not (isinstance(token, str) and token.isalnum() and isinstance(length, int)):
        raise ValueError(f"{path} is damaged: it names no journal")
    rows: list[Row] = []
    if not length:
        return rows
    try:
        with open(journal := _journal(path, token), "rb") as file:
            while file.tell() < length:
                size = min(
                    int.from_bytes(file.read(_LENGTH_BYTES), "little"), journal.stat().st_size
                )
                rows += (Row(*row) for row in read(io.BytesIO(file.read(size))).value)
    except (FileNotFoundError, TypeError, ValueError) as error:
        raise ValueError(
            f"the records of {path} are in {journal.name}, which is missing or damaged ({error}); "
            "load(checkpoint) still gives the state"
        ) from None
    return rows


def history(path: str | os.PathLike[str]) -> Trajectory:
    """Return the state and the records in the checkpoint at `path`.

    A checkpoint in a format older than version 3 has no records.
    """
    return trajectory_in(path, read(path))


def trajectory_in(path: str | os.PathLike[str], stored: Stored) -> Trajectory:
    """Return the state and the records of a checkpoint that has been read from `path`."""
    value, notes = stored.value, stored.records
    if isinstance(value, Trajectory):
        return value
    if not isinstance(value, WaveFunction):
        raise ValueError(f"{path} is no checkpoint of a run; open it with load")
    if isinstance(notes, Trajectory):
        return notes
    if notes is not None and not (isinstance(notes, tuple) and len(notes) == 2):
        raise ValueError(f"{path} is damaged: its records are of no known kind")
    return stacked(_journal_rows(as_path(path).resolve(), *notes) if notes else [], value, True)
