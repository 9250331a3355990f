"""The wave in momentum space.

The Fourier transform maps Gaussians to Gaussians, as the propagator of a quadratic Hamiltonian
does. So it is written as a propagator, and `ExactSolver` applies it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import overload

from torch import Tensor

from .._domains.box import check_continuous
from .._functions.separated import check_function, metadata_of, stored_of, wrap
from .._functions.vector import VectorFunction, WaveFunction, joined, on_levels
from .._propagators import flow as flows
from .._propagators.base import Propagator1D
from .._solvers.evolution import Evolution, W
from .._solvers.exact.solvers import ExactSolver
from .state import hbar_of, own_axes


class _Fourier(Propagator1D):
    """The Fourier transform of one axis, as a propagator that ignores the time."""

    def flow(self, t: Tensor) -> flows.Flow:
        return flows.fourier(self.hbar, t.device)


@overload
def momentum_space(u: W, *, hbar: float | None = None, tol: float | None = None) -> W: ...


@overload
def momentum_space(
    u: Sequence[W], *, hbar: float | None = None, tol: float | None = None
) -> Evolution[W]: ...


def momentum_space(
    u: WaveFunction | Sequence[W], *, hbar: float | None = None, tol: float | None = None
) -> WaveFunction | Evolution[W]:
    """``(2 pi hbar)^(-n/2) integral exp(-i p.x / hbar) u(x) dx``, as a function of ``p``.

    It keeps the norm, and is exact for a solution; other functions are fitted to within `tol`.
    """
    if isinstance(u, Sequence):
        return Evolution(momentum_space(state, hbar=hbar, tol=tol) for state in u)
    if isinstance(u, VectorFunction):
        parts = VectorFunction([momentum_space(part, hbar=hbar, tol=tol) for part in u])
        result = stored_of(joined(parts))
        metadata = result.metadata.surviving(metadata_of(joined(u)).survival)
        return on_levels(wrap(replace(result, metadata=metadata)))
    check_function(u, "u")
    if own_axes(u) < u.ndim:
        raise ValueError(
            "in a bath the system has no wave of its own to transform; use wigner, momentum_mean "
            "or momentum_variance"
        )
    check_continuous(u.domain, range(u.ndim), "a momentum")
    hbar = hbar_of(u, hbar)
    # All axes are treated alike, so the train keeps its order.
    stored, solver = stored_of(u), ExactSolver(_Fourier(hbar=hbar), tol=tol)
    result = stored_of(solver.solve(u.permute(u.axis_order) if stored.metadata.order else u, 1.0))
    return wrap(replace(result, metadata=stored.metadata.transformed(hbar)))
