"""The potential curves of coupled levels along one axis, for `MatrixPotential.plot`."""

from typing import TYPE_CHECKING

import numpy as np
import torch

from .._domains.box import sides
from .._inputs.arrays import to_numpy
from .._inputs.checks import as_axis, as_float, as_parameter, per_axis
from .._inputs.types import Values
from .._operators.matrix import MatrixPotential, hermitian_values
from .functions import POINTS, clear_of_poles
from .paint import canvas_for, curve

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@torch.no_grad()
def plot_surfaces(
    potential: MatrixPotential, axis: int, at: Values, t: float, ax: "Axes | None"
) -> "Axes":
    """Draw the potential at time `t`, on the line along `axis` through the point `at`.

    The diagonal entries are solid, the couplings dashed, and the eigenvalues (the adiabatic
    surfaces) dotted.
    """
    box = sides(potential.domain)
    axis, point = as_axis(axis, len(box)), per_axis(as_parameter(at, "at"), len(box), "at")
    points = np.tile(point, (POINTS[1], 1))
    points[:, axis] = x = np.linspace(*clear_of_poles(box[axis]), POINTS[1])
    values = to_numpy(hermitian_values(potential, lambda f: f(points), as_float(t, "t")))
    ax = canvas_for(ax)
    for k in range(len(potential)):
        curve(ax, x, values[:, k, k].real, label=f"level {k}")
    for i, j in np.transpose(np.triu_indices(len(potential), 1)):
        if (coupling := values[:, i, j]).any():
            drawn = abs(coupling) if coupling.imag.any() else coupling.real
            curve(ax, x, drawn, linestyle="--", label=f"coupling {i}, {j}")
    for k, surface in enumerate(np.linalg.eigvalsh(values).T):
        curve(ax, x, surface, color="black", linestyle=":", label=None if k else "adiabatic")
    ax.set(xlabel=f"$x_{{{axis}}}$", ylabel="potential")
    ax.legend()
    return ax
