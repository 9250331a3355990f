"""`WindowPlanner`: the part of phase space that a wave can reach in a span of time, and grids for
it.

A run on Fourier grids is cut into *segments* of time. For each, a `Window` on every axis gives the
interval of positions and the *band* of wave numbers that its grid must cover. The input is an
`Outline`, which holds the wave's marginals in position and wave number. `segments.py` makes two
grids from the result: one for the run that is kept, and one with narrower bands for its *check*, a
second run that measures the error. `routes.py` uses the result to estimate costs.

All of this is classical guesswork. A window that turns out too small is enlarged, and its segment
is run again. The *stiffness* of an axis, ``kappa``, is ``hbar² / (2 mass)``.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...._axes.fourier import FourierAxis, fast_size
from ...._axes.problem import Boundary
from ...._domains.box import sides
from ...._domains.intervals import Interval, hull, overlap
from ...._inputs.arrays import to_numpy
from ..errors.energies import EnergyMeter
from ..errors.segment import FINER
from ..model.equation import Equation
from ..spaces.grid_values import potential_at
from ..spaces.marginals import Marginals, Outline

_LEAST_FINER = 1.1
"""The band of the run that is kept is wider than that of its check by at least this factor, even
after the check's size has been rounded up for the FFT."""

_LEAST_POINTS = 10
"""The fewest points on an axis of the check's grid."""

_MARGIN = 0.06
"""The interval of positions is widened on each side by this share, which the wave should leave
empty."""

_FORCE_POINTS = {1: 192, 2: 96}
"""The number of points on an axis at which the potential's forces are read, by the number of
axes."""
_FORCE_POINTS_IN_MANY = 14
"""The number of such points on each axis if there are three axes or more."""


class Tails(NamedTuple):
    """The norms that may lie beyond each side of a window, in position and in wave number."""

    position: float
    number: float


class Window(NamedTuple):
    """A rectangle in the phase space of one axis: intervals of position and of wave number."""

    position: Interval
    number: Interval

    @classmethod
    def holding(cls, marginals: Marginals, tails: "Tails") -> "Window":
        return cls(
            marginals.position.support(tails.position), marginals.number.support(tails.number)
        )

    def joined(self, other: "Window") -> "Window":
        return Window(hull(self.position, other.position), hull(self.number, other.number))


def widened(interval: Interval, below: float, above: float) -> Interval:
    """Return `interval` with the shares `below` and `above` of its width added at its two ends. A
    negative share narrows it."""
    low, high = interval
    return low - below * (high - low), high + above * (high - low)


class Forecast(NamedTuple):
    """What a planner expects of the next segment of a run."""

    windows: list[Window]
    frequency: float
    """About the frequency at which the wave swings in the potential, or meets its features."""


