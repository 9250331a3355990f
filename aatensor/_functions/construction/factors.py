"""Turn the callables and numbers that a user lists into a basis and coefficients for each axis.

The entries are the factors of a `CPFunction`, the entries of a `TTFunction`'s cores, or the factors
of an operator. The distinct callables of an axis are sampled, and become its basis; a number is a
multiple of the constant function. *Breaks* are points at which the user says that a factor jumps,
has a kink or has a narrow peak.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ..._bases.base import Basis
from ..._bases.sampling import sample_callables
from ..._domains.box import BoxDomain, sides
from ..._domains.intervals import Interval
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
    tables, keys, plain = [], [], {}
    for axis, place in enumerate(zip(sides(box), breaks_by_axis(breaks, box), strict=True)):
        shapes = [entry if callable(entry) else _ONE for entry in entries[axis]]
        for shape in shapes:
            if id(shape) not in functions:
                functions[id(shape)] = UserFunction(shape, f"the factor on axis {axis}")
                order[id(shape)] = len(order)
        used = {id(s) for s, e in zip(shapes, entries[axis], strict=True) if not _is_plain_zero(e)}
        group = tuple(sorted(used or {id(shapes[0])}, key=order.__getitem__))
        check_size(len(group) * len(shapes), "a core", "use fewer terms")
        rows = tuple(group.index(id(s)) if id(s) in group else 0 for s in shapes)
        if rows not in plain:
            plain[rows] = from_numpy(np.eye(len(group), dtype=complex)[:, rows], CPU)
        table = plain[rows]
        if not all(map(callable, entries[axis])):
            numbers = [1.0 if callable(entry) else entry for entry in entries[axis]]
            name = f"a factor on axis {axis} (a callable or a number)"
            if any(np.iterable(number) for number in numbers):
                raise TypeError(f"{name} is a list or an array; check the nesting")
            table = table * as_finite(numbers, name, CPU)
        tables.append(table)
        keys.append((place, group))
        wanted[place][group] = None
    found: dict[Any, Basis] = {}
    for place, groups in wanted.items():
        made = sample_callables([[functions[key] for key in group] for group in groups], *place)
        found.update(zip(((place, group) for group in groups), made, strict=True))
    return tables, [found[key] for key in keys]


def _is_plain_zero(entry: Any) -> bool:
    return isinstance(entry, (int, float, complex)) and entry == 0
