"""Evaluate functions on grids, to be drawn as lines or images.

`plot` is behind the ``plot`` method of a function; animations and plots against time use the steps
that it is made of. This file chooses the region, removes the axes that are not shown (by a marginal
or by a slice), and refines the grid until oscillations are resolved. A `View` from ``views.py``
says which part of the complex values is wanted. The result is a `Picture`, values on a grid, which
``paint.py`` draws.
"""

from collections.abc import Callable, Container, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch

from .._accuracy import warn
from .._bases.base import UnboundedError
from .._cache import once_each
from .._domains.box import BoxDomain, as_indices, check_box, domain_of, like, sides
from .._domains.intervals import Interval, hull, level_count
from .._functions.construction.peaks import find_peaks
from .._functions.separated import SeparatedFunction, expansion_of, metadata_of
from .._functions.vector import VectorFunction, WaveFunction, joined
from .._inputs.arrays import CPU, Array, from_numpy, may_underflow, to_numpy
from .._inputs.callables import UserFunction
from .._inputs.checks import ZeroState, as_axes, as_real
from .._observables.density import marginal, populations, whole_sample
from .._observables.state import own_axes
from .._solvers.evolution import Evolution, batch_of
from .paint import Layers, Picture, canvas_for, paint_layers, scale_of
from .views import PARTS, View, view_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VISIBLE, _MARGIN = 0.03, 0.1
"""On the whole space a wave is drawn where it is above the share `_VISIBLE` of its peak. That range
is widened at each end by the share `_MARGIN` of its length."""

POINTS = {1: 1001, 2: 301}
"""Points on each axis of the first grid, for a line (1) and for an image (2). They are about the
pixels of a default figure."""

_MOST_AXIS_POINTS, _REFINEMENT = {1: 2**16, 2: 2**12}, 3
"""If a function oscillates between the points of an axis, their number is multiplied by
`_REFINEMENT`, up to `_MOST_AXIS_POINTS` for a line (1) or an image (2). matplotlib then averages
the values over each pixel."""

_ALIASED, _GOLDEN_SECTION = 0.15, 0.382
"""A grid is too coarse if linear interpolation misses the function by more than the share
`_ALIASED` of its mean size. The test is made at the fraction `_GOLDEN_SECTION` of each step, where
no harmonic of the grid has the phase that it has at the grid points."""

_FEW_EDGES = 16
"""If at most this many steps of a grid are interpolated badly, they are taken for edges or narrow
peaks. Those make no false pattern, so the grid is not refined."""

_STATES_LOOKED_AT = 48
"""To find the region that a long exact evolution covers, only this number of its states, and the
last one, are examined."""

_PEAK_SAMPLES = 64
"""Number of random points, drawn from the density, among which the place of a slice is chosen."""

_SEARCHED_AXES = 6
"""A potential with more axes than this is sliced through the middle, with no search for a peak."""

_BESIDE_A_POLE = 1e-9
"""Grids are moved by about this share of the length of their interval, so that a function such as
``1 / r`` is not evaluated exactly at its pole."""

_NEAR_AN_EDGE = 0.2
"""If a potential has its peak within this share of the box's length from an edge, it is taken to
grow towards that edge, as a trap does."""


def clear_of_poles(side: Interval) -> Interval:
    """Return `side` a little shortened, so that a grid on it misses its ends and round numbers."""
    if level_count(side):
        return side
    gap = _BESIDE_A_POLE * (side[1] - side[0])
    return side[0] + gap, side[1] - _GOLDEN_SECTION * gap


def region_of(states: Sequence[WaveFunction], over: BoxDomain | None) -> list[Interval]:
    """Return the interval to draw on each axis.

    The region is `over` if that is given, and else the box of the states. On the whole space it is
    where the states are large, with a margin.
    """
    if over is not None:
        check_box(over, "over", states[0].domain)
        return list(sides(over))
    rows = []
    if len(states) > _STATES_LOOKED_AT and batch_of(states):
        # The golden ratio keeps the picks from locking to a period of the wave.
        picks = np.arange(_STATES_LOOKED_AT) * _GOLDEN_SECTION % 1 * len(states)
        by_time = np.argsort(to_numpy(Evolution(states).times))
        states = [states[by_time[k]] for k in (*picks.astype(int), -1)]
    for u in states:
        for term in () if u.domain.bounded else expansion_of(joined(u)).terms:
            bases = term.bases[-u.ndim :]
            rows.append(
                once_each(lambda b, side: b.extent(_VISIBLE) or side, bases, sides(u.domain))
            )
        rows += [list(sides(u.domain))] * u.domain.bounded
    spans = [hull(*column) for column in zip(*rows, strict=True)]
    margin = 0.0 if all(u.domain.bounded for u in states) else _MARGIN
    widened = ((a - margin * (b - a), b + margin * (b - a)) for a, b in spans)
    return list(sides(like(states[0].domain, widened)))


