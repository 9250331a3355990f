"""`State`: the contract of a wave in the bases of the axes."""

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
"""The share of what a kick may lose that goes to cutting off the series of its exponential."""

AxisFlow: TypeAlias = Callable[[Tensor, int, float | Array], Tensor]
"""``flow(values, dim, span)`` is unitary, and acts along one dimension. An array of spans has one
for each index of the first."""


class Kick(NamedTuple):
    """``exp(rate W)``, where ``W`` is an operator with these weights on its channels."""

    weights: Tensor
    rate: complex
    hermitian: bool


class Rounding(NamedTuple):
    """What a kick or a sum may lose, relative to the wave."""

    eps: float
    max_rank: int | None
    spreads: Sequence[Tensor] = ()
    """For a train; see `operators.spreads`."""
    energy: float = 0.0
    """About the size of the operator where the wave is, its constant part included."""


@dataclass(frozen=True, eq=False)
class State(ABC):
    """``2 ** exponent`` times its values. `lost` sums the squares of what rounding has taken."""

    exponent: float
    lost: float

    @abstractmethod
    def train(self, eps: float) -> tuple[Train, float]:
        """Itself as a train within `eps`, and the relative error of that."""

    @property
    @abstractmethod
    def arrays(self) -> Sequence[Tensor]:
        """Those that hold its values."""

    @abstractmethod
    def log_norm(self) -> float: ...

    @abstractmethod
    def drifted(self, flows: Sequence[AxisFlow], span: float) -> Self:
        """After the flow of each axis's own Hamiltonian."""

    @abstractmethod
    def kicked(self, operator: OperatorTrain, kick: Kick, rounding: Rounding) -> Self: ...

    @abstractmethod
    def mapped(self, maps: Mapping[int, Callable[[Tensor], Tensor]]) -> Self:
        """With a map of matrices ``(size, k)``, which keeps their norm, applied along some axes."""

    @abstractmethod
    def plus(
        self, others: Sequence[tuple[Tensor | complex, Self]], rounding: Rounding | None
    ) -> Self:
        """Itself plus multiples of `others`."""

    @abstractmethod
    def residual(self, operator: OperatorTrain | None, weights: Tensor) -> Residual:
        """Measure what `operator`, with `weights` on its channels, makes of the wave."""

    def is_zero(self) -> bool:
        return self.log_norm() == -math.inf

    def is_capped(self, max_rank: int | None) -> bool:
        """Whether a bond has reached `max_rank`."""
        return False

    def distance(self, other: Self) -> float:
        """``|self - other| / |self|``."""
        gap = self.plus([(-1.0, other)], None).log_norm()
        return 0.0 if gap == -math.inf else math.exp(min(gap - self.log_norm(), LARGEST_LOG))


def common_exponent(states: Sequence[State]) -> float:
    """That of the largest; a state that is zero has no say."""
    return max(states, key=lambda state: (not state.is_zero(), state.exponent)).exponent
