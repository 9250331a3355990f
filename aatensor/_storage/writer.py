"""Describe a function by JSON records and one flat array of numbers, for a saved file.

A *record* is a JSON dict. `Writer` makes one for each array, basis or part of a basis, and
`write_function` makes the record of the function, which refers to those by their index.
``values.py`` calls both, and ``reader.py`` is the inverse. docs/file-format.md defines the fields.
"""

import math
from typing import Any

import numpy as np
from torch import Tensor

from .._accuracy import ROUNDING
from .._bases import composite
from .._bases.base import Basis
from .._bases.callables import CallableBasis
from .._bases.cardinal import Cardinal
from .._bases.polynomial import Polynomial
from .._domains.box import sides
from .._functions.adjoint import split
from .._functions.metadata import DEFAULT_HBAR, DEFAULT_MASS
from .._functions.separated import stored_of
from .._functions.tt import TTFunction
from .._functions.vector import VectorFunction, WaveFunction, joined
from .._inputs.arrays import TINY, Array, to_numpy
from .._inputs.checks import as_float, detached
from .._operators.nuclei import Gaussians
from .._propagators.flow import Flow, fields_of
from .._propagators.waves.bundle import Bundle
from .._propagators.waves.lattice import Lattice
from .._propagators.waves.wave import Wave
from .records import GAUSSIANS, WRAPPERS, Record


class Writer:
    """Collects the records of objects. Each object is listed once, after those that it refers
    to."""

    def __init__(self) -> None:
        self.records: list[Record] = []
        self.indices: dict[int, int] = {}
        self.chunks: list[Array] = []
        self.length = 0
        self._alive: list[object] = []
        """References that keep the listed objects alive. `indices` knows objects by their id, and
        Python may give the id of a freed object to a new one."""

    def add(self, item: Any) -> int:
        """Return the index of the record of `item`, and make that record if `item` is new."""
        if id(item) not in self.indices:
            record = self._record(item)
            self.indices[id(item)] = len(self.records)
            self.records.append(record)
            self._alive.append(item)
        return self.indices[id(item)]

    def numbers(self) -> Array:
        """Return the data of all the listed arrays as one flat array; a complex number is two
        floats."""
        return np.concatenate([np.zeros(0), *self.chunks])

    def _record(self, item: Any) -> Record:
        if isinstance(item, (Tensor, np.ndarray)):
            array = to_numpy(item) if isinstance(item, Tensor) else item
            self.chunks.append(np.ascontiguousarray(array).reshape(-1).view(float))
            start, self.length = self.length, self.length + len(self.chunks[-1])
            kind = "complex" if np.iscomplexobj(array) else "real"
            return {"kind": kind, "start": start, "shape": list(array.shape)}
        if isinstance(item, Flow):
            return {"kind": "flow", **{k: self.add(v) for k, v in fields_of(item).items()}}
        if isinstance(item, Lattice):
            return {
                "kind": "lattice",
                **{key: float(getattr(item, key)) for key in ("first", "step", "width")},
                "atoms": self.add(item.atoms),
                "coefficients": self.add(item.coefficients),
                "faces": [face if math.isfinite(face) else None for face in item.faces],
                "closed": bool(item.closed),
            }
        if isinstance(item, Bundle):
            lattices = [self.add(lattice) for lattice in item.lattices]
            return {"kind": "bundle", "lattices": lattices, "flow": self.add(item.flow)}
        cause = "" if item.errors.cause == ROUNDING else item.errors.cause
        notes = {"error": item.errors.total, "cause": cause, "joints": list(item.named_breaks)}
        return {**self._basis(item), **notes}

    def _basis(self, basis: Basis) -> Record:
        if isinstance(basis, CallableBasis):
            return self._basis(basis.snapshot)
        if isinstance(basis, Gaussians):
            arrays = {key: self.add(np.array(getattr(basis, key), float)) for key in GAUSSIANS}
            return {"kind": "gaussians", "interval": basis.support, **arrays}
        if isinstance(basis, Cardinal):
            return {"kind": "cardinal", "interval": basis.support, "count": basis.size}
        if isinstance(basis, Polynomial):
            arrays = {
                "breaks": self.add(basis.breaks),
                "coefficients": self.add(basis.coefficients),
            }
            return {"kind": "polynomial", **arrays, "nodes": basis.nodes}
        if isinstance(basis, Wave):
            return {
                "kind": "wave",
                "bundle": self.add(basis.bundle),
                "columns": basis.columns.indices(basis.bundle.columns)[:2],
                "residual": [basis.errors.total, basis.peak_error],
                "inherited": 0.0,
                "weights": None if basis.weights is None else self.add(basis.weights),
            }
        parts = {"parts": [self.add(part) for part in basis.parts()]}
        if isinstance(basis, composite.Restricted):
            return {"kind": "restricted", **parts, "interval": basis.support}
        if isinstance(basis, composite.Product):
            return {"kind": "product", **parts, "counts": basis.counts}
        if isinstance(basis, composite.Mixed):
            return {"kind": "mixed", **parts, "matrix": self.add(basis.matrix)}
        return {"kind": {kind: name for name, kind in WRAPPERS.items()}[type(basis)], **parts}


def write_function(u: WaveFunction, writer: Writer) -> Record:
    """Return the record of the function `u`, and add its cores and bases to `writer`."""
    function = stored_of(joined(u))
    terms = [
        {
            "cores": [writer.add(core) for core in term.coefficients.cores],
            "bases": [writer.add(basis) for basis in term.bases],
            "weights": writer.add(term.weights),
            "exponent": term.exponent,
        }
        for term in split(function.terms)[0]
    ]
    # JSON has no infinity.
    entries = [
        entry._replace(size=min(entry.size, 1 / TINY), allowed=min(entry.allowed, 1 / TINY))
        for entry in function.errors.entries
    ]
    metadata = function.metadata
    return {
        "class": next(
            (k.__name__ for k in (VectorFunction, TTFunction) if isinstance(u, k)), "CPFunction"
        ),
        "intervals": sides(function.domain),
        "levels": function.domain.levels,
        "bounded": u.domain.bounded,
        "error": [sum(e.size for e in entries if e.local == local) for local in (True, False)],
        "account": [entry._asdict() for entry in entries],
        "time": metadata.time,
        "mass": metadata.mass or DEFAULT_MASS,
        "hbar": metadata.hbar or DEFAULT_HBAR,
        "meaning": {
            "quantity": metadata.quantity,
            "momentum": metadata.momentum,
            "stated": [name for name in ("mass", "hbar") if getattr(metadata, name)],
            "disputed": metadata.disputed,
            "rings": metadata.rings,
            "survival": as_float(detached(metadata.survival), "the share that survives"),
            "order": metadata.order,
            "baths": metadata.baths and metadata.baths._asdict(),
        },
        "terms": terms,
    }
