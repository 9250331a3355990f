"""`AxisProblem`: what the basis of one axis is made from."""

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
"""The thinnest element at a centrifugal pole, as a share of the side. A wave goes as the root of
the distance there, which costs a thousandth of that share in the energy."""

_AT_A_CENTRE = 2.0**-13
"""The thinnest element at any other centrifugal end. On a longer one, the rounding errors of the
singular matrix elements would count."""

_REACHES = 1e-6
"""A wave reaches a centre if this share of its norm lies within an eighth of its mean distance."""

_MOST_JUMPS = 128
"""Only the largest so many jumps of the potential get the end of an element."""

_MOST_KINKS = 24
"""More kinks than this come from a table, and are weak: then none gets the end of an element."""

_CLUSTER = 1e-8
"""Breaks closer than this share of the side are one jump, which sampling has closed in on."""

_POINTS = 256, 2**16
"""The range of the number of points from which the spectrum of data is read."""

_POINTS_PER_PANEL = 32
"""So many of those fall on the narrowest panel of the data, which has as many terms."""

_MOST_CUT = 1e-2
"""Data that are larger at an open face are still resolved as if they were only this."""

_LOOKS = 33
"""Points at which a mass that varies is read."""

_SKIN = 20
"""Decay lengths into a wall that one element can follow, and after which little is left."""


@dataclass(frozen=True, eq=False)
class AxisProblem:
    side: Interval
    boundary: Boundary
    mass: float
    hbar: float
    functions: Polynomial
    """Those of the potential on this axis."""
    varying: Polynomial
    """The mean field of the other axes; then functions whose squares sum to the mean square of
    the rest of the potential."""
    ndim: int
    ends: SteepEnds | None
    orders: Array
    """Those of the derivatives that go with each of `functions`."""
    mobility: Polynomial | None
    """If the mass is not the constant `mass`: the kinetic energy over the squared wave number."""
    sign: int
    """The axis's own Hamiltonian is this times that of `mobility` and `mean_field`."""
    cusps: tuple[float, ...] = ()
    """The coordinates of the potential's nuclei."""
    binding: float = 0.0
    """About the kinetic energy of a wave that is bound to them."""
    poles: tuple[bool, bool] = False, False
    """Whether the kinetic energy vanishes at each end."""
    centrifugal: tuple[bool, bool] = False, False
    """Whether each end is singular with a strength that depends on other axes or on the level. The
    mean field then has the least of those strengths."""
    raised: Polynomial | None = None
    """If so: the mean field of `next_channel`."""

    @property
    def length(self) -> float:
        return self.side[1] - self.side[0]

    @property
    def nominal(self) -> float:
        """The kinetic energy of `mass` is this times the squared wave number."""
        return self.hbar**2 / (2 * self.mass)

    def stiffness_at(self, x: Array) -> Array:
        """Return the kinetic energy over the squared wave number."""
        if self.mobility is None:
            return np.full(x.shape, self.nominal)
        values = self.mobility(from_numpy(x.ravel(), self.mobility.device))
        return to_numpy(values.real).reshape(x.shape).clip(min=EPSILON * self.nominal)

    @remembered
    def stiffness(self) -> float:
        """Its typical value."""
        return float(np.median(self.stiffness_at(np.linspace(*self.side, _LOOKS))))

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
        """The `edges`, where a wave dies out inside each high wall, and steps that lead down to
        each square well and centrifugal end."""
        edges, field = self.edges, self.mean_field
        near = _CLUSTER * self.length * np.array([[-1], [1]])
        sides = from_numpy((edges[1:-1] + near).ravel(), field.device)
        below, above = to_numpy(field(sides).real).reshape(2, -1)
        depths = _SKIN * np.sqrt(self.stiffness / abs(above - below).clip(min=TINY))
        room = np.where(above > below, np.diff(edges)[1:], np.diff(edges)[:-1])
        pins = [*edges, *(edges[1:-1] + np.sign(above - below) * depths)[depths < room / 3]]
        for end, well in enumerate(self.wells):
            share = (_AT_A_POLE if self.poles[end] else _AT_A_CENTRE) * self.centrifugal[end]
            if least := well.radius if well else share * self.length:
                steps = np.arange(math.floor(math.log(self.length / 2 / least, GRADING)) + 1)
                pins += list(self.side[end] + (1 - 2 * end) * least * GRADING**steps)
        return np.unique(pins)

    def _clustered(self, x: Array, sizes: Array, least: float, taken: Array) -> Array:
        """The points whose size counts, largest first, that are apart and not yet `taken`."""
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
        return bool(weights[near].sum() > _REACHES**2 * weights.sum())

    def cut(self, profile: Polynomial) -> float:
        """About the norm that `profile` has within a width of its own from an open face."""
        if not self.is_open.any():
            return 0.0
        ends = float(norm(profile(from_numpy(np.array(self.side)[self.is_open], profile.device))))
        peak = float(norm(profile.coefficients.flatten(1), 1).max())
        return min(ends / max(peak, TINY), _MOST_CUT)

    def wave_number(self, profile: Polynomial, level: float) -> float:
        """The one beyond which `profile` has a norm of `level`; ``inf`` if it cannot be found."""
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
        """The norm beyond each multiple of a wave number, and that wave number."""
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
    """The weights of a rule for the density of `profile`, and `other` at its nodes."""
    points, weights = rule_for(profile, other)
    density = (abs(to_numpy(profile(points)[:, 0])) ** 2).sum(1)
    return weights * density, to_numpy(other(points)[:, 0].real)
