"""Drawn systems whose bath is one sharp line, in resonance with one of their transitions.

The line is often far above the system's typical energy: it meets a sideband of a pulse, a joint
flip of two spins, an overtone, or a gap that the wave reaches only later. Such a bath is a single
mode, so the reference is the dense wave of the system and that mode.
"""

from dataclasses import dataclass, field
from functools import reduce
from operator import matmul, mul

import numpy as np
from scipy.integrate import solve_ivp
from sites import X, Z

import aatensor as aa

_STATES, _QUANTA, _WIDTH = 100, 14, 2e-3

SHAPES = {
    "linear": lambda q, k: q,
    "quadratic": lambda q, k: q * q / 4,
    "lattice": lambda q, k: np.cos(k * q),
    "step": lambda q, k: np.tanh(k * q),
    "surface": lambda q, k: np.exp(-((k * (q + 2) / 2) ** 2)),
}
"""Couplings of an oscillator, with a wave number `k`."""


class Dense:
    """The operators of an oscillator, if there is one, and of some spins, as matrices."""

    product = staticmethod(matmul)

    def __init__(self, oscillates, spins):
        self._sizes = [_STATES] * oscillates + [2] * spins
        lowering = np.diag(np.sqrt(np.arange(1, _STATES) / 2), 1)
        self._nodes, self._frame = np.linalg.eigh(lowering + lowering.T)
        self._oscillates = oscillates

    def _on(self, axis, matrix):
        before, after = (
            np.eye(int(np.prod(s))) for s in (self._sizes[:axis], self._sizes[axis + 1 :])
        )
        return np.kron(np.kron(before, matrix), after)

    def of_q(self, f):
        return self._on(0, self._frame * f(self._nodes) @ self._frame.T)

    def harmonic(self):
        return self._on(0, np.diag(np.arange(_STATES) + 0.5))

    def spin(self, j, matrix):
        return self._on(self._oscillates + j, matrix)

    def wave(self, shift, spins):
        ratios = np.append(1, shift / np.sqrt(2 * np.arange(1, _STATES)))
        found = ratios.cumprod() if self._oscillates else np.ones(1)
        for spin in spins:
            found = np.kron(found, spin)
        return found / np.linalg.norm(found) + 0j


class Ours:
    """The same operators as those of the package."""

    product = staticmethod(mul)

    def __init__(self, oscillates, spins):
        self._box = reduce(mul, [aa.BoxDomain(-12, 12)] * oscillates + [aa.Levels(2)] * spins)
        self._oscillates = oscillates

    def of_q(self, f):
        return aa.Operator.position(self._box)[0].map(f)

    def harmonic(self):
        return self.of_q(lambda q: q * q / 2) + aa.Operator.momentum(self._box)[0] ** 2 / 2

    def spin(self, j, matrix):
        return aa.Operator.matrix(self._box, self._oscillates + j, matrix)

    def wave(self, shift, spins):
        packet = [lambda q: np.exp(-((q - shift) ** 2) / 2)] * self._oscillates
        return aa.CPFunction.product([*packet, *spins], self._box)


