"""`Elements`: the Hamiltonian of one axis on a mesh, and what that mesh cannot resolve.

The Hamiltonian is the kinetic energy plus the mean field of an `AxisProblem`, in Galerkin's form on
the spectral elements of a `Mesh`. `Modes` diagonalises it, and natural orbitals only apply it.

A *series* is an array ``(elements, degree + 1, ...)`` of a function's coefficients in the
orthonormal Legendre polynomials of each element. It need not be continuous. A *flat* series has the
first two dimensions merged. The *stiffness* is the kinetic energy over the squared wave number,
``hbar^2 / 2m``.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from .._cache import remembered
from .._inputs.arrays import Array, from_numpy, to_numpy
from .._operators.poles import taper
from .mesh import Mesh
from .problem import AxisProblem

_REFINED_TOGETHER = 1 / 100
"""An element is refined only if its squared error is above this share of the worst element's."""


class Elements:
    """The matrices, on each element of a mesh, of one axis's Hamiltonian and of the potential."""

    def __init__(self, problem: AxisProblem, mesh: Mesh) -> None:
        self.problem, self.mesh = problem, mesh
        self.rule = mesh.rule(problem.functions)
        values = self.rule.values(problem.mean_field)
        self.field = to_numpy(values.real)
        """The mean field at the nodes of `rule`."""
        self.stiffness = problem.stiffness_at(self.rule.x)[..., None]
        slopes, field = mesh.slopes(), to_numpy(self.rule.matrices(values)[0])
        self.flux = problem.nominal * slopes
        """The matrices, one for each element, that take the series of ``u`` to that of the
        stiffness times ``u'``."""
        if problem.mobility is not None:
            table = self.rule.matrices(from_numpy(self.stiffness, values.device))[0]
            self.flux = to_numpy(table)[:, :-1, :-1] @ slopes
        self._field = field
        self.hamiltonian = slopes.transpose(0, 2, 1) @ self.flux + field
        """The matrix of the Hamiltonian on each element."""

    @remembered
    def nominal_share(self) -> float:
        """The least ratio of the nominal kinetic energy, that of the constant mass, to the axis's
        own; at most 1. The nominal one is tapered to zero at poles, where the axis's own
        vanishes."""
        problem = self.problem
        nominal = problem.nominal * taper(self.rule.x, problem.side, problem.poles)
        return min(1.0, float((nominal / self.stiffness[..., 0]).min()))

    def applied(self, series: Array) -> Array:
        """Return `hamiltonian` times a series. The slopes are taken first, because on a tiny
        element the rounding errors of the assembled matrix would act as a force."""
        kinetic = self.mesh.slopes().transpose(0, 2, 1) @ (self.flux @ series)
        return np.asarray(kinetic + self._field @ series)

    def kinetic_matrix(self, series: Array) -> Array:
        slopes, fluxes = (
            (t @ series).reshape(self.mesh.size, -1) for t in (self.mesh.slopes(), self.flux)
        )
        return np.asarray(slopes.T @ fluxes)

    @remembered
    def joints(self) -> scipy.sparse.csr_array:
        """The map from the unknowns of a continuous function to its flat series."""
        index, count = self.mesh.unknowns(self.problem.faces)
        places = np.ones(index.size), (np.arange(index.size), index.ravel())
        picks = scipy.sparse.csr_array(places, (index.size, count + 1))[:, :count]
        return by_element(self.mesh.shapes()) @ picks

    def solver(self, matrices: Array) -> Callable[[Array], Array]:
        """Return the map from a series ``f`` to the continuous ``u`` for which ``A u = f`` in
        Galerkin's sense, where ``A`` is positive and has these `matrices` on the elements."""
        joints = self.joints
        factors = scipy.sparse.linalg.splu(
            (joints.T @ by_element(matrices) @ joints).tocsc(), "NATURAL", 0
        )
        back = joints.T.tocsr()
        return lambda f: (joints @ factors.solve(back @ f.reshape(joints.shape[0], -1))).reshape(
            f.shape
        )

    @remembered
    def continuous(self) -> Callable[[Array], Array]:
        """The orthogonal projection of series on the continuous functions."""
        size = self.mesh.degree + 1
        return self.solver(np.broadcast_to(np.eye(size), (len(self.mesh.widths), size, size)))

    def unresolved(self, forces: Array, fluxes: Array | None = None) -> tuple[Array, Array]:
        """Return the squared norms and the kinetic energies, ``(elements, m)`` each, of the
        corrections that ``m`` waves would get from polynomials beyond the mesh.

        `forces` are ``(V - E)`` times the waves, at the nodes of `rule`. `fluxes` are the terms
        that multiply the slope of the bra. `ElementRule.unresolved` has the method.
        """
        return self.rule.unresolved(forces, fluxes, self.stiffness)

    def slopes_at_nodes(self, series: Array) -> Array:
        return self.rule.evaluated(self.mesh.slopes() @ series)

    def refined(self, errors: Array, level: float, most: int) -> Mesh | None:
        """Return a finer mesh, on which the squared `errors` of the elements should sum to
        ``level^2``, or None if there is none with at most `most` unknowns."""
        excess = np.sqrt(errors * len(errors)) / level * (errors > _REFINED_TOGETHER * errors.max())
        return self.mesh.refined(excess, most, self.problem.singular)

    @remembered
    def functions(self) -> Tensor:
        """``(panels, nodes, m)``: the values of the potential's factors at the nodes of `rule`."""
        return self.rule.values(self.problem.functions).real

    @remembered
    def at_faces(self) -> tuple[Array, Array]:
        """The values at the two ends of the axis: first of the potential's factors, and then of the
        Legendre polynomials of the element at each end."""
        functions = self.problem.functions
        ends = functions(from_numpy(self.problem.side, functions.device))[:, 0].real
        return to_numpy(ends), self.mesh.at_ends(np.eye(self.mesh.degree + 1)[None])

    @remembered
    def multipliers(self) -> Tensor:
        """The potential's factors, with their derivatives, as matrices on each element."""
        tables, orders = self.rule.matrices(self.functions), self.problem.orders.tolist()
        if not self.problem.orders.any():
            return tables
        slope = from_numpy(self.mesh.derivative(), tables.device)
        right = [
            table @ slope if b else table for table, (_, b) in zip(tables, orders, strict=True)
        ]
        return torch.stack(
            [slope.mT @ t if a else t for t, (a, _) in zip(right, orders, strict=True)]
        )


def by_element(matrices: Array) -> scipy.sparse.csr_array:
    """Return the block diagonal matrix of one matrix for each element."""
    places = np.arange(len(matrices) + 1)
    return scipy.sparse.bsr_array((np.ascontiguousarray(matrices), places[:-1], places)).tocsr()
