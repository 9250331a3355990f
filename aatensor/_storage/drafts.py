"""Write a file atomically: it replaces the old one only once it is complete and on the disk.

`save` and checkpoints write through `write_whole`. The data first go to a *draft*, a hidden
temporary file in the same folder, which is then renamed.
"""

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
    """Lock a draft until it is closed, or raise `OSError` if another writer holds the lock.

    Windows needs no such call, since it locks every open file.
    """
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _clear_drafts(folder: Path) -> None:
    """Delete the drafts that killed writers left in `folder`. A live writer's draft is locked."""
    for draft in folder.glob(_DRAFT.format("*")):
        with suppress(OSError):
            if draft.is_file():
                with open(draft, "rb") as file:
                    _claim(file)
                draft.unlink()


def write_whole(target: Path, write: Callable[[BinaryIO], None]) -> None:
    """Replace the file `target`, atomically, by what `write` puts into an open binary file."""
    _clear_drafts(target.parent)
    with naming(target):
        # Another writer may delete the draft in the instant before it is locked, or between its
        # closing and its renaming. The write is then repeated.
        while not _written(target, write):
            pass


def _written(target: Path, write: Callable[[BinaryIO], None]) -> bool:
    """Try once to write a draft and rename it. Return False if the draft was deleted meanwhile."""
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
