"""The values of a `Potential` at the points of a Fourier grid.

A `Potential` is an MPO over a few functions of each axis, and this file contracts it into dense
arrays. `potential_at` samples the terms that only multiply, for the split steps of a linear
equation. `GridOperator` also applies terms with momenta and filters a rough potential, for the runs
and the ground states of condensates.

The potential is ``sum_k w_k(t) V_k``. Each ``V_k`` is a *channel*, and the ``w_k`` are the
*weights*. The *orders* ``(a, b)`` of a function of one axis say that it stands between ``a``
derivatives of the bra and ``b`` of the ket. The *band* of an axis is its range of wave numbers.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._axes.fourier import FourierAxis, shaped
from ...._cache import remember
from ...._functions.levels import matrices
from ...._inputs.arrays import COMPLEX, Array, from_numpy, to_numpy
from ...._operators.potential import Potential

_CANCELLED = 1e-13
"""A term with momenta is a rounding error if it is below this share of the largest energy."""


def weighted(weights: Tensor, table: Tensor) -> Tensor:
    """Return the sum over the channels of a `table`, for each row of complex `weights`.

    The sum has a real type if the table and the weights are both real, since real arithmetic is
    several times as fast.
    """
    if weights.imag.any():
        return torch.tensordot(weights, table.to(weights.dtype), 1)
    if not table.is_complex():
        return torch.tensordot(weights.real, table, 1)
    parts = torch.view_as_real(table.resolve_conj())
    return torch.view_as_complex(torch.tensordot(weights.real, parts, 1))


class PointValues(NamedTuple):
    """The values of each channel of a potential at some points, which are the trailing indices."""

    diagonal: Tensor
    """``(channels, levels, ...)``: the potential of each level. The tensor may be real."""
    matrices: Tensor | None
    """``(channels, levels, levels, ...)``: the whole matrix, or None if no levels are coupled."""

    def times(self, weights: Tensor, wave: Tensor) -> Tensor:
        """Multiply waves ``(times, levels, ...)`` by the potential, with the channels'
        `weights`."""
        if self.matrices is None:
            return weighted(weights, self.diagonal).to(wave.dtype) * wave
        table = weighted(weights, self.matrices).to(wave.dtype)
        return (table * wave[:, None]).sum(2)


def _tables(potential: Potential, points: Sequence[Array]) -> list[Tensor]:
    """Return the values ``(points, functions)`` of the MPO's functions on each continuous axis."""
    pairs = zip(potential.of_continuous(potential.functions), points, strict=True)
    return [f(from_numpy(x, potential.device))[:, 0] for f, x in pairs]


def _term(
    potential: Potential, tables: Sequence[Tensor], orders: Sequence[Sequence[int]]
) -> Tensor:
    """Return the function that multiplies the derivatives of these `orders`, one pair for each
    axis.

    `tables` are as from `_tables`. The first index of the result is the channel, or with levels the
    MPO's bond to their axis; the others are the points. The result is real if it can be.
    """
    first, cores = potential.continuous[0], []
    for table, own, pair, core in zip(
        tables, potential.orders[first:], orders, potential.cores[first:], strict=True
    ):
        if potential.has_momenta:
            table = table * from_numpy((own == pair).all(1), table.device)
        cores.append(table @ core)
    if not any(core.imag.any() for core in cores):
        cores = [core.real for core in cores]
    return reduce(lambda a, b: torch.tensordot(b, a, 1), reversed(cores))[..., 0]


def potential_at(potential: Potential, points: Sequence[Array]) -> PointValues:
    """Return the terms of `potential` without momenta, on the product of the axes' `points`."""
    total = _term(potential, _tables(potential, points), [(0, 0)] * len(points))
    if not potential.grid_levels:
        return PointValues(total[:, None], None)
    total = total.to(COMPLEX)
    table = remember(
        potential, "levels", partial(matrices, potential.functions[0], potential.grid_levels)
    )
    entries = torch.einsum("amb,mij->aijb", potential.cores[0], table)
    diagonal = entries.diagonal(dim1=1, dim2=2).movedim(-1, 1)
    coupled = entries.count_nonzero() > diagonal.count_nonzero()
    return PointValues(
        torch.tensordot(diagonal, total, 1), torch.tensordot(entries, total, 1) if coupled else None
    )


