"""Send the package's objects to other processes by value.

torch tells the pickler of `multiprocessing` to move each tensor to shared memory. That frees the
memory which a NumPy view of the tensor reads, perhaps while another thread computes with it, and
it costs both processes a file descriptor for each tensor. So we tell the same pickler to copy the
tensors that our own objects hold. The user's own tensors, and all other picklers, are unaffected.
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
    """Takes the place in a pickle of a tensor, or of a foreign object that holds our tensors."""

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
"""The stand-ins of the pickles that are being written, by the id of what they stand for. A tensor
that several objects share is then sent once, and is still shared when it arrives."""


def _tensor(
    flat: Array, shape: torch.Size, strides: tuple[int, ...], device: torch.device, tracked: bool
) -> Tensor:
    return torch.from_numpy(flat).as_strided(shape, strides).to(device).requires_grad_(tracked)


def _with_stand_ins(item: Any) -> Any:
    """Replace the tensors in plain containers. The pickler brings our own objects to `_reduce`."""
    if type(item) in (tuple, list):
        return type(item)(map(_with_stand_ins, item))
    if type(item) is dict:
        return {key: _with_stand_ins(value) for key, value in item.items()}
    if type(item) in (Tensor, tntorch.Tensor, partial):
        return _STAND_INS.setdefault(id(item), _StandIn(item))
    return item


def _reduce(item: object) -> Any:
    return _with_stand_ins(item.__reduce_ex__(pickle.DEFAULT_PROTOCOL))


def send_by_value(package: str) -> None:
    """Register each class of the `package`, whose modules must have been imported."""
    for name, module in list(sys.modules.items()):
        if name.startswith(f"{package}."):
            for kind in vars(module).values():
                if isinstance(kind, type) and kind.__module__ == name:
                    ForkingPickler.register(kind, _reduce)
