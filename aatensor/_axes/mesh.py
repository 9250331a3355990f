"""`Mesh`: spectral elements on one axis, with exact integrals of any potential."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from .._bases.polynomial import Polynomial
from .._domains.intervals import breaks_within
from .._inputs.arrays import Array, from_numpy, to_numpy
from .._linalg.products import matmul
from .._solvers.hamiltonian.settings import Boundary
from .._special import composite_rule

_DEGREE, _LEAST_DEGREE, _DEGREE_BUDGET = 24, 10, 600
"""A high degree needs the fewest unknowns for a wavelength. With many jumps it is lowered, so that
one element between each two makes about so many unknowns."""

_RESOLVED_PHASE = 0.72
"""An element follows a wave that turns through this many radians, over half its width, for each
degree. At 1 the wave is lost."""

_LEAST_ELEMENTS, _LOOKS = 3, 64
"""On an axis, and the points between two jumps at which the wave number is read."""

_CHEAP, _CHEAP_GROWTH, _GENTLE = 500, 1.4, 1.35
"""Elements are split in whole parts while the mesh stays this small, or grows by no more than the
second. Else they shrink by the third, since the cost goes as the cube of the size."""

_FAR_OFF = 1e4
"""An element whose error is so many times too large is split in four."""

_THINNEST = 1e-9
"""Of an element, as a share of the side. Its stiffness would cost the eigenvalues their digits."""


class ElementRule(NamedTuple):
    """A Gauss rule on panels that each lie in one element."""

    x: Array
    weights: Array
    """``(panels, nodes)`` each."""
    element: Array
    shapes: Array
    """``(panels, nodes, degree + 1)``: the element's orthonormal Legendre polynomials."""

    def values(self, functions: Polynomial) -> Tensor:
        """``(panels, nodes, m)``"""
        points = from_numpy(self.x.ravel(), functions.device)
        return functions(points)[:, 0].unflatten(0, self.x.shape)

    def summed(self, parts: Tensor) -> Tensor:
        """From panels to elements."""
        total = parts.new_zeros(int(self.element[-1]) + 1, *parts.shape[1:])
        return total.index_add(0, from_numpy(self.element, parts.device), parts)

    def series(self, values: Tensor) -> Tensor:
        """``(elements, degree + 1, m)``: the projection of `values` on each element."""
        analysis = (self.shapes * self.weights[..., None]).transpose(0, 2, 1)
        return self.summed(matmul(from_numpy(analysis, values.device), values))

    def remainder(self, values: Tensor, series: Tensor) -> Array:
        """`values` less a `series` on each element."""
        fitted = self.shapes[..., : series.shape[1]] @ to_numpy(series)[self.element]
        return np.asarray(to_numpy(values) - fitted)

    def squares(self, values: Array) -> Array:
        """For each element, the squared norm of `values`."""
        return np.bincount(self.element, (self.weights * (abs(values) ** 2).sum(2)).sum(1))

    def antiderivative(self, values: Array) -> Array:
        """Roughly, and from the start of each element."""
        parts = values * self.weights[..., None]
        sums = parts.reshape(-1, parts.shape[2]).cumsum(0).reshape(parts.shape)
        starts = (sums - parts)[np.searchsorted(self.element, self.element), :1]
        return np.asarray(sums - parts / 2 - starts)

    def matrices(self, values: Tensor) -> Tensor:
        """``(m, elements, degree + 1, degree + 1)``: multiplication by real `values`."""
        shapes, weights = (from_numpy(a, values.device) for a in (self.shapes, self.weights))
        columns = (values.real * weights[..., None]).unbind(2)
        return torch.stack([self.summed(shapes.mT @ (shapes * c[..., None])) for c in columns])


