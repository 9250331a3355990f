"""Solve the time-dependent Schrödinger equation in 1 to thousands of dimensions."""

from ._domains import BoxDomain
from ._errors import AccuracyWarning
from ._extensions import Extension, HestenesExtension, NaturalExtension
from ._functions.formats import CPFunction, TTFunction
from ._functions.separated import SeparatedFunction
from ._generating import GeneratingFunction, HermiteGaussian, LaguerreGaussian
from ._propagators.equations import Propagator1D
from ._propagators.flow import Flow
from ._solvers.base import Solver
from ._solvers.exact import ExactSolver, HeatSolver, SchrodingerSolver
from ._solvers.potentials import HarmonicPotential, UniformField, UniformPotential
from ._solvers.quadrature import ContourQuadrature, TanhSinhQuadrature
from ._solvers.sources import Source
