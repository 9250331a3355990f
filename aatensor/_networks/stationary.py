"""`StationaryEnsemble`: eigenstates, for which each axis sees the residual of all axes.

The eigensolver holds its states in this class. An ordinary `AxisSketch` describes the wave's image
under the coupling alone. Natural orbitals also cause an error inside their own span, which shows
only in the whole residual: ``H u`` less the part of it that the bases hold. So where the axes have
`Probes`, as natural orbitals do, this class adds the missing terms as `AxisSketch.rest`.
"""

from functools import reduce

import numpy as np
import torch
from torch import Tensor

from .._inputs.arrays import TINY, Array, to_numpy
from .._linalg.scaled import norm
from .dense import dense_product
from .dmrg import Ensemble
from .operators import OperatorTrain, Probes
from .residual import Residual, dense_mixes, dense_residual
from .sketches import SKETCH


class StationaryEnsemble(Ensemble):
    def _dense_residual(self, values: Tensor, operator: OperatorTrain, weights: Tensor) -> Residual:
        return _with_rest(values, operator, weights)


def _with_rest(values: Tensor, op: OperatorTrain, weights: Tensor) -> Residual:
    """Return the `dense_residual` of `values`, with `AxisSketch.rest` filled in. The last dimension
    of `values` counts the states."""
    found, values = dense_residual(values, op, weights), values / norm(values).clamp(min=TINY)
    *mixes, states = dense_mixes(op, values.shape)
    # An axis without probes is the one that counts coupled levels.
    rows = zip(mixes, op.probes, op.energies, strict=True)
    probes = [own or Probes(mix, mix * energies) for mix, own, energies in rows]
    probes.append(Probes(states, 0 * states))
    array, held, sketches = to_numpy(values), _within(values, op, weights), []
    for j, sketch in enumerate(found.sketches):
        others = [*probes[:j], *probes[j + 1 :]]
        rest = _sketched(array, j, others)[1] - _sketched(held, j, others)[0]
        sketches.append(sketch and sketch._replace(rest=rest))
    return found._replace(sketches=sketches)


def _within(values: Tensor, op: OperatorTrain, weights: Tensor) -> Array:
    """Return the part of the whole Hamiltonian's image that the bases hold."""
    rows, coupling = values.flatten(0, -2).T.contiguous(), dense_product(op, weights)
    images = to_numpy(torch.stack([coupling(row) for row in rows], 1).view(values.shape))
    return np.asarray(images + reduce(np.add.outer, op.energies)[..., None] * to_numpy(values))


def _sketched(array: Array, j: int, probes: list[Probes]) -> tuple[Array, Array]:
    """Contract all dimensions of `array` but `j` with their `probes`, to a sketch
    ``(size, SKETCH)``.

    The second result is the same sketch of the array's image under the sum of the own Hamiltonians
    of those dimensions.
    """
    array = np.moveaxis(array, j, -1)
    wave, image = (rows @ array.reshape(len(array), -1) for rows in probes[0])
    for plain, own in probes[1:]:
        wave, image = (part.reshape(SKETCH, plain.shape[1], -1) for part in (wave, image))
        wave, image = plain[:, None] @ wave, plain[:, None] @ image + own[:, None] @ wave
    return wave.reshape(SKETCH, -1).T / SKETCH**0.5, image.reshape(SKETCH, -1).T / SKETCH**0.5
