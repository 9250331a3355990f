"""Solve the time-dependent Schrödinger equation in 1 to thousands of dimensions."""

from ._accuracy import AccuracyWarning
from ._axes.problem import Boundary
from ._domains.box import BoxDomain, Levels, WholeSpace
from ._functions.cp import CPFunction
from ._functions.separated import SeparatedFunction
from ._functions.tt import TTFunction
from ._functions.vector import VectorFunction, WaveFunction
from ._generating import GeneratingFunction, HermiteGaussian, LaguerreGaussian
from ._inputs.types import Bases, Breaks, Factor, PerAxis, Scalar, Values
from ._observables.density import marginal, populations, probability, sample
from ._observables.elements import matrix_elements
from ._observables.entanglement import entanglement_entropy, schmidt_values
from ._observables.moments import (
    momentum_mean,
    momentum_variance,
    position_mean,
    position_variance,
)
from ._observables.momentum import momentum_space
from ._observables.motion import flux, kinetic_energy
from ._observables.overlaps import autocorrelation, expectation
from ._observables.reduced import density_matrix
from ._observables.spectrum import spectrum
from ._observables.wigner import wigner
from ._operators.algebra.operator import Operator
from ._operators.builders import absorbing_layer, sum_of_products, sum_of_terms
from ._operators.exact import ExactPotential, HarmonicPotential, UniformField, UniformPotential
from ._operators.matrix import MatrixPotential
from ._operators.nuclei import coulomb
from ._plotting.animation import animate
from ._plotting.charts import plot_convergence, plot_ranks, plot_spectrum, plot_wigner
from ._propagators.base import Propagator1D
from ._propagators.flow import Flow
from ._propagators.heat import HeatPropagator
from ._propagators.oscillator import OscillatorPropagator
from ._solvers.base import Solver
from ._solvers.evolution import Evolution
from ._solvers.exact.optics import fresnel
from ._solvers.exact.solvers import ExactSolver, HeatSolver, SchrodingerSolver
from ._solvers.fitting.extensions import Extension, HestenesExtension, NaturalExtension
from ._solvers.hamiltonian.api.solver import HamiltonianSolver
from ._solvers.hamiltonian.api.split_step import SplitStepSolver
from ._solvers.hamiltonian.api.trajectory import Trajectory
from ._solvers.hamiltonian.baths.bath import Bath
from ._solvers.hamiltonian.eigen.symmetry import Symmetry
from ._solvers.sources.contour import ContourQuadrature
from ._solvers.sources.quadrature import Quadrature
from ._solvers.sources.source import Source, SourceLike
from ._solvers.sources.tanh_sinh import TanhSinhQuadrature
from ._storage.files import load, save
from ._storage.processes import send_by_value as _send_by_value

_send_by_value(__name__)

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Bases",
    "Bath",
    "Boundary",
    "BoxDomain",
    "Breaks",
    "CPFunction",
    "ContourQuadrature",
    "Evolution",
    "ExactPotential",
    "ExactSolver",
    "Extension",
    "Factor",
    "Flow",
    "GeneratingFunction",
    "HamiltonianSolver",
    "HarmonicPotential",
    "HeatPropagator",
    "HeatSolver",
    "HermiteGaussian",
    "HestenesExtension",
    "LaguerreGaussian",
    "Levels",
    "MatrixPotential",
    "NaturalExtension",
    "Operator",
    "OscillatorPropagator",
    "PerAxis",
    "Propagator1D",
    "Quadrature",
    "Scalar",
    "SchrodingerSolver",
    "SeparatedFunction",
    "Solver",
    "Source",
    "SourceLike",
    "SplitStepSolver",
    "Symmetry",
    "TTFunction",
    "TanhSinhQuadrature",
    "Trajectory",
    "UniformField",
    "UniformPotential",
    "Values",
    "VectorFunction",
    "WaveFunction",
    "WholeSpace",
    "absorbing_layer",
    "animate",
    "autocorrelation",
    "coulomb",
    "density_matrix",
    "entanglement_entropy",
    "expectation",
    "flux",
    "fresnel",
    "kinetic_energy",
    "load",
    "marginal",
    "matrix_elements",
    "momentum_mean",
    "momentum_space",
    "momentum_variance",
    "plot_convergence",
    "plot_ranks",
    "plot_spectrum",
    "plot_wigner",
    "populations",
    "position_mean",
    "position_variance",
    "probability",
    "sample",
    "save",
    "schmidt_values",
    "spectrum",
    "sum_of_products",
    "sum_of_terms",
    "wigner",
]
