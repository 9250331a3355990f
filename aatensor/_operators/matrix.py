"""`MatrixPotential`: the potential of coupled levels, as a Hermitian matrix of potentials.

The class holds the entries as the user gave them: functions, numbers, lists of pairs ``(v, F)``
that mean the sum of ``v(t) F(x)``, or callables of time. Only its diagonal may absorb. The
functions below the class let solvers, `Operator`, plots and storage read and check the entries.
"""

import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import chain
from numbers import Number
from typing import TYPE_CHECKING, Any, TypeAlias, cast, overload

import numpy as np
import torch
from torch import Tensor

from .._domains.box import BoxDomain, domain_of, sides
from .._functions import upward
from .._functions.algebra import constant
from .._functions.devices import common_device, on_device
from .._functions.expansion import Expansion
from .._functions.integrals import l2_norm
from .._functions.levels import check_matrices
from .._functions.separated import SeparatedFunction, check_function, expansion_of, wrap
from .._functions.term import negated
from .._functions.vector import VectorFunction
from .._inputs.arrays import COMPLEX, CPU, Array, from_numpy, has_derivative
from .._inputs.callables import Portable, as_time_function
from .._inputs.checks import as_finite, as_integer, as_list, as_scalar
from .._inputs.types import Factor, Values
from .._inputs.undefined import refuse_tangents, without_gradient

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Entry: TypeAlias = (
    SeparatedFunction
    | complex
    | Tensor
    | Sequence[tuple[Factor, SeparatedFunction]]
    | Callable[[float], SeparatedFunction]
    | None
)

Weights: TypeAlias = dict[tuple[int, int], complex]
"""The nonzero entries of a constant matrix, by ``(row, column)``."""

_NUMBERS = Number, Tensor, np.ndarray, np.generic

_CONJUGATE, _ERROR_MARGIN, _SAME_SIZE = 1e-11, 10, 1e-3
"""Tolerances of `check_conjugate`. Two entries may differ from each other's conjugates by a
relative `_CONJUGATE`, plus `_ERROR_MARGIN` times their own errors, but never by more than
`_SAME_SIZE`."""


