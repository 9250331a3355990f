"""`Nonlinearity`: the potential that a wave makes for itself, as a function of its density."""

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
"""The factor of the density, or a function of it."""

MOST_AXES = 3
"""The density has no low rank, so the wave is held on a whole grid."""

TOO_FINE = (
    "the wave has finer detail than a grid can hold, as at a jump of the potential or of the data; "
    "smooth those, or use a larger tol or a smaller box"
)
COLLAPSE = "the condensate collapses, as its attraction beats its kinetic energy; stop earlier"

_LOOKS = 24
"""Densities at which it is read, to see whether it attracts."""

_PANELS, _NODES = 2**13, 4
"""Of the rule that integrates a callable from density 0. A kink then costs about 1e-9."""

_GRADING = 4
"""The panels crowd towards 0 by this power, for roots and logarithms of the density."""

_CRITICAL = 1.9
"""An attraction beats the kinetic energy at every scale once its power of the density, times the
number of axes, reaches 2. This leaves room for a power that is read from two values."""


class Nonlinearity:
    def __init__(self, given: float | UserFunction) -> None:
        self._given = given

    @classmethod
    def of(cls, given: NonlinearityLike | None, levels: int) -> "Nonlinearity | None":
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
        if levels:
            raise ValueError("a nonlinearity cannot be given with coupled levels")
        return cls(found)

    def added_to(self, potential: Tensor, squares: Tensor, unit: float) -> Tensor:
        """Return `potential` plus its value at the density ``unit * squares``."""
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
        """Return its integral from 0 to each density."""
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
        return self(from_numpy(peak * np.linspace(1 / _LOOKS, 1, _LOOKS), torch.device("cpu")))

    def extremes(self, peak: float) -> tuple[float, float]:
        """Return by how much it falls as the density rises to `peak`, and by how much it rises."""
        values = self._up_to(peak)
        changes = values.diff()
        return -float(changes.clamp(max=0).sum()), float(changes.clamp(min=0).sum())

    def beats(self, kinetic: float, density: Tensor, ndim: int) -> bool:
        """Whether it pulls a wave inwards more than its mean `kinetic` energy pushes outwards, by
        the virial theorem, and would go on doing so as the wave shrinks."""
        half, whole = self._up_to(float(density.max()))[[_LOOKS // 2 - 1, -1]].tolist()
        if not (whole < half < 0 and math.log2(whole / half) * ndim > _CRITICAL):
            return False
        pressure = density * self(density) - self.energy_density(density)
        return -ndim / 2 * float(pressure.sum() / density.sum()) > kinetic
