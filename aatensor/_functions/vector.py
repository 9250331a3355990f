"""`VectorFunction`: the public class of a wave on coupled levels.

It wraps one `SeparatedFunction`, the *joined* function, which has an extra first axis on which
level ``k`` fills the interval ``[k, k + 1]`` (`levels.py`). Each method passes its work to that
function. The helpers below the class let solvers and observables treat both kinds of wave alike.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, BinaryIO, Literal, TypeAlias, cast

import numpy as np
import torch
from torch import Tensor

from .._domains.box import (
    BoxDomain,
    check_axes,
    check_box,
    check_continuous,
    domain_of,
    grid_on,
    sides,
)
from .._inputs.checks import as_axis, as_integer, as_list, check_type
from .._inputs.points import as_grid
from .._inputs.types import Bases, Scalar, Values
from . import levels, upward
from .cores import Frame, checked_cores, from_cores
from .expansion import Expansion
from .separated import (
    SeparatedFunction,
    as_cores,
    check_function,
    expansion_of,
    metadata_of,
    stored_of,
    unwrapped,
    wrap,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class VectorFunction:
    """A wave with one component for each of several levels, such as electronic states. Immutable.

    ``u[k]`` is the `SeparatedFunction` on level ``k``, and ``len(u)`` the number of levels. Norms,
    inner products and observables sum over the levels, and values have the level last. It takes
    ``+`` and ``-`` with another, and ``*`` with a number or a `SeparatedFunction`.

    Parameters
    ----------
    components : list of SeparatedFunction or None
        None is zero.

    Examples
    --------
    >>> g = aa.CPFunction.product(lambda x: np.exp(-(x**2)), aa.BoxDomain.cube(2, -6, 6))
    >>> u = aa.VectorFunction([g, None, 2j * g])
    >>> aa.populations(u).round(decimals=12).tolist()
    [0.2, 0.0, 0.8]
    """

    # NumPy must leave `number * function` to us.
    __array_ufunc__ = None

    def __init__(self, components: Sequence[SeparatedFunction | None]) -> None:
        items = as_list(components, "components")
        given = [(k, u) for k, u in enumerate(items) if u is not None]
        if not given:
            raise ValueError("components are all None; give a function on at least one level")
        for k, u in given:
            check_function(u, f"components[{k}]", getattr(given[0][1], "domain", None))
        self._joined = wrap(levels.stacked([u if u is None else stored_of(u) for u in items]))

    def __len__(self) -> int:
        return round(sides(self._joined.domain)[0][1])

    def __getitem__(self, level: int) -> SeparatedFunction:
        if not -len(self) <= (k := as_integer(level, "the level", None)) < len(self):
            raise IndexError(f"level {k} is out of range; use 0 to {len(self) - 1}")
        return wrap(levels.component(stored_of(self._joined), k % len(self)))

    def __iter__(self) -> Iterator[SeparatedFunction]:
        return (self[k] for k in range(len(self)))

    @property
    def ndim(self) -> int:
        """The number of variables of each component."""
        return self._joined.ndim - 1

    @property
    def domain(self) -> BoxDomain:
        """The domain of the components."""
        return domain_of(sides(self._joined.domain)[1:], self._joined.domain.bounded)

    @property
    def device(self) -> torch.device:
        """The torch device that holds the wave's tensors."""
        return self._joined.device

    @property
    def ranks(self) -> list[int]:
        """The ``n + 2`` ranks of the wave's tensor train, in which the level is one more index."""
        return self._joined.ranks

    @property
    def axis_order(self) -> list[int | None]:
        """The axes in the order in which the tensor train holds them, with None for the level."""
        return [axis - 1 if axis else None for axis in self._joined.axis_order]

    @property
    def error_estimate(self) -> float:
        """The estimated error, relative to the norm of all levels together."""
        return self._joined.error_estimate

    @property
    def time(self) -> float:
        """The solver's clock when it made this function; 0 for data."""
        return self._joined.time

    def __call__(self, points: Values) -> Tensor:
        """The values ``(..., levels)`` at `points`, ``(..., n)``."""
        return torch.stack([u(points) for u in self], -1)

    def on_grid(self, axes: Iterable[Values]) -> Tensor:
        """The values on a grid, as for one component, with the level last."""
        grid = as_grid(axes, self.ndim, self.device)
        grid_on(self.domain, grid, self.device)  # An error must name the user's axis.
        return self._joined.on_grid([np.arange(len(self)), *grid]).movedim(0, -1)

    def norm(self, over: BoxDomain | None = None) -> Tensor:
        """The L2 norm of all levels together."""
        return self._joined.norm(over_levels(self, over))

    def normalize(self, over: BoxDomain | None = None) -> "VectorFunction":
        """The wave scaled to norm 1 on `over`."""
        return on_levels(self._joined.normalize(over_levels(self, over)))

    def inner(self, v: "VectorFunction", over: BoxDomain | None = None) -> Tensor:
        """The sum over the levels of the integrals of ``conj(self) * v``."""
        check_vector(v, "v", len(self), self.domain)
        return self._joined.inner(v._joined, over_levels(self, over))

    def truncate(
        self, eps: float | None = None, max_rank: int | None = None, over: BoxDomain | None = None
    ) -> "VectorFunction":
        """One train of least ranks for all levels; see `SeparatedFunction.truncate`."""
        return on_levels(self._joined.truncate(eps, max_rank, over_levels(self, over)))

    def conj(self) -> "VectorFunction":
        """The complex conjugate."""
        return on_levels(self._joined.conj())

    def log_norm(self, over: BoxDomain | None = None) -> Tensor:
        """The logarithm of `norm`, which survives underflow."""
        return self._joined.log_norm(over_levels(self, over))

    def abs2(self) -> SeparatedFunction:
        """The density: the sum of ``|u[k]|^2`` over the levels."""
        return cast(SeparatedFunction, self._joined.abs2().integrate(axes=[0]))

    def diff(self, axis: int) -> "VectorFunction":
        """The derivative of each component along `axis`."""
        check_continuous(self.domain, [axis := as_axis(axis, self.ndim)], "a derivative")
        return on_levels(self._joined.diff(axis + 1))

    def laplacian(self) -> "VectorFunction":
        """The Laplacian of each component."""
        return on_levels(self._joined.laplacian())

    def restrict(self, box: BoxDomain) -> "VectorFunction":
        """The wave that equals this one inside `box`, and is zero outside."""
        check_box(box, "box", self.domain)
        return on_levels(self._joined.restrict(levels.with_level_axis(box, len(self))))

    def slice(self, fixed: Mapping[int, Scalar]) -> "VectorFunction | Tensor":
        """Fix axes: a wave of the rest, or the value on each level if none is left."""
        check_type(fixed, Mapping, "fixed", "{axis: value}")
        pairs = [(as_axis(key, self.ndim), key) for key in fixed]
        if len(fixed) == self.ndim:
            return torch.stack([cast(Tensor, u.slice(fixed)) for u in self])
        return on_levels(
            cast(
                SeparatedFunction, self._joined.slice({axis + 1: fixed[key] for axis, key in pairs})
            )
        )

    def to_cores(
        self, bases: Bases | None = None
    ) -> tuple[list[Tensor], list[list[SeparatedFunction] | None]]:
        """The wave as an MPS, with the core of the levels first; see
        `SeparatedFunction.to_cores`."""
        return as_cores(expansion_of(self._joined), bases, 1)

    @classmethod
    def from_cores(
        cls, cores: Sequence[Values], bases: Bases | None, domain: BoxDomain
    ) -> "VectorFunction":
        """The inverse of `to_cores`. `domain` is that of the components."""
        if not isinstance(found := wave_from_cores(cores, bases, domain), VectorFunction):
            raise ValueError("cores must have one entry for the levels, and then one for each axis")
        return found

    def to(self, device: torch.device | str | int) -> "VectorFunction":
        """The same function with its tensors on `device`."""
        return on_levels(self._joined.to(device))

    def __add__(self, other: "VectorFunction") -> "VectorFunction":
        if isinstance(other, int) and other == 0:
            return self  # The built-in `sum` starts from 0.
        check_vector(other, "the other operand", len(self), self.domain)
        return on_levels(self._joined + other._joined)

    __radd__ = __add__

    def __neg__(self) -> "VectorFunction":
        return on_levels(-self._joined)

    def __sub__(self, other: "VectorFunction") -> "VectorFunction":
        return self + -other

    def __mul__(self, other: SeparatedFunction | complex | Tensor) -> "VectorFunction":
        if isinstance(other, VectorFunction):
            return NotImplemented
        if isinstance(other, SeparatedFunction):
            check_function(other, "the other operand", self.domain)
            other = wrap(levels.on_every_level(stored_of(other), len(self)))
        return on_levels(self._joined * other)

    __rmul__ = __mul__

    def __truediv__(self, other: complex | Tensor) -> "VectorFunction":
        return on_levels(self._joined / other)

    def save(self, path: str | PathLike[str] | BinaryIO) -> None:
        """Write the wave to one ``.npz`` file at exactly `path`, or to an open binary file."""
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
        """Draw a line for each level, or an image of the density of all.

        The default is the density, even if the wave is real. The arguments are those of
        `SeparatedFunction.plot`.
        """
        return cast("Axes", upward.plotter()(self, part, axes, at, over, ax))

    def __repr__(self) -> str:
        fields = f"ndim={self.ndim}, domain={self.domain!r}, ranks up to {max(self.ranks)}"
        return f"VectorFunction({len(self)} levels, {fields})"


