"""Discrete axes: a qubit beside QuTiP, spins with modes, and a Heisenberg chain beside TeNPy.

Each peer gets the loosest settings, from a short list, at which its error is no larger than ours.
That search is not timed. TeNPy conserves no charges here, and neither do we.
"""

import warnings

import numpy as np
import sites
import torch
from measure import Row, race, span, timed
from scipy.integrate import solve_ivp
from sites import DOWN, UP, X, Z
from tenpy_exchange import as_mps, cores_of
from threadpoolctl import threadpool_limits

import aatensor as aa


def _one_thread():
    torch.set_num_threads(1)
    threadpool_limits(1)


def _pulse(t):
    return 1.2 * np.exp(-((t - 5) ** 2) / 4) * np.cos(2 * t)


def qubit():
    """Our error is far below the 1e-6 that we ask for. QuTiP need only reach 1e-6."""
    with warnings.catch_warnings(action="ignore"):
        import qutip
    _one_thread()
    times, spin = np.linspace(0, 10, 300), aa.Levels(2)

    def slope(t, y):
        return -1j * (Z + _pulse(t) * X) @ y

    waves = solve_ivp(slope, (0, 10), [1 + 0j, 0], "DOP853", times, rtol=1e-13, atol=1e-14).y
    exact = np.diag(Z) @ abs(waves) ** 2

    def ours():
        x, z = (aa.Operator.matrix(spin, 0, m) for m in (X, Z))
        solver = aa.HamiltonianSolver([z, (_pulse, x)], tol=1e-6)
        return solver.run(aa.CPFunction.product([UP], spin), times, {"z": z}).records["z"].numpy()

    def theirs(tol):
        H, options = [qutip.sigmaz(), [qutip.sigmax(), _pulse]], {"rtol": tol, "atol": tol / 100}
        found = qutip.sesolve(H, qutip.basis(2), times, e_ops=[qutip.sigmaz()], options=options)
        return found.expect[0]

    error = abs(ours() - exact).max()
    tol = next(tol for tol in 0.1 ** np.arange(4, 14) if abs(theirs(tol) - exact).max() <= 1e-6)
    (a, b), _ = race(ours, lambda: theirs(tol))
    measured = f"{span(a)} against {span(b)}; error {error:.0e}"
    yield Row("a qubit under a pulse, beside QuTiP", measured, "3× + 0.05 s", a <= 3 * b + 0.05)


def four_spins():
    _one_thread()
    seconds, _ = timed(lambda: aa.HamiltonianSolver(sites.heisenberg(4).operator()).eigenstates(16))
    yield Row("all 16 levels of four spins", span(seconds), "0.1 s", seconds <= 0.1)


def spins_with_modes():
    _one_thread()

    def solve(count):
        model = sites.ising_with_modes(count)
        start = aa.CPFunction.product([UP, sites.hermite(0)] * count, model.domain)
        return aa.HamiltonianSolver(model.operator(), tol=1e-2, progress=False).solve(start, 1)

    (few, many), _ = race(lambda: solve(6), lambda: solve(60), repeats=2)
    yield Row("6 Ising spins, each with a mode", span(few), "3 s", few <= 3)
    yield Row("60 of them", f"{span(many)}, {many / few:.1f}×", "15×", many <= 15 * few)


def _tenpy_chain():
    from tenpy.models.spins import SpinChain

    model = SpinChain({"L": 50, "bc_MPS": "finite", "conserve": None, "sort_charge": False})
    # TeNPy's levels are (down, up). The chain and the distances are the same in either order.
    psi = as_mps([np.reshape(spin, (1, 2, 1)) * 1.0 for spin in [UP, DOWN] * 25])
    psi.sites = model.lat.mps_sites()
    return model, psi


def _by_dmrg(rank):
    from tenpy.algorithms.dmrg import TwoSiteDMRGEngine

    model, psi = _tenpy_chain()
    options = {"trunc_params": {"chi_max": rank, "svd_min": 1e-10}, "max_trunc_err": 1.0}
    TwoSiteDMRGEngine(psi, model, {**options, "max_E_err": 1e-6, "max_S_err": 1e-2}).run()
    return cores_of(psi)


def _by_tebd(rank, steps):
    from tenpy.algorithms.tebd import TEBDEngine

    model, psi = _tenpy_chain()
    options = {"order": "4_opt", "dt": 2 / steps, "N_steps": steps, "max_trunc_err": 1.0}
    options["trunc_params"] = {"chi_max": rank, "svd_min": 1e-12}
    with warnings.catch_warnings(action="ignore"):
        TEBDEngine(psi, model, options).run()
    return cores_of(psi)


def _beside_tenpy(work, ours, theirs, finest, settings):
    domain = aa.Levels([2] * 50)
    exact = aa.TTFunction.from_cores(theirs(*finest), None, domain)

    def error(u):
        return float(2 - 2 * abs(u.inner(exact)) / u.norm() / exact.norm()) ** 0.5

    own, u = timed(ours, repeats=1)
    for knobs in settings:
        seconds, cores = timed(lambda knobs=knobs: theirs(*knobs), repeats=1)
        if error(aa.TTFunction.from_cores(cores, None, domain)) <= error(u):
            break
    measured = f"{span(own)} against {span(seconds)} with {knobs}; error {error(u):.0e}"
    return Row(work, measured, "no slower", own <= seconds)


def heisenberg():
    _one_thread()
    model = sites.heisenberg(50)

    def solver():
        return aa.HamiltonianSolver(model.operator(), tol=1e-3, progress=False)

    yield _beside_tenpy(
        "the ground state of 50 spins, beside TeNPy's DMRG",
        lambda: solver().ground_state()[0],
        _by_dmrg,
        (140,),
        [(rank,) for rank in (40, 50, 60, 70, 85, 100)],
    )
    yield _beside_tenpy(
        "their quench to t = 2, beside TeNPy's TEBD",
        lambda: solver().solve(aa.CPFunction.product([UP, DOWN] * 25, model.domain), 2),
        _by_tebd,
        (64, 24),
        [(12, 2), (16, 3), (20, 3), (24, 4), (32, 6), (48, 10)],
    )


CASES = [qubit, four_spins, spins_with_modes, heisenberg]
