"""The costate: the function ``lambda`` by which the loss changes as ``Re <lambda | du>``.

In the backward pass, torch supplies *cotangents*: records of how the loss responds to a change
``du`` of a wave (`_functions/adjoint.py`). `Costate` turns them into a function, which
`evolution.py` or `stationary.py` then propagates.

The costate is first read on fine piecewise polynomials (`panels.py`). A smooth costate is then
known to all digits that matter. But the costate of a value at a point is a delta function, and that
of a probability jumps. No solver can follow such a *rough* costate, and none needs to, since only
its overlap with ``du`` counts. On an axis where it is rough, it is therefore projected on the
lowest *modes*: the eigenfunctions of that axis in the wave's mean field. `settling.py` repeats the
backward pass with more and more modes, until the gradient has settled.
"""

import math
from collections.abc import Sequence
from functools import cache, lru_cache

import numpy as np
import torch

from ...._axes.contracted import ContractedBasis
from ...._axes.levels import PlainLevels
from ...._axes.modes import lowest_modes, modes_for, most_modes, plan_for
from ...._axes.problem import AxisProblem
from ...._bases.composite import product
from ...._bases.polynomial import Polynomial, stack
from ...._cache import once_each, remembered
from ...._domains.box import sides
from ...._domains.intervals import Interval, breaks_within, level_count
from ...._functions.adjoint import Cotangent, Covector, in_groups
from ...._functions.expansion import Expansion
from ...._functions.finite import FiniteBasis, term_of
from ...._functions.profiles import as_train, polynomials_of, profiles, weighted_train
from ...._functions.term import Term, negated
from ...._functions.truncation import truncate
from ...._inputs.arrays import COMPLEX, TINY, to_numpy
from ...._linalg.scaled import norm
from ...._linalg.tangents import tangents
from ...._linalg.train import Train
from ...._operators.potential import Potential
from ..model.problem import Problem
from ..model.settings import DATA, Settings
from ..spaces.mean_field import AxisProblems
from .panels import Panels

_LEAST_PANELS, _MORE_TERMS = 8, 8
"""A costate is read on the panels of its wave, which are the intervals on which the wave is one
polynomial. They are cut so that an axis has at least `_LEAST_PANELS`, and each gets `_MORE_TERMS`
Legendre terms more than the wave has."""

_SMOOTH = 2.5
"""A costate is smooth if twice the digits need at most this multiple of the unknowns."""

_AS_THE_WAVE = 1.5
"""A costate that needs at most this multiple of the wave's unknowns does not count as rough
either."""

_ROUGHLY = 0.1
"""The first projection holds the product of the wave with each changing function to this error."""

_MORE_MODES, _LEAST_MODES = 1.5, 12
"""Each further projection has `_MORE_MODES` times the modes of the one before. The first has at
least `_LEAST_MODES`."""

_FREQUENCY_FACTOR = 6
"""A matrix element is expected to oscillate at up to this multiple of the spread of the kinetic
energy, or of the energy of a site, over hbar."""


