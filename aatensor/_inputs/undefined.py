"""Refuse the derivatives that the package cannot give, so that none is silently zero.

A gradient is refused in ``backward``, and only if it is asked for, so a call that wants the value
alone still works. To that end `without_gradient` *marks* a result: it adds a zero whose backward
pass raises an error. Forward mode has no later stage, and is refused at the call.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

_OVERLOOKED = ContextVar("overlooked", default=False)

_USE_BACKWARD = "use backward or torch.autograd.grad, on tensors with requires_grad=True"

_READING = frozenset(
    {"numpy", "__array__", "__float__", "__complex__", "__format__", "__repr__"}
    | {"__deepcopy__", "__reduce_ex__"}
)
"""The methods that take the numbers of a tensor out of torch's graph."""


class NoDerivative(NotImplementedError):
    """A derivative was asked for that the package cannot give."""


class _Refusal(torch.autograd.Function):
    """A zero that depends on some tensors, and raises if a gradient is to pass through it."""

    @staticmethod
    def forward(cause: str, *inputs: Tensor) -> Tensor:
        return torch.zeros((), dtype=torch.float64, device=inputs[0].device)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.cause, ctx.count = inputs[0], len(inputs)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[None, ...]:
        if _OVERLOOKED.get():
            return (None,) * int(ctx.count)
        raise NoDerivative(ctx.cause)


def without_gradient(value: Tensor, inputs: Sequence[Tensor], cause: str) -> Tensor:
    """Return `value`, marked as depending on `inputs` in a way that has no derivative.

    A backward pass from it raises an error whose message is `cause`, if the pass asks for the
    gradient of one of `inputs` or of a tensor that they were computed from. Other gradients of
    `value` are kept. If no input requires a gradient, the result is `value` itself.
    """
    if in_forward_mode() and any(map(has_tangent, inputs)):
        raise NoDerivative(cause)
    tracked = [tensor for tensor in inputs if tensor.requires_grad]
    if not (tracked and torch.is_grad_enabled()):
        return value
    return value + cast(Tensor, _Refusal.apply(cause, *tracked)).to(value.device)


@contextmanager
def overlooking_refusals() -> Iterator[None]:
    """Let a backward pass ignore the marks of `without_gradient` within the block.

    The package uses this to inspect the derivatives that do exist. Such results never reach the
    user.
    """
    token = _OVERLOOKED.set(True)
    try:
        yield
    finally:
        _OVERLOOKED.reset(token)


class _Readable(Tensor):
    """A tensor in a graph that gives its numbers to NumPy and Python without ``detach``."""

    @classmethod
    def __torch_function__(
        cls,
        func: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        if getattr(func, "__name__", "") not in _READING:
            return super().__torch_function__(func, types, args, kwargs)
        return func(args[0].detach().as_subclass(Tensor), *args[1:], **(kwargs or {}))


def readable(value: Tensor) -> Tensor:
    """Return `value` in a form that ``numpy()`` and ``float()`` accept without ``detach``.

    This is for a result whose only autograd graph is the mark of `without_gradient`. It can then be
    read like the same result of a function without parameters.
    """
    return value.as_subclass(_Readable) if value.requires_grad else value


def in_forward_mode() -> bool:
    """Whether `forward_ad.dual_level` is open, as it also is under ``jvp`` and ``jacfwd``."""
    return forward_ad._current_level >= 0  # noqa: SLF001


def has_tangent(value: Tensor) -> bool:
    """Whether `value` carries a forward-mode derivative."""
    return in_forward_mode() and forward_ad.unpack_dual(value).tangent is not None


def is_tracked(value: Tensor) -> bool:
    """Whether an operation on `value` would have a derivative, in reverse or in forward mode."""
    return (value.requires_grad and torch.is_grad_enabled()) or has_tangent(value)


def refuse_tangents(tensors: Iterable[Tensor], what: str) -> None:
    """Raise if one of `tensors` carries a derivative of forward mode, which `what` would lose.

    Outside forward mode `tensors` is not read, so a generator costs nothing.
    """
    if in_forward_mode() and any(map(has_tangent, tensors)):
        raise NoDerivative(
            f"forward mode (forward_ad, or jvp or jacfwd of torch.func) cannot differentiate "
            f"{what}; {_USE_BACKWARD}"
        )


def refuse_derivative(value: Tensor, name: str) -> None:
    """Raise if an argument that is used as a plain number asks for a derivative in either mode."""
    if is_tracked(value):
        raise TypeError(f"{name} is not differentiable here; pass {name}.detach()")


def blame_transforms() -> None:
    """Raise an error that names the cause if a transform of ``torch.func`` is active.

    Callers use this after they have failed to read the numbers of a tensor.
    """
    if torch._C._are_functorch_transforms_active():  # noqa: SLF001
        raise NoDerivative(
            "this call cannot run under a transform of torch.func (grad, jvp, jacfwd, jacrev or "
            f"vmap), because it reads the numbers in its tensors; {_USE_BACKWARD}, and a loop in "
            "place of vmap"
        )
