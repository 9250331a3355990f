"""`Hamiltonian`: the whole Hamiltonian of a `Space` as one MPO, for DMRG and TDVP.

A `Space` keeps two parts apart: each axis's own Hamiltonian, and the *coupling*, which is the rest
of the potential. Split steps need that, but the sweeps of DMRG and TDVP need the sum. Each core of
the MPO combines a few real matrices of its axis, which stand for the potential's functions there.

On a uniform grid, the MPO is written in the eigenvectors of the axis's kinetic energy plus its mean
field. The orthogonal matrix of those eigenvectors is the *frame* of the axis.
"""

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
from ...._functions.levels import matrices
from ...._inputs.arrays import COMPLEX, Array, from_numpy, to_numpy
from ...._linalg.svd import eigh
from ...._linalg.train import block_sum
from ...._networks.dense import whole_matrices
from ...._networks.operators import Block
from ...._operators.potential import Potential
from ...._operators.train import sum_train
from .space import Space


class Hamiltonian:
    """The coupling plus the axes' own Hamiltonians, in bases that nearly diagonalise each axis.

    `blocks` are the MPO's tensors. `frames` has the frame of each axis that is a grid, and None for
    an axis whose basis is used as it is.
    """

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
        """Return a real `matrix` between the axes `left` and `right`, rotated to their frames."""
        before, after = self.frames[left], self.frames[right]
        matrix = matrix if before is None else before.T @ matrix
        return matrix if after is None else matrix @ after

    def plus(self, products: Sequence[Sequence[Tensor]]) -> list[Block]:
        """Return the blocks of the Hamiltonian plus further terms.

        Each of the `products` is one term, and lists a real matrix for every axis, in its frame.
        """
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
        """Take the `cores` of an MPS from the bases of the space to the frames, or `back` again."""
        pairs = zip(self.frames, cores, strict=True)
        return [
            core if f is None else (f if back else f.T).to(core.dtype) @ core for f, core in pairs
        ]


def _whole(space: Space) -> list[Array]:
    """Return the MPO cores of the whole Hamiltonian, with the least ranks.

    Each axis gets one more function after those of the potential, which stands for the axis's own
    Hamiltonian.
    """
    assert space.cores is not None
    potential = space.potential
    wider = [torch.nn.functional.pad(core, (0, 0, 0, 1)) for core in space.cores]
    units = [torch.eye(core.shape[1], dtype=COMPLEX, device=core.device)[-1] for core in wider]
    cores = [to_numpy(core) for core in block_sum([wider, sum_train(units)])]
    metrics = [scipy.linalg.block_diag(metric, 1) for metric in potential.metrics]
    # The added function is linearly independent of the others, so any generic samples will do.
    samples = [
        np.column_stack([s, np.cos(np.arange(len(s)) + j)]) for j, s in enumerate(potential.samples)
    ]
    return potential.reduced(cores, metrics, samples)


def _operators(axis: AxisBasis) -> tuple[Tensor | None, Tensor]:
    """Return the frame of `axis`, or None, and the matrices that its core of `_whole` combines.

    The last matrix is the axis's own Hamiltonian. On a grid that is the kinetic energy alone, since
    the coupling then holds the whole potential.
    """
    table = axis.matrices()
    if not isinstance(axis, GridBasis):
        return None, torch.cat([table, from_numpy(np.diag(axis.energies), table.device)[None]])
    kinetic = axis.hamiltonian()
    field = axis.coordinates(axis.problem.mean_field)[:, 0].real / math.sqrt(axis.step)
    frame = eigh(kinetic + torch.diag(field))[1]
    images = table[..., None] * frame if table.ndim == 2 else table @ frame
    return frame, frame.T @ torch.cat([images, (kinetic @ frame)[None]])


def level_matrices(potential: Potential) -> Tensor:
    """Return a Hamiltonian on discrete axes alone as whole matrices: first its constant part, and
    then the part that goes with each factor of time."""
    rows = zip(potential.cores, potential.functions, potential.counts, strict=True)
    return whole_matrices([Block.of(core, matrices(f, n).real) for core, f, n in rows])
