"""References for systems in baths, which share no code with the package. All have hbar = 1."""

import itertools

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

DENSITIES = {
    "Ohmic": lambda w: w * np.exp(-w),
    "sub-Ohmic": lambda w: np.sqrt(w / np.pi) * np.exp(-w),
    "super-Ohmic": lambda w: w**3 / 2 * np.exp(-w),
    "Drude": lambda w: 2 / np.pi * w / (w * w + 1),
    "peaked": lambda w: 2 / np.pi * 0.03 * w / ((w * w - 1) ** 2 + (0.03 * w) ** 2),
    "cut off": lambda w: w * (w < 1),
}
"""Shapes of spectral densities. Each has its typical energy at 1, and ``J / w`` the integral 1."""

SPIN_BOSON = {
    "weak": (
        1,
        lambda w: np.pi / 2 * 0.1 * w * np.exp(-w / 2),
        0.2,
        15,
        [0.1058, -0.0296, 0.2518, -0.1850, -0.3566, -0.1670, -0.3784, -0.5275, -0.4140, -0.5059],
    ),
    "strong": (
        1,
        lambda w: np.pi / 2 * 0.4 * w * np.exp(-w / 2),
        0.2,
        10,
        [0.0036, -0.1971, -0.5293, -0.6214, -0.7127, -0.7515, -0.7736, -0.7895, -0.7941, -0.8003],
    ),
    "Drude": (
        0,
        lambda w: 0.2 * w / (w**2 + 1),
        1,
        10,
        [-0.3239, -0.3687, 0.6391, -0.3077, -0.2048, 0.4377, -0.2554, -0.1002, 0.2958, -0.2029],
    ),
}
"""For ``H = bias Z + X`` in a bath on Z: the bias, J, kT, the duration, and <Z> at ten equal steps
from the upper state. The values are from the HEOM solver of QuTiP 5.3.1, and good to about 1e-3."""


def density(shape, reorganization, cutoff):
    return lambda w: np.pi * reorganization * DENSITIES[shape](w / cutoff)


def discretised(J, cutoff, duration, reach=400):
    """Return energies and squared couplings of a fine Gauss rule for ``J dw / pi``, up to `reach`
    times the `cutoff`. Its panels shrink towards zero, and are narrow around the `cutoff`."""
    x, weights = np.polynomial.legendre.leggauss(8)
    parts = np.geomspace(1e-14, 1, 48), np.linspace(0.8, 1.2, 21), np.geomspace(1, reach, 30)
    even = np.arange(0, min(reach, 25) * cutoff, 4 / duration)
    breaks = np.union1d(cutoff * np.concatenate(parts), even)
    half = np.diff(breaks)[:, None] / 2
    w = (breaks[:-1, None] + half * (1 + x)).ravel()
    return w, J(w) * (half * weights).ravel() / np.pi


def line_shape(J, cutoff, temperature, times):
    """Return ``g(t)``, the double integral over time of the bath's correlation function."""
    w, squares = discretised(J, cutoff, max(times), 1e5)
    phases, warm = np.outer(times, w), 1 / np.tanh(w / temperature / 2) if temperature else 1
    return (2 * warm * np.sin(phases / 2) ** 2 + 1j * (np.sin(phases) - phases)) @ (squares / w**2)


def oscillator_with_friction(J, cutoff, temperature, frequency, shift, times):
    """Return <x> and <x^2> of ``frequency (x^2 + p^2) / 2`` in a bath on x, with the counterterm.
    It starts in its own ground state, displaced by `shift`."""
    w, squares = discretised(J, cutoff, max(times), 40)
    kept = (w > 1e-9 * cutoff) & (squares > 1e-14)
    w, forces = np.append(frequency, w[kept]), np.sqrt(2 * squares[kept])
    matrix = np.diag(w)
    matrix[0, 1:] = matrix[1:, 0] = forces
    matrix[0, 0] += forces**2 @ (1 / w[1:])
    values, modes = np.linalg.eigh(np.sqrt(np.outer(w, w)) * matrix)
    rates = np.sqrt(values.clip(min=1e-30))
    phases = np.outer(times, rates)
    of_x = (modes[0] * np.cos(phases)) @ modes.T * np.sqrt(frequency / w)
    of_p = (modes[0] * np.sin(phases) / rates) @ modes.T * np.sqrt(frequency * w)
    variances = (
        np.append(1, 1 / np.tanh(w[1:] / temperature / 2) if temperature else w[1:] * 0 + 1) / 2
    )
    mean = shift * of_x[:, 0]
    return mean, mean**2 + (of_x**2 + of_p**2) @ variances


def by_hierarchy(H, baths, start, times, terms=3, depth=6):
    """Return the density matrix at `times` in Drude baths, by the hierarchical equations of motion
    (Tanimura and Kubo, 1989), with the terminator of Ishizaki and Tanimura (2005).

    `H` is a callable of time. Each of the `baths` has a coupling, a reorganization energy, a cutoff
    and a temperature. `terms` is the number of Matsubara frequencies.
    """
    n, exponents, terminator = len(start), [], 0
    for coupling, reorganization, cutoff, temperature in baths:
        strength, matsubara = (
            reorganization * cutoff,
            2 * np.pi * temperature * np.arange(1, terms + 1),
        )
        rates = np.append(cutoff, matsubara)
        weights = np.append(
            strength * (1 / np.tan(cutoff / temperature / 2) - 1j),
            4 * strength * temperature * matsubara / (matsubara**2 - cutoff**2),
        )
        rest = 2 * reorganization * temperature / cutoff - (weights.real / rates).sum()
        left, right = np.kron(coupling, np.eye(n)), np.kron(np.eye(n), coupling.T)
        terminator = terminator + rest * (left - right) @ (left - right)
        exponents += [(rate, c, left, right) for rate, c in zip(rates, weights, strict=True)]
    count, rates = len(exponents), [row[0] for row in exponents]
    quanta = itertools.combinations_with_replacement(range(count + 1), depth)
    labels = [tuple(map(chosen.count, range(count))) for chosen in quanta][::-1]
    index = {label: k for k, label in enumerate(labels)}
    generator = -sparse.kron(sparse.diags_array(np.array(labels) @ rates), np.eye(n * n))
    generator -= sparse.kron(sparse.eye_array(len(labels)), terminator)
    for j, (_, c, left, right) in enumerate(exponents):
        lower = [
            (k, index[(*m[:j], m[j] - 1, *m[j + 1 :])], m[j]) for m, k in index.items() if m[j]
        ]
        rows, columns, counts = np.transpose(lower)
        down = sparse.coo_array((np.sqrt(counts), (rows, columns)), (len(labels),) * 2)
        size = np.sqrt(abs(c))
        generator = generator - 1j * sparse.kron(down, c * left - c.conjugate() * right) / size
        generator = generator - 1j * size * sparse.kron(down.T, left - right)
    generator = generator.tocsr()

    def slope(t, y):
        stack, now = y.reshape(-1, n, n), H(t)
        return generator @ y - 1j * (now @ stack - stack @ now).ravel()

    first = np.zeros(len(labels) * n * n, complex)
    first[: n * n] = np.outer(start, np.conj(start)).ravel()
    found = solve_ivp(slope, (0, times[-1]), first, t_eval=times, rtol=1e-6, atol=1e-8)
    return found.y[: n * n].T.reshape(-1, n, n)
