"""The basis of one axis of a reference: eigenfunctions, made of spectral elements."""

import math

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import eigh

DEGREE = 10
"""The degree of an element, at which a few unknowns to a wavelength give many digits."""
UNKNOWNS = 1.7
"""Unknowns for each eigenfunction that is kept. Elements need pi / 2 to resolve the highest."""
_NODES, _WEIGHTS = legendre.leggauss(DEGREE + 3)
_LOBATTO = np.r_[-1, legendre.Legendre.basis(DEGREE).deriv().roots().real, 1]
_LAGRANGE = np.linalg.inv(legendre.legvander(_LOBATTO, DEGREE))


class Basis:
    """The lowest `size` eigenfunctions of `axis` in the potential `field`.

    Elements end at the `breaks`. Integrals use Gauss's points, which lie inside the elements, so
    nothing is evaluated on a jump or a singularity. An open axis is closed by walls. Each `rung`
    of refinement adds an element between two breaks, so that no two rungs share a mesh.
    """

    def __init__(self, axis, field, breaks, size, rung):
        self.ring = axis.boundary == "periodic"
        inside = [b for b in breaks if axis.lower + 1e-9 < b < axis.upper - 1e-9]
        ends = np.unique([axis.lower, *np.round(inside, 12), axis.upper])
        longest = (axis.upper - axis.lower) * DEGREE / (UNKNOWNS * size + 1)
        pieces = [
            np.linspace(a, b, math.ceil((b - a) / longest) + rung, endpoint=False)
            for a, b in zip(ends[:-1], ends[1:], strict=True)
        ]
        self.edges = np.r_[np.concatenate(pieces), axis.upper]
        halves = np.diff(self.edges)[:, None] / 2
        self.points = (self.edges[:-1, None] + halves * (_NODES + 1)).ravel()
        self.weights = (halves * _WEIGHTS).ravel()
        shapes, slopes = self._shapes(self.points), self._shapes(self.points, derivative=1)
        kinetic = (slopes.T * self.weights) @ slopes / (2 * axis.mass)
        potential = (shapes.T * (self.weights * field(self.points))) @ shapes
        energies, vectors = eigh(kinetic + potential, (shapes.T * self.weights) @ shapes)
        self.energies, self.vectors = energies[:size], vectors[:, :size]
        self.modes, self.slopes = shapes @ self.vectors, slopes @ self.vectors

    def _shapes(self, x, derivative=0):
        """Lagrange's polynomials on Lobatto's points, joined across the elements, at `x`."""
        element = np.searchsorted(self.edges, x) - 1
        half = np.diff(self.edges)[element] / 2
        local = (x - self.edges[element]) / half - 1
        values = legendre.legval(local, legendre.legder(_LAGRANGE, derivative)) / half**derivative
        table = np.zeros((len(x), DEGREE * (len(self.edges) - 1) + 1))
        table[np.arange(len(x)), DEGREE * element + np.arange(DEGREE + 1)[:, None]] = values
        if self.ring:
            table[:, 0] += table[:, -1]
            return table[:, :-1]
        return table[:, 1:-1]

    def at(self, x):
        """The eigenfunctions at `x`, one to a column."""
        return self._shapes(x) @ self.vectors

    def coordinates(self, values):
        """The projection of a function with these values at the points."""
        return (self.weights * values) @ self.modes

    def matrix(self, values, momenta=0):
        """The matrix of a function with these values at the points, and of so many `momenta`."""
        bras, kets = (self.slopes if momenta > k else self.modes for k in (1, 0))
        plain = (bras.T * (self.weights * values)) @ kets
        return -0.5j * (plain - plain.T) if momenta == 1 else plain
