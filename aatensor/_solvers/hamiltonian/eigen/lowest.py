"""`lowest_states`: choose an eigensolver, and turn its results into functions with error estimates.

`api/eigenpairs.py` calls this for ``ground_state`` and ``eigenstates``. The first method that
applies is used:

- With a nonlinearity, `condensate.py` minimises the energy.
- A small problem on discrete axes alone is diagonalised (`discrete.py`).
- A smooth potential on two axes, or with many states on one, goes to ever finer Fourier grids
  (`on_grids.py`). Any doubt there passes the problem on.
- One axis is diagonalised on spectral elements, unless it has a given step ``h``, a symmetry, or a
  term of first order in the momentum.
- Everything else gets one-site DMRG (`by_dmrg.py`).

The solver's ``dt`` and ``order`` play no part. Each state is then rounded, normalised and given a
phase, and the effect on it of any imaginary potential is checked. Its errors are kept in an
`Account`, which is a list of errors with their causes.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np
import torch

from ...._accuracy import Account, silently
from ...._axes.base import Exposure
from ...._axes.contracted import ContractedBasis
from ...._axes.modes import least_gap, lowest_modes, most_modes, resolvable
from ...._bases.polynomial import Polynomial
from ...._cache import once_each
from ...._domains.box import sides
from ...._functions.expansion import Expansion
from ...._functions.finite import FiniteBasis, projected, term_of
from ...._functions.profiles import weighted_train
from ...._functions.term import Term
from ...._inputs.arrays import COMPLEX, TINY, from_numpy, to_numpy
from ...._linalg.products import triangular
from ...._linalg.scaled import Scaled, norm
from ...._linalg.train import LOSSLESS, Train
from ...._networks.dense import DenseState
from ...._networks.train import overlap_of
from ...._operators.potential import Potential
from ..errors.residual import Measurement, edge_account, rank_account
from ..model.inputs import Given
from ..model.problem import Problem
from ..model.settings import BASIS, DATA, RESULT, Settings
from ..model.system import System
from ..spaces.mean_field import AxisProblems
from ..spaces.space import Space
from .absorption import change_by, imaginary_part
from .by_dmrg import by_dmrg
from .condensate import lowest_condensate
from .discrete import by_diagonalising
from .on_grids import on_grids
from .relaxation import TOO_CLOSE
from .results import Eigenstate, Measured, energy_share, rounding_of
from .symmetry import Sector
from .watch import Starts, Watch

_ONE_AXIS_LEVEL = 1e-5
"""One axis is solved at least to this accuracy, whatever `tol` is, if that takes only
milliseconds."""

_NEARLY_FREE = 200
"""One axis counts as that cheap if a mesh with at most this number of unknowns meets `tol`."""

_MOST_GRID = {1: 2048}
_MOST_GRID_IN_MANY = 256
"""The most points on an axis for which a given step ``h`` is used: `_MOST_GRID` for one axis, and
this number for more. A finer grid is as good as its limit, which the spectral elements give."""

_MOST_STATES = 4096
"""The most states that may be asked for. The eigensolver's subspace has four vectors for each
state, each at least as long as the number of states. With more it would not fit in the memory."""

_LINEAR_STARTS, _ROUGH_START = 3, 3e-2
"""The number of linear eigenstates from which a condensate may start, and their accuracy."""

_NOT_HERMITIAN = "the imaginary part of the potential, which is left out, reaches the state"
_FALLS = (
    "the potential falls away at the edge of the box, as a fitted polynomial can, and a state sits "
    "there; shrink the box to the well that is meant"
)
_INWARD = 0.03
"""To see whether the potential falls away, its value at a face of the box is compared with that at
a point further in by this share of the side."""

_LEAST_HINT_OVERLAP = 1e-3
"""The user's hint sets the phase of a state if their overlap is at least this number."""


def _check_bounded(problem: Problem, given: Given) -> None:
    """Check that there is a lowest state. `given` is the potential as the user wrote it."""
    if problem.potential.has_momenta and (axis := problem.potential.floor.runaway) is not None:
        axis = problem.users_axis(axis) - (given.levels > 0)
        terms = given.terms_on(axis)
        raise ValueError(
            f"the Hamiltonian has no lowest state: on axis {axis} "
            + (f"faster waves do not cost more, by {terms}" if terms else "it has no momentum")
        )


