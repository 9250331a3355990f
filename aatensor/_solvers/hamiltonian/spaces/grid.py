"""`Grid`: an equation at the points of a product of Fourier axes, and its split steps there.

A run on Fourier grids is cut into segments of time. The planner chooses the axes of each segment;
the run and its error estimate then take their steps here, each on a `Grid` of its own.

A step alternates *kicks*, ``exp(-i V t / hbar)`` at the points, with *drifts*, the exact free
motion, which multiplies the FFT of the wave by phases. The scheme is Blanes and Moan's of order 4,
or Strang's for ``order=2``; see ``schemes.py``. The phases of the drifts, and of the kicks by a
constant potential, are computed once for each length of step, and so about once for a segment.

The potential is ``sum_k w_k(t) V_k(x)``. Each ``V_k`` is a *channel*, and the ``w_k`` are the
*weights*, with ``w_0 = 1``. A wave comes with an *exponent*, and stands for ``2 ** exponent`` times
its array.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial, reduce
from itertools import islice, repeat
from typing import Self, TypeAlias, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from ...._axes.fourier import FourierAxis
from ...._axes.levels import PlainLevels
from ...._cache import remembered
from ...._functions.finite import FiniteBasis, projected
from ...._functions.term import Term
from ...._inputs.arrays import EPSILON, Array, from_numpy, to_numpy
from ...._networks.dense import DenseState
from ...._networks.operators import SINGLE
from ...._special import complex_exp, composite_rule, polar_exp, turn
from ..model.equation import Equation
from .grid_values import PointValues, potential_at, weighted
from .schemes import SCHEMES, SIMPSON, kick_times

T = TypeVar("T")

_DRIFT_NODES = 8
"""The Gauss nodes for the integral of a vector potential over one drift. They make that
integral far more accurate than the step, even within a short pulse."""

_AT_ONCE = 2**17
"""The number of phase factors that are computed in one batch, for a potential that changes."""

_SAME_SPAN = 11
"""Steps share their phases if their lengths agree to this number of decimals of the mantissa."""

_MOST_KEPT = 2**23
"""About the most phase factors that a grid caches for steps of different lengths: 128 MB."""


def _cos_and_sinc(square: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``cos(a)`` and ``sin(a) / a``, from the square of ``a``."""
    # The square is real unless one level absorbs more than the other. Real functions are quicker.
    real = bool((square.imag.abs() <= EPSILON * square.real).all())
    angle = (square.real if real else square).sqrt()
    return angle.cos(), torch.sinc(angle / math.pi)


def _exponentials(turns: Tensor) -> Tensor:
    """Return ``exp(-i A)`` for the matrices ``A`` in `turns`, ``(kicks, levels, levels, ...)``.

    Two levels have a closed form.
    """
    if turns.shape[1] == 2:
        (a, b), (c, d) = (row.unbind(1) for row in turns.unbind(1))
        z, phase = (a - d) / 2, complex_exp(-0.5j * (a + d))
        square = z * z + b * c
        cos, sinc = _cos_and_sinc(square)
        cos, sin = phase * cos, -1j * phase * sinc
        return torch.stack([cos + sin * z, sin * b, sin * c, cos - sin * z], 1).unflatten(1, (2, 2))
    moved = -1j * turns.movedim((1, 2), (-2, -1)).contiguous()
    return torch.linalg.matrix_exp(moved).movedim((-2, -1), (1, 2)).contiguous()


def _phases(angles: Tensor, dtype: torch.dtype) -> Tensor:
    """Return ``exp(i angles)`` in the precision `dtype`.

    Whole turns are removed before the angles are rounded to single precision, so that large angles
    lose no accuracy.
    """
    real = angles.real
    if dtype == SINGLE:
        real = real.sub((real / math.tau).round_(), alpha=math.tau).float()
    return polar_exp(-angles.imag.to(real.dtype), real) if angles.is_complex() else turn(real)


_Kick: TypeAlias = Sequence[Tensor]
"""The matrix ``K`` of levels that a kick applies at each point, stored as its cyclic diagonals.
Entry ``k`` has the shape ``(levels, ...)``, and holds ``K[i, (i + k) % levels]``. If the levels are
not coupled, there is only entry 0."""


