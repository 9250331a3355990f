"""`Lattice`: a quasi-interpolant on one interval, and its values after propagation.

A lattice is a sum of *atoms*, Gaussians of one *width* times a polynomial, centred on equally
spaced nodes. The sum is cut off at the *faces*, where the data end or jump. Each fitted function is
one *column* of coefficients. The code in `_solvers/fitting/` makes lattices, and `routes.py` and
`table.py` evaluate them through the methods here.

A *flow* is the evolution operator at one or more times; `Flow` defines its numbers ``A``, ``B`` and
shift. The closed form of a propagated lattice is `interior`, a sum of uncut atoms, plus a
`face_wave` for each face. The *band* is the run of nodes that contribute at one point, and a
*chirp* is the flow's integral kernel from one point.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..._cache import recall, remember
from ..._domains.intervals import LINE, Interval, overlap
from ..._generating import reach
from ..._inputs.arrays import EPSILON, TINY, Array, has_derivative, to_numpy
from ..._linalg.products import grouped_matmul, matmul
from ..._linalg.scaled import magnitude, normalise
from ..flow import Flow, is_identity, numbers_of, requires_grad
from . import kernels, spectral

ALL = slice(None)
BLOCK = 2**16
"""Number of kernel entries made at once: few enough to stay in the cache."""
_DIED_OUT = 1e-20
"""A face contributes nothing where its chirp is below this, even after the amplification by which
the data were extrapolated past the face."""

_FEW_COLUMNS = 4
"""Up to this number of columns, gathering each point's own coefficients is quicker than sharing
blocks of them between points."""

_WIDE_BAND, _MOST_FFT = 300, 2**22
"""An FFT is considered for a band of more than `_WIDE_BAND` nodes. Each entry of the FFT costs
about as much as one of a kernel. `_MOST_FFT` bounds the number of entries, at 64 MB."""

_BULK_MARGIN = 0.1
"""The share of a wave's norm that `wave_numbers` leaves out is this factor times the level that is
asked of the wave's values."""

_FACE_SLACK = 4 * EPSILON
"""Relative distance within which a point counts as on a face. A point that has only been translated
and moved back must still count as on it."""