def _check_count(count: int, potential: Potential) -> None:
    """Refuse a `count` that no basis could hold, or no memory."""
    axes, levels = len(potential.continuous), math.prod(filter(None, potential.counts))
    most = min(levels * most_modes(axes) ** min(axes, 2), _MOST_STATES)
    if count > most:
        place = {0: "these levels", 1: "one axis"}.get(axes, "several axes")
        raise ValueError(f"count={count} is more than the {most} states that {place} can have")


class Spectrum(NamedTuple):
    """The lowest states of a Hamiltonian."""

    states: list[Expansion]
    energies: list[float]
    above: float
    """An estimate of the next energy, or infinity if the eigensolver has seen none."""
    width: float
    """Energies that are closer than this count as one level."""
    axes: Sequence[FiniteBasis]
    coordinates: list[Train]
    """The coefficients of each state in the bases of the `axes`, as a tensor train of norm 1."""

    @property
    def dimension(self) -> float:
        """The number of all states, which is infinite if an axis is continuous."""
        return math.prod(self.states[0].domain.levels) or math.inf


@torch.no_grad()
def lowest_states(
    system: System,
    problem: Problem,
    settings: Settings,
    count: int,
    starts: Starts,
    watch: Watch,
    sector: Sector | None,
) -> Spectrum:
    """Return the lowest `count` states, and warn if one of them may miss the tolerance.

    `problem` has the Hermitian part, at time 0, of the Hamiltonian of the `system`. A `sector`
    keeps the states to one symmetry, and the `watch` is told of the progress.
    """
    potential, given = problem.potential, system.potential
    _check_count(count, potential)
    _check_bounded(problem, given)
    if settings.h is not None:
        points = np.diff(sides(potential.box))[:, 0] / problem.grid_steps(settings)
        most = _MOST_GRID.get(len(potential.continuous), _MOST_GRID_IN_MANY)
        if max(points[potential.continuous], default=math.inf) > most:
            settings = replace(settings, h=None)
    if problem.nonlinearity is not None:
        linear = partial(_without_interaction, problem, settings, watch.aside(), sector)
        parity = sector.sign if sector else 0
        found = [lowest_condensate(problem, settings, starts.hint, linear, watch, parity)]
    else:
        found = _linear(problem, settings, count, starts, watch, sector)
    if len(found) < count:
        raise ValueError(
            f"count={count} is more than the {len(found)} states that the basis can hold"
        )
    # Rounding each of several states would cost them their orthogonality.
    eps, tolerance = RESULT * settings.tol if count == 1 else LOSSLESS, settings.tolerance
    references, metadata = (
        _phase_references(found[0].axes, potential, starts.hint),
        problem.metadata(0.0),
    )
    energies = [state.energy for state in found]
    whole = system.at(0.0, settings.tol, potential.device).in_order(problem.order)
    imaginary = imaginary_part(whole.terms, potential.stiffnesses)
    states, accounts, units = [], [], []
    for k, state in enumerate(found):
        train, lost = _rounded(state.train, eps, settings.max_rank)
        own = state.own + rank_account(lost, lost > eps)
        factor = _phase(train, references)
        term, (*cores, last) = term_of(state.axes, train).times(factor), train.cores
        units.append(
            Train.plain([*cores, last * factor.mantissa], train.exponent + float(factor.exponent))
        )
        if imaginary:
            others = np.sort(abs(np.array(energies) - state.energy))
            gap = float(others[others > settings.tol * state.gap].min(initial=state.gap))
            change = change_by(imaginary, term, gap, max(own.total, DATA * settings.tol))
            name = f"state {k}" if count > 1 else "the ground state"
            own += _left_out(change, own.total, settings.tol, given, name)
        accounts.append((own, state.inherited))
        states.append(Expansion((term,), potential.box, tolerance.carried(*accounts[-1]), metadata))
    worst = max(range(count), key=lambda k: tolerance.excess(*accounts[k]))
    name = "a state" if found[0].own is found[-1].own else f"state {worst}"
    settings.check(*accounts[worst], "the ground state" if count == 1 else name)
    width = max(settings.tol * found[0].gap, rounding_of(max(map(abs, energies))))
    return Spectrum(states, energies, found[-1].above, width, found[0].axes, units)


