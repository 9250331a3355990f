"""What `SeparatedFunction` shows to users: its summary, and numbers that may be out of range.

Values and norms are computed as a mantissa and a power of 2 (`Scaled`), since on many axes they can
leave the range of a double. `plain` turns them into the ordinary tensors that users get.
"""

from collections.abc import Sequence

from torch import Tensor

from .._accuracy import warn
from .._domains.box import BoxDomain
from .._inputs.arrays import all_finite
from .._linalg.scaled import Scaled
from .devices import tensors_in
from .expansion import Expansion

_MOST_RANKS = 9
"""A longer list of ranks is abbreviated in the summary."""


def summary(function: Expansion, domain: BoxDomain, ranks: Sequence[int]) -> dict[str, str]:
    shown = str(ranks)
    if len(ranks) > _MOST_RANKS:
        shown = f"{str(ranks[:4])[:-1]}, ...] up to {max(ranks)}"
    size = sum(t.numel() * t.element_size() for t in tensors_in(function.terms, set()))
    memory = f"{size / 1e6:.1f} MB" if size > 1e6 else f"{size / 1e3:.1f} kB"
    return {
        "ndim": str(function.ndim),
        "domain": repr(domain),
        "ranks": shown,
        "memory": memory,
    }


def plain(number: Scaled, what: str, cure: str, quiet_zero: bool = False) -> Tensor:
    """Return a scaled `number` as an ordinary tensor, and warn if a double cannot hold it.

    The warning calls the number `what`, and recommends `cure`. With `quiet_zero`, an underflow to
    zero does not warn.
    """
    value = number.value()
    lost = not quiet_zero and bool(((value == 0) & (number.mantissa != 0)).any())
    if lost or not all_finite(value):
        warn(f"{what} is outside the range of a double; use {cure}", RuntimeWarning)
    return value
