"""Evaluate a propagated lattice, choosing the cheapest method (*route*) for each time.

A *lattice* is a sum of Gaussian-like basis functions of one *width* on equally spaced nodes, cut
off at its *faces*. Each function that it fits is one *column*. A *flow* is the evolution operator
at one or more times, an integral with a Gaussian *kernel* (see `Flow`). `Bundle` and `table.py`
call `values`.

The closed form is always right. It sums over the *band*, the nodes that contribute at a point, and
adds a term for each face. Where the kernel is smooth over the data, a quadrature of the flow's
integral with a few nodes gives the same digits for less. The *chirp* is the kernel from the middle
of the data, which such a quadrature factors out.
"""

import math
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from ..._cache import keep, remember
from ..._inputs.arrays import COMPLEX, EPSILON, TINY, Array, from_numpy
from ..._linalg.products import SAFE_RANGE, matmul
from ..._linalg.scaled import scale
from ..._special import complex_exp, composite_rule, turn
from ..flow import Flow, at_times, log_near, numbers_of, requires_grad
from . import kernels
from .lattice import ALL, BLOCK, Lattice
from .shared_nodes import at_shared_nodes

_CHUNK = 2048
"""Number of points that share a choice of routes. They are sorted, so they span a short stretch."""

_FEW_POINTS = 16
"""Up to this number of points, setting up a route costs more than using it."""

_BAND_COST, _FACE_COST = 2.5, 700
"""The closed form's cost for each node of the band, and for each face, in units of one
exponential."""

_LONGEST_RULE, _LONGEST_FOR_FEW = 724, 256
"""The most quadrature nodes: in general, and for few points. A long rule costs much to set up,
which few points do not repay."""

_MOST_TURNS_PER_WIDTH = 12
"""A quadrature is used only if the kernel's phase changes by at most this many radians over the
width of a basis function. The cells of `_samples` resolve no more."""

_CELL_ORDER = 20
"""Gauss nodes on a cell of `_samples`, which is one width long. They are enough for such a kernel
times a basis function."""

_TIMES_COST = 128, 512
"""The least and the most kernel entries that are counted for each point and time, when times are
grouped into blocks."""

_EVEN_POINTS, _EVEN_SLACK = 256, 4 * EPSILON
"""The fewest points for which `_on_even_grid` pays, and the relative distance by which they may
miss an even grid."""


