"""Drawn atoms, identical particles and condensates, with `draw` and `trial` as in the package."""

import time
import warnings
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh
from scipy.special import roots_genlaguerre

import aatensor as aa

from .condensates import Condensate
from .judge import Outcome


@dataclass
class Atom:
    """One nucleus anywhere, whose ground state is an exponential."""

    centre: np.ndarray
    charge: float
    mass: float
    tol: float

    @classmethod
    def drawn(cls, rng):
        centre = rng.uniform(-1, 1, rng.integers(2, 4))
        return cls(centre, *10 ** rng.uniform(-0.3, 0.7, 2), 10 ** -rng.uniform(2, 4.5))

    @property
    def decay(self):
        return 2 * self.charge * self.mass / (len(self.centre) - 1)

    def ours(self):
        half = 1 + 17 / self.decay
        V = aa.coulomb(aa.BoxDomain.cube(len(self.centre), -half, half), self.centre, -self.charge)
        return aa.SplitStepSolver(V, mass=self.mass, tol=self.tol, progress=False).ground_state()[0]

    def error(self, found):
        """By Gauss's rule along rays, which are drawn at random."""
        n, rays = (
            len(self.centre),
            np.random.default_rng(0).standard_normal((300, 1, len(self.centre))),
        )
        s, weights = (part[:30] for part in roots_genlaguerre(60, n - 1))
        points = self.centre + (rays / np.linalg.norm(rays, axis=2, keepdims=True)) * s[:, None] / (
            2 * self.decay
        )
        values = found(
            points.clip(-1 - 17 / self.decay, 1 + 17 / self.decay).reshape(-1, n)
        ).numpy()
        height = self.decay ** (n / 2) * np.sqrt((4 - n) / np.pi)
        ratios = values.reshape(len(rays), -1) * np.exp(s / 2) / height
        return np.sqrt((abs(ratios - 1) ** 2 @ weights).mean() / weights.sum())


@dataclass
class Particles:
    """Two or three in a double well with a contact-like force, against Lanczos on a sine grid."""

    count: int
    symmetry: str
    barrier: float
    force: float
    tol: float

    @classmethod
    def drawn(cls, rng):
        symmetry = str(rng.choice(["even", "odd", "bosons", "fermions"]))
        sizes = rng.uniform(0, 2), rng.uniform(-1, 1), 10 ** -rng.uniform(2, 5)
        return cls(int(rng.choice([2, 2, 3])), symmetry, *sizes)

    def potential(self, x):
        pairs = (
            np.cos(a) * np.cos(b) + np.sin(a) * np.sin(b) for i, a in enumerate(x) for b in x[:i]
        )
        # Under parity the axes differ, so that the lowest odd state is alone.
        tilt = 0.3 * (self.symmetry in ("even", "odd"))
        wells = ((1 + tilt * j) * a**2 + self.barrier * np.exp(-(a**2)) for j, a in enumerate(x))
        return sum(wells) + self.force * sum(pairs)

    def ours(self):
        V = self.potential(aa.Operator.position(aa.BoxDomain.cube(self.count, -6.5, 6.5)))
        return aa.SplitStepSolver(V, tol=self.tol, progress=False).ground_state(
            symmetry=self.symmetry
        )[0]

    def error(self, found):
        size, n = 44, self.count
        modes = np.arange(1, size + 1)
        sines = np.sin(np.outer(modes, modes) * np.pi / (size + 1)) * np.sqrt(2 / (size + 1))
        T = sines * (modes * np.pi / 13) ** 2 @ sines
        x = np.meshgrid(*[modes * 13 / (size + 1) - 6.5] * n, indexing="ij")
        V, sign = self.potential(x), 1 if self.symmetry in ("even", "bosons") else -1

        def apply(flat):
            u = flat.reshape(V.shape)
            images = (
                [np.flip(u)]
                if self.symmetry in ("even", "odd")
                else [u.swapaxes(j, j + 1) for j in range(n - 1)]
            )
            kinetic = (np.moveaxis(np.tensordot(T, u, (1, j)), 0, j) for j in range(n))
            return reduce(np.add, kinetic, V * u) + 20 * sum(u - sign * image for image in images)

        start = np.random.default_rng(0).standard_normal(V.size) * np.exp(-V / 4).ravel()
        exact = eigsh(
            LinearOperator((V.size,) * 2, apply, dtype=float), 1, which="SA", v0=start, tol=1e-9
        )[1][:, 0]
        values = found(np.stack(x, -1).reshape(-1, n)).numpy() * (13 / (size + 1)) ** (n / 2)
        return np.linalg.norm(values - exact * np.exp(1j * np.angle(exact @ values)))


def draw(seed, index):
    kind = [Condensate, Particles, Condensate, Atom, Condensate, Condensate][index % 6]
    return kind.drawn(np.random.default_rng([seed, index]))


def trial(seed, index):
    problem, start = draw(seed, index), time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = problem.ours()
    seconds = time.perf_counter() - start
    texts = tuple(f"{w.category.__name__}: {w.message}" for w in caught)
    errors = problem.error(found), found.error_estimate
    return Outcome(
        index, type(problem).__name__, found.ndim, problem.tol, *errors, texts, seconds, ()
    )
