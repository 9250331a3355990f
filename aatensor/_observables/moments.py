"""Means and variances of position and momentum, and the kinetic energy ``sum p^2 / 2m``.

The moments of an axis are traces of its reduced density matrix with small matrices of integrals
over its basis functions. A result of an exact solver is made of *data* (the initial functions,
piecewise polynomials on a bounded interval) and a *flow* (the propagator of a quadratic
Hamiltonian). In the Heisenberg picture a unitary flow turns ``x`` and ``d/dx`` into linear
combinations of 1, ``y`` and ``d/dy``, where ``y`` is the coordinate of the data. So the integrals
are taken over the bounded data, and never over the unbounded wave. Any other function counts as
data under the identity flow.

If the data jump, or are singular enough, the integral of ``|d/dy|^2`` diverges. A variance that
contains this integral is reported as infinite.
"""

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
from .._domains.box import BoxDomain, check_continuous, domain_of, sides
from .._domains.intervals import LINE, hull
from .._functions.adjoint import Cotangent, split, varied
from .._functions.discretise import AxisSpace, Discretisation
from .._functions.expansion import Expansion
from .._functions.order import arranged
from .._functions.profiles import as_train
from .._functions.separated import expansion_of
from .._functions.series import NotTogether, Series
from .._functions.series_integrals import series_positions
from .._functions.term import Term
from .._functions.vector import WaveFunction, joined, places_of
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
    own_axes,
    own_domain,
    quick_state,
)

_JUMP_RANGE, _JUMP_MARGIN = (1e-8, 1e-2), 100
"""These set the threshold above which a squared, relative jump of the data counts as real.

The error of a state makes small jumps too, so the threshold is `_JUMP_MARGIN` times the square of
that error. It is clipped to `_JUMP_RANGE`, which keeps it above the steps left where a tail was cut
off at the end of the sampled interval, and below any real edge.
"""

_DIVERGENT, _SUSPECT = 0.1, 1e-7
"""Limits on the share of the integral of the squared slope that lies right at singular points.
Above `_DIVERGENT` the integral is taken to diverge. Above `_SUSPECT` it may be inexact, and a
warning says so."""

_DIED_OUT = 1e-9
"""On the whole space, a gradient leaves out where the wave is below this share of its peak."""


class _Axis(NamedTuple):
    """The integrals over the ``m`` data functions ``g`` of one axis that its moments need."""

    gram: Tensor
    """``(k, m, k, m)``: the inner products among ``g``, ``(y - origin) g`` and, if it is needed,
    ``g'``. So ``k`` is 2 or 3."""
    rough: tuple[Tensor, Tensor] | None
    """Two matrices ``(m, m)``, or None if ``g'`` is not needed. The first holds the products of the
    jumps of ``g``, summed over the places where they occur. The second holds the part of the inner
    products of ``g'`` that lies right at singular points."""
    operators: Tensor
    """``(3, 3)``: the rows express 1, ``x`` and ``d/dx`` after the flow as combinations of 1,
    ``y - origin`` and ``d/dy``."""

    @classmethod
    def of(cls, space: AxisSpace, ring: bool, with_slopes: bool) -> "_Axis":
        """Compute the integrals for `space`. On a `ring` (periodic axis) the two ends are one
        point."""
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


def _jump_threshold(u: Expansion) -> float:
    """Return the size above which a squared, relative jump is more than the error of `u`
    explains."""
    local = min(u.errors.where(lambda entry: entry.local).total, 1.0)
    return float(np.clip(_JUMP_MARGIN * local**2, *_JUMP_RANGE))


def _densities(u: Expansion) -> tuple[Discretisation, Iterator[Tensor]]:
    """Return `u` in finite bases, and the reduced density matrix of each axis in those bases."""
    discrete = discretised(u)
    if (products := discrete.products()) is not None:
        return discrete, products.densities()
    discrete, train = one_train(discrete)
    return discrete, (rho for rho, _ in train.densities())


class _Moments(NamedTuple):
    """The moments of all ``n`` axes. Each field has the shape ``(times, n)``."""

    means: Tensor
    variances: Tensor
    infinite: Tensor
    """True where the variance is infinite. The entry of `variances` there leaves the divergence
    out."""


def _moments(u: Expansion, momentum: bool, maps: Sequence[Tensor] | None = None) -> _Moments:
    """Return the moments of ``x``, or with `momentum` those of ``-i d/dx``, on every axis.

    `maps` holds for each axis the Heisenberg matrices, ``(times, 3, 3)``, of further flows. If it
    is given, the result has the moments after each of those flows.
    """
    discrete, densities = _densities(u)
    rings = (j in u.metadata.rings for j in range(u.ndim))
    axes = once_each(partial(_Axis.of, with_slopes=momentum or bool(maps)), discrete.spaces, rings)
    level, columns = cache(partial(_jump_threshold, u)), []
    for j, (rho, (gram, rough, operators)) in enumerate(zip(densities, axes, strict=True)):
        table = (gram * rho.T[:, None]).sum((1, 3))
        rows = operators[None] if maps is None else maps[j] @ operators
        rows = -1j * rows[:, 2] if momentum else rows[:, 1]
        operator = rows[:, 1 : len(table)]
        mean = (operator @ table[0, 1:]).real
        variance = ((operator.conj() @ table[1:, 1:]) * operator).sum(1).real - mean**2
        infinite = rows[:, 2] != 0
        if rough is not None and infinite.any():
            infinite &= _diverges(
                arranged(range(u.ndim), u.metadata.order)[j], rough, rho, table[2, 2].real, level
            )
        columns.append(torch.broadcast_tensors(mean + rows[:, 0].real, variance, infinite))
    return _Moments(
        *(torch.stack(torch.broadcast_tensors(*part), 1) for part in zip(*columns, strict=True))
    )


