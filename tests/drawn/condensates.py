"""Drawn Gross-Pitaevskii problems. The reference is SciPy's DOP853 or L-BFGS on one fine grid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import aatensor as aa

LAWS = {
    "cubic": (lambda n: n, lambda n: n**2 / 2),
    "root": (np.sqrt, lambda n: 2 / 3 * n**1.5),
    "saturable": (lambda n: n / (1 + n), lambda n: n - np.log1p(n)),
}
"""Each with its integral."""


@dataclass
class Condensate:
    ndim: int
    boundary: str
    law: str
    g: float
    mass: float
    ripple: float
    stiffness: tuple
    pulse: float
    loss: float
    rotation: float
    packets: list
    """The amplitude, centre and wave numbers of each."""
    time: float | None
    """None asks for the ground state."""
    tol: float

    @classmethod
    def drawn(cls, rng):
        ndim, runs = int(rng.choice([1, 1, 2])), rng.random() < 0.7
        boundary = str(rng.choice(["open", "open", "wall", "periodic"]))
        law = str(rng.choice(["cubic", "cubic", "saturable" if runs else "root"]))
        weak = not runs or rng.random() < 0.6
        g = 10 ** rng.uniform(0, 1.3) if weak else -rng.uniform(0.5, 4 / ndim)
        packets = [
            (rng.uniform(0.4, 0.8), rng.uniform(-1.5, 1.5, ndim), rng.uniform(-1.5, 1.5, ndim))
            for _ in range(rng.integers(1, 3))
        ]
        pulse, loss, rotation = rng.uniform(0.1, 0.6, 3) * (rng.random(3) < 0.35) * runs
        return cls(
            *(ndim, boundary, law, g, rng.uniform(0.8, 1.5), rng.uniform(-2, 2)),
            *(tuple(rng.uniform(0.8, 1.5, ndim)), pulse, loss),
            rotation * (ndim == 2 and boundary == "open"),
            packets,
            rng.uniform(0.5, 6 / ndim**2) if runs else None,
            10 ** -rng.uniform(2, 7 - ndim),
        )

    @property
    def half(self):
        return 12 + 8 * (self.ndim == 1) if self.boundary == "open" else 2 * np.pi

    def potential(self, x):
        """For arrays, or for operators."""
        trap = self.boundary == "open"
        wells = (
            k * a**2 / 2 if trap else -k * np.cos(a / 2)
            for k, a in zip(self.stiffness, x, strict=True)
        )
        ripple = np.cos(x[0] + (self.boundary != "wall")) * np.cos(2 * x[-1])
        return (
            sum(wells)
            + self.ripple * ripple
            + (-1j * self.loss * np.sin(x[0] / 4) ** 2 if self.loss else 0)
        )

    def factors(self, centre, numbers):
        """They vanish to rounding at the faces."""
        return [
            lambda x, c=c, k=k: np.exp(-((x - c) ** 2) * 1.2 + 1j * k * x)
            for c, k in zip(centre, numbers, strict=True)
        ]

    def ours(self):
        box = aa.BoxDomain.cube(self.ndim, -self.half, self.half)
        x, p = aa.Operator.position(box), aa.Operator.momentum(box)
        H = sum(a**2 for a in p) / (2 * self.mass) + self.potential(x)
        if self.rotation:
            H -= self.rotation * (x[0] * p[1] - x[1] * p[0])
        if self.pulse:
            H = [(1, H), (lambda t: self.pulse * np.sin(2 * t), np.cos(x[-1]))]
        law = self.g if self.law == "cubic" else lambda n: self.g * LAWS[self.law][0](n)
        solver = aa.HamiltonianSolver(
            H, tol=self.tol, boundary=self.boundary, nonlinearity=law, progress=False
        )
        if self.time is None:
            return solver.ground_state()[0]
        parts = [a * aa.CPFunction.product(self.factors(*rest), box) for a, *rest in self.packets]
        return solver.solve(sum(parts[1:], parts[0]), self.time)

    @cached_property
    def grid(self):
        """The points, their volume, and the wave numbers of sines between walls or else of
        waves."""
        size, length = (
            {
                # Attraction can focus a wave to a peak that 640 points miss by 2e-5.
                1: (960 if self.g < 0 else 640) if self.boundary == "open" else 384,
                2: 192 if self.boundary == "open" else 128,
            }[self.ndim],
            2 * self.half,
        )
        line = (np.arange(size) + 0.5) * length / size - self.half
        k = 2 * np.pi * fft.fftfreq(size, length / size)
        k = np.pi / length * np.arange(1, size + 1) if self.boundary == "wall" else k
        x, k = (np.meshgrid(*[a] * self.ndim, indexing="ij") for a in (line, k))
        return x, (length / size) ** self.ndim, k

    def _transforms(self):
        pair = (fft.dstn, fft.idstn) if self.boundary == "wall" else (fft.fftn, fft.ifftn)
        return [lambda u, f=f: f(u, norm="ortho") for f in pair]

    def _start(self):
        x = self.grid[0]
        return sum(
            a * np.prod([f(y) for f, y in zip(self.factors(*rest), x, strict=True)], 0)
            for a, *rest in self.packets
        )

    def _run(self):
        (x, _, k), (there, back) = self.grid, self._transforms()
        V, T = self.potential(x), sum(a**2 for a in k) / (2 * self.mass)

        def slope(t, flat):
            phases = np.exp(-1j * t * T)
            u = back(spectrum := phases * flat.reshape(T.shape))
            image = (
                V
                + self.pulse * np.sin(2 * t) * np.cos(x[-1])
                + self.g * LAWS[self.law][0](abs(u) ** 2)
            ) * u
            if self.rotation:
                image -= self.rotation * (
                    x[0] * back(k[1] * spectrum) - x[1] * back(k[0] * spectrum)
                )
            return (-1j * there(image) / phases).ravel()

        start, level = there(self._start()).ravel(), self.tol * 1e-3
        found = solve_ivp(
            slope, (0, self.time), start, "DOP853", [self.time], rtol=level, atol=level / 10
        )
        return back(np.exp(-1j * self.time * T) * found.y.reshape(T.shape))

    def _lowest(self):
        (x, volume, k), (there, back), (f, F) = self.grid, self._transforms(), LAWS[self.law]
        V, T = self.potential(x), sum(a**2 for a in k) / (2 * self.mass)

        def smoothed(v):
            return back(there(v.reshape(T.shape)) / np.sqrt(10 + T)).real

        def energy(v):
            size = np.sqrt(((w := smoothed(v)) ** 2).sum() * volume)
            linear = back(T * there(u := w / size)).real + V * u
            whole = linear + self.g * f(u * u) * u
            slope = 2 * volume / size * (whole - (u * whole).sum() * volume * u)
            return (u * linear + self.g * F(u * u)).sum() * volume, smoothed(slope).ravel()

        start = np.exp(-sum(a**2 for a in x) / 8).ravel()
        u = smoothed(
            minimize(energy, start, jac=True, method="L-BFGS-B", options={"ftol": 0, "gtol": 0}).x
        )
        return u / np.sqrt((u * u).sum() * volume)

    def error(self, found):
        x, volume, _ = self.grid
        values = found(np.stack(x, -1).reshape(-1, self.ndim)).numpy().reshape(x[0].shape)
        if self.time is None:
            return np.linalg.norm(values - self._lowest()) * volume**0.5
        return np.linalg.norm(values - self._run()) / np.linalg.norm(self._start())
