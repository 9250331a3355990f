"""`Trajectory`: what a long run has recorded, and the recorder that loses none of it."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..._accuracy import warn
from ..._functions import upward
from ..._functions.separated import SeparatedFunction
from ..._functions.vector import WaveFunction
from ..._inputs.arrays import CPU, from_numpy
from ..._inputs.checks import ZeroState, as_tensor, check_type
from ..._inputs.paths import check_writable
from ..._inputs.types import Values
from ..._operators.algebra.operator import Operator
from ..._operators.matrix import MatrixPotential

_SAME_TIME = 1e-14
"""Two lists of times may round one time differently, by this share."""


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
    """Whether it ended before the last time."""

    @classmethod
    def load(cls, checkpoint: str | PathLike[str]) -> "Trajectory":
        """All that a `checkpoint` has recorded, over every run that was resumed from it.

        An observable that one of those runs lacked is NaN at its times.
        """
        return cast(Trajectory, upward.checkpoints().history(checkpoint))


class Row(NamedTuple):
    """The records of one time. One that has no value there is left out."""

    time: float
    values: Mapping[str, Tensor]


def rows_of(trajectory: Trajectory) -> list[Row]:
    records = trajectory.records
    return [
        Row(t, {key: records[key][k] for key in records})
        for k, t in enumerate(trajectory.times.tolist())
    ]


def stacked(
    rows: Sequence[Row], state: WaveFunction, interrupted: bool, keys: Iterable[str] = ()
) -> Trajectory:
    """Return the records of `rows`, and of further `keys`, with NaN where they have no value."""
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


def _as_observer(
    given: Callable[..., Values] | Operator | SeparatedFunction,
) -> Callable[..., Values]:
    if isinstance(given, (Operator, SeparatedFunction, MatrixPotential)):
        return partial(upward.averager(), V=given)
    return given


class Keeper:
    """Writes a checkpoint. A full disk is no reason to stop computing: it warns once, until a write
    works again."""

    def __init__(self, checkpoint: str | PathLike[str] | None) -> None:
        if checkpoint is not None:
            check_writable(checkpoint, "checkpoint")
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
    def __init__(
        self,
        goals: Sequence[float],
        observe: Mapping[str, Callable[..., Values] | Operator | SeparatedFunction],
        checkpoint: str | PathLike[str] | None,
        resumed: float | None,
    ) -> None:
        """`resumed` is the time from which it goes on, if it does. Earlier `goals` are skipped."""
        check_type(observe, Mapping, "observe", '{"norm": lambda u: u.norm()}')
        observers = {key: _as_observer(given) for key, given in observe.items()}
        for key, observer in observers.items():
            if not callable(observer):
                raise TypeError(
                    f"observe[{key!r}] must be a callable of the state or an Operator, "
                    f"got {observer!r:.80}"
                )
        self.observe, self._keeper = observers, Keeper(checkpoint)
        self._file = None if checkpoint is None else upward.checkpoints().Checkpoint(checkpoint)
        self._rows: list[Row] = []
        if checkpoint is not None and resumed:
            self._rows = upward.checkpoints().earlier_rows(checkpoint, resumed)
        self._shapes = {
            key: v.shape
            for row in self._rows
            for key, v in row.values.items()
            if not v.isnan().all()
        }
        reached = (
            []
            if resumed is None
            else [t for t in goals if math.isclose(t, resumed, rel_tol=_SAME_TIME)]
        )
        self.goals = [t for t in goals if resumed is None or (t > resumed and t not in reached)]
        recorded = bool(self._rows) and self._rows[-1].time == resumed
        self.lacks_start = checkpoint is not None and bool(reached) and not recorded
        """Whether the checkpoint should have a record at the start, and has none."""
        self._earlier = len(self._rows)

    def observe_start(self, u: WaveFunction) -> None:
        self._rows.append(self._row(u))
        self._earlier += 1

    def _row(self, u: WaveFunction) -> Row:
        values = {}
        for key, observer in self.observe.items():
            try:
                values[key] = new = as_tensor(observer(u), f"observe[{key!r}]")
            except ZeroState:
                continue
            if new.shape != (old := self._shapes.setdefault(key, new.shape)):
                raise ValueError(
                    f"observe[{key!r}] has changed its shape, from {tuple(old)} to "
                    f"{tuple(new.shape)}"
                )
        return Row(u.time, values)

    def record(self, u: WaveFunction) -> None:
        """Observe `u` if it is at the next time, and save it."""
        done = len(self._rows) - self._earlier
        if done < len(self.goals) and self.goals[done] == u.time:
            self._rows.append(self._row(u))
        if self._file is not None:
            self._keeper.attempt(partial(self._file.keep, u, self._rows), f" at t = {u.time:g}")

    def trajectory(
        self, state: WaveFunction | None, interrupted: bool, keep: bool = True
    ) -> Trajectory:
        """End the run, and `keep` it in the checkpoint. What it returns has only its own
        records."""
        if self._file is not None and state is not None and keep:
            self._keeper.attempt(
                partial(self._file.close, state, self._rows, interrupted), f" at t = {state.time:g}"
            )
        return stacked(
            self._rows[self._earlier :], cast(WaveFunction, state), interrupted, self.observe
        )
