"""Watch the torch operations of a user's code, to find parameters that its value does not show.

A comparison such as ``x < a`` has no gradient, so nothing in the autograd graph of
``torch.where(x < a, 1, 0)`` says that it depends on ``a``. A record of the operations does show
that. The callers, such as `_bases/jumps.py`, use the record to refuse a gradient that would
otherwise be silently wrong. A *parameter* is any tensor that carries a derivative.
"""

import numbers
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .arrays import Array, to_numpy
from .undefined import is_tracked

_PASSIVE = frozenset({"detach", "item", "tolist", "__get__", "__len__", "dim", "size", "numel"})
"""The calls that are not recorded: with these a user drops a gradient on purpose, or only asks for
an attribute."""

_STEEPER = 10
"""A change is a jump if it is this many times the changes on both sides of it together."""

_LEAST_JUMP = 1e-6
"""A change below this share of an operand or a result is no jump, since it may be the step between
two neighbouring float32 numbers."""


class _Operation(NamedTuple):
    name: str
    parameters: list[Tensor]
    """The operands that have a derivative."""
    operands: list[Array]
    results: list[Array]


class _Watch(TorchFunctionMode):
    """A torch mode that records each operation that is given a tensor with a derivative.

    Each is filed under its function and the count of that function's earlier calls, so that the
    records of two runs of the same code can be compared.
    """

    def __init__(self, with_values: bool) -> None:
        super().__init__()
        self.operations: dict[tuple[object, int], _Operation] = {}
        self._calls: Counter[object] = Counter()
        self._with_values = with_values

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: object,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        given = [] if name in _PASSIVE else list(_flat([args, list(kwargs.values())]))
        parameters = [item for item in given if isinstance(item, Tensor) and is_tracked(item)]
        if not parameters:
            return func(*args, **kwargs)
        self._calls[func] += 1
        operation = _Operation(name, parameters, self._values(given), [])
        self.operations[func, self._calls[func]] = operation
        result = func(*args, **kwargs)
        operation.results.extend(self._values(_flat([result])))
        return result

    def _values(self, items: Iterable[object]) -> list[Array]:
        return [
            np.array(to_numpy(item) if isinstance(item, Tensor) else item, complex)
            for item in (items if self._with_values else ())
            if isinstance(item, (Tensor, numbers.Number, np.generic, np.ndarray))
        ]


def _flat(items: Iterable[object]) -> Iterator[object]:
    for item in items:
        yield from _flat(item) if isinstance(item, (list, tuple)) else (item,)


def _watched(call: Callable[[Tensor], object], x: Tensor, with_values: bool) -> _Watch:
    # The code may fail only because it is given gradients, as NumPy's functions do. It has then
    # shown its parameters. Any other failure is reported where its values are needed.
    with _Watch(with_values) as watch, suppress(Exception):
        call(x)
    return watch


def parameters_used(
    call: Callable[[Tensor], object], x: Tensor, by: Collection[str] | None = None
) -> list[Tensor]:
    """Return the tensors with a derivative that ``call(x)`` computes with.

    If `by` is given, only the operations of those names count.
    """
    operations = _watched(call, x, False).operations.values()
    found = (p for op in operations if by is None or op.name in by for p in op.parameters)
    return list({id(parameter): parameter for parameter in found}.values())


def jumps_between(values: Sequence[Array] | Array, least: float | Array) -> Array:
    """Return a mask of the entries that jump by more than `least` between the middle two `values`.

    `values` holds four arrays, which are taken at equally spaced points.
    """
    with np.errstate(all="ignore"):
        before, across, after = abs(np.diff(values, axis=0))
        return np.asarray(across > _STEEPER * (before + after) + least)


def parameters_of_jump(call: Callable[[Tensor], object], points: Tensor) -> list[Tensor]:
    """Return the tensors with a derivative that decide where a function jumps.

    The jump lies between the middle two of four close `points`. It arises in an operation whose
    result jumps there although its operands do not, such as a comparison, ``sign`` or ``floor``.
    """
    runs = [_watched(call, point, True).operations for point in points.split(1)]
    found = []
    for key in runs[1]:
        four = [run[key] for run in runs if key in run]
        if len(four) < len(runs) or _any_jumps([operation.operands for operation in four]):
            continue
        if _any_jumps([operation.results for operation in four]):
            found += four[1].parameters
    return found


def _any_jumps(runs: Sequence[Sequence[Array]]) -> bool:
    """Whether an array jumps between the middle two of four `runs`, or changes its shape."""
    if len({tuple(array.shape for array in arrays) for arrays in runs}) > 1:
        return True
    columns = (np.array(four) for four in zip(*runs, strict=True))
    return any(jumps_between(four, _LEAST_JUMP * abs(four).max(0)).any() for four in columns)
