"""`ElementBasis`: orthonormal functions on a mesh, and the residual of a wave that they hold.

This is the common part of the contracted, centrifugal and natural bases. The *coupling* is what the
axes' own Hamiltonians leave of the whole, and the *residual* is the part of its image of the wave
that lies outside the basis. An `AxisSketch` brings the wave, contracted with random functions of
all other axes. `ElementBasis._image` applies the coupling's factors on this axis to it, and
`ElementBasis._response` turns the residual into errors, which a subclass reports as a `Leak`.

A *series* is an array ``(elements, degree + 1, ...)`` of Legendre coefficients on each element. A
*flat* series has the first two dimensions merged.
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._accuracy import Account
from .._bases.polynomial import Polynomial
from .._cache import remember, remembered
from .._inputs.arrays import TINY, Array, from_numpy, to_numpy
from .._linalg.products import matmul
from .._linalg.scaled import scale
from .._linalg.train import LOSSLESS
from .._networks.residual import AxisSketch
from .._networks.sketches import SKETCH
from .._operators.centres import SHAPE_ERROR
from .base import AxisBasis, Exposure
from .elements import Elements

UNRESOLVED = (
    "the wave is too fast, or the data too rough, for the basis; "
    "use smoother data or a smaller box, or set h"
)
_AT_THE_SINGULARITY = (
    "the wave reaches a singular end of the potential. It needs a wall there, and an attraction no "
    "stronger than -hbar^2 / (8 m r^2); see 'Radial and angular equations' in the manual"
)


_LEAST_STRENGTH = 0.1
"""Two channels, such as two angular momenta, are taken to differ by at least this in the ``c`` of
their ``c / r^2``, in units of ``hbar^2 / 2m``."""


class Image(NamedTuple):
    """The coupling's image of a wave, sketched over the other axes. Real and imaginary parts are in
    separate columns."""

    series: Array
    """The sketch of the image, as flat series. The second half of the columns is the same for the
    wave with each coordinate multiplied by its kinetic energy."""
    wave: Array
    """The same sketch of the wave's coordinates, which has half as many columns as `series`."""
    beyond: Array
    """For each element, the norm of the residual beyond its polynomials."""
    energies: Array
    """For each element, the kinetic energy of the part `beyond`."""
    strength: float
    """The size of the coupling where the image is large."""


class Response(NamedTuple):
    """The errors that a residual causes in some functions outside a basis, and beyond the mesh."""

    following: float
    """The norm of the virtual excitation, which only follows the wave."""
    fed: float
    """The error that adds up over `Exposure.horizon`, from resonances and from shifts of the
    energy."""
    by_function: Array
    by_element: Array
    """The squared errors that are due to each function outside the basis, and to each element."""
    rates: Array
    """The size of the residual in each function."""


