"""The *pilot run*: a rough run of a system without its baths, which shows where its wave goes.

The modes of a bath have to suit the whole run. A wave that is released far from its rest, or that a
pulse pushes, later moves much faster than at first, and may reach places where the coupling is far
stronger. The wave at one time is described by its `Shapes`.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import torch

from ...._accuracy import Tolerance, silently
from ...._bases.polynomial import Polynomial, stack
from ...._cache import once_each
from ...._functions.finite import term_of
from ...._functions.profiles import orbitals, profiles
from ...._inputs.arrays import COMPLEX
from ..evolve.propagation import propagation
from ..model.equation import Equation
from ..model.problem import Problem
from ..model.settings import Settings

Shapes: TypeAlias = Sequence[Polynomial]
"""The *profile* of each axis: functions whose squares sum to the wave's marginal density there."""

_TOL, _ROUNDING, _RANK = 0.1, 1e-3, 6
"""The tolerance of a pilot run, the error of the waves that are read from it, and the limit on its
ranks if it has more than two axes."""

_LOOKS = 16
"""The number of times at which the wave is looked at."""


def later_shapes(problem: Problem, settings: Settings, times: Sequence[float]) -> list[Shapes]:
    """Return the shapes of the wave at some moments of a run through `times`, of which the first is
    its start. There are none if all axes are discrete, since every level then counts alike."""
    if not problem.potential.continuous:
        return []
    # Moments at equal steps might all find an oscillating wave in the same place.
    shares = (np.arange(_LOOKS) + np.random.default_rng(0).uniform(size=_LOOKS)) / _LOOKS
    start, moments = times[0], min(times) + np.ptp(times) * shares
    moments = [*moments[moments < start][::-1].tolist(), *moments[moments > start].tolist()]
    rough = Settings(
        Tolerance(_TOL, asked=True),
        None,
        _RANK if problem.box.ndim > 2 else None,
        settings.order,
        settings.h,
        False,
        settings.hidden_axes,
        problem.order,
        rung="pilot",
    )
    found: list[Shapes] = []
    with silently():
        way = propagation(Equation(problem.detached(), rough, start, moments), start)
        for moment in moments:
            list(way.towards(moment))
            _, state, axes = way.run.moment
            found.append(profiles([term_of(axes, state.train(_ROUNDING)[0])]))
    return found


def pooled(looks: Sequence[Shapes]) -> Shapes:
    """Return the shapes whose densities are the means of those of the `looks`."""

    def mean(*parts: Polynomial) -> Polynomial:
        whole = stack(parts)
        return orbitals(whole, torch.eye(whole.size, dtype=COMPLEX, device=whole.device))

    return once_each(mean, *looks)
