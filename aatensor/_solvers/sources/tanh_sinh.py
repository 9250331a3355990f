"""`TanhSinhQuadrature`: the rule of Lanzara, Maz'ya and Schmidt for Duhamel's integral.

The integral is that of ``v(t - s) U(s) F`` over real ``s`` from 0 to ``t``, for the source
``v(t) F(x)`` and the propagator ``U``. "The paper" is theirs, arXiv:1610.08673. The user fixes the
nodes, so the error is estimated afterwards: the rule is compared with `ContourQuadrature` on
``v(t - s) exp(-i E s)`` for a range of energies ``E``. A *face* is a point at which ``F`` is cut
off.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._inputs.arrays import LARGEST_LOG, TINY, from_numpy, to_numpy
from ..._inputs.checks import as_integer, as_positive
from ..._inputs.limits import check_size
from .contour import ContourQuadrature
from .quadrature import Quadrature, Rule, Spectrum, TimePiece, make_rule

_LAST_EXPONENT = 80
"""Where ``a pi sinh(xi)`` exceeds this, the weights are below 1e-30 and change no digit."""

_ENTRIES_PER_NODE = 16
"""Numbers that describe the propagator at one node. They are held in memory for every node."""

_REFERENCE_TOL = 1e-12
"""Tolerance of the contour rule against which the error is measured."""

_ENERGIES, _ENERGY_SCALE = np.append(0, np.geomspace(0.01, 150, 30)), 4
"""The error is measured at `_ENERGIES` above the lowest energy, in units of the source's typical
energy. A smooth source's weight is taken to fall by ``e`` over `_ENERGY_SCALE` such units."""

_JUMP_ERROR, _JUMP_ORDER = 10, 1.5
"""For a source that jumps, the error is put at ``10 step^1.5``. That is a guess, on the safe
side for the paper's problems."""


class TanhSinhQuadrature(Quadrature):
    """The paper's rule: the trapezoidal rule on the real axis after a tanh-sinh substitution.

    It converges slowly for sources that jump at a face, whose integrand oscillates without end.

    Parameters
    ----------
    step : float
        The paper's ``kappa``.
    nodes : int
        The paper's ``R``: the sum runs from ``-R`` to ``R``.
    a : float
        ``s = t / (1 + exp(-a pi sinh(xi)))``.
    """

    def __init__(self, step: float, nodes: int, a: float = 1.0) -> None:
        self._step, self._a = as_positive(step, "step"), as_positive(a, "a")
        self._nodes = as_integer(nodes, "nodes")
        check_size(
            _ENTRIES_PER_NODE * min(self._nodes, self._last()), "the rule", "use a larger step"
        )

    def _last(self) -> int:
        """Return the index of the last node whose weight is not negligible."""
        return math.ceil(math.asinh(_LAST_EXPONENT / (self._a * math.pi)) / self._step)

    def _rule(self, t: Tensor, pieces: Sequence[TimePiece], spectrum: Spectrum, tol: float) -> Rule:
        count = min(self._nodes, self._last())
        xi = self._step * np.arange(-count, count + 1)
        growth = (self._a * np.pi * np.sinh(xi)).clip(-LARGEST_LOG, LARGEST_LOG)
        shares = 1 / (1 + np.exp(-growth))
        sizes = self._a * np.pi * self._step / 2 * np.cosh(xi) / (1 + np.cosh(growth))
        nodes = t * from_numpy(shares + 0j, t.device)
        ends = np.array([piece.end for piece in pieces]) / float(t.detach())
        parts = nodes.tensor_split(np.searchsorted(shares, ends[:-1]).tolist())
        values = torch.cat([s.value(t - part) for s, part in zip(pieces, parts, strict=True)])
        weights = values * t * from_numpy(sizes, t.device)
        exact = make_rule(ContourQuadrature(), t, pieces, spectrum, _REFERENCE_TOL)
        energies = spectrum.lowest + spectrum.typical * _ENERGIES
        sums = [
            np.array([w @ np.exp(-spectrum.rate * energy * s) for energy in energies])
            for s, w in ((to_numpy(nodes), to_numpy(weights)), map(to_numpy, exact[:2]))
        ]
        presence = np.exp(-(energies - spectrum.lowest) / (_ENERGY_SCALE * spectrum.typical))
        error = (abs(sums[0] - sums[1]) * presence).max() / max(abs(sums[1]).max(), TINY)
        return Rule(
            nodes, weights, float(error) + _JUMP_ERROR * self._step**_JUMP_ORDER * spectrum.jumps
        )

    def __repr__(self) -> str:
        return f"TanhSinhQuadrature(step={self._step}, nodes={self._nodes}, a={self._a})"
