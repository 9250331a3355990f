"""Write a file so that it takes the old one's place only once it is whole and on the disk."""

import os
import secrets
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from .._inputs.paths import naming

_DRAFT = ".aatensor-{}.tmp"


def _claim(file: BinaryIO) -> None:
    """Lock a draft until it is closed, or raise `OSError`. Windows does that for any open file."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _clear_drafts(folder: Path) -> None:
    """Remove those of writers that were killed. One that is at work holds its lock."""
    for draft in folder.glob(_DRAFT.format("*")):
        with suppress(OSError):
            if draft.is_file():
                with open(draft, "rb") as file:
                    _claim(file)
                draft.unlink()


def write_whole(target: Path, write: Callable[[BinaryIO], None]) -> None:
    _clear_drafts(target.parent)
    with naming(target):
        # Another writer may clear a draft in the instant before it is locked, or after.
        while not _written(target, write):
            pass


def _written(target: Path, write: Callable[[BinaryIO], None]) -> bool:
    draft = target.with_name(_DRAFT.format(secrets.token_hex(8)))
    try:
        with open(draft, "xb") as file:
            with suppress(OSError):
                _claim(file)
            write(file)
            file.flush()
            os.fsync(file.fileno())
        # There may be no old file, and some file systems refuse to change a mode.
        with suppress(OSError):
            draft.chmod(target.stat().st_mode)
        try:
            os.replace(draft, target)
        except FileNotFoundError:
            return False
        return True
    finally:
        draft.unlink(missing_ok=True)
