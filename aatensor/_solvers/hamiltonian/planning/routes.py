"""The route of a run: Fourier grids or a basis for each axis, whichever should cost less.

Fourier grids serve a smooth potential on one to three axes, above all if the wave travels. Bases of
eigenfunctions serve a bound wave, jumps and singular ends, a given `dt` or `max_rank`, and any
number of axes. A nonlinear run always takes grids. A grid can have one discrete axis, which must be
the first. A few discrete levels under pulses take a third route, through whole matrices.

`evolve/propagation.py` calls `grid_start` before a run begins. Where both routes would do, their
costs are estimated from the `Outline` of the data, which holds their marginals in position and wave
number. The costs are rough counts of work. A poor choice costs time, and no accuracy.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...._axes.fourier import FourierAxis
from ...._axes.grid import points_for
from ...._functions.finite import densities
from ...._functions.levels import cell_values
from ...._functions.profiles import profiles
from ...._inputs.arrays import to_numpy
from ..model.costs import costs
from ..model.equation import Equation
from ..model.settings import Settings
from ..spaces.grid import Grid
from ..spaces.marginals import Outline, of_data
from ..spaces.nonlinear_grid import NonlinearGrid
from ..spaces.space import is_dense_size
from .segments import Start
from .windows import Tails, WindowPlanner

_MOST_AXES = 3
"""On more axes than this, a grid is taken only if the user asks for it."""

_USUAL_BASIS = 16
"""About the number of functions in the basis of an axis."""

_DATA_LEVEL = 1e-2
"""The tails of the data count down to this share of `tol`."""

_ROUNDING = 1e-13
"""Tails of the data whose norm is below this are rounding errors."""

_STEPS_PER_RADIAN = 0.4
"""A run on grids takes about this number of steps, times ``tol ** (-1 / order)``, for each radian
of the wave's motion in the potential."""

_LEAST_RADIANS = 20
"""Radians that are added to those of the wave's motion. They stand for the steps that any run
takes, with those of the segments that fail."""

_UNKNOWNS_PER_WAVE = 2.2
"""The unknowns that spectral elements need for each plane wave that they replace."""

_LEAST_PRODUCTS = 100
"""A Chebyshev series takes one product ``H ψ`` for each radian of the spectrum, and this number
more over a run."""

_TRAVELLING_COST_FACTOR = 4
"""In bases, a wave that travels costs this factor more than a bound one, since it meets every
harmonic of the coupling."""

_LONG_TIME_FACTOR = 1e3
"""In this multiple of the length of the run, a wave is taken to get wherever its energy lets it."""


