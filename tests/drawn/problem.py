"""A problem as plain data, which prints as its formula."""

from dataclasses import dataclass, field

import numpy as np

_FUNCTIONS = ("abs", "cos", "exp", "maximum", "pi", "sign", "sin", "sqrt", "tanh")
_NAMESPACE = {name: getattr(np, name) for name in _FUNCTIONS}


@dataclass(frozen=True)
class Factor:
    """A function of one variable, given by a NumPy expression in which ``#`` is that variable.

    The expression that is printed is the one that is evaluated. `breaks` are its jumps and kinks,
    and `carrier` is its wave number if that is far above the rest. Only the reference is told of
    those two.
    """

    word: str
    formula: str
    breaks: tuple[float, ...] = ()
    carrier: float = 0.0

    def __call__(self, x):
        x = np.asarray(x, dtype=float)
        with np.errstate(divide="ignore"):
            return eval(self.written("x"), _NAMESPACE, {"x": x}) + np.zeros_like(x)

    def written(self, variable):
        """The expression in a variable of that name."""
        return self.formula.replace("#", variable).replace("- -", "+ ")


@dataclass(frozen=True)
class Axis:
    """An interval, its boundary, and the mass that moves along it."""

    lower: float
    upper: float
    boundary: str
    mass: float


@dataclass(frozen=True)
class Term:
    """A coefficient, times a pulse if there is one, times a factor on each of some axes.

    In a potential, `entry` is the place in the matrix of levels, and None is the whole diagonal. An
    entry off the diagonal stands for its conjugate too. In data, `entry` holds the one level.
    A term that is `varied` has the parameter ``p`` of a gradient as its coefficient.

    On an axis that has `momenta`, a factor ``f`` stands for ``(f p + p f) / 2`` if there is one,
    and for ``p f p`` if there are two.
    """

    coefficient: complex
    factors: dict[int, Factor]
    entry: tuple[int, ...] | None = None
    pulse: Factor | None = None
    varied: bool = False
    momenta: dict[int, int] = field(default_factory=dict)

    def __repr__(self):
        parts = [f"(p := {self.coefficient})" if self.varied else str(self.coefficient)]
        parts += [self.pulse.written("t")] if self.pulse else []
        parts += [
            ("{1}", "sym(p{0} * {1})", "p{0} * {1} * p{0}")[self.momenta.get(j, 0)].format(
                j, factor.written(f"x{j}")
            )
            for j, factor in sorted(self.factors.items())
        ]
        text = " * ".join(parts)
        if self.entry is None:
            return text
        mirrored = ", and its conjugate" if len(set(self.entry)) > 1 else ""
        return f"{text}  at {list(self.entry)}{mirrored}"

    def places(self, levels):
        """Each row and column that the term fills, and whether it is conjugated there."""
        if self.entry is None:
            return [(k, k, False) for k in range(levels)]
        row, column = self.entry
        return [(row, column, False)] + [(column, row, True)] * (row != column)


@dataclass(frozen=True)
class Problem:
    """A question about ``H = -sum_j d_j^2 / (2 m_j) + V``.

    The `task` is "run", "ground", "excited" or "gradient". A run takes `data` to `time`, under
    ``i u_t - H u = f`` if there are `sources`. Excited states are the lowest `count`. A gradient is
    that of the mean of `observable` after a run, in the coefficient of the one varied term. If
    `train` is set, the wave may not be held dense. With `operators`, it is written as an
    `Operator`.
    """

    task: str
    tol: float
    axes: tuple[Axis, ...]
    potential: tuple[Term, ...]
    levels: int = 1
    data: tuple[Term, ...] = ()
    sources: tuple[Term, ...] = ()
    time: float = 0.0
    count: int = 1
    observable: Term | None = None
    train: bool = False
    operators: bool = False
    words: tuple[str, ...] = field(default=(), compare=False)

    @property
    def ndim(self):
        return len(self.axes)

    @property
    def stationary(self):
        """Whether the task asks for eigenstates."""
        return self.task in ("ground", "excited")

    def __repr__(self):
        goal = f"count={self.count}" if self.stationary else f"t={self.time}"
        route = ", as a train" if self.train else ""
        route += ", in operators" if self.operators else ""
        lines = [f"{self.task}: {goal}, tol={self.tol:g}, levels={self.levels}{route}"]
        for j, axis in enumerate(self.axes):
            lines.append(f"x{j} in [{axis.lower}, {axis.upper}], {axis.boundary}, mass {axis.mass}")
        for name, terms in (("V", self.potential), ("g", self.data), ("f", self.sources)):
            lines += [f"{name} {'+=' if k else ' ='} {term}" for k, term in enumerate(terms)]
        if self.observable:
            lines.append(f"d/dp of the mean of {self.observable}")
        return "\n  ".join(lines)
