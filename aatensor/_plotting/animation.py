"""`animate`: a list of states as a matplotlib animation.

All the frames are evaluated first (by ``functions.py``), so that they can be drawn (by
``paint.py``) on one common scale.
"""

from collections.abc import Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, cast

import numpy as np

from .._domains.box import BoxDomain
from .._functions.vector import WaveFunction
from .._inputs.checks import as_positive
from .._inputs.paths import check_writable
from .._inputs.types import Values
from .._solvers.evolution import batch_of
from .functions import layers_of, region_of, shown_axes
from .paint import canvas_for, paint_layers, scale_of, top_of
from .views import view_of

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes

_LINES_AT_ONCE, _IMAGES_AT_ONCE = 512, 6
"""Numbers of frames that are evaluated together, for line plots and for images. On their finest
grids, batches of these sizes come near the limit on the size of an array."""

_HEADROOM = 1.05
"""Factor by which the vertical range exceeds the highest peak, so that the peak does not touch the
edge of the plot."""


def animate(
    states: Sequence[WaveFunction],
    part: Literal["density", "real", "imag", "abs", "phase"] | None = None,
    *,
    axes: int | Sequence[int] | None = None,
    at: Values | None = None,
    over: BoxDomain | None = None,
    ax: "Axes | None" = None,
    fps: float = 10,
    path: str | PathLike[str] | None = None,
) -> "FuncAnimation":
    """Animate the result of ``evolve``, on one region and one scale.

    It plays in a notebook, and is saved as a GIF if `path` is given. The other arguments are
    those of `SeparatedFunction.plot`.
    """
    import matplotlib.pyplot as plt
    from matplotlib.animation import FuncAnimation, PillowWriter

    target = None if path is None else check_writable(path, "animation")
    frames = list(states) if np.iterable(states) else []
    if not frames:
        raise ValueError("states must be a list of functions, such as the result of evolve")
    batch_of(frames)
    region, rate = region_of(frames, over), as_positive(fps, "fps")
    view = view_of(frames, part, region)
    step = _IMAGES_AT_ONCE if len(shown_axes(frames[0], axes)) > 1 else _LINES_AT_ONCE
    pictures = [
        layers
        for start in range(0, len(frames), step)
        for layers in layers_of(frames[start : start + step], view, axes, at, region)
    ]
    scale = scale_of(pictures)
    top = top_of(scale)
    canvas = canvas_for(ax)
    paint_layers(canvas, pictures[0], scale)

    def show(k: int) -> list[Any]:
        canvas.clear()
        paint_layers(canvas, pictures[k], scale, colorbar=False)
        if pictures[k][0].values.ndim == 1:
            canvas.set_ylim(-_HEADROOM * top * view.signed, _HEADROOM * top)
        canvas.set_title(f"t = {frames[k].time:.4g}")
        return []

    class Playing(FuncAnimation):
        def _repr_html_(self) -> str:
            return self.to_jshtml()

    figure: Any = canvas.figure
    animation = Playing(figure, show, len(frames), interval=1000 / rate)
    if target is not None:
        animation.save(target, writer=PillowWriter(fps=cast(int, rate)))
    if ax is None and "inline" in plt.get_backend():
        plt.close(figure)
    return animation
