"""Where a function or one of its derivatives jumps.

A function that jumps has no finite kinetic energy, and its derivative holds a delta function, which
no result can represent. The operations that would leave such a part out use this file to warn of
it. Jumps are read from the *profile* of each axis (`profiles.py`): a few functions of its variable
whose squares sum to the marginal density.
"""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._accuracy import warn
from .._bases.polynomial import Polynomial
from .._cache import once_each
from .._domains.box import sides
from .._inputs.arrays import TINY, Array, to_numpy
from .._linalg.scaled import norm
from .adjoint import split
from .expansion import Expansion
from .order import arranged
from .profiles import as_train, profiles
from .term import Term

_JUMP = 1e-4
"""A jump counts from this share of the function's size."""

_JUMP_PER_ERROR = 10
"""A function's errors make jumps too, as where a tail is cut off at the edge. A jump of up to this
factor times the error estimate is put down to them."""

_REAL_JUMP = 0.1
"""A jump of this share of the function's size counts, however large the error estimate is."""


def _least_jump(function: Expansion) -> float:
    """Return the share of its size from which a jump of `function` is not put down to errors."""
    own = _JUMP_PER_ERROR * function.errors.where(lambda entry: entry.local).total
    return min(max(_JUMP, own), _REAL_JUMP)


def _shares(jumps: Tensor, profile: Polynomial) -> Array:
    """Return the size of each row of `jumps`, relative to that of the `profile`."""
    return to_numpy(norm(jumps, 1) / norm(profile.coefficients.flatten(1), 1).max().clamp(min=TINY))


@torch.no_grad()
def jumps_of(
    function: Expansion, train: Term, rings: Sequence[int], poles: Sequence[tuple[bool, bool]]
) -> list[int]:
    """Return the axes on which `function` jumps; `train` is its form from `as_train`.

    Being cut off at an end of the box is a jump too, unless the kinetic energy has a pole at that
    end. `poles` says so for the two ends of each axis. On the periodic axes, `rings`, the two ends
    are one point.
    """

    def largest(profile: Polynomial, is_ring: bool, at_poles: tuple[bool, bool]) -> float:
        jumps = profile.jumps()
        ends = (
            [jumps[:1] + jumps[-1:]]
            if is_ring
            else [jumps[:1] * (not at_poles[0]), jumps[-1:] * (not at_poles[1])]
        )
        return float(_shares(torch.cat([*ends, jumps[1:-1]]), profile).max())

    sizes = once_each(largest, profiles([train]), (j in rings for j in range(function.ndim)), poles)
    return [j for j, size in enumerate(sizes) if size > _least_jump(function)]


def _inner_jumps(profile: Polynomial, side: tuple[float, float], count: int, least: float) -> Array:
    """Return the points inside `side` at which `profile`, or one of its derivatives of an order
    below `count`, jumps by more than the share `least` of its size."""
    x, series = profile.breaks, profile.derivatives(count - 1)
    # The derivatives on a sliver of a panel are rounding errors, so its ends show only the values.
    thin = np.append(profile.slivers(), False) | np.append(False, profile.slivers())
    rough = [(_shares(d.jumps(), d) > least) & ~(thin & (k > 0)) for k, d in enumerate(series)]
    return x[np.any(rough, 0) & (side[0] < x) & (x < side[1])]


@torch.no_grad()
def warn_of_deltas(
    function: Expansion,
    orders: Mapping[int, int],
    train: Term | None = None,
    matched: Mapping[int, Array] | None = None,
) -> None:
    """Warn if derivatives of these `orders`, by axis, make a delta function of `function`.

    `train` is the function's form from `as_train`, if the caller has it. `matched` has for some
    axes the points at which an operator's own coefficients jump, where a kink of the wave is due.
    The ends of the function's box count as walls. A wave that has spread over all space is smooth.
    """
    terms = split(function.terms)[0]
    if not orders or any(t.nodes > 1 or not all(b.bounded for b in t.bases) for t in terms):
        return
    shapes = profiles([train or as_train(function.with_terms(terms), function.domain)])
    for axis, count in orders.items():
        jumps = partial(_inner_jumps, shapes[axis], sides(function.domain)[axis], count)
        # The error estimate is costly, and is only needed to excuse a jump.
        places = jumps(_JUMP)
        places = jumps(_least_jump(function)) if len(places) else places
        if len(places := np.setdiff1d(places, (matched or {}).get(axis, []))):
            warn(
                f"the function has a jump or a kink at {places[0]:.6g} on axis "
                f"{arranged(range(function.ndim), function.metadata.order)[axis]}, so the result "
                "lacks a delta function there. Its values are right elsewhere, but its integrals "
                "are not; for those use expectation or matrix_elements"
            )
            return
