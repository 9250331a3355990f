"""`Observer`: one thing that a run records, and how much an error of the wave can change it.

The user gives a callable of the state, or an operator or a function whose expectation is meant.
Nothing is known about a callable. For an operator ``A``, a wave with the relative error ``e`` gives
an expectation that is off by at most ``2 e`` times the largest modulus of ``A``, and by about ``2
e`` times the root mean square of ``A`` in the wave.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TypeAlias

import torch

from ...._accuracy import silently
from ...._cache import remember
from ...._domains.box import Levels
from ...._functions import upward
from ...._functions.separated import SeparatedFunction
from ...._functions.vector import WaveFunction
from ...._inputs.checks import check_type
from ...._inputs.types import Values
from ...._operators.algebra.operator import Operator, as_operator, on_box, setting_of, train_of
from ...._operators.matrix import MatrixPotential

Observable: TypeAlias = Callable[..., Values] | Operator | SeparatedFunction


class Observer:
    def __init__(self, given: Observable, name: str) -> None:
        self._given = given
        self.is_mean = isinstance(given, (Operator, SeparatedFunction, MatrixPotential))
        """Whether the record is the expectation of an operator or a function."""
        if not (self.is_mean or callable(given)):
            raise TypeError(
                f"{name} must be a callable of the state or an Operator, got {given!r:.80}"
            )
        self._read = upward.averager() if self.is_mean else None

    def __call__(self, u: WaveFunction) -> Values:
        found: Values = self._read(u, self._given) if self._read else self._given(u)  # type: ignore[operator, arg-type]
        return found

    @torch.no_grad()
    def largest(self) -> float:
        """Return a bound on the modulus of the operator, or NaN if none is known."""
        with silently(), suppress(ValueError):
            if self.is_mean and (A := as_operator(self._given)) is not None:
                A = A if A.domain else on_box(A, Levels(1))
                return train_of(A, setting_of(A).levels).bound()
        return math.nan

    def spread(self, u: WaveFunction) -> float:
        """Return the root mean square of the operator in the first wave `u` that is given, or 0 if
        none is known."""

        @torch.no_grad()
        def measure() -> float:
            with silently(), suppress(ValueError):
                if self.is_mean and (A := as_operator(self._given)) is not None:
                    return float(((A @ u).log_norm() - u.log_norm()).exp().nan_to_num())
            return 0.0

        return remember(self, "spread", measure)


def as_observers(observe: Mapping[str, Observable]) -> dict[str, Observer]:
    """Check what the user wants to record."""
    check_type(observe, Mapping, "observe", '{"norm": lambda u: u.norm()}')
    return {key: Observer(given, f"observe[{key!r}]") for key, given in observe.items()}
