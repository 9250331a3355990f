"""`ContractedBasis`: those modes of an axis that a wave uses.

The *modes* are the eigenfunctions of the axis in its mean field, which `modes.py` finds on a mesh
of spectral elements. This is the usual basis of the general solver. A run starts with the modes
that its data occupy. It then measures the residual, the part of ``H u`` outside the basis, and adds
the modes in which that lies, or refines the mesh. A `Leak` is the error that the residual causes.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from torch import Tensor

from .._accuracy import Account
from .._bases.polynomial import Polynomial
from .._cache import remembered
from .._inputs.arrays import TINY, Array, from_numpy, to_numpy
from .._linalg.products import triangular
from .._linalg.train import LOSSLESS
from .._networks.residual import AxisSketch
from .base import AxisBasis, EnergyMoments, Exposure, Leak
from .mesh import Mesh
from .modes import Modes
from .on_elements import UNRESOLVED, ElementBasis

_HEADROOM = 4
"""Spare modes are taken until the error is below its aim by this factor, so that the basis need not
grow again at the next step."""

_MOST_SPARE_SHARE = 1 / 10
"""The spare modes come to at most about this share of the basis. Where the potential jumps, the
full `_HEADROOM` would cost many modes."""

_AHEAD = 1 / 8
"""A mode that joins the basis brings the next higher ones along, up to this share of the size of
the basis. A wave climbs from mode to mode, and only the first rung shows in the residual."""

_MOST_AHEAD = 4
"""The most modes that are brought along in that way, since a wave seldom climbs more rungs before
the next measurement. It also limits the modes that `with_excitations` adds."""

_LEAST_EXCITED_SHARE = 1e-4
"""`with_excitations` adds a mode only if it holds this share of an excited wave's population."""

_SPARE_ENERGY_RATIO = 1.3
"""A spare mode may have at most this multiple of the kinetic energy of the fastest needed mode."""

_CHEAP_QUANTILE = 0.25
"""When modes are ranked by cost, those below this quantile of the kinetic energies count as about
equally cheap."""

_UNCONVERGED_ERROR = 0.1
"""An eigenstate whose error is above this has yet to find its shape."""

_TOO_HIGH = (
    "the potential rises so far above the wave's energy that following it would take too long, so "
    "this error is what can be had; lower or smooth its walls, or set h and dt"
)
_AT_A_WALL = (
    "a momentum at a wall or a jump feeds modes so fast that following them would take too long, "
    "so this error is what can be had; move the wall, or smooth the jump"
)
_RESONANT = (
    "masses of opposite sign can resonate at any energy, and the potential is too rough on both "
    "sides to rule that out in good time; smooth it, or set h and dt"
)


class _Eigenpairs(NamedTuple):
    energies: Array
    vectors: Array


