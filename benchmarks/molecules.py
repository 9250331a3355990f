"""The field's benchmarks. ``AATENSOR_MOLECULES`` names the folder that holds their data.

It needs ``pyrazine.json``, ``pyrazine4_mctdh_populations.csv``, ``ch3cn.json`` and
``ethylene.json``; see docs/performance.md.
"""

import json
import math
import os
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
from measure import Row, peak_gb, span, timed
from potentials import Solver, on_one_thread

import aatensor as aa

HBAR = 0.6582119569
"""In eV fs."""

PYTTN = [0.600, 0.380, 0.222, 0.269, 0.336, 0.180]
"""The population of pyrazine's upper level at 20, 40, ... 120 fs, with 24 modes, by pyTTN on its
own tree at rank 32. It is converged to 0.004 up to 80 fs."""

POWERS = {p: (lambda q, p=p: q**p) for p in range(1, 5)}


def folder():
    return Path(os.environ["AATENSOR_MOLECULES"])


def monomial(modes):
    return {mode: POWERS[power] for mode, power in Counter(modes).items()}


def pyrazine(name, **knobs):
    """The solver, and the ground state's vibrations lifted to the upper level."""
    model = json.loads((folder() / "pyrazine.json").read_text())[name]
    omega = np.array(model["omega"])
    box = aa.BoxDomain.cube(len(omega), -12, 12)

    def entry(constant, linear, quadratic):
        terms = [(constant, {}), *((c, monomial([i])) for i, c in enumerate(linear))]
        terms += [(c, monomial(pair)) for pair, c in np.ndenumerate(quadratic)]
        return aa.sum_of_products(box, terms)

    lower = entry(-model["delta"], model["a"], model["A"] + np.diag(omega / 2))
    upper = entry(model["delta"], model["b"], model["B"] + np.diag(omega / 2))
    coupling = entry(0, model["c"], np.array(model["C"]))
    V = aa.MatrixPotential([[lower, coupling], [coupling, upper]])
    g = aa.CPFunction.product(lambda q: np.exp(-q * q / 2), box)
    solver = Solver(V, mass=HBAR**2 / omega, hbar=HBAR, **knobs)
    return solver, aa.VectorFunction([None, g])


def upper_level(name, times, atol, **knobs):
    solver, start = pyrazine(name, **knobs)
    return solver.run(start, times, {"p": aa.populations}, atol=atol).records["p"][:, 1].numpy()


def force_field(model):
    """Yield each anharmonic coefficient, with its modes."""
    for modes, force in model["terms"]:
        yield force / math.prod(map(math.factorial, Counter(modes).values())), modes


def acetonitrile():
    """Its potential, its frequencies and its reference levels."""
    model = json.loads((folder() / "ch3cn.json").read_text())
    omega = np.array(model["omega"])
    terms = [(w / 2, monomial([i, i])) for i, w in enumerate(omega)]
    terms += [(c, monomial(modes)) for c, modes in force_field(model)]
    return aa.sum_of_products(aa.BoxDomain.cube(12, -7, 7), terms), omega, model["levels_avci"]


def ethylene():
    """Its Hamiltonian with the Coriolis terms."""
    model = json.loads((folder() / "ethylene.json").read_text())
    omega, box = model["omega"], aa.BoxDomain.cube(12, -6, 6)
    q, p = aa.Operator.position(box), aa.Operator.momentum(box)
    H = sum(w / 2 * (p[i] ** 2 + q[i] ** 2) for i, w in enumerate(omega))
    H += sum(c * math.prod(q[i] for i in modes) for c, modes in force_field(model))
    for constant, rows in zip(model["B"], model["zeta"], strict=True):
        ratios = ((i, j, z, math.sqrt(omega[j] / omega[i])) for i, j, z in rows)
        H += constant * sum(z * (r * q[i] * p[j] - q[j] * p[i] / r) for i, j, z, r in ratios) ** 2
    return H


def oscillators(n=64):
    """The potential, the frequencies, and the lowest five levels from the normal modes."""
    omega = np.sqrt(np.arange(1, n + 1) / 2)
    terms = [(w / 2, monomial([j, j])) for j, w in enumerate(omega)]
    terms += [(0.1, monomial([i, j])) for j in range(n) for i in range(j)]
    forces = np.diag(omega) + 0.1 * (1 - np.eye(n))
    normal = np.sqrt(np.linalg.eigvalsh(np.sqrt(np.outer(omega, omega)) * forces))
    quanta = np.append(0, normal)
    sums = np.sort(np.add.outer(quanta, quanta)[np.triu_indices(n + 1)])
    return (
        aa.sum_of_products(aa.BoxDomain.cube(n, -7, 7), terms),
        omega,
        normal.sum() / 2 + sums[:5],
    )


@on_one_thread
def pyrazine_four_modes():
    data = np.loadtxt(folder() / "pyrazine4_mctdh_populations.csv", delimiter=",")[::4]
    seconds, found = timed(partial(upper_level, "four_mode", data[:, 0], 0.005), 1)
    error = abs(found - data[:, 2]).max()
    measured, met = f"{span(seconds)}, error {error:.1e}", seconds < 5 and error < 5e-3
    yield Row("pyrazine, 4 modes, `atol=0.005`", measured, "5 s, 5e-3", met)


