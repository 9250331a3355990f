"""A quasi-interpolant on one interval, and its values under a flow."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._domains import Interval, overlap
from .._functions.basis import without_cache
from .._generating import reach
from .._inputs import COMPLEX, EPSILON, Array, from_numpy
from .._linalg.products import grouped_matmul, matmul
from .._linalg.scaled import scale
from .._special import complex_exp, composite_rule
from . import kernels
from .flow import Flow, log_near

ALL = slice(None)
_BLOCK = 2**16
"""Kernel entries made at once: few enough to stay in cache."""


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
    """Whether the upper face itself belongs to it; it does not if another lattice starts there."""

    def __getstate__(self) -> dict[str, Any]:
        return without_cache(self)

    @property
    def count(self) -> int:
        return len(self.coefficients)

    @property
    def reach(self) -> float:
        """How many widths a basis function reaches."""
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
        """The nodes between the faces, whose coefficients are data and not their extension."""
        start, stop = np.searchsorted(self.nodes, self.faces).tolist()
        return slice(min(start, self.count - 1), max(stop, start + 1))

    def conj(self) -> "Lattice":
        return replace(self, coefficients=self.coefficients.conj().resolve_conj())

    def band(self, flow: Flow) -> Tensor:
        """For each time, how many nodes one point feels."""
        decay = (flow.A / (flow.A + flow.B / self.width**2)).real.detach().clamp(min=1e-30)
        return (2 * self.reach * self.width / self.step / decay.sqrt() + 2).clamp(max=self.count)

    def values(self, x: Tensor, flow: Flow, columns: slice = ALL) -> Tensor:
        """``(points, times, columns)`` at sorted `x`, each time by its cheapest route."""
        parts = []
        for chunk in x.split(2048):
            routes = self._routes(chunk.detach(), flow)
            order = np.argsort(routes, kind="stable")
            blocks = [
                self._by_route(chunk, flow if len(routes) == 1 else flow._at(times), route, columns)
                for route, times in self._groups(routes, order, len(chunk), x.device)
            ]
            block = blocks[0] if len(blocks) == 1 else torch.cat(blocks, 1)
            parts.append(
                block if len(routes) == 1 else block[:, from_numpy(order.argsort(), x.device)]
            )
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def _routes(self, x: Tensor, flow: Flow) -> Array:
        """0 for ``B = 0``; a number of quadrature nodes; or minus the width of the band."""
        low, high = self.support
        half = (high - low) / 2
        distance = (x[[0, -1], None] - flow.shift - flow.A * (low + half)).abs().amax(0)
        turns = (2 * half * (distance + flow.A.abs() * half) / flow.B.abs()).detach()
        turns, band = turns.nan_to_num(nan=1e30).clamp(max=1e30), self.band(flow)
        needed = turns + 10 * turns ** (1 / 3) + 8
        # In units of one exponential, a node of the band costs 2.5 and a face 700.
        cheaper = (needed <= (2.5 * band + 700 * len(self.cuts)).clamp(max=768)) & (
            turns * self.width <= 12 * half
        )
        size = torch.where(cheaper, needed, band)
        size = ((2 * size.log2()).ceil() / 2).exp2().ceil()
        routes = torch.where(cheaper, size, -size).masked_fill(flow.B == 0, 0)
        return np.asarray(routes.cpu().numpy(), dtype=int)

    def _groups(
        self, routes: Array, order: Array, points: int, device: torch.device
    ) -> Iterator[tuple[int, Tensor]]:
        for route in np.unique(routes).tolist():
            times = from_numpy(order[routes[order] == route], device)
            step = max(1, 4 * _BLOCK // (max(points, 16) * max(abs(route), 64)))
            yield from ((route, part) for part in times.split(step))

    def _by_route(self, x: Tensor, flow: Flow, route: int, columns: slice) -> Tensor:
        if route > 0:
            return self._by_quadrature(x, flow, route, columns)
        if route == 0:
            y = ((x[:, None] - flow.shift) / flow.A).real
            slack = 4 * EPSILON * max(map(abs, self.support))
            top = y <= self.faces[1] + slack if self.closed else y < self.faces[1] - slack
            inside = (y >= self.faces[0] - slack) & top
            return (
                replace(self, faces=(-math.inf, math.inf)).interior(x, flow, columns)
                * inside[..., None]
            )
        total = self.interior(x, flow, columns)
        for face, sign in self.cuts:
            chirp = kernels.chirp(flow, x, face)
            # At complex times the chirp dies out, and with it the need for the face term.
            felt = (chirp.detach().abs().amax(1) > 1e-20).nonzero()[:, 0]
            if len(felt):
                part = sign * self.face_wave(x[felt], flow, face, chirp[felt], columns)
                total = total.index_add(0, felt, part)
        return total

    def _steps(self, x: Tensor, flow: Flow) -> Tensor:
        """``(x - shift - A first) / step``: subtracting node numbers from it is exact."""
        steps = (x[:, None] - flow.shift - flow.A * self.first) / self.step
        return steps[..., None]

    def _near(self, face: float) -> tuple[slice, Array]:
        """The nodes that feel a face, and its distance from them in widths."""
        place, span = (face - self.first) / self.step, self.reach * self.width / self.step
        nodes = slice(
            max(0, math.ceil(place - span)), min(self.count, math.floor(place + span) + 1)
        )
        return nodes, (place - np.arange(nodes.start, nodes.stop)) * (self.step / self.width)

    def _beyond(self, x: Tensor, flow: Flow, face: float) -> Tensor:
        """Whether a point is on the side to which the data right of `face` have moved."""
        B = flow.B / self.width**2
        z = x[:, None] - flow.shift - flow.A * face
        return ((z * (B / (flow.A + B)).sqrt() / B).real > 0)[..., None]

    def _whole_line(self, steps: Tensor, flow: Flow, nodes: Tensor) -> Tensor:
        nodes = nodes.to(steps.real.dtype)
        if flow.A.requires_grad or flow.A.imag.any() or flow.shift.imag.any():
            xi = steps - flow.A[:, None] * nodes
        else:
            xi = steps.real - flow.A.real[:, None] * nodes
        centres = self.first + nodes * self.step
        return kernels.whole_line(
            flow, self.atoms, self.width, xi * (self.step / self.width), centres
        )

    def interior(self, x: Tensor, flow: Flow, columns: slice = ALL) -> Tensor:
        """The part that needs no Faddeeva function: whole-line kernels on a band of nodes.

        A node near a face counts only for points on the inner side of that face.
        """
        size = math.ceil(float(self.band(flow).max()))
        parts = []
        for chunk in x.split(max(1, _BLOCK // (size * len(flow.A)))):
            steps = self._steps(chunk, flow)
            nodes = torch.arange(size, device=x.device)[None, None]
            if size < self.count:
                total = (flow.A + flow.B / self.width**2)[:, None]
                centre = ((steps / total).real / (flow.A[:, None] / total).real).detach()
                nodes = nodes + (centre - size / 2 + 1).clamp(0, self.count - size).long()
            kernel = self._whole_line(steps, flow, nodes)
            if self.cuts:
                counted = torch.full_like(nodes, self.cuts[0][1] < 0, dtype=torch.int8)
                for face, sign in self.cuts:
                    near = self._near(face)[0]
                    right = (nodes >= near.stop) | (nodes >= near.start) & self._beyond(
                        chunk, flow, face
                    )
                    counted = counted + sign * right.to(torch.int8)
                kernel = kernel * counted
            parts.append(self._summed(kernel, nodes, columns))
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def _summed(self, kernel: Tensor, nodes: Tensor, columns: slice) -> Tensor:
        """Apply a kernel ``(atoms, points, times, band)`` on runs of consecutive `nodes`."""
        coefficients, size = self.coefficients[:, columns], kernel.shape[-1]
        starts = nodes[..., 0].expand(kernel.shape[:-1]).reshape(-1)
        rows = kernel.reshape(-1, size)
        if nodes[..., 0].numel() == 1:
            values = matmul(rows, coefficients[int(starts[0]) :][:size])
        elif coefficients.shape[1] <= 4:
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
        """What a lower face adds to `interior`; `chirp` is `kernels.chirp` from that face."""
        near, y = self._near(face)
        nodes = torch.arange(near.start, near.stop, device=x.device)[None, None]
        step = max(1, _BLOCK // (4 * len(y) * len(flow.A) * len(self.atoms)))
        parts = []
        for chunk, phase in zip(x.split(step), chirp.split(step), strict=True):
            xi = (chunk[:, None] - flow.shift - flow.A * face)[..., None] / self.width
            kernel, mask = kernels.face(flow, self.atoms, self.width, xi, y)
            kernel = kernel * phase[..., None]
            missing = mask.to(torch.int8) - self._beyond(chunk, flow, face).to(torch.int8)
            if missing.any():
                kernel = kernel + missing * self._whole_line(self._steps(chunk, flow), flow, nodes)
            parts.append(self._summed(kernel, nodes, columns))
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def at_rest(self, x: Tensor, columns: slice = ALL) -> Tensor:
        """The uncut sum ``(points, columns)`` at time 0; `x` may be complex."""
        size = min(self.count, math.ceil(2 * self.reach * self.width / self.step) + 2)
        parts = []
        for chunk in x.split(4 * _BLOCK // size + 1):
            steps = ((chunk - self.first) / self.step)[:, None, None]
            start = (steps.real.detach() - size / 2 + 1).clamp(0, self.count - size).long()
            nodes = start + torch.arange(size, device=x.device)
            kernel = kernels.at_rest(self.atoms, (steps - nodes) * (self.step / self.width))
            parts.append(self._summed(kernel, nodes, columns)[:, 0])
        return torch.cat(parts)

    def _by_quadrature(self, x: Tensor, flow: Flow, count: int, columns: slice) -> Tensor:
        """Where the kernel is smooth over the data, it is enough to know it at a few nodes."""
        low, high = self.support
        middle, half = (low + high) / 2, (high - low) / 2
        y = from_numpy(half * np.cos(_chebyshev_angles(count)) + 0j, x.device)
        weights = self._weights(count, columns)
        A, B, D = flow.A[:, None], flow.B[:, None], flow.D[:, None]
        fixed = -A / B * y * y - (log_near(B, flow.angle[:, None]) + math.log(math.pi)) / 2
        parts = []
        for chunk in x.split(max(1, _BLOCK // (count * len(A)))):
            z = (chunk[:, None] - flow.shift - flow.A * middle)[..., None]
            outer = kernels.outer_exponent(flow, z, middle) - D / B * z * z
            # Far away the outer phase is large, and would swamp the rest if they were added.
            exponent = torch.addcmul(fixed + outer.real.to(COMPLEX), 2 * z / B, y)
            turn = kernels.turned(flow, chunk[:, None], middle, outer.imag[..., 0])
            parts.append((complex_exp(exponent) @ weights) * turn[..., None])
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def _weights(self, count: int, columns: slice) -> Tensor:
        """The integrals of the data against the Lagrange polynomials of Chebyshev nodes."""
        cache = vars(self).setdefault("_cache", {})
        if self.coefficients.requires_grad:
            cache = {}
        chosen = columns if self.coefficients.requires_grad else ALL
        device = self.coefficients.device
        if "samples" not in cache:
            cache["samples"] = self._samples(chosen)
        if count not in cache:
            angles, values = cache["samples"]
            degrees = from_numpy(np.arange(count, dtype=float), device)[:, None]
            pieces = zip(angles.split(4096), values.split(4096), strict=True)
            moments = sum(matmul((degrees * a).cos(), v) for a, v in pieces)
            cosines = np.cos(np.outer(_chebyshev_angles(count), np.arange(count))) * 2 / count
            cosines[:, 0] /= 2
            cache[count] = matmul(
                from_numpy(cosines, device), torch.as_tensor(moments, device=device)
            )
        weights = cache[count].unflatten(1, (-1, len(self.atoms)))
        return weights[:, ALL if chosen is columns else columns].flatten(1)

    def _samples(self, columns: slice) -> tuple[Tensor, Tensor]:
        """A fine Gauss rule: the arc cosines of its nodes in [-1, 1], and weights times values.

        Its cells start at nodes of the lattice, so all but the two ends share one kernel.
        """
        (low, high), device = self.support, self.coefficients.device
        stride = max(1, int(self.width / self.step))
        size = math.ceil(self.reach * self.width / self.step)
        start = math.ceil((low - self.first) / self.step)
        cells = max(0, math.floor(((high - self.first) / self.step - start) / stride))
        inner = self.first + self.step * (start + stride * np.arange(cells + 1))
        order = 20 * math.ceil(self.step / self.width)
        x, weights = composite_rule(np.concatenate([[low], inner.clip(low, high), [high]]), order)
        ends = self.at_rest(from_numpy(x[[0, -1]].ravel(), device), columns)
        offsets = composite_rule(np.array([0.0, stride]), order)[0].T - np.arange(
            -size, size + stride + 1
        )
        kernel = kernels.at_rest(self.atoms, from_numpy(offsets * self.step / self.width, device))
        room = 3 * (size + stride)
        padded = torch.nn.functional.pad(self.coefficients[:, columns], (0, 0, room, room))
        windows = padded[room + start - size :].unfold(0, kernel.shape[2], stride)[:cells]
        middle = matmul(kernel.flatten(0, 1), windows.transpose(1, 2))
        middle = middle.unflatten(1, (len(self.atoms), order)).permute(0, 2, 3, 1).flatten(2)
        values = torch.cat([ends[:order], middle.flatten(0, 1), ends[order:]])
        angles = np.arccos(((2 * x - low - high) / (high - low)).clip(-1, 1)).ravel()
        return from_numpy(angles, device), scale(values, from_numpy(weights.reshape(-1, 1), device))


def _chebyshev_angles(count: int) -> Array:
    return np.pi * (np.arange(count) + 0.5) / count
