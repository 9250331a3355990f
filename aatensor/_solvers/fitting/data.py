"""`FittedData`: a low-rank function, rewritten in bases that can be propagated in closed form.

An exact solver's `Problem` passes its initial data and sources through here. The CP factors or
tensor-train cores stay as they are. The functions of each axis are *fitted*: replaced by sums of
shifted Gaussian-like generating functions on equally spaced nodes (a *lattice*). Such a basis is a
`Wave`, and `propagate` applies a *flow*, the evolution operator of one axis, to it.

A *face* is a point at which data are cut off. The *knobs* are the parameters of the fit, such as
its step. A *radial* generating function is not a product over the axes but a short tensor train of
several factors, its *atoms*.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from ..._accuracy import ROUNDING, Account, Entry, largest
from ..._bases.base import Basis, UnboundedError
from ..._bases.composite import restricted
from ..._cache import once_each
from ..._domains.box import limits
from ..._domains.intervals import LINE
from ..._functions.expansion import Expansion
from ..._functions.integrals import cancellation
from ..._functions.sensitivity import sensitivities
from ..._functions.term import Term
from ..._functions.truncation import truncate
from ..._generating import atoms_of, core_of
from ..._inputs.arrays import COMPLEX, LARGEST_LOG, from_numpy
from ..._propagators.flow import Flow
from ..._propagators.waves.wave import Wave, waves_in
from .. import shares
from .knobs import Knobs
from .nudges import nudged
from .quasi_interpolation import AxisData, fit_with_step
from .step_search import fit_to_target, resolved_for

_BATCH = 256
"""The most bases that are fitted together, on the same lattices."""

_PEAK_SPREAD = 16
"""The residual of a fit peaks at a face. That peak begins to flatten once the flow's spreading
parameter ``|B|`` exceeds this number times the squared width of a generating function."""

_LARGE_PHASE, _DECAYED = 1e-12, 1e3
"""A warning blames a large phase if its rounding error is above `_LARGE_PHASE`, and mentions the
decay of the solution if that has shrunk by more than the factor `_DECAYED`."""

_ON_A_BREAK = 1e-9
"""A boundary between polynomial pieces counts as a multiple of an eighth of the interval if it is
this close to one, in eighths."""


def _is_wave(basis: Basis) -> bool:
    """Whether `basis` is a `Wave`, or is made of waves in a way that a flow can act on."""
    return basis.mapped(lambda part: part if isinstance(part, Wave) else None) is not None


def propagate(term: Term, flows: Sequence[Flow], origins: Sequence[float]) -> Term:
    """Apply a flow to each axis of a fitted `term`, with ``x`` measured from that axis's origin."""

    def move(basis: Basis, flow: Flow, origin: float) -> Basis:
        moved = basis.mapped(
            lambda part: (
                part.shifted(-origin).then(flow).shifted(origin) if isinstance(part, Wave) else None
            )
        )
        assert moved is not None
        return moved

    return term.with_bases(move, flows, origins)


