"""`Magnus`: steps with a time-dependent Hamiltonian on a dense state, as a series of constant ones.

This is the commutator-free Magnus method of order 4 (Blanes and Moan, 2006). A step is a product of
two exponentials of the whole Hamiltonian, and each acts by a Chebyshev series. A run in bases
changes to it from splitting for as long as it costs less.
"""

from collections.abc import Sequence

import numpy as np

from ....._cache import remembered
from ....._inputs.arrays import TINY, from_numpy
from ....._networks.chebyshev import Bounds, bounds_of, chebyshev_flow
from ....._networks.dense import DenseState
from ....._networks.state import SERIES, Rounding, State
from ...errors.residual import Measurement
from ...model.costs import costs
from ...spaces.schemes import GAUSS
from .base import Integrator
from .chebyshev import whole_product

_MIXTURES = 1 / 2 + np.array([[1, -1], [-1, 1]]) * 3**0.5 / 3
"""Row ``k`` holds the weights of the Hamiltonians at the two Gauss nodes of a step, in the constant
Hamiltonian that acts for half ``k`` of the step."""

_MOST_RADIANS = 600
"""The most radians through which the width of the spectrum turns in a step. A longer step costs
hardly less for its length, and more if it fails."""

_LEAST_STEPS = 8
"""The fewest steps in a run. A fast mode gets an error of any phase, so one check alone can pass by
chance."""


class Magnus(Integrator):
    """The error of a step comes from the potential's factors of time alone. So the steps can be far
    longer than those of splitting where the coupling feeds fast modes, as it does at a jump, at a
    wall, or through a momentum."""

    order, gain, follows_axes = 4, 8.0, True
    first_half = 0.42
    """The share of a step at which it is cut in two for its check. The method makes a staircase of
    a pulse, whose harmonics excite fast modes. The harmonics of two equal halves would all be
    harmonics of the whole step too, of the same size, and so would not show in the check."""

    @remembered
    def _bounds(self) -> Bounds:
        """Bounds on the spectrum at two extremes of the factors of time. A Chebyshev series that
        meets energies beyond them widens them itself."""
        potential, size = self.equation.potential, self.space.size
        rows = potential.mean_weights + np.outer([-1, 1], potential.swings)
        products = (whole_product(self.space, row) for row in from_numpy(rows, potential.device))
        first, second = (bounds_of(product, size, potential.device) for product in products)
        return first.joined(second)

    def step(self, state: State, nodes: Sequence[float], rounding: Rounding) -> State:
        assert isinstance(state, DenseState)
        spans, potential = np.diff(nodes), self.equation.potential
        times = np.array(nodes[:-1])[:, None] + np.outer(spans, GAUSS)
        read = potential.weights(times.ravel()).unflatten(0, times.shape)
        rows = (from_numpy(_MIXTURES + 0j, potential.device) @ read).flatten(0, 1)
        flat, eps = state.values.reshape(-1), SERIES * rounding.eps / len(rows)
        for weights, turns in zip(rows, spans.repeat(2)[:, None] / 2 / self.hbar, strict=True):
            (flat,) = chebyshev_flow(
                whole_product(self.space, weights), flat, turns, self._bounds, eps
            )
        return state.holding(flat.view(state.values.shape))

    def longest_step(self, watch: float, wave: Measurement, travelled: float) -> float:
        radian = self.hbar / max(self.space.width, TINY**0.5)
        return min(watch, _MOST_RADIANS * radian, self.equation.horizon / _LEAST_STEPS)

    def cost(self, span: float) -> float:
        """Return about the number of products with the coupling in unit time. The step and its
        halves each take one product for every two radians of the spectrum's width."""
        return costs().magnus_factor * (super().cost(span) + self.space.width / self.hbar)
