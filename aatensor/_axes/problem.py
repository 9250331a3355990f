"""`AxisProblem`: what the basis of one axis is made from."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg

from .._bases.polynomial import Polynomial
from .._cache import remember, remembered
from .._domains.intervals import Interval
from .._inputs.arrays import TINY, Array, from_numpy, to_numpy
from .._linalg.scaled import magnitude, norm
from .._solvers.hamiltonian.settings import Boundary

_JUMP, _MOST_JUMPS = 1e-7, 128
"""A jump counts from this share of the largest value; the largest so many get a break."""

_KINK, _MOST_KINKS = 1e-4, 24
"""Likewise for a jump in the slope, times the side. More kinks than this come from a table, and
are weak: then none gets a break."""

_CLUSTER = 1e-8
"""Breaks closer than this share of the side are one jump, which sampling has closed in on."""

_LEAST_POINTS, _MOST_POINTS, _POINTS_PER_PANEL = 256, 2**16, 32
"""At which the spectrum of data is read; the last is for their narrowest panel."""
_MOST_CUT = 1e-2
"""Data that are larger at an open face are still resolved as if they were only this."""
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

    @property
    def length(self) -> float:
        return self.side[1] - self.side[0]

    @property
    def stiffness(self) -> float:
        """The kinetic energy is this times the squared wave number."""
        return self.hbar**2 / (2 * self.mass)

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
        if not len(inner):
            return np.array(self.side)
        size = max(float(magnitude(varying.coefficients).amax()), TINY)
        jumps, kinks = (
            to_numpy(magnitude(part.jumps()[1:-1])).max(1) / size
            for part in (varying, varying.derivative())
        )
        steps = self._clustered(inner, jumps, _JUMP, np.array(self.side))[:_MOST_JUMPS]
        bends = self._clustered(inner, kinks * self.length, _KINK, np.append(steps, self.side))
        return np.sort([*self.side, *steps, *(bends if len(bends) <= _MOST_KINKS else [])])

    @remembered
    def pins(self) -> Array:
        """The `edges`, and where a wave dies out inside each high wall."""
        edges, field = self.edges, self.mean_field
        near = _CLUSTER * self.length * np.array([[-1], [1]])
        sides = from_numpy((edges[1:-1] + near).ravel(), field.device)
        below, above = to_numpy(field(sides).real).reshape(2, -1)
        depths = _SKIN * np.sqrt(self.stiffness / abs(above - below).clip(min=TINY))
        room = np.where(above > below, np.diff(edges)[1:], np.diff(edges)[:-1])
        return np.sort(
            [*edges, *(edges[1:-1] + np.sign(above - below) * depths)[depths < room / 3]]
        )

    def _clustered(self, x: Array, sizes: Array, least: float, taken: Array) -> Array:
        """The points whose size counts, largest first, that are apart and not yet `taken`."""
        chosen = list(taken)
        for k in np.argsort(-sizes)[: np.count_nonzero(sizes > least)]:
            if abs(x[k] - np.array(chosen)).min() > _CLUSTER * self.length:
                chosen.append(x[k])
                if len(chosen) > len(taken) + _MOST_JUMPS:
                    break
        return np.array(chosen[len(taken) :])

    def cut(self, profile: Polynomial) -> float:
        """About the norm that `profile` has within a width of its own from an open face."""
        if self.boundary != "open":
            return 0.0
        ends = float(norm(profile(from_numpy(self.side, profile.device))))
        peak = float(norm(profile.coefficients.flatten(1), 1).max())
        return min(ends / max(peak, TINY), _MOST_CUT)

    def wave_number(self, profile: Polynomial, level: float) -> float:
        """The one beyond which `profile` has a norm of `level`; ``inf`` if it cannot be found."""
        widths = np.diff(profile.breaks)
        panels = self.length / widths[~profile.slivers()].min(initial=self.length)
        count = int(
            np.clip(
                2 ** math.ceil(math.log2(_POINTS_PER_PANEL * panels)), _LEAST_POINTS, _MOST_POINTS
            )
        )
        while True:
            beyond, unit = remember(
                profile,
                (self.boundary, count),
                partial(self._spectrum, profile, count),
                (self.side,),
            )
            used = int((beyond > level).sum())
            if used < len(beyond) / 2:
                return used * unit
            if count >= _MOST_POINTS:
                return math.inf
            count *= 4

    def _spectrum(self, profile: Polynomial, count: int) -> tuple[Array, float]:
        """The norm beyond each multiple of a wave number, and that wave number."""
        x = from_numpy(
            self.side[0] + (np.arange(count) + 0.5) * self.length / count, profile.device
        )
        values = to_numpy(few_columns(profile)(x)[:, 0])
        if self.boundary == "periodic":
            power = (abs(scipy.fft.fft(values, axis=0)) ** 2).sum(1)
            power = np.append(power[0], (power[1:] + power[:0:-1])[: count // 2])
        else:
            transform = scipy.fft.dst if self.boundary == "wall" else scipy.fft.dct
            power = (abs(transform(values, axis=0)) ** 2).sum(1)
        beyond = np.sqrt(power[::-1].cumsum()[::-1] / max(power.sum(), TINY))
        return beyond, math.pi / self.length * (1 + (self.boundary == "periodic"))


_FEW_COLUMNS = 8
"""So many random combinations have the density of any number of functions, within a factor of 2."""


def mixer(columns: int) -> Array:
    """The matrix of those combinations; for few columns, the identity."""
    if columns <= _FEW_COLUMNS:
        return np.eye(columns) + 0j
    turns = np.random.default_rng(0).random((columns, _FEW_COLUMNS))
    return np.asarray(np.exp(2j * np.pi * turns) / math.sqrt(_FEW_COLUMNS))


def few_columns(functions: Polynomial) -> Polynomial:
    return functions.combined(from_numpy(mixer(functions.size), functions.device))
