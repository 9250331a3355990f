"""`Snapshot`: a solver's state at one time, from which observables are read at little cost.

A `Film` holds the coefficient arrays of several output times, and a `DenseSnapshot` is one of its
rows. `train_snapshot.py` has the kind for a tensor train.

The general solver returns functions that hold a snapshot, and become tensor trains only if an
operation needs that. The observables and `Evolution` use the methods here when they can. A function
or a box may cover only the last axes, since the first may be that of coupled levels.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby

import torch
from torch import Tensor

from .._accuracy import Account
from .._bases.polynomial import Polynomial
from .._cache import keep, recall
from .._domains.box import BoxDomain, sides
from .._domains.intervals import Interval
from .._inputs.arrays import Array, from_numpy
from .._inputs.checks import ZeroState
from .._linalg.scaled import Scaled
from .expansion import Expansion
from .film import Film
from .metadata import Metadata

_MOST_CACHED = 64
"""The number of earlier measurements that a film keeps in its cache."""


@dataclass(frozen=True, eq=False)
class Snapshot(ABC):
    """A solver's wave at one time, as ``2 ** exponent`` times its coordinates in orthonormal bases
    on a `domain`."""

    domain: BoxDomain
    exponent: float
    metadata: Metadata
    expansion: Callable[[], Expansion]
    """Builds the same wave as an `Expansion`, which costs far more than most observables."""
    errors: Callable[[], Account]
    """Returns the errors of the wave, without that of building the expansion."""

    @property
    @abstractmethod
    def device(self) -> torch.device: ...

    @property
    @abstractmethod
    def _size(self) -> float:
        """The norm of the coordinates."""

    @abstractmethod
    def expectation(
        self, cores: Sequence[Tensor], functions: Sequence[Polynomial], orders: Sequence[Array]
    ) -> Tensor:
        """Return the expectation of an operator, given as the MPO that `Film.elements` takes."""

    def _square(self) -> float:
        if not self._size:
            raise ZeroState("u is zero there, so it has no observables")
        return self._size**2

    def norm(self) -> Scaled:
        return Scaled(*from_numpy([self._size, self.exponent], self.device))


@dataclass(frozen=True, eq=False)
class DenseSnapshot(Snapshot):
    """The wave whose coordinates are row `index` of a `film`.

    A measurement that is requested a second time is computed for all times of the film, since the
    other times are likely to be requested next.
    """

    film: Film
    index: int

    @property
    def _size(self) -> float:
        return math.sqrt(self.film.squares[self.index])

    @property
    def device(self) -> torch.device:
        return self.film.values.device

    def _read(self, question: Hashable, measure: Callable[[Film], Tensor]) -> Tensor:
        """Return this time's row of ``measure(film)``, which is cached under the key `question`.

        The first request for a key measures only this time. A key may be new at every time, as when
        an observer builds a new function in each call, and must not then cost a whole film.
        """
        film = self.film
        known: dict[Hashable, Tensor | None] = recall(film, "questions") or {}
        if (rows := known.get(question)) is not None:
            return rows[self.index].clone()
        again = question in known or len(film.values) == 1
        rows = measure(film if again else replace(film, values=film.values[self.index, None]))
        latest = dict(list(known.items())[-_MOST_CACHED:])
        keep(film, "questions", {**latest, question: rows if again else None})
        return rows[self.index * again].clone()

    def shares(self, axis: int) -> Tensor:
        """Return the share of each basis function of `axis` in the squared norm."""
        return self._read(("shares", axis), partial(Film.shares, axis=axis)) / self._square()

    def moments(self, first: int, momentum: bool) -> Tensor:
        """Return the means and variances ``(2, axes)`` on the axes from `first` on.

        They are those of ``x``, or with `momentum` those of ``-i d/dx``.
        """

        def measure(film: Film) -> Tensor:
            read, box = film.wave_numbers if momentum else film.positions, sides(film.domain)
            integrals = torch.stack([read(axis) for axis in range(first, len(box))], 2)
            means, squares = (integrals / integrals.new_tensor(film.squares)[:, None, None]).unbind(
                1
            )
            origins = means.new_tensor([0.0 if momentum else sum(side) / 2 for side in box[first:]])
            return torch.stack([means + origins, squares - means * means], 1)

        self._square()
        return self._read(("moments", first, momentum), measure)

    def mean(self, function: Expansion) -> Tensor:
        """Return the expectation of a `function` of the last axes; it must pass `is_plain`."""
        measure = partial(Film.integrals, function=function)
        return self._read(("mean", function), measure) / self._square()

    def expectation(
        self, cores: Sequence[Tensor], functions: Sequence[Polynomial], orders: Sequence[Array]
    ) -> Tensor:
        measure = partial(Film.elements, cores=cores, functions=functions, orders=orders)
        return self._read(("operator", cores[0]), measure) / self._square()

    def probability(self, box: Sequence[Interval]) -> Tensor:
        """Return the share of the squared norm that lies in a `box` on the last axes."""
        return self._read(tuple(box), partial(Film.within, box=box)) / self._square()

    def overlap(self, function: Expansion) -> Scaled:
        """Return ``<function|u>`` for this wave ``u``; `function` must pass `is_plain`."""
        value = self._read(("overlap", function), partial(Film.overlaps, function=function))
        return Scaled(value, self.film.coordinates(function).exponent + self.exponent)


def on_grid(snapshots: Sequence[DenseSnapshot], grid: Sequence[Tensor], most: int) -> Tensor:
    """Return the values ``(times, ...)`` on a `grid`, computed for at most `most` times at once."""
    parts = []
    for _, alike in groupby(snapshots, lambda snapshot: snapshot.film.axes):
        group = list(alike)
        for chunk in (group[k : k + most] for k in range(0, len(group), most)):
            rows = torch.stack([snapshot.film.values[snapshot.index] for snapshot in chunk])
            values = replace(chunk[0].film, values=rows).on_grid(grid)
            exponents = from_numpy([snapshot.exponent for snapshot in chunk], values.device)
            parts.append(Scaled(values, exponents.view(-1, *[1] * len(grid))).value())
    return torch.cat(parts)
