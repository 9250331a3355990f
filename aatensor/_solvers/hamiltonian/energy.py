"""The mean energy of a function, from its own polynomials."""

from dataclasses import replace

import torch

from ..._accuracy import Account, warn
from ..._axes.problem import Boundary
from ..._bases.polynomial import Polynomial
from ..._cache import once_each
from ..._domains.box import sides
from ..._domains.intervals import Interval, breaks_within
from ..._functions.expansion import Expansion
from ..._functions.integrals import inner
from ..._functions.levels import cell_values, pixels
from ..._functions.term import Term
from ..._linalg.scaled import Scaled, norm
from ..._operators.potential import Potential
from .data import as_train, orbitals, outside, polynomials_of, profiles, weighted_train
from .settings import Settings

_JUMP = 1e-4
"""A function that jumps by this share of its size has no finite kinetic energy."""

_OWN_JUMPS = 10
"""Its errors make jumps too, up to so many times their size: a tail that is cut at the edge."""

_REAL_JUMP = 0.1
"""A jump of this share is real, whatever the errors."""


@torch.no_grad()
def mean_energy(function: Expansion, potential: Potential, settings: Settings) -> float:
    """For a real potential that does not change."""
    data = as_train(function, potential.box)
    train, n = weighted_train(data), potential.ndim
    if not train.norm().mantissa:
        raise ValueError("u is zero in the box of the potential, so it has no energy")
    masses, ends = settings.each(settings.mass, n, "mass"), settings.boundaries(n)
    rows = once_each(_slope_and_jump, profiles([data]), sides(potential.box), ends)
    if max(masses) > min(masses):
        # A profile may be a mean over several axes, which unequal masses would weigh wrongly.
        profile = map(orbitals, polynomials_of(data), train.centres())
        rows = list(map(_slope_and_jump, profile, sides(potential.box), ends))
    rows[: settings.first] = [(0.0, 0.0)] * settings.first
    kinetic = sum(settings.hbar**2 / (2 * m) * row[0] for m, row in zip(masses, rows, strict=True))
    settings.check(Account(), outside(function, potential.box), "the energy")
    own = _OWN_JUMPS * function.errors.where(lambda entry: entry.local).total
    least = min(max(_JUMP, own), _REAL_JUMP)
    if jumps := [j for j, (_, jump) in enumerate(rows) if jump > least]:
        warn(
            f"u jumps on axis {jumps[0] - settings.first}, or is cut by the edge of the box, so "
            "its kinetic energy is infinite; the value leaves the jump out"
        )
    V = Term.of(potential.cores, potential.functions)
    ket = data
    if count := potential.levels:
        # Entry (i, j) lies within level i, and is to meet level j over a length of 1 / count.
        values = count * cell_values(data.bases[0], count, count).repeat(count, 1)
        ket = replace(data, bases=(pixels(values, count), *data.bases[1:]))
    mean = inner([data], ket.multiplied(V), sides(potential.box))
    size = train.norm()
    return kinetic + float(
        Scaled(mean.mantissa / size.mantissa**2, mean.exponent - 2 * size.exponent).value().real
    )


def _slope_and_jump(profile: Polynomial, side: Interval, boundary: Boundary) -> tuple[float, float]:
    """The integral of the squared slope, and the largest jump over the typical value."""
    jumps = profile.on(breaks_within(side, profile.breaks), profile.terms).jumps()
    if boundary == "periodic":
        jumps = torch.cat([jumps[:1] + jumps[-1:], jumps[1:-1]])
    size = norm(profile.coefficients.flatten(1), 1).max()
    return float(norm(profile.derivative().coordinates())) ** 2, float(norm(jumps, 1).max() / size)
