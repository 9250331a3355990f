"""`CostModel`: what each kind of work costs, from which the planners choose how to solve.

No error estimate reads these figures, so a wrong one costs time and no accuracy. The benchmark
``cost_model`` measures the three prices in seconds on the machine at hand. A test or a benchmark
steers the solver onto one route by handing in another model, with `assuming`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass(frozen=True)
class CostModel:
    """The figures are for one thread of a CPU."""

    grid_point: float = 2.5e-7
    """Seconds for one point of a Fourier grid in one step, with the check of that step."""
    eigenproblem: float = 1.5e-9
    """Seconds for the modes of one axis, over the cube of the number of unknowns."""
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
    """The same with a share of the measurements that a run in bases makes along the way."""
    train_calls: float = 3e7
    """A product with a tensor train, and its rounding, cost as much as this number of
    multiplications, however small the train is."""

    splitting_products: float = 90
    """The products with the coupling in a split step and its two halves, however short they are."""
    splitting_factor: float = 4
    """Splitting with its error check needs this many times the products of a Chebyshev series."""
    magnus_factor: float = 2
    """Magnus steps cost this many times the products of the steps that count, since they also need
    bounds on the spectrum, and some long steps fail."""
    diagonalisation: float = 2
    """Diagonalising a whole Hamiltonian takes this many multiplications, over the cube of its size.
    The figure allows for bases that grow and need it again."""

    most_dense: tuple[int, int, int] = 2**27, 2**22, 2**16
    """The most coordinates of a dense wave on one axis, on two, and on more. The first two are
    limits of memory, and beyond the third a tensor train is quicker."""
    most_dense_on_a_grid: int = 2**18
    """The third of those limits on a Fourier grid, where a dense step costs less."""
    least_basis: int = 5
    """The basis of a coupled axis soon grows to at least this size, however small it starts."""
    states_for_a_grid: tuple[float, float] = 30, 1
    """From this number of eigenstates on one axis, and on two, a Fourier grid is the quicker."""

    most_work: float = 1e11
    """The multiplications that a run may spend on modes far above the wave's energy, which is about
    ten seconds. A high wall can ask for far more."""
    most_wells: int = 400
    """The search for wells gives up, with a warning, after it has tried this many."""
    most_stored: int = 2**23
    """The coordinates of a wave that a gradient keeps for its way back: 128 MB. Of a longer run only
    some states are kept, and the stretches between those are computed once more."""
    grid_overrun: float = 4
    """A run on grids starts again in bases once it has cost this many times what those should."""
    grid_seconds: float = 3
    """A run on grids may take this long in any case."""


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
