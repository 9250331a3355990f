"""The Wigner function of one axis."""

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
from .._domains.box import BoxDomain, limits
from .._functions.vector import WaveFunction
from .._inputs.arrays import COMPLEX, EPSILON, from_numpy
from .._inputs.checks import as_axis, as_real, detached
from .._inputs.limits import check_size
from .._inputs.types import Values
from .._solvers.evolution import at_each_time
from .._special import gauss_rule, turn
from .state import checked_state, discretised, first_axis, hbar_of, one_train, without_derivatives

_NODES = 16
"""Of Gauss's rule on a panel."""

_RADIANS = 16
"""Through which a phase turns on one of the first panels."""

_MOST_PANELS = 2**10
"""They are halved up to this number, or twice in any case."""

_FINEST = 1e-9
"""The accuracy that is sought for exact data, relative to the bound ``1 / (pi hbar)``."""

_AT_ONCE = 2**20
"""Values of the orbitals that are held together."""


def _orbitals(u: WaveFunction, axis: int, over: BoxDomain | None) -> Polynomial:
    """Return the natural orbitals of an axis, each times the root of its share."""
    discrete, train = one_train(discretised(state := checked_state(u, over)))
    j = axis + first_axis(u)
    density, sizes = next(pair for k, pair in enumerate(train.densities()) if k == j)
    basis = cast(Basis, discrete.spaces[j].basis)
    shares, vectors = torch.linalg.eigh(density)
    kept = shares > EPSILON * shares[-1]
    mix = vectors[:, kept] * shares[kept].sqrt() / sizes[:, None]
    return (
        basis.polynomial(basis.window(limits(state.domain)[j])).checked().combined(mix.to(COMPLEX))
    )


def _transform(orbitals: Polynomial, x: Tensor, k: Tensor, panels: int) -> Tensor:
    """Return the real part of the integral of ``rho(x + y, x - y) exp(-i k y)`` over ``y > 0``.

    All `x` share their whole panels, and each has a last one that ends where `rho` does.
    """
    low, high = orbitals.support
    width, ends = (high - low) / 2 / panels, torch.minimum(x - low, high - x).clamp(min=0)
    nodes, weights = (from_numpy(part / 2, x.device) for part in gauss_rule(_NODES))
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
    values = _values(u, as_axis(axis, u.ndim), places, momenta, over, hbar_of(u, detached(hbar)))
    return without_derivatives(values, u, "wigner", places, momenta, hbar)


@torch.no_grad()
def _values(
    u: WaveFunction, axis: int, places: Tensor, momenta: Tensor, over: BoxDomain | None, hbar: float
) -> Tensor:
    orbitals = _orbitals(u, axis, over)
    shape, k = places.shape + momenta.shape, 2 / hbar * momenta.flatten()
    check_size(math.prod(shape), "the Wigner function", "take fewer points")
    if not math.prod(shape):
        return places.new_zeros(shape)
    turns = float(k.abs().max()) * np.ptp(orbitals.support) / 2
    panels = math.ceil(max(turns / _RADIANS, len(orbitals.breaks) / 2))
    check_size(4 * panels * _NODES * len(k), "the phases", "take smaller or fewer momenta")
    aim, most, last = max(u.error_estimate, _FINEST), max(_MOST_PANELS, 4 * panels), None
    while True:
        rows = places.flatten().split(max(_AT_ONCE // (panels * _NODES * orbitals.size), 1))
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
