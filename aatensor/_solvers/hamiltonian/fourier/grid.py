"""`Grid`: an equation at the points of a product of Fourier axes, and its split steps there."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from ...._axes.fourier import FourierAxis
from ...._axes.levels import Levels
from ...._cache import remember, remembered
from ...._functions.finite import FiniteBasis, projected
from ...._functions.term import Term
from ...._inputs.arrays import EPSILON, TINY, Array, from_numpy
from ...._linalg.scaled import squares
from ...._networks.dense import DenseState
from ...._special import complex_exp, turn
from ..equation import Equation
from ..integrators.schemes import SCHEMES, SIMPSON, kick_times
from .nonlinear import density_unit, kicker, lawson_step, odd_at_walls
from .values import GridOperator, Values, potential_at

_AT_ONCE = 2**15
"""Entries of the kicks that are worked out together, when the potential changes."""

_STABLE = 2.8
"""Radians in a step up to which the fourth order of Runge and Kutta is stable."""

_SAME_SPAN = 11
"""Steps that agree to so many digits share their phases."""

_SMALL_SQUARE = 1e-5
"""Below this, three terms of the series of a cosine have all digits."""

_MOST_KEPT = 2**23
"""Entries of the phases that are kept for steps of different lengths: 128 MB."""


def _cos_and_sinc(square: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``cos(a)`` and ``sin(a) / a``, from the square of ``a``."""
    if square.requires_grad:
        # The root has no derivative at 0, where these do.
        small = square.detach().abs() < _SMALL_SQUARE
        angle = torch.where(small, 1.0, square).sqrt()
        series = 1 - square / 2 + square * square / 24, 1 - square / 6 + square * square / 120
        return torch.where(small, series[0], angle.cos()), torch.where(
            small, series[1], angle.sin() / angle
        )
    # It is real unless one level absorbs more than the other, and real functions are quicker.
    real = bool((square.imag.abs() <= EPSILON * square.real).all())
    angle = (square.real if real else square).sqrt()
    return angle.cos(), torch.sinc(angle / math.pi)


def _exponentials(turns: Tensor) -> Tensor:
    """``exp(-i A)`` for matrices ``(kicks, copies, l, l, ...)``."""
    if turns.shape[2] == 2:
        (a, b), (c, d) = (row.unbind(2) for row in turns.unbind(2))
        z, phase = (a - d) / 2, complex_exp(-0.5j * (a + d))
        square = z * z + b * c
        cos, sinc = _cos_and_sinc(square)
        cos, sin = phase * cos, -1j * phase * sinc
        return torch.stack([cos + sin * z, sin * b, sin * c, cos - sin * z], 2).unflatten(2, (2, 2))
    moved = -1j * turns.movedim((2, 3), (-2, -1)).contiguous()
    return torch.linalg.matrix_exp(moved).movedim((-2, -1), (2, 3)).contiguous()


_Kick: TypeAlias = Sequence[Tensor]
"""A matrix of levels at each point, by its cyclic diagonals ``(levels, ...)``."""


