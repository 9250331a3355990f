"""`CentrifugalBasis`: for an axis whose singular end differs in strength from channel to channel.

A *channel* here is one value of an angular momentum. Under ``p_phi^2 / r^2`` each channel goes as
another power of the distance from the centre, so the *modes* of no single potential, its
eigenfunctions on this axis, can hold them all. But those powers differ by whole numbers. So the
basis has the lowest modes of the least repulsive channel, which give every second power, and those
of the next channel, which give the others. On a sphere these are the functions of m = 0 and m = 1,
which hold all the spherical harmonics. Other powers converge fast too, since the basis resolves the
centre as polynomials of twice its degree do.

The general solver uses this basis in place of a `ContractedBasis` if the wave reaches the centre.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg

from .._accuracy import Account
from .._bases.polynomial import Polynomial
from .._cache import remember, remembered
from .._inputs.arrays import Array
from .._linalg.train import LOSSLESS
from .._networks.residual import AxisSketch
from .base import AxisBasis, EnergyMoments, Exposure, Leak
from .modes import Modes
from .on_elements import UNRESOLVED, ElementBasis

_FIRST_COUNT, _GROWTH = 4, 1.5
"""The number of modes in a first basis, and the factor by which it grows."""

_DEPENDENT = 1e-8
"""A mode of the next channel adds nothing to the basis if less than this share of it lies outside
the basis, in the energy norm."""


class CentrifugalBasis(ElementBasis):
    def __init__(self, modes: Modes, count: int) -> None:
        """Take the lowest `count` of the `modes`, which belong to the least repulsive channel, and
        add what the same number of modes of the next channel have outside their span."""
        self.modes, self.count = modes, min(count, len(modes.energies))
        following = remember(
            modes,
            "next channel",
            partial(Modes, modes.problem.next_channel, modes.mesh, modes.scale),
        )
        count, heights = self.count, modes.energies - modes.energies[0] + modes.scale
        # The fastest modes are orthogonal to all digits only in the inner product of the energy.
        raised, roots = following.series[..., :count], np.sqrt(heights[count:, None])
        images = modes.applied(raised) + (modes.scale - modes.energies[0]) * raised
        outside = modes.flat[:, count:].T @ images.reshape(len(modes.flat), -1) / roots
        u, sizes, _ = np.linalg.svd(outside / np.sqrt(heights[:count]), full_matrices=False)
        rank = int((sizes > _DEPENDENT).sum())
        new, self._rest = np.split(np.linalg.qr(u[:, :rank] / roots, "complete").Q, [rank], 1)
        energies, vectors = np.linalg.eigh(new.T * modes.energies[count:] @ new)
        self._mix = scipy.linalg.block_diag(np.eye(count), new @ vectors)
        """The basis functions in columns, as combinations of the `modes`."""
        series, energies = modes.series @ self._mix, np.append(modes.energies[:count], energies)
        super().__init__(modes, series, energies, modes.kinetic_matrix(series).diagonal())

    @classmethod
    def holding(cls, modes: Modes, profile: Polynomial, level: float) -> "CentrifugalBasis":
        """Return a basis that holds the functions `profile` to the error `level`, on a mesh that is
        refined as far as needed."""
        modes = modes.settled(lambda modes: modes.projected(profile)[1], level / 2)
        basis = cls(modes, _FIRST_COUNT)
        level = max(level, 2 * math.sqrt(modes.projected(profile)[1].sum()), LOSSLESS)
        while basis.loss(profile) > level and basis.size < len(modes.energies):
            basis = cls(modes, math.ceil(_GROWTH * basis.count))
        return basis

    @remembered
    def _outer(self) -> tuple[Array, Array]:
        """The energies of the functions outside the basis, measured from the lowest mode, and those
        functions as combinations of the modes. The axis's own Hamiltonian is diagonal among
        them."""
        heights = self.modes.energies[self.count :] - self.modes.energies[0]
        # The inverse is diagonalised, so that the low energies keep their digits beside the huge
        # energies of the thinnest elements.
        _, vectors = np.linalg.eigh(self._rest.T / heights @ self._rest)
        outer = self._rest @ vectors
        return heights @ outer**2, np.pad(outer, ((self.count, 0), (0, 0)))

    def leak(
        self, orbitals: Array, moments: EnergyMoments, sketch: AxisSketch | None, exposure: Exposure
    ) -> Leak:
        """Estimate the errors of the basis. Not all its functions are modes, so the axis's own
        Hamiltonian adds to the residual, as the coupling does."""
        assert sketch is not None
        image, (heights, outer) = self._image(sketch, moments.mean), self._outer
        waves = self._mix @ np.column_stack([image.wave, self.kinetic[:, None] * image.wave])
        own = self.problem.sign * self.modes.energies[:, None] * waves
        rows = outer.T @ (self.modes.flat.T @ image.series + own)
        fastest = min(exposure.available, self.kinetic.max())
        found = self._response(image, rows, heights, exposure, fastest)
        growing = Account.of(found.fed, UNRESOLVED) + self._frozen(orbitals, sketch, exposure)
        standing = Account.of(found.following, UNRESOLVED)
        return Leak(standing, growing, found.by_function, found.by_element)

    def enlarged(
        self, leak: Leak, orbitals: Array, level: float, exposure: Exposure
    ) -> Callable[[], AxisBasis] | None:
        """Return a function that makes a basis with more modes or a finer mesh, or None.

        A wave that the basis cannot follow at the centre has a large residual on the thinnest
        elements too. So the basis grows first, and the mesh only once it causes the larger error.
        """
        in_modes, count = leak.by_mode.sum(), math.ceil(_GROWTH * self.count)
        lacks_modes = in_modes > max(level / 2, LOSSLESS) ** 2
        blames_mesh = not lacks_modes or leak.by_element.sum() > in_modes
        if blames_mesh and (finer := self.modes.finer(leak.by_element, level / 2)) is not None:
            count = count if lacks_modes else self.count
            return lambda: CentrifugalBasis(self.modes.on(finer), count)
        return partial(CentrifugalBasis, self.modes, count) if lacks_modes else None

    def with_excitations(self, orbitals: Array) -> AxisBasis:
        return CentrifugalBasis(self.modes, self.count + 2)
