"""`Functional`: the energy of a condensate on one Fourier grid, and the descent to a local minimum.

`condensate.py` chooses the grids and the starts. A wave here is an array of values at the grid's
points, scaled to Euclidean norm 1. The descent is by preconditioned conjugate gradients on that
unit sphere: each step turns the wave through an angle towards the search direction.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._axes.fourier import FourierAxis
from ...._inputs.arrays import EPSILON, TINY, from_numpy
from ...._linalg.scaled import squares
from ...._linalg.threads import threads_for, transform_product
from ...._operators.nonlinearity import Nonlinearity
from ...._operators.potential import Potential
from ..spaces.grid_values import GridOperator
from ..spaces.nonlinear_grid import density_unit, odd_at_walls

_MOST_STEPS = 4000
"""The most steps of one descent. A lattice of vortices takes about a thousand."""

_RESIDUAL_ROUNDING = 30 * EPSILON
"""The rounding error of a residual, relative to the largest kinetic energy of the grid."""

_LARGEST_ANGLE = 0.4
"""The largest angle, in radians, through which one step may turn the state."""

_SECANTS = 4
"""The most secant steps of one line search."""

_FLAT = 0.1
"""A line search ends once the slope of the energy has fallen to this share of its first value."""

_LAST_STRETCH = 30
"""The error of a minimum is estimated from the distance that the state has moved while its residual
fell by this last factor."""


def _dot(a: Tensor, b: Tensor) -> float:
    return float(torch.vdot(a.flatten(), b.flatten()).real)


def distance(a: Tensor, b: Tensor) -> float:
    """Return the distance between two states, at the relative phase that makes it least."""
    phase = complex(torch.vdot(b.flatten(), a.flatten()))
    return float(torch.linalg.vector_norm(a - b * (phase / abs(phase) if phase else 1)))


class Minimum(NamedTuple):
    """The wave at which a descent has ended, with its total and kinetic energies."""

    wave: Tensor
    energy: float
    kinetic: float
    unsettled: float
    """An estimate of the wave's distance from the true minimum on this grid."""


