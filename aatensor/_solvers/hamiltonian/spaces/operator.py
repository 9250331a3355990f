"""`Hamiltonian`: the whole of it as one operator train."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ...._axes.base import AxisBasis
from ...._axes.grid import GridBasis
from ...._cache import once_each, remember
from ...._inputs.arrays import COMPLEX, Array, from_numpy, to_numpy
from ...._linalg.train import block_sum
from ...._networks.operators import Block
from ...._operators.train import sum_train
from .space import Space


class Hamiltonian:
    """The coupling and the axes' own Hamiltonians as one operator, in bases that nearly
    diagonalise each axis: those of the space, or for a grid the `frames`."""

    def __init__(self, space: Space) -> None:
        device = space.potential.device
        cores = remember(space.potential, "whole", partial(_whole, space), (space.cores,))
        tables = once_each(_operators, space.axes)
        self.frames = [frame for frame, _ in tables]
        self._cores, self._tables = cores, [table for _, table in tables]
        self.real = not any(core.imag.any() for core in cores)
        self.blocks = self._blocks(
            [(from_numpy(core, device), t) for core, t in zip(cores, self._tables, strict=True)]
        )

    def framed(self, matrix: Tensor, left: int, right: int) -> Tensor:
        """Return a real matrix between the bases of two axes, in its own bases."""
        before, after = self.frames[left], self.frames[right]
        matrix = matrix if before is None else before.T @ matrix
        return matrix if after is None else matrix @ after

    def plus(self, products: Sequence[Sequence[Tensor]]) -> list[Block]:
        """Return its blocks with further terms, each a product of a real matrix on every axis."""
        count, trains = len(products), []
        for k in range(-1, count):
            cores = []
            for core in self._cores:
                unit = np.eye(core.shape[1] + count)[core.shape[1] + k][None, :, None] + 0j
                cores.append(np.pad(core, ((0, 0), (0, count), (0, 0))) if k < 0 else unit)
            trains.append([from_numpy(core, self._tables[0].device) for core in cores])
        rows = zip(block_sum(trains), self._tables, zip(*products, strict=True), strict=True)
        return self._blocks(
            [(core, torch.cat([table, torch.stack(more)])) for core, table, more in rows]
        )

    def _blocks(self, pairs: Sequence[tuple[Tensor, Tensor]]) -> list[Block]:
        blocks = [Block.of(core, table) for core, table in pairs]
        return blocks if self.real else [block.as_complex() for block in blocks]

    def rotated(self, cores: Sequence[Tensor], back: bool = False) -> list[Tensor]:
        pairs = zip(self.frames, cores, strict=True)
        return [
            core if f is None else (f if back else f.T).to(core.dtype) @ core for f, core in pairs
        ]


def _whole(space: Space) -> list[Array]:
    """Return the cores of least ranks, with each axis's own Hamiltonian as its last function."""
    assert space.cores is not None
    potential = space.potential
    wider = [torch.nn.functional.pad(core, (0, 0, 0, 1)) for core in space.cores]
    units = [torch.eye(core.shape[1], dtype=COMPLEX, device=core.device)[-1] for core in wider]
    cores = [to_numpy(core) for core in block_sum([wider, sum_train(units)])]
    metrics = [scipy.linalg.block_diag(metric, 1) for metric in potential.metrics]
    # Any values will do for the last function, as it depends on none of the others.
    samples = [
        np.column_stack([s, np.cos(np.arange(len(s)) + j)]) for j, s in enumerate(potential.samples)
    ]
    return potential.reduced(cores, metrics, samples)


def _operators(axis: AxisBasis) -> tuple[Tensor | None, Tensor]:
    table = axis.matrices()
    if not isinstance(axis, GridBasis):
        return None, torch.cat([table, from_numpy(np.diag(axis.energies), table.device)[None]])
    kinetic = axis.hamiltonian()
    field = axis.coordinates(axis.problem.mean_field)[:, 0].real / math.sqrt(axis.step)
    frame = torch.linalg.eigh(kinetic + torch.diag(field)).eigenvectors
    images = table[..., None] * frame if table.ndim == 2 else table @ frame
    return frame, frame.T @ torch.cat([images, (kinetic @ frame)[None]])
