"""`Plan`: the modes that stand for a solver's baths in one run, and their places in the train.

`plan_for` asks `fit.py` for modes that last as long as the run. The error of a fit grows with the
square of the coupling's *size*, and it counts for the system's *transitions* up to a typical
energy. Both are estimated here, with a margin, from the Hamiltonian and from the initial wave. The
wave is given by a *profile* of each axis: functions whose squares sum to its marginal density
there.

The modes of a bath stand in the train by the modulus of their energies, with the system among them.
In a warm bath, modes of opposite energies become entangled, and so they are neighbours.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import torch

from ...._axes.problem import density_rule, rule_for
from ...._bases.polynomial import Polynomial
from ...._domains.box import BoxDomain, domain_of, sides
from ...._functions.expansion import Expansion
from ...._functions.levels import matrices
from ...._functions.metadata import BathModes
from ...._functions.order import Order, arranged, as_order, users_box
from ...._functions.profiles import as_train, profiles
from ...._inputs.arrays import TINY, Array, from_numpy, to_numpy
from ...._linalg.scaled import norm
from ...._linalg.train import Train
from ...._operators.algebra.operator import Operator, on_box, setting_of, train_of
from ...._operators.train import SeparatedOperator, by_orders
from ..model.problem import Problem
from ..model.settings import BATHS, Settings
from ..planning.scales import Scales
from .bath import EFFECT, Bath, fingerprint, target_of
from .fit import Target, fitted
from .lines import lines_of

_MARGIN = 1.2
"""The typical energy of the transitions is taken to be this multiple of its estimate. Each rung of
a ladder raises it by the square root of this factor again."""

_AMPLITUDE = 1.5
"""The size of a coupling on continuous axes is this multiple of its root mean square at first."""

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
    error: float
    """The relative error that the fit adds to the wave."""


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


def _rounded_up(value: float) -> float:
    """Round up to a power of ``2 ** (1 / 4)``, so that similar runs share their modes."""
    return 2 ** (math.ceil(4 * math.log2(max(value, TINY)) - 1e-6) / 4)


def _size(train: SeparatedOperator, shapes: Sequence[Polynomial]) -> float:
    """Estimate the largest eigenvalue of a coupling that a wave with the profiles `shapes`
    feels."""
    metrics = []
    for j, (functions, count) in enumerate(zip(train.functions, train.counts, strict=True)):
        if count:
            metrics.append(matrices(functions, count).flatten(1).T / math.sqrt(count))
            continue
        weights, values = density_rule(shapes[j], functions)
        number = float(norm(shapes[j].derivative().coordinates()))
        rows = [
            np.sqrt(weights)[:, None] * values * kind for kind in by_orders(train.orders[j], number)
        ]
        metrics.append(from_numpy(np.concatenate(rows) + 0j, train.device))
    typical = float(Train(train.cores, metrics).norm().value())
    used = [j for j, functions in enumerate(train.functions) if functions.size > 1]
    levels = math.prod(filter(None, (train.counts[j] for j in used)))
    margin = 1.0 if all(train.counts[j] for j in used) else _AMPLITUDE
    return float(np.fmin(margin * typical * math.sqrt(levels), train.bound()))


def _transitions(problem: Problem, shapes: Sequence[Polynomial]) -> float:
    """Estimate the typical energy of the system's transitions, in a wave with these profiles."""
    potential, scales = problem.potential, Scales.of(problem.potential)
    weights = [potential.mean_weights, *np.diag(potential.swings)[1:]]
    fields = [potential.mean_fields(scales.means, own) for own in weights]
    found = []
    for j, coupled in enumerate(2 * np.sqrt(scales.squares.sum(1))):
        if count := potential.counts[j]:
            table = to_numpy(matrices(potential.functions[j], count))
            parts = (np.tensordot(own[j], table, 1) for own in fields)
            width = sum(np.ptp(np.linalg.eigvalsh(part + part.conj().T)) / 2 for part in parts)
            found += [width + coupled] * bool((table * (1 - np.eye(count))).any())
            continue
        # A wave crosses its own width in about the period of its transitions.
        density, x = density_rule(shapes[j], shapes[j])[0], to_numpy(rule_for(*[shapes[j]] * 2)[0])
        spread = math.sqrt(density @ (x - density @ x) ** 2)
        speed = 2 * potential.stiffnesses[j] * float(norm(shapes[j].derivative().coordinates()))
        found.append(max(scales.gaps[j], speed / spread) + coupled)
    return max(found) + problem.hbar * potential.frequency if found else 0.0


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
        return _continued(baths, wave, times)
    system = problem.in_order(order)
    if not (duration := max(abs(t - times[0]) for t in times)):
        return Plan(BathModes((0.0, 0.0), (), (), (), ()), (), order, 0.0)
    shapes = profiles([as_train(f, system.box) for f in system.data])
    couplings = [on_system(bath, problem, hidden) for bath in baths]
    trains = [train_of(A, problem.box.levels[0] * hidden, order=order) for A in couplings]
    sizes = [_rounded_up(_size(train, shapes)) for train in trains]
    typical = _transitions(system, shapes) * _MARGIN ** (1 + settings.spare / 2)
    allowed, error = settings.fit or BATHS * settings.tol, 0.0
    unit = problem.hbar / duration
    lines = lines_of(system, baths, sizes, unit, settings.spare) if settings.rung else None
    rows: list[tuple[Any, ...]] = []
    for k, (bath, size) in enumerate(zip(baths, sizes, strict=True)):
        # The bath shifts the levels, and with them the transitions.
        shifted = typical and math.hypot(typical, 2 * size**2 * bath.reorganization_energy)
        target = target_of(bath, unit, shifted and _rounded_up(shifted))._replace(lines=lines)
        effect = EFFECT * size**2 * math.sqrt(len(baths))
        fit = fitted(target, _rounded_up(allowed / max(effect, TINY**0.5)) / 2**0.25)
        counts = _levels(fit.energies, size * fit.couplings, target)
        rows += zip(
            [k] * len(counts), fit.energies.tolist(), fit.couplings.tolist(), counts, strict=True
        )
        error = math.hypot(error, EFFECT * size**2 * fit.error)
    owners, energies, strengths, levels = (tuple(row[k] for row in rows) for k in range(4))
    modes = BathModes(
        (times[0], times[0] + duration), owners, energies, strengths, fingerprint(baths)
    )
    homes = [_home(train) for train in trains]
    return Plan(
        modes, levels, _among(modes, homes, arranged(range(problem.box.ndim), order)), error
    )


