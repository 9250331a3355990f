"""Functions as the cores of an MPS in given bases, and back, for other tensor-network codes.

A `Frame` has a few orthonormal functions for each continuous axis of a domain. It takes a function
to its *coordinates*: a function of discrete axes alone, whose levels count the functions of each
basis. The public ``to_cores`` and ``from_cores`` of functions and operators are built on it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._accuracy import Account, warn
from .._bases.base import Basis
from .._bases.gram import gram
from .._bases.polynomial import Polynomial, stack
from .._cache import once_each
from .._domains.box import BoxDomain, domain_of, like, limits, sides
from .._domains.intervals import LINE, Interval, LevelRange, hull, level_count
from .._inputs.arrays import COMPLEX
from .._inputs.callables import UserFunction
from .._inputs.checks import as_finite, as_list
from .._linalg.products import matmul
from .._linalg.svd import svd
from .._linalg.train import LOSSLESS, choose_rank, spread
from . import adjoint
from .construction.factors import bases_of
from .devices import moved
from .expansion import Expansion
from .integrals import l2_norm
from .levels import cell_values, pixels, with_level_axis
from .profiles import as_train, polynomials_of, weighted_train
from .term import Term

_ORTHONORMAL = 1e-6
"""The most by which the inner products of a basis may differ from those of an orthonormal one."""

_NOTICED = 1e-6
"""A function may have this share of its norm outside a frame without a warning, or as much as its
own error. A difference of squared norms cannot show much less."""

_ERROR_SHARE, _LOOSEST = 0.1, 1e-7
"""Bases that are chosen for a function leave out `_ERROR_SHARE` of its own error, and at most the
share `_LOOSEST` of its norm."""

_DIED_OUT = 1e-10
"""On the whole space, bases are chosen where a function exceeds this share of its peak."""

_NOT_HELD = "the bases cannot hold all of the wave; give them more functions"


@dataclass(frozen=True, eq=False)
class Frame:
    """An orthonormal basis for each continuous axis of `domain`, and None for each discrete one."""

    domain: BoxDomain
    bases: tuple[Polynomial | None, ...]
    hidden_axes: int = 0
    """1 if the first axis of `domain` holds the levels of a `VectorFunction`, and otherwise 0."""

    @classmethod
    def of(cls, bases: object, domain: BoxDomain, hidden_axes: int) -> "Frame":
        """Check the user's `bases`, which need no entry for a hidden axis of `domain`."""
        given: list[Any] = [None] * domain.ndim if bases is None else as_list(bases, "bases")
        given = [None] * hidden_axes * (len(given) < domain.ndim) + given
        if len(given) != domain.ndim:
            raise ValueError(
                f"bases must have one entry for each of the {domain.ndim - hidden_axes} axes: a "
                "list of functions of one variable, or None on a discrete axis"
            )
        known: dict[object, Polynomial | None] = {}
        for axis, (entry, side) in enumerate(zip(given, sides(domain), strict=True), -hidden_axes):
            if (id(entry), side) not in known:
                known[id(entry), side] = _as_basis(entry, side, axis, domain.bounded)
        pairs = zip(given, sides(domain), strict=True)
        return cls(domain, tuple(known[id(entry), side] for entry, side in pairs), hidden_axes)

    @classmethod
    def holding(cls, function: Expansion, hidden_axes: int) -> "Frame":
        """Return the frame of the leading natural orbitals of a `function`."""
        terms, box = adjoint.split(function.terms)[0], function.domain
        if not box.bounded:
            extents = ([b.extent(_DIED_OUT) or b.window(LINE) for b in t.bases] for t in terms)
            box = like(box, map(hull, *extents))
        train = as_train(function.with_terms(terms), box)
        eps = float(np.clip(_ERROR_SHARE * function.errors.total, LOSSLESS, _LOOSEST))

        def orbitals(basis: Polynomial, centre: Tensor) -> Polynomial:
            u, s, _ = svd(matmul(basis.coordinates()[:, 0], centre).detach())
            count = choose_rank(s.tolist(), eps**2 / box.ndim, 0.0, None)[0]
            return basis.from_coordinates(u[:, : max(count, 1)])

        rows = zip(polynomials_of(train), weighted_train(train).centres(), box.levels, strict=True)
        bases = (None if count else orbitals(basis, centre) for basis, centre, count in rows)
        return cls(function.domain, tuple(bases), hidden_axes)

    @property
    def levels(self) -> BoxDomain:
        """The domain of the coordinates."""
        pairs = zip(self.bases, sides(self.domain), strict=True)
        return domain_of(side if basis is None else LevelRange(basis.size) for basis, side in pairs)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Frame) or (self.domain, self.levels) != (
            other.domain,
            other.levels,
        ):
            return False
        pairs = zip(self.bases, other.bases, strict=True)
        return all(_skew(a, b) <= _ORTHONORMAL for a, b in pairs if a is not None and b is not None)

    def __hash__(self) -> int:
        return hash(self.levels)

    def coordinates(self, function: Expansion, name: str) -> Expansion:
        """Return the coordinates of a `function`, and warn of any part of it that the bases cannot
        hold. The warning calls the function `name`."""

        def projected(own: Basis, basis: Polynomial) -> Basis:
            table = gram(moved(basis, own.device, {}), own, basis.support).value()[0]
            cells = table.transpose(0, 1).flatten(1)[:, None]
            return Polynomial(np.arange(basis.size + 1.0), cells, own.nodes)

        found = self._mapped(function, projected, self.levels)
        with torch.no_grad():
            kept, whole = (l2_norm(f.terms, limits(f.domain)).log() for f in (found, function))
        lost = (
            math.sqrt(max(-math.expm1(2 * float(kept - whole)), 0.0)) if whole > -math.inf else 0.0
        )
        if lost <= _NOTICED:
            return found
        if lost > function.errors.total:
            warn(f"{name} has {lost:.1e} of its norm outside the bases, and that part is left out")
        return replace(found, account=function.errors + Account.of(lost, _NOT_HELD, local=False))

    def function(self, coordinates: Expansion) -> Expansion:
        """Return the function that has these `coordinates`."""

        def combined(own: Basis, basis: Polynomial) -> Basis:
            columns = cell_values(own, basis.size, basis.size)
            there: Polynomial = moved(basis, own.device, {})
            return there.combined(columns)

        return self._mapped(coordinates, combined, self.domain)

    def _mapped(
        self, function: Expansion, change: Callable[[Basis, Polynomial], Basis], domain: BoxDomain
    ) -> Expansion:
        """Return the function on `domain` that has ``change(own basis, the frame's)`` in place of
        the basis of each axis that is continuous in the frame."""

        def images(bases: Sequence[Basis]) -> list[Basis]:
            return once_each(lambda own, b: own if b is None else change(own, b), bases, self.bases)

        own, variations = adjoint.split(function.terms)
        terms = tuple(replace(term, bases=tuple(images(term.bases))) for term in own)
        terms += adjoint.mapped(variations, domain, terms[0], adjoint.axis_by_axis(images))
        return replace(function, terms=terms, domain=domain)


