"""`Demand`: what a system asks of the modes that stand for one of its baths.

The error of a fit grows with the square of the *size* of the bath's coupling, which is about its
largest eigenvalue where the wave is. That error counts at the energies of the system's transitions.
Both are estimated here, with a margin, from some *looks* of the wave: its marginal densities at
some times of the rough run of `pilot.py`. With ``atol``, a run is repeated ever more finely, and
each repeat is a *rung* of a ladder.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...._axes.problem import density_rule
from ...._functions.levels import matrices
from ...._inputs.arrays import TINY, Array, from_numpy, to_numpy
from ...._linalg.scaled import norm
from ...._linalg.train import Train
from ...._operators.potential import Potential
from ...._operators.train import SeparatedOperator, by_orders
from ..model.problem import Problem
from ..planning.scales import Scales
from ..spaces.mean_field import AxisProblems
from .bath import Bath
from .fit import OVERTONE_WEIGHTS
from .overtones import Factor, overtones, sidebands
from .pilot import Look, crossing_energy, pooled, wave_number

_MARGIN = 1.2
"""The energies of the transitions are taken to be this multiple of their estimates. Each rung of a
ladder raises them by the square root of this factor again."""

_AMPLITUDE = 1.5
"""The size of a coupling on continuous axes is this multiple of its largest root mean square."""

_PIECE = 4 * math.pi
"""On a short span of time, a slow pulse seems to have a frequency of up to this number over the
span."""


class Demand(NamedTuple):
    size: float
    transitions: tuple[float, ...]
    """See `Target.transitions`. They are zero if all axes are discrete and nothing changes a
    level."""
    sidebands: tuple[float, ...]
    """For each of the `OVERTONE_WEIGHTS`, the distance up to which sidebands have that weight."""


def rounded_up(value: float) -> float:
    """Round up to a power of ``2 ** (1 / 4)``, so that similar runs share their modes."""
    return 2 ** (math.ceil(4 * math.log2(max(value, TINY)) - 1e-6) / 4)


def acts_on(operator: SeparatedOperator) -> list[int]:
    """Return the axes on which an `operator` is not the identity."""
    return [j for j, functions in enumerate(operator.functions) if functions.size > 1]


def _metrics(operator: SeparatedOperator, shapes: Look) -> list[Array]:
    """Return for each axis the map from the coefficients of an `operator`'s functions to
    orthonormal coordinates in a wave with these `shapes`. The first coordinate is the mean. On a
    discrete axis all levels count alike."""
    found = list(operator.metrics)
    for j in set(acts_on(operator)) & set(operator.continuous):
        weights, values = density_rule(shapes[j], operator.functions[j])
        kinds = by_orders(operator.orders[j], wave_number(shapes[j]))
        rows = [np.sqrt(weights)[:, None] * values * kind for kind in kinds]
        found[j] = np.asarray(np.linalg.qr(np.concatenate(rows), mode="r"))
    return [metric * np.sign(metric[0, 0]) for metric in found]


def _weighed(coupling: SeparatedOperator, metrics: Sequence[Array]) -> Train:
    return Train(coupling.cores, [from_numpy(m + 0j, coupling.device) for m in metrics])


def size_of(coupling: SeparatedOperator, looks: Sequence[Look]) -> float:
    """Estimate the largest eigenvalue of a `coupling` that the wave feels in any of the `looks`."""
    typical = max(float(_weighed(coupling, _metrics(coupling, s)).norm().value()) for s in looks)
    counts = [coupling.counts[j] for j in acts_on(coupling)]
    margin = (1.0 if all(counts) else _AMPLITUDE) * math.sqrt(math.prod(filter(None, counts)))
    return rounded_up(float(np.fmin(margin * typical, coupling.bound())))


def _flips(operator: SeparatedOperator, j: int) -> bool:
    """Whether an `operator` couples different levels of the discrete axis `j`."""
    table = to_numpy(matrices(operator.functions[j], operator.counts[j]))
    return bool((table * (1 - np.eye(operator.counts[j]))).any())


def _axis_energies(
    potential: Potential, scales: Scales, shapes: Look, moving: Sequence[int]
) -> tuple[Array, Array]:
    """Estimate for each axis the typical energy of its transitions in its mean field, and what the
    terms that link it to other axes add to that. Both are zero unless the axis is among the
    `moving` ones, whose states can change."""
    weights = [potential.mean_weights, *np.diag(potential.swings)[1:]]
    fields = [potential.mean_fields(scales.means, own) for own in weights]
    found = np.zeros((2, potential.ndim))
    for j in moving:
        if count := potential.counts[j]:
            table = to_numpy(matrices(potential.functions[j], count))
            parts = (np.tensordot(own[j], table, 1) for own in fields)
            width = sum(np.ptp(np.linalg.eigvalsh(part + part.conj().T)) / 2 for part in parts)
        else:
            # A wave crosses its own width in about the period of its transitions.
            width = max(scales.gaps[j], crossing_energy(shapes[j], potential.stiffnesses[j]))
        found[:, j] = width, 2 * math.sqrt(scales.squares[j].sum())
    return found[0], found[1]


def _factors(coupling: SeparatedOperator, shapes: Look) -> tuple[dict[int, Factor], float]:
    """Return a `coupling` as each of its axes sees it, and the mean number of axes that it excites
    at once. That number is 1 for a sum over the axes, and up to their count for a product."""
    metrics, used = _metrics(coupling, shapes), acts_on(coupling)
    train = _weighed(coupling, metrics)
    mixes = [to_numpy(centre) for centre in train.centres()]
    mean = _weighed(coupling, [metric[:1] for metric in metrics]).norm().log()
    variance = -math.expm1(min(2 * float((mean - train.norm().log()).nan_to_num()), 0.0))
    varying = sum(np.linalg.norm(metrics[j][1:] @ mixes[j]) ** 2 for j in used)
    factors = {j: Factor(coupling.functions[j], coupling.orders[j], mixes[j]) for j in used}
    return factors, max(min(varying / max(variance, TINY**0.5), len(used)), 1.0)


def _driven(problem: Problem, scales: Scales, shapes: Look, duration: float, span: float) -> float:
    """Return about the energy that pulses and sources add to the transitions, in a `span` of time
    within the `duration` for which the modes last."""
    potential, hbar = problem.potential, problem.hbar
    # A short piece of any pulse looks fast.
    pulse = hbar * max(potential.frequency - _PIECE * (1 / span - 1 / duration), 0.0)
    mean = (potential.mean_fields(scales.means)[0] @ scales.means[0]).real
    mean += sum(
        potential.stiffnesses[j] * wave_number(shapes[j]) ** 2 for j in potential.continuous
    )
    # A source makes a wave of its own frequency, however far that is from the system's energies.
    series = [v.series for v, _ in problem.sources]
    parts = [(v.coordinates(), v.derivative().on(v.breaks, v.terms).coordinates()) for v in series]
    detunings = (norm(1j * hbar * slope - mean * v) / norm(v).clamp(min=TINY) for v, slope in parts)
    return pulse + max(map(float, detunings), default=0.0)


def _shift(bath: Bath, coupling: SeparatedOperator, size: float) -> float:
    """Return about how far a `bath` moves the system's levels against each other. Discrete levels
    also follow its thermal noise, while a force leaves the frequency of an oscillator alone."""
    shift = 2 * size**2 * bath.reorganization_energy
    on_levels = any(coupling.counts[j] for j in acts_on(coupling))
    return math.hypot(shift, 2 * math.sqrt(shift * bath.temperature) * on_levels)


def demands(
    problem: Problem,
    baths: Sequence[Bath],
    couplings: Sequence[SeparatedOperator],
    looks: Sequence[Look],
    duration: float,
    span: float,
    rung: int,
) -> list[Demand]:
    """Return what the system of a `problem` asks of each of the `baths`, whose modes are to last
    for this `duration`. The run takes a `span` of it, in which the wave has these `looks`. `rung`
    is the number of earlier rungs."""
    potential, sizes = problem.potential, [size_of(coupling, looks) for coupling in couplings]
    flipped = [j for j in potential.discrete if any(_flips(A, j) for A in (potential, *couplings))]
    if not (
        moving := [*potential.continuous, *(potential.discrete if problem.sources else flipped)]
    ):
        return [Demand(size, (0.0,), (0.0,)) for size in sizes]
    shapes, warmest = pooled(looks), max(bath.temperature for bath in baths)
    scales = Scales.of(potential, _metrics(potential, shapes))
    widths, coupled = _axis_energies(potential, scales, shapes, moving)
    driven = _driven(problem, scales, shapes, duration, span)
    axes = AxisProblems(problem).around(shapes, duration)[0] if potential.continuous else []
    shift, unit = max(map(_shift, baths, couplings, sizes)), problem.hbar / duration
    beside = [sidebands(bath, size, unit) for bath, size in zip(baths, sizes, strict=True)]
    found, margin = [], _MARGIN ** (1 + rung / 2)
    for k, (coupling, size) in enumerate(zip(couplings, sizes, strict=True)):
        factors, at_once = _factors(coupling, shapes)
        energies = np.outer(widths, np.ones(len(OVERTONE_WEIGHTS)))
        for j in set(factors) & set(potential.continuous):
            energies[j] = overtones(axes[j], factors[j], shapes[j], warmest).clip(min=widths[j])
        energies += coupled[:, None]
        typical = energies[:, 0].copy()
        for j in factors:
            energies[j] += (at_once - 1) * max((typical[i] for i in factors if i != j), default=0)
        alone = energies.max(0) + driven
        own = sidebands(baths[k], size, unit, max(math.hypot(alone[0], shift), unit))
        distances = margin * np.max([own, *beside[:k], *beside[k + 1 :]], 0)
        # A sideband of an overtone is far weaker than either.
        ranges = np.maximum(np.hypot(margin * alone, shift), margin * alone[0] + distances)
        found.append(Demand(size, *(tuple(map(rounded_up, row)) for row in (ranges, distances))))
    return found
