"""Rounds of DMRG, with bases that grow by the residual until they hold the lowest states.

`by_dmrg.py` supplies the starts. The method is one-site block DMRG (Dolgov, Khoromskij, Oseledets
and Savostyanov, 2014): all states share every core but one, in which Davidson's method solves for
them together. Each bond is widened by the directions into which the Hamiltonian pushes. A conserved
quantity can hide a level from the starts, so the guesses for each core include a random vector.
`_networks/dmrg.py` has the sweeps. With nuclei or exchange, the states are held dense instead.

Each round sweeps in fixed bases, measures the part of ``H u`` that the bases cannot hold, and
enlarges them where it lies. Once the states have settled, `skipped.py` looks for a missed level; a
block of dense states is checked instead by a descent from a random vector. A *guard* is a state
beyond the wanted ones, which is followed in case it falls below them. The *spacing* is about the
least step between the levels of one axis.
"""

import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ...._accuracy import Account, warn
from ...._axes.base import Exposure
from ...._axes.centrifugal import CentrifugalBasis
from ...._axes.modes import least_gap, resolvable
from ...._functions.profiles import profiles
from ...._functions.term import Term
from ...._inputs.arrays import COMPLEX
from ...._inputs.limits import check_size
from ...._linalg.train import LOSSLESS, Train, block_sum, spread
from ...._networks.dense_states import relaxed_dense
from ...._networks.dmrg import Goal, Relaxed, relaxed
from ...._networks.excitations import joined
from ...._networks.state import Rounding
from ...._networks.stationary import StationaryEnsemble
from ...._networks.sweeps import left_orthonormal
from ..errors.residual import Judgement, Measurement, edge_account, rank_account
from ..model.problem import Problem
from ..model.settings import BASIS, BASIS_AT_WORST, DATA, RANKS, Settings
from ..planning.growth import growth_for
from ..spaces.operator import Hamiltonian
from ..spaces.space import Space, space_for
from .hartree import START_LEVEL
from .loop import Refinement
from .penalty import Penalty
from .results import Measured, energy_share, rounding_of, spacing_of
from .skipped import searched
from .watch import Watch

TOO_CLOSE = (
    "the two lowest levels are too close to tell apart; if they are a tunnelling pair, pass "
    'symmetry="even" or "odd"'
)
_UNSETTLED = f"the eigensolver has not converged, or {TOO_CLOSE}"
_MAY_SKIP = (
    "the search for lower states did not come to an end, so a level may have been skipped; ask for "
    "more states, and compare"
)
_ASYMMETRIC = "the bases cannot hold the symmetry"

_IN_DOUBT = 4
"""An error at the edge may be caused by the bases if it is below this multiple of their error."""

_WHILE_GROWING = 3e-2
"""While the bases are too small, DMRG aims only at this share of their error."""

_BESIDE_A_CENTRE = 1e-4
"""At a centrifugal end, any part of one channel of angular momentum that strays into another has a
huge residual, which would be blamed on the basis. So DMRG aims there at this share of its usual
error from the start, and the rough guards are left out of the residual."""

_FINEST_AIM = 3e-9
"""The stricter aim at a centrifugal end stops at this error, because of rounding errors."""

_NEAR = 3e-2
"""A guard that lies less than this share of the spacing above the last returned state is converged
in full. Its error would otherwise mix into that state, or hide that the guard is the lower."""

_MOST_TIGHTENING = 1e-2
"""To tell close levels apart, DMRG may aim below `tol`, down to this share of it."""

_FOR_SWEEPS = 3 / 4
"""Each truncation of the ranks moves a state, so that sweeps cannot settle it further. If the
errors of ranks and sweeps exceed this share of `tol`, DMRG lowers its aim by the same factor."""

_LEAST_AIM_SHARE = 1 / 2
"""If aims down to this share of the first have not helped, the ranks are not to blame."""

_SHARED_RANKS = 3
"""The train that several states share may have `max_rank` for each of them, up to this multiple. In
any case its ranks may reach the number of states."""

_VECTORS = 4
"""The least number of vectors that a dense eigensolver holds for each state."""


