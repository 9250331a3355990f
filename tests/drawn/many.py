"""Drawn Hamiltonians on 5 to 30 axes whose levels are known exactly, with `draw` and `trial`.

Each is built from quadratic forms in the positions and momenta, whose levels follow from their
normal modes. The strong links join the stiffer axes, so the lowest excitations are collective and
no product of one-axis states comes near them. A problem may have a form of its own in each of
several wells or on each of several electronic levels. A canonical change of coordinates may bend
it, which keeps the levels and leaves nothing quadratic.
"""

import heapq
import time
import warnings
from dataclasses import dataclass

import numpy as np
from references import fourier_hamiltonian

import aatensor as aa

from .judge import Outcome

LINKS = {
    "x x": [[1, 0], [0, 0]],
    "p p": [[0, 0], [0, 1]],
    "x p": [[0, 1], [0, 0]],
    "hopping": [[1, 0], [0, 1]],
    "squeezing": [[1, 0], [0, -1]],
    "rotation": [[0, 1], [-1, 0]],
}
"""The coefficients with which (x, p) of one axis multiply (x, p) of another."""

SPACING, BARRIER = 5.0, 24.0
"""The distance between neighbouring wells, and the height between them. The tunnelling splitting is
then about 1e-8, far below any tolerance that is drawn."""


