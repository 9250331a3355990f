"""`Evolution`: the list of states that `Solver.evolve` returns, with batched evaluation.

Two kinds of list can be evaluated faster than by a loop over the states.

The results of one call of an exact solver are the members of a `Family`: they share one fit of the
initial data. Some of them can be had as a `Series`, in which time is a batch dimension.

The dense states of a general solver each hold a `DenseSnapshot`: one row of an array of
coefficients that all times of the run share.

Any other list is evaluated state by state. The observables use `at_each_time` to choose between a
batch and a loop.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Literal, SupportsIndex, TypeVar, cast, overload

import numpy as np
import torch
from torch import Tensor

from .._domains.box import BoxDomain, check_box, grid_on, limits
from .._functions import upward
from .._functions.display import plain
from .._functions.evaluate import at_points
from .._functions.grids import nodes_at_once, on_grid_at_each_node
from .._functions.separated import (
    SeparatedFunction,
    as_members,
    expansion_of,
    passing,
    snapshot_of,
)
from .._functions.series import Members, NotTogether, Series
from .._functions.series_integrals import series_norm
from .._functions.snapshot import DenseSnapshot, on_grid
from .._functions.term import Term
from .._functions.vector import VectorFunction, WaveFunction, check_wave, joined
from .._inputs.arrays import CPU, Array, from_numpy, has_derivative, zeros
from .._inputs.limits import check_size
from .._inputs.points import as_grid, as_points, grid_shape
from .._inputs.types import Values
from .._inputs.undefined import in_forward_mode
from .._linalg.scaled import Scaled, add_up
from .._propagators.waves.shared_nodes import sharing_nodes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VALUES_AT_ONCE = 2**20
"""The most values (times x points x basis functions) in one batch. They take 16 MB."""

_MANY_VALUES = 30_000
"""Number of points, summed over the axes, from which a loop over the states beats a batch: it then
pays to tabulate each state as piecewise polynomials."""


_FEW_TIMES, _MOST_TIMES = 4, 512
"""The least and the most times that are integrated in one batch. Fewer do not repay the cost of a
batch, and more would share no further work."""


W = TypeVar("W", bound=WaveFunction)


class Evolution(list[W]):
    """What ``evolve`` returns: a list of states that can also be used all at once.

    Calls on it, and every observable of it, put time first. For an exact solver they take far less
    than a loop over the states, and agree with that to within the error of the states. A slice is
    an `Evolution` too, and ``Evolution(states)`` makes one of any list.

    Examples
    --------
    >>> g = aa.CPFunction.product(lambda x: np.exp(1j * x - x**2), aa.WholeSpace(1, (-7, 7)))
    >>> states = aa.SchrodingerSolver().evolve(g, np.linspace(0, 2, 101))
    >>> states(np.linspace(-5, 5, 64)).shape
    torch.Size([101, 64])
    >>> round(float(aa.position_mean(states)[-1, 0]), 6)
    4.0
    """

    @overload
    def __getitem__(self, index: SupportsIndex) -> W: ...

    @overload
    def __getitem__(self, index: slice) -> "Evolution[W]": ...

    def __getitem__(self, index: SupportsIndex | slice) -> "W | Evolution[W]":
        if isinstance(index, slice):
            return Evolution(super().__getitem__(index))
        return super().__getitem__(index)

    def __repr__(self) -> str:
        if not self or not all(isinstance(u, WaveFunction) for u in self):
            return f"Evolution({list(self)})"
        return f"Evolution({len(self)} states, from t = {self[0].time:g} to {self[-1].time:g})"

    @property
    def times(self) -> Tensor:
        """The time of each state."""
        if (members := batch_of(self)) is not None:
            return members.family.times[members.indices.tolist()]
        return from_numpy([u.time for u in self], self[0].device if self else CPU)

    def __call__(self, points: Values) -> Tensor:
        """The values ``(T, ...)`` at `points`, ``(..., n)``, as for one state."""
        members = batch_of(self)
        if not self:
            return from_numpy(np.zeros(0, complex), CPU)
        x = as_points(points, self[0].ndim, self[0].device)
        shape, flat = x.shape[:-1], x.reshape(-1, x.shape[-1])
        check_size(len(self) * len(flat), "the values", "take fewer times or points at once")
        if x.shape[-1] == 1 and x.numel() and _snapshots(self, x):
            line = self.on_grid(flat.T)
            return line.reshape(len(self), *shape, *line.shape[2:])
        if members is None or not 0 < x.numel() < _MANY_VALUES:
            return self._each(lambda u: u(x), shape)
        if x.shape[-1] == 1:
            return self.on_grid(flat.T).reshape(len(self), *shape)

        def values(places: Array) -> Tensor:
            series = members.series(places)
            total = add_up([at_points(term, flat, each_node=True) for term in series.terms])
            total = series.scaled(Scaled(total.mantissa.T, total.exponent.T))
            return plain(total, "a value", "u.log(points) of each state", quiet_zero=True)

        parts = [values(places) for places in members.chunks(_VALUES_AT_ONCE // len(flat))]
        return torch.cat(parts).reshape(len(self), *shape)

    def on_grid(self, axes: Iterable[Values]) -> Tensor:
        """The values ``(T, ...)`` on a grid, as for one state. More than 2^27 are refused."""
        members = batch_of(self)
        if not self:
            return from_numpy(np.zeros(0, complex), CPU)
        grid = as_grid(axes, self[0].ndim, self[0].device)
        shape, flat = grid_shape(grid, len(self)), [x.reshape(-1) for x in grid]
        if 0 not in shape and (snapshots := _snapshots(self, *flat)):
            return _from_snapshots(snapshots, grid_on(self[0].domain, flat, self[0].device), shape)
        if members is None or 0 in shape or (points := sum(map(len, flat))) >= _MANY_VALUES:
            return self._each(lambda u: u.on_grid(grid), shape)
        terms = expansion_of(joined(self[0])).terms
        widest = max(basis.size for term in terms for basis in term.bases)
        size = min(_VALUES_AT_ONCE // (points * widest), *(nodes_at_once(t, flat) for t in terms))
        total = zeros((len(self), math.prod(shape)), flat[0].device)
        for places in members.chunks(size):
            series, rows = members.series(places), slice(places[0], places[-1] + 1)
            first, *others = series.terms
            inputs: list[Term | Tensor] = [first, series.factor.mantissa, *flat]
            tracked = torch.is_grad_enabled() and any(part.requires_grad for part in inputs)
            if tracked or in_forward_mode():
                total[rows] = on_grid_at_each_node(first, flat, series.factor, None)
            else:
                on_grid_at_each_node(first, flat, series.factor, total[rows])
            for term in others:
                total[rows] += on_grid_at_each_node(term, flat, series.factor, None)
        return total.reshape(len(self), *shape)

    def _each(self, values: Callable[[W], Tensor], shape: Sequence[int]) -> Tensor:
        """Stack ``values(u)``, of this `shape`, for all states, by a loop."""
        levels = [len(self[0])] if isinstance(self[0], VectorFunction) else []
        total = zeros((len(self), *shape, *levels), self[0].device)
        with sharing_nodes():
            for k, u in enumerate(self):
                total[k] = values(_passing(u)).to(total.device)
        return total

    def norm(self, over: BoxDomain | None = None) -> Tensor:
        """The L2 norm of each state, on `over`."""
        if (members := batch_of(self)) is not None and over is not None:
            check_box(over, "over", members.family.domain)

        def together(series: Series) -> Tensor:
            size = series_norm(series, limits(over or self[0].domain))
            return plain(size, "the norm", "u.log_norm() of each state")

        return at_each_time(self, lambda u: u.norm(over), together, closed_form=over is None)

    def plot(
        self,
        part: Literal["density", "real", "imag", "abs", "phase"] | None = None,
        *,
        axis: int = 0,
        at: Values | None = None,
        over: BoxDomain | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw one `axis` against time, and return the matplotlib axes.

        The other arguments are those of `SeparatedFunction.plot`.
        """
        return cast("Axes", upward.history_plotter()(self, part, axis, at, over, ax))


