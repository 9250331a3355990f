"""200 seeded problems with independent references, which test `tol` and `error_estimate`."""

import time
import warnings
from typing import NamedTuple

import numpy as np
from references import Bell, Sum, duhamel

import aatensor as aa

SIZE = 200
KINDS = ("smooth", "oscillating", "peaked", "nearly singular", "kink", "jump", "source", "packet")
ROUGH = ("kink", "jump")


class Outcome(NamedTuple):
    kind: str
    n: int
    t: float
    tol: float
    error: float
    estimate: float
    warned: bool
    seconds: float


def factor(kind, rng, low, high):
    """Data on [low, high] whose evolution is known in closed form."""
    length, place = high - low, rng.uniform(0.7 * low + 0.3 * high, 0.3 * low + 0.7 * high)
    box = {"centre": place, "low": low, "high": high}
    base = Bell(rng.uniform(-1, 4) / length**2, complex(*rng.uniform(-2, 2, 2)) / length, **box)
    if kind == "oscillating":
        return Bell(base.a, 1j * rng.uniform(30, 300) / length, **box)
    if kind == "packet":
        return Bell(rng.uniform(450, 900) / length**2, 1j * rng.uniform(-80, 80) / length, place)
    if kind == "peaked":
        return Sum((Bell((10 ** rng.uniform(1.5, 3.2) / length) ** 2, **box, weight=20), base))
    if kind == "nearly singular":
        # Close to 1 / sqrt(x^2 + 1e-8), with every scale present.
        widths = length * 2.0 ** -np.arange(0, 13)
        return Sum(tuple(Bell(w**-2, **box, weight=1 / w) for w in widths))
    if kind in ROUGH:
        left, right = {**box, "high": place}, {**box, "low": np.nextafter(place, np.inf)}
        step = 1 if kind == "kink" else rng.uniform(-1, 0.5)
        return Sum((Bell(0, 2 / length, **left), Bell(0, -3 / length, **right, weight=step)))
    return base


def run(index):
    """Solve one problem. Its error is the largest at the probes, over the largest value."""
    rng = np.random.default_rng(index)
    kind = KINDS[index % len(KINDS)]
    n = int(rng.choice([1, 1, 2, 3, 10, 50, 200]))
    t = 10 ** rng.uniform(-6, 3) * rng.choice([1, 1, 1, -1])
    tol = 10.0 ** -rng.integers(3, 12)
    sides = [(low, low + rng.uniform(0.5, 4)) for low in rng.uniform(-3, 1, min(n, 3))]
    shapes = [factor(kind, rng, *side) for side in sides]
    which = np.arange(n) % len(shapes)
    bounds = np.array(sides)[which].T
    box = aa.BoxDomain.whole_space(n, bounds) if kind == "packet" else aa.BoxDomain(*bounds)
    data, solver = (
        aa.CPFunction.product([shapes[k] for k in which], box),
        aa.SchrodingerSolver(tol=tol),
    )
    frequency = rng.uniform(0, 20) / abs(t)

    def v(time):
        return np.exp(1j * frequency * time) + time / t

    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        u = (
            solver.solve(None, t, aa.Source([(v, data)]))
            if kind == "source"
            else solver.solve(data, t)
        )
    seconds = time.perf_counter() - start
    points = _probes(shapes, sides, which, 0 if kind == "source" else t, rng)
    if kind == "source":
        # Near a corner the solution can peak where the wave does, not where the source does.
        later = _probes(shapes, sides, which, t, rng)[:1]
        points = np.concatenate([points[:: len(points) // 4], points[-1:], later])

        def log_wave(s):
            logs = [
                np.log(shapes[k].evolved(x[:, None], 4j * s) + 1e-300)
                for k, x in zip(which, points.T, strict=True)
            ]
            return sum(logs)

        scale = log_wave(np.array([-1e-30j])).real.max()
        exact = duhamel(v, lambda s: np.exp(log_wave(s) - scale), t, frequency)
    else:
        logs = sum(
            np.log(shapes[k].evolved(x, 4j * t) + 1e-300)
            for k, x in zip(which, points.T, strict=True)
        )
        scale = logs.real.max()
        exact = np.exp(logs - scale)
    found = np.exp(u.log(points).numpy() - scale)
    error = float(abs(found - exact).max() / abs(exact).max())
    warned = any(issubclass(w.category, aa.AccuracyWarning) for w in caught)
    return Outcome(kind, n, t, tol, error, u.error_estimate, warned, seconds)


def _probes(shapes, sides, which, t, rng):
    """The peak of the solution, lines through it that cross the faces, and points near it."""
    lines, peaks = [], []
    for shape, (low, high) in zip(shapes, sides, strict=True):
        bells = getattr(shape, "bells", [shape])
        drift, spread = 2 * t * np.imag(bells[0].k), abs(t) * 20 / (high - low) + 0.1
        near = 3 * np.sqrt(abs(t) + 1e-8) * rng.standard_normal(12)
        x = [rng.uniform(low - spread, high + spread, 60) + drift, low + near, high + near]
        x = np.concatenate([*x, bells[0].centre + drift + near, [bells[0].centre + drift]])
        lines.append(x)
        peaks.append(x[abs(shape.evolved(x, 4j * t) if t else shape(x)).argmax()])
    peak = np.array(peaks)[which]
    points = [peak[None]]
    for axis, line in enumerate(lines):
        points.append(np.tile(peak, (len(line), 1)))
        points[-1][:, axis] = line
    lengths = np.diff(sides)[which, 0]
    return np.concatenate([*points, peak + 1e-5 * lengths * rng.standard_normal((4, len(peak)))])
