"""Waves tabulated once as piecewise polynomials, so that many points cost little each."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._bases.resolve import DEGREE, resolve
from ..._cache import remembered
from ..._domains.intervals import Interval, breaks_within, halved, merge_breaks
from ..._inputs.arrays import EPSILON, Array
from ..flow import Flow, numbers_of
from . import compiled, kernels, routes
from .cells import MOST_ENTRIES, CellSeries
from .lattice import Lattice

SHARP_EDGE = 30
"""A face leaves a sharp edge behind until ``|B|`` is this many squared widths."""

_MANY_TURNS = 600
"""Radians of a face's chirp over the interval, from which it pays to tabulate each face apart."""

_FAR_TURNS = 30
"""Radians of the common chirp of a far wave, from which it pays to divide it out."""

_CHIRP_NOISE = 10
"""Dividing a chirp out adds the rounding of its phase: the noise again for so many radians, up
to this factor."""

_LARGE_FACE_PHASE = 1e6
"""A face's wave is weak where its phase is large, and so forgives rounding for longer."""

_TAU = Fraction(math.tau) - Fraction(math.sin(math.tau))
"""Two pi to 32 digits: the sine of its nearest double is what that double is off by."""


class Table:
    """All columns of some lattices under one flow, on `interval`, to within their `noise`.

    A wave from data that jump is ``A(x) + sum over faces of chirp(x) B(x)``. At short times the
    chirps oscillate millions of times, while ``A`` and each ``B`` are smooth. At long times one
    chirp carries all the oscillation.
    """

    def __init__(
        self, flow: Flow, interval: Interval, parts: Sequence[tuple[CellSeries, float | None]]
    ) -> None:
        self.flow, self.interval, self.parts = flow, interval, parts

    def __call__(self, x: Tensor, columns: Tensor) -> Tensor:
        """Values ``(axes, points, 1, m)``; the arguments are those of a part."""
        if (loops := compiled.loops_for(x.device)) is None:
            waves = (self._wave(part, centre, x, columns) for part, centre in self.parts)
            return reduce(Tensor.add_, waves).transpose(1, 2)[:, :, None]
        total = np.zeros((*columns.shape, x.shape[1], 2))
        points, picks = x.contiguous().numpy(), columns.contiguous().numpy()
        for (part, _), turns in zip(self.parts, self._turns, strict=True):
            arrays = part.series.numpy(), part.edges.numpy(), part.segments.numpy()
            try:
                loops.add_part(total, points, picks, *arrays, turns)
            except Exception:
                # It is compiled, or read from the disk, at its first call.
                compiled.give_up()
                return self(x, columns)
        return torch.view_as_complex(torch.from_numpy(total)).transpose(1, 2)[:, :, None]

    @remembered
    def _turns(self) -> list[Array]:
        return [_in_turns(self.flow, centre) for _, centre in self.parts]

    def _wave(self, part: CellSeries, centre: float | None, x: Tensor, columns: Tensor) -> Tensor:
        values = part(x, columns)
        if centre is None:
            return values
        exact_above = _LARGE_FACE_PHASE if len(self.parts) > 1 else kernels.LARGE_PHASE
        turn = kernels.unitary_chirps(self.flow, x.reshape(-1), centre, None, exact_above)
        return values.mul_(turn.view(len(x), 1, -1))


def _in_turns(flow: Flow, centre: float | None) -> Array:
    """A chirp's origin, and the terms of its phase in turns; the first in twice the precision."""
    if centre is None:
        return np.zeros(0)
    origin, _, linear, offset = (float(term[0]) for term in kernels.chirp_terms(flow, centre))
    numbers = numbers_of(flow)
    square = Fraction(numbers.D[0].real) / Fraction(numbers.B[0].imag) / _TAU
    low = square - Fraction(float(square))
    return np.array([origin, square, low, linear / math.tau, offset / math.tau], float)


class _Component(NamedTuple):
    """A smooth part of a wave, which is that part times a chirp."""

    values: Callable[[Tensor], Tensor]
    centre: float | None
    """That of its chirp, if it has one."""
    jumps: Array
    noise_gain: float = 1.0


