"""How the gradient of a loss finds its way back to the solver that made a wave.

A general solver (`HamiltonianSolver`, `SplitStepSolver`) does not differentiate its steps. It needs
the *costate*: the function ``lambda`` for which any small change ``du`` of its result changes the
loss by ``Re <lambda | du>``.

So the result has one more term, its *variation*, which stands for ``du``. The factors of that term
are `Unknown` bases, and its value is zero. Operations on functions treat it like any other term. A
function becomes numbers only through its values or its integrals. Each of those leaves the
variation out of its sum (`split`), and instead records how its numbers would respond to it
(`varied`). Such a record is a *cotangent*, and `tape.py` collects them.

In the backward pass the solver hands each cotangent some functions on each axis. It gets back a
*covector*: the response of the loss to every product of those functions, as tensor trains. These
responses are the coordinates of the costate, in bases of the solver's choosing.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._bases.base import Basis
from .._bases.composite import Conjugate, Product, Restricted, Stacked
from .._bases.gram import gram
from .._bases.polynomial import Polynomial
from .._bases.unknown import Origin, Substitute, Unknown, substituted
from .._cache import once_each
from .._domains.box import BoxDomain, limits, sides
from .._domains.intervals import Interval, overlap
from .._inputs.arrays import COMPLEX, from_numpy
from .._linalg.scaled import Scaled
from .._linalg.train import LOSSLESS, decompose
from .term import Term


class Covector(NamedTuple):
    """The response of the loss to each product of some functions, one on each axis.

    The response is the real part of ``2^exponent`` times a sum of ``P`` trains.
    """

    cores: Sequence[Tensor]
    """The core ``(P, r, m, r')`` of each axis, where ``m`` counts that axis's functions."""
    exponent: float = 0.0

    def times(self, weights: Scaled) -> "Covector":
        """Return the covector times `weights`: one for each train, or one for all."""
        mantissa, exponent = Scaled(*(part.reshape(-1) for part in weights)).aligned()
        first, *rest = self.cores
        first = first * mantissa.to(first.device)[:, None, None, None]
        return Covector([first, *rest], self.exponent + float(exponent))

    def conj(self) -> "Covector":
        return Covector([core.conj().resolve_conj() for core in self.cores], self.exponent)


Cotangent: TypeAlias = Callable[[Sequence[Basis]], list[Covector]]
"""A cotangent takes some functions on each axis, and returns covectors whose sum is the response to
their products. Each core depends only on the functions of its own axis, and the exponents depend on
no functions at all."""


def in_groups(cotangent: Cotangent, groups: Sequence[Sequence[Basis]]) -> list[Covector]:
    """Call `cotangent` on one group of functions for each axis at a time, and join the cores.

    ``groups[j]`` lists the groups of axis ``j``, whose functions follow each other in the result.
    """
    count = max(map(len, groups))
    answers = [cotangent([own[min(k, len(own) - 1)] for own in groups]) for k in range(count)]
    found = []
    for parts in zip(*answers, strict=True):
        rows = zip(zip(*(part.cores for part in parts), strict=True), groups, strict=True)
        cores = [torch.cat(pieces[: len(own)], 2) for pieces, own in rows]
        found.append(Covector(cores, parts[0].exponent))
    return found


def variation_of(origin: Origin, domain: BoxDomain, like: Term) -> Term:
    """Return the variation of the wave that `origin` identifies, CP or TT as `like` is."""
    one, pairs = like.weights.new_ones(1, 1, 1), zip(limits(domain), sides(domain), strict=True)
    bases = [Unknown(origin, support, window, one.device) for support, window in pairs]
    return Term.of([one[0] if like.is_cp else one] * len(bases), bases)


def is_variation(term: Term) -> bool:
    """Return whether `term` is a variation that still has all its unknown factors.

    A term that has lost some of them does not count, and its gradient raises an error.
    """
    if not (unknown := term.bases[-1].unknown) or term.nodes > 1:
        return False
    return bool(sum(bool(basis.unknown) for basis in term.bases) == unknown.origin.ndim)


def split(terms: Sequence[Term]) -> tuple[Sequence[Term], list[Term]]:
    """Return the terms that make up the value, and the variations (none if gradients are off)."""
    if not any(basis.unknown for term in terms for basis in (term.bases[0], term.bases[-1])):
        return terms, []
    values = [term for term in terms if not (is_variation(term) or _has_vanished(term))]
    variations = list(filter(is_variation, terms)) if torch.is_grad_enabled() else []
    return values or [terms[0].with_bases(_zero_like)], variations


def _has_vanished(term: Term) -> bool:
    """Return whether `term` is a variation that has been restricted to where it is zero."""
    zeros = (b for b in term.bases if isinstance(b, Polynomial) and not b.requires_grad)
    return any(b.unknown for b in term.bases) and any(not b.coefficients.any() for b in zeros)


def _zero_like(basis: Basis) -> Basis:
    return Polynomial.zero(basis.window(basis.support), basis)


def merged(covector: Covector, places: Sequence[np.ndarray], cores: Sequence[Tensor]) -> Covector:
    """Contract a `covector` with the `cores`, ``(P, r, i, r')``, of a function or an operator.

    On each axis, ``places[i, m]`` is the covector's index for the pair of ``i`` and ``m``. The
    result has the index ``m``.
    """
    found = []
    for own, index, core in zip(covector.cores, places, cores, strict=True):
        own = own[:, :, from_numpy(index, own.device)]
        joint = torch.einsum("paimb,qcid->pqacmbd", own, core.detach().to(own.device))
        found.append(joint.flatten(5).flatten(2, 3).flatten(0, 1))
    return Covector(found, covector.exponent)


def _pulled_back(variation: Term, cotangent: Cotangent) -> Cotangent:
    """Turn the `cotangent` of a `variation` into the cotangent of the wave that it came from.

    Operations may have multiplied, differentiated or conjugated the unknown factors since then. The
    same operations are applied to the solver's functions, by putting them in those factors' place.
    """

    def response(functions: Sequence[Basis]) -> list[Covector]:
        # The variation has an extra first axis if the wave was later made a level of a vector.
        extra = len(variation.bases) - len(functions)
        found = [Substitute(b, np.arange(b.size)[:, None]) for b in variation.bases[:extra]]
        found += once_each(substituted, variation.bases[extra:], functions)
        weight = Scaled(variation.weights, variation.weights.real * 0 + variation.exponent)
        covectors = []
        for covector in cotangent([part.basis for part in found]):
            cores, exponent = merged(covector, [part.places for part in found], variation.cores)
            if extra:
                cores = [torch.einsum("pab,pbmc->pamc", cores[0][:, :, 0], cores[1]), *cores[2:]]
            covectors.append(Covector(cores, exponent).times(weight))
        return [c.conj() for c in covectors] if found[-1].conjugated else covectors

    return response


def _responses(
    variations: Sequence[Term], count: int, rule: Callable[[Tensor], Cotangent]
) -> Tensor:
    """Return `count` zeros, whose gradients the `rule` turns into a cotangent of `variations`."""

    def of(variation: Term) -> Tensor:
        origin: Origin = variation.bases[-1].unknown.origin
        return origin.responses(count, lambda g: _pulled_back(variation, rule(g)))

    return torch.stack(list(map(of, variations))).sum(0)


def varied(
    value: Scaled, variations: Sequence[Term], rule: Callable[[Scaled], Cotangent]
) -> Scaled:
    """Return `value`, linked to `variations` so that its gradient reaches their solvers.

    In the backward pass, `rule` gets weights ``w`` of the shape of `value`. It must return the
    cotangent of ``Re sum(w * value)``.
    """
    if not variations:
        return value
    mantissa = value.mantissa
    exponent = value.exponent.detach().expand(mantissa.shape).masked_fill(mantissa == 0, 0)
    shape, device = mantissa.shape, mantissa.device

    def scaled_rule(gradients: Tensor) -> Cotangent:
        return rule(Scaled(gradients.conj().resolve_conj().view(shape).to(device), -exponent))

    zeros = _responses(variations, mantissa.numel(), scaled_rule).view(shape).to(device)
    return Scaled(mantissa + (zeros if mantissa.is_complex() else zeros.real), exponent)


def mapped(
    variations: Sequence[Term],
    domain: BoxDomain,
    like: Term,
    transposed: Callable[[Cotangent], Cotangent],
) -> tuple[Term, ...]:
    """Return the variation of a function's image under a linear map; () if it has no `variations`.

    The image has this `domain`, and the format of `like`. `transposed` turns a cotangent of the
    image into a cotangent of the function.
    """
    if not variations:
        return ()

    def responses(count: int, rule: Callable[[Tensor], Cotangent]) -> Tensor:
        return _responses(variations, count, lambda g: transposed(rule(g)))

    return (variation_of(Origin(domain.ndim, responses), domain, like),)


def axis_by_axis(
    images: Callable[[Sequence[Basis]], Sequence[Basis]], cores: Sequence[Tensor] | None = None
) -> Callable[[Cotangent], Cotangent]:
    """Return the transpose of a map that takes the functions of each axis to their `images`.

    If the map is an MPO with `cores` ``(r, i, r')``, each function has an image for each ``i``.
    Among the images, the index of the function runs fastest.
    """

    def transposed(cotangent: Cotangent) -> Cotangent:
        def response(functions: Sequence[Basis]) -> list[Covector]:
            covectors = cotangent(found := images(functions))
            if cores is None:
                return covectors
            pairs = zip(found, functions, strict=True)
            places = [np.arange(image.size).reshape(-1, own.size) for image, own in pairs]
            return [merged(c, places, [core[None] for core in cores]) for c in covectors]

        return response

    return transposed


def with_axes_removed(
    readers: Mapping[int, Callable[[Basis], Tensor]],
) -> Callable[[Cotangent], Cotangent]:
    """Return the transpose of a map that removes some axes, as a slice or an integral does.

    ``readers[j]`` takes a basis on the removed axis ``j``, and returns one number for each
    function.
    """

    def transposed(cotangent: Cotangent) -> Cotangent:
        def widened(covector: Covector, functions: Sequence[Basis]) -> Covector:
            rest, cores, model = iter(covector.cores), list[Tensor](), covector.cores[0]
            for axis, basis in enumerate(functions):
                if axis not in readers:
                    cores.append(next(rest))
                    continue
                rank = cores[-1].shape[3] if cores else 1
                eye = torch.eye(rank, dtype=COMPLEX, device=model.device)
                core = eye[:, None] * readers[axis](basis)[:, None]
                cores.append(core.expand(len(model), -1, -1, -1))
            return Covector(cores, covector.exponent)

        return lambda functions: [
            widened(covector, functions)
            for covector in cotangent([b for j, b in enumerate(functions) if j not in readers])
        ]

    return transposed


def integrals_of(basis: Basis, interval: Interval) -> Tensor:
    """Return the integrals ``(size,)`` of the functions of `basis` over `interval`.

    The basis comes from a `Substitute`, and may be the product of two large bases. Such a product
    is integrated as a Gram matrix, and never formed.
    """
    parts = basis.parts()
    if isinstance(basis, Product):
        return gram(parts[0].conj(), parts[1], interval).value().reshape(-1)
    if isinstance(basis, Restricted) and (part := overlap(interval, basis.support))[0] < part[1]:
        return integrals_of(parts[0], part)
    if isinstance(basis, Conjugate):
        return integrals_of(parts[0], interval).conj()
    if isinstance(basis, Stacked):
        return torch.cat([integrals_of(part, interval) for part in parts])
    return basis.integral(interval)[0]


def of_integral(intervals: Sequence[Interval], weight: Scaled) -> Cotangent:
    """Return the cotangent of the integral over a box, times a `weight`."""

    def response(functions: Sequence[Basis]) -> list[Covector]:
        rows = once_each(integrals_of, functions, intervals)
        return [Covector([row[None, None, :, None] for row in rows]).times(weight)]

    return response


def of_points(points: Tensor, weights: Scaled) -> Cotangent:
    """Return the cotangent of a weighted sum of the values at `points`, ``(P, n)``."""
    used = weights.mantissa != 0
    points, weights = points.detach()[used], Scaled(*(part[used] for part in weights))

    def response(functions: Sequence[Basis]) -> list[Covector]:
        pairs = zip(functions, points.T.contiguous(), strict=True)
        return [Covector([basis(x)[..., None] for basis, x in pairs]).times(weights)]

    return response


def of_grid(axes: Sequence[Tensor], weights: Scaled) -> Cotangent:
    """Return the cotangent of a weighted sum of the values on the product of some `axes`."""
    train = decompose(weights.value().reshape([len(x) for x in axes]), LOSSLESS)[0]

    def response(functions: Sequence[Basis]) -> list[Covector]:
        rows = zip(train.cores, functions, axes, strict=True)
        cores = [torch.einsum("axb,xm->amb", core, f(x.detach())[:, 0]) for core, f, x in rows]
        return [Covector([core[None] for core in cores], train.exponent)]

    return response


def inner_with_later(functions: Sequence[Term], variations: Sequence[Term]) -> Tensor:
    """Return the inner product, which is zero, of a sum of `functions` with some `variations`.

    The list of `functions` is read only in the backward pass. So a solver whose initial state came
    from an earlier solver can fill it then, with its costate at the initial time.
    """

    def rule(gradients: Tensor) -> Cotangent:
        def response(bases: Sequence[Basis]) -> list[Covector]:
            found = []
            for term in (term.conj() for term in functions):
                tables = once_each(_integrals_of_products, term.bases, bases)
                cores = [
                    torch.einsum("paib,im->pamb", *pair)
                    for pair in zip(term.cores, tables, strict=True)
                ]
                weight = Scaled(
                    term.weights * gradients.conj().item(), term.weights.real * 0 + term.exponent
                )
                found.append(Covector(cores).times(weight))
            return found

        return response

    return _responses(variations, 1, rule)


def _integrals_of_products(first: Basis, second: Basis) -> Tensor:
    return gram(first.conj(), second, first.support).value()[0, 0]
