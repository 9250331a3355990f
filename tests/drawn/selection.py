"""The first candidate that has a reference, and the folder in which references are kept."""

import hashlib
import os
from pathlib import Path

import numpy as np

from .compose import compose
from .dense import Unfit
from .reference import Reference, reference

MOST_ATTEMPTS = 60
"""Most candidates are fit, so this many failures mean that the grammar is at fault."""
VERSION = 2
"""A part of each key in a cache. Raise it when a change to the references makes old ones stale."""
_TABLES = ("points", "weights", "modes")


def draw(seed, index, cache=None):
    """Problem number `index` of the series `seed`. It takes a reference to tell that it is fit."""
    return draw_with_reference(seed, index, cache)[0]


def draw_with_reference(seed, index, cache=None):
    """The problem of `draw`, and its reference."""
    for attempt in range(MOST_ATTEMPTS):
        problem = compose(seed, index, attempt)
        found = _computed(problem) if cache is None else _kept(problem, Path(cache))
        if found:
            return problem, found
    raise RuntimeError(f"No candidate for problem {index} of seed {seed} is fit.")


def _computed(problem):
    try:
        return reference(problem)
    except Unfit:
        return None


def _kept(problem, folder):
    """The reference from `folder`, where an empty archive marks a problem that is unfit."""
    path = folder / f"{hashlib.sha256(f'{VERSION} {problem!r}'.encode()).hexdigest()[:24]}.npz"
    if not path.exists():
        found = _computed(problem)
        arrays = dict(vars(found)) if found else {}
        for name in _TABLES if found else ():
            arrays |= {f"{name}{j}": table for j, table in enumerate(arrays.pop(name))}
        folder.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}.npz")
        np.savez(unfinished, **arrays)
        unfinished.replace(path)
    with np.load(path) as archive:
        arrays = dict(archive)
    if not arrays:
        return None
    tables = [[arrays.pop(f"{name}{j}") for j in range(problem.ndim)] for name in _TABLES]
    return Reference(*tables, **arrays)
