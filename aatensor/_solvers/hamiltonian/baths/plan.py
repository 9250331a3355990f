"""Choose the modes that stand for a solver's baths in one run.

`plan_for` asks `fit.py` for modes that last as long as the run, and that meet what `demands.py`
finds the system to need. That depends on where the wave goes, which in turn depends on the baths.
So rough modes are fitted first, and serve for the pilot run of `pilot.py`. A wave that has modes
already must keep them, so their error is measured again for the run with which it goes on.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import torch

from ...._accuracy import Account, summed
from ...._cache import remember
from ...._domains.box import BoxDomain, domain_of, sides
from ...._functions.expansion import Expansion
from ...._functions.metadata import BathModes
from ...._functions.order import Order, arranged, as_order, users_box
from ...._inputs.arrays import TINY
from ...._operators.algebra.operator import setting_of, train_of
from ..errors.ledger import FIT
from ..model.problem import Problem
from ..model.settings import BATHS, Settings
from .bath import EFFECT, Bath, fingerprint, target_of
from .coupled import Plan, on_system, with_modes
from .demands import demands, rounded_up, size_of
from .fit import Target, error_of, fitted
from .layout import level_counts, train_order
from .lines import lines_of
from .pilot import Look, first_look, later_looks, looks_needed

_STALLED = "a bath cannot be fitted more closely"
_UNSUITED = (
    "the modes that the initial wave has for its baths were fitted for another motion; make one "
    "run from the system's own wave, with a Hamiltonian that depends on time"
)

_ROUGH = 0.2
"""The error of the wave that the modes of a pilot run may cause."""

_MOST_PILOTS, _SURPRISE = 3, 3
"""A pilot run is repeated, up to the first number of times in all, if it finds a coupling larger or
the wave faster than it was made for, by the second number as a factor."""

_SAME = 1e-9
"""Times and properties of baths that differ by less than this share count as equal."""


class _Request(NamedTuple):
    """What the fit of one bath has to meet, and the size of that bath's coupling."""

    target: Target
    allowed: float
    size: float

    def effect(self, misfit: float) -> float:
        """Return the error of the wave that follows from the `misfit` of the modes."""
        return EFFECT * self.size**2 * misfit


def check_couplings(baths: Sequence[Bath], box: BoxDomain, levels: int, hbar: float) -> None:
    """Check that the `baths` act on a system with this `box`, whose waves have these `levels`."""
    for k, bath in enumerate(baths):
        own, name = setting_of(bath.coupling), f"the coupling of baths[{k}]"
        if own.frame or (own.box and (own.box.levels, own.box) != (box.levels, box)):
            raise ValueError(
                f"{name} is on another domain than the Hamiltonian: {bath.coupling.domain!r:.120} "
                f"and {box!r:.120}"
            )
        if own.levels not in (0, levels):
            raise ValueError(f"{name} acts on {own.levels} levels, but the waves have {levels}")
        if own.hbar and not math.isclose(own.hbar, hbar):
            raise ValueError(f"{name} has hbar={own.hbar:g}, but the solver has {hbar:g}")


class _Planner:
    """Fits modes that last for a `duration`, for a run of the `problem` through `times`. The
    system's axes have this `order` in the train."""

    def __init__(
        self,
        baths: Sequence[Bath],
        problem: Problem,
        settings: Settings,
        times: Sequence[float],
        order: Order,
        duration: float,
    ) -> None:
        self._baths, self._problem, self._settings = baths, problem, settings
        self._times, self._order, self._duration = times, order, duration
        hidden = settings.hidden_axes
        self._system = replace(problem, initial=None).in_order(order)
        self._couplings = [
            train_of(on_system(bath, problem, hidden), problem.box.levels[0] * hidden, order=order)
            for bath in baths
        ]

    def _requests(
        self, looks: Sequence[Look], aim: float, rung: int, is_sharp: bool
    ) -> list[_Request]:
        """Return what the fits have to meet, if they are to cause the error `aim` in a wave with
        these `looks`. `rung` is the number of earlier rungs of a ladder. A fit that `is_sharp` may
        keep to the lines of `lines.py`."""
        baths, system = self._baths, self._system
        unit, span = system.hbar / self._duration, min(np.ptp(self._times), self._duration)
        found = demands(system, baths, self._couplings, looks, self._duration, span, rung)
        sizes = [demand.size for demand in found]
        lines, asked = lines_of(system, baths, sizes, unit, rung) if is_sharp else None, []
        for bath, (size, transitions, sidebands) in zip(baths, found, strict=True):
            effect = max(EFFECT * size**2 * math.sqrt(len(baths)), TINY**0.5)
            own = lines and lines.with_sidebands(sidebands)
            target = target_of(bath, unit, transitions)._replace(lines=own)
            asked.append(_Request(target, rounded_up(aim / effect) / 2**0.25, size))
        return asked

    def fitted(self, asked: Sequence[_Request]) -> Plan:
        rows: list[tuple[Any, ...]] = []
        errors, start = {FIT: 0.0, _STALLED: 0.0}, self._times[0]
        for k, own in enumerate(asked):
            fit = fitted(own.target, own.allowed)
            counts = level_counts(fit.energies, own.size * fit.couplings, own.target)
            columns = [k] * len(counts), fit.energies.tolist(), fit.couplings.tolist(), counts
            rows += zip(*columns, strict=True)
            # A fit that has missed its aim is no better on the next rung, and so shows in no gap.
            cause = FIT if fit.error <= own.allowed else _STALLED
            errors[cause] = math.hypot(errors[cause], own.effect(fit.error))
        owners, energies, strengths, levels = (tuple(row[k] for row in rows) for k in range(4))
        span, marks = (start, start + self._duration), fingerprint(self._baths)
        modes = BathModes(span, owners, energies, strengths, marks)
        axes = arranged(range(self._system.box.ndim), self._order)
        account = summed(Account.of(size, cause, local=False) for cause, size in errors.items())
        return Plan(modes, levels, train_order(modes, self._couplings, axes), account)

    def _looks(self, given: Plan | None) -> list[Look]:
        """Return looks of the wave in the whole run, with the `given` modes or with rough ones.
        Discrete axes need no pilot run, since all their levels count alike."""
        system, settings, span = self._system, self._settings, np.ptp(self._times)
        coupled = partial(with_modes, self._problem, self._baths, hidden=settings.hidden_axes)
        looks = [first_look(coupled(given) if given else self._problem.in_order(self._order))]
        if not system.potential.continuous:
            return looks

        def needs() -> list[float]:
            sizes = [] if given else [size_of(A, looks) for A in self._couplings]
            return [looks_needed(system, looks, span), *sizes]

        now = needs()
        for _ in range(_MOST_PILOTS):
            plan = given or self.fitted(self._requests(looks, _ROUGH, 0, False))
            looks += later_looks(coupled(plan), settings, self._times, int(now[0]))
            before, now = now, needs()
            if all(new <= _SURPRISE * old for old, new in zip(before, now, strict=True)):
                break
        return looks

    def asked(self, given: Plan | None = None) -> list[_Request]:
        """Return what the run asks of its modes, which may be `given`."""
        settings, make = self._settings, partial(self._looks, given)
        looks = remember(settings.ladder or self, "looks", make, (self._order,))
        is_sharp = bool(settings.rung or given)
        return self._requests(looks, settings.fit or BATHS * settings.tol, settings.spare, is_sharp)


