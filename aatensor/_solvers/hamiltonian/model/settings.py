"""`Settings`: all that the solver hands to its work, and how it shares out `tol`."""

from dataclasses import dataclass
from typing import TypeVar, cast, get_args

import numpy as np

from ...._accuracy import Account, Tolerance
from ...._axes.problem import Boundary
from ...._functions.metadata import Metadata
from ...._inputs.checks import per_axis
from ...._operators.nonlinearity import MOST_AXES, Nonlinearity
from ...._operators.nuclei import Accuracy
from .combinations import Feature, check_combination

T = TypeVar("T")

# Shares of `tol`. They leave room for the errors of the inputs, and for the edge.
STEPS = 0.25
RANKS = 0.25
BASIS = 0.25
GRID_STEPS = 0.4
"""On Fourier grids, this and the next two take the place of those three."""
WINDOWS = 0.2
"""For all that is cut off, which adds up from segment to segment."""
BANDS = 0.2
"""For what lies at the ends of the bands at any one time."""
DATA = 0.1
"""For projecting the data, and for the first bases."""
RESULT = 0.03
"""For rounding a state when it is returned."""
UNNOTICED = 0.05
"""A level that holds so little cannot spoil the result, whatever becomes of it."""
LEAST_PACKET = 0.5
"""A smaller packet may be no more than the error of the steps, which gathers at some energies."""
BASIS_AT_WORST = 1.5
"""A step after which the bases are so far beyond their share is taken again in larger ones."""
BELOW_THE_EDGE = 0.5
"""A wave that is cut by an open edge is rough at that level. A basis aims only this far below."""
CALLABLES = {"potential": 1e-5, "source": 1e-3}
"""For a callable of time. An error in the potential counts once for each radian of its phase."""
_COULOMB = 1e-3
"""Likewise for the sum that stands for a Coulomb term, which then lasts for hundreds of radians."""
_FINEST_COULOMB = 1e-13


@dataclass(frozen=True)
class Settings:
    """As the user gave them. None leaves a knob to us."""

    tolerance: Tolerance
    dt: float | None
    max_rank: int | None
    mass: tuple[float, ...]
    hbar: float
    order: int
    h: tuple[float, ...] | None
    boundary: tuple[Boundary, ...]
    progress: bool
    levels: int = 0
    """If there are any, the level is axis 0 of all that the solver works on."""
    tol_share: float = 1.0
    """The share of the user's tolerance that the work aims at."""
    true_mass: bool = True
    """If not, `mass` is only of the right size, and the potential holds the difference."""
    nonlinearity: Nonlinearity | None = None
    spent: float = 0.0
    """The error of the earlier parts of a run that is resumed."""

    @property
    def tol(self) -> float:
        return self.tolerance.value * self.tol_share

    @property
    def first(self) -> int:
        """The first continuous axis."""
        return int(self.levels > 0)

    def admit(self, feature: Feature | None = None, detail: object = None) -> None:
        """Raise an error if these settings cannot be combined with a `feature`, or with each other.
        The message may show the `detail`."""
        own: dict[Feature, object] = {"nonlinearity": self.nonlinearity, "levels": self.levels}
        check_combination([*filter(own.get, own), *filter(None, [feature])], detail)

    def each(self, values: tuple[T, ...], ndim: int, name: str) -> tuple[T, ...]:
        """A parameter for each of `ndim` axes. That of the level axis means nothing."""
        return values[: self.first] + per_axis(values, ndim - self.first, name)

    def stiffnesses(self, ndim: int) -> list[float]:
        """Return each axis's kinetic energy over the squared wave number; levels have none."""
        if ndim > MOST_AXES:
            self.admit("many axes", ndim)
        masses = self.each(self.mass, ndim, "mass")[self.first :]
        return [0.0] * self.first + [self.hbar**2 / (2 * mass) for mass in masses]

    @property
    def accuracy(self) -> Accuracy:
        """That of Coulomb terms."""
        return Accuracy(
            max(_COULOMB * self.tol, _FINEST_COULOMB), self.hbar**2 / (2 * max(self.mass))
        )

    def boundaries(self, ndim: int) -> tuple[Boundary, ...]:
        closed: tuple[Boundary, ...] = ("wall",) if self.levels else ()
        return closed + self.each(self.boundary, ndim, "boundary")[self.first :]

    def metadata(self, ndim: int, time: float) -> Metadata:
        """Return that of a result."""
        rings = tuple(j for j, end in enumerate(self.boundaries(ndim)) if end == "periodic")
        mass = self.each(self.mass, ndim, "mass") if self.mass[1:] else self.mass
        return Metadata("wave", False, time, mass, self.hbar, rings=rings)

    def check(self, own: Account, inherited: Account, what: str) -> None:
        """`Tolerance.check`, with the axes numbered as the user has them."""
        last = max((entry.axis or 0 for entry in (own + inherited).entries), default=0)
        kept = range(self.first, last + 1)
        self.tolerance.check(own.keeping_axes(kept), inherited.keeping_axes(kept), what)


def as_boundaries(value: object) -> tuple[Boundary, ...]:
    kinds = get_args(Boundary)
    given = tuple(value) if np.iterable(value) and not isinstance(value, str) else (value,)
    if not given or not all(isinstance(kind, str) and kind in kinds for kind in given):
        raise ValueError(
            f"boundary must be one of {kinds}, or one for each axis; got {value!r:.80}"
        )
    return cast(tuple[Boundary, ...], given)
