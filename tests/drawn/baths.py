"""Drawn systems in baths whose records are known, for ``run(..., atol=)``.

A few levels dephase in one or two baths of any density; an oscillator has friction; or a few levels
relax in a Drude bath, perhaps under a pulse; or they relax slowly in one or two weak baths. Each is
written in units of its own. Every fifth problem is one of `resonances.py`.
"""

from dataclasses import dataclass, field

import numpy as np
import open_systems as references

import aatensor as aa

from . import records
from .resonances import Resonance


@dataclass
class Environment:
    shape: str
    reorganization: float
    cutoff: float
    temperature: float
    is_table: bool = False

    @classmethod
    def drawn(cls, rng, most):
        shape, cutoff = str(rng.choice(list(references.DENSITIES))), rng.uniform(0.5, 2)
        temperature = rng.choice([0, rng.uniform(0.1, 1.2)])
        is_table = shape in ("Ohmic", "super-Ohmic") and rng.random() < 0.4
        return cls(shape, most * 10 ** -rng.uniform(0, 1), cutoff, temperature, is_table)

    @property
    def J(self):
        return references.density(self.shape, self.reorganization, self.cutoff)

    def bath(self, coupling, unit):
        if self.is_table:
            w = self.cutoff * np.random.default_rng(0).permutation(np.geomspace(1e-3, 30, 400))
            return aa.Bath(coupling, (unit * w, unit * self.J(w)), unit * self.temperature)
        return aa.Bath(coupling, lambda E: unit * self.J(E / unit), unit * self.temperature)


@dataclass
class Open:
    """What the kinds share. Energies are multiplied by `unit`, and hbar is `hbar`."""

    environments: list
    duration: float
    atol: float
    unit: float
    hbar: float
    numbers: dict = field(repr=False)

    @property
    def times(self):
        return np.linspace(0, self.duration, 11)

    def run(self, **options):
        H, couplings, start, observe = self.parts()
        baths = [
            own.bath(A, self.unit) for own, A in zip(self.environments, couplings, strict=True)
        ]
        solver = aa.HamiltonianSolver(H, hbar=self.hbar, baths=baths, progress=False, **options)
        atol = None if "tol" in options else self.atol
        return solver.run(start, self.times * self.hbar / self.unit, observe, atol=atol)


def _hermitian(rng, n):
    matrix = rng.normal(size=(n, n)) + 1j * rng.normal(size=(n, n))
    matrix += matrix.conj().T
    return matrix / np.linalg.norm(matrix, 2)


def _unit_vector(rng, n):
    vector = rng.normal(size=n) + 1j * rng.normal(size=n)
    return vector / np.linalg.norm(vector)


class Dephasing(Open):
    kind = "dephasing"

    @staticmethod
    def drawn(rng):
        n, environments = (
            rng.integers(2, 5),
            [Environment.drawn(rng, 0.3) for _ in range(rng.integers(1, 3))],
        )
        couplings = rng.uniform(-1, 1, (len(environments), n))
        numbers = {
            "energies": rng.normal(size=n),
            "couplings": couplings,
            "start": _unit_vector(rng, n),
        }
        return environments, rng.uniform(3, 10), numbers

    def parts(self):
        energies, couplings, start = self.numbers.values()
        site = aa.Levels(len(start))
        H, *A = (aa.Operator.matrix(site, 0, np.diag(d)) for d in (energies, *couplings))
        return self.unit * H, A, aa.CPFunction.product([start], site), {"rho": aa.density_matrix}

    def exact(self):
        energies, couplings, start = self.numbers.values()
        exponent = np.multiply.outer(1j * self.times, np.subtract.outer(energies, energies))
        for own, a in zip(self.environments, couplings, strict=True):
            g = references.line_shape(own.J, own.cutoff, own.temperature, self.times)[:, None, None]
            exponent += np.subtract.outer(a, a) * (g * a[:, None] - g.conj() * a)
        return {"rho": np.outer(start, start.conj()) * np.exp(-exponent)}


