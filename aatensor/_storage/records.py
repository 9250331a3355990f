"""The names that ``writer.py`` and ``reader.py`` must agree on."""

from typing import Any

from .._bases import composite

WRAPPERS: dict[str, type] = {
    "conjugate": composite.Conjugate,
    "derivative": composite.Derivative,
    "stacked": composite.Stacked,
}
"""The bases that are defined by their parts alone, by the ``kind`` that their records have."""

GAUSSIANS = "rates", "centres", "weights"
"""The names of the arrays of a basis of Gaussians, both as attributes and as keys of its record."""

Record = dict[str, Any]
"""A JSON dict that describes one object in a saved file; see docs/file-format.md."""
