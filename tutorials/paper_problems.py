"""The test problems of Lanzara, Maz'ya and Schmidt (arXiv:1610.08673), with exact solutions.

`paper_tables.csv` holds the errors printed in their Tables 1 to 3, with two misprints mended.
"""

import csv
import math
from pathlib import Path

import numpy as np
from scipy.special import erf

import aatensor as aa

SHIFT = 0.32612
WAVE_INTEGRAL = -(208 * math.sin(4) + 192 * math.cos(4)) / 4**5


def table_rows():
    with open(Path(__file__).with_name("paper_tables.csv"), encoding="utf-8") as file:
        return list(csv.DictReader(file))


def entry(row):
    """The arguments of `table_error` for a row."""
    return tuple(int(row[key]) for key in ("table", "n", "inverse_h", "order"))


def bump(x):
    return np.cos(2.5 * np.pi * x) ** 2


def bump_second(x):
    return -12.5 * np.pi**2 * np.cos(5 * np.pi * x)


def wave(x):
    return np.exp(4j * x) * (x * x - 1) ** 2


def wave_second(x):
    return np.exp(4j * x) * (12 * x * x - 4 + 32j * x * (x * x - 1) - 16 * (x * x - 1) ** 2)


def hill(x):
    return np.exp((x + SHIFT) ** 2)


def hill_solution(x, t):
    """The free evolution of `hill` on [-1, 1]."""
    a = 1 / (4j * t) - 1
    centre = (x / (4j * t) + SHIFT) / a
    ends = erf(np.sqrt(a) * (1 - centre)) - erf(np.sqrt(a) * (-1 - centre))
    return np.exp((x + SHIFT) ** 2 / (1 - 4j * t)) * ends / (2 * np.sqrt(a) * np.sqrt(4j * t))


def reflected(f, alphas, derivative=0):
    """A derivative of the Hestenes extension from [-1, 1] of the function whose derivative is f."""
    alphas = np.array(alphas)
    weights = [math.prod((1 + b) / (b - a) for b in alphas if b != a) for a in alphas]
    weights = np.array(weights) * (-alphas) ** derivative

    def extended(x):
        x = np.asarray(x)
        face = np.sign(x)[:, None]
        return np.where(abs(x) <= 1, f(x), f(face - alphas * (x[:, None] - face)) @ weights)

    return extended


def manufactured_source(w, second, n):
    """The source whose solution is ``t prod_j w(x_j)``; its Laplacian is a train of rank 2."""
    box = aa.BoxDomain.cube(n, -1, 1)
    cores = [[[w, second]], *[[[w, second], [0, w]]] * (n - 2), [[second], [w]]]
    laplacian = aa.TTFunction(cores if n > 1 else [[[second]]], box)
    return aa.Source([(1j, aa.CPFunction.product(w, box)), (lambda t: t, laplacian)])


def source_problem(table, n, order=None):
    """The source, the point and the exact value at t = 1, for Table 1 or 2."""
    w, second = (bump, bump_second) if table == 1 else (wave, wave_second)
    point = np.array([0.1] + [0.4 if table == 1 else 0.1] * (n - 1))
    exact = np.prod(w(point))
    if table == 1 and order:
        alphas = 1 / np.arange(1, order + 2)
        w, second = reflected(w, alphas), reflected(second, alphas, 2)
    return manufactured_source(w, second, n), point, exact


def table_error(table, n, inverse_h, order, **knobs):
    """The absolute error of one entry, in the paper's setting."""
    knobs = {"h": 1 / inverse_h, "D": 4, "generator": aa.HermiteGaussian(order), **knobs}
    if table == 3:
        extension = aa.HestenesExtension(1 / np.arange(1, order + 2))
        g = aa.CPFunction.product(hill, aa.BoxDomain.cube(n, -1, 1))
        u = aa.SchrodingerSolver(extension=extension, **knobs).solve(g, 1.0)
        point = np.array([0.2] + [0.1] * (n - 1))
        exact = np.prod(hill_solution(point, 1.0))
    else:
        source, point, exact = source_problem(table, n, order)
        extension = aa.NaturalExtension()
        solver = aa.SchrodingerSolver(tau=0.5 / inverse_h, D0=4, extension=extension, **knobs)
        u = solver.solve(None, 1.0, source)
    return abs(complex(u(point)) - exact)
