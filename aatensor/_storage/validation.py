"""Check the records of a saved file before any object is built from them.

A *record* is a JSON dict that describes an array, a basis, a part of a basis or a function, and
refers to earlier records by their index. `load` calls `check_contents` so that a damaged file gives
one clear `ValueError`, and `save` calls it so that it never writes a file that cannot be read. The
checks use only the records and the raw arrays. docs/file-format.md defines the fields and lists the
limits.

A result of an exact solver has bases of the kind "wave". A wave is some columns of a *bundle*,
which is a propagator (*flow*) applied to *lattices*. A lattice is a sum of equally spaced copies of
Gaussian-like functions (*atoms*), cut off at two points (*faces*). The *nodes* of a basis are the
times at which it is held: the quadrature nodes of a source, or else just one.
"""

import math
from typing import Any, NamedTuple, get_args

import numpy as np

from .._accuracy import TIME
from .._bases.cardinal import STENCIL
from .._functions.metadata import Quantity
from .._inputs.arrays import Array
from .._inputs.limits import MAX_ENTRIES
from .._propagators.flow import FIELDS
from .records import GAUSSIANS, Record

MOST_DEPTH = 256
"""Limit on the nesting of bases within bases. Python's stack could not evaluate many more
levels."""

MOST_REPEATS = 2**16
"""Limit on the number of parts of a basis, each counted as often as it is used, beyond the number
of records in the file. The same number limits the levels of a `VectorFunction`."""

_MOST_TERMS = 256
"""Limit on the number of terms in a Legendre series or in an atom. Evaluation makes tables whose
size is the square of that number. The package itself writes a few dozen terms."""

_SHARPEST = 1e150
"""Limit on the rate ``a`` of a Gaussian ``exp(-a^2 x^2)``, so that ``a^2`` does not overflow."""

_BASES = [
    "polynomial",
    "cardinal",
    "gaussians",
    "wave",
    "conjugate",
    "derivative",
    "restricted",
    "stacked",
    "product",
    "mixed",
]
_PARTS = {"conjugate": 1, "derivative": 1, "restricted": 1, "mixed": 1, "product": 2}
"""The number of parts that each kind of composite basis has. A "stacked" one may have any
number."""


class PastLimit(ValueError):
    """The file may be undamaged, but it is larger or more deeply nested than the format allows."""


class _Shape(NamedTuple):
    """What is known of an object without building it."""

    kind: str
    dims: tuple[int, ...]
    """The shape of an array; ``(nodes, size)`` for a basis; ``(nodes, columns, atoms)`` for a
    lattice, a flow or a bundle."""
    values: Array | None = None
    """The entries of an array, flattened."""
    depth: int = 0
    """How deeply other bases are nested in this one."""
    repeats: int = 1
    """The number of its parts, each counted as often as it is used."""
    reach: tuple[float, float] | None = None
    """For a basis that is made of piecewise polynomials: the interval that their pieces span."""


