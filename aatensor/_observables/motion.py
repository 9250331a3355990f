"""Observables that depend on the velocity: the flux of probability, and the kinetic energy.

The velocity is ``p / m`` only if the Hamiltonian is ``sum p^2 / 2m + V``. For any other Hamiltonian
the solver stores the terms that contain momenta in the metadata of the wave. `kinetic_terms`
returns them as an `Operator`, and the velocity follows from that operator.
"""

from collections.abc import Sequence
from functools import partial, reduce

import torch
from torch import Tensor

from .._accuracy import warn
from .._domains.box import BoxDomain, check_continuous, limits
from .._functions import integrals
from .._functions.derivatives import slope
from .._functions.evaluate import total_at_points
from .._functions.expansion import Expansion
from .._functions.order import in_order
from .._functions.restriction import fix_axes
from .._functions.separated import stored_of, wrap
from .._functions.vector import WaveFunction, check_position_space, joined, on_levels, places_of
from .._inputs.checks import as_axis, as_real
from .._inputs.types import PerAxis, Values
from .._linalg.scaled import Scaled
from .._operators.algebra.kinetic import drifts, plain_masses, sandwiches, with_momenta
from .._solvers.evolution import at_each_time, batch_of
from .elements import mean_of
from .moments import canonical_energy
from .state import (
    checked_state,
    first_axis,
    hbar_of,
    kinetic_terms,
    masses_of,
    norm_of,
    over_norms,
    survival_of,
)


def flux(
    u: WaveFunction | Sequence[WaveFunction],
    axis: int,
    at: Values,
    over: BoxDomain | None = None,
    *,
    mass: PerAxis | None = None,
    hbar: float | None = None,
) -> Tensor:
    """The probability that crosses the plane ``x[axis] = at`` in unit time, upwards.

    It is the rate at which `probability` grows above the plane, apart from absorption there. Like
    that, it refers to the norm with which the run began, unless `over` is given. For a constant
    mass it is ``hbar / m`` times the integral of ``Im(conj(u) du/dx)`` over the plane. For a
    solver's wave it also has the terms that a vector potential, a varying mass or a coupling of
    momenta add. `at` may be several places.

    Examples
    --------
    >>> g = aa.CPFunction.product(lambda x: np.exp(3j * x), aa.BoxDomain(0, 2))
    >>> round(float(aa.flux(g, 0, 1.0, mass=1)), 9)
    1.5
    """
    if isinstance(u, Sequence):
        return at_each_time(u, partial(flux, axis=axis, at=at, over=over, mass=mass, hbar=hbar))
    state, axis = checked_state(u, over), as_axis(axis, u.ndim)
    check_continuous(u.domain, [axis], "a flux")
    places, size, hbar = as_real(at, "at", u.device), norm_of(state), hbar_of(u, hbar)
    wave, kinetic = on_levels(wrap(state)) if first_axis(u) else wrap(state), kinetic_terms(u)
    # A term conj(u)^(a) G u^(b) of the Hamiltonian's weak form that differentiates the right wave
    # along the axis adds 2 / hbar times Im(conj(G u^(b - 1)) u^(a)) to the current.
    pairs = []
    if kinetic is None or mass is not None:
        pairs.append((wave * (hbar / masses_of(u, mass)[axis]), _derivative(wave, [axis])))
    for bra, G, ket in sandwiches(kinetic) if kinetic is not None else ():
        if axis in ket and (mass is None or (bra, ket) != ((axis,), (axis,))):
            image = G @ _derivative(wave, [j for j in ket if j != axis])
            pairs.append((image * (2 / hbar), _derivative(wave, bra)))
    sides = [[in_order(stored_of(joined(f)), state.metadata.order) for f in pair] for pair in pairs]

    def through(x: Tensor) -> Tensor:
        parts = (_on_plane(a, b, places_of(u)[axis], x, size).imag for a, b in sides)
        return sum(parts, x.new_zeros(()))

    currents = [through(x) for x in places.reshape(-1, 1)]
    found = torch.stack(currents) if currents else places
    return found.reshape(places.shape) * survival_of(u, over)


def _derivative(u: WaveFunction, axes: Sequence[int]) -> WaveFunction:
    found = wrap(reduce(slope, (places_of(u)[axis] for axis in axes), stored_of(joined(u))))
    return on_levels(found) if first_axis(u) else found


def _on_plane(first: Expansion, second: Expansion, axis: int, x: Tensor, size: Scaled) -> Tensor:
    """Return the integral of ``conj(first) second`` over a plane, divided by ``size^2``."""
    if first.ndim == 1:
        a, b = (over_norms(total_at_points(f.terms, x[None]), size)[0] for f in (first, second))
        return a.conj() * b
    left, right = (fix_axes(f, [axis], x) for f in (first, second))
    return over_norms(integrals.inner(left.terms, right.terms, limits(left.domain)), size, size)


def kinetic_energy(
    u: WaveFunction | Sequence[WaveFunction],
    over: BoxDomain | None = None,
    *,
    mass: PerAxis | None = None,
    hbar: float | None = None,
) -> Tensor:
    """The mean kinetic energy: ``inf``, with a warning, if the data jump.

    For a solver's wave it is that of the Hamiltonian, such as ``(p - A)^2 / 2m`` in a vector
    potential, or ``p (1 / 2m) p`` for a mass that varies.
    """
    if isinstance(u, Sequence):
        if batch_of(u) is not None:
            return canonical_energy(u, over, mass, hbar)
        return at_each_time(u, partial(kinetic_energy, over=over, mass=mass, hbar=hbar))
    check_position_space(u, "u")
    if (kinetic := kinetic_terms(u)) is None:
        return canonical_energy(u, over, mass, hbar)
    masses = plain_masses(kinetic) if mass is None else dict(enumerate(masses_of(u, mass)))
    velocities = drifts(kinetic)
    if velocities and masses is None:
        warn(
            "the Hamiltonian has terms that are linear in the momenta, and no constant mass on "
            "each axis, so its kinetic energy lacks the square of the vector potential; take the "
            "expectation of the operator that you mean",
            UserWarning,
        )
    # The term A^2 / 2m has no momentum, so it cannot be told from the potential and is not among
    # the kinetic terms. It is rebuilt as m v^2 / 2, from the velocity v = -A / m.
    squares = [
        m / 2 * velocities[j] * velocities[j] for j, m in (masses or {}).items() if j in velocities
    ]
    if mass is None:
        return mean_of(u, sum(squares, kinetic), over).real
    rest = mean_of(u, sum(squares, with_momenta(kinetic, 1)), over).real if velocities else 0.0
    return canonical_energy(u, over, mass, hbar) + rest
