"""`Film`: a solver's dense state at a few times, and its integrals at all those times at once.

The general solver (`_solvers/hamiltonian/evolve/loop.py`) stacks the coefficient arrays of output
times that share their bases. `DenseSnapshot` (`snapshot.py`) is one of those times. It reads
observables from the film, so that no tensor train has to be built. Below, ``u`` is the wave at one
time.

A function or a box may cover only the last axes, since the first axis may be that of coupled
levels. Coordinates are *lifted* when they are in the form on which multiplication by a function
acts (`FiniteBasis.lifted`); for plane waves that is the values on a grid twice as fine.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import torch
from torch import Tensor

from .._bases.polynomial import Polynomial
from .._cache import remember, remembered
from .._domains.box import BoxDomain, sides
from .._domains.intervals import Interval, overlap
from .._inputs.arrays import Array, from_numpy
from .._linalg.scaled import Scaled
from .._linalg.train import block_sum, spread
from .._networks.operators import Block
from .devices import on_device
from .expansion import Expansion
from .finite import FiniteBasis, along, densities, quadratic_forms
from .term import Term


@dataclass(frozen=True, eq=False)
class Film:
    """The coefficients of a wave at several times, in an orthonormal basis on each axis.

    The result of each measurement has the time as its first dimension, is not divided by the
    squared norm, and has no gradient. Matrices that depend only on the bases are computed once for
    all films that share those bases.
    """

    values: Tensor
    """The coefficients ``(times, ...)``, with one further dimension for each basis in `axes`."""
    axes: tuple[FiniteBasis, ...]
    domain: BoxDomain

    @remembered
    def squares(self) -> list[float]:
        """The squared norm at each time."""
        return densities(self.values, 0).tolist()

    def shares(self, axis: int) -> Tensor:
        """Return the part of the squared norm in each basis function of `axis`, ``(times, m)``."""
        return densities(self.values, 0, axis + 1)

    def positions(self, axis: int) -> Tensor:
        """Return the integrals of ``|u|^2 (x - c)`` and ``|u|^2 (x - c)^2``, ``(times, 2)``.

        Here ``x`` is the variable of `axis`, and ``c`` the middle of its side of the box.
        """
        basis, side = self.axes[axis], sides(self.domain)[axis]
        powers = remember(basis, "powers", lambda: basis.multipliers(_powers(side, basis.device)))
        return quadratic_forms(powers, basis.lifted(self.values, axis + 1), axis + 1)

    def wave_numbers(self, axis: int) -> Tensor:
        """Return ``<u|k|u>`` and ``<u|k^2|u>``, ``(times, 2)``, for ``k = -i d/dx`` on `axis`."""
        return self.axes[axis].wave_numbers(self.values, axis + 1)

    def integrals(self, function: Expansion) -> Tensor:
        """Return the integral of ``|u|^2`` times a `function` of the last axes, at each time.

        The function must pass `is_plain`.
        """
        values = self.values
        for axis in range(len(self.axes) - function.ndim, len(self.axes)):
            values = self.axes[axis].lifted(values, axis + 1)
        multiply = remember(function, "multiplier", partial(self._multiplier, function), self.axes)
        return _inner(values, multiply(values))

    def _multiplier(self, function: Expansion) -> Callable[[Tensor], Tensor]:
        """Return the map that multiplies lifted coordinates by `function`."""
        first, trains = len(self.axes) - function.ndim, []
        for term in on_device(function.terms, self.values.device):
            rows = zip(self.axes[first:], term.bases, sides(self.domain)[first:], strict=True)
            tables = [axis.multipliers(basis.polynomial(side)) for axis, basis, side in rows]
            for train in term.as_trains():
                pairs = zip(_cores(train), tables, strict=True)
                trains.append([torch.tensordot(c, t, ([1], [0])).movedim(1, -1) for c, t in pairs])
        if trains[0][0].ndim == 3:
            return partial(torch.mul, reduce(torch.add, map(_dense, trains)))
        summed = block_sum([[core.flatten(1, 2) for core in train] for train in trains])
        cores = (core.unflatten(1, (math.isqrt(core.shape[1]), -1)) for core in summed)
        return partial(_applied, [Block(c if c.imag.any() else c.real.contiguous()) for c in cores])

    def elements(
        self, cores: Sequence[Tensor], functions: Sequence[Polynomial], orders: Sequence[Array]
    ) -> Tensor:
        """Return ``<u|A|u>`` at each time, for an operator ``A`` that is given as an MPO.

        The `cores`, ``(r, m, r')``, combine ``m`` operators on each axis. `FiniteBasis.operators`
        makes those from that axis's `functions` and `orders` of derivatives.
        """
        image = self.values[None]
        for dim, (axis, core, own) in enumerate(zip(self.axes, cores, functions, strict=True)):
            make = partial(axis.operators, own, orders[dim])
            acted = remember(own, ("operators", dim), make, (axis,))(image, dim + 2)
            image = torch.tensordot(core.to(image.device), acted, ([1, 0], [0, 1]))
        return _inner(self.values, image[0])

    def within(self, box: Sequence[Interval]) -> Tensor:
        """Return the squared norm that lies in a `box` on the last axes."""
        values = weighted = self.values
        for axis, given in enumerate(box, len(self.axes) - len(box)):
            basis, side, dim = self.axes[axis], sides(self.domain)[axis], axis + 1
            if (part := overlap(given, side)) == tuple(side):
                continue
            if part[0] >= part[1]:
                return 0 * densities(self.values, 0)
            indicator = Polynomial(np.array(part), from_numpy([[[1 + 0j]]], basis.device))
            (table,) = remember(
                basis, ("within", axis), partial(basis.multipliers, indicator), part
            )
            values, weighted = basis.lifted(values, dim), basis.lifted(weighted, dim)
            if table.ndim == 2:
                weighted = along(table, weighted, dim)
            else:
                weighted = weighted * table.view(-1, *[1] * (values.ndim - 1 - dim))
        return _inner(values, weighted).real

    def overlaps(self, function: Expansion) -> Tensor:
        """Return ``<function|u>`` at each time, without the exponent of `coordinates`."""
        return self.values.flatten(1) @ self.coordinates(function).mantissa.flatten().conj()

    def coordinates(self, function: Expansion) -> Scaled:
        """Return the dense coefficients, in the film's bases, of a `function` that `is_plain`."""

        def make() -> Scaled:
            parts = []
            for term in on_device(function.terms, self.values.device):
                rows = zip(self.axes, term.bases, sides(self.domain), strict=True)
                tables = [axis.coordinates(basis.polynomial(side)) for axis, basis, side in rows]
                for train in term.as_trains():
                    pairs = zip(tables, train.coefficients.cores, strict=True)
                    parts.append(
                        (_dense([a @ b for a, b in pairs]) * train.weights, train.exponent)
                    )
            top = max(exponent for _, exponent in parts)
            total = reduce(torch.add, (dense * 2.0 ** (power - top) for dense, power in parts))
            return Scaled(total, total.real.new_tensor(top))

        return remember(function, "coordinates", make, self.axes)

    def on_grid(self, grid: Sequence[Tensor]) -> Tensor:
        values = self.values
        for dim, (axis, x) in enumerate(zip(self.axes, grid, strict=True), 1):
            moved = values.movedim(dim, 0)
            values = axis.at(x, moved.flatten(1)).view(-1, *moved.shape[1:]).movedim(0, dim)
        return values


def is_plain(function: Expansion) -> bool:
    """Return whether `Film` accepts `function`: it must have no gradient, and not be a sum over the
    nodes of a quadrature in time, as the solution for a source is."""
    return not any(term.requires_grad or term.nodes > 1 for term in function.terms)


def _applied(blocks: Sequence[Block], values: Tensor) -> Tensor:
    """Apply an MPO, whose cores are `blocks`, to the last dimensions of the dense `values`."""
    done = values.numel() // math.prod(block.rows for block in blocks)
    result = values
    for block in blocks:
        result, done = block(result.reshape(done, block.inner, -1)), done * block.rows
    return result.reshape(values.shape)


def _inner(first: Tensor, second: Tensor) -> Tensor:
    return (first.flatten(1)[:, None].conj() @ second.flatten(1)[..., None])[:, 0, 0]


def _powers(side: Interval, device: torch.device) -> Polynomial:
    """Return ``x - c`` and ``(x - c)^2`` as Legendre series, where ``c`` is `side`'s middle."""
    half = (side[1] - side[0]) / 2
    series = [[0, half**2 / 3], [half / math.sqrt(3), 0], [0, 2 * half**2 / (3 * math.sqrt(5))]]
    return Polynomial(np.array(side), from_numpy(np.array([series], complex), device))


def _cores(train: Term) -> list[Tensor]:
    first, *rest = train.coefficients.cores
    return spread([first * train.weights, *rest], train.exponent)


def _dense(cores: Sequence[Tensor]) -> Tensor:
    return reduce(lambda a, b: torch.tensordot(a, b, 1), cores)[0, ..., 0]