class WindowPlanner:
    def __init__(self, equation: Equation) -> None:
        potential = equation.potential
        self.equation, first = equation, potential.continuous[0]
        self.sides: Sequence[Interval] = sides(potential.box)[first:]
        self.boundaries: Sequence[Boundary] = equation.problem.boundaries[first:]
        self.stiffnesses = np.array(potential.stiffnesses[first:])
        self.meter = EnergyMeter(equation)

    def _reached(
        self, windows: Sequence[Window], bands: Sequence[Interval], span: float
    ) -> list[Interval]:
        """Return the interval on each axis that waves from `windows` can reach in the time `span`,
        if their wave numbers stay in `bands`."""
        found = []
        drifts = self.equation.potential.drifts[self.equation.potential.continuous]
        for window, band, kappa, drift, side in zip(
            windows, bands, self.stiffnesses, drifts, self.sides, strict=True
        ):
            speeds = 2 * kappa * band[0] - drift, 2 * kappa * band[1] + drift
            ways = [0.0, *(speed * span / self.equation.hbar for speed in speeds)]
            found.append(
                overlap((window.position[0] + min(ways), window.position[1] + max(ways)), side)
            )
        return found

    def forecast(self, wave: Outline, tails: Tails, start: float, stop: float) -> Forecast:
        """Predict the windows that hold a `wave` of norm 1, all but its `tails`, from the time
        `start` to `stop`."""
        now, span = [Window.holding(marginals, tails) for marginals in wave.axes], stop - start
        bands = [window.number for window in now]
        region: list[Interval] = []
        for _ in range(2):
            # Forces change the speeds, and so the region in which forces are met.
            before, region = region, self._reached(now, bands, span)
            if region == before:
                break
            pushed = self._pushed(wave, tails, now, region, start, stop)
            bands, allowed = ([window[k] for window in pushed.windows] for k in (1, 0))
        region = [
            overlap(a, b) for a, b in zip(self._reached(now, bands, span), allowed, strict=True)
        ]
        rows = zip(now, region, bands, strict=True)
        return pushed._replace(windows=[w.joined(Window(x, k)) for w, x, k in rows])

    def _pushed(
        self,
        wave: Outline,
        tails: Tails,
        now: Sequence[Window],
        region: Sequence[Interval],
        start: float,
        stop: float,
    ) -> Forecast:
        """Return the bands that the forces in a `region` can lead to, and the part of each axis
        that the wave's energy allows."""
        potential, hbar, n = self.equation.potential, self.equation.hbar, len(region)
        points = [
            np.linspace(*side, _FORCE_POINTS.get(n, _FORCE_POINTS_IN_MANY)) for side in region
        ]
        values = to_numpy(potential_at(potential, points).diagonal.real)
        read = self.meter.weights(start, stop)
        weights = to_numpy(read.real)
        means = weights.mean(0)
        impulses = (weights - means).cumsum(0) * abs(stop - start) / len(weights)
        steady = np.tensordot(means, values, 1)
        bottom, bulk, top, *_ = self.meter.measured(wave, tails.number, steady, points, read)
        pull = wave.attraction
        inside, reached = (steady <= max(energy, bottom) for energy in (bulk, top))
        windows, frequency = [], 0.0
        for j, (x, window, kappa) in enumerate(zip(points, now, self.stiffnesses, strict=True)):
            step, (low, high) = x[1] - x[0], window.number
            slopes = np.gradient(steady, step, axis=j + 1)[inside]
            pushes = -slopes * (stop - start) / hbar
            kick = abs(impulses @ np.gradient(values, step, axis=j + 2)[:, inside]).max() / hbar
            fastest = math.sqrt(max(top - bottom, 0) / kappa)
            reach = (
                max(low + pushes.min(initial=0), -fastest),
                min(high + pushes.max(initial=0), fastest),
            )
            band = min(reach[0], low) - kick, max(reach[1], high) + kick
            if pull:
                # Under attraction, modulations up to this wave number are unstable, and grow from
                # next to nothing.
                centre, ripples = (
                    wave.axes[j].number.mean(wave.axes[j].number.places),
                    math.sqrt(2 * pull / kappa),
                )
                band = hull(band, (centre - ripples, centre + ripples))
            places = x[reached.any(tuple(k for k in range(n + 1) if k != j + 1))]
            allowed = places[0] - step, places[-1] + step
            windows.append(
                Window(
                    allowed if self.equation.static and not potential.has_momenta else region[j],
                    band,
                )
            )
            depth = max(float(np.ptp(steady[inside])), kappa / (x[-1] - x[0]) ** 2)
            frequency = max(frequency, abs(slopes).max() * math.sqrt(kappa / depth) / hbar)
        return Forecast(windows, frequency + potential.frequency + (pull + wave.repulsion) / hbar)

    def _least_band(self, j: int, position: Interval, number: Interval) -> float:
        """Return the least width of a band on axis `j` whose grid points cannot miss a narrow
        feature of the potential in the interval `position`.

        A feature of area ``A`` reflects an amplitude of about ``A / (2 stiffness k)``, where ``k``
        is a wave number in the interval `number`.
        """
        area = self.equation.settings.tol * self.stiffnesses[j] * max(map(abs, number))
        features = self.equation.potential.features[j]
        # A rough potential is cut to the band, which misses nothing.
        return math.tau / features.spacing(position, area) if features.is_smooth else 0.0

    def axes(self, windows: Sequence[Window]) -> tuple[list[FourierAxis], list[FourierAxis]]:
        """Return Fourier axes that cover `windows`: those of the run that is kept, and those of its
        check. An axis whose window reaches a wall or a periodic end spans the whole side of the
        box."""
        fine: list[FourierAxis] = []
        coarse: list[FourierAxis] = []
        device = self.equation.potential.device
        for j, (window, side, boundary) in enumerate(
            zip(windows, self.sides, self.boundaries, strict=True)
        ):
            position, (low, high) = (
                overlap(widened(window.position, _MARGIN, _MARGIN), side),
                window.number,
            )
            closes = boundary != "open" and (position[0] == side[0] or position[1] == side[1])
            position, mirrored = side if closes else position, closes and boundary == "wall"
            low, high = hull((low, high), (-high, -low)) if mirrored else (low, high)
            unit = math.tau / (position[1] - position[0]) / (2 if mirrored else 1)
            size = max(
                max(high - low, self._least_band(j, position, (low, high))) / unit + 1,
                _LEAST_POINTS,
            )
            checked, middle = fast_size(size), round((low + high) / 2 / unit)
            kept = fast_size(max(FINER * size, _LEAST_FINER * checked))
            for found, count in (coarse, checked), (fine, kept):
                found.append(FourierAxis(position, count, middle - count // 2, mirrored, device))
        return fine, coarse
