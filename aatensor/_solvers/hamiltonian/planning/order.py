"""The order of the axes in a tensor train, chosen so that coupled axes are neighbours.

This is a step outside the solver's loops: `order_for` chooses, and `Problem.in_order` turns the
problem into the same one in that order. A poor choice costs time, and no accuracy.

The *link* of two axes is the squared amplitude with which their coupling mixes states, in first
order: its size in the ground states of the two axes, squared, over the product of their energy
gaps. The *cut* of a bond is the sum of the links that cross it. Ranks grow with the cut, and work
with the cube of the rank, so the *cost* of an order is the sum of the cuts to the power 3/2.
"""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import scipy.linalg
import scipy.sparse.csgraph
import torch

from ...._cache import remember
from ...._domains.box import sides
from ...._functions.expansion import Expansion
from ...._functions.order import Order, arranged, as_order, hardness, in_order
from ...._inputs.arrays import TINY, Array
from ...._linalg.permutation import TooEntangled
from ...._operators.potential import Potential
from ..model.problem import Problem
from ..model.settings import Settings
from ..model.system import System
from .routes import is_large
from .scales import Scales

_CLEARLY_BETTER = 0.8
"""Another order is taken only if its cost is below this share of the present one's."""

_NO_LINK = 1e-12
"""A link below this share of the strongest one is rounding error."""

_MOST_SWEEPS = 12
"""The most times that each axis is moved to its best place."""

_RANK_GROWTH = 2
"""Entangled data are reordered only if their ranks grow by no more than this factor on the way."""


@torch.no_grad()
def order_for(
    system: System, problem: Problem, settings: Settings, data: Sequence[Expansion]
) -> Order:
    """Return the order in which to solve a `problem` of the `system`, whose initial waves and
    sources are `data`. The problem has the user's order."""
    # A step h for each axis, and the nuclei, belong to grids and to few axes.
    if not is_large(problem.box.levels) or problem.terms.nuclei.centres or (settings.h or ())[1:]:
        return ()
    own = max(data, key=hardness).metadata.order if data else ()

    def find() -> tuple[Order]:
        present = problem.in_order(own)
        moves = _better_order(_links(present.potential))
        return (as_order(arranged(arranged(range(len(moves)), own), moves)),)

    (best,) = remember(system, "order", find, (own, sides(problem.box)))
    with suppress(TooEntangled):
        for function in data if best != own else ():
            rank = sum(max(term.ranks) for term in function.terms)
            in_order(function, best, _RANK_GROWTH * rank)
        if best != own:
            problem.terms.moved(arranged(range(problem.box.ndim), best), exactly=True)
        return best
    return own


def _links(potential: Potential) -> Array:
    """Return the symmetric matrix of the links."""
    count, found = potential.ndim, Scales.of(potential)
    gaps, pushes, squares = found.gaps, found.pushes, found.squares
    # A coupling that exceeds the gap mixes fully, and no more.
    scales = np.hypot(gaps, np.sqrt(squares.sum(1))).clip(min=math.sqrt(TINY))
    links = (squares + squares.T) / 2 / scales / scales[:, None]
    links = np.where(links > _NO_LINK * links.max(), links, 0.0)
    if not np.triu(links, 2).any():
        return links
    passed = np.zeros_like(links)
    for j in potential.discrete:
        # A few levels hold little entanglement, and pass it on: two axes that couple to the same
        # operator of theirs are linked to each other.
        grams = np.einsum("ism,isn->imn", pushes[j], pushes[j].conj()).reshape(count, -1)
        grams *= (links[j] / np.linalg.norm(grams, axis=1).clip(min=TINY))[:, None]
        passed += (grams @ grams.conj().T).real / max(links[j].sum(), TINY)
    return np.asarray(links + passed - np.diag(passed.diagonal()))


def _cuts(links: Array) -> Array:
    """Return the cut behind each axis of a train with these `links`."""
    return np.asarray((np.triu(links).sum(1) - np.tril(links).sum(1)).cumsum().clip(min=0))


def _cost(links: Array, order: Array) -> float:
    return float((_cuts(links[np.ix_(order, order)]) ** 1.5).sum())


def _better_order(links: Array) -> list[int]:
    """Return an order that is clearly better than that of the `links`, or else that one."""
    given = np.arange(len(links))
    if not np.triu(links, 2).any():
        return given.tolist()
    found = [_polished(links, start) for start in (given, _spectral(links))]
    best = min(found, key=lambda order: _cost(links, order))
    is_better = _cost(links, best) < _CLEARLY_BETTER * _cost(links, given)
    return list((best if is_better else given).tolist())


def _spectral(links: Array) -> Array:
    """Return the axes of each connected group sorted by its Fiedler vector, which is the slowest
    mode of diffusion along the links. For a chain, that is the chain's own order."""
    count, labels = scipy.sparse.csgraph.connected_components(links > 0)
    parts = []
    for group in (np.flatnonzero(labels == k) for k in range(count)):
        laplacian = scipy.sparse.csgraph.laplacian(np.sqrt(links[np.ix_(group, group)]))
        parts.append(group[np.linalg.eigh(laplacian)[1][:, min(1, len(group) - 1)].argsort()])
    return np.concatenate(parts)


def _polished(links: Array, order: Array) -> Array:
    """Move each axis in turn to its best place, until none gains by a move."""
    totals = links.sum(1)
    for _ in range(_MOST_SWEEPS):
        before, cuts = order, np.append(0, _cuts(links[np.ix_(order, order)]))
        for axis in before:
            place = int(np.flatnonzero(order == axis)[0])
            others = np.delete(order, place)
            # Entry k belongs to the bond that has the first k of the others on its left.
            behind = np.append(0, links[axis, others].cumsum())
            ahead = totals[axis] - behind
            rest = np.append(cuts[:place] - behind[:place], cuts[place + 1 :] - ahead[place:])
            on_right, on_left = (rest + behind).clip(min=0), (rest + ahead).clip(min=0)
            costs = (on_right**1.5).cumsum() + (on_left**1.5)[::-1].cumsum()[::-1]
            if costs[best := int(costs.argmin())] < costs[place] * (1 - _NO_LINK):
                order = np.insert(others, best, axis)
                cuts = np.append(on_right[: best + 1], on_left[best:])
        if order is before:
            break
    return order
