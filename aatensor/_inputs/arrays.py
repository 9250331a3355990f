"""The package's dtypes and limits of floats, the conversion of arrays between NumPy and torch, and
a few checks of tensors. All layers above use them."""

import cmath
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .undefined import blame_transforms, has_tangent

REAL = torch.float64
COMPLEX = torch.complex128
CPU = torch.device("cpu")
EPSILON = 2.0**-52
TINY = 1e-300
"""A stand-in for zero in a division or a logarithm: near the least double, with room to spare."""
LARGEST_LOG = 690.0
"""The cap on an exponent, such as the difference of two log norms, that keeps ``exp`` from
overflowing. ``exp(LARGEST_LOG)`` is about 1e300, near the largest double."""

Array = NDArray[Any]
_P = ParamSpec("_P")
_T = TypeVar("_T")


def from_numpy(values: Any, device: torch.device) -> Tensor:
    """Copy an array to `device`, whatever torch's default device and dtype are."""
    tensor = torch.from_numpy(np.array(values, order="C"))
    return tensor if device == CPU else tensor.to(device)


def zeros(shape: tuple[int, ...], device: torch.device) -> Tensor:
    """Return a tensor of complex zeros.

    On the CPU, NumPy allocates it. NumPy asks for huge pages, which are quick to fill, and cost
    nothing until they are written to.
    """
    if device == CPU:
        return torch.from_numpy(np.zeros(shape, complex))
    return torch.zeros(shape, dtype=COMPLEX, device=device)


def to_numpy(values: Tensor) -> Array:
    """Return `values` as an array without derivatives, which may share the tensor's memory.

    Under a transform of ``torch.func`` the numbers may be unreadable. `blame_transforms` then
    raises an error that names this cause.
    """
    try:
        return values.numpy(force=True)
    except RuntimeError:
        blame_transforms()
        raise


def has_derivative(values: Tensor) -> bool:
    """Whether `values` carries a derivative, in reverse or in forward mode.

    NumPy would lose such a derivative, and torch's ``out=`` refuses it.
    """
    return values.requires_grad or has_tangent(values)


def all_finite(values: Tensor) -> bool:
    # A sum is finite only if every entry is, and is much the cheaper test.
    values = values.detach()
    try:
        return cmath.isfinite(values.sum().item()) or bool(values.isfinite().all())
    except RuntimeError:
        blame_transforms()
        raise


def may_underflow(work: Callable[_P, _T]) -> Callable[_P, _T]:
    """Decorate `work` so that NumPy ignores underflow in it, whatever the user's setting is.

    The tails of Gaussians underflow by design.
    """

    @wraps(work)
    def calm(*arguments: _P.args, **keywords: _P.kwargs) -> _T:
        with np.errstate(under="ignore"):
            return work(*arguments, **keywords)

    return calm
