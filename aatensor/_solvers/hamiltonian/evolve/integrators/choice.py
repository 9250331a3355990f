"""The choice of an integrator for a run in bases. `WaveInBases` asks again whenever its bases grow.

The *coupling* is the part of the Hamiltonian that the one-axis Hamiltonians leave over.

- With no coupling and nothing that depends on time, each basis function only turns its phase
  (`ExactFlow`).
- On few axes the wave is held dense. A constant Hamiltonian is then `Diagonalised` if it is small,
  and otherwise acts by a `ChebyshevSeries`.
- A constant Hamiltonian with coupled levels or momenta acts on a tensor train by `WholeTDVP`.
- Everything else takes `Splitting`, as does a coupled run with a given `dt`.
- A dense wave under a pulse may change between splitting and `Magnus`, whichever costs less. With a
  centrifugal singularity it takes `Magnus` throughout.
"""

from ....._axes.centrifugal import CentrifugalBasis
from ....._networks.dense import DenseState
from ....._networks.state import State
from ...model.costs import costs
from ...model.equation import Equation
from ...planning.work import series_work
from ...spaces.space import Space
from .base import Integrator
from .chebyshev import ChebyshevSeries
from .diagonalised import Diagonalised
from .exact import ExactFlow
from .magnus import Magnus
from .splitting import Splitting
from .tdvp import WholeTDVP

_MOST_DIAGONALISED = 2500
"""The largest dimension of a Hamiltonian that is diagonalised. Each matrix then takes 100 MB."""


def integrator_for(equation: Equation, space: Space, state: State) -> Integrator:
    settings = equation.settings
    if equation.static and space.coupling is None:
        return ExactFlow(equation, space)
    if equation.static and settings.dt is None and space.axes[0].holds_potential:
        if isinstance(state, DenseState):
            size, series = space.size, series_work(equation, space, costs().dense_calls)
            cheap = costs().diagonalisation * size**3 < series * space.width
            if cheap and size <= _MOST_DIAGONALISED and equation.potential.hermitian:
                return Diagonalised(equation, space)
            return ChebyshevSeries(equation, space)
        strong = equation.potential.discrete or equation.potential.has_momenta
        if strong and settings.order == 4:
            return WholeTDVP(equation, space)
    if _is_centrifugal(space) and _allows_magnus(equation, space, state):
        return Magnus(equation, space)
    return Splitting(equation, space)


def rival_for(equation: Equation, space: Space, state: State) -> Integrator | None:
    """Return an integrator that may turn out cheaper than that of `integrator_for`, or None."""
    allowed = _allows_magnus(equation, space, state) and not _is_centrifugal(space)
    return Magnus(equation, space) if allowed else None


def _allows_magnus(equation: Equation, space: Space, state: State) -> bool:
    settings = equation.settings
    free = settings.dt is None and settings.order == 4 and space.axes[0].holds_potential
    changes = bool(equation.potential.factors) and not equation.sources
    return free and changes and isinstance(state, DenseState)


def _is_centrifugal(space: Space) -> bool:
    """Whether the coupling is singular where the wave is, so that no kick by it is ever small."""
    return any(isinstance(axis, CentrifugalBasis) for axis in space.axes)
