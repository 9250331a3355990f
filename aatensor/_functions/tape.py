"""`Tape`: the node of torch's graph through which a solver gets the cotangents of its results.

torch passes only tensors backwards, and a cotangent is a rule. So the tape has a vector of zeros
that is far too long to store, and each use of a result reserves a stretch of it. The gradient of
that vector is sparse. Its indices say which uses the loss depends on, and its values by how much.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from .._bases.unknown import Origin
from .._inputs.arrays import COMPLEX, CPU
from .adjoint import Cotangent

Label = TypeVar("Label")

_STRETCH = 2**31
"""The most numbers of one use, and the most uses."""

_IS_PAUSED = ContextVar("is paused", default=False)


@contextmanager
def without_solvers() -> Iterator[None]:
    """Within this, a backward pass stops at the results of earlier solvers and starts no runs."""
    token = _IS_PAUSED.set(True)
    try:
        yield
    finally:
        _IS_PAUSED.reset(token)


def is_paused() -> bool:
    """Whether the backward pass is within `without_solvers`."""
    return _IS_PAUSED.get()


def refuse_second_derivative() -> None:
    """Raise an error in a backward pass that is to be differentiated itself."""
    if torch.is_grad_enabled():
        raise RuntimeError(
            "SplitStepSolver and HamiltonianSolver have first derivatives only; leave out "
            "create_graph=True, and take a second derivative by a difference of gradients"
        )


@dataclass
class _Use:
    label: Any
    count: int
    rule: Callable[[Tensor], Cotangent]


class _Stretch(torch.autograd.Function):
    """It keeps its use alive for as long as the graph needs it."""

    @staticmethod
    def forward(ctx: Any, zeros: Tensor, number: int, use: _Use) -> Tensor:
        ctx.number, ctx.use = number, use
        return torch.zeros(use.count, dtype=COMPLEX, device=CPU)

    @staticmethod
    def backward(ctx: Any, gradients: Tensor) -> tuple[Tensor | None, ...]:
        places = ctx.number * _STRETCH + torch.arange(len(gradients), device=CPU)
        values = gradients.detach().resolve_conj().contiguous()
        size = (_STRETCH**2,)
        found = torch.sparse_coo_tensor(
            places[None], values, size, device=CPU, check_invariants=False
        )
        return found, None, None


class _Solver(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, uses: WeakValueDictionary[int, _Use], backward: Any, *inputs: Tensor
    ) -> Tensor:
        ctx.uses, ctx.solve = uses, backward
        ctx.set_materialize_grads(False)
        return torch.zeros(1, dtype=COMPLEX, device=CPU).expand(_STRETCH**2)

    @staticmethod
    def backward(ctx: Any, gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        found = []
        if gradients is not None and not is_paused():
            gradients = gradients.coalesce()
            numbers, counts = (gradients.indices()[0] // _STRETCH).unique(return_counts=True)
            for number, values in zip(
                numbers.tolist(), gradients.values().split(counts.tolist()), strict=True
            ):
                use = ctx.uses[number]
                # The rule of an operation that has no gradient raises, also if the values are zero.
                cotangent = use.rule(values)
                found += [(use.label, cotangent)] if values.any() else []
        return (None, None, *ctx.solve(found)) if found else (None,) * len(ctx.needs_input_grad)


class Tape(Generic[Label]):
    """It links the results of one call of a solver to the tensors that they depend on."""

    def __init__(
        self,
        inputs: Sequence[Tensor],
        backward: Callable[[list[tuple[Label, Cotangent]]], Sequence[Tensor | None]],
    ) -> None:
        """`backward` gets the cotangent of each use with the label of its result. It returns the
        gradients of the `inputs`."""
        self._uses, self._numbers = WeakValueDictionary[int, _Use](), itertools.count()
        self._zeros = _Solver.apply(self._uses, backward, *inputs)

    def origin(self, label: Label, ndim: int) -> Origin:
        """Return the origin of the variation of one result."""
        return Origin(ndim, partial(self._responses, label))

    def _responses(self, label: Label, count: int, rule: Callable[[Tensor], Cotangent]) -> Tensor:
        self._uses[number := next(self._numbers)] = use = _Use(label, count, rule)
        zeros: Tensor = _Stretch.apply(self._zeros, number, use)
        return zeros
