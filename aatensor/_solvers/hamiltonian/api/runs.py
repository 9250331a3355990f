"""`Run`: one call of `HamiltonianSolver.run`, with its records, its checkpoint and its interrupts.

Without ``atol`` the call is one pass through its times, which ``restart.py`` plans. With ``atol``
it is a `Ladder` of such passes, and its checkpoint holds the finished ones.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike

from ...._accuracy import Account, warn
from ...._functions.vector import WaveFunction, joined
from ...._inputs.arrays import CPU, from_numpy
from ...sources.source import SourceLike
from ..model.settings import Settings
from ..model.system import System
from ..planning.routes import is_large
from .ladder import Ladder
from .observers import Observer
from .origin import Signature
from .restart import ladder_saver, plan_run
from .states import states_at
from .trajectory import Recorder, RunPlan, Trajectory


@dataclass
class Run:
    """The run of `initial` from the time `start` through the ascending `times`."""

    system: System
    settings: Settings
    initial: WaveFunction
    source: SourceLike | None
    start: float
    times: Sequence[float]
    observers: Mapping[str, Observer]
    check_clock: Callable[[], None]
    """Warns if the start is ambiguous. An error about the checkpoint comes before that."""
    salvaged: Trajectory | None = None
    """The records and the last state so far, once the call has ended in an error."""

    def _signature(self, settings: Settings, start: float) -> Signature:
        return Signature(self.system, settings, self.source, start)

    def _plan(self, resume: bool, checkpoint: str | PathLike[str] | None) -> RunPlan:
        signature = partial(self._signature, self.settings)
        plan = plan_run(signature, self.initial, self.start, self.times, resume, checkpoint)
        self.check_clock()
        return plan

    def once(self, resume: bool, checkpoint: str | PathLike[str] | None) -> Trajectory:
        """Make one pass, which holds the wave to the solver's tolerance."""
        initial, start, plan = self.initial, self.start, self._plan(resume, checkpoint)
        resumes = plan.state is not initial or (resume and bool(start) and start == initial.time)
        is_bounded = any(observer.is_mean for observer in self.observers.values())
        found, accounts = self._passed(self.settings, plan, resumes, is_bounded)
        if found.interrupted:
            warn(
                f"the run was interrupted at t = {found.state.time:g}; resume=True goes on",
                UserWarning,
            )
        if not is_bounded:
            return found
        # The records that come from a checkpoint have no account.
        waves = [math.nan] * (len(found.times) - len(accounts)) + [own.total for own in accounts]
        bounds = {
            key: 2 * observer.largest() * from_numpy(waves, found.records[key].device)
            for key, observer in self.observers.items()
            if observer.is_mean
        }
        return replace(found, errors={**found.errors, **bounds})

    def converged(
        self, atol: Mapping[str, float], resume: bool, checkpoint: str | PathLike[str] | None
    ) -> Trajectory:
        """Make ever finer passes, until the records are within `atol`."""
        # With a checkpoint, the same call may start and restart, so it records the start too.
        plan = self._plan(resume and (checkpoint is None or bool(self.start)), None)
        counts = joined(self.initial).domain.levels
        ladder = Ladder(
            self.settings, atol, self.observers, is_large(counts) or bool(self.system.baths)
        )
        # The rungs of a checkpoint serve whatever max_rank stopped them.
        signature = partial(self._signature, replace(self.settings, max_rank=None), self.start)
        keep = ladder_saver(ladder, signature, plan, list(self.observers), resume, checkpoint)
        try:
            return ladder.climbed(partial(self._passed, plan=plan), keep)
        except BaseException:
            self.salvaged = replace(ladder.best, interrupted=True) if ladder.best else self.salvaged
            raise

    def _passed(
        self, settings: Settings, plan: RunPlan, resumes: bool = False, accounts: bool = True
    ) -> tuple[Trajectory, Sequence[Account]]:
        """Follow a `plan`, and return what was recorded; with the errors of the wave at each new
        time, if `accounts` are wanted. An interrupt ends the pass early."""
        recorder, state, current = Recorder(plan, self.observers, accounts), plan.state, None
        goals = from_numpy(plan.goals, CPU)
        steps = states_at(
            self.system,
            settings,
            state,
            self.source,
            plan.start,
            goals,
            kept=False,
            resumes=resumes,
        )
        try:
            try:
                if plan.lacks_start:
                    recorder.observe_start(state)
                for k, current in enumerate(steps):
                    if k:
                        recorder.record(state := current())
            except KeyboardInterrupt:
                if current is not None:
                    recorder.record(state := current())
                return recorder.trajectory(state, True, current is not None), recorder.accounts
        except BaseException as error:
            # A run that has computed no state leaves an old checkpoint alone.
            self.salvaged = recorder.trajectory(state, True, keep=state is not plan.state)
            error.add_note("aatensor: solver.trajectory holds the records and the state so far")
            raise
        return recorder.trajectory(state, interrupted=False), recorder.accounts
