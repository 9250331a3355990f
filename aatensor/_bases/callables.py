"""`CallableBasis`: a user's callables of one variable, with polynomials that approximate them.

`sampling.py` makes these bases from the factors that a user gives for a wave function or a
potential. The *snapshot* is the piecewise Legendre series that matched the callables when they were
given.
"""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from .._accuracy import Account
from .._domains.intervals import Interval
from .._inputs.arrays import Array, has_derivative, to_numpy
from .._inputs.callables import UserFunction
from .._linalg.products import tangent
from .._linalg.scaled import magnitude
from .base import FULL_PRECISION, Basis
from .composite import Conjugate
from .polynomial import Polynomial

_LEAST_DRIFT, _DRIFT_MARGIN = 1e-13, 4
"""A callable has changed if its values differ from the recorded ones, relative to their size, by
more than `_LEAST_DRIFT` and by more than `_DRIFT_MARGIN` times the error of its snapshot. A smaller
difference may come from calling it on another number of points."""
FLOAT32 = "the callable computes in float32; use float64"
"""The cause under which the error of a single-precision callable is recorded."""


class CallableBasis(Basis):
    """Callables on an interval, with a snapshot of them as piecewise polynomials.

    Values come from the callables, and integrals from the snapshot. If a callable changes
    afterwards (it reads a loop variable, say), the values come from the snapshot too, because the
    package's functions are immutable.
    """

    def __init__(
        self,
        functions: Sequence[UserFunction],
        snapshot: Polynomial,
        witness: tuple[Tensor, Tensor],
        named_breaks: tuple[float, ...],
        refusal: Tensor | None = None,
    ) -> None:
        """`witness` holds a few points and the callables' values there, to detect a later change.

        `refusal` is a zero from `without_gradient`, which raises an error if a gradient is asked
        for in a parameter in which the callables have no derivative. This zero is added to all
        values and coefficients.
        """
        self._refusal = refusal
        if refusal is not None:
            snapshot = Polynomial(
                snapshot.breaks, snapshot.coefficients + refusal, 1, snapshot.errors
            ).amended(refusal=refusal)
        self.functions, self.snapshot = functions, snapshot
        self._witness = witness
        """A few points, and the values that the callables had there."""
        self.size, self.support, self.device = snapshot.size, snapshot.support, snapshot.device
        self.requires_grad = snapshot.requires_grad
        self.errors, self.named_breaks = snapshot.errors, named_breaks

    def _call(self, x: Tensor) -> Tensor | None:
        """Return the values of the callables at `x`, or None if the callables have changed."""
        probes, known = self._witness
        values = values_of(self.functions, torch.cat([probes, x]))
        drift = magnitude(values[: len(probes)] - known)
        same = (
            drift <= max(_LEAST_DRIFT, _DRIFT_MARGIN * self.errors.total) * magnitude(known).amax(0)
        ).all()
        if self._refusal is not None:
            values = values + self._refusal
        return values[len(probes) :] if same else None

    def fingerprint(self) -> bytes:
        """Return bytes that are equal for callables with the same formula on the same interval."""
        return to_numpy(self._witness[1]).tobytes()

    def __call__(self, x: Tensor) -> Tensor:
        inside = (self.support[0] <= x) & (x <= self.support[1])
        values = self._call(x[inside])
        if values is None:
            return self.snapshot(x)
        if len(values) < len(x):
            values = values.new_zeros(len(x), self.size).index_put((inside,), values)
        if has_derivative(x):
            # The polynomials give the gradient in x, so the callables need not be torch's.
            frozen = Polynomial(self.snapshot.breaks, self.snapshot.coefficients.detach())
            return values[:, None] + tangent(frozen(x))
        return values[:, None]

    def continued(self, x: Tensor) -> Tensor:
        values = self._call(x)
        if values is None:
            raise ValueError(
                f"{self.functions[0].label} has changed since the data were made, so "
                "NaturalExtension cannot call it; make the data again"
            )
        return values

    def landmarks(self, interval: Interval) -> Array:
        return self.snapshot.breaks

    def polynomial(
        self, interval: Interval, tol: float = FULL_PRECISION, importance: Tensor | None = None
    ) -> Polynomial:
        return self.snapshot.polynomial(interval)

    def noise(self, interval: Interval) -> Tensor:
        level = self.errors.where(lambda entry: entry.cause == FLOAT32).total
        if not level:
            return super().noise(interval)
        return level * magnitude(self.snapshot.coefficients).sum(1).amax(0, keepdim=True)

    def conj(self) -> Basis:
        return Conjugate(self)

    def derivative(self) -> Basis:
        return self.snapshot.derivative()

    def with_errors(self, errors: Account) -> Self:
        return self.amended(errors=errors, snapshot=self.snapshot.with_errors(errors))

    def parts(self) -> Sequence[Basis]:
        return [self.snapshot]


def values_of(functions: Sequence[UserFunction], x: Tensor) -> Tensor:
    """Return the values of `functions` at `x`, ``(len(x), len(functions))``."""
    return torch.stack([function(x) for function in functions]).T.contiguous()
