"""Propagated quasi-interpolants as the basis of an axis."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._domains import LINE, Interval, hull
from .._functions.basis import FULL_PRECISION, Basis
from .._functions.polynomial import Polynomial
from .._inputs import COMPLEX, EPSILON, Array, from_numpy, to_numpy
from .._linalg.scaled import magnitude, norm
from . import flow as flows
from . import routes
from .flow import Flow
from .lattice import ALL, Lattice
from .table import Table, tabulate

_TABLE_BLOCK = 2**16
"""Values read from a table at once: enough for two threads, few enough for the cache."""


class Bundle:
    """Lattices side by side under one flow. All axes that use its columns share its kernels."""

    def __init__(self, lattices: Sequence[Lattice], flow: Flow) -> None:
        self.lattices, self.flow = lattices, flow
        self.atoms = len(lattices[0].atoms)
        self.columns = lattices[0].coefficients.shape[1]
        self.data = hull(*(lattice.support for lattice in lattices))
        self.length = self.data[1] - self.data[0]
        self.width = min(lattice.width for lattice in lattices)
        self.unitary = len(flow.A) == 1 and flow._plain.unitary
        self.free = self.unitary and bool(flow._plain.free[0])
        self.requires_grad = flows.requires_grad(flow) or lattices[0].coefficients.requires_grad
        self.support = LINE
        if self.unitary and not flow._plain.B[0]:
            ends = [float((flow._plain.A * end + flow._plain.shift)[0].real) for end in self.data]
            self.support = min(ends), max(ends)

    def __reduce__(self) -> tuple[Any, ...]:
        return Bundle, (self.lattices, self.flow)

    def remembered(self, name: str, key: object, make: Callable[[], Any]) -> Any:
        """``make()``, kept for as long as `key` stays the same object."""
        cache = vars(self).setdefault("_cache", {})
        # What was made under no_grad must not answer a call that wants gradients.
        mode = self.requires_grad and torch.is_grad_enabled()
        if name not in cache or cache[name][0] is not key or cache[name][1] != mode:
            cache[name] = key, mode, make()
        return cache[name][2]

    def then(self, flow: Flow) -> "Bundle":
        def make() -> Bundle:
            return Bundle(self.lattices, flows.compose(flow, self.flow, self.length))

        return self.remembered("then", flow, make)

    def table(self, x: Tensor) -> Table | None:
        table = vars(self).get("_cache", {}).get("table")
        if table is None or x.requires_grad:
            return None
        low, high = torch.aminmax(x)
        return (
            table if table.interval[0] <= float(low) and float(high) <= table.interval[1] else None
        )

    def values(self, x: Tensor, columns: slice) -> Tensor:
        if not len(x):
            size = len(range(self.columns)[columns]) * self.atoms
            return x.new_zeros(0, len(self.flow.A), size, dtype=COMPLEX)
        if (table := self.table(x)) is not None:
            wanted = from_numpy([range(self.columns * self.atoms)[self.spread(columns)]], x.device)
            parts = x.split(max(1024, _TABLE_BLOCK // wanted.numel()))
            return torch.cat([table(part[None], wanted)[0] for part in parts])
        if bool((x[1:] > x[:-1]).all()):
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
        work = points + 150 * (calls - 1)
        if work < 3000 or len(self.flow.A) > 1 or self.requires_grad or interval[0] == interval[1]:
            return
        cache = vars(self).setdefault("_cache", {})
        if self.table(from_numpy(interval, self.flow.A.device)) is None and work > cache.get(
            "tried", 0
        ):
            marks, noise = self.landmarks(interval), self.noise()[0]
            table = tabulate(self.lattices, self.flow, interval, marks, noise, work)
            cache.update(table=table, tried=4 * work * (table is None))

    def noise(self) -> Tensor:
        """``(times, columns)``: the rounding error of a sum over the nodes that a point feels."""

        def make() -> Tensor:
            total = torch.zeros((), dtype=torch.float64, device=self.flow.A.device)
            for lattice in self.lattices:
                sizes = magnitude(lattice.coefficients[lattice.inner])
                band = from_numpy(lattice.band(self.flow), total.device)[:, None]
                felt = torch.minimum(sizes.sum(0), sizes.amax(0) * band / 8)
                gain = (self.flow.A + self.flow.B / lattice.width**2).detach().abs() ** -0.5
                total = torch.maximum(total, felt * gain[:, None])
            return 48 * EPSILON * total.repeat_interleave(self.atoms, 1)

        return self.remembered("noise", None, make)

    def moments(self) -> Array:
        """``(columns, 2)``: rough root mean squares of the wave number and of ``x``."""
        cache = vars(self.lattices[0]).setdefault("_cache", {})
        if "moments" not in cache:
            parts = []
            for lattice in self.lattices:
                values = lattice.coefficients[lattice.inner].detach() * math.sqrt(lattice.step)
                x = from_numpy(lattice.nodes[lattice.inner, None], values.device)
                slopes = values.diff(dim=0, prepend=values[:1]) / lattice.step
                parts.append(torch.stack([slopes, values * x, values], 2))
            norms = norm(torch.cat(parts), 0)
            cache["moments"] = to_numpy(norms[:, :2] / norms[:, 2:].clamp(min=1e-300))
        return np.asarray(cache["moments"])

    def _reaches(self) -> list[tuple[float, float, float]]:
        """For each lattice: an interval that its atoms do not leave, and its finest detail."""
        A, B, C, D, shift, kick, _ = self.flow._plain
        reaches = []
        for lattice in self.lattices:
            ends = np.array(lattice.support)[:, None]
            rate = (C + D / lattice.width**2) / (A + B / lattice.width**2)
            pull = 2 * rate * (shift + A * ends) + kick - 2 * C * ends
            # For a unitary flow Re(rate) is a small difference, but is known in closed form.
            decay = np.maximum(
                rate.real, 1 / (abs(A * lattice.width) ** 2 + abs(B / lattice.width) ** 2) / 1e3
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
        marks = []
        for low, high, detail in self._reaches():
            low, high = max(low, interval[0]), min(high, interval[1])
            if low < high:
                marks.append(np.linspace(low, high, min(int((high - low) / detail / 32), 1024) + 2))
        # A face leaves a sharp edge behind until the wave has spread by a few widths.
        plain = self.flow._plain
        k = abs(plain.B).argmin()
        A, B, shift = plain.A[k], plain.B[k], plain.shift[k]
        for lattice in self.lattices:
            if abs(B) < 30 * abs(A) * lattice.width**2:
                marks.append(np.array([(A * face + shift).real for face, _ in lattice.cuts]))
        return np.concatenate([np.zeros(0), *marks])

    def scan(self) -> tuple[Array, Tensor]:
        """Sorted points that cover the wave in all its detail, and values at some of the times."""

        @torch.no_grad()
        def make() -> tuple[Array, Tensor]:
            times = self.flow.B.abs().argsort()
            picks = times[
                from_numpy(np.unique(np.linspace(0, len(times) - 1, 12).astype(int)), times.device)
            ]
            real = (self.flow.B.real / self.flow.B.abs()).nan_to_num().argsort()[:4]
            chosen = [self.flow._at(k[None]) for k in torch.cat([picks, real]).unique()]
            bundles = [Bundle(self.lattices, flow) for flow in chosen]
            grids = [
                np.linspace(
                    1.2 * a - 0.2 * b, 1.2 * b - 0.2 * a, min(int(1.5 * (b - a) / d), 2**15) + 64
                )
                for bundle in bundles
                for a, b, d in bundle._reaches()
            ]
            x = np.unique(np.concatenate(grids))
            points = from_numpy(x, times.device)
            return x, torch.cat([bundle.values(points, ALL) for bundle in bundles], 1)

        return self.remembered("scan", None, make)


class Residual(NamedTuple):
    """How well the quasi-interpolant matches its data, relative to their size."""

    l2: float = 0.0
    peak: float = 0.0


class Wave(Basis):
    """Some columns of a `Bundle`."""

    inherited = 0.0
    """The error that its data had before they were fitted."""
    weights: Tensor | None = None
    """The combinations of its data that matter, if not each alike."""

    def __init__(self, bundle: Bundle, columns: slice, residual: Residual) -> None:
        self.bundle, self.columns, self.residual = bundle, columns, residual
        self.size = len(range(bundle.columns)[columns]) * bundle.atoms
        self.nodes, self.support = len(bundle.flow.A), bundle.support
        self.device, self.requires_grad = bundle.flow.A.device, bundle.requires_grad
        self.error = residual.l2

    def _in(self, bundle: Bundle) -> "Wave":
        wave = Wave(bundle, self.columns, self.residual)
        wave.cause, wave.inherited, wave.weights = self.cause, self.inherited, self.weights
        return wave

    def then(self, flow: Flow) -> "Wave":
        return self._in(self.bundle.then(flow))

    def __call__(self, x: Tensor) -> Tensor:
        return self.bundle.values(x, self.columns)

    @property
    def kin(self) -> Hashable:
        return self.bundle

    def prepare(self, interval: Interval, points: int, calls: int) -> None:
        # A table serves all columns, which is a waste if few of them are wanted.
        if self.bundle.columns <= 64 * calls * self.size:
            self.bundle.prepare(interval, points, calls)

    def with_kin(self, bases: Sequence[Basis], x: Tensor) -> Iterator[Tensor]:
        bundle = self.bundle
        spans = [bundle.spread(basis.columns) for basis in bases if isinstance(basis, Wave)]
        if all(basis.size == self.size for basis in bases) and (table := bundle.table(x)):
            columns = from_numpy([range(span.start, span.stop) for span in spans], x.device)
            step = max(1, _TABLE_BLOCK // (x.shape[1] * self.size))
            blocks = zip(x.split(step), columns.split(step), strict=True)
            return (values for block in blocks for values in table(*block))
        if all(basis is self for basis in bases):
            return super().with_kin(bases, x)
        if x.shape[1] < 1024 and not x.requires_grad:
            points, back = x.unique(return_inverse=True)
            entries = len(points) * self.nodes * bundle.columns
            if entries <= (2**24 if len(points) <= 8 * x.shape[1] else 2**19):
                values = bundle.values(points, ALL)
                return (values[..., span][row] for span, row in zip(spans, back, strict=True))
        return (basis(row) for basis, row in zip(bases, x, strict=True))

    def landmarks(self, interval: Interval) -> Array:
        return self.bundle.landmarks(interval)

    def noise(self, interval: Interval) -> Tensor:
        return self.bundle.noise()[:, self.bundle.spread(self.columns)]

    def sharpness(self) -> float:
        return 3 / self.bundle.width

    def polynomial(
        self, interval: Interval, tol: float = FULL_PRECISION, importance: Tensor | None = None
    ) -> Polynomial:
        bundle, (start, stop, _) = self.bundle, self.columns.indices(self.bundle.columns)
        cache = vars(bundle).setdefault("_cache", {})
        request = cache.get("request")
        if request is None or request[:2] != (interval, tol) or request[2] is not importance:
            request = cache["request"] = interval, tol, importance, self
        if request[3] is self:
            return super().polynomial(interval, tol, importance)
        # Once a second axis asks the same, the rest will: resolve many columns together.
        count = max(1, 2**14 // self.nodes)
        first = start // count * count
        block = slice(first, max(first + count, stop))
        if cache.get("block", (None, None))[0] is not request or cache["block"][1] != block:
            cache["block"] = request, block
        whole = Wave(bundle, block, Residual())
        shared = bundle.remembered(
            "polynomial", cache["block"], lambda: Basis.polynomial(whole, interval, tol, importance)
        )
        own = slice((start - first) * bundle.atoms, (stop - first) * bundle.atoms)
        series = shared.coefficients.unflatten(2, (self.nodes, -1))[..., own]
        part = Polynomial(shared.breaks, series.flatten(2), self.nodes, self.error + shared.error)
        part.shortfall, part.cause = shared.shortfall, self.cause
        return part

    def _sizes(self, values: Tensor) -> Tensor:
        """The sizes of `values`, ``(..., size)``, in the combinations that matter."""
        values = values.detach().unflatten(-1, (-1, self.bundle.atoms)).sum(-1)
        return (
            magnitude(values)
            if self.weights is None
            else norm(values @ self.weights, -1)[..., None]
        )

    def _scan(self) -> tuple[Array, Tensor]:
        x, values = self.bundle.scan()
        return x, self._sizes(values[..., self.bundle.spread(self.columns)])

    def extent(self, level: float | None = None) -> Interval | None:
        if self.bounded and level is None:
            return self.support
        cut = level or min(max(3 * self.residual.l2, 1e-13), 1e-7)
        if level is None and self._has_tails(cut):
            return None
        x, sizes = self._scan()
        large = to_numpy((sizes > cut * sizes.amax(0)).flatten(1).any(1))
        where = np.flatnonzero(large) if large.any() else np.array([len(x) // 2])
        return float(x[max(where[0] - 2, 0)]), float(x[min(where[-1] + 2, len(x) - 1)])

    def _has_tails(self, level: float) -> bool:
        """Whether its data jump, or have a kink, and no diffusion damps what that sends out."""
        B = self.bundle.flow._plain.B
        if (B.real >= np.minimum(abs(B) / 2, self.bundle.width**2)).all():
            return False
        data = self.at_rest().polynomial(self.bundle.data)
        largest = self._sizes(data.coefficients).sum(1).amax(0)
        level = max(level, 3 * self.residual.peak if self.residual.peak < 1e-5 else 0)
        for _ in range(3):
            if bool((self._sizes(data.jumps()) > 30 * level * largest).any()):
                return True
            data, largest = data.derivative(), largest * 8 / self.bundle.width
        return False

    def at_rest(self) -> "Wave":
        """Its data."""
        bundle = self.bundle
        rest = bundle.remembered(
            "rest", None, lambda: Bundle(bundle.lattices, flows.identity(self.device))
        )
        waves = rest.remembered("waves", None, dict)
        return waves.setdefault(self.columns.indices(bundle.columns), self._in(rest))

    def pull_back(self, other: Basis) -> Basis | None:
        bundle = self.bundle

        def back(basis: Basis) -> Basis | None:
            if not isinstance(basis, Wave):
                return None
            if basis.bundle.flow is bundle.flow or basis.bundle is bundle:
                return basis.at_rest()
            undo = bundle.remembered(
                "inverse", None, lambda: flows.inverse(bundle.flow, bundle.length)
            )
            return basis.then(undo)

        return other.mapped(back) if bundle.unitary else None

    def integral(self, interval: Interval) -> Tensor:
        if interval != LINE:
            return super().integral(interval)
        transform = self.bundle.remembered("fourier", None, lambda: flows.fourier(1.0, self.device))
        return self.then(transform)(from_numpy([0.0], self.device))[0] * math.sqrt(2 * math.pi)

    def conj(self) -> "Wave":
        bundle = self.bundle

        def make() -> Bundle:
            return Bundle([part.conj() for part in bundle.lattices], flows.conjugate(bundle.flow))

        return self._in(bundle.remembered("conj", None, make))

    def wave_number(self) -> float:
        """That of its data, roughly."""
        return float(np.mean(self.bundle.moments()[self.columns, 0] ** 2) ** 0.5)

    def phase_rounding(self) -> float:
        """The error that comes from rounding positions and phases, which can reach millions."""
        k, x = self.bundle.moments()[self.columns].max(0).tolist()
        phase = k * x
        if self.bundle.unitary:
            _, B, C, _, _, kick, constant = (abs(value[0]) for value in self.bundle.flow._plain)
            # The phases of the free flow are computed in twice the precision.
            phase += 2 * C * x * x + kick * x + constant + B * k * k / 4 * (not self.bundle.free)
        return float(EPSILON * phase)

    def shrinkage(self) -> float:
        """The norm of its data over its own, for the combinations that matter."""
        if self.bundle.unitary or self.nodes > 1:
            return 1.0
        before, after = (
            norm(sizes[:, 0] * from_numpy(np.sqrt(np.gradient(x)), self.device)[:, None], 0)
            for x, sizes in (self.at_rest()._scan(), self._scan())
        )
        return float((before / after.clamp(min=1e-300)).clamp(1.0, 1e300).max())
