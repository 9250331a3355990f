"""Drawn Hamiltonians with discrete axes in any position, with `draw` and `trial`.

Each has up to two oscillators among sites of two to four levels, with random matrices as its fields
and links. Some keep a quantum number, some have a pulse, and half are forced onto tensor trains.
The reference is the sparse matrix of `sites.Model`.
"""

import math
import time
import warnings
from dataclasses import dataclass

import numpy as np
import sites
from routes import forced
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import eigsh

import aatensor as aa

from .judge import Outcome

MOST_STATES = 3000


@dataclass
class Sites:
    model: sites.Model
    start: list
    pulse: tuple | None
    """The term that is driven, and the pulse's frequency."""
    count: int
    """The number of eigenstates, or 0 for a run."""
    time: float
    unit: float
    """The unit of energy, and so also hbar."""
    tol: float
    route: str

    @classmethod
    def drawn(cls, rng):
        while True:
            sizes = [int(n) for n in rng.choice([0, 2, 2, 2, 3, 4], rng.integers(1, 11))]
            if any(sizes) and math.prod(n or 24 for n in sizes) <= MOST_STATES:
                break
        model = sites.drawn(rng, sizes)._replace(quanta=24)
        if rng.random() < 0.25:
            count = int(rng.integers(2, 11))
            fields = rng.uniform(-1, 1, count) * rng.choice([0, 0.3, 2])
            model = sites.heisenberg(count, fields, rng.choice([-1.0, 1.0]))
        mixed = rng.random() < 0.5
        start = [
            rng.normal(size=n)
            if n and mixed
            else np.eye(n)[rng.integers(n)]
            if n
            else rng.integers(2)
            for n in model.sizes
        ]
        count = min(int(rng.choice([0, 0, 0, 0, 2, 3, 6])), math.prod(model.shape))
        driven = model.terms[rng.integers(len(model.terms))], rng.uniform(0.3, 4)
        has_pulse = not count and rng.random() < 0.5 and "h" not in map(str, driven[0][1].values())
        return cls(
            model,
            start,
            driven if has_pulse else None,
            count,
            rng.uniform(0.3, 2.5),
            10 ** rng.choice([0, rng.uniform(-6, 6)]),
            10 ** -rng.uniform(2, 5.5),
            str(rng.choice(["chosen", "trains"])),
        )

    def solver(self):
        scaled = self.model.operator(self.unit)
        H = [self.unit * scaled]
        if self.pulse:
            term, frequency = self.pulse
            drive = self.unit * self.model.with_terms(term).operator(self.unit)
            H.append((lambda t: np.sin(frequency * t), drive))
        return aa.HamiltonianSolver(H, tol=self.tol, hbar=self.unit, progress=False)

    def ours(self):
        with forced(self.route):
            if self.count:
                return self.solver().eigenstates(self.count)
            return [self.solver().solve(self.model.product(self.start)[0], self.time)], None

    def error(self, states, energies):
        """Return the error of the wave, or that of the worst energy."""
        matrix = self.model.matrix()
        if self.count:
            if matrix.shape[0] <= 1100:
                levels = np.linalg.eigvalsh(matrix.toarray())
            else:
                levels = np.sort(eigsh(matrix, self.count + 6, which="SA")[0])
            return abs(energies.numpy() / self.unit - levels[: self.count]).max()
        term, frequency = self.pulse or (self.model.terms[0], 0)
        drive, vector = self.model.with_terms(term).matrix(), self.model.product(self.start)[1]

        def slope(t, y):
            return -1j * (matrix @ y + np.sin(frequency * t) * (drive @ y))

        exact = solve_ivp(slope, (0, self.time), vector, "DOP853", rtol=1e-10, atol=1e-11).y[:, -1]
        return np.linalg.norm(self.model.vector(states[0]) - exact) / np.linalg.norm(exact)


def draw(seed, index):
    return Sites.drawn(np.random.default_rng([seed, index]))


def trial(seed, index):
    problem, start = draw(seed, index), time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        states, energies = problem.ours()
    seconds = time.perf_counter() - start
    texts = tuple(f"{w.category.__name__}: {w.message}" for w in caught)
    error, estimate = problem.error(states, energies), max(u.error_estimate for u in states)
    kind = "levels" if problem.count else "run"
    return Outcome(index, kind, states[0].ndim, problem.tol, error, estimate, texts, seconds, ())
