"""The search for a self-bound droplet, far denser than the cloud that a trap holds.

A nonlinearity may repel at the density of the cloud and attract at a higher one. No descent from
the cloud then reaches the droplet, and the cloud's grid could not hold it. So the energy of a free
Gaussian is followed over all its widths. `condensate.py` starts one more descent at the best width.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...._inputs.arrays import CPU, Array, from_numpy, to_numpy
from ...._operators.nonlinearity import Nonlinearity
from ...._special import composite_rule

_NARROWER = 1.2
"""Each Gaussian is narrower than the one before by this factor."""

_RADIUS, _NODES = 7.0, 40
"""The interaction is integrated out to this many widths, with this number of Gauss nodes."""


class Droplet(NamedTuple):
    energy: float
    """The kinetic energy and the interaction of a Gaussian of norm 1, without any potential."""
    widths: Array
    """The standard deviation of its density on each axis."""


def best_droplet(
    nonlinearity: Nonlinearity, stiffnesses: Sequence[float], lengths: Array, most_points: float
) -> Droplet | None:
    """Return the Gaussian at the lowest local minimum of the energy over the width, if any.

    The widths range from the `lengths` of the box to the step of a grid with `most_points` on each
    axis. They give each axis the same kinetic energy. An energy that falls without end is a
    collapse, and no minimum.
    """
    roots, ndim, found = np.sqrt(stiffnesses), len(lengths), list[Droplet]()
    (r,), (weights,) = composite_rule(np.array([0, _RADIUS]), _NODES)
    shape, shells = np.exp(-(r**2) / 2), weights * r ** (ndim - 1)
    widest = float((lengths / roots).min())
    # A nonlinearity need not be defined at densities that the condensate never has.
    with suppress(ValueError):
        for scale in widest / _NARROWER ** np.arange(math.log(most_points, _NARROWER)):
            density = shape / (math.tau ** (ndim / 2) * np.prod(scale * roots))
            own = to_numpy(nonlinearity.energy_density(from_numpy(density, CPU)))
            energy = ndim / (4 * scale**2) + (shells @ own) / (shells @ density)
            found.append(Droplet(float(energy), scale * roots))
    triples = zip(found, found[1:], found[2:], strict=False)
    minima = (b for a, b, c in triples if b.energy < min(a.energy, c.energy))
    return min(minima, key=lambda droplet: droplet.energy, default=None)
