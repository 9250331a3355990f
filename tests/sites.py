"""Models on discrete axes, each as an `Operator` and as a matrix, for tests and benchmarks alike.

A `Model` is a list of terms. A term is a coefficient and a factor on some axes. On a discrete axis
the factor is a matrix, and on a continuous axis it is one of the words of `OSCILLATOR`. The matrix
of a model is written in Hermite functions, and shares no code with the package.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.special

import aatensor as aa

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
RAISE, UP, DOWN = np.array([[0, 1], [0, 0]]), [1, 0], [0, 1]
LINE = aa.BoxDomain(-9, 9)

OSCILLATOR = {
    "q": lambda q, p: q,
    "p": lambda q, p: p,
    "a": lambda q, p: (q + 1j * p) / math.sqrt(2),
    "a+": lambda q, p: (q - 1j * p) / math.sqrt(2),
    "h": lambda q, p: (_square(q) + _square(p)) / 2,
}


def _square(A):
    return A * A if isinstance(A, aa.Operator) else A @ A


def hermite(n):
    """Return the eigenfunction `n` of the oscillator ``(q^2 + p^2) / 2``."""
    size = math.sqrt(2**n * math.factorial(n) * math.sqrt(math.pi))
    return lambda x: scipy.special.eval_hermite(n, x) * np.exp(-(x**2) / 2) / size


class Model(NamedTuple):
    sizes: list
    """The number of levels of each axis, or 0 for an oscillator."""
    terms: list
    quanta: int = 16
    """The number of Hermite functions of an oscillator in the matrix."""

    @property
    def domain(self):
        return reduce(lambda a, b: a * b, (aa.Levels(n) if n else LINE for n in self.sizes))

    @property
    def shape(self):
        return [n or self.quanta for n in self.sizes]

    @property
    def bases(self):
        functions = [hermite(n) for n in range(self.quanta)]
        return [None if n else functions for n in self.sizes]

    def with_terms(self, *terms):
        return self._replace(terms=terms)

    def reordered(self, order):
        """Return the model whose axis ``k`` is the axis ``order[k]`` of this one."""
        terms = [(c, {order.index(j): f for j, f in own.items()}) for c, own in self.terms]
        return self._replace(sizes=[self.sizes[j] for j in order], terms=terms)

    def operator(self, hbar=1.0):
        domain = self.domain
        q, p = aa.Operator.position(domain), aa.Operator.momentum(domain, hbar)

        def factor(j, f):
            return (
                aa.Operator.matrix(domain, j, f)
                if self.sizes[j]
                else OSCILLATOR[f](q[j], p[j] / hbar)
            )

        return sum(c * math.prod(factor(*item) for item in own.items()) for c, own in self.terms)

    def matrix(self):
        a = np.diag(np.sqrt(np.arange(1, self.quanta + 1)), 1)
        q, p = (a + a.T) / math.sqrt(2), 1j * (a.T - a) / math.sqrt(2)

        def factor(j, f):
            if f is None:
                return scipy.sparse.eye_array(self.shape[j])
            return scipy.sparse.csr_array(f if self.sizes[j] else OSCILLATOR[f](q, p)[:-1, :-1])

        rows = (
            (c, [factor(j, own.get(j)) for j in range(len(self.sizes))]) for c, own in self.terms
        )
        return (
            sum(c * reduce(scipy.sparse.kron, map(scipy.sparse.csr_array, row)) for c, row in rows)
            .tocsr()
            .astype(complex)
        )

    def product(self, factors):
        """Return a product state as a function and as a vector. The factor of a discrete axis is a
        vector, and that of an oscillator is its number of quanta."""
        pairs = list(zip(factors, self.sizes, strict=True))
        function = aa.CPFunction.product([f if n else hermite(f) for f, n in pairs], self.domain)
        vectors = [np.array(f, complex) if n else np.eye(self.quanta)[f] for f, n in pairs]
        return function, reduce(np.kron, vectors)

    def vector(self, u):
        """Return the coordinates of a function, by Gauss quadrature of its values."""
        x, w = np.polynomial.legendre.leggauss(2 * self.quanta + 60)
        table = np.array([hermite(n)(9 * x) * 9 * w for n in range(self.quanta)])
        values = u.on_grid([np.arange(n) if n else 9 * x for n in self.sizes]).detach().numpy()
        for axis in np.flatnonzero(np.array(self.sizes) == 0):
            values = np.moveaxis(np.tensordot(table, values, (1, axis)), 0, axis)
        return values.ravel()


def jaynes_cummings(coupling, detuning=0.0):
    links = [(coupling, {0: RAISE, 1: "a"}), (coupling, {0: RAISE.T, 1: "a+"})]
    return Model([2, 0], [((1 + detuning) / 2, {0: Z}), (1, {1: "h"}), *links])


def heisenberg(count, fields=(), exchange=1.0):
    bonds = [(exchange / 4, {j: s, j + 1: s}) for j in range(count - 1) for s in (X, Y, Z)]
    return Model([2] * count, bonds + [(h / 2, {j: Z}) for j, h in enumerate(fields)])


def holstein(count, hopping=0.5, coupling=0.6):
    """Each site is empty or occupied, and has a mode beside it."""
    terms, number = [], RAISE @ RAISE.T
    for j in range(0, 2 * count, 2):
        terms += [(1, {j + 1: "h"}), (coupling, {j: number, j + 1: "q"})]
        terms += [(-hopping, {j - 2: s, j: s.T}) for s in (RAISE, RAISE.T) if j]
    return Model([2, 0] * count, terms, quanta=12)


def ising_with_modes(count):
    terms = []
    for j in range(0, 2 * count, 2):
        terms += [(1, {j: X}), (1, {j + 1: "h"}), (0.3, {j: Z, j + 1: "q"})]
        terms += [(0.5, {j - 2: Z, j: Z})] * bool(j)
    return Model([2, 0] * count, terms, quanta=8)


def drawn(rng, sizes):
    """Return a model with random fields and links, of which some pass over other axes."""

    def factor(j):
        if not sizes[j]:
            return "qp"[rng.integers(2)]
        entries = rng.normal(size=(sizes[j],) * 2) + 1j * rng.normal(size=(sizes[j],) * 2)
        return (entries + entries.conj().T) / np.linalg.norm(entries)

    axes = range(len(sizes))
    terms = [(rng.uniform(0.8, 1.5), {j: factor(j) if sizes[j] else "h"}) for j in axes]
    pairs = [(j, j + 1) for j in axes[:-1]] + [rng.choice(axes, 2, False) for _ in axes[2::2]]
    terms += [(rng.uniform(-0.35, 0.35), {int(j): factor(j) for j in pair}) for pair in pairs]
    return Model(list(sizes), terms)