class MatrixPotential:
    """The potential of coupled levels, for `SplitStepSolver`: a square matrix of potentials.

    Another `MatrixPotential`, a function or a number can be added or subtracted, and a number can
    multiply the matrix.

    Parameters
    ----------
    entries : list of lists
        Each entry is a function, a list of pairs ``(v, F)``, a callable from a time to a function,
        a number, or None for zero. All have the same box. ``entries[j][i]`` must be the complex
        conjugate of ``entries[i][j]``; an entry on the diagonal may absorb.

    Examples
    --------
    >>> box = aa.BoxDomain(-8, 8)
    >>> left, right = (aa.CPFunction.product(lambda x, a=a: (x - a) ** 2, box) for a in (-1, 1))
    >>> aa.MatrixPotential([[left, 0.1j], [-0.1j, right]])
    MatrixPotential(2 levels)
    """

    def __init__(self, entries: Sequence[Sequence[_Entry]]) -> None:
        rows = [as_list(row, f"entries[{i}]") for i, row in enumerate(as_list(entries, "entries"))]
        for i, row in enumerate(rows):
            if len(row) != len(rows):
                raise ValueError(
                    f"the matrix must be square, but entries[{i}] has {len(row)} entries and there "
                    f"are {len(rows)} rows"
                )
        self._entries = {
            (i, j): _as_entry(entry, name_of(i, j))
            for i, row in enumerate(rows)
            for j, entry in enumerate(row)
            if entry is not None
        }
        self._levels = len(rows)
        if all(isinstance(entry, Tensor) for entry in self._entries.values()):
            raise ValueError("no entry is a function, so there is no box; give at least one")
        steady = {
            k: expansion_of(e) for k, e in self._entries.items() if isinstance(e, SeparatedFunction)
        }
        if not steady:
            return
        box = common_box(steady.items())
        numbers = {k: e for k, e in self._entries.items() if isinstance(e, Tensor)}
        steady.update((key, constant_on(box, numbers[key])) for key in unmatched(numbers))
        for i, j in steady:
            if i != j and ((j, i) in steady or (j, i) not in self._entries):
                check_conjugate(i, j, [steady[i, j]], [steady[j, i]] if (j, i) in steady else [])

    def __len__(self) -> int:
        return self._levels

    @overload
    def __getitem__(self, index: int) -> list[_Entry]: ...

    @overload
    def __getitem__(self, index: tuple[int, int]) -> _Entry: ...

    def __getitem__(self, index: int | tuple[int, int]) -> list[_Entry] | _Entry:
        """``V[i, j]`` or ``V[i][j]``. An entry that does not change with time is a function."""
        places = [
            as_integer(k, "a level", None) for k in (index if isinstance(index, tuple) else [index])
        ]
        if len(places) not in (1, 2) or not all(-len(self) <= k < len(self) for k in places):
            raise IndexError(f"{index!r} is out of range; use one or two of 0 to {len(self) - 1}")
        if len(places) == 1:
            return [self[places[0], j] for j in range(len(self))]
        entry = self._entries.get(
            (places[0] % len(self), places[1] % len(self)), from_numpy(0j, CPU)
        )
        if isinstance(entry, Tensor):
            return wrap(constant_on(self._model(), entry))
        return cast(_Entry, entry.function if isinstance(entry, Portable) else entry)

    def _model(self) -> Expansion:
        """Return the function of one entry, from which the box and the device can be read."""
        entry = next(e for e in self._entries.values() if not isinstance(e, Tensor))
        return expansion_of(_at_time(entry, 0.0)[0][1])

    @property
    def domain(self) -> BoxDomain:
        """The box that all entries share."""
        return domain_of(sides(self._model().domain))

    # NumPy must leave `number * matrix` to us.
    __array_ufunc__ = None

    def _rebuilt(self, entry: Callable[[int, int], Any]) -> "MatrixPotential":
        return MatrixPotential([[entry(i, j) for j in range(len(self))] for i in range(len(self))])

    def __add__(
        self, other: "MatrixPotential | SeparatedFunction | complex | Tensor"
    ) -> "MatrixPotential":
        """A function or a number is added on every level."""
        if isinstance(other, MatrixPotential):
            if len(other) != len(self):
                raise ValueError(
                    f"the potentials have {len(self)} and {len(other)} levels; the numbers must "
                    "agree"
                )
            more = other._entries
        elif isinstance(other, (SeparatedFunction, *_NUMBERS)):
            more = {(k, k): _as_entry(other, "the other operand") for k in range(len(self))}
        else:
            return NotImplemented
        return self._rebuilt(
            lambda *key: _sum(self._entries.get(key), more.get(key), self._model())
        )

    __radd__ = __add__

    def __mul__(self, factor: complex | Tensor) -> "MatrixPotential":
        if not isinstance(factor, _NUMBERS):
            return NotImplemented
        return self._rebuilt(
            lambda *key: _scaled(self._entries.get(key), _as_entry(factor, "the factor"))
        )

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex | Tensor) -> "MatrixPotential":
        return self * (1 / divisor)

    def __neg__(self) -> "MatrixPotential":
        return self * -1

    def __sub__(
        self, other: "MatrixPotential | SeparatedFunction | complex | Tensor"
    ) -> "MatrixPotential":
        return self + -other

    def __rsub__(self, other: SeparatedFunction | complex | Tensor) -> "MatrixPotential":
        return -self + other

    def adiabatic(self, points: Values, t: float = 0.0) -> Tensor:
        """The adiabatic surfaces ``(..., levels)`` at `points`, ``(..., n)``, in ascending order.

        The surfaces are the eigenvalues of the matrix at time `t`, without any absorber. Like any
        function, the entries are zero outside their box.
        """
        time = as_scalar(t, "t")
        matrices = hermitian_values(self, lambda f: f(points), float(time.detach()))
        cause = "the adiabatic surfaces have no gradient in the time; pass t.detach()"
        return without_gradient(
            torch.linalg.eigvalsh(matrices), [] if is_steady(self) else [time], cause
        )

    def plot(
        self, *, axis: int = 0, at: Values = 0.0, t: float = 0.0, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the entries and the adiabatic surfaces along one `axis`, through the point `at`."""
        return cast("Axes", upward.matrix_plotter()(self, axis, at, t, ax))

    def __repr__(self) -> str:
        return f"MatrixPotential({len(self)} levels)"


def entries_of(potential: MatrixPotential) -> Mapping[tuple[int, int], object]:
    """Return the entries that are not None, by ``(row, column)``, with each number as a tensor.

    A general solver reads them, so a number with a forward-mode derivative is refused.
    """
    entries = potential._entries.values()
    factors = (v for entry in entries if isinstance(entry, list) for v, _ in entry)
    numbers = (item for item in chain(entries, factors) if isinstance(item, Tensor))
    refuse_tangents(numbers, "a general solver")
    return potential._entries


def shared_entries(potential: MatrixPotential) -> list[tuple[object, Weights]]:
    """Return `potential` as a sum of distinct entries, each times a constant matrix.

    All the numbers that have no gradient make one matrix, which is paired with the entry 1.
    """
    groups: dict[int | None, tuple[object, Weights]] = {}
    for key, entry in potential._entries.items():
        if not _is_plain(entry):
            groups.setdefault(id(entry), (entry, {}))[1][key] = 1
        elif number := complex(cast(Tensor, entry)):
            groups.setdefault(None, (1, {}))[1][key] = number
    check_matrices(len(groups), len(potential))
    return list(groups.values())


def matrix_of(weights: Weights, levels: int) -> Array:
    matrix = np.zeros((levels, levels), complex)
    for key, weight in weights.items():
        matrix[key] = weight
    return matrix


def _is_plain(entry: object) -> bool:
    return isinstance(entry, Tensor) and not has_derivative(entry)


def is_steady(potential: object) -> bool:
    """Whether a potential, or each entry of a matrix of them, is known not to change with time."""
    entries = potential._entries.values() if isinstance(potential, MatrixPotential) else [potential]
    return all(isinstance(entry, (SeparatedFunction, Tensor)) for entry in entries)


def _at_time(entry: Any, t: float) -> list[tuple[Tensor | complex, SeparatedFunction]]:
    """Return an entry that is not a number as a sum of weighted functions."""
    pairs: list[tuple[Tensor | complex, SeparatedFunction]]
    if isinstance(entry, list):
        now = from_numpy([t], CPU)
        pairs = [(as_time_function(v, "a factor of time")(now)[0], f) for v, f in entry]
    else:
        pairs = [(1, entry(t) if isinstance(entry, Portable) else entry)]
    pairs = [(weight, upward.plain_function(f, "an entry")) for weight, f in pairs]
    for _, function in pairs:
        check_function(function, "each entry, at a given time,")
    return pairs


def _whole(entry: Any, t: float) -> SeparatedFunction:
    return reduce(operator.add, (f * weight for weight, f in _at_time(entry, t)))


def _sum(first: Any, second: Any, model: Expansion) -> Any:
    """Return the sum of two entries, which lie on the box of `model`."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return first + second
    both = [wrap(constant_on(model, e)) if isinstance(e, Tensor) else e for e in (first, second)]
    if all(isinstance(e, SeparatedFunction) for e in both):
        common = sides(both[0].domain) == sides(both[1].domain)
        if not common:
            raise ValueError(
                f"the potentials are on {both[0].domain!r} and {both[1].domain!r}; give them the "
                "same box"
            )
        return both[0] + both[1]
    if any(isinstance(e, Portable) for e in both):
        return lambda t: _whole(both[0], t) + _whole(both[1], t)
    return [pair for e in both for pair in (e if isinstance(e, list) else [(1, e)])]


def _scaled(entry: Any, factor: Any) -> Any:
    if isinstance(entry, Portable):
        return lambda t: entry(t) * factor
    if isinstance(entry, list):
        return [(v, f * factor) for v, f in entry]
    return None if entry is None else entry * factor


def hermitian_values(
    potential: MatrixPotential, read: Callable[[SeparatedFunction], Tensor], t: float
) -> Tensor:
    """Return the Hermitian part of `potential` at time `t`, of shape ``(..., levels, levels)``.

    `read` takes one function, and returns its values at the points that the caller wants.
    """
    count, values = len(potential), {}
    for key, entry in potential._entries.items():
        parts = [] if isinstance(entry, Tensor) else _at_time(entry, t)
        values[key] = sum(weight * read(f) for weight, f in parts) if parts else entry
    model = max(cast(list[Tensor], list(values.values())), key=lambda value: value.ndim)
    device = common_device(cast(Tensor, value).device for value in values.values())
    total = model.new_zeros(*model.shape, count, count, dtype=COMPLEX, device=device)
    for (i, j), value in values.items():
        total[..., i, j] = cast(Tensor, value).to(device, COMPLEX)
    return (total + total.mH) / 2


def name_of(i: int, j: int) -> str:
    return f"entries[{i}][{j}]"


def _as_entry(entry: Any, name: str) -> object:
    if isinstance(entry, _NUMBERS):
        if (number := as_finite(entry, name)).numel() != 1:
            raise TypeError(f"{name} is an array; make a function of it with from_samples")
        return number.reshape(())
    if callable(entry) and not isinstance(entry, (SeparatedFunction, VectorFunction, Portable)):
        return Portable(entry)
    if isinstance(entry, (list, tuple)) and all(isinstance(p, (list, tuple)) and p for p in entry):
        return [(Portable(v) if callable(v) else v, *rest) for v, *rest in entry]
    return entry


def common_box(functions: Iterable[tuple[tuple[int, int], Expansion]]) -> Expansion:
    """Check that the `functions` of some entries all have the same box, and return the first."""
    (first, model), *others = functions
    for key, function in others:
        if sides(function.domain) != sides(model.domain):
            raise ValueError(
                f"{name_of(*key)} is on {function.domain!r}, but {name_of(*first)} is on "
                f"{model.domain!r}; all entries must have the same box"
            )
    return model


def unmatched(numbers: Mapping[tuple[int, int], Tensor]) -> list[tuple[int, int]]:
    """Return the places ``(i, j)`` of the `numbers` whose exact conjugate is not at ``(j, i)``.

    Only these need `check_conjugate`, which is too slow for every entry of a large matrix.
    """
    values = {key: complex(number.detach()) for key, number in numbers.items()}
    return [(i, j) for (i, j), c in values.items() if values.get((j, i)) != c.conjugate()]


def constant_on(model: Expansion, number: Tensor) -> Expansion:
    """Return the constant function `number` on the box and the device of `model`."""
    return constant(replace(model, domain=domain_of(sides(model.domain))), number.to(model.device))


@torch.no_grad()
def check_conjugate(
    i: int, j: int, given: Sequence[Expansion], mirrored: Sequence[Expansion], errors: float = 0.0
) -> None:
    """Raise a ValueError unless entries ``(i, j)`` and ``(j, i)`` are each other's conjugates.

    The first entry is the sum of `given`, and the second is the sum of `mirrored`. `errors` is any
    relative error that they have beyond the errors of those functions.
    """
    device = common_device(part.device for part in (*given, *mirrored))
    terms, others = (
        on_device([term for part in parts for term in part.terms], device)
        for parts in (given, mirrored)
    )
    box = sides(given[0].domain)
    gap = float(l2_norm([*terms, *negated([term.conj() for term in others])], box).log())
    size = max(float(l2_norm(part.terms, box).log()) for part in (*given, *mirrored))
    if gap <= size + math.log(_CONJUGATE):
        return
    errors += sum(part.errors.total for part in (*given, *mirrored))
    if gap > size + math.log(min(_ERROR_MARGIN * errors + _CONJUGATE, _SAME_SIZE)):
        raise ValueError(
            f"{name_of(j, i)} must be the complex conjugate of {name_of(i, j)}, but "
            + (
                f"differs from that by {math.exp(gap - size):.1g} times its norm"
                if mirrored
                else "is None"
            )
        )
