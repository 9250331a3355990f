"""How much an error in each basis function matters to a tensor train.

The functions of a basis may be rough, or huge, or may cancel; only the combinations that the cores
make of them count. Those combinations follow from the reduced density matrix of the axis. They
weight the errors of fitting data (`_solvers/fitting/data.py`) and of cutting data off at the ends
of their box (`construction/data.py`).
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from .._bases.base import Basis
from .._cache import once_each
from .._domains.intervals import LINE
from .._inputs.arrays import TINY
from .._linalg.svd import eigh
from .._linalg.train import Train
from .term import Term


def _coordinates(basis: Basis) -> Tensor:
    basis = basis if basis.bounded else basis.pull_back(basis) or basis
    return basis.polynomial(basis.window(LINE)).coordinates()[:, 0]


@torch.no_grad()
def sensitivities(terms: Sequence[Term]) -> dict[Basis, Tensor]:
    """Return for each basis a matrix ``X`` that turns its errors into those of its term.

    If the columns of ``E`` are the errors of the basis functions, the term has the relative error
    ``|E X|``. A basis is left out of the result if its functions all count alike, as in a CP term.
    """
    densities: dict[Basis, list[tuple[Tensor, Tensor]]] = defaultdict(list)
    for term in terms:
        if not term.is_cp and any(basis.size > 1 for basis in term.bases):
            train = Train(term.coefficients.cores, once_each(_coordinates, term.bases))
            for basis, density in zip(term.bases, train.densities(), strict=True):
                densities[basis].append(density)
    plain = {basis for term in terms if term.is_cp for basis in term.bases}
    found = {}
    for basis in densities.keys() - plain:
        parts = densities[basis]
        values, vectors = eigh(torch.stack([rho for rho, _ in parts]).mean(0))
        if values[-1] > 0 and math.isfinite(values[-1]):
            sizes = parts[0][1][:, None]
            found[basis] = vectors * values.clamp(min=0).sqrt() * (sizes > TINY) / sizes
    return found
