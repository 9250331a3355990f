"""Convert any value that `save` accepts to a tree of JSON nodes, and back.

A *node* is a pair ``[kind, content]``. The content of a container is a list of further nodes. The
node of a function is an index into a list of function records (JSON dicts, made by ``writer.py``),
and the node of an array points into one buffer of raw bytes. ``files.py`` puts the tree, the
records and the buffer into the archive. docs/file-format.md lists the kinds of node.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._domains.box import BoxDomain, Levels, domain_of, sides
from .._domains.intervals import level_count
from .._functions.metadata import Kinetic
from .._functions.separated import SeparatedFunction, metadata_of
from .._functions.vector import VectorFunction, WaveFunction, joined
from .._inputs.arrays import Array
from .._inputs.callables import Portable
from .._operators.algebra.operator import Operator, setting_of
from .._operators.matrix import MatrixPotential, entries_of, name_of
from .._solvers.evolution import Evolution
from .._solvers.hamiltonian.api.trajectory import Trajectory
from .operators import operator_from, parts_of
from .reader import read_function
from .records import Record
from .writer import Writer, write_function

_MOST_NESTING = 64
"""Limit on the nesting of containers within containers. It also stops a list that contains
itself."""

_NUMERIC = "biufc"
"""The kinds of NumPy dtype that can be saved: boolean, signed and unsigned integer, float,
complex."""


class Packer:
    """Turns values into nodes, and collects what the nodes refer to.

    `functions` gets one record for each distinct function, `writer` their cores and bases, and
    `arrays` the bytes of all other arrays and tensors.
    """

    def __init__(self) -> None:
        self.writer, self.arrays = Writer(), bytearray()
        self.functions: list[Record] = []
        self._places: dict[int, tuple[int, WaveFunction]] = {}

    def node(self, value: Any, name: str = "value", depth: int = 0) -> Any:
        """Return the node of `value`. Error messages call the value `name`, such as
        ``value[2]``."""
        if depth > _MOST_NESTING:
            raise ValueError(f"the value is nested more than {_MOST_NESTING} deep, or holds itself")

        def nodes(items: Sequence[Any]) -> list[Any]:
            return [self.node(item, f"{name}[{k}]", depth + 1) for k, item in enumerate(items)]

        match value:
            case Tensor():
                return [
                    "tensor",
                    self._array(value.detach().cpu().resolve_conj().resolve_neg().numpy(), name),
                ]
            case np.ma.MaskedArray():
                # NumPy's constant `masked` has no fill value.
                fill = None if value is np.ma.masked else value.fill_value
                return ["masked", nodes([np.asarray(value), np.ma.getmaskarray(value), fill])]
            case np.ndarray() | np.number() | np.bool_():
                return [
                    "array" if isinstance(value, np.ndarray) else "scalar",
                    self._array(np.asarray(value), name),
                ]
            case None | bool() | int() | str():
                return ["plain", value]
            case float() | complex():
                # JSON has no NaN, and no complex numbers.
                return ["float" if isinstance(value, float) else "complex", repr(value)]
            case SeparatedFunction() | VectorFunction():
                if id(value) not in self._places:
                    record = write_function(value, self.writer)
                    if kinetic := metadata_of(joined(value)).kinetic:
                        record["kinetic"] = self.node(kinetic.operator, name, depth + 1)
                    self._places[id(value)] = len(self.functions), value
                    self.functions.append(record)
                return ["function", self._places[id(value)][0]]
            case Evolution() | list() | tuple():
                kind = "evolution" if isinstance(value, Evolution) else "list"
                return ["tuple" if isinstance(value, tuple) else kind, nodes(value)]
            case Mapping():
                pairs = ((key, item, f"{name}[{key!r}]") for key, item in value.items())
                return [
                    "dict",
                    [[self.node(x, at, depth + 1) for x in pair] for *pair, at in pairs],
                ]
            case BoxDomain():
                return [
                    "box" if value.bounded else "space",
                    nodes([level_count(side) or list(map(float, side)) for side in sides(value)]),
                ]
            case Trajectory():
                return [
                    "trajectory",
                    nodes(
                        [value.times, value.records, value.state, value.interrupted, value.errors]
                    ),
                ]
            case MatrixPotential():
                return ["matrix", nodes(_rows(value))]
            case Operator():
                return ["operator", nodes(parts_of(value))]
        raise TypeError(f"{name} is {value!r:.80}, which cannot be saved")

    def _array(self, array: Array, name: str) -> Record:
        """Append the bytes of `array` to the buffer, and return its dtype, shape and offset."""
        if array.dtype.kind not in _NUMERIC:
            raise TypeError(f"{name} is not an array of numbers, so it cannot be saved")
        array = array.astype(array.dtype.newbyteorder("<"), copy=False)
        record = {"dtype": array.dtype.str, "shape": array.shape, "start": len(self.arrays)}
        self.arrays += array.tobytes()
        return record


def _rows(potential: MatrixPotential) -> list[list[object]]:
    """Return the entries of `potential` row by row, or raise if one is a callable of time."""
    entries = entries_of(potential)
    for key, entry in entries.items():
        factors = [pair[0] for pair in entry] if isinstance(entry, list) else [entry]
        if any(isinstance(factor, Portable) for factor in factors):
            raise TypeError(
                f"{name_of(*key)} of the MatrixPotential is a callable of time, and a file holds "
                "no code; save its functions, and make it again from those"
            )
    return [[entries.get((i, j)) for j in range(len(potential))] for i in range(len(potential))]


def _trajectory(
    times: Any, records: Any, state: Any, interrupted: Any, errors: Any = ()
) -> Trajectory:
    """Return a trajectory from the parts in a file, which has no `errors` before version 4."""
    fits = all(
        isinstance(x, Tensor) and x.shape[:1] == times.shape
        for x in (times, *dict(records).values(), *dict(errors).values())
    )
    if not (fits and isinstance(state, WaveFunction) and isinstance(interrupted, bool)):
        raise ValueError("the parts of a trajectory do not fit")
    return Trajectory(times, records, state, interrupted, dict(errors))


def _masked(data: Any, mask: Any, fill: Any) -> Array:
    arrays = isinstance(data, np.ndarray) and isinstance(mask, np.ndarray)
    if not (arrays and mask.dtype == bool and mask.shape == data.shape):
        raise ValueError("the mask of an array does not fit")
    return np.ma.MaskedArray(data, mask, fill_value=fill)


def _box(rows: list[Any]) -> BoxDomain:
    """Return the domain whose axes are `rows`: each a pair of bounds, or a number of levels."""
    if not rows:
        raise ValueError("a domain has no axes")
    axes = (Levels(row) if isinstance(row, int) else BoxDomain(*row) for row in rows)
    return domain_of(side for axis in axes for side in sides(axis))


_MAKERS: dict[str, Callable[[list[Any]], Any]] = {
    "list": list,
    "tuple": tuple,
    "evolution": Evolution,
    "masked": lambda parts: _masked(*parts),
    "box": _box,
    "space": lambda rows: domain_of(sides(_box(rows)), False),
    "trajectory": lambda parts: _trajectory(*parts),
    "matrix": MatrixPotential,
    "operator": lambda parts: operator_from(*parts),
}
"""For each kind of node whose content is a list of nodes, what builds its value from their
values."""


class Unpacker:
    """Turns nodes back into values; the inverse of `Packer`.

    `records` describes the functions, `objects` holds their cores and bases, and `arrays` is the
    buffer of bytes. Nodes must be read in the order in which they were written. A damaged tree
    raises a `ValueError`, a `TypeError` or a `LookupError`.
    """

    def __init__(self, records: Sequence[Record], objects: list[Any], arrays: Array) -> None:
        self._records, self._objects, self._arrays, self._read = records, objects, arrays, 0
        self._functions: dict[int, WaveFunction] = {}

    def value(self, node: Any, depth: int = 0) -> Any:
        kind, content = node
        if depth > _MOST_NESTING + 2:
            raise ValueError("it is nested too deep")
        match kind, content:
            case "plain", None | bool() | int() | str():
                return content
            case "float" | "complex", str():
                return float(content) if kind == "float" else complex(content)
            case "function", int() if content >= 0:
                if content not in self._functions:
                    self._functions[content] = self._function(self._records[content], depth)
                return self._functions[content]
            case "tensor", dict():
                return torch.from_numpy(self._array(content))
            case "array" | "scalar", dict():
                return self._array(content) if kind == "array" else self._array(content)[()]
            case "dict", list():
                return {self.value(k, depth + 1): self.value(v, depth + 1) for k, v in content}
            case str(), list() if kind in _MAKERS:
                return _MAKERS[kind]([self.value(item, depth + 1) for item in content])
        raise ValueError(f"{node!r:.40} is of no known kind")

    def _function(self, record: Record, depth: int) -> WaveFunction:
        """Build a function, with the kinetic operator that its record may hold.

        This happens at the first node that names the function, because the arrays of that operator
        were written at that place in the buffer.
        """
        if "kinetic" not in record:
            return read_function(record, self._objects)
        A = self.value(record["kinetic"], depth + 1)
        if not (isinstance(A, Operator) and A.domain):
            raise ValueError("the kinetic energy of a wave is not an operator on a box")
        return read_function(record, self._objects, Kinetic(A, bool(setting_of(A).levels)))

    def _array(self, record: Record) -> Array:
        """Read the next array from the buffer. It must start where the previous one ended."""
        dtype, shape = np.dtype(str(record["dtype"])), record["shape"]
        sound = all(type(k) is int and k >= 0 for k in shape) and dtype.kind in _NUMERIC
        if not (sound and record["start"] == self._read):
            raise ValueError("an array has a wrong type, shape or place")
        start, self._read = self._read, self._read + math.prod(shape) * dtype.itemsize
        flat = np.frombuffer(self._arrays[start : self._read].tobytes(), dtype)
        return flat.reshape(shape).astype(dtype.newbyteorder("="))
