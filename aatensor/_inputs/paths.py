"""Check the paths at which a user asks to save or load results, checkpoints and animations."""

import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_WRITABLE = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH


def as_path(path: Any) -> Path:
    if not isinstance(path, (str, os.PathLike)):
        raise TypeError(f"path must be a str or a Path, got {path!r:.80}")
    return Path(path).expanduser()


def is_stream(path: Path) -> bool:
    """Whether `path` is a pipe or a device, which is written to directly and never replaced."""
    return path.exists() and not (path.is_file() or path.is_dir())


def check_writable(path: object, name: str) -> Path:
    """Raise at once any error that saving to `path` would raise later, and return the path.

    A file that is already there is left alone. `name` says what is to be saved, for messages.
    """
    if is_stream(given := as_path(path)):
        return given
    target = given.resolve()
    if target.is_dir():
        raise IsADirectoryError(f"{name} {target} is a folder; give the path of a file")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save the {name} to {target}: its folder does not exist")
    # A file without write permissions counts as read-only, even for an administrator.
    if target.exists() and not (os.access(target, os.W_OK) and target.stat().st_mode & _WRITABLE):
        raise PermissionError(f"cannot save the {name} to {target}: that file is read-only")
    with naming(target):
        tempfile.TemporaryFile(dir=target.parent).close()
    return target


@contextmanager
def naming(target: Path) -> Iterator[None]:
    """Make any `OSError` in the block name the user's file `target`, and not a temporary file."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(target)) from None
