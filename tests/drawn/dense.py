"""A problem in a product of bases, and its dense solution. This uses NumPy and SciPy alone.

A wave is an array whose last indices are the level and then the axes.
"""

import math
from functools import reduce

import numpy as np
from scipy.integrate import DOP853
from scipy.linalg import eigh

from .elements import Basis

MOST_WORK = 2e7
"""The most slopes times unknowns in a run. It bounds the time without looking at a clock."""
HEAD_START = 0.15
"""The share of that work by which a run may be behind before it is given up as too long."""
OVERHEAD = 1000
"""The unknowns that cost as much as the calls for one slope do."""
LONG_AXIS = 150
"""The size of a basis whose matrices double the cost of an unknown."""
START_SIZE = 400
"""So many of the lowest product states are diagonalised to start the eigensolver."""
MOST_ITERATIONS = 60
"""Davidson's method needs about 15 unless the coupling swamps the bases."""
SPARE_STATES = 3
"""States beyond those asked for, which show the gap and complete a degenerate level."""
STEP_SHARE = 1e-3
"""The local error of a step, and the residual of an eigenstate, as a share of the tolerance."""


class Unfit(Exception):
    """The problem is ill posed, or its reference would cost too much."""


def along(matrices, wave, ndim):
    """Apply the matrix ``matrices[j]`` along each axis ``j`` that has one."""
    for j, matrix in matrices.items():
        place, shape = wave.ndim - ndim + j, wave.shape
        if j == ndim - 1 > 0:
            wave = wave.reshape(-1, shape[-1]) @ matrix.T
        else:
            wave = np.ascontiguousarray(wave).reshape(math.prod(shape[:place]), shape[place], -1)
            if np.iscomplexobj(wave) and not np.iscomplexobj(matrix):
                wave = (matrix @ wave.view(float)).view(complex)
            else:
                wave = matrix @ wave
        wave = wave.reshape(*shape[:place], len(matrix), *shape[place + 1 :])
    return wave


def _is_single(term):
    """Whether the term is real, constant, on one axis and the same on all levels."""
    plain = term.entry is None and term.pulse is None and not term.coefficient.imag
    return plain and not term.momenta and len(term.factors) == 1


