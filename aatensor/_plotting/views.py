"""Which part of a complex function a picture shows, and how its values are labelled.

`view_of` makes that choice from the user's argument ``part``, or else from what the metadata say
that the function is: a wave, a density, a potential, or plain data. The resulting `View` tells
``functions.py`` what to evaluate, and ``paint.py`` how to scale it.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch

from .._domains.intervals import Interval
from .._functions.integrals import l2_norm
from .._functions.order import arranged
from .._functions.separated import metadata_of, order_of, stored_of
from .._functions.term import negated
from .._functions.vector import VectorFunction, WaveFunction, joined

PARTS: dict[str, Callable[[torch.Tensor], torch.Tensor]] = {
    "density": lambda values: values.abs() ** 2,
    "real": torch.real,
    "imag": torch.imag,
    "abs": torch.abs,
    "phase": torch.positive,
    "both": torch.positive,
}
"""For each part, the map from the values of a function to the values that are drawn.

Users may name any part but "both", which is the real and the imaginary part of a potential. For
"phase" and "both" the values stay complex (`torch.positive` is the identity) until they are
painted.
"""

_LABELS = {
    "density": "$|u|^2$",
    "real": "Re $u$",
    "imag": "Im $u$",
    "abs": "$|u|$",
    "phase": "$|u|$",
}

NEGLIGIBLE = 1e-6
"""A real or an imaginary part below this share of the whole is taken for rounding error."""


class View(NamedTuple):
    """The choice of what to draw, which all the states in one plot or animation share."""

    part: str
    """A key of `PARTS`."""
    label: str
    signed: bool
    """Whether the scale runs to both sides of zero."""
    may_be_singular: bool
    """Whether the scale may leave out a singular peak, such as that of ``1 / r``. This is never
    allowed for a wave or a density."""


def view_of(states: Sequence[WaveFunction], part: str | None, region: Sequence[Interval]) -> View:
    """Return the view of the `part` that the user named, or else one that suits all `states`."""
    if part is not None and part not in _LABELS:
        raise ValueError(f"part must be one of {list(_LABELS)}, got {part!r}")
    # The states of a long evolution are made only on demand, so the loop stops at the first wave,
    # which already decides the view.
    quantities = set()
    for u in states:
        quantities.add("wave" if isinstance(u, VectorFunction) else metadata_of(u).quantity)
        if "wave" in quantities:
            break
    plain = quantities <= {"data", "potential"}
    if part is None:
        if quantities == {"density"}:
            return View("real", "density", False, False)
        if quantities == {"potential"}:
            return View("both", "potential", True, True)
        if plain and all(_is_real(u, region) for u in states):
            return View("real", "$u$", True, True)
        part = "density"
    signed = part in ("real", "imag")
    return View(part, _LABELS[part], signed, plain and part not in ("density", "phase"))


@torch.no_grad()
def _is_real(u: WaveFunction, region: Sequence[Interval]) -> bool:
    """Return whether ``u - conj(u)`` is negligible beside `u`, in the L2 norm on `region`."""
    terms, region = stored_of(joined(u)).terms, arranged(region, order_of(joined(u)))
    gap = l2_norm([*terms, *negated([term.conj() for term in terms])], region)
    return bool(gap.log() <= l2_norm(terms, region).log() + math.log(NEGLIGIBLE))
