"""Turn the callables and numbers that a user lists into a basis and coefficients for each axis.

The entries are the factors of a `CPFunction`, the entries of a `TTFunction`'s cores, or the factors
of an operator. The distinct callables of an axis are sampled, and become its basis; a number is a
multiple of the constant function. On a discrete axis an entry may also be a vector, and a callable
is read at the indices of the levels. *Breaks* are points at which the user says that a factor
jumps, has a kink or has a narrow peak.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._bases.base import Basis
from ..._bases.polynomial import Polynomial
from ..._bases.sampling import sample_callables
from ..._domains.box import BoxDomain, sides
from ..._domains.intervals import Interval, level_count
from ..._inputs.arrays import CPU, from_numpy
from ..._inputs.callables import Constant, UserFunction
from ..._inputs.checks import as_axis, as_finite, as_real
from ..._inputs.limits import check_size


def breaks_by_axis(breaks: Any, box: BoxDomain) -> list[tuple[float, ...]]:
    def points(values: Any) -> tuple[float, ...]:
        tensor = as_real(values, "breaks")
        if tensor.ndim > 1:
            raise ValueError("breaks must be a flat list of points, or a dict from axis to a list")
        return tuple(tensor.reshape(-1).tolist())

    if isinstance(breaks, Mapping):
        named = {as_axis(axis, box.ndim, "breaks' axis"): points(breaks[axis]) for axis in breaks}
        return [named.get(axis, ()) for axis in range(box.ndim)]
    return [() if breaks is None else points(breaks)] * box.ndim


_ONE = Constant(from_numpy(1.0, CPU))


def factor_bases(
    entries: Sequence[Sequence[Any]], box: BoxDomain, breaks: Any
) -> tuple[list[Tensor], list[Basis]]:
    """Return for each axis the coefficients ``(size, entries)`` of its entries, and its basis.

    Axes with the same callables on the same interval get the same basis object.
    """
    functions: dict[int, UserFunction] = {}
    order: dict[int, int] = {}
    wanted: dict[tuple[Interval, tuple[float, ...]], dict[tuple[int, ...], None]] = defaultdict(
        dict
    )
    tables, keys, plain, vectors = [], [], {}, dict[object, Any]()
    for axis, place in enumerate(zip(sides(box), breaks_by_axis(breaks, box), strict=True)):
        row = [as_factor(entry, box, axis, vectors) for entry in entries[axis]]
        shapes = [entry if callable(entry) else _ONE for entry in row]
        for shape in shapes:
            if id(shape) not in functions:
                functions[id(shape)] = UserFunction(shape, f"the factor on axis {axis}")
                order[id(shape)] = len(order)
        used = {id(s) for s, e in zip(shapes, row, strict=True) if not _is_plain_zero(e)}
        group = tuple(sorted(used or {id(shapes[0])}, key=order.__getitem__))
        check_size(len(group) * len(shapes), "a core", "use fewer terms")
        rows = tuple(group.index(id(s)) if id(s) in group else 0 for s in shapes)
        if rows not in plain:
            plain[rows] = from_numpy(np.eye(len(group), dtype=complex)[:, rows], CPU)
        table = plain[rows]
        if not all(map(callable, row)):
            numbers = [1.0 if callable(entry) else entry for entry in row]
            name = f"a factor on axis {axis} (a callable or a number)"
            if any(np.iterable(number) for number in numbers):
                raise TypeError(f"{name} is a list or an array; check the nesting")
            table = table * as_finite(numbers, name, CPU)
        tables.append(table)
        keys.append((place, group))
        wanted[place][group] = None
    found: dict[Any, Basis] = {}
    for place, groups in wanted.items():
        made = bases_of([[functions[key] for key in group] for group in groups], *place)
        found.update(zip(((place, group) for group in groups), made, strict=True))
    return tables, [found[key] for key in keys]


def bases_of(
    groups: Sequence[Sequence[UserFunction]], side: Interval, breaks: tuple[float, ...]
) -> Sequence[Basis]:
    """Return a basis on one `side` for each group of callables."""
    if not (count := level_count(side)):
        return sample_callables(groups, side, breaks)
    indices, breaks_of_levels = from_numpy(np.arange(count) + 0.0, CPU), np.arange(count + 1.0)
    tables = (torch.stack([f(indices) for f in group], 1) for group in groups)
    return [Polynomial(breaks_of_levels, table[:, None]) for table in tables]


class _Vector:
    """A vector of values on a discrete axis, as a callable of the index."""

    def __init__(self, values: Tensor) -> None:
        self.values = values

    def __call__(self, indices: Tensor) -> Tensor:
        return self.values[indices.long()]


def as_factor(entry: Any, box: BoxDomain, axis: int, known: dict[object, Any]) -> Any:
    """Return an `entry` of one `axis`, as a callable if it is a vector on a discrete axis.

    Through `known`, one vector gets the same callable wherever it is used.
    """
    count = level_count(sides(box)[axis])
    if not count or callable(entry) or not np.iterable(entry):
        return entry
    if (key := (id(entry), count)) not in known:
        values = as_finite(entry, f"the vector on axis {axis}", CPU)
        if values.shape not in ((count,), (count, 1)):
            raise ValueError(
                f"axis {axis} has {count} levels, but its vector has shape {tuple(values.shape)}"
            )
        known[key] = _Vector(values.reshape(-1).clone()), entry
    return known[key][0]


def _is_plain_zero(entry: Any) -> bool:
    return isinstance(entry, (int, float, complex)) and entry == 0
