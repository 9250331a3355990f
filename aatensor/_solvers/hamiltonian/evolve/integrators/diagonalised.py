"""`Diagonalised`: a small constant Hamiltonian, whose eigenvectors only turn their phases.

A run in bases uses this integrator for a dense state, where one diagonalisation costs less than a
Chebyshev series over the whole run. A step of any length is then exact. Steps are needed only to
measure the errors of the bases, and each measurement covers many times at once.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ....._cache import remembered
from ....._inputs.arrays import COMPLEX, Array, from_numpy
from ....._linalg.products import matmul
from ....._linalg.svd import eigh
from ....._linalg.threads import threads_for
from ....._linalg.train import LOSSLESS, decompose
from ....._networks.dense import DenseState, dense_matrices
from ....._networks.dmrg import Ensemble
from ....._networks.operators import OperatorTrain
from ....._networks.state import Rounding, State
from ....._special import turn
from ...errors.residual import Measurement
from .base import Integrator


class _Spectrum(NamedTuple):
    energies: Tensor
    vectors: Tensor


class Diagonalised(Integrator):
    """Exact steps with a Hermitian Hamiltonian on a dense state."""

    samples = 24

    @remembered
    def _spectrum(self) -> _Spectrum:
        (matrix,) = dense_matrices(cast(OperatorTrain, self.space.coupling))
        own = reduce(np.add.outer, [axis.energies for axis in self.space.axes]).ravel()
        values = matrix + torch.diag(from_numpy(own, matrix.device))
        # An eigensolver spends most of its time on products of the matrix with one vector.
        with threads_for(values.numel()):
            energies, vectors = eigh(values if values.imag.any() else values.real)
        return _Spectrum(energies, vectors)

    def _later(self, state: DenseState, spans: Sequence[float] | Array) -> Tensor:
        """Return the coordinates of `state` after each of the times `spans`, with the time as the
        last dimension."""
        energies, vectors = self._spectrum
        turns = from_numpy(spans, energies.device) / self.hbar
        amplitudes = matmul(vectors.mH, state.values.reshape(-1, 1))
        later = amplitudes * turn(-energies[:, None] * turns)
        return matmul(vectors, later).view(*state.values.shape, -1)

    def step(self, state: State, nodes: Sequence[float], rounding: Rounding) -> State:
        return self.passing(state, [nodes[0], nodes[-1]], rounding)[0]

    def passing(self, state: State, nodes: Sequence[float], rounding: Rounding) -> list[State]:
        assert isinstance(state, DenseState)
        later = self._later(state, np.subtract(nodes[1:], nodes[0])).movedim(-1, 0).contiguous()
        return [replace(state, values=values) for values in later]

    def representative(self, before: State, after: State, span: float) -> State:
        """Return an ensemble of the waves at `samples` times in the step, so that one measurement
        of the residual covers them all."""
        assert isinstance(before, DenseState)
        # The golden ratio keeps the times from locking to a period of the wave.
        shares = 1 - np.arange(self.samples) * (math.sqrt(5) - 1) / 2 % 1
        train = decompose(self._later(before, span * shares), LOSSLESS)[0]
        return Ensemble(0.0, 0.0, [core.to(COMPLEX) for core in train.cores])

    def longest_step(self, watch: float, wave: Measurement, travelled: float) -> float:
        """Allow half of `watch`, the time in which the wave moves by its width, for each of the
        `samples`. Steps start shorter, since the coupling may be about to set in motion a wave at
        rest."""
        return self.samples * min(watch, self.hbar / wave.stir + travelled) / 2
