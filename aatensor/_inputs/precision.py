"""Keep a user's torch code from falling into float32 where they never chose it.

`UserFunction` in `callables.py` runs users' callables under the mode that is defined here.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .arrays import COMPLEX, REAL

_SINGLE = torch.float32, torch.complex64

_CONVERSIONS = {"float", "cfloat", "to", "type", "tensor", "as_tensor", "asarray"}
"""The torch calls by which a user asks for a dtype. Their results are left as they are."""


class DoublePrecision(TorchFunctionMode):
    """A torch mode that repeats an operation in float64 if it fell into float32 unasked.

    For example, torch gives ``1.7 * (x > 0)`` its default dtype, even if ``x`` is float64. A mode
    acts on its own thread alone, whereas a change of the default dtype would affect every thread.
    """

    was_needed = False
    """Whether an operation had to be repeated in float64."""
    made_float = False
    """Whether a tensor was turned into a Python float, which has no gradient."""

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: object,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        result, name = func(*args, **(kwargs := kwargs or {})), getattr(func, "__name__", "")
        if not (isinstance(result, Tensor) and result.dtype in _SINGLE):
            self.made_float |= name == "__float__"
            return result
        tensors = [a for a in (*args, *kwargs.values()) if isinstance(a, Tensor)]
        chosen = (
            name in _CONVERSIONS or "dtype" in kwargs or any(a.dtype in _SINGLE for a in tensors)
        )
        if chosen or not tensors:
            return result
        self.was_needed = True
        if name != "where":
            return func(*map(_double, args), **{key: _double(a) for key, a in kwargs.items()})
        dtype, device = COMPLEX if result.is_complex() else REAL, result.device
        first = ("condition", "input") if func is torch.where else ("input", "condition")
        given = dict(zip((*first, "other"), args, strict=False), **kwargs)
        values = (torch.as_tensor(given[k], dtype=dtype, device=device) for k in ("input", "other"))
        return torch.where(given["condition"], *values)


def _double(value: Any) -> Any:
    """Convert a boolean or integer tensor to float64, and return anything else as it is."""
    exact = isinstance(value, Tensor) and not (value.is_floating_point() or value.is_complex())
    return value.to(REAL) if exact else value
