"""Take the cores of `to_cores` to TeNPy, and TeNPy's states back to cores for `from_cores`.

Tutorial 5, the tests and the benchmarks use these functions. They need ``physics-tenpy``, and use
no conserved charges.
"""

import numpy as np
from tenpy.algorithms.dmrg import TwoSiteDMRGEngine
from tenpy.linalg.np_conserved import Array, LegCharge
from tenpy.models.lattice import Lattice
from tenpy.models.model import MPOModel
from tenpy.networks.mpo import MPO, MPOEnvironment
from tenpy.networks.mps import MPS
from tenpy.networks.site import Site


def _sites(cores):
    return [Site(LegCharge.from_trivial(core.shape[1]), sort_charge=False) for core in cores]


def as_mps(cores):
    """Return the normalised MPS of cores ``(r, m, r')``."""
    tensors = [np.asarray(core).transpose(1, 0, 2) for core in cores]
    psi = MPS.from_Bflat(_sites(cores), tensors, form=None, unit_cell_width=1)
    psi.canonical_form()
    return psi


def as_mpo(cores):
    """Return the MPO of cores ``(D, out, in, D')``."""
    tensors = []
    for core in cores:
        signs = zip(core.shape, (1, 1, -1, -1), strict=True)
        legs = [LegCharge.from_trivial(size, qconj=sign) for size, sign in signs]
        tensors.append(Array.from_ndarray(np.asarray(core), legs, labels=["wL", "p", "p*", "wR"]))
    inner = [None] * len(cores)
    return MPO(_sites(cores), tensors, "finite", [0, *inner], [*inner, 0], mps_unit_cell_width=1)


def cores_of(psi):
    """Return the cores ``(r, m, r')`` of a finite MPS."""
    return [psi.get_B(j).transpose(["vL", "p", "vR"]).to_ndarray() for j in range(psi.L)]


def energy_by_tenpy(state, hamiltonian):
    """Return the expectation of the MPO `hamiltonian` in the MPS `state`, both given as cores."""
    psi = as_mps(state)
    return MPOEnvironment(psi, as_mpo(hamiltonian), psi).full_contraction(0).real


def ground_state_by_tenpy(hamiltonian, rank=30):
    """Return the cores of the ground state that TeNPy's DMRG finds from a random product."""
    rng, H = np.random.default_rng(0), as_mpo(hamiltonian)
    psi = as_mps([rng.normal(size=(1, core.shape[1], 1)) + 0j for core in hamiltonian])
    model = MPOModel(Lattice([1], H.sites, bc="open", bc_MPS="finite"), H)
    options = {"trunc_params": {"chi_max": rank, "svd_min": 1e-10}, "max_E_err": 1e-12}
    TwoSiteDMRGEngine(psi, model, options).run()
    return cores_of(psi)
