"""Decides when to load `loops.py`, the numba code that evaluates tabulated waves.

numba takes a while to import, which small jobs must not pay for. So `Bundle` announces the values
that it is about to read from tables (piecewise polynomials), and `Table` uses torch until they have
added up to enough.
"""

from dataclasses import dataclass

import torch

from ..._compiled import Loops, loaded

WORTH_LOADING = 10**6
"""Number of values that a process asks of tables before the compiled code is loaded. Loading costs
about as much as torch takes for ten times that number, and a job of this size is seldom done only
once."""


@dataclass
class Demand:
    """What this process has asked of the compiled code."""

    values: int = 0
    """The number of values that have been read. The count is rough, so threads may race for it."""
    has_failed: bool = False
    """Whether numba has failed, as it does if its cache is damaged or the disk is full. All further
    work is then left to torch."""


demand = Demand()


def loops_for(device: torch.device) -> Loops | None:
    """Return the module `loops` if it works on `device` and has become worth loading, else None."""
    is_wanted = device.type == "cpu" and demand.values >= WORTH_LOADING and not demand.has_failed
    return loaded(f"{__package__}.loops") if is_wanted else None
