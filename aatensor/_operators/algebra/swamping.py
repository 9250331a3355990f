"""Warn if the error of a separated function swamps its values where the wave is.

Cross approximation holds a function of several axes to an error relative to its size on the whole
box. A function such as ``exp(x y)`` is many powers of ten larger at the corners than anywhere near
the wave, so that small relative error can exceed the mean or the image that the user asks for.
Whatever applies such a function to a wave, or integrates it, calls `warn_if_swamped`, which
compares the absolute error with the function's values at points drawn from the wave.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._accuracy import warn
from ..._domains.box import domain_of, sides
from ..._domains.intervals import LINE
from ..._functions.adjoint import split
from ..._functions.expansion import Expansion
from ..._functions.integrals import l2_norm
from ..._functions.order import places
from ..._functions.profiles import as_train, polynomials_of, weighted_train
from ..._functions.random_points import random_points
from ..._inputs.arrays import CPU, TINY, from_numpy
from .assembly import functions_in
from .atoms import Function, LowRank
from .formula import Formula

_POINTS = 256
"""The number of random points at which the typical value of a function is read."""

_NOTICED, _MAGNIFIED = 1e-8, 1e3
"""A warning is due if the error, relative to the typical value, is above the first number, and is
also more than the second number times the relative error that the function states."""

_MIDDLE = 1 / 4
"""The middle of a box has this share of each of its sides."""


def warn_if_swamped(functions: Sequence[Function], waves: Iterable[Expansion], hidden: int) -> None:
    """Warn if one of the `functions` from `steep_functions` is not resolved where one of the
    `waves` lies. The functions do not count the first `hidden` axes, which hold the levels of a
    `VectorFunction`."""
    pairs = ((wave, function) for wave in (waves if functions else ()) for function in functions)
    for wave, function in pairs:
        points = _drawn_from(wave, function, hidden)
        if len(points) and (share := _excess(function, points)):
            warn(
                f"{function.name} is so much larger at the edge of its box than at the wave "
                f"that its values there may have a relative error of {share:.0e}; make it on a "
                "smaller box, or write it as a sum of products of functions of one axis"
            )
            return


@torch.no_grad()
def _drawn_from(wave: Expansion, function: Function, hidden: int) -> Tensor:
    """Return points of the box of `function`, in its own axes, drawn from ``|wave|^2``. There are
    none if the wave is zero in that box."""
    everywhere, box = places(wave.metadata.order, wave.ndim), list(sides(wave.domain))
    own = [everywhere[hidden + axis] for axis in function.axes]
    for place, side in zip(own, function.sides, strict=True):
        box[place] = side
    train = as_train(wave.with_terms(split(wave.terms)[0]), domain_of(box))
    if not weighted_train(train).norm().mantissa:
        return torch.empty(0, len(own), device=CPU)
    rng = np.random.default_rng(0)
    points = random_points(train.coefficients.cores, polynomials_of(train), _POINTS, rng)
    return points[:, own].cpu()


def separated_functions(formula: Formula) -> set[Function]:
    """Return the functions of several axes whose trains are multiplied to assemble `formula`."""
    products = ([(atom, n) for (atom, _), n in monomial.factors] for monomial in formula)
    return {f for row in products for f in functions_in(a for a in row if a[0].axes[1:])}


def steep_functions(functions: Iterable[Function]) -> list[Function]:
    """Return those of the `functions` that a wave may find unresolved.

    A function that is resolved in the middle of its box is left out. It is then small only where it
    has decayed, as the interaction of distant particles has, and its mean there is as good as zero.
    """

    def middle(function: Function) -> Tensor:
        lower, upper = np.transpose(function.sides)
        shares = np.random.default_rng(0).uniform(-_MIDDLE, _MIDDLE, (_POINTS, len(lower)))
        return from_numpy((upper + lower + shares * (upper - lower)) / 2, CPU)

    return [f for f in functions if not f.sites and _stated(f) and _excess(f, middle(f))]


def _stated(function: Function) -> float:
    """Return the error of the train of `function`, relative to its size on the whole box."""
    return function.expansion.errors.where(lambda entry: not entry.local).total


@torch.no_grad()
def _excess(function: Function, points: Tensor) -> float:
    """Return the relative error of the train of `function` at the `points`, or 0 if it is too small
    for a warning.

    The train is compared with its formula, where that was kept. Otherwise the error that it states
    is taken to be spread evenly over its box.
    """
    train, columns = function.expansion, dict(zip(function.axes, points.T, strict=True))
    values = function.values(columns)
    if isinstance(function, LowRank):
        log_norm = float(l2_norm(train.terms, [LINE] * train.ndim).log())
        error = _stated(function) * math.exp(log_norm - np.log(np.diff(function.sides)).sum() / 2)
    else:
        error = float((LowRank(function.axes, train, "").values(columns) - values).abs().mean())
    share = error / (float(values.abs().mean()) + TINY)
    return share if share > max(_NOTICED, _MAGNIFIED * _stated(function)) else 0.0
