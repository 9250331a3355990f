"""`MatrixPotential`: the potential of coupled levels."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Number
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._domains.box import domain_of, sides
from .._functions.algebra import constant
from .._functions.expansion import Expansion
from .._functions.integrals import l2_norm
from .._functions.separated import SeparatedFunction, expansion_of
from .._functions.term import negated
from .._functions.vector import VectorFunction
from .._inputs.callables import Portable
from .._inputs.checks import as_finite, as_list
from .._inputs.types import Factor

_Entry: TypeAlias = (
    SeparatedFunction
    | complex
    | Tensor
    | Sequence[tuple[Factor, SeparatedFunction]]
    | Callable[[float], SeparatedFunction]
    | None
)

_CONJUGATE, _ERROR_MARGIN, _SAME_SIZE = 1e-11, 10, 1e-3
"""Two entries are each other's conjugates to within the first, or the second times their own
errors, up to the third."""


class MatrixPotential:
    """The potential of coupled levels, for `SplitStepSolver`: a square matrix of potentials.

    Parameters
    ----------
    entries : list of lists
        Each entry is a function, a list of pairs ``(v, F)``, a callable from a time to a function,
        a number, or None for zero. All have the same box. ``entries[j][i]`` must be the complex
        conjugate of ``entries[i][j]``; an entry on the diagonal may absorb.

    Examples
    --------
    >>> box = aa.BoxDomain(-8, 8)
    >>> left, right = (aa.CPFunction.product(lambda x, a=a: (x - a) ** 2, box) for a in (-1, 1))
    >>> aa.MatrixPotential([[left, 0.1j], [-0.1j, right]])
    MatrixPotential(2 levels)
    """

    def __init__(self, entries: Sequence[Sequence[_Entry]]) -> None:
        rows = [as_list(row, f"entries[{i}]") for i, row in enumerate(as_list(entries, "entries"))]
        for i, row in enumerate(rows):
            if len(row) != len(rows):
                raise ValueError(
                    f"the matrix must be square, but entries[{i}] has {len(row)} entries and there "
                    f"are {len(rows)} rows"
                )
        self._entries = {
            (i, j): _as_entry(entry, name_of(i, j))
            for i, row in enumerate(rows)
            for j, entry in enumerate(row)
            if entry is not None
        }
        self._levels = len(rows)
        if all(isinstance(entry, Tensor) for entry in self._entries.values()):
            raise ValueError("no entry is a function, so there is no box; give at least one")
        steady = {
            k: expansion_of(e) for k, e in self._entries.items() if isinstance(e, SeparatedFunction)
        }
        if not steady:
            return
        box = common_box(steady.items())
        numbers = ((k, e) for k, e in self._entries.items() if isinstance(e, Tensor))
        steady.update((key, constant_on(box, number)) for key, number in numbers)
        for i, j in steady:
            if i != j and ((j, i) in steady or (j, i) not in self._entries):
                check_conjugate(i, j, [steady[i, j]], [steady[j, i]] if (j, i) in steady else [])

    def __len__(self) -> int:
        return self._levels

    def __repr__(self) -> str:
        return f"MatrixPotential({len(self)} levels)"


def entries_of(potential: MatrixPotential) -> Mapping[tuple[int, int], object]:
    """Those that are not None. A number is a tensor."""
    return potential._entries


def name_of(i: int, j: int) -> str:
    return f"entries[{i}][{j}]"


def _as_entry(entry: Any, name: str) -> object:
    if isinstance(entry, (Number, Tensor, np.ndarray, np.generic)):
        if (number := as_finite(entry, name)).numel() != 1:
            raise TypeError(f"{name} is an array; make a function of it with from_samples")
        return number.reshape(())
    if callable(entry) and not isinstance(entry, (SeparatedFunction, VectorFunction)):
        return Portable(entry)
    if isinstance(entry, (list, tuple)) and all(isinstance(p, (list, tuple)) and p for p in entry):
        return [(Portable(v) if callable(v) else v, *rest) for v, *rest in entry]
    return entry


def common_box(functions: Iterable[tuple[tuple[int, int], Expansion]]) -> Expansion:
    """The first of the `functions` of some entries, once all are seen to have its box."""
    (first, model), *others = functions
    for key, function in others:
        if sides(function.domain) != sides(model.domain):
            raise ValueError(
                f"{name_of(*key)} is on {function.domain!r}, but {name_of(*first)} is on "
                f"{model.domain!r}; all entries must have the same box"
            )
    return model


def constant_on(model: Expansion, number: Tensor) -> Expansion:
    return constant(replace(model, domain=domain_of(sides(model.domain))), number.to(model.device))


@torch.no_grad()
def check_conjugate(
    i: int, j: int, given: Sequence[Expansion], mirrored: Sequence[Expansion], errors: float = 0.0
) -> None:
    """That two sums, entry ``(i, j)`` and entry ``(j, i)``, are each other's conjugates."""
    terms, others = ([term for part in parts for term in part.terms] for parts in (given, mirrored))
    box = sides(given[0].domain)
    gap = float(l2_norm([*terms, *negated([term.conj() for term in others])], box).log())
    size = max(float(l2_norm(part.terms, box).log()) for part in (*given, *mirrored))
    if gap <= size + math.log(_CONJUGATE):
        return
    errors += sum(part.errors.total for part in (*given, *mirrored))
    if gap > size + math.log(min(_ERROR_MARGIN * errors + _CONJUGATE, _SAME_SIZE)):
        raise ValueError(
            f"{name_of(j, i)} must be the complex conjugate of {name_of(i, j)}, but "
            + (
                f"differs from that by {math.exp(gap - size):.1g} times its norm"
                if mirrored
                else "is None"
            )
        )
