"""Draw values on a grid with matplotlib, as a line or an image.

The values come as a `Picture` from ``functions.py``. A *scale* is the range of values that the
vertical axis or the colour map covers. A singular peak, such as that of a Coulomb potential, would
flatten everything else, so it is recognised by its power-law flank and left out of the scale.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from .._domains.intervals import Interval, hull
from .._inputs.arrays import Array
from .views import NEGLIGIBLE, View

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STRIDE = {1: 1, 2: 6}
"""Spacing, in grid points, at which the flank of a peak is read, for a line (1) and an image (2).

A peak counts as singular only if its rounded top is narrower than this. The limit is more lenient
for an image, since a slice may pass just beside a nucleus.
"""

_STEEPEST = 10
"""Limit on the ratio of successive drops along the flank of a singular peak, where each drop is
taken over a doubling of the distance. For ``1 / r^n`` the ratio is ``2^n``. For a narrow barrier it
is far above this limit."""

_OFF_SCALE, _PEAK_FACTOR = 0.02, 2
"""The scale leaves out the share `_OFF_SCALE` of the points, those farthest from the median, if a
singular peak is more than `_PEAK_FACTOR` times as far from the median as all the remaining
points."""

_CONTOURS = 0.03, 0.2, 0.5
"""The imaginary part of a potential is drawn as contours over the image of its real part, at these
shares of its largest size."""


class Picture(NamedTuple):
    """The values of one function on a grid, ready to be drawn."""

    axes: list[int]
    """The one or two axes of the function that are shown; the horizontal one comes first."""
    grids: list[Array]
    values: Array
    """Complex for the parts "phase" and "both", else real. An image has the vertical index
    first."""
    view: View
    variable: str
    """The letter in the labels of the axes: "x", or "p" in momentum space."""


Layers: TypeAlias = list[Picture]
"""The pictures that are drawn on top of each other: a single one, or a line for each level
(component) of a wave."""


def canvas_for(ax: "Axes | None") -> "Axes":
    """Return the matplotlib axes `ax`, or those of a new figure if `ax` is None."""
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _falls_as_a_power(flank: Array, stride: int) -> bool:
    """Return whether the values `flank`, which start at a peak, fall as a power of the distance."""
    if len(flank) <= 8 * stride:
        return False
    drops = abs(np.diff(flank[stride * np.array([0, 1, 2, 4, 8])]))
    return bool(drops[0] > drops[1] and (drops[1:-1] < _STEEPEST * drops[2:]).all())


def _range_of(values: Array) -> Interval:
    """Return the least and the greatest of the real `values`, leaving out a singular peak."""
    low, middle, high = np.quantile(values, [0, 0.5, 1]).tolist()
    sizes = abs(values - middle)
    peak = np.unravel_index(sizes.argmax(), sizes.shape)
    bulk = float(np.quantile(sizes, 1 - _OFF_SCALE))
    if sizes[peak] > _PEAK_FACTOR * bulk > 0:
        for axis, k in enumerate(peak):
            line = np.moveaxis(values, axis, -1)[peak[:axis] + peak[axis + 1 :]]
            flanks = line[k:], line[k::-1]
            if any(_falls_as_a_power(flank, _STRIDE[values.ndim]) for flank in flanks):
                return max(low, middle - bulk), min(high, middle + bulk)
    return low, high


def _real_parts(picture: Picture) -> dict[str, Array]:
    """Return the real arrays that a picture shows, by label. A complex potential has two."""
    values, (part, label, *_) = picture.values, picture.view
    if part != "both":
        return {label: abs(values) if part == "phase" else values}
    floor = NEGLIGIBLE * abs(values) + NEGLIGIBLE**2 * _range_of(abs(values))[1]
    if (abs(values.imag) <= floor).all():
        return {label: values.real}
    real = {} if (abs(values.real) <= floor).all() else {f"Re {label}": values.real}
    return {**real, f"Im {label}": values.imag}


def scale_of(frames: Sequence[Layers]) -> Interval:
    """Return one range of values that covers all the pictures of all the `frames`."""
    ranges = []
    for picture in (picture for layers in frames for picture in layers):
        parts = list(_real_parts(picture).values())
        for values in parts if picture.values.ndim == 1 else parts[:1]:
            whole = float(values.min()), float(values.max())
            ranges.append(_range_of(values) if picture.view.may_be_singular else whole)
    return hull(*ranges)


def top_of(scale: Interval) -> float:
    """Return the largest absolute value on a scale, or 1 if both its ends are zero."""
    return max(-scale[0], scale[1]) or 1.0


def curve(ax: "Axes", x: Array, y: Array, **style: Any) -> None:
    """Draw a line whose singular peak, if it has one, runs out of the frame."""
    before, visible = ax.dataLim.frozen(), y.clip(*_range_of(y))
    ax.plot(x, y, **style)
    if (visible != y).any():
        # Fixed limits would hide whatever the user draws next on these axes.
        ax.dataLim.set(before)
        ax.update_datalim(np.column_stack([x, visible]))


def _colours(view: View, scale: Interval) -> tuple[str, float, float]:
    """Return the colour map of an image, and the values at its two ends."""
    (low, high), top = scale, top_of(scale)
    if not view.signed:
        return "magma", 0.0, top
    # A scale that is centred on zero would show values with a large offset in one colour.
    if view.may_be_singular and NEGLIGIBLE * top < high - low < top / 2:
        return "viridis", low, high
    return "RdBu_r", -top, top


def _paint_line(ax: "Axes", picture: Picture, hues: Array | None) -> None:
    """Draw a line plot. `hues`, if given, are the colours of the phase, which fill the area
    below."""
    x, parts = picture.grids[0], _real_parts(picture)
    for style, (label, y) in zip(("-", "--"), parts.items(), strict=False):
        if hues is not None:
            ax.plot(x, y, color="black")
            ax.vlines(x, 0, y, colors=hues.tolist(), linewidth=1, zorder=1)
        elif picture.view.may_be_singular:
            curve(ax, x, y, linestyle=style, label=label if len(parts) > 1 else None)
        else:
            ax.plot(x, y)
    ax.set_ylabel(picture.view.label if len(parts) > 1 else next(iter(parts)))
    if len(parts) > 1:
        ax.legend()


def _paint_contours(ax: "Axes", picture: Picture, label: str, values: Array) -> None:
    """Draw `values` as dashed contours. If no contour crosses them, the legend gives their mean."""
    from matplotlib.lines import Line2D

    shares = np.concatenate([np.negative(_CONTOURS[::-1]), _CONTOURS]) * top_of(_range_of(values))
    levels = shares[(values.min() < shares) & (shares < values.max())]
    style: dict[str, Any] = {"colors": "black", "linestyles": "--", "linewidths": 0.8}
    if len(levels):
        ax.clabel(ax.contour(*picture.grids, values, levels, **style), fmt="%.2g", fontsize="small")
    else:
        label += f" = {values.mean():.3g}"
    ax.legend([Line2D([], [], color="black", linestyle="--")], [label], loc="upper right")


def paint(ax: "Axes", picture: Picture, scale: Interval, colorbar: bool = True) -> None:
    """Draw one picture on `ax`, with its labels. `scale` sets the colours of an image."""
    from matplotlib import cm, colors

    (label, values), *overlays = _real_parts(picture).items()
    x, key, hues, extend = picture.grids[0], None, None, "neither"
    if picture.view.part == "phase":
        key = cm.ScalarMappable(colors.Normalize(-math.pi, math.pi), "hsv")
        hues = key.to_rgba(np.angle(picture.values))
        label = "phase" + f" (brightness: {label})" * (values.ndim == 2)
    if values.ndim == 1:
        _paint_line(ax, picture, hues)
    else:
        y = picture.grids[1]
        layout: dict[str, Any] = {"origin": "lower", "extent": (x[0], x[-1], y[0], y[-1])}
        layout["aspect"] = "equal" if 0.5 < np.ptp(x) / np.ptp(y) < 2 else "auto"
        if hues is not None:
            ax.imshow(hues[..., :3] * (values / top_of(scale)).clip(0, 1)[..., None], **layout)
        else:
            colours, low, high = _colours(picture.view, scale)
            key = ax.imshow(values, cmap=colours, vmin=low, vmax=high, **layout)
            beyond = int(values.min() < min(low, scale[0])) + 2 * int(values.max() > high)
            extend = ("neither", "min", "max", "both")[beyond]
        for overlay in overlays:
            _paint_contours(ax, picture, *overlay)
        ax.set_ylabel(f"${picture.variable}_{{{picture.axes[1]}}}$")
    ax.set_xlabel(f"${picture.variable}_{{{picture.axes[0]}}}$")
    if key is not None and colorbar:
        ax.figure.colorbar(key, ax=ax, label=label, extend=extend)


def paint_layers(ax: "Axes", layers: Layers, scale: Interval, colorbar: bool = True) -> None:
    for level, picture in enumerate(layers):
        paint(ax, picture, scale, colorbar)
        if len(layers) > 1:
            ax.lines[-1].set_label(f"level {level}")
    if len(layers) > 1:
        ax.legend(loc="upper right")
