"""Turn a sum of terms into a finite tensor train with the same L2 inner products.

Each term has its own basis, a few functions of one variable, on each axis. `Discretisation` writes
all the bases of an axis in common orthonormal coordinates, usually those of Legendre series on
panels (subintervals of the axis). Norms, rounding and observables are then plain linear algebra,
and `Discretisation.term` turns a train back into a function. `integrals.py`, `truncation.py`,
`profiles.py` and the observables use this.

The solution for a source is a weighted sum over *time nodes*, the nodes of a quadrature in time,
with other basis functions at each. Any other term has one node.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations_with_replacement

import numpy as np
import torch
from torch import Tensor

from .._bases.base import FULL_PRECISION, Basis, UnboundedError
from .._bases.composite import Stacked, resolved_together
from .._bases.gram import gram
from .._bases.polynomial import Polynomial, aligned, stack
from .._cache import once_each
from .._domains.intervals import LINE, Interval, hull, merge_breaks, overlap
from .._inputs.arrays import EPSILON, TINY, from_numpy
from .._linalg.cp_sums import ProductSum
from .._linalg.products import triangular
from .._linalg.scaled import norm
from .._linalg.sums import FINEST_SKETCH, Mode, Summand, compress, log_sizes, total_rank
from .._linalg.svd import svd
from .._linalg.train import Train, identity_core
from .._special import composite_rule
from .adjoint import split
from .term import Term

GRAM_PRECISION = 3e-8
"""The relative precision of coordinates that come from a Gram matrix: half a double's digits."""
_ROUGH_PANELS, _ROUGH_NODES = 16, 6
"""The rough quadrature of `node_importance`: about this many panels, and Gauss nodes on each."""

_NODE_CANCELLATION = 30
"""The importance of a time node is this factor times its share of the term, which allows for
cancellation between nodes."""

_WORTH_NARROWING = 30
"""The number of axes that must share one `AxisSpace` before the SVD in `_narrowed` pays."""

_NARROWING_SHARE = 1 / 10
"""The share of the tolerance below which `_narrowed` drops singular values."""

_MANY_BASES = 8
"""From this number of bases on one axis, smooth ones are resolved together on common panels. The
union of their separate panels would be far more than any of them needs."""

_FEW_PRODUCTS = 6
"""For a sum of at most this number of products, a train gives the norm as quickly as Gram matrices
do, and keeps more digits."""

_DEPENDENT = 1e-8
"""If a Gram matrix with unit diagonal has an eigenvalue below this, its Cholesky factor has only
`GRAM_PRECISION`."""


def summand(term: Term, blocks: Sequence[int] | None = None) -> Summand:
    """Return `term` as `compress` takes it. ``blocks[j]`` says which basis of axis ``j`` it
    uses."""
    return Summand(term.cores, blocks or [0] * len(term.bases), term.weights, term.exponent)


