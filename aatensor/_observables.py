"""What physicists measure. Each normalises the state first, at any scale.

``over`` is a box to which the state is restricted. Masses and ``hbar`` default to those of the
solver that made the state, and for data to 1/2 and 1.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._domains import LINE, BoxDomain, check_box, domain_of, hull, limits
from ._errors import check_size, warn
from ._functions import integrals
from ._functions.basis import UnboundedError, once_each
from ._functions.composite import product
from ._functions.discretise import Discrete, Space
from ._functions.drawing import draw
from ._functions.estimate import known
from ._functions.polynomial import stack
from ._functions.separated import SeparatedFunction, check_function
from ._functions.term import Term
from ._inputs import as_axes, as_integer, as_parameter, as_positive, from_numpy, per_axis
from ._linalg.scaled import Scaled, norm, normalise
from ._linalg.train import Train
from ._propagators import flow as flows
from ._propagators.equations import Propagator1D
from ._solvers.exact import ExactSolver
from ._solvers.launch import waves_in


def _state(u: SeparatedFunction, over: BoxDomain | None) -> SeparatedFunction:
    check_function(u, "u")
    if over is not None:
        check_box(over, "over", u.ndim)
    return u if over is None else u.restrict(over)


def _one_train(u: SeparatedFunction) -> tuple[Discrete, Train]:
    discrete = Discrete(u._terms, limits(u.domain))
    train = discrete.train()[0]
    if not train.norm().mantissa:
        raise ValueError("u is zero there, so it has no observables")
    if any(space.basis is None for space in discrete.spaces):
        discrete = Discrete([discrete.term(train)], limits(u.domain))
        train = discrete.train()[0]
    return discrete, train


def _over_norm(value: Scaled, *norms: Scaled) -> Tensor:
    for size in norms:
        if not size.mantissa:
            raise ValueError("u is zero there, so it has no observables")
        value = Scaled(value.mantissa / size.mantissa, value.exponent - size.exponent)
    return value.value()


def probability(u: SeparatedFunction, box: BoxDomain, over: BoxDomain | None = None) -> Tensor:
    """The probability of finding the particle in `box`."""
    u = _state(u, over)
    check_box(box, "box", u.ndim)
    return _over_norm(u._norm(box), u._norm(None)) ** 2


def marginal(u: SeparatedFunction, axes: Any, over: BoxDomain | None = None) -> SeparatedFunction:
    """The probability density of `axes`, as a function of them in ascending order."""
    u = _state(u, over)
    kept = sorted(as_axes(axes, u.ndim))
    if not kept:
        raise ValueError("axes is empty; name at least one axis")
    discrete, train = _one_train(u)
    term, size = discrete.term(train), train.norm()
    one = train.cores[0].new_ones(1, 1, 1)
    flipped = [core.transpose(0, 2) for core in train.weighted[: kept[-1] : -1]]
    right, exponent = _absorbed(one, flipped)
    cores, carry, last = [], one, -1
    for axis in kept:
        carry, shift = _absorbed(carry, train.weighted[last + 1 : axis])
        core, own = normalise(term.coefficients.cores[axis])
        rank = core.shape[2] if axis < kept[-1] else 1
        check_size(
            len(carry) * (core.shape[1] * rank) ** 2 + rank**4, "the marginal", "truncate first"
        )
        half = torch.einsum("Rac,cjd->Rajd", carry, core)
        if axis == kept[-1]:
            half = torch.einsum("Rajd,bd->Rajb", half, right[0])
            cores.append(torch.einsum("aib,Rajb->Rij", core.conj(), half).flatten(1)[..., None])
        else:
            cores.append(
                torch.einsum("aib,Rajd->Rijbd", core.conj(), half).flatten(3).flatten(1, 2)
            )
        carry = torch.eye(rank**2, dtype=core.dtype, device=core.device).unflatten(1, (rank, rank))
        exponent, last = exponent + shift + 2 * float(own), axis
    bases = once_each(lambda b: product(b.conj(), b, (1, 1)), [term.bases[a] for a in kept])
    total = exponent + 2 * (train.exponent - float(size.exponent))
    density = Term.of(cores, bases, one[0, 0] / size.mantissa**2, total)
    domain = domain_of([u.domain._intervals[a] for a in kept], u.domain.bounded)
    return u._like([density], known(0, 2 * u.error_estimate), domain)


def _absorbed(carry: Tensor, cores: Iterable[Tensor]) -> tuple[Tensor, float]:
    """Integrate axes out of ``conj(u) u``, for a carry ``(any, r, r)``."""
    exponent = 0.0
    for core in cores:
        core, first = normalise(core)
        half = torch.einsum("Rac,ckd->Rakd", carry, core)
        carry, second = normalise(torch.einsum("akb,Rakd->Rbd", core.conj(), half))
        exponent += float(2 * first + second)
    return carry, exponent


class _Axis(NamedTuple):
    """The data of an axis, before their flow: all that one-axis moments need."""

    gram: Tensor
    """``(3, m, 3, m)``: inner products of ``g``, ``(y - origin) g`` and ``g'``, over sizes."""
    jumps: Tensor
    """``(m, m)``: the same for the jumps of ``g``."""
    singular: Tensor
    """``(m, m)``: the part of the products of ``g'`` that lies right at singular points."""
    origin: float
    flow: flows.Flow

    @classmethod
    def of(cls, space: Space) -> "_Axis":
        if space.image is None:
            raise UnboundedError
        data = space.image
        data = data.combined(
            torch.diag(1 / norm(data.coordinates()[:, 0], 0).clamp(min=1e-300)) + 0j
        )
        origin = sum(data.support) / 2
        slopes = data.derivative()
        columns = stack([data, data.times_x(origin), slopes]).coordinates()[:, 0]
        near = slopes.coordinates()[from_numpy(data.slivers().repeat(slopes.terms), data.device), 0]
        gram = (columns.mH @ columns).reshape(3, data.size, 3, data.size)
        wave = next(waves_in(space.carrier)) if space.carrier else None
        flow = wave.bundle.flow if wave else flows.identity(data.device)
        return cls(gram, data.jumps().mH @ data.jumps(), near.mH @ near, origin, flow)


