"""A problem in the terms of aatensor, as a user would write it: with no hint of its breaks."""

import operator
from functools import reduce

import numpy as np
import torch

import aatensor as aa


def solver(problem, p=None):
    """The solver of `problem`. The tensor `p` is the coefficient of a varied term."""
    if problem.operators:
        boundary = [axis.boundary for axis in problem.axes]
        return aa.HamiltonianSolver(
            _pairs(problem, p), boundary=boundary, tol=problem.tol, progress=False
        )
    levels = range(problem.levels)
    entries = [[[] for _ in levels] for _ in levels]
    for term in problem.potential:
        for row, column, flip in term.places(problem.levels):
            entries[row][column].append((term, flip))
    matrix = [[_entry(problem, terms, p) for terms in row] for row in entries]
    if problem.levels > 1:
        potential = aa.MatrixPotential(matrix)
    else:
        potential = matrix[0][0] if entries[0][0] else aa.CPFunction.product(0, _box(problem))
    return aa.SplitStepSolver(
        potential,
        mass=[axis.mass for axis in problem.axes],
        boundary=[axis.boundary for axis in problem.axes],
        tol=problem.tol,
        progress=False,
    )


def run(problem, p=None):
    """The wave at the end of the run of `problem`."""
    pairs = [(term.pulse, term.coefficient * product(problem, term)) for term in problem.sources]
    source = aa.Source(pairs) if pairs else None
    return solver(problem, p).solve(data(problem, p), problem.time, source=source)


def _pairs(problem, parameter):
    """The Hamiltonian as pairs of a factor of time and an operator."""
    x, p = aa.Operator.position(_box(problem)), aa.Operator.momentum(_box(problem))
    eye = np.eye(problem.levels)
    kinetic = sum(k**2 / (2 * axis.mass) for k, axis in zip(p, problem.axes, strict=True))
    pairs = [(1, kinetic * aa.Operator.levels(eye) if problem.levels > 1 else kinetic)]
    for term in problem.potential:
        A = x[0] ** 0 * (parameter if term.varied else term.coefficient)
        for j, factor in term.factors.items():
            f, count = x[j].map(factor), term.momenta.get(j, 0)
            A *= p[j] * f * p[j] if count == 2 else (f * p[j] + p[j] * f) / 2 if count else f
        if term.entry is not None:
            A *= aa.Operator.levels(np.outer(*eye[list(term.entry)]))
            A += A.adjoint() if term.entry[0] != term.entry[1] else 0
        pairs.append((term.pulse or 1, A))
    return pairs


def data(problem, p=None):
    """The initial wave of `problem`."""
    components = [None] * problem.levels
    for term in problem.data:
        part, level = (
            (p if term.varied else term.coefficient) * product(problem, term),
            term.entry[0],
        )
        components[level] = part if components[level] is None else components[level] + part
    return aa.VectorFunction(components) if problem.levels > 1 else components[0]


def product(problem, term, flip=False):
    """The product of the factors of `term`, or its conjugate, without the coefficient."""
    factors = [_factor(term.factors.get(j), flip) for j in range(problem.ndim)]
    return aa.CPFunction([factors], _box(problem))


def _box(problem):
    return aa.BoxDomain([a.lower for a in problem.axes], [a.upper for a in problem.axes])


def _factor(factor, flip):
    if factor is None:
        return 1
    return lambda x: np.conj(factor(x)) if flip else factor(x)


def _entry(problem, terms, p):
    """A function, a list of pairs if there is a pulse, or None if there are no terms."""
    constant, pairs = [], []
    for term, flip in terms:
        c = p if term.varied else term.coefficient.conjugate() if flip else term.coefficient
        if term.pulse:
            pairs.append((_time_factor(c, term.pulse), product(problem, term, flip)))
        else:
            constant.append(c * product(problem, term, flip))
    total = reduce(operator.add, constant) if constant else None
    return [(1, total)] * bool(constant) + pairs if pairs else total


def _time_factor(coefficient, pulse):
    if torch.is_tensor(coefficient):
        return lambda t: coefficient * torch.as_tensor(pulse(t))
    return lambda t: coefficient * pulse(t)