WaveFunction: TypeAlias = SeparatedFunction | VectorFunction
"""A wave on one level, or on several."""


def on_levels(function: SeparatedFunction) -> VectorFunction:
    """Wrap `function`, whose first axis is the level, as a wave: the inverse of `joined`."""
    vector = object.__new__(VectorFunction)
    vector._joined = function
    return vector


def joined(u: WaveFunction) -> SeparatedFunction:
    """Return `u` as a `SeparatedFunction`, with the level as its first axis if it has levels."""
    return u._joined if isinstance(u, VectorFunction) else u


def places_of(u: WaveFunction) -> list[int]:
    """Return the position of each of the user's axes in the train that holds `u`."""
    return list(map(int, np.argsort(joined(u).axis_order)[isinstance(u, VectorFunction) :]))


def wave_from_cores(cores: object, bases: Bases | None, domain: BoxDomain) -> WaveFunction:
    """Do the work of ``from_cores``. One core more than `domain` has axes gives a
    `VectorFunction`."""
    check_box(domain, "domain")
    found, frame = checked_cores(cores, unwrapped(bases), domain, legs=1)
    function = wrap(from_cores(found, frame))
    return on_levels(function) if frame.hidden_axes else function


def coordinates_in(frame: Frame, u: object, name: str) -> SeparatedFunction:
    """Check that `u` is a wave on the domain of a `frame`, and return its coordinates there."""
    if frame.hidden_axes:
        check_vector(u, name, frame.domain.levels[0])
    else:
        check_function(u, name)
    check_position_space(wave := cast(WaveFunction, u), name)
    check_axes(wave.domain, domain_of(sides(frame.domain)[frame.hidden_axes :]), name)
    return wrap(frame.coordinates(expansion_of(joined(wave)), name))


