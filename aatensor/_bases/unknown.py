"""`Unknown`: a placeholder for one axis of the change of a wave function with its parameters.

A solver whose result has a gradient does not compute that change. It adds a product of unknown
factors, one for each axis, to its result, and the value of this term is zero. Products, derivatives
and restrictions act on that term as on any other. `_functions/adjoint.py` later puts actual
functions in the place of the unknown ones, to find out how a number that was computed from the wave
function would respond to each of them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._domains.intervals import Interval, overlap
from .._inputs.arrays import COMPLEX, Array
from .base import FULL_PRECISION, Basis
from .composite import Conjugate, Product, Restricted, Stacked, product, restricted
from .polynomial import Polynomial

_NO_RULE = (
    "a result of SplitStepSolver or HamiltonianSolver has gone through an operation that has no "
    "gradient, such as to_tntorch, or use as a potential or a source; compute that under "
    "torch.no_grad(), or from the wave's values and integrals"
)


class Origin(NamedTuple):
    """The wave function whose change is unknown: its number of axes, and the link to its solver."""

    ndim: int
    responses: Callable[[int, Callable[[Tensor], Any]], Tensor]
    """``responses(count, rule)`` returns `count` zeros, to be added to numbers that were computed
    from the wave function. In the backward pass, `rule` turns the gradients of those numbers into a
    `Cotangent`, the gradient with respect to the wave function, which is passed on to the solver.
    """


class Substitute(NamedTuple):
    """A basis in which each of ``m`` functions has taken the place of the unknown factor."""

    basis: Basis
    places: Array
    """``(size, m)``: entry ``[i, k]`` is the index in `basis` of original function ``i``, with
    function ``k`` in the place of the unknown factor."""
    conjugated: bool = False
    """Whether the original functions hold the conjugate of the unknown factor."""


class Unknown(Basis):
    """One unknown function of one variable, or the derivative of a basis that is built from it.

    The values are zero. Asking for their gradient raises an error, since only
    `_functions/adjoint.py` can find that gradient.
    """

    requires_grad = True

    def __init__(
        self, origin: Origin, support: Interval, window: Interval, device: torch.device
    ) -> None:
        """`window` is a bounded interval that is used where the `support` would be infinite."""
        self.origin, self.support, self._window, self.device = origin, support, window, device
        self.size = 1
        self._differentiated: Basis | None = None

    @property
    def unknown(self) -> "Unknown":
        return self

    def derivative_of(self, basis: Basis) -> "Unknown":
        """Return the derivative of a `basis` that is made of this one."""
        return self.amended(_differentiated=basis, size=basis.size, support=basis.support)

    def substitute(self, functions: Basis) -> Substitute:
        """Put each of `functions` in the place of the unknown function."""
        if self._differentiated is None:
            return Substitute(functions, np.arange(functions.size)[None])
        found = substituted(self._differentiated, functions)
        return found._replace(basis=found.basis.derivative())

    def _zeros(self, *shape: int) -> Tensor:
        zeros = torch.zeros(*shape, self.size, dtype=COMPLEX, device=self.device)
        if not torch.is_grad_enabled():
            return zeros
        return zeros + self.origin.responses(1, _refuse).to(self.device)

    def __call__(self, x: Tensor) -> Tensor:
        return self._zeros(len(x), 1)

    def polynomial(
        self, interval: Interval, tol: float = FULL_PRECISION, importance: Tensor | None = None
    ) -> Polynomial:
        low, high = overlap(interval, self.support)
        side = (low, high) if 0 < high - low < np.inf else self._window
        return Polynomial(np.array(side), self._zeros(1, 1))

    def landmarks(self, interval: Interval) -> Array:
        return np.array(self._window)

    def extent(self, level: float | None = None) -> Interval:
        return self._window

    def conj(self) -> Basis:
        return Conjugate(self)

    def derivative(self) -> Basis:
        return self.derivative_of(self)

    def zero(self) -> Polynomial:
        """Return the zero values of this basis as a `Polynomial` with no gradient."""
        return Polynomial.zero(self._window, self)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pickle as a plain zero, because a gradient does not travel to another process."""
        return Polynomial, (np.array(self._window), self.zero().coefficients)


def _refuse(gradients: Tensor) -> Any:
    raise RuntimeError(_NO_RULE)


def substituted(basis: Basis, functions: Basis) -> Substitute:
    """Put each of `functions` in the place of the unknown factor of a `basis`."""
    if isinstance(basis, Unknown):
        return basis.substitute(functions)
    parts = basis.parts()
    found = [substituted(part, functions) for part in parts if part.unknown]
    own, places, conjugated = found[0]
    if isinstance(basis, Conjugate):
        return Substitute(own.conj(), places, not conjugated)
    if isinstance(basis, Restricted):
        return Substitute(restricted(own, basis.support), places, conjugated)
    if isinstance(basis, Stacked):
        starts = np.cumsum([0, *(part.basis.size for part in found)])
        places = np.concatenate([part.places + k for part, k in zip(found, starts, strict=False)])
        return Substitute(Stacked(*(part.basis for part in found)), places, conjugated)
    if not isinstance(basis, Product):
        raise RuntimeError(_NO_RULE)
    known = parts[1] if parts[0].unknown else parts[0]
    places = own.size * np.arange(known.size)[:, None, None] + places
    places = places.swapaxes(0, 1) if parts[0].unknown else places
    if isinstance(own, Product):
        # The few known factors are multiplied first, since `functions` are many.
        known, own = product(known, own.parts()[0], (1, 1)), own.parts()[1]
    return Substitute(product(known, own, (1, 1)), places.reshape(basis.size, -1), conjugated)
