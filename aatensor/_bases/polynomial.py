"""`Polynomial`: piecewise polynomials, the basis in which integrals are exact.

Every other basis can turn itself into a `Polynomial` on a bounded interval. Norms, inner products
and the truncation of ranks are then linear algebra on its orthonormal coordinates.

A *panel* is an interval on which each function is one Legendre series, and the *breaks* are the
ends of the panels. `resolve.py` finds the panels, by halving them until the series match a
function; this is called *resolving* it.

A basis may hold several times at once, its `nodes`: those of a quadrature for a source term, or
those of a series of states. It has `size` functions at each, and most bases have one node. `Basis`
documents the methods that all bases share.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from .._accuracy import Account, largest, warn
from .._domains.intervals import Interval, breaks_within, merge_breaks, overlap
from .._inputs.arrays import COMPLEX, EPSILON, Array, from_numpy, has_derivative
from .._inputs.limits import check_size
from .._linalg.products import grouped_matmul, matmul
from .._linalg.scaled import magnitude, scale
from .._special import gauss_rule, legendre_analysis, legendre_values
from .base import FULL_PRECISION, Basis
from .jumps import checked_slope

UNRESOLVED = "the resolution ran out of panels"
"""The cause that is entered in `errors` if resolving a function stops at the limit on panels. It
marks an error of which no warning has been given yet; `Polynomial.checked` gives that warning."""

_WORTH_REPORTING = 1e-10
"""A fit that ran out of panels causes no warning if its relative error is below this. It is then
about as accurate as a solver's result at the smallest `tol`."""

_CHUNK = 2**15
"""The number of points whose Legendre polynomials are held at once, in 8 MB."""

_SLIVER = 1e-9
"""A panel narrower than this share of the support marks a singularity. No smooth feature needs such
a narrow panel."""

_MARKOV = 1 / 8
"""The slope of a series of ``N`` terms and of size 1 is about this factor times ``N^2`` over the
panel's width. That is an eighth of Markov's bound, which only the very ends of a panel reach."""

_PLATEAU_TERMS, _PLATEAU_MARGIN, _HIGHEST_PLATEAU = 4, 4, 1e3 * EPSILON
"""Rounding errors show as a plateau in the last `_PLATEAU_TERMS` coefficients of a series.
`Polynomial.chopped` drops the tail that is within the factor `_PLATEAU_MARGIN` of the plateau. It
keeps any coefficient above the share `_HIGHEST_PLATEAU` of the largest, which is too high to be
rounding error."""


