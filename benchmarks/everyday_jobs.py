"""Twelve everyday jobs in one to three dimensions, each with a plain script that solves it too.

Both include their own set-up, and use the same box, in atomic units. The error of a propagation is
the L2 error of the last wave over the initial norm, or that of the recorded dipole if it is larger.
That of an eigenproblem is the largest of an energy. References are the script on a far finer grid.
"""

import math
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import fft, linalg
from scipy.signal import resample
from scipy.sparse.linalg import LinearOperator, eigsh

import aatensor as aa

TUNED = {
    "tully1": ((512,), 29, 4),
    "tully2": ((540,), 28, 4),
    "hhg": ((378,), 8000, 2),
    "morse": ((24,), 1515, 4),
    "bump": ((120, 108), 13, 4),
    "slits": ((150, 160), 375, 2),
    "henon": ((36, 36), "eigsh"),
    "helium": ((76, 76), "eigsh"),
    "well_motion": ((48, 48, 48), 32, 4),
    "well_levels": ((36, 36, 36), "eigsh"),
    "nai": ((1080,), 850, 4),
    "anderson": ((1050,), "eigh"),
}
"""The cheapest settings found for the script to reach 1e-3, or 1e-6 in the energies: the points,
and then the steps and their order, or the eigensolver."""

STRANG = [0.5, 0.5], [1.0]
_k, _d = (
    [0.0829844064174052, 0.396309801498368, -0.0390563049223486],
    [0.245298957184271, 0.604872665711080],
)
_d = [*_d, 0.5 - sum(_d)]
BLANES_MOAN = [*_k, 1 - 2 * sum(_k), *_k[::-1]], _d + _d[::-1]


def outer(factors, axes):
    return reduce(np.multiply.outer, [f(x) + 0 * x for f, x in zip(factors, axes, strict=False)])


def on_grid(terms, axes):
    """`terms` are as for aa.sum_of_products: (coefficient, {axis: factor})."""
    return sum(
        c * outer([fs.get(j, np.ones_like) for j in range(len(axes))], axes) for c, fs in terms
    )


def packet(x0, sigma, k=0.0):
    """Normalised; `sigma` is the standard deviation of the density."""
    return lambda x: (
        (2 * np.pi * sigma**2) ** -0.25 * np.exp(-((x - x0) ** 2) / (4 * sigma**2) + 1j * k * x)
    )


