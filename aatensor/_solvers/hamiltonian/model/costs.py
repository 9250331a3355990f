"""`CostModel`: what each kind of work costs, from which the planners choose how to solve.

The figures decide between Fourier grids and bases, between a dense wave and a tensor train, and
between integrators. No error estimate reads them, so a wrong one costs time and no accuracy. The
benchmark ``cost_model`` measures the three prices in seconds on the machine at hand. A test or a
benchmark forces the solver onto one route by handing in another model, with `assuming`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass(frozen=True)
class CostModel:
    """Prices and limits of work, for one thread of a CPU.

    A *product* is one application of the Hamiltonian, or of a part of it, to a wave. The *coupling*
    is what the mean fields of the single axes leave of the potential.
    """

    grid_point: float = 2.5e-7
    """Seconds for one point of a Fourier grid in one step, with the error check of that step."""
    eigenproblem: float = 1.5e-9
    """Seconds for the eigenfunctions of one axis, over the cube of the number of unknowns."""
    multiplication: float = 1e-10
    """Seconds for one multiplication in a product of the Hamiltonian with a dense wave."""
    basis_growth: float = 0.25
    """Seconds that a run spends on measuring and enlarging the basis of one axis."""

    step_calls: float = 2000
    """The Python calls of one step on a grid cost as much as this number of points."""
    segment_calls: float = 25_000
    """Setting up a segment of a run on a grid, and measuring its errors, costs as much as one step
    with this number of points."""
    dense_calls: float = 2e5
    """The Python calls of one product with a dense wave cost as much as this number of
    multiplications."""
    kick_calls: float = 1.25e6
    """The overhead of one product in a run in bases, in multiplications: the Python calls, and a
    share of the error measurements that the run makes along the way."""
    train_calls: float = 3e7
    """A product with a tensor train, and its rounding, cost as much as this number of
    multiplications, however small the train is."""

    splitting_products: float = 90
    """The number of products with the coupling in a split step and in the two half steps that check
    it, however short the step is."""
    splitting_factor: float = 4
    """The number of products that splitting with its error check needs, divided by the number that
    a Chebyshev series needs."""
    magnus_factor: float = 2
    """The cost of Magnus steps, divided by that of the products in the accepted steps alone. The
    steps also need bounds on the spectrum, and some long steps fail."""
    diagonalisation: float = 2
    """The multiplications needed to diagonalise a whole Hamiltonian, divided by the cube of its
    size. The figure allows for bases that grow, after which it is diagonalised again."""

    most_dense: tuple[int, int, int] = 2**27, 2**22, 2**16
    """The most coordinates of a dense wave on one axis, on two, and on more. The first two are
    limits of memory, and beyond the third a tensor train is quicker."""
    most_dense_on_a_grid: int = 2**18
    """The most coordinates of a dense wave on a Fourier grid of three or more axes. The limit is
    higher than in bases, because a dense step costs less on a grid."""
    least_basis: int = 5
    """The basis of a coupled axis soon grows to at least this size, however small it starts."""
    most_diagonalised: int = 1024
    """The largest matrix of a Hamiltonian on discrete axes that is diagonalised for its lowest
    states. Beyond it, DMRG is the quicker."""
    most_in_batches: int = 32
    """The most discrete levels under pulses whose propagators are worked out as whole matrices, for
    many steps at once. With more, split steps of the wave alone are the quicker."""
    states_for_a_grid: tuple[float, float] = 30, 1
    """From this number of eigenstates on one axis, and on two, a Fourier grid is the quicker."""

    most_work: float = 1e11
    """The multiplications that a run may spend on modes far above the wave's energy, which is about
    ten seconds. A high wall can ask for far more."""
    most_wells: int = 400
    """The search for wells gives up, with a warning, after it has tried this number of them."""
    most_modes: int = 600
    """A bath that needs more modes than this for the length of a run is refused."""
    most_stored: int = 2**23
    """The most coordinates of waves that are stored for the backward pass of a gradient: 128 MB. A
    longer run keeps only some states, and the stretches between those are computed once more."""
    grid_overrun: float = 4
    """A run on grids starts again in bases once its cost exceeds the predicted cost in bases by
    this factor."""
    grid_seconds: float = 3
    """A run on grids may cost this number of seconds before `grid_overrun` applies."""


_CURRENT = ContextVar("the cost model", default=CostModel())  # noqa: B039


def costs() -> CostModel:
    """Return the model that the planners are to use."""
    return _CURRENT.get()


@contextmanager
def assuming(model: CostModel) -> Iterator[None]:
    """Let every solver in this context plan with another `model`."""
    token = _CURRENT.set(model)
    try:
        yield
    finally:
        _CURRENT.reset(token)
