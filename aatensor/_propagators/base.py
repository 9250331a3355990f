"""`Propagator1D`: the free equation along one axis, and the base class for all other equations.

An exact solver has one propagator for each axis, and asks it only for its `Flow`: the evolution
operator over given times, which maps Gaussians to Gaussians. Calling a propagator lets a user see
that operator act on one generating function, a Gaussian times a polynomial. A *face* is a point at
which such a function is cut off.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._domains.intervals import LINE
from .._generating import GeneratingFunction
from .._inputs.arrays import COMPLEX
from .._inputs.checks import as_finite, as_positive, as_real, as_tensor, check_type
from .._inputs.types import Values
from .._inputs.undefined import refuse_derivative
from .flow import Flow, fields_of
from .waves import kernels

_CHUNK = 4096
"""Number of points that are evaluated at once. Each has a flow and a series of its own."""

_GROWTH = 1e-14
"""A kernel counts as growing if the real part of ``A conj(B)`` is negative by more than this share
of ``|A B|``. Less may be rounding error."""

_FAR = 30
"""A face at this distance from the centre of a generating function cuts off nothing that a double
can hold."""


class Propagator1D:
    """Takes a generating function, cut to an interval or not, to time ``t`` along one axis.

    This class is the free equation ``i hbar u_t + hbar^2 / (2 m) u_xx = 0``. For another
    equation, override `flow`, and give an instance to `ExactSolver`.

    Examples
    --------
    >>> chi = aa.HermiteGaussian(4)
    >>> value = aa.Propagator1D()(chi, x=0.3, t=0, interval=(-1, 2))
    >>> bool(torch.isclose(value.real, chi(0.3)))
    True
    """

    def __init__(self, mass: float = 0.5, hbar: float = 1.0) -> None:
        self.mass, self.hbar = as_positive(mass, "mass"), as_positive(hbar, "hbar")

    def flow(self, t: Tensor) -> Flow:
        """Return the evolution operator over each of the times `t`, a complex vector.

        In a subclass, too, the result must be analytic in `t`.
        """
        return Flow(B=2j * self.hbar / self.mass * t)

    def __call__(
        self, generator: GeneratingFunction, x: Values, t: Values, interval: Values | None = None
    ) -> Tensor:
        """The solution at `x` and `t`, which broadcast, for the data ``generator(x)``.

        With ``interval=(a, b)`` the data are zero outside it; one end may be infinite. `t` may
        be complex, on the side where the equation damps. At the default mass, ``Psi_M(x, 4 t, y)``
        of Lanzara, Maz'ya and Schmidt is the case ``interval=(y, inf)``.
        """
        check_type(generator, GeneratingFunction, "generator", "HermiteGaussian(6)")
        points = as_real(x, "x")
        points, times = torch.broadcast_tensors(points, as_finite(t, "t", points.device))
        ends = as_tensor(LINE if interval is None else interval, "interval")
        if ends.shape != (2,) or ends.is_complex() or not ends[0] < ends[1]:
            raise ValueError(f"interval must be a pair (a, b) with a < b, got {interval!r}")
        refuse_derivative(ends, "interval")
        parts = [
            _cut(checked_flow(self, s.to(COMPLEX)), generator.order, y, ends.tolist())
            for y, s in zip(
                points.reshape(-1).split(_CHUNK), times.reshape(-1).split(_CHUNK), strict=True
            )
            if len(y)
        ]
        return torch.cat(parts).reshape(points.shape) if parts else points.to(COMPLEX)

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({fields})"


class Dynamics(NamedTuple):
    """The propagator of each axis, and the origin from which that propagator measures ``x``."""

    propagators: Sequence[Propagator1D]
    origins: Sequence[float]


def checked_flow(propagator: Propagator1D, t: Tensor) -> Flow:
    """Return the flow of `propagator` at the times `t`, but refuse to run a diffusion backwards."""
    flow = propagator.flow(t)
    growth = (flow.A * flow.B.conj()).real < -_GROWTH * (flow.A * flow.B).abs()
    if growth.any():
        bad = complex(t.expand(growth.shape)[growth][0].detach())
        raise ValueError(
            f"t = {bad if bad.imag else bad.real} runs a diffusion backwards, which has no "
            "solution; for the heat equation use t >= 0, and for Schrödinger's Im t <= 0"
        )
    return flow


def _cut(flow: Flow, order: int, x: Tensor, ends: list[float]) -> Tensor:
    """Propagate the generating function of this `order`, centred at 0 and zero outside `ends`.

    `x` holds one point for each time of `flow`, and the result one value.
    """
    atoms = np.ones((1, order // 2))
    z = (x - flow.shift)[None, :, None]
    whole = kernels.whole_line(
        flow, atoms, 1.0, z, kernels.near_exponent(flow, 1.0, z, x.new_zeros(()))
    ).reshape(-1)
    instant = flow.B == 0
    moving = Flow(**{**fields_of(flow), "B": torch.where(instant, flow.A, flow.B)})
    total = whole * (ends[0] < -_FAR) - whole * (ends[1] < -_FAR)
    for face, sign in zip(ends, (1, -1), strict=True):
        if abs(face) <= _FAR:
            xi = z - flow.A[:, None] * face
            part, mask = kernels.face(moving, atoms, 1.0, xi, np.array([face]))
            chirp = kernels.chirp(moving, x[None], face)
            total = total + sign * (chirp[0] * part.reshape(-1) + whole * mask.reshape(-1))
    y = (z.reshape(-1) / torch.where(instant, flow.A, 1)).real
    return torch.where(instant, whole * ((ends[0] <= y) & (y <= ends[1])), total)