def _skew(first: Polynomial, second: Polynomial) -> float:
    """Return the largest difference of the inner products of two bases from the identity."""
    products = gram(first, second, LINE).value()[0, 0].detach()
    return float((products - torch.eye(first.size).to(products)).abs().max())


def _as_basis(entry: object, side: Interval, axis: int, bounded: bool) -> Polynomial | None:
    """Check the user's basis of one `axis`, and return it as piecewise polynomials."""
    if bool(level_count(side)) != (entry is None):
        kind, wanted = (
            ("continuous", "a list of functions") if entry is None else ("discrete", "None")
        )
        raise ValueError(f"axis {axis} is {kind}, so its entry of bases must be {wanted}")
    if entry is None:
        return None
    members = [
        _as_member(
            member, side if bounded else LINE, side, f"function {k} of the basis of axis {axis}"
        )
        for k, member in enumerate(as_list(entry, f"the basis of axis {axis}"))
    ]
    basis = stack(members)
    if (skew := _skew(basis, basis)) > _ORTHONORMAL:
        raise ValueError(
            f"the basis of axis {axis} is not orthonormal on [{side[0]:g}, {side[1]:g}]: its inner "
            f"products differ from those of the identity by up to {skew:.1e}, where "
            f"{_ORTHONORMAL:g} is allowed. Normalise its functions, or widen a box that cuts them"
        )
    return basis


