"""An operator's action on a function, and its matrix elements between functions.

The operator arrives as a `SeparatedOperator`: an MPO whose cores combine a few functions of each
axis, each with its orders of derivatives on bra and ket. `applied` serves ``A @ u``, and
`matrix_between` serves observables and energies.

A wave from a general solver may hold a *variation*: a term of value zero, through which gradients
find their way back to the solver (see `_functions/adjoint.py`). It is split off and treated apart.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from ..._accuracy import Account, warn
from ..._bases.base import Basis
from ..._bases.composite import Stacked, product
from ..._bases.polynomial import Polynomial
from ..._cache import once_each
from ..._domains.box import sides
from ..._domains.intervals import breaks_within
from ..._functions import error_rules
from ..._functions.adjoint import Cotangent, axis_by_axis, mapped, split, varied
from ..._functions.expansion import Expansion, PendingAccount
from ..._functions.levels import cell_values, count_of, matrices, pixels
from ..._functions.profiles import as_train, outside, polynomials_of
from ..._functions.roughness import warn_of_deltas
from ..._functions.term import Term
from ..._functions.truncation import truncate
from ..._inputs.arrays import COMPLEX, Array, from_numpy, to_numpy
from ..._inputs.limits import check_size
from ..._linalg.scaled import Scaled, normalise
from ..._special import composite_rule
from ..matrices import OperatorCores
from ..train import SeparatedOperator
from .atoms import SEPARATING
from .formula import Evaluator, Formula

_NOTICED = 1e-4
"""The fraction of a wave's norm that may lie outside the operator's box without a warning. It
corresponds to a probability of 1e-8."""

_FEW_TERMS = 16
"""A wave with more terms than this is merged into one train after a matrix has mixed its levels."""

_ROUGH = 1e-8
"""The relative error up to which a function of several axes may be approximated by a train without
a warning. It equals the default tolerance of the exact solvers."""

_STEP = 1e-8
"""A coefficient, whose largest value is near 1, counts as jumping if it does so by more than
this."""


def within_box(operator: SeparatedOperator, function: Expansion) -> tuple[Term, Account]:
    """Return the part of `function` in the operator's box, and the error of dropping the rest.

    The part is one train of piecewise polynomials. Any variation of `function` is left to the
    caller.
    """
    function = function.with_terms(split(function.terms)[0])
    lost = outside(function, operator.box).total
    if lost > max(_NOTICED, function.errors.total):
        warn(
            f"u has probability {lost**2:.1e} outside the operator's box, and that part is left "
            "out; make the operator on a larger box"
        )
    cause = "a wave reached past the box of an operator"
    return operator.regular(as_train(function, operator.box)), Account.of(lost, cause, local=False)


def applied(operator: SeparatedOperator, function: Expansion) -> Expansion:
    """Return the image of `function` under an `operator` whose derivatives all act on the ket."""
    wave, lost = within_box(operator, function)
    highest = {j: n for j, row in enumerate(operator.orders) if (n := int(row[:, 1].max()))}
    steps = {j: _steps(operator.functions[j], operator.orders[j]) for j in highest}
    warn_of_deltas(replace(function, domain=operator.box), highest, wave, steps)
    own, cores = polynomials_of(wave), []
    for core, orders in zip(operator.cores, operator.orders, strict=True):
        cores.append(core[:, np.argsort(orders[:, 1], kind="stable").tolist()])
    pairs = list(zip(cores, wave.coefficients.cores, strict=True))
    check_size(
        sum(a.numel() * b.numel() for a, b in pairs), "A @ u", "use expectation or matrix_elements"
    )
    images = partial(_all_images, operator)
    term = wave.rebuilt([torch.kron(a.to(b.device), b.contiguous()) for a, b in pairs], images(own))
    variations = mapped(split(function.terms)[1], operator.box, term, axis_by_axis(images, cores))
    result = Expansion((term, *variations), operator.box, metadata=function.metadata.surviving())
    numbers = [basis.sharpness() for basis in own]
    before = replace(function, account=PendingAccount(error_rules.plus, function, lost))
    magnified = PendingAccount(_magnified, before, result, operator, numbers)
    return replace(result, account=magnified)


def _steps(functions: Polynomial, orders: Array) -> Array:
    """Return the points at which a coefficient of a derivative jumps, as a mass may."""
    jumps = to_numpy(functions.jumps().abs())[:, orders[:, 1] > 0]
    return functions.breaks[jumps.max(1) > _STEP]


def _all_images(operator: SeparatedOperator, bases: Sequence[Basis]) -> list[Basis]:
    """Return, for each axis, all of the operator's functions applied to all members of its
    basis."""
    orders = [tuple(row[:, 1].tolist()) for row in operator.orders]
    own = once_each(lambda basis, side: basis.polynomial(side), bases, sides(operator.box))
    return once_each(_images, operator.functions, orders, own, operator.counts)


def on_levels_alone(formula: Formula, function: Expansion) -> Expansion:
    """Return `formula` applied to `function`, if the formula is just a matrix on the levels."""
    count, device = count_of(function), function.device
    matrix = torch.zeros(count, count, dtype=COMPLEX, device=device)
    for monomial, c in formula.items():
        entries = from_numpy(
            c + 0j if isinstance(c, np.ndarray) else c * np.eye(count) + 0j, device
        )
        matrix = matrix + Evaluator.of({monomial: 1})({}).to(device) * entries

    @cache
    def mixed(basis: Basis) -> Basis:
        return pixels(matrix @ cell_values(basis, count, count), count)

    own, variations = split(function.terms)
    terms = tuple(replace(term, bases=(mixed(term.bases[0]), *term.bases[1:])) for term in own)
    transposed = axis_by_axis(lambda bases: [mixed(bases[0]), *bases[1:]])
    terms += mapped(variations, function.domain, terms[0], transposed)
    result = Expansion(terms, function.domain, metadata=function.metadata.surviving())
    size = float(torch.linalg.matrix_norm(matrix.detach(), 2).log())
    errors = PendingAccount(error_rules.of_map, function, result, size, result.ndim)
    result = replace(result, account=errors)
    # Each term now reaches every level, so reading the levels would cost the square of their count.
    plain = all(not t.requires_grad and all(b.bounded for b in t.bases) for t in terms)
    return truncate(result, 0.0, None, None) if plain and len(terms) > _FEW_TERMS else result


def separation_errors(operator: SeparatedOperator) -> Account:
    """Return the relative errors from approximating functions of several axes in `operator` by
    trains."""
    return operator.relative_errors.where(lambda entry: entry.cause.startswith(SEPARATING))


def warn_if_rough(operator: SeparatedOperator) -> None:
    """Warn if a function of several axes in `operator` is poorly approximated by its train.

    This is for uses that have no tolerance. A solver compares that error with its own tolerance.
    """
    errors = separation_errors(operator)
    if errors.total > _ROUGH:
        warn(f"the operator has a relative error of about {errors.total:.0e}, from {errors.cause}")


def _magnified(
    before: Expansion, result: Expansion, operator: SeparatedOperator, numbers: Sequence[float]
) -> Account:
    """Return the errors of `result`, which is `operator` applied to the wave `before`.

    The wave's error is taken to be spread over the box, and to hold the highest wave `numbers` that
    its bases can. It therefore grows by the operator's root mean square at those wave numbers.
    """
    errors = error_rules.of_map(before, result, operator.log_size(numbers), result.ndim)
    return errors + operator.relative_errors


def _images(functions: Polynomial, orders: tuple[int, ...], basis: Polynomial, count: int) -> Basis:
    """Return each of `functions` times a derivative of each member of `basis`.

    ``orders[k]`` is the order of the derivative for function ``k``. The result is sorted by that
    order. On a discrete axis with `count` levels, the `functions` stand for matrices.
    """
    if count:
        images = matrices(functions, count).to(basis.device) @ cell_values(basis, count, count)
        return pixels(images.transpose(0, 1).flatten(1), count)
    parts = []
    for order, slopes in enumerate(basis.derivatives(max(orders))):
        if chosen := [k for k, own in enumerate(orders) if own == order]:
            factors = functions.coefficients[..., chosen].to(basis.device)
            parts.append(product(Polynomial(functions.breaks, factors), slopes, (1, 1)))
    return Stacked(*parts) if parts[1:] else parts[0]


def _stacked(parts: Sequence[Tensor]) -> Tensor:
    """Stack tensors of different shapes, filled out with zeros."""
    shape = np.max([part.shape for part in parts], 0)
    widths = ([n for gap in (shape - part.shape)[::-1] for n in (0, int(gap))] for part in parts)
    return torch.stack(list(map(torch.nn.functional.pad, parts, widths)))


class _AxisIntegrals:
    """The matrices of an operator's functions on one axis, between the bases of several waves."""

    def __init__(
        self, functions: Polynomial, orders: Array, bases: Sequence[Polynomial], levels: int
    ) -> None:
        self.orders, device = orders.tolist(), bases[0].device
        if levels:
            self.matrices: Tensor | None = matrices(functions, levels).to(device)
            self.values = [_stacked([cell_values(basis, levels, levels) for basis in bases])]
            return
        marks = np.concatenate([functions.breaks, *(basis.breaks for basis in bases)])
        terms = max(basis.terms for basis in bases) + functions.terms // 2
        rule = composite_rule(breaks_within(functions.support, marks), terms)
        x, weights = (from_numpy(part.ravel(), device) for part in rule)
        self.matrices = None
        self.weights = (functions(x.to(functions.device))[:, 0].to(device) * weights[:, None]).T
        rows = once_each(lambda b: [d(x)[:, 0] for d in b.derivatives(orders.max())], bases)
        self.values = [_stacked(column) for column in zip(*rows, strict=True)]

    def after(self, bra: int) -> Tensor:
        """Return ``(waves, m, size, size)``: the matrices of the ``m`` functions, with the basis of
        the wave at index `bra` on the left and that of each wave on the right."""
        if self.matrices is not None:
            return self.values[0][bra].mH @ self.matrices @ self.values[0][:, None]
        pairs = zip(self.weights, self.orders, strict=True)
        return torch.stack(
            [(self.values[a][bra].mH * g) @ self.values[b] for g, (a, b) in pairs], 1
        )


