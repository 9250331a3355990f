"""`Bundle`: fitted data under one flow, with the kernels and tables that several axes share.

The fit of an exact solver covers an interval with *lattices*. Each is a sum of equally spaced
*atoms* (Gaussians of one *width* times a polynomial), cut off at its *faces*. Each fitted function
is one *column* of their coefficients. A *flow* is the evolution operator of an axis at one or more
times; `Flow` defines its numbers ``A``, ``B``, ``C``, ``D``, shift and kick. The basis of an axis
is a `Wave`, which is some columns of a bundle and gets its values from here.

A *table* holds the waves as piecewise polynomials, for many points. A *scan* samples the waves
wherever they may be, to find their size and extent. A *detail* is the length of their finest
feature.
"""

import math
from collections.abc import Sequence
from functools import partial, reduce

import numpy as np
import torch
from torch import Tensor

from ..._bases.base import FEW_POINTS
from ..._cache import keep, recall, remember, remembered
from ..._domains.intervals import LINE, Interval, hull
from ..._inputs.arrays import COMPLEX, EPSILON, TINY, Array, from_numpy, to_numpy
from ..._inputs.undefined import refuse_tangents
from ..._linalg.scaled import magnitude, norm
from .. import flow as flows
from ..flow import Flow, at_times, numbers_of
from . import compiled, routes
from .lattice import ALL, Lattice, wave_numbers
from .table import SHARP_EDGE, Table, tabulate

TABLE_BLOCK = 2**16
"""Number of values read from a table at once: enough for two threads, few enough for the cache."""
_TABLE_WORK, _CALL_WORK = 3000, 150
"""A table pays from `_TABLE_WORK` points on. The call for each further axis costs as much as
`_CALL_WORK` points."""

FAR = 10
"""A translation is long if it exceeds the length of the data by this factor, or if it brings them
this factor nearer to 0."""

_RETRY = 4
"""A table that cost too much is tried again once the requested work has grown by this factor."""

NOISE_ULPS, _NODES_PER_WIDTH = 48, 8
"""`NOISE_ULPS` is the rounding error of a kernel, in units of the last digit. These errors add up
over the nodes that contribute at a point. About `_NODES_PER_WIDTH` of those nodes together have the
weight of one coefficient."""

_ROUNDINGS_OF_ACTION = 2
"""Rounding errors that are counted for the constant phase of a flow, which is a product of several
rounded numbers."""

_DETAILS_PER_PANEL, _MOST_LANDMARKS = 32, 1024
"""Landmarks are `_DETAILS_PER_PANEL` details apart, since a Gauss rule sees one detail for each of
its nodes. A lattice gets about `_MOST_LANDMARKS` at most; adaptive halving finds the rest."""

_LENGTH_IN_SPREADS = 16
"""The length of data that die out at both ends, roughly, in standard deviations of their
density."""

_SLOWEST_DECAY = 1e3
"""At a complex time, the variance of an atom is taken to be at most this factor larger than under a
unitary flow with numbers of the same size."""

_SCAN_TIMES, _SCAN_DAMPED = 12, 4
"""A scan looks at `_SCAN_TIMES` times from the shortest to the longest, and at the `_SCAN_DAMPED`
least damped ones."""

_SCAN_MARGIN, _SCAN_DENSITY, _SCAN_POINTS = 0.2, 1.5, (64, 2**15)
"""A scan extends beyond the interval that the atoms reach by the share `_SCAN_MARGIN` of its
length. It has `_SCAN_DENSITY` points for each detail, and `_SCAN_POINTS` bounds their number from
below and above."""

_NEAR_THE_GRID = 3.0
"""Samples whose phase turns by more than this many radians in a step are close to aliasing, and do
not tell the wave numbers of the data."""

_DEAR_SCAN, _LEAST_BULK = 1000, 1e-4
"""With more than `_DEAR_SCAN` nodes the atoms are narrow and spread far, though little of the wave
may. If a scan may ignore values below a share of the peak that exceeds `_LEAST_BULK`, it then keeps
to where the spectrum of the data says that the wave goes."""


