"""`Snapshot`: one time of a `Film`, from which observables are read at little cost."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby

import torch
from torch import Tensor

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

_MOST_QUESTIONS = 64
"""A film remembers so many."""


@dataclass(frozen=True, eq=False)
class Snapshot:
    """``2 ** exponent`` times one row of a film.

    What is asked of two times is worked out for all, since the others are about to be asked too.
    """

    film: Film
    index: int
    exponent: float
    metadata: Metadata
    expansion: Callable[[], Expansion]
    """Makes the same wave as a function, which costs far more than most observables."""

    @property
    def domain(self) -> BoxDomain:
        return self.film.domain

    def _read(self, question: Hashable, measure: Callable[[Film], Tensor]) -> Tensor:
        """Return its row of a measurement. A `question` that is new at each time, as with a
        function that an observer makes, must not cost all times each time."""
        film = self.film
        known: dict[Hashable, Tensor | None] = recall(film, "questions") or {}
        if (rows := known.get(question)) is not None:
            return rows[self.index].clone()
        again = question in known or len(film.values) == 1
        rows = measure(film if again else replace(film, values=film.values[self.index, None]))
        latest = dict(list(known.items())[-_MOST_QUESTIONS:])
        keep(film, "questions", {**latest, question: rows if again else None})
        return rows[self.index * again].clone()

    def _square(self) -> float:
        if not (square := self.film.squares[self.index]):
            raise ZeroState("u is zero there, so it has no observables")
        return square

    def norm(self) -> Scaled:
        size = self.film.squares[self.index] ** 0.5
        return Scaled(*from_numpy([size, self.exponent], self.film.values.device))

    def shares(self, axis: int) -> Tensor:
        """Return the share of each function of an axis in the squared norm."""
        return self._read(("shares", axis), partial(Film.shares, axis=axis)) / self._square()

    def moments(self, first: int, momentum: bool) -> Tensor:
        """``(2, axes)``: the means and variances of ``x`` or ``-i d/dx``, from axis `first` on."""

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
        """Return the expectation of a `function` of the last axes, which `is_plain`."""
        measure = partial(Film.integrals, function=function)
        return self._read(("mean", function), measure) / self._square()

    def expectation(
        self, cores: Sequence[Tensor], functions: Sequence[Polynomial], orders: Sequence[Array]
    ) -> Tensor:
        """Return that of an operator, as `Film.elements` takes it."""
        measure = partial(Film.elements, cores=cores, functions=functions, orders=orders)
        return self._read(("operator", cores[0]), measure) / self._square()

    def probability(self, box: Sequence[Interval]) -> Tensor:
        """Return the share of the squared norm that lies in a `box` on the last axes."""
        return self._read(tuple(box), partial(Film.within, box=box)) / self._square()

    def overlap(self, function: Expansion) -> Scaled:
        """Return the integral of the conjugate of a `function` that `is_plain`, times the wave."""
        value = self._read(("overlap", function), partial(Film.overlaps, function=function))
        return Scaled(value, self.film.coordinates(function).exponent + self.exponent)


def on_grid(snapshots: Sequence[Snapshot], grid: Sequence[Tensor], most: int) -> Tensor:
    """Return the values ``(times, ...)`` on a grid, made for at `most` so many times at once."""
    parts = []
    for _, alike in groupby(snapshots, lambda snapshot: snapshot.film.axes):
        group = list(alike)
        for chunk in (group[k : k + most] for k in range(0, len(group), most)):
            rows = torch.stack([snapshot.film.values[snapshot.index] for snapshot in chunk])
            values = replace(chunk[0].film, values=rows).on_grid(grid)
            exponents = from_numpy([snapshot.exponent for snapshot in chunk], values.device)
            parts.append(Scaled(values, exponents.view(-1, *[1] * len(grid))).value())
    return torch.cat(parts)
