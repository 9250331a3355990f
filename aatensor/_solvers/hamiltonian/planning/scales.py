"""`Scales`: rough energies of the axes of a Hamiltonian and of their couplings, before any run.

Each continuous axis is taken in the ground state of its mean field, and each discrete one with all
its levels alike. The order of the axes and the modes of a bath are chosen from these figures.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...._domains.box import sides
from ...._functions.levels import matrices
from ...._inputs.arrays import Array, from_numpy, to_numpy
from ...._operators.potential import Potential
from ...._operators.train import by_orders

_POINTS = 48
"""The number of points on which the ground state of a continuous axis is found."""

_SKETCHES = 6
"""The number of random states of the other axes in which the coupling of two axes is read."""


class Scales(NamedTuple):
    means: Sequence[Array]
    """The expectation values of the functions of each axis."""
    gaps: Array
    """For each axis, about the energy of an excitation."""
    pushes: Sequence[Array]
    """``pushes[j][i]``, ``(sketches, m)``, has the fluctuations of axis j to which axis i
    couples."""
    squares: Array
    """The mean square of the coupling of each two axes."""

    @classmethod
    def of(cls, potential: Potential, in_wave: Sequence[Array] = ()) -> "Scales":
        """The coupling of two axes is the part of the Hamiltonian that fluctuates on both. Each
        other axis enters by its mean plus a random mixture of its fluctuations, so that terms of
        three or more axes count for each pair of them.

        If the wave is known, `in_wave` has for each axis the map to orthonormal coordinates in it,
        as `_on_axis` gives it for the ground state.
        """
        rng = np.random.default_rng(0)
        means = [metric[0] / metric[0, 0] for metric in potential.metrics]
        # The first means are those over the box, which overrate the mean field of the other axes.
        for _ in range(2):
            fields = potential.mean_fields(means)
            metrics, gaps = zip(
                *(_on_axis(potential, *pair) for pair in enumerate(fields)), strict=True
            )
            metrics = tuple(in_wave) or metrics
            means = [metric[0] for metric in metrics]
        # A pulse counts with its swing, although its mean may be zero.
        weights = abs(potential.mean_weights) + potential.swings
        cores = [
            metric @ to_numpy(core) for metric, core in zip(metrics, potential.cores, strict=True)
        ]
        cores[0] = np.tensordot(weights, cores[0], 1)[None]
        signs = [rng.choice([-1.0, 1.0], (_SKETCHES, core.shape[1] - 1)) for core in cores]
        varying = [np.einsum("sm,amb->sab", s, c[:, 1:]) for s, c in zip(signs, cores, strict=True)]
        mirrored = [core.transpose(2, 1, 0) for core in reversed(cores)]
        turned = [part.transpose(0, 2, 1) for part in reversed(varying)]
        halves = zip(
            _from_the_left(cores, varying), _from_the_left(mirrored, turned)[::-1], strict=True
        )
        pushes = [np.concatenate([a, np.zeros((1, *a.shape[1:])), b[::-1]]) for a, b in halves]
        squares = np.nan_to_num([(abs(own) ** 2).sum(2).mean(1) for own in pushes], posinf=0.0)
        return cls(means, np.array(gaps), pushes, squares)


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


def _from_the_left(cores: Sequence[Array], varying: Sequence[Array]) -> list[Array]:
    """Return for each axis ``j`` the array ``(j, sketches, m)`` of the operator's components that
    fluctuate on ``j`` and on an earlier axis. `varying` has the cores' random fluctuations."""
    steps = [core[:, 0] + part for core, part in zip(cores, varying, strict=True)]
    rights = [np.ones((_SKETCHES, 1, 1))]
    for step in steps[:0:-1]:
        rights.append(step @ rights[-1])
    # Row i of `opened` has fluctuations on axis i, and its last row has no such condition.
    opened, found = np.ones((_SKETCHES, 1, 1)), []
    for j, (core, right) in enumerate(zip(cores, reversed(rights), strict=True)):
        closing = np.einsum("amb,sb->sam", core[:, 1:], right[..., 0])
        found.append((opened[:, :-1] @ closing).transpose(1, 0, 2))
        last = opened[:, -1:]
        opened = np.concatenate([opened[:, :-1] @ steps[j], last @ varying[j], last @ steps[j]], 1)
    return found
