"""Operators as the cores of an MPO, and back, for `Operator.to_cores` and `Operator.from_cores`.

A core has the shape ``(D, out, in, D')``. A `Frame` has the orthonormal basis of each continuous
axis, between whose functions the entries of a core are the matrix elements.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._bases.gram import gram
from ..._cache import once_each
from ..._domains.box import domain_of
from ..._domains.intervals import LINE, LevelRange
from ..._functions.cores import Frame, from_cores
from ..._functions.devices import moved
from ..._functions.expansion import Expansion
from ..._functions.levels import check_matrices, from_matrices, matrices
from ..._functions.term import Term
from ..._inputs.arrays import CPU, from_numpy
from ..._linalg.train import identity_core
from ..matrices import between
from ..train import SeparatedOperator


def cores_in(operator: SeparatedOperator, frame: Frame) -> list[Tensor]:
    """Return the cores of an `operator` in the bases of a `frame` on its box."""
    orders = dict(zip(operator.functions, operator.orders, strict=True))
    tables = once_each(
        lambda f, basis, count: (
            matrices(f, count) if count else between(f, orders[f], basis, basis, 0).to(f.device)
        ),
        operator.functions,
        frame.bases,
        operator.counts,
    )
    pairs = zip(operator.cores, tables, strict=True)
    return [torch.einsum("amb,mij->aijb", core, table).contiguous() for core, table in pairs]


def first_state(frame: Frame) -> Expansion:
    """Return the product of the first function of each basis, and the first level of each discrete
    axis."""
    pairs = zip(frame.bases, frame.domain.levels, strict=True)
    sizes = [count if basis is None else basis.size for basis, count in pairs]
    return from_cores([from_numpy(np.eye(1, n)[..., None] + 0j, CPU) for n in sizes], frame)


def in_other_bases(cores: Sequence[Tensor], old: Frame, new: Frame) -> list[Tensor]:
    """Return `cores`, which are in the bases of the frame `old`, in those of the frame `new`."""
    found = list(cores)
    for j, (before, after) in enumerate(zip(old.bases, new.bases, strict=True)):
        if before is not None and after is not None:
            table = (
                gram(moved(after, before.device, {}), before, LINE)
                .value()[0, 0]
                .to(found[j].device)
            )
            found[j] = torch.einsum("pi,aijb,qj->apqb", table, found[j], table.conj())
    return found


def as_mpo(cores: Sequence[Tensor]) -> Expansion:
    """Return `cores` as a function of discrete axes whose factors stand for matrices.

    The matrices of an axis are those between each two channels of its bonds, or those with one
    entry each, whichever are fewer. Each is diagonal or has no diagonal at all, because a solver's
    mean field takes in whole matrices and must leave out the couplings between levels.
    """
    found, bases = [], []
    for core in cores:
        count, flat = core.shape[1], core.flatten(1, 2)
        entries = core.movedim(3, 1).flatten(0, 1)
        used = entries.flatten(1).any(1) | core.requires_grad
        used[0] = True
        check_matrices(min(2 * int(used.sum()), count**2), count)
        if 2 * used.sum() < count**2:
            diagonals = torch.diag_embed(entries[used].diagonal(dim1=1, dim2=2))
            entries = torch.cat([diagonals, entries[used] - diagonals])
            flat = identity_core(flat)[:, used].repeat(1, 2, 1)
        else:
            entries = torch.eye(count**2).to(core).view(-1, count, count)
        found.append(flat)
        bases.append(from_matrices(entries))
    domain = domain_of(LevelRange(core.shape[1]) for core in cores)
    return Expansion((Term.of(found, bases),), domain)
