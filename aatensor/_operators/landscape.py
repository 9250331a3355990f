"""`Landscape`: the wells and the extreme values of a potential, by a search from random points."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from .._bases.polynomial import Polynomial
from .._cache import once_each, remembered
from .._functions.levels import matrices
from .._inputs.arrays import Array, from_numpy, to_numpy
from .singular import SteepEnds

_LOOKS = 256
"""Equal cells on each axis. More points follow the panels of the potential."""

_STARTS = 64
"""Random points, each of which is improved one coordinate at a time."""

_SWEEPS = 3
"""Over all axes. That is enough to come near an extreme value, if not to settle on it."""

_STRIDE = 1 / 12
"""The share of an axis's points by which a search for a local well may move at once."""


class Table(NamedTuple):
    """The functions of one axis at some points."""

    x: Array
    values: Array


def _table(functions: Polynomial, singular: tuple[bool, bool]) -> Table:
    """Its points follow the panels, but stay half a cell away from a singular end."""
    breaks, shares = functions.breaks, np.linspace(0, 1, _LOOKS + 1)
    dense = np.interp(shares, np.linspace(0, 1, len(breaks)), breaks)
    x = np.append(np.linspace(*functions.support, _LOOKS + 1), dense[1:-1:4])
    margins = (breaks[-1] - breaks[0]) / _LOOKS / 2 * np.array(singular)
    x = np.unique(x.clip(breaks[0] + margins[0], breaks[-1] - margins[1]))
    return Table(x, to_numpy(functions(from_numpy(x, functions.device))[:, 0].real))


class Landscape:
    requires_grad = False

    def __init__(
        self,
        cores: Sequence[Array],
        functions: Sequence[Polynomial],
        ends: Sequence[SteepEnds | None],
        levels: int,
    ) -> None:
        """The arguments are those of a `Potential`."""
        self.cores, self.functions, self.ends, self.levels = cores, functions, ends, levels
        self._matrices = to_numpy(matrices(functions[0], levels).real) if levels else None

    @remembered
    def tables(self) -> list[Table]:
        singular = [(False, False) if ends is None else ends.singular for ends in self.ends]
        tables = once_each(_table, self.functions, singular)
        if self._matrices is not None:
            entries = self._matrices.reshape(len(self._matrices), -1).T
            tables[0] = Table((np.arange(len(entries)) + 0.5) / self.levels, entries)
        return tables

    def climbed(
        self,
        score: Callable[[Array], Array],
        weights: Array,
        mixture: Array | None = None,
        local: bool = False,
    ) -> tuple[Array, Array]:
        """Return maxima of ``score(V)``: their indices ``(k, n)`` into `tables`, and ``V`` there.

        `weights` are those of the channels. With levels, ``V`` is the expectation in a `mixture`
        of them, or else any entry. A `local` search stays on the hill where it starts.
        """
        cores = [np.tensordot(weights, self.cores[0], 1)[None], *self.cores[1:]]
        rng, values = np.random.default_rng(0), [table.values for table in self.tables]
        if mixture is not None:
            values[0] = self.means_in(mixture)[None]
        places = np.stack([rng.integers(0, len(v), _STARTS) for v in values], 1)
        # A fitted potential may hold its true well only near the middle, and fall away elsewhere.
        places[0] = [len(v) // 2 for v in values]
        for _ in range(3 * _SWEEPS if local else _SWEEPS):
            rights, before = [np.ones((_STARTS, 1))], places.copy()
            for j in range(len(cores) - 1, 0, -1):
                step = values[j][places[:, j]] @ cores[j]
                rights.append((step * rights[-1]).sum(2).T)
            left = np.ones((_STARTS, 1))
            for j, core in enumerate(cores):
                fibres = np.tensordot(left, core, 1)
                scores = score((fibres @ rights.pop()[..., None])[..., 0] @ values[j].T)
                if local:
                    steps = abs(np.arange(len(values[j])) - places[:, j, None])
                    scores = np.where(steps <= _STRIDE * len(values[j]), scores, -np.inf)
                places[:, j] = scores.argmax(1)
                left = (values[j][places[:, j], None] @ fibres)[:, 0]
            if np.array_equal(places, before):
                break
        return places, left[:, 0]

    def means_in(self, mixture: Array) -> Array:
        """Return the expectations of the level axis's functions in a unit vector of levels."""
        assert self._matrices is not None
        return np.asarray(self._matrices @ mixture @ mixture.conj())

    def lowest_mixture(self, weights: Array, place: Array) -> tuple[float, Array]:
        """Return the lowest eigenpair of the matrix of levels, at these indices into `tables`."""
        right = np.ones(1)
        for j in range(len(self.cores) - 1, 0, -1):
            right = (self.tables[j].values[place[j]] @ self.cores[j]) @ right
        matrix = np.tensordot(weights @ (self.cores[0] @ right), cast(Array, self._matrices), 1)
        values, vectors = np.linalg.eigh(matrix if matrix.imag.any() else matrix.real)
        return float(values[0]), vectors[:, 0]

    def pure_levels(self) -> list[Array | None]:
        """Return each level as a vector, or None alone if there are no levels."""
        return list(np.eye(self.levels)) or [None]

    def mixtures(self) -> list[Array | None]:
        """Return each level, and equal mixtures of two that are coupled, which can be lower."""
        if self._matrices is None:
            return [None]
        real = not any(core.imag.any() for core in self.cores)
        eye, phases = np.eye(self.levels), (1, -1) if real else (1, -1, 1j, -1j)
        pairs = np.argwhere(np.triu(self._matrices.any(0) | self._matrices.any(0).T, 1))
        return [*eye, *((eye[i] + phase * eye[j]) / 2**0.5 for i, j in pairs for phase in phases)]

    def highest(
        self, part: Callable[[Array], Array], weights: Array, mixtures: Sequence[Array | None]
    ) -> float:
        """Return about the highest value of ``part(V)`` in any of the `mixtures`."""
        return max(float(part(self.climbed(part, weights, v)[1]).max()) for v in mixtures)
