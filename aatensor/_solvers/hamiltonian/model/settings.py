"""`Settings`: the numerical options of a general solver, and how the solver shares out `tol`.

`HamiltonianSolver` checks the user's arguments and makes one `Settings`, which every part of the
solver reads. The constants here give each kind of error its share of `tol`. A run takes one of two
routes. In bases, it errs by its time steps, its ranks and its bases. On Fourier grids, it is cut
into *segments* of time, each with a grid that covers a *window* of positions and a *band* of wave
numbers, and it errs by its time steps, its windows and its bands.
"""

import math
from dataclasses import dataclass

from ...._accuracy import Account, Tolerance
from ...._functions.order import places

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
BATHS = 0.2
"""The share of `tol` for standing a few modes in for baths."""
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


@dataclass(frozen=True)
class Settings:
    """How accurately, and with which steps, a `Problem` is to be solved; see `HamiltonianSolver`.
    None lets the solver choose."""

    tolerance: Tolerance
    dt: float | None
    max_rank: int | None
    order: int
    h: tuple[float, ...] | None
    """One step for all continuous axes, or one for each."""
    progress: bool
    hidden_axes: int = 0
    """The number of first axes that the user does not count: 1 for the levels of a
    `VectorFunction`."""
    axis_order: tuple[int, ...] = ()
    """The `Problem.order` of the problem that is being solved."""
    tol_share: float = 1.0
    """The share of the user's tolerance that the work aims at."""
    spent: float = 0.0
    """The error of the earlier parts of a run that is resumed."""
    rung: str | None = None
    """If the run is one of a ladder that converges the records: its label on the progress bar. Such
    a run does not warn of its wave's error, and keeps its aims when the ranks cannot follow."""
    fit: float | None = None
    """The error that a rung allows for the fit of baths, in place of their share of `tol`."""
    steps: float = math.inf
    """The most error that a rung allows for its time steps."""
    spare: int = 0
    """The number of steps by which a rung goes beyond what the data seem to need: in the size of
    its first bases, and in the range of energies to which baths are fitted."""
    ladder: object = None
    """The holder of the caches that all rungs of one ladder share."""

    @property
    def tol(self) -> float:
        """The relative error that the work aims at, which may be less than the user's tolerance."""
        return self.tolerance.value * self.tol_share

    def check(self, own: Account, inherited: Account, what: str) -> None:
        """Warn as `Tolerance.check` does, about the solver's `own` errors and the `inherited` ones.

        The message names the result as `what`, and numbers the axes as the user does.
        """
        last = max((entry.axis or 0 for entry in (own + inherited).entries), default=0)
        kept = places(self.axis_order, last + 1)[self.hidden_axes :]
        self.tolerance.check(own.keeping_axes(kept), inherited.keeping_axes(kept), what)
