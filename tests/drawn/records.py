"""Drawn runs on 6 to 30 axes whose records are known exactly, for ``run(..., atol=)``.

Most are oscillators with quadratic couplings, in a chain or all to all, with their axes in any
order. A Gaussian stays one in them, and its moments follow from the classical flow. A change of
coordinates may bend some axes, which keeps the records and leaves nothing quadratic. The others are
small vibronic models, whose reference is a sparse matrix in Hermite functions, and spins
with couplings of long range, for which there is a closed form.
"""

import time
import warnings
from dataclasses import dataclass, field

import numpy as np
import sites
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

import aatensor as aa

from .judge import Outcome

SIDE = 9
"""Each axis reaches this far, which no drawn wave does."""


class Closed:
    def run(self):
        H, start, observe = self.parts()
        solver = aa.HamiltonianSolver(H, progress=False)
        return solver.run(start, self.times, observe, atol=self.atol)


@dataclass
class Quadratic(Closed):
    """``sum w_j (y_j^2 + p_j^2) / 2 + y forces y / 2``, with ``y_j = x_j + a_j tanh(x_j)``."""

    frequencies: np.ndarray
    forces: np.ndarray = field(repr=False)
    centres: np.ndarray
    """Those of the initial Gaussian, in y."""
    stretches: np.ndarray
    """The a of each axis."""
    watched: tuple
    """The two axes whose moments are recorded."""
    times: np.ndarray = field(repr=False)
    atol: float
    kind: str

    @classmethod
    def drawn(cls, rng):
        n, kind = round(6 * 5 ** (rng.random() ** 2)), str(rng.choice(["chain", "dense", "dense"]))
        if kind == "chain":
            forces = np.diag(rng.uniform(0.1, 0.3, n - 1) * rng.choice([-1, 1], n - 1), 1)
        else:
            # Couplings that are a sum of two products keep the operator's rank low.
            a, b = rng.normal(size=(2, 2, n))
            forces = np.triu(a.T @ b, 1)
            forces *= rng.uniform(0.2, 0.65) / np.linalg.norm(forces + forces.T, 2)
        order = rng.permutation(n) if rng.random() < 0.5 else np.arange(n)
        forces = (forces + forces.T)[np.ix_(order, order)]
        first = int(rng.integers(n))
        watched = first, int(abs(forces[first]).argmax())
        centres, stretches = np.zeros((2, n))
        centres[[*watched, rng.integers(n)]] = rng.uniform(-1.5, 1.5, 3)
        if rng.random() < 1 / 3:
            stretches[list(watched)], kind = rng.uniform(0.2, 0.5, 2), f"bent {kind}"
        times, atol = np.linspace(0, rng.uniform(2, 7), 15), 10 ** -rng.uniform(1.5, 2.7)
        return cls(rng.uniform(0.9, 1.5, n), forces, centres, stretches, watched, times, atol, kind)

    def shuffled(self, order):
        """Return the same problem, whose axis k is axis ``order[k]`` of this one."""
        w, centres, a = (x[order] for x in (self.frequencies, self.centres, self.stretches))
        forces, watched = self.forces[np.ix_(order, order)], np.argsort(order)[list(self.watched)]
        return Quadratic(w, forces, centres, a, tuple(watched), self.times, self.atol, self.kind)

    def parts(self):
        """Return the Hamiltonian, the initial wave and the observables."""
        box = aa.BoxDomain.cube(len(self.frequencies), -SIDE, SIDE)
        y, p = list(aa.Operator.position(box)), list(aa.Operator.momentum(box))
        for j in np.flatnonzero(self.stretches):
            slowness = 1 / (1 + self.stretches[j] / np.cosh(y[j]) ** 2)
            y[j] = y[j] + self.stretches[j] * np.tanh(y[j])
            p[j] = (slowness * p[j] + p[j] * slowness) / 2
        H = sum(w / 2 * (y[j] ** 2 + p[j] ** 2) for j, w in enumerate(self.frequencies))
        H += sum(c * y[i] * y[j] for (i, j), c in np.ndenumerate(np.triu(self.forces)) if c)

        def gaussian(centre, a):
            return lambda x: np.sqrt(
                np.exp(-((x + a * np.tanh(x) - centre) ** 2)) * (1 + a / np.cosh(x) ** 2)
            )

        start = aa.CPFunction.product(list(map(gaussian, self.centres, self.stretches)), box)
        i, j = self.watched
        return H, start, {"y": y[i], "y y": y[i] * y[j], "p^2": p[j] ** 2}

    def exact(self):
        n, (i, j), w = len(self.frequencies), self.watched, np.diag(self.frequencies)
        generator = np.block([[0 * w, w], [-w - self.forces, 0 * w]])
        flows = np.array([expm(t * generator) for t in self.times])
        means = flows[..., :n] @ self.centres
        second = flows @ flows.transpose(0, 2, 1) / 2 + means[:, :, None] * means[:, None]
        return {"y": means[:, i], "y y": second[:, i, j], "p^2": second[:, n + j, n + j]}


