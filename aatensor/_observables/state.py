"""What the observables share: the state that they measure, its normalisation, and its constants.

An observable gets a user's function `u`, and perhaps a box `over` to which `u` is restricted.
`checked_state` turns those into an `Expansion`, the internal form of a function: a sum of tensor
trains or CP sums, with its errors and metadata. The components of a `VectorFunction`, its *levels*,
become one more axis, the first.

Norms are `Scaled` numbers, a mantissa and a power of 2, since a product over many axes can leave
the range of a float.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._accuracy import warn
from .._cache import once_each
from .._domains.box import BoxDomain, check_box, domain_of, for_each_axis, limits, sides
from .._domains.intervals import LINE, Interval
from .._functions.densities import Density
from .._functions.discretise import Discretisation
from .._functions.expansion import Expansion
from .._functions.integrals import ROUGH, l2_norm
from .._functions.levels import with_discrete_axes
from .._functions.metadata import DEFAULT_HBAR, DEFAULT_MASS, Metadata
from .._functions.order import arranged_box
from .._functions.parameters import refuse_forward_mode, value_only
from .._functions.restriction import restrict
from .._functions.separated import metadata_of, order_of, snapshot_of, stored_of
from .._functions.series import NotTogether, Series
from .._functions.series_integrals import series_norm
from .._functions.snapshot import DenseSnapshot, Snapshot
from .._functions.vector import VectorFunction, WaveFunction, check_wave, joined, over_levels
from .._inputs.arrays import EPSILON, Array
from .._inputs.checks import ZeroState, as_parameter, as_positive, per_axis
from .._inputs.types import PerAxis
from .._linalg.scaled import Scaled
from .._linalg.train import Train
from .._operators.algebra.operator import Operator

_NOISY, _MAGNIFIED = 1e-2, 10
"""The part of a state in a box gets a warning if its relative error is above `_NOISY`, and also
above `_MAGNIFIED` times the error of the whole state. `check_bright` uses `_MAGNIFIED` again, as a
margin for the difference between the errors at two times."""


def is_density(u: WaveFunction) -> bool:
    """Whether `u` is already a probability density, as a `marginal` or an ``abs2()`` is."""
    check_wave(u, "u")
    return not isinstance(u, VectorFunction) and metadata_of(u).quantity == "density"


def checked_state(u: WaveFunction, over: BoxDomain | None) -> Expansion:
    """Return the part of a wave that is measured. It has the order of the wave's train, and the
    levels of a `VectorFunction` are one of its axes; see `places_of`."""
    if is_density(u):
        raise ValueError(
            "u is a probability density, such as a marginal, and has lost the phase that this "
            "observable needs; take the observable of the wave itself"
        )
    return part_of(u, over)


def part_of(u: WaveFunction, over: BoxDomain | None) -> Expansion:
    """Return the part in `over` of `u`, which may be a wave or a density."""
    return measured_part(stored_of(joined(u)), stored_box(u, over))


def density_of(u: WaveFunction, over: BoxDomain | None) -> Density:
    """Return the part in `over` of a function `u` that is already a probability density."""
    return Density(part_of(u, over))


def survival_of(u: WaveFunction, over: BoxDomain | None) -> float | Tensor:
    """Return the squared norm of `u` over the squared norm with which its run began.

    This share differs from 1 after absorption or gain. With `over`, probabilities refer to the part
    of the wave in that box, and the result is 1.
    """
    return metadata_of(joined(u)).survival if over is None else 1.0


def quick_state(u: WaveFunction, over: BoxDomain | None) -> DenseSnapshot | None:
    """Return the `DenseSnapshot` of `u`, or None if it has none or if `over` is given.

    A snapshot holds the coefficients of a dense state in the bases of the solver that made it. Many
    observables can be read from those cheaply.
    """
    return found if isinstance(found := any_snapshot(u, over), DenseSnapshot) else None


def any_snapshot(u: WaveFunction, over: BoxDomain | None) -> Snapshot | None:
    """Do as `quick_state`, but also return the snapshot of a tensor train."""
    check_wave(u, "u")
    return snapshot_of(joined(u)) if over is None else None


def measured_part(whole: Expansion, over: BoxDomain | None) -> Expansion:
    """Return the function `whole`, restricted to the box `over`.

    A warning is given if the part in `over` is so small that, once normalised, it is mostly error.
    """
    refuse_forward_mode(whole, "an observable")
    part = restrict(whole, over)
    if part is not whole and _is_noise(part.errors.total, whole.errors.total):
        warn(
            f"so little of u lies in over that its relative error there is about "
            f"{part.errors.total:.0e}; take a box nearer to the wave, or a smaller tol"
        )
    return part


def _is_noise(error: float, whole: float) -> bool:
    return error > max(_NOISY, _MAGNIFIED * whole)


def check_bright(series: Series, states: Sequence[WaveFunction], over: BoxDomain | None) -> None:
    """Raise `NotTogether` if at some time of `series` very little of the wave may lie in `over`.

    `series` holds some times of the `states` as one batch. On that exception `at_each_time` splits
    the batch, until such times are measured one by one, and `measured_part` can warn about them.
    """
    if over is None or not over.bounded:
        return
    with torch.no_grad():
        size = series_norm(series.without_factor(), intervals_of(states, over)).log().min()
        data = l2_norm(series.data, [LINE] * over.ndim, ROUGH).log()
    error = max(states[0].error_estimate, EPSILON)
    if _is_noise(_MAGNIFIED * error * float((data - size).exp()), error):
        raise NotTogether


def first_axis(u: WaveFunction) -> int:
    """Return the index in ``joined(u)`` of the user's axis 0: 1 if `u` has levels, else 0."""
    return int(isinstance(u, VectorFunction))