def _moments(u: SeparatedFunction, momentum: bool) -> tuple[Tensor, Tensor, list[int]]:
    """Means and variances of ``x`` or ``-i d/dx``, and the axes whose variance is infinite.

    Either is, before the flow, a combination of 1, ``y`` and ``d/dy``, so no integral is
    taken over the unbounded wave.
    """
    discrete, train = _one_train(u)
    means, variances, infinite = [], [], []
    # Jumps at the level of the state's own error are not the user's.
    level = min(max(1e-8, 100 * u._estimate.error().axial ** 2), 1e-2)
    axes = once_each(_Axis.of, discrete.spaces)
    for j, ((rho, _), (gram, jumps, singular, origin, flow)) in enumerate(
        zip(train.densities(), axes, strict=True)
    ):
        table = torch.einsum("akbi,ik->ab", gram, rho)
        constant, slope, rate = flow.shift, flow.A, -flow.B / 2
        if momentum:
            constant, slope, rate = -1j * flow.kick, 2j * flow.C, -1j * flow.D
        operator = torch.cat([0 * slope, slope, rate])
        mean = (table[0] @ operator).real
        means.append(mean + (constant + slope * origin).real[0])
        variances.append((operator.conj() @ table @ operator).real - mean**2)
        steep = float(((singular * rho.T).sum() / table[2, 2]).real.detach().nan_to_num())
        jump = (jumps * rho.T).sum().real > level * table[2, 2].real.sqrt()
        if rate != 0 and (jump or steep > 0.1):
            infinite.append(j)
        elif rate != 0 and steep > 1e-7:
            warn(f"the data are singular on axis {j}, so moments may be off by a share {steep:.0e}")
    return torch.stack(means), torch.stack(variances), infinite


def _variance(u: SeparatedFunction, momentum: bool, name: str) -> tuple[Tensor, Tensor]:
    means, variances, infinite = _moments(u, momentum)
    if infinite:
        warn(
            f"{name} is infinite, because the data jump or are singular on axis {infinite[0]}",
            RuntimeWarning,
        )
        variances = variances.index_fill(0, from_numpy(infinite, u.device), math.inf)
    return means, variances


def _hbar(u: SeparatedFunction, hbar: float | None) -> float:
    return u._context.hbar if hbar is None else as_positive(hbar, "hbar")


def position_mean(u: SeparatedFunction, over: BoxDomain | None = None) -> Tensor:
    """The mean of each coordinate, shape ``(n,)``; a principal value if the data jump."""
    return _moments(_state(u, over), False)[0]


def position_variance(u: SeparatedFunction, over: BoxDomain | None = None) -> Tensor:
    """The variance of each coordinate. Once data that jump have moved, it is ``inf``, and warns."""
    return _variance(_state(u, over), False, "the variance of the position")[1]


def momentum_mean(
    u: SeparatedFunction, over: BoxDomain | None = None, *, hbar: float | None = None
) -> Tensor:
    """The mean of each component of the momentum; a principal value if the data jump."""
    return _moments(_state(u, over), True)[0] * _hbar(u, hbar)


