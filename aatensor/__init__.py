"""Solve the time-dependent Schrödinger equation in 1 to thousands of dimensions."""

from ._domains import BoxDomain
from ._errors import AccuracyWarning
from ._extensions import Extension, HestenesExtension, NaturalExtension
from ._functions.formats import CPFunction, TTFunction
from ._functions.separated import SeparatedFunction
from ._generating import GeneratingFunction, HermiteGaussian, LaguerreGaussian
from ._observables import (
    autocorrelation,
    entanglement_entropy,
    expectation,
    kinetic_energy,
    marginal,
    momentum_mean,
    momentum_space,
    momentum_variance,
    position_mean,
    position_variance,
    probability,
    sample,
)
from ._plotting import animate, plot_convergence, plot_ranks
from ._propagators.equations import Propagator1D
from ._propagators.flow import Flow
from ._solvers.base import Solver
from ._solvers.exact import ExactSolver, HeatSolver, SchrodingerSolver
from ._solvers.optics import fresnel
from ._solvers.potentials import HarmonicPotential, UniformField, UniformPotential
from ._solvers.quadrature import ContourQuadrature, TanhSinhQuadrature
from ._solvers.sources import Source
from ._splitting.builders import absorbing_layer, sum_of_terms
from ._splitting.solver import SplitStepSolver, Trajectory
from ._storage import load

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "BoxDomain",
    "CPFunction",
    "ContourQuadrature",
    "ExactSolver",
    "Extension",
    "Flow",
    "GeneratingFunction",
    "HarmonicPotential",
    "HeatSolver",
    "HermiteGaussian",
    "HestenesExtension",
    "LaguerreGaussian",
    "NaturalExtension",
    "Propagator1D",
    "SchrodingerSolver",
    "SeparatedFunction",
    "Solver",
    "Source",
    "SplitStepSolver",
    "TTFunction",
    "TanhSinhQuadrature",
    "Trajectory",
    "UniformField",
    "UniformPotential",
    "absorbing_layer",
    "animate",
    "autocorrelation",
    "entanglement_entropy",
    "expectation",
    "fresnel",
    "kinetic_energy",
    "load",
    "marginal",
    "momentum_mean",
    "momentum_space",
    "momentum_variance",
    "plot_convergence",
    "plot_ranks",
    "position_mean",
    "position_variance",
    "probability",
    "sample",
    "sum_of_terms",
]
