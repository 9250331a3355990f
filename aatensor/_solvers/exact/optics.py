"""`fresnel`: paraxial optics, which is Schrödinger's equation with distance in place of time."""

import math

from ..._functions.parameters import marked
from ..._functions.separated import SeparatedFunction, expansion_of, wrap
from ..._generating import GeneratingFunction
from ..._inputs.checks import as_positive, as_scalar, detached, lists_its_arguments
from ..._inputs.types import PerAxis, Scalar
from ..._operators.exact import ExactPotential
from ..fitting.extensions import Extension
from ..sources.quadrature import Quadrature
from .solvers import SchrodingerSolver


@lists_its_arguments
def fresnel(
    field: SeparatedFunction,
    wavelength: float,
    distance: Scalar,
    *,
    tol: float | None = None,
    h: PerAxis | None = None,
    tau: float | None = None,
    generator: GeneratingFunction | None = None,
    D: float | None = None,
    D0: float | None = None,
    extension: Extension | None = None,
    quadrature: Quadrature | None = None,
    hbar: float = 1.0,
    potential: ExactPotential | None = None,
) -> SeparatedFunction:
    """The Fresnel diffraction pattern of `field` after `distance`.

    It solves ``2 i k u_z + Laplacian u = 0`` with ``k = 2 pi / wavelength``, so the carrier
    ``exp(i k z)`` is left out. Use one unit of length throughout. The box of `field` is the
    aperture, and the keywords are those of `SchrodingerSolver`.

    Examples
    --------
    >>> slit = aa.CPFunction.product(1, aa.BoxDomain(-50e-6, 50e-6))
    >>> round(abs(complex(aa.fresnel(slit, 633e-9, 0.5)(0))) ** 2, 4)
    0.0316
    """
    wave_number = 2 * math.pi / as_positive(detached(wavelength), "wavelength")
    solver = SchrodingerSolver(
        wave_number * as_positive(hbar, "hbar"),
        hbar,
        potential,
        tol=tol,
        h=h,
        tau=tau,
        generator=generator,
        D=D,
        D0=D0,
        extension=extension,
        quadrature=quadrature,
    )
    wave = solver.solve(field, as_scalar(distance, "distance"))
    cause = (
        "fresnel has no gradient in the wavelength; in free space the field depends only on "
        "wavelength * distance, so put the parameter into the distance"
    )
    return wrap(marked(expansion_of(wave), [as_scalar(wavelength, "wavelength")], cause))
