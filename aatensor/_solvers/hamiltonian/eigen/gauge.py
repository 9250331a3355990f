"""The modes of an axis whose mean field has a term of first order in the momentum.

A gauge transformation takes that term away: ``s (k - k0(x))^2 + V`` has the eigenfunctions of
``s k^2 + V``, each times ``exp(i integral of k0)``. `hartree.py` builds its products from these
modes. They only serve as a start, so on a ring ``k0`` is simply shifted to make the phase close.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...._axes.contracted import ContractedBasis
from ...._axes.modes import Modes
from ...._axes.problem import AxisProblem
from ...._bases.polynomial import Polynomial
from ...._domains.intervals import merge_breaks
from ...._inputs.arrays import Array, from_numpy, to_numpy
from ...._operators.train import symbols
from ...._special import composite_rule, legendre_analysis

_NEGLIGIBLE = 1e-3
"""A phase that turns through less than this number of radians along the axis is left out."""

_PANEL_TURNS = 6
"""The radians of phase that one panel (an interval with one polynomial) can follow, on top of the
mode itself, at the degree of the mesh."""

_MOST_PANELS = 512
"""The most panels that are added for a phase. No mesh could follow a faster one."""


@dataclass(frozen=True, eq=False)
class Boosted:
    """The eigenproblem of one axis, as a real problem and a phase that multiplies its modes."""

    problem: AxisProblem
    """The problem without the term of first order."""
    phase: Polynomial | None = None
    turns: float = 0.0
    """The largest slope of the phase times the length of the axis, in radians."""

    def mode(self, modes: Modes, index: int) -> Polynomial:
        """Return one of the `modes` of `problem`, times the phase."""
        basis = ContractedBasis(modes, np.arange(len(modes.energies)) == index)
        plain = basis.polynomial(from_numpy([[1 + 0j]], basis.device))
        if self.phase is None:
            return plain
        count = min(math.ceil(self.turns / _PANEL_TURNS), _MOST_PANELS)
        breaks = merge_breaks([plain.breaks, np.linspace(*self.problem.side, count + 1)])
        x = from_numpy(composite_rule(breaks, plain.terms)[0].ravel(), plain.device)
        values = plain(x) * (1j * self.phase(x).real).exp()
        return _through(breaks, to_numpy(values).reshape(-1, plain.terms), plain)


def _through(breaks: Array, values: Array, like: Polynomial) -> Polynomial:
    """Return the piecewise polynomial that has these `values`, ``(panels, nodes)``, at the Gauss
    nodes between the `breaks`."""
    series = values @ legendre_analysis(values.shape[1]).T
    return Polynomial(breaks, from_numpy(series[..., None] + 0j, like.device))


def boosted(problem: AxisProblem, field: Array) -> Boosted:
    """Gauge the term of first order out of the mean field of an axis.

    `field` has the coefficients, in ``problem.functions``, of the whole mean field that `problem`
    was made from, with its terms in the momentum.
    """
    functions, orders = problem.functions, problem.orders
    column = (field * symbols(orders, 1.0) * (orders.sum(1) == 1)).real
    if not column.any():
        return Boosted(problem)
    x, weights = composite_rule(functions.breaks, functions.terms)
    points, stiffness = from_numpy(x.ravel(), functions.device), problem.stiffness_at(x)
    numbers = -(to_numpy(functions(points)[:, 0].real) @ column).reshape(x.shape) / (2 * stiffness)
    values = to_numpy(problem.mean_field(points).real).reshape(x.shape) - stiffness * numbers**2
    if problem.boundary == "periodic":
        numbers -= math.remainder((weights * numbers).sum(), math.tau) / problem.length
    plain = replace(problem, varying=_through(functions.breaks, values, functions))
    if (turns := abs(numbers).max() * problem.length) < _NEGLIGIBLE:
        return Boosted(plain)
    return Boosted(plain, _through(functions.breaks, numbers, functions).antiderivative(), turns)
