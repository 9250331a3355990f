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
from itertools import zip_longest
from typing import TypeAlias

import torch
from torch import Tensor

from .._cache import remember
from .._inputs.arrays import COMPLEX
from .._linalg.products import product
from .._linalg.qr import qr
from . import small
from .expansion import BondGrowth, expanded
from .krylov import exponential
from .operators import SINGLE, SINGLE_RANGE, Block, in_single_precision, mirrored
from .residual import bond_sketches
from .state import SERIES, Kick, Rounding
from .sweeps import Expanded, Site, Swept, carried, left_orthonormal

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
    # A step and its first half start from the same cores.
    make = partial(bond_sketches, cores, blocks, kick.weights)
    growth = growth._replace(spreads=remember(blocks[0], "sketches", make, (*cores[:-1],)))
    wide, half = expanded(cores, blocks, growth), kick._replace(rate=kick.rate / 2)
    # Long steps cut off long series, whose errors are alike on all cores and so add in full.
    eps = growth.eps / math.sqrt(len(cores))
    there = _sweep(wide, blocks, half, eps).turned()
    back = _sweep(there, [block.mirrored for block in reversed(blocks)], half, eps)
    return left_orthonormal(mirrored(back.cores)), wide.lost


def _sweep(train: Expanded, blocks: Sequence[Block], kick: Kick, eps: float) -> Swept:
    """Sweep from the left. Take each core forwards in time, and the bond behind it backwards."""
    eps = max(SERIES * eps, torch.finfo(kick.weights.dtype).eps / 2)
    centre, done, lefts = train.cores[0], [], [kick.weights[:, None]]
    if loops := small.loops_for(train.cores):
        packed = small.operator(blocks), small.packed(train.cores), small.packed(train.rights)
        cores, found = loops.swept(*packed, *small.arrays(*lefts), kick.rate, eps, kick.hermitian)
        return Swept(small.cores(cores, train.cores), small.tensors(found, centre))
    for block, right, following in zip_longest(blocks, train.rights, train.cores[1:]):
        site = Site(lefts[-1], block, right)
        core = exponential(site, centre.reshape(-1), kick.rate, eps, kick.hermitian)
        if following is None:
            done.append(core.view(centre.shape))
            break
        basis, bond = qr(core.view(-1, centre.shape[2]))
        done.append(basis.reshape(*centre.shape[:2], -1))
        lefts.append(block.extended(site.left, basis))
        through = partial(_on_a_bond, lefts[-1], right)
        flat = exponential(through, bond.reshape(-1), -kick.rate, eps, kick.hermitian)
        centre = carried(flat.view(bond.shape), following)
    return Swept(done, lefts)


def _on_a_bond(left: Tensor, right: Tensor, flat: Tensor) -> Tensor:
    """Apply the effective operator between two environments to a `flat` bond matrix."""
    half = product(left, flat.view(left.shape[1], -1))
    return product(half.view(left.shape[1], -1), right).view(-1)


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
    is_large = not small.loops_for(cores)
    if harmless and in_range and is_large and (singles := in_single_precision(blocks)):
        blocks, dtype = singles, SINGLE
    growth = BondGrowth([x.to(dtype) for x in rounding.spreads], rate, each, rounding.max_rank)
    kick = kick._replace(weights=kick.weights.to(dtype))
    cores, lost = method([core.to(dtype) for core in cores], blocks, kick, growth)
    capped = any(core.shape[2] == rounding.max_rank for core in cores)
    coarse = each > _COARSE or (capped and lost > len(cores) * _COARSE**2)
    if dtype == SINGLE:
        lost += len(cores) * noise**2
    return [core.to(COMPLEX) for core in cores], lost, coarse