class FittedData:
    """The fit of `function`: its `terms`, in which every basis is a wave.

    ``knobs(axis, target)`` gives the knobs of an axis, and `tol` is the relative error that the fit
    may add. Bases that are waves already stay as they are, with no loss. The solution for a source
    is a sum over quadrature nodes in time; such a sum is first rounded to one tensor train if it
    needs a new fit, or if `one_node` is set.

    `target` is the error allowed on each axis, `stepped` tells whether the user set the step, and
    `cancellation` is the sum of the norms of the function's parts over the norm of their sum.
    """

    def __init__(
        self,
        function: Expansion,
        knobs: Callable[[int, float], Knobs],
        tol: float,
        one_node: bool = False,
    ) -> None:
        if any(t.nodes > 1 and (one_node or not _all_waves(t)) for t in function.terms):
            eps = max(tol * shares.ROUNDING_FIRST, shares.ROUNDING_FLOOR)
            function = truncate(function, eps, None, None)
        self.function, self.ndim = function, function.ndim
        terms = [term.with_bases(_bounded) for term in function.terms]
        self.cancellation = 1.0
        if all(t.nodes == 1 and all(b.bounded for b in t.bases) for t in function.terms):
            self.cancellation = cancellation(function.terms, limits(function.domain))
        self.target = target = tol * shares.FIT / (self.ndim * self.cancellation)
        chosen = [knobs(axis, target) for axis in range(self.ndim)]
        self.generator, self.stepped = chosen[0].generator, chosen[0].step is not None
        waves = self._fit(terms, chosen, target)
        self._new: set[Basis] = set(waves.values())
        self.terms = []
        for term in terms:
            bases = [waves.get((b, k), b) for b, k in zip(term.bases, chosen, strict=True)]
            self.terms += self._assembled(term, bases)

    def _fit(
        self, terms: Sequence[Term], chosen: Sequence[Knobs], target: float
    ) -> dict[tuple[Basis, Knobs], Wave]:
        """Return a wave for each basis that is not one yet. Similar bases are fitted together."""
        fresh = [term for term in terms if not _all_waves(term)]
        others, nudges = nudged(fresh if not self.stepped else [], _is_wave)
        weights = sensitivities([*fresh, *others])
        changed = {basis: AxisData(new, weights.get(new)) for basis, new in nudges.items()}
        groups: dict[Any, list[Basis]] = defaultdict(list)
        pairs = (pair for term in terms for pair in zip(term.bases, chosen, strict=True))
        for basis, knobs in dict.fromkeys(pairs):
            if not _is_wave(basis):
                key = knobs, basis.support, basis.named_breaks, knobs.step or _layout(basis, target)
                groups[key].append(basis)
        waves = {}
        mixing = float(self.ndim) ** (len(atoms_of(self.generator)) - 1)
        for (knobs, *_), bases in groups.items():
            for start in range(0, len(bases), _BATCH):
                axes = [
                    AxisData(basis, weights.get(basis), changed.get(basis))
                    for basis in bases[start : start + _BATCH]
                ]
                if knobs.step:
                    found = fit_with_step(axes, knobs, not self.function.domain.bounded)
                else:
                    found = fit_to_target(axes, knobs, target, mixing)
                for axis, wave in zip(axes, found, strict=True):
                    waves[axis.basis, knobs] = wave
        return waves

    def _assembled(self, term: Term, bases: Sequence[Basis]) -> list[Term]:
        """Return `term` in its new `bases`.

        The tensor train of a radial generating function is multiplied in, which raises the ranks.
        """
        if len(atoms_of(self.generator)) == 1:
            return [term.rebuilt(term.coefficients.cores, bases)]
        core = from_numpy(core_of(self.generator) + 0j, term.weights.device)
        passive = torch.eye(len(core), dtype=COMPLEX, device=core.device)[:, None]
        extra = [
            passive if new is old else core for new, old in zip(bases, term.bases, strict=True)
        ]
        extra[0] = extra[0][:1]
        extra[-1] = extra[-1].sum(2, keepdim=True)
        return [
            train.rebuilt(
                once_each(
                    lambda a, b: torch.kron(a.contiguous(), b.contiguous()),
                    train.coefficients.cores,
                    extra,
                ),
                bases,
            )
            for train in term.as_trains()
        ]

    def errors(self, moved: Sequence[Term]) -> tuple[Account, Account]:
        """Return the errors of `moved`, which are this fit's `terms` under some flow.

        The first account holds the errors that the fit and the flow add, and the second those that
        the function already had. Both are relative to the moved function.
        """
        accounts, decays = [], []
        for before, after in zip(self.terms, moved, strict=True):
            axes = once_each(self._axis_error, before.bases, after.bases)
            accounts.append(self._combined([entry for entry, _ in axes]))
            decays.append([decay for _, decay in axes])
        # Diffusion can leave terms to cancel that did not before.
        growth = 1.0
        if not all(wave.bundle.unitary or wave.nodes > 1 for wave in _waves_of(moved)):
            with suppress(UnboundedError):
                growth = max(1.0, cancellation(moved, [LINE] * self.ndim) / self.cancellation)
        decay = math.exp(min(np.log(decays).sum(1).max(), LARGEST_LOG))
        inherited = self.function.errors.scaled(decay * growth, float(np.max(decays)) * growth)
        return largest(accounts).scaled(self.cancellation * growth), inherited

    def _axis_error(self, before: Basis, after: Basis) -> tuple[Entry, float]:
        """Return the error that one axis adds, and the factor by which its norm has decayed."""
        found = []
        for old, new in zip(waves_in(before), waves_in(after), strict=True):
            entry, decay = _wave_error(new)
            if before not in self._new:
                # The function's own errors already include this wave's fit. Only what the flow adds
                # is new. If that is the peak of the fit's residual coming back into focus, it was
                # accepted when the wave was made.
                counted, earlier_decay = _wave_error(old)
                decay = max(decay / earlier_decay, 1.0)
                size = max(entry.size - counted.size * decay, 0.0)
                refocused = new.phase_rounding() < new.peak_error
                entry = entry._replace(size=size, allowed=size * refocused)
            elif self.stepped:
                entry = entry._replace(allowed=entry.size)
            found.append((entry, decay))
        return max((entry for entry, _ in found), key=lambda e: e.size), max(d for _, d in found)

    def _combined(self, axes: Sequence[Entry]) -> Account:
        """Return the error of a term from the errors of its `axes`.

        They add. With a radial generating function and a step that the user set, mixed derivatives
        also contribute products of the errors of different axes.
        """
        degree = len(atoms_of(self.generator)) if self.stepped else 1
        total = shares.FIT_MARGIN * sum(entry.size ** (1 / degree) for entry in axes) ** degree
        axis = int(np.argmax([entry.size for entry in axes]))
        return Account.of(total, axes[axis].cause, axis, chosen=axes[axis].chosen)


