"""`ContractedBasis`: those modes of an axis that a wave uses. It grows when the wave leaks."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from .._accuracy import Account
from .._bases.polynomial import Polynomial
from .._cache import remember, remembered
from .._inputs.arrays import TINY, Array, from_numpy, to_numpy
from .._linalg.products import matmul, triangular
from .._linalg.scaled import scale
from .._linalg.train import LOSSLESS
from .._networks.residual import AxisSketch
from .._networks.sketches import SKETCH
from .base import AxisBasis, EnergyMoments, Leak, Outlook
from .mesh import Mesh
from .modes import Modes

_HEADROOM = 4
"""Modes are taken until the error is this far below its aim, so that growth is not needed again
at the next step."""

_THRIFT = 1 / 10
"""For that headroom a basis grows by at most this share, since after a jump it costs many modes."""

_AHEAD = 1 / 8
"""With each mode come the next ones, up to this share of the size. A wave climbs from mode to
mode, and only the first rung shows in the residual."""

_MOST_AHEAD = 4
"""More rungs than these are seldom climbed before the next measurement."""

_FASTER = 1.3
"""A mode that is not needed yet may have at most this times the energy of those that are."""

_SLOW = 0.25
"""In ranking modes, those below this quantile of the energies count as equally cheap."""

_FAR_OFF = 0.1
"""With this error, an eigenstate has yet to find its shape."""

_WORTH_TRIMMING = 0.8
"""A basis is made smaller only if it comes down to this share of its size."""

_UNRESOLVED = (
    "the wave is too fast, or the data too rough, for the basis; "
    "use smoother data or a smaller box, or set h"
)
_TOO_HIGH = (
    "the potential rises so far above the wave's energy that following it would take too long, so "
    "this error is what can be had; lower or smooth its walls, or set h and dt"
)
_AT_THE_SINGULARITY = (
    "the wave reaches a singular end of the potential; put a wall there, or soften the singularity"
)


class _Eigenpairs(NamedTuple):
    energies: Array
    vectors: Array


class _Image(NamedTuple):
    """What a coupling makes of a wave, outside the basis."""

    outer: Array
    """Its sketch in each outer mode; and then that for the wave times its kinetic energy."""
    width: int
    """The number of columns in each of those two."""
    beyond: Array
    """Its norm beyond the polynomials of each element."""
    energies: Array
    """The kinetic energy of that part."""
    strength: float
    """The size of the coupling where the image is large."""
    free: Array
    """For each mode of the basis, the share of its population that the image does not balance."""


class ContractedBasis(AxisBasis):
    holds_potential = True

    def __init__(self, modes: Modes, chosen: Array) -> None:
        """`chosen` is a mask over the modes."""
        self.modes, self.chosen, self.problem = modes, chosen, modes.problem
        self.requires_grad = modes.requires_grad
        self.size, self.device = int(chosen.sum()), modes.problem.functions.device
        self.energies, self.kinetic = (
            self.problem.sign * modes.energies[chosen],
            modes.kinetic[chosen],
        )
        self.faces = modes.mesh.at_ends(modes.series[..., chosen])
        self._series = from_numpy(modes.series[..., chosen], self.device)
        self._rates = from_numpy(-1j / self.problem.hbar * self.energies, self.device)

    @classmethod
    def holding(cls, modes: Modes, populations: Array, level: float, ahead: bool) -> Self:
        """The fewest modes that leave out a norm of at most `level`, and perhaps those `ahead`."""
        chosen = _thrifty(populations, modes.kinetic, level)
        chosen[populations.argmax()] = True
        return cls(modes, _with_next(chosen, modes.kinetic, int(chosen.sum())) if ahead else chosen)

    def coordinates(self, functions: Polynomial) -> Tensor:
        rule = self.modes.mesh.rule(functions)
        series = rule.series(rule.values(functions))
        return matmul(self._series.flatten(0, 1).T, series.flatten(0, 1))

    def polynomial(self, columns: Tensor) -> Polynomial:
        mesh = self.modes.mesh
        series = matmul(self._series.flatten(0, 1), columns).unflatten(0, (len(mesh.widths), -1))
        roots = from_numpy(mesh.widths**-0.5, columns.device)
        return Polynomial(mesh.breaks, scale(series, roots[:, None, None]))

    def matrices(self) -> Tensor:
        def make() -> Tensor:
            images = (self.modes.multipliers @ self._series).flatten(1, 2)
            return self._series.flatten(0, 1).T @ images

        return remember(self, "matrices", make)

    @remembered
    def _values(self) -> Array:
        """``(panels, nodes, size)``: its functions at the nodes of the mesh's rule."""
        return self.modes.rule.evaluated(to_numpy(self._series))

    @remembered
    def _slopes(self) -> Array:
        """Likewise their derivatives."""
        return self.modes.slopes_at_nodes(to_numpy(self._series))

    def outer_rows(self) -> Tensor:
        def make() -> Tensor:
            weights, functions = self.modes.rule.weights, to_numpy(self.modes.functions)
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (SKETCH, weights.size))
            values = self._values.reshape(weights.size, -1) * np.sqrt(weights).reshape(-1, 1)
            outside = signs - (signs @ values) @ values.T
            roots, bras, kets = np.sqrt(weights).reshape(-1, 1), [outside], [values]
            if self.problem.orders.any():
                # Only what lies in the modes has a slope.
                flat, shaped = self.modes.flat, (outside.T / roots).reshape(*weights.shape, -1)
                series = flat @ (flat.T @ self.modes.rule.projected(shaped).reshape(len(flat), -1))
                slopes = self.modes.slopes_at_nodes(series.reshape(*self._series.shape[:2], -1))
                bras.append((slopes.reshape(weights.size, -1) * roots).T)
                kets.append(self._slopes.reshape(weights.size, -1) * roots)
            pairs = zip(functions.reshape(weights.size, -1).T, self.problem.orders, strict=True)
            return from_numpy([(bras[a] * g) @ kets[b] for g, (a, b) in pairs], self._series.device)

        return remember(self, "outer rows", make)

    def drift(self, values: Tensor, dim: int, span: float) -> Tensor:
        phases = (self._rates * span).exp()
        return values * phases.view(-1, *[1] * (values.ndim - 1 - dim))

    def spectral(self, orbitals: Array) -> Array:
        return orbitals

    def unresolved(self) -> str:
        return _UNRESOLVED

    def trimmed(self, moments: EnergyMoments, level: float) -> AxisBasis:
        populations = np.zeros(len(self.chosen))
        populations[self.chosen] = moments.populations
        chosen = self.holding(self.modes, populations, level, ahead=True).chosen & self.chosen
        return (
            ContractedBasis(self.modes, chosen)
            if chosen.sum() <= _WORTH_TRIMMING * self.size
            else self
        )

    def transferred(self, columns: Tensor, target: AxisBasis) -> tuple[Tensor, bool]:
        same = isinstance(target, ContractedBasis) and target.modes is self.modes
        if not (isinstance(target, ContractedBasis) and same and target.chosen[self.chosen].all()):
            return super().transferred(columns, target)
        places = from_numpy(np.flatnonzero(self.chosen[target.chosen]), columns.device)
        return columns.new_zeros(target.size, columns.shape[1]).index_copy(0, places, columns), True

    def leak(
        self, orbitals: Array, moments: EnergyMoments, sketch: AxisSketch | None, outlook: Outlook
    ) -> Leak:
        """The residual lies in the modes that were not chosen, and beyond the mesh."""
        modes, hbar = self.modes, self.problem.hbar
        populations = np.zeros(len(self.chosen))
        populations[self.chosen] = moments.populations
        frozen = Account.of(self._frozen(orbitals) * outlook.patience / hbar, _AT_THE_SINGULARITY)
        if sketch is None:
            by_element = modes.errors(populations, outlook.patience)
            standing = Account.of(math.sqrt(by_element.sum()), _UNRESOLVED)
            return Leak(standing, frozen, np.zeros(len(populations) - self.size), by_element)
        image = self._image(sketch, moments.mean)
        # A fast mode that only follows the others has no phase of its own to get wrong.
        share = outlook.share * min(1.0, self.problem.nominal / float(modes.stiffness.max()))
        fast = share * self.kinetic > 2 * outlook.available + moments.kinetic
        ringing = populations.copy()
        ringing[self.chosen] *= fast * image.free * (not outlook.stationary)
        populations[self.chosen] *= ~fast
        by_element, own = (modes.errors(part, outlook.patience) for part in (populations, ringing))
        by_element += own * max(1 - outlook.transient / math.sqrt(max(own.sum(), TINY)), 0) ** 2
        turned = self._by_kinetic_energy if image.strength > outlook.available else None
        outer = image.outer if turned is None else turned.vectors.T @ image.outer
        kinetic = modes.kinetic[~self.chosen] if turned is None else turned.energies
        plain, weighted = np.linalg.norm(outer.reshape(len(outer), 2, image.width), axis=2).T
        # A wave climbs a ladder of modes far beyond its mean energy, from the modes that feed it.
        feeders = (weighted / plain.clip(min=TINY**0.5)).clip(max=self.kinetic.max())
        rates = np.append(plain, image.beyond)
        responses, resonant = outlook.responses(
            np.append(share * kinetic - feeders, share * image.energies), hbar
        )
        squares = (rates * responses) ** 2
        # What is left out lowers the energy in second order, and that turns the phase.
        turns = rates**2 * responses / 2 * outlook.patience / hbar
        following = math.sqrt(by_element.sum() + squares[~resonant].sum())
        fed = math.sqrt(squares[resonant].sum()) + turns.sum()
        by_mode, beyond = np.split(squares + turns * turns.sum(), [-len(by_element)])
        if turned is not None:
            scales = np.sqrt(by_mode) / plain.clip(min=TINY**0.5)
            by_mode = ((turned.vectors @ (outer[:, : image.width] * scales[:, None])) ** 2).sum(1)
        if outlook.stationary:
            # A low mode, as in another well, may hold a lower state or mix in without limit.
            low = modes.energies < moments.mean + moments.kinetic + 2 * moments.spread
            if self.problem.boundary == "periodic" and (self.problem.orders.sum(1) == 1).any():
                # On a ring, any wave number that the energy allows may be conserved, and the best.
                low |= share * modes.kinetic < outlook.available
            by_mode += low[~self.chosen]
            following += low[~self.chosen].any()
        barred = by_mode[modes.heights[~self.chosen] > outlook.ceiling].sum()
        cause = _TOO_HIGH if barred > by_mode.sum() / 4 else _UNRESOLVED
        growing = Account.of(fed, cause) + frozen
        undressed = math.sqrt(squares[~resonant].sum())
        return Leak(Account.of(following, cause), growing, by_mode, by_element + beyond, undressed)

    @remembered
    def _by_kinetic_energy(self) -> _Eigenpairs:
        """The eigenfunctions of the kinetic energy among the outer modes.

        A strong coupling can cancel the mean field, as a slit does a wall. A slow wave may then be
        a sum of modes of which each is fast.
        """
        modes, series = self.modes, self.modes.series[..., ~self.chosen]
        slopes, fluxes = (
            (t @ series).reshape(modes.mesh.size, -1) for t in (modes.mesh.slopes(), modes.flux)
        )
        return _Eigenpairs(*np.linalg.eigh(slopes.T @ fluxes))

    def _image(self, sketch: AxisSketch, energy: float) -> _Image:
        """Apply the coupling to a wave whose mean `energy` on this axis is given."""
        modes, rule = self.modes, self.modes.rule
        parts = _fewest_columns(np.concatenate([sketch.wave[None], sketch.factors]))
        parts = np.concatenate([parts, parts * self.kinetic[:, None]], 2)
        parts = np.ascontiguousarray(parts).view(float)
        functions, width = to_numpy(modes.functions), parts.shape[2] // 2
        orders, sign = self.problem.orders, self.problem.sign
        kets = [self._values, self._slopes] if orders.any() else [self._values]
        # The second of these acts on the slope of the bra.
        images = np.zeros((len(kets), rule.weights.size, parts.shape[2]))
        for g, (a, b), factor in zip(
            functions.reshape(rule.weights.size, -1).T, orders, parts[1:], strict=True
        ):
            images[a] += g[:, None] * (kets[b].reshape(-1, self.size) @ factor)
        images = images.reshape(len(kets), *rule.weights.shape, -1)
        series, fluxes = rule.projected(images[0]), None
        wave, image = self._values @ parts[0, :, :width], images[0, ..., :width]
        if orders.any():
            series += modes.mesh.derivative().transpose(0, 2, 1) @ rule.projected(images[1])
            series -= self._through_the_faces(parts[1:])
            own = sign * modes.stiffness * (self._slopes @ parts[0, :, :width])
            fluxes = own + images[1, ..., :width]
        series, forces = (
            series.reshape(-1, parts.shape[2]),
            (sign * modes.field - energy) * wave + image,
        )
        squares, energies = (part.sum(1) for part in modes.unresolved(forces, fluxes))
        kinetic = energies / squares.clip(min=TINY)
        pushed, density = (rule.squares(part).sum(1) for part in (image, wave))
        strength = math.sqrt(pushed @ (pushed / density.clip(min=TINY)) / max(pushed.sum(), TINY))
        rows, own = modes.flat.T @ series, (self.energies - energy)[:, None] * parts[0, :, :width]
        motion, alone = (np.square(x).sum(1) for x in (own + rows[self.chosen, :width], own))
        free = motion / np.maximum(alone, motion).clip(min=TINY)
        return _Image(
            rows[~self.chosen], width, kinetic * np.sqrt(squares), kinetic, strength, free
        )

    def _through_the_faces(self, factors: Array) -> Array:
        """Return the part of an image's series that the weak form has at open faces.

        On the whole line there is no such term. It is an error of the edge, which no mode cures.
        """
        problem, series = self.problem, np.zeros((*self._series.shape[:2], factors.shape[2]))
        if problem.boundary == "open":
            ends = to_numpy(problem.functions(from_numpy(problem.side, self.device))[:, 0].real)
            first = (problem.orders == (1, 0)).all(1)
            low, high = np.einsum("em,ei,mik->ek", ends * first, self.faces, factors, optimize=True)
            shapes = self.modes.mesh.at_ends(np.eye(series.shape[1])[None])
            series[0] -= np.outer(shapes[0], low)
            series[-1] += np.outer(shapes[1], high)
        return series

    def _frozen(self, orbitals: Array) -> float:
        """Return the potential energy where a singular potential was frozen, which is in doubt."""
        if (ends := self.problem.ends) is None:
            return 0.0
        rule = self.modes.rule
        there = (rule.x < ends.inner[0]) | (rule.x > ends.inner[1])
        density = (abs(self._values[there] @ orbitals) ** 2).sum(1)
        return float(density @ abs(rule.weights * self.modes.field[..., 0])[there])

    def enlarged(
        self, leak: Leak, orbitals: Array, level: float, outlook: Outlook
    ) -> Callable[[], AxisBasis] | None:
        modes, outer = self.modes, ~self.chosen
        allowed = modes.heights <= outlook.ceiling
        # Nothing is gained by curing less than what must stay.
        level = max(level, 2 * math.sqrt(leak.by_mode[~allowed[outer]].sum()))
        if (finer := modes.finer(leak.by_element, level / 2)) is not None:
            if outlook.stationary:
                # The error of the old mesh lies in all the new modes, and is not worth holding.
                level = max(level, min(4 * math.sqrt(leak.by_element.sum()), _FAR_OFF**2))
            return partial(self._on, finer, orbitals, level, outlook.ceiling)
        shares = leak.by_mode * allowed[outer]
        if shares.sum() <= max(level / 2, LOSSLESS) ** 2:
            return None
        wanted = np.zeros_like(outer)
        wanted[outer] = _thrifty(shares, modes.kinetic[outer], level / 2, self.size)
        wanted |= _with_next(wanted, modes.kinetic, self.size) & allowed
        if outlook.stationary and leak.total > _FAR_OFF and self.problem.ndim <= 2:
            # Here a round of sweeps costs more than a few modes too many.
            wanted[: self.size + self.size // 2] = True
        return partial(ContractedBasis, modes, self.chosen | wanted)

    def _on(self, mesh: Mesh, orbitals: Array, level: float, ceiling: float) -> "ContractedBasis":
        """Return the modes of a finer mesh that hold the wave."""
        modes = self.modes.on(mesh)
        with torch.no_grad():
            columns = triangular(from_numpy(orbitals, self._series.device).mH).mH
            populations = modes.projected(self.polynomial(columns))[0]
        allowed = modes.heights <= max(ceiling, self.modes.heights[self.chosen].max())
        return self.holding(modes, populations * allowed, level / 2, ahead=True)


def _fewest_columns(parts: Array) -> Array:
    """Return combinations of the last index that keep every norm. Beside few levels, most go."""
    if parts.shape[1] <= 2 * SKETCH:
        return parts
    rows = parts / abs(parts).max((1, 2), keepdims=True).clip(min=TINY)
    _, values, mix = np.linalg.svd(np.linalg.qr(rows.reshape(-1, parts.shape[2]), mode="r"))
    return np.asarray(parts @ mix[values >= LOSSLESS * values[0]].conj().T)


def _thrifty(squares: Array, kinetic: Array, level: float, size: int = 0) -> Array:
    """A mask of modes that leaves `squares` with a norm of at most `level`, or well below.

    A fast mode shortens every step, so modes are ranked by what they hold for their energy.
    """
    order = np.argsort(-squares / (kinetic + np.quantile(kinetic, _SLOW)))
    rest = squares[order][::-1].cumsum()[::-1]
    least, most = (int((rest > aim**2).sum()) for aim in (level, level / _HEADROOM))
    mask = np.argsort(order) < min(most, least + 2 + int(_THRIFT * (size + least)))
    return np.asarray(mask & (kinetic <= _FASTER * kinetic[order[: max(least, 1)]].max()))


def _with_next(mask: Array, kinetic: Array, size: int) -> Array:
    ahead = int(np.clip(_AHEAD * size, 1, _MOST_AHEAD))
    near = np.convolve(mask, np.ones(1 + ahead))[: len(mask)] > 0
    # The next mode is always slow enough if it is among the lowest few.
    return np.asarray(
        near & (kinetic <= _FASTER * max(kinetic[mask].max(), kinetic[: 2 * _MOST_AHEAD].max()))
    )
