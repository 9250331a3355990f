"""`SeparatedFunction`: the public class of the functions that users build and solvers return.

Its methods check arguments, and pass its `Expansion` (a sum of CP or TT terms) to the other files.
A solver may instead give it a `Snapshot` or a `Family` member, which makes the expansion
later.

The expansion may hold the axes in another order than the user's (`order.py`). The methods translate
their arguments for that. Other code gets it as it is from `stored_of`, or in the user's order,
which may cost far higher ranks, from `expansion_of`.
"""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any, BinaryIO, Literal, cast, overload

import numpy as np
import tntorch
import torch
from torch import Tensor

from .._accuracy import Account
from .._cache import once_each
from .._domains.box import (
    BoxDomain,
    check_axes,
    check_box,
    check_continuous,
    grid_on,
    in_domain,
    limits,
    on_side,
)
from .._domains.intervals import Interval
from .._inputs.arrays import COMPLEX, has_derivative
from .._inputs.checks import (
    ZeroState,
    as_axes,
    as_axis,
    as_integer,
    as_operand,
    as_scalar,
    as_tolerance,
    check_type,
)
from .._inputs.points import as_points, grid_shape
from .._inputs.types import Bases, Scalar, Values
from .._linalg.scaled import Scaled
from . import (
    adjoint,
    algebra,
    cores,
    derivatives,
    evaluate,
    export,
    grids,
    integrals,
    restriction,
    truncation,
    upward,
)
from .devices import moved
from .display import plain, summary
from .expansion import Expansion
from .film import is_plain
from .metadata import Metadata
from .order import (
    Order,
    arranged,
    arranged_box,
    in_one_order,
    in_order,
    places,
    relabelled,
    users_box,
)
from .parameters import checked_rounding, refuse_forward_mode, value_only
from .series import Family, Members
from .snapshot import DenseSnapshot, Snapshot
from .term import Term, negated

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .tt import TTFunction


class _OnDemand:
    """A descriptor that builds the expansion of a `Snapshot` or a `Family` member on first
    use."""

    def __get__(self, function: "SeparatedFunction", owner: type | None = None) -> Expansion:
        if function is not None and function._snapshot is not None:
            made = function._snapshot.expansion()
        elif function is not None and function._member is not None:
            made = function._member[0].member(function._member[1])
        else:
            raise AttributeError("_stored")
        return cast(Expansion, vars(function).setdefault("_stored", made))


