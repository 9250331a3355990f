"""`Solutions`: the results at many times, which share one fit of the initial data.

`Problem` makes this object when `evolve` has several times and no source. The *fit* (`FittedData`)
writes the data as sums of shifted Gaussian-like functions. A *flow* is the evolution operator of
one axis, which acts on those in closed form; its number ``B`` measures how far a point has spread,
and is ``2 i hbar t / m`` in free flight. A single state is made only when it is asked for, and
`Evolution` and the observables ask for many at once.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ..._bases.base import Basis
from ..._cache import once_each, remembered, without_cache
from ..._domains.box import BoxDomain
from ..._functions.expansion import Expansion
from ..._functions.series import Family, Series
from ..._functions.term import Term
from ..._inputs.arrays import TINY, Array, from_numpy, may_underflow
from ..._linalg.scaled import Scaled
from ..._propagators import flow as flows
from ..._propagators.flow import Flow, at_times, numbers_of
from ..._propagators.waves.bundle import Bundle
from ..._propagators.waves.series import WaveSeries
from ..._propagators.waves.wave import Wave, waves_in
from .. import shares
from ..fitting.data import FittedData, propagate

_SCALE_RATIO = 4
"""Waves at times whose ``|B|`` lie within this factor have details of like size."""


class Passage(NamedTuple):
    """The evolution operator for one or more times: a flow for each axis, and a common factor.

    The flow of an axis measures ``x`` from that axis's origin. `factor` comes from a potential that
    depends on time alone, and is None if there is no such potential.
    """

    flows: Sequence[Flow]
    origins: Sequence[float]
    factor: Scaled | None

    @property
    def requires_grad(self) -> bool:
        tracked = self.factor is not None and self.factor.mantissa.requires_grad
        return tracked or any(map(flows.requires_grad, set(self.flows)))

    def at_times(self, times: Tensor | slice) -> "Passage":
        """Return the operator for the times with these indices."""
        factor = self.factor and Scaled(*(part[times] for part in self.factor))
        # A flow that does not depend on time holds one value for all.
        parts = once_each(lambda f: at_times(f, times) if len(f.A) > 1 else f, self.flows)
        return Passage(parts, self.origins, factor)

    def of_one_time(self, terms: Sequence[Term]) -> list[Term]:
        """Apply the operator, which must be for a single time, to fitted `terms`."""
        moved = [propagate(term, self.flows, self.origins) for term in terms]
        return moved if self.factor is None else [term.times(self.factor) for term in moved]


class Solutions(Family):
    """The fitted data `start`, propagated for each of the `elapsed` times.

    `times` are the same moments on the user's clock. The callables come from `Problem`:
    ``passage(elapsed)`` gives the evolution operator, ``survival(elapsed)`` the share of the
    particle that has not been absorbed, and ``result(start, terms, index)`` makes the state at one
    time from its propagated terms.
    """

    def __init__(
        self,
        start: FittedData,
        elapsed: Tensor,
        times: Tensor,
        passage: Callable[[Tensor], Passage],
        survival: Callable[[Tensor], float | Tensor],
        result: Callable[[FittedData, list[Term], int], Expansion],
        domain: BoxDomain,
    ) -> None:
        self.start, self.times, self.domain, self._result = start, times, domain, result
        self.is_cp = all(term.is_cp for term in start.terms)
        self._clock, self._passage = elapsed.tolist(), passage(elapsed)
        self._elapsed, self._survival = elapsed, survival
        self.is_unitary = all(numbers_of(flow).unitary for flow in set(self._passage.flows))
        # With gradients, each state gets its own autograd graph, and so its own backward pass.
        self._own = [passage(t) for t in elapsed.split(1)] if self._passage.requires_grad else None
        self._modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled()

    def of_other(self, start: FittedData) -> "Solutions":
        """Return the solutions at the same times for another fit, `start`, of the same data."""
        other = object.__new__(Solutions)
        vars(other).update(without_cache(self), start=start)
        return other

    @may_underflow
    def member(self, index: int) -> Expansion:
        # The state is made lazily, so restore the autograd modes in which the solver was called.
        with torch.inference_mode(self._modes[1]), torch.set_grad_enabled(self._modes[0]):
            passage = (
                self._own[index] if self._own else self._passage.at_times(slice(index, index + 1))
            )
            return self._result(self.start, passage.of_one_time(self.start.terms), index)

    def series(self, indices: Array) -> Series:
        whole = np.array_equal(indices, np.arange(len(self._clock)))
        passage = (
            self._passage
            if whole
            else self._passage.at_times(from_numpy(indices, self.times.device))
        )
        # The fast form for many times may differ slightly from the fit. If the user set the step,
        # the fit itself defines the result, and no difference is allowed.
        allowed = 0.0 if self.start.stepped else shares.SERIES * self.start.target

        def loosened(basis: Basis) -> Basis | None:
            return basis.mapped(lambda wave: WaveSeries.of(cast(Wave, wave), allowed))

        terms = []
        for term in self.start.terms:
            moved = propagate(term, passage.flows, passage.origins).with_bases(cast(Any, loosened))
            terms.append(replace(moved, weights=moved.weights.expand(len(indices))))
        one = terms[0].weights.new_ones(1)
        factor = passage.factor or Scaled(one, one.real.new_zeros(1))
        maps = (
            once_each(flows.heisenberg, passage.flows, passage.origins) if self.is_unitary else None
        )
        survival = self._survival(self._elapsed[from_numpy(indices, self.times.device)])
        return Series(tuple(terms), factor, tuple(self.start.terms), maps, survival)

    @remembered
    def _bundles(self) -> list[Bundle]:
        """The distinct `Bundle`s (fitted data under a flow) in the solution at all times."""
        terms = self.series(np.arange(len(self._clock))).terms
        waves = (wave for term in terms for basis in set(term.bases) for wave in waves_in(basis))
        return list({wave.bundle: None for wave in waves})

    def extremes(self) -> list[int]:
        """Return the indices of a few times, at one of which the error is largest.

        Under a unitary flow each part of the error grows or falls with the size of one of the
        flow's numbers, and under a diffusion it does so with time. Of any other flow nothing is
        known, and all indices are returned.
        """
        found = {int(np.argmin(self._clock)), int(np.argmax(self._clock))}
        for flow in {bundle.flow: None for bundle in self._bundles}:
            numbers = numbers_of(flow)
            if not (numbers.unitary or numbers.diffusion):
                return list(range(len(self._clock)))
            found.add(int(abs(numbers.B).argmin()))
            sizes = [numbers.B, numbers.C, numbers.shift, numbers.kick, numbers.phase]
            found.update(int(abs(size).argmax()) for size in sizes if size.any())
        return sorted(found)

    def scales(self) -> Array:
        """Return a label for each time, which is equal where the waves have details of like size.

        The label is the logarithm of ``|B|``, rounded down: a jump in the data sends out fringes
        whose spacing is proportional to ``|B|``, and a diffusion spreads as its square root.
        """
        spreads = np.full(len(self._clock), np.inf)
        for bundle in self._bundles:
            numbers = numbers_of(bundle.flow)
            if not numbers.unitary or any(lattice.cuts for lattice in bundle.lattices):
                spreads = np.minimum(spreads, abs(numbers.B))
        return np.asarray(np.floor(np.log(spreads.clip(TINY, 1 / TINY)) / math.log(_SCALE_RATIO)))