class Functional:
    """The Gross-Pitaevskii energy on one grid.

    `values` is the potential at each point, `kinetics` the kinetic energy of each wave vector, and
    `slowest` a kinetic energy on the scale of the whole box. `unit` turns the squared modulus of a
    wave's entry into a density.
    """

    def __init__(
        self,
        potential: Potential,
        nonlinearity: Nonlinearity,
        axes: Sequence[FourierAxis],
        parity: int,
    ) -> None:
        """A `parity` of 1 or -1 keeps to the even or the odd states."""
        self.axes, self.nonlinearity, self._parity = tuple(axes), nonlinearity, parity
        self._operator, self.unit = GridOperator(potential, axes), density_unit(axes)
        self.values = self._operator.values[0].real
        pairs = zip(potential.stiffnesses, axes, strict=True)
        self.kinetics = from_numpy(
            reduce(np.add.outer, [k * a.numbers**2 for k, a in pairs]), potential.device
        )
        self.slowest = sum(
            k / a.period**2 for k, a in zip(potential.stiffnesses, axes, strict=True)
        )
        self._one = self.values.new_ones(1) + 0j

    def allowed(self, wave: Tensor) -> Tensor:
        """Return the part of a wave that has the parity, and is odd under reflection at each
        wall."""
        wave = image = odd_at_walls(self.axes, wave)
        if not self._parity:
            return wave
        for dim, axis in enumerate(self.axes):
            image = image.flip(dim).roll(axis.size // 2 * axis.mirrored, dim)
        return (wave + self._parity * image) / 2

    def _linear(self, wave: Tensor) -> Tensor:
        """Apply the Hamiltonian without its nonlinearity to a `wave`."""
        spectrum = torch.fft.fftn(wave)
        total = self.kinetics * spectrum
        if self._operator.derivatives:
            total += self._operator.times(self._one, wave, spectrum)
        return torch.addcmul(torch.fft.ifftn(total), self.values, wave)

    def kinetic(self, wave: Tensor) -> float:
        return float((squares(torch.fft.fftn(wave, norm="ortho")) * self.kinetics).sum())

    def _angle(
        self,
        u: Tensor,
        p: Tensor,
        linear: Sequence[float],
        slope: float,
        guess: float,
        field: Callable[[Tensor], Tensor],
    ) -> float:
        """Return the angle from `u` towards the unit direction `p` at which the energy stops
        falling.

        `linear` holds ``<u|H|u>``, ``Re <p|H|u>`` and ``<p|H|p>`` for the linear part ``H``, and
        `field` gives the nonlinear potential of a density. The secant method starts from the
        `slope` at angle 0 and from the angle `guess`. It uses only slopes, since a comparison of
        energies would lose half the digits of a state.
        """
        uu, pp = squares(u), squares(p)
        up, half = (u.conj() * p).real, (pp - uu) / 2
        before, was, angle = 0.0, slope, guess
        for _ in range(_SECANTS):
            cos, sin = math.cos(2 * angle), math.sin(2 * angle)
            density = uu + 2 * math.sin(angle) ** 2 * half + sin * up
            now = cos * linear[1] + sin * (linear[2] - linear[0]) / 2
            now += float((field(density) * (sin * half + cos * up)).sum())
            curvature = (now - was) / (angle - before)
            following = (
                angle - now / curvature if curvature > 0 else (4 if now < 0 else 1 / 2) * angle
            )
            before, was, angle = angle, now, min(max(following, angle / 100), _LARGEST_ANGLE)
            if abs(now) < _FLAT * abs(slope) or angle == before:
                break
        return angle

    def minimum(self, start: Tensor, level: float, attracts: bool = True) -> Minimum:
        """Descend from `start` until the residual is `level` times the kinetic energy.

        The preconditioner of the conjugate gradients is that of Antoine, Levitt and Tang (2017). If
        `attracts` is false, the descent takes negative values of the nonlinearity as 0.
        """
        with threads_for(transform_product(start.numel())):
            return self._descended(start, level, attracts)

    def _descended(self, start: Tensor, level: float, attracts: bool) -> Minimum:

        def field(density: Tensor) -> Tensor:
            values = self.nonlinearity(self.unit * density)
            return values if attracts else values.clamp(min=0)

        u = self.allowed(start)
        u = u / torch.linalg.vector_norm(u)
        image, direction, last, earlier = self._linear(u), torch.zeros_like(u), None, u
        noise, stride = _RESIDUAL_ROUNDING * float(self.kinetics.max()), 1.0
        for step in range(_MOST_STEPS):
            density = squares(u)
            own = field(density)
            whole = torch.addcmul(image, own, u)
            mu = _dot(u, whole)
            residual = self.allowed(whole - mu * u)
            size = math.sqrt(_dot(residual, residual))
            if not step & (step - 1):
                kinetic = self.kinetic(u) + self.slowest
                total = self.values + own
                shift = kinetic + max(float((density * total).sum() - total.min()), 0) / 2
                roots = (shift + total - total.min()).rsqrt()
                inverse = shift / (shift + self.kinetics)
            aim = max(level * kinetic, noise + _RESIDUAL_ROUNDING * abs(mu))
            earlier = u if size > _LAST_STRETCH * aim and step < _MOST_STEPS // 2 else earlier
            if size <= aim:
                break
            downhill = -roots * torch.fft.ifftn(inverse * torch.fft.fftn(roots * residual))
            gain = -_dot(residual, downhill)
            beta = 0.0 if last is None else max((gain + _dot(last[0], downhill)) / last[1], 0.0)
            direction, last = downhill + beta * direction, (residual, max(gain, TINY))
            if _dot(direction, residual) >= 0:
                direction = downhill
            direction = self.allowed(direction)
            direction = direction - torch.vdot(u.flatten(), direction.flatten()) * u
            length = math.sqrt(_dot(direction, direction))
            p = direction / length
            moved = self._linear(p)
            linear = _dot(u, image), _dot(p, image), _dot(p, moved)
            angle = self._angle(
                u, p, linear, _dot(p, residual), min(stride * length, _LARGEST_ANGLE), field
            )
            cos, sin, stride = math.cos(angle), math.sin(angle), angle / length
            u, image = cos * u + sin * p, cos * image + sin * moved
        u = u / torch.linalg.vector_norm(u)
        interaction = (
            float(self.nonlinearity.energy_density(self.unit * squares(u)).sum()) / self.unit
        )
        unsettled = max(distance(u, earlier) / math.sqrt(_LAST_STRETCH), size / kinetic)
        if size > aim:
            unsettled = max(unsettled, distance(u, earlier))
        return Minimum(u, _dot(u, self._linear(u)) + interaction, self.kinetic(u), unsettled)
