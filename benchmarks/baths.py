"""Systems in baths, beside the hierarchical equations of motion (HEOM) of QuTiP.

Our time counts the fit and all rungs. QuTiP gets the first settings, from a list of rising cost, at
which it is within ``atol`` of the reference. Its time counts its own fit of the bath, and the time
of that search is stated apart.
"""

import time
import warnings
from functools import partial

import numpy as np
import scipy.linalg
import scipy.special
from measure import Row, peak_gb, span, timed
from open_systems import SPIN_BOSON
from potentials import on_one_thread
from sites import UP, X, Z

import aatensor as aa

ATOL = 0.01
SPIN = aa.Levels(2)
SX, SZ = (aa.Operator.matrix(SPIN, 0, m) for m in (X, Z))

FMO = np.array(
    [
        [410, -87.7, 5.5, -5.9, 6.7, -13.7, -9.9],
        [-87.7, 530, 30.8, 8.2, 0.7, 11.8, 4.3],
        [5.5, 30.8, 210, -53.5, -2.2, -9.6, 6.0],
        [-5.9, 8.2, -53.5, 320, -70.7, -17.0, -63.3],
        [6.7, 0.7, -2.2, -70.7, 480, 81.1, -1.3],
        [-13.7, 11.8, -9.6, -17.0, 81.1, 630, 39.7],
        [-9.9, 4.3, 6.0, -63.3, -1.3, 39.7, 440],
    ]
)
"""The Hamiltonian of the Fenna-Matthews-Olson complex in 1/cm, by Adolphs and Renger (2006). The
baths are those of Ishizaki and Fleming (2009), with a memory of 50 fs."""

HBAR = 5308.837
"""In fs / cm."""


def _qutip():
    with warnings.catch_warnings(action="ignore"):
        import qutip
        import qutip.solver.heom
    return qutip


def _by_heom(H, baths, depth, start, times, observables):
    """`baths` are pairs of an environment of exponentials and a coupling, as matrices."""
    qutip = _qutip()
    pairs = [(environment, qutip.Qobj(A)) for environment, A in baths]
    options = {"progress_bar": False, "nsteps": 10**6, "rtol": 1e-5, "atol": 1e-7}
    solver = qutip.solver.heom.HEOMSolver(H, pairs, depth, options=options)
    rho = qutip.Qobj(np.outer(start, np.conj(start)))
    return np.real(solver.run(rho, times, e_ops=list(map(qutip.Qobj, observables))).expect).T


def _in_ohmic_bath(H, A, start, times, observable, bath, exponents, depth):
    """`bath` has the temperature, and the alpha, the cutoff and the power s of QuTiP's density."""
    qutip = _qutip()
    environment = qutip.OhmicEnvironment(*bath)
    span_of_fit = np.linspace(0, times[-1], int(6 * bath[2] * times[-1]))
    fit, _ = environment.approximate("esprit", span_of_fit, Nr=exponents)
    return _by_heom(qutip.Qobj(H), [(fit, A)], depth, start, times, [observable])[:, 0]


def _in_drude_baths(H, couplings, start, times, observables, bath, exponents, depth):
    """`bath` has the temperature, the reorganization energy and the cutoff."""
    qutip = _qutip()
    fit, rest = qutip.DrudeLorentzEnvironment(*bath).approximate(
        "pade", exponents, compute_delta=True
    )
    ends = (qutip.system_terminator(qutip.Qobj(A), rest) for A in couplings)
    generator = sum(ends, qutip.liouvillian(qutip.Qobj(H)))
    return _by_heom(generator, [(fit, A) for A in couplings], depth, start, times, observables)


def _beside_heom(theirs, settings, reference, most=600):
    """Return the time of the first of the `settings` that is good enough, and a description."""
    _qutip()
    begun = time.perf_counter()
    for knobs in settings:
        seconds, found = timed(lambda knobs=knobs: theirs(*knobs), 1)
        search = time.perf_counter() - begun - seconds
        if (error := abs(found - reference).max()) <= ATOL:
            return seconds, f"HEOM {span(seconds)} with {knobs}, after {span(search)} of search"
        if search + seconds > most:
            break
    return np.inf, f"HEOM is {error:.2f} off with {knobs}, after {span(search + seconds)}"


def _by_cost(exponents, depths):
    pairs = [(n, depth) for n in exponents for depth in depths]
    return sorted(
        pairs, key=lambda pair: (2 * pair[0] + 1) ** pair[1] / scipy.special.factorial(pair[1])
    )


def _spin_boson(H, J, temperature, times, atol=ATOL):
    solver = aa.HamiltonianSolver(H, baths=[aa.Bath(SZ, J, temperature)], progress=False)
    return (
        solver.run(aa.CPFunction.product([UP], SPIN), times, {"z": SZ}, atol=atol)
        .records["z"]
        .numpy()
        .real
    )


def _warm_up():
    _spin_boson(SX, lambda w: w * np.exp(-w) / 10, 0, [1])


@on_one_thread
def spin_boson():
    _warm_up()
    for name, (bias, J, temperature, duration, exact) in SPIN_BOSON.items():
        times, H = np.linspace(0, duration, 11), bias * Z + X
        seconds, found = timed(partial(_spin_boson, bias * SZ + SX, J, temperature, times), 1)
        if name == "Drude":
            theirs = partial(_in_drude_baths, H, [Z], UP, times, [Z], (1, 0.1, 1))
        else:
            alpha = J(2) * np.e / 2
            theirs = partial(_in_ohmic_bath, H, Z, UP, times, Z, (temperature, alpha, 2, 1))
        reference = np.append(1, exact)
        shaped = reference[:, None] if name == "Drude" else reference
        _, peer = _beside_heom(theirs, _by_cost(range(1, 7), range(2, 8)), shaped)
        error = abs(found - reference).max()
        measured, met = f"{span(seconds)}, error {error:.0e}; {peer}", seconds < 6 and error < ATOL
        yield Row(f"the spin-boson model, {name}", measured, "6 s", met)