@dataclass(frozen=True, eq=False)
class Lattice:
    """``sum_m coefficients[m] atom((x - first - m step) / width)`` between `faces`, else zero.

    An infinite face means that the sum is not cut there. Values have a column for each column
    of `coefficients` and each atom, with the atoms running fastest.
    """

    first: float
    step: float
    width: float
    atoms: Array
    coefficients: Tensor
    faces: Interval
    closed: bool = True
    """Whether the point at the upper face is included. It is not if another lattice starts
    there."""

    @property
    def requires_grad(self) -> bool:
        return has_derivative(self.coefficients)

    @property
    def count(self) -> int:
        return len(self.coefficients)

    @property
    def reach(self) -> float:
        """The distance, in widths, beyond which an atom is negligible."""
        return reach(2 * self.atoms.shape[1])

    @property
    def support(self) -> Interval:
        margin, last = self.reach * self.width, self.first + (self.count - 1) * self.step
        return overlap(self.faces, (self.first - margin, last + margin))

    @property
    def cuts(self) -> list[tuple[float, int]]:
        """The finite faces, with +1 for the lower and -1 for the upper."""
        return [(f, s) for f, s in zip(self.faces, (1, -1), strict=True) if math.isfinite(f)]

    @property
    def nodes(self) -> Array:
        return self.first + self.step * np.arange(self.count)

    @property
    def inner(self) -> slice:
        """The nodes between the faces. Their coefficients are data; the others are extrapolated."""
        start, stop = np.searchsorted(self.nodes, self.faces).tolist()
        return slice(min(start, self.count - 1), max(stop, start + 1))

    def conj(self) -> "Lattice":
        return replace(self, coefficients=self.coefficients.conj().resolve_conj())

    def shifted(self, distance: float) -> "Lattice":
        faces = self.faces[0] + distance, self.faces[1] + distance
        return replace(self, first=self.first + distance, faces=faces)

    def spread(self, columns: slice) -> slice:
        """Return the columns of values, one for each atom, for these columns of coefficients."""
        start, stop, _ = columns.indices(self.coefficients.shape[1])
        return slice(start * len(self.atoms), stop * len(self.atoms))

    def band(self, flow: Flow) -> Array:
        """Return, for each time, the number of nodes that contribute at one point."""
        A, B = numbers_of(flow).A, numbers_of(flow).B
        decay = np.maximum((A / (A + B / self.width**2)).real, TINY)
        return np.minimum(2 * self.reach * self.width / self.step / np.sqrt(decay) + 2, self.count)

    def reached(self, flight: float, level: float) -> Interval:
        """Return the interval that holds all but the share `level` of each column.

        The flow is free flight, with ``B = i flight``.
        """
        moves = flight / 2 * wave_numbers(self.coefficients[self.inner], self.step, level)
        fringe = self.reach * math.sqrt(abs(flight))
        return self.support[0] + moves.min() - fringe, self.support[1] + moves.max() + fringe

    def instant(self, x: Tensor, flow: Flow, columns: slice = ALL) -> Tensor:
        """Return ``(points, times, columns)`` for a flow with ``B = 0``, which spreads nothing."""
        y = ((x[:, None] - flow.shift) / flow.A).real
        slack = _FACE_SLACK * max(map(abs, self.support))
        top = y <= self.faces[1] + slack if self.closed else y < self.faces[1] - slack
        inside = (y >= self.faces[0] - slack) & top
        # Of many lattices side by side, each has few of the points.
        rows, wanted = inside.any(1).nonzero()[:, 0], self.spread(columns)
        total = self.coefficients.new_zeros(len(x), len(flow.A), wanted.stop - wanted.start)
        rows = (
            rows if len(rows) or not (x.requires_grad or self.requires_grad) else rows.new_zeros(1)
        )
        if not len(rows):
            return total
        if is_identity(flow):
            found = self.at_rest(x[rows], columns)[:, None] * inside[rows, :, None]
        else:
            found = (
                replace(self, faces=LINE).interior(x[rows], flow, columns) * inside[rows, :, None]
            )
        return total.index_copy(0, rows, found)

    def closed_form(self, x: Tensor, flow: Flow, columns: slice = ALL) -> Tensor:
        """Return the values ``(points, times, columns)`` at sorted `x`. No ``B`` may be zero."""
        total = self.interior(x, flow, columns)
        for face, sign in self.cuts:
            chirp = kernels.chirp(flow, x, face)
            # At complex times the chirp dies out, and with it the need for the face term.
            felt = (magnitude(chirp).amax(1) > _DIED_OUT).nonzero()[:, 0]
            if len(felt):
                part = sign * self.face_wave(x[felt], flow, face, chirp[felt], columns)
                total = total.index_add(0, felt, part)
        return total

    def _steps(self, x: Tensor, flow: Flow) -> Tensor:
        """Return ``(x - shift - A first) / step``, from which node numbers subtract exactly."""
        steps = (x[:, None] - flow.shift - flow.A * self.first) / self.step
        return steps[..., None]

    def _near(self, face: float) -> tuple[slice, Array]:
        """Return the nodes whose atoms reach `face`, and its offset from each, in widths."""
        place, span = (face - self.first) / self.step, self.reach * self.width / self.step
        nodes = slice(
            max(0, math.ceil(place - span)), min(self.count, math.floor(place + span) + 1)
        )
        return nodes, (place - np.arange(nodes.start, nodes.stop)) * (self.step / self.width)

    def _beyond(self, x: Tensor, flow: Flow, face: float) -> Tensor:
        """Whether each point is on the side to which the data right of `face` have moved."""
        B = flow.B / self.width**2
        z = x[:, None] - flow.shift - flow.A * face
        return ((z * (B / (flow.A + B)).sqrt() / B).real > 0)[..., None]

    def _whole_line(self, x: Tensor, flow: Flow, nodes: Tensor) -> Tensor:
        """Return the propagated uncut atoms of these `nodes`: ``(atoms, points, times, nodes)``."""
        steps, nodes, numbers = self._steps(x, flow), nodes.to(x.dtype), numbers_of(flow)
        unit, half = self.step / self.width, (self.count - 1) / 2
        if (
            flow.A.requires_grad
            or flow.shift.requires_grad
            or np.imag([numbers.A, numbers.shift]).any()
        ):
            xi = (steps - flow.A[:, None] * nodes) * unit
        else:
            xi = (steps.real - flow.A.real[:, None] * nodes) * unit
        if (abs(numbers.B) <= abs(numbers.A) * half * self.step * self.width).any():
            exponent = kernels.near_exponent(flow, self.width, xi, self.first + nodes * self.step)
            return kernels.whole_line(flow, self.atoms, self.width, xi, exponent)
        z, size, turn = kernels.chirp_parts(flow, x, self.first + half * self.step)
        exponent = kernels.far_exponent(flow, self.width, z / self.width, (nodes - half) * unit)
        return kernels.whole_line(flow, self.atoms, self.width, xi, exponent + size) * turn

    def interior(self, x: Tensor, flow: Flow, columns: slice = ALL) -> Tensor:
        """Return the part of the values that needs no Faddeeva function: a sum of uncut atoms.

        A node near a face counts only for points on the inner side of that face.
        """
        size = math.ceil(self.band(flow).max())
        if size > _WIDE_BAND and (found := self._by_fft(x, flow, size, columns)) is not None:
            return found
        parts = []
        for chunk in x.split(max(1, BLOCK // (size * len(flow.A)))):
            steps = self._steps(chunk, flow)
            nodes = torch.arange(size, device=x.device)[None, None]
            if size < self.count:
                total = (flow.A + flow.B / self.width**2)[:, None]
                centre = ((steps / total).real / (flow.A[:, None] / total).real).detach()
                nodes = nodes + (centre - size / 2 + 1).clamp(0, self.count - size).long()
            parts.append(self._counted(chunk, flow, nodes, columns))
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def _counted(self, x: Tensor, flow: Flow, nodes: Tensor, columns: slice) -> Tensor:
        """Return what these `nodes`, a consecutive run for each point, add to `interior`."""
        kernel = self._whole_line(x, flow, nodes)
        if self.cuts:
            counted = torch.full_like(nodes, self.cuts[0][1] < 0, dtype=torch.int8)
            for face, sign in self.cuts:
                near = self._near(face)[0]
                right = (nodes >= near.stop) | (nodes >= near.start) & self._beyond(x, flow, face)
                counted = counted + sign * right.to(torch.int8)
            kernel = kernel * counted
        return self._summed(kernel, nodes, columns)

    def _by_fft(self, x: Tensor, flow: Flow, band: int, columns: slice) -> Tensor | None:
        """Return `interior` by an FFT; or None, unless this is free flight and the FFT pays."""
        numbers, tracked = numbers_of(flow), x.requires_grad or self.requires_grad
        if (
            len(numbers.B) > 1
            or not (numbers.free[0] and numbers.B[0] and len(x))
            or tracked
            or requires_grad(flow)
        ):
            return None
        middle = self.first + self.step * self.count / 2
        furthest = float((x - middle).abs().max()) / self.step + self.count / 2
        # In powers of two, so that the next points can use the same FFT.
        distance = self.count * 2.0 ** math.ceil(math.log2(max(furthest / self.count, 2)))
        flight = spectral.Flight(
            self.width / self.step,
            complex(numbers.B[0]) / self.step**2,
            distance + self.reach * self.width / self.step,
        )
        radius, size = flight.radius(self.reach), self.coefficients.shape[1] * len(self.atoms)
        entries = spectral.FINER * (self.count + 2 * radius) * size
        paid = recall(self, "in flight", (flight,)) is not None or len(x) * band > entries
        ends = {sign: self._near(face)[0] for face, sign in self.cuts}
        start, stop = ends[1].stop if 1 in ends else 0, ends[-1].start if -1 in ends else self.count
        if entries > _MOST_FFT or not paid or start >= stop:
            return None

        def make() -> Tensor:
            ring = spectral.period(stop - start, radius)
            return spectral.spread(self.coefficients[start:stop], self.atoms, flight, ring)

        grid, parts = remember(self, "in flight", make, (flight,))[:, self.spread(columns)], []
        for chunk in x.split(max(1, BLOCK // max(start, self.count - stop, grid.shape[1]))):
            steps = (chunk - self.first) / self.step - start
            felt = ((steps > -radius) & (steps < stop - start + radius))[:, None]
            total = (spectral.interpolated(grid, spectral.FINER * steps) * felt)[:, None]
            for low, high in (0, start), (stop, self.count):
                if low < high:
                    nodes = torch.arange(low, high, device=x.device)[None, None]
                    total = total + self._counted(chunk, flow, nodes, columns)
            parts.append(total)
        return torch.cat(parts)

    def _summed(self, kernel: Tensor, nodes: Tensor, columns: slice) -> Tensor:
        """Sum a `kernel`, ``(atoms, points, times, band)``, against the coefficients.

        Each row of the kernel belongs to consecutive nodes, from ``nodes[..., 0]`` on.
        """
        coefficients, size = self.coefficients[:, columns], kernel.shape[-1]
        starts = nodes[..., 0].expand(kernel.shape[:-1]).reshape(-1)
        rows = kernel.reshape(-1, size)
        if nodes[..., 0].numel() == 1:
            values = matmul(rows, coefficients[int(starts[0]) :][:size])
        elif coefficients.shape[1] <= _FEW_COLUMNS:
            near = coefficients.unfold(0, size, 1).transpose(1, 2)
            values = matmul(rows[:, None], near[starts])[:, 0]
        else:
            # Rows whose bands start close together share one block of coefficients.
            index = (starts % size)[:, None] + torch.arange(size, device=rows.device)
            wide = rows.new_zeros(len(rows), 2 * size).scatter(1, index, rows)
            padded = torch.nn.functional.pad(coefficients, (0, 0, 0, 2 * size))
            blocks = padded.unfold(0, 2 * size, size).transpose(1, 2)
            values = grouped_matmul(starts // size, wide, blocks)
        return values.reshape(*kernel.shape[:-1], -1).movedim(0, -1).flatten(2)

    def face_wave(
        self, x: Tensor, flow: Flow, face: float, chirp: Tensor, columns: slice = ALL
    ) -> Tensor:
        """Return what a lower `face` adds to `interior`; an upper face adds the negative of this.

        `chirp` is `kernels.chirp` from that face.
        """
        near, y = self._near(face)
        nodes = torch.arange(near.start, near.stop, device=x.device)[None, None]
        step = max(1, BLOCK // (len(y) * len(flow.A) * len(self.atoms)))
        parts = []
        for chunk, phase in zip(x.split(step), chirp.split(step), strict=True):
            xi = (chunk[:, None] - flow.shift - flow.A * face)[..., None] / self.width
            kernel, mask = kernels.face(flow, self.atoms, self.width, xi, y)
            kernel = kernel * phase[..., None]
            missing = mask.to(torch.int8) - self._beyond(chunk, flow, face).to(torch.int8)
            if missing.any():
                kernel = kernel + missing * self._whole_line(chunk, flow, nodes)
            parts.append(self._summed(kernel, nodes, columns))
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def at_rest(self, x: Tensor, columns: slice = ALL) -> Tensor:
        """Return the uncut sum ``(points, columns)`` at time 0; `x` may be complex."""
        size = min(self.count, math.ceil(2 * self.reach * self.width / self.step) + 2)
        parts = []
        for chunk in x.split(4 * BLOCK // size + 1):
            steps = ((chunk - self.first) / self.step)[:, None, None]
            start = (steps.real.detach() - size / 2 + 1).clamp(0, self.count - size).long()
            xi = (steps - start) - torch.arange(size, dtype=torch.float64, device=x.device)
            kernel = kernels.at_rest(self.atoms, xi * (self.step / self.width))
            parts.append(self._summed(kernel, start, columns)[:, 0])
        return torch.cat(parts)


def wave_numbers(samples: Tensor, step: float, level: float, pointwise: bool = False) -> Array:
    """Return the lowest and the highest wave number that matter in `samples` of spacing `step`.

    All but the share `level` of each column lies between the two. With `pointwise`, the spectrum
    outside them is instead below that share of its peak.
    """
    data = normalise(samples.detach(), (0,)).mantissa
    power = np.fft.fftshift(abs(np.fft.fft(to_numpy(data), 2 * len(data), axis=0)) ** 2, 0)
    if pointwise:
        large = power > (level / 2) ** 2 * power.max(0)
    else:
        shares, beyond = power.cumsum(0) / power.sum(0).clip(min=TINY), (_BULK_MARGIN * level) ** 2
        large = (shares > beyond) & (shares < 1 - beyond)
    held = np.flatnonzero(large.any(1))
    ends = np.array([held[0] - 1, held[-1] + 1] if len(held) else [0, len(power)])
    return np.asarray(np.pi / step * (ends / len(data) - 1))
