"""`Plan`: the modes that stand for a solver's baths in one run, and their places in the train.

`plan_for` asks `fit.py` for modes that last as long as the run, and that meet what `demands.py`
finds the system to need. A wave that has modes already must keep them, so their error is measured
again for the run that it goes on with.

The modes of a bath stand in the train by the modulus of their energies, with the system among them.
In a warm bath, modes of opposite energies become entangled, and so they are neighbours.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import torch

from ...._accuracy import Account, summed
from ...._domains.box import BoxDomain, domain_of, sides
from ...._functions.expansion import Expansion
from ...._functions.metadata import BathModes, Metadata
from ...._functions.order import Order, arranged, as_order, places, users_box
from ...._functions.profiles import as_train, profiles
from ...._functions.term import Term
from ...._inputs.arrays import COMPLEX, TINY, Array
from ...._operators.algebra.operator import Operator, on_box, setting_of, train_of
from ...._operators.train import SeparatedOperator
from ..errors.ledger import FIT
from ..model.problem import Problem
from ..model.settings import BATHS, Settings
from .bath import EFFECT, Bath, fingerprint, target_of
from .demands import acts_on, demands, rounded_up, size_of
from .fit import Target, check_duration, error_of, fitted
from .lines import lines_of
from .pilot import Shapes, later_shapes

_STALLED = "a bath cannot be fitted more closely"
_UNSUITED = (
    "the modes that the initial wave has for its baths were fitted for another motion; make one "
    "run from the system's own wave, with a Hamiltonian that depends on time"
)

_LEVELS = 16, 256
"""The range of the number of levels of a mode."""

_BEFORE = 0.7
"""The system stands after the modes that have this share of its baths' squared couplings. Those in
resonance with it are then usually its neighbours."""

_SAME = 1e-9
"""Times and properties of baths that differ by less than this share count as equal."""


class Plan(NamedTuple):
    """The modes of a run, with the number of levels of each, and the order of all axes."""

    modes: BathModes
    counts: Sequence[int]
    order: Order
    errors: Account
    """The relative errors that the fit adds to the wave."""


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


def _requests(
    baths: Sequence[Bath],
    system: Problem,
    couplings: Sequence[SeparatedOperator],
    settings: Settings,
    times: Sequence[float],
    duration: float,
    is_sharp: bool,
) -> list[_Request]:
    """Return what a run of the `system` through `times` asks of modes that last for a `duration`.
    If the fit `is_sharp`, it may keep to the lines of `lines.py`."""
    unit, aim = system.hbar / duration, settings.fit or BATHS * settings.tol

    def allowed(size: float) -> float:
        return rounded_up(aim / max(EFFECT * size**2 * math.sqrt(len(baths)), TINY**0.5)) / 2**0.25

    looks: list[Shapes] = [profiles([as_train(f, system.box) for f in system.data])]
    # A pilot run of an absurd length would never end.
    for bath, coupling in zip(baths, couplings, strict=True):
        check_duration(target_of(bath, unit, [0.0]), allowed(size_of(coupling, looks)))
    looks += later_shapes(system, settings, times)
    found = demands(system, baths, couplings, looks, duration, settings.spare)
    sizes = [demand.size for demand in found]
    lines = lines_of(system, baths, sizes, unit, settings.spare) if is_sharp else None
    return [
        _Request(target_of(bath, unit, transitions)._replace(lines=lines), allowed(size), size)
        for bath, (size, transitions) in zip(baths, found, strict=True)
    ]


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
    earlier = None if wave is None else wave.metadata.baths
    if wave is not None and earlier:
        order = as_order([j for j in wave.metadata.order if j < problem.box.ndim])
    couplings = [
        train_of(on_system(bath, problem, hidden), problem.box.levels[0] * hidden, order=order)
        for bath in baths
    ]
    if wave is not None and earlier:
        modes = _continued(baths, wave, times)
        system = replace(problem, initial=_without_modes(wave, problem.box)).in_order(order)
        span = modes.span[1] - modes.span[0]
        asked = _requests(baths, system, couplings, settings, times, span, True)
        return Plan(modes, levels_of(wave), wave.metadata.order, _unsuited(modes, asked, wave))
    if not (duration := max(abs(t - times[0]) for t in times)):
        return Plan(BathModes((0.0, 0.0), (), (), (), ()), (), order, Account())
    system, is_sharp = problem.in_order(order), bool(settings.rung)
    rows: list[tuple[Any, ...]] = []
    errors = {FIT: 0.0, _STALLED: 0.0}
    for k, own in enumerate(
        _requests(baths, system, couplings, settings, times, duration, is_sharp)
    ):
        fit = fitted(own.target, own.allowed)
        counts = _levels(fit.energies, own.size * fit.couplings, own.target)
        rows += zip(
            [k] * len(counts), fit.energies.tolist(), fit.couplings.tolist(), counts, strict=True
        )
        # A fit that has missed its aim will be no better on the next rung, and so shows in no gap.
        cause = FIT if fit.error <= own.allowed else _STALLED
        errors[cause] = math.hypot(errors[cause], own.effect(fit.error))
    owners, energies, strengths, levels = (tuple(row[k] for row in rows) for k in range(4))
    modes = BathModes(
        (times[0], times[0] + duration), owners, energies, strengths, fingerprint(baths)
    )
    whole = _among(modes, list(map(_home, couplings)), arranged(range(problem.box.ndim), order))
    account = summed(Account.of(size, cause, local=False) for cause, size in errors.items())
    return Plan(modes, levels, whole, account)


def on_system(bath: Bath, problem: Problem, hidden: int) -> Operator:
    box = domain_of(sides(problem.box)[hidden:])
    return bath.coupling if bath.coupling.domain else on_box(bath.coupling, box)


def _levels(energies: Array, forces: Array, target: Target) -> list[int]:
    """Return for each mode a number of levels that its largest displacement leaves room in."""
    detunings = (abs(energies) - 2 * target.transitions[0]).clip(min=2 * target.unit)
    shifts = 2 * forces / detunings
    needed = (shifts**2 + 6 * shifts + 8).clip(*_LEVELS)
    return list(map(int, 2 ** np.ceil(np.log2(needed))))


def _home(coupling: SeparatedOperator) -> int:
    """Return the position in the train of the middle one of the axes on which a `coupling` acts."""
    used = acts_on(coupling) or [0]
    return used[len(used) // 2]


def _among(modes: BathModes, homes: Sequence[int], system: Sequence[int]) -> Order:
    """Return the order of a train in which each bath stands at its home among the `system`'s axes.

    Baths that have the same home exchange quanta of equal energies through the system, so their
    modes are sorted together. The records then converge far sooner with the rank than if each bath
    kept its modes to itself.
    """
    places, axes = np.array(homes, int)[list(modes.owners)], []
    weights, by_size = np.square(modes.couplings), np.argsort(np.abs(modes.energies))
    for place, axis in enumerate(system):
        own = by_size[places[by_size] == place]
        before = int(np.searchsorted(weights[own].cumsum(), _BEFORE * weights[own].sum()))
        names = [len(system) + int(k) for k in own]
        axes += [*names[:before], axis, *names[before:]]
    return as_order(axes)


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


def _without_modes(wave: Expansion, box: BoxDomain) -> Expansion:
    """Return a product state of the system on its `box`, which is about where a `wave` with modes
    is, and about as fast. Each factor is the sum of the natural orbitals of its axis."""
    shapes = profiles([as_train(wave, wave.domain)])
    shapes = arranged(shapes, places(wave.metadata.order, wave.ndim))[: box.ndim]
    cores = [torch.ones(1, own.size, 1, dtype=COMPLEX, device=own.device) for own in shapes]
    return Expansion((Term.of(cores, shapes),), box, Account(), Metadata())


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
