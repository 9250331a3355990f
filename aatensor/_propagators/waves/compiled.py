"""Decides when to load `loops.py`, the numba code that evaluates tabulated waves.

numba takes a while to import, which small jobs must not pay for. So `Bundle` announces the values
that it is about to read from tables (piecewise polynomials), and `Table` uses torch until they have
added up to enough.
"""

from functools import cache
from types import FunctionType, ModuleType

import torch

WORTH_LOADING = 10**6
"""Number of values that a process asks of tables before the compiled code is loaded. Loading costs
about as much as torch takes for ten times that number, and a job of this size is seldom done only
once."""

_asked = 0
_has_failed = False


@cache
def _module() -> ModuleType | None:
    try:
        from . import loops
    except Exception:
        # numba lags behind new releases of NumPy, and needs a sound cache. torch gives the same
        # values.
        return None
    # With compiling switched off, numba leaves a plain Python function.
    return None if isinstance(loops.add_part, FunctionType) else loops


def give_up() -> None:
    """Leave all further work to torch, because numba has failed.

    numba does so if its cache is damaged or the disk is full.
    """
    global _has_failed
    _has_failed = True


def announce(values: int) -> None:
    """Count `values` that are about to be read. The count is rough, so threads may race for it."""
    global _asked
    _asked += values


def loops_for(device: torch.device) -> ModuleType | None:
    """Return the module `loops` if it works on `device` and has become worth loading, else None."""
    return (
        _module() if device.type == "cpu" and _asked >= WORTH_LOADING and not _has_failed else None
    )