def function_in(frame: Frame, coordinates: Expansion) -> WaveFunction:
    """Return the wave that has these `coordinates` in a `frame`: the inverse of
    `coordinates_in`."""
    function = wrap(frame.function(coordinates))
    return on_levels(function) if frame.hidden_axes else function


def over_levels(u: WaveFunction, box: BoxDomain | None, name: str = "over") -> BoxDomain | None:
    """Check a `box` on the variables of `u`, and return the matching box for ``joined(u)``."""
    if box is None:
        return None
    check_box(box, name, u.domain)
    return levels.with_level_axis(box, len(u)) if isinstance(u, VectorFunction) else box


def check_vector(value: object, name: str, count: int, like: BoxDomain | None = None) -> None:
    if isinstance(value, SeparatedFunction):
        raise TypeError(
            f"{name} has no levels, but must have {count}; put it on one, as in "
            f"VectorFunction([{', '.join(['u', *['None'] * min(count - 1, 3)])}])"
        )
    check_type(value, VectorFunction, name, "VectorFunction([u, None])")
    vector = cast(VectorFunction, value)
    if len(vector) != count:
        raise ValueError(f"{name} has {len(vector)} levels, not {count}; the numbers must agree")
    if like is not None:
        check_axes(vector.domain, like, name)


def check_wave(value: object, name: str, like: object = None) -> None:
    """Check that `value` is a wave; if `like` is a wave, with the same levels and variables."""
    if isinstance(like, VectorFunction):
        check_vector(value, name, len(like), like.domain)
    elif isinstance(like, SeparatedFunction):
        check_function(value, name, like.domain)
    elif not isinstance(value, VectorFunction):
        check_function(value, name)


def check_position_space(u: WaveFunction, name: str) -> None:
    """Check that `u` is an amplitude of the positions, and not a density or a wave of momenta."""
    check_wave(u, name)
    if (metadata := metadata_of(joined(u))).momentum:
        raise ValueError(f"{name} is in momentum space; pass the wave that it was made from")
    if metadata.quantity == "density":
        raise ValueError(f"{name} is a probability density, which has no phase; pass the wave")
