"""A source's factor ``v(t)`` as entire functions, so that its integral may leave the real axis.

The user's ``v`` can be called only at real times, but the contour quadrature needs complex ones.
`in_time` samples ``v`` into polynomials on intervals called *panels*. `time_factor` turns those, or
a sum of Gaussians that is fitted to them, into the pieces that a `Quadrature` takes. The *depth* of
a piece is the distance from the real axis up to which it stays of modest size. The solvers also
sample the time factors of potentials with `in_time`.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._accuracy import TIME, Account
from ..._bases.callables import CallableBasis
from ..._bases.polynomial import Polynomial
from ..._bases.sampling import sample_callables
from ..._domains.intervals import Interval, on_clock
from ..._inputs.arrays import CPU, EPSILON, TINY, from_numpy, to_numpy
from ..._inputs.callables import Trusted, UserFunction
from ..._linalg.scaled import magnitude
from ..._special import legendre_values
from ..fitting.knobs import Knobs
from ..fitting.quasi_interpolation import AxisData, fit_with_step
from ..fitting.step_search import fit_to_target
from .quadrature import TimePiece

_Part = tuple[Interval, Callable[[Tensor], Tensor], float]
"""An interval of time, the function that gives ``v`` there, and that function's depth."""
_LOOKS = 33
"""Points on each panel at which the size of a factor is read."""

_WIDTHS_DEEP = {False: 1.5, True: 1.0}
"""The depth of a sum of Gaussians, in their widths, by whether its order is above `_LOW_ORDER`. Off
the real axis a basis function grows as ``exp(depth^2)``, and faster at a high order."""
_LOW_ORDER = 8

_MOST_GROWTH = 40
"""The largest size of a polynomial on the contour, over the size of ``v`` on the real axis. Less
than two digits are then lost."""

_DEPTHS, _GRADIENT_DEPTH = 2.0 ** -np.arange(0, 8, 0.5), 2.0**-4
"""`_DEPTHS` are the depths that are tried, in units of half a panel. A gradient has rounding errors
in every term of the polynomial, which grow off the axis as the highest term does. So with a
gradient the depth is at most `_GRADIENT_DEPTH`."""

_GRADIENT_TURNS = 60
"""The derivative of ``v`` in its parameters is not known when the rule is chosen. The rule allows
for one whose phase turns through this many radians over the span of the integral."""


class TimeFactor(NamedTuple):
    """The `pieces` of ``v``, in the order of ``s = t - time``, and some measures of ``v``."""

    pieces: list[TimePiece]
    area: float
    """The integral of ``|v|``."""
    swings: float
    """The total variation of ``v`` over its largest value."""
    errors: Account
    """The errors of the quasi-interpolant of ``v``; empty if the pieces are polynomials."""


def in_time(v: UserFunction, span: Interval, device: torch.device) -> CallableBasis:
    """Sample `v` on a `span` of time. The result's `snapshot` is its piecewise polynomial."""
    return sample_callables([[v]], span, device=device)[0]


def since(v: UserFunction, start: float, span: Interval) -> UserFunction:
    """Return `v` as a function of the time since `start`, for use on a `span` of that time.

    Far from 0, floating-point times are coarse, and so the values of `v` are noisy. Once the span
    has moved to 0, that noise would be taken for detail. So within the span the result is read from
    a polynomial series from which the noise has been cut.
    """
    if v.is_constant or not start:
        return v
    series = in_time(v, on_clock(span, start), CPU).snapshot
    if series.errors.beyond_rounding().total:
        # The errors of `v` itself are far above that noise, and must stay visible to be counted.
        return Trusted(lambda t: v(t + start), v.label)
    tails = magnitude(series.coefficients).flip(1).cummax(1).values.flip(1)
    noise = EPSILON * abs(start) * magnitude(series.derivative().coefficients).sum(1, keepdim=True)
    cut = (series.coefficients * (tails <= noise)).detach()
    moved = Polynomial(series.breaks - start, series.coefficients - cut)

    def values(t: Tensor) -> Tensor:
        found = moved(t.cpu().clamp(*moved.support))[:, 0, 0].to(t.device)
        beyond = (t < span[0]) | (t > span[1])
        return found.index_put((beyond,), v(t[beyond] + start))

    return Trusted(values, v.label)


