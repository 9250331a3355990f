"""`OscillatorPropagator`: exact evolution along one axis in a harmonic trap and a uniform field."""

import math

import torch
from torch import Tensor

from .._inputs.checks import as_float
from .base import Propagator1D
from .flow import Flow, snapped

_SINE_TERMS = 10
"""Number of terms in the Taylor series of the sine, for full precision within the unit circle."""


class OscillatorPropagator(Propagator1D):
    """Schrödinger's equation with ``V = m omega^2 x^2 / 2 - force * x + offset``.

    The propagator is Mehler's kernel, moved along the classical path that starts at rest at 0, with
    that path's action as its phase.

    Parameters
    ----------
    mass, hbar : float
        As for `Propagator1D`.
    omega : float
        The angular frequency of the trap; 0 for none.
    force, offset : float

    Examples
    --------
    >>> trapped = aa.ExactSolver(aa.OscillatorPropagator(mass=1, omega=2))
    """

    def __init__(
        self,
        mass: float = 0.5,
        hbar: float = 1.0,
        omega: float = 1.0,
        force: float = 0.0,
        offset: float = 0.0,
    ) -> None:
        super().__init__(mass, hbar)
        self.omega, self.force = as_float(omega, "omega"), as_float(force, "force")
        self.offset = as_float(offset, "offset")
        if self.omega < 0:
            raise ValueError(f"omega must be zero or positive, got {omega}")

    def flow(self, t: Tensor) -> Flow:
        m, hbar, force, turn = self.mass, self.hbar, self.force, self.omega * t
        sine = snapped(t * _sine_tail(turn, 1), t)
        # Where the sine was snapped to zero, the determinant must stay 1.
        cosine = turn.cos() / torch.where(sine == 0, turn.detach().cos().abs(), 1)
        # Powers are written as products, since a GPU takes a complex power through its logarithm.
        half = t * _sine_tail(turn / 2, 1)
        position = force / m * half * half / 2
        momentum = force * sine
        action = (momentum * position + force * (force / m) * t * t * t * _sine_tail(turn, 3)) / 2
        return Flow(
            A=cosine,
            B=2j * hbar / m * sine,
            C=0.5j * m / hbar * self.omega**2 * sine,
            D=cosine,
            shift=position,
            kick=1j / hbar * momentum,
            phase=1j / hbar * (action - self.offset * t),
            angle=abs(self.omega) * t.real,
        )


def _sine_tail(z: Tensor, power: int) -> Tensor:
    """``sin(z) / z`` for `power` 1, and ``(z - sin z) / z^3`` for 3, also near zero."""
    small = z.abs() < 1
    near, far = z * small, torch.where(small, 1, z)
    series = torch.zeros_like(z)
    for k in reversed(range(_SINE_TERMS)):
        series = 1 / math.factorial(2 * k + power) - near * near * series
    closed = far.sin() / far if power == 1 else (far - far.sin()) / (far * far * far)
    return torch.where(small, series, closed)
