"""Find the parameters that a function depends on, and refuse derivatives that would be wrong.

A *parameter* is a tensor in which the user differentiates. Some operations lose the dependence on
it: cross approximation, some observables, and at times rounding. Their results are marked here, so
that a backward pass raises an error instead of returning a wrong gradient. Constructors,
`truncate`, observables and solvers call these helpers.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._bases.base import Basis
from .._domains.box import BoxDomain, sides
from .._inputs.arrays import COMPLEX, TINY, from_numpy, has_derivative
from .._inputs.callables import UserFunction
from .._inputs.undefined import in_forward_mode, readable, refuse_tangents, without_gradient
from .._inputs.watching import parameters_used
from .._linalg.scaled import Scaled, norm
from .._linalg.tangents import tangents
from .expansion import Expansion
from .term import Term

_COARSE = 1e-2
"""The tolerance of a polynomial series that is made only for its autograd graph, not its values."""

_PROBES = 32
"""The number of random points at which a black box is called, to see which parameters it uses. One
point would not do, since a branch may use a parameter at only some."""

_POINTS, _SKETCHES = 256, 4
"""In `checked_rounding`: the number of points on each axis at which the two functions are compared,
and the number of random sums over those points."""

_LEAST_LOSS = 1e-5
"""Rounding may lose this share of a derivative, or ``sqrt(eps)`` if that is more."""

_ROUNDING_FLOOR = 1e-10
"""A derivative below this share of the function itself may be a rounding error."""


def parameters_of(terms: Iterable[Term], domain: BoxDomain) -> Iterator[Tensor]:
    """Yield tensors whose graphs together hold every parameter of the `terms`."""
    seen: set[Basis] = set()
    for term in terms:
        if not term.requires_grad:
            continue
        yield from filter(has_derivative, (term.weights, *term.coefficients.cores))
        for basis, side in zip(term.bases, sides(domain), strict=True):
            if basis.requires_grad and basis not in seen:
                seen.add(basis)
                interval = basis.support if basis.bounded else side
                yield basis.polynomial(interval, _COARSE).coefficients


def refuse_forward_mode(function: Expansion, what: str) -> None:
    """Raise if `function` has a forward-mode derivative, which the operation `what` would lose."""
    if in_forward_mode():
        refuse_tangents(parameters_of(function.terms, function.domain), what)


def value_only(
    value: Tensor, function: Expansion, name: str, others: Iterable[object] = ()
) -> Tensor:
    """Return the `value` of the observable `name`, marked as having no gradient.

    A backward pass raises an error if it asks for the gradient in a parameter of `function`, or in
    a tensor among the observable's other arguments, `others`.
    """
    if not (torch.is_grad_enabled() or in_forward_mode()):
        return value
    inputs = list(parameters_of(function.terms, function.domain))
    inputs += [other for other in others if isinstance(other, Tensor)]
    cause = f"{name} has no gradient; detach its result, or leave it out of the loss"
    return readable(without_gradient(value, inputs, cause))


def marked(function: Expansion, inputs: Sequence[Tensor], cause: str) -> Expansion:
    """Return `function`, marked so that a gradient in `inputs` raises the message `cause`."""
    weights = [without_gradient(term.weights, inputs, cause) for term in function.terms]
    if weights[0] is function.terms[0].weights:
        return function
    pairs = zip(function.terms, weights, strict=True)
    return function.with_terms(replace(term, weights=new) for term, new in pairs)


def from_black_box(function: Expansion, f: UserFunction, name: str) -> Expansion:
    """Return `function`, which was built from values of `f` alone, marked as having no gradient.

    A backward pass raises an error if it asks for the gradient in any tensor that `f` computes
    with.
    """
    if not (torch.is_grad_enabled() or in_forward_mode()):
        return function
    low, high = np.array(sides(function.domain)).T
    x = np.random.default_rng(0).uniform(low, high, (_PROBES, function.ndim))
    cause = (
        f"{name} is built from values alone, and has no gradient in its parameters; write it as a "
        "sum of products of functions of one axis"
    )
    return marked(function, parameters_used(f.run, from_numpy(x, function.device)), cause)


def checked_rounding(source: Expansion, rounded: Expansion, eps: float) -> Expansion:
    """Return `rounded`, marked as having no gradient if it has lost that of `source`.

    `rounded` is `source` after truncation to `eps`. Its ranks are chosen for the values, so a term
    of amplitude zero is dropped with its derivative. The two derivatives are compared in a random
    direction of the parameters, on random sums of values.
    """
    if rounded.ndim == 1 or not torch.is_grad_enabled():
        return rounded
    if not any(term.requires_grad for term in source.terms):
        return rounded
    rng, count = np.random.default_rng(0), len(source.terms)
    sums: list[list[list[Tensor]]] = [[] for _ in (*source.terms, *rounded.terms)]
    for axis, (low, high) in enumerate(sides(rounded.domain)):
        shares = (np.arange(_POINTS) + rng.random(_POINTS)) / _POINTS
        x = from_numpy(low + (high - low) * shares, source.device)
        mix = from_numpy(np.exp(2j * np.pi * rng.random((_SKETCHES, _POINTS))), source.device)
        for own, term in zip(sums, (*source.terms, *rounded.terms), strict=True):
            own.append(list(torch.tensordot(mix, term.bases[axis](x).to(COMPLEX), 1)))
    found = [
        term.contracted(functionals)
        for term, own in zip((*source.terms, *rounded.terms), sums, strict=True)
        for functionals in zip(*own, strict=True)
    ]
    values = Scaled(*map(torch.stack, zip(*found, strict=True))).aligned().mantissa
    before, after = (part.sum(0) for part in values.view(-1, _SKETCHES).tensor_split([count]))
    whole, kept = tangents([before, after])
    if whole is None:
        return rounded
    allowed = (
        max(_LEAST_LOSS, eps**0.5) * norm(whole) + _ROUNDING_FLOOR * norm(values.detach()) + TINY
    )
    if norm(whole if kept is None else whole - kept) <= allowed:
        return rounded
    cause = (
        "truncate has dropped a part of the function that is zero or small but has a large "
        "derivative, such as a term of amplitude zero; leave truncate out, or start the amplitude "
        "away from zero"
    )
    return marked(rounded, [before], cause)
