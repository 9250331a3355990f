"""`Sketches`: short vectors that stand in for a function of ``x`` at each of many times.

A user's callable gives a low-rank function, a *snapshot*, at each time. The *sketch* of a snapshot
is the vector of its integrals against fixed random product functions. Sketches are linear in the
snapshot, so `snapshots.py` can find the callable's dependence on time from them.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..._bases.base import Basis
from ..._cache import remember
from ..._domains.box import sides
from ..._domains.intervals import LINE, Interval, merge_breaks
from ..._functions.expansion import Expansion
from ..._functions.term import Term
from ..._inputs.arrays import from_numpy
from ..._linalg.products import matmul
from ..._linalg.scaled import Scaled, add_up, normalise
from ..._special import composite_rule
from .source import Snapshots

_SKETCH_SIZE = 128
"""The number of random functions. It bounds the rank in time that can be found."""

_WAVE_SPACING, _RULE = 1 / 1.5, (8, 48)
"""The random functions of an axis are sums of cosines. `_WAVE_SPACING` is the spacing of their wave
numbers, in half periods on the box, and is dense enough that their span has no gap. `_RULE` holds
the least number of intervals, and the Gauss nodes on each, that integrate the fastest cosine."""


class Sketches:
    """Sketches `source` at any times, and keeps each snapshot in `functions`.

    With `by_term`, each term of a sum has a sketch of its own, however small the term is.
    """

    def __init__(self, source: Snapshots, by_term: bool) -> None:
        self._source, self._by_term = source, by_term
        self.functions: dict[float, Expansion] = {}
        self._sketches: dict[float, Scaled] = {}
        self._parts, self._top = 0, torch.zeros(0)
        self._mixer = np.random.default_rng(0).standard_normal((_SKETCH_SIZE, _SKETCH_SIZE))
        self._rule: tuple[object, Tensor, Tensor] | None = None

    def __call__(self, times: Tensor) -> Tensor:
        """Return the sketches at `times`, one in each row.

        Each column is divided by a power of 2 that is fixed by its size in the first call.
        """
        new = [t for t in dict.fromkeys(times.tolist()) if t not in self.functions]
        self.functions.update({t: self._source(t) for t in new})
        if first := not self._parts:
            self._parts = max(len(self.functions[t].terms) for t in new) if self._by_term else 1
        self._sketches.update({t: self._of(self.functions[t]) for t in new})
        rows = [self._sketches[t] for t in times.tolist()]
        sketches = Scaled(*(torch.stack(part) for part in zip(*rows, strict=True)))
        self._top = sketches.aligned().exponent if first else self._top
        return Scaled(sketches.mantissa, sketches.exponent - self._top).value().cpu()

    def _of(self, function: Expansion) -> Scaled:
        """Return the sketch of one snapshot; with `by_term`, the sketches of its terms in a row.

        The first call fixes how many there are, and the last of them takes any further terms.
        """
        found, last = list(map(self._of_term, function.terms)), self._parts - 1
        found += [Scaled(0 * found[0].mantissa, found[0].exponent)] * (self._parts - len(found))
        parts = *found[:last], add_up(found[last:])
        return Scaled(*(torch.cat(part) for part in zip(*parts, strict=True)))

    def _of_term(self, term: Term) -> Scaled:
        box = sides(next(iter(self.functions.values())).domain)
        rows = term.weights[:, None, None].expand(_SKETCH_SIZE, -1, term.trains, 1)
        exponent = rows.real.detach() * 0 + term.exponent
        for axis, (basis, side, core) in enumerate(zip(term.bases, box, term.cores, strict=True)):
            values = remember(basis, "moments", partial(self._moments, basis, side), (side,))
            step = torch.einsum("kqi,paib->kqpab", values.roll(axis, 0), core.detach())
            rows, shift = normalise((rows.detach()[..., None] * step).sum(3), (3,))
            exponent = exponent + shift
        return Scaled(rows.flatten(1), exponent.flatten(1)).sum(1)

    @torch.no_grad()
    def _moments(self, basis: Basis, side: Interval) -> Tensor:
        """Return the integrals of `basis` against the random sums of cosines on `side`.

        The shape is ``(sketches, time nodes of the basis, functions of the basis)``.
        """
        part = basis.polynomial(basis.window(LINE))
        breaks = merge_breaks([part.breaks, np.linspace(*part.support, _RULE[0] + 1)])
        # Successive snapshots mostly have the same polynomial pieces, so the last rule is kept.
        if self._rule is None or self._rule[0] != (side, *breaks):
            x, weights = (
                from_numpy(a.ravel(), part.device) for a in composite_rule(breaks, _RULE[1])
            )
            numbers = from_numpy(np.arange(_SKETCH_SIZE) * _WAVE_SPACING, part.device)
            waves = (numbers[:, None] * (np.pi * (x - side[0]) / (side[1] - side[0]))).cos()
            self._rule = (side, *breaks), x, waves * weights
        moments = matmul(self._rule[2], part(self._rule[1]).flatten(1))
        return matmul(from_numpy(self._mixer, part.device), moments).unflatten(1, (part.nodes, -1))
