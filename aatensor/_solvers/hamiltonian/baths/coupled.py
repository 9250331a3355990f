"""Turn the `Problem` of a system into that of the system with the modes of its baths.

A `Plan` has the modes. Each becomes one more discrete axis, whose levels count its quanta.
The wave starts with no quanta, and the error of the fit enters its account. The run then keeps only
the levels that the wave reaches, and measures the error of that as it does for any basis.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._accuracy import Account
from ...._bases.polynomial import Polynomial
from ...._cache import once_each
from ...._domains.box import domain_of, sides
from ...._domains.intervals import LevelRange
from ...._functions.devices import common_device
from ...._functions.expansion import Expansion
from ...._functions.levels import from_matrices, with_discrete_axes
from ...._functions.metadata import BathModes
from ...._functions.order import Order
from ...._functions.term import Term
from ...._inputs.arrays import Array, from_numpy
from ...._operators.algebra.operator import Operator, on_box, terms_of
from ...._operators.train import Part, sum_train, unit_operator
from ..model.problem import Problem, Push
from .bath import Bath


class Plan(NamedTuple):
    """The modes of a run, with the number of levels of each, and the order of all axes."""

    modes: BathModes
    counts: Sequence[int]
    order: Order
    errors: Account
    """The relative errors that the fit adds to the wave."""


def on_system(bath: Bath, problem: Problem, hidden: int) -> Operator:
    """Return the coupling of a `bath` on the user's axes, which follow the `hidden` ones."""
    box = domain_of(sides(problem.box)[hidden:])
    return bath.coupling if bath.coupling.domain else on_box(bath.coupling, box)


@cache
def _ladder(count: int, device: torch.device) -> Polynomial:
    """Return the functions for the matrices 1, ``b^H b`` and ``b + b^H`` on `count` levels."""
    lowering = np.diag(np.sqrt(np.arange(1, count)), 1)
    entries = np.array([np.eye(count), np.diag(np.arange(count)), lowering + lowering.T])
    with torch.inference_mode(False):
        return from_matrices(from_numpy(entries + 0j, device))


def _times(part: Part, counts: Sequence[int], cores: Sequence[Tensor] | None = None) -> Part:
    """Return a `part` of the system times the operator on the modes whose `cores` combine the
    matrices of `_ladder`, which by default is the identity."""
    term, device = part.term, part.term.weights.device
    cores = cores or [from_numpy(np.eye(3)[None, :, :1] + 0j, device)] * len(counts)
    bases = [*term.bases, *(_ladder(count, device) for count in counts)]
    whole = term.rebuilt([*term.coefficients.cores, *cores], bases)
    return Part(whole, (*part.orders, *[()] * len(counts)), part.channel)


def with_idle_modes(problem: Problem, counts: Sequence[int]) -> Problem:
    """Return a `problem` in the user's order, with further axes of these numbers of levels on which
    its Hamiltonian does nothing."""
    if not counts:
        return problem
    terms, mass = problem.terms, problem.mass
    box = domain_of([*sides(terms.box), *map(LevelRange, counts)])
    parts = [_times(part, counts) for part in terms.parts]
    return replace(
        problem,
        terms=terms._replace(parts=parts, box=box, uniform_drifts=None),
        mass=(*mass, *mass[:1] * len(counts)) if mass[1:] else mass,
        boundaries=(*problem.boundaries, *["open"] * len(counts)),  # type: ignore[arg-type]
    )


def with_modes(problem: Problem, baths: Sequence[Bath], plan: Plan, hidden: int) -> Problem:
    """Return the problem of the system together with the modes of a `plan`, in its order."""
    modes, counts, device = plan.modes, plan.counts, common_device(problem.terms.devices)

    def charged(function: Expansion) -> Expansion:
        return replace(function, account=function.errors + plan.errors)

    problem = replace(
        problem,
        initial=problem.initial and charged(problem.initial),
        sources=[Push(v, charged(f)) for v, f in problem.sources],
    )
    if not counts:
        return problem.in_order(plan.order)
    whole, owners = with_idle_modes(problem, counts), np.array(modes.owners)

    def sum_over_modes(matrix: int, factors: Array) -> list[Tensor]:
        return sum_train(list(from_numpy(np.outer(factors, np.eye(3)[matrix]) + 0j, device)))

    parts, errors, levels = (
        list(whole.terms.parts),
        whole.terms.errors,
        problem.box.levels[0] * hidden,
    )
    for k, bath in enumerate(baths):
        coupling = terms_of(on_system(bath, problem, hidden), levels).to(device)
        force = sum_over_modes(2, np.array(modes.couplings) * (owners == k))
        parts += [_times(part, counts, force) for part in coupling.parts]
        errors += coupling.errors
    ones = once_each(lambda side: unit_operator(side, device), sides(problem.box))
    one = Part.multiplying(Term.of([from_numpy([[[1 + 0j]]], device)] * len(ones), ones))
    parts.append(_times(one, counts, sum_over_modes(1, np.array(modes.energies))))
    vacua = once_each(lambda count: np.eye(count)[0], counts)

    def cold(function: Expansion) -> Expansion:
        return function if function.metadata.baths else with_discrete_axes(function, vacua)

    found = replace(
        whole,
        terms=whole.terms._replace(parts=parts, errors=errors, is_heated=True),
        initial=problem.initial and cold(problem.initial),
        sources=[Push(v, cold(f)) for v, f in problem.sources],
        baths=modes,
    )
    return found.in_order(plan.order)
