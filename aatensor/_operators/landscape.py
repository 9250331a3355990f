"""`Landscape`: the wells and the extreme values of a potential, by a search from random points.

`Potential` makes a landscape of its MPO, and uses it to bound the Hamiltonian. The eigensolvers use
it to find the wells in which to start. Each axis has a *table* of points, and a *sweep* moves every
search to the best point of each axis in turn, with its other coordinates fixed.

If the operator has momenta, a search can also choose a wave number for each axis, and so minimises
the classical energy in phase space. It *runs away* if ever larger wave numbers cost no more energy.
A *stiffness* is the factor of the squared wave number in a kinetic energy.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from .._bases.polynomial import Polynomial
from .._cache import once_each, remembered
from .._functions.levels import matrices
from .._inputs.arrays import TINY, Array, from_numpy, to_numpy
from .nuclei import Nuclei
from .singular import SteepEnds
from .train import symbols

_CELLS = 256
"""The number of equal cells in the table of each axis. Further points follow the panels, or
polynomial pieces, of the potential, which are short where it has detail."""

_STARTS = 64
"""The number of searches. Each starts at a random point and improves one coordinate at a time."""

_SWEEPS = 3
"""The number of sweeps in a plain search: enough to come near an extreme value, if not to
settle."""

_MOST_SWEEPS = 300
"""The most sweeps through phase space, where a magnetic field makes narrow, slanting valleys."""

_STRIDE = 1 / 12
"""The fraction of an axis's points by which a search for a local well may move at once."""

_FASTEST = 1e6
"""The largest wave number in a search of phase space, as a multiple of the typical one. A search
that ends beyond the square root of this multiple has run away."""


class Momenta(NamedTuple):
    """The settings for a search of phase space. Each array has one entry for each axis."""

    stiffnesses: Array
    """The stiffnesses of a constant kinetic energy that is added to the operator."""
    typical: Array
    """The typical wave numbers, which are about what a fall through the potential can give."""
    probing: bool = False
    """Whether the aim is to find a way to run away, rather than the very bottom of each well."""
    withheld: Sequence[Array] = ()
    """If given: for each axis, a stiffness at each point of its table. That part of the kinetic
    energy is subtracted again."""

    def runaway(self, numbers: Array) -> int | None:
        """Return the axis on which the wave `numbers` of a point have run away, if any."""
        excess = abs(numbers) / self.typical.clip(min=TINY)
        return int(excess.argmax()) if excess.max() > _FASTEST**0.5 else None


class Summits(NamedTuple):
    """The points at which the searches have ended, on ``n`` axes."""

    places: Array
    """``(searches, n)``: indices into `Landscape.tables`."""
    numbers: Array
    """``(searches, n)``: the wave numbers at those points."""
    values: Array
    """``(searches,)``: the potential, or the classical energy, at those points."""


class Table(NamedTuple):
    """The values ``(points, m)`` of the ``m`` functions of one axis, at the points `x`."""

    x: Array
    values: Array


def _table(functions: Polynomial, singular: tuple[bool, bool]) -> Table:
    """Tabulate `functions` on equal cells, and at further points that follow their panels.

    All points stay half a cell away from a `singular` end.
    """
    breaks, shares = functions.breaks, np.linspace(0, 1, _CELLS + 1)
    dense = np.interp(shares, np.linspace(0, 1, len(breaks)), breaks)
    x = np.append(np.linspace(*functions.support, _CELLS + 1), dense[1:-1:4])
    margins = (breaks[-1] - breaks[0]) / _CELLS / 2 * np.array(singular)
    x = np.unique(x.clip(breaks[0] + margins[0], breaks[-1] - margins[1]))
    return Table(x, to_numpy(functions(from_numpy(x, functions.device))[:, 0].real))


