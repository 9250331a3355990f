"""Parts of a function: on a smaller box, or with axes fixed or integrated out.

`SeparatedFunction.restrict`, `slice` and `integrate` and the observables call these. A general
solver's result may have a *variation*, a term of value zero that carries its gradient
(`adjoint.py`). When axes are removed, that term is set aside and the result gets a new one.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

from torch import Tensor

from .._bases.base import Basis, basis_values
from .._bases.composite import restricted
from .._domains.box import BoxDomain, domain_of, limits, sides
from .._domains.intervals import Interval, overlap
from . import adjoint, error_rules
from .expansion import Expansion, PendingAccount
from .integrals import axis_integrals
from .term import Term


def restrict(function: Expansion, box: BoxDomain | None) -> Expansion:
    if box is None or not box.bounded or box == function.domain:
        return function
    terms = tuple(term.with_bases(restricted, sides(box)) for term in function.terms)
    result = Expansion(terms, box, metadata=function.metadata.surviving())
    pairs = zip(limits(function.domain), sides(box), strict=True)
    if not (cut := sum(overlap(a, b) != tuple(a) for a, b in pairs)):
        return replace(result, account=function.account)
    return replace(result, account=PendingAccount(error_rules.of_map, function, result, 0.0, cut))


def fix_axes(
    function: Expansion, axes: Sequence[int], x: Tensor, terms: Sequence[Term] | None = None
) -> Expansion:
    """Return the function of the other axes, with ``axes[k]`` fixed at ``x[k]``.

    If `terms` are given, only they are used: the caller knows that the others are zero there.
    """
    terms, variations = adjoint.split(terms or function.terms)
    values = [
        [v[0] for v in basis_values([term.bases[axis] for axis in axes], x[:, None])]
        for term in terms
    ]
    result = _without(function, terms, axes, values, power=0)
    readers = [lambda basis, point=point: basis(point[None])[0, 0] for point in x.detach()]
    return _with_variations(result, variations, dict(zip(axes, readers, strict=True)))


def _with_variations(
    result: Expansion, variations: Sequence[Term], readers: Mapping[int, Callable[[Basis], Tensor]]
) -> Expansion:
    """Add to `result` the variation that is left of `variations` once some axes are removed.

    ``readers[j]`` gives the value or the integral of each function of a basis on axis ``j``.
    """
    transposed = adjoint.with_axes_removed(readers)
    found = adjoint.mapped(variations, result.domain, result.terms[0], transposed)
    return result.with_terms(result.terms + found) if found else result


def integrate_axes(
    function: Expansion, axes: Sequence[int], intervals: Sequence[Interval]
) -> Expansion:
    terms, variations = adjoint.split(function.terms)
    values = [axis_integrals(term, intervals, axes) for term in terms]
    readers = {axis: partial(adjoint.integrals_of, interval=intervals[axis]) for axis in axes}
    result = _with_variations(_without(function, terms, axes, values, power=1), variations, readers)
    if function.metadata.quantity != "density":
        return result
    # The marginal of a density stands for the same particle.
    return replace(result, metadata=result.metadata.surviving(function.metadata.survival))


def _without(
    function: Expansion,
    given: Sequence[Term],
    axes: Sequence[int],
    functionals: Sequence[Sequence[Tensor]],
    power: int,
) -> Expansion:
    """Remove `axes` from the `given` terms of `function`, by a linear functional on each.

    ``functionals[t][k]`` holds the functional's values on the basis of ``axes[k]`` in term ``t``.
    `power` is 0 for a slice and 1 for an integral: the functional multiplies a constant by that
    power of the axis's length, which the error estimate needs to know.
    """
    terms = tuple(
        part
        for term, values in zip(given, functionals, strict=True)
        for part in term.without(dict(zip(axes, values, strict=True)))
    )
    kept = sorted(set(range(function.ndim)) - set(axes))
    domain = domain_of([sides(function.domain)[axis] for axis in kept], function.domain.bounded)
    result = Expansion(terms, domain, metadata=function.metadata.keeping_axes(kept, function.ndim))
    account = PendingAccount(error_rules.of_removal, function, result, kept, power)
    return replace(result, account=account)
