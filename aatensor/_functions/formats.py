"""`CPFunction` and `TTFunction`: the ways to make a function."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import tntorch
import torch
from torch import Tensor

from .._callables import UserFunction
from .._domains import BoxDomain, Interval, check_box
from .._errors import check_size, warn
from .._inputs import (
    COMPLEX,
    CPU,
    as_axis,
    as_finite,
    as_integer,
    as_real,
    as_tolerance,
    check_type,
    from_numpy,
)
from .._linalg.scaled import magnitude, norm
from .._linalg.train import Train, decompose
from . import cross as cross_module
from .basis import Basis
from .estimate import known
from .grid import interpolate
from .sampled import sample
from .sensitivity import sensitivities
from .separated import Context, SeparatedFunction
from .term import Term


class CPFunction(SeparatedFunction):
    """A sum of products: ``sum_p weights[p] prod_j terms[p][j](x_j)``.

    Parameters
    ----------
    terms : list of lists
        ``terms[p][j]`` is factor ``j`` of term ``p``: a number, or a callable written with
        torch, NumPy, SciPy or `math`. Callables are sampled now, and only inside the box.
    box : BoxDomain
    weights : sequence of numbers, optional
    breaks : sequence of numbers, or dict from axis to sequence, optional
        Points at which the factors jump, have a kink or a very narrow peak. Most such points
        are found without help.

    Examples
    --------
    >>> g = aa.CPFunction([[torch.sin, 1], [2, torch.cos]], aa.BoxDomain.cube(2, 0, 1))
    >>> g.rank, float(g([0, 0]).real)
    (2, 2.0)
    """

    def __init__(self, terms: Any, box: BoxDomain, weights: Any = None, *, breaks: Any = None):
        check_box(box, "box")
        rows = [_as_list(row, f"terms[{p}]") for p, row in enumerate(_as_list(terms, "terms"))]
        for p, row in enumerate(rows):
            if len(row) != box.ndim:
                raise ValueError(
                    f"terms[{p}] has {len(row)} factors, but the box has {box.ndim} axes; "
                    "give one factor for each axis"
                )
        factors, bases = _tabulate([list(axis) for axis in zip(*rows, strict=True)], box, breaks)
        if weights is not None:
            scales = as_finite(weights, "weights", factors[0].device).reshape(-1)
            if len(scales) != len(rows):
                raise ValueError(
                    f"weights has {len(scales)} entries; give one for each of the {len(rows)} terms"
                )
            factors[0] = factors[0] * scales
        _fill(self, Term.of(factors, bases), box)

    @classmethod
    def product(cls, f: Any, box: BoxDomain, *, breaks: Any = None) -> "CPFunction":
        """``prod_j f_j(x_j)``, where `f` is one callable for every axis, or a list of ``n``."""
        check_box(box, "box")
        factors = list(f) if np.iterable(f) and not isinstance(f, str) else [f] * box.ndim
        if len(factors) != box.ndim:
            raise ValueError(
                f"f has {len(factors)} factors, but the box has {box.ndim} axes; "
                "give one callable, or one for each axis"
            )
        return cls([factors], box, breaks=breaks)

    @property
    def rank(self) -> int:
        """The number of products in the sum."""
        return sum(term.nodes * term.trains for term in self._terms)


class TTFunction(SeparatedFunction):
    """A tensor train: the matrix product ``cores[0](x_0) @ ... @ cores[n-1](x_(n-1))``.

    Parameters
    ----------
    cores : list
        ``cores[j]`` is an ``r_j`` by ``r_(j+1)`` nested list of callables or numbers, and
        ``r_0 = r_n = 1``.
    box : BoxDomain
    breaks : optional
        As for `CPFunction`.

    Examples
    --------
    >>> x = lambda x: x
    >>> total = aa.TTFunction([[[x, 1]], [[1], [x]]], aa.BoxDomain.cube(2, 0, 1))
    >>> float(total([0.25, 0.5]).real)
    0.75
    """

    def __init__(self, cores: Any, box: BoxDomain, *, breaks: Any = None):
        check_box(box, "box")
        matrices = [
            [_as_list(row, f"a row of cores[{j}]") for row in _as_list(core, f"cores[{j}]")]
            for j, core in enumerate(_as_list(cores, "cores"))
        ]
        if len(matrices) != box.ndim:
            raise ValueError(
                f"cores has {len(matrices)} entries, but the box has {box.ndim} axes; "
                "give one core for each axis"
            )
        for j, matrix in enumerate(matrices):
            if len({len(row) for row in matrix}) > 1:
                raise ValueError(f"cores[{j}] is ragged; give rows of equal length")
        shapes = [(len(matrix), len(matrix[0])) for matrix in matrices]
        _check_chain(shapes)
        flat = [[entry for row in matrix for entry in row] for matrix in matrices]
        tables, bases = _tabulate(flat, box, breaks)
        parts = [t.unflatten(1, s).transpose(0, 1) for t, s in zip(tables, shapes, strict=True)]
        _fill(self, Term.of(parts, bases), box)

    @classmethod
    def cross(
        cls,
        f: Callable[..., Any],
        box: BoxDomain,
        tol: float = 1e-8,
        *,
        max_rank: int = 100,
        guess: Any = None,
        seed: int = 0,
    ) -> "TTFunction":
        """Approximate a black box from a small share of its values.

        The result is checked on fresh points, and warns if it misses `tol`.

        Parameters
        ----------
        f : callable
            Points ``(m, n)`` to values ``(m,)``, real or complex.
        box : BoxDomain
        tol : float
            The relative L2 error.
        max_rank : int
        guess : points ``(k, n)``, optional
            Where `f` is large. Give it for a peak that a search may not find.
        seed : int
        """
        check_box(box, "box")
        if not callable(f):
            raise TypeError(f"f must be a callable from points (m, n) to values (m,), got {f!r}")
        tol, cap = as_tolerance(tol, "tol"), as_integer(max_rank, "max_rank")
        starts = None if guess is None else as_real(guess, "guess").detach()
        if starts is not None and starts.numel() % box.ndim:
            raise ValueError(f"guess must hold points of {box.ndim} coordinates each")
        rng = np.random.default_rng(as_integer(seed, "seed", 0))
        term, error, cause = cross_module.cross(UserFunction(f, "f"), box, tol, cap, starts, rng)
        if error > tol:
            warn(f"cross reached a relative error of {error:.1e}, not tol={tol:g}: {cause}")
        return _fill(object.__new__(cls), term, box, error)

    @classmethod
    def from_samples(cls, values: Any, box: BoxDomain) -> "TTFunction":
        """Interpolate a dense array on a uniform grid that includes both ends, to order 12."""
        check_box(box, "box")
        dense = as_finite(values, "values").to(COMPLEX)
        _check_grid(dense.shape, box, "values")
        return cls._from_grid(decompose(dense, 1e-14)[0], box)

    @classmethod
    def from_tntorch(cls, tensor: tntorch.Tensor, box: BoxDomain) -> "TTFunction":
        """Like `from_samples`, for grid values in any format of tntorch."""
        check_box(box, "box")
        check_type(tensor, tntorch.Tensor, "tensor", "tntorch.Tensor(cores)")
        if tensor.batch:
            raise ValueError("tensor is a batch; pass its members one at a time")
        _check_grid(tensor.shape, box, "tensor")
        cores = []
        for core, factor in zip(tensor.cores, tensor.Us, strict=True):
            core = as_finite(core, "tensor").to(COMPLEX, copy=True)
            if core.ndim == 2:
                core = torch.diag_embed(core).transpose(0, 1)
            cores.append(core if factor is None else as_finite(factor, "tensor").to(COMPLEX) @ core)
        cores[0] = cores[0].sum(0, keepdim=True)
        cores[-1] = cores[-1].sum(2, keepdim=True)
        return cls._from_grid(Train.plain(cores), box)

    @classmethod
    def _from_grid(cls, train: Train, box: BoxDomain) -> "TTFunction":
        cores, bases = interpolate(train.cores, box._intervals)
        return _fill(object.__new__(cls), Term.of(cores, bases, None, train.exponent), box)


def _fill(function: Any, term: Term, box: BoxDomain, error: float = 0.0) -> Any:
    if not box.bounded:
        _check_window(term)
    function._terms, function._domain, function._context = (term,), box, Context()
    function._estimate = known(sum(basis.error for basis in term.bases), error)
    return function


def _check_window(term: Term) -> None:
    """Data on the whole space are in error by what is left of them at the window's ends."""

    def left_over(basis: Basis, weights: Tensor | None) -> float:
        data = basis.polynomial(basis.support)
        ends, series = data.jumps()[[0, -1]].detach(), data.coefficients.detach()
        if weights is None:
            sizes = magnitude(series).sum(1).amax(0)
            return float((magnitude(ends).amax(0) / sizes.clamp(min=1e-300)).max())
        return float(norm(ends @ weights, 1).max() / norm(series @ weights, 2).sum(1).max())

    suspects = [b for b in set(term.bases) if left_over(b, None) > max(b.error, 1e-13)]
    weights = sensitivities([term]) if suspects else {}
    for basis in suspects:
        if (cut := left_over(basis, weights.get(basis))) > max(basis.error, 1e-13):
            for holder in basis, basis.polynomial(basis.support):
                holder.error, holder.cause = cut, "the window cuts the data off; widen it"