class Grid:
    """An `Equation` on one product of Fourier axes.

    A wave on the grid is a tensor ``(levels, ...)``, with one level if the equation has none. Its
    entries are the coordinates of `FourierAxis`: values at the points, scaled so that the norm of
    the tensor is that of the wave.
    """

    allows_single = True
    """Whether steps may be taken in single precision, which is twice as fast. A run does that where
    it may lose about 1e-5, and counts the rounding error in its estimate."""

    def __init__(self, equation: Equation, axes: Sequence[FourierAxis]) -> None:
        self.equation, self.axes, settings = equation, tuple(axes), equation.settings
        self.stiffnesses = equation.potential.of_continuous(equation.potential.stiffnesses)
        self.size = max(equation.potential.grid_levels, 1) * math.prod(axis.size for axis in axes)
        self._scheme = SCHEMES[settings.order]
        self._phases: dict[tuple[str, str, torch.dtype], object] = {}
        one, dims = len(axes) == 1, tuple(range(-len(axes), 0))
        fft, ifft = (torch.fft.fft, torch.fft.ifft) if one else (torch.fft.fftn, torch.fft.ifftn)
        along = {} if one else {"dim": dims}
        self.fft: Callable[[Tensor], Tensor] = partial(fft, **along)
        self.ifft: Callable[[Tensor], Tensor] = partial(ifft, **along)
        self._summed: Callable[[Tensor], Tensor] = partial(ifft, norm="forward", **along)
        """The inverse FFT without its division by the number of points. `_drifts` include that
        division, which saves a pass over the wave."""

    @remembered
    def bases(self) -> tuple[FiniteBasis, ...]:
        """The basis of each axis, after the basis of the levels if there are any."""
        levels, device = self.equation.potential.grid_levels, self.equation.potential.device
        return (PlainLevels(levels, device), *self.axes) if levels else self.axes

    def on(self, axes: Sequence[FourierAxis]) -> Self:
        """Return the same equation on other axes."""
        return type(self)(self.equation, axes)

    @remembered
    def potential(self) -> PointValues:
        points = [axis.points for axis in self.axes]
        return potential_at(self.equation.potential, points)

    def projected(self, data: Term) -> DenseState:
        """Return the coordinates on this grid of `data`, a train from `as_train`."""
        state = DenseState.of(projected(self.bases, data))
        return state.holding(state.values.reshape(-1, *(axis.size for axis in self.axes)))

    @remembered
    def pushes(self) -> list[DenseState]:
        """The spatial function ``F`` of each source term ``v(t) F(x)``, on this grid."""
        return [self.projected(source.function) for source in self.equation.sources]

    def carried(self, wave: Tensor, target: "Grid") -> Tensor:
        """Return the part of `wave` that the grid `target` can hold, on that grid."""
        for dim, (axis, other) in enumerate(zip(self.axes, target.axes, strict=True), 1):
            wave = axis.carried(wave, dim, other)
        return wave

    def outer(self, factors: Sequence[Array], dtype: torch.dtype) -> Tensor:
        """Return the outer product of the `factors`, which are one vector for each axis."""
        parts = [from_numpy(factor, self.axes[0].device).to(dtype) for factor in factors]
        return reduce(lambda a, b: a[..., None] * b, parts)

    def _drift(self, span: float, dtype: torch.dtype, factor: float = 1.0) -> Tensor:
        """Return `factor` times the phases by which free motion for the time `span` multiplies the
        FFT of a wave."""
        rate = -1j * span / self.equation.hbar
        pairs = zip(self.stiffnesses, self.axes, strict=True)
        first, *rest = (np.exp(rate * kappa * axis.numbers**2) for kappa, axis in pairs)
        return self.outer([factor * first, *rest], dtype)

    def _kicks(self, weights: Tensor, potential: PointValues, dtype: torch.dtype) -> list[_Kick]:
        """Return the kick ``exp(-i W / hbar)`` for each row of `weights`.

        ``W`` is the sum of the potential's channels with those weights, which include the length of
        the kick in time.
        """
        diagonal, table = potential
        weights = weights / self.equation.hbar
        if table is None:
            return [(row,) for row in _phases(weighted(-weights, diagonal), dtype).unbind()]
        turns, count = _exponentials(weighted(weights, table)).to(dtype), table.shape[2]
        rows = np.arange(count)
        parts = [turns[:, rows, (rows + k) % count] for k in range(count)]
        return list(zip(*(part.contiguous().unbind() for part in parts), strict=True))

    def _kicker(self) -> Callable[[_Kick, Tensor], Tensor]:
        """Return the function that applies a kick to a wave."""
        if (table := self.potential.matrices) is None:
            return lambda kick, wave: kick[0] * wave
        shifts = (np.roll(np.arange(table.shape[1]), -k) for k in range(1, table.shape[1]))
        partners = [from_numpy(shift, table.device) for shift in shifts]

        def kicked(kick: _Kick, wave: Tensor) -> Tensor:
            total = kick[0] * wave
            for diagonal, partner in zip(kick[1:], partners, strict=True):
                total = torch.addcmul(total, diagonal, wave.index_select(0, partner))
            return total

        return kicked

    def _for_span(self, name: str, span: float, dtype: torch.dtype, make: Callable[[], T]) -> T:
        """Return the phases that `make` computes, cached for all steps of length `span`."""
        key = name, f"{span:.{_SAME_SPAN}e}", dtype
        if key not in self._phases:
            if len(self._phases) * len(self._scheme.kicks) * self.size > 2 * _MOST_KEPT:
                self._phases.clear()
            self._phases[key] = make()
        return cast(T, self._phases[key])

    def _drifts(self, span: float, dtype: torch.dtype) -> list[Tensor]:
        """Return the phases of each drift in a step of length `span`, over the number of points."""

        def make() -> list[Tensor]:
            share = 1 / math.prod(axis.size for axis in self.axes)
            drifts = {d: self._drift(d * span, dtype, share) for d in set(self._scheme.drifts)}
            return [drifts[d] for d in self._scheme.drifts]

        return self._for_span("drifts", span, dtype, make)

    def _drifts_of_steps(self, nodes: Array, dtype: torch.dtype) -> Iterator[Sequence[Tensor]]:
        """Yield the `_drifts` of each step between two `nodes`.

        A uniform vector potential moves the whole wave during a drift, by the integral of its
        velocity. Gauss's rule gives that integral.
        """
        potential, spans = self.equation.potential, np.diff(nodes)
        plain = (self._drifts(span, dtype) for span in spans.tolist())
        if potential.uniform_drifts is None:
            yield from plain
            return
        shares = np.array(self._scheme.drifts)
        inside, rule = composite_rule(np.append(0, shares.cumsum()), _DRIFT_NODES)
        times = nodes[:-1, None, None] + np.multiply.outer(spans, inside)
        speeds = self.uniform_drifts(potential.weights(times.ravel())).reshape(*times.shape, -1)
        shifts = np.einsum("s,dn,sdnj->sdj", spans / self.equation.hbar, rule, speeds)
        count = max(_AT_ONCE // self.size // len(shares), 1)
        for batch in np.split(shifts, range(count, len(shifts), count)):
            total = torch.stack([drift for own in islice(plain, len(batch)) for drift in own])
            for j in np.flatnonzero(batch.any((0, 1))):
                angles = from_numpy(np.outer(-batch[..., j], self.axes[j].numbers), total.device)
                shape = [len(total), *(-1 if k == j else 1 for k in range(len(self.axes)))]
                total *= _phases(angles, dtype).view(shape)
            drifts = total.unbind()
            yield from (drifts[k : k + len(shares)] for k in range(0, len(drifts), len(shares)))

    def uniform_drifts(self, weights: Tensor) -> Array:
        """Return the energy that a uniform vector potential gives to a unit wave number on each
        axis, for each row of `weights` on the channels."""
        drifts = self.equation.potential.uniform_drifts
        if drifts is None:
            return np.zeros((*weights.shape[:-1], len(self.axes)))
        return np.asarray((to_numpy(weights) @ drifts).real)

    def _constant_kicks(self, span: float, dtype: torch.dtype) -> list[_Kick]:
        """Return the kicks of a step of length `span`, for a potential that does not change."""

        def make() -> list[_Kick]:
            lengths = sorted(set(self._scheme.kicks))
            weights = from_numpy(span * np.array(lengths)[:, None] + 0j, self.axes[0].device)
            found = self._kicks(weights, self.potential, dtype)
            return [found[lengths.index(length)] for length in self._scheme.kicks]

        return self._for_span("kicks", span, dtype, make)

    def _in_batches(self, weights: Tensor) -> Sequence[Tensor]:
        """Split the rows of `weights` into batches, whose kicks are computed together."""
        # Each batch reads all channels of the potential, so it has at least as many rows.
        return weights.split(max(weights.shape[1] - 1, _AT_ONCE // self.size))

    def _changing_kicks(
        self, weights: Tensor, potential: PointValues, dtype: torch.dtype
    ) -> Iterator[_Kick]:
        """Yield the kick of each row of `weights`, computing a batch at a time."""
        for rows in self._in_batches(weights):
            yield from self._kicks(rows, potential, dtype)

    def _source_weights(self, times: Array, lengths: Array, exponent: float) -> Tensor:
        """Return ``(kicks, sources)``: the multiple of each of `pushes` that each kick adds.

        The kicks have these `times` and `lengths`, and act on a wave with this `exponent`.
        """
        clock = from_numpy(times.ravel(), self.axes[0].device)
        pairs = zip(self.equation.sources, self.pushes, strict=True)
        columns = [s.factor.values(clock) * 2.0 ** (push.exponent - exponent) for s, push in pairs]
        rates = -1j * lengths.reshape(-1, 1) / self.equation.hbar
        return torch.stack(columns, 1) * from_numpy(rates, clock.device)

    def image(self, weights: Tensor, spectra: Tensor, exponent: float) -> Tensor:
        """Apply the Hamiltonian, less its constant kinetic energy, to waves given by their FFTs.

        `spectra` and the result are FFTs ``(times, levels, ...)``, and `weights` are those of the
        channels. The `exponent` of the waves matters only to a nonlinearity.
        """
        return self.fft(self.potential.times(weights, self.ifft(spectra)))

    def unheld(self, weights: Tensor, waves: Tensor) -> float:
        """Return the mean over `waves` of ``|dV u|^2``, where ``dV`` is what the grid drops of
        ``V``.

        This class uses the potential's values as they are, so the result is 0. `NonlinearGrid`
        filters a rough potential.
        """
        return 0.0

    def stable_step(self) -> float:
        """Return the longest stable time step. Splitting of a linear equation has no such limit."""
        return math.inf

    def steps(self, wave: Tensor, nodes: Array, exponent: float) -> Iterator[Tensor]:
        """Take one step between each two neighbouring times in `nodes`, and yield the wave after
        each.

        `wave` and the results stand for ``2 ** exponent`` times themselves, and have one precision.
        """
        equation, dtype, spans = self.equation, wave.dtype, np.diff(nodes)
        times = kick_times(self._scheme, nodes, equation.marks)
        lengths, share = np.outer(spans, self._scheme.kicks), 0.5 if equation.sources else 1.0
        kick, weights = self._kicker(), None
        if equation.potential.factors:
            weights = equation.potential.weights(times.ravel()).unflatten(0, times.shape)
            weights = weights * from_numpy(share * lengths[..., None], weights.device)
            changing = self._changing_kicks(weights.flatten(0, 1), self.potential, dtype)
        sources: Iterator[tuple[Tensor, ...]] = repeat(())
        if equation.sources:
            pushes = torch.stack([push.values for push in self.pushes]).to(dtype)
            added = self._source_weights(times, lengths, exponent).to(dtype)
            sources = ((rows, pushes) for rows in added.unflatten(0, times.shape))
        for span, drifts in zip(spans.tolist(), self._drifts_of_steps(nodes, dtype), strict=True):
            kicks = self._constant_kicks(share * span, dtype) if weights is None else changing
            wave = self._step(kick, drifts, kicks, wave, *next(sources))
            yield wave

    def _step(
        self,
        kick: Callable[[_Kick, Tensor], Tensor],
        drifts: Sequence[Tensor],
        kicks: Iterable[_Kick],
        wave: Tensor,
        *source: Tensor,
    ) -> Tensor:
        """Return `wave` after one step, which begins and ends with a kick.

        `kick` is the function that applies one of the `kicks`. `source` is empty, or two tensors:
        the weights ``(kicks, sources)`` from `_source_weights`, and the stacked functions of the
        sources. With a source, each of the `kicks` has half its length and is applied twice.
        """
        fft, summed, kicks = self.fft, self._summed, iter(kicks)
        if source:
            kick = partial(_driven, kick, (torch.tensordot(row, source[1], 1) for row in source[0]))
        for drift in drifts:
            wave = summed(drift * fft(kick(next(kicks), wave)))
        return kick(next(kicks), wave)


def _driven(
    kick: Callable[[_Kick, Tensor], Tensor], pushes: Iterator[Tensor], half: _Kick, wave: Tensor
) -> Tensor:
    """Apply the kick `half` twice, and add the next of the source terms `pushes` by Simpson's rule:
    before, between and after the two halves."""
    push, (before, between, after) = next(pushes), SIMPSON
    return kick(half, kick(half, wave + before * push) + between * push) + after * push
