"""Poles: ends of an axis at which its kinetic energy vanishes, as for ``p (1 - z^2) p`` at z = 1.

If every term with that axis's momentum vanishes at least as fast as the distance from the end, no
wave can flow out there. The weak form then needs no boundary condition, and a wave that is not zero
at the end neither jumps nor reaches an edge.
"""

import math
from collections.abc import Sequence

import numpy as np

from .._domains.box import sides
from .._domains.intervals import Interval
from .._inputs.arrays import Array, from_numpy, to_numpy
from .train import SeparatedOperator, typical_number

_NEAR = 1e-12
"""The terms are read at this share of the side from each end."""

_STEEPEST = 1e3
"""At a pole they are there below that share of their size inside the box, times this."""

_NEAR_END = 1e-3
"""A function is singular at an end if it still doubles within this share of the side."""

_NO_EXCESS = 1e-3
"""A strength this close to the least possible one is taken to be that. The rest is due to the terms
that are less singular."""

_UNIFORM = 1e-6
"""A singular end whose strength varies by less than this share is the same in all channels."""

_SHARES = np.array([_NEAR, 1 - _NEAR, *np.linspace(0.1, 0.9, 9)])


def poles_of(operator: SeparatedOperator, stiffnesses: Sequence[float]) -> list[tuple[bool, bool]]:
    """Return for each axis whether its two ends are poles of `operator` plus a constant kinetic
    energy, which is each axis's stiffness times its squared wave number."""
    if not any(orders.all(1).any() for orders in operator.orders):
        return [(False, False)] * operator.ndim
    ones, found = np.array([table[:, 0] for table in operator.samples]), []
    for j, (side, fields) in enumerate(zip(sides(operator.box), _fields(operator), strict=True)):
        x = from_numpy(np.interp(_SHARES, [0, 1], side), operator.device)
        values, orders = to_numpy(operator.functions[j](x)[:, 0].real), operator.orders[j]
        ket, bra, both = (
            (values * (orders == pair).all(1)) @ fields.T for pair in [(0, 1), (1, 0), (1, 1)]
        )
        both = both + stiffnesses[j] * np.delete(ones, j, 0).prod(0)
        sizes = (abs(both) * typical_number(side) + abs(ket) + abs(bra)).sum(1)
        low, high = sizes[:2] < _STEEPEST * _NEAR * sizes[2:].max()
        found.append((bool(low), bool(high)))
    return found


def centrifugal_terms(operator: SeparatedOperator) -> list[list[Array | None]]:
    """Return for each end of each axis the combination of its functions whose strength depends on
    the other axes or on the level, as that of ``p_phi^2 / r^2`` does. It is scaled to 1 at that
    end. It is None unless the end is singular and has such a term.
    """
    found: list[list[Array | None]] = [[None, None] for _ in range(operator.ndim)]
    if not any(ends is not None and any(ends.singular) for ends in operator.ends):
        return found
    ones = np.array([table[:, 0] for table in operator.samples])
    for j, (ends, fields) in enumerate(zip(operator.ends, _fields(operator), strict=True)):
        unit = np.delete(ones, j, 0).prod(0) * np.ones(len(fields))
        varying = fields - np.outer(unit, unit @ fields) / (unit @ unit)
        x = from_numpy(
            np.interp([0, 1, _NEAR_END, 1 - _NEAR_END], [0, 1], sides(operator.box)[j]),
            operator.device,
        )
        values = to_numpy(operator.functions[j](x)[:, 0].real) * ~operator.orders[j].any(1)
        for end in np.flatnonzero(ends.singular) if ends is not None else ():
            singular = abs(values[end]) > 2 * abs(values[end + 2])
            strengths = varying @ (values[end] * singular)
            if np.linalg.norm(strengths) > _UNIFORM * np.linalg.norm(fields @ values[end]):
                combination = (strengths.conj() @ varying).real * singular
                found[j][end] = combination / (combination @ values[end])
    return found


def next_strength(strength: float, at_pole: bool) -> float:
    """Return the ``c`` of ``V = c stiffness / d^2`` for which a wave goes as one more power of the
    distance than it does for this `strength`.

    At a centre the wave is ``d^s`` with ``c = s (s - 1)``. At a pole it has ``c = s^2``, and the
    distance that counts is the root of ``d``.
    """
    least = 0.0 if at_pole else -1 / 4
    excess = math.sqrt(strength - least) if strength - least > _NO_EXCESS else 0.0
    return least + (excess + (1 / 2 if at_pole else 1)) ** 2


def taper(x: Array, side: Interval, poles: tuple[bool, bool]) -> Array:
    """Return a factor of at most 1 that falls linearly to zero at each of the `poles`."""
    shares = (x - side[0]) / (side[1] - side[0])
    return np.asarray(shares ** poles[0] * (1 - shares) ** poles[1] * (4 if all(poles) else 1))


def _fields(operator: SeparatedOperator) -> list[Array]:
    """Return for each axis the coefficients ``(samples, m)`` of its functions, at sample points of
    the other axes and with arbitrary factors of time."""
    pairs = list(zip(operator.samples, map(to_numpy, operator.cores), strict=True))
    count, channels = len(operator.samples[0]), len(operator.cores[0])
    rights, found = [np.ones((count, 1))], []
    for samples, core in pairs[:0:-1]:
        rights.append(np.einsum("sm,sam->sa", samples, np.tensordot(rights[-1], core, (1, 2))))
    left = np.cos(np.outer(np.arange(1, count + 1), np.arange(channels)))
    for (samples, core), right in zip(pairs, rights[::-1], strict=True):
        fibres = np.tensordot(left, core, 1)
        found.append(np.einsum("smb,sb->sm", fibres, right))
        left = np.einsum("sm,smb->sb", samples, fibres)
    return found
