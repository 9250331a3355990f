"""Sample a user's callables, and find the piecewise polynomials that match them.

`sample_callables` turns the one-variable factors of a wave function, a potential or a source into
`CallableBasis` objects. A *panel* is an interval with one Legendre series, and the *breaks* are the
ends of the panels.

Most callables are smooth, and one call settles them. This *first look* evaluates a callable at the
Gauss nodes of 1, 2, 4 and 8 equal panels (the four *levels*), and on a fine grid (the *scan*)
against which the series are checked. If no level matches, `resolve.py` halves panels adaptively,
and `edges.py` puts breaks on the jumps and kinks (the *edges*).
"""

from collections.abc import Sequence
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._accuracy import ROUNDING, Account
from .._domains.intervals import Interval, inset, merge_breaks
from .._inputs.arrays import (
    COMPLEX,
    CPU,
    EPSILON,
    TINY,
    Array,
    from_numpy,
    has_derivative,
    to_numpy,
)
from .._inputs.callables import Trusted, UserFunction
from .._inputs.undefined import without_gradient
from .._inputs.watching import parameters_used
from .._linalg.tangents import tangents
from .._special import composite_rule, legendre_analysis, legendre_values
from .base import FULL_PRECISION
from .callables import FLOAT32, CallableBasis, values_of
from .edges import crowded, find_edges, standing_out
from .jumps import LEAST_JUMP, moved_jump, moving_jumps
from .polynomial import Polynomial
from .resolve import DEGREE, Resolved, resolve

_LEVELS = (1, 2, 4, 8)
"""The number of equal panels on each level of the first look."""
_SCAN = 10_240
"""The number of points at which a series must match, besides its own Gauss nodes. One of them falls
into any slit that is 1e-4 of the interval wide."""

_DEEP_SCAN = 2**16
"""The number of points of a second, finer scan. It is used for a callable that is zero on the whole
first scan, and so may be nothing but a narrow peak; and for one with more edges than halving can
close in on."""

_OFFSET = 0.4637
"""The position of each point of a scan within its cell. It is off centre, so that the scan misses
the 0 at which ``sin(x) / x`` is undefined."""

_END_ALLOWANCE = 64
"""The misfit at the ends of panels is divided by this factor. Those points are moved slightly
inwards, and are in the scan only to catch jumps."""

_BATCH = 16
"""The most groups of functions in one first look: 1 MB of real values, which stays in the cache."""

_MOST_PANELS = 4096
"""The most panels that halving may add to those between known edges. This limit bounds the time
spent on noise, which no number of panels resolves."""

_CLEAN = 32 * EPSILON
"""A relative misfit below this is accepted, since finer panels cannot improve on it."""

_VALUE_ULPS, _POSITION_ULPS = 40, 80
"""The largest misfit that is put down to rounding, in units of `EPSILON`. The first number is for
the rounding of the values, and the second for that of the points, which grows with their distance
from 0."""

_AS_GOOD = 3
"""The coarsest level is taken whose misfit is within this factor of the best."""

_PEAK_TO_MEAN = 4
"""The ratio of the largest of some thousand rounding errors to their root mean square."""

_SINGLE = 2.0**-24
"""The rounding error of float32."""

_MANY_VALUES, _SHORT_BITS = 256, 12
"""A callable is taken for a step function if it has no more than `_MANY_VALUES` distinct values, or
if no value has more than `_SHORT_BITS` significant bits. That float32 holds such values exactly is
no sign that digits were lost."""

_UNDERFLOW = TINY / EPSILON
"""Data below this size lose their last digits to underflow."""

_WORTH_NAMING = 1e-11
"""If the panels have converged and the relative error is still above this, it is put down to a
singularity or to underflow, and not to ordinary rounding."""

_AS_FLOAT = (
    "{} turns a parameter into a float, as the functions of math do, so that it has no gradient; "
    "write the callable with torch, or detach the parameter"
)

SINGULAR = "the data are singular, or the box is so far from 0 that rounding error shows"


class _Tables(NamedTuple):
    """The points and matrices of the first look, which are the same for every callable."""

    points: Array
    """The points of the first look on [0, 1]: the scan, and then the Gauss nodes of each level."""
    on_scan: Tensor
    """``(DEGREE, points)``: the Legendre polynomials of a finest panel on its part of the scan."""
    analysis: Tensor
    """The matrix from the values at the Gauss nodes of a panel to its Legendre coefficients."""
    on_nodes: list[Tensor]
    """For each coarser level, the Legendre polynomials of one of its panels at the Gauss nodes of
    the finest level that lie in that panel."""


