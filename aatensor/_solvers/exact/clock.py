"""The error that an exact solution has because its time is rounded.

A propagator forms products such as ``omega t`` and ``hbar t / m`` in double precision, so it
returns the wave of a slightly different time ``t (1 + delta)``. The relative error is then
``delta t |H u| / (hbar |u|)``. Unitary evolution conserves ``|H u|``, so that norm is estimated
from the initial wave. `Problem` adds this error to those of each result.

A *flow* is the evolution operator of one axis over a given time. It is described by a few numbers
(``A``, ``B``, ``C``, ``D``, shift, kick and phase; see `Flow`), and their rates of change at time 0
are the coefficients of ``H``.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

from ..._accuracy import ROUNDING, TIME, Account, largest
from ..._bases.base import Basis
from ..._cache import once_each
from ..._functions.term import Term
from ..._inputs.arrays import CPU, EPSILON, from_numpy
from ..._propagators.base import Dynamics, Propagator1D
from ..._propagators.flow import is_identity, numbers_of
from ..._propagators.waves.wave import Wave, waves_in

LARGE_PHASE = f"{ROUNDING} in a large phase"

_SHORT = 1e-40
"""Fraction of the longest time over which the numbers of a flow are differenced. They change
linearly over such a short time, so the difference gives the coefficients of ``H``."""

_SQUARE_MARGIN = 2
"""For a Gaussian ``u``, the peak of ``x^2 u`` (or of ``u''``) is about this factor times the peak
of ``u`` times the mean of ``x^2`` (or of ``k^2``)."""

_ROUNDINGS_OF_OFFSET = 4
"""Rounding errors that are counted for the constant phase. There are several because, in a trap
away from the origin, a constant energy cancels against the action of the classical path."""

_AT_A_FOCUS = 5
"""Rounding errors that are counted at a focus of a trap, where ``sin(omega t) = 0``. A time within
four roundings of a focus is moved onto the focus."""


class Clock:
    """Estimates the error from rounded times for one call, in which ``|t| <= longest``."""

    def __init__(self, dynamics: Dynamics, longest: float) -> None:
        self.dynamics, self._moment = dynamics, longest * _SHORT
        moments = from_numpy([self._moment + 0j, 2 * self._moment], CPU)
        self._flows = {p: numbers_of(p.flow(moments)) for p in set(dynamics.propagators)}

    def errors(self, before: Sequence[Term], after: Sequence[Term], t: float) -> Account:
        """Return the relative error of the terms `after`, which are `before` propagated for `t`."""
        if not (t and self._moment):
            return Account()

        def on_axis(old: Basis, new: Basis, propagator: Propagator1D, origin: float) -> float:
            pairs = zip(waves_in(old), waves_in(new), strict=True)
            return max(self._error(a.shifted(-origin), b, propagator, t) for a, b in pairs)

        sizes = (
            sum(once_each(on_axis, old.bases, new.bases, *self.dynamics))
            for old, new in zip(before, after, strict=True)
        )
        return largest(Account.of(size, LARGE_PHASE, TIME) for size in sizes)

    def _error(self, old: Wave, new: Wave, propagator: Propagator1D, t: float) -> float:
        """Return the error on one axis, where `propagator` has taken `old` to `new` in time `t`."""
        numbers, moved = self._flows[propagator], not is_identity(old.bundle.flow)
        # Diffusion leaves only the part of a wave that changes slowly.
        if not (numbers.unitary and old.bundle.unitary) or (_is_exact(propagator) and not moved):
            return 0.0
        _, B, C, _, shift, kick, phase = (abs(complex(value[-1] - value[0])) for value in numbers)
        k, x = old.phase_space_radii()
        change = _SQUARE_MARGIN * (B * k * k / 4 + C * x * x) + shift * k + kick * x
        change += _ROUNDINGS_OF_OFFSET * phase
        roundings = _AT_A_FOCUS if C and not new.bundle.spread_in_widths else 1
        # The time of an earlier free flight is added to this one, and the sum is rounded.
        earlier = abs(complex(numbers_of(old.bundle.flow).B[0])) * k * k / 4 * old.bundle.free
        return EPSILON * (roundings * change * abs(t) / self._moment + earlier)


def _is_exact(propagator: Propagator1D) -> bool:
    """Whether `propagator` is free flight and ``hbar t / m`` needs no rounding, as by default."""
    if type(propagator) is not Propagator1D:
        return False
    ratio = Fraction(propagator.hbar) / Fraction(propagator.mass)
    return ratio == float(ratio) and math.frexp(ratio)[0] == 0.5
