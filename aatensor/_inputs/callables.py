"""Call a user's function on many points, however it was written.

Users write potentials, initial states and factors of time with torch, NumPy or `math`, for many
points at once or for one. `UserFunction` wraps such a callable, so that the rest of the package can
pass it a tensor of points (a *batch*). It finds by trial the *style* of argument that the callable
takes.

A callable that was written for one point may accept a batch and give wrong values, because a sum in
it then runs over the points too. So some points of the first batch are also evaluated alone.
"""

import cmath
import math
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import CodeType
from typing import Any, cast
from weakref import WeakSet

import cloudpickle
import numpy as np
from torch import Tensor

from .._cache import keep, recall
from .arrays import COMPLEX, REAL, all_finite, to_numpy
from .checks import as_finite, as_tensor
from .precision import DoublePrecision
from .reductions import reducing_code
from .undefined import NoDerivative

_STYLES = ("tensor", "array", "floats", "tensors")
"""The ways to call a function, in the order in which they are tried: with the batch as a tensor,
with the batch as a NumPy array, point by point with floats, and point by point with tensors."""
_LOW_PRECISION = ("float32", "complex64", "float16")
# What torch, NumPy and math say when the only fault is the kind of argument.
_WRONG_STYLE = ("ambiguous", "one element", "scalar", "numpy()", "must be Tensor")


_PICKS, _PICKS_IF_CONSTANT = 1, 64
"""The number of points of a batch that are also evaluated alone, besides its peak and the point
nearest 0. The larger number is for a function that seems constant, since a constant is what is left
when a sum over the batch has made an exponential underflow."""
_PICKS_IF_REDUCING = 2048
"""The number of points that are evaluated alone if the function's code names a sum or a norm. A sum
over the batch may hide a narrow feature and change no other value."""
_CLEARED: WeakSet[CodeType] = WeakSet()
"""The code objects that have passed the check at `_PICKS_IF_REDUCING` points, and need not repeat
it. Hundreds of factors often come from one ``lambda``."""
_AGREEMENT, _AGREEMENT_IN_FLOAT32 = 1e-10, 1e-4
"""The most by which a value in a batch may differ from the value alone, relative to the largest
value, in double and in single precision. Vector and scalar code may round differently."""

_HIDE_COMPLAINT = ("ignore", re.compile("__array"), DeprecationWarning, None, 0)


@contextmanager
def _numpy_may_take_tensors() -> Iterator[None]:
    """Hide the deprecation warning of NumPy's functions for a tensor, whose values they get right.

    `warnings.catch_warnings` swaps the whole list of filters, so two threads can leave each other's
    list in place for good. Adding one filter and taking it out again is safe.
    """
    filters = cast(list[object], warnings.filters)
    filters.insert(0, _HIDE_COMPLAINT)
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(_HIDE_COMPLAINT)


class _NotPointwise(TypeError):
    """The function did not return one value for each point."""


class _MixesPoints(ValueError):
    """The function's value at a point depends on the other points of the batch."""


