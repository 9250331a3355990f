"""`Potential`: any potential as one train over real functions of each axis."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._accuracy import ROUNDING, Account, summed
from .._bases.base import Basis
from .._bases.callables import FLOAT32
from .._bases.polynomial import Polynomial, stack
from .._bases.sampling import SINGULAR
from .._cache import once_each, remembered
from .._domains.box import BoxDomain, sides
from .._domains.intervals import Interval
from .._functions.levels import matrices, pixels
from .._functions.term import Term
from .._inputs.arrays import COMPLEX, Array, from_numpy, to_numpy
from .._linalg.dependence import without_dependence
from .._linalg.scaled import Scaled, norm
from .._linalg.train import Train, block_sum, spread
from .._networks.sketches import mixer
from .._special import composite_rule
from .features import Features
from .landscape import Landscape
from .products import samples_of
from .singular import SteepEnds, tamed

_REAL = 1e-12
"""An imaginary part below this share of the value is a rounding error."""

_CANCELLED = 4e-15
"""So is one below this share of the largest value, where terms cancel."""

_HARMONICS = 3
"""A time factor holds frequencies up to about this many times its root mean square one."""


class TimeFactor(NamedTuple):
    """A function of time, on the span of a run."""

    values: Callable[[Tensor], Tensor]
    series: Polynomial
    errors: Account = Account()


class PotentialTerms(NamedTuple):
    """A potential as a sum of trains, each of which is constant or has a factor of time."""

    parts: Sequence[tuple[int, Term]]
    """Each with its channel: 0 if it is constant, or ``k + 1`` for ``factors[k]``."""
    factors: Sequence[TimeFactor]
    box: BoxDomain
    levels: int
    """If there are any, the functions of axis 0 stand for matrices."""
    errors: Account
    """Those of the functions that it was made from."""

    @property
    def requires_grad(self) -> bool:
        tracked = [v.series.requires_grad for v in self.factors]
        tracked += [term.requires_grad for _, term in self.parts]
        return torch.is_grad_enabled() and any(tracked)

    def hermitian_part(self) -> "PotentialTerms":
        """Return the mean of a constant potential and its adjoint."""
        half = Scaled(*from_numpy([1.0, -1.0], self.parts[0][1].weights.device))
        both = ((k, part) for k, term in self.parts for part in (term, self._adjoint(term)))
        return self._replace(parts=[(k, term.times(half)) for k, term in both])

    def _adjoint(self, term: Term) -> Term:
        term = term.conj()
        if not self.levels:
            return term
        transposed = matrices(term.bases[0], self.levels).mT.flatten(1).T
        return replace(term, bases=(pixels(transposed, self.levels), *term.bases[1:]))


class Potential:
    """``sum_k weights(t)[k] F_k(x)``, where channel 0 is all that does not change.

    ``cores[j]``, ``(r, m, r')``, combine the ``m`` `functions` of axis ``j``, of which the first
    is 1 and each has a largest value near 1. The first core has a row for each channel.
    """

    def __init__(self, terms: PotentialTerms, stiffnesses: Sequence[float]) -> None:
        """The kinetic energy of each axis is its stiffness times the squared wave number."""
        self.box, self.levels, self.factors = terms.box, terms.levels, terms.factors
        self.ndim, self.device = self.box.ndim, terms.parts[0][1].weights.device
        self.requires_grad, self._errors = terms.requires_grad, terms.errors
        parts, self.ends = tamed([term for _, term in terms.parts], sides(self.box), stiffnesses)
        columns = [tuple(dict.fromkeys(c)) for c in zip(*(t.bases for t in parts), strict=True)]
        discrete = [self.levels > 0, *[False] * (self.ndim - 1)]
        tables = once_each(self._real_functions, columns, sides(self.box), discrete)
        self.functions = [functions for functions, _ in tables]
        self.metrics = once_each(_metric, self.functions, self.ends)
        self.samples = samples_of(self.functions, sides(self.box))
        """The functions of each axis at some points of the box."""
        rows = torch.eye(1 + len(self.factors), dtype=COMPLEX, device=self.device)
        trains = [
            [rows[channel].view(1, -1, 1), *_in_functions(term, [maps for _, maps in tables])]
            for (channel, _), term in zip(terms.parts, parts, strict=True)
        ]
        tracked = [self.requires_grad and term.requires_grad for term in parts]
        self._tracked = list(compress(trains, tracked))
        """A gradient may point out of the span of the values, so these keep all their ranks."""
        fixed = [train for train, has in zip(trains, tracked, strict=True) if not has]
        self._fixed = self._least(fixed)
        self.cores = self._with_tracked(self._fixed)
        arrays = [to_numpy(core) for core in self.cores]
        self.landscape = Landscape(arrays, self.functions, self.ends, self.levels)
        self._read_factors()

    def _real_functions(
        self, bases: Sequence[Basis], side: Interval, discrete: bool
    ) -> tuple[Polynomial, dict[Basis, Tensor]]:
        """1 and the real and imaginary parts of `bases`, and each basis in terms of those."""
        one = Polynomial(np.array(side), torch.ones(1, 1, 1, dtype=COMPLEX, device=self.device))
        if discrete:
            one = pixels(
                torch.eye(self.levels, dtype=COMPLEX, device=self.device).view(-1, 1), self.levels
            )
        whole = stack([one, *(basis.polynomial(side).checked() for basis in bases)])
        parts = torch.view_as_real(whole.coefficients).flatten(2)
        peaks = parts.detach().square().sum(1).sqrt().amax(0)
        # A part that is zero may still have a gradient.
        tracked = np.repeat(
            [False, *(b.requires_grad for b in bases)], [2, *(2 * b.size for b in bases)]
        )
        used = (peaks > 0) | from_numpy(tracked & self.requires_grad, self.device)
        peaks = torch.where(peaks > 0, peaks, 1.0)
        eye = torch.eye(whole.size, dtype=COMPLEX, device=self.device)
        back = (torch.stack([eye, 1j * eye], 1).flatten(0, 1) * peaks[:, None])[used]
        columns = (parts / peaks)[..., used] + 0j
        if tracked.any() and self.requires_grad:
            # What is taken out of the potential must leave its gradient behind, and uses a copy.
            columns, back = torch.cat([columns, columns.detach()], 2), torch.cat([back, 0 * back])
        else:
            columns = columns.detach()
        maps = back[:, 1:].split([basis.size for basis in bases], 1)
        functions = Polynomial(whole.breaks, columns)
        return functions, dict(zip(bases, maps, strict=True))

    def minus(self, singles: Sequence[Array]) -> list[Tensor]:
        """The cores of the potential less a sum of one-axis terms, given by coefficients.

        It starts from the least ranks, since a term that nearly cancels hides their dependence.
        """
        pairs = zip(singles, self.functions, strict=True)
        singles = [np.roll(c, len(c) // 2) if f.requires_grad else c for c, f in pairs]
        own = sum_train([from_numpy(-c + 0j, self.device) for c in singles])
        rows = torch.eye(1 + len(self.factors), dtype=COMPLEX, device=self.device)
        return self._with_tracked(self._least([*self._fixed, [rows[0].view(1, -1, 1), *own]]))

    def _least(self, trains: Sequence[Sequence[Tensor]]) -> list[list[Tensor]]:
        """Return the sum of `trains` as one of least ranks, or none. Each starts with a core for
        the channel."""
        if not trains:
            return []
        arrays = without_dependence(
            list(map(to_numpy, _merged(trains))), self.metrics, self.samples
        )
        lead = torch.eye(1 + len(self.factors), dtype=COMPLEX, device=self.device)[None]
        return [[lead, *(from_numpy(array, self.device) for array in arrays)]]

    def _with_tracked(self, trains: Sequence[Sequence[Tensor]]) -> list[Tensor]:
        return _merged([*trains, *self._tracked])

    def _read_factors(self) -> None:
        """The mean of each channel's weight, how far it strays from that, and how fast."""
        means, swings, self.frequency = [1.0 + 0j], [0.0], 0.0
        for v in self.factors:
            series, (low, high) = v.series, v.series.support
            means.append(complex(series.integral((low, high)).detach()) / (high - low))
            values = to_numpy(series.coefficients[..., 0])
            values = np.column_stack([values[:, 0] - means[-1], values[:, 1:]])
            swings.append(float(abs(values).sum(1).max()))
            slopes = to_numpy(norm(series.derivative().coefficients[..., 0], 1))
            slopes = slopes[~series.slivers()]
            if swings[-1] > _REAL * abs(means[-1]):
                self.frequency = max(self.frequency, _HARMONICS * slopes.max() / swings[-1])
        self.mean_weights, self.swings = np.array(means), np.array(swings)

    def weights(self, times: Sequence[float] | Array) -> Tensor:
        """``(len(times), channels)``"""
        t = from_numpy(np.asarray(times, float), self.device)
        return torch.stack([torch.ones_like(t) + 0j, *(v.values(t) for v in self.factors)], 1)

    @remembered
    def arrays(self) -> list[Array]:
        """The cores of its mean over time, in NumPy."""
        first, *rest = (to_numpy(core) for core in self.cores)
        return [np.tensordot(self.mean_weights, first, 1)[None], *rest]

    def mean_fields(self, means: Sequence[Array]) -> list[Array]:
        """For each axis the coefficients of the real potential, averaged over the other axes.

        ``means[j]`` are the mean values of the functions of axis ``j``.
        """
        steps = [mean @ core for mean, core in zip(means, self.arrays, strict=True)]
        lefts, rights = [np.ones(1)], [np.ones(1)]
        for forward, backward in zip(steps[:-1], steps[:0:-1], strict=True):
            lefts.append(lefts[-1] @ forward)
            rights.append(backward @ rights[-1])
        rows = zip(lefts, self.arrays, rights[::-1], strict=True)
        return [(left @ (core @ right)).real for left, core, right in rows]

    @torch.no_grad()
    def mean_squares(self, cores: Sequence[Tensor]) -> list[Tensor]:
        """For each axis, combinations of its functions whose squares sum to the mean square of
        `cores` over the other axes and over time."""
        lead = from_numpy(np.vstack([self.mean_weights, np.diag(self.swings)[1:]]), self.device)
        metrics = [from_numpy(metric, self.device) for metric in self.metrics]
        train = Train([lead[None], *(core.detach() for core in cores)], [None, *metrics])
        size = train.norm().value()
        return [centre * size for centre in train.centres()][1:]

    @remembered
    def features(self) -> list[Features]:
        """Those of each continuous axis."""
        error = self._errors.beyond_rounding().total
        pairs = list(zip(self.functions, self.mean_squares(self.cores), strict=True))[
            self.levels > 0 :
        ]
        with torch.no_grad():
            mixed = [
                f.combined(mix @ from_numpy(mixer(mix.shape[1]), self.device)) for f, mix in pairs
            ]
            return [Features.of(functions, error) for functions in mixed]

    @property
    def is_smooth(self) -> bool:
        """Whether it has no jump, no kink and no singular end."""
        pairs = zip(self.ends, sides(self.box), strict=True)
        frozen = any(ends is not None and ends.inner != side for ends, side in pairs)
        return not frozen and all(features.is_smooth for features in self.features)

    @remembered
    def largest(self) -> float:
        """About the largest size of the potential, at any place and time."""
        rows = [self.mean_weights, *np.diag(self.swings)[1:]]
        return sum(self.landscape.highest(np.abs, weights, [None]) for weights in rows)

    @remembered
    def bottom(self) -> float:
        """About the least energy that the potential's mean over time has for a wave."""
        landscape = self.landscape
        return -landscape.highest(lambda V: -V.real, self.mean_weights, landscape.mixtures())

    def gain(self, sign: int = 1) -> float:
        """Return about the largest value of `sign` times the imaginary part, or 0 if none is
        positive. Only the diagonal counts: other entries are known to be each other's conjugates.
        """
        real, total = not any(core.imag.any() for core in self.cores), 0.0
        extremes = [[1 + 0j], *(_corners(v.series) for v in self.factors)]
        for unit, corners in zip(np.eye(len(extremes)), extremes, strict=True):
            peaks = [
                self.landscape.highest(
                    lambda V: sign * V.imag - _REAL * abs(V),
                    corner * unit,
                    self.landscape.pure_levels(),
                )
                for corner in corners
                if corner.imag or not real
            ]
            total += max([0.0, *peaks])
        return total if total and total > _CANCELLED * self.largest else 0.0

    @remembered
    def hermitian(self) -> bool:
        """False if it absorbs, or amplifies."""
        return not (self.gain(-1) or self.gain(1))

    def errors(self, typical: float) -> Account:
        """Return the error of its values, as an energy. They are `typical` where the wave is.

        Rounding errors follow the values. Any other is relative to the largest of them.
        """
        read_again = any(ends is not None and any(ends.singular) for ends in self.ends)
        entries = [
            e._replace(
                cause=f"in the potential, {e.cause}",
                local=False,
                allowed=0.0,
                size=e.size * (typical if e.cause in (ROUNDING, FLOAT32) else self.largest),
            )
            for e in self._errors.entries
            if not (read_again and e.cause == SINGULAR)
        ]
        return Account(entries) + summed(v.errors for v in self.factors).scaled(typical)


def _merged(trains: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    """Return the cores of a sum, of which the first has a row for each channel."""
    lead, first, *rest = block_sum(trains)
    return [torch.tensordot(lead[0], first, 1), *rest]


def _corners(series: Polynomial) -> list[complex]:
    """Return the extreme real and imaginary parts of a factor of time."""
    x = composite_rule(series.breaks, series.terms)[0].ravel()
    values = to_numpy(series(from_numpy(x, series.device))).ravel()
    real, imaginary = values.real, values.imag
    corners = {real.min(), real.max(), 1j * imaginary.min(), 1j * imaginary.max()}
    return [complex(corner) for corner in corners if corner]


def sum_train(singles: Sequence[Tensor]) -> list[Tensor]:
    """The cores of a sum of one-axis terms, in modes whose first member is 1."""
    cores = []
    for single in singles:
        core = single.new_zeros(2, len(single), 2)
        core[0, 0, 0] = core[1, 0, 1] = 1
        core[0, :, 1] = single
        cores.append(core)
    cores[0] = cores[0][:1]
    cores[-1] = cores[-1][..., 1:]
    return cores


def _in_functions(term: Term, maps: Sequence[Mapping[Basis, Tensor]]) -> list[Tensor]:
    rows = zip(maps, term.bases, term.coefficients.cores, strict=True)
    cores = [table[basis] @ core for table, basis, core in rows]
    return spread([cores[0] * term.weights, *cores[1:]], term.exponent)


def _metric(functions: Polynomial, ends: SteepEnds | None) -> Array:
    """Upper triangular, for the mean square over the side; so row 0 is the mean."""
    length = functions.support[1] - functions.support[0]
    coordinates = to_numpy(functions.coordinates()[:, 0].real) / math.sqrt(length)
    if ends is not None:
        weights = ends.weight(functions.breaks)
        coordinates *= np.minimum(weights[:-1], weights[1:]).repeat(functions.terms)[:, None]
    return np.asarray(np.linalg.qr(coordinates, mode="r"))
