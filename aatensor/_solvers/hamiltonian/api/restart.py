"""Decide where a call begins, and what becomes of a file that it finds at its checkpoint's path.

No call destroys such a file. The call goes on from the file, keeps it under another name, or raises
an error.

`HamiltonianSolver.run` calls `plan_run`, and follows the `RunPlan` that it gets. With ``atol`` it
calls `ladder_saver`, and the eigensolvers call `state_saver`. A checkpoint of a run holds the last
state, the *records* (the observed values at each time so far) and the *origin*, which describes the
initial wave and the problem. A `Signature` compares that origin with the present call.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from os import PathLike
from typing import Any, TypeAlias

import numpy as np

from ...._accuracy import warn
from ...._functions import upward
from ...._functions.vector import WaveFunction, joined
from ...._inputs.arrays import to_numpy
from ...._inputs.paths import check_writable, is_stream
from ..model.settings import Settings
from ..model.system import System
from .ladder import Ladder, Rung
from .origin import RunOrigin, Signature, agree
from .trajectory import SAME_TIME, Keeper, RunPlan, Trajectory, row_at, rows_of

_Path: TypeAlias = str | PathLike[str]


def _same_time(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=SAME_TIME)


def _later(times: Sequence[float], now: float) -> list[float]:
    """Return the `times` that are later than `now` by more than rounding."""
    return [t for t in times if t > now and not _same_time(t, now)]


def _another_kind(path: _Path, value: object, method: str) -> ValueError:
    return ValueError(
        f"the checkpoint {path} holds a value of the type {type(value).__name__}, which {method} "
        "did not write and would overwrite; give another path, or delete that file"
    )


def plan_run(
    signature_at: Callable[[float], Signature],
    initial: WaveFunction,
    start: float,
    times: Sequence[float],
    resume: bool,
    path: _Path | None,
) -> RunPlan:
    """Return the plan of a run through the ascending `times`, with its checkpoint at `path`.

    The run takes `initial` as the wave at the time `start`. `signature_at` makes the `Signature` of
    the problem from that time; it is called only if `path` names an ordinary file.
    """
    # A wave from an earlier call brings its own time, and that call has made the records up to it.
    goes_on = resume and bool(start) and _same_time(start, initial.time)
    if path is None or is_stream(check_writable(path, "checkpoint")):
        skips = resume and _same_time(start, initial.time)
        file = None if path is None else upward.checkpoints().Checkpoint(path)
        return RunPlan(initial, start, _later(times, start) if skips else times, file=file)
    return _Planner(signature_at(start), initial, times, start, goes_on, path).plan(resume)


class _Planner:
    """Chooses the `RunPlan` of one call from what the file at its checkpoint's path holds.

    `goes_on` says that the call resumes from a wave which an earlier call computed, at that wave's
    own time. The `times` up to that one are then not computed again.
    """

    def __init__(
        self,
        signature: Signature,
        initial: WaveFunction,
        times: Sequence[float],
        start: float,
        goes_on: bool,
        path: _Path,
    ) -> None:
        self._signature, self._initial, self._times = signature, initial, times
        self._start, self._goes_on, self._path = start, goes_on, path
        self._file = upward.checkpoints().Checkpoint(path)

    def plan(self, resume: bool) -> RunPlan:
        if (stored := self._file.found()) is None:
            return self._afresh()
        if not isinstance(stored.value, WaveFunction):
            raise _another_kind(self._path, stored.value, "run")
        try:
            old = upward.checkpoints().trajectory_in(self._path, stored)
        except ValueError as error:
            if resume:
                raise
            self._file.keep_old(f"{error}. The run starts afresh")
            return self._afresh()
        origin = RunOrigin.of(stored.origin)
        if resume and _is_of_a_ladder(stored.origin) and not self._goes_on:
            raise self._another_problem("kind of tolerance, atol")
        return self._resumed(old, origin) if resume else self._replacing(old, origin)

    def _afresh(self) -> RunPlan:
        """Plan a run that begins at the initial wave, with no earlier records."""
        plan = self._from(self._initial, self._start, None)
        if not self._goes_on:
            plan = plan._replace(goals=self._times, lacks_start=False)
        self._file.origin = self._signature.origin(self._initial, self._start, plan.goals)
        return plan._replace(file=self._file if plan.goals or plan.lacks_start else None)

    def _from(self, state: WaveFunction, now: float, old: Trajectory | None) -> RunPlan:
        """Plan a run that goes on from `state` at the time `now`, after the `old` records.

        If the run has nothing to add to the checkpoint, the plan has no file, so nothing is
        written.
        """
        rows, goals = [] if old is None else rows_of(old), _later(self._times, now)
        is_wanted = any(_same_time(t, now) for t in self._times)
        lacks_start = is_wanted and row_at(rows, now) is None
        completes = is_wanted and old is not None and old.interrupted
        file = self._file if goals or lacks_start or completes else None
        return RunPlan(state, now, goals, rows, lacks_start, file=file)

    def _is_initial_of(self, origin: RunOrigin) -> bool:
        """Whether this call has the initial wave and the start of the run in `origin`."""
        return (
            _same_time(self._initial.time, origin.time)
            and (self._goes_on or _same_time(self._start, origin.clock))
            and self._signature.is_same_wave(self._initial, origin.wave)
        )

    def _replacing(self, old: Trajectory, origin: RunOrigin | None) -> RunPlan:
        """Plan a run that does not resume, and keeps the old checkpoint under another name.

        If the initial wave seems to be a later state of the old run, the user has probably
        forgotten ``resume=True``, and gets an error.
        """
        time = self._initial.time
        is_repeated = origin is not None and self._is_initial_of(origin)
        passed = [old.state.time, *old.times.tolist()]
        if time and not is_repeated and any(_same_time(time, t) for t in passed):
            raise ValueError(
                f"initial is a state at t = {time:g} of the run in the checkpoint {self._path}, "
                "but this call would replace that run's records; pass "
                "resume=True to go on with it, or give another checkpoint"
            )
        if origin is None or not is_repeated or self._signature.difference(origin):
            self._file.keep_old(f"{self._path} held another run. This one starts afresh")
        elif old.interrupted:
            self._file.keep_old(
                f"{self._path} held this run up to t = {old.state.time:g}, and resume=True would "
                "have gone on from there. The run starts afresh"
            )
        else:
            self._file.keep_old()
        return self._afresh()

    def _resumed(self, old: Trajectory, origin: RunOrigin | None) -> RunPlan:
        """Plan a call with ``resume=True`` that has found the `old` run in its checkpoint.

        The call may repeat the one that wrote the file (`_restarted`), start at the time of the
        file's last state (`_continued`), or start from a wave at another time (`_branched`). A file
        of another problem is an error. A file without an `origin` can only be checked roughly, so
        going on from it gives a warning.
        """
        initial, state, goes_on = self._initial, old.state, self._goes_on
        is_last = (
            _same_time(self._start, state.time) and joined(state).domain == self._signature.box
        )
        if origin is not None and self._is_initial_of(origin):
            if not (difference := self._signature.difference(origin)):
                return self._restarted(old, origin)
            if not (goes_on and is_last):
                raise self._another_problem(difference)
        if is_last and (
            goes_on or (len(old.times) and self._signature.is_same_wave(initial, state))
        ):
            return self._continued(old, origin)
        if goes_on:
            return self._branched(old)
        if origin is not None:
            raise self._another_problem("initial wave or start")
        if not state.time:
            self._file.keep_old(f"{self._path} held a wave at t = 0. The run starts afresh")
            return self._afresh()
        if not self._signature.may_have_made(state):
            raise self._another_problem("box, mass or hbar")
        warn(
            f"the checkpoint {self._path} does not say which problem it belongs to, as in earlier "
            f"releases. The run goes on from its state at t = {state.time:g}; delete it if it "
            "belongs to another problem",
            UserWarning,
        )
        return self._restarted(old, None)

    def _another_problem(self, difference: str) -> ValueError:
        return ValueError(
            f"resume=True cannot go on from the checkpoint {self._path}, which belongs to a run "
            f"with another {difference}. Give each problem, and each stage that changes the wave "
            "or the solver, its own checkpoint; or pass load(checkpoint) as initial, to go on "
            "from that state with this solver"
        )

    def _restarted(self, old: Trajectory, origin: RunOrigin | None) -> RunPlan:
        """Plan a repeat of the call that wrote the checkpoint, which goes on from the stored state.

        The run returns the old records together with the new ones.
        """
        if origin is not None and self._signature.has_gradient(self._initial, origin):
            raise ValueError(
                f"the checkpoint {self._path} holds no gradients, so resume=True cannot give "
                "those of this run; leave resume out, or use torch.no_grad()"
            )
        now = old.state.time
        plan = self._from(old.state.to(self._initial.device), now, old)
        skips = self._goes_on and origin is not None and _same_time(origin.clock, self._start)
        times = _later(self._times, self._start) if skips else self._times
        past = times[: len(times) - len(plan.goals)]
        missed = [t for t in past if row_at(plan.rows, t) is None and not _same_time(t, now)]
        if missed and not plan.rows and origin is not None:
            # Nothing was recorded yet, as on the way back to a negative first time.
            self._file.keep_old()
            return self._afresh()
        if missed:
            warn(
                f"the checkpoint {self._path} is at t = {now:g}, and has no record of "
                f"{len(missed)} of the earlier times, from t = {missed[0]:g}; their records "
                "are NaN",
                UserWarning,
            )
        if origin is not None and plan.goals and plan.goals[-1] > origin.spans.max():
            origin = self._signature.extended(origin, [now, *plan.goals])
        self._file.origin = origin
        return plan._replace(past=past)

    def _continued(self, old: Trajectory, origin: RunOrigin | None) -> RunPlan:
        """Plan the next part of a run, from a wave at the time of the checkpoint's state."""
        plan, signature = self._from(self._initial, self._start, old), self._signature
        is_state = signature.is_same_wave(self._initial, old.state)
        if not is_state and (origin is None or signature.difference(origin)):
            self._file.keep_old(
                f"{self._path} held another wave at t = {self._start:g}, which may belong to "
                "another problem. The run goes on from initial"
            )
        if origin is None or not is_state or signature.other_setting(origin):
            # If the user has changed the wave or a setting, as by a kick, a new origin starts here.
            origin = signature.origin(self._initial, self._start, plan.goals)
        elif plan.goals:
            origin = signature.extended(origin, [self._start, *plan.goals])
        self._file.origin = origin
        return plan

    def _branched(self, old: Trajectory) -> RunPlan:
        """Plan a run from a wave at another time than that of the checkpoint's state.

        The old file is kept under another name. If it has a record at the start of this run, and
        the same box, its records up to that time are taken over.
        """
        self._file.keep_old(
            f"{self._path} held a run up to t = {old.state.time:g}, but initial is at "
            f"t = {self._start:g}. The run goes on from initial"
        )
        plan, rows = self._afresh(), rows_of(old)
        if row_at(rows, self._start) is None or joined(old.state).domain != self._signature.box:
            return plan
        earlier = [row for row in rows if not _later([row.time], self._start)]
        if plan.lacks_start:
            earlier = [row for row in earlier if not _same_time(row.time, self._start)]
        return plan._replace(rows=earlier)


