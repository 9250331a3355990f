"""The right answer to a problem, verified at two resolutions, and the distance from it."""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np

from .dense import Dense, Unfit, along

AGREEMENT = 0.1
"""Two resolutions must agree to this share of the tolerance, so the finer adds little error."""
FIRST_WAVENUMBER = {1: 12.0, 2: 6.0, 3: 3.6}
"""What the coarsest basis resolves, by the number of axes. Less would seldom be accepted."""
LEAST_SIZE = 12
"""A short axis gets as many functions as this at first, to hold the harmonics of a lattice."""
REFINEMENT = 1.4
"""The ratio of resolutions. Even with a jump, the finer then has under half the error."""
ON_A_RING = 10
"""There a resolution adds at least so many functions: one more order of diffraction on each side,
by the finest ordinary lattice. With fewer, two resolutions can lack the same order."""
MOST_UNKNOWNS = {1: 1000, 2: 30_000, 3: 90_000}
"""The largest reference, by the number of axes, which takes about a second."""
BEST_GAIN = 100
"""The most by which one refinement is expected to shrink the gap. It ends hopeless ladders."""
STRIP = 0.12
"""The outer share of an open axis that counts as its edge. It holds a few points of any basis."""
AT_EDGE = 0.05
"""The norm at the edge may be this share of the tolerance, so that the box does not matter."""
LEAST_GAP = 0.02
"""The least gap above a ground state. Below it the state is too sensitive to be well posed."""
SAME_LEVEL = 4.0
"""Energies within so many tolerances are one level, as a typical spacing on an axis is 2 to 4."""
LEAST_SPLITTING = 1e-3
"""Energies this near are one level at any tolerance, since the reference would mix them too."""
LEAST_DERIVATIVE = 1e-3
"""The least natural size of a gradient. Errors relative to a smaller one would mean little."""


@dataclass(frozen=True)
class Reference:
    """The answer in the bases of its axes, which are given as `modes` at quadrature `points`.

    `waves` is a stack of the final state, or of the eigenstates with `energies`. Errors are
    relative to `scale`: the norm of the wave, or with an absorber the largest that it has had, or
    the natural size of the `derivative`.
    """

    points: list
    weights: list
    modes: list
    waves: np.ndarray
    energies: np.ndarray = ()
    derivative: float = 0.0
    scale: float = 1.0

    def error(self, problem, answer):
        """The error of a derivative, or of a stack of waves given by their values at `points`."""
        if problem.task == "gradient":
            return float(abs(answer - self.derivative) / self.scale)
        roots = [np.sqrt(w) for w in self.weights]
        modes = {j: root[:, None] * self.modes[j] for j, root in enumerate(roots)}
        answer = answer * reduce(np.multiply.outer, roots)

        def distance(values, wave):
            return np.linalg.norm(values - along(modes, wave, problem.ndim))

        if problem.task == "run":
            return float(distance(answer[0], self.waves[0]) / self.scale)
        found = along({j: m.T for j, m in modes.items()}, answer, problem.ndim)
        overlaps = found.reshape(len(found), -1) @ self.waves.reshape(len(self.waves), -1).conj().T
        errors = []
        for k, values in enumerate(answer):
            mix = overlaps[k] * self.level(problem, k)
            mix = mix / np.linalg.norm(mix) if mix.any() else np.eye(len(mix))[k]
            errors.append(distance(values, np.tensordot(mix, self.waves, 1)))
        # A state that is given twice lies in its level, but is not orthogonal to its copy.
        twice = abs(np.triu(overlaps @ overlaps.conj().T, 1)).max() / 2
        return float(np.max([*errors, twice]))

    def level(self, problem, k):
        """Which of the eigenstates count as having the energy of state `k`."""
        width = max(SAME_LEVEL * problem.tol, LEAST_SPLITTING) * (problem.task == "excited")
        return abs(self.energies - self.energies[k]) <= width


