"""`ImplicitBasis`: a basis that is known only through its values.

Propagated waves and the bases of `composite.py` derive from it. Integrals need a basis as piecewise
polynomials, which `resolve.py` finds by halving intervals (*panels*) until the polynomials match
the values.
"""

from torch import Tensor

from .._accuracy import ROUNDING, Account
from .._cache import keep, recall
from .._domains.intervals import Interval, breaks_within, overlap
from .._inputs.arrays import Array
from .base import FULL_PRECISION, Basis
from .polynomial import UNRESOLVED, Polynomial
from .resolve import resolve


class ImplicitBasis(Basis):
    """A basis that finds its piecewise polynomials by sampling itself, and caches the last ones."""

    def polynomial(
        self, interval: Interval, tol: float = FULL_PRECISION, importance: Tensor | None = None
    ) -> Polynomial:
        low, high = overlap(interval, self.support)
        if not low < high:
            return Polynomial.zero(interval, self)
        found: Polynomial | None = recall(self, "polynomial", (low, high))
        if found is None:
            found = self._resolved((low, high), max(tol, FULL_PRECISION), importance)
            # Only a fit at full precision is good enough for every later call. A fit with gradients
            # is not cached, because its autograd graph serves only one backward pass.
            if tol <= FULL_PRECISION and importance is None and not self.requires_grad:
                keep(self, "polynomial", found, (low, high))
        return found

    def first_breaks(self, interval: Interval, tol: float) -> Array:
        """Return the ends of the panels from which halving starts.

        A subclass that can predict the final panels saves rounds of halving by returning them.
        """
        return breaks_within(interval, self.landmarks(interval))

    def _resolved(self, interval: Interval, tol: float, importance: Tensor | None) -> Polynomial:
        def values(x: Tensor) -> Tensor:
            self.prepare(interval, len(x), 1)
            return self(x).flatten(1)

        if importance is not None:
            importance = importance.repeat_interleave(self.size) if self.nodes > 1 else None
        breaks = self.first_breaks(interval, tol)
        noise = self.noise(interval).expand(self.nodes, self.size).reshape(-1)
        found = resolve(values, breaks, self.device, tol, importance=importance, noise=noise)
        lost = Account.of(found.error, ROUNDING if found.converged else UNRESOLVED)
        return Polynomial(found.breaks, found.coefficients, self.nodes, self.errors + lost)
