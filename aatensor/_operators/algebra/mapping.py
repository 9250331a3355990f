"""Functions of operators that only multiply, such as ``np.cos(x - y)`` or ``A.map(f)``.

`Operator` hands `mapped` the function and the formulas of its arguments. The result is a formula in
which the whole expression is one new *atom*: a factor that the algebra does not take apart. An
exponential is first split into factors that share no axis, and a diagonal matrix is mapped level by
level.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.cluster.hierarchy import DisjointSet
from torch import Tensor

from ..._domains.intervals import Interval, level_count
from ..._inputs.arrays import CPU, REAL, from_numpy, has_derivative, to_numpy
from ..._inputs.callables import UserFunction
from ..._inputs.checks import as_finite
from ..._inputs.undefined import without_gradient
from .atoms import Composed, LowRank, Parameter, Points, check_no_pole, separated
from .formula import (
    Evaluator,
    Formula,
    Monomial,
    collected,
    of_matrix,
    product,
    requires_grad,
    written,
)

_INFIX = {
    np.power: "**",
    np.true_divide: "/",
    np.less: " < ",
    np.less_equal: " <= ",
    np.greater: " > ",
    np.greater_equal: " >= ",
}

_IN_TORCH: dict[str, Callable[..., Tensor]] = {
    "power": operator.pow,
    "cbrt": lambda x: x.sign() * x.abs() ** (1 / 3),
}
"""Stand-ins for the NumPy functions that torch does not have under the same name."""


@dataclass(frozen=True)
class Call:
    """A function applied to some formulas, as a callable that evaluates it at points."""

    function: Callable[..., Any]
    """A ufunc of NumPy or SciPy, or a `UserFunction`."""
    arguments: tuple[Evaluator, ...]

    def __call__(self, points: Points) -> Tensor:
        values = [argument(points) for argument in self.arguments]
        if isinstance(self.function, UserFunction):
            return self._by_the_user(self.function, values[0])
        if not any(map(has_derivative, values)):
            return self._by_numpy(values)
        name = self.function.__name__
        found = _IN_TORCH.get(name) or getattr(torch, name, getattr(torch.special, name, None))
        if found is None:
            cause = f"{name} has no gradient in torch, and its argument has a parameter"
            return without_gradient(self._by_numpy(values), values, cause)
        # A comparison is constant between its jumps. Sampling finds the parameters that move those.
        result = found(*values)
        return result.to(REAL) if result.dtype == torch.bool else result

    def _by_numpy(self, values: Sequence[Tensor]) -> Tensor:
        with np.errstate(all="ignore"):
            return from_numpy(self.function(*map(to_numpy, values)) * 1.0, values[0].device)

    @staticmethod
    def _by_the_user(function: UserFunction, x: Tensor) -> Tensor:
        # A user's function is called without the gradient of its argument, which would be lost.
        result = (
            function.function(x) if has_derivative(x) else function.real_or_complex(x.reshape(-1))
        )
        return torch.as_tensor(result).reshape(x.shape)


def _operand(formula: Formula) -> str:
    text = written(formula, 4)
    return f"({text})" if any(sign in text for sign in (" ", "*", "/")) or text[0] == "-" else text


def _name(function: Callable[..., Any], arguments: Sequence[Formula]) -> str:
    if function is np.positive:
        return f"({written(arguments[0], 4)})"
    if isinstance(function, np.ufunc) and function in _INFIX:
        text = _INFIX[function].join(map(_operand, arguments))
        return text if function is np.power else f"({text})"
    name = getattr(function, "__name__", "f").replace("<lambda>", "f").replace("absolute", "abs")
    return f"{name}({', '.join(written(argument, 4) for argument in arguments)})"


def mapped(
    function: Callable[..., Any], arguments: Sequence[Formula], box: Sequence[Interval]
) -> Formula:
    """Return the formula for `function` of the `arguments`, which are formulas on a `box`.

    Raise a TypeError if an argument holds a momentum or couples levels.
    """
    name = _name(function, arguments)
    for argument in arguments:
        for monomial, coefficient in argument.items():
            term = written({monomial: coefficient})
            if monomial.momenta:
                raise TypeError(
                    f"{name} is a function of an operator that holds a momentum, in the term "
                    f"{term}; a momentum can only be raised to a whole power"
                )
            couples = np.ndim(coefficient) and np.any(coefficient - np.diag(np.diag(coefficient)))
            if couples or not monomial.is_diagonal:
                raise TypeError(
                    f"{name} is a function of an operator that couples levels, in the term {term}; "
                    "compute that function of the matrix first, and make an operator of it"
                )
    count = max((np.size(c) for argument in arguments for c in argument.values()), default=1)
    if count > 1:
        return _level_by_level(function, arguments, box, round(count**0.5))
    if function is np.exp and len(groups := _independent_parts(arguments[0])) > 1:
        result: Formula = {Monomial(): 1 + 0j}
        for group in groups:
            result = product(result, mapped(function, [group], box))
        return result
    return _as_one_atom(function, arguments, box, name)


def _as_one_atom(
    function: Callable[..., Any], arguments: Sequence[Formula], box: Sequence[Interval], name: str
) -> Formula:
    axes = tuple(sorted({j for argument in arguments for m in argument for j in m.axes}))
    sides, tracked = tuple(box[j] for j in axes), any(map(requires_grad, arguments))
    known = isinstance(function, np.ufunc)
    evaluators = tuple(map(Evaluator.of, arguments))
    call = Call(
        function if known else UserFunction(function, f"the function in {name}"), evaluators
    )
    if not axes:
        if not (value := call({})).isfinite():
            raise ValueError(f"{name} is NaN or infinite")
        if has_derivative(value):
            return {Monomial.of(Parameter(value)): 1 + 0j}
        return collected([(Monomial(), complex(value))])
    if any(counts := [level_count(side) for side in sides]):
        if len(axes) == 1:
            values = call({axes[0]: from_numpy(np.arange(counts[0]) + 0.0, CPU)})
            if not has_derivative(values):
                return of_matrix(
                    axes[0], np.diag(to_numpy(as_finite(values, f"{name}, on axis {axes[0]},")))
                )
        function_of_levels = LowRank.multiplying(axes, separated(axes, sides, call, name), name)
        return {Monomial.of(function_of_levels): 1 + 0j}
    atom = Composed(axes, sides, call, name, tracked)
    if not known or function in (np.true_divide, np.power):
        check_no_pole(atom)
    if known:
        return {Monomial.of(atom): 1 + 0j}
    # The user's function may read a variable that changes later, so it is sampled now.
    expansion = separated(axes, sides, call, name)
    return {Monomial.of(LowRank(axes, expansion, name)): 1 + 0j}


def _level_by_level(
    function: Callable[..., Any], arguments: Sequence[Formula], box: Sequence[Interval], count: int
) -> Formula:
    """Return `mapped` for arguments whose matrices on `count` levels are all diagonal."""
    terms = []
    for k, unit in enumerate(np.eye(count, dtype=complex)):
        entries = [
            collected((m, c[k, k] if isinstance(c, np.ndarray) else c) for m, c in formula.items())
            for formula in arguments
        ]
        terms += [(m, c * np.diag(unit)) for m, c in mapped(function, entries, box).items()]
    return collected(terms)


def _independent_parts(formula: Formula) -> list[Formula]:
    """Split a sum into parts that share no axis, so that its exponential is a product.

    A constant term stays with the first part, since its exponential alone might overflow.
    """
    linked = DisjointSet(j for monomial in formula for j in monomial.axes)
    for monomial in formula:
        for j in monomial.axes:
            linked.merge(j, min(monomial.axes))
    parts: dict[int | None, dict[Monomial, Any]] = {}
    for monomial, coefficient in formula.items():
        axis = min(monomial.axes or linked, default=None)
        parts.setdefault(axis if axis is None else linked[axis], {})[monomial] = coefficient
    return list(parts.values())