def shown_axes(u: WaveFunction, axes: Any) -> list[int]:
    """Return the user's `axes`. By default they are the first two that are not modes of a bath."""
    return list(range(min(own_axes(u), 2)) if axes is None else as_axes(axes, u.ndim))


@torch.no_grad()
@may_underflow
def pictures_of(
    states: Sequence[WaveFunction], view: View, axes: Any, at: Any, region: Sequence[Interval]
) -> list[Picture]:
    """Return a picture of each state, all on the same grid.

    `axes` names the one or two axes that are shown. The other axes are fixed at the point `at`.
    Without `at`, they are integrated out if the view is of ``|u|^2``, and else fixed near the peak
    of each state.
    """
    u, part = states[0], view.part
    metadata = metadata_of(joined(u))
    if isinstance(u, VectorFunction) and part != "density":
        raise ValueError(
            f"only the density of all levels makes one picture; for {part!r} draw u[k]"
        )
    shown = shown_axes(u, axes)
    if len(shown) not in (1, 2):
        raise ValueError(f"axes must name one or two axes, got {axes!r}")
    region = list(map(clear_of_poles, region)) if view.may_be_singular else region
    grids = {axis: np.linspace(*region[axis], POINTS[len(shown)]) for axis in shown}
    # On a discrete axis each level is drawn as a step of width 1, centred on its index.
    steps = {axis: grids[axis] - 0.5 for axis in shown if level_count(region[axis])}
    indices = {axis: np.arange(level_count(region[axis])) for axis in steps}
    label, box = view.label, domain_of(region)
    if len(shown) < u.ndim and at is None and part == "density":
        densities, label = (
            Evolution(_marginal(state, shown, box) for state in states),
            "marginal density",
        )

        def draw(grids: Mapping[int, Array]) -> Array:
            return to_numpy(densities.on_grid([grids[a] for a in sorted(shown)]).real)

    else:
        slices = [(Evolution(states), [0.0] * u.ndim)]
        if len(shown) < u.ndim and at is None:
            slices = [
                (Evolution([state]), as_indices(_near_peak(state, box), box).tolist())
                for state in states
            ]
        elif len(shown) < u.ndim:
            point = as_real(at, "at").reshape(-1).tolist()
            if len(point) not in (1, u.ndim):
                raise ValueError(f"at has {len(point)} coordinates; give one number, or {u.ndim}")
            slices = [(Evolution(states), point * (u.ndim // len(point)))]
        label += " on a slice" * (len(shown) < u.ndim)

        def draw(grids: Mapping[int, Array]) -> Array:
            values = [
                some.on_grid([grids.get(axis, x) for axis, x in enumerate(point)])
                for some, point in slices
            ]
            drawn = PARTS[part](torch.cat(values))
            return to_numpy(drawn.sum(-1) if isinstance(u, VectorFunction) else drawn)

    grids, arrays = _resolved(draw, grids | indices, indices)
    for axis, x in steps.items():
        levels = x.round().clip(0, indices[axis][-1]).astype(int)
        grids[axis], arrays = x, arrays.take(levels, sorted(shown).index(axis) + 1)
    return [
        Picture(
            shown,
            [grids[a] for a in shown],
            array if shown != sorted(shown) else array.T,
            view._replace(label=label),
            "p" if metadata.momentum else "x",
        )
        for array in arrays
    ]


def _marginal(u: WaveFunction, axes: Sequence[int], box: BoxDomain) -> SeparatedFunction:
    """Return the marginal of `axes`; restricted to `box` if `u` cannot be integrated without
    one."""
    try:
        return marginal(u, axes)
    except UnboundedError:
        return marginal(u, axes, box)


def _resolved(
    draw: Callable[[Mapping[int, Array]], Array],
    grids: Mapping[int, Array],
    discrete: Container[int],
) -> tuple[dict[int, Array], Array]:
    """Refine the `grids` until they resolve the function, and return them with its values there.

    `grids` maps each shown axis to its points. `draw` returns the values on such grids, with the
    state as the first index and then the axes in ascending order. A warning is given if the finest
    grid is still too coarse. The grids of the `discrete` axes stay as they are.
    """
    grids, values = dict(grids), draw(grids)
    for dim, axis in enumerate(sorted(grids), 1):
        while axis not in discrete:
            x, rows = grids[axis], np.moveaxis(values, dim, 0)
            found = np.moveaxis(
                draw({**grids, axis: x[:-1] + _GOLDEN_SECTION * np.diff(x)}), dim, 0
            )
            top = max(abs(found).max(), abs(rows).max()) or 1.0
            misfit = abs(found - rows[:-1] - _GOLDEN_SECTION * np.diff(rows, axis=0)) / top
            swings = np.count_nonzero(misfit.reshape(len(misfit), -1).max(1) > _ALIASED)
            if swings <= _FEW_EDGES or misfit.sum() <= _ALIASED * abs(found / top).sum():
                break
            if len(x) * _REFINEMENT > _MOST_AXIS_POINTS[len(grids)]:
                warn(
                    f"the function varies too fast along axis {axis} to be drawn, so the picture "
                    "shows false patterns; pass a smaller over=, or draw its density"
                )
                return grids, values
            grids[axis] = np.linspace(x[0], x[-1], (len(x) - 1) * _REFINEMENT + 1)
            values = draw(grids)
    return grids, values


def _near_peak(u: WaveFunction, box: BoxDomain) -> torch.Tensor:
    """Return the point through which `u` is sliced.

    For a wave it is the point of largest modulus among some random samples and their median; the
    median is the better choice for a single peak. A potential is sliced through its peak, except
    along the axes on which it grows towards an edge of the box, as a trap does. Along those it is
    sliced through the middle.
    """
    low, high = from_numpy(np.array(sides(box)).T, CPU)
    if isinstance(u, SeparatedFunction) and metadata_of(u).quantity == "potential":
        if u.ndim > _SEARCHED_AXES:
            return (low + high) / 2
        values = UserFunction(lambda points: u(as_indices(points, box)).to(CPU), "the potential")
        peak = find_peaks(values, box, None, np.random.default_rng(0))[0]
        outer = torch.minimum(peak - low, high - peak) < _NEAR_AN_EDGE * (high - low)
        return torch.where(outer, (low + high) / 2, peak)
    try:
        points = whole_sample(u, _PEAK_SAMPLES, np.random.default_rng(0), box)
    except ZeroState:
        return (low + high) / 2
    points = torch.cat([points, points.median(0).values[None]])
    parts = list(u) if isinstance(u, VectorFunction) else [u]
    return points[torch.stack([part.log(points).real for part in parts]).amax(0).argmax()]


def plot(
    u: WaveFunction,
    part: str | None,
    axes: Any,
    at: Any,
    over: BoxDomain | None,
    ax: "Axes | None",
) -> "Axes":
    region = region_of([u], over)
    (layers,) = layers_of([u], view_of([u], part, region), axes, at, region)
    ax = canvas_for(ax)
    paint_layers(ax, layers, scale_of([layers]))
    return ax


def layers_of(
    states: Sequence[WaveFunction], view: View, axes: Any, at: Any, region: Sequence[Interval]
) -> list[Layers]:
    """Return, for each state, the pictures that are drawn on top of each other.

    A line plot of a `VectorFunction` has one picture for each level (component), unless it shows
    the phase. Any other plot has a single picture. The marginal densities of the levels are
    weighted by their populations, so that they add up to the marginal of the whole wave.
    """
    u = states[0]
    line = len(shown_axes(u, axes)) == 1
    if not (isinstance(u, VectorFunction) and line and view.part != "phase"):
        return [[picture] for picture in pictures_of(states, view, axes, at, region)]
    vectors = cast(Sequence[VectorFunction], states)
    if u.ndim == 1 or at is not None:
        columns = (
            pictures_of([v[k] for v in vectors], view, axes, at, region) for k in range(len(u))
        )
        return [list(layers) for layers in zip(*columns, strict=True)]
    if view.part != "density":
        return [
            layers_of([v], view, axes, _near_peak(v, domain_of(region)), region)[0] for v in vectors
        ]
    frames = []
    for v in vectors:
        shares = populations(v.normalize()).tolist()
        # An empty level cannot be normalised, so it is drawn as zero times the fullest level.
        parts = [v[k if share > 0 else int(np.argmax(shares))] for k, share in enumerate(shares)]
        pairs = zip(pictures_of(parts, view, axes, at, region), shares, strict=True)
        frames.append([picture._replace(values=share * picture.values) for picture, share in pairs])
    return frames
