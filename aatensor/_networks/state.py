"""`State`: the contract of a wave in the finite bases of the axes.

`DenseState` holds all coordinates, and `TrainState` holds a tensor train (MPS). The general
solver's integrators see only this contract. A split step alternates a *drift*, the exact flow of
each axis under its own Hamiltonian, with a *kick*, the exponential of the coupling between the
axes.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeAlias

from torch import Tensor

from .._inputs.arrays import LARGEST_LOG, Array
from .._linalg.train import Train
from .operators import OperatorTrain
from .residual import Residual

SERIES = 0.2
"""The share of a kick's allowed error that goes to cutting off the series of its exponential."""

AxisFlow: TypeAlias = Callable[[Tensor, int, float | Array], Tensor]
"""``flow(values, dim, span)`` evolves `values` along one dimension for the time ``span``, and is
unitary. If ``span`` is an array, it has one time for each index of the first dimension."""


class Kick(NamedTuple):
    """``exp(rate W)``, where ``W`` is an operator train with these `weights` on its first bond."""

    weights: Tensor
    rate: complex
    hermitian: bool


class Rounding(NamedTuple):
    """The error `eps` that a kick or a sum may cause, relative to the wave, and the limit on
    ranks."""

    eps: float
    max_rank: int | None
    spreads: Sequence[Tensor] = ()
    """For a kick on a train: how much the operator varies left of each core, which guides the
    expansion of the bonds. See `operators.spreads`."""
    energy: float = 0.0
    """About the size of the operator where the wave is, its constant part included. The error of
    single precision grows with it."""


@dataclass(frozen=True, eq=False)
class State(ABC):
    """A wave that is ``2 ** exponent`` times its stored values. `lost` is the sum of the squared
    relative errors that rounding has caused so far."""

    exponent: float
    lost: float

    @abstractmethod
    def train(self, eps: float) -> tuple[Train, float]:
        """Return the wave as a tensor train within `eps`, and the relative error of that train."""

    @property
    @abstractmethod
    def arrays(self) -> Sequence[Tensor]:
        """The tensors that hold the wave's values."""

    @abstractmethod
    def log_norm(self) -> float: ...

    @abstractmethod
    def drifted(self, flows: Sequence[AxisFlow], span: float) -> Self:
        """Return the wave after the time `span` under each axis's own Hamiltonian."""

    @abstractmethod
    def kicked(self, operator: OperatorTrain, kick: Kick, rounding: Rounding) -> Self: ...

    @abstractmethod
    def mapped(self, maps: Mapping[int, Callable[[Tensor], Tensor]]) -> Self:
        """Return the wave with a linear map applied along some axes, as for a change of basis. Each
        of the `maps` acts on matrices ``(size, k)``, and keeps their norm."""

    @abstractmethod
    def plus(
        self, others: Sequence[tuple[Tensor | complex, Self]], rounding: Rounding | None
    ) -> Self:
        """Return this wave plus the `others`, each given with its factor."""

    @abstractmethod
    def residual(self, operator: OperatorTrain | None, weights: Tensor) -> Residual:
        """Measure what `operator`, with `weights` on its first bond, makes of the wave."""

    def is_zero(self) -> bool:
        return self.log_norm() == -math.inf

    def is_capped(self, max_rank: int | None) -> bool:
        """Whether a bond has reached `max_rank`."""
        return False

    def has_leapt_from(self, earlier: Self) -> bool:
        """Whether a rank has at least doubled since an `earlier` state."""
        return False

    def distance(self, other: Self) -> float:
        """Return ``|self - other| / |self|``."""
        gap = self.plus([(-1.0, other)], None).log_norm()
        return 0.0 if gap == -math.inf else math.exp(min(gap - self.log_norm(), LARGEST_LOG))


def common_exponent(states: Sequence[State]) -> float:
    """Return the largest exponent of the `states`. A state that is zero has no say."""
    return max(states, key=lambda state: (not state.is_zero(), state.exponent)).exponent
