"""`StationaryEnsemble`: states whose residual is ``(H - E) u``, inside the bases and outside."""

from functools import reduce

import numpy as np
import torch
from torch import Tensor

from .._inputs.arrays import TINY, Array, to_numpy
from .._linalg.scaled import norm
from .dense import dense_product
from .dmrg import Ensemble
from .operators import OperatorTrain, Probes
from .residual import Residual, dense_residual
from .sketches import SKETCH, phases


class StationaryEnsemble(Ensemble):
    def _dense_residual(self, values: Tensor, operator: OperatorTrain, weights: Tensor) -> Residual:
        return _with_rest(values, operator, weights)


def _with_rest(values: Tensor, op: OperatorTrain, weights: Tensor) -> Residual:
    """As `dense_residual`, with `AxisSketch.rest`. The last dimension counts the states."""
    found, values = dense_residual(values, op, weights), values / norm(values).clamp(min=TINY)
    *shape, count = values.shape
    # An axis without probes counts levels, and has the same random numbers as in the sketch.
    probes = [
        own or Probes(mix := phases(size, j).T, mix * energies)
        for j, (size, own, energies) in enumerate(zip(shape, op.probes, op.energies, strict=True))
    ]
    states = phases(count, len(shape)).T
    shift = Probes(states, -states * _energies(values, op, weights))
    array, sketches = to_numpy(values), []
    for j, sketch in enumerate(found.sketches):
        others = [*probes[:j], *probes[j + 1 :], shift]
        sketches.append(sketch and sketch._replace(rest=_summed(np.moveaxis(array, j, -1), others)))
    return found._replace(sketches=sketches)


def _energies(values: Tensor, op: OperatorTrain, weights: Tensor) -> Array:
    """Return the mean energy of each state."""
    rows, coupling = values.flatten(0, -2).T.contiguous(), dense_product(op, weights)
    images = to_numpy(torch.stack([coupling(row) for row in rows]))
    states = to_numpy(rows)
    images = images + reduce(np.add.outer, op.energies).ravel() * states
    means, squares = ((states.conj() * part).real.sum(1) for part in (images, states))
    return np.asarray(means / squares.clip(min=TINY))


def _summed(array: Array, probes: list[Probes]) -> Array:
    """Return ``(size, SKETCH)``: the sketch of a sum of one-axis operators times `array`, over all
    its dimensions but the last."""
    wave, image = (rows @ array.reshape(len(array), -1) for rows in probes[0])
    for plain, own in probes[1:]:
        wave, image = (part.reshape(SKETCH, plain.shape[1], -1) for part in (wave, image))
        wave, image = plain[:, None] @ wave, plain[:, None] @ image + own[:, None] @ wave
    return np.asarray(image.reshape(SKETCH, -1).T / SKETCH**0.5)
