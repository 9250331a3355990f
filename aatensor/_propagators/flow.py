"""`Flow`: the evolution operators that take Gaussians to Gaussians, and their group law.

A flow is a linear canonical transform of one axis, with an ABCD matrix as in ray optics, followed
by a shift in position, a kick in wave number and a constant phase. A `Propagator1D` makes one for
given times, and the code in `waves/` applies it to fitted data. Flows compose, so a result can be
propagated further, or Fourier transformed, without a new fit.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._cache import remember
from .._inputs.arrays import COMPLEX, CPU, EPSILON, Array, from_numpy, to_numpy
from .._inputs.checks import as_tensor
from .._inputs.types import Values
from .._linalg.products import tangent

FIELDS = ("A", "B", "C", "D", "shift", "kick", "phase", "angle")

_SNAP = 4 * EPSILON
"""The relative rounding error that the few operations of a composition can leave in a number that
should be zero."""


class FlowNumbers(NamedTuple):
    """The fields of a `Flow` as NumPy arrays, one entry for each time, for quick decisions."""

    A: Array
    B: Array
    C: Array
    D: Array
    shift: Array
    kick: Array
    phase: Array

    @property
    def unitary(self) -> bool:
        real, imaginary = (self.A, self.D, self.shift), (self.B, self.C, self.kick, self.phase)
        return not (np.array(real).imag.any() or np.array(imaginary).real.any())

    @property
    def diffusion(self) -> bool:
        """Whether the flow only smooths and moves the data, and multiplies them by a number."""
        return not np.any([self.A - 1, self.B.imag, self.C, self.kick, self.shift.imag])

    @property
    def free(self) -> Array:
        """For each time, whether the flow is that of the free Schrödinger equation."""
        parts = [self.A - 1, self.C, self.shift, self.kick, self.phase, self.B.real]
        return np.asarray(~np.array(parts).any(0))


class Flow:
    """The evolution operator of an equation that is quadratic in ``x`` and ``d/dx``.

    With ``z = x - shift`` it maps ``g`` to::

        exp(phase + kick z) / sqrt(pi B) * integral exp(-(A y^2 - 2 y z + D z^2) / B) g(y) dy

    where ``A D - B C = 1``. So ``Flow(B=4 * t)`` is the heat kernel, and ``Flow(B=4j * t)``
    the free Schrödinger kernel. ``B = 0`` is allowed, as a limit.

    Parameters
    ----------
    A, B, C, D, shift, kick, phase : complex numbers or tensors
        One value, or one for each of several times. The defaults give the identity.
    angle : real number or tensor
        The argument of ``A + B p`` for ``p > 0``, followed continuously from time 0, to within
        ``pi / 2``. It picks the branch of the square root.
    """

    A: Tensor
    B: Tensor
    C: Tensor
    D: Tensor
    shift: Tensor
    kick: Tensor
    phase: Tensor
    angle: Tensor

    def __init__(
        self,
        *,
        A: Values = 1.0,
        B: Values = 0.0,
        C: Values = 0.0,
        D: Values = 1.0,
        shift: Values = 0.0,
        kick: Values = 0.0,
        phase: Values = 0.0,
        angle: Values = 0.0,
    ) -> None:
        given = A, B, C, D, shift, kick, phase, angle
        device = next((value.device for value in given if isinstance(value, Tensor)), None)
        values = [
            from_numpy([complex(value)], device or CPU)
            if isinstance(value, float)
            else as_tensor(value, name, device).to(COMPLEX).reshape(-1)
            for name, value in zip(FIELDS, given, strict=True)
        ]
        vars(self).update(zip(FIELDS, torch.broadcast_tensors(*values), strict=True))
        self.angle = self.angle.real.detach()

    def __repr__(self) -> str:
        return f"Flow({', '.join(f'{k}={v.tolist()}' for k, v in fields_of(self).items())})"


def fields_of(flow: Flow) -> dict[str, Tensor]:
    return {name: getattr(flow, name) for name in FIELDS}


def numbers_of(flow: Flow) -> FlowNumbers:
    def convert() -> FlowNumbers:
        # These are copies. The fields are public, and torch frees the memory under a NumPy view
        # when its tensor is sent to another process.
        return FlowNumbers(*(to_numpy(getattr(flow, name)).copy() for name in FlowNumbers._fields))

    return remember(flow, "numbers", convert)


def at_times(flow: Flow, times: Tensor | slice) -> Flow:
    """Return `flow` at those of its times that have these indices."""
    part = object.__new__(Flow)
    vars(part).update({name: value[times] for name, value in fields_of(flow).items()})
    return part


def identity(device: torch.device) -> Flow:
    return Flow(B=torch.zeros(1, dtype=COMPLEX, device=device))


def translation(distance: float, device: torch.device) -> Flow:
    return shifted(identity(device), distance)


def shifted(flow: Flow, distance: float) -> Flow:
    """Return `flow` followed by a translation by `distance`."""
    return Flow(**{**fields_of(flow), "shift": flow.shift + distance})


def fourier(hbar: float, device: torch.device) -> Flow:
    """Return the Fourier transform ``(2 pi hbar)^(-1/2) integral exp(-i p y / hbar) g(y) dy``."""
    B = torch.full((1,), 2j * hbar, dtype=COMPLEX, device=device)
    return Flow(A=0, B=B, C=-1 / B, D=0, phase=0.25j * math.pi, angle=math.pi / 2)


def requires_grad(flow: Flow) -> bool:
    return any(getattr(flow, name).requires_grad for name in FIELDS)


def are_equal(first: Flow, second: Flow) -> bool:
    """Whether two flows are interchangeable: one object, or equal values without gradients."""
    if first is second:
        return True
    same = np.array_equal(numbers_of(first), numbers_of(second))
    return same and first.angle.equal(second.angle) and not any(map(requires_grad, (first, second)))


def is_identity(flow: Flow) -> bool:
    numbers = numbers_of(flow)
    return (
        len(numbers.B) == 1
        and bool(numbers.free[0])
        and not numbers.B[0]
        # After a whole period of a trap, only the angle tells that the sign has changed.
        and abs(float(flow.angle)) < math.pi
        and not requires_grad(flow)
    )


def heisenberg(flow: Flow, origin: float = 0.0) -> Tensor:
    """Return the operators 1, ``x`` and ``d/dx`` in the Heisenberg picture of a unitary flow.

    The shape is ``(times, 3, 3)``. Each row gives one of them after the flow as a combination of
    the three before it. The flow measures ``x`` from `origin`.
    """
    zero = torch.zeros_like(flow.A)
    rows = [
        [zero + 1, zero, zero],
        [flow.shift + (1 - flow.A) * origin, flow.A, -flow.B / 2],
        [flow.kick + 2 * flow.C * origin, -2 * flow.C, flow.D],
    ]
    return torch.stack([entry for row in rows for entry in row], 1).unflatten(1, (3, 3))


def log_near(value: Tensor, angle: Tensor) -> Tensor:
    """Return the branch of the logarithm of `value` whose imaginary part is nearest to `angle`."""
    log = value.log()
    return log + 2j * math.pi * ((angle - log.imag.detach()) / (2 * math.pi)).round()


def snapped(value: Tensor, size: Tensor) -> Tensor:
    """Return `value`, but zero where it is only the rounding error of numbers of this `size`.

    For data that jump, such an error in ``B`` or in the shift causes an error of the size of its
    square root. The gradient of `value` is kept.
    """
    return torch.where(value.abs() <= _SNAP * size.abs(), tangent(value), value)


def compose(second: Flow, first: Flow, length: float) -> Flow:
    """Return the flow that applies `first` and then `second`.

    `length` is any typical length. The branch of the square root is followed on a Gaussian of that
    width, which keeps it well defined.
    """
    if is_identity(first):
        return second
    A, B, C, D = second.A, second.B, second.C, second.D
    c, p = first.shift, first.kick
    # Move the first shift and kick through the second kernel, and merge them with the second.
    pushed, turned = A * c - p * B / 2, D * p - 2 * C * c
    phase = C * c * p * B - A * C * c * c - D * p * p * B / 4 + second.kick * pushed
    start = first.A + first.B / length**2
    onward = A + B * (first.C + first.D / length**2) / start
    size = (A * first.B).abs() + (B * first.D).abs()
    return Flow(
        A=A * first.A + B * first.C,
        B=snapped(A * first.B + B * first.D, size),
        C=C * first.A + D * first.C,
        D=C * first.B + D * first.D,
        shift=snapped(
            second.shift + pushed, 4 * (second.shift.abs() + (A * c).abs() + (p * B).abs())
        ),
        kick=second.kick + turned,
        phase=second.phase + first.phase + phase,
        angle=(log_near(start, first.angle) + log_near(onward, second.angle)).imag,
    )


def conjugate(flow: Flow) -> Flow:
    """The flow that takes ``conj(g)`` to ``conj(flow g)``."""
    values = {name: value.conj().resolve_conj() for name, value in fields_of(flow).items()}
    return Flow(**{**values, "angle": -flow.angle})


def inverse(flow: Flow, length: float) -> Flow:
    """Return the inverse of a unitary flow. `length` is any typical length, as in `compose`."""
    B = torch.where(flow.B == 0, flow.A, flow.B)
    angle = log_near(B, flow.angle).imag + ((flow.D + flow.B / length**2) / B).angle()
    kernel = Flow(A=flow.D, B=-flow.B, C=-flow.C, D=flow.A, angle=-angle)
    phase = flow.kick * flow.shift - flow.phase
    return compose(kernel, Flow(shift=-flow.shift, kick=-flow.kick, phase=phase), length)
