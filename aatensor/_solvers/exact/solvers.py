"""The public solvers for equations whose propagators are known in closed form.

These classes only check their arguments and store them as an `Equation` and `Settings`. Each call
of `solve` or `evolve` makes a `Problem` (`problem.py`), which does the work.
"""

import numbers
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from torch import Tensor

from ..._cache import once_each
from ..._domains.intervals import Interval
from ..._functions.separated import SeparatedFunction, expansion_of
from ..._generating import GeneratingFunction
from ..._inputs.checks import as_parameter, as_positive, check_type, lists_its_arguments, per_axis
from ..._inputs.types import PerAxis
from ..._operators.exact import ExactPotential, dynamics_in, uniform_parts
from ..._propagators.base import Dynamics, Propagator1D
from ..._propagators.heat import HeatPropagator
from .. import shares
from ..base import Solver
from ..fitting.extensions import Extension
from ..sources.quadrature import Quadrature
from ..sources.source import SourceLike
from .problem import Problem
from .settings import Equation, Settings


class ExactSolver(Solver):
    """Solves ``u_t = L u + f``, where `propagator` is the flow of ``L`` along an axis.

    Ask for `tol`, and the solver chooses the other parameters, the knobs of the method. A knob that
    is given is obeyed exactly. The error of a given `h`, `tau` or `quadrature` causes a warning
    only if `tol` is given too.

    Parameters
    ----------
    propagator : Propagator1D, or one for each axis
    tol : float, default 1e-8
        The error relative to the solution: in the L2 norm, and at each point relative to the
        solution's largest value.
    h : number, or one for each axis
        The step of the grid on which the data are sampled. The nodes are its multiples.
    tau : float
        The step in time of the paper's quasi-interpolant of a source. Without `tau` and `D0`,
        time factors are piecewise polynomials, which need fewer nodes.
    generator : GeneratingFunction
    D, D0 : float
        The squared width of a basis function in steps, in space and in time.
    extension : Extension
    quadrature : ContourQuadrature or TanhSinhQuadrature
    """

    _default_tol = shares.DEFAULT_TOL
    _potential: ExactPotential | None = None

    @lists_its_arguments
    def __init__(
        self,
        propagator: Propagator1D | Sequence[Propagator1D],
        *,
        tol: float | None = None,
        h: PerAxis | None = None,
        tau: float | None = None,
        generator: GeneratingFunction | None = None,
        D: float | None = None,
        D0: float | None = None,
        extension: Extension | None = None,
        quadrature: Quadrature | None = None,
    ) -> None:
        given = tuple(propagator) if isinstance(propagator, Sequence) else (propagator,)
        for item in given:
            check_type(item, Propagator1D, "propagator", "Propagator1D()")
        equation = Equation(partial(_as_given, given, "propagator"))
        # A subclass of `Propagator1D` need not describe a particle.
        masses, hbars = ([getattr(p, name, None) for p in given] for name in ("mass", "hbar"))
        if all(isinstance(v, numbers.Real) for v in masses + hbars) and len(set(hbars)) == 1:
            equation = replace(equation, mass=tuple(p.mass for p in given), hbar=given[0].hbar)
        self._configure(equation, tol, h, tau, generator, D, D0, extension, quadrature)

    def _configure(
        self,
        equation: Equation,
        tol: float | None,
        h: PerAxis | None,
        tau: float | None,
        generator: GeneratingFunction | None,
        D: float | None,
        D0: float | None,
        extension: Extension | None,
        quadrature: Quadrature | None,
    ) -> None:
        Solver.__init__(self, tol)
        self._equation = equation
        self._settings = Settings(
            self._tolerance,
            None if h is None else as_parameter(h, "the step h", positive=True),
            None if tau is None else as_positive(tau, "the step tau"),
            generator,
            None if D is None else as_positive(D, "D"),
            None if D0 is None else as_positive(D0, "D0"),
            extension,
            quadrature,
        )

    def __repr__(self) -> str:
        knobs = {k: v for k, v in vars(self._settings).items() if k != "tolerance"}
        given = {"tol": self._tolerance.value, "potential": self._potential, **knobs}
        fields = ", ".join(f"{k}={v!r}" for k, v in given.items() if v is not None)
        return f"{type(self).__name__}({fields})"

    @property
    def _is_driven(self) -> bool:
        return not all(v.is_constant for v in self._equation.uniform)

    def _evolve(
        self,
        initial: SeparatedFunction | None,
        times: Tensor,
        source: SourceLike | None,
        start: float,
    ) -> list[SeparatedFunction]:
        data = None if initial is None else expansion_of(initial)
        return Problem(self._equation, self._settings, data, source, times, start).solutions()