def _as_list(value: Any, name: str) -> list[Any]:
    if not np.iterable(value) or isinstance(value, str):
        raise TypeError(f"{name} must be a list, got {value!r:.80}")
    if not (items := list(value)):
        raise ValueError(f"{name} is empty; give at least one entry")
    return items


def _check_chain(shapes: Sequence[tuple[int, int]]) -> None:
    columns = 1
    for j, shape in enumerate(shapes):
        if shape[0] != columns:
            raise ValueError(
                f"the ranks of cores do not chain: cores[{j}] has {shape[0]} rows, "
                f"and must have {columns}"
            )
        columns = shape[1]
    if columns != 1:
        raise ValueError(f"the last of cores has {columns} columns; the last rank must be 1")


def _check_grid(shape: Sequence[int], box: BoxDomain, name: str) -> None:
    if len(shape) != box.ndim or min(shape) < 2:
        raise ValueError(
            f"{name} has shape {tuple(shape)}; give {box.ndim} dimensions, one for each axis of "
            "the box, with at least 2 samples on each"
        )


def _breaks_by_axis(breaks: Any, box: BoxDomain) -> list[tuple[float, ...]]:
    def points(values: Any) -> tuple[float, ...]:
        tensor = as_real(values, "breaks")
        if tensor.ndim > 1:
            raise ValueError("breaks must be a flat list of points, or a dict from axis to a list")
        return tuple(tensor.reshape(-1).tolist())

    if isinstance(breaks, Mapping):
        named = {as_axis(axis, box.ndim, "breaks' axis"): points(breaks[axis]) for axis in breaks}
        return [named.get(axis, ()) for axis in range(box.ndim)]
    return [() if breaks is None else points(breaks)] * box.ndim


