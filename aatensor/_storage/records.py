"""What the writer and the reader of records share."""

from typing import Any

from .._bases import composite

WRAPPERS: dict[str, type] = {
    "conjugate": composite.Conjugate,
    "derivative": composite.Derivative,
    "stacked": composite.Stacked,
}

GAUSSIANS = "rates", "centres", "weights"
"""The arrays of a basis of Gaussians."""

Record = dict[str, Any]
