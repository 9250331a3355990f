"""`Wave`: the basis of one axis of an exact solution, which is fitted data after propagation.

The code in `_solvers/fitting/` writes the *data*, the functions of an axis, as *lattices*: sums of
Gaussian-like *atoms* of one *width*, cut off at the *faces*, where the data end or jump. A `Bundle`
holds the lattices together with a *flow*, the evolution operator (see `Flow`). Each fitted function
is one *column* of the bundle, and several axes may share a bundle. The flow may hold many times,
the *nodes*: those of the quadrature for a source, or of an `Evolution`.

The operations on functions use a wave through the methods of `Basis`, which documents them. To
*resolve* a wave is to approximate it by polynomials on intervals (*panels*) between *breaks*.
"""

import math
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._accuracy import Account
from ..._bases.base import FEW_POINTS, FULL_PRECISION, PATH_POINTS, Basis, peak_and_quartiles
from ..._bases.composite import derivative_of
from ..._bases.implicit import ImplicitBasis
from ..._bases.polynomial import Polynomial
from ..._bases.resolve import resolve
from ..._cache import remember
from ..._domains.intervals import LINE, Interval
from ..._inputs.arrays import TINY, Array, from_numpy, to_numpy
from ..._linalg.scaled import magnitude, norm, normalise
from .. import flow as flows
from ..flow import Flow, numbers_of
from .bundle import FAR, TABLE_BLOCK, Bundle, at_rest
from .lattice import ALL
from .table import SHARP_EDGE

_MOST_UNUSED = 64
"""A table of polynomials covers all columns of a bundle. None is made if the bundle has more than
this many columns for each one that is asked for."""

_SHARED_POINTS, _SHARED_VALUES, _DISTINCT_VALUES = 8, 2**24, 2**19
"""Several axes are evaluated in one call, on the union of their points, if that makes at most
`_SHARED_VALUES` values. If the union is over `_SHARED_POINTS` times as large as the points of one
axis, most of those values are wasted, and the limit is `_DISTINCT_VALUES`."""

_RESOLVED_TOGETHER = 2**14
"""The number of functions (columns x nodes) that are resolved together, on common panels."""

_PLAIN_RIPPLES, _STEPS_PER_PANEL = 1e3, 12
"""The error of a fit oscillates on the scale of its step. If that error exceeds the tolerance of a
resolution by the factor `_PLAIN_RIPPLES`, the oscillation must be resolved too, and a panel can
then span at most `_STEPS_PER_PANEL` steps."""

_LAG_ULPS = 4
"""Differences between two times are rounded to this many units in the last digit of those times, so
that lags which differ only by rounding count as equal."""

_SHARPNESS = 3
"""The wave number, times the width, at which the error of a fit peaks."""

_FIT_MARGIN, _LEVEL_RANGE = 3, (1e-13, 1e-7)
"""A wave counts as having died out where it is below `_FIT_MARGIN` times the error of its fit.
`_LEVEL_RANGE` keeps that level above rounding, and low enough that a coarse fit loses no tail."""

_SMOOTH_PEAK = 1e-5
"""A fit whose largest error is above this has met a kink. A jump in the data is then not put down
to the error of the fit."""

_JUMP_MARGIN, _SMOOTHNESS, _SLOPE_GAIN = 30, 3, 8
"""Data count as smooth, and send out no slowly decaying tails, if their derivatives of order below
`_SMOOTHNESS` jump by less than `_JUMP_MARGIN` times the level of the fit's error. Each derivative
multiplies that error by `_SLOPE_GAIN` over the width."""