def ladder_saver(
    ladder: Ladder,
    signature_of: Callable[[], Signature],
    plan: RunPlan,
    names: Sequence[str],
    resume: bool,
    path: _Path | None,
) -> Callable[[], None]:
    """Return a function that saves the finished rungs of a `ladder` at `path`.

    With `resume`, the ladder first takes over the rungs that the same call has left there. They
    serve for any ``atol`` and ``max_rank``, but only for the same times and `names` of records.
    """
    if path is None:
        return lambda: None
    check_writable(path, "checkpoint")
    file, keeper, signature = upward.checkpoints().Checkpoint(path), Keeper(), signature_of()
    origin = signature.origin(plan.state, plan.start, plan.goals)
    if (stored := file.found()) is not None:
        if not isinstance(stored.value, WaveFunction):
            raise _another_kind(path, stored.value, "run")
        if resume:
            ladder.take(*_rungs_in(stored, signature, plan, names, path))
        else:
            file.keep_old(
                f"{path} held a run, and resume=True was not given. This one starts afresh"
            )

    def keep() -> None:
        assert ladder.best is not None
        file.origin = tuple(origin), list(map(tuple, ladder.rungs))
        keeper.attempt(partial(file.store, ladder.best.state, ladder.best))

    return keep


def _is_of_a_ladder(origin: object) -> bool:
    """Whether a stored `origin` is that of a run with ``atol``: a `RunOrigin` with the rungs."""
    return isinstance(origin, tuple) and len(origin) == 2