class Counts(NamedTuple):
    """The numbers of states that are returned, converged and followed, in ascending order."""

    returned: int
    wanted: int
    """The states that are converged: those that are returned, and any close above them."""
    kept: int
    """The states that are followed: the wanted ones and the guards."""


class Scales(NamedTuple):
    """The typical energies of the lowest states."""

    kinetic: float
    """About the kinetic energy of one axis."""
    site_spacing: float
    """About the step between the levels of one site, such as a spin; infinite if there are none."""


class _Round(NamedTuple):
    """What the sweeps of one round have found, and what they aimed at."""

    found: Relaxed
    goal: Goal
    aim: float
    """The error that the sweeps aimed at, which is large while the bases are still too small."""
    may_be_last: bool


class Relaxation(Refinement[_Round, list[Measured]]):
    """DMRG in growing bases. To *relax* states is to sweep until they are the lowest ones."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        starts: Sequence[Term],
        counts: Counts,
        scales: Scales,
        penalty: Penalty | None = None,
        earlier: Sequence[Term] = (),
        one_well: bool = False,
    ) -> None:
        """`starts` are trains of polynomials, and `scales` are their typical energies.

        `earlier` are further starts, which may be nearly right and so are held as accurately as the
        result. A `penalty` keeps the states to one symmetry. A relaxation of `one_well` only ranks
        that well among others: its states are not kept for the user, no search for lower ones is
        made, and a single state stays in the well where it starts.
        """
        potential, (kinetic, self._site_spacing) = problem.potential, scales
        self._hbar, self.counts, self._kinetic = problem.hbar, counts, kinetic
        rank, self._penalty = settings.max_rank, penalty
        self._max_rank = rank and max(min(counts.wanted, _SHARED_RANKS) * rank, counts.kept)
        level, starts = max(DATA * settings.tol, 0 if earlier else START_LEVEL), [*earlier, *starts]
        shapes = profiles(starts) if penalty is None else penalty.profiles(starts)
        self.space = space_for(problem, shapes, settings, level, 0.0, coupled=True)
        self._dense = bool(potential.nuclei.centres) or (penalty is not None and penalty.is_dense)
        labels = torch.eye(len(starts), dtype=COMPLEX, device=potential.device)
        pairs = zip(starts, labels, strict=True)
        trains = [[*_unit(self.space.projected(t)), label.view(1, -1, 1)] for t, label in pairs]
        self._rounding = Rounding(LOSSLESS, self._max_rank and max(self._max_rank, len(starts)))
        for _ in earlier[1:]:
            # States of one spectrum share most of their cores, so their ranks need not add up.
            both = Train.plain(block_sum(trains[:2])).round(level)[0]
            trains[:2] = [spread(both.cores, both.exponent)]
        self._states = StationaryEnsemble.of(Train.plain(block_sum(trains)), self._rounding)
        self._one, self._climbs = labels[0, :1], [0.0] * potential.ndim
        self._one_well, self._is_complete = one_well, one_well or self._dense
        """`_is_complete` says that no level is known or feared to have been skipped."""
        self._stays = one_well and counts.kept == 1
        self._searched = np.full(counts.returned, math.inf)
        """The energies at the last search for skipped levels."""
        self._spanned = math.inf
        """The range of the energies that are followed, if the Hamiltonian has terms in the momenta.
        It limits the spacing, since a gauge can then make the kinetic energy arbitrarily large."""
        self._tol = self._aim = settings.tol
        """`_tol` is the tolerance, which rises if `max_rank` binds. `_aim` is the error that the
        sweeps aim at in the end, which is lower if two levels are close."""
        self._care, self._distance, self._has_new_states = 1.0, 1.0, False
        """`_care` is the share of the aim that the ranks and sweeps are allowed. `_distance` is the
        error that the bases still cause."""
        self._next_gap, self._level_spacing = kinetic, kinetic
        self._judgement = self._judged(self._states, kinetic, settings.tol)
        self._growth = growth_for(self._judgement, BASIS * settings.tol)

    def _judged(self, states: StationaryEnsemble, gap: float, tol: float) -> Judgement:
        """Estimate the error that the bases cause in the `states`, from their residual.

        A residual in modes that the wave has the energy to reach is divided by the mean kinetic
        energy, or for one state by the `gap` if that is more. An error in the energy also mixes in
        the next state, by the ratio of that error to the gap.
        """
        wave, hbar = Measurement.of(self.space, states, self._one), self._hbar
        reach = max(gap, self._kinetic) if self.counts.kept == 1 else self._kinetic
        available = wave.available_energy()
        if self.space.potential.nuclei.centres:
            # At a cusp the kinetic and potential energies spread without bound, though their sum is
            # sharp. The residual lies at the nuclei, and gains no energy from a potential that is
            # low far from them.
            available = wave.fall(self.space.potential.bottom) + self.space.axes[-1].problem.binding
        tol = energy_share(self.space.potential, tol)
        phase_time = hbar / resolvable(gap, self._kinetic, tol) / math.sqrt(self.counts.wanted)
        return wave.judged(Exposure(hbar / reach, phase_time, available, stationary=True))

    def _spacing(self, wave: Measurement) -> float:
        pairs = list(zip(self.space.axes, wave.moments, strict=True))
        if not (pairs := self.space.potential.of_continuous(pairs)):
            return self._site_spacing
        floors = [axis.problem.stiffness / axis.problem.length**2 for axis, _ in pairs]
        spacing = spacing_of([moments.kinetic for _, moments in pairs], floors)
        return min(spacing, max(self._spanned, min(floors)), self._site_spacing)

    def _swept(self, goal: Goal, distance: float, watch: Watch, last: bool) -> Relaxed:
        """Sweep in the present bases, from states whose error is about `distance`. `last` says that
        this round may be the last."""
        operator, penalty = Hamiltonian(self.space), self._penalty
        terms = partial(_terms, self.space, operator, self.counts.returned)

        def tick(cores: Sequence[Tensor], energy: float, moved: float) -> None:
            states = None if self._one_well else partial(terms, cores)
            watch.reached(energy, max(moved, distance), states)

        cores = _cores_for(operator, self._states)
        blocks, extra = (
            (operator.blocks, None) if penalty is None else penalty.added(operator, self.space.axes)
        )
        if self._dense:
            check_size(
                _VECTORS * goal.kept * math.prod(b.rows for b in blocks),
                "the states",
                "use a larger tol, or ask for fewer",
            )
            # Without coupling, no correction leads from a state of the wrong symmetry to the state
            # that it displaces. So a raised penalty also calls for a random search.
            search = (last or bool(penalty and penalty.was_raised)) and goal.kept > 1
            found = relaxed_dense(blocks, cores, goal, extra, search)
            self._is_complete = found.is_complete or self._one_well
            tick(found.cores, found.energies[0], found.remaining)
        else:
            found = relaxed(blocks, cores, goal, distance, self._climbs, tick)
        self._states, self._climbs = _states_of(operator, found.cores), found.climbs
        if self.space.potential.has_momenta and len(found.energies) > 2:
            self._spanned = found.energies[-1] - found.energies[0]
            self._kinetic = min(self._kinetic, max(self._spanned, _NEAR * goal.spacing))
        return found

    def _finds_skipped(self, found: Relaxed, wave: Measurement, goal: Goal, tol: float) -> bool:
        """Search for levels that have been skipped, unless the energies are those of the last
        search. If any state is worth following, add it and return True.

        A dense eigensolver sees the whole space, and has made its own search.
        """
        energies = np.array(found.energies[: self.counts.returned])
        if self._dense or self._one_well or (energies > self._searched - tol * goal.spacing).all():
            return False
        orbitals, penalty = wave.residual.orbitals, self._penalty
        axes = [a.with_excitations(x) for a, x in zip(self.space.axes, orbitals, strict=True)]
        space, states, _ = self.space.moved(self._states, orbitals, axes, self._rounding)
        operator = Hamiltonian(space)
        cores = _cores_for(operator, cast(StationaryEnsemble, states))
        blocks = penalty.added(operator, axes)[0] if penalty else operator.blocks
        opposite = penalty.opposite().added(operator, axes)[0] if penalty else None
        search = searched(blocks, opposite, cores, energies.tolist(), found.gap, goal.spacing)
        self._searched, self._is_complete = energies, search.is_complete
        if search.trains:
            self.space, self.counts = space, self.counts._replace(kept=self.counts.kept + 1)
            self._states = _states_of(operator, left_orthonormal(joined([cores, *search.trains])))
        return bool(search.trains)

    def _gap(self, found: Relaxed, width: float) -> float:
        """Return the least gap next to a returned state. Energies within `width` are one level."""
        gap = least_gap(found.energies, self.counts.returned, width)
        return min(gap, found.gap) if self.counts.returned == 1 else gap

    def _edge_is_in_doubt(self, judgement: Judgement, tol: float) -> bool:
        """Whether the weight at the edge of the box may be an artefact of the bases. Around nuclei,
        natural orbitals spread their own error to the edge, and only finer ones can tell."""
        if not self.space.potential.nuclei.centres:
            return False
        edge = edge_account(judgement.measurement.at_edge()[0]).total
        return (
            2 * BASIS * tol < edge * math.sqrt(self.counts.wanted)
            and edge < _IN_DOUBT * judgement.total
        )

    @property
    def _is_centrifugal(self) -> bool:
        return any(isinstance(axis, CentrifugalBasis) for axis in self.space.axes)

    def solve(self, watch: Watch) -> _Round:
        wave, aim = self._judgement.measurement, self._aim
        if self._growth.curable and not self._has_new_states:
            axes = self._growth.axes()
            moved = self.space.moved(self._states, wave.residual.orbitals, axes, self._rounding)
            self.space, self._states = moved[0], cast(StationaryEnsemble, moved[1])
        spacing, (_, wanted, kept) = self._spacing(wave), self.counts
        now, strict = max(aim, _WHILE_GROWING * self._distance), min(aim, _FINEST_AIM)
        eps = max(_BESIDE_A_CENTRE * aim, strict) if self._is_centrifugal else now
        width, local = self._tol * spacing if wanted > 1 else 0.0, self._stays
        goal = Goal(wanted, kept, RANKS * self._care * eps, self._max_rank, spacing, width, local)
        away, may_be_last = (
            1.0 if self._has_new_states else max(self._distance, now),
            now <= 2 * aim,
        )
        self._has_new_states = False
        found = self._swept(goal, away, watch, may_be_last)
        self._level_spacing = min(spacing, self._spacing(wave))
        return _Round(found, goal, now, may_be_last)

    def _follow_close_levels(self, found: Relaxed, width: float) -> bool:
        """Converge any guard that lies close to the last wanted state, and return whether there is
        a new one. Energies within `width` are one level."""
        returned, wanted, kept = self.counts
        above = np.array(found.energies) - found.energies[:returned][-1]
        is_close = (above < _NEAR * self._level_spacing) & (above > width)
        if (count := int(np.flatnonzero(is_close).max(initial=0)) + 1) > wanted:
            self.counts = Counts(returned, count, max(kept, count + (returned > 1)))
        return count > wanted

    def _plan_bases(self, wanted: int, gap: float) -> bool:
        """Measure the errors of the bases, plan their growth, and return whether they will do."""
        states, tol = self._states, self._tol
        states = states.lowest(self.counts.wanted) if self._is_centrifugal else states
        self._judgement = self._judged(states, gap, tol)
        # What a basis holds of a state but not of its image counts again, as a lack of symmetry.
        level = BASIS * tol / math.sqrt(wanted) / (1 if self._penalty is None else 2)
        level /= _IN_DOUBT if self._edge_is_in_doubt(self._judgement, tol) else 1
        self._growth = growth_for(self._judgement, level)
        self._distance = min(self._growth.curable * math.sqrt(wanted), 1.0)
        return self._growth.curable <= BASIS_AT_WORST * level

    def review(self, found: _Round, last: bool) -> bool:
        (sweeps, goal, now, may_be_last), spacing = found, self._level_spacing
        if sweeps.capped:
            # Little is gained by bases that are far better than the ranks.
            self._tol = max(self._tol, RANKS * math.sqrt(sweeps.lost))
        tol, gap = self._tol, self._gap(sweeps, goal.width)
        hopeless = rounding_of(abs(sweeps.energies[0]) + spacing) > tol * gap
        # The error that the ranks cause in the energy mixes a state with the next.
        tighter = float(np.clip(math.sqrt(2 * gap / spacing / tol), _MOST_TIGHTENING, 1))
        self._aim, self._next_gap = tol if hopeless else tol * tighter, gap
        has_close_levels = self._follow_close_levels(sweeps, goal.width)
        bases_hold = self._plan_bases(goal.wanted, self._kinetic if hopeless else gap)
        if self._penalty and self._penalty.raised(self.space.axes, self._states, goal.wanted):
            self._distance = 1.0
            return False
        settled = may_be_last and now <= 2 * self._aim and goal.spacing <= 2 * spacing
        if has_close_levels or not (settled and bases_hold):
            return False
        stirred = sweeps.remaining + math.sqrt(sweeps.lost) > _FOR_SWEEPS * tol
        if (
            stirred
            and self._care >= _LEAST_AIM_SHARE
            and not (sweeps.capped or hopeless or self._dense)
        ):
            self._care *= _FOR_SWEEPS
            return False
        wave = self._judgement.measurement
        self._has_new_states = not last and self._finds_skipped(sweeps, wave, goal, tol)
        return not self._has_new_states

    def result(self, found: _Round) -> list[Measured]:
        """Return the lowest states. Warn if the search could not show that none was skipped."""
        if not (self._is_complete or found.found.capped):
            warn(_MAY_SKIP)
        return self._eigenstates(found.found, self._judgement, self._next_gap, self._level_spacing)

    def _eigenstates(
        self, found: Relaxed, judgement: Judgement, gap: float, spacing: float
    ) -> list[Measured]:
        """Return the states that were asked for, each with its errors."""
        returned, wanted, kept = self.counts
        errors = (judgement.standing + judgement.growing).scaled(math.sqrt(wanted))
        errors += rank_account(math.sqrt(found.lost), found.capped)
        mixing = min(found.lost * spacing / gap, 1.0)
        errors += Account.of(found.remaining + mixing, _UNSETTLED, local=False)
        if self._penalty is not None:
            flaws = self._penalty.flaws(self.space.axes, self._states)[:returned]
            noise = min(rounding_of(self._penalty.height) / spacing, 1.0)
            errors += Account.of(flaws.max() + noise, _ASYMMETRIC, local=False)
        wave = judgement.measurement
        if kept > returned:
            wave = Measurement.of(self.space, self._states.lowest(returned), self._one)
        *cores, last = self._states.shared()
        gap = gap if returned == 1 else spacing
        return [
            Measured(
                Train.plain([*cores, last[..., k, None]]), E, gap, errors, wave, returned, above
            )
            for k, (E, above) in zip(
                range(returned), pairwise([*found.energies, math.inf]), strict=False
            )
        ]


def _cores_for(operator: Hamiltonian, states: StationaryEnsemble) -> list[Tensor]:
    """Return the MPS cores of the `states` in the bases of the `operator`, real if it is real."""
    cores = operator.rotated(states.shared())
    return [core.real.contiguous() for core in cores] if operator.real else cores


def _states_of(operator: Hamiltonian, cores: Sequence[Tensor]) -> StationaryEnsemble:
    """Return the states that these `cores` stand for. This is the inverse of `_cores_for`."""
    cores = operator.rotated([core.to(COMPLEX) for core in cores], back=True)
    return StationaryEnsemble.sharing(cores)


def _terms(space: Space, operator: Hamiltonian, count: int, cores: Sequence[Tensor]) -> list[Term]:
    """Return the lowest states of a sweep's `cores`, at norm 1."""
    *shared, last = _states_of(operator, cores).shared()
    trains = (Train.plain([*shared, core]) for core in last[..., :count].split(1, 2))
    return [space.term(Train.plain(_unit(train))) for train in trains]


def _unit(train: Train) -> list[Tensor]:
    """Return the cores of the normalised train."""
    size, exponent = train.norm()
    *cores, last = spread(train.cores, train.exponent - float(exponent))
    return [*cores, last / size]
