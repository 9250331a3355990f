"""`Equation`: the potential, the sources and the data of one call, on its span of time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...._accuracy import Account
from ...._axes.tail import Tail
from ...._cache import remembered
from ...._domains.box import BoxDomain
from ...._functions.expansion import Expansion
from ...._functions.metadata import Metadata
from ...._functions.profiles import as_train, outside, weighted_train
from ...._functions.term import Term
from ...._inputs.arrays import LARGEST_LOG, Array, from_numpy
from ...._operators.potential import Potential
from ...._operators.train import TimeFactor
from ...._operators.variation import spectrum, unaliased_steps
from .problem import Problem, span_of
from .settings import Settings

_MOST_ONWARD = 4096
"""A step passes at most so many of the times."""

_LEAST_TOL_SHARE = 0.01
"""A resumed run aims at half of what is left of the tolerance, and at least at this share of it."""

_SOURCE_LOOKS = 5
"""Times in a step at which the size of a source is read."""


class SourceTerm(NamedTuple):
    factor: TimeFactor
    function: Term
    log_norm: float
    errors: Account


class Equation:
    def __init__(
        self, problem: Problem, settings: Settings, start: float, times: Sequence[float]
    ) -> None:
        """The wave is wanted at each of `times` in turn. The `problem` has no gradient."""
        self.times, self.span = list(times), span_of([start, *times])
        self.horizon = sum(abs(b - a) for a, b in pairwise([start, *times]))
        self.settings, self.box, initial = settings, problem.terms.box, problem.initial
        self._rough, self._kinetic = problem.potential_error, problem.kinetic
        self._metadata = settings.metadata(self.box.ndim, 0.0)
        if problem.sources:
            settings.admit("source")
        if settings.max_rank and self.box.ndim > 1:
            settings.admit("ranks of a run")
        self.initial = None if initial is None else as_train(initial, self.box)
        self.inherited = Account() if initial is None else _errors(initial, self.box)
        self.potential = Potential(problem.terms, settings.stiffnesses(self.box.ndim))
        self.sources = []
        for v, function in problem.sources:
            train, errors = as_train(function, self.box), _errors(function, self.box)
            errors += problem.source_error + v.errors
            self.sources.append(SourceTerm(v, train, _log_norm(train), errors))
        # A run with a source has no norm to begin with, so its wave always counts as whole.
        self._survival, self._first_log_norm = 1.0, -math.inf
        if initial is not None and self.initial is not None and not self.sources:
            self._survival = float(initial.metadata.survival)
            if not self.potential.hermitian:
                self._first_log_norm = _log_norm(self.initial)
        factors = *self.potential.factors, *(v for v, _ in problem.sources)
        self.marks = np.unique(np.concatenate([[], *(v.series.breaks[1:-1] for v in factors)]))
        """Times that no step may straddle, lest it miss a short pulse or a switch."""
        self.static, self._factors = not factors, factors

    @property
    def data(self) -> list[Term]:
        """The initial data, if any, and the functions of the sources."""
        pushes = [source.function for source in self.sources]
        return pushes if self.initial is None else [self.initial, *pushes]

    @remembered
    def _quanta(self) -> tuple[Tail, Tail]:
        """The energies that the factors of the potential can give, and those of the sources."""

        def lines(v: TimeFactor) -> Tail:
            frequencies, shares = spectrum(v.series)
            return Tail.of_lines(self.settings.hbar * frequencies, shares)

        pushes = (source.factor for source in self.sources)
        return Tail.largest(map(lines, self.potential.factors)), Tail.largest(map(lines, pushes))

    def drive(self, energy: float) -> Tail:
        """Return what the factors of time can give to a wave of this mean `energy`, beyond the
        quantum of the potential's bulk frequency. A source sets the energy of what it makes."""
        (pulses, pushes), quantum = self._quanta, self.settings.hbar * self.potential.frequency
        return Tail.largest([pulses.shifted(-quantum), pushes.shifted(-energy)])

    def unaliased_steps(self, times: Array) -> Array:
        """Return the shortest `unaliased_steps` of its factors of time."""
        spans = [unaliased_steps(v.series, times) for v in self._factors]
        return np.asarray(np.min([np.full(len(times), np.inf), *spans], 0))

    def onward(self, index: int, now: float) -> list[float]:
        """Return the distinct times from `index` on, for as long as they lead away from `now`."""
        times = np.array([now, *self.times[index : index + _MOST_ONWARD]])
        gains = np.diff(times) * np.sign(times[1] - now)
        count = int(np.append(gains < 0, True).argmax())
        return list(times[1 : count + 1][gains[:count] > 0].tolist())

    def metadata(self, time: float, log_norm: Callable[[], float]) -> Metadata:
        """Return that of the wave at `time`. Its norm is asked for only if that can change."""
        share = self._survival
        if self._first_log_norm > -math.inf:
            share *= math.exp(min(2 * (log_norm() - self._first_log_norm), LARGEST_LOG))
        return replace(self._metadata, time=time, kinetic=self._kinetic(time), survival=share)

    def potential_errors(self, typical: float, kinetic: float = math.inf) -> Account:
        """Return the errors that the potential causes in unit time, in a wave of this `typical`
        energy that can reach about this `kinetic` energy."""
        errors = self.potential.errors(typical, kinetic)
        if self._rough.total:
            errors += self._rough.scaled(self.potential.largest)
        return errors.scaled(1 / self.settings.hbar)

    def source_shares(self, start: float, stop: float, log_norm: float) -> list[float]:
        """Return about the norm that each source adds between two times, over that of a wave."""
        if not self.sources or log_norm == -math.inf:
            return [0.0] * len(self.sources)
        times = from_numpy(np.linspace(start, stop, _SOURCE_LOOKS), self.potential.device)
        return [
            float(source.factor.values(times).abs().mean())
            * (abs(stop - start) / self.settings.hbar)
            * math.exp(min(source.log_norm - log_norm, LARGEST_LOG))
            for source in self.sources
        ]


def resumed(state: Expansion, settings: Settings) -> tuple[Expansion, Settings]:
    """Move the error that the tolerance has allowed so far from the `state` to the run's own
    account.

    After absorption it may be above the tolerance, which is relative to the first norm. It then
    stays.
    """
    cause, tol = settings.tolerance.cause, settings.tolerance.value
    if not 0 < (spent := state.errors.where(lambda entry: entry.cause == cause).total) <= tol:
        return state, settings
    rest = state.errors.where(lambda entry: entry.cause != cause)
    tol_share = max((1 - spent / tol) / 2, _LEAST_TOL_SHARE)
    return replace(state, account=rest), replace(settings, spent=spent, tol_share=tol_share)


def _errors(function: Expansion, box: BoxDomain) -> Account:
    return function.errors + outside(function, box)


def _log_norm(train: Term) -> float:
    return float(weighted_train(train).norm().log())
