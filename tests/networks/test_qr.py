import pytest
import torch

from aatensor._linalg.qr import qr
from aatensor._networks.sweeps import left_orthonormal


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("rows", [3, 8])
def test_a_column_may_end_in_subnormal_numbers(dtype, rows):
    limits = torch.finfo(dtype)
    matrix = torch.eye(rows, 3, dtype=dtype) + 0.1j
    matrix[2:] = limits.tiny * limits.eps * (2 + 3j)
    matrix[2:, :2] = 0
    q, r = qr(matrix)
    assert torch.dist(q @ r, matrix) < 10 * limits.eps
    assert torch.dist(q.mH @ q, torch.eye(3, dtype=dtype)) < 10 * limits.eps


@pytest.mark.parametrize("rows", [3, 8])
def test_the_compiled_loops_take_subnormal_numbers_too(rows):
    matrix = torch.eye(rows, 3, dtype=torch.complex128) + 0.1j
    matrix[2:] = 5e-324 * (2 + 3j)
    matrix[2:, :2] = 0
    (q,), r = left_orthonormal([matrix[None], torch.eye(3)[..., None] + 0j])
    r = r[..., 0]
    assert torch.dist(q @ r, matrix) < 1e-15 > torch.dist(q.mH @ q, torch.eye(3) + 0j)
