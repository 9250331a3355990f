"""When to load the compiled loop. numba takes a while to import, which small jobs must not pay."""

from functools import cache
from types import FunctionType, ModuleType

import torch

WORTH_LOADING = 10**6
"""Values that a process asks of tables before the loop is loaded. Loading costs about as much as
torch takes for ten times that, and a job of this size is seldom done only once."""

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
    """Leave all further work to torch: numba has failed, as it does if its cache is damaged or the
    disk is full."""
    global _has_failed
    _has_failed = True


def announce(values: int) -> None:
    """Count work that is about to be done. A count that two threads race for is near enough."""
    global _asked
    _asked += values


def loops_for(device: torch.device) -> ModuleType | None:
    """The module `loops`, if it can serve and the work so far has made it worth loading."""
    return (
        _module() if device.type == "cpu" and _asked >= WORTH_LOADING and not _has_failed else None
    )
