"""Write a callable source ``F(t)`` as ``sum_k v_k(t) F(t_k)``, by empirical interpolation in time.

The solvers need sources and potentials as such pairs ``(v, F)``, and call `separate` or
`separate_potential` for them. Each *snapshot* ``F(t)`` gets a *sketch*: its integrals against fixed
random product functions. The sketches are approximated by polynomials on intervals of time
(*panels*). The ``t_k`` are the times whose sketches span the others, and the ``v_k(t)`` expand the
sketch at ``t`` in theirs. The result is checked in the true L2 norm.

That norm says little of a potential in many dimensions, where a local bump is negligible beside a
trap. So each term of a potential has a sketch of its own, and values at some points are checked
too.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ..._accuracy import TIME, Account
from ..._bases.jumps import moved_jump, moving_jumps
from ..._bases.polynomial import Polynomial
from ..._bases.resolve import DEGREE, resolve
from ..._domains.intervals import LINE, Interval
from ..._functions import order
from ..._functions.evaluate import total_at_points
from ..._functions.expansion import Expansion
from ..._functions.integrals import l2_norm
from ..._functions.levels import pixels, times_levels
from ..._functions.parameters import marked
from ..._functions.sizes import HOME, probes, probes_of
from ..._functions.term import Term
from ..._inputs.arrays import CPU, TINY, from_numpy, to_numpy
from ..._inputs.callables import Trusted, as_time_function
from ..._linalg.qr import qr
from ..._linalg.scaled import magnitude
from ..._operators.variation import Variation
from ..._special import composite_rule, legendre_analysis
from .sketches import Sketches
from .source import Pairs, Snapshots, Source, SourceLike, pairs_of

_MOST_PANELS = 96
"""The most panels in time. Each costs 34 calls of the user's callable."""

_FINEST = 1e-13
"""The tightest tolerance that is used. Sketches are sums over many axes, and are no more
accurate."""

_TAIL_SHARE = 1 / 10
"""The last terms of a polynomial series in time are dropped as noise if they are below this share
of the tolerance."""

_CHECKS = np.array([0.213, 0.678, 0.991])
"""The times at which the result is checked, as shares of the span. No panel has a node there."""

_CLEAR_JUMP = 1e3
"""A mismatch between two panels that exceeds the tolerance by this factor may be a jump in time."""

_PROBED_TERMS = 3
"""The number of terms of a snapshot whose peaks serve as points for the check. All terms are
evaluated at each point, so the cost grows as the square of the number of terms that are used."""

_HIDDEN = 100
"""If the error at a point exceeds the error in the L2 norm by this factor, a warning blames a part
of the potential that is too small for that norm to see."""


def separate(
    given: SourceLike | None, name: str, span: Interval, tol: float
) -> tuple[Pairs, Account]:
    """Return pairs ``(v, F)`` whose sum is `given` on the `span` of time, and its relative error.

    `given` is None, a `Source`, or a callable from a time to a function. Messages call it `name`.
    """
    if given is None or isinstance(given, Source):
        return pairs_of(given) if given else [], Account()
    found = _Separation(Snapshots(given, name), span, tol, by_term=False)
    return found.pairs, Account.of(found.error, f"the {name} is not smooth in time", TIME)


def separate_potential(
    given: SourceLike, name: str, span: Interval, tol: float, wave: Expansion | None
) -> tuple[Pairs, Account]:
    """Do as `separate` for a potential, and also check its values where it or `wave` is large."""
    if isinstance(given, Source):
        return pairs_of(given), Account()
    found = _Separation(Snapshots(given, name), span, tol, by_term=True)
    error, cause = found.misfit_at_points(wave), f"the {name} is not smooth in time"
    if error > _HIDDEN * found.error:
        cause = (
            f"a part of the {name} that changes is lost beside the rest; add it as a function of "
            "its own, or give pairs (v, F)"
        )
    return found.pairs, Account.of(max(error, found.error), cause, TIME)


