"""Means and variances of position and momentum."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._accuracy import warn
from .._bases.base import UnboundedError
from .._bases.polynomial import Polynomial, stack
from .._cache import once_each
from .._domains.box import BoxDomain, domain_of, sides
from .._domains.intervals import LINE, hull
from .._functions.adjoint import Cotangent, split, varied
from .._functions.discretise import AxisSpace, Discretisation
from .._functions.expansion import Expansion
from .._functions.profiles import as_train
from .._functions.separated import expansion_of
from .._functions.series import NotTogether, Series
from .._functions.series_integrals import series_positions
from .._functions.term import Term
from .._functions.vector import WaveFunction, joined
from .._inputs.arrays import COMPLEX, TINY, from_numpy
from .._inputs.types import PerAxis
from .._linalg.scaled import Scaled, norm
from .._operators.matrices import OperatorCores
from .._operators.train import sum_train
from .._propagators import flow as flows
from .._propagators.waves.wave import waves_in
from .._solvers.evolution import at_each_time
from .state import (
    check_bright,
    checked_state,
    density_of,
    discretised,
    first_axis,
    hbar_of,
    intervals_of,
    is_density,
    masses_of,
    norm_of,
    one_train,
    quick_state,
)

_JUMP_RANGE, _JUMP_MARGIN = (1e-8, 1e-2), 100
"""A squared jump counts if it is this margin above the square of the state's own error, which
makes jumps too. That level is kept above the tails that windows cut, and below any real edge."""

_DIVERGENT, _SUSPECT = 0.1, 1e-7
"""Shares of the squared slope that lie right at singular points: from which its integral is taken
to diverge, and from which it may be inexact."""

_DIED_OUT = 1e-9
"""On the whole space, a gradient leaves out where the wave is below this share of its peak."""


class _Axis(NamedTuple):
    """The data of an axis, before their flow: all that one-axis moments need."""

    gram: Tensor
    """``(k, m, k, m)``: inner products of ``g``, ``(y - origin) g`` and, if needed, ``g'``."""
    rough: tuple[Tensor, Tensor] | None
    """With ``g'``, two of shape ``(m, m)``: the same for the jumps of ``g``, and the part of the
    products of ``g'`` that lies right at singular points."""
    operators: Tensor
    """``(3, 3)``: 1, ``x`` and ``d/dx`` after the flow, in terms of those three."""

    @classmethod
    def of(cls, space: AxisSpace, ring: bool, with_slopes: bool) -> "_Axis":
        if (data := space.image) is None:
            raise UnboundedError
        if not space.mode.keep:
            size = len(space.mode.blocks[0])
            data = data.from_coordinates(torch.eye(size, dtype=COMPLEX, device=data.device))
        data = data.combined(torch.diag(1 / norm(data.coordinates()[:, 0], 0).clamp(min=TINY)) + 0j)
        origin = sum(data.support) / 2
        wave = next(waves_in(space.carrier)) if space.carrier else None
        flow = wave.bundle.flow if wave else flows.identity(data.device)
        parts, rough = [data, data.times_x(origin)], None
        if with_slopes or wave:
            parts.append(slopes := data.derivative())
            slivers = from_numpy(data.slivers().repeat(slopes.terms), data.device)
            near, jumps = slopes.coordinates()[slivers, 0], data.jumps()
            jumps = torch.cat([jumps[:1] + jumps[-1:], jumps[1:-1]]) if ring else jumps
            rough = jumps.mH @ jumps, near.mH @ near
        columns = stack(parts).coordinates()[:, 0]
        gram = (columns.mH @ columns).reshape(len(parts), data.size, len(parts), data.size)
        shift = from_numpy(np.eye(3) + origin * np.outer([0, 1, 0], [1, 0, 0]) + 0j, data.device)
        return cls(gram, rough, flows.heisenberg(flow)[0] @ shift)


def _jump_level(u: Expansion) -> float:
    local = min(u.errors.where(lambda entry: entry.local).total, 1.0)
    return float(np.clip(_JUMP_MARGIN * local**2, *_JUMP_RANGE))


def _densities(u: Expansion) -> tuple[Discretisation, Iterator[Tensor]]:
    discrete = discretised(u)
    if (products := discrete.products()) is not None:
        return discrete, products.densities()
    discrete, train = one_train(discrete)
    return discrete, (rho for rho, _ in train.densities())