def _with_gradient(
    moments: _Moments, u: Expansion, variations: Sequence[Term], momentum: bool
) -> _Moments:
    """Return the `moments` of `u` at one time, with the gradient that is due to its `variations`.

    A variation is a term of value zero that stands for a change ``du`` of a result of the general
    solver (see ``_functions/adjoint.py``). The backward pass brings a weight for each mean and each
    variance. The weighted sum of the moments is the mean of a sum ``O`` of operators on single
    axes, so it changes by ``2 Re <u|O - <O>|du> / <u|u>``.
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
        operator = OperatorCores(sum_train(singles), functions, [orders] * u.ndim, [0] * u.ndim)
        size, exponent = norm_of(u)
        return operator.cotangent(wave, Scaled(2 / size**2 + 0j, -2 * exponent), as_ket=True)

    both = varied(Scaled(both, both.new_zeros(())), variations, rule).mantissa
    return moments._replace(means=both[:1], variances=both[1:])


def _diverges(
    axis: int, rough: tuple[Tensor, Tensor], rho: Tensor, slope: Tensor, level: Callable[[], float]
) -> bool:
    """Return whether the integral of the squared slope along `axis` is infinite.

    `slope` is that integral taken piece by piece, without the jumps. `rough` is the field of
    `_Axis`, `rho` is the reduced density matrix, and `level` returns the threshold for jumps.
    """
    jumps, singular = (float((part * rho.T).sum().real.detach()) for part in rough)
    size = float(slope.detach())
    steep, relative = singular / max(size, TINY), jumps / max(size, TINY) ** 0.5
    if steep > _DIVERGENT or (relative > _JUMP_RANGE[0] and relative > level()):
        return True
    if steep > _SUSPECT:
        warn(f"the data are singular on axis {axis}, so moments may be off by a share {steep:.0e}")
    return False


def _of_indices(moments: _Moments, domain: BoxDomain, momentum: bool) -> _Moments:
    """Correct the `moments` on the discrete axes of `domain`.

    Level ``k`` fills the interval ``[k, k + 1]``, which adds 1/2 to the mean of the index and 1/12
    to its variance. Such an axis has no momentum, and gets NaN for it.
    """
    if not any(domain.levels):
        return moments
    means, variances, infinite = moments
    discrete = from_numpy(np.array(domain.levels) > 0, means.device)
    if not momentum:
        shifts = discrete.to(means.dtype)
        return _Moments(means - shifts / 2, variances - shifts / 12, infinite)
    check_continuous(domain, [0] * all(domain.levels), "a momentum")
    means, variances = (part.masked_fill(discrete, math.nan) for part in (means, variances))
    return _Moments(means, variances, infinite & ~discrete)


def _measured(
    u: WaveFunction | Sequence[WaveFunction],
    over: BoxDomain | None,
    momentum: bool,
    value: Callable[[WaveFunction, _Moments], Tensor],
) -> Tensor:
    """Compute the moments of one state or of a list, and return ``value(state, moments)``.

    `value` picks the observable from the moments, and keeps time as the first index. For one state
    that index is dropped. The states of one exact evolution are measured in batches where that is
    possible.
    """

    def finished(state: WaveFunction, moments: _Moments) -> Tensor:
        own = _Moments(*(part[:, : own_axes(state)] for part in moments))
        return value(state, _of_indices(own, own_domain(state), momentum))[0]

    def alone(state: WaveFunction) -> Tensor:
        if (snapshot := quick_state(state, over)) is not None:
            means, variances = snapshot.moments(first_axis(state), momentum)[:, None]
            return finished(state, _Moments(means, variances, means.isnan()))
        if is_density(state) and not momentum:
            means, variances = (
                part[None, places_of(state)] for part in density_of(state, over).moments()
            )
            return finished(state, _Moments(means, variances, means.isnan()))
        whole = checked_state(state, over)
        terms, variations = split(whole.terms)
        found = _moments(whole := whole.with_terms(terms), momentum)
        found = _with_gradient(found, whole, variations, momentum) if variations else found
        return finished(state, _Moments(*(part[:, places_of(state)] for part in found)))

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
    """Return the variances, with ``inf`` and a warning about `name` where they diverge."""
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
    """The variance of each coordinate.

    It is ``inf``, with a warning, for a wave that has evolved from initial data with a jump.
    """
    return _measured(u, over, False, lambda _, m: _variances(m, "the variance of the position"))


def momentum_mean(
    u: WaveFunction | Sequence[WaveFunction],
    over: BoxDomain | None = None,
    *,
    hbar: float | None = None,
) -> Tensor:
    """The mean of each component of the momentum; a principal value if the data jump. It is NaN
    on a discrete axis."""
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
        axes = [j for j, count in enumerate(own_domain(state).levels) if not count]
        squares = _variances(moments, "the kinetic energy")[:, axes] + moments.means[:, axes] ** 2
        return (factors[axes] * squares).sum(1)

    return _measured(u, over, True, value)
