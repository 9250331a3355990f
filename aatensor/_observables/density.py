"""Observables of the density ``|u|^2``: probabilities, populations, marginals and random points.

The public functions take a wave, a list of waves, or (except `populations`) a function that is
already a density. The plots use them too. ``state.py`` turns the input into an `Expansion`: a sum
of *terms*, each a tensor train or a CP sum with a basis of functions on every axis. The *levels* of
a `VectorFunction` are its components, which are held as one more axis, the first.

A result of the general solver that has a gradient carries a *variation*: a further term of value
zero that stands for a change ``du`` of the wave (see ``_functions/adjoint.py``). `split` separates
variations from ordinary terms.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import cast, overload

import numpy as np
import torch
from torch import Tensor

from .._accuracy import Account
from .._bases.base import FULL_PRECISION, Basis
from .._bases.composite import Mixed, product
from .._bases.polynomial import Polynomial
from .._cache import once_each
from .._domains.box import BoxDomain, as_indices, check_box, domain_of, like, limits, sides
from .._domains.intervals import LINE, hull, overlap
from .._functions.adjoint import split
from .._functions.discretise import Discretisation
from .._functions.expansion import Expansion, PendingAccount
from .._functions.integrals import l2_norm
from .._functions.levels import component
from .._functions.pairing import is_one_product
from .._functions.random_points import random_points
from .._functions.restriction import integrate_axes, restrict
from .._functions.separated import SeparatedFunction, wrap
from .._functions.series import Series
from .._functions.series_integrals import series_norm
from .._functions.term import Term, multiplied
from .._functions.vector import (
    VectorFunction,
    WaveFunction,
    check_vector,
    check_wave,
    places_of,
)
from .._inputs.checks import as_axes, as_integer, check_type
from .._inputs.limits import check_size
from .._linalg.products import matmul
from .._linalg.scaled import Scaled, normalise
from .._linalg.svd import svd
from .._linalg.train import LOSSLESS, Train
from .._operators.matrix import MatrixPotential
from .._propagators.flow import Flow, are_equal
from .._propagators.waves.wave import Wave, waves_in
from .._solvers.evolution import Evolution, at_each_time
from . import adiabatic
from .reduced import density_matrix
from .state import (
    any_snapshot,
    check_bright,
    checked_state,
    density_of,
    discretised,
    intervals_of,
    is_density,
    measured_part,
    norm_of,
    one_train,
    over_norms,
    own_axes,
    quick_state,
    stored_box,
    survival_of,
    whole_box,
    without_derivatives,
)

_FEW_FUNCTIONS = 12
"""A marginal needs the products of all pairs of basis functions on an axis. For a basis up to this
size those are cheap; a larger basis is first reduced to its natural orbitals."""

_SAMPLING_TOL = 1e-9
"""Relative accuracy to which a product wave is resolved before points are drawn from it. No
feasible number of points could reveal an error of this size."""


def probability(
    u: WaveFunction | Sequence[WaveFunction],
    box: BoxDomain,
    over: BoxDomain | None = None,
) -> Tensor:
    """The probability of finding the particle in `box`.

    The probability is relative to the norm with which the run began, so what an absorber has taken
    counts as being outside. For ``u.normalize()`` it is relative to what is left, and with `over`
    to the part of the wave in that box.
    """
    if isinstance(u, Sequence):

        def together(series: Series) -> Tensor:
            check_box(box, "box", u[0].domain)
            check_bright(series, u, over)
            whole = intervals_of(u, over)
            part = list(map(overlap, limits(box), whole))
            shares = over_norms(series_norm(series, part), series_norm(series, whole)) ** 2
            return shares * series.survival if over is None else shares

        return at_each_time(u, partial(probability, box=box, over=over), together)
    snapshot = quick_state(u, over)
    check_type(box, BoxDomain, "box", "BoxDomain(lower, upper)")
    part = cast(BoxDomain, stored_box(u, box, "box"))
    if snapshot is not None:
        share = snapshot.probability(limits(part))
    elif is_density(u):
        share = density_of(u, over).probability(part)
    else:
        state = checked_state(u, over)
        share = over_norms(norm_of(state, part), norm_of(state)) ** 2
    return share * survival_of(u, over)


def populations(
    u: VectorFunction | Sequence[VectorFunction],
    over: BoxDomain | None = None,
    *,
    adiabatic: MatrixPotential | None = None,
) -> Tensor:
    """The probability of each level, ``(levels,)``.

    They add up to 1, less what an absorber has taken since the run began. For ``u.normalize()``
    they are the shares in what is left, and with `over` the shares in that box.

    With a potential as `adiabatic`, they are the shares on its eigenvectors at ``u.time``, from the
    lowest surface up. Those are as accurate as `u`, down to 1e-5, or else warn.
    """
    if adiabatic is not None:
        states = u if isinstance(u, Sequence) else [u]
        shares = _adiabatic(states, adiabatic, over)
        rows = [row * survival_of(state, over) for row, state in zip(shares, states, strict=True)]
        return rows[0] if states is not u else torch.stack(rows) if rows else shares
    if isinstance(u, Sequence):
        return at_each_time(u, partial(populations, over=over))
    check_type(u, VectorFunction, "u", "VectorFunction([u0, u1])")
    if (snapshot := quick_state(u, over)) is not None:
        return snapshot.shares(0) * survival_of(u, over)
    if any_snapshot(u, over) is not None or not split((state := checked_state(u, over)).terms)[1]:
        return density_matrix(u, over=over).diagonal().real * survival_of(u, over)
    # The state has variations. Its norms pass on their gradient sooner than a whole matrix would.
    size, parts = norm_of(state), (norm_of(component(state, k)) for k in range(len(u)))
    return torch.stack([over_norms(part, size) ** 2 for part in parts]) * survival_of(u, over)


def _adiabatic(
    states: Sequence[VectorFunction], V: MatrixPotential, over: BoxDomain | None
) -> Tensor:
    """Return the adiabatic populations, ``(states, levels)``, each row normalised to sum to 1."""
    check_type(V, MatrixPotential, "adiabatic", "the potential of the run")
    for u in states:
        # `whole_box` can only read a wave, so the kind of `u` is checked before its axes.
        check_vector(u, "u", len(V))
        check_vector(u, "u", len(V), whole_box(u, V.domain))
    if not states or not Evolution(states).norm(over).all():
        return populations(states, over)
    if V.domain.ndim == states[0].ndim in adiabatic.FIRST_POINTS:
        return adiabatic.on_grids(states, V, over)
    drawn = (whole_sample(u, adiabatic.SAMPLES, np.random.default_rng(0), over) for u in states)
    return torch.stack([adiabatic.at_samples(u, V, x) for u, x in zip(states, drawn, strict=True)])


@overload
def marginal(
    u: WaveFunction, axes: int | Sequence[int], over: BoxDomain | None = None
) -> SeparatedFunction: ...


@overload
def marginal(
    u: Sequence[WaveFunction], axes: int | Sequence[int], over: BoxDomain | None = None
) -> Evolution[SeparatedFunction]: ...


def marginal(
    u: WaveFunction | Sequence[WaveFunction],
    axes: int | Sequence[int],
    over: BoxDomain | None = None,
) -> SeparatedFunction | Evolution[SeparatedFunction]:
    """The probability density of `axes`, as a function of them in ascending order.

    Its integral is 1. Observables of position, such as `position_mean`, accept the result and treat
    it as a density: they do not square it again.
    """
    if isinstance(u, Sequence):
        return Evolution(marginal(state, axes, over) for state in u)
    check_wave(u, "u")
    kept = sorted(places_of(u)[axis] for axis in as_axes(axes, u.ndim))
    if not kept:
        raise ValueError("axes is empty; name at least one axis")
    if is_density(u):
        return wrap(density_of(u, over).marginal(kept))
    state = checked_state(u, over)
    domain = domain_of([sides(state.domain)[a] for a in kept], state.domain.bounded)
    metadata = state.metadata.keeping_axes(kept, state.ndim).standing_for("density")
    metadata = metadata.surviving(survival_of(u, over))
    terms, variations = split(state.terms)
    density = _density(*_with_fewer_axes(discretised(state.with_terms(terms)), kept))
    found = _with_variation(density, state, kept) if variations else (density,)
    return wrap(
        Expansion(found, domain, PendingAccount(_errors_of_marginal, state, kept), metadata)
    )


def _with_variation(density: Term, state: Expansion, kept: Sequence[int]) -> tuple[Term, ...]:
    """Return the terms of a marginal that has a gradient through the variations of `state`.

    `density` is the marginal of the ordinary terms. It is multiplied by a ratio of squared norms,
    whose value is 1 and whose gradient is that of the normalisation. The further terms are
    ``(conj(u) du + u conj(du)) / <u|u>``, integrated over the axes that are not `kept`.
    """
    terms, variations = split(state.terms)
    half = multiplied([term.conj() for term in terms], variations)
    change = state.with_terms([*terms[:1], *half, *(term.conj() for term in half)])
    if others := sorted(set(range(state.ndim)) - set(kept)):
        change = integrate_axes(change, others, limits(state.domain))
    own, whole = (l2_norm(part, limits(state.domain)) for part in (terms, state.terms))
    ratio = over_norms(own, whole) ** 2
    scale = Scaled(own.mantissa**-2, -2 * own.exponent)
    changes = (term.times(scale) for term in split(change.terms)[1])
    return density.times(Scaled(ratio, ratio.detach() * 0)), *changes


def _with_fewer_axes(
    discrete: Discretisation, kept: Sequence[int]
) -> tuple[Discretisation, Sequence[int]]:
    """Replace all the axes that are integrated out by one auxiliary last axis, if that is possible.

    It is possible for a CP sum of many products that has no gradient. The factors on the auxiliary
    axis have the same Gram matrix as the products over the axes that it replaces, so the marginal
    is unchanged. Return the function, and the positions that the `kept` axes have in it.
    """
    tracked = any(term.requires_grad for term in discrete.terms)
    if tracked or len(discrete.spaces) <= len(kept) + 1 or not (products := discrete.products()):
        return discrete, kept
    merged, unit = products.merged(kept), (0.0, 1.0)
    eye = torch.eye(len(merged), dtype=merged.dtype, device=merged.device)
    last, lasts = (
        Polynomial(np.array(unit), eye[None]),
        merged.split([t.trains for t in discrete.terms], 1),
    )
    rows = zip(discrete.terms, *map(products.unit_factors, kept), lasts, strict=True)
    terms = [Term.of(cores, [*(term.bases[a] for a in kept), last]) for term, *cores in rows]
    return Discretisation(terms, [*(discrete.intervals[a] for a in kept), unit]), range(len(kept))


def _density(discrete: Discretisation, kept: Sequence[int]) -> Term:
    """Return the normalised marginal of the `kept` axes as one tensor train.

    The wave is made one train. Each kept core is multiplied by its conjugate, which squares the
    ranks and the size of the basis. The other cores are contracted with their conjugates into
    environments, which are absorbed into the kept cores.
    """
    discrete, train = one_train(discrete)
    if max(train.ranks) > 1 and not any(term.requires_grad for term in discrete.terms):
        train = train.round(LOSSLESS)[0]
    term, size = _in_natural_orbitals(discrete, train), train.norm()
    one = train.cores[0].new_ones(1, 1, 1)
    flipped = [core.transpose(0, 2) for core in train.weighted[: kept[-1] : -1]]
    right, exponent = _contracted_environment(one, flipped)
    cores, last = [], -1
    for axis in kept:
        core, own = normalise(term.coefficients.cores[axis])
        (rank, width, _), onward = core.shape, core.shape[2] if axis < kept[-1] else 1
        rows = rank if last >= 0 else 1
        check_size((rows * width * onward) ** 2 + rows**4, "the marginal", "truncate first")
        gap, shift = train.weighted[last + 1 : axis], 0.0
        if last < 0:
            carry, shift = _contracted_environment(one, gap)
            pattern, conjugate = "aib,ajd", torch.tensordot(carry[0].T, core.conj(), 1)
        else:
            pattern, conjugate = "aib,cjd", core.conj()
        pair = "ac" * (last >= 0) + "ij"
        if axis == kept[-1]:
            square = torch.einsum(f"{pattern[:-1]}b->{pair}", conjugate, core @ right[0].T)
        else:
            square = torch.einsum(f"{pattern}->{pair}bd", conjugate, core)
        square = square.reshape(rows**2, width**2, -1)
        if last >= 0 and gap:
            eye = torch.eye(gap[0].shape[0] ** 2, dtype=core.dtype, device=core.device)
            carry, shift = _contracted_environment(eye.unflatten(1, (gap[0].shape[0], -1)), gap)
            square = torch.tensordot(carry.flatten(1), square, 1)
        cores.append(square)
        exponent, last = exponent + shift + 2 * float(own), axis
    bases = once_each(lambda b: product(b.conj(), b, (1, 1)), [term.bases[a] for a in kept])
    total = exponent + 2 * (train.exponent - float(size.exponent))
    return Term.of(cores, bases, one[0, 0] / size.mantissa**2, total)


def _in_natural_orbitals(discrete: Discretisation, train: Train) -> Term:
    """Return `train` as a term in which large bases are replaced by their natural orbitals.

    The functions of a large basis are mostly linearly dependent, and the products of all their
    pairs would be expensive. A term that has a gradient keeps its bases.
    """
    term = discrete.term(train)
    if term.requires_grad or all(basis.size <= _FEW_FUNCTIONS for basis in term.bases):
        return term
    cores, bases = list(term.coefficients.cores), list(term.bases)
    for j, (space, centre) in enumerate(zip(discrete.spaces, train.centres(), strict=True)):
        if bases[j].size <= _FEW_FUNCTIONS or not (space.image and space.basis):
            continue
        u, values, vh = svd(matmul(cast(Tensor, space.mode.metric), centre))
        if (count := int((values > LOSSLESS * values[0]).sum())) < bases[j].size:
            mix = centre @ vh[:count].mH
            bases[j] = Mixed(space.basis, mix[None]) if space.carrier else space.image.combined(mix)
            cores[j] = (u[:, :count] / values[:count]).mH @ train.weighted[j]
    return term.rebuilt(cores, bases)


def _errors_of_marginal(state: Expansion, kept: Sequence[int]) -> Account:
    """Return the errors of a marginal of `state`. A square has twice the relative error."""
    return state.errors.scaled(2).keeping_axes(kept)


def _contracted_environment(carry: Tensor, cores: Iterable[Tensor]) -> tuple[Tensor, float]:
    """Extend the environment `carry`, ``(any, r, r)``, of ``<u|u>`` through `cores`.

    This integrates their axes out of ``conj(u) u``. The cores must be in orthonormal coordinates.
    Return the new environment, and the exponent of the power of 2 that was divided out of it.
    """
    exponent = 0.0
    for core in cores:
        core, first = normalise(core)
        half = torch.einsum("Rac,ckd->Rakd", carry, core)
        carry, second = normalise(torch.einsum("akb,Rakd->Rbd", core.conj(), half))
        exponent += float(2 * first + second)
    return carry, exponent


def sample(
    u: WaveFunction | Sequence[WaveFunction],
    count: int,
    seed: int | None = None,
    over: BoxDomain | None = None,
) -> Tensor:
    """Draw `count` independent points, shape ``(count, n)``, from the density ``|u|^2``.

    If `u` is already a density, such as a `marginal`, they are drawn from `u` itself. The points
    have no gradient, and a backward pass that asks for one raises an error.
    """
    count = as_integer(count, "count", 0)
    rng = np.random.default_rng(None if seed is None else as_integer(seed, "seed", 0))

    def draw(state: WaveFunction) -> Tensor:
        return whole_sample(state, count, rng, over)[:, : own_axes(state)]

    return at_each_time(u, draw) if isinstance(u, Sequence) else draw(u)


def whole_sample(
    u: WaveFunction, count: int, rng: np.random.Generator, over: BoxDomain | None
) -> Tensor:
    """Return a `sample` that also has the coordinates of the modes of any baths."""
    return without_derivatives(as_indices(_sample(u, count, rng, over), u.domain), u, "sample")


def _sample(
    u: WaveFunction, count: int, rng: np.random.Generator, over: BoxDomain | None
) -> Tensor:
    """Draw the points for one state, one axis after another, from its tensor train."""
    check_wave(u, "u")
    check_size(count * u.ndim, "the samples", "draw them in batches with different seeds")
    if is_density(u):
        return density_of(u, over).sample(count, rng)[:, places_of(u)]
    state = measured_part(_without_chirps(checked_state(u, None)), stored_box(u, over))
    if not state.domain.bounded:
        windows = [once_each(lambda basis: basis.window(LINE), term.bases) for term in state.terms]
        state = restrict(state, like(state.domain, map(hull, *windows)))
    # The products of a sum may cancel each other, so they are resolved to full precision.
    tol = _SAMPLING_TOL if is_one_product(state.terms) else FULL_PRECISION
    discrete, train = one_train(Discretisation(state.terms, limits(state.domain), tol))
    if not count:
        return u.domain.lower[:0, None].expand(0, u.ndim)
    images = [cast(Polynomial, space.image) for space in discrete.spaces]
    return random_points(train.cores, images, count, rng)[:, places_of(u)]


def _without_chirps(state: Expansion) -> Expansion:
    """Return a wave with the same density as `state`, and fewer oscillations to resolve.

    A packet that has spread has a chirp, which is a phase that is quadratic in ``x``. If all the
    basis functions of an axis were evolved by the same unitary propagator (`Flow`), one common
    phase factor, a *lens*, takes the chirp out. Any other axis is left as it is.
    """

    def lens(*bases: Basis) -> Flow | None:
        waves = [wave for basis in bases for wave in waves_in(basis)]
        linear = all(
            basis.mapped(lambda part: part if isinstance(part, Wave) else None) for basis in bases
        )
        if not (linear and all(wave.bundle.unitary for wave in waves)):
            return None
        first = waves[0].bundle
        alike = all(are_equal(wave.bundle.flow, first.flow) for wave in waves)
        return first.straightening_lens if alike else None

    def behind(basis: Basis, flow: Flow | None) -> Basis:
        return (flow and basis.mapped(lambda wave: cast(Wave, wave).then(flow))) or basis

    lenses = once_each(lens, *(term.bases for term in state.terms))
    return state.with_terms(term.with_bases(behind, lenses) for term in state.terms)