def _sizes(problem, rung):
    """Those of the bases. Each holds the fastest data, and one more order of its fine lattice than
    it does on the last `rung`."""
    sizes = []
    for j, axis in enumerate(problem.axes):
        data, lattice = (
            max((term.factors[j].carrier for term in terms if j in term.factors), default=0)
            for terms in (problem.data + problem.sources, problem.potential)
        )
        per_wavenumber = (axis.upper - axis.lower) / np.pi
        first = max(LEAST_SIZE, FIRST_WAVENUMBER[problem.ndim] * per_wavenumber)
        more = ON_A_RING * rung * (axis.boundary == "periodic")
        fast = (data + (rung + 1) * lattice) * per_wavenumber
        sizes.append(max(first * REFINEMENT**rung, first + more) + fast)
    return sizes


def reference(problem):
    """Refine until two resolutions agree, and return the finer. This may raise `Unfit`."""
    room = MOST_UNKNOWNS[problem.ndim] / (problem.levels * math.prod(_sizes(problem, 0)))
    last = math.floor(math.log(room, REFINEMENT) / problem.ndim)
    coarse = bases = None
    for rung in range(last + 1):
        sizes = [math.ceil(size) for size in _sizes(problem, rung)]
        dense = Dense(problem, sizes, rung)
        fine, at_edge = _eigenstates(dense) if problem.stationary else _run(dense)
        if coarse:
            gap = fine.error(problem, _answer(problem, coarse, bases, fine.points))
            # A coarse basis spreads its own error to the edge, so that much is excused.
            if at_edge > AT_EDGE * problem.tol + gap:
                raise Unfit("the wave reaches the edge")
            if gap < AGREEMENT * problem.tol:
                if at_edge > AT_EDGE * problem.tol:
                    raise Unfit("the wave reaches the edge")
                return fine
            if gap > AGREEMENT * problem.tol * BEST_GAIN ** (last - rung):
                break
        coarse, bases = fine, dense.bases
    raise Unfit("the resolutions disagree")


def _answer(problem, coarse, bases, points):
    """A coarse reference in the form that `Reference.error` takes."""
    if problem.task == "gradient":
        return coarse.derivative
    modes = {j: basis.at(points[j]) for j, basis in enumerate(bases)}
    return along(modes, coarse.waves[: problem.count], problem.ndim)


def _in_bases(dense, waves, **more):
    tables = ([getattr(b, name) for b in dense.bases] for name in ("points", "weights", "modes"))
    return Reference(*tables, waves, **more)


def _eigenstates(dense):
    """The reference at one resolution, and the largest norm of a state at the edge."""
    problem = dense.problem
    energies, states = dense.eigenstates()
    result = _in_bases(dense, states, energies=energies)
    if problem.task == "ground" and energies[1] - energies[0] < LEAST_GAP:
        raise Unfit("the gap is tiny")
    if result.level(problem, problem.count - 1)[-1]:
        raise Unfit("the highest level is incomplete")
    return result, max(map(dense.edge(STRIP), states[: problem.count]))


def _run(dense):
    """The reference at one resolution, and the largest relative norm at the edge at any time."""
    problem, edge, at_edge = dense.problem, dense.edge(STRIP), 0.0
    peak = 0.0
    for waves in dense.run():
        at_edge = np.maximum(at_edge, [edge(wave) for wave in waves])
        peak = max(peak, np.linalg.norm(waves[0]))
    if problem.task == "run":
        scale = peak if "absorber" in problem.words else np.linalg.norm(waves)
        return _in_bases(dense, waves, scale=scale), at_edge[0] / scale
    (u, du), norms = waves, [np.linalg.norm(wave) for wave in waves]
    parts = dense.parts(problem.observable)
    observed = dense.add(np.zeros_like(waves[:1]), problem.observable.coefficient, parts, waves[:1])
    mean = np.vdot(u, observed).real / norms[0] ** 2
    derivative = 2 * np.vdot(observed - mean * u, du).real / norms[0] ** 2
    scale = 2 * np.linalg.norm(observed) * norms[1] / norms[0] ** 2
    if scale < LEAST_DERIVATIVE:
        raise Unfit("the parameter hardly acts")
    result = _in_bases(dense, waves[:1], derivative=derivative, scale=scale)
    return result, max(at_edge / norms)
