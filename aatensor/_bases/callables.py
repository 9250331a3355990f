"""`CallableBasis`: a user's callables, with the polynomials that resolved them."""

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
"""A callable has changed if it differs from its old values by more than the first, and by more
than the second times its own error. Less may come from a different batch size."""
FLOAT32 = "the callable computes in float32; use float64"


class CallableBasis(Basis):
    """Callables on an interval, with the polynomials that resolved them when they were given.

    Values come from the callables, and integrals from the polynomials. If a callable changes
    afterwards (it reads a loop variable, say), the polynomials answer for it: functions are
    immutable.
    """

    def __init__(
        self,
        functions: Sequence[UserFunction],
        snapshot: Polynomial,
        witness: tuple[Tensor, Tensor],
        named_breaks: tuple[float, ...],
        refusal: Tensor | None = None,
    ) -> None:
        """`refusal` is a zero from `without_gradient`, for parameters in which the callables
        have no derivative. It is added to all values and coefficients."""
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
        """Callables that are the same formula on the same interval have the same one."""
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
    return torch.stack([function(x) for function in functions]).T.contiguous()
