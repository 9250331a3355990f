"""Split a potential into the mean field of each axis and the coupling that is left."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._axes.problem import AxisProblem, density_rule
from ..._bases.polynomial import Polynomial
from ..._cache import once_each
from ..._domains.box import sides
from ..._functions.levels import cell_values, matrices
from ..._inputs.arrays import TINY, Array, from_numpy, to_numpy
from ..._linalg.products import triangular
from ..._operators.potential import Potential
from .settings import Settings

_SAME_FIELD = 9
"""Mean fields that agree to so many digits are one, so that the axes of a chain share a mesh."""


class Problems:
    """The one-axis problems of a potential. Axes that are alike get the same object."""

    def __init__(self, potential: Potential, settings: Settings) -> None:
        self.potential, self.hbar, n = potential, settings.hbar, potential.ndim
        masses, ends = settings.each(settings.mass, n, "mass"), settings.boundaries(n)
        self.first = settings.first
        self.is_open = np.array([end == "open" for end in ends])
        self._kinds = list(
            zip(
                sides(potential.box), ends, masses, potential.functions, potential.ends, strict=True
            )
        )

    def groups(
        self, means: Sequence[Array], tags: Sequence[Hashable]
    ) -> tuple[list[Array], list[list[int]]]:
        """The mean field of each axis, and the axes that have the same problem and the same tag."""
        fields, groups = self.potential.mean_fields(means), defaultdict(list)
        if self.first:
            # What links the levels stays in the coupling.
            entries = to_numpy(matrices(self.potential.functions[0], self.potential.levels))
            fields[0] = fields[0] * entries.diagonal(axis1=1, axis2=2).any(1)
        for j, (field, metric) in enumerate(zip(fields, self.potential.metrics, strict=True)):
            shape = (metric @ field)[1:]
            size = 10.0 ** math.ceil(math.log10(max(abs(shape).max(initial=0), TINY)) + 1e-3)
            key = size, (np.round(shape / size, _SAME_FIELD) + 0.0).tobytes()
            groups[self._kinds[j], tags[j], key].append(j)
        mean = fields[-1] @ means[-1]
        for first, *others in groups.values():
            # Each mean field holds the mean of the whole potential, and is left its share of that.
            fields[first][0] += mean / len(fields) - (fields[first] @ means[first]).real
            for j in others:
                fields[j] = fields[first]
        return fields, list(groups.values())

    def problem(self, j: int, field: Array, rest: Array | None = None) -> AxisProblem:
        side, boundary, mass, functions, ends = self._kinds[j]
        columns = field[:, None] if rest is None else np.column_stack([field, rest])
        series = functions.coefficients.detach() @ from_numpy(columns + 0j, functions.device)
        varying = Polynomial(functions.breaks, series)
        ndim = self.potential.ndim - self.first
        return AxisProblem(side, boundary, mass, self.hbar, functions, varying, ndim, ends)

    def means(self, profiles: Sequence[Polynomial]) -> list[Array]:
        """Those of the potential's functions on each axis."""
        functions, count = self.potential.functions, self.potential.levels
        means = once_each(mean_values, profiles[self.first :], functions[self.first :])
        return [level_means(profiles[0], functions[0], count), *means] if count else means

    def around(self, profiles: Sequence[Polynomial]) -> tuple[list[AxisProblem], list[Tensor]]:
        """For a wave with these `profiles`: the problem of each axis, and the coupling's cores."""
        potential = self.potential
        fields, groups = self.groups(self.means(profiles), profiles)
        cores = potential.minus(fields)
        rests = potential.mean_squares(cores)
        problems: dict[int, AxisProblem] = {}
        for group in groups:
            rest = triangular(torch.cat([rests[j] for j in group], 1).mH).mH / math.sqrt(len(group))
            problem = self.problem(group[0], fields[group[0]], to_numpy(rest))
            problems.update(dict.fromkeys(group, problem))
        return [problems[j] for j in range(potential.ndim)], cores


def mean_values(profile: Polynomial, functions: Polynomial) -> Array:
    weights, values = density_rule(profile, functions)
    return np.asarray(weights @ values / max(weights.sum(), TINY))


def level_means(profile: Polynomial, functions: Polynomial, levels: int) -> Array:
    orbitals = to_numpy(cell_values(profile, levels, levels))
    density = orbitals.conj() @ orbitals.T
    means = (to_numpy(matrices(functions, levels)) * density).sum((1, 2))
    return np.asarray(means / max(density.trace().real, TINY))
