"""`coulomb`: the potential of point charges, as sums of products of Gaussians.

``1 / r`` is ``2 / sqrt(pi)`` times the integral of ``exp(-t^2 r^2)`` over ``t > 0``. The trapezoid
rule in ``log t`` converges exponentially. Its nodes ``t``, the inverse widths of the Gaussians, are
called *rates*.

The function that `coulomb` returns remembers its charges. A solver calls `coarsened` to apply the
rule again with only the terms that its tolerance needs, and gets with them a `Nuclei`, which tells
it where the charges lie.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from .._accuracy import Account
from .._bases.base import FULL_PRECISION, Basis
from .._bases.polynomial import Polynomial
from .._cache import remembered
from .._domains.box import BoxDomain, check_box, check_continuous, domain_of, sides
from .._domains.intervals import Interval, breaks_within
from .._functions.expansion import Expansion
from .._functions.metadata import Metadata
from .._functions.parameters import marked
from .._functions.separated import SeparatedFunction, wrap
from .._functions.term import Term
from .._inputs.arrays import COMPLEX, CPU, TINY, Array, from_numpy, to_numpy
from .._inputs.checks import as_parameter, as_real
from .._inputs.types import PerAxis, Values
from .._special import composite_rule, legendre_analysis

QUADRATURE = "the sum of Gaussians that stands for a Coulomb term"
"""The description under which the error of the trapezoid rule is recorded and reported."""

_DIGITS, _NEAREST = 1e-12, 1e-7
"""The result of `coulomb` has the relative error `_DIGITS` at all points that are further from each
charge than `_NEAREST` times the diagonal of the box."""

_DIED_OUT = 5.5
"""The value of ``t r`` beyond which ``exp(-t^2 r^2)`` is as small as rounding error."""

_TERMS = 20
"""The length of the Legendre series on each panel, or polynomial piece, of a Gaussian. On a panel
that is as long as it is far from the centre, this length gives any Gaussian to 1e-13."""

_WIDE_ERROR = 0.02
"""The widest Gaussians are merged into one. The error of that is this number times ``(t r)^5``."""

_CELLS = 8
"""A wave beside a weak charge is taken to vary over the shortest side of the box divided by
this."""


class Nuclei(NamedTuple):
    """The point charges of a potential."""

    centres: tuple[tuple[float, ...], ...] = ()
    reaches: tuple[float, ...] = ()
    """For each charge, the length over which it shapes a wave: its Bohr radius, or less in a small
    box."""
    sharpest: float = math.inf
    """The rate up to which Gaussians were kept. With several Coulomb terms, the lowest such
    rate."""

    def joined(self, other: "Nuclei") -> "Nuclei":
        centres, reaches = self.centres + other.centres, self.reaches + other.reaches
        return Nuclei(centres, reaches, min(self.sharpest, other.sharpest))


class Rule(NamedTuple):
    """``1 / r`` as the sum of ``weights * exp(-(rates * r) ** 2)``."""

    rates: Array
    weights: Array

    @classmethod
    def of(cls, error: float, furthest: float, sharpest: float, ndim: int) -> "Rule":
        """Return a rule with this relative `error` up to the distance `furthest`.

        The rates go up to `sharpest`. The last term also takes the volume integral, over `ndim`
        axes, of all the narrower Gaussians that are left out.
        """
        step = math.pi**2 / 2 / math.log(2 * 2**0.5 / error)
        first = (error / _WIDE_ERROR) ** 0.2 / furthest
        rates = first * np.exp(
            step * np.arange(max(math.ceil(math.log(sharpest / first) / step), 1) + 1)
        )
        weights = 2 / math.sqrt(math.pi) * step * rates
        # The heights and the curvatures of all wider Gaussians form two geometric series. One more
        # Gaussian matches both sums.
        height, curvature = (weights[0] * first ** (n - 1) / math.expm1(n * step) for n in (1, 3))
        weights[-1] /= -math.expm1((1 - ndim) * step)
        return cls(np.append(math.sqrt(curvature / height), rates), np.append(height, weights))


def graded(side: Interval, centres: Iterable[float], thinnest: float) -> Array:
    """Return points that cut `side` into panels which shrink towards each of `centres`.

    From one point to the next the distance to the centre halves, down to `thinnest`.
    """
    places = np.unique(list(centres))
    reach = np.diff(np.concatenate([[-np.inf], places, [np.inf]])) / 2
    length = max(abs(places - side[0]).max(), abs(places - side[1]).max())
    steps = thinnest * 2.0 ** np.arange(max(math.ceil(math.log2(length / thinnest)), 0))
    marks = [places, (places[:-1] + places[1:]) / 2]
    for place, below, above in zip(places, reach[:-1], reach[1:], strict=True):
        marks += [place - steps[1.2 * steps < below], place + steps[1.2 * steps < above]]
    points = np.concatenate(marks)
    return breaks_within(
        side, points[np.minimum(points - side[0], side[1] - points) > thinnest / 2]
    )


class Gaussians(Basis):
    """The factors of a Coulomb term on one axis, which has the interval `side`.

    There is one function for each rate ``t``: the sum of ``weights * exp(-t^2 (x - centres)^2)``.
    """

    def __init__(
        self,
        side: Interval,
        rates: Array,
        centres: Array,
        weights: Array,
        device: torch.device = CPU,
    ) -> None:
        self.rates, self.centres, self.weights = rates, centres, weights
        self.support, self.size, self.device = side, len(rates), device

    def __call__(self, x: Tensor) -> Tensor:
        squares, total = from_numpy(self.rates**2, x.device), x.new_zeros(len(x), self.size)
        for centre, weight in zip(self.centres.tolist(), self.weights.tolist(), strict=True):
            # Denormal numbers are slow, and so is making them.
            exponents = ((x[:, None] - centre).square() * squares).clamp(max=2 * _DIED_OUT**2)
            total = total + weight * (-exponents).exp()
        inside = (self.support[0] <= x) & (x <= self.support[1])
        return (total * inside[:, None]).to(COMPLEX)[:, None]

    @remembered
    def _series(self) -> Polynomial:
        breaks = self.landmarks(self.support)
        values = self(from_numpy(composite_rule(breaks, _TERMS)[0].ravel(), self.device)).real
        analysis = from_numpy(legendre_analysis(_TERMS), self.device)
        return Polynomial(breaks, (analysis @ values.reshape(-1, _TERMS, self.size)).to(COMPLEX))

    def landmarks(self, interval: Interval) -> Array:
        return graded(self.support, self.centres, 1 / float(self.rates[-1]))

    def polynomial(
        self, interval: Interval, tol: float = FULL_PRECISION, importance: Tensor | None = None
    ) -> Polynomial:
        return self._series.polynomial(interval)

    def conj(self) -> Basis:
        return self

    def derivative(self) -> Basis:
        return self._series.derivative()


def coulomb(box: BoxDomain, centers: Values, charges: PerAxis) -> SeparatedFunction:
    """The potential ``sum_k charges[k] / |x - centers[k]|``, on two or three axes.

    The potential is not softened: a solver meets its tolerance for the true singularity. That holds
    also in a sum, in a `MatrixPotential`, and in any product of operators. The cost grows with the
    number of charges that do not lie on one line along an axis. A backward pass that asks for a
    gradient in `centers` or `charges` raises an error; a number that multiplies the result can have
    a gradient.

    Parameters
    ----------
    box : BoxDomain
    centers : one point, or points ``(k, n)``
    charges : number, or one for each center
        Negative ones attract.

    Examples
    --------
    >>> V = aa.coulomb(aa.BoxDomain.cube(3, -12, 12), [0, 0, 0], -1)
    >>> round(aa.SplitStepSolver(V, mass=1, tol=1e-3).ground_state()[1], 4)
    -0.5
    """
    check_box(box, "box")
    check_continuous(box, range(box.ndim), "a Coulomb term; for a spin, use Operator.levels")
    if box.ndim not in (2, 3):
        cure = "; on a radial axis, write 1 / r with a wall at 0" * (box.ndim == 1)
        raise ValueError(f"coulomb needs a box of 2 or 3 axes, but this has {box.ndim}{cure}")
    given = as_real(centers, "centers")
    strengths = as_real(charges, "charges")
    if given.ndim not in (1, 2) or given.shape[-1] != box.ndim or not given.numel():
        raise ValueError(
            f"centers has shape {tuple(given.shape)}; give points of {box.ndim} coordinates each"
        )
    points, weights = (
        to_numpy(given).reshape(-1, box.ndim),
        np.array(as_parameter(strengths.detach(), "charges")),
    )
    if len(weights) not in (1, len(points)):
        raise ValueError(f"there are {len(points)} centers, but {len(weights)} charges")
    weights, terms = np.broadcast_to(weights, len(points)), []
    corners = np.array(sides(box)).T
    diagonal = float(np.linalg.norm(corners[1] - corners[0]))
    rule = Rule.of(
        _DIGITS, _furthest(points, sides(box)), _DIED_OUT / _NEAREST / diagonal, box.ndim
    )
    eye = torch.eye(len(rule.rates), dtype=COMPLEX, device=CPU)
    for axis, rows in _lines(points):
        bases = [
            Gaussians(
                side,
                rule.rates,
                *(
                    (points[rows, j], weights[rows])
                    if j == axis
                    else (points[rows[:1], j], np.ones(1))
                ),
            )
            for j, side in enumerate(sides(box))
        ]
        terms.append(Term.of([*[eye] * (box.ndim - 1), eye * from_numpy(rule.weights, CPU)], bases))
    errors = Account.of(_DIGITS, QUADRATURE, local=False)
    potential = Expansion(tuple(terms), domain_of(sides(box)), errors, Metadata("potential"))
    cause = "coulomb has no gradient in its centers and charges; pass them detached"
    return wrap(marked(potential, [given, strengths], cause))


def _furthest(points: Array, box: Iterable[Interval]) -> float:
    """Return the largest distance from any of the `points` to a corner of the `box`."""
    return float(np.linalg.norm(abs(points[..., None] - np.array(list(box))).max(2), axis=1).max())


def _lines(points: Array) -> list[tuple[int, list[int]]]:
    """Group the `points` into the fewest lines that are all parallel to one axis.

    Each line is ``(axis, indices of its points)``. All charges on a line cost as much as one
    charge.
    """

    def along(axis: int) -> list[tuple[int, list[int]]]:
        groups: dict[tuple[float, ...], list[int]] = defaultdict(list)
        for k, rest in enumerate(np.delete(points, axis, 1).tolist()):
            groups[tuple(rest)].append(k)
        return [(axis, rows) for rows in groups.values()]

    return min(map(along, range(points.shape[1])), key=len)


class Accuracy(NamedTuple):
    """The accuracy that a solver needs of a Coulomb term."""

    error: float = 1e-10
    """The relative error that is allowed."""
    stiffness: float = math.inf
    """The least ``hbar^2 / 2m`` of any axis. The heavier a particle, the closer it comes to a
    charge."""


def coarsened(function: Expansion, accuracy: Accuracy) -> tuple[Expansion, Nuclei]:
    """Return `function` with each Coulomb term as a train of just that `accuracy`, and its
    nuclei."""
    pairs = [_coarse(t, accuracy) if _is_whole(t) else (t, Nuclei()) for t in function.terms]
    nuclei = reduce(Nuclei.joined, (nuclei for _, nuclei in pairs))
    if not nuclei.centres:
        return function, nuclei
    errors = function.errors + Account.of(accuracy.error, QUADRATURE, local=False)
    return replace(function, terms=tuple(term for term, _ in pairs), account=errors), nuclei


def _coarse(term: Term, accuracy: Accuracy) -> tuple[Term, Nuclei]:
    """Return one Coulomb term as a train with the Gaussians that `accuracy` needs, and its
    nuclei."""
    bases, device = cast(tuple[Gaussians, ...], term.bases), term.weights.device
    box, n = [basis.support for basis in bases], len(bases)
    points = np.column_stack(np.broadcast_arrays(*(basis.centres for basis in bases)))
    charges = abs(np.prod(np.broadcast_arrays(*(basis.weights for basis in bases)), 0))
    charges = charges * abs(complex(term.weights.detach())) * 2.0**term.exponent
    # Bohr's radius, or less if the box is small.
    reaches = (2 * accuracy.stiffness / charges.clip(min=TINY)).clip(
        max=np.diff(box).min() / _CELLS
    )
    # What is missing within a distance d changes the wave by (d / reach) ** (1 + n / 2).
    sharpest = accuracy.error ** (-1 / (1 + n / 2)) / reaches.min()
    rule = Rule.of(accuracy.error, _furthest(points, box), sharpest, n)
    eye = from_numpy(np.eye(len(rule.rates)) + 0j, device)
    cores = [
        eye[None],
        *[torch.diag_embed(eye)] * (n - 2),
        (eye * from_numpy(rule.weights, device))[..., None],
    ]
    fewer = [Gaussians(b.support, rule.rates, b.centres, b.weights, device) for b in bases]
    nuclei = Nuclei(tuple(map(tuple, points.tolist())), tuple(reaches.tolist()), sharpest)
    return term.rebuilt(cores, fewer), nuclei


def _is_whole(term: Term) -> bool:
    """Whether a term is still as `coulomb` made it, apart from a constant factor.

    A slice or an integral of such a term is not. It has fewer axes, and the factors of the axes
    that were removed have gone into its first core.
    """
    first = term.coefficients.cores[0]
    plain = term.is_cp and all(isinstance(basis, Gaussians) for basis in term.bases)
    return plain and len(term.bases) > 1 and torch.equal(first, torch.eye(len(first)).to(first))
