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
from ...._functions.levels import matrices
from ...._functions.order import Order, arranged, as_order, hardness, in_order
from ...._inputs.arrays import TINY, Array, from_numpy, to_numpy
from ...._linalg.permutation import TooEntangled
from ...._operators.potential import Potential
from ...._operators.train import by_orders
from ..model.problem import Problem
from ..model.settings import Settings
from ..model.system import System
from .routes import is_large

_CLEARLY_BETTER = 0.8
"""Another order is taken only if its cost is below this share of the present one's."""

_POINTS = 48
"""The number of points on which the ground state of a continuous axis is found."""

_SKETCHES = 6
"""The number of random states of the other axes in which the coupling of two axes is read."""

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


def _on_axis(potential: Potential, j: int, field: Array) -> tuple[Array, float]:
    """Describe axis `j` in its mean `field`: by the ground state, or for levels by all alike.

    The first result maps coefficients of the axis's functions to orthonormal coordinates in that
    state, of which the first is the mean. The second is the axis's energy gap.
    """
    if count := potential.counts[j]:
        metric = potential.metrics[j] * np.sign(potential.metrics[j][0, 0])
        own = np.tensordot(field, to_numpy(matrices(potential.functions[j], count)), 1)
        return metric, float(np.linalg.norm(own - np.trace(own) / count * np.eye(count))) / count
    (low, high), orders = sides(potential.box)[j], potential.orders[j]
    x, step = np.linspace(low, high, _POINTS + 2, retstep=True)
    values = to_numpy(potential.functions[j](from_numpy(x[1:-1], potential.device))[:, 0].real)
    hop = potential.stiffnesses[j] / step**2
    energies, states = scipy.linalg.eigh_tridiagonal(
        values @ (field.real * ~orders.any(1)),
        np.full(_POINTS - 1, -hop),
        select="i",
        select_range=(0, 1),
    )
    number = float(np.linalg.norm(np.diff(states[:, 0]))) / step
    rows = [states[:, :1] * values * kind for kind in by_orders(orders, number)]
    metric = np.asarray(np.linalg.qr(np.concatenate(rows), mode="r"))
    return metric * np.sign(metric[0, 0]), float(energies[1] - energies[0])


def _links(potential: Potential) -> Array:
    """Return the symmetric matrix of the links.

    The coupling of two axes is the part of the Hamiltonian that fluctuates on both. Each other axis
    enters by its mean plus a random mixture of its fluctuations, so that terms of three or more
    axes count for each pair of them.
    """
    count, rng = potential.ndim, np.random.default_rng(0)
    means = [metric[0] / metric[0, 0] for metric in potential.metrics]
    # The first means are those over the box, which overrate the mean field of the other axes.
    for _ in range(2):
        fields = potential.mean_fields(means)
        metrics, gaps = zip(
            *(_on_axis(potential, *pair) for pair in enumerate(fields)), strict=True
        )
        means = [metric[0] for metric in metrics]
    # A pulse counts with its swing, although its mean may be zero.
    weights = abs(potential.mean_weights) + potential.swings
    cores = [metric @ to_numpy(core) for metric, core in zip(metrics, potential.cores, strict=True)]
    cores[0] = np.tensordot(weights, cores[0], 1)[None]
    signs = [rng.choice([-1.0, 1.0], (_SKETCHES, core.shape[1] - 1)) for core in cores]
    varying = [np.einsum("sm,amb->sab", s, c[:, 1:]) for s, c in zip(signs, cores, strict=True)]
    steps = [core[:, 0] + part for core, part in zip(cores, varying, strict=True)]
    rights = [np.ones((_SKETCHES, 1, 1))]
    for step in steps[:0:-1]:
        rights.append(step @ rights[-1])
    # Row i of `opened` has fluctuations on axis i, and its last row on none.
    opened, squares = np.ones((_SKETCHES, 1, 1)), np.zeros((count, count))
    for j, (core, right) in enumerate(zip(cores, reversed(rights), strict=True)):
        closing = np.einsum("amb,sb->sam", core[:, 1:], right[..., 0])
        squares[:j, j] = (abs(opened[:, :-1] @ closing) ** 2).sum(2).mean(0)
        last = opened[:, -1:]
        opened = np.concatenate([opened[:, :-1] @ steps[j], last @ varying[j], last @ steps[j]], 1)
    squares = np.nan_to_num(squares + squares.T, posinf=0.0)
    # A coupling that exceeds the gap mixes fully, and no more.
    scales = np.hypot(gaps, np.sqrt(squares.sum(1))).clip(min=math.sqrt(TINY))
    links = squares / scales / scales[:, None]
    return np.where(links > _NO_LINK * links.max(), links, 0.0)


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
