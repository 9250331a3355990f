"""Expectation values and matrix elements of an `Operator`.

`matrix_elements` is public, and `mean_of` serves `expectation` and `kinetic_energy`. The operator
is turned into an MPO on its box (`train_of`), which is contracted with the tensor trains of the
states. An operator that acts only on the levels (the components of a `VectorFunction`) has no box,
and is applied to the state directly.
"""

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from .._accuracy import warn
from .._domains.box import BoxDomain
from .._functions.expansion import Expansion
from .._functions.order import arranged, in_one_order, in_order
from .._functions.roughness import jumps_of
from .._functions.separated import SeparatedFunction, expansion_of, order_of, stored_of, wrap
from .._functions.term import Term
from .._functions.vector import (
    WaveFunction,
    check_position_space,
    check_wave,
    coordinates_in,
    joined,
    on_levels,
)
from .._inputs.checks import as_list
from .._linalg.scaled import Scaled
from .._operators.algebra.action import matrix_between, warn_if_rough, within_box
from .._operators.algebra.formula import multiplies
from .._operators.algebra.operator import (
    Operator,
    acting_on,
    as_function,
    as_operator,
    formula_of,
    levels_for,
    on_box,
    setting_of,
    steep_parts,
    train_of,
    unframed,
)
from .._operators.algebra.swamping import warn_if_swamped
from .._operators.matrix import MatrixPotential
from .._operators.poles import poles_of
from .._operators.train import SeparatedOperator
from .state import (
    any_snapshot,
    checked_state,
    density_of,
    first_axis,
    is_density,
    norm_of,
    over_norms,
    part_of,
)

_OUTSIDE_PROBABILITY = 1e-10
"""A density that has more than this probability outside an operator's box gets a warning."""


def _checked_bra(train: SeparatedOperator, state: Expansion, hidden_axes: int) -> Term:
    """Return the part of `state` in the box of the MPO `train`, as one tensor train.

    A warning is given if the state jumps along an axis on which the operator has more than one
    derivative. The true matrix element is then infinite, and the computed one leaves the jump out.
    The warning does not count the first `hidden_axes`, which hold the levels of a `VectorFunction`.
    """
    wave = within_box(train, state)[0]
    axes = {j for j, orders in enumerate(train.orders) if orders.sum(1).max() > 1}
    poles = poles_of(train, [0.0] * train.ndim) if axes else []
    if axes and (rough := axes & set(jumps_of(state, wave, state.metadata.rings, poles))):
        axis = arranged(range(state.ndim), state.metadata.order)[min(rough)]
        warn(
            f"u jumps on axis {axis - hidden_axes}, or is cut by the edge of the "
            "box, so its squared momentum is infinite; the value leaves the jump out"
        )
    return wave


def _mean_in_density(u: WaveFunction, A: Operator, over: BoxDomain | None) -> Tensor:
    """Return the mean of a multiplicative operator `A`, where `u` is a probability density."""
    density, function = density_of(u, over), expansion_of(as_function(A, "V"))
    function = in_order(function, order_of(joined(u)))
    warn_if_rough(train_of(A, 0))
    if (lost := 1 - float(density.probability(function.domain).detach())) > _OUTSIDE_PROBABILITY:
        warn(
            f"u has probability {lost:.1e} outside the operator's box, and that part is left out; "
            "make the operator on a larger box"
        )
    return density.mean(function)


def mean_of(u: WaveFunction, A: Operator, over: BoxDomain | None) -> Tensor:
    """Return ``<u|A|u> / <u|u>`` for one state, which is first restricted to `over` if given."""
    if (frame := setting_of(A).frame) is not None:
        part = wrap(checked_state(u, over))
        inner = coordinates_in(frame, on_levels(part) if first_axis(u) else part, "u")
        return mean_of(inner, unframed(A), None)
    steep, A = steep_parts(A), acting_on(A, u)
    levels, order = levels_for(A, u, "u"), order_of(joined(u))
    if steep:
        warn_if_swamped(steep, [part_of(u, over)], first_axis(u))
    if is_density(u) and multiplies(formula_of(A)):
        return _mean_in_density(u, A if A.domain else on_box(A, u.domain), over)
    snapshot = any_snapshot(u, over)
    if snapshot is not None:
        train = train_of(A if A.domain else on_box(A, u.domain), levels, order=order)
        if not train.requires_grad and train.box == snapshot.domain:
            warn_if_rough(train)
            return snapshot.expectation(train.cores, train.functions, train.orders)
    state = checked_state(u, over)
    if A.domain is None:
        unit = on_levels(wrap(state)).normalize()
        return unit.inner(A @ unit)
    train, size = train_of(A, levels, order=order), norm_of(state)
    warn_if_rough(train)
    value = matrix_between(train, [_checked_bra(train, state, first_axis(u))], [state])
    return over_norms(Scaled(*(part[0, 0] for part in value)), size, size)


def matrix_elements(states: Sequence[WaveFunction], A: Operator | SeparatedFunction) -> Tensor:
    """The matrix of ``<states[i]|A|states[j]>``. The states are taken as they are, with their
    norms.

    Examples
    --------
    >>> (x,), (p,) = aa.Operator.position(box := aa.BoxDomain(-8, 8)), aa.Operator.momentum(box)
    >>> states, _ = aa.HamiltonianSolver((p**2 + x**2) / 2).eigenstates(3)
    >>> (aa.matrix_elements(states, x).abs() ** 2).round(decimals=8).tolist()
    [[0.0, 0.5, 0.0], [0.5, 0.0, 1.0], [0.0, 1.0, 0.0]]
    """
    if isinstance(states, WaveFunction):
        raise TypeError("states must be a list of states; for one, use expectation")
    waves = as_list(states, "states")
    if not isinstance(A, (Operator, SeparatedFunction, MatrixPotential)):
        raise TypeError(f"A must be an Operator or a SeparatedFunction, got {A!r:.80}")
    operator = cast(Operator, as_operator(A))
    if (frame := setting_of(operator).frame) is not None:
        waves = [coordinates_in(frame, u, f"states[{k}]") for k, u in enumerate(waves)]
        operator = unframed(operator)
    operator = acting_on(operator, waves[0])
    for k, u in enumerate(waves):
        check_wave(u, f"states[{k}]", waves[0])
        levels = levels_for(operator, u, f"states[{k}]")
        check_position_space(u, f"states[{k}]")
    if operator.domain is None:
        images = [operator @ u for u in waves]
        return torch.stack([torch.stack([u.inner(image) for image in images]) for u in waves])
    functions = in_one_order([stored_of(joined(u)) for u in waves])
    warn_if_swamped(steep_parts(operator), functions, first_axis(waves[0]))
    train = train_of(operator, levels, order=functions[0].metadata.order)
    warn_if_rough(train)
    return matrix_between(
        train, [_checked_bra(train, f, first_axis(waves[0])) for f in functions], functions
    ).value()