def modulated(v: CallableBasis, factor: Callable[[Tensor], Tensor]) -> CallableBasis:
    """Return `v` times a smooth `factor`, sampled anew.

    Noise in `v`, as from float32, would not be recognised as noise in the product, and would be
    resolved at great cost. So a noisy `v` is read from its polynomials.
    """
    (function,), (low, high) = v.functions, v.support
    noisy = bool(v.errors.beyond_rounding().total)

    def values(t: Tensor) -> Tensor:
        inside = (low <= t) & (t <= high) & noisy
        return torch.where(inside, v.snapshot(t).reshape(-1), function(t)) * factor(t)

    breaks = v.snapshot.breaks.tolist() if noisy else []
    return sample_callables([[UserFunction(values, function.label)]], v.support, breaks, v.device)[
        0
    ]


def errors_in_time(v: CallableBasis) -> Account:
    """Return the errors of a sampled function of time, with its name added to their causes."""
    label = v.functions[0].label
    return Account(e._replace(cause=f"in {label}, {e.cause}", axis=TIME) for e in v.errors.entries)


def time_factor(v: CallableBasis, t: float, knobs: Knobs | None, target: float) -> TimeFactor:
    """Return `v` between 0 and `t` as pieces for a quadrature.

    The pieces are polynomials if `knobs` is None. Otherwise they are the quasi-interpolant (a sum
    of Gaussian-like functions) with these parameters, whose step is chosen for the relative error
    `target` unless `knobs` fixes it.
    """
    polynomial, errors = v.snapshot, Account()
    x = polynomial.breaks[:-1, None] + np.diff(polynomial.breaks)[:, None] * np.linspace(
        0, 1, _LOOKS
    )
    values = polynomial(from_numpy(x.ravel(), v.device)).detach().reshape(-1)
    sizes = values.abs()
    area = float(torch.trapezoid(sizes, from_numpy(x.ravel(), v.device)))
    swings = float(values.diff().abs().sum() / sizes.max().clamp(min=TINY))
    if knobs is None:
        parts = _polynomial_parts(polynomial.chopped(), float(sizes.max()))
    else:
        axes = [AxisData(v, None)]
        wave = (
            fit_with_step(axes, knobs, False)
            if knobs.step
            else fit_to_target(axes, knobs, target, 1)
        )[0]
        cause = f"in {v.functions[0].label}, {wave.errors.cause.replace('step h', 'step tau')}"
        errors = Account.of(wave.peak_error, cause, TIME, chosen=knobs.step is not None)
        depth = _WIDTHS_DEEP[knobs.generator.order > _LOW_ORDER]
        parts = [
            (lattice.support, partial(_summed, lattice.at_rest), depth * lattice.width)
            for lattice in wave.bundle.lattices
        ]
        parts = [((max(a, v.support[0]), min(b, v.support[1])), f, d) for (a, b), f, d in parts]
    # The integral runs over s = t - time.
    ordered = parts[::-1] if t > 0 else parts
    slack = (
        partial(_derivative_stand_in, float(sizes.max()) or 1.0, _GRADIENT_TURNS / t)
        if v.requires_grad
        else None
    )
    pieces = [TimePiece(t - span[t < 0], value, depth, slack) for span, value, depth in ordered]
    return TimeFactor(pieces, area, swings, errors)


def _derivative_stand_in(size: float, frequency: float, time: Tensor) -> Tensor:
    """Return an oscillation that stands in for the unknown derivative of ``v`` in a parameter."""
    return size * (1 + (frequency * time).cos())


def _summed(values: Callable[[Tensor], Tensor], time: Tensor) -> Tensor:
    return values(time)[:, 0] if len(time) else time


def _series(coefficients: Tensor, span: Interval, time: Tensor) -> Tensor:
    local = (2 * time - span[0] - span[1]) / (span[1] - span[0])
    return legendre_values(local, len(coefficients)) @ coefficients


def _polynomial_parts(v: Polynomial, size: float) -> list[_Part]:
    """Return each panel with the greatest depth at which its polynomial stays of modest size."""
    depths = _DEPTHS[_DEPTHS <= _GRADIENT_DEPTH] if v.requires_grad else _DEPTHS
    corners = from_numpy(np.array([1, 0])[:, None] + 1j * depths, v.device).reshape(-1)
    growth = legendre_values(corners, v.terms).abs() @ magnitude(v.coefficients[..., 0]).T
    tame = to_numpy(growth.reshape(2, len(depths), -1).amax(0) <= _MOST_GROWTH * size)
    parts: list[_Part] = []
    for (low, high), series, fits in zip(
        pairwise(v.breaks.tolist()), v.coefficients[..., 0], tame.T, strict=True
    ):
        used = v.terms if v.requires_grad else np.flatnonzero(to_numpy(series)).max(initial=0) + 1
        depth = float(depths[fits.argmax() if fits.any() else -1]) * (high - low) / 2
        parts.append(((low, high), partial(_series, series[:used], (low, high)), depth))
    return parts
