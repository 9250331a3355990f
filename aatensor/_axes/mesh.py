"""`Mesh`: spectral elements on one axis, with exact integrals of any potential.

This file has the geometry and the quadrature, on which `elements.py` builds a Hamiltonian. *Breaks*
are the ends of the elements. *Edges* are the breaks that refinement must keep, such as the ends of
the axis and the jumps of the potential. The potential is a piecewise polynomial with breaks of its
own, and a *panel* is an interval between the breaks of both, on which a Gauss rule is exact.

A *series* is an array ``(elements, degree + 1, ...)`` of a function's coefficients in the
orthonormal Legendre polynomials of each element.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from .._bases.polynomial import Polynomial
from .._domains.intervals import breaks_within
from .._inputs.arrays import Array, from_numpy
from .._linalg.products import matmul
from .._special import composite_rule, gauss_rule, legendre_analysis
from .problem import GRADING, Face

_DEGREE = 24
"""The usual degree of the elements. A high degree needs the fewest unknowns for a wavelength."""

_DEGREE_BUDGET = 600
"""With many jumps the degree is lowered, so that one element for each jump makes this number of
unknowns."""

_LEAST_DEGREE = 10
"""The lowest degree of the elements. Below this, refinement would converge too slowly."""

_RESOLVED_PHASE = 0.72
"""An element follows a wave that turns through this many radians, over half its width, for each
degree. At 1 the wave is lost."""

_LEAST_ELEMENTS = 3
"""The fewest elements on an axis. This number costs next to nothing."""

_WAVE_NUMBER_SAMPLES = 64
"""The number of points between two edges at which the local wave number is read."""

_CHEAP_UNKNOWNS = 500
"""Up to this number of unknowns, refinement simply splits elements in two or four."""

_GENTLE_GROWTH = 1.35
"""A larger mesh grows by about this factor at a time, since the cost of diagonalising it goes as
the cube of its size."""

_EXCESS_TO_QUARTER = 1e4
"""An element whose error is too large by more than this factor is split in four, and not in two."""

_THINNEST = 1e-9
"""An element thinner than this share of the axis is not split. Its huge kinetic energies would cost
the eigenvalues their digits."""


class ElementRule(NamedTuple):
    """A Gauss rule on panels that each lie in one element."""

    x: Array
    weights: Array
    """The nodes `x` and their weights, ``(panels, nodes)`` each."""
    element: Array
    """The index of the element in which each panel lies."""
    shapes: Array
    """``(panels, nodes, degree + 1)``: the element's orthonormal Legendre polynomials."""

    def values(self, functions: Polynomial) -> Tensor:
        """Return the values ``(panels, nodes, m)`` of `functions` at the nodes."""
        points = from_numpy(self.x.ravel(), functions.device)
        return functions(points)[:, 0].unflatten(0, self.x.shape)

    def summed(self, parts: Tensor) -> Tensor:
        """Add up the `parts`, one for each panel, within each element."""
        total = parts.new_zeros(int(self.element[-1]) + 1, *parts.shape[1:])
        return total.index_add(0, from_numpy(self.element, parts.device), parts)

    def series(self, values: Tensor) -> Tensor:
        """``(elements, degree + 1, m)``: the projection of `values` on each element."""
        analysis = (self.shapes * self.weights[..., None]).transpose(0, 2, 1)
        return self.summed(matmul(from_numpy(analysis, values.device), values))

    def projected(self, values: Array) -> Array:
        """Return the same projection as `series`, for NumPy arrays."""
        parts = self.shapes.transpose(0, 2, 1) @ (values * self.weights[..., None])
        return np.asarray(np.add.reduceat(parts, self._starts))

    @property
    def _starts(self) -> Array:
        return np.searchsorted(self.element, np.arange(self.element[-1] + 1))

    def evaluated(self, series: Array) -> Array:
        """``(panels, nodes, m)``: the values of a `series` on each element."""
        return np.asarray(self.shapes[..., : series.shape[1]] @ series[self.element])

    def squares(self, values: Array) -> Array:
        """``(elements, m)``: the squared norms of real `values`."""
        return np.asarray(np.add.reduceat((self.weights[:, None] @ values**2)[:, 0], self._starts))

    def _antiderivative(self, values: Array) -> Array:
        """Return the integral of `values` from the start of each element to each of its nodes."""
        totals = self.weights[:, None] @ values
        before = totals.cumsum(0) - totals
        inside = _integration(values.shape[1]) @ values * self.weights.sum(1)[:, None, None]
        return np.asarray(inside + (before - before[self._starts[self.element]]))

    def unresolved(
        self, forces: Array, fluxes: Array | None, stiffness: Array
    ) -> tuple[Array, Array]:
        """Estimate, on each element, the error ``e`` of a Galerkin solution.

        ``e`` is defined so that ``(stiffness e')'`` is the part of ``forces - fluxes'`` that the
        mesh cannot balance. The results, ``(elements, m)`` each, are the squared norms of ``e`` and
        of ``e'``. The second has the weight `stiffness`, ``hbar^2 / 2m``, and so is an energy. All
        arguments are real values at the nodes.

        This is the element residual method: ``e`` is the true error but for terms of higher order,
        and its slope gives the error of the energy.
        """
        rest = forces - self.evaluated(self.projected(forces)[:, :-2])
        slope = self._antiderivative(rest)
        if fluxes is not None:
            slope -= fluxes - self.evaluated(self.projected(fluxes)[:, :-1])
        slope /= stiffness
        return self.squares(self._antiderivative(slope)), self.squares(slope * np.sqrt(stiffness))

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
        """Return the number of unknowns that resolve a local `wave_number`, and a function that
        makes a mesh with about any given number of unknowns, distributed in the same way."""
        degree = int(np.clip(_DEGREE_BUDGET // (len(edges) - 1), _LEAST_DEGREE, _DEGREE))
        cells = edges[:-1, None] + np.diff(edges)[:, None] * np.linspace(
            0, 1, _WAVE_NUMBER_SAMPLES + 1
        )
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
        """Return a Gauss rule that is exact for `functions` times two polynomials of the mesh."""
        breaks = breaks_within(
            (self.edges[0], self.edges[-1]), np.append(self.breaks, functions.breaks)
        )
        x, weights = composite_rule(breaks, self.degree + 1 + functions.terms // 2)
        element = np.searchsorted(self.breaks[1:-1], (breaks[:-1] + breaks[1:]) / 2)
        widths = self.widths[element, None]
        local = 2 * (x - self.breaks[element, None]) / widths - 1
        shapes = legendre.legvander(local, self.degree) * _roots(self.degree)
        return ElementRule(x, weights, element, shapes / np.sqrt(widths)[..., None])

    def refined(self, excess: Array, most: int, singular: tuple[bool, bool]) -> "Mesh | None":
        """Return a mesh with smaller elements where `excess`, the ratio of an element's error to
        its allowance, is above 1; or None if it cannot grow within `most` unknowns.

        At an end that is `singular`, the last element is cut in the ratio `GRADING`.
        """
        wanted = (excess > 1) & (self.widths > _THINNEST * self.widths.sum())
        graded = wanted[[0, -1]] & singular
        cuts = (self.breaks[[0, -1]] + self.widths[[0, -1]] / GRADING * [1, -1])[graded]
        wanted[[0, -1]] &= ~graded
        counts = np.where(wanted, np.where(excess > _EXCESS_TO_QUARTER, 4, 2), 1)
        if counts.sum() * self.degree > min(most, max(_CHEAP_UNKNOWNS, _GENTLE_GROWTH * self.size)):
            counts = np.where(wanted, _GENTLE_GROWTH, 1)
        breaks = np.union1d(_spread(self.breaks, counts, self.edges), cuts)
        mesh = Mesh(breaks, self.degree, np.union1d(self.edges, cuts))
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

    def derivative(self) -> Array:
        """Return the matrices of `slopes`, made square by a row of zeros."""
        return np.pad(self.slopes(), ((0, 0), (0, 1), (0, 0)))

    def unknowns(self, faces: tuple[Face, Face]) -> tuple[Array, int]:
        """Return the index of the unknown that each shape function belongs to, and the number of
        unknowns. A shape function that a wall removes has that number as its index."""
        index = np.arange(len(self.widths))[:, None] * self.degree + np.arange(self.degree + 1)
        if faces[0] == "periodic":
            return index % self.size, self.size
        low, high = (face == "wall" for face in faces)
        count = self.size + 1 - low - high
        return (index - low) % (count + 1), count

    def at_ends(self, series: Array) -> Array:
        """``(2, m)``: the values at the two ends of `series`, ``(elements, degree + 1, m)``."""
        roots = _roots(self.degree)
        signs = (-1.0) ** np.arange(self.degree + 1)
        ends = np.stack([(roots * signs) @ series[0], roots @ series[-1]])
        return np.asarray(ends / np.sqrt(self.widths[[0, -1], None]))


@cache
def _integration(count: int) -> Array:
    """Return the matrix from values at the Gauss nodes of a unit panel to their antiderivative."""
    series = legendre.legint(legendre_analysis(count) * _roots(count - 1)[:, None], lbnd=-1)
    return np.asarray(legendre.legvander(gauss_rule(count)[0], count) @ series / 2)


def _roots(degree: int) -> Array:
    return np.sqrt(2 * np.arange(degree + 1) + 1)


def _spread(breaks: Array, needs: Array, edges: Array) -> Array:
    """Return new breaks that include the `edges`, and give each cell between the old `breaks` the
    number of elements that it `needs`, which may be a fraction."""
    total = np.append(0, needs.cumsum())
    parts: list[Array] = []
    for edge, (low, high) in zip(edges, pairwise(np.interp(edges, breaks, total)), strict=False):
        count = max(1, math.ceil(round(high - low, 9)))
        parts += [
            np.array([edge]),
            np.interp(np.linspace(low, high, count + 1)[1:-1], total, breaks),
        ]
    return np.append(np.concatenate(parts), edges[-1])
