"""Potentials that are singular, or very steep, at an end of an axis.

`SeparatedOperator` passes its tensor trains through `tamed`. A factor such as ``1 / r^12`` has been
approximated relative to its norm, which says nothing of its accuracy where the wave lives. Here the
factor is sampled again, to the same number of digits at every size.

Close to the end, the factor is then *frozen*: replaced by a constant, which keeps matrices finite.
The solver's error estimate counts the part of the wave that lies there. For an attraction that goes
as ``1 / r^2``, the constant is the square well of `centres.py`.

A *side* is the interval of one axis. The *stiffness* of an axis is its kinetic energy over the
squared wave number, ``hbar^2 / 2m``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from .._bases.base import FULL_PRECISION, Basis
from .._bases.polynomial import Polynomial
from .._bases.resolve import resolve
from .._cache import remember
from .._domains.intervals import Interval, breaks_within, level_count
from .._functions.levels import matrices
from .._functions.term import Term
from .._inputs.arrays import TINY, Array, from_numpy, to_numpy
from .centres import SquareWell, square_well
from .nuclei import Gaussians

_STEEP = 1e5
"""A factor is steep at an end if it exceeds this multiple of its typical size there."""

_TYPICAL = 1 / 8
"""The typical size of a factor is this quantile of its nonzero moduli. The quantile is low because
the walls of a potential may be wide."""

_OCTAVES = 36
"""A factor is evaluated no closer to an end than ``2 ** -_OCTAVES`` times the side."""

_NEAR = 10
"""A steep factor is singular if it still doubles within ``2 ** -_NEAR`` times the side of the
end."""

_CEILING = 1e13
"""A repulsive potential is frozen where it reaches this multiple of ``stiffness / length^2``, the
kinetic energy of the longest wave. A wave has long died out there, and the eigenvalues of the
discretised axis still have their digits."""

_MOST_CENTRIFUGAL = 1e4
"""The largest ``c`` of a wall ``c / r^2`` that counts as centrifugal: that of l = 100."""

_ORDINARY = 1e4
"""A potential has its full weight in a norm up to this multiple of ``stiffness / length^2``. Larger
values are weighted down; see `SteepEnds.weights`."""

_MOST_PANELS = 512
"""The most panels, or polynomial pieces, for a factor that is sampled again. A factor that needs
more is noisy where it is small, and keeps its first approximation."""

_MOST_LEVELS = 32
"""The size up to which the levels of several discrete axes are diagonalised together, to find the
lowest surface at a singular end."""

_CELLS = (np.arange(64) + 0.5) / 64
"""The points at which a factor's typical size is measured, as fractions of the side."""

_SCAN = (np.arange(4096) + 0.5) / 4096
"""The points at which narrow features of a factor are sought, as fractions of the side."""

_DEPTHS = 2.0 ** -np.arange(1, _OCTAVES + 0.1, 1 / 8)
"""The distances from an end at which a factor may be frozen, as fractions of the side."""


@dataclass(frozen=True, eq=False)
class SteepEnds:
    """How the potential was frozen at the two ends of an axis that has a steep factor."""

    singular: tuple[bool, bool]
    """Whether some factor is singular at the lower end, and at the upper end."""
    inner: Interval
    """The interval that is not frozen. Outside it, the steep factors are constant."""
    x: Array
    weights: Array
    """Weights of at most 1 at the points `x`, which bring the potential to a similar size
    everywhere. Any norm of the potential's factors should include them, or the ends alone would
    decide that norm."""
    wells: tuple[SquareWell | None, SquareWell | None] = None, None
    """At each end, the square well that replaces an attraction ``1 / r^2``, if there is one."""
    least: tuple[float, float] = 0.0, 0.0
    """The frozen potential at each end, on the lowest level and with no angular momentum."""

    def weight(self, x: Array) -> Array:
        return np.asarray(np.exp(np.interp(x, self.x, np.log(self.weights))))


def _at(basis: Basis, x: Array) -> Array:
    return to_numpy(basis(from_numpy(x, basis.device))[:, 0])


