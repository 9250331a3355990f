"""How a checkpoint recognises the problem that it belongs to.

A file holds no code, so it cannot hold the Hamiltonian. A checkpoint stores a `RunOrigin` instead:
the initial wave, the solver's settings, and a fingerprint of the Hamiltonian and the source. The
fingerprint is a few *means* over space and time, each with its own Gaussian weight. Means are
compared with a tolerance, so a job may go on at a machine that rounds differently.

A `Signature` computes the same data for the present call, and compares them with the stored ones.
``restart.py`` decides from the answer whether the call may go on from the checkpoint.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._accuracy import silently
from ...._bases.base import Basis
from ...._domains.box import BoxDomain, domain_of, sides
from ...._domains.intervals import Interval, LevelRange
from ...._functions.expansion import Expansion
from ...._functions.metadata import DEFAULT_HBAR, DEFAULT_MASS, Metadata
from ...._functions.order import arranged_box
from ...._functions.profiles import as_train, check_variables
from ...._functions.separated import SeparatedFunction, metadata_of, stored_of, wrap
from ...._functions.term import Term
from ...._functions.vector import WaveFunction, joined
from ...._inputs.arrays import COMPLEX, CPU, LARGEST_LOG, Array, from_numpy, to_numpy
from ...._linalg.scaled import Scaled, normalise
from ...._operators.algebra.formula import written
from ...._operators.algebra.operator import formula_of
from ...._operators.train import OperatorTerms, TimeFactor
from ...._special import composite_rule
from ...sources.snapshots import separate
from ...sources.source import Pairs, SourceLike
from ..baths.bath import fingerprint
from ..baths.plan import levels_of
from ..model.inputs import time_factor
from ..model.settings import CALLABLES, Settings
from ..model.system import System

_WIDTHS = np.array([1, 1 / 2, 1 / 3, 1 / 5, 1 / 8, 1 / 16, 1 / 32, 1 / 64])
"""Widths of the Gaussian weights, as fractions of a side of the box or of the span of time. The
wide weights see the whole box. The narrow ones see a well near its centre, which in many dimensions
has a tiny share of its volume."""

_PANELS = 64
"""The least number of intervals in the composite Gauss rule that computes the means on an axis."""

_AGREEMENT = 1e-9
"""Two numbers or waves whose relative difference is below this differ only by rounding."""

_NOISE_FLOOR = 1e-3
"""A small entry of an array is compared as if it were this fraction of the largest entry."""

_SHORTEST_SPAN = 1e-9
"""A span of time shorter than this fraction of its distance from 0 is treated as a single time."""

_MOST_WRITTEN = 1000
"""A bath's coupling is known by its formula, with at most this number of terms."""


class RunOrigin(NamedTuple):
    """What a checkpoint stores about the run that wrote it.

    A run has several *parts* if later calls have resumed it and carried it to later times.
    """

    wave: SeparatedFunction
    """The initial wave in the box of the Hamiltonian, with any levels as its first axis."""
    time: float
    """The ``time`` of the initial wave."""
    clock: float
    """The time at which the run began."""
    settings: dict[str, Any]
    """The solver's settings as plain values, under the names that an error message gives them."""
    spans: Array
    """``(parts, 2)``: the span of time of each part of the run."""
    means: Array
    """``(parts, 2, weights)``: the means of the Hamiltonian and of the source in each part."""

    @classmethod
    def of(cls, stored: object) -> "RunOrigin | None":
        """Return the `stored` value as an origin, or None if this release cannot read it as one."""
        kinds = SeparatedFunction, float, float, dict, np.ndarray, np.ndarray
        if not (isinstance(stored, tuple) and len(stored) == len(kinds)):
            return None
        if not all(map(isinstance, stored, kinds)):
            return None
        origin = cls(*stored)
        parts = origin.spans.size // 2
        fits = (origin.spans.shape, origin.means.shape) == ((parts, 2), (parts, 2, len(_WIDTHS)))
        return origin if fits and parts else None