@on_one_thread
def sub_ohmic_bath():
    """With the coupling Z, J is (pi / 2) alpha sqrt(w cutoff) exp(-w / cutoff). The spin localises
    from about alpha = 0.1."""
    _warm_up()
    times, strength = np.linspace(0, 10, 11), np.pi / 2 * 0.2
    ours = partial(
        _spin_boson, SX / 2, lambda w: strength * np.sqrt(5 * w) * np.exp(-w / 5), 0, times
    )
    (seconds, found), reference = timed(ours, 1), ours(atol=1e-3)
    theirs = partial(_in_ohmic_bath, X / 2, Z, UP, times, Z, (0, strength, 5, 0.5))
    other, peer = _beside_heom(theirs, _by_cost(range(2, 9), range(2, 9)), reference)
    measured = f"{span(seconds)}, error {abs(found - reference).max():.0e}; {peer}"
    yield Row("a cold sub-Ohmic bath, alpha = 0.2", measured, "faster than HEOM", seconds < other)


@on_one_thread
def morse_with_friction():
    """The oscillator has 24 bound levels, starts displaced by 1.5, and runs for ten periods."""
    _warm_up()
    box, times, strength = aa.BoxDomain(-5, 16), np.linspace(0, 20 * np.pi, 41), 0.02
    (q,), (p,) = aa.Operator.position(box), aa.Operator.momentum(box)
    bath = aa.Bath(q, lambda w: strength * w * np.exp(-w / 2), 0.3)

    def potential(x):
        return 12 * (1 - np.exp(-x / 24**0.5)) ** 2 + bath.reorganization_energy * x**2

    def packet(x):
        return np.exp(-((x - 1.5) ** 2) / 2)

    def ours():
        solver = aa.HamiltonianSolver(p**2 / 2 + potential(q), baths=[bath], progress=False)
        return solver.run(aa.CPFunction.product(packet, box), times, {"q": q}, atol=ATOL)

    def theirs(levels, *knobs):
        x, step = np.linspace(-5, 16, 1500, retstep=True)
        hop = np.full(len(x) - 1, -0.5 / step**2)
        energies, states = scipy.linalg.eigh_tridiagonal(
            potential(x) + 1 / step**2, hop, select="i", select_range=(0, levels - 1)
        )
        position, start = states.T * x @ states, packet(x) @ states / np.linalg.norm(packet(x))
        return _in_ohmic_bath(
            np.diag(energies), position, start, times, position, (0.3, strength, 2, 1), *knobs
        )

    seconds, run = timed(ours, 1)
    settings = [
        (levels, *pair) for pair in _by_cost(range(2, 7), range(1, 5)) for levels in (8, 11)
    ]
    other, peer = _beside_heom(theirs, settings, run.records["q"].numpy().real)
    yield Row(
        "a Morse oscillator with friction",
        f"{span(seconds)}; {peer}",
        "faster than HEOM",
        seconds < other,
    )


@on_one_thread
def fmo():
    """Higher ranks would take hours. The run warns that rank 16 is not enough."""
    times, sites, projectors = np.linspace(0, 1000, 11), aa.Levels(7), list(map(np.diag, np.eye(7)))

    def ours():
        baths = [
            aa.Bath(
                aa.Operator.matrix(sites, 0, A), lambda w: 70 * 106.2 * w / (w**2 + 106.2**2), 53.5
            )
            for A in projectors
        ]
        H = aa.Operator.matrix(sites, 0, FMO)
        solver = aa.HamiltonianSolver(H, hbar=HBAR, baths=baths, max_rank=16, progress=False)
        start, observe = aa.CPFunction.product([np.eye(7)[0]], sites), {"p": _populations}
        return solver.run(start, times, observe, atol=ATOL).records["p"].numpy()

    theirs = partial(
        _in_drude_baths, FMO, projectors, np.eye(7)[0], times / HBAR, projectors, (53.5, 35, 106.2)
    )
    reference = theirs(2, 4)
    _, peer = _beside_heom(theirs, [(0, 2), (1, 2), (1, 3), (2, 3), (1, 4), (2, 4)], reference)
    seconds, found = timed(ours, 1)
    error = abs(found - reference).max()
    measured = f"{span(seconds)}, {error:.0e} from HEOM with (2, 4); {peer}"
    yield Row("FMO at 77 K, to 1 ps", measured, "10 min, 0.01", seconds < 600 and error < ATOL)


def _populations(u):
    return aa.density_matrix(u).diagonal().real


@on_one_thread
def long_weak_bath():
    _warm_up()
    base, found = peak_gb(), []
    for duration in 15, 150:
        job = partial(_spin_boson, SZ + SX, lambda w: 0.0157 * w * np.exp(-w / 2), 0.2)
        found.append((timed(partial(job, np.linspace(0, duration, 11)), 1)[0], peak_gb()))
    (short, small), (long, large) = found
    measured = f"time {long / short:.0f}× (to {span(long)}), memory {large / max(small, base):.1f}×"
    met = long <= 100 * short and large <= 15 * small
    yield Row("a weak bath, for ten times as long", measured, "100×, 15×", met)


CASES = [spin_boson, sub_ohmic_bath, morse_with_friction, fmo, long_weak_bath]
