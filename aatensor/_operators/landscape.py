"""`Landscape`: the wells and the extreme values of a potential, by a search from random points.

`Potential` makes a landscape of its MPO, and uses it to bound the Hamiltonian. The eigensolvers use
it to find the wells in which to start. Each axis has a *table* of points, and a *sweep* moves every
search to the best point of each axis in turn, with its other coordinates fixed.

If the operator has momenta, a search can also choose a wave number for each axis, and so minimises
the classical energy in phase space. It *runs away* if ever larger wave numbers cost no more energy.
A *stiffness* is the factor of the squared wave number in a kinetic energy.

On a discrete axis a search holds a *mixture*, which is a unit vector of that axis's levels, and the
potential is the expectation in it.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .._bases.polynomial import Polynomial
from .._cache import once_each, remembered
from .._functions.levels import matrices
from .._inputs.arrays import TINY, Array, from_numpy, to_numpy
from .nuclei import Nuclei
from .singular import SteepEnds
from .train import symbols

Mixtures: TypeAlias = Mapping[int, Array]
"""For each discrete axis, one mixture ``(levels,)`` or a mixture ``(searches, levels)`` for each
search."""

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

_LEAST_POLARISED = 1e-3
"""Among several discrete axes, a search starts with between this share of its mixture and all of
it. The rest is spread evenly over the levels."""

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
    mixtures: Mixtures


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
        counts: Sequence[int],
        nuclei: Nuclei,
    ) -> None:
        """The arguments are the attributes of a `Potential` that have the same names."""
        self.cores, self.functions, self.ends = cores, functions, ends
        self.orders, self.nuclei = orders, nuclei
        self._matrices = {
            j: to_numpy(matrices(functions[j], count).real)
            for j, count in enumerate(counts)
            if count
        }

    @remembered
    def tables(self) -> list[Table]:
        """The table of each axis. That of a discrete axis has a row for each entry of its
        matrices."""

        def table(functions: Polynomial, ends: SteepEnds | None, is_discrete: bool) -> Table:
            if not is_discrete:
                return _table(functions, (False, False) if ends is None else ends.singular)
            entries = to_numpy(matrices(functions, round(functions.support[1])).real.flatten(1).T)
            return Table(np.arange(len(entries)) + 0.0, entries)

        discrete = (j in self._matrices for j in range(len(self.cores)))
        return once_each(table, self.functions, self.ends, discrete)

    def climbed(
        self,
        score: Callable[[Array], Array],
        weights: Array,
        mixtures: Mixtures,
        local: bool = False,
        momenta: Momenta | None = None,
        seed: int = 0,
    ) -> Summits:
        """Search for maxima of ``score(V)``, and return where each search has ended.

        `weights` multiply the rows of the first core: the constant part of ``V``, and then the part
        that goes with each factor of time. Without `mixtures`, a search ranges over all entries of
        the matrices of the discrete axes. A single mixture stays as it is. If an axis has one for
        each search, those only begin the searches, which then take the best of the eigenvectors and
        the levels, and so descend on the lowest adiabatic surface.

        A `local` search stays on the hill where it starts. With `momenta`, ``V`` is the classical
        energy, and each wave number is the one that lowers it most. Each `seed` gives other
        starting points.
        """
        cores = [np.tensordot(weights, self.cores[0], 1)[None], *self.cores[1:]]
        rng, values = np.random.default_rng(seed), [table.values for table in self.tables]
        cores = [core if core.imag.any() else np.ascontiguousarray(core.real) for core in cores]
        mixtures = dict(mixtures)
        for j, mixture in mixtures.items():
            values[j] = self.means_in(j, mixture).reshape(-1, len(self.orders[j]))
        adiabatic = {j for j, mixture in mixtures.items() if mixture.ndim == 2}
        for j in sorted(adiabatic)[1:]:
            # Most searches start with next to no polarisation on the later axes. Each of those then
            # follows its left neighbours, which orders a chain without walls between domains.
            mixed = self._matrices[j].trace(axis1=1, axis2=2) / len(mixtures[j].T)
            values[j] = mixed + np.geomspace(_LEAST_POLARISED, 1, _STARTS)[:, None] * (
                values[j] - mixed
            )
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
            if j in adiabatic:
                return values[j]
            return self.at_wave_numbers(j, values[j][places[:, j]], numbers[:, j])

        sweeps = 3 * _SWEEPS if local or momenta or len(adiabatic) > 1 else _SWEEPS
        for sweep in range(_MOST_SWEEPS if momenta and not momenta.probing else sweeps):
            rights, before = [np.ones((_STARTS, 1))], (places.copy(), numbers.copy())
            for j in range(len(cores) - 1, 0, -1):
                fibres = np.tensordot(rights[-1], cores[j], (1, 2))
                rights.append((fibres @ here(j)[..., None])[..., 0])
            left = np.ones((_STARTS, 1))
            for j, core in enumerate(cores):
                fibres = np.tensordot(left, core, 1)
                field = (fibres @ rights.pop()[..., None])[..., 0]
                if j in adiabatic:
                    # The first such axis keeps its mixture for one sweep, or all searches would
                    # agree.
                    if sweep or j > min(adiabatic):
                        mixtures[j] = self._best_mixtures(j, field, score)
                        values[j] = self.means_in(j, mixtures[j])
                    places[:, j], left = 0, (values[j][:, None] @ fibres)[:, 0]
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
            # A mixture may still be turning while the places rest.
            rests = (
                np.array_equal(places, before[0])
                and len(adiabatic) < 2
                and (sweep or not adiabatic)
            )
            settled = sweep + 1 >= sweeps or rests
            if settled and np.allclose(numbers, before[1], 0, slack):
                break
        kinetic = 0 if momenta is None else numbers**2 @ momenta.stiffnesses
        for j, withheld in enumerate(momenta.withheld if momenta else ()):
            kinetic = kinetic - numbers[:, j] ** 2 * withheld[places[:, j]]
        return Summits(places, numbers, left[:, 0] + kinetic, mixtures)

    def _near_a_nucleus(self, places: Array, j: int) -> Array:
        """Return ``(searches, points)``: the points of axis `j` that put a search near a nucleus.

        Near means within half of `Nuclei.reaches`. No wave feels the values there in full.
        """
        if j in self._matrices:
            return np.zeros((len(places), 1), bool)
        axes = [axis for axis in range(len(self.cores)) if axis not in self._matrices]
        points = np.column_stack([self.tables[axis].x[places[:, axis]] for axis in axes])
        centres = np.array(self.nuclei.centres)
        across = np.delete(points[:, None] - centres, axes.index(j), 2)
        room = np.square(self.nuclei.reaches) / 4 - np.square(across).sum(2)
        along = np.square(self.tables[j].x[:, None] - centres[:, axes.index(j)])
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

    def means_in(self, j: int, mixtures: Array) -> Array:
        """Return the expectations ``(..., m)`` of the functions of the discrete axis `j`, in unit
        vectors of levels ``(..., levels)``."""
        products = mixtures.conj()[..., None] * mixtures[..., None, :]
        return np.asarray(np.tensordot(products, self._matrices[j], ([-2, -1], [1, 2])))

    def eigenpairs(self, j: int, field: Array) -> tuple[Array, Array]:
        """Diagonalise the Hermitian part of the matrices of the discrete axis `j` that have the
        coefficients `field`, ``(..., m)``. The values ascend, and the vectors are columns."""
        matrix = np.tensordot(field, self._matrices[j], 1)
        matrix = (matrix + matrix.conj().swapaxes(-1, -2)) / 2
        values, vectors = np.linalg.eigh(matrix if matrix.imag.any() else matrix.real)
        return values, vectors

    def _best_mixtures(self, j: int, field: Array, score: Callable[[Array], Array]) -> Array:
        """Return for each search the mixture of axis `j` that has the highest `score` in its
        `field`, among the eigenvectors and the single levels."""
        matrix, vectors = np.tensordot(field, self._matrices[j], 1), self.eigenpairs(j, field)[1]
        vectors = np.dstack([vectors, np.broadcast_to(np.eye(len(matrix.T)), matrix.shape)])
        best = score((vectors.conj() * (matrix @ vectors)).sum(1)).argmax(1)
        return np.asarray(vectors[np.arange(len(best)), :, best])

    def pure_levels(self) -> list[Mixtures]:
        """Return the mixtures in which to search the diagonal of the potential: each level of one
        discrete axis in turn, or random starts on several."""
        if len(self._matrices) > 1:
            return [self.random_mixtures(0)]
        singles = [{j: row} for j, own in self._matrices.items() for row in np.eye(len(own.T))]
        return [*singles] or [{}]

    @property
    def _is_real(self) -> bool:
        pairs = zip(self.cores, self.orders, strict=True)
        return not any(core.imag.any() or orders.any() for core, orders in pairs)

    def random_mixtures(self, seed: int) -> Mixtures:
        """Return a random mixture for each search and each discrete axis. They are real if the
        potential is, and has no momenta."""
        rng, found = np.random.default_rng(seed), {}
        for j, own in self._matrices.items():
            rows = rng.standard_normal((_STARTS, len(own.T), 2)) @ [1, 0 if self._is_real else 1j]
            found[j] = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        return found

    def mixtures(self, seed: int = 0) -> list[Mixtures]:
        """Return the mixtures in which to search for wells.

        With one discrete axis, each level is searched by itself. The lowest adiabatic surface is
        searched from equal mixtures of two coupled levels, since only those feel a coupling that is
        far away. Several discrete axes start at random.
        """
        if len(self._matrices) != 1:
            return [self.random_mixtures(seed)]
        ((j, own),) = self._matrices.items()
        eye, phases = np.eye(len(own.T)), (1, -1) if self._is_real else (1, -1, 1j, -1j)
        pairs = np.argwhere(np.triu(own.any(0) | own.any(0).T, 1))
        rows = np.array([(eye[a] + phase * eye[b]) / 2**0.5 for a, b in pairs for phase in phases])
        groups = -(-len(rows) // _STARTS)
        return [{j: mixture} for mixture in (*eye, *np.resize(rows, (groups, _STARTS, len(eye))))]

    def highest(
        self, part: Callable[[Array], Array], weights: Array, starts: Sequence[Mixtures]
    ) -> float:
        """Estimate the highest value of ``part(V)``, by a search from each of the `starts`."""
        return max(float(part(self.climbed(part, weights, v).values).max()) for v in starts)
