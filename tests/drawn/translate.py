"""A problem in the terms of aatensor, as a user would write it: with no hint of its breaks."""

import operator
from functools import reduce

import numpy as np
import torch

import aatensor as aa


def solver(problem, p=None):
    """The solver of `problem`. The tensor `p` is the coefficient of a varied term."""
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