class Signature:
    """Describes the problem of one call, and compares it with that of a checkpoint."""

    def __init__(
        self, system: System, settings: Settings, source: SourceLike | None, start: float
    ) -> None:
        self._system, self._settings, self._source = system, settings, source
        with silently():
            self._problem = system.at(start, settings.tol)
        self.box = self._problem.box

    @torch.no_grad()
    def _in_box(self, function: Expansion) -> SeparatedFunction:
        with silently():
            modes = map(LevelRange, levels_of(function))
            box = arranged_box(domain_of([*sides(self.box), *modes]), function.metadata.order)
            metadata = Metadata(order=function.metadata.order, baths=function.metadata.baths)
            return wrap(Expansion((as_train(function, box),), box, metadata=metadata))

    def _given(self, u: WaveFunction) -> SeparatedFunction:
        """Check a wave that the user gave, and return it as a checkpoint stores it."""
        with silently():
            function = self._system.inward(u, "initial")
        self._system.check_axes(function, self.box, "initial")
        return self._in_box(function)

    def _has_box(self, u: WaveFunction) -> bool:
        """Whether `u` has the bounds of this problem's box."""
        own = sides(joined(u).domain)[: joined(u).ndim - len(levels_of(stored_of(joined(u))))]
        return np.array_equal(own, sides(self.box))

    def origin(self, initial: WaveFunction, clock: float, times: Sequence[float]) -> RunOrigin:
        """Return the origin of a run that begins with `initial` at the time `clock`."""
        wave, means = self._given(initial), np.zeros((0, 2, len(_WIDTHS)), complex)
        begun = RunOrigin(
            wave, float(initial.time), float(clock), self._described(wave), np.zeros((0, 2)), means
        )
        return self.extended(begun, [clock, *times])

    def extended(self, origin: RunOrigin, times: Sequence[float]) -> RunOrigin:
        """Return `origin` with one more part of the run, which covers the `times`."""
        span = min(times), max(times)
        means = to_numpy(self._means(span))
        return origin._replace(
            spans=np.vstack([origin.spans, span]), means=np.concatenate([origin.means, [means]])
        )

    def of_eigenstates(self, symmetry: object) -> tuple[Any, ...]:
        """Return the data that determine the eigenstates, for `agree` to compare.

        Settings that affect only the accuracy of the states are left out.
        """
        problem, means = self._problem, to_numpy(self._means((0.0, 0.0)))[0]
        box, masses = np.array(sides(self.box)), np.array(problem.masses)
        return box, problem.boundaries, masses, problem.hbar, str(symmetry), means

    def may_have_made(self, state: WaveFunction) -> bool:
        """Whether the box, the masses and hbar of a `state` are those of this problem."""
        own, theirs = self._problem, metadata_of(joined(state))
        masses, hbar = theirs.mass or DEFAULT_MASS, theirs.hbar or DEFAULT_HBAR
        return (joined(state).domain, masses, hbar) == (self.box, own.mass, own.hbar)

    def is_same_wave(self, u: WaveFunction, stored: WaveFunction) -> bool:
        """Whether `u` is the `stored` wave.

        `u` may have been computed anew, so it may differ by twice its error estimate, up to
        ``tol``.
        """
        modes = [metadata_of(joined(wave)).baths for wave in (u, stored)]
        if not self._has_box(stored) or modes[0] != modes[1]:
            return False
        margin = max(_AGREEMENT, min(2 * u.error_estimate, self._settings.tol))
        first, second = self._given(u), self._in_box(stored_of(joined(stored))).to(u.device)
        with silently():
            return bool((first - second).log_norm() <= second.log_norm() + math.log(margin))

    def other_setting(self, origin: RunOrigin) -> str | None:
        """Return the name of a setting in which this problem differs from that of `origin`."""
        if not self._has_box(origin.wave):
            return "box"
        own = self._described(origin.wave)
        return next((key for key in own if not agree(own[key], origin.settings.get(key))), None)

    def difference(self, origin: RunOrigin) -> str | None:
        """Return the name of something in which this problem differs from that of `origin`, or
        None.

        The settings, the Hamiltonian and the source are compared; the initial wave is not.
        """
        if setting := self.other_setting(origin):
            return setting
        for (low, high), stored in zip(origin.spans.tolist(), origin.means, strict=True):
            try:
                means = to_numpy(self._means((low, high)))
            except (ValueError, ArithmeticError, LookupError):
                # A pulse that is read from a table need not be defined at another run's times.
                return "Hamiltonian or source"
            for name, own, theirs in zip(("Hamiltonian", "source"), means, stored, strict=True):
                if not agree(own, theirs):
                    return name
        return None

    def has_gradient(self, initial: WaveFunction, origin: RunOrigin) -> bool:
        """Whether autograd would follow a run of this problem from `initial`."""
        tracked = any(term.requires_grad for term in stored_of(joined(initial)).terms)
        low, high = origin.spans[0].tolist()
        return torch.is_grad_enabled() and (tracked or self._means((low, high)).requires_grad)

    def _described(self, wave: SeparatedFunction) -> dict[str, Any]:
        """Return the settings as plain values.

        A nonlinearity is described by its values at a few densities, which are fractions of the
        mean density of `wave` over the box.
        """
        settings, problem, nonlinear = self._settings, self._problem, None
        if problem.nonlinearity is not None:
            log_volume = sum(math.log(high - low) for low, high in sides(self.box))
            mean_density = math.exp(min(2 * float(wave.log_norm()) - log_volume, LARGEST_LOG))
            nonlinear = to_numpy(problem.nonlinearity(from_numpy(mean_density * _WIDTHS, CPU)))
        counts, baths = self.box.levels[settings.hidden_axes :], self._system.baths
        couplings = [written(formula_of(bath.coupling), _MOST_WRITTEN) for bath in baths]
        return {
            "number of levels": self._system.potential.levels,
            "discrete axes": " ".join(map(str, counts)) if any(counts) else None,
            "mass": np.array(problem.masses),
            "hbar": problem.hbar,
            "boundary": " ".join(problem.boundaries),
            "nonlinearity": nonlinear,
            "bath": (np.array(fingerprint(baths)), *couplings) if baths else None,
            "tol": settings.tol,
            "dt": settings.dt,
            "max_rank": settings.max_rank,
            "order": settings.order,
            "h": settings.h and np.array(problem.grid_steps(settings)),
        }

    def _means(self, span: Interval) -> Tensor:
        """Return the means ``(2, weights)`` of the Hamiltonian and the source in a span of time."""
        settings, (low, high) = self._settings, span
        pairs, accuracy = Pairs(), self._system.accuracy(settings.tol)
        with silently():
            if high - low <= _SHORTEST_SPAN * abs(low):
                terms = self._system.potential.at(low, accuracy)
            else:
                tol = settings.tol * CALLABLES["potential"]
                terms, _ = self._system.potential.over(span, tol, accuracy, None)
                pairs, _ = separate(
                    self._source, "source", span, settings.tol * CALLABLES["source"]
                )
            sources = []
            for v, function in pairs:
                check_variables(function, self.box, 0, "the source")
                train = as_train(function, self.box)
                sources.append((train, time_factor(v, span, function.device)))
            trains = _trains_of(terms), sources
            return torch.stack([_mean_of_sum(own, self.box, span) for own in trains])


