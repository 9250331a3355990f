"""Poles of an axis, and the centrifugal terms at its singular ends.

A *pole* is an end of an axis at which its kinetic energy vanishes, as for ``p (1 - z^2) p`` at z =
1. If every term with that axis's momentum vanishes at least as fast as the distance from the end,
no wave can flow out there. The weak form then needs no boundary condition, and a wave that is not
zero at the end neither jumps nor reaches an edge.

A *centrifugal term* is singular at an end, with a strength that depends on the other axes or on the
level, as that of ``p_phi^2 / r^2`` does.

Both are read from the MPO of a `SeparatedOperator`. `Potential` keeps the results, from which the
solver builds the basis of each axis.
"""

import math
from collections.abc import Sequence

import numpy as np

from .._domains.box import sides
from .._domains.intervals import Interval
from .._inputs.arrays import Array, from_numpy, to_numpy
from .train import SeparatedOperator, typical_number

_NEAR = 1e-12
"""The distance from each end, as a fraction of the axis, at which the terms with momenta are
read."""

_STEEPEST = 1e3
"""An end is a pole if the terms with momenta, read next to it, are below ``_STEEPEST * _NEAR``
times their size inside the box. This is thus the steepest relative slope with which they may
vanish."""

_NEAR_END = 1e-3
"""A function is singular at an end if it still doubles within this fraction of the axis from it."""

_NO_EXCESS = 1e-3
"""A strength ``c`` within this distance of the least possible one is taken to be the least. The
difference is due to the terms that are less singular."""

_UNIFORM = 1e-6
"""A singular term whose strength varies by less than this fraction over the other axes and the
levels counts as uniform, and so is not centrifugal."""

_SHARES = np.array([_NEAR, 1 - _NEAR, *np.linspace(0.1, 0.9, 9)])
"""Where `poles_of` reads, as fractions of the axis: next to each end, then at points inside."""


def poles_of(operator: SeparatedOperator, stiffnesses: Sequence[float]) -> list[tuple[bool, bool]]:
    """Return, for each axis, whether each of its two ends is a pole.

    The Hamiltonian is `operator` plus a constant kinetic energy, which on each axis is its entry of
    `stiffnesses` times the squared wave number.
    """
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
    """Return the centrifugal term at each end of each axis, or None where there is none.

    A term is given by its coefficients in the operator's functions of that axis, and is scaled to
    the value 1 at that end. Only a singular end can have one.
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
    """Return the strength of a centrifugal term for which a wave gains one power of the distance.

    A strength is the ``c`` of ``V = c stiffness / d^2``, where ``d`` is the distance from the end
    and the wave goes as ``d^s``. At a radial centre ``c = s (s - 1)``, and the result has ``s``
    larger by 1 than `strength` has. At a pole ``c = s^2`` and the distance that counts is the root
    of ``d``, so ``s`` grows by 1/2.
    """
    least = 0.0 if at_pole else -1 / 4
    excess = math.sqrt(strength - least) if strength - least > _NO_EXCESS else 0.0
    return least + (excess + (1 / 2 if at_pole else 1)) ** 2


def taper(x: Array, side: Interval, poles: tuple[bool, bool]) -> Array:
    """Return a factor of at most 1 that falls linearly to zero at each of the `poles`."""
    shares = (x - side[0]) / (side[1] - side[0])
    return np.asarray(shares ** poles[0] * (1 - shares) ** poles[1] * (4 if all(poles) else 1))


def _fields(operator: SeparatedOperator) -> list[Array]:
    """Return for each axis the coefficients ``(samples, m)`` of its ``m`` functions in `operator`.

    In each row, the other axes are fixed at a sample point and the factors of time at arbitrary
    values.
    """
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
