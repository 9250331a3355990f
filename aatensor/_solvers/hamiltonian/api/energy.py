"""The mean energy of a function, for `HamiltonianSolver.energy` and `chemical_potential`.

The function is written as one tensor train over piecewise polynomials, which are differentiated and
integrated as they are. No basis or grid of a run is involved. A *profile* of an axis is a set of
functions whose squares sum to the marginal density on that axis; the squared norm of their
derivatives gives the kinetic energy of the axis.
"""

import numpy as np
import torch

from ...._accuracy import Account, warn
from ...._cache import once_each
from ...._functions.expansion import Expansion
from ...._functions.profiles import (
    as_train,
    orbitals,
    outside,
    polynomials_of,
    profiles,
    weighted_train,
)
from ...._functions.roughness import jumps_of
from ...._inputs.arrays import TINY
from ...._inputs.checks import ZeroState
from ...._linalg.scaled import Scaled, norm
from ...._linalg.train import LOSSLESS
from ...._operators.algebra.action import matrix_between, separation_errors
from ..model.problem import Problem
from ..model.settings import DATA, Settings
from .interaction import density_integral


@torch.no_grad()
def mean_energy(
    function: Expansion, problem: Problem, settings: Settings, chemical: bool = False
) -> float:
    """Return ``<u|H|u> / <u|u>`` for the `function` ``u``, plus the energy of any nonlinearity.

    The Hamiltonian of the `problem` must be Hermitian and constant in time.
    If `chemical` is set, the result is the chemical potential: the mean field of
    the nonlinearity counts in full, in place of its energy density. A jump in ``u`` has infinite
    kinetic energy; the jump is left out, with a warning.
    """
    potential = problem.potential
    data = potential.regular(as_train(function, potential.box))
    train = weighted_train(data)
    if not train.norm().mantissa:
        raise ZeroState("u is zero in the box of the potential, so it has no energy")
    shapes, stiffnesses = profiles([data]), potential.stiffnesses
    if len(set(potential.of_continuous(stiffnesses))) > 1:
        # A profile may be a mean over several axes, which unequal masses would weigh wrongly.
        shapes = list(map(orbitals, polynomials_of(data), train.centres()))
    slopes = once_each(lambda shape: float(norm(shape.derivative().coordinates())) ** 2, shapes)
    jumps = jumps_of(function, data, problem.rings, potential.poles)
    if axes := [
        problem.users_axis(j) - settings.hidden_axes for j in jumps if j in potential.continuous
    ]:
        warn(
            f"u jumps on axis {axes[0]}, or is cut by the edge of the box, so "
            "its kinetic energy is infinite; the value leaves the jump out"
        )
    mean, size = matrix_between(potential, [data]), train.norm()
    rest = Scaled(mean.mantissa / size.mantissa**2, mean.exponent - 2 * size.exponent).value()
    kinetic = float(np.dot(stiffnesses, slopes))
    energy = kinetic + float(rest.real)
    if (rough := separation_errors(potential)).total:
        # These errors are relative to the potential's largest value, which the wave may not feel.
        rough = rough.scaled(max(1.0, potential.largest / (kinetic + abs(energy) + TINY)))
    settings.check(Account(), outside(function, potential.box) + rough, "the energy")
    if (own := problem.nonlinearity) is None:
        return energy
    integrand = (lambda density: density * own(density)) if chemical else own.energy_density
    level = max(DATA**2 * settings.tol, LOSSLESS)
    return energy + density_integral(data, integrand, level) / float(size.value()) ** 2
