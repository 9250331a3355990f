"""One versioned ``.npz`` for a function, with no pickle. docs/file-format.md defines it."""

import json
import math
import os
import secrets
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ._domains import domain_of
from ._functions import composite
from ._functions.basis import Basis
from ._functions.estimate import known
from ._functions.formats import TTFunction
from ._functions.grid import Cardinal
from ._functions.polynomial import Polynomial
from ._functions.sampled import Sampled
from ._functions.separated import Context, SeparatedFunction, from_terms
from ._functions.term import Term
from ._inputs import CPU, Array, from_numpy, to_numpy
from ._propagators.bundle import Bundle
from ._propagators.flow import Flow
from ._propagators.lattice import Lattice
from ._propagators.wave import Residual, Wave

_FORMAT = "aatensor"
_VERSION = 1
_WRAPPERS: dict[str, type] = {
    "conjugate": composite.Conjugate,
    "derivative": composite.Derivative,
    "stacked": composite.Stacked,
}

Record = dict[str, Any]


class _Writer:
    """Lists objects once each, after those that they refer to."""

    def __init__(self) -> None:
        self.records: list[Record] = []
        self.indices: dict[int, int] = {}
        self.chunks: list[Array] = []
        self.length = 0

    def add(self, item: Any) -> int:
        if id(item) not in self.indices:
            record = self._record(item)
            self.indices[id(item)] = len(self.records)
            self.records.append(record)
        return self.indices[id(item)]

    def _record(self, item: Any) -> Record:
        if isinstance(item, (Tensor, np.ndarray)):
            array = to_numpy(item) if isinstance(item, Tensor) else item
            self.chunks.append(np.ascontiguousarray(array).reshape(-1).view(float))
            start, self.length = self.length, self.length + len(self.chunks[-1])
            kind = "complex" if np.iscomplexobj(array) else "real"
            return {"kind": kind, "start": start, "shape": list(array.shape)}
        if isinstance(item, Flow):
            return {"kind": "flow", **{k: self.add(v) for k, v in item._values().items()}}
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
        notes = {"error": float(item.error), "cause": item.cause, "joints": list(item.joints)}
        return {**self._basis(item), **notes}

    def _basis(self, basis: Basis) -> Record:
        if isinstance(basis, Sampled):
            return self._basis(basis.snapshot)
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
                "residual": list(basis.residual),
                "inherited": float(basis.inherited),
                "weights": None if basis.weights is None else self.add(basis.weights),
            }
        parts = {"parts": [self.add(part) for part in basis.parts()]}
        if isinstance(basis, composite.Restricted):
            return {"kind": "restricted", **parts, "interval": basis.support}
        if isinstance(basis, composite.Product):
            return {"kind": "product", **parts, "counts": basis.counts}
        if isinstance(basis, composite.Mixed):
            return {"kind": "mixed", **parts, "matrix": self.add(basis.matrix)}
        return {"kind": {kind: name for name, kind in _WRAPPERS.items()}[type(basis)], **parts}


def _as_path(path: Any) -> Path:
    if not isinstance(path, (str, os.PathLike)):
        raise TypeError(f"path must be a str or a Path, got {path!r:.80}")
    return Path(path).expanduser()


