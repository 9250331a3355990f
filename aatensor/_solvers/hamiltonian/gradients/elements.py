"""Matrix elements ``<bra|A|ket>`` at many times at once, as functions of the tensors of ``A``.

The waves have no gradient here. The derivative of such an element in a parameter is therefore
``<bra|dA|ket>``, which is what the adjoint method integrates in `evolution.py` and `stationary.py`.

The operator is a sum ``A(t) = sum_c v_c(t) A_c`` of MPOs. The index ``c`` is called a *channel*,
and channel 0 is the constant part. The elements are returned for each channel, without the factors
``v_c``, which `integral.py` supplies.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._bases.polynomial import Polynomial, aligned, stack
from ...._cache import once_each
from ...._domains.box import BoxDomain, sides
from ...._functions.finite import FiniteBasis
from ...._functions.term import Term
from ...._inputs.arrays import COMPLEX, Array, from_numpy
from ...._linalg.scaled import Scaled
from ...._linalg.svd import svd
from ...._linalg.train import LOSSLESS, Train, spread
from ...._operators.matrices import between
from ...._operators.train import OperatorTerms, Part, sum_train, unit_operator

_FEW_FUNCTIONS = 24
"""A basis of up to this size is used whole. A larger one is cut down to what the waves occupy."""

TILT = 3 + 4j
"""`Waves.disturbed` multiplies by the square of a linear factor on each axis. That factor changes
across the box by this number, over the root of the number of axes."""


class Waves(NamedTuple):
    """Several tensor trains that have the same basis on each axis, such as one wave at many
    times."""

    bases: Sequence[Polynomial]
    cores: Sequence[Tensor]
    """``(waves, r, m, r')`` on each axis, filled out with zeros where the ranks differ."""
    exponents: Tensor
    """Each wave is 2 to this power times its train."""

    @classmethod
    def of(cls, axes: Sequence[FiniteBasis], trains: Sequence[Train], eps: float) -> "Waves":
        """Stack the `trains`, which are coordinates in the bases `axes`. A large basis is cut down
        to what the waves occupy, to the relative error `eps`."""
        bases, cores = [], []
        for j, axis in enumerate(axes):
            core = padded([train.cores[j] for train in trains])
            if axis.size <= _FEW_FUNCTIONS:
                bases.append(axis.members())
            else:
                u, s, _ = svd(core.movedim(2, 0).flatten(1))
                kept = u[:, : max(1, int((s > max(eps, LOSSLESS) * s[0]).sum()))]
                bases.append(axis.polynomial(kept))
                core = torch.einsum("mk,qamb->qakb", kept.conj(), core)
            cores.append(core)
        return cls(bases, cores, from_numpy([float(t.exponent) for t in trains], axes[0].device))

    @classmethod
    def single(cls, train: Term) -> "Waves":
        """Take one train of polynomials, as `as_train` gives."""
        first, *rest = train.coefficients.cores
        cores = [core[None] for core in spread([first * train.weights, *rest], 0.0)]
        exponents = from_numpy([float(train.exponent)], first.device)
        return cls([basis.polynomial(basis.support) for basis in train.bases], cores, exponents)

    @classmethod
    def one(cls, box: BoxDomain, device: torch.device) -> "Waves":
        """Return the constant function 1.

        With it as the ket, the element of a function ``f`` is the inner product ``<bra|f>``.
        """
        unit = torch.ones(1, 1, 1, dtype=COMPLEX, device=device)
        bases = once_each(lambda side: Polynomial(np.array(side), unit), sides(box))
        return cls.single(Term.of([unit] * box.ndim, bases))

    def first(self) -> "Waves":
        return Waves(self.bases, [core[:1] for core in self.cores], self.exponents[:1])

    def disturbed(self, tilts: Sequence[complex] | None = None) -> "Waves":
        """Return the waves times a factor that has no symmetry, and about keeps their norms.

        An element with such a wave has the size that is usual where no selection rule holds. That
        size is the scale for the error of a gradient that vanishes by symmetry. The `tilts` of the
        axes are `TILT` unless they are given.
        """

        def tilted(basis: Polynomial, tilt: complex) -> Polynomial:
            low, high = basis.support
            plain, sloped = aligned([basis, basis.times_x((low + high) / 2)])
            slope = tilt / (high - low) / math.sqrt(len(self.bases))
            return Polynomial(plain.breaks, plain.coefficients + slope * sloped.coefficients)

        # A factor that is linear in x would leave an element zero if its other parts are even.
        tilts = tilts or [TILT] * len(self.bases)
        bases = once_each(lambda own, tilt: tilted(tilted(own, tilt), tilt), self.bases, tilts)
        return self._replace(bases=bases)


def padded(parts: Sequence[Tensor]) -> Tensor:
    """Stack cores of different ranks, filled out with zeros."""
    found = parts[0].new_zeros(len(parts), *np.max([part.shape for part in parts], 0))
    for row, part in zip(found, parts, strict=True):
        row[: part.shape[0], :, : part.shape[2]] = part
    return found


class _Group(NamedTuple):
    """Parts of an operator whose cores have the same shapes, and are contracted together."""

    channels: Tensor
    columns: list[Tensor]
    """``(parts, m)`` on each axis: the indices of each part's functions."""
    cores: list[Tensor]
    """``(parts, r, m, r')`` on each axis."""


class Elements:
    """An operator, or a function that multiplies, ready to give its matrix elements between
    `Waves`.

    It is a sum of MPOs, the `parts`, each of which belongs to one channel.
    """

    def __init__(
        self, parts: Sequence[Part], box: BoxDomain, channels: int, matrices: bool = True
    ) -> None:
        """With `matrices`, the functions of a discrete axis stand for matrices. Without, the parts
        are waves, and the other side of each element must be the function 1."""
        self._counts, self._channels = np.multiply(box.levels, matrices).tolist(), channels
        self._device = parts[0].term.weights.device
        named = [list(zip(part.term.bases, part.orders, strict=True)) for part in parts]
        columns = [tuple(dict.fromkeys(column)) for column in zip(*named, strict=True)]
        self.functions = once_each(_stacked, columns, sides(box))
        self._orders = [
            np.array([pair for basis, row in column for pair in row or [(0, 0)] * basis.size])
            for column in columns
        ]
        starts = [
            dict(zip(column, np.cumsum([0, *(basis.size for basis, _ in column)]), strict=False))
            for column in columns
        ]
        alike: dict[object, list[int]] = defaultdict(list)
        for k, part in enumerate(parts):
            alike[tuple(core.shape for core in part.term.coefficients.cores)].append(k)
        self._groups = []
        for members in alike.values():
            places = [
                np.array([own[named[k][j]] + np.arange(named[k][j][0].size) for k in members])
                for j, own in enumerate(starts)
            ]
            cores = zip(*(_plain_cores(parts[k].term) for k in members), strict=True)
            self._groups.append(
                _Group(
                    from_numpy(np.array([parts[k].channel for k in members]), self._device),
                    [from_numpy(row, self._device) for row in places],
                    list(map(torch.stack, cores)),
                )
            )

    @property
    def tensors(self) -> list[Tensor]:
        """The coefficients and cores that have a gradient. None is computed from another."""
        series = (functions.coefficients for functions in dict.fromkeys(self.functions))
        cores = (core for group in self._groups for core in group.cores)
        return [tensor for tensor in (*series, *cores) if tensor.requires_grad]

    def __call__(self, bras: Waves, kets: Waves) -> Tensor:
        """Return the elements, ``(channels, waves)``, between each bra and the ket of the same
        index.

        Either side may have just one wave, which then serves for all.
        """
        orders: dict[Polynomial, Array] = dict(zip(self.functions, self._orders, strict=True))
        tables = once_each(
            lambda functions, bra, ket, levels: between(
                functions, orders[functions], bra, ket, levels
            ),
            self.functions,
            bras.bases,
            kets.bases,
            self._counts,
        )
        exponents = bras.exponents + kets.exponents
        total = torch.zeros(self._channels, len(exponents), dtype=COMPLEX, device=self._device)
        for channels, columns, cores in self._groups:
            rows = zip(tables, columns, cores, bras.cores, kets.cores, strict=True)
            first = total.new_ones(len(channels), len(exponents), 1, 1, 1)
            total = total.index_add(0, channels, reduce(_extended, rows, first).flatten(1))
        return Scaled(total, exponents.expand(total.shape)).value()


def _extended(left: Tensor, row: tuple[Tensor, Tensor, Tensor, Tensor, Tensor]) -> Tensor:
    """Extend the left environments, ``(parts, waves, bra, operator, ket)``, by one axis."""
    table, columns, core, bra, ket = row
    bra, ket = (side.expand(left.shape[1], -1, -1, -1) for side in (bra, ket))
    operator = torch.einsum("pDfE,pfst->pDstE", core, table[columns])
    half = torch.einsum(
        "pqaDtc,pDstE->pqasEc", torch.einsum("pqaDb,qbtc->pqaDtc", left, ket), operator
    )
    return torch.einsum("pqasEc,qasd->pqdEc", half, bra.conj())


def _stacked(column: Sequence[tuple[Polynomial, object]], side: tuple[float, float]) -> Polynomial:
    return copied(stack([basis.polynomial(side).checked() for basis, _ in column]))


def copied(functions: Polynomial) -> Polynomial:
    """Return the same functions, in a tensor from which nothing else has been computed."""
    return Polynomial(functions.breaks, functions.coefficients.clone())


def _plain_cores(term: Term) -> list[Tensor]:
    first, *rest = term.coefficients.cores
    return spread([first * term.weights, *rest], term.exponent)


def kinetic_parts(terms: OperatorTerms, stiffnesses: Sequence[float]) -> list[Part]:
    """Return the kinetic energy that a solver adds to `terms`, as a list of one MPO. `stiffnesses`
    are ``hbar^2 / 2m`` for each axis."""
    device, box = terms.parts[0].term.weights.device, sides(terms.box)
    bases = once_each(lambda side: stack([unit_operator(side, device)] * 2), box)
    orders = [((0, 0), (0, 0) if count else (1, 1)) for count in terms.box.levels]
    cores = sum_train([from_numpy([0j, stiffness], device) for stiffness in stiffnesses])
    return [Part(Term.of(cores, bases), tuple(orders))]
