"""The gradients of eigenstates and of their energies, which `api/eigenpairs.py` attaches to its
results.

An energy changes by ``<u|dH|u>`` (Hellmann and Feynman). A state changes by ``-(H - E)^-1 dH u``,
within the space of the other levels. The loss then changes by ``Re <lambda | du>``, where
``lambda`` is its *costate* (`costate.py`), so the inverse need only be applied to the costate. The
ordinary time-dependent solver does that, as a filter in time. For a frequency ``w``,

    integral from 0 to infinity of erfc(t / tau) sin(w t) dt = (1 - exp(-(w tau / 2)^2)) / w,

which is ``1 / w`` if ``w`` is beyond a few times ``1 / tau``. So the costate is run forwards and
backwards for a few times ``tau``. The next few levels lie closer than the filter can resolve. They
are found by the eigensolver, and what the filter misses of each is added explicitly.

A *level* is a set of states whose energies are within ``Spectrum.width`` of their neighbours. If a
parameter splits a level, only a loss that treats its members alike has a gradient. A loss that
clearly does not, or that depends on the phase of a complex state, raises an error.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.special
import torch
from torch import Tensor

from ...._accuracy import Account, largest, silently
from ...._domains.box import sides
from ...._functions import adjoint
from ...._functions.adjoint import Cotangent
from ...._functions.expansion import Expansion
from ...._functions.integrals import inner, l2_norm
from ...._functions.tape import Tape, is_paused, refuse_second_derivative
from ...._functions.term import Term, negated
from ...._inputs.arrays import Array, from_numpy, may_underflow
from ...._linalg.threads import threads_for
from ...._operators.train import OperatorTerms
from ..eigen.lowest import Spectrum
from ..eigen.symmetry import Sector
from ..model.problem import Problem
from ..model.settings import RESULT, Settings
from .costate import Changes, Costate, frequency_of
from .elements import TILT, Elements, Waves
from .flight import Flight, batches, nodes_of
from .integral import Integral, panels_between
from .settling import PROMISED, Attempt, Settling, loosened

_FURTHER = 2
"""The gradient of a state needs at least this number of states above the highest that the loss
uses."""

_WIDE_ENOUGH, _MOST_SEARCHES = 0.1, 3
"""More states are found until their energies reach beyond that highest state by the share
`_WIDE_ENOUGH` of its fastest oscillation (`frequency_of`, times hbar), or until `_MOST_SEARCHES`
searches have been made. A wider range allows shorter runs."""

_CLEAR, _ALWAYS_CLEAR = PROMISED / 2, 0.1
"""A quantity that should vanish clearly does not if, relative to its usual size, it exceeds
`_CLEAR` times the tolerance, or exceeds `_ALWAYS_CLEAR`."""

_SPLITS = (
    "the energies {} are one degenerate level, which a parameter splits, so only their sum has a "
    "gradient; give them equal weights in the loss, and ask for the whole level"
)
_MIXES = (
    "the states {} are one degenerate level, so they are defined only as a space, and the loss "
    "depends on their choice within it; sum the loss over the whole level"
)
_BREAKS = (
    "a parameter breaks the symmetry {!r}, so the states that have it have no gradient; leave "
    "symmetry out, or detach that parameter"
)
_PHASE = (
    "the loss depends on the phase of the complex eigenstate {}, which is arbitrary and has no "
    "gradient; use a modulus, such as abs(state.inner(other))"
)


class _Energies(torch.autograd.Function):
    """The identity on the energies, with a given function as its backward pass."""

    @staticmethod
    def forward(ctx: Any, energies: Tensor, backward: Any, *inputs: Tensor) -> Tensor:
        ctx.solve = backward
        return energies.clone()

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        return (
            (None,) * len(ctx.needs_input_grad)
            if is_paused()
            else (None, None, *ctx.solve(weights))
        )


class Stationary:
    """The gradients that the states and energies of a `Spectrum` have in the `terms` of their
    Hamiltonian."""

    def __init__(
        self,
        terms: OperatorTerms,
        problem: Problem,
        settings: Settings,
        found: Spectrum,
        lowest: Callable[[int], Spectrum],
        sector: Sector | None,
    ) -> None:
        """`problem` has the Hermitian part of `terms`, and `found` is its spectrum. `lowest` finds
        any number of its lowest states, in the same `sector` of a symmetry."""
        self._sector = sector
        self._problem, self._potential = problem, problem.potential
        self._found, self._lowest = found, lowest
        self._settings = replace(settings, dt=None, progress=False)
        parts = [part for part in terms.parts if part.term.requires_grad]
        self._changing = Elements(parts, terms.box, 1)
        self._tensors, self._box = self._changing.tensors, terms.box
        self._tol = max(settings.tol, *(state.errors.total for state in found.states))
        self._clear = min(_CLEAR * self._tol, _ALWAYS_CLEAR)

    def energies(self) -> Tensor:
        """Return the energies, as a tensor with a gradient."""
        plain = from_numpy(self._found.energies, self._potential.device)
        found: Tensor = _Energies.apply(plain, self._of_energies, *self._tensors)
        return found

    def states(self) -> list[Expansion]:
        """Return the states, each with one more term, of value zero, that carries its gradient."""
        tape, found = Tape[int](self._tensors, self._of_states), []
        for k, state in enumerate(self._found.states):
            variation = adjoint.variation_of(tape.origin(k, state.ndim), self._box, state.terms[0])
            found.append(state.with_terms([*state.terms, variation]))
        return found

    def _element(self, bra: Waves, ket: Waves) -> Tensor:
        """Return the matrix elements of the Hermitian part of the terms that have a gradient."""
        with torch.enable_grad():
            if bra is ket:
                return self._changing(bra, ket).real + 0j
            return (self._changing(bra, ket) + self._changing(ket, bra).conj()) / 2

    def _level_of(self, spectrum: Spectrum, k: int) -> range:
        """Return the indices of the states that are degenerate with state `k`.

        The range ends one beyond the spectrum if the level goes on above the states that were
        found.
        """
        breaks = np.flatnonzero(np.diff([*spectrum.energies, spectrum.above]) > spectrum.width) + 1
        last = breaks[breaks > k].min(initial=len(spectrum.energies) + 1)
        return range(breaks[breaks <= k].max(initial=0), last)

    def _with_whole_levels(self, count: int) -> Spectrum:
        """Return a spectrum that holds the whole level of each of the first `count` states."""
        spectrum = self._found
        while self._level_of(spectrum, count - 1).stop > len(spectrum.states):
            with silently():
                spectrum = self._lowest(2 * len(spectrum.states))
        return spectrum

    @may_underflow
    @threads_for()
    def _of_energies(self, weights: Tensor) -> list[Tensor]:
        """Return the gradient of ``sum_k weights[k] E_k`` in each tensor of the Hamiltonian."""
        integral, used = Integral(self._tensors), weights.nonzero().flatten().tolist()
        spectrum = self._with_whole_levels(max(used, default=0) + 1)
        padded = torch.nn.functional.pad(weights, (0, len(spectrum.states) - len(weights)))
        for level in {self._level_of(spectrum, k) for k in used}:
            own = padded[level.start : level.stop]
            if (own - own.mean()).abs().max() > self._clear * own.abs().max():
                self._check_unsplit(spectrum, level)
        waves = Waves.of(self._found.axes, self._found.coordinates, RESULT * self._tol)
        with torch.enable_grad():
            integral.add(self._element(waves, waves)[0] @ (weights + 0j))
        return integral.gradients

    def _check_unsplit(self, spectrum: Spectrum, level: range) -> None:
        """Check that the change of the Hamiltonian is a multiple of the identity on a `level`."""
        trains = [spectrum.states[k].terms[0] for k in level]
        waves, rng = list(map(Waves.single, trains)), np.random.default_rng(0)
        weights = np.exp(2j * math.pi * rng.random((len(level), len(level))))
        weights -= np.trace(weights) / len(level) * np.eye(len(level))
        terms = [(w, waves[i], waves[j]) for (i, j), w in np.ndenumerate(weights)]
        if self._is_changed(terms, waves[0]):
            raise RuntimeError(_SPLITS.format(list(level)))

    def _is_changed(self, terms: Sequence[tuple[complex, Waves, Waves]], state: Waves) -> bool:
        """Whether the real part of a sum of ``weight <bra|H|ket>`` clearly has a gradient, on the
        scale that is usual for the matrix elements of a `state`."""
        total, usual = Integral(self._tensors), Integral(self._tensors)
        with torch.enable_grad():
            total.add(torch.stack([w * self._element(a, b)[0, 0] for w, a, b in terms]).sum())
            usual.add(np.exp(1j) * self._element(state.disturbed(), state)[0, 0])
        change, size = (own.estimate().gradient.norm() for own in (total, usual))
        return bool(change > self._clear * size)

    def _tilts(self) -> Array:
        """Return real tilts for `Waves.disturbed` that differ from axis to axis."""
        return np.random.default_rng(0).uniform(1 / 2, 1, self._box.ndim) * abs(TILT)

    def _check_symmetric(self, state: Term) -> None:
        """Check that no parameter breaks the symmetry that the states were asked to have.

        A symmetric change of the Hamiltonian has the same matrix element between a `state` and
        that state times some factor, as between the state and that state times the factor's image.
        """
        if (sector := self._sector) is None:
            return
        wave, tilts, axes = Waves.single(state), self._tilts(), list(sector.axes)
        box, moved = np.array(sides(self._box))[axes], tilts.copy()
        for _, (image,) in sector.images(tilts[None, axes], tilts[None, axes], box):
            moved[axes] = image
            first, second = (wave.disturbed(list(own)) for own in (tilts, moved))
            if self._is_changed([(np.exp(1j), first, wave), (-np.exp(1j), second, wave)], wave):
                raise RuntimeError(_BREAKS.format(sector.name))

    @may_underflow
    @threads_for()
    def _of_states(self, uses: list[tuple[int, Cotangent]]) -> list[Tensor]:
        """Return the gradient of a loss of the states in each tensor of the Hamiltonian.

        `uses` pairs the index of a state with a record of how the loss responds to that state.
        """
        self._problem.admit("gradient of a state")
        grouped: dict[int, list[Cotangent]] = defaultdict(list)
        for k, cotangent in uses:
            grouped[k].append(cotangent)
        own = replace(self._settings, tol_share=self._tol / self._settings.tol)
        changes, hbar = Changes([], [self._changing.functions]), self._problem.hbar
        walled = self._problem.between_walls()
        with silently():
            costates = [
                Costate(parts, self._found.states[k], self._problem, walled, own, changes)
                for k, parts in grouped.items()
            ]
        rate = frequency_of([costates[0].wave], self._potential, hbar)
        spectrum = self._beyond(max(grouped), rate * hbar)

        self._check_defined(
            {k: own.projected(0) for k, own in zip(grouped, costates, strict=True)}, spectrum
        )

        def attempt(
            trains: Sequence[Term], problem: Problem, settings: Settings, frequency: float
        ) -> Attempt:
            pairs, integral = dict(zip(grouped, trains, strict=True)), Integral(self._tensors)
            errors = [
                self._add_response(k, train, spectrum, problem, settings, frequency, integral)
                for k, train in pairs.items()
            ]
            return Attempt(integral, largest(errors))

        def frequency(trains: Sequence[Term]) -> float:
            widest = (spectrum.energies[-1] - spectrum.energies[0]) / hbar
            return widest + frequency_of(trains, self._potential, hbar)

        settings = loosened(own, self._tol, self._found.states)
        settling = Settling(attempt, self._problem.detached(), settings, self._tol)
        return settling.settled(costates, frequency).integral.gradients

    def _beyond(self, last: int, energy: float) -> Spectrum:
        """Return a spectrum that reaches well beyond state `last`, on the scale of `energy`."""
        spectrum = self._found
        for search in range(_MOST_SEARCHES + 1):
            if len(spectrum.states) == spectrum.dimension:
                return spectrum
            gap = spectrum.energies[-1] - spectrum.energies[last]
            is_long = len(spectrum.energies) > last + _FURTHER
            if is_long and (gap > _WIDE_ENOUGH * energy or search == _MOST_SEARCHES):
                break
            with silently():
                spectrum = self._lowest(
                    2 * len(spectrum.states) if is_long else last + 1 + _FURTHER
                )
        if spectrum.energies[-1] - spectrum.energies[last] <= spectrum.width:
            raise RuntimeError(_MIXES.format(f"from {last} on"))
        return spectrum

    def _overlap(self, first: Term, second: Term) -> complex:
        return complex(inner([first], [second], sides(self._box)).value())

    def _check_defined(self, costates: dict[int, Term], spectrum: Spectrum) -> None:
        """Check that the loss stays the same if the states of a level are mixed or change phase."""
        states = [state.terms[0] for state in self._found.states]
        for k, costate in costates.items():
            least = self._clear * float(l2_norm([costate], sides(self._box)).value())
            level = self._level_of(spectrum, k)
            self._check_symmetric(states[k])
            if abs(self._overlap(costate, states[k]).imag) > least and not self._is_real(states[k]):
                raise RuntimeError(_PHASE.format(k))
            # The loss is unchanged by a rotation of states j and k only if the overlap of costate k
            # with state j is matched by that of state k with costate j.
            for j in (j for j in level if j < len(states) and j != k):
                mirrored = self._overlap(states[k], costates[j]) if j in costates else 0.0
                if abs(self._overlap(costate, states[j]) - mirrored) > least:
                    raise RuntimeError(_MIXES.format(list(level)))
            if level.stop > len(states):
                # Nothing can match what the costate has in members that the user did not get.
                members, given = [spectrum.states[j].terms[0] for j in level], states[level.start :]
                table = np.array(
                    [[self._overlap(a, b) for b in (costate, *given)] for a in members]
                )
                frame = np.linalg.qr(table[:, 1:])[0]
                if np.linalg.norm(table[:, 0] - frame @ (frame.conj().T @ table[:, 0])) > least:
                    raise RuntimeError(_MIXES.format(list(level)))

    def _is_real(self, state: Term) -> bool:
        """Whether a state is real and stays so when the parameters change, so that only its sign
        is free. It stays so if its matrix element with some other real function does."""
        box, wave = sides(self._box), Waves.single(state)
        gap, size = (
            l2_norm(own, box).log() for own in ([state, *negated([state.conj()])], [state])
        )
        other = wave.disturbed(list(self._tilts()))
        turns = self._is_changed([(1j, other, wave)], wave)
        return not (turns or gap > size + math.log(self._clear))

    def _add_response(
        self,
        k: int,
        costate: Term,
        spectrum: Spectrum,
        problem: Problem,
        settings: Settings,
        frequency: float,
        integral: Integral,
    ) -> Account:
        """Add ``-<costate|(H - E)^-1 dH|u>`` for state `k` to the `integral`, and return the errors
        of the two runs of the costate."""
        hbar, energy = problem.hbar, self._found.energies[k]
        ket, depth = Waves.single(self._found.states[k].terms[0]), math.log(1 / self._tol) + 1
        # If every state is known, the sum over them is the whole response, and no run is needed.
        is_whole = len(spectrum.states) == spectrum.dimension
        tau = 0.0 if is_whole else 2 * math.sqrt(depth) * hbar / (spectrum.energies[-1] - energy)
        for n in set(range(len(spectrum.states))) - set(self._level_of(spectrum, k)):
            other, gap = spectrum.states[n].terms[0], spectrum.energies[n] - energy
            weight = self._overlap(costate, other) * math.exp(-((gap * tau / hbar / 2) ** 2)) / gap
            with torch.enable_grad():
                integral.add(-weight * self._element(Waves.single(other), ket)[0, 0])
        errors = [Account()]
        for end in tau * math.sqrt(depth) * np.array([] if is_whole else [1, -1]):
            panels = panels_between([0.0, end], frequency, self._tol)
            wave = Expansion((costate,), self._box)
            flight = Flight(problem, settings, wave, 0.0, nodes_of(panels))
            for chunk, moments in flight.chunks(panels):
                flight.check_edge()
                t = np.array(nodes_of(chunk))
                weights = (
                    0.5j / hbar * scipy.special.erfc(abs(t) / tau) * np.exp(-1j * energy * t / hbar)
                )
                waves = [bras for (bras,) in batches(self._tol, moments)]
                with torch.enable_grad():
                    values = torch.cat([self._element(bras, ket) for bras in waves], 1)
                    usual = self._element(waves[0].first().disturbed(), ket) * weights[0]
                    integral.add_panels(
                        chunk, None, values * from_numpy(weights, usual.device), usual
                    )
            errors.append(flight.errors)
        return largest(errors)
