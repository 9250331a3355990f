"""Force the general solver onto one of its routes, which users never choose."""

import math
from contextlib import ExitStack, contextmanager
from unittest import mock

from aatensor._solvers.hamiltonian.integrators.magnus import Magnus
from aatensor._solvers.hamiltonian.space import Space

from aatensor._solvers.hamiltonian import choice, propagation
from aatensor._solvers.hamiltonian.eigen import lowest

_NO_GRIDS = [(propagation, "grid_start", None), (lowest, "on_grids", None)]

ANSWERS = {
    "chosen": [],
    "grids": [(choice, "_seconds_in_bases", math.inf)],
    "bases": _NO_GRIDS,
    "magnus": [*_NO_GRIDS, (Magnus, "cost", 1e-9)],
    "trains": [*_NO_GRIDS, (Space, "is_dense", False)],
}
"""For each route, the functions that are replaced, and what they then return."""


@contextmanager
def forced(route):
    """Grids are forced only on a problem that they can take."""
    with ExitStack() as stack:
        for holder, name, answer in ANSWERS[route]:
            stack.enter_context(mock.patch.object(holder, name, return_value=answer))
        yield
