"""`NonlinearGrid`: time steps on a Fourier grid, for a wave that feels its own density.

The equation is that of Gross and Pitaevskii, or has any other real function of ``|u|^2`` added to
the potential. The planner of a run picks this class in place of `Grid` if there is a nonlinearity.

Without momenta in the potential the steps are split, as on a `Grid`: *drifts* by the kinetic energy
alternate with *kicks* by the potential and the nonlinearity. With momenta, as in a rotating frame,
the steps are those of Lawson's Runge-Kutta method. The *band* of a grid is its range of wave
numbers, and a potential is *rough* if it has a jump, a kink or a singularity.
"""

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
"""The classical Runge-Kutta method of order 4 is stable up to this number of radians in a step."""

_RESONANT = 3 * math.pi
"""The most radians by which the fastest plane wave may turn in a step, in a rough potential. The
kicks of the scheme of order 4 nearly cancel for a wave that makes one whole turn, but not for one
that makes two."""

_MOST_FOR_RESONANCE = 5000
"""The most steps that `_RESONANT` alone may force on a run."""

_SAME_KICK = 1e-12
"""Two kicks whose lengths have a smaller relative difference differ by rounding errors alone."""


def density_unit(axes: Sequence[FourierAxis], exponent: float = 0.0) -> float:
    """Return the factor that turns the squared modulus of a grid coordinate into a density.

    The wave stands for ``2 ** exponent`` times its coordinates.
    """
    return float(4.0**exponent / math.prod(a.step / (2 if a.mirrored else 1) for a in axes))


def odd_at_walls(axes: Sequence[FourierAxis], wave: Tensor) -> Tensor:
    """Return `wave` without its part that is even about a wall.

    Between walls a wave is continued as an odd function. An even part is rounding error, which a
    nonlinearity could make grow.
    """
    for dim, axis in enumerate(axes, -len(axes)):
        if axis.mirrored and axis.offset == 1 / 2:
            wave = (wave - wave.flip(dim)) / 2
    return wave


class NonlinearGrid(Grid):
    """A `Grid` for an equation with a nonlinearity.

    A linear equation with a rough potential or with general momenta can be solved in bases, but a
    nonlinear one cannot. So this grid handles both, and cuts a rough potential to its band.
    """

    allows_single = False
    """Steps are always in double precision: the nonlinearity would turn a slow change of the norm,
    from rounding, into an error of the phase."""

    def __init__(self, equation: Equation, axes: Sequence[FourierAxis]) -> None:
        super().__init__(equation, axes)
        assert equation.problem.nonlinearity is not None
        self._nonlinearity: Nonlinearity = equation.problem.nonlinearity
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
        """Return the longest stable time step.

        Lawson's steps have a limit, and so have split steps in a rough potential.
        """
        potential = self.equation.potential
        if not potential.has_momenta:
            return math.inf if potential.is_smooth else self._below_resonance()
        bound = self._operator.bound(abs(potential.mean_weights) + potential.swings)
        return _STABLE * self.equation.hbar / max(bound, TINY)

    def _below_resonance(self) -> float:
        """Return the longest split step that avoids a false resonance in a rough potential.

        A rough potential kicks every plane wave of the band. A wave whose phase makes whole turns
        from kick to kick grows, as if the band were too narrow. The error estimate sees that, but
        the planner would blame the band, and a wider band would only hold more such waves.
        """
        pairs = zip(self.stiffnesses, self.axes, strict=True)
        fastest = max(kappa * max(map(abs, axis.band)) ** 2 for kappa, axis in pairs)
        longest = _RESONANT * self.equation.hbar / fastest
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
        """Return the factor by which a kick multiplies `wave`. The kick lasts `rate` times hbar.

        `unit` is the `density_unit`. A kick by a real potential leaves the density as it is, and so
        is exact. If the potential absorbs or amplifies, the density changes during the kick, and
        the nonlinearity is averaged over two Gauss nodes.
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
        rates = np.outer(spans / equation.hbar, self._scheme.kicks).tolist()
        # The first kick of a step reuses the factor of the previous step's last kick, if the
        # length, the potential and the density are the same.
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
            return self.image(weights[stage], spectra, exponent) / (1j * equation.hbar)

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
    """Return the FFT `wave` after one step of Lawson's method, of length `span`.

    The method is the classical Runge-Kutta method of order 4, in the interaction picture of the
    kinetic energy. It serves where the potential holds momenta, so that no kick is exact.
    `half_drift` has the phases of free motion for half the step. `slope` gives the rest of the time
    derivative of an FFT, at the start (0), the middle (1) or the end (2) of the step.
    """
    moved, first = half_drift * wave, half_drift * slope(0, wave)
    second = slope(1, moved + span / 2 * first)
    third = slope(1, moved + span / 2 * second)
    fourth = slope(2, half_drift * (moved + span * third))
    return half_drift * (moved + span / 6 * (first + 2 * (second + third))) + span / 6 * fourth
