"""The twin of a run with gradients: the same problem, with its parameters nudged.

A derivative can need modes, ranks and steps that the wave itself does not: under a pulse of
amplitude zero, the wave needs none. So the twin is carried along, on further levels of the same
state. It differs from the wave by the derivative in a random direction of the parameters, and
whatever holds both to the tolerance holds that too. No gradient flows through the twin.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from ..._accuracy import warn
from ..._bases.polynomial import Polynomial
from ..._cache import once_each
from ..._domains.box import BoxDomain, domain_of, sides
from ..._domains.intervals import Interval
from ..._functions.expansion import Expansion
from ..._functions.integrals import l2_norm
from ..._functions.levels import cell_values, matrices, pixels
from ..._functions.profiles import as_train, profiles
from ..._functions.term import Term, multiplied
from ..._inputs.arrays import COMPLEX, from_numpy
from ..._linalg.scaled import Scaled, magnitude, norm
from ..._linalg.tangents import tangents
from ..._linalg.train import Train
from ..._operators.potential import Potential
from ..._operators.train import OperatorTerms, Part, TimeFactor
from .settings import Settings

NUDGE = 0.3
"""About the relative difference of the twin from the wave. The derivative is that many times less
accurate than the two, so the tolerance is tightened by as much."""

_KINETIC = 1 / 8
"""The twin keeps this share of the kinetic energy, if the wave does. With less it needs far more
modes, and with none its equation is singular."""

_LEAST_NUDGE = 1e-6
"""It is made no smaller for the sake of that, since the tolerance must fall with it."""

_FAR = 0.1
"""A term counts with this share of its mean size in the box, if the data lie where it is smaller.
The wave may get there."""

_FAINT = 2.0**-30
"""Below any tolerance that a capped rank can meet, and far above rounding errors."""

_UNCHECKED = (
    "the accuracy of the gradient cannot be checked, because an operation between the parameters "
    "and the inputs has no second derivative in torch; compare it with a finite difference"
)


def _derivative(term: Term, box: Sequence[Interval]) -> list[Term]:
    """Return the derivative of a train, if it has one. A bond says whether it has been taken."""
    if not term.requires_grad:
        return []
    bases = [basis.polynomial(side) for basis, side in zip(term.bases, box, strict=True)]
    first, *rest = term.coefficients.cores
    values = [first * term.weights, *rest, *(basis.coefficients for basis in bases)]
    found = tangents(values)
    if all(slope is None for slope in found):
        warn(_UNCHECKED)
        return []
    slopes = [0 * v.detach() if s is None else s for v, s in zip(values, found, strict=True)]
    cores, wider = [], []
    for j, basis in enumerate(bases):
        core, (rank, size, next_rank) = values[j].detach(), values[j].shape
        block = core.new_zeros(2, rank, 2, size, 2, next_rank)
        block[0, :, 0, :, 0] = block[1, :, 0, :, 1] = block[0, :, 1, :, 1] = core
        block[0, :, 0, :, 1] = slopes[j]
        block = block[: 1 if j == 0 else 2, ..., int(j + 1 == len(bases)) :, :]
        cores.append(block.flatten(4).flatten(2, 3).flatten(0, 1))
        series = torch.cat([basis.coefficients.detach(), slopes[len(bases) + j]], 2)
        wider.append(Polynomial(basis.breaks, series))
    return [Term.of(cores, wider, None, term.exponent)]


def _derivative_in_time(v: TimeFactor) -> TimeFactor | None:
    """Return it scaled to a peak of about 1, if it is not zero."""
    (slope,) = tangents([v.series.coefficients])
    if slope is None and v.series.requires_grad:
        warn(_UNCHECKED)
    if slope is None or not slope.any():
        return None
    series = Polynomial(v.series.breaks, slope / magnitude(slope).sum(1).max())
    return TimeFactor(lambda t: series(t.clamp(*series.support))[:, 0, 0], series)


def _log_area(v: TimeFactor) -> float:
    """Return the logarithm of about the integral of ``|v|``."""
    widths = from_numpy(v.series.breaks, v.series.device).diff()
    return float((widths @ v.series.coefficients.detach().norm(dim=(1, 2))).log())


def _scaled(terms: Sequence[Term], log: float) -> list[Term]:
    if not math.isfinite(log):
        return []
    factor = from_numpy([math.exp(log % math.log(2)), log // math.log(2)], terms[0].weights.device)
    return [term.times(Scaled(*factor)) for term in terms]


@torch.no_grad()
def _log_norm(terms: Sequence[Term], box: Sequence[Interval]) -> float:
    return float(l2_norm(terms, box).log()) if terms else -math.inf


def _wave_number(profile: Polynomial) -> float:
    """Return the root mean square one, or that of the longest wave on the side."""
    slope = float(norm(profile.derivative().coordinates()))
    return max(slope, math.tau / (profile.support[1] - profile.support[0]))


def _detached(term: Term, box: Sequence[Interval]) -> Term:
    series = (basis.polynomial(side) for basis, side in zip(term.bases, box, strict=True))
    bases = [Polynomial(p.breaks, p.coefficients.detach()) for p in series]
    cores = [core.detach() for core in term.coefficients.cores]
    return Term.of(cores, bases, term.weights.detach(), term.exponent)


class Twin:
    """It doubles the levels of a problem on `box`, or gives two to one that has none."""

    def __init__(self, box: BoxDomain, levels: int) -> None:
        self._sides, self._had = sides(box), levels
        self.levels = 2 * max(levels, 1)
        self.box = domain_of([(0, self.levels), *self._sides[levels > 0 :]])

    def _placed(self, term: Term, shares: tuple[int, int], operator: bool) -> Term:
        """Return a train with these `shares` on the levels of the wave and on those of the twin."""
        cores, bases = list(term.coefficients.cores), list(term.bases)
        halves, count = term.weights.new_tensor(shares), max(self._had, 1)
        if not self._had:
            cores.insert(0, halves.new_ones(1, 1, 1))
            bases.insert(0, pixels(cores[0][0], 1))
        if operator:
            blocks = matrices(bases[0], count).contiguous()
            values = torch.kron(torch.diag(halves)[None], blocks).flatten(1).T
        else:
            values = torch.kron(halves[:, None], cell_values(bases[0], count, count).contiguous())
        return term.rebuilt(cores, [pixels(values, self.levels), *bases[1:]])

    def potential(
        self, terms: OperatorTerms, wave: Term, span: float, settings: Settings
    ) -> tuple[Potential, float]:
        """Return the potential of both, and the radians by which its nudges would turn the phase
        of `wave` in the time `span`.

        Those are `NUDGE`, unless a nudge of a mass would then cancel the kinetic energy.
        """
        stiffnesses, nudge = settings.stiffnesses(terms.box.ndim), NUDGE
        own = cache(lambda: Potential(terms, stiffnesses).barrier.share)
        while True:
            nudged = self._nudged(terms, wave, span, nudge * settings.hbar)
            both = Potential(nudged, [0.0] * (not self._had) + stiffnesses)
            share = both.barrier.share if both.has_momenta else 1.0
            if share >= _KINETIC or share >= own() or nudge < _LEAST_NUDGE:
                return both, nudge
            nudge /= 2

    def _nudged(
        self, terms: OperatorTerms, wave: Term, span: float, action: float
    ) -> OperatorTerms:
        """Nudge each term by an energy whose integral over the time `span` is about `action`."""
        box, factors = self._sides, list(terms.factors)
        log_volume = sum(math.log(high - low) for low, high in box)

        numbers = once_each(_wave_number, profiles([wave]))

        def log_size(parts: Sequence[Part]) -> float:
            with torch.no_grad():
                values = [part.on_plane_wave(numbers) for part in parts]
                here = _log_norm(multiplied(values, [wave]), box) - _log_norm([wave], box)
            far = math.log(_FAR) + _log_norm(values, box) - log_volume / 2
            return max(here, far) if math.isfinite(here) else far

        nudges: list[Part] = []

        def add(channel: int, parts: Sequence[Part], log_area: float) -> None:
            log = math.log(action) - log_area - log_size(parts)
            nudges.extend(Part(t, p.orders, channel) for p in parts for t in _scaled([p.term], log))

        for channel, v in enumerate([None, *terms.factors]):
            own = [part for part in terms.parts if part.channel == channel]
            # A derivative has each function twice: as it is, and differentiated.
            slopes = [
                Part(slope, tuple(2 * orders for orders in part.orders))
                for part in own
                for slope in _derivative(part.term, box)
            ]
            add(channel, slopes, math.log(span) if v is None else _log_area(v))
            if v is not None and (change := _derivative_in_time(v)) is not None:
                factors.append(change)
                still = [part._replace(term=_detached(part.term, box)) for part in own]
                add(len(factors), still, _log_area(change))
        parts = [
            Part(self._placed(term, shares, True), ((),) * (not self._had) + orders, channel)
            for group, shares in [(terms.parts, (1, 1)), (nudges, (0, 1))]
            for term, orders, channel in group
        ]
        return OperatorTerms(parts, factors, self.box, self.levels, terms.errors, terms.nuclei)

    def data(self, term: Term) -> Term:
        """Return the initial data, or the function of a source, for both."""
        slopes, size = _derivative(term, self._sides), _log_norm([term], self._sides)
        size = math.log(NUDGE) + size if math.isfinite(size) else 0.0
        nudges = _scaled(slopes, size - _log_norm(slopes, self._sides))
        parts = [self._placed(term, (1, 1), False)]
        parts += [self._placed(nudge, (0, 1), False) for nudge in nudges]
        return as_train(Expansion(tuple(parts), self.box), self.box)

    def sources(self, pairs: Sequence[tuple[TimeFactor, Term]]) -> list[tuple[TimeFactor, Term]]:
        """Return each pair for both, and then the nudges of their factors of time."""
        found = [(v, self.data(term)) for v, term in pairs]
        for v, term in pairs:
            if (change := _derivative_in_time(v)) is not None:
                log = math.log(NUDGE) + _log_area(v) - _log_area(change)
                (nudge,) = _scaled([_detached(term, self._sides)], log if math.isfinite(log) else 0)
                nudge = self._placed(nudge, (0, 1), False)
                found.append((change, as_train(Expansion((nudge,), self.box), self.box)))
        return found

    def faded(self, train: Train) -> Train:
        """Return the coordinates of both, with the twin so faint that it gets only spare ranks.

        The gradient needs those, where it leads out of the ranks of the wave.
        """
        first, *rest = train.cores
        own = torch.arange(self.levels, device=first.device)[:, None] < self.levels // 2
        return replace(train, cores=[first * torch.where(own, 1.0, _FAINT), *rest])

    def wave(self, term: Term) -> Term:
        """Return the wave alone, from the function of both."""
        values: Tensor = cell_values(term.bases[0], self.levels, self.levels)[: self.levels // 2]
        if not self._had:
            return term.without({0: values.to(COMPLEX)})[0]
        return replace(term, bases=(pixels(values, self._had), *term.bases[1:]))