@dataclass
class Form:
    """``offset + sum w_j (x_j^2 + p_j^2) / 2``, plus links ``(kind, i, j, strength)``."""

    frequencies: np.ndarray
    links: list
    offset: float = 0.0

    @classmethod
    def drawn(cls, rng, frequencies):
        n, stiff = len(frequencies), np.argsort(-frequencies)[: max(3, len(frequencies) // 2)]
        while True:
            strong = [(*rng.choice(stiff, 2, False), rng.uniform(0.2, 0.5)) for _ in range(3)]
            weak = [(*rng.choice(n, 2, False), rng.uniform(0.01, 0.1)) for _ in range(3)]
            links = [
                (str(rng.choice(list(LINKS))), int(i), int(j), float(size * rng.choice([-1, 1])))
                for i, j, size in strong[: rng.integers(1, 4)] + weak[: rng.integers(4)]
            ]
            # A form that is nearly unstable would spread its states beyond the box.
            if np.linalg.eigvalsh((form := cls(frequencies, links)).matrix())[0] > 0.5:
                return form

    def matrix(self):
        """Return M of ``z M z / 2``, where z holds all the positions and then all the momenta."""
        n = len(self.frequencies)
        upper = np.diag(np.tile(self.frequencies, 2)) / 2
        for kind, i, j, strength in self.links:
            upper[i::n, j::n] += strength * np.array(LINKS[kind])
        return upper + upper.T

    def quanta(self):
        n = len(self.frequencies)
        rotation = np.kron([[0, 1], [-1, 0]], np.eye(n))
        return np.sort(np.linalg.eigvals(rotation @ self.matrix()).imag)[n:]

    def levels(self, count, symmetry=None):
        """Return the lowest energies. The parity of a state is that of its number of quanta."""
        quanta, found = self.quanta(), []
        waiting = [(self.offset + quanta.sum() / 2, 0, 0)]
        while len(found) < count:
            energy, first, number = heapq.heappop(waiting)
            if symmetry in (None, ("even", "odd")[number % 2]):
                found.append(energy)
            for k in range(first, len(quanta)):
                heapq.heappush(waiting, (energy + quanta[k], k, number + 1))
        return np.array(found)

    def coupling(self, z):
        """Return its offset and links as an operator, from a pair (x, p) for each axis."""
        return self.offset + sum(
            strength * c * z[i][a] * z[j][b]
            for kind, i, j, strength in self.links
            for (a, b), c in np.ndenumerate(LINKS[kind])
        )


def ripple(r):
    return BARRIER * np.sin(np.pi * r / SPACING) ** 2


@dataclass
class Oscillators:
    forms: list
    """One for each well or level."""
    kind: str
    """It is "plain", "wells" or "levels"."""
    place: int
    """The position among the axes of the one along which the wells lie."""
    angle: float
    """It sets the basis in which the levels are written, so that they look coupled."""
    stretches: dict
    """For an axis j, the a of ``y_j = x_j + a tanh(x_j)``."""
    shear: tuple | None
    """The (j, k, b) of ``y_j = x_j + b sin(x_k)``."""
    count: int
    symmetry: str | None
    tol: float

    @classmethod
    def drawn(cls, rng):
        n = round(5 * 6 ** (rng.random() ** 2))
        kind = str(rng.choice(["plain", "plain", "wells", "levels"]))
        frequencies = rng.uniform(1, 1.4, n - (kind == "wells" and n > 5))
        forms = [
            Form.drawn(rng, frequencies)
            for _ in range(1 if kind == "plain" else rng.integers(2, 4))
        ]
        for form in forms:
            # The ground states lie closer together than their energies of correlation.
            form.offset = rng.uniform(0, 0.06) + (frequencies.sum() - form.quanta().sum()) / 2
        linked, bend = [i for _, *pair, _ in forms[0].links for i in pair], rng.integers(4)
        stretches = {i: rng.uniform(0.2, 0.6) for i in linked[:3]} if bend == 2 else {}
        shear = (*linked[:2], rng.uniform(0.3, 0.6)) if bend == 3 else None
        count = int(rng.choice([2, 3, 5] if kind == "plain" else [1, 1, 2, 4]))
        symmetry = rng.choice([None, None, None, "even", "odd"]) if kind == "plain" else None
        place, angle = int(rng.integers(len(frequencies) + 1)), rng.choice([0, rng.uniform(0, 1)])
        tol = 10 ** -rng.uniform(2, 3.5)
        return cls(forms, kind, place, angle, stretches, shear, count, symmetry, tol)

    def _coordinates(self, x, p):
        """Return the pairs (y, its momentum) of the bent coordinates."""
        z = list(zip(x, p, strict=True))
        for j, a in self.stretches.items():
            slowness = 1 / (1 + a / np.cosh(x[j]) ** 2)
            z[j] = x[j] + a * np.tanh(x[j]), (slowness * p[j] + p[j] * slowness) / 2
        if self.shear:
            j, k, b = self.shear
            z[j], z[k] = (x[j] + b * np.sin(x[k]), p[j]), (x[k], p[k] - b * np.cos(x[k]) * p[j])
        return z

    def hamiltonian(self):
        frequencies, count = self.forms[0].frequencies, len(self.forms)
        sides = [(-8, 8)] * len(frequencies)
        if self.kind == "wells":
            sides.insert(self.place, (-SPACING / 2, (count - 1 / 2) * SPACING))
        box = aa.BoxDomain(*zip(*sides, strict=True))
        x, p = list(aa.Operator.position(box)), list(aa.Operator.momentum(box))
        H, weights = 0, [1]
        if self.kind == "wells":
            r, momentum = x.pop(self.place), p.pop(self.place)
            H = momentum**2 / 2 + r.map(ripple)
            steps = [(1 + np.tanh(6 * (r - (k + 1 / 2) * SPACING))) / 2 for k in range(count - 1)]
            weights = [a - b for a, b in zip([1, *steps], [*steps, 0], strict=True)]
        if self.kind == "levels":
            mixing = np.eye(count) + self.angle * np.cos(np.arange(count**2)).reshape(count, -1)
            weights = [aa.Operator.levels(np.outer(v, v)) for v in np.linalg.qr(mixing)[0].T]
        z = self._coordinates(x, p)
        H = H + sum(w / 2 * (y**2 + q**2) for w, (y, q) in zip(frequencies, z, strict=True))
        return H + sum(w * form.coupling(z) for w, form in zip(weights, self.forms, strict=True))

    def ours(self):
        solver = aa.HamiltonianSolver(self.hamiltonian(), tol=self.tol, progress=False)
        return solver.eigenstates(self.count, symmetry=self.symmetry)

    def levels(self):
        levels = np.concatenate([form.levels(self.count, self.symmetry) for form in self.forms])
        if self.kind == "wells":
            # The reference has the mass 1/2, so it is asked for twice the Hamiltonian.
            twice = fourier_hamiltonian(lambda r: 2 * ripple(r), -SPACING / 2, SPACING / 2, 64)[1]
            levels = np.add.outer(levels, np.linalg.eigvalsh(twice)[: self.count] / 2)
        return np.sort(levels, None)[: self.count]


def draw(seed, index):
    return Oscillators.drawn(np.random.default_rng([seed, index]))


def trial(seed, index):
    """The error is that of the worst energy, in units of the least quantum. Levels that are closer
    than `tol` in those units count as one, so any skipped level shows as a miss."""
    problem, start = draw(seed, index), time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        states, energies = problem.ours()
    seconds = time.perf_counter() - start
    texts = tuple(f"{w.category.__name__}: {w.message}" for w in caught)
    quantum = min(form.quanta()[0] for form in problem.forms)
    error = abs(energies.numpy() - problem.levels()).max() / quantum
    estimate = max(u.error_estimate for u in states)
    return Outcome(
        index, problem.kind, states[0].ndim, problem.tol, error, estimate, texts, seconds, ()
    )
