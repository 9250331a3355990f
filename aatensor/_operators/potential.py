"""`Potential`: any potential as one train over real functions of each axis."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._accuracy import ROUNDING, Account, summed
from .._bases.base import Basis
from .._bases.callables import FLOAT32
from .._bases.polynomial import Polynomial, stack
from .._cache import once_each, remembered
from .._domains.box import domain_of, sides
from .._domains.intervals import Interval
from .._functions.construction.data import WINDOW
from .._functions.expansion import Expansion
from .._functions.levels import matrices, pixels
from .._functions.sizes import has_nodes
from .._functions.term import Term
from .._functions.truncation import truncate
from .._inputs.arrays import COMPLEX, Array, from_numpy, to_numpy
from .._inputs.callables import Constant, UserFunction
from .._linalg.dependence import without_dependence
from .._linalg.scaled import Scaled, norm
from .._linalg.train import block_sum, spread
from .._solvers.sources.source import Pairs
from .._solvers.sources.time_factor import errors_in_time, in_time

_LOOKS = 257
"""Points on each axis among which extreme values are sought."""

_STARTS, _SWEEPS = 64, 3
"""Of that search: random points, each improved one coordinate at a time."""

_REAL = 1e-12
"""An imaginary part below this share of the largest value is a rounding error."""

_HARMONICS = 3
"""A time factor holds frequencies up to about this many times its root mean square one."""


class Potential:
    """``sum_k weights(t)[k] F_k(x)``, where channel 0 is all that does not change.

    ``cores[j]``, ``(r, m, r')``, combine the ``m`` `functions` of axis ``j``, of which the first
    is 1 and each has a largest value near 1. The first core has a row for each channel.
    """

    def __init__(
        self, pairs: Pairs, span: Interval, levels: int = 0, real_part: bool = False
    ) -> None:
        """With `levels`, the functions of axis 0 stand for matrices, and 1 is the identity."""
        self.span, self.levels = span, levels
        self.box = domain_of(sides(pairs[0][1].domain))
        if any(sides(function.domain) != sides(self.box) for _, function in pairs):
            raise ValueError("the terms of potential must all have the same box")
        self.pairs, self.ndim, self.device = pairs, self.box.ndim, pairs[0][1].device
        self.factors = [in_time(v, span, self.device) for v, _ in pairs if _constant(v) is None]
        parts, channel = [], 0
        for v, function in pairs:
            value = _constant(v)
            channel += value is None
            for term in _plain_terms(function):
                term = term if value is None else term.times(Scaled(value, value.real.detach() * 0))
                parts += [(channel if value is None else 0, part) for part in term.as_trains()]
        if real_part:
            half = Scaled(*from_numpy([1.0, -1.0], self.device))
            parts = [(k, t.times(half)) for k, term in parts for t in (term, self._adjoint(term))]
        self.requires_grad = torch.is_grad_enabled() and any(
            [*(v.requires_grad for v in self.factors), *(t.requires_grad for _, t in parts)]
        )
        columns = [tuple(dict.fromkeys(c)) for c in zip(*(t.bases for _, t in parts), strict=True)]
        discrete = [levels > 0, *[False] * (self.ndim - 1)]
        tables = once_each(self._real_functions, columns, sides(self.box), discrete)
        self.functions = [functions for functions, _ in tables]
        self.metrics = once_each(_metric, self.functions)
        trains = [(k, _in_functions(term, [maps for _, maps in tables])) for k, term in parts]
        rows = torch.eye(1 + len(self.factors), dtype=COMPLEX, device=self.device)
        self.cores = self._sum([[rows[k].view(1, -1, 1), *cores] for k, cores in trains])
        self._read_factors()

    def check_variables(self, function: Expansion, name: str) -> None:
        given, wanted = (ndim - (self.levels > 0) for ndim in (function.ndim, self.ndim))
        if given != wanted:
            raise ValueError(f"{name} has {given} variables, not {wanted}; the numbers must agree")

    def _adjoint(self, term: Term) -> Term:
        term = term.conj()
        if not self.levels:
            return term
        transposed = matrices(term.bases[0], self.levels).mT.flatten(1).T
        return replace(term, bases=(pixels(transposed, self.levels), *term.bases[1:]))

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
        used = (peaks > 0) | whole.requires_grad
        peaks = torch.where(peaks > 0, peaks, 1.0)
        eye = torch.eye(whole.size, dtype=COMPLEX, device=self.device)
        back = (torch.stack([eye, 1j * eye], 1).flatten(0, 1) * peaks[:, None])[used]
        columns = (parts / peaks)[..., used] + 0j
        if self.requires_grad:
            # What is taken out of the potential must leave its gradient behind, and uses a copy.
            columns, back = torch.cat([columns, columns.detach()], 2), torch.cat([back, 0 * back])
        maps = back[:, 1:].split([basis.size for basis in bases], 1)
        functions = Polynomial(whole.breaks, columns)
        return functions, dict(zip(bases, maps, strict=True))

    def minus(self, singles: Sequence[Array]) -> list[Tensor]:
        """The cores of the potential less a sum of one-axis terms, given by coefficients.

        It starts from the least ranks, since a term that nearly cancels hides their dependence.
        """
        singles = [np.roll(c, len(c) // 2) for c in singles] if self.requires_grad else singles
        own = sum_train([from_numpy(-c + 0j, self.device) for c in singles])
        rows = torch.eye(1 + len(self.factors), dtype=COMPLEX, device=self.device)
        return self._sum([[rows[None], *self.cores], [rows[0].view(1, -1, 1), *own]])

    def _sum(self, trains: Sequence[Sequence[Tensor]]) -> list[Tensor]:
        """Of trains that start with a core for the channel."""
        lead, first, *rest = block_sum(trains)
        cores = [torch.tensordot(lead[0], first, 1), *rest]
        if self.requires_grad:
            # A gradient may point out of the span of the values.
            return cores
        arrays = without_dependence([to_numpy(core) for core in cores], self.metrics)
        return [from_numpy(array, self.device) for array in arrays]

    def _read_factors(self) -> None:
        """The mean of each channel's weight, how far it strays from that, and how fast."""
        means, swings, self.frequency = [1.0 + 0j], [0.0], 0.0
        for v in self.factors:
            series, (low, high) = v.snapshot, v.support
            means.append(complex(series.integral(v.support).detach()) / (high - low))
            values = to_numpy(series.coefficients[..., 0])
            values = np.column_stack([values[:, 0] - means[-1], values[:, 1:]])
            swings.append(float(abs(values).sum(1).max()))
            slopes = to_numpy(norm(series.derivative().coefficients[..., 0], 1))
            slopes = slopes[~series.slivers()]
            if swings[-1] > _REAL * abs(means[-1]):
                self.frequency = max(self.frequency, _HARMONICS * slopes.max() / swings[-1])
        self.mean_weights, self.swings = np.array(means), np.array(swings)

    def weights(self, times: Sequence[float]) -> Tensor:
        """``(len(times), channels)``"""
        t = from_numpy(list(times), self.device)
        return torch.stack([torch.ones_like(t) + 0j, *(v.functions[0](t) for v in self.factors)], 1)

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

    @remembered
    def table(self) -> list[tuple[Array, Array]]:
        """For each axis: points that follow its panels, and its functions there."""

        def look(functions: Polynomial) -> tuple[Array, Array]:
            breaks, shares = functions.breaks, np.linspace(0, 1, _LOOKS)
            dense = np.interp(shares, np.linspace(0, 1, len(breaks)), breaks)
            x = np.unique([*np.linspace(*functions.support, _LOOKS), *dense[1:-1:4]])
            return x, to_numpy(functions(from_numpy(x, self.device))[:, 0].real)

        table = once_each(look, self.functions)
        if count := self.levels:
            entries = to_numpy(matrices(self.functions[0], count).real).reshape(-1, count**2).T
            table[0] = (np.arange(count**2) + 0.5) / count, entries
        return table

    def climbed(
        self, score: Callable[[Array], Array], weights: Array, level: Array | None = None
    ) -> tuple[Array, Array]:
        """Local maxima of ``score(V)``: their indices ``(k, n)`` into `table`, and ``V`` there.

        With levels they are those of any entry, or of the mixture whose means are `level`.
        """
        cores = [np.tensordot(weights, to_numpy(self.cores[0]), 1)[None], *self.arrays[1:]]
        rng, values = np.random.default_rng(0), [v for _, v in self.table]
        values[0] = values[0] if level is None else level[None]
        places = np.stack([rng.integers(0, len(v), _STARTS) for v in values], 1)
        # A fitted potential may hold its true well only near the middle, and fall away elsewhere.
        places[0] = [len(v) // 2 for v in values]
        for _ in range(_SWEEPS):
            rights = [np.ones((_STARTS, 1))]
            for j in range(self.ndim - 1, 0, -1):
                step = values[j][places[:, j]] @ cores[j]
                rights.append((step * rights[-1]).sum(2).T)
            left = np.ones((_STARTS, 1))
            for j, core in enumerate(cores):
                fibres = np.tensordot(left, core, 1)
                line = (fibres @ rights.pop()[..., None])[..., 0] @ values[j].T
                places[:, j] = score(line).argmax(1)
                left = (values[j][places[:, j], None] @ fibres)[:, 0]
        return places, left[:, 0]

    def largest(self, part: Callable[[Array], Array] = np.asarray) -> float:
        """About the largest size of `part` of the potential, at any place and time."""
        rows = [self.mean_weights, *np.diag(self.swings)[1:]]
        found = (self.climbed(lambda V: abs(part(V)), weights)[1] for weights in rows)
        return float(sum(abs(part(values)).max() for values in found))

    @remembered
    def hermitian(self) -> bool:
        """False if it absorbs, or amplifies."""
        if self.levels:
            # The entries off the diagonal are known to be each other's conjugates.
            own = [
                (v, f)
                for v, f in self.pairs
                if matrices(f.terms[0].bases[0], self.levels)[0].trace()
            ]
            return not own or Potential(own, self.span).hermitian
        if any(v.snapshot.coefficients.imag.any() for v in self.factors):
            return False
        real = not any(core.imag.any() for core in self.cores)
        return real or self.largest(np.imag) <= _REAL * self.largest()

    def errors(self, typical: float) -> Account:
        """The error of its values, as an energy. `typical` is their size where the wave is.

        Rounding errors follow the values. Any other is relative to the largest of them.
        """
        entries = [e for _, f in self.pairs for e in f.errors.entries if e.cause != WINDOW]
        entries = [
            e._replace(
                cause=f"in the potential, {e.cause}",
                local=False,
                allowed=0.0,
                size=e.size * (typical if e.cause in (ROUNDING, FLOAT32) else self._largest),
            )
            for e in entries
        ]
        return Account(entries) + summed(map(errors_in_time, self.factors)).scaled(typical)

    @remembered
    def _largest(self) -> float:
        return self.largest()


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


def _constant(v: UserFunction) -> Tensor | None:
    return v.function.value if isinstance(v.function, Constant) else None


def _plain_terms(function: Expansion) -> Sequence[Term]:
    """Its terms, with no time nodes."""
    if has_nodes(function):
        return truncate(function, None, None, domain_of(sides(function.domain))).terms
    return function.terms


def _in_functions(term: Term, maps: Sequence[Mapping[Basis, Tensor]]) -> list[Tensor]:
    rows = zip(maps, term.bases, term.coefficients.cores, strict=True)
    cores = [table[basis] @ core for table, basis, core in rows]
    return spread([cores[0] * term.weights, *cores[1:]], term.exponent)


def _metric(functions: Polynomial) -> Array:
    """Upper triangular, for the mean square over the side; so row 0 is the mean."""
    length = functions.support[1] - functions.support[0]
    coordinates = to_numpy(functions.coordinates()[:, 0].real) / math.sqrt(length)
    return np.asarray(np.linalg.qr(coordinates, mode="r"))
