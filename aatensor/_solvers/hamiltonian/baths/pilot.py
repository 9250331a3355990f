"""The *pilot run*: a rough run of a system in its baths, which shows where its wave goes.

The modes of a bath have to suit the whole run. A wave that is released far from its rest, or that a
pulse or a bath pushes, later moves much faster than at first, and may reach places where a coupling
is far stronger. A *look* is what the pilot run has seen of the wave at one time.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import torch

from ...._accuracy import Tolerance, silently
from ...._axes.problem import density_rule, rule_for
from ...._bases.polynomial import Polynomial, stack
from ...._cache import once_each
from ...._functions.order import arranged
from ...._functions.profiles import as_train, orbitals, profiles
from ...._inputs.arrays import COMPLEX, to_numpy
from ...._linalg.products import triangular
from ...._linalg.scaled import norm
from ..evolve.propagation import propagation
from ..model.equation import Equation
from ..model.problem import Problem
from ..model.settings import Settings

Look: TypeAlias = Sequence[Polynomial]
"""The *profile* of each of the system's axes: functions whose squares sum to the wave's marginal
density there."""

_TOL, _RANK = 0.3, 6
"""The tolerance of a pilot run, and the limit on its ranks if it has more than two axes."""

_DROPPED = 1e-3
"""The norm that a look may leave out of the wave."""

_LOOKS, _WIDTHS = (6, 128), 2
"""The range of the number of looks, and how many of its widths a wave may move between two."""


def _system_axes(problem: Problem) -> list[int]:
    """Return the positions in the train of the axes that are not modes of a bath."""
    count = problem.box.ndim - (len(problem.baths.owners) if problem.baths else 0)
    return [k for k, j in enumerate(arranged(range(problem.box.ndim), problem.order)) if j < count]


def first_look(problem: Problem) -> Look:
    """Return the look of the initial wave and the sources of a `problem`, which may have modes."""
    found = profiles([as_train(f, problem.box) for f in problem.data])
    return [found[k] for k in _system_axes(problem)]


def wave_number(profile: Polynomial) -> float:
    return float(norm(profile.derivative().coordinates()))


def crossing_energy(profile: Polynomial, stiffness: float) -> float:
    """Return hbar over the time in which a wave with this `profile` moves by its own width. The
    kinetic energy is `stiffness` times the squared wave number."""
    density, x = density_rule(profile, profile)[0], to_numpy(rule_for(profile, profile)[0])
    return 2 * stiffness * wave_number(profile) / math.sqrt(density @ (x - density @ x) ** 2)


def looks_needed(system: Problem, looks: Sequence[Look], span: float) -> int:
    """Return how many looks follow, for a `span` of time, a wave as fast as in any of these."""
    pairs = {(look[j], k) for look in looks for j, k in enumerate(system.stiffnesses) if k}
    widths = max(crossing_energy(*pair) for pair in pairs) * span / system.hbar
    return int(np.clip(widths / _WIDTHS, *_LOOKS))


def later_looks(
    problem: Problem, settings: Settings, times: Sequence[float], count: int
) -> list[Look]:
    """Return `count` looks of a pilot run through `times`, of which the first is its start. The
    `problem` has the modes of its baths."""
    # Moments at equal steps might all find an oscillating wave in the same place.
    shares = (np.arange(1, count + 1) - np.random.default_rng(0).uniform(0, 0.7, count)) / count
    start, moments = times[0], min(times) + np.ptp(times) * shares
    moments = [*moments[moments < start][::-1].tolist(), *moments[moments >= start].tolist()]
    rough = Settings(
        Tolerance(_TOL, asked=True),
        None,
        _RANK if problem.box.ndim > 2 else None,
        settings.order,
        None,
        False,
        settings.hidden_axes,
        problem.order,
        rung="pilot",
    )
    found: list[Look] = []
    with silently():
        way = propagation(Equation(problem.detached(), rough, start, moments), start)
        for moment in moments:
            list(way.towards(moment))
            _, state, axes = way.run.moment
            centres = list(state.train(_DROPPED)[0].centres())
            if centres[0].any():
                own = _system_axes(problem)
                found.append([axes[k].polynomial(triangular(centres[k].mH).mH) for k in own])
    return found


def pooled(looks: Sequence[Look]) -> Look:
    """Return the look whose densities are the means of those of the `looks`."""

    def mean(*parts: Polynomial) -> Polynomial:
        whole = stack(parts)
        return orbitals(whole, torch.eye(whole.size, dtype=COMPLEX, device=whole.device))

    return once_each(mean, *looks)
