"""An evolution as one image of space against time, for `Evolution.plot`.

Each row of the image is the line plot of one state along one axis.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._domains.box import BoxDomain
from .._inputs.arrays import to_numpy
from .._inputs.checks import as_axis
from .._solvers.evolution import Evolution
from .functions import pictures_of, region_of
from .paint import canvas_for, paint, scale_of
from .views import view_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROWS = 600
"""Number of rows of the image, about the pixels of a default figure. The rows are evenly spaced in
time, and each shows the state that is nearest to its time."""


def plot_history(
    states: Evolution[Any],
    part: str | None,
    axis: int,
    at: Any,
    over: BoxDomain | None,
    ax: "Axes | None",
) -> "Axes":
    times, first = np.unique(to_numpy(states.times), return_index=True)
    if len(times) < 2:
        raise ValueError("a plot against time needs states at two different times at least")
    rows = np.linspace(times[0], times[-1], _ROWS)
    used, index = np.unique(
        np.searchsorted((times[1:] + times[:-1]) / 2, rows), return_inverse=True
    )
    chosen, shown = [states[k] for k in first[used]], as_axis(axis, states[0].ndim)
    region = region_of(chosen, over)
    lines = pictures_of(chosen, view_of(chosen, part, region), shown, at, region)
    values = np.stack([line.values for line in lines])[index]
    image = lines[0]._replace(axes=[shown, shown], grids=[lines[0].grids[0], rows], values=values)
    ax = canvas_for(ax)
    paint(ax, image, scale_of([[image]]))
    ax.set(ylabel="$t$", aspect="auto")
    return ax
