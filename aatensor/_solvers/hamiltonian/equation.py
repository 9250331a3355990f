"""`SplitEquation`: one call's potential, source and data, put into a space."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._accuracy import Account
from ..._axes.base import Demand
from ..._cache import remember
from ..._domains.intervals import Interval
from ..._functions.expansion import Expansion
from ..._inputs.arrays import LARGEST_LOG, from_numpy, to_numpy
from ..._linalg.train import LOSSLESS
from ..._networks.state import Coupling, Kick, Rounding, State
from ..._operators.potential import Potential
from ..sources.snapshots import separate
from ..sources.source import SourceLike
from ..sources.time_factor import errors_in_time, in_time
from .data import as_train, outside, profiles, weighted_train
from .inputs import GivenPotential
from .integrators.schemes import SCHEMES, WEAK_COUPLING, Scheme, stages
from .ledger import Ledger, rank_account
from .settings import CALLABLES, DATA, SplitSettings
from .space import Space, space_for

_NO_SPAN, _LEAST_SPAN = 1e-100, 1e-9
"""To be sampled, an empty span is widened by the first, or by the second times its place."""

_SOURCE_SHARE = 0.1
"""A source is projected more finely than data: its solution may be far below its integral."""

_SIMPSON = 1 / 6, 4 / 6, 1 / 6
"""The shares of a source that enter before, amid and after a kick."""


class SplitEquation:
    def __init__(
        self,
        potential: GivenPotential,
        settings: SplitSettings,
        initial: Expansion | None,
        source: SourceLike | None,
        span: Interval,
        horizon: float,
    ) -> None:
        """`span` holds all times that are visited, and `horizon` is the length of the way."""
        span = span[0], max(span[1], span[0] + max(_NO_SPAN, _LEAST_SPAN * abs(span[0])))
        pairs, self._rough = potential.over(span, settings.tol * CALLABLES["potential"])
        self.sources, coarse = separate(source, "source", span, settings.tol * CALLABLES["source"])
        self.settings, self.horizon, self.initial = settings, horizon, initial
        self.potential = Potential(pairs, span, settings.levels)
        box, device = self.potential.box, self.potential.device
        functions = [f for f in (initial, *(f for _, f in self.sources)) if f is not None]
        for function in functions:
            self.potential.check_variables(function, "initial (or the source)")
        self._data = [as_train(function, box) for function in functions]
        self._pushes = self._data[initial is not None :]
        factors = [in_time(v, span, device) for v, _ in self.sources]
        breaks = [v.snapshot.breaks[1:-1] for v in (*self.potential.factors, *factors)]
        self.marks = np.unique(np.concatenate([np.zeros(0), *breaks]))
        """Times that no step may straddle, lest it miss a short pulse or a switch."""
        self.static = not (self.potential.factors or self.sources)
        self.gradients = torch.is_grad_enabled() and (
            self.potential.requires_grad
            or any(v.requires_grad for v in factors)
            or any(term.requires_grad for term in self._data)
        )
        self._source_sizes = [float(weighted_train(t).norm().log().detach()) for t in self._pushes]
        self._source_errors = [
            function.errors + outside(function, box) + errors_in_time(v) + coarse
            for (_, function), v in zip(self.sources, factors, strict=True)
        ]

    def begin(self, rounding: Rounding) -> tuple[Space, State, Ledger]:
        level = DATA * self.settings.tol * (_SOURCE_SHARE if self.sources else 1)
        demand = Demand(level, self.horizon, self.horizon)
        shapes = profiles(self._data)
        space = space_for(self.potential, shapes, self.settings, demand, self.gradients)
        train = space.projected(self._data[0])
        if self.initial is None:
            train = replace(train, cores=[*train.cores[:-1], train.cores[-1].detach() * 0])
        state = space.state(train, rounding)
        ledger = Ledger(self.settings, state, bool(self.sources), not self.potential.hermitian)
        # The profiles are a mean, in which each function counts only for its share.
        self._projection = space.losses(shapes).scaled(math.sqrt(len(self._data)))
        if self.initial is not None and state.log_norm() > -math.inf:
            ledger.own = self._projection + rank_account(
                state.lost, state.is_capped(rounding.max_rank)
            )
            ledger.inherited = self.initial.errors + outside(self.initial, self.potential.box)
        return space, replace(state, lost=0.0), ledger

    def potential_errors(self, typical: float) -> Account:
        """The errors that the potential causes in a unit of time, at this `typical` energy."""
        errors = self.potential.errors(typical)
        if self._rough.total:
            errors += self._rough.scaled(self.potential.largest())
        return errors.scaled(1 / self.settings.hbar)

    def source_errors(self, start: float, stop: float, log_norm: float) -> tuple[Account, Account]:
        """The errors, our own and inherited, that sources bring between two times, over a norm."""
        own, inherited = Account(), Account()
        times = from_numpy(np.linspace(start, stop, len(_SIMPSON) + 2), self.potential.device)
        for (v, _), size, errors in zip(
            self.sources, self._source_sizes, self._source_errors, strict=True
        ):
            push = float(v(times).detach().abs().mean()) * abs(stop - start) / self.settings.hbar
            share = (
                push * math.exp(min(size - log_norm, LARGEST_LOG)) if log_norm > -math.inf else 0
            )
            own, inherited = own + self._projection.scaled(share), inherited + errors.scaled(share)
        return own, inherited

    def scheme(self, space: Space) -> Scheme:
        """A given step gets the one whose error falls as its order says, and no faster."""
        ours = self.settings.dt is None and self.settings.order == 4
        return (
            WEAK_COUPLING
            if ours and space.axes[0].holds_potential
            else SCHEMES[self.settings.order]
        )

    def stepped(
        self, space: Space, state: State, nodes: Sequence[float], rounding: Rounding
    ) -> tuple[State, Tensor]:
        """After one split step between each two `nodes`; and the weights that strayed furthest."""
        plan = stages(self.scheme(space), nodes, self.marks)
        times = [stage.time for stage in plan]
        weights = self.potential.weights(times)
        amplitudes = [v(from_numpy(times, self.potential.device)) for v, _ in self.sources]
        rounding = rounding._replace(eps=rounding.eps / math.sqrt(len(plan)))
        pushes = self._pushes_in(space, rounding)
        for k, stage in enumerate(plan):
            state = state.drifted(space.axes, stage.drift) if stage.drift else state
            if not stage.kick:
                continue
            rate = -1j * stage.kick / self.settings.hbar
            added = [(rate * v[k], push) for v, push in zip(amplitudes, pushes, strict=True)]
            kick = Kick(weights[k], rate, self.potential.hermitian)
            state = _kicked(state, space.coupling, kick, added, rounding)
        strayed = abs(to_numpy(weights) - self.potential.mean_weights).argmax(0)
        return state, weights.detach().gather(0, from_numpy(strayed[None], weights.device))[0]

    def _pushes_in(self, space: Space, rounding: Rounding) -> list[State]:
        def make() -> list[State]:
            fine = rounding._replace(eps=LOSSLESS)
            return [space.state(space.projected(term), fine) for term in self._pushes]

        return remember(space, "sources", make)


def _kicked(
    state: State,
    coupling: Coupling | None,
    kick: Kick,
    added: Sequence[tuple[Tensor, State]],
    rounding: Rounding,
) -> State:
    if coupling is None:
        return state.plus(added, rounding)
    if not added:
        return state.kicked(coupling, kick, rounding)
    for k, share in enumerate(_SIMPSON):
        state = state.kicked(coupling, kick._replace(rate=kick.rate / 2), rounding) if k else state
        state = state.plus([(share * weight, push) for weight, push in added], rounding)
    return state