class Friction(Open):
    kind = "friction"

    @staticmethod
    def drawn(rng):
        numbers = {"frequency": rng.uniform(0.7, 1.5), "shift": rng.uniform(-1.2, 1.2)}
        return [Environment.drawn(rng, 0.15)], rng.uniform(3, 7), numbers

    def parts(self):
        (frequency, shift), (own,), box = (
            self.numbers.values(),
            self.environments,
            aa.BoxDomain(-9, 9),
        )
        (x,), (p,) = aa.Operator.position(box), aa.Operator.momentum(box, self.hbar)
        H = frequency * (x**2 + (p / self.hbar) ** 2) / 2 + own.reorganization * x**2
        start = aa.CPFunction.product(lambda q: np.exp(-((q - shift) ** 2) / 2), box)
        return self.unit * H, [x], start, {"x": x, "x^2": x**2}

    def exact(self):
        (own,) = self.environments
        found = references.oscillator_with_friction(
            own.J, own.cutoff, own.temperature, *self.numbers.values(), self.times
        )
        return dict(zip(("x", "x^2"), found, strict=True))


class Relaxation(Open):
    kind = "relaxation"

    @staticmethod
    def drawn(rng):
        n = rng.integers(2, 4)
        own = Environment(
            "Drude", rng.uniform(0.02, 0.15), rng.uniform(0.5, 2), rng.uniform(0.6, 1.3)
        )
        H, A, drive = (_hermitian(rng, n) for _ in range(3))
        numbers = {"H": H * rng.uniform(0.3, 1.5), "A": A, "drive": drive * rng.choice([0, 0, 0.5])}
        return (
            [own],
            rng.uniform(3, 8),
            {**numbers, "rate": rng.uniform(0.5, 2), "start": _unit_vector(rng, n)},
        )

    def parts(self):
        *matrices, rate, start = self.numbers.values()
        site, rate = aa.Levels(len(start)), rate * self.unit / self.hbar
        H, A, drive = (aa.Operator.matrix(site, 0, matrix) for matrix in matrices)
        pulse = [(lambda t: np.sin(rate * t), self.unit * drive)] * bool(matrices[2].any())
        return (
            [self.unit * H, *pulse],
            [A],
            aa.CPFunction.product([start], site),
            {"rho": aa.density_matrix},
        )

    def exact(self):
        (H, A, drive, rate, start), (own,) = self.numbers.values(), self.environments
        bath = own.reorganization, own.cutoff, own.temperature
        found = references.by_hierarchy(
            lambda t: H + np.sin(rate * t) * drive, [(A, *bath)], start, self.times
        )
        return {"rho": found}


class Transfer(Open):
    """A few levels relax in one or two weak Drude baths, for many of their own periods."""

    kind = "transfer"

    @staticmethod
    def drawn(rng):
        n, temperature = rng.integers(2, 4), rng.uniform(0.6, 1.3)
        environments = [
            Environment("Drude", 10 ** -rng.uniform(1.6, 2.6), rng.uniform(0.5, 2), temperature)
            for _ in range(rng.integers(1, 3))
        ]
        numbers = {
            "H": _hermitian(rng, n) * rng.uniform(0.5, 2),
            "couplings": [_hermitian(rng, n) for _ in environments],
            "start": _unit_vector(rng, n),
        }
        return environments, rng.uniform(15, 50) / len(environments), numbers

    def parts(self):
        H, couplings, start = self.numbers.values()
        site = aa.Levels(len(start))
        H, *A = (aa.Operator.matrix(site, 0, matrix) for matrix in (H, *couplings))
        return self.unit * H, A, aa.CPFunction.product([start], site), {"rho": aa.density_matrix}

    def exact(self):
        H, couplings, start = self.numbers.values()
        baths = [
            (A, own.reorganization, own.cutoff, own.temperature)
            for A, own in zip(couplings, self.environments, strict=True)
        ]
        return {"rho": references.by_hierarchy(lambda t: H, baths, start, self.times, depth=4)}


def draw(seed, index):
    rng = np.random.default_rng([seed, index])
    if index % 5 == 0:
        return Resonance.drawn(rng)
    kind = Transfer if index % 6 == 5 else (Dephasing, Friction, Relaxation)[index % 3]
    environments, duration, numbers = kind.drawn(rng)
    unit, hbar = [(1.0, 1.0), (0.05, 0.6582), (200.0, 5308.8)][rng.integers(3)]
    return kind(environments, duration, 10 ** -rng.uniform(1.5, 2.4), unit, hbar, numbers)


def trial(seed, index):
    return records.judged(draw(seed, index), index)