def matrix_between(
    operator: SeparatedOperator, waves: Sequence[Term], functions: Sequence[Expansion] = ()
) -> Scaled:
    """Return the matrix of a time-independent `operator` between `waves` from `as_train`.

    `functions` are the expansions that the `waves` were made from. If they are given, the matrix
    also has the gradient that is due to their variations.
    """
    matrix = _matrix_between(operator, waves)
    own = OperatorCores(operator.cores, operator.functions, operator.orders, operator.counts)

    def rule(k: int, weights: Scaled) -> Cotangent:
        places = [(j, (j, k), True) for j in range(len(waves))]
        places += [(j, (k, j), False) for j in range(len(waves))]
        parts = [
            own.cotangent(waves[j], Scaled(*(part[place] for part in weights)), as_ket)
            for j, place, as_ket in places
            if weights.mantissa[place]
        ]
        return lambda bases: [covector for part in parts for covector in part(bases)]

    for k, function in enumerate(functions):
        matrix = varied(matrix, split(function.terms)[1], partial(rule, k))
    return matrix


def _matrix_between(operator: SeparatedOperator, waves: Sequence[Term]) -> Scaled:
    columns = list(zip(*map(polynomials_of, waves), strict=True))
    shared: dict[tuple[object, ...], _AxisIntegrals] = {}
    axes = []
    for j, (functions, bases) in enumerate(zip(operator.functions, columns, strict=True)):
        if (key := (functions, bases)) not in shared:
            shared[key] = _AxisIntegrals(functions, operator.orders[j], bases, operator.counts[j])
        axes.append(shared[key])
    trains = zip(*(wave.coefficients.cores for wave in waves), strict=True)
    cores, weights = list(map(_stacked, trains)), torch.cat([wave.weights for wave in waves])
    exponents, rows = from_numpy([float(wave.exponent) for wave in waves], weights.device), []
    for bra in range(len(waves)):
        tables = once_each(lambda axis, bra=bra: axis.after(bra), axes)
        left, exponent = (
            (weights[bra].conj() * weights).view(-1, 1, 1, 1),
            exponents[bra] + exponents,
        )
        for table, core, kets in zip(tables, operator.cores, cores, strict=True):
            left, shift = normalise(
                _extended(left, table, core.to(kets.device), kets, bra), (1, 2, 3)
            )
            exponent = exponent + shift.view(-1)
        rows.append((left.view(-1), exponent))
    return Scaled(*map(torch.stack, zip(*rows, strict=True)))


def _extended(left: Tensor, table: Tensor, core: Tensor, waves: Tensor, bra: int) -> Tensor:
    """Extend the left environments ``(waves, r, a, r')`` by one axis.

    `core` is the operator's core there, `table` has the matrices of its functions, and `waves` has
    the core of each wave. The wave at index `bra` is the bra of every environment.
    """
    half = torch.einsum("kpar,krjs->kpajs", left, waves)
    acted = torch.einsum("kpajs,kaijb->kpibs", half, torch.einsum("amb,kmij->kaijb", core, table))
    return torch.einsum("piq,kpibs->kqbs", waves[bra].conj(), acted).contiguous()