class Wave(ImplicitBasis):
    """Some columns of a `Bundle`, as the basis of an axis.

    `errors` holds the relative L2 error of the fit of the data, and `peak_error` the largest error
    at a point. Sizes and errors are measured on the combinations ``values @ weights``, which are
    those that matter to a tensor train. If `weights` is None, each column counts alike.
    """

    oscillatory = True

    def __init__(
        self,
        bundle: Bundle,
        columns: slice,
        errors: Account,
        peak_error: float = 0.0,
        weights: Tensor | None = None,
    ) -> None:
        self.bundle, self.columns, self.weights = bundle, columns, weights
        self.size = len(range(bundle.columns)[columns]) * bundle.atoms
        self.nodes, self.support = len(bundle.flow.A), bundle.support
        self.device, self.requires_grad = bundle.flow.A.device, bundle.requires_grad
        self.errors, self.peak_error = errors, peak_error

    def _in(self, bundle: Bundle) -> "Wave":
        """Return the wave that has the same columns and errors in another `bundle`."""
        return Wave(bundle, self.columns, self.errors, self.peak_error, self.weights)

    def then(self, flow: Flow) -> "Wave":
        """Return this wave propagated further by `flow`."""
        return self._in(self.bundle.then(flow))

    def shifted(self, distance: float) -> "Wave":
        return self._in(self.bundle.shifted(distance)) if distance else self

    def __call__(self, x: Tensor) -> Tensor:
        return self.bundle.values(x, self.columns)

    @property
    def batch(self) -> Hashable:
        return self.bundle

    def prepare(self, interval: Interval, points: int, calls: int) -> None:
        if self.bundle.columns <= _MOST_UNUSED * calls * self.size:
            self.bundle.prepare(interval, points, calls)

    def batch_values(self, bases: Sequence[Basis], x: Tensor) -> Iterator[Tensor]:
        bundle = self.bundle
        spans = [bundle.spread(basis.columns) for basis in bases if isinstance(basis, Wave)]
        if all(basis.size == self.size for basis in bases) and (table := bundle.table(x)):
            columns = from_numpy([range(span.start, span.stop) for span in spans], x.device)
            step = max(1, TABLE_BLOCK // (x.shape[1] * self.size))
            blocks = zip(x.split(step), columns.split(step), strict=True)
            return (values for block in blocks for values in table(*block))
        if all(basis is self for basis in bases):
            return super().batch_values(bases, x)
        if x.shape[1] < FEW_POINTS and not x.requires_grad:
            points, back = x.unique(return_inverse=True)
            entries = len(points) * self.nodes * bundle.columns
            shared = len(points) <= _SHARED_POINTS * x.shape[1]
            if entries <= (_SHARED_VALUES if shared else _DISTINCT_VALUES):
                values = bundle.values(points, ALL)
                return (values[..., span][row] for span, row in zip(spans, back, strict=True))
        return (basis(row) for basis, row in zip(bases, x, strict=True))

    @property
    def smooth(self) -> bool:
        sharp = self.bundle.spread_in_widths < SHARP_EDGE
        return not (sharp and any(lattice.cuts for lattice in self.bundle.lattices))

    def landmarks(self, interval: Interval) -> Array:
        return self.bundle.landmarks(interval)

    def noise(self, interval: Interval) -> Tensor:
        return self.bundle.noise()[:, self.bundle.spread(self.columns)]

    def sharpness(self) -> float:
        return _SHARPNESS / self.bundle.width

    def polynomial(
        self, interval: Interval, tol: float = FULL_PRECISION, importance: Tensor | None = None
    ) -> Polynomial:
        bundle, (start, stop, _) = self.bundle, self.columns.indices(self.bundle.columns)
        request = interval, tol, importance
        if remember(bundle, "first to ask", lambda: self, request) is self:
            return super().polynomial(*request)
        # Once a second axis asks the same, the rest will: resolve many columns together.
        count = max(1, _RESOLVED_TOGETHER // self.nodes)
        first = start // count * count
        block = first, max(first + count, stop)
        whole = Wave(bundle, slice(*block), Account())
        shared = remember(
            bundle, "block", lambda: ImplicitBasis.polynomial(whole, *request), (*request, block)
        )
        own = slice((start - first) * bundle.atoms, (stop - first) * bundle.atoms)
        series = shared.coefficients.unflatten(2, (self.nodes, -1))[..., own]
        return Polynomial(shared.breaks, series.flatten(2), self.nodes, self.errors + shared.errors)

    def first_breaks(self, interval: Interval, tol: float) -> Array:
        breaks, lattices = super().first_breaks(interval, tol), self.bundle.lattices
        if lattices[0].requires_grad and self.nodes == 1:
            return remember(
                self.bundle, "breaks", lambda: self._common_breaks(breaks, tol), (interval, tol)
            )
        rippled = min(self.errors.total, _SMOOTH_PEAK) > _PLAIN_RIPPLES * tol
        if not (rippled and len(lattices) == 1 and flows.is_identity(self.bundle.flow)):
            return breaks
        # The oscillating error of the fit is known to need panels this narrow, so start with them.
        while np.diff(breaks).max() > _STEPS_PER_PANEL * lattices[0].step:
            breaks = np.interp(np.arange(2 * len(breaks) - 1) / 2, np.arange(len(breaks)), breaks)
        return breaks

    @torch.no_grad()
    def _common_breaks(self, breaks: Array, tol: float) -> Array:
        """Return breaks that resolve all columns of the bundle, not only this wave's.

        If the data have parameters, some columns hold the derivatives in those, which may vary
        faster than the values.
        """

        def values(x: Tensor) -> Tensor:
            return self.bundle.values(x, ALL).flatten(1)

        return resolve(values, breaks, self.device, tol, noise=self.bundle.noise()[0]).breaks

    def derivative(self) -> Basis:
        return derivative_of(self)

    def hotspots(self) -> Array:
        if self.nodes == 1:
            return super().hotspots()
        # Evaluating all time nodes costs too much, so the points where the wave is large are
        # inferred from its data and from the classical path of their peak.
        lattices, flow = self.bundle.lattices, numbers_of(self.bundle.flow)
        x = np.concatenate([part.nodes[part.inner] for part in lattices])
        data = torch.cat([part.coefficients[part.inner, self.columns] for part in lattices])
        places = peak_and_quartiles(x, to_numpy(magnitude(data)))
        values, at = to_numpy(normalise(data).mantissa), min(x.searchsorted(places[0]), len(x) - 2)
        turn = np.angle(np.vdot(values[at], values[at + 1])) / max(x[at + 1] - x[at], TINY)
        path = (flow.shift + flow.A * places[0] - 0.5j * flow.B * turn).real
        places = places + self.displacement()
        if np.ptp(path) < np.ptp(places):
            return np.pad(places, (0, PATH_POINTS), "wrap")
        # The same nodes on every axis, evenly spread in time.
        times = abs(flow.B.imag)
        marks = np.linspace(0, times.max(), PATH_POINTS + 1)[1:, None]
        return np.append(places, path[abs(times - marks).argmin(1)])

    def displacement(self) -> float:
        return self.bundle.displacement()

    def sizes(self, values: Tensor) -> Tensor:
        """Return the sizes of `values`, ``(..., size)``, after summing atoms and weighting."""
        values = values.detach().unflatten(-1, (-1, self.bundle.atoms)).sum(-1)
        return (
            magnitude(values)
            if self.weights is None
            else norm(values @ self.weights, -1)[..., None]
        )

    def scan(self, level: float = 0.0) -> tuple[Array, Tensor]:
        """Return sorted points that resolve the wave, and its `sizes` there; see `Bundle.scan`."""
        x, values = self.bundle.scan(level)
        return x, self.sizes(values[..., self.bundle.spread(self.columns)])

    def extent(self, level: float | None = None) -> Interval | None:
        if self.bounded and level is None:
            return self.support
        cut = level or float(np.clip(_FIT_MARGIN * self.errors.total, *_LEVEL_RANGE))
        if level is None and self._has_tails(cut):
            return None
        x, sizes = self.scan(cut)
        large = to_numpy((sizes > cut * sizes.amax(0)).flatten(1).any(1))
        where = np.flatnonzero(large) if large.any() else np.array([len(x) // 2])
        return float(x[max(where[0] - 2, 0)]), float(x[min(where[-1] + 2, len(x) - 1)])

    def _has_tails(self, level: float) -> bool:
        """Whether the data jump or have a kink, and no diffusion damps the resulting tails."""
        B = numbers_of(self.bundle.flow).B
        if (B.real >= np.minimum(abs(B) / 2, self.bundle.width**2)).all():
            return False
        rest = self.at_rest()
        return remember(rest, "is rough", lambda: [rest.is_rough(level)], (level,))[0]

    def is_rough(self, level: float) -> bool:
        """For a wave at time 0: whether it or its first derivatives jump by more than `level`."""
        data = self.polynomial(self.bundle.data)
        size = self.sizes(data.coefficients).sum(1).amax(0)
        level = max(level, _FIT_MARGIN * self.peak_error if self.peak_error < _SMOOTH_PEAK else 0)
        for _ in range(_SMOOTHNESS):
            if bool((self.sizes(data.jumps()) > _JUMP_MARGIN * level * size).any()):
                return True
            data, size = data.derivative(), size * _SLOPE_GAIN / self.bundle.width
        return False

    def at_rest(self) -> "Wave":
        """Return the wave at time 0, which is the fitted data themselves."""
        if (rest := at_rest(self.bundle.lattices)) is self.bundle and type(self) is Wave:
            return self
        return remember(rest, self.columns.indices(rest.columns), lambda: Wave._in(self, rest))

    def pull_back(self, other: Basis) -> Basis | None:
        bundle = self.bundle

        def back(basis: Basis) -> Basis | None:
            if not isinstance(basis, Wave):
                return None
            if flows.are_equal(basis.bundle.flow, bundle.flow):
                return basis.at_rest()
            # A long move is undone by itself, so that it never enters a phase.
            move = self.displacement()
            move *= abs(move) > FAR * bundle.length
            undo = remember(
                bundle,
                "inverse",
                lambda: flows.inverse(flows.shifted(bundle.flow, -move), bundle.length),
            )
            return basis.shifted(-move).then(undo)

        return other.mapped(back) if bundle.unitary else None

    def relation(self, other: Basis) -> Hashable:
        if not isinstance(other, Wave) or self.requires_grad or other.requires_grad:
            return self, other
        if not (self.bundle.free and other.bundle.free):
            return self, other
        # In free flight only the time between the two waves counts, to the digits that their own
        # times leave it.
        before, after = (float(numbers_of(wave.bundle.flow).B[0].imag) for wave in (self, other))
        unit = _LAG_ULPS * math.ulp(max(abs(before), abs(after)))
        return self.at_rest(), other.at_rest(), unit, round((after - before) / unit)

    def integral(self, interval: Interval) -> Tensor:
        if interval != LINE:
            return super().integral(interval)
        transform = remember(self.bundle, "fourier", lambda: flows.fourier(1.0, self.device))
        return self.then(transform)(from_numpy([0.0], self.device))[0] * math.sqrt(2 * math.pi)

    def conj(self) -> "Wave":
        bundle = self.bundle

        def make() -> Bundle:
            return Bundle([part.conj() for part in bundle.lattices], flows.conjugate(bundle.flow))

        return self._in(remember(bundle, "conj", make))

    def wave_number(self) -> float:
        """Return roughly the root mean square wave number of the data."""
        return float(np.mean(self.bundle.moments()[self.columns, 0] ** 2) ** 0.5)

    def phase_space_radii(self) -> tuple[float, float]:
        """Return about how far from 0 the wave's wave numbers and positions lie.

        The flow must be unitary and have one time.
        """
        bundle, flow = self.bundle, numbers_of(self.bundle.flow)
        k, x = bundle.moments()[self.columns].T
        # A weak, fast part of the data shows in the curvature, and hardly in the mean square.
        k, x = bundle.carried(np.maximum(k, np.sqrt(bundle.curvatures()[self.columns])), x)
        return float(k.max() + abs(flow.kick[0])), float(x.max() + abs(flow.shift[0]))

    def phase_rounding(self) -> float:
        """Return the relative error from rounding positions, and phases that can reach millions."""
        return max(self.bundle.phase_roundings[self.columns])

    def shrinkage(self) -> float:
        """Return the factor, at least 1, by which the flow has reduced the norm of the data."""
        if self.bundle.unitary or self.nodes > 1:
            return 1.0
        before, after = (
            norm(sizes[:, 0] * from_numpy(np.sqrt(np.gradient(x)), self.device)[:, None], 0)
            for x, sizes in (self.at_rest().scan(), self.scan())
        )
        return float((before / after.clamp(min=TINY)).clamp(1.0, 1 / TINY).max())


def waves_in(basis: Basis) -> Iterator[Wave]:
    """Yield every `Wave` that `basis` is or is made of."""
    if isinstance(basis, Wave):
        yield basis
    for part in basis.parts():
        yield from waves_in(part)