class Grid:
    """A wave on it is a tensor ``(levels, ...)``, with one level if the equation has none."""

    def __init__(self, equation: Equation, axes: Sequence[FourierAxis]) -> None:
        self.equation, self.axes, settings = equation, tuple(axes), equation.settings
        self.stiffnesses = settings.stiffnesses(equation.potential.ndim)[settings.first :]
        self.size = max(settings.levels, 1) * math.prod(axis.size for axis in axes)
        self.requires_grad = equation.gradients
        self._scheme = SCHEMES[settings.order]
        self._phases: dict[tuple[str, torch.dtype], tuple[list[Tensor], list[_Kick]]] = {}
        one, dims = len(axes) == 1, tuple(range(-len(axes), 0))
        self.fft: Callable[[Tensor], Tensor] = (
            torch.fft.fft if one else partial(torch.fft.fftn, dim=dims)
        )
        self.ifft: Callable[[Tensor], Tensor] = (
            torch.fft.ifft if one else partial(torch.fft.ifftn, dim=dims)
        )

    @remembered
    def bases(self) -> tuple[FiniteBasis, ...]:
        """Those of its axes, after that of the levels if there are any."""
        levels, device = self.equation.settings.levels, self.equation.potential.device
        return (Levels(levels, device), *self.axes) if levels else self.axes

    @remembered
    def operator(self) -> GridOperator:
        """The potential as a nonlinear run takes it, since that has no other route."""
        return GridOperator(self.equation.potential, self.axes)

    @remembered
    def potential(self) -> Values:
        if self.equation.settings.nonlinearity is not None:
            return Values(self.operator.values[:, None], None)
        points = [axis.points for axis in self.axes]
        return potential_at(self.equation.potential, points, 2 if self.equation.gradients else 1)

    @remembered
    def _real_values(self) -> Tensor | None:
        """The diagonal of the potential, if it is real. Kicks then cost half as much."""
        values = self.potential.diagonal
        return None if self.requires_grad or values.imag.any() else values.real.contiguous()

    def projected(self, data: Term) -> DenseState:
        """Return the coordinates of a train from `as_train`."""
        state = DenseState.of(projected(self.bases, data))
        return state.holding(state.values.reshape(-1, *(axis.size for axis in self.axes)))

    @remembered
    def pushes(self) -> list[DenseState]:
        """The functions of the sources."""
        return [self.projected(source.function) for source in self.equation.sources]

    def carried(self, wave: Tensor, target: "Grid") -> Tensor:
        """Return the part of a wave that another grid can hold, on that grid."""
        for dim, (axis, other) in enumerate(zip(self.axes, target.axes, strict=True), 1):
            wave = axis.carried(wave, dim, other)
        return wave

    def outer(self, factors: Sequence[Array], dtype: torch.dtype) -> Tensor:
        """Return the product of a vector for each axis."""
        parts = [from_numpy(factor, self.axes[0].device).to(dtype) for factor in factors]
        return reduce(lambda a, b: a[..., None] * b, parts)

    def _drift(self, span: float, dtype: torch.dtype) -> Tensor:
        rate = -1j * span / self.equation.settings.hbar
        pairs = zip(self.stiffnesses, self.axes, strict=True)
        return self.outer([np.exp(rate * kappa * axis.numbers**2) for kappa, axis in pairs], dtype)

    def _kicks(self, weights: Tensor, dtype: torch.dtype) -> list[_Kick]:
        """Return ``exp(-i W / hbar)`` for each row of `weights` on the potential's channels."""
        diagonal, table = self.potential
        weights = weights / self.equation.settings.hbar
        if table is None and self._real_values is not None and not weights.imag.any():
            angles = torch.tensordot(-weights.real, self._real_values, 1)
            return [(row,) for row in turn(angles).to(dtype).unbind()]
        if table is None:
            phases = complex_exp(torch.tensordot(-1j * weights, diagonal, 1)).to(dtype)
            return [(row,) for row in phases.unbind()]
        turns, count = _exponentials(torch.tensordot(weights, table, 1)).to(dtype), table.shape[2]
        rows = np.arange(count)
        parts = [turns[:, :, rows, (rows + k) % count].flatten(1, 2) for k in range(count)]
        return list(zip(*(part.contiguous().unbind() for part in parts), strict=True))

    def _kicker(self) -> Callable[[_Kick, Tensor], Tensor]:
        """Return the function that applies a kick to a wave."""
        if (table := self.potential.matrices) is None:
            return lambda kick, wave: kick[0] * wave
        levels = np.arange(table.shape[1] * table.shape[2]).reshape(table.shape[1:3])
        shifts = (np.roll(levels, -k, 1).ravel() for k in range(1, levels.shape[1]))
        partners = [from_numpy(shift, table.device) for shift in shifts]

        def kicked(kick: _Kick, wave: Tensor) -> Tensor:
            total = kick[0] * wave
            for diagonal, partner in zip(kick[1:], partners, strict=True):
                total = torch.addcmul(total, diagonal, wave.index_select(0, partner))
            return total

        return kicked

    def _phases_of(
        self, span: float, share: float, dtype: torch.dtype
    ) -> tuple[list[Tensor], list[_Kick]]:
        """Return the drifts of a step; and that `share` of its kicks, if they never change."""
        key = f"{span:.{_SAME_SPAN}e}", dtype
        if key not in self._phases:
            if len(self._phases) * len(self._scheme.kicks) * self.size > _MOST_KEPT:
                self._phases.clear()
            drifts = {d: self._drift(d * span, dtype) for d in set(self._scheme.drifts)}
            kicks = []
            if not self.equation.potential.factors:
                lengths = sorted(set(self._scheme.kicks))
                weights = from_numpy(
                    share * span * np.array(lengths)[:, None] + 0j, self.axes[0].device
                )
                found = self._kicks(weights, dtype)
                kicks = [found[lengths.index(length)] for length in self._scheme.kicks]
            self._phases[key] = [drifts[d] for d in self._scheme.drifts], kicks
        return self._phases[key]

    def _changing_kicks(self, times: Array, lengths: Array, dtype: torch.dtype) -> Iterator[_Kick]:
        potential = self.equation.potential
        weights = potential.weights(times.ravel()) * from_numpy(
            lengths.reshape(-1, 1), potential.device
        )
        for rows in weights.split(max(1, _AT_ONCE // self.size)):
            yield from self._kicks(rows, dtype)

    def _source_weights(self, times: Array, lengths: Array, exponent: float) -> Tensor:
        """``(kicks, sources)``: what each adds of each push, to a wave with this `exponent`."""
        clock = from_numpy(times.ravel(), self.axes[0].device)
        pairs = zip(self.equation.sources, self.pushes, strict=True)
        columns = [s.factor.values(clock) * 2.0 ** (push.exponent - exponent) for s, push in pairs]
        rates = -1j * lengths.reshape(-1, 1) / self.equation.settings.hbar
        return torch.stack(columns, 1) * from_numpy(rates, clock.device)

    def image(self, weights: Tensor, spectra: Tensor, unit: float) -> Tensor:
        """Return the spectra of all but the kinetic energy times waves ``(times, levels, ...)``.

        `weights` are those of the channels, and `unit` is the density of a coordinate of 1.
        """
        waves, nonlinearity = self.ifft(spectra), self.equation.settings.nonlinearity
        images = self.potential.times(weights, waves)
        if nonlinearity is None:
            return self.fft(images)
        images = self.fft(images + nonlinearity(unit * squares(waves)) * waves)
        return images + self.operator.times(weights, waves, spectra)

    def stable_step(self) -> float:
        """Return the longest one. Kicks and drifts have no such limit, but Lawson's steps do."""
        potential = self.equation.potential
        if not potential.has_momenta:
            return math.inf
        bound = self.operator.bound(abs(potential.mean_weights) + potential.swings)
        return _STABLE * self.equation.settings.hbar / max(bound, TINY)

    def _lawson_steps(self, wave: Tensor, nodes: Array, unit: float) -> Iterator[Tensor]:
        equation, spectrum = self.equation, self.fft(wave)
        ends = kick_times(SCHEMES[2], nodes, equation.marks)
        times = np.column_stack([ends[:, 0], ends.mean(1), ends[:, 1]])
        rows = equation.potential.weights(times.ravel()).unflatten(0, times.shape)

        def slope(weights: Tensor, stage: int, spectra: Tensor) -> Tensor:
            return self.image(weights[stage], spectra, unit) / (1j * equation.settings.hbar)

        for span, weights in zip(np.diff(nodes).tolist(), rows, strict=True):
            half = remember(
                self,
                "half drift",
                partial(self._drift, span / 2, wave.dtype),
                (float(f"{span:.{_SAME_SPAN}e}"),),
            )
            spectrum = lawson_step(spectrum, half, partial(slope, weights), span)
            yield odd_at_walls(self.axes, self.ifft(spectrum))

    def steps(self, wave: Tensor, nodes: Array, exponent: float) -> Iterator[Tensor]:
        """Yield the wave, which stands for ``2 ** exponent`` times itself, after a step between
        each two `nodes`."""
        equation, dtype, spans = self.equation, wave.dtype, np.diff(nodes)
        times = kick_times(self._scheme, nodes, equation.marks)
        lengths, share = np.outer(spans, self._scheme.kicks), 0.5 if equation.sources else 1.0
        fft, ifft, kick, changing = self.fft, self.ifft, self._kicker(), None
        if (nonlinearity := equation.settings.nonlinearity) is not None:
            unit = density_unit(self.axes, exponent)
            if equation.potential.has_momenta:
                yield from self._lawson_steps(wave, nodes, unit)
                return
            rates = iter((lengths.ravel() / equation.settings.hbar).tolist())
            kick = kicker(nonlinearity, unit, rates, not equation.potential.hermitian)
        if equation.potential.factors:
            changing = self._changing_kicks(times, share * lengths, dtype)
        if equation.sources:
            pushes = torch.stack([push.values for push in self.pushes]).to(dtype)
            weights = self._source_weights(times, lengths, exponent).to(dtype)
            kick = partial(_driven, kick, (torch.tensordot(row, pushes, 1) for row in weights))
        for span in spans.tolist():
            drifts, constant = self._phases_of(span, share, dtype)
            kicks = changing or iter(constant)
            for drift in drifts:
                wave = ifft(drift * fft(kick(next(kicks), wave)))
            wave = kick(next(kicks), wave)
            yield (wave := wave if nonlinearity is None else odd_at_walls(self.axes, wave))


def _driven(
    kick: Callable[[_Kick, Tensor], Tensor], pushes: Iterator[Tensor], half: _Kick, wave: Tensor
) -> Tensor:
    """Kick in two halves, and add a source before, between and after them."""
    push, (before, between, after) = next(pushes), SIMPSON
    return kick(half, kick(half, wave + before * push) + between * push) + after * push
