"""Which way of stepping serves an equation in a space."""

from ...._networks.dense import DenseState
from ...._networks.state import State
from ..equation import Equation
from ..space import Space
from .base import Integrator
from .chebyshev import ChebyshevSeries
from .exact import ExactFlow
from .splitting import Splitting
from .tdvp import WholeTDVP


def integrator_for(equation: Equation, space: Space, state: State) -> Integrator:
    settings = equation.settings
    if equation.static and space.coupling is None:
        return ExactFlow(equation, space)
    if equation.static and settings.dt is None and space.axes[0].holds_potential:
        if isinstance(state, DenseState):
            return ChebyshevSeries(equation, space)
        if settings.levels and settings.order == 4 and not equation.gradients:
            return WholeTDVP(equation, space)
    return Splitting(equation, space)