@dataclass
class Propagation:
    name: str
    sides: list
    mass: float
    V: list  # terms, or for two levels the terms of (V00, V11, V01)
    start: list | None  # a factor for each axis; None is the ground state
    T: float
    tol: float
    fine: tuple  # the peer's settings for the reference
    level: int | None = None  # the level that is filled at first, if there are two
    absorber: tuple | None = None  # (width, strength), as for aa.absorbing_layer
    drive: tuple | None = None  # (field(t), dipole(x))
    records: int = 0  # times at which <x> is recorded

    def axes(self, sizes):
        return [
            np.linspace(a, b, n, endpoint=False)
            for (a, b), n in zip(self.sides, sizes, strict=False)
        ]

    def ours(self, **knobs):
        box, knobs = (
            aa.BoxDomain(*map(list, zip(*self.sides, strict=False))),
            {"tol": self.tol, **knobs},
        )
        knobs.update(mass=self.mass, progress=False)
        if self.level is None:
            V = aa.sum_of_products(box, self.V)
        else:
            a, b, c = (aa.sum_of_products(box, terms) for terms in self.V)
            V = aa.MatrixPotential([[a, c], [c, b]])
        g = (
            aa.CPFunction.product(self.start, box)
            if self.start
            else aa.SplitStepSolver(V, **knobs).ground_state()[0]
        )
        if self.level is not None:
            g = aa.VectorFunction([g, None] if self.level == 0 else [None, g])
        if self.absorber:
            V = V + aa.absorbing_layer(box, *self.absorber)
        if self.drive:
            V = [(1, V), (self.drive[0], aa.CPFunction.product(self.drive[1], box))]
        times = np.linspace(0, self.T, max(self.records, 1) + 1)[1:]
        done = aa.SplitStepSolver(V, **knobs).run(
            g, times, {"x": aa.position_mean} if self.records else None
        )
        return done.state, np.ravel(done.records["x"]) if self.records else None

    def peer(self, sizes, steps, order):
        """FFT split steps: Strang's, or for order 4 the same loop with Blanes and Moan's."""
        axes, dt, two = self.axes(sizes), self.T / steps, self.level is not None
        ks = [2 * np.pi * fft.fftfreq(len(x), x[1] - x[0]) for x in axes]
        K = reduce(np.add.outer, [k**2 / (2 * self.mass) for k in ks])
        if two:
            a, b, c = (on_grid(terms, axes) for terms in self.V)
            V, z, c = (a + b) / 2, ((a - b) / 2).real, c.real
            r = np.hypot(z, c) + 1e-300
        else:
            V = on_grid(self.V, axes)
        if self.start:
            u = outer(self.start, axes).astype(complex)
        else:
            H = linalg.circulant(fft.ifft(K).real) + np.diag(V)
            u = linalg.eigh(H, subset_by_index=[0, 0])[1][:, 0]
            u = u * np.sign(u.sum()) / np.sqrt(axes[0][1] - axes[0][0]) + 0j
        if two:
            u = np.array([u * (self.level == 0), u * (self.level == 1)])
        if self.absorber:
            w, s = self.absorber
            depths = [
                np.maximum(np.maximum(lo + w - x, x - hi + w), 0) / w
                for (lo, hi), x in zip(self.sides, axes, strict=False)
            ]
            V = V - 1j * s * reduce(np.add.outer, [d**4 for d in depths])

        def kicker(h):
            phase = np.exp(-1j * h * V)
            if two:
                cos, sin = phase * np.cos(h * r), -1j * phase * np.sin(h * r) / r
                same, other = np.array([cos + sin * z, cos - sin * z]), sin * c
                return lambda u, t: same * u + other * u[::-1]
            if self.drive:
                D = -1j * h * self.drive[1](axes[0])
                return lambda u, t: u * phase * np.exp(self.drive[0](t) * D)
            return lambda u, t: np.multiply(u, phase, out=u)

        kicks, drifts = STRANG if order == 2 else BLANES_MOAN
        inner = [kicker(h * dt) for h in [*kicks[1:-1], 2 * kicks[0]]]
        stages = list(
            zip(
                [np.exp(-1j * h * dt * K) for h in drifts],
                inner,
                np.cumsum(drifts).tolist(),
                strict=False,
            )
        )
        there, back = (fft.fft, fft.ifft) if len(axes) == 1 else (fft.fftn, fft.ifftn)
        u, dipole = kicker(kicks[0] * dt)(u, 0.0), []
        undo = np.exp(-2 * kicks[0] * dt * np.imag(V))  # the absorption of the merged kick
        for n in range(steps):
            for drift, kick, share in stages:
                u = kick(
                    back(drift * there(u, overwrite_x=True), overwrite_x=True), (n + share) * dt
                )
            if self.records and (n + 1) % (steps // self.records) == 0:
                density = abs(u) ** 2 * undo
                dipole.append(density @ axes[0] / density.sum())
        return kicker(-kicks[0] * dt)(u, self.T), np.array(dipole) if self.records else None

    @cached_property
    def reference(self):
        return self.peer(*self.fine)

    def sampled(self, result):
        """On the grid of the reference."""
        (u, dipole), sizes = result, self.fine[0]
        if isinstance(u, np.ndarray):
            for j, n in enumerate(sizes):
                u = resample(u, n, axis=j - len(sizes))
            return u, dipole
        u = np.asarray(u.on_grid(self.axes(sizes)))
        return u if self.level is None else np.moveaxis(u, -1, 0), dipole

    def error(self, result):
        u, dipole = self.sampled(result)
        exact, exact_dipole = self.reference
        if not self.start:
            u = u * np.sign(np.vdot(exact, u).real)  # the sign of a ground state is free
        cell = math.prod(x[1] - x[0] for x in self.axes(self.fine[0]))
        error = linalg.norm((u - exact).ravel()) * math.sqrt(cell)
        if self.records:
            error = max(error, linalg.norm(dipole - exact_dipole) / linalg.norm(exact_dipole))
        return error


@dataclass
class Levels:
    name: str
    sides: list
    V: object  # terms, or a black box of points (m, n) for TTFunction.cross
    count: int
    tol: float
    fine: tuple
    boundary: str = "open"

    def ours(self, **knobs):
        box, knobs = (
            aa.BoxDomain(*map(list, zip(*self.sides, strict=False))),
            {"tol": self.tol, **knobs},
        )
        V = (
            aa.TTFunction.cross(self.V, box, tol=1e-4)
            if callable(self.V)
            else aa.sum_of_products(box, self.V)
        )
        solver = aa.SplitStepSolver(V, mass=1, boundary=self.boundary, progress=False, **knobs)
        return np.array(
            [solver.ground_state()[1]]
            if self.count == 1
            else solver.eigenstates(self.count)[1].tolist()
        )

    def peer(self, sizes, method):
        """Sinc DVR (sine DVR between walls), by dense `eigh` or matrix-free `eigsh`."""
        axes, kinetic = (
            [np.linspace(a, b, n + 2)[1:-1] for (a, b), n in zip(self.sides, sizes, strict=False)],
            [],
        )
        for x, (a, b) in zip(axes, self.sides, strict=False):
            j = np.arange(1, len(x) + 1)
            if self.boundary == "wall":
                S = fft.dst(np.eye(len(x)), 1, norm="ortho")
                kinetic.append(fft.dst(S * (np.pi * j / (b - a)) ** 2 / 2, 1, norm="ortho"))
            else:
                kinetic.append(
                    linalg.toeplitz([np.pi**2 / 6, *((-1.0) ** j / j**2)[:-1]]) / (x[1] - x[0]) ** 2
                )
        if callable(self.V):
            V = self.V(np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes)))
        else:
            V = on_grid(self.V, axes).ravel()
        around = [(math.prod(sizes[:j]), math.prod(sizes[j + 1 :])) for j in range(len(sizes))]
        if method == "eigh":
            H = np.diag(V) + sum(
                np.kron(np.eye(a), np.kron(T, np.eye(b)))
                for T, (a, b) in zip(kinetic, around, strict=False)
            )
            return linalg.eigh(H, subset_by_index=[0, self.count - 1])[0]

        def apply(u):
            parts = (
                T @ u.reshape(a, -1, b) if b > 1 else u.reshape(a, -1) @ T
                for T, (a, b) in zip(kinetic, around, strict=False)
            )
            return V * u + sum(part.ravel() for part in parts)

        H, v0 = (
            LinearOperator((V.size, V.size), apply, dtype=float),
            np.random.default_rng(0).normal(size=V.size),
        )
        return np.sort(
            eigsh(H, self.count, which="SA", v0=v0, tol=1e-7 if self.count == 1 else 1e-10)[0]
        )

    @cached_property
    def reference(self):
        return self.peer(*self.fine)

    def error(self, energies):
        return abs(energies - self.reference).max()


