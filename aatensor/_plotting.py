"""Pictures. matplotlib is imported only when one is drawn."""

import math
from collections.abc import Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch

from ._domains import BoxDomain, Interval, check_box, domain_of, hull
from ._functions.basis import UnboundedError, once_each
from ._functions.separated import SeparatedFunction, check_function
from ._inputs import Array, as_axes, as_positive, as_real, to_numpy
from ._observables import marginal, sample

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes

_LABELS = {
    "density": "$|u|^2$",
    "real": "Re $u$",
    "imag": "Im $u$",
    "abs": "$|u|$",
    "phase": "$|u|$",
}


class _Picture(NamedTuple):
    axes: list[int]
    grids: list[Array]
    values: Array
    """Complex for the part "phase", else real."""
    label: str


def _canvas(ax: "Axes | None") -> "Axes":
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _region(states: Sequence[SeparatedFunction], over: BoxDomain | None) -> list[Interval]:
    """`over`, else the box of the states, else where they are large."""
    if over is not None:
        check_box(over, "over", states[0].ndim)
        return list(over._intervals)
    rows = []
    for u in states:
        for term in () if u.domain.bounded else u._terms:
            rows.append(
                once_each(lambda b, side: b.extent(0.03) or side, term.bases, u.domain._intervals)
            )
        rows += [list(u.domain._intervals)] * u.domain.bounded
    sides = [hull(*column) for column in zip(*rows, strict=True)]
    margin = 0.0 if all(u.domain.bounded for u in states) else 0.1
    return [(a - margin * (b - a), b + margin * (b - a)) for a, b in sides]


@torch.no_grad()
def _picture(
    u: SeparatedFunction, part: str, axes: Any, at: Any, region: Sequence[Interval]
) -> _Picture:
    if part not in _LABELS:
        raise ValueError(f"part must be one of {list(_LABELS)}, got {part!r}")
    shown = list(range(min(u.ndim, 2))) if axes is None else as_axes(axes, u.ndim)
    if len(shown) not in (1, 2):
        raise ValueError(f"axes must name one or two axes, got {axes!r}")
    grids = {axis: np.linspace(*region[axis], 1001 if len(shown) == 1 else 301) for axis in shown}
    label, box = _LABELS[part], domain_of(region)
    if len(shown) < u.ndim and at is None and part == "density":
        try:
            density = marginal(u, shown)
        except UnboundedError:
            density = marginal(u, shown, box)
        values, label = density.on_grid([grids[a] for a in sorted(shown)]).real, "marginal density"
    else:
        point = [0.0] * u.ndim
        if len(shown) < u.ndim:
            point = (_near_peak(u, box) if at is None else as_real(at, "at")).reshape(-1).tolist()
            point, label = point * u.ndim if len(point) == 1 else point, f"{label} on a slice"
        if len(point) != u.ndim:
            raise ValueError(f"at has {len(point)} coordinates; give one number, or {u.ndim}")
        values = u.on_grid([grids.get(axis, x) for axis, x in enumerate(point)])
        if part != "phase":
            values = getattr(values, part) if part in ("real", "imag") else values.abs()
            values = values**2 if part == "density" else values
    array = to_numpy(values)
    return _Picture(
        shown, [grids[a] for a in shown], array if shown != sorted(shown) else array.T, label
    )


def _near_peak(u: SeparatedFunction, box: BoxDomain) -> torch.Tensor:
    """The best of some samples, or their median, which is better for a single peak."""
    points = sample(u, 64, seed=0, over=box)
    points = torch.cat([points, points.median(0).values[None]])
    return points[u.log(points).real.argmax()]