def _wave_error(wave: Wave) -> tuple[Entry, float]:
    """Return the relative error of a propagated wave, and the norm of its data over its own."""
    spread = wave.bundle.spread_in_widths
    size = max(wave.errors.total, wave.peak_error / max(spread / _PEAK_SPREAD, 1) ** 0.5)
    cause, decay = wave.errors.cause, wave.shrinkage()
    if (rounding := wave.phase_rounding()) > size:
        size = rounding
        cause = f"{ROUNDING} in a large phase" if rounding > _LARGE_PHASE else ROUNDING
    if decay > _DECAYED and cause == ROUNDING:
        cause += f", since the solution has decayed to {1 / decay:.0e} of the data"
    return Entry(max(size, shares.AXIS_FLOOR) * decay, cause), decay


def _waves_of(terms: Sequence[Term]) -> Iterator[Wave]:
    return (wave for term in terms for basis in set(term.bases) for wave in waves_in(basis))


def _all_waves(term: Term) -> bool:
    return all(map(_is_wave, set(term.bases)))


def _bounded(basis: Basis) -> Basis:
    """Return `basis` if it is bounded or a wave; otherwise cut it off where it has died out.

    A product of waves, for example, must be cut in this way before it can be fitted.
    """
    if basis.bounded or _is_wave(basis):
        return basis
    extent = basis.extent()
    if extent is None:
        raise UnboundedError("these data decay too slowly on R^n to be propagated")
    return restricted(basis, extent)


def _layout(basis: Basis, target: float) -> bytes:
    """Return a key that is equal for bases which should be fitted together.

    The key holds the boundaries of the polynomial pieces that resolve `basis`. All bases whose
    boundaries lie at multiples of an eighth of the interval share one key.
    """
    breaks = resolved_for(basis, target).breaks
    if len(breaks) == 2:
        return b""
    eighths = 8 * (breaks - breaks[0]) / (breaks[-1] - breaks[0])
    return b"" if np.abs(eighths - eighths.round()).max() < _ON_A_BREAK else breaks.tobytes()