class Landscape:
    def __init__(
        self,
        cores: Sequence[Array],
        functions: Sequence[Polynomial],
        orders: Sequence[Array],
        ends: Sequence[SteepEnds | None],
        levels: int,
        nuclei: Nuclei,
    ) -> None:
        """The arguments are the attributes of a `Potential` that have the same names."""
        self.cores, self.functions, self.ends, self.levels = cores, functions, ends, levels
        self.orders, self.nuclei = orders, nuclei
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
        momenta: Momenta | None = None,
        seed: int = 0,
    ) -> Summits:
        """Search for maxima of ``score(V)``, and return where each search has ended.

        `weights` multiply the rows of the first core: the constant part of ``V``, and then the part
        that goes with each factor of time. With levels, ``V`` is the expectation in `mixture`, a
        unit vector of levels; without a mixture, the search ranges over all entries of the matrix.
        If `mixture` has a row for each search, those only begin the searches, which then follow the
        lowest eigenvector of the matrix and so descend on the lowest adiabatic surface.

        A `local` search stays on the hill where it starts. With `momenta`, ``V`` is the classical
        energy, and each wave number is the one that lowers it most. Each `seed` gives other
        starting points.
        """
        cores = [np.tensordot(weights, self.cores[0], 1)[None], *self.cores[1:]]
        rng, values = np.random.default_rng(seed), [table.values for table in self.tables]
        cores = [core if core.imag.any() else np.ascontiguousarray(core.real) for core in cores]
        if mixture is not None:
            values[0] = self.means_in(mixture).reshape(-1, len(self.orders[0]))
        adiabatic = mixture is not None and mixture.ndim == 2
        places = np.stack([rng.integers(0, len(v), _STARTS) for v in values], 1)
        # A fitted potential may hold its true well only near the middle, and fall away elsewhere.
        places[0], numbers = [len(v) // 2 for v in values], np.zeros(places.shape)
        if momenta is not None and momenta.probing:
            # Some searches start at large wave numbers, to find out whether the momenta of two axes
            # lower the energy together.
            numbers[-_STARTS // 4 :] = rng.uniform(-_FASTEST, _FASTEST, (_STARTS // 4, len(cores)))
            numbers *= momenta.typical * [orders.any() for orders in self.orders]

        slack = 0 if momenta is None else momenta.typical / _CELLS**2

        def here(j: int) -> Array:
            if adiabatic and j == 0:
                return values[0]
            return self.at_wave_numbers(j, values[j][places[:, j]], numbers[:, j])

        sweeps = 3 * _SWEEPS if local or momenta else _SWEEPS
        for sweep in range(_MOST_SWEEPS if momenta and not momenta.probing else sweeps):
            rights, before = [np.ones((_STARTS, 1))], (places.copy(), numbers.copy())
            for j in range(len(cores) - 1, 0, -1):
                fibres = np.tensordot(rights[-1], cores[j], (1, 2))
                rights.append((fibres @ here(j)[..., None])[..., 0])
            left = np.ones((_STARTS, 1))
            for j, core in enumerate(cores):
                fibres = np.tensordot(left, core, 1)
                field = (fibres @ rights.pop()[..., None])[..., 0]
                if adiabatic and j == 0:
                    if sweep:
                        values[0] = self.means_in(self._eigenpairs(field)[1][..., 0])
                    places[:, 0], left = 0, (values[0][:, None] @ fibres)[:, 0]
                    continue
                heights, best = self._along(j, field, values[j], momenta)
                scores = score(heights)
                if local:
                    steps = abs(np.arange(len(values[j])) - places[:, j, None])
                    scores = np.where(steps <= _STRIDE * len(values[j]), scores, -np.inf)
                if self.nuclei.centres:
                    scores = np.where(self._near_a_nucleus(places, j), -np.inf, scores)
                places[:, j] = scores.argmax(1)
                numbers[:, j] = 0 if best is None else best[np.arange(_STARTS), places[:, j]]
                left = (here(j)[:, None] @ fibres)[:, 0]
            settled = sweep + 1 >= sweeps or np.array_equal(places, before[0])
            if settled and np.allclose(numbers, before[1], 0, slack):
                break
        kinetic = 0 if momenta is None else numbers**2 @ momenta.stiffnesses
        for j, withheld in enumerate(momenta.withheld if momenta else ()):
            kinetic = kinetic - numbers[:, j] ** 2 * withheld[places[:, j]]
        return Summits(places, numbers, left[:, 0] + kinetic)

    def _near_a_nucleus(self, places: Array, j: int) -> Array:
        """Return ``(searches, points)``: the points of axis `j` that put a search near a nucleus.

        Near means within half of `Nuclei.reaches`. No wave feels the values there in full.
        """
        first, centres = int(self.levels > 0), np.array(self.nuclei.centres)
        if j < first:
            return np.zeros((len(places), 1), bool)
        points = np.column_stack(
            [t.x[k] for t, k in zip(self.tables, places.T, strict=True)][first:]
        )
        across = np.delete(points[:, None] - centres, j - first, 2)
        room = np.square(self.nuclei.reaches) / 4 - np.square(across).sum(2)
        along = np.square(self.tables[j].x[:, None] - centres[:, j - first])
        return np.asarray((along < room[:, None]).any(2))

    def at_wave_numbers(self, j: int, values: Array, numbers: Array) -> Array:
        """Return `values`, ``(..., m)``, of the functions of axis `j`, each times the factor that
        its derivatives give between plane waves of these wave `numbers`."""
        orders = self.orders[j]
        if not numbers.any():
            return np.asarray(values * ~orders.any(1))
        return np.asarray(values * symbols(orders, numbers[..., None]))

    def _along(
        self, j: int, field: Array, values: Array, momenta: Momenta | None
    ) -> tuple[Array, Array | None]:
        """Return the energy of each search at every point of axis `j`, and the best wave numbers.

        `field`, ``(searches, m)``, has the coefficients of the axis's functions with the other axes
        fixed. The wave numbers are None where the search does not vary them.
        """
        degrees = self.orders[j].sum(1)
        if not degrees.any() and (momenta is None or momenta.stiffnesses[j] >= 0):
            return field @ values.T, None
        field = field * symbols(self.orders[j], 1.0)
        still, linear, square = (
            field[:, degrees == d] @ values[:, degrees == d].T for d in range(3)
        )
        if momenta is None:
            return still, None
        square = square - (momenta.withheld[j] if momenta.withheld else 0.0)
        # A mass may become infinite right at an end of the axis, which does not count as a runaway.
        square[:, [0, -1]] = square[:, [1, -2]]
        square, most = square.real + momenta.stiffnesses[j], _FASTEST * momenta.typical[j]
        bounded = 2 * most * square > abs(linear.real)
        best = np.where(bounded, -linear.real / np.where(bounded, 2 * square, 1), 0)
        best = np.where(bounded, best, np.where(linear.real > 0, -most, most))
        return still + (linear.real + square * best) * best, best

    def means_in(self, mixtures: Array) -> Array:
        """Return the expectations ``(..., m)`` of the level axis's functions, in unit vectors of
        levels ``(..., levels)``."""
        products = mixtures.conj()[..., None] * mixtures[..., None, :]
        return np.asarray(np.tensordot(products, cast(Array, self._matrices), ([-2, -1], [1, 2])))

    def _eigenpairs(self, field: Array) -> tuple[Array, Array]:
        """Diagonalise the Hermitian part of the matrices of levels that have the coefficients
        `field`, ``(..., m)``."""
        matrix = np.tensordot(field, cast(Array, self._matrices), 1)
        matrix = (matrix + matrix.conj().swapaxes(-1, -2)) / 2
        values, vectors = np.linalg.eigh(matrix if matrix.imag.any() else matrix.real)
        return values, vectors

    def surfaces(self, weights: Array, means: Sequence[Array]) -> tuple[Array, Array]:
        """Return the ascending eigenvalues of the matrix of levels, and its eigenvectors in
        columns, where the functions of the other axes have these `means`."""
        right = np.ones(1)
        for mean, core in zip(means[::-1], self.cores[:0:-1], strict=True):
            right = (mean @ core) @ right
        return self._eigenpairs(weights @ (self.cores[0] @ right))

    def pure_levels(self) -> list[Array | None]:
        """Return each level as a vector, or None alone if there are no levels."""
        return list(np.eye(self.levels)) or [None]

    def mixtures(self) -> list[Array | None]:
        """Return the vectors of levels in which to search, or None alone if there are no levels.

        Each level is searched by itself. The lowest adiabatic surface is searched from equal
        mixtures of two coupled levels, since only those feel a coupling that is far away.
        """
        if self._matrices is None:
            return [None]
        real = not any(
            c.imag.any() or o.any() for c, o in zip(self.cores, self.orders, strict=True)
        )
        eye, phases = np.eye(self.levels), (1, -1) if real else (1, -1, 1j, -1j)
        pairs = np.argwhere(np.triu(self._matrices.any(0) | self._matrices.any(0).T, 1))
        rows = np.array([(eye[i] + phase * eye[j]) / 2**0.5 for i, j in pairs for phase in phases])
        groups = -(-len(rows) // _STARTS)
        return [*eye, *np.resize(rows, (groups, _STARTS, self.levels))]

    def highest(
        self, part: Callable[[Array], Array], weights: Array, mixtures: Sequence[Array | None]
    ) -> float:
        """Estimate the highest value of ``part(V)`` in any of the `mixtures`."""
        return max(float(part(self.climbed(part, weights, v).values).max()) for v in mixtures)
