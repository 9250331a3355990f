"""Repeat the work of a backward pass until its errors have been measured to be small."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ...._accuracy import Account, warn
from ...._domains.box import BoxDomain, sides
from ...._functions.expansion import Expansion
from ...._functions.integrals import l2_norm
from ...._functions.term import Term, negated
from ..settings import Settings
from .costate import Costate, between_walls
from .flight import ReachesTheEdge
from .integral import Integral

PROMISED = 10
"""A gradient is right to this multiple of the tolerance, or warns."""

_AIM = 3
"""Each of its errors aims at this multiple."""

LOOSER = 2
"""The runs of a backward pass have this multiple as their own tolerance."""

_FASTER, _MOST_QUADRATURES = 2.5, 5
"""A quadrature that fails is repeated for a frequency that is higher by the first factor. The
second number is the most that are tried."""

_MOST_REFINEMENTS = 5
"""Of the projection of a rough costate."""

_QUADRATURE = "the waves change too fast for its integral over time"
_ROUGH = (
    "the loss depends on fine details of a wave that is not smooth, as a value at a point does; "
    "take an average over a small region instead"
)


class Attempt(NamedTuple):
    integral: Integral
    errors: Account
    """The relative errors of the runs of the costate."""


def loosened(settings: Settings, tol: float, waves: Sequence[Expansion]) -> Settings:
    """Return the settings for the costates of some `waves`, whose error is `tol`.

    A costate has about the ranks of an operator times its wave. They are limited only if the ranks
    of a wave were.
    """
    most = settings.max_rank or math.inf
    is_capped = any(rank >= most for wave in waves for rank in wave.terms[0].ranks)
    rank = 2 * int(most) if is_capped else None
    return replace(settings, max_rank=rank, caution=LOOSER * tol / settings.tolerance.value)


def settled(
    costates: Sequence[Costate],
    attempt: Callable[[Sequence[Term], Settings, float], Attempt],
    frequency: Callable[[Sequence[Term]], float],
    settings: Settings,
    box: BoxDomain,
    tol: float,
) -> list[Tensor]:
    """Return the gradients of the last `attempt`, and warn if they may miss the tolerance `tol`.

    An attempt takes a train for each of `costates`, the settings of their runs, and the frequency
    that its quadrature is to follow. `frequency` gives the first guess of that.
    """
    if any(costate.is_rough for costate in costates):
        # The user's steps were chosen for the wave, which is slower than such a costate.
        settings = replace(between_walls(settings), h=None, dt=None)
    trains = [costate.projected(0) for costate in costates]
    rate, last, change = frequency(trains), None, 0.0
    for refinement in range(1, _MOST_REFINEMENTS + 2):
        tail = math.inf
        for _ in range(_MOST_QUADRATURES):
            try:
                found = attempt(trains, settings, rate)
            except ReachesTheEdge:
                settings = between_walls(settings)
                found = attempt(trains, settings, rate)
            estimate = found.integral.estimate()
            before, tail = tail, estimate.error / estimate.scale if estimate.scale else 0.0
            # Once the error has come near the aim and stopped falling, it is the runs' own noise.
            if tail <= _AIM * tol or before / 2 < tail <= PROMISED * tol:
                break
            rate *= _FASTER
        if last is not None and estimate.scale:
            change = float((estimate.gradient - last.gradient).norm()) / estimate.scale
        if last is not None and change <= _AIM * tol:
            break
        if not all(costate.can_refine(refinement) for costate in costates):
            break
        finer = [costate.projected(refinement) for costate in costates]
        if all(_agree(a, b, box, tol) for a, b in zip(trains, finer, strict=True)):
            change = 0.0
            break
        trains, last = finer, estimate
    errors = found.errors + Account.of(tail, _QUADRATURE) + Account.of(change, _ROUGH)
    if errors.total > PROMISED * tol:
        warn(
            f"the gradient may miss {PROMISED} times tol={settings.tolerance.value:g}: its "
            f"relative error is about {errors.total:.0e}. {errors.causes(tol)}"
        )
    return found.integral.gradients


def _agree(first: Term, second: Term, box: BoxDomain, tol: float) -> bool:
    if first is second:
        return True
    gap, size = (l2_norm(terms, sides(box)) for terms in ([first, *negated([second])], [second]))
    return bool(gap.log() <= size.log() + math.log(_AIM * tol))
