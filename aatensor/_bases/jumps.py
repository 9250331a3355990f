"""Find the parameters that move a jump of a user's function.

The derivative in such a parameter is a delta function, which torch takes for zero, so the callers
refuse that gradient. A parameter that moves only a kink has an ordinary derivative, and so has one
that sets the height of a jump.

The function arrives as a Legendre series on each of several intervals (*panels*), with coefficients
``(panels, terms, columns)``. It can jump only at a *break*, where two panels meet.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from .._domains.intervals import inset
from .._inputs.arrays import Array, from_numpy, to_numpy
from .._inputs.undefined import in_forward_mode, is_tracked, without_gradient
from .._inputs.watching import jumps_between, parameters_of_jump, parameters_used
from .._linalg.tangents import tangents

if TYPE_CHECKING:
    from .polynomial import Polynomial

LEAST_JUMP, _LEAST_IN_FLOAT32 = 1e-10, 1e-6
"""A jump below the share `LEAST_JUMP` of the largest value is ignored. If the parameters are
float32, a formula that is meant to be continuous may jump by the share `_LEAST_IN_FLOAT32`."""

_LEAST_KINK = 1e-4
"""A jump of a derivative is ignored below this share of its largest value. The share is above
`LEAST_JUMP` because the series of a derivative is less accurate."""

_SPACINGS = np.array([1e-11, 1e-8])
"""Two spacings of the points that are sampled around a break, as shares of the whole interval. The
wider spacing serves noisy data, whose breaks lie less exactly on their jumps."""

_LEAST_INSETS = 256
"""The least spacing of those points, in units of `inset`. This spans the thinnest panel."""

_AROUND = np.array([-1.5, -0.5, 0.5, 1.5])
"""The positions of the four points around a break, in units of their spacing."""


def _steps(coefficients: Tensor) -> Array:
    """Return ``(inner breaks, columns)``: the sizes of the jumps of a piecewise Legendre series."""
    series = to_numpy(coefficients)
    at_end = np.sqrt(2 * np.arange(series.shape[1]) + 1)
    at_start = at_end * (-1.0) ** np.arange(len(at_end))
    return np.asarray(abs(at_start @ series[1:] - at_end @ series[:-1]))


def _peaks(coefficients: Tensor) -> Array:
    """Return roughly the largest value of each column of a piecewise Legendre series."""
    return np.asarray(abs(to_numpy(coefficients)).sum(1).max(0))


def moving_jumps(
    series: "Polynomial",
    values: Callable[[Tensor], Tensor],
    call: Callable[[Tensor], object],
    least: float = LEAST_JUMP,
) -> list[Tensor]:
    """Return the tensors with a derivative that move a jump of a function.

    `series` is a converged fit of the function, so each jump is at one of its breaks. ``values(x)``
    are the function's values ``(len(x), columns)``, and ``call(x)`` runs the user's code. Jumps
    below the share `least` of the largest value are ignored.
    """
    if len(series.breaks) == 2 or not (torch.is_grad_enabled() or in_forward_mode()):
        return []
    peaks = _peaks(series.coefficients)
    places = series.breaks[1:-1][(_steps(series.coefficients) > least * peaks).any(1)]
    if not len(places):
        return []
    low, high = series.support
    spacings = _SPACINGS * (high - low) + _LEAST_INSETS * inset(low, high)
    x = (places[:, None, None] + spacings[:, None] * _AROUND).reshape(-1, len(_AROUND))
    points = from_numpy(x[(low < x[:, 0]) & (x[:, -1] < high)], series.device)
    if not (len(points) and parameters_used(call, points.flatten())):
        return []
    around = to_numpy(values(points.T.flatten()).unflatten(0, points.T.shape))
    clear, faint = (
        np.asarray(jumps_between(around, share * peaks).any(1))
        for share in (_LEAST_IN_FLOAT32, least)
    )
    found = []
    for k in np.flatnonzero(faint):
        parameters = parameters_of_jump(call, points[k])
        if clear[k] or not any(p.dtype == torch.float32 for p in parameters_used(call, points[k])):
            found += parameters
    return found


def moved_jump(name: str) -> str:
    """Return the message that refuses the gradient in a parameter which moves a jump of `name`."""
    return (
        f"a parameter moves a jump of {name}, and has no gradient there; smooth the edge, for "
        "example with torch.sigmoid, or detach the parameter"
    )


def checked_slope(series: Tensor, slope: Tensor) -> Tensor:
    """Return `slope`, with its gradient refused if a parameter moves a kink of the function.

    `series` holds the coefficients of the function, and `slope` those of its derivative in ``x``,
    which jumps at a kink. A moving kink shows as a break at which the function is continuous, and
    its derivative in the parameters is not.
    """
    if len(series) == 1 or not is_tracked(series):
        return slope
    least = _LEAST_KINK * _peaks(series)
    kinks = (_steps(slope) > _LEAST_KINK * _peaks(slope)) & (_steps(series) < least)
    (change,) = tangents([series]) if kinks.any() else (None,)
    if change is None:
        return slope
    if not (kinks & (_steps(change) > _LEAST_KINK * np.maximum(_peaks(change), least))).any():
        return slope
    return without_gradient(slope, [series], moved_jump("the derivative of a function with a kink"))
