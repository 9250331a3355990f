"""The integral over time of ``v(t) <bra(t)|dA|ket(t)>``, with an estimate of its error.

Such integrals make up the gradient of a run (`evolution.py`) or of an eigenstate (`stationary.py`).
Here ``v`` is a factor of time, such as a pulse, and ``dA`` the change of an operator.

Time is cut into intervals, the *panels*. On each, the matrix element is interpolated at Gauss nodes
by a Legendre series. The factor ``v`` is then integrated exactly against that polynomial. So the
nodes need only follow the waves: a short pulse of amplitude zero, which has a gradient and no
effect on the waves, needs no nodes of its own.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from ...._bases.polynomial import Polynomial
from ...._domains.intervals import breaks_within
from ...._functions.tape import without_solvers
from ...._inputs.arrays import Array, from_numpy
from ...._inputs.undefined import overlooking_refusals
from ...._linalg.tangents import parameters_of
from ...._special import composite_rule, gauss_rule, legendre_analysis

_MOST_RADIANS = 32
"""A panel is at most this long, in radians of the fastest oscillation that is expected."""

_SLACK = 3
"""A panel gets enough nodes that the last terms of its Legendre series should be below this
multiple of the tolerance."""

_USUAL_SHARE = 0.1
"""Near a stationary point a gradient is far smaller than the terms that cancel in it. Its error is
then measured against this share of their size. Where a symmetry makes the terms themselves vanish,
they count with this share of their usual size."""


class Panel(NamedTuple):
    """An interval of time, in the direction in which the run of the bra passes through it."""

    start: float
    stop: float
    size: int
    """The number of Gauss nodes."""

    def nodes(self) -> Array:
        return np.asarray(
            self.start + (self.stop - self.start) * (gauss_rule(self.size)[0] + 1) / 2
        )


def panels_between(times: Sequence[float], frequency: float, tol: float) -> list[Panel]:
    """Return panels that end at each of the `times`, and follow an oscillation of this `frequency`
    to the relative error `tol`."""

    def parts(start: float, stop: float) -> Iterator[Panel]:
        radians = frequency * abs(stop - start)
        edges = np.linspace(start, stop, max(1, math.ceil(radians / _MOST_RADIANS)) + 1).tolist()
        # The Legendre series of exp(i a x) has terms of about (a / 2)^k / k!.
        half, count = max(radians / (len(edges) - 1) / 4, 1e-3), 2
        while (
            count * math.log(half) - math.lgamma(count + 1) > math.log(_SLACK * tol) or count < half
        ):
            count += 1
        return (Panel(a, b, count + 2) for a, b in pairwise(edges))

    return [panel for pair in pairwise(times) if pair[0] != pair[1] for panel in parts(*pair)]


class Integral:
    """The gradients, in some `tensors`, of three running sums.

    The first sum is the integral itself. The second has the last terms of each panel's Legendre
    series, which show the error of the quadrature. The third has all the terms with random phases,
    which shows their size without cancellation.
    """

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self._tensors, self._rng = tensors, np.random.default_rng(0)
        self._sums = [[torch.zeros_like(tensor) for tensor in tensors] for _ in range(3)]

    @property
    def gradients(self) -> list[Tensor]:
        return self._sums[0]

    def _phases(self, count: int, device: torch.device) -> Tensor:
        return from_numpy(np.exp(2j * math.pi * self._rng.random(count)), device)

    def add(self, number: Tensor) -> None:
        """Add the real part of a `number` that needs no integration."""
        self._add([number, None, number * self._phases(1, number.device)[0]])

    def add_panels(
        self, panels: Sequence[Panel], factors: Polynomial | None, values: Tensor, usual: Tensor
    ) -> None:
        """Add the real part of the integral of ``sum_c v_c(t) values[c](t)`` along the `panels`.

        `values`, ``(channels, nodes)``, are given at the panels' nodes. The factor of channel 0 is
        1, and `factors` has those of the others. `usual`, ``(channels, 1)``, are values of the
        size that they would have if no symmetry made them vanish.
        """
        sums = [0 * values.new_zeros(())] * 3
        for panel, own in zip(panels, values.split([p.size for p in panels], 1), strict=True):
            series = own @ from_numpy(legendre_analysis(panel.size).T + 0j, own.device)
            moments, phases = (
                _moments(panel, factors, own.device),
                self._phases(panel.size, own.device),
            )
            signs = from_numpy(self._rng.choice([-1.0, 1.0], panel.size), own.device)
            error = (moments * signs).sum(1) @ (series[:, -1] + signs[0] * series[:, -2])
            size = (moments * (series + _USUAL_SHARE * usual)).sum(0) @ phases
            sums = [sums[0] + (moments * series).sum(), sums[1] + error, sums[2] + size]
        self._add(sums)

    def _add(self, numbers: Sequence[Tensor | None]) -> None:
        for totals, number in zip(self._sums, numbers, strict=True):
            if number is not None and number.requires_grad:
                found = torch.autograd.grad(
                    number.real, self._tensors, retain_graph=True, allow_unused=True
                )
                for total, part in zip(totals, found, strict=True):
                    total += 0 if part is None else part

    def estimate(self) -> "Estimate":
        """Return the gradient in the user's parameters, with its error and its scale."""
        with without_solvers():
            gradient, tail, size = (in_parameters(self._tensors, own) for own in self._sums)
        scale = max(float(gradient.norm()), _USUAL_SHARE * float(size.norm()))
        return Estimate(gradient, float(tail.norm()), scale)


class Estimate(NamedTuple):
    """What an `Integral` comes to in the user's own parameters."""

    gradient: Tensor
    error: float
    """The error of the quadrature."""
    scale: float
    """The size to which errors are relative: the norm of the gradient, or a share of the size of
    the terms that cancel in it if that is more."""


def in_parameters(tensors: Sequence[Tensor], gradients: Sequence[Tensor]) -> Tensor:
    """Take the `gradients` of some `tensors` back to the user's parameters, as one vector."""
    found: Sequence[Tensor | None] = []
    if tensors:
        with overlooking_refusals():
            leaves = parameters_of(tensors)
            found = torch.autograd.grad(tensors, leaves, gradients, True, allow_unused=True)
    parts = (part.flatten().cpu() + 0j for part in found if part is not None)
    return torch.cat([torch.zeros(0, dtype=torch.complex128, device="cpu"), *parts])


def _moments(panel: Panel, factors: Polynomial | None, device: torch.device) -> Tensor:
    """Return ``(channels, count)``: the integrals of each factor times each Legendre polynomial."""
    start, stop, count = panel
    constant = from_numpy((stop - start) * np.eye(1, count) + 0j, device)
    if factors is None:
        return constant
    breaks = breaks_within((min(start, stop), max(start, stop)), factors.breaks)
    t, weights = (part.ravel() for part in composite_rule(breaks, (factors.terms + count) // 2 + 1))
    shapes = legendre.legvander(2 * (t - start) / (stop - start) - 1, count - 1)
    shapes *= np.sqrt(2 * np.arange(count) + 1) * math.copysign(1, stop - start) * weights[:, None]
    values = factors(from_numpy(t, device).clamp(*factors.support))[:, 0]
    return torch.cat([constant, values.T @ from_numpy(shapes + 0j, device)])
