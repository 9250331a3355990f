"""Closed forms for a propagated generating function: on the whole line, and cut at a face.

An *atom* is the generating function along one axis: ``exp(-y^2)`` times a sum of Laguerre
polynomials ``L_j^(-1/2)(y^2)``, whose coefficients are a row of `atoms`. A *face* is a point at
which atoms are cut off. A *flow* is the evolution operator, and `Flow` defines its numbers. The
*chirp* is the flow's integral kernel from one point; its phase is quadratic in ``x``, and can be so
large that its rounding error must be recovered. `Lattice` sums these functions over the atoms'
centres, its nodes. ``J_k(z)`` is ``exp(z^2)`` times the ``k``-th repeated integral of ``erfc z``.

In the formulas, lengths are in units of the width ``w`` of an atom, so ``B`` means ``B / w^2`` and
``C`` means ``C w^2``. Arrays have the shape ``(atoms, points, times, nodes)``.
"""

from functools import cache

import numpy as np
import torch
from numpy.polynomial import polynomial
from torch import Tensor

from ..._cache import remember
from ..._generating import laguerre_table
from ..._inputs.arrays import COMPLEX, Array, from_numpy
from ..._linalg.scaled import scale
from ..._special import LEAST_EXPONENT, complex_exp, erfc_integrals, horner, turn
from ..flow import Flow, log_near, numbers_of

LARGE_PHASE = 1e3
"""Rounding a phase of more radians than this costs over 1e-13, so the lost digits are recovered."""


def outer_exponent(flow: Flow, z: Tensor, centre: Tensor | float) -> Tensor:
    """Return the exponent gained by data at `centre`, not at 0; ``z = x - shift - A centre``."""
    A, C, kick, phase = (value[:, None] for value in (flow.A, flow.C, flow.kick, flow.phase))
    if not (
        C.requires_grad
        or kick.requires_grad
        or numbers_of(flow).C.any()
        or numbers_of(flow).kick.any()
    ):
        return phase
    return phase + (kick - 2 * C * centre) * z + (kick - C * centre) * A * centre


def whole_line(flow: Flow, atoms: Array, width: float, xi: Tensor, exponent: Tensor) -> Tensor:
    """The atoms, propagated, given their `exponent`; ``xi = (x - shift - A centres) / w``.

    For ``exp(-y^2)`` this is ``exp(-(C + D) xi^2 / (A + B)) / sqrt(A + B)``. The atom
    ``L_j^(-1/2)(y^2) exp(-y^2)`` is a derivative of that with respect to the centre, which
    brings the factor ``b^j L_j^(-1/2)(s / b)``, ``b = A / (A + B)``, ``s = (xi / (A + B))^2``.
    """
    total = flow.A + flow.B / width**2
    count = atoms.shape[1]
    degrees = np.subtract.outer(np.arange(count), np.arange(count)).clip(0)
    b = flow.A / total
    powers = torch.stack([torch.ones_like(b), *[b] * (count - 1)]).cumprod(0)
    table = from_numpy(atoms[:, :, None] * laguerre_table(count) + 0j, xi.device)
    terms = torch.einsum("gji,jiq->igq", table, powers[from_numpy(degrees, xi.device)])
    series = (terms * (-log_near(total, flow.angle) / 2).exp())[:, :, None, :, None].unbind()
    return horner(series, (xi * xi).to(COMPLEX) * (1 / (total * total))[:, None]) * complex_exp(
        exponent
    )


def near_exponent(flow: Flow, width: float, xi: Tensor, centres: Tensor) -> Tensor:
    """The exponent of `whole_line`, in the form that is accurate while atoms are narrow."""
    rate = -(flow.C * width**2 + flow.D) / (flow.A + flow.B / width**2)
    outer = outer_exponent(flow, xi * width, centres)
    return torch.addcmul(outer, (xi * xi).to(COMPLEX), rate[:, None])


def far_exponent(flow: Flow, width: float, z: Tensor, offsets: Tensor) -> Tensor:
    """Return the exponent of `whole_line` minus that of the `chirp` from a reference point.

    The atoms lie at `offsets` from that point. Once they have spread far, the chirp holds nearly
    all of their phase, and can be computed to more digits. `z` and `offsets` are in widths.
    """
    A, B = flow.A[:, None], flow.B[:, None] / width**2
    return (z * z / B + offsets * (2 * z - A * offsets)) * (1 / (A + B))


