"""`Density`: means, marginals and random points of a function that is a probability density.

The observables (`_observables/state.py`) use this class when their argument is a density, such as
``u.abs2()``, and not a wave. The observables of a wave are quadratic in it, and use orthogonal
cores. The observables of a density are linear in it, so the environments here are plain integrals
over the other axes. The density is not rounded on the way: in many dimensions an error that is
small in the L2 norm can have a large integral.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._bases.polynomial import Polynomial, stack
from .._cache import once_each
from .._domains.box import BoxDomain, limits
from .._domains.intervals import Interval, hull, overlap
from .._inputs.checks import ZeroState
from .._linalg.scaled import Scaled, normalise
from . import integrals
from .adjoint import split
from .algebra import times_number
from .devices import on_device
from .expansion import Expansion
from .random_points import draw_from_series
from .restriction import integrate_axes
from .sizes import has_nodes
from .term import Term, multiplied
from .truncation import truncate

_BLOCK = 2**21
"""The number of coefficients of conditional densities that are held at once."""


class _Trains(NamedTuple):
    """The ``P`` trains of one term, scaled so that their partial integrals are of order 1."""

    bases: Sequence[Polynomial]
    cores: list[Tensor]
    """The core ``(P, r, m, r')`` of each axis."""
    rights: list[Tensor]
    """The right environment ``(P, r')`` of each axis: the integrals over all later axes."""
    weights: Scaled

    @classmethod
    def of(cls, term: Term, box: Sequence[Interval]) -> "_Trains":
        bases = once_each(lambda basis, side: basis.polynomial(side).checked(), term.bases, box)
        totals = once_each(lambda basis: basis.integral(basis.support)[0], bases)
        right, cores, rights = term.weights.new_ones(term.trains, 1), [], []
        exponent = right.real[:, 0] * term.exponent
        for core, total in zip(term.cores[::-1], totals[::-1], strict=True):
            rights.append(right)
            right, shift = normalise(torch.einsum("paib,i,pb->pa", core, total, right), (1,))
            cores.append(Scaled(core, -shift[..., None, None]).value())
            exponent = exponent + shift[:, 0]
        weights = Scaled(term.weights.expand(term.trains), exponent)
        return cls(bases, cores[::-1], rights[::-1], weights)


class Density:
    """A function read as a probability density: it is divided by its integral, and not squared."""

    def __init__(self, function: Expansion) -> None:
        self._function, self._box = function, limits(function.domain)
        self._total = integrals.integrate(function.terms, self._box)
        if not self._total.mantissa.real:
            raise ZeroState("the density u is zero there, so it has no observables")

    def _share(self, terms: Sequence[Term], box: Sequence[Interval]) -> Tensor:
        (mantissa, exponent), total = integrals.integrate(terms, box), self._total
        return Scaled(mantissa / total.mantissa, exponent - total.exponent).value()

    def probability(self, box: BoxDomain) -> Tensor:
        return self._share(self._function.terms, list(map(overlap, limits(box), self._box))).real

    def mean(self, function: Expansion) -> Tensor:
        box = list(map(overlap, limits(function.domain), self._box))
        weight = on_device(function.terms, self._function.device)
        return self._share(multiplied(weight, self._function.terms), box)

    def marginal(self, kept: Sequence[int]) -> Expansion:
        """Return the density of the `kept` axes, whose integral is 1."""
        function, (mantissa, exponent) = self._function, self._total
        if others := sorted(set(range(function.ndim)) - set(kept)):
            function = integrate_axes(function, others, self._box)
        return times_number(function, Scaled(1 / mantissa, -exponent))

    def _trains(self) -> tuple[list[_Trains], list[Tensor]]:
        """Return the terms as `_Trains`, and the left environment ``(P, 1)`` that each starts with.

        The terms are taken on a box outside which the density has died out.
        """
        function = self._function.with_terms(split(self._function.terms)[0])
        function = truncate(function, None, None, None) if has_nodes(function) else function
        windows = [
            once_each(lambda basis, side: basis.window(side), term.bases, self._box)
            for term in function.terms
        ]
        found = [_Trains.of(term, list(map(hull, *windows))) for term in function.terms]
        weights = Scaled(*map(torch.cat, zip(*(own.weights for own in found), strict=True)))
        counts = [len(own.cores[0]) for own in found]
        return found, list(weights.aligned().mantissa[:, None].split(counts))

    def moments(self) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance of each coordinate."""
        if split(self._function.terms)[1]:
            return self._moments_by_integrals()
        (terms, lefts), means, variances = self._trains(), [], []
        for j in range(self._function.ndim):
            parts = []
            for k, own in enumerate(terms):
                fibres, basis = torch.einsum("pa,paib->pib", lefts[k], own.cores[j]), own.bases[j]
                parts.append(torch.einsum("pib,pb->i", fibres, own.rights[j]))
                lefts[k] = basis.integral(basis.support)[0] @ fibres
            line = stack([own.bases[j] for own in terms]).combined(torch.cat(parts)[:, None])
            middle = sum(side := line.support) / 2
            # The second moment is taken about the mean, so that no digits cancel.
            total = line.integral(side)
            offset = (line.times_x(middle).integral(side) / total).real.reshape(())
            shift = float(offset.detach())
            square = line.times_x(middle + shift).times_x(middle + shift).integral(side) / total
            means.append(middle + offset)
            variances.append(square.real.reshape(()) - (offset - shift) ** 2)
        return torch.stack(means), torch.stack(variances)

    def _moments_by_integrals(self) -> tuple[Tensor, Tensor]:
        """Return the same as `moments`, from one integral over all axes for each moment.

        This is slower on many axes, but keeps the gradient of a general solver's result.
        """
        supports = ([basis.support for basis in train.bases] for train in self._trains()[0])
        box = [hull(*own) for own in zip(*supports, strict=True)]
        unit = self._total.mantissa.new_ones(1, 1, 1)
        ones = [Polynomial(np.array(side), unit) for side in box]

        def mean(axis: int, origin: float, power: int) -> Tensor:
            bases = list(ones)
            for _ in range(power):
                bases[axis] = bases[axis].times_x(origin)
            weight = Term.of([unit] * len(box), bases)
            return self._share(multiplied([weight], self._function.terms), box).real

        means = torch.stack([mean(j, 0.0, 1) for j in range(len(box))])
        squares = [mean(j, origin, 2) for j, origin in enumerate(means.tolist())]
        return means, torch.stack(squares)

    @torch.no_grad()
    def sample(self, count: int, rng: np.random.Generator) -> Tensor:
        """Return independent points ``(count, n)``, each axis drawn given the ones before."""
        terms, firsts = self._trains()
        firsts = [first / self._total.mantissa.sgn() for first in firsts]
        bases = once_each(stack, zip(*(own.bases for own in terms), strict=True))
        widest = max(
            max(basis.coefficients[..., 0].numel() for basis in bases),
            *(sum(own.cores[j][:, 0].numel() for own in terms) for j in range(len(bases))),
        )

        def batch(size: int) -> Tensor:
            rows, columns = [first.expand(size, -1, -1) for first in firsts], []
            for j, basis in enumerate(bases):
                pairs = list(zip(rows, terms, strict=True))
                fibres = [torch.einsum("xpa,paib->xpib", row, own.cores[j]) for row, own in pairs]
                pairs = list(zip(fibres, terms, strict=True))
                mixes = [torch.einsum("xpib,pb->xi", f, own.rights[j]) for f, own in pairs]
                columns.append(x := draw_from_series(basis, torch.cat(mixes, 1), rng))
                rows = [torch.einsum("xi,xpib->xpb", own.bases[j](x)[:, 0], f) for f, own in pairs]
                largest = torch.stack([row.abs().amax((1, 2)) for row in rows]).amax(0)
                rows = [(row / largest[:, None, None]).nan_to_num() for row in rows]
            return torch.stack(columns, 1)

        step = max(1, _BLOCK // widest)
        parts = [batch(min(step, count - done)) for done in range(0, count, step)]
        return torch.cat([firsts[0].real.new_zeros(0, len(bases)), *parts])
