"""How data are continued past a face, for the basis functions that straddle it.

A *face* is a point at which data are cut off: an end of their box, or a jump. A quasi-interpolant
sums Gaussian-like basis functions on equally spaced nodes, with the data's values as coefficients.
To be accurate up to a face it needs values at some nodes beyond it. The user may choose how those
are made, and `quasi_interpolation.py` gets the weights from `stencil`.
"""

import numpy as np

from ..._generating import HIGHEST_ORDER
from ..._inputs.arrays import Array
from ..._inputs.checks import as_parameter
from ..._inputs.types import PerAxis

_MOST_AMPLIFICATION = 1e8
"""The largest factor by which the default extension may magnify rounding errors. More would lose
half the digits, and is refused."""


class Extension:
    """A smooth continuation of data past a face: `HestenesExtension` or `NaturalExtension`."""

    def _longest_margin(self, length: float) -> float:
        """Return how far past a face data on an interval of this `length` can be continued."""
        return np.inf

    def _highest_order(self) -> int:
        """Return the highest order of approximation that this extension preserves."""
        return HIGHEST_ORDER


class NaturalExtension(Extension):
    """Call the user's function outside the box, and a source's time factor outside ``[0, t]``."""

    def __repr__(self) -> str:
        return "NaturalExtension()"


class HestenesExtension(Extension):
    """Reflect: ``f(face + d) = sum_s c_s f(face - alpha_s d)``, exact for polynomials.

    Nothing is called outside the box.

    Parameters
    ----------
    alphas : sequence of distinct positive numbers, optional
        All are used; the paper takes ``1 / s`` or ``2 ** -s`` for ``s = 1, ..., order + 1``.
        Those lose all digits by order 12. The default takes ``order + 1`` Chebyshev points
        on a stretch of a few basis widths, whatever ``d`` is, which is made as short as the
        amplification of rounding errors allows.
    """

    def __init__(self, alphas: PerAxis | None = None) -> None:
        self._alphas = None if alphas is None else as_parameter(alphas, "alphas", positive=True)
        if self._alphas is not None and len(set(self._alphas)) < len(self._alphas):
            raise ValueError(f"alphas must be distinct, got {self._alphas}")

    def _longest_margin(self, length: float) -> float:
        return np.inf if self._alphas is None else length / max(self._alphas)

    def _highest_order(self) -> int:
        return HIGHEST_ORDER if self._alphas is None else max(2, len(self._alphas) // 2 * 2)

    def _stencil(
        self, distances: Array, length: float, width: float, order: int, stretch: float
    ) -> tuple[Array, Array]:
        """Return where to sample the data, and with what weights, for nodes outside a face.

        The nodes lie at `distances` from the face. Both results have shape ``(nodes, terms)``, and
        the places are distances inwards from the face. `length` is the length of the interval,
        `width` the width of a basis function, and `stretch` how far inwards the default samples.
        """
        if self._alphas is not None:
            places = distances[:, None] * np.array(self._alphas)
            if places.max() > length:
                raise _too_thin(length, f"the reflection reaches {places.max():g}")
            weights = _lagrange(np.array(self._alphas), np.array([-1.0]))
            return places, np.repeat(weights, len(distances), axis=0)
        spans = np.minimum(length, np.maximum(stretch, distances))
        nodes = np.sin(np.pi * (np.arange(order + 1) + 0.5) / (2 * order + 2)) ** 2
        weights = _lagrange(nodes, -distances / spans)
        felt = np.abs(weights).sum(1) * np.exp(-((distances / width) ** 2))
        if felt.max() > _MOST_AMPLIFICATION:
            raise _too_thin(length, f"a basis function has width {width:g}")
        return spans[:, None] * nodes, weights

    def __repr__(self) -> str:
        return f"HestenesExtension({'' if self._alphas is None else list(self._alphas)})"


def longest_margin(extension: Extension, length: float) -> float:
    return extension._longest_margin(length)


def highest_order(extension: Extension) -> int:
    return extension._highest_order()


def stencil(
    extension: Extension, distances: Array, length: float, width: float, order: int, stretch: float
) -> tuple[Array, Array]:
    """Return the places and weights of a reflection; see `HestenesExtension._stencil`.

    Any other extension gets the default reflection, which it needs at a face inside the box.
    """
    reflection = extension if isinstance(extension, HestenesExtension) else HestenesExtension()
    return reflection._stencil(distances, length, width, order, stretch)


def _lagrange(nodes: Array, x: Array) -> Array:
    """Return ``[i, s]``: the Lagrange polynomial of node ``s`` at ``x[i]``, which is no node."""
    wide = nodes.astype(np.longdouble)
    gaps = x[:, None] - wide
    spacing = (wide[:, None] - wide + np.eye(len(nodes))).prod(1)
    return np.asarray(gaps.prod(1, keepdims=True) / gaps / spacing, dtype=float)


def _too_thin(length: float, reason: str) -> ValueError:
    return ValueError(
        f"the box (or time span) of length {length:g} is too thin for the extension: {reason}; "
        "use a smaller step h (or tau), or NaturalExtension()"
    )
