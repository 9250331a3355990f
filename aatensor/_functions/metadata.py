"""`Metadata`: what a function knows besides its values, such as its time, masses and hbar.

A solver attaches it to its results, and observables, plots and later solver calls read it, so that
the user need not repeat those. Each kind of operation on functions has one method here, which gives
the metadata of its result. *Data* are functions whose meaning is not known, such as those that the
user builds.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from torch import Tensor

DEFAULT_MASS = (0.5,)
DEFAULT_HBAR = 1.0
"""The default mass and hbar make the free equation ``i u_t + Laplacian u = 0``."""

Quantity: TypeAlias = Literal["data", "wave", "density", "potential"]


class Kinetic(NamedTuple):
    """The terms with momenta of the Hamiltonian that made a wave, at the wave's time.

    They define its velocity, and so its current. A wave carries them only if they are more than a
    sum of ``p^2 / 2m`` with constant masses.
    """

    operator: Any
    """An `Operator`. That class is built on functions, so this module cannot import it."""
    acts_on_levels: bool

    def matches(self, other: "Kinetic | None") -> bool:
        """Return whether both have the same formula, as with two eigenstates loaded from files."""
        if other is None:
            return False
        return self.operator is other.operator or repr(self.operator) == repr(other.operator)


class BathModes(NamedTuple):
    """The harmonic modes that stand for the baths of a run. They are the wave's last axes."""

    span: tuple[float, float]
    """The interval of time for which they were fitted."""
    owners: tuple[int, ...]
    """For each mode, the index of its bath in the solver's list."""
    energies: tuple[float, ...]
    couplings: tuple[float, ...]
    marks: tuple[float, ...]
    """Some properties of the baths, by which a solver knows that they are its own."""


@dataclass(frozen=True)
class Metadata:
    """The physical meaning of a function. The defaults describe data, of which nothing is known."""

    quantity: Quantity = "data"
    """What the function stands for. Any solver's result is a wave."""
    momentum: bool = False
    """Whether the function's variables are momenta."""
    time: float = 0.0
    mass: tuple[float, ...] | None = None
    """One mass for all axes, or one for each axis."""
    hbar: float | None = None
    disputed: tuple[str, ...] = ()
    """The names, among "mass" and "hbar", of the fields whose value is a guess. Either two operands
    disagreed and the first one's value was kept, or the function has lost its `kinetic` terms."""
    rings: tuple[int, ...] = ()
    """The periodic axes, on which the two ends of the box are one point."""
    kinetic: Kinetic | None = None
    survival: float | Tensor = 1.0
    """The squared norm of a solver's wave, over that with which its run began. It differs from 1
    after absorption or gain. It is a tensor if the run has a gradient."""
    order: tuple[int, ...] = ()
    """The user's number of each axis of the train, or empty if they agree; see `order.py`."""
    baths: BathModes | None = None

    def plus(self, other: "Metadata") -> "Metadata":
        """Return the metadata of a sum. Data take the meaning of what they are added to."""
        known = {self.quantity, other.quantity} - {"data"}
        return self._joined(other, known.pop() if len(known) == 1 else _mixed(known))

    def times(self, other: "Metadata") -> "Metadata":
        """Return the metadata of a product.

        A density times data is a masked density, but a potential times data may well be a wave.
        """
        both = {self.quantity, other.quantity}
        if both == {"density", "data"}:
            both.remove("data")
        return self._joined(other, both.pop() if len(both) == 1 else _mixed(both))

    def _joined(self, other: "Metadata", quantity: Quantity) -> "Metadata":
        """Merge the metadata of two operands, for a result that stands for `quantity`.

        An operand that has a mass describes the particle, so its fields take precedence over those
        of an operand without one, such as a mask.
        """
        first, second = (other, self) if self.mass is None and other.mass else (self, other)
        disputed = {*first.disputed, *second.disputed}
        if first.mass and second.mass and np.any(np.not_equal(first.mass, second.mass)):
            disputed.add("mass")
        if first.hbar and second.hbar and first.hbar != second.hbar:
            disputed.add("hbar")
        kinetic = first.kinetic
        if second.mass and not (kinetic.matches(second.kinetic) if kinetic else not second.kinetic):
            kinetic, disputed = None, disputed | {"mass"}
        time = first.time if first.mass and not second.mass else first.time or second.time
        momentum = first.momentum or second.momentum
        hbar = first.hbar or second.hbar
        rings = first.rings or second.rings
        names = tuple(sorted(disputed))
        found = Metadata(quantity, momentum, time, first.mass, hbar, names, rings, kinetic)
        return replace(found, order=first.order or second.order, baths=first.baths or second.baths)

    def moved(self, moves: Sequence[int], order: tuple[int, ...]) -> "Metadata":
        """Return the metadata of a train in this `order`, whose axis ``k`` was ``moves[k]``."""
        mass = (
            tuple(self.mass[axis] for axis in moves) if self.mass and self.mass[1:] else self.mass
        )
        rings = tuple(k for k, axis in enumerate(moves) if axis in self.rings)
        return replace(self, mass=mass, rings=rings, order=order)

    def keeping_axes(self, kept: Sequence[int], ndim: int) -> "Metadata":
        """Return the metadata after a slice, an integral or a marginal leaves the `kept` axes, out
        of `ndim`. The baths stay if all their modes do, with some axis of the system."""
        names = [self.order[axis] for axis in kept] if self.order else list(kept)
        order = () if names == sorted(names) else tuple(np.argsort(np.argsort(names)).tolist())
        modes = set(range(ndim - len(self.baths.owners), ndim) if self.baths else ())
        baths = self.baths if modes < set(names) else None
        result = replace(self.moved(kept, order), survival=1.0, baths=baths)
        names = [name for name in names if not (baths and name in modes)]
        if self.kinetic is None:
            return result
        is_one_level = sorted(names) == list(range(1, self.kinetic.operator.domain.ndim + 1))
        return result if is_one_level and not self.kinetic.acts_on_levels else result.canonical()

    def canonical(self) -> "Metadata":
        """Drop the `kinetic` terms and mark the mass as a guess, so that observables warn."""
        if self.kinetic is None:
            return self
        return replace(self, kinetic=None, disputed=tuple(sorted({*self.disputed, "mass"})))

    def surviving(self, share: float | Tensor = 1.0) -> "Metadata":
        """Return a copy whose `survival` is `share`. By default the wave counts as new, and
        whole."""
        return replace(self, survival=share)

    def standing_for(self, quantity: Quantity) -> "Metadata":
        return replace(self, quantity=quantity)

    def transformed(self, hbar: float) -> "Metadata":
        """Return the metadata after a Fourier transform between positions and momenta."""
        meaning = replace(self, quantity="wave", momentum=not self.momentum, hbar=hbar, rings=())
        return meaning.canonical()


def _mixed(quantities: set[Quantity]) -> Quantity:
    return "wave" if "wave" in quantities else "data"


def solved(time: float, mass: tuple[float, ...] | None, hbar: float | None) -> Metadata:
    """Return the metadata of a solver's result. `mass` is None for an equation such as heat's."""
    return Metadata("wave", False, time, mass, hbar)
