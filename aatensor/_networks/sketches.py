"""Fixed random matrices, whose products with a large object keep its norm on average.

Such a product is a *sketch*. Residuals and the expansion of bonds use sketches in place of arrays
that are too large to form. The seeds are fixed, so results can be repeated.
"""

import math
from functools import lru_cache

import numpy as np

from .._inputs.arrays import Array

SKETCH = 24
"""The number of random combinations in a sketch. They give a norm to about a fifth of its size."""


@lru_cache(maxsize=64)
def gaussian(rows: int, columns: int) -> Array:
    return np.random.default_rng(0).standard_normal((rows, columns))


@lru_cache(maxsize=16)
def complex_gaussian(rows: int) -> Array:
    """Return ``(rows, 64)`` real Gaussian numbers, in the dtype that the compiled loops take."""
    return gaussian(rows, 64) + 0j


@lru_cache(maxsize=256)
def phases(rows: int, seed: int) -> Array:
    """Return ``(rows, SKETCH)`` random numbers of modulus 1. The factors of one product must be
    independent, and so need different seeds."""
    return np.exp(2j * np.pi * np.random.default_rng(seed).random((rows, SKETCH)))


def mixer(columns: int) -> Array:
    """Return a matrix ``M`` that mixes this number of `columns` into at most `SKETCH`. On average
    ``M M^H`` is the identity, so mixed orbitals have about the same density."""
    return np.eye(columns) + 0j if columns <= SKETCH else phases(columns, 0) / math.sqrt(SKETCH)