def _left_out(change: float, error: float, tol: float, given: Given, name: str) -> Account:
    """Return the error of leaving out the imaginary potential, or raise an error if it exceeds
    `tol`.

    `change` is the estimated effect of that potential on the state. The state's own `error` may lie
    in the absorber too, and then shows as a `change`; so only the excess over it counts.
    """
    if change > max(tol, error):
        raise ValueError(
            f"eigenstates need a Hermitian Hamiltonian, but {given.imaginary_terms()} would change "
            f"{name} by about {min(change, 1):.0e}, which is more than tol={tol:g}. For the states "
            "of the Hermitian part, give the solver that part alone; or move the absorber further "
            "out"
        )
    return Account.of(max(change - error, 0.0), _NOT_HERMITIAN, local=False)


def _linear(
    problem: Problem,
    settings: Settings,
    count: int,
    starts: Starts,
    watch: Watch,
    sector: Sector | None,
) -> list[Eigenstate]:
    """Return the lowest states of a linear Hamiltonian, by the first method that serves."""
    if found := by_diagonalising(problem.potential, count):
        return found
    # The lowest state with a node is often degenerate, as that of a p shell is.
    wanted = max(count, 2 if sector is not None and sector.sign < 0 else 1)
    found = on_grids(problem, settings, wanted, watch, sector) or _in_bases(
        problem, settings, wanted, starts, watch, sector
    )
    return found[:count]


def _without_interaction(
    problem: Problem, settings: Settings, watch: Watch, sector: Sector | None
) -> list[Term]:
    """Return rough copies of the lowest linear states, as starts for a condensate."""
    rough = replace(settings, h=None, tol_share=_ROUGH_START / settings.tol)
    with silently():
        found = _linear(problem, rough, _LINEAR_STARTS, Starts(None, []), watch, sector)
    return [term_of(state.axes, state.train).times(_phase(state.train, [])) for state in found]


def _rounded(train: Train, eps: float, max_rank: int | None) -> tuple[Train, float]:
    """Round as `Train.round` does, but in real arithmetic, which is quicker, if the train is
    real."""
    if any(core.imag.any() for core in train.cores):
        return train.round(eps, max_rank)
    real = replace(train, cores=[core.real.contiguous() for core in train.cores])
    real, lost = real.round(eps, max_rank)
    return replace(real, cores=[core.to(COMPLEX) for core in real.cores]), lost


def _in_bases(
    problem: Problem,
    settings: Settings,
    count: int,
    starts: Starts,
    watch: Watch,
    sector: Sector | None,
) -> list[Eigenstate]:
    potential = problem.potential
    plain = settings.h is None and sector is None and not (potential.orders[0].sum(1) == 1).any()
    if potential.ndim == 1 and plain:
        found = _on_one_axis(problem, settings, count)
    else:
        found = by_dmrg(problem, settings, count, starts, watch, sector)
    # States that were measured as one mixture have the same errors.
    measured = {id(state.wave): state for state in found}
    errors = {key: _errors(problem, settings, state) for key, state in measured.items()}
    return [
        Eigenstate(s.wave.space.axes, s.train, s.energy, s.gap, *errors[id(s.wave)], s.above)
        for s in found
    ]


def _errors(problem: Problem, settings: Settings, state: Measured) -> tuple[Account, Account]:
    """Return the errors of finding a `state`, with those of the edge and of rounding; and the
    errors that the state inherits from the potential."""
    wave, edge = state.wave, edge_account(state.weight * state.wave.at_edge()[0])
    if edge.total > BASIS * settings.tol and _falls_away(problem, wave, edge):
        edge = Account(entry._replace(cause=_FALLS) for entry in edge.entries)
    kinetic = sum(moments.kinetic for moments in wave.moments)
    typical = abs(state.energy) + kinetic
    rounding = Account.of(min(rounding_of(typical) / state.gap, 1.0), TOO_CLOSE, local=False)
    inherited = wave.space.potential.errors(typical, kinetic).scaled(1 / state.gap)
    return state.errors + edge + rounding, inherited


