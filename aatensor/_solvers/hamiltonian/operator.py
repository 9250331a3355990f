"""`Hamiltonian`: the whole of it as one operator train."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ..._axes.base import AxisBasis
from ..._axes.grid import GridBasis
from ..._cache import once_each
from ..._inputs.arrays import COMPLEX, from_numpy, to_numpy
from ..._linalg.dependence import without_dependence
from ..._linalg.train import block_sum
from ..._networks.operators import Block
from ..._operators.train import sum_train
from .space import Space


class Hamiltonian:
    """The coupling and the axes' own Hamiltonians as one operator, in bases that nearly
    diagonalise each axis: those of the space, or for a grid the `frames`."""

    def __init__(self, space: Space) -> None:
        assert space.cores is not None
        device = space.potential.device
        # The axis's own Hamiltonian is one more function, the last.
        wider = [torch.nn.functional.pad(core, (0, 0, 0, 1)) for core in space.cores]
        units = [torch.eye(core.shape[1], dtype=COMPLEX, device=device)[-1] for core in wider]
        cores = [to_numpy(core) for core in block_sum([wider, sum_train(units)])]
        metrics = [scipy.linalg.block_diag(metric, 1) for metric in space.potential.metrics]
        # Any values will do for the last function, as it depends on none of the others.
        samples = [
            np.column_stack([s, np.cos(np.arange(len(s)) + j)])
            for j, s in enumerate(space.potential.samples)
        ]
        cores = without_dependence(cores, metrics, samples)
        tables = once_each(_operators, space.axes)
        self.frames = [frame for frame, _ in tables]
        pairs = zip(cores, tables, strict=True)
        self.blocks = [Block.of(from_numpy(core, device), table) for core, (_, table) in pairs]
        self.real = not any(block.core.is_complex() for block in self.blocks)
        if not self.real:
            self.blocks = [Block(block.core.to(COMPLEX)) for block in self.blocks]

    def rotated(self, cores: Sequence[Tensor], back: bool = False) -> list[Tensor]:
        pairs = zip(self.frames, cores, strict=True)
        return [
            core if f is None else (f if back else f.T).to(core.dtype) @ core for f, core in pairs
        ]


def _operators(axis: AxisBasis) -> tuple[Tensor | None, Tensor]:
    table = axis.matrices()
    if not isinstance(axis, GridBasis):
        return None, torch.cat([table, from_numpy(np.diag(axis.energies), table.device)[None]])
    kinetic = axis.hamiltonian()
    field = axis.coordinates(axis.problem.mean_field)[:, 0].real / math.sqrt(axis.step)
    frame = torch.linalg.eigh(kinetic + torch.diag(field)).eigenvectors
    images = table[..., None] * frame if table.ndim == 2 else table @ frame
    return frame, frame.T @ torch.cat([images, (kinetic @ frame)[None]])