def _draw(ax: "Axes", picture: _Picture, part: str, top: float, colorbar: bool = True) -> None:
    from matplotlib import cm, colors

    values, x = picture.values, picture.grids[0]
    signed, top = part in ("real", "imag"), top or 1.0
    key = None
    if part == "phase":
        key = cm.ScalarMappable(colors.Normalize(-math.pi, math.pi), "hsv")
        hues = key.to_rgba(np.angle(values))
    if values.ndim == 1:
        ax.plot(x, abs(values) if key else values, color="black" if key else None)
        if key:
            ax.vlines(x, 0, abs(values), colors=hues.tolist(), linewidth=1, zorder=1)
        ax.set_ylabel(picture.label)
    else:
        y = picture.grids[1]
        layout: dict[str, Any] = {"origin": "lower", "extent": (x[0], x[-1], y[0], y[-1])}
        layout["aspect"] = "equal" if 0.5 < np.ptp(x) / np.ptp(y) < 2 else "auto"
        if key:
            ax.imshow(hues[..., :3] * (abs(values) / top).clip(0, 1)[..., None], **layout)
        else:
            colours = "RdBu_r" if signed else "magma"
            key = ax.imshow(values, cmap=colours, vmin=-top * signed, vmax=top, **layout)
        ax.set_ylabel(f"$x_{{{picture.axes[1]}}}$")
    ax.set_xlabel(f"$x_{{{picture.axes[0]}}}$")
    if key is not None and colorbar:
        shading = f" (brightness: {picture.label})" * (values.ndim == 2)
        ax.figure.colorbar(
            key, ax=ax, label=f"phase{shading}" if part == "phase" else picture.label
        )


def plot(
    u: SeparatedFunction,
    part: str | None,
    axes: Any,
    at: Any,
    over: BoxDomain | None,
    ax: "Axes | None",
) -> "Axes":
    part = part or "density"
    picture = _picture(u, part, axes, at, _region([u], over))
    ax = _canvas(ax)
    _draw(ax, picture, part, float(abs(picture.values).max()))
    return ax


def plot_ranks(u: SeparatedFunction, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """Draw the rank of each bond; `style` goes to ``ax.plot``."""
    from matplotlib.ticker import MaxNLocator

    check_function(u, "u")
    ax = _canvas(ax)
    ax.plot(u.ranks, **{"marker": "o" if u.ndim < 60 else None, **style})
    ax.update_datalim([(0, 0)])
    ax.set(xlabel="bond", ylabel="rank")
    for axis in ax.xaxis, ax.yaxis:
        axis.set_major_locator(MaxNLocator(integer=True))
    return ax


def plot_convergence(
    steps: Any, errors: Any, *, order: float | None = None, ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """Draw `errors` against `steps` on logarithmic axes, and a dotted slope for `order`."""
    x, y = (to_numpy(as_real(v, name)) for v, name in ((steps, "steps"), (errors, "errors")))
    if x.ndim != 1 or x.shape != y.shape or not x.size or min(x.min(), y.min()) < 0:
        raise ValueError("steps and errors must be lists of positive numbers, of equal length")
    ax = _canvas(ax)
    (line,) = ax.loglog(x, y, **{"marker": "o", **style})
    if order is not None:
        slope = y[x.argmax()] * (x / x.max()) ** as_positive(order, "order")
        ax.loglog(x, np.where(slope > y.min() / 30, slope, np.nan), ":", color=line.get_color())
    ax.set(xlabel="step", ylabel="error")
    ax.tick_params(axis="x", which="minor", labelbottom=x.max() < 10 * x.min(), labelsize="x-small")
    if "label" in style:
        ax.legend()
    return ax


def animate(
    states: Sequence[SeparatedFunction],
    part: str | None = None,
    *,
    axes: Any = None,
    at: Any = None,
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
    from matplotlib.animation import FuncAnimation

    frames = list(states) if np.iterable(states) else []
    if not frames:
        raise ValueError("states must be a list of functions, such as the result of evolve")
    for u in frames:
        check_function(u, "a state", getattr(frames[0], "ndim", None))
    kind, region, rate = part or "density", _region(frames, over), as_positive(fps, "fps")
    pictures = [_picture(u, kind, axes, at, region) for u in frames]
    top = max(float(abs(picture.values).max()) for picture in pictures) or 1.0
    canvas = _canvas(ax)
    _draw(canvas, pictures[0], kind, top)

    def show(k: int) -> list[Any]:
        canvas.clear()
        _draw(canvas, pictures[k], kind, top, colorbar=False)
        if pictures[k].values.ndim == 1:
            canvas.set_ylim(-1.05 * top * (kind in ("real", "imag")), 1.05 * top)
        canvas.set_title(f"t = {frames[k].time:.4g}")
        return []

    class Playing(FuncAnimation):
        def _repr_html_(self) -> str:
            return self.to_jshtml()

    figure: Any = canvas.figure
    animation = Playing(figure, show, len(frames), interval=1000 / rate)
    if path is not None:
        animation.save(str(path), writer="pillow", fps=max(1, round(rate)))
    if ax is None and "inline" in plt.get_backend():
        plt.close(figure)
    return animation
