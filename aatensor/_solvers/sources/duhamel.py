"""The solution for a source, as a sum over quadrature nodes in time, and the size of its error.

For the source ``v(t) F(x)``, Duhamel's formula gives the integral of ``v(t - s) U(s) F`` over
``s``, where ``U`` is the propagator. `Problem` fits ``F``, so that its bases are *waves*, which can
be propagated in closed form. It then calls `energies` to plan the quadrature, `integrated` to apply
it, and `amplification` to turn errors relative to the source into errors relative to the solution.
Sizes are read at *probes*: a few points at which a source is large.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._accuracy import Account
from ..._bases.base import Basis
from ..._cache import once_each, remember
from ..._domains.intervals import Interval
from ..._functions.evaluate import at_points, total_at_points
from ..._functions.sizes import HOME, log_norms, log_peak, probes, probes_of
from ..._functions.term import Term
from ..._inputs.arrays import COMPLEX, CPU, LARGEST_LOG, TINY, from_numpy, may_underflow
from ..._linalg.scaled import Scaled, add_up
from ..._propagators.base import Dynamics, Propagator1D, checked_flow
from ..._propagators.waves.wave import waves_in
from ..fitting.data import FittedData, propagate
from .quadrature import Rule, Spectrum

_MOST_NODES = 4096
"""The most quadrature nodes in one term. This bounds the memory that an evaluation needs."""
_INSTANT = 1e-100
"""A time that is short in any units. The change of a propagator over it, divided by it, is the
derivative at time 0."""

_POTENTIAL_POINTS = 33
"""Number of points across the data of an axis at which a quadratic potential is sampled, for its
mean and its least value."""

_PROBED_PARTS = 3
"""The most pairs ``(v, F)`` whose probes are used. Each costs an evaluation of the whole
solution."""

_CEILING_MARGIN = 10
"""Safety factor on the upper bound for the growth of an error, since that bound is itself only a
typical value."""


class _Equation(NamedTuple):
    """The equation of a propagator: ``u_t = diffusion u_xx + (a x^2 + b x + c) u``."""

    diffusion: complex
    a: complex
    b: complex
    c: complex

    @classmethod
    def of(cls, propagator: Propagator1D) -> "_Equation":
        t = _INSTANT
        flow = propagator.flow(from_numpy([t + 0j], CPU))
        return cls(*(complex(v.detach()) / t for v in (flow.B / 4, -flow.C, flow.kick, flow.phase)))


class Energies(NamedTuple):
    """Rough energies and times of a source, which plan the quadrature and estimate its errors."""

    spectrum: Spectrum
    others: float
    """The typical energy, summed over all axes but the one that has most."""
    crossing: float
    """The longest time that a wave needs to spread over its own box."""


def _wave_number(basis: Basis) -> tuple[float, Interval]:
    """Return the mean square wave number of the data that `basis` fits, and their support."""
    wave = next(waves_in(basis))
    low, high = (end + wave.displacement() for end in wave.bundle.data)
    return (math.pi / wave.bundle.length) ** 2 + wave.wave_number() ** 2, (low, high)


def energies(term: Term, dynamics: Dynamics) -> Energies:
    """Return rough bounds on the energies, as frequencies, in a fitted `term`."""
    equations = once_each(_Equation.of, dynamics.propagators)
    rate = 1j if all(e.diffusion.real == 0 for e in equations) else 1.0
    typical, lowest, fastest, crossing = [], 0.0, TINY, 0.0
    for e, (square, (low, high)), origin in zip(
        equations, once_each(_wave_number, term.bases), dynamics.origins, strict=True
    ):
        x = np.linspace(low, high, _POTENTIAL_POINTS) - origin
        potential = (-(e.a * x * x + e.b * x + e.c) / rate).real
        typical.append(abs(e.diffusion) * square + abs(potential).mean())
        # A field lets waves tunnel to where the energy is lower still.
        lowest += min(potential.min(), 0.0) - (e.a == 0) * abs(e.diffusion * e.b**2) ** (1 / 3)
        fastest = max(fastest, 2 * abs(e.diffusion * e.a) ** 0.5)
        crossing = max(crossing, (high - low) ** 2 / abs(4 * e.diffusion))
    waves = {wave for basis in set(term.bases) for wave in waves_in(basis)}
    jumps = any(lattice.cuts for wave in waves for lattice in wave.bundle.lattices)
    depth = 1 / max(fastest, -lowest / 2)
    return Energies(
        Spectrum(rate, lowest, sum(typical), depth, jumps), sum(typical) - max(typical), crossing
    )


def integrated(term: Term, dynamics: Dynamics, rule: Rule, factor: Scaled) -> list[Term]:
    """Return `factor` times the weighted sum of `term` propagated to each node of `rule`."""
    terms = []
    for nodes, weights in zip(
        rule.nodes.split(_MOST_NODES), rule.weights.split(_MOST_NODES), strict=True
    ):
        flows = once_each(
            lambda propagator, s=nodes: checked_flow(propagator, s), dynamics.propagators
        )
        moved = replace(
            propagate(term, flows, dynamics.origins), weights=term.weights * weights.to(COMPLEX)
        )
        terms.append(moved.times(factor))
    return terms


class Contribution(NamedTuple):
    """The solution, as `terms`, for one pair ``v(t) F(x)`` at one time.

    `source` is the fit of ``F``, and `swings` the total variation of ``v`` over its largest value.
    """

    terms: list[Term]
    source: FittedData
    log_push: float
    """The logarithm of the integral of ``|v|`` times the source's coefficient in the equation."""
    swings: float
    energies: Energies
    own: Account
    inherited: Account
    """`own` holds the errors of the solver, and `inherited` those of its inputs. Both are relative
    to the source, not yet to the solution."""