@torch.no_grad()
def plan_for(
    baths: Sequence[Bath],
    problem: Problem,
    settings: Settings,
    times: Sequence[float],
    order: Order,
) -> Plan:
    """Fit the modes for a run of the `problem` through `times`, of which the first is its start.
    The system's axes keep their `order`. A wave that has modes already keeps those."""
    wave, hidden = problem.initial, settings.hidden_axes
    box = domain_of(sides(problem.box)[hidden:])
    check_couplings(baths, box, problem.box.levels[0] * hidden, problem.hbar)
    if wave is not None and wave.metadata.baths:
        modes = _continued(baths, wave, times)
        plan = Plan(modes, levels_of(wave), wave.metadata.order, Account())
        if not np.ptp(times):
            return plan
        order = as_order([j for j in plan.order if j < problem.box.ndim])
        planner = _Planner(baths, problem, settings, times, order, modes.span[1] - modes.span[0])
        return plan._replace(errors=_unsuited(modes, planner.asked(plan), wave))
    if not (duration := max(abs(t - times[0]) for t in times)):
        return Plan(BathModes((0.0, 0.0), (), (), (), ()), (), order, Account())
    planner = _Planner(baths, problem, settings, times, order, duration)
    return planner.fitted(planner.asked())


def _continued(baths: Sequence[Bath], wave: Expansion, times: Sequence[float]) -> BathModes:
    """Return the modes with which a `wave` that has some goes on through `times`."""
    modes = cast(BathModes, wave.metadata.baths)
    first, last = (end + times[0] - wave.metadata.time for end in modes.span)
    if (beyond := max(abs(t - first) for t in times)) > (last - first) * (1 + _SAME):
        raise ValueError(
            f"the modes of this wave's baths were fitted for a time of {last - first:g}, and do "
            f"not hold for {beyond:g}. Start again from the system's initial wave, and give "
            "that first call the last time that you will need"
        )
    marks = fingerprint(baths)
    if len(marks) != len(modes.marks) or not np.allclose(marks, modes.marks, _SAME, 0):
        raise ValueError(
            "the modes of this wave were fitted to other baths than this solver's; start from a "
            "wave of the system alone"
        )
    return modes._replace(span=(first, last))


def _unsuited(modes: BathModes, asked: Sequence[_Request], wave: Expansion) -> Account:
    """Return the error that the `modes` of a `wave` have for what is `asked` of them now, as far as
    that wave does not state it already."""
    owners, energies, couplings = map(np.array, (modes.owners, modes.energies, modes.couplings))
    errors = [
        own.effect(error_of(own.target, own.allowed, energies[owners == k], couplings[owners == k]))
        for k, own in enumerate(asked)
    ]
    return Account.of(max(math.hypot(*errors) - wave.errors.total, 0.0), _UNSUITED, local=False)


def levels_of(wave: Expansion) -> tuple[int, ...]:
    """Return the number of levels of each mode that a `wave` has for baths."""
    count = len(wave.metadata.baths.owners) if wave.metadata.baths else 0
    return users_box(wave.domain, wave.metadata.order).levels[wave.ndim - count :]
