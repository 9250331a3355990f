"""`Equation`: the potential, the sources and the data of one call, on its span of time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._accuracy import Account
from ..._axes.tail import Tail
from ..._cache import remembered
from ..._domains.box import BoxDomain, sides
from ..._domains.intervals import on_clock
from ..._functions.expansion import Expansion, PendingAccount
from ..._functions.finite import FiniteBasis, term_of
from ..._functions.integrals import l2_norm
from ..._functions.metadata import Metadata
from ..._functions.profiles import as_train, check_variables, outside, weighted_train
from ..._functions.term import Term
from ..._inputs.arrays import LARGEST_LOG, Array, from_numpy
from ..._linalg.train import Train
from ..._operators.potential import Potential
from ..._operators.train import TimeFactor
from ..._operators.variation import spectrum, unaliased_steps
from ..sources.snapshots import separate
from ..sources.source import SourceLike
from .inputs import Given, time_factor
from .settings import CALLABLES, Settings
from .twin import Twin

_MOST_ONWARD = 4096
"""A step passes at most so many of the times."""

_LEAST_CAUTION = 0.01
"""A resumed run aims at half of what is left of the tolerance, and at least at this share of it."""

_SOURCE_LOOKS = 5
"""Times in a step at which the size of a source is read."""


class SourceTerm(NamedTuple):
    factor: TimeFactor
    function: Term
    log_norm: float
    errors: Account


class Equation:
    requires_grad = False
    """For what it remembers."""

    def __init__(
        self,
        potential: Given,
        settings: Settings,
        initial: Expansion | None,
        source: SourceLike | None,
        start: float,
        times: Sequence[float],
    ) -> None:
        """The wave is wanted at each of `times` in turn."""
        self.times, span = list(times), (min(start, *times), max(start, *times))
        horizon = sum(abs(b - a) for a, b in pairwise([start, *times]))
        span = on_clock(span, 0.0)
        terms, self._rough = potential.over(
            span, settings.tol * CALLABLES["potential"], settings.accuracy, initial
        )
        given, coarse = separate(source, "source", span, settings.tol * CALLABLES["source"])
        self.span, self.horizon, self._given, self.box = span, horizon, settings, terms.box
        self._metadata, self._kinetic = settings.metadata(self.box.ndim, 0.0), potential.kinetic
        functions = [f for f in (initial, *(f for _, f in given)) if f is not None]
        for function in functions:
            check_variables(function, terms.box.ndim, terms.levels, "initial (or the source)")
        self.initial = None if initial is None else as_train(initial, terms.box)
        first_wave = None if given else self.initial
        self._survival = 1.0 if given or initial is None else initial.metadata.survival
        self.inherited = Account() if initial is None else _errors(initial, self.box)
        pairs = [(time_factor(v, span, f.device), as_train(f, terms.box)) for v, f in given]
        errors = [_errors(f, self.box) + coarse for _, f in given]
        data = [term for term in (self.initial, *(f for _, f in pairs)) if term is not None]
        tracked = [
            *(term.requires_grad for term in data),
            *(v.series.requires_grad for v, _ in pairs),
        ]
        self.gradients = torch.is_grad_enabled() and (terms.requires_grad or any(tracked))
        if settings.nonlinearity is not None:
            self._check_nonlinear(bool(given))
        self._twin = Twin(terms.box, terms.levels) if self.gradients else None
        if self._twin is None:
            self.settings = settings
            self.potential = Potential(terms, settings.stiffnesses(terms.box.ndim))
        else:
            self.potential, nudge = self._twin.potential(
                terms, data[0], span[1] - span[0], settings
            )
            self.initial = self.initial and self._twin.data(self.initial)
            pairs = self._twin.sources(pairs)
            self.settings = replace(
                settings,
                levels=self._twin.levels,
                max_rank=settings.max_rank and 2 * settings.max_rank,
                caution=settings.caution * nudge,
            )
        self._first_log_norm = None
        if first_wave is not None and not self.potential.hermitian:
            self._first_log_norm = l2_norm([first_wave], sides(self.box)).log()
        errors += [Account()] * (len(pairs) - len(errors))
        self.sources = [
            SourceTerm(v, f, float(weighted_train(f).norm().log().detach()), e + v.errors)
            for (v, f), e in zip(pairs, errors, strict=True)
        ]
        factors = *self.potential.factors, *(v for v, _ in pairs)
        self.marks = np.unique(np.concatenate([[], *(v.series.breaks[1:-1] for v in factors)]))
        """Times that no step may straddle, lest it miss a short pulse or a switch."""
        self.static, self._factors = not factors, factors

    def _check_nonlinear(self, has_source: bool) -> None:
        if has_source:
            raise TypeError("a source cannot be given with a nonlinearity")
        if self._given.max_rank and self.box.ndim > 1:
            raise ValueError(
                "a run with a nonlinearity holds the wave on a whole grid, and takes no max_rank; "
                "leave it out, and truncate the result"
            )
        if self.gradients:
            raise TypeError(
                "a run with a nonlinearity has no gradient; detach its inputs, or use "
                "torch.no_grad()"
            )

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

    def metadata(self, time: float, log_norm: Callable[[], float | Tensor]) -> Metadata:
        """Return that of the user's wave at `time`. Its norm is needed only if it can change.

        A run with a source has no norm to begin with, so its wave always counts as whole.
        """
        share = self._survival
        if self._first_log_norm is not None:
            change = (2 * (log_norm() - self._first_log_norm)).nan_to_num(0.0, neginf=-math.inf)
            share = share * change.clamp(max=LARGEST_LOG).exp().cpu()
            share = share if share.requires_grad else float(share)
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
            float(source.factor.values(times).detach().abs().mean())
            * (abs(stop - start) / self.settings.hbar)
            * math.exp(min(source.log_norm - log_norm, LARGEST_LOG))
            for source in self.sources
        ]

    def without_twin(self, train: Train) -> tuple[Train, float]:
        """Return coordinates that keep to the user's `max_rank`, and the error of that."""
        most = self._given.max_rank
        if self._twin is None or most is None or max(train.ranks) <= most:
            return train, 0.0
        return self._twin.faded(train).round(0.0, most)

    def solution(
        self,
        axes: Sequence[FiniteBasis],
        train: Train,
        time: float,
        account: Account | PendingAccount,
    ) -> Expansion:
        """Return the user's wave, from its coordinates in the bases of the `axes`."""
        term = term_of(axes, train)
        if self._twin is None:
            metadata = self.metadata(time, lambda: train.norm().log())
            return Expansion((term,), self.box, account, metadata)
        wave = self._twin.wave(term)
        metadata = self.metadata(time, lambda: l2_norm([wave], sides(self.box)).log())
        kept = range(len(axes) - self.box.ndim, len(axes))
        account = account if isinstance(account, Account) else account.settled()
        return Expansion((wave,), self.box, account.keeping_axes(kept), metadata)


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
    caution = max((1 - spent / tol) / 2, _LEAST_CAUTION)
    return replace(state, account=rest), replace(settings, spent=spent, caution=caution)


def _errors(function: Expansion, box: BoxDomain) -> Account:
    return function.errors + outside(function, box)
