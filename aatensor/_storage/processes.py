"""Send the package's objects to other processes by value.

torch tells the pickler of `multiprocessing` to move each tensor to shared memory. That frees the
memory which a NumPy view of the tensor reads, perhaps while another thread computes with it, and it
costs both processes a file descriptor for each tensor. So `send_by_value`, which runs when the
package is imported, tells the same pickler to copy the tensors that the package's own objects hold.
The user's own tensors, and all other picklers, are unaffected.
"""

import pickle
import sys
from functools import partial
from multiprocessing.reduction import ForkingPickler
from typing import Any
from weakref import WeakValueDictionary

import tntorch
import torch
from torch import Tensor

from .._inputs.arrays import Array, to_numpy


class _StandIn:
    """A wrapper that makes the pickler copy a tensor, rather than move it to shared memory.

    It also wraps the objects of other libraries that hold our tensors. Unpickling gives the wrapped
    object, and no wrapper.
    """

    def __init__(self, item: Any) -> None:
        self._item = item

    def __reduce__(self) -> tuple[Any, ...]:
        if not isinstance(item := self._item, Tensor):
            return tuple(map(_with_stand_ins, item.__reduce__()))
        # A clone keeps the order of the entries in memory, and drops what a view does not show.
        dense = item.detach().clone()
        flat = to_numpy(dense.as_strided((dense.numel(),), (1,)))
        return _tensor, (flat, item.shape, dense.stride(), item.device, item.requires_grad)


_STAND_INS: WeakValueDictionary[int, _StandIn] = WeakValueDictionary()
"""The stand-ins in the pickles that are being written, by the id of the object that each wraps. A
tensor that several objects share is thus sent once, and is still shared when it arrives."""


def _tensor(
    flat: Array, shape: torch.Size, strides: tuple[int, ...], device: torch.device, tracked: bool
) -> Tensor:
    """Rebuild, in the receiving process, a tensor that `_StandIn` has pickled."""
    return torch.from_numpy(flat).as_strided(shape, strides).to(device).requires_grad_(tracked)


def _with_stand_ins(item: Any) -> Any:
    """Return `item` with its tensors wrapped in stand-ins, also within tuples, lists and dicts.

    The package's own objects are left as they are, since the pickler calls `_reduce` for each of
    them.
    """
    if type(item) in (tuple, list):
        return type(item)(map(_with_stand_ins, item))
    if type(item) is dict:
        return {key: _with_stand_ins(value) for key, value in item.items()}
    if type(item) in (Tensor, tntorch.Tensor, partial):
        return _STAND_INS.setdefault(id(item), _StandIn(item))
    return item


def _reduce(item: object) -> Any:
    """Reduce one of the package's objects as pickle would, but with stand-ins for its tensors."""
    return _with_stand_ins(item.__reduce_ex__(pickle.DEFAULT_PROTOCOL))


def send_by_value(package: str) -> None:
    """Register `_reduce` with the pickler of `multiprocessing`, for each class of `package`.

    The modules of the package must have been imported.
    """
    for name, module in list(sys.modules.items()):
        if name.startswith(f"{package}."):
            for kind in vars(module).values():
                if isinstance(kind, type) and kind.__module__ == name:
                    ForkingPickler.register(kind, _reduce)
