"""Repeat the work of a backward pass until its errors have been measured to be small.

`evolution.py` and `stationary.py` each supply that work, by the adjoint method. The *costate*
``lambda`` is the gradient of the loss with respect to a wave ``u``. They propagate it by ordinary
*runs* of the solver, and integrate ``<lambda(t)|dH|u(t)>`` over time, where ``dH`` is the change of
the Hamiltonian with a parameter. One such pass is an *attempt*. It is repeated

- with more nodes in time, if the error of the quadrature is too large;
- between walls, if the costate reaches an open end of the box. The wave and its changes do not
  reach that end, so a reflection there does no harm;
- with more *modes*, which are eigenfunctions of one axis, if the costate is *rough*, as a delta
  function is, and has had to be projected on the lowest of them (`costate.py`).

The errors of the runs, the quadrature and the projection are added, and a large sum warns.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...._accuracy import Account, warn
from ...._functions.expansion import Expansion
from ...._functions.term import Term
from ..model.problem import Problem
from ..model.settings import Settings
from .costate import Costate
from .flight import ReachesTheEdge
from .integral import Estimate, Integral

PROMISED = 10
"""A gradient is right to this multiple of the tolerance, or warns."""

_AIM = 3
"""The errors of the quadrature and of the projection each aim at this multiple of the tolerance."""

LOOSER = 2
"""The runs of a backward pass have this multiple of the tolerance as their own."""

_FASTER, _MOST_QUADRATURES = 2.5, 5
"""A quadrature that fails is repeated for `_FASTER` times the frequency. At most
`_MOST_QUADRATURES` are tried."""

_MOST_REFINEMENTS = 5
"""The most projections of a rough costate that are run in full."""

_QUADRATURE = "the waves change too fast for its integral over time"
_ROUGH = (
    "the loss depends on fine details of a wave that is not smooth, as a value at a point does; "
    "take an average over a small region instead"
)

_CHECK_LOOSER, _LOOSEST_CHECK = 1e3, 0.03
"""The run of the next modes of a rough costate only has to show that they add little. Its tolerance
is looser by the factor `_CHECK_LOOSER`, up to `_LOOSEST_CHECK`."""


class Attempt(NamedTuple):
    """The result of one backward pass. Its `integral` holds the gradients."""

    integral: Integral
    errors: Account
    """The relative errors of the runs of the costate."""
    at_start: Sequence[Term] = ()
    """The costate at the start of a run."""


Work = Callable[[Sequence[Term], Problem, Settings, float], Attempt]
"""A function that makes one attempt. It takes a tensor train for each costate, the problem and the
settings of their runs, and the highest angular frequency of the integrand, which sets the nodes in
time."""


def loosened(settings: Settings, tol: float, waves: Sequence[Expansion]) -> Settings:
    """Return the settings for the runs of the costates of some `waves`.

    `tol` is the accuracy of those waves, and the runs get `LOOSER` times that as their tolerance.
    A costate has about the ranks of an operator times its wave. So its ranks are limited only if a
    wave has reached ``max_rank``, and then to twice that.
    """
    most = settings.max_rank or math.inf
    is_capped = any(rank >= most for wave in waves for rank in wave.terms[0].ranks)
    rank = 2 * int(most) if is_capped else None
    return replace(settings, max_rank=rank, tol_share=LOOSER * tol / settings.tolerance.value)


class Settling:
    """A loop that repeats some `work` until the error of its quadrature is small, and until further
    modes of each rough costate add nothing."""

    def __init__(self, work: Work, problem: Problem, settings: Settings, tol: float) -> None:
        """`problem` is the equation of the costates.

        A costate may reach an open end where no change of the wave does. What it does there is of
        no consequence, so the loop may put walls there to reflect it.
        """
        self._work, self._problem, self._settings, self._tol = work, problem, settings, tol
        self._frequency = 0.0

    def settled(
        self,
        costates: Sequence[Costate],
        frequency: Callable[[Sequence[Term]], float],
        earlier: Callable[[Attempt], Tensor] | None = None,
    ) -> Attempt:
        """Return the last attempt, and warn if it may miss the tolerance.

        `frequency` takes the costates as tensor trains, and guesses the highest angular frequency
        of the integrand. `earlier` is given if the initial wave is itself a result of other
        solvers. It takes an attempt's costate further back through those, and returns that part of
        the gradient, which must settle too.
        """
        tol, change = self._tol, 0.0
        if is_rough := any(costate.is_rough for costate in costates):
            # The user's steps were chosen for the wave, which is slower than such a costate.
            self._settings = replace(self._settings, h=None, dt=None)
            self._problem = self._problem.between_walls()
        trains, before = [costate.projected(0) for costate in costates], None

        def measured(attempt: Attempt, estimate: Estimate) -> list[Tensor]:
            return [estimate.gradient, *([earlier(attempt)] if earlier else [])]

        for refinement in range(1, _MOST_REFINEMENTS + 1):
            self._frequency = max(self._frequency, frequency(trains))
            found, estimate, tail = self._integrated(trains)
            if not is_rough:
                break
            now = measured(found, estimate)
            scales = [estimate.scale, *(float(part.norm()) for part in now[1:])]
            if before is not None:
                # The gap between two full attempts is free of the loose check's own errors.
                change = max(map(_share, map(torch.sub, now, before), scales))
            settled = before is not None and change <= _AIM * tol
            if settled or not all(costate.can_refine(refinement) for costate in costates):
                break
            finer = [costate.projected(refinement) for costate in costates]
            # For each costate: the part that the further modes add, and its share of the norm.
            added = [
                own.difference(*pair) for own, *pair in zip(costates, finer, trains, strict=True)
            ]
            if all(share <= _AIM * tol for _, share in added):
                change = 0.0
                break
            # The gradient is linear in the costate, so a loose run of those parts alone shows
            # how much they would change it.
            loose = min(_CHECK_LOOSER, max(_LOOSEST_CHECK / self._settings.tol, 1.0))
            more = [train for train, _ in added]
            check = self._attempt(more, loose, max(self._frequency, frequency(more)))
            change = max(map(_share, measured(check, check.integral.estimate()), scales))
            if change <= _AIM * tol:
                break
            trains, before = finer, now
        errors = found.errors + Account.of(tail, _QUADRATURE) + Account.of(change, _ROUGH)
        if errors.total > PROMISED * tol:
            warn(
                f"the gradient may miss {PROMISED} times tol={self._settings.tolerance.value:g}: "
                f"its relative error is about {errors.total:.0e}. {errors.causes(tol)}"
            )
        return found

    def _attempt(self, trains: Sequence[Term], looser: float, frequency: float) -> Attempt:
        """Do the work once, at `looser` times the tolerance of its runs. Begin again between walls
        if a costate reaches an open end."""
        while True:
            own = replace(self._settings, tol_share=self._settings.tol_share * looser)
            try:
                return self._work(trains, self._problem, own, frequency)
            except ReachesTheEdge:
                self._problem = self._problem.between_walls()

    def _integrated(self, trains: Sequence[Term]) -> tuple[Attempt, Estimate, float]:
        """Repeat the work until its quadrature is fine enough, or the tries are used up.

        Return the last attempt, its estimate, and the relative error of its quadrature.
        """
        tail = math.inf
        for _ in range(_MOST_QUADRATURES):
            found = self._attempt(trains, 1.0, self._frequency)
            estimate = found.integral.estimate()
            before, tail = tail, estimate.error / estimate.scale if estimate.scale else 0.0
            # Once the error has come near the aim and stopped falling, it is the runs' own noise.
            if tail <= _AIM * self._tol or before / 2 < tail <= PROMISED * self._tol:
                break
            self._frequency *= _FASTER
        return found, estimate, tail


def _share(gradient: Tensor, scale: float) -> float:
    return float(gradient.norm()) / scale if scale else float(gradient.any())