def _given_axes(
    equation: Equation, settings: Settings, planner: WindowPlanner
) -> list[FourierAxis]:
    """Return the axes of the grid that the user has asked for with the spacing `h`."""
    steps, axes = equation.potential.of_continuous(equation.problem.grid_steps(settings)), []
    for side, boundary, h in zip(planner.sides, planner.boundaries, steps, strict=True):
        size = points_for(side, h, len(steps)) * (2 if boundary == "wall" else 1)
        axes.append(
            FourierAxis(side, size, -(size // 2), boundary == "wall", equation.potential.device)
        )
    return axes


def _seconds_in_bases(equation: Equation, data: Outline, time: float) -> float:
    """Return about the seconds that the run from `time` would take in bases.

    Bases span all of the box that the wave's energy allows, and all wave numbers up to the largest.
    They leave out the corners of that rectangle in phase space, and so the tails of the wave.
    """
    settings, potential, planner = equation.settings, equation.potential, WindowPlanner(equation)
    tails = Tails(*[math.sqrt(settings.tol) / 10] * 2)
    ever = (time, time + _LONG_TIME_FACTOR * equation.horizon) if equation.static else equation.span
    forecast = planner.forecast(data, tails, *ever)
    lengths, levels = np.diff(planner.sides)[:, 0], max(potential.grid_levels, 1)
    fastest = np.array([max(map(abs, window.number)) for window in forecast.windows])
    reached = np.array([np.ptp(window.position) for window in forecast.windows])
    waves = fastest * lengths / math.pi
    # The states below an energy fill a disc in the rectangle that the wave can reach.
    sizes = np.where(reached < lengths, fastest * reached / 4, waves)
    seconds = costs().eigenproblem * float(
        ((_UNKNOWNS_PER_WAVE * fastest * reached / math.pi) ** 3).sum()
    )
    size = levels * float(sizes.prod())
    if equation.static and potential.hermitian and len(lengths) == 1:
        return seconds + (costs().eigenproblem * size**3 if levels > 1 else 0.0)
    ranks = max(core.shape[2] for core in potential.cores) + 2
    work = ranks**2 * size * float(sizes.sum()) / len(lengths) + costs().kick_calls
    product = costs().multiplication * work
    turns = float(planner.stiffnesses @ fastest**2) * equation.horizon / equation.hbar
    products = (turns + _LEAST_PRODUCTS) * (1 if equation.static else costs().splitting_factor)
    seconds += costs().basis_growth * len(lengths) + product * products
    return seconds if (reached < lengths).all() else seconds * _TRAVELLING_COST_FACTOR


def _seconds_on_grids(planner: WindowPlanner, data: Outline, time: float, level: float) -> float:
    """Return about the seconds that the run from `time` would take on grids that hold its tails
    down to the norm `level`.

    The result is ``inf`` if the wave would reach a wall or a periodic end at which the potential
    does not join smoothly to its mirror image or to its other end.
    """
    equation, settings = planner.equation, planner.equation.settings
    furthest = max(equation.times, key=lambda t: abs(t - time))
    forecast = planner.forecast(data, Tails(level, level), time, furthest)
    axes = planner.axes(forecast.windows)[0]
    rows = zip(axes, planner.sides, planner.boundaries, equation.potential.features, strict=True)
    for axis, side, end, features in rows:
        smooth = {"open": True, "wall": features.mirrors, "periodic": features.closes}[end]
        if axis.window == side and not smooth:
            return math.inf
    points = len(data.levels) * math.prod(axis.size for axis in axes)
    radians = _LEAST_RADIANS + forecast.frequency * equation.horizon
    steps = radians * _STEPS_PER_RADIAN / settings.tol ** (1 / settings.order)
    return costs().grid_point * max(steps, len(equation.times) / 2) * (points + costs().step_calls)


def _outline(planner: WindowPlanner, level: float) -> tuple[Outline, bool]:
    """Return the `Outline` of the initial data and the sources, and whether they are smooth down to
    the norm `level`."""
    shapes, count = profiles(planner.equation.data), planner.equation.potential.grid_levels
    shares = to_numpy(densities(cell_values(shapes[0], count, count), 0)) if count else np.ones(1)
    rows = zip(shapes[count > 0 :], planner.sides, planner.boundaries, strict=True)
    found = [of_data(profile, side, end, level) for profile, side, end in rows]
    return Outline(shares, [axis for axis, _ in found]), all(smooth for _, smooth in found)


def _drifts_are_exact(planner: WindowPlanner) -> bool:
    """Whether all terms with momenta only turn the phases of plane waves. The sine waves between
    walls are not such waves, and a grid that the user has chosen keeps its own matrices."""
    drifts = planner.equation.potential.uniform_drifts
    if drifts is None or planner.equation.settings.h is not None:
        return False
    return not (drifts.any(0) & np.equal(planner.boundaries, "wall")).any()


def is_large(counts: Sequence[int]) -> bool:
    """Whether a wave is likely to be a tensor train, if its axes have these numbers of levels, and
    0 where they are continuous."""
    sizes = [_USUAL_BASIS for count in counts if not count]
    return len(counts) > _MOST_AXES and not is_dense_size(
        sizes, [*filter(None, counts)], None, False
    )


def takes_matrices(equation: Equation, settings: Settings) -> bool:
    """Whether the run is one of a few discrete levels under pulses, with steps of its own
    choice."""
    size = math.prod(equation.potential.counts)
    by_hand = settings.dt is not None or settings.max_rank is not None
    return 0 < size <= costs().most_in_batches and not (
        equation.static or equation.sources or by_hand
    )


def grid_start(equation: Equation, settings: Settings, time: float) -> Start | None:
    """Return the start of a run on Fourier grids, or None if bases are the better route."""
    potential = equation.potential
    if potential.discrete and (
        potential.has_sites or not potential.grid_levels or equation.sources
    ):
        return None
    planner, nonlinear = WindowPlanner(equation), equation.problem.nonlinearity is not None
    kind = NonlinearGrid if nonlinear else Grid
    if potential.has_momenta and not nonlinear and not _drifts_are_exact(planner):
        return None
    level, ndim = max(_DATA_LEVEL * settings.tol, _ROUNDING), len(planner.sides)
    if settings.h is not None:
        given = _given_axes(equation, settings, planner)
        sizes = [axis.size // (2 if axis.mirrored else 1) for axis in given]
        dense = is_dense_size(
            sizes, [*filter(None, potential.counts)], settings.max_rank, on_a_grid=True
        )
        data = _outline(planner, level)[0]
        return Start(planner, data, given, kind) if dense or nonlinear else None
    if nonlinear:
        data, smooth = _outline(planner, level)
        return Start(planner, data, None, kind, smooth=smooth and potential.is_smooth)
    by_hand = settings.dt is not None or (settings.max_rank is not None and potential.ndim > 1)
    if by_hand or ndim > _MOST_AXES or not equation.horizon or not potential.is_smooth:
        return None
    data, smooth = _outline(planner, level)
    if not smooth:
        return None
    in_bases = _seconds_in_bases(equation, data, time)
    if _seconds_on_grids(planner, data, time, level) >= in_bases:
        return None
    seconds = max(costs().grid_overrun * in_bases, costs().grid_seconds)
    return Start(planner, data, None, most_work=seconds / costs().grid_point)
