"""Observables that are inner products: `expectation` and `autocorrelation`.

Each has a way to measure one state, and a way to measure a `Series`: the results of an exact solver
(one without time steps) at many times, held as a batch. `at_each_time` chooses between the two. The
expectation of an `Operator` is left to ``elements.py``.

A `Series` has one *node* for each time. A function that `has_nodes` of its own, as the solution for
a source has those of its quadrature in time, cannot be paired with such a batch. A *snapshot* holds
a dense state in the bases of its solver. `quick_state` and `quick_inner` read that cheaply, if the
other function `is_plain`: it has no such nodes, and no gradient.

A function on the whole space is sampled only in a box, its *window*, and is zero outside that box.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from .._accuracy import warn
from .._cache import remember
from .._domains.box import BoxDomain, domain_of, limits, sides
from .._functions import integrals
from .._functions.devices import on_device
from .._functions.expansion import Expansion
from .._functions.film import is_plain
from .._functions.levels import on_every_level
from .._functions.order import in_one_order, in_order
from .._functions.separated import (
    SeparatedFunction,
    check_function,
    expansion_of,
    order_of,
    quick_inner,
    stored_of,
    wrap,
)
from .._functions.series import Series
from .._functions.series_integrals import series_inner, series_norm
from .._functions.sizes import has_nodes
from .._functions.term import multiplied
from .._functions.vector import VectorFunction, WaveFunction, check_wave, joined, on_levels
from .._inputs.arrays import COMPLEX, from_numpy
from .._operators.algebra.operator import Operator, as_operator, steep_parts
from .._operators.algebra.swamping import warn_if_swamped
from .._operators.matrix import MatrixPotential
from .._solvers.evolution import at_each_time
from .density import probability
from .elements import mean_of
from .state import (
    beside,
    check_bright,
    checked_state,
    density_of,
    first_axis,
    intervals_of,
    is_density,
    norm_of,
    over_norms,
    own_axes,
    own_domain,
    part_of,
    quick_state,
)

_CUT_OFF_ERROR, _OUTSIDE_PROBABILITY = 1e-6, 1e-8
"""A potential whose error estimate is above `_CUT_OFF_ERROR` is taken not to have died out within
its window. A state that has more than `_OUTSIDE_PROBABILITY` outside that window then gets a
warning."""


def expectation(
    u: WaveFunction | Sequence[WaveFunction],
    V: SeparatedFunction | Operator | MatrixPotential,
    over: BoxDomain | None = None,
) -> Tensor:
    """The mean ``<u|V|u> / <u|u>`` of a function or an operator, as a complex tensor.

    A sequence of states gives one mean for each. With `over`, `u` is first restricted to that box,
    in the norm too. If `u` is a probability density, such as a `marginal`, it stands for ``|u|^2``.

    Like any function, `V` is zero outside its box or window. If `V` is an operator, a warning is
    given when `u` reaches outside the operator's box.
    """
    if isinstance(V, (Operator, MatrixPotential)):
        alone = partial(mean_of, A=cast(Operator, as_operator(V)), over=over)
        return at_each_time(u, alone).to(COMPLEX) if isinstance(u, Sequence) else alone(u)
    if isinstance(u, Sequence):
        check_function(V, "V")

        def together(series: Series) -> Tensor:
            check_function(V, "V", u[0].domain)
            # The batch is split if at some time very little of the wave lies in `over`.
            check_bright(series, u, over)
            # The overall factor of each time cancels against the norms, and is left out.
            intervals, bare = intervals_of(u, over), series.without_factor()
            weighted = multiplied(on_device(expansion_of(V).terms, u[0].device), bare.terms)
            size = series_norm(bare, intervals)
            return over_norms(series_inner(bare.terms, weighted, intervals), size, size)

        means = at_each_time(
            u, partial(_mean, V=V, over=over), None if has_nodes(expansion_of(V)) else together
        )
    else:
        means = _mean(u, V, over)
    if states := u if isinstance(u, Sequence) else [u]:
        warn_if_swamped(steep_parts(V), (part_of(u, over) for u in states), first_axis(states[0]))
    if not V.domain.bounded and V.error_estimate > _CUT_OFF_ERROR and means.numel():
        whole = over or V.domain
        outside = 1 - float(probability(u, domain_of(sides(V.domain)), whole).detach().min())
        if outside > _OUTSIDE_PROBABILITY:
            warn(f"V is cut off by its window, outside which u has probability {outside:.1e}")
    return means


def _mean(u: WaveFunction, V: SeparatedFunction, over: BoxDomain | None) -> Tensor:
    """Return the mean of the function `V` in one state, which may be a wave or a density."""
    snapshot = quick_state(u, over)
    check_function(V, "V", u.domain if getattr(V, "ndim", 0) == u.ndim else own_domain(u))
    levels = len(u) if isinstance(u, VectorFunction) else 0
    key = levels, sides(u.domain)

    def widened() -> Expansion:
        return beside(u, on_every_level(stored_of(V), levels) if levels else stored_of(V), np.ones)

    weight = remember(V, "weight", widened, key) if is_plain(stored_of(V)) else widened()
    if snapshot is not None and is_plain(weight):
        return snapshot.mean(expansion_of(V) if V.ndim == u.ndim else in_order(weight, ()))
    if is_density(u):
        return density_of(u, over).mean(in_order(weight, order_of(joined(u))))
    state, weight = in_one_order([checked_state(u, over), weight])
    size, weighted = norm_of(state), multiplied(weight.terms, state.terms)
    return over_norms(integrals.inner(state.terms, weighted, limits(state.domain)), size, size)


def autocorrelation(initial: WaveFunction, states: WaveFunction | Iterable[WaveFunction]) -> Tensor:
    """``<initial, u> / <initial, initial>`` for one state ``u``, or for each in a sequence.

    With baths, `initial` may be the system's wave. It is then taken with the baths in their thermal
    state, as a run begins, and the result is the correlation function of an absorption line.
    """
    check_wave(initial, "initial")
    start = stored_of(joined(initial))
    intervals = limits(start.domain)
    size = remember(start, "norm", partial(norm_of, start)) if is_plain(start) else norm_of(start)

    def alone(state: WaveFunction) -> Tensor:
        check_wave(state, "a state")
        bra = initial
        if own_axes(state) == initial.ndim < state.ndim:
            # The baths start in the ground state of each mode.
            whole = wrap(beside(state, start, lambda count: np.eye(count)[0]))
            bra = on_levels(whole) if isinstance(initial, VectorFunction) else whole
        check_wave(state, "a state", bra)
        if (product := quick_inner(joined(bra), joined(state))) is None:
            first, second = in_one_order([stored_of(joined(bra)), stored_of(joined(state))])
            product = integrals.inner(first.terms, second.terms, limits(first.domain))
        return over_norms(product, size, size)

    if isinstance(states, WaveFunction):
        return alone(states)
    if not isinstance(states, (list, tuple)):
        # The user may pass a generator to keep only one state in memory, so no list is made of it.
        values = list(map(alone, states))
        return torch.stack(values) if values else from_numpy(np.zeros(0, complex), initial.device)

    def together(series: Series) -> Tensor:
        check_wave(states[0], "a state", initial)
        bra = on_device(start.terms, states[0].device)
        return over_norms(series.scaled(series_inner(bra, series.terms, intervals)), size, size)

    # If the terms of `initial` nearly cancel, the Gram matrices of a batch would lose the result.
    apart = (
        has_nodes(start) or bool(start.metadata.order) or integrals.cancels(start.terms, intervals)
    )
    return at_each_time(states, alone, None if apart else together).to(COMPLEX)