class SchrodingerSolver(ExactSolver):
    """Solves ``i hbar u_t + sum_j hbar^2 / (2 m_j) u_jj - V u = f`` on all of space.

    The defaults give ``i u_t + Laplacian u = f``.

    Parameters
    ----------
    mass : number, or one for each axis
    hbar : float
    potential : UniformPotential, UniformField, HarmonicPotential, or a sum of them
        For any other, use `SplitStepSolver`.
    tol : float, default 1e-8
        The error relative to the solution.
    h, tau, generator, D, D0, extension, quadrature : optional
        The knobs of the method; see `ExactSolver`.

    Examples
    --------
    >>> g = aa.CPFunction.product(torch.cos, aa.BoxDomain.cube(50, -1, 1))
    >>> u = aa.SchrodingerSolver(tol=1e-9).solve(g, t=0.5)
    >>> round(float(u.norm() / g.norm()), 8)
    1.0
    """

    @lists_its_arguments
    def __init__(
        self,
        mass: PerAxis = 0.5,
        hbar: float = 1.0,
        potential: ExactPotential | None = None,
        *,
        tol: float | None = None,
        h: PerAxis | None = None,
        tau: float | None = None,
        generator: GeneratingFunction | None = None,
        D: float | None = None,
        D0: float | None = None,
        extension: Extension | None = None,
        quadrature: Quadrature | None = None,
    ) -> None:
        masses, hbar = as_parameter(mass, "mass", positive=True), as_positive(hbar, "hbar")
        if potential is not None and not isinstance(potential, ExactPotential):
            raise TypeError(
                "potential must be a UniformPotential, UniformField or HarmonicPotential, got "
                f"{potential!r:.80}; for a general potential use SplitStepSolver"
            )
        self._potential, potential = potential, potential or ExactPotential()
        dynamics = partial(dynamics_in, potential, masses, hbar)
        equation = Equation(dynamics, -1j / hbar, uniform_parts(potential), masses, hbar)
        self._configure(equation, tol, h, tau, generator, D, D0, extension, quadrature)


def _as_given(given: tuple[Propagator1D, ...], name: str, sides: Sequence[Interval]) -> Dynamics:
    """Return the `given` propagators, one for each axis, with all their origins at 0."""
    return Dynamics(per_axis(given, len(sides), name), (0.0,) * len(sides))


class HeatSolver(ExactSolver):
    """Solves ``u_t - sum_j diffusivity_j u_jj = f`` on all of space, for ``t >= 0``.

    `diffusivity` is a number, or one for each axis. For the knobs, see `ExactSolver`.
    """

    @lists_its_arguments
    def __init__(
        self,
        diffusivity: PerAxis = 1.0,
        *,
        tol: float | None = None,
        h: PerAxis | None = None,
        tau: float | None = None,
        generator: GeneratingFunction | None = None,
        D: float | None = None,
        D0: float | None = None,
        extension: Extension | None = None,
        quadrature: Quadrature | None = None,
    ) -> None:
        values = as_parameter(diffusivity, "diffusivity", positive=True)
        given = tuple(once_each(HeatPropagator, values))
        equation = Equation(partial(_as_given, given, "diffusivity"))
        self._configure(equation, tol, h, tau, generator, D, D0, extension, quadrature)