def _falls_away(problem: Problem, wave: Measurement, edge: Account) -> bool:
    """Whether the mean field of a state falls towards the face of the box that the state touches
    most."""
    space, potential, axis = wave.space, wave.space.potential, cast(int, edge.entries[0].axis)
    pairs = zip(space.axes, wave.residual.orbitals, strict=True)
    shapes = [a.polynomial(triangular(from_numpy(x, potential.device).mH).mH) for a, x in pairs]
    field = potential.mean_fields(AxisProblems(problem).means(shapes))[axis]
    field = field.real * ~potential.orders[axis].any(1)
    ends = from_numpy(sides(potential.box)[axis], potential.device)
    face = int(norm(shapes[axis](ends)[:, 0], 1).argmax())
    points = torch.stack([ends[face], ends[face].lerp(ends[1 - face], _INWARD)])
    outer, inner = to_numpy(potential.functions[axis](points)[:, 0].real) @ field
    return bool(outer < inner - LOSSLESS * abs(field).sum())


def _on_one_axis(problem: Problem, settings: Settings, count: int) -> list[Measured]:
    """Diagonalise one axis on spectral elements, and estimate each state's error from its
    residual."""
    potential = problem.potential
    axis = AxisProblems(problem).problem(0, potential.arrays[0][0, :, 0].real)
    modes = lowest_modes(axis, DATA * settings.tol, count)
    if modes.mesh.size <= _NEARLY_FREE and DATA * settings.tol > _ONE_AXIS_LEVEL:
        modes = lowest_modes(axis, _ONE_AXIS_LEVEL, count)
    space = Space(potential, None, [ContractedBasis(modes, np.arange(len(modes.energies)) < count)])
    kinetic = max(float(modes.kinetic[0]), modes.scale)
    gap = least_gap(modes.energies, count, settings.tol * kinetic)
    phase_time = problem.hbar / resolvable(gap, kinetic, energy_share(potential, settings.tol))
    units, found = from_numpy(np.eye(count, dtype=complex), potential.device), []
    for (energy, above), unit in zip(
        pairwise([*modes.energies.tolist(), math.inf]), units, strict=False
    ):
        train = Train.plain([unit[None, :, None]])
        wave = Measurement.of(space, DenseState.of(train), unit[:1])
        judgement = wave.judged(Exposure(phase_time, phase_time))
        errors = judgement.standing + judgement.growing
        found.append(
            Measured(train, energy, gap if count == 1 else kinetic, errors, wave, 1, above)
        )
    return found


def _phase_references(
    axes: Sequence[FiniteBasis], potential: Potential, hint: Term | None
) -> list[tuple[Train, float]]:
    """Return the functions whose overlap with a state may set its phase: the `hint`, if any, and
    then a constant.

    Each comes as its coordinates in the `axes`, with the least overlap at which it counts.
    """
    unit, box = from_numpy([[[1 + 0j]]], potential.device), sides(potential.box)
    ones = once_each(lambda side: Polynomial(np.array(side), unit), box)
    found = [(projected(axes, Term.of([unit] * len(ones), ones)), 0.0)]
    if hint is not None:
        part = projected(axes, hint)
        held = float((part.norm().log() - weighted_train(hint).norm().log()).exp())
        found.insert(0, (part, _LEAST_HINT_OVERLAP / max(held, TINY)))
    return found


def _phase(train: Train, references: Sequence[tuple[Train, float]]) -> Scaled:
    """Return the factor that normalises `train`, and makes its overlap positive with the first of
    the `references` that it clearly overlaps."""
    overlaps = ((overlap_of(train, other), least) for other, least in references)
    phase = next((z / abs(z) for z, least in overlaps if abs(z) > least), 1 + 0j)
    size, exponent = train.norm()
    return Scaled(phase / size, -exponent)