class Costate:
    """The costate of one result, as a function that a solver can take."""

    def __init__(
        self,
        cotangents: Sequence[Cotangent],
        wave: Expansion,
        problem: Problem,
        walled: Problem,
        settings: Settings,
        changes: "Changes",
    ) -> None:
        """`problem` is that of the `wave`, and `walled` is the same with walls at its open ends."""
        potential, self._walled = problem.potential, walled
        self._cotangents, self._potential, self._changes = cotangents, potential, changes
        self._settings, self._level = settings, settings.tol / math.sqrt(potential.ndim)
        self.wave = as_train(wave, potential.box)
        self._panels = _panels_for(self.wave, problem)
        self._whole = self._on(self._panels)

    def _on(self, axes: Sequence[FiniteBasis]) -> Term:
        """Return the projection of the costate on the product of the bases `axes`, as one train."""
        groups = [axis.groups if isinstance(axis, Panels) else [axis.members()] for axis in axes]
        covectors = [c for cotangent in self._cotangents for c in in_groups(cotangent, groups)]
        box = self._potential.box
        terms = tuple(term for covector in covectors for term in _terms_of(covector.conj(), axes))
        rounded = truncate(Expansion(terms, box), DATA * self._settings.tol, None, None)
        return as_train(rounded, box)

    @remembered
    def _profiles(self) -> tuple[list[Polynomial], list[Polynomial]]:
        """For the wave and for the costate: functions on each axis whose squares add up to the
        marginal density."""
        return profiles([self.wave]), profiles([self._whole])

    @remembered
    def _first_counts(self) -> list[tuple[AxisProblem, int] | None]:
        """For each rough axis, its eigenproblem and the number of modes of the first projection.
        Any other axis has None."""
        potential = self._potential
        found = AxisProblems(self._walled).around(self._profiles[0], 0.0)[0]
        rows = list(zip(found, *self._profiles, strict=True))
        is_rough = once_each(
            lambda row, count: not count and self._is_rough(*row), rows, potential.counts
        )
        return [
            (row[0], self._count(j, *row)) if rough else None
            for j, (row, rough) in enumerate(zip(rows, is_rough, strict=True))
        ]

    def _is_rough(self, problem: AxisProblem, wave: Polynomial, own: Polynomial) -> bool:
        """Whether the costate is rough on one axis. `own` is its profile there, and `wave` is the
        profile of the wave."""

        def size(profile: Polynomial, level: float) -> float:
            return plan_for(problem, profile, level, coupled=False).size

        needed = size(own, self._level)
        is_smooth = needed <= _SMOOTH * size(own, math.sqrt(self._level)) < math.inf
        # A function times the wave has the wrong cusp at a singular end, and so a long tail.
        is_smooth = is_smooth and not any(problem.singular)
        return not is_smooth and not needed <= _AS_THE_WAVE * size(wave, self._level) < math.inf

    def _count(self, axis: int, problem: AxisProblem, wave: Polynomial, own: Polynomial) -> int:
        """Return the number of modes in which the change of the wave is likely to lie."""

        def count(profile: Polynomial, level: float) -> int:
            if math.isinf((plan := plan_for(problem, profile, level, coupled=False)).size):
                return 0
            populations = modes_for(plan.modes(), profile, level, 0.0)[1]
            return int((populations[::-1].cumsum() > level**2).sum())

        data, factors = self._changes.on(axis)
        leading = wave.combined(
            torch.eye(wave.size, 1, dtype=wave.coefficients.dtype, device=wave.device)
        )
        images = [_unit(product(f, leading, (1, 1)).polynomial(problem.side)) for f in factors]
        counts = [count(part, self._level) for part in (wave, *map(_unit, data))]
        counts += [count(part, _ROUGHLY / math.sqrt(part.size)) for part in images]
        # A costate may have a smooth bulk in far higher modes than these, which must be held too. A
        # delta function has no such bulk, and is known by its filling the whole basis of the
        # panels.
        if problem.wave_number(own, _ROUGHLY) * problem.length < self._panels[axis].size / 2:
            counts.append(count(own, _ROUGHLY))
        return max(_LEAST_MODES, *counts)

    @property
    def is_rough(self) -> bool:
        return any(self._first_counts)

    def can_refine(self, refinement: int) -> bool:
        """Whether each rough axis can have the modes of this `refinement`."""
        return all(found[1] <= self._most for found in self._counts(refinement).values())

    @property
    def _most(self) -> int:
        return most_modes(len(self._potential.continuous))

    def _counts(self, refinement: int) -> dict[int, tuple[AxisProblem, int]]:
        growth, first = _MORE_MODES**refinement, int(self._most / _MORE_MODES)
        pairs = enumerate(self._first_counts)
        return {j: (own[0], int(min(own[1], first) * growth)) for j, own in pairs if own}

    def projected(self, refinement: int) -> Term:
        """Return the costate, projected on the lowest modes of each rough axis.

        `refinement` is 0 for the first projection, and each further one has more modes.
        """
        if not self.is_rough:
            return self._whole

        @cache
        def lowest(problem: AxisProblem, count: int) -> FiniteBasis:
            modes = lowest_modes(problem, DATA * self._level, count)
            return ContractedBasis(modes, np.arange(len(modes.energies)) < count)

        counts = self._counts(refinement)
        return self._on(
            [lowest(*counts[j]) if j in counts else own for j, own in enumerate(self._panels)]
        )

    def difference(self, finer: Term, coarser: Term) -> tuple[Term, float]:
        """Return the `finer` projection less the `coarser`, and the ratio of its norm to that of
        the `finer`."""
        box = self._potential.box
        gap = as_train(Expansion((finer, *negated([coarser])), box), box)
        sizes = [float(weighted_train(train).norm().log()) for train in (gap, finer)]
        return gap, math.exp(sizes[0] - sizes[1]) if sizes[0] > -math.inf else 0.0


