"""The absorption spectrum: the windowed Fourier transform of an autocorrelation function.

The input is either the states of an evolution (a *film*) or the values of the autocorrelation. The
integral over time is taken by the trapezoidal rule, at each energy that the user asks for.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import TypeAlias, overload

import numpy as np
import torch
from torch import Tensor

from .._accuracy import warn
from .._functions.vector import WaveFunction
from .._inputs.arrays import COMPLEX, Array, to_numpy
from .._inputs.checks import as_finite, as_positive, as_real, as_scalar, detached
from .._inputs.types import Scalar, Values
from .._solvers.evolution import Evolution
from .._special import turn
from .overlaps import autocorrelation
from .state import hbar_of

_Argument: TypeAlias = Sequence[WaveFunction] | Values | None

_BLOCK = 2**20
"""About this many phase factors, one for each pair of an energy and a time, are held at once."""

_UNEVEN = 1e-6
"""Time steps that differ by less than this share of the longest step count as equal."""

_MOST_PHASE_PER_STEP = 0.5
"""Largest phase, in radians, by which the integrand may turn in one step if the steps are unequal.
The trapezoidal rule is then accurate to about a percent."""


@overload
def spectrum(
    film: Sequence[WaveFunction],
    energies: Values,
    damping: float | None = None,
    hbar: float | None = None,
) -> Tensor: ...


@overload
def spectrum(
    times: Values,
    correlation: Values,
    energies: Values,
    damping: float | None = None,
    hbar: float = 1,
) -> Tensor: ...


def spectrum(*args: _Argument, **kwargs: _Argument) -> Tensor:
    """The spectrum of an evolution: the Fourier transform of its autocorrelation ``C(t)``.

    Call it as ``spectrum(film, energies)`` with the result of ``evolve``, which brings its own
    times and ``hbar``. If a run kept only the autocorrelation, call it as
    ``spectrum(times, correlation, energies, hbar=hbar)``. At each energy ``E`` it returns::

        Re integral from 0 to T of C(t) w(t) exp(i E t / hbar) dt / (pi hbar)

    A state of energy ``E`` gives a line at ``E``, whose area is its share of ``C(0)``. Multiply by
    the photon's energy for a cross section.

    The window is ``w(t) = cos(pi t / 2 T)^2``, times ``exp(-t / damping)``. The first factor gives
    each line the full width ``2 pi hbar / T``, with side lobes under 3%; the second makes it a
    Lorentzian of full width ``2 hbar / damping``.

    Parameters
    ----------
    film : Evolution, or a list of states
        The states may come in any order, and may have levels. ``C(t)`` is their `autocorrelation`
        with the earliest one, and ``t`` counts from the time of that state. Equal steps are best.
        With a step ``dt``, energies that differ by ``2 pi hbar / dt`` cannot be told apart.
    times, correlation : sequences of numbers
        In place of `film`: times from 0 to ``T``, and ``C(t)`` at those times.
    energies : array
        The result has its shape.
    damping : float, optional
        The time in which the correlation is made to fall by ``e``.
    hbar : float, optional
        A `film` knows it. Plain numbers do not, so with `times` pass the solver's, or 1 is used.

    Examples
    --------
    The ground state of a trap has one line, at ``hbar omega / 2``:

    >>> g = aa.CPFunction.product(lambda x: np.exp(-2 * x**2), aa.WholeSpace(1, (-5, 5)))
    >>> solver = aa.SchrodingerSolver(mass=1, hbar=0.5, potential=aa.HarmonicPotential(2))
    >>> film, energies = solver.evolve(g, np.linspace(0, 20, 201)), np.linspace(0, 2, 201)
    >>> float(energies[aa.spectrum(film, energies).argmax()])
    0.5
    """
    first = args[0] if args else None
    holds_states = isinstance(first, (list, tuple)) and any(
        isinstance(item, WaveFunction) for item in first
    )
    is_film = holds_states or isinstance(first, Evolution) or "film" in kwargs
    form: Callable[..., Tensor] = _of_film if is_film else _of_correlation
    try:
        inspect.signature(form).bind(*args, **kwargs)
    except TypeError as error:
        raise TypeError(
            "call spectrum(film, energies, damping) with the result of evolve, or "
            f"spectrum(times, correlation, energies, damping, hbar) with numbers: {error}"
        ) from None
    return form(*args, **kwargs)


def _of_film(
    film: Sequence[WaveFunction],
    energies: Values,
    damping: float | None = None,
    hbar: float | None = None,
) -> Tensor:
    """Compute ``spectrum(film, energies)``, from the overlaps with the earliest state."""
    states = Evolution(film)
    times = states.times
    if len(times) < 2 or len(times.detach().unique()) < len(times):
        raise ValueError(
            f"film must hold at least two states, each at a time of its own, but its times are "
            f"{times.tolist()!r:.80}"
        )
    first = int(times.argmin())
    correlation, hbar = autocorrelation(states[first], states), hbar_of(states[first], hbar)
    return _of_correlation(times - times[first], correlation, energies, damping, hbar)


def _of_correlation(
    times: Values,
    correlation: Values,
    energies: Values,
    damping: float | None = None,
    hbar: float = 1,
) -> Tensor:
    """Compute ``spectrum(times, correlation, energies)``."""
    values = as_finite(correlation, "correlation").to(COMPLEX)
    t, levels = (
        as_real(v, name, values.device) for v, name in ((times, "times"), (energies, "energies"))
    )
    if t.ndim != 1 or t.shape != values.shape or len(t) < 2:
        raise ValueError(
            f"times has shape {tuple(t.shape)} and correlation {tuple(values.shape)}; give two "
            "flat lists of equal length, at least 2"
        )
    t, order = t.sort()
    steps, action = t.diff(), _positive(hbar, "hbar", t)
    if t[0] != 0 or not steps.all():
        raise ValueError("times must start at 0, and hold no time twice")
    _check_steps(to_numpy(steps / action), to_numpy(levels))
    window = (torch.pi / 2 * t / t[-1]).cos().square()
    if damping is not None:
        window = window * (-t / _positive(damping, "damping", t)).exp()
    pad = torch.nn.functional.pad
    weighted = (
        values[order] * window * (pad(steps, (1, 0)) + pad(steps, (0, 1))) / (2 * torch.pi * action)
    )
    parts = levels.reshape(-1).split(_BLOCK // len(t) + 1)
    return torch.cat([turn(torch.outer(part / action, t)) @ weighted for part in parts]).real.view(
        levels.shape
    )


def _positive(value: Scalar, name: str, like: Tensor) -> Tensor:
    """Return a positive number as a tensor that keeps its gradient."""
    as_positive(detached(value), name)
    return as_scalar(value, name, like.device)


def _check_steps(steps: Array, energies: Array) -> None:
    """Warn if the time steps are too long, or too uneven, for this range of `energies`.

    `steps` holds the time steps divided by ``hbar``.
    """
    if not energies.size:
        return
    longest = float(steps.max())
    if np.ptp(energies) * longest > 2 * np.pi:
        warn(
            f"the spectrum repeats every {2 * np.pi / longest:.4g} in energy, which is less than "
            "the range asked for, so lines may be copies; use shorter steps in time"
        )
    elif np.ptp(steps) > _UNEVEN * longest and np.ptp(energies) * longest > _MOST_PHASE_PER_STEP:
        warn("the times are uneven, and too far apart for these energies; use equal steps")