def _as_member(member: Any, limit: Interval, side: Interval, name: str) -> Polynomial:
    """Return one function of a user's basis. A callable is sampled on the `side`, and one of our
    own functions is kept as far as it lies within the `limit`."""
    if not isinstance(member, Expansion):
        if not callable(member):
            raise TypeError(f"{name} must be a callable or a function of one variable")
        return bases_of([[UserFunction(member, name)]], side, ())[0].polynomial(side).checked()
    if member.domain.levels != (0,):
        raise ValueError(f"{name} must have one continuous variable, but is on {member.domain!r}")
    reach = side if limit != LINE or not member.domain.bounded else sides(member.domain)[0]
    train = as_train(member.with_terms(adjoint.split(member.terms)[0]), domain_of([reach]))
    (core,) = spread(train.coefficients.cores, train.exponent)
    return polynomials_of(train)[0].combined(core[0] * train.weights)


def cores_of(coordinates: Expansion) -> list[Tensor]:
    """Return the cores ``(r, m, r')`` of a function of discrete axes alone."""
    terms, counts = adjoint.split(coordinates.terms)[0], coordinates.domain.levels
    train = as_train(coordinates.with_terms(terms), coordinates.domain)
    rows = zip(train.bases, train.coefficients.cores, counts, strict=True)
    first, *rest = (cell_values(basis, count, count) @ core for basis, core, count in rows)
    return spread([first * train.weights, *rest], train.exponent)


def checked_cores(
    cores: object, bases: object, domain: BoxDomain, legs: int
) -> tuple[list[Tensor], Frame]:
    """Check a user's `cores`, which have `legs` physical indices each, against `bases` and
    `domain`.

    With one core more than `domain` has axes, the first belongs to the levels of a
    `VectorFunction`.
    """
    found = [
        as_finite(core, f"cores[{j}]").to(COMPLEX, copy=True)
        for j, core in enumerate(as_list(cores, "cores"))
    ]
    shape = "(r, m, r')" if legs == 1 else "(D, out, in, D')"
    for j, core in enumerate(found):
        if core.ndim != legs + 2 or not core.numel():
            raise ValueError(f"cores[{j}] has shape {tuple(core.shape)}, and must be {shape}")
    if (hidden := len(found) - domain.ndim) not in (0, 1):
        raise ValueError(f"cores has {len(found)} entries, but the domain has {domain.ndim} axes")
    frame = Frame.of(
        bases, with_level_axis(domain, found[0].shape[1]) if hidden else domain, hidden
    )
    rank = 1
    for j, (core, size) in enumerate(zip(found, frame.levels.levels, strict=True)):
        if set(core.shape[1:-1]) != {size}:
            raise ValueError(
                f"cores[{j}] has shape {tuple(core.shape)}, but axis {j - hidden} has {size} "
                f"levels or basis functions; the order of a core's indices is {shape}"
            )
        if len(core) != rank or (j == len(found) - 1 and core.shape[-1] != 1):
            raise ValueError(
                f"the ranks of cores do not chain at cores[{j}], of shape {tuple(core.shape)}: "
                "each must begin with the last one's end, and the two outer ranks must be 1"
            )
        rank = core.shape[-1]
    return found, frame


def from_cores(cores: Sequence[Tensor], frame: Frame) -> Expansion:
    """Return the function whose `cores` in a `frame` are given."""

    def units(count: int) -> Polynomial:
        return pixels(torch.eye(count, dtype=COMPLEX, device=cores[0].device), count)

    term = Term.of(cores, once_each(units, frame.levels.levels))
    skews = once_each(lambda basis: _skew(basis, basis) if basis else 0.0, frame.bases)
    errors = Account.of(max(skews), "the bases are not quite orthonormal", local=False)
    return frame.function(Expansion((term,), frame.levels, errors))


def members_of(basis: Polynomial) -> list[Expansion]:
    """Return each function of a `basis` by itself."""
    domain, one = domain_of([basis.support]), basis.coefficients.new_ones(1, 1, 1)
    columns = (Polynomial(basis.breaks, column) for column in basis.coefficients.split(1, 2))
    return [Expansion((Term.of([one], [column]),), domain) for column in columns]