def _trains_of(terms: OperatorTerms) -> list[tuple[Term, TimeFactor | None]]:
    """Return, for each part of an operator, a function that stands for it and its factor of time.

    The function is that by which the part multiplies a plane wave, so terms with momenta count too.
    """
    numbers = [math.tau / (high - low) for low, high in sides(terms.box)]
    factors = [None, *terms.factors]
    return [(part.on_plane_wave(numbers), factors[part.channel]) for part in terms.parts]


def _mean_of_sum(
    trains: Iterable[tuple[Term, TimeFactor | None]], box: BoxDomain, span: Interval
) -> Tensor:
    """Return the means of a sum of `trains`, each times its factor of time.

    There is one mean for each of `_WIDTHS`. Its weight is a product of Gaussians of that width, one
    on each axis and one in time.
    """
    intervals = [*sides(box), span]
    means_on = cache(lambda basis, axis: _means_of_basis(basis, intervals[axis], axis))
    total = torch.zeros(len(_WIDTHS), dtype=COMPLEX, device=CPU)
    for term, factor in trains:
        rows = term.weights.to(CPU).expand(len(_WIDTHS), 1)
        rows = rows if factor is None else rows * means_on(factor.series, box.ndim)
        exponent = from_numpy(np.full((len(_WIDTHS), 1), float(term.exponent)), CPU)
        for axis, (core, basis) in enumerate(zip(term.coefficients.cores, term.bases, strict=True)):
            rows = torch.einsum("ka,km,amb->kb", rows, means_on(basis, axis), core.to(CPU))
            rows, shift = normalise(rows, (1,))
            exponent = exponent + shift
        total = total + Scaled(rows, exponent).value()[:, 0]
    return total


def _means_of_basis(basis: Basis, side: Interval, axis: int) -> Tensor:
    """Return the means ``(weights, functions)`` of the functions of `basis` over `side`.

    The centres of the Gaussian weights depend on `axis`, so that no two axes are weighted alike.
    """
    (low, high), series = side, basis.polynomial(side)
    breaks = np.union1d(series.breaks.clip(low, high), np.linspace(low, high, _PANELS + 1))
    x, rule = (part.ravel() for part in composite_rule(breaks, series.terms // 2 + 8))
    offsets = np.sin((axis + 1) * np.sqrt(np.arange(2, len(_WIDTHS) + 2))) / 2
    scaled = ((x - low) / (high - low) - 0.5) / _WIDTHS[:, None] - offsets[:, None]
    weights = rule * np.exp(-(scaled**2))
    values = series(from_numpy(x, series.device))[:, 0].to(CPU)
    return from_numpy(weights / weights.sum(1, keepdims=True) + 0j, CPU) @ values


def agree(first: Any, second: Any) -> bool:
    """Whether two plain values, arrays or tuples of them are equal but for rounding."""
    if isinstance(first, tuple) and isinstance(second, tuple):
        return len(first) == len(second) and all(map(agree, first, second))
    if not isinstance(first, np.ndarray):
        return not isinstance(second, np.ndarray) and first == second
    if not isinstance(second, np.ndarray) or first.shape != second.shape:
        return False
    sizes = np.maximum(abs(first), _NOISE_FLOOR * abs(first).max())
    return bool((abs(first - second) <= _AGREEMENT * sizes).all())