def _rungs_in(
    stored: Any, signature: Signature, plan: RunPlan, names: Sequence[str], path: _Path
) -> tuple[list[Rung], Trajectory]:
    """Return the rungs and the best trajectory of a `stored` ladder, if it is that of this call."""
    old, parts = stored.records, stored.origin
    origin = RunOrigin.of(parts[0]) if _is_of_a_ladder(parts) else None
    if origin is None or not isinstance(old, Trajectory):
        difference: str | None = "kind of tolerance"
    elif not agree(np.array(plan.goals), to_numpy(old.times)) or list(old.records) != list(names):
        difference = "list of times or records"
    elif not (
        _same_time(plan.start, origin.clock) and signature.is_same_wave(plan.state, origin.wave)
    ):
        difference = "initial wave or start"
    elif signature.has_gradient(plan.state, origin):
        difference = "gradient, which no checkpoint holds"
    else:
        difference = signature.difference(origin)
    if difference:
        raise ValueError(
            f"resume=True cannot go on from the checkpoint {path}, which belongs to a run with "
            f"another {difference}; give this run its own checkpoint"
        )
    return [Rung(*rung) for rung in parts[1]], old


def state_saver(
    system: System, settings: Settings, symmetry: object, has_start: bool, path: _Path | None
) -> Callable[[list[WaveFunction]], None]:
    """Return a function that saves the states of an eigensolver at `path`.

    Earlier states in a file at `path` are kept under another name, with a warning if they belong to
    another problem. `has_start` says that the user gave states to start from. Those may well be the
    states of another problem, so there is then no warning.
    """
    if path is None:
        return lambda states: None
    check_writable(path, "checkpoint")
    file, keeper = upward.checkpoints().Checkpoint(path), Keeper()
    file.origin = Signature(system, settings, None, 0.0).of_eigenstates(symmetry)
    if (stored := file.found()) is not None:
        states: Any = stored.value
        if type(states) is not list or not all(isinstance(u, WaveFunction) for u in states):
            raise _another_kind(path, states, "eigenstates")
        if has_start or agree(file.origin, stored.origin):
            file.keep_old()
        else:
            file.keep_old(f"{path} held the states of another problem. This call starts afresh")
    return lambda states: keeper.attempt(partial(file.store, states))
