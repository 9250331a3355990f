"""`Snapshot`: a solver's dense coordinates, from which observables are read at little cost."""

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
from .._inputs.arrays import from_numpy
from .._linalg.scaled import Scaled
from .._linalg.train import spread
from .._networks.operators import Block, applied
from .expansion import Expansion
from .finite import FiniteBasis, along, densities, quadratic_forms
from .metadata import Metadata
from .term import Term


@dataclass(frozen=True, eq=False)
class Snapshot:
    """``2 ** exponent`` times `values`, in a basis for each axis. It has no gradient.

    What belongs to the bases is worked out once for all snapshots that share them.
    """

    values: Tensor
    exponent: float
    axes: tuple[FiniteBasis, ...]
    domain: BoxDomain
    metadata: Metadata
    expansion: Callable[[], Expansion]
    """Makes the same wave as a function, which costs far more than most observables."""

    @remembered
    def _square(self) -> Tensor:
        flat = self.values.reshape(-1)
        return torch.vdot(flat, flat).real

    def _relative(self, value: Tensor) -> Tensor:
        if not self._square:
            raise ValueError("u is zero there, so it has no observables")
        return value / self._square

    def norm(self) -> Scaled:
        return Scaled(self._square.sqrt(), self._square.new_tensor(self.exponent))

    def shares(self, axis: int) -> Tensor:
        """Return the share of each function of an axis in the squared norm."""
        return self._relative(densities(self.values, axis))

    def positions(self, axis: int) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance of a coordinate."""
        basis, (low, high) = self.axes[axis], sides(self.domain)[axis]
        powers = remember(basis, "powers", lambda: basis.multipliers(_powers((low, high), basis)))
        mean, square = self._relative(
            quadratic_forms(powers, basis.lifted(self.values, axis), axis)
        )
        return mean + (low + high) / 2, square - mean * mean

    def wave_numbers(self, axis: int) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance of ``-i d/dx``."""
        mean, square = self._relative(self.axes[axis].wave_numbers(self.values, axis))
        return mean, square - mean * mean

    def mean(self, function: Expansion) -> Tensor:
        """Return the expectation of a `function` that `is_plain`, of the last axes."""
        first, values = len(self.axes) - function.ndim, self.values
        for dim in range(first, len(self.axes)):
            values = self.axes[dim].lifted(values, dim)
        trains = remember(function, "multipliers", partial(self._blocks, function), self.axes)
        rows = values.reshape(-1, *values.shape[first:])
        one = values.new_ones(1)
        images = [(row, applied(blocks, one, row)) for blocks in trains for row in rows]
        return self._relative(
            reduce(torch.add, (torch.vdot(a.flatten(), b.flatten()) for a, b in images))
        )

    def _blocks(self, function: Expansion) -> list[list[Block]]:
        axes, box = self.axes[-function.ndim :], sides(self.domain)[-function.ndim :]
        trains = []
        for term in function.terms:
            rows = zip(axes, term.bases, box, strict=True)
            tables = [axis.multipliers(basis.polynomial(side)) for axis, basis, side in rows]
            for train in term.as_trains():
                pairs = zip(_cores(train), tables, strict=True)
                trains.append(
                    [Block(torch.tensordot(c, t, ([1], [0])).movedim(1, -1)) for c, t in pairs]
                )
        return trains

    def probability(self, box: Sequence[Interval]) -> Tensor:
        """Return the share of the squared norm that lies in a `box` on the last axes."""
        values = weighted = self.values
        for dim, part in enumerate(box, len(self.axes) - len(box)):
            basis, side = self.axes[dim], sides(self.domain)[dim]
            if (part := overlap(part, side)) == side:
                continue
            if part[0] >= part[1]:
                return self._relative(0 * self._square)
            indicator = Polynomial(np.array(part), from_numpy([[[1 + 0j]]], basis.device))
            (table,) = remember(
                basis, ("indicator", dim), partial(basis.multipliers, indicator), part
            )
            values, weighted = basis.lifted(values, dim), basis.lifted(weighted, dim)
            if table.ndim == 2:
                weighted = along(table, weighted, dim)
            else:
                weighted = weighted * table.view(-1, *[1] * (values.ndim - 1 - dim))
        return self._relative(torch.vdot(values.flatten(), weighted.flatten()).real)

    def overlap(self, function: Expansion) -> Scaled:
        """Return the integral of the conjugate of a `function` that `is_plain`, times the wave."""
        dense, exponent = remember(
            function, "projected", partial(self._projected, function), self.axes
        )
        return Scaled(torch.vdot(dense.flatten(), self.values.flatten()), exponent + self.exponent)

    def _projected(self, function: Expansion) -> Scaled:
        parts = []
        for term in function.terms:
            rows = zip(self.axes, term.bases, sides(self.domain), strict=True)
            tables = [axis.coordinates(basis.polynomial(side)) for axis, basis, side in rows]
            for train in term.as_trains():
                cores = [
                    table @ core
                    for table, core in zip(tables, train.coefficients.cores, strict=True)
                ]
                dense = reduce(lambda a, b: torch.tensordot(a, b, 1), cores) * train.weights
                parts.append((dense, train.exponent))
        top = max(exponent for _, exponent in parts)
        total = reduce(torch.add, (dense * 2.0 ** (exponent - top) for dense, exponent in parts))
        return Scaled(total, total.real.new_tensor(top))


def is_plain(function: Expansion) -> bool:
    """Whether a snapshot can meet it: it has no gradient, and is no sum over time nodes."""
    return not any(term.requires_grad or term.nodes > 1 for term in function.terms)


def on_grid_together(snapshots: Sequence[Snapshot], grid: Sequence[Tensor]) -> Tensor:
    """Return the values ``(times, ...)`` on a grid, of snapshots that share their bases."""
    values = torch.stack([snapshot.values for snapshot in snapshots])
    for dim, (axis, x) in enumerate(zip(snapshots[0].axes, grid, strict=True), 1):
        moved = values.movedim(dim, 0)
        values = axis.at(x, moved.flatten(1)).view(-1, *moved.shape[1:]).movedim(0, dim)
    exponents = from_numpy([snapshot.exponent for snapshot in snapshots], values.device)
    return Scaled(values, exponents.view(-1, *[1] * len(grid))).value()


def _powers(side: Interval, like: FiniteBasis) -> Polynomial:
    """The distance from the middle of `side`, and its square."""
    half = (side[1] - side[0]) / 2
    series = [[0, half**2 / 3], [half / math.sqrt(3), 0], [0, 2 * half**2 / (3 * math.sqrt(5))]]
    return Polynomial(np.array(side), from_numpy(np.array([series], complex), like.device))


def _cores(train: Term) -> list[Tensor]:
    first, *rest = train.coefficients.cores
    return spread([first * train.weights, *rest], train.exponent)