class _Moments(NamedTuple):
    """``(times, n)`` each."""

    means: Tensor
    variances: Tensor
    infinite: Tensor
    """Which of the variances are."""


def _moments(u: Expansion, momentum: bool, maps: Sequence[Tensor] | None = None) -> _Moments:
    """Those of ``x`` or ``-i d/dx``; with `maps`, after the further flows that those stand for.

    Either is, before the flow, a combination of 1, ``y`` and ``d/dy``, so no integral is
    taken over the unbounded wave.
    """
    discrete, densities = _densities(u)
    rings = (j in u.metadata.rings for j in range(u.ndim))
    axes = once_each(partial(_Axis.of, with_slopes=momentum or bool(maps)), discrete.spaces, rings)
    level, columns = cache(partial(_jump_level, u)), []
    for j, (rho, (gram, rough, operators)) in enumerate(zip(densities, axes, strict=True)):
        table = (gram * rho.T[:, None]).sum((1, 3))
        rows = operators[None] if maps is None else maps[j] @ operators
        rows = -1j * rows[:, 2] if momentum else rows[:, 1]
        operator = rows[:, 1 : len(table)]
        mean = (operator @ table[0, 1:]).real
        variance = ((operator.conj() @ table[1:, 1:]) * operator).sum(1).real - mean**2
        infinite = rows[:, 2] != 0
        if rough is not None and infinite.any():
            infinite &= _diverges(j, rough, rho, table[2, 2].real, level)
        columns.append(torch.broadcast_tensors(mean + rows[:, 0].real, variance, infinite))
    return _Moments(
        *(torch.stack(torch.broadcast_tensors(*part), 1) for part in zip(*columns, strict=True))
    )


def _with_gradient(
    moments: _Moments, u: Expansion, variations: Sequence[Term], momentum: bool
) -> _Moments:
    """Return the `moments` of `u` at one time, with the gradient that is due to its `variations`.

    A weighted sum of them is the mean of a sum ``O`` of operators on single axes. It changes by
    ``2 Re <u|O - <O>|du> / <u|u>``.
    """
    both = torch.cat([moments.means, moments.variances])
    means, variances = both.detach().tolist()

    def rule(weights: Scaled) -> Cotangent:
        extents = [[b.extent(_DIED_OUT) or b.window(LINE) for b in t.bases] for t in u.terms]
        box = sides(u.domain) if u.domain.bounded else list(map(hull, *extents))
        wave, functions, singles = as_train(u, domain_of(box)), [], []
        for side, mean, variance, a, b in zip(
            box, means, variances, *weights.value().real.tolist(), strict=True
        ):
            one = Polynomial(np.array(side), from_numpy([[[1 + 0j]]], u.device))
            if momentum:
                functions.append(stack([one] * 3))
                linear = a - 2 * b * mean
                single = [-linear * mean - b * (variance + mean**2), -1j * linear, b]
            else:
                functions.append(stack([one, one.times_x(mean), one.times_x(mean).times_x(mean)]))
                single = [-b * variance, a, b]
            singles.append(from_numpy(np.array(single, complex), u.device))
        orders = np.array([[0, 0], [0, 1], [1, 1]]) * momentum
        operator = OperatorCores(sum_train(singles), functions, [orders] * u.ndim, 0)
        size, exponent = norm_of(u)
        return operator.cotangent(wave, Scaled(2 / size**2 + 0j, -2 * exponent), as_ket=True)

    both = varied(Scaled(both, both.new_zeros(())), variations, rule).mantissa
    return moments._replace(means=both[:1], variances=both[1:])


def _diverges(
    axis: int, rough: tuple[Tensor, Tensor], rho: Tensor, slope: Tensor, level: Callable[[], float]
) -> bool:
    """Whether the integral of the squared slope is infinite. Between breaks it comes to `slope`."""
    jumps, singular = (float((part * rho.T).sum().real.detach()) for part in rough)
    size = float(slope.detach())
    steep, relative = singular / max(size, TINY), jumps / max(size, TINY) ** 0.5
    if steep > _DIVERGENT or (relative > _JUMP_RANGE[0] and relative > level()):
        return True
    if steep > _SUSPECT:
        warn(f"the data are singular on axis {axis}, so moments may be off by a share {steep:.0e}")
    return False


