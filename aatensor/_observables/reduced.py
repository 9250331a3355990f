"""`density_matrix`: the reduced density matrix of some axes of a wave, with the rest traced out.

The matrix is wanted at some *points* of each kept axis: the middles of the levels' intervals on a
discrete axis, or the user's points on a continuous one. ``state.py`` turns the wave into an
`Expansion`, in which the levels of a `VectorFunction` are one more axis, the first.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._domains.box import BoxDomain, limits
from .._functions import integrals
from .._functions.adjoint import split
from .._functions.evaluate import total_at_points
from .._functions.expansion import Expansion
from .._functions.order import places
from .._functions.restriction import fix_axes
from .._functions.separated import order_of
from .._functions.snapshot import DenseSnapshot
from .._functions.train_snapshot import TrainSnapshot
from .._functions.vector import WaveFunction, check_wave, joined
from .._inputs.arrays import from_numpy, has_derivative
from .._inputs.checks import ZeroState, as_axes, as_real
from .._inputs.limits import check_size
from .._inputs.types import Values
from .._linalg.scaled import Scaled, normalise
from .._solvers.evolution import at_each_time
from .state import (
    any_snapshot,
    checked_state,
    discretised,
    first_axis,
    norm_of,
    one_train,
    over_norms,
    own_axes,
)


def density_matrix(
    u: WaveFunction | Sequence[WaveFunction],
    axes: int | Sequence[int] | None = None,
    x: Values | None = None,
    *,
    over: BoxDomain | None = None,
) -> Tensor:
    """The reduced density matrix of some axes, with all others traced out and a trace of 1.

    Parameters
    ----------
    u : wave, or list of waves
    axes : int or sequence of ints, optional
        Discrete axes. The rows run through their levels as a Kronecker product does, in the order
        given. By default they are the levels of a `VectorFunction`, or else all discrete axes
        but the modes of baths.
    x : sequence of numbers, optional
        With one continuous axis as `axes`, the result is ``rho(x, x')`` at these points. The
        integral of its diagonal is 1.
    over : BoxDomain, optional
        Restrict the wave to this box first.

    Examples
    --------
    >>> plus = aa.CPFunction.product([[1, 1], np.cos], aa.Levels(2) * aa.BoxDomain(-1, 1))
    >>> aa.density_matrix(plus, 0).real.round(decimals=12).tolist()
    [[0.5, 0.5], [0.5, 0.5]]
    """
    if isinstance(u, Sequence):
        return at_each_time(u, partial(density_matrix, axes=axes, x=x, over=over))
    points = _points(u, axes, x)
    size = math.prod(map(len, points.values()))
    check_size(size**2, "the density matrix", "keep fewer axes or points")
    where = places(order_of(joined(u)), joined(u).ndim)
    points = {where[axis]: x for axis, x in points.items()}
    snapshot = None if any(map(has_derivative, points.values())) else any_snapshot(u, over)
    if isinstance(snapshot, DenseSnapshot):
        return _of_snapshot(snapshot, points)
    if isinstance(snapshot, TrainSnapshot) and len(points) == 1:
        return snapshot.density(*points.popitem())
    state = checked_state(u, over)
    return (_by_slices if split(state.terms)[1] else _of_train)(state, points)


def _points(u: WaveFunction, axes: object, x: Values | None) -> dict[int, Tensor]:
    """Check the user's arguments, and return the points of each kept axis of ``joined(u)``."""
    check_wave(u, "u")
    counts, first = joined(u).domain.levels, first_axis(u)
    if axes is None:
        kept = [0] if first else [axis for axis in range(own_axes(u)) if counts[axis]]
    else:
        kept = [axis + first for axis in as_axes(axes, u.ndim)]
    if not kept:
        raise ValueError("name discrete axes, or one continuous axis and its points x")
    if x is None:
        if continuous := [axis - first for axis in kept if not counts[axis]]:
            raise ValueError(
                f"axis {continuous[0]} is continuous; name it alone, with its points x"
            )
        return {axis: from_numpy(np.arange(counts[axis]) + 0.5, u.device) for axis in kept}
    if discrete := [axis - first for axis in kept if counts[axis]]:
        raise ValueError(f"axis {discrete[0]} is discrete, so it takes no points x")
    if len(kept) > 1 or (places := as_real(x, "x", u.device)).ndim > 1 or not places.numel():
        raise ValueError("x must be a flat list of points, on the one axis that axes names")
    return {kept[0]: places.reshape(-1)}


def _of_snapshot(snapshot: DenseSnapshot, points: Mapping[int, Tensor]) -> Tensor:
    """Return the matrix from the dense coordinates of a solver's state."""
    values, axes = snapshot.film.values[snapshot.index], snapshot.film.axes
    if not (square := snapshot.film.squares[snapshot.index]):
        raise ZeroState("u is zero there, so it has no observables")
    for axis, x in points.items():
        if not snapshot.domain.levels[axis]:
            moved = values.movedim(axis, 0)
            values = axes[axis].at(x, moved.flatten(1) if moved.ndim > 1 else moved[:, None])
            values = values.view(-1, *moved.shape[1:]).movedim(0, axis)
    rows = values.movedim(tuple(points), tuple(range(len(points))))
    rows = rows.reshape(math.prod(map(len, points.values())), -1)
    return rows @ rows.mH / square


def _of_train(state: Expansion, points: Mapping[int, Tensor]) -> Tensor:
    """Return the matrix by a sweep over the wave as a tensor train, from the left to the last kept
    axis. The environment of ``|u><u|`` has the shape ``(rows, columns, r, r)``."""
    discrete, train = one_train(discretised(state))
    term, size = discrete.term(train), train.norm()
    last = max(points)
    right, exponent = train.cores[0].new_ones(1, 1), 2 * (train.exponent - float(size.exponent))
    for core in train.weighted[:last:-1]:
        right, shift = normalise(torch.einsum("aib,cib->ac", core, core.conj() @ right.T))
        exponent += float(shift)
    left = train.cores[0].new_ones(1, 1, 1, 1)
    for axis, core in enumerate(train.weighted[: last + 1]):
        if axis in points:
            core = term.bases[axis](points[axis])[:, 0] @ term.coefficients.cores[axis]
        half = torch.einsum("pqac,aib->pqcib", left, core)
        if axis == last:
            left = torch.einsum("pqcib,cjb->piqj", half, core.conj() @ right.T)[..., None, None]
        elif axis in points:
            check_size(
                half.numel() * core[0].numel() // len(core), "the density matrix", "keep fewer axes"
            )
            left = torch.einsum("pqcib,cjd->piqjbd", half, core.conj())
        else:
            left = torch.einsum("pqcib,cid->pqbd", half, core.conj())[:, None, :, None]
        left, shift = normalise(left.flatten(2, 3).flatten(0, 1))
        exponent += float(shift)
    sizes, order = (
        [len(points[axis]) for axis in sorted(points)],
        np.argsort(np.argsort(list(points))),
    )
    matrix = left.view(*sizes, *sizes).permute(*order, *(order + len(order))).reshape(len(left), -1)
    return Scaled(matrix / size.mantissa**2, size.exponent.new_tensor(exponent)).value()


def _by_slices(state: Expansion, points: Mapping[int, Tensor]) -> Tensor:
    """Return the matrix from the inner products of the wave's slices through the points.

    This is slower than a sweep, but passes on the gradient of a general solver's result.
    """
    axes, size = list(points), norm_of(state)
    places = torch.stack([torch.stack(row) for row in itertools.product(*points.values())])
    if len(axes) == state.ndim:
        values = over_norms(total_at_points(state.terms, places[:, np.argsort(axes)]), size)
        return torch.outer(values, values.conj())
    parts = [fix_axes(state, axes, place) for place in places]
    products = [integrals.inner(b.terms, a.terms, limits(a.domain)) for a in parts for b in parts]
    found = Scaled(*map(torch.stack, zip(*products, strict=True)))
    return over_norms(found, size, size).view(len(parts), -1)