class SeparatedFunction:
    """A complex function of ``n`` variables, in a low-rank format. Immutable.

    Make one with `CPFunction` or `TTFunction`, or get one from a solver. The operators ``+``,
    ``-`` and ``*`` take functions and numbers, and ``/`` takes a number. A number that is added
    counts as a constant on the box (or window) of the function.

    Numbers come back as 0-d tensors, which keep gradients. ``over`` is a `BoxDomain`, and
    defaults to `domain`.
    """

    # NumPy must leave `number * function` to us.
    __array_ufunc__ = None

    _stored = cast(Expansion, _OnDemand())
    _member: tuple[Family, int] | None = None
    _snapshot: Snapshot | None = None

    def __init__(self) -> None:
        raise TypeError("make a SeparatedFunction with CPFunction or TTFunction")

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_stored": self._stored, "_member": None, "_snapshot": None}

    @property
    def _terms(self) -> tuple[Term, ...]:
        return self._stored.terms

    @property
    def _order(self) -> Order:
        return (self._snapshot or self._stored).metadata.order

    def _places(self, axes: Iterable[int]) -> list[int]:
        """Return the positions in the train of some of the user's `axes`."""
        return arranged(places(self._order, self.ndim), chosen) if (chosen := list(axes)) else []

    def _box(self, box: BoxDomain | None) -> BoxDomain | None:
        return box and arranged_box(box, self._order)

    @property
    def ndim(self) -> int:
        """The number of variables."""
        return (self._snapshot or self._stored).domain.ndim

    @property
    def domain(self) -> BoxDomain:
        """The box outside which the function is zero, or the whole space."""
        return users_box((self._snapshot or self._stored).domain, self._order)

    @property
    def device(self) -> torch.device:
        """The torch device that holds the function's tensors."""
        return (self._snapshot or self._stored).device

    @property
    def ranks(self) -> list[int]:
        """The ``n + 1`` ranks (bond dimensions) of the function as one tensor train, whose axes
        stand in the `axis_order`."""
        return [
            1,
            *map(sum, zip(*(term.ranks for term in adjoint.split(self._terms)[0]), strict=True)),
            1,
        ]

    @property
    def axis_order(self) -> list[int]:
        """The axes in the order in which the tensor train holds them. A general solver may choose
        one that keeps the `ranks` low. Every call still takes the axes in your own order."""
        return arranged(range(self.ndim), self._order)

    def permute(self, axes: Sequence[int]) -> "SeparatedFunction":
        """The function whose axis ``k`` is the axis ``axes[k]`` of this one. It has the same train,
        so ``u.permute(u.axis_order)`` numbers the axes as that train does."""
        if len(chosen := as_axes(axes, self.ndim)) != self.ndim:
            raise ValueError(f"axes must name each of the {self.ndim} axes once, got {axes!r:.80}")
        found = relabelled(self._stored, chosen)
        return wrap(in_order(found, ()) if all(t.is_cp for t in found.terms) else found, type(self))

    @property
    def error_estimate(self) -> float:
        """The estimated error, relative to the L2 norm and, at points, to the largest value."""
        return self._stored.errors.total

    @property
    def time(self) -> float:
        """The solver's clock when it made this function; 0 for data."""
        return metadata_of(self).time

    def _evaluate(self, points: Values) -> Scaled:
        x = in_domain(as_points(points, self.ndim, self.device), self.domain)
        shape = x.shape[:-1]
        if not x.numel():
            return Scaled(x.new_zeros(shape, dtype=COMPLEX), x.new_zeros(shape))
        x = x[..., self._order] if self._order else x
        values = evaluate.total_at_points(self._terms, x.reshape(-1, self.ndim))
        return Scaled(values.mantissa.reshape(shape), values.exponent.reshape(shape))

    def __call__(self, points: Values) -> Tensor:
        """The values ``(...)`` at `points`, ``(..., n)``; for ``n = 1`` a plain vector will do."""
        return plain(self._evaluate(points), "a value", "u.log(points)", quiet_zero=True)

    def log(self, points: Values) -> Tensor:
        """The complex logarithm of the values: right even where they leave a double's range."""
        return self._evaluate(points).log()

    def on_grid(self, axes: Iterable[Values]) -> Tensor:
        """Dense values on the product of ``n`` 1-D arrays; a number in place of one fixes its axis.
        A grid of more than 2^27 values is refused."""
        grid = grid_on(self.domain, axes, self.device)
        shape = grid_shape(grid)
        if 0 in shape:
            return grid[0].new_zeros(shape, dtype=COMPLEX)
        grid = arranged(grid, self._order)
        flat, shape = [x.reshape(-1) for x in grid], grid_shape(grid)
        (first, *others), variations = adjoint.split(self._terms)
        total = grids.on_grid(first, flat).reshape(shape)
        for term in others:
            total = total + grids.on_grid(term, flat).reshape(shape)
        whole = Scaled(total, total.real.new_zeros(()))
        values = adjoint.varied(whole, variations, partial(adjoint.of_grid, flat)).mantissa
        free = [axis for axis, x in zip(self.axis_order, grid, strict=True) if x.ndim]
        return values.permute(np.argsort(free).tolist()) if self._order else values

    def to_tntorch(
        self, axes: Iterable[Values], part: Literal["real", "imag", "abs2"] | None = None
    ) -> tntorch.Tensor:
        """The values of `on_grid` as a tensor train.

        `part` is ``"real"``, ``"imag"`` or ``"abs2"`` for a real train. On a complex train
        tntorch does not conjugate, so its rounding, ``dot`` and ``normsq`` are silently wrong, and
        so is whatever uses them. Call `truncate`, `inner` and `norm` before you export.
        """
        if part not in export.PARTS:
            raise ValueError(f"part must be one of {export.PARTS}, got {part!r}")
        grid = grid_on(self.domain, axes, self.device)
        if not any(x.ndim for x in grid) or not all(x.numel() for x in grid):
            raise ValueError("axes must hold at least one array, and no empty one")
        return export.to_tntorch(expansion_of(self).terms, grid, part)

    def _over(self, over: BoxDomain | None) -> tuple[Interval, ...]:
        if over is not None:
            check_box(over, "over", self.domain)
        return limits(self._box(over) or self._stored.domain)

    def truncate(
        self, eps: float | None = None, max_rank: int | None = None, over: BoxDomain | None = None
    ) -> "TTFunction":
        """A tensor train of least ranks within relative L2 distance `eps` on `over`.

        With a box as `over`, the result is zero outside it. `eps` defaults to 1e-12; if it is
        given and `max_rank` does not allow it, there is a warning.
        """
        if eps is not None:
            eps = 0.0 if _is_zero(eps) else as_tolerance(eps, "eps")
        cap = None if max_rank is None else as_integer(max_rank, "max_rank")
        self._over(over)
        if self.ndim > 1:
            refuse_forward_mode(self._stored, "truncate")
        rounded = truncation.truncate(self._stored, eps, cap, self._box(over))
        if cap is None or max(rounded.terms[0].ranks, default=0) < cap:
            rounded = checked_rounding(self._stored, rounded, eps or truncation.DEFAULT_EPS)
        return wrap(rounded).to_tt()

    @overload
    def integrate(self, over: BoxDomain | None = None, axes: None = None) -> Tensor: ...

    @overload
    def integrate(
        self, over: BoxDomain | None = None, axes: int | Sequence[int] = ...
    ) -> "SeparatedFunction | Tensor": ...

    def integrate(
        self, over: BoxDomain | None = None, axes: int | Sequence[int] | None = None
    ) -> "SeparatedFunction | Tensor":
        """The integral over `over`; with `axes`, over those alone, as a function of the others."""
        intervals = self._over(over)
        chosen = range(self.ndim) if axes is None else as_axes(axes, self.ndim)
        if len(chosen) == self.ndim:
            total = integrals.integrate(self._terms, intervals)
            return plain(total, "the integral", "u.normalize() first")
        part = restriction.restrict(self._stored, self._box(over))
        return wrap(restriction.integrate_axes(part, self._places(chosen), intervals))

    def norm(self, over: BoxDomain | None = None) -> Tensor:
        """The L2 norm. On the whole space, that of a solution follows exactly from its data."""
        return plain(self._norm(over), "the norm", "u.log_norm() or u.normalize()")

    def _norm(self, over: BoxDomain | None) -> Scaled:
        if self._snapshot is not None and over is None:
            return self._snapshot.norm()
        refuse_forward_mode(self._stored, "a norm")
        return integrals.l2_norm(self._terms, self._over(over))

    def log_norm(self, over: BoxDomain | None = None) -> Tensor:
        """The logarithm of the L2 norm, which is right even if the norm is out of range."""
        return self._norm(over).log()

    def normalize(self, over: BoxDomain | None = None) -> "SeparatedFunction":
        """The function scaled to norm 1 on `over`, however large or small it was. What is left of a
        wave after absorption then counts as the whole particle."""
        refuse_forward_mode(self._stored, "a norm")
        size, exponent = integrals.l2_norm(self._terms, self._over(over))
        if size == 0:
            raise ZeroState("the function is zero there, so it cannot be normalised")
        unit = algebra.times_number(self._stored, Scaled(1 / size, -exponent))
        return wrap(replace(unit, metadata=unit.metadata.surviving()))

    def inner(self, v: "SeparatedFunction", over: BoxDomain | None = None) -> Tensor:
        """The integral of ``conj(self) * v``."""
        check_function(v, "v", self.domain)
        total = None if over is not None else quick_inner(self, v)
        if total is None:
            self._over(over)
            bra, ket = in_one_order([self._stored, v._stored])
            box = arranged_box(over, bra.metadata.order) if over else bra.domain
            total = integrals.inner(bra.terms, ket.terms, limits(box))
        return plain(total, "the inner product", "normalize() on both first")

    def __add__(self, other: "SeparatedFunction | complex | Tensor") -> "SeparatedFunction":
        if isinstance(other, SeparatedFunction):
            check_function(other, "the other operand", self.domain)
            return wrap(algebra.add(*in_one_order([self._stored, other._stored])))
        if (number := as_operand(other, self.device)) is None:
            return NotImplemented
        if number == 0 and not has_derivative(number):
            return self
        return wrap(algebra.add(self._stored, algebra.constant(self._stored, number)))

    __radd__ = __add__

    def __neg__(self) -> "SeparatedFunction":
        return wrap(self._stored.with_terms(negated(self._terms)))

    def __sub__(self, other: "SeparatedFunction | complex | Tensor") -> "SeparatedFunction":
        operand = other if isinstance(other, SeparatedFunction) else as_operand(other, self.device)
        return NotImplemented if operand is None else self + -operand

    def __rsub__(self, other: "SeparatedFunction | complex | Tensor") -> "SeparatedFunction":
        return (-self).__add__(other)

    def __mul__(self, other: "SeparatedFunction | complex | Tensor") -> "SeparatedFunction":
        if isinstance(other, SeparatedFunction):
            check_function(other, "the other operand", self.domain)
            return wrap(algebra.multiply(*in_one_order([self._stored, other._stored])))
        if (number := as_operand(other, self.device)) is None:
            return NotImplemented
        return wrap(algebra.times_number(self._stored, Scaled(number, number.real.detach() * 0)))

    __rmul__ = __mul__

    def __truediv__(self, other: complex | Tensor) -> "SeparatedFunction":
        if (number := as_operand(other, self.device)) is None:
            return NotImplemented
        if number == 0:
            raise ValueError("cannot divide a function by zero; to normalise, use normalize()")
        return self * (1 / number)

    def conj(self) -> "SeparatedFunction":
        """The complex conjugate."""
        return wrap(algebra.conjugate(self._stored))

    def abs2(self) -> "SeparatedFunction":
        """``|u|^2``, whose ranks are the squares of the ranks of ``u``."""
        return wrap(algebra.squared_modulus(self._stored))

    def diff(self, axis: int) -> "SeparatedFunction":
        """The derivative along `axis`. Where data jump, it warns and leaves the delta function
        out."""
        check_continuous(self.domain, [axis := as_axis(axis, self.ndim)], "a derivative")
        return wrap(derivatives.differentiate(self._stored, *self._places([axis])))

    def laplacian(self) -> "SeparatedFunction":
        """The sum of the second derivatives on the continuous axes, as a train of twice the
        rank."""
        check_continuous(self.domain, [0] * all(self.domain.levels), "a derivative")
        return wrap(derivatives.laplacian(self._stored))

    def restrict(self, box: BoxDomain) -> "SeparatedFunction":
        """The function that equals this one inside `box`, and is zero outside."""
        check_box(box, "box", self.domain)
        part = restriction.restrict(self._stored, self._box(box))
        return self if part is self._stored else wrap(part)

    def slice(self, fixed: Mapping[int, Scalar]) -> "SeparatedFunction | Tensor":
        """Fix axes, as in ``u.slice({0: 0.5})``: a function of the rest, or a number if none."""
        check_type(fixed, Mapping, "fixed", "{axis: value}")
        axes = as_axes(list(fixed), self.ndim)
        points = [as_scalar(fixed[k], f"the value for axis {k}", self.device)[None] for k in fixed]
        if len(axes) == self.ndim:
            return self(torch.cat([points[axes.index(a)] for a in range(self.ndim)])[None])[0]
        if not axes:
            return self
        points = [on_side(x, self.domain, axis) for x, axis in zip(points, axes, strict=True)]
        return wrap(restriction.fix_axes(self._stored, self._places(axes), torch.cat(points)))

    def to_tt(self) -> "TTFunction":
        """The same function as a `TTFunction`, with no rounding."""
        return cast("TTFunction", wrap(self._stored, upward.format_class(cp=False)))

    def to_cores(
        self, bases: Bases | None = None
    ) -> tuple[list[Tensor], list[list["SeparatedFunction"] | None]]:
        """The function as an MPS: a tensor ``(r, m, r')`` for each axis, and the bases.

        `bases` has for each continuous axis a list of orthonormal functions of one variable, and
        None for each discrete axis. A warning says how much of the function they cannot hold. By
        default they are its leading natural orbitals. The cores have no gradient.
        """
        return as_cores(expansion_of(self), bases, 0)

    def to(self, device: torch.device | str | int) -> "SeparatedFunction":
        """The same function with its tensors on `device`."""
        terms = moved(self._terms, torch.device(device), {})
        return wrap(self._stored.with_terms(terms), type(self))

    def save(self, path: str | PathLike[str] | BinaryIO) -> None:
        """Write the function to one ``.npz`` file at exactly `path`, or to an open binary file."""
        upward.saver()(path, self)

    def plot(
        self,
        part: Literal["density", "real", "imag", "abs", "phase"] | None = None,
        *,
        axes: int | Sequence[int] | None = None,
        at: Values | None = None,
        over: BoxDomain | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw a line or an image, and return the matplotlib axes.

        Parameters
        ----------
        part : {"density", "real", "imag", "abs", "phase"}, optional
            By default a solver's wave and complex data are drawn by their density ``|u|^2``. Real
            data, a density and a potential are drawn by their values, with any absorbing part
            dashed. ``"phase"`` shows the phase as colour.
        axes : int or pair of ints, optional
            The axes to draw; the first two by default.
        at : point, optional
            Slice the other axes at this point. Without it a density is the marginal, and any
            other part is sliced near the peak.
        over : BoxDomain, optional
            The region; by default, where the function is large.
        ax : matplotlib axes, optional
        """
        return cast("Axes", upward.plotter()(self, part, axes, at, over, ax))

    def _summary(self) -> dict[str, str]:
        return summary(self._stored, self.domain, self.ranks)

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value}" for name, value in self._summary().items())
        return f"{type(self).__name__}({fields})"

    def _repr_html_(self) -> str:
        rows = "".join(f"<tr><th>{k}</th><td>{v}</td></tr>" for k, v in self._summary().items())
        return f"<table><caption>{type(self).__name__}</caption>{rows}</table>"


def wrap(expansion: Expansion, kind: type[SeparatedFunction] | None = None) -> SeparatedFunction:
    """Wrap `expansion` in a public class: by default `CPFunction` if all its terms are CP."""
    function = object.__new__(kind or upward.format_class(all(t.is_cp for t in expansion.terms)))
    function._stored = expansion
    return function


def errors_of(u: SeparatedFunction) -> Account:
    """Return the errors of `u`, without building its expansion if it is still a snapshot."""
    return u._stored.errors if u._snapshot is None else u._snapshot.errors()


def from_snapshot(snapshot: Snapshot) -> SeparatedFunction:
    function: SeparatedFunction = object.__new__(upward.format_class(cp=False))
    function._snapshot = snapshot
    return function


def unwrapped(bases: Any) -> Any:
    """Return a user's `bases`, with each of our own functions in them replaced by its expansion."""
    if not isinstance(bases, (list, tuple)):
        return bases
    lists = {
        id(entry): [f._stored if isinstance(f, SeparatedFunction) else f for f in entry]
        for entry in bases
        if isinstance(entry, (list, tuple))
    }
    return [lists.get(id(entry), entry) for entry in bases]


def as_cores(
    function: Expansion, bases: Bases | None, hidden_axes: int
) -> tuple[list[Tensor], list[list[SeparatedFunction] | None]]:
    """Do the work of ``to_cores``, for a function whose first `hidden_axes` need no basis."""
    with torch.no_grad():
        if bases is None:
            frame = cores.Frame.holding(function, hidden_axes)
        else:
            frame = cores.Frame.of(unwrapped(bases), function.domain, hidden_axes)
        found = cores.cores_of(frame.coordinates(function, "the function"))
    members = once_each(lambda own: own and list(map(wrap, cores.members_of(own))), frame.bases)
    return [value_only(core, function, "to_cores") for core in found], members


def snapshot_of(function: SeparatedFunction) -> Snapshot | None:
    return function._snapshot


def metadata_of(function: SeparatedFunction) -> Metadata:
    """Return the metadata of `function`, with its masses and rings in the user's order."""
    metadata = (function._snapshot or function._stored).metadata
    return metadata.moved(places(metadata.order, 0), ()) if metadata.order else metadata


def order_of(function: SeparatedFunction) -> Order:
    return function._order


def quick_inner(u: SeparatedFunction, v: SeparatedFunction) -> Scaled | None:
    """Return the integral of ``conj(u) v``, if the snapshot of one of them can give it."""
    if u._order or v._order:
        return None
    if isinstance(v._snapshot, DenseSnapshot) and is_plain(u._stored):
        return v._snapshot.overlap(u._stored)
    if isinstance(u._snapshot, DenseSnapshot) and is_plain(v._stored):
        mantissa, exponent = u._snapshot.overlap(v._stored)
        return Scaled(mantissa.conj().resolve_conj(), exponent)
    return None


def members_of(family: Family) -> list[SeparatedFunction]:
    """Return a function for each time of `family`; each builds its expansion on first use."""
    kind = upward.format_class(family.is_cp)
    functions = [object.__new__(kind) for _ in range(family.times.shape[0])]
    for index, function in enumerate(functions):
        function._member = family, index
    return functions


def as_members(functions: Sequence[SeparatedFunction]) -> Members | None:
    """Return the common `Family` of `functions` and their indices in it, or None if none."""
    found = [function._member for function in functions if function._member is not None]
    if not found or len(found) < len(functions) or any(f is not found[0][0] for f, _ in found):
        return None
    return Members(found[0][0], np.array([index for _, index in found]))


def passing(function: SeparatedFunction) -> SeparatedFunction:
    """Return `function`, or a temporary copy if it is an unbuilt member, so loops save memory."""
    if function._member is None or "_stored" in vars(function):
        return function
    return wrap(function._member[0].member(function._member[1]), type(function))


def expansion_of(function: SeparatedFunction) -> Expansion:
    """Return the expansion of `function`, reordered to the user's order if it has another."""
    return in_order(function._stored, ())


def stored_of(function: SeparatedFunction) -> Expansion:
    """Return the expansion of `function` in the order in which it is held."""
    return function._stored


def check_function(value: Any, name: str, like: BoxDomain | None = None) -> None:
    """Check that `value` is a function, with the same kinds of axes as the domain `like`."""
    check_type(value, SeparatedFunction, name, "CPFunction.product(f, box)")
    if like is not None:
        check_axes(value.domain, like, name)


def _is_zero(value: object) -> bool:
    return isinstance(value, numbers.Real) and value == 0
