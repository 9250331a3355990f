"""Turn a user's request for eigenstates into a search, and its result into functions.

`HamiltonianSolver.ground_state` and `eigenstates` both call `eigenpairs`. The search itself is
`lowest_states`, in ``eigen/lowest.py``. This file adds the progress bar, the checkpoint, the
handling of an interrupt, and the gradient if the Hamiltonian has one.
"""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike

from torch import Tensor

from ...._functions.devices import common_device, on_device
from ...._functions.expansion import Expansion
from ...._functions.order import in_order
from ...._functions.profiles import check_variables
from ...._functions.term import Term
from ...._functions.vector import WaveFunction
from ...._inputs.arrays import from_numpy
from ...._linalg.threads import threads_for
from ..eigen.lowest import Spectrum, lowest_states
from ..eigen.symmetry import Symmetry, sector_of
from ..eigen.watch import Starts, Watch, as_start
from ..gradients.stationary import Stationary
from ..model.settings import Settings
from ..model.system import System
from ..planning.order import order_for
from .restart import state_saver
from .states import progress_bar


def eigenpairs(
    system: System,
    settings: Settings,
    count: int,
    symmetry: Symmetry | None,
    hint: WaveFunction | None,
    earlier: Sequence[WaveFunction],
    checkpoint: str | PathLike[str] | None,
    interrupted: list[WaveFunction],
) -> tuple[list[WaveFunction], Tensor]:
    """Return the lowest `count` states of the `system` at time 0, and their energies.

    The search also looks near the `hint`, and starts from the states of an `earlier` search. If the
    user interrupts the search, the states found so far are appended to the list `interrupted`.
    """
    device = common_device(u.device for u in (*([] if hint is None else [hint]), *earlier))
    tracked = system.at(0.0, settings.tol, device)
    problem, wrapped = tracked.frozen(), system.outward
    save = state_saver(system, settings, symmetry, bool(earlier), checkpoint)

    def checked(u: WaveFunction) -> Expansion:
        function = system.inward(u, "initial")
        check_variables(function, problem.box, system.hidden_axes, "initial")
        return function.with_terms(on_device(function.terms, common_device(problem.terms.devices)))

    def start_of(function: Expansion) -> Term:
        return as_start(in_order(function, problem.order), problem.box)

    def keep(states: Sequence[Expansion]) -> list[WaveFunction]:
        save(functions := list(map(wrapped, states)))
        return functions

    given = list(map(checked, [*([] if hint is None else [hint]), *earlier]))
    # The exchange of particles is written for the user's order.
    if symmetry in (None, "even", "odd"):
        problem = problem.in_order(order_for(system, problem, settings, given))
    settings, trains = replace(settings, axis_order=problem.order), list(map(start_of, given))
    starts = Starts(None if hint is None else trains.pop(0), trains)
    sector = sector_of(symmetry, problem)
    with progress_bar(settings, unit=" sweeps") as bar, threads_for():
        watch = Watch(bar, problem, None if checkpoint is None else keep)
        try:
            found = lowest_states(system, problem, settings, count, starts, watch, sector)
        except KeyboardInterrupt as interrupt:
            interrupted += list(map(wrapped, watch.states())) or earlier
            interrupt.add_note(
                "aatensor: solver.interrupted holds the states so far; eigenstates takes them "
                "as initial, and ground_state takes the first"
            )
            raise
    states = keep(found.states)
    if not tracked.terms.requires_grad:
        return states, from_numpy(found.energies, problem.potential.device)

    def more(count: int) -> Spectrum:
        known = Starts(starts.hint, [as_start(state, problem.box) for state in found.states])
        count = int(min(count, found.dimension))
        return lowest_states(system, problem, settings, count, known, watch.aside(), sector)

    stationary = Stationary(
        tracked.in_order(problem.order).terms, problem, settings, found, more, sector
    )
    return list(map(wrapped, stationary.states())), stationary.energies()
