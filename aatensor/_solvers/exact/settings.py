"""`Equation` and `Settings`: what an exact solver was built with.

The public classes in `solvers.py` make both, and pass them to a `Problem` at each call. The *knobs*
are the numerical parameters of the method, which `ExactSolver` documents: the steps, the generating
function, its width, the extension and the quadrature.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

from ..._accuracy import Tolerance
from ..._domains.intervals import Interval
from ..._generating import GeneratingFunction, HermiteGaussian
from ..._inputs.callables import UserFunction
from ..._inputs.checks import check_type, per_axis
from ..._propagators.base import Dynamics
from ..fitting.extensions import Extension
from ..fitting.knobs import Knobs, choose
from ..sources.quadrature import Quadrature


@dataclass(frozen=True)
class Equation:
    """``u_t = L u + source_factor * (f + sum of uniform(t) u)``, with ``L`` a sum over axes.

    ``f`` is the source, and `uniform` holds the potentials that depend on time alone. `mass` and
    `hbar` are None if the equation does not describe a particle.
    """

    dynamics: Callable[[Sequence[Interval]], Dynamics]
    """Takes the sides of the box that holds the data, and returns ``L``'s propagator on each
    axis."""
    source_factor: complex = 1.0
    uniform: tuple[UserFunction, ...] = ()
    mass: tuple[float, ...] | None = None
    hbar: float | None = None


@dataclass(frozen=True)
class Settings:
    """The tolerance, and the knobs as the user gave them. The solver chooses any that is None."""

    tolerance: Tolerance
    h: tuple[float, ...] | None
    tau: float | None
    generator: GeneratingFunction | None
    D: float | None
    D0: float | None
    extension: Extension | None
    quadrature: Quadrature | None

    def __post_init__(self) -> None:
        for name, kind, example in (
            ("generator", GeneratingFunction, "HermiteGaussian(6)"),
            ("extension", Extension, "HestenesExtension()"),
            ("quadrature", Quadrature, "ContourQuadrature()"),
        ):
            if (value := getattr(self, name)) is not None:
                check_type(value, kind, name, example)

    def space_knobs(self, ndim: int) -> Callable[[int, float], Knobs]:
        """Return a function that gives the knobs for an axis and a target error.

        Axes with equal steps and targets get the same object.
        """
        steps = (None,) * ndim if self.h is None else per_axis(self.h, ndim, "h")
        for_step = cache(
            partial(choose, generator=self.generator, D=self.D, extension=self.extension)
        )
        return lambda axis, target: for_step(target, steps[axis])

    def time_knobs(self, target: float) -> Knobs | None:
        """Return the knobs for the quasi-interpolant in time of a source's factor ``v(t)``.

        Return None if the user set neither `tau` nor `D0`; ``v`` is then a piecewise polynomial.
        """
        if self.tau is None and self.D0 is None:
            return None
        generator = self.generator and HermiteGaussian(self.generator.order)
        return choose(target, self.tau, generator, self.D0, self.extension)
