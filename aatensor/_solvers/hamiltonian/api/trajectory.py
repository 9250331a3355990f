"""`Trajectory`: what a long run has recorded, and the recorder that loses none of it.

``runs.py`` follows a `RunPlan` from ``restart.py``, and gives each state to a
`Recorder`. The recorder calls the user's *observers*, which are functions of the state, and stores
their values as one `Row` for each time. It saves the rows and the state in the checkpoint as the
run goes, and stacks the rows into a `Trajectory` at the end.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ...._accuracy import Account, warn
from ...._functions import upward
from ...._functions.separated import errors_of
from ...._functions.vector import WaveFunction, joined
from ...._inputs.arrays import CPU, from_numpy
from ...._inputs.checks import ZeroState, as_tensor
from ...._inputs.types import Values

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SAME_TIME = 1e-14
"""Two times with a relative difference below this count as one, since two lists of times may round
the same time differently."""


@dataclass(frozen=True)
class Trajectory:
    """What `HamiltonianSolver.run` recorded."""

    times: Tensor
    """The times that were reached."""
    records: dict[str, Tensor]
    """For each observable, its values at `times`."""
    state: WaveFunction
    """The last state that was computed; its ``time`` says when."""
    interrupted: bool
    """Whether the run ended before its last time, or with ``atol`` before its records had
    converged."""
    errors: dict[str, Tensor] = field(default_factory=dict)
    """For each observable, an estimate of the absolute error of each of its values. Without
    ``atol`` it is a bound that follows from the wave's error. That is known for the expectation of
    a function or of an operator without momenta, and is NaN for other records."""

    def __post_init__(self) -> None:
        unknown = {
            key: torch.full(v.shape, math.nan, dtype=torch.float64, device=v.device)
            for key, v in self.records.items()
            if key not in self.errors
        }
        object.__setattr__(self, "errors", {**unknown, **self.errors})

    def plot(self, *names: str, ax: "Axes | None" = None, **style: object) -> "Axes":
        """Draw the records against time, each in the band of its errors; or only those `names`.

        Each component of a record gets a line, and so does an imaginary part that exceeds the
        error. `style` goes to ``ax.plot``.
        """
        if unknown := [name for name in names if name not in self.records]:
            raise ValueError(f"there is no record {unknown[0]!r}, only {list(self.records)}")
        chosen = {key: (self.records[key], self.errors[key]) for key in names or self.records}
        return cast("Axes", upward.records_plotter()(self.times, chosen, ax, style))

    @classmethod
    def load(cls, checkpoint: str | PathLike[str]) -> "Trajectory":
        """All that a `checkpoint` has recorded, over every run that was resumed from it.

        An observable that one of those runs lacked is NaN at its times.
        """
        return cast(Trajectory, upward.checkpoints().history(checkpoint))


class Row(NamedTuple):
    """The observed values at one time. An observable that has no value at that time has no key."""

    time: float
    values: Mapping[str, Tensor]


def rows_of(trajectory: Trajectory) -> list[Row]:
    records = trajectory.records
    return [
        Row(t, {key: records[key][k] for key in records})
        for k, t in enumerate(trajectory.times.tolist())
    ]


def row_at(rows: Sequence[Row], time: float) -> Row | None:
    """Return the row at `time`, to within rounding, or None. The times of `rows` must ascend."""
    k = bisect_left(rows, time - SAME_TIME * abs(time), key=lambda row: row.time)
    found = k < len(rows) and math.isclose(rows[k].time, time, rel_tol=SAME_TIME)
    return rows[k] if found else None


class RunPlan(NamedTuple):
    """Where a run begins, and what it takes over from its checkpoint."""

    state: WaveFunction
    start: float
    goals: Sequence[float]
    """The times that are still to be computed."""
    rows: Sequence[Row] = ()
    """The earlier records, which stay in the checkpoint."""
    lacks_start: bool = False
    """Whether the checkpoint should have a record at `start`, and has none."""
    past: Sequence[float] = ()
    """The times before the `goals` whose records the run returns too."""
    file: Any = None
    """The `Checkpoint` to write to, if there is anything to write."""


def stacked(
    rows: Sequence[Row], state: WaveFunction, interrupted: bool, keys: Iterable[str] = ()
) -> Trajectory:
    """Return `rows` as a `Trajectory`, with NaN where an observable has no value.

    Each of `keys` gets a record even if no row holds it.
    """
    records = {}
    for key in dict.fromkeys([*keys, *(key for row in rows for key in row.values)]):
        column = [row.values.get(key) for row in rows]
        model = max(
            (v for v in column if v is not None), key=lambda v: v.ndim, default=from_numpy(0.0, CPU)
        )
        blank = model.detach() * math.nan
        filled = [
            blank if v is None or v.shape != model.shape else v.to(model.device) for v in column
        ]
        records[key] = torch.stack(filled) if rows else from_numpy([], CPU)
    return Trajectory(from_numpy([row.time for row in rows], CPU), records, state, interrupted)


def _as_record(value: Any, name: str) -> Tensor:
    """Return an observed `value` as a tensor, in which masked entries are NaN.

    The tensor is a copy, since an observer may reuse its own.
    """
    record = as_tensor(value, name).clone()
    if isinstance(value, np.ma.MaskedArray):
        record[from_numpy(np.ma.getmaskarray(value), CPU)] = math.nan
    return record


class Keeper:
    """Writes a checkpoint, and lets the computation go on if that fails, as on a full disk.

    A failure gives one warning, and no other until a write has worked again.
    """

    def __init__(self) -> None:
        self._saved = True

    def attempt(self, write: Callable[[], object], when: str = "") -> None:
        try:
            write()
        except OSError as error:
            first, self._saved = self._saved, False
            if first:
                warn(
                    f"the checkpoint{when} could not be written ({error}); the run goes on",
                    UserWarning,
                )
        else:
            self._saved = True


class Recorder:
    """Observes the states of a run, and keeps its checkpoint up to date."""

    def __init__(
        self, plan: RunPlan, observers: Mapping[str, Callable[..., Values]], accounts: bool
    ) -> None:
        self.accounts, self._wants_accounts = list[Account](), accounts
        """The errors of the wave at each new row, if `accounts` were asked for."""
        self._plan, self._observers, self._keeper = plan, observers, Keeper()
        self._file, self._rows = plan.file, list(plan.rows)
        self._shapes = {
            key: v.shape
            for row in self._rows
            for key, v in row.values.items()
            if not v.isnan().all()
        }
        self._earlier = len(self._rows)

    def observe_start(self, u: WaveFunction) -> None:
        """Record the state `u` at which the run begins, for a plan that `lacks_start`."""
        self._rows.append(self._row(u))
        self._earlier += 1

    def _row(self, u: WaveFunction) -> Row:
        values = {}
        for key, observer in self._observers.items():
            try:
                values[key] = new = _as_record(observer(u), f"observe[{key!r}]")
            except ZeroState:
                continue
            if new.shape != (old := self._shapes.setdefault(key, new.shape)):
                raise ValueError(
                    f"observe[{key!r}] has changed its shape, from {tuple(old)} to "
                    f"{tuple(new.shape)}"
                )
        return Row(u.time, values)

    def record(self, u: WaveFunction) -> None:
        """Observe `u` if it is at the plan's next time, and in any case save it."""
        done, goals = len(self._rows) - self._earlier, self._plan.goals
        if done < len(goals) and goals[done] == u.time:
            row, errors = self._row(u), [errors_of(joined(u))] if self._wants_accounts else []
            self._rows.append(row)
            self.accounts += errors
        if self._file is not None:
            self._keeper.attempt(partial(self._file.keep, u, self._rows), f" at t = {u.time:g}")

    def trajectory(self, state: WaveFunction, interrupted: bool, keep: bool = True) -> Trajectory:
        """End the run at `state`, and return the records at the times that the call asked for.

        If `keep` is set, the checkpoint gets the final state and all records.
        """
        if self._file is not None and keep:
            self._keeper.attempt(
                partial(self._file.close, state, self._rows, interrupted), f" at t = {state.time:g}"
            )
        earlier, rows = self._rows[: self._earlier], []
        for t in self._plan.past:
            found = (row_at(earlier, t) or Row(t, {})).values
            rows.append(Row(t, {key: found[key] for key in self._observers if key in found}))
        return stacked([*rows, *self._rows[self._earlier :]], state, interrupted, self._observers)
