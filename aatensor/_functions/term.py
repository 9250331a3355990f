"""`Term`: one CP or TT tensor of coefficients, with a basis for each axis.

A basis is a few functions of one variable, over which the physical index of a core runs. Every
function in the package is a sum of terms (`Expansion`), and the operations on functions are built
from the methods here.

The solution for a source is an integral over time. Its term has a weight for each *node* of the
quadrature, and its bases have other functions at each node; the coefficients are shared. In shapes,
``Q`` counts the nodes, ``P`` the trains (the products of a CP term; 1 for a TT term), ``m`` the
functions of a basis, and ``r`` and ``r'`` are bond dimensions.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import tntorch
import torch
from torch import Tensor

from .._bases.base import Basis
from .._bases.composite import Mixed, Stacked, product
from .._cache import once_each
from .._inputs.limits import check_size
from .._inputs.undefined import has_tangent, in_forward_mode
from .._linalg.scaled import Scaled, normalise
from .._linalg.train import identity_core

_ENTRIES_PER_NODE = 1024
"""Roughly the least number of entries that evaluation holds in memory for each time node. The check
on the size of a product counts these too."""


@dataclass(frozen=True, eq=False)
class Term:
    """``2^exponent sum_q weights[q] T_q``, where ``T_q`` uses the bases at node ``q``.

    A function is a sum of terms, which are kept apart and not added into one tensor. Only the
    solution for a source is a sum over more than one node. `coefficients` has CP factors ``(m, P)``
    or TT cores ``(r, m, r')``. The `exponent` keeps a product of many factors in range.
    """

    coefficients: tntorch.Tensor
    bases: tuple[Basis, ...]
    weights: Tensor
    exponent: float

    @classmethod
    def of(
        cls,
        cores: Sequence[Tensor],
        bases: Iterable[Basis],
        weights: Tensor | None = None,
        exponent: float = 0.0,
    ) -> "Term":
        weights = cores[0].new_ones(1) if weights is None else weights
        return cls(tntorch.Tensor(list(cores), idxs=()), tuple(bases), weights, exponent)

    def rebuilt(self, cores: Sequence[Tensor], bases: Iterable[Basis]) -> "Term":
        return Term.of(cores, bases, self.weights, self.exponent)

    @property
    def is_cp(self) -> bool:
        return bool(self.coefficients.cores[0].ndim == 2)

    @property
    def nodes(self) -> int:
        return len(self.weights)

    @property
    def cores(self) -> list[Tensor]:
        """The cores ``(P, r, m, r')`` of either format: a CP term is ``P`` trains of rank 1."""
        view = (lambda c: c.T[:, None, :, None]) if self.is_cp else (lambda c: c[None])
        return once_each(view, self.coefficients.cores)

    @property
    def trains(self) -> int:
        return int(self.coefficients.cores[0].shape[1]) if self.is_cp else 1

    @property
    def ranks(self) -> list[int]:
        """The ranks of the inner bonds, if the term were written as one train."""
        return [self.nodes * core.shape[-1] for core in self.coefficients.cores[:-1]]

    @property
    def requires_grad(self) -> bool:
        """Whether the term has a derivative, in reverse or in forward mode."""
        tensors = self.weights, *self.coefficients.cores
        parts: tuple[Basis | Tensor, ...] = (*self.bases, *tensors)
        tracked = any(part.requires_grad for part in parts)
        return tracked or (in_forward_mode() and any(map(has_tangent, tensors)))

    def with_bases(self, change: Callable[..., Basis], *columns: Iterable[object]) -> "Term":
        return replace(self, bases=tuple(once_each(change, self.bases, *columns)))

    def replacing(self, bases: Mapping[Basis, Basis]) -> "Term":
        return replace(self, bases=tuple(bases.get(basis, basis) for basis in self.bases))

    def times(self, factor: Scaled) -> "Term":
        """Return the term times `factor`, which is one number, or one for each node."""
        unit, exponent = normalise(factor.mantissa, ())
        weights = Scaled(self.weights * unit, exponent + factor.exponent).aligned()
        total = self.exponent + float(weights.exponent)
        return replace(self, weights=weights.mantissa, exponent=total)

    def conj(self) -> "Term":
        cores = [core.conj().resolve_conj() for core in self.coefficients.cores]
        bases = once_each(lambda basis: basis.conj(), self.bases)
        return Term.of(cores, bases, self.weights.conj().resolve_conj(), self.exponent)

    def as_trains(self) -> list["Term"]:
        """Return terms in TT format whose sum is this term."""
        if not self.is_cp:
            return [self]
        cores = self.cores
        return [self.rebuilt([core[p] for core in cores], self.bases) for p in range(self.trains)]

    def multiplied(self, other: "Term") -> list["Term"]:
        """Return terms whose sum is the pointwise product of this term and `other`."""
        if self.is_cp != other.is_cp:
            return [t for a in self.as_trains() for b in other.as_trains() for t in a.multiplied(b)]
        pairs = list(zip(self.coefficients.cores, other.coefficients.cores, strict=True))
        nodes = self.nodes, other.nodes
        size = sum(a.numel() * b.numel() for a, b in pairs)
        check_size(
            max(size, _ENTRIES_PER_NODE * math.prod(nodes)),
            "the product",
            "truncate the factors first",
        )
        scaled = [(normalise(a), normalise(b)) for a, b in pairs]
        # kron fails on the strides that `contiguous` leaves to dimensions of length 1.
        packed = partial(Tensor.clone, memory_format=torch.contiguous_format)
        cores = [torch.kron(packed(a.mantissa), packed(b.mantissa)) for a, b in scaled]
        exponent = sum(float(a.exponent + b.exponent) for a, b in scaled)
        bases = once_each(lambda a, b: product(a, b, nodes), self.bases, other.bases)
        weights = torch.outer(self.weights, other.weights).reshape(-1)
        return [Term.of(cores, bases, weights, exponent + self.exponent + other.exponent)]

    def without(self, functionals: Mapping[int, Tensor]) -> list["Term"]:
        """Remove each axis ``j`` in `functionals` by a linear functional, such as an integral.

        ``functionals[j]``, ``(Q or 1, m)``, holds its values on the basis functions of that axis.
        The result is a list of terms in the remaining axes, to be summed.
        """
        if self.is_cp and self.nodes == 1:
            return [self._cp_without(functionals)]
        if self.is_cp:
            return [term for train in self.as_trains() for term in train.without(functionals)]
        cores, bases = [], []
        carry = self.weights.new_ones(1, 1, 1)
        exponent = carry.real[:, 0, 0] * 0
        for axis, (core, basis) in enumerate(zip(self.coefficients.cores, self.bases, strict=True)):
            if axis in functionals:
                step = torch.einsum("qi,aib->qab", functionals[axis], core)
                carry, shift = normalise(carry @ step, (1, 2))
                exponent = exponent + shift[:, 0, 0]
            else:
                cores.append(torch.einsum("qab,bic->qaic", carry, core))
                bases.append(basis)
                carry = torch.eye(core.shape[2], dtype=core.dtype, device=core.device)[None]
        cores[-1] = cores[-1] @ carry[:, None]
        for k, core in enumerate(cores):
            # Cores are shared by the nodes, so one that differs by node goes into the basis.
            if len(core) > 1:
                bases[k] = Mixed(bases[k], core.transpose(1, 2).flatten(2))
            cores[k] = identity_core(core[0]) if len(core) > 1 else core[0]
        return [self.rebuilt(cores, bases).times(Scaled(exponent * 0 + 1, exponent))]

    def _cp_without(self, functionals: Mapping[int, Tensor]) -> "Term":
        factors = self.coefficients.cores
        weights = Scaled(torch.ones_like(factors[0][0]), factors[0][0].real.detach() * 0)
        for axis, functional in functionals.items():
            mantissa, shift = normalise(weights.mantissa * (functional[0] @ factors[axis]), ())
            weights = Scaled(mantissa, weights.exponent + shift)
        kept = [axis for axis in range(len(factors)) if axis not in functionals]
        # Spread each weight over the axes: the factors left may make up for a tiny one.
        share = ((weights.exponent - weights.exponent.max()) / len(kept)).ceil()
        first = Scaled(weights.mantissa, weights.exponent - share * len(kept)).aligned()
        cores = [factors[axis] * share.exp2() for axis in kept]
        cores[0] = cores[0] * first.mantissa
        exponent = self.exponent + float(first.exponent)
        return Term.of(cores, (self.bases[axis] for axis in kept), self.weights, exponent)

    def contracted(self, functionals: Sequence[Tensor]) -> Scaled:
        """Return the number left when ``functionals[j]``, ``(Q or 1, m)``, removes every axis."""
        row = self.weights[:, None, None].expand(-1, self.trains, 1)
        exponent = row.real.detach() * 0 + self.exponent
        for functional, core in zip(functionals, self.cores, strict=True):
            step = torch.einsum("qi,paib->qpab", functional, core)
            row, shift = normalise((row[..., None] * step).sum(2), (2,))
            exponent = exponent + shift
        return Scaled(row.reshape(-1), exponent.reshape(-1)).sum()

    def derivative(self, axis: int) -> "Term":
        bases = list(self.bases)
        bases[axis] = bases[axis].derivative()
        return replace(self, bases=tuple(bases))

    def laplacian(self) -> list["Term"]:
        """Return the Laplacian, as trains of twice the rank.

        As in the MPO of a sum of one-site operators, the extra bond index says whether the second
        derivative has already been taken on an earlier axis.
        """
        bases = once_each(lambda b: Stacked(b, b.derivative().derivative()), self.bases)
        pattern = self.weights.new_zeros(2, 2, 2)
        pattern[0, 0, 0] = pattern[1, 0, 1] = pattern[0, 1, 1] = 1
        terms = []
        for train in self.as_trains():
            patterns = [pattern] * len(bases)
            patterns[0] = patterns[0][:1]
            patterns[-1] = patterns[-1][:, :, 1:]
            pairs = zip(patterns, train.coefficients.cores, strict=True)
            cores = [torch.kron(a.contiguous(), core.contiguous()) for a, core in pairs]
            terms.append(train.rebuilt(cores, bases))
        return terms


def multiplied(first: Sequence[Term], second: Sequence[Term]) -> list[Term]:
    """Return terms whose sum is the product of the sums of `first` and of `second`.

    A term with an unknown factor stands for a small change of a solver's result (`adjoint.py`). The
    product of two such terms is of second order, and is left out.
    """
    pairs = ((a, b) for a in first for b in second)
    kept = ((a, b) for a, b in pairs if not (a.bases[-1].unknown and b.bases[-1].unknown))
    return [term for a, b in kept for term in a.multiplied(b)]


def negated(terms: Sequence[Term]) -> list[Term]:
    return [replace(term, weights=-term.weights) for term in terms]
