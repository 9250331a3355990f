"""`Operator`: positions, momenta and matrices, with their algebra.

An operator holds a symbolic *formula*, a sum of monomials, until a solver, an observable or
``A @ u`` needs it as a tensor train (an MPO). The functions below the class serve those callers.
"""

import cmath
import math
import numbers
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias, cast, overload

import numpy as np
import torch
from torch import Tensor

from ..._accuracy import warn
from ..._cache import remember, remembered
from ..._domains.box import BoxDomain, check_axes, check_box, domain_of, sides
from ..._domains.intervals import Interval
from ..._functions.algebra import as_kicked
from ..._functions.cores import Frame, checked_cores
from ..._functions.expansion import Expansion
from ..._functions.levels import check_matrices, diagonals_of, from_matrices, on_discrete_axes
from ..._functions.metadata import Metadata
from ..._functions.order import Order
from ..._functions.restriction import restrict
from ..._functions.separated import (
    SeparatedFunction,
    expansion_of,
    metadata_of,
    order_of,
    stored_of,
    unwrapped,
    wrap,
)
from ..._functions.term import Term
from ..._functions.vector import (
    VectorFunction,
    WaveFunction,
    check_wave,
    coordinates_in,
    function_in,
    joined,
    on_levels,
)
from ..._inputs.arrays import CPU, has_derivative, to_numpy
from ..._inputs.checks import as_axis, as_finite, as_positive
from ..._inputs.limits import check_size
from ..._inputs.types import Bases, Values
from ..matrix import MatrixPotential, matrix_of, name_of, shared_entries
from ..train import OperatorTerms, SeparatedOperator
from . import formula as formulas
from .action import applied, on_levels_alone, warn_if_rough
from .assembly import assembled
from .atoms import Function, LowRank, Parameter, Position, written_number
from .exchange import as_mpo, cores_in, first_state, in_other_bases
from .formula import Formula, Monomial, axes_of, collected, multiplies, of_matrix, written
from .mapping import mapped
from .powers import multiplied, raised
from .swamping import separated_functions, steep_functions, warn_if_swamped
from .weak import weak_form

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Operand: TypeAlias = "Operator | SeparatedFunction | MatrixPotential | complex | Tensor"


class Setting(NamedTuple):
    """The space that an operator acts on. A field that is None or 0 adopts the other operand's."""

    box: BoxDomain | None = None
    hbar: float | None = None
    levels: int = 0
    device: torch.device | None = None
    frame: Frame | None = None
    """The bases of an operator that was made from cores on continuous axes. Its formula then acts
    on the coordinates in those, and `box` is their discrete domain."""

    @property
    def sides(self) -> Sequence[Interval]:
        return sides(self.box) if self.box else ()


