"""`SeparatedOperator`: any operator as one tensor train (MPO) over real functions of each axis.

The input is an `OperatorTerms`, a sum of trains that comes from the user's potential or `Operator`.
The general solver uses the result through its subclass `Potential`; observables and ``A @ u`` use
it directly. A *channel* is the part of the operator that goes with one factor of time, and channel
0 is the part that is constant.

A function ``g`` may come with *orders* ``(a, b)``. It then stands for the operator whose matrix
elements are the integrals of ``conj(bra)^(a) g ket^(b)``, with ``a`` derivatives on the bra and
``b`` on the ket.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import compress
from typing import Any, NamedTuple, Self, TypeAlias, cast

import numpy as np
import torch
from torch import Tensor

from .._accuracy import Account
from .._bases.base import Basis
from .._bases.polynomial import Polynomial, stack
from .._bases.sampling import SINGULAR
from .._cache import once_each, remember
from .._domains.box import BoxDomain, sides
from .._domains.intervals import Interval, level_count
from .._functions.devices import moved, on_device
from .._functions.levels import matrices, on_discrete_axes, pixels, transposed
from .._functions.order import arranged, arranged_box, by_swaps, exactly_moved
from .._functions.parameters import parameters_of
from .._functions.term import Term
from .._inputs.arrays import COMPLEX, Array, from_numpy, to_numpy
from .._inputs.undefined import in_forward_mode, refuse_tangents
from .._linalg.dependence import without_dependence
from .._linalg.scaled import Scaled, norm
from .._linalg.train import LOSSLESS, Train, block_sum, spread
from .._special import composite_rule
from .nuclei import Nuclei
from .products import samples_of
from .singular import SteepEnds, tamed

Orders: TypeAlias = tuple[tuple[int, int], ...]
"""The orders ``(a, b)`` of each function of a basis; or empty, if all its functions only
multiply."""

_WAVES = 4
"""In the norm of an operator, a derivative counts as the wave number that fits this number of
wavelengths into the box."""


class _FactorFields(NamedTuple):
    values: Callable[[Tensor], Tensor]
    series: Polynomial
    errors: Account = Account()
    fastest: float = math.inf
    """The factor's frequencies above this one are known to cancel against those of other factors,
    apart from weak components."""


class TimeFactor(_FactorFields):
    """A function of time that multiplies part of an operator, on the span of a solver's run.

    `values` evaluates the function, and `series` is its approximation by piecewise polynomials.
    """

    def __new__(
        cls, values: Callable[[Tensor], Tensor], series: Polynomial, *rest: Any, **named: Any
    ) -> Self:
        """Refuse forward-mode derivatives, and make `values` refuse any gradient that `series`
        does."""
        refuse_tangents([series.coefficients], "a general solver")
        if series.refusal is not None:
            values = partial(_plus, values, series.refusal)
        return super().__new__(cls, values, series, *rest, **named)

    def to(self, device: torch.device) -> Self:
        return self._replace(series=moved(self.series, device, {}))


def _plus(values: Callable[[Tensor], Tensor], zero: Tensor, t: Tensor) -> Tensor:
    return values(t) + zero


class Part(NamedTuple):
    """One of the trains whose sum is an operator."""

    term: Term
    orders: tuple[Orders, ...]
    """For each axis, the orders of the derivatives that go with the functions of its basis."""
    channel: int = 0
    """0 if the part is constant, or ``k + 1`` if it is multiplied by factor ``k`` of time."""

    @classmethod
    def multiplying(cls, term: Term, channel: int = 0) -> "Part":
        return cls(term, ((),) * len(term.bases), channel)

    def on_plane_wave(self, numbers: Sequence[float]) -> Term:
        """Return the function by which this part multiplies a plane wave of these wave
        `numbers`."""
        rows = zip(self.term.coefficients.cores, self.orders, numbers, strict=True)
        cores = [
            core * from_numpy(symbols(np.array(orders), k), core.device)[:, None]
            if orders
            else core
            for core, orders, k in rows
        ]
        return self.term.rebuilt(cores, self.term.bases)


def symbols(orders: Array, k: float | Array) -> Array:
    """Return the factor that derivatives of these `orders` give between plane waves."""
    return np.asarray((-1j * k) ** orders[:, 0] * (1j * k) ** orders[:, 1])


class OperatorTerms(NamedTuple):
    """An operator as a sum of trains, each of which is constant or has a factor of time."""

    parts: Sequence[Part]
    factors: Sequence[TimeFactor]
    box: BoxDomain
    """On each discrete axis of the box, the functions stand for matrices; see `levels.py`."""
    errors: Account
    """The relative errors of the functions that the operator was made from."""
    nuclei: Nuclei = Nuclei()
    uniform_drifts: Array | None = None
    """``(channels, continuous axes)``: the factor of each wave number, if all terms with momenta
    are of first order and do not depend on position, as in a uniform vector potential."""
    is_heated: bool = False
    """Whether some axes are modes of a bath, which can give the others any energy."""

    @property
    def requires_grad(self) -> bool:
        tracked = [v.series.requires_grad for v in self.factors]
        tracked += [part.term.requires_grad for part in self.parts]
        return torch.is_grad_enabled() and any(tracked)

    @property
    def devices(self) -> set[torch.device]:
        return {part.term.weights.device for part in self.parts}

    def to(self, device: torch.device) -> "OperatorTerms":
        """Return the same operator with all its tensors on `device`."""
        if self.devices == {device}:
            return self
        pairs = zip(self.parts, on_device([part.term for part in self.parts], device), strict=True)
        parts = [part._replace(term=term) for part, term in pairs]
        return self._replace(parts=parts, factors=[v.to(device) for v in self.factors])

    def moved(self, moves: Sequence[int], exactly: bool = False) -> "OperatorTerms":
        """Return the operator whose axis ``k`` is the axis ``moves[k]`` of this one. A part that is
        no short sum of products is reordered by swaps, or with `exactly` raises `TooEntangled`
        unless its ranks stay as low as they are.

        The rounding errors of swaps give terms of higher degree in the momenta, which rule at large
        wave numbers and hide the floor of the energy. So `exactly` also refuses to swap a part that
        has momenta on several axes.
        """

        def of_term(part: Part) -> Term:
            term, has_momenta = part.term, sum(map(bool, part.orders)) > 1
            most = math.inf if not exactly else 0 if has_momenta else max(term.ranks)
            plain = [None] * len(moves)
            return exactly_moved(term, moves) or by_swaps(term, moves, plain, LOSSLESS, most)

        def of_part(part: Part) -> Part:
            make, key = partial(of_term, part), (tuple(moves),)
            term = make() if part.term.requires_grad else remember(part.term, "moved", make, key)
            return Part(term, tuple(arranged(part.orders, moves)), part.channel)

        box, errors = arranged_box(self.box, moves), self.errors.keeping_axes(moves)
        parts = list(map(of_part, self.parts))
        return self._replace(parts=parts, box=box, errors=errors, uniform_drifts=None)

    def on_plane_wave(self, numbers: Sequence[float]) -> list[Term]:
        """Return `Part.on_plane_wave` of each part that does not change with time."""
        return [part.on_plane_wave(numbers) for part in self.parts if not part.channel]

    def hermitian_part(self) -> "OperatorTerms":
        """Return the mean of a constant operator and its adjoint."""
        half = Scaled(*from_numpy([1.0, -1.0], self.parts[0].term.weights.device))
        both = (each for part in self.parts for each in (part, self._adjoint(part)))
        return self._replace(parts=[part._replace(term=part.term.times(half)) for part in both])

    def adjoint(self) -> "OperatorTerms":
        """Return the operator that is the Hermitian conjugate of this one at each time."""
        factors = [
            v._replace(values=partial(_conjugate, v.values), series=v.series.conj())
            for v in self.factors
        ]
        parts, drifts = list(map(self._adjoint, self.parts)), self.uniform_drifts
        drifts = None if drifts is None else drifts.conj()
        return self._replace(parts=parts, factors=factors, uniform_drifts=drifts)

    def _adjoint(self, part: Part) -> Part:
        term = on_discrete_axes(part.term.conj(), self.box, transposed)
        return Part(term, tuple(tuple((b, a) for a, b in row) for row in part.orders), part.channel)


def _conjugate(values: Callable[[Tensor], Tensor], t: Tensor) -> Tensor:
    return values(t).conj().resolve_conj()


class _Table(NamedTuple):
    """The real functions of one axis."""

    functions: Polynomial
    orders: Array
    maps: Mapping[tuple[Basis, Orders], Tensor]
    """For each basis of a part, with its orders: the matrix that expresses it in the real
    functions."""


class SeparatedOperator:
    """The operator ``sum_k w_k(t) A_k``, where ``w_0 = 1`` and the other ``w_k`` are its `factors`.

    ``cores[j]``, ``(r, m, r')``, combine the ``m`` `functions` of axis ``j``, which have the
    ``orders[j]``, ``(m, 2)``. The first function is 1, and each has a largest value near 1. The
    first core has a row for each channel ``k``.
    """

    def __init__(self, terms: OperatorTerms, stiffnesses: Sequence[float]) -> None:
        """Merge the `terms` into one train, after `tamed` has made them finite at singular ends.

        The kinetic energy of each axis is its entry of `stiffnesses` times the squared wave number.
        """
        if in_forward_mode():
            tensors = parameters_of((part.term for part in terms.parts), terms.box)
            refuse_tangents(tensors, "an operator, or the potential of a general solver")
        self.box, self.factors = terms.box, terms.factors
        self.counts = self.box.levels
        """The number of levels of each axis, which is 0 for a continuous one."""
        self.discrete = [j for j, count in enumerate(self.counts) if count]
        self.continuous = [j for j, count in enumerate(self.counts) if not count]
        self.ndim, self.device = self.box.ndim, terms.parts[0].term.weights.device
        self.nuclei = terms.nuclei
        self.requires_grad, box = terms.requires_grad, sides(terms.box)
        trains, self.ends = tamed(
            [part.term for part in terms.parts], terms.on_plane_wave, box, stiffnesses
        )
        parts = [part._replace(term=term) for part, term in zip(terms.parts, trains, strict=True)]
        named = (zip(part.term.bases, part.orders, strict=True) for part in parts)
        columns = [tuple(dict.fromkeys(column)) for column in zip(*named, strict=True)]
        tables = once_each(self._real_functions, columns, box)
        self.functions, self.orders = [t.functions for t in tables], [t.orders for t in tables]
        self.has_momenta = any(orders.any() for orders in self.orders)
        self.metrics = self._metrics([typical_number(side) for side in box])
        self.samples = list(map(_with_slopes, samples_of(self.functions, box), self.orders, box))
        """The functions of each axis at some points of the box. On a discrete axis they are the
        means of the matrices, with random weights that give 1 for the identity."""
        for j in self.discrete:
            self.samples[j] = _means(self.functions[j], self.counts[j], len(self.samples[j]), j)
        read_again = any(ends is not None and any(ends.singular) for ends in self.ends)
        self.relative_errors = terms.errors.where(lambda e: not read_again or e.cause != SINGULAR)
        rows = torch.eye(1 + len(self.factors), dtype=COMPLEX, device=self.device)
        cores = [[rows[p.channel].view(1, -1, 1), *_in_functions(p, tables)] for p in parts]
        tracked = [self.requires_grad and term.requires_grad for term in trains]
        self._tracked = list(compress(cores, tracked))
        """The trains that have a gradient. They keep all their ranks, since a gradient may point
        out of the span of the values."""
        self._fixed = self._least([c for c, has in zip(cores, tracked, strict=True) if not has])
        self.cores = self._with_tracked(self._fixed)

    def regular(self, wave: Term) -> Term:
        """Return `wave` with its part inside each square well replaced by the sine of that well.

        `wave` is a train of piecewise polynomials on the operator's box. A square well replaces an
        attraction ``1 / r^2`` close to its centre; see `centres.py`.
        """
        bases = list(cast(Sequence[Polynomial], wave.bases))
        for j, ends in enumerate(self.ends):
            for end, well in enumerate(ends.wells if ends else ()):
                bases[j] = well.continued(bases[j], end) if well else bases[j]
        return wave.rebuilt(wave.coefficients.cores, bases)

    def _metrics(self, numbers: Sequence[float]) -> list[Array]:
        """Return each axis's `_metric`, in which a derivative counts as its entry of `numbers`."""
        orders = dict(zip(self.functions, self.orders, strict=True))
        metrics = once_each(
            lambda f, ends, k: _metric(f, orders[f], ends, k), self.functions, self.ends, numbers
        )
        # The identity fills one in `count` of a matrix's entries, and should still have norm 1.
        return [m * math.sqrt(count or 1) for m, count in zip(metrics, self.counts, strict=True)]

    @torch.no_grad()
    def log_size(self, numbers: Sequence[float]) -> float:
        """Return the log of the operator's root mean square over the box, at these wave
        `numbers`."""
        metrics = [from_numpy(metric, self.device) for metric in self._metrics(numbers)]
        return float(Train([core.detach() for core in self.cores], metrics).norm().log())

    @torch.no_grad()
    def bound(self) -> float:
        """Return a bound on the norm of a constant operator, or NaN if it has momenta."""
        row = np.ones(1)
        for core, own in zip(
            self.cores, once_each(_peaks, self.functions, self.counts), strict=True
        ):
            row = row @ (own @ abs(to_numpy(core)))
        return math.nan if self.has_momenta else float(row[0])

    def _real_functions(self, named: Sequence[tuple[Basis, Orders]], side: Interval) -> _Table:
        """Return the real functions of one axis: 1, and the real and imaginary parts of some bases.

        `named` pairs each basis with its orders.
        """
        bases = [basis for basis, _ in named]
        pairs = [(0, 0), *(pair for basis, row in named for pair in row or [(0, 0)] * basis.size)]
        one = unit_operator(side, self.device)
        whole = stack([one, *(basis.polynomial(side).checked() for basis in bases)])
        parts = torch.view_as_real(whole.coefficients).flatten(2)
        peaks = norm(parts.detach(), 1).amax(0)
        # A part that is zero may still have a gradient.
        tracked = np.repeat(
            [False, *(b.requires_grad for b in bases)], [2, *(2 * b.size for b in bases)]
        )
        used = (peaks > 0) | from_numpy(tracked & self.requires_grad, self.device)
        peaks = torch.where(peaks > 0, peaks, 1.0)
        eye = torch.eye(whole.size, dtype=COMPLEX, device=self.device)
        back = (torch.stack([eye, 1j * eye], 1).flatten(0, 1) * peaks[:, None])[used]
        columns, orders = (parts / peaks)[..., used] + 0j, np.repeat(pairs, 2, 0)[to_numpy(used)]
        columns = columns if tracked.any() and self.requires_grad else columns.detach()
        maps = back[:, 1:].split([basis.size for basis in bases], 1)
        return _Table(
            Polynomial(whole.breaks, columns), orders, dict(zip(named, maps, strict=True))
        )

    def minus(self, singles: Sequence[Array]) -> list[Tensor]:
        """Return the cores of the operator minus a sum of one-axis terms.

        ``singles[j]`` has the coefficients of one term in the functions of axis ``j``. The
        subtraction starts from the train of least ranks, since a term that nearly cancels would
        hide the linear dependence within a larger train.
        """
        own = sum_train([from_numpy(-c + 0j, self.device) for c in singles])
        rows = torch.eye(1 + len(self.factors), dtype=COMPLEX, device=self.device)
        return self._with_tracked(self._least([*self._fixed, [rows[0].view(1, -1, 1), *own]]))

    def _least(self, trains: Sequence[Sequence[Tensor]]) -> list[list[Tensor]]:
        """Return a list that holds the sum of `trains` as one train of least ranks.

        The list is empty if there are no `trains`. Every train starts with an extra core, whose
        index is the channel.
        """
        if not trains:
            return []
        arrays = self.reduced(list(map(to_numpy, _merged(trains))), self.metrics, self.samples)
        lead = torch.eye(1 + len(self.factors), dtype=COMPLEX, device=self.device)[None]
        return [[lead, *(from_numpy(array, self.device) for array in arrays)]]

    def reduced(
        self, cores: list[Array], metrics: Sequence[Array], samples: Sequence[Array]
    ) -> list[Array]:
        """Return `cores` with only linearly independent bond indices, unless there are nuclei.

        The Gaussians of a Coulomb term are nearly dependent, but they are far quicker to apply as
        the sum of products that they are. See `without_dependence` for the arguments.
        """
        return cores if self.nuclei.centres else without_dependence(cores, metrics, samples)

    def _with_tracked(self, trains: Sequence[Sequence[Tensor]]) -> list[Tensor]:
        return _merged([*trains, *self._tracked])


def _merged(trains: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    """Return the cores of the sum of `trains`. The first core has a row for each channel."""
    lead, first, *rest = block_sum(trains)
    return [torch.tensordot(lead[0], first, 1), *rest]


def _peaks(functions: Polynomial, count: int) -> Array:
    """Return the largest modulus of each function of an axis, or the norm of each of its
    matrices."""
    if count:
        return to_numpy(torch.linalg.matrix_norm(matrices(functions, count), 2))
    inner = composite_rule(functions.breaks, 2 * functions.terms)[0].ravel()
    x = from_numpy(np.append(inner, functions.support), functions.device)
    return to_numpy(functions(x)[:, 0].abs().amax(0))


def unit_operator(side: Interval, device: torch.device) -> Polynomial:
    """Return the function that stands for the identity on an axis with this `side`."""
    if count := level_count(side):
        return pixels(torch.eye(count, dtype=COMPLEX, device=device).view(-1, 1), count)
    return Polynomial(np.array(side), torch.ones(1, 1, 1, dtype=COMPLEX, device=device))


def sum_train(singles: Sequence[Tensor]) -> list[Tensor]:
    """Return the cores of a sum of one-axis terms.

    ``singles[j]`` has the coefficients of the term on axis ``j``, in functions of which the first
    is 1.
    """
    cores = []
    for single in singles:
        core = single.new_zeros(2, len(single), 2)
        core[0, 0, 0] = core[1, 0, 1] = 1
        core[0, :, 1] = single
        cores.append(core)
    cores[0] = cores[0][:1]
    cores[-1] = cores[-1][..., 1:]
    return cores


def _in_functions(part: Part, tables: Sequence[_Table]) -> list[Tensor]:
    """Return the cores of `part` in terms of the real functions of each axis."""
    term = part.term
    rows = zip(tables, term.bases, part.orders, term.coefficients.cores, strict=True)
    cores = [table.maps[basis, orders] @ core for table, basis, orders, core in rows]
    return spread([cores[0] * term.weights, *cores[1:]], term.exponent)


def typical_number(side: Interval) -> float:
    """Return the wave number that a derivative counts as, on an axis with the interval `side`."""
    return math.tau * _WAVES / (side[1] - side[0])


def by_orders(orders: Array, k: float) -> Array:
    """Return ``(kinds, m)``, with a row for each distinct pair ``(a, b)`` among the `orders`.

    The row holds ``k ** (a + b)`` for the functions that have that pair, and 0 for the others.
    """
    if not orders.any():
        return np.ones((1, len(orders)))
    return np.asarray((np.unique(orders, axis=0)[:, None] == orders).all(2) * k ** orders.sum(1))


def _with_slopes(samples: Array, orders: Array, side: Interval) -> Array:
    """Return the `samples` of some functions, times factors that stand for their derivatives.

    Each pair of orders gets random factors of its own, so that terms of different orders cannot
    cancel.
    """
    if not orders.any():
        return samples
    kinds = by_orders(orders, typical_number(side))
    return samples * (
        np.random.default_rng(0).uniform(0.5, 1.5, (len(samples), len(kinds))) @ kinds
    )


def _means(functions: Polynomial, count: int, rows: int, seed: int) -> Array:
    """Return ``<a|M|b> / <a|b>``, ``(rows, m)``, for the matrices ``M`` on `count` levels that the
    `functions` stand for, and random vectors ``a`` and ``b``."""
    rng = np.random.default_rng(seed)
    a, b = rng.choice([-1, 1], (rows, count)) * rng.uniform(0.5, 1.5, (2, rows, count))
    means = ((a @ to_numpy(matrices(functions, count).real)) * b).sum(2).T
    return np.asarray(means / means[:, :1])


def _metric(functions: Polynomial, orders: Array, ends: SteepEnds | None, k: float) -> Array:
    """Return the upper triangular matrix that maps coefficients to orthonormal coordinates.

    The norm is the root mean square over the axis, so row 0 gives the mean. A derivative counts as
    the wave number `k`, and steep `ends` are weighted down.
    """
    length = functions.support[1] - functions.support[0]
    coordinates = to_numpy(functions.coordinates()[:, 0].real) / math.sqrt(length)
    if ends is not None:
        weights = ends.weight(functions.breaks)
        coordinates *= np.minimum(weights[:-1], weights[1:]).repeat(functions.terms)[:, None]
    kinds = [coordinates * row for row in by_orders(orders, k)]
    return np.asarray(np.linalg.qr(np.concatenate(kinds), mode="r"))
