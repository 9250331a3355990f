"""`Quadrature`: the contract of a rule for Duhamel's integral of ``v(t - s) U(s) F`` over ``s``.

Here ``v(t) F(x)`` is the source and ``U`` the propagator. `time_factor.py` describes ``v`` by a
list of `TimePiece`, and `duhamel.py` describes ``U`` by a `Spectrum`. From those a quadrature makes
the `Rule` that an exact solver sums. Its nodes may be complex.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor


class TimePiece(NamedTuple):
    """An interval of ``s`` on which ``v(t - s)`` is one entire function.

    The interval runs from the `end` of the previous piece, or from 0, to this `end`.
    """

    end: float
    value: Callable[[Tensor], Tensor]
    """Evaluates ``v`` at complex times ``t - s``."""
    depth: float
    """The distance from the real axis up to which this piece of ``v`` stays of modest size."""
    slack: Callable[[Tensor], Tensor] | None = None
    """A function that the rule must integrate too, standing in for unknown derivatives of ``v``."""


class Spectrum(NamedTuple):
    """What is known of the propagator: ``U(s) = exp(-rate E s)``, with energies ``E >= lowest``.

    `rate` is ``i`` for Schrödinger's equation and 1 for a diffusion. `typical` is a typical energy
    of the source.
    """

    rate: complex
    lowest: float
    typical: float
    depth: float
    """How far from the real axis ``U`` stays of modest size."""
    jumps: bool
    """Whether the source jumps, as at the edge of its box. Its energies then have no upper
    bound."""


class Rule(NamedTuple):
    """The nodes ``s`` and weights of a quadrature, and an estimate of its relative error."""

    nodes: Tensor
    weights: Tensor
    """The weights include the factor ``v(t - s)``."""
    error: float


class Quadrature(ABC):
    """A rule for the time integral over a source: `ContourQuadrature` or `TanhSinhQuadrature`."""

    @abstractmethod
    def _rule(
        self, t: Tensor, pieces: Sequence[TimePiece], spectrum: Spectrum, tol: float
    ) -> Rule: ...


def make_rule(
    quadrature: Quadrature, t: Tensor, pieces: Sequence[TimePiece], spectrum: Spectrum, tol: float
) -> Rule:
    """Return the rule of `quadrature` for the integral from 0 to `t`, aiming at the error `tol`."""
    return quadrature._rule(t, pieces, spectrum, tol)
