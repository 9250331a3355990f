"""`NaturalBasis`: the wave's natural orbitals on an axis, and the directions of its residual.

The general solver uses this basis if the potential has Coulomb nuclei. The eigenfunctions of a mean
field converge slowly to the cusp that a wave has at a nucleus, and natural orbitals converge fast.
Nothing is diagonalised on the whole mesh, so its elements can shrink towards many nuclei. The basis
grows by the directions of the residual, the part of ``H u`` that it cannot hold.

The residual arrives as a *sketch*: its contraction with random functions of all other axes, one
product in each column. At a cusp the residual is fast on all axes at once, and what is slow on one
axis and fast on another has a far smaller effect than the first alone would say. So the columns
fall into *groups*, each of which sees the other axes only up to some kinetic energy.

A *series* holds a function's Legendre coefficients on each element, and is *flat* as one column.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._accuracy import Account
from .._bases.polynomial import Polynomial
from .._cache import remember
from .._domains.intervals import merge_breaks
from .._inputs.arrays import TINY, Array, from_numpy, to_numpy
from .._linalg.train import LOSSLESS
from .._networks.operators import Probes
from .._networks.residual import AxisSketch
from .._networks.sketches import SKETCH
from .._operators.nuclei import graded
from .base import AxisBasis, EnergyMoments, Exposure, Leak
from .elements import Elements
from .mesh import Mesh
from .on_elements import UNRESOLVED, ElementBasis, Image, Response
from .problem import AxisProblem

_MOST_UNKNOWNS = 100_000
"""The most unknowns of the mesh of one axis. The cost grows only in proportion to their number."""

_MOST_FUNCTIONS = 400
"""The size at which a basis stops growing. A wave that needs more is better held by a grid."""

_SHIFT_RATIO = 12
"""The ratio of successive shifts ``s`` in the resolvents ``1 / (T + s)`` of the kinetic energy.
Together they approximate any smooth function of ``T``."""

_HEADROOM = 8
"""Directions are added until the error is below its aim by this factor. Each costs one function,
and another round of growth costs far more."""

_LEAST_DEGREE = 6
"""The lowest degree of a mesh. Below it, a long element far from the nuclei needs many halvings."""

_MINOR = 1e-4
"""Directions of a resolvent's image below this share of the largest do not change its norm."""

_CUTOFFS = np.array([32, 2, 100, 1e4, 1e6, np.inf])
"""The kinetic energy up to which each group of columns sees the other axes, as a multiple of
`AxisProblem.binding`."""

_SHARPNESS = np.array([2, 1, 1, 1, 1, 0])
"""The power of the energy by which the filter of each group falls beyond its cutoff. The effect of
a residual falls as the first power. Group 0 is for resonances, which end more sharply."""

_LOWER = 1e-4
"""Eigenvalues below this share of the largest have lost four digits, and are computed again."""

_BROAD_ERROR_CUTOFF = 1e4
"""The broad error far from the nuclei is sought up to this multiple of the binding energy. Faster
errors lie outside the basis, where the residual shows them."""

_PROGRESS = 4
"""A round of growth should cut the error by this factor at least."""

_LEAST_NEW_SHARE = 1e-6
"""A direction with less than this share outside a span adds nothing to it."""


def _leading(columns: Array, level: float) -> Array:
    """Return the fewest orthonormal columns that leave out a norm of at most `level`."""
    u, s, _ = np.linalg.svd(columns, full_matrices=False)
    rest = np.sqrt((s[::-1] ** 2).cumsum()[::-1])
    return np.asarray(u[:, rest > max(level, LOSSLESS * s.max(initial=0))])


def _outside(columns: Array, basis: Array, elements: Elements) -> Array:
    """Return orthonormal, continuous columns for what `columns` add to an orthonormal `basis`."""
    columns = columns / np.linalg.norm(columns, axis=0).clip(min=TINY)
    # The second pass mends what the first has lost in weak directions.
    for least in _LEAST_NEW_SHARE, 1 / 2:
        columns = elements.continuous(columns)
        columns = columns - basis @ (basis.T @ columns)
        squares, vectors = np.linalg.eigh(columns.T @ columns)
        sound = squares > least**2
        columns = columns @ (vectors[:, sound] / np.sqrt(squares[sound]))
    return columns


