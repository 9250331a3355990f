"""Names for the kinds of argument that the public interface takes."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from torch import Tensor

Scalar: TypeAlias = float | Tensor
"""One real number. Where the docs say so, a tensor keeps its gradient."""

PerAxis: TypeAlias = Scalar | Sequence[Scalar] | np.ndarray
"""One real number for all axes, or one for each."""

_Item: TypeAlias = complex | np.ndarray | Tensor
Values: TypeAlias = _Item | Sequence[_Item] | Sequence[Sequence[_Item]]
"""A number, an array, a tensor, or lists of them."""

Factor: TypeAlias = complex | Tensor | Callable[..., Values]
"""A function of one variable, written with torch, NumPy, SciPy or `math`; or a constant."""

Breaks: TypeAlias = Values | Mapping[int, Values]
"""The points at which a function may jump or have a kink: points for every axis, or a dict from an
axis to its points."""

Bases: TypeAlias = Sequence[Sequence[Callable[..., Values]] | None]
"""For each continuous axis a list of orthonormal functions of one variable, and None for each
discrete axis."""