class Bundle:
    """Lattices side by side under one flow. All axes that use its columns share its kernels.

    `data` is the interval that the lattices cover at time 0. `spread_in_widths` is the least
    ``|B|`` over the squared width of the narrowest atom. `unitary` and `free` are true only for a
    single time.
    """

    def __init__(self, lattices: Sequence[Lattice], flow: Flow) -> None:
        fields = (getattr(flow, name) for name in flows.FIELDS)
        refuse_tangents(fields, "a solution in a parameter of its propagator")
        self.lattices, self.flow = lattices, flow
        self.atoms = len(lattices[0].atoms)
        self.columns = lattices[0].coefficients.shape[1]
        self.data = hull(*(lattice.support for lattice in lattices))
        self.length = self.data[1] - self.data[0]
        self.width = min(lattice.width for lattice in lattices)
        self.spread_in_widths = float(abs(numbers_of(flow).B).min()) / self.width**2
        self.unitary = len(flow.A) == 1 and numbers_of(flow).unitary
        self.free = self.unitary and bool(numbers_of(flow).free[0])
        self.requires_grad = flows.requires_grad(flow) or lattices[0].requires_grad
        self.support = LINE
        if self.unitary and not numbers_of(flow).B[0]:
            ends = [
                float((numbers_of(flow).A * end + numbers_of(flow).shift)[0].real)
                for end in self.data
            ]
            self.support = min(ends), max(ends)

    def then(self, flow: Flow) -> "Bundle":
        """Return the same data under this bundle's flow followed by `flow`."""

        def make() -> Bundle:
            return Bundle(self.lattices, flows.compose(flow, self.flow, self.length))

        return remember(self, "then", make, (flow,))

    def shifted(self, distance: float) -> "Bundle":
        """Return the bundle whose waves are translated by `distance`.

        The lattices themselves are moved if that brings them much nearer to 0. The phases of a
        later flow grow with the square of the lattices' position, and would otherwise cancel.
        """

        def make() -> Bundle:
            lattices, flow, middle = self.lattices, self.flow, sum(self.data) / 2
            if abs(middle + distance) < abs(middle) / FAR:
                lattices = [lattice.shifted(distance) for lattice in lattices]
                flow = flows.compose(flow, flows.translation(-distance, flow.A.device), self.length)
            return Bundle(lattices, flows.shifted(flow, distance))

        return remember(self, "shifted", make, (distance,))

    def table(self, x: Tensor) -> Table | None:
        """Return the table that `prepare` has made, if it covers `x` and `x` needs no gradient."""
        refuse_tangents([x], "a solution in its points")
        table = recall(self, "table")
        if table is None or x.requires_grad:
            return None
        low, high = torch.aminmax(x)
        return (
            table if table.interval[0] <= float(low) and float(high) <= table.interval[1] else None
        )

    def values(self, x: Tensor, columns: slice) -> Tensor:
        """Return ``(points, times, columns * atoms)``: the waves of these `columns` at `x`."""
        if not len(x):
            size = len(range(self.columns)[columns]) * self.atoms
            return x.new_zeros(0, len(self.flow.A), size, dtype=COMPLEX)
        if (table := self.table(x)) is not None:
            wanted = from_numpy([range(self.columns * self.atoms)[self.spread(columns)]], x.device)
            parts = x.split(max(FEW_POINTS, TABLE_BLOCK // wanted.numel()))
            return torch.cat([table(part[None], wanted)[0] for part in parts])
        if len(x) == 1 or bool((x[1:] > x[:-1]).all()):
            return self._sorted_values(x, columns)
        if x.requires_grad:
            points, order = x.sort()
            back = order.argsort()
        else:
            points, back = x.unique(return_inverse=True)
        return self._sorted_values(points, columns)[back]

    def _sorted_values(self, x: Tensor, columns: slice) -> Tensor:
        return reduce(torch.add, (routes.values(p, x, self.flow, columns) for p in self.lattices))

    def spread(self, columns: slice) -> slice:
        return self.lattices[0].spread(columns)

    def prepare(self, interval: Interval, points: int, calls: int) -> None:
        """Make a table for `interval`, if evaluating `points` points in `calls` calls repays it."""
        work = points + _CALL_WORK * (calls - 1)
        if len(self.flow.A) > 1 or self.requires_grad or interval[0] == interval[1]:
            return
        if work < _TABLE_WORK or work <= _RETRY * (recall(self, "failed work") or 0):
            return
        compiled.demand.values += points
        if self.table(from_numpy(interval, self.flow.A.device)) is None:
            marks, noise = self.landmarks(interval), self.noise()[0]
            table = tabulate(self.lattices, self.flow, interval, marks, noise, work)
            keep(self, "table", table)
            keep(self, "failed work", work if table is None else 0)
            for lattice in self.lattices if table else ():
                routes.release(lattice)

    def noise(self) -> Tensor:
        """Return ``(times, columns)``: the absolute rounding error of the values of the waves."""

        def make() -> Tensor:
            total = torch.zeros((), dtype=torch.float64, device=self.flow.A.device)
            for lattice in self.lattices:
                sizes = magnitude(lattice.coefficients[lattice.inner])
                band = from_numpy(lattice.band(self.flow), total.device)[:, None]
                felt = torch.minimum(sizes.sum(0), sizes.amax(0) * band / _NODES_PER_WIDTH)
                gain = (self.flow.A + self.flow.B / lattice.width**2).detach().abs() ** -0.5
                total = torch.maximum(total, felt * gain[:, None])
            return NOISE_ULPS * EPSILON * total.repeat_interleave(self.atoms, 1)

        return remember(self, "noise", make)

    def moments(self) -> Array:
        """Return ``(columns, 2)``: rough root mean squares of the data's wave number and ``x``."""

        def make() -> Array:
            parts = []
            for lattice in self.lattices:
                values = lattice.coefficients[lattice.inner].detach() * math.sqrt(lattice.step)
                x = from_numpy(lattice.nodes[lattice.inner, None], values.device)
                slopes = values.diff(dim=0, prepend=values[:1]) / lattice.step
                parts.append(torch.stack([slopes, values * x, values], 2))
            norms = norm(torch.cat(parts), 0)
            return to_numpy(norms[:, :2] / norms[:, 2:].clamp(min=TINY))

        # The moments depend only on the data, so the bundles of all times share them.
        return remember(self.lattices[0], "root mean squares", make)

    def displacement(self) -> float:
        """Return how far the flow has translated the data, at the shortest of its times."""
        flow = numbers_of(self.flow)
        return float(flow.shift[abs(flow.B).argmin()].real)

    def curvatures(self) -> Array:
        """Return ``(columns,)``: the norm of the second derivative of the data, over their norm.

        Only the longest lattice is read, since finer ones only surround a singular point.
        """

        def make() -> Array:
            lattice = max(self.lattices, key=lambda lattice: lattice.count * lattice.step)
            values = lattice.coefficients[lattice.inner].detach()
            ratios = norm(values.diff(2, dim=0), 0) / norm(values, 0).clamp(min=TINY)
            return to_numpy(ratios) / lattice.step**2

        return remember(self.lattices[0], "curvatures", make)

    def carried(self, k: Array, x: Array) -> tuple[Array, Array]:
        """Return bounds on the wave numbers and positions to which a unitary flow takes `k`, `x`.

        The flow has one time. The bounds are measured from its own kick and shift.
        """
        A, B, C, D, *_ = (abs(value[0]) for value in numbers_of(self.flow))
        return 2 * C * x + D * k, A * x + B * k / 2

    @remembered
    def phase_roundings(self) -> list[float]:
        """For each column, the error from rounding the phases with which the flow is evaluated.

        Each phase pairs a wave number with a place on the same side of the flow. The two sides may
        have different units, as they do for the Fourier transform.
        """
        k, x = self.moments().T
        if not self.unitary:
            return list((EPSILON * k * (x + abs(self.displacement()))).tolist())
        A, B, C, D, shift, kick, constant = (abs(value[0]) for value in numbers_of(self.flow))
        numbers, places = self.carried(k, x)
        phase = k * x + numbers * shift + kick * places + _ROUNDINGS_OF_ACTION * constant
        # The phases of the free flow are computed in twice the precision.
        phase += 2 * A * C * x * x + B * D * k * k / 4 * (not self.free)
        return list((EPSILON * phase).tolist())

    @remembered
    def straightening_lens(self) -> Flow:
        """The thin lens (a quadratic phase) that leaves the waves the smallest wave numbers.

        The bundle's flow must be unitary and have one time. A lens adds ``c (A, B)`` to ``(C, D)``.
        The wave numbers of the result are ``2 i C y + D k``, for the positions ``y`` and the wave
        numbers ``k`` of the data.
        """
        A, B, C, D, shift, kick, _ = (complex(value[0]) for value in numbers_of(self.flow))
        k, y = float(self.moments()[:, 0].max()), self.length / _LENGTH_IN_SPREADS
        weights = (2 * y) ** 2, k**2
        c = -(C * A * weights[0] + D * B.conjugate() * weights[1]) / (
            abs(A) ** 2 * weights[0] + abs(B) ** 2 * weights[1] + TINY
        )
        device = self.flow.A.device
        return Flow(C=from_numpy([1j * c.imag], device), kick=2j * c.imag * shift.real - kick)

    def reaches(self) -> list[tuple[float, float, float]]:
        """For each lattice, return the ends of an interval that holds its wave, and its detail."""
        A, B, C, D, shift, kick, _ = numbers_of(self.flow)
        reaches = []
        for lattice in self.lattices:
            ends = np.array(lattice.support)[:, None]
            rate = (C + D / lattice.width**2) / (A + B / lattice.width**2)
            pull = 2 * rate * (shift + A * ends) + kick - 2 * C * ends
            # For a unitary flow Re(rate) is a small difference, but is known in closed form.
            decay = np.maximum(
                rate.real,
                1 / (abs(A * lattice.width) ** 2 + abs(B / lattice.width) ** 2) / _SLOWEST_DECAY,
            )
            centres = pull.real / (2 * decay)
            if self.unitary:
                decay = 1 / (abs(A * lattice.width) ** 2 + abs(B / lattice.width) ** 2)
                centres = (shift + A * ends).real
            radius = lattice.reach / np.sqrt(decay)
            detail = abs(A) * lattice.width + abs(B) / (ends[1] - ends[0] + np.sqrt(abs(B.real)))
            reaches.append(((centres - radius).min(), (centres + radius).max(), detail.min()))
        return reaches

    def landmarks(self, interval: Interval) -> Array:
        """Return points between which no feature is too narrow for a Gauss rule to see."""
        marks = []
        for low, high, detail in self.reaches():
            low, high = max(low, interval[0]), min(high, interval[1])
            if low < high:
                marks.append(
                    np.linspace(
                        low,
                        high,
                        min(int((high - low) / detail / _DETAILS_PER_PANEL), _MOST_LANDMARKS) + 2,
                    )
                )
        numbers = numbers_of(self.flow)
        k = abs(numbers.B).argmin()
        A, B, shift = numbers.A[k], numbers.B[k], numbers.shift[k]
        for lattice in self.lattices:
            if abs(B) < SHARP_EDGE * abs(A) * lattice.width**2:
                marks.append(np.array([(A * face + shift).real for face, _ in lattice.cuts]))
        return np.concatenate([np.zeros(0), *marks])

    def _bulk(self, level: float) -> Interval:
        """Return an interval outside which the wave is below the share `level` of its peak.

        The interval is the whole line if nothing better is known.
        """
        numbers = numbers_of(self.flow)
        if len(numbers.B) > 1 or not self.unitary:
            return LINE
        flight = float(numbers.B[0].imag)
        if numbers.free[0]:
            return hull(*(lattice.reached(flight, level) for lattice in self.lattices))
        # The lattices are read together, since their jumps at each other's faces cancel.
        longest = max(self.lattices, key=lambda lattice: lattice.count * lattice.step)
        count = min(int(np.ptp(self.data) / longest.step) + 2, _SCAN_POINTS[1])
        x = np.linspace(*self.data, count)
        with torch.no_grad():
            data = at_rest(self.lattices).values(from_numpy(x, self.flow.B.device), ALL)[:, 0]
        # Where A is 0 the wave is the spectrum itself.
        A = float(numbers.A[0].real)
        k = wave_numbers(data[:, :: len(longest.atoms)], x[1] - x[0], level, pointwise=not A)
        if abs(k).max() * (x[1] - x[0]) > _NEAR_THE_GRID:
            return LINE
        places = float(numbers.shift[0].real) + np.add.outer(A * x[[0, -1]], flight / 2 * k)
        fringe = longest.reach * math.sqrt(abs(A * flight))
        return float(places.min()) - fringe, float(places.max()) + fringe

    def scan(self, level: float = 0.0) -> tuple[Array, Tensor]:
        """Return sorted points that resolve the waves, and the values there at some of the times.

        The points may leave out where a wave is below the share `level` of its peak.
        """
        dear = sum(lattice.count for lattice in self.lattices) > _DEAR_SCAN
        low, high = self._bulk(level) if dear and level > _LEAST_BULK else LINE

        @torch.no_grad()
        def make() -> tuple[Array, Tensor]:
            times = self.flow.B.abs().argsort()
            picks = times[
                from_numpy(
                    np.unique(np.linspace(0, len(times) - 1, _SCAN_TIMES).astype(int)), times.device
                )
            ]
            real = (self.flow.B.real / self.flow.B.abs()).nan_to_num().argsort()[:_SCAN_DAMPED]
            chosen = [at_times(self.flow, k[None]) for k in torch.cat([picks, real]).unique()]
            bundles = [Bundle(self.lattices, flow) for flow in chosen]
            grids = [_scan_points(*reach) for bundle in bundles for reach in bundle.reaches()]
            x = np.unique(np.concatenate(grids).clip(low, high))
            points = from_numpy(x, times.device)
            return x, torch.cat([bundle.values(points, ALL) for bundle in bundles], 1)

        return remember(self, "scan", make, (low, high))


def at_rest(lattices: Sequence[Lattice]) -> Bundle:
    """Return the bundle of `lattices` at time 0, which is the fitted data themselves.

    The waves of all times share this bundle, and so its piecewise polynomials.
    """
    flow = partial(flows.identity, lattices[0].coefficients.device)
    return remember(lattices[0], "at rest", lambda: Bundle(lattices, flow()), (lattices,))


def _scan_points(low: float, high: float, detail: float) -> Array:
    (least, most), margin = _SCAN_POINTS, _SCAN_MARGIN * (high - low)
    count = least + min(int(_SCAN_DENSITY * (high - low) / detail), most)
    return np.linspace(low - margin, high + margin, count)