class Dense:
    """The Hamiltonian of `problem` in the eigenfunctions of its axes, `sizes` of them on each."""

    def __init__(self, problem, sizes, rung):
        self.problem, self.shape = problem, (problem.levels, *sizes)
        self.bases = [self._basis(j, size, rung) for j, size in enumerate(sizes)]
        energies = [np.zeros(problem.levels), *(basis.energies for basis in self.bases)]
        self.diagonal = reduce(np.add.outer, energies)
        self.rest = [(t, self.parts(t)) for t in problem.potential if not _is_single(t)]

    def _basis(self, j, size, rung):
        terms = [term for term in self.problem.potential if j in term.factors]
        singles = [term for term in terms if _is_single(term)]
        return Basis(
            self.problem.axes[j],
            lambda x: sum(term.coefficient * term.factors[j](x) for term in singles),
            [b for term in terms for b in term.factors[j].breaks],
            size,
            rung,
        )

    def parts(self, term):
        """The matrices of a term on its axes, for each place that it has among the levels."""
        matrices = {
            j: self.bases[j].matrix(f(self.bases[j].points), term.momenta.get(j, 0))
            for j, f in term.factors.items()
        }
        return [
            (row, column, flip, {j: m.conj().T for j, m in matrices.items()} if flip else matrices)
            for row, column, flip in term.places(self.problem.levels)
        ]

    def add(self, total, coefficient, parts, waves):
        """Add to `total` a term with these `parts` times a stack of `waves`."""
        for row, column, flip, matrices in parts:
            product = along(matrices, waves[:, column], self.problem.ndim)
            total[:, row] += (np.conj(coefficient) if flip else coefficient) * product
        return total

    def coupled(self, waves, t=0.0):
        """All of the Hamiltonian but its diagonal, times a stack of `waves`."""
        total = np.zeros_like(waves)
        for term, parts in self.rest:
            self.add(total, term.coefficient * (term.pulse(t) if term.pulse else 1), parts, waves)
        return total

    def edge(self, strip):
        """A function that gives the norm of a wave within a share `strip` of the open faces."""
        matrices = []
        for j, (axis, basis) in enumerate(zip(self.problem.axes, self.bases, strict=True)):
            if axis.boundary == "open":
                near = abs(basis.points) > (1 - strip) * axis.upper
                matrices.append({j: np.sqrt(basis.weights[near, None]) * basis.modes[near]})
        ndim = self.problem.ndim
        return lambda wave: math.hypot(*(np.linalg.norm(along(m, wave, ndim)) for m in matrices))

    def product(self, term):
        """The coordinates of the product of the factors of `term`, one on each axis."""
        vectors = [b.coordinates(term.factors[j](b.points)) for j, b in enumerate(self.bases)]
        return reduce(np.multiply.outer, vectors)

    def data(self):
        """A stack of the data and, for a gradient, their derivative in the parameter."""
        waves = np.zeros((1 + (self.problem.task == "gradient"), *self.shape), complex)
        for term in self.problem.data:
            product = self.product(term)
            waves[0, term.entry[0]] += term.coefficient * product
            if term.varied:
                waves[1, term.entry[0]] += product
        return waves

    def run(self):
        """Yield the stack of `data` after each step. The derivative obeys the tangent equation.

        The steps are those of DOP853 in the interaction picture, and they stop at each switch.
        """
        problem, waves = self.problem, self.data()
        varied = [(term, self.parts(term)) for term in problem.potential if term.varied]
        sources = [(term.pulse, term.coefficient * self.product(term)) for term in problem.sources]
        pulses = [term.pulse for term in problem.potential + problem.sources if term.pulse]
        work = 0

        def turn(t):
            return reduce(np.multiply.outer, [np.exp(-1j * t * b.energies) for b in self.bases])

        def slope(t, flat):
            nonlocal work
            work += flat.size * (1 + max(self.shape) / LONG_AXIS) + OVERHEAD
            if work > MOST_WORK * (HEAD_START + t / problem.time):
                raise Unfit("the run is too long")
            phases = turn(t)
            now = flat.reshape(waves.shape) * phases
            total = self.coupled(now, t)
            for term, parts in varied:
                self.add(total[1:], term.pulse(t) if term.pulse else 1, parts, now[:1])
            for pulse, function in sources:
                total[0] += pulse(t) * function
            return (total * (-1j * phases.conj())).ravel()

        times = sorted({0.0, problem.time, *(b for pulse in pulses for b in pulse.breaks)})
        flat = waves.ravel()
        atol = STEP_SHARE * problem.tol * np.linalg.norm(waves[0]) / math.sqrt(flat.size)
        yield waves
        for start, end in zip(times[:-1], times[1:], strict=True):
            start, end = np.nextafter([start, end], [end, start])
            steps = DOP853(slope, start, flat, end, problem.time / 12, rtol=1e-12, atol=atol)
            while steps.status == "running":
                if steps.step():
                    raise Unfit("the steps fail")
                flat = steps.y
                yield flat.reshape(waves.shape) * turn(steps.t)

    def _block(self, chosen):
        """The Hamiltonian between the product states with these flat indices."""
        level, *indices = np.unravel_index(chosen, self.shape)
        total = np.diag(self.diagonal.ravel()[chosen])
        for term, parts in self.rest:
            for row, column, flip, matrices in parts:
                part = np.outer(level == row, level == column)
                for j, i in enumerate(indices):
                    part = part * (matrices[j][np.ix_(i, i)] if j in matrices else i[:, None] == i)
                total = total + (np.conj(term.coefficient) if flip else term.coefficient) * part
        return total

    def eigenstates(self):
        """The lowest energies and states, with some to spare, by the block method of Davidson."""
        count, diagonal = self.problem.count + SPARE_STATES, self.diagonal.ravel()
        chosen = np.argsort(diagonal, kind="stable")[:START_SIZE]
        vectors = eigh(self._block(chosen), subset_by_index=(0, count - 1))[1]
        new = np.zeros((count, diagonal.size), vectors.dtype)
        new[:, chosen] = vectors.T
        new = new + 0j if any(term.momenta for term in self.problem.potential) else new
        if self.problem.ndim > 1:
            # Noise lets in any class of symmetry that the start lacks.
            noise = np.random.default_rng(0).normal(size=new.shape)
            new += 1e-3 * noise / (1 + diagonal - diagonal.min())
        space = images = new[:0]
        for _ in range(MOST_ITERATIONS):
            for _ in range(2):
                new = np.linalg.qr((new - (new @ space.conj().T) @ space).T)[0].T
            image = self.coupled(new.reshape(-1, *self.shape)).reshape(new.shape) + diagonal * new
            space, images = np.vstack([space, new]), np.vstack([images, image])
            energies, mix = np.linalg.eigh(space.conj() @ images.T)
            energies, states = energies[:count], mix[:, :count].T @ space
            residuals = mix[:, :count].T @ images - energies[:, None] * states
            # The last spare state may belong to a level that the block cuts, and settle slowly.
            norms = np.linalg.norm(residuals, axis=1)
            unsettled = norms > np.r_[[STEP_SHARE * self.problem.tol] * (count - 1), 1e-2]
            if not unsettled.any():
                return energies, states.reshape(-1, *self.shape)
            new = residuals[unsettled] / (diagonal - diagonal.min() + 3)
            if len(space) > 5 * count:
                space, images = mix[:, : 2 * count].T @ space, mix[:, : 2 * count].T @ images
        raise Unfit("the eigenstates do not settle")
