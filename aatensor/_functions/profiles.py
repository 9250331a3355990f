"""Prepare a function as an input of the general solver, and find its profile along each axis.

`as_train` turns any function into one tensor train whose bases are piecewise polynomials. The
*profile* of an axis is a few functions of its variable whose squares sum to the marginal density:
the natural orbitals, times the roots of their occupations. The solver chooses its bases from the
profiles. The other functions check an input: its axes, and what part of it lies outside the box.
Operators and observables use some of them too.
"""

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
from .._domains.box import BoxDomain, check_axes, domain_of, limits, sides
from .._domains.intervals import overlap
from .._inputs.arrays import COMPLEX, TINY, from_numpy
from .._linalg.products import triangular
from .._linalg.scaled import norm, normalise
from .._linalg.svd import svd
from .._linalg.train import LOSSLESS, Train
from .discretise import Discretisation
from .expansion import Expansion
from .integrals import l2_norm
from .order import users_box
from .parameters import refuse_forward_mode
from .term import Term

_RESOLUTION = 1e-12
"""The relative tolerance to which `as_train` resolves bases, meant to lie below any solver's."""

_LEAST_OUTSIDE = 1e-11
"""If less than this share of the squared norm lies outside the box, `outside` cannot tell it from
rounding error. It is then left to the solver's own check of the wave at the edge."""


def as_train(function: Expansion, box: BoxDomain) -> Term:
    """Return the part of `function` in `box` as one train, whose bases are polynomials."""
    discrete = Discretisation(function.terms, sides(box), _RESOLUTION)
    train = discrete.train()[0]
    # Rounding would drop the gradient of a term that is zero.
    if max(train.ranks) > 1 and not any(term.requires_grad for term in function.terms):
        train = train.round(LOSSLESS)[0]
    return discrete.term(train).with_bases(lambda b, side: b.polynomial(side), sides(box))


def polynomials_of(term: Term) -> tuple[Polynomial, ...]:
    return cast(tuple[Polynomial, ...], term.bases)


def weighted_train(term: Term) -> Train:
    """Return a term from `as_train` as a `Train`, with the metrics that give it the L2 norm."""
    metrics = once_each(lambda basis: triangular(basis.coordinates()[:, 0]), term.bases)
    return Train(term.coefficients.cores, metrics, term.exponent)


@torch.no_grad()
def profiles(trains: Sequence[Term]) -> list[Polynomial]:
    """Return for each axis functions whose squares sum to the mean marginal density of `trains`.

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
    """Return the profile of one axis of product states, whose `factors` are often the same."""
    counts = Counter(factors)
    whole = stack(list(counts))
    shares = from_numpy(np.sqrt(list(counts.values())), whole.device)
    sizes = norm(whole.coordinates()[:, 0], 0).clamp(min=TINY)
    return orbitals(whole, torch.diag(shares / sizes) + 0j)


def orbitals(basis: Polynomial, centre: Tensor) -> Polynomial:
    """Return the fewest functions with the density of ``basis @ centre``, scaled to integral 1.

    The density of several functions is the sum of their squared moduli.
    """
    # Data that are zero may still have a gradient, which lives in their basis.
    centre = centre if centre.any() else torch.eye(basis.size, dtype=COMPLEX, device=basis.device)
    coordinates = normalise(basis.coordinates()[:, 0] @ triangular(centre.mH).mH).mantissa
    u, s, _ = svd(coordinates.detach())
    rank = max(1, int((s > LOSSLESS * s[0]).sum()))
    return basis.from_coordinates(u[:, :rank] * (s[:rank] / norm(s).clamp(min=TINY)))


@torch.no_grad()
def outside(function: Expansion, box: BoxDomain) -> Account:
    """Return the relative error, with its cause, of cutting `function` off outside `box`."""
    rows = (zip(sides(box), term.bases, strict=True) for term in function.terms)
    if all(
        overlap(side, basis.support) == tuple(basis.support) for row in rows for side, basis in row
    ):
        return Account()
    try:
        inner, whole = (l2_norm(function.terms, limits(d)).log() for d in (box, function.domain))
        missing = -math.expm1(2 * float(inner - whole))
    except UnboundedError:
        missing = 1.0
    cause = "the data reach past the edge of the potential's box; enlarge it"
    return Account.of(math.sqrt(missing) if missing > _LEAST_OUTSIDE else 0.0, cause, local=False)


def check_variables(function: Expansion, box: BoxDomain, hidden: int, name: str) -> None:
    """Check that an input of a general solver has the axes of `box`, and no forward-mode
    derivative.

    `box` is in the user's order. The message leaves out the first `hidden` axes, which hold the
    levels of a `VectorFunction`.
    """
    refuse_forward_mode(function, "a general solver")
    own = users_box(function.domain, function.metadata.order)
    given, wanted = (domain_of(sides(domain)[hidden:]) for domain in (own, box))
    check_axes(given, wanted, name)