def _snapshots(states: Sequence[WaveFunction], *points: Tensor) -> list[DenseSnapshot]:
    """Return the `DenseSnapshot` of each state; or [] if one has none, or `points` need a
    gradient."""
    found = [own for u in states if isinstance(own := snapshot_of(joined(u)), DenseSnapshot)]
    return found if len(found) == len(states) and not any(map(has_derivative, points)) else []


def _from_snapshots(
    snapshots: Sequence[DenseSnapshot], grid: Sequence[Tensor], shape: Sequence[int]
) -> Tensor:
    """Return the values of `snapshots` on a `grid` of this `shape`: time first, any levels last."""
    sizes = snapshots[0].film.values.shape[1:]
    levels = sizes[: len(sizes) - len(grid)]
    grid = [*(from_numpy(np.arange(count) + 0.5, grid[0].device) for count in levels), *grid]
    most = _VALUES_AT_ONCE // max(math.prod(map(len, grid)), math.prod(sizes))
    values = on_grid(snapshots, grid, max(most, 1))
    return (values.movedim(1, -1) if levels else values).reshape(len(snapshots), *shape, *levels)


def batch_of(states: Sequence[WaveFunction]) -> Members | None:
    """Return the `Family` of the `states` and their indices in it, if all belong to one.

    Otherwise check that they are compatible wave functions, and return None.
    """
    plain = [u for u in states if isinstance(u, SeparatedFunction)]
    members = as_members(plain) if len(plain) == len(states) else None
    for k, u in enumerate(states if members is None else ()):
        check_wave(u, f"state {k}", states[0])
    return members


