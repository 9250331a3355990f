"""`AxisProblem`: the one-dimensional problem from which the basis of an axis is made.

The general solver splits a potential into a *mean field* on each axis, which is its average over
the wave's density on the other axes, and the coupling that is left. An `AxisProblem` holds one
axis's interval, boundary, mass and mean field. It finds where a mesh must have the ends of its
elements, and which wave numbers the data need.

A *face* is an end of the axis, and a *pole* is a face at which the kinetic energy vanishes, as for
a polar angle. A *profile* is a set of functions whose squares sum to a wave's density on this axis.
Functions are piecewise polynomials: one polynomial on each *panel*, with *breaks* between panels.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, TypeAlias

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from .._bases.polynomial import Polynomial
from .._cache import remember, remembered
from .._domains.intervals import Interval, breaks_within
from .._inputs.arrays import EPSILON, TINY, Array, from_numpy, to_numpy
from .._linalg.scaled import magnitude, norm
from .._networks.sketches import mixer
from .._operators.centres import SquareWell
from .._operators.features import JUMP, KINK
from .._operators.singular import SteepEnds
from .._special import composite_rule

Boundary: TypeAlias = Literal["open", "wall", "periodic"]
"""What happens at the two faces of an axis, as the user gives it."""

Face: TypeAlias = Boundary | Literal["pole"]
"""What happens at one face. At a pole the wave is free, as at an open face, but cannot leave."""

GRADING = 8.0
"""Towards a singular end, each element is shorter than the last by this factor. The polynomials of
an element can still follow a power of the distance over such a range."""

_AT_A_POLE = 2.0**-27
"""The width of the thinnest element at a centrifugal pole, as a share of the axis. A wave goes as
the root of the distance there, which costs a thousandth of that share in the energy."""

_AT_A_CENTRE = 2.0**-13
"""The width of the thinnest element at any other centrifugal end, as a share of the axis. On a
longer one, the rounding errors of the singular matrix elements would count."""

_NORM_NEAR_CENTRE = 1e-6
"""A wave reaches a centrifugal end if this share of its norm lies within an eighth of its mean
distance from that end."""

_MOST_JUMPS = 128
"""The most jumps of the potential at which an element ends. The largest jumps are taken."""

_MOST_KINKS = 24
"""The most kinks at which an element ends. More kinks than this come from a table and are weak, so
then no element ends at any of them."""

_CLUSTER = 1e-8
"""Breaks closer than this share of the axis mark a single jump, which sampling has closed in on."""

_POINTS = 256, 2**16
"""The least and the largest number of points from which the spectrum of data is read."""

_POINTS_PER_PANEL = 32
"""The number of those points that fall on the narrowest panel of the data, whose polynomial has the
same number of terms."""

_MOST_CUT = 1e-2
"""The largest value of `AxisProblem.cut`. Data that are larger at an open face are still resolved
as finely as if they were only this large."""

_MASS_SAMPLES = 33
"""The number of points at which a mass that varies is read, to find its median."""

_DECAY_LENGTHS = 20
"""The number of decay lengths into a high wall that one element can follow. Little of the wave is
left beyond them."""


@dataclass(frozen=True, eq=False)
class AxisProblem:
    """The kinetic energy and the mean field of one axis, on the interval `side`."""

    side: Interval
    boundary: Boundary
    mass: float
    hbar: float
    functions: Polynomial
    """The factors on this axis from which the potential's terms are built."""
    varying: Polynomial
    """First the mean field; then functions whose squares sum to the mean square, over the other
    axes, of the rest of the potential. Together they show where the potential is rough."""
    ndim: int
    """The number of continuous axes of the whole problem."""
    ends: SteepEnds | None
    """How a steep potential was frozen, that is made constant, close to the ends; or None."""
    orders: Array
    """``(m, 2)``: the orders of the derivatives on the bra and on the ket that go with each of the
    `functions`."""
    mobility: Polynomial | None
    """The kinetic energy over the squared wave number, as a function of position; None if the mass
    is the constant `mass`."""
    sign: int
    """1, or -1 for a negative mass. The axis's own Hamiltonian is this sign times the Hamiltonian
    that is built from `mobility` and `mean_field`."""
    cusps: tuple[float, ...] = ()
    """The coordinates on this axis of the potential's nuclei."""
    binding: float = 0.0
    """About the kinetic energy of a wave that is bound to the nuclei."""
    poles: tuple[bool, bool] = False, False
    """Whether the kinetic energy vanishes at each end."""
    centrifugal: tuple[bool, bool] = False, False
    """Whether each end is singular with a strength that depends on other axes or on the level. The
    mean field then has the least of those strengths."""
    raised: Polynomial | None = None
    """The mean field of `next_channel`, if an end is `centrifugal`."""

    @property
    def length(self) -> float:
        return self.side[1] - self.side[0]

    @property
    def nominal(self) -> float:
        """``hbar^2 / 2 mass``: the kinetic energy of the constant mass over the squared wave
        number."""
        return self.hbar**2 / (2 * self.mass)

    def stiffness_at(self, x: Array) -> Array:
        """Return the kinetic energy over the squared wave number, at the points `x`."""
        if self.mobility is None:
            return np.full(x.shape, self.nominal)
        values = self.mobility(from_numpy(x.ravel(), self.mobility.device))
        return to_numpy(values.real).reshape(x.shape).clip(min=EPSILON * self.nominal)

    @remembered
    def stiffness(self) -> float:
        """The median of `stiffness_at` over the axis."""
        return float(np.median(self.stiffness_at(np.linspace(*self.side, _MASS_SAMPLES))))

    @property
    def singular(self) -> tuple[bool, bool]:
        """Whether the potential is singular at each end."""
        return (False, False) if self.ends is None else self.ends.singular

    @property
    def wells(self) -> tuple[SquareWell | None, SquareWell | None]:
        """At each end, the square well that stands for the centre of a radial equation."""
        return (None, None) if self.ends is None else self.ends.wells

    @remembered
    def faces(self) -> tuple[Face, Face]:
        """The `boundary` at each end, unless the Hamiltonian itself closes the axis there."""
        if self.boundary == "periodic":
            return self.boundary, self.boundary
        faces: list[Face] = [
            "wall" if well else "pole" if pole else self.boundary
            for well, pole in zip(self.wells, self.poles, strict=True)
        ]
        return faces[0], faces[1]

    @property
    def is_open(self) -> Array:
        """Whether a wave can leave through each face."""
        return np.array(self.faces) == "open"

    @remembered
    def mean_field(self) -> Polynomial:
        return Polynomial(self.varying.breaks, self.varying.coefficients[..., :1])

    @remembered
    def field_at_ends(self) -> Array:
        ends = from_numpy(self.side, self.varying.device)
        return to_numpy(self.mean_field(ends)[:, 0, 0].real)

    @remembered
    def edges(self) -> Array:
        """The ends, and the points at which the potential jumps or has a kink."""
        varying, inner = self.varying, self.varying.breaks[1:-1]
        if self.mobility is not None:
            # A change of the mass counts as the energy of the potential, or of a slow wave.
            energy = float(magnitude(varying.coefficients).max()) + self.nominal / self.length**2
            mobility = self.mobility.coefficients * (energy / self.nominal)
            varying = Polynomial(varying.breaks, torch.cat([varying.coefficients, mobility], 2))
        if not len(inner):
            return np.array(self.side)
        weights, reach = np.ones(len(inner)), np.full(len(inner), self.length)
        if self.ends is not None:
            weights = self.ends.weight(inner)
            reach = np.minimum(inner - self.side[0], self.side[1] - inner)
        sizes = to_numpy(magnitude(varying.coefficients).amax((1, 2)))
        size = max((np.maximum(sizes[:-1], sizes[1:]) * weights).max(), TINY)
        jumps, kinks = (
            to_numpy(magnitude(part.jumps()[1:-1])).max(1) * weights / size
            for part in (varying, varying.derivative())
        )
        steps = self._clustered(inner, jumps, JUMP, np.array(self.side))[:_MOST_JUMPS]
        bends = self._clustered(inner, kinks * reach, KINK, np.append(steps, self.side))
        return np.sort([*self.side, *steps, *(bends if len(bends) <= _MOST_KINKS else [])])

    @remembered
    def pins(self) -> Array:
        """The points at which every mesh must have the end of an element.

        They are the `edges`, the depth at which a wave has died out inside each high wall, and
        points that close in geometrically on each square well and each centrifugal end.
        """
        edges, field = self.edges, self.mean_field
        near = _CLUSTER * self.length * np.array([[-1], [1]])
        sides = from_numpy((edges[1:-1] + near).ravel(), field.device)
        below, above = to_numpy(field(sides).real).reshape(2, -1)
        depths = _DECAY_LENGTHS * np.sqrt(self.stiffness / abs(above - below).clip(min=TINY))
        room = np.where(above > below, np.diff(edges)[1:], np.diff(edges)[:-1])
        pins = [*edges, *(edges[1:-1] + np.sign(above - below) * depths)[depths < room / 3]]
        for end, well in enumerate(self.wells):
            share = (_AT_A_POLE if self.poles[end] else _AT_A_CENTRE) * self.centrifugal[end]
            if least := well.radius if well else share * self.length:
                steps = np.arange(math.floor(math.log(self.length / 2 / least, GRADING)) + 1)
                pins += list(self.side[end] + (1 - 2 * end) * least * GRADING**steps)
        return np.unique(pins)

    def _clustered(self, x: Array, sizes: Array, least: float, taken: Array) -> Array:
        """Return the points of `x` whose `sizes` exceed `least`, largest first. A point is left out
        if it lies too close to an earlier one, or to one that is already `taken`."""
        chosen = list(taken)
        for k in np.argsort(-sizes)[: np.count_nonzero(sizes > least)]:
            if abs(x[k] - np.array(chosen)).min() > _CLUSTER * self.length:
                chosen.append(x[k])
                if len(chosen) > len(taken) + _MOST_JUMPS:
                    break
        return np.array(chosen[len(taken) :])

    @remembered
    def next_channel(self) -> "AxisProblem":
        """The problem whose modes go as one more power of the distance at each centrifugal end."""
        assert self.raised is not None
        return replace(self, varying=self.raised)

    def reaches_centre(self, profile: Polynomial) -> bool:
        """Whether a wave with this `profile` comes close to a centrifugal end."""
        if not any(self.centrifugal):
            return False
        x, weights = rule_for(profile, self.mean_field)
        weights = weights * (abs(to_numpy(profile(x)[:, 0])) ** 2).sum(1)
        distances = abs(to_numpy(x)[:, None] - np.array(self.side)[list(self.centrifugal)]).min(1)
        near = distances < np.average(distances, weights=weights) / 8
        return bool(weights[near].sum() > _NORM_NEAR_CENTRE**2 * weights.sum())

    def cut(self, profile: Polynomial) -> float:
        """Estimate the norm that `profile` has within one of its own widths of an open face.
        Cutting the data off there causes an error of that size, whatever the basis."""
        if not self.is_open.any():
            return 0.0
        ends = float(norm(profile(from_numpy(np.array(self.side)[self.is_open], profile.device))))
        peak = float(norm(profile.coefficients.flatten(1), 1).max())
        return min(ends / max(peak, TINY), _MOST_CUT)

    def wave_number(self, profile: Polynomial, level: float) -> float:
        """Return the wave number beyond which the spectrum of `profile` has a norm of `level`, or
        ``inf`` if it is too high to be found."""
        widths = np.diff(profile.breaks)
        panels = self.length / widths[~profile.slivers()].min(initial=self.length)
        count = int(np.clip(2 ** math.ceil(math.log2(_POINTS_PER_PANEL * panels)), *_POINTS))
        while True:
            beyond, unit = remember(
                profile,
                (self.faces, count),
                partial(self._spectrum, profile, count),
                (self.side,),
            )
            used = int((beyond > level).sum())
            if used < len(beyond) / 2:
                return used * unit
            if count >= _POINTS[1]:
                return math.inf
            count *= 4

    def _spectrum(self, profile: Polynomial, count: int) -> tuple[Array, float]:
        """Return the relative norm of the spectrum of `profile` beyond each multiple of a unit wave
        number, and that unit. The spectrum is read from `count` points."""
        x = from_numpy(
            self.side[0] + (np.arange(count) + 0.5) * self.length / count, profile.device
        )
        values = to_numpy(
            profile.combined(from_numpy(mixer(profile.size), profile.device))(x)[:, 0]
        )
        if self.boundary == "periodic":
            power = (abs(scipy.fft.fft(values, axis=0)) ** 2).sum(1)
            power = np.append(power[0], (power[1:] + power[:0:-1])[: count // 2])
        else:
            transform = scipy.fft.dst if self.faces == ("wall", "wall") else scipy.fft.dct
            power = (abs(transform(values, axis=0)) ** 2).sum(1)
        beyond = np.sqrt(power[::-1].cumsum()[::-1] / max(power.sum(), TINY))
        return beyond, math.pi / self.length * (1 + (self.boundary == "periodic"))


def rule_for(profile: Polynomial, other: Polynomial) -> tuple[Tensor, Array]:
    """Return the nodes and weights of a rule for the square of `profile` times `other`."""
    breaks = breaks_within(profile.support, np.append(profile.breaks, other.breaks))
    x, weights = composite_rule(breaks, profile.terms + other.terms // 2)
    return from_numpy(x.ravel(), profile.device), weights.ravel()


def density_rule(profile: Polynomial, other: Polynomial) -> tuple[Array, Array]:
    """Return the weights of a Gauss rule times the density of `profile`, and the values of the
    functions `other` at its nodes."""
    points, weights = rule_for(profile, other)
    density = (abs(to_numpy(profile(points)[:, 0])) ** 2).sum(1)
    return weights * density, to_numpy(other(points)[:, 0].real)
