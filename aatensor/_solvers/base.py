"""`Solver`: the public methods `solve` and `evolve`, which every solver inherits.

This file checks the user's arguments and hands them to `_evolve`, which the exact solvers in
`exact/` and the general ones in `hamiltonian/` implement.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, overload

from torch import Tensor

from .._accuracy import Tolerance, warn
from .._functions.separated import SeparatedFunction, check_function
from .._functions.vector import VectorFunction, WaveFunction
from .._inputs.arrays import has_derivative, may_underflow
from .._inputs.checks import as_real, as_scalar, as_tolerance
from .._inputs.types import Scalar, Values
from .._inputs.undefined import refuse_tangents
from .evolution import Evolution
from .sources.source import SourceLike, changes_in_time, check_source


def as_start_time(start: float | None) -> float:
    """Check the argument `start`, and return the time of the initial wave (0 for None)."""
    if has_derivative(reading := as_scalar(0.0 if start is None else start, "start")):
        raise TypeError("start has no gradient; pass start.detach()")
    return float(reading)


class Solver(ABC):
    """Takes initial data, and perhaps a source, to later or earlier times.

    The clock reads 0 for the initial wave of every call, unless the call has a ``start``. Sources,
    potentials and the times that you ask for all refer to that clock.
    """

    _default_tol: float

    def __init__(self, tol: float | None) -> None:
        value = self._default_tol if tol is None else as_tolerance(tol, "tol")
        self._tolerance = Tolerance(value, asked=tol is not None)

    @overload
    def solve(
        self, initial: VectorFunction, t: Scalar, *, start: float | None = None
    ) -> VectorFunction: ...

    @overload
    def solve(
        self,
        initial: SeparatedFunction | None,
        t: Scalar,
        source: SourceLike | None = None,
        *,
        start: float | None = None,
    ) -> SeparatedFunction: ...

    def solve(
        self,
        initial: WaveFunction | None,
        t: Scalar,
        source: SourceLike | None = None,
        *,
        start: float | None = None,
    ) -> WaveFunction:
        """The solution at time `t`.

        Parameters
        ----------
        initial : SeparatedFunction or None
            Data, an earlier result, or None for zero. For coupled levels, a `VectorFunction`.
        t : number
            A tensor that requires a gradient gets one.
        source : Source, or callable from a time to a SeparatedFunction, optional
        start : number, default 0
            The reading of the clock for `initial`. To go on from a result ``u``, pass
            ``start=u.time``. If it is left out while the equation depends on time and `initial`
            has a time of its own, the call is ambiguous and warns.
        """
        if as_real(t, "t").numel() != 1:
            raise ValueError(f"t must be one number, got {t!r:.80}; for several times use evolve")
        return self._checked(initial, as_scalar(t, "t")[None], source, start)[0]

    @overload
    def evolve(
        self, initial: VectorFunction, times: Values, *, start: float | None = None
    ) -> Evolution[VectorFunction]: ...

    @overload
    def evolve(
        self,
        initial: SeparatedFunction | None,
        times: Values,
        source: SourceLike | None = None,
        *,
        start: float | None = None,
    ) -> Evolution[SeparatedFunction]: ...

    def evolve(
        self,
        initial: WaveFunction | None,
        times: Values,
        source: SourceLike | None = None,
        *,
        start: float | None = None,
    ) -> Evolution[VectorFunction] | Evolution[SeparatedFunction]:
        """The solutions at `times`, in the order given, as a list that can be used all at once.

        The other arguments are those of `solve`.
        """
        moments = as_real(times, "times")
        if moments.ndim > 1:
            raise ValueError(f"times must be a flat list, got shape {tuple(moments.shape)}")
        found = self._checked(initial, moments.reshape(-1), source, start)
        states: Evolution[Any] = Evolution(found)
        return states

    @may_underflow
    def _checked(
        self,
        initial: WaveFunction | None,
        times: Tensor,
        source: SourceLike | None,
        start: float | None,
    ) -> Sequence[WaveFunction]:
        """Check the arguments that `solve` and `evolve` share, and return a state for each time."""
        check_source(source)
        if initial is None and source is None:
            raise ValueError("initial and source are both None; give at least one")
        self._check_input(initial, "initial", source)
        refuse_tangents([times], "a solution in its time")
        first = as_start_time(start)
        self._check_clock(initial, source, start)
        return self._evolve(initial, times, source, first) if len(times) else []

    def _check_clock(
        self, initial: WaveFunction | None, source: SourceLike | None, start: float | None
    ) -> None:
        """Warn if the call may mean either to go on from the wave's time, or to begin at 0."""
        time = 0.0 if initial is None else initial.time
        if start is None and time and (self._is_driven or changes_in_time(source)):
            warn(
                f"the equation depends on time and initial is a wave at t = {time:g}, so this "
                "call is ambiguous. Its clock starts at 0, which plays any pulse again; pass "
                "start=initial.time to go on from there, or start=0 if that is what you mean",
                UserWarning,
            )

    @property
    @abstractmethod
    def _is_driven(self) -> bool:
        """Whether the solver's Hamiltonian may depend on time."""

    def _check_input(self, u: object, name: str, source: SourceLike | None = None) -> None:
        """Raise unless this solver can take `u`, which may be None only if there is a `source`."""
        if isinstance(u, VectorFunction):
            raise TypeError(
                f"{name} has levels; solve for each, or use SplitStepSolver and a MatrixPotential"
            )
        if u is not None or source is None:
            check_function(u, name)

    @abstractmethod
    def _evolve(
        self, initial: Any, times: Tensor, source: SourceLike | None, start: float
    ) -> Sequence[WaveFunction]:
        """Return the solution at each of `times`, of which there is at least one.

        `initial` has passed `_check_input`, and is the wave at the time `start`.
        """