def _passing(u: W) -> W:
    """Return `u`, or a temporary copy of it, so that a loop does not keep every state's caches."""
    return cast(W, passing(u)) if isinstance(u, SeparatedFunction) else u


def at_each_time(
    states: Sequence[W],
    alone: Callable[[W], Tensor],
    together: Callable[[Series], Tensor] | None = None,
    closed_form: bool = False,
) -> Tensor:
    """Return an integral, such as an observable, for each of the `states`, with time first.

    `alone` computes it for one state, and `together` for a `Series` of several times. Where the
    states are members of one family, times whose waves have details of like size go to `together`
    in batches. With `closed_form`, the quantity needs no quadrature under unitary evolution, so all
    times are then one batch.
    """
    members = batch_of(states)
    if not states:
        return from_numpy([], CPU)
    # Only the function for one state checks what forward mode can differentiate.
    if members is None or together is None or in_forward_mode():
        return torch.stack([alone(_passing(u)) for u in states])

    def measured(places: Array) -> Tensor:
        if len(places) < _FEW_TIMES:
            return torch.stack([alone(_passing(states[k])) for k in places])
        try:
            return together(members.series(places))
        except NotTogether:
            return torch.cat([measured(half) for half in np.array_split(places, 2)])

    if closed_form and members.family.is_unitary:
        return measured(np.arange(len(states)))
    terms = expansion_of(joined(states[0])).terms
    if torch.is_grad_enabled() and any(b.requires_grad for term in terms for b in term.bases):
        # The quadrature resolves the derivative of the data in their parameters only for a wave at
        # a single time.
        return torch.stack([alone(_passing(u)) for u in states])
    rank = sum(max(term.ranks, default=term.trains) for term in terms)
    size = min(_MOST_TIMES, _VALUES_AT_ONCE // (rank**2 * len(terms[0].bases)))
    chunks = list(members.chunks(size, alike=True))
    values = torch.cat([measured(places) for places in chunks])
    return values[from_numpy(np.concatenate(chunks).argsort(), values.device)]