def _measured(
    u: WaveFunction | Sequence[WaveFunction],
    over: BoxDomain | None,
    momentum: bool,
    value: Callable[[WaveFunction, _Moments], Tensor],
) -> Tensor:
    """``value(state, moments)``, which puts time first, for one state or for many."""

    def alone(state: WaveFunction) -> Tensor:
        if (snapshot := quick_state(state, over)) is not None:
            means, variances = snapshot.moments(first_axis(state), momentum)[:, None]
            return value(state, _Moments(means, variances, means.isnan()))[0]
        if is_density(state) and not momentum:
            means, variances = (part[None] for part in density_of(state, over).moments())
            return value(state, _Moments(means, variances, means.isnan()))[0]
        whole = checked_state(state, over)
        terms, variations = split(whole.terms)
        found = _moments(whole := whole.with_terms(terms), momentum)
        found = _with_gradient(found, whole, variations, momentum) if variations else found
        return value(state, _Moments(*(part[:, first_axis(state) :] for part in found)))[0]

    if not isinstance(u, Sequence):
        return alone(u)

    def together(series: Series) -> Tensor:
        intervals = intervals_of(u, over)
        if series.maps is not None and set(intervals) == {LINE}:
            found = _moments(
                expansion_of(joined(u[0])).with_terms(series.data), momentum, series.maps
            )
        elif momentum:
            raise NotTogether
        else:
            check_bright(series, u, over)
            means, variances = series_positions(series, intervals)
            found = _Moments(means, variances, torch.zeros_like(means, dtype=torch.bool))
        return value(u[0], _Moments(*(part.expand(series.length, -1) for part in found)))

    return at_each_time(u, alone, together, closed_form=over is None)


def _variances(moments: _Moments, name: str) -> Tensor:
    if moments.infinite.any():
        axis = int(moments.infinite.nonzero()[0, 1])
        warn(
            f"{name} is infinite, because the data jump or are singular on axis {axis}",
            RuntimeWarning,
        )
    return moments.variances.masked_fill(moments.infinite, math.inf)


def position_mean(
    u: WaveFunction | Sequence[WaveFunction], over: BoxDomain | None = None
) -> Tensor:
    """The mean of each coordinate, shape ``(n,)``; a principal value if the data jump."""
    return _measured(u, over, False, lambda _, moments: moments.means)


def position_variance(
    u: WaveFunction | Sequence[WaveFunction], over: BoxDomain | None = None
) -> Tensor:
    """The variance of each coordinate. Once data that jump have moved, it is ``inf``, and warns."""
    return _measured(u, over, False, lambda _, m: _variances(m, "the variance of the position"))


def momentum_mean(
    u: WaveFunction | Sequence[WaveFunction],
    over: BoxDomain | None = None,
    *,
    hbar: float | None = None,
) -> Tensor:
    """The mean of each component of the momentum; a principal value if the data jump."""
    return _measured(u, over, True, lambda state, moments: moments.means * hbar_of(state, hbar))


def momentum_variance(
    u: WaveFunction | Sequence[WaveFunction],
    over: BoxDomain | None = None,
    *,
    hbar: float | None = None,
) -> Tensor:
    """The variance of each component of the momentum: ``inf``, with a warning, if the data jump."""

    def value(state: WaveFunction, moments: _Moments) -> Tensor:
        return _variances(moments, "the variance of the momentum") * hbar_of(state, hbar) ** 2

    return _measured(u, over, True, value)


def canonical_energy(
    u: WaveFunction | Sequence[WaveFunction],
    over: BoxDomain | None,
    mass: PerAxis | None,
    hbar: float | None,
) -> Tensor:
    """Return the mean of ``sum p^2 / 2m``: ``inf``, with a warning, if the data jump."""

    def value(state: WaveFunction, moments: _Moments) -> Tensor:
        factors = hbar_of(state, hbar) ** 2 / (2 * from_numpy(masses_of(state, mass), state.device))
        return (factors * (_variances(moments, "the kinetic energy") + moments.means**2)).sum(1)

    return _measured(u, over, True, value)
