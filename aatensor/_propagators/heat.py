"""`HeatPropagator`: the heat equation along one axis, for `HeatSolver` and `ExactSolver`."""

from torch import Tensor

from .._inputs.checks import as_positive
from .base import Propagator1D
from .flow import Flow


class HeatPropagator(Propagator1D):
    """The heat equation ``u_t = diffusivity * u_xx`` along one axis.

    Examples
    --------
    Diffusion along the first axis, and Schrödinger's equation along the second:

    >>> solver = aa.ExactSolver([aa.HeatPropagator(0.1), aa.Propagator1D()])
    """

    def __init__(self, diffusivity: float = 1.0) -> None:
        self.diffusivity = as_positive(diffusivity, "diffusivity")

    def flow(self, t: Tensor) -> Flow:
        """The heat kernel."""
        return Flow(B=4 * self.diffusivity * t)