def _home(source: Term) -> Tensor:
    """Return the probes that lie where `source` itself is large, not where its wave goes."""
    return remember(source, "home", lambda: probes(source)[:HOME])


@torch.no_grad()
def relative_sizes(parts: Sequence[Contribution]) -> list[float]:
    """Return the size of each part of a source relative to the largest part.

    The ratio is taken both of the norms and of the peaks, and the larger one counts.
    """
    if len(parts) == 1:
        return [1.0]
    rows = []
    for part in parts:
        data = part.source.function
        peak = log_peak(total_at_points(data.terms, probes_of(data)[:HOME]))
        rows.append([size + part.log_push for size in (log_norms([data])[0], peak)])
    logs = np.nan_to_num(rows, neginf=-1 / TINY)
    return list(np.exp(logs - logs.max(0)).max(1).tolist())


@torch.no_grad()
@may_underflow
def amplification(
    parts: Sequence[Contribution], others: Sequence[Term], t: float
) -> tuple[float, float]:
    """Return the factors by which relative errors grow in the solution at time `t`.

    The first is for errors in the sources, `parts`. The second is for errors in the `others`, the
    terms that come from the initial data.

    The solution may be far smaller than ``t |F|``, because it oscillates or its parts cancel, while
    an error need not be. So the solution is measured where the sources are large.
    """
    points = torch.cat([_home(part.source.terms[0]) for part in parts[:_PROBED_PARTS]])
    values = [add_up([at_points(term, points) for term in part.terms]) for part in parts]
    values += [at_points(term, points) for term in others]
    size = log_peak(add_up(values))
    pushes, ceiling = [], 1.0
    for part in parts:
        spectrum, rest, crossing = part.energies
        source = log_peak(add_up([at_points(term, points) for term in part.source.terms]))
        # The other axes make an error oscillate too, and in time it spreads away.
        damping = (1 + rest * abs(t)) * math.sqrt(1 + abs(t) / crossing)
        pushes.append(source + part.log_push - math.log(damping))
        ceiling = max(
            ceiling, (1 + spectrum.typical * abs(t)) / (1 + rest * abs(t)) * (1 + part.swings)
        )
    if size == -math.inf:
        return 1.0, 1.0
    cancelled = math.exp(
        min(float(np.logaddexp.reduce([log_peak(v) for v in values])) - size, LARGEST_LOG)
    )
    measured = math.exp(min(float(np.logaddexp.reduce(pushes)) - size, LARGEST_LOG))
    # A wave that has left the probes behind looks too small there, so the growth is capped.
    return max(cancelled, min(measured, _CEILING_MARGIN * ceiling * cancelled)), cancelled
