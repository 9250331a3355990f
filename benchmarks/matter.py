"""Atoms and condensates. Each runs on one thread, is given only `tol`, and counts all set-up."""

from functools import partial

import numpy as np
from everyday_jobs import BLANES_MOAN, STRANG
from measure import Row, race, span, timed
from models import B, O
from potentials import on_one_thread
from scipy import fft

import aatensor as aa


def _levels(box, centers, tol, count=1):
    solver = aa.SplitStepSolver(aa.coulomb(box, centers, -1), mass=1, tol=tol, progress=False)
    return solver.eigenstates(count)[1].numpy()


@on_one_thread
def atoms():
    for work, half, centers, tol, exact, most, allowed in [
        ("hydrogen in 3-D", 15, [0, 0, 0], 3e-3, [-0.5], 1.5, 1e-5),
        ("its lowest five states", 30, [0, 0, 0], 1e-2, [-0.5, *[-0.125] * 4], 10, 1e-5),
        ("H₂⁺ at a distance of 2", 12, [[-1, 0, 0], [1, 0, 0]], 3e-3, [-1.1026342], 3, 2e-5),
    ]:
        seconds, found = timed(
            partial(_levels, B.cube(3, -half, half), centers, tol, len(exact)), 2
        )
        measured = f"{span(seconds)}, error {(error := abs(found - exact).max()):.0e}"
        yield Row(
            f"{work}, `tol={tol:g}`",
            measured,
            f"{most} s, {allowed:g}",
            seconds < most and error < allowed,
        )


@on_one_thread
def chains_of_protons():
    first = None
    for count in 10, 100:
        centers = np.outer(2 * np.arange(count) - count + 1, [1, 0, 0])
        job = partial(_levels, B([-count - 7, -7, -7], [count + 7, 7, 7]), centers)
        seconds, (energy,) = timed(partial(job, 1e-2), 1)
        error, first = abs(energy - job(1e-3)[0]), first or seconds
        measured = f"{span(seconds)}, {energy:.5f}, {error:.0e} from a tighter run"
        met = error < 1e-4 and seconds <= first * (count / 10) ** 2
        yield Row(f"a chain of {count} protons, `tol=0.01`", measured, "1e-4, the square", met)


@on_one_thread
def trapped_condensate():
    def job():
        (x,) = O.position(B(-10, 10))
        solver = aa.SplitStepSolver(x**2 / 2, mass=1, nonlinearity=31.371)
        u, energy = solver.ground_state()
        return max(abs(energy - 3.981004), abs(solver.chemical_potential(u) - 6.552683))

    seconds, error = timed(job)
    met = seconds < 0.5 and error < 2e-6
    yield Row(
        "a 1-D condensate: energy and μ", f"{span(seconds)}, error {error:.0e}", "0.5 s, 2e-6", met
    )


def _solitons(x):
    return np.exp(2j * x) / np.cosh(x + 12) + 1.5 * np.exp(-1j * x) / np.cosh(1.5 * (x - 8))


def _cloud(x):
    return np.exp(-(x**2) / 9) / (4.5 * np.pi) ** 0.25


def _bump(t):
    return [
        lambda x: 8 * np.exp(-((x - 2 * np.cos(t)) ** 2)),
        lambda y: np.exp(-((y - 2 * np.sin(t)) ** 2)),
    ]


def _axis(half, size):
    return np.linspace(-half, half, size, endpoint=False)


def _script(stirred, size, steps, order):
    half, end, g, n = (12, 4, 100, 2) if stirred else (40, 12, -1, 1)
    x, k, dt = _axis(half, size), 2 * np.pi * fft.fftfreq(size, 2 * half / size), end / steps
    u = np.outer(_cloud(x), _cloud(x)) + 0j if stirred else _solitons(x)
    T, V = (np.add.outer(a**2, a**2) / 2 if stirred else a**2 / 2 for a in (k, x))
    kicks, drifts = STRANG if order == 2 else BLANES_MOAN
    phases, t = [np.exp(-1j * d * dt * T) for d in drifts], 0.0

    def kicked(u, length):
        field = g * (u.real**2 + u.imag**2)
        if n == 2:
            field += V + np.outer(*(f(x) for f in _bump(t)))
        return u * np.exp(-1j * length * dt * field)

    for step in range(steps):
        for j, (drift, phase) in enumerate(zip(drifts, phases, strict=True)):
            u = fft.ifftn(phase * fft.fftn(kicked(u, kicks[j] * (2 if step and not j else 1))))
            t += drift * dt
    return kicked(u, kicks[-1])


def _ours(stirred):
    box = B.cube(2, -12, 12) if stirred else B(-40, 40)
    if not stirred:
        solver = aa.SplitStepSolver(0 * O.position(box)[0], mass=1, nonlinearity=-1, tol=1e-3)
        return solver.solve(aa.CPFunction.product(_solitons, box), 12)
    trap = aa.sum_of_terms(box, lambda x: x**2 / 2)
    solver = aa.SplitStepSolver(
        lambda t: trap + aa.CPFunction.product(_bump(t), box),
        mass=1,
        nonlinearity=100,
        tol=1e-3,
        progress=False,
    )
    return solver.solve(aa.CPFunction.product(_cloud, box), 4)


TUNED = {False: (360, 115, 4), True: (96, 40, 4)}
"""The cheapest points, steps and order that were found for the script to reach 1e-3."""


@on_one_thread
def condensates_in_motion():
    for stirred, work, half, fine in [
        (False, "two solitons that collide", 40, (1024, 600, 4)),
        (True, "a 2-D condensate, stirred by a bump", 12, (192, 250, 4)),
    ]:
        (ours, script), (u, _) = race(
            partial(_ours, stirred), partial(_script, stirred, *TUNED[stirred]), repeats=2
        )
        exact = _script(stirred, *fine)
        points = np.stack(np.meshgrid(*[_axis(half, fine[0])] * exact.ndim, indexing="ij"), -1)
        error = np.linalg.norm(
            u(points.reshape(-1, exact.ndim)).numpy() - exact.ravel()
        ) / np.linalg.norm(exact)
        measured = f"{span(ours)} against {span(script)}; error {error:.0e}"
        yield Row(
            f"{work}, `tol=1e-3`",
            measured,
            "5× + 250 ms",
            ours <= 5 * script + 0.25 and error < 1e-3,
        )


CASES = [atoms, chains_of_protons, trapped_condensate, condensates_in_motion]
