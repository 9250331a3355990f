"""`Panels`: the fine piecewise polynomials on which `costate.py` first reads a costate.

The costate is the function ``lambda`` by which a loss changes as ``Re <lambda | du>`` when the wave
changes by ``du``. A *panel* is an interval on which a function is one polynomial, and the *breaks*
are the ends of the panels.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from ...._bases.gram import gram
from ...._bases.polynomial import Polynomial
from ...._cache import remembered
from ...._functions.finite import FiniteBasis
from ...._inputs.arrays import COMPLEX, Array, from_numpy, to_numpy

_GROUP = 12
"""The number of panels whose polynomials are handed to the loss together. Their table is dense, so
all the panels of a long box at once would take gigabytes."""


class Panels(FiniteBasis):
    """The continuous piecewise polynomials of some degree that keep an axis's boundary conditions.

    A change of a wave is such a function. If the functions could jump, a loss with a derivative in
    it would seem to have a delta function at each break. The coordinates are those in the
    orthonormal Legendre polynomials of each panel, and `polynomial` projects them on the continuous
    functions.
    """

    def __init__(
        self, breaks: Array, terms: int, faces: Sequence[str], device: torch.device
    ) -> None:
        """Each panel has `terms` Legendre polynomials. `faces` are the boundary conditions at the
        two ends of the axis."""
        self._breaks, self._terms, self.device = breaks, terms, device
        self.size = (len(breaks) - 1) * terms
        self._jumps = _jumps(breaks, terms, faces)
        overlaps = (self._jumps @ self._jumps.T).astype(complex)
        self._solve = scipy.sparse.linalg.splu(overlaps.tocsc()).solve

    def _series(self, breaks: Array, coordinates: Tensor) -> Polynomial:
        roots = from_numpy(np.sqrt(np.diff(breaks)), self.device)[:, None, None]
        return Polynomial(breaks, coordinates.unflatten(0, (-1, self._terms)) / roots)

    def polynomial(self, columns: Tensor) -> Polynomial:
        jumping = self._jumps.T @ self._solve(self._jumps @ to_numpy(columns))
        return self._series(self._breaks, columns - from_numpy(jumping, self.device))

    def coordinates(self, functions: Polynomial) -> Tensor:
        return gram(self.members(), functions, self.members().support).value()[0, 0]

    @remembered
    def groups(self) -> list[Polynomial]:
        """The Legendre polynomials of all panels, a few panels at a time.

        Each group has an empty panel on either side, so that a point on a break between two groups
        belongs to only one of them.
        """
        found, count = [], len(self._breaks) - 1
        for first in range(0, count, _GROUP):
            last = min(first + _GROUP, count)
            low, high = max(first - 1, 0), min(last + 1, count)
            eye = torch.eye((high - low) * self._terms, dtype=COMPLEX, device=self.device)
            own = eye[:, (first - low) * self._terms : (last - low) * self._terms]
            found.append(self._series(self._breaks[low : high + 1], own))
        return found


def _jumps(breaks: Array, terms: int, faces: Sequence[str]) -> scipy.sparse.csr_array:
    """Return the constraints on the Legendre coordinates, as rows of norm 1.

    They give the jump at each inner break, the value at each wall, and the jump where a ring
    closes.
    """
    at_end = np.sqrt(2 * np.arange(terms) + 1)[None]
    heights = scipy.sparse.diags_array(np.diff(breaks) ** -0.5)
    starts, stops = (
        scipy.sparse.csr_array(scipy.sparse.kron(heights, at_end * sign ** np.arange(terms)))
        for sign in (-1, 1)
    )
    ends = starts[[0]], stops[[-1]]
    rows = [starts[1:] - stops[:-1], *(ends[k] for k in (0, 1) if faces[k] == "wall")]
    rows += [ends[0] - ends[1]] * (faces[0] == "periodic")
    matrix = scipy.sparse.csr_array(scipy.sparse.vstack(rows))
    return scipy.sparse.diags_array(1 / scipy.sparse.linalg.norm(matrix, axis=1)) @ matrix
