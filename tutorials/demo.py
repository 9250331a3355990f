"""Solve the Schrödinger equation in 200 dimensions, and compare with the exact solution."""

import time

import numpy as np
from scipy.special import erf

import aatensor as aa

n, t, tol = 200, 1.0, 1e-10
points = np.random.default_rng(0).uniform(-0.2, 0.4, (1000, n))

start = time.perf_counter()
g = aa.CPFunction.product(lambda x: np.exp((x + 0.3) ** 2), aa.BoxDomain.cube(n, -1, 1))
u = aa.SchrodingerSolver(tol=tol).solve(g, t)
values = u(points).numpy()
seconds = time.perf_counter() - start

root = np.sqrt(1 / (4j * t) - 1)
centre = (points / (4j * t) + 0.3) / root**2
ends = (erf(root * (1 - centre)) + erf(root * (1 + centre))) / (2 * root * np.sqrt(4j * t))
exact = (np.exp((points + 0.3) ** 2 / (1 - 4j * t)) * ends).prod(1)
error = abs(values - exact).max() / abs(exact).max()

print(u)
print(f"Solved and evaluated at {len(points)} points in {seconds:.2f} s.")
print(f"Error against the exact solution: {error:.1e}")
print(f"Estimated error: {u.error_estimate:.1e}; asked for: {tol:g}")
raise SystemExit(int(error > tol))
