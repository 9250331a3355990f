"""`SplitStepSolver`: the `HamiltonianSolver` that takes a potential and adds the kinetic energy.

Only the constructor differs. Despite the name, both classes choose among the same methods.
"""

from collections.abc import Sequence

from ...._axes.problem import Boundary
from ...._functions.separated import SeparatedFunction
from ...._inputs.types import Factor, PerAxis
from ...._operators.algebra.operator import Operator
from ...._operators.matrix import MatrixPotential
from ...._operators.nonlinearity import NonlinearityLike
from ...sources.source import SourceLike
from ..baths.bath import Bath
from ..model.inputs import Given, GivenPotential, holds_operators
from ..model.operands import GivenOperators
from .solver import HamiltonianSolver


class SplitStepSolver(HamiltonianSolver):
    """Solves ``i hbar u_t + sum_j hbar^2 / (2 m_j) u_jj - V u = f`` on the box of ``V``.

    It is the `HamiltonianSolver` that adds the kinetic energy for you, and has all its methods.

    Parameters
    ----------
    potential : SeparatedFunction, Operator, list of pairs (v, F), callable, or MatrixPotential
        An operator may only multiply. Pairs mean ``sum v(t) F(x)``. A callable maps a time to a
        `SeparatedFunction` or to such an operator. With levels,
        each wave that goes in or comes out is a `VectorFunction`.
    mass : number, or one for each axis
    hbar : float
    tol, dt, max_rank, order, h, boundary, progress, nonlinearity, baths
        As for `HamiltonianSolver`. The default of `tol` is 1e-6.

    Examples
    --------
    >>> box = aa.BoxDomain(-8, 8)
    >>> solver = aa.SplitStepSolver(aa.CPFunction.product(lambda x: x**2, box))
    >>> state, energy = solver.ground_state()
    >>> round(energy, 8)
    1.0
    """

    def __init__(
        self,
        potential: SeparatedFunction
        | Operator
        | Sequence[tuple[Factor, SeparatedFunction | Operator]]
        | SourceLike
        | MatrixPotential,
        dt: float | None = None,
        max_rank: int | None = None,
        mass: PerAxis = 0.5,
        hbar: float = 1.0,
        *,
        tol: float | None = None,
        order: int = 4,
        h: PerAxis | None = None,
        progress: bool = True,
        boundary: Boundary | Sequence[Boundary | None] = "open",
        nonlinearity: NonlinearityLike | None = None,
        baths: Sequence[Bath] = (),
    ) -> None:
        given: Given = (
            GivenOperators(potential, "potential", kinetic=False)
            if holds_operators(potential)
            else GivenPotential(potential)
        )
        self._prepare(
            given, dt, max_rank, mass, hbar, tol, order, h, progress, boundary, nonlinearity, baths
        )