JOBS = {}


def job(describe):
    JOBS[describe.__name__] = describe(describe.__name__)
    return describe


def one(f, c=1.0):
    return [(c, {0: f})]


@job
def tully1(name):
    """Tully's simple avoided crossing, k = 20."""

    def v(x):
        return 0.01 * np.sign(x) * (1 - np.exp(-1.6 * abs(x)))

    V = [one(v), one(v, -1), one(lambda x: 0.005 * np.exp(-(x**2)))]
    return Propagation(
        name, [(-15, 25)], 2000, V, [packet(-8, 0.5, 20)], 2000, 1e-3, ((4096,), 1500, 4), level=0
    )


@job
def tully2(name):
    """Tully's dual avoided crossing, k = 30."""
    V = [
        one(lambda x: 0 * x),
        one(lambda x: 0.05 - 0.1 * np.exp(-0.28 * x**2)),
        one(lambda x: 0.015 * np.exp(-0.06 * x**2)),
    ]
    return Propagation(
        name,
        [(-15, 25)],
        2000,
        V,
        [packet(-10, 1 / 3, 30)],
        1400,
        1e-3,
        ((1024,), 1000, 4),
        level=0,
    )


@job
def hhg(name):
    """Soft-Coulomb hydrogen, 4 cycles of 800 nm at 1e14 W/cm², <x> at 2,000 times."""
    T = 8 * np.pi / 0.057

    def field(t):
        return 0.0534 * np.sin(np.pi * t / T) ** 2 * np.sin(0.057 * t)

    V, drive = one(lambda x: -1 / np.sqrt(x**2 + 2)), (field, lambda x: x)
    return Propagation(
        name,
        [(-120, 120)],
        1,
        V,
        None,
        T,
        1e-3,
        ((1280,), 6000, 4),
        absorber=(40, 2),
        drive=drive,
        records=2000,
    )


@job
def morse(name):
    """OH stretch under a resonant 500 fs π pulse."""
    T = 20670.0

    def field(t):
        return 0.0064 * np.sin(np.pi * t / T) ** 2 * np.cos(0.01724 * t)

    V = one(lambda r: 0.1994 * (1 - np.exp(-1.189 * (r - 1.821))) ** 2)
    drive = field, lambda r: -3.088 * r * np.exp(-r / 1.134)
    return Propagation(name, [(0.8, 4.0)], 1728.5, V, None, T, 1e-3, ((96,), 10000, 4), drive=drive)


