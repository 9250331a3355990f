"""What users are shown: the summary of a function, and numbers that may be out of range."""

from collections.abc import Sequence

from torch import Tensor

from .._accuracy import warn
from .._inputs.arrays import all_finite
from .._linalg.scaled import Scaled
from .devices import tensors_in
from .expansion import Expansion

_MOST_RANKS = 9
"""More than these are cut short."""


def summary(function: Expansion, ranks: Sequence[int]) -> dict[str, str]:
    shown = str(ranks)
    if len(ranks) > _MOST_RANKS:
        shown = f"{str(ranks[:4])[:-1]}, ...] up to {max(ranks)}"
    size = sum(t.numel() * t.element_size() for t in tensors_in(function.terms, set()))
    memory = f"{size / 1e6:.1f} MB" if size > 1e6 else f"{size / 1e3:.1f} kB"
    return {
        "ndim": str(function.ndim),
        "domain": repr(function.domain),
        "ranks": shown,
        "memory": memory,
    }


def plain(number: Scaled, what: str, cure: str, quiet_zero: bool = False) -> Tensor:
    """The value of a scaled `number`, with a warning if a double cannot hold it."""
    value = number.value()
    lost = not quiet_zero and bool(((value == 0) & (number.mantissa != 0)).any())
    if lost or not all_finite(value):
        warn(f"{what} is outside the range of a double; use {cure}", RuntimeWarning)
    return value