def tabulate(
    lattices: Sequence[Lattice],
    flow: Flow,
    interval: Interval,
    marks: Array,
    noise: Tensor,
    budget: int,
) -> Table | None:
    """A table that costs at most `budget` values, or None. `marks` are the wave's landmarks."""
    components = _components(lattices, flow, interval)
    # Halving samples each panel that it ends with about twice.
    most = min(budget // len(components), MOST_ENTRIES // len(noise)) // (2 * DEGREE)
    parts = []
    for component in components:
        series = _tabulated(component, interval, marks, noise, most, budget / len(noise))
        if series is None:
            return None
        parts.append((series, component.centre))
    return Table(flow, interval, parts)


def _components(lattices: Sequence[Lattice], flow: Flow, interval: Interval) -> list[_Component]:
    """The wave as a sum of the fewest parts that are smooth on `interval`."""
    (low, high), numbers = interval, numbers_of(flow)
    start, stop = lattices[0].support[0], lattices[-1].support[1]
    A, shift, spread = numbers.A[0].real, numbers.shift[0].real, abs(numbers.B[0])
    middle, length = (start + stop) / 2, stop - start
    distance = max(abs(low - shift - A * middle), abs(high - shift - A * middle))
    faces = np.unique([face for lattice in lattices for face, _ in lattice.cuts])
    edges = A * faces + shift
    if spread and numbers.unitary:
        if len(faces) and min(distance, length) * (high - low) / spread > _MANY_TURNS:
            return [
                _Component(partial(_interior, lattices, flow), None, edges),
                *(
                    _Component(partial(_face, lattices, flow, face), face, edges[k : k + 1])
                    for k, face in enumerate(faces)
                ),
            ]
        turns = abs(numbers.D[0]) * distance**2 / spread
        if distance > 2 * abs(A) * length and turns > max(
            _FAR_TURNS, (high - low) * length / spread
        ):
            gain = min(1 + turns / _CHIRP_NOISE, _CHIRP_NOISE)
            return [_Component(partial(_whole, lattices, flow, middle), middle, edges[:0], gain)]
    sharp = spread < SHARP_EDGE * abs(A) * max(lattice.width for lattice in lattices) ** 2
    return [_Component(partial(_whole, lattices, flow, None), None, edges if sharp else edges[:0])]


def _whole(lattices: Sequence[Lattice], flow: Flow, centre: float | None, x: Tensor) -> Tensor:
    total = reduce(torch.add, (routes.values(part, x, flow)[:, 0] for part in lattices))
    return total if centre is None else total * kernels.chirp(flow, x, centre).conj()


def _interior(lattices: Sequence[Lattice], flow: Flow, x: Tensor) -> Tensor:
    return reduce(torch.add, (lattice.interior(x, flow)[:, 0] for lattice in lattices))


def _face(lattices: Sequence[Lattice], flow: Flow, face: float, x: Tensor) -> Tensor:
    chirp = kernels.chirp(flow, x, face)
    waves = (
        sign * lattice.face_wave(x, flow, face, chirp)[:, 0]
        for lattice in lattices
        for place, sign in lattice.cuts
        if place == face
    )
    return reduce(torch.add, waves) * chirp.conj()


def _tabulated(
    part: _Component, interval: Interval, marks: Array, noise: Tensor, most: int, points: float
) -> CellSeries | None:
    """`part` to within the `noise`, for use at so many `points`; None if `most` panels fail."""
    jumps, noise = breaks_within(interval, part.jumps), noise * part.noise_gain
    breaks = merge_breaks([halved(a, b, marks) for a, b in pairwise(jumps)])
    if len(breaks) > most + 1:
        return None
    values = partial(_sorted, part.values)
    found = resolve(
        values, breaks, noise.device, EPSILON, noise=noise / 2, most_panels=most, pointwise=True
    )
    if not found.converged or not math.isfinite(found.error):
        return None
    return CellSeries(found.breaks, jumps, found.coefficients, noise, points)


def _sorted(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    ordered, order = x.sort()
    return function(ordered)[order.argsort()]