def _typical(sizes: Array) -> Array:
    """Return the typical size of each column of `sizes`; see `_TYPICAL`."""
    return np.array([np.quantile(c[c > 0], _TYPICAL) if c.any() else 1.0 for c in sizes.T])


def _from_ends(side: Interval, shares: Array) -> Array:
    """Return ``(2, len(shares))``: the points at these fractions of `side` from each end."""
    return np.asarray(np.array(side)[:, None] + np.outer([1, -1], shares) * (side[1] - side[0]))


def _singular_ends(basis: Basis, side: Interval) -> Array | None:
    """Return whether the basis is singular at each end, or None if it is steep at neither."""
    if isinstance(basis, Gaussians):
        return None
    near = _from_ends(side, 2.0 ** -np.array([_OCTAVES, _NEAR]))
    sizes = abs(_at(basis.polynomial(side), np.append(near, _from_ends(side, _CELLS)[0])))
    ends, inside = sizes[0:4:2], sizes[1:4:2]
    # Where a factor has died out, its rounding errors may be far above its typical size.
    ends = ends * (ends > sizes[4:].max(0) / _STEEP)
    if not (ends > _STEEP * sizes[4:].min(0)).any():
        return None
    steep = ends > _STEEP * _typical(sizes[4:])
    return np.asarray((steep & (ends > 2 * inside)).any(1)) if steep.any() else None