class ContractedBasis(ElementBasis):
    def __init__(self, modes: Modes, chosen: Array) -> None:
        """`chosen` is a mask over the `modes`, which is true for those in the basis."""
        super().__init__(
            modes, modes.series[..., chosen], modes.energies[chosen], modes.kinetic[chosen]
        )
        self.modes, self.chosen = modes, chosen

    @classmethod
    def holding(cls, modes: Modes, populations: Array, level: float, ahead: bool) -> Self:
        """Return a basis of few modes that leaves out a norm of at most `level`, of a wave with
        these `populations`. With `ahead`, the next few modes above each are included too."""
        chosen = _cheapest_modes(populations, modes.kinetic, level)
        chosen[populations.argmax()] = True
        return cls(modes, _with_next(chosen, modes.kinetic, int(chosen.sum())) if ahead else chosen)

    def with_excitations(self, orbitals: Array) -> AxisBasis:
        """Return a basis that also has the modes in which ``x`` and ``x^2`` times the wave mostly
        lie."""
        rule, raised = self.elements.rule, self._profile(orbitals)
        weights = rule.weights * (abs(to_numpy(rule.values(raised))) ** 2).sum(2)
        centre, shares = float(np.average(rule.x, weights=weights)), np.zeros(len(self.chosen))
        for _ in range(2):
            raised = raised.times_x(centre)
            populations = self.modes.projected(raised)[0]
            shares += populations / max(populations.sum(), TINY)
        wanted = np.argsort(-shares * ~self.chosen)[:_MOST_AHEAD]
        chosen = self.chosen.copy()
        chosen[wanted[shares[wanted] > _LEAST_EXCITED_SHARE]] = True
        return ContractedBasis(self.modes, chosen) if chosen.sum() > self.size else self

    def roomier(self) -> AxisBasis:
        more = _with_next(self.chosen, self.modes.kinetic, self.size)
        return ContractedBasis(self.modes, self.chosen | more)

    def _profile(self, orbitals: Array) -> Polynomial:
        """Return a few functions whose squares sum to the density of the `orbitals`."""
        return self.polynomial(triangular(from_numpy(orbitals, self._series.device).mH).mH)

    def transferred(self, columns: Tensor, target: AxisBasis) -> tuple[Tensor, bool]:
        same = isinstance(target, ContractedBasis) and target.modes is self.modes
        if not (isinstance(target, ContractedBasis) and same and target.chosen[self.chosen].all()):
            return super().transferred(columns, target)
        places = from_numpy(np.flatnonzero(self.chosen[target.chosen]), columns.device)
        return columns.new_zeros(target.size, columns.shape[1]).index_copy(0, places, columns), True

    def leak(
        self, orbitals: Array, moments: EnergyMoments, sketch: AxisSketch | None, exposure: Exposure
    ) -> Leak:
        """Estimate the errors from the residual, which lies in the modes that were not chosen and
        beyond the polynomials of the mesh. Without a coupling, only the mesh causes an error."""
        modes = self.modes
        populations = np.zeros(len(self.chosen))
        populations[self.chosen] = moments.populations
        frozen = self._frozen(orbitals, sketch, exposure)
        if sketch is None:
            by_element = modes.errors(populations, exposure.phase_time)
            standing = Account.of(math.sqrt(by_element.sum()), UNRESOLVED)
            return Leak(standing, frozen, np.zeros(len(populations) - self.size), by_element)
        image = self._image(sketch, moments.mean)
        rows, width = modes.flat.T @ image.series, image.wave.shape[1]
        own = (self.energies - moments.mean)[:, None] * image.wave
        motion, alone = (np.square(x).sum(1) for x in (own + rows[self.chosen, :width], own))
        # The share of each mode's population that oscillates freely, because the coupling's image
        # does not balance it.
        free = motion / np.maximum(alone, motion).clip(min=TINY)
        # A fast mode that only follows the others has no phase of its own to get wrong.
        share = self._share(exposure)
        fast = share * self.kinetic > 2 * exposure.available + moments.kinetic
        ringing = populations.copy()
        ringing[self.chosen] *= fast * free * (not exposure.stationary)
        populations[self.chosen] *= ~fast
        by_element = modes.errors(populations + ringing, exposure.phase_time)
        turned = self._by_kinetic_energy if image.strength > exposure.available else None
        outer = rows[~self.chosen] if turned is None else turned.vectors.T @ rows[~self.chosen]
        kinetic = modes.kinetic[~self.chosen] if turned is None else turned.energies
        virtual, fed, by_mode, beyond, rates = self._response(
            image, outer, kinetic, exposure, self.kinetic.max()
        )
        following = math.sqrt(by_element.sum() + virtual**2)
        if turned is not None:
            scales = np.sqrt(by_mode) / rates.clip(min=TINY**0.5)
            by_mode = ((turned.vectors @ (outer[:, :width] * scales[:, None])) ** 2).sum(1)
        if exposure.stationary:
            # A low mode, as in another well, may hold a lower state or mix in without limit.
            low = modes.energies < moments.mean + moments.kinetic + 2 * moments.spread
            if self.problem.boundary == "periodic" and (self.problem.orders.sum(1) == 1).any():
                # On a ring, any wave number that the energy allows may be conserved, and the best.
                low |= share * modes.kinetic < exposure.available
            by_mode += low[~self.chosen]
            following += low[~self.chosen].any()
        barred = by_mode[modes.heights[~self.chosen] > exposure.ceiling].sum()
        cause = self._too_dear(exposure) if barred > by_mode.sum() / 4 else UNRESOLVED
        growing = Account.of(fed, cause) + frozen
        return Leak(Account.of(following, cause), growing, by_mode, by_element + beyond)

    def _too_dear(self, exposure: Exposure) -> str:
        """Return the cause that a warning names if a wave needs modes above `Exposure.ceiling`."""
        if math.isinf(exposure.available):
            return _RESONANT
        return _AT_A_WALL if self.problem.orders.any() else _TOO_HIGH

    @remembered
    def _by_kinetic_energy(self) -> _Eigenpairs:
        """The eigenpairs of the kinetic energy within the span of the modes that were not chosen.

        A strong coupling can cancel the mean field, as a slit does a wall. A slow wave may then be
        a sum of modes of which each is fast, so the residual is weighed in these functions instead.
        """
        return _Eigenpairs(
            *np.linalg.eigh(self.modes.kinetic_matrix(self.modes.series[..., ~self.chosen]))
        )

    def enlarged(
        self, leak: Leak, orbitals: Array, level: float, exposure: Exposure
    ) -> Callable[[], AxisBasis] | None:
        modes, outer = self.modes, ~self.chosen
        allowed = modes.heights <= exposure.ceiling
        # The error in modes above the ceiling must stay, so nothing is gained by aiming below it.
        level = max(level, 2 * math.sqrt(leak.by_mode[~allowed[outer]].sum()))
        if (finer := modes.finer(leak.by_element, level / 2)) is not None:
            if exposure.stationary:
                # The error of the old mesh lies in all the new modes, and is not worth holding.
                level = max(level, min(4 * math.sqrt(leak.by_element.sum()), _UNCONVERGED_ERROR**2))
            return partial(self._on, finer, orbitals, level, exposure.ceiling)
        shares = leak.by_mode * allowed[outer]
        if shares.sum() <= max(level / 2, LOSSLESS) ** 2:
            return None
        wanted = np.zeros_like(outer)
        wanted[outer] = _cheapest_modes(shares, modes.kinetic[outer], level / 2, self.size)
        wanted |= _with_next(wanted, modes.kinetic, self.size) & allowed
        if exposure.stationary and leak.total > _UNCONVERGED_ERROR and self.problem.ndim <= 2:
            # Here a round of sweeps costs more than a few modes too many.
            wanted[: self.size + self.size // 2] = True
        return partial(ContractedBasis, modes, self.chosen | wanted)

    def _on(self, mesh: Mesh, orbitals: Array, level: float, ceiling: float) -> "ContractedBasis":
        """Return a basis of the modes of a finer `mesh` that holds the wave to `level`."""
        modes = self.modes.on(mesh)
        populations = modes.projected(self._profile(orbitals))[0]
        allowed = modes.heights <= max(ceiling, self.modes.heights[self.chosen].max())
        return self.holding(modes, populations * allowed, level / 2, ahead=True)


def _cheapest_modes(squares: Array, kinetic: Array, level: float, size: int = 0) -> Array:
    """Return a mask of modes such that the `squares` of the others sum to at most ``level^2``.

    A fast mode shortens every time step, so modes are ranked by what they hold for their `kinetic`
    energy. Some spare modes are included, the more the larger the present `size` of the basis.
    """
    order = np.argsort(-squares / (kinetic + np.quantile(kinetic, _CHEAP_QUANTILE)))
    rest = squares[order][::-1].cumsum()[::-1]
    least, most = (int((rest > aim**2).sum()) for aim in (level, level / _HEADROOM))
    mask = np.argsort(order) < min(most, least + 2 + int(_MOST_SPARE_SHARE * (size + least)))
    return np.asarray(
        mask & (kinetic <= _SPARE_ENERGY_RATIO * kinetic[order[: max(least, 1)]].max())
    )


def _with_next(mask: Array, kinetic: Array, size: int) -> Array:
    """Return `mask` with the next few modes above each of its own, for a basis of this `size`."""
    ahead = int(np.clip(_AHEAD * size, 1, _MOST_AHEAD))
    near = np.convolve(mask, np.ones(1 + ahead))[: len(mask)] > 0
    # The next mode is always slow enough if it is among the lowest few.
    return np.asarray(
        near
        & (
            kinetic
            <= _SPARE_ENERGY_RATIO * max(kinetic[mask].max(), kinetic[: 2 * _MOST_AHEAD].max())
        )
    )
