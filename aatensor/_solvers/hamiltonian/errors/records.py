"""The error of a run's records, from how they change between the rungs of a ladder of runs.

``api/ladder.py`` repeats a run with ever higher ranks, larger bases and shorter steps; each repeat
is a *rung*. The *gap* of a record is the modulus of its change from one rung to the next. The error
usually falls by a factor of 3 to 10 from rung to rung, so the gap is nearly the coarser rung's
error, and exceeds the finer one's. Four things are added to make that hold in practice:

- A gap passes through zero at times when the error does not. So each time gets the largest gap up
  to a little beyond it.
- Two rungs may agree by chance. So a share of the gap before them counts too.
- A record may creep towards its limit by small gaps, as when entanglement fills a whole volume. The
  wave's own error then hardly falls. So the changes over the last three rungs and over the last two
  are also extrapolated to where that error would vanish. A record's error is taken to go with the
  square of the wave's while that is small. The power falls to 1 as the wave's error comes to its
  norm.
- If the gaps fall slowly, the sum of those that are still to come exceeds the last one.

Errors that all rungs share, such as that of the box, show in no gap. `ladder.py` adds them.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...._inputs.arrays import TINY, Array

_AHEAD = 0.2
"""A time gets the gaps of this share of the later times, as well as those of all earlier ones."""

_EARLIER_GAP = 1 / 10
"""The share of the last gap but one that counts, since the error falls by about this factor in two
rungs. The share is less if the wave's own error has fallen by more."""

_SLOWEST, _LEAST = 0.7, 0.7
"""The gaps that are still to come are taken to fall at least by the first number from rung to rung.
However fast they fall, the error is taken to be at least the second number times the last."""

_MOST_LEFT = 0.95
"""At most this share of a record's error is taken to be left after such an extrapolated change."""


def from_gaps(values: Sequence[Array], estimates: Sequence[Array]) -> Array:
    """Return the error of the last of the `values`, which are one record on each rung, with the
    time as first index. `estimates` are the errors of the rungs' waves at each time. The error is
    infinite if there are fewer than three rungs."""
    if len(values) < 3:
        return np.full(values[-1].shape, math.inf)
    before, last = _envelope(values[-2], values[-3]), _envelope(values[-1], values[-2])
    ratio = np.minimum(last[-1:] / before[-1:].clip(TINY), _SLOWEST)
    to_come = last * np.maximum(ratio / (1 - ratio), _LEAST)
    *coarser, fine = (_ahead(own).reshape(-1, *[1] * (last.ndim - 1)) for own in estimates[-3:])
    falls = [np.minimum(fine, coarse) / coarse.clip(TINY) for coarse in coarser]
    by_chance = np.minimum(falls[0][-1:], _EARLIER_GAP) * before
    lefts = (np.minimum(fall ** (2 - fine.clip(max=1)), _MOST_LEFT) for fall in falls)
    changes = zip((before + last, last), lefts, strict=True)
    creeping = [change * left / (1 - left) for change, left in changes]
    return np.asarray(np.maximum.reduce([to_come, by_chance, *creeping]))


def _ahead(values: Array) -> Array:
    """Return for each time the largest of the `values` up to a little beyond it."""
    later = np.minimum(np.arange(len(values)) + math.ceil(_AHEAD * len(values)), len(values) - 1)
    return np.asarray(np.maximum.accumulate(values)[later])


def _envelope(first: Array, second: Array) -> Array:
    """Return the largest gap up to a little beyond each time. A record that has no value on either
    rung has no gap, and one that has a value on one rung alone has an infinite gap."""
    same = (first == second) | (np.isnan(first) & np.isnan(second))
    with np.errstate(invalid="ignore"):
        gaps = np.where(
            same, 0.0, np.nan_to_num(abs(first - second), nan=math.inf, posinf=math.inf)
        )
    return _ahead(gaps.clip(max=1 / math.sqrt(TINY)))
