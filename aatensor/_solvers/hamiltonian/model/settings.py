"""`Settings`: the options of a general solver, and how the solver shares out `tol`.

`HamiltonianSolver` checks the user's arguments and makes one `Settings`, which every part of the
solver reads. The constants here give each kind of error its share of `tol`. A run takes one of two
routes. In bases, it errs by its time steps, its ranks and its bases. On Fourier grids, it is cut
into *segments* of time, each with a grid that covers a *window* of positions and a *band* of wave
numbers, and it errs by its time steps, its windows and its bands.
"""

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

# The shares leave room for the errors of the inputs, and for what reaches an open edge of the box.
STEPS = 0.25
"""The share of `tol` for the time steps of a run in bases."""
RANKS = 0.25
"""The share of `tol` for truncating the ranks of a tensor train."""
BASIS = 0.25
"""The share of `tol` for what the bases of the axes cannot hold."""
GRID_STEPS = 0.4
"""The share of `tol` for the time steps of a run on Fourier grids. There, this share, `WINDOWS` and
`BANDS` take the place of `STEPS`, `RANKS` and `BASIS`."""
WINDOWS = 0.2
"""The share of `tol` for all that the grids cut off, which adds up from segment to segment."""
BANDS = 0.2
"""The share of `tol` for what lies at the ends of the bands at any one time."""
DATA = 0.1
"""The share of `tol` for projecting the data, and so the accuracy of the first bases."""
RESULT = 0.03
"""The share of `tol` for rounding a state when it is returned."""
UNNOTICED = 0.05
"""A level whose norm is below this share of `tol` cannot spoil the result, whatever becomes of it.
Any other level, however weakly filled, counts in full towards a resonance."""
LEAST_PACKET = 0.5
"""The least norm, as a share of `tol`, at which a weak fast packet is watched apart from the bulk
of the wave. A smaller one may be no more than the error of the steps, which gathers at some
energies."""
BASIS_AT_WORST = 1.5
"""A step is taken again in larger bases if their error exceeds their share by this factor."""
BELOW_THE_EDGE = 0.5
"""A wave that an open edge of the box cuts off is rough, at the level of the norm that is cut.
Bases and ranks need not aim lower than this fraction of that level."""
CALLABLES = {"potential": 1e-5, "source": 1e-3}
"""The shares of `tol` for separating a callable of time into a sum of ``v(t) F(x)``. The
potential's share is the smaller, because its error counts once for each radian of its phase."""
_COULOMB = 1e-3
"""The share of `tol` for the sum of Gaussians that stands for a Coulomb term. Its error too counts
once for each radian, so this share lasts for hundreds of radians."""
_FINEST_COULOMB = 1e-13
"""The smallest relative error that is asked of that sum of Gaussians."""


@dataclass(frozen=True)
class Settings:
    """The options as the user gave them; see `HamiltonianSolver`. None lets the solver choose.

    `mass`, `h` and `boundary` hold one value for all continuous axes, or one for each.
    """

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
    """The number of coupled levels, or 0. If there are any, the level is axis 0 of all that the
    solver works on."""
    tol_share: float = 1.0
    """The share of the user's tolerance that the work aims at."""
    true_mass: bool = True
    """Whether `mass` gives the true kinetic energy. If not, `mass` is only of the right size, and
    the potential holds the difference."""
    nonlinearity: Nonlinearity | None = None
    spent: float = 0.0
    """The error of the earlier parts of a run that is resumed."""

    @property
    def tol(self) -> float:
        """The relative error that the work aims at, which may be less than the user's tolerance."""
        return self.tolerance.value * self.tol_share

    @property
    def first(self) -> int:
        """The index of the first continuous axis: 1 if there are levels, and otherwise 0."""
        return int(self.levels > 0)

    def admit(self, feature: Feature | None = None, detail: object = None) -> None:
        """Raise an error if these settings cannot be combined with a `feature`, or with each other.
        The message may show the `detail`."""
        own: dict[Feature, object] = {"nonlinearity": self.nonlinearity, "levels": self.levels}
        check_combination([*filter(own.get, own), *filter(None, [feature])], detail)

    def each(self, values: tuple[T, ...], ndim: int, name: str) -> tuple[T, ...]:
        """Return the `values` of the parameter `name` as one for each of `ndim` axes.

        `ndim` counts the axis of the levels, whose value is a placeholder.
        """
        return values[: self.first] + per_axis(values, ndim - self.first, name)

    def stiffnesses(self, ndim: int) -> list[float]:
        """Return ``hbar^2 / 2m`` for each axis, and 0 for the axis of the levels.

        The kinetic energy of an axis is this number times the squared wave number.
        """
        if ndim > MOST_AXES:
            self.admit("many axes", ndim)
        masses = self.each(self.mass, ndim, "mass")[self.first :]
        return [0.0] * self.first + [self.hbar**2 / (2 * mass) for mass in masses]

    @property
    def accuracy(self) -> Accuracy:
        """The accuracy to which Coulomb terms are expanded in Gaussians."""
        return Accuracy(
            max(_COULOMB * self.tol, _FINEST_COULOMB), self.hbar**2 / (2 * max(self.mass))
        )

    def boundaries(self, ndim: int) -> tuple[Boundary, ...]:
        """Return the boundary of each of `ndim` axes. The axis of the levels counts as walled."""
        closed: tuple[Boundary, ...] = ("wall",) if self.levels else ()
        return closed + self.each(self.boundary, ndim, "boundary")[self.first :]

    def metadata(self, ndim: int, time: float) -> Metadata:
        """Return the metadata of a result at `time`: its masses, hbar and periodic axes."""
        rings = tuple(j for j, end in enumerate(self.boundaries(ndim)) if end == "periodic")
        mass = self.each(self.mass, ndim, "mass") if self.mass[1:] else self.mass
        return Metadata("wave", False, time, mass, self.hbar, rings=rings)

    def check(self, own: Account, inherited: Account, what: str) -> None:
        """Warn as `Tolerance.check` does, about the solver's `own` errors and the `inherited` ones.

        The message names the result as `what`, and numbers the axes as the user does, without the
        axis of the levels.
        """
        last = max((entry.axis or 0 for entry in (own + inherited).entries), default=0)
        kept = range(self.first, last + 1)
        self.tolerance.check(own.keeping_axes(kept), inherited.keeping_axes(kept), what)


def as_boundaries(value: object) -> tuple[Boundary, ...]:
    """Check the user's argument ``boundary``, and return it as a tuple."""
    kinds = get_args(Boundary)
    given = tuple(value) if np.iterable(value) and not isinstance(value, str) else (value,)
    if not given or not all(isinstance(kind, str) and kind in kinds for kind in given):
        raise ValueError(
            f"boundary must be one of {kinds}, or one for each axis; got {value!r:.80}"
        )
    return cast(tuple[Boundary, ...], given)
