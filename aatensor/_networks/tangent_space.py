"""The changes that a train can make within its ranks."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._inputs.arrays import TINY
from .._linalg.products import tangent
from .._linalg.qr import qr
from .._linalg.scaled import norm
from .sweeps import carried


def following(cores: Sequence[Tensor], other: Sequence[Tensor]) -> list[Tensor]:
    """Return `cores`, which change as the train `other` does, as far as their ranks allow.

    They must be orthonormal from the left. The change is projected on their tangent space (Lubich,
    Oseledets and Vandereycken, 2015), so `other` may have any ranks and any gauge.
    """
    # For each bond: what lies right of it in either train, in orthonormal functions of the first.
    one = cores[0].new_ones(1, 1)
    owns, rights = [one], [one]
    for core, foreign in zip(cores[:0:-1], other[:0:-1], strict=True):
        basis, upper = qr((core @ owns[-1]).flatten(1).mH)
        owns.append(upper.mH)
        rights.append((foreign @ rights[-1]).flatten(1) @ basis)
    left, found = one, []
    for core, foreign, own, right in zip(cores[:-1], other, owns[::-1], rights[::-1], strict=False):
        basis, tall = core.flatten(0, 1), carried(left, foreign).flatten(0, 1)
        left = basis.mH @ tall
        # A weak direction keeps its digits if each is inverted at its own size.
        sizes = norm(own, 1).clamp(min=TINY**0.5)
        inverse = torch.linalg.pinv(own / sizes[:, None]) / sizes
        outside = (tall - basis @ left) @ right
        found.append(core + (tangent(outside) @ inverse).view(core.shape))
    return [*found, cores[-1] + tangent(carried(left, other[-1]))]
