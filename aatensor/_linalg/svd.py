"""Singular values and Hermitian eigenproblems, by the routines that are safe for them.

A GPU solves small problems by Jacobi's method, which can fail or give NaN if the matrix is nearly
singular, as the density matrices of a tensor train are. So small problems are solved on the CPU,
where they are quicker too.
"""

import scipy.linalg
import torch
from torch import Tensor

from .._inputs.arrays import to_numpy

_SMALL = 2**14
"""A matrix with at most this number of entries is decomposed on the CPU."""


def _placed(matrix: Tensor) -> Tensor:
    return matrix.cpu() if matrix.shape[-2] * matrix.shape[-1] <= _SMALL else matrix


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ascending eigenvalues of a Hermitian `matrix`, and its eigenvectors in columns."""
    values, vectors = torch.linalg.eigh(_placed(matrix))
    return values.to(matrix.device), vectors.to(matrix.device)


def svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the thin decomposition ``(u, s, vh)``, without gradients.

    LAPACK's divide-and-conquer driver can fail on clustered singular values. The fallback is QR
    iteration, which is slower but does not fail there.
    """
    matrix = matrix.detach() if matrix.requires_grad else matrix
    try:
        u, s, vh = torch.linalg.svd(_placed(matrix), full_matrices=False)
    except torch.linalg.LinAlgError:
        parts = scipy.linalg.svd(to_numpy(matrix), full_matrices=False, lapack_driver="gesvd")
        u, s, vh = map(torch.from_numpy, parts)
    return u.to(matrix.device), s.to(matrix.device), vh.to(matrix.device)