def save(u: SeparatedFunction, path: str | os.PathLike[str]) -> None:
    target, writer = _as_path(path).resolve(), _Writer()
    terms = [
        {
            "cores": [writer.add(core) for core in term.coefficients.cores],
            "bases": [writer.add(basis) for basis in term.bases],
            "weights": writer.add(term.weights),
            "exponent": term.exponent,
        }
        for term in u._terms
    ]
    contents = {
        "class": "TTFunction" if isinstance(u, TTFunction) else "CPFunction",
        "intervals": u.domain._intervals,
        "bounded": u.domain.bounded,
        "error": [min(part, 1e300) for part in u._estimate.error()],
        **vars(u._context),
        "objects": writer.records,
        "terms": terms,
    }
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {target}: its folder does not exist")
    # The new file takes the old one's place only once it is whole and on the disk.
    draft = target.with_name(f".aatensor-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            np.savez(
                file,
                format=np.array(_FORMAT),
                version=np.array(_VERSION),
                contents=np.frombuffer(json.dumps(contents).encode(), np.uint8),
                numbers=np.concatenate(writer.chunks).astype("<f8", copy=False),
            )
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _build(record: Record, made: list[Any], numbers: Array) -> Any:
    kind = record["kind"]
    if kind in ("real", "complex"):
        count = math.prod(record["shape"]) * (2 if kind == "complex" else 1)
        flat = numbers[record["start"] :][:count]
        return from_numpy(
            (flat.view(complex) if kind == "complex" else flat).reshape(record["shape"]), CPU
        )
    if kind == "flow":
        return Flow(**{key: made[index] for key, index in record.items() if key != "kind"})
    if kind == "lattice":
        low, high = record["faces"]
        return Lattice(
            first=record["first"],
            step=record["step"],
            width=record["width"],
            atoms=made[record["atoms"]].numpy(),
            coefficients=made[record["coefficients"]],
            faces=(-math.inf if low is None else low, math.inf if high is None else high),
            closed=record["closed"],
        )
    if kind == "bundle":
        return Bundle([made[index] for index in record["lattices"]], made[record["flow"]])
    basis = _build_basis(record, made)
    basis.error, basis.cause, basis.joints = (
        record["error"],
        record["cause"],
        tuple(record["joints"]),
    )
    return basis


def _build_basis(record: Record, made: list[Any]) -> Basis:
    kind = record["kind"]
    if kind == "cardinal":
        return Cardinal(tuple(record["interval"]), record["count"], CPU)
    if kind == "polynomial":
        return Polynomial(
            made[record["breaks"]].numpy(), made[record["coefficients"]], record["nodes"]
        )
    if kind == "wave":
        wave = Wave(
            made[record["bundle"]], slice(*record["columns"]), Residual(*record["residual"])
        )
        wave.inherited = record["inherited"]
        wave.weights = None if record["weights"] is None else made[record["weights"]]
        return wave
    parts = [made[index] for index in record["parts"]]
    if kind == "restricted":
        return composite.Restricted(parts[0], tuple(record["interval"]))
    if kind == "product":
        return composite.Product(parts[0], parts[1], tuple(record["counts"]))
    if kind == "mixed":
        return composite.Mixed(parts[0], made[record["matrix"]])
    return _WRAPPERS[kind](*parts)


def _read(contents: Record, numbers: Array) -> SeparatedFunction:
    made: list[Any] = []
    for record in contents["objects"]:
        made.append(_build(record, made, numbers))
    terms = []
    for term in contents["terms"]:
        cores, bases = ([made[index] for index in term[key]] for key in ("cores", "bases"))
        if [core.shape[-2] for core in cores] != [basis.size for basis in bases]:
            raise ValueError("cores and bases do not match")
        terms.append(Term.of(cores, bases, made[term["weights"]], term["exponent"]))
    domain = domain_of(contents["intervals"], contents["bounded"])
    context = Context(contents["time"], tuple(contents["mass"]), contents["hbar"])
    function = from_terms(terms, domain, known(*contents["error"]), context)
    return function.to_tt() if contents["class"] == "TTFunction" else function


def load(path: str | os.PathLike[str]) -> SeparatedFunction:
    """Read a function that ``u.save(path)`` wrote, in this version or any earlier one.

    A file that is cut off, foreign or newer raises a `ValueError` that says which.
    """
    path = _as_path(path)
    damage = (zipfile.BadZipFile, zlib.error, EOFError, OSError, NotImplementedError, RuntimeError)
    with open(path, "rb") as file:
        if file.read(2) not in (b"PK", b"P", b""):
            raise ValueError(f"{path} is not an aatensor file")
        file.seek(0)
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                ours = "format" in archive and str(archive["format"]) == _FORMAT
                version = int(archive["version"]) if ours else 0
                if 0 < version <= _VERSION:
                    contents = json.loads(archive["contents"].tobytes())
                    return _read(contents, archive["numbers"].astype(float, copy=False))
        except (*damage, ValueError, LookupError, TypeError, AttributeError) as error:
            raise ValueError(f"{path} is cut off or damaged ({error}); save it again") from error
    if not version:
        raise ValueError(f"{path} is not an aatensor file")
    raise ValueError(
        f"{path} has format version {version}, newer than this release reads ({_VERSION}); "
        "upgrade aatensor"
    )
