"""The public charts of ranks, convergence, spectra and the Wigner function.

Each function draws on the matplotlib axes `ax`, or on a new figure, and returns those axes.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from .._functions.vector import WaveFunction, check_wave
from .._inputs.arrays import to_numpy
from .._inputs.checks import as_axis, as_positive, as_real
from .._inputs.types import Values
from .._observables.moments import (
    momentum_mean,
    momentum_variance,
    position_mean,
    position_variance,
)
from .._observables.state import hbar_of
from .._observables.wigner import wigner
from .paint import canvas_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes
_MOST_MARKERS = 60
"""Ranks are drawn with markers only for fewer axes than this. More markers would overlap."""

_DEVIATIONS, _PIXELS = 4, 201
"""By default the Wigner function is drawn to `_DEVIATIONS` standard deviations on both sides of the
mean, with `_PIXELS` points along position and along momentum."""

_SLOPE_REACH = 30
"""The dotted guide line of a convergence plot ends at this factor below the least error, so that it
does not set the scale."""

_NOISE = 1e-9
"""An imaginary part below this share of a record is rounding error, and is not drawn."""


def plot_ranks(u: WaveFunction, *, ax: "Axes | None" = None, **style: object) -> "Axes":
    """Draw the rank of each bond; `style` goes to ``ax.plot``."""
    from matplotlib.ticker import MaxNLocator

    check_wave(u, "u")
    ax = canvas_for(ax)
    options: dict[str, Any] = {"marker": "o" if u.ndim < _MOST_MARKERS else None, **style}
    ax.plot(u.ranks, **options)
    ax.update_datalim([(0, 0)])
    ax.set(xlabel="bond", ylabel="rank")
    for axis in ax.xaxis, ax.yaxis:
        axis.set_major_locator(MaxNLocator(integer=True))
    return ax


def plot_convergence(
    steps: Values,
    errors: Values,
    *,
    order: float | None = None,
    ax: "Axes | None" = None,
    **style: object,
) -> "Axes":
    """Draw `errors` against `steps` on logarithmic axes, and a dotted slope for `order`."""
    x, y = (to_numpy(as_real(v, name)) for v, name in ((steps, "steps"), (errors, "errors")))
    if x.ndim != 1 or x.shape != y.shape or not x.size or min(x.min(), y.min()) < 0:
        raise ValueError("steps and errors must be lists of equal length, with no negative number")
    ax = canvas_for(ax)
    options: dict[str, Any] = {"marker": "o", **style}
    (line,) = ax.loglog(x, y, **options)
    if order is not None:
        slope = y[x.argmax()] * (x / x.max()) ** as_positive(order, "order")
        ax.loglog(
            x, np.where(slope > y.min() / _SLOPE_REACH, slope, np.nan), ":", color=line.get_color()
        )
    ax.set(xlabel="step", ylabel="error")
    ax.tick_params(axis="x", which="minor", labelbottom=x.max() < 10 * x.min(), labelsize="x-small")
    if "label" in style:
        ax.legend()
    return ax


def plot_spectrum(
    energies: Values, intensities: Values, *, ax: "Axes | None" = None, **style: object
) -> "Axes":
    """Draw the result of `spectrum`; `style` goes to ``ax.plot``."""
    x, y = (
        to_numpy(as_real(v, name))
        for v, name in ((energies, "energies"), (intensities, "intensities"))
    )
    if x.ndim != 1 or x.shape != y.shape:
        raise ValueError("energies and intensities must be flat lists of equal length")
    ax = canvas_for(ax)
    options: dict[str, Any] = style
    ax.plot(x, y, **options)
    ax.set(xlabel="energy", ylabel="intensity")
    ax.margins(x=0)
    if "label" in style:
        ax.legend()
    return ax


def plot_wigner(
    u: WaveFunction,
    axis: int = 0,
    x: Values | None = None,
    p: Values | None = None,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the `wigner` function of one axis, red where it is positive and blue where negative.

    By default `x` and `p` reach four standard deviations from their means.
    """
    check_wave(u, "u")
    axis = as_axis(axis, u.ndim)
    # On a periodic axis the momentum can have no spread, so the spread that sets the range of the
    # picture is at least hbar / (2 dx), from the uncertainty relation.
    least = (
        hbar_of(u, None) / 2 / float(position_variance(u)[axis].detach()) ** 0.5
        if p is None
        else 0.0
    )
    grids = []
    for name, given, mean, variance, floor in [
        ("x", x, position_mean, position_variance, 0.0),
        ("p", p, momentum_mean, momentum_variance, least),
    ]:
        if given is None:
            if not np.isfinite(spread := max(float(variance(u)[axis].detach()), floor**2) ** 0.5):
                raise ValueError(f"u has no finite spread in {name}; pass {name}=")
            given = float(mean(u)[axis].detach()) + _DEVIATIONS * spread * np.linspace(
                -1, 1, _PIXELS
            )
        grids.append(to_numpy(as_real(given, name)).ravel())
    values, ax = to_numpy(wigner(u, axis, grids[0], grids[1])), canvas_for(ax)
    top = abs(values).max() or 1.0
    image = ax.pcolormesh(grids[0], grids[1], values.T, cmap="RdBu_r", vmin=-top, vmax=top)
    ax.figure.colorbar(image, ax=ax, label="Wigner function")
    ax.set(xlabel=f"$x_{{{axis}}}$", ylabel=f"$p_{{{axis}}}$")
    return ax


def plot_records(
    times: Tensor, records: Mapping[str, tuple[Tensor, Tensor]], ax: "Axes | None", style: Any
) -> "Axes":
    """Do the work of `Trajectory.plot`. `records` has the values and the errors of each name."""
    ax, t = canvas_for(ax), to_numpy(times)
    for name, (record, errors) in records.items():
        values, bands = to_numpy(record) + 0.0, to_numpy(errors)
        for index in np.ndindex(values.shape[1:]):
            line, band = values[:, *index], bands[:, *index]
            label, parts = name + (str(list(index)) if index else ""), {"": line.real}
            if (abs(line.imag) > np.fmax(band, _NOISE * np.nanmax(abs(line), initial=0))).any():
                parts = {"Re ": line.real, "Im ": line.imag}
            for prefix, part in parts.items():
                (drawn,) = ax.plot(t, part, **{"label": prefix + label, **style})
                ax.fill_between(
                    t, part - band, part + band, color=drawn.get_color(), alpha=0.25, lw=0
                )
    ax.set(xlabel="t")
    ax.margins(x=0)
    if records:
        ax.legend()
    return ax