@dataclass
class Vibronic(Closed):
    """Two levels, which four modes tune and one couples."""

    frequencies: np.ndarray
    slopes: np.ndarray
    gap: float
    place: int
    """The position of the levels among the axes."""
    times: np.ndarray = field(repr=False)
    atol: float
    kind: str = "vibronic"

    @classmethod
    def drawn(cls, rng):
        frequencies, slopes = rng.uniform(0.8, 1.6, 5), rng.uniform(0.1, 0.45, 5)
        times, atol = np.linspace(0, rng.uniform(3, 9), 15), 10 ** -rng.uniform(1.5, 2.7)
        return cls(frequencies, slopes, rng.uniform(0, 1), int(rng.integers(6)), times, atol)

    def parts(self):
        sides = [aa.BoxDomain(-SIDE, SIDE)] * 5
        sides.insert(self.place, aa.Levels(2))
        box = np.prod(sides)
        q, p = (
            [A for j, A in enumerate(make(box)) if j != self.place]
            for make in (aa.Operator.position, aa.Operator.momentum)
        )
        z, x = (aa.Operator.matrix(box, self.place, m) for m in (sites.Z, sites.X))
        H = self.gap * z + sum(
            w / 2 * (q[j] ** 2 + p[j] ** 2) for j, w in enumerate(self.frequencies)
        )
        H += sum(c * q[j] * (z if j else x) for j, c in enumerate(self.slopes))
        factors = [lambda q: np.exp(-q * q / 2)] * 5
        factors.insert(self.place, [1, 0])
        return H, aa.CPFunction.product(factors, box), {"z": z, "q": q[1]}

    def exact(self):

        sizes = [2, *(np.ceil(4 + 14 * self.slopes / self.frequencies).astype(int) + 1)]

        def on(axis, matrix):
            before, after = (
                sparse.identity(int(np.prod(s))) for s in (sizes[:axis], sizes[axis + 1 :])
            )
            return sparse.kron(sparse.kron(before, matrix), after, "csr")

        lowering = [on(j, np.diag(np.sqrt(np.arange(1, m)), 1)) for j, m in enumerate(sizes)][1:]
        q, z, x = [(a + a.T) / np.sqrt(2) for a in lowering], on(0, sites.Z), on(0, sites.X)
        H = self.gap * z + sum(w * a.T @ a for w, a in zip(self.frequencies, lowering, strict=True))
        H += sum(c * q[j] @ (z if j else x) for j, c in enumerate(self.slopes))
        start = np.eye(1, H.shape[0])[0] + 0j
        waves = expm_multiply(-1j * H, start, 0, self.times[-1], len(self.times)).T
        return {
            name: (waves.conj() * (A @ waves)).sum(0).real for name, A in (("z", z), ("q", q[1]))
        }


@dataclass
class Ising:
    """Spins along x, which dephase each other through ``sum J_ij Z_i Z_j`` with all pairs coupled.
    Their entanglement soon fills the whole volume, and the records then creep towards their limits
    as the rank rises. So `max_rank` ends the ladder, often with a warning."""

    couplings: np.ndarray = field(repr=False)
    watched: int
    times: np.ndarray
    atol: float
    max_rank: int
    kind: str = "Ising"

    @classmethod
    def drawn(cls, rng):
        n, power = int(rng.integers(14, 31)), rng.uniform(0, 1)
        distances = abs(np.subtract.outer(range(n), range(n))).clip(1)
        couplings = np.triu(rng.normal(size=(n, n)) / distances**power, 1)
        couplings *= np.sqrt(n / 2) / np.linalg.norm(couplings)
        times = np.linspace(0, rng.uniform(0.2, 1.5), rng.choice([2, 8]))
        return cls(couplings, int(rng.integers(n)), times, 10 ** -rng.uniform(0.8, 2), 36)

    def run(self):
        box = aa.Levels([2] * len(self.couplings))
        z = [aa.Operator.matrix(box, j, sites.Z) for j in range(box.ndim)]
        H = sum(c * z[i] * z[j] for (i, j), c in np.ndenumerate(self.couplings) if c)
        solver = aa.HamiltonianSolver(H, max_rank=self.max_rank, progress=False)
        start = aa.CPFunction.product([[1, 1]] * box.ndim, box)
        observe = {"x": aa.Operator.matrix(box, self.watched, sites.X)}
        return solver.run(start, self.times, observe, atol=self.atol)

    def exact(self):
        own = (self.couplings + self.couplings.T)[self.watched]
        return {"x": np.cos(2 * np.outer(self.times, own)).prod(1)}


@dataclass(frozen=True)
class Recorded(Outcome):
    """`tol` is the ``atol``, and `error` and `estimate` are the largest of any record."""

    ratios: tuple[float, ...] = ()
    """For each record and each time after the first, the stated error over the true one."""


def draw(seed, index):
    rng = np.random.default_rng([seed, index])
    return (Vibronic if (lot := rng.random()) < 0.2 else Quadratic if lot < 0.9 else Ising).drawn(
        rng
    )


def judged(problem, index):
    """Hold the records of a `problem`'s ``run`` against its ``exact`` ones."""
    begun = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run = problem.run()
    seconds = time.perf_counter() - begun
    texts, exact = tuple(f"{w.category.__name__}: {w.message}" for w in caught), problem.exact()
    true = np.concatenate([abs(run.records[k].numpy() - v)[1:].ravel() for k, v in exact.items()])
    stated = np.concatenate([run.errors[key].numpy()[1:].ravel() for key in exact])
    # Below this size, an error is that of the reference.
    ratios = (stated / true.clip(1e-9))[true > 1e-9]
    sizes = run.state.ndim, problem.atol, true.max(), stated.max()
    return Recorded(index, problem.kind, *sizes, texts, seconds, (), ratios=tuple(ratios))


def trial(seed, index):
    return judged(draw(seed, index), index)