def own_axes(u: WaveFunction) -> int:
    """Return the number of axes of `u` that are the system's, and not modes of a bath."""
    baths = metadata_of(joined(u)).baths
    return u.ndim - len(baths.owners if baths else ())


def own_domain(u: WaveFunction) -> BoxDomain:
    """Return the domain of `u` without the modes of any baths."""
    count, domain = own_axes(u), u.domain
    return domain if count == u.ndim else domain_of(sides(domain)[:count], domain.bounded)


def whole_box(u: WaveFunction, box: BoxDomain | None) -> BoxDomain | None:
    """Return a user's `box` with the axes of the baths of `u` added, if it has only the
    system's."""
    if not (isinstance(box, BoxDomain) and box.ndim == own_axes(u) < u.ndim):
        return box
    return domain_of([*sides(box), *sides(u.domain)[box.ndim :]], box.bounded)


def stored_box(u: WaveFunction, box: BoxDomain | None, name: str = "over") -> BoxDomain | None:
    """Check a user's `box`, and return it with the axes of `checked_state`."""
    found = over_levels(u, whole_box(u, box), name)
    return found and arranged_box(found, order_of(joined(u)))


def beside(u: WaveFunction, function: Expansion, on_modes: Callable[[int], Array]) -> Expansion:
    """Return a `function` that lacks the modes of the baths of `u`, times a vector on each of them.
    ``on_modes(levels)`` gives that vector."""
    if not (missing := joined(u).ndim - function.ndim):
        return function
    counts = joined(u).domain.levels[-missing:]
    return with_discrete_axes(function, once_each(on_modes, counts))


def intervals_of(states: Sequence[WaveFunction], over: BoxDomain | None) -> Sequence[Interval]:
    """Return the interval of each axis over which an observable of `states` integrates.

    The states are the results of one call of a solver, so they share their domain.
    """
    if over is not None:
        check_box(over, "over", states[0].domain)
    return limits(over or states[0].domain)


def norm_of(state: Expansion, box: BoxDomain | None = None) -> Scaled:
    """Return the L2 norm of `state` on `box`, or by default on its whole domain."""
    refuse_forward_mode(state, "an observable")
    return l2_norm(state.terms, limits(box or state.domain))


def discretised(u: Expansion) -> Discretisation:
    """Return `u` expressed in a finite basis on each axis, with the same inner products."""
    return Discretisation(u.terms, limits(u.domain))


def without_derivatives(value: Tensor, u: WaveFunction, name: str, *arguments: object) -> Tensor:
    """Return the `value` of the observable `name`, marked so that asking for its gradient raises.

    The mark covers the parameters of `u`, and any tensors among the `arguments`.
    """
    return value_only(value, stored_of(joined(u)), name, arguments)


def one_train(discrete: Discretisation) -> tuple[Discretisation, Train]:
    """Sum the terms of `discrete` into one tensor train, and raise `ZeroState` if that is zero.

    Return the discretisation that the train refers to, and the train. Every axis of that
    discretisation has an explicit `basis`.
    """
    train = discrete.train()[0]
    if not train.norm().mantissa:
        raise ZeroState("u is zero there, so it has no observables")
    if any(space.basis is None for space in discrete.spaces):
        discrete = Discretisation([discrete.term(train)], discrete.intervals)
        train = discrete.train()[0]
    return discrete, train


def over_norms(value: Scaled, *norms: Scaled) -> Tensor:
    """Return `value` divided by each of the `norms`, and raise `ZeroState` if one is zero."""
    for size in norms:
        if not size.mantissa.all():
            raise ZeroState("u is zero there, so it has no observables")
        value = Scaled(value.mantissa / size.mantissa, value.exponent - size.exponent)
    return value.value()


def hbar_of(u: WaveFunction, given: float | None) -> float:
    """Return the `given` value of ``hbar``, or else that of the wave, or else the default."""
    if given is not None:
        return as_positive(given, "hbar")
    return _undisputed(u, "hbar").hbar or DEFAULT_HBAR


def masses_of(u: WaveFunction, given: PerAxis | None) -> tuple[float, ...]:
    """Return a mass for each spatial axis: the `given` one, or else the wave's, or the default."""
    if given is not None:
        return for_each_axis(as_parameter(given, "mass", positive=True), own_domain(u), 0, "mass")
    masses = _undisputed(u, "mass").mass or DEFAULT_MASS
    return per_axis(masses[first_axis(u) :] or masses, u.ndim, "mass")[: own_axes(u)]


def kinetic_terms(u: WaveFunction) -> Operator | None:
    """Return the terms of the wave's Hamiltonian that contain momenta.

    The result is None if those terms are just ``sum p^2 / 2m``, or if the wave has no Hamiltonian.
    """
    kinetic = metadata_of(joined(u)).kinetic
    return kinetic and kinetic.operator


def _undisputed(u: WaveFunction, name: str) -> Metadata:
    """Return the metadata of `u`, and warn if its value of `name` ("mass" or "hbar") is a guess."""
    metadata = metadata_of(joined(u))
    if name in metadata.disputed:
        warn(
            f"u is made of waves that differ in {name}, or is a part of a wave whose kinetic "
            "energy is more than p^2 / 2m, or comes from a file that does not state it, so the "
            f"value is a guess; pass {name}=",
            UserWarning,
        )
    return metadata
