"""Fixed random matrices, whose products with a large object keep its norm on average."""

import math
from functools import lru_cache

import numpy as np

from .._inputs.arrays import Array

SKETCH = 24
"""So many random combinations give a norm to about a fifth."""


@lru_cache(maxsize=64)
def gaussian(rows: int, columns: int) -> Array:
    return np.random.default_rng(0).standard_normal((rows, columns))


@lru_cache(maxsize=256)
def phases(rows: int, seed: int) -> Array:
    """``(rows, SKETCH)`` numbers of size 1. Factors of one product need different seeds."""
    return np.exp(2j * np.pi * np.random.default_rng(seed).random((rows, SKETCH)))


def mixer(columns: int) -> Array:
    """Return the matrix that takes any number of columns to at most `SKETCH` of like density."""
    return np.eye(columns) + 0j if columns <= SKETCH else phases(columns, 0) / math.sqrt(SKETCH)
