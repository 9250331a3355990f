"""Cross approximation: a tensor train from a black box, a callable of all the variables.

`TTFunction.cross` and operators with such a callable use it. A *fibre* is the function along one
axis with all other coordinates fixed, and the *pivots* of a bond are the points at which they are
fixed. Sweeps over the axes alternate in direction. At each axis the fibres through the pivots are
resolved into polynomials on *panels* (subintervals that are halved until the polynomials fit), and
cut by an SVD in orthonormal coordinates. Fibres through *fresh* points, drawn from ``|u|^2`` of the
current approximation ``u``, let the ranks grow where the L2 norm is concentrated. With two or three
variables, `tabulation.py` is tried first.

``tntorch.cross`` is of no use here: it needs a fixed grid, prints, and follows torch's default
dtype and random state.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ..._bases.edges import crowded, find_edges
from ..._bases.polynomial import Polynomial
from ..._bases.resolve import DEGREE, resolve
from ..._domains.box import BoxDomain, as_indices, sides
from ..._domains.intervals import merge_breaks
from ..._inputs.arrays import COMPLEX, CPU, EPSILON, TINY, from_numpy, to_numpy
from ..._inputs.callables import UserFunction
from ..._linalg.products import triangular
from ..._linalg.qr import qr
from ..._linalg.scaled import norm, normalise
from ..._linalg.svd import svd
from ..._linalg.train import LOSSLESS, Train, choose_rank
from ..._special import composite_rule
from ..evaluate import at_points
from ..random_points import random_points
from ..term import Term
from .peaks import find_peaks, uniform_points
from .tabulation import tabulated

_AIM = 1 / 3
"""The sweeps go on until the error is this share of `tol`, since the checks are random."""
_FIBRE_SHARE = 1 / 10
"""The share of `tol` for resolving the fibres, on all axes together."""
_CUT_SHARE = 1 / 20
"""The share of `tol` for all the SVDs of a sweep together, and again for the last rounding."""
_GROWTH_SHARE = 1 / 10
"""The rank grows if fresh fibres add a direction larger than this share of one SVD's tolerance."""

_CHECKS, _UNIFORM_CHECKS = 400, 1600
"""The numbers of points that check a train: drawn from ``|u|^2``, and uniformly from the box."""

_CHECK_MARGIN = 2
"""The safety factor on the sampled error, since a mean square over few points has a long tail."""

_MOST_PANELS, _MOST_VALUES, _MOST_SWEEPS = 64, 2e8, 80
"""The limits at which the search gives up: panels on an axis, values of the black box, and
sweeps."""

_PATIENCE, _LEAST_SWEEPS, _PROGRESS = 6, 8, 0.7
"""The search has stalled if, after `_LEAST_SWEEPS` sweeps or more, the last `_PATIENCE` of them
have not cut the least error to `_PROGRESS` times what it was before."""

_FRESH, _FRESH_SHARE = 3, 5
"""A sweep takes ``_FRESH + rank // _FRESH_SHARE`` of the worst check points as fresh points, and as
many random ones."""

_SCAN, _BLOCK = 1000, 2**21
"""The number of points at which the first fibre on an axis is scanned, and the most coordinates
that are passed in one call of the black box."""

_CROWD = 16
"""If resolving the fibres adds more panels than this at once, a jump or a kink is suspected."""

_MOST_RANK = 100
"""The largest rank, unless the user gives `max_rank`."""

_MOST_RANK_OF_TWO = 300
"""The largest rank for a table of two variables, where no core grows as the square of the rank."""

_ROUGH = "f has a kink or a jump along a curve, or is noisy, and so is not of low rank"

_FLOAT32_ERROR = 1e-5
"""An error above this is more than float32 can be blamed for."""


class BlackBox(UserFunction):
    """A user's callable of all the variables of a `box`. On a discrete axis it is given the index
    of the level in whose interval a point lies."""

    def __init__(self, function: Callable[..., Any], label: str, box: BoxDomain) -> None:
        super().__init__(function, label)
        self.box = box

    def real_or_complex(self, x: Tensor) -> Tensor:
        return super().real_or_complex(as_indices(x, self.box))

    def run(self, x: Tensor) -> None:
        super().run(as_indices(x, self.box))


@dataclass
class _Bond:
    """The pivots on one side of a bond, and the values there of that side's orthonormal functions.

    The values are `matrix` times ``2^exponent``, with a row for each of the `points`.
    """

    points: Tensor
    matrix: Tensor
    exponent: float = 0.0


