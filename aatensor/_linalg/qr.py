"""The QR decomposition, with a cure for where LAPACK's fails."""

import cmath
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor


class QR(NamedTuple):
    Q: Tensor
    R: Tensor


def qr(matrix: Tensor, mode: Literal["reduced", "r"] = "reduced") -> QR:
    """As `torch.linalg.qr`, which gives NaN if all that is left of a complex column is subnormal.

    The far tail of a pulse can bring that about. Noise far below the rounding errors cures it.
    """
    q, r = torch.linalg.qr(matrix, mode)
    if r.numel() and not cmath.isfinite(r[-1, -1].item()):
        limits = torch.finfo(matrix.dtype)
        unit = float(matrix.detach().abs().max()) + limits.tiny
        noise = matrix.new_tensor(np.random.default_rng(0).standard_normal(matrix.shape))
        q, r = torch.linalg.qr(matrix / unit + limits.eps**2 * noise, mode)
        r = r * unit
    return QR(q, r)
