"""The shares of a wave on the eigenvectors of its potential."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._accuracy import warn
from .._domains.box import BoxDomain, domain_of, limits, sides
from .._domains.intervals import overlap
from .._functions.vector import VectorFunction
from .._inputs.arrays import TINY, Array
from .._inputs.undefined import without_gradient
from .._linalg.scaled import squares
from .._operators.matrix import MatrixPotential, hermitian_values, is_steady
from .._solvers.evolution import Evolution

FIRST_POINTS = {1: 512, 2: 64, 3: 24}
"""On each axis of the first grid, by the number of axes. More axes are sampled at random."""

_MOST_POINTS = 2**21
"""Of a grid."""

_FINER = 1.45
"""Each grid has so many times the last one's points on an axis, which share none with it."""

_ACCURACY = 1e-5, 1e-2
"""The range of the error that is sought. Within it, that is the error of the wave."""

SAMPLES = 2**16
"""They give a share to about 0.002."""


def _vectors(matrices: Tensor) -> Tensor:
    """Return the eigenvectors of Hermitian matrices in columns, by ascending eigenvalue."""
    if matrices.shape[-1] != 2:
        return torch.linalg.eigh(matrices).eigenvectors
    gap, coupling = (matrices[..., 1, 1] - matrices[..., 0, 0]).real, matrices[..., 1, 0]
    half, phase = (
        torch.atan2(2 * coupling.abs(), gap) / 2,
        torch.where(coupling == 0, 1, coupling.sgn()),
    )
    rows = [half.cos() + 0j, half.sin() + 0j, -phase * half.sin(), phase * half.cos()]
    vectors = torch.stack(rows, -1).unflatten(-1, (2, 2))
    cause = "adiabatic shares have no gradient in a coupling that is zero; start it away from zero"
    return vectors if coupling.any() else without_gradient(vectors, [coupling], cause)


def _weights(values: Tensor, vectors: Tensor) -> Tensor:
    """Return ``(points, levels)``: the squared parts of `values` on the columns of `vectors`."""
    return squares((vectors.conj() * values[..., None]).sum(-2).flatten(0, -2))


def _aim(u: VectorFunction) -> float:
    return float(np.clip(u.error_estimate, *_ACCURACY))


def at_samples(u: VectorFunction, V: MatrixPotential, points: Tensor) -> Tensor:
    """Return the shares as means over `points`, which are drawn from the density of `u`."""
    drawn, points = points, points.detach().as_subclass(Tensor)
    logs = torch.stack([part.log(points) for part in u], -1).detach()
    values = (logs - logs.real.amax(1, keepdim=True)).exp().nan_to_num()
    weights = _weights(values, _vectors(hermitian_values(V, lambda f: f(points), u.time)))
    shares = weights / weights.sum(1, keepdim=True).clamp(min=TINY)
    if (error := float(shares.detach().std(0).max()) / math.sqrt(len(points))) > _aim(u):
        warn(
            f"on more than three axes adiabatic shares are sampled, and have an error of about "
            f"{error:.0e}"
        )
    cause = "on more than three axes adiabatic shares are sampled, and have no gradient in the wave"
    return without_gradient(shares.mean(0), [drawn], cause)


def _on_grid(states: Sequence[VectorFunction], V: MatrixPotential, grid: Sequence[Array]) -> Tensor:
    """Return the sums of the squares on each eigenvector, ``(states, levels)``."""
    vectors, rows = None, []
    for u in states:
        if vectors is None or not is_steady(V):
            vectors = _vectors(hermitian_values(V, lambda f: f.on_grid(grid), u.time))
        rows.append(_weights(Evolution([u]).on_grid(grid)[0], vectors).sum(0))
    return torch.stack(rows)


def on_grids(
    states: Sequence[VectorFunction], V: MatrixPotential, over: BoxDomain | None
) -> Tensor:
    """Return ``(states, levels)``, by the midpoint rule on ever finer grids until two agree."""
    box = list(map(overlap, sides(V.domain), limits(over or V.domain)))
    norms = Evolution(states).norm(over).square()
    inside = (
        norms
        if over is None and states[0].domain == V.domain
        else Evolution(states).norm(domain_of(box)).square()
    )
    size, aim, last = float(FIRST_POINTS[len(box)]), _aim(states[-1]), None
    while True:
        steps = np.diff(box)[:, 0] / int(size)
        grid = [
            low + h * (np.arange(int(size)) + 1 / 2) for (low, _), h in zip(box, steps, strict=True)
        ]
        found = _on_grid(states, V, grid) * float(steps.prod()) / norms[:, None]
        # A grid that misses a narrow packet gets the norm wrong.
        missed = float((found.sum(1) - inside / norms).detach().abs().max())
        change = math.inf if last is None else float((found.detach() - last).abs().max())
        error, size, last = max(change, missed), size * _FINER, found.detach()
        if error <= aim or size ** len(box) > _MOST_POINTS:
            break
    if (error := error + float((1 - inside / norms).detach().max())) > 2 * aim:
        warn(
            f"the adiabatic shares have an error of about {error:.0e}: u is too fine for a grid, "
            "or lies outside the box of the potential"
        )
    return found / found.sum(1, keepdim=True)