def on_system(bath: Bath, problem: Problem, hidden: int) -> Operator:
    box = domain_of(sides(problem.box)[hidden:])
    return bath.coupling if bath.coupling.domain else on_box(bath.coupling, box)


def _levels(energies: Array, forces: Array, target: Target) -> list[int]:
    """Return for each mode a number of levels that its largest displacement leaves room in."""
    detunings = (abs(energies) - 2 * target.transitions).clip(min=2 * target.unit)
    shifts = 2 * forces / detunings
    needed = (shifts**2 + 6 * shifts + 8).clip(*_LEVELS)
    return list(map(int, 2 ** np.ceil(np.log2(needed))))


def _home(coupling: SeparatedOperator) -> int:
    """Return the position in the train of the middle one of the axes on which a `coupling` acts."""
    used = [j for j, functions in enumerate(coupling.functions) if functions.size > 1] or [0]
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


def _continued(baths: Sequence[Bath], wave: Expansion, times: Sequence[float]) -> Plan:
    """Return the plan with which a `wave` that has modes goes on through `times`."""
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
    return Plan(modes._replace(span=(first, last)), levels_of(wave), wave.metadata.order, 0.0)


def levels_of(wave: Expansion) -> tuple[int, ...]:
    """Return the number of levels of each mode that a `wave` has for baths."""
    count = len(wave.metadata.baths.owners) if wave.metadata.baths else 0
    return users_box(wave.domain, wave.metadata.order).levels[wave.ndim - count :]