def _read_again(basis: Basis, side: Interval, singular: Array) -> Polynomial | None:
    """Approximate `basis` by piecewise polynomials that are accurate relative to its local size.

    The result stops just short of each `singular` end. Return None if it does not converge.
    """
    rough = basis.polynomial(side)
    if isinstance(basis, Polynomial):
        return rough
    octaves = _from_ends(side, 2.0 ** -np.arange(_NEAR // 2, _OCTAVES + 1))
    low, high = np.where(singular, octaves[:, -1], side)
    far = breaks_within(tuple(np.where(singular, octaves[:, 0], side)), rough.breaks)
    marks = np.concatenate([far, octaves[singular].ravel(), basis.named_breaks])
    x = _from_ends(side, _SCAN)[0]
    scan = basis(from_numpy(x, basis.device))[:, 0].detach()
    found = resolve(
        lambda points: basis(points)[:, 0],
        breaks_within((low, high), marks),
        basis.device,
        FULL_PRECISION,
        scan=(x, scan),
        most_panels=_MOST_PANELS,
        pointwise=True,
        typical=from_numpy(_typical(abs(to_numpy(scan))), basis.device),
    )
    return Polynomial(found.breaks, found.coefficients) if found.converged else None


def _frozen(functions: Polynomial, side: Interval, inner: Interval, factors: Array) -> Polynomial:
    """Return `functions` on `inner`, continued to the ends of `side` by their last values.

    For a function that is singular at an end, the constant is multiplied by that end's entry of
    `factors`.
    """
    part = functions.polynomial(inner)
    jumps, inside = part.jumps(), abs(_at(part, _from_ends(side, 2.0 ** -np.array([_NEAR]))[:, 0]))
    ends = torch.stack([jumps[0], -jumps[-1]])
    factors = np.where(abs(to_numpy(ends)) > 2 * inside, factors[:, None], 1.0)
    ends = (ends * from_numpy(factors, part.device))[:, None]
    ends = torch.nn.functional.pad(ends, (0, 0, 0, part.terms - 1))
    breaks = np.concatenate([side[:1], part.breaks, side[1:]])
    wide = from_numpy(np.diff(breaks) > 0, part.device)
    return Polynomial(np.unique(breaks), torch.cat([ends[:1], part.coefficients, ends[1:]])[wide])


def _large_values(basis: Basis, side: Interval) -> Array:
    """Return ``(1, size)``: the largest value of each function, or its upper quartile if the basis
    is steep."""
    breaks = basis.polynomial(side).breaks
    steep = _singular_ends(basis, side) is not None
    x = _from_ends(side, _CELLS)[0]
    values = _at(basis, x if steep else np.append(x, (breaks[1:] + breaks[:-1]) / 2))
    chosen = np.argsort(abs(values), 0)[len(values) * 3 // 4 if steep else -1]
    return np.take_along_axis(values, chosen[None], 0)


def _along(terms: Sequence[Term], axis: int, x: Array, box: Sequence[Interval]) -> Array:
    """Return ``(terms, len(x))``: each term at the points `x` of one `axis`, with the factors of
    the other axes fixed at their `_large_values`."""

    def large(basis: Basis, side: Interval) -> Array:
        return remember(basis, "large values", partial(_large_values, basis, side), (side,))

    rows = []
    for term in terms:
        cores = list(map(to_numpy, term.coefficients.cores))
        left, right = to_numpy(term.weights) * 2.0**term.exponent, np.ones(1)
        for j in range(axis):
            left = left @ (large(term.bases[j], box[j])[0] @ cores[j])
        for j in range(len(cores) - 1, axis, -1):
            right = (cores[j] @ right) @ large(term.bases[j], box[j])[0]
        rows.append(left @ (cores[axis] @ right) @ _at(term.bases[axis], x).T)
    return np.array(rows)


def _matrix_along(term: Term, axis: int, x: Array, box: Sequence[Interval]) -> Array:
    """Return ``(len(x), n, n)``: as `_along`, but as a matrix on all the discrete axes together.

    Once the matrix has `_MOST_LEVELS`, each further discrete axis is averaged over its levels.
    """
    left = to_numpy(term.weights).reshape(1, 1, 1, 1) * 2.0**term.exponent
    for j, (basis, core) in enumerate(zip(term.bases, term.coefficients.cores, strict=True)):
        if not (count := level_count(box[j])):
            large = partial(_large_values, basis, box[j])
            values = (
                _at(basis, x) if j == axis else remember(basis, "large values", large, (box[j],))
            )
            left = left @ np.tensordot(values, to_numpy(core), (1, 1))[:, None]
            continue
        own = np.tensordot(to_numpy(core), to_numpy(matrices(basis, count)), (1, 0))
        if 1 < left.shape[1] > _MOST_LEVELS / count:
            own = own.trace(axis1=2, axis2=3)[..., None, None] / count
        size = left.shape[1] * own.shape[2]
        left = np.einsum("xija,abkl->xikjlb", left, own).reshape(len(left), size, size, -1)
    return np.asarray(left[..., 0])


class _Cut(NamedTuple):
    """The time-independent part of an operator along one axis, for a wave at rest on the others.

    With discrete axes, the cut follows the lowest adiabatic surface.
    """

    on_plane_wave: Callable[[Sequence[float]], Sequence[Term]]
    axis: int
    box: Sequence[Interval]
    nominal: float
    """The stiffness of a constant kinetic energy that is added to the operator."""

    def potential(self, x: Array, number: float = 0.0) -> Array:
        """Return the operator's value at `x` for a plane wave with this wave `number` on the
        axis."""
        terms = self.on_plane_wave(number * np.eye(len(self.box))[self.axis])
        values = sum((_matrix_along(term, self.axis, x, self.box) for term in terms), np.zeros(1))
        return np.asarray(np.linalg.eigvalsh(values + np.zeros((len(x), 1, 1)))[:, 0])

    def stiffness(self, x: Array) -> Array:
        """Return the kinetic energy over the squared wave number."""
        number = 2.0**_OCTAVES / (self.box[self.axis][1] - self.box[self.axis][0])
        moving = (self.potential(x, number) + self.potential(x, -number)) / 2
        return np.asarray(self.nominal + (moving - self.potential(x)) / number**2)


def _with_wells(ends: SteepEnds, cut: _Cut) -> tuple[SteepEnds, Array]:
    """Return `ends` with any square wells added, and for each end the factor by which its well
    deepens the frozen potential."""
    side, inner, factors = cut.box[cut.axis], np.array(ends.inner), np.ones(2)
    low, high = (
        square_well(cut.potential, cut.stiffness, side, end) if ends.singular[end] else None
        for end in range(2)
    )
    for end, well in enumerate([low, high]):
        if well is not None:
            inner[end] = side[end] + (1 - 2 * end) * well.radius
    least = cut.potential(inner)
    for end, well in enumerate([low, high]):
        if well is not None:
            factors[end], least[end] = well.depth / least[end], well.depth
    kept = (inner[0] <= ends.x) & (ends.x <= inner[1])
    moved = replace(ends, inner=tuple(inner), x=ends.x[kept], weights=ends.weights[kept])
    return replace(moved, wells=(low, high), least=tuple(least)), factors


def _steep_ends(terms: Sequence[Term], cut: _Cut, singular: Array, stiffness: float) -> SteepEnds:
    """Choose where the potential is frozen at each end of the axis of `cut`, and its weights."""
    axis, box = cut.axis, cut.box
    side, points = box[axis], _from_ends(box[axis], _DEPTHS)
    ceiling = _CEILING * stiffness / (side[1] - side[0]) ** 2
    # The last points lie a little inside what has been resolved.
    parts = _along(terms, axis, points[:, :-1].ravel(), box).reshape(len(terms), 2, -1)
    inner = np.where(singular, points[:, -1], side)
    for end, values in enumerate(parts.real.sum(0)):
        # A centrifugal wall does not keep out a wave that has no angular momentum.
        centrifugal = values <= _MOST_CENTRIFUGAL * stiffness / (points[end, :-1] - side[end]) ** 2
        reached = (values <= ceiling) | (centrifugal & (cut.potential(points[end, :-1]) <= ceiling))
        first = np.flatnonzero(reached).max(initial=-1) + 1
        if 0 < first < len(values) and values[-1] > 2 * values[first]:
            inner[end] = points[end, first]
    x, sizes = points[:, :-1].ravel(), abs(parts).sum(0).ravel()
    kept = np.flatnonzero((inner[0] <= x) & (x <= inner[1]))
    kept = kept[np.argsort(x[kept])]
    ordinary = max(sizes[kept].min(), _ORDINARY * stiffness / (side[1] - side[0]) ** 2)
    weights = (ordinary / sizes[kept].clip(min=TINY)).clip(TINY, 1)
    return SteepEnds((singular[0], singular[1]), (inner[0], inner[1]), x[kept], weights)


def tamed(
    terms: Sequence[Term],
    on_plane_wave: Callable[[Sequence[float]], Sequence[Term]],
    box: Sequence[Interval],
    stiffnesses: Sequence[float],
) -> tuple[list[Term], list[SteepEnds | None]]:
    """Return the trains `terms` with their steep factors sampled again and frozen.

    The second result has the `SteepEnds` of each axis, or None for an axis with no steep factor.

    `on_plane_wave` takes a wave number for each axis, and returns the functions by which the
    time-independent terms multiply that plane wave. In `stiffnesses`, a discrete axis has 0,
    and an operator that is not a Hamiltonian has infinity.
    """
    terms, known = list(terms), dict[tuple[Basis, Interval], Array | None]()
    found: list[SteepEnds | None] = []
    for axis, (side, stiffness) in enumerate(zip(box, stiffnesses, strict=True)):
        steep, singular = dict[Basis, Polynomial](), np.zeros(2, bool)
        for basis in dict.fromkeys(term.bases[axis] for term in terms) if stiffness else ():
            if (basis, side) not in known:
                known[basis, side] = _singular_ends(basis, side)
            ends = known[basis, side]
            if ends is not None and (again := _read_again(basis, side, ends)) is not None:
                steep[basis], singular = again, singular | ends
        if not steep:
            found.append(None)
            continue
        cut = _Cut(on_plane_wave, axis, box, stiffness if np.isfinite(stiffness) else 0.0)
        own, factors = _with_wells(_steep_ends(terms, cut, singular, stiffness), cut)
        frozen = {basis: _frozen(p, side, own.inner, factors) for basis, p in steep.items()}
        terms = [_with_basis(t, axis, frozen.get(t.bases[axis])) for t in terms]
        found.append(own)
    return terms, found


def _with_basis(term: Term, axis: int, basis: Basis | None) -> Term:
    bases = [*term.bases[:axis], basis or term.bases[axis], *term.bases[axis + 1 :]]
    return term.rebuilt(term.coefficients.cores, bases)