def momentum_variance(
    u: SeparatedFunction, over: BoxDomain | None = None, *, hbar: float | None = None
) -> Tensor:
    """The variance of each component of the momentum: ``inf``, with a warning, if the data jump."""
    return _variance(_state(u, over), True, "the variance of the momentum")[1] * _hbar(u, hbar) ** 2


def kinetic_energy(
    u: SeparatedFunction,
    over: BoxDomain | None = None,
    *,
    mass: Any = None,
    hbar: float | None = None,
) -> Tensor:
    """The mean kinetic energy: ``inf``, with a warning, if the data jump."""
    means, variances = _variance(_state(u, over), True, "the kinetic energy")
    masses = u._context.mass if mass is None else as_parameter(mass, "mass", positive=True)
    factors = _hbar(u, hbar) ** 2 / (2 * from_numpy(per_axis(masses, u.ndim, "mass"), u.device))
    return (factors * (variances + means**2)).sum()


def expectation(
    u: SeparatedFunction, V: SeparatedFunction, over: BoxDomain | None = None
) -> Tensor:
    """The mean of `V`, a complex number. Like all data, `V` is zero outside its box or window."""
    u = _state(u, over)
    check_function(V, "V", u.ndim)
    size = u._norm(None)
    if not V.domain.bounded and V.error_estimate > 1e-6:
        outside = 1 - float(probability(u, domain_of(V.domain._intervals)).detach())
        if outside > 1e-8:
            warn(f"V is cut off by its window, outside which u has probability {outside:.1e}")
    return _over_norm(integrals.inner(u._terms, (V * u)._terms, limits(u.domain)), size, size)


def autocorrelation(initial: SeparatedFunction, states: Any) -> Tensor:
    """``<initial, u> / <initial, initial>`` for one state ``u``, or for each in a sequence."""
    check_function(initial, "initial")
    single, size = isinstance(states, SeparatedFunction), initial._norm(None)
    values = []
    for state in [states] if single else states:
        check_function(state, "a state", initial.ndim)
        overlap = integrals.inner(initial._terms, state._terms, limits(initial.domain))
        values.append(_over_norm(overlap, size, size))
    if not values:
        return from_numpy(np.zeros(0, complex), initial.device)
    return values[0] if single else torch.stack(values)


class _Fourier(Propagator1D):
    def flow(self, t: Tensor) -> flows.Flow:
        return flows.fourier(self.hbar, t.device)


def momentum_space(
    u: SeparatedFunction, *, hbar: float | None = None, tol: float | None = None
) -> SeparatedFunction:
    """``(2 pi hbar)^(-n/2) integral exp(-i p.x / hbar) u(x) dx``, as a function of ``p``.

    It keeps the norm, and is exact for a solution; other functions are fitted to within `tol`.
    """
    check_function(u, "u")
    result = ExactSolver(_Fourier(hbar=_hbar(u, hbar)), tol=tol).solve(u, 1.0)
    result._context = replace(u._context, hbar=_hbar(u, hbar))
    return result


def entanglement_entropy(
    u: SeparatedFunction, bond: int | None = None, over: BoxDomain | None = None
) -> Tensor:
    """The von Neumann entropy, in nats, between the first `bond` axes and the rest.

    Without `bond`, that of each of the ``n - 1`` bonds. It carries no gradient.
    """
    u = _state(u, over)
    if bond is not None and not 0 < as_integer(bond, "bond", None) < u.ndim:
        raise ValueError(f"bond must be from 1 to {u.ndim - 1}, the axes on its left; got {bond}")
    values = [torch.special.entr(s**2).sum() for s in _one_train(u)[1].singular_values()]
    entropies = torch.stack(values) if values else from_numpy([], u.device)
    return entropies if bond is None else entropies[bond - 1]


def sample(
    u: SeparatedFunction, count: int, seed: int | None = None, over: BoxDomain | None = None
) -> Tensor:
    """`count` independent points ``(count, n)`` with density ``|u|^2``."""
    u, count = _state(u, over), as_integer(count, "count", 0)
    check_size(count * u.ndim, "the samples", "draw them in batches with different seeds")
    rng = np.random.default_rng(None if seed is None else as_integer(seed, "seed", 0))
    if not u.domain.bounded:
        windows = [once_each(lambda basis: basis.window(LINE), term.bases) for term in u._terms]
        u = u.restrict(domain_of(list(map(hull, *windows))))
    discrete, train = _one_train(u)
    return (
        draw(discrete.term(train), count, rng)
        if count
        else u.domain.lower[:0, None].expand(0, u.ndim)
    )