def node_importance(term: Term, intervals: Sequence[Interval]) -> Tensor | None:
    """Return how much each time node matters to `term`, from 0 to 1, or None if it has one node.

    The importance comes from rough norms, and loosens the tolerance to which a node is resolved.
    The nodes next to the ends of a time integral have features too fine to resolve, and weights too
    small for that to matter.
    """
    if term.nodes == 1:
        return None

    def rough(basis: Basis, interval: Interval) -> Mode:
        low, high = overlap(basis.window(interval), basis.support)
        marks = basis.landmarks((low, high)) if low < high else np.zeros(0)
        marks = marks[(low < marks) & (marks < high)]
        breaks = merge_breaks(
            [marks[:: 1 + len(marks) // _ROUGH_PANELS], np.linspace(low, high, 3)]
        )
        x, weights = (
            from_numpy(a.ravel(), basis.device) for a in composite_rule(breaks, _ROUGH_NODES)
        )
        return Mode([basis(x) * weights.sqrt()[:, None, None]], keep=False)

    with torch.no_grad():
        sizes = log_sizes(summand(term), once_each(rough, term.bases, intervals)).logsumexp(1)
        shares = sizes.softmax(0).nan_to_num(1.0)
        return (_NODE_CANCELLATION * shares).clamp(max=1.0)


def polynomial_bases(term: Term, intervals: Sequence[Interval], tol: float) -> list[Polynomial]:
    importance = node_importance(term, intervals)
    return once_each(
        lambda basis, interval: basis.polynomial(basis.window(interval), tol, importance),
        term.bases,
        intervals,
    )


@dataclass(frozen=True, eq=False)
class AxisSpace:
    """The span of all the bases that the terms have on one axis, in orthonormal coordinates."""

    mode: Mode
    """The coordinates of each of the bases."""
    basis: Basis | None
    """All the bases stacked into one, if the train's index runs over their functions. None if that
    index runs over the orthonormal coordinates of `image`."""
    image: Polynomial | None
    """Piecewise polynomials with the same inner products as the bases: the bases themselves, or
    what they were before the evolution of `carrier`. None if only a Gram matrix was available."""
    carrier: Basis | None = None
    """On the whole line: the basis whose unitary evolution was undone, to get bounded functions."""
    error: float = 0.0
    frame: Tensor | None = None
    """If set, a matrix whose orthonormal columns map the train's coordinates to `image`'s."""


def _space(
    bases: Sequence[Basis], interval: Interval, tol: float, shares: dict[Basis, Tensor]
) -> AxisSpace:
    """Return the span of `bases` on `interval`; `shares` holds the importance of their nodes."""
    carrier = None
    sources = list(bases)
    if interval == LINE and not all(basis.bounded for basis in bases):
        pulled = [bases[0].pull_back(basis) for basis in bases]
        if all(basis is not None and basis.bounded for basis in pulled):
            carrier, sources = bases[0], list(filter(None, pulled))
        elif any(basis.extent() is None for basis in bases):
            return _space_from_gram(bases)
    windows = [basis.window(interval) for basis in sources]
    if len(sources) >= _MANY_BASES and all(basis.smooth and basis.nodes == 1 for basis in sources):
        parts = resolved_together(sources, hull(*windows), tol)
    else:
        parts = [
            basis.polynomial(window, tol, shares.get(basis)).checked()
            for basis, window in zip(sources, windows, strict=True)
        ]
    error = max(
        part.errors.total - basis.errors.total for part, basis in zip(parts, sources, strict=True)
    )
    parts = aligned(parts)
    blocks = [part.coordinates() for part in parts]
    columns = sum(block[0].numel() for block in blocks)
    if any(b.nodes > 1 for b in bases) or (carrier is None and columns > len(blocks[0])):
        worst = max(parts, key=lambda part: part.errors.total)
        return AxisSpace(Mode(blocks, keep=False), None, worst, None, error)
    image, support = stack(parts), hull(*(basis.support for basis in bases))
    whole = carrier is not None or (len(bases) == 1 and overlap(support, interval) == support)
    basis = (bases[0] if len(bases) == 1 else Stacked(*bases)) if whole else image
    return AxisSpace(Mode(blocks, keep=True), basis, image, carrier, max(error, 0.0))


def _narrowed(space: AxisSpace, importances: Sequence[Tensor], tol: float) -> AxisSpace:
    """Return `space` in fewer coordinates, by an SVD.

    The waves at many time nodes are nearly linearly dependent, so fewer directions span them.
    """
    if space.mode.matrix.requires_grad:
        return space
    columns = [
        (block * (importance[:, None] / norm(block, 0).clamp(min=TINY))).flatten(1)
        for block, importance in zip(space.mode.blocks, importances, strict=True)
    ]
    u, s, _ = svd(triangular(torch.cat(columns, 1).mH).mH)
    frame = u[:, : max(1, int((s > max(tol * _NARROWING_SHARE, EPSILON / 2 * float(s[0]))).sum()))]
    blocks = [torch.tensordot(frame.mH, block, 1) for block in space.mode.blocks]
    return replace(space, mode=Mode(blocks, keep=False), frame=frame)


def _space_from_gram(bases: Sequence[Basis]) -> AxisSpace:
    """Return the span of `bases` on the whole line, from the Cholesky factor of their Gram matrix.

    This is the last resort, for waves of different times whose tails decay too slowly for any
    finite interval.
    """
    parts = Stacked(*bases).parts()
    if any(part.nodes > 1 for part in parts):
        raise UnboundedError
    blocks: dict[tuple[int, int], Tensor] = {}
    known: dict[Hashable, Tensor] = {}
    for i, j in combinations_with_replacement(range(len(parts)), 2):
        if (key := parts[i].relation(parts[j])) not in known:
            known[key] = gram(parts[i], parts[j], LINE).value()[0, 0]
        blocks[j, i], blocks[i, j] = known[key].mH, known[key]
    order = range(len(parts))
    matrix = torch.cat([torch.cat([blocks[i, j] for j in order], 1) for i in order])
    sizes = matrix.diagonal().real.detach().sqrt().clamp(min=TINY**0.5)
    unit = matrix / sizes / sizes[:, None]
    # A shift at the level of rounding keeps the factor, and its gradient, finite.
    eye = torch.eye(len(unit), dtype=unit.dtype, device=unit.device)
    unit = (unit + unit.mH) / 2
    lowest = float(torch.linalg.eigvalsh(unit.detach())[0])
    factor = (
        torch.linalg.cholesky(unit + eye * max(0.0, FULL_PRECISION - 2 * lowest), upper=True)
        * sizes
    )
    columns = [block[:, None] for block in factor.split([basis.size for basis in bases], 1)]
    error = GRAM_PRECISION if lowest < _DEPENDENT else FULL_PRECISION / lowest**0.5
    return AxisSpace(Mode(columns, keep=True), Stacked(*bases), None, None, error)


@dataclass
class Discretisation:
    """A sum of `terms` on the box of `intervals`, in orthonormal coordinates on each axis.

    The bases are resolved to `tol`, and `error` is the relative error that this has added.
    """

    terms: Sequence[Term]
    intervals: Sequence[Interval]
    tol: float = FULL_PRECISION
    spaces: list[AxisSpace] = field(init=False)
    summands: list[Summand] = field(init=False)

    def __post_init__(self) -> None:
        if not torch.is_grad_enabled():
            self.terms = split(self.terms)[0]
        shares: dict[Basis, Tensor] = {}
        for term in self.terms:
            if (importance := node_importance(term, self.intervals)) is not None:
                for basis in {basis for basis in term.bases if basis.nodes > 1}:
                    shares[basis] = (
                        shares[basis].maximum(importance) if basis in shares else importance
                    )
        columns = zip(*(term.bases for term in self.terms), strict=True)
        groups = [tuple(dict.fromkeys(column)) for column in columns]
        uses = Counter(zip(groups, self.intervals, strict=True))

        def space(bases: tuple[Basis, ...], interval: Interval) -> AxisSpace:
            found = _space(bases, interval, self.tol, shares)
            worth = uses[bases, interval] >= _WORTH_NARROWING and all(
                basis in shares for basis in bases
            )
            return _narrowed(found, [shares[b] for b in bases], self.tol) if worth else found

        self.spaces = once_each(space, groups, self.intervals)
        self.summands = [
            summand(term, [group.index(b) for group, b in zip(groups, term.bases, strict=True)])
            for term in self.terms
        ]

    @property
    def modes(self) -> list[Mode]:
        return [space.mode for space in self.spaces]

    @property
    def error(self) -> float:
        return float(np.linalg.norm([space.error for space in self.spaces]))

    def train(self, eps: float = FINEST_SKETCH, max_rank: int | None = None) -> tuple[Train, float]:
        """Return the sum of the terms as one train, and the relative error of compressing it."""
        return compress(self.summands, self.modes, eps, max_rank)

    def products(self) -> ProductSum | None:
        """Return the terms as a `ProductSum`, or None if they are not many CP products, or
        cancel."""
        plain = all(term.is_cp and term.nodes == 1 for term in self.terms)
        if not plain or total_rank(self.summands) <= _FEW_PRODUCTS:
            return None
        products = ProductSum(self.summands, self.modes)
        return None if products.cancels else products

    def term(self, train: Train) -> Term:
        """Return the function that a `train` in these coordinates stands for, as a term."""
        cores, bases = [], []
        for core, space in zip(train.cores, self.spaces, strict=True):
            basis, fibres = space.basis, core.transpose(0, 1).flatten(1)
            if basis is None or (type(basis) is Polynomial and fibres.shape[1] < basis.size):
                assert space.image is not None
                span, core = _span(fibres, core)
                make = space.image.from_coordinates if basis is None else space.image.combined
                basis = make(span if space.frame is None else space.frame @ span)
            cores.append(core)
            bases.append(basis)
        return Term.of(cores, bases, None, train.exponent)


def _span(fibres: Tensor, core: Tensor) -> tuple[Tensor, Tensor]:
    """Return few columns that span the `fibres` of a core, and the core in terms of those columns.

    The fibres are the vectors along the core's physical index, one for each pair of bond indices.
    """
    if fibres.shape[1] <= len(fibres):
        return fibres, identity_core(core)
    return torch.eye(len(fibres), dtype=core.dtype, device=core.device), core
