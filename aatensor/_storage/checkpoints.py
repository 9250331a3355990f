"""A checkpoint: the state of a run, and all its records.

While the run goes on, each record is appended to a *journal* beside the file, so that a write takes
no longer as they pile up. At its end they move into the file.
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
from .._solvers.hamiltonian.trajectory import Row, Trajectory, stacked
from .files import Stored, read, write

_LENGTH = 8
"""Bytes that give the length of an entry of a journal."""

_TOKEN = 4
"""Random bytes in the name of a journal."""


def _journal(path: Path, token: str) -> Path:
    return path.with_name(f"{path.name}.{token}.records")


def _journals(path: Path) -> list[Path]:
    pattern = _journal(Path(glob.escape(path.name)), "[0-9a-f]" * 2 * _TOKEN)
    return list(path.parent.glob(pattern.name))


class Checkpoint:
    """The file at a checkpoint's path: what a call finds there, and what it writes."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        given = as_path(path)
        self._path = given if is_stream(given) else given.resolve()
        self._token = secrets.token_hex(_TOKEN)
        self._rows = self._length = 0
        """What the journal holds."""
        self._is_alone = False
        self._keeps_old, self._news = False, ""
        self.origin: tuple[Any, ...] | None = None
        """The problem that it belongs to, which is stored at each write."""

    def found(self) -> Stored | None:
        """Return what is at the path. A file that cannot be read is kept under another name."""
        if not (self._path.is_file() and self._path.stat().st_size):
            return None
        try:
            return read(self._path)
        except ValueError as error:
            self.keep_old(f"{error}. The call goes on without that file")
            return None

    def keep_old(self, news: str = "") -> None:
        """Have the first write rename the file that is there, and warn with any `news`."""
        self._keeps_old, self._news = True, news

    def _make_room(self) -> None:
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
        """Store a `state`, and those of `rows` that are new."""
        if is_stream(self._path):
            return write(self._path, state)
        self._make_room()
        if new := rows[self._rows :]:
            write(entry := io.BytesIO(), [tuple(row) for row in new])
            with naming(self._path), open(_journal(self._path, self._token), "ab") as file:
                # A write that failed may have left a part of its entry.
                file.truncate(self._length)
                file.write(entry.tell().to_bytes(_LENGTH, "little") + entry.getvalue())
                file.flush()
                os.fsync(file.fileno())
            self._rows, self._length = len(rows), self._length + _LENGTH + entry.tell()
        self.store(state, (self._token, self._length))
        if not self._is_alone:
            self._clear_journals(but=self._token)
            self._is_alone = True

    def close(self, state: WaveFunction, rows: Sequence[Row], interrupted: bool) -> None:
        """Put all into the one file."""
        if not is_stream(self._path):
            self.store(state, stacked(rows, state, interrupted))
            self._clear_journals(but=None)

    def _clear_journals(self, but: str | None) -> None:
        for journal in _journals(self._path):
            if but is None or journal != _journal(self._path, but):
                with suppress(OSError):
                    journal.unlink()


def _journal_rows(path: Path, token: Any, length: Any) -> list[Row]:
    if not (isinstance(token, str) and token.isalnum() and isinstance(length, int)):
        raise ValueError(f"{path} is damaged: it names no journal")
    rows: list[Row] = []
    if not length:
        return rows
    try:
        with open(journal := _journal(path, token), "rb") as file:
            while file.tell() < length:
                size = min(int.from_bytes(file.read(_LENGTH), "little"), journal.stat().st_size)
                rows += (Row(*row) for row in read(io.BytesIO(file.read(size))).value)
    except (FileNotFoundError, TypeError, ValueError) as error:
        raise ValueError(
            f"the records of {path} are in {journal.name}, which is missing or damaged ({error}); "
            "load(checkpoint) still gives the state"
        ) from None
    return rows


def history(path: str | os.PathLike[str]) -> Trajectory:
    """Return what a checkpoint holds. One from before format 3 has no records."""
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