class ElementBasis(AxisBasis):
    """A basis on a mesh, whose functions diagonalise the axis's own Hamiltonian in their span."""

    holds_potential = True

    def __init__(self, elements: Elements, series: Array, energies: Array, kinetic: Array) -> None:
        self.elements, self.problem = elements, elements.problem
        self.size, self.device = len(energies), self.problem.functions.device
        self.energies, self.kinetic = self.problem.sign * energies, kinetic
        self.faces = elements.mesh.at_ends(series)
        self._series = from_numpy(series, self.device)

    def coordinates(self, functions: Polynomial) -> Tensor:
        rule = self.elements.mesh.rule(functions)
        series = rule.series(rule.values(functions))
        return matmul(self._series.flatten(0, 1).T, series.flatten(0, 1))

    def polynomial(self, columns: Tensor) -> Polynomial:
        mesh = self.elements.mesh
        series = matmul(self._series.flatten(0, 1), columns).unflatten(0, (len(mesh.widths), -1))
        roots = from_numpy(mesh.widths**-0.5, columns.device)
        return Polynomial(mesh.breaks, scale(series, roots[:, None, None]))

    def matrices(self) -> Tensor:
        def make() -> Tensor:
            images = (self.elements.multipliers @ self._series).flatten(1, 2)
            return self._series.flatten(0, 1).T @ images

        return remember(self, "matrices", make)

    @remembered
    def _values(self) -> Array:
        """``(panels, nodes, size)``: the basis functions at the Gauss nodes of the mesh."""
        return self.elements.rule.evaluated(to_numpy(self._series))

    @remembered
    def _slopes(self) -> Array:
        """``(panels, nodes, size)``: the derivatives of the basis functions at those nodes."""
        return self.elements.slopes_at_nodes(to_numpy(self._series))

    def _random_functions(self) -> Array:
        """``(SKETCH, nodes)``: white noise, times the roots of the weights of the mesh's rule."""
        return np.random.default_rng(0).choice(
            [-1.0, 1.0], (SKETCH, self.elements.rule.weights.size)
        )

    def outer_rows(self) -> Tensor:
        def make() -> Tensor:
            weights, functions = self.elements.rule.weights, to_numpy(self.elements.functions)
            signs = self._random_functions()
            values = self._values.reshape(weights.size, -1) * np.sqrt(weights).reshape(-1, 1)
            outside = signs - (signs @ values) @ values.T
            roots, bras, kets = np.sqrt(weights).reshape(-1, 1), [outside], [values]
            if self.problem.orders.any():
                # Only what is continuous has a slope.
                shaped = (outside.T / roots).reshape(*weights.shape, -1)
                series = self.elements.continuous(self.elements.rule.projected(shaped))
                slopes = self.elements.slopes_at_nodes(series)
                bras.append((slopes.reshape(weights.size, -1) * roots).T)
                kets.append(self._slopes.reshape(weights.size, -1) * roots)
            pairs = zip(functions.reshape(weights.size, -1).T, self.problem.orders, strict=True)
            return from_numpy([(bras[a] * g) @ kets[b] for g, (a, b) in pairs], self._series.device)

        return remember(self, "outer rows", make)

    def unresolved(self) -> str:
        return UNRESOLVED

    def _image(self, sketch: AxisSketch, energy: float) -> Image:
        """Apply the coupling to a wave whose mean `energy` on this axis is given."""
        elements, rule = self.elements, self.elements.rule
        parts = np.concatenate([sketch.wave[None], sketch.factors])
        parts = _fewest_columns(parts) if self.probes() is None else parts
        parts = np.concatenate([parts, parts * self.kinetic[:, None]], 2)
        parts = np.ascontiguousarray(parts).view(float)
        functions, width = to_numpy(elements.functions), parts.shape[2] // 2
        orders, sign = self.problem.orders, self.problem.sign
        kets = [self._values, self._slopes] if orders.any() else [self._values]
        # With derivatives there is a second image, which multiplies the slope of the bra.
        images = np.zeros((len(kets), rule.weights.size, parts.shape[2]))
        for g, (a, b), factor in zip(
            functions.reshape(rule.weights.size, -1).T, orders, parts[1:], strict=True
        ):
            images[a] += g[:, None] * (kets[b].reshape(-1, self.size) @ factor)
        images = images.reshape(len(kets), *rule.weights.shape, -1)
        series, fluxes = rule.projected(images[0]), None
        wave, image = self._values @ parts[0, :, :width], images[0, ..., :width]
        if orders.any():
            series += elements.mesh.derivative().transpose(0, 2, 1) @ rule.projected(images[1])
            series -= self._through_the_faces(parts[1:])
            own = sign * elements.stiffness * (self._slopes @ parts[0, :, :width])
            fluxes = own + images[1, ..., :width]
        series, forces = (
            series.reshape(-1, parts.shape[2]),
            (sign * elements.field - energy) * wave + image,
        )
        squares, energies = (part.sum(1) for part in elements.unresolved(forces, fluxes))
        kinetic = energies / squares.clip(min=TINY)
        pushed, density = (rule.squares(part).sum(1) for part in (image, wave))
        strength = math.sqrt(pushed @ (pushed / density.clip(min=TINY)) / max(pushed.sum(), TINY))
        return Image(series, parts[0, :, :width], kinetic * np.sqrt(squares), kinetic, strength)

    def _through_the_faces(self, factors: Array) -> Array:
        """Return the boundary term that the weak form of a first derivative has at the open ends of
        the axis, as a series.

        On the whole line there is no such term. It is an error of the box's edge, which no mode
        cures, so it is taken out of the residual.
        """
        problem, series = self.problem, np.zeros((*self._series.shape[:2], factors.shape[2]))
        if problem.boundary == "open" and (first := (problem.orders == (1, 0)).all(1)).any():
            ends, shapes = self.elements.at_faces
            low, high = np.einsum("em,mek->ek", ends[:, first], self.faces @ factors[first])
            series[0] -= np.outer(shapes[0], low)
            series[-1] += np.outer(shapes[1], high)
        return series

    def _frozen(self, orbitals: Array, sketch: AxisSketch | None, exposure: Exposure) -> Account:
        """Return the error that comes from the region where a singular potential was frozen.

        Very close to a singular end the potential is replaced by a constant, and the wave that lies
        there counts as error. Its whole potential energy there is in doubt. The exception is an
        attraction ``c / r^2``, whose constant is a square well that gives the wave its right slope,
        so that only the error of the well counts.

        The coupling acts on some channels only, such as those with angular momentum, and its sketch
        cannot tell their share of the wave. So the coupling's energy is taken as the squared norm
        of its image, divided by a centrifugal potential.
        """
        if (ends := self.problem.ends) is None:
            return Account()
        elements, problem, energy, inside = self.elements, self.problem, 0.0, 0.0
        for end, well in enumerate(ends.wells):
            there = (1 - 2 * end) * (elements.rule.x - ends.inner[end]) < 0
            values, weights = self._values[there], elements.rule.weights[there]
            density = weights * (abs(values @ orbitals) ** 2).sum(1)
            field = problem.sign * elements.field[there][:, 0]
            energy += float(
                density @ (abs(field - well.depth) + well.doubt if well else abs(field))
            )
            inside += float(density.sum()) if well else 0.0
            if sketch is not None and there.any():
                functions = to_numpy(elements.functions)[there] * ~problem.orders.any(1)
                force = np.einsum("xm,mxk->xk", functions, values @ sketch.factors)
                unit = elements.stiffness[there].max() / (ends.inner[end] - problem.side[end]) ** 2
                energy += float(weights @ (abs(force) ** 2).sum(1)) / (_LEAST_STRENGTH * unit)
        error = energy * exposure.phase_time / problem.hbar + SHAPE_ERROR * math.sqrt(inside)
        return Account.of(error, _AT_THE_SINGULARITY)

    def _share(self, exposure: Exposure) -> float:
        """Return the share of a function's kinetic energy that a wave must pay to enter it,
        whatever a coupling of momenta may cancel."""
        return exposure.share * self.elements.nominal_share

    def _response(
        self, image: Image, rows: Array, kinetic: Array, exposure: Exposure, fastest: float
    ) -> Response:
        """Turn a residual into the errors that it causes.

        `rows` are the coordinates of the `image` in some functions outside the basis, which have
        these `kinetic` energies. The gap to each is lowered by the kinetic energy of the basis
        functions that feed it, but by at most `fastest`.
        """
        hbar, share = self.problem.hbar, self._share(exposure)
        plain, weighted = np.linalg.norm(rows.reshape(len(rows), 2, image.wave.shape[1]), axis=2).T
        # A wave climbs a ladder of modes far beyond its mean energy, from the modes that feed it.
        feeders = (weighted / plain.clip(min=TINY**0.5)).clip(max=fastest)
        rates = np.append(plain, image.beyond)
        responses, resonant = exposure.responses(
            np.append(share * kinetic - feeders, share * image.energies), hbar
        )
        squares = (rates * responses) ** 2
        # What is left out lowers the energy in second order, and that turns the phase.
        turns = rates**2 * responses / 2 * exposure.phase_time / hbar
        following = math.sqrt(squares[~resonant].sum())
        fed = math.sqrt(squares[resonant].sum()) + turns.sum()
        by_function, by_element = np.split(squares + _parts_of_the_square(turns), [len(plain)])
        return Response(following, fed, by_function, by_element, plain)


def _parts_of_the_square(errors: Array) -> Array:
    """Split the square of the sum of the `errors` into one part for each, such that the parts of
    the ``k`` smallest errors add up to the square of their sum, for every ``k``."""
    order = errors.argsort()
    return np.asarray(np.diff(errors[order].cumsum() ** 2, prepend=0)[order.argsort()])


def _fewest_columns(parts: Array) -> Array:
    """Return the fewest combinations of the columns of `parts` that keep the norm of every linear
    image. If the only other axis counts a few levels, most columns of a sketch are redundant."""
    if parts.shape[1] <= 2 * SKETCH:
        return parts
    rows = parts / abs(parts).max((1, 2), keepdims=True).clip(min=TINY)
    _, values, mix = np.linalg.svd(np.linalg.qr(rows.reshape(-1, parts.shape[2]), mode="r"))
    return np.asarray(parts @ mix[values >= LOSSLESS * values[0]].conj().T)
