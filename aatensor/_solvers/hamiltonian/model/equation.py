"""`Equation`: the potential, the sources and the data of one call, in the form that a run uses.

An `Equation` is made from a `Problem`. It merges the terms of the Hamiltonian into one MPO, the
`Potential`, and turns the initial wave and each source into one tensor train on the box. The runs
on Fourier grids and in bases, their planners and their error estimates all read it.

A *factor of time* is the ``v`` of a term ``v(t) F(x)`` of the potential or of the source. It is
approximated by piecewise polynomials, whose pieces meet at *breaks*. An `Account` is a list of
errors with their causes.
"""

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
from ...._operators.train import TimeFactor
from ...._operators.variation import spectrum, unaliased_steps
from .problem import Problem, span_of
from .settings import Settings

_MOST_ONWARD = 4096
"""The most output times that one step may pass."""

_LEAST_TOL_SHARE = 0.01
"""A resumed run aims at half of what is left of the tolerance, but at no less than this fraction of
the whole tolerance."""

_SOURCE_LOOKS = 5
"""The number of times within a step at which the size of a source is sampled."""


class SourceTerm(NamedTuple):
    """One term ``v(t) F(x)`` of the source, with the log of the norm of ``F``, and the relative
    errors of the term."""

    factor: TimeFactor
    function: Term
    log_norm: float
    errors: Account