def chirp_parts(flow: Flow, x: Tensor, centre: float) -> tuple[Tensor, Tensor, Tensor]:
    """Return ``z = x - shift - A centre``, the log of the modulus of `chirp`, and its phase factor.

    Each has the shape ``(points, times, 1)``.
    """
    z, exponent = chirp_exponent(flow, x[:, None], centre)
    factor = turned(flow, x[:, None], centre, exponent.imag)
    return z[..., None], exponent.real[..., None], factor[..., None]


def at_rest(atoms: Array, xi: Tensor) -> Tensor:
    """Return the atoms at time 0, ``(atoms, ...)``, at points `xi` that may be complex."""
    squares = xi * xi
    table = from_numpy(atoms @ laguerre_table(atoms.shape[1]), xi.device).to(xi.dtype)
    series = table.T.reshape(-1, len(atoms), *[1] * xi.ndim).unbind()
    return horner(series, squares) * (
        complex_exp(-squares) if xi.is_complex() else (-squares).exp()
    )


@cache
def _derivative_table(count: int) -> Array:
    """``[j, k, power]``: the ``k``-th derivative of ``L_j^(-1/2)(y^2) / sqrt(pi)``."""
    size = 2 * count - 1
    table = np.zeros((count, size, size))
    table[:, 0, ::2] = laguerre_table(count)
    for k in range(1, size):
        table[:, k, :-1] = table[:, k - 1, 1:] * np.arange(1, size)
    return table


def face(flow: Flow, atoms: Array, width: float, xi: Tensor, y: Array) -> tuple[Tensor, Tensor]:
    """The atoms cut off left of a face, which lies ``y`` widths right of their centres.

    Returns ``S`` and a mask: the propagated function is ``chirp * S``, plus the whole-line
    function where the mask is set. ``xi = (x - shift - A face) / w`` is ``(points, times, 1)``.
    With the atom ``p(y) exp(-y^2)``, ``q = sqrt(B / (A + B))``, ``F = q (y - xi / B)`` and
    ``sign`` that of ``Re F``::

        S = sign exp(-y^2) / (2 sqrt(A + B)) * sum_k p^(k)(y) (sign q)^k J_k(sign F)

    No terms cancel here. They do in the paper's form, with ``w(iF)`` and two polynomials in
    ``x``, which at order 10 has no correct digit for short times and distant points.
    """
    table = np.einsum("gj,jkp->pgk", atoms, _derivative_table(atoms.shape[1]))
    slopes = np.moveaxis(polynomial.polyval(y, table) * np.exp(-y * y), 2, 1)
    return cut_gaussians(flow, from_numpy(slopes, xi.device), width, xi, y)


def cut_gaussians(
    flow: Flow, slopes: Tensor, width: float, xi: Tensor, y: Array, negligible: float = 0.0
) -> tuple[Tensor, Tensor]:
    """Do as `face` for any polynomials ``p``, which are given by their derivatives at the face.

    `slopes`, ``(atoms, nodes, k)``, holds ``p^(k)(y) exp(-y^2)``.
    """
    B = flow.B / width**2
    total = flow.A + B
    q = (B / total).sqrt()[:, None]
    F = torch.addcmul(q * from_numpy(y, xi.device), xi, -q / B[:, None])
    mask = F.real < 0
    terms = slopes.shape[2]
    powers = torch.cat(
        [(-log_near(total, flow.angle)[:, None] / 2).exp() / 2, *[q] * (terms - 1)], 1
    )
    weights = slopes[:, None, None] * powers.cumprod(1)[:, None]
    flipped = weights * from_numpy(-((-1.0) ** np.arange(terms)), xi.device)
    # Most points have one sign for all nodes and times, and so need one series, not two.
    z, rows = torch.where(mask, -F, F), mask.flatten(1)
    sums = z.new_zeros(len(slopes), *z.shape)
    for chosen, wanted, series in (~rows.all(1), ~mask, weights), (rows.any(1), mask, flipped):
        if len(index := chosen.nonzero()[:, 0]):
            found = erfc_integrals(z[index], series, negligible)
            sums.index_add_(1, index, found if (mine := wanted[index]).all() else found * mine)
    return sums, mask


