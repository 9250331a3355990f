"""Hamiltonians in operators, with their closed forms, for tests and benchmarks alike."""

import numpy as np
from references import Bell

import aatensor as aa

B, P, O = aa.BoxDomain, aa.CPFunction.product, aa.Operator  # noqa: E741
SX, SY, SZ = (O.levels(m) for m in ([[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]))


def variables(box, hbar=1):
    return *O.position(box), *O.momentum(box, hbar)


def plane_wave(*numbers):
    """On a ring or a torus of side 2 pi."""
    box = B.cube(len(numbers), -np.pi, np.pi)
    return P([lambda x, k=k: np.exp(1j * k * x) for k in numbers], box)


def fock_darwin(field, gauge=0.5):
    """An oscillator in a magnetic field. The gauge is symmetric at 0.5, and Landau's at 1."""
    x, y, px, py = variables(B.cube(2, -7, 7))
    return ((px + (1 - gauge) * field * y) ** 2 + (py - gauge * field * x) ** 2 + x**2 + y**2) / 2


def fock_darwin_levels(field, count):
    n, m = np.mgrid[:count, :count]
    omega = np.hypot(1, field / 2)
    return np.sort(((n + 0.5) * (omega + field / 2) + (m + 0.5) * (omega - field / 2)).ravel())[
        :count
    ]


def dephasing(count, time, temperature=1.0, **knobs):
    """The coherence of a spin in an Ohmic bath by thermofield dynamics, and its closed form."""
    omega = (np.arange(count) + 0.5) * 4 / count
    c, n = np.sqrt(0.1 * omega * np.exp(-omega) * 4 / count), 1 / np.expm1(omega / temperature)
    box = B.cube(2 * count, -7, 7)
    q, p = O.position(box), O.momentum(box)
    frequencies = np.column_stack([omega, -omega]).ravel()
    couplings = np.column_stack([c * np.sqrt(n + 1), c * np.sqrt(n)]).ravel()
    H = sum(
        w / 2 * (p[j] ** 2 + q[j] ** 2) + k * SZ * q[j]
        for j, (w, k) in enumerate(zip(frequencies, couplings, strict=True))
    )
    g = P(Bell(0.5), box)
    u = aa.HamiltonianSolver(H, **knobs).solve(aa.VectorFunction([g, g]), time)
    decay = (2 * c**2 / omega**2 * (1 - np.cos(omega * time)) * (2 * n + 1)).sum()
    return complex(aa.expectation(u, SX)), np.exp(-decay)
