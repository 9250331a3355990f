"""Build functions from the records of a saved file; the inverse of ``writer.py``.

A *record* is a JSON dict. The file lists one for each array, basis or part of a basis, and those
refer to earlier ones by their index. The record of a function names the cores and bases of its
terms in the same way. ``validation.py`` has checked all the records before they get here. This file
also fills in what the files of earlier releases lack. docs/file-format.md defines the fields.
"""

import math
from dataclasses import replace
from typing import Any

from .._accuracy import ROUNDING, Account, Entry
from .._bases import composite
from .._bases.base import Basis
from .._bases.cardinal import Cardinal
from .._bases.polynomial import Polynomial
from .._domains.box import domain_of
from .._domains.intervals import LevelRange
from .._functions.expansion import Expansion
from .._functions.metadata import DEFAULT_HBAR, DEFAULT_MASS, BathModes, Kinetic, Metadata, solved
from .._functions.separated import wrap
from .._functions.term import Term
from .._functions.vector import WaveFunction, on_levels
from .._inputs.arrays import CPU, TINY, Array, from_numpy
from .._operators.nuclei import Gaussians
from .._propagators.flow import Flow
from .._propagators.waves.bundle import Bundle
from .._propagators.waves.lattice import Lattice
from .._propagators.waves.wave import Wave
from .records import GAUSSIANS, WRAPPERS, Record


def _build(record: Record, made: list[Any], numbers: Array) -> Any:
    """Return the object that `record` describes. `made` holds the objects of the earlier
    records."""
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
    errors = Account.of(record["error"], record["cause"] or ROUNDING)
    return _build_basis(record, made).amended(errors=errors, named_breaks=tuple(record["joints"]))


def _build_basis(record: Record, made: list[Any]) -> Basis:
    kind = record["kind"]
    if kind == "gaussians":
        rates, centres, weights = (made[record[key]].numpy() for key in GAUSSIANS)
        return Gaussians(tuple(record["interval"]), rates, centres, weights)
    if kind == "cardinal":
        return Cardinal(tuple(record["interval"]), record["count"], CPU)
    if kind == "polynomial":
        return Polynomial(
            made[record["breaks"]].numpy(), made[record["coefficients"]], record["nodes"]
        )
    if kind == "wave":
        weights = None if record["weights"] is None else made[record["weights"]]
        columns, peak = slice(*record["columns"]), record["residual"][1]
        return Wave(made[record["bundle"]], columns, Account(), peak, weights)
    parts = [made[index] for index in record["parts"]]
    if kind == "restricted":
        return composite.Restricted(parts[0], tuple(record["interval"]))
    if kind == "product":
        return composite.Product(parts[0], parts[1], tuple(record["counts"]))
    if kind == "mixed":
        return composite.Mixed(parts[0], made[record["matrix"]])
    return WRAPPERS[kind](*parts)


def read_objects(records: list[Record], numbers: Array) -> list[Any]:
    """Return the object of each record. `numbers` is the flat array with the data of all arrays."""
    made: list[Any] = []
    for record in records:
        made.append(_build(record, made, numbers))
    return made


def read_function(
    contents: Record, made: list[Any], kinetic: Kinetic | None = None
) -> WaveFunction:
    """Return the function whose record is `contents`.

    `made` is the result of `read_objects`. `kinetic` holds the terms with momenta of the wave's
    Hamiltonian, if the file has them, and goes into the metadata.
    """
    terms = []
    for term in contents["terms"]:
        cores, bases = ([made[index] for index in term[key]] for key in ("cores", "bases"))
        terms.append(Term.of(cores, bases, made[term["weights"]], term["exponent"]))
    # Before version 4, the only discrete axis was the first of a `VectorFunction`.
    is_vector, box = contents["class"] == "VectorFunction", contents["intervals"]
    counts = contents.get("levels", [round(box[0][1]) * is_vector, *[0] * len(box[1:])])
    box = [LevelRange(count) if count else side for side, count in zip(box, counts, strict=True)]
    domain = domain_of(box, contents["bounded"])
    metadata = replace(_metadata(contents), kinetic=kinetic)
    function = wrap(Expansion(tuple(terms), domain, _account(contents), metadata))
    if is_vector:
        return on_levels(function)
    return function.to_tt() if contents["class"] == "TTFunction" else function


def _account(contents: Record) -> Account:
    """Return the list of a function's errors, or reconstruct it if the file has only totals."""
    if "account" in contents:
        return Account(Entry(**entry) for entry in contents["account"])
    # The file has only two totals: the errors on single axes, and the rest. The part of the first
    # that the bases attribute to their data keeps its cause. All else counts as accepted by the
    # user (chosen), and gives no warning.
    local, overall = contents["error"]
    blamed = Account(
        Entry(record["inherited"] if record["kind"] == "wave" else record["error"], record["cause"])
        for record in contents.get("objects", [])
        if record["kind"] in ("wave", "polynomial", "cardinal") and record["cause"]
    ).beyond_rounding()
    blamed = blamed.scaled(min(1.0, local / max(blamed.total, TINY)))
    cause = "the error that it had when it was saved"
    rest = Account.of(max(local - blamed.total, 0.0), cause, chosen=True)
    return blamed + rest + Account.of(overall, cause, local=False, chosen=True)


def _metadata(contents: Record) -> Metadata:
    """Return a function's metadata, mended if its masses do not match its axes in number."""
    metadata, masses = _metadata_as_written(contents), contents["mass"]
    if len(masses) in (1, len(contents["intervals"])):
        return metadata
    # This is a marginal of the first release, which does not say which of the masses are its own.
    if "meaning" not in contents:
        metadata = metadata.standing_for("density")
    if len(set(masses)) == 1:
        return replace(metadata, mass=(masses[0],))
    return replace(metadata, mass=None, disputed=tuple(sorted({*metadata.disputed, "mass"})))


def _metadata_as_written(contents: Record) -> Metadata:
    time, mass, hbar = contents["time"], tuple(contents["mass"]), contents["hbar"]
    if (meaning := contents.get("meaning")) is None:
        # In a file without "meaning", plain data and solutions of the heat equation have the
        # default mass and hbar. So those values do not show that a solver set them.
        if (mass, hbar) == (DEFAULT_MASS, DEFAULT_HBAR):
            return Metadata("wave" if time else "data", time=time)
        return solved(time, mass, hbar)
    stated = {name: {"mass": mass, "hbar": hbar}[name] for name in meaning["stated"]}
    disputed, rings = tuple(meaning["disputed"]), tuple(meaning["rings"])
    found = Metadata(
        meaning["quantity"], meaning["momentum"], time, **stated, disputed=disputed, rings=rings
    ).surviving(meaning.get("survival", 1.0))
    if (baths := meaning.get("baths")) is not None:
        baths = BathModes._make(tuple(baths[key]) for key in BathModes._fields)
    return replace(found, order=tuple(meaning.get("order", ())), baths=baths)