def _one(x: Tensor) -> Tensor:
    return torch.ones_like(x)


def _tabulate(
    entries: Sequence[Sequence[Any]], box: BoxDomain, breaks: Any
) -> tuple[list[Tensor], list[Basis]]:
    """For the entries of each axis: a basis, and their coefficients ``(size, entries)`` in it.

    Axes with the same callables on the same interval get the same basis.
    """
    functions: dict[int, UserFunction] = {}
    order: dict[int, int] = {}
    wanted: dict[tuple[Interval, tuple[float, ...]], dict[tuple[int, ...], None]] = defaultdict(
        dict
    )
    tables, keys, plain = [], [], {}
    for axis, place in enumerate(zip(box._intervals, _breaks_by_axis(breaks, box), strict=True)):
        shapes = [entry if callable(entry) else _one for entry in entries[axis]]
        for shape in shapes:
            if id(shape) not in functions:
                functions[id(shape)] = UserFunction(shape, f"the factor on axis {axis}")
                order[id(shape)] = len(order)
        used = {id(s) for s, e in zip(shapes, entries[axis], strict=True) if not is_plain_zero(e)}
        group = tuple(sorted(used or {id(shapes[0])}, key=order.__getitem__))
        check_size(len(group) * len(shapes), "a core", "use fewer terms")
        rows = tuple(group.index(id(s)) if id(s) in group else 0 for s in shapes)
        if rows not in plain:
            plain[rows] = from_numpy(np.eye(len(group), dtype=complex)[:, rows], CPU)
        table = plain[rows]
        if not all(map(callable, entries[axis])):
            numbers = [1.0 if callable(entry) else entry for entry in entries[axis]]
            name = f"a factor on axis {axis} (a callable or a number)"
            if any(np.iterable(number) for number in numbers):
                raise TypeError(f"{name} is a list or an array; check the nesting")
            table = table * as_finite(numbers, name, CPU)
        tables.append(table)
        keys.append((place, group))
        wanted[place][group] = None
    found: dict[Any, Basis] = {}
    for place, groups in wanted.items():
        made = sample([[functions[key] for key in group] for group in groups], *place)
        found.update(zip(((place, group) for group in groups), made, strict=True))
    return tables, [found[key] for key in keys]


def is_plain_zero(entry: Any) -> bool:
    return isinstance(entry, (int, float, complex)) and entry == 0