class Portable:
    """A wrapper that pickles a function by value, so that lambdas survive."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, argument: Any, /) -> Any:
        return self.function(argument)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "function": cloudpickle.dumps(self.function)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, function=cloudpickle.loads(state["function"]))


class UserFunction(Portable):
    """A user's callable as a map from float64 points ``(m, ...)`` to complex128 ``(m,)``.

    The first call finds out whether the callable takes a tensor, an array or one point at a time.
    It counts as taking batches only if a point gets the same value alone as it does in the batch.
    `label` says where the callable came from, for error messages.
    """

    requires_grad = False
    """False tells the cache that one set of entries serves with and without autograd. Only facts
    about how to call the function are cached, and no values."""

    def __init__(self, function: Callable[..., Any], label: str) -> None:
        super().__init__(function)
        self.label = label

    @property
    def single_precision(self) -> bool:
        """Whether the callable has been seen to return float32, or a lower precision."""
        return bool(recall(self, "single precision"))

    @property
    def takes_batches(self) -> bool:
        """Whether the callable has been seen to take many points in one call."""
        return recall(self, "style") in _STYLES[:2]

    @property
    def may_use_math(self) -> bool:
        """Whether the callable may hand tensors to `math`, which drops their gradients."""
        return recall(self, "style") in _STYLES[2:] or bool(recall(self, "makes floats"))

    @property
    def is_constant(self) -> bool:
        return isinstance(self.function, Constant)

    def __call__(self, x: Tensor) -> Tensor:
        return self.real_or_complex(x).to(COMPLEX)

    def real_or_complex(self, x: Tensor) -> Tensor:
        """Return the values at `x` in double precision, as real numbers if the callable's are."""
        if not x.shape[0]:
            return x.new_zeros(0)
        with np.errstate(all="ignore"), _numpy_may_take_tensors():
            values = self._call_somehow(x.detach())
        if not all_finite(values):
            where = x[~values.isfinite()][0].tolist()
            raise ValueError(
                f"{self.label} is NaN or infinite at {where!r:.200}; data must be finite"
            )
        return values

    def run(self, x: Tensor) -> None:
        """Run the user's code on `x` and nothing else, so that its operations can be watched."""
        with np.errstate(all="ignore"), _numpy_may_take_tensors():
            self._call(x, recall(self, "style") or _STYLES[0])

    def _call_somehow(self, x: Tensor) -> Tensor:
        """Try each style, starting with the last that worked, and return the first valid values.

        If all styles fail, raise the error that is most likely to be the function's own.
        """
        errors = []
        for style in dict.fromkeys((recall(self, "style") or _STYLES[0], *_STYLES)):
            try:
                values = self._call(x, style)
                if style in _STYLES[:2] and len(x) > 1 and not self._is_checked(style):
                    self._check_pointwise(x, values, style)
                    keep(self, "checked", style)
            except Exception as error:
                # Another style cannot mend a refused derivative. The others are still tried if some
                # style is known to have worked before.
                if isinstance(error, NoDerivative) and not recall(self, "style"):
                    raise
                errors.append(error)
            else:
                keep(self, "style", style)
                return values
        own = max(errors, key=_blame)
        own.add_note(f"aatensor: raised by {self.label}")
        raise own

    def _call(self, x: Tensor, style: str) -> Tensor:
        # Copies, because a function may write to its argument.
        if style == "tensor":
            raw = self._on_tensor(x.clone())
        elif style == "array":
            raw = self.function(to_numpy(x).copy())
        elif style == "tensors":
            with DoublePrecision():
                raw = [self.function(point) for point in x.clone()]
        else:
            points = x.tolist() if x.ndim == 1 else to_numpy(x).copy()
            raw = [self.function(point) for point in points]
        exact = isinstance(raw, Tensor) and raw.dtype in (REAL, COMPLEX)
        if exact and raw.shape == x.shape[:1] and raw.device == x.device:
            return cast(Tensor, raw).clone()
        sample = raw[0] if isinstance(raw, list) and raw else raw
        if str(getattr(sample, "dtype", "")).endswith(_LOW_PRECISION):
            keep(self, "single precision", True)
        values = as_tensor(raw, f"the value of {self.label}", x.device)
        if values.shape in ((len(x),), (len(x), 1)):
            return values.reshape(-1)
        if values.numel() == 1:
            return values.reshape(1).expand(len(x))
        raise _NotPointwise(
            f"{self.label} returned shape {tuple(values.shape)} for {len(x)} points; "
            "return one number for each point"
        )

    def _on_tensor(self, x: Tensor) -> Any:
        """Call the function on a tensor, under `DoublePrecision` to keep it out of float32.

        That mode intercepts each torch operation, which takes time. It is left out once a whole
        batch has been evaluated without needing it.
        """
        if recall(self, "stays double"):
            return self.function(x)
        with DoublePrecision() as mode:
            raw = self.function(x)
        if mode.made_float:
            keep(self, "makes floats", True)
        keep(self, "stays double", len(x) > 1 and not mode.was_needed)
        return raw

    def _is_checked(self, style: str) -> bool:
        return isinstance(self.function, Pointwise) or recall(self, "checked") == style

    def _check_pointwise(self, x: Tensor, values: Tensor, style: str) -> None:
        """Raise `_MixesPoints` if the `values` of a batch differ from those of its points alone.

        A callable that was written for one point may hold a sum, which on a batch runs over the
        points too.
        """
        together = to_numpy(values)
        sizes = abs(together)
        if not math.isfinite(sizes[peak := int(sizes.argmax())]):
            peak = int((sizes := np.where(np.isfinite(together), sizes, 0.0)).argmax())
        varies = together[peak] != together[len(x) // 3] or (together != together[0]).any()
        count = _PICKS if varies else _PICKS_IF_CONSTANT
        if suspects := [code for code in reducing_code(self.function) if code not in _CLEARED]:
            count = _PICKS_IF_REDUCING
        distances = abs(to_numpy(x))
        central = int((distances if x.ndim == 1 else distances.sum(1)).argmin())
        picks = {peak, central, *((3 * k + 1) * len(x) // (3 * count) for k in range(count))}
        agreement = _AGREEMENT_IN_FLOAT32 if self.single_precision else _AGREEMENT
        for k in picks:
            alone, found = self._alone(x[k : k + 1], style), complex(together[k])
            if alone == found or abs(alone - found) <= agreement * sizes[peak]:
                continue
            if cmath.isnan(alone) and cmath.isnan(found):
                continue
            if not np.array_equal(to_numpy(self._call(x, style)), together, equal_nan=True):
                return  # The function is noisy, which its error estimate will show.
            raise _MixesPoints(
                f"{self.label} gives {found:.6g} at {x[k].tolist()!r:.100} among other points, but "
                f"{alone:.6g} alone; give each sum, mean or norm in it an axis, or take it out"
            )
        if len(x) >= _PICKS_IF_REDUCING:
            _CLEARED.update(suspects)

    def _alone(self, point: Tensor, style: str) -> complex:
        """Return the value at one `point`, from a batch that holds no other point."""
        try:
            return complex(self._call(point, style).item())
        except Exception:
            # Some code squeezes a batch of one, so repeat the point. With more rows than the point
            # has coordinates, the rows cannot be mistaken for coordinates.
            rows = point.expand(point.numel() + 1, *point.shape[1:])
            return complex(self._call(rows, style)[0].item())


class Trusted(UserFunction):
    """A function of the package's own, known to map tensors to finite values, point by point."""

    def real_or_complex(self, x: Tensor) -> Tensor:
        return cast(Tensor, self.function(x))

    def run(self, x: Tensor) -> None:
        """Do nothing, since there is no code of the user's whose operations could be watched."""


def _blame(error: Exception) -> int:
    """Rank errors by how surely they are the function's own, not our wrong guess at its style."""
    if isinstance(error, (_MixesPoints, NoDerivative)):
        return 3
    if any(w in str(error) for w in _WRONG_STYLE):
        return 0
    return 1 if isinstance(error, (TypeError, AttributeError)) else 2


class Pointwise:
    """A callable of the package's own, whose value at a point is known not to depend on the other
    points of a batch. Its values may still be infinite."""


class Constant(Pointwise):
    def __init__(self, value: Tensor) -> None:
        self.value = value

    def __call__(self, t: Tensor) -> Tensor:
        return self.value.to(t.device).expand(t.shape)


def as_time_function(v: Any, label: str) -> UserFunction:
    """Return a callable of time, or a number that stands for a constant, as a `UserFunction`."""
    if callable(v):
        return UserFunction(v, label)
    number = as_finite(v, f"{label} (a callable of t, or a number)")
    if number.numel() != 1:
        raise TypeError(f"{label} must be a callable of t or one number, got {v!r:.80}")
    return UserFunction(Constant(number.reshape(())), label)
