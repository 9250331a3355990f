"""The time-dependent variational principle (TDVP) on one site, with expanded bonds.

The method is the projector splitting of Lubich, Oseledets and Vandereycken (2015). `TrainState`
uses it to apply a `Kick`, the exponential of an operator train (MPO), to a tensor train (MPS). A
first sweep widens each bond by the directions into which the operator pushes the wave, and what it
leaves out is returned as the error of the ranks. A second sweep applies TDVP, core by core.

Every train here has norm 1, and its cores are orthonormal from the left.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import torch
from torch import Tensor

from .._inputs.arrays import COMPLEX
from .expansion import BondGrowth, expanded
from .krylov import exponential
from .operators import SINGLE, SINGLE_RANGE, Block, in_single_precision, mirrored
from .residual import bond_sketches
from .state import SERIES, Kick, Rounding
from .sweeps import Expanded, Swept, left_orthonormal, swept

_COARSE = 1e-5
"""Single precision is two to three times as fast. It is used where each bond may lose this norm."""

_SINGLE_ERROR = 1e-6
"""The error that a sweep in single precision adds for each core."""

_SINGLE_PER_RADIAN = 6e-8
"""The further error of single precision for each radian of the wave's phase. A large constant in
the potential brings millions of radians."""

_SINGLE_SHARE = 0.3
"""The two errors of single precision together may come to this share of what a bond may lose."""

Method: TypeAlias = Callable[
    [Sequence[Tensor], Sequence[Block], Kick, BondGrowth], tuple[list[Tensor], float]
]
"""A way to apply a kick: `one_sweep` or `there_and_back`. It returns the new cores, and the squared
norm that the expansion of the bonds has left out."""


def one_sweep(
    cores: Sequence[Tensor], blocks: Sequence[Block], kick: Kick, growth: BondGrowth
) -> tuple[list[Tensor], float]:
    """Apply a kick by one sweep of TDVP, which is enough for a potential, whose terms commute. The
    bonds grow as ``growth.spreads`` directs."""
    wide = expanded(cores, blocks, growth)
    return _sweep(wide, blocks, kick, growth.eps).cores, wide.lost


def there_and_back(
    cores: Sequence[Tensor], blocks: Sequence[Block], kick: Kick, growth: BondGrowth
) -> tuple[list[Tensor], float]:
    """Apply the flow of a constant Hamiltonian by half a step in each direction, which has order 2.
    The bonds grow by their own residuals."""
    growth = growth._replace(spreads=bond_sketches(cores, blocks, kick.weights))
    wide, half = expanded(cores, blocks, growth), kick._replace(rate=kick.rate / 2)
    # Long steps cut off long series, whose errors are alike on all cores and so add in full.
    eps = growth.eps / math.sqrt(len(cores))
    there = _sweep(wide, blocks, half, eps).turned()
    back = _sweep(there, [block.mirrored for block in reversed(blocks)], half, eps)
    return left_orthonormal(mirrored(back.cores)), wide.lost


def _sweep(train: Expanded, blocks: Sequence[Block], kick: Kick, eps: float) -> Swept:
    eps = max(SERIES * eps, torch.finfo(kick.weights.dtype).eps / 2)
    flow = partial(exponential, eps=eps, hermitian=kick.hermitian)
    forward, backward = partial(flow, rate=kick.rate), partial(flow, rate=-kick.rate)
    return swept(train, blocks, kick.weights, forward, backward)


def in_least_precision(
    method: Method,
    cores: Sequence[Tensor],
    blocks: Sequence[Block],
    kick: Kick,
    rounding: Rounding,
    coarse: bool,
) -> tuple[list[Tensor], float, bool]:
    """Apply `method`, in single precision if that will do.

    The results are the new cores, the squared error with that of the precision included, and the
    `coarse` of the next call. `coarse` says that the last sweep lost, or was allowed to lose, far
    more than single precision does.
    """
    each, rate, dtype = rounding.eps / math.sqrt(len(cores)), abs(kick.rate), COMPLEX
    noise = _SINGLE_ERROR + _SINGLE_PER_RADIAN * rate * rounding.energy
    harmless = (coarse or each > _COARSE) and noise < _SINGLE_SHARE * max(each, _COARSE)
    in_range = 1 / SINGLE_RANGE < rate < SINGLE_RANGE
    if harmless and in_range and (singles := in_single_precision(blocks)):
        blocks, dtype = singles, SINGLE
    growth = BondGrowth([x.to(dtype) for x in rounding.spreads], rate, each, rounding.max_rank)
    kick = kick._replace(weights=kick.weights.to(dtype))
    cores, lost = method([core.to(dtype) for core in cores], blocks, kick, growth)
    capped = any(core.shape[2] == rounding.max_rank for core in cores)
    coarse = each > _COARSE or (capped and lost > len(cores) * _COARSE**2)
    if dtype == SINGLE:
        lost += len(cores) * noise**2
    return [core.to(COMPLEX) for core in cores], lost, coarse
