"""`WaveSeries`: a propagated basis at many real times, evaluated in a form made for that.

An exact solver's `Solutions` use this class when many times are asked for at once. Their fitted
data are *lattices*: sums of Gaussians on equally spaced nodes, cut off at the *faces*, where the
data end or jump. A lattice spends dozens of kernels on each value. The *form* writes the same data
as a `Packet` (a short Fourier sum) plus one `Jump` (a cut Gaussian) for each face, which cost about
one kernel each.

The form leaves out the fine oscillation that is the lattice's error of fit. So the two agree to
within that error, and not to the last digit. The *level* is the relative difference that is
allowed. If no form is found, the lattices are evaluated as usual.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._bases.base import FULL_PRECISION, Basis
from ..._bases.implicit import ImplicitBasis
from ..._bases.polynomial import Polynomial
from ..._cache import remember
from ..._domains.intervals import Interval
from ..._inputs.arrays import COMPLEX, EPSILON, TINY, Array, from_numpy, has_derivative, to_numpy
from ..._linalg.scaled import Scaled, normalise
from ..flow import Flow, at_times, numbers_of
from .bundle import NOISE_ULPS, Bundle
from .jumps import REACH, Jump
from .packet import DECAYED, Packet
from .wave import Wave

_WORTH_A_FORM = 4096
"""Number of values (times x points) from which making the form costs less than evaluating the
lattices."""

_SPACING, _OFFSET = 0.47, 0.381966
"""The data are sampled at a spacing of `_SPACING` times the finest step of the lattices, which
resolves the oscillation of their error. The samples are shifted by `_OFFSET` spacings, which keeps
them off the faces."""

_MOST_SAMPLES, _MOST_FACES = 2**17, 256
"""No form is sought for data that need more samples, or have more faces. This bounds the work that
is lost where no form is found."""

_WIDEST, _SAMPLES_PER_WIDTH = 1 / 3, 8
"""The width of a `Jump` is at most the share `_WIDEST` of the distance to the nearest other face,
and at least `_SAMPLES_PER_WIDTH` spacings of the samples."""

_JUMP_SHARE, _SERIES_SHARE = 1 / 2, 1 / 30
"""Shares of the level: for the misfit of a `Jump`, and for truncating the series that propagates
it."""

_TURNS_PER_PANEL, _MOST_EVEN_PANELS = 48, 64
"""When a packet is resolved into polynomials, one piece can hold `_TURNS_PER_PANEL` radians of its
fastest plane wave, which is also its weakest. If that needs more than `_MOST_EVEN_PANELS` equal
pieces, they are not used, since the wave may well fill only a few of them."""

_ERROR_MARGIN, _LEAST_LEVEL = 3, 5e-13
"""The level is `_ERROR_MARGIN` times the error of the fit, but at least `_LEAST_LEVEL`, which the
rounding errors of form and lattice may come to. A tighter limit from the solver takes precedence,
down to a tenth of `_LEAST_LEVEL`."""


class _Form(NamedTuple):
    packet: Packet
    jumps: list[Jump]

    def values(self, flow: Flow, x: Tensor, level: float) -> Tensor:
        total = self.packet(flow, x)
        for jump in self.jumps:
            jump.add_to(total, flow, x, _SERIES_SHARE * level)
        return total


class WaveSeries(Wave):
    """A `Wave` whose values may be off by the share `level` of the size of its data."""

    level: float

    @classmethod
    def of(cls, wave: Wave, allowed: float) -> "WaveSeries":
        """Return `wave` as a series, whose level the solver limits to `allowed`."""
        series = cls(wave.bundle, wave.columns, wave.errors, wave.peak_error, wave.weights)
        error = max(wave.peak_error, wave.errors.total)
        series.level = min(
            max(_ERROR_MARGIN * error, _LEAST_LEVEL), max(allowed, _LEAST_LEVEL / 10)
        )
        return series

    def _in(self, bundle: Bundle) -> Wave:
        return WaveSeries.of(super()._in(bundle), self.level)

    def _form(self) -> _Form | None:
        numbers = numbers_of(self.bundle.flow)
        if self.requires_grad or self.nodes == 1 or not (numbers.unitary or numbers.diffusion):
            return None
        # The form depends only on the data, so the series of all times share it.
        name = "form", *self.columns.indices(self.bundle.columns)
        return remember(
            self.bundle.lattices[0], name, lambda: [_Search(self).form()], (self.level,)
        )[0]

    def __call__(self, x: Tensor) -> Tensor:
        form = self._form() if self._repays(x) else None
        if form is None:
            return super().__call__(x)
        flow, lattices = self.bundle.flow, self.bundle.lattices
        instant = (numbers_of(flow).B == 0) & bool(form.jumps)
        if not instant.any():
            return form.values(flow, x, self.level).permute(2, 0, 1)
        # Where B = 0 the jumps are still sharp, and the lattice knows which side a point is on.
        now, later = (from_numpy(np.flatnonzero(k), x.device) for k in (instant, ~instant))
        total = x.new_empty(self.nodes, self.size, len(x), dtype=COMPLEX)
        total[now] = Bundle(lattices, at_times(flow, now)).values(x, self.columns).permute(1, 2, 0)
        if len(later):
            total[later] = form.values(at_times(flow, later), x, self.level)
        return total.permute(2, 0, 1)

    def sums(self, x: Tensor, weights: Tensor) -> Scaled:
        form = self._form()
        found = form.packet.sums(self.bundle.flow, x, weights) if form and not form.jumps else None
        return super().sums(x, weights) if found is None else normalise(found, (2,))

    def _repays(self, x: Tensor) -> bool:
        return not has_derivative(x) and x.numel() * self.nodes >= _WORTH_A_FORM

    def batch_values(self, bases: Sequence[Basis], x: Tensor) -> Iterator[Tensor]:
        if self._repays(x[0]) and not all(basis is self for basis in bases):
            return (basis(row) for basis, row in zip(bases, x, strict=True))
        return super().batch_values(bases, x)

    def noise(self, interval: Interval) -> Tensor:
        rounding = super().noise(interval)
        return rounding * (1 + self.level / (NOISE_ULPS * EPSILON)) if self._form() else rounding

    def extent(self, level: float | None = None) -> Interval | None:
        numbers = numbers_of(self.bundle.flow)
        if level is not None or not numbers.diffusion:
            return super().extent(level)
        # A scan of the lattice would cost more than all the values of the form.
        reach, (low, high) = DECAYED * np.sqrt(numbers.B.real), self.bundle.data
        shift = numbers.shift.real
        return low + float((shift - reach).min()), high + float((shift + reach).max())

    def bandwidth(self) -> float:
        form, numbers = self._form(), numbers_of(self.bundle.flow)
        if form is None or form.jumps:
            return math.inf
        k, ends = form.packet.wave_numbers[[0, -1], None], np.array(self.bundle.data)[:, None, None]
        return float(abs(numbers.D * k + 2j * numbers.C * ends - 1j * numbers.kick).max())

    def first_breaks(self, interval: Interval, tol: float) -> Array:
        count = (interval[1] - interval[0]) * self.bandwidth() / _TURNS_PER_PANEL
        if count > _MOST_EVEN_PANELS:
            return super().first_breaks(interval, tol)
        return np.linspace(*interval, math.ceil(count) + 1)

    def polynomial(
        self, interval: Interval, tol: float = FULL_PRECISION, importance: Tensor | None = None
    ) -> Polynomial:
        return ImplicitBasis.polynomial(self, interval, tol, importance)


class _Search:
    """Finds the form of a wave's data: subtracts jumps, if need be, until a packet is left."""

    def __init__(self, wave: WaveSeries) -> None:
        self.wave, self.rest, self.level = wave, wave.at_rest(), wave.level
        lattices = wave.bundle.lattices
        self.spacing = _SPACING * min(lattice.step for lattice in lattices)
        self.faces = np.unique([face for lattice in lattices for face, _ in lattice.cuts])

    def data(self, x: Array) -> Array:
        return to_numpy(self.rest(from_numpy(x, self.wave.device))[:, 0])

    def sizes(self, values: Array) -> Array:
        if self.wave.weights is None and self.wave.bundle.atoms == 1:
            return np.asarray(abs(values))
        return to_numpy(self.wave.sizes(torch.from_numpy(values).to(self.wave.device)))

    def form(self) -> _Form | None:
        low, high = self.wave.bundle.data
        if high - low > _MOST_SAMPLES * self.spacing or len(self.faces) > _MOST_FACES:
            return None
        x = low + self.spacing * (np.arange(-1, (high - low) / self.spacing + 1) + _OFFSET)
        values = self.data(x)
        peak = self.sizes(values).max(0).clip(min=TINY)
        jumps: list[Jump] = []
        packet = Packet.of(x, values, values, self.sizes, self.level)
        if packet is None and len(self.faces):
            gaps = np.diff(np.concatenate([[low - (high - low)], self.faces, [2 * high - low]]))
            for face, room in zip(
                self.faces.tolist(), np.minimum(gaps[:-1], gaps[1:]), strict=True
            ):
                if (jump := self._jump(face, _WIDEST * room, peak)) is None:
                    return None
                jumps.append(jump)
            end = max(high, *(jump.face + REACH * jump.width for jump in jumps))
            x = x[0] + self.spacing * np.arange(len(x) + math.ceil((end - high) / self.spacing))
            values = np.pad(values, ((0, len(x) - len(values)), (0, 0)))
            smooth = values - sum(jump.at_rest(x) for jump in jumps)
            packet = Packet.of(x, smooth, values, self.sizes, self.level)
        return None if packet is None or packet.rounding() > self.level else _Form(packet, jumps)

    def _jump(self, face: float, width: float, peak: Array) -> Jump | None:
        """Return the widest `Jump` that matches the data at `face`, from halvings of `width`."""

        def matches(misfit: Array) -> bool:
            return bool((self.sizes(misfit) <= _JUMP_SHARE * self.level * peak).all())

        while width >= _SAMPLES_PER_WIDTH * self.spacing:
            if (jump := Jump.of(self.data, face, width, matches)) is not None:
                return jump
            width /= 2
        return None
