"""Work whose gradient comes from doing it again.

`torch.utils.checkpoint` still builds a graph on the first pass. Its small nodes come to lie between
large arrays, whose memory can then not be used again: a run in 3-D took five times as much.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, TypeVar

import torch
from torch import Tensor

from .operators import OperatorTrain
from .state import State

S = TypeVar("S", bound=State)

_WORTH_REDOING = 2**11
"""Coordinates of a wave. A step's graph holds hundreds of arrays of that size."""


def is_worth_redoing(wave: Tensor) -> bool:
    """Whether a step of a run with gradients should keep only the dense `wave`."""
    return wave.numel() > _WORTH_REDOING


class _Redone(torch.autograd.Function):
    """It returns `results`, with the gradients of what `work` makes of the `inputs`."""

    @staticmethod
    def forward(
        ctx: Any, results: Sequence[Tensor], work: Callable[..., Sequence[Tensor]], *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.work = work
        ctx.save_for_backward(*inputs)
        return tuple(result.detach() for result in results)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        again, needed = torch.is_grad_enabled(), ctx.needs_input_grad[2:]
        with torch.enable_grad():
            # Views keep the derivatives partial, though one input may depend on another.
            inputs = [x.view_as(x) for x in ctx.saved_tensors]
            results = ctx.work(*inputs)
        tracked = [x for x, need in zip(inputs, needed, strict=True) if need]
        found = iter(
            torch.autograd.grad(results, tracked, gradients, create_graph=again, allow_unused=True)
        )
        return None, None, *(next(found) if need else None for need in needed)


def redone(work: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """Return ``work(*inputs)``, and keep only the `inputs`, which must be all that it tracks."""
    with torch.no_grad():
        result = work(*inputs)
    (tracked,) = _Redone.apply([result], lambda *same: [work(*same)], *inputs)
    return tracked


def _with_operator(
    results: Sequence[Tensor],
    work: Callable[..., Sequence[Tensor]],
    operator: OperatorTrain,
    *inputs: Tensor,
) -> Sequence[Tensor]:
    """Return `results` with the gradients of ``work(operator, *inputs)``."""
    tracked = [block.core for block in operator.blocks if block.requires_grad]

    def on_cores(*tensors: Tensor) -> Sequence[Tensor]:
        cores = iter(tensors)
        blocks = [b.tracking(next(cores)) if b.requires_grad else b for b in operator.blocks]
        return work(replace(operator, blocks=blocks) if tracked else operator, *cores)

    return list(_Redone.apply(results, on_cores, *tracked, *inputs))


def redone_with(operator: OperatorTrain, work: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """Return ``work(operator, *inputs)`` as `redone` does, with the gradients of the `operator`."""
    with torch.no_grad():
        result = work(operator.untracked, *inputs)
    return _with_operator([result], lambda *same: [work(*same)], operator, *inputs)[0]


def as_if_made_by(
    result: S,
    work: Callable[..., S],
    operator: OperatorTrain,
    states: Sequence[S],
    *inputs: Tensor,
) -> S:
    """Return `result` with the gradients of ``work(operator, states, *inputs)``, which must give
    about the same wave, in whatever form. That work is left to the backward pass."""
    if not torch.is_grad_enabled():
        return result

    def on_arrays(operator: OperatorTrain, *tensors: Tensor) -> Sequence[Tensor]:
        rest = iter(tensors)
        same = [state.with_arrays(list(islice(rest, len(state.arrays)))) for state in states]
        return result.following(work(operator, same, *rest))

    arrays = [array for state in states for array in state.arrays]
    return result.with_arrays(_with_operator(result.arrays, on_arrays, operator, *arrays, *inputs))
