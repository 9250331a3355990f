"""Directional derivatives of tensors with respect to all the parameters that they depend on.

The package chooses its discretisations from values, but a gradient can have features that the
values lack. The callers, such as `_bases/sampling.py`, use the derivative in one random direction
of the parameters (a *tangent*) to see those features.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._inputs.arrays import from_numpy
from .._inputs.undefined import has_tangent, overlooking_refusals


def parameters_of(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Return the leaves of the autograd graph of `tensors`, in an order set by the graph alone."""
    found = {id(tensor): tensor for tensor in tensors if tensor.is_leaf}
    waiting, seen = [tensor.grad_fn for tensor in tensors], set()
    while waiting:
        if (node := waiting.pop()) is None or node in seen:
            continue
        seen.add(node)
        if (leaf := getattr(node, "variable", None)) is not None:
            found[id(leaf)] = leaf
        waiting += [following for following, _ in node.next_functions]
    return list(found.values())


def _direction(parameter: Tensor, rng: np.random.Generator) -> Tensor:
    """Return a random change of about the parameter's own size, with no entry near zero."""
    shape = tuple(parameter.shape)
    steps = rng.choice([-1, 1], shape) * rng.uniform(0.5, 1.5, shape)
    size = float(parameter.detach().abs().mean()) or 1.0
    return from_numpy(size * steps, parameter.device).to(parameter.dtype)


def tangents(tensors: Sequence[Tensor]) -> list[Tensor | None]:
    """Return the derivative of each tensor, detached, in a fixed random direction.

    The graph is left as it is. A backward pass is linear in its input, so differentiating it by a
    second backward pass gives the forward derivative. A tensor gets None if it has no parameters,
    or if its graph has an operation that cannot be differentiated twice. In forward mode the
    direction is the user's.
    """
    if any(map(has_tangent, tensors)):
        return [forward_ad.unpack_dual(tensor).tangent for tensor in tensors]
    tracked = [tensor for tensor in tensors if tensor.requires_grad]
    if not tracked:
        return [None] * len(tensors)
    inputs = [torch.zeros_like(tensor, requires_grad=True) for tensor in tracked]
    leaves, rng = parameters_of(tracked), np.random.default_rng(0)
    try:
        with overlooking_refusals():
            pulled = torch.autograd.grad(
                tracked, leaves, inputs, create_graph=True, allow_unused=True
            )
        if all(g is None for g in pulled):
            return [torch.zeros_like(t) if t.requires_grad else None for t in tensors]
        pairs = zip(pulled, leaves, strict=True)
        used = [(g, _direction(leaf, rng)) for g, leaf in pairs if g is not None and g.grad_fn]
        outputs, directions = [g for g, _ in used], [d for _, d in used]
        found = iter(torch.autograd.grad(outputs, inputs, directions, allow_unused=True))
    except RuntimeError:
        return [None] * len(tensors)
    return [next(found) if tensor.requires_grad else None for tensor in tensors]
