"""`ContourQuadrature`: Duhamel's integral by Gauss rules on a path below the real axis of time.

The integral is that of ``v(t - s) U(s) F`` over ``s`` from 0 to ``t``, for the source ``v(t) F(x)``
and the propagator ``U``. `Problem` asks for the nodes and weights. It supplies ``v`` as *pieces*,
each an entire function on its own interval, and a `Spectrum`, which bounds the energies in ``F``.

The path is made of straight *segments*. Its *depth* is its distance below the real axis, and it
returns to that axis at both ends. Each segment gets the lowest Gauss order that meets its *budget*,
its share of the tolerance. A *face* is a point at which ``F`` is cut off, and the *span* is
``|t|``.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._inputs.arrays import CPU, EPSILON, Array, from_numpy, to_numpy
from ..._inputs.checks import as_tolerance
from ..._inputs.limits import check_size
from ..._special import complex_exp, gauss_rule
from .quadrature import Quadrature, Rule, Spectrum, TimePiece

_ORDERS = (1, 2, 4, 6, 9, 12, 16, 21, 30)
"""The numbers of Gauss nodes that a segment may have. The last rule is the reference against which
the errors of the others are measured."""

_GRADING, _GRADES = 5.0, 24
"""Towards a point on the real axis, where the integrand is singular, segments shrink by the factor
`_GRADING`. They do so `_GRADES` times, which reaches the last digit."""

_SEGMENT_DEPTHS = 5
"""The length of a horizontal segment, in units of the depth. It is what the highest order can
integrate."""

_ENTRIES_PER_DEPTH = 4096
"""About how many numbers an evaluation of the solution holds in memory for each stretch of the path
that is one depth long."""

_AIM, _FINEST = 1 / 3, 1e-17
"""The rule is built to the share `_AIM` of its tolerance, but the budget of a segment is never
below `_FINEST` times the integral of ``|v|``."""

_SKIP_SHARE = 1 / 10
"""A segment whose whole integrand is below this share of its budget is left out."""

_BELOW_LOWEST, _OCTAVES, _DECAYED = 1.2, np.arange(-3, 58), 45
"""These set the energies ``E`` at which a rule is tested. They start at `_BELOW_LOWEST` times the
lowest energy, if that is negative, go on with ``2^_OCTAVES / span``, and end where ``exp(-i E s)``
is damped by ``exp(-_DECAYED)`` on the segment."""

_HIGH_ENERGY = 3
"""An error at the energy ``E`` is weighted by ``1 + E t``, but only up to this multiple of the
typical energy. Higher energies are too rare for their errors to count more."""

_NOISE = 200 * EPSILON
"""Relative rounding error of the sum over a segment, whose phases reach some tens of radians."""

_TRUSTED = 1e3
"""The reference rule is trusted if the error of the order below it is within this factor of the
budget. Otherwise the segment is halved."""

_HALVINGS, _MOST_SEGMENTS, _SEGMENTS_AT_ONCE = 11, 20_000, 12
"""The most rounds of halving; the number of segments from which none is halved; and the number that
are tested in one batch."""


class _Segment(NamedTuple):
    start: complex
    stop: complex
    plus: int
    minus: int
    """On this segment ``v`` is the piece with index `plus` minus the piece with index `minus`. The
    index -1 stands for no piece."""


class ContourQuadrature(Quadrature):
    """Gauss-Legendre panels on the path ``0 -> -i delta -> t - i delta -> t``. The default.

    Below the real axis the propagator damps like the heat kernel, so the endless oscillation
    that the faces cause is gone. The panels are chosen to integrate ``v(t - s) exp(-i E s)``
    for every energy ``E``; by the spectral theorem that bounds the L2 error for any source.

    Parameters
    ----------
    tol : float, optional
        The relative error of the rule; by default it follows the solver's.
    """

    def __init__(self, tol: float | None = None) -> None:
        self._tol = None if tol is None else as_tolerance(tol, "tol")

    def _rule(self, t: Tensor, pieces: Sequence[TimePiece], spectrum: Spectrum, tol: float) -> Rule:
        end, tol = float(t.detach()), self._tol or tol

        def factor(s: Tensor, plus: Array, minus: Array, time: Tensor | None) -> Tensor:
            """Return ``v(time - s)``, as piece `plus` minus piece `minus` at each node.

            If `time` is None, return the function for which the rule is chosen: ``v(end - s)`` plus
            the pieces' `slack`, which stands in for unknown derivatives of ``v``.
            """
            total = torch.zeros_like(s)
            for indices, sign in (plus, 1), (minus, -1):
                for k in np.unique(indices[indices >= 0]):
                    rows = from_numpy(np.flatnonzero(indices == k), s.device)
                    piece, times = pieces[k], (end if time is None else time) - s[rows]
                    slack = piece.slack(times) if time is None and piece.slack else 0
                    total = total.index_add(0, rows, sign * (piece.value(times) + slack))
            return total

        @torch.no_grad()
        def plain(s: Array, plus: Array, minus: Array) -> Array:
            plus, minus = np.repeat(plus, s.shape[1]), np.repeat(minus, s.shape[1])
            values = factor(from_numpy(s.ravel(), t.device), plus, minus, None)
            return to_numpy(values).reshape(s.shape)

        nodes, weights, plus, minus = _panels(
            _path(pieces, spectrum), plain, spectrum, abs(end), tol
        )
        s, sizes = from_numpy(nodes, t.device), from_numpy(weights, t.device)
        # For the derivative in t: as t varies, the first piece grows and the others move with it.
        first = pieces[0].end
        level = from_numpy((weights.imag == 0) & (abs(nodes.real) < abs(first)), t.device)
        change = (t - end) / first
        s, sizes = s + change * first * (s.real / first).clamp(max=1), sizes * (1 + change * level)
        return Rule(s, sizes * factor(s, plus, minus, t), tol * _AIM)

    def __repr__(self) -> str:
        return f"ContourQuadrature({'' if self._tol is None else self._tol})"


def _graded(start: complex, stop: complex, plus: int, minus: int, inward: bool) -> list[_Segment]:
    """Return segments that shrink geometrically towards `start`; `inward` reverses each of them."""
    points = start + (stop - start) * np.append(0, _GRADING ** -np.arange(_GRADES, -1, -1))
    return [_Segment(*((b, a) if inward else (a, b)), plus, minus) for a, b in pairwise(points)]


def _from_zero(stop: complex) -> list[_Segment]:
    """Return segments from 0 to `stop` that shrink geometrically towards 0.

    Their ends are whole powers of the grading, so that the rules for all times share these nodes.
    """
    top = math.floor(math.log(abs(stop) / 2, _GRADING))
    sizes = [0.0, *(_GRADING ** (top - k) for k in range(_GRADES - 1, -1, -1))]
    points = [*(np.array(sizes) * complex(np.sign(stop.real), np.sign(stop.imag))), stop]
    return [_Segment(a, b, 0, -1) for a, b in pairwise(points)]


def _path(pieces: Sequence[TimePiece], spectrum: Spectrum) -> list[_Segment]:
    """Return the segments of the whole path, which for a diffusion stays on the real axis.

    Otherwise each piece has its own detour below the axis. Where two pieces meet, one path comes up
    and the next goes down along the same line, so only their difference is integrated there.
    """
    ends = [0.0, *(piece.end for piece in pieces)]
    if spectrum.rate.imag == 0:
        rest = [_Segment(ends[k], ends[k + 1], k, -1) for k in range(1, len(pieces))]
        return _from_zero(ends[1]) + rest
    depths = [min(piece.depth, spectrum.depth) for piece in pieces]
    count = sum(abs(b - a) / d for (a, b), d in zip(pairwise(ends), depths, strict=True))
    check_size(
        _ENTRIES_PER_DEPTH * count,
        "the time quadrature",
        "solve for shorter spans of time, or raise tau",
    )
    path = _from_zero(-1j * depths[0])
    for k, ((start, stop), depth) in enumerate(zip(pairwise(ends), depths, strict=True)):
        corners = np.linspace(
            start, stop, math.ceil(abs(stop - start) / (_SEGMENT_DEPTHS * depth)) + 1
        )
        path += [_Segment(a, b, k, -1) for a, b in pairwise(corners - 1j * depth)]
        if k + 1 == len(pieces):
            return path + _graded(stop, stop - 1j * depth, k, -1, True)
        onward = depths[k + 1]
        path += _graded(stop, stop - 1j * min(depth, onward), k + 1, k, False)
        if onward != depth:
            path.append(_Segment(stop - 1j * depth, stop - 1j * onward, k + (onward > depth), -1))
    return path


def _rules() -> tuple[Array, Array, Array]:
    """Return the Gauss nodes and weights of all `_ORDERS` in a row, and where each rule starts."""
    x, w = (np.concatenate([gauss_rule(order)[k] for order in _ORDERS]) for k in (0, 1))
    return x, w, np.cumsum([0, *_ORDERS[:-1]])


def _rule_errors(s: Array, values: Array, spectrum: Spectrum, span: float) -> Array:
    """Return ``(segments, orders)``: the worst error of each rule over all energies.

    `s` holds the nodes of all `_rules` on each segment, and `values` their weights times ``v``.
    """
    x, _, firsts = _rules()
    lows = _BELOW_LOWEST * spectrum.lowest * np.linspace(1, 0, 5 if spectrum.lowest < 0 else 1)
    energies = np.concatenate([lows, 2.0**_OCTAVES / span])
    decay = (spectrum.rate * s).real
    energies = energies[energies * decay.min() < _DECAYED]
    # The answer is smaller than the integrand by about E t, so errors count that much more.
    stress = 1 + np.minimum(abs(energies), _HIGH_ENERGY * spectrum.typical) * span
    # A common phase changes no error, and at high energies it has no correct digit.
    half = (s[:, -1:] - s[:, firsts[-1], None]) / (2 * x[-1])
    rates = from_numpy(-(decay + 1j * (spectrum.rate * half * x).imag), CPU)
    terms = to_numpy(complex_exp(from_numpy(energies + 0j, CPU)[:, None, None] * rates)) * values
    sums = np.add.reduceat(terms, firsts, axis=2)
    noise = _NOISE * abs(terms[..., firsts[-1] :]).sum(2, keepdims=True)
    return np.asarray(((abs(sums - sums[..., -1:]) - noise) * stress[:, None, None]).max(0))


def _panels(
    path: list[_Segment],
    factor: Callable[[Array, Array, Array], Array],
    spectrum: Spectrum,
    span: float,
    tol: float,
) -> list[Array]:
    """Return the nodes and weights of the rule, and the pieces `plus` and `minus` of each node.

    Each segment of `path` gets the lowest order that meets the budget, or else is halved.
    """
    x, w, firsts = _rules()
    start, stop, plus, minus = (np.array(column) for column in zip(*path, strict=True))
    budget, found = 0.0, []
    for rounds_left in range(_HALVINGS, -1, -1):
        half = (stop - start)[:, None] / 2 + 0j
        s = start[:, None] + half * (1 + x)
        values = factor(s, plus, minus) * half * w
        sizes = abs(values[:, firsts[-1] :]).sum(1)
        budget = budget or sizes.sum() * max(tol * _AIM / math.sqrt(len(sizes)), _FINEST)
        alive = np.flatnonzero(
            sizes * (1 + _HIGH_ENERGY * spectrum.typical * span) > budget * _SKIP_SHARE
        )
        halved = []
        for rows in (
            np.array_split(alive, len(alive) // _SEGMENTS_AT_ONCE + 1) if len(alive) else ()
        ):
            errors = _rule_errors(s[rows], values[rows], spectrum, span)
            for row, error in zip(rows, errors, strict=True):
                if error[-2] > _TRUSTED * budget and rounds_left and len(alive) < _MOST_SEGMENTS:
                    halved.append(row)
                    continue
                k = int(np.flatnonzero(np.append(True, error > budget))[-1])
                part, ones = slice(firsts[k], firsts[k] + _ORDERS[k]), np.ones(_ORDERS[k], int)
                found.append(
                    (s[row, part], half[row] * w[part], plus[row] * ones, minus[row] * ones)
                )
        if not halved:
            break
        middle = (start + stop)[halved] / 2
        start, stop = np.append(start[halved], middle), np.append(middle, stop[halved])
        plus, minus = np.tile(plus[halved], 2), np.tile(minus[halved], 2)
    nothing = np.zeros(1, complex), np.zeros(1, complex), np.array([0]), np.array([-1])
    return [np.concatenate(column) for column in zip(*(found or [nothing]), strict=True)]
