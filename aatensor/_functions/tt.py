"""`TTFunction`: the public class of functions in tensor-train (MPS) format.

This file holds its constructors, which check the user's input and leave the work to
`construction/`: from cores of callables, from a black box by cross approximation, and from values
on a grid. All operations are inherited from `SeparatedFunction`.
"""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
import tntorch
import torch

from .._accuracy import Account, Entry, warn
from .._domains.box import BoxDomain, check_box, sides
from .._inputs.arrays import COMPLEX
from .._inputs.checks import as_finite, as_integer, as_list, as_real, as_tolerance, check_type
from .._inputs.types import Bases, Breaks, Factor, Values
from .._linalg.train import LOSSLESS, Train, decompose
from .construction.cross import BlackBox, cross_approximation
from .construction.data import as_data
from .construction.factors import factor_bases
from .construction.poles import pointer, pole_of
from .construction.samples import Interpolation, from_grid, warn_if_rough
from .parameters import from_black_box
from .separated import SeparatedFunction, wrap
from .term import Term
from .vector import VectorFunction, wave_from_cores

_FOR_IMAGES = (
    ". A jump along a curve, as at a round aperture, has no low rank; give the mean of each small "
    'cell to from_samples, with interpolation="pixel"'
)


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

    def __init__(
        self,
        cores: Sequence[Sequence[Sequence[Factor]]],
        box: BoxDomain,
        *,
        breaks: Breaks | None = None,
    ) -> None:
        check_box(box, "box")
        matrices = [
            [as_list(row, f"a row of cores[{j}]") for row in as_list(core, f"cores[{j}]")]
            for j, core in enumerate(as_list(cores, "cores"))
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
        tables, bases = factor_bases(flat, box, breaks)
        parts = [t.unflatten(1, s).transpose(0, 1) for t, s in zip(tables, shapes, strict=True)]
        self._stored = as_data(Term.of(parts, bases), box)

    @classmethod
    def cross(
        cls,
        f: Callable[..., Values],
        box: BoxDomain,
        tol: float = 1e-8,
        *,
        max_rank: int | None = None,
        guess: Values | None = None,
        seed: int = 0,
    ) -> "TTFunction":
        """Approximate a black box from a small share of its values.

        With two or three variables `f` is read on a whole grid, which is quicker. The result is
        checked on fresh points, and warns if it misses `tol`. It has no gradient in the tensors
        that `f` uses, and raises an error if a backward pass asks for one.

        Parameters
        ----------
        f : callable
            Points ``(m, n)`` to values ``(m,)``, real or complex. On a discrete axis a coordinate
            is an index, as a float.
        box : BoxDomain
        tol : float
            The relative L2 error.
        max_rank : int, optional
            By default 100, and up to 300 for two variables.
        guess : points ``(k, n)``, optional
            Where `f` is large. Give it for a peak that a search may not find.
        seed : int
        """
        check_box(box, "box")
        if not callable(f):
            raise TypeError(f"f must be a callable from points (m, n) to values (m,), got {f!r}")
        tol = as_tolerance(tol, "tol")
        cap = None if max_rank is None else as_integer(max_rank, "max_rank")
        starts = None if guess is None else as_real(guess, "guess").detach()
        if starts is not None and starts.numel() % box.ndim:
            raise ValueError(f"guess must hold points of {box.ndim} coordinates each")
        rng = np.random.default_rng(as_integer(seed, "seed", 0))
        function = BlackBox(f, "f", box)
        if (pole := pole_of(function, sides(box))) is not None:
            warn(pointer("f", pole))
        term, error, cause = cross_approximation(function, box, tol, cap, starts, rng)
        entry = Entry(error, "the error that cross was allowed", None, False, tol)
        if error > tol:
            entry = Entry(error, f"in cross, {cause}", None, False)
            cure = _FOR_IMAGES * (box.ndim in (2, 3))
            warn(f"cross reached a relative error of {error:.1e}, not tol={tol:g}: {cause}{cure}")
        data = from_black_box(as_data(term, box, Account([entry])), function, "TTFunction.cross")
        return cast(TTFunction, wrap(data, cls))

    @classmethod
    def from_samples(
        cls, values: Values, box: BoxDomain, interpolation: Interpolation = "smooth"
    ) -> "TTFunction":
        """The function that a dense array of samples stands for.

        Parameters
        ----------
        values : array with one dimension for each axis
        box : BoxDomain
        interpolation : {"smooth", "linear", "pixel"}
            ``"smooth"`` is of order 12, on a uniform grid that includes both ends; it warns of
            samples that are too rough for that. ``"linear"`` joins the same grid by straight lines.
            With ``"pixel"``, each value fills one of the equal cells of the box, as in an image.
            The last two are taken as exact. A discrete axis has one value for each level.
        """
        check_box(box, "box")
        dense = as_finite(values, "values").to(COMPLEX)
        _check_grid(dense.shape, box, "values", interpolation)
        data = from_grid(decompose(dense, LOSSLESS)[0], box, interpolation)
        warn_if_rough(data)
        return cast(TTFunction, wrap(data, cls))

    @classmethod
    def from_tntorch(
        cls, tensor: tntorch.Tensor, box: BoxDomain, interpolation: Interpolation = "smooth"
    ) -> "TTFunction":
        """Like `from_samples`, for grid values in any format of tntorch.

        Such a tensor is often read only on its grid, where it is exact. So rough values do not warn
        here; they count in ``error_estimate``, and a solver warns of them.
        """
        check_box(box, "box")
        check_type(tensor, tntorch.Tensor, "tensor", "tntorch.Tensor(cores)")
        if tensor.batch:
            raise ValueError("tensor is a batch; pass its members one at a time")
        _check_grid(tensor.shape, box, "tensor", interpolation)
        cores = []
        for core, factor in zip(tensor.cores, tensor.Us, strict=True):
            core = as_finite(core, "tensor").to(COMPLEX, copy=True)
            if core.ndim == 2:
                core = torch.diag_embed(core).transpose(0, 1)
            cores.append(core if factor is None else as_finite(factor, "tensor").to(COMPLEX) @ core)
        cores[0] = cores[0].sum(0, keepdim=True)
        cores[-1] = cores[-1].sum(2, keepdim=True)
        return cast(TTFunction, wrap(from_grid(Train.plain(cores), box, interpolation), cls))

    @classmethod
    def from_cores(
        cls, cores: Sequence[Values], bases: Bases | None, domain: BoxDomain
    ) -> "TTFunction | VectorFunction":
        """The function whose MPS in `bases` is `cores`: the inverse of
        `SeparatedFunction.to_cores`.

        Each core is a tensor ``(r, m, r')``. With one core more than `domain` has axes, the first
        counts levels, and the result is a `VectorFunction`.
        """
        return cast("TTFunction | VectorFunction", wave_from_cores(cores, bases, domain))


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


def _check_grid(
    shape: Sequence[int], box: BoxDomain, name: str, interpolation: Interpolation
) -> None:
    least = 1 if interpolation == "pixel" else 2
    if len(shape) != box.ndim or any(
        n < least for n, own in zip(shape, box.levels, strict=True) if not own
    ):
        raise ValueError(
            f"{name} has shape {tuple(shape)}; give {box.ndim} dimensions, one for each axis of "
            f"the box, with at least {least} samples on each"
        )
    for axis, (size, count) in enumerate(zip(shape, box.levels, strict=True)):
        if count not in (0, size):
            raise ValueError(f"axis {axis} has {count} levels, but {name} has {size} entries on it")
