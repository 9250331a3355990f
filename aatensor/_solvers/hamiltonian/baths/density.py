"""`SpectralDensity`: a user's ``J(E)``, checked, as piecewise polynomials in ``ln E``.

Nothing tells the unit of energy, and a density may have a root at zero, sharp peaks and a slow
tail. So it is sampled evenly in ``ln E`` over all the energies that any unit gives, and more finely
where it varies. In that variable the reorganization energy is the integral of ``J / pi``. Thermal
noise and the response to a system are integrals of ``J`` times bounded functions too, so one
absolute accuracy serves for all of them.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.interpolate
from numpy.polynomial import legendre

from ...._inputs.arrays import CPU, Array, from_numpy, has_derivative, to_numpy
from ...._inputs.callables import UserFunction
from ...._inputs.checks import as_real
from ...._special import composite_rule, gauss_rule

NODES = 8
"""The number of Gauss nodes on each panel."""

_LOWEST, _FINE, _PANELS_PER_UNIT = -330, (-80, 50), 64
"""The range of ``ln E`` starts at the first number. Within the second, which reaches from joules to
radians per second, each unit starts with the third number of panels. A lone peak is then seen if
its width is at least 3e-4 of its energy."""

_ACCURACY = 1e-11
"""The error that one panel may add, as a share of the whole integral."""

_MOST_HALVINGS, _MOST_PANELS = 30, 200_000

_DIED_OUT = 1e-6
"""At both ends of its range, a density must be below this share of its largest value."""

_NAME = "spectral_density"


class SpectralDensity:
    """``J`` on the panels between `breaks`, which are values of ``ln E``; and zero outside them."""

    def __init__(self, given: object) -> None:
        read, breaks = _sampler(given) if callable(given) else _interpolant(given)
        values = read(np.exp(composite_rule(breaks, NODES)[0]))
        breaks, values = _where_it_counts(breaks, values)
        transform = np.linalg.inv(legendre.legvander(gauss_rule(NODES)[0], NODES - 1)).T
        for _ in range(_MOST_HALVINGS):
            series, widths = values @ transform, np.diff(breaks)
            rough = abs(series[:, -2:]).max(1) * widths > _ACCURACY * (series[:, 0] @ widths)
            if not rough.any() or len(breaks) > _MOST_PANELS:
                break
            breaks = np.sort(np.append(breaks, (breaks[:-1] + widths / 2)[rough]))
            values, is_new = values.repeat(1 + rough, 0), rough.repeat(1 + rough)
            values[is_new] = _checked(
                read, np.exp(composite_rule(breaks, NODES)[0][is_new]), values
            )
        self.breaks, self._series = breaks, values @ transform
        self._key = self.breaks.tobytes(), self._series.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SpectralDensity) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def reorganization_energy(self) -> float:
        return float(self._series[:, 0] @ np.diff(self.breaks)) / math.pi

    def lines(self, marks: Array) -> tuple[Array, Array]:
        """Return the energies and weights of a quadrature rule for the measure ``J(E) dE / pi``.
        None of its panels straddles one of the `marks`, which are positive energies."""
        inner = np.log(marks).clip(self.breaks[0], self.breaks[-1])
        logs, weights = (a.ravel() for a in composite_rule(np.union1d(self.breaks, inner), NODES))
        panel = (np.searchsorted(self.breaks, logs) - 1).clip(0, len(self._series) - 1)
        x = 2 * (logs - self.breaks[panel]) / np.diff(self.breaks)[panel] - 1
        values = legendre.legval(x, self._series[panel].T, tensor=False).clip(min=0)
        return np.exp(logs), values * weights * np.exp(logs) / math.pi


def _sampler(given: Callable[..., Any]) -> tuple[Callable[[Array], Array], Array]:
    """Return a function that evaluates a user's callable, and the first breaks.

    Far from where a density lives, its formula may overflow. The range then ends before that.
    """
    function = UserFunction(given, _NAME)

    def read(energies: Array) -> Array:
        with np.errstate(all="ignore"):
            values = function(from_numpy(energies.ravel(), CPU))
        if has_derivative(values):
            raise TypeError(f"{_NAME} has no gradient; put a parameter in the coupling instead")
        if values.imag.any():
            raise TypeError(f"{_NAME} must be real, but is {complex(values[values.imag != 0][0])}")
        return to_numpy(values.real).reshape(energies.shape)

    units = np.append(np.arange(_LOWEST, _FINE[0], 10), np.arange(_FINE[0], _FINE[1] + 1))
    peaks, failures = np.zeros(len(units) - 1), {}
    for k in np.argsort(abs(units[:-1])).tolist():
        try:
            peaks[k] = abs(read(np.exp(np.linspace(units[k], units[k + 1], NODES)))).max()
        except (ValueError, ArithmeticError) as error:
            failures[k] = error
    alive = np.flatnonzero(peaks > _DIED_OUT * peaks.max())
    first, last = alive[[0, -1]] if len(alive) else (0, len(peaks))
    for k, failure in failures.items():
        if first - 1 <= k <= last + 1:
            raise failure
    low = max((units[k + 1] for k in failures if k < first), default=units[0])
    high = min((units[k] for k in failures if k > last), default=units[-1])
    fine = np.linspace(*_FINE, (_FINE[1] - _FINE[0]) * _PANELS_PER_UNIT + 1)
    breaks = np.append(np.arange(_LOWEST, _FINE[0]), fine)
    return read, breaks[(low <= breaks) & (breaks <= high)]


def _interpolant(given: Any) -> tuple[Callable[[Array], Array], Array]:
    """Return a function that interpolates a user's table, and the first breaks. The density falls
    linearly to zero below the table, and is zero above it."""
    is_listed = np.iterable(given) and not isinstance(given, (str, Mapping))
    rows = [to_numpy(as_real(row, _NAME)).squeeze() for row in given] if is_listed else []
    if len(rows) > 2 and all(row.shape == (2,) for row in rows):
        rows = list(np.transpose(rows))
    if len(rows) != 2 or rows[0].ndim != 1 or rows[0].shape != rows[1].shape or len(rows[0]) < 2:
        raise TypeError(
            f"{_NAME} must be a callable of the energy, or a pair (energies, values) of lists of "
            f"one length; got {given!r:.80}"
        )
    if rows[0].min() < 0:
        raise ValueError(f"{_NAME} has the energy {rows[0].min():g}; give positive ones alone")
    energies, index = np.unique(np.append(0.0, rows[0]), return_inverse=True)
    _checked(lambda _: rows[1], rows[0], rows[1])
    counts = np.bincount(index[1:], minlength=len(energies)).clip(min=1)
    values = np.bincount(index[1:], rows[1].clip(min=0), len(energies)) / counts
    if len(energies) < 2:
        raise ValueError(f"{_NAME} needs an energy above zero")
    curve, logs = scipy.interpolate.PchipInterpolator(energies, values), np.log(energies[1:])
    breaks = np.union1d(logs, np.arange(logs[0] + math.log(_ACCURACY), logs[-1], 1 / 8))
    return lambda x: curve(x) * (x < energies[-1]), np.append(breaks, logs[-1] + 1)


def _checked(read: Callable[[Array], Array], energies: Array, others: Array) -> Array:
    """Return the values at `energies`, none of which may be negative by more than the rounding
    error of the `others`."""
    values = read(energies)
    if values.min() < -_ACCURACY * abs(others).max():
        place = energies.flat[values.argmin()]
        raise ValueError(f"{_NAME} must not be negative, but is {values.min():g} at {place:g}")
    return values.clip(min=0)


def _where_it_counts(breaks: Array, values: Array) -> tuple[Array, Array]:
    """Check the `values` on the panels between `breaks`, and drop the ends where they vanish."""
    values = _checked(lambda _: values, np.exp(composite_rule(breaks, NODES)[0]), values)
    for end, cure in (0, "vanish at E = 0"), (-1, "fall off at high energies, as by a cutoff"):
        if values[end, end] > _DIED_OUT * values.max():
            raise ValueError(
                f"the effect of this {_NAME} diverges: the integral of J(E) / E must be finite, so "
                f"J must {cure}"
            )
    masses = values.mean(1) * np.diff(breaks)
    below, above = (m.cumsum() > _ACCURACY * masses.sum() for m in (masses, masses[::-1]))
    kept = np.flatnonzero(below & above[::-1]).tolist() or [0]
    return breaks[kept[0] : kept[-1] + 2], values[kept[0] : kept[-1] + 1]
