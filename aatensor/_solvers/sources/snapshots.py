"""A callable source as ``sum_k v_k(t) F(t_k)``, by empirical interpolation in time.

Each snapshot ``F(t)`` gets a sketch: its integrals against fixed random product functions. The
sketches are resolved in time; the ``t_k`` are the times whose sketches span the others, and
``v(t)`` expands a sketch in theirs. The result is checked in the true L2 norm.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ..._accuracy import TIME, Account
from ..._bases.base import Basis
from ..._bases.polynomial import Polynomial
from ..._bases.resolve import DEGREE, resolve
from ..._cache import once_each
from ..._domains.box import sides
from ..._domains.intervals import LINE, Interval, merge_breaks
from ..._functions.expansion import Expansion
from ..._functions.integrals import l2_norm
from ..._functions.levels import pixels, times_levels
from ..._inputs.arrays import CPU, from_numpy, to_numpy
from ..._inputs.callables import Trusted
from ..._linalg.products import matmul
from ..._linalg.scaled import Scaled, add_up, magnitude, normalise
from ..._special import composite_rule, legendre_analysis
from .source import Pairs, Snapshots, Source, SourceLike, pairs_of

_SKETCH_SIZE = 128
"""It bounds the rank in time that can be found."""

_MOST_PANELS = 96
"""In time. Each costs 34 calls of the user's callable."""

_FINEST = 1e-13
"""Sketches are sums over many axes, and are no more accurate."""

_WAVE_SPACING, _RULE = 1 / 1.5, (8, 48)
"""The wave numbers of the cosines, in half periods on the box: dense enough that their span has
no gap. The least number of panels, and the nodes on each, that integrate the fastest."""

_TAIL_SHARE = 1 / 10
"""Of the tolerance: the last terms of a series in time that are below it are noise."""

_CHECKS = np.array([0.213, 0.678, 0.991])
"""Times, as shares of the span, that no panel has as a node."""


class _Sketches:
    def __init__(self, source: Snapshots) -> None:
        self.source = source
        self.functions: dict[float, Expansion] = {}
        self.sketches: dict[float, Scaled] = {}
        self.top: Tensor | None = None
        self.mixer = np.random.default_rng(0).standard_normal((_SKETCH_SIZE, _SKETCH_SIZE))

    def __call__(self, times: Tensor) -> Tensor:
        """``(len(times), sketches)``, each entry at its scale in the first call."""
        for t in times.tolist():
            if t not in self.sketches:
                self.functions[t] = self.source(t)
                self.sketches[t] = self._of(self.functions[t])
        rows = [self.sketches[t] for t in times.tolist()]
        sketches = Scaled(*(torch.stack(part) for part in zip(*rows, strict=True)))
        self.top = sketches.aligned().exponent if self.top is None else self.top
        return Scaled(sketches.mantissa, sketches.exponent - self.top).value().cpu()

    def _of(self, function: Expansion) -> Scaled:
        box = sides(next(iter(self.functions.values())).domain)
        parts = []
        for term in function.terms:
            moments = once_each(self._moments, term.bases, box)
            rows = term.weights[:, None, None].expand(_SKETCH_SIZE, -1, term.trains, 1)
            exponent = rows.real.detach() * 0 + term.exponent
            for axis, (values, core) in enumerate(zip(moments, term.cores, strict=True)):
                step = torch.einsum("kqi,paib->kqpab", values.roll(axis, 0), core.detach())
                rows, shift = normalise((rows.detach()[..., None] * step).sum(3), (3,))
                exponent = exponent + shift
            parts.append(Scaled(rows.flatten(1), exponent.flatten(1)).sum(1))
        return add_up(parts)

    @torch.no_grad()
    def _moments(self, basis: Basis, side: Interval) -> Tensor:
        """The integrals ``(sketches, Q, m)`` against random sums of cosines."""
        part = basis.polynomial(basis.window(LINE))
        breaks = merge_breaks([part.breaks, np.linspace(*part.support, _RULE[0] + 1)])
        x, weights = (a.ravel() for a in composite_rule(breaks, _RULE[1]))
        place = from_numpy(np.pi * (x - side[0]) / (side[1] - side[0]), part.device)
        waves = (
            from_numpy(np.arange(_SKETCH_SIZE) * _WAVE_SPACING, part.device)[:, None] * place
        ).cos()
        values = part(from_numpy(x, part.device)).flatten(1)
        moments = matmul(waves * from_numpy(weights, part.device), values)
        return matmul(from_numpy(self.mixer, part.device), moments).unflatten(1, (part.nodes, -1))