@dataclass
class Resonance:
    """A `system` with the `numbers` a, b and k, which starts at `shift` and with its `spins` in
    these states. The bath is a mode of this `energy` and `strength`."""

    system: str
    shape: str
    numbers: tuple
    shift: float
    spins: list = field(repr=False)
    duration: float
    atol: float
    energy: float = 0.0
    strength: float = 0.0
    kind: str = "resonance"

    @classmethod
    def drawn(cls, rng):
        system = str(rng.choice(["modulated", "pair", "anharmonic", "pushed", "vibronic"]))
        count = {"modulated": 1, "pair": 2, "vibronic": 1}.get(system, 0)
        found = cls(
            system,
            str(rng.choice(list(SHAPES))),
            (rng.uniform(0, 1), rng.uniform(0, 1), rng.uniform(1, 4)),
            0.0 if system == "pushed" else rng.uniform(0, 4),
            [[1, rng.choice([0, rng.normal()])] for _ in range(count)],
            rng.uniform(8, 18),
            10 ** -rng.uniform(1.7, 2.3),
        )
        energies, weights, size = found.emission()
        # High lines are drawn most often, if a weakly coupled mode can bring them out.
        strengths = rng.uniform(0.2, 0.7) / found.duration / np.sqrt(weights.clip(1e-30))
        chances = energies**3 * (strengths * size < np.minimum(energies / 8, 0.8))
        chances[weights.argmax()] += 1e-9
        k = rng.choice(len(energies), p=chances / chances.sum())
        found.energy, found.strength = energies[k], min(strengths[k], energies[k] / 4 / size)
        return found

    @property
    def times(self):
        return np.linspace(0, self.duration, 11)

    def parts(self, kit):
        """Return the constant Hamiltonian, the driven term and its frequency, the coupling, the
        initial wave and the observables."""
        a, b, k = self.numbers
        own = kit(self.system not in ("modulated", "pair"), len(self.spins))
        start = own.wave(self.shift, self.spins)
        if self.spins:
            z, x = own.spin(0, Z), own.spin(0, X)
        if self.system == "modulated":
            return z / 2, (0.5 + 2 * a) * z, 2 + 4 * b, x, start, {"z": z}
        if self.system == "pair":
            H = (1 + a) * z + k * own.spin(1, Z) + b * own.spin(1, X)
            return H, 0 * z, 0, own.product(x, own.spin(1, X)), start, {"z": z}
        q, shape = own.of_q(lambda q: q), own.of_q(lambda q: SHAPES[self.shape](q, k))
        observe = {"q": q / 4, "energy": own.harmonic() / 4}
        if self.system == "anharmonic":
            return (
                own.harmonic() + own.of_q(lambda q: a * q**4 / 30),
                0 * q,
                0,
                shape,
                start,
                observe,
            )
        if self.system == "pushed":
            return own.harmonic(), (4 + 4 * a) / self.duration * q, 1, shape, start, observe
        H = own.harmonic() + a * own.product(q, z) + b * z
        return H, 0 * q, 0, own.product(x, shape) if k > 3 else x, start, {**observe, "z": z}

    def _dense(self, energy, strength, quanta, times):
        """Return the waves ``(times, states of the system, quanta of the mode)``."""
        H, drive, rate, A, start, _ = self.parts(Dense)
        levels, frame = np.linalg.eigh(H)
        drive, A = (frame.T @ B @ frame for B in (drive, A))
        lowering = np.diag(strength * np.sqrt(np.arange(1, quanta)), 1)
        energies = np.add.outer(levels, energy * np.arange(quanta))

        def slope(t, y):
            turns = np.exp(-1j * t * energies)
            wave = turns * y.reshape(turns.shape)
            pushed = np.cos(rate * t) * (drive @ wave) + A @ wave @ (lowering + lowering.T)
            return (-1j * pushed / turns).ravel()

        first = np.outer(frame.T @ start, np.eye(quanta)[0]).ravel()
        found = solve_ivp(slope, times[[0, -1]], first, "DOP853", times, rtol=1e-6, atol=1e-8).y
        turns = np.exp(-1j * np.multiply.outer(times, energies))
        return frame @ (turns * found.T.reshape(turns.shape))

    def emission(self):
        """Return the energies that the system alone can give to a mode, their squared matrix
        elements, and the size of the coupling."""
        H, _, rate, A, _, _ = self.parts(Dense)
        levels, frame = np.linalg.eigh(H)
        waves = self._dense(0, 0, 1, self.times)[..., 0]
        populations = (abs(waves @ frame) ** 2).mean(0)
        weights = ((frame.T @ A @ frame) ** 2 * populations).ravel()
        gaps = (levels - levels[:, None]).ravel()
        sidebands = np.arange(3 if self.system == "modulated" else 1)
        gaps = np.add.outer(rate * sidebands, gaps).ravel()
        weights = np.outer(0.1**sidebands, weights).ravel()
        bins = np.round(gaps * self.duration).astype(int)
        sums = np.bincount(bins[gaps > 0.5], weights[gaps > 0.5])
        size = np.linalg.norm(waves @ A, axis=1).max()
        return np.arange(1, len(sums)) / self.duration, sums[1:], size

    def run(self, **options):
        H, drive, rate, A, start, observe = self.parts(Ours)
        width = max(_WIDTH, 4e-4 * self.energy)
        height = np.sqrt(np.pi) * self.strength**2 / width
        bath = aa.Bath(A, lambda w: height * np.exp(-(((w - self.energy) / width) ** 2)))
        pulse = [(lambda t: np.cos(rate * t), drive)] * bool(rate)
        solver = aa.HamiltonianSolver([H, *pulse], baths=[bath], progress=False, **options)
        return solver.run(start, self.times, observe, atol=None if "tol" in options else self.atol)

    def exact(self):
        waves = self._dense(self.energy, self.strength, _QUANTA, self.times)
        observe = self.parts(Dense)[-1]
        return {k: (waves.conj() * (A @ waves)).sum((1, 2)).real for k, A in observe.items()}
