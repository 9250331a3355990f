"""The surfaces of coupled levels along one axis."""

from typing import TYPE_CHECKING

import numpy as np
import torch

from .._domains.box import sides
from .._inputs.arrays import to_numpy
from .._inputs.checks import as_axis, as_float, as_parameter, per_axis
from .._inputs.types import Values
from .._operators.matrix import MatrixPotential, hermitian_values
from .functions import POINTS, canvas_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@torch.no_grad()
def plot_surfaces(
    potential: MatrixPotential, axis: int, at: Values, t: float, ax: "Axes | None"
) -> "Axes":
    box = sides(potential.domain)
    axis, point = as_axis(axis, len(box)), per_axis(as_parameter(at, "at"), len(box), "at")
    points = np.tile(point, (POINTS[1], 1))
    points[:, axis] = x = np.linspace(*box[axis], POINTS[1])
    values = to_numpy(hermitian_values(potential, lambda f: f(points), as_float(t, "t")))
    ax = canvas_for(ax)
    for k in range(len(potential)):
        ax.plot(x, values[:, k, k].real, label=f"level {k}")
    for i, j in np.transpose(np.triu_indices(len(potential), 1)):
        if (coupling := values[:, i, j]).any():
            drawn = abs(coupling) if coupling.imag.any() else coupling.real
            ax.plot(x, drawn, "--", label=f"coupling {i}, {j}")
    ax.plot(x, np.linalg.eigvalsh(values), "k:")[0].set_label("adiabatic")
    ax.set(xlabel=f"$x_{{{axis}}}$", ylabel="potential")
    ax.legend()
    return ax
