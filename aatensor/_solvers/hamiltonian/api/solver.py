"""`HamiltonianSolver`: the public solver of Schrödinger's equation with any Hamiltonian.

The class checks its arguments; ``states.py``, ``runs.py``, ``eigenpairs.py`` and ``energy.py`` do
the work.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from os import PathLike
from typing import Any, cast, overload

import torch
from torch import Tensor

from ...._accuracy import Tolerance
from ...._axes.problem import Boundary
from ...._functions.devices import on_device
from ...._functions.metadata import DEFAULT_MASS
from ...._functions.order import Order
from ...._functions.separated import SeparatedFunction
from ...._functions.vector import (
    VectorFunction,
    WaveFunction,
    check_position_space,
    check_vector,
    check_wave,
)
from ...._inputs.arrays import CPU, from_numpy, may_underflow
from ...._inputs.checks import (
    as_float,
    as_integer,
    as_parameter,
    as_positive,
    as_real,
    check_type,
    lists_its_arguments,
)
from ...._inputs.types import Factor, PerAxis, Values
from ...._operators.algebra.operator import Operator
from ...._operators.nonlinearity import Nonlinearity, NonlinearityLike
from ...base import Solver, as_start_time
from ...sources.source import SourceLike, check_source
from ..baths.bath import Bath, as_baths
from ..baths.coupled import with_idle_modes
from ..baths.plan import check_couplings, levels_of
from ..eigen.symmetry import Symmetry
from ..gradients.energy import with_gradient
from ..model.combinations import check_combination
from ..model.inputs import Given
from ..model.operands import GivenOperators
from ..model.problem import Problem
from ..model.settings import Settings
from ..model.system import System, as_boundaries
from ..spaces.schemes import SCHEMES
from .eigenpairs import eigenpairs
from .energy import mean_energy
from .ladder import as_atol
from .observers import as_observers
from .runs import Run
from .states import states_at
from .trajectory import Trajectory

_TOL_WITH_BATHS = 1e-2
"""The default tolerance with baths, whose modes make the usual one far too costly."""


class HamiltonianSolver(Solver):
    """Solves ``i hbar u_t - H u = f`` on the box of ``H``, and finds the eigenstates of ``H``.

    Each axis gets a basis that is made for ``H`` and the data, and in which its own part of the
    equation is solved exactly. The wave is a tensor train, unless the bases are small. A run that
    cannot meet `tol` gives an `AccuracyWarning` as soon as that is known. A negative imaginary
    potential absorbs; `tol` is then relative to the initial norm, while ``error_estimate`` is
    relative to what is left.

    Parameters
    ----------
    H : Operator, or list of pairs (v, A)
        Pairs mean ``sum v(t) A``. A term may hold up to the second power of each momentum, and the
        terms that hold momenta must be Hermitian together. With `Operator.levels`, each wave that
        goes in or comes out is a `VectorFunction`.
    tol : float, default 1e-6
        The relative L2 error. It chooses the step, the bases and the ranks.
    dt : float, optional
        The time step; the last before each requested time may be shorter. With it given, the
        error of the splitting warns only if `tol` is given too.
    max_rank : int, optional
    order : {2, 4}
    h : number, or one for each axis, optional
        Use a uniform grid with this step, reduced to the nearest that divides the box.
    boundary : {"open", "wall", "periodic"}, or one for each axis
        An open axis is a part of the whole line, and a wave that reaches its edge warns. At a wall
        the wave is zero. A periodic axis is a ring. In a list, a discrete axis has None.
    progress : bool
        Show a bar once a run has taken two seconds.
    nonlinearity : number or callable, optional
        A number ``g`` adds ``g |u|^2`` to the potential, and a callable adds its real value at the
        density ``|u|^2``. It takes one to three axes, and no levels, sources or gradients.
    hbar : float, optional
        For a Hamiltonian without momenta, where it is 1 by default. Otherwise it must agree with
        theirs.
    baths : list of Bath, optional
        Environments that start in thermal equilibrium. You give the system's wave. A result has the
        system's axes and then the modes that stand for the baths, and its observables are those of
        the system. The default of `tol` is then 1e-2; for records, ``atol`` is far quicker.

    Examples
    --------
    A ring that holds 0.3 quanta of flux:

    >>> (p,) = aa.Operator.momentum(aa.BoxDomain(0, 2 * np.pi))
    >>> _, energies = aa.HamiltonianSolver((p - 0.3) ** 2, boundary="periodic").eigenstates(3)
    >>> energies.round(decimals=8).tolist()
    [0.09, 0.49, 1.69]
    """

    _default_tol = 1e-6
    _system: System

    @lists_its_arguments
    def __init__(
        self,
        H: Operator | Sequence[tuple[Factor, Operator | SeparatedFunction]],
        *,
        tol: float | None = None,
        dt: float | None = None,
        max_rank: int | None = None,
        order: int = 4,
        h: PerAxis | None = None,
        progress: bool = True,
        boundary: Boundary | Sequence[Boundary | None] = "open",
        nonlinearity: NonlinearityLike | None = None,
        hbar: float | None = None,
        baths: Sequence[Bath] = (),
    ) -> None:
        given = GivenOperators(H, "H", True, None if hbar is None else as_positive(hbar, "hbar"))
        masses = [given.hbar**2 / (2 * stiffness) for stiffness in given.stiffnesses.values()]
        mass = masses if len(set(masses)) > 1 else masses[:1] or DEFAULT_MASS
        self._prepare(
            given,
            dt,
            max_rank,
            mass,
            given.hbar,
            tol,
            order,
            h,
            progress,
            boundary,
            nonlinearity,
            baths,
        )
        self._system = replace(self._system, true_mass=given.has_constant_mass)
        check_couplings(self._system.baths, given.box, given.levels, given.hbar)

    def _prepare(
        self,
        potential: Given,
        dt: float | None,
        max_rank: int | None,
        mass: PerAxis,
        hbar: float,
        tol: float | None,
        order: int,
        h: PerAxis | None,
        progress: bool,
        boundary: Boundary | Sequence[Boundary | None],
        nonlinearity: NonlinearityLike | None,
        baths: Sequence[Bath],
    ) -> None:
        """Check and store the options. ``H`` is `potential` plus the kinetic energy of `mass`."""
        own = as_baths(baths)
        super().__init__(tol)
        if own and tol is None:
            self._tolerance = Tolerance(_TOL_WITH_BATHS, asked=False)
        if as_integer(order, "order", None) not in SCHEMES:
            raise ValueError(f"order must be 2 or 4, got {order}")
        self._settings = Settings(
            self._tolerance,
            None if dt is None else as_positive(dt, "the step dt"),
            None if max_rank is None else as_integer(max_rank, "max_rank"),
            int(order),
            None if h is None else as_parameter(h, "the step h", positive=True),
            progress,
            int(potential.levels > 0),
        )
        self._system = System(
            potential,
            as_parameter(mass, "mass", positive=True),
            as_positive(hbar, "hbar"),
            as_boundaries(boundary),
            Nonlinearity.of(nonlinearity),
            baths=own,
        )
        self._system.admit("steps of the axes" if (self._settings.h or ())[1:] else None)
        self._kept: list[WaveFunction] = []
        self._trajectory: Trajectory | None = None

    def __repr__(self) -> str:
        settings = self._settings
        return (
            f"{type(self).__name__}(tol={settings.tol}, order={settings.order}, dt={settings.dt})"
        )

    @property
    def trajectory(self) -> Trajectory | None:
        """The records and the last state of a `run` that ended in an error, as from an observer."""
        return self._trajectory

    @property
    def interrupted(self) -> list[WaveFunction]:
        """The states computed before an interrupt. After `solve` or `evolve`, the last is where the
        run stopped. After `eigenstates` or `ground_state`, the first is the lowest."""
        return list(self._kept)

    def _check_input(self, u: object, name: str, source: SourceLike | None = None) -> None:
        if self._system.potential.frame is not None:
            self._system.admit(None if source is None else "source")
            return check_wave(u, name)
        if not (levels := self._system.potential.levels):
            if isinstance(u, VectorFunction):
                raise TypeError(
                    f"{name} has {len(u)} levels, so the potential must be a MatrixPotential, "
                    "or an Operator with Operator.levels; for one that changes, give pairs (v, A)"
                )
            return super()._check_input(u, name, source)
        if source is not None:
            self._system.admit("source")
        check_vector(u, name, levels)

    @property
    def _is_driven(self) -> bool:
        return not self._system.potential.is_steady

    def _evolve(
        self, initial: WaveFunction | None, times: Tensor, source: SourceLike | None, start: float
    ) -> list[WaveFunction]:
        """Return the wave at each of `times`, by a run forwards from `start` and one backwards."""
        wanted, done = times.tolist(), dict[int, WaveFunction]()
        self._kept, current = [], None
        try:
            for backward in False, True:
                places = [k for k, t in enumerate(wanted) if (t < start) == backward]
                places.sort(key=wanted.__getitem__, reverse=backward)
                steps = states_at(
                    self._system, self._settings, initial, source, start, times[places]
                )
                for k, current in enumerate(steps):
                    if k:
                        done[places[k - 1]] = current()
        except KeyboardInterrupt as interrupt:
            self._kept = [*done.values(), *([current()] if current else [])]
            interrupt.add_note("aatensor: solver.interrupted holds the states computed so far")
            raise
        return [done[k] for k in range(len(wanted))]

    @may_underflow
    def run(
        self,
        initial: WaveFunction,
        times: Values,
        observe: Mapping[str, Callable[..., Values] | Operator | SeparatedFunction] | None = None,
        *,
        atol: float | Mapping[str, float] | None = None,
        source: SourceLike | None = None,
        start: float | None = None,
        resume: bool = False,
        checkpoint: str | PathLike[str] | None = None,
    ) -> Trajectory:
        """Go through `times`, and record observables without keeping the states.

        An interrupt ends the run early, with a warning, and returns what was computed. After any
        other error, the records so far are in `trajectory`. A checkpoint that cannot be written
        only warns.

        Parameters
        ----------
        initial : SeparatedFunction
        times : sequence of numbers
            They are visited in ascending order.
        observe : dict, optional
            From a name to a callable of the state; or to an operator or a function, which is
            recorded by its `expectation`. An observable of a state that is zero is recorded as NaN.
        atol : float, or a dict with one for some of the names, optional
            Hold the records to this absolute error, in place of holding the wave to ``tol``. The
            run is repeated ever more finely until they agree, so each observer is called several
            times for each time. `Trajectory.errors` then has their errors, a ``max_rank`` is the
            highest that is tried, and a `checkpoint` keeps the repeats that are finished.
        source, start : optional
            As for `solve`.
        resume : bool
            Start the clock at ``initial.time``, and skip the times up to it. The error that this
            tolerance allowed so far counts against it still. If `checkpoint` holds a run that began
            with `initial`, go on from its state instead, and return its records at `times` with
            the new ones. The same call then serves for a start and a restart.
        checkpoint : path, optional
            Save the state and the records there at each of `times`, and on an interrupt. `load`
            gives the state. A resumed run adds to the records, and `Trajectory.load` gives them
            all. Any other run keeps an old checkpoint, under a name that ends in ``.old1``.
        """
        check_source(source)
        self._check_input(initial, "initial", None if initial is None else source)
        if (readings := as_real(times, "times")).requires_grad and torch.is_grad_enabled():
            raise TypeError("run has no gradient in its times; use evolve, or times.detach()")
        wanted = sorted(readings.reshape(-1).tolist())
        observers, self._trajectory = as_observers({} if observe is None else observe), None
        start = initial.time if resume and start is None else start
        clock = as_start_time(start)
        check = partial(self._check_clock, initial, source, start)
        call = Run(self._system, self._settings, initial, source, clock, wanted, observers, check)
        try:
            if atol is None:
                return call.once(resume, checkpoint)
            if self._settings.dt is not None or self._settings.h is not None:
                check_combination(["atol", "given steps"], None)
            return call.converged(as_atol(atol, list(observers)), resume, checkpoint)
        except BaseException:
            self._trajectory = call.salvaged
            raise

    @overload
    def energy(self, u: WaveFunction, t: float | None = None) -> float | Tensor: ...

    @overload
    def energy(self, u: Sequence[WaveFunction], t: float | None = None) -> Tensor: ...

    @may_underflow
    def energy(
        self, u: WaveFunction | Sequence[WaveFunction], t: float | None = None
    ) -> float | Tensor:
        """The mean energy of `u`, with the Hermitian part of the Hamiltonian at `t` or
        ``u.time``. With a nonlinearity it is the conserved energy, over the squared norm. With
        baths it is that of the system alone.

        A list of states gives a tensor. So does one state, if it or the Hamiltonian has a gradient.
        """
        return self._mean(u, t, chemical=False)

    @overload
    def chemical_potential(self, u: WaveFunction, t: float | None = None) -> float | Tensor: ...

    @overload
    def chemical_potential(self, u: Sequence[WaveFunction], t: float | None = None) -> Tensor: ...

    @may_underflow
    def chemical_potential(
        self, u: WaveFunction | Sequence[WaveFunction], t: float | None = None
    ) -> float | Tensor:
        """The mean of the Hamiltonian with the whole mean field of the nonlinearity.

        A stationary state turns its phase at this rate, times ``1 / hbar``. Without a nonlinearity
        it is the `energy`.
        """
        return self._mean(u, t, chemical=True)

    def _mean(
        self, u: WaveFunction | Sequence[WaveFunction], t: float | None, chemical: bool
    ) -> float | Tensor:
        """Return the energy of each state in `u`, or if `chemical` its chemical potential."""
        system, settings = self._system, self._settings

        @lru_cache(maxsize=2)
        def problem_at(time: float, device: torch.device, tracked: bool) -> Problem:
            if tracked:
                return system.at(time, settings.tol, device)
            return problem_at(time, device, True).frozen()

        @lru_cache(maxsize=2)
        def like(order: Order, modes: tuple[int, ...], *key: Any) -> Problem:
            return with_idle_modes(problem_at(*key), modes).in_order(order)

        def of(state: WaveFunction) -> float | Tensor:
            self._check_input(state, "u")
            check_position_space(state, "u")
            time = state.time if t is None else as_float(t, "t")
            key = time if self._is_driven else 0.0, state.device
            function = system.inward(state, "u")
            system.check_axes(function, problem_at(*key, False).box, "u")
            order, modes = function.metadata.order, levels_of(function)
            problem = like(order, modes, *key, False)
            function = function.with_terms(on_device(function.terms, problem.potential.device))
            energy = mean_energy(function, problem, replace(settings, axis_order=order), chemical)
            if not torch.is_grad_enabled():
                return energy
            return with_gradient(energy, function, like(order, modes, *key, True))

        if not isinstance(u, (list, tuple)):
            return of(cast(WaveFunction, u))
        found = [as_real(of(state), "an energy", state.device) for state in u]
        return torch.stack(found) if found else from_numpy([], CPU)

    @overload
    def ground_state(
        self, initial: VectorFunction, *, symmetry: Symmetry | None = None
    ) -> tuple[VectorFunction, float | Tensor]: ...

    @overload
    def ground_state(
        self, initial: SeparatedFunction | None = None, *, symmetry: Symmetry | None = None
    ) -> tuple[SeparatedFunction, float | Tensor]: ...

    @may_underflow
    def ground_state(
        self, initial: WaveFunction | None = None, *, symmetry: Symmetry | None = None
    ) -> tuple[WaveFunction, float | Tensor]:
        """The normalised ground state of ``H`` at time 0, and its energy.

        One axis is diagonalised. For more, DMRG starts from the wells that a search of the
        potential finds, and warns if there are too many to try. `initial` is a hint of one more
        place to look, and sets the phase. The error of the energy is of the order of ``tol ** 2``
        times the kinetic energy. It is a float, or a tensor if the Hamiltonian has a gradient.

        ``H`` must be Hermitian. An imaginary potential is left out if it changes the state by less
        than ``tol``, as a distant absorber does, and is refused otherwise.

        With a `symmetry` it is the lowest state that has it: ``"even"`` or ``"odd"`` under
        reflection through the centre of the box, or ``"bosons"`` or ``"fermions"`` under exchange
        of the axes, of which there may be four.

        With a nonlinearity it has the least `energy` at norm 1. Where attraction or rotation make
        several minima, it starts from the lowest linear states, from `initial` and from random
        waves, and warns if those keep finding lower ones.
        """
        (state,), (energy,) = self._lowest(1, initial, symmetry, [], None)
        return state, energy if energy.requires_grad else float(energy)

    @may_underflow
    def eigenstates(
        self,
        count: int,
        *,
        symmetry: Symmetry | None = None,
        initial: Sequence[WaveFunction] | None = None,
        checkpoint: str | PathLike[str] | None = None,
    ) -> tuple[list[WaveFunction], Tensor]:
        """The lowest `count` states, orthonormal, and their energies in ascending order.

        The Hamiltonian and `symmetry` are as for `ground_state`. Every member of a degenerate level
        is found. Levels that differ by less than about ``tol`` times the spacing on an axis count
        as one, and their states may come out mixed.

        `initial` are states to start from, of any number and accuracy. The list of the states so
        far is saved at `checkpoint` after each sweep, and is in `interrupted` after an interrupt.

        Examples
        --------
        >>> V = aa.sum_of_terms(aa.BoxDomain.cube(2, -7, 7), lambda x: x**2)
        >>> states, energies = aa.SplitStepSolver(V).eigenstates(4)
        >>> energies.round(decimals=8).tolist()
        [2.0, 4.0, 4.0, 6.0]
        """
        self._system.admit("eigenstates")
        earlier = (
            [initial] if isinstance(initial, WaveFunction) else () if initial is None else initial
        )
        check_type(earlier, Sequence, "initial", "the states of an earlier call")
        return self._lowest(as_integer(count, "count"), None, symmetry, earlier, checkpoint)

    def _lowest(
        self,
        count: int,
        initial: WaveFunction | None,
        symmetry: Symmetry | None,
        earlier: Sequence[WaveFunction],
        checkpoint: str | PathLike[str] | None,
    ) -> tuple[list[WaveFunction], Tensor]:
        """Find the lowest `count` states, with the hint `initial`, from the `earlier` states."""
        if self._system.baths:
            self._system.admit("eigenstates")
        hints = [] if initial is None else [initial]
        for u in (*hints, *earlier):
            self._check_input(u, "initial")
        self._kept = []
        return eigenpairs(
            self._system,
            self._settings,
            count,
            symmetry,
            initial,
            earlier,
            checkpoint,
            self._kept,
        )
