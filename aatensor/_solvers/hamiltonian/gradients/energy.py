"""The gradient of the mean energy of a wave, in both the wave and the Hamiltonian.

The solver's ``energy`` method computes the value without a gradient. Here the quotient
``<u|H|u> / <u|u>`` is formed again in operations that torch can follow, and only its gradient is
added to that value.
"""

from torch import Tensor

from ...._domains.box import sides
from ...._functions.adjoint import split
from ...._functions.expansion import Expansion
from ...._functions.integrals import l2_norm
from ...._functions.profiles import as_train
from ...._inputs.undefined import without_gradient
from ...._linalg.products import tangent
from ...._linalg.scaled import Scaled
from ...._operators.algebra.action import matrix_between
from ...._operators.train import SeparatedOperator
from ..model.problem import Problem, has_gradient
from .elements import kinetic_parts

_NONLINEAR = (
    "with a nonlinearity, the energy has a gradient in the potential but not in the wave; "
    "make the wave under torch.no_grad()"
)


def with_gradient(energy: float, function: Expansion, problem: Problem) -> float | Tensor:
    """Return the mean `energy` of the wave `function` under the Hamiltonian of a `problem`.

    The result is a tensor with a gradient if the wave or the Hamiltonian has one, and otherwise the
    float that was given.
    """
    terms, stiffnesses = problem.terms, problem.stiffnesses
    if not (terms.requires_grad or has_gradient(function)):
        return energy
    parts = [*terms.parts, *kinetic_parts(terms, stiffnesses)]
    whole = SeparatedOperator(terms._replace(parts=parts), stiffnesses)
    wave = whole.regular(as_train(function.with_terms(split(function.terms)[0]), terms.box))
    mean, size = (
        matrix_between(whole, [wave], [function]),
        l2_norm(function.terms, sides(terms.box)),
    )
    ratio = Scaled(mean.mantissa.real / size.mantissa**2, mean.exponent - 2 * size.exponent)
    found = energy + tangent(ratio.value().reshape(()))
    if problem.nonlinearity is None or not has_gradient(function):
        return found
    return without_gradient(found, [size.mantissa], _NONLINEAR)