def _need(condition: object, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def _number(value: Any, name: str, least: float = -math.inf, finite: bool = True) -> float:
    sound = type(value) in (int, float) and value >= least and (math.isfinite(value) or not finite)
    _need(sound, f"{name} is {value!r:.40}")
    return float(value)


def _positive(value: Any, name: str) -> float:
    return _number(value, name, math.ulp(0))


def _integer(value: Any, name: str, least: int, most: int = MAX_ENTRIES) -> int:
    _need(type(value) is int and least <= value <= most, f"{name} is {value!r:.40}")
    return int(value)


def _list(value: Any, name: str, length: int | None = None, empty: bool = False) -> list[Any]:
    sound = type(value) is list and (value or empty) and length in (None, len(value))
    _need(sound, f"{name} is {value!r:.40}")
    return list(value)


def _interval(value: Any, name: str, finite: bool = True) -> None:
    low, high = (_number(end, name, finite=finite) for end in _list(value, name, 2))
    _need(low < high and (math.isfinite(high - low) or not finite), f"{name} is empty or too long")


def _typed(record: Any, **kinds: type) -> None:
    """Check that `record` is a dict, and that each key in `kinds` has a value of exactly that
    type."""
    _need(type(record) is dict, f"{record!r:.40} is not a record")
    for key, kind in kinds.items():
        _need(type(record[key]) is kind, f"{key} is {record[key]!r:.40}")


class _Objects:
    """Checks the records of a file in their order, and remembers the `_Shape` of each.

    The method that is named after a kind of record checks that kind, and returns its shape or its
    `dims`.
    """

    def __init__(self, numbers: Array, count: int) -> None:
        self.numbers, self.count = numbers, count
        self.shapes: list[_Shape] = []
        self.unused: set[int] = set()
        """The indices of the records to which nothing has referred so far."""
        self.floats = self.cardinals = 0
        """The place in `numbers` where the last array ended, and the total size of the tables that
        the "cardinal" bases (interpolants on uniform grids) will need."""

    def get(self, index: Any, *kinds: str, ndim: int | None = None) -> _Shape:
        """Return the shape of the earlier record `index`, which must be of one of these `kinds`."""
        shape = self.shapes[_integer(index, "an index", 0, len(self.shapes) - 1)]
        fits = shape.kind in kinds and ndim in (None, len(shape.dims))
        _need(fits, f"object {index} is of the wrong kind or shape for its use")
        self.unused.discard(index)
        return shape

    def add(self, record: Record) -> None:
        _typed(record, kind=str)
        kind = record["kind"]
        if kind in _BASES:
            shape = self._basis(record)
        else:
            makers = {"flow": self._flow, "lattice": self._lattice, "bundle": self._bundle}
            shape = (self._array if kind in ("real", "complex") else makers[kind])(record)
        self.unused.add(len(self.shapes))
        self.shapes.append(shape)

    def _array(self, record: Record) -> _Shape:
        dims = tuple(_integer(k, "a shape", 1) for k in _list(record["shape"], "a shape")[:4])
        count = math.prod(dims) * (2 if record["kind"] == "complex" else 1)
        start = _integer(record["start"], "the start of an array", 0, len(self.numbers) - count)
        _need(len(dims) <= 3, "an array has too many dimensions")
        _need(start >= self.floats, "its arrays overlap")
        self.floats = start + count
        values = self.numbers[start : start + count]
        return _Shape(
            record["kind"], dims, values.view(complex) if count > math.prod(dims) else values
        )

    def _flow(self, record: Record) -> _Shape:
        _need(set(record) == {"kind", *FIELDS}, "a flow has the wrong fields")
        fields = {
            k: self.get(record[k], "real" if k == "angle" else "complex", ndim=1) for k in FIELDS
        }
        _need(len({field.dims for field in fields.values()}) == 1, "a flow's lengths differ")
        A, B = (np.asarray(fields[k].values) for k in "AB")
        _need(((A != 0) | (B != 0)).all(), "a flow is singular")
        return _Shape("flow", (fields["A"].dims[0], 1, 1))

    def _lattice(self, record: Record) -> _Shape:
        _typed(record, closed=bool)
        count, columns = self.get(record["coefficients"], "complex", ndim=2).dims
        atoms, terms = self.get(record["atoms"], "real", ndim=2).dims
        first, step = _number(record["first"], "a first node"), _positive(record["step"], "a step")
        width = _positive(record["width"], "a width")
        _need(terms <= _MOST_TERMS and first < first + width, "a lattice's atoms are out of range")
        _need(1 / MAX_ENTRIES < width / step < MAX_ENTRIES, "a lattice's width and step do not fit")
        low, high = _list(record["faces"], "faces", 2)
        faces = [-math.inf if low is None else low, math.inf if high is None else high]
        _interval(faces, "the span between two faces", finite=False)
        near = faces[0] < first + count * step + width and first - step - width < faces[1]
        _need(near, "a lattice lies outside its faces")
        return _Shape("lattice", (1, columns, atoms))

    def _bundle(self, record: Record) -> _Shape:
        dims = {self.get(k, "lattice").dims[1:] for k in _list(record["lattices"], "lattices")}
        _need(len(dims) == 1, "the lattices of a bundle differ in their columns")
        nodes = self.get(record["flow"], "flow").dims[0]
        return _Shape("bundle", (nodes, *dims.pop()), repeats=len(record["lattices"]))

    def _basis(self, record: Record) -> _Shape:
        _typed(record, cause=str)
        _number(record["error"], "an error", 0, finite=False)
        for joint in _list(record["joints"], "joints", empty=True):
            _number(joint, "a joint")
        leaves = {
            "polynomial": self._polynomial,
            "cardinal": self._cardinal,
            "wave": self._wave,
            "gaussians": self._gaussians,
        }
        kind = record["kind"]
        shape = _Shape(kind, leaves[kind](record)) if kind in leaves else self._composite(record)
        if kind == "polynomial":
            breaks = np.asarray(self.shapes[record["breaks"]].values)
            shape = shape._replace(reach=(breaks[0], breaks[-1]))
        if shape.depth > MOST_DEPTH:
            raise PastLimit(f"its bases are nested more than {MOST_DEPTH} deep; truncate it")
        if shape.repeats > MOST_REPEATS + self.count or math.prod(shape.dims) > MAX_ENTRIES:
            raise PastLimit("a basis is too large once repeated parts are counted; truncate it")
        return shape

    def _polynomial(self, record: Record) -> tuple[int, int]:
        panels, terms, columns = self.get(record["coefficients"], "complex", ndim=3).dims
        breaks = np.asarray(self.get(record["breaks"], "real", ndim=1).values)
        nodes = _integer(record["nodes"], "nodes", 1)
        _need(len(breaks) == panels + 1 and (breaks[:-1] <= breaks[1:]).all(), "breaks do not fit")
        _interval(breaks[[0, -1]].tolist(), "the support of a polynomial")
        _need(terms <= _MOST_TERMS and not columns % nodes, "a polynomial has the wrong shape")
        return nodes, columns // nodes

    def _gaussians(self, record: Record) -> tuple[int, int]:
        _interval(record["interval"], "an interval")
        rates, centres, weights = (
            np.asarray(self.get(record[key], "real", ndim=1).values) for key in GAUSSIANS
        )
        _need(len(centres) == len(weights), "the centres and weights of Gaussians differ in number")
        _need(
            rates[0] >= 0 < rates[-1] < _SHARPEST and (np.diff(rates) > 0).all(),
            "the rates of Gaussians are out of order",
        )
        return 1, len(rates)

    def _cardinal(self, record: Record) -> tuple[int, int]:
        _interval(record["interval"], "an interval")
        count = _integer(record["count"], "the count of a grid", 2)
        self.cardinals += STENCIL * count**2
        if self.cardinals > MAX_ENTRIES + STENCIL * len(self.numbers):
            raise PastLimit(f"with one of {count:,} points, its grids are too large")
        return 1, count

    def _wave(self, record: Record) -> tuple[int, int]:
        nodes, columns, atoms = self.get(record["bundle"], "bundle").dims
        start, stop = (
            _integer(k, "a column", 0, columns) for k in _list(record["columns"], "columns", 2)
        )
        for size in (*_list(record["residual"], "residual", 2), record["inherited"]):
            _number(size, "an error", 0, finite=False)
        _need(start < stop, "a wave has no columns")
        if record["weights"] is not None:
            rows = self.get(record["weights"], "complex", ndim=2).dims[0]
            _need(rows == stop - start, "the weights of a wave do not fit")
        return nodes, (stop - start) * atoms

    def _composite(self, record: Record) -> _Shape:
        kind = record["kind"]
        parts = [self.get(k, *_BASES) for k in _list(record["parts"], "parts", _PARTS.get(kind))]
        counts, sizes = map(list, zip(*(part.dims for part in parts), strict=True))
        size = math.prod(sizes) if kind == "product" else sum(sizes)
        if kind == "restricted":
            _interval(record["interval"], "an interval")
        elif kind == "mixed":
            count, rows, size = self.get(record["matrix"], "complex", ndim=3).dims
            _need(rows == sizes[0], "a matrix does not fit its basis")
            counts.append(count)
        elif kind == "product":
            given = [_integer(k, "counts", 1) for k in _list(record["counts"], "counts", 2)]
            _need(all(a in (1, b) for a, b in zip(counts, given, strict=True)), "counts do not fit")
            counts = [math.prod(given) if max(counts) > 1 else 1]
        _need(set(counts) <= {1, max(counts)}, "the parts of a basis differ in their nodes")
        depth, repeats = max(part.depth for part in parts), sum(part.repeats for part in parts)
        ends = [end for part in parts for end in part.reach or ()]
        reach = (min(ends), max(ends)) if ends else None
        return _Shape(kind, (max(counts), size), None, depth + 1, repeats + 1, reach)

    def check_term(self, term: Record, ndim: int) -> None:
        """Check that the CP factors or TT cores of a term fit each other, and fit its bases."""
        _typed(term)
        _number(term["exponent"], "an exponent")
        (nodes,) = self.get(term["weights"], "complex", ndim=1).dims
        cores = [self.get(k, "complex").dims for k in _list(term["cores"], "cores", ndim)]
        bases = [self.get(k, *_BASES).dims for k in _list(term["bases"], "bases", ndim)]
        _need({len(core) for core in cores} in ({2}, {3}), "cores have the wrong shapes")
        if len(cores[0]) == 2:
            _need(len({core[1] for core in cores}) == 1, "the ranks of cores differ")
        else:
            chained = [1, *(core[2] for core in cores)] == [*(core[0] for core in cores), 1]
            _need(chained, "the ranks of cores do not chain")
        for core, (count, size) in zip(cores, bases, strict=True):
            _need(core[-2] == size and count in (1, nodes), "cores and bases do not match")


def _check_notes(contents: Record, ndim: int) -> None:
    """Check the error estimates and the metadata in the record of a function with `ndim` axes."""
    for size in _list(contents["error"], "error", 2):
        _number(size, "an error", 0, finite=False)
    for entry in _list(contents.get("account", []), "account", empty=True):
        _typed(entry, cause=str, local=bool)
        _need(
            set(entry) == {"size", "cause", "axis", "local", "allowed"}, "an error has odd fields"
        )
        _number(entry["size"], "an error", 0)
        _number(entry["allowed"], "an allowed error", 0)
        if entry["axis"] is not None:
            _integer(entry["axis"], "the axis of an error", TIME)
    _number(contents["time"], "time")
    _positive(contents["hbar"], "hbar")
    for mass in (masses := _list(contents["mass"], "mass")):
        _positive(mass, "mass")
    # The first release saved a marginal with the masses of all the original axes. It had no levels.
    fits = len(masses) in (1, ndim) or contents["class"] != "VectorFunction"
    _need(fits, f"it has {len(masses)} masses for {ndim} axes")
    if (meaning := contents.get("meaning")) is not None:
        _typed(meaning, momentum=bool)
        _need(meaning["quantity"] in get_args(Quantity), "its quantity is unknown")
        _number(meaning.get("survival", 1.0), "survival", 0)
        for key in "stated", "disputed":
            names = _list(meaning[key], key, empty=True)
            _need(all(name in ("mass", "hbar") for name in names), f"{key} is {names!r:.40}")
        for axis in _list(meaning["rings"], "rings", empty=True):
            _integer(axis, "a periodic axis", 0, ndim - 1)
        for axis in (order := _list(meaning.get("order", []), "order", empty=True)):
            _integer(axis, "an axis of the order", 0, ndim - 1)
        _need(len(set(order)) == len(order) in (0, ndim), "its order is no permutation of its axes")
        if (baths := meaning.get("baths")) is not None:
            _check_baths(baths, ndim)


def _check_baths(baths: Any, ndim: int) -> None:
    """Check the modes that stand for the baths of a function with `ndim` axes."""
    _interval(baths["span"], "the span of its baths")
    for mark in _list(baths["marks"], "marks"):
        _number(mark, "a mark of its baths")
    for owner in (owners := _list(baths["owners"], "owners")):
        _integer(owner, "a bath", 0)
    for key in "energies", "couplings":
        for value in (values := _list(baths[key], key, empty=True)):
            _number(value, key)
        _need(len(values) == len(owners) < ndim, f"it has {len(values)} {key} for its baths")


def _check_function(function: Any, objects: _Objects) -> None:
    """Check the record of one function: its class, box, terms, errors, metadata and levels."""
    _typed(function, bounded=bool)
    _need(
        function["class"] in ("CPFunction", "TTFunction", "VectorFunction"), "its class is unknown"
    )
    for interval in (intervals := _list(function["intervals"], "intervals")):
        _interval(interval, "a side of its box")
    for term in _list(function["terms"], "terms"):
        objects.check_term(term, len(intervals))
    _check_notes(function, len(intervals))
    counts = _list(function.get("levels", [0] * len(intervals)), "levels")
    _need(len(counts) == len(intervals), "its levels do not match its axes")
    for count, side in zip(counts, intervals, strict=True):
        _integer(count, "a number of levels", 0)
        _need(not count or side == [0, count], "a discrete axis does not match its side")
    if function["class"] == "VectorFunction":
        first = (function.get("meaning", {}).get("order") or [0]).index(0)
        _need(counts[first] or "levels" not in function, "its first axis is not discrete")
        low, levels = intervals[first]
        whole = not low and levels == int(levels) and levels <= MOST_REPEATS
        _need(whole and intervals[1:], "its first axis is not one of levels")
        for term in function["terms"]:
            reach = objects.shapes[term["bases"][first]].reach
            _need(
                reach == (0, levels), f"it counts {levels:g} levels, but its terms have other ones"
            )


def check_contents(contents: Any, functions: Any, numbers: Array) -> None:
    """Raise a `ValueError` unless all the records of a file are sound and consistent.

    `contents` is the file's JSON, which lists the objects. `functions` are the records of the
    functions that use those objects, and `numbers` is the flat array with their data.
    """
    try:
        _typed(contents)
        _need(np.isfinite(numbers).all(), "it holds NaN or infinity")
        records = _list(contents["objects"], "objects", empty=True)
        objects = _Objects(numbers, len(records))
        for record in records:
            objects.add(record)
        for function in _list(functions, "functions", empty=True):
            _check_function(function, objects)
        _need(not objects.unused, "it has objects that nothing uses")
    except KeyError as error:
        raise ValueError(f"{error} is missing or unknown") from None