@on_one_thread
def pyrazine_all_modes():
    """Walls hold the wave in along the saddle, as the finite bases of pyTTN do. The run warns that
    rank 24 is not enough."""
    times, knobs = np.arange(0, 81, 4), {"boundary": "wall", "max_rank": 24}
    seconds, found = timed(partial(upper_level, "full", times, 0.01, **knobs), 1)
    found = found[5::5]
    shares = ", ".join(f"{share:.3f}" for share in found)
    measured = f"{span(seconds)}, {peak_gb():.1f} GB: {shares}"
    met = seconds < 283 and abs(found - PYTTN[:4]).max() < 0.014
    yield Row("pyrazine, 24 modes, `atol=0.01`", measured, "283 s, 0.014 from pyTTN", met)


@on_one_thread
def acetonitrile_levels():
    seconds, (V, omega, levels) = timed(acetonitrile)
    yield Row("acetonitrile: its 311 terms as a train", span(seconds), "1 s", seconds < 1)
    seconds, (_, energy) = timed(Solver(V, mass=1 / omega, tol=1e-3).ground_state, 1)
    measured = f"{span(seconds)}, error {(error := abs(energy - levels[0])):.3f} cm⁻¹"
    yield Row(
        "its zero-point energy, `tol=1e-3`", measured, "15 s, 0.01", seconds < 15 and error < 0.01
    )
    seconds, (_, found) = timed(partial(Solver(V, mass=1 / omega, tol=1e-2).eigenstates, 10), 1)
    error = abs(np.append(found[0], found[1:] - found[0]) - levels[:10]).max()
    measured = f"{span(seconds)}, error {error:.3f} cm⁻¹"
    yield Row(
        "its lowest 10 levels, `tol=1e-2`", measured, "5 min, 0.1", seconds < 300 and error < 0.1
    )


def _acetonitrile_levels(count, tol, limit):
    V, omega, levels = acetonitrile()
    seconds, (_, found) = timed(partial(Solver(V, mass=1 / omega, tol=tol).eigenstates, count), 1)
    error = abs(np.append(found[0], found[1:] - found[0]) - levels[:count]).max()
    measured = f"{span(seconds)}, {peak_gb():.1f} GB, error {error:.3f} cm⁻¹"
    met = seconds < limit and peak_gb() < 4 and error < 0.1
    yield Row(
        f"acetonitrile's lowest {count} levels, `tol={tol:g}`",
        measured,
        f"{limit} s, 4 GB, 0.1",
        met,
    )


@on_one_thread
def acetonitrile_thirty():
    yield from _acetonitrile_levels(30, 2e-2, 90)


@on_one_thread
def acetonitrile_seventy():
    yield from _acetonitrile_levels(70, 2e-2, 600)


@on_one_thread
def ethylene_levels():
    seconds, ranks = timed(lambda: ethylene().ranks, 1)
    yield Row(
        "ethylene: writing it, and its train",
        f"{span(seconds)}, rank {max(ranks)}",
        "5 s",
        seconds < 5,
    )
    levels = np.array(json.loads((folder() / "ethylene.json").read_text())["levels"])
    solver = aa.HamiltonianSolver(ethylene(), tol=1e-2, progress=False)
    seconds, (_, energy) = timed(solver.ground_state, 1)
    measured = f"{span(seconds)}, error {(error := abs(energy - levels[0])):.2f} cm⁻¹"
    yield Row(
        "its zero-point energy, `tol=1e-2`", measured, "30 s, 0.3", seconds < 30 and error < 0.3
    )
    solver = aa.HamiltonianSolver(ethylene(), tol=5e-2, progress=False)
    seconds, (_, found) = timed(partial(solver.eigenstates, 4), 1)
    error = abs((found[1:] - found[0]).numpy() - (levels[1:4] - levels[0])).max()
    measured, met = f"{span(seconds)}, error {error:.2f} cm⁻¹", seconds < 180 and error < 0.5
    yield Row("its first three excitations, `tol=5e-2`", measured, "3 min, 0.5", met)


@on_one_thread
def coupled_oscillators():
    def job():
        V, omega, levels = oscillators()
        return abs(Solver(V, mass=1 / omega, tol=1e-2).eigenstates(5)[1].numpy() / levels - 1).max()

    seconds, error = timed(job, 1)
    work, measured = (
        "64 oscillators, the lowest 5 levels, `tol=1e-2`",
        f"{span(seconds)}, error {error:.0e}",
    )
    yield Row(work, measured, "5 min, 1e-6", seconds < 300 and error < 1e-6)


CASES = [
    pyrazine_four_modes,
    pyrazine_all_modes,
    acetonitrile_levels,
    acetonitrile_thirty,
    acetonitrile_seventy,
    ethylene_levels,
    coupled_oscillators,
]
