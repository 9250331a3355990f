"""Rough sizes of functions, which tell how much an operation has magnified a relative error.

`error_rules.py` and the solvers for sources use them. One digit is enough, and the cost must stay
near that of an evaluation. So an oscillating wave is not resolved accurately, but interpolated on a
few panels (subintervals of an axis).

The solution for a source is a sum over many *time nodes*, the nodes of a quadrature in time, and
costs more still. It is read only at *probes*, a few points where it is likely to be large. The
first probes, called *home*, lie at the source; the others lie along the path of the emitted wave.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence

import numpy as np
from torch import Tensor

from .._bases.base import Basis, basis_values, batches
from .._bases.polynomial import Polynomial
from .._cache import keep, once_each, remember
from .._domains.intervals import LINE, breaks_within, hull, merge_breaks
from .._inputs.arrays import Array, from_numpy
from .._linalg.products import matmul
from .._linalg.scaled import Scaled
from .._special import composite_rule, legendre_analysis
from .expansion import Expansion
from .integrals import l2_norm
from .term import Term

_PANELS_EACH, _MOST_PANELS, _NODES = 8, 48, 16
"""The numbers of panels across each wave, of panels on an axis, and of Gauss nodes on a panel. They
give fewer than `FEW_POINTS` (`_bases/base.py`) in all, so that axes are evaluated together."""

_TAIL = 1e-2
"""A wave is interpolated only where it is above this share of its peak."""

_CANCELLATION = 1e-6
"""The relative tolerance of the norms. Where terms cancel, ranks grow to keep this accuracy."""

HOME = 3
"""The number of probes, at the start of the list, that lie at the source."""
_LOG_LARGE_SHRINKAGE = math.log(100)
"""If a function has shrunk at the source by more than this logarithm, it may well be large
elsewhere."""


def has_nodes(function: Expansion) -> bool:
    return any(term.nodes > 1 for term in function.terms)


def log_norms(functions: Sequence[Expansion]) -> list[float]:
    """Return the logarithms of the rough L2 norms of `functions`.

    The functions must have the same number of axes, and one time node. Their oscillating bases are
    interpolated on panels that all the functions share.
    """
    terms = [term for function in functions for term in function.terms]
    if not any(basis.oscillatory for term in terms for basis in term.bases):
        return [_log_norm(function.terms) for function in functions]
    copies = _interpolants(terms)
    return [_log_norm(tuple(term.replacing(copies) for term in f.terms)) for f in functions]


def _log_norm(terms: tuple[Term, ...]) -> float:
    def measure() -> float:
        return float(l2_norm(terms, [LINE] * len(terms[0].bases), _CANCELLATION).log())

    return remember(terms[0], ("log norm", len(terms)), measure, terms[1:])


def record_log_norm(terms: tuple[Term, ...], log_norm: float) -> None:
    """Cache the log norm of a sum of `terms`, which an operation has found anyway."""
    keep(terms[0], ("log norm", len(terms)), log_norm, terms[1:])


def _interpolants(terms: Sequence[Term]) -> dict[Basis, Basis]:
    """Map each oscillating basis to its interpolant at the Gauss nodes of its axis's panels."""
    groups: dict[tuple[Hashable, ...], dict[Basis, None]] = defaultdict(dict)
    for column in zip(*(term.bases for term in terms), strict=True):
        waves = dict.fromkeys(basis for basis in column if basis.oscillatory)
        groups[tuple(basis.batch for basis in waves)].update(waves)
    copies: dict[Basis, Basis] = {}
    for bases in map(list, filter(None, groups.values())):
        breaks, device = _panels(bases), bases[0].device
        x = from_numpy(composite_rule(breaks, _NODES)[0].reshape(1, -1), device)
        analysis = from_numpy(legendre_analysis(_NODES), device)
        for basis, values in zip(bases, basis_values(bases, x.expand(len(bases), -1)), strict=True):
            series = matmul(analysis, values.reshape(-1, _NODES, basis.size))
            copies[basis] = Polynomial(breaks, series)
    return copies


def _panels(bases: Sequence[Basis]) -> Array:
    """Return the ends of a few panels that cover the region where `bases` are large."""
    extents = [basis.extent(_TAIL) or basis.window(LINE) for basis in bases]
    whole = hull(*extents)
    marks = [np.linspace(*extent, _PANELS_EACH + 1) for extent in extents]
    for basis in {basis.batch: basis for basis in bases}.values():
        marks.append(_thinned(breaks_within(whole, basis.landmarks(whole)), _MOST_PANELS // 2))
    ends = np.ravel([basis.support for basis in bases])
    breaks = _thinned(merge_breaks(marks), _MOST_PANELS)
    return breaks_within(whole, np.append(breaks, _thinned(np.unique(ends), _PANELS_EACH)))


def _thinned(points: Array, count: int) -> Array:
    return np.asarray(points[:: 1 + len(points) // count])


def probes(term: Term) -> Tensor:
    """Return points ``(k, n)`` at which `term` is likely to be large; see `Basis.hotspots`."""
    places = np.stack(once_each(lambda basis: basis.hotspots(), term.bases), 1)
    # Axes that are evaluated together take their coordinates from one small pool, to share work.
    for axes in batches(term.bases):
        for rows in places[:HOME], places[HOME:]:
            pool = np.unique(rows[:, axes])
            pool = pool[:: max(1, len(pool) // (len(rows) + 1))]
            rows[:, axes] = pool[abs(rows[:, axes, None] - pool).argmin(2)]
    return from_numpy(places, term.weights.device)


def probes_of(function: Expansion) -> Tensor:
    """Return the probes of the first term that has several time nodes, or else the first term."""
    return probes(max(function.terms, key=lambda term: term.nodes > 1))


def log_peak(values: Scaled) -> float:
    return float(values.log().real.max())


def log_ratio(numerators: Scaled, denominators: Scaled) -> float:
    """Return the log of the ratio of two functions' sizes, from values at the first one's probes.

    The result is the smaller of two measures, since either can be far too large: the ratio of the
    peaks if a probe lies on a zero, and the median ratio at the source if the second function is
    large elsewhere.
    """
    home = float((numerators.log() - denominators.log()).real[:HOME].nanmedian())
    return float(np.fmin(home, log_peak(numerators) - log_peak(denominators)))


def home_first(measure: Callable[[slice], float]) -> float:
    """Return the log of the factor by which a function has shrunk, from as few probes as will do.

    `measure` takes a slice of the probes, and returns that logarithm. Points along the wave's path
    are costly, so they are used only if little of the function is left at the source.
    """
    found = measure(slice(HOME))
    return float(np.fmin(found, measure(slice(None)))) if found > _LOG_LARGE_SHRINKAGE else found
