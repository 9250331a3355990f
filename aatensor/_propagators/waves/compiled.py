"""Decides when to load `loops.py`, the numba code that evaluates tabulated waves.

numba takes a while to import, which small jobs must not pay for. So `Bundle` announces the values
that it is about to read from tables (piecewise polynomials), and `Table` uses torch until they have
added up to enough.
"""

from types import ModuleType

import torch

from ..._compiled import loaded

WORTH_LOADING = 10**6
"""Number of values that a process asks of tables before the compiled code is loaded. Loading costs
about as much as torch takes for ten times that number, and a job of this size is seldom done only
once."""

_asked = 0
_has_failed = False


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
    is_wanted = device.type == "cpu" and _asked >= WORTH_LOADING and not _has_failed
    return loaded(f"{__package__}.loops") if is_wanted else None
