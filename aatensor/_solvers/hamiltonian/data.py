"""Initial data and sources, as the bases of the axes need to see them."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ..._accuracy import Account
from ..._bases.base import UnboundedError
from ..._bases.polynomial import Polynomial, stack
from ..._cache import once_each
from ..._domains.box import BoxDomain, limits, sides
from ..._domains.intervals import overlap
from ..._functions.discretise import Discretisation
from ..._functions.expansion import Expansion
from ..._functions.integrals import l2_norm
from ..._functions.term import Term
from ..._inputs.arrays import COMPLEX, TINY, from_numpy
from ..._linalg.products import triangular
from ..._linalg.scaled import norm, normalise
from ..._linalg.svd import svd
from ..._linalg.train import LOSSLESS, Train

_RESOLUTION = 1e-12
"""To which a wave that is given as data is resolved: below any tolerance."""

_LEAST_OUTSIDE = 1e-11
"""A smaller share of the squared norm is lost in rounding, and is left to the watch on the edge."""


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


def check_variables(function: Expansion, ndim: int, levels: int, name: str) -> None:
    """Check that `function` has `ndim` axes, of which the first is for `levels`, if any."""
    given, wanted = (count - (levels > 0) for count in (function.ndim, ndim))
    if given != wanted:
        raise ValueError(f"{name} has {given} variables, not {wanted}; the numbers must agree")