class _Cross:
    def __init__(self, f: UserFunction, box: BoxDomain, peak: Tensor, tol: float, cap: int) -> None:
        self.f, self.tol, self.cap, self.peak = f, tol, cap, peak
        self.ndim, self.levels = box.ndim, box.levels
        self.breaks = [np.array(side) for side in sides(box)]
        self.spent, self.unresolved = 0, -1
        one = torch.ones(1, 1, dtype=COMPLEX, device=CPU)
        # Pivots are whole points, of which only the coordinates on their own side count.
        self.bonds = [_Bond(peak[None], one) for _ in range(self.ndim + 1)]

    def _fibres(self, axis: int, behind: Tensor, ahead: Tensor, forward: bool) -> Polynomial:
        """Resolve the fibres along `axis`, one for each pair of points from `behind` and `ahead`.

        `behind` gives the coordinates on the axes that the sweep has passed, and `ahead` the rest.
        """
        passed = torch.arange(self.ndim, device=CPU)
        passed = passed < axis if forward else passed > axis
        lines = torch.where(passed, behind[:, None], ahead[None]).flatten(0, 1)

        def values(x: Tensor) -> Tensor:
            parts = []
            for chunk in x.split(max(1, _BLOCK // lines.numel())):
                points = lines.repeat(len(chunk), 1, 1)
                points[..., axis] = chunk[:, None]
                parts.append(self.f(points.flatten(0, 1)).reshape(len(chunk), -1))
            self.spent += len(x) * len(lines)
            return torch.cat(parts)

        if count := self.levels[axis]:
            middles = from_numpy(np.arange(count) + 0.5, CPU)
            return Polynomial(np.arange(count + 1.0), values(middles)[:, None])
        scan = None
        if len(self.breaks[axis]) == 2 and len(lines) == 1:
            low, high = self.breaks[axis].tolist()
            x = np.sort(np.append(np.linspace(low, high, _SCAN), float(self.peak[axis])))
            scan = x, values(from_numpy(x, CPU))
        tol = max(self.tol * _FIBRE_SHARE / self.ndim, LOSSLESS)
        found = resolve(values, self.breaks[axis], CPU, tol, scan=scan, most_panels=_MOST_PANELS)
        if len(found.breaks) > len(self.breaks[axis]) + _CROWD:
            # A jump or a kink that all fibres share needs one break, not a crowd of panels.
            edges = merge_breaks(
                [self.breaks[axis], find_edges(values, *crowded(found.breaks), CPU)]
            )
            again = resolve(values, edges, CPU, tol, scan=scan, most_panels=_MOST_PANELS)
            found = again if len(again.breaks) < len(found.breaks) else found
        self.breaks[axis] = found.breaks
        self.unresolved = self.unresolved if found.converged else axis
        return Polynomial(found.breaks, found.coefficients)

    def sweep(self, forward: bool, fresh: Tensor) -> Term:
        """Renew the pivots on one side of every bond, and return the train that they give."""
        cores, bases = [], []
        for axis in range(self.ndim)[:: 1 if forward else -1]:
            back, front = (axis, axis + 1) if forward else (axis + 1, axis)
            behind, ahead, last = self.bonds[back], self.bonds[front], front in (0, self.ndim)
            targets = ahead.points if last else torch.cat([ahead.points, fresh])
            fibres = self._fibres(axis, behind.points, targets, forward)
            block, shift = normalise(
                fibres.coordinates().reshape(-1, len(behind.points), len(targets))
            )
            block = torch.linalg.solve(behind.matrix, block.transpose(0, 1).flatten(1))
            block = block.reshape(-1, len(targets))
            if last:
                exponent = float(shift) - behind.exponent
            else:
                block = self._span(block, ahead.matrix)
            core = block.reshape(len(behind.points), -1, block.shape[1])
            span = qr(core.transpose(0, 1).flatten(1)).Q
            basis = fibres.from_coordinates(span)
            core = span.mH @ core
            if not last:
                self.bonds[front] = self._pivots(axis, behind, core, basis)
            cores.append(core if forward else core.transpose(0, 2))
            bases.append(basis)
        order = slice(None, None, 1 if forward else -1)
        return Term.of(cores[order], bases[order], None, exponent)

    def _span(self, block: Tensor, ahead: Tensor) -> Tensor:
        """Return orthonormal columns for a core, whose number is the new rank.

        The first columns span the fibres through the old pivots, whose `_Bond.matrix` is `ahead`.
        The others span what the fibres through fresh points add to those.
        """
        eps = self.tol * _CUT_SHARE / math.sqrt(self.ndim)
        known = torch.linalg.solve(ahead, block[:, : len(ahead)].T).T
        u, s, _ = svd(known)
        rank = choose_rank(s.tolist(), eps**2, 4 * EPSILON * float(s[0]), self.cap)[0]
        kept, news = u[:, : max(rank, 1)], block[:, len(ahead) :]
        news = news / norm(news, 0).clamp(min=TINY)
        for _ in range(2):
            news = news - kept @ (kept.mH @ news)
        if news.shape[1]:
            u, s, _ = svd(news)
            kept = torch.cat([kept, u[:, s > max(eps * _GROWTH_SHARE, LOSSLESS)]], 1)[:, : self.cap]
        return qr(kept).Q

    def _pivots(self, axis: int, behind: _Bond, core: Tensor, basis: Polynomial) -> _Bond:
        """Choose the next bond's pivots among the Gauss nodes of `axis`, by a pivoted QR."""
        x = from_numpy(
            composite_rule(basis.breaks, 1 if self.levels[axis] else DEGREE)[0].ravel(), CPU
        )
        values = (basis(x)[:, 0] @ torch.tensordot(behind.matrix, core, 1)).flatten(0, 1)
        order = scipy.linalg.qr(to_numpy(values).T, mode="r", pivoting=True)[1]
        rows = from_numpy(order[: core.shape[2]].astype(np.int64), CPU)
        points = behind.points[rows // len(x)]
        points[:, axis] = x[rows % len(x)]
        matrix, shift = normalise(values[rows])
        return _Bond(points, matrix, behind.exponent + float(shift))


def _misfits(f: UserFunction, term: Term, drawn: Tensor, others: Tensor) -> tuple[float, Tensor]:
    """Return the relative error of `term`, and all the check points with the worst first.

    The points `drawn` come from ``|u|^2``, where ``u`` is the term. There the mean square of
    ``|f - u| / |u|`` is the square of the relative L2 error. The `others` look for features of `f`
    that ``u`` has missed altogether.
    """
    points = torch.cat([drawn, others])
    exact, fitted = f(points), at_points(term, points).value()
    gaps, sizes = (exact - fitted).abs(), torch.maximum(exact.abs(), fitted.abs())
    sizes[len(drawn) :] = sizes.max()
    shares = gaps / sizes.clamp(min=TINY)
    error = max(
        _CHECK_MARGIN * float(shares[: len(drawn)].square().mean().sqrt()),
        float(shares[len(drawn) :].max()),
    )
    return error, points[shares.argsort(descending=True)]


@torch.no_grad()
def cross_approximation(
    f: UserFunction,
    box: BoxDomain,
    tol: float,
    max_rank: int | None,
    guess: Tensor | None,
    rng: np.random.Generator,
) -> tuple[Term, float, str]:
    """Return a train for `f`, its estimated error, and the likely cause if that is above `tol`."""
    peaks = find_peaks(f, box, guess, rng)
    cap = max_rank or (_MOST_RANK_OF_TWO if box.ndim == 2 else _MOST_RANK)
    few = box.ndim in (2, 3) and f.takes_batches and not f.single_precision and f(peaks[:1]).any()
    if (
        few
        and not any(box.levels)
        and (table := tabulated(f, box, peaks, tol, cap, rng)) is not None
    ):
        cause = f"it needs more than max_rank={cap}"
        return table.term, table.error, cause if table.resolved else _ROUGH
    cap = max_rank or _MOST_RANK
    state = _Cross(f, box, peaks[0], tol, cap)
    best = term = state.sweep(True, peaks[:0])
    if not f(peaks[:1]).any():
        return term, math.inf, "f was zero wherever we looked; pass guess= with a point at its peak"

    def check(term: Term) -> tuple[float, Tensor]:
        others = torch.cat([peaks, uniform_points(box, _UNIFORM_CHECKS, rng)])
        return _misfits(
            f,
            term,
            random_points(
                term.coefficients.cores, cast(Sequence[Polynomial], term.bases), _CHECKS, rng
            ),
            others,
        )

    errors: list[float] = []
    for turn in range(_MOST_SWEEPS):
        error, ranked = check(term)
        best = term if error <= min(errors, default=error) else best
        errors.append(error)
        stalled = turn >= _LEAST_SWEEPS and min(errors[-_PATIENCE:]) > _PROGRESS * min(
            errors[:-_PATIENCE]
        )
        if error <= _AIM * tol or stalled or state.spent > _MOST_VALUES:
            break
        count = _FRESH + max(term.ranks, default=1) // _FRESH_SHARE
        spread = ranked[from_numpy(rng.integers(count, _CHECKS, count), CPU)]
        term = state.sweep(turn % 2 == 1, torch.cat([ranked[:count], spread]))
    metrics = [
        triangular(basis.polynomial(basis.support).coordinates()[:, 0]) for basis in best.bases
    ]
    train = Train(best.coefficients.cores, metrics, best.exponent).round(tol * _CUT_SHARE)[0]
    small = Term.of(train.cores, best.bases, None, train.exponent)
    # The checks above selected the train, so its error is estimated again on new points.
    error = check(small)[0]
    if error > tol:
        small, error = best, check(best)[0]
    cause = "f is not of low rank, or is noisy"
    if f.single_precision and error < _FLOAT32_ERROR:
        cause = "f computes in float32; use float64"
    elif state.unresolved >= 0:
        cause = f"f has a kink, a jump or noise on axis {state.unresolved}"
    elif max(best.ranks, default=1) >= cap:
        cause = f"it needs more than max_rank={cap}"
    return small, error, cause