def chirp_exponent(flow: Flow, x: Tensor, centre: float) -> tuple[Tensor, Tensor]:
    """``z = x - shift - A centre``, and the logarithm of `chirp`."""
    z = x - (flow.shift + flow.A * centre)
    return z, z * z * (-flow.D / flow.B) + outer_exponent(flow, z[..., None], centre)[..., 0]


def chirp(flow: Flow, x: Tensor, centre: float) -> Tensor:
    """Return the flow's kernel from `centre` to `x`, without the factor ``1 / sqrt(pi B)``.

    `x` is ``(points,)``, or ``(points, times)`` like the result.
    """
    x = x.reshape(len(x), -1)
    exponent = chirp_exponent(flow, x, centre)[1]
    return scale(
        turned(flow, x, centre, exponent.imag), exponent.real.clamp(min=LEAST_EXPONENT).exp()
    )


def chirp_terms(flow: Flow, centre: float) -> list[Array]:
    """Return the point at which ``z = 0``, and the coefficients of the phase of `chirp`.

    They are those of ``z^2``, ``z`` and 1. The flow must be unitary.
    """
    A, B, C, D, shift, kick, phase = numbers_of(flow)
    constant = phase + (kick - C * centre) * A * centre
    return [(shift + A * centre).real, (-D / B).imag, (kick - 2 * C * centre).imag, constant.imag]


def unitary_chirps(
    flow: Flow,
    x: Tensor,
    centre: float,
    extra: Tensor | None = None,
    exact_above: float = LARGE_PHASE,
) -> Tensor:
    """``(times, points)``: `chirp` times ``exp(i extra)``, for unitary flows and no gradients."""

    def terms() -> tuple[Tensor, ...]:
        found = from_numpy(chirp_terms(flow, centre), x.device)[..., None].unbind()
        return found[:2] if numbers_of(flow).free.all() else found

    origin, square, *lower = remember(flow, "chirp", terms, (centre,))
    z = x - origin
    angle = (z * z).mul_(square)
    if lower:
        angle += z * lower[0] + lower[1]
    if (lost := lost_phase(flow, x[:, None], centre, angle.T, exact_above)) is not None:
        return turn(angle).mul_(turn(lost.T if extra is None else lost.T + extra))
    return turn(angle if extra is None else angle.add_(extra))


def turned(flow: Flow, x: Tensor, centre: float, phase: Tensor) -> Tensor:
    """Return ``exp(i phase)`` for the phase of `chirp`, corrected for its rounding error."""
    lost = lost_phase(flow, x, centre, phase)
    return turn(phase) if lost is None else turn(phase) * turn(lost)


def lost_phase(
    flow: Flow, x: Tensor, centre: float, phase: Tensor, exact_above: float = LARGE_PHASE
) -> Tensor | None:
    """Return the rounding error of the `phase` of a chirp, ``(points, times)``, in free flight.

    Return None if no time is free flight, or if no phase exceeds `exact_above`.
    """
    phase = phase.detach()
    if float(phase.abs().amax()) <= exact_above or not (free := numbers_of(flow).free).any():
        return None
    lost = _phase_error(x.detach(), centre, flow.B.imag.detach(), phase)
    return lost if free.all() else torch.where(from_numpy(free, x.device), lost, 0.0)


def _exact_product(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``a b`` rounded, and its rounding error, by Dekker's product."""

    def halves(v: Tensor) -> tuple[Tensor, Tensor]:
        big = v * (2**27 + 1)
        high = big - (big - v)
        return high, v - high

    (a1, a2), (b1, b2), rounded = halves(a), halves(b), a * b
    return rounded, ((a1 * b1 - rounded) + a1 * b2 + a2 * b1) + a2 * b2


def _phase_error(x: Tensor, centre: float, b: Tensor, phase: Tensor) -> Tensor:
    """``(x - centre)^2 / b - phase``, exactly. At a phase of 1e12, a double is off by 1e-4."""
    z = x - centre
    back = z - x
    rest = (x - (z - back)) - (centre + back)
    (square, low), (product, product_low) = _exact_product(z, z), _exact_product(phase, b)
    return ((square - product) + (low - product_low) + 2 * z * rest) / b