def separate(
    given: SourceLike | None, name: str, span: Interval, tol: float
) -> tuple[Pairs, Account]:
    """Pairs ``(v, F)`` whose sum is `given` on `span`, and their relative error.

    `given` is None, a `Source`, or a callable from a time to a function.
    """
    if given is None or isinstance(given, Source):
        return pairs_of(given) if given else [], Account()
    source = Snapshots(given, name)
    sketches, tol = _Sketches(source), max(tol, _FINEST)
    found = resolve(sketches, np.linspace(*span, 3), CPU, tol, most_panels=_MOST_PANELS)
    times = composite_rule(found.breaks, DEGREE)[0].ravel()
    known = np.array(list(sketches.functions))
    times = known[np.abs(known - times[:, None]).argmin(1)]
    functions = [sketches.functions[t] for t in times.tolist()]
    if any(term.requires_grad for function in functions for term in function.terms):
        # A gradient may point out of the span of the values, so every time is kept.
        cardinals = np.kron(np.eye(len(times) // DEGREE), legendre_analysis(DEGREE)) + 0j
        series = from_numpy(cardinals, CPU).unflatten(0, (-1, DEGREE))
    else:
        matrix = sketches(from_numpy(times, CPU)).T
        triangle, order = scipy.linalg.qr(to_numpy(matrix), mode="r", pivoting=True)
        sizes = np.abs(np.diagonal(triangle))
        chosen = order[: max(1, int((sizes > tol * sizes[0]).sum()))].tolist()
        functions = [functions[k] for k in chosen]
        tails = magnitude(found.coefficients).amax(2, True).flip(1).cummax(1).values.flip(1)
        q, r = torch.linalg.qr(matrix[:, chosen])
        rows = (found.coefficients * (tails > tol * _TAIL_SHARE)) @ q.conj()
        series = torch.linalg.solve_triangular(r.T, rows, upper=False, left=False).nan_to_num()
    factors = Polynomial(found.breaks, series)
    together = _Together(factors)
    pairs: Pairs = [(Trusted(partial(together.value, k), name), f) for k, f in enumerate(functions)]
    checks = span[0] + (span[1] - span[0]) * _CHECKS
    exact = [source(t) for t in checks.tolist()]
    error = _misfit(exact, _value(factors, from_numpy(checks, CPU)), functions)
    error = max(error, 0 if found.converged else found.error)
    return pairs, Account.of(error, f"the {name} is not smooth in time", TIME)


class _Together:
    """Factors of time, which are asked for at the same times one after the other."""

    def __init__(self, factors: Polynomial) -> None:
        self._factors, self._last = factors, (torch.zeros(0), torch.zeros(0))

    def value(self, k: int, t: Tensor) -> Tensor:
        times, values = self._last
        if not (times.shape == t.shape and len(t) and torch.equal(times, t.cpu())):
            values = _value(self._factors, t.detach()).view(len(t), self._factors.size)
            self._last = t.detach().cpu().clone(), values
        return values[:, k].to(t.device, copy=True)


def _value(factor: Polynomial, t: Tensor) -> Tensor:
    return factor(t.cpu().clamp(*factor.support)).reshape(-1)


@torch.no_grad()
def _misfit(exact: Sequence[Expansion], values: Tensor, functions: Sequence[Expansion]) -> float:
    """Return the root of the summed squares of the relative errors with which some snapshots are
    combinations of `functions`, by these `values`. One norm gives it, with an axis for the time."""
    count, device, everywhere = len(exact), exact[0].device, [LINE] * exact[0].ndim
    logs = torch.stack([l2_norm(f.terms, everywhere).log() for f in (functions[0], *exact)])
    logs = torch.maximum(logs[1:], logs[0]).nan_to_num(neginf=0.0)
    cells = pixels(torch.diag((logs.min() - logs).exp()), count)
    weights = torch.cat([values.view(count, -1).T, -torch.eye(count, device=CPU)]).to(device)
    pairs = zip([*functions, *exact], weights, strict=True)
    terms = [term for f, row in pairs for term in times_levels(f, cells, row).terms]
    return float((l2_norm(terms, [LINE, *everywhere]).log() - logs.min()).exp().nan_to_num())
