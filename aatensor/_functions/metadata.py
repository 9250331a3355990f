"""What a function knows besides its values, and the one rule for each kind of operation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

DEFAULT_MASS = (0.5,)
DEFAULT_HBAR = 1.0
"""They make the free equation ``i u_t + Laplacian u = 0``."""

Quantity: TypeAlias = Literal["data", "wave", "density", "potential"]


@dataclass(frozen=True)
class Metadata:
    """The default is that of data: nothing is known."""

    quantity: Quantity = "data"
    """What the function stands for. Any solver's result is a wave."""
    momentum: bool = False
    """Whether its variables are momenta."""
    time: float = 0.0
    mass: tuple[float, ...] | None = None
    """One for all axes, or one for each."""
    hbar: float | None = None
    disputed: tuple[str, ...] = ()
    """Those of "mass" and "hbar" on which its operands disagreed, of which the first one's is kept;
    or which was not constant in its Hamiltonian."""
    rings: tuple[int, ...] = ()
    """The axes on which the two faces of its box are one point."""

    def plus(self, other: "Metadata") -> "Metadata":
        """Data take the meaning of what they are added to."""
        known = {self.quantity, other.quantity} - {"data"}
        return self._joined(other, known.pop() if len(known) == 1 else _mixed(known))

    def times(self, other: "Metadata") -> "Metadata":
        """Data mask a density, but a potential times data may well be a wave."""
        both = {self.quantity, other.quantity}
        if both == {"density", "data"}:
            both.remove("data")
        return self._joined(other, both.pop() if len(both) == 1 else _mixed(both))

    def _joined(self, other: "Metadata", quantity: Quantity) -> "Metadata":
        """An operand that has a mass is the particle. The other, such as a mask, yields to it."""
        first, second = (other, self) if self.mass is None and other.mass else (self, other)
        disputed = {*first.disputed, *second.disputed}
        if first.mass and second.mass and np.any(np.not_equal(first.mass, second.mass)):
            disputed.add("mass")
        if first.hbar and second.hbar and first.hbar != second.hbar:
            disputed.add("hbar")
        time = first.time if first.mass and not second.mass else first.time or second.time
        momentum = first.momentum or second.momentum
        hbar = first.hbar or second.hbar
        rings = first.rings or second.rings
        return Metadata(quantity, momentum, time, first.mass, hbar, tuple(sorted(disputed)), rings)

    def keeping_axes(self, kept: Sequence[int]) -> "Metadata":
        """After a slice, an integral or a marginal."""
        mass = tuple(self.mass[axis] for axis in kept) if self.mass and self.mass[1:] else self.mass
        rings = tuple(k for k, axis in enumerate(kept) if axis in self.rings)
        return replace(self, mass=mass, rings=rings)

    def standing_for(self, quantity: Quantity) -> "Metadata":
        return replace(self, quantity=quantity)

    def transformed(self, hbar: float) -> "Metadata":
        """After the Fourier transform."""
        return replace(self, quantity="wave", momentum=not self.momentum, hbar=hbar, rings=())


def _mixed(quantities: set[Quantity]) -> Quantity:
    return "wave" if "wave" in quantities else "data"


def solved(time: float, mass: tuple[float, ...] | None, hbar: float | None) -> Metadata:
    """That of a solver's result. One that has no mass, such as that for heat, states none."""
    return Metadata("wave", False, time, mass, hbar)
