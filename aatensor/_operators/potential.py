"""`Potential`: a Hamiltonian less its constant kinetic energy, and what a solver asks about it.

The general solver makes one MPO of the user's potential or `Operator`. From it, this class gives
the mean field on each axis, the smoothness, estimates of extreme values, lower bounds of the
Hamiltonian (*floors*) and the error of the values.

The constant kinetic energy of an axis is its *stiffness*, ``hbar^2 / 2m``, times the squared wave
number. A *pole* is an end of an axis at which the true kinetic energy vanishes. A *channel* is the
part of the potential that goes with one factor of time, and channel 0 is constant. Only in
`in_least_channel` and `in_next_channel` does the word mean a value of the angular momentum.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._accuracy import ROUNDING, Account, Entry, summed
from .._bases.callables import FLOAT32
from .._bases.polynomial import Polynomial
from .._cache import remember, remembered
from .._domains.box import sides
from .._functions.levels import FEW_LEVELS, cell_values, matrices
from .._inputs.arrays import Array, from_numpy, to_numpy
from .._linalg.train import Train
from .._networks.sketches import mixer
from .._special import composite_rule
from .features import Features
from .landscape import Landscape, Momenta
from .nuclei import QUADRATURE
from .poles import centrifugal_terms, next_strength, poles_of, taper
from .train import OperatorTerms, SeparatedOperator, symbols, typical_number
from .variation import Variation

T = TypeVar("T")

_REAL = 1e-12
"""An imaginary part below this fraction of the value at the same point is taken for rounding
error."""

_CANCELLED = 4e-15
"""An imaginary part below this fraction of the potential's largest value is rounding error too,
which is left where terms cancel."""

_BEYOND_FROZEN = 64
"""Close to a singular end the potential is replaced by a constant. The strength of the singularity
is read further out, at this multiple of the width of that region."""

_PEAK_TO_MEAN = 3**0.5
"""The largest value of a linear function, over its root mean square."""

_KINETIC_SHARES = 1 / 2, 1 / 8, 1 / 64, 1e-6
"""The values of `Floor.share` that `Potential.floor` tries, from the best down. The last is too
small to be of use, and only tells a Hamiltonian that has a lowest state from one that has none."""


class Floor(NamedTuple):
    """A lower bound of the Hamiltonian: `energy` plus `share` times the constant kinetic energy.

    On an axis with a pole, that kinetic energy is tapered to zero there.
    """

    energy: float
    share: float
    runaway: int | None = None
    """If no such bound exists: an axis on which ever faster waves cost no more energy."""
    sign: int = 1
    """1 if the bound is for the Hamiltonian, or -1 if it is for minus the Hamiltonian."""


class Potential(SeparatedOperator):
    """The MPO of all terms of a Hamiltonian except the constant kinetic energy.

    The terms may hold momenta too. The "values" of the potential then mean those of its terms
    without momenta.
    """

    def __init__(self, terms: OperatorTerms, stiffnesses: Sequence[float]) -> None:
        super().__init__(terms, stiffnesses)
        self.stiffnesses, self.uniform_drifts = stiffnesses, terms.uniform_drifts
        self._is_heated = terms.is_heated
        arrays = [to_numpy(core) for core in self.cores]
        self.landscape = Landscape(
            arrays, self.functions, self.orders, self.ends, self.counts, self.nuclei
        )
        self._read_factors()

    def of_continuous(self, values: Sequence[T] | Array) -> list[T]:
        """Return those of `values`, one for each axis, that belong to the continuous axes."""
        return [values[j] for j in self.continuous]

    def in_order(self, continuous: Iterable[T], discrete: Iterable[T]) -> list[T]:
        """Merge values of the continuous axes and of the discrete ones into one for each axis."""
        kinds = iter(continuous), iter(discrete)
        return [next(kinds[count > 0]) for count in self.counts]

    @property
    def grid_levels(self) -> int:
        """The number of levels of axis 0, or 0. A Fourier grid can have no other discrete axis."""
        return self.counts[0]

    @property
    def has_sites(self) -> bool:
        """Whether the discrete axes are *sites*, as spins are. Otherwise there is at most one,
        beside continuous axes, and its levels make potential surfaces for those."""
        return len(self.discrete) > 1 or not self.continuous

    def _read_factors(self) -> None:
        """Record the mean of each channel's weight, how far it strays from that, and how fast."""
        found = [Variation.of(v.series) for v in self.factors]
        self.mean_weights = np.concatenate([[1 + 0j], *(own.means for own in found)])
        self.swings = np.concatenate([[0.0], *(own.swings for own in found)])
        pairs = zip(self.factors, found, strict=True)
        self.frequency = max((min(v.fastest, own.frequency) for v, own in pairs), default=0.0)

    def weights(self, times: Sequence[float] | Array) -> Tensor:
        """Return ``(len(times), channels)``: the weight of each channel at each of `times`."""
        t = from_numpy(np.asarray(times, float), self.device)
        return torch.stack([torch.ones_like(t) + 0j, *(v.values(t) for v in self.factors)], 1)

    @remembered
    def arrays(self) -> list[Array]:
        """The cores of the potential's mean over time, as NumPy arrays."""
        first, *rest = (to_numpy(core) for core in self.cores)
        return [np.tensordot(self.mean_weights, first, 1)[None], *rest]

    def mean_fields(self, means: Sequence[Array], weights: Array | None = None) -> list[Array]:
        """Return the mean field on each axis, as coefficients of that axis's functions.

        The mean field is the Hermitian part of the potential, averaged over time and over the other
        axes. ``means[j]`` are the expectation values of the functions of axis ``j``. The channels
        have their mean `weights`, unless others are given.
        """
        arrays = list(self.arrays)
        if weights is not None:
            arrays[0] = np.tensordot(weights, to_numpy(self.cores[0]), 1)[None]
        steps = [mean @ core for mean, core in zip(means, arrays, strict=True)]
        lefts, rights = [np.ones(1)], [np.ones(1)]
        for forward, backward in zip(steps[:-1], steps[:0:-1], strict=True):
            lefts.append(lefts[-1] @ forward)
            rights.append(backward @ rights[-1])
        rows = zip(lefts, arrays, rights[::-1], strict=True)
        fields = [left @ (core @ right) for left, core, right in rows]
        # A Hermitian operator has imaginary weights on its antisymmetric matrices and derivatives.
        axes = zip(fields, self.orders, self.counts, strict=True)
        return [
            f if count else np.where(o.sum(1) % 2, f, f.real) if self.has_momenta else f.real
            for f, o, count in axes
        ]

    @torch.no_grad()
    def mean_squares(self, cores: Sequence[Tensor]) -> list[Tensor]:
        """For each axis, combinations of its functions whose squares sum to the mean square of
        `cores` over the other axes and over time."""
        lead = from_numpy(np.vstack([self.mean_weights, np.diag(self.swings)[1:]]), self.device)
        metrics = [from_numpy(metric, self.device) for metric in self.metrics]
        train = Train([lead[None], *(core.detach() for core in cores)], [None, *metrics])
        size = train.norm().value()
        return [centre * size for centre in train.centres()][1:]

    def site_energy_in(self, profiles: Sequence[Polynomial | None]) -> float:
        """Return the largest root mean square of all the terms that act on any one site, or 0
        without sites. It plays the part for a site that the kinetic energy plays for a continuous
        axis. On a site with many levels it is taken in a wave with these `profiles`, since the wave
        may never reach the higher ones."""
        largest = 0.0
        for terms, count, profile in zip(self._on_sites, self.counts, profiles, strict=False):
            if terms is not None:
                wave = np.eye(count) / math.sqrt(count)
                if profile is not None and count > FEW_LEVELS:
                    wave = to_numpy(cell_values(profile, count, count))
                images = terms @ wave
                images -= np.tensordot(images, wave.conj(), 2)[:, None, None] * wave
                largest = max(largest, float(np.linalg.norm(images)))
        return largest

    @remembered
    def _on_sites(self) -> list[Array | None]:
        """For each site, matrices whose squares sum to the mean square of the terms on it."""
        squares = self.mean_squares(self.cores) if self.has_sites else []
        return [
            np.tensordot(to_numpy(mix), to_numpy(matrices(f, count)), (0, 0)) if count else None
            for mix, f, count in zip(squares, self.functions, self.counts, strict=False)
        ]

    @remembered
    def features(self) -> list[Features]:
        """The jumps, kinks and narrow features along each continuous axis."""
        error = self.relative_errors.beyond_rounding().total
        pairs = self.of_continuous(
            list(zip(self.functions, self.mean_squares(self.cores), strict=True))
        )
        with torch.no_grad():
            mixed = [
                f.combined(mix @ from_numpy(mixer(mix.shape[1]), self.device)) for f, mix in pairs
            ]
            return [Features.of(functions, error) for functions in mixed]

    @remembered
    def poles(self) -> list[tuple[bool, bool]]:
        """For each axis, whether its two ends are poles."""
        return poles_of(self, self.stiffnesses)

    @remembered
    def centrifugal(self) -> list[list[Array | None]]:
        """For each end of each axis, the coefficients of a term like ``p_phi^2 / r^2``, or None."""
        return centrifugal_terms(self)

    def in_least_channel(self, j: int, field: Array) -> Array:
        """Return a mean `field` of axis `j`, with each centrifugal term at its least strength.

        The least strength is that on the lowest level and with no angular momentum.
        """
        for end, combination in enumerate(self.centrifugal[j]):
            if combination is not None and (ends := self.ends[j]) is not None:
                x = from_numpy([sides(self.box)[j][end]], self.device)
                values = to_numpy(self.functions[j](x)[0, 0].real) * ~self.orders[j].any(1)
                field = field + (ends.least[end] - (field @ values).real) * combination
        return field

    def in_next_channel(self, j: int, least: Array) -> Array:
        """Return the mean field of axis `j` for one more unit of angular momentum than in `least`.

        `least` comes from `in_least_channel`. The modes of the result go as one more power of the
        distance from each end that has a centrifugal term.
        """
        field, side, ends = least, sides(self.box)[j], self.ends[j]
        for end, combination in enumerate(self.centrifugal[j]):
            if combination is not None and ends is not None:
                distance = _BEYOND_FROZEN * abs(ends.inner[end] - side[end])
                x = from_numpy([side[end] + (1 - 2 * end) * distance], self.device)
                values, orders = to_numpy(self.functions[j](x)[0, 0].real), self.orders[j]
                unit = (self.stiffnesses[j] + (values * orders.all(1) @ least).real) / distance**2
                values = values * ~orders.any(1)
                wanted = unit * next_strength((values @ least).real / unit, self.poles[j][end])
                field = (
                    field + (wanted - (values @ field).real) / (values @ combination) * combination
                )
        return field

    @property
    def is_smooth(self) -> bool:
        """Whether the potential has no jump, no kink, no singular end and no nucleus."""
        pairs = zip(self.ends, sides(self.box), strict=True)
        frozen = any(ends is not None and ends.inner != side for ends, side in pairs)
        return not (frozen or self.nuclei.centres) and all(
            features.is_smooth for features in self.features
        )

    @remembered
    def largest(self) -> float:
        """An estimate of the largest modulus of the potential, at any place and time."""
        rows = [self.mean_weights, *np.diag(self.swings)[1:]]
        return sum(self.landscape.highest(np.abs, weights, [{}]) for weights in rows)

    @remembered
    def momenta(self) -> Momenta:
        """The stiffnesses and the typical wave numbers, which a search of phase space needs."""
        pairs = zip(self.stiffnesses, sides(self.box), strict=True)
        numbers = [k and typical_number(side) + math.sqrt(self.largest / k) for k, side in pairs]
        return Momenta(np.array(self.stiffnesses), np.array(numbers))

    @remembered
    def floor(self) -> Floor:
        """A lower bound of the Hamiltonian's mean over time, with about the largest valid share."""
        landscape, weights = self.landscape, self.mean_weights
        if not self.has_momenta:
            bottom = -landscape.highest(lambda V: -V.real, weights, landscape.mixtures())
            # The search keeps clear of nuclei, where half the kinetic energy holds the wave up.
            return Floor(bottom, 1 / 2 if self.nuclei.centres else 1.0)
        return self._best_floor(self.bottom)

    @remembered
    def barrier(self) -> Floor:
        """The floor that limits the kinetic energy which a wave can gain in a run.

        This is `floor` if the Hamiltonian has one. Otherwise it is the floor of minus the
        Hamiltonian, which exists if all masses are negative. Discrete axes alone have no kinetic
        energy to gain, so for them it lies infinitely high. Beside a bath it lies infinitely low.
        """
        if not self.continuous or self._is_heated:
            return Floor(-math.inf if self.continuous else math.inf, 1.0)
        if self.floor.runaway is None:
            return self.floor
        return self.barrier_against((), -1)

    def barrier_against(self, turned: tuple[int, ...], sign: int) -> Floor:
        """Return a floor for a Hamiltonian whose masses have both signs.

        The floor is that of `sign` times the Hamiltonian, plus twice the constant kinetic energy of
        the axes `turned`. The added term makes a negative mass on those axes positive.
        """

        def find() -> Floor:
            return self._best_floor(self._floor_with(_KINETIC_SHARES[-1], sign, turned), turned)

        return remember(self, ("barrier", sign), find, (turned,))

    def _best_floor(self, bottom: Floor, turned: tuple[int, ...] = ()) -> Floor:
        """Return the floor with the largest valid share in `_KINETIC_SHARES`, or else `bottom`."""
        if bottom.runaway is not None:
            return bottom
        floors = (self._floor_with(share, bottom.sign, turned) for share in _KINETIC_SHARES[:-1])
        return next((floor for floor in floors if floor.runaway is None), bottom)

    @remembered
    def bottom(self) -> Floor:
        """The floor with almost no share of the kinetic energy, and so with the highest energy.

        In a magnetic field, floors with a larger share lie far lower, by the square of the vector
        potential in the corners of the box. Without momenta this is the same as `floor`.
        """
        return self._floor_with(_KINETIC_SHARES[-1]) if self.has_momenta else self.floor

    def _floor_with(self, share: float, sign: int = 1, turned: tuple[int, ...] = ()) -> Floor:
        """Return the floor with this `share`, by a search of phase space.

        A factor of time may take the kinetic energy away, so its extreme values are also tried for
        a runaway. See `barrier_against` for `sign` and `turned`.
        """
        factors = sign + 2 * np.isin(np.arange(len(self.stiffnesses)), turned)
        axes = zip(
            self.stiffnesses, self.landscape.tables, sides(self.box), self.poles, strict=True
        )
        withheld = [share * k * taper(table.x, side, poles) for k, table, side, poles in axes]
        momenta = Momenta(factors * self.stiffnesses, self.momenta.typical, True, withheld)
        rows, least = [self.mean_weights], math.inf
        for k, v in enumerate(self.factors, 1):
            rows += [np.where(np.arange(len(rows[0])) == k, c, rows[0]) for c in _corners(v.series)]
        for weights, mixture in itertools.product(rows, self.landscape.mixtures()):
            found = self.landscape.climbed(
                lambda V: -V.real, sign * weights, mixture, momenta=momenta
            )
            best = int(found.values.real.argmin())
            if (axis := momenta.runaway(found.numbers[best])) is not None:
                return Floor(-math.inf, share, axis, sign)
            least = min(least, float(found.values[best].real)) if weights is rows[0] else least
        return Floor(least, share, None, sign)

    @remembered
    def drifts(self) -> Array:
        """For each axis, about the largest coefficient of the terms linear in its wave number."""
        found = np.zeros(self.ndim)
        if not any((orders.sum(1) == 1).any() for orders in self.orders):
            return found
        for j, (mix, table) in enumerate(
            zip(self.mean_squares(self.cores), self.landscape.tables, strict=True)
        ):
            first = (self.orders[j].sum(1) == 1) * symbols(self.orders[j], 1.0)
            found[j] = (
                _PEAK_TO_MEAN * np.linalg.norm((table.values * first) @ to_numpy(mix), axis=1).max()
            )
        return found

    def gain(self, sign: int = 1) -> float:
        """Estimate the largest value of `sign` times the imaginary part, or 0 if none is positive.

        A `sign` of 1 measures gain, and -1 absorption. With levels only the diagonal counts, since
        the other entries are known to be each other's conjugates.
        """
        real, total = not any(core.imag.any() for core in self.cores), 0.0
        if real and not any(v.series.coefficients.imag.any() for v in self.factors):
            return 0.0
        extremes = [[1 + 0j], *(_corners(v.series) for v in self.factors)]
        for unit, corners in zip(np.eye(len(extremes)), extremes, strict=True):
            peaks = [
                self.landscape.highest(
                    lambda V: sign * V.imag - _REAL * abs(V),
                    corner * unit,
                    self.landscape.pure_levels(),
                )
                for corner in corners
                if corner.imag or not real
            ]
            total += max([0.0, *peaks])
        return total if total and total > _CANCELLED * self.largest else 0.0

    @remembered
    def hermitian(self) -> bool:
        """Whether the potential neither absorbs nor amplifies."""
        return not (self.gain(-1) or self.gain(1))

    def errors(self, typical: float, kinetic: float = math.inf) -> Account:
        """Return the errors of the potential's values, as energies.

        `typical` is the size of the values where the wave is, and rounding errors are relative to
        that. The error of a Coulomb term is relative to that term alone, which by the virial
        theorem is about twice the wave's `kinetic` energy, whatever constant has been added. Any
        other error is relative to the largest value.
        """
        largest = max(self.largest, typical) if self.has_momenta else self.largest
        coulomb = min(typical, 2 * kinetic)
        scales = {ROUNDING: typical, FLOAT32: typical, QUADRATURE: coulomb}
        entries = [
            e._replace(
                cause=f"in the potential, {e.cause}",
                local=False,
                allowed=0.0,
                size=e.size * scales.get(e.cause, largest),
            )
            for e in self.relative_errors.entries
        ]
        if self.nuclei.centres:
            # The Gaussians of a Coulomb term were chosen for a bound wave. A faster wave feels more
            # of what the narrowest Gaussian leaves out.
            stiffness, n = min(filter(None, self.stiffnesses)), len(self.nuclei.centres[0])
            seen = (math.sqrt(coulomb / stiffness) / self.nuclei.sharpest) ** (1 + n / 2)
            entries.append(Entry(coulomb * seen, f"in the potential, {QUADRATURE}", local=False))
        return Account(entries) + summed(v.errors for v in self.factors).scaled(typical)


def _corners(series: Polynomial) -> list[complex]:
    """Return the extreme real and imaginary parts of a factor of time."""
    x = composite_rule(series.breaks, series.terms)[0].ravel()
    values = to_numpy(series(from_numpy(x, series.device))).ravel()
    real, imaginary = values.real, values.imag
    corners = {real.min(), real.max(), 1j * imaginary.min(), 1j * imaginary.max()}
    return [complex(corner) for corner in corners if corner]
