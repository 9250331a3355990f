"""Turn what users write into checked numbers and double-precision tensors.

Public functions call these on their arguments. `name` is always the name of the argument, as an
error message should give it.
"""

import inspect
import numbers
import operator
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

from .arrays import COMPLEX, CPU, REAL, all_finite
from .undefined import refuse_derivative

T = TypeVar("T")
P = ParamSpec("P")


class ZeroState(ValueError):
    """A function is zero, so it cannot be normalised.

    A solver that records observables during a run catches this error, and records NaN.
    """


def _holds_tensor(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return any(_holds_tensor(item) for item in value if not isinstance(item, float))
    return isinstance(value, Tensor)


def as_tensor(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    """Return `value` as a float64 or complex128 tensor, keeping its gradients."""
    if isinstance(value, Tensor):
        return value.to(device or value.device, COMPLEX if value.is_complex() else REAL)
    if _holds_tensor(value):
        items = [as_tensor(item, name, device) for item in value]
        if len({item.shape for item in items}) > 1:
            raise ValueError(f"{name} is ragged; give rows of equal length")
        return torch.stack([item.to(items[0].device) for item in items])
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} is ragged; give rows of equal length") from None
    if array.dtype.kind == "O" and all(isinstance(v, numbers.Number) for v in array.flat):
        array = array.astype(complex)
        array = array if array.imag.any() else array.real
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be a number or an array of numbers, got {value!r:.80}")
    array = array.astype(complex if array.dtype.kind == "c" else float, order="C")
    return torch.from_numpy(array).to(device or CPU)


def as_finite(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    tensor = as_tensor(value, name, device)
    if not all_finite(tensor):
        raise ValueError(f"{name} must be finite, but holds NaN or infinity; remove those values")
    return tensor


def as_real(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    tensor = as_finite(value, name, device)
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, got the complex value {value!r:.80}")
    return tensor


def as_scalar(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    """Return `value` as one real number, in a tensor that keeps its gradients."""
    tensor = as_real(value, name, device)
    if tensor.numel() != 1:
        raise ValueError(f"{name} must be one number, got shape {tuple(tensor.shape)}")
    return tensor.reshape(())


def detached(value: Any) -> Any:
    """Return a tensor without its derivatives, and anything else as it is."""
    return value.detach() if isinstance(value, Tensor) else value


def as_float(value: Any, name: str) -> float:
    """Return `value` as one real float. A tensor that asks for a derivative is refused."""
    refuse_derivative(number := as_scalar(value, name), name)
    return float(number.detach())


def as_positive(value: Any, name: str) -> float:
    number = as_float(value, name)
    if number <= 0:
        raise ValueError(f"{name} must be positive, got {number}")
    return number


def as_tolerance(value: Any, name: str) -> float:
    number = as_positive(detached(value), name)
    if number >= 1:
        raise ValueError(f"{name} is a relative error and must be below 1, got {number}")
    return number


def as_integer(value: Any, name: str, least: int | None = 1) -> int:
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}") from None
    if least is not None and number < least:
        raise ValueError(f"{name} must be at least {least}, got {number}")
    return number


def as_axis(value: Any, ndim: int, name: str = "axis") -> int:
    axis = as_integer(value, name, None)
    if not -ndim <= axis < ndim:
        raise ValueError(f"{name} {axis} is out of range; use 0 to {ndim - 1}")
    return axis % ndim


def as_axes(value: Any, ndim: int, name: str = "axes") -> list[int]:
    """Return one axis or several as a list of indices from 0. A repeated axis is refused."""
    single = not np.iterable(value)
    axes = [as_axis(axis, ndim, name) for axis in ([value] if single else value)]
    if len(set(axes)) < len(axes):
        raise ValueError(f"{name} {axes} repeats an axis; name each one once")
    return axes


def as_parameter(value: Any, name: str, positive: bool = False) -> tuple[float, ...]:
    """Return a number, or one for each axis, as a tuple of floats.

    The number of axes need not be known yet: `per_axis` checks the length later.
    """
    tensor = as_real(value, name)
    refuse_derivative(tensor, name)
    if tensor.ndim > 1 or tensor.numel() == 0:
        raise ValueError(f"{name} must be a number or one number for each axis, got {value!r:.80}")
    if positive and bool((tensor <= 0).any()):
        raise ValueError(f"{name} must be positive, got {value!r:.80}")
    return tuple(tensor.reshape(-1).tolist())


def per_axis(values: tuple[T, ...], ndim: int, name: str) -> tuple[T, ...]:
    """Return one of `values` for each of `ndim` axes. A single value is repeated."""
    if len(values) not in (1, ndim):
        raise ValueError(
            f"{name} has {len(values)} entries but there are {ndim} axes; "
            "give one number, or one for each axis"
        )
    return values * ndim if len(values) == 1 else values


def check_type(value: Any, kind: type, name: str, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}, such as {example}; got {value!r:.80}")


def as_list(value: Any, name: str) -> list[Any]:
    if not np.iterable(value) or isinstance(value, str):
        raise TypeError(f"{name} must be a list, got {value!r:.80}")
    if not (items := list(value)):
        raise ValueError(f"{name} is empty; give at least one entry")
    return items


def lists_its_arguments(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate `function` so that the error for an unknown keyword lists the known ones."""
    names = [name for name in inspect.signature(function).parameters if name != "self"]

    @wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        for name in kwargs.keys() - names:
            owner = function.__qualname__.removesuffix(".__init__")
            raise TypeError(f"{owner} has no argument {name!r}; it takes {', '.join(names)}")
        return function(*args, **kwargs)

    return checked


def as_operand(value: object, device: torch.device) -> Tensor | None:
    """Return a number that a function is combined with, or None if `value` is no number."""
    if not isinstance(value, (numbers.Number, Tensor, np.ndarray, np.generic)):
        return None
    number = as_tensor(value, "the number", device)
    if number.numel() != 1:
        raise TypeError(f"a function combines with one number, not shape {tuple(number.shape)}")
    if not all_finite(number):
        raise ValueError(f"the number must be finite, got {value}; to normalise, use normalize()")
    return number.reshape(())