class Equation:
    """The equation ``i hbar u_t - H u = f``, with its initial wave and its output times.

    `span` is the interval of time that the run covers, and `horizon` is the total time that it
    travels. `inherited` holds the errors that the initial wave brings along. `static` says that
    neither the potential nor a source has a factor of time.
    """

    def __init__(
        self, problem: Problem, settings: Settings, start: float, times: Sequence[float]
    ) -> None:
        """Set up a run from `start` through each of `times` in turn.

        The `problem` must have no gradient.
        """
        self.times, self.span = list(times), span_of([start, *times])
        self.horizon = sum(abs(b - a) for a, b in pairwise([start, *times]))
        self.settings, self.box, initial = settings, problem.terms.box, problem.initial
        self.problem, self.hbar = problem, problem.hbar
        if problem.sources:
            problem.admit("source")
        if settings.max_rank and self.box.ndim > 1:
            problem.admit("ranks of a run")
        self.initial = None if initial is None else as_train(initial, self.box)
        self.inherited = Account() if initial is None else _errors(initial, self.box)
        self.potential = problem.potential
        self.sources = []
        for v, function in problem.sources:
            train, errors = as_train(function, self.box), _errors(function, self.box)
            errors += problem.source_error + v.errors
            self.sources.append(SourceTerm(v, train, _log_norm(train), errors))
        # A run with a source has no fixed norm to compare with, so its surviving share stays 1.
        self._survival, self._first_log_norm = 1.0, -math.inf
        if initial is not None and self.initial is not None and not self.sources:
            self._survival = float(initial.metadata.survival)
            if not self.potential.hermitian:
                self._first_log_norm = _log_norm(self.initial)
        factors = *self.potential.factors, *(v for v, _ in problem.sources)
        self.marks = np.unique(np.concatenate([[], *(v.series.breaks[1:-1] for v in factors)]))
        """The breaks of all factors of time. A step that the solver chooses stops at each, lest it
        miss a short pulse or a switch."""
        self.static, self._factors = not factors, factors

    @property
    def data(self) -> list[Term]:
        """The initial wave, if there is one, and the spatial function of each source term."""
        pushes = [source.function for source in self.sources]
        return pushes if self.initial is None else [self.initial, *pushes]

    @remembered
    def _quanta(self) -> tuple[Tail, Tail]:
        """The energies ``hbar w`` in the spectra of the factors of time: first for the potential's
        factors, and then for those of the sources."""

        def lines(v: TimeFactor) -> Tail:
            frequencies, shares = spectrum(v.series)
            return Tail.of_lines(self.hbar * frequencies, shares)

        pushes = (source.factor for source in self.sources)
        return Tail.largest(map(lines, self.potential.factors)), Tail.largest(map(lines, pushes))

    def drive(self, energy: float) -> Tail:
        """Return the excess energies that the factors of time can give to a wave of this mean
        `energy`.

        The `Tail` holds, for each excess, the relative amplitude that supplies at least that much.
        A factor of the potential adds its quanta ``hbar w`` to the wave; they count beyond the
        quantum of the potential's main frequency. A source of frequency ``w`` makes a wave whose
        whole energy is ``hbar w``, which counts beyond `energy`.
        """
        (pulses, pushes), quantum = self._quanta, self.hbar * self.potential.frequency
        return Tail.largest([pulses.shifted(-quantum), pushes.shifted(-energy)])

    def unaliased_steps(self, times: Array) -> Array:
        """Return, for each of `times`, a time step that aliases none of the factors of time.

        The step is shorter than the period of every frequency component, however weak. With longer
        steps, a run and the coarser run that checks it could agree by chance.
        """
        spans = [unaliased_steps(v.series, times) for v in self._factors]
        return np.asarray(np.min([np.full(len(times), np.inf), *spans], 0))

    def onward(self, index: int, now: float) -> list[float]:
        """Return the distinct output times from number `index` on, for as long as they lead away
        from the time `now` in one direction."""
        times = np.array([now, *self.times[index : index + _MOST_ONWARD]])
        gains = np.diff(times) * np.sign(times[1] - now)
        count = int(np.append(gains < 0, True).argmax())
        return list(times[1 : count + 1][gains[:count] > 0].tolist())

    def metadata(self, time: float, log_norm: Callable[[], float]) -> Metadata:
        """Return the metadata of the wave at `time`, with the share of its probability that
        survives.

        `log_norm` gives the log of the wave's norm. It is called only if the potential absorbs or
        amplifies, and there is no source.
        """
        share = self._survival
        if self._first_log_norm > -math.inf:
            share *= math.exp(min(2 * (log_norm() - self._first_log_norm), LARGEST_LOG))
        return self.problem.metadata(time).surviving(share)

    def potential_errors(self, typical: float, kinetic: float = math.inf) -> Account:
        """Return the relative errors of the wave, per unit time, that the potential's errors cause.

        `typical` is the size of the energies where the wave lies, and `kinetic` is about the
        kinetic energy that the wave can reach.
        """
        errors = self.potential.errors(typical, kinetic)
        if self.problem.potential_error.total:
            errors += self.problem.potential_error.scaled(self.potential.largest)
        return errors.scaled(1 / self.hbar)

    def source_shares(self, start: float, stop: float, log_norm: float) -> list[float]:
        """Estimate the norm that each source term adds between the times `start` and `stop`.

        The results are relative to a wave whose norm has the logarithm `log_norm`.
        """
        if not self.sources or log_norm == -math.inf:
            return [0.0] * len(self.sources)
        times = from_numpy(np.linspace(start, stop, _SOURCE_LOOKS), self.potential.device)
        return [
            float(source.factor.values(times).abs().mean())
            * (abs(stop - start) / self.hbar)
            * math.exp(min(source.log_norm - log_norm, LARGEST_LOG))
            for source in self.sources
        ]


def resumed(state: Expansion, settings: Settings) -> tuple[Expansion, Settings]:
    """Return the `state` and the `settings` with which an earlier run goes on.

    The error that the tolerance has allowed so far moves from the state's account to
    `Settings.spent`, so that it counts as the run's own, and the rest of the run aims lower to make
    up for it. After absorption that error may exceed the tolerance, which is relative to the
    initial norm. Nothing is changed in that case.
    """
    cause, tol = settings.tolerance.cause, settings.tolerance.value
    if not 0 < (spent := state.errors.where(lambda entry: entry.cause == cause).total) <= tol:
        return state, settings
    rest = state.errors.where(lambda entry: entry.cause != cause)
    tol_share = max((1 - spent / tol) / 2, _LEAST_TOL_SHARE)
    return replace(state, account=rest), replace(settings, spent=spent, tol_share=tol_share)


def _errors(function: Expansion, box: BoxDomain) -> Account:
    """Return the errors of `function`, with that of cutting it off outside `box`."""
    return function.errors + outside(function, box)


def _log_norm(train: Term) -> float:
    return float(weighted_train(train).norm().log())