class Changes:
    """The functions of each axis that the parameters change, or whose weights they change.

    They show in which modes a change of the wave will lie, and so how many a rough costate needs.
    """

    def __init__(
        self, data: Sequence[Sequence[Polynomial]], factors: Sequence[Sequence[Polynomial]]
    ):
        """`data` belong to the initial wave or a source, and add to the wave. `factors` belong to
        the Hamiltonian, and multiply it. Each entry has one basis for each axis."""
        self._lists = data, factors

    def on(self, axis: int) -> tuple[list[Polynomial], list[Polynomial]]:
        """Return the functions that the data and the factors have on one `axis`, together with
        their derivatives in the parameters."""
        data, factors = ([_with_changes(row[axis]) for row in rows] for rows in self._lists)
        return data, factors


def _with_changes(functions: Polynomial) -> Polynomial:
    with torch.enable_grad():
        (slopes,) = tangents([functions.coefficients])
    parts = (functions.coefficients.detach(), *([] if slopes is None else [slopes]))
    return stack([Polynomial(functions.breaks, part) for part in parts])


def _unit(functions: Polynomial) -> Polynomial:
    """Return the `functions` with equal norms, whose squares add up to at most 1."""
    sizes = norm(functions.coordinates()[:, 0], 0).clamp(min=TINY) * math.sqrt(functions.size)
    return Polynomial(functions.breaks, functions.coefficients / sizes)


def _panels_for(wave: Term, problem: Problem) -> list[FiniteBasis]:
    """Return for each axis the basis in which the costate of a `wave` is first read."""
    found, potential = list[FiniteBasis](), problem.potential
    rows = zip(
        sides(problem.box), polynomials_of(wave), problem.boundaries, potential.poles, strict=True
    )
    for side, basis, end, poles in rows:
        faces, marks = (
            tuple("pole" if pole else end for pole in poles),
            tuple(basis.breaks.tolist()),
        )
        found.append(
            PlainLevels(count, potential.device)
            if (count := level_count(side))
            else _panels(side, marks, basis.terms, faces, potential.device)
        )
    return found


@lru_cache(maxsize=8)
def _panels(
    side: Interval,
    marks: tuple[float, ...],
    terms: int,
    faces: tuple[str, ...],
    device: torch.device,
) -> Panels:
    breaks = breaks_within(side, np.array(marks))
    cuts = np.ceil(np.diff(breaks) * (_LEAST_PANELS / (side[1] - side[0]) * (1 - 1e-9)))
    rows = zip(breaks[:-1], breaks[1:], cuts.astype(int), strict=True)
    finer = [np.linspace(low, high, count, endpoint=False) for low, high, count in rows]
    return Panels(np.append(np.concatenate(finer), side[1]), terms + _MORE_TERMS, faces, device)


def _terms_of(coordinates: Covector, axes: Sequence[FiniteBasis]) -> list[Term]:
    """Return the terms of the function that has these `coordinates` in the bases `axes`."""
    cores, exponent = coordinates
    if len(cores) == 1:
        cores = [cores[0].sum(0, keepdim=True)]
    if len(cores[0]) > 1 and all(core.shape[3] == 1 for core in cores):
        factors = [core[:, 0, :, 0].T for core in cores]
        eye = torch.eye(len(cores[0]), dtype=COMPLEX, device=factors[0].device)
        parts = [
            (eye, axis.polynomial(factor)) if len(eye) < axis.size else (factor, axis.members())
            for axis, factor in zip(axes, factors, strict=True)
        ]
        return [Term.of([core for core, _ in parts], [own for _, own in parts], None, exponent)]
    return [term_of(axes, Train.plain(own, exponent)) for own in zip(*cores, strict=True)]


def frequency_of(trains: Sequence[Term], potential: Potential, hbar: float) -> float:
    """Estimate the highest angular frequency of a matrix element between waves like these `trains`.

    This is only a first guess. `settling.py` raises it if the quadrature in time shows a large
    error.
    """

    @cache
    def spread(profile: Polynomial) -> float:
        own, slopes = (to_numpy(f.coordinates()[:, 0]) for f in (profile, profile.derivative()))
        square, mean = float(np.vdot(slopes, slopes).real), float(np.vdot(own, slopes).imag)
        return math.sqrt(square * max(square - mean**2, 0.0))

    shapes = [profiles([train]) for train in trains]
    rows = (zip(own, potential.stiffnesses, strict=True) for own in shapes)
    kinetic = max(k and k * spread(profile) for row in rows for profile, k in row)
    return _FREQUENCY_FACTOR * max(kinetic, *map(potential.site_energy_in, shapes)) / hbar
