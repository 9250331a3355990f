"""Steer the general solver onto one of its routes, which users never choose, by a cost model."""

import math

from aatensor._solvers.hamiltonian.model.costs import CostModel, assuming

_NO_GRIDS = {"grid_point": 1e30, "states_for_a_grid": (math.inf, math.inf)}

PRICES = {
    "chosen": {},
    "grids": {"eigenproblem": 1e30},
    "bases": {**_NO_GRIDS, "most_in_batches": 0},
    "magnus": {**_NO_GRIDS, "magnus_factor": 1e-12},
    "trains": {
        **_NO_GRIDS,
        "most_dense": (0, 0, 0),
        "most_dense_on_a_grid": 0,
        "most_diagonalised": 0,
        "most_in_batches": 0,
    },
}


def forced(route, **prices):
    """Return a context for that route. Grids are taken only by a problem that they can solve."""
    return assuming(CostModel(**PRICES[route], **prices))
