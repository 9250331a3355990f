"""A function on a box as one train of polynomials, and its profile along each axis."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor

from .._accuracy import Account
from .._bases.base import UnboundedError
from .._bases.polynomial import Polynomial, stack
from .._cache import once_each
from .._domains.box import BoxDomain, limits, sides
from .._domains.intervals import overlap
from .._inputs.arrays import COMPLEX, TINY, from_numpy
from .._linalg.products import triangular
from .._linalg.scaled import norm, normalise
from .._linalg.svd import svd
from .._linalg.train import LOSSLESS, Train
from .discretise import Discretisation
from .expansion import Expansion
from .integrals import l2_norm
from .parameters import refuse_forward_mode
from .term import Term

_RESOLUTION = 1e-12
"""To which a wave that is given as data is resolved: below any tolerance."""

_LEAST_OUTSIDE = 1e-11
"""A smaller share of the squared norm is lost in rounding, and is left to the watch on the edge."""

_JUMP = 1e-4
"""A function that jumps by this share of its size has no finite kinetic energy."""

_OWN_JUMPS = 10
"""Its errors make jumps too, up to so many times their size: a tail that is cut at the edge."""

_REAL_JUMP = 0.1
"""A jump of this share is real, whatever the errors."""


def as_train(function: Expansion, box: BoxDomain) -> Term:
    """Its part in `box` as one train, whose bases are polynomials."""
    discrete = Discretisation(function.terms, sides(box), _RESOLUTION)
    train = discrete.train()[0]
    # Rounding would drop the gradient of a term that is zero.
    if max(train.ranks) > 1 and not any(term.requires_grad for term in function.terms):
        train = train.round(LOSSLESS)[0]
    return discrete.term(train).with_bases(lambda b, side: b.polynomial(side), sides(box))


def polynomials_of(term: Term) -> tuple[Polynomial, ...]:
    return cast(tuple[Polynomial, ...], term.bases)


def weighted_train(term: Term) -> Train:
    """A train from `as_train`, in the L2 norm."""
    metrics = once_each(lambda basis: triangular(basis.coordinates()[:, 0]), term.bases)
    return Train(term.coefficients.cores, metrics, term.exponent)


@torch.no_grad()
def profiles(trains: Sequence[Term]) -> list[Polynomial]:
    """For each axis: functions whose squares sum to the mean marginal density of the `trains`.

    Axes with the same basis get the same object, which is the mean over those axes too.
    """
    if len(trains) > 2 and all(basis.size == 1 for term in trains for basis in term.bases):
        return once_each(_mean_profile, zip(*(term.bases for term in trains), strict=True))
    columns = []
    for term in trains:
        pools: dict[Polynomial, list[Tensor]] = defaultdict(list)
        for basis, centre in zip(polynomials_of(term), weighted_train(term).centres(), strict=True):
            pools[basis].append(centre)
        found = {basis: orbitals(basis, torch.cat(pool, 1)) for basis, pool in pools.items()}
        columns.append([found[basis] for basis in polynomials_of(term)])

    def joined(*parts: Polynomial) -> Polynomial:
        whole = stack(parts)
        return Polynomial(whole.breaks, whole.coefficients / math.sqrt(len(parts)))

    return once_each(joined, *columns)


def _mean_profile(factors: Sequence[Polynomial]) -> Polynomial:
    """Return that of single functions, of which many are the same."""
    counts = Counter(factors)
    whole = stack(list(counts))
    shares = from_numpy(np.sqrt(list(counts.values())), whole.device)
    sizes = norm(whole.coordinates()[:, 0], 0).clamp(min=TINY)
    return orbitals(whole, torch.diag(shares / sizes) + 0j)


def orbitals(basis: Polynomial, centre: Tensor) -> Polynomial:
    """The fewest functions with the density of ``basis @ centre``, scaled to total 1."""
    # Data that are zero may still have a gradient, which lives in their basis.
    centre = centre if centre.any() else torch.eye(basis.size, dtype=COMPLEX, device=basis.device)
    coordinates = normalise(basis.coordinates()[:, 0] @ triangular(centre.mH).mH).mantissa
    u, s, _ = svd(coordinates.detach())
    rank = max(1, int((s > LOSSLESS * s[0]).sum()))
    return basis.from_coordinates(u[:, :rank] * (s[:rank] / norm(s).clamp(min=TINY)))


@torch.no_grad()
def outside(function: Expansion, box: BoxDomain) -> Account:
    """The part of `function` that is lost by cutting it to `box`."""
    rows = (zip(sides(box), term.bases, strict=True) for term in function.terms)
    if all(overlap(side, basis.support) == basis.support for row in rows for side, basis in row):
        return Account()
    try:
        inner, whole = (l2_norm(function.terms, limits(d)).log() for d in (box, function.domain))
        missing = -math.expm1(2 * float(inner - whole))
    except UnboundedError:
        missing = 1.0
    cause = "the data reach past the edge of the potential's box; enlarge it"
    return Account.of(math.sqrt(missing) if missing > _LEAST_OUTSIDE else 0.0, cause, local=False)


@torch.no_grad()
def jumps_of(
    function: Expansion, train: Term, rings: Sequence[int], poles: Sequence[tuple[bool, bool]]
) -> list[int]:
    """Return the axes on which `function` jumps, as its `train` from `as_train` shows it.

    Being cut off at a face is a jump too, unless that end is one of the `poles` of the kinetic
    energy. On `rings` the two faces are one point.
    """

    def largest(profile: Polynomial, is_ring: bool, at_poles: tuple[bool, bool]) -> float:
        jumps = profile.jumps()
        ends = (
            [jumps[:1] + jumps[-1:]]
            if is_ring
            else [jumps[:1] * (not at_poles[0]), jumps[-1:] * (not at_poles[1])]
        )
        largest = norm(torch.cat([*ends, jumps[1:-1]]), 1).max()
        return float(largest / norm(profile.coefficients.flatten(1), 1).max())

    sizes = once_each(largest, profiles([train]), (j in rings for j in range(function.ndim)), poles)
    own = _OWN_JUMPS * function.errors.where(lambda entry: entry.local).total
    return [j for j, size in enumerate(sizes) if size > min(max(_JUMP, own), _REAL_JUMP)]


def check_variables(function: Expansion, ndim: int, levels: int, name: str) -> None:
    """Check that an input of a general solver has `ndim` axes, of which the first is for `levels`,
    if any, and that it has no derivative of forward mode."""
    refuse_forward_mode(function, "a general solver")
    given, wanted = (count - (levels > 0) for count in (function.ndim, ndim))
    if given != wanted:
        raise ValueError(f"{name} has {given} variables, not {wanted}; the numbers must agree")