@dataclass(frozen=True, eq=False)
class Mesh:
    """Continuous piecewise polynomials of `degree` between `breaks`, which include the `edges`."""

    breaks: Array
    degree: int
    edges: Array

    @classmethod
    def following(
        cls, edges: Array, wave_number: Callable[[Array], Array]
    ) -> tuple[float, Callable[[float], "Mesh"]]:
        """The size of a mesh for a local `wave_number`, and a maker of one of any size."""
        degree = int(np.clip(_DEGREE_BUDGET // (len(edges) - 1), _LEAST_DEGREE, _DEGREE))
        cells = edges[:-1, None] + np.diff(edges)[:, None] * np.linspace(0, 1, _LOOKS + 1)
        breaks = np.append(cells[:, :-1], edges[-1])
        widths = np.diff(breaks)
        needs = wave_number(breaks[:-1] + widths / 2) * widths / (2 * _RESOLVED_PHASE * degree)
        needs = np.maximum(needs, _LEAST_ELEMENTS * widths / widths.sum())
        size = float(needs.sum()) * degree

        def make(wanted: float) -> Mesh:
            return cls(_spread(breaks, needs * (wanted / size), edges), degree, edges)

        return size, make

    @property
    def size(self) -> int:
        return (len(self.breaks) - 1) * self.degree

    @property
    def widths(self) -> Array:
        return np.diff(self.breaks)

    def rule(self, functions: Polynomial) -> ElementRule:
        """One that is exact for `functions` times two polynomials of the mesh."""
        breaks = breaks_within(
            (self.edges[0], self.edges[-1]), np.append(self.breaks, functions.breaks)
        )
        x, weights = composite_rule(breaks, self.degree + 1 + functions.terms // 2)
        element = np.searchsorted(self.breaks[1:-1], (breaks[:-1] + breaks[1:]) / 2)
        widths = self.widths[element, None]
        local = 2 * (x - self.breaks[element, None]) / widths - 1
        shapes = legendre.legvander(local, self.degree) * _roots(self.degree)
        return ElementRule(x, weights, element, shapes / np.sqrt(widths)[..., None])

    def refined(self, excess: Array, most: int) -> "Mesh | None":
        """With smaller elements where `excess`, an error over what it may be, is above 1."""
        wanted = (excess > 1) & (self.widths > _THINNEST * self.widths.sum())
        counts = np.where(wanted, np.where(excess > _FAR_OFF, 4, 2), 1)
        if counts.sum() * self.degree > min(most, max(_CHEAP, _CHEAP_GROWTH * self.size)):
            counts = np.where(wanted, _GENTLE, 1)
        mesh = replace(self, breaks=_spread(self.breaks, counts, self.edges))
        return mesh if self.size < mesh.size <= most else None

    def shapes(self) -> Array:
        """``(elements, degree + 1, degree + 1)``: the shape functions, in Legendre coordinates.

        The first and the last are 1 at an end of the element, and the others vanish at both.
        """
        p = self.degree
        table, inner = np.zeros((p + 1, p + 1)), np.arange(1, p)
        table[:2, 0], table[:2, p] = (0.5, -0.5), (0.5, 0.5)
        table[inner + 1, inner], table[inner - 1, inner] = 1, -1
        return np.asarray(table / _roots(p)[:, None] * np.sqrt(self.widths)[:, None, None])

    def slopes(self) -> Array:
        """``(elements, degree, degree + 1)``: the derivative, in Legendre coordinates."""
        roots = _roots(self.degree)
        table = legendre.legder(np.diag(roots)) / roots[:-1, None]
        return np.asarray(table * (2 / self.widths)[:, None, None])

    def unknowns(self, boundary: Boundary) -> tuple[Array, int]:
        """The unknown of each shape function, and their count, which stands for "none"."""
        index = np.arange(len(self.widths))[:, None] * self.degree + np.arange(self.degree + 1)
        if boundary == "wall":
            return (index - 1) % self.size, self.size - 1
        return (index % self.size, self.size) if boundary == "periodic" else (index, self.size + 1)

    def at_ends(self, series: Array) -> Array:
        """``(2, m)``: the values at the two ends of `series`, ``(elements, degree + 1, m)``."""
        roots = _roots(self.degree)
        signs = (-1.0) ** np.arange(self.degree + 1)
        ends = np.stack([(roots * signs) @ series[0], roots @ series[-1]])
        return np.asarray(ends / np.sqrt(self.widths[[0, -1], None]))


def _roots(degree: int) -> Array:
    return np.sqrt(2 * np.arange(degree + 1) + 1)


def _spread(breaks: Array, needs: Array, edges: Array) -> Array:
    """Breaks that give each cell the number of elements that it `needs`, and keep the `edges`."""
    total = np.append(0, needs.cumsum())
    parts: list[Array] = []
    for edge, (low, high) in zip(edges, pairwise(np.interp(edges, breaks, total)), strict=False):
        count = max(1, math.ceil(round(high - low, 9)))
        parts += [
            np.array([edge]),
            np.interp(np.linspace(low, high, count + 1)[1:-1], total, breaks),
        ]
    return np.append(np.concatenate(parts), edges[-1])