def _diagonalising(matrix_of: Callable[[Array], Array], span: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenfunctions of an operator in a `span`.

    Rounding errors follow the largest eigenvalue, which at a cusp is huge. So the lower ones are
    found again among themselves.
    """
    energies, vectors = np.linalg.eigh(matrix_of(span))
    span = span @ vectors
    if 0 < (low := int((energies < _LOWER * energies[-1]).sum())) < len(energies):
        energies[:low], span[:, :low] = _diagonalising(matrix_of, span[:, :low])
    return energies, span


def _real(columns: Array) -> Array:
    """Return real columns with the same span and the same squares."""
    return np.concatenate([columns.real, columns.imag], -1)


def _for_norm(rows: Array, found: Response, share: float = 0.0) -> Array:
    """Return the combinations of some functions that cure most of the error `found`, given the
    `rows` of the residual in those functions. The norm of each is about the error it would cure.

    The functions ascend in energy, and a run costs in proportion to the highest energy in its
    bases. So the fastest are left out, as far as they hold only this `share` of the error.
    """
    faster = found.by_function[::-1].cumsum()[::-1]
    cured = found.by_function * (faster >= share**2 * found.by_function.sum())
    weights = np.sqrt(cured) / np.linalg.norm(rows, axis=1).clip(min=TINY)
    u, s, _ = np.linalg.svd(rows * weights[:, None], full_matrices=False)
    shares = s / max(float(np.linalg.norm(s)), TINY)
    return np.asarray(u * shares * math.sqrt(found.by_function.sum()))


def _for_energy(rows: Array, energies: Array, found: Response) -> Array:
    """Return combinations as `_for_norm` does, but from the singular vectors in the energy norm. In
    the plain norm, the fine structure of a cusp would never show."""
    weights = 1 / np.sqrt(energies)
    u, s, _ = np.linalg.svd(rows * weights[:, None], full_matrices=False)
    shares, vectors = s / max(float(np.linalg.norm(s)), TINY), u * weights[:, None]
    plain = np.linalg.norm(vectors, axis=0)
    sizes = found.following * shares * plain / max(float(np.linalg.norm(shares * plain)), TINY)
    return np.asarray(vectors / plain * (sizes + found.fed * shares**2))


class NaturalBasis(ElementBasis):
    def __init__(self, elements: Elements, span: Array, before: float = math.inf) -> None:
        """`span` has orthonormal columns, which are flat series of continuous functions.

        `before` is the error of the basis that this one has grown from, or 0 once growth has
        stalled.
        """
        self._before = before
        shape = len(elements.mesh.widths), elements.mesh.degree + 1, -1
        energies, self.span = _diagonalising(
            lambda part: part.T @ elements.applied(part.reshape(shape)).reshape(part.shape),
            span,
        )
        series = self.span.reshape(shape)
        super().__init__(elements, series, energies, elements.kinetic_matrix(series).diagonal())

    @classmethod
    def holding(cls, elements: Elements, profile: Polynomial, level: float) -> "NaturalBasis":
        """Return a basis that holds the functions `profile` to the error `level`, on a mesh that is
        refined as far as needed."""
        while True:
            rule = elements.mesh.rule(profile)
            values = _real(to_numpy(rule.values(profile)))
            series = elements.continuous(rule.projected(values))
            lost = rule.squares(values - rule.evaluated(series)).sum(1)
            finer = lost.sum() > (level / 2) ** 2 and elements.refined(
                lost, level / 2, _MOST_UNKNOWNS
            )
            if not finer:
                return cls(elements, _leading(series.reshape(-1, series.shape[2]), level / 2))
            elements = Elements(elements.problem, finer)

    def probes(self) -> Probes:
        elements, shape = self.elements, self._series.shape
        images = elements.continuous(elements.applied(self.span.reshape(shape)))
        values = elements.rule.evaluated(
            np.concatenate([self.span.reshape(shape), self.problem.sign * images], 2)
        )
        weighted = (values * np.sqrt(elements.rule.weights)[..., None]).reshape(-1, 2 * self.size)
        real, imaginary = np.split(self._random_functions() @ weighted, 2)
        return Probes(*np.split(real + 1j * imaginary, 2, 1))

    def outer_rows(self) -> Tensor:
        return torch.complex(*super().outer_rows().chunk(2, 1))

    def _resolvent(self, shift: float) -> Callable[[Array], Array]:
        """Return the inverse of the kinetic energy plus `shift`, on series."""
        elements, mesh = self.elements, self.elements.mesh

        def make() -> Callable[[Array], Array]:
            kinetic = mesh.slopes().transpose(0, 2, 1) @ elements.flux
            return elements.solver(kinetic + shift * np.eye(mesh.degree + 1))

        return remember(elements, ("resolvent", shift), make)

    def _random_functions(self) -> Array:
        """Return noise that is filtered for each group: the rows of real parts, then the
        imaginary."""

        def make() -> Array:
            rule, groups = self.elements.rule, []
            roots = np.sqrt(rule.weights)[..., None]
            # The factors of a product must be independent, so each basis has a seed of its own.
            rng = np.random.default_rng(self.energies.view(np.uint64))
            for cutoff, power in zip(_CUTOFFS * self.problem.binding, _SHARPNESS, strict=True):
                noise = rng.choice([-1.0, 1.0], (*rule.weights.shape, 2 * SKETCH // len(_CUTOFFS)))
                if power:
                    series = rule.projected(noise / roots)
                    for _ in range(power):
                        series = cutoff * self._resolvent(cutoff)(series)
                    noise = rule.evaluated(series) * roots
                groups.append(noise.reshape(roots.size, 2, -1) / math.sqrt(2))
            return np.concatenate(groups, 2).reshape(roots.size, -1).T

        return remember(self, "random functions", make)

    def _seen(self, rows: Array, kinetic: Array, exposure: Exposure) -> Array:
        """Keep in each of the `rows` of a sketch the group of columns that bounds its effect best.

        If the other axes have the kinetic energy ``T``, the effect of a row of energy ``E`` falls
        by the factor ``E / (E + T)``. A filter whose cutoff is below ``E`` understates that by at
        most the ratio of ``E`` to the cutoff, so its group is multiplied by this ratio.
        """
        share, cutoffs = self._share(exposure), _CUTOFFS * self.problem.binding
        reached = exposure.available / share
        energies = np.maximum(kinetic, cutoffs[1] if exposure.stationary else reached)
        factors = np.maximum(energies[:, None] / cutoffs, 1) * math.sqrt(len(cutoffs))
        groups = rows.reshape(len(rows), 2, len(cutoffs), -1) * factors[:, None, :, None]
        sizes = np.linalg.norm(groups[:, 0], axis=2)
        resonant = exposure.responses(share * kinetic, self.problem.hbar)[1]
        sizes[~resonant | exposure.stationary | (reached > cutoffs[0]), 0] = np.inf
        best = sizes.argmin(1)[:, None] == np.arange(len(cutoffs))
        return np.asarray((groups * best[:, None, :, None]).reshape(rows.shape))

    def _slow_and_fast(
        self, residual: Array, least: float, most: float, barred: Array
    ) -> tuple[Array, Array]:
        """Return approximate eigenvalues and eigenfunctions of the kinetic energy ``T`` outside the
        span of `barred`. They hold ``f(T) residual`` for any ``f`` that is smooth between the
        energies `least` and `most`."""
        elements = self.elements
        low, high = (math.log(energy, _SHIFT_RATIO) for energy in (least, most))
        leading = []
        for power in range(math.floor(low), math.ceil(high) + 1):
            both = self._resolvent(_SHIFT_RATIO**power)(np.column_stack([barred, residual]))
            # Lagrange multipliers keep each image orthogonal to the barred span.
            within, images = np.split(both, [barred.shape[1]], 1)
            images = images - within @ np.linalg.solve(barred.T @ within, barred.T @ images)
            squares, vectors = np.linalg.eigh(images.T @ images)
            leading.append(images @ vectors[:, squares > _MINOR**2 * squares[-1]])
        span = _outside(np.concatenate(leading, 1), barred, elements)
        shape = *self._series.shape[:2], -1
        return _diagonalising(lambda part: elements.kinetic_matrix(part.reshape(shape)), span)

    def _with_own(self, image: Image) -> Array:
        """Return the continuous part of the sum of the coupling's `image` and the wave's image
        under the axis's own Hamiltonian, as flat series."""
        waves = np.column_stack([image.wave, self.kinetic[:, None] * image.wave])
        own = self.problem.sign * self.elements.applied(to_numpy(self._series) @ waves)
        whole = self.elements.continuous(own + image.series.reshape(own.shape))
        return whole.reshape(image.series.shape)

    def _ripple(self, residual: Array, least: float, exposure: Exposure) -> tuple[float, Array]:
        """Return this axis's share of the broad error of an eigenstate, and directions that cure
        it.

        An orbital that shapes a cusp brings a faint, slowly varying error with it, far from the
        nucleus. That error lies inside the basis. It shows if the whole `residual` is divided by
        the kinetic energy on the whole axis. Each axis then sees the broad errors of all axes.
        """
        most, width = _BROAD_ERROR_CUTOFF * max(self.problem.binding, least), residual.shape[1] // 2
        kinetic, span = self._slow_and_fast(residual[:, :width], least, most, self.span[:, :0])
        kinetic, span = kinetic[kinetic < most], span[:, kinetic < most]
        rows = self._seen(span.T @ residual, kinetic, exposure)[:, :width]
        # For an eigenstate, hbar over the horizon is the energy gap.
        climbs = self._share(exposure) * kinetic + self.problem.hbar / exposure.horizon
        errors = rows / climbs[:, None] / math.sqrt(self.problem.ndim)
        u, s, _ = np.linalg.svd(errors, full_matrices=False)
        return float(np.linalg.norm(s)), span @ (u * s)

    def leak(
        self, orbitals: Array, moments: EnergyMoments, sketch: AxisSketch | None, exposure: Exposure
    ) -> Leak:
        """Estimate the errors of the basis, and find the directions that would cure them. The
        axis's own Hamiltonian leads out of this basis, so it adds to the coupling's residual."""
        assert sketch is not None
        image, stationary = self._image(sketch, moments.mean), exposure.stationary
        whole, width = self._with_own(image), image.wave.shape[1]
        leaving = whole - self.span @ (self.span.T @ whole)
        slowest = self.problem.stiffness * (math.pi / self.problem.length) ** 2
        least = max(self.problem.hbar / max(exposure.horizon, TINY**0.5), slowest)
        least = min(least, max(moments.kinetic, slowest))
        most = _SHIFT_RATIO * max(self.kinetic.max(), least)
        kinetic, outer = self._slow_and_fast(leaving[:, :width], least, most, self.span)
        rows = outer.T @ leaving
        # An eigenstate's fast functions only shape the cusp, and no wave climbs on from them.
        fastest = 0.0 if stationary else min(exposure.available, self.kinetic.max())
        seen = self._seen(rows, kinetic, exposure)
        found = self._response(image, seen, kinetic, exposure, fastest)
        standing, by_function = found.following, found.by_function
        rows, seen = rows[:, :width], seen[:, :width]
        if sketch.rest is None:
            directions = [outer @ _for_norm(rows, found, 1 / _HEADROOM)]
        else:
            whole[:, :width] += self.span @ np.ascontiguousarray(sketch.rest).view(float)
            ripple, cures = self._ripple(whole, least, exposure)
            directions = [outer @ _for_energy(rows, kinetic + moments.kinetic, found)]
            if ripple > standing + found.fed:
                # The directions from `_for_energy` cure much of the broad error too.
                directions.append(cures / _HEADROOM)
            standing, by_function = max(standing, ripple), np.append(by_function, ripple**2)
            if self._has_stalled(standing + found.fed):
                directions.append(outer @ _for_norm(seen, found))
        return Leak(
            Account.of(standing, UNRESOLVED),
            Account.of(found.fed, UNRESOLVED) + self._frozen(orbitals, sketch, exposure),
            by_function,
            found.by_element,
            np.column_stack(directions),
        )

    def _has_stalled(self, error: float) -> bool:
        """Whether growth has ceased to pay, for an eigenstate.

        Natural orbitals mix slow and fast parts, so a small error in energy can leave a larger one
        in norm. The cure is to keep all functions, and to add the directions of that norm too.
        """
        return error > self._before / _PROGRESS

    def enlarged(
        self, leak: Leak, orbitals: Array, level: float, exposure: Exposure
    ) -> Callable[[], AxisBasis] | None:
        finer = None
        if (
            leak.by_element.sum()
            > max(level / 2, LOSSLESS) ** 2 + leak.by_mode.sum() / _HEADROOM**2
        ):
            finer = self.elements.refined(leak.by_element, level / 2, _MOST_UNKNOWNS)
        full = self.size >= _MOST_FUNCTIONS or leak.by_mode.sum() <= max(level / 2, LOSSLESS) ** 2
        if full and finer is None:
            return None
        return partial(self._grown, leak, orbitals, level, exposure, finer)

    def _used(self, orbitals: Array, level: float, exposure: Exposure) -> Array:
        """Return the natural orbitals of an eigenstate, without those that add too little to its
        norm and its energy to matter at `level`."""
        u, s, _ = np.linalg.svd(_real(orbitals), full_matrices=False)
        phases = s**2 * (self.kinetic @ u**2) * exposure.phase_time / self.problem.hbar
        return np.asarray(self.span @ u[:, s + phases > level / _HEADROOM**3])

    def _grown(
        self, leak: Leak, orbitals: Array, level: float, exposure: Exposure, finer: Mesh | None
    ) -> AxisBasis:
        errors, before = leak.directions, 0.0 if self._has_stalled(leak.total) else leak.total
        kept = (
            self._used(orbitals, level, exposure) if exposure.stationary and before else self.span
        )
        sizes = np.linalg.norm(errors, axis=0)
        new = errors[:, sizes > max(level / _HEADROOM**2, sizes.max() / _HEADROOM**5)]
        span = np.column_stack([kept, _outside(new, kept, self.elements)])
        basis = NaturalBasis(self.elements, span, before)
        if finer is None:
            return basis
        members = basis.polynomial(from_numpy(np.eye(basis.size) + 0j, self.device))
        rule = finer.rule(members)
        series = rule.projected(to_numpy(rule.values(members).real))
        elements = Elements(self.problem, finer)
        return NaturalBasis(
            elements, np.linalg.qr(elements.continuous(series).reshape(-1, basis.size)).Q, before
        )


def natural_basis(
    problem: AxisProblem, profile: Polynomial, level: float, tol: float, sharpest: float
) -> NaturalBasis:
    """Return a first basis that holds the functions `profile` to the error `level`.

    The elements shrink towards the nuclei, down to the width of the `sharpest` of the Gaussians
    whose sum stands for ``1 / r``. Their degree should do for `tol`, as each degree gains half a
    digit.
    """
    breaks = merge_breaks([graded(problem.side, problem.cusps, 1 / sharpest), problem.pins])
    mesh = Mesh(breaks, max(math.ceil(-2 * math.log10(tol)), _LEAST_DEGREE), breaks)
    return NaturalBasis.holding(Elements(problem, mesh), profile, level)