@job
def bump(name):
    """A packet of energy 8 meets 8 exp(-r²)."""

    def g(x):
        return np.exp(-(x**2))

    start = [packet(-7, 1, 4), packet(0, 1)]
    return Propagation(
        name, [(-24, 24)] * 2, 1, [(8, {0: g, 1: g})], start, 3.5, 1e-3, ((256, 256), 120, 4)
    )


@job
def slits(name):
    """A packet of energy 12.5 meets a smooth screen of height 100 with two slits."""

    def screen(x):
        return np.exp(-((x / 0.4) ** 2))

    def closed(y):
        return 1 - np.exp(-(((y - 1.5) / 0.6) ** 4)) - np.exp(-(((y + 1.5) / 0.6) ** 4))

    V, start = [(100, {0: screen, 1: closed})], [packet(-5, 1, 5), packet(0, 1.5)]
    return Propagation(
        name, [(-16, 16)] * 2, 1, V, start, 2.5, 1e-3, ((256, 384), 250, 4), absorber=(4, 80)
    )


@job
def henon(name):
    """Hénon-Heiles, λ = 0.111803, 50 levels."""
    q, q2, q3, c = (lambda x: x), (lambda x: x**2), (lambda x: x**3), 0.111803
    V = [(0.5, {0: q2}), (0.5, {1: q2}), (c, {0: q2, 1: q}), (-c / 3, {1: q3})]
    return Levels(name, [(-9, 9)] * 2, V, 50, 1e-3, ((64, 64), "eigsh"))


@job
def helium(name):
    """Two soft-Coulomb electrons on a line; the potential goes through TTFunction.cross."""

    def soft(x):
        return 1 / np.sqrt(x**2 + 1)

    def V(p):
        return soft(p[:, 0] - p[:, 1]) - 2 * soft(p[:, 0]) - 2 * soft(p[:, 1])

    return Levels(name, [(-15, 15)] * 2, V, 1, 1e-3, ((200, 200), "eigsh"))


WELL = [(-30, {j: lambda x, w=w: np.exp(-(x**2) / w) for j, w in enumerate([8, 6, 5])})]


@job
def well_motion(name):
    """A displaced packet in -30 exp(-x²/8 - y²/6 - z²/5), for about four periods."""
    start = [packet(x0, 0.42) for x0 in (0.6, 0.4, 0.3)]
    return Propagation(name, [(-9, 9)] * 3, 1, WELL, start, 10, 1e-3, ((64, 64, 64), 120, 4))


@job
def well_levels(name):
    """The lowest 10 states of that well."""
    return Levels(name, [(-6, 6)] * 3, WELL, 10, 1e-3, ((50, 50, 50), "eigsh"))


@job
def nai(name):
    """Predissociation of NaI (curves of Engel and Metiu's form) for 3 ps."""
    A, eV = 0.529177, 1 / 27.2114

    def ionic(x):
        R = A * x
        repulsion = (2760 + (2.398 / R) ** 8) * np.exp(-R / 0.3489)
        return eV * (repulsion - 14.4 / R - 49.24 / R**4 - 11.3 / R**6 - 75.57 / R**7 + 2.075)

    def covalent(x):
        return eV * 0.813 * np.exp(-4.08 * (A * x - 2.67))

    def coupling(x):
        return eV * 0.055 * np.exp(-0.6931 * (A * x - 6.93) ** 2)

    layer = one(lambda x: np.maximum((x - 26) / 8, 0) ** 4, -0.01j)
    V = [one(ionic) + layer, one(covalent) + layer, one(coupling)]
    return Propagation(
        name, [(3.3, 34)], 35480, V, [packet(5.4, 0.11)], 124000, 1e-3, ((1536,), 12000, 4), level=1
    )


@job
def anderson(name):
    """393 Gaussians of width 0.5 and random height in (-1, 1) between walls, 200 levels."""
    heights = np.random.default_rng(0).uniform(-1, 1, 420)
    heights[:14] = heights[407:] = 0  # flat at the walls, so that the sine DVR converges fast

    def v(x):
        sites = np.floor(x).astype(int)[..., None] + np.arange(-5, 7)
        return (heights[sites + 10] * np.exp(-2 * (x[..., None] - sites) ** 2)).sum(-1)

    return Levels(name, [(0, 400)], one(v), 200, 1e-3, ((2400,), "eigh"), "wall")
