"""`Nonlinearity`: the potential that a wave makes for itself, as a function of its density.

The user gives the general solver a number ``g``, for the Gross-Pitaevskii term ``g |u|^2``, or a
callable ``f``, for ``f(|u|^2)``. The split steps on Fourier grids and the search for the ground
state of a condensate evaluate it through this class.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._functions.separated import SeparatedFunction
from .._inputs.arrays import TINY, from_numpy, has_derivative
from .._inputs.callables import UserFunction
from .._inputs.checks import as_scalar
from .._inputs.types import Scalar, Values
from .._inputs.watching import parameters_used
from .._special import gauss_rule

NonlinearityLike: TypeAlias = Scalar | Callable[..., Values]
"""A number that multiplies the density, or a function of the density."""

MOST_AXES = 3
"""The most axes that a nonlinear problem may have. The density has no low rank, so the wave is held
on a full grid."""

TOO_FINE = (
    "the wave has finer detail than a grid can hold, as at a jump of the potential or of the data; "
    "smooth those, or use a larger tol or a smaller box"
)
COLLAPSE = "the condensate collapses, as its attraction beats its kinetic energy; stop earlier"

_DENSITIES = 24
"""The number of equally spaced densities at which the nonlinearity is read to see if it
attracts."""

_PANELS, _NODES = 2**13, 4
"""The number of intervals, and of Gauss nodes on each, in the rule that integrates a callable from
density 0. A kink in the callable then causes an error of about 1e-9."""

_GRADING = 4
"""The ends of those intervals are equally spaced numbers raised to this power. They crowd towards
0, where a root or a logarithm of the density is not smooth."""

_CRITICAL = 1.9
"""An attraction ``-density^p`` beats the kinetic energy at every scale once ``p`` times the number
of axes reaches 2. The threshold is a little lower because ``p`` is estimated from only two
values."""


class Nonlinearity:
    """The potential ``f(density)``. A call evaluates it at a tensor of densities."""

    def __init__(self, given: float | UserFunction) -> None:
        self._given = given

    @classmethod
    def of(cls, given: NonlinearityLike | None) -> "Nonlinearity | None":
        """Check what the user gave. Return None if the equation is linear."""
        if given is None:
            return None
        if isinstance(given, SeparatedFunction):
            raise TypeError(
                "nonlinearity must be a number or a callable of the density, and cannot depend on "
                "the position"
            )
        if callable(given):
            found: float | UserFunction = (function := UserFunction(given, "nonlinearity"))
            if parameters_used(function.real_or_complex, from_numpy([0.5], torch.device("cpu"))):
                raise TypeError("nonlinearity has no gradient; detach the tensors that it uses")
        elif has_derivative(strength := as_scalar(given, "nonlinearity")):
            raise TypeError("nonlinearity has no gradient; pass nonlinearity.detach()")
        elif not (found := float(strength)):
            return None
        return cls(found)

    def added_to(self, potential: Tensor, squares: Tensor, unit: float) -> Tensor:
        """Return `potential` plus the nonlinear potential at the density ``unit * squares``."""
        if isinstance(self._given, float):
            return torch.add(potential, squares, alpha=self._given * unit)
        return potential + self(unit * squares)

    def __call__(self, density: Tensor) -> Tensor:
        if isinstance(self._given, float):
            return self._given * density
        # A trial step may overflow, and a logarithm has no value at 0.
        values = self._given.real_or_complex(density.nan_to_num(0, 0).clamp(min=TINY).flatten())
        if values.is_complex() and values.imag.any():
            raise ValueError("nonlinearity must be real; put a loss into the potential")
        return values.real.detach().view(density.shape)

    def energy_density(self, density: Tensor) -> Tensor:
        """Return the integral of ``f`` from 0 to each `density`."""
        if isinstance(self._given, float):
            return self._given / 2 * density.square()
        nodes, weights = gauss_rule(_NODES)

        def between(low: Tensor, high: Tensor) -> Tensor:
            values = (
                w * self(low.lerp(high, (1 + x) / 2)) for x, w in zip(nodes, weights, strict=True)
            )
            return (high - low) / 2 * reduce(torch.add, values)

        breaks = density.max() * from_numpy(np.linspace(0, 1, _PANELS) ** _GRADING, density.device)
        sums = between(torch.cat([breaks[:1], breaks[:-1]]), breaks).cumsum(0)
        panels = torch.searchsorted(breaks, density.contiguous(), right=True) - 1
        return sums[panels] + between(breaks[panels], density)

    def _up_to(self, peak: float) -> Tensor:
        return self(
            from_numpy(peak * np.linspace(1 / _DENSITIES, 1, _DENSITIES), torch.device("cpu"))
        )

    def extremes(self, peak: float) -> tuple[float, float]:
        """Return the total fall and the total rise of ``f`` as the density grows to `peak`.

        These are the energy scales of the attraction and of the repulsion. Neither is negative.
        """
        values = self._up_to(peak)
        changes = values.diff()
        return -float(changes.clamp(max=0).sum()), float(changes.clamp(min=0).sum())

    def beats(self, kinetic: float, density: Tensor, ndim: int) -> bool:
        """Whether the attraction beats the kinetic energy, so that the wave collapses.

        By the virial theorem, the attraction must pull a wave of this `density` inwards more than
        its mean `kinetic` energy pushes outwards. It must also grow fast enough with the density to
        go on doing so as the wave shrinks.
        """
        half, whole = self._up_to(float(density.max()))[[_DENSITIES // 2 - 1, -1]].tolist()
        if not (whole < half < 0 and math.log2(whole / half) * ndim > _CRITICAL):
            return False
        pressure = density * self(density) - self.energy_density(density)
        return -ndim / 2 * float(pressure.sum() / density.sum()) > kinetic
