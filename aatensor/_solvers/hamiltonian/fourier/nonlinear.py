"""Steps of a wave that feels its own density, on a Fourier grid."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from torch import Tensor

from ...._axes.fourier import FourierAxis
from ...._linalg.scaled import squares
from ...._operators.nonlinearity import Nonlinearity
from ...._special import turn

_GAUSS = 1 / 2 - 3**0.5 / 6, 1 / 2 + 3**0.5 / 6
"""The shares of a kick at which a density that decays is read."""


def density_unit(axes: Sequence[FourierAxis], exponent: float = 0.0) -> float:
    """Return the density at a point whose coordinate is ``2 ** exponent``."""
    return float(4.0**exponent / math.prod(a.step / (2 if a.mirrored else 1) for a in axes))


def odd_at_walls(axes: Sequence[FourierAxis], wave: Tensor) -> Tensor:
    """Remove rounding errors that are even about a wall. A nonlinearity could feed them."""
    for dim, axis in enumerate(axes, -len(axes)):
        if axis.mirrored and axis.offset == 1 / 2:
            wave = (wave - wave.flip(dim)) / 2
    return wave


def kicker(
    nonlinearity: Nonlinearity, unit: float, rates: Iterator[float], absorbs: bool
) -> Callable[[Sequence[Tensor], Tensor], Tensor]:
    """Return the function that applies a kick of the potential, and that of the nonlinearity.

    `rates` are the lengths of the kicks over hbar. A kick leaves the density as it is, and so is
    exact, unless the potential `absorbs`.
    """

    def kicked(kick: Sequence[Tensor], wave: Tensor) -> Tensor:
        density, rate = squares(wave).mul_(unit), -next(rates)
        if not absorbs:
            return turn(nonlinearity(density).mul_(rate)).mul_(kick[0]).mul_(wave)
        decay = squares(kick[0]).clamp(min=np.finfo(float).tiny).log()
        early, late = (nonlinearity(density * (share * decay).exp()) for share in _GAUSS)
        return turn((early + late).mul_(rate / 2)).mul_(kick[0]).mul_(wave)

    return kicked


def lawson_step(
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
