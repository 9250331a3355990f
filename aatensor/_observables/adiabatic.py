"""Adiabatic populations: the shares of a wave on the local eigenvectors of its potential matrix.

The wave is a `VectorFunction`, which has one component for each *level* (diabatic state). The
eigenvectors of the `MatrixPotential` change from point to point, so the projections are integrated
numerically: on grids for up to three axes, and by Monte Carlo sampling for more, or with baths.
`populations` in ``density.py`` checks the arguments and calls `on_grids` or `at_samples`.
"""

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
from .._linalg.svd import eigh
from .._operators.matrix import MatrixPotential, hermitian_values, is_steady
from .._solvers.evolution import Evolution

FIRST_POINTS = {1: 512, 2: 64, 3: 24}
"""Points on each axis of the first grid, by the number of axes. A wave with more axes than are
listed here is sampled at random."""

_MOST_GRID_POINTS = 2**21
"""Refinement stops before a grid would have more points than this in all."""

_REFINEMENT = 1.45
"""Factor by which the number of points on an axis grows from one grid to the next. It is chosen so
that successive grids do not share their points."""

_ACCURACY = 1e-5, 1e-2
"""Least and greatest error that is sought in the populations. Between these limits the target is
the error estimate of the wave."""

SAMPLES = 2**16
"""Number of Monte Carlo points. It gives each population to about 0.002."""

_SAMPLED = "on more than three axes, or with baths, adiabatic shares are sampled"


def _eigenvectors(matrices: Tensor) -> Tensor:
    """Return the eigenvectors of Hermitian matrices in columns, by ascending eigenvalue."""
    if matrices.shape[-1] != 2:
        return eigh(matrices)[1]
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
    """Return ``(points, levels)``: the squared projections of `values` on the columns of
    `vectors`."""
    return squares((vectors.conj() * values[..., None]).sum(-2).flatten(0, -2))


def _target_error(u: VectorFunction) -> float:
    return float(np.clip(u.error_estimate, *_ACCURACY))


def at_samples(u: VectorFunction, V: MatrixPotential, points: Tensor) -> Tensor:
    """Return the adiabatic populations as means over `points`, which were drawn from ``|u|^2``.

    A warning is given if the standard error of a mean is above the target error.
    """
    drawn, points = points, points.detach().as_subclass(Tensor)
    logs = torch.stack([part.log(points) for part in u], -1).detach()
    values = (logs - logs.real.amax(1, keepdim=True)).exp().nan_to_num()
    matrices = hermitian_values(V, lambda f: f(points[:, : f.ndim]), u.time).to(u.device)
    weights = _weights(values, _eigenvectors(matrices))
    shares = weights / weights.sum(1, keepdim=True).clamp(min=TINY)
    if (error := float(shares.detach().std(0).max()) / math.sqrt(len(points))) > _target_error(u):
        warn(f"{_SAMPLED}, and have an error of about {error:.0e}")
    cause = f"{_SAMPLED}, and have no gradient in the wave"
    return without_gradient(shares.mean(0), [drawn], cause)


def _on_grid(states: Sequence[VectorFunction], V: MatrixPotential, grid: Sequence[Array]) -> Tensor:
    """Return ``(states, levels)``: the squared projections on each eigenvector, summed on
    `grid`."""
    vectors, rows = None, []
    for u in states:
        if vectors is None or not is_steady(V):
            matrices = hermitian_values(V, lambda f: f.on_grid(grid), u.time)
            vectors = _eigenvectors(matrices.to(u.device))
        rows.append(_weights(Evolution([u]).on_grid(grid)[0], vectors).sum(0))
    return torch.stack(rows)


def on_grids(
    states: Sequence[VectorFunction], V: MatrixPotential, over: BoxDomain | None
) -> Tensor:
    """Return the adiabatic populations, ``(states, levels)``, with each row normalised to sum to 1.

    The midpoint rule is applied on ever finer grids, until two successive grids agree and the last
    one reproduces the norm. Probability outside the box of `V` counts as error, and too large an
    error gives a warning.
    """
    box = list(map(overlap, sides(V.domain), limits(over or V.domain)))
    norms = Evolution(states).norm(over).square()
    inside = (
        norms
        if over is None and states[0].domain == V.domain
        else Evolution(states).norm(domain_of(box)).square()
    )
    size, aim, last = float(FIRST_POINTS[len(box)]), _target_error(states[-1]), None
    while True:
        steps = np.diff(box)[:, 0] / int(size)
        grid = [
            low + h * (np.arange(int(size)) + 1 / 2) for (low, _), h in zip(box, steps, strict=True)
        ]
        found = _on_grid(states, V, grid) * float(steps.prod()) / norms[:, None]
        # A grid that misses a narrow packet gets the norm wrong.
        missed = float((found.sum(1) - inside / norms).detach().abs().max())
        change = math.inf if last is None else float((found.detach() - last).abs().max())
        error, size, last = max(change, missed), size * _REFINEMENT, found.detach()
        if error <= aim or size ** len(box) > _MOST_GRID_POINTS:
            break
    if (error := error + float((1 - inside / norms).detach().max())) > 2 * aim:
        warn(
            f"the adiabatic shares have an error of about {error:.0e}: u is too fine for a grid, "
            "or lies outside the box of the potential"
        )
    return found / found.sum(1, keepdim=True)