@cache
def _tables(device: torch.device) -> _Tables:
    panels = _LEVELS[-1]
    cells = (np.arange(_SCAN // panels - 2) + _OFFSET) / (_SCAN // panels - 2)
    local = np.concatenate([[0], cells, [1]])
    nodes = [composite_rule(np.linspace(0, 1, level + 1), DEGREE)[0].ravel() for level in _LEVELS]
    points = np.concatenate([((np.arange(panels)[:, None] + local) / panels).ravel(), *nodes])

    def legendre(x: Array) -> Tensor:
        return from_numpy(legendre_values(from_numpy(2 * x - 1, CPU), DEGREE).numpy().T, device)

    on_nodes = [legendre(k * nodes[-1][: len(nodes[-1]) // k]) for k in _LEVELS[:-1]]
    return _Tables(
        points, legendre(local), from_numpy(legendre_analysis(DEGREE).T, device), on_nodes
    )


class _FirstLook:
    """One call of each function, and how well a series on each level of panels matches it.

    The finest level is compared with the scan, and the other levels with the values at the Gauss
    nodes of the finest. Real and imaginary parts are rows of their own, so that real functions cost
    half.
    """

    def __init__(
        self, functions: Sequence[UserFunction], interval: Interval, device: torch.device
    ) -> None:
        (low, high), each, tables = interval, _SCAN // _LEVELS[-1], _tables(device)
        x = low + (high - low) * tables.points
        # Look just inside each end of each panel, where a jump would hide from the Gauss nodes.
        x[:_SCAN:each] += inset(low, high)
        x[each - 1 : _SCAN : each] -= inset(low, high)
        points = torch.from_numpy(x).to(device)
        found = [function.real_or_complex(points) for function in functions]
        if any(values.is_complex() for values in found):
            parts = (torch.view_as_real(v.to(COMPLEX).resolve_conj()).T for v in found)
            self._values = torch.stack(list(parts))
        else:
            self._values = torch.stack(found)[:, None]
        self.interval, self.requires_grad, self.x = (
            interval,
            has_derivative(self._values),
            x[:_SCAN],
        )
        at_nodes = self._values[..., _SCAN:].unflatten(2, (-1, DEGREE))
        series = at_nodes @ tables.analysis
        self.series = [_as_columns(part) for part in series.split(_LEVELS, 2)]
        *coarse, finest = series.detach().split(_LEVELS, 2)
        scan, known = self._values[..., :_SCAN].detach(), at_nodes[:, :, -_LEVELS[-1] :].detach()
        misfit = (finest.flatten(0, 2) @ tables.on_scan).view(*finest.shape[:3], each)
        misfit.sub_(scan.unflatten(2, (-1, each)))[..., :: each - 1] /= _END_ALLOWANCE
        gaps = [
            (part @ rows).view(known.shape) - known
            for part, rows in zip(coarse, tables.on_nodes, strict=True)
        ]
        ends = to_numpy(scan).reshape(*finest.shape[:3], each)
        steps = abs(ends[:, :, 1:, 0] - ends[:, :, :-1, -1]).max((1, 2))
        *misfits, sizes = to_numpy(torch.stack([_peaks(part) for part in (*gaps, misfit, scan)]))
        self.seen = (sizes > TINY).tolist()
        self.joins_up = (steps <= LEAST_JUMP * sizes).tolist()
        """For each function, whether it is continuous where two panels meet."""
        with np.errstate(over="ignore"):
            self.misfits = (np.maximum(misfits, misfits[-1]) / sizes.clip(min=TINY)).T

    def scan(self, columns: slice, points: slice | list[int] = slice(_SCAN)) -> Tensor:
        """Return the values ``(points, functions)`` on the scan of the functions in `columns`."""
        return _as_columns(self._values[columns, :, points].detach())

    def polynomial(self, columns: slice) -> Polynomial | None:
        """Return the series of the functions in `columns`, or None if no level matches them all."""
        (low, high), worst = self.interval, self.misfits[columns].max(0).tolist()
        leverage, near_best = max(abs(low), abs(high)) / (high - low), _AS_GOOD * min(worst)
        allowed = [EPSILON * (_VALUE_ULPS + _POSITION_ULPS * leverage * k) for k in _LEVELS]
        good = [
            k for k, most in enumerate(allowed) if worst[k] <= min(most, max(_CLEAN, near_best))
        ]
        if not (good and all(self.seen[columns])):
            return None
        # A gradient can vary faster than the value does, so it gets the finest panels.
        choice = good[-1] if self.requires_grad else good[0]
        breaks = _equal_panels(low, high, _LEVELS[choice])
        errors = Account.of(worst[choice] / _PEAK_TO_MEAN)
        return Polynomial(breaks, self.series[choice][..., columns], errors=errors)


def sample_callables(
    groups: Sequence[Sequence[UserFunction]],
    interval: Interval,
    breaks: Sequence[float] = (),
    device: torch.device = CPU,
) -> list[CallableBasis]:
    """Return a basis on `interval` for each group of functions.

    `breaks` are the points at which the user has said that a function may jump or have a kink.
    """
    if len(groups) > _BATCH:
        halves = groups[: len(groups) // 2], groups[len(groups) // 2 :]
        return [b for half in halves for b in sample_callables(half, interval, breaks, device)]
    look = _FirstLook([function for group in groups for function in group], interval, device)
    named = tuple(sorted(x for x in breaks if interval[0] < x < interval[1]))
    panels = np.linspace(*interval, 1 + (_LEVELS[-1] if look.requires_grad else 1))
    # Any three points that share no symmetry can tell later whether a callable has changed.
    watched = [_SCAN // 7, _SCAN // 2 + 17, 5 * _SCAN // 6]
    points, known = from_numpy(look.x[watched], device), look.scan(slice(None), watched)
    finer = [panels] * len(groups)
    if look.requires_grad:
        # The panels must also fit the derivative in the parameters: a term whose amplitude is zero
        # shows its features only there.
        slopes = [[_derivative_of(function) for function in group] for group in groups]
        finer = [b.snapshot.breaks for b in sample_callables(slopes, interval, breaks, device)]
    bases: list[CallableBasis] = []
    start = 0
    for group in groups:
        columns = slice(start, start := start + len(group))
        needed = merge_breaks([panels, np.array(named), finer[len(bases)]])
        plain = not len(breaks) and len(needed) == len(panels)
        snapshot = look.polynomial(columns) if plain else None
        continuous = snapshot is not None and all(look.joins_up[columns])
        if snapshot is None:
            snapshot = _resolved(group, needed, look.x, look.scan(columns))
        if any(function.single_precision for function in group):
            snapshot = _in_float32(snapshot, look.scan(columns))
        refusal = _refusal(group, snapshot, points, continuous)
        bases.append(CallableBasis(group, snapshot, (points, known[:, columns]), named, refusal))
    return bases


def _refusal(
    group: Sequence[UserFunction], series: Polynomial, probes: Tensor, continuous: bool
) -> Tensor | None:
    """Return a zero that raises in ``backward`` for gradients that the functions lose, or None.

    A gradient is lost if a callable turns a parameter into a float, which is tested at the points
    `probes`, or if a parameter moves a jump. `series` is the fit of the functions. If they are
    known to be `continuous`, no jumps are sought.
    """

    def run(x: Tensor) -> None:
        for function in group:
            function.run(x)

    zero = None
    for function in group:
        if function.may_use_math and (lost := parameters_used(function.run, probes, ["__float__"])):
            start = probes.new_zeros(()) if zero is None else zero
            zero = without_gradient(start, lost, _AS_FLOAT.format(function.label))
    if not continuous and (moving := moving_jumps(series, partial(values_of, group), run)):
        start = probes.new_zeros(()) if zero is None else zero
        zero = without_gradient(start, moving, moved_jump(group[0].label))
    return zero


def _derivative_of(function: UserFunction) -> UserFunction:
    """Return the derivative of `function` along a direction of its parameters; 1 without any."""

    def slope(x: Tensor) -> Tensor:
        (found,) = tangents([function(x)])
        return found.nan_to_num(0.0, 0.0, 0.0) if found is not None else torch.ones_like(x)

    return Trusted(slope, function.label)


@lru_cache(maxsize=16)
def _equal_panels(low: float, high: float, count: int) -> Array:
    return np.linspace(low, high, count + 1)


def _peaks(rows: Tensor) -> Tensor:
    """Return the largest absolute value in each of the real `rows`."""
    dims = tuple(range(1, rows.ndim))
    return torch.maximum(rows.amax(dims), -rows.amin(dims))


def _as_columns(rows: Tensor) -> Tensor:
    """Turn parts ``(functions, 1 or 2, ...)``, real then imaginary, into ``(..., functions)``."""
    values = torch.complex(rows[:, 0], rows[:, 1]) if rows.shape[1] > 1 else rows[:, 0].to(COMPLEX)
    return values.movedim(0, -1).contiguous()


def _largest(values: Tensor) -> Tensor:
    return torch.view_as_real(values).flatten(1).abs().amax(0).view(-1, 2).amax(1)


def _in_float32(snapshot: Polynomial, scan: Tensor) -> Polynomial:
    """Return `snapshot` with the rounding error of float32 in its record of errors.

    Nothing is added if the `scan` holds only values such as 0, 1 and 0.75, which are exact.
    """
    mantissas = torch.frexp(torch.view_as_real(scan)).mantissa * 2**_SHORT_BITS
    if bool((mantissas == mantissas.round()).all()):
        return snapshot
    return snapshot.with_errors(Account.of(max(snapshot.errors.total, _SINGLE), FLOAT32))


def _went_through_float32(group: Sequence[UserFunction], scan: Tensor) -> bool:
    """Whether the values were rounded to float32 at some stage, whatever dtype they came in."""
    parts = torch.view_as_real(scan)
    unit = parts / torch.frexp(parts).exponent.to(parts.dtype).exp2()
    single = any(f.single_precision for f in group) or bool((unit.float() == unit).all())
    return single and len(parts.unique()) > _MANY_VALUES


def _deep_scan(
    group: Sequence[UserFunction], breaks: Array, device: torch.device
) -> tuple[Array, Tensor]:
    x = breaks[0] + (breaks[-1] - breaks[0]) * (np.arange(_DEEP_SCAN) + _OFFSET) / _DEEP_SCAN
    return x, values_of(group, from_numpy(x, device)).detach()


def _resolved(group: Sequence[UserFunction], breaks: Array, x: Array, scan: Tensor) -> Polynomial:
    """Return series on panels that are halved from `breaks`, and that match the `scan` at `x` too.

    If halving reveals jumps or kinks, the fit is repeated with breaks on them.
    """
    device, values = scan.device, partial(values_of, group)
    if not scan.any(0).all():
        x, scan = _deep_scan(group, breaks, device)
    single = _went_through_float32(group, scan)

    def attempt(start: Array) -> Resolved:
        tol = 2 * _SINGLE if single else FULL_PRECISION
        most = _MOST_PANELS + len(start)
        return resolve(values, start, device, tol, scan=(x, scan), most_panels=most)

    found = attempt(breaks)
    if not (found.converged or single):
        x, scan = _deep_scan(group, breaks, device)
        if len(edges := find_edges(values, *standing_out(x, to_numpy(scan)), device)):
            found = attempt(breaks := merge_breaks([breaks, edges]))
    # An edge that lay on a break of the first attempt shows only in the second.
    latest = found
    for _ in range(2):
        if len(edges := find_edges(values, *crowded(latest.breaks, breaks), device)):
            latest = attempt(breaks := merge_breaks([breaks, edges]))
            found = min(found, latest, key=lambda r: len(r.breaks))
    snapshot = Polynomial(found.breaks, found.coefficients, 1, _errors(found))
    return _in_float32(snapshot, scan) if single else snapshot


def _errors(found: Resolved) -> Account:
    """Return the error of an adaptive fit, with the likely cause that a warning would name."""
    cause = ROUNDING
    peaks = _largest(found.coefficients.detach().flatten(0, 1))
    if found.error > _WORTH_NAMING and ((peaks > 0) & (peaks < _UNDERFLOW)).any():
        cause = (
            "the data are so small that they underflow; take the small factor out of the "
            "callable, and multiply the function by it"
        )
    elif not found.converged:
        cause = (
            "the data could not be resolved: they are noisy (computed in float32?), oscillate "
            "very fast, or have many kinks or jumps, which breaks= can name"
        )
    elif found.error > _WORTH_NAMING:
        cause = SINGULAR
    return Account.of(found.error, cause)
