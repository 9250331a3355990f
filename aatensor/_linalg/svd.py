"""The singular value decomposition, with a second driver for where the first fails."""

import scipy.linalg
import torch
from torch import Tensor

from .._inputs.arrays import to_numpy


def svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the thin decomposition ``(u, s, vh)``, without gradients.

    LAPACK's divide-and-conquer driver can fail on clustered singular values. The fallback is QR
    iteration, which is slower but does not fail there.
    """
    matrix = matrix.detach() if matrix.requires_grad else matrix
    try:
        u, s, vh = torch.linalg.svd(matrix, full_matrices=False)
    except torch.linalg.LinAlgError:
        parts = scipy.linalg.svd(to_numpy(matrix), full_matrices=False, lapack_driver="gesvd")
        u, s, vh = (torch.from_numpy(part).to(matrix.device) for part in parts)
    return u, s, vh
