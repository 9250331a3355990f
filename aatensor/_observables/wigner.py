"""The Wigner function of one axis of a wave, for `wigner` and `plot_wigner`.

It is ``W(x, p) = integral rho(x + y, x - y) exp(-2 i p y / hbar) dy / (pi hbar)``, where ``rho`` is
the reduced density matrix of the axis, written as a sum over natural orbitals. The range of ``y``
is cut into equal intervals, the *panels*, with a Gauss rule on each. The panels are halved until
two successive results agree.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from .._accuracy import warn
from .._bases.base import Basis
from .._bases.polynomial import Polynomial
from .._domains.box import BoxDomain, check_continuous, limits
from .._functions.vector import WaveFunction, places_of
from .._inputs.arrays import COMPLEX, EPSILON, from_numpy
from .._inputs.checks import as_axis, as_real, detached
from .._inputs.limits import check_size
from .._inputs.types import Values
from .._linalg.svd import eigh
from .._solvers.evolution import at_each_time
from .._special import gauss_rule, turn
from .state import checked_state, discretised, hbar_of, one_train, without_derivatives

_GAUSS_NODES = 16
"""Number of Gauss nodes on each panel."""

_RADIANS_PER_PANEL = 16
"""The first panels are short enough that the phase ``2 p y / hbar`` turns by at most this angle on
each."""

_MOST_PANELS = 2**10
"""Halving stops once there are this many panels, but two halvings are always allowed."""

_FINEST = 1e-9
"""The smallest error that is sought, relative to the bound ``1 / (pi hbar)`` of a Wigner function.
For a less accurate wave the target is its own error estimate."""

_VALUES_AT_ONCE = 2**20
"""About this many values of the orbitals are held in memory at once."""


def _orbitals(u: WaveFunction, axis: int, over: BoxDomain | None) -> Polynomial:
    """Return the natural orbitals of an axis, each times the square root of its occupation."""
    discrete, train = one_train(discretised(state := checked_state(u, over)))
    j = places_of(u)[axis]
    density, sizes = next(pair for k, pair in enumerate(train.densities()) if k == j)
    basis = cast(Basis, discrete.spaces[j].basis)
    shares, vectors = eigh(density)
    kept = shares > EPSILON * shares[-1]
    mix = vectors[:, kept] * shares[kept].sqrt() / sizes[:, None]
    return (
        basis.polynomial(basis.window(limits(state.domain)[j])).checked().combined(mix.to(COMPLEX))
    )


def _transform(orbitals: Polynomial, x: Tensor, k: Tensor, panels: int) -> Tensor:
    """Return the real part of the integral of ``rho(x + y, x - y) exp(-i k y)`` over ``y > 0``.

    The result has the shape ``(len(x), len(k))``. The integrand ends where ``x + y`` or ``x - y``
    leaves the support of the orbitals. All `x` use the same whole panels up to there, and each has
    a last, shorter panel of its own that stops exactly at that end.
    """
    low, high = orbitals.support
    width, ends = (high - low) / 2 / panels, torch.minimum(x - low, high - x).clamp(min=0)
    nodes, weights = (from_numpy(part / 2, x.device) for part in gauss_rule(_GAUSS_NODES))
    whole, nodes = (ends / width).floor(), nodes + 1 / 2

    def rho(y: Tensor) -> Tensor:
        above, below = (orbitals((x[:, None] + s * y).flatten())[:, 0] for s in (1, -1))
        return (above * below.conj()).sum(1).view(len(x), -1)

    starts = torch.arange(panels, dtype=x.dtype, device=x.device)
    y = (width * (starts[:, None] + nodes)).flatten()
    sizes = (width * weights * (starts < whole[:, None])[..., None]).flatten(1)
    total = (rho(y[None]) * sizes) @ turn(-y[:, None] * k)
    rest = (ends - width * whole)[:, None]
    y = width * whole[:, None] + rest * nodes
    return (total + ((rho(y) * rest * weights)[:, None] @ turn(-y[..., None] * k))[:, 0]).real


def wigner(
    u: WaveFunction | Sequence[WaveFunction],
    axis: int,
    x: Values,
    p: Values,
    over: BoxDomain | None = None,
    *,
    hbar: float | None = None,
) -> Tensor:
    """The Wigner function of one `axis`, ``(len(x), len(p))``, whose integral is 1.

    The other axes and the levels are traced out. A backward pass that asks for its gradient raises
    an error.

    Examples
    --------
    >>> g = aa.CPFunction.product(lambda x: x * np.exp(-(x**2) / 2), aa.BoxDomain(-8, 8))
    >>> round(np.pi * float(aa.wigner(g, 0, 0, 0)), 9)
    -1.0
    """
    if isinstance(u, Sequence):
        return at_each_time(u, partial(wigner, axis=axis, x=x, p=p, over=over, hbar=hbar))
    checked_state(u, None)
    places, momenta = as_real(x, "x", u.device), as_real(p, "p", u.device)
    check_continuous(u.domain, [axis := as_axis(axis, u.ndim)], "a Wigner function")
    values = _values(u, axis, places, momenta, over, hbar_of(u, detached(hbar)))
    return without_derivatives(values, u, "wigner", places, momenta, hbar)


@torch.no_grad()
def _values(
    u: WaveFunction, axis: int, places: Tensor, momenta: Tensor, over: BoxDomain | None, hbar: float
) -> Tensor:
    """Return the Wigner function at all pairs of `places` and `momenta`; warn if it is inexact."""
    orbitals = _orbitals(u, axis, over)
    shape, k = places.shape + momenta.shape, 2 / hbar * momenta.flatten()
    check_size(math.prod(shape), "the Wigner function", "take fewer points")
    if not math.prod(shape):
        return places.new_zeros(shape)
    turns = float(k.abs().max()) * np.ptp(orbitals.support) / 2
    panels = math.ceil(max(turns / _RADIANS_PER_PANEL, len(orbitals.breaks) / 2))
    check_size(4 * panels * _GAUSS_NODES * len(k), "the phases", "take smaller or fewer momenta")
    aim, most, last = max(u.error_estimate, _FINEST), max(_MOST_PANELS, 4 * panels), None
    while True:
        rows = places.flatten().split(
            max(_VALUES_AT_ONCE // (panels * _GAUSS_NODES * orbitals.size), 1)
        )
        found = 2 * torch.cat([_transform(orbitals, part, k, panels) for part in rows])
        error = math.inf if last is None else float((found - last).abs().max())
        if error <= aim or panels >= most:
            break
        panels, last = 2 * panels, found
    if error > math.sqrt(aim):
        warn(
            f"u is too rough for its Wigner function, which has an error of about {error:.0e} of "
            "its bound"
        )
    return found.reshape(shape) / (math.pi * hbar)
