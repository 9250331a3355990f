"""The QR decomposition, with a remedy for the case in which LAPACK's gives NaN."""

import cmath
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor


class QR(NamedTuple):
    Q: Tensor
    R: Tensor


def qr(matrix: Tensor, mode: Literal["reduced", "r"] = "reduced") -> QR:
    """Return the factors of `torch.linalg.qr`, also where that function gives NaN.

    torch gives NaN if the remainder of a complex column, after the earlier columns are projected
    out, is subnormal. The far tail of a pulse can bring that about. The decomposition is then
    repeated with added noise far below the rounding errors.
    """
    q, r = torch.linalg.qr(matrix, mode)
    if r.numel() and not cmath.isfinite(r[-1, -1].item()):
        limits = torch.finfo(matrix.dtype)
        unit = float(matrix.detach().abs().max()) + limits.tiny
        noise = matrix.new_tensor(np.random.default_rng(0).standard_normal(matrix.shape))
        q, r = torch.linalg.qr(matrix / unit + limits.eps**2 * noise, mode)
        r = r * unit
    return QR(q, r)