class _Separation:
    """Finds the `pairs` ``(v, F)`` for a callable, and their `error`.

    With `by_term`, each term is sketched by itself, and the terms that all snapshots share become
    one pair with ``v = 1``.
    """

    def __init__(self, source: Snapshots, span: Interval, tol: float, by_term: bool) -> None:
        sketches, tol = Sketches(source, by_term), max(tol, _FINEST)
        found = resolve(sketches, np.linspace(*span, 3), CPU, tol, most_panels=_MOST_PANELS)
        times = composite_rule(found.breaks, DEGREE)[0].ravel()
        known = np.array(list(sketches.functions))
        times = known[np.abs(known - times[:, None]).argmin(1)]
        functions = [sketches.functions[t] for t in times.tolist()]
        self._checks = from_numpy(span[0] + (span[1] - span[0]) * _CHECKS, CPU)
        self._exact = [source(t) for t in self._checks.tolist()]
        steady = _shared_terms([*sketches.functions.values(), *self._exact]) if by_term else []
        functions, exact = ([_without(f, steady) for f in fs] for fs in (functions, self._exact))
        in_time = Polynomial(found.breaks, found.coefficients.detach())
        moving = moving_jumps(
            in_time, sketches, lambda t: list(map(source, t.tolist())), _CLEAR_JUMP * tol
        )
        tracked = any(term.requires_grad for function in functions for term in function.terms)
        if tracked and torch.is_grad_enabled():
            # A gradient may point out of the span of the values, so every time is kept.
            cardinals = np.kron(np.eye(len(times) // DEGREE), legendre_analysis(DEGREE)) + 0j
            series = from_numpy(cardinals, CPU).unflatten(0, (-1, DEGREE))
        else:
            chosen, series = _skeleton(sketches(from_numpy(times, CPU)), found.coefficients, tol)
            functions = [functions[k] for k in chosen]
        functions = [marked(f, moving, moved_jump(f"the {source.name} in time")) for f in functions]
        factors = Polynomial(found.breaks, series)
        together = _Together(factors)
        fastest = Variation.of(in_time).frequency
        self.pairs: Pairs = [
            (Trusted(Weight(together, k, fastest), source.name), f) for k, f in enumerate(functions)
        ]
        if steady:
            # The errors of the shared terms stay recorded with the snapshots.
            constant = Expansion(tuple(steady), functions[0].domain)
            self.pairs.append((as_time_function(1.0, source.name), constant))
        misfit = _misfit(exact, _value(factors, self._checks), functions)
        self.error = max(misfit, 0 if found.converged else found.error)
        """The relative error of the pairs in the L2 norm."""

    @torch.no_grad()
    def misfit_at_points(self, wave: Expansion | None) -> float:
        """Return the largest error over the largest value, where a term or the `wave` is large."""
        ndim = self._exact[0].ndim
        places = [probes(term)[:HOME] for f in self._exact for term in f.terms[-_PROBED_TERMS:]]
        if wave is not None and wave.ndim >= ndim:
            places.append(
                probes_of(wave)[:HOME, order.places(wave.metadata.order, wave.ndim)[-ndim:]].to(
                    places[0].device
                )
            )
        points = torch.cat(places)
        exact = torch.stack([total_at_points(f.terms, points).value().cpu() for f in self._exact])
        found = sum(
            v(self._checks)[:, None] * total_at_points(f.terms, points).value().cpu()
            for v, f in self.pairs
        )
        return float((found - exact).abs().max() / exact.abs().max().clamp(min=TINY))


def _shared_terms(functions: Sequence[Expansion]) -> list[Term]:
    """Return the terms that occur exactly once in every function.

    Some are left out if need be, so that each function keeps at least one other term.
    """
    shared = [t for t in functions[0].terms if all(f.terms.count(t) == 1 for f in functions)]
    return shared[: min(len(f.terms) for f in functions) - 1]


def _without(function: Expansion, terms: Sequence[Term]) -> Expansion:
    return function.with_terms(term for term in function.terms if term not in terms)


def _skeleton(sketches: Tensor, series: Tensor, tol: float) -> tuple[list[int], Tensor]:
    """Return the indices of the rows of `sketches` that span the others to `tol`, and the ``v_k``.

    `series` holds the Legendre coefficients in time of the sketches. The second result holds those
    of the weights ``v_k(t)`` with which the chosen rows combine to the sketch at ``t``.
    """
    units = magnitude(sketches).amax(0).clamp(min=TINY)
    matrix, series = (sketches / units).T, series / units
    triangle, order = scipy.linalg.qr(to_numpy(matrix), mode="r", pivoting=True)
    sizes = np.abs(np.diagonal(triangle))
    chosen = order[: max(1, int((sizes > tol * sizes[0]).sum()))].tolist()
    tails = magnitude(series).amax(2, True).flip(1).cummax(1).values.flip(1)
    q, r = qr(matrix[:, chosen])
    rows = (series * (tails > tol * _TAIL_SHARE)) @ q.conj()
    return chosen, torch.linalg.solve_triangular(r.T, rows, upper=False, left=False).nan_to_num()


class _Together:
    """Evaluates all ``v_k`` at once, since callers ask for one after another at the same times."""

    def __init__(self, factors: Polynomial) -> None:
        self._factors, self._last = factors, (torch.zeros(0), torch.zeros(0))

    def value(self, k: int, t: Tensor) -> Tensor:
        times, values = self._last
        if not (times.shape == t.shape and len(t) and torch.equal(times, t.cpu())):
            values = _value(self._factors, t.detach()).view(len(t), self._factors.size)
            self._last = t.detach().cpu().clone(), values
        return values[:, k].to(t.device, copy=True)


@dataclass(frozen=True, eq=False)
class Weight:
    """The factor ``v_k(t)`` of one snapshot, where ``k`` is `column`."""

    together: _Together
    column: int
    fastest: float
    """About the highest frequency in the user's callable. A single ``v_k`` has far higher ones."""

    def __call__(self, t: Tensor) -> Tensor:
        return self.together.value(self.column, t)


def _value(factor: Polynomial, t: Tensor) -> Tensor:
    return factor(t.cpu().clamp(*factor.support)).reshape(-1)


@torch.no_grad()
def _misfit(exact: Sequence[Expansion], values: Tensor, functions: Sequence[Expansion]) -> float:
    """Return the error with which the `exact` snapshots are combinations of `functions`.

    `values` are the coefficients of those combinations. The result is the root of the summed
    squares of the relative L2 errors. A single norm gives it, with one more axis for the time.
    """
    count, device, everywhere = len(exact), exact[0].device, [LINE] * exact[0].ndim
    logs = torch.stack([l2_norm(f.terms, everywhere).log() for f in (functions[0], *exact)])
    logs = torch.maximum(logs[1:], logs[0]).nan_to_num(neginf=0.0)
    cells = pixels(torch.diag((logs.min() - logs).exp()), count)
    weights = torch.cat([values.view(count, -1).T, -torch.eye(count, device=CPU)]).to(device)
    pairs = zip([*functions, *exact], weights, strict=True)
    terms = [term for f, row in pairs for term in times_levels(f, cells, row).terms]
    return float((l2_norm(terms, [LINE, *everywhere]).log() - logs.min()).exp().nan_to_num())
