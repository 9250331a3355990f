"""`Trajectory`: what a long run has recorded, and the recorder that loses none of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike

import torch
from torch import Tensor

from ..._accuracy import warn
from ..._functions import upward
from ..._functions.separated import SeparatedFunction
from ..._functions.vector import WaveFunction
from ..._inputs.arrays import CPU, from_numpy
from ..._inputs.checks import as_tensor, check_type
from ..._inputs.paths import check_writable
from ..._inputs.types import Values
from ..._operators.algebra.operator import Operator
from ..._operators.matrix import MatrixPotential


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


def _as_observer(
    given: Callable[..., Values] | Operator | SeparatedFunction,
) -> Callable[..., Values]:
    if isinstance(given, (Operator, SeparatedFunction, MatrixPotential)):
        return partial(upward.averager(), V=given)
    return given


class Recorder:
    def __init__(
        self,
        goals: Sequence[float],
        observe: Mapping[str, Callable[..., Values] | Operator | SeparatedFunction],
        checkpoint: str | PathLike[str] | None,
    ) -> None:
        check_type(observe, Mapping, "observe", '{"norm": lambda u: u.norm()}')
        observers = {key: _as_observer(given) for key, given in observe.items()}
        for key, observer in observers.items():
            if not callable(observer):
                raise TypeError(
                    f"observe[{key!r}] must be a callable of the state or an Operator, "
                    f"got {observer!r:.80}"
                )
        if checkpoint is not None:
            check_writable(checkpoint, "checkpoint")
        self.goals, self.observe, self.checkpoint = goals, observers, checkpoint
        self.rows: list[list[Tensor]] = []
        self._saved = True

    def record(self, u: WaveFunction) -> None:
        """Save `u`, and observe it if it is at the next time."""
        self._save(u)
        if len(self.rows) < len(self.goals) and self.goals[len(self.rows)] == u.time:
            row = [as_tensor(f(u), f"observe[{key!r}]") for key, f in self.observe.items()]
            for key, new, old in zip(
                self.observe, row, self.rows[0] if self.rows else row, strict=True
            ):
                if new.shape != old.shape:
                    raise ValueError(
                        f"observe[{key!r}] has changed its shape, "
                        f"from {tuple(old.shape)} to {tuple(new.shape)}"
                    )
            self.rows.append(row)

    def _save(self, u: WaveFunction) -> None:
        """A full disk is no reason to stop computing. It warns once, until a write works again."""
        if self.checkpoint is None:
            return
        try:
            u.save(self.checkpoint)
        except OSError as error:
            first, self._saved = self._saved, False
            if first:
                warn(
                    f"the checkpoint at t = {u.time:g} could not be written ({error}); "
                    "the run goes on",
                    UserWarning,
                )
        else:
            self._saved = True

    def trajectory(self, state: WaveFunction, interrupted: bool) -> Trajectory:
        records = {
            key: torch.stack([row[k] for row in self.rows]) if self.rows else from_numpy([], CPU)
            for k, key in enumerate(self.observe)
        }
        return Trajectory(
            from_numpy(self.goals[: len(self.rows)], CPU), records, state, interrupted
        )