def _band_limited(potential: Potential, j: int, axis: FourierAxis) -> Tensor:
    """Return the MPO's functions of axis `j` at the points of `axis`, less the Fourier components
    that those points cannot hold."""
    centred = replace(axis, lowest=-(axis.size // 2))
    spectrum = torch.fft.fft(centred.multipliers(potential.functions[j]), norm="forward")
    kept = spectrum[:, from_numpy(centred.counts, axis.device)]
    return torch.fft.ifft(kept, norm="forward").real.T + 0j


class MomentumTerm(NamedTuple):
    """A term with momenta, which acts as ``bra * fft(values * ifft(ket * spectrum))``.

    `ket` is the factor ``i k`` of the derivatives on the ket, and `bra` the factor ``-i k`` of
    those on the bra. None means that a side has no derivative.
    """

    bra: Tensor | None
    values: Tensor
    ket: Tensor | None


class GridOperator:
    """A Hamiltonian without levels, less its constant kinetic energy, on a product of Fourier axes.

    A potential that is not smooth is cut to the band of the grid. Its jumps then lie where they
    should, and not at the nearest point. `derivatives` lists the terms with momenta.
    """

    def __init__(self, potential: Potential, axes: Sequence[FourierAxis]) -> None:
        self._dims = tuple(range(-len(axes), 0))
        plain, tables = [(0, 0)] * len(axes), _tables(potential, [a.points for a in axes])
        self.sampled = self.values = _term(potential, tables, plain)
        """``(channels, ...)``: the terms without momenta. `sampled` has their true values at the
        points, and `values` those that are used, which are cut to the band on a rough axis."""
        rough = [not f.is_smooth or bool(potential.nuclei.centres) for f in potential.features]
        if any(rough):
            tables = [
                _band_limited(potential, j, axes[j]) if rough[j] else t
                for j, t in enumerate(tables)
            ]
            self.values = _term(potential, tables, plain)
        self.derivatives: list[MomentumTerm] = []
        if not potential.has_momenta:
            return
        kinds = [sorted(set(map(tuple, orders.tolist()))) for orders in potential.orders]
        fastest = [max(map(abs, axis.band)) for axis in axes]
        largest = potential.largest + float(np.dot(potential.stiffnesses, np.square(fastest)))
        for orders in list(itertools.product(*kinds))[1:]:
            values = _term(potential, tables, orders)
            size = float(values.abs().max()) * math.prod(np.power(fastest, np.sum(orders, 1)))
            if size > _CANCELLED * largest:
                self.derivatives.append(_derivative(axes, values, orders))

    def bound(self, sizes: Array) -> float:
        """Return a bound on the operator's norm, if the channels' weights are at most `sizes`."""
        total = 0.0
        for bra, values, ket in [MomentumTerm(None, self.values, None), *self.derivatives]:
            sides = math.prod(float(side.abs().max()) for side in (bra, ket) if side is not None)
            total += sides * float(sizes @ to_numpy(values.abs().flatten(1).amax(1)))
        return total

    def times(self, weights: Tensor, wave: Tensor, spectrum: Tensor) -> Tensor:
        """Apply the terms with momenta to `wave`, and return the FFT of the result.

        `spectrum` is the FFT of `wave`, and `weights` are those of the channels.
        """
        total = torch.zeros_like(spectrum)
        for bra, values, ket in self.derivatives:
            image = wave if ket is None else torch.fft.ifftn(ket * spectrum, dim=self._dims)
            image = torch.fft.fftn(weighted(weights, values) * image, dim=self._dims)
            total += image if bra is None else bra * image
        return total


def _derivative(
    axes: Sequence[FourierAxis], values: Tensor, orders: Sequence[Sequence[int]]
) -> MomentumTerm:
    """Return the term in which `values` stand between derivatives of these `orders`."""
    sides: list[list[Tensor]] = [[], []]
    for dim, (axis, pair) in enumerate(zip(axes, orders, strict=True), 1):
        for side, order, sign in zip(sides, pair, (-1j, 1j), strict=True):
            if order:
                side.append(shaped(from_numpy(sign * axis.numbers, axis.device), values, dim))
        if axis.mirrored and sum(pair) == 1:
            # Between walls the second half of the points is the mirror image of the first, and
            # there a term of first order in the momentum changes its sign.
            signs = np.sign(axis.size / 2 - np.arange(axis.size) - axis.offset)
            values = values * shaped(from_numpy(signs, axis.device), values, dim)
    bra, ket = (reduce(torch.mul, side) if side else None for side in sides)
    return MomentumTerm(bra, values, ket)