def values(lattice: Lattice, x: Tensor, flow: Flow, columns: slice = ALL) -> Tensor:
    """Return the values ``(points, times, columns)`` of `lattice` under `flow`, at sorted `x`."""
    if not lattice.cuts and (found := _on_even_grid(lattice, x, flow, columns)) is not None:
        return found
    parts = []
    for chunk in x.split(_CHUNK) if len(x) > _CHUNK else [x]:
        routes = _routes(lattice, chunk.detach(), flow)
        if len(routes) == 1:
            parts.append(_by_route(lattice, chunk, flow, int(routes[0]), columns))
            continue
        order, blocks = np.argsort(routes, kind="stable"), []
        for route in np.unique(routes).tolist():
            times = from_numpy(order[routes[order] == route], x.device)
            # Few times at once, so that points which none of them reaches can be skipped.
            for some in times.split(
                max(1, 4 * BLOCK // (len(chunk) * int(np.clip(abs(route), *_TIMES_COST))))
            ):
                blocks.append(_by_route(lattice, chunk, at_times(flow, some), route, columns))
        parts.append(torch.cat(blocks, 1)[:, from_numpy(order.argsort(), x.device)])
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def _routes(lattice: Lattice, x: Tensor, flow: Flow) -> Array:
    """Return the route for each time, as an integer.

    0 means that ``B = 0``, so nothing spreads. A positive number is that of the quadrature nodes. A
    negative one means the closed form, and is minus the size of its band, rounded up.
    """
    (low, high), numbers = lattice.support, numbers_of(flow)
    centre = numbers.shift + numbers.A * ((low + high) / 2)
    distance = np.maximum(abs(float(x[0]) - centre), abs(float(x[-1]) - centre))
    if (few := len(x) <= _FEW_POINTS) and len(distance) == 1 and distance[0] < SAFE_RANGE:
        # Calls at single points come in their thousands, and those within one bound share a choice.
        bound = 2.0 ** math.frexp(max(distance[0], (high - low) / 4))[1]
        choose = partial(_cheapest, lattice, flow, np.array([bound]), few)
        return remember(flow, "route", choose, (lattice, bound))
    return _cheapest(lattice, flow, distance, few)


def _cheapest(lattice: Lattice, flow: Flow, distance: Array, few: bool) -> Array:
    """Return the `_routes` for points up to `distance` from the middle of the wave."""
    numbers, half = numbers_of(flow), (lattice.support[1] - lattice.support[0]) / 2
    with np.errstate(over="ignore"):
        turns = 2 * half * (distance + abs(numbers.A) * half) / np.maximum(abs(numbers.B), TINY)
    turns, band = np.minimum(turns, SAFE_RANGE), lattice.band(flow)
    # A Chebyshev series of exp(i turns y) ends after this many terms.
    needed = turns + 10 * turns ** (1 / 3) + 8
    most = np.minimum(
        _BAND_COST * band + _FACE_COST * len(lattice.cuts),
        _LONGEST_FOR_FEW if few else _LONGEST_RULE,
    )
    cheaper = (needed <= most) & (turns * lattice.width <= _MOST_TURNS_PER_WIDTH * half)
    # Times of one route are done together, which for few points matters more than its length.
    fineness = 0.5 if few else 2
    sizes = np.ceil(2 ** (np.ceil(fineness * np.log2(np.where(cheaper, needed, band))) / fineness))
    return np.asarray(np.where(cheaper, sizes, -sizes) * (numbers.B != 0), dtype=int)


def _by_route(lattice: Lattice, x: Tensor, flow: Flow, route: int, columns: slice) -> Tensor:
    if not route:
        return lattice.instant(x, flow, columns)
    if route < 0:
        closed_form = partial(lattice.closed_form, x, columns=columns)
        if lattice.requires_grad or not numbers_of(flow).B.real.all():
            return closed_form(flow)
        return at_shared_nodes(closed_form, flow, x, (lattice, columns.start, columns.stop))
    low, high = lattice.support
    if len(flow.A) == 1 and not (x.requires_grad or requires_grad(flow) or lattice.requires_grad):
        key = lattice, route, columns.start, columns.stop
        if rule := remember(
            flow, "rule", lambda: _unitary_rule(lattice, flow, route, columns), key
        ):
            return _by_unitary_rule(x, flow, (low + high) / 2, *rule)
    y = from_numpy((high - low) / 2 * np.cos(_angles(route)) + 0j, x.device)
    weights, (fixed, rate) = _chebyshev_weights(lattice, route, columns), _kernel(flow, y)
    parts = []
    for chunk in x.split(max(1, BLOCK // (route * len(flow.A)))):
        z, size, chirp = kernels.chirp_parts(flow, chunk, (low + high) / 2)
        sums = complex_exp(torch.addcmul(fixed + size.to(COMPLEX), z * rate, y)) @ weights
        parts.append(sums * chirp)
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def _unitary_rule(lattice: Lattice, flow: Flow, count: int, columns: slice) -> tuple[Tensor, ...]:
    """Return the wave numbers and weights that write the quadrature as a sum of plane waves.

    `flow` has one time, and the rule has `count` nodes. Return () if the flow is not unitary.
    """
    if not (numbers := numbers_of(flow)).unitary:
        return ()
    low, high = lattice.support
    y = from_numpy((high - low) / 2 * np.cos(_angles(count)), flow.A.device)
    weights = _chebyshev_weights(lattice, count, columns) * _kernel(flow, y)[0].exp().T
    return y * (-2 / float(numbers.B[0].imag)), weights


def _by_unitary_rule(
    x: Tensor, flow: Flow, middle: float, rates: Tensor, weights: Tensor
) -> Tensor:
    numbers = numbers_of(flow)
    z = x - float((numbers.shift[0] + numbers.A[0] * middle).real)
    step = max(1, BLOCK // len(rates))
    if len(x) <= step:
        sums = turn(torch.outer(z, rates)) @ weights
    else:
        sums = torch.cat([turn(torch.outer(part, rates)) @ weights for part in z.split(step)])
    return (sums * kernels.unitary_chirps(flow, x, middle).T)[:, None]


def _kernel(flow: Flow, y: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``fixed`` and ``rate``: the kernel is ``exp(fixed + rate z y)`` times the chirp.

    `y` is measured from the middle of the data, and ``z`` from where the flow takes that middle.
    """
    B = flow.B[:, None]
    return -flow.A[:, None] / B * y * y - log_near(math.pi * B, flow.angle[:, None]) / 2, 2 / B


def _on_even_grid(lattice: Lattice, x: Tensor, flow: Flow, columns: slice) -> Tensor | None:
    """Return the values of a lattice with no face at evenly spaced `x`, or None if this is no gain.

    The trapezoidal rule is then exact. Its matrix ``exp(rate z y)``, with a row for each of ``n``
    points, factors into two matrices of ``sqrt(n)`` rows each.
    """
    numbers = numbers_of(flow)
    if (
        len(x) < _EVEN_POINTS
        or len(numbers.B) > 1
        or not numbers.unitary
        or x.requires_grad
        or not numbers.B[0]
    ):
        return None
    first, last = float(x[0]), float(x[-1])
    gap = (last - first) / (len(x) - 1)
    even = torch.linspace(first, last, len(x), dtype=x.dtype, device=x.device)
    if float((x - even).abs().max()) > _EVEN_SLACK * max(abs(first), abs(last)):
        return None
    (low, high), A, B = lattice.support, abs(numbers.A[0]), abs(numbers.B[0])
    middle, half = (low + high) / 2, (high - low) / 2
    centre = float((numbers.shift + numbers.A * middle)[0].real)
    # Past this radius the wave is zero to the last digit.
    radius = A * half + lattice.reach * B / lattice.width
    start = max(0, math.ceil((centre - radius - first) / gap))
    stop = min(len(x), math.floor((centre + radius - first) / gap) + 1)
    distance = min(radius, max(abs(first - centre), abs(last - centre)))
    fastest = 2 * lattice.reach / lattice.width + 2 * (A * half + distance) / B
    parts = math.ceil(2 ** (math.ceil(2 * math.log2(fastest * lattice.step / (2 * math.pi))) / 2))
    side = math.isqrt(max(stop - start, 0)) + 1
    if stop <= start or parts * lattice.count > min(
        side * lattice.band(flow)[0], 64 * BLOCK / side
    ):
        return None
    y, weights = _trapezoid_weights(lattice, parts, columns)
    (fixed, rate), (z, _, chirp) = (
        _kernel(flow, y),
        kernels.chirp_parts(flow, x[start:stop], middle),
    )
    steps = torch.arange(side, dtype=x.dtype, device=x.device)[:, None]
    phases = y.real * (rate.imag[0] * torch.cat([z.real[0, 0] + side * gap * steps, gap * steps]))
    coarse, fine = turn(phases).chunk(2)
    sums = (coarse * (weights.T * complex_exp(fixed))[:, None]) @ fine.T
    found = sums.flatten(1)[:, : stop - start].T[:, None] * chirp
    return torch.nn.functional.pad(found, (0, 0, 0, 0, start, len(x) - stop))


def _sharing(lattice: Lattice, columns: slice) -> tuple[Lattice, slice, slice]:
    """Return the lattice that caches the weights, the columns to compute, and those to return.

    An autograd graph serves one call only, so weights with a gradient are cached on a copy of the
    lattice that is thrown away.
    """
    if lattice.requires_grad:
        return replace(lattice), columns, ALL
    return lattice, ALL, lattice.spread(columns)


def _trapezoid_weights(lattice: Lattice, parts: int, columns: slice) -> tuple[Tensor, Tensor]:
    holder, made, used = _sharing(lattice, columns)
    (low, high), step = lattice.support, lattice.step / parts
    y = from_numpy(np.arange(low, high, step), lattice.coefficients.device)
    weights = remember(holder, ("trapezoid", parts), lambda: lattice.at_rest(y, made) * step)
    return y - (low + high) / 2 + 0j, weights[:, used]


def _angles(count: int) -> Array:
    return np.pi * (np.arange(count) + 0.5) / count


@lru_cache(maxsize=16)
def _cosines(count: int) -> Array:
    """Return the matrix that takes Chebyshev moments to the weights of `count` Chebyshev nodes."""
    phases = np.outer(2 * np.arange(count) + 1, np.arange(count)) % (4 * count)
    return np.cos(phases * (np.pi / 2 / count)) * np.append(1, np.full(count - 1, 2)) / count


def _chebyshev_weights(lattice: Lattice, count: int, columns: slice) -> Tensor:
    """The integrals of the data against the Lagrange polynomials of `count` Chebyshev nodes."""
    holder, made, used = _sharing(lattice, columns)

    def make() -> Tensor:
        cosines = from_numpy(_cosines(count), lattice.coefficients.device)
        return matmul(cosines, _chebyshev_moments(holder, count, made))

    return remember(holder, ("chebyshev", count), make)[:, used]


def _chebyshev_moments(lattice: Lattice, count: int, columns: slice) -> Tensor:
    """The integrals of the data against the first `count` Chebyshev polynomials."""
    angles, samples = remember(lattice, "samples", lambda: _samples(lattice, columns))
    moments = remember(lattice, "moments", lambda: samples[:0])
    if len(moments) < count:
        degrees = from_numpy(np.arange(len(moments), count, dtype=float), angles.device)[:, None]
        step = 4 * BLOCK // len(degrees)
        pieces = zip(angles.split(step), samples.split(step), strict=True)
        more = torch.stack([matmul((degrees * a).cos(), values) for a, values in pieces]).sum(0)
        moments = keep(lattice, "moments", torch.cat([moments, more]))
    return moments[:count]


def release(lattice: Lattice) -> None:
    """Free the `_samples` of `lattice`, which are ten times its size. Their moments are kept."""
    keep(lattice, "samples", None)


def _samples(lattice: Lattice, columns: slice) -> tuple[Tensor, Tensor]:
    """Return a fine Gauss rule for the data: its nodes as angles, and its weights times the values.

    The angles are the arc cosines of the nodes, with the support mapped to [-1, 1]. The rule's
    cells start at nodes of the lattice, so all but the two at the ends share one matrix of basis
    functions.
    """
    (low, high), device = lattice.support, lattice.coefficients.device
    first, step, width = lattice.first, lattice.step, lattice.width
    stride, size = max(1, int(width / step)), math.ceil(lattice.reach * width / step)
    start = math.ceil((low - first) / step)
    cells = max(0, math.floor(((high - first) / step - start) / stride))
    inner = (first + step * (start + stride * np.arange(cells + 1))).clip(low, high)
    order = _CELL_ORDER * math.ceil(step / width)
    x, weights = composite_rule(np.concatenate([[low], inner, [high]]), order)
    ends = lattice.at_rest(from_numpy(x[[0, -1]].ravel(), device), columns)
    places = composite_rule(np.array([0.0, stride]), order)[0].T
    offsets = places - np.arange(-size, size + stride + 1)
    kernel = kernels.at_rest(lattice.atoms, from_numpy(offsets * step / width, device))
    room = 3 * (size + stride)
    padded = torch.nn.functional.pad(lattice.coefficients[:, columns], (0, 0, room, room))
    windows = padded[room + start - size :].unfold(0, kernel.shape[2], stride)[:cells]
    middle = matmul(kernel.flatten(0, 1), windows.transpose(1, 2))
    middle = middle.unflatten(1, (len(lattice.atoms), order)).permute(0, 2, 3, 1).flatten(2)
    values = torch.cat([ends[:order], middle.flatten(0, 1), ends[order:]])
    angles = np.arccos(((2 * x - low - high) / (high - low)).clip(-1, 1)).ravel()
    return from_numpy(angles, device), scale(values, from_numpy(weights.reshape(-1, 1), device))
