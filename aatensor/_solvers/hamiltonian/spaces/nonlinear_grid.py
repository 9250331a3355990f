"""`NonlinearGrid`: the steps of a wave that feels its own density."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain, repeat

import numpy as np
from torch import Tensor

from ...._axes.fourier import FourierAxis
from ...._cache import remembered
from ...._inputs.arrays import EPSILON, TINY, Array
from ...._linalg.scaled import squares
from ...._operators.nonlinearity import Nonlinearity
from ...._special import polar_exp, turn
from ..model.equation import Equation
from .grid import Grid
from .grid_values import GridOperator, PointValues, weighted
from .schemes import GAUSS, SCHEMES, kick_times

_STABLE = 2.8
"""Radians in a step up to which the fourth order of Runge and Kutta is stable."""

_RESONANT = 3 * math.pi
"""Radians in a step. The kicks of order 4 nearly cancel at one whole turn, but not at two."""

_MOST_FOR_RESONANCE = 5000
"""A run takes no more steps than these for the sake of that alone."""

_SAME_KICK = 1e-12
"""Two kicks whose lengths differ by this share differ by rounding errors alone."""


def density_unit(axes: Sequence[FourierAxis], exponent: float = 0.0) -> float:
    """Return the density at a point whose coordinate is ``2 ** exponent``."""
    return float(4.0**exponent / math.prod(a.step / (2 if a.mirrored else 1) for a in axes))


def odd_at_walls(axes: Sequence[FourierAxis], wave: Tensor) -> Tensor:
    """Remove rounding errors that are even about a wall. A nonlinearity could feed them."""
    for dim, axis in enumerate(axes, -len(axes)):
        if axis.mirrored and axis.offset == 1 / 2:
            wave = (wave - wave.flip(dim)) / 2
    return wave


class NonlinearGrid(Grid):
    """A rough potential is cut to its band, and momenta may couple, as no other route is open."""

    allows_single = False
    """The density's own potential would turn a drift of the norm into one of the phase."""

    def __init__(self, equation: Equation, axes: Sequence[FourierAxis]) -> None:
        super().__init__(equation, axes)
        assert equation.settings.nonlinearity is not None
        self._nonlinearity: Nonlinearity = equation.settings.nonlinearity
        self._conserves = equation.potential.hermitian

    @remembered
    def _operator(self) -> GridOperator:
        return GridOperator(self.equation.potential, self.axes)

    @remembered
    def potential(self) -> PointValues:
        return PointValues(self._operator.values[:, None], None)

    def image(self, weights: Tensor, spectra: Tensor, exponent: float) -> Tensor:
        waves = self.ifft(spectra)
        field = self._nonlinearity(density_unit(self.axes, exponent) * squares(waves))
        images = self.fft(self.potential.times(weights, waves) + field * waves)
        return images + self._operator.times(weights, waves, spectra)

    def unheld(self, weights: Tensor, waves: Tensor) -> float:
        if self._operator.sampled is self._operator.values:
            return 0.0
        missing = weighted(weights, self._operator.sampled - self._operator.values)
        return float((missing.abs().square() * squares(waves).mean((0, 1))).sum())

    def stable_step(self) -> float:
        """Lawson's steps have a limit, and so have kicks by a rough potential."""
        potential = self.equation.potential
        if not potential.has_momenta:
            return math.inf if potential.is_smooth else self._below_resonance()
        bound = self._operator.bound(abs(potential.mean_weights) + potential.swings)
        return _STABLE * self.equation.settings.hbar / max(bound, TINY)

    def _below_resonance(self) -> float:
        """A rough potential kicks every wave of the band. One whose phase turns fully from kick to
        kick grows, as if the band were too narrow; and a wider band would only hold more such.

        The judge sees that error, but the steering would blame the band for it.
        """
        pairs = zip(self.stiffnesses, self.axes, strict=True)
        fastest = max(kappa * max(map(abs, axis.band)) ** 2 for kappa, axis in pairs)
        longest = _RESONANT * self.equation.settings.hbar / fastest
        return max(longest, self.equation.horizon / _MOST_FOR_RESONANCE)

    def steps(self, wave: Tensor, nodes: Array, exponent: float) -> Iterator[Tensor]:
        take = self._lawson_steps if self.equation.potential.has_momenta else self._split_steps
        return take(wave, nodes, exponent)

    def _potentials(self, times: Array) -> Iterator[Tensor]:
        """Yield the potential at each of `times`."""
        potential, values = self.equation.potential, self.potential.diagonal
        if not potential.factors:
            return repeat(values[0])
        batches = self._in_batches(potential.weights(times.ravel()))
        return chain.from_iterable(weighted(rows, values) for rows in batches)

    def _kick(self, wave: Tensor, potential: Tensor, rate: float, unit: float) -> Tensor:
        """Return the factor of a kick whose length is `rate` times hbar.

        It leaves the density as it is, and so is exact, unless the potential absorbs or amplifies.
        """
        field, density = self._nonlinearity.added_to, squares(wave)
        if self._conserves:
            return turn(field(potential.real, density, unit).mul_(-rate))
        real, gain = potential.real, rate * potential.to(wave.dtype).imag
        early, late = (field(real, density * (2 * share * gain).exp(), unit) for share in GAUSS)
        return polar_exp(gain, (early + late).mul_(-rate / 2))

    def _split_steps(self, wave: Tensor, nodes: Array, exponent: float) -> Iterator[Tensor]:
        equation, spans, unit = self.equation, np.diff(nodes), density_unit(self.axes, exponent)
        times = kick_times(self._scheme, nodes, equation.marks)
        rates = np.outer(spans / equation.settings.hbar, self._scheme.kicks).tolist()
        # A step's first kick is the last one's last, if nothing has changed in between.
        same = np.isclose(spans[1:], spans[:-1], _SAME_KICK, 0) & self._conserves
        same &= abs(times[1:, 0] - times[:-1, -1]) <= EPSILON * abs(nodes[1:-1])
        potentials, factor = self._potentials(times), wave
        for span, (first, *later), again in zip(spans.tolist(), rates, [False, *same], strict=True):
            potential = next(potentials)
            wave = wave * (factor if again else self._kick(wave, potential, first, unit))
            for drift, rate in zip(self._drifts(span, wave.dtype), later, strict=True):
                wave = self._summed(self.fft(wave).mul_(drift))
                wave = wave.mul_(factor := self._kick(wave, next(potentials), rate, unit))
            yield (wave := odd_at_walls(self.axes, wave))

    def _lawson_steps(self, wave: Tensor, nodes: Array, exponent: float) -> Iterator[Tensor]:
        equation, spectrum = self.equation, self.fft(wave)
        ends = kick_times(SCHEMES[2], nodes, equation.marks)
        times = np.column_stack([ends[:, 0], ends.mean(1), ends[:, 1]])
        rows = equation.potential.weights(times.ravel()).unflatten(0, times.shape)

        def slope(weights: Tensor, stage: int, spectra: Tensor) -> Tensor:
            return self.image(weights[stage], spectra, exponent) / (1j * equation.settings.hbar)

        for span, weights in zip(np.diff(nodes).tolist(), rows, strict=True):
            make = partial(self._drift, span / 2, wave.dtype)
            half = self._for_span("half drift", span, wave.dtype, make)
            spectrum = _lawson_step(spectrum, half, partial(slope, weights), span)
            yield odd_at_walls(self.axes, self.ifft(spectrum))


def _lawson_step(
    wave: Tensor,
    half_drift: Tensor,
    slope: Callable[[int, Tensor], Tensor],
    span: float,
) -> Tensor:
    """One step of Runge and Kutta's fourth order, in the frame of the kinetic energy.

    It works on the spectrum of the wave. `slope` gives the rest of the rate of change, at the
    start (0), the middle (1) or the end (2). It serves where momenta couple, and no kick is exact.
    """
    moved, first = half_drift * wave, half_drift * slope(0, wave)
    second = slope(1, moved + span / 2 * first)
    third = slope(1, moved + span / 2 * second)
    fourth = slope(2, half_drift * (moved + span * third))
    return half_drift * (moved + span / 6 * (first + 2 * (second + third))) + span / 6 * fourth
