"""`Tape`: the node of torch's graph through which a solver learns how a loss uses its results.

A *use* is one computation of numbers from a result, such as values or an integral. Its *cotangent*
is a callable that says how the loss responds to a change of the result (`adjoint.py`). The code in
`_solvers/hamiltonian/gradients/` makes a tape for each call of a solver. In the backward pass it
gets the cotangents from the tape, and turns them into gradients of the solver's inputs.

torch passes only tensors backwards, not callables. So the tape has a vector of zeros that is far
too long to store, and each use reserves a *stretch* of it. The gradient of that vector is sparse.
Its indices say which uses the loss depends on, and its values by how much.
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
"""The length of a stretch, which limits the numbers in one use, and also the number of
stretches."""

_IS_PAUSED = ContextVar("is paused", default=False)


@contextmanager
def without_solvers() -> Iterator[None]:
    """In this context, a backward pass stops at results of earlier solvers, and starts no runs."""
    token = _IS_PAUSED.set(True)
    try:
        yield
    finally:
        _IS_PAUSED.reset(token)


def is_paused() -> bool:
    """Return whether the backward pass is running within `without_solvers`."""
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
    """One use of the result `label`. `rule` turns its `count` gradients into a cotangent."""

    label: Any
    count: int
    rule: Callable[[Tensor], Cotangent]


class _Stretch(torch.autograd.Function):
    """The zeros of one use. Their gradients go into that use's stretch of the long vector.

    This node also keeps the `_Use` alive for as long as the graph needs it, since the tape refers
    to it only weakly.
    """

    @staticmethod
    def forward(ctx: Any, zeros: Tensor, number: int, use: _Use) -> Tensor:
        ctx.number, ctx.use = number, use
        return torch.zeros(use.count, dtype=COMPLEX, device=CPU)

    @staticmethod
    def backward(ctx: Any, gradients: Tensor) -> tuple[Tensor | None, ...]:
        places = ctx.number * _STRETCH + torch.arange(len(gradients), device=CPU)
        values = gradients.detach().resolve_conj().contiguous()
        size = (_STRETCH**2,)
        # Some releases of torch warn unless the check is switched off in this way.
        with torch.sparse.check_sparse_tensor_invariants(False):
            return torch.sparse_coo_tensor(places[None], values, size, device=CPU), None, None


class _Solver(torch.autograd.Function):
    """The long vector of zeros. Its backward pass hands the cotangents of all uses to the
    solver."""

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
    """The link between the results of one call of a solver and the tensors that they depend on."""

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
        """Return the `Origin` through which uses of the result `label` register with this tape."""
        return Origin(ndim, partial(self._responses, label))

    def _responses(self, label: Label, count: int, rule: Callable[[Tensor], Cotangent]) -> Tensor:
        self._uses[number := next(self._numbers)] = use = _Use(label, count, rule)
        zeros: Tensor = _Stretch.apply(self._zeros, number, use)
        return zeros
