"""`CPFunction`: the public class of functions in CP format, that is, sums of products.

This file holds its constructors, which check the user's factors and have them sampled by
`construction/factors.py`. All operations are inherited from `SeparatedFunction`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._domains.box import BoxDomain, check_box
from .._inputs.checks import as_finite, as_list
from .._inputs.types import Breaks, Factor, Values
from .construction.data import as_data
from .construction.factors import factor_bases
from .separated import SeparatedFunction
from .term import Term


class CPFunction(SeparatedFunction):
    """A sum of products: ``sum_p weights[p] prod_j terms[p][j](x_j)``.

    Parameters
    ----------
    terms : list of lists
        ``terms[p][j]`` is factor ``j`` of term ``p``: a number, or a callable written with
        torch, NumPy, SciPy or `math`. Callables are sampled now, and only inside the box. On a
        discrete axis a factor is a vector, or a callable of the index.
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

    def __init__(
        self,
        terms: Sequence[Sequence[Factor]],
        box: BoxDomain,
        weights: Values | None = None,
        *,
        breaks: Breaks | None = None,
    ) -> None:
        check_box(box, "box")
        rows = [as_list(row, f"terms[{p}]") for p, row in enumerate(as_list(terms, "terms"))]
        for p, row in enumerate(rows):
            if len(row) != box.ndim:
                raise ValueError(
                    f"terms[{p}] has {len(row)} factors, but the box has {box.ndim} axes; "
                    "give one factor for each axis"
                )
        factors, bases = factor_bases([list(axis) for axis in zip(*rows, strict=True)], box, breaks)
        if weights is not None:
            scales = as_finite(weights, "weights", factors[0].device).reshape(-1)
            if len(scales) != len(rows):
                raise ValueError(
                    f"weights has {len(scales)} entries; give one for each of the {len(rows)} terms"
                )
            factors[0] = factors[0] * scales
        self._stored = as_data(Term.of(factors, bases), box)

    @classmethod
    def product(
        cls, f: Factor | Sequence[Factor], box: BoxDomain, *, breaks: Breaks | None = None
    ) -> "CPFunction":
        """``prod_j f_j(x_j)``, where `f` is one callable for every axis, or a list of ``n``. On a
        discrete axis a factor is a vector."""
        check_box(box, "box")
        factors: list[Any] = (
            list(f) if np.iterable(f) and not isinstance(f, str) else [f] * box.ndim
        )
        numbers = not any(callable(factor) or np.iterable(factor) for factor in factors)
        if numbers and np.iterable(f) and set(box.levels) == {len(factors)}:
            # A flat list of numbers on such a domain is one vector, for every axis.
            factors = [f] * box.ndim
        if len(factors) != box.ndim:
            raise ValueError(
                f"f has {len(factors)} factors, but the box has {box.ndim} axes; "
                "give one callable, or one for each axis"
                + f" (axis 0 has {box.levels[0]} levels)"
                * all(box.levels)
            )
        return cls([factors], box, breaks=breaks)

    @property
    def rank(self) -> int:
        """The number of products in the sum."""
        return sum(term.nodes * term.trains for term in self._terms)
