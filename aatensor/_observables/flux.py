"""The flow of probability through a plane."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from .._domains.box import BoxDomain, limits
from .._functions import integrals
from .._functions.derivatives import differentiate
from .._functions.evaluate import total_at_points
from .._functions.restriction import fix_axes
from .._functions.vector import WaveFunction
from .._inputs.checks import as_axis, as_real
from .._inputs.types import PerAxis, Values
from .._solvers.evolution import at_each_time
from .state import checked_state, first_axis, hbar_of, masses_of, norm_of, over_norms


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

    It is ``hbar / m`` times the integral of ``Im(conj(u) du/dx)`` over the plane, for `u` at norm
    1. So after absorption, multiply it by ``u.norm() ** 2``. In a vector potential it lacks the
    term ``-A |u|^2 / m``. `at` may be several places.

    Examples
    --------
    >>> g = aa.CPFunction.product(lambda x: np.exp(3j * x), aa.BoxDomain(0, 2))
    >>> round(float(aa.flux(g, 0, 1.0, mass=1)), 9)
    1.5
    """
    if isinstance(u, Sequence):
        return at_each_time(u, partial(flux, axis=axis, at=at, over=over, mass=mass, hbar=hbar))
    state, axis = checked_state(u, over), as_axis(axis, u.ndim)
    places, j = as_real(at, "at", u.device), axis + first_axis(u)
    both, size = (state, differentiate(state, j)), norm_of(state)

    def through(x: Tensor) -> Tensor:
        if state.ndim == 1:
            value, slope = (over_norms(total_at_points(f.terms, x[None]), size)[0] for f in both)
            return value.conj() * slope
        wave, slopes = (fix_axes(f, [j], x) for f in both)
        return over_norms(
            integrals.inner(wave.terms, slopes.terms, limits(wave.domain)), size, size
        )

    currents = [through(x) for x in places.reshape(-1, 1)]
    found = torch.stack(currents).imag if currents else places
    return hbar_of(u, hbar) / masses_of(u, mass)[axis] * found.reshape(places.shape)
