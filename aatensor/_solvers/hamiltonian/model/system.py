"""`System`: the physics that a general solver was given, from which each call makes its `Problem`.

A solver outlives its calls, and the box of a potential that is a callable of time is not known
until that is called. So the masses and the boundaries are kept here as the user gave them, and are
matched with the axes when a call reads the Hamiltonian on its span of time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, cast, get_args

import numpy as np
import torch

from ...._axes.problem import Boundary
from ...._domains.box import BoxDomain, domain_of, for_each_axis, sides
from ...._functions.devices import common_device, on_device
from ...._functions.expansion import Expansion
from ...._functions.order import users_box
from ...._functions.profiles import check_variables
from ...._functions.separated import expansion_of, from_snapshot, stored_of, wrap
from ...._functions.snapshot import Snapshot
from ...._functions.vector import WaveFunction, coordinates_in, function_in, joined, on_levels
from ...._inputs.arrays import CPU
from ...._operators.nonlinearity import MOST_AXES, Nonlinearity
from ...._operators.nuclei import Accuracy
from ...._operators.train import OperatorTerms
from ...sources.snapshots import separate
from ...sources.source import SourceLike
from .combinations import Feature, check_combination
from .inputs import Given, time_factor
from .problem import Problem, Push, span_of
from .settings import CALLABLES

if TYPE_CHECKING:
    from ..baths.bath import Bath

_COULOMB = 1e-3
"""The share of `tol` for the sum of Gaussians that stands for a Coulomb term. Its error counts once
for each radian of phase, so this share lasts for hundreds of radians."""

_FINEST_COULOMB = 1e-13
"""The smallest relative error that is asked of that sum of Gaussians."""


@dataclass(frozen=True)
class System:
    """A Hamiltonian, with its boundaries. It is `potential` plus the kinetic energy of `mass`.

    `mass` and `boundary` hold one value for all continuous axes, or one for each. The other fields
    mean what they do in `Problem`.
    """

    potential: Given
    mass: tuple[float, ...]
    hbar: float
    boundary: tuple[Boundary | None, ...]
    nonlinearity: Nonlinearity | None = None
    true_mass: bool = True
    baths: tuple["Bath", ...] = ()
    """A `Problem` that is made here leaves them out. ``baths/coupled.py`` adds their modes."""

    @property
    def hidden_axes(self) -> int:
        """1 if waves are `VectorFunction`s, whose levels the solver holds as axis 0; otherwise
        0."""
        return int(self.potential.levels > 0)

    def inward(self, u: WaveFunction, name: str) -> Expansion:
        """Return a user's wave `u`, which messages call `name`, as the solver holds it."""
        frame = self.potential.frame
        return stored_of(joined(u) if frame is None else coordinates_in(frame, u, name))

    def outward(self, state: Expansion | Snapshot) -> WaveFunction:
        """Return a `state` of the solver as the user gets it: the inverse of `inward`."""
        function = wrap(state) if isinstance(state, Expansion) else from_snapshot(state)
        if (frame := self.potential.frame) is None:
            return on_levels(function) if self.hidden_axes else function
        # Cores do not tell the masses, so an observable that needs them warns.
        found = expansion_of(function)
        return function_in(
            frame, replace(found, metadata=replace(found.metadata, disputed=("mass",)))
        )

    def admit(self, feature: Feature | None = None) -> None:
        """Raise an error if the parts of this system cannot be combined with a `feature`, or with
        each other."""
        own: dict[Feature, object] = {
            "nonlinearity": self.nonlinearity,
            "levels": self.potential.levels,
            "baths": self.baths,
            "given bases": self.potential.frame,
        }
        check_combination([*filter(own.get, own), *filter(None, [feature])], None)

    def check_axes(self, function: Expansion, box: BoxDomain, name: str) -> None:
        """Check that an input has the axes of the system's `box`, and any modes of its baths."""
        modes = function.metadata.baths
        if modes and not self.baths and function.ndim != box.ndim:
            raise ValueError(f"{name} comes from a run with baths; give this solver those baths")
        if modes and self.baths:
            own = sides(users_box(function.domain, function.metadata.order))
            box = domain_of([*sides(box), *own[-len(modes.owners) :]])
        check_variables(function, box, self.hidden_axes, name)

    def accuracy(self, tol: float) -> Accuracy:
        """Return the accuracy to which Coulomb terms are expanded in Gaussians."""
        return Accuracy(max(_COULOMB * tol, _FINEST_COULOMB), self.hbar**2 / (2 * max(self.mass)))

    def over(
        self,
        times: Sequence[float],
        tol: float,
        initial: Expansion | None,
        source: SourceLike | None,
    ) -> Problem:
        """Return the problem of a run through `times`, which must include the run's start."""
        span, accuracy = span_of(times), self.accuracy(tol)
        terms, rough = self.potential.over(span, tol * CALLABLES["potential"], accuracy, initial)
        pairs, coarse = separate(source, "source", span, tol * CALLABLES["source"])
        functions = [*filter(None, (initial, *(f for _, f in pairs)))]
        for function in functions:
            self.check_axes(function, terms.box, "initial (or the source)")
        device = common_device([*terms.devices, *(f.device for f in functions)])

        def there(function: Expansion) -> Expansion:
            return function.with_terms(on_device(function.terms, device))

        return replace(
            self._problem(terms.to(device)),
            initial=initial and there(initial),
            sources=[Push(time_factor(v, span, device), there(f)) for v, f in pairs],
            potential_error=rough,
            source_error=coarse,
        )

    def at(self, t: float, tol: float, device: torch.device = CPU) -> Problem:
        """Return the problem whose Hamiltonian is, for all time, this one at the time `t`. `device`
        is that of the call's other inputs."""
        terms = self.potential.at(t, self.accuracy(tol))
        problem = self._problem(terms.to(common_device([device, *terms.devices])))
        return replace(problem, kinetic=lambda _: self.potential.kinetic(t))

    def _problem(self, terms: OperatorTerms) -> Problem:
        box, hidden = terms.box, self.hidden_axes
        problem = Problem(
            terms,
            for_each_axis(self.mass, box, hidden, "mass") if self.mass[1:] else self.mass,
            self.hbar,
            self._boundaries(box),
            self.nonlinearity,
            self.true_mass,
            self.potential.kinetic,
        )
        if box.ndim > MOST_AXES:
            problem.admit("many axes", box.ndim)
        if any(box.levels):
            problem.admit("levels")
        return problem

    def _boundaries(self, box: BoxDomain) -> tuple[Boundary, ...]:
        """Return the boundary of each axis of `box`. A discrete axis counts as walled."""
        counts, hidden = box.levels, self.hidden_axes
        ends = for_each_axis(self.boundary, box, hidden, "boundary")
        # A single value is meant for the continuous axes, if there are any.
        names_each = 1 < len(self.boundary) == box.ndim - hidden
        names_each = names_each or (all(counts) and self.boundary != ("open",))
        for axis, (end, count) in enumerate(zip(ends[hidden:], counts[hidden:], strict=True)):
            if count and end is not None and names_each:
                raise ValueError(
                    f"axis {axis} is discrete, so it cannot have boundary={end!r}; give it None. "
                    "To close a ring of sites, add the term that links its ends"
                )
            if not count and end is None:
                raise ValueError(f"axis {axis} is continuous, so its boundary cannot be None")
        pairs = zip(ends, counts, strict=True)
        return tuple("wall" if count else cast(Boundary, end) for end, count in pairs)


def as_boundaries(value: object) -> tuple[Boundary | None, ...]:
    """Check the user's argument ``boundary``, and return it as a tuple. In a list, None stands for
    a discrete axis."""
    kinds, is_list = get_args(Boundary), np.iterable(value) and not isinstance(value, str)
    given = tuple(cast(Sequence[object], value)) if is_list else (value,)
    known = (isinstance(kind, str) and kind in kinds for kind in given if kind is not None)
    if value is None or not given or not all(known):
        raise ValueError(
            f"boundary must be one of {kinds}, or one for each axis; got {value!r:.80}"
        )
    return cast(tuple[Boundary | None, ...], given)
