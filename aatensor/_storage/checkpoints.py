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
from pathlib import Path
from typing import Any

from .._accuracy import warn
from .._functions.vector import WaveFunction
from .._inputs.paths import as_path, is_stream, naming
from .._solvers.hamiltonian.trajectory import Row, Trajectory, rows_of, stacked
from .files import read, write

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
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path, self._token = as_path(path).resolve(), secrets.token_hex(_TOKEN)
        self._rows = self._length = 0
        """What the journal holds."""
        self._is_alone = False

    def keep(self, state: WaveFunction, rows: Sequence[Row]) -> None:
        """Store a `state`, and those of `rows` that are new."""
        if is_stream(self._path):
            return write(self._path, state)
        if new := rows[self._rows :]:
            write(entry := io.BytesIO(), [tuple(row) for row in new])
            with naming(self._path), open(_journal(self._path, self._token), "ab") as file:
                # A write that failed may have left a part of its entry.
                file.truncate(self._length)
                file.write(entry.tell().to_bytes(_LENGTH, "little") + entry.getvalue())
                file.flush()
                os.fsync(file.fileno())
            self._rows, self._length = len(rows), self._length + _LENGTH + entry.tell()
        write(self._path, state, (self._token, self._length))
        if not self._is_alone:
            self._clear_journals(but=self._token)
            self._is_alone = True

    def close(self, state: WaveFunction, rows: Sequence[Row], interrupted: bool) -> None:
        """Put all into the one file."""
        if not is_stream(self._path):
            write(self._path, state, stacked(rows, state, interrupted))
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
                rows += (Row(*row) for row in read(io.BytesIO(file.read(size)))[0])
    except (FileNotFoundError, TypeError, ValueError) as error:
        raise ValueError(
            f"the records of {path} are in {journal.name}, which is missing or damaged ({error}); "
            "load(checkpoint) still gives the state"
        ) from None
    return rows


def history(path: str | os.PathLike[str]) -> Trajectory:
    """Return what a checkpoint holds. One from before format 3 has no records."""
    return _history(path, *read(path))


def _history(path: str | os.PathLike[str], value: object, notes: object) -> Trajectory:
    if isinstance(value, Trajectory):
        return value
    if not isinstance(value, WaveFunction):
        raise ValueError(f"{path} is no checkpoint of a run; open it with load")
    if isinstance(notes, Trajectory):
        return notes
    if notes is not None and not (isinstance(notes, tuple) and len(notes) == 2):
        raise ValueError(f"{path} is damaged: its records are of no known kind")
    return stacked(_journal_rows(as_path(path).resolve(), *notes) if notes else [], value, True)


def earlier_rows(path: str | os.PathLike[str], time: float) -> list[Row]:
    """Return the records up to `time`, if the run that left the checkpoint has passed that.

    A file that cannot be read is moved aside with its journals, since the run will write there.
    """
    if not ((file := as_path(path).resolve()).is_file() and file.stat().st_size):
        return []
    try:
        value, notes = read(path)
    except ValueError as error:
        aside = file.with_name(f"{file.name}.{secrets.token_hex(_TOKEN)}.unread")
        for journal in _journals(file):
            journal.rename(aside.with_name(aside.name + journal.name.removeprefix(file.name)))
        file.rename(aside)
        warn(
            f"{error}. The run goes on without its records, and has kept it as {aside}", UserWarning
        )
        return []
    if notes is None:
        return []
    rows = rows_of(_history(path, value, notes))
    passed = value.time == time or any(row.time == time for row in rows)
    return [row for row in rows if row.time <= time] if passed else []
