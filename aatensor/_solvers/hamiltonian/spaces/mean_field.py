"""Split a potential into the mean field of each axis and the coupling that is left.

The *mean field* of an axis is the potential averaged over time, and over where the wave is on the
other axes. With the kinetic energy it makes a one-dimensional Hamiltonian, an `AxisProblem`, whose
eigenfunctions (*modes*) are the basis of that axis. The *coupling* is the potential less all the
mean fields. `space_for` builds a `Space` from both, and the eigensolvers use the same problems for
their first product states.

The potential is an MPO over a few real functions of each axis, of which the first is 1. A ``field``
is a vector of coefficients of those functions, and ``means`` are their expectation values. The
*orders* ``(a, b)`` of a function say that it stands between ``a`` derivatives of the bra and ``b``
of the ket. The wave is given by a *profile* of each axis: functions whose squares sum to its
marginal density there.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np
import torch
from torch import Tensor

from ...._axes.problem import AxisProblem, density_rule, rule_for
from ...._bases.polynomial import Polynomial
from ...._cache import once_each
from ...._domains.box import sides
from ...._functions.levels import cell_values, matrices
from ...._inputs.arrays import TINY, Array, from_numpy, to_numpy
from ...._linalg.products import triangular
from ...._operators.train import by_orders, typical_number
from ...._special import composite_rule
from ..model.problem import Problem

_SAME_FIELD = 9
"""Mean fields that agree to this number of digits count as one, so that the axes of a chain share a
mesh."""

_CANCELLED = 1e-6
"""If a mean field cancels the kinetic energy of an axis down to this fraction of the nominal
``p^2 / 2m``, the axis counts as having none."""

_LOOKS = 64
"""The number of points at which a mean field is sampled for its minimum and its largest force."""

_WASTE = 4
"""The modes of a mean field are not worth their cost if their wave numbers exceed those that the
wave can reach by this factor."""


class AxisProblems:
    """Makes the one-axis problems of a potential. Axes that are alike share one `AxisProblem`."""

    def __init__(self, problem: Problem) -> None:
        self.potential = potential = problem.potential
        self.hbar, masses, ends = problem.hbar, problem.masses, problem.boundaries
        pairs = zip(ends, potential.poles, strict=True)
        self.is_open = np.array(
            [[end == "open" and not pole for pole in own] for end, own in pairs]
        )
        """``(axes, 2)``: whether a wave can leave through each face."""
        self._orders = dict(zip(potential.functions, potential.orders, strict=True))
        self._kinds = list(
            zip(
                sides(potential.box),
                ends,
                masses,
                potential.functions,
                potential.ends,
                potential.poles,
                strict=True,
            )
        )

    def groups(
        self, means: Sequence[Array], tags: Sequence[Hashable]
    ) -> tuple[list[Array], list[list[int]]]:
        """Return the mean field of each axis, and the groups of axes that can share a problem.

        `means` are the expectation values of each axis's functions. The axes of a group have the
        same `key` and the same entry of `tags`.
        """
        fields, groups = self.potential.mean_fields(means), defaultdict(list)
        mean = (fields[-1] @ means[-1]).real
        fields = [self.potential.in_least_channel(j, field) for j, field in enumerate(fields)]
        for j in self.potential.discrete:
            # Matrices that only couple different levels stay in the coupling.
            entries = to_numpy(matrices(self.potential.functions[j], self.potential.counts[j]))
            fields[j] = fields[j].real * entries.diagonal(axis1=1, axis2=2).any(1)
        for j, field in enumerate(fields):
            groups[self.key(j, field), tags[j]].append(j)
        for first, *others in groups.values():
            # Each mean field includes the mean of the whole potential, which must count only once.
            # A constant is added so that every axis has an equal share of that mean.
            fields[first][0] += (
                mean / len(fields) - (self.own(first, fields[first]) @ means[first]).real
            )
            for j in others:
                fields[j] = fields[first]
        return fields, list(groups.values())

    def key(self, j: int, field: Array) -> Hashable:
        """Return a value that is equal for two axes if their mean fields give them the same modes.

        `field` is the mean field of axis `j`. Its constant part is ignored.
        """
        shape = (self.potential.metrics[j] @ field)[1:]
        # A field that is flat but for rounding errors is measured against the slowest wave.
        slowest = self.potential.stiffnesses[j] / np.ptp(self._kinds[j][0]) ** 2
        size = 10.0 ** math.ceil(math.log10(max(abs(shape).max(initial=0), slowest, TINY)) + 1e-3)
        return self._kinds[j], size, (np.round(shape / size, _SAME_FIELD) + 0.0).tobytes()

    def own(self, j: int, field: Array) -> Array:
        """Return the part of a mean `field` that the Hamiltonian of axis `j` takes in.

        That part is real and symmetric: it lacks the terms of first order in the momentum.
        """
        return np.asarray(field.real * (self.potential.orders[j].sum(1) != 1))

    def _mobility(self, j: int, field: Array) -> tuple[int, Polynomial | None]:
        """Return the sign and the size of the kinetic energy of axis `j`, with its mean `field`.

        The field's terms of second order in the momentum add to the constant kinetic energy. The
        sign is 0 if the sum changes sign along the axis, or vanishes. The size is the modulus of
        the factor of the squared wave number, as a function of position. It is None if the sign is
        0, or if the potential has no such terms on this axis.
        """
        functions, base = self.potential.functions[j], self.potential.stiffnesses[j]
        if not (second := self.potential.orders[j].all(1)).any():
            return 1, None
        column = field.real * second + base * np.eye(len(field))[0]
        x = from_numpy(
            composite_rule(functions.breaks, functions.terms)[0].ravel(), functions.device
        )
        values = to_numpy(functions(x)[:, 0].real) @ column
        sign = int(np.sign(values[0]))
        if (sign * values).min() <= 0 or abs(values).max() < _CANCELLED * base:
            return 0, None
        return sign, _combined(functions, sign * column[:, None])

    def problem(self, j: int, field: Array, rest: Array | None = None) -> AxisProblem:
        """Return the one-dimensional problem of axis `j` in the mean `field`.

        `rest` describes the coupling, for the choice of a mesh. Its columns are coefficients of
        functions of the axis, whose squares sum to the coupling's mean square over the other axes.
        """
        side, boundary, mass, functions, ends, poles = self._kinds[j]
        orders, (sign, mobility) = self.potential.orders[j], self._mobility(j, field)
        (low, high), raised = (
            self.potential.centrifugal[j],
            self.potential.in_next_channel(j, field),
        )
        continuous, nuclei = self.potential.continuous, self.potential.nuclei
        columns = [sign * field.real * ~orders.any(1)]
        if rest is not None:
            columns += [row[:, None] * rest for row in by_orders(orders, typical_number(side))]
        return AxisProblem(
            side,
            boundary,
            mass,
            self.hbar,
            functions,
            _combined(functions, np.column_stack(columns)),
            len(continuous),
            ends,
            orders,
            mobility,
            sign or 1,
            tuple({c[continuous.index(j)] for c in nuclei.centres if j in continuous}),
            min(filter(None, self.potential.stiffnesses), default=0.0)
            / min(nuclei.reaches, default=math.inf) ** 2,
            poles,
            (low is not None, high is not None),
            None
            if raised is field
            else _combined(functions, sign * (raised.real * ~orders.any(1))[:, None]),
        )

    def _worth_its_modes(self, j: int, field: Array, profile: Polynomial, horizon: float) -> Array:
        """Return the part of the mean `field` that axis `j` should keep in its own Hamiltonian.

        Usually the axis keeps the whole field. It keeps nothing if its kinetic energy has no
        definite sign. It keeps only the kinetic terms if the mass is so large that the wave cannot
        fall far in the time `horizon`: the modes would all have the wave numbers of a fall to the
        bottom of the field, which the wave never reaches. The basis is then one of free waves,
        chosen by the wave itself.
        """
        if not self._mobility(j, field)[0]:
            return 0 * field
        problem = self.problem(j, field)
        x = np.linspace(*problem.side, _LOOKS + 2)[1:-1]
        values = to_numpy(problem.mean_field(from_numpy(x, profile.device))).real.ravel()
        weights, there = density_rule(profile, problem.mean_field)
        drop = max(float(weights @ there[:, 0] / max(weights.sum(), TINY)) - values.min(), 0.0)
        by_fall = math.sqrt(drop / problem.stiffness)
        by_force = abs(np.diff(values) / np.diff(x)).max() * horizon / self.hbar
        slow = by_fall > _WASTE * max(by_force, typical_number(problem.side))
        return field * self.potential.orders[j].all(1) if slow else field

    def mean_values(self, profile: Polynomial, functions: Polynomial) -> Array:
        """Return the expectation values of the `functions` of an axis, in a wave with this
        `profile`.

        Each function acts together with the derivatives that its orders give.
        """
        orders = self._orders[functions]
        weights, values = density_rule(profile, functions)
        if not orders.any():
            return np.asarray(weights @ values / max(weights.sum(), TINY))
        x, rule = rule_for(profile, functions)
        waves = np.array([to_numpy(part(x)[:, 0]) for part in profile.derivatives(1)])
        densities = np.einsum("axk,bxk->abx", waves.conj(), waves)[orders[:, 0], orders[:, 1]]
        return np.asarray((densities * values.T) @ rule / max(weights.sum(), TINY))

    def image_products(self, factor: Polynomial, functions: Polynomial) -> Array:
        """Return the matrix ``<A_i f|A_j f>`` for the one function ``f`` in `factor`.

        ``A_i`` is entry ``i`` of the `functions` of an axis, together with the derivatives that its
        orders give. The delta function that a derivative makes of a jump is left out.
        """
        bra, ket = self._orders[functions].T
        x, rule = rule_for(factor, functions)
        waves = np.array([to_numpy(d(x)).ravel() for d in factor.derivatives(max(bra + ket))])
        values = [to_numpy(d(x)[:, 0].real).T for d in functions.derivatives(max(bra))]
        images = values[0] * waves[bra + ket]
        # By parts, a derivative on the bra is minus the derivative of all that follows it.
        images = np.where(bra[:, None], -images - values[-1] * waves[ket], images)
        return np.asarray((images.conj() * rule) @ images.T)

    def means(self, profiles: Sequence[Polynomial]) -> list[Array]:
        """Return, for each axis, the expectation values of the potential's functions in a wave with
        these `profiles`."""

        def of_axis(profile: Polynomial, functions: Polynomial, count: int) -> Array:
            if count:
                return level_means(profile, functions, count)
            return self.mean_values(profile, functions)

        return once_each(of_axis, profiles, self.potential.functions, self.potential.counts)

    def around(
        self, profiles: Sequence[Polynomial], horizon: float
    ) -> tuple[list[AxisProblem], list[Tensor]]:
        """Return the problem of each axis, and the MPO cores of the coupling.

        The mean fields are those of a wave with these `profiles`. The wave will be followed for the
        time `horizon`, which is 0 for an eigenstate.
        """
        potential = self.potential
        fields, groups = self.groups(self.means(profiles), profiles)
        for group in groups if potential.has_momenta else ():
            j, field = group[0], self.own(group[0], fields[group[0]])
            own = (
                self._worth_its_modes(j, field, profiles[j], horizon)
                if horizon and not potential.counts[j]
                else field
            )
            for j in group:
                fields[j] = own
        cores = potential.minus(fields)
        rests = potential.mean_squares(cores)
        problems: dict[int, AxisProblem] = {}
        for group in groups:
            rest = triangular(torch.cat([rests[j] for j in group], 1).mH).mH / math.sqrt(len(group))
            problem = self.problem(group[0], fields[group[0]], to_numpy(rest))
            problems.update(dict.fromkeys(group, problem))
        return [problems[j] for j in range(potential.ndim)], cores


def _combined(functions: Polynomial, columns: Array) -> Polynomial:
    """Return the linear combinations of `functions` whose coefficients are the `columns`."""
    series = functions.coefficients @ from_numpy(columns + 0j, functions.device)
    return Polynomial(functions.breaks, series)


def level_means(profile: Polynomial, functions: Polynomial, levels: int) -> Array:
    """Return the expectation values of the `functions` of a discrete axis.

    Each function stands for a matrix, and `profile` gives the density matrix of the `levels`.
    """
    orbitals = to_numpy(cell_values(profile, levels, levels))
    density = orbitals.conj() @ orbitals.T
    means = (to_numpy(matrices(functions, levels)) * density).sum((1, 2))
    return np.asarray(means / max(density.trace().real, TINY))