class Operator:
    """A linear operator on waves, written as on paper. Immutable.

    Start from `position`, `momentum`, `matrix` and `levels`. ``+``, ``-``, ``*``, ``/`` and ``**``
    take operators and numbers, and ``*`` composes, in order. A `SeparatedFunction` or a
    `MatrixPotential` as an operand multiplies. So ``A * u`` is an *operator*, even if ``u`` is a
    wave; ``A @ u`` is the wave that ``A`` makes of it.

    An operator that only multiplies can be given to NumPy's functions and to `map`, and compared
    with a number, as in ``abs(x) < 1``. A coefficient that is a tensor keeps its gradient.

    Examples
    --------
    >>> box = aa.BoxDomain.cube(2, -7, 7)
    >>> (x, y), (px, py) = aa.Operator.position(box), aa.Operator.momentum(box)
    >>> (px**2 + (py - x) ** 2) / 2 + np.cos(y)
    Operator(0.5*p0**2 + 0.5*p1**2 - x0*p1 + 0.5*x0**2 + cos(x1))
    """

    _setting: Setting
    _summands: "tuple[Operator | Formula, ...]"
    """The parts of a sum. They are collected only on use, so a long sum handles each term once."""

    def __init__(self) -> None:
        raise TypeError("make an Operator with Operator.position, momentum, matrix or levels")

    @classmethod
    def position(cls, box: BoxDomain) -> tuple["Operator", ...]:
        """The coordinate of each axis of `box`. Like all functions, they end at its faces. On a
        discrete axis it is the index of the level."""
        check_box(box, "box")
        check_matrices(1, max(box.levels))
        found = (
            of_matrix(j, np.diag(np.arange(count))) if count else {Monomial.of(Position(j)): 1 + 0j}
            for j, count in enumerate(box.levels)
        )
        setting = Setting(domain_of(sides(box)))
        return tuple(made(formula, setting) for formula in found)

    @classmethod
    def momentum(cls, box: BoxDomain, hbar: float = 1.0) -> tuple["Operator", ...]:
        """``-i hbar d/dx`` for each axis of `box`, or None for a discrete axis."""
        check_box(box, "box")
        setting = Setting(domain_of(sides(box)), as_positive(hbar, "hbar"))
        found = (
            None if count else made({Monomial(((j, 1),)): 1 + 0j}, setting)
            for j, count in enumerate(box.levels)
        )
        # The type leaves out None, lest every formula on a box need a check for it.
        return cast(tuple[Operator, ...], tuple(found))

    @classmethod
    def matrix(cls, domain: BoxDomain, axis: int, entries: Values) -> "Operator":
        """A square matrix on one discrete `axis` of `domain`, such as a Pauli matrix.

        Examples
        --------
        >>> z = aa.Operator.matrix(aa.Levels([2] * 3), 1, [[1, 0], [0, -1]])
        >>> z * z + z / 2
        Operator(1 + 0.5*matrix(1, [[1, 0], [0, -1]]))
        """
        check_box(domain, "domain")
        axis = as_axis(axis, domain.ndim)
        if not (count := domain.levels[axis]):
            raise ValueError(
                f"axis {axis} is continuous, so it cannot have a matrix; write the operator with "
                "Operator.position and Operator.momentum"
            )
        values = as_finite(entries, f"the matrix on axis {axis}")
        if values.shape != (count, count):
            raise ValueError(
                f"axis {axis} has {count} levels, but its matrix has shape {tuple(values.shape)}"
            )
        box = domain if domain.bounded else domain_of(sides(domain))
        setting = Setting(box, device=_device_of(values))
        if not has_derivative(values):
            return made(of_matrix(axis, to_numpy(values)), setting)
        # A mean field takes in whole matrices, so the diagonal is kept apart from the rest.
        diagonal = torch.diag(values.diagonal())
        basis, side = from_matrices(torch.stack([diagonal, values - diagonal])), sides(domain)[axis]
        term = Term.of([basis.coefficients.new_ones(1, 2, 1)], [basis])
        name = f"matrix({axis}, {written_number(to_numpy(values) + 0j)})"
        atom = LowRank((axis,), Expansion((term,), domain_of([side])), name)
        return made({Monomial.of(atom): 1 + 0j}, setting)

    @classmethod
    def levels(cls, matrix: Values) -> "Operator":
        """A constant square matrix on the levels of a `VectorFunction`."""
        values = as_finite(matrix, "matrix")
        if values.ndim != 2 or not 0 < len(values) == values.shape[1]:
            raise ValueError(f"matrix must be square, got shape {tuple(values.shape)}")
        setting, count = Setting(levels=len(values), device=_device_of(values)), len(values)
        if not has_derivative(values):
            return made(collected([(Monomial(), to_numpy(values) + 0j)]), setting)
        cure = "pass matrix.detach(), times a number that has the gradient"
        check_size(count**4, f"the gradient in each entry of a {count} by {count} matrix", cure)
        units = np.eye(count**2, dtype=complex).reshape(-1, count, count)
        pairs = zip(values.flatten(), units, strict=True)
        return made(collected((Monomial.of(Parameter(c)), unit) for c, unit in pairs), setting)

    @classmethod
    def from_cores(
        cls, cores: Sequence[Values], bases: Bases | None, domain: BoxDomain
    ) -> "Operator":
        """The operator whose MPO in `bases` is `cores`: the inverse of `to_cores`.

        On a continuous axis it acts within the span of the basis, and warns of a wave that has a
        part outside. Such an operator combines with numbers, and with others that were made from
        cores in the same bases. With one core more than `domain` has axes, the first acts on the
        levels of a `VectorFunction`.
        """
        check_box(domain, "domain")
        found, frame = checked_cores(cores, unwrapped(bases), domain, legs=2)
        atom = LowRank(tuple(range(len(found))), as_mpo(found), "mpo")
        is_plain = not (any(frame.bases) or frame.hidden_axes)
        setting = Setting(frame.levels, None, 0, _device_of(found[0]), None if is_plain else frame)
        return made({Monomial.of(atom): 1 + 0j}, setting)

    def to_cores(self, bases: Bases | None = None) -> list[Tensor]:
        """The operator as an MPO: a tensor ``(D, out, in, D')`` for each axis.

        `bases` has for each continuous axis a list of orthonormal functions of one variable, and
        None for each discrete axis. The entries of a core are matrix elements between those
        functions. If the operator acts on the levels of a `VectorFunction`, their core comes first.
        """
        box, _, levels, _, frame = self._setting
        if box is None:
            raise ValueError(f"{self!r:.120} has no domain; make it with Operator.matrix")
        train = train_of(self, levels)
        warn_if_rough(train)
        if frame is None:
            wanted = Frame.of(unwrapped(bases), train.box, int(levels > 0))
            warn_if_swamped(steep_parts(self), map(first_state, [wanted]), int(levels > 0))
            return cores_in(train, wanted)
        wanted = Frame.of(unwrapped(bases), frame.domain, frame.hidden_axes)
        return in_other_bases(cores_in(train, Frame.of(None, box, 0)), frame, wanted)

    def to(self, device: torch.device | str | int) -> "Operator":
        """The same operator, whose tensor trains are made on `device`."""
        place = torch.empty(0, device=device).device
        return made(self._formula, self._setting._replace(device=place))

    @property
    def device(self) -> torch.device:
        """The torch device on which the operator's tensor trains are made."""
        return self._setting.device or CPU

    @property
    def domain(self) -> BoxDomain | None:
        """The box on which the operator acts, or None if it acts on levels alone."""
        if (frame := self._setting.frame) is not None:
            return domain_of(sides(frame.domain)[frame.hidden_axes :], frame.domain.bounded)
        return self._setting.box

    @property
    def ranks(self) -> list[int]:
        """The bond dimensions of the operator's tensor train. Any levels are its first index."""
        if self.domain is None:
            return [1, 1]
        cores = train_of(self, self._setting.levels).cores
        return [1, *(core.shape[2] for core in cores)]

    def adjoint(self) -> "Operator":
        """The Hermitian conjugate."""
        return made(formulas.adjoint(self._formula), self._setting)

    def map(self, f: Callable[..., Values]) -> "Operator":
        """The function `f` of an operator that only multiplies.

        `f` is any callable that a factor of a `CPFunction` may be. A function of several axes is
        separated by `TTFunction.cross`, on those axes alone.
        """
        if not callable(f):
            raise TypeError(f"f must be a callable of one variable, got {f!r:.80}")
        return _function_of(f, self)

    def plot(
        self,
        part: Literal["density", "real", "imag", "abs", "phase"] | None = None,
        *,
        axes: int | Sequence[int] | None = None,
        at: Values | None = None,
        over: BoxDomain | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the values of an operator that only multiplies. See `SeparatedFunction.plot`."""
        function = as_function(self, "an operator that is drawn")
        return function.plot(part, axes=axes, at=at, over=over, ax=ax)

    @remembered
    def _formula(self) -> Formula:
        terms: list[tuple[Monomial, formulas.Coefficient]] = []
        waiting = list(self._summands[::-1])
        while waiting:
            if isinstance(item := waiting.pop(), Operator):
                waiting += item._summands[::-1]
            else:
                terms += item.items()
        # Later sums then start from the collected terms, and a long chain is let go.
        self._summands = (found := collected(terms),)
        return found

    requires_grad = False

    def __getstate__(self) -> dict[str, object]:
        return {"_setting": self._setting, "_summands": (self._formula,)}

    def __add__(self, other: _Operand) -> "Operator":
        if (operand := as_operator(other, self)) is None:
            return NotImplemented
        total = made({}, _common(self, operand))
        total._summands = self, operand
        return total

    def __radd__(self, other: _Operand) -> "Operator":
        return NotImplemented if (operand := as_operator(other, self)) is None else operand + self

    def __neg__(self) -> "Operator":
        return self * -1

    def __pos__(self) -> "Operator":
        return self

    def __sub__(self, other: _Operand) -> "Operator":
        return NotImplemented if (operand := as_operator(other, self)) is None else self + -operand

    def __rsub__(self, other: _Operand) -> "Operator":
        return (-self).__radd__(other)

    def __mul__(self, other: _Operand) -> "Operator":
        if (operand := as_operator(other, self)) is None:
            return NotImplemented
        setting = _common(self, operand)
        return made(multiplied(self._formula, operand._formula, setting.sides), setting)

    def __rmul__(self, other: _Operand) -> "Operator":
        return NotImplemented if (operand := as_operator(other, self)) is None else operand * self

    def __truediv__(self, other: _Operand) -> "Operator":
        if (operand := as_operator(other, self)) is None:
            return NotImplemented
        if not operand._formula:
            raise ValueError(f"cannot divide {written(self._formula, 3)} by zero")
        # Where the divisor vanishes, the quotient may still be finite, as sin(x) / x is.
        if multiplies(self._formula) and set() < axes_of(self._formula) <= axes_of(
            operand._formula
        ):
            return _function_of(np.true_divide, self, operand)
        return self * _function_of(np.true_divide, made({Monomial(): 1}, Setting()), operand)

    def __rtruediv__(self, other: _Operand) -> "Operator":
        return NotImplemented if (operand := as_operator(other, self)) is None else operand / self

    def __pow__(self, exponent: _Operand) -> "Operator":
        if (operand := as_operator(exponent, self)) is None:
            return NotImplemented
        power = operand._formula.get(Monomial(), 0j)
        whole = set(operand._formula) <= {Monomial()} and not isinstance(power, np.ndarray)
        if not (whole and complex(power) == max(round(complex(power).real), 0)):
            return _function_of(np.power, self, operand)
        count = round(complex(power).real)
        return made(raised(self._formula, count, self._setting.sides), self._setting)

    def __rpow__(self, base: _Operand) -> "Operator":
        return NotImplemented if (operand := as_operator(base, self)) is None else operand**self

    def __abs__(self) -> "Operator":
        return _function_of(np.absolute, self)

    def __lt__(self, other: _Operand) -> "Operator":
        return self._with(np.less, other)

    def __le__(self, other: _Operand) -> "Operator":
        return self._with(np.less_equal, other)

    def __gt__(self, other: _Operand) -> "Operator":
        return self._with(np.greater, other)

    def __ge__(self, other: _Operand) -> "Operator":
        return self._with(np.greater_equal, other)

    def _with(self, function: np.ufunc, other: object) -> "Operator":
        operand = as_operator(other, self)
        return NotImplemented if operand is None else _function_of(function, self, operand)

    def __bool__(self) -> bool:
        raise TypeError(
            "an Operator is neither true nor false; in place of a < x < b, or of np.where, "
            "multiply, as in (x > a) * (x < b)"
        )

    def __array_ufunc__(
        self, function: np.ufunc, method: str, *inputs: object, **options: object
    ) -> "Operator":
        operands = [as_operator(value, self) for value in inputs]
        if method != "__call__" or options or function.nout > 1 or any(A is None for A in operands):
            return NotImplemented
        found = cast(list[Operator], operands)
        if function in _ALGEBRA:
            return _ALGEBRA[function](*found)
        if function is np.conjugate and multiplies(self._formula):
            return self.adjoint()
        return _function_of(function, *found)

    @overload
    def __matmul__(self, u: VectorFunction) -> VectorFunction: ...

    @overload
    def __matmul__(self, u: SeparatedFunction) -> SeparatedFunction: ...

    def __matmul__(self, u: WaveFunction) -> WaveFunction:
        """The operator applied to the wave `u`, on the operator's box. A result that would hold a
        delta function, as ``p**2 @ u`` does at a kink, leaves it out and warns."""
        if isinstance(u, Operator):
            raise TypeError("@ applies an operator to a wave; compose two operators with *")
        if isinstance(u, list):
            return type(u)(self @ state for state in u)
        if (frame := self._setting.frame) is not None:
            image = unframed(self) @ coordinates_in(frame, u, "u")
            return function_in(frame, expansion_of(image))
        A = acting_on(self, u)
        levels, wave = levels_for(A, u, "u"), stored_of(joined(u))
        if A.domain is None:
            return on_levels(wrap(as_kicked(on_levels_alone(A._formula, wave), wave)))
        train = train_of(A, levels, strong=True, order=wave.metadata.order)
        warn_if_rough(train)
        warn_if_swamped(steep_parts(self), [wave], int(levels > 0))
        image = wrap(as_kicked(applied(train, wave), wave))
        return on_levels(image) if levels else image

    def __repr__(self) -> str:
        return f"Operator({written(self._formula)})"


_ALGEBRA: dict[np.ufunc, Callable[..., Operator]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.true_divide: operator.truediv,
    np.power: operator.pow,
    np.negative: operator.neg,
    np.positive: operator.pos,
    np.square: lambda a: a**2,
    np.reciprocal: lambda a: 1 / a,
}


def made(formula: Formula, setting: Setting) -> Operator:
    """Return the `Operator` that has this `formula` and `setting`."""
    found = object.__new__(Operator)
    found._summands, found._setting = (formula,), setting
    return found


def _device_of(tensor: Tensor | Expansion) -> torch.device | None:
    """Return the device that an operator takes from one of its inputs. The CPU yields to any."""
    return None if tensor.device == CPU else tensor.device


def unframed(A: Operator) -> Operator:
    """Return an operator that was made from cores, as it acts on the coordinates in its bases."""
    return remember(A, "unframed", lambda: made(A._formula, A._setting._replace(frame=None)))


def formula_of(A: Operator) -> Formula:
    return A._formula


def setting_of(A: Operator) -> Setting:
    return A._setting


def _common(first: Operator, second: Operator) -> Setting:
    """Return the setting that two operands share, or raise a ValueError if they conflict."""
    pairs = list(zip(first._setting, second._setting, strict=True))
    if all(pairs[0]) and any(pairs[-1]) and not all(pairs[-1]):
        raise ValueError(
            "an operator from cores on continuous axes combines only with others in the same "
            "bases; write the other one as Operator.from_cores(A.to_cores(bases), bases, domain)"
        )
    for (a, b), name in zip(
        pairs, ("boxes", "hbar", "numbers of levels", "devices", "bases"), strict=True
    ):
        if a and b and a is not b and a != b:
            raise ValueError(
                f"operators with different {name} cannot be combined: {written(first._formula, 3)} "
                f"has {a!r}, and {written(second._formula, 3)} has {b!r}"
            )
    return Setting._make(a or b for a, b in pairs)


def _function_of(function: Callable[..., Values], *arguments: Operator) -> Operator:
    setting = reduce(lambda a, b: made(a._formula, _common(a, b)), arguments)._setting
    return made(mapped(function, [A._formula for A in arguments], setting.sides), setting)


def as_operator(value: object, beside: Operator | None = None) -> Operator | None:
    """Return `value` as an `Operator`, or None if it cannot be an operand. A function on the whole
    space is restricted to the box of the other operand, `beside`."""
    if isinstance(value, Operator):
        return value
    if isinstance(value, SeparatedFunction):
        function, box = expansion_of(value), domain_of(sides(value.domain))
        if (
            not value.domain.bounded
            and beside is not None
            and (own := beside.domain)
            and own.ndim == box.ndim
        ):
            check_axes(value.domain, own, "the function")
            function, box = restrict(function, own), own
        name = "wave(x)" if function.metadata.quantity == "wave" else "function(x)"
        atom = LowRank.multiplying(tuple(range(box.ndim)), function, name)
        return made({Monomial.of(atom): 1 + 0j}, Setting(box, device=_device_of(function)))
    if isinstance(value, MatrixPotential):
        return _of_matrix(value, beside)
    if isinstance(value, VectorFunction):
        raise TypeError("a VectorFunction cannot multiply; to apply an operator to it, write A @ u")
    if not isinstance(value, (numbers.Number, Tensor, np.ndarray, np.generic)):
        return None
    if type(value) in (int, float, complex) and cmath.isfinite(number := cast(complex, value)):
        return made({Monomial(): complex(number)} if number else {}, Setting())
    if (tensor := as_finite(value, "a coefficient of an operator")).numel() != 1:
        raise TypeError(
            f"an operator combines with one number, not shape {tuple(tensor.shape)}; for a matrix "
            "on a discrete axis, use Operator.matrix or Operator.levels"
        )
    if has_derivative(tensor):
        return made({Monomial.of(Parameter(tensor.reshape(()))): 1 + 0j}, Setting())
    return as_operator(tensor.item())


def _of_matrix(potential: MatrixPotential, beside: Operator | None) -> Operator:
    total = made({}, Setting(levels=len(potential)))
    for entry, weights in shared_entries(potential):
        if (operand := as_operator(entry, beside)) is None:
            raise TypeError(
                f"{name_of(*min(weights))} of the MatrixPotential depends on time, so it cannot be "
                "in an Operator; give the solver pairs (v, A)"
            )
        total = total + Operator.levels(matrix_of(weights, len(potential))) * operand
    return total


def on_box(A: Operator, box: BoxDomain) -> Operator:
    """Return `A` on a `box` that has its axes, if any, first. The result is cached."""
    setting = A._setting._replace(box=domain_of(sides(box)))
    return remember(A, "on a box", lambda: made(A._formula, setting), (sides(box),))


def acting_on(A: Operator, u: object) -> Operator:
    """Return `A` in a form that can act on the wave `u`. An operator of a system gets the modes of
    the wave's baths, and one on levels alone gets a box if the levels are not first in the
    train."""
    if not isinstance(u, WaveFunction):
        return A
    if (box := A.domain) is None:
        return on_box(A, u.domain) if order_of(joined(u)) else A
    baths = metadata_of(joined(u)).baths
    if baths is None or box.ndim + len(baths.owners) != u.ndim:
        return A
    return on_box(A, domain_of([*sides(box), *sides(u.domain)[box.ndim :]]))


def levels_for(A: Operator, u: object, name: str) -> int:
    """Check that `A` can act on `u`, and return the number of levels that `u` has."""
    check_wave(u, name)
    wave, (box, hbar, levels, *_) = cast(WaveFunction, u), A._setting
    count = len(wave) if isinstance(wave, VectorFunction) else 0
    if levels not in (0, count):
        raise ValueError(f"{A!r:.120} acts on {levels} levels, but {name} has {count or 'none'}")
    if box is not None and box.ndim != wave.ndim:
        raise ValueError(f"{name} has {wave.ndim} variables, but {A!r:.120} has {box.ndim}")
    if box is not None:
        check_axes(wave.domain, box, name)
    if box is not None and metadata_of(joined(wave)).momentum:
        raise ValueError(f"{name} is in momentum space; an operator acts on functions of position")
    if hbar and (own := metadata_of(joined(wave)).hbar) and not math.isclose(hbar, own):
        warn(
            f"{name} was made with hbar={own:g}, but the momenta of {A!r:.120} have hbar={hbar:g}; "
            "give Operator.momentum the same, and divide by it for wave numbers",
            UserWarning,
        )
    return count


def terms_of(A: Operator, levels: int, strong: bool = False) -> OperatorTerms:
    """Return `A`, which must have a box, as a sum of trains for waves with this number of `levels`.

    With `strong`, all derivatives act on the ket. Otherwise the bra takes half of them, by parts.
    """
    box, hbar, _, device, _ = A._setting
    assert box is not None
    return assembled(weak_form(A._formula, hbar or 1.0, strong), box, levels, device=device)


def as_function(A: Operator, name: str) -> SeparatedFunction:
    """Return the function that `A` multiplies by."""
    if A.domain is None or A._setting.frame or not multiplies(A._formula):
        cause = "has a momentum" if any(m.momenta for m in A._formula) else "acts on levels"
        raise TypeError(f"{name} may only multiply by a function, but {A!r:.120} {cause}")
    terms = terms_of(A, 0)
    parts = tuple(on_discrete_axes(part.term, terms.box, diagonals_of) for part in terms.parts)
    return wrap(Expansion(parts, A.domain, terms.errors, Metadata("potential")))


def train_of(
    A: Operator, levels: int, strong: bool = False, order: Order = ()
) -> SeparatedOperator:
    """Return `A` as one train of least ranks, with its axes in an `order`. The other arguments are
    as for `terms_of`.

    The train is cached, unless `A` has a gradient: a backward pass frees the train's graph.
    """

    def make() -> SeparatedOperator:
        terms = terms_of(A, levels, strong)
        terms = terms.moved(order) if order else terms
        return SeparatedOperator(terms, [0.0 if n else math.inf for n in terms.box.levels])

    if formulas.requires_grad(A._formula):
        return make()
    return remember(A, (levels, strong, bool(order)), make, (order,))


def steep_parts(V: Operator | SeparatedFunction) -> list[Function]:
    """Return the functions of several axes in `V` that `warn_if_swamped` has to check."""

    def find() -> list[Function]:
        if isinstance(V, Operator):
            return steep_functions(separated_functions(V._formula))
        return steep_functions([LowRank(tuple(range(V.ndim)), expansion_of(V), "V")])

    return remember(V, "steep functions", find)
