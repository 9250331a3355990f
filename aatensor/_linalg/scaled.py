"""Numbers with a separate binary exponent, for products of thousands of factors.

A norm or an overlap in thousands of dimensions has one factor for each axis, and would overflow or
underflow a double. Contractions therefore `normalise` their intermediate results, and carry the
powers of 2 separately in a `Scaled`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

MOST_BITS = 1000
"""The largest power of 2 that is applied in one go; a double ends at 1023."""

_PROMOTION_COSTS = 2048
"""For a complex array with more entries than this, `scale` multiplies a real view of it. torch's
complex copy of the real factor would cost more than the two views."""

_CALLS_COST = 4096
"""For an array with at most this number of entries, the cost of a norm is the overhead of torch's
calls, and a plain sum of squares keeps its digits."""


class Scaled(NamedTuple):
    """``mantissa * 2 ** exponent``. The exponent is a whole number, so scaling is exact."""

    mantissa: Tensor
    exponent: Tensor

    def value(self) -> Tensor:
        if not self.exponent.numel() or float(self.exponent.abs().max()) <= MOST_BITS:
            return scale(self.mantissa, self.exponent.exp2())
        mantissa, exponent = normalise(self.mantissa, ())
        # Two halves: neither overflows, and zero never meets infinity.
        exponent = (exponent + self.exponent).clamp(-2 * MOST_BITS, 2 * MOST_BITS)
        half = (exponent / 2).floor()
        return scale(scale(mantissa, half.exp2()), (exponent - half).exp2())

    def log(self) -> Tensor:
        return self.mantissa.log() + self.exponent * math.log(2)

    def sqrt(self) -> "Scaled":
        odd = self.exponent % 2
        return Scaled((self.mantissa * odd.exp2()).sqrt(), (self.exponent - odd) / 2)

    def sum(self, dim: int = 0) -> "Scaled":
        if self.mantissa.shape[dim] == 1 and self.exponent.shape == self.mantissa.shape:
            return Scaled(self.mantissa.squeeze(dim), self.exponent.squeeze(dim))
        mantissa, top = self.aligned(dim)
        return Scaled(mantissa.sum(dim), top.squeeze(dim))

    def aligned(self, dim: int = 0, void: Tensor | None = None) -> "Scaled":
        """Return the same numbers with one exponent along `dim`, which is that of the largest.

        The mask `void` marks numbers that will multiply a zero, and so must not set the exponent.
        """
        mantissa, exponent = normalise(self.mantissa, ())
        exponent = exponent + self.exponent
        top = exponent.masked_fill(
            (mantissa == 0) | (False if void is None else void), -math.inf
        ).amax(dim, keepdim=True)
        top = torch.where(top.isinf(), exponent.amax(dim, keepdim=True), top)
        return Scaled(scale(mantissa, (exponent - top).clamp(max=MOST_BITS).exp2()), top)


def add_up(parts: Sequence[Scaled]) -> Scaled:
    if len(parts) == 1:
        return parts[0]
    exponents = [part.exponent.expand(part.mantissa.shape) for part in parts]
    return Scaled(torch.stack([part.mantissa for part in parts]), torch.stack(exponents)).sum()


def scale(values: Tensor, factor: Tensor) -> Tensor:
    """Return `values` times a real `factor`, without torch's complex copy of that factor."""
    if values.is_complex() and values.numel() > _PROMOTION_COSTS:
        return torch.view_as_complex(torch.view_as_real(values.resolve_conj()) * factor[..., None])
    return values * factor


def magnitude(values: Tensor) -> Tensor:
    """``max(|re|, |im|)``: within a factor of ``sqrt(2)`` of ``abs``, and much cheaper."""
    values = values.detach()
    if values.is_complex():
        return torch.maximum(values.real.abs(), values.imag.abs())
    return values.abs()


def squares(values: Tensor) -> Tensor:
    """Return the squared moduli of complex `values`, without the root that ``abs`` takes."""
    return torch.addcmul(values.real.square(), values.imag, values.imag)


def normalise(values: Tensor, dims: tuple[int, ...] | None = None) -> Scaled:
    """Split off powers of 2, so that the largest entry over `dims` (default: all) is near 1.

    The exponent keeps the reduced dimensions with length 1, but is a scalar if `dims` is None. With
    ``dims=()``, each entry gets an exponent of its own.
    """
    if dims is None:
        # Sweeps call this for every core, so it takes as few torch calls as it can.
        parts = values.detach()
        parts = torch.view_as_real(parts.resolve_conj()) if parts.is_complex() else parts
        low, high = torch.aminmax(parts)
        power = min(max(math.frexp(max(-low.item(), high.item()))[1], -MOST_BITS), MOST_BITS)
        return Scaled(values * 2.0**-power if power else values, parts.new_full((), power))
    if dims and 0 < values.numel() == math.prod(values.shape[dim] for dim in dims):
        mantissa, exponent = normalise(values)
        return Scaled(mantissa, exponent.view([1] * values.ndim))
    size = magnitude(values)
    if dims:
        size = size.amax(dims, keepdim=True)
    exponent = torch.frexp(size).exponent.to(size.dtype).clamp(-MOST_BITS, MOST_BITS)
    return Scaled(scale(values, (-exponent).exp2()), exponent)


def norm(values: Tensor, dim: int | None = None) -> Tensor:
    """Return the Euclidean norm, detached, without overflow or underflow in the squares."""
    values = values.detach()
    few = values.numel() <= _CALLS_COST
    if values.numel() and values.ndim and (few or dim is None):
        parts = (
            torch.view_as_real(values.resolve_conj()) if values.is_complex() else values[..., None]
        )
        dims = None if dim is None else (dim % values.ndim, -1)
        plain = torch.linalg.vector_norm(parts, dim=dims) if few else parts.square().sum().sqrt()
        # If the norms are within this range, no square has overflowed, and none that has
        # underflowed could have counted.
        low, high = (plain, plain) if dim is None else torch.aminmax(plain)
        if (safe := torch.finfo(plain.dtype).tiny ** 0.25) < low.item() and high.item() < 1 / safe:
            return plain
    mantissa, exponent = normalise(values, None if dim is None else (dim,))
    squares = mantissa.real**2 + mantissa.imag**2 if mantissa.is_complex() else mantissa**2
    if dim is None:
        return squares.sum().sqrt() * exponent.exp2()
    return squares.sum(dim).sqrt() * exponent.squeeze(dim).exp2()