class Polynomial(Basis):
    """Legendre series between `breaks`, and zero outside them.

    `coefficients`, ``(panels, terms, nodes * size)``, multiply polynomials of mean square 1.
    """

    refusal: Tensor | None = None
    """A tensor of value zero whose backward pass raises an error (`without_gradient`), or None.

    It is set for the series of a user's callable that has no derivative in one of its parameters,
    and has been added to the coefficients. So asking for that gradient raises. Code that evaluates
    the callable itself in place of the series must add this zero to the values.
    """

    def __init__(
        self, breaks: Array, coefficients: Tensor, nodes: int = 1, errors: Account | None = None
    ) -> None:
        self.breaks, self.coefficients = breaks, coefficients
        self.nodes, self.size = nodes, coefficients.shape[2] // nodes
        self.support = float(breaks[0]), float(breaks[-1])
        self.device, self.requires_grad = coefficients.device, has_derivative(coefficients)
        self.errors = errors or Account()

    @classmethod
    def zero(cls, interval: Interval, like: Basis) -> "Polynomial":
        shape = (1, 1, like.nodes * like.size)
        zeros = torch.zeros(shape, dtype=COMPLEX, device=like.device)
        return Polynomial(np.array(interval), zeros, like.nodes)

    @property
    def terms(self) -> int:
        """The number of Legendre coefficients on each panel."""
        return self.coefficients.shape[1]

    def _with(self, coefficients: Tensor, breaks: Array | None = None) -> "Polynomial":
        breaks = self.breaks if breaks is None else breaks
        return Polynomial(breaks, coefficients, self.nodes, self.errors)

    def locate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the panel of each point, and the Legendre polynomials of that panel at the point.

        The polynomials, ``(len(x), terms)``, are zero for points outside the support.
        """
        breaks = from_numpy(self.breaks, x.device)
        index = torch.bucketize(x.detach().contiguous(), breaks[1:-1], right=True)
        low, high = breaks[index], breaks[index + 1]
        local = 2 * (x - low) / (high - low) - 1
        outside = (x < self.support[0]) | (x > self.support[1])
        if not outside.any():
            return index, legendre_values(local, self.terms)
        return index, legendre_values(local.masked_fill(outside, 0), self.terms) * ~outside[:, None]

    def __call__(self, x: Tensor) -> Tensor:
        parts = [grouped_matmul(*self.locate(part), self.coefficients) for part in x.split(_CHUNK)]
        return (parts[0] if len(parts) == 1 else torch.cat(parts)).unflatten(1, (self.nodes, -1))

    def landmarks(self, interval: Interval) -> Array:
        return self.breaks

    def sharpness(self) -> float:
        widths = np.diff(self.breaks)
        return (
            _MARKOV
            * self.terms**2
            / float(widths.min() if self.slivers().any() else np.median(widths))
        )

    def slivers(self) -> Array:
        """Return a mask of the panels that are so thin that only a singularity can explain them."""
        return np.diff(self.breaks) < _SLIVER * (self.support[1] - self.support[0])

    def polynomial(
        self, interval: Interval, tol: float = FULL_PRECISION, importance: Tensor | None = None
    ) -> "Polynomial":
        low, high = overlap(interval, self.support)
        if (low, high) == self.support:
            return self
        if not low < high:
            return Polynomial.zero(interval, self)
        return self.on(breaks_within((low, high), self.breaks), self.terms)

    @property
    def unresolved(self) -> float:
        """The relative error that was left because the fit ran out of panels, or zero."""
        return sum(entry.size for entry in self.errors.entries if entry.cause == UNRESOLVED)

    def checked(self) -> "Polynomial":
        """Return the same functions, after a warning if their fit ran out of panels.

        The result keeps that error under another cause, so that it does not warn again.
        """
        if not (error := self.unresolved):
            return self
        cause = f"a function oscillates too fast on {self.support} to be resolved"
        if error > _WORTH_REPORTING:
            warn(f"{cause}: the relative error is about {error:.0e}; use a smaller box")
        others = self.errors.where(lambda entry: entry.cause != UNRESOLVED)
        return self.with_errors(others + Account.of(error, cause))

    def on(self, breaks: Array, terms: int) -> "Polynomial":
        """Return the same functions on the panels between `breaks`, with `terms` terms or more.

        Within the support, each new panel must lie inside one of the present panels.
        """
        coefficients = self.coefficients
        if not np.array_equal(breaks, self.breaks):
            check_size(len(breaks) * coefficients[0].numel(), "a basis", "use a smaller box")
            middles = (breaks[:-1] + breaks[1:]) / 2
            inside = (self.support[0] < middles) & (middles < self.support[1])
            parent = np.searchsorted(self.breaks[1:-1], middles)
            width = np.diff(self.breaks)[parent, None]
            start = (breaks[:-1] - self.breaks[parent])[:, None] / width
            local = (
                2 * start - 1 + np.diff(breaks)[:, None] / width * (1 + gauss_rule(self.terms)[0])
            )
            index = from_numpy(np.repeat(parent, self.terms), self.device)
            x = from_numpy((local * inside[:, None]).ravel(), self.device)
            values = torch.cat(
                [
                    grouped_matmul(i, legendre_values(part, self.terms), coefficients)
                    for i, part in zip(index.split(_CHUNK), x.split(_CHUNK), strict=True)
                ]
            )
            analysis = from_numpy(legendre_analysis(self.terms), self.device)
            coefficients = matmul(analysis, values.unflatten(0, local.shape))
            coefficients = coefficients * from_numpy(inside, self.device)[:, None, None]
        if terms > self.terms:
            coefficients = torch.nn.functional.pad(coefficients, (0, 0, 0, terms - self.terms))
        return self._with(coefficients, breaks)

    def coordinates(self) -> Tensor:
        """Return coordinates ``(k, nodes, size)`` whose Euclidean norm is the L2 norm.

        ``k`` is the number of panels times `terms`, and the terms of one panel are adjacent.
        """
        roots = from_numpy(np.sqrt(np.diff(self.breaks)), self.device)[:, None, None]
        return scale(self.coefficients, roots).reshape(-1, self.nodes, self.size)

    def from_coordinates(self, coordinates: Tensor) -> "Polynomial":
        """Return the functions on the same panels that have these `coordinates`, ``(k, size)``."""
        roots = from_numpy(np.sqrt(np.diff(self.breaks)), self.device)[:, None, None]
        coefficients = scale(coordinates.unflatten(0, (-1, self.terms)), 1 / roots)
        return Polynomial(self.breaks, coefficients, 1, self.errors)

    def combined(self, matrix: Tensor) -> "Polynomial":
        """Return the linear combinations of the functions that the columns of `matrix` give."""
        return self._with(self.coefficients @ matrix)

    def integral(self, interval: Interval) -> Tensor:
        part = self.polynomial(interval)
        widths = from_numpy(np.diff(part.breaks), self.device)[None]
        return matmul(widths, part.coefficients[:, 0]).reshape(self.nodes, -1)

    def conj(self) -> "Polynomial":
        return self._with(self.coefficients.conj().resolve_conj())

    def chopped(self) -> "Polynomial":
        """Return the series without their tails of rounding error, which a derivative amplifies."""
        tails = magnitude(self.coefficients).flip(1).cummax(1).values.flip(1)
        floor = torch.minimum(
            _PLATEAU_MARGIN * tails[:, -_PLATEAU_TERMS:].amax(1, True),
            _HIGHEST_PLATEAU * tails[:, :1],
        )
        # Only the values of the tails are dropped. Their gradients in any parameters are kept.
        return self._with(self.coefficients - (self.coefficients * (tails <= floor)).detach())

    def calculus(self, operation: Callable[..., Array], power: int) -> Tensor:
        """Return the coefficients after NumPy's `operation` on the Legendre series of each panel.

        The result is scaled by half the panel's width to this `power`: -1 for a derivative, and 1
        for an integral.
        """
        root = np.sqrt(2 * np.arange(self.terms + 1) + 1)
        images = operation(np.diag(root[:-1]))
        matrix = from_numpy(images / root[: len(images), None], self.device)
        halves = from_numpy((np.diff(self.breaks) / 2) ** power, self.device)[:, None, None]
        return scale(matmul(matrix, self.coefficients), halves)

    def derivative(self) -> "Polynomial":
        """Return the derivative between the breaks; a jump contributes nothing.

        `checked_slope` makes the result refuse its gradient if a parameter moves a kink.
        """
        slopes = self.chopped().calculus(legendre.legder, -1)
        return self._with(checked_slope(self.coefficients, slopes)).on(self.breaks, self.terms)

    def derivatives(self, count: int) -> list["Polynomial"]:
        """Return a list of this basis and its first `count` derivatives."""
        return [self, *self.derivative().derivatives(count - 1)] if count else [self]

    def antiderivative(self) -> "Polynomial":
        """Return the integral from the lower end of the support up to ``x``, on the support."""
        series = self.calculus(partial(legendre.legint, lbnd=-1), 1)
        totals = self.coefficients[:, 0] * from_numpy(np.diff(self.breaks), self.device)[:, None]
        starts = (totals.cumsum(0) - totals)[:, None]
        return self._with(torch.cat([series[:, :1] + starts, series[:, 1:]], 1))

    def times_x(self, origin: float) -> "Polynomial":
        """Return the functions multiplied by ``x - origin``."""
        k = np.arange(1, self.terms + 1)
        raised = self.on(self.breaks, self.terms + 1).coefficients
        jacobi = np.diag(k / np.sqrt(4 * k * k - 1), 1)
        local = matmul(from_numpy(jacobi + jacobi.T, self.device), raised)
        half = from_numpy(np.diff(self.breaks) / 2, self.device)[:, None, None]
        middle = from_numpy(self.breaks[:-1] - origin, self.device)[:, None, None] + half
        return self._with(local * half + raised * middle)

    def jumps(self) -> Tensor:
        """Return ``(breaks, nodes * size)``: the value right of each break minus that on its left.

        The ends of the support count as breaks, with the value zero outside.
        """
        ends = legendre_values(from_numpy([-1.0, 1.0], self.device), self.terms)
        starts, stops = matmul(ends, self.coefficients).unbind(1)
        zero = torch.zeros_like(starts[:1])
        return torch.cat([starts, zero]) - torch.cat([zero, stops])


def aligned(polynomials: Sequence[Polynomial]) -> list[Polynomial]:
    """Return the same functions on common breaks and with a common degree."""
    if len(polynomials) == 1:
        return list(polynomials)
    distinct = {p.breaks.tobytes(): p.breaks for p in polynomials}
    breaks, terms = merge_breaks(distinct.values()), max(p.terms for p in polynomials)
    return [p.on(breaks, terms) for p in polynomials]


def stack(polynomials: Sequence[Polynomial]) -> Polynomial:
    """Concatenate the functions of `polynomials`, each with one time node, into one basis."""
    if len(polynomials) == 1:
        return polynomials[0]
    parts = aligned(polynomials)
    coefficients = torch.cat([part.coefficients for part in parts], 2)
    return Polynomial(parts[0].breaks, coefficients, 1, largest(p.errors for p in polynomials))
