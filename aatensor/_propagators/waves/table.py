"""`Table`: propagated waves as piecewise polynomials, so that many points cost little each.

`Bundle` calls `tabulate` before it is evaluated at many points. Its data are *lattices*: sums of
Gaussians of one *width*, cut off at the *faces*, where the data end or jump. Each fitted function
is one *column*. The *flow* is the evolution operator at one time (see `Flow`), and a *chirp* is its
kernel from one point, whose phase is quadratic in ``x``. Fast chirps are divided out, and the
smooth parts that remain are resolved into polynomials on intervals called *panels*.
"""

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
"""A face leaves a sharp edge in the wave until the flow's ``|B|`` is this many squared widths."""

_MANY_TURNS = 600
"""Radians of a face's chirp over the interval, from which it pays to tabulate each face apart."""

_FAR_TURNS = 30
"""Radians of the common chirp of a far wave, from which it pays to divide it out."""

_CHIRP_NOISE = 10
"""Dividing a chirp out adds the rounding error of its phase. The noise is taken to grow by its own
size for each `_CHIRP_NOISE` radians, and at most by the factor `_CHIRP_NOISE`."""

_LARGE_FACE_PHASE = 1e6
"""The phase from which the rounding error of a face's chirp is recovered. It is higher than for
other chirps, because a face's wave is weak where its phase is large."""

_TAU = Fraction(math.tau) - Fraction(math.sin(math.tau))
"""Two pi to 32 digits: the sine of its nearest double is what that double is off by."""


class Table:
    """All columns of some lattices under one flow, on `interval`, to within their rounding noise.

    A wave from data that jump is ``A(x) + sum over faces of chirp(x) B(x)``. At short times the
    chirps oscillate millions of times, while ``A`` and each ``B`` are smooth. At long times one
    chirp carries all the oscillation. Each of `parts` is a smooth function with the centre of its
    chirp, or with None if it has no chirp.
    """

    def __init__(
        self, flow: Flow, interval: Interval, parts: Sequence[tuple[CellSeries, float | None]]
    ) -> None:
        self.flow, self.interval, self.parts = flow, interval, parts

    def __call__(self, x: Tensor, columns: Tensor) -> Tensor:
        """Return the values ``(axes, points, 1, m)``.

        `x`, ``(axes, points)``, holds the points of each axis, and `columns`, ``(axes, m)``, its
        functions.
        """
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
                # The loop is compiled, or read from the disk, at its first call, and that can fail.
                compiled.demand.has_failed = True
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
    """Return the chirp from `centre` in the form that the compiled loop takes.

    That is its origin, and then the coefficients of its phase in units of ``2 pi``: the quadratic
    one as a sum of two doubles, the linear one and the constant.
    """
    if centre is None:
        return np.zeros(0)
    origin, _, linear, offset = (float(term[0]) for term in kernels.chirp_terms(flow, centre))
    numbers = numbers_of(flow)
    square = Fraction(numbers.D[0].real) / Fraction(numbers.B[0].imag) / _TAU
    low = square - Fraction(float(square))
    return np.array([origin, square, low, linear / math.tau, offset / math.tau], float)


class _Component(NamedTuple):
    """A smooth function which, times a chirp, is one term of a wave. It may jump at `jumps`."""

    values: Callable[[Tensor], Tensor]
    centre: float | None
    """The point from which the chirp starts, or None if there is no chirp."""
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
    """Return a table that takes at most `budget` evaluations to make, or None.

    `marks` are points between which the wave has no feature too narrow for a Gauss rule to see, and
    `noise` is the rounding error of each column.
    """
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
    """Return the wave as a sum of the fewest components that are smooth on `interval`."""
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
    """Tabulate `part` to within `noise`, for use at `points` points in each column.

    Return None if that needs more than `most` panels.
    """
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
